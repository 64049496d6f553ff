"""Read the *keys*: arguments such as ``groups``, ``time`` and ``weights``, with a value per row.

A key may be a column name, a list of column names, or an array or Series of values.
"""

from collections.abc import Hashable
from typing import Any

import pandas as pd

from .._diagnostics import format_values
from ..exceptions import InputError
from .columns import align_values, get_column, has_column, is_vector
from .dtypes import normalize_dtype
from .formula.formulas import DROPOUT_TIME
from .scope import Scope

_SINGLE_COLUMN_KEYS = ("time", DROPOUT_TIME, "weights", "entry_time", "end_time", "died")
_MAX_KEY_COLUMNS = 20


def read_key(value: Any, key: str, frame: pd.DataFrame, scope: Scope) -> pd.Series:
    """Return the values of the argument ``key=value`` for each row of `frame`.

    Several columns give a tuple for each row, which is missing if any part is missing.

    A name that is not a column may refer to a vector in `scope`, the caller's variables.

    `_SINGLE_COLUMN_KEYS` are times, numbers and flags, for which a tuple has no meaning.
    """
    if _is_name_list(value, frame):
        validate_column_count(key, len(value))
        columns = [get_column(frame, name, key) for name in value]
        if len(columns) == 1:
            return columns[0]
        object_columns = [normalize_dtype(column).astype(object) for column in columns]
        value = pd.MultiIndex.from_arrays(object_columns, names=value)
    elif _is_name(value):
        if has_column(frame, value) or not is_vector(scope.get(value)):
            return get_column(frame, value, key)
        value = scope[value]
    if isinstance(value, pd.MultiIndex) and key in _SINGLE_COLUMN_KEYS:
        raise InputError(f"{key} takes one column; got {format_values(value.names)}.")
    return align_values(value, frame.index, key)


def validate_column_count(key: str, column_count: int) -> None:
    """Raise an `InputError` if the argument `key` combines too many columns."""
    if column_count > _MAX_KEY_COLUMNS:
        raise InputError(
            f"{key} has {column_count} columns, which exceeds the limit of {_MAX_KEY_COLUMNS}."
        )


def get_key_name(value: Any, frame: pd.DataFrame) -> Hashable:
    """Return the column name of the key `value`, a tuple of several names, or None.

    A Series gives its own name, and a MultiIndex the names of its levels. An array has none.
    """
    if _is_name_list(value, frame):
        return tuple(value) if len(value) > 1 else value[0]
    if isinstance(value, pd.MultiIndex) and all(isinstance(name, str) for name in value.names):
        return tuple(value.names)
    name = value.name if hasattr(value, "name") else value
    return name if _is_name(name) else None


def list_key_columns(key_name: Hashable) -> list[Hashable]:
    """Return the column names in `key_name`, which is a result of `get_key_name`."""
    return list(key_name) if isinstance(key_name, tuple) else [key_name]


def _is_name(value: object) -> bool:
    """Return whether `value` can be one column name: a string, or an integer but not a bool."""
    return isinstance(value, str | int) and not isinstance(value, bool)


def _is_name_list(value: object, frame: pd.DataFrame) -> bool:
    """Return whether `value` lists column names, as opposed to one label for each row.

    A list with one string per row is ambiguous, so all its items must be distinct column names. For
    any other length one column name suffices, so that a misspelled one is reported as such.
    """
    if not isinstance(value, list | tuple) or not 0 < len(value) <= max(
        _MAX_KEY_COLUMNS, frame.shape[1]
    ):
        return False
    if not all(isinstance(item, str) for item in value):
        return False
    column_count = sum(has_column(frame, item) for item in set(value))
    return column_count == len(value) if len(value) == len(frame) else column_count > 0
