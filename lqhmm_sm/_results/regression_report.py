"""The summary and the plot of a marginal regression.

In both, `frame` is indexed by quantile level and parameter. It has the columns of
`RegressionResults.summary_frame` and, unless the regression is itself of the available cases, the
available-case coefficients as ``observed``.

A *marginal* regression is of all subjects' responses, with the missing ones accounted for, and an
*available-case* one is of the observed responses only. The statistic's `functional` is what is
modeled: a quantile, a mean or a proportion.
"""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults
lazy from matplotlib.figure import Figure

from .._data.study.time_values import format_time
from .._diagnostics import format_count
from .._population.assumptions import (
    collect_diagnostics,
    describe_intervals,
    describe_method,
    describe_ties,
)
from .._population.regression import Regression
from .._population.titles import format_conditions, format_statistic_name
from .._reporting.canvas import escape_mathtext
from .._reporting.comparison_plots import plot_coefficients
from .._reporting.comparison_reports import MIN_COUNT_PER_RESTRICTION, format_chi_square
from .._reporting.notes import format_diagnostic
from .._reporting.tables import Report, Table, format_fixed, format_number


def summarize_regression(
    regression: Regression,
    frame: pd.DataFrame,
    alpha: float,
    test_equal_slopes: Callable[[], ContrastResults],
) -> Report:
    """Return `RegressionResults.summary`, with a table for each quantile level.

    `test_equal_slopes` runs the test across levels, and is called only if that test is valid.
    """
    statistic = regression.statistic
    analysis = statistic.analysis
    # `is_tied` means that the responses have so many ties that quantile coefficients change in
    # jumps. The intervals and the p-values are then from percentiles, and not from z.
    pvalue_header = "pvalue" if regression.is_tied else "P>|z|"
    headers = ["", "coef", "std err", pvalue_header, f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    if "observed" in frame:
        headers.append("observed")
    cells = frame.drop(columns="z").map(format_number)
    cells["pvalue"] = frame["pvalue"].map(format_fixed)
    tables = []
    for level_index, level in enumerate(statistic.functional.values):
        rows = list(cells.xs(level).itertuples())
        tables.append(Table(_format_title(regression, level_index), headers, rows))

    # The warnings are of excluded replicates, and of coefficients that have no standard error.
    replicates, replicate_warnings = regression.resampled
    diagnostics = list(replicate_warnings)
    paragraphs = {}
    # Only a marginal regression depends on assumptions about the missing responses.
    if not regression.is_available_case:
        diagnostics += collect_diagnostics(analysis) + statistic.diagnostics
        paragraphs = describe_method(analysis)
    if regression.is_tied:
        diagnostics += describe_ties(analysis)
    method = "percentile" if regression.is_tied else "normal"
    paragraphs["Rows"] = _describe_sample(regression)
    paragraphs["Intervals"] = describe_intervals(analysis, alpha, method, replicates is not None)
    notes = [
        *_describe_slopes_test(regression, test_equal_slopes),
        *map(format_diagnostic, diagnostics),
    ]
    title = "Available-case regression" if regression.is_available_case else "Marginal regression"
    return Report(tables, notes, Table.from_paragraphs(title, paragraphs))


def plot_regression(regression: Regression, frame: pd.DataFrame, fig: Figure | None) -> Figure:
    """Draw `RegressionResults.plot`, with a subplot for each parameter in `frame`."""
    # Sort by quantile level, so that the lines run from left to right.
    frame = frame.sort_index(level="q", sort_remaining=False)
    fig = plot_coefficients(frame, fig, regression.statistic.estimand.groups.default_name)
    if regression.statistic.functional.kind != "quantile":  # The x axis then has no meaning.
        fig.supxlabel("")
        # There is one row for each parameter, so these are the axes that were just added.
        for ax in fig.axes[-len(frame) :]:
            ax.set_xticks([])
    fig.suptitle(escape_mathtext(_format_title(regression)), wrap=True)
    return fig


def _format_title(regression: Regression, level_index: int | None = None) -> str:
    """Name the statistic, the visits and the estimator, for one quantile level or for all."""
    statistic = regression.statistic
    name = format_statistic_name(statistic, level_index)
    # A proportion is modeled by logistic regression.
    if statistic.functional.is_proportion:
        name = f"Log odds of the {name[0].lower()}{name[1:]}"
    # `step` is the index of the one visit that is used, or None for all.
    if regression.step is None:
        name += " at all visits"
    else:
        name += f" at visit {format_time(statistic.study.visits[regression.step])}"
    if regression.is_available_case:
        return f"{name}: available-case regression"
    # Such as "missing at random, doubly robust". "unadjusted" refers to the argument `adjust`, and
    # would be misleading here, since a regression has its own covariates.
    conditions = format_conditions(statistic).removeprefix("unadjusted, ")
    return f"{name}: marginal regression, {conditions}"


def _describe_sample(regression: Regression) -> str:
    """Count the rows and the subjects."""
    # `rows`, (step_count, subject_count), is each visit's row in the design, or -1 if it has none.
    is_used = regression.rows >= 0
    observed_count = regression.statistic.estimator.status.is_observed[is_used].sum()
    if regression.is_available_case:
        return f"Only the {format_count(observed_count, 'observed response')}."
    return (
        f"{format_count(is_used.sum(), 'row')} of "
        f"{format_count(is_used.any(axis=0).sum(), 'subject')}. 'observed' is the same regression "
        f"of the {observed_count:,} available cases."
    )


def _describe_slopes_test(
    regression: Regression, test_equal_slopes: Callable[[], ContrastResults]
) -> Iterator[str]:
    """Yield the test of equal slopes at several quantile levels, or the reason to omit it."""
    # The bootstrap replicates of the coefficients, along axis 0, or None without a bootstrap.
    replicates, _ = regression.resampled
    if replicates is None:
        return
    level_count, column_count = regression.estimate.shape
    # One for each slope and each pair of consecutive levels. This assumes one intercept.
    restriction_count = (column_count - 1) * (level_count - 1)
    if not restriction_count or "Intercept" not in regression.design.names:
        return
    # The number of resampled subjects or clusters, minus the number of strata.
    unit_df = regression.statistic.analysis.dataset.metadata.df_resampling
    is_too_small = min(len(replicates), unit_df) < MIN_COUNT_PER_RESTRICTION * restriction_count
    if regression.is_tied:
        yield "The test of equal slopes is omitted, since there are many ties."
    elif is_too_small or np.isnan(replicates).any():
        yield "The test of equal slopes is omitted, since there are too few subjects or replicates."
    else:
        yield f"Equal slopes at all quantiles: {format_chi_square(test_equal_slopes())}."
