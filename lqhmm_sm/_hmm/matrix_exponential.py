"""``expm(R * gap)`` for many time gaps at once, and its derivative in the rate matrix R.

With the largest exit rate r, uniformization writes it as a Poisson mixture of the powers of the
stochastic matrix ``J = I + R / r``:

    expm(R * gap) = sum over n of exp(-r * gap) * (r * gap)**n / n! * J**n.

A long gap is halved until that series is short, and its matrix is then squared. Nothing is
subtracted, so the tiny probability of a distant transition in a short gap keeps its digits, as it
would not with an eigendecomposition. A defective R needs no special case.

The axes of parameter sets (the batch) and of latent classes are flattened into one, of length
matrix_count. A state's exit rate is the sum of its rates to the other states.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._typing import Array
from .numerics import normalize_rows

_MAX_POISSON_MEAN = 2.0  # a gap is halved until r * gap is at most this
# The powers beyond the longest path between two states. The truncation error is under 1e-14.
_EXTRA_POWER_COUNT = 20


class MatrixExponential(NamedTuple):
    """The transition matrices, and the intermediate values that `differentiate_expm` needs."""

    matrices: Array  #: (batch_size, class_count, state_count, state_count, gap_count)
    max_rates: Array  #: (matrix_count, 1, 1): r
    powers: Array  #: (power_count, matrix_count, state_count, state_count): J**n
    weights: Array  #: (matrix_count, power_count, gap_count): the Poisson probabilities times n!
    halved_index: tuple[Array, slice, Array]  #: selects the halved gaps, the most halved first
    square_roots: list[Array]  #: for each round of squaring, the matrices before it


def compute_expm(rates: Array, time_gaps: Array) -> MatrixExponential:
    """Return the transition matrix of each rate matrix over each of `time_gaps`.

    `rates` are (batch_size, class_count, state_count, state_count), with a zero diagonal.

    `time_gaps` is (gap_count,). R's diagonal, minus the exit rates, is implied.
    """
    state_count = rates.shape[-1]
    power_count = state_count + _EXTRA_POWER_COUNT
    max_rates, powers = _compute_powers(rates.reshape(-1, state_count, state_count), power_count)

    poisson_means = max_rates[:, 0] * time_gaps
    # Find the long gaps. The exponent from `frexp` is a sufficient number of halvings.
    matrix_indices, gap_indices = np.nonzero(poisson_means > _MAX_POISSON_MEAN)
    halving_counts = np.frexp(poisson_means[matrix_indices, gap_indices] / _MAX_POISSON_MEAN)[1]
    poisson_means[matrix_indices, gap_indices] *= 0.5**halving_counts
    weights = np.empty((len(poisson_means), power_count, len(time_gaps)))
    # The weight of power n is ``exp(-mean) * mean**n``. The division by n! is applied to the
    # powers, whose size does not grow with the number of gaps.
    weights[:, 0] = np.exp(-poisson_means)
    for previous_weights, next_weights in pairwise(weights.swapaxes(0, 1)):
        np.multiply(previous_weights, poisson_means, out=next_weights)
    flat_powers = powers.reshape(power_count, len(poisson_means), -1).transpose(1, 2, 0)
    matrices = (flat_powers / _compute_factorials(power_count)) @ weights

    # Undo the halving by squaring. With the most halved first, the matrices that need another round
    # are a prefix.
    order = np.argsort(-halving_counts, kind="stable")
    halved_index = matrix_indices[order], slice(None), gap_indices[order]
    halved = matrices[halved_index].reshape(-1, state_count, state_count)
    square_roots = []
    for i in range(halving_counts.max(initial=0)):
        roots = halved[: np.count_nonzero(halving_counts > i)].copy()
        square_roots.append(roots)
        halved[: len(roots)] = roots @ roots
        if i % 16 == 15:  # each squaring doubles the error in a row's sum
            halved = normalize_rows(halved)
    matrices[halved_index] = normalize_rows(halved).reshape(-1, state_count**2)
    matrices = matrices.reshape(*rates.shape, len(time_gaps))
    return MatrixExponential(matrices, max_rates, powers, weights, halved_index, square_roots)


def differentiate_expm(expm: MatrixExponential, cotangents: Array) -> Array:
    """Return the derivative of ``sum(cotangents * expm.matrices)`` in each entry of R.

    This is reverse-mode differentiation, through the squarings and then through the powers.
    `cotangents` are overwritten. The result has their shape without the axis of gaps.

    `cotangents` are shaped as `expm.matrices`. The diagonal entries of R count as independent
    variables. r is treated as a constant, since the series is valid for any r.
    """
    power_count, matrix_count, state_count, _ = expm.powers.shape
    # A cotangent is the derivative of the sum in an intermediate value.
    flat_cotangents = cotangents.reshape(matrix_count, state_count**2, -1)
    halved = flat_cotangents[expm.halved_index].reshape(-1, state_count, state_count)
    # If M = A @ A has the cotangent C, then A has C @ A' + A' @ C.
    for roots in reversed(expm.square_roots):
        squared = halved[: len(roots)]
        transposed = roots.mT.copy()
        squared[...] = squared @ transposed + transposed @ squared
    flat_cotangents[expm.halved_index] = halved.reshape(-1, state_count**2)

    # Each matrix is linear in the powers, so this is the cotangent of each J**n.
    power_cotangents = flat_cotangents @ expm.weights.mT / _compute_factorials(power_count)
    power_cotangents = np.moveaxis(power_cotangents, 2, 0).reshape(expm.powers.shape)
    transposed = expm.powers.mT
    # J**(n + 1) = J**n @ J passes its cotangent to both factors. The sum below collects those of J,
    # and dJ = dR / r.
    for n in range(power_count - 2, 0, -1):
        power_cotangents[n] += power_cotangents[n + 1] @ transposed[1]
    gradient = (transposed[:-1] @ power_cotangents[1:]).sum(axis=0) / expm.max_rates
    return gradient.reshape(cotangents.shape[:4])


def _compute_powers(rates: Array, power_count: int) -> tuple[Array, Array]:
    """Return r and the powers of J, for `rates` (matrix_count, state_count, state_count).

    r is (matrix_count, 1, 1), and the powers are
    (power_count, matrix_count, state_count, state_count). r is kept positive, so that rates of 0
    give J = I.
    """
    identity = np.eye(rates.shape[-1])
    exit_rates = rates.sum(axis=2, keepdims=True)
    max_rates = np.maximum(exit_rates.max(axis=1, keepdims=True), 1e-30)
    jump_matrices = rates / max_rates + identity * (1 - exit_rates / max_rates)
    powers = np.empty((power_count, *rates.shape))
    powers[0] = identity
    for previous_power, next_power in pairwise(powers):
        np.matmul(previous_power, jump_matrices, out=next_power)
    return max_rates, powers


def _compute_factorials(count: int) -> Array:
    """Return 0!, 1!, ..., (count - 1)! as floats.

    The clip replaces the first factor, 0, by 1.
    """
    return np.arange(count, dtype=float).clip(1).cumprod()
