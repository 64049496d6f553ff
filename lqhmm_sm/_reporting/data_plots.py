"""Plots of subjects and their responses.

Each ``plot_*`` function draws on `ax` or `fig`, or on a new figure if that is None, and
returns the figure. `probabilities.classes` has posterior probabilities, (class_count,
subject_count).

The *panel* is the fitted data, with a row for each response, and `dataset.input_rows` locates those
rows in the user's data. The *classes* are latent dropout classes, whose *prior* probabilities come
from the membership model. An `axis` gives each row's x-coordinate (`row_positions`), and groups the
rows into bins of time, for which it returns each row's bin center.
"""

from collections.abc import Hashable, Iterable
from itertools import compress

import numpy as np
import pandas as pd
lazy from matplotlib import colormaps
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from .._data.dataset import Dataset
from .._data.study.record import is_last_response
from .._diagnostics import format_count, format_values
from .._fit.in_sample import InSampleResults
from .._hmm.decoding import decode_paths
from .._hmm.model import AR1Model
from .._typing import Array
from .._validation import validate_sequence
from ..exceptions import InputError
from .canvas import (
    COLORS,
    add_legend,
    create_subplots,
    ensure_axes,
    escape_mathtext,
    get_series_style,
    set_integer_ticks,
    subsample_indices,
)
from .visit_axis import build_visit_axis

_MAX_LINES = 150  # subjects' trajectories in one subplot, to keep it legible
_DRAW_COUNT = 200_000  # simulated responses, whose quantiles are the fitted ones
_MAX_DRAWS_PER_ROW = 500
_MAX_POINTS = 800  # subjects in a scatter plot, likewise
_MAX_ROWS_WITH_OUTLIERS = 20_000  # box plots of a larger panel omit the outliers
_MAX_DISTINCT_TIMES = 40  # more dropout times are pooled into quantile bins
_DEFAULT_SUBJECT_COUNT = 6
_MAX_SUBJECT_COUNT = 36  # subplots in one figure


def plot_dropout(dataset: Dataset, ax: Axes | None) -> Figure:
    """Draw box plots at each visit of subjects' last responses, beside the other responses.

    A difference between the two boxes suggests that dropout depends on the observed response.
    """
    fig, ax = ensure_axes(ax)
    axis = build_visit_axis(dataset)
    centers, bin_width = axis.compute_bins()
    responses = pd.Series(dataset.panel.y)
    is_last = is_last_response(dataset.study, dataset.input_rows)
    box_series = [
        # label, rows, offset in bin widths, color, hexadecimal opacity
        ("Observed again", ~is_last, -0.19, COLORS[0], "22"),
        ("Last visit", is_last, 0.19, COLORS[1], "88"),
    ]
    for label, rows, offset, color, opacity in box_series:
        if not rows.any():
            continue
        box_centers, samples = zip(*responses[rows].groupby(centers[rows]), strict=True)
        artists = ax.boxplot(
            samples,
            positions=np.add(box_centers, offset * bin_width),
            widths=0.32 * bin_width,
            manage_ticks=False,
            patch_artist=True,
            showfliers=len(responses) < _MAX_ROWS_WITH_OUTLIERS,
            boxprops={"edgecolor": color, "facecolor": color + opacity},
            medianprops={"color": "black"},
            whiskerprops={"color": color},
            capprops={"color": color},
            flierprops={"marker": ".", "markersize": 3, "markeredgecolor": color},
        )
        artists["boxes"][0].set_label(label)
    means = responses.groupby(centers).mean()
    ax.plot(means, "ko-", linewidth=1, markersize=3, label="Overall mean", zorder=3)
    ax.set_ylabel(escape_mathtext(dataset.metadata.response_name))
    axis.label_axis(ax)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return fig


def plot_membership(in_sample: InSampleResults, ax: Axes | None) -> Figure:
    """Plot the prior and posterior class probabilities against the dropout time.

    The lines are the mean prior probabilities at each dropout time, or in each of up to 25 quantile
    bins if there are many times. The points are individual subjects' posterior probabilities.
    """
    fig, ax = ensure_axes(ax)
    dataset = in_sample.dataset
    times = pd.Series(dataset.dropout_time)
    is_binned = times.nunique() > _MAX_DISTINCT_TIMES
    bins = pd.qcut(times, 25, labels=False, duplicates="drop") if is_binned else times
    bin_times = times.groupby(bins).mean()
    estimate = in_sample.estimate
    log_priors = estimate.model.membership.compute_log_priors(
        estimate.params.membership, dataset.panel
    )
    # [0] drops the batch axis. The result is (bin_count, class_count).
    bin_priors = pd.DataFrame(np.exp(log_priors[0]).T).groupby(bins).mean()

    subjects = subsample_indices(len(times), _MAX_POINTS)
    # Offset the points at random, by up to a quarter of the spacing, to separate tied times.
    jitter_width = 0 if is_binned else min(np.diff(bin_times), default=0)
    jitter = np.random.default_rng(0).uniform(-0.25, 0.25, len(subjects)) * jitter_width
    for i, posteriors in enumerate(in_sample.probabilities.classes[:, subjects]):
        style = get_series_style(i)
        ax.scatter(times[subjects] + jitter, posteriors, s=7, alpha=0.25, linewidths=0, **style)
        ax.plot(
            bin_times, bin_priors[i], label=f"Class {i + 1}", linewidth=2, markersize=5, **style
        )

    x_label = dataset.metadata.dropout_label
    # Capitalize the default label, but never the name of the user's column.
    if "dropout_time" not in dataset.metadata.key_labels:
        x_label = x_label.capitalize()
    ax.set(xlabel=escape_mathtext(x_label), ylabel="Class probability", ylim=(-0.03, 1.03))
    ax.set_title("Lines: membership model. Points: posterior probabilities.", size="medium")
    if (times.dropna() % 1 == 0).all():
        set_integer_ticks(ax)
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return fig


def plot_trajectories(in_sample: InSampleResults, fig: Figure | None) -> Figure:
    """Plot the responses of each class's subjects, with their fitted and observed quantile.

    A subject is assigned to the class with its highest posterior probability. Both quantiles are
    those of the class's rows in each bin of time.
    """
    dataset = in_sample.dataset
    panel = dataset.panel
    q = in_sample.estimate.q
    class_probs = in_sample.probabilities.classes
    fig, axes = create_subplots(fig, len(class_probs), 3, (4.2, 3.6), share_axes=True)
    axis = build_visit_axis(dataset)
    assigned_classes = class_probs.argmax(axis=0)
    rows = pd.DataFrame({"subject": panel.subject, "x": axis.row_positions, "y": panel.y})
    rows["center"], _ = axis.compute_bins()
    draws = in_sample.draw_responses(np.clip(_DRAW_COUNT // len(rows), 1, _MAX_DRAWS_PER_ROW))
    draws_by_row = pd.concat([rows] * len(draws)).assign(y=draws.ravel())
    for i, ax in enumerate(axes):
        members = np.flatnonzero(assigned_classes == i)
        drawn_members = members[subsample_indices(len(members), _MAX_LINES)]
        for _, path in rows[rows["subject"].isin(drawn_members)].groupby("subject"):
            ax.plot(path["x"], path["y"], color="0.5", alpha=0.3, linewidth=0.5)
        fitted, observed = (
            frame[frame["subject"].isin(members)].groupby("center")["y"].quantile(q)
            for frame in (draws_by_row, rows)
        )
        ax.plot(fitted, color=COLORS[0], linewidth=2, label=f"Fitted {q:g} quantile")
        ax.plot(observed, "o", color=COLORS[1], markersize=3.5, label=f"Observed {q:g} quantile")
        suffix = f", {_MAX_LINES} shown" if len(members) > _MAX_LINES else ""
        ax.set_title(f"Class {i + 1} ({format_count(len(members), 'subject')}{suffix})")
        axis.label_axis(ax)
    fig.supylabel(escape_mathtext(dataset.metadata.response_name), size="medium")
    add_legend(axes[0], is_for_figure=True)
    return fig


def _select_subjects(dataset: Dataset, ids: Hashable | Iterable[Hashable]) -> Array:
    """Return the panel indices of the subjects `ids`.

    The panel's subjects are ordered by decreasing number of time steps. The default is evenly
    spaced from the longest record to the median one.
    """
    if ids is None:
        # In a small study, go beyond the median as needed to show the default number of subjects.
        total = len(dataset.ids)
        count = max(total // 2 + 1, min(total, _DEFAULT_SUBJECT_COUNT))
        return subsample_indices(count, _DEFAULT_SUBJECT_COUNT)
    # An id can have any type, so the lambda converts nothing.
    values = validate_sequence("subjects", ids, lambda value: value, _MAX_SUBJECT_COUNT)
    indices = dataset.ids.get_indexer(values)
    if unknown_ids := list(compress(values, indices < 0)):
        raise InputError(f"subjects: the model has no subject {format_values(unknown_ids)}.")
    return indices


def plot_subjects(
    in_sample: InSampleResults, ids: Hashable | Iterable[Hashable], fig: Figure | None
) -> Figure:
    """Plot the responses and the latent path of each of the subjects `ids`, or of a default few."""
    dataset = in_sample.dataset
    subjects = _select_subjects(dataset, ids)
    model = in_sample.estimate.model
    max_columns = 3 if len(subjects) <= 12 else 6
    fig, axes = create_subplots(fig, len(subjects), max_columns, (3.2, 2.6), share_axes=True)
    axis = build_visit_axis(dataset)
    # It draws one subject at the x-coordinates of its rows, and returns its estimated class.
    draw_path = _draw_ar1_path if isinstance(model, AR1Model) else _draw_state_path
    id_name = dataset.metadata.key_labels.get("groups", "groups")
    # `key_labels` maps the model's arguments to the user's column names. If the ids have no name of
    # their own, the label is that of the argument.
    if id_name == "groups":
        id_name = "Subject"
    for ax, subject in zip(axes, subjects, strict=True):
        x = axis.row_positions[dataset.panel.subject == subject]
        class_index = draw_path(ax, in_sample, subject, x)
        suffix = f", class {class_index + 1}" if model.class_count > 1 else ""
        ax.set_title(escape_mathtext(f"{id_name} {dataset.ids[subject]}{suffix}"), size="medium")
        axis.set_ticks(ax)
    add_legend(axes[0], is_for_figure=True)
    fig.supxlabel(escape_mathtext(axis.label), size="medium")
    fig.supylabel(escape_mathtext(dataset.metadata.response_name), size="medium")
    return fig


def _draw_ar1_path(ax: Axes, in_sample: InSampleResults, subject: int, x: Array) -> int:
    """Draw the posterior of the response without its residual, with a 95% band.

    Return the subject's class with the highest posterior probability.
    """
    panel = in_sample.dataset.panel
    rows = panel.subject == subject
    # The posterior mean and limits, given all the subject's responses, of each row's location: its
    # linear predictor plus the latent AR(1) process.
    estimate, lower, upper = in_sample.smoothed_locations[:, rows]
    ax.plot(x, panel.y[rows], "o", color="black", markersize=4, label="Response")
    ax.plot(x, estimate, color=COLORS[0], marker="_", label="Latent trajectory")
    ax.fill_between(x, lower, upper, color=COLORS[0], alpha=0.25, label="95% band")
    return int(in_sample.probabilities.classes[:, subject].argmax())


def _draw_state_path(ax: Axes, in_sample: InSampleResults, subject: int, x: Array) -> int:
    """Draw the fitted quantile in each state, and the Viterbi path among them.

    The Viterbi path is the jointly most probable class and sequence of states. Return its class,
    which can differ from the class that is most probable when summed over all paths. The quantiles
    are those of that class, and each response has the color of its state on the path.
    """
    estimate = in_sample.estimate
    model = estimate.model
    # A panel of this subject alone.
    history = in_sample.dataset.panel.take_subjects(np.array([subject]))
    # The state of the Viterbi path at each row, (row_count,), and its class.
    path, (class_index,) = decode_paths(history, model, estimate.params)
    # The linear predictors of the quantile, (class_count, state_count, row_count), after [0] drops
    # the batch axis. Without class coefficients the first axis has length 1, hence the modulo.
    # `bounds` is the response's floor and ceiling.
    class_quantiles = model.layout.compute_locations(estimate.coef, history.design)[0]
    quantiles = class_quantiles[class_index % len(class_quantiles)].clip(*model.emission.bounds)

    # Stop at 0.85 to avoid the palest yellow. The states are drawn in reverse, so that the legend
    # lists the last one on top.
    colors = colormaps["viridis"](np.linspace(0, 0.85, model.state_count))
    for state in reversed(range(model.state_count)):
        ax.plot(x, quantiles[state], color=colors[state], linewidth=1, label=f"State {state + 1}")
    path_quantiles = quantiles[path, np.arange(len(path))]
    ax.plot(x, path_quantiles, color="black", linewidth=1.5, label="Decoded path")
    marker_size = 32 if len(path) < 50 else 8
    ax.scatter(
        x, history.y, marker_size, colors[path], edgecolors="black", linewidths=0.6, zorder=3
    )
    return int(class_index)
