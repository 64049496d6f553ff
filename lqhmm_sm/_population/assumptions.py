"""The header and the notes of a summary: how the population was estimated, and what that assumes.

Terms. A *step* is the index of a visit. The *doubly robust* estimate (``is_robust``) corrects the
imputation model by inverse-probability weights; the *model-based* one does not. A subject's *exit*
is its `exit_time`, or else its dropout. A *ranked* subject counts as below or above all responses.
A *batch* is a set of resamples on the last axis of each weight array, and column 0 is the original
sample. A `Diagnostic` has a topic, a warning category and a message; with an empty category it is
only a note.
"""

from collections.abc import Iterator

import numpy as np

from .._data.checks.visits import check_visit_schedule
from .._data.study.exits import mask_responses_after
from .._diagnostics import Diagnostic, format_count
from .._inference.replicates import check_resampling, format_resampling
from .._reporting.notes import NO_INTERVALS_TEXT
from .._typing import Array
from .analysis import Analysis
from .diagnostics import MIN_UNIT_COUNT
from .estimand import STRATEGIES
from .numerics import compute_kish_size

_MAX_TIED_PROPORTION = 0.03  # of the responses on one value, above which ties get a note
_DEATHS_PHRASES = {
    "lowest": "ranked below every response",
    "highest": "ranked above every response",
    "exclude": "excluded from their death on, so each visit describes its own survivors",
    "fill": "imputed as if they had lived",
}


def describe_method(analysis: Analysis, extra_shift: str = "") -> dict[str, str]:
    """Return the labeled lines at the head of a summary, other than that of the intervals.

    `extra_shift` describes the shifts of a tipping point, which departs from missing at random.
    """
    estimator = analysis.estimator
    return {
        "Population": " ".join(_describe_population(analysis)),
        "Assumption": " ".join(_describe_assumption(analysis, extra_shift)),
        "Estimator": _describe_estimator(analysis),
        "Imputation": _describe_imputation_model(analysis) if estimator.imputes else "",
        "Weights": " ".join([*_describe_weights(analysis), *_describe_balance(analysis)]),
    }


def describe_intervals(analysis: Analysis, alpha: float, method: str, has_limits: bool) -> str:
    """State the level and the `method` of any intervals, and whether each resample has a refit."""
    if not has_limits:
        return NO_INTERVALS_TEXT
    text = f"Pointwise {100 * (1 - alpha):g}% {method}, from"
    bootstrap = analysis.bootstrap
    metadata = analysis.dataset.metadata
    # This runs the imputation model's bootstrap if necessary, and is None for nboot=0.
    if bootstrap.requires_refits and (replicates := analysis.estimator.fit.ensure_replicates()):
        return f"{text} {replicates.format_outcome(metadata)}"
    assert bootstrap.resampling is not None
    return f"{text} {format_resampling(metadata, bootstrap.resampling, bootstrap.resample_count)}."


def collect_diagnostics(analysis: Analysis) -> list[Diagnostic]:
    """Return the warnings of the fits and the bootstrap, and the notes that only a summary shows.

    `fit` is the imputation model, and `source_fit` the user's fit, from which it may have been
    refitted. Their warnings are repeated so that a printed summary is complete. Of
    `check_visit_schedule`, which reports visits with no response, only the notes are added.
    """
    fit = analysis.estimator.fit
    fit_diagnostics = [*fit.estimate.diagnostics, *analysis.dataset.metadata.diagnostics]
    fit_diagnostics += [
        diagnostic.add_prefix("The original fit, which does not impute")
        for diagnostic in analysis.source_fit.estimate.diagnostics
        if diagnostic not in fit_diagnostics
    ]
    return [
        *(Diagnostic("population", "", message) for message in _describe_exceptions(analysis)),
        *check_bootstrap(analysis),
        *(diagnostic for diagnostic in fit_diagnostics if diagnostic.category),
        *(
            diagnostic
            for diagnostic in check_visit_schedule(analysis.dataset.study)
            if not diagnostic.category
        ),
    ]


def check_bootstrap(analysis: Analysis) -> Iterator[Diagnostic]:
    """Yield any warnings about the number or the design of the resamples."""
    bootstrap = analysis.bootstrap
    metadata = analysis.dataset.metadata
    if bootstrap.requires_refits:
        if (replicates := analysis.estimator.fit.ensure_replicates()) is not None:
            yield from replicates.iterate_diagnostics(metadata)
    elif bootstrap.resampling is not None:
        yield from check_resampling(metadata, bootstrap.resampling, bootstrap.resample_count)


def describe_ties(analysis: Analysis) -> Iterator[Diagnostic]:
    """Yield a note if so many responses share one value that quantiles are discontinuous.

    The count must also exceed `MIN_UNIT_COUNT`, so that a few ties in a small sample get no note.
    """
    responses = analysis.dataset.responses.y
    _, value_counts = np.unique(responses, return_counts=True)
    if value_counts.max(initial=0) > max(_MAX_TIED_PROPORTION * len(responses), MIN_UNIT_COUNT):
        message = (
            "Many responses are tied, so a quantile moves in jumps, and can stay on one value "
            "under different assumptions. Also compare a mean, or a proportion with share()."
        )
        yield Diagnostic("tied quantile", "", message)


def _describe_population(analysis: Analysis) -> Iterator[str]:
    """Say who is counted, and how the dead and the subjects who exit are."""
    estimand = analysis.estimand
    study = analysis.dataset.study
    # `key_labels` maps each supplied argument, such as "weights", to its display name.
    labels = analysis.dataset.metadata.key_labels
    text = f"{format_count(estimand.is_included.sum(), 'subject')}, including dropouts"
    if "entry_time" in labels:
        text += f", each from its {labels['entry_time']!r} on"
    if "weights" in labels:
        text += f", weighted by {labels['weights']!r}"
    yield f"{text}."
    if estimand.deaths is not None:
        death_count = study.follow_up_intervals.died[_mask_ended(analysis)].sum()
        treatment = _DEATHS_PHRASES[estimand.deaths]
        yield f"The dead ({death_count:,} by the last visit) are {treatment}."
    # `rank_signs` is -1 or 1 for a ranked subject, and otherwise 0.
    for sign, side in ((-1, "below"), (1, "above")):
        if ranked_count := np.sum(estimand.rank_signs[estimand.is_included] == sign):
            subjects = format_count(ranked_count, "subject")
            yield f"Ranked {side} every response after their exit: {subjects}."
    # A ranked subject's later responses are not used, so its NaN exit time excludes them from the
    # mask, which has an entry for each row of the data.
    unranked_exit_times = np.where(estimand.rank_signs, np.nan, estimand.exit_times)
    if post_exit_count := mask_responses_after(study, unranked_exit_times).sum():
        yield f"Counted as observed: {format_count(post_exit_count, 'response')} after exit_time."


def _describe_assumption(analysis: Analysis, extra_shift: str) -> Iterator[str]:
    """State what is assumed about dropout and censoring, with any `shift` and `strategy`."""
    estimator = analysis.estimator
    if estimator.imputes:
        # `assumes_mar` is false if the latent classes depend on the dropout time.
        text = "Dropouts continue like the others of their dropout class"
        if estimator.fit.spec.assumes_mar:
            text = "Missing at random"
        departures = [*_describe_shifts(analysis), *filter(None, [extra_shift])]
        yield f"{text}, except that {'; '.join(departures)}." if departures else f"{text}."
    is_censored = _mask_ended(analysis) & ~analysis.dataset.study.follow_up_intervals.died
    if analysis.estimand.deaths not in (None, "fill") and is_censored.any():
        yield "Censoring depends only on the last response."


def _mask_ended(analysis: Analysis) -> Array:
    """Mask the included subjects that are dead or censored by the last visit, (subject_count,).

    `stop_step` is the first visit at which a subject is dead or censored.
    """
    study = analysis.dataset.study
    return analysis.estimand.is_included & (study.follow_up_intervals.stop_step < study.step_count)


def _describe_shifts(analysis: Analysis) -> Iterator[str]:
    """Yield a clause for each way in which `shift` and `strategy` move imputed responses."""
    estimator = analysis.estimator
    estimand = analysis.estimand
    # The subjects with an imputed response after their exit, (subject_count,).
    is_shiftable = estimator.is_shiftable.any(axis=0)
    after_exit = "after dropout" if estimand.config.exit_time is None else "after exit_time"
    # `visit_shifts`, (step_count, subject_count), come from a `shift` function, and
    # `estimand.shifts`, (subject_count,), from constants.
    if estimator.visit_shifts is not None and estimator.visit_shifts.any():
        shifts = estimator.visit_shifts[estimator.visit_shifts != 0]
        responses = format_count(len(shifts), "imputed response")
        yield f"shift moves {responses}, by {shifts.min():g} to {shifts.max():g}"
    shifts = estimand.shifts[is_shiftable & (estimand.shifts != 0)]
    if len(shifts):
        subjects = format_count(len(shifts), "subject")
        shift_range = " to ".join(f"{shift:g}" for shift in np.unique([shifts.min(), shifts.max()]))
        yield f"the responses of {subjects} move by {shift_range} {after_exit}"
    # J2R is jump to reference, and CIR is copy increments in reference. They apply only outside the
    # reference group (`is_reference_based`).
    for strategy, verb in (("J2R", "jump to"), ("CIR", "copy the increments of")):
        has_strategy = is_shiftable & (estimand.strategy_index == STRATEGIES.index(strategy))
        if has_strategy.any() and (count := estimand.is_reference_based[has_strategy].sum()):
            subjects = format_count(count, "subject")
            yield f"{subjects} {verb} {estimand.reference_name} {after_exit} ({strategy})"


def _describe_estimator(analysis: Analysis) -> str:
    """Name the estimator, and any condition for consistency beyond its usual ones."""
    estimator = analysis.estimator
    estimand = analysis.estimand
    if not estimator.imputes:
        return "No response is imputed, so the model has no part in the estimate."
    if not estimator.is_robust:
        return "Model-based, so the estimate and its intervals rely on the imputation model."
    text = "Doubly robust (AIPW)"
    # Some group has many subjects who were nearly certain to drop out.
    if analysis.bootstrap.unrepresented_counts:
        return f"{text}, but model-based for the subjects whom the weights cannot represent."
    # The imputation model does not condition on survival, or on having no ranked exit (a nonzero
    # `rank_signs`), so it alone suffices only if those are uninformative.
    if estimand.deaths not in (None, "fill") or estimand.rank_signs.any():
        return (
            f"{text}. If deaths or ranked exits depend on the responses, it needs a correct "
            "dropout model."
        )
    return f"{text}."


def _describe_imputation_model(analysis: Analysis) -> str:
    """Name the imputation model, its bounds, and how it differs from the user's fit."""
    fit = analysis.estimator.fit
    # `latent_description` is a phrase such as "3 states".
    model = fit.estimate.model
    text = f"{analysis.user_fit.spec.formulas.formula}, with {model.latent_description}"
    if model.class_count > 1:
        text += f" and {model.class_count} dropout classes"
    low, high = fit.spec.structure.bounds
    if np.isfinite([low, high]).any():
        text += f", between {low:g} and {high:g}"
    if fit.estimate.origin == "given":
        text += ". Its parameters were supplied, so it has no further terms"
    if analysis.model_changes:
        text += f". Unlike the original fit, it {'; it '.join(analysis.model_changes)}"
    return f"{text}."


def _describe_weights(analysis: Analysis) -> Iterator[str]:
    """Report the largest weight, the effective size of the last visit, and the truncated count.

    An observed response has the weight 1 / P(retention) times 1 / P(no gap), where a *gap* is a
    missed visit before a later response. Each factor is 1 plus the odds against, and is truncated
    at `max_weight`. The effective size is Kish's, ``sum(w) ** 2 / sum(w ** 2)``.
    """
    estimator = analysis.estimator
    weights = estimator.sample_batch.weights
    augmentation = weights.augmentation
    if augmentation is None or not estimator.imputes:
        return
    max_weight = 1 / augmentation.model.min_probability
    largest_weight = 1.0
    truncated_count = 0
    for step in np.flatnonzero(estimator.status.is_observed.any(axis=1)).tolist():
        subject = np.flatnonzero(estimator.status.is_observed[step])
        # The odds are (subject, requested step, resample), with one step and one resample here.
        dropout_weights = (
            1 + augmentation.get_dropout_odds(step, subject, np.array([step]))[:, 0, 0]
        )
        gap_weights = 1 + augmentation.get_gap_odds(step, subject)[:, 0]
        inverse_probabilities = dropout_weights * gap_weights
        largest_weight = max(largest_weight, inverse_probabilities.max())
        # The margin allows for rounding in a weight that equals the limit.
        is_truncated = np.maximum(dropout_weights, gap_weights) > max_weight - 1e-9
        truncated_count += is_truncated.sum()
    # The loop's variables now refer to the last visit that has a response.
    # `visit_weights` combine the weights for sampling, balancing and censoring.
    visit_weights = weights.get_visit_weights(step, subject)[:, 0]
    effective_size = compute_kish_size(inverse_probabilities * visit_weights)
    yield (
        f"Largest {largest_weight:.1f}; effective sample size {effective_size:,.0f} of "
        f"{len(subject):,} at the last visit; {truncated_count:,} reached the truncation limit "
        f"of {max_weight:.1f}."
    )


def _describe_balance(analysis: Analysis) -> Iterator[str]:
    """Describe the balancing that `adjust` requests, with each group's effective sample size."""
    estimator = analysis.estimator
    groups = analysis.estimand.groups
    if (balance := analysis.estimand.balance) is None:
        return
    if len(groups) == 1:
        yield "There is only one group, so adjust only adds its terms to the models."
        return
    efficiency = estimator.efficiencies.min()
    # A subgroup consists of the groups that agree in all columns of `by` after the first.
    target = "its subgroup" if groups.subgroup_index.any() else "all subjects"
    yield (
        f"Each group is balanced on {balance.formula} to {target}, and keeps {efficiency:.0%} or "
        "more of its effective size. 'observed' is not adjusted."
    )


def _describe_exceptions(analysis: Analysis) -> Iterator[str]:
    """Yield a note for each kind of subject or replicate that needs special treatment.

    A *lost* subject's follow-up ended only because it stopped attending, so it stays in the
    population.
    """
    estimand = analysis.estimand
    study = analysis.dataset.study
    is_counted = estimand.is_included
    # The subjects of the fit come first, so the rest have no usable response.
    if unfitted_count := is_counted[study.fitted_count :].sum():
        subjects = format_count(unfitted_count, "subject")
        yield f"Counted, and imputed: {subjects} with no usable response."
    if estimand.balance is not None:
        # Batches that are too large to cache are not counted, to avoid computing them again.
        batches = analysis.bootstrap.cached_batches or ()
        if inexact_count := sum(np.sum(~batch.weights.is_balanced) for batch in batches):
            replicates = format_count(inexact_count, "replicate")
            yield f"In {replicates} a group is balanced only approximately."
    if estimand.deaths in (None, "fill"):
        return
    follow_up = study.follow_up_intervals
    end_name = analysis.dataset.metadata.key_labels["end_time"]
    if lost_count := follow_up.is_lost[_mask_ended(analysis)].sum():
        yield (
            f"For {format_count(lost_count, 'subject')}, {end_name!r} is taken as the last "
            "contact before dropout. They are imputed, and weighted by their probability of being "
            "alive."
        )
    # `end` is infinite without an `end_time`. `dropout_steps` counts the visits up to the last
    # response.
    is_unfollowed = is_counted & np.isinf(follow_up.end) & (study.dropout_steps < study.step_count)
    if is_unfollowed.any():
        yield (
            f"Taken to be alive throughout: {format_count(is_unfollowed.sum(), 'dropout')} "
            f"with no {end_name!r}. Any deaths among them are not counted."
        )
