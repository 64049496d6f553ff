"""The emission of a finite number of states, and its M-step.

The model is ``y = location + scale * error``. Arrays *by row* are (batch_size, class_count or 1,
state_count, row_count). The M-step bounds the loss ``-log f(error)`` above by a quadratic, its MM
majorizer. The coefficients and the scale effects each take one step on that bound. A second pass
over the rows, at the new errors, then updates the scales and the density's shape.

Where the scale can vary, part of the density could collapse onto tied responses, with an unbounded
likelihood. Each response is therefore treated as jittered by `Panel.rounding_sd`: a normal log
density of variance v loses ``rounding_sd**2 / (2 * v)``, which is its mean loss under that jitter.

Terms. A subject has one latent *class*, which is constant, and a latent *state* at each step. The
*batch* axis indexes parameter sets that are processed together, such as starts or resamples. A
*chunk* is a panel of consecutive subjects, on which the E-step runs separately. The *scale terms*
are the centered covariates of the log scale, and the *scale effects* are their coefficients.
`Panel.table`, (column_count + 1, row_count), is the location design followed by the response.
`layout.indices`, (class_count or 1, state_count, column_count), is the index in the coefficient
vector of each design column's coefficient, in each class and state. `Panel.unit_weight` is the
weight that a prior counts as one subject, which is 1 without weights.

*Smoothing* is the width that rounds the kink of the check loss of `QuantileEmission`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from .._parallel.threads import map_chunks
from .._typing import Array
from .component import (
    ArraySpec,
    DesignColumns,
    EMComponent,
    Expectations,
    ParameterLabel,
    label_columns,
    label_subscripts,
)
from .densities.base import ErrorMoments, Majorizer, StandardizedErrors
from .emission import Emission
from .least_squares import (
    compute_gram_matrix,
    project_onto_columns,
    solve_normal_equations,
    sum_by_coefficient,
)
from .numerics import add_records, compute_step_damping, get_diagonals, solve_newton_step, sum_axis
from .panel import Panel
from .parameters import StateEmissionParams

# The prior on each state's own scale is this many rows with a residual of 1. That is
# negligible beside real rows, but it keeps the scale positive in a state with a single row.
_SCALE_PRIOR_ROWS = 0.01
_EMPTY = np.empty(0)


class EmissionStatistics(NamedTuple):
    """Sums over subjects. A field is empty if the M-step does not use it.

    Attributes
    ----------
    gram : (batch_size, coefficient_count, coefficient_count)
        The majorizer's curvature in the coefficients, in units of the first state's sigma.
    column_scores : (batch_size, class_count or 1, state_count, column_count + 1)
        The sum of the loss's slope times each column of `Panel.table`.
    scale_gradient : (batch_size, scale_term_count)
    scale_curvature : (batch_size, scale_term_count, scale_term_count)
    second_pass : tuple
        Each chunk, with the values that its majorizer cached for the second pass.
    simplex_inputs : tuple
        Each chunk's table and its weights by row, for the simplex method.
    total_weight : (batch_size,)
        The sum of the rows' weights.
    """

    gram: Array = _EMPTY
    column_scores: Array = _EMPTY
    scale_gradient: Array = _EMPTY
    scale_curvature: Array = _EMPTY
    second_pass: tuple[tuple[Panel, object], ...] = ()
    simplex_inputs: tuple[tuple[Array, Array], ...] = ()
    total_weight: Array = _EMPTY


@dataclass(frozen=True)
class StateEmission(
    Emission[StateEmissionParams], EMComponent[StateEmissionParams, EmissionStatistics]
):
    """An emission whose states have their own coefficients and, with `state_scales`, scales."""

    state_scales: bool

    params_type = StateEmissionParams

    def select_stages[Stage](self, stages: Sequence[Stage]) -> Sequence[Stage]:
        """Return the `stages` that EM runs, out of a schedule of decreasing smoothing.

        A smooth density does not depend on the smoothing, so it needs only the last. The check loss
        needs all: wide smoothing lets the coefficients move by least squares, before the exact loss
        confines them to a vertex where some residuals are 0.
        """
        return stages if self.has_check_loss else stages[-1:]

    def is_simplex_step(self, smoothing: float) -> bool:
        """Return whether the M-step uses the simplex method, as the unsmoothed check loss needs."""
        return self.has_check_loss and not smoothing

    @property
    def sigma_count(self) -> int:
        """The number of distinct scales at the means of the scale terms."""
        return self.layout.state_count if self.state_scales else 1

    @cached_property
    def has_single_scale(self) -> bool:
        """Whether one number sets the dispersion of all errors, so that no part can collapse.

        That excludes scales by state, scale terms, and a density with free shape parameters, such
        as a mixture.
        """
        has_other_params = self.scale_term_count or self.density.free_param_count
        return self.sigma_count == 1 and not has_other_params

    @cached_property
    def array_specs(self) -> list[ArraySpec]:
        """The shapes and domains of `coef`, `sigma`, `scale_effects` and `shape`.

        `density.shape_kinds` has the domain of each of the density's own parameters.
        """
        return [
            ArraySpec((self.layout.size,)),
            ArraySpec((self.sigma_count,), "positive"),
            ArraySpec((self.scale_term_count,)),
            ArraySpec((len(self.density.shape_names),), self.density.shape_kinds),
        ]

    @property
    def free_parameter_count(self) -> int:
        """The number of parameters, without those that identifying constraints determine.

        `layout.free_indices` omits the coefficients that are fixed at 0. `density.free_param_count`
        counts the density's free shape parameters.
        """
        return (
            len(self.layout.free_indices)
            + self.sigma_count
            + self.scale_term_count
            + self.density.free_param_count
        )

    def build_labels(self, columns: DesignColumns) -> list[ParameterLabel]:
        """Label the likelihood's coefficients, then sigma, the scale effects and the shape."""
        return [
            # Item 0 has the second stage's labels, which are not parameters of the likelihood.
            *self.build_coefficient_labels(columns)[1],
            *(
                ParameterLabel("sigma", f"sigma[state={i + 1}]" if self.state_scales else "sigma")
                for i in range(self.sigma_count)
            ),
            *label_columns("scale", columns["scale"]),
            *label_subscripts("shape", self.density.shape_names),
        ]

    # The distribution

    def compute_scales(self, params: StateEmissionParams, terms: Array) -> Array:
        """Return the scales, which broadcast by row, for centered terms (term_count, row_count)."""
        sigma = params.sigma[:, None, :, None]
        if not self.scale_term_count:
            return sigma
        return sigma * np.exp(params.scale_effects @ terms)[:, None, None]

    def compute_locations_and_scales(
        self, params: StateEmissionParams, design: Array, terms: Array
    ) -> tuple[Array, Array]:
        """Return both by row, for a location `design` and scale `terms` with rows last."""
        return self.compute_locations(params, design), self.compute_scales(params, terms)

    def standardize_residuals(
        self, params: StateEmissionParams, panel: Panel
    ) -> tuple[Array, Array]:
        """Return ``(y - location) / scale`` by row, and ``1 / scale``, in the panel's precision."""
        table = panel.table
        indices = self.layout.indices
        # The response is the last row of the table, so one matrix product gives all errors.
        loadings = np.ones((len(params.coef), *indices.shape[:2], len(table)))
        loadings[..., :-1] = -params.coef[:, indices]
        loadings /= params.sigma[:, None, :, None]
        errors = loadings.reshape(-1, len(table)).astype(table.dtype) @ table
        errors = errors.reshape(*loadings.shape[:3], -1)
        inverse_scales = (1 / params.sigma).astype(table.dtype)[:, None, :, None]
        if self.scale_term_count:
            log_factors = np.dot(-params.scale_effects.astype(table.dtype), panel.scale_design)
            factors = np.exp(log_factors)[:, None, None]
            errors *= factors
            inverse_scales = inverse_scales * factors
        return errors, inverse_scales

    def _compute_jitter_variance(self, inverse_scales: Array, rounding_sd: float) -> Array | None:
        """Return the variance that the jitter adds to each error, or None if none is needed.

        It is ``(rounding_sd / scale)**2``, shaped as `inverse_scales`. A single scale needs none,
        since it cannot shrink for the tied responses alone.
        """
        if self.has_single_scale or not rounding_sd:
            return None
        return np.square(rounding_sd * inverse_scales)

    def evaluate_errors(
        self,
        params: StateEmissionParams,
        panel: Panel,
        smoothing: float = 0.0,
        rounding_sd: float = 0.0,
    ) -> tuple[StandardizedErrors, Array]:
        """Return the errors and their log densities by row, and the reciprocal scales.

        The log densities omit `compute_constants`, and include the loss from a jitter with the SD
        `rounding_sd`.

        The record has the errors `u`, their `log_density`, the jitter's variance and the density's
        cache. `smoothing` affects only the asymmetric Laplace density.
        """
        standardized, inverse_scales = self.standardize_residuals(params, panel)
        jitter_variance = self._compute_jitter_variance(inverse_scales, rounding_sd)
        errors = self.density.evaluate_errors(
            standardized, jitter_variance, params.shape, smoothing
        )
        if self.sigma_count > 1:  # the constants include only the first state's sigma
            sigma_ratios = params.sigma / params.sigma[:, :1]
            log_ratios = np.log(sigma_ratios).astype(standardized.dtype)
            log_density = errors.log_density
            log_density -= log_ratios[:, None, :, None]
        return errors, inverse_scales

    def compute_constants(self, params: StateEmissionParams, panel: Panel) -> Array:
        """Return the log density common to all states, (batch_size, subject_count).

        It is the sum, over a subject's rows, of the density's normalizing constant minus the log of
        the first state's scale.
        """
        row_constants = self.density.log_constant - np.log(params.sigma[:, :1])
        constants = row_constants * panel.rows_per_subject
        if self.scale_term_count:
            constants -= params.scale_effects @ panel.scale_sums
        return constants

    def build_second_stage_data(
        self, params: StateEmissionParams, panel: Panel, weights: Array
    ) -> tuple[Array, Array]:
        """Return the table and the weights for one parameter set's second-stage regression.

        `weights` are the posterior, (class_count or 1, state_count, row_count). Both are unchanged
        here. `CensoredEmission` overrides this to replace the censored rows.

        The *second stage* is a quantile regression, weighted by the posterior of class and state,
        that follows a likelihood fit which does not depend on the quantile.
        """
        return panel.table, weights

    # Sufficient statistics

    def collect_statistics(
        self, params: StateEmissionParams, panel: Panel, expectations: Expectations
    ) -> EmissionStatistics:
        """Sum one chunk's majorizer, weighted by the posterior, for `update_params`.

        The majorizer's `gradient` and `curvature` are derivatives in the error, by row.
        """
        weights = self._get_row_weights(panel, expectations)
        majorizer = self.density.build_majorizer(expectations.errors, weights, params.shape)
        statistics = EmissionStatistics(second_pass=((panel, majorizer.memo),))
        if self.scale_term_count:
            slopes, curvatures = self._differentiate_log_scale(expectations.errors, majorizer)
            statistics = add_scale_sums(
                statistics, panel.scale_design, weights.sum(axis=(1, 2)), slopes, curvatures
            )
        # By the chain rule, a derivative in the location has a factor of 1 / scale for each order.
        # Measuring the location in units of the first sigma keeps the factors near 1.
        first_sigma = params.sigma[:, :1, None, None].astype(weights.dtype)
        factors = expectations.inverse_scales * first_sigma
        if self.is_simplex_step(expectations.smoothing):
            # The check loss is linear in 1 / scale, so each weight takes one factor.
            return statistics._replace(simplex_inputs=((panel.table, weights * factors),))
        scores = np.multiply(majorizer.gradient, factors, out=majorizer.gradient)
        return self._add_location_sums(statistics, panel, majorizer.curvature * factors**2, scores)

    def _add_location_sums(
        self, statistics: EmissionStatistics, panel: Panel, curvatures: Array, scores: Array
    ) -> EmissionStatistics:
        """Add the normal equations, given the weighted loss's curvature and slope by row.

        `curvatures` and `scores` are by row. The Gram matrix is X'WX over all classes and states,
        with the curvatures as W, and `column_scores` has the scores' products with the table's
        columns.
        """
        return statistics._replace(
            gram=compute_gram_matrix(panel, self.layout, curvatures),
            column_scores=project_onto_columns(scores, panel.table).astype(float, copy=False),
        )

    def _differentiate_log_scale(
        self, errors: StandardizedErrors, majorizer: Majorizer
    ) -> tuple[Array, Array]:
        """Return the sums of ``slope * error`` and ``curvature * error**2``, with any jitter.

        Both are over classes and states, and have the shape (batch_size, row_count).

        The error is proportional to ``exp(-log scale)``, so these give the derivatives in a row's
        log scale, as `add_scale_sums` describes.
        """

        def sum_products(left: Array, right: Array) -> Array:
            """Sum ``left * right`` over the classes (g) and the states (h)."""
            return np.einsum("bghn,bghn->bn", left, np.broadcast_to(right, left.shape))

        slopes = sum_products(majorizer.gradient, errors.u)
        curvatures = sum_products(majorizer.curvature * errors.u, errors.u)
        if errors.jitter_variance is None:
            return slopes, curvatures
        # `jitter_weights` times `density.precision`, which is about 1 / Var(error), is twice the
        # loss per unit of jitter variance. That variance scales as error**2, so it adds to both
        # sums.
        jitter_sums = sum_products(majorizer.jitter_weights, errors.jitter_variance)
        jitter_loss = self.density.precision * jitter_sums
        return slopes + jitter_loss, curvatures + jitter_loss

    # The M-step

    def compute_penalty(self, params: StateEmissionParams, panel: Panel) -> Array | float:
        """Return the negative log prior of the shape and of the states' scales, (batch_size,).

        The scales' prior is the normal loss of `_SCALE_PRIOR_ROWS` rows with a residual of 1.

        `density.precision` is about 1 / Var(error). A sigma that all states share needs no prior,
        since every row informs it.
        """
        penalty = self.density.compute_penalty(params.shape)
        if self.sigma_count > 1:
            prior_loss = np.log(params.sigma) + self.density.precision / 2 / params.sigma**2
            penalty = penalty + _SCALE_PRIOR_ROWS * prior_loss.sum(axis=1)
        return panel.unit_weight * penalty

    def update_params(
        self, statistics: EmissionStatistics, params: StateEmissionParams, panel: Panel
    ) -> StateEmissionParams:
        """Run the M-step: update the coefficients, and then the scales and the shape."""
        step, _ = self._solve_coefficient_step(statistics, params, panel)
        return self._update_scales(statistics, params._replace(coef=params.coef + step), panel)

    def _solve_coefficient_step(
        self, statistics: EmissionStatistics, params: StateEmissionParams, panel: Panel
    ) -> tuple[Array, Array]:
        """Return the step to the majorizer's minimum, and the gradient, both shaped as `coef`.

        The gradient is that of minus the loss. The statistics measure the location in units of the
        first state's sigma, so the solution is multiplied by it, while the gradient stays in those
        units.
        """
        # The last column is the response's, which has no coefficient.
        gradient = sum_by_coefficient(statistics.column_scores[..., :-1], self.layout)
        # A relative ridge, a heuristic multiple of the rounding error in the Gram matrix.
        relative_ridge = 30 * float(np.finfo(panel.table.dtype).eps)
        step = solve_normal_equations(statistics.gram, gradient, self.layout, relative_ridge)
        return step * params.sigma[:, :1], gradient

    def _update_scales(
        self, statistics: EmissionStatistics, params: StateEmissionParams, panel: Panel
    ) -> StateEmissionParams:
        """Update the scale effects, then sigma, then the shape, at the new coefficients.

        Multiplying the errors by t gains ``count * log(t) - square * t**2 / 2 + linear * t``, so
        sigma is divided by the positive root of ``square * t**2 - linear * t - count``.
        """
        if self.scale_term_count:  # one damped Newton step
            diagonal = get_diagonals(statistics.scale_curvature)
            # A small relative and absolute ridge keeps the curvature invertible.
            diagonal += 1e-5 * diagonal + 1e-3 * panel.unit_weight
            step = solve_newton_step(statistics.scale_curvature, statistics.scale_gradient)
            # The curvature varies as error**2, so its log changes by at most twice the largest
            # change in a row's log scale.
            step *= compute_step_damping(2 * np.abs(step) @ panel.scale_max_abs)[:, None]
            params = params._replace(scale_effects=params.scale_effects + step)

        def sum_chunk(task: tuple[Panel, object]) -> ErrorMoments:
            """Run the second pass on one chunk, with the values that its majorizer cached."""
            chunk, cache = task
            errors, inverse_scales = self.standardize_residuals(params, chunk)
            return self._sum_moments(params, chunk, cache, errors, inverse_scales)

        # `map_chunks` may use threads, depending on the row count. `moments.sums` has the three
        # coefficients of the docstring, (3, batch_size, state_count).
        chunk_moments = map_chunks(sum_chunk, statistics.second_pass, panel.row_count)
        moments: ErrorMoments = reduce(add_records, chunk_moments)
        if self.sigma_count > 1:
            count, square, linear = moments.sums
            # Add the prior's rows of `compute_penalty`. A shared sigma instead sums over the
            # states.
            prior_weight = _SCALE_PRIOR_ROWS * panel.unit_weight
            count = count + prior_weight
            square = square + prior_weight * self.density.precision / params.sigma**2
        else:
            count, square, linear = sum_axis(moments.sums, 2)
        # The root t. The 1e-30 avoids a division by 0 if all errors are 0.
        factors = 2 * count / (np.sqrt(linear**2 + 4 * square * count) - linear + 1e-30)
        shape = self.density.update_shape(
            moments.shape_statistics, factors, params.shape, panel.unit_weight
        )
        params = self.project_params(params._replace(sigma=params.sigma / factors, shape=shape))
        return params._replace(sigma=clip_sigma(params.sigma, panel))

    def _sum_moments(
        self,
        params: StateEmissionParams,
        chunk: Panel,
        cache: object,
        errors: Array,
        inverse_scales: Array,
    ) -> ErrorMoments:
        """Return the sums of the second pass over one chunk. `cache` is from its majorizer.

        They are (count, square, linear) of `_update_scales`, each (batch_size, state_count), and
        the shape's statistics. `errors` and `inverse_scales` are those at the new coefficients.
        """
        jitter_variance = self._compute_jitter_variance(inverse_scales, chunk.rounding_sd)
        return self.density.compute_moments(cache, errors, jitter_variance, params.shape)

    def project_params(self, params: StateEmissionParams) -> StateEmissionParams:
        """Restore the shape's constraints, and rescale sigma to compensate for that.

        For example, a normal mixture is rescaled to a variance of 1. `sigma_factor` is the SD that
        was divided out, so multiplying sigma by it keeps the errors' spread unchanged.
        """
        shape, sigma_factor = self.density.normalize_shape(params.shape)
        return params._replace(sigma=params.sigma * sigma_factor, shape=shape)

    def clip_extrapolation(
        self,
        params: StateEmissionParams,
        last_params: StateEmissionParams,
        panel: Panel,
        smoothing: float,
    ) -> StateEmissionParams:
        """Limit `params`, which were extrapolated beyond EM's last iterate, `last_params`.

        EM is accelerated by extrapolation, which can overshoot. `panel.scale_max_abs` has each
        scale term's largest absolute value, so its product with the change bounds that in any log
        scale.
        """
        coef, sigma, scale_effects, shape = self.project_params(params)
        if self.scale_term_count:  # the terms change no row's scale by more than a factor of e
            change = scale_effects - last_params.scale_effects
            change /= np.maximum(1, np.abs(change) @ panel.scale_max_abs)[:, None]
            scale_effects = last_params.scale_effects + change
        if self.is_simplex_step(smoothing):  # the coefficients stay on the simplex method's vertex
            coef = last_params.coef
        return StateEmissionParams(coef, clip_sigma(sigma, panel), scale_effects, shape)

    # Starts and relabeling

    def initialize_params(
        self, panel: Panel, rng: np.random.Generator | None = None, is_diffuse: bool = False
    ) -> StateEmissionParams:
        """Return the pooled fit with about half of its scale. The caller separates the states.

        The standardized response is the residual of a pooled regression, with a scale of 1, so the
        coefficients are 0. `unit_sigma` is the sigma that fits standard normal data. The scale is
        halved because the states will explain part of the variance.
        """
        return StateEmissionParams(
            np.zeros((1, self.layout.size)),
            np.full((1, self.sigma_count), 0.5 * self.density.unit_sigma),
            np.zeros((1, self.scale_term_count)),
            self.density.initialize_shape(rng),
        )

    def take_states(self, params: StateEmissionParams, source: Array) -> StateEmissionParams:
        """Return parameters in which state j has the coefficients and scale of ``source[j]``.

        `source`, (new_state_count,), can reorder, drop or duplicate states. `coef` has the
        ``column_counts[0]`` fixed coefficients, then the state ones, then the class ones.
        `state_indices`, (state_column_count, state_count), locates the second group.
        """
        layout = self.layout
        state_indices = layout.state_indices[:, source].ravel()
        indices = np.r_[: layout.column_counts[0], state_indices, layout.class_indices.ravel()]
        sigma = params.sigma[:, source if self.state_scales else [0]]
        return params._replace(coef=params.coef[:, indices], sigma=sigma)


def add_scale_sums(
    statistics: EmissionStatistics, terms: Array, weights: Array, slopes: Array, curvatures: Array
) -> EmissionStatistics:
    """Add the gradient and the curvature in the effects of `terms`, (term_count, row_count).

    The other arrays are (batch_size, row_count). A row's gradient in its log scale is
    ``slope - weight``, and its curvature is at most ``curvature + max(slope, 0)``.

    `weights` are the rows' posterior weights, `slopes` the sums of ``slope * error``, and
    `curvatures` the sums of ``curvature * error**2``, each over classes and states.
    """
    curvatures = curvatures + np.maximum(slopes, 0)
    return statistics._replace(
        scale_gradient=((slopes - weights) @ terms.T).astype(float),
        scale_curvature=((curvatures[:, None] * terms) @ terms.T).astype(float),
    )


def clip_sigma(sigma: Array, panel: Panel) -> Array:
    """Keep a scale above 0, where it would end if the states' locations equaled the responses.

    `sigma` is in standardized units. The minimum is about the square root of the machine epsilon of
    the panel's dtype.
    """
    return np.maximum(sigma, 1e-8 if panel.table.dtype == np.float64 else 1e-4)
