"""Impute the baseline covariates of subjects outside the fit.

Terms. A subject is *outside the fit* if it has no row that the model can use. Such subjects have
the indices from ``study.fitted_count`` on. A *step* is the index of a visit, and is negative for a
row that matches no visit. *Records* are rows of covariate values, each with a subject and a step.
The *donors* are the fitted subjects, whose values are used to impute the others'.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._data.dtypes import is_numeric
from .._data.study.covariate_imputation import (
    CovariateRecords,
    DonorPool,
    find_traits,
    get_first_values,
    is_time_varying,
)
from .._data.study.record import Study
from .._typing import Array


def impute_baselines(
    study: Study, variables: pd.DataFrame, donors: DonorPool
) -> tuple[CovariateRecords, dict[str, Array]]:
    """Build the records of `variables`, with at least one value of each for every subject.

    A subject outside the fit takes a time-invariant variable from its rows that match no visit.
    If it still has no value, it takes the baseline median of the donors that share its group and
    its time-invariant factors.

    `variables` has a row for each row of the user's data.

    ``donors.records`` are the fitted subjects' records, and ``donors.group``, (subject_count,), is
    each subject's group of `by`. A stratum with no donor falls back to the group, and then to all
    donors. `imputed_masks` is for warnings, so it omits a subject whose donors all agree.

    Returns
    -------
    records : CovariateRecords
    imputed_masks : dict of str to ndarray of shape (subject_count,)
        For each variable, the subjects that took the median of donors that differ in it.
    """
    records = study.build_records(variables)
    if study.fitted_count == len(study):
        return records, {}

    donor_records = donors.records
    # The baseline is step 0, or the nearest step at which a donor has a record.
    baseline_step = donor_records.step[np.abs(donor_records.step).argmin()]

    unmatched_rows = np.flatnonzero((study.subject >= study.fitted_count) & (study.step < 0))
    invariant_names = [name for name in variables if not is_time_varying(donor_records, name)]
    unmatched_records = CovariateRecords(
        study.subject[unmatched_rows],
        np.full_like(unmatched_rows, baseline_step),
        variables[invariant_names].iloc[unmatched_rows],
    )
    records = records.append_records(unmatched_records)

    subject_index = np.arange(len(study))
    is_unfitted = subject_index >= study.fitted_count
    # Only the fitted subjects with a record at the baseline step supply medians.
    is_donor = np.isin(subject_index, donor_records.subject[donor_records.step == baseline_step])
    first_values = {name: get_first_values(records, name, subject_index) for name in variables}
    # A trait is a variable with few distinct values and one for each subject, such as the arm.
    factors = [first_values[name].astype(str) for name in find_traits(donor_records)]
    # From the finest to the coarsest. The last puts all subjects in one stratum.
    stratifications: list[list[Any]] = [
        [donors.group, *factors],
        [donors.group],
        [np.zeros_like(subject_index)],
    ]

    imputed_values = {}
    imputed_masks = {}
    for name, values in first_values.items():
        is_missing = values.isna().to_numpy() & is_unfitted
        if is_missing.any():
            values, is_constant = _compute_stratum_medians(values.where(is_donor), stratifications)
            is_uncertain = is_missing & ~is_constant
            if is_uncertain.any():
                imputed_masks[name] = is_uncertain
        # Only the imputed values become new records, since the others are recorded already.
        imputed_values[name] = values.where(is_missing)
    baselines = pd.DataFrame(imputed_values, subject_index)[is_unfitted]
    steps = np.full(len(baselines), baseline_step)
    baseline_records = CovariateRecords(subject_index[is_unfitted], steps, baselines)
    return records.append_records(baseline_records), imputed_masks


def _compute_stratum_medians(
    values: pd.Series, stratifications: Sequence[list[Any]]
) -> tuple[pd.Series, Array]:
    """Compute the lower median of `values` in each subject's stratum.

    Each of `stratifications` is a list of `groupby` keys. A subject uses the first in which its
    stratum has a value. Numbers are ordered by value, and the levels of a factor by first
    appearance.

    `values`, (subject_count,), is missing except for the donors. The lower median is always one of
    the values, so it is also defined for a factor.

    Returns
    -------
    medians : Series of shape (subject_count,)
    is_constant : ndarray of shape (subject_count,)
        Whether that stratum has a single distinct value.
    """
    codes, levels = pd.factorize(values, sort=is_numeric(values))
    # `factorize` codes a missing value as -1, which `take` below converts back.
    ranks = pd.Series(codes).where(codes >= 0)
    median_ranks = level_counts = pd.Series(np.nan, ranks.index)
    for keys in stratifications:
        strata = ranks.groupby(keys)
        # Both results keep their value from the first stratification that gave a median.
        level_counts = level_counts.where(median_ranks.notna(), strata.transform("nunique"))
        median_ranks = median_ranks.fillna(strata.transform("quantile", 0.5, "lower"))
    median_codes = median_ranks.fillna(-1).to_numpy(dtype=int)
    medians = levels.array.take(median_codes, allow_fill=True)
    return pd.Series(medians, dtype=values.dtype), (level_counts == 1).to_numpy()
