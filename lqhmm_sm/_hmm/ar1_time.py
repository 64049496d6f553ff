"""The latent AR(1) process in discrete and in continuous time.

The two differ in how they group transitions that share a matrix, and in how they summarize
transitions between bands. `latent_ar1` defines the process and its notation.

Terms. A *step* is the index, from 0, of a value in one subject's sequence. A *gap* is the time
between steps, in units of its median. A *period* is a range of steps with its own factors on the
decay and the scale. The `inputs`, (input_count, point_count), are the centered covariates (*terms*)
of the drift in discrete time, and the time gap in continuous time. A *point* is one requested
transition. The batch axis indexes parameter sets.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import ndtri

from .._typing import Array
from .ar1_kernel import UniqueTransitions
from .latent_ar1 import BAND_COUNT, AR1Process
from .latent_process import ContinuousTimeProcess, DiscreteTimeProcess
from .numerics import get_diagonals, normalize_rows
from .parameters import AR1Params

_ORIGINS_PER_BAND = 200  # values of z over which a band's transition probabilities are averaged
_GAPS_PER_OCTAVE = 16  # per doubling, so that rounding changes a gap by at most 2.2%
_GAP_GRID = 2 ** np.arange(-10, 8, 1 / _GAPS_PER_OCTAVE)  # in median gaps


class DiscreteTimeAR1(DiscreteTimeProcess[AR1Params], AR1Process):
    """A process whose gap and period follow from the step, and whose drift may have terms."""

    @cached_property
    def _time_table(self) -> tuple[Array, Array]:
        """The gap and the period of the transition into step 1, 2, and so on.

        `spec.transition_count` is the number of transitions in the study, and `spec.relative_gaps`
        may list more or fewer. The last gap and the last period apply to all later steps.
        """
        spec = self.spec
        indices = np.arange(max(spec.transition_count, len(spec.relative_gaps)) + 1)
        # The first transition has its own period, since a baseline often differs from later visits.
        # The later transitions are divided evenly among the other periods.
        later_transition_count = max(spec.transition_count - 1, 1)
        periods = 1 + (indices - 1) * (self.period_count - 1) // later_transition_count
        periods = np.where(indices, periods, 0).clip(0, max(self.period_count - 1, 0))
        return np.take(spec.relative_gaps, indices, mode="clip"), periods

    @cached_property
    def _step_indices(self) -> Array:
        """For each entry of `_time_table`, the first one with the same gap and period."""
        _, first, inverse = np.unique(
            self._time_table, axis=1, return_index=True, return_inverse=True
        )
        return first[inverse]

    def _split_inputs(self, inputs: Array, steps: Array | int) -> tuple[Array, Array]:
        """Return the entry of `_time_table` for `steps`, and `inputs`, which are the terms."""
        return self._step_indices.take(np.atleast_1d(steps) - 1, mode="clip"), inputs

    def compute_horizon_matrices(
        self, params: AR1Params, horizon: float, terms: Array | None = None
    ) -> Array:
        """Return the transition probabilities between bands over `horizon` median gaps.

        A *band* is a quintile of the standard normal, by which reports summarize the grid, and an
        *origin* is the value of z before a transition. The shape is
        (batch_size, class_count or 1, band_count, band_count). No period's or group's factors
        apply, and `terms`, (term_count, 1), default to their means. Within a band, the origins are
        weighted by the standard normal density, which is that of the first z.
        """
        # Over no time, z stays in its band. `params.drift` is (batch_size, class_count or 1).
        if not horizon:
            return np.tile(np.eye(BAND_COUNT), (*params.drift.shape, 1, 1))
        if terms is None:
            terms = np.zeros((self.transition_term_count, 1))
        # One transition of one median gap. Of the result, [0] selects the matrices, and [..., 0]
        # drops the axis of transitions.
        indicators = np.zeros((self.period_count + self.group_term_count, 1))
        transition = UniqueTransitions(np.ones(1), indicators, terms)
        matrices = self.kernel.build_matrices(params, transition)[0][..., 0]
        matrices = np.linalg.matrix_power(matrices, int(horizon))
        # `band_weights`, (band_count, state_count), is each grid point's proportion in each band.
        origin_weights = self.band_weights * np.exp(-(self.grid**2) / 2)
        return normalize_rows(origin_weights @ matrices @ self.band_weights.T)


@dataclass(frozen=True)
class ContinuousTimeAR1(ContinuousTimeProcess[AR1Params], AR1Process):
    """A process with no periods or transition terms.

    Its time gaps are rounded to a logarithmic grid, so that cells share their matrices.
    """

    gap_stride: int = 1  #: the gaps are rounded to the multiples of this index in `_GAP_GRID`

    def coarsen_gaps(self) -> Self:
        """Return the process with three gaps per doubling, which changes a gap by at most 12%."""
        return replace(self, gap_stride=5)

    @property
    def _time_table(self) -> tuple[Array, Array]:
        """The gaps of `_GAP_GRID`, and a period that is never used."""
        return _GAP_GRID, np.zeros(len(_GAP_GRID))

    def _split_inputs(self, inputs: Array, steps: Array | int) -> tuple[Array, Array]:
        """Return the index in `_GAP_GRID` nearest to each time gap on the log scale, and no terms.

        ``inputs[0]``, (point_count,), has the gaps in the original unit of time, as has
        `spec.median_gap`. A gap outside the grid's range, such as 0, gets the nearest end.
        """
        gaps = (inputs[0].astype(float) / self.spec.median_gap).clip(_GAP_GRID[0], _GAP_GRID[-1])
        strides = np.log2(gaps / _GAP_GRID[0]) * _GAPS_PER_OCTAVE / self.gap_stride
        return strides.round().astype(np.intp) * self.gap_stride, inputs[:0]

    def compute_horizon_matrices(
        self, params: AR1Params, horizon: float, terms: Array | None = None
    ) -> Array:
        """Return the transition probabilities between bands over the length of time `horizon`.

        The shape is (batch_size, class_count or 1, band_count, band_count). The innovations' CDF is
        evaluated at the bands' edges, and averaged over origins at equally spaced normal quantiles.
        The grid is not used, since the innovations of a short horizon are smaller than its spacing.

        A *band* is a quintile of the standard normal, and an *origin* is the value of z before the
        transition. `horizon` is in the original unit of time, and `terms` is ignored.
        """
        gaps = np.array([horizon / self.spec.median_gap])
        transition = UniqueTransitions(gaps, np.zeros((self.group_term_count, 1)), np.empty((0, 1)))
        coefficients = self.kernel.compute_coefficients(params, transition)
        origin_count = BAND_COUNT * _ORIGINS_PER_BAND
        origins = ndtri(np.arange(0.5, origin_count) / origin_count)
        # Interpolate from the grid to the origins, to give (batch_size, class_count, origin_count).
        weights = np.array([np.interp(origins, self.grid, row) for row in np.eye(self.state_count)])
        means = coefficients.mode[:, :, 0, 0] @ weights
        scale = coefficients.scale[:, :, 0, 0] @ weights
        edges = ndtri(np.arange(1, BAND_COUNT) / BAND_COUNT)
        standardized = (edges - means[..., None]) / scale[..., None]
        # The innovations' CDF takes the skew of one parameter set at a time.
        cumulative = np.array([*map(self.density.cdf, standardized, params.skew, strict=True)])
        cumulative = cumulative.reshape(*params.drift.shape, BAND_COUNT, _ORIGINS_PER_BAND, -1)
        # Average over each band's origins. Differences between edges give the destination bands.
        return np.diff(cumulative.mean(axis=3), prepend=0, append=1)

    def compute_exit_rates(self, params: AR1Params) -> Array:
        """Return each band's probability of being left over the median gap, per unit of time.

        The shape is (batch_size, class_count or 1, band_count).

        A continuous z crosses a band's edge arbitrarily often over short times, so it has no
        instantaneous exit rate. This is a substitute at the resolution of the visits.
        """
        median_gap = self.spec.median_gap
        return (1 - get_diagonals(self.compute_horizon_matrices(params, median_gap))) / median_gap
