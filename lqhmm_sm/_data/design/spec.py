"""Fit the encoders of all of a model's designs to the training rows, and apply them to any rows.

The "fixed", "state" and "class" designs form the *location*. The "scale", "initial" and
"transition" designs are *centered* at their training means. The "membership" design has a row for
each subject, from the subject's *baseline* variables. A design has the shape
(column_count, row_count) unless its docstring says otherwise.

The location is the response's linear predictor, whose "state" and "class" coefficients vary by
hidden state and by latent class. The centered designs predict the error scale, the first state and
the transitions, and "membership" predicts the class.

A *term* is a product of *factors*, which are Python expressions. Fitting a factor first *freezes
its summaries*, which replaces a part such as ``x.mean()`` by its value, and then fits its
transforms, such as ``center(x)``. A row is *defined* if no factor is missing in it. An *encoder*
converts rows to the columns of some terms. The `ModelFrame` has the formulas and the user's
variables.
"""

from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd
import patsy

from ..._diagnostics import format_count, format_value, format_values
from ..._hmm.panel import (
    CENTERED_DESIGNS,
    LOCATION_DESIGNS,
    EncodedRows,
    enumerate_cells,
)
from ..._typing import Array
from ...exceptions import InputError
from ..array_frame import ArrayFrame
from ..dtypes import is_numeric
from ..formula.formulas import DROPOUT_TIME, FORMULA_ARGUMENTS, ROW_DESIGNS, Formulas
from ..formula.syntax import CROSS_ROW_HINT, has_cross_row_call
from ..model_frame import ModelFrame
from .arrays import quote_name
from .collinearity import mark_independent_columns, validate_rank
from .encoder import DesignEncoder
from .factors import FactorSet


class ModelFactors(NamedTuple):
    """The factors that are evaluated on rows, including the response, and on subjects."""

    row_factors: FactorSet
    subject_factors: FactorSet

    @classmethod
    def from_model_frame(cls, model_frame: ModelFrame) -> ModelFactors:
        """Create the unfitted factors of the formulas of `model_frame`.

        The dropout time, which the model supplies, is available only to the membership terms.
        `formulas.terms` has each design's parsed terms, and `ROW_DESIGNS` are all the designs but
        membership. A `FactorSet` takes the terms, and the names of the columns that they may read.
        """
        formulas = model_frame.formulas
        names = list(model_frame.variables)
        row_terms = [term for design in ROW_DESIGNS for term in formulas.terms[design]]
        return cls(
            FactorSet([formulas.response, *row_terms], model_frame, names),
            FactorSet(formulas.terms["membership"], model_frame, [*names, DROPOUT_TIME]),
        )

    def select_rows(
        self, variables: ArrayFrame, baseline: ArrayFrame, subject: Array, is_observed: Array
    ) -> tuple[Array, Array, Array]:
        """Freeze the factors' summaries, and find the rows on which the model can be fitted.

        There are two passes, because a factor can be evaluated only after its summaries are frozen.
        The first needs only the *required* variables, without which a factor never has a value.

        Parameters
        ----------
        variables, baseline : ArrayFrame
            The variables of each row, and of each subject.
        subject, is_observed : ndarray of shape (row_count,)
            Each row's index in `baseline`, and whether it has a subject and a response.

        Returns
        -------
        is_candidate, has_covariates, is_usable : ndarray of shape (row_count,)
            The observed rows that have every required variable, and so define the summaries.
            The observed rows that have a value for every row factor. And those of the latter whose
            subject has a value for every membership term. Without a candidate, all three are False.
        """
        has_row_variables = variables.mark_complete_rows(self.row_factors.required_variables)
        has_baseline = baseline.mark_complete_rows(self.subject_factors.required_variables)
        is_candidate = is_observed & has_row_variables & has_baseline[subject]
        if not is_candidate.any():
            return is_candidate, is_candidate, is_candidate
        self.row_factors.freeze_summaries(variables.take_rows(is_candidate))
        self.subject_factors.freeze_summaries(baseline.take_rows(np.unique(subject[is_candidate])))
        has_covariates = is_observed.copy()
        observed_rows = variables.take_rows(is_observed)
        has_covariates[is_observed] = self.row_factors.mark_defined_rows(observed_rows)
        has_membership_terms = self.subject_factors.mark_defined_rows(baseline)
        return is_candidate, has_covariates, has_covariates & has_membership_terms[subject]


def mark_responses(model_frame: ModelFrame) -> Array:
    """Mark the rows of `model_frame` in which the response has a value.

    The response may be an expression, so it is evaluated with temporary factors. The mask is
    (row_count,). Those are discarded, since the model's own summaries are frozen on the rows that
    also have covariates.
    """
    variables = ArrayFrame.from_frame(model_frame.variables)
    factors = FactorSet([model_frame.formulas.response], model_frame, variables.arrays)
    is_complete = variables.mark_complete_rows(factors.required_variables)
    factors.freeze_summaries(variables.take_rows(is_complete))
    return factors.mark_defined_rows(variables)


def fit_encoder(model_frame: ModelFrame, frame: pd.DataFrame, argument: str) -> DesignEncoder:
    """Fit an encoder of the main formula's terms to all the rows of `frame`.

    No row may be dropped, so raise if a term is undefined in some row, or reads other rows, as
    ``x.shift()`` does. The message names `argument`.

    It serves the regression on completed data, whose rows include imputed visits.
    """
    terms = model_frame.formulas.terms["fixed"]
    rows = ArrayFrame.from_frame(frame)
    factors = FactorSet(terms, model_frame, rows.arrays)
    factors.freeze_summaries(rows)
    for code, factor in factors.by_code.items():
        if has_cross_row_call(factor.tree):
            raise InputError(f"{argument} does not support {code!r}. {CROSS_ROW_HINT}")
        if not factor.mark_defined_rows(rows).all():
            raise InputError(
                f"{argument}: {code!r} is missing or not finite in some row. Change the transform, "
                "or supply the values, at missed visits with future=."
            )
    factors.fit_transforms(rows)
    return DesignEncoder(terms, factors)


def fit_membership_encoder(
    model_frame: ModelFrame, factors: FactorSet, baseline: ArrayFrame
) -> DesignEncoder:
    """Fit `factors` to `baseline`. Return the encoder of an intercept and the membership terms.

    The intercept makes patsy code a categorical factor with contrasts. It is not a column of the
    membership design, since the class thresholds replace it. Those are the intercepts of the
    membership model, a cumulative logit.
    """
    factors.fit_transforms(baseline)
    terms = [patsy.INTERCEPT, *model_frame.formulas.get_slope_terms("membership")]
    return DesignEncoder(terms, factors)


class DesignSpec:
    """The fitted encoders of the response and of each design.

    The three formulas of the location share one encoder, so that a categorical factor gets
    contrasts whichever of them has the intercept. The other designs are encoded with an intercept,
    which is then dropped.

    Parameters
    ----------
    model_frame : ModelFrame
    factors : ModelFactors
        Their summaries must be frozen. They are fitted here.
    rows, baseline : ArrayFrame
        The training rows, labeled by their indices in `model_frame`, and their subjects.
    weights : ndarray of shape (row_count,)
        The weights of `rows` in the means of the centered designs.

    Attributes
    ----------
    rows : ArrayFrame
    row_factors, subject_factors : FactorSet
    response_encoder, location_encoder : DesignEncoder
    response_name : str
    encoders : dict of str to DesignEncoder
        The encoder of each design.
    columns : dict of str to list of str
        The column names of each design.
    terms : dict
        For each design, the column names of each term.
    centers : dict of str to list of float
        For each centered design, the training mean of each column.
    lead_index : int
        The membership column whose coefficient's sign orders the classes.
    categorical_names : list of str
        The variables that occur only inside ``C()``.
    """

    def __init__(
        self,
        model_frame: ModelFrame,
        factors: ModelFactors,
        rows: ArrayFrame,
        baseline: ArrayFrame,
        weights: Array,
    ) -> None:
        """Fit the factors, build the encoders, and assign their columns to the designs."""
        formulas = model_frame.formulas
        _validate_intercepts(formulas)
        exog_names = model_frame.exog_names
        # A model built from arrays has a generated formula, whose Q("name") the user did not write.
        self._quoted_names = [] if exog_names is None else [*exog_names, *rows.arrays]
        self.rows = rows
        self._input_labels = model_frame.index
        self.row_factors, self.subject_factors = factors
        self.row_factors.fit_transforms(rows)
        self.response_encoder = _build_response_encoder(formulas.response, self.row_factors)
        self.response_name = self.unquote_name(formulas.response.name())
        # `covariate_usages` records how each name occurs in the row designs. These variables are
        # levels even if they are numbers, which matters when they are imputed.
        self.categorical_names = [
            name for name, usage in formulas.covariate_usages.items() if usage.is_always_categorical
        ]

        # A term that varies by state or class has no fixed coefficient as well.
        terms = dict(formulas.terms)
        varying_terms = terms["state"] + terms["class"]
        location_terms = list(dict.fromkeys(terms["fixed"] + varying_terms))
        terms["fixed"] = [term for term in terms["fixed"] if term not in varying_terms]
        # `get_slope_terms` omits the intercept, since the model has its own for these designs.
        terms |= {
            design: formulas.get_slope_terms(design) for design in ("membership", *CENTERED_DESIGNS)
        }
        self.location_encoder = DesignEncoder(location_terms, self.row_factors)
        self.encoders = dict.fromkeys(LOCATION_DESIGNS, self.location_encoder)
        self.encoders["membership"] = fit_membership_encoder(
            model_frame, self.subject_factors, baseline
        )
        encoder_by_names: dict[tuple[str, ...], DesignEncoder] = {}
        for design in CENTERED_DESIGNS:  # Designs with the same terms share an encoder.
            term_names = tuple(term.name() for term in terms[design])
            if term_names not in encoder_by_names:
                design_terms = [patsy.INTERCEPT, *terms[design]]
                encoder_by_names[term_names] = DesignEncoder(design_terms, self.row_factors)
            self.encoders[design] = encoder_by_names[term_names]

        self.columns: dict[str, list[str]] = {}
        self.terms: dict[str, dict[str, list[str]]] = {}
        self._indices: dict[str, list[int]] = {}  # of each design's columns in its encoder
        for design, design_terms in terms.items():
            self._assign_columns(design, design_terms)
        self.lead_index = self._find_lead_index(terms["membership"])
        self.centers = {
            design: self._compute_centers(design, weights) for design in CENTERED_DESIGNS
        }

    @property
    def labels(self) -> pd.Index:
        """The user's labels of the training `rows`, for error messages."""
        return self._input_labels[self.rows.index.to_numpy()]

    @property
    def widths(self) -> tuple[int, int, int]:
        """The numbers of fixed, state and class columns.

        They give the boundaries of the three blocks that `encode_location` stacks.
        """
        return len(self.columns["fixed"]), len(self.columns["state"]), len(self.columns["class"])

    @property
    def factor_contrasts(self) -> dict[str, tuple[list[str], list[list[float]]]]:
        """The levels and the contrast matrix of each fixed term that is one categorical factor.

        The keys are term names, and a matrix is (level_count, column_count) as nested lists. They
        are saved with the model, for `t_test_pairwise` to compare the levels.
        """
        contrasts = {}
        for code, matrix in self.location_encoder.get_contrast_matrices().items():
            name = self.unquote_name(code)
            # This omits a term that varies by state or class, or has lost a column.
            if len(self.terms["fixed"].get(name, ())) == matrix.shape[1]:
                levels = self.location_encoder.levels[code]
                contrasts[name] = list(map(str, levels)), matrix.tolist()
        return contrasts

    @property
    def column_variables(self) -> dict[str, frozenset[str]]:
        """The variables from which each column of the location is computed.

        For example, the column "x:np.log(t)" has {"x", "t"}, and the intercept has none.
        """
        encoder = self.location_encoder
        return {
            self.unquote_name(encoder.column_names[i]): frozenset(encoder.list_variables(term))
            for term, indices in encoder.term_indices.items()
            for i in indices
        }

    def get_variable_names(self, *designs: str) -> list[str]:
        """Return the variables that `designs` read. The default is every design but membership."""
        encoders = [self.encoders[design] for design in designs or ROW_DESIGNS]
        return list(dict.fromkeys(name for encoder in encoders for name in encoder.variables))

    def unquote_name(self, name: str) -> str:
        """Remove from `name` any ``Q()`` that was added because the model was built from arrays."""
        for column in self._quoted_names:
            name = name.replace(quote_name(column), column)
        return name

    def find_identifying_factors(self, subject: Array) -> list[str]:
        """Return the categorical factors in which most levels belong to a single subject.

        `subject` has the subject index of each training row. A membership factor has one row for
        each subject.
        """
        codes = []
        for design, encoder in self.encoders.items():
            for code in encoder.levels:
                levels = np.asarray(encoder.factors[code].training_value.data)
                owners = np.arange(len(levels)) if design == "membership" else subject
                subject_counts = pd.Series(owners).groupby(levels, sort=False).nunique()
                if (subject_counts == 1).mean() > 0.5:
                    codes.append(self.unquote_name(code))
        return list(dict.fromkeys(codes))

    def mark_defined_rows(self, rows: pd.DataFrame) -> Array:
        """Mark the `rows` that have a value for every term of the location and centered designs."""
        codes = [code for design in ROW_DESIGNS for code in self.encoders[design].factors]
        return self.row_factors.mark_defined_rows(rows, dict.fromkeys(codes))

    def encode_design(
        self, design: str, rows: pd.DataFrame | ArrayFrame, labels: pd.Index
    ) -> Array:
        """Return `design` for `rows`, which must be defined. Errors name them by `labels`."""
        noun = "subject" if design == "membership" else "row"
        return self._extract_design(design, self.encoders[design].encode_rows(rows, labels, noun))

    def encode_imputed_rows(self, design: str, rows: pd.DataFrame) -> Array:
        """Return `design` for imputed `rows`, as `DesignEncoder.encode_imputed_rows` does.

        A row that cannot be encoded gets NaN instead of raising, and a B-spline is constant outside
        its boundary knots.
        """
        return self._extract_design(design, self.encoders[design].encode_imputed_rows(rows))

    def encode_location(self, rows: pd.DataFrame | ArrayFrame, labels: pd.Index) -> Array:
        """Return the fixed, state and class designs for `rows`, stacked in that order.

        `rows` must be defined, and errors name them by `labels`. One pass of the shared encoder
        gives all three designs.
        """
        indices = [i for design in LOCATION_DESIGNS for i in self._indices[design]]
        matrix = self.location_encoder.encode_rows(rows, labels)
        self.location_encoder.validate_estimable(matrix, indices, labels)
        return matrix[indices]

    def restrict_columns(self, design: str, names: list[str]) -> None:
        """Restrict `design` to the columns `names`, in place.

        Its indices, centers and terms are updated to match, and a term with no column left is
        removed. The encoder is unchanged, and `_indices` selects fewer of its columns.
        """
        is_retained = [name in names for name in self.columns[design]]
        self.columns[design] = list(compress(self.columns[design], is_retained))
        self._indices[design] = list(compress(self._indices[design], is_retained))
        if design in CENTERED_DESIGNS:
            self.centers[design] = list(compress(self.centers[design], is_retained))
        self.terms[design] = {
            term: [name for name in columns if name in names]
            for term, columns in self.terms[design].items()
            if not set(columns).isdisjoint(names)
        }

    def drop_collinear_columns(self) -> None:
        """Drop, in place, each fixed or scale column that earlier columns span in training.

        The state and class columns precede the fixed ones, and a constant precedes the scale's. It
        is used when the same rows are encoded with other formulas, such as a default
        `scale_formula`, where a redundant column should not be an error.
        """
        # Split after the fixed columns, whose number is the first of `widths`.
        fixed, state_and_class = np.split(
            self.encode_location(self.rows, self.labels), self.widths[:1]
        )
        scale = self.encode_design("scale", self.rows, self.labels)
        for design, is_independent in (
            ("fixed", mark_independent_columns(fixed, state_and_class)),
            ("scale", mark_independent_columns(scale, np.ones((1, len(self.rows))))),
        ):
            self.restrict_columns(design, list(compress(self.columns[design], is_independent)))

    def validate_rows(self, rows: EncodedRows) -> None:
        """Raise if the training `rows` have a constant response, or do not identify the columns.

        `rows.design` is the location, `rows.y` is the response, and `rows.lengths` is the number of
        steps (discrete times) of each subject's hidden Markov chain. `validate_rank` raises for
        constant or collinear columns, and takes their centers to report a constant in the user's
        units.
        """
        # `table` stacks the location's columns and the response, so its length counts a coefficient
        # for each column, and one scale.
        min_parameter_count, row_count = rows.table.shape
        if np.ptp(rows.y) == 0:
            raise InputError(
                f"The response {self.response_name!r} is constant ({format_value(rows.y[0])}) in "
                f"the {format_count(row_count, 'usable row')}."
            )
        if min_parameter_count > row_count:
            raise InputError(
                f"The model has more parameters ({min_parameter_count} or more) than usable rows "
                f"({row_count})."
            )
        names = [name for design in LOCATION_DESIGNS for name in self.columns[design]]
        if not names:
            raise InputError("formula has no terms. For an intercept alone, write 'y ~ 1'.")
        # A column may vary by both state and class, so a repeated name counts once. The intercept
        # comes first, so that a constant column is the one that the error names.
        distinct_names = sorted(dict.fromkeys(names), key=lambda name: name != "Intercept")
        indices = list(map(names.index, distinct_names))
        validate_rank("location", rows.design[indices], distinct_names)
        # Only the designs that have columns. The values of `CENTERED_DESIGNS` say what axis 1 has:
        # rows, subjects or, for "step", every step of every chain, whose numbers from 0
        # `enumerate_cells` returns.
        for design in filter(self.columns.get, CENTERED_DESIGNS):
            matrix = rows.centered_designs[design]
            if CENTERED_DESIGNS[design] == "step":  # No transition leads into a chain's first step.
                _, step = enumerate_cells(rows.lengths)
                matrix = matrix[:, step > 0]
            if matrix.size:
                validate_rank(design, matrix, self.columns[design], self.centers[design])

    def _assign_columns(self, design: str, terms: list[patsy.Term]) -> None:
        """Record the columns of `terms` as those of `design`, in the encoder's order.

        Raise if a term has no columns, as a categorical factor with one level has none.
        """
        encoder = self.encoders[design]
        self._indices[design] = []
        self.terms[design] = {}
        # Sort by each term's first column. The slice also allows a term that has none.
        for term in sorted(terms, key=lambda term: encoder.term_indices[term][:1]):
            indices = encoder.term_indices[term]
            if not indices and design != "membership":  # That design is unused with one class.
                raise InputError(
                    f"{FORMULA_ARGUMENTS[design]}: the term {term.name()!r} is constant in the "
                    "rows used, or duplicates other terms. Remove it."
                )
            self._indices[design] += indices
            names = [self.unquote_name(encoder.column_names[i]) for i in indices]
            self.terms[design][self.unquote_name(term.name())] = names
        self.columns[design] = [name for names in self.terms[design].values() for name in names]

    def _find_lead_index(self, terms: list[patsy.Term]) -> int:
        """Return the membership column whose coefficient's sign orders the classes.

        It is the dropout time, or else the first column of `terms` in the order written.

        Reversing the order of the classes and the signs of the slopes gives the same likelihood, so
        one sign must be fixed by convention.
        """
        if DROPOUT_TIME in self.columns["membership"]:
            return self.columns["membership"].index(DROPOUT_TIME)
        indices = [i for term in terms for i in self.encoders["membership"].term_indices[term]]
        return indices[0] - 1 if indices else 0  # The encoder's column 0 is the intercept.

    def _compute_centers(self, design: str, weights: Array) -> list[float]:
        """Return the mean of each column of `design`, with the training rows' `weights`.

        `encode_design` cannot be used, since it subtracts these means.
        """
        if not self.columns[design]:
            return []
        matrix = self.encoders[design].encode_rows(self.rows, self.labels)[self._indices[design]]
        # Sums of sorted values are bitwise identical for any order of the rows.
        sums = np.sort(matrix * weights).sum(axis=1)
        return (sums / np.sort(weights).sum()).tolist()

    def _extract_design(self, design: str, encoded: Array) -> Array:
        """Select the columns of `design` from its encoder's output, and center them if needed."""
        matrix = encoded[self._indices[design]]
        if design in CENTERED_DESIGNS:
            return matrix - np.array(self.centers[design])[:, None]
        return matrix


def _validate_intercepts(formulas: Formulas) -> None:
    """Raise if `state_formula` has an intercept that `formula` removes.

    The location has the terms of both formulas, so the intercept would silently come back.
    `terms["fixed"]` are those of `formula`.
    """
    terms = formulas.terms
    if patsy.INTERCEPT in terms["state"] and patsy.INTERCEPT not in terms["fixed"]:
        raise InputError(
            f"formula {formulas.formula!r} has no intercept, but state_formula="
            f"{formulas.state_formula!r} gives each state one. Keep the intercept, or remove "
            "it there too, as in state_formula='0 + z'."
        )


def _build_response_encoder(term: patsy.Term, factors: FactorSet) -> DesignEncoder:
    """Return the encoder of the response `term`. Raise unless it gives one numeric column.

    A response that is a bare column is checked first, so that the error can show its values.
    """
    for name, values in factors.training_rows.items():
        if term.name() in (name, quote_name(name)) and not is_numeric(values):
            problem = "boolean" if values.dtype == "boolean" else "not numeric"
            raise InputError(
                f"The response {name!r} is {problem}: it contains "
                f"{format_values(values.unique())}. Quantile regression needs a numeric "
                "response."
            )
    encoder = DesignEncoder([term], factors)
    # `levels` is not empty if patsy treats the response as categorical, as it does a boolean.
    if encoder.levels or len(encoder.column_names) != 1:
        raise InputError(
            f"The response {term.name()!r} must be one numeric column, not boolean or a "
            f"factor; it gives {format_values(encoder.column_names)}."
        )
    return encoder
