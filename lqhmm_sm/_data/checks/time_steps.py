"""Check that the gaps between a subject's responses, and its dropout time, mean what they seem.

A *step* is a discrete time of a subject's hidden Markov chain, and is *empty* if it has no
response. The `Study` has each input row's `subject`, `step` and time. Its `time_grid` maps times to
steps: `step` is their length or None, and `origin` is the time at which all chains start, or None
if each starts at its subject's first response. `label` names the time column in messages. The
thresholds are heuristics.
"""

from collections.abc import Iterator

import numpy as np

from ..._diagnostics import Diagnostic
from ..._typing import Array
from ..dataset import Dataset
from ..dtypes import to_floats
from ..formula.formulas import DROPOUT_TIME
from ..study.alignment import Alignment
from ..study.record import Study
from ..study.subjects import compute_gaps

_MAX_EMPTY_PROPORTION = 0.75  # of the steps; visits at months 0, 1, 3, 6 and 12 leave 62% empty
_MIN_SINGLE_STEP_PROPORTION = 0.1  # of the gaps between responses
_MIN_LATE_PROPORTION = 0.05  # of the subjects
#: Each has a name, the multiplier that makes it an integer, the place value of the year in that
#: integer, and the largest value of the digits after the year.
_DATE_FORMATS = (
    ("YYYYMM", 1, 100, 12),
    ("YYYYWW", 1, 100, 53),
    ("YYYYQ", 1, 10, 4),
    ("YYYY.Q", 10, 10, 4),
    ("YYYY.MM", 100, 100, 12),
    ("YYYYMMDD", 1, 10_000, 1231),
)


def check_date_numbers(alignment: Alignment, is_covariate: bool) -> Iterator[Diagnostic]:
    """Warn of times that are dates written as numbers, if their differences affect the model.

    They do unless ``step=None`` orders the rows, and no formula uses the time as a number, which
    `is_covariate` says. The unit "number" means plain numbers, as opposed to dates or labels.
    """
    time_grid = alignment.time_grid
    is_measured = time_grid.uses_time_values or time_grid.has_irregular_gaps or is_covariate
    if time_grid.unit != "number" or not is_measured:
        return
    assert alignment.times is not None
    times = to_floats(alignment.times)[alignment.is_observed]
    if date_format := _detect_date_format(times, alignment.subject[alignment.is_observed]):
        yield Diagnostic(
            "dates as numbers",
            "DataWarning",
            f"The numbers in {alignment.time_label} look like dates written as {date_format}, so "
            "their differences are not lengths of time. Convert them, as with "
            "pd.to_datetime(..., format=...).",
        )


def check_late_entry(dataset: Dataset) -> Iterator[Diagnostic]:
    """Warn of subjects whose default dropout time is short only because they entered late.

    By default, the dropout time is the duration from a subject's first response to its last. That
    does not apply if the user supplied dropout times or a common origin. A *completer* has its last
    response within half a typical gap of the study's last. It entered late if its duration is at
    most 75% of the longest, and at least 3 such subjects are required.
    """
    model_frame = dataset.model_frame
    study = dataset.study
    # `uses_dropout_time` says that the class probabilities depend on it, and `keys` has it only if
    # the user passed dropout_time=.
    uses_default = model_frame.formulas.uses_dropout_time and DROPOUT_TIME not in model_frame.keys
    if not uses_default or study.times is None or study.time_grid.origin is not None:
        return
    fitted = slice(study.fitted_count)
    last_times = study.last_response_times[fitted]
    durations = last_times - study.first_response_times[fitted]
    is_completer = last_times > last_times.max() - study.median_gap / 2
    late_count = (is_completer & (durations <= 0.75 * durations.max())).sum()
    if late_count >= max(3, _MIN_LATE_PROPORTION * len(durations)):
        yield Diagnostic(
            "late entry",
            "DataWarning",
            f"{late_count:,} subjects joined late in {model_frame.format_key('time')} and were "
            "still observed at its end. The dropout time counts from a subject's first response, "
            "so the classes treat them as early dropouts. Pass your own measure as dropout_time=, "
            "or a common start as origin=.",
        )


def check_empty_steps(study: Study, label: str) -> Iterator[Diagnostic]:
    """Warn if the step is much shorter than the gaps between a subject's responses.

    That is so if most steps are empty, or few gaps are a single step. The chain makes one
    transition per step, so its transition probabilities then describe a much shorter interval than
    the one between visits.
    """
    time_grid = study.time_grid
    if not time_grid.step:
        return
    gaps = compute_gaps(study.matches.steps, study.subject[study.matches.rows])
    if not len(gaps):
        return
    # `dropout_steps` counts each subject's steps up to its last response, and `matches.rows` has
    # the responses that are assigned to a step.
    step_count = study.dropout_steps.sum()
    empty_count = step_count - len(study.matches.rows)
    is_sparse = empty_count > _MAX_EMPTY_PROPORTION * step_count
    if is_sparse or (gaps == 1).mean() < _MIN_SINGLE_STEP_PROPORTION:
        argument_names = "step" if time_grid.origin is None else "step and origin"
        message = (
            f"With steps of {time_grid} in {label}, {empty_count:,} of the {step_count:,} steps "
            f"are empty, and responses are typically {np.median(gaps):,.0f} apart. Transition "
            "probabilities are per step. If the planned visits are unevenly spaced, list them as "
            "visits=, and if they have no fixed schedule, pass step='continuous'. Otherwise check "
            f"the unit of {argument_names}, and look for a row with a wrong time."
        )
        # A step of less than a day may be a misread abbreviation.
        if time_grid.unit == "day" and time_grid.step < 1:
            message += " Note that '3m' is three minutes: write '3 months'."
        yield Diagnostic("empty steps", "DataWarning", message)


def _detect_date_format(times: Array, subject: Array) -> str | None:
    """Return the date format that `times` have, if reading them as numbers distorts their gaps.

    `times` and `subject` are (response_count,). Years must be from 1800 to 2199. Gaps are distorted
    if the elapsed time per unit of `times` varies by more than 25%. For example, 202012 to 202101
    is one month, but a difference of 89. Return None if no format applies.
    """
    for date_format, multiplier, year_unit, max_period in _DATE_FORMATS:
        scaled = multiplier * times
        integers = scaled.round()
        years, periods = np.divmod(integers, year_unit)
        is_date = (years >= 1800) & (years < 2200) & (periods >= 1) & (periods <= max_period)
        # The tolerance allows the rounding error of a decimal such as 2020.01.
        if not is_date.all() or np.abs(integers - scaled).max() > 0.05:
            continue
        # The approximate true time. `periods` is the digits after the year, such as the month.
        elapsed_years = years + periods / max_period
        if date_format == "YYYYMMDD":
            months, days = np.divmod(periods, 100)
            if months.min() < 1 or days.min() < 1 or days.max() > 31:
                continue
            elapsed_years = years + months / 12 + days / 372  # 12 months of 31 days
        # `elapsed_years` increase with `times`, so their gaps are in the same order.
        gaps = compute_gaps(times, subject)
        rates = compute_gaps(elapsed_years, subject)[gaps > 0] / gaps[gaps > 0]
        return date_format if len(rates) and rates.max() > 1.25 * rates.min() else None
    return None
