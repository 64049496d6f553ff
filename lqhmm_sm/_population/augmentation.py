"""Assemble each group's distribution at a visit, with its inverse-probability augmentation.

Let m[s] be a subject's forecast of the response from its responses before visit s, and W[s] the
odds against its retention up to s. Its augmentation for dropout at visit t is

    W[t] * outcome - sum over s <= t of (W[s] - W[s - 1]) * m[s],

where `outcome` is the response, corrected for intermittent missingness, or else its forecast. The
weights sum to 0. The mean of this is 0 if the forecasts are right, and removes their error if W is.

The augmentation for gaps is an observed response minus its forecast from all other visits, times
the odds of a gap.

Terms. A *step* is the index of a visit. A *gap* is a missed visit before a later response, and a
subject is *retained* up to its last response. An *origin* is one of the visits s above. A *batch*
is a set of resamples on the last axis of each weight array; the first determines the forecasts and
the shifts. A *ranked* subject counts as below or above all responses, by a value of -inf or inf. A
*lost* subject's follow-up ended only because it stopped attending, so it may since have died. A
*shift* is added to imputed responses, by `shift` or by the reference-based strategies J2R and CIR.
The *lattice* is the set of evenly spaced values, if any, to which responses are rounded. The
*estimand's scale* is ``(response - baseline) / unit``.

A distribution is a weighted sum of `PointMasses`, for known values, and `Mixtures`, for forecasts.
A `Forecast` gives each subject one mixture for each origin, and a last one that is conditional on
the responses at all other visits. The masks of `status` are (step_count, subject_count):
`is_retained` marks the observed visits and the gaps, `is_counted` is the union of `is_observed`,
`is_imputed` and `is_ranked`, and `is_augmented` marks the subjects in the dropout model.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np

from .._hmm.parameters import ModelParams
from .._inference.fit import Fit
from .._typing import Array
from .components import Lattice, Mixtures, PointMasses
from .distribution import Component, Distribution
from .imputer import Forecast
from .numerics import divide_or_zero
from .status import VisitStatus
from .weights import Weights

_MAX_LEVERAGE = 0.5  # one subject's proportion of the weight, in the jackknife correction
_MAX_SHIFT_NODES = 4  # values that represent the distribution of a group's shifts


class Augmentation(NamedTuple):
    """The unshifted correction for one group's gaps, or for its dropouts, at one visit.

    Attributes
    ----------
    is_corrected : (imputed_count,)
        Which of the imputed subjects it corrects.
    point_weights : (observed_count, batch_size)
        The weights of the observed responses.
    forecasts : Mixtures
        The forecasts that are subtracted from them.
    """

    is_corrected: Array
    point_weights: Array
    forecasts: Mixtures


@dataclass(frozen=True, eq=False)
class DistributionBuilder:
    """Builds the distribution of one group at one visit, in one batch of resamples.

    Attributes
    ----------
    fit : Fit
        The imputation model.
    status : VisitStatus
    lattice : Lattice
    interpolates_gaps : bool
        Whether a missed visit can lie between responses that match no visit, as in continuous time.
    params : ModelParams
    weights : Weights
        The parameters and the weights of the batch.
    group, step : int
    """

    fit: Fit
    status: VisitStatus
    lattice: Lattice
    interpolates_gaps: bool
    params: ModelParams
    weights: Weights
    group: int
    step: int

    def build_observed(self) -> Distribution:
        """Return the distribution of the available cases, with their sampling weights alone."""
        weights = self.weights.sampling[self._observed]
        points = self._build_points(self._responses, weights)
        sizes = self.weights.counts[self._observed].sum(axis=0).round()
        imputed_weights = np.zeros_like(sizes)
        # The empty lists are the imputed and the augmentation components.
        return Distribution(
            self.group, self.step, [points], [], [], sizes, weights.sum(axis=0), imputed_weights
        )

    def build_known(self) -> Distribution:
        """Return the distribution with its totals, but without the imputed components.

        Its components are the observed responses, the ranked subjects and any ranked deaths. Its
        totals, each (batch_size,), are the subject count, the total weight and the imputed weight.
        """
        status = self.status
        step = self.step
        subject = self._select_members(status.is_counted)
        weights = self._get_weights(subject)
        # `counts` is how often each resample draws each subject.
        sizes = (self.weights.counts[subject] * (weights > 0)).sum(axis=0)
        total_weights = weights.sum(axis=0)
        imputed_weights = status.is_imputed[step, subject] @ weights

        known = [self._build_points(self._responses, weights[status.is_observed[step, subject]])]
        if (is_ranked := status.is_ranked[step, subject]).any():
            # `rank_signs` is -1 for a subject below all responses, and 1 for one above.
            values = status.estimand.rank_signs[subject[is_ranked]] * np.inf
            known.append(PointMasses(subject[is_ranked], values, weights[is_ranked, None]))
        if status.estimand.ranks_deaths:
            follow_up = status.dataset.study.follow_up_intervals
            # `stop_step` is the first visit at which a subject is dead or censored.
            is_dead = follow_up.died & (follow_up.stop_step <= step)
            members = status.members[self.group]
            dead = members[is_dead[members]]
            deaths = self._build_deaths(dead, subject[follow_up.is_lost[subject]], total_weights)
            known.append(deaths)
            sizes += self.weights.counts[dead].sum(axis=0)
            total_weights += deaths.weights.sum(axis=(0, 1))
        return Distribution(
            self.group, step, known, [], [], sizes.round(), total_weights, imputed_weights
        )

    def iterate_distributions(
        self, forecast: Forecast, shift_vectors: Iterable[Array], reference_shifts: Array
    ) -> Iterator[Distribution]:
        """Yield the whole distribution under each shift vector.

        They share the known components. Consecutive vectors that are equal for this group's imputed
        subjects yield the same object.

        Parameters
        ----------
        forecast : Forecast
            That of this visit.
        shift_vectors : iterable of (subject_count,)
            The alternative amounts to add to the imputed responses.
        reference_shifts : (subject_count, batch_size or 1)
            The shifts of J2R and CIR, which are added to each of those. A response observed after
            an exit is taken to include the first column already.
        """
        known = self.build_known()
        subject = self._select_members(self.status.is_imputed)
        if not len(subject):
            # With nothing imputed there is nothing to shift or to correct.
            yield from (known for _ in shift_vectors)
            return
        weights = self._get_weights(subject)
        mixtures = self._build_mixtures(forecast, subject, weights[:, None])
        augmentations = []
        # The augmentation is None for the model-based estimate, which instead uses any model of
        # death after the end of follow-up (`mortality`) to correct the forecasts.
        if self.weights.augmentation is not None:
            augmentations = self._build_augmentations(forecast, subject)
        elif self.weights.mortality is not None:
            mixtures = self.weights.mortality.condition_on_survival(mixtures, self.step)
        for augmentation in augmentations:
            self._rescale_deviations(augmentation, weights[augmentation.is_corrected, 0].sum())

        for _, equal_vectors in groupby(shift_vectors, lambda vector: vector[subject].tobytes()):
            shift_vector, *repeats = equal_vectors
            shifts = shift_vector[subject, None] + reference_shifts[subject]
            shifted = mixtures.shift_locations(shifts[:, 0])
            imputed = [shifted]
            # All resamples share the locations, so a resample's own shift enters to first order,
            # through the weights.
            resample_offsets = shifts - shifts[:, :1]
            if resample_offsets.any():
                imputed += _differentiate_offsets(shifted, resample_offsets[:, None])
            corrections: list[Component] = []
            for augmentation in augmentations:
                # An augmentation is shifted like the missing responses that it corrects.
                is_corrected = augmentation.is_corrected
                nodes = _summarize_shifts(shifts[is_corrected, 0], weights[is_corrected, 0])
                corrections += self._shift_augmentation(augmentation, nodes, reference_shifts[:, 0])
            distribution = known._replace(imputed=imputed, augmentation=corrections)
            yield from [distribution] * (1 + len(repeats))

    @cached_property
    def _observed(self) -> Array:
        """The indices of the observed subjects, (observed_count,)."""
        return self._select_members(self.status.is_observed)

    @property
    def _responses(self) -> Array:
        """The responses of the observed subjects, (observed_count,)."""
        return self.status.responses[self.step, self._observed]

    def _select_members(self, mask: Array) -> Array:
        """Return the indices of the group's subjects that a mask of `status` has at this visit."""
        members = self.status.members[self.group]
        return members[mask[self.step, members]]

    def _get_weights(self, subject: Array) -> Array:
        """Return the weights of `subject` at this visit, (len(subject), batch_size).

        They are the product of the weights for resampling, sampling, balancing and censoring.
        """
        return self.weights.get_visit_weights(self.step, subject)

    def _build_points(self, responses: Array, weights: Array) -> PointMasses:
        """Return `responses`, one for each observed subject, on the estimand's scale.

        `weights` is (observed_count, batch_size).
        """
        values = self.status.estimand.compute_change(responses, self._observed)
        return PointMasses(self._observed, values, weights[:, None])

    def _build_mixtures(self, forecast: Forecast, subject: Array, weights: Array) -> Mixtures:
        """Return the last `distribution_count` distributions of `forecast` for each of `subject`.

        `weights` has the shape (len(subject), distribution_count, batch_size).

        A `distribution_count` of 1 selects the distribution given all other visits, as imputation
        and the augmentation for gaps require. The augmentation for dropout also takes that of each
        origin. ``forecast.subject`` is sorted, and includes `subject`.
        """
        estimand = self.status.estimand
        baselines = np.zeros(len(subject))
        if estimand.baseline is not None:
            baselines = estimand.baseline[subject]
        units = baselines if estimand.relative else np.ones(len(subject))
        rows = forecast.subject.searchsorted(subject)
        return Mixtures(
            subject,
            baselines,
            units,
            forecast.locations[rows],
            forecast.scales[rows],
            forecast.probabilities[rows, -weights.shape[1] :],
            weights,
            self.fit.estimate.model.density,
            self.params.emission.shape[0],  # the density's shape, in the only parameter set
            self.fit.spec.structure.bounds,
            self.lattice,
        )

    def _build_deaths(self, dead: Array, lost: Array, living_weights: Array) -> PointMasses:
        """Return infinite points for the dead, weighted to make up the estimated proportion dead.

        With a proportion alive of S, their total weight is ``living_weights * (1 - S) / S``, for
        `living_weights` of shape (batch_size,). Each subject in the indices `lost` contributes its
        own odds of having died, and the known deaths, `dead`, divide the remainder.
        """
        weights = self.weights
        assert weights.survival is not None
        assert weights.death_masses is not None
        alive = weights.survival[self.group, self.step]
        dead_weights = divide_or_zero(living_weights * (1 - alive), alive)
        # If no subject is alive, any positive weight gives the dead the whole distribution.
        dead_weights = np.where(alive > 0, dead_weights, living_weights == 0)
        # Each lost subject's probability of being alive at this visit, given its last response.
        survival: Array | float = 1
        if weights.mortality is not None:
            survival = weights.mortality.predict_survival(self.step, lost)
        # The odds of death are 1 / survival - 1. The floor keeps them finite.
        lost_weights = self._get_weights(lost) * (1 / np.maximum(survival, 1e-6) - 1)

        remainder = (dead_weights - lost_weights.sum(axis=0)).clip(0)
        # `death_masses` is each death's part of the drop in the Kaplan-Meier curve.
        masses = weights.death_masses[dead]
        masses = np.vstack([lost_weights, masses * divide_or_zero(remainder, masses.sum(axis=0))])
        # Restore the total, which the lost subjects alone can exceed, or fall short of.
        masses *= divide_or_zero(dead_weights, masses.sum(axis=0))
        value = -np.inf if self.status.estimand.deaths == "lowest" else np.inf
        return PointMasses(np.r_[lost, dead], np.full(len(masses), value), masses[:, None])

    def _build_augmentations(self, forecast: Forecast, imputed: Array) -> list[Augmentation]:
        """Return the augmentations for any gaps and dropouts among the subjects `imputed`.

        Their formulas are in this module's docstring.
        """
        odds = self.weights.augmentation
        assert odds is not None
        step = self.step
        observed = self._observed
        is_gap = self.status.is_retained[step, imputed]
        gap_odds = odds.get_gap_odds(step, observed)
        # In continuous time, a gap is often interpolated from nearer rows than an observed response
        # has around it. A wrong mean biases a forecast in proportion to its variance, so the odds
        # are multiplied by the gaps' mean forecast variance over the observed responses', up to 1.
        if self.interpolates_gaps and is_gap.any() and gap_odds[:, 0].any():
            variance = np.average(forecast.compute_variances(observed), weights=gap_odds[:, 0])
            gap_odds *= min(1.0, forecast.compute_variances(imputed[is_gap]).mean() / variance)

        augmentations = []
        if is_gap.any() and len(observed):
            weights = self._get_weights(observed) * gap_odds
            forecasts = self._build_mixtures(forecast, observed, -weights[:, None])
            augmentations.append(Augmentation(is_gap, weights, forecasts))
        if not is_gap.all():
            subject = self._select_members(self.status.is_augmented)
            origin_count = forecast.probabilities.shape[1] - 1
            origin_steps = np.arange(step + 1)[-origin_count:]
            # The shape is (len(subject), origin_count + 1, batch_size). Each origin's W[s] becomes
            # W[s - 1] - W[s], where W is 0 before the first origin. The last column keeps W[t].
            weights = odds.get_dropout_odds(step, subject, np.r_[origin_steps, step])
            weights *= self._get_weights(subject)[:, None]
            differences: Array = weights[:, :-2] - weights[:, 1:-1]
            weights[:, 1:-1] = differences
            weights[:, 0] *= -1
            # An observed subject's outcome is (1 + gap_odds) * response - gap_odds * forecast.
            is_observed = self.status.is_observed[step, subject]
            point_weights = weights[is_observed, -1] * (1 + gap_odds)
            weights[is_observed, -1] *= -gap_odds
            forecasts = self._build_mixtures(forecast, subject, weights)
            augmentations.append(Augmentation(~is_gap, point_weights, forecasts))
        return augmentations

    def _rescale_deviations(self, augmentation: Augmentation, missing_weight: float) -> None:
        """Inflate, in place, the difference of each resample's weights from the first resample's.

        That replaces refitting the imputation model. Its residuals are too small for a subject with
        a large proportion h of the weight, which the jackknife's 1 / (1 - h) corrects. A second
        factor applies if the observed responses represent less than `missing_weight`, the total
        weight of the missing ones.
        """
        _, point_weights, mixtures = augmentation
        total = point_weights[:, 0].sum()
        # A single resample has no deviations, and a total of 0 has no proportions.
        if point_weights.shape[1] == 1 or not total > 0:
            return
        is_observed = self.status.is_observed[self.step, mixtures.subject]
        # Each weight w becomes w0 + factor * (w - w0), where w0 is that of the first resample.
        factors = np.full((len(is_observed), 1), max(1.0, missing_weight / total))
        leverages: Array = np.minimum(point_weights[:, :1] / total, _MAX_LEVERAGE)
        factors[is_observed] /= 1 - leverages
        point_factors: Array = factors[is_observed]
        mixture_factors: Array = factors[:, None]
        for weights, scale in ((point_weights, point_factors), (mixtures.weights, mixture_factors)):
            offset = weights[..., :1] * (1 - scale)
            weights *= scale
            weights += offset

    def _shift_augmentation(
        self, augmentation: Augmentation, nodes: list[tuple[float, float]], response_shifts: Array
    ) -> Iterator[Component]:
        """Yield the components of `augmentation` for each pair of shift and proportion in `nodes`.

        `response_shifts`, (subject_count,), are first subtracted from the observed responses.
        Points and forecasts are both bounded and rounded before the shift, so that they still
        cancel where the model is right.

        `response_shifts` are those of J2R and CIR, which a response observed after its subject's
        exit already includes. The forecasts do not include them.
        """
        _, point_weights, mixtures = augmentation
        # A shift is a difference, so it is rounded to a multiple of the lattice's spacing.
        round_shifts = self.lattice._replace(origin=0).round_values
        responses = self._responses - round_shifts(response_shifts[self._observed])
        for node, proportion in nodes:
            shift = round_shifts(node)
            # Clipping before and after the shift equals clipping to these bounds after it.
            bounds = tuple(np.add(mixtures.bounds, shift).clip(*mixtures.bounds))
            values = (responses + shift).clip(*bounds) if shift else responses
            yield self._build_points(values, point_weights * proportion)
            weights = mixtures.weights * proportion if len(nodes) > 1 else mixtures.weights
            yield mixtures.shift_locations(shift)._replace(bounds=bounds, weights=weights)


def _differentiate_offsets(mixtures: Mixtures, offsets: Array) -> list[Mixtures]:
    """Return the first-order effect of shifting `mixtures` by `offsets`, as a central difference.

    `offsets` has the shape of ``mixtures.weights``.

    With the CDF F and a width h, the effect is ``offset * (F(y - h) - F(y + h)) / (2 * h)``. The
    two results are its two terms. h is the median scale of the components.
    """
    width = float(np.median(mixtures.scales))
    weights = mixtures.weights * offsets / (2 * width)
    return [
        mixtures.shift_locations(sign * width)._replace(weights=sign * weights) for sign in (1, -1)
    ]


def _summarize_shifts(shifts: Array, weights: Array) -> list[tuple[float, float]]:
    """Return at most `_MAX_SHIFT_NODES` pairs of a shift and its proportion of `weights`.

    If `shifts` has more distinct values, the nodes are the means of bins of about equal weight.

    `shifts` and `weights` are (subject_count,). Each pair, a *node*, costs one copy of the
    augmentation, which is why their number is limited.
    """
    # Rounding merges shifts that differ by rounding error. The 1e-100 keeps each total positive.
    values, index = np.unique(shifts.round(12), return_inverse=True)
    proportions = np.bincount(index, weights + 1e-100)
    proportions /= proportions.sum()
    if len(values) > _MAX_SHIFT_NODES:
        # Each value takes the bin of the midpoint of its cumulative proportion.
        bins = ((proportions.cumsum() - proportions / 2) * _MAX_SHIFT_NODES).astype(np.intp)
        index = np.unique(bins, return_inverse=True)[1]
        values = np.bincount(index, proportions * values) / np.bincount(index, proportions)
        proportions = np.bincount(index, proportions)
    return list(zip(values.tolist(), proportions.tolist(), strict=True))
