"""The emission of states with a bounded response, which is censored at either bound.

A censored row contributes the probability beyond its bound. The errors are normal or a mixture of
normals. EM treats a censored response as missing, like its mixture component, so it needs only the
first two moments of truncated normals. With z the distance to the bound in a component's standard
deviations, positive outward, and the inverse Mills ratio ``r = phi(z) / Phi(-z)``, the mean excess
beyond the bound is ``r - z`` and the variance is ``1 - r * (r - z)``.

Terms. A subject has one latent *class*, which is constant, and a latent *state* at each step. The
*batch* axis indexes parameter sets that are processed together, such as starts or resamples. A
*chunk* is a panel of consecutive subjects, on which the E-step runs separately. An *error* is
``(y - location) / scale``, and a censored row's `y` is its bound. Arrays *by row* are
(batch_size, class_count or 1, state_count, row_count). A row's *side* is -1 at the lower bound, 1
at the upper bound, and 0 if it is uncensored. A *memo* is a cache of intermediate results.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr

from .._typing import Array
from .component import Expectations
from .densities.base import ErrorMoments, StandardizedErrors
from .densities.normal import NORMAL_LOG_CONSTANT
from .densities.normal_mixture import split_shape, summarize_power_sums
from .numerics import add_records, reduce_log_terms
from .panel import Panel
from .parameters import StateEmissionParams
from .state_emission import EmissionStatistics, StateEmission, add_scale_sums

_TAIL_POINT_COUNT = 8  # quantiles that represent a censored response in one class and state
# A class and state with a smaller proportion of a row's weight keeps the response at the bound.
_MIN_TAIL_WEIGHT = 1e-3
_GOLDEN_FRACTION = (5**0.5 - 1) / 2  # its multiples, modulo 1, are evenly distributed
_STANDARD_NORMAL = np.array([[1.0, 0.0, 1.0]])  # as the shape of a mixture: weight, mean and SD
_ERROR_GRID = np.sinh(np.linspace(-8, 8, 2001))  # on which the tail probabilities are inverted


class CensoredTails(NamedTuple):
    """The part of each mixture component that lies beyond each censored row's bound.

    All but `rows` are (component_count, batch_size, class_count or 1, state_count, censored_count).
    """

    rows: Array  #: (censored_count,): the indices of the censored rows
    weights: Array  #: each component's probability, given that the response is censored
    mean_excess: Array  #: the mean of the response minus its bound
    variance: Array  #: of the response

    def compute_error_moments(self, errors: Array, inverse_scales: Array) -> tuple[Array, Array]:
        """Return the mean and the mean square of the censored errors.

        `errors` are by row, with each censored response at its bound, and `inverse_scales`
        broadcast to them. Those convert the excess and the variance from the response's units to
        the error's. Both results are shaped as `weights`.
        """
        inverse_scales = np.broadcast_to(inverse_scales, errors.shape)[..., self.rows]
        mean = errors[..., self.rows] + self.mean_excess * inverse_scales
        return mean, mean**2 + self.variance * inverse_scales**2


class CensoredEmission(StateEmission):
    """An emission that adds the censored rows' terms to those of the uncensored rows."""

    def evaluate_errors(
        self,
        params: StateEmissionParams,
        panel: Panel,
        smoothing: float = 0.0,
        rounding_sd: float = 0.0,
    ) -> tuple[StandardizedErrors, Array]:
        """Return the errors and the reciprocal scales, as `StateEmission` does.

        A censored row's log density is replaced by its log tail probability. The memo becomes the
        pair of the density's own memo and the `CensoredTails`.

        `errors.u` are the errors by row. The base class's log densities omit the terms common to
        all states, which `compute_constants` adds later: the density's `log_constant`, minus the
        log of the first state's scale. `smoothing` has no effect on normal errors, and
        `rounding_sd` is the SD of the responses' rounding error, which penalizes a scale that
        collapses onto ties.
        """
        errors, inverse_scales = super().evaluate_errors(params, panel, smoothing, rounding_sd)
        sides = self.get_censoring_sides(panel)
        rows = np.flatnonzero(sides)
        weights, means, sds = _get_mixture_components(params)
        # Multiplying by the side mirrors a lower bound, so that both tails lie above z.
        signed_sds = sides[rows] * sds
        z = (errors.u[..., rows] - means) / signed_sds
        log_tails = log_ndtr(-z)
        inverse_mills = np.exp(NORMAL_LOG_CONSTANT - z**2 / 2 - log_tails)

        # Sum the components' tail probabilities. This takes `tail_weights` off the log scale.
        tail_weights = log_tails + np.log(weights)
        log_probabilities, total = reduce_log_terms(tail_weights)
        # A probability has no scale factor, so this cancels the row's part of `compute_constants`.
        log_sigma = np.log(params.sigma[:, :1])
        log_scales = (log_sigma + params.scale_effects @ panel.scale_design[:, rows])[:, None, None]
        errors.log_density[..., rows] = log_probabilities + log_scales - self.density.log_constant

        # Each component's SD in the response's units, with the sign of the side. The clip below
        # keeps the variance's factor in [0, 1] despite cancellation far in the tail.
        response_sds = signed_sds / np.broadcast_to(inverse_scales, errors.u.shape)[..., rows]
        excess = inverse_mills - z
        variance = response_sds**2 * (1 - inverse_mills * excess).clip(0, 1)
        tails = CensoredTails(rows, tail_weights / total, response_sds * excess, variance)
        return errors._replace(memo=(errors.memo, tails)), inverse_scales

    def collect_statistics(
        self, params: StateEmissionParams, panel: Panel, expectations: Expectations
    ) -> EmissionStatistics:
        """Return one chunk's M-step statistics: the uncensored rows' plus the censored rows'.

        The base class sums the former, with the censored rows' weights set to 0. The tails, times
        their posterior weights, are added to `second_pass`, the cache from which `_sum_moments`
        later updates sigma and the shape.

        `expectations.cell_weights` are the posterior of the class and the state at each step of
        each subject, and `panel.cell` is each row's index on that axis. `add_records` adds two
        records field by field.
        """
        tails: CensoredTails
        density_cache, tails = expectations.errors.memo
        row_weights = self._get_row_weights(panel, expectations)[..., tails.rows]
        tails = tails._replace(weights=tails.weights * row_weights)

        uncensored = expectations._replace(
            errors=expectations.errors._replace(memo=density_cache),
            cell_weights=expectations.cell_weights.copy(),
        )
        uncensored.cell_weights[..., panel.cell[tails.rows]] = 0
        statistics = super().collect_statistics(params, panel, uncensored)
        # `second_pass` has one (chunk, cache) pair for each chunk, so here exactly one.
        [(_, majorizer_cache)] = statistics.second_pass
        if len(tails.rows):
            tail_statistics = self._collect_tail_statistics(params, panel, expectations, tails)
            statistics = add_records(statistics, tail_statistics)
        return statistics._replace(second_pass=((panel, (majorizer_cache, tails)),))

    def _collect_tail_statistics(
        self,
        params: StateEmissionParams,
        panel: Panel,
        expectations: Expectations,
        tails: CensoredTails,
    ) -> EmissionStatistics:
        """Return the censored rows' statistics, averaged over their truncated distributions.

        A component with mean m and SD s has the loss ``(u - m)**2 / (2 * s**2)`` in the error u.
        Its expected slope is ``(E[u] - m) / s**2``, and its curvature is ``1 / s**2``. `factors`
        convert those to derivatives in the location, in units of the first state's sigma.

        `tails.weights` already include the posterior of the class and the state. `add_scale_sums`
        forms the gradient and the curvature in the scale effects, the coefficients of the log
        scale.
        """
        rows = tails.rows
        _, means, sds = _get_mixture_components(params)
        inverse_scales = expectations.inverse_scales
        mean, square = tails.compute_error_moments(expectations.errors.u, inverse_scales)
        curvatures = tails.weights / sds**2
        factors = inverse_scales * params.sigma[:, :1, None, None]
        statistics = EmissionStatistics()
        if self.scale_term_count:
            factors = factors[..., rows]
            # The weight, E[slope * u] and E[curvature * u**2], which give the derivatives in the
            # log scale.
            moments = tails.weights, curvatures * (square - mean * means), curvatures * square
            row_sums = (moment.sum(axis=(0, 2, 3)) for moment in moments)
            statistics = add_scale_sums(statistics, panel.scale_design[:, rows], *row_sums)
        # `_add_location_sums` builds the coefficients' normal equations from the panel's table,
        # which is the location design followed by the response, (column_count + 1, row_count).
        censored_panel = replace(panel, table=panel.table[:, rows], subject=panel.subject[rows])
        scores = (curvatures * (mean - means)).sum(axis=0)
        return self._add_location_sums(
            statistics, censored_panel, curvatures.sum(axis=0) * factors**2, scores * factors
        )

    def _sum_moments(
        self,
        params: StateEmissionParams,
        chunk: Panel,
        cache: Any,
        errors: Array,
        inverse_scales: Array,
    ) -> ErrorMoments:
        """Add the censored rows to one chunk's sums for sigma and the shape.

        `errors` and `inverse_scales` are by row, at the new coefficients. `cache` is the pair that
        `collect_statistics` stored. A censored row contributes the expected powers of its error.
        Normal errors have shape statistics of None, for which `add_records` drops the tails' ones.
        """
        tails: CensoredTails
        majorizer_cache, tails = cache
        powers = 1, *tails.compute_error_moments(errors, inverse_scales)
        # The weighted sums of the errors' powers, (3, component_count, batch_size, state_count).
        power_sums = np.array([(tails.weights * power).sum(axis=(2, 4)) for power in powers])
        censored = summarize_power_sums(power_sums.transpose(2, 3, 1, 0), _get_shape(params))
        uncensored = super()._sum_moments(params, chunk, majorizer_cache, errors, inverse_scales)
        return add_records(uncensored, censored)

    def draw_censored_errors(
        self, params: StateEmissionParams, panel: Panel, errors: Array, rng: np.random.Generator
    ) -> Array:
        """Return one parameter set's `errors`, (row_count,), with the censored ones redrawn.

        Each is drawn from the tail beyond its bound, by inverting the CDF.

        A censored row's entry of `errors` is only that of its bound, so resampling it unchanged
        would truncate the error distribution.
        """
        sides = self.get_censoring_sides(panel)
        draws = self._compute_tail_quantiles(params, errors, sides, rng.random(len(errors)))
        return np.where(sides, draws, errors)

    def build_second_stage_data(
        self, params: StateEmissionParams, panel: Panel, weights: Array
    ) -> tuple[Array, Array]:
        """Replace each censored row by quantiles of its tail, in each probable class and state.

        The quantile levels are staggered between rows, so that similar rows do not repeat the same
        few values. `weights` are the posterior of one parameter set, (class_count or 1,
        state_count, row_count). Return the table and the weights with the new rows appended. The
        new rows divide the weight of the censored one equally, and its own becomes 0.

        The *second stage* is the weighted quantile regression that follows the likelihood fit. It
        needs a response in every row, and the bound would bias it. Its table, (column_count + 1,
        row_count), is the location design followed by the response.
        """
        sides = self.get_censoring_sides(panel)
        is_probable = weights > _MIN_TAIL_WEIGHT * weights.sum(axis=(0, 1))
        selection = np.nonzero(is_probable & (sides != 0))
        class_index, state, row = selection
        # Select the error at the bound for each such (class, state, row). 0 is the batch index.
        errors, inverse_scales = self.standardize_residuals(params, panel)
        inverse_scales = np.broadcast_to(inverse_scales, errors.shape)[0][selection]
        errors = errors[0][selection]

        # One level in each of `_TAIL_POINT_COUNT` equal intervals, at an offset that varies by row.
        offsets = (0.5 + _GOLDEN_FRACTION * row) % 1
        levels = (np.arange(_TAIL_POINT_COUNT)[:, None] + offsets) / _TAIL_POINT_COUNT
        quantiles = self._compute_tail_quantiles(params, errors, sides[row], levels)
        # Copy each row's design, and move its response from the bound to the quantile.
        points = np.tile(panel.table[:, row], _TAIL_POINT_COUNT)
        points[-1] += ((quantiles - errors) / inverse_scales).ravel()

        # A new row has weight only in the class and the state whose tail it represents.
        point_weights = np.zeros((*weights.shape[:2], *levels.shape))
        tail_weights = weights[class_index, state, row, None] / _TAIL_POINT_COUNT
        point_weights[class_index, state, :, np.arange(len(row))] = tail_weights
        weights = np.concatenate([weights, point_weights.reshape(*weights.shape[:2], -1)], axis=-1)
        weights[selection] = 0
        return np.hstack([panel.table, points]), weights

    def _compute_tail_quantiles(
        self, params: StateEmissionParams, errors: Array, sides: Array, levels: Array
    ) -> Array:
        """Return the errors that have proportions `levels` of a tail between them and its bound.

        `errors` are those at the bounds, for one parameter set. They and `sides` are vectors of one
        length, and `levels` and the result have it as their last axis.

        The probability beyond the result is ``1 - level`` times that beyond the bound. Its log is
        inverted by interpolation, and negated for the upper tail because `np.interp` needs
        increasing values. The final clips keep interpolation error from putting a result inside its
        bound.
        """
        grid_log_cdf, grid_log_sf = self.density.compute_log_tails(_ERROR_GRID, params.shape[0])
        log_cdf, log_sf = self.density.compute_log_tails(errors, params.shape[0])
        log_remainders = np.log1p(-levels)
        lower = np.interp(log_cdf + log_remainders, grid_log_cdf, _ERROR_GRID)
        upper = np.interp(-(log_sf + log_remainders), -grid_log_sf, _ERROR_GRID)
        return np.where(sides < 0, lower.clip(max=errors), upper.clip(errors))


def _get_shape(params: StateEmissionParams) -> Array:
    """Return the mixture's shape. Normal errors have none, and are a mixture of one component."""
    return params.shape if params.shape.size else _STANDARD_NORMAL


def _get_mixture_components(params: StateEmissionParams) -> list[Array]:
    """Return the weights, means and SDs, each (component_count, batch_size or 1, 1, 1, 1).

    The added axes broadcast against arrays by row.
    """
    return [field.T[..., None, None, None] for field in split_shape(_get_shape(params))]
