"""Check for separation, where a logistic coefficient has no finite maximum likelihood estimate.

The *membership* model gives the probabilities of a subject's latent class, by a cumulative logit. A
subject's *score* is its row of `panel.membership_design` times the slopes, and each boundary
between two classes has the linear predictor threshold + score. Parameters have a leading batch axis
of length 1, which ``[0]`` removes.
"""

from collections.abc import Iterator

import numpy as np

from ..._data.dataset import Dataset
from ..._data.formula.formulas import DROPOUT_TIME
from ..._data.parameter_names import STATE_EFFECT_KINDS
from ..._data.specification import ModelSpec
from ..._diagnostics import Diagnostic, format_values
from ..._hmm.model import MarkovModel, Model
from ..._hmm.ordered_logit import order_thresholds
from ..._hmm.panel import Panel
from ..._hmm.parameters import MarkovParams, MembershipParams, ModelParams
from ..._hmm.posterior import Posterior
from ..._optimize.problem import Problem

_MIN_INFORMATION = 0.5  # about that of one transition, for a term with a standard deviation of 1


def check_chain_effects(
    spec: ModelSpec, model: MarkovModel, params: MarkovParams, posterior: Posterior
) -> Iterator[Diagnostic]:
    """Warn of effects on the chain that would be undetermined even if the states were observed.

    The *chain* is the Markov chain of hidden states, and its effects are the coefficients of
    `initial_formula` and `transition_formula`. Each one's complete-data Fisher information, per
    standard deviation of its term, tends to 0 under separation. `panel.unit_weight` is the sampling
    weight that counts as one subject.
    """
    if not model.chain.has_effects:
        return
    panel = spec.dataset.panel
    # (effect_count,), with the initial effects first. From the E-step, `dynamics` has the fitted
    # initial and transition probabilities, `cell_weights` the posterior of class and state at each
    # subject's time steps, and `transition_counts` the expected transitions.
    information = model.chain.compute_effect_information(
        params.chain, panel, posterior.dynamics, posterior.cell_weights, posterior.transition_counts
    )
    is_separated = information < _MIN_INFORMATION * panel.unit_weight
    if is_separated.any():
        names = spec.parameter_names
        # Select the names of the initial and transition effects from those of all parameters.
        effect_names = names.index[names.mask_kinds(*STATE_EFFECT_KINDS)]
        yield Diagnostic(
            "separation",
            "FitWarning",
            f"Almost no transitions inform {format_values(effect_names[is_separated], 8)}, as when "
            "a transition never occurs in one group. A weak prior keeps the estimates finite, so "
            "interpret only the sign of a large one, and do not rely on its interval.",
        )


def has_separated_classes(panel: Panel, model: Model, params: ModelParams, llf: float) -> bool:
    """Return whether the membership model is steep, and still reaches `llf` if 10 times steeper.

    At a finite maximum, steeper slopes would lower the log-likelihood `llf`. Under separation, it
    falls by less than the tolerance of 0.01. The test of steepness is a heuristic that saves this
    evaluation: some boundary's logit passes both -3 and 3 (probabilities of 5% and 95%), or the
    scores have an SD of at least 3.
    """
    if not model.membership.slope_count:
        return False
    thresholds, slopes = params.membership
    scores = panel.membership_design @ slopes[0]
    predictors = thresholds[0][:, None] + scores  # (class_count - 1, subject_count)
    is_steep = (predictors.min(axis=1) < -3) & (predictors.max(axis=1) > 3)
    if not is_steep.any() and scores.std() < 3:
        return False
    # A predictor p becomes 10 p - 9 p0, where p0 is that of the subject nearest to the boundary.
    # That subject may have an intermediate probability even under separation, and so keeps it.
    # Clipping p0 moves a boundary that is far from every subject still farther from them.
    nearest_subjects = np.abs(predictors).argmin(axis=1)
    nearest_predictors = predictors[np.arange(len(predictors)), nearest_subjects].clip(-5, 5)
    # The shifts differ by boundary, so `order_thresholds` makes the thresholds increase again.
    steeper_thresholds = order_thresholds(10 * thresholds - 9 * nearest_predictors)
    steeper = MembershipParams(steeper_thresholds, 10 * slopes)
    return Problem(panel, model).compute_llf(params._replace(membership=steeper)) > llf - 0.01


def describe_class_separation(dataset: Dataset, model: Model, params: ModelParams) -> Diagnostic:
    """Return the warning of complete separation, whose detail says where the classes divide.

    `metadata.columns["membership"]` names the membership design's columns. `DROPOUT_TIME` is the
    internal name of the dropout time, which the message replaces by `metadata.dropout_label`.
    """
    metadata = dataset.metadata
    labels = (
        metadata.dropout_label if name == DROPOUT_TIME else name
        for name in metadata.columns["membership"]
    )
    return Diagnostic(
        "complete separation",
        "FitWarning",
        f"The classes show complete separation in {', '.join(labels)}. That is a valid solution on "
        "the boundary: report the cutpoints. Large membership parameters and limits represent "
        "infinity, and get no standard errors.",
        _describe_boundaries(dataset, model, params),
    )


def _describe_boundaries(dataset: Dataset, model: Model, params: ModelParams) -> str:
    """Give each class's range of a single membership term, or else the cutpoints of the score.

    Each subject is assigned to the class of its highest prior probability. A cutpoint is the score
    at which a boundary's predictor is 0. Under separation only the ratios of the parameters matter,
    so slopes and cutpoints are divided by the largest absolute slope.
    """
    names = dataset.metadata.columns["membership"]
    # Given the membership terms and no responses, (class_count, subject_count).
    log_priors = model.membership.compute_log_priors(params.membership, dataset.panel)[0]
    assignments = log_priors.argmax(axis=0)
    # All subjects have the same assignment, so no cutpoint divides them.
    if np.ptp(assignments) == 0:
        return (
            f"Class {assignments[0] + 1} is the most probable for all subjects, and the others "
            "occur only at one end of the range."
        )
    if len(names) == 1:
        ranges = []
        for class_index in np.unique(assignments):
            values = dataset.panel.membership_design[assignments == class_index, 0]
            # Equal limits are shown once.
            limits = dict.fromkeys([f"{values.min():.7g}", f"{values.max():.7g}"])
            ranges.append(f"class {class_index + 1} has {' to '.join(limits)}")
        return f"In these data, {', '.join(ranges)}."
    thresholds, slopes = params.membership
    scale = np.abs(slopes).max()
    terms = (f"{slope / scale:+.3g} * {name}" for slope, name in zip(slopes[0], names, strict=True))
    cutpoints = (f"{-threshold / scale:.3g}" for threshold in thresholds[0])
    return f"The classes are separated by {' '.join(terms)} at {', '.join(cutpoints)}."
