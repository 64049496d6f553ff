"""Covariate values and design matrices at observed and missed visits.

Terms. A *step* is the index of a visit, from 0. *Records* are rows of known covariate values, each
with a subject and a step. The *imputation rule* gives a missed visit the subject's last value, plus
the change among similar *donors*, which are fitted subjects. The *fitted* subjects come first; the
*unfitted* ones, outside the fit, have no row that the model can use. A *design* is one of the
model's matrices, named as "fixed" or "transition"; "membership" predicts the latent class, and
"initial" the first latent state. An *added variable* is the group or the time of the group trends
that the imputation model may have gained. `ImputedCovariates` is a pair: a frame of the requested
rows, and for each variable with imputed values, their mask.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._data.dtypes import is_numeric
from .._data.formula.formulas import DROPOUT_TIME, ROW_DESIGNS
from .._data.group_terms import TIME_VARIABLE, is_added_variable
from .._data.prepare import parse_dropout_times
from .._data.study.covariate_imputation import (
    CovariateRecords,
    ImputedCovariates,
    find_nearest_records,
    get_first_values,
    impute_covariates,
    is_imputation_exact,
)
from .._data.study.record import build_donors
from .._diagnostics import Diagnostic
from .._typing import Array
from .baseline_covariates import impute_baselines
from .covariate_arguments import mask_unknown_levels, parse_future
from .estimand import Estimand
from .time_axis import TimeAxis


class Covariates:
    """Recorded covariate values, with the others imputed by `impute_covariates`.

    In every method, `subject_index` and `step_index` have shape (row_count,), and together they
    identify the requested rows.

    This class is for discrete time. `ContinuousCovariates` overrides `get_values`, `get_values_at`,
    `get_times` and `is_exact`.

    Attributes
    ----------
    time_axis : TimeAxis
    dataset : Dataset
    group_index : ndarray of shape (subject_count,)
        Each subject's group, or 0 if it is excluded. Values are imputed within groups.
    records : CovariateRecords
        The recorded values of all subjects.
    donors : DonorPool
        The fitted subjects and their groups, from which the imputation rule is estimated.
    imputed_baselines : dict of str to ndarray of shape (subject_count,)
        For each variable, the mask of subjects whose baseline value was imputed from donors
        that differ in it.
    future, future_times : CovariateRecords or None
        The user's rows for missed visits, and their times in the unit of the time grid.
    """

    def __init__(
        self, time_axis: TimeAxis, estimand: Estimand, future: Any, diagnostics: list[Diagnostic]
    ) -> None:
        """Collect the covariates of ``time_axis.dataset``, in the groups of `estimand`.

        `future` is the argument of `LQHMMResults.population`, and `diagnostics` receives the
        diagnostics about it.
        """
        self.time_axis = time_axis
        self.dataset = dataset = time_axis.dataset
        self.group_index = estimand.group_index.clip(0)
        study = dataset.study
        # A value that the model cannot encode, such as a new factor level, counts as missing.
        variables = mask_unknown_levels(dataset, dataset.model_frame.variables)
        self.donors = build_donors(study, variables)._replace(group=self.group_index)
        # An unfitted subject with no value of a variable takes its donors' baseline median.
        self.records, imputed_masks = impute_baselines(study, variables, self.donors)
        self._time_name = dataset.model_frame.key_names.get("time", "")
        if study.time_grid.visits:  # The planned visits determine the time, so it is not imputed.
            imputed_masks.pop(self._time_name, None)
        # The masks are for warnings, which should name only the user's variables.
        self.imputed_baselines = {
            name: mask for name, mask in imputed_masks.items() if not is_added_variable(name)
        }
        self.future, self.future_times = parse_future(time_axis, future, diagnostics)

    def get_values(
        self, subject_index: Array, step_index: Array, designs: tuple[str, ...] = ROW_DESIGNS
    ) -> ImputedCovariates:
        """Return the variables of `designs` at the requested rows, and masks of imputed values."""
        design_spec = self.dataset.design_spec
        names = design_spec.get_variable_names(*designs)
        values, imputed_masks = impute_covariates(
            self._append_planned_times(subject_index, step_index),
            subject_index,
            step_index,
            self.donors,
            group=self.group_index,
            future=self.future,
            factors=design_spec.categorical_names,
            names=[name for name in names if not is_added_variable(name, [TIME_VARIABLE])],
        )
        # In discrete time, the added time variable is the step itself.
        added_times = {
            name: step_index.astype(float)
            for name in names
            if is_added_variable(name, [TIME_VARIABLE])
        }
        return self._assign_visit_labels(values.assign(**added_times), imputed_masks, step_index)

    def get_values_at(
        self, subject_index: Array, times: Array, designs: tuple[str, ...]
    ) -> ImputedCovariates:
        """Return the variables of `designs` at `times`, which are step indices in discrete time."""
        return self.get_values(subject_index, times, designs)

    def get_times(self, subject_index: Array, times: Array) -> Array:
        """Convert `times`, which are step indices, to the unit of the time grid.

        A missed visit's time is imputed, unless `future_times` has it.
        """
        return self.dataset.study.impute_times(subject_index, times, self.future_times)

    def collect_first_values(self, names: Iterable[str], subject_index: Array) -> pd.DataFrame:
        """Tabulate the first recorded value of the variables `names`, for each requested row."""
        values = {name: get_first_values(self.records, name, subject_index) for name in names}
        return pd.DataFrame(values, range(len(subject_index)))

    def is_exact(self, name: str) -> bool:
        """Return whether the imputation rule reproduces the recorded values of `name`.

        If so, as for an age that increases with time, imputing it needs no warning.
        """
        return is_imputation_exact(name, self.donors, self.dataset.design_spec.categorical_names)

    def encode_designs(
        self, subject_index: Array, step_index: Array, designs: tuple[str, ...]
    ) -> tuple[list[Array], list[str]]:
        """Build the matrix of each of `designs` at the requested rows.

        Returns
        -------
        matrices : list of ndarray of shape (column_count, row_count)
        imputed_names : list of str
            The variables with at least one imputed value.
        """
        column_names = self.dataset.design_spec.columns
        row_count = len(step_index)
        matrices = {design: np.empty((len(column_names[design]), row_count)) for design in designs}
        # A design with no columns or no rows needs no covariates, so none is imputed for it.
        nonempty_designs = tuple(design for design in designs if matrices[design].size)
        if not nonempty_designs:
            return list(matrices.values()), []
        values, imputed_masks = self.get_values(subject_index, step_index, nonempty_designs)
        for design in nonempty_designs:
            matrices[design] = self.encode_values(design, values, subject_index, step_index)
        return list(matrices.values()), list(imputed_masks)

    def encode_values(
        self, design: str, values: pd.DataFrame, subject_index: Array, step_index: Array
    ) -> Array:
        """Encode `values` as the matrix of `design`, of shape (column_count, row_count).

        A term that is undefined at an imputed value, such as log(x) at x < 0, takes its value in
        the subject's nearest fitted row.
        """
        dataset = self.dataset
        # Unlike `encode_design`, this returns NaN for an undefined term.
        matrix = dataset.design_spec.encode_imputed_rows(design, values)
        is_incomplete = np.isnan(matrix).any(axis=0)
        if not is_incomplete.any():
            return matrix

        # Only the subjects and steps of the fitted rows are searched, so the values are empty.
        fitted = CovariateRecords(
            dataset.panel.subject, dataset.study.step[dataset.input_rows], pd.DataFrame()
        )
        # A subject outside the fit has no fitted row, and uses those of subject 0.
        source_subjects = np.where(subject_index < dataset.panel.subject_count, subject_index, 0)
        nearest_indices, _ = find_nearest_records(
            fitted, source_subjects[is_incomplete], step_index[is_incomplete]
        )
        rows = dataset.input_rows[nearest_indices]
        nearest_values = dataset.model_frame.variables.iloc[rows].reset_index(drop=True)
        fallback = dataset.design_spec.encode_design(
            design, nearest_values, dataset.model_frame.index[rows]
        )
        incomplete = matrix[:, is_incomplete]
        matrix[:, is_incomplete] = np.where(np.isnan(incomplete), fallback, incomplete)
        return matrix

    @cached_property
    def unfitted_designs(self) -> tuple[Array, Array]:
        """The membership and initial-state designs of the subjects outside the fit.

        Their shapes are (unfitted_count, column_count) and (column_count, unfitted_count). Dropout
        times are clipped below at the earliest among the fitted subjects. An undefined term takes
        the fitted subjects' mean in the membership design, and 0 in the initial-state design.

        These subjects have no responses to condition on, so the two designs alone determine their
        latent probabilities. `DROPOUT_TIME` is the membership variable that has a subject's dropout
        time, and ``dataset.baseline`` has the fitted subjects' membership variables.
        """
        dataset = self.dataset
        study = dataset.study
        subject_index = np.arange(study.fitted_count, len(study))
        model_frame = dataset.model_frame
        # The user's `dropout_time` column, if any, replaces the times of the last responses. The
        # fit has already reported its diagnostics, so the empty list discards them.
        dropout_times = pd.Series(study.dropout_times)
        if DROPOUT_TIME in model_frame.keys:
            dropout_times = parse_dropout_times(
                model_frame.keys[DROPOUT_TIME], model_frame, study, []
            )
        earliest_time = dataset.baseline[DROPOUT_TIME].min()
        dropout_times = dropout_times.iloc[subject_index].fillna(earliest_time).clip(earliest_time)

        baseline = self.collect_first_values(
            dataset.baseline.columns.drop(DROPOUT_TIME), subject_index
        )
        baseline[DROPOUT_TIME] = dropout_times.array
        membership = dataset.design_spec.encode_imputed_rows("membership", baseline).T
        column_means = dataset.panel.membership_design.mean(axis=0)
        membership = np.where(np.isnan(membership), column_means, membership)

        initial_names = dataset.design_spec.get_variable_names("initial")
        initial_values = self.collect_first_values(initial_names, subject_index)
        initial = dataset.design_spec.encode_imputed_rows("initial", initial_values)
        # The initial-state design is centered, so 0 is its mean too.
        return membership, np.nan_to_num(initial)

    def _assign_visit_labels(
        self, values: pd.DataFrame, imputed_masks: dict[str, Array], step_index: Array
    ) -> ImputedCovariates:
        """Set the study's visit variable, if in `values`, to the labels at `step_index`.

        The visit is known from the step, so it is also removed from `imputed_masks`. Both arguments
        are modified in place.
        """
        visit_name = self.dataset.model_frame.key_names.get("visit")
        if visit_name in values:
            values[visit_name] = self.dataset.study.visits[step_index]
            imputed_masks.pop(str(visit_name), None)
        return ImputedCovariates(values, imputed_masks)

    def _append_planned_times(self, subject_index: Array, step_index: Array) -> CovariateRecords:
        """Return `records`, and a record with only the planned time of each requested row.

        A missed visit's time is known if the study has planned visits. It is needed only if the
        time is also a covariate.
        """
        study = self.dataset.study
        time_name = self._time_name
        if not study.time_grid.visits or time_name not in self.records.values:
            return self.records
        recorded_times = self.records.values[time_name]
        # Dates and labels take the recorded dtype, so that they can join the records. Numbers do
        # not, since an integer dtype would truncate a fractional visit time.
        if is_numeric(recorded_times):
            planned_times = pd.Series(study.visits.to_numpy())
        else:
            visit_labels = pd.Series(study.visits.to_numpy(dtype=object))
            planned_times = visit_labels.astype(recorded_times.dtype)
        # A frame with the columns of the records, in which every value is missing.
        values = self.records.values.iloc[:0].reindex(range(len(step_index)))
        values[time_name] = planned_times.array[step_index]
        return self.records.append_records(CovariateRecords(subject_index, step_index, values))
