"""Plots of one fit's transition matrices and residual diagnostics.

Each ``plot_*`` function draws on `fig`, or on a new figure if that is None, and returns it.

A *pseudo-residual* is the normal quantile of a response's one-step-ahead predictive CDF, and is
standard normal under a correct model. *Calibration* compares the proportion of responses below the
fitted quantile with its level q. The *panel* has a row for each fitted response.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import ndtri
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from .._data.metadata import ModelMetadata
from .._fit.estimate import Estimate
from .._fit.in_sample import InSampleResults
from .._hmm.panel import Panel
from .._typing import Array
from .canvas import COLORS, add_legend, create_subplots, escape_mathtext, subsample_indices
from .chain_tables import MIN_ROW_TRANSITIONS, RARE_MARK, find_rare_states
from .visit_axis import build_visit_axis

_MAX_ANNOTATED_STATES = 10  # a larger heat map has no room for its numbers
_MAX_POINTS = 3000  # in a scatter plot
_MAX_HIDDEN_TIES = 0.02  # a larger proportion of ties in any group is drawn
_MAX_UNBINNED_VISITS = 30  # more distinct times are pooled into bins
_VISIT_BIN_COUNT = 20
_FITTED_VALUE_BIN_COUNT = 10


def plot_transitions(estimate: Estimate, metadata: ModelMetadata, fig: Figure | None) -> Figure:
    """Draw each transition matrix as a heat map.

    In continuous time, the probabilities are over a time span near the typical sojourn time. A
    latent AR(1) process is shown by *bands*, which are intervals of its values that serve as
    states.
    """
    model = estimate.model
    time_span = model.chain.choose_display_span(estimate.params.chain)  # None means one step
    # [0] drops the batch axis, which leaves one (state_count, state_count) matrix for each subplot.
    matrices = model.chain.compute_horizon_matrices(estimate.params.chain, time_span or 1.0)[0]
    color_label = "Probability"
    if time_span:
        unit = metadata.time_unit if time_span == 1 else metadata.time_unit_plural
        color_label += f" after {time_span:g} {unit}"
    state_count = model.band_count
    height = 2.4 + 0.25 * min(state_count, 12)
    fig, axes = create_subplots(fig, len(matrices), 3, (height + 0.2, height))
    # (matrix_count, state_count): the states of origin with few expected transitions, whose rows
    # are unreliable and get a mark. There is one matrix, or one for each dropout class.
    is_rare = find_rare_states(estimate) & (state_count > 1)
    # Label at most 16 states.
    ticks = range(0, state_count, 1 + state_count // 16)
    font_size = 10 if state_count < 7 else 8
    noun = model.chain.state_noun
    for i, ax in enumerate(axes):
        matrix: Array = matrices[i]
        image = ax.imshow(matrix, cmap="Blues", vmin=0, vmax=1)
        if state_count <= _MAX_ANNOTATED_STATES:
            for (row, column), value in np.ndenumerate(matrix):
                # Use white text on the dark cells.
                color = "white" if value > 0.55 else "black"
                ax.text(
                    column,
                    row,
                    f"{value:.2f}",
                    ha="center",
                    va="center",
                    color=color,
                    size=font_size,
                )
        ax.set_xticks(ticks, [str(state + 1) for state in ticks])
        ax.set_yticks(
            ticks, [f"{RARE_MARK if is_rare[i, state] else ''}{state + 1}" for state in ticks]
        )
        title = f"Class {i + 1}" if len(matrices) > 1 else "Transition probabilities"
        ax.set(title=title, xlabel=f"To {noun}", ylabel=f"From {noun}")
    fig.colorbar(image, ax=axes, label=escape_mathtext(color_label), shrink=0.8)
    if is_rare.any():
        fig.supxlabel(
            f"{RARE_MARK} Fewer than {MIN_ROW_TRANSITIONS} expected transitions", size="small"
        )
    return fig


def plot_diagnostics(
    in_sample: InSampleResults, calibrate: Callable[..., pd.DataFrame], fig: Figure | None
) -> Figure:
    """Plot the one-step forecasts' pseudo-residuals, and their calibration by visit and by value.

    `calibrate` is `LQHMMResults.calibration`. `to_row_series` converts values in the panel's order
    to a Series with the user's index, which it takes as a grouping.
    """
    dataset = in_sample.dataset
    q = in_sample.estimate.q
    forecasts = in_sample.one_step_forecasts
    axis = build_visit_axis(dataset)
    visits = dataset.to_row_series(axis.row_positions, "visit")
    visit_bins = _VISIT_BIN_COUNT if visits.nunique() > _MAX_UNBINNED_VISITS else None
    by_visit = calibrate(visits, bins=visit_bins)
    fitted_values = dataset.to_row_series(forecasts.quantiles, "fittedvalues")
    by_fitted = calibrate(fitted_values, bins=_FITTED_VALUE_BIN_COUNT)

    fig, (qq_ax, lag_ax, visit_ax, fitted_ax) = create_subplots(fig, 4, 2, (4.2, 3.2))
    _draw_normal_qq(qq_ax, forecasts.normal_scores)
    _draw_serial_dependence(lag_ax, dataset.panel, forecasts.normal_scores)
    _draw_calibration(visit_ax, by_visit, q)
    visit_ax.set_title("Calibration by visit")
    axis.label_axis(visit_ax)
    _draw_calibration(fitted_ax, by_fitted, q)
    x_label = escape_mathtext(f"Fitted quantile of {dataset.metadata.response_name}")
    fitted_ax.set(title="Calibration by fitted value", xlabel=x_label)
    return fig


def _draw_normal_qq(ax: Axes, residuals: Array) -> None:
    """Draw a normal Q-Q plot of `residuals`, (row_count,).

    The points are thinned to those next to an even grid on the normal scale from -6 to 6. That
    drops points in the dense center, and keeps the sparse ones in the tails.
    """
    count = len(residuals)
    normal_quantiles = ndtri((np.arange(count) + 0.5) / count)
    ranks = normal_quantiles.searchsorted(np.linspace(-6, 6, _MAX_POINTS))
    ranks = np.unique(ranks.clip(max=count - 1))
    ax.scatter(normal_quantiles[ranks], np.sort(residuals)[ranks], 6, COLORS[0], linewidths=0)
    ax.axline((0, 0), slope=1, color="black", linewidth=1)
    ax.set(title="Normal Q-Q plot", xlabel="Normal quantile", ylabel="Pseudo-residual")


def _draw_serial_dependence(ax: Axes, panel: Panel, residuals: Array) -> None:
    """Plot each pseudo-residual against the same subject's previous one.

    Under a correct model they are independent. A correlation shows dependence that the latent
    process does not capture.
    """
    # Sort the rows by subject, and within a subject by time step.
    order = np.lexsort((panel.step, panel.subject))
    pair_starts = np.flatnonzero(np.diff(panel.subject[order]) == 0)
    previous = residuals[order[pair_starts]]
    current = residuals[order[pair_starts + 1]]
    shown = subsample_indices(len(current), _MAX_POINTS)
    ax.scatter(previous[shown], current[shown], 6, COLORS[0], linewidths=0, alpha=0.35)
    title = "Serial dependence"
    if len(current) > 2 and np.ptp(previous) > 0 and np.ptp(current) > 0:
        title += f" (r = {np.corrcoef(previous, current)[0, 1]:.2f})"
    ax.set(title=title, xlabel="Previous pseudo-residual", ylabel="Pseudo-residual")


def _draw_calibration(ax: Axes, table: pd.DataFrame, q: float) -> None:
    """Plot each group's proportion below the fitted quantile. A bin lies at its midpoint.

    `table` has a row for each group. "share" is that proportion, with limits "lower" and "upper".
    "below" and "at_or_below" exclude and include the responses that equal the fitted quantile.
    """
    x = [getattr(group, "mid", group) for group in table.index]
    ax.vlines(x, table["lower"], table["upper"], color=COLORS[0])
    ax.plot(x, table["share"], "o", color=COLORS[0], markersize=4)
    ax.axhline(q, color="black", linewidth=1)
    below = table["below"]
    at_or_below = table["at_or_below"]
    if (at_or_below - below).max() > _MAX_HIDDEN_TIES:
        ax.vlines(x, below, at_or_below, COLORS[1], linewidth=7, alpha=0.45, zorder=1, label="Ties")
        add_legend(ax)
    ax.set_ylabel("Proportion below the fitted quantile")
