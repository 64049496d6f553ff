"""The horizontal axis of a plot over time: its coordinates, ticks and label.

A *step* is a time index of the model, from 0. A *visit* is the user's planned time for a step, if
there is a schedule. The *panel* is the fitted data, with a row for each response: `panel.step`
gives each row's step, and `dataset.input_rows` its index in the user's data. A *position* is an
x-coordinate. Bin centers have the shape (row_count,).
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.dates import AutoDateLocator, date2num
lazy from matplotlib.ticker import MaxNLocator

from .._data.dataset import Dataset
from .._data.study.time_values import format_time, from_numeric_times
from .._typing import Array
from .canvas import escape_mathtext, get_width_inches, load_pyplot, set_integer_ticks, thin_ticks

_MAX_TICKS = 12
_MAX_LABEL_LENGTH = 7  # longer tick labels are rotated
_MAX_BINS = 25  # in discrete time
_CONTINUOUS_BIN_COUNT = 15


@dataclass(frozen=True, eq=False)
class VisitAxis:
    """An axis on which each step has one coordinate.

    Attributes
    ----------
    dataset : Dataset
    positions : (step_count,)
        The coordinate of each step.
    tick_candidates : ndarray
        The indices of the positions that may get a tick: the visits that are reported.
    tick_labels : list of str
        The time of each step. If the list is empty, the steps are numbered from 1.
    label : str
    """

    dataset: Dataset
    positions: Array
    tick_candidates: Array
    tick_labels: list[str]
    label: str

    @classmethod
    def from_dataset(cls, dataset: Dataset) -> VisitAxis:
        """Label the steps by the times of the visits, or else number them."""
        study = dataset.study
        # The user's name for the time column, or None if the model has no times.
        time_name = dataset.metadata.key_labels.get("time")
        positions = np.arange(1.0, study.step_count + 1)
        if study.visit_times is None:
            label = "Visit"
            if time_name is not None and time_name.lower() != "visit":
                # `time_grid.step` is the length of a step, if any, and the grid formats as that
                # length. Without one, a subject's rows are consecutive steps.
                relation = (
                    f"steps of {study.time_grid} in" if study.time_grid.step else "in order of"
                )
                label = f"Visit ({relation} {time_name})"
            return cls(dataset, positions, study.reported_steps, [], label)

        times = study.visits
        label = str(time_name)
        # Convert durations ("m") and dates ("M") to days.
        if times.dtype.kind == "m":
            times = times / pd.Timedelta(days=1)
            label += " (days)"
        elif times.dtype.kind == "M":
            times = pd.Index(date2num(times.tz_localize(None)))
        if times.dtype.kind in "iuf" and times.is_monotonic_increasing:
            positions = times.to_numpy(dtype=float)
        tick_labels = list(map(format_time, study.visits))
        return cls(dataset, positions, study.reported_steps, tick_labels, label)

    @property
    def row_positions(self) -> Array:
        """The coordinate of each row of the panel, (row_count,)."""
        return self.positions[self.dataset.panel.step]

    @property
    def is_rotated(self) -> bool:
        """Whether the tick labels are so long, as dates are, that they are drawn at an angle."""
        return max(map(len, self.tick_labels), default=0) > _MAX_LABEL_LENGTH

    def select_ticks(self, ax: Axes) -> Array:
        """Return the indices of at most `_MAX_TICKS` positions, whose labels fit on `ax`."""
        indices = self.tick_candidates
        indices = indices[:: math.ceil(len(indices) / _MAX_TICKS)]
        if not self.tick_labels:
            return indices
        # A rotated label needs the width of about three characters, as does a count below a label.
        labels = ["   " if self.is_rotated else self.tick_labels[i].ljust(2) for i in indices]
        return indices[thin_ticks(self.positions[indices], labels, get_width_inches(ax))]

    def compute_bins(self) -> tuple[Array, float]:
        """Group the rows by time. Return each row's bin center, and the bin width.

        In a long study, one bin pools several adjacent steps.
        """
        # The number of steps up to the last response of any subject.
        step_count = self.dataset.dropout_steps.max()
        steps_per_bin = math.ceil(step_count / _MAX_BINS)
        bin_indices = np.arange(step_count) // steps_per_bin
        bins = pd.Series(self.positions[:step_count]).groupby(bin_indices)
        step_centers = bins.transform("mean").to_numpy()
        min_spacing = min(np.diff(self.positions), default=1.0)
        return step_centers[self.dataset.panel.step], steps_per_bin * min_spacing

    def set_ticks(self, ax: Axes) -> None:
        """Set the ticks of the x-axis."""
        if not self.tick_labels:
            set_integer_ticks(ax)
            return
        indices = self.select_ticks(ax)
        labels = [escape_mathtext(self.tick_labels[index]) for index in indices]
        style: dict[str, Any] = {"rotation": 30, "ha": "right"} if self.is_rotated else {}
        ax.set_xticks(self.positions[indices], labels, **style)

    def label_axis(self, ax: Axes) -> None:
        """Set the ticks and the label of the x-axis."""
        self.set_ticks(ax)
        ax.set_xlabel(escape_mathtext(self.label))


class ContinuousTimeAxis(VisitAxis):
    """An axis on which each row lies at its own time. `positions` has only the ticks."""

    @classmethod
    def from_dataset(cls, dataset: Dataset) -> VisitAxis:
        """Choose round times or dates that span the rows as ticks.

        The time grid's unit is "day" for dates and "elapsed" for
        durations, and in both cases the numeric times are in days.
        """
        study = dataset.study
        assert study.times is not None
        row_times = dataset.row_times
        start = row_times.min()
        end = row_times.max()
        has_dates = study.time_grid.unit == "day"
        if has_dates:
            start_date = study.times.iloc[dataset.input_rows].min()
            end_date = start_date + pd.Timedelta(days=end - start)
            locator = AutoDateLocator(tz=start_date.tz, minticks=3, maxticks=6)
            # Shift from matplotlib's date numbers to the study's numeric times.
            ticks = locator.tick_values(start_date, end_date) - date2num(start_date) + start
        else:
            ticks = MaxNLocator(6).tick_values(start, end)
        # Keep a round tick, such as 0, that lies just before the first row.
        margin = (end - start) / 20
        ticks = ticks[(start - margin <= ticks) & (ticks <= end)]

        tick_values = ticks.round(12) + 0.0  # the addition turns -0.0 into 0.0
        if has_dates:
            tick_values = from_numeric_times(ticks, study.times.dropna(), "day").dt.round("s")
        label = dataset.metadata.key_labels["time"]
        if study.time_grid.unit == "elapsed":
            label += " (days)"
        return cls(
            dataset, ticks, np.arange(len(ticks)), list(map(format_time, tick_values)), label
        )

    @property
    def row_positions(self) -> Array:
        """The numeric time of each row of the panel, (row_count,)."""
        return self.dataset.row_times

    def compute_bins(self) -> tuple[Array, float]:
        """Cut the rows' time span into bins of equal width.

        Return each row's bin center, and the width, which is 1 if all times are equal. The latest
        time falls in the last bin.
        """
        positions = self.row_positions
        start = positions.min()
        bin_width = np.ptp(positions) / _CONTINUOUS_BIN_COUNT or 1.0
        bin_indices = np.minimum((positions - start) // bin_width, _CONTINUOUS_BIN_COUNT - 1)
        return start + (bin_indices + 0.5) * bin_width, bin_width


def build_visit_axis(dataset: Dataset) -> VisitAxis:
    """Return the horizontal axis on which to plot the rows of `dataset`.

    In continuous time each row lies at its own time. Otherwise the rows of a step share a
    coordinate.
    """
    load_pyplot()  # an axis may need matplotlib before any figure does
    axis_class = ContinuousTimeAxis if dataset.study.time_grid.is_continuous else VisitAxis
    return axis_class.from_dataset(dataset)
