"""The design matrix of a marginal regression, at observed and missed visits.

The marginal regression is of all subjects' responses, observed and imputed. A design row is one
subject at one *step*, the index of a visit. An *input row* is a row of the user's data, and a
`ModelFrame` has a formula's variables at those rows. `future` is the user's table of covariate
values at missed visits. *Records* are rows of variables with the subject and the step of each, and
*donors* are the subjects from whose values a missing covariate is imputed. A subject whose
`group_index` is -1 is excluded from the population.
"""

import builtins
from collections import ChainMap
from collections.abc import Mapping
from copy import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.aliasing import describe_aliased_columns, mark_aliased_columns
from .._data.checks.pipeline import check_variables
from .._data.columns import as_frame
from .._data.dataset import Dataset
from .._data.design.collinearity import find_collinear_columns
from .._data.design.spec import fit_encoder
from .._data.dtypes import is_numeric
from .._data.formula.formulas import Formulas
from .._data.formula.parsing import parse_formula
from .._data.formula.syntax import is_patsy_name
from .._data.model_frame import ModelFrame, build_model_frame
from .._data.newdata import read_variables
from .._data.study.covariate_imputation import CovariateRecords, impute_covariates
from .._data.study.record import build_donors
from .._data.subject_arguments import SubjectReader, broadcast_to_rows, require_saved_column
from .._diagnostics import Diagnostic, format_count, format_value, format_values
from .._typing import Array
from ..exceptions import InputError
from .analysis import Analysis
from .estimand import Estimand, require_subject_values

_ROW_ORDER_TOLERANCE = 1e-6  # relative to a column's largest absolute value


class RegressionDesign(NamedTuple):
    """The design matrix of a marginal regression.

    Attributes
    ----------
    matrix : ndarray of shape (row_count, column_count)
    names : Index of shape (column_count,)
        The column names.
    terms : dict of str to list of str
        The column names of each formula term.
    diagnostics : list of Diagnostic
        Diagnostics about imputed covariates and dropped columns.
    """

    matrix: Array
    names: pd.Index
    terms: dict[str, list[str]]
    diagnostics: list[Diagnostic]


def parse_regression_formula(
    analysis: Analysis, formula: Any, scope: Mapping[str, Any], diagnostics: list[Diagnostic]
) -> tuple[ModelFrame, Mapping[str, Any]]:
    """Parse the right-hand side `formula`, and read its variables from the data or `scope`.

    Every included subject must have a value of each variable in some row. Diagnostics are
    appended to `diagnostics`.

    Returns
    -------
    model_frame : ModelFrame
        The formula, and its variables at each input row.
    scope : mapping
        `scope`, with the Series that the formula uses as terms aligned to the input rows.
    """
    parsed = parse_formula(formula, "regression") if isinstance(formula, str) else None
    if parsed is None or parsed.left_terms:
        raise InputError(
            "regression requires a formula with no response, such as 'trt + base', because it uses "
            f"the population's response; got {formula!r:.80}."
        )
    right_side = formula.strip().removeprefix("~")
    if not parsed.right_terms or not right_side:
        raise InputError(f"regression: formula={formula!r} has no terms. Add at least one.")
    diagnostics += [
        Diagnostic("formula", "DataWarning", f"regression: {text}") for text in parsed.warnings
    ]

    dataset = analysis.dataset
    # Only the right side is used. The response and the model's other formulas are placeholders.
    formulas = Formulas(f"1 ~ {right_side}", "1", None, "1")
    # The user's columns that the dataset has kept, and the subject id of each input row.
    frame = SubjectReader(dataset).frame
    ids = dataset.model_frame.keys["groups"]
    id_name = dataset.model_frame.key_names.get("groups")
    aligned_series: dict[str, Any] = {}
    # `is_value` means that the formula uses the name as a value rather than calling it, so unless
    # it is defined elsewhere it must be a column that the dataset has kept. `is_whole_factor` means
    # that the name alone is a factor of a term, so a Series from `scope` needs a value for each
    # input row.
    for name, usage in formulas.usages.items():
        is_predefined = name in ("visit", "np") or is_patsy_name(name) or hasattr(builtins, name)
        if usage.is_value and not is_predefined and name not in scope:
            require_saved_column(dataset, name, "regression")
        elif usage.is_whole_factor and name not in frame and isinstance(scope.get(name), pd.Series):
            aligned_series[name] = broadcast_to_rows(scope[name], ids, id_name, frame.index, name)
    namespaces: Any = [aligned_series, scope]
    scope = ChainMap(*namespaces)

    # `build_regression_design` supplies the values of `visit`.
    placeholders = {} if "visit" in frame else {"visit": 0}
    frame = frame.assign(**placeholders)
    frame_diagnostics: list[Diagnostic] = []
    # "groups" is the argument that identifies subjects, as in statsmodels.
    keys = {"groups": ids.array}
    # None selects all rows, and [0] drops the copy of `frame` that is also returned.
    model_frame = build_model_frame(formulas, frame, scope, keys, None, frame_diagnostics)[0]
    diagnostics += [
        diagnostic
        for diagnostic in frame_diagnostics
        if diagnostic not in dataset.metadata.diagnostics
    ]
    variables = model_frame.variables.drop(columns=list(placeholders), errors="ignore")
    _validate_variables(analysis, variables)
    # The model has checked its own variables.
    model_frame = replace(model_frame, variables=variables)
    new_names = variables.columns.difference(dataset.build_input_frame().columns)
    diagnostics += check_variables(model_frame, new_names)
    variables = _reorder_reference_first(analysis.estimand, variables)
    return replace(model_frame, variables=variables), scope


def build_regression_design(
    analysis: Analysis, model_frame: ModelFrame, subject_index: Array, step_index: Array
) -> RegressionDesign:
    """Evaluate the formula at `subject_index` and `step_index`, both of shape (row_count,).

    Raise `InputError` if a column is not finite, depends on the row order, or is collinear.
    """
    frame, diagnostics = _impute_variables(analysis, model_frame, subject_index, step_index)
    if "visit" not in frame:
        frame["visit"] = analysis.dataset.study.visits[step_index]
    frame = frame.reset_index(drop=True)
    encoder = fit_encoder(model_frame, frame, "regression")
    # This gives NaN, instead of raising, where a term is undefined at an imputed value.
    design = encoder.encode_imputed_rows(frame)
    # A transform such as a lag or a cumulative sum would depend on the arbitrary order of these
    # rows. Encoding them in reverse detects it. Both designs are (column_count, row_count).
    reversed_frame = frame[::-1].reset_index(drop=True)
    reversed_encoder = fit_encoder(model_frame, reversed_frame, "regression")
    reversed_design = reversed_encoder.encode_imputed_rows(reversed_frame)
    names = pd.Index(encoder.column_names, name="parameter")

    is_undefined = np.isnan(design).any(axis=1)
    if is_undefined.any():
        raise InputError(
            f"regression: {format_values(names[is_undefined])} is missing or not finite at some "
            "visit. Change the transform, or supply the values at missed visits with future=."
        )
    discrepancies = np.abs(design - reversed_design[:, ::-1]).max(axis=1)
    is_order_dependent = discrepancies > _ROW_ORDER_TOLERANCE * np.abs(design).max(axis=1)
    if is_order_dependent.any():
        raise InputError(
            f"regression: {format_values(names[is_order_dependent])} depends on the order of the "
            "rows. Compute it as a column of the data, and use that column in the formula."
        )
    is_aliased = mark_aliased_columns(encoder, design)
    diagnostics += describe_aliased_columns("regression", names, design, is_aliased)
    terms = {
        term.name(): [names[index] for index in indices if not is_aliased[index]]
        for term, indices in encoder.term_indices.items()
    }
    design = design[~is_aliased]
    names = names[~is_aliased]
    if collinear_columns := find_collinear_columns(design, list(names)):
        problem = "are collinear" if len(collinear_columns) > 1 else "is 0"
        raise InputError(
            f"regression: {format_values(collinear_columns, 8)} {problem} at the selected visits. "
            "Remove a term, or merge levels."
        )
    return RegressionDesign(design.T, names, terms, diagnostics)


def _validate_variables(analysis: Analysis, variables: pd.DataFrame) -> None:
    """Raise if one of `variables` is the response, or has no value for an included subject."""
    study = analysis.dataset.study
    model_frame = analysis.dataset.model_frame
    response_columns = model_frame.get_variable_names(model_frame.formulas.response_usages)
    for name, values in variables.items():
        # A response such as ``y - base`` has several variables, each of which may be a covariate.
        if response_columns == [name]:
            raise InputError(
                f"regression: {format_value(name)} is the response, so it cannot be a covariate. "
                "Remove it from the formula."
            )
        # `study.subject` is the subject index of each input row.
        has_value = np.isin(np.arange(len(study)), study.subject[values.notna().to_numpy()])
        is_missing = ~has_value & analysis.estimand.is_included
        require_subject_values(study, is_missing, f"regression: {format_value(name)}")


def _reorder_reference_first(estimand: Estimand, variables: pd.DataFrame) -> pd.DataFrame:
    """Make `reference` the first level of the contrasted factor in `variables`.

    The factor's coefficients then have the same signs as the population's contrasts.
    """
    # The first column of `by` is the contrasted factor.
    columns = estimand.groups.columns
    if not columns or columns[0] not in variables:
        return variables
    name: Any = columns[0]
    values = variables[name]
    factor = values.astype("category").cat
    # These types have an order of their own, which is kept.
    if is_numeric(values) or factor.ordered or values.dtype == bool:
        return variables
    reference = estimand.config.reference
    reference_level = reference[0] if isinstance(reference, tuple | list) else reference
    # The sort is stable, so the other levels keep their order.
    levels = sorted(factor.categories, key=lambda level: level != reference_level)
    return variables.assign(**{name: factor.reorder_categories(levels)})


def _impute_variables(
    analysis: Analysis, model_frame: ModelFrame, subject_index: Array, step_index: Array
) -> tuple[pd.DataFrame, list[Diagnostic]]:
    """Return the formula's variables at the requested rows, and a note on any imputed values.

    A variable that the imputation model also uses takes the values that it has in that model.

    `subject_index` and `step_index`, both (row_count,), identify the requested rows.
    """
    covariates = analysis.estimator.covariates
    study = analysis.dataset.study
    variables = model_frame.variables
    records = study.build_records(variables)
    future = _read_future_records(analysis, variables)
    # Use the imputation model's grouping of the donors, so that both impute alike.
    donors = build_donors(study, variables)._replace(group=covariates.donors.group)
    # Variables that the formula uses only as factors, as in ``C(x)``, even if they are numeric.
    factor_names = [
        name for name, usage in model_frame.formulas.usages.items() if usage.is_always_categorical
    ]
    frame, imputed_masks = impute_covariates(
        records,
        subject_index,
        step_index,
        donors,
        group=donors.group,
        future=future,
        factors=factor_names,
    )

    model_values, model_imputed_masks = covariates.get_values(subject_index, step_index)
    time_name = covariates.dataset.model_frame.key_names.get("time")
    for name, values in frame.items():
        if name in model_values:
            if name != time_name:
                _validate_levels_observed(covariates.dataset, name, values)
            frame[name] = model_values[name]
        else:  # A subject's only value may be in a row that matches no visit.
            first_values = variables[name].groupby(study.subject).first()
            frame[name] = values.where(values.notna(), first_values.reindex(subject_index).array)
        dtype = variables[name].dtype
        if isinstance(dtype, pd.CategoricalDtype):  # Restore the order of the levels.
            frame[name] = frame[name].astype(object).astype(dtype)

    imputed_names = {*imputed_masks, *model_imputed_masks}
    if study.time_grid.visits:  # The planned visits determine the time, so it is not imputed.
        imputed_names.discard(time_name)
    sources = [records] if future is None else [records, future]
    names = [name for name in variables if name in imputed_names]
    return frame, _describe_imputed_rows(
        names, sources, subject_index, step_index, study.step_count
    )


def _describe_imputed_rows(
    names: list[str],
    sources: list[CovariateRecords],
    subject_index: Array,
    step_index: Array,
    step_count: int,
) -> list[Diagnostic]:
    """Return a note that counts, for each of `names`, the requested rows that `sources` lack.

    `sources` are the records of the data and of any `future`. A value that is in neither was
    imputed.
    """
    # One integer identifies each pair of subject and step.
    requested_keys = subject_index * step_count + step_index
    phrases = []
    for name in names:
        recorded_keys = [
            (source.subject * step_count + source.step)[source.values[name].notna()]
            for source in sources
            if name in source.values
        ]
        is_imputed = ~np.isin(requested_keys, np.concatenate(recorded_keys))
        if is_imputed.any():
            phrases.append(f"{format_value(name)} in {format_count(is_imputed.sum(), 'row')}")
    if not phrases:
        return []
    message = (
        "Covariates imputed from each subject's last value and from similar subjects: "
        f"{', '.join(phrases)}."
    )
    return [Diagnostic("imputed regressors", "", message)]


def _read_future_records(analysis: Analysis, variables: pd.DataFrame) -> CovariateRecords | None:
    """Read the columns of `variables` from the rows of `future` that the imputation model uses.

    The imputation model's records have only its own variables, so the regression's are read again
    from the user's table, ``analysis.config.future``. Return None if there are no such records.
    """
    covariates = analysis.estimator.covariates
    if covariates.future is None or analysis.config.future is None:
        return covariates.future
    # The index of the model's records has their row numbers in the user's table.
    frame = as_frame(analysis.config.future).iloc[covariates.future.values.index]
    # `read_variables` takes each column's type from the dataset's variables.
    model_frame = replace(covariates.dataset.model_frame, variables=variables)
    dataset = replace(covariates.dataset, model_frame=model_frame)
    names = [name for name in variables if name in frame]
    # The empty list discards the diagnostics.
    values = read_variables(dataset, frame, names, "future", [])
    return covariates.future._replace(values=values)


def _validate_levels_observed(dataset: Dataset, name: str, values: pd.Series) -> None:
    """Raise if `name` is a factor, and `values` has a level that no fitted row of `dataset` has.

    `input_rows` lists the fitted rows. The imputation model has no coefficient for such a level, so
    no response informs its effect.
    """
    if name not in dataset.design_spec.categorical_names and is_numeric(values):
        return
    observed_levels = dataset.model_frame.variables[name].iloc[dataset.input_rows].unique()
    unobserved_levels = values[values.notna() & ~values.isin(observed_levels)].unique()
    if len(unobserved_levels):
        raise InputError(
            f"regression: {format_value(name)} is {format_values(unobserved_levels)} only where no "
            "response was observed, so that level's effect is not identified. Merge it with "
            "another level."
        )
