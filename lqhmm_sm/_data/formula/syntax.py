"""Inspect the Python syntax trees of a formula's factors.

In patsy's terminology, a formula is a sum of *terms*, and a term is a product of *factors*. Each
factor is a Python expression, such as ``x`` or ``np.log(x)``, whose source is its *code*.

patsy's ``C(x)`` marks a factor as categorical, ``I(...)`` protects arithmetic from the formula's
operators, and ``Q("x")`` quotes a name.
"""

import ast
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache

import patsy
import patsy.builtins

from ...exceptions import InputError

#: Methods and functions whose result in one row depends on the other rows and on their order.
_CROSS_ROW_CALLS = {
    *("groupby", "shift", "diff", "pct_change", "rolling", "expanding", "ewm", "roll"),
    *("cumsum", "cumprod", "cummax", "cummin", "ffill", "bfill", "interpolate"),
}
_LOCAL_SCOPES = ast.Lambda | ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp
CROSS_ROW_HINT = (
    "It reads other rows, but a formula is evaluated only on the rows that are used, in any "
    "order. Compute the column first, and put its name in the formula."
)
POWER_HINT = "For a power write **, as in I(x**2), or (a + b)**2 for interactions."
RANDOM_EFFECTS_HINT = (
    "There are no random-effect terms such as (1|id): name the subjects with groups=, and the "
    "terms that vary with state_formula= or class_formula=."
)


@dataclass
class NameUsage:
    """How some terms use one name.

    Attributes
    ----------
    argument : str
        The first formula argument that contains the name.
    is_called : bool
        It is called as a function.
    is_value : bool
        It occurs other than as a called function.
    is_numeric : bool
        It occurs other than inside ``C()``, in a comparison with text, or before an attribute.
    is_always_categorical : bool
        As a value, it occurs only as ``C(name)``.
    is_whole_factor : bool
        It is a factor by itself, so it must be a column.
    members : list of str
        Its attributes and string keys, as in ``name.x`` and ``name["x"]``.
    """

    argument: str
    is_called: bool = False
    is_value: bool = False
    is_numeric: bool = False
    is_always_categorical: bool = True
    is_whole_factor: bool = False
    members: list[str] = field(default_factory=list)


def format_operator_hints(text: str) -> str:
    """Return the advice for any ``|`` or ``^`` in the invalid formula `text`, after a space."""
    hints = {"|": RANDOM_EFFECTS_HINT, "^": POWER_HINT}
    return "".join(f" {hint}" for operator, hint in hints.items() if operator in text)


@lru_cache(maxsize=1024)
def parse_factor(code: str) -> ast.expr:
    """Return the syntax tree of a factor. It is cached, so copy it before modifying it."""
    return ast.parse(code.strip(), mode="eval").body


def list_factor_codes(terms: Iterable[patsy.Term]) -> list[str]:
    """Return the code of each distinct factor of `terms`, in order of appearance."""
    return list(dict.fromkeys(factor.code for term in terms for factor in term.factors))


def find_usages(terms: Mapping[str, Iterable[patsy.Term]]) -> dict[str, NameUsage]:
    """Return the usage of each name in `terms`, which are keyed by formula argument."""
    usages: dict[str, NameUsage] = {}
    for argument in terms:
        for code in list_factor_codes(terms[argument]):
            try:
                tree = parse_factor(code)
            except SyntaxError as error:
                raise InputError(
                    f"{argument}: {code!r} is not a valid Python expression. Write a column name "
                    "with spaces, dots or other symbols as Q('odd name'), and a factor as C(x)."
                    + format_operator_hints(code)
                ) from error
            bound_names = {
                node.target.id for node in ast.walk(tree) if isinstance(node, ast.NamedExpr)
            }
            for name, node, parent in iter_names(tree):
                if name not in bound_names:
                    _update_usage(usages.setdefault(name, NameUsage(argument)), node, parent)
    return usages


def iter_names(
    node: ast.AST, parent: ast.AST | None = None
) -> Iterator[tuple[str, ast.AST, ast.AST | None]]:
    """Yield each name under `node` in order, with its own node and that node's parent.

    Lambdas and comprehensions are skipped, since their names may be local, and patsy rejects them.
    """
    if (name := get_name(node)) is not None:
        yield name, node, parent
    elif not isinstance(node, _LOCAL_SCOPES):
        for child in ast.iter_child_nodes(node):
            yield from iter_names(child, node)


def _update_usage(usage: NameUsage, node: ast.AST, parent: ast.AST | None) -> None:
    """Add the occurrence `node` to `usage`. Its `parent` is None if it is the whole factor.

    The flags accumulate over the occurrences: `is_always_categorical` must hold for all that are
    values, and the other flags for any one.
    """
    if isinstance(parent, ast.Call) and parent.func is node:
        usage.is_called = True
        return
    is_categorical = isinstance(parent, ast.Call) and get_name(parent.func) == "C"
    # A comparison with a string, as in `arm == "placebo"`, shows that the name is not a number.
    is_text = isinstance(parent, ast.Compare) and any(map(_get_string, ast.walk(parent)))
    usage.is_value = True
    usage.is_always_categorical &= is_categorical
    usage.is_whole_factor |= parent is None
    usage.is_numeric |= not (is_categorical or is_text or isinstance(parent, ast.Attribute))
    # In `name.x` or `name["x"]`, x may be a column of a frame or dict in the caller's scope.
    member = parent.attr if isinstance(parent, ast.Attribute) else None
    if isinstance(parent, ast.Subscript):
        member = _get_string(parent.slice)
    if member and member not in usage.members:
        usage.members.append(member)


def _get_string(node: ast.AST) -> str | None:
    """Return the value of a string literal, and None for any other node."""
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else None


def get_name(node: ast.AST) -> str | None:
    """Return the name in ``x`` or ``Q("x")``, and None for any other node."""
    match node:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
            return name
    return None


def get_called_name(node: ast.AST) -> str | None:
    """Return the name of the function or method that `node` calls, or None.

    Only the last part counts: ``np.log(x)`` gives "log", and ``x.shift()`` gives "shift".
    """
    match node:
        case ast.Call(ast.Name(name) | ast.Attribute(attr=name)):
            return name
    return None


def find_called_names(tree: ast.AST) -> set[str]:
    """Return the names of all the functions and methods that `tree` calls."""
    return set(filter(None, map(get_called_name, ast.walk(tree))))


def has_cross_row_call(tree: ast.AST) -> bool:
    """Return whether `tree` calls a method such as ``shift`` or ``cumsum``.

    Such a call reads other rows. It is recognized only by its name, in `_CROSS_ROW_CALLS`.
    """
    return bool(find_called_names(tree) & _CROSS_ROW_CALLS)


def unwrap_factor(node: ast.expr) -> ast.expr:
    """Return the expression inside any ``C()`` and ``I()`` around `node`.

    For ``C(I(x), Sum)`` it is ``x``: those calls change how a value is coded or parsed, and not the
    value.
    """
    while isinstance(node, ast.Call) and get_name(node.func) in ("C", "I") and node.args:
        node = node.args[0]
    return node


def is_patsy_name(name: str) -> bool:
    """Return whether patsy defines `name` in every formula, as it does ``C`` and ``center``."""
    return name in patsy.builtins.__all__
