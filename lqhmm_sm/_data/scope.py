"""Resolve the names in the formulas to columns of the data, or to objects in the caller's scope.

A *container* is a matrix, frame or dict in the scope from which a formula reads columns, as in
``y ~ X`` or ``y ~ other["x"]``. Those columns are its *members*.

The *scope* maps the names of the caller's variables to their values. A *factor* is patsy's term for
one expression in a formula. A `NameUsage` records how the formulas use one name:

- `argument`: the first formula argument that contains it, for messages.
- `is_called`, `is_value`: whether it occurs as a called function, and whether in any other way.
- `is_whole_factor`: whether it is a factor by itself, and so must have a value for each row.
- `members`: its attributes and string keys, as in ``name.x`` and ``name["x"]``.
"""

import ast
import builtins
import copy
from collections import ChainMap
from collections.abc import Mapping
from types import FunctionType, LazyImportType
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._diagnostics import format_values
from .._typing import EvalEnv
from ..exceptions import InputError
from .columns import (
    align_values,
    build_missing_column_error,
    count_dimensions,
    find_column,
    find_row_index,
    get_column,
    is_vector,
)
from .formula.formulas import Formulas
from .formula.syntax import NameUsage, is_patsy_name, list_factor_codes, parse_factor

type Scope = Mapping[str, Any]

_DEFAULT_SCOPE = {**vars(builtins), "np": np}
_MUTABLE_TYPES = list | dict | set | np.ndarray | pd.Series | pd.DataFrame


class _ResolvingScope(ChainMap[str, Any]):
    """A namespace that performs a ``lazy import`` when its name is looked up, as Python does."""

    def __getitem__(self, name: str) -> Any:
        value = super().__getitem__(name)
        return value.resolve() if isinstance(value, LazyImportType) else value


def capture_scope(eval_env: EvalEnv, reference: int) -> Scope:
    """Return the scope that `eval_env` denotes, as in statsmodels. -1 denotes an empty scope.

    A stack depth counts from `reference` frames above this function's caller.
    """
    if isinstance(eval_env, Mapping):
        namespace: Any = eval_env
        return _ResolvingScope(namespace)
    if isinstance(eval_env, int) and eval_env == -1:
        return {}
    try:
        # The 1 skips this function's own frame.
        return _ResolvingScope(patsy.EvalEnvironment.capture(eval_env, reference + 1).namespace)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"eval_env must be a stack depth, a dict or a patsy.EvalEnvironment; got {eval_env!r}."
        ) from error


def format_member_name(container_name: str, member: str | int) -> str:
    """Return the column name under which a member of a container is stored."""
    return f"{container_name}[{member!r}]"


def resolve_names(
    formulas: Formulas, frame: pd.DataFrame, scope: Scope
) -> tuple[dict[str, pd.Series], dict[str, list[str | int]], dict[str, Any]]:
    """Look up each name of `formulas` in `frame`, and then in `scope`.

    A name is the first that applies of: a column, a container, a vector with a value for each row,
    and a constant or function. Mutable constants are copied, so that the caller's later changes do
    not affect the model. patsy's own names, such as ``C``, are omitted unless `scope` redefines
    them.

    Returns
    -------
    columns : dict of str to Series
        The variables, with one value for each row of the data.
    container_members : dict of str to list
        The members of each container. `columns` has them under `format_member_name`.
    namespace : dict
        The functions, the modules, and copies of the constants.
    """
    columns = {}
    container_members = {}
    namespace = {}
    usages = formulas.usages  # This validates the syntax.
    _validate_dotted_names(formulas, frame)
    for name, usage in usages.items():
        column = find_column(frame, name) if usage.is_value else None
        value = scope.get(name, _DEFAULT_SCOPE.get(name))
        if usage.is_called and (column is not None or (name in scope and not callable(value))):
            owner = "variable in the caller's scope" if column is None else "column of the data"
            raise InputError(
                f"{usage.argument} calls {name}(), but {name!r} is also a {owner}, which hides the "
                "function. Rename it."
            )
        if column is not None:
            columns[name] = get_column(frame, column, usage.argument)
        elif members := _extract_members(value, usage, len(frame)):
            container_members[name] = list(members)
            for member, values in members.items():
                columns[format_member_name(name, member)] = align_values(values, frame.index, name)
        elif _is_variable(value, usage, len(frame)):
            columns[name] = align_values(value, frame.index, f"{usage.argument}: {name}")
        elif usage.is_whole_factor or not (
            name in scope or name in _DEFAULT_SCOPE or is_patsy_name(name)
        ):
            if usage.is_called:
                raise InputError(
                    f"{usage.argument}: there is no function {name!r}. Formulas are Python, as in "
                    "np.log(x), C(x) and I(x**2)."
                )
            raise build_missing_column_error(name, frame, usage.argument)
        elif name in scope or not is_patsy_name(name):
            namespace[name] = copy.deepcopy(value) if isinstance(value, _MUTABLE_TYPES) else value
    return columns, container_members, namespace


def _is_variable(value: Any, usage: NameUsage, row_count: int) -> bool:
    """Return whether `value` has a value per row, unlike a constant such as a list of knots.

    A Series with more than `row_count` values counts too, since it is aligned by its index.
    """
    if not (usage.is_value and is_vector(value)):
        return False
    is_long_series = isinstance(value, pd.Series) and len(value) > row_count
    return usage.is_whole_factor or len(value) == row_count or is_long_series


def _extract_members(value: Any, usage: NameUsage, row_count: int) -> dict[Any, Any]:
    """Return the columns that the formulas read from `value`, or {} if it is not a container.

    A matrix gives all its columns, by index. A frame gives those that the formulas name, or all of
    them if it is used whole or through a name that is not a column. A dict gives the named entries,
    if each has at least `row_count` values.
    """
    if isinstance(value, np.ndarray) and value.ndim == 2 and len(value) == row_count:
        return dict(enumerate(value.T))
    if isinstance(value, pd.DataFrame) and not (usage.members and set(usage.members) <= set(value)):
        return {str(member): value[member] for member in value}
    if isinstance(value, pd.DataFrame | Mapping):
        members: dict[str, Any] = {member: value.get(member) for member in usage.members}
        if all(is_vector(column) and len(column) >= row_count for column in members.values()):
            return members
    return {}


def _validate_dotted_names(formulas: Formulas, frame: pd.DataFrame) -> None:
    """Raise if ``a.b`` is the name of a column, since Python reads it as an attribute of ``a``.

    Calls such as ``np.log(x)`` are exempt.
    """
    for argument, terms in formulas.all_terms.items():
        nodes = [node for code in list_factor_codes(terms) for node in ast.walk(parse_factor(code))]
        callees = [node.func for node in nodes if isinstance(node, ast.Call)]
        for node in nodes:
            if isinstance(node, ast.Attribute) and node not in callees:
                name = ast.unparse(node)
                if name in frame:
                    raise InputError(
                        f'{argument}: a column name with a dot needs quoting. Write Q("{name}").'
                    )


def infer_row_index(formulas: Formulas, scope: Scope) -> pd.Index:
    """Return the row labels of a model without ``data``, normally those of the response.

    They are the index of the first Series or frame among the formulas' variables, if it has the
    length of the first variable, and otherwise a RangeIndex.
    """
    # The usages list the response's names first, so variables[0] below is normally the response.
    candidates: list[Any] = []
    for name, usage in formulas.usages.items():
        value = scope.get(name)
        candidates += map(value.get, usage.members) if isinstance(value, Mapping) else [value]
    variables = [value for value in candidates if is_vector(value) or count_dimensions(value) == 2]
    if not variables:
        names = [name for name, usage in formulas.response_usages.items() if usage.is_value]
        raise InputError(
            f"formula: there is no variable {format_values(names[-1:])} in the caller's scope. "
            "Pass data=."
        )
    row_count = len(variables[0])
    index = find_row_index(variables)
    return index if len(index) == row_count else pd.RangeIndex(row_count)


def find_bytes_variables(formulas: Formulas, namespace: Scope) -> set[str]:
    """Return the names in factors such as ``I(sex == b"M")``, whose bytes must not be decoded.

    Columns of bytes are otherwise decoded to text, which never equals a bytes literal. `namespace`
    has the formulas' functions and constants. `find_names_in` returns all the names in each factor
    whose syntax tree satisfies the predicate.
    """

    def has_bytes_operand(node: ast.AST) -> bool:
        """Return whether `node` is a bytes literal, ``.decode``, or a name that may use bytes."""
        if isinstance(node, ast.Name):
            return _can_expect_bytes(namespace.get(node.id))
        if isinstance(node, ast.Attribute):
            return node.attr == "decode"
        return isinstance(node, ast.Constant) and isinstance(node.value, bytes)

    return formulas.find_names_in(lambda tree: any(map(has_bytes_operand, ast.walk(tree))))


def _can_expect_bytes(value: Any) -> bool:
    """Return whether `value` contains bytes, or is a user-defined function, which may use them."""
    if isinstance(value, FunctionType):
        return not (value.__module__ or "").startswith(("patsy.", "pandas.", "numpy."))
    is_collection = isinstance(value, list | tuple | set | frozenset | Mapping) or is_vector(value)
    return any(isinstance(item, bytes) for item in (value if is_collection else [value]))
