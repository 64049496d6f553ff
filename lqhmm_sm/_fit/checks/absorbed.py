"""Warn of terms whose effect the latent process has partly absorbed.

If a term is associated with the hidden states, its coefficient is only its effect within a state.
The module `association` tests whether a term predicts the posterior of the states and classes.

The *location* is the response's linear predictor, and the *chain* is the latent process: hidden
states, or an AR(1) process, over discrete times called *steps*. A term's `kind` is BASELINE if any
of its variables is constant within subjects, TIME if all are the time or increase with it, and
otherwise TIME_VARYING.
"""

from collections.abc import Iterator

import numpy as np

from ..._data.dataset import Dataset
from ..._diagnostics import Diagnostic, format_values, join_phrases
from ..._hmm.model import Model
from ..._hmm.parameters import ModelParams
from ..._hmm.posterior import e_step
from ..._prediction.priors import compute_cell_priors
from ..._typing import Array
from .association import find_absorbed_terms, find_absorbed_trends, find_associated_terms
from .terms import Term, TermKind, list_location_terms

_TOPIC = "absorbed effect"


def check_state_effects(
    dataset: Dataset, model: Model, params: ModelParams, weighted_occupancy: Array
) -> Iterator[Diagnostic]:
    """Report the terms that are associated with the fitted states or classes.

    `weighted_occupancy` is the posterior probability of each class and state times the subjects'
    weights, (class_count, state_count, row_count). The coefficient of a time term is a trend within
    a state, which by design excludes the change due to transitions. So an absorbed time term is
    reported only in the summary, and any other absorbed term also gets a warning.
    """
    # Remove the weights, so that each row's probabilities sum to 1.
    occupancy = weighted_occupancy / weighted_occupancy.sum(axis=(0, 1))
    terms = list_location_terms(dataset)
    # The first test is within subjects, and the second compares subjects at the same step.
    within_subject_terms = find_absorbed_trends(dataset, model, params, terms, occupancy)
    within_step_terms = find_absorbed_terms(dataset, model, params, terms, occupancy)
    # A term that both tests find is reported once.
    absorbed_terms = {term.name: term for term in within_subject_terms + within_step_terms}.values()
    # A diagnostic whose category is "" appears only in the summary.
    for category, is_time in (("FitWarning", False), ("", True)):
        if group := [term for term in absorbed_terms if (term.kind == TermKind.TIME) == is_time]:
            noun_phrase = "its coefficient is" if len(group) == 1 else "their coefficients are"
            consequence = (
                f"{noun_phrase} only the part of the effect within {_describe_components(model)}"
            )
            yield Diagnostic(_TOPIC, category, _format_message(dataset, model, group, consequence))


def check_profile_effects(
    dataset: Dataset, model: Model, params: ModelParams
) -> Iterator[Diagnostic]:
    """Warn of the terms whose association with the states a covariate profile does not reproduce.

    A *profile* is the sequence of covariate values for which `trajectory` predicts. Its state and
    class probabilities depend on a covariate only through the formulas of the chain and of the
    *membership* model, which gives the class probabilities. If those have covariates, the test is
    repeated relative to the prior probabilities that they imply, and a term is reported only if
    both tests find it.
    """
    panel = dataset.panel
    # The posterior by row, (class_count, state_count, row_count); [0] removes the batch axis.
    occupancy = e_step(panel, model, params).row_weights[0]
    all_terms = list_location_terms(dataset)
    terms = find_absorbed_terms(dataset, model, params, all_terms, occupancy)
    # `has_effects`: covariates affect the initial state or the transitions. `baseline` has a row
    # per subject, with the dropout time and a column for each other membership variable.
    if terms and (model.chain.has_effects or len(dataset.baseline.columns) > 1):
        # The probabilities given the covariates and dropout time, but no response. They are
        # computed for every step of every subject, and `to_rows` selects the steps that have a row.
        prior = panel.to_rows(compute_cell_priors(panel, model, params))
        unexplained_terms = find_absorbed_terms(dataset, model, params, all_terms, occupancy, prior)
        terms = [term for term in terms if term in unexplained_terms]
    if terms:
        consequence = "a profile shows only part of that effect"
        yield Diagnostic(_TOPIC, "FitWarning", _format_message(dataset, model, terms, consequence))


def check_ar1_effects(dataset: Dataset, model: Model, innovations: Array) -> Iterator[Diagnostic]:
    """Warn of baseline terms that are associated with the posterior `innovations`, (row_count,).

    A skewed latent AR(1) process can absorb a difference between groups, and a normal one cannot.

    An innovation is the posterior mean of the process minus its prediction from the previous step.
    """
    terms = list_location_terms(dataset)
    if any(term.kind == TermKind.BASELINE for term in terms):
        # The test takes a location score and a dispersion score. Zeros disable the second.
        terms = find_associated_terms(dataset, terms, np.array([innovations, 0 * innovations]))
    if names := [term.name for term in terms if term.kind == TermKind.BASELINE]:
        # `covariate_designs` names the formulas through which covariates can affect the process.
        formulas = join_phrases([f"{design}_formula" for design in model.chain.covariate_designs])
        yield Diagnostic(
            _TOPIC,
            "FitWarning",
            f"The latent AR(1) process is associated with {format_values(names, 12)}, so the fit "
            f"may misstate that effect. Add the variables to {formulas} too.",
        )


def _format_message(dataset: Dataset, model: Model, terms: list[Term], consequence: str) -> str:
    """Return a message with up to 12 names of `terms`, `consequence`, and each distinct remedy."""
    names = format_values((term.name for term in terms), 12)
    remedies = dict.fromkeys(_choose_remedy(dataset, model, term) for term in terms)
    return (
        f"The hidden {_describe_components(model)} are associated with the values of {names}, so "
        f"{consequence}. {' '.join(remedies)}"
    )


def _choose_remedy(dataset: Dataset, model: Model, term: Term) -> str:
    """Return the advice on how to estimate the total effect of `term`.

    `population()` and `trajectory` are prediction methods that average over the states and classes,
    so they include the absorbed part. A time-varying term can act through the transitions only if
    there are several states and the chain accepts a transition formula (`covariate_designs` lists
    those it accepts). Otherwise, a column of subject means separates the term's effect between
    subjects, which the latent variables can absorb, from its effect within a subject.
    """
    if term.kind == TermKind.TIME:
        return "For the trend of the whole population, use population()."
    if term.kind == TermKind.BASELINE:
        return "To compare groups as a whole, use population(by=...)."
    if model.state_count == 1 or "transition" not in model.chain.covariate_designs:
        return "For a time-varying term, add a column of each subject's mean of it."
    # `transition_formula` already has all of the term's variables.
    if term.variables.issubset(dataset.design_spec.get_variable_names("transition")):
        return "For that and the effect on the transitions together, use trajectory."
    return (
        "For a time-varying term, add it to initial_formula and transition_formula too: "
        "trajectory then shows both parts."
    )


def _describe_components(model: Model) -> str:
    """Return "states", "classes" or "states and classes": those that can absorb an effect.

    With several states, the classes count only if some location coefficient varies by class.
    """
    if model.state_count == 1:
        return "classes"
    # `column_counts` has the numbers of design columns whose coefficients are shared, vary by
    # state, and vary by class.
    class_column_count = model.layout.column_counts[2]
    return "states and classes" if model.class_count > 1 and class_column_count else "states"
