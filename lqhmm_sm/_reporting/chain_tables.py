"""Tables of a Markov chain's initial probabilities, transitions and covariate effects.

The last axis of a `values` array has an estimate, its lower limit and its upper limit.
`matrix_count` is the number of classes, or 1 if they share one transition matrix.

`summary.frame` has a row for each reported parameter, and parameters are selected by *kind*, such
as "initial".
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._data.parameter_names import STATE_EFFECT_KINDS
from .._fit.estimate import Estimate
from .._inference.distribution import BootstrapDistribution
from .._typing import Array
from .fit_summary import FitSummary
from .tables import Table, format_fixed

MIN_ROW_TRANSITIONS = 5  #: a row of a matrix with fewer is marked
RARE_MARK = "†"  #: not an asterisk, which a reader would take for significance
_INTERVAL_COLUMNS = ["coef", "lower", "upper"]
_MAX_STATE_COLUMNS = 5  # in one table, so that it fits the page
#: EM only approaches a rate of 0, so a rate below this fraction of the largest is shown as 0.
_MIN_RELATIVE_RATE = 1e-6


def find_rare_states(estimate: Estimate) -> Array:
    """Return a (matrix_count, state_count) mask of the rows with too few expected transitions.

    A row of a transition matrix is a state of origin. `matrix_transition_counts` has the posterior
    expected number of transitions from each state to each, including those that stay.
    """
    return estimate.matrix_transition_counts.sum(axis=2) < MIN_ROW_TRANSITIONS


def build_chain_tables(summary: FitSummary, is_allowed: Array) -> Iterator[Table]:
    """Yield the chain's tables. Initial probabilities that differ by class get a row for each.

    `is_allowed` is the (state_count, state_count) mask of the allowed transitions.
    `STATE_EFFECT_KINDS` are the covariate effects on the initial state and on the transitions.
    """
    state_count = len(is_allowed)
    # With one state, every probability is 1.
    if state_count > 1:
        values = _get_probabilities(summary, "initial").reshape(-1, state_count, 3)
        row_labels = _make_labels("class", len(values)) if len(values) > 1 else [""]
        headers = _make_labels("state", state_count)
        yield from _build_probability_tables(
            summary, "Initial probabilities", headers, row_labels, values
        )
        if summary.spec.structure.is_continuous_time:
            yield from _build_rate_tables(summary)
        else:
            yield from _build_transition_tables(summary, is_allowed)
    title = "Effects on the Markov chain"
    yield from summary.build_coefficient_table(f"{title}: log odds ratios", *STATE_EFFECT_KINDS)
    is_effect = summary.spec.parameter_names.mask_kinds(*STATE_EFFECT_KINDS)
    # Exponentiate the estimates and their limits. A huge log odds ratio is shown as infinity.
    with np.errstate(over="ignore"):
        odds_ratios = summary.frame.loc[is_effect, _INTERVAL_COLUMNS].apply(np.exp)
    yield from summary.build_interval_table(f"{title}: odds ratios", "odds ratio", odds_ratios)


def _build_transition_tables(summary: FitSummary, is_allowed: Array) -> Iterator[Table]:
    """Yield each transition matrix. A large tridiagonal one is shown as its three diagonals."""
    state_count = len(is_allowed)
    matrices = _get_probabilities(summary, "transition").reshape(-1, state_count, state_count, 3)
    headers = _make_labels("to", state_count)
    # No allowed transition, upward or downward, spans two or more states.
    is_tridiagonal = not np.triu(is_allowed | is_allowed.T, 2).any()
    if is_tridiagonal and state_count > _MAX_STATE_COLUMNS:
        headers = ["down", "stay", "up"]
        # With one NaN column added on each side, entries (h, h - 1), (h, h) and (h, h + 1) of a
        # matrix are columns h, h + 1 and h + 2.
        padded = np.pad(matrices, {2: 1}, constant_values=np.nan)
        states = np.arange(state_count)[:, None]
        columns = states + np.arange(3)
        matrices = padded[:, states, columns]
    for class_index, rare_states in enumerate(find_rare_states(summary.estimate)):
        title = "Transition probabilities" + _format_class_suffix(class_index, len(matrices))
        row_labels = [
            f"from {state}{RARE_MARK if is_rare else ''}"
            for state, is_rare in enumerate(rare_states, 1)
        ]
        matrix = matrices[class_index]
        yield from _build_probability_tables(summary, title, headers, row_labels, matrix)


def _build_rate_tables(summary: FitSummary) -> Iterator[Table]:
    """Yield the allowed transition rates, and the mean sojourn time in each state.

    Rates are the parameters of a chain in continuous time. A *sojourn time* is the time spent in a
    state before leaving it, and its mean is the reciprocal of the total rate out of that state.
    `RARE_MARK` follows a state with few expected transitions.
    """
    names = summary.spec.parameter_names
    metadata = summary.spec.metadata
    rates = summary.frame.loc[names.mask_kinds("rate") & ~names.is_forbidden, _INTERVAL_COLUMNS]
    min_rate = _MIN_RELATIVE_RATE * rates["coef"].max()
    title = f"Transition rates per {metadata.time_unit}"
    yield from summary.build_interval_table(title, "rate", rates.mask(rates < min_rate, 0))

    is_rare = find_rare_states(summary.estimate)
    row_labels = [
        f"state {state + 1}{_format_class_suffix(class_index, len(is_rare))}"
        + (RARE_MARK if marked else "")
        for (class_index, state), marked in np.ndenumerate(is_rare)
    ]
    exit_rates = _compute_exit_rates(summary).set_axis(row_labels)
    sojourn_times = 1 / exit_rates.mask(exit_rates < min_rate, 0)
    title = f"Mean sojourn times in {metadata.time_unit_plural}"
    yield from summary.build_interval_table(title, "mean sojourn", sojourn_times)


def _compute_exit_rates(summary: FitSummary) -> pd.DataFrame:
    """Return the total rate out of each state of each matrix, with its percentile limits.

    The upper limit precedes the lower one, so that the reciprocals are in increasing order.
    """
    # `durations` are the mean sojourn times, (matrix_count, state_count).
    exit_rates = 1 / summary.estimate.durations.ravel()
    table = pd.DataFrame({"rate": exit_rates, "upper": np.nan, "lower": np.nan})
    if summary.distribution is not None:
        names = summary.spec.parameter_names
        # Convert the replicates to a batch of model parameters, and compute each one's exit rates.
        replicate_params = names.unpack_params(summary.distribution.replicates)
        replicates = summary.spec.model.chain.compute_exit_rates(replicate_params.chain)
        lower, upper = BootstrapDistribution(exit_rates, replicates).compute_limits(summary.alpha)
        # The total rate is at least that of any one transition, whose upper limit was widened if
        # that transition is rare. So raise the total's upper limit to the largest of those in its
        # row.
        transition_upper = names.to_transition_matrices(summary.frame["upper"].to_numpy())
        max_transition_upper = np.nanmax(transition_upper, axis=2).ravel()
        table["upper"] = np.fmax(upper, max_transition_upper)
        # Make the interval contain the estimate.
        table["lower"] = np.fmin(lower, exit_rates)
    return table


def _get_probabilities(summary: FitSummary, kind: str) -> Array:
    """Return the (parameter_count, 3) values of one `kind`, with NaN for forbidden transitions."""
    names = summary.spec.parameter_names
    values = summary.frame[_INTERVAL_COLUMNS].to_numpy(copy=True)
    values[names.is_forbidden] = np.nan
    return values[names.mask_kinds(kind)]


def _build_probability_tables(
    summary: FitSummary, title: str, headers: list[str], row_labels: list[str], values: Array
) -> Iterator[Table]:
    """Tabulate `values`, (row_count, column_count, 3), with each interval below its estimate.

    A wide table is split by columns into several. A NaN estimate, as of a forbidden transition, is
    shown as a dash.
    """
    for start in range(0, len(headers), _MAX_STATE_COLUMNS):
        columns = slice(start, start + _MAX_STATE_COLUMNS)
        rows = []
        for label, row in zip(row_labels, values[:, columns], strict=True):
            rows.append([label, *(format_fixed(estimate) or "-" for estimate in row[:, 0])])
            if summary.has_intervals:
                rows.append(["", *map(_format_interval, row[:, 1], row[:, 2], strict=True)])
        table_title = f"{title} (continued)" if start else title
        yield Table(table_title, ["", *headers[columns]], rows, min_widths=[7])


def _format_interval(lower: float, upper: float) -> str:
    """Return "[lower,upper]", or "" if there is no interval."""
    return "" if np.isnan(lower) else f"[{format_fixed(lower)},{format_fixed(upper)}]"


def _format_class_suffix(class_index: int, matrix_count: int) -> str:
    """Return ", class g" for a title, or "" if the classes share one matrix."""
    return f", class {class_index + 1}" if matrix_count > 1 else ""


def _make_labels(prefix: str, count: int) -> list[str]:
    """Return `count` labels that are numbered from 1, such as "state 1"."""
    return [f"{prefix} {i + 1}" for i in range(count)]
