"""Backtracking on the log scale, for one parameter set: Viterbi decoding and path sampling.

Arrays are as in `recursions`, without the batch axis. A *score* is a log probability, and a list
of scores has, for each step, an array (class_count, state_count, its subjects). Probabilities of
exactly 0 stay exact here.

Terms. A *step* is the index, from 0, in one subject's sequence of latent states, and a *cell* is
one step of one subject. `steps` has the slice of the cells of each step. Subjects are sorted by
decreasing length, so those at a step are a prefix of those at the step before.

Transition matrices are (class_count or 1, origin state, destination state). If they vary, a last
axis has either one matrix for each cell, or the distinct matrices, among which `matrix_indices`,
(cell_count,), selects.
"""

from collections.abc import Callable

import numpy as np

from .._typing import Array
from .numerics import sample_categorical
from .recursions import FilterResult


def trace_paths(
    scores: list[Array],
    log_transitions: Array,
    matrix_indices: Array | None,
    classes: Array,
    steps: list[slice],
    select_states: Callable[[Array], Array] = lambda scores: scores.argmax(axis=1),
) -> Array:
    """Backtrack from each subject's last step, and return the state of each cell.

    `classes` (subject_count,) has each subject's class. `select_states` maps scores
    (subject_count, state_count) to states. Its default gives the Viterbi path.

    A state's score is its forward score plus the log probability of the transition to the state
    already selected at the next step. The result is (cell_count,).
    """
    reversed_path: list[Array] = []
    for step in reversed(range(len(steps))):
        subjects = np.arange(scores[step].shape[-1])
        state_scores = scores[step][classes[subjects], :, subjects]
        if reversed_path:
            next_states = reversed_path[-1]
            continuing = subjects[: len(next_states)]
            matrices = get_step_matrices(log_transitions, matrix_indices, steps[step + 1])
            # The remainders broadcast an axis of length 1.
            class_indices = classes[continuing] % len(matrices)
            cell_indices = continuing % matrices.shape[-1]
            state_scores[continuing] += matrices[class_indices, :, next_states, cell_indices]
        reversed_path.append(select_states(state_scores))
    return np.concatenate(reversed_path[::-1])


def sample_paths(
    filter_result: FilterResult, classes: Array, steps: list[slice], rng: np.random.Generator
) -> Array:
    """Draw the state of each cell from the posterior of paths, given each subject's class.

    This is forward filtering and backward sampling, for the first parameter set of the batch.

    `classes` is (subject_count,), and the result is (cell_count,). `filter_result.transitions` were
    clipped above 0, so their logs are finite. `filter_result.updated` has each step's filtered
    probabilities, and ``[0]`` drops their batch axis.
    """

    def sample_states(scores: Array) -> Array:
        """Draw one state for each row of the unnormalized log probabilities `scores`."""
        relative_scores = scores - scores.max(axis=1, keepdims=True)
        return sample_categorical(np.exp(relative_scores), rng)

    with np.errstate(divide="ignore"):
        scores = [np.log(probabilities[0]) for probabilities in filter_result.updated]
    log_transitions = np.log(filter_result.transitions[0])
    return trace_paths(
        scores, log_transitions, filter_result.matrix_indices, classes, steps, sample_states
    )


def get_step_matrices(transitions: Array, matrix_indices: Array | None, cells: slice) -> Array:
    """Return the matrices into `cells`, with a last axis of those cells or of length 1.

    Without `matrix_indices`, three axes mean one matrix for all cells. If the cells all select the
    same matrix, it is returned once, which avoids a copy for each cell.
    """
    if matrix_indices is None:
        return transitions[..., None] if transitions.ndim == 3 else transitions[..., cells]
    indices = matrix_indices[cells]
    if (indices == indices[0]).all():
        indices = indices[:1]
    return transitions[..., indices]
