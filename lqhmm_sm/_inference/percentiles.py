"""Percentile limits of one sample of bootstrap replicates, and the p-values that invert them.

A sample is a sorted array of at least two replicates. They may be infinite, but not NaN. The
functions treat the lower tail: for the upper tail, apply them to ``-sample[::-1]``.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from .._typing import Array


def compute_lower_limit(sample: Array, probability: float, has_normal_tails: bool) -> float:
    """Interpolate the order statistic of rank ``probability * (len(sample) + 1)``.

    The usual rank, ``probability * (len(sample) - 1) + 1``, gives intervals that are too narrow:
    with 99 replicates, they span 93% and not 95%. Below rank 1 the limit is the smallest replicate,
    or with `has_normal_tails` follows a normal tail from it.
    """
    gap_count = len(sample) + 1
    rank, fraction = divmod(probability * gap_count, 1)
    if rank < 1:
        # The smallest replicate is the quantile at 1 / gap_count. Move from it by the difference of
        # the normal quantiles, which is negative, times the standard deviation.
        z_offset = ndtri(probability) - ndtri(1 / gap_count)
        return sample[0] + has_normal_tails * z_offset * _compute_finite_sd(sample)
    low, high = sample[int(rank) - 1 : int(rank) + 1]
    return low + fraction * (high - low) if np.isfinite([low, high]).all() else low


def compute_lower_pvalue(sample: Array) -> float:
    """Compute the largest probability at which the lower limit, with normal tails, is at most 0.

    This inverts `compute_lower_limit`, and is the one-sided p-value of the null value 0. `rank`
    counts the replicates that are at most 0.
    """
    gap_count = len(sample) + 1
    rank = sample.searchsorted(0, side="right")
    if rank == len(sample):
        return 1.0
    if rank == 0:
        # All replicates are positive, so solve for the point at which the normal tail reaches 0.
        sd = _compute_finite_sd(sample)
        return ndtr(ndtri(1 / gap_count) - sample[0] / sd) if sd else 0.0
    low, high = sample[rank - 1 : rank + 1]
    if np.isfinite([low, high]).all():
        # The fractional rank at which the line from `low` to `high` crosses 0, as a probability.
        return (rank - low / (high - low)) / gap_count
    # Next to an infinite replicate, the limit stays at `low` until just below the next rank.
    return (rank + 1 - 1e-9) / gap_count


def _compute_finite_sd(sample: Array) -> float:
    """Compute the standard deviation of the finite replicates, or 0 for fewer than two."""
    finite = sample[np.isfinite(sample)]
    return finite.std(ddof=1) if len(finite) > 1 else 0.0
