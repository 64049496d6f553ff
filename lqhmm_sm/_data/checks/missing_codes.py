"""Detect numeric codes for missing values, such as 999, -99 and -1.

In the private functions, `values` are a column's distinct numbers in increasing order, and `counts`
are their numbers of rows.

A *code* is a suspected placeholder, and the *rest* are the remaining values. All thresholds are
heuristics, which keep real extremes, such as negative change scores, from being reported.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._diagnostics import Diagnostic, format_count, format_values
from ..._typing import Array
from ..dtypes import is_numeric, to_floats

_NINES = [10**digit_count - 1 for digit_count in range(2, 10)]  # 99, 999 and so on
#: Beside 999, surveys use 996 to 998, and 666, 777 and 888, for other kinds of nonresponse.
_POSITIVE_CODES = {nines - offset for nines in _NINES for offset in range(4)}
_POSITIVE_CODES |= {nines // 9 * digit for nines in _NINES for digit in (6, 7, 8)}
_NEGATIVE_CODES = {-code for code in (*range(1, 10), *_POSITIVE_CODES)}
#: If this many rows are expected at a value, the probability of observing none is under 1%.
_MIN_EXPECTED_COUNT = 5


def check_missing_codes(
    column: pd.Series,
    label: str,
    index: pd.Index,
    *,
    is_signed: bool,
    is_factor: bool = False,
    fitted_values: pd.Series | None = None,
) -> Iterator[Diagnostic]:
    """Warn of values in `column` that look like codes for a missing value.

    Parameters
    ----------
    column : Series
    label : str
        How the message refers to the column.
    index : Index
        The user's labels of the rows.
    is_signed : bool
        Whether small negative numbers are normal, as they are in a time.
    is_factor : bool
        Whether the column is a factor, in which 999 often means "other" and is not reported.
    fitted_values : Series, optional
        The column in the fitted data. New rows are judged together with it.
    """
    if not is_numeric(column):
        return
    numbers = to_floats(column)
    sample = numbers
    if fitted_values is not None and is_numeric(fitted_values):
        sample = np.append(numbers, to_floats(fitted_values))
    codes = find_missing_codes(sample[np.isfinite(sample)], is_signed)
    # A factor keeps only its negative codes. Only rows of `column` are reported, not fitted ones.
    is_code = np.isin(numbers, [code for code in codes if code < 0 or not is_factor])
    if is_code.any():
        yield Diagnostic(
            "missing code",
            "DataWarning",
            f"{label} contains a value far from its others. If that is a code for a missing value, "
            "use read_csv's na_values=, or .mask().",
            f"It contains {format_values(np.unique(numbers[is_code]), 9)} in "
            f"{format_count(is_code.sum(), 'row')}. See row {format_values(index[is_code])}.",
        )


def find_missing_codes(numbers: Array, is_signed: bool) -> list[float]:
    """Return the values among the finite `numbers` that look like codes.

    There are three kinds: outlying high values such as 999, outlying low ones such as -99, and
    negative values that are not a lower tail. `is_signed` says that small negative numbers are
    normal, as in a time.
    """
    # A fast exit: look further only if the maximum or the minimum is one of the known codes.
    if (
        numbers.max(initial=0) not in _POSITIVE_CODES
        and numbers.min(initial=0) not in _NEGATIVE_CODES
    ):
        return []
    values, counts = np.unique(numbers, return_counts=True)
    # Possible negative codes are excluded, since they would inflate the range of the rest.
    high_codes = _find_outlying_codes(values[_count_negative_codes(values) :], _NINES)
    high_code_start = len(values) - len(high_codes)
    # Negating and reversing the values applies the same test to the low end, where -9 counts too.
    low_codes = [
        -code for code in _find_outlying_codes(-values[:high_code_start][::-1], [9, *_NINES])
    ]
    remaining_slice = slice(len(low_codes), high_code_start)
    return (
        high_codes
        + low_codes
        + _find_negative_codes(values[remaining_slice], counts[remaining_slice], is_signed)
    )


def _find_outlying_codes(values: Array, nines: list[int]) -> list[float]:
    """Return the largest `values`, such as 998 and 999, if they are codes far from the rest.

    They must include one of `nines`, and exceed the rest by more than half of its range.
    """
    # Find the final run of possible codes, leaving two values so that the rest has a range.
    start = len(values)
    while start > 2 and values[start - 1] in _POSITIVE_CODES.union(nines):
        start -= 1
    # Try the longest run first. A shorter one allows for real values, such as 97, before a 999.
    for split_index in range(start, len(values)):
        rest, codes = np.split(values, [split_index])
        if np.isin(codes, nines).any() and codes[0] - rest[-1] > np.ptp(rest) / 2:
            return list(codes)
    return []


def _count_negative_codes(values: Array) -> int:
    """Return the number of negative `values` if each could be a code, and otherwise 0.

    The possible codes are -1 to -9, and negated positive codes such as -99. Any other negative
    value shows that the column is really signed. `values` is sorted, so the count is also the index
    of the first nonnegative value.
    """
    negatives = values[values < 0]
    return len(negatives) if _NEGATIVE_CODES.issuperset(negatives) else 0


def _find_negative_codes(values: Array, counts: Array, is_signed: bool) -> list[float]:
    """Return the negative `values`, unless they look like the lower tail of the rest.

    Values such as -9 and -99 are codes if there are no other negatives. Others, such as -1, must be
    a minority of the rows in an unsigned column, and be separate from the distribution of the rest.
    """
    split_index = _count_negative_codes(values)
    codes, rest = np.split(values, [split_index])
    code_counts, rest_counts = np.split(counts, [split_index])
    if not len(codes) or len(rest) < 2:
        return []
    if set(-codes) <= {9, *_NINES}:
        return list(codes)
    # A contrast, or a scale such as -3 to 3, is symmetric, so its negatives must be rarer.
    is_symmetric = np.array_equal(-codes[::-1], rest[rest > 0])
    max_proportion = 0.2 if is_symmetric else 0.5
    # With fewer than 3 other values, as in a coding of -1, 0 and 1, there is no distribution to
    # compare with.
    if is_signed or len(rest) < 3 or code_counts.sum() / counts.sum() > max_proportion:
        return []
    is_fractional = rest % 1 != 0
    if is_fractional.any():
        # A tail of continuous measurements would not consist of integers.
        is_separate = len(rest) >= 10 and rest_counts[is_fractional].sum() > rest_counts.sum() / 2
    else:
        is_separate = _is_separate_from_tail(codes, code_counts, rest, rest_counts)
    return list(codes) if is_separate else []


def _is_separate_from_tail(
    codes: Array, code_counts: Array, rest: Array, rest_counts: Array
) -> bool:
    """Return whether negative `codes` fail to continue the distribution of the integers `rest`.

    In a real lower tail, as of change scores, the counts decrease steadily below 0.

    Any one of four signs is enough: the codes are not multiples of the rest's spacing; there is a
    gap between two codes; there is a gap between the codes and the rest; or the codes are frequent
    compared with the small positive values. A gap is a run of absent multiples at which several
    rows would be expected. Each array of counts has the length of its values.
    """
    # The greatest common divisor of the rest. The cap keeps the conversion from overflowing.
    spacing = np.gcd.reduce(np.minimum(rest, 2**53).astype(np.int64))
    if (codes % spacing).any():
        if spacing > 2 and len(rest) >= 5:
            return True  # as for a code of -1 in a score that has only multiples of 5
        spacing = 1

    # The density of a tail increases toward the rest, so each absent value above a code should have
    # had at least the mean count of the values up to that code. `densities` is the rows per
    # multiple of `spacing` from the lowest code to each code, and `gap_lengths` counts the absent
    # multiples above each code. Their product is the expected number of rows in the gap.
    cumulative_counts = code_counts.cumsum()
    densities = cumulative_counts / ((codes - codes[0]) / spacing + 1)
    gap_lengths = np.diff(codes, append=rest[0]) / spacing - 1
    has_gap = densities * gap_lengths >= 2 * _MIN_EXPECTED_COUNT
    # `[:-1]` keeps the gaps between two codes. Enough rows must lie below one to estimate a
    # density.
    if (has_gap & (cumulative_counts >= _MIN_EXPECTED_COUNT))[:-1].any():
        return True
    # For the last gap, also use the geometric mean of the counts on its two sides.
    last_density = max(densities[-1], np.sqrt(code_counts[-1] * rest_counts[0]))
    if last_density * gap_lengths[-1] >= _MIN_EXPECTED_COUNT:
        return True

    # Amounts such as incomes may start at 0, but have few rows as near to it as the codes are.
    near_zero_count = rest_counts[(rest > 0) & (rest <= -codes[0])].sum()
    # The codes must have 4 times that many rows, and be under a tenth of the median in size.
    is_frequent = code_counts.sum() >= max(_MIN_EXPECTED_COUNT, 4 * near_zero_count)
    return bool(is_frequent and np.median(rest) > -10 * codes[0])
