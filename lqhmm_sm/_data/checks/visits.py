"""Check that the visits by which results are reported are the ones that the study planned.

A *step* is a discrete time, from 0, of a subject's hidden Markov *chain*. Results are reported by
*visit*: one of the planned times `time_grid.visits` or, if there are none, an *implicit* visit,
which is a step. `time_grid.origin` is the time at which all chains start, or None if each
starts at its subject's first response. `is_origin_explicit` says that the user chose it.

A `Study` has each input row's `subject` (-1 if the row is ignored), `step` and time. Its `matches`
are the `rows` of the responses that count for a visit, and their `steps`. A `Diagnostic` whose
category is "" appears only in the summary. `label` names the time column in messages. The
thresholds are heuristics.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import bdtr

from ..._diagnostics import Diagnostic, format_count
from ..._typing import Array
from ...exceptions import InputError
from ..dataset import Dataset
from ..model_frame import ModelFrame
from ..study.alignment import Alignment
from ..study.record import Study
from ..study.time_values import format_time, format_times, to_numeric_times

#: A time that this proportion of the subjects share was probably planned for all of them.
_MIN_SHARED_PROPORTION = 1 / 3


def is_rarely_true(flags: Array) -> bool:
    """Return whether at most 2% of events occur during the study, as in a wrong unit of time.

    `flags` has a boolean for each event, such as a death, which is true if it occurs by the last
    visit. With no events, the result is False.
    """
    return len(flags) > 0 and bool(flags.mean() <= 0.02)


def check_excluded_deaths(
    groups: pd.Series, died: pd.Series, retained: ModelFrame
) -> Iterator[Diagnostic]:
    """Warn if a subset of visits, such as those after baseline, excludes the earliest deaths.

    `groups` and `died` cover all of the user's rows, and `retained` has those in the subset.

    `groups` has the subject ids. A subject who died before the retained visits has no row in the
    subset. If the retained subjects lost no rows, the subset selects subjects and not visits, so
    there is no warning. `retained.keys["groups"]` is the id of each retained row, and
    `retained.index` has their labels. `died` may be boolean or 0 and 1, with missing values.
    """
    is_retained_subject = groups.isin(retained.keys["groups"])
    death_count = groups[~is_retained_subject & died.isin([1, True]).to_numpy()].nunique()
    if death_count and is_retained_subject.sum() > len(retained.index):
        yield Diagnostic(
            "deaths left out",
            "DataWarning",
            f"subset keeps only some visits, and no row of {format_count(death_count, 'subject')} "
            "who died. If they belong to the population, keep their rows, and set the responses "
            "to exclude to NaN.",
        )


def check_unplanned_times(alignment: Alignment) -> Iterator[Diagnostic]:
    """Warn of a time that many subjects share, a quarter of a step or more from a planned visit.

    Such a time was probably a visit that visits= omits. `alignment` has each input row's parsed
    `times` and `has_response`, and the distinct subject `ids`.
    """
    time_grid = alignment.time_grid
    if not time_grid.visits or alignment.times is None:
        return
    times = alignment.times[alignment.has_response].dropna()
    position = time_grid.to_positions(to_numeric_times(times, time_grid.unit))
    # Each response's distance, in steps, from the nearest planned visit. Continuous time has 0.
    offsets = np.abs(position - time_grid.round_positions(position))
    counts = times[offsets >= 0.25].value_counts()
    if len(counts) and counts.max() > _MIN_SHARED_PROPORTION * len(alignment.ids):
        yield Diagnostic(
            "unplanned visit",
            "DataWarning",
            f"{format_count(counts.max(), 'response')} are at {format_time(counts.idxmax())}, "
            "which is not a planned visit, so they are assigned to the nearest one. Add it to "
            "visits, or set those responses to NaN.",
        )


def check_visit_schedule(study: Study) -> Iterator[Diagnostic]:
    """Report planned visits with no response, an inferred origin, and implausibly late deaths.

    In continuous time, an unused visit near the range of the responses is interpolated, so it gets
    only a note. An inferred origin is the earliest time, and is reported if some subjects have no
    response then.
    """
    time_grid = study.time_grid
    if time_grid.visits:
        is_unused = np.bincount(study.matches.steps, minlength=study.step_count) == 0
        if is_unused.any():
            yield Diagnostic(
                "unused visits",
                "" if study.is_interpolated[is_unused].all() else "DataWarning",
                "No response is assigned to the planned visit "
                f"{format_times(study.visits[is_unused])}, so whatever is reported there depends "
                "on the model alone. Check visits and its unit.",
            )
    elif not time_grid.has_implicit_visits:
        return
    elif time_grid.origin is not None and not time_grid.is_origin_explicit:
        on_time_count = np.count_nonzero(study.matches.steps == 0)
        # `dropout_steps` is nonzero for each subject that has a response.
        if late_count := int(np.count_nonzero(study.dropout_steps) - on_time_count):
            yield Diagnostic(
                "found origin",
                "",
                "Every chain starts at the earliest time, although "
                f"{format_count(late_count, 'subject')} had no response then. To start each at its "
                "own first response, pass origin='first'.",
            )
    # `follow_up` has each subject's vital status. Without it, there are no deaths to check.
    if study.follow_up is None:
        return
    # For each subject who died, the first visit at which it is dead.
    death_steps = study.follow_up_intervals.stop_step[study.follow_up.died]
    # A death after the last visit has a step of at least `step_count`, the number of visits.
    if is_rarely_true(death_steps < study.step_count):
        yield Diagnostic(
            "no deaths in time",
            "DataWarning",
            "Almost none of the deaths occur by the last visit. Check that end_time is in the "
            "units of time.",
        )


def check_implicit_visits(dataset: Dataset) -> Iterator[Diagnostic]:
    """Check that the steps can serve as visits, before an output by visit, if none were planned.

    Raise an InputError if they cannot, and report it if a step is not one time for all subjects.
    """
    study = dataset.study
    if not study.time_grid.has_implicit_visits:
        return
    # With a step length, a step may fall between the real visits. With irregular gaps, rows are
    # consecutive steps, so one step may mix different times.
    if study.time_grid.step:
        _validate_step_attendance(study, dataset.model_frame.format_key("time"))
    elif study.time_grid.has_irregular_gaps:
        _validate_step_times(study, dataset.model_frame.format_key("time"))
    # The remaining reports are only for an origin that the user did not choose.
    if study.time_grid.is_origin_explicit:
        return
    yield from list(_check_subject_origins(study)) or _check_visit_numbers(study)
    if not study.is_reported.all():
        yield Diagnostic(
            "empty steps",
            "",
            f"Omitted, since no subject was observed there: visit "
            f"{format_times(study.visits[~study.is_reported])}.",
        )


def _check_visit_numbers(study: Study) -> Iterator[Diagnostic]:
    """Warn if the number of one visit is the median time of another, which is ambiguous."""
    if study.times is None or study.visit_times is not None or study.times.dtype.kind not in "iuf":
        return
    times = pd.Series(study.numeric_times[study.matches.rows])
    median_times = times.groupby(study.matches.steps + 1).median()
    conflicts = median_times[median_times.isin(study.visits) & (median_times != median_times.index)]
    if len(conflicts):
        yield Diagnostic(
            "visit numbers",
            "DataWarning",
            "Subjects do not share their times, so visits are numbered from 1: most responses of "
            f"visit {conflicts.index[0]} are at time {conflicts.iloc[0]:g}. To label the visits "
            "by their times, pass visits=.",
        )


def _check_subject_origins(study: Study) -> Iterator[Diagnostic]:
    """Report chains that start at different times, as a warning if a first visit was missed.

    Without times, the only evidence is a row before a subject's first response. With times, a start
    that a third of the subjects share was probably planned, so the others probably missed it.
    """
    # A row before a subject's first response shows that it missed the first visit.
    has_missed_start = (~study.has_response & (study.subject >= 0) & (study.step < 0)).any()
    if study.times is None:
        if not has_missed_start:
            return
        remedy = "Pass time=, and origin="
    else:
        # With a step length or planned visits (`uses_time_values`), a row's time determines its
        # step, so a common origin aligns all the chains.
        if study.time_grid.origin is not None and study.time_grid.uses_time_values:
            return
        # The fitted subjects come first in the study.
        subjects = np.arange(study.fitted_count)
        # The time of step 0 of each fitted subject.
        start_times = study.impute_times(subjects, np.zeros_like(subjects))
        proportions = np.unique_counts(start_times).counts / len(subjects)
        if len(proportions) == 1:
            return
        has_missed_start |= proportions.max() >= _MIN_SHARED_PROPORTION
        remedy = "Pass origin="
    yield Diagnostic(
        "own origins",
        "DataWarning" if has_missed_start else "",
        "Visits count from each subject's first response, and subjects start at different times, "
        f"so a missed first visit shifts the later ones. {remedy} or visits= to count from one "
        "time, or origin='first' to confirm this.",
    )


def _validate_step_attendance(study: Study, label: str) -> None:
    """Raise an InputError if some steps were evidently not planned visits.

    A subject is due at each step from its first response to its last. A step is unplanned if its
    attendance is at most a tenth of the typical rate, and a binomial test rejects that rate at the
    1% level, with Bonferroni's correction.

    Attendance is a step's responses divided by its due subjects. The typical rate is the median
    over the responses after the first step, whose attendance is 1 by definition. It is capped at
    0.8, so that one absence is not significant when attendance is otherwise perfect.
    """
    assert study.times is not None
    rows = study.matches.rows
    steps = study.matches.steps
    step_count = study.step_count
    by_subject = pd.Series(steps).groupby(study.subject[rows])
    # For each step: its responses, and the subjects whose first or last response is there.
    response_counts, first_counts, last_counts = (
        np.bincount(values, minlength=step_count)
        for values in (steps, by_subject.min(), by_subject.max())
    )
    # The subjects that have started by each step, minus those whose last response was earlier.
    due_counts = first_counts.cumsum() - last_counts.cumsum() + last_counts
    later_steps = steps[steps > steps.min()]
    rates = response_counts[later_steps] / due_counts[later_steps]
    typical_rate = min(np.median(rates), 0.8) if len(rates) else 0
    # `bdtr(k, n, p)` is the binomial CDF.
    is_significant = bdtr(response_counts, due_counts, typical_rate) < 0.01 / step_count
    is_unplanned = is_significant & (response_counts <= 0.1 * typical_rate * due_counts)
    if is_unplanned.any():
        modes = study.times.iloc[rows].groupby(steps).agg(lambda times: times.mode().iloc[0])
        raise InputError(
            "This result is reported by visit, but almost no subject was observed at "
            f"{is_unplanned.sum():,} of the {step_count:,} steps of {study.time_grid} in {label}. "
            "Build the model with the planned times as visits=. Most responses are at "
            f"{format_times(modes[~is_unplanned[modes.index]], 12)}. If subjects start at "
            "different times, count time from each one's start."
        )


def _validate_step_times(study: Study, label: str) -> None:
    """Raise an InputError if a response is nearer to the median time of a step not its own.

    The rows were taken as consecutive steps, so a missed visit shifts the later ones, and a step no
    longer means one time. Without a common origin, times count from each subject's first response.
    """
    rows = study.matches.rows
    steps = study.matches.steps
    times = pd.Series(study.numeric_times[rows])
    if study.time_grid.origin is None:
        times -= times.groupby(study.subject[rows]).transform("min")
    median_times = times.groupby(steps).median()
    # The midpoints between consecutive medians are the boundaries between the steps.
    midpoints = median_times.rolling(2).mean().iloc[1:]
    # For each response, the step whose median time is nearest to its own time.
    nearest_steps = median_times.index[np.searchsorted(midpoints, times)]
    if mismatch_count := int(np.count_nonzero(nearest_steps != steps)):
        raise InputError(
            "This result is reported by visit, but each subject's rows were taken as consecutive "
            f"steps, which puts {format_count(mismatch_count, 'response')} among those of another "
            f"time in {label}. Build the model with the planned times as visits=, and with "
            "step='continuous' too if the visits had no fixed schedule."
        )
