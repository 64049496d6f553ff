"""Count the subjects in each status at each visit.

A *step* is the index of a visit, from 0. A subject has *missed* a visit if it has no response there
but has a later one, and has dropped out if it has no later one but is still under follow-up.
`study.dropout_steps` is the first visit after each subject's last response. In
`study.follow_up_intervals`, `first_step` is the first visit under observation, and `stop_step` the
first at which the subject is dead or censored. `study.matches` pairs the rows that have responses
with the visits that they count for.
"""

from collections.abc import Collection

import numpy as np
import pandas as pd

from ..._typing import Array
from .record import Study

#: Each subject has exactly one of these at each visit. "left" means that it has dropped out.
STATUSES = ("observed", "missed", "left", "dead", "censored", "not_entered")
_REQUIRED_ARGUMENTS = {"dead": "died", "censored": "died", "not_entered": "entry_time"}


def list_reported_statuses(keys: Collection[str]) -> list[str]:
    """Return the statuses that the supplied arguments `keys` determine.

    Without `died`, for example, a count of 0 dead would be a false claim.
    """
    unknown = {status for status, key in _REQUIRED_ARGUMENTS.items() if key not in keys}
    return [status for status in STATUSES if status not in unknown]


def count_statuses(study: Study, group: Array) -> dict[str, Array]:
    """Count the subjects in each status, (group_count, step_count).

    `group` is each subject's group from 0, or -1 to exclude it.

    The entered, departed, stopped and dead are cumulative counts, each of which includes the next.
    The statuses are their differences. Follow-up stops at a death, or else by censoring.
    """

    def count_at_steps(step: Array, step_group: Array) -> Array:
        """Count the pairs of a `step` and a `step_group`, (group_count, step_count)."""
        counts = np.zeros((group.max() + 2, study.step_count + 1), np.intp)
        np.add.at(counts, (step_group, step), 1)
        return counts[:-1, :-1]  # without the group -1, and the step after the last

    def count_from_steps(step: Array, subject_group: Array = group) -> Array:
        """Count by group the subjects whose `step`, (subject_count,), is at most each visit."""
        return count_at_steps(step, subject_group).cumsum(axis=1)

    intervals = study.follow_up_intervals
    observed = count_at_steps(study.matches.steps, group[study.subject[study.matches.rows]])
    entered = count_from_steps(intervals.first_step)
    # The subjects past their last response, including the dead and the censored.
    # The clip keeps a departure from preceding the subject's entry, or following its death or
    # censoring.
    departed = count_from_steps(study.dropout_steps.clip(intervals.first_step, intervals.stop_step))
    stopped = count_from_steps(intervals.stop_step)
    dead = count_from_steps(intervals.stop_step, np.where(intervals.died, group, -1))
    return {
        "observed": observed,
        "missed": entered - departed - observed,
        "left": departed - stopped,
        "dead": dead,
        "censored": stopped - dead,
        # Counting from step 0 gives each group's size.
        "not_entered": count_from_steps(0 * intervals.first_step) - entered,
    }


def build_disposition_table(study: Study) -> pd.DataFrame:
    """Return the table of `LQHMM.dropout_table`, with one row for each visit.

    "subjects" counts those with a response at or after the visit, "observed" those with one at it,
    and "leaving" those whose last response it is. If the user supplied planned visits or follow-up,
    there is also a column for each of `STATUSES`.
    """
    # [1:] drops the subjects with no response, and puts each other one at its last visit.
    last_response_counts = np.bincount(study.dropout_steps, minlength=study.step_count + 1)[1:]
    statuses = count_statuses(study, np.zeros(len(study), dtype=np.intp))
    columns = {
        "subjects": last_response_counts[::-1].cumsum()[::-1],
        "observed": statuses["observed"][0],
        "leaving": last_response_counts,
    }
    if study.has_explicit_schedule:
        columns |= {status: counts[0] for status, counts in statuses.items()}
    return pd.DataFrame(columns, study.visits.copy(deep=True))
