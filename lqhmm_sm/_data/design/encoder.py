"""Encode a list of formula terms as a design matrix, in the same way for any rows.

The factors are evaluated by `factors`. patsy only codes their contrasts and interactions. A design
has the shape (column_count, row_count), which is the transpose of patsy's.

A *term* is a product of *factors*, each a Python expression whose source text is its *code*. A
factor's value is *boxed* if it is wrapped in ``C()``, patsy's marker of a categorical. A row is
*defined* if no factor is missing in it. An `ArrayFrame` is a lightweight frame of column arrays.
"""

import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from ..._diagnostics import format_value, format_values
from ..._typing import Array
from ...exceptions import InputError
from ..array_frame import ArrayFrame
from ..columns import as_object_index
from ..dtypes import is_numeric, to_floats, to_numpy_dtype
from ..formula.syntax import CROSS_ROW_HINT, has_cross_row_call, list_factor_codes
from .expression import wrap_errors
from .factors import Factor, FactorSet, FactorValue
from .limits import validate_design_size

MAX_DESIGN_VALUE = 1e100  # Squares and products of smaller values are finite.
#: By default patsy drops rows with missing values, which would misalign the design.
_KEEP_MISSING = patsy.NAAction(NA_types=[])
_SIZE_HINT = " Check that no id, and no number stored as text, is used as a factor."

type FactorValues = dict[str, FactorValue]  #: keyed by the factor's code


class DesignEncoder:
    """Encodes `terms`, whose `factors` have been fitted to the training rows.

    Attributes
    ----------
    factors : dict of str to Factor
        Those of `terms`, keyed by their codes.
    column_names : list of str
        The design's columns.
    term_indices : dict of Term to list of int
        The indices of each term's columns.
    levels : dict of str to tuple
        The levels of each categorical factor, keyed by its code.
    variables : list of str
        The columns of the frame that it reads.
    """

    def __init__(self, terms: Sequence[patsy.Term], factors: FactorSet) -> None:
        """Let patsy choose the columns and the contrasts from the factors' training values.

        The values were computed when `factors` was fitted, so patsy receives them as data, through
        lookup factors, and evaluates no user code. Its `DesignInfo` then records the columns
        and the contrasts for all later rows. `validate_design_size` raises if the design has too
        many columns or values.
        """
        self._factor_set = factors
        self.factors = {code: factors.by_code[code] for code in list_factor_codes(terms)}
        self.variables = self.list_variables(*terms)
        self._training_rows = factors.training_rows.select_columns(self.variables)
        row_count = len(self._training_rows)
        values = {code: _prepare_training_value(factor) for code, factor in self.factors.items()}
        _validate_min_size(terms, values, row_count)

        patsy_terms = [
            patsy.Term(map(patsy.LookupFactor, list_factor_codes([term]))) for term in terms
        ]
        data = {code: _to_patsy_value(value) for code, value in values.items()}
        # The arguments are one list of terms, a function that returns the data in chunks, and an
        # empty namespace, since the factors have already been evaluated.
        with wrap_errors("The formula"):
            (self._design_info,) = patsy.design_matrix_builders(
                [patsy_terms], lambda: [data], patsy.EvalEnvironment([]), _KEEP_MISSING
            )
        self.column_names: list[str] = self._design_info.column_names
        validate_design_size(len(self.column_names), row_count, "The formula", _SIZE_HINT)
        indices = list(range(len(self.column_names)))
        self.term_indices = {
            term: indices[self._design_info.term_slices[patsy_term]]
            for term, patsy_term in zip(terms, patsy_terms, strict=True)
        }
        self.levels: dict[str, tuple[Any, ...]] = {
            factor.name(): info.categories
            for factor, info in self._design_info.factor_infos.items()
            if info.type == "categorical"
        }

    def list_variables(self, *terms: patsy.Term) -> list[str]:
        """Return the columns of the frame that `terms` read, without duplicates."""
        factors = [self.factors[code] for code in list_factor_codes(terms)]
        return list(dict.fromkeys(name for factor in factors for name in factor.variables))

    def get_contrast_matrices(self) -> dict[str, Array]:
        """Return the (level_count, column_count) matrix of each term that is one categorical.

        The keys are the factors' codes. patsy's `term_codings` lists the subterms of each term, and
        a main effect has one. Row i of a matrix has the design values of level i, so differences of
        rows give the contrasts that compare two levels.
        """
        return {
            factor.name(): contrast.matrix
            for term, codings in self._design_info.term_codings.items()
            if len(term.factors) == len(codings) == 1
            for factor, contrast in codings[0].contrast_matrices.items()
        }

    def validate_estimable(self, design: Array, indices: list[int], labels: pd.Index) -> None:
        """Raise `InputError` if a row of `design` needs a column that was dropped as redundant.

        The retained columns, `indices`, determine the others in the training rows. A new row that
        breaks that relation, such as an empty cell of two factors, has no estimable prediction.
        `design` is (column_count, row_count), and `labels` names its rows.
        """
        dropped = np.setdiff1d(np.arange(len(design)), indices)
        if not len(dropped):
            return
        training = self.encode_rows(self._training_rows, pd.RangeIndex(len(self._training_rows)))
        relation = np.linalg.lstsq(training[indices].T, training[dropped].T)[0].T
        training_errors = np.abs(training[dropped] - relation @ training[indices])
        errors = np.abs(design[dropped] - relation @ design[indices])
        errors -= training_errors.max(axis=1, keepdims=True)  # A column may be nearly redundant.
        is_violated = errors > 1e-5 * (1 + np.abs(relation) @ np.abs(design[indices]))
        if is_violated.any():
            names = [self.column_names[index] for index in dropped[is_violated.any(axis=1)]]
            raise InputError(
                f"Row {format_values(labels[is_violated.any(axis=0)])} cannot be predicted. It "
                f"depends on {format_values(names)}, which the fit dropped, since no fitted row "
                "has that combination of values."
            )

    def has_singleton_level(self, term: patsy.Term) -> bool:
        """Return whether a categorical factor of `term` has a level in only one training row."""
        codes = self.levels.keys() & list_factor_codes([term])
        values = (pd.Series(self.factors[code].training_value.data) for code in codes)
        return any((levels.value_counts() == 1).any() for levels in values)

    def mark_defined_rows(self, frame: pd.DataFrame | ArrayFrame) -> Array:
        """Mark the rows of `frame` that have a value for every term."""
        return self._factor_set.mark_defined_rows(frame, self.factors)

    def mask_unknown_levels(
        self, frame: pd.DataFrame, categorical_names: Collection[str]
    ) -> pd.DataFrame:
        """Return the variables in `frame`, with infinite numbers and new levels set to missing.

        `categorical_names` are variables whose values are levels, even if they are numbers.

        A level is new if it is not in the training rows. The result can be encoded without an error
        for those values, since they count as missing. It prepares the values from which covariates
        are imputed, which may come from rows that were not fitted.
        """
        masked = {}
        for name, training_values in self._training_rows.items():
            values = frame[name]
            if is_numeric(training_values) and name not in categorical_names:
                masked[name] = values.mask(np.isinf(to_floats(values)))
            else:
                masked[name] = values.where(values.isin(training_values.dropna().unique()))
        return pd.DataFrame(masked, frame.index)

    def encode_rows(
        self, frame: pd.DataFrame | ArrayFrame, labels: pd.Index, noun: str = "row"
    ) -> Array:
        """Return the design of `frame`, all of whose rows must be defined.

        Raise for a new level or a value that is not finite. The message calls the row a `noun`,
        and names it by `labels`.
        """
        # Without factors, the only possible column is the intercept.
        if not len(frame) or not self.factors:
            return np.ones((len(self.column_names), len(frame)))
        frame = ArrayFrame.from_frame(frame)
        values = self._evaluate_factors(frame)
        for code in self.levels:
            is_new = self._mark_new_levels(code, values[code])
            if is_new.any():
                new_levels = pd.Series(values[code].data)[is_new]
                location = f"{noun} {format_values(labels[is_new], 2)}"
                if new_levels.hasnans:
                    raise InputError(
                        f"The term {code!r} has no level for {location}. {self._get_remedy(code)}"
                    )
                raise InputError(
                    f"The term {code!r} has the new level {format_values(new_levels.unique())} in "
                    f"{location}. The model's levels are {format_values(self.levels[code], 8)}."
                )
        design = self._build_matrix(values)
        # The maximum of |design|, without allocating a copy of it.
        max_magnitude = np.maximum(design.max(initial=0), -design.min(initial=0))
        if not max_magnitude < MAX_DESIGN_VALUE:  # It is NaN if any value is.
            raise self._build_value_error(design, frame, labels, noun)
        return design

    def encode_imputed_rows(self, frame: pd.DataFrame) -> Array:
        """Return the design of imputed rows, with NaN where `encode_rows` would raise.

        The package imputes covariates for visits that have no row, such as missed ones. An imputed
        value may lie outside the training data, which is not an error in the user's input. A
        B-spline is constant outside its boundary knots. The result is (column_count, row_count).
        """
        if not self.factors:
            return np.ones((len(self.column_names), len(frame)))
        design = np.full((len(self.column_names), len(frame)), np.nan)
        array_frame = ArrayFrame.from_frame(frame)
        defined_rows = np.flatnonzero(self.mark_defined_rows(array_frame))
        if len(defined_rows):
            values = self._evaluate_factors(array_frame.take_rows(defined_rows), clip_splines=True)
            is_valid = np.ones(len(defined_rows), dtype=bool)
            for code in self.levels:
                is_valid &= ~self._mark_new_levels(code, values[code])
            # These index `defined_rows`, which in turn index `frame`. The other rows remain NaN.
            valid_indices = np.flatnonzero(is_valid)
            if len(valid_indices):
                values = {code: value.take_rows(valid_indices) for code, value in values.items()}
                design[:, defined_rows[valid_indices]] = self._build_matrix(values)
        return np.where(np.abs(design) < MAX_DESIGN_VALUE, design, np.nan)

    def _evaluate_factors(self, frame: ArrayFrame, clip_splines: bool = False) -> FactorValues:
        """Return each factor's value on `frame`, whose columns get their training categories.

        With `clip_splines`, a B-spline is constant outside its boundary knots instead of raising.
        """
        frame = self._factor_set.restore_categories(frame.select_columns(self.variables))
        return {
            code: factor.evaluate_rows(frame, clip_splines) for code, factor in self.factors.items()
        }

    def _mark_new_levels(self, code: str, value: FactorValue) -> Array:
        """Mark the rows in which the categorical factor `code` is missing, or has a new level.

        A `value` that is not one-dimensional is left for patsy to reject.
        """
        if np.ndim(value.data) != 1:
            return np.zeros(len(value.data), dtype=bool)
        return _find_level_codes(value.data, self.levels[code]) < 0

    def _build_matrix(self, values: FactorValues) -> Array:
        """Return the design, (column_count, row_count), of factor `values` with no new levels."""
        data = {
            code: _to_patsy_value(value, self.levels.get(code)) for code, value in values.items()
        }
        with wrap_errors("The formula"):
            (matrix,) = patsy.build_design_matrices([self._design_info], data, _KEEP_MISSING)
        return np.asarray(matrix).T

    def _get_remedy(self, *codes: str) -> str:
        """Return the advice for a row in which one of the factors `codes` has no valid value.

        `has_cross_row_call` detects a method such as ``shift``, which gives NaN in the first row.
        The advice is then to compute the column before fitting.
        """
        if any(has_cross_row_call(self.factors[code].tree) for code in codes):
            return CROSS_ROW_HINT
        return "Change the transform, or set such values to missing."

    def _build_value_error(
        self, design: Array, frame: ArrayFrame, labels: pd.Index, noun: str
    ) -> InputError:
        """Return the error for the first invalid value in the `design` of `frame`.

        It lists that row's values of the term's variables. See `encode_rows` for the arguments.
        """
        is_valid = np.abs(design) < MAX_DESIGN_VALUE
        column, row = np.argwhere(~is_valid)[0].tolist()
        value = design[column, row]
        term = next(term for term, indices in self.term_indices.items() if column in indices)
        variable_values = "".join(
            f", where {name} is {format_value(frame[name].iloc[row])}"
            for name in self.list_variables(term)
        )
        problem = "too large" if np.isfinite(value) else "not finite"
        return InputError(
            f"{self.column_names[column]!r} is {problem} ({value}) for {noun} "
            f"{format_value(labels[row])}{variable_values}. "
            f"{self._get_remedy(*list_factor_codes([term]))}"
        )


def _prepare_training_value(factor: Factor) -> FactorValue:
    """Return the training value of `factor` without unused categories. Raise if it has dates.

    An unused category would give a column of zeros. Dates and durations (dtype kinds "M" and "m")
    are allowed only inside ``C()``.
    """
    value = factor.training_value
    if value.dtype.kind in "mM" and not value.is_boxed:
        raise InputError(
            f"The term {factor.code!r} contains dates or durations, such as "
            f"{pd.Series(value.data).iloc[0]}. Convert it to a number, such as the days since "
            "the start."
        )
    if isinstance(value.dtype, pd.CategoricalDtype):
        return value._replace(data=pd.Series(value.data).cat.remove_unused_categories())
    return value


def _find_level_codes(values: Any, levels: tuple[Any, ...]) -> Array:
    """Return the index in `levels` of each of `values`, or -1 if it is missing or absent.

    Labels are compared as in Python and patsy, where 1 equals True.
    """
    label_index, labels = pd.factorize(pd.Series(values))
    codes_by_level = {level: code for code, level in enumerate(levels)}
    codes = [codes_by_level.get(label, -1) for label in labels]
    return np.array([*codes, -1])[label_index]  # A missing value has the index -1.


def _to_patsy_value(value: FactorValue, levels: tuple[Any, ...] | None = None) -> object:
    """Convert `value` to a type that patsy handles. A Categorical is recoded to `levels`.

    `levels` are the factor's training levels, or None for a numeric factor and during training.
    patsy requires a Categorical to have exactly those categories. A boxed value is wrapped in
    ``C()`` again.
    """
    data = value.data
    dtype = value.dtype
    if isinstance(dtype, pd.CategoricalDtype) and levels is not None:
        return pd.Categorical.from_codes(_find_level_codes(data, levels), as_object_index(levels))
    # The dtype kinds "i", "u" and "f" are signed and unsigned integers, and floats.
    is_plain_number = isinstance(dtype, np.dtype) and dtype.kind in "iuf" and not value.is_boxed
    if is_plain_number and levels is None:
        return np.asarray(data)  # patsy would convert a Series to a DataFrame, which is slow.
    if isinstance(data, pd.Series | pd.DataFrame):
        # patsy requires the indexes of all the factors to agree.
        data = data.reset_index(drop=True)
    # Without missing values, a nullable pandas dtype can become a numpy one, which patsy handles.
    if isinstance(data, pd.Series) and not data.hasnans:
        data = to_numpy_dtype(data)
    return patsy.builtins.C(data, value.contrast, value.levels) if value.is_boxed else data


def _validate_min_size(terms: Sequence[patsy.Term], values: FactorValues, row_count: int) -> None:
    """Validate the size of each term and of the design, before patsy allocates any contrasts.

    A term's width is the product of its factors' widths. Each term is checked at full rank, and the
    design with the reduced widths, which give a lower bound on its number of columns. A user's
    contrast matrix sets its own width, so such a factor counts as reduced in both.
    """
    full_widths = {}  # the columns of each factor, if it is coded at full rank
    reduced_widths = {}  # and if it is coded without its reference level
    for code, value in values.items():
        # A categorical's width is its number of levels, and a numeric factor's is its number of
        # columns. Subtracting `has_levels` (0 or 1) removes the reference level.
        has_levels = value.is_categorical and np.ndim(value.data) == 1
        width = (
            pd.Series(value.data).nunique() if has_levels else math.prod(np.shape(value.data)[1:])
        )
        reduced_widths[code] = max(1, width - has_levels)
        contrast = value.contrast
        has_contrast_matrix = isinstance(contrast, patsy.ContrastMatrix) or np.ndim(contrast) == 2
        full_widths[code] = reduced_widths[code] if has_contrast_matrix else width
    total_width = 0
    for term in terms:
        codes = list_factor_codes([term])
        term_width = math.prod(full_widths[code] for code in codes)
        validate_design_size(term_width, row_count, f"The term {term.name()!r}", _SIZE_HINT)
        total_width += math.prod(reduced_widths[code] for code in codes)
    validate_design_size(total_width, row_count, "The formula", _SIZE_HINT)
