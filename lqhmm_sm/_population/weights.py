"""Every weight of the estimator, for a batch of resamples.

A *batch* is a set of bootstrap resamples that are evaluated together, and a *step* is the index of
a visit. *Entropy balancing* reweights the groups so that their covariate means agree. A *lost*
subject's follow-up ended only because it stopped attending, so it may have died since. Deaths are
*ranked* if they count as below or above all responses. The *augmentation* is the doubly robust
correction, whose weights come from the model of dropout. A subject whose `group_index` is -1 is
excluded.
"""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from .dropout import AugmentationWeights, DropoutHazardModel
from .status import VisitStatus
from .survival import CensoringModel, KaplanMeier, Mortality


class Weights(NamedTuple):
    """The weights of a batch. The last axis of each array has one column for each resample.

    Attributes
    ----------
    counts : (subject_count, batch_size)
        How often each subject was drawn.
    sampling : (subject_count, batch_size)
        `counts` times the sampling weights.
    balanced : (subject_count, batch_size)
        `sampling` after entropy balancing.
    is_balanced : (batch_size,)
        Whether the balance is exact.
    follow_up_factors : (step_count, subject_count, batch_size) or None
        The censoring weight, times a lost subject's probability of being alive.
    mortality : Mortality or None
        The model of death after the end of follow-up, given the last response.
    augmentation : AugmentationWeights or None
        None for the model-based estimator.
    survival : (group_count, step_count, batch_size) or None
        The proportion alive, if deaths are ranked.
    death_masses : (subject_count, batch_size) or None
        Each death's part of the drop in its group's Kaplan-Meier curve, if deaths are ranked.
    """

    counts: Array
    sampling: Array
    balanced: Array
    is_balanced: Array
    follow_up_factors: Array | None
    mortality: Mortality | None
    augmentation: AugmentationWeights | None
    survival: Array | None = None
    death_masses: Array | None = None

    def get_visit_weights(self, step: int, subject: Array | slice) -> Array:
        """Return the weights with which `subject` count at `step`, (len(subject), batch_size)."""
        if self.follow_up_factors is None:
            return self.balanced[subject]
        return self.balanced[subject] * self.follow_up_factors[step, subject]


class WeightModel:
    """The models from which `Weights` are estimated again in each resample.

    Attributes
    ----------
    study : Study
    estimand : Estimand
    dropout : DropoutHazardModel or None
        None for the model-based estimator.
    curves : list of KaplanMeier
        The survival curve of each group.
    censoring : CensoringModel or None
        None if no subject is censored before the last visit. This is also None, and `curves` is
        empty, if the model has no deaths or the dead are imputed ("fill").
    """

    def __init__(self, status: VisitStatus, dropout: DropoutHazardModel | None = None) -> None:
        """Build the models of death and censoring for the groups of `status`."""
        self.study = study = status.dataset.study
        self.estimand = estimand = status.estimand
        self.dropout = dropout
        self.curves = []
        self.censoring = None
        if estimand.deaths not in (None, "fill"):
            follow_up = study.follow_up_intervals
            self.curves = [KaplanMeier(follow_up, members) for members in status.members]
            if (~follow_up.died & (follow_up.stop_step < study.step_count)).any():
                self.censoring = CensoringModel(status.dataset, estimand.group_index)
        # The mean sampling weight in each subject's group, (subject_count, 1). `bincount` needs
        # non-negative indices, so the excluded subjects become group 0.
        group = estimand.group_index + 1
        totals = np.bincount(group, study.weights)
        self._group_mean_weights = (totals[group] / np.bincount(group)[group])[:, None]

    @property
    def size(self) -> int:
        """About how many array elements one resample's weights contain.

        It is an estimate of memory: three weights for each subject, any censoring factors by step
        and period, and the dropout model's odds and probabilities of attendance.
        """
        size = 3
        if self.censoring is not None:
            size += self.study.step_count + self.censoring.period_count
        size *= len(self.study)
        if self.dropout is not None:
            # `next_steps` has an entry for each row of the dropout model, which is fitted once for
            # each block of visits (`target_blocks`). `attendance_rows` numbers the rows of the
            # model of intermittently missed visits.
            size += len(self.dropout.next_steps) * (self.dropout.target_blocks[-1] + 1)
            size += self.dropout.attendance_rows.max()
        return int(size)

    def estimate_weights(self, counts: Array) -> Weights:
        """Estimate every weight for the resampling `counts`, (subject_count, batch_size).

        The order matters: the models of death and censoring use the balanced weights, and the model
        of dropout uses the censoring factors.
        """
        study = self.study
        estimand = self.estimand
        counts = counts * estimand.is_included[:, None]
        balanced = sampling = counts * study.weights[:, None]
        is_balanced = np.ones(counts.shape[1], dtype=bool)
        if estimand.balance is not None:
            # `balance` is the entropy balancing that `adjust` requests.
            balanced, is_balanced = estimand.balance.balance_weights(sampling)

        # The priors of the hazard models count subjects, so each group gets a mean weight of 1.
        relative_weights = balanced / self._group_mean_weights
        factors = mortality = augmentation = None
        if self.censoring is not None:
            mortality = self.censoring.estimate_mortality(relative_weights, self.curves)
            factors = self.censoring.estimate_factors(relative_weights)
            lost = np.flatnonzero(study.follow_up_intervals.is_lost)
            steps = np.arange(study.step_count)[:, None]
            # A lost subject stays in the population with its probability of being alive at each
            # visit.
            factors[:, lost] *= mortality.predict_survival(steps, lost)
        if self.dropout is not None:
            # The model of dropout is fitted with the weights before balancing.
            augmentation = self.dropout.estimate_weights(
                sampling / self._group_mean_weights, factors
            )
        weights = Weights(counts, sampling, balanced, is_balanced, factors, mortality, augmentation)
        return self._add_survival(weights, relative_weights) if estimand.ranks_deaths else weights

    def _add_survival(self, weights: Weights, relative_weights: Array) -> Weights:
        """Add `survival` and `death_masses` to `weights`, estimated from `relative_weights`."""
        # The visits' times in units of one step, which is the time scale of the curves.
        visit_times = self.study.matches.scaled_visit_times
        survival = []
        death_masses = np.zeros(relative_weights.shape)
        for curve in self.curves:
            alive = curve.compute_survival(relative_weights, visit_times)
            # Kaplan-Meier assumes independent censoring. These ratios correct it for censoring that
            # depends on the last response.
            if weights.mortality is not None:
                alive *= weights.mortality.compute_survival_ratios(curve, relative_weights)
            survival.append(alive)
            death_masses[curve.subjects] = curve.allocate_deaths(relative_weights)
        return weights._replace(survival=np.array(survival), death_masses=death_masses)
