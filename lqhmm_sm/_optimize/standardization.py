"""Standardize a panel, so that starting values and tolerances do not depend on the user's units.

Each design becomes orthonormal, and the fixed design becomes orthogonal to the state and class
designs. The response becomes the residual of a *pooled* quantile regression (one that ignores
states and classes), divided by a robust scale. Means and quantiles use the subjects' sampling
weights, which may be None.

Terms. A *row* is one observed response. A *step* indexes a subject's latent values from 0, and a
*cell* is one step of one subject, with or without a row. Cells are sorted by step, so the first
subject_count cells are step 0. A *design* is a transposed model matrix, (column_count, row_count).
The *location design* stacks the *fixed*, *state* and *class* designs, whose coefficients are
common, vary by latent state, and vary by latent class. A *centered design* has no intercept and a
mean of 0: there is one for the scale (by row), the initial distribution (by subject) and the
transitions (by cell). The *membership design* has the covariates of class membership, with subjects
first, and its *patterns* are its distinct rows.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from .._hmm.component import Standardization
from .._hmm.model import Model
from .._hmm.numerics import compute_order_statistics
from .._hmm.panel import CENTERED_DESIGNS, Panel, get_row_weights
from .._hmm.quantile_regression import compute_check_loss
from .._typing import Array

# A heuristic floor on row_count * rounding_sd**2. Without ties, it still keeps a state's scale from
# collapsing to 0 on a single row, where the likelihood is unbounded.
_MIN_ROUNDING_SUM_OF_SQUARES = 0.01


def standardize_panel(panel: Panel, model: Model) -> tuple[Panel, Standardization]:
    """Return the standardized panel, and the linear maps back to the user's units.

    The fixed, state and class designs together must have full rank.

    The result also stores the ties and the censoring of the user's response, since the residuals
    that replace it show neither.
    """
    # `quantile_level` is the fitted level with Laplace errors, and otherwise the median.
    table, design_factor, offset, response_scale = _standardize_table(
        panel, model.emission.quantile_level
    )

    # Center and orthonormalize the membership design. The panel stores only its patterns, so the
    # map is computed from all subjects and applied to those.
    membership_means = np.empty(0)
    if panel.membership_patterns.size:
        membership_means = np.average(panel.membership_design, axis=0, weights=panel.weights)
    centered_terms = panel.membership_design - membership_means
    factors = {"membership": _factorize_design(centered_terms.T, panel.weights)}
    centered_patterns = panel.membership_patterns - membership_means
    patterns = np.linalg.solve(factors["membership"], centered_patterns.T).T

    # Orthonormalize each centered design, with ``columns = factor @ standardized columns``.
    centered_designs = {}
    for name, columns in panel.centered_designs.items():
        # 1 everywhere, except 0 at step 0 of the transition design: no transition leads into it.
        is_used = panel.broadcast_to_design(np.ones(panel.subject_count), name)
        columns = columns * is_used
        factors[name] = _factorize_design(columns, _expand_weights(panel, name))
        if name == "group":  # Its columns are read as indicators.
            factors[name] = np.eye(len(columns))
        centered_designs[name] = np.linalg.solve(factors[name], columns)

    # (row_count,): -1 or 1 for a response censored at the lower or upper bound, otherwise 0. Ties
    # at a bound come from censoring and not from rounding, so they are excluded.
    sides = model.emission.get_censoring_sides(panel)
    tie_proportions = compute_tie_proportions(panel, sides == 0)
    # The median positive time gap for a Markov chain in continuous time, and otherwise 1.
    time_unit = model.chain.compute_time_unit(panel)
    # `time_gaps` are the times between cells in continuous time. `max_tie_proportion` is the
    # proportion of uncensored rows that have the most frequent response.
    standardized = replace(
        panel,
        table=table,
        time_gaps=None if panel.time_gaps is None else panel.time_gaps * (1 / time_unit),
        membership_patterns=patterns,
        centered_designs=centered_designs,
        rounding_sd=_estimate_rounding_sd(panel, tie_proportions),
        max_tie_proportion=float(tie_proportions.max()),
        censoring_sides=sides,
    )
    units = Standardization(
        design_factor, offset, response_scale, membership_means, factors, time_unit
    )
    return standardized, units


def _standardize_table(panel: Panel, q: float) -> tuple[Array, Array, Array, float]:
    """Standardize the location design, and the response about its pooled quantile `q`.

    Returns
    -------
    table : (column_count + 1, row_count)
        The standardized design, and last the standardized response.
    design_factor : (column_count, column_count)
        The user's design is ``design_factor @ design``.
    offset : (column_count,)
        The pooled regression's coefficients on the standardized design.
    response_scale : float
        The user's response is ``offset @ design + response_scale * response``.
    """
    weights = panel.row_weights
    column_count = len(panel.design)
    design = np.empty(panel.design.shape)
    design_factor = np.zeros((column_count, column_count))
    # `column_counts` are the numbers of fixed, state and class columns, in the design's order.
    boundaries = np.cumsum(panel.column_counts[:2])
    fixed, by_state, by_class = np.split(np.arange(column_count), boundaries)

    # The state and class designs are orthonormalized separately, since mixing them would change
    # the model. A shared column is in both; `shared` has its index in the class design. QR keeps
    # the span of the leading columns, so the shared ones go first and stay in the state span.
    shared = [column for column, _ in panel.shared_columns]
    class_only = np.delete(by_class, shared)
    for block in (by_state, np.r_[by_class[shared], class_only]):
        design[block], factor = _orthonormalize_design(panel.design[block], weights)
        design_factor[np.ix_(block, block)] = factor

    # A second QR, of all distinct columns, has the fixed ones (`location_designs[0]`) last. That
    # makes them orthogonal to the others, whose coefficients can absorb the part removed.
    varying = np.r_[by_state, class_only]
    varying_count = len(varying)
    distinct_design = np.vstack([design[varying], panel.location_designs[0]])
    basis, factor = _orthonormalize_design(distinct_design, weights)
    varying_factor = factor[:varying_count, :varying_count]
    cross_factor = factor[varying_count:, :varying_count]
    design[fixed] = basis[varying_count:]
    design_factor[np.ix_(fixed, fixed)] = factor[varying_count:, varying_count:]
    # Since ``design[varying] = varying_factor @ basis[:varying_count]``, coefficients on that part
    # of `basis` convert to `design[varying]` by the inverse factor, here and in `offset`.
    design_factor[np.ix_(fixed, varying)] = solve_triangular(varying_factor.T, cross_factor.T).T

    winsorized = _winsorize_response(panel.y, weights)
    pooled_coef = _fit_pooled_quantile(basis, winsorized, weights, q)
    offset = np.zeros(column_count)
    offset[varying] = solve_triangular(varying_factor.T, pooled_coef[:varying_count])
    offset[fixed] = pooled_coef[varying_count:]
    residuals = panel.y - pooled_coef @ basis
    response_scale = _estimate_robust_scale(residuals, winsorized, weights)
    return np.vstack([design, residuals / response_scale]), design_factor, offset, response_scale


def _expand_weights(panel: Panel, design_name: str) -> Array | None:
    """Return the subject's weight at each row, subject or cell of the centered design, or None.

    The result has the length of the second axis of the design `design_name`. In the transition
    design, whose granularity is "step", broadcasting gives step 0 a weight of 0. The subjects'
    weights replace those zeros, because `_orthonormalize_design` divides by their square roots. The
    design is 0 there, so those cells add nothing to its cross products.
    """
    if panel.weights is None:
        return None
    # `CENTERED_DESIGNS` maps each design's name to its granularity.
    weights = panel.broadcast_to_design(panel.weights, design_name)
    if CENTERED_DESIGNS[design_name] == "step":
        weights[: panel.subject_count] = panel.weights
    return weights


def _orthonormalize_design(design: Array, weights: Array | None) -> tuple[Array, Array]:
    """Return a basis and a lower triangular factor, with ``design = factor @ basis``, by QR.

    Each column of the basis has a weighted mean square of 1.

    The basis has the shape of `design`, the factor is (column_count, column_count), and `weights`
    are (row_count,).
    """
    if not len(design):
        return design, np.empty((0, 0))
    root_weights = 1.0 if weights is None else np.sqrt(weights / weights.mean())
    basis, factor = np.linalg.qr((design * root_weights).T)
    # The sign makes the factor's diagonal nonnegative, and so the decomposition unique. The square
    # root turns a sum of squares of 1 into a mean square of 1.
    scale = np.where(factor.diagonal() < 0, -1, 1) * np.sqrt(design.shape[1])
    return (basis * scale).T / root_weights, factor.T / scale


def _factorize_design(design: Array, weights: Array | None) -> Array:
    """Return the factor of `_orthonormalize_design`, made invertible.

    A design that the model does not use may be singular. A column that depends on earlier ones has
    a diagonal entry of 0, up to rounding (1e-13 of its norm). That entry is replaced by the
    column's norm, or by 1 for a column of zeros. With no more rows than columns, a centered design
    cannot have full rank, and the factor is the identity.
    """
    if design.shape[1] <= len(design):
        return np.eye(len(design))
    factor = _orthonormalize_design(design, weights)[1]
    norms = np.linalg.norm(factor, axis=1)
    dependent = np.flatnonzero(factor.diagonal() <= 1e-13 * norms)
    replacements = np.where(norms > 0, norms, 1)
    factor[dependent, dependent] = replacements[dependent]
    return factor


def _winsorize_response(y: Array, weights: Array | None) -> Array:
    """Clip extreme outliers, which barely affect a quantile fit but dominate least squares.

    The limits are 1000 times the central 90% range beyond that range: a heuristic that spares all
    but gross errors. If the range is 0, clipping would make `y` constant, so it is skipped.
    """
    low, high = compute_order_statistics(y, weights, np.array([0.05, 0.95]))
    margin = 1e3 * (high - low)
    return np.clip(y, low - margin, high + margin) if margin else y


def _fit_pooled_quantile(basis: Array, y: Array, weights: Array | None, q: float) -> Array:
    """Approximate the quantile regression on an orthonormal `basis` by reweighted least squares.

    `basis` is (column_count, row_count), and the result is (column_count,). It starts from least
    squares and takes 8 iterations, since it only centers the response and need not converge.

    Twice the check loss of a residual r is ``|r| + (2q - 1) r``. Each iteration smooths ``|r|`` to
    ``m = sqrt(r**2 + (0.1 * loss)**2)``, where `loss` is the mean check loss, so that a zero
    residual has a finite weight. It then minimizes the quadratic upper bound whose curvature is 1 /
    m. `curvature` and the descent direction `gradient` are both multiplied by `loss`, which cancels
    in the step.
    """
    weighted_basis = basis if weights is None else basis * (weights / weights.mean())
    coef = weighted_basis @ y / len(y)
    constant_coef = weighted_basis.mean(axis=1)  # the projection of a column of ones
    for _ in range(8):
        residuals = y - coef @ basis
        # The projection's mean square is 1, up to rounding, only if the span has an intercept.
        # The best intercept is then exact: it moves the residuals' q-quantile to 0.
        if constant_coef @ constant_coef > 0.999:
            shift = compute_order_statistics(residuals, weights, q)
            coef += shift * constant_coef
            residuals -= shift * (constant_coef @ basis)
        loss = np.average(compute_check_loss(residuals, q), weights=weights)
        if loss == 0:
            break
        curvature = 1 / np.hypot(residuals / loss, 0.1)
        gradient = weighted_basis @ (curvature * residuals + (2 * q - 1) * loss)
        coef += np.linalg.solve((weighted_basis * curvature) @ basis.T, gradient)
    return coef


def _estimate_robust_scale(residuals: Array, y: Array, weights: Array | None) -> float:
    """Return a robust standard deviation, which stays positive for tied or exactly fitted `y`.

    The estimate is the 68% quantile of the absolute deviations of `residuals` from their median,
    which is the SD for normal data. Ties can make that 0, so it is at least a tenth of the 95%
    quantile. If it is still rounding error (1e-9 of the SD of `y`), the mean absolute deviation is
    used, and failing that the SD of `y`. All arrays are (row_count,).
    """
    # Average the lower and the upper median, which the 1e-9 distinguishes.
    median = compute_order_statistics(residuals, weights, np.array([0.5 - 1e-9, 0.5])).mean()
    deviations = np.abs(residuals - median)
    central, tail = compute_order_statistics(deviations, weights, np.array([0.68, 0.95]))
    for scale in (max(central, tail / 10), np.average(deviations, weights=weights)):
        if scale > 1e-9 * y.std():
            return float(scale)
    return float(y.std())


def compute_tie_proportions(panel: Panel, rows: Array | slice = slice(None)) -> Array:
    """Return the weighted proportion of `rows` that has each distinct response.

    `rows` is a mask or slice of the panel's rows. The result is (distinct_value_count,), and sums
    to 1.
    """
    _, value_indices = np.unique(panel.y[rows], return_inverse=True)
    totals = np.bincount(value_indices, get_row_weights(panel)[rows])
    return totals / totals.sum()


def _estimate_rounding_sd(panel: Panel, tie_proportions: Array) -> float:
    """Estimate the standard deviation of the response's rounding error, in standardized units.

    Rounding a normal response to a width w ties a proportion ``w / (2 sqrt(pi))`` of all pairs,
    which is close to that standard deviation, ``w / sqrt(12)``.

    With w in units of the response's SD, the proportion of tied pairs, ``sum(tie_proportions**2)``,
    is therefore the estimate. `_MIN_ROUNDING_SUM_OF_SQUARES` divided by the number of rows is added
    to its square. The likelihood treats the result as noise in the response, so that no scale
    collapses onto tied values.
    """
    # The weighted number of rows. `unit_weight` is the weight that counts as one subject.
    row_count = panel.sum_weighted(panel.rows_per_subject) / panel.unit_weight
    tied_pair_proportion = np.square(tie_proportions).sum()
    return float(np.sqrt(tied_pair_proportion**2 + _MIN_ROUNDING_SUM_OF_SQUARES / row_count))
