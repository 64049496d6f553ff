"""Infer the length of a step and the origin from the times of the responses.

A *step* is the interval between successive values of the latent process, and the *origin* is the
time at which it starts for all subjects. A *gap* is the time between a subject's successive
responses. A *numeric time* is a float in the grid's unit. Ordered labels have the unit "level", and
a step of 1. Dates have the unit "day", and are also tried in calendar months. `subject` is each
row's subject index. The numeric thresholds are heuristics.
"""

import numpy as np
import pandas as pd

from ..._diagnostics import Diagnostic
from ..._typing import Array
from .time_grid import TimeGrid
from .time_values import infer_time_unit, to_numeric_times

_STEP_TOLERANCE = 0.2 + 1e-9  # the largest distance of a gap from a whole number of steps


def infer_step(
    times: pd.Series, subject: Array, label: str, diagnostics: list[Diagnostic]
) -> TimeGrid:
    """Return a grid with a step of which every gap is nearly a whole multiple.

    `times` and `subject` describe the rows with a response. If no step fits, rows are consecutive
    steps, with a warning about the column `label` unless every subject has one response.

    The step is the longest that fits of about the shortest gap, its half and its third.
    """
    unit = infer_time_unit(times)
    if unit == "level":
        return TimeGrid(unit, 1.0)
    best_grid = TimeGrid(unit)
    min_error = np.inf
    for candidate_unit in ("month", "day") if unit == "day" else (unit,):
        numeric_times = to_numeric_times(times, candidate_unit)
        order = np.lexsort((numeric_times, subject))
        is_integer = candidate_unit == "month"
        step, error = _find_common_step(numeric_times[order], subject[order], is_integer)
        # Calendar months are preferred unless days fit clearly better, as they do for four weeks.
        if error < min_error - 0.01:
            best_grid = TimeGrid(candidate_unit, step)
            min_error = error
    if best_grid.step or np.bincount(subject).max() == 1:
        return best_grid
    message = (
        f"The gaps in {label} are not multiples of one step, so each subject's rows are taken as "
        "consecutive steps. Pass step='continuous' to use the gaps as they are, or the planned "
        "visits as visits=, or a step's length, or step=None to confirm it."
    )
    diagnostics.append(Diagnostic("step", "DataWarning", message))
    return TimeGrid(unit, has_irregular_gaps=True)


def _find_common_step(times: Array, subject: Array, is_integer: bool) -> tuple[float | None, float]:
    """Return the step of `times`, which are sorted by subject and time, and its error.

    The error is the largest distance of a gap from a whole number of steps. The candidates are the
    shortest gap, its half and its third. With `is_integer`, they are rounded to whole numbers.

    `times` and `subject` are (response_count,). If no candidate fits, return (None, inf).
    """
    is_same_subject: Array = np.diff(subject) == 0
    gaps = np.diff(times)[is_same_subject]
    # No subject has two responses, or two of a subject's responses have the same time.
    if not len(gaps) or gaps.min() <= 0:
        return None, np.inf
    # The time since each subject's first response.
    elapsed = times - times[subject.searchsorted(subject)]
    # The gaps that round to one shortest gap. Their median estimates it despite scatter.
    short_gaps = np.sort(gaps[gaps < 1.499 * gaps.min()])
    for divisor in (1, 2, 3):
        # The median is exact for regular visits. The mean suits visits whose times scatter.
        median_step = short_gaps[len(short_gaps) // 2] / divisor
        # The total time divided by the total number of steps that `median_step` implies.
        mean_step = gaps.sum() / np.round(gaps / median_step).sum()
        candidates = [round(mean_step)] if is_integer else _list_steps(median_step, mean_step)
        # The filter skips a candidate that was rounded to 0.
        for step in filter(None, candidates):
            multiples = np.round(gaps / step)
            error = np.abs(gaps / step - multiples).max()
            # Small errors must not accumulate until a row is rounded to another step.
            step_counts = np.diff(np.floor(elapsed / step + 0.5))[is_same_subject]
            is_consistent = error <= _STEP_TOLERANCE and (step_counts == multiples).all()
            # A short enough step fits any gaps, so the median gap may span at most 3 steps.
            if is_consistent and multiples.min() > 0 and np.median(multiples) <= 3:
                return float(step), float(error)
    return None, np.inf


def _list_steps(median_step: float, mean_step: float) -> list[float]:
    """Return the candidate steps, starting with any round numbers within 1% of `mean_step`.

    A round number has 1 or 2 significant digits. If the two estimates agree, the visits are
    regular, and the only candidate is that step at 9 digits, which removes floating-point error.
    """
    if abs(median_step - mean_step) < 1e-6 * mean_step:
        return [float(f"{mean_step:.9g}")]
    round_steps = (float(f"{mean_step:.{digit_count}g}") for digit_count in (1, 2))
    near_steps = [step for step in round_steps if abs(step - mean_step) < 0.01 * mean_step]
    return [*near_steps, mean_step, median_step]


def infer_origin(
    time_grid: TimeGrid, times: Array, subject: Array, is_observed: Array
) -> float | None:
    """Return the time at which over half of the subjects start, or None if there is none.

    All arrays are (row_count,). `times` are numeric, `subject` is -1 for an ignored row, and
    `is_observed` marks the usable responses. First visits may scatter about the origin as later
    ones do about their steps. So the origin is the lower median of the subjects' first times within
    two tolerances after the earliest response, and a subject starts there if it is within one
    tolerance. With labels, the level of the earliest response is always the origin.
    """
    earliest = times[is_observed].min()
    if time_grid.unit == "level":
        return float(earliest)
    # `time_grid.step` is the length of a step. Without one, first times must be exactly equal.
    tolerance = _STEP_TOLERANCE * (time_grid.step or 0)
    is_near = (subject >= 0) & (times >= earliest) & (times <= earliest + 2 * tolerance)
    first_times = np.sort(pd.Series(times[is_near]).groupby(subject[is_near]).min())
    origin = first_times[(len(first_times) - 1) // 2]
    starter_count = np.sum(np.abs(first_times - origin) <= tolerance)
    subject_count = subject.max() + 1
    return float(origin) if starter_count > subject_count / 2 else None
