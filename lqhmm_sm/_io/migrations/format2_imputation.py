"""Impute a covariate at steps that have no usable row, as format 2's writer did.

A *cell* is one step of one subject, encoded as the integer ``subject * CELL_STRIDE + step``.
`values` is a covariate indexed by cell, and `weights` has each subject's sampling weight.
"""

import numpy as np
import pandas as pd

from ..._typing import Array

CELL_STRIDE = 2**20  # exceeds any step, so cells sort by subject and then by step


def find_source_cells(sorted_cells: Array, cells: Array) -> Array:
    """Return, for each of `cells`, an index into `sorted_cells`.

    It is the same subject's last cell up to that step, or else its first, or -1 if it has none.
    """
    subject = cells // CELL_STRIDE
    sorted_subjects = np.append(sorted_cells // CELL_STRIDE, -1)  # -1 pads both ends
    following = sorted_cells.searchsorted(cells, side="right")
    preceding = following - 1
    fallback = np.where(sorted_subjects[following] == subject, following, -1)
    return np.where(sorted_subjects[preceding] == subject, preceding, fallback)


def impute_covariate(values: pd.Series, cells: Array, weights: Array, is_factor: bool) -> pd.Series:
    """Return the covariate at `cells`. Of several `values` in one cell, the first is used.

    The subject's nearest value is carried over. If the covariate varies within any subject, a
    factor then takes the level that all subjects share at that step, and a number is shifted by
    the median change between the two steps.
    """
    values = values.dropna()
    values = values[~values.index.duplicated()].sort_index()
    known_cells = values.index.to_numpy()
    sources = find_source_cells(known_cells, cells)
    imputed = pd.Series(values.array.take(sources, allow_fill=True), dtype=values.dtype)
    source_cells = np.append(known_cells, -1)[sources]
    # The indices of the `cells` whose value was carried over from another step.
    gaps = np.flatnonzero((sources >= 0) & (source_cells != cells))
    is_time_varying = values.groupby(known_cells // CELL_STRIDE).nunique().max() > 1
    if not (len(gaps) and is_time_varying):
        return imputed

    gap_steps = cells[gaps] % CELL_STRIDE
    if is_factor or values.dtype.kind not in "iuf":
        donors = _find_shared_levels(values).reindex(gap_steps, fill_value=-1).to_numpy()
        has_donor = donors >= 0
        imputed.iloc[gaps[has_donor]] = values.array.take(donors[has_donor])
        return imputed
    shifted = imputed.to_numpy(dtype=float, na_value=np.nan, copy=True)
    source_steps = source_cells[gaps] % CELL_STRIDE
    shifted[gaps] += _compute_median_changes(values.astype(float), weights, source_steps, gap_steps)
    # An indicator stays within [0, 1].
    if values.isin([0, 1]).all():
        shifted = shifted.clip(0, 1)
    needs_float = values.dtype.kind != "f" and np.nansum(shifted % 1) > 0
    return pd.Series(shifted, dtype=float if needs_float else values.dtype)


def _find_shared_levels(values: pd.Series) -> pd.Series:
    """Return, for each step at which all subjects share one level, an index of it in `values`.

    A step with a single subject counts only if every step has one level, and the steps average
    more than two subjects.

    Such a factor is a function of the step, like a visit label. One subject alone is no evidence of
    that.
    """
    steps = values.index % CELL_STRIDE
    by_step = values.groupby(steps)
    is_shared = by_step.nunique() == 1
    if not (is_shared.all() and len(values) > 2 * len(is_shared)):
        is_shared &= by_step.size() > 1
    _, first_indices = np.unique(steps, return_index=True)
    return pd.Series(first_indices, is_shared.index)[is_shared]


def _compute_median_changes(
    values: pd.Series, weights: Array, start_steps: Array, end_steps: Array
) -> Array:
    """Return the weighted median change in `values` from each start step to its end step.

    If no subject has both steps, the median slope between consecutive values is extrapolated.
    """
    subject, step = np.divmod(values.index.to_numpy(), CELL_STRIDE)
    weights = weights[subject]
    pairs = np.flatnonzero(np.diff(subject) == 0)
    slopes = np.diff(values)[pairs] / np.diff(step)[pairs]
    median_slope = _compute_weighted_median(slopes, weights[pairs])
    median_changes = median_slope * (end_steps - start_steps)
    for start, end in set(zip(start_steps, end_steps, strict=True)):
        changes = values.reindex(values.index + end - start).to_numpy() - values.to_numpy()
        has_both = (step == start) & ~np.isnan(changes)
        if has_both.any():
            is_pair = (start_steps == start) & (end_steps == end)
            median_changes[is_pair] = _compute_weighted_median(changes[has_both], weights[has_both])
    return median_changes


def _compute_weighted_median(values: Array, weights: Array) -> float:
    """Return the mean of the lower and the upper weighted median."""
    # The 1e-8 selects both neighbors if the cumulative weight is 0.5, up to rounding error.
    return np.quantile(
        values, [0.5 - 1e-8, 0.5 + 1e-8], weights=weights, method="inverted_cdf"
    ).mean()
