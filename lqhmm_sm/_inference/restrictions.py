"""Parse the hypotheses, covariances and factor labels that users pass to tests.

An argument that has labels is aligned with the parameters by name, and any other by position.
"""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike

from .._diagnostics import format_values
from .._typing import Array
from ..exceptions import InputError

type Covariance = pd.DataFrame | ArrayLike
type Matrix = pd.Series | pd.DataFrame | ArrayLike
type Hypothesis = str | Sequence[str] | Mapping[str, float] | Matrix | tuple[Matrix, Matrix]

# patsy raises AssertionError for a blank constraint.
_PARSE_ERRORS = (patsy.PatsyError, AssertionError, LookupError, TypeError, ValueError)


class Restrictions(NamedTuple):
    """The hypothesis ``matrix @ params = null``, with one restriction in each row."""

    matrix: Array
    null: Array


def parse_hypothesis(hypothesis: Hypothesis, names: pd.Index) -> Restrictions:
    """Parse strings, a dict, a matrix R, or a tuple (R, r), about the parameters `names`.

    A string is a patsy constraint, such as "a = b". A dict maps names to their null values. R has a
    row for each restriction, and means ``R @ params = r``, where r is 0 by default.
    """
    items = hypothesis if isinstance(hypothesis, list | tuple) else [hypothesis]
    try:
        if items and all(isinstance(item, str) for item in items):
            parsed_items = [_parse_expression(str(item), names) for item in items]
            restrictions = Restrictions(*map(np.concatenate, zip(*parsed_items, strict=True)))
        else:
            restrictions = _parse_with_patsy(_align_hypothesis(hypothesis, names), names)
    except InputError:
        raise
    except _PARSE_ERRORS as error:
        raise InputError(
            f"The hypothesis cannot be parsed: {str(error) or 'it is empty.'}\nWrite it with the "
            f"{len(names)} names of params.index, such as {format_values(names, 3)}, or give one "
            "column for each."
        ) from error
    if not all(np.isfinite(part).all() for part in restrictions):
        raise InputError("The hypothesis has a missing or infinite number. Use 0 for no weight.")
    return restrictions


def _parse_with_patsy(
    hypothesis: object, names: pd.Index, hidden_names: Collection[str] = ()
) -> Restrictions:
    """Apply patsy's parser. Each of `hidden_names` is known to it only with a NUL prefix.

    A hidden name thus no longer matches a parameter, and patsy reads its text as arithmetic.
    """
    column_names = [f"\0{name}" if name in hidden_names else name for name in names]
    constraint = patsy.DesignInfo(column_names).linear_constraint(hypothesis)
    return Restrictions(constraint.coefs, constraint.constants.ravel())


def _parse_expression(expression: str, names: pd.Index) -> Restrictions:
    """Parse `expression`, unless it is ambiguous because a name such as 1 or a-b is arithmetic.

    It is parsed with none, all and each one of the ambiguous names hidden from patsy. All the
    parses that succeed must agree. If none does, a last parse raises patsy's own error.
    """
    ambiguous = [name for name in names if name in expression and _is_arithmetic(name, names)]
    if not ambiguous:
        return _parse_with_patsy(expression, names)
    parses = []
    for hidden_names in ([], ambiguous, *([name] for name in ambiguous)):
        with suppress(*_PARSE_ERRORS):
            parses.append(_parse_with_patsy(expression, names, hidden_names))
    if not all(all(map(np.array_equal, parse, parses[0], strict=True)) for parse in parses):
        raise InputError(
            f"The hypothesis {expression!r} is ambiguous: {format_values(ambiguous)} is the name "
            "of a parameter, and also valid arithmetic. Pass a dict of names and values, or (R, r) "
            "with R a Series indexed by name."
        )
    return parses[0] if parses else _parse_with_patsy(expression, names)


def _is_arithmetic(name: str, names: pd.Index) -> bool:
    """Return whether `name` is a valid expression even when it is not a parameter's name."""
    try:
        # The first summand is the hidden parameter, since patsy rejects a constraint without one.
        _parse_with_patsy(f"\0{name} + {name}", names, [name])
    except _PARSE_ERRORS:
        return False
    return True


def _align_hypothesis(hypothesis: Any, names: pd.Index) -> Any:
    """Convert the pandas parts of R or (R, r) to arrays. A parameter that R omits has weight 0."""
    if isinstance(hypothesis, tuple) and len(hypothesis) == 2:
        matrix, null = hypothesis
        if isinstance(matrix, pd.DataFrame) and isinstance(null, pd.Series | pd.DataFrame):
            # Match the null values to R's rows by label, if the labels correspond one to one.
            row_labels = matrix.index
            if row_labels.is_unique and set(row_labels) == set(null.index):
                null = null.loc[row_labels]
        return _align_hypothesis(matrix, names), np.asarray(null)
    if isinstance(hypothesis, list):
        return [
            _align_hypothesis(row, names) if isinstance(row, pd.Series) else row
            for row in hypothesis
        ]
    if not isinstance(hypothesis, pd.Series | pd.DataFrame):
        return hypothesis
    values = hypothesis.to_numpy(dtype=float, na_value=np.nan)
    indices = _locate_labels(hypothesis.axes[-1], names, "The hypothesis")
    if indices is None:
        return values
    aligned = np.zeros((*values.shape[:-1], len(names)))
    aligned[..., indices] = values
    return aligned


def _locate_labels(labels: pd.Index, names: pd.Index, argument_name: str) -> Array | None:
    """Return the index of each label in `names`, or None if the argument is positional."""
    # Integer labels are pandas' default, and are not names.
    if labels.dtype.kind in "iu":
        return None
    indices = names.get_indexer([str(label) for label in labels])
    unknown_labels = labels[indices < 0]
    if len(unknown_labels):
        raise InputError(
            f"{argument_name} has the label {format_values(unknown_labels)}, which is not in "
            "params.index. To match by position, pass its .to_numpy()."
        )
    if not labels.is_unique:
        duplicates = format_values(labels[labels.duplicated()])
        raise InputError(f"{argument_name} repeats the label {duplicates}.")
    return indices


def read_covariance(cov_p: Covariance, names: pd.Index) -> Array:
    """Return `cov_p` as an array in the order of `names`. Labels on one axis apply to both."""
    size = len(names)
    if np.shape(cov_p) != (size, size):
        raise InputError(f"cov_p must be {size} by {size}; got shape {np.shape(cov_p)}.")
    covariance = np.asarray(cov_p, dtype=float)
    axes = cov_p.axes if isinstance(cov_p, pd.DataFrame) else []
    axis_indices = [_locate_labels(labels, names, "cov_p") for labels in axes]
    orders = [indices.argsort() for indices in axis_indices if indices is not None]
    # `orders` has an entry for each labeled axis. If it has one, [0] and [-1] are the same.
    return covariance[np.ix_(orders[0], orders[-1])] if orders else covariance


def read_factor_labels(factor_labels: Any, levels: list[str]) -> list[Any]:
    """Return a label for each of a factor's `levels`: by key if all are keys, or else in order."""
    if factor_labels is None:
        return levels
    if isinstance(factor_labels, pd.Series | Mapping):
        labels_by_level = {str(level): label for level, label in factor_labels.items()}
        if labels_by_level.keys() >= set(levels):
            return [labels_by_level[level] for level in levels]
    labels = list(factor_labels)
    if len(labels) != len(levels):
        raise InputError(f"factor_labels needs {len(levels)} labels; got {labels}.")
    return labels
