"""A hidden Markov chain with a finite number of states, and its M-step.

The initial distribution and each row of a transition matrix are multinomial logits in the
covariates. `MarkovChain` has what is common to `DiscreteTimeChain`, below, and to the
continuous-time chain. `latent_process` defines the axes, and `parameters.ChainParams` the values.

Terms. A *step* is the index, from 0, of a latent value in one subject's sequence, and a *cell* is
one step of one subject. A cell has a *row* if its response is observed. The *batch* axis indexes
parameter sets that are processed together, such as starts or resamples. A *point* is any subject or
cell for which a result is requested. A subject's *class* is a latent group that does not change,
and a class axis has length 1 where the classes share the value. *Terms* are centered covariates,
(term_count, point_count), and the `inputs` of a discrete-time transition are its terms. `initial`
and `transitions` are the *baseline* probabilities, at terms of 0. *Effects* are the terms'
coefficients, (batch_size, term_count, effect_count). An *ordered* effect adds ``k * effect * term``
to the log odds of state k, and otherwise each entry but a reference has its own.

`cell_weights`, (batch_size, class_count, state_count, cell_count), are the posterior of the class
and the state. `transition_counts` are the expected counts,
(batch_size, class_count, state_count, state_count), with a last axis of cells if each has its own
matrix. `panel.incoming_design` has the terms of the transition into each cell.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.linalg import inv, matrix_power

from .._typing import Array
from .component import (
    ArraySpec,
    DesignColumns,
    EMComponent,
    Expectations,
    ParameterLabel,
    Standardization,
)
from .latent_process import DiscreteTimeProcess, LatentProcess, format_class_suffixes, pool_classes
from .multinomial_logit import LogitStatistics, MultinomialLogit
from .numerics import clip_probabilities, normalize_rows
from .ordered_effects import collect_ordered_statistics, factorize_ordered_effect
from .panel import Panel
from .parameters import ChainParams
from .recursions import LatentDynamics
from .structure import AllowedTransitions

# The precision of a normal prior on each standardized effect, whose standard deviation is 20. It
# keeps the effect finite when a transition never occurs at one level of the term.
_EFFECT_PRECISION = 0.0025
_MAX_START_EFFECT = 3.0  # log odds per standard deviation, beyond which EM barely moves


class ChainStatistics(NamedTuple):
    """The chain's sufficient statistics. The last two are None for a design with no terms."""

    initial_counts: Array  #: (batch_size, class_count or 1, state_count)
    transition_counts: Array  #: (batch_size, class_count or 1, state_count, state_count)
    initial_logit: LogitStatistics | None
    transition_logit: LogitStatistics | None


@dataclass(frozen=True)
class MarkovChain(LatentProcess[ChainParams], EMComponent[ChainParams, ChainStatistics]):
    """A chain that EM fits. With `has_ordered_effects`, each term has one effect for all states."""

    has_ordered_effects: bool
    allowed_transitions: AllowedTransitions

    params_type = ChainParams
    state_noun = "state"

    @cached_property
    def transition_mask(self) -> Array:
        """Whether each transition is allowed. A table applies only to its own number of states.

        The shape is (state_count, state_count). `allowed_transitions` is a table of booleans, the
        name of a pattern, or None. None, or a table of another size, allows every transition.
        """
        allowed = self.allowed_transitions
        if isinstance(allowed, tuple) and len(allowed) == self.state_count:
            return np.array(allowed)
        # The destination state minus the origin state.
        increments = np.arange(self.state_count) - np.arange(self.state_count)[:, None]
        patterns: dict[AllowedTransitions, Array] = {
            "adjacent": np.abs(increments) <= 1,
            "down": increments <= 0,
            "up": increments >= 0,
        }
        return patterns.get(allowed, super().transition_mask)

    @cached_property
    def initial_logit(self) -> MultinomialLogit:
        """The model of the first state, which has a single row."""
        mask = np.ones((1, self.state_count), bool)
        return MultinomialLogit(mask, self.initial_term_count, self.has_ordered_effects)

    @cached_property
    def transition_logit(self) -> MultinomialLogit:
        """The model of the next state, with one row for each previous state."""
        return MultinomialLogit(
            self.transition_mask, self.transition_term_count, self.has_ordered_effects
        )

    @property
    def _logits(self) -> tuple[MultinomialLogit, MultinomialLogit]:
        """The two logit models, in the order of their effects in `ChainParams`."""
        return self.initial_logit, self.transition_logit

    @cached_property
    def has_ordered_states(self) -> bool:
        """Whether permuting the states can change the likelihood.

        It can if a transition is forbidden, or if an ordered effect ranks more than two states.
        With two, a swap only changes the effect's sign.

        Where no permutation changes the likelihood, the states' labels are arbitrary, and a fit is
        free to sort them.
        """
        return not self.transition_mask.all() or (
            self.has_ordered_effects and self.has_effects and self.state_count > 2
        )

    @property
    def has_cell_matrices(self) -> bool:
        """Whether `build_dynamics` gives each cell its own matrix, as unordered effects need.

        Callers use this to estimate the E-step's memory. `ContinuousTimeChain` overrides it.
        """
        return bool(self.transition_term_count) and not self.has_ordered_effects

    # Parameters

    @cached_property
    def array_specs(self) -> list[ArraySpec]:
        """The shape and the domain of each field of `ChainParams`.

        A domain selects the coordinate in which EM's iterates are extrapolated. The first axis of
        the two baselines is class_count if they vary by class, and otherwise 1.
        """
        return [
            ArraySpec((self.initial_distribution_count, self.state_count), "probability"),
            ArraySpec((self.matrix_count, *self.transition_mask.shape), "probability"),
            *(ArraySpec(logit.effect_shape, "logit") for logit in self._logits),
        ]

    @property
    def free_parameter_count(self) -> int:
        """The allowed probabilities, minus one for each row's sum, plus the free effects.

        `logit.is_free` marks a term's effects that are estimated, which excludes those on forbidden
        transitions. `matrix_count` and `initial_distribution_count` are class_count or 1.
        """
        return int(
            self.initial_distribution_count * (self.state_count - 1)
            + self.matrix_count * (self.transition_mask.sum() - self.state_count)
            + sum(logit.term_count * logit.is_free.sum() for logit in self._logits)
        )

    def build_labels(self, columns: DesignColumns) -> list[ParameterLabel]:
        """Label the values in the order of `ChainParams`, with states numbered from 1.

        A suffix names the class, if the value varies by class. The format strings name an unordered
        effect's entry, as in ``transition_effect[1->2|x]``, and `columns` has the terms' names.
        """
        states = range(1, self.state_count + 1)
        return [
            *(
                self._label_probability("initial", f"initial[{state}{suffix}]")
                for suffix in format_class_suffixes(self.initial_distribution_count)
                for state in states
            ),
            *(
                self._label_transition(f"{origin}->{target}{suffix}", origin == target)
                for suffix in format_class_suffixes(self.matrix_count)
                for origin in states
                for target in states
            ),
            *self.initial_logit.build_labels("initial", "{target}|", columns),
            *self.transition_logit.build_labels("transition", "{origin}->{target}|", columns),
        ]

    def _label_probability(self, kind: str, name: str) -> ParameterLabel:
        """Label a probability, which is fixed at 1 if there is only one state."""
        return ParameterLabel(kind, name, fixed_value=1.0 if self.state_count == 1 else None)

    def _label_transition(self, subscript: str, is_diagonal: bool) -> ParameterLabel:
        """Label one entry of `ChainParams.transitions` as the probability ``p[origin->target]``.

        `subscript` is ``origin->target``, with any class. `is_diagonal` matters only in continuous
        time, where the entries are rates and the diagonal is not a parameter.
        """
        return self._label_probability("transition", f"p[{subscript}]")

    def to_standard_units(self, params: ChainParams, units: Standardization) -> ChainParams:
        """Convert the effects to those of the standardized terms.

        The original terms are ``units.term_factors[design]`` times the standardized ones.
        """
        return params._replace(
            initial_effects=units.term_factors["initial"].T @ params.initial_effects,
            transition_effects=units.term_factors["transition"].T @ params.transition_effects,
        )

    def to_user_units(self, params: ChainParams, units: Standardization) -> ChainParams:
        """Invert `to_standard_units`."""
        return params._replace(
            initial_effects=inv(units.term_factors["initial"].T) @ params.initial_effects,
            transition_effects=inv(units.term_factors["transition"].T) @ params.transition_effects,
        )

    # Probabilities and summaries

    def compute_initial_probabilities(self, params: ChainParams, terms: Array) -> Array:
        """Return the initial probabilities, (batch_size, class_count, state_count, point_count).

        The logit model needs an axis of origin states, which is added with length 1 and then
        dropped.
        """
        baseline = params.initial[:, :, None]
        return self.initial_logit.predict_rows(baseline, params.initial_effects, terms)[:, :, 0]

    @cached_property
    def band_weights(self) -> Array:
        """The identity matrix, (state_count, state_count), since each state is one band.

        A *band* is a group of states that reports show as one. Only an AR(1) process needs groups.
        """
        return np.eye(self.state_count)

    def compute_initial_bands(self, params: ChainParams) -> Array:
        """Return the initial probabilities at the terms' means, which are the baseline."""
        return params.initial

    def get_point_estimate_weights(self, probabilities: Array) -> Array:
        """Return the indicators of the most probable states.

        `probabilities` and the result are (state_count, point_count).
        """
        return self.band_weights[:, probabilities.argmax(axis=0)]

    def find_short_lived_states(self, params: ChainParams, panel: Panel) -> list[int]:
        """Return no states, since a discrete-time state lasts at least one step.

        `ContinuousTimeChain` overrides this, to list the states that are left too quickly for the
        panel's time gaps to resolve.
        """
        return []

    def scale_effective_sizes(
        self, sizes: Array, params: ChainParams, units: Standardization
    ) -> Array:
        """Return `sizes`, the effective sample sizes of the transition probabilities, unchanged.

        `ContinuousTimeChain` overrides this to convert them to times at risk, since it reports
        rates.
        """
        return sizes

    # EM

    def collect_statistics(
        self, params: ChainParams, panel: Panel, expectations: Expectations
    ) -> ChainStatistics:
        """Return the M-step's sufficient statistics, from the E-step's result on `panel`."""
        return self._count_states(
            panel, expectations.dynamics, expectations.cell_weights, expectations.transition_counts
        )

    def _count_states(
        self, panel: Panel, dynamics: LatentDynamics, cell_weights: Array, transition_counts: Array
    ) -> ChainStatistics:
        """Sum the posterior over subjects, and over the classes that share a parameter.

        A design with terms also gets the gradient and the curvature for a Newton step in its
        effects. With ordered transition effects, those come from `dynamics.ordered_factors`, the
        per-cell factors that replace a matrix for each cell.
        """
        initial_weights = pool_classes(cell_weights[..., panel.step_slices[0]], self.class_initial)
        initial_logit = None
        if self.state_count > 1 and self.initial_term_count:
            initial_logit = self.initial_logit.collect_statistics(
                initial_weights[:, :, None], dynamics.initial[:, :, None], panel.initial_design
            )

        transition_counts = pool_classes(transition_counts, self.class_transitions)
        transition_logit = None
        if dynamics.ordered_factors is not None:
            cell_weights = pool_classes(cell_weights, self.class_transitions)
            transition_logit = collect_ordered_statistics(
                dynamics.ordered_factors, cell_weights, panel
            )
        elif transition_counts.ndim == 5:  # one matrix for each cell
            if self.transition_term_count:
                transition_logit = self.transition_logit.collect_statistics(
                    transition_counts, dynamics.transitions, panel.incoming_design
                )
            transition_counts = transition_counts.sum(axis=-1)
        return ChainStatistics(
            initial_weights.sum(axis=-1).astype(float),
            transition_counts.astype(float),
            initial_logit,
            transition_logit,
        )

    def compute_effect_information(
        self,
        params: ChainParams,
        panel: Panel,
        dynamics: LatentDynamics,
        cell_weights: Array,
        transition_counts: Array,
    ) -> Array:
        """Return the complete-data information of each free effect, for one parameter set.

        It is per standard deviation of the term, and the initial effects come first.

        That is the information if the states were observed, with the baseline probabilities
        profiled out. The result is a vector. `dynamics` has the probabilities of `build_dynamics`.
        """
        statistics = self._count_states(panel, dynamics, cell_weights, transition_counts)
        information = np.empty(0)
        if statistics.initial_logit is not None:
            pooled_weights = pool_classes(cell_weights, self.class_initial)
            initial_weights = pooled_weights[..., panel.step_slices[0]]
            information = self.initial_logit.compute_information(
                statistics.initial_logit,
                initial_weights.sum(axis=2, keepdims=True),
                params.initial[:, :, None],
                params.initial_effects,
                panel.initial_design,
            )
        if statistics.transition_logit is None:
            return information
        # Row 0 of `outgoing_design` indicates that a transition leaves the cell, and the other rows
        # are that transition's terms. So the weights are those of each transition's origin.
        transition_information = self.transition_logit.compute_information(
            statistics.transition_logit,
            pool_classes(cell_weights, self.class_transitions) * panel.outgoing_design[0],
            params.transitions,
            params.transition_effects,
            panel.outgoing_design[1:],
        )
        return np.r_[information, transition_information]

    def compute_penalty(self, params: ChainParams, panel: Panel) -> Array | float:
        """Return the negative log of the effects' normal prior, (batch_size,), or 0 without any.

        `panel.unit_weight` is the weight that counts as one subject, or 1 without weights. It keeps
        the prior's strength in proportion to a weighted likelihood.
        """
        if not self.has_effects:
            return 0.0
        squared_norm = sum(
            np.square(effects).sum(axis=(1, 2))
            for effects in (params.initial_effects, params.transition_effects)
        )
        return _EFFECT_PRECISION * panel.unit_weight / 2 * squared_norm

    def update_params(
        self, statistics: ChainStatistics, params: ChainParams, panel: Panel
    ) -> ChainParams:
        """Run the M-step of both logit models, with the effects' prior as a ridge penalty.

        The ridge is that of `compute_penalty`. The initial distribution is a logit model with one
        origin state, so that axis is added and then dropped.
        """
        ridge = _EFFECT_PRECISION * panel.unit_weight
        initial, initial_effects = self.initial_logit.update_params(
            statistics.initial_counts[:, :, None],
            statistics.initial_logit,
            params.initial[:, :, None],
            params.initial_effects,
            panel.initial_design,
            ridge,
        )
        transitions, transition_effects = self.transition_logit.update_params(
            statistics.transition_counts,
            statistics.transition_logit,
            params.transitions,
            params.transition_effects,
            panel.transition_design,
            ridge,
        )
        return ChainParams(initial[:, :, 0], transitions, initial_effects, transition_effects)

    def project_params(self, params: ChainParams) -> ChainParams:
        """Renormalize the probabilities, and set forbidden transitions and their effects to 0.

        The 1e-300 turns a row of zeros into a uniform one.

        `transition_logit.normalize_rows` applies the transition mask, and `is_free` is false for
        the effects on forbidden transitions.
        """
        return ChainParams(
            normalize_rows(params.initial + 1e-300),
            self.transition_logit.normalize_rows(params.transitions),
            params.initial_effects,
            params.transition_effects * self.transition_logit.is_free,
        )

    # Starts and relabeling. These ignore the transition mask, which `project_params` applies.

    def initialize_params(
        self, panel: Panel, rng: np.random.Generator | None = None, is_diffuse: bool = False
    ) -> ChainParams:
        """Return one starting parameter set with no effects: the default, or a random one.

        The transitions are persistent, that is, mostly on the diagonal, unless `rng` is supplied
        and `is_diffuse`. The constants are heuristics. The default diagonal exceeds 0.75, and the
        Dirichlet concentration of 5 keeps the initial probabilities away from 0.
        """
        state_count = self.state_count
        if rng is None:  # later classes have larger diagonals, which breaks their symmetry
            diagonals = 3.0 * state_count * np.arange(1, self.matrix_count + 1)[:, None, None]
            transitions = (1 + diagonals * np.eye(state_count)) / (state_count + diagonals)
            initial = np.full((self.initial_distribution_count, state_count), 1 / state_count)
        else:
            matrices = [self.draw_matrix(rng, not is_diffuse) for _ in range(self.matrix_count)]
            transitions = np.array(matrices)
            initial = rng.dirichlet(np.full(state_count, 5.0), self.initial_distribution_count)
        effects = (np.zeros((1, *logit.effect_shape)) for logit in self._logits)
        return ChainParams(initial[None], transitions[None], *effects)

    def draw_matrix(self, rng: np.random.Generator, is_persistent: bool) -> Array:
        """Draw a transition matrix. If `is_persistent`, each diagonal entry exceeds 0.5.

        The shape is (state_count, state_count). It is a starting value for EM, and mixes random
        rows with the identity, whose weight in a persistent row is uniform from 0.5 to 0.95.
        """
        diagonal_weights = rng.uniform(0.5, 0.95, (self.state_count, 1)) if is_persistent else 0.0
        # Normalized exponentials are uniform on the simplex. The 0.02 keeps each entry away from 0.
        rows = normalize_rows(rng.exponential(size=self.transition_mask.shape) + 0.02)
        return diagonal_weights * np.eye(self.state_count) + (1 - diagonal_weights) * rows

    def shrink_probabilities(self, params: ChainParams, weight: float) -> ChainParams:
        """Mix the probabilities with uniform ones of this `weight`, since EM keeps a 0 at 0."""
        allowed_counts = self.transition_mask.sum(axis=1, keepdims=True)
        weighted_uniform = weight / allowed_counts * self.transition_mask
        return params._replace(
            initial=(1 - weight) * params.initial + weight / self.state_count,
            transitions=(1 - weight) * params.transitions + weighted_uniform,
        )

    def shrink_params(self, params: ChainParams, weight: float) -> ChainParams:
        """Move a start away from where EM stalls: probabilities of 0, and extreme effects."""
        limits = -_MAX_START_EFFECT, _MAX_START_EFFECT
        return self.shrink_probabilities(params, weight)._replace(
            initial_effects=params.initial_effects.clip(*limits),
            transition_effects=params.transition_effects.clip(*limits),
        )

    def take_states(self, params: ChainParams, source: Array) -> ChainParams:
        """Return parameters in which state j is a copy of state ``source[j]``.

        `source`, (new_state_count,), can reorder, drop or duplicate states. Copies of one state
        divide its probability equally. The 1e-300 makes a row uniform if all of its probability was
        dropped.

        `select_states` re-expresses the effects for the logit models of the new number of states.
        """
        proportions = 1 / np.bincount(source)[source]
        new_chain = self.replace_counts(len(source), self.class_count)
        transitions = params.transitions[:, :, source[:, None], source]
        return ChainParams(
            normalize_rows(params.initial[..., source] * proportions + 1e-300),
            normalize_rows(transitions * proportions + 1e-300),
            self.initial_logit.select_states(
                params.initial_effects, source, new_chain.initial_logit
            ),
            self.transition_logit.select_states(
                params.transition_effects, source, new_chain.transition_logit
            ),
        )

    def take_classes(self, params: ChainParams, source: Array) -> ChainParams:
        """Return parameters in which class j is a copy of class ``source[j]``.

        `source` is (new_class_count,). A baseline that the classes share keeps its axis of length
        1, and the effects never vary by class.
        """
        return params._replace(
            initial=params.initial[:, source if self.class_initial else [0]],
            transitions=params.transitions[:, source if self.class_transitions else [0]],
        )

    def extend_states(self, params: ChainParams, state_count: int) -> tuple[Array, ChainParams]:
        """Add states at the same likelihood. Return the source of each state, and the parameters.

        If the order of the states matters, copies between them would change the model. The new
        states then come last, and are never entered.

        Otherwise they are duplicates of existing states. The source, (state_count,), is the old
        state that each new state copies, by which the caller extends the emission.
        """
        old_count = self.state_count
        if not self.replace_counts(state_count, self.class_count).has_ordered_states:
            source = np.sort(np.arange(state_count) % old_count)
            return source, self.take_states(params, source)
        source = np.arange(state_count).clip(max=old_count - 1)
        extended = self.take_states(params, source)
        # The new states have no initial probability and no transitions into them.
        extended.initial[...] = 0
        extended.initial[..., :old_count] = params.initial
        extended.transitions[...] = np.eye(state_count)
        extended.transitions[..., :old_count, :old_count] = params.transitions
        if self.has_ordered_effects and old_count > 1:  # the effects are unchanged
            extended = params._replace(initial=extended.initial, transitions=extended.transitions)
        return source, extended


class DiscreteTimeChain(DiscreteTimeProcess[ChainParams], MarkovChain):
    """A chain whose `transitions` are the probabilities of one step."""

    def compute_transition_matrices(
        self, params: ChainParams, inputs: Array, step: int = 1
    ) -> Array:
        """Return the matrices at the terms `inputs`, with a last axis of points, or of length 1.

        `step` has no effect, since the chain depends on time only through its terms.
        """
        return self.transition_logit.predict_rows(
            params.transitions, params.transition_effects, inputs
        )

    def propagate_states(
        self, params: ChainParams, probabilities: Array, inputs: Array, step: int = 1
    ) -> Array:
        """Advance `probabilities`, (batch_size, class_count, state_count, point_count), one step.

        Without effects, all points use the baseline matrix, and one product suffices.
        """
        if params.transition_effects.size:
            return super().propagate_states(params, probabilities, inputs)
        return params.transitions.mT @ probabilities

    def build_dynamics(self, params: ChainParams, panel: Panel) -> LatentDynamics:
        """Return the probabilities on the cells of `panel`, for the forward-backward recursions.

        Without effects, all cells use the baseline matrix. Unordered effects need a matrix for each
        cell. Ordered ones, with one coefficient for each term, factorize into multipliers of each
        cell's densities, so the baseline matrix suffices.
        """
        initial = self.compute_initial_probabilities(params, panel.initial_design)
        if not params.transition_effects.size:
            return LatentDynamics(initial, params.transitions)
        if not self.has_ordered_effects:
            matrices = self.compute_transition_matrices(params, panel.incoming_design)
            return LatentDynamics(initial, matrices)
        # Clipping keeps each row's normalizer positive. An ordered effect has effect_count = 1, and
        # `state_scores` are the centered state indices k.
        factors = factorize_ordered_effect(
            clip_probabilities(params.transitions, panel.table.dtype),
            params.transition_effects[..., 0],
            self.transition_logit.state_scores,
            panel,
        )
        return LatentDynamics(initial, params.transitions, factors)

    def compute_horizon_matrices(
        self, params: ChainParams, horizon: float, terms: Array | None = None
    ) -> Array:
        """Return the matrices over `horizon` steps, shaped as `transitions`.

        `terms`, (transition_term_count, 1), are constant over those steps, and default to their
        means.
        """
        matrices = params.transitions
        if terms is not None:
            matrices = self.compute_transition_matrices(params, terms)[..., 0]
        return matrix_power(matrices, int(horizon))

    def find_reachable_states(self, horizon: float) -> Array:
        """Mark the pairs of states joined by `horizon` allowed transitions, as a boolean power.

        The result is (state_count, state_count). Any other pair has a probability of exactly 0.
        """
        return matrix_power(self.transition_mask, int(horizon))
