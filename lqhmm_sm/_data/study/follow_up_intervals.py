"""Convert each subject's follow-up to scaled times and visits.

A *scaled time* is in units of one typical gap between visits: fractional steps, or in continuous
time, median gaps since the earliest response. A *step* is the index of a visit, from 0. The
`timeline` has each row's subject and time, and the user's follow-up (entry, end, died) before
scaling. `matches` pairs rows that have responses (`rows`) with the visits that they count for
(`steps`). ``reduce_responses(np.fmax, values, -np.inf)`` is each subject's maximum of `values` over
its responses, or -inf if it has none.
"""

from typing import NamedTuple

import numpy as np

from ..._typing import Array
from .follow_up import merge_near_ties
from .timeline import Timeline, VisitMatches

# These are scaled times.
_ROUNDING_TOLERANCE = 1e-9
_MIN_DURATION = 1e-6  # a negligible time, which still exceeds the rounding tolerance
_MAX_CONTACT_DELAY = 0.25  # an end this soon after a response may record the same contact


class FollowUpIntervals(NamedTuple):
    """When each subject is under observation. All arrays are (subject_count,).

    Attributes
    ----------
    entry, end : ndarray
        The scaled times of entry, and of death or censoring. They are infinite if there is none.
    died : ndarray
    first_step : ndarray
        The first visit at which the subject is under observation.
    stop_step : ndarray
        The first visit at which it is dead or censored.
    is_lost : ndarray
        Whether its follow-up ended only because it stopped attending. It is then a dropout that
        remains in the population. It is False for all subjects if any has a delayed entry.
    """

    entry: Array
    end: Array
    died: Array
    first_step: Array
    stop_step: Array
    is_lost: Array


def build_follow_up_intervals(timeline: Timeline, matches: VisitMatches) -> FollowUpIntervals:
    """Return the intervals. Without follow-up, all subjects are alive and observed throughout.

    A response always counts for its visit, even if it came shortly before the visit and follow-up
    ended in between, or shortly after the visit on the day of entry.
    """
    visits = matches.scaled_visit_times
    if timeline.follow_up is None:
        end = np.full(len(timeline), np.inf)
        died = np.zeros_like(end, bool)
        first_step = np.zeros_like(end, np.intp)
        # Entry is at -inf, and `died`, which is all False, also serves as `is_lost`.
        return FollowUpIntervals(-end, end, died, first_step, first_step + len(visits), died)

    entry, end, died = timeline.follow_up
    scaled_times = [timeline.scale_times(times) for times in (entry, end)]
    # Merge jointly, so that an entry and an end that differ by rounding error become equal.
    entry, end = np.split(merge_near_ties(np.concatenate(scaled_times)), 2)
    last_times = timeline.reduce_responses(np.fmax, timeline.scaled_response_times, -np.inf)
    # A death must follow the last response, whose time may have been rounded up to its visit.
    end = np.where(died, end.clip(last_times + _MIN_DURATION), end)

    first_step = visits.searchsorted(entry - _ROUNDING_TOLERANCE)
    # A subject is observable on the day of its censoring, but not on the day of its death.
    tolerances = np.where(died, -_ROUNDING_TOLERANCE, _ROUNDING_TOLERANCE)
    stop_step = visits.searchsorted(end + tolerances)
    matched_subjects = timeline.subject[matches.rows]
    # Widen each interval to include every visit for which the subject has a response.
    np.minimum.at(first_step, matched_subjects, matches.steps)
    np.maximum.at(stop_step, matched_subjects, matches.steps + 1)

    # With delayed entry, imputing the lost subjects would extrapolate across the whole time scale.
    is_lost = mask_lost_subjects(timeline, np.where(died, np.inf, end))
    # An entry is delayed if it is half a unit or more after the start.
    is_lost &= (entry < 0.5).all()
    return FollowUpIntervals(entry, end, died, first_step.clip(max=stop_step), stop_step, is_lost)


def mask_lost_subjects(timeline: Timeline, censoring_times: Array) -> Array:
    """Mask the subjects that were censored at their last contact, given scaled `censoring_times`.

    `censoring_times` and the result are (subject_count,), with inf for an uncensored subject.
    Such a subject's follow-up ends with its last response, or with the first visit that it missed.
    The close of a study falls anywhere between visits, so if most ends come soon after a response,
    every end before the next visit is taken as a last contact.
    """
    last_times = timeline.reduce_responses(np.fmax, timeline.scaled_response_times, -np.inf)
    # In discrete time, `last_times` are rounded to visits, so the two delays differ.
    exact_last_times = timeline.scale_times(timeline.last_response_times)
    response_delays = censoring_times - exact_last_times
    # A subject with no response counts from -1, so that the first visit is the one that it missed.
    visit_delays = censoring_times - last_times.clip(-1)
    # The censored subjects whose responses stop over half a unit before the study's last response.
    ends_early = np.isfinite(response_delays) & (last_times < last_times.max() - 0.5)
    # If most of them end soon after a response, a subject is lost if it ends by its next visit, one
    # unit later. Otherwise it must end exactly at its last response or at that visit.
    if 2 * np.sum(response_delays[ends_early] < _MAX_CONTACT_DELAY) > ends_early.sum():
        return visit_delays < 1 + _MIN_DURATION
    return (response_delays < _MIN_DURATION) | (np.abs(visit_delays - 1) < _MIN_DURATION)
