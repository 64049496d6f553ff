"""Map times to the steps of the latent process.

`TimeGrid` implements discrete time, and `ContinuousTimeGrid` overrides the members that differ. A
grid has no data. What depends on a study's rows is in `Study` and `ContinuousTimeStudy`.

chain, step, cell
    A chain is one subject's sequence of latent values, and its steps count from 0. A cell is one
    step of one chain, with or without a row.
visit
    An occasion at which results are reported. In discrete time, each step is a visit. In continuous
    time, each row is a step of its chain.
numeric time
    A time value as a float in the grid's `unit`: "number" (as supplied), "level" (the index of an
    ordered label), "elapsed" (durations in days), or for dates, "day" or "month".
position
    The distance from the start of a subject's chain: in steps, or in continuous time, in `unit`.
model time
    The coordinate in which the latent process evolves: the step, or in continuous time, the
    numeric time.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from ..._hmm.panel import EncodedRows, enumerate_cells
from ..._typing import Array
from .time_values import interpolate_index

MAX_STEPS = 100_000  #: in one chain


def round_to_steps(position: Array) -> Array:
    """Return the nearest step to each position, as a float. A half rounds up.

    The 1e-9 makes that true despite floating-point error.

    `np.round` would round a half to the even step. NaN remains NaN.
    """
    return np.floor(position + 0.5 + 1e-9)


@dataclass(frozen=True)
class TimeGrid:
    """Discrete time: each row goes to the nearest step, and each step is a visit.

    With neither `step` nor `visits`, a subject's rows are consecutive steps.

    Attributes
    ----------
    unit : str
        The unit of numeric times, or "row" if there are no times.
    step : float or None
        The length of a step in `unit`.
    origin : float or None
        The numeric time at which every chain starts. With None, each starts at its subject's first
        response.
    is_origin_explicit : bool
        Whether the user specified where chains start.
    visits : tuple of float
        The numeric times of the planned visits, if they were supplied. The first is the origin.
    has_irregular_gaps : bool
        Whether ``step="auto"`` found no step, although subjects have several responses.
    """

    unit: str = "row"
    step: float | None = None
    origin: float | None = None
    is_origin_explicit: bool = False
    visits: tuple[float, ...] = ()
    has_irregular_gaps: bool = False

    is_continuous: ClassVar[bool] = False
    allows_ties: ClassVar[bool] = False  #: whether a subject may have several rows at one position
    max_step_count: ClassVar[float] = MAX_STEPS  #: in one chain
    max_missed_count: ClassVar[float] = 10_000_000  #: steps without a row, in all chains
    default_time_column: ClassVar[str | None] = None  #: of a profile, if `time` has no name
    model_time_description: ClassVar[str] = "the visit index, from 0"

    @property
    def measures_gaps(self) -> bool:
        """Whether positions are proportional to time differences, as they are with a `step`.

        It is False for consecutive rows and for planned visits, and True in continuous time.
        """
        return self.step is not None

    @property
    def uses_time_values(self) -> bool:
        """Whether a row's time determines its position, regardless of the other rows."""
        return self.measures_gaps or bool(self.visits)

    @property
    def has_implicit_visits(self) -> bool:
        """Whether the visits are the steps, because none were planned.

        A step may then be empty, or mix different times, which the data checks look for.
        """
        return not self.visits

    def __str__(self) -> str:
        """Return the length of a step, as a summary shows it."""
        if self.step is None:
            return "one planned visit" if self.visits else "one row"
        if self.unit == "number":
            return f"{self.step:.6g}"
        if self.unit in ("day", "elapsed") and self.step < 1:
            return str(pd.Timedelta(days=self.step).round("ms").to_pytimedelta())
        noun = "day" if self.unit == "elapsed" else self.unit
        return f"1 {noun}" if self.step == 1 else f"{self.step:.6g} {noun}s"

    def format_rate_unit(self, time_label: str | None) -> str:
        """Return the unit of time of the transition rates, or "" if there are no rates.

        Discrete time has transition probabilities instead. `time_label`, the name of the time
        column, is for the continuous-time override.
        """
        return ""

    # Positions on the chains

    @property
    def min_position(self) -> float:
        """The lowest position, relative to the origin, that still belongs to the first step.

        Positions round to the nearest step, so it is -0.5. An explicit origin without planned
        visits is a strict bound, up to rounding error.
        """
        return -1e-9 if self.is_origin_explicit and not self.visits else -0.5

    @property
    def position_range(self) -> tuple[float, float]:
        """The interval of the positions that lie on a chain.

        It ends half a step after the last planned visit. The margins of 1e-9 are for rounding
        error.
        """
        lower = -1e-9 if self.origin is None else self.min_position
        upper = len(self.visits) - 0.5 if self.visits else MAX_STEPS
        return lower, upper - 1e-9

    def to_steps(self, times: Array, start: Array | float) -> Array:
        """Convert numeric `times` to fractional steps: among `visits`, or else from `start`.

        With `visits`, the result is the linearly interpolated index of the visit, and `start` is
        ignored. For the visits 0, 4 and 12, the time 8 is step 1.5.
        """
        if self.visits:
            return interpolate_index(times, np.array(self.visits))
        assert self.step is not None
        return (times - start) / self.step

    def to_positions(self, times: Array) -> Array:
        """Convert numeric `times` to positions from the origin, or from 0 if there is none."""
        return self.to_steps(times, self.origin or 0)

    def round_positions(self, position: Array) -> Array:
        """Round finite positions to those at which the latent process has a value."""
        return round_to_steps(position).astype(np.intp)

    def to_durations(self, position: Array) -> Array:
        """Convert the `position` of a subject's last response to its default dropout time.

        Steps count from 0, so the number of steps is the rounded position plus 1.

        The default dropout time is the *duration* from the chain's start to that response.
        """
        return self.round_positions(position) + 1

    def assign_steps(
        self, chain: Array, position: Array, y: Array
    ) -> tuple[Array, Array, Array | None]:
        """Lay rows out as the steps of a panel, given their rounded `position` and response `y`.

        `chain`, `position` and `y` are (row_count,), and `y` is NaN where there is no response. In
        discrete time the position is the step, every initial step is 0, and there are no gaps.

        Returns
        -------
        step : (row_count,)
        initial_step : (chain_count,)
            The step whose covariates determine the initial distribution.
        time_gaps : (cell_count,) or None
            In continuous time, the time since the chain's previous step, and 0 at step 0.
        """
        return position, np.zeros(chain.max(initial=-1) + 1, np.intp), None

    # Durations and model time

    def compute_row_durations(self, rows: EncodedRows) -> Array:
        """Return the default dropout time of a subject whose last response is in each of `rows`.

        `rows` are encoded rows to predict for, whose `step` counts from 0. The result is
        (row_count,), in steps. A prediction at a row conditions on the subject having remained for
        that duration.
        """
        return rows.step + 1

    def build_visit_terms(self, name: str) -> list[str]:
        """Return formula terms in the model time `name` that give each visit a free value."""
        return [f"C({name})"]

    def subsample_durations(self, durations: Array, stride: int) -> Array:
        """Subsample sorted distinct dropout times, if their number can grow with the subjects.

        Here they are bounded by the number of steps, so `durations` is returned unchanged.

        A prediction tabulates one distribution for each duration. The continuous-time override
        keeps every `stride`-th duration, to bound the size of that table.
        """
        return durations

    # Visits

    def find_nearest_visits(self, times: Array) -> Array:
        """Return the index of the planned visit nearest to each numeric time, or -1 for NaN.

        The grid must have `visits`, so `to_steps` ignores the start of 0.
        """
        steps = round_to_steps(self.to_steps(times, 0)).clip(0, len(self.visits) - 1)
        return np.nan_to_num(steps, nan=-1).astype(np.intp)


class ContinuousTimeGrid(TimeGrid):
    """Continuous time: each row keeps its own time, and `visits` only say where to report.

    No result at one visit depends on which other visits are listed.
    """

    is_continuous = True
    allows_ties = True
    max_step_count = np.inf
    max_missed_count = np.inf
    default_time_column = "time"
    model_time_description = "the time"
    measures_gaps = True
    has_implicit_visits = False
    min_position = 0
    position_range = (-np.inf, np.inf)

    def __str__(self) -> str:
        """Return what a summary shows in place of the length of a step."""
        return "continuous"

    def format_rate_unit(self, time_label: str | None) -> str:
        """Return the unit of the transition rates: that of the column `time_label`, or days."""
        return f"unit of {time_label}" if self.unit == "number" else "day"

    def to_positions(self, times: Array) -> Array:
        """Return numeric `times` minus the origin, if there is one."""
        return times - (self.origin or 0)

    def round_positions(self, position: Array) -> Array:
        """Return `position` unchanged, since the latent process has a value at every time."""
        return position

    def to_durations(self, position: Array) -> Array:
        """Return `position`: the default dropout time is the time since the chain's start."""
        return position

    def assign_steps(self, chain: Array, position: Array, y: Array) -> tuple[Array, Array, Array]:
        """Give each row a step. A chain that starts before its first row has an empty step 0.

        Of the rows at one time, a forecast is first, so that it uses none of them. A hash orders
        the others, since it favors neither high nor low responses and ignores the order of rows.

        A forecast is a row whose `y` is NaN. The shapes and results are those of the base method.
        The initial step is that of the chain's first row: 1 after an empty step 0, and otherwise 0.
        """
        order = np.lexsort((pd.util.hash_array(y), ~np.isnan(y), position, chain))
        # The chain of each sorted row, and its rank within that chain.
        sorted_chain, rank = enumerate_cells(np.bincount(chain))
        position = position[order]
        initial_step = (position[rank == 0] > 0).astype(np.intp)
        step = np.empty_like(rank)
        step[order] = rank + initial_step[sorted_chain]
        # The time since the chain's previous row, or for its first row, since its start.
        row_gaps = np.where(rank == 0, position, np.diff(position, prepend=0))
        # An empty step 0 has a gap of 0, which is inserted before its chain's first row.
        empty_steps = np.flatnonzero((rank == 0) & (position > 0))
        return step, initial_step, np.insert(row_gaps.astype(float), empty_steps, 0)

    def compute_row_durations(self, rows: EncodedRows) -> Array:
        """Return the time of each of `rows` since the start of its chain, (row_count,).

        The times are slightly reduced, so that rounding error cannot exceed an equal dropout time.
        """
        return rows.elapsed_times * (1 - 1e-9)

    def build_visit_terms(self, name: str) -> list[str]:
        """Return formula terms for a linear spline in the time `name`, with a knot at each visit.

        Rows lie between the visits, so a factor cannot give each visit a free value.

        The term min(time, visit) is linear up to that visit and then constant. With an intercept,
        one term for each visit after the first gives as many coefficients as visits.
        """
        return [f"np.minimum({name}, {visit})" for visit in self.visits[1:]]

    def subsample_durations(self, durations: Array, stride: int) -> Array:
        """Return every `stride`-th of `durations`, since each subject may have a distinct one."""
        return durations[::stride]
