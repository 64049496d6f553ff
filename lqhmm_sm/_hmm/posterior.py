"""The posterior distribution of the classes and the states, given the parameters.

A *cell* is one step of one subject, and it has a row if the response there is observed. Arrays *by
cell* are (batch_size, class_count, state_count, cell_count), and arrays *by row* end in row_count.

A subject has one latent *class*, which is constant, and a latent *state* at each step. A *step* is
the index, from 0, in that sequence. The *batch* axis indexes parameter sets that are processed
together, such as starts or resamples. A *chunk* is a panel of consecutive subjects, on which the
E-step runs separately. `llf` is a log-likelihood. A cell's *evidence* is the density of its
response, given the class and the earlier responses.

An *ordered effect* of covariates on the transitions factorizes into terms that each involve one
cell's state. `dynamics.ordered_factors` has those, and the recursions multiply the densities by
them, so that all cells can use the same transition matrix.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from .._typing import Array
from .chunks import split_panel
from .densities.base import StandardizedErrors
from .model import Model
from .numerics import reduce_log_terms
from .panel import Panel
from .parameters import ModelParams
from .recursions import (
    FilterResult,
    LatentDynamics,
    run_backward_recursion,
    run_forward_recursion,
    sum_by_subject,
    sum_earlier_cells,
)


class ForwardResult(NamedTuple):
    """The result of the forward pass over one panel."""

    subject_llf: Array  #: (batch_size, subject_count), unweighted
    class_probabilities: Array  #: (batch_size, class_count, subject_count): the posterior
    errors: StandardizedErrors
    inverse_scales: Array  #: the reciprocals of the errors' scales
    dynamics: LatentDynamics
    filtered: FilterResult
    #: (batch_size, class_count, cell_count): of each cell, given the class and the earlier cells
    log_evidence: Array


class Posterior(NamedTuple):
    """The result of the E-step. The last four fields include any weights of the subjects."""

    subject_llf: Array  #: (batch_size, subject_count)
    errors: Array  #: by row: the residuals divided by their scales
    dynamics: LatentDynamics
    class_weights: Array  #: (batch_size, class_count, subject_count)
    cell_weights: Array  #: by cell: the joint probability of the class and the state
    row_weights: Array  #: the same by row
    transition_counts: Array  #: expected, with a last axis if the matrices have one

    @property
    def total_transition_counts(self) -> Array:
        """The expected transition counts, (batch_size, class_count, state_count, state_count).

        A fifth axis, of cells or of distinct matrices, is summed.
        """
        counts = self.transition_counts
        return counts if counts.ndim == 4 else counts.sum(axis=-1)


def run_forward_pass(
    panel: Panel,
    model: Model,
    params: ModelParams,
    smoothing: float = 0.0,
    rounding_sd: float = 0.0,
    ignored_rows: Array | None = None,
) -> ForwardResult:
    """Filter the states within each class, and apply Bayes' rule to the classes.

    The filter runs in the panel's precision. `smoothing` rounds the kink of the asymmetric Laplace
    loss, and `rounding_sd` penalizes scales below the responses' rounding error. Both are devices
    of the optimizer, and with both at 0 the likelihood is the model's own.

    `ignored_rows` selects rows whose responses are treated as missing. `subject_llf` is then not
    their likelihood, because the emission's *constants* still include those rows. The constants are
    the terms of the log density that all states have in common, which `errors.log_density` omits.
    """
    errors, inverse_scales = model.emission.evaluate_errors(
        params.emission, panel, smoothing, rounding_sd
    )
    dynamics = model.chain.build_dynamics(params.chain, panel)
    if ignored_rows is not None:
        errors.log_density[..., ignored_rows] = 0
    log_density = compute_cell_log_factors(panel, errors.log_density, dynamics)
    # Scale each cell's densities to a maximum of 1 against underflow, and restore that below.
    log_max = np.maximum.reduce(log_density, axis=2, keepdims=True)
    log_density -= log_max
    density = np.exp(log_density, out=log_density)
    filtered = run_forward_recursion(density, dynamics, model.class_count, panel.step_slices)
    log_evidence = np.log(filtered.evidence, out=filtered.evidence)
    log_evidence += log_max[:, :, 0]

    class_llf = sum_by_subject(log_evidence, panel.step_slices)
    if model.class_count > 1:
        # Bayes' rule, with the classes first. The reduction exponentiates the terms in place.
        log_priors = model.membership.compute_log_priors(params.membership, panel)
        class_probabilities = class_llf + log_priors
        llf, total = reduce_log_terms(class_probabilities.swapaxes(0, 1))
        class_probabilities /= total[:, None]
    else:
        llf = class_llf[:, 0]
        class_probabilities = np.ones_like(class_llf)
    subject_llf = llf + model.emission.compute_constants(params.emission, panel)
    return ForwardResult(
        subject_llf, class_probabilities, errors, inverse_scales, dynamics, filtered, log_evidence
    )


def compute_predicted_weights(result: ForwardResult) -> Array:
    """Return, by cell, the weight of each state in each class given only the earlier rows.

    Times the evidence of the earlier cells, it is proportional to their joint probability.

    `result.filtered.predicted` has the filter's prediction at each step. With an ordered effect,
    the weights need not sum to 1 over the states.
    """
    # The filter's predictions lack an ordered effect's factor for the transition into the cell.
    weights = np.concatenate(result.filtered.predicted, axis=-1)
    if result.dynamics.ordered_factors is not None:
        log_factors = result.dynamics.ordered_factors.log_arrival_factor
        weights *= np.exp(log_factors - log_factors.max(axis=2, keepdims=True))
    return weights


def compute_cell_log_factors(panel: Panel, log_density: Array, dynamics: LatentDynamics) -> Array:
    """Return the log of what the recursions multiply each state by, from `log_density` by row.

    That is the density, or 1 in a cell without a row, times any factor of an ordered effect.
    """
    log_factors = panel.to_cells(log_density, 0.0)
    if dynamics.ordered_factors is None:
        return log_factors
    return log_factors + dynamics.ordered_factors.log_factor


def e_step(
    panel: Panel, model: Model, params: ModelParams, weights: Array | None = None
) -> Posterior:
    """Run the forward and backward passes.

    For expected counts, pass the subjects' `weights`, (subject_count,) or with a batch axis.

    Each subject's posterior is then multiplied by its weight. The panel's own weights are not
    applied, so without `weights` the results are plain probabilities.
    """
    result = run_forward_pass(panel, model, params)
    class_weights = result.class_probabilities
    if weights is not None:
        class_weights = class_weights * weights[..., None, :]
    cell_weights, transition_counts = run_backward_recursion(
        result.filtered, class_weights, panel.step_slices
    )
    return Posterior(
        result.subject_llf,
        result.errors.u,
        result.dynamics,
        class_weights,
        cell_weights,
        panel.to_rows(cell_weights),
        transition_counts,
    )


def compute_by_chunk(panel: Panel, function: Callable[[Panel], Array]) -> Array:
    """Return ``function(panel)``, (..., cell_count), one chunk at a time to limit memory.

    `function` maps a panel to an array whose last axis is its cells. Each chunk's result is written
    at the indices of those cells in `panel`.
    """
    chunks = split_panel(panel)
    if len(chunks) == 1:
        return function(panel)
    for subjects, chunk in chunks:
        chunk_values = function(chunk)
        # The first chunk's result gives the leading axes and the dtype.
        if subjects.start == 0:
            values = np.empty((*chunk_values.shape[:-1], panel.cell_count), chunk_values.dtype)
        subject, step = chunk.list_cells()
        values[..., panel.locate_cells(subjects.start + subject, step)] = chunk_values
    return values


def compute_smoothed_states(panel: Panel, model: Model, params: ModelParams) -> Array:
    """Return the joint posterior of the class and the state, by cell.

    It is given all rows of the subject, earlier and later, and includes no subject weights.
    """
    return compute_by_chunk(panel, lambda chunk: e_step(chunk, model, params).cell_weights)


def compute_forecast_states(panel: Panel, model: Model, params: ModelParams) -> Array:
    """Return two posteriors of the class and state, (2, class_count, state_count, cell_count).

    The first is given the rows up to each cell, and the second given all rows but the cell's own.

    `params` is one parameter set. Both are joint over the class and the state, and sum to 1 in each
    cell.
    """

    def compute_chunk(chunk: Panel) -> Array:
        """Return both posteriors for one chunk, stacked along the batch axis of length 1."""
        result = run_forward_pass(chunk, model, params)
        # The forward pass may have overwritten its log densities, so evaluate them again.
        errors, _ = model.emission.evaluate_errors(params.emission, chunk)
        log_density = chunk.to_cells(errors.log_density, 0.0)
        density = np.exp(log_density - log_density.max(axis=(1, 2), keepdims=True))
        density += np.finfo(density.dtype).tiny  # it is a divisor below
        log_priors = model.membership.compute_log_priors(params.membership, chunk)
        cell_subjects, _ = chunk.list_cells()
        # The posterior of the class, given the rows before each cell.
        log_classes = sum_earlier_cells(result.log_evidence, chunk.step_slices)
        log_classes += log_priors.astype(density.dtype)[..., cell_subjects]
        class_probabilities = softmax(log_classes, axis=1)[:, :, None]
        # Bayes' rule: the class and the state given the earlier rows, times the cell's density.
        filtered = class_probabilities * compute_predicted_weights(result) * density
        smoothed, _ = run_backward_recursion(
            result.filtered, result.class_probabilities, chunk.step_slices
        )
        # A row enters the joint posterior only by its density, so division removes it.
        leave_one_out = smoothed / density
        states = np.concatenate([filtered, leave_one_out])
        return states / states.sum(axis=(1, 2), keepdims=True)

    return compute_by_chunk(panel, compute_chunk)


def compute_entropy(panel: Panel, model: Model, params: ModelParams, posterior: Posterior) -> float:
    """Return the joint posterior entropy of the classes and the paths, for one parameter set.

    It is the log-likelihood minus the posterior mean of the complete-data log-likelihood.
    `posterior` must include the panel's weights.

    The complete-data terms are, in order, the responses' densities, the classes' priors, the first
    states and the transitions. The emission's constants, which all states share, cancel in the
    difference, so they are removed from the log-likelihood too.
    """

    def sum_log_probabilities(counts: Array, probabilities: Array) -> float:
        """Return ``sum(counts * log(probabilities))``. Clipping makes 0 * log(0) equal 0."""
        return float((counts * np.log(probabilities.clip(1e-280))).sum())

    dynamics = posterior.dynamics
    errors, _ = model.emission.evaluate_errors(params.emission, panel)
    log_priors = model.membership.compute_log_priors(params.membership, panel)
    log_factors = compute_cell_log_factors(panel, errors.log_density, dynamics)
    complete_llf = (
        (posterior.cell_weights * log_factors).sum()
        + (posterior.class_weights * log_priors).sum()
        + sum_log_probabilities(posterior.cell_weights[..., panel.step_slices[0]], dynamics.initial)
        + sum_log_probabilities(posterior.transition_counts, dynamics.transitions)
    )
    constants = model.emission.compute_constants(params.emission, panel)
    # `complete_llf` omits the emission's constants. Only rounding can make the result negative.
    return max(0.0, float(panel.sum_weighted(posterior.subject_llf - constants)[0] - complete_llf))
