"""Corrections of bootstrap intervals, for rare events and for estimates that have a score test.

Each correction adjusts the limits, of shape (2, estimate_count), and the p-values, of shape
(estimate_count,), so that a p-value is still below alpha exactly when its interval excludes the
null value.

An *effective size* is the number of binomial trials that a probability is worth, or the time at
risk of a rate. Constants such as 1e-300 only prevent a division by 0 or an infinite z-score.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from .._typing import Array

_MAX_RARE_EVENT_COUNT = 5  # an estimate with fewer events, or fewer non-events, is rare
_TRIALS_PER_RATE = 1000  # the binomial trials into which a rate's time at risk is divided


class RareEvents(NamedTuple):
    """The probabilities and rates that are estimated from few events, or few non-events.

    No resample contains a transition that the sample lacks, so their intervals are widened to
    contain the Clopper-Pearson interval. A rate is treated as a probability per trial, in trials so
    short that the binomial distribution is Poisson.

    Attributes
    ----------
    indices : ndarray of shape (rare_count,)
        Their indices among all estimates.
    event_counts, non_event_counts : ndarray of shape (rare_count,)
    trial_lengths : ndarray of shape (rare_count,)
        The duration of one trial for a rate, and 1 for a probability.
    """

    indices: Array
    event_counts: Array
    non_event_counts: Array
    trial_lengths: Array

    @classmethod
    def from_replicates(
        cls, estimate: Array, replicates: Array, effective_sizes: Array, is_rate: Array
    ) -> RareEvents:
        """Find the rare events among the estimates whose `effective_sizes` are not NaN.

        The number of trials is at most the one that the variance of the winsorized replicates
        implies, which allows for weights and clusters (Korn and Graubard 1998). `replicates` has
        shape (replicate_count, estimate_count), and the other arguments (estimate_count,).
        """
        indices = np.flatnonzero(~np.isnan(effective_sizes))
        sizes = effective_sizes[indices]
        estimate = estimate[indices]
        # `estimate * sizes` is a rate's number of events. Adding twice that many trials keeps the
        # probability per trial below 1/2.
        rate_trial_lengths: Array = sizes / (_TRIALS_PER_RATE + 2 * estimate * sizes)
        trial_lengths = np.where(is_rate[indices], rate_trial_lengths, 1).clip(1e-300)
        # The probability of an event in one trial. Rounding turns a negligible one into exactly 0.
        probabilities = (estimate * trial_lengths).round(12).clip(0, 1)

        samples = replicates[:, indices] * trial_lengths
        # Winsorize 2.5% in each tail, so that a few outlying replicates do not set the variance.
        tail_count = len(samples) // 40
        samples = samples.clip(*np.sort(samples, axis=0)[[tail_count, -1 - tail_count]])
        mean = samples.mean(axis=0)
        # Solve variance = p (1 - p) / n for n. The constants make n huge, and so not binding, if
        # all replicates are 0 or all are 1.
        implied_counts = (mean * (1 - mean) + 1e-6) / (samples.var(axis=0) + 1e-30)
        trial_counts = np.minimum(sizes / trial_lengths, implied_counts)

        event_counts = trial_counts * probabilities
        non_event_counts = trial_counts * (1 - probabilities)
        is_rare = np.minimum(event_counts, non_event_counts) < _MAX_RARE_EVENT_COUNT
        fields = indices, event_counts, non_event_counts, trial_lengths
        return cls(*(field[is_rare] for field in fields))

    def expand_limits(self, lower: Array, upper: Array, alpha: float) -> None:
        """Expand the intervals, in place, to contain the Clopper-Pearson intervals.

        `proportion_confint` would divide by the number of trials, which can be 0.
        """
        indices, events, non_events, trial_lengths = self
        # A limit is NaN with no events, or no non-events, and then becomes 0 or 1.
        exact_lower = stats.beta.ppf(alpha / 2, events, non_events + 1)
        exact_upper = stats.beta.isf(alpha / 2, events + 1, non_events)
        np.minimum.at(lower, indices, np.nan_to_num(exact_lower).round(12) / trial_lengths)
        np.maximum.at(upper, indices, np.nan_to_num(exact_upper, nan=1) / trial_lengths)

    def adjust_pvalues(self, pvalues: Array, estimate: Array, null: Array) -> None:
        """Increase `pvalues`, in place, to those of the exact binomial tests of `null`."""
        indices, events, non_events, trial_lengths = self
        # A limit within 1e-12 of 0 or 1 contains that boundary, which EM approaches but never
        # reaches.
        null_probabilities = np.clip(null[indices] * trial_lengths, 1e-12, 1 - 1e-12)
        # Invert the beta quantiles of `expand_limits`. Only the limit on the side of `null` counts.
        lower_tail = stats.beta.cdf(null_probabilities, events, non_events + 1)
        upper_tail = stats.beta.sf(null_probabilities, events + 1, non_events)
        is_above_null: Array = (estimate > null)[indices]
        one_sided = np.where(is_above_null, lower_tail, upper_tail)
        np.maximum.at(pvalues, indices, np.fmin(1, 2 * one_sided))


class ScoreBounds(NamedTuple):
    """Score tests that decide, for some estimates, whether the interval excludes zero.

    The limit on the side of zero must also pass the bound (z - critical value) * minimum standard
    error, where z is the normal score of the test. So the bootstrap limit stays, unless it is on
    the wrong side of zero or nearer to zero than the bound.

    Attributes
    ----------
    pvalues, min_standard_errors : ndarray of shape (estimate_count,)
        NaN where there is no score test. A minimum standard error is the one that a coefficient of
        the latent classes' ordered logit would have if the classes were observed.
    """

    pvalues: Array
    min_standard_errors: Array

    def adjust_limits(self, limits: Array, estimate: Array, alpha: float) -> Array:
        """Return `limits`, changed to exclude zero exactly where the score test rejects."""
        signs, z_scores, standard_errors = self._standardize_estimate(estimate)
        # Reflect negative estimates, so that `near_limit` is the limit on the side of zero.
        near_limit, far_limit = np.sort(signs * limits, axis=0)
        # This is the lower limit of a normal interval that has the score test's z-score, so it is
        # positive exactly if the test rejects.
        bound = (z_scores - stats.norm.isf(alpha / 2)) * standard_errors
        excluding_zero = np.maximum(near_limit, bound)
        including_zero = np.minimum(near_limit, bound).clip(max=0)
        near_limit = np.where(self.pvalues < alpha, excluding_zero, including_zero)
        # Keep the limits in order, and the estimate below the far one.
        far_limit = np.max([far_limit, near_limit, np.abs(estimate)], axis=0)
        adjusted = (
            np.sort(signs * [near_limit, far_limit], axis=0) + 0.0
        )  # Adding 0.0 removes -0.0.
        return np.where(np.isnan(z_scores), limits, adjusted)

    def adjust_pvalues(self, pvalues: Array, estimate: Array, null: Array) -> Array:
        """Return the bootstrap `pvalues` of `null`, changed to invert `adjust_limits`."""
        signs, z_scores, standard_errors = self._standardize_estimate(estimate)
        null = signs * null  # Positive values are now on the estimate's side of zero.
        bound_pvalues = np.minimum(1, 2 * stats.norm.sf(z_scores - null / standard_errors))
        # `bound_pvalues` is the alpha at which the bound equals `null`. A negative `null` is
        # excluded if the score test rejects, or if both the limit and the bound pass it. A positive
        # one below the estimate is excluded if the score test rejects and either passes it.
        larger: Array = np.maximum(pvalues, bound_pvalues)
        smaller: Array = np.minimum(pvalues, bound_pvalues)
        below_zero: Array = np.minimum(self.pvalues, larger)
        above_zero: Array = np.maximum(self.pvalues, smaller)
        conditions = [np.isnan(z_scores + pvalues), null == 0, null < 0, null < np.abs(estimate)]
        return np.select(conditions, [pvalues, self.pvalues, below_zero, above_zero], pvalues)

    def _standardize_estimate(self, estimate: Array) -> tuple[Array, Array, Array]:
        """Return the signs, the z-scores, and standard errors that keep bounds below |estimate|.

        Each has shape (estimate_count,). A z-score is the normal quantile of the score test's
        two-sided p-value. Capping the standard error at |estimate| / z keeps the estimate inside
        its interval.
        """
        z_scores = stats.norm.isf(self.pvalues.clip(1e-300) / 2)
        implied_errors: Array = np.abs(estimate) / z_scores.clip(1)
        standard_errors = np.minimum(self.min_standard_errors, implied_errors).clip(1e-150)
        return np.where(estimate > 0, 1, -1), z_scores, standard_errors
