"""Each group's survival curve, and the weights that allow for censoring.

Times are in steps from the first visit. Period j runs from time j up to j + 1.

A *step* is the index of a visit, so one unit of time is one interval between visits.
`FollowUpIntervals` has each subject's times of `entry` and of death or censoring (`end`), whether
it `died`, and the first visit at which it is dead or censored (`stop_step`). A subject `is_lost` if
its follow-up ended only because it stopped attending. A *score* is the normal quantile of a
response's rank. A `RiskSet` has a row for each subject and period at risk, and a *stratum* is one
group in one period. `weights` is (subject_count, batch_size), with a column for each bootstrap
resample of a *batch*.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline

from .._data.dataset import Dataset
from .._data.study.follow_up_intervals import FollowUpIntervals
from .._inference.weighted_sums import sum_by_index
from .._typing import Array
from .components import Mixtures
from .hazards import (
    RiskSet,
    compute_min_probability,
    estimate_hazards,
    fit_hazards,
    fit_normal_scores,
    standardize_responses,
)
from .numerics import TINY, divide_or_zero

_MAX_ENTRY_DELAY = 0.5  # steps by which a group's first entrant may follow the first visit
_MORTALITY_PRIOR_SD = 2.5  # of the log odds ratio for one SD of the response
_CENSORING_PRIOR_SD = 0.5
_CENSORING_PHASE_COUNT = 4  # parts of the study, each with its own deviation from the slope


class KaplanMeier:
    """One group's survival curve. A subject is at risk at time u if ``entry < u <= end``.

    Attributes
    ----------
    subjects, entry, end, died : (member_count,)
        The members that were ever at risk, and their follow-up.
    death_times : (death_time_count,)
        Distinct and sorted.
    """

    def __init__(self, follow_up: FollowUpIntervals, members: Array) -> None:
        """Select the subjects among the indices `members` whose follow-up has a positive length."""
        self.subjects = members[follow_up.entry[members] < follow_up.end[members]]
        self.entry = follow_up.entry[self.subjects]
        self.end = follow_up.end[self.subjects]
        self.died = follow_up.died[self.subjects]
        self.death_times = np.unique(self.end[self.died])
        self._end_index = self.count_death_times(self.end)

    def count_death_times(self, times: Array) -> Array:
        """Return how many of `death_times` are at or before each of `times`."""
        return self.death_times.searchsorted(times, side="right")

    def compute_hazards(self, weights: Array) -> Array:
        """Return the hazards, (death_time_count, batch_size), for `weights` of all subjects."""
        weights = weights[self.subjects]
        # A subject is at risk at the death times from its entry's index up to, but not including,
        # its end's index. So the weight at risk is the cumulative sum of entries minus ends.
        size = len(self.death_times) + 1
        # `sum_by_index` sums the rows of the weights that share an index, into `size` rows.
        entries = sum_by_index(self.count_death_times(self.entry), weights, size)
        at_risk = (entries - sum_by_index(self._end_index, weights, size)).cumsum(axis=0)[:-1]
        deaths = sum_by_index(self._end_index, weights * self.died[:, None], size)[1:]
        # The maximum keeps rounding error in the cumulative sum from giving a hazard above 1.
        hazards = divide_or_zero(deaths, np.maximum(at_risk, deaths))
        # Remove rounding error, so that survival is exactly 0 once all at risk have died.
        return np.where(hazards > 1 - 1e-10, 1, hazards)

    def compute_survival(self, weights: Array, times: Array) -> Array:
        """Return the proportion alive after each of `times`, (time_count, batch_size)."""
        hazards = self.compute_hazards(weights)
        survival = np.cumulative_prod(1 - hazards, axis=0, include_initial=True)
        return survival[self.count_death_times(times)]

    def allocate_deaths(self, weights: Array) -> Array:
        """Divide each drop of the curve among its deaths, to give (member_count, batch_size).

        Deaths at the same time share the drop in proportion to their weights. A survivor gets 0.
        """
        # Row k of `drops` is the drop at the k-th death time, counted from 1, and row 0 is 0.
        survival = self.compute_survival(weights, np.r_[-np.inf, self.death_times])
        drops = -np.diff(survival, axis=0, prepend=1)
        death_weights = weights[self.subjects] * self.died[:, None]
        totals = sum_by_index(self._end_index, death_weights, len(drops))
        return death_weights * divide_or_zero(drops, totals)[self._end_index]

    def find_first_gap(self, start: float) -> float:
        """Return the start of the first interval after `start` with no subject at risk, or inf.

        Deaths in such an interval cannot be observed, so the curve is not identified after it. An
        interval that no later entry ends does not count, nor does a first entry within
        `_MAX_ENTRY_DELAY` of `start`.
        """
        order = self.entry.argsort()
        # For each subject in order of entry, `covered_until` is the latest end of the earlier ones.
        ends = np.append(start, self.end[order])
        covered_until = np.maximum.accumulate(ends)[:-1]
        tolerances = _MAX_ENTRY_DELAY * (covered_until == start)
        is_gap = self.entry[order] > covered_until + tolerances
        return float(covered_until[is_gap.argmax()]) if is_gap.any() else np.inf


class Mortality(NamedTuple):
    """A proportional hazards model of death after the end of follow-up.

    Attributes
    ----------
    censoring : CensoringModel
    slope : (batch_size,)
        The log hazard ratio for a unit of the response's normal score.
    at_visits : (group_count, step_count, batch_size)
        The cumulative hazard at a score of 0.
    at_ends : (subject_count, batch_size)
        The same at the end of each subject's follow-up.
    """

    censoring: CensoringModel
    slope: Array
    at_visits: Array
    at_ends: Array

    def predict_survival(
        self, step: Array | int, subject: Array, responses: Array | None = None
    ) -> Array:
        """Return the probability of surviving from the end of follow-up to `step`.

        `step`, `subject` and `responses` broadcast, and the result gains a last axis of resamples.
        With `responses` at that visit, the score is averaged along a line from the last response.

        That approximates the unobserved scores in between. A visit before the end of follow-up has
        a negative cumulative hazard, which is clipped to give a probability of 1.
        """
        censoring = self.censoring
        cumulative_hazard = self.at_visits[censoring.group[subject], step] - self.at_ends[subject]
        scores = censoring.last_scores[subject]
        if responses is not None:
            elapsed = censoring.visit_times[step] - censoring.follow_up.end[subject]
            change = censoring.compute_scores(responses) - scores
            # Each period's hazard depends on the score at its start. Over n periods, those scores
            # have covered on average (1 - 1 / n) / 2 of the change.
            later_fraction = 1 - 1 / np.maximum(elapsed, 1)
            scores = scores + change * later_fraction / 2
        log_risks = self.slope * scores[..., None]
        subject_hazards = cumulative_hazard.clip(0) * np.exp(log_risks)
        return np.exp(-subject_hazards)

    def condition_on_survival(self, mixtures: Mixtures, step: int) -> Mixtures:
        """Condition the lost subjects' `mixtures` on their survival to `step`, by Bayes' rule.

        The population consists of survivors, but the imputation model's `mixtures` ignore that
        survival depends on the response. Each component's probability is therefore multiplied by
        its probability of survival, and normalized again.
        """
        subject = mixtures.subject[:, None]
        # The probability of survival if the response at `step` is each component's location.
        # The 1e-30 keeps the normalizing sum positive.
        survival = self.predict_survival(step, subject, mixtures.locations)
        factors = np.where(self.censoring.follow_up.is_lost[subject], survival[..., 0] + 1e-30, 1)
        probabilities = mixtures.probabilities * factors[:, None]
        return mixtures._replace(probabilities=probabilities / probabilities.sum(2, keepdims=True))

    def compute_survival_ratios(self, curve: KaplanMeier, weights: Array) -> Array:
        """Return the corrections of `curve` for informative censoring, (step_count, batch_size).

        Kaplan-Meier gives censored subjects the group's survival, and this model gives them that of
        their own last response. Each factor is the cumulative product of the ratio of the two
        probabilities of surviving from one visit to the next, among the subjects who have entered.
        """
        times = self.censoring.visit_times
        member_weights = weights[curve.subjects]
        at_ends = curve.compute_survival(weights, curve.end)
        alive = np.ones((2, *member_weights.shape))  # by this model, and by the curve
        ratios = []
        for step, at_visit in enumerate(curve.compute_survival(weights, times)):
            entered_weights = member_weights * (curve.entry < times[step])[:, None]
            # The tiny constant makes the ratio 1, and not 0 / 0, where no subject is alive.
            totals_before = (alive * entered_weights).sum(axis=1) + 1e-100
            # `predicted` is the probability of surviving from the end of follow-up to this visit,
            # by each method. It applies to the censored. The followed count as 1, and the dead as
            # 0.
            model_survival = self.predict_survival(step, curve.subjects)
            predicted: Array = np.array([model_survival, divide_or_zero(at_visit, at_ends)])
            is_followed = np.where(curve.died, times[step] < curve.end, times[step] <= curve.end)
            is_censored: Array = ~curve.died[:, None]
            alive = np.where(is_followed[:, None], 1, predicted * is_censored)
            totals_after = (alive * entered_weights).sum(axis=1) + 1e-100
            by_model, by_curve = totals_after / totals_before
            ratios.append(by_model / by_curve)
        return np.cumprod(ratios, axis=0)


class CensoringModel:
    """The two ways in which censored subjects stay in a population of survivors.

    A subject that was lost at its last contact is imputed, and weighted by its probability of being
    alive. Any other is represented by the subjects still followed, through stabilized inverse
    probabilities of remaining uncensored. Lost subjects are thinned at the same average rate.

    To *thin* is to multiply a weight by the stratum's probability of remaining uncensored. The
    stabilized weights of the other subjects decline in total at that rate, so thinning keeps the
    two kinds in proportion.

    Attributes
    ----------
    follow_up : FollowUpIntervals
    group, last_scores : (subject_count,)
        Each subject's group, and the normal score of its last response.
    compute_scores : callable
        Maps responses to their normal scores.
    visit_times : (step_count,)
    period_count : int
    censoring_risk_set, death_risk_set : RiskSet
        Their first feature is the normal score of the latest response.
    """

    def __init__(self, dataset: Dataset, group_index: Array) -> None:
        """Build the risk sets. `group_index`, (subject_count,), is -1 for an excluded subject."""
        study = dataset.study
        follow_up = study.follow_up_intervals
        # The rows of the data that have a response, and their times in steps, in order of time.
        order = study.scaled_response_times.argsort(kind="stable")
        rows = study.response_rows[order]
        response_periods = study.scaled_response_times[order].astype(np.intp)
        # Each subject's latest response in each period, (period_count, subject_count). The last
        # assignment in a period prevails. Before a first response, the score is 0, the median.
        self.period_count = response_periods[-1] + 1
        responses = np.full((self.period_count, len(study)), np.nan)
        responses[response_periods, study.subject[rows]] = dataset.y[rows]
        responses = pd.DataFrame(responses).ffill().to_numpy()
        self.compute_scores = fit_normal_scores(dataset.y[rows])
        scores = np.nan_to_num(self.compute_scores(responses))

        periods = np.arange(self.period_count)[:, None]
        # A subject censored at a visit was still followed then, and one that died at it was not.
        last_period = np.where(follow_up.died, np.ceil(follow_up.end) - 1, np.floor(follow_up.end))
        # A subject is also present in every period in which it has a response.
        np.maximum.at(last_period, study.subject[rows], response_periods)
        is_present = (follow_up.entry < periods + 1) & (periods <= last_period) & (group_index >= 0)
        is_ending = periods == last_period

        def build_risk_set(is_at_risk: Array, has_event: Array) -> RiskSet:
            """Build the risk set from two masks of shape (period_count, subject_count)."""
            period, subject = np.nonzero(is_at_risk)
            features = scores[is_at_risk][:, None]
            return RiskSet(subject, group_index[subject], period, features, has_event[is_at_risk])

        # A death or a loss is not a censoring event, and removes the subject from that period's
        # risk set.
        is_at_risk = is_present & ~(is_ending & (follow_up.died | follow_up.is_lost))
        is_at_risk[-1] = False  # the close of the study
        censoring = build_risk_set(is_at_risk, is_ending)
        # The response has an overall slope, and a deviation from it in each phase of the study.
        phases = censoring.period * _CENSORING_PHASE_COUNT // len(periods)
        multipliers = np.c_[np.ones(len(phases)), np.eye(_CENSORING_PHASE_COUNT)[phases]]
        # So the features are the score, the standardized response, and its product with each phase.
        standardized = np.nan_to_num(standardize_responses(responses))[is_at_risk, None]
        features = np.hstack([censoring.features, standardized * multipliers])
        self.censoring_risk_set = censoring._replace(features=features)
        self.death_risk_set = build_risk_set(is_present, is_ending & follow_up.died)
        self.follow_up = follow_up
        self.group = group_index.clip(0)
        self.last_scores = scores[-1]
        self.visit_times = study.matches.scaled_visit_times

    def estimate_factors(self, weights: Array) -> Array:
        """Return the multipliers of `weights`, (step_count, subject_count, batch_size).

        A followed subject's is the product over periods of ``(1 - rate) / (1 - hazard)``, for its
        stratum's rate and its own hazard of censoring. After its last contact, a lost subject's is
        multiplied by ``1 - rate`` alone. Logarithms are interpolated linearly within a period.
        """
        risk_set = self.censoring_risk_set
        row_weights = weights[risk_set.subject]
        rates = risk_set.compute_stratum_means(risk_set.has_event[:, None], row_weights)
        log_uncensored = _log_complement(rates)
        by_stratum = np.zeros((self.period_count, self.group.max() + 1, weights.shape[1]))
        by_stratum[risk_set.period, risk_set.group] = log_uncensored
        period_ends = np.arange(self.period_count)[:, None] + 1
        is_thinned = self.follow_up.is_lost & (period_ends > self.follow_up.end)
        log_factors = by_stratum[:, self.group] * is_thinned[..., None]

        prior_sds = np.full(risk_set.features.shape[1], _CENSORING_PRIOR_SD)
        hazards = estimate_hazards(risk_set, row_weights, prior_sds)
        log_ratios = log_uncensored - _log_complement(hazards)
        log_factors[risk_set.period, risk_set.subject] = log_ratios
        log_factors = np.cumulative_sum(log_factors, axis=0, include_initial=True)
        # Truncate large weights, as a floor on the probability of remaining uncensored would.
        log_factors = log_factors.clip(max=-np.log(compute_min_probability(len(weights))))

        # Row j of `log_factors` is the cumulative logarithm at time j. Interpolate it at the
        # visits.
        interpolate = make_interp_spline(
            range(len(log_factors)), log_factors, k=1, check_finite=False
        )
        at_visits = interpolate(self.visit_times.clip(0, self.period_count))
        # A stratum that is entirely censored adds log(TINY), about -690, which stands for log(0).
        return np.where(at_visits < -100, 0, np.exp(at_visits))

    def estimate_mortality(self, weights: Array, curves: list[KaplanMeier]) -> Mortality:
        """Fit the hazard of death on the latest response, for each column of `weights`.

        Each group's baseline hazard is that of its entry in `curves`, divided by the mean relative
        risk of the subjects at risk, so that the model reproduces the curve among those followed.
        """
        risk_set = self.death_risk_set
        # A subject that is censored within a period counts for the part in which it was followed.
        followed_fraction = (self.follow_up.end[risk_set.subject] - risk_set.period).clip(0, 1)
        exposures = np.where(risk_set.has_event, 1, followed_fraction)
        row_weights = weights[risk_set.subject] * exposures[:, None]
        # The log odds ratio of this logistic model serves as the log hazard ratio.
        _, (slope,) = fit_hazards(risk_set, row_weights, np.array([_MORTALITY_PRIOR_SD]))
        mean_risks = np.ones((len(curves), self.period_count, len(slope)))
        row_risks = risk_set.compute_stratum_means(np.exp(risk_set.features * slope), row_weights)
        # The floor keeps the divisor positive in a stratum that a resample gives no weight.
        mean_risks[risk_set.group, risk_set.period] = np.maximum(row_risks, 1e-12)

        at_visits = []
        at_ends = np.zeros(weights.shape)
        for group, curve in enumerate(curves):
            # A death at the whole time j belongs to period j - 1, as in `death_risk_set`.
            period = (np.ceil(curve.death_times) - 1).clip(0, self.period_count - 1).astype(np.intp)
            increments = -_log_complement(curve.compute_hazards(weights))
            increments /= mean_risks[group, period]
            cumulative = np.cumulative_sum(increments, axis=0, include_initial=True)
            is_member = self.group == group
            at_visits.append(cumulative[curve.count_death_times(self.visit_times)])
            at_ends[is_member] = cumulative[curve.count_death_times(self.follow_up.end[is_member])]
        return Mortality(self, slope, np.array(at_visits), at_ends)


def _log_complement(probabilities: Array) -> Array:
    """Return ``log(1 - probabilities)``, which stays finite at 1."""
    complements = np.maximum(1 - probabilities, TINY)
    return np.log(complements)
