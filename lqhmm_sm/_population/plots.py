"""Plots of the population, of its contrasts, and of a tipping point.

A `Statistic` is a mean, a proportion or some quantiles, of each group at each visit. A *step* is
the index of a visit, and `positions` are horizontal coordinates. A `Comparison` pairs each group
with a reference group in the same subgroup, and has the scale of the contrasts. The
*available cases* are the observed responses alone. A *curve* is a record array with the fields
"estimate", "lower" and "upper". Literal sizes are layout choices: inches for figures, points for
text offsets, and characters for line lengths.
"""

from typing import Any

import numpy as np
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from .._reporting.canvas import (
    add_legend,
    create_subplots,
    draw_band,
    ensure_axes,
    escape_mathtext,
    format_log_ticks,
    get_series_style,
    is_positive,
    set_labels,
)
from .._reporting.visit_axis import VisitAxis
from .._typing import Array
from .forest_plot import plot_groups
from .groups import Comparison
from .statistic import Statistic
from .summary import count_dispositions
from .tipping_point import TippingPoint
from .titles import format_conditions, format_statistic_name, format_title

_LINE_STYLES = ("solid", "dashed", "dashdot", "dashdot")  # Dotted marks the available cases.
_COUNTED_STATUSES = ("observed", "dead", "censored")


class _QuantilePanels:
    """The axes of a plot over the visits: a panel per quantile, or one that they all share.

    Attributes
    ----------
    levels : tuple of float
        The quantile levels. Any other statistic has one value.
    axes : list of Axes
        One for each of `levels`. They are the same object unless `are_separate`.
    are_separate, are_overlaid : bool
        Whether several quantiles have their own panels, or share the user's `ax`.
    style_offset : int
        The number of curves that `ax` already has, whose styles are skipped.
    """

    def __init__(self, statistic: Statistic, ax: Axes | None) -> None:
        """Use `ax`, or if it is None create a figure with a panel for each quantile."""
        self.statistic = statistic
        self.levels = statistic.functional.values[: statistic.functional.value_count]
        self.are_separate = len(self.levels) > 1 and ax is None
        self.are_overlaid = len(self.levels) > 1 and ax is not None
        if self.are_separate:
            # A new figure, whose panels measure 4 by 3.6 inches and share their axis limits.
            self.figure, self.axes = create_subplots(None, len(self.levels), 3, (4, 3.6), True)
        else:
            self.figure, ax = ensure_axes(ax)
            self.axes = [ax] * len(self.levels)
        self.visit_axis = VisitAxis.from_dataset(statistic.analysis.dataset)
        self.positions = self.visit_axis.positions[statistic.steps]
        # Each earlier curve has added one collection, its interval band.
        self.style_offset = len(self.axes[0].collections)

    def draw_curve(
        self, level_index: int, curve: Array, name: str, style_index: int, line_style: str = "solid"
    ) -> dict[str, Any]:
        """Draw `curve` for one level, with a label that is distinct on its axes. Return its style.

        If the axes already had curves, the label also names this statistic's assumptions.
        """
        label = f"{name}, q = {self.levels[level_index]:g}" if self.are_overlaid else name
        if self.style_offset:
            label += f", {format_conditions(self.statistic)}"
        style = get_series_style(self.style_offset + style_index)
        _draw_curve(self.axes[level_index], self.positions, curve, label, style, line_style)
        return style

    def label_axes(self, y_label: str) -> None:
        """Add the axis labels and the titles."""
        for level, panel in zip(self.levels, self.axes, strict=True):
            self.visit_axis.label_axis(panel)
            if self.are_separate:
                panel.set_title(f"q = {level:g}", size="medium")
        set_labels(self.axes[0], y_label, format_title(self.statistic), self.are_separate)


def plot_population(statistic: Statistic, ax: Axes | None, show_counts: bool) -> Figure:
    """Plot each group's estimate and interval by visit, with its available-case statistic.

    `show_counts` writes the numbers of subjects under the horizontal axis.
    """
    if statistic.visit_weights is not None:
        return plot_groups(statistic, ax)
    panels = _QuantilePanels(statistic, ax)
    names = statistic.estimand.groups.names
    positions = panels.positions
    # (level_count, group_count, visit_count). "observed" is the statistic of the available cases.
    table = statistic.tabulate_groups()
    is_mostly_imputed = table["imputed"][0] > 0.5 + 1e-9
    for level_index, group in np.ndindex(table.shape[:2]):
        panel = panels.axes[level_index]
        curve = table[level_index, group]
        line_style = _LINE_STYLES[level_index % len(_LINE_STYLES) if panels.are_overlaid else 0]
        style = panels.draw_curve(level_index, curve, names[group], group, line_style)
        # Open markers show where over half of the weight is imputed.
        marked = np.where(is_mostly_imputed[group], curve["estimate"], np.nan)
        panel.plot(positions, marked, linestyle="", markersize=5, markerfacecolor="white", **style)
        has_cases = ~np.isnan(curve["observed"])
        panel.plot(positions[has_cases], curve["observed"][has_cases], ":", color=style["color"])

    first_panel = panels.axes[0]
    _, existing_labels = first_panel.get_legend_handles_labels()
    # `balance` is the covariate adjustment of `adjust`, which the available cases do not get.
    observed_label = (
        "Available cases, unadjusted" if statistic.estimand.balance else "Available cases"
    )
    # An empty line adds only a legend entry.
    if observed_label not in existing_labels:
        first_panel.plot([], ":", color="grey", label=observed_label)
    if is_mostly_imputed.any() and "Mostly imputed" not in existing_labels:
        first_panel.plot([], "o", color="grey", label="Mostly imputed", markerfacecolor="white")
    panels.label_axes(format_statistic_name(statistic))
    if show_counts:
        label_lengths = _write_counts(panels)
        if ax is None:
            # Enlarge a figure that was created here, for the labels on the left and the lines
            # below.
            width, height = panels.figure.get_size_inches()
            panels.figure.set_size_inches(
                width + 0.07 * max(label_lengths), height + 0.18 * len(label_lengths)
            )
    add_legend(first_panel, panels.are_separate)
    return panels.figure


def plot_contrasts(statistic: Statistic, comparison: Comparison, ax: Axes | None) -> Figure:
    """Plot each contrast and its interval by visit. Positive ratios get a logarithmic axis."""
    panels = _QuantilePanels(statistic, ax)
    names = comparison.names
    table = statistic.tabulate_contrasts(comparison)
    for level_index, panel in enumerate(panels.axes):
        # Quantiles that share one panel each get their own range of styles.
        first_style = panels.are_overlaid * level_index * len(names)
        for index, name in enumerate(names):
            panels.draw_curve(level_index, table[level_index, index], name, first_style + index)
        if comparison.is_ratio and is_positive(table["estimate"], table["lower"]):
            panel.set_yscale("log")
            format_log_ticks(panel.yaxis)
        panel.axhline(comparison.null, color="black", linewidth=0.8)
    suffix = ", with simultaneous intervals" * comparison.is_simultaneous
    panels.label_axes(comparison.scale_name + suffix)
    add_legend(panels.axes[0], panels.are_separate)
    return panels.figure


def plot_tipping_point(tipping: TippingPoint, ax: Axes | None) -> Figure:
    """Plot each contrast and its interval against the shift, and mark any tipping point.

    The shift is added to some dropouts' imputed responses. The tipping point, `tipping.shift`, is
    the smallest that changes a contrast's significance, or NaN.
    """
    figure, ax = ensure_axes(ax)
    for name, curve in zip(tipping.comparison.names, tipping.curves, strict=True):
        # Each earlier curve has added one collection, its interval band.
        _draw_curve(ax, tipping.shifts, curve, name, get_series_style(len(ax.collections)))
    ax.axhline(0, color="black", linewidth=0.8)
    if np.isfinite(tipping.shift):
        label = f"Tipping point {tipping.shift:g}"
        ax.axvline(tipping.shift, color="black", linestyle="dashed", label=label)
    response = tipping.statistic.analysis.dataset.metadata.response_name
    ax.set_xlabel(escape_mathtext(f"Shift in {response} for {tipping.shifted_label}"))
    set_labels(ax, "Difference", tipping.title)
    add_legend(ax)
    return figure


def _draw_curve(
    ax: Axes,
    positions: Array,
    curve: Array,
    label: str,
    style: dict[str, Any],
    line_style: str = "solid",
) -> None:
    """Draw the estimates of `curve` at `positions`, in the band between its limits."""
    draw_band(ax, positions, curve["lower"], curve["upper"], style["color"])
    label = escape_mathtext(label)
    ax.plot(positions, curve["estimate"], label=label, markersize=5, linestyle=line_style, **style)


def _write_counts(panels: _QuantilePanels) -> list[int]:
    """Write the numbers observed, dead and censored under each visit. Return the labels' lengths.

    They go under the bottom left panel, with a line for each group and status that occurs.
    """
    # Four panels form a square, and any other number has rows of three.
    column_count = 2 if len(panels.axes) == 4 else 3
    ax = panels.axes[::column_count][-1]
    # A (group_count, step_count) array for each status.
    counts = count_dispositions(panels.statistic)
    label_lengths: list[int] = []
    for group, name in enumerate(panels.statistic.estimand.groups.full_names):
        style: dict[str, Any] = {"textcoords": "offset points", "va": "top", "size": "small"}
        style["color"] = get_series_style(panels.style_offset + group)["color"]
        for status in _COUNTED_STATUSES:
            if not counts[status].any():
                continue
            # In points: lines are 12 apart, and start below the axis label.
            offset = -40 - 12 * len(label_lengths)
            label = escape_mathtext(f"{name}: {status}")
            label_lengths.append(len(label))
            ax.annotate(label, (0, 0), (-8, offset), "axes fraction", ha="right", **style)
            # Only the visits that have a tick label get counts.
            for step in panels.visit_axis.select_ticks(ax):
                anchor = panels.visit_axis.positions[step], 0
                text = str(counts[status][group, step])
                ax.annotate(
                    text, anchor, (0, offset), ("data", "axes fraction"), ha="center", **style
                )
    return label_lengths
