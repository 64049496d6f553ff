"""A study in continuous time: each row keeps its own time, and visits only say where to report.

No result at one visit depends on which other visits are listed. Each row is a step of its subject's
*chain* of latent values, but in the members about visits, a *step* is the index of a visit. A
*numeric time* is a float in the time grid's unit, and a *scaled time* counts median gaps since the
earliest response. The shapes are those of the members of `Study` that are overridden.
"""

from functools import cached_property

import numpy as np
import pandas as pd

from ..._diagnostics import format_value
from ..._hmm.panel import enumerate_cells
from ..._typing import Array
from ...exceptions import InputError
from .covariate_imputation import CovariateRecords
from .profile_timeline import ContinuousTimeline, ProfileTimeline
from .record import ResponseProgress, Study
from .timeline import VisitMatches

# The unit of scaled time is enlarged so that the responses span at most this.
_MAX_SCALED_TIME = 200


class ContinuousTimeStudy(Study):
    """A study on a `ContinuousTimeGrid`. Without ``visits=``, a member about visits raises."""

    @cached_property
    def start_times(self) -> Array:
        """The earlier of each subject's first response time and the origin, if any.

        A subject without a response starts at the origin, or else at the median start.
        """
        first_times = self.first_response_times
        if self.time_grid.origin is None:
            return np.nan_to_num(first_times, nan=np.nanmedian(first_times))
        return np.fmin(first_times, self.time_grid.origin)

    @property
    def model_times(self) -> Array:
        """Each input row's numeric time, (row_count,)."""
        return self.numeric_times

    def build_records(self, variables: pd.DataFrame, fitted_only: bool = False) -> CovariateRecords:
        """Return the `variables` of all subjects, or with `fitted_only` of the fitted ones.

        The steps of the records number each subject's rows in order of time.
        """
        subject_count = self.fitted_count if fitted_only else len(self)
        rows = np.flatnonzero((self.subject >= 0) & (self.subject < subject_count))
        rows = rows[self.numeric_times[rows].argsort(kind="stable")]
        subject = self.subject[rows]
        step = pd.Series(rows).groupby(subject).cumcount().to_numpy()
        return CovariateRecords(subject, step, variables.iloc[rows])

    # Scaled times

    def scale_times(self, times: Array) -> Array:
        """Convert numeric `times` to median gaps since the earliest response.

        The scale is the same for all subjects, so `times` may have any length. The unit is 1 if all
        responses are at one time. Rounding to 9 decimals turns near ties into ties.
        """
        span = np.ptp(self.response_times)
        # `median_gap` is the median positive time between a subject's successive responses, or 0.
        unit = max(self.median_gap, span / _MAX_SCALED_TIME) or 1.0
        return ((times - self.response_times.min()) / unit).round(9)

    @cached_property
    def scaled_response_times(self) -> Array:
        """The scaled time of each of `response_rows`, not rounded to visits."""
        return self.scale_times(self.response_times)

    def round_end_times(self, scaled_ends: Array) -> Array:
        """Return `scaled_ends`, since a response can occur at any time until follow-up ends."""
        return scaled_ends

    def locate_responses(self, rows: Array) -> ResponseProgress:
        """Locate input `rows` by scaled time. The study ends half a unit after the last of them."""
        times = self.scale_times(self.numeric_times[rows])
        last_times = pd.Series(times).groupby(self.subject[rows]).transform("max").to_numpy()
        return ResponseProgress(times, times, last_times, times.max() + 0.5)

    def locate_profile(
        self, times: Array | None, row_count: int, time_name: object
    ) -> ProfileTimeline:
        """Return a profile's `times`, with each fitted subject's start and last response times.

        A profile has the rows of covariates along which `LQHMMResults.trajectory` predicts. `times`
        are required, since there are no steps to default to, and `row_count` is not used.
        """
        if times is None:
            raise InputError(
                f"profile lacks the column {format_value(time_name)}, which gives each row's time."
            )
        fitted = slice(self.fitted_count)
        return ContinuousTimeline(times, self.start_times[fitted], self.last_response_times[fitted])

    # Visits

    def _require_visits(self) -> Array:
        """Return the numeric times of the visits. Raise an `InputError` if there are none."""
        if not self.time_grid.visits:
            raise InputError(
                "This result is reported by visit, but a model with step='continuous' has no "
                "visits of its own. Build it with the times to report at, as in "
                "visits=[0, 1, 2, 5]. They do not change the fit."
            )
        return np.array(self.time_grid.visits)

    @cached_property
    def step(self) -> Array:
        """Each input row's nearest visit, however far that is, or -1, (row_count,)."""
        self._require_visits()
        return np.where(
            self.subject < 0, -1, self.time_grid.find_nearest_visits(self.numeric_times)
        )

    @cached_property
    def matches(self) -> VisitMatches:
        """For each visit, each subject's nearest response within `visit_window`.

        That window is a fifth of the median gap between responses. A visit within it of a response,
        or of a chain's start, counts as simultaneous with it, and so neither follows nor precedes
        it. Of two responses that are equally near, the earlier is chosen. A response does not count
        for a later visit by which its subject has died.
        """
        visits = self._require_visits()
        window = self.visit_window
        # List every pair of a response and a visit within its window. `response` is each pair's
        # index among the responses, and `rank` numbers that response's visits from 0.
        first_steps = visits.searchsorted(self.response_times - window)
        next_steps = visits.searchsorted(self.response_times + window, side="right")
        response, rank = enumerate_cells(next_steps - first_steps)
        rows = self.response_rows[response]
        steps = first_steps[response] + rank
        subject = self.subject[rows]
        # In windows, and positive if the response precedes the visit. Distances that agree to 6
        # decimals are ties.
        lags: Array = (visits[steps] - self.numeric_times[rows]) / (window or 1)
        order = np.lexsort((-lags, np.abs(lags).round(6)))
        if self.follow_up is not None:
            # `end` is the numeric time at which follow-up ends, and `died` whether it ended in
            # death.
            is_dead = self.follow_up.died[subject] & (self.follow_up.end[subject] <= visits[steps])
            order = order[~(is_dead & (lags > 1e-6))[order]]
        # Keep the first pair in `order` for each (subject, visit).
        subject_visit_keys: Array = subject * len(visits) + steps
        order = order[np.unique(subject_visit_keys[order], return_index=True)[1]]
        return VisitMatches(
            rows[order],
            steps[order],
            next_steps,
            start_steps=visits.searchsorted(self.start_times - window),
            scaled_visit_times=self.scale_times(visits),
        )

    @property
    def is_interpolated(self) -> Array:
        """Which visits are within one unit of scaled time of the range of the responses.

        The model interpolates such a visit from nearby responses, so it causes no warning if it has
        none of its own. The earliest response is at the scaled time 0.
        """
        times = self.matches.scaled_visit_times
        return (times > -1) & (times < self.scaled_response_times.max() + 1)

    def impute_times(
        self, subject: Array, step: Array, future: CovariateRecords | None = None
    ) -> Array:
        """Return the numeric time of each (subject, step). `future` is not used.

        It is the time of the response that is matched to the visit, or else the visit's own.
        """
        rows = self.matches.rows
        times = np.tile(np.array(self.time_grid.visits, dtype=float), (len(self), 1))
        times[self.subject[rows], self.matches.steps] = self.numeric_times[rows]
        return times[subject, step]

    def label_rows(self, rows: Array) -> pd.Series:
        """Return the user's own time value of each of the input `rows`."""
        assert self.times is not None
        return self.times.iloc[rows]

    def find_future_steps(self, subject: Array, times: Array | None) -> Array:
        """Return the first visit from each of the numeric `times` on, with the matching window.

        A visit up to `visit_window` before a time counts as simultaneous with it.
        """
        assert times is not None
        return self._require_visits().searchsorted(times - self.visit_window)
