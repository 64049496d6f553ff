"""The emission with asymmetric Laplace errors, whose coefficients are those of quantile q.

Its loss is the check loss, which has a kink at 0. With smoothing, the M-step is weighted least
squares, as for any density. Without smoothing, it is the simplex method. With a single scale,
sigma is the mean check loss, so neither needs the second pass of `state_emission`.

Terms. The *check loss* of a residual r is ``r * (q - (r < 0))``. *Smoothing* replaces the absolute
error in it by ``sqrt(error**2 + smoothing**2)``. A *majorizer* is a quadratic upper bound on the
loss. A *single scale* is one sigma for all rows and states. The *second pass* recomputes the errors
at the new coefficients, to update the scales. The *batch* axis indexes parameter sets that are
processed together, such as starts or resamples. A *chunk* is a panel of consecutive subjects, on
which the E-step runs separately. `Panel.table`, (column_count + 1, row_count), is the location
design followed by the response.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._typing import Array
from .component import Expectations
from .densities.laplace import AsymmetricLaplace
from .panel import Panel
from .parameters import StateEmissionParams
from .quantile_regression import compute_check_loss, fit_quantile_regression
from .state_emission import EmissionStatistics, StateEmission, clip_sigma

# The majorizer overstates the curvature, so its step is lengthened. Any factor below 2 still lowers
# the majorizer. Where many responses are tied it is tight, and a longer step would oscillate.
_RELAXATION_FACTOR = 1.8
_MAX_RELAXED_TIE_PROPORTION = 0.1


@dataclass(frozen=True)
class QuantileEmission(StateEmission):
    """An emission whose likelihood depends on the quantile, and which has no second stage."""

    density: AsymmetricLaplace

    has_check_loss = True

    def bind_quantile(self, q: float) -> Self:
        """Return a copy whose asymmetric Laplace density has its quantile `q` at 0."""
        return replace(self, density=AsymmetricLaplace(q))

    @property
    def quantile_level(self) -> float:
        """The quantile level that the coefficients describe."""
        return self.density.q

    def collect_statistics(
        self, params: StateEmissionParams, panel: Panel, expectations: Expectations
    ) -> EmissionStatistics:
        """Return one chunk's sums for the M-step. Without a single scale, the base class does that.

        With a single scale, the sums are those of twice the majorizer, a factor that cancels in the
        step. With the smoothed absolute error a, a row's curvature is ``weight / a``, and its
        score, the slope in the error, is ``weight * (error / a + 2 * q - 1)``. Both overwrite
        arrays of `expectations.errors`, to save memory.

        The weights are the posterior, (batch_size, class_count or 1, state_count, row_count).
        Without smoothing, the table and the weights are passed on, since the simplex method needs
        the rows.
        """
        if not self.has_single_scale:
            return super().collect_statistics(params, panel, expectations)
        weights = self._get_row_weights(panel, expectations)
        # Summed over the classes, `class_weights` is each subject's weight. The total is the
        # weighted number of rows, (batch_size,), by which the loss is divided to give sigma.
        total_weight = expectations.class_weights.sum(axis=1) @ panel.rows_per_subject
        statistics = EmissionStatistics(total_weight=total_weight)
        if not expectations.smoothing:
            return statistics._replace(simplex_inputs=((panel.table, weights),))
        # The last field is the density's cache, which is the smoothed absolute error.
        errors, _, _, absolute_errors = expectations.errors
        curvatures = np.divide(weights, absolute_errors, out=absolute_errors)
        scores = np.multiply(curvatures, errors, out=errors)
        if self.quantile_level != 0.5:
            scores += weights * (2 * self.quantile_level - 1)
        return self._add_location_sums(statistics, panel, curvatures, scores)

    def update_params(
        self, statistics: EmissionStatistics, params: StateEmissionParams, panel: Panel
    ) -> StateEmissionParams:
        """Run the M-step for the coefficients, and then for the scale.

        After a least-squares step, the new loss is estimated from the chunks' sums, without another
        pass over the rows.
        """
        # They are present only without smoothing.
        if statistics.simplex_inputs:
            coef, loss = self._run_simplex(statistics, params.coef)
        else:
            step, gradient = self._solve_coefficient_step(statistics, params, panel)
            has_ties = panel.max_tie_proportion > _MAX_RELAXED_TIE_PROPORTION
            factor = 1.0 if has_ties else _RELAXATION_FACTOR
            coef = params.coef + factor * step
            # `loss` is used only with a single scale. `column_scores` has the scores' products with
            # each column of the table, and the last is the response's. Subtracting the fitted part
            # gives their product with the residuals, which approximates twice the check loss. The
            # step to a quadratic's minimum gains half of ``gradient @ step``, halved again for the
            # doubling, and a longer step gains less. As a safeguard, the estimate is at least a
            # quarter of the old loss.
            response_scores = statistics.column_scores[..., -1].sum(axis=(1, 2))
            doubled_loss = response_scores - (gradient * params.coef).sum(axis=1)
            gain = (gradient * step).sum(axis=1) / 4 * factor * (2 - factor)
            loss = np.maximum(doubled_loss / 2 - gain, doubled_loss / 8)
        params = params._replace(coef=coef)
        if not self.has_single_scale:
            return self._update_scales(statistics, params, panel)
        # The maximum-likelihood sigma is the mean check loss. `clip_sigma` keeps it above 0.
        return params._replace(sigma=clip_sigma(loss / statistics.total_weight, panel)[:, None])

    def _run_simplex(self, statistics: EmissionStatistics, starts: Array) -> tuple[Array, Array]:
        """Minimize the weighted check loss from `starts`, (batch_size, coefficient_count).

        Return the coefficients, and the minimum, (batch_size,).

        `statistics.simplex_inputs` has each chunk's table and weights, which are joined along the
        rows. Each parameter set is solved separately.
        """
        table, weights = (
            np.concatenate(chunks, axis=-1)
            for chunks in zip(*statistics.simplex_inputs, strict=True)
        )
        solutions = [
            fit_quantile_regression(table, self.layout, member_weights, start, self.quantile_level)
            for member_weights, start in zip(weights, starts, strict=True)
        ]
        coef = np.array(solutions)
        residuals = table[-1] - self.layout.compute_locations(coef, table[:-1])
        losses = weights * compute_check_loss(residuals, self.quantile_level)
        return coef, losses.sum(axis=(1, 2, 3))
