"""The densities of the residuals and the innovations of the latent AR(1) process.

Let g be Student's t density with variance 1. The skewed density is ``f(u) = g(v)``, with the
*symmetrized error* ``v = u / width``, where ``width`` is ``1 + skew`` for u > 0 and ``1 - skew``
for u < 0. `shape` has the skew, or is empty for a skew of 0, so ``shape.sum()`` is the skew.

These models are fitted by gradient ascent and not by EM, so the densities supply derivatives of
the loss ``-log f``, and need no `shape_start`.

An *error array* of standardized errors u is (batch_size, class_count or 1, state_count, row_count),
where the batch axis has the parameter sets that are fitted together, and the states are the points
of the process's grid. It takes a `shape` of (batch_size, 1 or 0); the distribution functions
take one `shape`. *Jitter* is notional rounding noise in the response, which keeps a scale from
collapsing onto tied values; `jitter_variance` is its variance in units of u, or None. The *outer*
tail at u is the one away from 0, and the *inner* tail is its complement.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from ..._typing import Array
from ..structure import Constraint
from .base import Density, StandardizedErrors, complete_log_tails
from .normal import NORMAL_LOG_CONSTANT

_TABLE_RESOLUTION = 256  # points of the CDF's table per unit of u
_TABLE_CENTER = 24 * _TABLE_RESOLUTION  # the index of u = 0, so that the table spans [-24, 24]


class LossGradients(NamedTuple):
    """The derivatives of the weighted loss.

    Attributes
    ----------
    error : error array
        With respect to u.
    jitter : error array
        Twice the derivative with respect to the jitter variance.
    squares : error array
        ``v**2`` plus the jitter variance. ``jitter * squares`` is the derivative with respect to
        the log of a factor on the errors.
    skew : ndarray of shape (batch_size, 1), or (batch_size, 0) without a skew
    """

    error: Array
    jitter: Array
    squares: Array
    skew: Array


@dataclass(frozen=True)
class SkewedT(Density):
    """The skewed t density with `df` degrees of freedom.

    `GaussianLimit` overrides the three private methods, which define g.
    """

    df: int = 7

    name = "flexible"  # the value of ``density=`` that selects it for an AR(1) model
    shape_names: ClassVar[Sequence[str]] = ("skew",)
    shape_kinds: ClassVar[Sequence[Constraint]] = ("plain",)
    has_light_tails: ClassVar[bool] = False  #: whether moderate errors make the density underflow

    @cached_property
    def log_constant(self) -> float:
        """The log of c in ``g(v) = c (1 + v**2 / (df - 2))**(-(df + 1) / 2)``."""
        return -float(special.betaln(self.df / 2, 0.5)) - math.log(self.df - 2) / 2

    def compute_mean(self, shape: Array) -> Array:
        """Return ``E(U) = 4 skew g(0) (df - 2) / (df - 1)`` for a batch, as (batch_size, 1).

        A skewed innovation has a nonzero mean, which contributes to the mean of the process.
        """
        mode_density = np.exp(self.log_constant)  # g(0)
        return shape.sum(axis=1, keepdims=True) * 4 * mode_density * (self.df - 2) / (self.df - 1)

    def logpdf(self, u: Array, shape: Array) -> Array:
        """Return log f(u). The two widths average 1, so f needs no other normalization than g."""
        widths = 1 + shape.sum() * np.sign(u)
        log_kernel, _ = self._compute_log_kernel(np.square(u / widths))
        return self.log_constant + log_kernel

    def compute_log_tails(self, u: Array, shape: Array) -> tuple[Array, Array]:
        """Return log P(U <= u) and log P(U > u).

        The outer tail is ``width`` times the tail of g beyond ``|v|``.
        """
        widths = 1 + shape.sum() * np.copysign(1, u)
        log_outer = np.log(widths) + self._compute_log_tail(np.abs(u) / widths)
        return complete_log_tails(log_outer, np.signbit(u))

    def cdf(self, u: Array, shape: Array) -> Array:
        """Return P(U <= u), with an error of the order of 1e-6, by interpolation in a table.

        Solving for quantiles of the population's response spends most of its time here, hence the
        table and the in-place arithmetic.
        """
        probabilities, increments = _tabulate_cdf(self, float(shape.sum()))
        # `result` is the real-valued index, then its fractional part, then the probability.
        result = np.atleast_1d(u) * _TABLE_RESOLUTION
        result += _TABLE_CENTER
        with np.errstate(invalid="ignore"):  # NaN gives an arbitrary index, and a result of NaN.
            index = result.clip(0, len(probabilities) - 1, out=result).astype(np.intp)
        result -= index
        result *= increments.take(index, mode="clip")
        result += probabilities.take(index, mode="clip")
        return result.reshape(np.shape(u))

    def ppf(self, q: Array | float, shape: Array) -> Array:
        """Return the quantiles at the levels `q`, by inverting the outer tail.

        The negative side has the probability ``(1 - skew) / 2``.
        """
        skew = shape.sum()
        signs = np.where(q < (1 - skew) / 2, -1, 1)
        widths = 1 + skew * signs
        outer_probability = np.where(signs < 0, q, 1 - q)
        # The probability is at most 1/2, so g's quantile is at most 0, and `-signs` sets the side.
        return -signs * widths * self._compute_symmetric_ppf(outer_probability / widths)

    def evaluate_errors(
        self, u: Array, jitter_variance: Array | None, shape: Array, smoothing: float
    ) -> StandardizedErrors:
        """Evaluate log g at ``v**2 + jitter_variance``. The memo is for `compute_gradients`.

        The result omits `log_constant`. In the memo, `inverse_widths` is None without a skew, and
        `denominators` are those of `_compute_log_kernel`. There is no kink to apply `smoothing` to.
        """
        symmetrized = u
        inverse_widths = None
        if shape.size:  # 1 / width = (1 - skew * sign(u)) / (1 - skew**2)
            skew = shape.astype(u.dtype).reshape(-1, 1, 1, 1)
            inverse_widths = np.copysign(u.dtype.type(1), u)
            inverse_widths *= -skew / (1 - skew**2)
            inverse_widths += 1 / (1 - skew**2)
            symmetrized = u * inverse_widths
        squares = np.square(symmetrized)
        if jitter_variance is not None:
            squares += jitter_variance
        log_kernel, denominators = self._compute_log_kernel(squares)
        memo = symmetrized, inverse_widths, squares, denominators
        return StandardizedErrors(u, log_kernel, jitter_variance, memo)

    def compute_gradients(self, errors: StandardizedErrors, weights: Array) -> LossGradients:
        """Differentiate ``sum(weights * loss)`` at `errors`, where `weights` is an error array.

        The loss has the derivative ``(df + 1) v / (df - 2 + v**2)`` with respect to v.

        For `GaussianLimit`, `denominators` is None and the derivative is v. The derivative of v
        with respect to the skew is ``-|v| / width``.
        """
        symmetrized, inverse_widths, squares, denominators = errors.memo
        batch_size = len(symmetrized)
        if denominators is not None:
            weights = weights / denominators
            weights *= (self.df + 1) / (self.df - 2)
        gradient = weights * symmetrized
        if inverse_widths is None:
            return LossGradients(gradient, weights, squares, np.empty((batch_size, 0)))
        gradient *= inverse_widths
        magnitudes = np.abs(symmetrized).reshape(batch_size, -1)
        skew_gradient = -np.vecdot(gradient.reshape(batch_size, -1), magnitudes)
        return LossGradients(gradient, weights, squares, skew_gradient[:, None])

    def evaluate_censored(self, u: Array, sides: Array, shape: Array) -> tuple[Array, Array, Array]:
        """Return the log probability beyond `u`, and its derivatives in `u` and in the skew.

        `sides` is 1 for the probability above `u`, and -1 for that below. `shape` is a single one.

        All three results are shaped as `u`. The *hazard* is f(u) divided by that probability, and
        its log is capped at 50 against overflow. The outer tail is ``width * T(|u| / width)``,
        where T is the tail of g, so its derivative in the width is ``T + distance * f(u)``.
        """
        signs = np.copysign(1, u)
        widths = 1 + shape.sum() * signs
        distances = np.abs(u) / widths
        log_tail = self._compute_log_tail(distances)
        log_outer = np.log(widths) + log_tail
        log_inner = np.log1p(-np.exp(log_outer))
        log_probability = np.where(signs == sides, log_outer, log_inner)
        log_hazard = np.minimum(self.logpdf(u, shape) - log_probability, 50)
        hazard = np.exp(log_hazard)
        width_gradient = np.exp(log_tail - log_probability) + distances * hazard
        # The width changes by `signs` per unit of skew, and the inner tail changes oppositely to
        # the outer. In both cases the product of the two signs is `sides`.
        return log_probability, -sides * hazard, sides * width_gradient

    def _compute_log_kernel(self, squares: Array) -> tuple[Array, Array | None]:
        """Return log g without its constant at ``v**2 = squares``, and ``1 + v**2 / (df - 2)``.

        The log is 0 at the mode. With a large offset, single precision would round every row in the
        same direction, and the error would stall the optimizer on a million rows.
        """
        denominators = squares * (1 / (self.df - 2))
        denominators += 1
        log_kernel = np.log(denominators)
        log_kernel *= -(self.df + 1) / 2
        return log_kernel, denominators

    def _compute_log_tail(self, distances: Array) -> Array:
        """Return the log probability that g has above `distances`.

        The square root converts from unit variance to Student's scale, and the floor keeps the log
        finite.
        """
        tail = special.stdtr(self.df, -distances * math.sqrt(self.df / (self.df - 2)))
        return np.log(tail.clip(1e-300))

    def _compute_symmetric_ppf(self, q: Array) -> Array:
        """Return the quantiles of g."""
        return special.stdtrit(self.df, q) * math.sqrt((self.df - 2) / self.df)


class GaussianLimit(SkewedT):
    """The standard normal density, with the interface of `SkewedT`. It has no skew."""

    name = "normal"
    shape_names = ()
    shape_kinds = ()
    has_light_tails = True
    log_constant = NORMAL_LOG_CONSTANT

    def _compute_log_kernel(self, squares: Array) -> tuple[Array, None]:
        """Return ``-v**2 / 2``, and None, since the gradient has no denominator."""
        return squares * -0.5, None

    def _compute_log_tail(self, distances: Array) -> Array:
        """Return the log probability that the standard normal density has above `distances`."""
        return special.log_ndtr(-distances)

    def _compute_symmetric_ppf(self, q: Array) -> Array:
        """Return the standard normal quantiles."""
        return special.ndtri(q)


@lru_cache
def _tabulate_tails(density: SkewedT) -> tuple[Array, Array]:
    """Return evenly spaced distances from 0, and the probability that g has above each.

    They extend twice as far as the CDF's table, which covers ``|u| / width`` for widths down to
    0.5. They do not depend on the skew, so every table reuses them.
    """
    distances = np.arange(2 * _TABLE_CENTER) / _TABLE_RESOLUTION
    return distances, np.exp(density._compute_log_tail(distances))


@lru_cache(maxsize=4)
def _tabulate_cdf(density: SkewedT, skew: float) -> tuple[Array, Array]:
    """Return the CDF at evenly spaced errors, and its increment from each to the next.

    Both are (2 * _TABLE_CENTER + 1,). The negative side is reversed, u = 0 is included once, and
    the ends are set to exactly 0 and 1.
    """
    distances, tails = _tabulate_tails(density)
    lower_tails, upper_tails = (
        width * np.interp(distances[: _TABLE_CENTER + 1], width * distances, tails)
        for width in (1 - skew, 1 + skew)
    )
    probabilities = np.r_[0, lower_tails[-2:0:-1], 1 - upper_tails[:-1], 1]
    return probabilities, np.diff(probabilities, append=1)


#: The densities of the residuals and of the innovations, for each value of ``density=``. The
#: residuals have the lighter tails. Otherwise a subject's last and lowest response would be taken
#: for an outlier, and the responses imputed after it would be too high.
# The arguments are the degrees of freedom.
AR1_DENSITIES = {
    "flexible": (SkewedT(41), SkewedT(7)),
    "normal": (GaussianLimit(), GaussianLimit()),
}
