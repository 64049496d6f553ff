"""The risk sets of the score test of dropout.

A *risk set* contains the responses at one step that have equally many visits of follow-up left.
Its *dropouts* are the responses that were their subject's last, although follow-up continued.
Death, the end of follow-up and the end of the study are censoring.

The *panel* is the fitted data, with a *row* for each response. A *step* is a subject's time index
from 0, and `panel.lengths` counts each subject's steps up to its last response, longest first.
Times are *scaled* so that visits are about 1 apart. A subject is *lost* if its recorded follow-up
ends at its last contact, which is dropout and not censoring. The *membership* columns are the
covariates of the model of the latent dropout classes.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._data.dataset import Dataset
from .._data.formula.formulas import DROPOUT_TIME
from .._data.study.record import find_follow_up_ends
from .._typing import Array

#: A subject that misses a visit and then dies resembles a dropout. So a risk set is matched on the
#: number of remaining visits, up to this number.
_MAX_REMAINING_VISITS = 3


class RiskSets(NamedTuple):
    """The responses in the risk sets that contain both a dropout and a retained subject.

    Attributes
    ----------
    rows : ndarray of shape (response_count,)
        The panel's row of each response.
    is_dropout : ndarray of shape (response_count,)
    set_index : ndarray of shape (response_count,)
        Each response's risk set, from 0.
    progress : ndarray of shape (response_count,)
        The number of the subject's earlier responses, or in continuous time the time. Both can
        differ within a step.
    """

    rows: Array
    is_dropout: Array
    set_index: Array
    progress: Array

    @classmethod
    def from_dataset(
        cls, dataset: Dataset, max_remaining_visits: int = 1, retains_deaths: bool = False
    ) -> RiskSets:
        """Build the risk sets. With `retains_deaths`, a subject that died is not a dropout.

        Responses with `max_remaining_visits` or more visits remaining share a risk set.
        """
        panel = dataset.panel
        study = dataset.study
        # For each row: its time, its `progress`, and the time of its subject's last response.
        times, progress, last_times, study_end = study.locate_responses(dataset.input_rows)
        is_last = panel.step + 1 == panel.lengths[panel.subject]
        end_times = np.full(panel.row_count, float(study_end))
        # `follow_up` has the user's end time of each subject, and whether that end was a death.
        if study.follow_up is not None:
            follow_up_ends, is_lost = find_follow_up_ends(study)
            is_retained = study.follow_up.died & retains_deaths
            # Lost and retained subjects count as followed until the end of the study.
            subject_ends = np.where(is_lost | is_retained, study_end, follow_up_ends)
            end_times = subject_ends.clip(max=study_end)[panel.subject]
            is_last &= ~is_retained[panel.subject]
        # A last response is a dropout only if follow-up allowed at least one more visit.
        is_dropout = is_last & (last_times + 1 <= end_times)

        remaining_visits = np.floor(end_times - times).clip(0, max_remaining_visits)
        # One integer for each pair of a step and a number of remaining visits.
        set_keys = panel.step * (max_remaining_visits + 1) + remaining_visits
        # Each row gets its set's proportion of dropouts. A set with 0 or 1 offers no comparison.
        proportions = pd.Series(is_dropout).groupby(set_keys).transform("mean").to_numpy()
        rows = np.flatnonzero((remaining_visits > 0) & (proportions > 0) & (proportions < 1))
        set_index, _ = pd.factorize(set_keys[rows])
        return cls(rows, is_dropout[rows], set_index, progress[rows])

    def compute_membership_slopes(self, dataset: Dataset) -> Array:
        """Compute the slope of each membership column with respect to the dropout time.

        It is the secant from the median dropout of the response's risk set to a completer. So
        ``dropout_time`` gives 1, ``dropout_time:x`` gives x, and a curve gives functions of the
        step. The result has shape (response_count, column_count).

        The test uses them as multipliers of the classes' effect on dropout. A *completer* is a
        subject with the most steps. `dataset.baseline` has each subject's membership variables and
        dropout time, from which `membership_encoder` builds the design.
        """
        panel = dataset.panel
        subject = panel.subject[self.rows]
        times = dataset.dropout_time
        responses = pd.DataFrame(
            {"subject": subject, "set": self.set_index, "time": times[subject]}
        )
        dropouts = responses[self.is_dropout].sort_values("time", kind="stable")
        median_dropouts = dropouts.groupby("set")["subject"].agg(
            lambda subjects: subjects.iloc[len(subjects) // 2]
        )
        # Of the subjects with the most steps, take the one whose dropout time is farthest from the
        # dropouts' mean, so that the secant does not degenerate.
        completers = np.flatnonzero(panel.lengths == panel.lengths[0])
        distances = np.abs(times[completers] - dropouts["time"].mean())
        completer = completers[distances.argmax()]

        def encode_with_times(source_subjects: Array) -> Array:
            """Encode each response's subject with the dropout time of `source_subjects`."""
            frame = dataset.baseline.iloc[subject].reset_index(drop=True)
            frame[DROPOUT_TIME] = dataset.baseline[DROPOUT_TIME].array[source_subjects]
            # [1:] drops the intercept, and .T gives (response_count, column_count).
            return dataset.membership_encoder.encode_rows(frame, frame.index)[1:].T

        early_subjects = median_dropouts.to_numpy()[self.set_index]
        late_subjects = np.full_like(subject, completer)
        changes = encode_with_times(late_subjects) - encode_with_times(early_subjects)
        time_differences = times[completer] - times[early_subjects, None]
        return changes / np.where(time_differences == 0, 1, time_differences)


def build_risk_set_variants(dataset: Dataset) -> list[RiskSets]:
    """Return one `RiskSets`, or two if it is unknown whether the dropouts' deaths were recorded.

    That is unknown if most dropouts are censored at their last contact. If their deaths were not
    recorded, they include subjects who were about to die, and so must the comparison group.
    """
    risk_sets = RiskSets.from_dataset(dataset)
    follow_up = dataset.study.follow_up
    if follow_up is None:
        return [risk_sets]
    dropout_rows = risk_sets.rows[risk_sets.is_dropout]
    dropouts = dataset.panel.subject[dropout_rows]
    survivors = dropouts[~follow_up.died[dropouts]]
    _, is_lost = find_follow_up_ends(dataset.study)
    # At most half of the surviving dropouts are lost, so deaths are assumed to be recorded.
    if 2 * is_lost[survivors].sum() <= len(survivors):
        return [RiskSets.from_dataset(dataset, _MAX_REMAINING_VISITS)]
    # The follow-up that lost subjects would have had is unknown, so only one visit is matched.
    return [risk_sets, RiskSets.from_dataset(dataset, retains_deaths=True)]
