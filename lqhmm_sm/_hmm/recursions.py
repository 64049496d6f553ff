"""The scaled forward-backward recursions, vectorized over parameter sets, classes and subjects.

A *cell* is one step of one subject. `steps` has the slice of the cells of each step. Subjects are
sorted by decreasing length, so those at a step are a prefix of those at the step before.

Arrays start with the axes (batch_size, class_count), where the class axis has length 1 if the
classes share the values. Transition matrices follow as (origin state, destination state), in one
of three layouts:

- homogeneous: no further axis, since all cells have the same matrix;
- indexed: a last axis of distinct matrices, from which `matrix_indices` selects for each cell.
  With `node_weights`, each is a stack of matrices to interpolate: see `indexed_matrices`;
- by cell: a last axis with the matrix of the transition into each cell.

A subject's *class* is a latent group that does not change, and the batch axis indexes parameter
sets. In the subscripts of `np.einsum`, b is the batch, g the class, h the origin, k the destination
and n the subject.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array
from .indexed_matrices import NodeWeights, apply_indexed_matrices, sum_outer_products
from .numerics import clip_probabilities


class OrderedEffectFactors(NamedTuple):
    """An ordered transition effect, factorized so that the recursions stay homogeneous.

    With a linear predictor eta, P(h -> k) = transitions[h, k] * exp(score[k] * eta) / Z[h]. The
    exponential and 1 / Z each involve one state, so they can multiply the emission densities.
    The first four fields have the shape (batch_size, class_count or 1, state_count, cell_count).
    """

    log_factor: Array  #: added to the log densities
    log_arrival_factor: Array  #: the part of `log_factor` for the transition into the cell
    departure_factor: Array  #: exp(score * eta) out of the cell, scaled to at most 1
    normalizers: Array  #: Z, on the scale of `departure_factor`
    transitions: Array  #: homogeneous, at eta = 0
    state_scores: Array  #: (state_count,): the scores


class LatentDynamics(NamedTuple):
    """The initial and transition probabilities of a latent process, on the cells of one panel."""

    initial: Array  #: (batch_size, class_count or 1, state_count, subject_count or 1)
    transitions: Array  #: in any of the three layouts
    ordered_factors: OrderedEffectFactors | None = None
    cache: Any = None  #: intermediate results that the latent process reuses after the E-step
    matrix_indices: Array | None = None  #: (cell_count,), in the indexed layout
    node_weights: NodeWeights | None = None


class FilterResult(NamedTuple):
    """The result of the forward recursion, conditional on the class.

    Each list has, for each step, an array (batch_size, class_count, state_count, its subjects).
    """

    predicted: list[Array]  #: state probabilities given the earlier responses
    updated: list[Array]  #: state probabilities given the step's response too
    evidence: Array  #: (batch_size, class_count, cell_count): density given earlier responses
    transitions: Array  #: after `clip_probabilities`
    matrix_indices: Array | None
    node_weights: NodeWeights | None


def run_forward_recursion(
    densities: Array, dynamics: LatentDynamics, class_count: int, steps: list[slice]
) -> FilterResult:
    """Filter the states.

    At each step, predicted = transitions.T @ previous updated, and
    updated = predicted * density / evidence, where the evidence makes it sum to 1.

    `densities` is (batch_size, class_count or 1, state_count, cell_count), with each cell scaled
    to a maximum of 1. Its dtype is that of the results.

    Zero probabilities are raised to a tiny value, so that the evidence is never 0.
    """
    dtype = densities.dtype
    batch_size, _, state_count, _ = densities.shape
    transitions = clip_probabilities(dynamics.transitions, dtype)
    transposed = transitions.swapaxes(2, 3)
    nodes = dynamics.node_weights
    is_homogeneous = transitions.ndim == 4
    if is_homogeneous:
        transposed = np.ascontiguousarray(transposed)

    # `steps[0].stop` is the number of subjects. The classes may share the initial distribution.
    prior = np.empty((batch_size, class_count, state_count, steps[0].stop), dtype)
    prior[...] = clip_probabilities(dynamics.initial, dtype)
    predicted: list[Array] = []
    updated: list[Array] = []
    step_evidence = []
    for cells in steps:
        if updated:
            previous = updated[-1][..., : cells.stop - cells.start]
            if is_homogeneous:
                prior = transposed @ previous
            elif dynamics.matrix_indices is not None:
                if nodes is not None:
                    previous = nodes.expand_origins(previous, cells)
                prior = apply_indexed_matrices(transposed, dynamics.matrix_indices[cells], previous)
                # Cubic interpolation can make a negligible probability negative.
                if nodes is not None:
                    prior = clip_probabilities(np.abs(prior), dtype)
                prior = np.ascontiguousarray(prior)
            else:
                step_transitions = transitions[..., cells]
                prior = np.einsum("bghkn,bghn->bgkn", step_transitions, previous)
        posterior = prior * densities[..., cells]
        step_evidence.append(np.add.reduce(posterior, axis=2, keepdims=True))
        posterior /= step_evidence[-1]
        predicted.append(prior)
        updated.append(posterior)
    evidence = np.concatenate(step_evidence, axis=-1)[:, :, 0]
    return FilterResult(predicted, updated, evidence, transitions, dynamics.matrix_indices, nodes)


def run_backward_recursion(
    filter_result: FilterResult, class_weights: Array, steps: list[slice]
) -> tuple[Array, Array]:
    """Smooth the states, and overwrite `filter_result`.

    With ratio = smoothed[t] / predicted[t], smoothed[t - 1] = updated[t - 1] * (transitions @
    ratio), and h -> k has the expected count updated[t - 1][h] * transitions[h, k] * ratio[k].

    Parameters
    ----------
    class_weights : (batch_size, class_count, subject_count)
        Each subject's posterior class probabilities, times its weight.

    Returns
    -------
    occupancy : (batch_size, class_count, state_count, cell_count)
        The weighted joint probability of each class and state.
    transition_counts : (batch_size, class_count, state_count, state_count, ...)
        The weighted expected counts, in the layout of the transition matrices.
    """
    # `smoothed` starts as the filtered probabilities, and is converted step by step.
    predicted, smoothed, _, transitions, matrix_indices, nodes = filter_result
    dtype = transitions.dtype
    is_homogeneous = transitions.ndim == 4
    weights = class_weights.astype(dtype)[:, :, None]
    batch_shape = smoothed[0].shape[:2]
    if matrix_indices is None:
        cell_count = 1 if is_homogeneous else steps[-1].stop
        # A homogeneous chain has a last axis of length 1, which is dropped at the end.
        counts = np.zeros((*batch_shape, *transitions.shape[2:4], cell_count), dtype)
    count_factors = []  # in the indexed layout: each step's indices, origins and ratios

    # At a subject's last step, the smoothed probabilities are the filtered ones. Its weight is
    # applied there, and the recursion, which is linear, carries it to the earlier steps.
    smoothed[-1] *= weights[..., : smoothed[-1].shape[-1]]
    for step in range(len(steps) - 1, 0, -1):
        cells = steps[step]
        ratio = np.divide(smoothed[step], predicted[step], out=predicted[step])
        previous = smoothed[step - 1]
        multiplier = np.empty_like(previous)
        # The subjects that have this step come first. The others end at the previous step.
        continuing_count = ratio.shape[-1]
        origins = previous[..., :continuing_count]
        continuing_multiplier = multiplier[..., :continuing_count]
        multiplier[..., continuing_count:] = weights[..., continuing_count : previous.shape[-1]]
        if is_homogeneous:
            np.matmul(transitions, ratio, out=continuing_multiplier)
            # With so few states, BLAS is faster on vectors than on a matrix.
            counts += ratio[:, :, None] @ origins[..., None]
        elif matrix_indices is not None:
            step_indices = matrix_indices[cells]
            products = apply_indexed_matrices(transitions, step_indices, ratio)
            if nodes is not None:
                products = nodes.combine_nodes(products, origins, cells)
                origins = nodes.expand_origins(origins, cells)
            continuing_multiplier[...] = products
            count_factors.append((step_indices, origins, ratio))
        else:
            step_transitions = transitions[..., cells]
            step_counts = counts[..., cells]
            np.multiply(step_transitions, ratio[:, :, None], out=step_counts)
            np.add.reduce(step_counts, axis=3, out=continuing_multiplier)
            step_counts *= origins[:, :, :, None]
        smoothed[step - 1] = np.multiply(previous, multiplier, out=multiplier)

    # Where cells share a matrix, its factor in the expected counts is applied once, to the sums.
    if is_homogeneous:
        counts = counts[..., 0] * transitions
    elif matrix_indices is not None:
        counts = sum_outer_products(batch_shape + transitions.shape[2:], count_factors)
        counts *= transitions
    return np.concatenate(smoothed, axis=-1), counts


def sum_by_subject(values: Array, steps: list[slice]) -> Array:
    """Sum `values` (..., cell_count) within subjects, to (..., subject_count) in float64."""
    sums = values[..., steps[0]].astype(float)
    for cells in steps[1:]:
        sums[..., : cells.stop - cells.start] += values[..., cells]
    return sums


def sum_earlier_cells(values: Array, steps: list[slice]) -> Array:
    """Return, for each cell, the sum of `values` (..., cell_count) at its earlier steps.

    The sum is within the cell's subject, and the result is shaped as `values`.
    """
    sums = np.zeros_like(values)
    for previous_cells, cells in pairwise(steps):
        step_sums: Array = sums[..., previous_cells] + values[..., previous_cells]
        # The subjects that reach this step come first.
        sums[..., cells] = step_sums[..., : cells.stop - cells.start]
    return sums
