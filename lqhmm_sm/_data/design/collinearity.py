"""Find collinear columns of a design, which has the shape (column_count, row_count).

The "location" design is that of the response's linear predictor. The *centered* designs, whose
training means have been subtracted, are those of the error scale, and of the hidden chain's initial
state and transitions.
"""

from collections.abc import Sequence

import numpy as np

from ..._diagnostics import format_value, format_values
from ..._typing import Array
from ...exceptions import InputError
from .encoder import MAX_DESIGN_VALUE

#: How messages refer to each design, and to the rows in which it acts. A step is a discrete time
#: of the hidden chain.
_RANK_CONTEXTS = {
    "location": ("formula, state_formula and class_formula together", "in the rows used"),
    "membership": ("membership_formula", "among the subjects"),
    "scale": ("scale_formula", "in the rows used"),
    "initial": ("initial_formula", "at the subjects' first steps"),
    "transition": ("transition_formula", "at the steps after the first"),
}
_RANK_HINTS = {
    "membership": " membership_formula='1' gives free class weights.",
    "scale": " With density='flexible', scale_formula has the main formula's terms by default.",
}


def find_collinear_columns(design: Array, names: Sequence[str]) -> list[str]:
    """Return the `names` of the first linearly dependent set of columns, or [] if there is none.

    A single name means a column of zeros. In the QR decomposition of the columns scaled to unit
    norm, the first zero pivot is the last column of the set. The others are those with nonzero
    coefficients in its regression on the columns before it.
    """
    if _is_well_conditioned(design):
        return []
    # A zero column cannot be scaled to unit norm, so it is reported first.
    norms = np.linalg.norm(design, axis=1)
    if not norms.all():
        return [names[int(norms.argmin())]]
    triangle: Array = np.linalg.qr(design.T / norms, mode="r")
    pivots = np.r_[np.abs(triangle.diagonal()), 0]  # The 0 applies if rows are fewer than columns.
    # A pivot is the unit column's distance from the span of the earlier ones. The thresholds here
    # and below distinguish 0 from rounding error.
    dependent_index = int(np.argmax(pivots <= 1e-11))
    if dependent_index == len(names):
        return []
    # With X = QR, the least-squares coefficients of that column solve this triangular system.
    coefficients = np.linalg.solve(
        triangle[:dependent_index, :dependent_index], triangle[:dependent_index, dependent_index]
    )
    is_involved = np.abs(coefficients) > 1e-8
    return [names[i] for i in [*np.flatnonzero(is_involved).tolist(), dependent_index]]


def _is_well_conditioned(design: Array) -> bool:
    """Return whether the Gram matrix rules out collinearity. It needs no copy of `design`.

    This is a fast sufficient test: every eigenvalue of the normalized Gram matrix is far above
    rounding error. It returns False if a norm is so extreme that the products may overflow or
    underflow.
    """
    with np.errstate(all="ignore"):
        gram = design @ design.T
    norms = np.sqrt(gram.diagonal())
    # `MAX_DESIGN_VALUE` is 1e100, whose square is still a finite float.
    if not ((norms > 1 / MAX_DESIGN_VALUE) & (norms < MAX_DESIGN_VALUE)).all():
        return False
    return bool((np.linalg.eigvalsh(gram / np.outer(norms, norms)) > 1e-6).all())


def mark_independent_columns(design: Array, fixed_design: Array) -> list[bool]:
    """Mark the columns of `design` outside the span of `fixed_design` and of the earlier columns.

    This is Gram-Schmidt with one reorthogonalization, on the triangular factor of all the columns.

    Both arguments are (column_count, row_count), and the result has a flag for each column of
    `design`. The factor has the same inner products as the columns, in fewer rows. A column is
    independent if its residual exceeds 1e-7 of its norm.
    """
    triangle: Array = np.linalg.qr(np.vstack([fixed_design, design]).T, mode="r")
    basis = np.empty((0, len(triangle)))
    is_independent = []
    # `basis` has orthonormal rows, so `basis @ v @ basis` projects v onto their span. The second
    # subtraction removes the rounding error of the first.
    for column in triangle.T:
        residual = column - basis @ column @ basis
        residual -= basis @ residual @ basis
        norm = np.linalg.norm(residual)
        is_independent.append(bool(norm > 1e-7 * np.linalg.norm(column)))
        if is_independent[-1]:
            basis = np.vstack([basis, residual / norm])
    return is_independent[len(fixed_design) :]


def validate_rank(
    design_name: str, design: Array, names: list[str], centers: Sequence[float] = ()
) -> None:
    """Raise if a column of `design` is constant, or if some of its columns are collinear.

    `design_name` is a key of `_RANK_CONTEXTS`, and `names` has an entry for each column. So has
    `centers`, if they have been subtracted from the columns.
    """
    if design_name != "location":  # The model has its own intercept for the other designs.
        design = np.insert(design, 0, 1, axis=0)
        names = ["(constant)", *names]
    collinear_columns = find_collinear_columns(design, names)
    if not collinear_columns:
        return
    argument, rows = _RANK_CONTEXTS[design_name]
    hint = _RANK_HINTS.get(design_name, "")
    # The last column of the set is the one that the earlier columns span.
    last_index = names.index(collinear_columns[-1])
    if np.ptp(design[last_index]) == 0:
        # Adding the center back gives the constant in the user's units.
        center = centers[last_index - 1] if centers else 0  # The constant has no center.
        value = format_value(design[last_index, 0] + center)
        raise InputError(
            f"{argument}: the column {names[last_index]!r} is constant ({value}) {rows}. "
            f"Remove it.{hint}"
        )
    raise InputError(
        f"{argument}: the columns {format_values(collinear_columns, 12)} are collinear {rows}. "
        f"Remove one of them.{hint}"
    )
