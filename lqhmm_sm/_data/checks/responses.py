"""Check for responses that are not plain measurements: stacked, copied, or at a floor or ceiling.

`bounds` is the response's floor and ceiling, each infinite if the user gave none.

`compare_to_bounds` gives -1 for a response on the floor, 1 on the ceiling, -2 or 2 beyond them, and
otherwise 0. The *panel* has the fitted rows, sorted by *step*, the discrete time from 0. A *point
mass* is one value that many responses have. A `Diagnostic` whose category is "" appears only in the
summary. All thresholds are heuristics, which limit false warnings.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._diagnostics import Diagnostic, format_count, format_value, format_values
from ..._hmm.panel import LOCATION_DESIGNS, Panel
from ..._hmm.structure import compare_to_bounds
from ..._typing import Array
from ...exceptions import InputError
from ..dataset import Dataset
from ..design.collinearity import find_collinear_columns
from ..dtypes import is_numeric, to_floats
from ..study.alignment import Alignment

#: A scale with at most this many distinct values is coarse: repeats and point masses are normal.
MAX_COARSE_VALUE_COUNT = 7
_MIN_ROW_PROPORTION = 0.05  # a pattern is reported only if it affects this proportion of the rows
_MIN_ROW_COUNT = 10  # and this number of them
_MIN_MODE_PROPORTION = 0.1  # subjects do remain at a value that is this common
_MAX_REPEAT_RATE = 0.25  # at this rate of repeats, the response may simply be stable
_MAX_SAMPLE_SIZE = 1000  # rows that are enough to compare two columns


def validate_response_range(y: Array, bounds: tuple[float, float], index: pd.Index) -> None:
    """Raise an InputError if a response is outside `bounds`. `index` labels the rows of `y`."""
    is_outside = np.abs(compare_to_bounds(y, bounds)) > 1
    if is_outside.any():
        raise InputError(
            f"bounds=({bounds[0]:g}, {bounds[1]:g}), but the response is "
            f"{format_values(y[is_outside], 3)} in row {format_values(index[is_outside], 3)}. Give "
            "the range of the formula's response, after any transform, and set codes for missing "
            "values to NaN."
        )


def check_tied_times(dataset: Dataset, alignment: Alignment) -> Iterator[Diagnostic]:
    """Report a subject's responses at one time, where they were allowed or deduplicated.

    Ties are allowed in continuous time, and `is_duplicate` marks the rows that duplicates="nearest"
    dropped. A *tie* repeats an earlier row's subject and time, and a *copy* repeats its response
    too. Many ties that are not copies suggest a long table of several outcomes, such as one keyed
    by CDISC's PARAMCD. Otherwise, allowed ties give a warning if most are copies, or else only a
    note.
    """
    allows_ties = alignment.time_grid.allows_ties
    if not allows_ties and not alignment.is_duplicate.any():
        return
    model_frame = dataset.model_frame
    # Integer labels cannot collide with the names of the response's variables. The columns are each
    # input row's subject id and time.
    keys = pd.DataFrame({0: model_frame.keys["groups"], 1: alignment.times})
    keys = keys[alignment.has_response].dropna()
    tie_count = keys.duplicated().sum()
    if not tie_count:
        return
    # The columns from which the response is computed, since it may be an expression.
    responses = model_frame.variables[dataset.design_spec.response_encoder.variables]
    copy_count = keys.join(responses).duplicated().sum()
    category = "DataWarning"
    message = (
        f"In {format_count(tie_count, 'row')}, {alignment.time_label} is that of another row of "
        "the subject."
    )
    if allows_ties:
        message += " Such rows share a state, and each counts as a measurement."
    if tie_count - copy_count > _MIN_ROW_PROPORTION * len(keys):
        message += (
            " So many subjects have two responses at the same time that the frame may stack "
            "several variables, as under PARAMCD. Keep one of them with subset=."
        )
    elif not allows_ties:
        return
    elif copy_count > tie_count / 2:
        message += " Most repeat the response too. To keep one, pass duplicates='nearest'."
    else:
        category = ""
    yield Diagnostic("tied times", category, message)


def check_carried_forward(dataset: Dataset) -> Iterator[Diagnostic]:
    """Warn of responses that seem to be copies of the subject's previous response.

    LOCF (last observation carried forward) replaces the missing responses after a dropout by the
    last observed one.
    """
    if repeat_count := _count_carried_forward(dataset.panel):
        yield Diagnostic(
            "carried forward",
            "DataWarning",
            f"{format_count(repeat_count, 'response')} repeat the subject's previous one exactly, "
            "far more than rounding explains. If they were carried forward (LOCF), they count as "
            "observed, and hide the dropout. Set them to NaN, and the model will impute them.",
        )


def check_baseline_rows(dataset: Dataset, bounds: tuple[float, float]) -> Iterator[Diagnostic]:
    """Warn if the responses of one visit are the baseline of the later ones.

    If the response is a change from baseline, or the baseline is a covariate, those rows have no
    error, which distorts the fitted error distribution.
    """
    if evidence := _detect_baseline_rows(dataset, bounds):
        yield Diagnostic(
            "baseline rows",
            "DataWarning",
            f"{evidence} Those rows are the baseline, which the model would fit exactly. Exclude "
            "them, with their entry in visits=, or else model the response itself with no baseline "
            "term.",
        )


def check_range(dataset: Dataset, bounds: tuple[float, float]) -> Iterator[Diagnostic]:
    """Report point masses that `bounds` omit, and terms that only censored responses determine.

    A point mass is a warning if the user gave a bound on that side which no response is on, and
    otherwise a note. A coefficient that the uncensored rows do not identify may be infinite.
    """
    panel = dataset.panel
    yield from _check_point_masses(dataset, bounds)
    # The uncensored rows. `panel.design` is the location's covariates, (column_count, row_count).
    is_interior = compare_to_bounds(panel.y, bounds) == 0
    if is_interior.any() and not is_interior.all():
        # A column that varies by both state and class is stored twice, and counts once here.
        columns = panel.distinct_columns
        names = [dataset.metadata.design_columns[column] for column in columns]
        interior_design = panel.design[columns][:, is_interior]
        if collinear_columns := find_collinear_columns(interior_design, names):
            yield Diagnostic(
                "group on a bound",
                "DataWarning",
                f"Between the bounds, {format_values(collinear_columns, 8)} would be constant or "
                "collinear, as when a whole group is on the ceiling. Such a coefficient may be "
                "infinite, so interpret only the sign of a large one, and do not rely on its "
                "interval.",
            )


def check_predicted_range(
    dataset: Dataset, bounds: tuple[float, float], values: Array | None = None
) -> Iterator[Diagnostic]:
    """Warn if the predicted `values` lie beyond a point mass at an end of the responses' range.

    Such a point mass suggests a floor or ceiling that the model does not know of, so it can predict
    impossible values. Without `values`, warn of every such point mass if the model has any response
    to impute.
    """
    study = dataset.study
    # `matches.rows` are the responses that count for a visit. Nothing is imputed if every subject
    # has one at every visit. `len(study)` counts the subjects, and `step_count` the visits.
    if values is not None or len(study.matches.rows) < len(study) * study.step_count:
        for diagnostic in _check_point_masses(dataset, bounds, values):
            yield diagnostic._replace(category="DataWarning")


def find_tie_remedy(dataset: Dataset, bounds: tuple[float, float]) -> str | None:
    """Return the remedy for tied responses, if they have a cause that jitter would only hide.

    Jitter is noise that is added to break ties. Return None if no cause is detected. The causes are
    tried from the most specific: baseline rows, carried-forward responses, and a floor or ceiling
    that `bounds` omits.
    """
    if _detect_baseline_rows(dataset, bounds):
        return "Exclude the baseline rows, which the model fits exactly."
    if _count_carried_forward(dataset.panel):
        return "Set any responses that were carried forward to NaN."
    if any(_check_point_masses(dataset, bounds)):
        return "Many responses are at an end of their range: state it in bounds=."
    return None


def _count_carried_forward(panel: Panel) -> int:
    """Return the number of exact repeats, if rounding cannot explain so many, and otherwise 0.

    A pair is two consecutive responses of a subject, and its jump is the difference of their ranks
    among the distinct responses. Pairs that start at a mode or an end of the range are ignored.
    """
    # The panel is sorted by step, so a stable sort by subject keeps each subject's rows in time
    # order.
    order = panel.subject.argsort(kind="stable")
    subject = panel.subject[order]
    y = panel.y[order]
    is_pair = np.diff(subject) == 0
    if np.count_nonzero(is_pair & (np.diff(y) == 0)) < _MIN_ROW_COUNT:
        return 0
    _, ranks, counts = np.unique(y, return_inverse=True, return_counts=True)
    if len(counts) <= MAX_COARSE_VALUE_COUNT:
        return 0
    # Arrays by pair have length row_count - 1, and `is_pair` excludes those that span two subjects.
    is_last_pair = is_pair & ~np.append(is_pair[1:], False)
    # Subjects can truly remain at a common value, or at the minimum or maximum.
    is_absorbing = counts > _MIN_MODE_PROPORTION * len(y)
    is_absorbing[[0, -1]] = True
    # An ignored pair gets -1.
    jumps = np.where(is_pair & ~is_absorbing[ranks[:-1]], np.abs(np.diff(ranks)), -1)
    repeat_count = int((jumps == 0).sum())

    # Rounding gives about as many jumps of 1, or returns to the previous value, as repeats.
    is_return = (jumps[1:] > 0) & (jumps[:-1] > 0) & (ranks[2:] == ranks[:-2])
    expected_count = int((jumps == 1).sum() + is_return.sum())
    # Either the repeats are over 10 times that count, or they are concentrated at the subjects'
    # ends, where LOCF puts them. `subject[1:]` is the subject of each pair.
    limit = max(10 * expected_count, _MIN_ROW_PROPORTION * len(y), _MIN_ROW_COUNT)
    if repeat_count > limit or _has_excess_final_repeats(jumps, subject[1:], is_last_pair):
        return repeat_count
    return 0


def _has_excess_final_repeats(jumps: Array, subject: Array, is_last_pair: Array) -> bool:
    """Return whether there are too many repeats after the subjects' last changes.

    All arguments are by pair, as in `_count_carried_forward`, and an ignored pair has a jump of -1.
    A final run of repeats should be geometric. Its rate is that of the repeats before a last
    change, or else extrapolated from the last pairs' jumps of 1 and 2, whichever is higher.

    With a repeat rate r, a run has the mean length r / (1 - r). The observed total must exceed 1.5
    times its expectation, plus a margin of at least 4 Poisson standard deviations.
    """
    # A pair precedes a change if the cumulative count of changes rises by its subject's last pair.
    change_counts = (jumps > 0).cumsum()
    last_pairs = subject.searchsorted(subject, side="right") - 1
    precedes_change = (jumps >= 0) & (change_counts < change_counts[last_pairs])
    is_repeat = jumps == 0
    # Adding 1, here and below, prevents a division by 0.
    earlier_rate = (is_repeat[precedes_change].sum() + 1) / (precedes_change.sum() + 1)

    last_jumps = jumps[is_last_pair & (jumps >= 0)]
    run_count = len(last_jumps)
    unit_jump_count = (last_jumps == 1).sum()
    double_jump_count = (last_jumps == 2).sum()
    # A jump of 1 has two directions, so half of their count estimates that of jumps of 0. The ratio
    # of jumps of 1 to jumps of 2 extrapolates a distribution that rises toward 0.
    rounding_rate = (
        unit_jump_count / 2 * max(1, unit_jump_count / (double_jump_count + 1)) / (run_count + 1)
    )

    rate = max(earlier_rate, rounding_rate)
    if rate >= _MAX_REPEAT_RATE:
        return False
    expected_count = run_count * rate / (1 - rate)
    margin = max(_MIN_ROW_COUNT, _MIN_ROW_PROPORTION * run_count, 4 * np.sqrt(expected_count))
    return bool(is_repeat[~precedes_change].sum() > 1.5 * expected_count + margin)


def _detect_baseline_rows(dataset: Dataset, bounds: tuple[float, float]) -> str | None:
    """Return the evidence that one of the steps is a baseline, or None.

    Its responses are either constant, as a change of 0 is, or an increasing function of a
    covariate, which allows for a transform such as a logarithm.

    The evidence is a sentence for the warning. A constant on a bound is censoring, not a baseline.
    The pattern must occur at exactly one step: at several it is not specific to a baseline visit.
    """
    panel = dataset.panel
    # The first rows of each step that has enough of them, sorted by step and then by response.
    ranks = np.arange(panel.row_count) - panel.step.searchsorted(panel.step)
    has_enough = np.bincount(panel.step)[panel.step] >= _MIN_ROW_COUNT
    rows = np.flatnonzero(has_enough & (ranks < _MAX_SAMPLE_SIZE))
    rows = rows[np.lexsort((panel.y[rows], panel.step[rows]))]
    y = panel.y[rows]
    _, first_rows, step = np.unique(panel.step[rows], return_index=True, return_inverse=True)
    if len(first_rows) < 2:
        return None

    def count_pairs(mask: Array) -> Array:
        """Count by step the pairs of consecutive rows of one step that are in `mask`."""
        return np.bincount(step[1:], mask & (np.diff(step) == 0))

    y_signs = np.sign(np.diff(y))
    increase_counts = count_pairs(y_signs > 0)
    has_many_values = increase_counts >= MAX_COARSE_VALUE_COUNT
    is_constant = (increase_counts == 0) & (compare_to_bounds(y[first_rows], bounds) == 0)
    # The next step must vary, or else the response may just be a coarse scale.
    if is_constant.sum() == 1 and (is_constant[:-1] & has_many_values[1:]).any():
        return "At one visit, every response is the same, as a change of 0 is."
    # The variables of the response's linear predictor. `input_rows` puts a column of the user's
    # data in the panel's order.
    for name in dataset.design_spec.get_variable_names(*LOCATION_DESIGNS):
        column = dataset.model_frame.variables[name]
        if not is_numeric(column):
            continue
        # Over 90% of the differences must have the sign of the response's, both overall and where
        # it increases, so that ties alone cannot pass.
        agrees = np.sign(np.diff(to_floats(column)[dataset.input_rows[rows]])) == y_signs
        is_match = has_many_values & (count_pairs(agrees) > 0.9 * (np.bincount(step) - 1))
        is_match &= count_pairs(agrees & (y_signs > 0)) > 0.9 * increase_counts
        if is_match.sum() == 1:
            return f"At one visit, the responses are the covariate {format_value(name)}."
    return None


def _check_point_masses(
    dataset: Dataset, bounds: tuple[float, float], predictions: Array | None = None
) -> Iterator[Diagnostic]:
    """Suggest a bound for each point mass at an end of the responses' range.

    A coarse scale has none, since all of its values are frequent. A bound accounts for a point mass
    if any response is on it. If none is, the bound may be in the wrong unit, which is a warning and
    not only a note. With `predictions`, only a point mass that one of them lies beyond is reported.
    """
    y = dataset.panel.y
    for side, value, bound in zip((-1, 1), (y.min(), y.max()), bounds, strict=True):
        count = np.count_nonzero(y == value)
        if (
            count < max(_MIN_ROW_PROPORTION * len(y), _MIN_ROW_COUNT)
            or len(np.unique(y)) <= MAX_COARSE_VALUE_COUNT
            or side in compare_to_bounds(y, bounds)
        ):
            continue
        # `side` makes a difference positive beyond either end. The tolerance is for rounding.
        if predictions is None or (side * (predictions - value) > 1e-6 * np.ptp(y)).any():
            extreme, bound_name = ("minimum", "floor") if side < 0 else ("maximum", "ceiling")
            category = ""
            message = (
                f"{count / len(y):.0%} of the responses are at the {extreme} value of "
                f"{dataset.metadata.response_name!r}. If that is a {bound_name}, state it in "
                "bounds=, with density='flexible', or else predictions and imputed responses will "
                "lie beyond it."
            )
            if np.isfinite(bound):
                category = "DataWarning"
                message += (
                    f" No response is on the {bound_name} that was given, {bound:g}: check its "
                    "scale."
                )
            yield Diagnostic("pile", category, message, f"That value is {value:g}.")
