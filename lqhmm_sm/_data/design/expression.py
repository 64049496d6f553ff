"""Evaluate the Python expression of one formula factor, or any part of it, on a frame.

So that a row's value never depends on the other rows that are evaluated with it, two things are
fixed on the training rows: *summaries* such as ``x.mean()``, and the state of patsy's *stateful
transforms* such as ``center(x)``.

An `ArrayFrame` is a lightweight frame, whose `arrays` are its columns by name.
"""

import ast
from collections.abc import Generator
from contextlib import contextmanager
from copy import deepcopy, replace
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from ...exceptions import InputError
from ..array_frame import ArrayFrame, ColumnArray, wrap_array
from ..dtypes import is_numeric, to_floats, to_numpy_dtype
from ..formula.syntax import (
    CROSS_ROW_HINT,
    POWER_HINT,
    RANDOM_EFFECTS_HINT,
    find_called_names,
    get_called_name,
    get_name,
    has_cross_row_call,
)
from ..model_frame import ModelFrame
from ..scope import format_member_name
from .limits import GuardedTransform

_MAX_EXACT_INTEGER = 2**53  # float64 represents every integer up to this.
#: Calls whose result only gains precision when a float32 argument is converted to float64.
_SMOOTH_CALLS = {
    *patsy.builtins.__all__,
    *("log", "log1p", "log2", "log10", "exp", "expm1", "sqrt", "square", "power", "abs"),
    *("sin", "cos", "mean", "std", "min", "max"),
}
_BITWISE_MESSAGES: dict[type[ast.operator], str] = {
    ast.BitXor: f"^ would act on the bits of numbers. {POWER_HINT}",
    ast.BitOr: (
        f"| would act on the bits of numbers. {RANDOM_EFFECTS_HINT} For 'or', put each comparison "
        "in parentheses: I((a > 0) | (b > 0))."
    ),
}


@contextmanager
def wrap_errors(label: str, hint: str = "") -> Generator[None]:
    """Raise errors in evaluating `label` as `InputError`, and suppress floating-point warnings.

    patsy wraps an exception from the user's code, so the message reports its cause, and ends with
    `hint`. Values that are not finite are reported later, with their rows.
    """
    try:
        with np.errstate(all="ignore"):
            yield
    except (patsy.PatsyError, TypeError, ValueError) as error:
        cause = error.__cause__ if isinstance(error, patsy.PatsyError) else error
        if isinstance(cause, InputError):
            raise cause from None
        reason = f"{type(cause).__name__}: {cause}" if cause else str(error)
        raise InputError(f"{label} cannot be evaluated. {reason.rstrip('.')}.{hint}") from error


@dataclass(frozen=True, eq=False)
class Expression:
    """The expression of one factor, with what has been fitted to the training rows.

    Attributes
    ----------
    code : str
        The source text.
    tree : ast.expr
        Its syntax tree, in which `freeze_summaries` replaces each summary by a name.
    model_frame : ModelFrame
        Supplies the `namespace`: the caller's functions, modules and constants that formulas use.
    use_floats : bool
        Whether integer variables are converted to floats, which do not overflow.
    summaries : dict
        The value of each name that replaces a summary.
    state : dict
        patsy's state, with the compiled factor under "factor". It is empty for a bare column.
    """

    code: str
    tree: ast.expr
    model_frame: ModelFrame
    use_floats: bool = False
    summaries: dict[str, Any] = field(default_factory=dict)
    state: dict[str, Any] = field(default_factory=dict)

    def is_stateful(self, node: ast.AST) -> bool:
        """Return whether `node` is a call of a stateful transform.

        patsy marks such a function with the attribute `__patsy_stateful_transform__`. `get_name`
        gives None for a dotted name, which patsy does not treat as stateful either.
        """
        if not isinstance(node, ast.Call):
            return False
        name = get_name(node.func) or ""
        # The caller's scope takes precedence over patsy's built-in functions.
        callee = self.model_frame.namespace.get(name, vars(patsy.builtins).get(name))
        return hasattr(callee, "__patsy_stateful_transform__")

    @property
    def error_hint(self) -> str:
        """The advice that ends an error about this expression, if it reads other rows."""
        return f" {CROSS_ROW_HINT}" if has_cross_row_call(self.tree) else ""

    def freeze_summaries(self, frame: ArrayFrame) -> Expression:
        """Return an expression in which each summary is fixed at its value on `frame`.

        The tree is copied because parsed trees are cached and shared, and the freezer edits it in
        place.
        """
        freezer = _SummaryFreezer(self, frame, {})
        tree = deepcopy(self.tree)
        # `generic_visit` skips the root, which must remain an expression with a value for each row.
        freezer.generic_visit(tree)
        return replace(self, tree=tree, summaries=freezer.summaries)

    def fit_transforms(self, frame: ArrayFrame) -> Expression:
        """Return an expression whose stateful transforms are fitted to `frame`.

        This runs patsy's protocol. Nested transforms need several passes over the data, and
        `pass_bins` lists the transforms of each pass. `GuardedTransform` limits the size and range
        of a spline.
        """
        if isinstance(self.tree, ast.Name) and self.tree.id in frame:
            return self
        with wrap_errors(self.code, self.error_hint):
            state = self.compile_node(self.tree)
            for name, transform in state["transforms"].items():
                state["transforms"][name] = GuardedTransform(transform, self.code)
            for pass_index in range(len(state["pass_bins"])):
                # patsy can read the data in chunks. Here the whole frame is one chunk.
                state["factor"].memorize_chunk(state, pass_index, self.build_variables(frame))
                state["factor"].memorize_finish(state, pass_index)
        return replace(self, state=state)

    def evaluate_rows(self, frame: ArrayFrame, clip_splines: bool = False) -> Any:
        """Evaluate the fitted expression on `frame`, to give a value for each row.

        With `clip_splines`, a B-spline is constant outside its boundary knots instead of raising.
        """
        if not self.state:  # A bare column, the only one in `frame`, needs no evaluation by patsy.
            (column,) = frame.arrays.values()
            values = self._convert_variable(column, keep_float32=False)
            # patsy reads levels from a Series.
            return values if is_numeric(values) else wrap_array(values)
        # Copies of the `GuardedTransform` wrappers carry the flag, so `self.state` is not modified.
        transforms = {
            name: replace(transform, clip_splines=clip_splines)
            for name, transform in self.state["transforms"].items()
        }
        state: dict[str, Any] = self.state | {"transforms": transforms}
        with wrap_errors(self.code, self.error_hint):
            return state["factor"].eval(state, self.build_variables(frame))

    def compile_node(self, node: ast.expr) -> dict[str, Any]:
        """Return a new `state` for `node`, which is `tree` or a part of it.

        `memorize_passes_needed` fills the state with the code to evaluate, its namespace, and
        unfitted transforms. The summaries take precedence over the caller's scope.
        """
        factor = patsy.EvalFactor(f"({ast.unparse(node)})")
        state = {"factor": factor}
        environment = patsy.EvalEnvironment([self.summaries, self.model_frame.namespace])
        factor.memorize_passes_needed(state, environment)
        return state

    def build_variables(self, frame: ArrayFrame) -> dict[str, Any]:
        """Return the variables of `frame` by name, as copies that user functions may modify.

        A float32 column is converted to float64, unless the expression has a comparison or a call
        that is not known to be smooth: float32's 0.1 equals 0.1 only before conversion.

        A *container* is a matrix, frame or dict in the caller's scope whose columns, or *members*,
        a formula reads, as in ``X[:, 0]``. `container_members` lists each one's member names or
        indices, and `frame` stores each member as its own column, named like ``X[0]``. The
        container is reassembled from them so that it has the rows of `frame`: as a frame if they
        have names, and otherwise as a matrix. Every other variable is a Series.
        """
        has_comparison = any(isinstance(node, ast.Compare) for node in ast.walk(self.tree))
        keep_float32 = has_comparison or not find_called_names(self.tree) <= _SMOOTH_CALLS
        variables: dict[str, Any] = {
            name: wrap_array(self._convert_variable(values, keep_float32), name, copy=True)
            for name, values in frame.arrays.items()
        }
        for name, members in self.model_frame.container_members.items():
            if format_member_name(name, members[0]) in variables:
                container = pd.DataFrame(
                    {member: variables.pop(format_member_name(name, member)) for member in members}
                )
                variables[name] = container if isinstance(members[0], str) else container.to_numpy()
        return variables

    def _convert_variable(self, values: ColumnArray, keep_float32: bool) -> ColumnArray:
        """Convert a normalized column to a numpy dtype, if one can represent it.

        A normalized column has one of the package's standard dtypes, which may be nullable. The
        dtype kinds are "f" for floats, "i" and "u" for integers, and "b" for booleans. Floats
        become float64, unless `keep_float32`. Integers become floats if some are missing, or if
        `use_floats` is set and no digit would be lost. Booleans with missing values are unchanged.
        """
        kind = values.dtype.kind
        if kind == "f":
            return values if keep_float32 else to_floats(values)
        has_missing = kind in "iub" and pd.isna(values).any()
        if kind in "iu" and (has_missing or (self.use_floats and _is_exact_as_float(values))):
            return to_floats(values)
        return values if has_missing else to_numpy_dtype(values)


def _is_exact_as_float(integers: ColumnArray) -> bool:
    """Return whether all `integers` are in the range in which float64 loses no digit."""
    return bool(((integers >= -_MAX_EXACT_INTEGER) & (integers <= _MAX_EXACT_INTEGER)).all())


@dataclass(frozen=True, eq=False)
class NodeEvaluator:
    """Evaluates parts of `expression` on `frame`, before its stateful transforms are fitted."""

    expression: Expression
    frame: ArrayFrame

    @cached_property
    def variables(self) -> dict[str, Any]:
        """The variables of `frame` by name."""
        return self.expression.build_variables(self.frame)

    def can_evaluate(self, node: ast.expr) -> bool:
        """Return whether `node` is free of stateful transforms.

        Those are not fitted yet, so a node that contains one has no value.
        """
        return not any(map(self.expression.is_stateful, ast.walk(node)))

    def evaluate_node(self, node: ast.expr) -> Any:
        """Return the value of `node`.

        `compile_node` puts a patsy factor for `node` under "factor", whose `eval` runs its code.
        """
        with wrap_errors(self.expression.code, self.expression.error_hint):
            state = self.expression.compile_node(node)
            return state["factor"].eval(state, self.variables)

    def evaluate_or_none(self, node: ast.expr) -> Any:
        """Return the value of `node`, or None if it has a stateful transform or fails.

        The failure is not lost: it is raised when the whole expression is evaluated.
        """
        try:
            return self.evaluate_node(node) if self.can_evaluate(node) else None
        except InputError:
            return None

    def validate_operators(self) -> None:
        """Raise if ``|`` or ``^`` has an operand that is not boolean, since it would be bitwise.

        A user who writes ``x^2`` or ``(1|id)`` means a power or a random effect, as in R. On
        integers Python would silently compute something else.
        """
        for node in ast.walk(self.expression.tree):
            if not isinstance(node, ast.BinOp):
                continue
            message = _BITWISE_MESSAGES.get(type(node.op))
            if message and (self._is_nonboolean(node.left) or self._is_nonboolean(node.right)):
                raise InputError(f"In the term {self.expression.code!r}, {message}")

    def _is_nonboolean(self, node: ast.expr) -> bool:
        """Return whether `node` is a number, or a column with values other than 0 and 1.

        A node with a stateful transform cannot be evaluated yet, so its value is None. A call such
        as ``center(x)`` is then taken to be numeric.
        """
        value = self.evaluate_or_none(node)
        if np.ndim(value) == 0:
            is_number = isinstance(value, Number) and not isinstance(value, bool)
            return is_number or self.expression.is_stateful(node)
        values = pd.Series(np.ravel(value)).dropna()
        return values.dtype.kind != "b" and not values.isin([0, 1]).all()


@dataclass(frozen=True, eq=False)
class _SummaryFreezer(NodeEvaluator, ast.NodeTransformer):
    """Replaces each maximal summary by a name, and collects the values in `summaries`.

    A summary is a part that reads a variable, and does not have one value per row.
    """

    summaries: dict[str, Any]

    def visit(self, node: ast.AST) -> ast.AST:
        """Return the node that replaces `node`.

        That is a new name if `node` is a summary, and otherwise `node` with its descendants
        visited. A plain name or a row count is never replaced. Only a call, subscript or attribute
        can aggregate rows. Parents are visited first, so the largest such part is the one that is
        replaced.
        """
        if get_name(node) or _is_row_count(node):
            return node
        has_variable = any(get_name(descendant) in self.variables for descendant in ast.walk(node))
        if has_variable and isinstance(node, ast.Call | ast.Subscript | ast.Attribute):
            value = self.evaluate_or_none(node)
            if _is_summary(value, len(self.frame)):
                name = f"_summary_{len(self.summaries)}_"
                self.summaries[name] = value
                return ast.Name(name)
        return self.generic_visit(node)


def _is_summary(value: object, row_count: int) -> bool:
    """Return whether `value` is a scalar, or a collection with no axis of length `row_count`.

    A list or tuple must contain only scalars. None, which means that the evaluation failed, is not
    a summary.
    """
    if isinstance(value, np.ndarray | pd.Series | pd.Index):
        return row_count not in value.shape
    if isinstance(value, list | tuple):
        return len(value) != row_count and all(map(np.isscalar, value))
    return value is not None and pd.api.types.is_scalar(value)


def _is_row_count(node: ast.AST) -> bool:
    """Return whether `node` is like ``len(x)``, which must vary in ``np.zeros(len(x))``.

    ``x.size`` and ``x.shape[0]`` count too. Frozen, they would keep the number of training rows.
    """
    if isinstance(node, ast.Subscript):
        node = node.value
    name = node.attr if isinstance(node, ast.Attribute) else get_called_name(node)
    return name in ("len", "shape", "size")
