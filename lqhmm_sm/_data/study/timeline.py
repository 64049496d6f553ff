"""The stored rows of a study, and where they lie in time. `Study` adds the visits.

The members implement discrete time, and `ContinuousTimeStudy` overrides those that differ.

*Input rows* are the rows of the user's data. A *chain* is one subject's sequence of latent values.
A row's *position* is its distance from the start of its chain, in steps or, in continuous time, in
the grid's unit. A *numeric time* is a time value as a float in that unit. A *step* is the index of
a visit, from 0. A *scaled time* is in units of one typical gap: fractional steps, or in continuous
time, median gaps since the earliest response. Follow-up is analyzed on that scale.

*Records* are rows of variables with a subject and a step each; of several at one step, the first is
used. A variable is imputed at a step with no row from the subject's last earlier value (or else its
first), plus the median change between those steps among the *donors*, the fitted subjects.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._typing import Array
from .covariate_imputation import CovariateRecords, DonorPool, impute_covariates
from .follow_up import TIME_RTOL, FollowUp, merge_near_ties
from .subjects import compute_gaps
from .survey_design import SurveyDesign
from .time_grid import TimeGrid, round_to_steps
from .time_values import to_numeric_times

_VISIT_WINDOW_FRACTION = 0.2  # of the median gap between responses


def sort_by_priority(position: Array, has_response: Array) -> Array:
    """Return the order in which rows represent their steps, the best first.

    Rows with a response come first, then those nearer to their step, and then the earlier ones.

    Both arguments and the result are (row_count,). Distances are rounded to 9 decimals, so that
    floating-point error does not break ties.
    """
    distances: Array = np.abs(position - round_to_steps(position))
    return np.lexsort((position, distances.round(9), ~has_response))


class VisitMatches(NamedTuple):
    """Which responses count for which visits. A *step* here is a visit's index, from 0.

    Attributes
    ----------
    rows, steps : (match_count,)
        The input row and the step of each match, which pairs a response with a visit. In continuous
        time a row may have none or several.
    next_steps : (response_count,)
        The first step after each of `Timeline.response_rows`.
    start_steps : (subject_count,)
        The number of visits before each subject's chain starts.
    scaled_visit_times : (step_count,)
    """

    rows: Array
    steps: Array
    next_steps: Array
    start_steps: Array
    scaled_visit_times: Array


@dataclass(frozen=True, eq=False)
class Timeline:
    """The subjects and the input rows of a study. The fitted subjects come first.

    The fields are what a saved file contains. Everything else is derived from them.

    Attributes
    ----------
    time_grid : TimeGrid
    times : Series or None
        The parsed time value of each input row.
    subject : (row_count,)
        The index in `ids`, or -1 for a row that is ignored, such as a duplicate.
    position : (row_count,)
        The row's position on its subject's chain, or NaN if it has none.
    has_response : (row_count,)
    ids : Index
    id_rank : (subject_count,)
        Each subject's rank in the order of the ids.
    fitted_count : int
    survey_design : SurveyDesign
    follow_up : FollowUp or None
    """

    time_grid: TimeGrid
    times: pd.Series | None
    subject: Array
    position: Array
    has_response: Array
    ids: pd.Index
    id_rank: Array
    fitted_count: int
    survey_design: SurveyDesign
    follow_up: FollowUp | None

    def __len__(self) -> int:
        """Return the number of subjects, fitted or not."""
        return len(self.ids)

    @cached_property
    def numeric_times(self) -> Array:
        """Each row's numeric time, (row_count,)."""
        assert self.times is not None
        return to_numeric_times(self.times, self.time_grid.unit)

    # The responses

    @cached_property
    def response_rows(self) -> Array:
        """The rows on a chain that have a response, even without covariates, (response_count,)."""
        is_on_chain = (self.subject >= 0) & (round_to_steps(self.position) >= 0)
        return np.flatnonzero(self.has_response & is_on_chain)

    @cached_property
    def response_subjects(self) -> Array:
        """The subject of each of `response_rows`."""
        return self.subject[self.response_rows]

    @cached_property
    def response_times(self) -> Array:
        """The numeric time of each of `response_rows`."""
        return self.numeric_times[self.response_rows]

    def reduce_responses(self, ufunc: np.ufunc, values: Array, initial: float = np.nan) -> Array:
        """Reduce `values`, (response_count,), to (subject_count,) with `ufunc`, from `initial`.

        For example, `np.fmax` gives each subject's maximum. A subject with no response keeps
        `initial`.
        """
        reduced = np.full(len(self), initial)
        ufunc.at(reduced, self.response_subjects, values)
        return reduced

    @cached_property
    def first_response_times(self) -> Array:
        """The numeric time of each subject's first response, or NaN, (subject_count,)."""
        return self.reduce_responses(np.fmin, self.response_times)

    @cached_property
    def last_response_times(self) -> Array:
        """The numeric time of each subject's last response, or NaN, (subject_count,)."""
        return self.reduce_responses(np.fmax, self.response_times)

    @cached_property
    def median_gap(self) -> float:
        """The median positive time between a subject's successive responses, or 0 if none."""
        gaps = compute_gaps(self.response_times, self.response_subjects)
        return float(np.median(gaps[gaps > 0])) if gaps.any() else 0.0

    @cached_property
    def visit_window(self) -> float:
        """In continuous time, the largest distance from a visit at which a response counts.

        It is slightly widened, so that a response exactly on the boundary counts despite rounding
        error.
        """
        rounding_error = 1e-12 * np.abs(self.response_times).max()
        return _VISIT_WINDOW_FRACTION * (1 + 1e-9) * self.median_gap + rounding_error

    # Steps and their times

    @cached_property
    def step(self) -> Array:
        """The step nearest to each row's position, or -1 if it lies on no chain, (row_count,)."""
        steps = np.where(self.subject < 0, -1, round_to_steps(self.position))
        return np.nan_to_num(steps, nan=-1).astype(np.intp)

    @cached_property
    def step_count(self) -> int:
        """The number of planned visits, or else of steps in the longest chain.

        Continuous time has only planned visits, and without them `step` raises an `InputError`.
        """
        return len(self.time_grid.visits) or int(self.step[self.response_rows].max()) + 1

    @property
    def model_times(self) -> Array:
        """Each row's step, or NaN if it has none, (row_count,).

        This is the coordinate in which the latent process evolves, for time trends in a formula.
        """
        return np.where(self.step < 0, np.nan, self.step)

    def build_records(self, variables: pd.DataFrame, fitted_only: bool = False) -> CovariateRecords:
        """Return the `variables` of the rows on a chain, in the order of `sort_by_priority`.

        `variables` has one row for each input row. `fitted_only` omits the unfitted subjects.
        """
        subject_count = self.fitted_count if fitted_only else len(self)
        rows = np.flatnonzero((self.step >= 0) & (self.subject < subject_count))
        rows = rows[sort_by_priority(self.position[rows], self.has_response[rows])]
        return CovariateRecords(self.subject[rows], self.step[rows], variables.iloc[rows])

    @cached_property
    def time_records(self) -> CovariateRecords:
        """The numeric times as a covariate "time". A subject with none has the median start.

        That start is the median time at the earliest step. It gives every subject a value to impute
        from.
        """
        records = self.build_records(pd.DataFrame({"time": self.numeric_times}))
        subject = np.setdiff1d(range(len(self)), records.subject)
        first_step = records.step.min()
        start = records.values["time"][records.step == first_step].median()
        starts = pd.DataFrame({"time": start}, index=subject)
        added = CovariateRecords(subject, np.full_like(subject, first_step), starts)
        return records.append_records(added)

    def impute_times(
        self, subject: Array, step: Array, future: CovariateRecords | None = None
    ) -> Array:
        """Return the numeric time of each (subject, step), whether or not it was attended.

        `subject`, `step` and the result are (query_count,). `future` has the times of additional
        rows that the user supplied. The result is the first available of: the time in `future`,
        that of a row, that of the planned visit, and a time that is imputed as a covariate.
        """
        records = self.time_records
        if self.time_grid.visits:
            planned_times = pd.DataFrame({"time": np.array(self.time_grid.visits)[step]})
            records = records.append_records(CovariateRecords(subject, step, planned_times))
        donor_records = self.build_records(pd.DataFrame({"time": self.numeric_times}), True)
        donors = DonorPool(donor_records, None, self.survey_design.weights, matches_history=False)
        imputed = impute_covariates(records, subject, step, donors, future=future)
        return imputed.values["time"].to_numpy()

    @cached_property
    def start_times(self) -> Array:
        """The numeric time at which each subject's chain starts, (subject_count,).

        Without an origin, it is the time of the subject's step 0, imputed if it has no row.
        """
        if self.time_grid.origin is None:
            return self.impute_times(np.arange(len(self)), np.zeros(len(self), np.intp))
        return np.full(len(self), self.time_grid.origin)

    def search_steps(self, times: Array, min_steps: Array) -> Array:
        """Find, by bisection, each subject's first step whose imputed time is at least its `times`.

        All arrays are (subject_count,). The result is between `min_steps`, which it equals where
        `times` is NaN, and the length of the longest chain.

        It converts an event's time to a step when rows are consecutive steps, so that each subject
        has its own step times. Those are assumed to increase.
        """
        low = min_steps
        high = np.where(np.isnan(times), low, self.step_count)
        while (is_unresolved := low < high).any():
            middle_steps = (low + high) // 2
            is_reached = self.impute_times(np.arange(len(low)), middle_steps) >= times
            low = np.where(is_unresolved & ~is_reached, middle_steps + 1, low)
            high = np.where(is_reached, middle_steps, high)
        return low

    # Scaled times

    def scale_times(self, times: Array) -> Array:
        """Convert one numeric time of each subject to a scaled time. Near ties become ties.

        `times` and the result are (subject_count,). A time within rounding error of a step is set
        to that step, so that comparisons with visits do not depend on that error.
        """
        if self.time_grid.uses_time_values:
            scaled = self.time_grid.to_steps(times, self.start_times)
        else:  # Interpolate between the imputed times of the two neighboring steps.
            subject = np.arange(len(self))
            # The first step at or after each time, searching from step 0. It is at least 1, so that
            # it has a predecessor.
            upper_steps = self.search_steps(times, 0 * subject).clip(1)
            lower = self.impute_times(subject, upper_steps - 1)
            upper = self.impute_times(subject, upper_steps)
            scaled = upper_steps - 1 + (times - lower) / (upper - lower).clip(1e-9)
        is_on_step = np.isclose(scaled, scaled.round(), rtol=0, atol=100 * TIME_RTOL)
        return merge_near_ties(np.where(is_on_step, scaled.round(), scaled))

    @cached_property
    def scaled_response_times(self) -> Array:
        """The scaled time of each of `response_rows`.

        In discrete time it is the response's nearest step, as a float.
        """
        return self.step[self.response_rows].astype(float)
