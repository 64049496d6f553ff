"""A latent first-order autoregression z, discretized on a grid whose points act as states.

The first z is normal with a variance of 1, and `ar1_kernel` has its transitions. Those with the
same gap, period, group and terms share a matrix, and unique_count is the number of those.
`latent_process` defines the other axes, and `ar1_time` has the two concrete classes.

Terms. A *step* is the index, from 0, of a latent value in one subject's sequence, and a *cell* is
one step of one subject. A cell has a *row* if its response is observed. A `Panel` is the encoded
data. Its cells are sorted by step, and its subjects by decreasing length, so the subjects at a step
are a prefix of those at the step before. The *batch* axis indexes parameter sets that are processed
together, such as starts or resamples. A *point* is any subject or cell for which a result is
requested. A subject's *class* is a latent group that does not change, and a class axis has length 1
where the classes share the value. *Terms* are centered covariates of the first mean or of the
drift. The `inputs` of a transition are its terms in discrete time, and its time gap in continuous
time, followed by the group design. A *period* is a range of consecutive steps, and an *origin* is
the state before a transition. *Coordinates* are the unconstrained values that the optimizer varies,
stored in the same record as the parameters.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self
from weakref import WeakKeyDictionary

import numpy as np
from numpy.linalg import inv

from .._typing import Array
from .ar1_kernel import AR1Kernel, UniqueTransitions, compute_decay_rate
from .component import (
    ArraySpec,
    DesignColumns,
    DifferentiableComponent,
    Expectations,
    ParameterLabel,
    Standardization,
    label_columns,
    label_subscripts,
)
from .densities.skewed_t import SkewedT
from .indexed_matrices import NodeWeights, apply_indexed_matrices
from .latent_process import LatentProcess, format_class_suffixes, pool_classes
from .numerics import normalize_rows
from .panel import Panel, split_group_terms
from .parameters import AR1Params
from .recursions import LatentDynamics, run_forward_recursion
from .structure import AR1Spec

BAND_COUNT = 5
_MAX_PERIOD_COUNT = 6  # limits the number of parameters in a study with many visits
_MAX_EXACT_COUNT = 200  # distinct drifts for which `propagate_states` builds a matrix each
_PRIOR_DECAY_RATE = 0.135  # -log(autocorrelation), at the start and at the center of its prior

# The prior standard deviation of each field's coordinates, chosen with `benchmarks/deletion.py`.
_PRIOR_SDS = (
    1.0,  # log decay rate
    0.5,  # drift
    0.2,  # log innovation scale
    1.0,  # initial mean
    1.0,  # initial effects
    0.5,  # transition effects
    0.3,  # arctanh of the skew
    0.4,  # each period's log decay
    0.3,  # each period's log scale
    0.15,  # the drift at each knot
    0.3,  # the log scale at each knot
    0.7,  # each group's log decay
    0.4,  # each group's log scale
)


class IndexedTransitions(NamedTuple):
    """The distinct transitions among those of some points."""

    unique: UniqueTransitions
    inverse: Array  #: for each point, the index of its transition


# Finding the distinct transitions sorts the cells, which is too slow to repeat in each iteration.
_PANEL_TRANSITIONS = WeakKeyDictionary[Panel, dict[tuple[object, bool], IndexedTransitions]]()


@dataclass(frozen=True)
class AR1Process(LatentProcess[AR1Params], DifferentiableComponent[AR1Params]):
    """The process on a grid of `state_count` points. `density` is that of the innovations.

    Reports summarize the grid by *bands*, the quintiles of the standard normal distribution.
    `is_interpolated` lets `build_dynamics` approximate the matrices of continuous terms.
    """

    spec: AR1Spec
    density: SkewedT
    group_term_count: int
    is_interpolated: bool = False

    params_type = AR1Params
    prior_sds = _PRIOR_SDS
    state_noun = "band"

    @cached_property
    def kernel(self) -> AR1Kernel:
        """The transitions. `density.free_param_count` is 0 for normal innovations."""
        has_origin_effects = self.spec.has_origin_effects and self.density.free_param_count > 0
        return AR1Kernel(self.state_count, self.density, has_origin_effects)

    @property
    def grid(self) -> Array:
        """The value of z in each state."""
        return self.kernel.grid

    @property
    def knot_count(self) -> int:
        """The number of coefficients of each origin effect."""
        return self.kernel.origin_bases.shape[1]

    @cached_property
    def period_count(self) -> int:
        """The number of periods, or 0 if all transitions are alike, as with normal errors.

        `spec.transition_count` is the number of transitions in the study, which is 0 in continuous
        time. `density.free_param_count` is 1 for skewed t innovations, and 0 for normal ones.
        """
        period_count = min(self.spec.transition_count, _MAX_PERIOD_COUNT)
        return period_count if period_count > 1 and self.density.free_param_count else 0

    # Parameters

    @cached_property
    def array_specs(self) -> list[ArraySpec]:
        """The shape and the domain of each field of `AR1Params`.

        The first three are the autocorrelation, the drift and the innovation scale. `matrix_count`
        and `initial_distribution_count` are class_count if the classes have their own transitions
        or initial distributions, and otherwise 1.
        """
        unconstrained_sizes = (
            self.initial_distribution_count,
            self.initial_term_count,
            self.transition_term_count,
            self.density.free_param_count,
            *np.repeat([self.period_count, self.knot_count, self.group_term_count], 2).tolist(),
        )
        return [
            ArraySpec((1,), "positive"),
            ArraySpec((self.matrix_count,)),
            ArraySpec((self.matrix_count,), "positive"),
            *(ArraySpec((size,)) for size in unconstrained_sizes),
        ]

    @property
    def free_parameter_count(self) -> int:
        """The number of values minus that of the constraints.

        The classes' initial means sum to 0. So do their drifts, unless `spec.has_drift`, which
        means that the formula has no time trend to describe a common drift. The origin effects
        have two means of 0, and one slope of 0.
        """
        constraint_count = 1 + (not self.spec.has_drift) + 3 * bool(self.knot_count)
        return sum(spec.shape[0] for spec in self.array_specs) - constraint_count

    def build_labels(self, columns: DesignColumns) -> list[ParameterLabel]:
        """Label the values in the order of `AR1Params`.

        In the public names, "persistence" is the autocorrelation, "moves" the innovation scale,
        "first" the initial mean, and "forgetting" the log decay of a period or a group.

        "level" is the public prefix of the AR(1) parameters. `columns` has the column names of each
        design, and reports omit a label that has a `fixed_value`.
        """

        def label_classes(name: str, count: int, is_free: bool) -> list[ParameterLabel]:
            """Label a value for each of `count` classes. A single one is 0 unless `is_free`."""
            fixed_value = None if is_free or count > 1 else 0
            return [
                ParameterLabel("level", f"level[{name}{suffix}]", fixed_value=fixed_value)
                for suffix in format_class_suffixes(count)
            ]

        periods = range(1, self.period_count + 1)
        knots = range(1, self.knot_count + 1)
        return [
            ParameterLabel("level", "level[persistence]"),
            *label_classes("drift", self.matrix_count, self.spec.has_drift),
            *label_classes("moves", self.matrix_count, is_free=True),
            *label_classes("first", self.initial_distribution_count, is_free=False),
            *label_columns("initial_effect", columns["initial"]),
            *label_columns("transition_effect", columns["transition"]),
            *label_subscripts("shape", self.density.shape_names, "move "),
            *label_subscripts("shape", periods, "forgetting|"),
            *label_subscripts("shape", periods, "moves|"),
            *label_subscripts("shape", knots, "drift at knot|"),
            *label_subscripts("shape", knots, "moves at knot|"),
            *label_subscripts("shape", columns["group"], "forgetting|"),
            *label_subscripts("shape", columns["group"], "moves|"),
        ]

    def take_classes(self, params: AR1Params, source: Array) -> AR1Params:
        """Return parameters in which class j is a copy of class ``source[j]``.

        A value that the classes share keeps its axis of length 1.

        `source` is (new_class_count,). `class_transitions` and `class_initial` say whether the
        transitions and the initial distribution vary by class.
        """
        transition_source = source if self.class_transitions else [0]
        return params._replace(
            drift=params.drift[:, transition_source],
            innovation_scale=params.innovation_scale[:, transition_source],
            initial_mean=params.initial_mean[:, source if self.class_initial else [0]],
        )

    def to_standard_units(self, params: AR1Params, units: Standardization) -> AR1Params:
        """Convert the effects to those of the standardized terms. z itself has no units.

        The original terms are ``units.term_factors[design]`` times the standardized ones.
        """
        return params._replace(
            initial_effects=params.initial_effects @ units.term_factors["initial"],
            transition_effects=params.transition_effects @ units.term_factors["transition"],
        )

    def to_user_units(self, params: AR1Params, units: Standardization) -> AR1Params:
        """Invert `to_standard_units`."""
        return params._replace(
            initial_effects=params.initial_effects @ inv(units.term_factors["initial"]),
            transition_effects=params.transition_effects @ inv(units.term_factors["transition"]),
        )

    # Probabilities

    def _compute_initial_means(self, params: AR1Params, terms: Array) -> Array:
        """Return the mean of the first z, (batch_size, class_count, point_count).

        It is clipped to the grid, so that the initial density cannot underflow at every grid point.
        """
        means = params.initial_mean[:, :, None]
        if self.initial_term_count:
            means = means + (params.initial_effects @ terms)[:, None]
        return means.clip(self.grid[0], self.grid[-1])

    def compute_initial_probabilities(self, params: AR1Params, terms: Array) -> Array:
        """Return the normal density of the first z, normalized over the grid.

        The shape is (batch_size, class_count, state_count, point_count), for `terms`
        (initial_term_count, point_count).
        """
        means = self._compute_initial_means(params, terms)
        distances: Array = self.grid[:, None] - means[:, :, None]
        weights = np.exp(-(distances**2) / 2)
        return weights / weights.sum(axis=2, keepdims=True)

    @property
    @abstractmethod
    def _time_table(self) -> tuple[Array, Array]:
        """The gap, in median gaps, and the period of each transition that time distinguishes."""

    @abstractmethod
    def _split_inputs(self, inputs: Array, steps: Array | int) -> tuple[Array, Array]:
        """Return the index in `_time_table` of the transitions into `steps`, and their terms.

        `inputs` lack the group design. The indices are (point_count or 1,).
        """

    def coarsen_gaps(self) -> Self:
        """Return an approximation with fewer distinct gaps. By default it is the process itself."""
        return self

    @cached_property
    def _table(self) -> UniqueTransitions:
        """Each entry of `_time_table` in each group, with terms of 0."""
        gaps, periods = self._time_table
        entries, groups = np.indices((len(gaps), 1 + self.group_term_count)).reshape(2, -1)
        is_period = np.arange(self.period_count)[:, None] == periods[entries]
        is_group = np.arange(1, 1 + self.group_term_count)[:, None] == groups
        terms = np.zeros((self.transition_term_count, len(entries)))
        return UniqueTransitions(
            gaps[entries], np.vstack([is_period, is_group], dtype=float), terms
        )

    def _locate_transitions(self, inputs: Array, steps: Array | int) -> tuple[Array, Array]:
        """Return the index in `_table` of each transition into `steps`, and its terms."""
        inputs, is_member = split_group_terms(inputs, self.group_term_count)
        indices, terms = self._split_inputs(inputs, steps)
        if self.group_term_count:
            groups = np.arange(1, 1 + self.group_term_count) @ is_member
            indices = indices * (1 + self.group_term_count) + groups
        return indices, terms

    def _deduplicate_transitions(self, indices: Array, terms: Array) -> IndexedTransitions:
        """Find the distinct pairs of an index in `_table` and `terms`, which may have no rows."""
        if not len(terms):
            indices, inverse = np.unique(indices, return_inverse=True)
            return IndexedTransitions(self._table.take_transitions(indices), inverse)
        keys = np.vstack([np.broadcast_to(indices, terms.shape[1]), terms])
        keys, inverse = np.unique(keys, axis=1, return_inverse=True)
        unique = self._table.take_transitions(keys[0].astype(np.intp))
        return IndexedTransitions(unique._replace(terms=keys[1:]), inverse)

    def _get_panel_transitions(self, panel: Panel, has_terms: bool = True) -> IndexedTransitions:
        """Return the distinct transitions into the cells of `panel`, which are cached.

        Unless `has_terms`, the terms are 0. The cache is keyed by the process too, whose options
        determine the grouping, and its entry is freed with the panel.
        """
        cache = _PANEL_TRANSITIONS.setdefault(panel, {})
        key = self, has_terms
        if key not in cache:
            _, steps = panel.list_cells()
            inputs = panel.transition_inputs * (steps > 0)  # no transition enters a first step
            indices, terms = self._locate_transitions(inputs, steps)
            cache[key] = self._deduplicate_transitions(indices, terms if has_terms else terms[:0])
        return cache[key]

    @cached_property
    def _matrix_cache(self) -> list[tuple[AR1Params, Array, Array]]:
        """The last parameters, their matrices of `_table`, and the mask of those already built.

        The dataclass is frozen, so the cache is a list that is changed in place.
        """
        return []

    def _lookup_matrices(
        self, params: AR1Params, indices: Array, terms: Array
    ) -> tuple[Array, Array]:
        """Return matrices for the result of `_locate_transitions`, and each point's index in them.

        There may be one index for all points. Without terms, the matrices of the last `params` are
        cached, since population estimates need them at each visit.
        """
        if len(terms):
            unique, inverse = self._deduplicate_transitions(indices, terms)
            return self.kernel.build_matrices(params, unique)[0], inverse
        entry = next((entry for entry in self._matrix_cache if entry[0] is params), None)
        if entry is None:
            size = len(self._table.gaps)
            table = np.empty((*params.drift.shape, size, self.state_count, self.state_count))
            entry = params, np.moveaxis(table, 2, -1), np.zeros(size, bool)
            self._matrix_cache[:] = [entry]
        _, matrices, is_built = entry
        if not is_built[indices].all():
            missing = np.setdiff1d(indices, np.flatnonzero(is_built))
            transitions = self._table.take_transitions(missing)
            matrices[..., missing] = self.kernel.build_matrices(params, transitions)[0]
            is_built[missing] = True
        return matrices, indices

    def compute_transition_matrices(self, params: AR1Params, inputs: Array, step: int = 1) -> Array:
        """Return the matrices into `step`, with a last axis of the points, or of length 1.

        The shape is (batch_size, class_count, state_count, state_count, point_count or 1).
        """
        matrices, indices = self._lookup_matrices(params, *self._locate_transitions(inputs, step))
        return matrices[..., indices]

    def propagate_states(
        self, params: AR1Params, probabilities: Array, inputs: Array, step: int = 1
    ) -> Array:
        """Return the state distribution at `step`, from the `probabilities` at the step before.

        Both are (batch_size, class_count, state_count, point_count), and a single distribution is
        repeated for all points. For many points with continuous terms, the matrices are
        interpolated.
        """
        if inputs.shape[1] > probabilities.shape[-1]:
            probabilities = probabilities.repeat(inputs.shape[1], axis=-1)
        indices, terms = self._locate_transitions(inputs, step)
        if len(terms) and len(np.unique(params.transition_effects @ terms)) > _MAX_EXACT_COUNT:
            base, indices = self._deduplicate_transitions(indices, terms[:0])
            nodes = self._weight_nodes(params, base, terms, float)
            matrices, _ = self.kernel.build_matrices(params, base, float, nodes.nodes)
            origins = nodes.expand_origins(probabilities, slice(None))
            return np.abs(apply_indexed_matrices(matrices.swapaxes(2, 3), indices, origins))
        matrices, indices = self._lookup_matrices(params, indices, terms)
        # Swapping the origin and destination axes makes the product sum over the origins.
        return apply_indexed_matrices(matrices.swapaxes(2, 3), indices, probabilities)

    def count_matrices(self, panel: Panel) -> int:
        """Return the number of distinct transitions in `panel`, apart from their terms."""
        return len(self._get_panel_transitions(panel, has_terms=False).unique.gaps)

    def build_dynamics(self, params: AR1Params, panel: Panel) -> LatentDynamics:
        """Return the initial probabilities and the distinct matrices, with each cell's index.

        A continuous term gives each subject matrices of its own. With `is_interpolated`, they are
        interpolated in the terms' effect on the drift, if that takes fewer matrices. None stands
        for the ordered covariate effects that only a Markov chain has.
        """
        dtype = panel.table.dtype.type
        initial = self.compute_initial_probabilities(params, panel.initial_design)
        unique, inverse = self._get_panel_transitions(panel)
        if self.is_interpolated and len(unique.gaps) > 4 * self.count_matrices(panel):
            base, base_inverse = self._get_panel_transitions(panel, has_terms=False)
            weights = self._weight_nodes(params, base, panel.incoming_design, dtype)
            if len(weights.nodes) * len(base.gaps) < len(unique.gaps):
                matrices, cache = self.kernel.build_matrices(params, base, dtype, weights.nodes)
                return LatentDynamics(initial, matrices, None, cache, base_inverse, weights)
        matrices, cache = self.kernel.build_matrices(params, unique, dtype)
        return LatentDynamics(initial, matrices, None, cache, inverse)

    def _weight_nodes(
        self, params: AR1Params, transitions: UniqueTransitions, terms: Array, dtype: type
    ) -> NodeWeights:
        """Interpolate the effect on the drift of `terms`, (transition_term_count, point_count).

        Adjacent nodes shift z by at most half the least scale of `transitions`, or a quarter for a
        normal density, whose tails change faster. A probability is then within about 0.5%. The
        spacing is a power of the square root of 2, so that its derivative in the parameters is 0.
        """
        coefficients = self.kernel.compute_coefficients(params, transitions)
        drift_scale = (coefficients.scale / coefficients.gain)[..., self.state_count // 2].min()
        exponent = np.floor(2 * np.log2(drift_scale)) / 2 - 1 - self.density.has_light_tails
        return NodeWeights.from_values(params.transition_effects @ terms, 2**exponent, dtype)

    # Summaries

    def compute_means(self, params: AR1Params, panel: Panel) -> Array:
        """Return the prior mean of z, (batch_size, class_count, cell_count).

        It is the mean given the class and the covariates, but no response, so it comes from the
        filter with densities of 1.
        """
        shape = len(params.drift), 1, self.state_count, panel.cell_count
        densities = np.broadcast_to(panel.table.dtype.type(1), shape)
        dynamics = self.build_dynamics(params, panel)
        filtered = run_forward_recursion(densities, dynamics, self.class_count, panel.step_slices)
        grid = self.grid.astype(densities.dtype)
        return np.concatenate([grid @ states for states in filtered.updated], axis=-1)

    def compute_innovations(
        self, panel: Panel, dynamics: LatentDynamics, cell_weights: Array
    ) -> Array:
        """Return the posterior mean of ``z - E[z | previous z]``, (batch_size, cell_count).

        Unlike z among those who have not dropped out, it has a mean of 0 under dropout at random.
        `cell_weights` are the joint posterior of the class and the state, (batch_size, class_count,
        state_count, cell_count).
        """
        assert dynamics.matrix_indices is not None
        later = slice(panel.subject_count, None)
        # E[z | previous z] for each origin of each later cell.
        means = np.moveaxis(np.moveaxis(dynamics.transitions, -1, 2) @ self.grid, 2, -1)
        means = means[..., dynamics.matrix_indices[later]]
        origins = cell_weights[..., panel.previous_cells]
        if dynamics.node_weights is not None:
            origins = dynamics.node_weights.expand_origins(origins, later)
        # Within each class: its posterior probability, and that times the posterior means.
        class_weights = cell_weights.sum(axis=2)
        innovations = self.grid @ cell_weights
        innovations[..., later] -= (means * origins).sum(axis=2)
        first = panel.step_slices[0]
        innovations[..., first] -= self.grid @ dynamics.initial * class_weights[..., first]
        return innovations.sum(axis=1) / class_weights.sum(axis=1)

    @cached_property
    def band_weights(self) -> Array:
        """The proportion of each grid point in each quintile, (band_count, state_count).

        Each point covers an interval of cumulative standard normal probability. A point whose
        interval contains a quintile's edge is divided between two bands.
        """
        edges = np.r_[0, normalize_rows(np.exp(-(self.grid**2) / 2)).cumsum()]
        levels = np.arange(BAND_COUNT + 1)[:, None] / BAND_COUNT
        proportions_below = (levels - edges[:-1]) / np.diff(edges)
        return np.diff(proportions_below.clip(0, 1), axis=0)

    def compute_initial_bands(self, params: AR1Params) -> Array:
        """Return the initial probability of each band, at the terms' means.

        The shape is (batch_size, class_count, band_count).
        """
        mean_terms = np.zeros((self.initial_term_count, 1))
        return self.compute_initial_probabilities(params, mean_terms)[..., 0] @ self.band_weights.T

    def get_point_estimate_weights(self, probabilities: Array) -> Array:
        """Return `probabilities`, since the point estimate of a continuous value is its mean.

        They are (state_count, point_count), and the caller averages each state's value with them. A
        Markov chain instead returns the indicator of the most probable state.
        """
        return probabilities

    def find_reachable_states(self, horizon: float) -> Array:
        """Mark no transition between bands as estimated from counts, (band_count, band_count).

        Callers base count-like intervals on the marked entries. Here the probabilities come from
        the autoregression's parameters instead.
        """
        return np.zeros((BAND_COUNT, BAND_COUNT), bool)

    # Unconstrained coordinates

    def _center_classes(self, params: AR1Params) -> AR1Params:
        """Subtract the mean over the classes from the initial means, and from the drifts.

        The formula's intercept and time trend describe those means, so they would not be
        identified. With `spec.has_drift` the formula has no time trend, and the mean drift is kept.
        """
        common_drift = 0 if self.spec.has_drift else params.drift.mean(axis=1, keepdims=True)
        return params._replace(
            drift=params.drift - common_drift,
            initial_mean=params.initial_mean - params.initial_mean.mean(axis=1, keepdims=True),
        )

    def from_unconstrained(self, coordinates: AR1Params) -> AR1Params:
        """Convert coordinates to parameters.

        The autocorrelation's coordinate is ``log(decay rate / _PRIOR_DECAY_RATE)``, the innovation
        scale's is its log, and the skew's is its arctanh.
        """
        decay_rate = _PRIOR_DECAY_RATE * np.exp(coordinates.autocorrelation)
        return self._center_classes(coordinates)._replace(
            autocorrelation=np.exp(-decay_rate),
            innovation_scale=np.exp(coordinates.innovation_scale),
            skew=np.tanh(coordinates.skew),
        )

    def to_unconstrained(self, params: AR1Params) -> AR1Params:
        """Invert `from_unconstrained`. Clipping keeps the skew's coordinate finite."""
        return params._replace(
            autocorrelation=np.log(compute_decay_rate(params) / _PRIOR_DECAY_RATE),
            innovation_scale=np.log(params.innovation_scale),
            skew=np.arctanh(params.skew.clip(-0.999, 0.999)),
        )

    def compute_gradient(
        self, params: AR1Params, panel: Panel, expectations: Expectations
    ) -> AR1Params:
        """Return the gradient of the log-likelihood of `panel` in the coordinates.

        By Fisher's identity, it is the complete-data gradient weighted by the posterior in
        `expectations`. `pool_classes` sums over the classes if they share the parameters.
        """
        dynamics = expectations.dynamics
        counts = pool_classes(expectations.transition_counts, self.class_transitions)
        gradient = self.kernel.compute_gradient(
            params, dynamics.cache, dynamics.transitions, counts
        )
        if (nodes := dynamics.node_weights) is not None:
            cell_scores = (nodes.scores * nodes.slopes).sum(axis=1)
            gradient = gradient._replace(transition_effects=cell_scores @ panel.incoming_design.T)

        initial_weights = expectations.cell_weights[..., panel.step_slices[0]]
        # The derivative in the initial mean is the first z's posterior mean minus its prior mean.
        initial_means = self.grid @ dynamics.initial
        d_initial = self.grid @ initial_weights - initial_weights.sum(axis=2) * initial_means
        gradient = gradient._replace(
            initial_mean=pool_classes(d_initial.sum(axis=-1), self.class_initial),
            initial_effects=d_initial.sum(axis=1) @ panel.initial_design.T,
        )
        # Centering is an orthogonal projection, so the chain rule applies it to the gradient too.
        return self._center_classes(gradient)
