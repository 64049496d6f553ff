"""Plots that compare several fits: a grid of model sizes, or a set of quantiles.

Each ``plot_*`` function draws on `ax` or `fig`, or on a new figure if that is None, and
returns the figure. A model's size is the pair (states, classes), which also indexes a grid.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from .._diagnostics import format_count
from .._fit.grid_search import ModelSize
from .._typing import States
from .canvas import (
    COLORS,
    add_legend,
    create_subplots,
    ensure_axes,
    escape_mathtext,
    get_series_style,
    get_width_inches,
    thin_ticks,
)
from .notes import format_states

_CRITERION_LABELS = {"cv_llf": "Held-out log-likelihood", "cv_loss": "Held-out one-step check loss"}
_LINEAR_RANGE = 10  # differences in a criterion up to this are always on a linear scale


def plot_selection(scores: pd.Series, best_size: ModelSize | None, ax: Axes | None) -> Figure:
    """Plot each model's difference from the best. `scores` is named after its criterion.

    `scores` is indexed by size. If no model is best, the scores themselves are plotted.
    """
    fig, ax = ensure_axes(ax)
    criterion = str(scores.name)
    differences = scores if best_size is None else (scores - scores[best_size]).abs()
    _draw_by_size(ax, differences, best_size)
    max_difference = differences.max()
    # The differences between state counts can be a hundred times those between class counts.
    # So use a log scale beyond `_LINEAR_RANGE`, with ticks at 1, 2 and 5 times each power of 10.
    # "cv_loss" is in the response's units, not those of a log-likelihood, and stays linear.
    if criterion != "cv_loss" and max_difference > 10 * _LINEAR_RANGE:
        ax.set_yscale("symlog", linthresh=_LINEAR_RANGE, linscale=0.5)
        # The powers of 10 from `_LINEAR_RANGE` up to the largest difference. The factors 1.2 and
        # 1.3 leave a margin above the highest point.
        exponents = np.arange(np.log10(max_difference / _LINEAR_RANGE))
        ticks = np.outer(_LINEAR_RANGE * 10**exponents, [1, 2, 5])
        ax.set_yticks([0, _LINEAR_RANGE / 2, *ticks[ticks < 1.2 * max_difference]])
        ax.yaxis.set_major_formatter("{x:,.0f}")
        ax.set_ylim(-_LINEAR_RANGE / 5, 1.3 * max_difference)
    label = _CRITERION_LABELS.get(criterion, criterion.upper())
    ax.set_ylabel(f"{label},\ndifference from the best model")
    add_legend(ax)
    return fig


def plot_params_by_size(
    params: pd.DataFrame, best_size: ModelSize | None, fig: Figure | None
) -> Figure:
    """Plot each column of `params`, whose rows are the models of a grid.

    Each column is one coefficient, and gets a subplot. The model `best_size` is circled.
    """
    fig, axes = create_subplots(fig, params.shape[1], 3, (3.1, 2.6))
    for ax, (name, values) in zip(axes, params.items(), strict=True):
        _draw_by_size(ax, values, best_size)
        _draw_zero_line(ax)
        ax.set_title(escape_mathtext(name), size="medium")
    fig.supylabel("Coefficient", size="medium")
    add_legend(axes[0], is_for_figure=True)
    return fig


def select_counts(axis_values: Iterable[States]) -> list[int]:
    """Return the integers among `axis_values`, that is all but "continuous".

    A model-selection grid fits every combination of the values of `states` and of
    `dropout_classes`, and `axis_values` are the values of one of the two. All are integers, except
    ``states="continuous"``, which selects the latent AR(1) process. It has no coordinate on a
    numeric axis, so plots draw it apart from the counts.
    """
    return [value for value in axis_values if value != "continuous"]


def _draw_by_size(ax: Axes, values: pd.Series, best_size: ModelSize | None) -> None:
    """Plot `values` against the state count, with a line for each class count.

    With fewer than two state counts, the roles are exchanged. A tick that is not a number
    (``states="continuous"``) comes last, and its point is not joined to the line.
    """
    # The index level on the x-axis: 0 for states, or 1 for classes.
    x_level = 0 if len(select_counts(values.index.unique(0))) > 1 else 1
    ticks = values.index.unique(x_level)
    # `select_counts` drops "continuous", which denotes a latent AR(1) process and not a count.
    numeric_ticks = select_counts(ticks)
    numeric_count = len(numeric_ticks)
    # Set "continuous" apart from the last count, by 1 plus a fifth of the counts' range.
    extra_position = numeric_ticks[-1] + 1 + np.ptp(numeric_ticks) // 5
    positions = {tick: tick if tick in numeric_ticks else extra_position for tick in ticks}

    # The other index level distinguishes the lines, and `line_size` is its value.
    for i, (line_size, line) in enumerate(values.groupby(level=1 - x_level, sort=False)):
        label = format_states(line_size) if x_level else format_count(line_size, "class")
        style = get_series_style(i)
        x = [positions[size[x_level]] for size in line.index]
        y = line.to_numpy()
        ax.plot(x[:numeric_count], y[:numeric_count], label=label, **style)
        if len(x) > numeric_count:
            ax.plot(x[-1], y[-1], **style)
    if best_size is not None:
        best_point = (positions[best_size[x_level]], values[best_size])
        ax.scatter(*best_point, s=160, c="none", edgecolors="black", zorder=3, label="Best")
    ax.set_xticks(list(positions.values()), list(map(str, ticks)))
    ax.set_xlabel("Dropout classes" if x_level else "Hidden states")


def plot_coefficients(table: pd.DataFrame, fig: Figure | None, label: str = "") -> Figure:
    """Plot each coefficient against the quantile level, with its interval.

    `table` is indexed by (quantile level, parameter). Its columns are coef, lower, upper and,
    optionally, observed, which has the available-case estimates.

    An *available-case* estimate uses only the observed responses, whereas coef then accounts for
    the missing ones too. `label` then names coef in the legend.
    """
    names = table.index.unique(1)
    fig, axes = create_subplots(fig, len(names), 3, (3.1, 2.5))
    for ax, name in zip(axes, names, strict=True):
        rows = table.xs(name, level=1)
        intervals = (rows.index, rows["lower"], rows["upper"])
        ax.fill_between(*intervals, color=COLORS[0], alpha=0.2, linewidth=0)
        ax.vlines(*intervals, color=COLORS[0], linewidth=0.8)
        ax.plot(rows["coef"], markersize=4, label=label, **get_series_style(0))
        if "observed" in table:
            style = get_series_style(1)
            ax.plot(rows["observed"], "--", markersize=4, label="Available cases", **style)
        # 0 means no effect for a slope. For an intercept, the line would only stretch the y-axis.
        if not name.startswith("Intercept"):
            _draw_zero_line(ax)
        ax.set_title(escape_mathtext(name), size="medium")
        if len(rows) < 6:
            levels = np.sort(rows.index)
            labels = [f"{level:g}" for level in levels]
            ticks = thin_ticks(levels, labels, 0.8 * get_width_inches(ax))
            ax.set_xticks(levels[ticks], np.take(labels, ticks))
    if "observed" in table:
        add_legend(axes[0], is_for_figure=True)
    fig.supxlabel("Quantile", size="medium")
    fig.supylabel("Coefficient", size="medium")
    return fig


def _draw_zero_line(ax: Axes) -> None:
    """Draw a dotted reference line at a coefficient of 0."""
    ax.axhline(0, color="black", linewidth=0.8, linestyle=":")
