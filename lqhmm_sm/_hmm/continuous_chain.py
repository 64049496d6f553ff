"""A hidden Markov chain in continuous time, whose transition matrix is ``expm(R * time_gap)``.

The rate matrix R is stored in `ChainParams.transitions`, T: the rate from h to k is
``T[h, k] / T[h, h]``. In the original units the diagonal is 1, so the other entries are the rates.
In standardized units each row sums to 1, so the starts and EM's extrapolation treat T as they do a
matrix of probabilities. `latent_process` defines the axes.

Terms. A *step* is the index, from 0, of a latent value in one subject's sequence, and a *cell* is
one step of one subject. A cell has a *row* if its response is observed. The *batch* axis indexes
parameter sets that are processed together, such as starts or resamples. A subject's *class* is a
latent group that does not change. T is (batch_size, class_count or 1, state_count, state_count). A
cell's *time gap* is the time since the previous step, and the gaps are the only row of `inputs` and
of `panel.transition_inputs`. Standardized time is in units of the median gap, `units.time_unit`.
"""

from functools import cached_property

import numpy as np

from .._typing import Array
from .component import Expectations, ParameterLabel, Standardization
from .latent_process import ContinuousTimeProcess, pool_classes
from .least_squares import project_onto_columns
from .markov_chain import ChainStatistics, MarkovChain
from .matrix_exponential import compute_expm, differentiate_expm
from .numerics import clip_probabilities, get_diagonals, normalize_rows
from .panel import Panel
from .parameters import ChainParams
from .recursions import LatentDynamics

_MAX_RATE = 1e6  # transitions in a median time gap
# Time gaps in units of the median, eight to each doubling. Linear interpolation between them
# changes a transition probability by less than about 0.0005.
_GAP_LATTICE = np.r_[0, 2 ** np.arange(-10, 30, 1 / 8)]


class ContinuousTimeChain(ContinuousTimeProcess[ChainParams], MarkovChain):
    """A chain with constant transition rates, on which covariates have no effect."""

    has_cell_matrices = True  # each cell has its own time gap

    @cached_property
    def transition_mask(self) -> Array:
        """Whether each transition is allowed. Remaining in a state always is.

        The base class's mask, (state_count, state_count), is the user's and may forbid the
        diagonal. Here T[h, h] is the divisor of the rates, so it must be positive.
        """
        return super().transition_mask | np.eye(self.state_count, dtype=bool)

    def _label_transition(self, subscript: str, is_diagonal: bool) -> ParameterLabel:
        """Label a rate as ``rate[origin->target]``. The diagonal is fixed at 1.

        `subscript` is ``origin->target``, with any class. Reports omit a label with a
        `fixed_value`.
        """
        fixed_value = 1.0 if is_diagonal else None
        return ParameterLabel("rate", f"rate[{subscript}]", fixed_value=fixed_value)

    def _compute_rates(self, params: ChainParams) -> Array:
        """Return R with a zero diagonal, (batch_size, class_count, state_count, state_count)."""
        diagonals = get_diagonals(params.transitions)[..., None]
        return params.transitions / diagonals * ~np.eye(self.state_count, dtype=bool)

    def compute_transition_matrices(
        self, params: ChainParams, inputs: Array, step: int = 1
    ) -> Array:
        """Return ``expm(R * gap)``, shaped as T with a last axis of the gaps in `inputs`.

        `inputs` is (1, gap_count). `step` has no effect, since the rates are constant.
        """
        return compute_expm(self._compute_rates(params), inputs[0]).matrices

    def build_dynamics(self, params: ChainParams, panel: Panel) -> LatentDynamics:
        """Return the initial probabilities, and the transition matrix into each cell.

        In single precision, which only the optimizer uses, the matrices are interpolated between
        those of `_GAP_LATTICE`. The interpolation weights, or None, and the exponential's
        intermediate values are cached for `collect_statistics`.

        `panel.initial_design` has the covariates of the first state, (term_count, subject_count).
        The matrices are shaped as T, with a last axis of cells.
        """
        initial = self.compute_initial_probabilities(params, panel.initial_design)
        rates = self._compute_rates(params)
        time_gaps = panel.transition_inputs[0]
        if time_gaps.dtype != np.float32:
            expm = compute_expm(rates, time_gaps)
            return LatentDynamics(initial, expm.matrices, cache=(expm, None))
        lattice_gaps, weights = _interpolate_gaps(time_gaps)
        expm = compute_expm(rates, lattice_gaps)
        lattice_matrices = clip_probabilities(expm.matrices, weights.dtype)
        matrices = project_onto_columns(lattice_matrices, weights.T)
        return LatentDynamics(initial, matrices, cache=(expm, weights))

    # Summaries

    def compute_horizon_matrices(
        self, params: ChainParams, horizon: float, terms: Array | None = None
    ) -> Array:
        """Return ``expm(R * horizon)``, shaped as T. There are no transition `terms`."""
        return self.compute_transition_matrices(params, np.array([[horizon]]))[..., 0]

    def compute_exit_rates(self, params: ChainParams) -> Array:
        """Return the total rate of leaving each state, (batch_size, class_count, state_count)."""
        return self._compute_rates(params).sum(axis=-1)

    def find_reachable_states(self, horizon: float) -> Array:
        """Mark the pairs of states that a path of allowed transitions joins.

        Any positive length of time allows any number of transitions, so `horizon` is ignored. The
        mask has a true diagonal, so its boolean power, (state_count, state_count), covers all paths
        of up to state_count transitions, which suffices.
        """
        return np.linalg.matrix_power(self.transition_mask, self.state_count)

    def find_short_lived_states(self, params: ChainParams, panel: Panel) -> list[int]:
        """Return the states whose mean sojourn is under a third of the gaps' first decile.

        Such a state is usually entered and left between two visits, so the data barely determine
        its rates. The threshold is a heuristic. `params` is one parameter set, and the class with
        the highest exit rate counts.

        A *sojourn* is one stay in a state, and its mean is the reciprocal of the exit rate. The
        result has zero-based state indices.
        """
        if self.state_count == 1:
            return []
        short_gap = np.quantile(_get_positive_gaps(panel), 0.1)
        max_exit_rates = self.compute_exit_rates(params)[0].max(axis=0)
        return np.flatnonzero(max_exit_rates * short_gap > 3).tolist()

    def scale_effective_sizes(
        self, sizes: Array, params: ChainParams, units: Standardization
    ) -> Array:
        """Convert the effective sample `sizes` of standardized T to times at risk.

        A size n stands for ``n * T[h, k]`` events. At the rate ``T[h, k] / T[h, h]``, those take
        the time ``n * T[h, h]``, which is then converted to the original unit. `params` is one
        parameter set, and `sizes` broadcast with one T.

        The effective sample size of a probability is the number of binomial trials that would give
        its precision. Intervals for rates need the corresponding exposure time instead.
        """
        return sizes * get_diagonals(params.transitions)[0, ..., None] * units.time_unit

    # Units

    def compute_time_unit(self, panel: Panel) -> float:
        """Return the median positive time gap.

        Standardization divides the gaps by it. It is 1 if no gap is positive.
        """
        time_gaps = _get_positive_gaps(panel)
        return float(np.median(time_gaps)) if len(time_gaps) else 1.0

    def to_standard_units(self, params: ChainParams, units: Standardization) -> ChainParams:
        """Convert the rates to those per median gap, and scale each row of T to sum to 1.

        Scaling a row leaves its rates ``T[h, k] / T[h, h]`` unchanged. The base class converts the
        covariates' effects on the first state.
        """
        rates = self._compute_rates(params) * units.time_unit
        transitions = normalize_rows(rates + np.eye(self.state_count))
        return super().to_standard_units(params, units)._replace(transitions=transitions)

    def to_user_units(self, params: ChainParams, units: Standardization) -> ChainParams:
        """Invert `to_standard_units`, which gives T a diagonal of 1."""
        rates = self._compute_rates(params) / units.time_unit
        transitions = rates + np.eye(self.state_count)
        return super().to_user_units(params, units)._replace(transitions=transitions)

    # EM

    def collect_statistics(
        self, params: ChainParams, panel: Panel, expectations: Expectations
    ) -> ChainStatistics:
        """Count the expected jumps, with the expected time in each state on the diagonal.

        The time in h is the log-likelihood's derivative in R[h, h]. The number of jumps from h to k
        is R[h, k] times its derivative in R[h, k].

        The log-likelihood's derivative in a transition probability is its expected count divided by
        that probability, and `differentiate_expm` carries it back to R.
        """
        dynamics = expectations.dynamics
        # The expected count of each pair of states at the ends of each gap, summed over the classes
        # unless each has its own rates. `dynamics.cache` is from `build_dynamics`.
        counts = pool_classes(expectations.transition_counts, self.class_transitions)
        expm, weights = dynamics.cache
        if weights is None:
            cotangents = counts / clip_probabilities(dynamics.transitions, counts.dtype)
        else:  # interpolated matrices are already clipped
            cotangents = project_onto_columns(counts / dynamics.transitions, weights)
        gradient = differentiate_expm(expm, cotangents.astype(float, copy=False))
        # The identity keeps the diagonal derivatives, the times, as they are. `_count_states` adds
        # the statistics of the first state.
        jump_counts = gradient * (self._compute_rates(params) + np.eye(self.state_count))
        return self._count_states(panel, dynamics, expectations.cell_weights, jump_counts)

    def update_params(
        self, statistics: ChainStatistics, params: ChainParams, panel: Panel
    ) -> ChainParams:
        """Run the M-step, and cap the rates.

        The base class normalizes each row of the counts, so each rate is the expected number of
        jumps divided by the expected time in the origin state.
        """
        return self.project_params(super().update_params(statistics, params, panel))

    def project_params(self, params: ChainParams) -> ChainParams:
        """Renormalize T, and cap the rates at about `_MAX_RATE`.

        The base class sets forbidden transitions to 0. A row sums to 1, so a diagonal of at least
        ``1 / _MAX_RATE`` bounds its rates.
        """
        return self._clip_diagonal(super().project_params(params), 1 / _MAX_RATE)

    def clip_extrapolation(
        self, params: ChainParams, last_params: ChainParams, panel: Panel, smoothing: float
    ) -> ChainParams:
        """Limit `params`, which were extrapolated beyond EM's last iterate, `last_params`.

        The diagonal of T can fall to about half of its last value. That at most doubles a high
        rate, which EM would be slow to reduce again.

        `panel` and `smoothing` belong to the interface, and are unused here.
        """
        return self._clip_diagonal(self.project_params(params), last_params.transitions / 2)

    def _clip_diagonal(self, params: ChainParams, minimum: Array | float) -> ChainParams:
        """Raise the diagonal of T to that of `minimum`, which caps the rates."""
        transitions = np.maximum(params.transitions, minimum * np.eye(self.state_count))
        return params._replace(transitions=normalize_rows(transitions))

    def take_states(self, params: ChainParams, source: Array) -> ChainParams:
        """Return parameters in which state j is a copy of state ``source[j]``.

        Copies of one state divide the rates into it equally. The rates between them do not affect
        the likelihood.

        `source`, (new_state_count,), can reorder, drop or duplicate states. Entries between copies
        of one state keep the old diagonal's value, so the divisor T[h, h] is unchanged.
        """
        copy_counts = np.bincount(source)[source]
        is_same_source = source[:, None] == source
        proportions = np.where(is_same_source, 1, 1 / copy_counts)
        transitions = params.transitions[:, :, source[:, None], source] * proportions
        return super().take_states(params, source)._replace(transitions=transitions)


def _interpolate_gaps(time_gaps: Array) -> tuple[Array, Array]:
    """Express each of `time_gaps`, (gap_count,), as a mean of its two neighbors in the lattice.

    Return the lattice points that are used, (point_count,), and their weights,
    (point_count, gap_count). The weights are nonnegative, so the interpolated matrices are those of
    a chain whose gaps are random, and EM still raises its likelihood.
    """
    positions = np.interp(time_gaps, _GAP_LATTICE, np.arange(len(_GAP_LATTICE)))
    lower = positions.astype(int)
    upper = np.ceil(positions).astype(int)
    is_used = np.zeros(len(_GAP_LATTICE), bool)
    is_used[lower] = is_used[upper] = True
    point_indices = is_used.cumsum() - 1
    gap_indices = np.arange(len(time_gaps))
    weights = np.zeros((point_indices[-1] + 1, len(time_gaps)), time_gaps.dtype)
    # A gap on the lattice has equal neighbors, and keeps the second weight, which is 1.
    weights[point_indices[upper], gap_indices] = positions - lower
    weights[point_indices[lower], gap_indices] = 1 - (positions - lower)
    return _GAP_LATTICE[is_used], weights


def _get_positive_gaps(panel: Panel) -> Array:
    """Return the time gaps, without those of first steps and of tied times."""
    time_gaps = panel.transition_inputs
    return time_gaps[time_gaps > 0]
