"""Assign each row of a frame to a subject, and to a position on that subject's chain.

A *chain* is one subject's sequence of latent values, at *steps* from 0. A row's *position* is its
distance from the start of the chain, in fractional steps or in continuous time. The *time grid*
converts times to positions. Its *origin* is the time at which every chain starts, which the user
specified (`is_origin_explicit`) or which was inferred. If it is None, each chain starts at its
subject's first response. Unless the grid `uses_time_values`, a subject's rows are consecutive
steps, and their times only order them. It `allows_ties`, several rows at one position, only in
continuous time.
"""

import hashlib
from copy import replace
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..._diagnostics import format_value
from ..._typing import Array
from ...exceptions import InputError
from .subjects import factorize_subjects
from .time_grid import MAX_STEPS, TimeGrid, round_to_steps
from .time_values import from_numeric_times, to_numeric_times
from .timeline import sort_by_priority


class SharedStepError(InputError):
    """A subject has two responses on one step."""


@dataclass(frozen=True, eq=False)
class Alignment:
    """The subject and the time of each row of a frame.

    Attributes
    ----------
    ids : Index
        The distinct subjects, sorted if they can be.
    subject : (row_count,)
        The index in `ids`, or -1 if the id or the time is missing, or the row `is_duplicate`.
    times : Series or None
        The parsed time values.
    time_label : str
        How messages refer to the times.
    has_response : (row_count,)
    is_duplicate : (row_count,)
        Whether ``duplicates="nearest"`` dropped the row in favor of another.
    time_grid : TimeGrid
    """

    ids: pd.Index
    subject: Array
    times: pd.Series | None
    time_label: str
    has_response: Array
    is_duplicate: Array
    time_grid: TimeGrid = TimeGrid()

    @classmethod
    def from_columns(
        cls,
        groups: pd.Series,
        times: pd.Series | None,
        time_label: str,
        has_response: Array,
        tie_breakers: pd.DataFrame | None,
        allows_ties: bool,
    ) -> Alignment:
        """Identify the subjects from the ids in `groups`.

        Of a subject's rows at one time, the variables `tie_breakers` choose one. If they are None,
        such rows raise an `InputError` unless `allows_ties`.

        `groups`, `times`, `has_response` and `tie_breakers` have one entry for each row. The result
        has the default time grid until `apply_time_grid` is called.
        """
        is_duplicate = np.zeros(len(groups), dtype=bool)
        if times is not None and tie_breakers is not None:
            is_duplicate = _mask_duplicate_times(groups, times, tie_breakers, has_response)
        has_time = times is None or times.notna().to_numpy()
        subject, ids = factorize_subjects(groups, has_time & ~is_duplicate)
        alignment = cls(ids, subject, times, time_label, has_response, is_duplicate)
        if times is not None and not allows_ties:
            alignment._validate_distinct_times()
        return alignment

    def apply_time_grid(self, time_grid: TimeGrid, keeps_nearest: bool) -> Alignment:
        """Return the rows on `time_grid`.

        With `keeps_nearest`, only the nearest of a subject's responses on one step is retained.
        """
        aligned = replace(self, time_grid=time_grid)
        if not keeps_nearest or self.times is None or time_grid.allows_ties:
            return aligned
        subject_steps = pd.DataFrame({"id": self.subject, "step": round_to_steps(aligned.position)})
        rows = np.flatnonzero(self.is_observed)
        # Nearest to its step first, and then earliest, so that the first row of each step is
        # retained.
        rows = rows[sort_by_priority(aligned.position[rows], self.has_response[rows])]
        is_duplicate = _mask_duplicates(subject_steps, rows)
        subject = np.where(is_duplicate, -1, self.subject)
        return replace(aligned, subject=subject, is_duplicate=self.is_duplicate | is_duplicate)

    @property
    def is_observed(self) -> Array:
        """Whether each row has a response, a subject and a time."""
        return self.has_response & (self.subject >= 0)

    @cached_property
    def position(self) -> Array:
        """Each row's position, which is negative before its chain starts, (row_count,).

        It is NaN for a subject whose chain has no start, because it has no response.
        """
        time_grid = self.time_grid
        starts = self._find_subject_minimum(self.is_observed)
        if time_grid.origin is None:
            return self._raw_position - starts
        if time_grid.is_origin_explicit:
            return self._raw_position
        # An inferred origin does not apply to a subject whose responses start before it.
        if time_grid.uses_time_values:
            # `min_position` is the lowest position that still belongs to step 0. A start of 0 is
            # the origin itself.
            starts = np.where(starts < time_grid.min_position, starts, 0)
        else:
            assert self.times is not None
            # Rows are consecutive steps, so start at the first row from the origin on, even if it
            # has no response, or at an earlier response.
            is_from_origin = to_numeric_times(self.times, time_grid.unit) >= time_grid.origin
            starts = np.fmin(starts, self._find_subject_minimum(is_from_origin))
        return self._raw_position - starts

    @cached_property
    def _raw_position(self) -> Array:
        """Each row's position from the origin, or else from an arbitrary zero, (row_count,).

        If rows are consecutive steps, it is the row's rank by subject and then by time or row order
        (an argsort of the sorting order). Only its differences within a subject are meaningful.
        """
        if self.times is None:
            return self.subject.argsort(kind="stable").argsort().astype(float)
        times = to_numeric_times(self.times, self.time_grid.unit)
        if self.time_grid.uses_time_values:
            return self.time_grid.to_positions(times)
        return np.lexsort((times, self.subject)).argsort().astype(float)

    def _find_subject_minimum(self, is_included: Array) -> Array:
        """Return, for each row, the lowest raw position of its subject's included rows, or NaN."""
        minima = np.full(len(self.ids) + 1, np.nan)  # the last is for the subject -1
        rows = np.flatnonzero(is_included & (self.subject >= 0))
        np.fmin.at(minima, self.subject[rows], self._raw_position[rows])
        return minima[self.subject]

    @property
    def _position_from_first_row(self) -> Array:
        """Each row's distance from its subject's first row, with or without a response.

        It replaces `position` for a row that precedes its chain, or whose chain has no start.
        """
        return self._raw_position - self._find_subject_minimum(self.subject >= 0)

    @property
    def chain_position(self) -> Array:
        """`position` for the rows that lie on a chain, and NaN for the others.

        The chain of a subject with no start begins at its first row.
        """
        position = np.where(np.isnan(self.position), self._position_from_first_row, self.position)
        # In discrete time, a chain runs from step 0 to half a step after any last planned visit. In
        # continuous time the range is unbounded.
        lower, upper = self.time_grid.position_range
        is_on_chain = (self.subject >= 0) & (position >= lower) & (position < upper)
        return np.where(is_on_chain, position, np.nan)

    def resolve_positions(self, rows: Array) -> tuple[Array, Array]:
        """Validate the positions of `rows`, which must have a subject.

        Return them as the time grid rounds them, and whether each row precedes its chain. The
        position of such a row is measured from its subject's first row instead.

        `rows` are row indices, and both results have its shape. An `InputError` is raised for a row
        before an explicit origin, far from the planned visits or beyond the limit on steps, and for
        two responses of a subject on one step.
        """
        time_grid = self.time_grid
        # The lowest position that belongs to step 0. Without an origin, it is the first response's.
        min_position = 0 if time_grid.origin is None else time_grid.min_position
        # The negation also marks NaN, the position of a subject with no response.
        is_early = ~(self.position[rows] >= min_position)
        self._validate_near_visits(rows)
        if time_grid.is_origin_explicit and time_grid.origin is not None and is_early.any():
            raise InputError(
                f"{self._format_row(rows[self.position[rows].argmin()])} is before the origin. "
                "Move origin, drop the row, or take rows as consecutive steps with step=None and "
                "no origin."
            )
        position = np.where(is_early, self._position_from_first_row[rows], self.position[rows])
        max_step = round_to_steps(position.max(initial=0))
        # The limit is `MAX_STEPS`, or infinite in continuous time, where positions are not steps.
        if max_step >= time_grid.max_step_count:
            raise InputError(
                f"{self._format_row(rows[position.argmax()])} is at step {max_step + 1:,.0f}, past "
                f"the limit of {MAX_STEPS:,} steps for one subject.{self._unit_hint}"
            )
        position = time_grid.round_positions(position)
        if self.times is not None and not time_grid.allows_ties:
            has_response = self.has_response[rows]
            self._validate_distinct_steps(rows[has_response], position[has_response])
        return position, is_early

    def compute_dropout_times(self) -> pd.Series:
        """Return the default dropout time of each subject that has a response, by subject index.

        That is the number of steps, or in continuous time the time, up to its last response.
        """
        rows = np.flatnonzero(self.is_observed)
        position, _ = self.resolve_positions(rows)
        durations = pd.Series(self.time_grid.to_durations(position))
        return durations.groupby(self.subject[rows]).max()

    def validate_size(self, rows: Array, position: Array) -> None:
        """Raise an `InputError` if the chains through `rows` have too many steps without a row.

        `position` has the rounded position of each of `rows`. Every step takes memory, with or
        without a row, and so many empty ones suggest a `step` in the wrong unit.

        `max_missed_count` is the limit over all chains. It is infinite in continuous time.
        """
        lengths = np.zeros(len(self.ids))
        np.maximum.at(lengths, self.subject[rows], position + 1)
        if lengths.sum() - len(rows) > self.time_grid.max_missed_count:
            raise InputError(
                f"The chains have {lengths.sum():,.0f} steps in total, past the limit of "
                f"{self.time_grid.max_missed_count:,} missed steps.{self._unit_hint}"
            )

    def _format_row(self, row: int | np.integer) -> str:
        """Return the subject and the time of `row`, to start a message."""
        subject = f"Subject {format_value(self.ids[self.subject[row]])}"
        if self.times is None:
            return subject
        return f"{subject} at {format_value(self.times.iloc[row])} ({self.time_label})"

    @property
    def _unit_hint(self) -> str:
        """A sentence for errors about too many steps, or "" if the grid has no step length."""
        hint = f" Check that step={self.time_grid} is in the unit of {self.time_label}."
        return hint if self.time_grid.step else ""

    def _validate_distinct_times(self) -> None:
        """Raise an `InputError` if a subject has two rows at one time."""
        subject_times = pd.DataFrame({"id": self.subject, "time": self.times})
        is_tied = subject_times.duplicated() & (self.subject >= 0)
        if is_tied.any():
            # float32 represents integers exactly only up to 2**24, so larger ids may have been
            # merged.
            is_imprecise = self.ids.dtype.kind == "f" and np.abs(self.ids).max() > 2**24
            hint = " The ids are floats too large to keep every digit: read them as integers."
            raise InputError(
                f"{self._format_row(is_tied.argmax())} has two rows. If the frame stacks several "
                "variables, keep one with subset=. Otherwise remove or combine repeated rows, or "
                f"pass duplicates='nearest' to keep one.{hint if is_imprecise else ''}"
            )

    def _validate_near_visits(self, rows: Array) -> None:
        """Raise an `InputError` if one of `rows` is beyond the range of the planned visits.

        The range extends half a step beyond the first and the last visit, and `chain_position` is
        NaN outside it.
        """
        if self.times is None or not self.time_grid.visits:
            return
        far_rows = rows[np.isnan(self.chain_position[rows])]
        if len(far_rows):
            planned = from_numeric_times(
                np.array(self.time_grid.visits), self.times, self.time_grid.unit
            )
            raise InputError(
                f"{self._format_row(far_rows[0])} is far from the planned visits, which run "
                f"from {format_value(planned.iloc[0])} to {format_value(planned.iloc[-1])}. Add a "
                "visit, check the unit of visits, or drop the row."
            )

    def _validate_distinct_steps(self, rows: Array, step: Array) -> None:
        """Raise a `SharedStepError` if two of `rows` have the same subject and `step`."""
        assert self.times is not None
        # One integer for each (subject, step).
        subject_step_keys = pd.Index(self.subject[rows] * (MAX_STEPS + 1) + step)
        if subject_step_keys.is_unique:
            return
        first, second, *_ = rows[
            subject_step_keys == subject_step_keys[subject_step_keys.duplicated()][0]
        ]
        remedy = (
            "planned visit. Check that visits lists every one, in the same unit, or pass"
            if self.time_grid.visits
            else f"step of {self.time_grid}. Pass a shorter step, or step=None to take rows as "
            "consecutive steps, or step='continuous' to keep every row, or"
        )
        raise SharedStepError(
            f"{self._format_row(first)} and at {format_value(self.times.iloc[second])} has two "
            f"rows on one {remedy} duplicates='nearest' to keep the nearer."
        )


def _mask_duplicate_times(
    groups: pd.Series, times: pd.Series, variables: pd.DataFrame, has_response: Array
) -> Array:
    """Mask all but one of each subject's rows at one time.

    A row with a response is preferred, and then one with fewer missing `variables`. A hash of the
    values decides the rest, since it favors neither high nor low ones and ignores the row order.
    """
    subject_times = pd.DataFrame({"id": pd.factorize(groups)[0], "time": pd.factorize(times)[0]})
    # The rows that share their id and time with another. A code of -1 is a missing id or time.
    rows = np.flatnonzero(subject_times.duplicated(keep=False) & (subject_times >= 0).all(axis=1))
    values = variables.iloc[rows].sort_index(axis=1)
    digests = [
        hashlib.sha256(" ".join(map(_to_hash_text, (time, *row))).encode()).hexdigest()
        for time, row in zip(times.iloc[rows], values.to_numpy(dtype=object), strict=True)
    ]
    missing_counts = values.isna().sum(axis=1).to_numpy()
    order = np.lexsort((np.array(digests, dtype=str), missing_counts, ~has_response[rows]))
    return _mask_duplicates(subject_times, rows[order])


def _mask_duplicates(cells: pd.DataFrame, ranked_rows: Array) -> Array:
    """Mask those of `ranked_rows` whose row of `cells` equals that of an earlier one.

    `cells` has the identifying columns of every row, such as its subject and step. `ranked_rows`
    are row indices, with the preferred ones first. The result is (row_count,).
    """
    is_duplicate = np.zeros(len(cells), dtype=bool)
    is_duplicate[ranked_rows] = cells.iloc[ranked_rows].duplicated()
    return is_duplicate


def _to_hash_text(value: object) -> str:
    """Convert `value` to text that does not depend on its numeric dtype.

    So 1 and 1.0 have the same hash, and the same duplicate is retained for either dtype.
    """
    if pd.isna(value):
        return ""
    return repr(float(value)) if isinstance(value, int | float | np.number) else str(value)
