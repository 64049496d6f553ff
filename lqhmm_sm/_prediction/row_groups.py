"""Resolve a `by` argument to groups of the panel's rows.

The *input rows* are those of the user's data, in the user's order. The *panel rows*, or used rows,
are those that the model was fitted to, sorted by step (the discrete time, from 0).
`dataset.input_rows` is the input row of each panel row. A *visit* is the label under which a step
is reported, such as its planned time.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from .._data.checks.labels import validate_group_labels
from .._data.checks.visits import check_implicit_visits
from .._data.columns import (
    align_values,
    as_frame,
    build_missing_column_error,
    count_dimensions,
    get_column,
    has_column,
    is_vector,
)
from .._data.dataset import Dataset
from .._data.dtypes import is_numeric, normalize_dtype
from .._data.formula.formulas import DROPOUT_TIME
from .._data.subject_arguments import require_saved_column
from .._diagnostics import emit_warnings
from .._typing import Array
from .._validation import MAX_BINS, validate_integer
from ..exceptions import InputError


def group_rows(dataset: Dataset, by: Any, bins: int | None) -> tuple[Array, pd.Index]:
    """Return each panel row's group index, and the groups' labels. `bins` cuts a numeric `by`."""
    # `normalize_dtype` converts a column to one of the package's standard dtypes.
    columns = [
        normalize_dtype(column).rename(column.name) for column in _read_group_columns(dataset, by)
    ]
    # Unless the user's frame has that column, "visit" is the model's time steps. Without planned
    # visits, this raises an error or warns if a step is not one time for all subjects.
    if "visit" not in dataset.source_frame and any(column.name == "visit" for column in columns):
        emit_warnings(check_implicit_visits(dataset))
    if bins is not None:
        bins = validate_integer("bins", bins, 1, MAX_BINS)
        if len(columns) > 1:
            raise InputError(
                f"bins={bins} needs one numeric column as by; got {len(columns)} columns."
            )
        columns = [_split_into_bins(columns[0], bins)]
    # Raise if two groups would print alike, and warn of other near duplicates.
    for column in columns:
        emit_warnings(validate_group_labels(column, "by"))
    return factorize_groups(columns)


def _read_group_columns(dataset: Dataset, by: Any) -> list[pd.Series]:
    """Return the columns that `by` names or contains, each with a value for each panel row.

    `by` is a table, a list of column names, or anything that `_read_group_column` reads.
    """
    if count_dimensions(by) == 2 and len(getattr(by, "columns", ())):
        # Only a pandas frame is aligned by its row labels. Other tables are aligned by order.
        has_index = isinstance(by, pd.DataFrame)
        return [
            _read_group_column(dataset, values if has_index else values.array).rename(name)
            for name, values in as_frame(by, "by").items()
        ]
    # A list of strings with one entry for each row contains group labels, not column names.
    is_name_list = (
        isinstance(by, list)
        and len(by) not in (0, dataset.panel.row_count, len(dataset.model_frame.index))
        and all(isinstance(name, str) for name in by)
    )
    return [_read_group_column(dataset, column) for column in (by if is_name_list else [by])]


def _read_group_column(dataset: Dataset, by: Any) -> pd.Series:
    """Read one column: None for a single group, a name, or a value for each used or input row."""
    if by is None:
        return pd.Series(np.full(dataset.panel.row_count, "all"))
    if isinstance(by, Hashable) and not is_vector(by):
        return _get_named_column(dataset, by).reset_index(drop=True).rename(by)
    if not is_vector(by):
        raise InputError(
            "by must be a column name, a list of names, or one value for each row; got "
            f"{type(by).__name__}."
        )
    if len(by) == dataset.panel.row_count:
        # `row_index` labels the used rows in input order. `row_order` sorts the panel rows into
        # that order, so its inverse gives the panel's order.
        values = align_values(by, dataset.row_index, "by").iloc[dataset.row_order.argsort()]
    else:
        # `model_frame.index` labels all the input rows. `align_values` matches a Series to them by
        # label, and any other vector by order.
        values = align_values(by, dataset.model_frame.index, "by").iloc[dataset.input_rows]
    return values.reset_index(drop=True).rename(getattr(by, "name", None))


def _get_named_column(dataset: Dataset, name: Hashable) -> pd.Series:
    """Return a column of the data, or else the derived "visit" or "dropout_time".

    If the time column is named "visit", the planned visits take precedence over it.

    The result has a value for each panel row. The user's whole frame (`source_frame`) is searched
    first. It is empty in a loaded model, which has only its own columns (`build_input_frame`).
    """
    # The name of the column that was passed as time=. `row_visits` is each panel row's visit, and
    # `time_grid.visits` is empty unless the user planned them.
    time_name = dataset.model_frame.key_names.get("time")
    if name == time_name == "visit" and dataset.study.time_grid.visits:
        return pd.Series(dataset.row_visits)
    for frame in (dataset.source_frame, dataset.build_input_frame()):
        if has_column(frame, name):
            return get_column(frame, name, "by").iloc[dataset.input_rows]
    if name == "visit":
        return pd.Series(dataset.row_visits)
    if name == DROPOUT_TIME:
        # `baseline` has a row for each subject, which is repeated for the subject's panel rows.
        return dataset.baseline[DROPOUT_TIME].iloc[dataset.panel.subject]
    # This raises a more specific error if the column may have been lost by saving the model.
    require_saved_column(dataset, name, "by")
    raise build_missing_column_error(name, ["visit", DROPOUT_TIME, *dataset.source_frame], "by")


def _split_into_bins(column: pd.Series, bins: int) -> pd.Series:
    """Cut a numeric `column` into at most `bins` intervals of equal frequency.

    The result is a Categorical of intervals, with fewer of them if ties make edges equal.
    """
    if not is_numeric(column):
        raise InputError(f"bins={bins} needs a numeric column as by; got dtype {column.dtype}.")
    values = column.astype(float)
    if np.isinf(values).any():
        raise InputError(f"bins={bins} cannot cut by, which contains infinite values.")
    # Values that differ only by rounding error would give distinct bins with equal labels.
    # Keep about 12 significant digits. The lower limit avoids log10(0), and overflow in `round`.
    magnitude = values.abs().max()
    if magnitude > 1e-200:
        values = values.round(12 - int(np.log10(magnitude)))
    # A constant cannot be cut, so it forms one group. Integers keep their dtype in its label.
    if values.nunique() < 2:
        return values if column.dtype.kind == "f" else column
    return pd.qcut(values, bins, duplicates="drop").cat.rename_categories(_round_left_edge)


def _round_left_edge(interval: pd.Interval) -> pd.Interval:
    """Remove the rounding error that pandas leaves in the lowest edge, as in -11.290999999999.

    15 significant digits drop that error. The `min` keeps the rounded edge from passing the right
    one.
    """
    rounded_edge = float(f"{interval.left:.15g}")
    return pd.Interval(min(rounded_edge, interval.right), interval.right)


def factorize_groups(columns: list[pd.Series]) -> tuple[Array, pd.Index]:
    """Return each row's group index, and the sorted combinations of `columns` that occur.

    The group index is (row_count,), and indexes the combinations, which are a MultiIndex if there
    are several columns. A missing value forms a group too.
    """
    factorizations = [pd.factorize(column, sort=True, use_na_sentinel=False) for column in columns]
    row_codes = [codes for codes, _ in factorizations]
    # `row_codes` is (column_count, row_count), and `group_codes` has its distinct columns.
    group_codes, group_index = np.unique(row_codes, axis=1, return_inverse=True)
    labels = [
        pd.Index(list(levels), name=column.name, tupleize_cols=False)[codes]
        for (_, levels), column, codes in zip(factorizations, columns, group_codes, strict=True)
    ]
    return group_index, labels[0] if len(labels) == 1 else pd.MultiIndex.from_arrays(labels)
