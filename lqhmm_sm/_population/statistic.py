"""One statistic of every group at every visit, with its replicates, as tables.

A *step* is the index of a visit. An `Analysis` has the data, the estimand, the estimator and its
bootstrap. A *batch* is a set of bootstrap resamples on the last axis of an array, and
`sample_batch` has only the original sample. A *replicate* is the statistic in one resample. A
group's distribution is a sum of weighted *components*: known responses, and the predictive
distributions of imputed ones. A *ranked* subject, such as a dead one, counts as below or above all
responses. An *exit* is the end of a subject's treatment, by default at its dropout. `value_count`
is the number of quantile levels, or else 1. `visit_count` is the number of selected steps, or 1 for
their average. A *table* is a record array, (value_count, group or contrast, visit_count), with a
field for each column.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence, Set
from copy import replace
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.columns import is_vector
from .._data.study.record import Study
from .._data.study.time_values import format_times
from .._data.study.visit_times import find_visit
from .._diagnostics import Diagnostic, emit_warnings, format_value, format_values
from .._inference.distribution import compute_standard_error
from .._typing import Array
from .._validation import validate_number, validate_sequence
from ..exceptions import InputError
from .analysis import Analysis
from .augmentation import DistributionBuilder
from .contrasts import Estimates, subtract_with_ties
from .distribution import Component, Distribution
from .estimand import Estimand
from .estimator import PopulationEstimator
from .groups import Comparison, Groups
from .numerics import TINY
from .rates import BinomialRates

_MIN_EVENT_COUNT = 5  # below which a proportion's interval is widened to the binomial one


class Functional(NamedTuple):
    """A quantile, the mean, or the proportion on one side of a threshold.

    Attributes
    ----------
    kind : {"quantile", "mean", "below", "at_most", "at_least", "above"}
    values : tuple of float
        The quantile levels, the threshold, or for the mean a placeholder of 0.
    is_list : bool
        Whether tables have an index level for the quantiles.
    is_range : bool
        Whether the statistic is the first of two quantiles minus the second.
    """

    kind: str
    values: tuple[float, ...]
    is_list: bool = False
    is_range: bool = False

    @property
    def value_count(self) -> int:
        """The number of values that the statistic has for one group and visit."""
        return 1 if self.is_range else len(self.values)

    @property
    def is_proportion(self) -> bool:
        """Whether the functional is the proportion on one side of a threshold."""
        return self.kind not in ("quantile", "mean")

    def compute_values(self, component: Component) -> Array:
        """Return a component's means or probabilities, (subject_count, distribution_count).

        A subject can have several distributions, since the doubly robust correction forecasts its
        response from histories of several lengths.
        """
        if self.kind == "mean":
            return component.compute_means()
        # "at_least" is the complement of "below", and "above" is that of "at_most".
        is_strict = self.kind in ("below", "at_least")
        probabilities = component.compute_probabilities(self.values[0], is_strict)
        return 1 - probabilities if self.kind in ("at_least", "above") else probabilities

    def measure_distribution(self, distribution: Distribution) -> Array:
        """Return the statistic, (len(values), batch_size), before any range is taken."""
        if self.kind == "quantile":
            return distribution.compute_quantiles(self.values)
        averages = distribution.average_values(self.compute_values)
        # The doubly robust correction has negative weights, which can take a proportion out of
        # range.
        return averages.clip(0, 1) if self.is_proportion else averages


@dataclass(frozen=True, eq=False)
class Statistic:
    """A functional of an analysis. Its arrays are (value_count, group_count, visit_count).

    Attributes
    ----------
    analysis : Analysis
    functional : Functional
    alpha : float
    diagnostics : list of Diagnostic
        The warnings that were issued, which the summary repeats.
    steps : ndarray
        The increasing steps that are reported.
    visit_weights : ndarray or None
        The positive weights of `steps`, which sum to 1, if their average is the only visit.
    start_step : int or None
        The step whose statistic is subtracted from the others.
    """

    analysis: Analysis
    functional: Functional
    alpha: float
    diagnostics: list[Diagnostic]
    steps: Array
    visit_weights: Array | None = None
    start_step: int | None = None

    def __post_init__(self) -> None:
        """Raise `InputError` for the mean of a distribution that has ranked subjects.

        Their values are infinite. `stop_step` is the first visit at which a subject is dead or
        censored, so deaths after the last visit do not count.
        """
        follow_up = self.study.follow_up_intervals
        has_deaths = (follow_up.died & (follow_up.stop_step < self.study.step_count)).any()
        has_ranked_deaths = has_deaths and self.estimand.ranks_deaths
        has_ranks = has_ranked_deaths or self.estimator.status.is_ranked.any()
        if self.functional.kind == "mean" and has_ranks:
            raise InputError(
                "There is no mean, since some subjects are ranked below or above all responses. "
                "Use quantile() or share(), or another value of deaths or after_exit."
            )

    @property
    def estimator(self) -> PopulationEstimator:
        """The estimator of the groups' distributions."""
        return self.analysis.estimator

    @property
    def estimand(self) -> Estimand:
        """The groups and the assumptions."""
        return self.analysis.estimand

    @property
    def study(self) -> Study:
        """The subjects and their visits."""
        return self.analysis.dataset.study

    # The visits

    @property
    def visits(self) -> pd.Index:
        """The label of each visit, (visit_count,)."""
        if self.visit_weights is not None:
            return pd.Index(["average"], name="visit")
        return self.study.visits[self.steps]

    @property
    def is_baseline(self) -> Array:
        """The mask of the visits at which a change is 0 by construction, (visit_count,)."""
        if self.start_step is None:
            return self._is_unchanged
        return self._reduce_steps(np.arange(self.study.step_count) == self.start_step) == 1

    @property
    def _is_unchanged(self) -> Array:
        """The mask of the visits at which every observed response equals its `change_from`."""
        status = self.estimator.status
        if (baseline := self.estimand.baseline) is None:
            return np.zeros(len(self.visits), bool)
        is_equal = np.isclose(status.responses, baseline, 1e-11, 0)
        is_unchanged = is_equal.all(axis=1, where=status.is_observed)
        return self._reduce_steps(is_unchanged & status.is_observed.any(axis=1)) == 1

    def select_visits(self, visits: Any, argument_name: str) -> Statistic:
        """Return the statistic at the user's `visits`, a list or one label, or at all if None."""
        if visits is None:
            return self
        return replace(self, steps=np.sort(self._find_steps(visits, argument_name)))

    def average_visits(self, visits: Any, weights: Any) -> Statistic:
        """Return the average over `visits`. See `PopulationResults.average_visits`."""
        steps = self._find_steps(visits, "visits")
        values = np.ones(len(steps))
        if visits is None and self.is_baseline.any():
            message = (
                f"The average includes visit {format_times(self.visits[self.is_baseline])}, where "
                "the change is 0 by construction, which dilutes any effect. Pass visits."
            )
            emit_warnings([Diagnostic("averaged baseline", "DataWarning", message)])
        if weights is not None:
            if isinstance(visits, Set):
                raise InputError(
                    f"With weights, visits must be an ordered list; got {visits!r:.80}."
                )
            # A Series would be read by position, whatever its labels say.
            if not is_vector(weights) or isinstance(weights, pd.Series):
                raise InputError(
                    f"weights must be a list in the order of visits; got {weights!r:.80}."
                )
            values = np.array([validate_number("each of weights", weight) for weight in weights])
        if len(values) != len(steps) or values.min() < 0 or not values.any():
            raise InputError(
                f"weights must have a nonnegative number for each of the {len(steps)} visits, and "
                f"not all 0; got {format_values(values, 8)}."
            )
        # A visit of weight 0 is omitted, so that it need not have an estimate.
        order = [index for index in steps.argsort() if values[index]]
        return replace(self, steps=steps[order], visit_weights=values[order] / values.sum())

    def _find_steps(self, visits: Any, argument_name: str) -> Array:
        """Return the steps of `visits` in the user's order, or all the steps if that is None."""
        if self.visit_weights is not None:
            raise InputError(
                f"These results are an average over visits, so {argument_name} cannot select any. "
                "Pass them to the first call of average_visits."
            )
        if visits is None:
            return self.steps
        study = self.study
        if argument_name == "visit":
            return np.array([find_visit(study, visits)])
        # These are the study's labels, by which a repeat is reported.
        labels = validate_sequence(
            "visits", visits, lambda visit: study.visits[find_visit(study, visit, "each of visits")]
        )
        return study.visits.get_indexer(labels)

    def _reduce_steps(self, values: Array) -> Array:
        """Select `steps` from the last axis of `values`, and take their average if there is one."""
        selected = values[..., self.steps]
        if self.visit_weights is None:
            return selected
        with np.errstate(invalid="ignore"):  # Infinities of both signs have no average.
            return (selected * self.visit_weights).sum(axis=-1, keepdims=True)

    def _transform_values(self, values: Array, is_replicate: bool = False) -> Array:
        """Apply any range, average and start to `values`, (..., level, group, step).

        The difference of equal infinities is NaN in an estimate. So that a replicate is not lost,
        it is there infinite for a range, and 0 for a change.
        """
        if self.functional.is_range:
            upper = values[..., 0::2, :, :]
            lower = values[..., 1::2, :, :]
            values = subtract_with_ties(upper, lower, np.inf if is_replicate else np.nan)
        if self.start_step is not None:
            start = values[..., self.start_step, None]
            values = subtract_with_ties(values, start, 0 if is_replicate else np.nan)
        return self._reduce_steps(values)

    # The estimates

    @cached_property
    def estimates(self) -> Estimates:
        """The estimates and replicates.

        The analysis keeps those of each level or threshold at all visits, so that an average, a
        range or a change only combines them.
        """
        cache = self.analysis.bootstrap.cached_values
        kind, values, *_ = self.functional
        if missing := tuple(value for value in values if (kind, value) not in cache):
            evaluated = self._evaluate_steps(Functional(kind, missing), self.study.reported_steps)
            for index, value in enumerate(missing):
                cache[kind, value] = evaluated[:, index]
        return self._build_estimates(np.stack([cache[kind, value] for value in values], axis=1))

    @property
    def required_steps(self) -> Array:
        """The increasing steps on which the statistic depends: `steps`, and any start."""
        return self.steps if self.start_step is None else np.union1d(self.steps, self.start_step)

    def _evaluate_steps(
        self, functional: Functional, steps: Array, extra_shifts: Sequence[Array | float] = (0,)
    ) -> Array:
        """Evaluate `functional` at `steps`, in the sample and then in each resample.

        The result is (1 + replicate_count, level_count, group_count, step_count), with NaN at the
        other steps.
        """
        estimator = self.estimator
        bootstrap = self.analysis.bootstrap
        measure = functional.measure_distribution
        estimate, replicates = bootstrap.evaluate_statistic(
            lambda batch: estimator.measure_distributions(batch, measure, steps, extra_shifts)
        )
        samples = estimate[None] if replicates is None else np.vstack([estimate[None], replicates])
        # A group has no estimate at a visit with no observed response to correct the model with, or
        # with no subject at risk from which to estimate its survival.
        is_unknown = estimator.is_unobserved | estimator.is_survival_unknown
        values = np.full((*samples.shape[:2], *is_unknown.shape), np.nan)
        values[..., steps] = samples
        values[..., is_unknown] = np.nan
        # An estimate that depends on one resampling unit gets no interval.
        values[1:, :, bootstrap.has_no_variance] = np.nan
        return values

    def _build_estimates(self, values: Array) -> Estimates:
        """Convert a result of `_evaluate_steps` to the statistic at `visits`."""
        estimate = self._transform_values(values[0])
        if len(values) == 1:
            return Estimates(estimate, None)
        replicates = np.where(np.isnan(estimate), np.nan, self._transform_values(values[1:], True))
        if not self.functional.is_proportion:
            return Estimates(estimate, replicates)
        rates = self._build_rates(values)
        if self.start_step is not None:
            at_start = replace(self, steps=np.array([self.start_step]), visit_weights=None)
            start = at_start._build_rates(values)
            # A change since the start is widened if events are rare at either of its two visits.
            rates = rates._replace(
                is_rare=rates.is_rare | start.is_rare,
                start=start,
                is_start=self.is_baseline,
            )
        return Estimates(estimate, replicates, rates)

    def _build_rates(self, values: Array) -> BinomialRates:
        """Return the proportions in `values` with the effective sizes of the known responses.

        `values` is a result of `_evaluate_steps`. Each size is Kish's, or the one that the
        replicates imply if less (Korn and Graubard 1998). Kish's size is ``sum(w) ** 2 /
        sum(w**2)`` for the weights w, and the implied size is ``p * (1 - p) / variance``. An
        average over visits is treated as one proportion, as if they were perfectly correlated.
        """
        values = self._reduce_steps(values)
        # Remove rounding error, so that a proportion of 0 or 1 is exact.
        proportions = values[0].round(12)
        efficiencies = self.estimator.efficiencies
        sizes, imputed_proportions = self._reduce_steps(self._totals)
        # The added constants avoid 0 / 0 at a proportion of 0 or 1, whose implied size is then so
        # large that Kish's applies.
        variances = proportions * (1 - proportions) + 1e-6
        implied_sizes = variances / (compute_standard_error(values[1:]) ** 2 + 1e-30)
        known_sizes = efficiencies * sizes * (1 - imputed_proportions)
        effective_sizes = np.fmin(known_sizes, implied_sizes).clip(1)
        minority_proportions = np.minimum(proportions, 1 - proportions)
        event_counts = np.fmin(efficiencies * sizes, implied_sizes) * minority_proportions
        is_rare = event_counts < _MIN_EVENT_COUNT
        # A practically infinite size gives a binomial interval of no width.
        is_certain = self._is_unchanged
        effective_sizes[..., is_certain] = 1e30
        return BinomialRates(proportions, effective_sizes, is_rare & ~is_certain)

    # The tables

    def _tabulate_sample(
        self, key: Hashable, measure: Callable[[DistributionBuilder], Array]
    ) -> Array:
        """Apply `measure`, which returns (k, 1), to each group and step of the original sample.

        The result is (k, group_count, step_count), and NaN at a step that is never reported. The
        analysis keeps it under `key`.
        """
        cache = self.analysis.bootstrap.cached_values
        if key not in cache:
            estimator = self.estimator
            group_count, step_count = estimator.is_unobserved.shape
            steps = self.study.reported_steps
            values = np.hstack(
                [
                    measure(estimator.create_distribution_builder(estimator.sample_batch, *cell))
                    for cell in product(range(group_count), steps.tolist())
                ]
            )
            cache[key] = np.full((len(values), group_count, step_count), np.nan)
            cache[key][..., steps] = values.reshape(len(values), group_count, -1)
        return cache[key]

    @property
    def _totals(self) -> Array:
        """The number of subjects and the imputed proportion, (2, group_count, step_count)."""

        def compute_totals(builder: DistributionBuilder) -> Array:
            """Return the subject count and the imputed proportion, (2, 1)."""
            # `known` has the totals of the whole distribution, without the cost of its forecasts.
            known = builder.build_known()
            return np.array([known.sizes, known.imputed_weights / (known.total_weights + TINY)])

        return self._tabulate_sample("totals", compute_totals)

    def count_known_responses(self) -> Array:
        """Return each group's Kish size, of the subjects not imputed at `required_steps`."""
        sizes, imputed_proportions = self._totals[..., self.required_steps]
        return self.estimator.efficiencies * sizes * (1 - imputed_proportions)

    def tabulate_groups(self) -> Array:
        """Return the table of `PopulationResults.table`, with the further field "imputed".

        It has the estimate and its interval, the statistic of the observed responses alone, the
        subject counts, the proportion dead if deaths are ranked, and the proportion of the weight
        that is imputed. In an average over visits, all of these are averaged.
        """
        estimator = self.estimator
        observed = self._tabulate_sample(
            ("observed", self.functional.kind, self.functional.values),
            lambda builder: self.functional.measure_distribution(builder.build_observed()),
        )
        sizes, imputed_proportions = self._totals
        descriptives = {
            "n": np.nan_to_num(sizes).astype(int),
            "n_observed": estimator.status.sum_by_group(estimator.status.is_observed),
        }
        if (survival := estimator.sample_batch.weights.survival) is not None:
            is_unknown = estimator.is_survival_unknown
            descriptives["share_dead"] = np.where(is_unknown, np.nan, 1 - survival[..., 0])
        descriptives["imputed"] = imputed_proportions
        columns = np.broadcast_arrays(
            self.estimates.estimate,
            *self.estimates.compute_limits(self.alpha),
            self._transform_values(observed),
            *map(self._reduce_steps, descriptives.values()),
        )
        names = ["estimate", "lower", "upper", "observed", *descriptives]
        return np.rec.fromarrays(columns, names=names)

    def build_comparison(
        self, reference: Any, within: Any = None, allow_unmatched: bool = False
    ) -> Comparison:
        """Call `Groups.build_comparison`. The default `reference` is that of `population`.

        `adjust` and `strategy` treat the first column of `by` as the contrasted one, so raise
        `InputError` if holding that column fixed would make the contrast misleading.
        """
        estimand = self.estimand
        groups = estimand.groups
        default_reference = estimand.config.reference
        # Whether `within` fixes the first column. The trial comparison validates it. That has the
        # default reference (None), and allows groups without one (True).
        fixed_columns = [] if within is None else groups.build_comparison(None, within, True).within
        is_reordered = fixed_columns and groups.columns[0] in fixed_columns
        if reference is None and not is_reordered:
            reference = default_reference
        comparison = groups.build_comparison(reference, within, allow_unmatched)
        remedy = "Name the column to compare first in by=, and the subgroups after it."
        # `subgroup_index` encodes the columns of `by` after the first. `balance` is set by
        # `adjust`.
        reference_subgroups = groups.subgroup_index[comparison.reference_indices]
        if estimand.balance is not None and (reference_subgroups != groups.subgroup_index).any():
            raise InputError(
                f"adjust balances the levels of {format_value(groups.columns[0])} within each "
                f"subgroup, so a contrast between subgroups would not be adjusted. {remedy}"
            )
        # `strategy_index` is nonzero for a subject that is imputed from the reference group.
        if is_reordered and estimand.strategy_index.any():
            # If `reference` is also a level of the compared column, the user may have meant that
            # column, whereas the imputation used the first.
            compared_column = comparison.contrasted_columns[0]
            if default_reference in list(groups.frame[compared_column]):
                raise InputError(
                    f"strategy took reference={format_value(default_reference)} as a level of "
                    f"{format_value(groups.columns[0])}, but this compares the levels of "
                    f"{format_value(compared_column)}. {remedy}"
                )
        return comparison

    def tabulate_contrasts(self, comparison: Comparison) -> Array:
        """Return the table of `PopulationResults.contrast`."""
        return self.estimates.compute_contrasts(comparison).tabulate_tests(self.alpha)

    def tabulate_shifted_contrasts(
        self, comparison: Comparison, extra_shifts: list[Array]
    ) -> Array:
        """Return `tabulate_contrasts`, with a value for each of `extra_shifts` on axis 0.

        Each has the shape (subject_count,), and is added to the imputed responses after an exit.
        """
        values = self._evaluate_steps(self.functional, self.required_steps, extra_shifts)
        return (
            self._build_estimates(values).compute_contrasts(comparison).tabulate_tests(self.alpha)
        )

    def check_ranked_contrasts(self, comparison: Comparison) -> Iterator[Diagnostic]:
        """Warn of the visits at which a group and its reference have the same infinite quantile."""
        estimate = self.estimates.estimate
        is_tied = np.isinf(estimate) & (estimate == estimate[:, comparison.reference_indices])
        if (is_undefined := is_tied[:, comparison.contrasted_indices].any(axis=(0, 1))).any():
            message = (
                f"A contrast is undefined at visit {format_times(self.visits[is_undefined])}, "
                "where both groups' quantile lies among the dead, or the subjects ranked by "
                "after_exit. Compare a quantile further from them, or share()."
            )
            yield Diagnostic("ranked contrast", "DataWarning", message)

    def build_index(self, groups: Groups) -> pd.Index:
        """Index a flattened table of `groups` by any level "q" of a list, by group and by visit."""
        index = groups.build_index(visit=self.visits)
        if not self.functional.is_list:
            return index
        # Concatenating a placeholder Series for each quantile level builds the product index.
        by_level = dict.fromkeys(self.functional.values, pd.Series(0, index))
        return pd.concat(by_level, names=["q"]).index
