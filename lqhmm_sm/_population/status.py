"""The status of every subject at every visit, under an estimand.

A *step* is the index of a visit. A subject's *exit* is the end of its treatment, by default at its
dropout. A *ranked* subject counts as below or above all responses from its exit on, where its
`rank_signs` is -1 or 1. The *augmentation* is the inverse-probability correction that makes the
estimate doubly robust. A subject whose `group_index` is -1 is excluded.
"""

import numpy as np

from .._data.dataset import Dataset
from .._typing import Array
from .estimand import Estimand
from .numerics import split_indices


class VisitStatus:
    """Masks of shape (step_count, subject_count), and the members of each group.

    Attributes
    ----------
    dataset : Dataset
    estimand : Estimand
    responses
        NaN where the response is missing.
    is_counted
        The subject is observed, imputed or ranked by `after_exit`. The ranked dead are not counted.
    is_ranked, is_observed, is_imputed
        These partition `is_counted`.
    is_augmented
        The subject contributes to the augmentation. A subject that is ranked because it dropped out
        does, since omitting it would select the others on their later responses.
    is_retained
        The subject is observed, or is imputed although it has a later response.
    members : list of ndarray
        The subject indices of each group.
    """

    def __init__(self, dataset: Dataset, estimand: Estimand) -> None:
        """Classify each subject of `dataset` at each visit.

        A NaN in `exit_times` means that the user supplied no exit time, so the exit is the dropout.
        """
        self.dataset = dataset
        self.estimand = estimand
        study = dataset.study
        follow_up = study.follow_up_intervals
        steps = np.arange(study.step_count)[:, None]
        self.responses = np.full((study.step_count, len(study)), np.nan)
        subject, step, values = dataset.responses
        self.responses[step, subject] = values

        # `stop_step` is the first visit at which a subject is dead or censored. One that `is_lost`
        # merely stopped attending, so it remains in the population. So do all under deaths="fill".
        is_followed = (
            (steps < follow_up.stop_step) | follow_up.is_lost | (estimand.deaths == "fill")
        )
        # `first_step` is a subject's first visit under observation, which is above 0 for late
        # entry. `exit_steps` is its first visit after the exit, and `dropout_steps` after its last
        # response.
        self.is_counted = estimand.is_included & is_followed & (steps >= follow_up.first_step)
        has_exited = steps >= estimand.exit_steps
        self.is_ranked = self.is_counted & has_exited & (estimand.rank_signs != 0)
        is_unranked = self.is_counted & ~self.is_ranked
        self.is_imputed = is_unranked & np.isnan(self.responses)
        self.is_observed = is_unranked & ~self.is_imputed
        self.is_augmented = is_unranked | (self.is_ranked & np.isnan(estimand.exit_times))
        self.is_retained = self.is_observed | (self.is_imputed & (steps < study.dropout_steps))
        # The excluded subjects get the label 0, whose entry is dropped.
        self.members = split_indices(estimand.group_index + 1, len(estimand.groups) + 1)[1:]

    def sum_by_group(self, values: Array, weights: Array | None = None) -> Array:
        """Sum `values`, (step_count, subject_count), to give (group_count, step_count).

        With `weights`, (subject_count, batch_size), the result gains that last axis.
        """
        if weights is None:
            return np.array([values[:, members].sum(axis=1) for members in self.members])
        return np.array([values[:, members] @ weights[members] for members in self.members])
