"""The exact log-likelihood and the most probable paths of one parameter set.

Both run the forward recursion on the log scale, where a probability of 0 stays exact. It combines
the paths into a state with ``logaddexp`` for the likelihood, and with ``maximum`` for Viterbi.

Terms. A subject has one latent *class*, which is constant, and a latent *state* at each step. A
*step* is the index, from 0, of a latent value in one subject's sequence, and a *cell* is one step
of one subject. A cell has a *row* if its response is observed. A *score* is a log probability. A
*chunk* is a panel of consecutive subjects, which limits memory. The emission's *constants* are the
terms of a subject's log density that all states have in common. Model methods return a leading
batch axis of parameter sets, which ``[0]`` drops.
"""

import numpy as np

from .._typing import Array
from .chunks import split_panel
from .model import Model
from .panel import Panel
from .parameters import ModelParams
from .paths import get_step_matrices, trace_paths
from .posterior import compute_by_chunk, compute_cell_log_factors


def compute_loglike(panel: Panel, model: Model, params: ModelParams) -> float:
    """Return the log-likelihood, with the subjects' weights.

    Unlike the scaled recursion that fitting uses, this one does not raise tiny probabilities to a
    minimum, so it stays accurate for very improbable data. The chunks' scores are joined into
    (class_count, subject_count), and summed over the classes on the log scale.
    """
    class_scores = [
        _score_paths(chunk, model, params, np.logaddexp)[0] for _, chunk in split_panel(panel)
    ]
    constants = model.emission.compute_constants(params.emission, panel)[0]
    return float(panel.sum_weighted(np.logaddexp.reduce(np.hstack(class_scores)) + constants))


def decode_paths(panel: Panel, model: Model, params: ModelParams) -> tuple[Array, Array]:
    """Return the state or band of each row, and the class of each subject, by Viterbi decoding.

    The class and the path maximize their joint posterior, so the class need not be the one with the
    highest marginal probability. The shapes are (row_count,) and (subject_count,), and
    `panel.to_rows` drops the cells that have no response.

    A *band* is a reported group of states: one state of a Markov chain, or one quintile of a latent
    AR(1) process. `band_weights`, (band_count, state_count), is each state's proportion in each
    band, and a grid point is assigned to the band that has its largest one.
    """

    def decode_chunk(chunk: Panel) -> Array:
        """Return the band and the class of each cell, (2, cell_count)."""
        class_scores, backtracking_inputs = _score_paths(chunk, model, params, np.maximum)
        classes = class_scores.argmax(axis=0)
        # Backtrack within each subject's best class. `step_slices` has the cells of each step.
        states = trace_paths(*backtracking_inputs, classes, chunk.step_slices)
        cell_subjects, _ = chunk.list_cells()
        return np.array([model.chain.band_weights.argmax(axis=0)[states], classes[cell_subjects]])

    bands, classes = compute_by_chunk(panel, decode_chunk)
    # The first cells are those of step 0, one for each subject.
    return panel.to_rows(bands), classes[: panel.subject_count]


def _score_paths(
    panel: Panel, model: Model, params: ModelParams, combine: np.ufunc
) -> tuple[Array, tuple[list[Array], Array, Array | None]]:
    """Run the forward recursion, combining paths by `combine`: `np.logaddexp` or `np.maximum`.

    The recursion is ``score[t][k] = combine over h of (score[t - 1][h] + log P(h -> k)) + log
    density``, and `paths` describes its arrays.

    Return each subject's score, (class_count, subject_count), with the class's log prior and
    without the emission's constants. Also return what backtracking needs: each step's scores, the
    log transition matrices, and the index of each cell's matrix. That index is None unless the
    process stores only its distinct matrices, as an AR(1) process does.
    """
    # The initial and transition probabilities of the latent process, on the panel's cells.
    dynamics = model.chain.build_dynamics(params.chain, panel)
    errors, _ = model.emission.evaluate_errors(params.emission, panel)
    # Each cell's log density, or 0 without a row, plus any factor from transition covariates.
    log_factors = compute_cell_log_factors(panel, errors.log_density, dynamics)[0]
    log_factors = np.broadcast_to(
        log_factors, (model.class_count, model.state_count, panel.cell_count)
    )
    with np.errstate(divide="ignore"):
        log_initial = np.log(dynamics.initial[0])
        log_transitions = np.log(dynamics.transitions[0])
    first_cells, *later_steps = panel.step_slices
    scores = [log_initial + log_factors[..., first_cells]]
    # Each step overwrites the subjects that reach it, which leaves the scores of each one's last.
    final_scores = scores[0].copy()
    for cells in later_steps:
        continuing = slice(cells.stop - cells.start)
        matrices = get_step_matrices(log_transitions, dynamics.matrix_indices, cells)
        pair_scores = scores[-1][:, :, None, continuing] + matrices  # by origin and destination
        scores.append(combine.reduce(pair_scores, axis=1) + log_factors[..., cells])
        final_scores[..., continuing] = scores[-1]
    log_priors = model.membership.compute_log_priors(params.membership, panel)[0]
    class_scores = combine.reduce(final_scores, axis=1) + log_priors
    return class_scores, (scores, log_transitions, dynamics.matrix_indices)
