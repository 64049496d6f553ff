"""The record of a study: every subject that has a row, whether or not the model is fitted to it.

`Timeline` has the stored fields and the times of the rows, and `Study` adds the visits at which
results are reported. Both implement discrete time, and `ContinuousTimeStudy` overrides the members
that differ.

A *step* is the index of a visit, from 0. *Input rows* are the rows of the user's data. A *chain* is
one subject's sequence of latent values, and a row's *position* is its distance from the chain's
start, in steps or in continuous time. A *numeric time* is a time value as a float in the time
grid's unit. A *scaled time* is in units of one typical gap between visits. *Donors* are the
subjects whose rows show how a covariate changes between steps.
"""

from copy import replace
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._diagnostics import format_values
from ..._typing import Array
from .covariate_imputation import DonorPool
from .follow_up import FollowUp
from .follow_up_intervals import FollowUpIntervals, build_follow_up_intervals, mask_lost_subjects
from .profile_timeline import DiscreteTimeline, ProfileTimeline, find_profile_steps
from .subjects import reduce_to_subjects
from .time_grid import MAX_STEPS, round_to_steps
from .time_values import from_numeric_times
from .timeline import Timeline, VisitMatches

_MIN_SHARED_PROPORTION = 0.95  # of the responses, for their times to label the visits


class ResponseProgress(NamedTuple):
    """How far into the study each row of a panel is. Arrays are (row_count,).

    Attributes
    ----------
    times : ndarray
        The scaled time.
    progress : ndarray
        The number of earlier responses of the subject, or in continuous time, the scaled time.
    last_times : ndarray
        The scaled time of the subject's last response.
    study_end : float
        The scaled time at which the study ends.
    """

    times: Array
    progress: Array
    last_times: Array
    study_end: float


@dataclass(frozen=True, eq=False)
class Study(Timeline):
    """The subjects, the input rows and the visits of a study."""

    def take_subjects(self, subjects: Array) -> Study:
        """Return the study of `subjects`, an array of indices in which the fitted ones come first.

        All input rows remain, and those of an omitted subject get the subject -1.

        `fitted_count` is unchanged, so `subjects` must include every fitted subject.
        """
        new_index = np.full(len(self) + 1, -1)  # the last is for the subject -1
        new_index[subjects] = np.arange(len(subjects))
        return replace(
            self,
            subject=new_index[self.subject],
            ids=self.ids[subjects],
            id_rank=self.id_rank[subjects],
            survey_design=self.survey_design.take_subjects(subjects),
            follow_up=self.follow_up and FollowUp(*(values[subjects] for values in self.follow_up)),
        )

    # Subjects. Arrays are (subject_count,).

    @cached_property
    def id_order(self) -> Array:
        """The subjects in the order of their ids."""
        return self.id_rank.argsort()

    @property
    def weights(self) -> Array:
        """The sampling weights, with a mean of 1 over the fitted subjects."""
        weights = self.survey_design.weights
        return np.ones(len(self)) if weights is None else weights

    @cached_property
    def dropout_steps(self) -> Array:
        """The number of visits up to each subject's last response, or 0 if it has none."""
        return self.reduce_responses(np.fmax, self.matches.next_steps, 0)

    @cached_property
    def dropout_times(self) -> Array:
        """The default ``dropout_time`` of each subject, or 0 if it has no response.

        It is the number of steps, or in continuous time the time, from the start of the chain up to
        the last response. `to_durations` converts each response's position to that measure.
        """
        durations = self.time_grid.to_durations(self.position[self.response_rows])
        # Each subject's maximum, from a 0 of the same dtype so that steps remain integers.
        return self.reduce_responses(np.fmax, durations, durations.dtype.type(0))

    @cached_property
    def follow_up_intervals(self) -> FollowUpIntervals:
        """When each subject is under observation.

        It has the entry and the end of follow-up as scaled times and as visit indices.
        """
        return build_follow_up_intervals(self, self.matches)

    def round_end_times(self, scaled_ends: Array) -> Array:
        """Return the last scaled time at which each subject could have had a response.

        Follow-up ends at `scaled_ends`. In discrete time, the result is the visit before the first
        at which the subject is dead or censored.
        """
        return self.follow_up_intervals.stop_step - 1

    def reduce_to_subjects(self, values: pd.Series, label: str) -> pd.Series:
        """Reduce `values`, (row_count,), to the single value of each subject, (subject_count,).

        If a subject has several, raise an `InputError` that starts with `label`.
        """
        return reduce_to_subjects(values, self.subject, self.ids, label)

    # Visits. Arrays are (step_count,).

    @property
    def has_explicit_schedule(self) -> bool:
        """Whether the user supplied visits, or follow-up for visits that are the steps.

        Only then are subjects counted by status (missed, dead, censored) at each visit.
        """
        time_grid = self.time_grid
        return bool(time_grid.visits or (self.follow_up and time_grid.has_implicit_visits))

    @cached_property
    def visit_times(self) -> Array | None:
        """Each visit's numeric time, or None if subjects do not share them.

        A visit that was not planned has the time of most of its responses, provided that nearly all
        responses are at those times. Otherwise it has that of an even schedule, if all subjects
        follow one. A step with no response is interpolated.
        """
        time_grid = self.time_grid
        if time_grid.visits:
            return np.array(time_grid.visits)
        if self.times is None:
            return None
        visit_times = pd.Series(np.nan, range(self.step_count))
        if time_grid.step is not None and not np.ptp(self.start_times):
            start = self.start_times[0] / time_grid.step  # in steps
            # An origin that was estimated from jittered numbers is rounded, as from 0.002 to 0.
            is_estimated = self.times.dtype.kind == "f" and not time_grid.is_origin_explicit
            if is_estimated and abs(start - round(start)) < 0.05:
                start = round(start)
            visit_times[:] = time_grid.step * (start + np.arange(self.step_count))
        pairs = pd.DataFrame({"step": self.matches.steps, "time": self.response_times})
        # The most frequent time of each step, and its count. Of equally frequent ones, the first.
        counts = pairs.groupby(["step", "time"]).size().sort_values(ascending=False, kind="stable")
        modes = counts.reset_index(name="count").drop_duplicates("step").set_index("step")
        if modes["count"].sum() >= _MIN_SHARED_PROPORTION * len(pairs):
            visit_times.update(modes["time"])
        times = visit_times.interpolate().to_numpy()
        return times if np.isfinite(times).all() and (np.diff(times) > 0).all() else None

    @cached_property
    def visits(self) -> pd.Index:
        """The user's name for each visit: its time, or else its number from 1."""
        if self.times is None or self.visit_times is None:
            return pd.RangeIndex(1, self.step_count + 1, name="visit")
        labels = from_numeric_times(self.visit_times, self.times, self.time_grid.unit)
        if labels.dtype.kind == "f" and not (labels % 1).any():
            labels = labels.astype(np.int64)
        return pd.Index(labels, name="visit")

    @cached_property
    def is_reported(self) -> Array:
        """Which visits the results show: those planned, or else those observed."""
        has_response = np.bincount(self.matches.steps, minlength=self.step_count) > 0
        return has_response | bool(self.time_grid.visits)

    @property
    def reported_steps(self) -> Array:
        """The increasing steps of the visits that the results show."""
        return np.flatnonzero(self.is_reported)

    @property
    def is_interpolated(self) -> Array:
        """Which visits need no response of their own. In discrete time there are none."""
        return np.zeros(self.step_count, bool)

    # The visits of rows

    @cached_property
    def matches(self) -> VisitMatches:
        """Which responses count for which visits.

        In discrete time, a response counts for its nearest step. Every chain starts at visit 0, and
        a visit's scaled time is its index.
        """
        steps = self.step[self.response_rows]
        return VisitMatches(
            self.response_rows,
            steps,
            next_steps=steps + 1,
            start_steps=np.zeros(len(self), np.intp),
            scaled_visit_times=np.arange(self.step_count, dtype=float),
        )

    def label_rows(self, rows: Array) -> pd.Index | pd.Series:
        """Return the user's name for the occasion of each of the input `rows`."""
        return self.visits[self.step[rows]]

    def locate_responses(self, rows: Array) -> ResponseProgress:
        """Locate input `rows`, which have responses and are in order of time within a subject.

        `rows` are the fitted rows, from which the risk sets of dropout are built. Times are the
        nearest steps, and the study ends at the last step of the longest chain.
        """
        subject = self.subject[rows]
        progress = pd.Series(rows).groupby(subject).cumcount().to_numpy()
        last_steps = self.dropout_steps - 1
        return ResponseProgress(self.step[rows], progress, last_steps[subject], last_steps.max())

    def find_future_steps(self, subject: Array, times: Array | None) -> Array:
        """Return the first visit that each additional row can affect, or -1 if there is none.

        Without numeric `times`, the rows follow their subject's last response in turn.

        Additional rows supply covariates for visits that the data lack. `subject`, `times` and the
        result have one entry for each.
        """
        if times is None:
            return self.dropout_steps[subject] + pd.Series(subject).groupby(subject).cumcount()
        if not self.time_grid.uses_time_values:
            # Rows are consecutive steps, so a row has the step of an existing row at its time, or
            # else follows the last response in order of time.
            return self._rank_future_rows(subject, times)
        # The clip keeps extreme times within the range of integers.
        position = self.time_grid.to_steps(times, self.start_times[subject]).clip(-1, MAX_STEPS)
        is_on_chain = position > self.time_grid.position_range[0]
        return np.where(is_on_chain, round_to_steps(position), -1).astype(np.intp)

    def _rank_future_rows(self, subject: Array, times: Array) -> Array:
        """Return the steps of additional rows, when rows are consecutive steps in order of time.

        A row at the time of an existing one has its step. Any other must follow its subject's last
        response, or its step is -1.

        `subject`, the numeric `times` and the result have one entry for each additional row. The
        rows after a subject's last response, existing and additional, take the next steps in order
        of time.
        """
        records = self.time_records
        existing = records.values.assign(subject=records.subject, step=records.step)
        added = pd.DataFrame({"time": times, "subject": subject})
        rows = pd.concat([existing, added]).drop_duplicates(["subject", "time"]).sort_values("time")
        row_subjects = rows["subject"].to_numpy()
        # The negation makes every row later for a subject with no response, whose last time is NaN.
        is_later = ~(rows["time"].to_numpy() <= self.last_response_times[row_subjects])
        ranks = rows[is_later].groupby("subject").cumcount().to_numpy()
        rows.loc[is_later, "step"] = self.dropout_steps[row_subjects][is_later] + ranks
        return added.merge(rows, how="left")["step"].fillna(-1).to_numpy(dtype=np.intp)

    def locate_profile(
        self, times: Array | None, row_count: int, time_name: object
    ) -> ProfileTimeline:
        """Locate the rows of a covariate profile, at the numeric `times` of the column `time_name`.

        Without `times`, the rows are consecutive steps.

        A *profile* has the `row_count` rows of covariates along which `LQHMMResults.trajectory`
        predicts. The result has each row's step, the labels of any planned visits, and each fitted
        subject's number of steps, from which retention is computed.
        """
        steps = find_profile_steps(self, times, row_count, time_name)
        visits = self.visits if self.time_grid.visits else None
        return DiscreteTimeline(steps, visits, self.dropout_steps[: self.fitted_count])


def format_subject_ids(study: Study, is_selected: Array) -> str:
    """Return the lowest few ids of the subjects in the mask `is_selected`, for a message."""
    return format_values(study.ids[study.id_order][is_selected[study.id_order]])


def build_donors(study: Study, variables: pd.DataFrame) -> DonorPool:
    """Return the `variables` of the fitted subjects, from which others are imputed."""
    # The records are of the fitted subjects only (True), and the donors have no groups (None).
    return DonorPool(study.build_records(variables, True), None, study.survey_design.weights)


def is_last_response(study: Study, rows: Array) -> Array:
    """Return whether each of the input `rows` has its subject's last response.

    `rows` are indices of rows with a response. The default dropout time is the duration up to the
    last response, so that row's duration equals it. In continuous time, several rows may tie.
    """
    durations = study.time_grid.to_durations(study.position[rows])
    return durations == study.dropout_times[study.subject[rows]]


def find_follow_up_ends(study: Study) -> tuple[Array, Array]:
    """Return the last scaled time at which each subject could respond, and whether it was lost.

    The study must have follow-up. Unlike `FollowUpIntervals.is_lost`, this applies with delayed
    entry too, and needs no visits in continuous time.

    Both results are (subject_count,). A subject is *lost* if it was censored at its last contact,
    and not by the close of the study.
    """
    assert study.follow_up is not None
    end = study.scale_times(study.follow_up.end)
    censoring_times = np.where(study.follow_up.died, np.inf, end)
    is_lost = mask_lost_subjects(study, censoring_times)
    return study.round_end_times(end), is_lost
