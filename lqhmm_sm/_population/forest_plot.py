"""Forest plots: the groups or their contrasts at one visit, or averaged over visits.

A `Statistic` is a mean, a proportion or some quantiles of each group. A `Comparison` pairs each
group with a reference group in the same *subgroup*, such as one sex. A `table` is a record array
of estimates and limits, with a row of the plot for each record. Literal sizes are layout choices:
inches for figures, points for text offsets, and characters for line lengths.
"""

import math
import textwrap
from collections import ChainMap
from collections.abc import Mapping
from copy import replace
from typing import Any

import numpy as np
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from .._diagnostics import Diagnostic, emit_warnings
from .._reporting.canvas import (
    COLORS,
    ensure_axes,
    escape_mathtext,
    format_log_ticks,
    get_series_style,
    is_positive,
    set_labels,
)
from .._reporting.tables import format_fixed
from .._typing import Array
from ..exceptions import InputError
from .analysis import Analysis
from .groups import Comparison
from .joint_tests import run_equality_tests
from .statistic import Statistic
from .summary import format_pvalue
from .titles import format_statistic_name, format_title


def plot_groups(statistic: Statistic, ax: Axes | None) -> Figure:
    """Draw a row for each quantile and group."""
    table = statistic.tabulate_groups()[..., 0]
    names = statistic.estimand.groups.names
    return _draw_rows(statistic, table, names, format_statistic_name(statistic), ax)


def plot_forest(
    statistic: Statistic, comparison: Comparison, scope: Mapping[str, Any], ax: Axes | None
) -> Figure:
    """Draw a row for each quantile and contrast, followed by any overall rows without subgroups.

    `scope` has any functions of the formula `adjust`. A pair of groups that all rows share is named
    once, in the axis label, with any test that the contrast is equal in all subgroups.
    """
    pair_names = comparison.pair_names
    is_one_pair = len(set(pair_names)) == 1
    table = statistic.tabulate_contrasts(comparison)[..., 0]
    # Without subgroups or quantile levels, a row could otherwise have no label.
    default_name = "" if statistic.functional.is_list else "Overall"
    subgroup_names = comparison.contrasted_groups.format_names(comparison.within, default_name)
    overall_count = 0
    if overall := _merge_subgroups(statistic, comparison, scope):
        overall_statistic, overall_comparison = overall
        table = np.hstack([table, overall_statistic.tabulate_contrasts(overall_comparison)[..., 0]])
        pair_names += overall_comparison.pair_names
        overall_count = len(overall_comparison.pair_names)
        subgroup_names += ["Overall"] * overall_count
    names = [
        _join_labels(subgroup, "" if is_one_pair else pair)
        for subgroup, pair in zip(subgroup_names, pair_names, strict=True)
    ]

    lines = [f"{comparison.scale_name}: {pair_names[0]}" if is_one_pair else comparison.scale_name]
    if comparison.is_simultaneous:
        lines.append("Simultaneous intervals" + ", except overall" * bool(overall))
    pvalues = run_equality_tests(statistic, comparison)[:, 0]
    tests = [
        format_pvalue(pvalue) + (f" ({level_label})" if level_label else "")
        for level_label, pvalue in zip(_format_levels(statistic), pvalues, strict=True)
        if not np.isnan(pvalue)
    ]
    if tests:
        lines += textwrap.wrap(f"Test of equal contrasts: {'; '.join(tests)}", 70)
    return _draw_rows(statistic, table, names, "\n".join(lines), ax, comparison, overall_count)


def _merge_subgroups(
    statistic: Statistic, comparison: Comparison, scope: Mapping[str, Any]
) -> tuple[Statistic, Comparison] | None:
    """Repeat the analysis by the contrasted columns alone, with pointwise intervals.

    Return None without subgroups, or if `strategy` takes its reference from a column that would be
    omitted.
    """
    analysis = statistic.analysis
    estimand = statistic.estimand
    has_strategy = estimand.reference_groups is not None
    has_subgroups = estimand.groups.factorize_columns(comparison.within).any()
    if not has_subgroups or (has_strategy and estimand.groups.columns[0] in comparison.within):
        return None
    # Each input row's labels. An excluded subject has the group -1, which `reindex` makes missing.
    subject = statistic.study.subject
    row_groups = np.where(subject < 0, -1, estimand.group_index[subject])
    frame = (
        estimand.groups.frame[comparison.contrasted_columns].convert_dtypes().reindex(row_groups)
    )
    frame.index = analysis.dataset.model_frame.index
    config = analysis.config._replace(
        by=[values for _, values in frame.items()],
        reference=analysis.config.reference if has_strategy else None,
    )
    namespaces: Any = [estimand.balance.row_variables if estimand.balance else {}, scope]
    scope = ChainMap(*namespaces)
    try:
        merged = Analysis.from_config(analysis.user_fit, scope, config, analysis.fit_cache)
        overall = replace(statistic, analysis=merged.select_imputation_model(scope))
    except InputError as error:  # Pickled results, for one, lack the user's other columns.
        message = f"The plot has no overall row. {error}"
        emit_warnings([Diagnostic("no overall row", "DataWarning", message)])
        return None
    levels = estimand.groups.list_values(comparison.contrasted_columns)
    reference = levels[comparison.reference_indices[comparison.contrasted_indices[0]]]
    return overall, overall.build_comparison(reference).apply_options(comparison.scale_name.lower())


def _format_levels(statistic: Statistic) -> list[str]:
    """Return a label for each level in a list of quantiles, or else one empty label."""
    functional = statistic.functional
    return [f"q = {q:g}" for q in functional.values] if functional.is_list else [""]


def _join_labels(*parts: str) -> str:
    """Join the nonempty `parts` of a row's label."""
    return ", ".join(filter(None, parts))


def _draw_rows(
    statistic: Statistic,
    table: Array,
    names: list[str],
    x_label: str,
    ax: Axes | None,
    comparison: Comparison | None = None,
    overall_count: int = 0,
) -> Figure:
    """Draw and print each interval of `table`, (level_count, len(names)).

    Infinite limits end at the border. Contrasts have a `comparison`, and get a line at their null
    value. The last `overall_count` rows of each level have diamonds.
    """
    figure, panel = ensure_axes(ax)
    if ax is None:
        figure.set_size_inches(8, min(2.1 + 0.35 * table.size, 40))
    values = np.array([table[name].ravel() for name in ("estimate", "lower", "upper")])
    positions = np.arange(table.size)
    is_overall = positions % len(names) >= len(names) - overall_count
    panel.plot(values[0, ~is_overall], positions[~is_overall], linestyle="", **get_series_style(0))
    panel.plot(values[0, is_overall], positions[is_overall], "D", color="black", markersize=8)
    extent = values[np.isfinite(values)].tolist()
    if comparison:
        if comparison.is_ratio and is_positive(values[0], values[1]):
            panel.set_xscale("log")
            format_log_ticks(panel.xaxis)
        panel.axvline(comparison.null, color="black", linewidth=0.8)
        extent.append(comparison.null)
    # Fit the axis to the finite values, so that infinite limits can be clipped to its ends.
    panel.update_datalim([(value, 0) for value in extent])
    panel.autoscale_view()
    x_limits = panel.set_xlim(panel.get_xlim())  # This disables further autoscaling.
    colors = np.where(is_overall, "black", COLORS[0]).tolist()
    lower, upper = values[1:].clip(*x_limits)
    panel.hlines(positions, lower, upper, colors=colors)
    labels = [_join_labels(level, name) for level in _format_levels(statistic) for name in names]
    panel.set_yticks(positions, list(map(escape_mathtext, labels)))
    # Invert the axis, so that the first row is at the top.
    panel.set_ylim(table.size - 0.5, -0.5)
    _write_interval_labels(panel, values)
    panel.set_xlabel(escape_mathtext(x_label))
    set_labels(panel, "", format_title(statistic))
    return figure


def _write_interval_labels(ax: Axes, values: Array) -> None:
    """Write `values`, (3, row_count), in the right margin, to about three significant digits."""
    magnitudes = np.abs(values[np.isfinite(values) & (values != 0)])
    # All rows get the decimals that suit the median magnitude, up to 8, or none if all are 0.
    exponent = math.floor(math.log10(np.median(magnitudes))) if len(magnitudes) else 2
    decimals = min(max(2 - exponent, 0), 8)
    for row, (estimate, lower, upper) in enumerate(values.T):
        text = format_fixed(estimate, decimals) or "undefined"
        if not np.isnan(lower):
            text += f" [{format_fixed(lower, decimals)}, {format_fixed(upper, decimals)}]"
        # The text starts 6 points to the right of the axes, at the height of its row.
        ax.annotate(
            text,
            (1, row),
            (6, 0),
            ("axes fraction", "data"),
            "offset points",
            va="center",
            size="small",
        )
