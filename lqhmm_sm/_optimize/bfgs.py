"""BFGS for a batch of objectives at once, so that small problems share numpy's overhead.

scipy's optimizers take one problem at a time, and L-BFGS-B cannot start from a known inverse
Hessian. The objectives are maximized, so "Hessian" here means that of minus the objective.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._typing import Array

_MAX_STEP = 1.0  # in any coordinate
# The rounding error of an objective in single precision. Its gradient is far more accurate, so a
# step that loses no more than this is accepted.
_ABSOLUTE_NOISE = 1e-3
_RELATIVE_NOISE = 5e-7
_MIN_STEP_FRACTION = 1e-6  # below this, a run has stalled
_MAX_STALLED_GAIN = 0.1  # the predicted gain up to which a stalled run counts as converged


class OptimizeResult(NamedTuple):
    x: Array  #: (batch_size, parameter_count)
    value: Array  #: (batch_size,): the objective, before the final step
    inverse_hessian: Array  #: (batch_size, parameter_count, parameter_count)
    iterations: Array  #: (batch_size,)
    converged: Array  #: (batch_size,)


def concatenate_results(results: Iterable[OptimizeResult]) -> OptimizeResult:
    """Join `results` along the batch axis."""
    return OptimizeResult(*map(np.concatenate, zip(*results, strict=True)))


def run_bfgs(
    objective: Callable[[Array, Array], tuple[Array, Array]],
    starts: Array,
    inverse_hessian: Array,
    tol: float | Sequence[float],
    maxiter: int,
) -> OptimizeResult:
    """Maximize from each start until a step predicts a gain below `tol`, and take that step too.

    A batch member is one start, with its own objective and inverse Hessian H. The full step is
    ``H @ gradient``, and the quadratic model predicts the gain ``gradient @ step / 2``. In place of
    a line search, each member keeps a fraction of that step: it is halved when the objective falls
    by more than rounding noise, quartered on overflow, and quadrupled, up to 1, on success.

    Parameters
    ----------
    objective : callable
        Maps some points and their indices in the batch to their values and gradients.
    starts : (batch_size, parameter_count)
    inverse_hessian : (parameter_count, parameter_count), with or without a batch axis
        The initial approximation.
    tol : float or sequence of float
        A sequence has the tolerance after 0, 1, ... iterations, and its last applies from then on.
    """
    batch_size = len(starts)
    points = starts.copy()
    values, gradients = objective(points, np.arange(batch_size))
    inverse_hessians = np.broadcast_to(inverse_hessian, (*starts.shape, starts.shape[1])).copy()
    step_fractions = np.ones(batch_size)
    iterations = np.zeros(batch_size, dtype=int)
    while True:
        steps: Array = np.matvec(inverse_hessians, gradients)
        predicted_gains = np.vecdot(steps, gradients) / 2
        relative_lengths = np.abs(steps).max(axis=1) / _MAX_STEP
        # Shorten the step until no coordinate exceeds `_MAX_STEP`, and then take its fraction.
        steps *= (step_fractions / relative_lengths.clip(1))[:, None]
        is_stalled = step_fractions < _MIN_STEP_FRACTION
        tolerances = np.take(tol, iterations, mode="clip")
        converged = predicted_gains < np.maximum(tolerances, is_stalled * _MAX_STALLED_GAIN)
        is_running = ~(converged | is_stalled) & np.isfinite(predicted_gains)
        active = np.flatnonzero(is_running & (iterations < maxiter))
        if not len(active):
            points += steps * converged[:, None]
            return OptimizeResult(points, values, inverse_hessians, iterations, converged)

        iterations[active] += 1
        trials = objective(points[active] + steps[active], active)
        for i, value, gradient in zip(active, *trials, strict=True):
            if not np.isfinite(value + gradient.sum()):
                step_fractions[i] /= 4
                continue
            # A rejected step also carries information about the curvature.
            _update_inverse_hessian(inverse_hessians[i], steps[i], gradients[i] - gradient)
            if value < values[i] - _ABSOLUTE_NOISE - _RELATIVE_NOISE * abs(values[i]):
                step_fractions[i] /= 2
                continue
            points[i] += steps[i]
            values[i] = value
            gradients[i] = gradient
            step_fractions[i] = min(1, 4 * step_fractions[i])


def _update_inverse_hessian(inverse_hessian: Array, step: Array, gradient_decrease: Array) -> None:
    """Apply the BFGS update in place, if the objective was concave along `step`.

    With s = `step`, y = `gradient_decrease` and c = s'y, the update adds
    ``(1 + y'Hy / c) ss' / c - (s y'H + H y s') / c``. Forming it as a matrix plus its transpose
    keeps H exactly symmetric. A c near or below 0 would make H singular or indefinite.
    """
    curvature = step @ gradient_decrease
    if curvature > 1e-12:
        # The step that H predicts from this change in the gradient, divided by c.
        predicted_step = inverse_hessian @ gradient_decrease / curvature
        step_weight = (1 + gradient_decrease @ predicted_step) / curvature / 2
        half_update = np.outer(step, step_weight * step - predicted_step)
        inverse_hessian += half_update + half_update.T
