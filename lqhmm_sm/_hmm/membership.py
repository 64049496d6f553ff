"""The prior probabilities of the classes, as a component of the model.

They follow the ordered logit ``P(class <= g) = expit(thresholds[g] + v' slopes)``, where v are a
subject's membership terms. `ordered_logit` has its likelihood and its Newton step.

Terms. A subject's *class* is a latent group that does not change. The *batch* axis indexes
parameter sets that are processed together, such as starts or resamples. A *chunk* is a panel of
consecutive subjects, on which the E-step runs separately. A *pattern* is a distinct row of the
membership terms, and `panel.pattern_index` has each subject's. *Class weights*,
(batch_size, class_count, subject_count), are the E-step's posterior probabilities times the
subjects' weights. An *increment* is the difference between consecutive thresholds.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import logit

from .._typing import Array
from .component import (
    ArraySpec,
    DesignColumns,
    DifferentiableComponent,
    EMComponent,
    Expectations,
    ParameterLabel,
    Standardization,
    label_columns,
    label_subscripts,
)
from .numerics import normalize_rows, sum_by_index
from .ordered_logit import (
    compute_class_log_probabilities,
    compute_threshold_scores,
    order_thresholds,
    take_newton_step,
)
from .panel import Panel
from .parameters import MembershipParams

_MAX_START_SLOPE = 6.0  # per standard deviation; beyond it, EM can no longer move a slope
_PRIOR_SCALE = 2.5  # of the priors on the standardized values


@dataclass(frozen=True)
class Membership(
    EMComponent[MembershipParams, tuple[Array, ...]], DifferentiableComponent[MembershipParams]
):
    """The ordered logit of `class_count` classes on `term_count` membership columns.

    With `has_slope_prior`, EM's objective includes ``-log(1 + |b|**2 / 2.5**2)`` for the
    standardized slopes b. That weak Cauchy prior rules out complete separation.
    """

    class_count: int
    term_count: int
    has_slope_prior: bool = False

    params_type = MembershipParams
    prior_sds = (_PRIOR_SCALE, _PRIOR_SCALE)

    @property
    def slope_count(self) -> int:
        """The number of slopes. A single class has none."""
        return self.term_count if self.class_count > 1 else 0

    @cached_property
    def array_specs(self) -> list[ArraySpec]:
        """The shapes of the thresholds and the slopes, which are both on the logit scale."""
        return [
            ArraySpec((self.class_count - 1,), "logit"),
            ArraySpec((self.slope_count,), "logit"),
        ]

    @property
    def free_parameter_count(self) -> int:
        """The number of thresholds and slopes."""
        return self.class_count - 1 + self.slope_count

    def build_labels(self, columns: DesignColumns) -> list[ParameterLabel]:
        """Label the thresholds, numbered from 1, and then any slopes by their columns."""
        return [
            *label_subscripts("threshold", range(1, self.class_count)),
            *label_columns("membership", columns["membership"][: self.slope_count]),
        ]

    def replace_counts(self, state_count: int, class_count: int) -> Self:
        """Return a copy with `class_count` classes. The states do not affect the membership."""
        return replace(self, class_count=class_count)

    def compute_log_probabilities(self, params: MembershipParams, terms: Array) -> Array:
        """Return the log class probabilities, (batch_size, class_count, point_count).

        `terms` are (point_count, term_count), with one row for each subject or pattern.
        """
        return compute_class_log_probabilities(params, terms)

    def compute_log_priors(self, params: MembershipParams, panel: Panel) -> Array:
        """Return the log prior probabilities, (batch_size, class_count, subject_count).

        They are prior to the responses, but given the terms. Each distinct row of terms, in
        `panel.membership_patterns`, is evaluated once.
        """
        by_pattern = self.compute_log_probabilities(params, panel.membership_patterns)
        return by_pattern.take(panel.pattern_index, axis=-1)

    def to_standard_units(
        self, params: MembershipParams, units: Standardization
    ) -> MembershipParams:
        """Convert to the parameters of the standardized terms, with the same probabilities.

        The original terms are ``membership_means + term_factors["membership"] @ standardized``, so
        the thresholds absorb the means' contribution.
        """
        if not self.slope_count:
            return params
        thresholds = params.thresholds + (params.slopes @ units.membership_means)[:, None]
        return MembershipParams(thresholds, params.slopes @ units.term_factors["membership"])

    def to_user_units(self, params: MembershipParams, units: Standardization) -> MembershipParams:
        """Invert `to_standard_units`."""
        if not self.slope_count:
            return params
        slopes = np.linalg.solve(units.term_factors["membership"].T, params.slopes.T).T
        thresholds = params.thresholds - (slopes @ units.membership_means)[:, None]
        return MembershipParams(thresholds, slopes)

    # EM

    def collect_statistics(
        self, params: MembershipParams, panel: Panel, expectations: Expectations
    ) -> tuple[Array, ...]:
        """Return the chunk's class weights in a tuple, so that summing chunks lists them all."""
        return (expectations.class_weights,)

    def update_params(
        self, statistics: tuple[Array, ...], params: MembershipParams, panel: Panel
    ) -> MembershipParams:
        """Take one Newton step on the class weights, summed over subjects with equal terms.

        `statistics` has each chunk's class weights, in the order of the subjects. The ridge,
        (batch_size,), represents the prior of `compute_penalty`, and is 0 without it.
        """
        if self.class_count == 1:
            return params
        patterns = panel.membership_patterns
        class_weights = np.concatenate(statistics, axis=-1)
        counts = sum_by_index(class_weights, panel.pattern_index, len(patterns))
        # The penalty is concave in |b|**2, so its tangent there is a ridge that majorizes it.
        squared_norm = np.square(params.slopes).sum(axis=1)
        ridge = self.has_slope_prior * 2 * panel.unit_weight / (_PRIOR_SCALE**2 + squared_norm)
        return take_newton_step(params, patterns, counts, ridge)

    def compute_penalty(self, params: MembershipParams, panel: Panel) -> Array | float:
        """Return the negative log of the slopes' prior, (batch_size,), or 0 without that prior.

        `panel.unit_weight` is the weight that counts as one subject, or 1 without weights. It keeps
        the prior's strength in proportion to a weighted likelihood.
        """
        if not self.has_slope_prior:
            return 0.0
        squared_norm = np.square(params.slopes).sum(axis=1)
        return panel.unit_weight * np.log1p(squared_norm / _PRIOR_SCALE**2)

    def project_params(self, params: MembershipParams) -> MembershipParams:
        """Return the parameters with strictly increasing thresholds.

        `order_thresholds` raises any that does not exceed the previous one, so that every class has
        a positive probability.
        """
        return MembershipParams(order_thresholds(params.thresholds), params.slopes)

    # Unconstrained coordinates: the first threshold, the logs of the increments, and the slopes

    def to_unconstrained(self, params: MembershipParams) -> MembershipParams:
        """Replace each threshold after the first by the log of its increment, for the optimizer."""
        thresholds, slopes = params
        log_increments = np.log(np.diff(thresholds))
        return MembershipParams(np.hstack([thresholds[:, :1], log_increments]), slopes)

    def from_unconstrained(self, coordinates: MembershipParams) -> MembershipParams:
        """Invert `to_unconstrained`. Any coordinates give increasing thresholds."""
        increments = coordinates.thresholds.copy()
        increments[:, 1:] = np.exp(coordinates.thresholds[:, 1:])
        return MembershipParams(increments.cumsum(axis=1), coordinates.slopes)

    def compute_gradient(
        self, params: MembershipParams, panel: Panel, expectations: Expectations
    ) -> MembershipParams:
        """Return the gradient of the expected log prior of the classes, in the coordinates.

        `scores`, (batch_size, class_count - 1, subject_count), are the derivatives in each
        cumulative logit. They omit the factor ``1 - exp(-increment)`` of a middle class's
        probability, whose log has the derivative ``1 / expm1(increment)``.
        """
        if self.class_count == 1:
            return params  # which is empty
        class_weights = expectations.class_weights
        terms = panel.membership_design
        scores, _ = compute_threshold_scores(params, terms, class_weights)
        # An increment moves every later threshold, and widens its own class.
        gradient = scores.sum(axis=2)[:, ::-1].cumsum(axis=1)[:, ::-1]
        increments = np.diff(params.thresholds)
        gradient[:, 1:] += class_weights[:, 1:-1].sum(axis=2) / np.expm1(increments)
        gradient[:, 1:] *= increments  # the coordinate is the increment's log
        return MembershipParams(gradient, scores.sum(axis=1) @ terms)

    # Starts and relabeling

    def initialize_params(
        self, panel: Panel, rng: np.random.Generator | None = None, is_diffuse: bool = False
    ) -> MembershipParams:
        """Return one starting parameter set, in standardized units.

        By default the classes have equal sizes, and a larger first term favors the later ones. With
        `rng`, the slopes have a random direction and a log-uniform norm, and the class proportions
        are random. The constants are heuristics, of which 0.15 keeps each proportion away from 0.

        `is_diffuse` has no effect here. `panel.membership_design` is (subject_count, term_count).
        """
        if rng is None:
            # A slope of -2 on the first term only. A negative slope lowers each P(class <= g).
            slopes = -2 * np.eye(1, self.slope_count)[0]
            cumulative_proportions = np.arange(1, self.class_count) / self.class_count
        else:
            slopes = rng.normal(size=self.slope_count)
            if self.slope_count:
                log_norm = rng.uniform(np.log(0.5), np.log(_MAX_START_SLOPE))
                slopes *= np.exp(log_norm) / np.linalg.norm(slopes)
            proportions = normalize_rows(rng.exponential(size=self.class_count) + 0.15)
            cumulative_proportions = proportions.cumsum()[:-1]

        # These thresholds give approximately those proportions.
        thresholds = logit(cumulative_proportions)
        if self.slope_count:
            # With steep slopes, a threshold is a quantile of -v' slopes, and with flat ones it is
            # the logit of a cumulative proportion. This sum is a heuristic compromise.
            predictors = np.sort(-panel.membership_design @ slopes)
            ranks = (cumulative_proportions * len(predictors)).astype(int)
            thresholds = predictors[ranks] + thresholds / 2
        return MembershipParams(thresholds[None], slopes[None])

    def shrink_params(self, params: MembershipParams, weight: float) -> MembershipParams:
        """Shrink steep slopes, and the thresholds with them, away from complete separation.

        Under separation the posterior of the classes is 0 or 1, and EM stalls. Dividing the
        thresholds too keeps the boundaries between the classes. The slopes' norm is capped at
        `_MAX_START_SLOPE`, and `weight` is unused.
        """
        relative_norm = np.linalg.norm(params.slopes, axis=1, keepdims=True) / _MAX_START_SLOPE
        divisor = np.maximum(1, relative_norm)
        return self.project_params(
            MembershipParams(params.thresholds / divisor, params.slopes / divisor)
        )

    def reorder_classes(self, params: MembershipParams, order: Array) -> MembershipParams:
        """Put the classes of one parameter set in `order`. With slopes, it must be the reversal.

        An ordered logit with slopes admits no other permutation, and negating its parameters
        reverses it. Without slopes, the thresholds are the logits of the reordered cumulative
        probabilities.
        """
        if self.slope_count:
            return MembershipParams(-params.thresholds[:, ::-1], -params.slopes)
        # One point with no terms gives (class_count,). Summing from both ends gives log P(class <=
        # g) and log P(class >= g) without cancellation.
        log_probabilities = self.compute_log_probabilities(params, np.empty((1, 0)))[0, order, 0]
        log_lower = np.logaddexp.accumulate(log_probabilities)
        log_upper = np.logaddexp.accumulate(log_probabilities[::-1])[::-1]
        thresholds = log_lower[:-1] - log_upper[1:]
        return self.project_params(MembershipParams(thresholds[None], params.slopes))

    def split_class(
        self, params: MembershipParams, class_index: int, fraction: float
    ) -> MembershipParams:
        """Split class `class_index` of one parameter set, a `fraction` between its thresholds.

        An outer class has an infinite threshold, which is replaced by one at a distance of 4
        logits, a heuristic. A single class uses -2 and 2, and gains slopes of 0.

        The new threshold lies `fraction` of the way from the class's lower threshold to its upper
        one. A search uses the result as a start for a model with one more class.
        """
        thresholds = params.thresholds[0]
        if self.class_count > 1:
            edges = np.r_[thresholds[0] - 4, thresholds, thresholds[-1] + 4]
            slopes = params.slopes
        else:
            edges = np.array([-2.0, 2.0])
            slopes = np.zeros((1, self.term_count))
        lower, upper = edges[class_index : class_index + 2]
        thresholds = np.insert(thresholds, class_index, lower + fraction * (upper - lower))
        return MembershipParams(thresholds[None], slopes)

    def merge_classes(self, params: MembershipParams, threshold_index: int) -> MembershipParams:
        """Merge the two classes on either side of threshold `threshold_index`.

        The slopes are dropped if one class remains.

        Deleting that threshold gives the merged class the sum of their probabilities.
        """
        slopes = params.slopes if self.class_count > 2 else params.slopes[:, :0]
        return MembershipParams(np.delete(params.thresholds, threshold_index, axis=1), slopes)
