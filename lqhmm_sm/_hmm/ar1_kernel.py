"""The transition matrices of a latent autoregression z on a grid, and their gradient.

Over a time gap g, in median gaps, z moves from an *origin* to

    z' = exp(-decay) * z + (drift + fade * b(z)) * gain + scale * exp(fade * c(z)) * innovation,

where ``decay = -log(autocorrelation) * g``, ``fade = exp(-decay)`` and ``gain = g * (1 - fade) /
decay``. ``scale**2`` is ``1 - exp(-2 * decay)``, which would keep z stationary, times
``innovation_scale**2``. Each period of the study and each group of subjects has its own factors on
the decay and on the scale. They do not change `fade` or `gain`.

The *origin effects* b and c are piecewise linear, and let subjects at one end of the distribution
change faster or more erratically. For a standard normal z both have a mean of 0, and b is
uncorrelated with z, so the other parameters remain averages. `fade` removes them over a long gap,
after which the origin no longer matters. A skewed innovation has its mode at 0, since centering its
mean imputed intermittent missing responses worse.

The *batch* axis indexes parameter sets that are processed together. A class axis has length 1 where
the latent classes share the value. *Terms* are centered covariates of the drift. A *node* is a
value that is added to the drift: see `indexed_matrices`. Arrays *by origin* broadcast to
(batch_size, class_count, unique_count, node_count, point_count), where unique_count is the number
of distinct transitions and point_count that of the grid's points.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._typing import Array
from .densities.base import StandardizedErrors
from .densities.skewed_t import SkewedT
from .numerics import normalize_rows
from .parameters import AR1Params
from .structure import build_ar1_grid, build_knot_basis, compute_resolution

# Times `compute_resolution`. With innovations far below the grid's spacing, z could not move.
_MIN_SCALE = 0.09
_NO_NODES = np.zeros(1)


class UniqueTransitions(NamedTuple):
    """The distinct transitions among several."""

    gaps: Array  #: (unique_count,), in median gaps
    indicators: Array  #: (period_count + group_term_count, unique_count): the period and the group
    terms: Array  #: (transition_term_count, unique_count)

    def take_transitions(self, indices: Array) -> UniqueTransitions:
        """Return the transitions at `indices`."""
        return UniqueTransitions(*(field[..., indices] for field in self))


class TransitionCoefficients(NamedTuple):
    """The quantities of the module's formula, by origin."""

    base_decay: Array  #: without the factors of the period and the group
    fade: Array
    gain: Array
    decay: Array
    drift: Array  #: with the terms, the node and `origin_drift`
    origin_drift: Array  #: ``fade * b(z)``
    origin_log_scale: Array  #: ``fade * c(z)``
    mode: Array  #: z' for an innovation of 0
    scale: Array  #: with every factor, and at least about `_MIN_SCALE`
    scale_elasticity: Array  #: the derivative of its log in that of the scale before the limit


class KernelCache(NamedTuple):
    """What `build_matrices` keeps for `compute_gradient`."""

    transitions: UniqueTransitions
    coefficients: TransitionCoefficients
    innovations: StandardizedErrors


@dataclass(frozen=True)
class AR1Kernel:
    """The transitions on a grid of `point_count` points. `density` is that of the innovations."""

    point_count: int
    density: SkewedT
    has_origin_effects: bool

    @cached_property
    def grid(self) -> Array:
        """The value of z at each point."""
        return build_ar1_grid(self.point_count)

    @cached_property
    def origin_bases(self) -> Array:
        """The bases of b and of c, (2, knot_count or 0, point_count)."""
        weights = normalize_rows(np.exp(-(self.grid**2) / 2))
        splines = build_knot_basis(self.grid)[: None if self.has_origin_effects else 0]
        centered = splines - (splines @ weights)[:, None]
        slopes = centered @ (weights * self.grid) / (weights @ self.grid**2)
        return np.array([centered - np.outer(slopes, self.grid), centered])

    def compute_coefficients(
        self, params: AR1Params, transitions: UniqueTransitions, nodes: Array = _NO_NODES
    ) -> TransitionCoefficients:
        """Evaluate the formulas of the module's docstring.

        The gain tends to the gap as the decay tends to 0, and the 1e-300 avoids 0 / 0.
        """

        def combine_effects(design: Array, *effects: Array) -> Array:
            """Return the linear predictor of each distinct transition, by origin."""
            return (np.hstack(effects) @ design)[:, None, :, None, None]

        gaps = transitions.gaps[:, None, None]
        base_decay = compute_decay_rate(params)[..., None, None, None] * gaps
        fade = np.exp(-base_decay)
        gain = gaps * -np.expm1(-base_decay) / np.maximum(base_decay, 1e-300)
        indicators = transitions.indicators
        log_decay = combine_effects(indicators, params.period_log_decay, params.group_log_decay)
        decay = base_decay * np.exp(log_decay)

        drift_basis, scale_basis = self.origin_bases
        origin_drift = fade * (params.origin_drift @ drift_basis)[:, None, None, None]
        origin_log_scale = fade * (params.origin_log_scale @ scale_basis)[:, None, None, None]
        drift = params.drift[..., None, None, None] + nodes[:, None]
        drift = drift + combine_effects(transitions.terms, params.transition_effects) + origin_drift
        mode = np.exp(-decay) * self.grid + drift * gain

        log_scale = combine_effects(indicators, params.period_log_scale, params.group_log_scale)
        factors = np.exp(log_scale + origin_log_scale)
        factors = factors * params.innovation_scale[..., None, None, None]
        variance = -np.expm1(-2 * decay) * factors**2
        # The 4-norm is a differentiable maximum of the variance and its lower limit. That limit
        # is proportional to the gap below 1/16, so that z barely changes over a very short one.
        min_scale = _MIN_SCALE * compute_resolution(self.point_count)
        min_variance = min_scale**2 * (16 * gaps).clip(1e-6, 1)
        fourth_powers = np.square(variance**2)
        total = fourth_powers + min_variance**4
        scale = np.sqrt(np.sqrt(total)) ** 0.5
        return TransitionCoefficients(
            *(base_decay, fade, gain, decay, drift, origin_drift, origin_log_scale),
            *(mode, scale, fourth_powers / total),
        )

    def build_matrices(
        self,
        params: AR1Params,
        transitions: UniqueTransitions,
        dtype: type = float,
        nodes: Array = _NO_NODES,
    ) -> tuple[Array, KernelCache]:
        """Return the transition matrices, and the values that their gradient needs.

        A row is the innovations' density on the grid, normalized. The matrices are (batch_size,
        class_count, node_count * point_count, point_count, unique_count). In memory, the axis of
        distinct transitions precedes the states, so that each matrix is contiguous.
        """
        coefficients = self.compute_coefficients(params, transitions, nodes)
        # The innovation that takes each origin to each destination, which is the last axis.
        standardized: Array = self.grid.astype(dtype) - coefficients.mode.astype(dtype)[..., None]
        standardized *= (1 / coefficients.scale).astype(dtype)[..., None]
        shape = (*standardized.shape[:3], len(nodes) * self.point_count, self.point_count)
        # None and 0 disable the rounding noise and the smoothing, which apply to responses only.
        innovations = self.density.evaluate_errors(
            standardized.reshape(*shape[:3], shape[3] * shape[4]), None, params.skew, 0
        )
        weights = innovations.log_density.reshape(shape)
        if self.density.has_light_tails:  # Keep a row from underflowing to all zeros.
            weights -= weights.max(axis=-1, keepdims=True)
        np.exp(weights, out=weights)
        weights /= _sum_destinations(weights)[..., None]
        return np.moveaxis(weights, 2, -1), KernelCache(transitions, coefficients, innovations)

    def compute_gradient(
        self, params: AR1Params, cache: KernelCache, matrices: Array, counts: Array
    ) -> AR1Params:
        """Differentiate ``sum(counts * log(matrices))``, in all but the initial distribution.

        The autocorrelation's derivative is in the log decay rate, the innovation scale's in its
        log, and the skew's in its arctanh. The chain rule is applied to the module's formulas, and
        each ``d_x`` is the derivative in x.
        """
        transitions, coefficients, innovations = cache
        base_decay, fade, gain, decay, drift, origin_drift, origin_log_scale = coefficients[:7]
        # Put the distinct transitions before the two state axes, as they are in `innovations`.
        counts = np.moveaxis(counts, -1, 2)
        # Subtracting the fitted counts accounts for the normalization of the rows.
        residuals = counts - _sum_destinations(counts)[..., None] * np.moveaxis(matrices, -1, 2)
        # The scores are the slopes of the weighted loss, ``-log density``, in the innovation.
        scores, _, _, skew_score = self.density.compute_gradients(
            innovations, residuals.reshape(innovations.u.shape)
        )
        by_destination = (*drift.shape, self.point_count)
        d_mode = _sum_destinations(scores.reshape(by_destination)) / coefficients.scale
        d_log_scale = _sum_destinations((scores * innovations.u).reshape(by_destination))
        d_log_factor = d_log_scale * coefficients.scale_elasticity
        d_drift = d_mode * gain

        # The decay acts through the variance and the slope. The clip avoids 0 / 0 and overflow.
        d_decay = d_log_factor / np.expm1(2 * decay.clip(1e-300, 100))
        d_log_decay = decay * (d_decay - d_mode * self.grid * np.exp(-decay))
        # The rate also acts through the gain and the fade.
        d_log_rate = d_log_decay + d_mode * drift * (transitions.gaps[:, None, None] * fade - gain)
        d_log_rate -= base_decay * (d_drift * origin_drift + d_log_factor * origin_log_scale)

        derivatives = np.array([d_drift, d_log_factor, d_log_decay])
        by_class = derivatives[:2].sum(axis=(3, 4, 5))
        by_transition = derivatives.sum(axis=(2, 4, 5))
        by_origin = (derivatives[:2] * fade).sum(axis=(2, 3, 4)) @ self.origin_bases.mT
        by_indicator = by_transition[1:] @ transitions.indicators.T
        period_count = params.period_log_decay.shape[1]
        return params._replace(
            autocorrelation=d_log_rate.sum(axis=(1, 2, 3, 4))[:, None],
            drift=by_class[0],
            innovation_scale=by_class[1],
            transition_effects=by_transition[0] @ transitions.terms.T,
            skew=-skew_score * (1 - params.skew**2),
            period_log_decay=by_indicator[1, :, :period_count],
            period_log_scale=by_indicator[0, :, :period_count],
            origin_drift=by_origin[0],
            origin_log_scale=by_origin[1],
            group_log_decay=by_indicator[1, :, period_count:],
            group_log_scale=by_indicator[0, :, period_count:],
        )


def compute_decay_rate(params: AR1Params) -> Array:
    """Return ``-log(autocorrelation)``, kept finite and positive, (batch_size, 1)."""
    return -np.log(params.autocorrelation.clip(1e-12, 1 - 1e-12))


def _sum_destinations(values: Array) -> Array:
    """Sum over the last axis, by one matrix product, which is far faster on so short an axis."""
    rows = values.reshape(-1, values.shape[-1])
    return (rows @ np.ones(values.shape[-1], values.dtype)).reshape(values.shape[:-1])
