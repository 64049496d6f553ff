"""Parse and validate the arguments that supply covariate values: `future` and `at`.

`future` is a table of covariate values at missed visits, for `population`. `at` fixes the
covariates at which the transition probabilities are evaluated.

Terms. A *step* is the index of a visit, from 0. *Records* are rows of covariate values, each with a
subject index and a step. A *key* is a column that structures the data: "groups", the subject id, or
"time". A *design* is one of the model's matrices, and its *encoder* builds it from the variables.
The *membership* variables predict a subject's latent class. ``dataset.input_rows`` has the indices
of the fitted rows in the user's data.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._data.checks.outliers import describe_outliers, find_outliers
from .._data.columns import as_object_index, find_column
from .._data.dataset import Dataset
from .._data.dtypes import has_bytes, is_numeric, normalize_dtype, to_floats
from .._data.formula.formulas import DROPOUT_TIME
from .._data.keys import read_key
from .._data.newdata import read_new_times, read_variables
from .._data.study.covariate_imputation import CovariateRecords
from .._data.study.time_values import format_times, to_numeric_times
from .._diagnostics import Diagnostic, format_value, format_values
from .._hmm.panel import CENTERED_DESIGNS, LOCATION_DESIGNS
from .._typing import Array
from ..exceptions import InputError
from .time_axis import TimeAxis


def parse_future(
    time_axis: TimeAxis, frame: Any, diagnostics: list[Diagnostic]
) -> tuple[CovariateRecords | None, CovariateRecords | None]:
    """Match the rows of `frame`, the argument `future`, to subjects and steps.

    Diagnostics are appended to `diagnostics`.

    Returns
    -------
    records : CovariateRecords or None
        The model's variables in the retained rows, or None if `frame` is None or empty.
    times : CovariateRecords or None
        The same rows, with the single column "time". Also None if the model has no time variable.
    """
    if frame is None or not len(frame):
        return None, None

    dataset = time_axis.dataset
    study = dataset.study
    id_column = _read_key_column(dataset, frame, "groups")
    time_column = None if study.times is None else _read_key_column(dataset, frame, "time")
    ids = as_object_index(id_column)
    subject_index = as_object_index(study.ids).get_indexer(ids)
    has_subject = subject_index >= 0
    if not has_subject.any():
        raise InputError(
            "future has none of the model's subjects: its ids include "
            f"{format_values(ids.unique(), 2)}, and the model's include "
            f"{format_values(dataset.ids, 2)}. Use the same ids and dtype."
        )

    names = [
        name
        for name in dataset.design_spec.get_variable_names()
        if find_column(frame, name) is not None
    ]
    # `future` may supply any subset of the model's covariates. The others are imputed.
    values = _read_valid_variables(dataset, frame, names, "future", diagnostics)
    times = None
    if time_column is not None:
        # Parse the times like the fitted ones, and convert them to the time grid's unit.
        time_values = read_new_times(dataset, time_column, "future", diagnostics)
        times = to_numeric_times(time_values, study.time_grid.unit)
    # The step is negative for an unknown subject, or a time before the subject's first step.
    step_index = np.full(len(frame), -1)
    step_index[has_subject] = study.find_future_steps(
        subject_index[has_subject], None if times is None else times[has_subject]
    )
    _check_step_range(dataset, frame.index, step_index, diagnostics)

    is_retained = step_index >= 0
    # The keys are the steps, or in continuous time the times, since a step may then have several
    # rows.
    time_keys = time_axis.get_record_keys(step_index, times)
    is_duplicate = pd.MultiIndex.from_arrays([subject_index, time_keys]).duplicated() & is_retained
    if is_duplicate.any():
        raise InputError(
            "future has two rows on one step for subject "
            f"{format_values(ids[is_duplicate].unique())}. Remove the duplicate rows."
        )
    # In discrete time, a row is dropped if the subject has an observed response at that step.
    is_retained &= ~time_axis.mask_superseded(subject_index, step_index)

    records = CovariateRecords(
        subject_index[is_retained], step_index[is_retained], values.loc[is_retained]
    )
    if times is None:
        return records, None
    return records, records._replace(values=pd.DataFrame({"time": times[is_retained]}))


def compute_mean_transition_terms(
    dataset: Dataset, at: Any, diagnostics: list[Diagnostic]
) -> Array:
    """Average the transition design over the fitted rows, with the covariates in `at` fixed.

    `at` maps covariate names to scalars. The result has shape (column_count, 1).

    Covariates that `at` omits keep their observed values. The terms are averaged, and not the
    variables, so a factor contributes the proportions of its levels. `row_weights` are the rows'
    sampling weights.
    """
    if not isinstance(at, Mapping | pd.Series):
        raise InputError(
            "at must be a dict of covariates and their values, such as {'trt': 0}; got "
            f"{type(at).__name__}."
        )
    valid_names = dataset.design_spec.get_variable_names("transition")
    for name, value in at.items():
        if name not in valid_names:
            remedy = f"Choose from {format_values(valid_names, 12)}." if valid_names else "Omit at."
            raise InputError(
                f"at: {format_value(name)} is not among the covariates of the transition model. "
                f"{remedy}"
            )
        if not pd.api.types.is_scalar(value) or pd.isna(value):
            raise InputError(
                f"at: {format_value(name)} must be a non-missing scalar; got {format_value(value)}."
            )

    at_frame = pd.DataFrame(dict(at), index=range(len(dataset.input_rows)))
    fixed_variables = _read_valid_variables(dataset, at_frame, list(at_frame), "at", diagnostics)
    variables = dataset.model_frame.variables.iloc[dataset.input_rows].reset_index(drop=True)
    for name, values in fixed_variables.items():
        # A factor takes the fitted dtype, to keep its levels. A number does not, since an integer
        # dtype would truncate it.
        fitted = variables[name]
        variables[name] = values if is_numeric(fitted) else values.astype(fitted.dtype)
    design = dataset.design_spec.encode_design(
        "transition", variables, dataset.model_frame.index[dataset.input_rows]
    )
    return np.average(design, axis=1, weights=dataset.panel.row_weights, keepdims=True)


def mask_unknown_levels(dataset: Dataset, variables: pd.DataFrame) -> pd.DataFrame:
    """Select the model's covariates and membership variables from `variables`.

    Infinite numbers, and factor levels that the model was not fitted to, become missing.
    """
    design_spec = dataset.design_spec
    # `baseline` has a row of membership variables for each subject. The dropout time is derived
    # separately.
    membership_names = dataset.baseline.columns.drop(DROPOUT_TIME)
    names = list(dict.fromkeys([*design_spec.get_variable_names(), *membership_names]))
    variables = variables.reindex(columns=names)
    # The location designs share one encoder, so the first serves for all. The centered designs are
    # those without an intercept: of the scale, the initial state and the transitions.
    for design in (LOCATION_DESIGNS[0], *CENTERED_DESIGNS):
        encoder = design_spec.encoders[design]
        masked_variables = encoder.mask_unknown_levels(variables, design_spec.categorical_names)
        variables = variables.assign(**masked_variables)
    return variables


def _read_key_column(dataset: Dataset, future: pd.DataFrame, key: str) -> pd.Series:
    """Read the column of `future` for `key`, "groups" or "time". Raise if a value is missing."""
    model_frame = dataset.model_frame
    # The column has its name in the fitted data. The empty mapping is the namespace, so only
    # `future` is searched.
    values = read_key(model_frame.key_names.get(key, key), f"future: {key}", future, {})
    # Convert the values as the fitted key was, so that they compare equal to it.
    values = normalize_dtype(values, has_bytes(model_frame.keys[key]))
    if values.hasnans:
        row_labels = future.index[values.isna().to_numpy()]
        raise InputError(
            f"future: {model_frame.format_key(key)} is missing in row {format_values(row_labels)}. "
            "Supply the values, or remove those rows."
        )
    return values


def _check_step_range(
    dataset: Dataset, row_labels: pd.Index, step_index: Array, diagnostics: list[Diagnostic]
) -> None:
    """Raise for rows of `future` after the last visit, and report those with `step_index` < 0.

    `row_labels` is the index of `future`, and `step_index` has each row's step.
    """
    is_after_last_visit = step_index >= dataset.study.step_count
    if is_after_last_visit.any():
        raise InputError(
            f"future: row {format_values(row_labels[is_after_last_visit])} is beyond the last "
            f"visit, {format_times(dataset.study.visits[-1:])}. Add those times to the model's "
            "visits=, or remove the rows."
        )
    is_ignored = step_index < 0
    if is_ignored.any():
        message = (
            "future: a row is ignored if its subject is not in the model, or if its time precedes "
            "that subject's first step."
        )
        detail = f"See row {format_values(row_labels[is_ignored])}."
        diagnostics.append(Diagnostic("future", "DataWarning", message, detail))


def _read_valid_variables(
    dataset: Dataset,
    frame: pd.DataFrame,
    names: list[str],
    argument_name: str,
    diagnostics: list[Diagnostic],
) -> pd.DataFrame:
    """Read the variables `names` from `frame`. Raise for an infinite value or an unknown level."""
    variables = read_variables(dataset, frame, names, argument_name, diagnostics)
    masked_variables = mask_unknown_levels(dataset, variables)
    for name, values in variables.items():
        if name not in dataset.design_spec.categorical_names and is_numeric(values):
            # A few new values are judged together with the model's own.
            numbers = np.r_[to_floats(values), to_floats(dataset.model_frame.variables[name])]
            is_outlier = np.isin(numbers[: len(values)], find_outliers(numbers))
            if is_outlier.any():
                label = f"{argument_name}: {format_value(name)}"
                diagnostics.append(describe_outliers(values, label, frame.index, is_outlier))
        # A value is invalid if masking made it missing.
        invalid_values = values[values.notna() & masked_variables[name].isna()]
        if len(invalid_values):
            fitted_values = (
                dataset.model_frame.variables[name].iloc[np.sort(dataset.input_rows)].dropna()
            )
            raise InputError(
                f"{argument_name}: {format_value(name)} contains "
                f"{format_values(invalid_values.unique())}, which the model cannot encode. Use "
                f"values like those in the fitted data: {format_values(fitted_values.unique(), 8)}."
            )
    return variables
