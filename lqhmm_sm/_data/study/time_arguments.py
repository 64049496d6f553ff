"""Resolve the arguments `step`, `origin` and `visits` to a `TimeGrid`.

Throughout, `label` is how messages refer to the time column.

A *chain* is one subject's sequence of latent values, and the grid maps times to its steps. `step`
is the time between them. The *origin* is the time at which every chain starts; with None, each
starts at its subject's first response. It is *explicit* unless it was inferred. A *numeric time* is
a float in the grid's unit: "number" (as supplied), "level" (the index of an ordered label),
"elapsed" (durations in days), or for dates, "day" or "month". An *alignment* has each row's time
and subject (-1 if ignored), and `is_observed` marks its usable responses.
"""

import datetime
import re
from copy import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._diagnostics import Diagnostic, format_value, format_values
from ..._validation import validate_number
from ...exceptions import InputError
from ..columns import as_series, is_vector
from ..config import ModelConfig
from ..dtypes import normalize_dtype, remove_categories
from .alignment import Alignment
from .step_inference import infer_origin, infer_step
from .time_grid import MAX_STEPS, ContinuousTimeGrid, TimeGrid
from .time_values import (
    convert_time_zone,
    infer_time_unit,
    is_date,
    is_ordered,
    parse_times,
    parse_times_like,
    to_numeric_times,
)

# A multiple of a calendar period, as a word or as a pandas frequency: "3 months", "QE-DEC".
_CALENDAR_PERIOD = re.compile(
    r"(?P<count>\d*) ?B?(?P<name>[MQY][SE]|(?i:months?|quarters?|years?))(-[A-Z]{3})?"
)
_MONTHS_PER_PERIOD = {"M": 1, "Q": 3, "Y": 12}


def is_keyword(value: object, keyword: str) -> bool:
    """Return whether `value` is the string `keyword`, in any case."""
    return isinstance(value, str) and value.lower() == keyword


def resolve_time_grid(
    config: ModelConfig,
    visits: tuple[float, ...],
    alignment: Alignment,
    diagnostics: list[Diagnostic],
) -> TimeGrid:
    """Return the grid that `config` defines for the rows of `alignment`.

    `visits` are the numeric times from `parse_visits`, or empty. In discrete time they are the
    steps, and in continuous time only the times at which results are reported.

    ``origin="first"`` starts each chain at its subject's first response, unless "first" is one of
    the time labels. With no `origin`, it is inferred from the time at which most subjects start, if
    there is one. But in discrete time with `entry_time`, a chain must run from a common origin up
    to its subject's entry, so the origin defaults to the earliest response.
    """
    times = alignment.times
    label = alignment.time_label
    levels = times.cat.categories if times is not None and is_ordered(times) else ()
    starts_at_first = is_keyword(config.origin, "first") and config.origin not in levels
    is_step_auto = is_keyword(config.step, "auto")
    if times is None:
        if config.origin is not None and not starts_at_first:
            raise InputError("origin needs time=.")
        if config.step is not None and not is_step_auto:
            raise InputError("step needs time=.")
        return TimeGrid(is_origin_explicit=starts_at_first)

    unit = infer_time_unit(times)
    is_observed = alignment.is_observed
    time_grid: TimeGrid
    if is_keyword(config.step, "continuous"):
        if unit == "level":
            raise InputError(
                f"step='continuous' needs the lengths of the gaps, but {label} contains labels. "
                "Pass numbers, dates or durations."
            )
        time_grid = ContinuousTimeGrid(unit, visits=visits)
    elif visits:
        if config.origin is not None or not is_step_auto:
            raise InputError("visits sets each step and the origin, so omit step= and origin=.")
        return TimeGrid(unit, origin=visits[0], is_origin_explicit=True, visits=visits)
    elif is_step_auto:
        time_grid = infer_step(
            times[is_observed], alignment.subject[is_observed], label, diagnostics
        )
    else:
        time_grid = _parse_step(config.step, unit, label)
    if starts_at_first:
        # The origin stays None. The flag records that the user chose this, so it was not inferred.
        return replace(time_grid, is_origin_explicit=True)

    numeric_times = to_numeric_times(times, time_grid.unit)
    if config.origin is None and (config.entry_time is None or time_grid.is_continuous):
        start = infer_origin(time_grid, numeric_times, alignment.subject, is_observed)
        return replace(time_grid, origin=start)
    # Without a step, rows are only ordered, so a distance from the origin is undefined.
    # `measures_gaps` is True with a step length, and in continuous time.
    if not time_grid.measures_gaps:
        argument = "entry_time" if config.origin is None else "origin"
        raise InputError(
            f"{argument} needs a step, and {label} has none. Pass its length as step=, or "
            "step='continuous', or the planned visits as visits=."
        )
    if config.origin is None:
        start = float(numeric_times[is_observed].min())
    else:
        start = _parse_origin(config.origin, times, time_grid.unit, label)
    return replace(time_grid, origin=start, is_origin_explicit=True)


def _parse_step(step: object, unit: str, label: str) -> TimeGrid:
    """Return the grid whose step has the length `step`, for times whose default unit is `unit`.

    None makes rows consecutive steps. Numbers and labels need a numeric `step`. For dates, a
    calendar period gives a grid in months, since months differ in length. Any other duration is
    converted to days.
    """
    if step is None:
        return TimeGrid(unit)
    if unit in ("number", "level"):
        return TimeGrid(unit, validate_number(f"step, in the unit of {label},", step, above=0))
    error = InputError(
        f"step must be a positive length of time for {label}, such as '7D' or '3 months'; "
        f"got {format_value(step)}."
    )
    # Text must have a unit or a colon, since pandas would read a bare number as nanoseconds.
    duration = _to_duration(step) if isinstance(step, pd.offsets.BaseOffset) else step
    if isinstance(duration, str) and re.search("[A-Za-z:]", duration):
        period = _CALENDAR_PERIOD.fullmatch(duration)
        # A count of 0 is not a period, and is rejected below.
        if unit == "day" and period and int(period["count"] or 1):
            months_per_period = _MONTHS_PER_PERIOD[period["name"][0].upper()]
            return TimeGrid("month", int(period["count"] or 1) * months_per_period)
        # pd.Timedelta needs "W" for weeks, "D" for days, and a number before the unit.
        duration = re.sub(r" ?(w|[wW]eeks?|W-[A-Z]{3})$", "W", duration)
        duration = re.sub(r"(?<![A-Za-z])d(?![A-Za-z])", "D", duration)
        duration = re.sub(r"^(?=[A-Za-z])", "1", duration)
    elif not isinstance(duration, datetime.timedelta | np.timedelta64):
        raise error
    try:
        days = pd.Timedelta(duration) / pd.Timedelta(days=1)
    except ValueError as cause:
        raise error from cause
    if not days > 0:
        raise error
    return TimeGrid(unit, days)


def _to_duration(offset: pd.offsets.BaseOffset) -> str | datetime.timedelta | None:
    """Convert a pandas offset to text or a duration, or to None if it has no fixed length."""
    if type(offset) is not pd.DateOffset:
        # A subclass, such as MonthEnd or Week, has a frequency string that `_parse_step` parses.
        return offset.freqstr
    # A plural keyword, such as days=1, is a length. A singular one, such as day=1, sets a field.
    # A DateOffset with no keyword is one day. Lengths of 0 are dropped.
    keywords = offset.kwds or {"days": 1}
    components = {name: size for name, size in keywords.items() if size or not name.endswith("s")}
    if components.keys() <= {"years", "months"}:
        return (
            f"{offset.n * (12 * components.get('years', 0) + components.get('months', 0))} months"
        )
    try:
        return offset.n * pd.Timedelta(**components)
    except ValueError:  # It mixes months with days, or sets a field.
        return None


def _parse_origin(origin: Any, times: pd.Series, unit: str, label: str) -> float:
    """Return the argument `origin` as a numeric time.

    `times` is the parsed time column, which supplies the levels or the time zone.
    """
    if unit == "number":
        return validate_number(f"origin, in the unit of {label},", origin)
    error = InputError(f"origin must be a value of {label}; got {format_value(origin)}.")
    if unit == "level":
        if origin not in times.cat.categories:
            raise error
        return float(times.cat.categories.get_loc(origin))
    # pandas would read a bare number as nanoseconds.
    if np.asarray(origin).dtype.kind in "biuf" and not (unit == "elapsed" and origin == 0):
        raise error
    try:
        start = pd.Series([pd.Timedelta(origin) if unit == "elapsed" else pd.Timestamp(origin)])
    except (TypeError, ValueError) as cause:
        raise error from cause
    if start.hasnans:
        raise error
    if unit != "elapsed":
        start = convert_time_zone(start, times.dt.tz, "origin")
    return float(to_numeric_times(start, unit)[0])


def parse_visits(
    visits: Any, values: pd.Series, label: str, diagnostics: list[Diagnostic]
) -> tuple[pd.Series, tuple[float, ...]]:
    """Parse the time column `values`, and return it with the numeric times of `visits`.

    If the times are labels, one that is not in `visits` becomes a missing time.

    The visits must increase, and agree with the order of the levels if `values` is an ordered
    Categorical.
    """
    planned = _validate_visits(visits)
    if is_ordered(values) and planned.dtype == object:
        level_indices = values.cat.categories.get_indexer(planned)
        if (np.diff(level_indices[level_indices >= 0]) < 0).any():
            raise InputError(
                f"visits is in the order {format_values(planned, 8)}, but the levels of {label} "
                f"are in the order {format_values(values.cat.categories, 8)}. Put both in the "
                "order of time."
            )
    values = remove_categories(values)
    if values.dtype == planned.dtype == object and not all(map(is_date, planned)):
        # The times are labels, which `visits` puts in order (True makes the Categorical ordered).
        levels = pd.Index(planned, dtype=object)
        times = pd.Series(pd.Categorical.from_codes(levels.get_indexer(values), levels, True))
        if times.isna().all():
            raise InputError(
                f"visits contains {format_values(planned, 3)}, but {label} has none of them. Its "
                f"labels are {format_values(values.dropna().unique(), 8)}."
            )
    else:
        times = parse_times(values, label, diagnostics)
    unit = infer_time_unit(times)
    visit_times = to_numeric_times(parse_times_like(planned, times, "visits", diagnostics), unit)
    is_unordered = np.diff(visit_times) <= 0
    if is_unordered.any():
        index = is_unordered.argmax()
        raise InputError(
            f"visits must increase, but {format_value(planned[index + 1])} follows "
            f"{format_value(planned[index])}."
        )
    return times, tuple(visit_times.tolist())


def _validate_visits(visits: Any) -> pd.Series:
    """Return the argument `visits` as a normalized column of distinct values."""
    if not is_vector(visits) or not len(visits):
        raise InputError(
            f"visits must list the planned visits, as in [0, 4, 12]; got {visits!r:.80}."
        )
    if len(visits) > MAX_STEPS:
        raise InputError(f"visits lists {len(visits):,} times, past the limit of {MAX_STEPS:,}.")
    planned = remove_categories(normalize_dtype(as_series(visits).reset_index(drop=True)))
    if planned.hasnans or not planned.is_unique:
        raise InputError(f"visits has a missing or repeated value: {format_values(planned, 12)}.")
    return planned
