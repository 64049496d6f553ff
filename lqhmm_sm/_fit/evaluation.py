"""Summarize and check the posterior distribution of one parameter set.

Hidden states and the latent AR(1) process need different summaries and checks.

The latent process (`model.chain`) is either a Markov chain of hidden states, or an AR(1) process
whose states are the points of a grid. Each subject also has one latent class. The `panel` is the
fitted data, sorted by step (the discrete time) and then by subject. A *cell* is one step of one
subject, and a *row* is a cell with a response.

The arrays of the E-step have a leading batch axis of parameter sets. It has length 1 here, and
``[0]`` removes it.
"""

from copy import replace
from typing import Any

import numpy as np
from scipy.special import entr

from .._data.dataset import Dataset
from .._data.specification import ModelSpec
from .._diagnostics import Diagnostic
from .._hmm.chunks import split_panel
from .._hmm.decoding import compute_loglike
from .._hmm.model import AR1Model, MarkovModel, Model
from .._hmm.parameters import AR1ModelParams, MarkovParams, ModelParams
from .._hmm.posterior import compute_entropy, e_step, run_forward_pass
from .._optimize.em_estimator import EMEstimator
from .._optimize.estimator import Estimator
from .._typing import Array
from .checks import absorbed, components, optimization, responses, separation
from .estimate import ClassTotals, Estimate

_MIN_SCALED_PROBABILITY = 1e-250  # below this, the scaled recursions may underflow


def evaluate_params(
    spec: ModelSpec, model: Model, params: ModelParams[Any, Any], estimator: Estimator | None
) -> Estimate:
    """Run the E-step at `params`, and return an estimate with its totals and diagnostics.

    The caller sets the quantile, and the fields that describe a search.

    `estimator` is the one that fitted `params`. If it is None, the user supplied them, and checks
    that apply only to a maximum are skipped. `spec` is the dataset with the unfitted model. The
    E-step is the forward-backward pass that gives the posterior probabilities of the classes and
    states. Classes are separated if the membership terms predict them perfectly, so that the slopes
    are infinite.
    """
    dataset = spec.dataset
    if isinstance(model, AR1Model):
        estimate = _evaluate_ar1(dataset, model, params, estimator)
    else:
        assert isinstance(model, MarkovModel)
        estimate = _evaluate_states(spec, model, params, estimator)
    diagnostics = estimate.diagnostics + estimate.data_diagnostics
    is_separated = separation.has_separated_classes(dataset.panel, model, params, estimate.llf)
    if is_separated:
        diagnostics += (separation.describe_class_separation(dataset, model, params),)
    return replace(estimate, has_separated_classes=is_separated, diagnostics=diagnostics)


def _evaluate_states(
    spec: ModelSpec, model: MarkovModel, params: MarkovParams, estimator: Estimator | None
) -> Estimate:
    """Summarize a model with hidden states, in one pass over the whole panel.

    The E-step rescales probabilities instead of using logarithms. If a probability of the chain is
    near 0, that can underflow, so the log-likelihood is recomputed exactly and the two are
    compared. In the posterior, `subject_llf` is each subject's log-likelihood, and
    `total_transition_counts` is the expected transitions, summed over subjects and steps. The
    entropy is that of the classes and the state paths jointly.
    """
    dataset = spec.dataset
    panel = dataset.panel
    posterior = e_step(panel, model, params, panel.weights)
    # These apply to any parameters: responses that are fitted exactly, states or classes that are
    # empty or duplicates, and covariate effects on the chain that the data do not determine.
    diagnostics = [
        *responses.check_exact_fit(dataset, model, posterior),
        *components.check_states(panel, model, params, posterior),
        *components.check_empty_classes(posterior.class_weights[0]),
        *components.check_duplicate_classes(panel, model, params, posterior),
        *separation.check_chain_effects(spec, model, params, posterior),
    ]
    llf = float(panel.sum_weighted(posterior.subject_llf[0]))
    if min(params.chain.initial.min(), params.chain.transitions.min()) < _MIN_SCALED_PROBABILITY:
        exact_llf = compute_loglike(panel, model, params)
        diagnostics += optimization.check_underflow(llf, exact_llf)
        llf = exact_llf
    data_diagnostics: tuple[Diagnostic, ...] = ()
    if isinstance(estimator, EMEstimator):
        # These assume a maximum: a density that has collapsed to the rounding of the responses, and
        # constrained states that are out of order.
        diagnostics += responses.check_density_width(dataset, model, params, posterior, estimator)
        diagnostics += optimization.check_state_order(estimator, params)
        # Covariate effects that the states absorb, and residuals that are far from Laplace.
        # `row_weights` is the posterior weight of each row in each component.
        data_diagnostics = (
            *absorbed.check_state_effects(dataset, model, params, posterior.row_weights[0]),
            *responses.check_laplace_errors(model, posterior),
        )
    return Estimate(
        model,
        params,
        params.emission.coef,
        llf,
        compute_entropy(panel, model, params, posterior),
        posterior.total_transition_counts[0],
        _compute_class_totals(dataset, posterior.class_weights[0]),
        tuple(diagnostics),
        data_diagnostics,
    )


def _evaluate_ar1(
    dataset: Dataset, model: AR1Model, params: AR1ModelParams, estimator: Estimator | None
) -> Estimate:
    """Summarize a model with a latent AR(1) process, one chunk of subjects at a time.

    The entropy is that of the classes alone, since a path's entropy would only measure the grid
    on which the process is discretized. Transitions are counted between bands of that grid,
    which are the quintiles of the process at the first step.

    An innovation is the posterior mean of the process minus its prediction from the previous step.
    If a covariate predicts the innovations, the process has absorbed part of its effect in place of
    its coefficient. Chunks limit the memory, since the grid has many states.
    """
    panel = dataset.panel
    chain = model.chain
    llf = 0.0
    chunk_class_weights = []
    transition_counts = []
    chunk_innovations = []
    for _, chunk in split_panel(panel):
        posterior = e_step(chunk, model.allow_interpolation(), params, chunk.weights)
        subject_llf = posterior.subject_llf
        if posterior.dynamics.node_weights is not None:  # The reported log-likelihood is exact.
            subject_llf = run_forward_pass(chunk, model, params).subject_llf
        llf += chunk.sum_weighted(subject_llf).item()
        chunk_class_weights.append(posterior.class_weights[0])
        # Sum over any nodes of the interpolation, which are stacked along the origins.
        shape = model.class_count, -1, model.state_count, model.state_count
        grid_counts = posterior.total_transition_counts[0].reshape(shape).sum(axis=1)
        # `band_weights`, (band_count, state_count), is each grid point's proportion in each band.
        transition_counts.append(chain.band_weights @ grid_counts @ chain.band_weights.T)
        # `cell_weights` is the posterior of each cell, and `to_rows` keeps the cells with a
        # response.
        cell_innovations = chain.compute_innovations(
            chunk, posterior.dynamics, posterior.cell_weights
        )
        row_innovations = chunk.to_rows(cell_innovations[0])
        # Sorted by subject, the rows of consecutive chunks can be concatenated.
        chunk_innovations.append(row_innovations[chunk.subject.argsort(kind="stable")])

    class_weights = np.hstack(chunk_class_weights)
    # The division removes the subjects' weights, which `sum_weighted` applies again. `entr(p)` is
    # -p log(p).
    subject_entropies = entr(class_weights / class_weights.sum(axis=0)).sum(axis=0)
    data_diagnostics: tuple[Diagnostic, ...] = ()
    if estimator is not None:
        # Restore the panel's order of the rows.
        innovations = np.empty(panel.row_count)
        innovations[panel.subject.argsort(kind="stable")] = np.hstack(chunk_innovations)
        data_diagnostics = tuple(absorbed.check_ar1_effects(dataset, model, innovations))
    return Estimate(
        model,
        params,
        params.emission.coef,
        llf,
        float(panel.sum_weighted(subject_entropies)),
        np.sum(transition_counts, axis=0),
        _compute_class_totals(dataset, class_weights),
        tuple(components.check_empty_classes(class_weights)),
        data_diagnostics,
    )


def _compute_class_totals(dataset: Dataset, class_weights: Array) -> ClassTotals:
    """Sum the weighted class probabilities, (class_count, subject_count), over the subjects.

    Return each class's expected size, the number of subjects for which it is the most probable, and
    its weighted mean dropout time among the subjects that have one.
    """
    # `dropout_time` is (subject_count,), with NaN where it is unknown.
    is_known = ~np.isnan(dataset.dropout_time)
    known_weights = class_weights[:, is_known]
    with np.errstate(invalid="ignore"):  # an empty class has no mean
        mean_times = known_weights @ dataset.dropout_time[is_known] / known_weights.sum(axis=1)
    assigned_counts = np.bincount(class_weights.argmax(axis=0), minlength=len(class_weights))
    return ClassTotals(class_weights.sum(axis=1), assigned_counts.astype(float), mean_times)
