"""Express the `endog` and `exog` arrays of ``LQHMM(endog, exog)`` as a frame and a formula.

As in statsmodels, `endog` is the response, (row_count,), and `exog` has the covariates, (row_count,
column_count).
"""

import keyword
import re
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..._diagnostics import format_values
from ...exceptions import InputError
from ..columns import align_values, as_frame, find_row_index
from ..formula.formulas import Formulas
from ..formula.syntax import is_patsy_name


def build_array_formula(
    endog: Any, exog: Any, formulas: Formulas
) -> tuple[str, pd.DataFrame, list[str]]:
    """Return the equivalent formula, its frame, and the names of the columns of `exog`.

    The formula has an intercept if `exog` has a column of ones, or if the `state_formula` of
    `formulas` has an intercept. That formula lists the terms whose coefficients vary by hidden
    state, and `formulas.terms["state"]` has them parsed. It may have an intercept only if the main
    formula has one. The first column of ones is written as "1", and not as a slope.
    """
    if isinstance(endog, pd.DataFrame) and endog.shape[1] == 1:
        endog = endog.iloc[:, 0]
    if not hasattr(endog, "__len__") or isinstance(endog, str):
        raise InputError("endog must be an array. For a formula, use LQHMM.from_formula.")
    # The first pandas argument supplies the row labels, to which the others are aligned.
    index = find_row_index([endog, exog])
    response = endog.name if hasattr(endog, "name") else None
    if not (response and isinstance(response, str)):
        response = "y"
    exog_columns = {} if exog is None else _extract_columns(exog)
    if response in exog_columns:
        raise InputError(f"endog and a column of exog are both named {response!r}.")

    # `align_values` matches a Series to `index` by label, and any other array by order. Its last
    # argument names the values in errors.
    columns = {response: align_values(endog, index, "endog")}
    for name, values in exog_columns.items():
        columns[name] = align_values(values, index, f"exog[{name!r}]")
    constant_name = next((name for name in exog_columns if _is_all_ones(columns[name])), None)
    has_intercept = constant_name is not None or patsy.INTERCEPT in formulas.terms["state"]
    slopes = [quote_name(name) for name in exog_columns if name != constant_name]
    right_side = " + ".join(["1" if has_intercept else "0", *slopes])
    frame = pd.DataFrame(columns).set_axis(index)
    return f"{quote_name(response)} ~ {right_side}", frame, list(exog_columns)


def build_exog_frame(exog: Any, names: list[str]) -> pd.DataFrame:
    """Convert new rows `exog` to a frame, for a model whose own `exog` had the columns `names`.

    A table with column labels keeps them. Otherwise the columns are matched to `names` by order,
    and a one-dimensional `exog` is one row if the model has several columns, or else one column.
    `as_frame` converts another library's table to pandas.
    """
    if hasattr(exog, "columns"):
        exog = as_frame(exog, "exog")
    if isinstance(exog, pd.Series) and _is_labeled_row(exog, names):
        exog = pd.DataFrame([exog]).infer_objects()
    if isinstance(exog, pd.DataFrame) and _has_column_labels(exog):
        return exog.rename(columns=str)
    # Wrapping a vector in a list makes it one row.
    frame = pd.DataFrame([exog] if np.ndim(exog) == 1 and len(names) > 1 else exog)
    if frame.shape[1] != len(names):
        raise InputError(
            f"exog has {frame.shape[1]} columns, not {len(names)}: {format_values(names)}."
        )
    return frame.set_axis(names, axis=1)


def quote_name(name: str) -> str:
    """Return the formula term for the column `name`, with ``Q()`` if it needs that.

    patsy's ``Q("name")`` quotes a name that is not a Python identifier, or is reserved by Python or
    by patsy.
    """
    is_plain = name.isidentifier() and not keyword.iskeyword(name) and not is_patsy_name(name)
    return name if is_plain else f"Q({name!r})"


def _extract_columns(exog: Any) -> dict[str, Any]:
    """Return the columns of `exog`, named as in statsmodels: by label, or const, x1, x2, ...

    Each value is (row_count,). Raise if `exog` is not a vector or a matrix, or if a name repeats.
    """
    has_index = isinstance(exog, pd.Series | pd.DataFrame)
    if hasattr(exog, "columns"):
        exog = as_frame(exog, "exog")
    if np.ndim(exog) not in (1, 2):
        raise InputError(f"exog must have one or two dimensions; got {np.ndim(exog)}.")
    frame = pd.DataFrame(exog)
    columns = [column for _, column in frame.items()]
    names = list(map(str, frame))
    if not _has_column_labels(frame):
        names = [f"x{i + 1}" for i in range(len(columns))]
        is_constant = list(map(_is_all_ones, columns))
        if any(is_constant):
            # The first column of ones is "const", and the others are numbered consecutively.
            names.pop()
            names.insert(is_constant.index(True), "const")
    if len(set(names)) < len(names):
        raise InputError(f"exog repeats a column name: {format_values(names, 12)}.")
    # A column that had no pandas index is returned as an array, so that it is aligned by order.
    return {
        name: column if has_index else column.array
        for name, column in zip(names, columns, strict=True)
    }


def _has_column_labels(frame: pd.DataFrame) -> bool:
    """Return whether the columns have labels other than pandas' default of 0, 1, 2, ..."""
    return list(frame) != list(range(frame.shape[1]))


def _is_labeled_row(exog: pd.Series, names: list[str]) -> bool:
    """Return whether `exog` is one row whose labels, and not its order, identify the columns.

    With one column in `names`, the Series is otherwise a column of several rows. With more, its
    labels count if any is in `names`, or if they are text and the model's columns had names of
    their own. Misspelled labels are then not silently matched by order.
    """
    labels = list(map(str, exog.index))
    if len(names) == 1:
        return labels == names
    has_default_names = all(re.fullmatch(r"const|x\d+", name) for name in names)
    has_text_labels = exog.index.inferred_type == "string"
    return not set(labels).isdisjoint(names) or (has_text_labels and not has_default_names)


def _is_all_ones(values: pd.Series) -> bool:
    """Return whether `values` is an intercept column, ignoring any missing values."""
    present = values.dropna()
    return len(present) > 0 and bool((present == 1).all())
