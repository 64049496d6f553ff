"""Extract columns from the frames and arrays of any library, as Series with a RangeIndex."""

import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._diagnostics import format_value, format_values
from ..exceptions import InputError


def as_frame(data: Any, argument: str = "data") -> pd.DataFrame:
    """Convert a DataFrame, a polars or pyarrow table, a dict or a record array to a DataFrame.

    Entries of a dict that are neither vectors nor scalars are ignored. Errors name `argument`.

    The rows of a dict take the index of its first Series, if it has one, and scalars are broadcast.
    """
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "to_pandas"):
        return pd.DataFrame(_convert_to_pandas(data))
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    if not isinstance(data, Mapping):
        raise InputError(
            f"{argument} must be a DataFrame or a dict, or have to_pandas(); got "
            f"{type(data).__name__}."
        )
    vectors = list(filter(is_vector, data.values()))
    # A dict that has only scalars is one row.
    index = find_row_index(vectors) if vectors else pd.RangeIndex(1)
    columns = {}
    for name, value in data.items():
        if is_vector(value):
            columns[name] = align_values(value, index, f"{argument}[{format_value(name)}]").array
        elif pd.api.types.is_scalar(value):
            columns[name] = value
    return pd.DataFrame(columns, index)


def find_row_index(arrays: Sequence[Any]) -> pd.Index:
    """Return the index of the first pandas object in `arrays`, or number the first array's rows."""
    indexes = (array.index for array in arrays if isinstance(array, pd.Series | pd.DataFrame))
    return next(indexes, pd.RangeIndex(len(arrays[0])))


def as_series(values: Any) -> pd.Series:
    """Convert a vector to a Series. A MultiIndex gives tuples, missing if any part is missing."""
    if isinstance(values, pd.MultiIndex):
        # `codes` is (level_count, row_count), with -1 for a missing part.
        is_complete = np.min(values.codes, axis=0) >= 0
        return pd.Series(values.to_flat_index()).where(is_complete, None)
    return pd.Series(_convert_to_pandas(values) if hasattr(values, "to_pandas") else values)


def _convert_to_pandas(data: Any) -> Any:
    """Convert a table or a column that has ``to_pandas``, as pandas would have read the same data.

    By default, Arrow's integers with a null become floats, which merges ids above 2**53. And the
    levels of an unordered dictionary, such as a polars Categorical, are in order of appearance, so
    they are sorted. A table that pandas or R wrote has metadata, and keeps its order of levels.
    """
    arrow = data.to_arrow() if hasattr(data, "to_arrow") else data
    if not type(arrow).__module__.startswith("pyarrow"):
        return data.to_pandas()
    converted = arrow.to_pandas(integer_object_nulls=True)
    if isinstance(converted, pd.Series):
        return _sort_categories(converted).rename(getattr(data, "name", converted.name))
    if not arrow.schema.metadata:
        for index, (_, column) in enumerate(converted.items()):
            converted.isetitem(index, _sort_categories(column))
    return converted


def _sort_categories(values: pd.Series) -> pd.Series:
    """Sort the levels of an unordered Categorical. Return any other column unchanged."""
    if values.dtype != "category" or values.cat.ordered:
        return values
    return values.cat.reorder_categories(values.cat.categories.sort_values())


def as_object_index(labels: Iterable[Hashable]) -> pd.Index:
    """Convert `labels` to a flat Index that matches them by equality, whatever their dtype.

    A tuple stays one label, where pandas would otherwise build a MultiIndex.
    """
    return pd.Index(list(labels), dtype=object, tupleize_cols=False)


def is_vector(value: Any) -> bool:
    """Return whether `value` is a flat sequence, or a one-dimensional array of any library.

    Nesting is judged by the first element alone. ``to_pylist`` identifies pyarrow's arrays, which
    have no ``shape``.
    """
    if isinstance(value, list | tuple | range):
        return not (value and isinstance(value[0], list | np.ndarray))
    return count_dimensions(value) == 1 or hasattr(value, "to_pylist")


def count_dimensions(value: object) -> int:
    """Return the number of axes of an array of any library, and 0 for any other object."""
    match value:
        case object(shape=tuple(shape)):  # For the numpy module, `shape` is a function.
            return len(shape)
    return 0


def align_values(values: Any, index: pd.Index, label: str) -> pd.Series:
    """Return one of `values` for each row of `index`. Errors refer to them as `label`.

    A Series is matched by its index labels, and any other vector by the order of its elements.
    A matrix with one column counts as a vector. The result has a RangeIndex.
    """
    if isinstance(values, pd.DataFrame | np.ndarray) and values.shape[1:] == (1,):
        values = values.squeeze(axis=1)
    if not is_vector(values):
        raise InputError(
            f"{label} must be a column name, or have one value per row; got "
            f"{type(values).__name__}."
        )
    if isinstance(values, pd.Series) and not values.index.equals(index):
        absent = index[~index.isin(values.index)]
        if len(absent) or not values.index.is_unique:
            cause = (
                f"lacks {format_values(absent)}"
                if len(absent)
                else "repeats labels in another order"
            )
            raise InputError(
                f"{label} is a Series whose index cannot be aligned with the data's: it {cause}. "
                "To match by position, pass its .to_numpy(). If it has one value per subject, "
                "give its index the name of the id column, with .rename_axis()."
            )
        values = values.reindex(index)
    if len(values) != len(index):
        raise InputError(f"{label} has {len(values)} values, but the data have {len(index)} rows.")
    return as_series(values).reset_index(drop=True)


def has_column(frame: pd.DataFrame, name: Hashable) -> bool:
    """Return whether `frame` has a column or an index level called `name`."""
    # None is excluded because it is the name of every unnamed index level.
    return name in frame or (name is not None and name in frame.index.names)


def find_column(frame: pd.DataFrame, name: str) -> Hashable | None:
    """Return the label of the column that the identifier `name` refers to, or None.

    Python normalizes identifiers to NFKC, so the column ``µ`` appears in a formula as ``μ``.
    """
    if has_column(frame, name):
        return name
    matches = (column for column in frame if unicodedata.normalize("NFKC", str(column)) == name)
    return next(matches, None)


def get_column(frame: pd.DataFrame, name: Hashable, argument: str) -> pd.Series:
    """Return the column or index level `name`, which the user passed in `argument`.

    The result is a plain Series with a RangeIndex. A repeated column name, for which pandas returns
    a frame, raises an `InputError`.
    """
    if not has_column(frame, name):
        raise build_missing_column_error(name, frame, argument)
    values = frame[name] if name in frame else frame.index.get_level_values(name)
    if values.ndim > 1:
        raise InputError(
            f"{argument}: the data have {values.shape[1]} columns named {format_value(name)}."
        )
    # An index level is an Index, and a subclass of DataFrame may return its own Series type.
    return pd.Series(values).reset_index(drop=True)


def build_missing_column_error(
    name: Hashable, column_names: Iterable[Hashable], argument: str
) -> InputError:
    """Build the error for a `name` in `argument` that is not one of `column_names`."""
    return InputError(
        f"{argument}: there is no column or variable {format_value(name)}. The columns are "
        f"[{format_values(column_names, 12)}]."
    )
