"""Starting values made by changing one part of a known solution at random.

They reach maxima that the starts in `starts` seldom do. Each mutation takes a model and one
parameter set, which it may overwrite. It returns both, since it may change the model's size.

Terms. A `Start` is a pair of a *kind*, its label in the results, and parameters. Parameter arrays
have a leading batch axis of length 1, which index 0 drops. `transitions` is (1, class_count or 1,
state_count, state_count), and a *row* of it has the probabilities from one state. `state_indices`
and `class_indices`, (column_count, state_count or class_count), locate the coefficients of each
state and class. *Membership* is the ordered logit of the classes, with a threshold between adjacent
ones. In ``take_states`` and ``take_classes``, new label j copies old label ``sources[j]``.

The response is standardized to a scale of about 1. The probabilities and noise scales below are
heuristics that diversify the starts, and are not part of the model.
"""

from collections.abc import Callable

import numpy as np

from .._hmm.model import MarkovModel
from .._hmm.numerics import normalize_rows
from .._hmm.parameters import MarkovParams, MembershipParams, stack_params
from .._typing import Array
from .records import MarkovSolution, ModelSolution
from .relabel import split_class, take_classes, take_states
from .starts import Start, StartGenerator, shrink_from_boundary
from .state_order import sort_states

_STEEP_SLOPE = 15.0  # log odds of membership per standard deviation of its terms


class MutatingStartGenerator(StartGenerator):
    """Also generates starts from known solutions, with the same random stream."""

    def mutate_solution(self, model: MarkovModel, params: MarkovParams) -> Start:
        """Mutate a solution of the problem's model, or resize a solution of another size.

        `model` is that of `params`. A state or class that a mutation drops is replaced. The states
        of the result are sorted if their order matters.
        """
        target = self.model
        # EM cannot leave a probability of 0. `stack_params` makes a copy, for the changes in place.
        params = stack_params([shrink_from_boundary(model, params)])
        kind = "resized"
        if model.state_count == target.state_count and model.class_count == target.class_count:
            kind, mutate = self._draw_mutation()
            model, params = mutate(model, params)
        while model.state_count != target.state_count:
            resize = self._add_state if model.state_count < target.state_count else self._drop_state
            model, params = resize(model, params)
        while model.class_count != target.class_count:
            resize = self._add_class if model.class_count < target.class_count else self._drop_class
            model, params = resize(model, params)
        return kind, sort_states(self.problem, params)

    def _draw_mutation(self) -> tuple[str, Callable[..., MarkovSolution]]:
        """Return a random one of the mutations that apply to the model, with its kind."""
        model = self.model
        # Each start's kind and mutation, repeated in proportion to its probability.
        mutations = [("shaken", self._perturb_coefficients)]
        if model.state_count > 1:
            mutations += [("new state", self._drop_state)] * 2
        if model.class_count > 1:
            mutations += [("new class", self._drop_class)] * (model.class_count - 1)
            mutations += [("new membership", self._reset_membership)]
        if model.membership.slope_count:
            mutations += [("new membership", self._separate_classes)]
        # `matrix_count` exceeds 1 if each class has its own transition matrix.
        if model.state_count > 1 and model.chain.matrix_count > 1:
            mutations += [("new transitions", self._perturb_transitions)] * 2
        # With several scales or a free shape, one of them can collapse onto a few rows.
        if not model.emission.has_single_scale:
            mutations += [("new errors", self._reset_errors)]
        return mutations[self.rng.integers(len(mutations))]

    def _perturb_coefficients(self, model: MarkovModel, params: MarkovParams) -> MarkovSolution:
        """Add normal noise, of a random scale, to every coefficient."""
        coef = params.emission.coef
        noise = self.rng.normal(0, self.rng.uniform(0.05, 0.25), coef.shape)
        # The new coefficients may need other transitions, so move the probabilities further from 0.
        params = shrink_from_boundary(model, params, 0.05)
        return ModelSolution(model, params.replace_coef(coef + noise))

    def _reset_errors(self, model: MarkovModel, params: MarkovParams) -> MarkovSolution:
        """Give all errors the median scale, and a random shape.

        `sigma` has the scale of each state, or a single one. The shape is the density's own
        parameters, such as a mixture's weights. Only the coefficients are kept as they are.
        """
        emission = model.emission.initialize_params(self.panel, self.rng)
        emission.coef[:] = params.emission.coef
        emission.sigma[:] = np.median(params.emission.sigma)
        return ModelSolution(model, params._replace(emission=emission))

    def _drop_state(self, model: MarkovModel, params: MarkovParams) -> MarkovSolution:
        """Remove a random state."""
        sources = np.delete(np.arange(model.state_count), self.rng.integers(model.state_count))
        return take_states(model, params, sources)

    def _add_state(self, model: MarkovModel, params: MarkovParams) -> MarkovSolution:
        """Split a random state in two, or add a rarely entered state in a tail.

        `direction` is the change of a state's coefficients that best shifts its location by a
        constant. A split moves the two copies apart along it. A tail state is a copy of the nearest
        state, moved to an extreme residual, with the transitions into it divided by 10.
        """
        rng = self.rng
        state_count = model.state_count
        direction = self.state_direction
        # (state_count,): each state's approximate location, in units of the pooled residuals.
        locations = direction @ params.emission.coef[0, model.layout.state_indices]
        tail = self.draw_tail_residual() if rng.random() < 0.4 else None
        parent = int(rng.integers(state_count) if tail is None else abs(locations - tail).argmin())
        # Where the order matters, the copy goes next to its parent.
        child = parent + 1 if self.model.chain.has_ordered_states else state_count
        sources = np.insert(np.arange(state_count), child, parent)
        model, params = take_states(model, params, sources)

        coef = params.emission.coef[0]
        transitions = params.chain.transitions
        pair = [parent, child]
        parent_indices, child_indices = model.layout.state_indices[:, pair].T
        if tail is None:
            separation = direction * rng.uniform(0.15, 0.5) + rng.normal(0, 0.1, len(direction))
            coef[parent_indices] -= separation
            coef[child_indices] += separation
            # Most transitions between the two become self-transitions.
            transferred = transitions[:, :, pair, pair[::-1]] * rng.uniform(0.5, 0.95)
            transitions[:, :, pair, pair[::-1]] -= transferred
            transitions[:, :, pair, pair] += transferred
        else:
            coef[child_indices] += direction * (tail - locations[parent])
            transitions[:, :, np.arange(model.state_count) != child, child] *= 0.1
        transitions[:] = normalize_rows(transitions)
        return ModelSolution(model, params)

    def _drop_class(self, model: MarkovModel, params: MarkovParams) -> MarkovSolution:
        """Merge a random class into one of the classes next to it."""
        dropped = self.rng.integers(model.class_count)
        # Remove the threshold below or above the dropped class, at random.
        threshold_index = int(np.clip(dropped - self.rng.integers(2), 0, model.class_count - 2))
        membership = model.membership.merge_classes(params.membership, threshold_index)
        sources = np.delete(np.arange(model.class_count), dropped)
        return take_classes(model, params, sources, membership)

    def _add_class(self, model: MarkovModel, params: MarkovParams) -> MarkovSolution:
        """Split a random class in two, and perturb one of the copies.

        The copy gets noise in its coefficients, and new transitions and initial probabilities if
        those vary by class. The membership is redrawn with probability 0.3, and always for a second
        class, since a single class has no slopes.
        """
        rng = self.rng
        parent = int(rng.integers(model.class_count))
        # The last argument is the fraction at which the copies divide the parent's probability.
        model, params = split_class(model, params, parent, rng.uniform(0.1, 0.9))
        if model.class_count == 2 or rng.random() < 0.3:
            membership = model.membership.initialize_params(self.panel, rng)
            # Keep the direction of the slopes, on which the order of the classes depends.
            if model.class_count > 2 and membership.slopes[0] @ params.membership.slopes[0] < 0:
                reversed_order = np.arange(model.class_count)[::-1]
                membership = model.membership.reorder_classes(membership, reversed_order)
            params = params._replace(membership=membership)
        child = parent + int(rng.integers(2))  # either copy
        child_indices = model.layout.class_indices[:, child]
        params.emission.coef[0, child_indices] += rng.normal(0, 0.5, len(child_indices))
        if model.chain.class_transitions:
            self._redraw_rows(params.chain.transitions[0, child], rng.uniform(0.3, 1))
        if model.chain.class_initial:
            params.chain.initial[0, child] = rng.dirichlet(np.full(model.state_count, 2.0))
        return ModelSolution(model, params)

    def _reset_membership(self, model: MarkovModel, params: MarkovParams) -> MarkovSolution:
        """Permute the classes, and draw new membership parameters.

        An ordered logit restricts which classes are adjacent, and EM does not permute them.
        """
        order = self.rng.permutation(model.class_count)
        membership = model.membership.initialize_params(self.panel, self.rng)
        return take_classes(model, params, order, membership)

    def _separate_classes(self, model: MarkovModel, params: MarkovParams) -> MarkovSolution:
        """Make the membership slopes steep, and put the thresholds at random subjects.

        The likelihood can have a maximum at each cut that separates the classes completely, which
        EM seldom reaches from moderate slopes.
        """
        slopes = params.membership.slopes
        slopes = slopes * _STEEP_SLOPE / (np.linalg.norm(slopes) + 1e-30)
        predictors = -self.panel.membership_design @ slopes[0]
        thresholds = np.sort(self.rng.choice(predictors, (1, model.class_count - 1)))
        membership = model.membership.project_params(MembershipParams(thresholds, slopes))
        return ModelSolution(model, params._replace(membership=membership))

    def _perturb_transitions(self, model: MarkovModel, params: MarkovParams) -> MarkovSolution:
        """Redraw some rows of one class's matrix, or swap some rows between two classes.

        Each row is selected with probability 0.3. A swap tries the other assignment of those rows
        to the two classes.
        """
        first, second = self.rng.choice(model.class_count, 2, replace=False)
        matrices = params.chain.transitions[0]
        if self.rng.random() < 0.6:
            self._redraw_rows(matrices[first], 0.3)
        else:
            rows = self._draw_row_mask(0.3)
            first_rows = matrices[first, rows]  # a copy
            matrices[first, rows] = matrices[second, rows]
            matrices[second, rows] = first_rows
        return ModelSolution(model, params)

    def _redraw_rows(self, matrix: Array, row_probability: float) -> None:
        """Overwrite some rows of one class's transition `matrix` with random rows."""
        rows = self._draw_row_mask(row_probability)
        # A persistent matrix favors remaining in the same state.
        is_persistent = self.rng.random() < 0.5
        matrix[rows] = self.model.chain.draw_matrix(self.rng, is_persistent)[rows]

    def _draw_row_mask(self, row_probability: float) -> Array:
        """Select each row with `row_probability`, and one random row in any case."""
        mask = self.rng.random(self.model.state_count) < row_probability
        mask[self.rng.integers(len(mask))] = True
        return mask
