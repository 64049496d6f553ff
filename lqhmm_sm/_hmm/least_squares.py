"""Weighted least squares over all classes and states together.

Each row enters once for each class and state, with the coefficients that `CoefficientLayout`
assigns there. The normal equations are summed directly, so that stacked design is never built.
Under a quadratic majorizer of the loss, the M-step for the coefficients is one such solve.

The design has *fixed* columns, with one coefficient, then *state* and *class* columns, with one for
each latent state or class. `layout.indices`, (class_count or 1, state_count, column_count), is the
index in the coefficient vector of each design column's coefficient, in each class and state.
`layout.state_indices` and `layout.class_indices` are the same for those columns alone,
(columns, states or classes). The *stacked design* has one row for each class, state and data row,
and one column for each coefficient. The *batch* axis indexes parameter sets that are processed
together, such as starts or resamples.
"""

import numpy as np

from .._typing import Array
from .coefficients import CoefficientLayout
from .numerics import get_diagonals, solve_newton_step, sum_axis, sum_by_index
from .panel import Panel


def project_onto_columns(values: Array, columns: Array) -> Array:
    """Return ``values @ columns.T``, as a single matrix product.

    The shapes are (..., row_count) and (column_count, row_count), giving (..., column_count).

    Flattening the leading axes replaces many small products by one BLAS call.
    """
    products = values.reshape(-1, values.shape[-1]) @ columns.T
    return products.reshape(*values.shape[:-1], len(columns))


def sum_by_coefficient(values: Array, layout: CoefficientLayout) -> Array:
    """Add up the `values` that belong to each coefficient, to (batch_size, coefficient_count).

    `values` is (batch_size, class_count or 1, state_count, column_count).

    A fixed coefficient, for example, gets the sum over all classes and states.
    """
    return sum_by_index(values.reshape(len(values), -1), layout.indices.ravel(), layout.size)


def compute_gram_matrix(panel: Panel, layout: CoefficientLayout, weights: Array) -> Array:
    """Return X'WX of the stacked design, (batch_size, coefficient_count, coefficient_count).

    `weights` is (batch_size, class_count or 1, state_count, row_count). For each block, it is
    first summed over the classes or states on which that block does not depend.

    `panel.design`, (column_count, row_count), has the fixed, state and class columns in that order,
    and `panel.location_designs` are those three parts. A row is in one state and one class at a
    time, so the entries between two states, or two classes, stay 0.
    """
    fixed_columns, state_columns, class_columns = panel.location_designs
    fixed_count = len(fixed_columns)
    class_start = fixed_count + len(state_columns)
    gram = np.zeros((len(weights), layout.size, layout.size))

    def set_block(rows: Array, columns: Array, values: Array) -> None:
        """Write `values` at the coefficient indices `rows` and `columns`, and at the transpose."""
        gram[:, rows, columns] = gram[:, columns, rows] = values

    # Fixed columns with each other.
    state_weights = sum_axis(weights, 1)[:, 0]
    row_weights = sum_axis(state_weights, 1)
    # The products are not cached if they would take too much memory.
    if panel.fixed_products is None:
        block = project_onto_columns(row_weights * fixed_columns, fixed_columns)
    else:
        # The panel caches the elementwise product of each pair of fixed columns.
        products, pair_indices = panel.fixed_products
        block = np.dot(row_weights[:, 0], products.T).take(pair_indices, axis=1)
    gram[:, :fixed_count, :fixed_count] = block

    # State columns with fixed and state columns.
    weighted_columns: Array = state_weights[:, None] * state_columns[:, None]
    block = project_onto_columns(weighted_columns, panel.design[:class_start])
    set_block(layout.state_indices[..., None], layout.indices[0, :, :class_start], block)

    if len(class_columns):
        # Class columns with fixed and class columns, and then with state columns.
        columns = np.r_[:fixed_count, class_start : len(panel.design)]
        weighted_columns = sum_axis(weights, 2)[:, None, :, 0] * class_columns[:, None]
        block = project_onto_columns(weighted_columns, panel.design[columns])
        set_block(layout.class_indices[..., None], layout.indices[:, 0, columns], block)
        for indices, class_column in zip(layout.class_indices, class_columns, strict=True):
            block = project_onto_columns(weights, state_columns * class_column)
            set_block(indices[:, None, None], layout.state_indices.T, block)
    return gram


def solve_normal_equations(
    gram: Array, gradient: Array, layout: CoefficientLayout, relative_ridge: float
) -> Array:
    """Solve ``gram @ step = gradient`` in the free coefficients. `gram` may be overwritten.

    `gradient` and the step are (batch_size, coefficient_count). The ridge gives a step of 0 to
    any coefficient that has no weight, such as that of an empty state.

    The diagonal is increased by the proportion `relative_ridge`, plus 1e-9. A coefficient is not
    free if it is fixed at 0 for identification, as the first class's is for a column in
    `layout.shared_columns`, which varies by both state and class.
    """
    free_indices = layout.free_indices
    if layout.shared_columns:
        gram = gram[:, free_indices[:, None], free_indices]
    diagonal = get_diagonals(gram)
    diagonal += relative_ridge * diagonal + 1e-9
    step = np.zeros_like(gradient)
    step[:, free_indices] = solve_newton_step(gram, gradient[:, free_indices])
    return step


def fit_least_squares(
    panel: Panel, layout: CoefficientLayout, weights: Array, targets: Array
) -> Array:
    """Return the coefficients that minimize the sum of ``weights * (target - location) ** 2``.

    `weights` is (batch_size, class_count or 1, state_count, row_count), and each of `targets`
    broadcasts to that. The result is (target_count, batch_size, coefficient_count).

    The loss is quadratic, so one Newton step from coefficients of 0 reaches its minimum.
    """
    gram = compute_gram_matrix(panel, layout, weights)
    coefs = []
    for target in targets:
        gradient = sum_by_coefficient(project_onto_columns(weights * target, panel.design), layout)
        coefs.append(solve_normal_equations(gram.copy(), gradient, layout, relative_ridge=1e-12))
    return np.array(coefs)
