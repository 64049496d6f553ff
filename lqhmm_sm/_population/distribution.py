"""One group's distribution at one visit, and its quantiles, mean and proportions.

Terms. A *batch* is a set of bootstrap resamples, which differ only in their weights. A *component*
is a set of weighted values (`PointMasses`) or of weighted predictive distributions (`Mixtures`),
with weights of shape (subject_count, distribution_count, batch_size). The *augmentation* is the
inverse-probability correction of the doubly robust estimate. It has negative weights, and a
*model-based* estimate has none of it. A *ranked* subject counts as below or above all responses, by
a value of -inf or inf. The *lattice* is the set of evenly spaced values to which imputed responses
are rounded; ``lattice.step`` is their spacing, or 0 for no rounding.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr

from .._inference.weighted_sums import sum_by_index
from .._typing import Array
from .components import TIE_TOLERANCE, Lattice, Mixtures, PointMasses

_GRID_LEVELS = ndtr(np.linspace(-2.8, 2.8, 97))  # quantile levels of the grid's central values
_TAIL_FRACTIONS = np.linspace(0, 1, 9)[1:] ** 2  # of the way from the grid's end to the extreme
_MAX_ATOM_COUNT = 30  # more are so small that the grid can smooth over them
#: The linear segments in each grid interval, for a model-based estimate. In an augmented one the
#: mixtures largely cancel, so one is used.
_SUBDIVISION_COUNT = 8

type Component = PointMasses | Mixtures


class Curve(NamedTuple):
    """Piecewise linear distribution functions, in units of weight.

    Attributes
    ----------
    values : (knot_count,)
        Sorted. Each occurs twice, for the limits from the left and from the right.
    cdf : (batch_size, knot_count)
        Sorted in each row, which rearranges an augmented estimate that is not monotone.
    lattice : Lattice
    """

    values: Array
    cdf: Array
    lattice: Lattice

    def invert_cdf(self, targets: Array) -> Array:
        """Return the least value at which each row of `cdf` reaches its entry of `targets`.

        `targets` and the result are (batch_size,), or have any length if there is a single row.
        """
        if len(self.cdf) == 1:
            upper = self.cdf[0].searchsorted(targets)
        else:
            upper = (self.cdf < targets[:, None]).sum(axis=1)
        # The first knot that reaches the target. The clip keeps it and its predecessor in range.
        upper = upper.clip(1, len(self.values) - 1)
        knots = np.c_[upper - 1, upper]
        low, high = np.take_along_axis(self.cdf, knots, axis=1).T
        # The floor avoids 0 / 0 in a flat segment. A segment of width 0 is a jump, whose value is
        # exact.
        cdf_increase: Array = (high - low).clip(1e-300)
        fraction: Array = (targets - low) / cdf_increase
        start, end = self.values[knots.T]
        width = end - start
        interpolated = self.lattice.round_values(start + fraction.clip(0, 1) * width)
        return np.where(width > 0, interpolated, start)


class Distribution(NamedTuple):
    """A weighted sum of components, in each resample of a batch.

    Attributes
    ----------
    group, step : int
        The indices of the group and of the visit.
    known : list of PointMasses
        The observed responses, and the subjects that are ranked below or above them.
    imputed : list of Mixtures
    augmentation : list of PointMasses and Mixtures
        Its weights sum to 0.
    sizes, total_weights, imputed_weights : (batch_size,)
        The number of subjects, their total weight, and the weight of those that are imputed.
    """

    group: int
    step: int
    known: list[PointMasses]
    imputed: list[Mixtures]
    augmentation: list[Component]
    sizes: Array
    total_weights: Array
    imputed_weights: Array

    @property
    def components(self) -> list[Component]:
        """The known, imputed and augmentation components, in that order."""
        return [*self.known, *self.imputed, *self.augmentation]

    def average_values(self, compute_values: Callable[[Component], Array]) -> Array:
        """Return the weighted mean of the components' values, (1, batch_size), or NaN if empty.

        `compute_values` returns (subject_count, distribution_count). The mean is NaN where the
        total weight is 0.

        A subject has one distribution in `known` and in `imputed`. In the augmentation for dropout
        it has several: the forecasts of this response from different sets of its other responses.
        The sum runs over subjects and distributions. The result's first axis is that of a
        statistic's values, of which a mean has one.
        """
        total = sum(
            np.tensordot(compute_values(component), component.weights)
            for component in self.components
        )
        total_weights: Array = np.where(self.total_weights > 0, self.total_weights, np.nan)
        return total / total_weights[None]

    def compute_mean(self) -> Array:
        """Return the mean, (1, batch_size)."""
        return self.average_values(lambda component: component.compute_means())

    def compute_quantiles(self, levels: Sequence[float]) -> Array:
        """Return the quantiles, (level_count, batch_size), or NaN where there is no weight.

        For n subjects and ``k = floor((n - 1) * q)``, this interpolates between the inverse CDF at
        ``(k + 1/2) / n`` and at ``(k + 3/2) / n``. With equal weights and nothing imputed, those
        are two consecutive order statistics, so the result is numpy's default quantile.
        `invert_at_rank` adjusts the two levels for imputed responses.
        """
        total = self.total_weights
        # `curve` excludes the weight of the subjects ranked below and above all responses.
        weight_below, weight_above = (
            # A point has a single distribution, at index 0.
            sum(points.weights[points.values == end, 0].sum(axis=0) for points in self.known)
            for end in (-np.inf, np.inf)
        )
        curve = build_curve(self.components, 1 if self.augmentation else _SUBDIVISION_COUNT)
        sizes = np.maximum(self.sizes, 1)

        def invert_at_rank(q: float, rank: Array) -> Array:
            """Return the counterpart of the order statistic `rank`, from 0. Both are (batch_size,).

            The CDF of a complete sample is a step function, and the level ``(rank + 1/2) / n`` is
            the midpoint of that order statistic's jump. Predictive distributions have no order
            statistics, and are inverted at `q` itself. The two levels are averaged by the known and
            the imputed weight, which is exact if either weight is 0. Their difference is O(1/n), so
            the choice has no asymptotic effect. A level that falls among the ranked subjects gives
            -inf or inf.
            """
            known_weights = total - self.imputed_weights
            target = q * self.imputed_weights + (rank + 0.5) / sizes * known_weights
            # The tolerance resolves a target at the top of a jump to that jump's value, despite
            # rounding.
            target = target - TIE_TOLERANCE * total - weight_below
            finite_weight = total - weight_below - weight_above
            values = np.where(target >= finite_weight, np.inf, curve.invert_cdf(target))
            return np.where(target <= 0, -np.inf, values)

        quantiles = []
        for q in levels:
            rank = np.floor((sizes - 1) * q + TIE_TOLERANCE)
            fraction = (sizes - 1) * q - rank
            low = invert_at_rank(q, rank)
            next_rank: Array = (rank + 1).clip(max=sizes - 1)
            high = invert_at_rank(q, next_rank)
            with np.errstate(invalid="ignore"):
                interpolated = low + fraction * (high - low)
            # Interpolation from an infinite value, or toward one with a fraction of 0, would give
            # NaN.
            is_at_rank = np.isinf(low) | (fraction < TIE_TOLERANCE)
            quantiles.append(np.where(is_at_rank, low, interpolated))
        return np.where(total > 0, quantiles, np.nan)


def build_curve(components: Sequence[Component], subdivision_count: int = 1) -> Curve:
    """Return the distribution function of the finite part of `components`.

    The knots are the points' values, a grid that follows the mixtures' quantiles, and values that
    divide each grid interval into `subdivision_count` segments. The points' CDF is exact at the
    knots, and the mixtures' CDF is interpolated by `_evaluate_mixtures`.
    """
    points = [component for component in components if isinstance(component, PointMasses)]
    mixtures = [component for component in components if isinstance(component, Mixtures)]
    batch_size = components[0].weights.shape[2]
    lattice = _find_shared_lattice(mixtures) if mixtures else Lattice()
    grid = lattice.round_values(_build_grid(mixtures)) if mixtures else np.empty(0)
    subdivisions = np.linspace(grid[:-1], grid[1:], subdivision_count, endpoint=False)
    grid_values = lattice.round_values(subdivisions).ravel()
    values = np.unique(np.concatenate([grid, grid_values, *(point.values for point in points)]))
    # If every subject is ranked, a placeholder knot keeps the curve defined.
    values = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)

    # The middle axis has the limits from the left and from the right.
    cdf = np.zeros((len(values), 2, batch_size))
    for component in points:
        is_finite = np.isfinite(component.values)
        index = values.searchsorted(component.values[is_finite])
        # Add each point's weight to the jump at its knot.
        cdf[:, 1] += sum_by_index(index, component.weights[is_finite, 0], len(values))
    cdf[:, 1].cumsum(axis=0, out=cdf[:, 1])
    # The points' CDF is constant between knots.
    cdf[1:, 0] = cdf[:-1, 1]
    if mixtures:
        cdf += _evaluate_mixtures(mixtures, grid, lattice, values).reshape(cdf.shape)
    rows = cdf.reshape(-1, batch_size).T.copy()
    # Negative weights can make the CDF decrease, and sorting makes it invertible.
    rows.sort(axis=1)
    return Curve(values.repeat(2), rows, lattice)


def _find_shared_lattice(mixtures: list[Mixtures]) -> Lattice:
    """Return the lattice of all of `mixtures` on the estimand's scale, or one with a step of 0.

    It exists if all baselines differ by multiples of the spacing, and the change is not relative. A
    change in an integer score is then an integer too, so its quantiles can be rounded.
    """
    lattice = mixtures[0].lattice
    baseline = float(mixtures[0].baselines[0])
    baseline_lattice = lattice._replace(origin=baseline)
    for mixture in mixtures:
        if not (baseline_lattice.contains_values(mixture.baselines) & (mixture.units == 1)).all():
            return Lattice()
    # An origin of exactly 0 keeps a change of 0 from printing as 4e-16.
    origin = 0.0 if lattice.contains_values(baseline) else lattice.origin - baseline
    return lattice._replace(origin=origin)


def _evaluate_mixtures(
    mixtures: list[Mixtures], grid: Array, lattice: Lattice, values: Array
) -> Array:
    """Return the summed CDF's left and right limits at `values`, (2 * value_count, batch_size).

    Evaluating every subject's CDF is the costly operation, so it is done only at every second value
    of `grid`, and on both sides of each *atom*: a point mass, such as that at a bound of the
    response. The CDF is smooth between those, and is interpolated. `grid` is sorted, and includes
    each atom twice.
    """
    # The smallest error scale, in the units of `values`. A subject's `units` is the divisor of its
    # change: its baseline for a relative change, and otherwise 1.
    min_scale = min((mixture.scales.min(axis=1) / mixture.units).min() for mixture in mixtures)

    def compute_edges(centers: Array) -> Array:
        """Return the arguments that give the left and right limits at `centers`, (k, 2).

        On a lattice they are the midpoints to the neighboring values. Otherwise they lie a margin
        to each side, which exceeds rounding error but is negligible against the smallest error
        scale.
        """
        if lattice.step:
            left_edges = lattice.compute_edges(centers, strict=True)
            return np.c_[left_edges, lattice.compute_edges(centers, strict=False)]
        margins = 1e-12 * np.abs(centers) + 1e-9 * min_scale
        return np.c_[centers - margins, centers + margins]

    # A value that the grid repeats has a point mass, and either end may have one.
    is_atom = np.r_[True, np.diff(grid) == 0]
    atom_edges = compute_edges(np.append(grid[is_atom], grid[-1]))
    # Column 1 has the right limits, which are the CDF's own values.
    knots = np.union1d(compute_edges(grid[::2])[:, 1], atom_edges)
    # An interval that starts at an atom's left edge contains only its jump. On a lattice it is a
    # whole step wide, so it has a finite slope and is interpolated like any other.
    is_jump: Array = np.isin(knots[:-1], atom_edges[:, 0]) & (not lattice.step)
    # `sum_cdf` is the weighted sum of the unrounded CDFs, (knot_count, batch_size).
    knot_cdf = reduce(add, (mixture.sum_cdf(knots) for mixture in mixtures))
    edges = compute_edges(values).clip(knots[0], knots[-1]).ravel()
    return _interpolate_cdf(knots, knot_cdf, is_jump, edges)


def _interpolate_cdf(knots: Array, cdf: Array, is_jump: Array, values: Array) -> Array:
    """Interpolate `cdf`, (knot_count, batch_size), at `values`, to give (value_count, batch_size).

    Column 0 gives the estimate, so it takes the more accurate method, a shape-preserving cubic
    (PCHIP). The other columns are its bootstrap resamples. Their deviations from it are small, and
    are interpolated linearly, by one matrix product for all of them.

    `is_jump`, (knot_count - 1,), marks the intervals that contain a point mass, which would distort
    the cubic's slopes. The cumulative jumps are therefore subtracted, and added back after the
    interpolation. The knot that ends a jump is omitted, as it then duplicates its predecessor.
    """
    first_cdf: Array = cdf[:, 0]
    jump_sizes: Array = np.diff(first_cdf) * is_jump
    cumulative_jumps = np.append(0, jump_sizes.cumsum())
    is_used = np.append(True, ~is_jump)
    continuous_part: Array = first_cdf - cumulative_jumps
    interpolator = PchipInterpolator(knots[is_used], continuous_part[is_used])
    cubic = (interpolator(values) + np.interp(values, knots, cumulative_jumps))[:, None]
    if cdf.shape[1] == 1:
        return cubic
    # `linear_weights`, (value_count, knot_count), interpolate linearly between neighboring knots.
    distances = np.interp(values, knots, range(len(knots)))[:, None] - np.arange(len(knots))
    linear_weights = (1 - np.abs(distances)).clip(0)
    deviations = cdf - cdf[:, :1]
    return cubic + linear_weights @ deviations


def _build_grid(mixtures: list[Mixtures]) -> Array:
    """Return sorted values that span `mixtures`, and are densest where their probability is.

    The central values are quantiles of a sample of the mixtures, and the tails extend to their
    extremes. Each atom, a point mass at a bound of the response, is included twice, which marks it
    for `_evaluate_mixtures`. With more than `_MAX_ATOM_COUNT` atoms, none is included.
    """
    # `sample_values` returns quasi-random draws, and the two ends of the effective support.
    samples, extremes = zip(*(mixture.sample_values() for mixture in mixtures), strict=True)
    sample = np.sort(np.concatenate(samples))
    central_values = np.interp(_GRID_LEVELS * (len(sample) - 1), np.arange(len(sample)), sample)
    ends = central_values[[0, -1]]
    tail_widths = [np.min(extremes), np.max(extremes)] - ends
    tails = ends + np.outer(_TAIL_FRACTIONS, tail_widths)
    atoms = np.unique(np.concatenate([mixture.find_atoms() for mixture in mixtures]))
    atoms = atoms if len(atoms) <= _MAX_ATOM_COUNT else atoms[:0]
    return np.sort(np.concatenate([central_values, tails.ravel(), atoms, atoms]))
