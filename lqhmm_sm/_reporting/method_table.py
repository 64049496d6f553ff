"""The table "Method" of a report, which defines the estimand, the parameters and the intervals.

A model has hidden states (`MarkovModel`) or a latent AR(1) process (`AR1Model`), in discrete or
continuous time. Either may also have latent dropout classes, whose probabilities come from the
*membership* or dropout model. Each generator yields the complete sentences that apply to a model.
"""

import math
from collections.abc import Iterable, Iterator, Sequence

from .._data.formula.formulas import DROPOUT_TIME
from .._data.specification import ModelSpec
from .._diagnostics import join_phrases
from .._hmm.model import AR1Model, MarkovModel
from .fit_summary import FitSummary
from .notes import NO_INTERVALS_TEXT
from .tables import Table


def build_method_table(summaries: Sequence[FitSummary], definitions: Iterable[str]) -> Table:
    """State what the coefficients mean and how the intervals arise, for fits of one model.

    `summaries` has a fit for each quantile level. `definitions` are sentences on the parameters.
    """
    summary = summaries[0]
    spec = summary.spec
    bootstraps = {
        fit.estimate.q: fit.replicates.format_outcome(spec.metadata)
        for fit in summaries
        if fit.replicates is not None
    }
    if len(set(bootstraps.values())) > 1:
        bootstraps = {q: f"q = {q:g}: {text}" for q, text in bootstraps.items()}
    paragraphs = {
        "Estimand": " ".join(_describe_estimand(spec)),
        "Parameters": " ".join(definitions),
        "Intervals": " ".join(_describe_intervals(summary)) if bootstraps else NO_INTERVALS_TEXT,
        "Bootstrap": " ".join(dict.fromkeys(bootstraps.values())),
    }
    return Table.from_paragraphs("Method", paragraphs)


def _describe_estimand(spec: ModelSpec) -> Iterator[str]:
    """State that the coefficients are conditional on any latent process, and name any bounds.

    An AR(1) process is discretized on a grid, so its `state_count` exceeds 1 too. *Marginal*
    coefficients describe the population's quantile, over all values of the process.
    """
    if spec.model.state_count > 1:
        condition = "on the hidden state"
        if isinstance(spec.model, AR1Model):
            condition = "on the latent AR(1) process being at its average"
        yield (
            f"The coefficients are conditional {condition}. For marginal coefficients, use "
            "population().regression()."
        )
    bounds = zip(("floor", "ceiling"), spec.structure.bounds, strict=True)
    phrases = [f"the {name} of {bound:g}" for name, bound in bounds if math.isfinite(bound)]
    if phrases:
        yield (
            f"Responses at {' or '.join(phrases)} are treated as censored. The coefficients and "
            "the scale refer to the uncensored response, and predictions stay within the bounds."
        )


def _describe_intervals(summary: FitSummary) -> Iterator[str]:
    """State the intervals' method, if enough replicates are usable to give intervals."""
    if summary.distribution is None:
        return
    level = f"{100 * (1 - summary.alpha):g}%"
    method = summary.distribution.method
    if method == "auto":
        parameters = _format_percentile_parameters(summary.spec)
        yield f"Coefficients have {level} normal intervals. {parameters} have percentile intervals."
    else:
        yield f"Intervals are {level} {method} bootstrap intervals."
    if summary.has_score_tests:
        yield "A membership term has a score test, and its interval is adjusted to agree."


def _format_percentile_parameters(spec: ModelSpec) -> str:
    """Name the parameters that have percentile intervals under ``method="auto"``.

    The result is the subject of a sentence, so it is capitalized. `shape_names` lists the error
    density's estimated shape parameters, and is empty for the normal and the Laplace.
    """
    model = spec.model
    phrases = ["The parameters of the latent AR(1) process"]
    if isinstance(model, MarkovModel):
        phrases = ["Scales"]
        if model.state_count > 1:
            phrases.append("probabilities")
            if spec.structure.is_continuous_time:
                phrases.append("rates")
        if model.density.shape_names:
            phrases.append("shape parameters")
    if model.class_count > 1:
        phrases.append("the parameters of the dropout model")
    return join_phrases(phrases)


def define_parameters(spec: ModelSpec) -> Iterator[str]:
    """Define dropout_time, the reference class, and the parameters of the latent process."""
    model = spec.model
    metadata = spec.metadata
    is_continuous_time = spec.structure.is_continuous_time
    # `slope_count` is the number of the membership model's covariate columns, or 0 with one class.
    if model.membership.slope_count and spec.formulas.uses_dropout_time:
        # The user's column of dropout times, if one was supplied.
        if column_name := metadata.key_labels.get(DROPOUT_TIME):
            yield f"dropout_time is {column_name!r}."
        elif is_continuous_time:
            yield (
                "dropout_time is the time from the start of the latent process to a subject's last "
                f"response, in {metadata.time_unit_plural}."
            )
        else:
            yield "dropout_time is the number of steps up to a subject's last response."
    # Only differences between classes are identified for the columns in both the class and the
    # state formula. `shared_columns` has the (class index, state index) of each.
    shared_names = [metadata.columns["class"][index] for index, _ in model.layout.shared_columns]
    if shared_names and model.class_count > 1:
        yield f"Class 1 is the reference for {', '.join(shared_names)}."
    if isinstance(model, MarkovModel):
        yield from _describe_hidden_states(model, is_continuous_time)
    else:
        yield from _describe_ar1_process(spec)


def _describe_hidden_states(model: MarkovModel, is_continuous_time: bool) -> Iterator[str]:
    """Explain the two-stage estimates, the scale terms and the tables of the Markov chain."""
    # A two-stage model maximizes one likelihood, whose own coefficients are location[...], and then
    # estimates each quantile by a weighted regression.
    if model.is_two_stage:
        yield (
            "The tables above location[...] give the quantile's coefficients, from a quantile "
            "regression weighted by the posterior probabilities of the states and classes. The "
            "other tables and the likelihood are the same at every quantile."
        )
    if model.emission.scale_term_count:
        yield "scale[...] is an effect on log(sigma). sigma is given at the covariates' means."
    chain = model.chain
    # Covariates affect the initial state or the transitions. An *ordered* effect has one
    # coefficient for all pairs of adjacent states. A free one has one for each transition or
    # initial state.
    if chain.has_effects:
        comparison = (
            "each state against the state just below it"
            if chain.has_ordered_effects
            else "that transition against no transition, or of that initial state against state 1"
        )
        yield (
            f"An effect on the Markov chain multiplies the odds of {comparison}, for each unit "
            "of its covariate. The probabilities are given at the covariates' means."
        )
    # The user forbade some transitions. A matrix shows them as dashes, and a table of rates omits
    # them.
    if not chain.transition_mask.all():
        marker = "no rate" if is_continuous_time else "a dash"
        yield f"A transition with {marker} is not allowed."


def _describe_ar1_process(spec: ModelSpec) -> Iterator[str]:
    """Define the parameters of a latent AR(1) process.

    They refer to `median_gap`, the median time between visits. `relative_gaps` is each gap divided
    by it. The *drift* is the process's mean change over that gap. `has_drift` means that the model
    estimates one because its formula has no time trend. Classes and covariates can add drifts and
    initial values of their own, so the note on units applies to those too.
    """
    ar1 = spec.structure.ar1_spec
    assert ar1 is not None
    time_gap = "one step"
    if spec.structure.is_continuous_time:
        time_gap = f"the median time gap, {ar1.median_gap:.3g} {spec.metadata.time_unit_plural}"
    # The visits are unequally spaced, so one step has no single length.
    elif len(set(ar1.relative_gaps)) > 1:
        time_gap = f"the median time gap between visits, which is {ar1.median_gap:.3g}"
    yield (
        "level[spread] is the between-subject SD at the first step, and level[noise] the residual "
        f"SD. level[persistence] is the autocorrelation over {time_gap}. level[moves] is the "
        "innovation scale, of which 1 keeps the between-subject SD constant."
    )
    model = spec.model
    chain = model.chain
    # The product exceeds 1 if the transitions or the initial distribution differ by class.
    # `has_effects` means that covariates affect either.
    if (
        ar1.has_drift
        or chain.matrix_count * chain.initial_distribution_count > 1
        or chain.has_effects
    ):
        yield (
            "Drifts are over the same time gap. Drifts and initial values are in units of the "
            "between-subject SD. The coefficients already include them, so do not add the two."
        )
    # The error scale has covariates, or the error density has estimated shape parameters. The
    # summary has no table for either.
    if model.emission.scale_term_count or model.density.free_param_count:
        yield (
            "The SDs are approximate, and at the means of any terms of the log scale. Those terms "
            "and the shape parameters are in params."
        )
