"""Confidence intervals and tests for group estimates and their contrasts.

Terms. A *group* is a combination of the columns of `by`. A *replicate* is the estimate in one
bootstrap resample. A *contrast* is a group's difference from, or ratio to, its reference group in
the same *subgroup*, such as treated minus control within one sex. A `Comparison` has the indices of
the contrasted groups, the reference of each group, the scale and the hypothesis. An estimate is
infinite if a quantile falls among subjects who rank below or above all responses, such as the dead.
`alpha` is 1 minus the confidence level.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import stats

from .._inference.distribution import BootstrapDistribution, compute_standard_error, orient_scores
from .._typing import Array
from ..exceptions import BootstrapError, InputError
from .groups import Comparison
from .rates import BinomialRates, RateContrasts

#: In standard errors: the difference between groups that counts as none. `adjust` reweights the
#: groups to equal covariate means, with an iterative solver that stops at a small error.
_BALANCING_TOLERANCE = 1e-5
_ROUNDING_TOLERANCE = 1e-11  # relative: 3.5 - 3.6 and 2.9 - 3.0 differ in floating point
_UNBOUNDED_LIMITS = np.array([[-np.inf], [np.inf]])


class Estimates(NamedTuple):
    """The estimates of a statistic, with their bootstrap replicates.

    Attributes
    ----------
    estimate : ndarray of shape (value_count, group_count, visit_count)
        The first axis runs over the statistic's values, such as its quantile levels.
    replicates : ndarray of shape (replicate_count, *estimate.shape), or None
    rates : BinomialRates or None
        Present if the statistic is a proportion and has replicates.
    """

    estimate: Array
    replicates: Array | None
    rates: BinomialRates | None = None

    def compute_limits(self, alpha: float) -> Array:
        """Compute the lower and upper limits at level 1 - `alpha`, (2, *estimate.shape)."""
        limits = BootstrapDistribution(self.estimate, self.replicates).compute_limits(alpha)
        if self.rates is not None:
            limits = _expand_limits(limits, self.rates.compute_limits(alpha), self.rates.is_rare)
        return limits.reshape(2, *self.estimate.shape)

    def compute_contrasts(self, comparison: Comparison) -> Contrasts:
        """Compute each contrasted group's difference from its reference, or its ratio to it.

        A contrast that is negligible in every replicate is set to its null value, 0 or 1. That
        occurs at the baseline visit if `adjust` balances the baseline response: the groups' means
        then differ only by the solver's error, which must not be tested as an effect.

        A tie, such as inf - inf or 0 / 0, is NaN in the estimate. In a replicate it is the null
        value, so that the replicate counts as showing no difference.
        """
        is_ratio = comparison.is_ratio
        contrasted = comparison.contrasted_indices
        references = comparison.reference_indices[contrasted]
        contrast = _divide_with_ties if is_ratio else subtract_with_ties
        estimate = contrast(self.estimate[:, contrasted], self.estimate[:, references], np.nan)
        if self.replicates is None:
            return Contrasts(comparison, estimate, np.full((1, *estimate.shape), np.nan))

        null_value = float(is_ratio)
        group_replicates = self.replicates[:, :, contrasted]
        reference_replicates = self.replicates[:, :, references]
        replicates = contrast(group_replicates, reference_replicates, null_value)
        differences = subtract_with_ties(group_replicates, reference_replicates, 0)
        tolerance = _BALANCING_TOLERANCE * compute_standard_error(reference_replicates)
        is_null = np.abs(differences).max(axis=0) < tolerance
        estimate = np.where(is_null, null_value, estimate)
        replicates = np.where(np.isnan(estimate), np.nan, np.where(is_null, null_value, replicates))
        rates = self.rates
        # A ratio of changes in proportions has no score interval.
        if rates and not (is_ratio and rates.start):
            pair = rates.select_groups(contrasted), rates.select_groups(references)
            return Contrasts(comparison, estimate, replicates, RateContrasts(*pair, is_ratio))
        denominators = BootstrapDistribution(self.estimate[:, references], reference_replicates)
        return Contrasts(comparison, estimate, replicates, None, denominators if is_ratio else None)


@dataclass(frozen=True, eq=False)
class Contrasts:
    """Differences or ratios between groups, with their replicates, intervals and tests.

    The methods work on the flattened contrasts: limits are (2, size), and other arrays (size,).

    Attributes
    ----------
    comparison : Comparison
    estimate : ndarray of shape (value_count, contrast_count, visit_count)
    replicates : ndarray of shape (replicate_count, *estimate.shape)
        Without a bootstrap there is one, which is NaN.
    rates : RateContrasts or None
        For proportions, the score intervals that widen the intervals of rare events.
    denominators : BootstrapDistribution or None
        For any other ratio, the reference groups' statistics.
    """

    comparison: Comparison
    estimate: Array
    replicates: Array
    rates: RateContrasts | None = None
    denominators: BootstrapDistribution | None = None

    @property
    def is_rare(self) -> Array:
        """The mask of the contrasts between proportions with few events."""
        if self.rates is None:
            return np.zeros(self.estimate.size, bool)
        return self.rates.is_rare.ravel()

    def compute_standard_errors(self, alpha: float) -> Array:
        """Compute the standard errors.

        For a difference of rare events, it is at least that which the score interval implies.
        """
        errors = BootstrapDistribution(self.estimate, self.replicates).standard_errors
        if self.rates is None or self.rates.is_ratio:
            return errors
        z_score = stats.norm.isf(alpha / 2)
        score_errors = np.ptp(self.rates.compute_limits(z_score), axis=0).ravel() / (2 * z_score)
        return np.where(self.is_rare, np.maximum(errors, score_errors), errors)

    def tabulate_tests(self, alpha: float) -> Array:
        """Return records with the fields "estimate", "std_err", "lower", "upper" and "pvalue".

        They have the shape of `estimate`, and are NaN where that is.
        """
        comparison = self.comparison
        standard_errors = self.compute_standard_errors(alpha)
        limits, pvalues = self._run_tests(alpha)
        if comparison.alternative != "two-sided":  # The other side is unbounded.
            side = int(comparison.alternative == "larger")
            unbounded = self._restore_scale(_UNBOUNDED_LIMITS)[side]
            limits[side] = np.where(np.isnan(limits[side]), np.nan, unbounded)
        # A contrast that cannot vary has no test of a margin.
        if comparison.null != comparison.is_ratio:
            pvalues[standard_errors == 0] = np.nan
        if self.denominators is not None:
            # A ratio is unbounded if its denominator's interval contains 0 (Fieller 1954). Nor does
            # it then have a meaningful standard error or test.
            lower, upper = self.denominators.compute_limits(alpha)
            is_unbounded = (lower <= 0) & (upper >= 0)
            limits = _expand_limits(limits, _UNBOUNDED_LIMITS, is_unbounded)
            standard_errors[is_unbounded] = np.nan
            pvalues[is_unbounded] = np.nan
        columns = [self.estimate.ravel(), standard_errors, *limits, pvalues]
        table = np.rec.fromarrays(
            columns, names=["estimate", "std_err", "lower", "upper", "pvalue"]
        )
        table[np.isnan(table["estimate"])] = np.nan
        return table.reshape(self.estimate.shape)

    def _run_tests(self, alpha: float) -> tuple[Array, Array]:
        """Return the limits and the p-values, which are pointwise unless `is_simultaneous`."""
        comparison = self.comparison
        side_count = 2 if comparison.alternative == "two-sided" else 1
        if alpha / side_count >= 0.5:
            raise InputError(f"A one-sided interval needs alpha below 0.5; got {alpha:g}.")
        tails = self._compute_tail_pvalues()
        pvalues = (side_count * tails).clip(max=1)
        limits = self._compute_pointwise_limits(alpha / side_count)
        if not comparison.is_simultaneous:
            return limits, pvalues
        # No simultaneous interval is narrower than the pointwise one. Nor is it wider than
        # Bonferroni's, as skewed replicates would make an interval from a standard error.
        is_tested = (self._distribution.standard_errors != 0) & ~np.isnan(tails)
        test_count = is_tested.sum() or 1
        bonferroni_limits = self._compute_pointwise_limits(alpha / side_count / test_count)
        max_t_limits, max_t_pvalues = self._run_max_t_tests(alpha, tails)
        limits = _expand_limits(limits, max_t_limits, np.True_).clip(*bonferroni_limits)
        return limits, max_t_pvalues.clip(pvalues, test_count * pvalues)

    def _run_max_t_tests(self, alpha: float, tails: Array) -> tuple[Array, Array]:
        """Return the limits and the p-values of the max-t method.

        A standard error does not describe rare events or infinite replicates. Those get the
        pointwise limits at the normal tail probability of the critical value, and the z scores of
        `tails`, the result of `_compute_tail_pvalues`.
        """
        distribution = self._distribution
        alternative = self.comparison.alternative
        maxima = distribution.compute_max_t(alternative)
        # The p-value below is under `alpha` exactly when a z score exceeds this order statistic.
        rank = math.ceil(alpha * (len(maxima) + 1) - 1e-9) - 1
        critical_value = maxima[-rank] if rank else np.inf
        errors = distribution.standard_errors
        is_regular = (errors > 0) & ~self.is_rare & np.isfinite(distribution.estimate)
        with np.errstate(all="ignore"):
            distances = (distribution.estimate - self._null) / errors
            margins = np.outer([-1, 1], critical_value * errors)
            limits = self._restore_scale(distribution.estimate + margins)
        if not is_regular.all():
            tail_probability = np.clip(stats.norm.sf(critical_value), 1e-300, alpha)
            limits = np.where(is_regular, limits, self._compute_pointwise_limits(tail_probability))
        z_scores = np.where(
            is_regular, orient_scores(distances, alternative), stats.norm.isf(tails)
        )
        exceedance_counts = len(maxima) - maxima.searchsorted(z_scores)
        return limits, (1 + exceedance_counts) / (1 + len(maxima))

    def _compute_pointwise_limits(self, tail_probability: float) -> Array:
        """Return the limits that each have `tail_probability` beyond them.

        They are percentiles of the replicates, which a normal tail extrapolates beyond the extreme
        ones, as it does the p-values, so that the two agree at any `alpha`.
        """
        limits = self._restore_scale(self._distribution.compute_limits(2 * tail_probability))
        if self.rates is None:
            return limits
        score_limits = self.rates.compute_limits(stats.norm.isf(tail_probability))
        return _expand_limits(limits, score_limits, self.is_rare)

    def _compute_tail_pvalues(self) -> Array:
        """Return the one-sided p-values, or for a two-sided test the smaller of each pair."""
        # (2, size): the p-values against a larger, and against a smaller value.
        tails = self._distribution.compute_tail_pvalues(self._null)
        if self.rates is not None:
            score_tails = self.rates.compute_tail_pvalues(self.comparison.null).reshape(2, -1)
            tails = np.where(self.is_rare, np.maximum(tails, score_tails), tails)
        alternative = self.comparison.alternative
        return (
            tails.min(axis=0)
            if alternative == "two-sided"
            else tails[int(alternative == "smaller")]
        )

    # The scale of the tests

    @cached_property
    def _is_log(self) -> Array:
        """The mask, shaped like `estimate`, of the contrasts that are tested on the log scale.

        Those are the ratios with no negative replicate.
        """
        has_negative = (self.replicates < 0).any(axis=0) | (self.estimate < 0)
        return self.comparison.is_ratio & ~has_negative

    @cached_property
    def _distribution(self) -> BootstrapDistribution:
        """The estimates and the replicates on the scale of the tests."""
        estimate = self._apply_scale(self.estimate)
        replicates = self._apply_scale(self.replicates)
        return BootstrapDistribution(estimate, replicates, has_normal_tails=True)

    @property
    def _null(self) -> Array:
        """The null values on the scale of the tests."""
        return self._apply_scale(self.comparison.null).ravel()

    @np.errstate(all="ignore")
    def _apply_scale(self, values: Array | float) -> Array:
        """Take the logarithm of `values`, which broadcast with `estimate`, where `_is_log`."""
        return np.where(self._is_log, np.log(values), values)

    @np.errstate(over="ignore")
    def _restore_scale(self, limits: Array) -> Array:
        """Convert `limits` from the log scale where that was used."""
        return np.where(self._is_log.ravel(), np.exp(limits), limits)


def require_replicates(replicates: Array | None) -> Array:
    """Return the `replicates` of a population estimate, or raise an error if there are none."""
    if replicates is None:
        raise BootstrapError(
            "The fit had no bootstrap replicates. Use results.bootstrap().population(...)."
        )
    return replicates


def subtract_with_ties(values: Array, reference: Array, tie_value: float) -> Array:
    """Return ``values - reference``, or `tie_value` where both are the same infinity.

    A difference within rounding error is 0.

    The difference of equal infinities is undefined. Callers pass NaN for an estimate, and the null
    value for a replicate.
    """
    with np.errstate(invalid="ignore"):
        difference = values - reference
        is_negligible = np.abs(difference) < _ROUNDING_TOLERANCE * np.abs(reference)
    is_tied = np.isinf(reference) & (values == reference)
    return np.where(is_tied, tie_value, np.where(is_negligible, 0, difference))


def _divide_with_ties(values: Array, reference: Array, tie_value: float) -> Array:
    """Return ``values / reference``, or `tie_value` where both are 0 or the same infinity."""
    with np.errstate(all="ignore"):
        quotient = values / reference
    return np.where(np.isnan(quotient) & (values == reference), tie_value, quotient)


def _expand_limits(limits: Array, other_limits: Array, mask: Array | np.bool_) -> Array:
    """Expand `limits`, (2, size), to contain `other_limits` where `mask`, once those are flattened.

    A limit that is NaN, because there are too few replicates, stays NaN.
    """
    lower, upper = other_limits.reshape(2, -1)
    lower = np.minimum(limits[0], lower)
    upper = np.maximum(limits[1], upper)
    return np.where(np.ravel(mask), [lower, upper], limits)
