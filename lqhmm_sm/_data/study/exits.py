"""Locate each subject's exit, such as the end of its treatment, among its responses and visits.

`exit_times` are numeric times, (subject_count,), and NaN where none was supplied.

A *numeric time* is a float in the model's unit of time. *Input rows* are the rows of the user's
data. A *step* is the index of a visit, from 0. `study.matches` pairs input rows (`rows`) with the
visits that their responses count for (`steps`), and `study.dropout_steps` is the first visit
after each subject's last response.
"""

import numpy as np

from ..._hmm.panel import compute_chain_lengths
from ..._typing import Array
from .follow_up import is_before
from .record import Study


def mask_responses_after(study: Study, exit_times: Array) -> Array:
    """Mask the input rows that have a response from after their subject's exit, (row_count,).

    No row is masked for a NaN exit time, or if the model has no times.
    """
    is_after = np.zeros(len(study.subject), dtype=bool)
    if study.times is not None:
        exit_times = exit_times[study.response_subjects]
        is_after[study.response_rows] = is_before(exit_times, study.response_times)
    return is_after


def find_exit_steps(study: Study, exit_times: Array) -> Array:
    """Return the first visit by which each subject has exited, (subject_count,).

    That is the first visit from its exit time on, or without one, the visit after its last
    response. It follows every response before the exit, and no response after the exit precedes it.
    """
    matches = study.matches
    is_row_after = mask_responses_after(study, exit_times)
    is_after = is_row_after[matches.rows]
    subject = study.subject[matches.rows]
    # The first visit after each subject's last response that does not follow its exit.
    lengths_before = compute_chain_lengths(subject[~is_after], matches.steps[~is_after], len(study))
    has_response_after = np.isin(range(len(study)), study.subject[is_row_after])
    # The earliest possible exit step. Without a response after the exit, all responses precede it.
    min_steps = np.where(has_response_after, lengths_before, study.dropout_steps)
    # A row's time determines its visit, so all subjects share the visits' scaled times, which are
    # in units of one typical gap between visits.
    if study.time_grid.uses_time_values:
        # The 1e-9 keeps an exit at a visit's time on that visit, despite rounding error.
        steps = matches.scaled_visit_times.searchsorted(study.scale_times(exit_times) - 1e-9)
        exit_steps = np.where(np.isnan(exit_times), min_steps, steps.clip(min_steps))
    else:
        # Rows are consecutive steps, so search each subject's own observed or imputed visit times.
        exit_steps = study.search_steps(exit_times, min_steps)
    # A response after the exit may count for an earlier visit, which then becomes the exit step.
    np.minimum.at(exit_steps, subject[is_after], matches.steps[is_after])
    return exit_steps
