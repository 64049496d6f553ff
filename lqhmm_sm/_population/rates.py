"""Binomial intervals for proportions of rare events, and for their contrasts.

No resample contains an event that the sample lacks, so bootstrap intervals for rare events are too
narrow. They are widened to contain these. A *score interval* is Wilson's for one proportion, and
Newcombe's for a difference, which adds two Wilson margins in quadrature. The *start* is the visit
of ``since()``, whose proportion is subtracted from every visit's.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats
from statsmodels.stats.proportion import proportion_confint

from .._hmm.numerics import solve_by_bisection
from .._prediction.calibration import compute_wilson_margins
from .._typing import Array

_MAX_Z_SCORE = 38  # beyond which the normal tail probability underflows


class BinomialRates(NamedTuple):
    """Estimated proportions, treated as binomial. Arrays are (1, group_count, visit_count).

    Attributes
    ----------
    proportions, effective_sizes : ndarray
        An effective size is the number of independent observations assumed for a proportion.
    is_rare : ndarray
        Where events or non-events are few enough for the interval to be widened.
    start : BinomialRates or None
        The rates at the start, with one visit.
    is_start : ndarray of shape (visit_count,), or False
        Which visit is the start itself.
    """

    proportions: Array
    effective_sizes: Array
    is_rare: Array
    start: BinomialRates | None = None
    is_start: Array | bool = False

    @property
    def changes(self) -> Array:
        """The proportions, minus those at any start."""
        return self.proportions - (0 if self.start is None else self.start.proportions)

    def select_groups(self, group_indices: Array) -> BinomialRates:
        """Return the rates of the groups `group_indices`."""
        return self._replace(
            proportions=self.proportions[:, group_indices],
            effective_sizes=self.effective_sizes[:, group_indices],
            is_rare=self.is_rare[:, group_indices],
            start=self.start and self.start.select_groups(group_indices),
        )

    def compute_limits(self, alpha: float) -> Array:
        """Compute the Clopper-Pearson limits, or a change's score limits, on a new first axis."""
        if self.start is not None:
            lower_margin, upper_margin = self.compute_score_margins(stats.norm.isf(alpha / 2))
            return np.array([self.changes - lower_margin, self.changes + upper_margin])
        event_counts = self.effective_sizes * self.proportions
        limits = proportion_confint(event_counts, self.effective_sizes, alpha, method="beta")
        # Rounding removes floating-point noise, as in a limit of 0 or 1.
        return np.round(limits, 12)

    def compute_score_margins(self, z_score: Array | float) -> Array:
        """Compute the distances to the lower and upper score limits, on a new first axis."""
        margins = compute_wilson_margins(self.proportions, self.effective_sizes, z_score)
        if self.start is None:
            return margins
        # The start is subtracted, so its upper margin widens the lower limit, and conversely
        # (Newcombe 1998). The change at the start itself is exactly 0.
        start_margins = self.start.compute_score_margins(z_score)[::-1]
        return np.where(self.is_start, 0, np.hypot(margins, start_margins))


class RateContrasts(NamedTuple):
    """The differences of `rates` from `references`, or with `is_ratio` their ratios."""

    rates: BinomialRates
    references: BinomialRates
    is_ratio: bool

    @property
    def is_rare(self) -> Array:
        """Where either group has few events, (1, contrast_count, visit_count)."""
        return self.rates.is_rare | self.references.is_rare

    def compute_limits(self, z_score: Array | float) -> Array:
        """Compute Newcombe's limits, or Donner and Zou's for a ratio, on a new first axis."""
        if self.is_ratio:
            lower = _compute_ratio_lower_limit(self.rates, self.references, z_score)
            # The upper limit is the reciprocal of the inverse ratio's lower limit.
            with np.errstate(divide="ignore"):
                upper = 1 / _compute_ratio_lower_limit(self.references, self.rates, z_score)
            return np.array([lower, upper])
        # The reference is subtracted, so its upper margin widens the lower limit.
        opposite_margins = self.references.compute_score_margins(z_score)[::-1]
        margins = np.hypot(self.rates.compute_score_margins(z_score), opposite_margins)
        difference = self.rates.changes - self.references.changes
        return np.array([difference - margins[0], difference + margins[1]])

    def compute_tail_pvalues(self, null: float) -> Array:
        """Test `null` against a larger and against a smaller value, on a new first axis.

        The z score is that at which the interval just reaches `null`.
        """
        zeros = np.zeros(self.is_rare.shape)
        is_larger = self.compute_limits(zeros)[0] > null

        def is_excluded(z_score: Array) -> Array:
            """Return whether the interval at `z_score` excludes `null`."""
            lower, upper = self.compute_limits(z_score)
            return (lower > null) | (upper < null)

        z_scores = solve_by_bisection(is_excluded, zeros, zeros + _MAX_Z_SCORE)
        z_scores = np.where(is_larger, z_scores, -z_scores)
        return stats.norm.sf([z_scores, -z_scores])


def _compute_ratio_lower_limit(
    numerator: BinomialRates, denominator: BinomialRates, z_score: Array | float
) -> Array:
    """Compute the lower limit of a ratio of proportions (Donner and Zou 2012).

    It is the ratio R at which Newcombe's lower limit of p1 - R p2 is 0. With p1's lower margin a
    and p2's upper margin b, R is the smaller root of
    ``(p2**2 - b**2) R**2 - 2 p1 p2 R + (p1**2 - a**2)``. The form used here remains valid where the
    leading coefficient is 0, and the floor turns 0 / 0 into 0.
    """
    lower_margin, _ = numerator.compute_score_margins(z_score)
    _, upper_margin = denominator.compute_score_margins(z_score)
    numerator_term = (numerator.proportions**2 - lower_margin**2).clip(0)
    denominator_term = denominator.proportions**2 - upper_margin**2
    product = numerator.proportions * denominator.proportions
    discriminant = (product**2 - numerator_term * denominator_term).clip(0)
    return numerator_term / (product + np.sqrt(discriminant)).clip(1e-300)
