"""The model frame: a private, normalized copy of the variables and keys that a model uses.

A *key* is an argument with a value for each row, such as ``groups``, ``time`` or ``weights``. A
*normalized* column has one of the few dtypes that `normalize_dtype` returns. The *scope* has the
caller's variables. A *container* is a matrix, frame or dict there from which a formula reads
columns, its *members*.
"""

from collections.abc import Mapping
from copy import replace
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._diagnostics import Diagnostic, format_value, format_values
from .._typing import Array, Subset
from ..exceptions import InputError
from .columns import align_values, as_series, is_vector
from .dtypes import check_sas_zeros, normalize_dtype, parse_numbers, restore_float32
from .formula.formulas import DROPOUT_TIME, Formulas
from .formula.syntax import NameUsage
from .keys import get_key_name, read_key
from .scope import Scope, find_bytes_variables, format_member_name, resolve_names


@dataclass(frozen=True, eq=False)
class ModelFrame:
    """Everything that is needed to rebuild a model's data.

    Attributes
    ----------
    formulas : Formulas
    index : Index
        The user's row labels. `variables` and `keys` have a RangeIndex of the same length.
    variables : DataFrame
        The normalized columns that the formulas use.
    container_members : dict
        For each matrix, frame or dict in the caller's scope, the columns that the formulas read
        from it. `variables` has them under names such as ``X[0]`` and ``other['x']``.
    namespace : dict
        The functions, modules and constants that the formulas use.
    keys : DataFrame
        ``groups``, ``time``, and each per-subject argument that was passed. A key of several
        columns contains tuples.
    key_names : dict
        The column name of each key that has one, or a tuple of several names.
    exog_names : list of str or None
        The columns of ``exog``, if the model was built from arrays.
    duplicates : {"raise", "nearest"}
        Whether several rows of a subject on one step are an error, or the nearest is retained.
    """

    formulas: Formulas
    index: pd.Index
    variables: pd.DataFrame
    container_members: dict[str, list[str | int]]
    namespace: dict[str, Any]
    keys: pd.DataFrame
    key_names: dict[str, Any]
    exog_names: list[str] | None = None
    duplicates: str = "raise"

    def get_variable_names(self, usages: Mapping[str, NameUsage]) -> list[str]:
        """Return the columns of `variables` that the names in `usages` refer to.

        A *usage* records how the formulas use one name. It `is_value` if the name occurs other than
        as a called function, so that ``log(x)`` does not select a column ``log``.
        """
        names = [
            name for name, usage in usages.items() if usage.is_value and name in self.variables
        ]
        return names + self.get_member_columns(usages)

    def get_member_columns(self, usages: Mapping[str, NameUsage]) -> list[str]:
        """Return the columns of `variables` that belong to the containers in `usages`."""
        return [
            format_member_name(name, member)
            for name in usages
            for member in self.container_members.get(name, ())
        ]

    def format_key(self, key: str) -> str:
        """Return how messages refer to `key`, such as ``time='week'``."""
        name = self.key_names.get(key)
        if name is None:
            return key
        return f"{key}={format_value(list(name) if isinstance(name, tuple) else name)}"

    def take_rows(self, rows: Array) -> ModelFrame:
        """Return a model frame with the rows at the integer indices `rows`."""
        return replace(
            self,
            index=self.index[rows],
            variables=self.variables.take(rows).reset_index(drop=True),
            keys=self.keys.take(rows).reset_index(drop=True),
        )


def build_model_frame(
    formulas: Formulas,
    frame: pd.DataFrame,
    scope: Scope,
    keys: Mapping[str, Any],
    subset: Subset | None,
    diagnostics: list[Diagnostic],
) -> tuple[ModelFrame, pd.DataFrame]:
    """Copy what `formulas` and `keys` use from `frame` and `scope`, and append any `diagnostics`.

    `keys` maps arguments such as "groups" and "time" to the values that the user passed. Return
    the model frame, and a copy of all the columns of `frame`. Both have only the rows in `subset`.
    """
    columns, container_members, namespace = resolve_names(formulas, frame, scope)
    # groups is required, so None is passed on for `read_key` to reject.
    keys = {key: value for key, value in keys.items() if value is not None or key == "groups"}
    key_columns = {key: read_key(value, key, frame, scope) for key, value in keys.items()}
    key_names = {key: get_key_name(value, frame) for key, value in keys.items()}
    rows = np.arange(len(frame)) if subset is None else _select_subset(subset, frame.index)
    # Warn about 5.4e-79, which pandas reads for 0 in a SAS transport file.
    check_sas_zeros([*frame.items(), *columns.items()], diagnostics)

    def select_rows(values: pd.Series) -> pd.Series:
        """Return the rows of `values` that are in `subset`."""
        return values if subset is None else values.take(rows).reset_index(drop=True)

    variables = {}
    # Bytes are decoded, except in variables that a formula may use as bytes, as in x == b"M".
    bytes_variables = find_bytes_variables(formulas, namespace)
    for name, column in columns.items():
        values = normalize_dtype(select_rows(column), name in bytes_variables)
        # Text such as "1.5" is read as numbers. A name without a usage is a container's member.
        # A usage `is_numeric` unless the name occurs only as a category, as in C(x) or in a
        # comparison with text.
        if name not in formulas.usages or formulas.usages[name].is_numeric:
            values = parse_numbers(values, f"Column {format_value(name)}", diagnostics)
        # A float32 column stays float32, so that a comparison such as x == 0.1 keeps its result.
        variables[name] = restore_float32(values, column)
    # In membership_formula, the name dropout_time refers to a variable that the model computes. It
    # hides a column of that name.
    if formulas.uses_dropout_time and DROPOUT_TIME in frame and DROPOUT_TIME not in keys:
        message = (
            "The data's column 'dropout_time' is not the membership term of that name, which "
            "counts steps. To use the column, pass dropout_time='dropout_time'."
        )
        diagnostics.append(Diagnostic("dropout_time", "DataWarning", message))
    key_values = {key: normalize_dtype(select_rows(column)) for key, column in key_columns.items()}
    model_frame = ModelFrame(
        formulas,
        frame.index[rows],
        pd.DataFrame(variables, pd.RangeIndex(len(rows)), copy=False),
        container_members,
        namespace,
        pd.DataFrame(key_values, copy=False),
        {key: name for key, name in key_names.items() if name is not None},
    )
    # take() may return a view, which would change with an array that the frame was built on.
    source_frame = frame.take(rows).copy()
    source_frame.index = model_frame.index.copy(deep=True)
    return model_frame, source_frame


def _select_subset(subset: Any, index: pd.Index) -> Array:
    """Return the ascending row indices that a boolean mask or a list of labels selects.

    `index` has the data's row labels. A missing value in a mask counts as False. A Series may be
    longer than the data, since a mask is aligned by its labels.
    """
    if not is_vector(subset):
        raise InputError(
            f"subset must be a boolean mask or index labels; got {format_value(subset)}."
        )
    if len(subset) > len(index) and not isinstance(subset, pd.Series):
        raise InputError(f"subset has {len(subset)} values, but the data have {len(index)} rows.")
    if normalize_dtype(as_series(subset)).dtype == "boolean":
        mask = normalize_dtype(align_values(subset, index, "subset"))
        return np.flatnonzero(mask.to_numpy(dtype=bool, na_value=False))
    labels = pd.Index(list(subset))
    if not labels.isin(index).all():
        raise InputError(
            f"subset: the data have no row {format_values(labels[~labels.isin(index)])}."
        )
    if not labels.is_unique:
        raise InputError(
            f"subset repeats the row label {format_values(labels[labels.duplicated()].unique())}. "
            "For a mask, pass True and False."
        )
    return np.flatnonzero(index.isin(labels))
