"""Draw classes, latent paths and errors on the rows of a panel, for one parameter set.

Terms. A subject has one latent *class*, which is constant, and a latent *state* at each step. A
*step* is the index, from 0, of a latent value in one subject's sequence, and a *cell* is one step
of one subject. A cell has a *row* if its response is observed. A `Panel` is the encoded data. Its
cells are sorted by step, and its subjects by decreasing length, so the subjects at a step are a
prefix of those at the step before. The model is ``y = location + scale * error``, and `model.chain`
is the latent process. Model methods return a leading batch axis of parameter sets, which ``[0]``
drops. An index modulo the length of an axis broadcasts an axis of length 1, which the classes or
the subjects share.
"""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from .model import Model
from .numerics import sample_categorical
from .panel import Panel
from .parameters import ModelParams
from .posterior import e_step


class LatentSample(NamedTuple):
    """One draw of the latent variables, and what they imply. Each field is (row_count,)."""

    classes: Array
    states: Array
    locations: Array
    scales: Array


def draw_latent(
    panel: Panel, model: Model, params: ModelParams, rng: np.random.Generator
) -> LatentSample:
    """Draw each subject's class given its covariates, and then its path of states.

    The draws are from the prior, and ignore the responses. Return them by row, with the location
    and the scale that they imply.
    """
    # The class probabilities given the membership covariates, (subject_count, class_count).
    priors = np.exp(model.membership.compute_log_priors(params.membership, panel)[0].T)
    classes = sample_categorical(priors, rng)
    # (class_count or 1, state_count, subject_count or 1), given the first state's covariates.
    initial = model.chain.compute_initial_probabilities(params.chain, panel.initial_design)[0]
    subject = np.arange(panel.subject_count) % initial.shape[-1]
    path = [sample_categorical(initial[classes % len(initial), :, subject], rng)]
    for step, cells in enumerate(panel.step_slices[1:], 1):
        continuing = slice(cells.stop - cells.start)
        # What each transition depends on: its covariates, or in continuous time its time gap.
        inputs = panel.transition_inputs[:, cells]
        origins = path[-1][continuing]
        states = model.chain.draw_next_states(
            params.chain, classes[continuing], origins, inputs, rng, step
        )
        path.append(states)

    # Each row's class and state. `to_rows` drops the cells that have no response.
    row_classes_and_states = classes[panel.subject], panel.to_rows(np.concatenate(path))
    locations_and_scales = model.emission.compute_locations_and_scales(
        params.emission, panel.design, panel.scale_inputs
    )
    return LatentSample(
        *row_classes_and_states,
        *(select_by_row(values[0], *row_classes_and_states) for values in locations_and_scales),
    )


def select_by_row(values: Array, classes: Array, states: Array) -> Array:
    """Return each row's value in its own class and state.

    `values` are (class_count, state_count, row_count), where any axis may have length 1.

    `classes`, `states` and the result are (row_count,).
    """
    class_count, state_count, row_count = values.shape
    return values[classes % class_count, states % state_count, np.arange(len(states)) % row_count]


def draw_errors(panel: Panel, model: Model, params: ModelParams, rng: np.random.Generator) -> Array:
    """Return each row's standardized error, in a class and a state drawn from its posterior.

    The result, (row_count,), is a set of residuals to resample. Rows are drawn independently. A
    censored row's error is drawn from the tail beyond its bound.
    """
    # `row_weights` is the joint posterior of the class and the state, and `errors` has each row's
    # error in each of those. Both are (1, class_count or 1, state_count, row_count).
    posterior = e_step(panel, model, params)
    # Each index is ``class * state_count + state``.
    joint_indices = sample_categorical(posterior.row_weights[0].reshape(-1, panel.row_count).T, rng)
    errors = select_by_row(posterior.errors[0], *np.divmod(joint_indices, model.state_count))
    return model.emission.draw_censored_errors(params.emission, panel, errors, rng)
