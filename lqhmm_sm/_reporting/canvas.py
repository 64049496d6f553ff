"""Helpers that all plots share: figures, colors, legends and confidence bands.

matplotlib is optional, so the package imports it lazily.
"""

import math
import re
import textwrap
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
lazy import matplotlib.pyplot as plt
lazy from matplotlib.axes import Axes
lazy from matplotlib.axis import Axis
lazy from matplotlib.figure import Figure
lazy from matplotlib.text import Annotation
lazy from matplotlib.ticker import MaxNLocator
lazy from matplotlib.transforms import offset_copy

from .._typing import Array
from ..exceptions import InputError

#: Okabe and Ito's palette, which color-blind readers can distinguish.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
LINE_STYLES = ("solid", "dashed", "dotted", "dashdot")
_PACKAGE_FIGURE_ID = "lqhmm_figure"  # marks a figure that is not the user's, and so may be resized
_MARKERS = "os^Dv<>PX*"


def load_pyplot() -> ModuleType:
    """Resolve the lazy import, and name the extra to install if matplotlib is missing.

    The first use of the name `plt` performs the import, so the `return` itself can raise.
    """
    try:
        return plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install the plot extra, lqhmm_sm[plot], or run "
            "pip install matplotlib."
        ) from error


def ensure_axes(ax: Axes | None) -> tuple[Figure, Axes]:
    """Return `ax` and its figure, or create both if `ax` is None."""
    if ax is None:
        ax = load_pyplot().figure(figsize=(7, 4.6), layout="constrained").add_subplot()
    elif not isinstance(ax, load_pyplot().Axes):
        raise InputError(f"ax must be a matplotlib Axes; got {type(ax).__name__}.")
    figure: Any = ax.figure  # a SubFigure serves as well
    return figure, ax


def create_subplots(
    fig: Figure | None,
    count: int,
    max_columns: int,
    subplot_size: tuple[float, float],
    share_axes: bool = False,
) -> tuple[Figure, list[Axes]]:
    """Add a grid of `count` axes to `fig`, or to a new figure. Four axes form a square.

    `subplot_size` is the width and height of each in a new figure, in inches.
    """
    column_count = 2 if count == 4 else min(count, max_columns)
    row_count = math.ceil(count / column_count)
    if fig is None:
        width, height = subplot_size
        # Add margins, in inches, for the shared axis labels.
        figure_size = (width * column_count + 0.8, height * row_count + 0.5)
        fig = load_pyplot().figure(
            figsize=figure_size, layout="constrained", gid=_PACKAGE_FIGURE_ID
        )
    elif not hasattr(fig, "add_subplot"):
        raise InputError(f"fig must be a matplotlib Figure; got {type(fig).__name__}.")
    axes: list[Axes] = []
    for i in range(count):
        shared = axes[0] if axes and share_axes else None
        axes.append(fig.add_subplot(row_count, column_count, i + 1, sharex=shared, sharey=shared))
    return fig, axes


def get_series_style(index: int) -> dict[str, Any]:
    """Return a color and a marker, so that color never distinguishes series on its own."""
    return {"color": COLORS[index % len(COLORS)], "marker": _MARKERS[index % len(_MARKERS)]}


def escape_mathtext(text: object) -> str:
    """Escape dollar signs, which matplotlib would parse as mathematics."""
    return str(text).replace("$", r"\$")


def add_legend(ax: Axes, is_for_figure: bool = False) -> None:
    """Add a legend of everything labeled in `ax`, where it covers no data.

    It is below `ax`, or with `is_for_figure` to the right of all the figure's axes. The artists
    are listed explicitly, since matplotlib would skip a label with a leading "_".
    """
    # matplotlib names an unlabeled artist "_child0", "_child1" and so on, or "_nolegend_".
    artists = [
        artist
        for artist in (*ax.lines, *ax.collections)
        if not re.fullmatch(r"_child\d+|_nolegend_", str(artist.get_label()))
    ]
    labels = [str(artist.get_label()) for artist in artists]
    # An entry takes about 0.08 inches for each character, and 0.7 for its symbol.
    entry_width = 0.7 + 0.08 * max(map(len, labels), default=0)
    figure: Any = ax.get_figure(root=True)
    if is_for_figure:
        # An "outside" legend needs a layout engine, which a figure from the user may lack.
        location: Any = "outside right center" if figure.get_layout_engine() else "center right"
        ax.figure.legend(artists, labels, loc=location, frameon=False)
        if figure.get_gid() == _PACKAGE_FIGURE_ID:  # Widen it, so that the axes keep their size.
            figure.set_figwidth(figure.get_figwidth() + entry_width)
    else:
        column_count = max(1, min(int(get_width_inches(ax) // entry_width), len(labels)))
        # The legend starts 34 points below the axes, which clears their ticks and label. Rotated
        # tick labels, and annotations below the axis such as counts, need more room.
        is_rotated = any(label.get_rotation() for label in ax.get_xticklabels())
        annotation_depths = [
            -text.xyann[1] - 26
            for text in ax.texts
            if isinstance(text, Annotation) and text.anncoords == "offset points"
        ]
        offset = 34 + 26 * is_rotated + max([0, *annotation_depths])
        ax.legend(
            artists,
            labels,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=offset_copy(ax.transAxes, figure, y=-offset, units="points"),
            ncols=column_count,
            frameon=False,
        )


def get_width_inches(ax: Axes) -> float:
    """Return the width of `ax` before any layout engine adjusts it."""
    return ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi


def thin_ticks(positions: Array, labels: Sequence[str], width_inches: float) -> Array:
    """Return the indices of the increasing `positions` whose `labels` do not overlap.

    The positions span about 90% of an axis of `width_inches`, and a character takes 0.09 inches.
    The last position is always retained.
    """
    inches = (positions - positions[0]) / (np.ptp(positions) or 1) * 0.9 * width_inches
    half_widths = 0.045 * (np.strings.str_len(labels) + 1)
    starts = inches - half_widths
    ends = inches + half_widths
    indices: list[int] = []
    for index in np.flatnonzero(ends[:-1] <= starts[-1]).tolist():
        if not indices or starts[index] >= ends[indices[-1]]:
            indices.append(index)
    return np.array([*indices, len(positions) - 1])


def set_integer_ticks(ax: Axes) -> None:
    """Restrict the ticks of the x-axis to integers."""
    locator = MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
    ax.xaxis.set_major_locator(locator)


def subsample_indices(count: int, max_count: int) -> Array:
    """Return at most `max_count` evenly spaced indices below `count`, to keep a plot legible."""
    return np.linspace(0, count - 1, min(count, max_count)).astype(int)


def draw_band(ax: Axes, x: ArrayLike, lower: ArrayLike, upper: ArrayLike, color: str) -> None:
    """Shade between two limits. An infinite limit extends the band without rescaling `ax`."""
    limits = np.array([lower, upper], dtype=float)
    finite_limits = limits[np.isfinite(limits)]
    # matplotlib cannot fill to infinity, so substitute a value far outside the visible range.
    max_magnitude = 1e3 * (np.abs(finite_limits).max(initial=0) + 1)
    previous_data_limits = ax.dataLim.frozen()
    clipped_limits = limits.clip(-max_magnitude, max_magnitude)
    ax.fill_between(x, *clipped_limits, color=color, alpha=0.15, linewidth=0)
    if np.isinf(limits).any():
        # Undo the substitute's effect on autoscaling, and count only the finite limits.
        ax.dataLim.set(previous_data_limits)
        ax.update_datalim(np.c_[finite_limits, finite_limits], updatex=False)


def set_labels(ax: Axes, y_label: str, title: str, is_figure_title: bool = False) -> None:
    """Label the vertical axis, and add `title` unless the axes already have one.

    `is_figure_title` puts it above all panels instead, in any case.
    """
    ax.set_ylabel(escape_mathtext(textwrap.fill(y_label, 45)))
    if is_figure_title:
        ax.figure.suptitle(escape_mathtext(textwrap.fill(title, 90)), size="medium")
    elif not ax.get_title():
        # About 12 characters fit in an inch.
        line_length = max(20, int(12 * get_width_inches(ax)))
        ax.set_title(escape_mathtext(textwrap.fill(title, line_length)), size="medium")


def is_positive(estimates: Array, lower_limits: Array) -> bool:
    """Return whether ratios suit a log axis: all but NaN are positive, and no limit is negative."""
    return bool((estimates > 0).any() and not ((estimates <= 0) | (lower_limits < 0)).any())


def format_log_ticks(axis: Axis) -> None:
    """Write the labeled ticks of a logarithmic axis as 0.7, and not as powers of ten."""
    default_formatter = axis.get_minor_formatter()

    def format_minor_tick(value: float, _: float) -> str:
        """Label the tick at `value` only if matplotlib's formatter would."""
        # This recomputes which ticks get labels. The formatter returns "" for the others.
        default_formatter.set_locs([])
        return default_formatter(value) and f"{value:g}"

    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(format_minor_tick)
