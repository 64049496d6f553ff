"""Parse the user's time values, and convert them to and from numeric times.

Time values are numbers, dates, durations or the levels of an ordered Categorical. A *numeric time*
is a float in one of these units:

========= ==========================================
"number"  The values themselves
"level"   The index of the level
"elapsed" Days, of durations
"day"     Days since 2000-01-01, of dates
"month"   Calendar months, of dates, with a fraction
========= ==========================================

Throughout, `label` is how messages refer to the column or the argument.
"""

import datetime
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from ..._diagnostics import Diagnostic, format_value, format_values
from ..._typing import Array
from ...exceptions import InputError
from ..dtypes import (
    is_numeric,
    parse_numbers,
    remove_categories,
    to_dates,
    to_floats,
)

# Matches "2020-03", "2020/3/1" and "2020-03-01 12:30". Other orders are ambiguous.
_YEAR_FIRST_DATE = re.compile(r"(\d{4})(?:-(\d\d)|[-/.](\d\d?)[-/.](\d\d?)([T ]\d\d:\d\d.*)?)")
# Matches any three-part date, such as "01/03/2020" or "1-Mar-2020", for an error message.
_ANY_DATE = re.compile(r"\d+[-/.]\w+[-/.]\d+.*")
_DAY = np.timedelta64(1, "D")  # a pd.Timedelta would cast far dates to nanoseconds, and overflow


def parse_times(values: pd.Series, label: str, diagnostics: list[Diagnostic]) -> pd.Series:
    """Validate a normalized time column, parsing any text as numbers or year-first dates.

    *Normalized* means converted by `normalize_dtype`, so that text has the dtype object. Periods
    become their start dates. The result has numbers, dates, durations or ordered levels.
    """
    if is_ordered(values):
        return values
    values = remove_categories(values)
    if isinstance(values.dtype, pd.PeriodDtype):
        return values.dt.to_timestamp()
    if values.dtype == object:
        texts = [str(value).strip() for value in values.dropna().unique()]
        non_dates = [text for text in texts if not is_date(text)]
        if not non_dates:
            return _parse_dates(values, label)
        if any(map(_ANY_DATE.fullmatch, texts)):
            raise InputError(
                f"{label} contains dates as text, which must be in the order year, month, day; got "
                f"{format_values(non_dates, 2)}. Convert it with pd.to_datetime(..., format=...)."
            )
        values = parse_numbers(values, label, diagnostics)
    if values.dtype.kind not in "iufmM":
        raise InputError(
            f"{label} contains values with no order in time, such as "
            f"{format_values(values.dropna().unique())}. Pass numbers, dates, or "
            "pd.Categorical(..., categories=[...], ordered=True), or list the labels in visits=."
        )
    if values.dtype.kind == "f" and np.isinf(values).any():
        raise InputError(
            f"{label} contains {format_value(values[np.isinf(values)].iloc[0])}. Times must be "
            "finite."
        )
    return values


def is_ordered(values: pd.Series) -> bool:
    """Return whether `values` is an ordered Categorical."""
    return values.dtype == "category" and values.cat.ordered


def is_date(value: object) -> bool:
    """Return whether the text of `value` has the form of a year-first date."""
    return bool(_YEAR_FIRST_DATE.fullmatch(str(value).strip()))


def _parse_dates(values: pd.Series, label: str) -> pd.Series:
    """Parse values that all satisfy `is_date` or are missing. Zoned dates are converted to UTC."""

    def parse_date(value: object) -> pd.Timestamp:
        """Parse one date. One without a day is the first of its month."""
        match = _YEAR_FIRST_DATE.fullmatch(str(value).strip())
        assert match
        year, month_without_day, month, day, time_of_day = match.groups("")
        try:
            date = datetime.date(int(year), int(month or month_without_day), int(day or 1))
            timestamp = pd.Timestamp(f"{date}{time_of_day}")
        except ValueError as error:
            raise InputError(
                f"{label} contains {format_value(value)}, which is not a date."
            ) from error
        return timestamp.tz_convert("UTC") if timestamp.tz else timestamp

    codes, distinct_values = pd.factorize(values.to_numpy())
    dates = np.array([*map(parse_date, distinct_values), None])  # a missing value has the code -1
    return to_dates(dates[codes]).set_axis(values.index)


def infer_time_unit(times: pd.Series) -> str:
    """Return the default unit for the dtype of `times`. That of dates is "day".

    Among parsed times, only a Categorical has the kind "O". "M" is dates, and "m" is durations.
    """
    return {"O": "level", "M": "day", "m": "elapsed"}.get(times.dtype.kind, "number")


def to_numeric_times(times: pd.Series, unit: str) -> Array:
    """Convert parsed `times` to floats in `unit`, with NaN where they are missing."""
    if unit == "level":
        return np.where(times.isna(), np.nan, times.cat.codes)
    if unit == "month":
        # 12 * year + month, plus the elapsed fraction of the month, in local time.
        local = times.dt.tz_localize(None)
        days = local.dt.day - 1 + (local - local.dt.normalize()) / _DAY
        times = 12 * local.dt.year + local.dt.month + days / local.dt.days_in_month
    elif unit == "day":
        times = (times - _get_epoch(times)) / _DAY
    elif unit == "elapsed":
        times = times / _DAY
    return to_floats(times)


def _get_epoch(dates: pd.Series) -> pd.Timestamp:
    """Return day 0, with a time zone if `dates` have one.

    pandas cannot subtract a date without a time zone from one with a time zone.
    """
    return pd.Timestamp("2000-01-01", tz=dates.dt.tz and "UTC")


def from_numeric_times(numeric_times: Array, template: pd.Series, unit: str) -> pd.Series:
    """Invert `to_numeric_times`, giving values of the type of `template`.

    Dates are rounded to days if those of `template` are whole days, and otherwise to seconds.
    """
    if unit == "level":
        codes = numeric_times.round().clip(0, len(template.cat.categories) - 1).astype(int)
        return pd.Series(pd.Categorical.from_codes(codes, dtype=template.dtype))
    if unit == "number":
        is_integer = template.dtype.kind in "iu" and not (numeric_times % 1).any()
        return pd.Series(numeric_times.astype(np.int64) if is_integer else numeric_times)
    if unit == "elapsed":
        return pd.Series(pd.to_timedelta(numeric_times, unit="D").round("ms"))
    time_zone = template.dt.tz
    if unit == "day":
        dates = pd.Series(_get_epoch(template) + pd.to_timedelta(numeric_times, unit="D"))
        # Round in local time below, so that whole days fall on local midnight.
        if time_zone:
            dates = dates.dt.tz_convert(time_zone).dt.tz_localize(None)
    else:
        # datetime64[M] counts months from January 1970, whose numeric time is 12 * 1970 + 1. The
        # 1e-9 keeps rounding error from moving the start of a month into the previous one.
        months, fractions = np.divmod(numeric_times - 1 - 12 * 1970 + 1e-9, 1)
        dates = pd.Series(months.astype(np.int64).astype("datetime64[M]").astype("datetime64[s]"))
        dates += pd.to_timedelta(fractions * dates.dt.days_in_month, unit="D")
    template = template.dropna()
    dates = dates.dt.round("D" if template.equals(template.dt.normalize()) else "s")
    # A local time that daylight saving repeats is read as summer time, and a skipped one is
    # advanced.
    return dates.dt.tz_localize(time_zone, ambiguous=True, nonexistent="shift_forward")


def parse_times_like(
    values: pd.Series, template: pd.Series, label: str, diagnostics: list[Diagnostic]
) -> pd.Series:
    """Parse normalized `values` as times of the same type as `template`, the model's own times."""
    if is_ordered(template):
        return _parse_levels(values, template.cat.categories, label)
    times = parse_times(remove_categories(values), label, diagnostics)
    if infer_time_unit(times) != infer_time_unit(template):
        raise InputError(
            f"{label} contains {format_values(times.dropna(), 2)}, but the model's times are like "
            f"{format_values(template.dropna(), 1)}."
        )
    if times.dtype.kind == "M":
        return convert_time_zone(times, template.dt.tz, label)
    return times


def _parse_levels(values: pd.Series, levels: pd.Index, label: str) -> pd.Series:
    """Code `values` by `levels`. A Categorical may append later levels, which allows forecasts."""
    if values.dtype == "category" and list(values.cat.categories[: len(levels)]) == list(levels):
        levels = values.cat.categories
    codes = levels.astype(object).get_indexer(values.astype(object))
    unknown_levels = values[codes < 0].dropna().unique()
    if len(unknown_levels):
        raise InputError(
            f"{label} has the new level {format_values(unknown_levels)}. The model's times are "
            f"labels: {format_values(levels)}. Use those, or fit with times as numbers."
        )
    return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=True))


def parse_event_times(
    values: pd.Series, template: pd.Series, unit: str, label: str, diagnostics: list[Diagnostic]
) -> Array:
    """Return the numeric times of events, such as deaths, which may fall between visits.

    Infinity means that the event never occurs. Numbers are interpolated between numeric levels.

    For example, with the levels 0, 4 and 12, an event at 8 has the numeric time 1.5. `template` is
    the model's time column. The result has one float for each of `values`, with NaN where it is
    missing.
    """
    has_numbers = is_numeric(values)
    is_infinite = values.isin([np.inf]).to_numpy(bool) & has_numbers
    values = values.mask(is_infinite)
    if values.isna().all():
        times = np.full(len(values), np.nan)
    elif unit == "level" and has_numbers and is_numeric(template.cat.categories):
        times = interpolate_index(to_floats(values), template.cat.categories.to_numpy(dtype=float))
    else:
        times = to_numeric_times(parse_times_like(values, template, label, diagnostics), unit)
    return np.where(is_infinite, np.inf, times)


def interpolate_index(values: Array, knots: Array) -> Array:
    """Return the fractional index of each of `values` among increasing `knots`.

    The map is piecewise linear, and extrapolates the first and the last interval.

    A single knot has no interval, so the slope is then 1.
    """
    if len(knots) == 1:
        return values - knots[0]
    lower_index = (knots.searchsorted(values, side="right") - 1).clip(0, len(knots) - 2)
    offsets: Array = values - knots[lower_index]
    widths: Array = np.diff(knots)[lower_index]
    return lower_index + offsets / widths


def convert_time_zone(dates: pd.Series, time_zone: datetime.tzinfo | None, label: str) -> pd.Series:
    """Convert `dates` to `time_zone`. Dates without a time zone are taken as local to it."""
    # With `time_zone` None, tz_convert gives UTC times without a zone.
    if dates.dt.tz:
        return dates.dt.tz_convert(time_zone)
    localized = dates.dt.tz_localize(time_zone, ambiguous="NaT", nonexistent="NaT")
    ambiguous = dates[localized.isna()].dropna()
    if len(ambiguous):
        raise InputError(
            f"{label} contains {format_values(ambiguous, 2)}, which a daylight saving transition "
            f"in {time_zone} repeats or skips. Give it a time zone, with "
            "tz_localize(..., ambiguous=..., nonexistent=...)."
        )
    return localized


def format_time(value: object) -> str:
    """Return a time or a label as a table shows it, without a time of day of 00:00:00."""
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    if isinstance(value, pd.Timedelta):
        return str(value).removesuffix(" 00:00:00")
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def format_times(times: Iterable[object], max_count: int = 6) -> str:
    """Return the first `max_count` of `times`, and the number of others, for a message."""
    times = list(times)
    suffix = f" and {len(times) - max_count:,} more" if len(times) > max_count else ""
    return ", ".join(map(format_time, times[:max_count])) + suffix
