"""Detect values that were probably mistyped, in responses, times and covariates alike.

`label` is how a message refers to the column, and `index` has the user's row labels. A message's
detail names the values and their rows.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._diagnostics import Diagnostic, format_values
from ..._typing import Array
from ..dtypes import is_numeric, to_floats

_MAX_OUTLIER_PROPORTION = 0.02  # of the values, on each side. More form a subpopulation
_MAX_OUTLIER_COUNT = 20
_TAIL_COUNT = 20  # values that estimate how heavy the tail is
_MIN_TAIL_COUNT = 5
_FALSE_ALARM_RATE = 0.01  # for a Pareto tail. It is lower for lighter ones
_MIN_DISTANCE_RATIO = 2.5
_MIN_SPIKE_RATIO = 1.5
_MIN_SUBJECT_COUNT = 20  # that make a single exception surprising
_MIN_SHARED_COUNT = 5  # rows that show a time to be a planned visit


def check_outliers(
    values: pd.Series, label: str, index: pd.Index, subject: Array | None = None
) -> Iterator[Diagnostic]:
    """Warn of `values` far from the others, or else of the only subject in which they vary.

    A level of a factor is an outlier if one subject has it, and many have each of the others.

    `subject` has each row's subject index, from 0. With it, a value that a subject repeats, such as
    its age, counts once.
    """
    is_distinct = values.notna().to_numpy(copy=True)
    is_inconsistent = np.zeros(len(values), bool)
    if subject is not None:
        is_distinct, is_inconsistent = _compare_within_subjects(values, subject)
    if is_numeric(values) or values.dtype.kind in "mM":
        numbers = to_floats(values if is_numeric(values) else _to_days(values))
        is_outlier = np.isin(numbers, find_outliers(numbers[is_distinct]))
        if subject is not None and not is_outlier.any():
            is_outlier = _mask_spikes(numbers, subject)
        if is_outlier.any():
            yield describe_outliers(values, label, index, is_outlier)
            return
    if is_inconsistent.any():
        problem = "is constant within every subject but one"
        is_minority = is_inconsistent & (values != values[is_inconsistent].mode().iloc[0])
        # Of equally frequent values, either may be the mistyped one.
        has_majority = 2 * is_minority.sum() < is_inconsistent.sum()
        rows = is_minority.to_numpy(bool, na_value=False) if has_majority else is_inconsistent
        yield describe_outliers(values, label, index, rows, problem)
    elif subject is not None and values.dtype.kind == "O":
        counts = values[is_distinct].value_counts()
        rare_levels = counts.index[counts == 1]
        # Where other levels are small too, as sites often are, such a level is no surprise.
        if len(rare_levels) == 1 and counts[counts > 1].min() >= _MIN_SUBJECT_COUNT:
            problem = "has a level that only one subject has"
            is_rare = values.isin(rare_levels).to_numpy(bool)
            yield describe_outliers(values, label, index, is_rare, problem)


def check_rare_times(times: pd.Series, label: str, index: pd.Index) -> Iterator[Diagnostic]:
    """Warn of one or two `times` in one or two rows each, if subjects share nearly all others.

    A time that continues the schedule by its last gap is exempt, unless it has one row after many.
    The last subject may attend a visit alone. `times` are numbers, dates or durations.
    """
    counts = times.value_counts().sort_index()
    is_rare = counts <= 2
    is_shared = counts >= _MIN_SHARED_COUNT
    if is_shared.sum() < 2 or counts[is_shared].sum() < 0.95 * counts.sum():
        return
    previous_time, time = counts.index[~is_rare][-2:]
    gap = time - previous_time
    while time + gap in counts and (counts[time + gap] > 1 or counts[time] < _MIN_SUBJECT_COUNT):
        time += gap
        is_rare[time] = False
    if 0 < is_rare.sum() <= 2:
        is_outlier = times.isin(counts.index[is_rare]).to_numpy(bool)
        problem = (
            "has a value that almost no other row has, although subjects share their other times"
        )
        yield describe_outliers(times, label, index, is_outlier, problem)


def describe_outliers(
    values: pd.Series,
    label: str,
    index: pd.Index,
    is_outlier: Array,
    problem: str = "has an outlier, far from its other values",
) -> Diagnostic:
    """Return the warning about the rows of `values` in the mask `is_outlier`."""
    return Diagnostic(
        "outlier",
        "DataWarning",
        f"{label} {problem}. One mistyped value can distort every estimate, so check it.",
        f"It is {format_values(values[is_outlier].unique())} in row "
        f"{format_values(index[is_outlier])}.",
    )


def find_outliers(numbers: Array) -> Array:
    """Return the few `numbers` at either end that are too far from the rest to be its tail."""
    ordered = np.sort(numbers[np.isfinite(numbers)])
    high_count = _count_high_outliers(ordered)
    low_count = _count_high_outliers(-ordered[::-1])
    return np.r_[ordered[:low_count], ordered[len(ordered) - high_count :]]


def _count_high_outliers(ordered: Array) -> int:
    """Return how many of the largest of the increasing values `ordered` are outliers.

    An outlier must first be `_MIN_DISTANCE_RATIO` times as far from the lowest decile as the next
    value is. A skewed variable such as income often has such a value, so it must also be too large
    for a Pareto tail. In such a tail, k times the log ratio of the k-th largest value to the next
    is exponential, with the same mean for every k. So that *spacing* is compared with those after
    it, whose mean is Hill's estimator, by an F test. Ratios need an origin: it is 0 for a
    nonnegative variable, and otherwise one interdecile range below the lowest decile.
    """
    if len(ordered) <= 2 * _MIN_TAIL_COUNT:
        return 0
    max_count = int(np.clip(_MAX_OUTLIER_PROPORTION * len(ordered), 1, _MAX_OUTLIER_COUNT))
    lowest_decile, highest_decile = ordered[[len(ordered) // 10, -1 - len(ordered) // 10]]
    largest = ordered[::-1][: min(max_count + _TAIL_COUNT, len(ordered) // 2) + 1]
    largest = largest[largest > lowest_decile]
    if len(largest) <= _MIN_TAIL_COUNT:
        return 0
    # Adding the resolution allows for rounding, which ties the values of a count or a score.
    gaps = np.diff(ordered)
    largest = largest + gaps[gaps > 0].min()
    distances = largest - lowest_decile
    is_far = distances[:-1] > _MIN_DISTANCE_RATIO * distances[1:]
    origin = 0 if ordered[0] >= 0 else 2 * lowest_decile - highest_decile
    spacings = -np.diff(np.log(largest - origin)) * np.arange(1, len(largest))
    for count in np.flatnonzero(is_far[:max_count])[::-1] + 1:
        tail = spacings[count : count + _TAIL_COUNT]
        if len(tail) >= _MIN_TAIL_COUNT:
            # The ratio of one exponential to the sum of n exceeds x with probability (1 + x)**-n.
            # The rates for 1, 2, ... outliers sum to `_FALSE_ALARM_RATE`.
            rate = _FALSE_ALARM_RATE / (count * (count + 1))
            if spacings[count - 1] > (rate ** (-1 / len(tail)) - 1) * tail.sum():
                return int(count)
    return 0


def _mask_spikes(numbers: Array, subject: Array) -> Array:
    """Mask an extreme of `numbers` that stands out, and is an outlier within its `subject`.

    Differences between subjects hide a value such as 2.1 for 21 from `find_outliers`. It must still
    be `_MIN_SPIKE_RATIO` times as far from the opposite decile as the next value is.
    """
    ordered = np.sort(numbers[np.isfinite(numbers)])
    is_extreme = np.zeros(len(numbers), bool)
    for values in (ordered, ordered[::-1]) if len(ordered) > 2 * _MIN_TAIL_COUNT else ():
        next_distance, distance = np.abs(values[-2:] - values[len(values) // 10])
        is_extreme |= (numbers == values[-1]) & (distance > _MIN_SPIKE_RATIO * next_distance)
    if not is_extreme.any():
        return is_extreme
    by_subject = pd.Series(numbers).groupby(subject)
    # The median of two values is halfway to the mistyped one, so such subjects are omitted.
    medians = by_subject.transform("median").where(by_subject.transform("count") > 2)
    deviations = numbers - medians.to_numpy()
    # Skewed values vary more where they are large, so the spike must also be one on the log scale.
    is_spike = is_extreme & np.isin(deviations, find_outliers(deviations))
    if ordered[0] > 0:
        log_ratios = np.log(numbers / medians.to_numpy())
        is_spike &= np.isin(log_ratios, find_outliers(log_ratios))
    return is_spike


def _compare_within_subjects(values: pd.Series, subject: Array) -> tuple[Array, Array]:
    """Return two masks of the rows of `values`, both false where a value is missing.

    The first omits the rows that repeat their subject's first value. The second marks the rows of
    the only subject whose values vary, if enough others have several rows that agree.
    """
    codes, _ = pd.factorize(values)
    rows = np.flatnonzero(codes >= 0)
    _, first_rows, inverse = np.unique(subject[rows], return_index=True, return_inverse=True)
    is_distinct = np.zeros(len(values), bool)
    is_distinct[rows] = codes[rows] != codes[rows[first_rows]][inverse]
    varying_subjects = np.unique(subject[is_distinct])
    is_distinct[rows[first_rows]] = True
    has_one = len(varying_subjects) == 1 and (np.bincount(inverse) > 1).sum() > _MIN_SUBJECT_COUNT
    return is_distinct, has_one & (codes >= 0) & np.isin(subject, varying_subjects[:1])


def _to_days(values: pd.Series) -> pd.Series:
    """Convert dates or durations to days since the earliest."""
    return (values - values.min()) / np.timedelta64(1, "D")
