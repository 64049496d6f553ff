"""Check the order of the rows, which is the order of the visits if the model has no `time`.

An `Alignment` has the subjects' `ids`, and each row's index in them as `subject`, which is -1 for
an ignored row.
"""

import re
from collections.abc import Container, Hashable, Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from ..._diagnostics import Diagnostic, format_value, format_values
from ..._typing import Array
from ..dtypes import is_numeric, normalize_dtype, to_floats
from ..study.alignment import Alignment
from ..study.time_values import is_ordered
from .time_labels import NUMBER_PATTERN, group_by_template

#: An optional prefix, a word for a time, and an optional suffix, as in "study" "day" "no".
_TIME_NAME_PATTERN = re.compile(
    r"(study|follow|followup|fu|rel|obs|survey|interview|exam|calendar|visit|a)?"
    r"(t|time|timepoint|visit|vis|wave|occasion|session|round|period|cycle|date|age"
    r"|(hour|day|week|wk|month|quarter|year|yr)s?)"
    r"(n|no|nr|num|number|id|index)?"
)
#: A time seldom repeats within a subject, unlike a covariate such as a count of days.
_MAX_REPEATED_PROPORTION = 0.02


def is_time_name(name: Hashable) -> bool:
    """Return whether `name` is like visit, StudyDay or wave_no, and unlike reaction_time.

    Case and separators are removed, and then the whole name must match.
    """
    return bool(_TIME_NAME_PATTERN.fullmatch(re.sub(r"[\W_]", "", str(name).casefold())))


def check_row_order(
    frame: pd.DataFrame, alignment: Alignment, response_names: Container[Hashable]
) -> Iterator[Diagnostic]:
    """Warn if a subject's rows are not adjacent, or else if a column shows them out of order.

    The columns that are examined are those of `frame` that look like times, other than
    `response_names`. Only the first that decreases within a subject is reported.
    """
    rows = np.flatnonzero(alignment.subject >= 0)
    subject = alignment.subject[rows]
    # The number of separate runs of adjacent rows that each subject has.
    run_counts = np.bincount(subject[np.diff(subject, prepend=-1) != 0])
    if run_counts.max(initial=0) > 1:
        yield Diagnostic(
            "row order",
            "DataWarning",
            "Some subjects' rows are not adjacent, and their order in the data is taken as the "
            "order of visits. Pass time= to specify the order.",
            f"See subject {format_values(alignment.ids[np.flatnonzero(run_counts > 1)])}.",
        )
        return

    time_columns = {name: times[rows] for name, times in _iter_time_columns(frame, response_names)}
    # One column may decrease where another increases, as the month does in a new year. Both masks
    # are by pair of consecutive rows. `is_unexplained` marks the pairs within a subject in which no
    # time column increases.
    has_increase = np.any([times[1:] > times[:-1] for times in time_columns.values()], axis=0)
    is_unexplained = (np.diff(subject) == 0) & ~has_increase
    for name, times in time_columns.items():
        is_out_of_order = is_unexplained & (times[1:] < times[:-1])
        if not is_out_of_order.any():
            continue
        # A column that often repeats within a subject is probably a covariate, and is not reported.
        is_repeated = pd.DataFrame({"subject": subject, "time": times}).dropna().duplicated()
        if is_repeated.mean() <= _MAX_REPEATED_PROPORTION:
            subjects = np.unique(subject[1:][is_out_of_order])
            yield Diagnostic(
                "row order",
                "DataWarning",
                "Each subject's rows are taken as its visits in order, but the column "
                f"{format_value(name)} does not increase along them. If it gives the order, pass "
                "it as time=.",
                f"See subject {format_values(alignment.ids[subjects])}.",
            )
            return


def _iter_time_columns(
    frame: pd.DataFrame, response_names: Container[Hashable]
) -> Iterator[tuple[Hashable, Array]]:
    """Yield the name and sort keys of each column or index level with a time's name or dtype.

    The dtype kind "M" is a date. The keys are (row_count,) floats in the order of the values.
    `response_names` are skipped, since a response such as "days" need not increase.
    """
    levels = [(name, frame.index.get_level_values(i)) for i, name in enumerate(frame.index.names)]
    for name, values in [*frame.items(), *levels]:
        if name not in response_names and (is_time_name(name) or values.dtype.kind == "M"):
            with suppress(TypeError, ValueError):  # an unused column may hold lists, for example
                yield name, _compute_sort_keys(values)


def _compute_sort_keys(column: pd.Series | pd.Index) -> Array:
    """Return floats that have the order of `column`, with NaN for a value that has no order.

    The result is (row_count,). Numbers of a numpy dtype are their own keys. Ordered levels, dates,
    durations, and nullable or very large numbers use their ranks. Text is parsed by `_rank_labels`.
    """
    if isinstance(column.dtype, np.dtype) and is_numeric(column):
        numbers = to_floats(column)
        if not (np.abs(numbers) >= 2**53).any():  # otherwise distinct integers might merge
            return numbers
    values = normalize_dtype(pd.Series(column).reset_index(drop=True))
    if (
        is_ordered(values)
        or values.dtype.kind in "iufmM"
        or isinstance(values.dtype, pd.PeriodDtype)
    ):
        codes = pd.factorize(values, sort=True)[0]
        return np.where(codes < 0, np.nan, codes)
    codes, labels = pd.factorize(values.astype(object))
    # A missing value has the code -1, which selects the appended NaN.
    return np.append(_rank_labels(list(map(str, labels))), np.nan)[codes]


def _rank_labels(labels: list[str]) -> Array:
    """Return sort keys for ISO dates, or for labels that differ in one number, such as V9 and V10.

    Any other label gets NaN.
    """
    if all(re.match(r"\d{4}-\d\d", label) for label in labels):
        # ISO dates sort as text, and a double argsort gives their ranks.
        return np.argsort(labels).argsort()
    # A template is a label with its numbers replaced, such as "v#". Exactly one must be shared.
    groups = [group for group in group_by_template(labels).values() if len(group) > 1]
    numbers = {}
    if len(groups) == 1 and len(NUMBER_PATTERN.findall(groups[0][0])) == 1:
        numbers = {label: float(NUMBER_PATTERN.findall(label)[0]) for label in groups[0]}
    keys = np.array([numbers.get(label, np.nan) for label in labels])
    # If no number is positive, the minus signs are hyphens, as in V-1. Negating restores their
    # order. The result has a key for each of `labels`.
    return keys if (keys > 0).any() else -keys
