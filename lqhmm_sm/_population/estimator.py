"""The estimator of each group's distribution at each visit.

Missing responses are replaced by the imputation model's predictive distributions, or *forecasts*.
That alone is the *model-based* estimate. The *doubly robust* one adds the *augmentation*, a
correction by inverse-probability weights.

Terms. A *step* is the index of a visit. A *batch* is a set of bootstrap resamples, on the last axis
of each weight array. A subject is *retained* up to its last response. Its *exit* is its
`exit_time`, or else its dropout. A *ranked* subject counts as below or above all responses. A
*shift* is added to imputed responses. The strategies J2R (jump to reference) and CIR (copy
increments in reference) are shifts toward a reference group's mean. Outcomes are
``(response - baseline) / unit``, where the *unit* is the baseline for a relative change, and
otherwise 1. The *panel* has the rows that the model is fitted to. The masks of `status` are
(step_count, subject_count): `is_counted` is the union of `is_observed`, `is_imputed` and
`is_ranked`, and `is_augmented` marks the subjects who take part in the augmentation.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import replace
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import islice, repeat
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.dataset import Dataset
from .._hmm.parameters import ModelParams
from .._inference.fit import Fit
from .._typing import Array
from ..exceptions import InputError
from .augmentation import DistributionBuilder
from .components import Lattice
from .continuous_time import build_covariates, build_imputer
from .covariates import Covariates
from .distribution import Distribution
from .dropout import DropoutHazardModel
from .estimand import Estimand
from .imputer import Forecast, Imputer
from .numerics import compute_kish_size, divide_or_zero
from .reference_based import MarginalMeans, ReferenceModel
from .status import VisitStatus
from .weights import WeightModel, Weights

_MAX_CACHED_ELEMENTS = 20_000_000  # of the forecasts that a batch keeps
#: The floor on the probability that a response lies between the bounds, where that is a divisor.
_MIN_INTERIOR_PROBABILITY = 0.2


class Batch(NamedTuple):
    """Resamples that share the imputation model's parameters.

    The first resample determines the forecasts and the shifts, and the others deviate from it.

    Attributes
    ----------
    params : ModelParams
        One set of parameters of the imputation model.
    weights : Weights
    forecasts : list of Forecast, or None
        One for each visit, or None if they are too large to cache.
    reference_shifts, row_shifts : ndarray or None
        The results of `ReferenceModel.compute_shifts`, if J2R or CIR shifts an imputed response.
    """

    params: ModelParams
    weights: Weights
    forecasts: list[Forecast] | None = None
    reference_shifts: Array | None = None
    row_shifts: Array | None = None


@dataclass(frozen=True, eq=False)
class PopulationEstimator:
    """Estimates `estimand`, with `fit` as the imputation model.

    Attributes
    ----------
    fit : Fit
    estimand : Estimand
    covariates : Covariates
    visit_shifts : (step_count, subject_count) or None
        The result of a `shift` function.
    """

    fit: Fit
    estimand: Estimand
    covariates: Covariates
    visit_shifts: Array | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Omit the cached properties from a pickle."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def dataset(self) -> Dataset:
        """The imputation model's data."""
        return self.fit.dataset

    @cached_property
    def status(self) -> VisitStatus:
        """Whether each subject is observed, imputed or ranked at each visit."""
        return VisitStatus(self.dataset, self.estimand)

    @cached_property
    def imputes(self) -> bool:
        """Whether any response is imputed."""
        return bool(self.status.is_imputed.any())

    @property
    def is_robust(self) -> bool:
        """Whether the estimate is augmented by inverse-probability weights."""
        return self.estimand.robust and self.imputes

    @cached_property
    def is_shiftable(self) -> Array:
        """The imputed visits that follow an exit, (step_count, subject_count).

        A constant `shift`, J2R and CIR apply only to these.
        """
        steps = np.arange(self.dataset.study.step_count)[:, None]
        return self.estimand.mask_exited(steps) & self.status.is_imputed

    @cached_property
    def imputer(self) -> Imputer:
        """The source of forecasts. The augmentation also needs them for observed responses.

        A visit at which nothing is imputed has no augmentation, so it needs no forecasts.
        """
        status = self.status
        is_required = status.is_imputed
        if self.is_robust:
            is_required = status.is_augmented & is_required.any(axis=1, keepdims=True)
        return build_imputer(self.fit.estimate.model, self.covariates, is_required)

    @cached_property
    def weight_model(self) -> WeightModel:
        """The models of the weights, which include dropout if the estimate is doubly robust.

        The others are those of balancing, censoring and survival.
        """
        if not self.is_robust:
            return WeightModel(self.status)
        dropout = DropoutHazardModel(self.status, self._collect_baseline_covariates())
        return WeightModel(self.status, dropout)

    @cached_property
    def lattice(self) -> Lattice:
        """The evenly spaced values, if any, to which imputed responses are rounded."""
        return Lattice.from_responses(self.dataset.responses.y)

    def validate_shiftable(self, argument_name: str) -> None:
        """Reject a shift of a binary response, which rounding to its two values would undo."""
        # `lattice.step` is the spacing of the values. A range below 1.5 spacings means two values.
        if self.lattice.step and np.ptp(self.dataset.responses.y) < 1.5 * self.lattice.step:
            raise InputError(
                f"{argument_name} shifts imputed responses, but the response has only two values, "
                "to which they are rounded. Fit the underlying score and use share(), "
                "or rank the dropouts with after_exit."
            )

    # What the data cannot identify. The masks are (group_count, step_count).

    @cached_property
    def is_unobserved(self) -> Array:
        """Where the doubly robust estimate has no response to correct the model with.

        Under J2R and CIR, a group's dropouts also need a response in its reference group.
        """
        status = self.status
        # In continuous time, a missed visit before a later response is interpolated from the data.
        interpolates_gaps = self.covariates.time_axis.interpolates_gaps
        has_support = status.is_retained if interpolates_gaps else status.is_observed
        is_imputed = status.sum_by_group(status.is_imputed) > 0
        is_unobserved = self.is_robust & is_imputed & (status.sum_by_group(has_support) == 0)
        if (reference_groups := self.estimand.reference_groups) is None:
            return is_unobserved
        is_shifted = self.is_shiftable & self.estimand.is_reference_based
        needs_reference = status.sum_by_group(is_shifted) > 0
        return is_unobserved | (needs_reference & is_unobserved[reference_groups])

    @cached_property
    def is_survival_unknown(self) -> Array:
        """Where ranked deaths have no proportion, because no subject was at risk.

        That is after the first interval in which a group's Kaplan-Meier risk set is empty, or where
        the curve and the counted subjects disagree on whether any subject is alive.
        """
        weights = self.sample_batch.weights
        if weights.survival is None:
            return np.zeros_like(self.is_unobserved)
        # `follow_up_factors` are the censoring weights. Index 0 selects the only resample.
        factors = 1 if weights.follow_up_factors is None else weights.follow_up_factors[..., 0]
        has_survivors = self.status.sum_by_group(self.status.is_counted * factors) > 0
        # The visit times, on the time scale of the groups' Kaplan-Meier `curves`. Here a gap is an
        # interval with an empty risk set, and ``weights.survival`` is the proportion alive,
        # (group_count, step_count, 1).
        times = self.dataset.study.matches.scaled_visit_times
        gap_starts = [[curve.find_first_gap(times[0])] for curve in self.weight_model.curves]
        is_inconsistent = (weights.survival[..., 0] > 0) != has_survivors
        return (times > gap_starts) | is_inconsistent

    # Batches

    @cached_property
    def sample_batch(self) -> Batch:
        """The batch that contains only the original sample."""
        counts = np.ones((len(self.dataset.study), 1))
        return self.prepare_batch(self.fit.estimate.params, counts)

    @cached_property
    def efficiencies(self) -> Array:
        """Each group's Kish size per subject in the sample, after balancing, (group_count, 1)."""
        weights = self.sample_batch.weights.balanced[:, 0]
        return np.array(
            [
                [compute_kish_size(weights[members]) / max(len(members), 1)]
                for members in self.status.members
            ]
        )

    def prepare_batch(
        self, params: ModelParams, counts: Array, forecasts: list[Forecast] | None = None
    ) -> Batch:
        """Estimate the weights and shifts for the resampling `counts`, (subject_count, batch_size).

        Any `forecasts` are reused, so they must belong to `params` and the first column of
        `counts`.
        """
        batch = Batch(params, self.weight_model.estimate_weights(counts), forecasts)
        # The shifts of J2R and CIR depend on the groups' means, and so on the weights. The
        # forecasts depend on those shifts, so they come last.
        if self._reference_model is not None:
            residuals = self._compute_mean_residuals(batch)
            shifts, row_shifts = self._reference_model.compute_shifts(params, residuals)
            batch = batch._replace(reference_shifts=shifts, row_shifts=row_shifts)
        if forecasts is None and self.imputes and self.forecast_size < _MAX_CACHED_ELEMENTS:
            batch = batch._replace(forecasts=list(self.iterate_forecasts(batch)))
        return batch

    # Distributions

    def measure_distributions(
        self,
        batch: Batch,
        measure: Callable[[Distribution], Array],
        steps: Array,
        extra_shifts: Sequence[Array | float] = (0,),
    ) -> Array:
        """Apply `measure`, which returns (value_count, batch_size), under each extra shift.

        The result is (shift_count * value_count, group_count, len(steps), batch_size).
        """
        measurements: list[Array] = []
        previous = None
        for distribution in self.iterate_distributions(batch, steps, extra_shifts):
            # A group that the shifts do not affect repeats its distribution.
            is_repeat = distribution is previous
            measurements.append(measurements[-1] if is_repeat else measure(distribution))
            previous = distribution
        values = np.array(measurements)
        _, value_count, batch_size = values.shape
        group_count = len(self.status.members)
        values = values.reshape(len(steps), group_count, len(extra_shifts), value_count, batch_size)
        return values.transpose(2, 3, 1, 0, 4).reshape(-1, group_count, len(steps), batch_size)

    def iterate_distributions(
        self, batch: Batch, steps: Array, extra_shifts: Sequence[Array | float] = (0,)
    ) -> Iterator[Distribution]:
        """Yield the distributions by each of the sorted `steps`, then by group, then by shift.

        Each of `extra_shifts` is a scalar or has the shape (subject_count,), and is added to the
        imputed responses after an exit, as for a tipping point.
        """
        # Each forecast builds on the previous visit's, so the loop visits every step up to the last
        # requested one.
        for step, forecast in enumerate(islice(self.iterate_forecasts(batch), steps.max() + 1)):
            if step not in steps:
                continue
            reference_shifts = self.get_reference_shifts(batch, step)
            shift_vectors = [self.compute_shifts(step, shift) for shift in extra_shifts]
            for group in range(len(self.status.members)):
                builder = self.create_distribution_builder(batch, group, step)
                yield from builder.iterate_distributions(forecast, shift_vectors, reference_shifts)

    def create_distribution_builder(
        self, batch: Batch, group: int, step: int
    ) -> DistributionBuilder:
        """Return the builder of the distribution of `group` at `step`, in `batch`."""
        return DistributionBuilder(
            self.fit,
            self.status,
            self.lattice,
            self.covariates.time_axis.interpolates_gaps,
            batch.params,
            batch.weights,
            group,
            step,
        )

    def compute_shifts(self, step: int, extra_shift: Array | float = 0) -> Array:
        """Return `shift` at `step`, plus `extra_shift` after an exit, (subject_count,)."""
        shifts = np.where(self.estimand.mask_exited(step), self.estimand.shifts + extra_shift, 0)
        return shifts if self.visit_shifts is None else shifts + self.visit_shifts[step]

    def get_reference_shifts(self, batch: Batch, step: int) -> Array:
        """Return the shifts of J2R and CIR at `step`, (subject_count, batch_size or 1)."""
        if self._reference_model is None or batch.reference_shifts is None:
            # No response has such a shift. The single column broadcasts over the resamples.
            return np.zeros((len(self.dataset.study), 1))
        return batch.reference_shifts[self._reference_model.indices[step]]

    def iterate_forecasts(self, batch: Batch) -> Iterator[Any]:
        """Yield each visit's `Forecast`, or None if no response is imputed."""
        if batch.forecasts is not None:
            return iter(batch.forecasts)
        if not self.imputes:
            return repeat(None, self.dataset.study.step_count)
        augmentation = batch.weights.augmentation
        # The increase in the dropout odds after each response weights the forecast made from it.
        increments = None if augmentation is None else augmentation.compute_increments()
        # `row_shifts` are removed from the responses before the latent states are inferred.
        return self.imputer.iterate_forecasts(batch.params, batch.row_shifts, increments)

    @cached_property
    def forecast_size(self) -> int:
        """About how many array elements the forecasts of all visits contain.

        It decides whether they are cached. A forecast is a mixture with one component for each
        latent state and class, and `is_required` marks the responses that need one.
        """
        model = self.fit.estimate.model
        # The locations, the scales and the probabilities given all other visits. The augmentation
        # adds the probabilities forecast from up to 8 earlier visits.
        array_count = 11 if self.is_robust else 3
        component_count = model.state_count * model.class_count
        return int(self.imputer.is_required.sum()) * component_count * array_count

    def _collect_baseline_covariates(self) -> Array:
        """Return the dropout model's covariates, (subject_count, column_count).

        They are those of the imputation model at the first visit, of `adjust` and of `change_from`.
        Variables are included beside the design, in which a term such as ``x:time`` may be 0.
        """
        subject = np.arange(len(self.dataset.study))
        first_step = np.zeros_like(subject)
        # The three designs of the response's location, and that of the initial latent state.
        design_names = "fixed", "state", "class", "initial"
        designs, _ = self.covariates.encode_designs(subject, first_step, design_names)
        variables = self.covariates.get_values(subject, first_step).values
        numeric = variables.select_dtypes(["number", "bool"]).astype(float)
        blocks = [np.vstack(designs).T, numeric.to_numpy()]
        if self.estimand.baseline is not None:
            blocks.append(self.estimand.baseline[:, None])
        if self.estimand.balance is not None:
            blocks.append(self.estimand.balance.covariates)
        # A missing value takes its column's mean, or 0 if all are missing. The dropout model
        # removes the constant and the collinear columns.
        covariates = pd.DataFrame(np.hstack(blocks))
        return covariates.fillna(covariates.mean()).fillna(0).to_numpy()

    # J2R and CIR

    @cached_property
    def _reference_model(self) -> ReferenceModel | None:
        """The model of the shifts of J2R and CIR, or None if they apply to no imputed response."""
        estimand = self.estimand
        if estimand.reference_groups is None:
            return None
        if not (estimand.is_reference_based & self.status.is_imputed).any():
            return None
        # The times at which the groups' means are estimated, including any added for CIR.
        times = self._mar_estimator.covariates.time_axis.planned_times
        return ReferenceModel(self.fit.estimate.model, self.covariates, estimand, times)

    @cached_property
    def _mar_estimator(self) -> PopulationEstimator:
        """The estimator of the groups' means if every missing response is missing at random."""
        fit = self.fit
        covariates = self.covariates
        # CIR needs the means near every exit, so continuous time gains visits. The covariates are
        # then built again, without `future` (None), and their diagnostics are discarded.
        dataset = covariates.time_axis.add_exit_visits()
        if dataset is not covariates.dataset:
            fit = replace(fit, spec=replace(fit.spec, optional_dataset=dataset))
            covariates = build_covariates(dataset, self.estimand, None, [])
        # Remove every departure: no ranks, shifts or strategy, the dead imputed, and the raw
        # response.
        zeros = np.zeros_like(self.estimand.rank_signs)
        estimand = self.estimand._replace(
            rank_signs=zeros,
            shifts=zeros,
            deaths=self.estimand.deaths and "fill",
            baseline=None,
            relative=False,
            reference_groups=None,
        )
        return PopulationEstimator(fit, estimand, covariates)

    @cached_property
    def _marginal_means(self) -> MarginalMeans:
        """The model's means for every subject at every visit, given the covariates alone."""
        step, subject = np.indices(self.status.is_counted.shape).reshape(2, -1)
        times = self.covariates.time_axis.get_visit_times(subject, step)
        return MarginalMeans(self.fit.estimate.model, self.covariates, subject, times)

    def _compute_mean_residuals(self, batch: Batch) -> Array | None:
        """Return each group's estimated mean, minus the mean that its covariates imply.

        With these, the shifts of J2R average to the contrast under missing at random, even where
        the latent process absorbs a group's effect. The result is on the scale of the unbounded
        response, and has the shape (group_count, time_count, batch_size). It is None for supplied
        parameters.
        """
        # "given" means that the user supplied the parameters, which then define the shifts alone.
        if self.fit.estimate.origin == "given":
            return None
        mar_estimator = self._mar_estimator
        status = mar_estimator.status
        weights = batch.weights
        # The batch's weights can be reused only if both estimators count the same subjects at the
        # same visits.
        has_other_population = self.estimand.deaths or self.estimand.rank_signs.any()
        if has_other_population or mar_estimator.dataset is not self.dataset:
            weights = mar_estimator.weight_model.estimate_weights(weights.counts)
        steps = np.arange(len(status.is_counted))
        mar_batch = Batch(batch.params, weights)
        (means,) = mar_estimator.measure_distributions(mar_batch, Distribution.compute_mean, steps)
        # The model's means after clipping to the bounds, and their derivatives with respect to a
        # shift, both (step_count, subject_count).
        expected, slopes = mar_estimator._marginal_means.compute_bounded_means(
            batch.params, status.is_counted.shape
        )
        totals, expected_totals, slope_totals = (
            status.sum_by_group(values * status.is_counted, weights.balanced)
            for values in (1.0, expected, slopes)
        )
        # A bound damps the effect of a shift, by the probability of lying between the bounds.
        slope_totals = np.maximum(slope_totals, _MIN_INTERIOR_PROBABILITY * totals)
        # This is one Newton step for the shift that makes the model's mean equal the estimate.
        return divide_or_zero(np.nan_to_num(means) * totals - expected_totals, slope_totals)
