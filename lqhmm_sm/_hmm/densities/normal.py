"""The standard normal density, ``density="normal"``. See `base` for the interface.

The standardized error is ``u = (y - location) / sigma``, and the *loss* is ``-log f(u)``. An *error
array* is (batch_size, class_count or 1, state_count, row_count), where the batch axis has the
parameter sets that are fitted together. `shape` is empty for this density. A *majorizer* is the
quadratic upper bound on the loss that the M-step minimizes. *Jitter* is notional rounding noise in
the response, which keeps a scale from collapsing onto tied values; `jitter_variance` is its
variance in units of u, or None.
"""

import math

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from ..._typing import Array
from .base import Density, StandardizedErrors

NORMAL_LOG_CONSTANT = -0.5 * math.log(2 * math.pi)


class Normal(Density):
    """``f(u) = exp(-u**2 / 2) / sqrt(2 pi)``. Its loss is quadratic, so it is its own majorizer."""

    name = "normal"
    log_constant = NORMAL_LOG_CONSTANT

    def logpdf(self, u: Array, shape: Array) -> Array:
        """Return log f(u)."""
        return NORMAL_LOG_CONSTANT - np.square(u) / 2

    def compute_log_tails(self, u: Array, shape: Array) -> tuple[Array, Array]:
        """Return log P(U <= u) and log P(U > u)."""
        return log_ndtr(u), log_ndtr(-u)

    def cdf(self, u: Array, shape: Array) -> Array:
        """Return P(U <= u)."""
        return ndtr(u)

    def ppf(self, q: Array | float, shape: Array) -> Array:
        """Return the quantiles at the levels `q`."""
        return ndtri(q)

    def compute_quadratic_bound(self, u: Array) -> tuple[float, Array]:
        """Return the curvature and the gradient of the loss ``u**2 / 2``."""
        return 1.0, u

    def evaluate_errors(
        self, u: Array, jitter_variance: Array | None, shape: Array, smoothing: float
    ) -> StandardizedErrors:
        """Return ``-(u**2 + jitter_variance) / 2``, which is log f without its constant.

        `u` is an error array. There is no kink, so `smoothing` is unused.
        """
        log_density = np.square(u)
        log_density *= -0.5
        # This subtracts ``jitter_variance / 2``, and returns a record of all three arrays.
        return self._apply_jitter(u, log_density, jitter_variance)
