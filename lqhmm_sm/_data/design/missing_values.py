"""Propagate missing values through the expression of a formula factor.

An expression is missing in a row if its value there depends on a missing value. That differs from
numpy in both directions. ``x > 0`` is missing where `x` is, although numpy gives False. And
``np.where(smoker, cigs, 0)`` is not missing for a non-smoker whose `cigs` is.

Every mask has the shape (row_count,).

A *node* is a part of the expression's syntax tree. A `NodeEvaluator` evaluates nodes on the rows of
its `frame`. It cannot evaluate a *stateful transform*, such as patsy's ``center(x)``, which has yet
to be fitted. A value is *NA* if it is explicitly NaN or None, and *missing* if it is NA or depends
on a missing value.
"""

import ast
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..._typing import Array
from ..formula.syntax import get_called_name, get_name, has_cross_row_call
from .expression import Expression, NodeEvaluator

#: Calls that test or replace the missing values of their first operand.
_NA_HANDLING_CALLS = {
    *("isna", "isnull", "notna", "notnull", "isnan", "isfinite"),
    *("fillna", "combine_first", "nan_to_num"),
}
#: Calls that select one of several branches in each row. Their first argument is the condition.
_CONDITIONAL_CALLS = {"where", "mask", "select"}
#: Calls that return missing values by design, unlike the logarithm of a negative number.
_RECODING_CALLS = {"map", "replace", "cut", "qcut", "to_numeric", "Categorical", "set_categories"}
_MODULE_NAMES = ("np", "numpy", "pd", "pandas")


def find_required_names(expression: Expression) -> set[str]:
    """Return the names that make `expression` missing in every row where they are missing.

    A name is optional inside a call that handles missing values, as in ``x.fillna(0)``, or in a
    branch of a conditional call. A condition is not made optional by its own call. No name is
    optional if the expression reads other rows, as ``x.shift()`` does.
    """
    # A missing value in one row would then affect others, so no handler in the formula is trusted.
    is_strict = has_cross_row_call(expression.tree)

    def collect_names(node: ast.AST, is_optional: bool) -> Iterator[str]:
        """Yield the required names in `node`. `is_optional` is inherited from enclosing calls."""
        name = get_name(node)
        if name and not is_optional:
            yield name
        # A stateful transform is fitted to all rows, so it needs its arguments in every one. That
        # overrides any enclosing call.
        is_optional &= not expression.is_stateful(node)
        handles_missing = get_called_name(node) in _NA_HANDLING_CALLS | _CONDITIONAL_CALLS
        for child in ast.iter_child_nodes(node):
            is_handled = handles_missing and not is_strict and child is not _get_condition(node)
            yield from collect_names(child, is_optional or is_handled)

    return set(collect_names(expression.tree, False))


def mark_missing_rows(node: ast.AST, evaluator: NodeEvaluator) -> Array:
    """Mark the rows in which `node` is missing, or depends on a missing value.

    An ordinary node is missing where any of its operands is. There are three kinds of special call:
    NA-handling (``fillna``), conditional (``where``) and recoding (``map``). They are evaluated,
    and are missing where their result is NA. In addition, a conditional call is missing where its
    condition or selected branch is, and a recoding call where any operand is.

    An NA-handling call is missing where its replacement is needed but missing, or where its operand
    is missing without being NA, as ``x > 0`` can be. A special call that contains a stateful
    transform cannot be evaluated, so it is treated as ordinary.
    """
    name = get_name(node)
    # `variables` maps each column's name to its values, so this node is a data column.
    if name in evaluator.variables:
        return _mark_na_rows(evaluator.variables[name], evaluator)
    called_name = get_called_name(node)
    is_special = called_name in _NA_HANDLING_CALLS | _CONDITIONAL_CALLS | _RECODING_CALLS
    if not (is_special and isinstance(node, ast.Call) and evaluator.can_evaluate(node)):
        return _mark_any_missing(ast.iter_child_nodes(node), evaluator)

    is_result_na = _mark_na_rows(evaluator.evaluate_node(node), evaluator)
    if _get_condition(node):
        return is_result_na | _mark_missing_selection(node, evaluator)
    operands = _list_operands(node)
    if called_name in _NA_HANDLING_CALLS and operands:
        # The call sees only explicit missing values, and takes the other operands in those rows.
        is_operand_na = _mark_na_rows(evaluator.evaluate_node(operands[0]), evaluator)
        is_operand_missing = mark_missing_rows(operands[0], evaluator)
        is_replacement_missing = _mark_any_missing(operands[1:], evaluator)
        return is_result_na | np.where(is_operand_na, is_replacement_missing, is_operand_missing)
    return is_result_na | _mark_any_missing(ast.iter_child_nodes(node), evaluator)


def _mark_missing_selection(call: ast.Call, evaluator: NodeEvaluator) -> Array:
    """Mark the rows in which the condition of `call`, or the branch that it selects, is missing.

    The forms are ``np.where(condition, first, default)``, ``first.where(condition, default)``,
    ``first.mask(condition, default)``, which selects `first` where the condition is false, and
    ``np.select(conditions, choices, default)``.
    """
    called_name = get_called_name(call)
    condition = call.args[0]
    branches = [operand for operand in _list_operands(call) if operand is not condition]
    is_missing = mark_missing_rows(condition, evaluator)
    condition_values = evaluator.evaluate_node(condition)
    is_first_missing = _mark_any_missing(branches[:1], evaluator)
    is_default_missing = _mark_any_missing(branches[1:], evaluator)
    # The choices of np.select are a literal list here, so each has its own mask, and np.select
    # picks among the masks just as it would among the values.
    if called_name == "select" and branches and isinstance(branches[0], ast.List | ast.Tuple):
        masks = [mark_missing_rows(branch, evaluator) for branch in branches[0].elts]
        return is_missing | np.select(condition_values, masks, is_default_missing)
    # If the selected branch cannot be determined for each row, all branches are required.
    if called_name == "select" or np.shape(condition_values) != is_missing.shape:
        return is_missing | is_first_missing | is_default_missing
    # A missing condition is already marked in `is_missing`, so its value here does not matter.
    is_true = pd.Series(condition_values).to_numpy(dtype=bool, na_value=False)
    selects_first = is_true if called_name == "where" else ~is_true
    return is_missing | np.where(selects_first, is_first_missing, is_default_missing)


def _mark_any_missing(nodes: Iterable[ast.AST], evaluator: NodeEvaluator) -> Array:
    """Mark the rows in which any of `nodes` is missing."""
    is_missing = np.zeros(len(evaluator.frame), dtype=bool)
    for node in nodes:
        is_missing |= mark_missing_rows(node, evaluator)
    return is_missing


def _mark_na_rows(values: Any, evaluator: NodeEvaluator) -> Array:
    """Mark the rows of `values` that contain NaN or None. A constant marks no row.

    A matrix marks a row if any of its columns does. `evaluator` supplies only the row count.
    """
    row_count = len(evaluator.frame)
    if np.shape(values)[:1] != (row_count,):
        return np.zeros(row_count, dtype=bool)
    return np.asarray(pd.isna(values)).reshape(row_count, -1).any(axis=1)


def _get_condition(node: ast.AST) -> ast.expr | None:
    """Return the condition of a conditional call, and None for any other node."""
    if isinstance(node, ast.Call) and get_called_name(node) in _CONDITIONAL_CALLS and node.args:
        return node.args[0]
    return None


def _list_operands(call: ast.Call) -> list[ast.expr]:
    """Return the arguments of `call`. Those of a method start with the object that owns it.

    In ``np.f(x)`` or ``pd.f(x)``, the module is not an operand.
    """
    operands = [*call.args, *(keyword.value for keyword in call.keywords)]
    if isinstance(call.func, ast.Attribute) and get_name(call.func.value) not in _MODULE_NAMES:
        return [call.func.value, *operands]
    return operands
