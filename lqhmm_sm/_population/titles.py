"""The words that name a statistic and its assumptions, in summaries and plots.

A `Statistic` is a mean, a proportion or some quantiles (its *values*), of each group at each visit.
A *step* is the index of a visit, and any `start_step` is the one whose statistic is subtracted. The
*estimand* has the validated arguments of `LQHMMResults.population`, and its `config` has them as
the user passed them. An *exit* is the end of a subject's treatment, by default at its dropout.
"""

import numpy as np

from .._data.study.time_values import format_time, format_times
from .._diagnostics import format_values
from .estimand import STRATEGIES
from .statistic import Statistic

_MAX_LISTED_VISITS = 60
_DEATHS_PHRASES = {
    "lowest": "deaths ranked lowest",
    "highest": "deaths ranked highest",
    "exclude": "among survivors",
    "fill": "as if none had died",
}
_AFTER_EXIT_PHRASES = {
    "keep": "",  # Empty phrases are omitted.
    "fill": "responses after exit imputed",
    "lowest": "ranked lowest after exit",
    "highest": "ranked highest after exit",
}
_STRATEGY_PHRASES = {"J2R": "jump to reference", "CIR": "copy increments in reference"}


def format_statistic_name(statistic: Statistic, value_index: int | None = None) -> str:
    """Name one of the statistic's values, or by default all of them.

    An example is "0.5 quantile of change in y from base". `kind` is "mean", "quantile", or the side
    of a threshold, such as "at_most". `is_list` means that the user passed a sequence of quantile
    levels. `change_from` is a baseline that is subtracted from each response, and `relative`
    divides the change by it.
    """
    estimand = statistic.estimand
    kind, values, is_list, is_range = statistic.functional
    response = statistic.analysis.dataset.metadata.response_name
    if (baseline := estimand.config.change_from) is not None:
        response = f"{'relative ' * estimand.relative}change in {response}"
        response += f" from {baseline}" if isinstance(baseline, str) else ""
    if kind == "mean":
        name = f"Mean of {response}"
    elif kind != "quantile":
        name = f"Proportion with {response} {kind.replace('_', ' ')} {values[0]:g}"
    elif is_range:
        name = f"{values[0]:g} minus {values[1]:g} quantile of {response}"
    elif is_list and value_index is None:
        name = f"Quantiles of {response}"
    else:
        name = f"{values[value_index or 0]:g} quantile of {response}"
    if statistic.start_step is None:
        return name
    return (
        f"{name}, minus that at visit {format_time(statistic.study.visits[statistic.start_step])}"
    )


def format_conditions(statistic: Statistic, extra_shift: str = "") -> str:
    """Name the adjustment, the assumptions and the estimator. `extra_shift` describes a shift.

    An example is "unadjusted, missing at random, doubly robust". A *departure* is an assumption
    that replaces missing at random: a reference-based strategy, or a shift of the imputed
    responses.
    """
    estimator = statistic.estimator
    estimand = estimator.estimand
    phrases = []
    if len(estimand.groups) > 1:
        # `balance` reweights the groups to have equal means of the covariates in its formula.
        balance = estimand.balance
        phrases.append("unadjusted" if balance is None else f"adjusted for {balance.formula}")
    if estimand.deaths is not None:
        phrases.append(_DEATHS_PHRASES[estimand.deaths])
    after_exit = estimand.config.after_exit
    if isinstance(after_exit, str) and after_exit in _AFTER_EXIT_PHRASES:
        phrases.append(_AFTER_EXIT_PHRASES[after_exit])
    # It is a column name, or a value for each subject.
    elif after_exit is not None:
        phrases.append("with each subject's own after_exit")

    departures = []
    for strategy, phrase in _STRATEGY_PHRASES.items():
        # `strategy_index` is each subject's index in `STRATEGIES`.
        has_strategy = estimand.strategy_index == STRATEGIES.index(strategy)
        if has_strategy[estimand.is_included].any():
            # These subjects have an imputed response after their exit, and a reference-based
            # strategy outside the reference group. "for some" means that their strategies differ.
            is_affected = estimator.is_shiftable.any(axis=0) & estimand.is_reference_based
            suffix = "" if has_strategy[is_affected].all() else " for some"
            departures.append(f"{phrase} ({format_time(estimand.config.reference)}){suffix}")
    if estimand.is_shifted:
        departures.append("with shifts after dropout")
    if extra_shift:
        departures.append(extra_shift)
    method = "doubly robust" if estimator.is_robust else "model-based"
    if not estimator.imputes:
        method = "nothing imputed"
    # `assumes_mar` is false if the model's latent classes depend on the dropout time.
    elif not estimator.fit.spec.assumes_mar:
        phrases.append("by dropout class")
    elif not departures:
        phrases.append("missing at random")
    return ", ".join(filter(None, [*phrases, *departures, method]))


def format_heading(statistic: Statistic) -> str:
    """Return the statistic's name, with its visit if it has only one, or its average's visits."""
    name = format_statistic_name(statistic)
    visits = format_times(statistic.study.visits[statistic.steps], _MAX_LISTED_VISITS)
    if (weights := statistic.visit_weights) is None:
        return f"{name} at visit {visits}" if len(statistic.steps) == 1 else name
    if np.ptp(weights):
        visits += f" with weights {format_values(weights.round(3), _MAX_LISTED_VISITS)}"
    return f"{name}, averaged over visits {visits}"


def format_title(statistic: Statistic, extra_shift: str = "") -> str:
    """Join `format_heading` and `format_conditions`."""
    return f"{format_heading(statistic)}, {format_conditions(statistic, extra_shift)}"
