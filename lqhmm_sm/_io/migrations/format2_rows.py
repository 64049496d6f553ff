"""Assign the input rows of formats 1 and 2 to subjects and steps, as their writers did.

A row's *position* is its time in steps from the origin, and its step is the nearest integer. A row
that belongs to no subject has subject -1 and position NaN. Arrays have shape (row_count,).

``inputs["keys"]`` has the subject ids ("groups") and any "time" column, and ``inputs["variables"]``
the formulas' variables. With ``inputs["duplicates"] == "nearest"``, a subject's responses at one
step are reduced to the one nearest that step. The time grid's "step" is the length of a step, and
its "origin" the time of step 0. Either may be None.
"""

import hashlib
from typing import Any

import numpy as np
import pandas as pd

from ..._data.study.time_values import to_numeric_times
from ..._typing import Array
from ..schema import Section

_MAX_POSITION = 1e5  # a row this many steps after the origin gets no position
_TOLERANCE = 1e-9  # for rounding error in a position


def locate_rows(inputs: Section, time_grid: Section, has_response: Array) -> Section:
    """Return the start of the section "study", with the subjects numbered in order of their ids.

    `inputs` and `time_grid` are the saved sections "inputs" and "clock".
    """
    groups = inputs["keys"]["groups"]
    is_located = groups.notna().to_numpy()
    times = None
    numeric_times = np.arange(len(groups))
    if "time" in inputs["keys"]:
        times = _parse_times(inputs["keys"]["time"])
        numeric_times = to_numeric_times(times, time_grid["unit"])
        is_located = is_located & times.notna().to_numpy()
    drops_duplicates = inputs["duplicates"] == "nearest" and times is not None
    if drops_duplicates:
        is_located[_find_duplicate_times(inputs, times, is_located, has_response)] = False
    subject = np.full(len(groups), -1)
    subject[is_located], ids = _factorize_ids(groups[is_located], inputs["key_names"].get("groups"))

    is_observed = has_response & is_located
    position = _compute_positions(numeric_times, subject, is_observed, time_grid)
    if drops_duplicates:
        rows = sort_by_distance(position, is_observed)
        cells = pd.DataFrame({"subject": subject[rows], "step": round_to_steps(position[rows])})
        subject[rows[cells.duplicated()]] = -1
    is_valid = (subject >= 0) & (position > -_TOLERANCE) & (position < _MAX_POSITION)
    return {
        "times": times,
        "subject": subject,
        "position": np.where(is_valid, position, np.nan),
        "answered": has_response,
        "ids": ids,
    }


def round_to_steps(position: Array) -> Array:
    """Round each position to the nearest step, with ties upward. NaN stays NaN."""
    return np.floor(position + 0.5 + _TOLERANCE)


def sort_by_distance(position: Array, is_selected: Array) -> Array:
    """Return the selected rows by distance from their step, and then by position."""
    distance = np.abs(position - round_to_steps(position)).round(9)
    order = np.lexsort((position, distance))
    return order.compress(is_selected[order])


def _parse_times(values: pd.Series) -> pd.Series:
    """Return a time column as numbers, dates, durations or ordered categories."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        if values.dtype.ordered:
            return values
        values = values.astype(object).infer_objects()
    if isinstance(values.dtype, pd.PeriodDtype):
        return values.dt.to_timestamp()
    if values.dtype.kind != "O":
        return values
    text = values.map(lambda value: str(value).strip(), na_action="ignore")
    # Text is read as dates only if all of it starts as in "2020-01", and otherwise as numbers.
    if not text.dropna().str.match(r"\d{4}-\d\d").all():
        return pd.to_numeric(text)
    has_utc_offset = text.dropna().str.contains(r":\d\d.*(?:Z|[-+]\d\d:?\d\d)$").any()
    return pd.to_datetime(text, format="ISO8601", utc=bool(has_utc_offset))


def _factorize_ids(groups: pd.Series, name: Any) -> tuple[Array, pd.Index]:
    """Return each row's subject and the subjects' ids. A tuple `name` gives a MultiIndex."""
    try:
        subject, ids = pd.factorize(groups, sort=True)
    except TypeError:  # ids of mixed types have no order
        subject, ids = pd.factorize(groups)
    if isinstance(name, tuple):
        return subject, pd.MultiIndex.from_tuples(list(ids), names=name)
    return subject, pd.Index(list(ids), name=name, tupleize_cols=False)


def _compute_positions(
    times: Array, subject: Array, is_observed: Array, time_grid: Section
) -> Array:
    """Convert `times` to steps. With no origin, each subject starts at its first response."""
    if time_grid["step"] is None:  # consecutive rows are one step apart
        position = np.lexsort((times, subject)).argsort().astype(float)
    else:
        position = (times - (time_grid["origin"] or 0)) / time_grid["step"]
    if time_grid["origin"] is None:
        observed_positions = pd.Series(position).where(is_observed)
        position = position - observed_positions.groupby(subject).transform("min").to_numpy()
    return position


def _find_duplicate_times(
    inputs: Section, times: pd.Series, is_located: Array, has_response: Array
) -> Array:
    """Return the rows to drop so that a subject has one row at each time.

    The row to keep has a response, then the fewest missing values, then the smallest hash.

    The hash of its values breaks ties independently of the order of the rows.
    """
    keys = pd.DataFrame({"id": pd.factorize(inputs["keys"]["groups"])[0], "time": times})
    rows = np.flatnonzero(keys.duplicated(keep=False) & is_located)
    variables = inputs["variables"].iloc[rows].sort_index(axis=1)
    hashes = [
        _hash_values([time, *values])
        for time, values in zip(times.iloc[rows], variables.to_numpy(dtype=object), strict=True)
    ]
    missing_counts = variables.isna().sum(axis=1)
    order = np.lexsort((np.array(hashes), missing_counts, ~has_response[rows]))
    rows = rows[order]
    return rows[keys.iloc[rows].duplicated()]


def _hash_values(values: list[Any]) -> str:
    """Return a hash of `values` that does not depend on their numeric types."""
    words = []
    for value in values:
        if isinstance(value, int | float | np.number):
            value = float(value)
        words.append("" if pd.isna(value) else str(value))
    return hashlib.sha256(" ".join(words).encode()).hexdigest()
