"""The shift of the dropouts' responses at which a contrast's significance changes.

A *shift* is a constant added to the imputed responses of some dropouts, as a departure from missing
at random. The *tipping point* is the shift of least magnitude that changes the *sign* of a
contrast's interval: whether it is below, around or above zero. A *contrast* is the difference
between a group and its reference group, and a *level* is a group's value in the contrasted columns,
such as its treatment arm. A *step* is the index of a visit.
"""

import math
from collections import Counter
from copy import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.subject_arguments import SubjectReader
from .._diagnostics import emit_warnings
from .._typing import Array
from .._validation import validate_number, validate_sequence
from ..exceptions import InputError
from .diagnostics import describe_no_effect
from .groups import Comparison
from .statistic import Statistic
from .titles import format_title

MAX_SHIFT_COUNT = 1000
# The default shifts, in multiples of a spacing (`unit`) of about a tenth of the response's range.
_GRID = np.arange(-10, 11)
_INNER_GRID = np.arange(-2, 3)  # a tipping point among these makes that unit shrink
_PRECISION = 0.01  # of the tipping point, as a fraction of the initial unit


class TippingPoint(NamedTuple):
    """The contrasts at one visit, or their average over several, as some dropouts are shifted.

    Attributes
    ----------
    statistic : Statistic
    comparison : Comparison
    shifted_counts : dict
        The number of shifted subjects in each compared level.
    shifts : ndarray of shape (shift_count,)
        The increasing shifts that are reported.
    curves : record array of shape (contrast_count, shift_count)
        The estimate, interval and p-value of each contrast at each of those.
    shift : float
        The tipping point, or NaN.
    sign_changes : ndarray of shape (contrast_count,)
        The change in each interval's sign at that shift: 1 if it enters or leaves zero, 2 if it
        crosses zero, and otherwise 0.
    """

    statistic: Statistic
    comparison: Comparison
    shifted_counts: dict[str, int]
    shifts: Array
    curves: Array
    shift: float
    sign_changes: Array

    @property
    def shifted_label(self) -> str:
        """The name of the shifted subjects, such as "dropouts (trt = 1)"."""
        return f"dropouts ({'; '.join(self.shifted_counts) or 'none'})"

    @property
    def title(self) -> str:
        """The title of the summary and of the plot."""
        return format_title(self.statistic, f"shifting {self.shifted_label}")

    def build_frame(self) -> pd.DataFrame:
        """Build `TippingPointResults.table`. A single contrast is indexed by the shift alone."""
        index = self.comparison.contrasted_groups.build_index(shift=self.shifts)
        if len(self.comparison.groups) == 2:
            index = index.get_level_values("shift")
        return pd.DataFrame(self.curves.ravel(), index)


class _ShiftSearch(NamedTuple):
    """Evaluates the contrasts of `comparison` under shifts of the subjects `is_shifted`.

    `contrasts` maps each shift that was evaluated to its records, (contrast_count,).
    """

    statistic: Statistic
    comparison: Comparison
    is_shifted: Array
    contrasts: dict[float, Array]

    def evaluate_shifts(self, shifts: Array) -> float:
        """Add `shifts` to `contrasts`, and return the tipping point among all of those, or NaN.

        The signs are compared with those at a shift of 0, so that is always evaluated.
        """
        if new_shifts := sorted({0.0, *shifts.tolist()}.difference(self.contrasts)):
            extra_shifts = [shift * self.is_shifted for shift in new_shifts]
            # (shift_count, contrast_count, 1)
            table = self.statistic.tabulate_shifted_contrasts(self.comparison, extra_shifts)
            self.contrasts.update(zip(new_shifts, table[..., 0], strict=True))
        return min(self._find_changes(), key=abs, default=np.nan)

    def run_search(self) -> tuple[float, Array]:
        """Return the tipping point, or NaN, and the shifts to report.

        The reported grid starts with a spacing of about a tenth of the responses' range, which
        shrinks while the tipping point is within two spacings of 0. The point is then refined one
        decimal digit at a time.
        """
        response_range = np.ptp(self.statistic.analysis.dataset.responses.y)
        unit = _round_up_unit((response_range or 1) / _GRID.max())
        precision = unit * _PRECISION
        nearest = self.evaluate_shifts(_round_shifts(unit * _INNER_GRID))
        # `nearest` is NaN while no shift changes a sign, and NaN fails this comparison.
        while abs(nearest) <= unit * _INNER_GRID.max() and unit > precision:
            # This puts the change found so far within five units, half of the grid's extent.
            unit = _round_up_unit(abs(nearest) / 5)
            nearest = self.evaluate_shifts(_round_shifts(unit * _INNER_GRID))
        grid = _round_shifts(unit * _GRID)
        nearest = self.evaluate_shifts(grid)
        if np.isnan(nearest):
            return nearest, grid
        # Each pass tries the nine shifts between `nearest` and the previous grid value towards 0.
        # The factor allows for rounding error in `unit`.
        while unit > precision * (1 + 1e-9):
            unit /= 10
            # The direction of the nearest change, or both directions if they tie.
            signs = [np.sign(shift) for shift in self._find_changes() if abs(shift) == abs(nearest)]
            magnitudes = abs(nearest) - unit * np.arange(1, 10)
            nearest = self.evaluate_shifts(_round_shifts(np.outer(signs, magnitudes)))
        return nearest, np.union1d(grid, nearest)

    def compute_sign_changes(self, shift: float) -> Array:
        """Return `TippingPoint.sign_changes` at an evaluated `shift`."""
        records = np.stack([self.contrasts[shift], self.contrasts[0]])
        signs = (records["lower"] > 0).astype(int) - (records["upper"] < 0)
        return np.ptp(signs, axis=0)

    def _find_changes(self) -> list[float]:
        """Return the increasing shifts at which any interval's sign changes."""
        return [shift for shift in sorted(self.contrasts) if self.compute_sign_changes(shift).any()]


def find_tipping_point(statistic: Statistic, among: Any, visit: Any, shifts: Any) -> TippingPoint:
    """Evaluate `shifts`, or search if it is None. See `LQHMMResults.tipping_point`.

    `among` selects the subjects whose imputed responses are shifted, and `visit` is by default the
    last.
    """
    estimator = statistic.estimator
    # None selects the default reference group.
    comparison = statistic.build_comparison(None)
    if visit is None and statistic.visit_weights is None:
        statistic = replace(statistic, steps=statistic.steps[-1:])
    statistic = statistic.select_visits(visit, "visit")
    steps = statistic.required_steps
    # This rejects a binary response, whose rounding would undo a shift.
    estimator.validate_shiftable("tipping_point")
    if estimator.is_unobserved[:, steps].any():
        raise InputError(
            "tipping_point: a group has no observed response at this visit, so it has no estimate. "
            "Choose an earlier one with visit=, or pass robust=False."
        )
    is_shifted = SubjectReader(statistic.analysis.dataset).read_among(among)
    # `is_shiftable`, (step_count, subject_count), marks the imputed visits after a subject's exit.
    is_shifted &= estimator.is_shiftable[steps].any(axis=0)
    if not is_shifted.any():
        diagnostic = describe_no_effect("among")
        emit_warnings([diagnostic])
        statistic = replace(statistic, diagnostics=[*statistic.diagnostics, diagnostic])

    search = _ShiftSearch(statistic, comparison, is_shifted, {})
    if shifts is None:
        tipping_shift, shifts = search.run_search()
    else:
        validate_shift = partial(validate_number, "each of shifts")
        shifts = validate_sequence("shifts", shifts, validate_shift, MAX_SHIFT_COUNT)
        shifts = np.sort(shifts) + 0.0  # This replaces -0.0 by 0.0.
        tipping_shift = search.evaluate_shifts(shifts)
    curves = np.column_stack([search.contrasts[shift] for shift in shifts])
    # Without a tipping point, the shift is NaN, and 0 changes no sign.
    sign_changes = search.compute_sign_changes(np.nan_to_num(tipping_shift))

    level_names = comparison.level_names
    shifted_groups = np.sort(statistic.estimand.group_index[is_shifted])
    shifted_counts = Counter(level_names[group] for group in shifted_groups)
    return TippingPoint(
        statistic, comparison, shifted_counts, shifts, curves, tipping_shift, sign_changes
    )


def _round_up_unit(minimum: float) -> float:
    """Return the least of 1, 2 or 5 times a power of ten that reaches `minimum`.

    `minimum` is reduced by a relative 1e-9, so that rounding error does not select the next value.
    """
    power = 10.0 ** math.floor(math.log10(minimum))
    return next(
        factor * power for factor in (1, 2, 5, 10) if factor * power >= minimum * (1 - 1e-9)
    )


def _round_shifts(shifts: Array) -> Array:
    """Flatten `shifts`, and round to 12 significant digits so that equal ones compare equal."""
    return np.array([float(f"{shift:.12g}") for shift in shifts.flat])
