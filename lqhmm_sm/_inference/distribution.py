"""Standard errors, confidence intervals and p-values from bootstrap replicates.

A contrast matrix has shape (contrast_count, parameter_count). *Deviations* are a square root D of
a covariance matrix D'D, of shape (replicate_count, contrast_count). The covariance itself would
lose twice as many digits, which matters when a covariate far from zero correlates the intercepts.
"""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from .._typing import Array
from .interval_corrections import RareEvents, ScoreBounds
from .percentiles import compute_lower_limit, compute_lower_pvalue

ALTERNATIVES = ("two-sided", "larger", "smaller")
INTERVAL_METHODS = ("auto", "percentile", "normal")
_ROUNDING_TOLERANCE = 1e-13  # relative to the terms of a sum


class BootstrapDistribution:
    """Estimates and their bootstrap replicates. Each p-value inverts the confidence interval.

    The estimates are flattened, so every result has a last axis of length estimate_count.

    Parameters
    ----------
    estimate : ndarray
    replicates : ndarray of shape (replicate_count, *estimate.shape), or None
        NaN marks a missing replicate. With fewer than two replicates, the results are NaN.
    method : {"auto", "percentile", "normal"}
        "auto" gives normal intervals, except where `is_skewed`. There it gives percentile intervals
        with normal tails, widened to contain the estimate. Those of probabilities and rates with
        few events (`RareEvents`) are also widened to contain the exact binomial interval.
    is_skewed : ndarray of shape (estimate_count,), or bool
    effective_sizes : ndarray of shape (estimate_count,), or float
        The effective sample size of a probability, the time at risk of a rate, and otherwise NaN.
    is_rate : ndarray of shape (estimate_count,), or bool
        Which estimates are transition rates in continuous time, which can exceed 1.
    score_bounds : ScoreBounds, optional
        Score tests of some estimates, whose intervals then exclude 0 exactly if the test rejects.
    has_normal_tails : bool
        Whether a percentile limit beyond the extreme replicates follows a normal tail. P-values
        always do.
    deviations : ndarray of shape (replicate_count, estimate_count), optional
        They determine the standard errors, which by default are those of `replicates`.
    """

    def __init__(
        self,
        estimate: Array,
        replicates: Array | None,
        method: str = "percentile",
        is_skewed: Array | bool = True,
        effective_sizes: Array | float = np.nan,
        is_rate: Array | bool = False,
        score_bounds: ScoreBounds | None = None,
        has_normal_tails: bool = False,
        deviations: Array | None = None,
    ) -> None:
        size = estimate.size
        if replicates is None:
            # One missing replicate makes every result NaN, with no further special case.
            replicates = np.full((1, size), np.nan)
        self.estimate = estimate.ravel()
        # One memory layout makes sums, and so results, the same whichever estimates are included.
        self.replicates = np.ascontiguousarray(replicates).reshape(len(replicates), size)
        self.method = method
        self.score_bounds = score_bounds
        self.deviations = deviations
        self._is_auto = method == "auto"
        #: Which intervals come from the order statistics, and not from the standard errors.
        self.is_percentile = np.full(size, is_skewed if self._is_auto else method == "percentile")
        self._effective_sizes = np.full(size, effective_sizes)
        self._is_rate = np.full(size, is_rate)
        self._has_normal_tails = has_normal_tails or self._is_auto

    @property
    def standard_errors(self) -> Array:
        """The standard error of each estimate."""
        if self.deviations is None:
            return compute_standard_error(self.replicates)
        return np.linalg.norm(self.deviations, axis=0)

    def compute_limits(self, alpha: float) -> Array:
        """Compute the lower and upper limits at level 1 - `alpha`, of shape (2, estimate_count)."""
        limits = np.full((2, len(self.estimate)), np.nan)
        for index, sample in _iterate_samples(self.replicates):
            lower = compute_lower_limit(sample, alpha / 2, self._has_normal_tails)
            # The upper limit is minus the lower limit of the negated sample.
            upper = -compute_lower_limit(-sample[::-1], alpha / 2, self._has_normal_tails)
            limits[:, index] = lower, upper
        limits += 0.0  # This removes -0.0.
        if self._is_auto:
            limits = self._expand_limits(limits, alpha)
        if not self.is_percentile.all():
            # (2, estimate_count): minus and plus the normal critical value times each standard
            # error.
            margins = np.outer(stats.norm.interval(1 - alpha), self.standard_errors)
            limits = np.where(self.is_percentile, limits, self.estimate + margins)
        if self.score_bounds is None:
            return limits
        return self.score_bounds.adjust_limits(limits, self.estimate, alpha)

    def compute_pvalues(self, null: Array | float = 0.0) -> Array:
        """Compute the smallest alpha at which each interval excludes `null`."""
        null = np.broadcast_to(null, self.estimate.shape)
        distances = self.estimate - null
        tails = self.compute_tail_pvalues(null)
        if self._is_auto:
            # The interval contains its estimate, so only the limit toward `null` counts.
            tails = np.maximum(tails, [distances <= 0, distances >= 0])
        pvalues = (2 * tails.min(axis=0)).clip(max=1)
        if self._is_auto:
            self._find_rare_events().adjust_pvalues(pvalues, self.estimate, null)
        if not self.is_percentile.all():
            standard_errors = self.standard_errors
            with np.errstate(divide="ignore", invalid="ignore"):  # All replicates may be tied.
                z_scores = np.abs(distances) / standard_errors
            # Replace 0 / 0: an estimate that equals `null` has a p-value of 1.
            z_scores[(distances == 0) & (standard_errors == 0)] = 0
            pvalues = np.where(self.is_percentile, pvalues, 2 * stats.norm.sf(z_scores))
        if self.score_bounds is None:
            return pvalues
        return self.score_bounds.adjust_pvalues(pvalues, self.estimate, null)

    def compute_tail_pvalues(self, null: Array) -> Array:
        """Test `null` by percentiles, against a larger and a smaller value, (2, estimate_count)."""
        pvalues = np.full((2, len(null)), np.nan)
        # `compute_lower_pvalue` is the tail probability at which a sample's lower limit reaches 0.
        # Negating the sample gives the upper tail.
        for index, sample in _iterate_samples(self.replicates - null):
            pvalues[:, index] = compute_lower_pvalue(sample), compute_lower_pvalue(-sample[::-1])
        return pvalues

    def compute_max_t(self, alternative: str) -> Array:
        """Return each replicate's largest standardized deviation from the mean, in order of size.

        An estimate with infinite replicates has no standard error, and uses their normal scores.
        """
        replicates = self.replicates.copy()
        has_infinite = np.isinf(replicates).any(axis=0)
        if has_infinite.any():
            ranks = stats.rankdata(replicates[:, has_infinite], axis=0, nan_policy="omit")
            replicates[:, has_infinite] = stats.norm.ppf(ranks / (len(ranks) + 1))
        with np.errstate(all="ignore"):
            means = np.nansum(replicates, axis=0) / (~np.isnan(replicates)).sum(axis=0)
            scores = (replicates - means) / compute_standard_error(replicates)
        # A missing or constant estimate counts as no deviation.
        scores = np.where(np.isfinite(scores), scores, 0)
        return np.sort(orient_scores(scores, alternative).max(axis=1))

    def tabulate_intervals(self, alpha: float) -> dict[str, Array]:
        """Return the columns "estimate", "lower" and "upper" at level 1 - `alpha`."""
        lower, upper = self.compute_limits(alpha)
        return {"estimate": self.estimate, "lower": lower, "upper": upper}

    def _expand_limits(self, limits: Array, alpha: float) -> Array:
        """Expand `limits` to contain the estimates and the binomial intervals of rare events."""
        lower = np.minimum(limits[0], self.estimate)
        upper = np.maximum(limits[1], self.estimate)
        self._find_rare_events().expand_limits(lower, upper, alpha)
        limits = np.array([lower, upper])
        # Only probabilities, which have an effective size and are not rates, lie in [0, 1].
        is_unbounded = np.isnan(self._effective_sizes) | self._is_rate
        return np.where(is_unbounded, limits, limits.clip(0, 1))

    def _find_rare_events(self) -> RareEvents:
        """Find the probabilities and rates that have too few events for a percentile interval."""
        return RareEvents.from_replicates(
            self.estimate, self.replicates, self._effective_sizes, self._is_rate
        )


def orient_scores(z_scores: Array, alternative: str) -> Array:
    """Return `z_scores` with signs such that a large one is evidence for `alternative`."""
    if alternative == "two-sided":
        return np.abs(z_scores)
    return z_scores if alternative == "larger" else -z_scores


def compute_standard_error(replicates: Array) -> Array:
    """Compute the standard deviation of `replicates` along axis 0, ignoring NaN.

    It is NaN if a replicate is infinite, or if fewer than two remain. Unlike `numpy.nanstd`, this
    does not warn.
    """
    is_valid = ~np.isnan(replicates)
    valid_count = is_valid.sum(axis=0)
    with np.errstate(all="ignore"):
        mean = replicates.sum(axis=0, where=is_valid) / valid_count
        sum_of_squares = np.square(replicates - mean).sum(axis=0, where=is_valid)
        return np.sqrt(sum_of_squares / (valid_count - 1).clip(0))


def apply_contrasts(values: Array, matrix: Array) -> Array:
    """Compute ``values @ matrix.T`` for `values` of shape (..., parameter_count).

    A contrast is 0 if its terms cancel to rounding error, and NaN only if it involves a NaN.
    """
    is_missing = np.isnan(values)
    values = np.where(is_missing, 0, values)
    contrasts = values @ matrix.T
    tolerances: Array = _ROUNDING_TOLERANCE * np.abs(values) @ np.abs(matrix).T
    contrasts[np.abs(contrasts) < tolerances] = 0
    return np.where(is_missing @ (matrix != 0).T, np.nan, contrasts)


def compute_deviations(replicates: Array, matrix: Array, center: Array | None = None) -> Array:
    """Compute the deviations of the contrasts in `matrix`, about `center` or else about the mean.

    `replicates` has shape (replicate_count, parameter_count). A contrast's column is 0 if it varies
    only by rounding error, and NaN if it involves a parameter that is NaN in any replicate.
    """
    is_missing = np.isnan(replicates).any(axis=0)
    replicates = np.where(is_missing, 0, replicates)
    # Estimating the mean costs one degree of freedom.
    df = len(replicates) - (center is None)
    center = replicates.mean(axis=0) if center is None else np.where(is_missing, 0, center)
    deviations = (replicates - center) @ matrix.T
    tolerances: Array = _ROUNDING_TOLERANCE * np.abs(matrix) @ np.abs(replicates).max(axis=0)
    deviations *= np.abs(deviations).max(axis=0) > tolerances
    return np.where((matrix != 0) @ is_missing, np.nan, deviations) / np.sqrt(df)


def _iterate_samples(replicates: Array) -> Iterator[tuple[int, Array]]:
    """Yield the index and the sorted non-NaN values of each column that has at least two."""
    for index, column in enumerate(np.sort(replicates.T)):
        sample = column[~np.isnan(column)]
        if len(sample) > 1:
            yield index, sample
