"""Exact weighted quantile regression over all classes and states, by the simplex method.

A *point* is one row in one class and state. The minimum lies at a vertex, where as many points as
free coefficients have a residual of 0. Those points are the *basis*. Column j of the inverse of
their design is the *edge* along which only basis point j leaves 0.

The simplex starts from the current coefficients, and uses only the points with the smallest
residuals. The others add a linear term, which is exact while their residuals keep their signs.

`layout` describes the coefficient vector. `layout.indices`, (class_count or 1, state_count,
column_count), is the index in the coefficient vector of each design column's coefficient, in each
class and state. The *free* coefficients are those not fixed at 0 for identification. The *stacked
design* has one row for each point, and one column for each free coefficient. Points are numbered by
flattening (class, state, row). A point's *score* is its weight times the slope of the check loss at
its residual. The *active* points are those that the simplex method receives.
"""

from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from .._typing import Array
from .coefficients import CoefficientLayout
from .least_squares import project_onto_columns, sum_by_coefficient

_JITTER = 1e-10  # breaks ties in the choice of a vertex, for a response of scale 1
_SLOPE_TOLERANCE = 1e-11  # a smaller descent, relative to the mean weight, counts as 0
_MAX_CONDITION_NUMBER = 1e6  # above it, a basis counts as singular


def compute_check_loss(residuals: Array, q: float) -> Array:
    """Return ``residuals * (q - (residuals < 0))``, the loss that the quantile `q` minimizes."""
    positive_loss = q * residuals
    negative_loss = (q - 1) * residuals
    return np.maximum(positive_loss, negative_loss)


def fit_quantile_regression(
    table: Array, layout: CoefficientLayout, weights: Array, start_coef: Array, q: float
) -> Array:
    """Return the coefficients that minimize the weighted check loss.

    The result is (coefficient_count,). `q` is the quantile level, and `weights` has each row's
    weight in each class and state.

    Parameters
    ----------
    table : (column_count + 1, row_count)
        The standardized design, and last the response.
    layout : CoefficientLayout
    weights : (class_count or 1, state_count, row_count)
    start_coef : (coefficient_count,)
    q : float
    """
    design = table[:-1]
    point_weights = weights.ravel()
    free_count = len(layout.free_indices)

    def compute_residuals(coef: Array) -> Array:
        """Return the residual of every point, as a flat vector."""
        return (table[-1] - coef[layout.indices] @ design).ravel()

    def linearize_other_points(excluded_points: Array) -> tuple[Array, Array]:
        """Return the scores with 0 at `excluded_points`, and the gradient of minus their loss.

        The loss of the other points is linear in the coefficients while their residuals keep their
        signs. The scores are (point_count,), and the gradient is (free_count,).
        """
        other_scores = scores.copy()
        other_scores[excluded_points] = 0
        sums = project_onto_columns(other_scores.reshape(1, *weights.shape), design)
        return other_scores, sum_by_coefficient(sums, layout)[0, layout.free_indices]

    residuals = compute_residuals(start_coef)
    scores = point_weights * (q - (residuals < 0))
    distances = np.abs(residuals)

    # Late in EM the start is a vertex, and nearly always still satisfies the optimality condition.
    basis = np.flatnonzero(distances < _JITTER)
    if len(basis) == free_count:
        edges = _invert_basis(_build_point_design(design, layout, basis))
        if edges is not None:
            slopes = linearize_other_points(basis)[1] @ edges
            if (_compute_descents(slopes, point_weights[basis], q) <= 0).all():
                return start_coef

    # The initial size is a heuristic that affects only the speed. The set grows until the solution
    # changes the sign of no inactive residual, which makes it optimal for all points.
    active_count = int(free_count * (8 + np.sqrt(len(distances)) / 8))
    while True:
        has_all_points = active_count >= len(distances)
        if has_all_points:
            active = np.arange(len(distances))
        else:
            active = np.argpartition(distances, active_count)[:active_count]
        inactive_scores, linear_term = linearize_other_points(active)
        point_design = _build_point_design(design, layout, active)
        step = _run_simplex(
            point_design, residuals[active], point_weights[active], linear_term, q, has_all_points
        )
        # None means that the active points do not bound the loss, so more are needed.
        if step is not None:
            coef = start_coef.copy()
            coef[layout.free_indices] += step
            has_changed_sign = compute_residuals(coef) * inactive_scores < 0
            if not has_changed_sign.any():
                return coef
        active_count *= 4


def _build_point_design(design: Array, layout: CoefficientLayout, points: Array) -> Array:
    """Return the stacked design at the flat indices `points`, (point_count, free_count)."""
    # A component is one combination of a class and a state.
    components, rows = np.divmod(points, design.shape[1])
    coefficient_indices = layout.indices.reshape(-1, len(design))[components]
    point_design = np.zeros((len(points), layout.size))
    np.put_along_axis(point_design, coefficient_indices, design[:, rows].T, axis=1)
    # Only a shared column, which varies by both class and state, has a coefficient fixed at 0.
    return point_design[:, layout.free_indices] if layout.shared_columns else point_design


def _compute_descents(slopes: Array, basis_weights: Array, q: float) -> Array:
    """Return the rate at which the loss falls along each edge, in its better direction.

    `slopes` is that rate for the points outside the basis, in the positive direction. There the
    residual of the edge's basis point turns negative, which costs (1 - q) times its weight.

    All arrays are (free_count,). In the negative direction, the cost is q times the weight.
    """
    forward_descents: Array = slopes - (1 - q) * basis_weights
    backward_descents: Array = -slopes - q * basis_weights
    return np.maximum(forward_descents, backward_descents)


def _run_simplex(
    design: Array, target: Array, weights: Array, linear_term: Array, q: float, is_bounded: bool
) -> Array | None:
    """Minimize ``weights @ check_loss(target - design @ step) - linear_term @ step`` over `step`.

    `design` is (point_count, free_count). Each pivot follows the steepest edge to the minimum
    along it. Return None if an edge has no minimum, unless the loss `is_bounded`.

    A basis entry of -1 is artificial: it fixes a coefficient at its start, costs nothing to
    release, and remains only if the data do not determine that coefficient.

    `target` and `weights` are (point_count,), and `linear_term` and the result are (free_count,).
    The pivots use a target with tiny noise added, so that tied residuals cannot make them cycle.
    The final vertex is solved from the exact target.
    """
    point_count, free_count = design.shape
    # `target` has the residuals at the start. If that is a vertex, begin from its basis.
    basis = np.flatnonzero(np.abs(target) < _JITTER)
    edges = _invert_basis(design[basis]) if len(basis) == free_count else None
    if edges is None:
        basis = np.full(free_count, -1)
        edges = np.eye(free_count)

    def take_basis(values: Array) -> Array:
        """Return `values` at the basis points, and 0 for an artificial entry."""
        basis_values = values[basis]
        return np.where(basis < 0, 0, basis_values)

    jittered_target = target + _generate_jitter(point_count)
    residuals = jittered_target - design @ (edges @ take_basis(jittered_target))
    tolerance = _SLOPE_TOLERANCE * max(1.0, float(weights.sum()) / free_count)
    basis_weights = take_basis(weights)
    nonbasis_weights = weights.copy()
    nonbasis_weights[basis[basis >= 0]] = 0
    # The limit on the number of pivots is a safeguard against cycling.
    for _ in range(50 * free_count + point_count):
        # Choose the edge with the steepest descent.
        scores = nonbasis_weights * (q - (residuals < 0))
        slopes = (linear_term + scores @ design) @ edges
        descents = _compute_descents(slopes, basis_weights, q)
        # Dividing by its length compares the edges per unit of distance in the coefficients.
        edge_lengths = np.sqrt(np.square(edges).sum(axis=0))
        steepness = descents / edge_lengths
        pivot = int(steepness.argmax())
        if steepness[pivot] <= tolerance:
            break

        # Follow it. Each residual that crosses 0 reduces the descent, and the last one enters.
        direction = edges[:, pivot] if slopes[pivot] > 0 else -edges[:, pivot]
        # Each residual decreases at this rate. A relative rate under 1e-9 is treated as rounding
        # error, since pivoting on it would make the basis singular.
        rates = design @ direction
        absolute_rates = np.abs(rates)
        crossing = np.flatnonzero(
            (residuals * rates > 0) & (absolute_rates > 1e-9 * absolute_rates.max())
        )
        crossing_distances = residuals[crossing] / rates[crossing]
        crossing = crossing[crossing_distances.argsort()]
        reductions = nonbasis_weights[crossing] * absolute_rates[crossing]
        # The factor lets reductions that equal the descent, up to rounding, end the search.
        entering_rank = reductions.cumsum().searchsorted(descents[pivot] * (1 - 1e-12))
        if entering_rank == len(crossing):
            if not is_bounded:
                return None
            break
        entering = crossing[entering_rank]
        residuals -= residuals[entering] / rates[entering] * rates

        # Exchange the basis point, and update the inverse.
        if basis[pivot] >= 0:
            nonbasis_weights[basis[pivot]] = basis_weights[pivot]
        basis[pivot] = entering
        basis_weights[pivot] = weights[entering]
        nonbasis_weights[entering] = 0
        # A rank-one update, after which only the pivot's edge moves the entering point.
        entering_rates = design[entering] @ edges
        pivot_edge = edges[:, pivot] / entering_rates[pivot]
        edges -= pivot_edge[:, None] * entering_rates
        edges[:, pivot] = pivot_edge
        residuals[basis[basis >= 0]] = 0
    return edges @ take_basis(target)


def _invert_basis(basis_design: Array) -> Array | None:
    """Return the inverse of the square `basis_design`, or None if it is nearly singular.

    LAPACK reports singularity by a nonzero `status`. The product of the largest entries of the
    matrix and of its inverse approximates the condition number.
    """
    lu_factors, pivots, _ = lapack.dgetrf(basis_design)
    inverse, status = lapack.dgetri(lu_factors, pivots)
    if status or np.abs(inverse).max() * np.abs(basis_design).max() > _MAX_CONDITION_NUMBER:
        return None
    return inverse


@lru_cache(maxsize=4)
def _generate_jitter(point_count: int) -> Array:
    """Return tie-breaking noise, (point_count,). The fixed seed makes fits reproducible."""
    return np.random.default_rng(0).uniform(-_JITTER, _JITTER, point_count)
