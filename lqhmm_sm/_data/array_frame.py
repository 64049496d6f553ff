"""A minimal read-only data frame, which selects rows and columns faster than pandas does.

Building a small model takes about twice as many function calls with a DataFrame in its place.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array

#: The values of a column: a numpy array or a pandas extension array. They share no static type.
type ColumnArray = Any


def unwrap_series(values: pd.Series | ColumnArray) -> ColumnArray:
    """Return the array of a Series without a copy. An array is returned unchanged."""
    if not isinstance(values, pd.Series):
        return values
    # For a numpy dtype, `.array` would return a pandas wrapper instead of the ndarray.
    return values.values if isinstance(values.dtype, np.dtype) else values.array


def wrap_array(values: ColumnArray, name: str | None = None, copy: bool = False) -> pd.Series:
    """Return a Series with the dtype of `values`. pandas would infer `str` for an object array."""
    dtype = object if values.dtype == object else None  # Stating any other dtype is slower.
    return pd.Series(values, dtype=dtype, name=name, copy=copy)


@dataclass(frozen=True, eq=False)
class ArrayFrame:
    """Columns of equal length. They share memory with their source, and are never modified.

    Attributes
    ----------
    arrays : dict
        The array of each column, of shape (row_count,).
    index : Index
        The row labels.
    """

    arrays: dict[Any, ColumnArray]
    index: pd.Index

    @classmethod
    def from_frame(cls, frame: pd.DataFrame | ArrayFrame) -> ArrayFrame:
        """Wrap the columns of `frame` without a copy."""
        if isinstance(frame, ArrayFrame):
            return frame
        return cls({name: unwrap_series(values) for name, values in frame.items()}, frame.index)

    def __len__(self) -> int:
        """Return the number of rows."""
        return len(self.index)

    def __contains__(self, name: object) -> bool:
        """Return whether there is a column `name`."""
        return name in self.arrays

    def __getitem__(self, name: str) -> pd.Series:
        """Return a column, with a RangeIndex."""
        return wrap_array(self.arrays[name], name)

    def items(self) -> Iterator[tuple[str, pd.Series]]:
        """Yield the name and the values of each column."""
        return ((name, self[name]) for name in self.arrays)

    def select_columns(self, names: Iterable[str]) -> ArrayFrame:
        """Return a frame with only the columns `names`."""
        return ArrayFrame({name: self.arrays[name] for name in names}, self.index)

    def assign(self, columns: Mapping[str, pd.Series | ColumnArray]) -> ArrayFrame:
        """Return a frame with `columns` added or replaced. Rows are matched by order, not label."""
        arrays = {name: unwrap_series(values) for name, values in columns.items()}
        return ArrayFrame(self.arrays | arrays, self.index)

    def take_rows(self, rows: Array) -> ArrayFrame:
        """Return the rows that a boolean mask or an array of row indices selects."""
        if rows.dtype == bool and rows.all():
            return self
        arrays = {name: values[rows] for name, values in self.arrays.items()}
        return ArrayFrame(arrays, self.index[rows])

    def mark_complete_rows(self, names: Iterable[str]) -> Array:
        """Mask the rows with no missing value in `names`, ignoring names that are not columns."""
        is_missing = np.zeros(len(self), dtype=bool)
        for name in self.arrays.keys() & names:
            is_missing |= pd.isna(self.arrays[name])
        return ~is_missing

    def equals(self, other: ArrayFrame) -> bool:
        """Return whether `other`, with the same columns, has the same labels, dtypes and values."""
        return self.index.equals(other.index) and all(
            values is other.arrays[name] or self[name].equals(other[name])
            for name, values in self.arrays.items()
        )

    def to_frame(self) -> pd.DataFrame:
        """Return a copy, with a RangeIndex."""
        return pd.DataFrame(dict(self.items()))
