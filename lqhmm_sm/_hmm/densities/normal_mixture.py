"""A mixture of three normal densities with mean 0 and variance 1: ``density="flexible"``.

Three components can give skewness, and heavy or light tails. `shape` has their weights, then
their means, and then their standard deviations. A weak prior, which does not depend on the
response's units, keeps a component from collapsing onto a few rows.

The standardized error is ``u = (y - location) / sigma``, and the *loss* is ``-log f(u)``. An *error
array* is (batch_size, class_count or 1, state_count, row_count), where the batch axis has the
parameter sets that are fitted together. The EM methods take error arrays and a `shape` of
(batch_size, 9). The distribution functions take any `u` and one `shape`, (9,).

`occupancy` has the posterior probabilities of class and state, and a *responsibility* is a
component's posterior probability given those. A *majorizer* is the quadratic upper bound on the
loss that the M-step minimizes. A *memo* passes intermediate results to the next method. *Jitter* is
notional rounding noise in the response, which keeps a scale from collapsing onto tied values;
`jitter_variance` is its variance in units of u, or None.
"""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import log_ndtr, ndtr

from ..._typing import Array
from ..numerics import compute_step_damping, normalize_rows, reduce_log_terms, sample_categorical
from ..structure import Constraint
from .base import Density, ErrorMoments, Majorizer, StandardizedErrors
from .normal import NORMAL_LOG_CONSTANT

COMPONENT_COUNT = 3
_FIELD_KINDS: dict[str, Constraint] = {"weight": "probability", "mean": "plain", "sd": "positive"}

_WEIGHT_PSEUDOCOUNT = 2.0  # prior rows in each component
_MEAN_PSEUDOCOUNT = 1.0  # prior rows at 0 in each component's mean
_LOG_SD_PRECISION = 2.0  # of each log standard deviation about their mean


def split_shape(shape: Array) -> tuple[Array, Array, Array]:
    """Return views of the weights, the means and the SDs, each (..., component_count)."""
    count = shape.shape[-1] // 3
    return shape[..., :count], shape[..., count:-count], shape[..., -count:]


def summarize_power_sums(power_sums: Array, shape: Array) -> ErrorMoments:
    """Return the statistics for sigma and for `shape`, given the weighted sums of 1, u and u**2.

    `power_sums`, (batch_size, state_count, component_count, 3), are themselves the shape's
    statistics. Multiplying a state's errors by t gives the objective
    ``count * log(t) - square * t**2 / 2 + linear * t``. For a component with mean m and SD s, those
    coefficients are the sums of 1, ``u**2 / s**2`` and ``u * m / s**2``.
    """
    _, means, sds = split_shape(shape[:, None])
    square = power_sums[..., 2] / sds**2
    linear = power_sums[..., 1] * means / sds**2
    return ErrorMoments(np.array([power_sums[..., 0], square, linear]).sum(axis=-1), power_sums)


class NormalMixture(Density):
    """EM treats each row's component as latent, so that the loss has a quadratic majorizer."""

    name = "flexible"
    shape_names = [f"{field}|{i + 1}" for field in _FIELD_KINDS for i in range(COMPONENT_COUNT)]
    shape_kinds = [kind for kind in _FIELD_KINDS.values() for _ in range(COMPONENT_COUNT)]
    free_param_count = 3 * COMPONENT_COUNT - 3  # the total weight, mean and variance are fixed
    log_constant = NORMAL_LOG_CONSTANT
    unit_sigma = 1.0  # the sigma that fits standard normal data, since the variance is 1

    def logpdf(self, u: Array, shape: Array) -> Array:
        """Return log f(u), by summing the components' weighted densities on the log scale."""
        z, weights, sds = _standardize_by_component(u, shape)
        log_terms = np.log(weights / sds) - z**2 / 2
        return NORMAL_LOG_CONSTANT + np.logaddexp.reduce(log_terms)

    def compute_log_tails(self, u: Array, shape: Array) -> tuple[Array, Array]:
        """Return log P(U <= u) and log P(U > u), as weighted averages of the components' tails."""
        z, weights, _ = _standardize_by_component(u, shape)
        log_weights = np.log(weights)
        log_below = np.logaddexp.reduce(log_ndtr(z) + log_weights)
        return log_below, np.logaddexp.reduce(log_ndtr(-z) + log_weights)

    def cdf(self, u: Array, shape: Array) -> Array:
        """Return P(U <= u), the weighted average of the components' CDFs."""
        z, weights, _ = _standardize_by_component(u, shape)
        return np.tensordot(weights.ravel(), ndtr(z), 1)

    def sample_errors(self, rng: np.random.Generator, size: int, shape: Array) -> Array:
        """Draw `size` errors: a component for each, and then a normal value from it."""
        weights, means, sds = split_shape(shape)
        component = sample_categorical(np.tile(weights, (size, 1)), rng)
        return rng.normal(means[component], sds[component])

    def initialize_shape(self, rng: np.random.Generator | None = None) -> Array:
        """Start with equal means and different widths, from which EM can develop a skew.

        The result is (1, 9). The values are heuristic, and `rng` perturbs them. Identical
        components would remain identical under EM.
        """
        weights = np.linspace(2, 1, COMPONENT_COUNT)
        means = np.zeros(COMPONENT_COUNT)
        sds = np.geomspace(0.7, 1.5, COMPONENT_COUNT)
        if rng is not None:
            means = rng.normal(0, 0.3, COMPONENT_COUNT)
            sds *= np.exp(rng.normal(0, 0.2, COMPONENT_COUNT))
        return self.normalize_shape(np.r_[weights, means, sds][None])[0]

    def evaluate_errors(
        self, u: Array, jitter_variance: Array | None, shape: Array, smoothing: float
    ) -> StandardizedErrors:
        """Apply log-sum-exp to the components' weighted log densities, each a quadratic in `u`.

        The memo has the unnormalized responsibilities, (component_count, *u.shape), and their sum.
        """
        weights, means, sds = split_shape(shape)
        precisions = sds**-2
        intercepts = np.log(weights / sds) - precisions * means**2 / 2
        coefficients = np.stack([intercepts, precisions * means, -precisions / 2], axis=-1)
        # `coefficients`, (batch_size, component_count, 3), multiply the powers 1, u and u**2.
        powers = np.empty((3, *u.shape), u.dtype)
        powers[0] = 1
        powers[1] = u
        _compute_squares(u, jitter_variance, out=powers[2])
        terms = _combine_linearly(coefficients, powers)
        log_density, total = reduce_log_terms(terms)
        return StandardizedErrors(u, log_density, jitter_variance, (terms, total))

    def build_majorizer(
        self, errors: StandardizedErrors, occupancy: Array, shape: Array
    ) -> Majorizer:
        """Weight each component's loss by its responsibility. This overwrites ``errors.memo``.

        The curvature is ``sum(r / sds**2)`` and the gradient is ``sum(r * (u - means) / sds**2)``,
        where r, the new memo, is the responsibility times `occupancy`. Jitter adds to ``u**2``, so
        the curvature is also its weight. The `out` arguments reuse memory.
        """
        responsibilities, total = errors.memo
        responsibilities *= np.divide(occupancy, total, out=total)
        _, means, sds = split_shape(shape)
        coefficients = np.stack([sds**-2, means / sds**2], axis=1)
        curvature, linear_term = _combine_linearly(coefficients, responsibilities)
        quadratic_gradient = np.multiply(curvature, errors.u, out=total)
        gradient = np.subtract(quadratic_gradient, linear_term, out=linear_term)
        return Majorizer(curvature, gradient, curvature, responsibilities)

    def compute_moments(
        self, memo: Array, u: Array, jitter_variance: Array | None, shape: Array
    ) -> ErrorMoments:
        """Sum 1, u and u**2 by component, weighted by the responsibilities `memo`."""
        powers = np.ones(u.shape[-1], u.dtype), u, _compute_squares(u, jitter_variance)
        # BLAS is much faster on pairs of vectors than on such thin matrices.
        class_sums = np.stack([np.vecdot(memo, power) for power in powers], axis=-1)
        # `class_sums` is (component_count, batch_size, class_count or 1, state_count, 3).
        power_sums = class_sums.sum(axis=2, dtype=float).transpose(1, 2, 0, 3)
        return summarize_power_sums(power_sums, shape)

    def update_shape(
        self, statistics: Any, error_factors: Array, shape: Array, prior_weight: float
    ) -> Array:
        """Update the weights and the means together, and then the standard deviations.

        `statistics` come from `compute_moments`. The update of sigma has since multiplied the
        errors by `error_factors`, (batch_size, state_count), so each sum of ``u**k`` is multiplied
        by their k-th power. The states share one shape, so their sums are pooled.

        The priors act as pseudo-observations (*prior rows*), each with the sampling weight
        `prior_weight`.
        """
        rescaled = statistics * error_factors[:, :, None, None] ** np.arange(3)
        counts, sums, square_sums = np.moveaxis(rescaled.sum(axis=1), -1, 0)
        _, _, sds = split_shape(shape)
        mean_counts = counts + _MEAN_PSEUDOCOUNT * prior_weight
        weights, means = _update_weights_and_means(counts, mean_counts, sums, sds, prior_weight)
        # The sum of ``(u - mean)**2``, including the prior rows at 0. Rounding can make it
        # negative.
        deviation_sums = square_sums - 2 * means * sums + mean_counts * means**2
        sds = _update_sds(counts, np.maximum(deviation_sums, 0), sds, prior_weight)
        return np.hstack([weights, means, sds])

    def compute_penalty(self, shape: Array) -> Array:
        """Return the negative log prior of each `shape`, (batch_size,), up to a constant.

        The prior is Dirichlet for the weights, and normal for ``means / sds`` and for the
        deviations of log `sds` from their mean. The penalty is 0 for identical components.
        """
        weights, means, sds = split_shape(shape)
        log_sds = np.log(sds)
        deviations = log_sds - log_sds.mean(axis=1, keepdims=True)
        log_prior = _WEIGHT_PSEUDOCOUNT * np.log(COMPONENT_COUNT * weights)
        log_prior -= _MEAN_PSEUDOCOUNT / 2 * (means / sds) ** 2
        return (_LOG_SD_PRECISION / 2 * deviations**2 - log_prior).sum(axis=1)

    def normalize_shape(self, shape: Array) -> tuple[Array, Array]:
        """Restore a total weight of 1, a mean of 0 and a variance of 1.

        Also return the SD that was divided out, (batch_size, 1), by which the caller multiplies
        sigma. The 1e-300 keeps the log of a weight finite.
        """
        weights, means, sds = split_shape(shape)
        weights = normalize_rows(weights + 1e-300)
        means = means - (weights * means).sum(axis=1, keepdims=True)
        scale = np.sqrt((weights * (means**2 + sds**2)).sum(axis=1, keepdims=True))
        return np.hstack([weights, means / scale, sds / scale]), scale

    def sort_shape(self, shape: Array) -> Array:
        """Order the components by increasing standard deviation.

        The likelihood does not identify their order, so this fixes the one that is reported.
        """
        _, _, sds = split_shape(shape)
        return _permute_components(shape, sds.argsort(axis=1, kind="stable"))

    def align_shape(self, shape: Array, reference: Array) -> Array:
        """Order the components to minimize the squared distance from `reference`.

        `reference` is one shape. `costs` is (batch_size, reference component, component), summed
        over the 3 fields: weight, mean and SD.
        """
        differences = shape.reshape(-1, 3, 1, COMPONENT_COUNT) - reference.reshape(3, -1, 1)
        # `linear_sum_assignment` raises an error on NaN.
        costs = np.nan_to_num(np.square(differences).sum(axis=1))
        order = np.array([linear_sum_assignment(cost)[1] for cost in costs])
        return _permute_components(shape, order)

    def compute_min_sd(self, shape: Array) -> float:
        """Return the smallest standard deviation among the components of one `shape`."""
        _, _, sds = split_shape(shape)
        return float(sds.min())


def _standardize_by_component(u: Array, shape: Array) -> tuple[Array, Array, Array]:
    """Return the z-scores of `u` in each component of one `shape`, the weights and the SDs.

    The z-scores are (component_count, *u.shape), and the other two broadcast against them.
    """
    weights, means, sds = shape.reshape(3, -1, *[1] * np.ndim(u))
    return (u - means) / sds, weights, sds


def _update_weights_and_means(
    counts: Array, mean_counts: Array, sums: Array, sds: Array, prior_weight: float
) -> tuple[Array, Array]:
    """Maximize over the weights and means, subject to ``sum(weights * means) = 0``.

    This takes four Newton steps on the constraint's Lagrange multiplier per row. `counts` and
    `sums` are each component's sums of 1 and of u, and `mean_counts` includes the prior rows.
    Every array has the shape (batch_size, component_count).

    With the multiplier m, the stationary point has ``weights = free_weights / (1 + m * means)`` and
    ``means = free_means - m * weights * mean_variances``, where the free values are the
    unconstrained maximum. `slope` approximates minus the constraint's derivative in m. The floor of
    0.5 keeps the weights positive.
    """
    free_weights = weights = normalize_rows(counts + _WEIGHT_PSEUDOCOUNT * prior_weight)
    free_means = means = sums / mean_counts
    total = counts.sum(axis=1, keepdims=True) + COMPONENT_COUNT * _WEIGHT_PSEUDOCOUNT * prior_weight
    mean_variances = total * sds**2 / mean_counts
    multiplier: Array | float = 0.0
    for _ in range(4):
        slope = (weights**2 * (mean_variances + means**2 / free_weights)).sum(axis=1, keepdims=True)
        multiplier += (weights * means).sum(axis=1, keepdims=True) / slope
        weights = free_weights / np.maximum(1 + multiplier * means, 0.5)
        means = free_means - multiplier * weights * mean_variances
    return weights, means


def _update_sds(counts: Array, deviation_sums: Array, sds: Array, prior_weight: float) -> Array:
    """Take two damped Newton steps on log `sds`, given the sums of squared deviations.

    Every array has the shape (batch_size, component_count).

    In s = log(sd), the objective is
    ``-counts * s - deviation_sums * exp(-2 s) / 2 - precision * (s - center)**2 / 2``. A negative
    step multiplies its curvature by up to ``exp(-2 * step)``, and the damping shortens the step so
    that the objective still increases.
    """
    log_sds = np.log(sds)
    precision = _LOG_SD_PRECISION * prior_weight
    center = log_sds.mean(axis=1, keepdims=True)
    for _ in range(2):
        squares = deviation_sums * np.exp(-2 * log_sds)
        step = (squares - counts - precision * (log_sds - center)) / (2 * squares + precision)
        log_sds = log_sds + step * compute_step_damping(np.maximum(-2 * step, 0))
    return np.exp(log_sds)


def _permute_components(shape: Array, order: Array) -> Array:
    """Reorder the components of each `shape` by `order`, (batch_size, component_count)."""
    return np.hstack([np.take_along_axis(field, order, axis=1) for field in split_shape(shape)])


def _compute_squares(u: Array, jitter_variance: Array | None, out: Array | None = None) -> Array:
    """Return ``u**2 + jitter_variance``."""
    squares = np.square(u, out=out)
    if jitter_variance is not None:
        squares += jitter_variance
    return squares


def _combine_linearly(coefficients: Array, arrays: Array) -> Array:
    """Return linear combinations of `arrays`, with other `coefficients` for each batch member.

    `coefficients` is (batch_size, output_count, input_count), `arrays` is
    (input_count, batch_size, ...), and the result is (output_count, batch_size, ...).
    """
    input_count, batch_size = arrays.shape[:2]
    output_count = coefficients.shape[1]
    result = np.empty((output_count, *arrays.shape[1:]), arrays.dtype)
    inputs = arrays.reshape(input_count, batch_size, -1).swapaxes(0, 1)
    outputs = result.reshape(output_count, batch_size, -1).swapaxes(0, 1)
    np.matmul(coefficients.astype(arrays.dtype), inputs, out=outputs)
    return result
