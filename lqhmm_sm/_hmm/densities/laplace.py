"""The asymmetric Laplace density, ``density="ald"``, whose likelihood gives quantile regression.

For the quantile level q, ``f(u) = q (1 - q) exp(-rho(u))``, with the check loss
``rho(u) = |u| / 2 + (q - 1/2) u``. Its q-quantile is 0. See `base` for the interface.

The standardized error is ``u = (y - location) / sigma``, and the *loss* is ``-log f(u)``. An *error
array* is (batch_size, class_count or 1, state_count, row_count), where the batch axis has the
parameter sets that are fitted together. `shape` is empty for this density. A *majorizer* is the
quadratic upper bound on the loss that the M-step minimizes, weighted by `occupancy`, the posterior
probabilities. A *memo* passes intermediate results to the next method. *Jitter* is notional
rounding noise in the response, which keeps a scale from collapsing onto tied values;
`jitter_variance` is its variance in units of u, or None.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..._typing import Array
from ..quantile_regression import compute_check_loss
from .base import Density, ErrorMoments, Majorizer, StandardizedErrors, complete_log_tails


@dataclass(frozen=True)
class AsymmetricLaplace(Density):
    """The density at the quantile level `q`, which the emission sets before each fit."""

    q: float = math.nan

    name = "ald"

    @property
    def log_constant(self) -> float:
        """``log(q (1 - q))``, the term of log f that `evaluate_errors` omits."""
        return math.log(self.q * (1 - self.q))

    @property
    def precision(self) -> float:
        """1 / Var(U), where U is a difference of exponentials with the rates q and 1 - q.

        It scales the loss of the jitter and the prior on sigma.
        """
        return 1 / (self.q**-2 + (1 - self.q) ** -2)

    @property
    def unit_sigma(self) -> float:
        """The expected check loss of standard normal data, which is their density at level q.

        The maximum-likelihood sigma is the mean check loss, so this is the sigma that fits such
        data.
        """
        return float(np.exp(-0.5 * ndtri(self.q) ** 2)) / np.sqrt(2 * np.pi)

    def logpdf(self, u: Array, shape: Array) -> Array:
        """Return log f(u), without smoothing."""
        return self.log_constant - compute_check_loss(u, self.q)

    def compute_log_tails(self, u: Array, shape: Array) -> tuple[Array, Array]:
        """Return log P(U <= u) and log P(U > u).

        The outer tail, away from 0, is ``exp(-rho(u))`` times the probability of that side of 0.
        """
        is_negative = u < 0
        side_probability = np.where(is_negative, self.q, 1 - self.q)
        log_outer = np.log(side_probability) - compute_check_loss(u, self.q)
        return complete_log_tails(log_outer, is_negative)

    def cdf(self, u: Array, shape: Array) -> Array:
        """Return P(U <= u): the outer tail for u < 0, and otherwise its complement."""
        decay = np.exp(-compute_check_loss(u, self.q))
        return np.where(u < 0, self.q * decay, 1 - (1 - self.q) * decay)

    def ppf(self, q: Array | float, shape: Array) -> Array:
        """Invert `cdf` at the levels `q`, which are distinct from the density's own ``self.q``."""
        negative = np.log(q / self.q) / (1 - self.q)
        positive = np.log((1 - self.q) / (1 - q)) / self.q
        return np.where(q < self.q, negative, positive)

    def sample_errors(self, rng: np.random.Generator, size: int, shape: Array) -> Array:
        """Draw differences of exponentials with the rates q and 1 - q."""
        return rng.exponential(1 / self.q, size) - rng.exponential(1 / (1 - self.q), size)

    def evaluate_errors(
        self, u: Array, jitter_variance: Array | None, shape: Array, smoothing: float
    ) -> StandardizedErrors:
        """Replace ``|u|`` by the magnitude ``sqrt(u**2 + smoothing**2)``, which is the memo.

        Return log f without its constant. Without smoothing, the memo is None.

        `_apply_jitter` subtracts the jitter's expected loss, ``precision * jitter_variance / 2``,
        and returns the record of `u`, the log density, the jitter and the memo.
        """
        if smoothing:
            magnitudes = np.square(u)
            magnitudes += smoothing**2
            np.sqrt(magnitudes, out=magnitudes)
        else:
            magnitudes = np.abs(u)
        # This is -rho(u). Its linear term vanishes at the median.
        log_density = magnitudes * -0.5
        if self.q != 0.5:
            log_density += u * (0.5 - self.q)
        memo = magnitudes if smoothing else None
        return self._apply_jitter(u, log_density, jitter_variance, memo)

    def build_majorizer(
        self, errors: StandardizedErrors, occupancy: Array, shape: Array
    ) -> Majorizer:
        """Bound ``|u|`` by ``(u**2 / m + m) / 2``, where m is the current smoothed magnitude.

        Without smoothing, no quadratic bounds the kink, so this returns the tangent.

        The fields are the curvature, the gradient, the weights of the jitter, and the memo. The
        memo is (occupancy, curvature, linear_term), or `occupancy` alone for the tangent.
        """
        magnitudes = errors.memo
        if magnitudes is None:
            gradient = occupancy * (self.q - (errors.u < 0))
            return Majorizer(np.zeros_like(gradient), gradient, occupancy, occupancy)
        # The bound on rho is ``u**2 / (4 m) - (1/2 - q) u`` plus a constant.
        curvature = occupancy / magnitudes * 0.5
        linear_term = occupancy * (0.5 - self.q)
        gradient = curvature * errors.u - linear_term
        return Majorizer(curvature, gradient, occupancy, (occupancy, curvature, linear_term))

    def compute_moments(
        self, memo: Any, u: Array, jitter_variance: Array | None, shape: Array
    ) -> ErrorMoments:
        """Sum the majorizer at the new errors `u`, as the statistics that update sigma.

        Without smoothing, `memo` is the occupancy alone, and the tangent at `u` is used: a
        curvature of 0 and a linear term of minus the loss's slope. It is exact, since rescaling
        keeps signs.

        The base method returns the coefficients (count, square, linear) of the objective
        ``count * log(t) - square * t**2 / 2 + linear * t`` in a factor t on a state's errors.
        """
        if not isinstance(memo, tuple):
            occupancy = memo
            memo = occupancy, np.zeros_like(occupancy), occupancy * ((u < 0) - self.q)
        return super().compute_moments(memo, u, jitter_variance, shape)
