"""The posterior of the latent state at a time between two cells, in continuous time.

By the Markov property, the posterior at time t is proportional to the filtered distribution at the
previous cell, propagated to t, times the likelihood of the later rows given the state at t.

Terms. A *cell* is one time in one subject's sequence of latent states, and it has a *row* if its
response is observed. A subject's *class* is a latent group that does not change. The *batch* axis
indexes parameter sets. `model.chain` is the latent process, whose transition matrices take time
gaps of shape (1, point_count) above any group design, and are (batch_size, class_count or 1, origin
state, destination state, point_count).
"""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from .model import Model
from .numerics import sample_categorical
from .panel import Panel, append_group_terms
from .parameters import ModelParams
from .posterior import run_forward_pass
from .recursions import run_backward_recursion, sum_earlier_cells


class ForwardBackwardMessages(NamedTuple):
    """The messages at each cell, (batch_size, class_count, state_count, cell_count)."""

    filtered: Array  #: the state's distribution given the class and the rows up to the cell
    likelihoods: Array  #: proportional to the likelihood of the rows from the cell onward
    class_probabilities: Array  #: (batch_size, class_count, subject_count): the posterior

    @classmethod
    def from_params(
        cls, panel: Panel, model: Model, params: ModelParams
    ) -> ForwardBackwardMessages:
        """Run the forward and backward passes over `panel`.

        A cell's smoothed probability divided by its predicted one, given the earlier rows, is
        proportional to the likelihood of the rows from that cell onward.
        """
        # `result.filtered` has a list of arrays by step for the state given the earlier rows
        # (`predicted`), and one given the step's row too (`updated`).
        result = run_forward_pass(panel, model, params)
        # Copy these first, since the backward recursion overwrites them. Class weights of 1 make
        # its result conditional on the class.
        predicted = np.concatenate(result.filtered.predicted, axis=-1)
        filtered = np.concatenate(result.filtered.updated, axis=-1)
        smoothed, _ = run_backward_recursion(
            result.filtered, np.ones_like(result.class_probabilities), panel.step_slices
        )
        return cls(filtered, smoothed / predicted, result.class_probabilities)


class InterpolationTimes(NamedTuple):
    """One time for each subject of a panel, located between that subject's cells."""

    previous_cells: Array  #: (subject_count,): the last cell up to the time
    #: (input_count, subject_count): the time since that cell, above any group design
    previous_inputs: Array
    interior_subjects: Array  #: the subjects that also have a later cell
    next_cells: Array  #: the first later cell of each of those
    next_inputs: Array  #: the time until that cell, above any group design

    @classmethod
    def from_elapsed(cls, panel: Panel, elapsed: Array) -> InterpolationTimes:
        """Locate times `elapsed` since each subject's first cell. A negative one counts as 0.

        `elapsed` is (subject_count,). `panel.lengths` has each subject's number of cells, and
        `locate_cells` maps a subject and a step, its cell's zero-based rank in time, to a cell
        index.
        """
        elapsed = elapsed.clip(0)
        # Each cell's time since the subject's previous cell, which is 0 at the first.
        time_gaps = panel.transition_inputs[0]
        # Each cell's time since its subject's first cell: the earlier gaps plus its own.
        cell_times = sum_earlier_cells(time_gaps, panel.step_slices) + time_gaps
        cell_subjects, _ = panel.list_cells()
        is_past = cell_times <= elapsed[cell_subjects]
        # Each count is at least 1, since a first cell has the time 0.
        past_counts = np.bincount(cell_subjects[is_past])
        previous_cells = panel.locate_cells(np.arange(panel.subject_count), past_counts - 1)
        interior = np.flatnonzero(past_counts < panel.lengths)
        next_cells = panel.locate_cells(interior, past_counts[interior])
        previous_gaps = elapsed - cell_times[previous_cells]
        next_gaps = cell_times[next_cells] - elapsed[interior]
        previous_inputs = append_group_terms(previous_gaps[None], panel.group_design)
        next_inputs = append_group_terms(next_gaps[None], panel.group_design[:, interior])
        return cls(previous_cells, previous_inputs, interior, next_cells, next_inputs)

    def compute_smoothed_states(
        self, model: Model, params: ModelParams, messages: ForwardBackwardMessages
    ) -> Array:
        """Return the joint posterior, (1, class_count, state_count, subject_count).

        It is that of the class and of the state at each subject's time, for one parameter set. A
        subject with no later cell has only the propagated distribution. The probabilities are
        normalized within each class, and then multiplied by the class's posterior.
        """
        filtered = messages.filtered[..., self.previous_cells]
        states = model.chain.propagate_states(params.chain, filtered, self.previous_inputs)
        matrices = model.chain.compute_transition_matrices(params.chain, self.next_inputs)
        likelihoods = messages.likelihoods[..., self.next_cells]
        # Sum over the state l at the next cell, for each state k at the time and each subject n.
        later_likelihoods = np.einsum("...kln,...ln->...kn", matrices, likelihoods)
        states[..., self.interior_subjects] *= later_likelihoods
        # The minimum avoids 0 / 0 for a class in which the subject's rows are impossible.
        totals = np.maximum(states.sum(axis=2), 1e-300)
        return states * (messages.class_probabilities / totals)[:, :, None]

    def draw_states(
        self,
        model: Model,
        params: ModelParams,
        classes: Array,
        path: Array,
        earlier_states: Array,
        time_gap: float,
        rng: np.random.Generator,
    ) -> Array:
        """Draw each subject's state, given its class and the `path` of one state for each cell.

        `earlier_states` were drawn for the times that precede these by `time_gap`. A subject
        continues from that state if it is more recent than the previous cell.

        The probability of state k is proportional to
        ``P(origin -> k) * P(k -> next cell's state)``, without the second factor if there is no
        later cell. `path` is (cell_count,), and `classes`, `earlier_states` and the result are
        (subject_count,). `params` is one parameter set.

        The *origin* is the most recent known state. Continuing from `earlier_states` makes
        successive draws between the same two cells one consistent path.
        """
        inputs = self.previous_inputs.copy()
        is_more_recent = time_gap < inputs[0]
        inputs[0, is_more_recent] = time_gap
        origins = np.where(is_more_recent, earlier_states, path[self.previous_cells])
        incoming = model.chain.compute_transition_matrices(params.chain, inputs)[0]
        outgoing = model.chain.compute_transition_matrices(params.chain, self.next_inputs)[0]
        classes = classes % len(incoming)  # the classes may share one matrix
        weights = incoming[classes, origins, :, np.arange(len(origins))]
        interior = self.interior_subjects
        targets = path[self.next_cells]
        weights[interior] *= outgoing[classes[interior], :, targets, np.arange(len(interior))]
        return sample_categorical(weights, rng)
