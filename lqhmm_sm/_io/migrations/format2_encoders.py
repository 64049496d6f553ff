"""Evaluate the saved formulas on the saved rows, by the rules of format 1 or of format 2.

Both encoders have the same three methods, which are called once each, in order. Masks have shape
(input_row_count,). `baseline` has each subject's membership variables and dropout time.

*Input rows* are all rows of the user's data. `subject` gives the subject index of each, and
`is_observed` marks those that have a subject and a response. The *location* design has the fixed,
state and class columns. The *centered* designs are the covariates of the error scale, the initial
state and the transitions, and the *membership* design those of the dropout classes. A formula's
*usages* are the variables that it reads. A *cell* is one time step of one subject, as an integer.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from ..._data.array_frame import ArrayFrame
from ..._data.design.spec import DesignSpec, ModelFactors, mark_responses
from ..._data.model_frame import ModelFrame
from ..._typing import Array
from .format2_imputation import impute_covariate

CENTERED_DESIGNS = ("scale", "initial", "transition")  #: those of format 2
_NUMPY_DTYPES = {"Int64": "int64", "UInt64": "uint64", "boolean": "bool"}


class LegacyDesigns(NamedTuple):
    """The designs of the rows that were fitted, in input order."""

    table: Array  #: the location's design and then the response, (column_count + 1, row_count)
    membership: Array  #: (subject_count, column_count)
    designs: dict[str, Array]  #: "scale", "initial" and "transition", (column_count, row_count)
    factors: dict[str, Any]  #: the levels and the contrast matrix of each fixed factor


class Format1Encoder:
    """Plain patsy, on the rows that have every variable, without unused categories."""

    def __init__(self, model_frame: ModelFrame) -> None:
        self.model_frame = model_frame
        self.formulas = model_frame.formulas

    def find_responses(self) -> Array:
        """Return the mask of the rows that have a response."""
        return self._find_complete_rows(self.model_frame.variables, self.formulas.response_usages)

    def find_usable_rows(
        self, subject: Array, is_observed: Array, baseline: pd.DataFrame
    ) -> tuple[Array, Array]:
        """Return masks of the rows that determine summaries like ``x.max()``, and those fitted."""
        has_baseline = self._find_complete_rows(baseline, self.formulas.baseline_usages)
        if self.formulas.uses_dropout_time:
            has_baseline = has_baseline & baseline["dropout_time"].notna().to_numpy()
        variables = self.model_frame.variables
        has_covariates = self._find_complete_rows(variables, self.formulas.covariate_usages)
        is_fitted = is_observed & has_covariates & has_baseline[subject]
        return is_fitted, is_fitted

    def encode_rows(
        self, is_fitted: Array, baseline: pd.DataFrame, weights: Array
    ) -> LegacyDesigns:
        """Encode the fitted rows. Format 1 has no centered design, so `weights` is unused."""
        rows = self.model_frame.variables[is_fitted]
        terms = self.formulas.terms
        varying_terms = terms["state"] + terms["class"]
        fixed_terms = [term for term in terms["fixed"] if term not in varying_terms]
        # Code all location terms in one matrix, so that they share an intercept and patsy chooses
        # their contrasts jointly. Then split its columns into the three blocks.
        design = self._build_matrix(list(dict.fromkeys(terms["fixed"] + varying_terms)), rows)
        info = design.design_info
        blocks = [
            design[:, columns]
            for selected_terms in (fixed_terms, terms["state"], terms["class"])
            for term, columns in info.term_slices.items()
            if term in selected_terms
        ]
        response = self._build_matrix([self.formulas.response], rows)
        # The intercept gives factors a reference level, and is dropped from the result.
        membership_terms = [patsy.INTERCEPT, *self.formulas.get_slope_terms("membership")]
        membership = np.asarray(self._build_matrix(membership_terms, baseline))
        # Record the coding of each fixed term that is a single factor, for pairwise comparisons.
        factors = {}
        for term, subterms in info.term_codings.items():
            if term in fixed_terms and len(term.factors) == len(subterms) == 1:
                for factor, contrast in subterms[0].contrast_matrices.items():
                    levels = list(map(str, info.factor_infos[factor].categories))
                    factors[term.name()] = (levels, contrast.matrix.tolist())
        designs = dict.fromkeys(CENTERED_DESIGNS, np.empty((0, len(rows))))
        return LegacyDesigns(np.hstack([*blocks, response]).T, membership[:, 1:], designs, factors)

    def _find_complete_rows(self, frame: pd.DataFrame, usages: Mapping[str, Any]) -> Array:
        """Return the mask of the rows of `frame` that have every variable in `usages`."""
        return frame[self.model_frame.get_variable_names(usages)].notna().all(axis=1).to_numpy()

    def _build_matrix(self, terms: list[patsy.Term], frame: pd.DataFrame) -> patsy.DesignMatrix:
        """Evaluate `terms` on `frame`, with each matrix variable reassembled from its columns."""
        description = patsy.ModelDesc([], terms)
        if terms in ([], [patsy.INTERCEPT]):  # patsy needs a frame to count the rows
            return patsy.dmatrix(description, frame)
        data = {}
        for name, values in frame.reset_index(drop=True).items():
            if isinstance(values.dtype, pd.CategoricalDtype):
                values = values.cat.remove_unused_categories()
            elif values.dtype.name in _NUMPY_DTYPES and not values.hasnans:
                values = values.astype(_NUMPY_DTYPES[values.dtype.name])
            data[name] = values
        # A matrix or frame `x` was saved as the separate columns "x[0]" or "x['a']".
        for name, columns in self.model_frame.container_members.items():
            if f"{name}[{columns[0]!r}]" in data:
                matrix = pd.DataFrame({column: data[f"{name}[{column!r}]"] for column in columns})
                data[name] = matrix if isinstance(columns[0], str) else matrix.to_numpy()
        environment = patsy.EvalEnvironment([self.model_frame.namespace])
        with np.errstate(all="ignore"):
            # With no NA types patsy drops no row, so the rows stay aligned with `frame`.
            return patsy.dmatrix(description, data, environment, patsy.NAAction(NA_types=[]))


class Format2Encoder:
    """The package's own evaluation, which must keep these rules to predict from any saved file.

    See `Format1Encoder` for the methods.
    """

    design_spec: DesignSpec  #: set by `encode_rows`

    def __init__(self, model_frame: ModelFrame) -> None:
        self.model_frame = model_frame
        self.factors = ModelFactors.from_model_frame(model_frame)
        self.variables = ArrayFrame.from_frame(model_frame.variables)

    def find_responses(self) -> Array:
        """Return the mask of the rows that have a response."""
        return mark_responses(self.model_frame)

    def find_usable_rows(
        self, subject: Array, is_observed: Array, baseline: pd.DataFrame
    ) -> tuple[Array, Array]:
        """Return masks of the rows that determine summaries like ``x.max()``, and those fitted."""
        is_candidate, _, is_fitted = self.factors.select_rows(
            self.variables, ArrayFrame.from_frame(baseline), subject, is_observed
        )
        return is_candidate, is_fitted

    def encode_rows(
        self, is_fitted: Array, baseline: pd.DataFrame, weights: Array
    ) -> LegacyDesigns:
        """Encode the fitted rows. `weights` has the sampling weight of each, for centering."""
        rows = self.variables.take_rows(is_fitted)
        labels = self.model_frame.index[is_fitted]
        spec = DesignSpec(
            self.model_frame, self.factors, rows, ArrayFrame.from_frame(baseline), weights
        )
        self.design_spec = spec
        location = spec.encode_location(rows, labels)
        table = np.vstack([location, spec.response_encoder.encode_rows(rows, labels)])
        membership = spec.encode_design("membership", baseline, baseline.index).T
        designs = {name: spec.encode_design(name, rows, labels) for name in CENTERED_DESIGNS}
        return LegacyDesigns(table, membership, designs, spec.factor_contrasts)

    def impute_design(
        self, design_name: str, row_cells: pd.Series, cells: Array, weights: Array
    ) -> Array:
        """Return a design at `cells`, (column_count, cell_count), with NaN where it is undefined.

        `row_cells` maps the input rows to impute from, in order of preference, to their cells.

        `weights` has each subject's sampling weight. A factor level that the fit lacks is treated
        as missing, since it has no column.
        """
        spec = self.design_spec
        rows = self.model_frame.variables.iloc[row_cells.index]
        rows = spec.encoders[design_name].mask_unknown_levels(rows, spec.categorical_names)
        imputed = {
            name: impute_covariate(
                values.set_axis(row_cells), cells, weights, name in spec.categorical_names
            )
            for name, values in rows.items()
        }
        return spec.encode_imputed_rows(design_name, pd.DataFrame(imputed))
