"""Small numerical routines that several modules share, and the seeds of the random streams."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._typing import Array

# Far above each dtype's underflow, so that products and ratios of probabilities stay finite.
_MIN_PROBABILITY = {np.dtype(np.float32): 1e-12, np.dtype(np.float64): 1e-280}

# A purpose's index is part of its seed, so add new ones only at the end.
_SEED_PURPOSES = (
    "search",
    "bootstrap",
    "likelihood ratio",
    "folds",
    "neighbors",
    "resample search",
    "membership test",
)


def clip_probabilities(probabilities: Array, dtype: np.dtype) -> Array:
    """Convert `probabilities` to `dtype`, and raise zeros to a tiny positive value.

    Otherwise a row that only an unreachable state explains would make the scaled recursions
    divide by zero.
    """
    return np.maximum(probabilities, _MIN_PROBABILITY[dtype]).astype(dtype, copy=False)


def normalize_rows(weights: Array) -> Array:
    """Scale the last axis of `weights` to sum to 1."""
    return weights / weights.sum(axis=-1, keepdims=True)


def sum_axis(values: Array, axis: int) -> Array:
    """Sum along `axis` and keep it. If its length is 1, return `values` without a copy.

    The result can therefore be `values` itself, so changing it in place would change the input.
    """
    return values if values.shape[axis] == 1 else np.add.reduce(values, axis, keepdims=True)


def sum_by_index(values: Array, indices: Array, bin_count: int) -> Array:
    """Sum `values`, (..., value_count), into the bins `indices`, (value_count,).

    The result is (..., bin_count), in float64. Offsets give each vector of `values` its own bins,
    so that one `np.bincount` sums them all.
    """
    vector_count = math.prod(values.shape[:-1])
    bins = indices + bin_count * np.arange(vector_count)[:, None]
    sums = np.bincount(bins.ravel(), values.ravel(), vector_count * bin_count)
    return sums.reshape(*values.shape[:-1], bin_count)


def reduce_log_terms(terms: Array) -> tuple[Array, Array]:
    """Return ``log(sum(exp(terms)))`` over axis 0, and overwrite `terms` with their exponentials.

    Those are divided by the largest, so that they cannot all underflow. The second result is their
    sum, by which the caller normalizes them.
    """
    log_total = np.maximum.reduce(terms)
    terms -= log_total
    np.exp(terms, out=terms)
    total = np.add.reduce(terms)
    log_total += np.log(total)
    return log_total, total


def add_records(first: Any, second: Any) -> Any:
    """Add named tuples field by field, recursively. Plain tuples concatenate, and None stays.

    This combines the sufficient statistics of two subsets of the subjects. A plain tuple lists
    values that cannot be summed, and None is a statistic that the model does not use.
    """
    if hasattr(first, "_fields"):
        return type(first)(*map(add_records, first, second, strict=True))
    return None if first is None else first + second


def compute_step_damping(max_log_curvature_ratio: Array) -> Array:
    """Return log(1 + r) / r, the fraction of a Newton step that is certain to raise the objective.

    The objective must be concave, and its curvature must grow by at most exp(r) over the full
    step, as that of a sum of exponentials does. r is `max_log_curvature_ratio`.

    At a fraction t of the step, the slope is then at least ``1 - (exp(r * t) - 1) / r`` times its
    initial value, and the result is the t at which that bound reaches 0.
    """
    log_ratio = max_log_curvature_ratio + 1e-12  # avoids 0 / 0
    return np.log1p(log_ratio) / log_ratio


def solve_newton_step(curvature: Array, gradient: Array) -> Array:
    """Solve ``curvature @ step = gradient``, of shapes (..., size, size) and (..., size)."""
    return np.linalg.solve(curvature, gradient[..., None])[..., 0]


def solve_by_bisection(is_below: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Return, elementwise, the point between `low` and `high` where `is_below` turns false.

    `is_below` maps an array shaped as `low` and `high` to whether each entry is below its root.
    """
    for _ in range(52):  # the bits of a double's mantissa
        midpoint = (low + high) / 2
        is_too_low = is_below(midpoint)
        low = np.where(is_too_low, midpoint, low)
        high = np.where(is_too_low, high, midpoint)
    return (low + high) / 2


def compute_order_statistics(values: Array, weights: Array | None, q: Array | float) -> Array:
    """Return the weighted quantiles `q` of the vector `values`, without interpolation.

    Each is the smallest value at which the cumulative weight exceeds the proportion `q`.
    """
    q = np.asarray(q)
    if weights is None:
        ranks = (q * len(values)).astype(int)
        return np.partition(values, ranks)[ranks]
    order = values.argsort()
    cumulative_weights = weights[order].cumsum()
    # The factor resolves an exact tie upward despite rounding, as the unweighted branch does.
    thresholds = q * cumulative_weights[-1] * (1 + 1e-12)
    ranks = cumulative_weights.searchsorted(thresholds, side="right")
    return values[order.take(ranks, mode="clip")]


def sample_categorical(weights: Array, rng: np.random.Generator) -> Array:
    """Draw a category for each row of `weights` (draw_count, category_count), unnormalized.

    Return the indices, (draw_count,), found by inverting each row's cumulative weights.
    """
    cumulative_weights = weights.cumsum(axis=1)
    thresholds: Array = rng.random((len(weights), 1)) * cumulative_weights[:, -1:]
    return (cumulative_weights[:, :-1] <= thresholds).sum(axis=1)


def derive_seed_sequence(seed: int, purpose: str, *task_indices: int) -> np.random.SeedSequence:
    """Return the seed of one purpose, or of one of its tasks, independent of all others.

    `purpose` is one of `_SEED_PURPOSES`, and `task_indices` identify a task, such as one replicate.
    A task's random numbers thus do not depend on which other tasks run.
    """
    return np.random.SeedSequence(seed, spawn_key=(_SEED_PURPOSES.index(purpose), *task_indices))


def get_diagonals(matrices: Array) -> Array:
    """Return a writable view of the diagonals in the last two axes."""
    return np.einsum("...ii->...i", matrices)
