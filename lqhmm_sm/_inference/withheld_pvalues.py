"""The coefficients whose p-values are withheld, because tests of their kind reject too often."""

from collections.abc import Iterator

import numpy as np

from .._data.parameter_names import MEMBERSHIP_KINDS
from .._data.specification import ModelSpec
from .._diagnostics import Diagnostic, format_count
from .._fit.estimate import Estimate
from .._typing import Array

# Heuristic minima of the expected changes of hidden state, for tests of covariate effects on them.
_MIN_STATE_CHANGES = 30
_MIN_STATE_CHANGES_PER_EFFECT = 10


def build_pvalue_warning(message: str) -> Diagnostic:
    """Return the warning that a p-value is withheld, with the reason `message`.

    A `Diagnostic` is a topic, the name of a warning class, and a message.
    """
    return Diagnostic("no p-value", "BootstrapWarning", message)


def find_unreliable_parameters(
    spec: ModelSpec, estimate: Estimate
) -> Iterator[tuple[Array, Diagnostic]]:
    """Yield masks of the reported parameters that get no p-value, each with its reason.

    Each mask is (parameter_count,), in the order of ``results.params``. `mask_kinds` selects
    parameters by their role. The model has hidden states, which change over time, and latent
    dropout classes, which are constant for a subject. In each of the three cases below, the
    bootstrap test of a coefficient without a real effect can reject more often than its level.
    """
    model = spec.model
    names = spec.parameter_names
    # The columns of class_formula, whose coefficients (the kind "class") differ by class. Without
    # an intercept among them, classes whose responses differ by a constant can express that only
    # through their slopes, which then appear to differ.
    class_columns = spec.metadata.columns["class"]
    if model.class_count > 1 and class_columns and "Intercept" not in class_columns:
        message = (
            "The class slopes have no p-values, and their intervals are unreliable: without class "
            "intercepts they also absorb differences in location. Give class_formula an intercept."
        )
        yield names.mask_kinds("class"), build_pvalue_warning(message)

    # `bounds` is the floor and the ceiling at which responses are censored, infinite by default.
    # `shape_names` lists the error density's estimated shape parameters, and is empty for the
    # normal and the Laplace. Such a density cannot adapt if there are too few states, so a
    # covariate without a real effect can improve the fit instead.
    is_mixture = model.state_count > 1 or model.class_count > 1
    if is_mixture and np.isfinite(model.emission.bounds).any() and not model.density.shape_names:
        message = (
            "The coefficients have no p-values, and their intervals may be too narrow: with bounds "
            "and errors of a fixed shape, a term can substitute for an omitted state. Use "
            "density='flexible'."
        )
        # `MEMBERSHIP_KINDS` are the thresholds and the slopes of the ordered logit of the classes.
        # They are exempt, since the slopes have score tests and the thresholds no tests.
        yield ~names.mask_kinds(*MEMBERSHIP_KINDS), build_pvalue_warning(message)

    # The coefficients of transition_formula, which are covariate effects on the transitions. Like
    # those of a logistic regression, they need enough events, which here are changes of state.
    is_effect = names.mask_kinds("transition_effect")
    # Sum the posterior expected transitions, (class_count, from state, to state), over the classes.
    # Those off the diagonal are changes of state.
    transition_counts = estimate.transition_counts.sum(axis=0)
    change_count = round(transition_counts.sum() - transition_counts.trace())
    min_change_count = max(_MIN_STATE_CHANGES, _MIN_STATE_CHANGES_PER_EFFECT * is_effect.sum())
    if is_effect.any() and change_count < min_change_count:
        message = (
            "The transition effects have no p-values, and their intervals may be too narrow: they "
            f"depend on about {format_count(change_count, 'change')} of state, and need "
            f"{min_change_count}. Use fewer terms in transition_formula, or compare the groups "
            "with population()."
        )
        yield is_effect, build_pvalue_warning(message)
