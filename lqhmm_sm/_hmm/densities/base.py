"""The interface of an error density, with generic implementations of the EM steps.

Notation: the response is ``location + sigma * u``, and the standardized error u has the density
f(u; shape). `shape` has the density's own parameters. The *loss* is ``-log f``. The M-step
minimizes a *majorizer* of the loss: a quadratic in u that touches it at the current errors.

Responses are treated as *jittered*, that is, as having notional rounding noise, so that no density
collapses onto tied values. That adds `jitter_variance`, in units of u, to each ``u**2``.

An *error array* has the shape (batch_size, class_count or 1, state_count, row_count). The methods
for EM take error arrays, and a `shape` of (batch_size, shape_count). The distribution functions
take errors of any shape, and one `shape` of (shape_count,).

The batch axis has the parameter sets (*members*) that are fitted together. `occupancy` is an error
array of the posterior probabilities of class and state, times the subjects' weights. A *chunk* is a
group of subjects that is evaluated at once. Methods that return a constant or their input are
defaults, which a subclass overrides where they do not apply.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import optimize

from ..._typing import Array
from ..numerics import solve_by_bisection
from ..structure import Constraint

_NORMAL_IQR = 1.349  # the interquartile range of the standard normal distribution


class StandardizedErrors(NamedTuple):
    """The result of `Density.evaluate_errors`.

    Attributes
    ----------
    u : error array
    log_density : error array
        Without `Density.log_constant`. The caller may overwrite it.
    jitter_variance : ndarray or None
        It broadcasts against `u`.
    memo : object
        Intermediate results that `Density.build_majorizer` reuses.
    """

    u: Array
    log_density: Array
    jitter_variance: Array | None
    memo: Any = None


class Majorizer(NamedTuple):
    """A quadratic upper bound on the loss, multiplied by the posterior probabilities.

    Attributes
    ----------
    curvature, gradient : error array
        Its second and first derivatives in u.
    jitter_weights : error array
        Twice the loss per unit of jitter variance, divided by `Density.precision`.
    memo : object
        Intermediate results that `Density.compute_moments` needs.
    """

    curvature: Array
    gradient: Array
    jitter_weights: Array
    memo: Any


class ErrorMoments(NamedTuple):
    """The sufficient statistics for sigma and the shape.

    Attributes
    ----------
    sums : ndarray of shape (3, batch_size, state_count)
        The coefficients (count, square, linear). Multiplying a state's errors by t changes the
        objective to ``count * log(t) - square * t**2 / 2 + linear * t``, up to a constant.
    shape_statistics : object
        The input of `Density.update_shape`, in a form that `add_records` can sum over chunks. It
        is None for a density with no shape.
    """

    sums: Array
    shape_statistics: Any


@dataclass(frozen=True)
class Density(ABC):
    """A smooth density. A subclass needs a `name` and the two abstract methods.

    To estimate a shape, it also lists the name, the kind and the starting value of each shape
    parameter. A kind is "plain", "positive" or "probability", and those of the last kind sum to 1.
    Every other method is generic, and a subclass overrides it for speed.
    """

    name: ClassVar[str]
    shape_names: ClassVar[Sequence[str]] = ()
    shape_kinds: ClassVar[Sequence[Constraint]] = ()
    shape_start: ClassVar[Sequence[float]] = ()

    @abstractmethod
    def logpdf(self, u: Array, shape: Array) -> Array:
        """Return log f(u), which must be finite."""

    @abstractmethod
    def compute_log_tails(self, u: Array, shape: Array) -> tuple[Array, Array]:
        """Return log P(U <= u) and log P(U > u)."""

    def cdf(self, u: Array, shape: Array) -> Array:
        """Return P(U <= u)."""
        return np.exp(self.compute_log_tails(u, shape)[0])

    def ppf(self, q: Array | float, shape: Array) -> Array:
        """Return the quantiles at the levels `q`, by bisection on asinh(u) in [-25, 25].

        The asinh scale covers about 3.6e10 on either side, and keeps its resolution near 0.
        """
        limit = np.full(np.shape(q), 25.0)
        roots = solve_by_bisection(lambda asinh: self.cdf(np.sinh(asinh), shape) < q, -limit, limit)
        return np.sinh(roots)

    def sample_errors(self, rng: np.random.Generator, size: int, shape: Array) -> Array:
        """Draw `size` errors, by applying `ppf` to uniform values."""
        return self.ppf(rng.random(size), shape)

    @property
    def free_param_count(self) -> int:
        """The number of free shape parameters. Probabilities lose one, since they sum to 1."""
        return len(self.shape_kinds) - ("probability" in self.shape_kinds)

    @property
    def log_constant(self) -> float:
        """The term of log f that `evaluate_errors` omits.

        It depends on no parameter, so the caller adds it to the sums and saves a pass over each
        error array.
        """
        return 0.0

    @property
    def precision(self) -> float:
        """Approximately 1 / Var(U).

        It is the curvature of the normal approximation to the loss, by which jitter and the prior
        on sigma are scaled.
        """
        return 1.0

    @property
    def unit_sigma(self) -> float:
        """The sigma that fits standard normal data: by default, that with the same IQR.

        The response is standardized to a scale of about 1, so the starting sigma is derived from
        this.
        """
        quartiles = self.ppf(np.array([0.25, 0.75]), self.initialize_shape()[0])
        return float(_NORMAL_IQR / np.ptp(quartiles))

    def initialize_shape(self, rng: np.random.Generator | None = None) -> Array:
        """Return a starting shape, (1, shape_count). With `rng`, it may be random."""
        return np.array([self.shape_start], float)

    def evaluate_errors(
        self, u: Array, jitter_variance: Array | None, shape: Array, smoothing: float
    ) -> StandardizedErrors:
        """Evaluate log f at the error array `u`. `smoothing` is the width that rounds any kink."""
        log_density = self._compute_batch_logpdf(u, shape).astype(u.dtype)
        return self._apply_jitter(u, log_density, jitter_variance)

    def compute_quadratic_bound(self, u: Array) -> tuple[Array | float, Array] | None:
        """Return the curvature and gradient of a majorizer at `u`, or None without a formula.

        The default None makes `build_majorizer` approximate both by finite differences.
        """
        return None

    def build_majorizer(
        self, errors: StandardizedErrors, occupancy: Array, shape: Array
    ) -> Majorizer:
        """Majorize the loss at `errors`, with the posterior probabilities `occupancy`.

        In a new error v, the majorizer is ``curvature * v**2 / 2 - linear_term * v`` plus a
        constant.
        """
        u = errors.u
        quadratic = self.compute_quadratic_bound(u) or _approximate_bound(
            lambda values: -self._compute_batch_logpdf(values, shape), u
        )
        curvature, gradient = ((occupancy * term).astype(u.dtype, copy=False) for term in quadratic)
        linear_term = curvature * u - gradient
        # The jitter's loss is `precision` / 2 per unit of variance, so its weights are `occupancy`.
        return Majorizer(curvature, gradient, occupancy, (occupancy, curvature, linear_term))

    def compute_moments(
        self, memo: Any, u: Array, jitter_variance: Array | None, shape: Array
    ) -> ErrorMoments:
        """Sum the majorizer with this `memo` over the rows and classes, at the new errors `u`.

        Axis 2 of the stacked sums is the class axis. A general density has no sufficient statistics
        for its shape, so the weights and errors themselves are kept, in a tuple that is
        concatenated over chunks.
        """
        occupancy, curvature, linear_term = memo
        square = np.vecdot(curvature * u, u)
        if jitter_variance is not None:
            square += self.precision * (occupancy * jitter_variance).sum(axis=-1)
        sums = np.array([occupancy.sum(axis=-1), square, np.vecdot(linear_term, u)])
        shape_statistics = ((occupancy, u),) if shape.size else None
        return ErrorMoments(sums.sum(axis=2, dtype=float), shape_statistics)

    def update_shape(
        self, statistics: Any, error_factors: Array, shape: Array, prior_weight: float
    ) -> Array:
        """Return the next `shape`, from the summed `ErrorMoments.shape_statistics`.

        The update of sigma has multiplied the errors by `error_factors`, of shape
        (batch_size, state_count). `prior_weight` multiplies the penalty.
        """
        if not shape.size:
            return shape
        # `statistics` has one pair (occupancy, errors) per chunk. Join them along the rows.
        weights, u = (np.concatenate(chunks, axis=-1) for chunks in zip(*statistics, strict=True))
        batch = zip(weights.astype(float), u * error_factors[:, None, :, None], shape, strict=True)
        return np.array([self._maximize_shape(*member, prior_weight) for member in batch])

    def compute_penalty(self, shape: Array) -> Array | float:
        """Return the negative log prior of each `shape`, (batch_size,)."""
        return 0.0

    def normalize_shape(self, shape: Array) -> tuple[Array, Array | float]:
        """Return `shape` with its constraints restored, and a factor (batch_size, 1) for sigma.

        The default only rescales the probabilities to sum to 1, and its factor is 1. A density with
        a fixed variance also divides out its SD, and returns that so that sigma can compensate.
        """
        if "probability" not in self.shape_kinds:
            return shape, 1.0
        is_probability = np.isin(self.shape_kinds, "probability")
        totals = shape @ is_probability
        return np.where(is_probability, shape / totals[:, None], shape), 1.0

    def sort_shape(self, shape: Array) -> Array:
        """Return equivalent shapes, with any exchangeable parameters in the order reported."""
        return shape

    def align_shape(self, shape: Array, reference: Array) -> Array:
        """Return equivalent shapes, with any exchangeable parameters ordered as in `reference`.

        Bootstrap replicates need this, so that each parameter has the same meaning as in the
        estimate.
        """
        return shape

    def compute_min_sd(self, shape: Array) -> float:
        """Return the approximate standard deviation of the narrowest component of one `shape`.

        A diagnostic compares it, times sigma, with the response's rounding error, to detect a
        collapse onto tied values. Without mixture components, it is the density's own SD.
        """
        return self.precision**-0.5

    def _compute_batch_logpdf(self, u: Array, shape: Array) -> Array:
        """Apply `logpdf` to each member of the batch, in double precision."""
        return np.array(list(map(self.logpdf, u.astype(float), shape, strict=True)))

    def _apply_jitter(
        self, u: Array, log_density: Array, jitter_variance: Array | None, memo: Any = None
    ) -> StandardizedErrors:
        """Subtract the jitter's expected loss from `log_density` in place, as if f were normal."""
        if jitter_variance is not None:
            log_density -= self.precision / 2 * jitter_variance
        return StandardizedErrors(u, log_density, jitter_variance, memo)

    def _maximize_shape(self, weights: Array, u: Array, shape: Array, prior_weight: float) -> Array:
        """Maximize ``sum(weights * log f(u)) - prior_weight * penalty`` for one `shape`.

        Each parameter moves by at most 1, on the log scale if it is positive, so none overflows.
        """
        is_positive = np.isin(self.shape_kinds, ("positive", "probability"))
        total_weight = weights.sum()

        def apply_step(step: Array) -> Array:
            """Return `shape` moved by `step`, as a batch of one.

            The base method only renormalizes probabilities. An override could also rescale the
            errors, which are fixed here.
            """
            scaled_shape: Array = shape * np.exp(step)
            new_shape = np.where(is_positive, scaled_shape, shape + step)
            return Density.normalize_shape(self, new_shape[None])[0]

        def compute_loss(step: Array) -> float:
            """Return the penalized loss per unit of weight, so that `gtol` is scale-free."""
            new_shape = apply_step(step)
            loglike = np.vdot(weights, self.logpdf(u, new_shape[0]))
            return (prior_weight * np.sum(self.compute_penalty(new_shape)) - loglike) / total_weight

        bounds = optimize.Bounds(-1, 1)
        # Stop on the finite-difference gradient alone. `maxfun` bounds the cost of one M-step,
        # which only has to improve the objective.
        options = {"ftol": 0, "gtol": 1e-7, "eps": 1e-7, "maxfun": 50 * len(shape)}
        result = optimize.minimize(
            compute_loss, 0 * shape, method="L-BFGS-B", bounds=bounds, options=options
        )
        return apply_step(result.x)[0]


def complete_log_tails(log_outer: Array, is_negative: Array) -> tuple[Array, Array]:
    """Return log P(U <= u) and log P(U > u), given the log of the *outer* tail, away from 0.

    `is_negative` marks the u for which that is the lower tail. The *inner* tail is its complement.
    """
    log_inner = np.log1p(-np.exp(log_outer))
    log_below = np.where(is_negative, log_outer, log_inner)
    return log_below, np.where(is_negative, log_inner, log_outer)


def _approximate_bound(compute_loss: Callable[[Array], Array], u: Array) -> tuple[Array, Array]:
    """Return the curvature and gradient of a quadratic that majorizes the loss near `u`.

    The gradient is a central difference, and it alone determines where EM converges. The curvature
    keeps the steps short enough to ascend. It is the least that bounds the loss at two small and
    two unit offsets, and that limits a step to ``1 + |u|``.

    A quadratic bounds the loss at an offset h if its curvature is at least
    ``2 (loss(u + h) - loss(u) - gradient * h) / h**2``. Both results are shaped as `u`.
    """
    u = u.astype(float)
    loss = compute_loss(u)
    magnitude = 1 + np.abs(u)
    offsets: tuple[Array | float, ...] = 1e-4 * magnitude, -1e-4 * magnitude, 1.0, -1.0
    changes = [compute_loss(u + offset) - loss for offset in offsets]
    gradient = (changes[0] - changes[1]) / (2e-4 * magnitude)
    curvature = np.abs(gradient) / magnitude
    for offset, change in zip(offsets, changes, strict=True):
        curvature = np.maximum(curvature, 2 * (change - gradient * offset) / offset**2)
    return curvature, gradient
