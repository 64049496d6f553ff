"""The summaries of the population and of a tipping point.

A `Statistic` is a mean, a proportion or some quantiles (its *values*), of each group at each visit.
A *step* is the index of a visit. A `Comparison` pairs each group with a reference group in the same
subgroup, and a group's *level* is its value in the contrasted columns. It also has the scale of
the contrasts, and their tests. *Records* are a record array with a field for each column.

In a table, a *cell* is one formatted entry, and a *stub* is a row label. A subject's *disposition*
is its status at a visit, such as observed or dead.
"""

from collections.abc import Iterator
from itertools import batched, compress, product, zip_longest

import numpy as np

from .._data.study.disposition import count_statuses, list_reported_statuses
from .._data.study.time_values import format_time
from .._diagnostics import format_count, join_phrases
from .._reporting.notes import format_diagnostic
from .._reporting.tables import Report, Table, format_fixed, format_number
from .._typing import Array
from ..exceptions import LQHMMError
from .assumptions import collect_diagnostics, describe_intervals, describe_method, describe_ties
from .groups import Comparison
from .joint_tests import run_equality_tests, run_joint_test
from .statistic import Statistic
from .tipping_point import TippingPoint
from .titles import format_heading, format_title

_MAX_COLUMN_COUNT = 3  # of groups and contrasts side by side
_MAX_JOINT_CONTRASTS = 100  # a summary omits a larger joint test, which has little power
_PROBABILITY_DIGITS = {"pvalue": 3, "share_dead": 3, "imputed": 2}
_INFINITE_NOTE = (
    "An infinite quantile lies among the dead, or the subjects ranked by after_exit. The "
    "difference of two infinite quantiles is undefined, so it is blank."
)
_RARE_EVENTS_NOTE = (
    "Where fewer than five subjects are on one side of the threshold, an interval is widened to "
    "the exact binomial one, and that of a contrast to the score interval."
)


def summarize_population(
    statistic: Statistic, comparison: Comparison, digits: int | None
) -> Report:
    """Build the report of `PopulationResults.summary`.

    Several quantiles, or one visit, put the groups side by side. `digits` is the number of
    decimals, or None for the default format.
    """
    is_wide = statistic.functional.is_list or len(statistic.visits) == 1
    build_tables = _build_wide_tables if is_wide else _build_long_tables
    tables = list(build_tables(statistic, comparison, digits))

    # `rates` is None except for a proportion, and marks where events are too rare to bootstrap.
    estimate, replicates, rates = statistic.estimates
    names = comparison.groups.names
    references = comparison.reference_indices
    # A group with no reference refers to itself. These are the references that no contrast uses.
    unmatched = np.setdiff1d(references, references[comparison.contrasted_indices])
    notes = []
    if np.isinf(estimate).any():
        notes.append(_INFINITE_NOTE)
    if len(names) > 1 and len(unmatched):
        unmatched_names = "; ".join(names[group] for group in unmatched)
        notes.append(f"No contrast in its subgroup: {unmatched_names}.")
    if replicates is not None:
        try:
            tables += _build_joint_test_table(statistic, comparison)
        except LQHMMError as error:
            notes.append(f"There is no joint test. {error}")
        # Each row of the matrix equates one level's contrast in two subgroups, so it has rows only
        # if some level is contrasted in several.
        if len(comparison.restriction_matrix):
            tables.append(_build_equality_table(statistic, comparison))
    if rates is not None and rates.is_rare.any():
        notes.append(_RARE_EVENTS_NOTE)
    # The user supplied planned visits or follow-up times, so the statuses are meaningful.
    if statistic.study.has_explicit_schedule:
        tables.append(_build_disposition_table(statistic))
    return _build_report(statistic, comparison, tables, notes, replicates is not None)


def summarize_tipping_point(tipping: TippingPoint) -> Report:
    """Build a table of each contrast by shift, with notes on the tipping point.

    The tipping point, `tipping.shift`, is the smallest shift of the dropouts' imputed responses
    that changes a contrast's significance, or NaN. A sign change of 2 means that it moves an
    interval from one side of zero to the other, so a smaller shift that was not evaluated would
    contain zero. `shifted_counts` has the number of shifted subjects by level.
    """
    statistic = tipping.statistic
    comparison = tipping.comparison
    curves = tipping.curves
    sign_changes = tipping.sign_changes
    has_limits = not np.isnan(curves["lower"]).all()
    stubs = [f"{value:g}" for value in tipping.shifts]
    tables = [
        _build_table(f"{tipping.title}: {name}", "shift", stubs, curve, statistic.alpha)
        for name, curve in zip(comparison.names, curves, strict=True)
    ]
    notes = []
    if not np.isfinite(curves["estimate"]).all():
        notes.append(_INFINITE_NOTE)
    if 2 in sign_changes:
        notes.append(
            f"A shift of {tipping.shift:g} takes the interval to the other side of zero, so "
            "the tipping point is nearer than that."
        )
    elif sign_changes.any():
        notes.append(f"A shift of {tipping.shift:g} changes whether the interval contains zero.")
    elif has_limits and tipping.shifted_counts:
        notes.append("None of these shifts changes whether the interval contains zero.")
    if sign_changes.any() and len(tables) > 1:
        notes[-1] += f" That is for {'; '.join(compress(comparison.names, sign_changes))}."
    shifted = [
        f"{format_count(count, 'dropout')} ({name})"
        for name, count in tipping.shifted_counts.items()
    ]
    extra_shift = (
        f"the shift is added to the responses of {join_phrases(shifted or ['0 subjects'])}"
    )
    return _build_report(statistic, comparison, tables, notes, has_limits, extra_shift)


def count_dispositions(statistic: Statistic) -> dict[str, Array]:
    """Count each recorded status, (group_count, step_count), regardless of `after_exit`.

    ``after_exit="fill"`` removes responses from the imputation model's data. `user_fit` still
    has them.
    """
    # Excluding responses can reorder the subjects, so the two studies are aligned by id.
    # `id_order` lists a study's subjects in order of id, so its argsort is each one's rank.
    groups_by_id = statistic.estimand.group_index[statistic.study.id_order]
    study = statistic.analysis.user_fit.dataset.study
    return count_statuses(study, groups_by_id[study.id_order.argsort()])


def format_pvalue(pvalue: float) -> str:
    """Format `pvalue` as "p = 0.123" or "p < 0.001"."""
    return "p < 0.001" if pvalue < 0.001 else f"p = {format_fixed(pvalue)}"


def _build_report(
    statistic: Statistic,
    comparison: Comparison,
    tables: list[Table],
    notes: list[str],
    has_limits: bool,
    extra_shift: str = "",
) -> Report:
    """Add the header that states the estimand and the method, and the notes about the analysis.

    `has_limits` is whether there are intervals. `extra_shift` describes a tipping point's shifts.
    """
    analysis = statistic.analysis
    intervals = describe_intervals(analysis, statistic.alpha, "percentile", has_limits)
    if tests := _describe_tests(comparison, statistic.alpha):
        intervals = f"Groups: {intervals}" if has_limits else intervals
        tests = f"{tests.capitalize()}."
    paragraphs = describe_method(analysis, extra_shift) | {
        "Intervals": intervals,
        "Contrasts": tests,
    }
    diagnostics = collect_diagnostics(analysis) + statistic.diagnostics
    if statistic.functional.kind == "quantile":
        diagnostics += describe_ties(analysis)
    header = Table.from_paragraphs(format_heading(statistic), paragraphs)
    return Report(tables, [*notes, *map(format_diagnostic, diagnostics)], header)


def _describe_tests(comparison: Comparison, alpha: float) -> str:
    """Describe the contrasts' tests and intervals, or return "" for the default ones."""
    if comparison.has_default_test and not comparison.is_simultaneous:
        return ""
    relation = {"two-sided": "other than", "larger": "above", "smaller": "below"}
    kind = "simultaneous (max-t) " * comparison.is_simultaneous
    kind += "one-sided " * (comparison.alternative != "two-sided")
    return (
        f"tested for a value {relation[comparison.alternative]} {comparison.null:g}, with "
        f"{kind}{100 * (1 - alpha):g}% intervals"
    )


def _append_tests(title: str, comparison: Comparison, alpha: float) -> str:
    """Add `_describe_tests` to the `title` of contrasts, whose table may be copied on its own."""
    tests = _describe_tests(comparison, alpha)
    return f"{title} (contrasts {tests})" if tests else title


def _build_long_tables(
    statistic: Statistic, comparison: Comparison, digits: int | None
) -> Iterator[Table]:
    """Yield a table for each group and each contrast of one value, with a row for each visit."""
    alpha = statistic.alpha
    visits = list(map(format_time, statistic.visits))
    heading = format_title(statistic)
    for name, records in zip(comparison.groups.names, statistic.tabulate_groups()[0], strict=True):
        yield _build_table(f"{heading}: {name}", "visit", visits, records, alpha, digits)
    if not comparison.names:
        return
    for name, records in zip(
        comparison.names, statistic.tabulate_contrasts(comparison)[0], strict=True
    ):
        title = _append_tests(f"{heading}: {name}", comparison, alpha)
        yield _build_table(title, "visit", visits, records, alpha, digits, comparison.alternative)


def _build_wide_tables(
    statistic: Statistic, comparison: Comparison, digits: int | None
) -> Iterator[Table]:
    """Yield each subgroup's table, with rows for quantiles and visits, and columns for groups."""
    by_group = statistic.tabulate_groups()
    if len(comparison.contrasted_indices):
        by_contrast = statistic.tabulate_contrasts(comparison)
    level_names = comparison.level_names
    subgroup_names = comparison.groups.format_names(comparison.within)
    headers = comparison.headers
    contrast_names = comparison.names
    heading = format_title(statistic)
    subgroup_codes = comparison.groups.factorize_columns(comparison.within)
    for code in np.unique(subgroup_codes):
        is_member = subgroup_codes == code
        columns = [
            (level_names[group], _format_wide_column(by_group[:, group], digits))
            for group in np.flatnonzero(is_member)
        ]
        title = f"{heading}: {subgroup_names[is_member.argmax()]}" if comparison.within else heading
        contrasts = np.flatnonzero(is_member[comparison.contrasted_indices])
        for index in contrasts:
            header = headers[index]
            # A single contrast is named in the title, which keeps its column narrow.
            if len(contrasts) == 1:
                title = f"{heading}: {contrast_names[index]}"
                header = comparison.scale_name
            columns.append((header, _format_wide_column(by_contrast[:, index], digits)))
        if len(contrasts):
            title = _append_tests(title, comparison, statistic.alpha)
        yield from _split_into_tables(statistic, title, columns)


def _format_wide_column(records: Array, digits: int | None) -> list[str]:
    """Format the `records` of one group or contrast, (value_count, visit_count).

    Each value and visit gets two cells: the estimate and its interval. Then a group gets one for
    each visit, with the proportion imputed, and with a single visit one that counts the observed
    subjects.
    """
    is_contrast = "pvalue" in (records.dtype.names or ())
    cells = []
    for record in records.flat:
        estimate, lower, upper = (
            _format_cell(name, record[name], digits) for name in ("estimate", "lower", "upper")
        )
        if is_contrast and not np.isnan(record["pvalue"]):
            estimate += f" ({format_pvalue(record['pvalue'])})"
        cells += [estimate, f"[{lower}, {upper}]" if lower else ""]
    if not is_contrast:
        cells += [format_fixed(proportion, 2) for proportion in records["imputed"][0]]
        if records.shape[1] == 1:
            cells.append(f"{record['n_observed']:.0f} of {record['n']:.0f}")
    return cells


def _split_into_tables(
    statistic: Statistic, title: str, columns: list[tuple[str, list[str]]]
) -> Iterator[Table]:
    """Yield tables of at most `_MAX_COLUMN_COUNT` of `columns`, which pair a header and cells.

    The cells are those of `_format_wide_column`, so a contrast's last ones are blank. A row that
    has no cell and no estimate is omitted.
    """
    functional = statistic.functional
    visits = list(map(format_time, statistic.visits))
    # Two rows for each level and visit: the estimate, and its interval under empty stubs.
    stubs = []
    for level, visit in product(functional.values[: functional.value_count], visits):
        stubs += [[f"{level:g}" if visit == visits[0] else "", visit], ["", ""]]
    estimate_row_count = len(stubs)
    if len(visits) == 1:
        prefix = "" if statistic.visit_weights is None else "mean "
        stubs += [["", f"{prefix}imputed"], ["", f"{prefix}observed"]]
    else:
        stubs += [["imputed" if visit == visits[0] else "", visit] for visit in visits]
    # The column "q" is shown only for a list of quantiles.
    first_column = 0 if functional.is_list else 1
    for page, page_columns in enumerate(batched(columns, _MAX_COLUMN_COUNT, strict=False)):
        headers, cells = zip(*page_columns, strict=True)
        rows = [
            [*stub, *row][first_column:]
            for index, (stub, *row) in enumerate(zip_longest(stubs, *cells, fillvalue=""))
            if any(row) or (stub[1] and index < estimate_row_count)
        ]
        header_row = ["q", "visit", *headers][first_column:]
        yield Table(f"{title} (continued)" if page else title, header_row, rows)


def _build_joint_test_table(statistic: Statistic, comparison: Comparison) -> Iterator[Table]:
    """Yield the joint test of several contrasts, unless they are too many or have another null."""
    contrast_count = statistic.estimates.estimate[:, comparison.contrasted_indices].size
    if comparison.has_default_test and 1 < contrast_count <= _MAX_JOINT_CONTRASTS:
        test = run_joint_test(statistic, comparison)
        row = [
            format_fixed(test.statistic),
            str(test.df_num),
            format_fixed(test.df_denom, 1),
            format_fixed(test.pvalue),
        ]
        title = f"Joint test that all these contrasts are {comparison.null:g}"
        yield Table(title, ["F", "df_num", "df_denom", "pvalue"], [row])


def _build_equality_table(statistic: Statistic, comparison: Comparison) -> Table:
    """Tabulate the test of equal contrasts in all subgroups, at each visit."""
    pvalues = run_equality_tests(statistic, comparison)
    headers = ["pvalue"]
    if statistic.functional.is_list:
        headers = [f"pvalue, q = {q:g}" for q in statistic.functional.values]
    # The degrees of freedom are the number of equalities that are tested.
    df = str(len(comparison.restriction_matrix))
    rows = [
        [format_time(visit), df, *map(format_fixed, values)]
        for visit, values in zip(statistic.visits, pvalues.T, strict=True)
    ]
    title = f"Test of equal contrasts across {join_phrases(list(map(str, comparison.within)))}"
    return Table(title, ["visit", "df", *headers], rows)


def _build_disposition_table(statistic: Statistic) -> Table:
    """Tabulate each group's number of subjects in each status, at each of the statistic's steps."""
    # Omit the statuses that the model's arguments do not determine, such as dead without `died`.
    statuses = list_reported_statuses(statistic.analysis.dataset.model_frame.keys)
    counts = count_dispositions(statistic)
    steps = statistic.steps
    rows = []
    for (group, name), step in product(enumerate(statistic.estimand.groups.full_names), steps):
        stubs = name if step == steps[0] else "", format_time(statistic.study.visits[step])
        rows.append([*stubs, *(str(counts[status][group, step]) for status in statuses)])
    return Table("Subjects at each visit", ["", "visit", *statuses], rows)


def _build_table(
    title: str,
    stub_header: str,
    stubs: list[str],
    records: Array,
    alpha: float,
    digits: int | None = None,
    alternative: str = "two-sided",
) -> Table:
    """Format a row for each of `stubs` and `records`. `alpha` and `alternative` name the limits."""
    names = records.dtype.names or ()
    lower_tail = {"two-sided": alpha / 2, "larger": alpha, "smaller": 0}[alternative]
    upper_tail = alpha - lower_tail
    headers = {"lower": f"[{lower_tail:g}", "upper": f"{1 - upper_tail:g}]"}
    rows = [
        [stub, *(_format_cell(name, record[name].item(), digits) for name in names)]
        for stub, record in zip(stubs, records, strict=True)
    ]
    return Table(title, [stub_header, *(headers.get(name, name) for name in names)], rows)


def _format_cell(column_name: str, value: float, digits: int | None) -> str:
    """Format a count as an integer, a probability in fixed point, and the rest by any `digits`."""
    if isinstance(value, int):
        return str(value)
    digits = _PROBABILITY_DIGITS.get(column_name, digits)
    return format_number(value) if digits is None else format_fixed(value, digits)
