"""The two kinds of weighted component that make up a distribution: points and mixtures.

The distribution is that of one group's responses at one visit. Points are the known values, and
mixtures are the predictions of the imputation model.

Terms. A *batch* is a set of bootstrap resamples, which differ only in their weights. The
*estimand's scale* is ``(response - baseline) / unit``: the response itself, a change, or, with the
baseline as the unit, a relative change. A *ranked* subject counts as below or above all responses.
The *augmentation* is the inverse-probability correction of the doubly robust estimate. Within a
mixture, a *component* is one location and scale of the error density, for a latent state and class.
In `Lattice`, `step` is the spacing of the values, and `origin` is any one of them.
"""

from typing import Any, NamedTuple

import numpy as np

from .._hmm.densities.base import Density
from .._inference.weighted_sums import split_range
from .._prediction.mixture import Mixture
from .._typing import Array

TIE_TOLERANCE = 1e-11  # relative: 1.2 - 1.9 is not exactly -0.7
_LATTICE_TOLERANCE = 1e-4  # of a step, which allows for single precision
_MIN_LATTICE_PROPORTION = 0.98  # of the responses, so that a few averaged scores do not hide it
_TAIL_LEVEL = 1e-7  # the tail probability at which a mixture's support is taken to end
_ERROR_GRID = np.sinh(np.linspace(-8, 8, 401))  # to invert the errors' CDF; densest near 0
#: 610 points that cover the unit square evenly (the Fibonacci rule, as 377 and 610 are consecutive
#: Fibonacci numbers). One coordinate selects the component of a draw, and the other its error.
_COMPONENT_LEVELS, _ERROR_LEVELS = (np.outer([1, 377], range(610)) % 610 + 0.5) / 610


class Lattice(NamedTuple):
    """Evenly spaced values, such as the integers. A `step` of 0 allows any value."""

    origin: float = 0.0
    step: float = 0.0

    @classmethod
    def from_responses(cls, responses: Array) -> Lattice:
        """Infer the lattice of `responses`. Its step is 0 unless they are tied and evenly spaced.

        The distinct values must number at most half of the responses. The step is inferred from the
        repeated values, so that an isolated averaged score cannot shorten it, and failing that from
        all distinct values. Imputed responses are rounded to the result, so that they can tie with
        observed ones.
        """
        values, counts = np.unique(responses, return_counts=True)
        if not 2 <= len(values) <= len(responses) / 2:
            return cls()
        repeated = values[counts > 1]
        candidate_sets = [repeated, values] if len(repeated) > 1 else [values]
        for candidates in candidate_sets:
            span = np.ptp(candidates)
            spacings = np.diff(candidates)
            is_distinct = spacings > TIE_TOLERANCE * span
            min_spacing = spacings[is_distinct].min()
            # The span over the number of spacings has less rounding error than `min_spacing`
            # itself.
            spacing_count = np.round(spacings / min_spacing).sum()
            lattice = cls(float(candidates[0]), float(span / spacing_count))
            if lattice.contains_values(responses).mean() >= _MIN_LATTICE_PROPORTION:
                return lattice
        return cls()

    def contains_values(self, values: Any) -> Array:
        """Return whether each of `values` is a lattice point, within rounding error."""
        return np.abs(self.round_values(values) - values) <= _LATTICE_TOLERANCE * self.step

    def round_values(self, values: Any) -> Any:
        """Round `values`, a scalar or an array, to the nearest lattice points."""
        if not self.step:
            return values
        spacing_counts = np.round((values - self.origin) / self.step)
        return self.origin + self.step * spacing_counts

    def compute_edges(self, values: Array, strict: bool) -> Array:
        """Return the limits below which a draw rounds to at most `values`, or less if `strict`.

        A limit is the midpoint between two lattice points. For integers and a value of 3 it is 3.5,
        or 2.5 if `strict`. The offset rounds down (up if `strict`), but tolerates a value that
        misses a lattice point by rounding error.
        """
        sign = -1 if strict else 1
        offset = sign * (0.5 - _LATTICE_TOLERANCE) * self.step
        return self.round_values(values - offset) + sign * self.step / 2


class PointMasses(NamedTuple):
    """Known responses, on the scale of the estimand. A ranked subject's value is infinite.

    Attributes
    ----------
    subject, values : (point_count,)
    weights : (point_count, 1, batch_size)
    """

    subject: Array
    values: Array
    weights: Array

    def compute_means(self) -> Array:
        """Return the values, (point_count, 1), with 0 for a point that never has weight."""
        # An infinite value times a weight of 0 would make the weighted sum NaN.
        return np.where(self.weights.any(axis=2), self.values[:, None], 0)

    def compute_probabilities(self, threshold: float, strict: bool) -> Array:
        """Return whether each value is at most, or if `strict` below, `threshold`."""
        # The result is (point_count, 1). A value within rounding error of `threshold` is a tie.
        finite_values = self.values[np.isfinite(self.values)]
        magnitude = np.abs(finite_values).max(initial=abs(threshold))
        tolerance = TIE_TOLERANCE * magnitude
        if strict:
            return self.values[:, None] < threshold - tolerance
        return self.values[:, None] <= threshold + tolerance


class Mixtures(NamedTuple):
    """Predictive distributions of ``(clip(draw, *bounds) - baseline) / unit``.

    A subject's distributions share their components, and differ in their probabilities. An imputed
    response has one. The augmentation for dropout needs several: the forecasts of the same response
    from different sets of the subject's other responses. Proportions take the draw as rounded to
    `lattice`. Quantiles do so only if all subjects' changes share a lattice, and means never do,
    since rounding would hardly change them.

    Attributes
    ----------
    subject, baselines, units : (subject_count,)
    locations, scales : (subject_count, component_count)
    probabilities : (subject_count, distribution_count, component_count)
    weights : (subject_count, distribution_count, batch_size)
        They are negative in an augmentation.
    density, shape : Density, ndarray
        The distribution of the standardized errors, and its shape parameters.
    bounds : (float, float)
    lattice : Lattice
        The bounds and the lattice are on the scale of the response.
    """

    subject: Array
    baselines: Array
    units: Array
    locations: Array
    scales: Array
    probabilities: Array
    weights: Array
    density: Density
    shape: Array
    bounds: tuple[float, float]
    lattice: Lattice

    def shift_locations(self, shifts: Array | float) -> Mixtures:
        """Add `shifts`, a scalar or of shape (subject_count,), to every component's location."""
        column: Array = np.reshape(shifts, (-1, 1))
        locations: Array = self.locations + column
        return self._replace(locations=locations)

    def to_estimand_scale(self, responses: Array, rows: Array | slice = slice(None)) -> Array:
        """Clip `responses`, whose last axis follows `rows`, and express them as changes."""
        clipped: Array = responses.clip(*self.bounds)
        baselines: Array = self.baselines[rows]
        units: Array = self.units[rows]
        return (clipped - baselines) / units

    def compute_means(self) -> Array:
        """Return each distribution's mean, (subject_count, distribution_count)."""
        probabilities = self.probabilities.T.astype(float)
        probabilities /= probabilities.sum(axis=0)  # which single precision leaves inexact
        locations = self.locations.T[:, None]
        scales = self.scales.T[:, None]
        mixture = Mixture(locations, scales, probabilities, self.density, self.shape)
        # `Mixture` has the components first, so the means are (distribution_count, subject_count).
        means = mixture.compute_clipped_means(*self.bounds)
        return ((means - self.baselines) / self.units).T

    def compute_probabilities(self, threshold: float, strict: bool) -> Array:
        """Return each distribution's probability of at most, or if `strict` below, `threshold`."""
        # `threshold` is on the estimand's scale. The result is (subject_count, distribution_count).
        responses = (threshold * self.units + self.baselines)[:, None]
        if self.lattice.step:
            # Convert the threshold on the rounded draw to one on the continuous draw.
            responses = self.lattice.compute_edges(responses, strict)
        return self._compute_response_cdf(responses, slice(None), strict)[..., 0]

    def compute_cdf(self, values: Array, rows: slice = slice(None)) -> Array:
        """Return the unrounded CDFs of the subjects `rows`, (subject_count, distribution_count, k).

        `values` is (k,) or (subject_count, k).
        """
        units: Array = self.units[rows, None]
        baselines: Array = self.baselines[rows, None]
        return self._compute_response_cdf(values * units + baselines, rows, strict=False)

    def sum_cdf(self, values: Array) -> Array:
        """Return the weighted sum of the unrounded CDFs at `values`, (k, batch_size)."""
        total = np.zeros((len(values), self.weights.shape[2]))
        # Chunks of subjects limit the size of the (subject, component, value) array.
        for rows in split_range(len(self.subject), self.locations.shape[1] * len(values)):
            cdf = self.compute_cdf(values, rows)
            total += np.tensordot(cdf, self.weights[rows], ([0, 1], [0, 1]))
        return total

    def sample_values(self) -> tuple[Array, Array]:
        """Return quasi-random draws from the unweighted pool of all distributions, and its range.

        Both are on the estimand's scale. They serve only to choose the grid of a CDF. Their shapes
        are (610,) and (2,).
        """
        # Interpolating this table in reverse gives the errors' quantiles, for any density.
        error_cdf = self.density.cdf(_ERROR_GRID, self.shape)
        errors = np.interp(_ERROR_LEVELS, error_cdf, _ERROR_GRID)
        # Sample a pair of subject and component by inverting their flattened cumulative
        # probability.
        cumulative = self.probabilities.sum(axis=1, dtype=float).cumsum()
        components = cumulative.searchsorted(_COMPONENT_LEVELS * cumulative[-1])
        rows, columns = np.divmod(components, self.locations.shape[1])
        draws = self.locations[rows, columns] + self.scales[rows, columns] * errors
        lowest, highest = np.interp([_TAIL_LEVEL, 1 - _TAIL_LEVEL], error_cdf, _ERROR_GRID)
        lower_ends = (self.locations + lowest * self.scales).min(axis=1)
        upper_ends = (self.locations + highest * self.scales).max(axis=1)
        ends = self.to_estimand_scale(np.array([lower_ends, upper_ends]))
        return self.to_estimand_scale(draws, rows), np.array([ends.min(), ends.max()])

    def find_atoms(self) -> Array:
        """Return where the bounds put point masses: at each subject's finite bounds, as changes."""
        bounds = np.array(self.bounds)
        # Each bound is converted for every subject, giving (bound_count * subject_count,).
        return self.to_estimand_scale(bounds[np.isfinite(bounds), None]).ravel()

    def _compute_response_cdf(self, responses: Array, rows: slice, strict: bool) -> Array:
        """Return the CDFs at `responses`, (subject_count, k), or if `strict` their left limits.

        They are those of the subjects `rows`, with shape (subject_count, distribution_count, k).
        """
        arrays = [responses, self.locations[rows], self.scales[rows]]
        if all((array == array[:1]).all() for array in arrays):  # One row serves all subjects.
            arrays = [array[:1] for array in arrays]
        responses, locations, scales = arrays
        errors = responses[:, None] - locations[..., None]
        errors /= scales[..., None]
        cdf = self.probabilities[rows] @ self.density.cdf(errors, self.shape)
        if np.isfinite(self.bounds).any():
            # Clipping makes the CDF 0 below the lower bound, and 1 from the upper bound on.
            exceeds = np.greater if strict else np.greater_equal
            above_lower, above_upper = (exceeds(responses[:, None], bound) for bound in self.bounds)
            cdf = np.where(above_upper, 1, cdf * above_lower)
        return cdf
