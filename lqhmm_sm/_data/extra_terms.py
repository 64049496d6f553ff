"""Re-encode a dataset with other terms for the imputation model, on the same rows and subjects.

The *imputation model* is the model from which ``population()`` imputes missing responses. *Input
rows* are the rows of the model frame, the model's copy of the user's variables, and
`dataset.input_rows` has the index among them of each fitted row. The *location* design has the
columns of the formula and of the state and class formulas, and the *scale* formula models the
residual scale. The *latent AR(1) process* replaces the hidden states if ``states="continuous"``. A
*step* is a subject's occasion, counted from 0.
"""

from collections.abc import Sequence
from copy import replace

import numpy as np
import pandas as pd
import patsy

from .._typing import Array
from ..exceptions import InputError
from .dataset import Dataset
from .dtypes import is_numeric, to_floats
from .formula.formulas import Formulas
from .formula.syntax import find_usages
from .model_frame import ModelFrame, build_model_frame
from .scope import Scope
from .study.covariate_imputation import CovariateRecords, find_nearest_records
from .subject_arguments import SubjectReader


def append_terms(
    dataset: Dataset, model_frame: ModelFrame, terms: Sequence[str], scale_terms: Sequence[str]
) -> Dataset:
    """Append `terms` to the formula, and `scale_terms` to the scale formula.

    `model_frame` supplies their variables. If the location's design already spans `terms`, and the
    group formula is the same, return `dataset` itself.

    In that case `scale_terms` are not added either. `panel.column_counts` has the numbers of fixed,
    state and class columns, and does not count the scale's.
    """
    formulas = model_frame.formulas
    formulas = replace(formulas, formula=" + ".join([formulas.formula, *terms]))
    if scale_terms:
        scale_formula = " + ".join([formulas.scale_formula or "1", *scale_terms])
        formulas = replace(formulas, scale_formula=scale_formula)
    # Encoding drops collinear columns, so the column counts only grow if a term adds to the span.
    extended = dataset.encode_formulas(replace(model_frame, formulas=formulas))
    has_same_groups = formulas.group_formula == dataset.model_frame.formulas.group_formula
    if has_same_groups and extended.panel.column_counts == dataset.panel.column_counts:
        return dataset
    return extended


def add_formula_terms(dataset: Dataset, formula: str, scope: Scope, extend_scale: bool) -> Dataset:
    """Add the terms of the right-hand side `formula`, or return `dataset` if it spans them.

    They may use any column of the user's frame, and ``visit``. A term that reads the subject's
    first response is omitted, since the latent AR(1) process already conditions on it. With
    `extend_scale`, the main effects also enter the scale. Interactions do not, since there they add
    more variance than they remove bias.

    `scope` has the caller's variables, for names that are not columns.
    """
    model_frame = dataset.model_frame
    # The user's frame or, after loading, its saved columns.
    frame = SubjectReader(dataset).frame
    if "visit" not in frame:
        study = dataset.study
        # The label of each row's visit. It is missing for a row without one, whose step is -1.
        frame = frame.assign(visit=pd.Series(study.visits).reindex(study.step).array)
        model_frame = replace(model_frame, key_names=model_frame.key_names | {"visit": "visit"})
    # The response 1 is a placeholder, since only the right-hand side is read.
    formulas = Formulas(f"1 ~ {formula}")
    keys = {"groups": model_frame.keys["groups"].array}
    # Read the variables of `formula`, with no subset, and discard the diagnostics.
    added, _ = build_model_frame(formulas, frame, scope, keys, None, [])

    # The panel is sorted by step, so this is each subject's earliest fitted row.
    _, first_rows = np.unique(dataset.panel.subject, return_index=True)
    baseline_responses = set()
    new_variables = {}
    for name in added.variables:
        values = model_frame.variables.get(name, added.variables[name])
        # A variable whose first values copy the first responses is a baseline response.
        first_values = values.iloc[dataset.input_rows[first_rows]]
        if _is_response_copy(first_values, dataset.panel.y[first_rows]):
            baseline_responses.add(name)
        elif name not in model_frame.variables:
            new_variables[name] = _impute_fitted_rows(dataset, values)
    model_frame = replace(
        model_frame,
        variables=model_frame.variables.assign(**new_variables),
        # What the terms read from `scope`: the columns of matrices, frames and dicts, and then
        # functions and constants. The model's own entries take precedence.
        container_members=added.container_members | model_frame.container_members,
        namespace=added.namespace | model_frame.namespace,
    )
    # The terms other than the intercept. `find_usages` has the names that a term reads as its keys.
    terms = [
        term
        for term in formulas.get_slope_terms("fixed")
        if baseline_responses.isdisjoint(find_usages({"formula": [term]}))
    ]
    # A term with one factor is a main effect.
    scale_terms = [term.name() for term in terms if extend_scale and len(term.factors) == 1]
    return append_terms(dataset, model_frame, [term.name() for term in terms], scale_terms)


def _is_response_copy(values: pd.Series, responses: Array) -> bool:
    """Return whether `values` has the ranks of `responses`, or equals over 90% of them.

    Both are (subject_count,), at each subject's first fitted row. Equal ranks detect an increasing
    transform of the response. The 90% is a heuristic that admits a copy with a few differing
    values.
    """
    if not is_numeric(values):
        return False
    pairs = pd.DataFrame({"x": to_floats(values), "y": responses}).dropna()
    equal_count = np.isclose(pairs["x"], pairs["y"], rtol=1e-6, atol=0).sum()
    ranks = pairs.rank()
    return equal_count > 0.9 * len(pairs) or ranks["x"].equals(ranks["y"])


def _impute_fitted_rows(dataset: Dataset, values: pd.Series) -> pd.Series:
    """Impute `values`, one for each input row, in the fitted rows, so that none is dropped.

    A row takes its subject's last value up to its step, or else the subject's first value. If the
    subject has none, it takes the median of the recorded values.
    """
    is_missing = values.isna().to_numpy()[dataset.input_rows]
    if not is_missing.any():
        return values
    # The subject, the step and the value of each input row that has a step.
    records = dataset.study.build_records(values.to_frame())
    has_value = records.values[values.name].notna().to_numpy()
    if not has_value.any():
        raise InputError(f"The column {values.name!r} has no value in any row of the model.")
    records = CovariateRecords(*(field[has_value] for field in records))
    recorded = records.values[values.name]
    rows = dataset.input_rows[is_missing]
    # The index in `records` for each of `rows`, or -1 if its subject has no record.
    nearest, _ = find_nearest_records(
        records, dataset.study.subject[rows], dataset.panel.step[is_missing]
    )
    # The median of the codes is defined for labels too, which are coded in order of appearance.
    codes, _ = pd.factorize(recorded, sort=is_numeric(values))
    median_row = codes.argsort()[len(codes) // 2]
    imputed = values.copy()
    imputed.iloc[rows] = recorded.array[np.where(nearest < 0, median_row, nearest)]
    return imputed


def remove_state_terms(dataset: Dataset) -> Dataset:
    """Make the slopes of `state_formula` fixed effects, as the latent AR(1) process requires.

    That process shifts only the intercept. So `state_formula` becomes "1", or "0" if neither
    formula has an intercept. If the formulas do not change, return `dataset` itself.

    `state_formula` lists the terms whose coefficients vary by hidden state. Its slopes are its
    terms other than the intercept.
    """
    formulas = dataset.model_frame.formulas
    state_terms = [term.name() for term in formulas.get_slope_terms("state")]
    has_intercept = patsy.INTERCEPT in formulas.terms["fixed"] + formulas.terms["state"]
    new_formulas = replace(
        formulas,
        formula=" + ".join([formulas.formula, *state_terms]),
        state_formula="1" if has_intercept else "0",
    )
    if new_formulas == formulas:
        return dataset
    return dataset.encode_formulas(replace(dataset.model_frame, formulas=new_formulas))
