"""Reports that compare several fits: a grid of model sizes, or a set of quantiles.

The *test of equal slopes* is the Wald test that the fixed slopes are the same at all quantile
levels. It has one *restriction* for each slope and each pair of consecutive levels.
"""

from collections.abc import Iterator, Sequence
from itertools import batched

import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from .._data.parameter_names import PROBABILITY_KINDS
from .._data.specification import ModelSpec
from .._diagnostics import Diagnostic, format_count
from .._fit.grid_search import ModelSize
from .._fit.quantile_levels import merge_quantile_diagnostics
from .fit_summary import FitSummary
from .method_table import build_method_table
from .notes import describe_weights, format_diagnostic, format_states
from .tables import Report, Table, format_fixed, format_number

_MAX_QUANTILE_COLUMNS = 3
#: The test of equal slopes needs this many replicates, and subjects, for each restriction.
MIN_COUNT_PER_RESTRICTION = 3
#: The columns of the selection table, in order, and the decimals of each.
_DECIMALS = {"llf": 2, "k_params": 0, "aic": 1, "bic": 1, "icl": 1, "entropy": 1, "cv_llf": 1}


def summarize_selection(
    spec: ModelSpec,
    q: float,
    table: pd.DataFrame,
    criterion: str,
    best_size: ModelSize | None,
    diagnostics: list[Diagnostic],
) -> Report:
    """Return the report of a grid of models.

    `table` has the criteria and warnings of each model, indexed by (states, classes).
    `diagnostics` concern the grid as a whole.

    `best_size` is the (states, classes) that is best by `criterion`, or None if no model has a
    value of it. In `table`, k_params is the number of free parameters, and cv_llf and cv_loss are
    the cross-validated log-likelihood and check loss.
    """
    metadata = spec.metadata
    columns = [name for name in (*_DECIMALS, "cv_loss") if name in table]
    notes = [] if best_size else [f"No model has a {criterion}."]
    rows = []
    for (states, class_count), row in table.iterrows():
        marker = "best" if (states, class_count) == best_size else ""
        # "cv_loss" has no fixed scale or decimals.
        cells = [
            format_fixed(row[name], _DECIMALS[name])
            if name in _DECIMALS
            else format_number(row[name])
            for name in columns
        ]
        rows.append([states, class_count, *cells, marker])
        if row["warnings"]:
            model_label = f"{format_states(states)}, {format_count(class_count, 'class')}"
            notes.append(f"{model_label}: {row['warnings'].rstrip('.')}.")
    notes += describe_weights(spec)
    notes += map(format_diagnostic, [*diagnostics, *metadata.diagnostics])
    title = (
        f"Model selection by {criterion} for {metadata.response_name}, q = {q:g} "
        f"({format_count(metadata.subject_count, 'subject')}, {format_count(metadata.nobs, 'row')})"
    )
    headers = ["states", "classes", *(name.removesuffix("_params") for name in columns), ""]
    return Report([Table(title, headers, rows)], notes)


def check_equal_slopes_test(summaries: list[FitSummary], restriction_count: int) -> str:
    """Return the reason to omit the test of equal slopes from a report, or "" if there is none."""
    metadata = summaries[0].spec.metadata
    min_count = MIN_COUNT_PER_RESTRICTION * restriction_count
    prefix = f"It has {format_count(restriction_count, 'restriction')}, and needs"
    # `df_resampling` is the number of subjects or clusters minus the number of strata.
    if metadata.df_resampling < min_count:
        # Add back the number of strata, so that the message counts subjects or clusters.
        min_units = min_count + metadata.sampling_unit_count - metadata.df_resampling
        noun = "clusters" if metadata.cluster_count else "subjects"
        return f"{prefix} {min_units:,} or more {noun}. Pass fewer terms to test_equal_slopes."
    bootstraps = [summary.replicates for summary in summaries if summary.replicates]
    # The covariance between levels requires replicates from the same resamples.
    if not all(replicates.is_paired_with(bootstraps[0]) for replicates in bootstraps):
        return (
            "The quantiles were resampled separately. Use bootstrap(), which resamples them "
            "together."
        )
    # The smallest number of successful refits at any level, or 0 if a level has no bootstrap.
    usable_count = min(fit.replicates.is_usable.sum() if fit.replicates else 0 for fit in summaries)
    if usable_count < min_count:
        return (
            f"{prefix} {min_count:,} or more replicates, not {usable_count}. "
            f"Use bootstrap({max(200, min_count)})."
        )
    return ""


def format_chi_square(test: ContrastResults) -> str:
    """Return the degrees of freedom, the statistic and the p-value of `test`.

    statsmodels stores a chi-square test's degrees of freedom as `df_denom`.
    """
    return f"chi2({test.df_denom}) = {test.statistic:.3f}, p = {test.pvalue:.3f}"


def summarize_quantiles(
    summaries: dict[float, FitSummary],
    slopes_test: ContrastResults | str | None,
    crossings: pd.DataFrame | None,
) -> Report:
    """Return the report of one model fitted at several quantiles.

    Parameters
    ----------
    summaries : dict
        The summary of each fit, by quantile level.
    slopes_test : ContrastResults, str or None
        The test of equal slopes, or the reason to omit it, or None if there are no slopes.
    crossings : DataFrame or None
        The rows in which fitted quantiles cross. None if the data were removed.
    """
    fits = list(summaries.values())
    spec = fits[0].spec
    metadata = spec.metadata
    model = spec.model
    title = (
        f"Quantiles of {metadata.response_name}: {model.latent_description}, "
        f"{format_count(model.class_count, 'class')}, "
        f"{format_count(metadata.subject_count, 'subject')}"
    )
    batches = batched(fits, _MAX_QUANTILE_COLUMNS, strict=False)
    tables = [
        _build_quantile_table(f"{title} (continued)" if i else title, batch)
        for i, batch in enumerate(batches)
    ]
    process_note = "Each quantile has its own states and classes, whose labels need not correspond."
    # A two-stage model fits one likelihood for all levels, and then estimates each quantile by
    # regression. Otherwise each level has its own likelihood, with asymmetric Laplace errors.
    if model.is_two_stage:
        process_note = (
            f"All quantiles share one fit of the latent process, with {model.density.name} errors. "
            "The summary of any one quantile shows that fit."
        )
    tables.append(build_method_table(fits, [process_note]))
    notes = list(describe_weights(spec))
    if isinstance(slopes_test, str):
        notes.append(f"The test of equal slopes is omitted. {slopes_test}")
    elif slopes_test is not None:
        notes.append(f"Equal fixed slopes at all quantiles: {format_chi_square(slopes_test)}.")
    if crossings is not None and len(summaries) > 1:
        notes += _describe_crossings(crossings, metadata.nobs)
    # List a warning that all levels share once, and label the others with their level.
    diagnostics = merge_quantile_diagnostics(
        {q: summary.diagnostics for q, summary in summaries.items()}
    )
    notes += map(format_diagnostic, [*metadata.diagnostics, *diagnostics])
    return Report(tables, notes)


def _build_quantile_table(title: str, summaries: Sequence[FitSummary]) -> Table:
    """Return a table with a column for each quantile, and each interval below its estimate.

    It lists the parameters that depend on the level, except initial and transition probabilities.

    In a two-stage model those are only the quantile's coefficients, since the levels share the
    likelihood's parameters. Otherwise every parameter depends on the level.
    """
    names = summaries[0].spec.parameter_names
    rows = []
    for name in names.index[names.is_quantile_specific & ~names.mask_kinds(*PROBABILITY_KINDS)]:
        columns = [summary.frame.loc[name].map(format_number) for summary in summaries]
        rows.append([name, *(cells["coef"] for cells in columns)])
        if any(summary.has_intervals for summary in summaries):
            intervals = [
                f"[{cells['lower']}, {cells['upper']}]" if cells["lower"] else ""
                for cells in columns
            ]
            rows.append(["", *intervals])
    rows.append(["Log-Likelihood", *(format_fixed(summary.estimate.llf) for summary in summaries)])
    return Table(title, ["", *(f"q = {summary.estimate.q:g}" for summary in summaries)], rows)


def _describe_crossings(crossings: pd.DataFrame, row_count: int) -> Iterator[str]:
    """Yield a note for each pair of consecutive levels that cross, or one that none do.

    `crossings` has a row for each fitted row in which the quantile at level q_low exceeds that at
    q_high, by the amount gap. `row_count` is the number of all fitted rows.
    """
    if crossings.empty:
        yield "The fitted quantiles never cross in these data."
    for (q_low, q_high), rows in crossings.groupby(["q_low", "q_high"]):
        yield (
            f"The fitted quantiles {q_low:g} and {q_high:g} cross in {len(rows)} of "
            f"{format_count(row_count, 'row')}, by up to {rows['gap'].max():.3g}. See crossing()."
        )
