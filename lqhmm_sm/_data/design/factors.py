"""Fit the factors of the formulas, so that a row has the same value in training and prediction.

A *factor* is one Python expression of a formula, numeric or categorical. Fitting has two stages:

1. `freeze_summaries`, on the rows that have its required variables. After that, `mark_defined_rows`
   can tell which rows have a value.
2. `fit_transforms`, on the rows that the model uses. After that, it can be evaluated on any rows.

A *summary* is a part of the expression that aggregates rows, such as ``x.mean()``, and freezing
replaces it by its value. A *stateful transform*, such as patsy's ``center(x)``, stores what it
estimates from the training rows. A factor that still depends on other rows, such as ``x.rank()``,
needs a *lookup*: a new row gets the value of a training row with the same variables. A row is
*defined* if the factor is not missing in it. An `ArrayFrame` is a lightweight frame of column
arrays.
"""

from collections.abc import Collection, Iterable
from copy import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from patsy.categorical import guess_categorical

from ..._diagnostics import format_value, format_values
from ..._typing import Array
from ...exceptions import InputError
from ..array_frame import ArrayFrame
from ..dtypes import is_numeric, match_precision
from ..formula.syntax import (
    find_called_names,
    find_usages,
    get_called_name,
    get_name,
    has_cross_row_call,
    list_factor_codes,
    parse_factor,
    unwrap_factor,
)
from ..model_frame import ModelFrame
from .expression import Expression, NodeEvaluator
from .missing_values import find_required_names, mark_missing_rows

_TEXT_CALLS = {"astype", "str", "format", "repr"}  # These distinguish 1 from 1.0.
#: patsy's private class for the result of ``C()``.
_CATEGORICAL_BOX = type(patsy.builtins.C([]))
_ARRAY_TYPES = np.ndarray | pd.Series | pd.Index | pd.api.extensions.ExtensionArray
_PROBE_COUNT = 12  # rows that are evaluated alone, to detect dependence on other rows


class FactorValue(NamedTuple):
    """The value of a factor on some rows.

    Attributes
    ----------
    data : array-like of shape (row_count,) or (row_count, column_count)
    is_boxed : bool
        Whether the factor is wrapped in ``C()``.
    contrast, levels : object
        The arguments of that ``C()``.
    """

    data: Any
    is_boxed: bool = False
    contrast: Any = None
    levels: Any = None

    @classmethod
    def from_expression(
        cls, expression: Expression, frame: ArrayFrame, clip_splines: bool = False
    ) -> FactorValue:
        """Evaluate the fitted `expression` on `frame`, and raise unless each row has a value.

        ``C()`` returns a wrapper object, which is unpacked so that its data can be indexed by row.
        With `clip_splines`, a B-spline is constant outside its boundary knots instead of raising.
        """
        result = expression.evaluate_rows(frame, clip_splines)
        value = cls(result)
        if isinstance(result, _CATEGORICAL_BOX):
            value = cls(result.data, True, result.contrast, result.levels)
        if np.shape(value.data)[:1] != (len(frame),):
            raise InputError(f"The term {expression.code!r} must give one value for each row.")
        return value

    @property
    def is_categorical(self) -> bool:
        """Whether patsy codes the value with contrasts.

        That is so inside ``C()``, or if patsy's `guess_categorical` finds a dtype that is not
        numeric, such as text or booleans.
        """
        return self.is_boxed or guess_categorical(self.data)

    @property
    def dtype(self) -> Any:
        """The dtype of `data` if it is a numpy or pandas array, and otherwise object."""
        return self.data.dtype if isinstance(self.data, _ARRAY_TYPES) else np.dtype(object)

    def take_rows(self, rows: Array) -> FactorValue:
        """Return the value at the indices `rows`."""
        data = self.data if hasattr(self.data, "take") else np.asarray(self.data)
        return self._replace(data=data.take(rows, axis=0))

    def to_matrix(self) -> Array:
        """Return numbers, or else text, of shape (row_count, column_count).

        This common form lets any two values be compared and sorted. A categorical goes through the
        object dtype, so its levels become text even if they are numbers.
        """
        data = np.array(self.data, object if self.is_categorical else None, ndmin=1, copy=None)
        matrix = data.reshape(len(data), -1)
        return matrix if is_numeric(matrix) else matrix.astype(str)

    def is_close(self, other: FactorValue, scale: float = 0) -> bool:
        """Return whether `other` is equal, to within 1e-9 * (abs(other) + `scale`) in each entry.

        `scale` is a typical magnitude, which allows rounding error in entries near 0. Text must be
        exactly equal.
        """
        left = self.to_matrix()
        right = other.to_matrix()
        if left.shape == right.shape and is_numeric(left) and is_numeric(right):
            return np.allclose(left, right, rtol=1e-9, atol=1e-9 * scale, equal_nan=True)
        return np.array_equal(left, right)


class Factor:
    """One factor of a formula.

    Parameters
    ----------
    code : str
        Its source text.
    model_frame : ModelFrame
    column_names : collection of str
        The columns of the frames on which it will be evaluated.

    Attributes
    ----------
    tree : ast.expr
    variables : list of str
        The columns that it reads.
    required_variables : list of str
        Those without which a row has no value.
    training_value : FactorValue
        Set by `fit_transforms`.
    """

    training_value: FactorValue

    def __init__(self, code: str, model_frame: ModelFrame, column_names: Collection[str]) -> None:
        """Parse `code`, and find the columns that it reads."""
        self.code = code
        self.tree = parse_factor(code)
        self._expression = Expression(code, self.tree, model_frame)
        usages = find_usages({"formula": [patsy.Term([patsy.EvalFactor(code)])]})
        # `is_value` excludes a name that is only called as a function. `members` are the columns
        # that are read from a matrix, frame or dict in the caller's scope, as in X[:, 0].
        names = [name for name, usage in usages.items() if usage.is_value and name in column_names]
        members = model_frame.get_member_columns(usages)
        # This omits a name whose missing values the expression handles, as in x.fillna(0).
        required_names = find_required_names(self._expression)
        self.variables = names + members
        self.required_variables = [name for name in names if name in required_names] + members
        self._is_variable = get_name(unwrap_factor(self.tree)) is not None  # x, C(x) or I(x)
        self._needs_lookup = False

    def freeze_summaries(self, frame: ArrayFrame) -> None:
        """Fix summaries such as ``x.max()`` at their values on `frame`.

        This also rejects ``|`` and ``^`` between numbers, and decides whether integers are
        evaluated as floats. A bare name needs none of that.
        """
        if get_name(self.tree):
            return
        frame = frame.select_columns(self.variables)
        NodeEvaluator(self._expression, frame).validate_operators()
        # A plain variable has no arithmetic that could overflow.
        use_floats = not self._is_variable and self._can_use_floats(frame)
        self._expression = replace(self._expression, use_floats=use_floats).freeze_summaries(frame)

    def mark_defined_rows(self, frame: ArrayFrame) -> Array:
        """Mark the rows that have a value. A variable that `frame` lacks counts as not missing.

        The mask is (row_count,). Beyond the required variables, missing values are traced through
        the expression, so that ``np.where(a, b, 0)`` needs `b` only where `a` is true. A
        categorical result that is NaN is missing too. A numeric NaN from complete variables, as
        from ``np.log(-1)``, counts as defined, so that the encoder reports it as an error.
        """
        is_defined = frame.mark_complete_rows(self.required_variables)
        can_evaluate = all(name in frame for name in self.variables) and is_defined.any()
        # A factor that reads other rows cannot be traced row by row.
        is_opaque = self._needs_lookup or has_cross_row_call(self.tree)
        if self._is_variable or is_opaque or not can_evaluate:
            return is_defined
        tree = self._expression.tree
        rows = frame.select_columns(self.variables).take_rows(is_defined)
        evaluator = NodeEvaluator(self._expression, rows)
        is_missing = mark_missing_rows(tree, evaluator)
        # The value inside any C() or I(), or None if it cannot be evaluated yet.
        value = evaluator.evaluate_or_none(unwrap_factor(tree))
        has_value_per_row = np.shape(value) == is_missing.shape
        if has_value_per_row and (get_called_name(tree) == "C" or guess_categorical(value)):
            is_missing = is_missing | np.asarray(pd.isna(value))
        # `is_missing` covers only the rows that were still defined.
        is_defined[is_defined] = ~is_missing
        return is_defined

    def fit_transforms(self, frame: ArrayFrame) -> None:
        """Fit the stateful transforms to the training rows `frame`, and evaluate those rows.

        It also tests whether a row's value still depends on the other rows, in which case new rows
        need a lookup.
        """
        self._training_rows = frame.select_columns(self.variables)
        self._expression = self._expression.fit_transforms(self._training_rows)
        self.training_value = FactorValue.from_expression(self._expression, self._training_rows)
        self._needs_lookup = not self._is_variable and self._is_row_dependent()

    def evaluate_rows(self, frame: ArrayFrame, clip_splines: bool) -> FactorValue:
        """Return the value on `frame`, all of whose rows must be defined.

        With `clip_splines`, a B-spline is constant outside its boundary knots instead of raising.
        """
        frame = frame.select_columns(self.variables)
        # The training value is already computed.
        if frame.equals(self._training_rows):
            return self.training_value
        # A lookup and a categorical factor compare values exactly, so floats are converted to the
        # precision, float32 or float64, that they had in training.
        if self._needs_lookup or self.training_value.is_categorical:
            for name, reference in self._training_rows.arrays.items():
                frame = frame.assign({name: match_precision(frame.arrays[name], reference)})
        if self._needs_lookup:
            return self._lookup_training_values(frame)
        return FactorValue.from_expression(self._expression, frame, clip_splines)

    def _can_use_floats(self, frame: ArrayFrame) -> bool:
        """Return whether converting integer variables to floats changes nothing but an overflow.

        Integer arithmetic, as in ``I(x**4)``, overflows silently, so floats are preferred. But some
        expressions need integers, so this evaluates `frame` both ways and compares the results.
        """
        integer_names = [name for name, values in frame.arrays.items() if values.dtype.kind in "iu"]
        if not integer_names or find_called_names(self.tree) & _TEXT_CALLS:
            return False

        def evaluate_trial(rows: ArrayFrame, use_floats: bool) -> FactorValue | None:
            """Fit and evaluate a copy of the expression on `rows`, or return None if it fails."""
            try:
                expression = replace(self._expression, use_floats=use_floats).fit_transforms(rows)
                return FactorValue.from_expression(expression, rows)
            except InputError:  # `fit_transforms` raises it again, unless the other dtype works.
                return None

        as_integers = evaluate_trial(frame, False)
        as_floats = evaluate_trial(frame, True)
        # If only one dtype works, use that one.
        if as_integers is None or as_floats is None:
            return as_floats is not None
        if as_integers.is_close(as_floats):
            return True
        if as_floats.is_categorical and np.strings.endswith(as_floats.to_matrix(), ".0").any():
            return False  # C(t // 2) must have the level 1, and not 1.0.
        # If they agree on small integers, here from 1 to 5, the difference was an overflow.
        small_integers = frame.assign({name: frame[name] % 5 + 1 for name in integer_names})
        as_integers = evaluate_trial(small_integers, False)
        as_floats = evaluate_trial(small_integers, True)
        return as_integers is None or as_floats is None or as_integers.is_close(as_floats)

    def _is_row_dependent(self) -> bool:
        """Return whether a row's value depends on the other rows, as with ``x.rank()``.

        The factor is evaluated again on every second row in reverse order, and on single rows from
        across its range. Each of those is duplicated, so that no array has the length 1.
        """
        matrix = self.training_value.to_matrix()
        # The largest magnitude sets the absolute tolerance of the comparisons.
        scale = np.abs(matrix[np.isfinite(matrix)]).max(initial=0) if is_numeric(matrix) else 0
        # The probes are the rows at evenly spaced ranks of the value's first column.
        ranks = np.linspace(0, len(matrix) - 1, _PROBE_COUNT).astype(np.intp)
        order = matrix[:, 0].argsort(kind="stable")
        probes = np.unique(order[ranks])
        # Each row of `np.c_[probes, probes]` is one probe's index, twice. An error on a subset of
        # the training rows also shows dependence on the other rows.
        for rows in [np.arange(len(matrix))[::-2], *np.c_[probes, probes]]:
            try:
                value = FactorValue.from_expression(
                    self._expression, self._training_rows.take_rows(rows)
                )
            except InputError:
                return True
            if not value.is_close(self.training_value.take_rows(rows), scale):
                return True
        return False

    def _lookup_training_values(self, frame: ArrayFrame) -> FactorValue:
        """Give each row of `frame` the value of the training rows that have the same variables.

        Raise if there is no such row, or if the variables do not determine the training value.
        """
        training_count = len(self._training_rows)
        # Code each variable over the training rows followed by the new rows. The initial zeros
        # allow a factor with no variables.
        codes = [np.zeros(training_count + len(frame), np.intp)]
        for name, values in self._training_rows.items():
            all_values = pd.concat([values.astype(object), frame[name].astype(object)])
            codes.append(pd.factorize(all_values)[0])
        _, first_rows, inverse = np.unique(codes, axis=1, return_index=True, return_inverse=True)
        # A row's match is the first row with the same codes. An index of `training_count` or more
        # means that no training row has them.
        training_matches, matches = np.split(first_rows[inverse], [training_count])
        # If the variables determine the value, each training row has the value of its match.
        matched_value = self.training_value.take_rows(training_matches)
        is_determined = self.training_value.is_close(matched_value)
        if not is_determined or (matches >= training_count).any():
            raise InputError(
                f"The term {self.code!r} depends on which rows it is computed from, so it cannot "
                "be applied to other rows. Use center() or standardize(), or compute the column "
                "before fitting."
            )
        return self.training_value.take_rows(matches)


class FactorSet:
    """The distinct factors of `terms`. The other parameters are those of `Factor`.

    Attributes
    ----------
    by_code : dict of str to Factor
    training_rows : ArrayFrame
        Set by `fit_transforms`. Until then it has no columns.
    """

    training_rows = ArrayFrame({}, pd.RangeIndex(0))

    def __init__(
        self, terms: Iterable[patsy.Term], model_frame: ModelFrame, column_names: Collection[str]
    ) -> None:
        """Create one unfitted `Factor` for each distinct code (source text) in `terms`."""
        self.by_code = {
            code: Factor(code, model_frame, column_names) for code in list_factor_codes(terms)
        }

    @property
    def required_variables(self) -> list[str]:
        """The columns without which some factor has no value. They may repeat."""
        return [name for factor in self.by_code.values() for name in factor.required_variables]

    def freeze_summaries(self, frame: ArrayFrame) -> None:
        """Fix each factor's summaries on `frame`, whose rows have the required variables."""
        for factor in self.by_code.values():
            factor.freeze_summaries(frame)

    def fit_transforms(self, frame: ArrayFrame) -> None:
        """Fit each factor to the training rows `frame`."""
        self.training_rows = frame
        for factor in self.by_code.values():
            factor.fit_transforms(frame)

    def mark_defined_rows(
        self, frame: pd.DataFrame | ArrayFrame, codes: Iterable[str] | None = None
    ) -> Array:
        """Mark the rows that have a value for the factors `codes`, or by default for all.

        The mask is (row_count,). The factors are evaluated only on the rows that have all of their
        required variables. A new level is not an error here.
        """
        factors = [self.by_code[code] for code in (self.by_code if codes is None else codes)]
        frame = ArrayFrame.from_frame(frame)
        is_defined = frame.mark_complete_rows(
            name for factor in factors for name in factor.required_variables
        )
        names = [name for factor in factors for name in factor.variables if name in frame]
        rows = self.restore_categories(
            frame.select_columns(names).take_rows(is_defined), strict=False
        )
        masks = [factor.mark_defined_rows(rows) for factor in factors]
        # Each of `masks` covers only the rows that have the required variables.
        is_defined[is_defined] = np.all(masks, axis=0)
        return is_defined

    def restore_categories(self, frame: ArrayFrame, strict: bool = True) -> ArrayFrame:
        """Give the columns of `frame` the categorical dtypes that they had in training.

        A column with a new level raises if `strict`, and is otherwise left unchanged.

        The order of the categories determines the contrasts, and comparisons of an ordered
        Categorical.
        """
        for name, training_values in self.training_rows.arrays.items():
            dtype = training_values.dtype
            if dtype.name != "category" or name not in frame or frame.arrays[name].dtype is dtype:
                continue
            values = frame[name]
            levels = dtype.categories
            # Each value's index among the training levels, or -1.
            codes = levels.astype(object).get_indexer(values.astype(object))
            if levels.dtype.kind == values.dtype.kind == "f":  # The levels may be from float32.
                rounded = values.astype(np.float32).astype(float)
                codes = np.where(codes < 0, levels.get_indexer(rounded), codes)
            new_levels = values[codes < 0].dropna().unique()
            if not len(new_levels):
                frame = frame.assign({name: pd.Categorical.from_codes(codes, dtype=dtype)})
            elif strict:
                raise InputError(
                    f"Column {format_value(name)} has the new level {format_values(new_levels)}. "
                    f"The model's levels are {format_values(levels, 8)}."
                )
        return frame
