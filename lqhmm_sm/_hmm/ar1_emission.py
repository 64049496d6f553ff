"""The response given a latent AR(1) process z, which is discretized on a grid.

    y = x' coef + s * amplitude * (h(z) + noise * h'(z) * error)

The warp h is increasing, with h(0) = 0. It lets the between-subject distribution be skewed, and
the residual SD grows where it is steep. ``log h'`` is piecewise linear, and the warp coefficients
are its values at the knots. ``log s`` is linear in the centered scale terms. Each group of the
group design has its own noise.

The reported parameters are ``between_sd = amplitude * (h(1) - h(-1)) / 2`` and
``sigma = amplitude * noise * h'(0)``. The grid's points are the states, so arrays *by row* are
(batch_size, class_count or 1, point_count, row_count).

Terms. The *batch* axis indexes parameter sets that are processed together, such as starts or
resamples. A subject's *class* is a latent group that does not change. The *scale terms* are
covariates of the scale, (scale_term_count, row_count), and `scale_effects` are their coefficients.
The error has a skewed t or a normal density, and `shape` is its skew. *Coordinates* are the
unconstrained values that the optimizer varies, stored in the same record as the parameters.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.integrate import cumulative_trapezoid

from .._typing import Array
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
from .densities.base import StandardizedErrors
from .densities.skewed_t import SkewedT
from .emission import Emission
from .least_squares import sum_by_coefficient
from .panel import Panel, split_group_terms
from .parameters import AR1EmissionParams
from .structure import build_ar1_grid, build_knot_basis, compute_resolution

_PRIOR_NOISE = 0.5  # at the start, and at the center of its prior
# Times `compute_resolution`. Far below the grid's spacing, the density would peak at each point.
_MIN_NOISE = 0.16
_MAX_SKEW = 0.25  # with more, those peaks appear on the errors' narrow side

# The prior standard deviation of each field's coordinates, chosen with `benchmarks/deletion.py`.
_PRIOR_SDS = (
    10,  # log amplitude
    2.0,  # log noise
    100,  # coefficients
    0.2,  # scale effects
    0.5,  # warp coefficients
    0.1,  # skew
    0.7,  # each group's log noise
)


class _EvaluationCache(NamedTuple):
    """What `evaluate_errors` keeps for `compute_gradient`.

    `tails` is (3, batch_size, class_count or 1, point_count, censored_count), or None if no row is
    censored.
    """

    density_cache: object
    inverse_s: Array  #: (batch_size, 1, 1, row_count)
    #: (batch_size, 1, 1, row_count or 1): the group's noise over the reference's
    noise_ratios: Array
    is_member: Array  #: (group_term_count, row_count)
    censored_rows: Array  #: (censored_count,)
    #: The censored rows' log probabilities, and their slopes in the error and in the skew.
    tails: Array | None


@dataclass(frozen=True)
class AR1Emission(Emission[AR1EmissionParams], DifferentiableComponent[AR1EmissionParams]):
    """The emission on a grid. Its `layout` has one state, since no point has a coefficient."""

    density: SkewedT
    point_count: int
    group_term_count: int

    params_type = AR1EmissionParams
    prior_sds = _PRIOR_SDS

    # The warp

    @cached_property
    def _grid(self) -> Array:
        """The value of z at each point, (point_count,)."""
        return build_ar1_grid(self.point_count)

    @cached_property
    def _basis(self) -> Array:
        """The linear splines of ``log h'``, (knot_count, point_count). Normal errors have none.

        `density.free_param_count` is 1 for the skewed t and 0 for the normal, for which the slice
        is empty and h(z) = z.
        """
        return build_knot_basis(self._grid)[: None if self.density.free_param_count else 0]

    @cached_property
    def _min_noise(self) -> float:
        """The lower limit of the noise, in standard deviations of z."""
        return _MIN_NOISE * compute_resolution(self.point_count)

    @cached_property
    def _integration_matrix(self) -> Array:
        """The matrix by which h' on the grid is multiplied to give h.

        It is (point_count, point_count). It applies the trapezoidal rule, and subtracts the
        integral at z = 0 so that h(0) = 0.
        """
        integrals = cumulative_trapezoid(np.eye(self.point_count), self._grid, initial=0)
        return integrals - self._get_center(integrals)

    @cached_property
    def _half_width_weights(self) -> Array:
        """The weights, (point_count, 1), that give ``(h(1) - h(-1)) / 2`` from h on the grid.

        A standard deviation would depend on the ends of h, where almost no subject starts.
        """
        ends = [np.interp([-1, 1], self._grid, row) for row in np.eye(self.point_count)]
        return np.diff(ends) / 2

    def _get_center(self, values: Array) -> Array:
        """Return the column at z = 0 of `values`, whose last axis is the grid.

        The grid is symmetric with an odd number of points, so that is its middle column. `values`
        is two-dimensional, and the result keeps a last axis of length 1.
        """
        return values[:, [self.point_count // 2]]

    def _compute_warp(self, params: AR1EmissionParams) -> tuple[Array, Array, Array]:
        """Return h and h', (batch_size, point_count), and (h(1) - h(-1)) / 2, (batch_size, 1)."""
        slopes = np.exp(params.warp_coef @ self._basis)
        warp = slopes @ self._integration_matrix
        return warp, slopes, warp @ self._half_width_weights

    def _compute_amplitude_and_noise(self, params: AR1EmissionParams) -> tuple[Array, Array]:
        """Solve the definitions of `between_sd` and `sigma`, to give two (batch_size, 1)."""
        _, slopes, half_width = self._compute_warp(params)
        amplitude = params.between_sd / half_width
        return amplitude, params.sigma / amplitude / self._get_center(slopes)

    def _compute_grid_values(self, params: AR1EmissionParams) -> Array:
        """Return each point's offset and residual SD at s = 1, (2, batch_size, point_count)."""
        warp, slopes, half_width = self._compute_warp(params)
        offsets = warp * params.between_sd / half_width
        return np.array([offsets, slopes * params.sigma / self._get_center(slopes)])

    def _compute_noise_ratios(self, params: AR1EmissionParams, is_member: Array) -> Array:
        """Return the noise of each point's group over the reference's, (batch_size, point_count).

        `is_member` is (group_term_count, point_count). Without groups, the last axis has length 1.
        A group's factor applies before the lower limit of `from_unconstrained`.
        """
        if not self.group_term_count:
            return np.ones((len(params.sigma), 1))
        _, noise = self._compute_amplitude_and_noise(params)
        excess_proportion = (1 - (self._min_noise / noise) ** 2).clip(0)
        ratios = np.sqrt(1 + excess_proportion * np.expm1(2 * params.group_log_noise))
        return 1 + (ratios - 1) @ is_member

    def _compute_row_factors(self, params: AR1EmissionParams, inputs: Array) -> tuple[Array, Array]:
        """Return s, and s times the noise ratio, as (batch_size, 1, 1, row_count).

        `inputs` are the centered scale terms, followed by the group design.
        """
        terms, is_member = split_group_terms(inputs, self.group_term_count)
        factors = np.exp(params.scale_effects @ terms)[:, None, None]
        return factors, factors * self._compute_noise_ratios(params, is_member)[:, None, None]

    # Parameters

    @cached_property
    def array_specs(self) -> list[ArraySpec]:
        """The shape and the domain of each field of `AR1EmissionParams`.

        The two SDs are positive. `layout.size` counts the location coefficients, and
        `density.free_param_count` is 1 for the skew of a t density, or 0 with normal errors.
        """
        sizes = (
            self.layout.size,
            self.scale_term_count,
            len(self._basis),
            self.density.free_param_count,
            self.group_term_count,
        )
        return [ArraySpec((1,), "positive")] * 2 + [ArraySpec((size,)) for size in sizes]

    @property
    def free_parameter_count(self) -> int:
        """The number of free parameters: the values, less one if there is a warp.

        Adding a constant to the warp coefficients changes nothing.
        """
        return sum(spec.shape[0] for spec in self.array_specs) - bool(len(self._basis))

    def _label_state_coefficient(self, column: str, state: int) -> ParameterLabel:
        """Label `column` as a fixed effect, since the layout has only one state.

        The base class calls this for each column whose coefficient would vary by state, such as the
        intercept. The label's fields are its kind, its public name and its design column.
        """
        return ParameterLabel("fixed", column, column)

    def build_labels(self, columns: DesignColumns) -> list[ParameterLabel]:
        """Label the values in the order of `AR1EmissionParams`.

        In the public names, "spread" is `between_sd`, "noise" is `sigma`, and "bend" is a warp
        coefficient.

        `columns` has the column names of each design. "level" is the public prefix of the AR(1)
        parameters, and the skew is named ``shape[noise <name>]``.
        """
        return [
            *label_subscripts("level", ["spread", "noise"]),
            # Item 1 labels the likelihood's coefficients, and item 0 a later quantile regression's.
            *self.build_coefficient_labels(columns)[1],
            *label_columns("scale", columns["scale"]),
            *label_subscripts("shape", range(1, len(self._basis) + 1), "bend|"),
            *label_subscripts("shape", self.density.shape_names, "noise "),
            *label_subscripts("shape", columns["group"], "noise|"),
        ]

    def replace_counts(self, state_count: int, class_count: int) -> Self:
        """Return a copy with `class_count` classes. The layout always has one state."""
        return super().replace_counts(1, class_count)

    def to_standard_units(
        self, params: AR1EmissionParams, units: Standardization
    ) -> AR1EmissionParams:
        """Convert to the standardized response's units, with `between_sd` scaled as `sigma` is.

        The optimizer runs on the response's residuals divided by `units.response_scale`. The base
        class converts `coef`, `sigma` and `scale_effects`.
        """
        params = super().to_standard_units(params, units)
        return params._replace(between_sd=params.between_sd / units.response_scale)

    def to_user_units(self, params: AR1EmissionParams, units: Standardization) -> AR1EmissionParams:
        """Invert `to_standard_units`."""
        params = super().to_user_units(params, units)
        return params._replace(between_sd=params.between_sd * units.response_scale)

    # The distribution

    def compute_locations_and_scales(
        self, params: AR1EmissionParams, design: Array, terms: Array
    ) -> tuple[Array, Array]:
        """Return ``x' coef + s * amplitude * h(z)`` and the residual SD, which broadcast by row.

        `design` is (column_count, row_count), and `terms` are the rows' `scale_inputs`.
        """
        offsets, sds = self._compute_grid_values(params)[:, :, None, :, None]
        offset_factors, sd_factors = self._compute_row_factors(params, terms)
        return self.compute_locations(params, design) + offset_factors * offsets, sd_factors * sds

    def interpolate_components(self, params: AR1EmissionParams, z: Array, terms: Array) -> Array:
        """Return what `z` adds to ``x' coef``, and the residual SD there, on a new axis 0.

        `z` is (batch_size, class_count, row_count), and `terms` are the rows' `scale_inputs`. Since
        `z` need not be a grid point, both are interpolated linearly.
        """
        grid_values = self._compute_grid_values(params)
        interpolated = [
            [np.interp(member_z, self._grid, row) for member_z, row in zip(z, values, strict=True)]
            for values in grid_values
        ]
        return np.array(self._compute_row_factors(params, terms))[:, :, 0] * interpolated

    def evaluate_errors(
        self,
        params: AR1EmissionParams,
        panel: Panel,
        smoothing: float = 0.0,
        rounding_sd: float = 0.0,
    ) -> tuple[StandardizedErrors, Array]:
        """Return the errors and log densities by row, and the reciprocal residual SDs at s = 1.

        The latter are (batch_size, 1, point_count, 1). The log densities omit `compute_constants`,
        and a censored row has its log tail probability instead. They are reduced by the expected
        loss from noise with the SD `rounding_sd`, the *jitter*, so that the scale cannot collapse
        onto tied responses. The errors' `memo` is an `_EvaluationCache`.

        `panel.scale_design` has the centered scale terms. `smoothing` is only passed on to the
        density, since it concerns the asymmetric Laplace loss, which is not used here.
        """
        # The table has the design and the response, and its dtype is the working precision.
        dtype = panel.table.dtype
        offsets, sds = self._compute_grid_values(params).astype(dtype)[:, :, None, :, None]
        inverse_sds = 1 / sds
        inverse_s = np.exp(-params.scale_effects @ panel.scale_design).astype(dtype)[:, None, None]
        locations = self.layout.compute_locations(params.coef.astype(dtype), panel.design)
        residuals = (panel.y - locations) * inverse_s
        standardized = residuals - offsets
        standardized *= inverse_sds
        _, is_member = split_group_terms(panel.scale_inputs, self.group_term_count)
        noise_ratios = self._compute_noise_ratios(params, is_member).astype(dtype)[:, None, None]
        if self.group_term_count:
            standardized /= noise_ratios
        inverse_factors = inverse_s / noise_ratios
        jitter_variance = None
        if rounding_sd:
            jitter_variance = np.square(rounding_sd * inverse_factors) * np.square(inverse_sds)
        errors = self.density.evaluate_errors(
            standardized, jitter_variance, params.shape, smoothing
        )
        log_density = errors.log_density
        log_density += np.log(inverse_sds)

        # A side is -1 or 1 for a row censored at the lower or upper bound, and otherwise 0.
        sides = self.get_censoring_sides(panel)
        rows = np.flatnonzero(sides)
        tails = None
        if len(rows):
            # `evaluate_censored` takes one parameter set at a time. It returns the log tail
            # probability and its derivatives in the error and in the skew.
            batch_items = zip(standardized[..., rows].astype(float), params.shape, strict=True)
            batch_tails = [
                self.density.evaluate_censored(u, sides[rows], skew) for u, skew in batch_items
            ]
            tails = np.stack(batch_tails, axis=1)
            # A probability has no scale factor, so this cancels the row's `compute_constants`.
            log_factors = np.log(inverse_factors[..., rows])
            log_density[..., rows] = tails[0] - log_factors - self.density.log_constant
        cache = _EvaluationCache(errors.memo, inverse_s, noise_ratios, is_member, rows, tails)
        return errors._replace(memo=cache), inverse_sds

    def compute_constants(self, params: AR1EmissionParams, panel: Panel) -> Array:
        """Return the log density common to all grid points, (batch_size, subject_count).

        It is the sum, over a subject's rows, of the density's normalizing constant, minus the logs
        of s and of the noise ratio.

        `panel.scale_sums`, (scale_term_count, subject_count), has each subject's sum of the scale
        terms, so its product with the effects is the sum of ``log s``.
        """
        log_s_sums = params.scale_effects @ panel.scale_sums
        log_ratios = np.log(self._compute_noise_ratios(params, panel.group_design > 0))
        return (self.density.log_constant - log_ratios) * panel.rows_per_subject - log_s_sums

    def draw_censored_errors(
        self, params: AR1EmissionParams, panel: Panel, errors: Array, rng: np.random.Generator
    ) -> Array:
        """Return one parameter set's `errors`, (row_count,), with the censored ones redrawn.

        A censored row's error is that of its bound. Its replacement is the quantile at a level that
        is uniform beyond the bound's. The levels are clipped to keep the quantiles finite.

        A side is -1 for a row censored at the lower bound, whose level is drawn below the bound's,
        and 1 at the upper bound. ``params.shape[0]`` is the skew without its batch axis.
        """
        sides = self.get_censoring_sides(panel)
        rows = np.flatnonzero(sides)
        bound_levels = self.density.cdf(errors[rows], params.shape[0])
        uniform = rng.random(len(rows))
        levels = np.where(sides[rows] < 0, bound_levels * uniform, 1 - (1 - bound_levels) * uniform)
        errors = errors.copy()
        errors[rows] = self.density.ppf(levels.clip(1e-12, 1 - 1e-12), params.shape[0])
        return errors

    # Unconstrained coordinates. The first two fields store the log amplitude and the log noise.

    def from_unconstrained(self, coordinates: AR1EmissionParams) -> AR1EmissionParams:
        """Convert coordinates to parameters.

        With the coordinate c, the noise is ``hypot(_PRIOR_NOISE * exp(c), _MIN_NOISE)``, which
        imposes its minimum smoothly. A tanh keeps the skew within `_MAX_SKEW`.
        """
        _, slopes, half_width = self._compute_warp(coordinates)
        amplitude = np.exp(coordinates.between_sd)
        noise = np.hypot(_PRIOR_NOISE * np.exp(coordinates.sigma), self._min_noise)
        return coordinates._replace(
            between_sd=amplitude * half_width,
            sigma=amplitude * (noise * self._get_center(slopes)),
            shape=_MAX_SKEW * np.tanh(coordinates.shape / _MAX_SKEW),
        )

    def to_unconstrained(self, params: AR1EmissionParams) -> AR1EmissionParams:
        """Invert `from_unconstrained`. Clipping keeps a value at its limit finite."""
        amplitude, noise = self._compute_amplitude_and_noise(params)
        excess_variance = np.maximum(noise**2 - self._min_noise**2, 1e-8)
        return params._replace(
            between_sd=np.log(amplitude),
            sigma=np.log(excess_variance / _PRIOR_NOISE**2) / 2,
            shape=_MAX_SKEW * np.arctanh((params.shape / _MAX_SKEW).clip(-0.999, 0.999)),
        )

    def compute_gradient(
        self, params: AR1EmissionParams, panel: Panel, expectations: Expectations
    ) -> AR1EmissionParams:
        """Return the gradient of the log-likelihood of `panel` in the coordinates.

        By Fisher's identity, it is the complete-data gradient weighted by the posterior in
        `expectations`. The chain rule is applied to the module's formula, and each ``d_x`` is the
        derivative in x. A score is the slope of the weighted loss ``-log f`` in the error u.

        `panel` is the encoded data, and `weights` are each row's posterior over the classes and
        grid points, times its subject's weight. `expectations.errors` is from `evaluate_errors`.
        """
        density_cache, inverse_s, noise_ratios, is_member, rows, tails = expectations.errors.memo
        errors = expectations.errors._replace(memo=density_cache)
        weights = self._get_row_weights(panel, expectations)
        # A censored row has a tail probability instead of a density. Its weight is set to 0 for the
        # density's derivatives, and its own terms are added after them.
        if tails is not None:
            censored_weights = weights[..., rows]
            weights = weights.copy()
            weights[..., rows] = 0
        # ``curvatures * squares`` is ``score * u`` plus the jitter's term. Minus the weights, it is
        # the derivative in the log residual SD of each class, grid point and row.
        scores, curvatures, squares, skew_score = self.density.compute_gradients(errors, weights)
        d_log_sds = curvatures * squares
        d_log_sds -= weights
        if tails is not None:
            # tails[1] and tails[2] are the log probability's slopes in u and in the skew.
            scores[..., rows] = -censored_weights * tails[1]
            d_log_sds[..., rows] = scores[..., rows] * errors.u[..., rows]
            skew_score = skew_score - (censored_weights * tails[2]).sum(axis=(1, 2, 3))[:, None]

        # Sum over the grid, to give (batch_size, class_count or 1, row_count). The derivatives are
        # in the row's location and log offset at s = 1, and in its log residual SD.
        # `inverse_scales` are the reciprocal residual SDs of `evaluate_errors`.
        amplitude, noise = self._compute_amplitude_and_noise(params)
        warp, slopes, _ = self._compute_warp(params)
        inverse_sds = expectations.inverse_scales.mT
        offsets = (amplitude * warp).astype(scores.dtype)[:, None, None]
        grid_weights = np.concatenate([inverse_sds, inverse_sds * offsets], axis=2)
        d_location, d_log_offset = np.moveaxis(grid_weights @ scores / noise_ratios, 2, 0)
        d_log_row_sd = (np.ones(self.point_count, scores.dtype) @ d_log_sds).sum(axis=1)
        d_log_s = d_log_offset.sum(axis=1) + d_log_row_sd
        d_column = (d_location * inverse_s[:, 0]) @ panel.design.T
        # The factors on the noise and on the skew are the derivatives of the maps in
        # `from_unconstrained`.
        row_noise = noise * noise_ratios[:, 0, 0]
        d_log_noise = d_log_row_sd * (1 - (self._min_noise / row_noise) ** 2)

        # Sum over rows and classes, to give (batch_size, point_count).
        row_weights = np.broadcast_to(1 / noise_ratios, inverse_s.shape).mT.copy()
        d_warp = ((scores @ row_weights).mT * inverse_sds).sum(axis=(1, 2)) * amplitude
        d_log_sd = (d_log_sds @ np.ones(panel.row_count, scores.dtype)).sum(axis=1)
        # The amplitude multiplies both the offsets and the SDs, as s does.
        return AR1EmissionParams(
            d_log_s.sum(axis=1, keepdims=True, dtype=float),
            d_log_noise.sum(axis=1, keepdims=True),
            sum_by_coefficient(d_column[:, :, None], self.layout),
            d_log_s @ panel.scale_design.T,
            (d_warp @ self._integration_matrix.T * slopes + d_log_sd) @ self._basis.T,
            -skew_score * (1 - (params.shape / _MAX_SKEW) ** 2),
            d_log_noise @ is_member.T,
        )
