"""Covariate values at any time, for a model in continuous time.

Terms. A *step* is the index of a planned visit. A *record* is a known covariate value, from the
data or from `future`, the user's rows for missed visits. A *design* is one of the model's matrices,
named as "fixed" or "transition". A *group* is a level of `by`, in `group_index`. The *visit
window* is the largest distance from a visit at which a response counts for it. `subject_index`,
`step_index` and `times` have the shape (row_count,). `ImputedCovariates` is a pair: a frame with
those rows, and for each variable with imputed values, their mask.
"""

import numpy as np
import pandas as pd

from .._data.dtypes import is_numeric, to_floats
from .._data.formula.formulas import ROW_DESIGNS
from .._data.group_terms import TIME_VARIABLE, is_added_variable
from .._data.study.covariate_imputation import ImputedCovariates, get_first_values, is_time_varying
from .._data.study.time_values import from_numeric_times
from .._data.study.visit_times import impute_user_times
from .._typing import Array
from .covariate_arguments import mask_unknown_levels
from .covariates import Covariates

_LINEARITY_TOLERANCE = 1e-6  # relative to the variable's largest absolute value


class ContinuousCovariates(Covariates):
    """Covariates in continuous time, extrapolated from each subject's last recorded value.

    A numeric variable changes at the subject's slope if it is linear in time for every subject,
    as age is, and otherwise at the group's median slope. A factor is carried forward. The value
    at one time does not depend on which other visits are listed.
    """

    def get_values(
        self, subject_index: Array, step_index: Array, designs: tuple[str, ...] = ROW_DESIGNS
    ) -> ImputedCovariates:
        """Return the variables of `designs` at the response times, or else the planned times.

        `impute_times` gives the time of a visit's response, or its planned time if it was missed.
        `_assign_visit_labels` sets any variable that labels the visits.
        """
        study = self.dataset.study
        times = study.impute_times(subject_index, step_index)
        # Only a planned time gets the visit window, since a response has its own row's values.
        is_planned = times == self.time_axis.planned_times[step_index]
        values, imputed_masks = self.get_values_at(subject_index, times, designs, is_planned)
        if self._time_name in values:
            # The formula needs the time in the user's type, such as dates. None means no `future`
            # times.
            values[self._time_name] = impute_user_times(study, subject_index, step_index, None)
        return self._assign_visit_labels(values, imputed_masks, step_index)

    def get_values_at(
        self,
        subject_index: Array,
        times: Array,
        designs: tuple[str, ...],
        use_visit_window: Array | bool = True,
    ) -> ImputedCovariates:
        """Return the variables of `designs` at `times`, of shape (row_count,).

        Where `use_visit_window` is true, a record up to ``study.visit_window`` later is
        also eligible as the last recorded value.
        """
        study = self.dataset.study
        assert study.times is not None
        cutoff_times = times + study.visit_window * use_visit_window
        queries = pd.DataFrame({"subject": subject_index, "time": cutoff_times}).sort_values("time")
        variables = {}
        imputed_masks = {}
        for name in self.dataset.design_spec.get_variable_names(*designs):
            if name == self._time_name:
                # Convert to the type of the user's time column, `study.times`, such as dates.
                variables[name] = from_numeric_times(
                    times, study.times.dropna(), study.time_grid.unit
                )
                continue
            # This is the time variable of the group trends that the imputation model may have
            # gained.
            if is_added_variable(name, [TIME_VARIABLE]):
                variables[name] = pd.Series(times)
                continue

            history = self._build_history(name)
            source_rows = _find_source_rows(queries, history)
            values = pd.Series(history["value"].array.take(source_rows, allow_fill=True))
            # A subject with no row in `history` takes its baseline record, which may be imputed.
            first_values = get_first_values(self.records, name, subject_index)
            values = values.fillna(first_values)
            if is_time_varying(self.records, name):
                # A source row of -1 selects the appended NaN, which becomes an elapsed time of 0.
                source_times = np.append(history["time"], np.nan)[source_rows]
                elapsed_times = np.nan_to_num(times - source_times)
                # A record within the visit window counts as observed at that time.
                is_imputed = np.abs(elapsed_times) > study.visit_window
                if is_imputed.any():
                    imputed_masks[name] = is_imputed
                slopes, _ = self._estimate_slopes(name)
                if slopes.any():
                    changes = pd.Series(slopes[subject_index] * elapsed_times)
                    values = to_floats(values) + changes
            variables[name] = values
        frame = pd.DataFrame(variables, range(len(subject_index)))
        return self._assign_visit_labels(
            frame, imputed_masks, study.time_grid.find_nearest_visits(times)
        )

    def get_times(self, subject_index: Array, times: Array) -> Array:
        """Return `times`, which are already in the unit of the time grid.

        This overrides the conversion from step indices in `Covariates`.
        """
        return times

    def is_exact(self, name: str) -> bool:
        """Return whether the variable `name` is linear in time for every subject.

        Its extrapolation then reproduces the recorded values, so imputing it needs no warning.
        """
        _, is_linear = self._estimate_slopes(name)
        return is_linear

    def _build_history(self, name: str) -> pd.DataFrame:
        """Tabulate the subject, time and value of each record of `name`, sorted by time.

        At equal times, the data's row follows the row of `future`, and so takes precedence.
        """
        study = self.dataset.study
        # A value that the model cannot encode, such as a new factor level, counts as missing.
        values = mask_unknown_levels(self.dataset, self.dataset.model_frame.variables)[name].array
        history = pd.DataFrame(
            {"subject": study.subject, "time": study.numeric_times, "value": values}
        )
        # `future_times` has the rows of `future`, with the single column "time".
        if self.future is not None and self.future_times is not None and name in self.future.values:
            future_history = self.future_times.values.assign(
                subject=self.future.subject, value=self.future.values[name].array
            )
            history = pd.concat([future_history, history])
        return history.dropna().sort_values("time", kind="stable", ignore_index=True)

    def _estimate_slopes(self, name: str) -> tuple[Array, bool]:
        """Estimate the change in the variable `name` per unit of time.

        Returns
        -------
        slopes : ndarray of shape (subject_count,)
        is_linear : bool
            Whether the slopes reproduce every recorded change.
        """
        history = self._build_history(name)
        group_index = self.group_index
        if name in self.dataset.design_spec.categorical_names or not is_numeric(history["value"]):
            return np.zeros(len(group_index)), False

        # An increment is the change in time and in value between a subject's consecutive records.
        increments = history.astype(float).groupby("subject").diff().query("time > 0")
        interval_slopes = (increments["value"] / increments["time"]).groupby(history["subject"])
        residuals = interval_slopes.transform("mean") * increments["time"] - increments["value"]
        tolerance = _LINEARITY_TOLERANCE * history["value"].abs().max()
        # Two records always lie on a line, so some subject must have more than one interval.
        is_linear = bool((residuals.abs() <= tolerance).all() and interval_slopes.size().max() > 1)

        # A subject with one record has no slope, and takes its group's median, or else 0.
        subject_slopes = interval_slopes.mean() if is_linear else interval_slopes.median()
        subject_slopes = subject_slopes.reindex(range(len(group_index)))
        group_slopes = subject_slopes.groupby(group_index).transform("median").fillna(0)
        slopes = subject_slopes.fillna(group_slopes) if is_linear else group_slopes
        return slopes.to_numpy(), is_linear


def _find_source_rows(queries: pd.DataFrame, history: pd.DataFrame) -> Array:
    """Find the subject's last row of `history` up to each query's time, else its first, else -1.

    Both frames are sorted by time. ``queries.index`` has each query's index before that sort, and
    the result, (row_count,), is restored to that original order.
    """
    history = history.reset_index(names="row")
    previous = pd.merge_asof(queries, history, "time", by="subject", direction="backward")
    following = pd.merge_asof(queries, history, "time", by="subject", direction="forward")
    source_rows = previous["row"].fillna(following["row"]).fillna(-1)
    return source_rows.to_numpy(np.intp)[queries.index.argsort()]
