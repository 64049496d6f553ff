"""Quantile regression on weighted points and predictive distributions, for a batch of resamples.

It solves ``sum of weight * x * (F(x'b) - q) = 0`` over the components, where F is a step function
for a point. Coordinates are those of an `OrthogonalDesign`.

Each row x of the design is one subject at one visit. Its response is represented by weighted
*components*: a *point* is a known value, and a *mixture* is a predictive distribution with the CDF
F. The *augmentation*, the doubly robust correction, adds components whose weights may be negative.
A *ranked* subject counts as below or above all responses, so its value is infinite. A *batch* is a
set of bootstrap resamples, each a column of weights.

The *basis* is the design with orthogonalized columns, and *coordinates* are coefficients on it, of
length k = column_count. ``design.transform`` maps them to the coefficients b.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._hmm.numerics import solve_newton_step
from .._inference.weighted_sums import compute_gram, split_range, sum_by_index
from .._typing import Array
from .components import Mixtures, PointMasses
from .distribution import Component
from .regression_solvers import OrthogonalDesign

_MAX_ITERATIONS = 200
_BAND_HALF_WIDTHS = (12, 48, 1e12)  # in standard errors. The last excludes only ranked subjects.
# The following are in units of the residuals' scale.
_EXACT_BANDWIDTH = 1e-9  # the last smoothing of the estimate
_TIED_BANDWIDTH = 1e-6  # the last smoothing of a replicate, if responses are tied
_DENSITY_BANDWIDTH = 0.05  # of the central difference that gives a mixture's density
_RANKED_RESIDUAL = 1e12  # replaces an infinite residual
_DIVERGED_DISTANCE = 1e7  # past which a quantile is taken to lie among the ranked subjects

#: Maps coordinates (k, batch_size) to a gradient (batch_size, k) and a Hessian (k, k).
type Derivatives = Callable[[Array], tuple[Array, Array]]


class Bandwidths(NamedTuple):
    """The first and last half-widths over which a point's step function is smoothed."""

    first: float
    last: float


@dataclass(frozen=True, eq=False)
class QuantileRegression:
    """The components of all rows of a design.

    Attributes
    ----------
    design : OrthogonalDesign
    features : (point_count, column_count)
        Each point's row of the basis.
    values : (point_count,)
        They may be infinite.
    weights : (point_count, batch_size)
    mixtures : list of (ndarray, Mixtures)
        Each with its rows of the basis.
    row_weights : (row_count, batch_size)
        The total weight of each design row, which shows the coefficients that a resample
        identifies.
    mean_fit : (column_count,)
        The unweighted least-squares fit to the finite points.
    scale : float
        Its mean absolute residual.
    """

    design: OrthogonalDesign
    features: Array
    values: Array
    weights: Array
    mixtures: list[tuple[Array, Mixtures]]
    row_weights: Array
    mean_fit: Array
    scale: float

    @classmethod
    def from_components(
        cls, design: OrthogonalDesign, components: list[tuple[Array, Component]], row_weights: Array
    ) -> QuantileRegression:
        """Build the problem from `components`, each paired with the indices of its design rows.

        Points with the same row and value are merged, by summing their weights.
        """
        points = [
            (rows, component)
            for rows, component in components
            if isinstance(component, PointMasses)
        ]
        # `keys` is (2, point_count): each point's design row and value. A component's weights are
        # (subject_count, distribution_count, batch_size), and a point has one distribution.
        keys = np.hstack([[rows, component.values] for rows, component in points])
        (rows, values), index = np.unique(keys, axis=1, return_inverse=True)
        point_weights = np.vstack([component.weights[:, 0] for _, component in points])
        weights = sum_by_index(index, point_weights, len(rows))
        features = design.basis[rows.astype(np.intp)]
        mixtures = [
            (design.basis[rows], component)
            for rows, component in components
            if isinstance(component, Mixtures)
        ]

        is_finite = np.isfinite(values)
        mean_fit = np.linalg.lstsq(features[is_finite], values[is_finite])[0]
        deviations = np.abs(values - features @ mean_fit)[is_finite]
        total_magnitude = np.abs(values[is_finite]).sum()
        # The floor keeps rounding error from becoming the scale of a perfect fit.
        total_deviation = max(deviations.sum(), 1e-8 * total_magnitude)
        scale = total_deviation / len(deviations) if total_deviation else 1.0
        return cls(design, features, values, weights, mixtures, row_weights, mean_fit, scale)

    def fit_sample(self, levels: Sequence[float]) -> Array:
        """Return the exact coefficients of a batch of one, (level_count, column_count, 1).

        Each of the quantile `levels` starts from the least-squares fit, with a bandwidth of one
        residual scale that shrinks until the smoothing is negligible.
        """
        bandwidths = Bandwidths(1, _EXACT_BANDWIDTH)
        coefficients = []
        for level in levels:
            derivatives = partial(self._differentiate_mixtures, level)
            coordinates = self._run_newton(
                level, self.weights, derivatives, self.mean_fit, bandwidths
            )
            coefficients.append(self._to_coefficients(coordinates, self.mean_fit, bandwidths))
        return np.array(coefficients)

    def fit_resamples(self, levels: Sequence[float], estimates: Array, is_tied: bool) -> Array:
        """Return the coefficients of each resample, (level_count, column_count, batch_size).

        The mixtures' gradient is linearized at `estimates`, (level_count, column_count). The
        bandwidth shrinks to a tenth of a standard error, or if `is_tied`, until tied coefficients
        are exact.

        `is_tied` means that many responses share a value, so that the coefficients move in jumps.
        Otherwise smoothing far below a standard error barely changes an interval, so the iterations
        stop there.
        """
        # The order of magnitude of a standard error, in units of the residuals' scale.
        standard_error = len(self.values) ** -0.5
        last_bandwidth = _TIED_BANDWIDTH if is_tied else standard_error / 10
        bandwidths = Bandwidths(3 * standard_error, last_bandwidth)
        coefficients = []
        for level, estimate in zip(levels, np.nan_to_num(estimates), strict=True):
            # Convert the coefficients to coordinates. A NaN (infinite) coefficient starts at 0.
            start: Array = np.linalg.solve(self.design.transform, estimate)
            coordinates = self._solve_resamples(level, start, bandwidths)
            coefficients.append(self._to_coefficients(coordinates, start, bandwidths))
        return np.array(coefficients)

    def _solve_resamples(self, level: float, start: Array, bandwidths: Bandwidths) -> Array:
        """Return the coordinates, (k, batch_size), with the mixtures linearized at `start`.

        Newton's method uses only the points within a band around the fit `start`. The others add a
        constant to the gradient, which is exact while their residuals keep their signs. A resample
        in which one changes sign is solved again in a wider band.
        """
        gradient, hessian = self._differentiate_mixtures(level, start[:, None])
        residuals = self.values - self.features @ start
        # The order of magnitude of each fitted value's standard error, by the point's leverage.
        standard_errors = self.scale * np.linalg.norm(self.features, axis=1) / len(residuals) ** 0.5
        coordinates = np.empty((len(start), len(gradient)))
        unsolved = np.arange(len(gradient))
        for half_width in _BAND_HALF_WIDTHS:
            is_far = np.abs(residuals) > half_width * standard_errors
            near = replace(self, features=self.features[~is_far], values=self.values[~is_far])
            near_weights = self.weights[~is_far]
            far_scores = ((residuals < 0) - level) * is_far
            total_gradient = gradient + self.weights.T @ (far_scores[:, None] * self.features)
            is_solved = np.empty(len(unsolved), bool)
            # Resamples are solved in chunks, since Newton's method keeps several arrays per point.
            for chunk in split_range(len(unsolved), 4 * len(near.values) + len(residuals) // 4):
                columns = unsolved[chunk]
                derivatives = partial(
                    _extrapolate_gradient, total_gradient[columns], hessian, start
                )
                weights = near_weights[:, columns]
                solutions = near._run_newton(level, weights, derivatives, start, bandwidths)
                coordinates[:, columns] = solutions
                changes = self.features[is_far] @ (solutions - start[:, None])
                is_solved[chunk] = ~(changes / residuals[is_far, None] > 1).any(axis=0)
            unsolved = unsolved[~is_solved]
            if not len(unsolved):
                break
        return coordinates

    def _differentiate_mixtures(self, level: float, coordinates: Array) -> tuple[Array, Array]:
        """Return the derivatives of the mixtures' expected check loss at `coordinates`, (k, 1).

        The gradient is (batch_size, k). The Hessian, (k, k), is that of the first resample. An
        augmentation can make it indefinite, so its negative eigenvalues are set to 0.

        A subject has several distributions in the augmentation: one forecast for each length of its
        history. `mixture.weights` is (subject_count, distribution_count, batch_size).
        """
        offsets = _DENSITY_BANDWIDTH * self.scale * np.array([-1, 0, 1])
        gradient = np.zeros((self.weights.shape[1], len(coordinates)))
        hessian = np.zeros((len(coordinates), len(coordinates)))
        for features, mixture in self.mixtures:
            # (subject_count, distribution_count, 3): just below, at and just above the fitted
            # quantile. The gradient sums ``weight * x * (F - level)``, and the Hessian sums
            # ``weight * density * x x'``.
            cdf = mixture.compute_cdf(features @ coordinates + offsets)
            scores = np.vecmat(cdf[..., 1] - level, mixture.weights)
            gradient += scores.T @ features
            densities = (cdf[..., 2] - cdf[..., 0]) / np.ptp(offsets)
            curvatures = np.vecdot(densities, mixture.weights[..., 0])
            hessian += features.T * curvatures @ features
        eigenvalues, eigenvectors = np.linalg.eigh(hessian)
        return gradient, eigenvectors * eigenvalues.clip(0) @ eigenvectors.T

    def _run_newton(
        self,
        level: float,
        weights: Array,
        differentiate_mixtures: Derivatives,
        start: Array,
        limits: Bandwidths,
    ) -> Array:
        """Minimize the smoothed check loss by a primal-dual Newton method in a trust region.

        A point's loss at the residual r is ``sqrt(r**2 + h**2) / 2 + (level - 1/2) * r``, for the
        bandwidth h. The dual variables estimate the residuals' signs, which keeps the Hessian
        stable as h shrinks. Each resample has its own h, which follows the length of its steps.

        Parameters
        ----------
        level : float
            The quantile level.
        weights : (point_count, batch_size)
        differentiate_mixtures : callable
            Returns the mixtures' part of the gradient and the Hessian.
        start : (column_count,)
        limits : Bandwidths

        Returns
        -------
        coordinates : (column_count, batch_size)
        """
        features = self.features
        batch_size = weights.shape[1]
        coordinates = np.tile(start[:, None], batch_size)
        start_residuals = (self.values - features @ start) / self.scale
        start_residuals = start_residuals.clip(-_RANKED_RESIDUAL, _RANKED_RESIDUAL)
        residuals = np.tile(start_residuals[:, None], batch_size)
        duals = np.zeros_like(residuals)
        # The loss has a symmetric term with the factor 1/2, and a linear term whose gradient,
        # `asymmetry`, is constant. The Hessian uses absolute weights, so that the negative weights
        # of the augmentation cannot make it indefinite.
        half_weights = weights / 2
        absolute_weights = np.abs(half_weights)
        asymmetry = (level - 0.5) * weights.T @ features
        bandwidths = np.full(batch_size, float(limits.first))
        radii = np.ones(batch_size)
        step = np.zeros_like(coordinates)
        is_active = np.ones(batch_size, dtype=bool)
        for _ in range(_MAX_ITERATIONS):
            squared_norms = np.square(residuals) + bandwidths**2
            inverse_norms = 1 / np.sqrt(squared_norms)
            signs = residuals * inverse_norms
            # With ``duals == signs``, this is the exact second derivative of ``sqrt(r**2 + h**2)``.
            curvatures = (1 - duals * signs) * inverse_norms
            gradient, hessian = differentiate_mixtures(coordinates)
            gradient = gradient - (half_weights * signs).T @ features - asymmetry
            # Residuals and steps are in units of `scale`. `compute_gram` is X'WX for each resample.
            hessian = self.scale * hessian + compute_gram(features, absolute_weights * curvatures)
            # A ridge near rounding error keeps the Hessian invertible if a resample lacks a level.
            ridges = 1e-14 * (np.linalg.trace(hessian) + len(features) + 1)
            hessian += ridges[:, None, None] * np.eye(len(start))

            # The trust radius doubles when it limits a step, and halves when a step reverses.
            previous_step = step
            step = -solve_newton_step(hessian, gradient).T * is_active
            lengths = np.linalg.norm(step, axis=0)
            is_reversed = (step * previous_step).sum(axis=0) < 0
            radii[~is_reversed & (lengths > radii)] *= 2
            radii[is_reversed] /= 2
            step *= radii / np.maximum(lengths, radii)
            lengths = np.minimum(lengths, radii)
            changes = features @ step
            residuals -= changes
            # The linear prediction of the smoothed signs after this step.
            duals = (signs - curvatures * changes).clip(-1, 1)
            coordinates += self.scale * step

            # A resample stops when its bandwidth and its step reach the last bandwidth, or when it
            # diverges.
            is_active &= (bandwidths > limits.last) | (lengths > limits.last)
            is_active &= lengths < 10 * _DIVERGED_DISTANCE
            if not is_active.any():
                break
            # Follow half the step length, but never grow, and shrink by at most a factor of 5.
            bandwidths = (lengths / 2).clip(bandwidths / 5, bandwidths).clip(limits.last)
        return coordinates

    def _to_coefficients(self, coordinates: Array, start: Array, bandwidths: Bandwidths) -> Array:
        """Transform `coordinates`, with exact zeros for ties and NaN where they diverged.

        `coordinates` and the result are (column_count, batch_size). With tied responses a
        coefficient can be exactly 0, which the smoothing perturbs, so one within 100 bandwidths of
        0 is set to 0. A resample has diverged if it is `_DIVERGED_DISTANCE` residual scales from
        `start`. Only the coefficients that change along that direction become NaN.
        """
        design = self.design
        # This gives NaN for a coefficient that a resample's `row_weights` do not identify.
        coefficients = design.to_coefficients(coordinates, self.row_weights)
        if bandwidths.last <= _TIED_BANDWIDTH:
            # `column_scales`, each column's root mean square, converts to the units of the
            # response.
            sizes = np.abs(coefficients) * design.column_scales[:, None]
            coefficients[sizes < 100 * bandwidths.last * self.scale] = 0
        distances = (coordinates - start[:, None]) / (self.scale * _DIVERGED_DISTANCE)
        has_diverged = np.abs(distances).max(axis=0) > 1
        # `find_involved` marks the coefficients whose scaled change exceeds the threshold, 1e-3.
        return np.where(has_diverged & design.find_involved(distances, 1e-3), np.nan, coefficients)


def _extrapolate_gradient(
    gradient: Array, hessian: Array, center: Array, coordinates: Array
) -> tuple[Array, Array]:
    """Return the derivatives at `coordinates` of the quadratic model expanded about `center`.

    `gradient`, (batch_size, k), and `hessian`, (k, k), are those at `center`, (k,). `coordinates`
    is (k, batch_size). This avoids evaluating the mixtures' CDFs in each iteration of each
    resample.
    """
    return gradient + (coordinates.T - center) @ hessian, hessian
