"""The proportion of responses below their fitted q-quantiles, in groups of rows.

Arrays by row are (row_count,), in the order of the panel, which is the fitted data. A *group* is a
set of rows with equal values of `by`. A *unit* is an independent sampling unit: a cluster, or else
a subject.
"""

import numpy as np
import pandas as pd
from scipy import stats

from .._data.dataset import Dataset
from .._hmm.panel import get_row_weights
from .._typing import Array

_ROUNDING_TOLERANCE = 1e-9  # relative to the response's scale
_MIN_RESOLUTION = 0.1  # of that scale: on a finer grid, too few responses round to a fit to matter


def compare_to_quantiles(y: Array, quantiles: Array) -> tuple[Array, Array]:
    """Return the masks of the responses `y` that are below, and tied with, fitted `quantiles`.

    All are (row_count,). A quantile that rounds to y is a tie. Ties are counted separately because
    a fitted quantile can pass exactly through responses, and rounding error would then decide their
    side.
    """
    # The scale is the median absolute deviation, without zeros so that ties cannot make it 0.
    deviations = np.abs(y - np.median(y))
    scale = np.median(deviations[deviations > 0]) if deviations.any() else 0
    # The second term, 8 units in the last place, covers responses that are far from 0.
    tolerances = _ROUNDING_TOLERANCE * scale + 8 * np.spacing(np.abs(y))
    # For responses on a coarse grid, widen a tie to any quantile that rounds to the response.
    resolution = _infer_resolution(y)
    if resolution > _MIN_RESOLUTION * scale:
        # Just under half the resolution, so that a quantile at a midpoint ties with neither value.
        tolerances = np.maximum(tolerances, resolution / 2 - tolerances)
    is_tied = np.abs(y - quantiles) <= tolerances
    return (y < quantiles) & ~is_tied, is_tied


def _infer_resolution(y: Array) -> float:
    """Return the spacing of responses that repeat on a regular grid, such as integers, or else 0.

    A score of 3 represents the range from 2.5 to 3.5, so it is tied with a fitted 3.01.
    """
    gaps = np.diff(np.unique(y))
    # Require about two rows per distinct value, and no gap that is only rounding error.
    if not 0 < len(gaps) < len(y) / 2 or gaps.min() < _ROUNDING_TOLERANCE * gaps.max():
        return 0.0
    # A heuristic: all gaps are multiples of the smallest, and typically 1 or 2 times it.
    multiples = gaps / gaps.min()
    is_regular = np.abs(multiples - multiples.round()).max() < 1e-3 and np.median(multiples) < 2.5
    return gaps.min() if is_regular else 0.0


def summarize_calibration(
    dataset: Dataset, y: Array, quantiles: Array, q: float, group_index: Array, alpha: float
) -> dict[str, Array]:
    """Return the columns of `LQHMMResults.calibration`, given each row's group in `group_index`.

    "below" counts no ties, and "at_or_below" counts all. "share" is the value between them that is
    nearest to `q`, and the interval contains the intervals of both.

    A fit is calibrated if `q` lies between the two, and "share" then equals `q`. The table has a
    row for each group: "lower" and "upper" are confidence limits at level 1 - `alpha`, "nobs"
    counts its rows and "n_groups" its subjects.
    """
    is_below, is_tied = compare_to_quantiles(y, quantiles)
    without_ties = _estimate_proportions(is_below, group_index, dataset, alpha)
    with_ties = _estimate_proportions(is_below | is_tied, group_index, dataset, alpha)
    # Each is (2, group_count): without ties, and with them.
    estimates, lower_limits, upper_limits = np.stack([without_ties, with_ties], axis=1)
    return {
        "share": np.clip(q, *estimates),
        "lower": lower_limits.min(axis=0),
        "upper": upper_limits.max(axis=0),
        "nobs": np.bincount(group_index),
        "n_groups": pd.Series(dataset.panel.subject).groupby(group_index).nunique().to_numpy(),
        "below": estimates[0],
        "at_or_below": estimates[1],
    }


def _estimate_proportions(
    is_event: Array, group_index: Array, dataset: Dataset, alpha: float
) -> Array:
    """Estimate each group's weighted proportion of rows with `is_event`, and its Wilson interval.

    `is_event` and `group_index` are (row_count,). The sample size is Kish's effective number of
    rows, divided by the design effect of the units (subjects or clusters). Kish's number is
    sum(w)**2 / sum(w**2) for row weights w. The errors of forecasts from a subject's earlier
    responses are independent under the model, so an estimated effect below 1 is taken as noise, and
    raised to 1.

    Returns
    -------
    ndarray of shape (3, group_count)
        The proportions and their lower and upper limits. The limits are NaN for a group of several
        rows that all belong to one unit.
    """
    weights = get_row_weights(dataset.panel)
    rows = pd.DataFrame({"events": is_event * weights, "weights": weights})
    # The totals of each pair of a group and a unit, so a unit can contribute to several groups.
    units = rows.groupby([group_index, dataset.row_units]).sum()
    unit_groups = units.index.get_level_values(0).to_numpy()
    unit_events, unit_weights = units.to_numpy().T

    total_weights = np.bincount(unit_groups, unit_weights)
    proportions = np.bincount(unit_groups, unit_events) / total_weights
    unit_counts = np.bincount(unit_groups)
    # The floor prevents a division by 0 in a group with one unit.
    df = (unit_counts - 1).clip(1)
    # The cluster-robust variance of a ratio, with the small-sample factor n / (n - 1).
    residuals = unit_events - proportions[unit_groups] * unit_weights
    variances = np.bincount(unit_groups, residuals**2) / total_weights**2 * unit_counts / df
    kish_sizes = total_weights**2 / np.bincount(group_index, weights**2)
    # That variance divided by the binomial one, p (1 - p) / (n - 1). The floor prevents 0 / 0.
    design_effects = variances * (kish_sizes - 1) / (proportions * (1 - proportions)).clip(1e-12)

    # If a unit has several rows, the variance is estimated from the units, so use Student's t.
    # Otherwise use its limit, the normal.
    is_clustered = unit_counts < np.bincount(group_index)
    critical_values = stats.t.isf(alpha / 2, np.where(is_clustered, df, np.inf))
    sizes = kish_sizes / design_effects.clip(1)
    margins = compute_wilson_margins(proportions, sizes, critical_values)
    margins[:, is_clustered & (unit_counts == 1)] = np.nan
    return np.array([proportions, proportions - margins[0], proportions + margins[1]]).clip(0, 1)


def compute_wilson_margins(proportions: Array, sizes: Array, z_score: Array | float) -> Array:
    """Compute the distances to the lower and upper Wilson limits, stacked along a new axis 0.

    For a proportion p, a sample size n and s = z**2 / n, the limits are (p + s / 2 -+ sqrt(s p (1 -
    p) + s**2 / 4)) / (1 + s). The arguments broadcast together. statsmodels' `proportion_confint`
    takes alpha, which underflows at large values of `z_score`.
    """
    shrinkage = z_score**2 / sizes
    half_width = np.sqrt(shrinkage * proportions * (1 - proportions) + shrinkage**2 / 4)
    center_offset = shrinkage * (0.5 - proportions)
    margins = np.array([half_width - center_offset, half_width + center_offset])
    # Both margins are nonnegative, apart from rounding error at a proportion of 0 or 1.
    return margins.clip(0) / (1 + shrinkage)
