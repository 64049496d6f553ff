"""The predictive distribution of each row's response: a mixture over classes and states.

A *component* is the distribution in one latent class and hidden state: location + scale * error,
where the *standardized error* has the model's `Density`.
"""

from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import ndtri_exp

from .._hmm.densities.base import Density
from .._hmm.model import Model
from .._hmm.numerics import solve_by_bisection
from .._hmm.parameters import ModelParams
from .._hmm.structure import UNBOUNDED, compare_to_bounds
from .._typing import Array

_CHUNK_SIZE = 4000  # rows whose components stay in the processor's cache during bisection
#: The standardized errors at which integrals are evaluated. They are densest near 0, and
#: extend to about -1490 and 1490.
_ERROR_GRID = np.sinh(np.linspace(-8, 8, 4001))


class Mixture(NamedTuple):
    """For each row, a mixture of shifted and scaled copies of one density.

    Attributes
    ----------
    locations, scales, weights : ndarray of shape (component_count, row_count)
    density : Density
    shape : ndarray
        The shape parameters of `density`.
    bounds : tuple of float
        The response is censored at them. Only quantiles and normal scores apply them.
    """

    locations: Array
    scales: Array
    weights: Array
    density: Density
    shape: Array
    bounds: tuple[float, float] = UNBOUNDED

    @classmethod
    def from_components(
        cls, model: Model, params: ModelParams, locations: Array, scales: Array, weights: Array
    ) -> Mixture:
        """Build it from arrays that broadcast to (..., row_count), and normalize `weights`.

        The leading axes, such as class and state, are flattened into one axis of components.
        `params` is a batch of one parameter set, which ``shape[0]`` selects. `emission.shape` is
        the density's shape parameters, and `emission.bounds` is the response's floor and ceiling.
        """
        arrays = np.broadcast_arrays(locations, scales, weights)
        component_count = np.prod(arrays[0].shape[:-1], dtype=int)
        locations, scales, weights = (array.reshape(component_count, -1) for array in arrays)
        weights = weights / weights.sum(axis=0)
        shape = params.emission.shape[0]
        return cls(locations, scales, weights, model.density, shape, model.emission.bounds)

    def select_rows(self, rows: Array) -> Mixture:
        """Return the mixtures of the rows whose indices are `rows`."""
        # Unlike indexing, `take` keeps each component contiguous.
        return self._replace(
            locations=self.locations.take(rows, axis=1),
            scales=self.scales.take(rows, axis=1),
            weights=self.weights.take(rows, axis=1),
        )

    def cdf(self, y: Array) -> Array:
        """Evaluate the CDF at `y`, of shape (row_count,) or (..., 1, row_count).

        The result has the shape of `y`. Axis -2 is that of the components.
        """
        probabilities = self.density.cdf((y - self.locations) / self.scales, self.shape)
        weighted: Array = self.weights * probabilities
        return weighted.sum(axis=-2, keepdims=True) if weighted.ndim > 2 else weighted.sum(axis=-2)

    def compute_clipped_means(self, low: float, high: float) -> Array:
        """Compute each row's mean of ``clip(response, low, high)``, times its total weight.

        The integral of the errors' CDF up to u is the shortfall E[max(u - error, 0)]. It is
        tabulated once on `_ERROR_GRID`, and interpolated for every component. The total weight is 1
        after `from_components`.

        With S(b) = E[max(b - response, 0)], the clipped mean is high - S(high) + S(low). Either
        limit may be infinite, and the result is (row_count,).
        """
        grid_probabilities = self.density.cdf(_ERROR_GRID, self.shape)
        grid_shortfalls = cumulative_trapezoid(grid_probabilities, _ERROR_GRID, initial=0)

        def compute_shortfalls(bound: float) -> Array:
            """Return E[max(bound - response, 0)] for each component and row."""
            errors = (bound - self.locations) / self.scales
            # Above the grid the CDF is taken as 1, so the shortfall has slope 1.
            beyond_grid = (errors - _ERROR_GRID[-1]).clip(0)
            return self.scales * (np.interp(errors, _ERROR_GRID, grid_shortfalls) + beyond_grid)

        if np.isfinite(high):
            means = high - compute_shortfalls(high)
        else:
            # For u above all errors, the shortfall is u - E[error].
            mean_error = _ERROR_GRID[-1] - grid_shortfalls[-1]
            means = self.locations + mean_error * self.scales
        if np.isfinite(low):
            means = means + compute_shortfalls(low)
        return (self.weights * means).sum(axis=0)

    def compute_quantiles(self, q: float) -> Array:
        """Compute each row's q-quantile, by bisection between its components' q-quantiles.

        The mixture's CDF is at most q at the lowest of those, and at least q at the highest. The
        result is (row_count,), clipped to `bounds`.
        """
        error_quantile = self.density.ppf(q, self.shape)

        def solve_chunk(rows: Array) -> Array:
            """Return the quantiles of the rows whose indices are `rows`."""
            chunk = self.select_rows(rows)
            brackets = chunk.locations + error_quantile * chunk.scales
            # `fmin` and `fmax` skip NaN, so a component of weight 0 does not widen the bracket.
            brackets = np.where(chunk.weights > 0, brackets, np.nan)
            # The predicate is true below the quantile. The limits reduce over the components.
            return solve_by_bisection(
                lambda y: chunk.cdf(y) < q, np.fmin.reduce(brackets), np.fmax.reduce(brackets)
            )

        rows = np.arange(self.weights.shape[1])
        # Split at every multiple of `_CHUNK_SIZE`.
        chunks = np.split(rows, rows[_CHUNK_SIZE::_CHUNK_SIZE])
        return np.concatenate([solve_chunk(chunk) for chunk in chunks]).clip(*self.bounds)

    def compute_normal_scores(self, y: Array) -> Array:
        """Compute the normal quantile of each response's CDF, from its smaller tail for accuracy.

        A response on a bound gets a random score in the tail beyond that bound (Dunn and Smyth
        1996), from a fixed seed.

        The scores, (row_count,) like `y`, are standard normal if the model is correct.
        """
        # Each component's log CDF and log survival function, (component_count, row_count).
        log_tails = self.density.compute_log_tails((y - self.locations) / self.scales, self.shape)
        with np.errstate(divide="ignore"):
            log_weights = np.log(self.weights)
        log_cdf, log_sf = (np.logaddexp.reduce(log_weights + log_tail) for log_tail in log_tails)
        # Negative at the lower bound, positive at the upper one, and 0 between them.
        bound_signs = compare_to_bounds(y, self.bounds)
        is_lower_tail = np.where(bound_signs, bound_signs < 0, log_cdf < log_sf)
        # A censored response's tail probability is multiplied by a uniform number in (0, 1].
        log_uniforms = np.log1p(-np.random.default_rng(0).random(len(y)))
        log_tail = np.where(is_lower_tail, log_cdf, log_sf) + log_uniforms * (bound_signs != 0)
        # `ndtri_exp(x)` is the normal quantile of exp(x). By symmetry, an upper tail negates it.
        return np.where(is_lower_tail, 1, -1) * ndtri_exp(log_tail)
