"""The notes below a report's tables, which say how to interpret its numbers.

Each ``describe_*`` generator yields complete sentences, or nothing if its topic does not apply.
"""

from collections.abc import Iterator

import numpy as np

from .._data.parameter_names import COEFFICIENT_KINDS
from .._data.specification import ModelSpec
from .._diagnostics import Diagnostic, format_count, format_values
from .._typing import States
from .chain_tables import MIN_ROW_TRANSITIONS, RARE_MARK, find_rare_states
from .fit_summary import FitSummary
from .tables import WARNING_PREFIX

NO_INTERVALS_TEXT = "None, since there are no bootstrap replicates. See results.bootstrap()."
# Heuristics of `_describe_heavy_tails`.
_MIN_REPLICATES_FOR_TAILS = 50  # fewer give too noisy 5th and 95th percentiles
_MAX_TAIL_RATIO = 5  # of the longer tail to the shorter


def format_diagnostic(diagnostic: Diagnostic) -> str:
    """Return `diagnostic` as one line, marked if it was also emitted as a warning."""
    # `category` is the name of the warning class, or "" for a note.
    prefix = WARNING_PREFIX if diagnostic.category else ""
    return " ".join(f"{prefix}{diagnostic}".splitlines())


def format_states(states: States) -> str:
    """Return the label of the argument `states` in tables and legends."""
    return "Latent AR(1)" if states == "continuous" else format_count(states, "state")


def describe_weights(spec: ModelSpec) -> Iterator[str]:
    """Explain how sampling weights affect the log-likelihood and the criteria."""
    # `key_labels` maps the arguments that were supplied to the user's column names.
    if "weights" in spec.metadata.key_labels:
        yield (
            f"Subjects are weighted by {spec.metadata.key_labels['weights']!r}, rescaled to a mean "
            "of 1. The log-likelihood is a weighted sum over subjects (a pseudo-likelihood), so "
            "AIC, BIC and ICL are approximate and tend to favor large models. The intervals "
            "account for the weights."
        )


def describe_fit(summary: FitSummary) -> Iterator[str]:
    """Yield the notes on how to interpret the tables of one fit, and then its diagnostics."""
    spec = summary.spec
    if spec.metadata.subject_count == 1:
        yield "With one subject, BIC and ICL use the number of rows."
    # Explain the mark in the transition tables. A latent AR(1) model has no such table, and its
    # coefficient `layout` has one state.
    if spec.model.layout.state_count > 1 and find_rare_states(summary.estimate).any():
        yield (
            f"{RARE_MARK} This row has fewer than {MIN_ROW_TRANSITIONS} expected transitions, "
            "so its estimates and intervals are unreliable."
        )
    yield from describe_weights(spec)
    # There were several starts, and no second one confirmed the maximum. A deterministic search
    # merges the starts that agree, so its count proves nothing.
    starts = summary.estimate.starts
    has_other_kinds = any(start.kind != "deterministic" for start in starts)
    if summary.best_start_count == 1 < len(starts) and has_other_kinds:
        yield "Only one start reached this maximum. Increase n_starts to check it."
    is_coefficient = spec.parameter_names.mask_kinds(*COEFFICIENT_KINDS)
    is_constant = (summary.frame["std_err"] == 0) & is_coefficient
    if is_constant.any():
        names = format_values(summary.frame.index[is_constant], 8)
        yield (
            f"No replicate differs from the estimate of {names}, because this quantile lies on "
            "tied responses, such as a floor. An interval of zero width gives no information "
            "about an effect beyond the ties. Try another quantile."
        )
    yield from _describe_heavy_tails(summary)
    yield from map(format_diagnostic, [*spec.metadata.diagnostics, *summary.diagnostics])


def _describe_heavy_tails(summary: FitSummary) -> Iterator[str]:
    """Name the parameters that have a normal interval, but replicates that are far from normal.

    That is, the standard error exceeds the width of the central 68% of the replicates, or the 5th
    and 95th percentiles are at very unequal distances from the median.
    """
    distribution = summary.distribution
    if distribution is None or len(distribution.replicates) < _MIN_REPLICATES_FOR_TAILS:
        return
    quantiles = np.quantile(distribution.replicates, [0.05, 0.16, 0.5, 0.84, 0.95], axis=0)
    p05, p16, median, p84, p95 = quantiles
    tail_lengths = np.array([median - p05, p95 - median])
    is_skewed = tail_lengths.max(axis=0) > _MAX_TAIL_RATIO * tail_lengths.min(axis=0)
    # For normal replicates, p84 - p16 is two standard errors.
    is_heavy_tailed = summary.frame["std_err"] > p84 - p16
    # The tables of a latent AR(1) model omit its `nuisance_kinds`: "location", "scale" and "shape".
    is_displayed = ~summary.spec.parameter_names.mask_kinds(*summary.spec.model.nuisance_kinds)
    uses_z = is_displayed & summary.frame["z"].notna() & ~distribution.is_percentile
    names = summary.frame.index[uses_z & (is_skewed | is_heavy_tailed)]
    if len(names):
        yield (
            f"The replicates of {', '.join(names)} are far from normal, most often because "
            "competing local maxima give different estimates. Inspect bootstrap_params, and "
            "compare with a smaller model."
        )
