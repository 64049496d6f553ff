"""Impute the covariates of responses that the user's fit dropped for lack of one.

The imputation model is then fitted to those responses too, so that it conditions on each subject's
whole record. An *input row* is a row of the user's data.
"""

import numpy as np
import pandas as pd

from .._data.dtypes import is_numeric
from .._data.formula.formulas import ROW_DESIGNS
from .._data.study.covariate_imputation import get_first_values
from .._typing import Array
from .covariates import Covariates


def complete_covariates(covariates: Covariates, is_counted: Array) -> dict[str, pd.Series]:
    """Return each variable that a response lacks, by input row, with those values imputed.

    Only the subjects in the mask `is_counted` get values. They follow the rule for a missed visit.
    """
    dataset = covariates.dataset
    study = dataset.study
    rows = np.setdiff1d(study.response_rows, dataset.input_rows)
    rows = rows[is_counted[study.subject[rows]]]
    if not len(rows):
        return {}
    subject = study.subject[rows]
    # A model time is a step, which must be an integer, or a time in continuous time.
    times = study.time_grid.round_positions(study.model_times[rows])
    values, _ = covariates.get_values_at(subject, times, ROW_DESIGNS)
    columns = {}
    # `records` also has the variables of `membership_formula`, which have one value per subject.
    for name in covariates.records.values:
        column = dataset.model_frame.variables[name]
        is_missing = column.isna().to_numpy()[rows]
        if is_missing.any():
            imputed = values.get(name, get_first_values(covariates.records, name, subject))
            if is_numeric(column) and name not in dataset.design_spec.categorical_names:
                column = column.astype(float)  # An imputed value need not be an integer.
            columns[name] = column.copy()
            columns[name].iloc[rows[is_missing]] = imputed.array[is_missing]
    return columns
