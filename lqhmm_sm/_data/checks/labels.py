"""Check ids and factor levels for near duplicates, lost digits, and numbers read as labels.

In the public functions, `label` is how messages refer to the column. `normalize_label` converts a
value to NFKC text without invisible characters or extra whitespace.
"""

from collections.abc import Callable, Iterable, Iterator
from numbers import Real

import numpy as np
import pandas as pd

from ..._diagnostics import Diagnostic, format_value, format_values
from ...exceptions import InputError
from ..dtypes import normalize_label

_MIN_NUMBER_COUNT = 10  # distinct values; a factor such as "0", "1", "2", "more" has fewer
_MAX_FLOAT32_INTEGER = 2**24  # above these, not every integer can be represented
_MAX_FLOAT64_INTEGER = 2**53


def check_near_duplicates(values: pd.Series, label: str) -> Iterator[Diagnostic]:
    """Warn of two distinct ids or levels in `values` that a reader would take for one.

    Only floats (dtype kind "f") and objects such as text and categories ("O") can be near
    duplicates. One pair is reported, with numbers taking precedence.
    """
    if values.dtype.kind not in "Of":
        return
    levels = list(values.dropna().unique())
    if pair := _format_close_pair([level for level in levels if isinstance(level, float)]):
        yield Diagnostic(
            "labels",
            "DataWarning",
            f"{label} has labels that differ only by rounding error, and they are treated as "
            "distinct. If they are the same, clean them with .round().",
            f"See {pair}.",
        )
    elif values.dtype.kind == "O" and (
        pair := _format_colliding_pair(levels, _normalize_label_case)
    ):
        yield Diagnostic(
            "labels",
            "DataWarning",
            f"{label} has labels that differ only in case, spaces, a final period, Unicode form or "
            "type, and they are treated as distinct. If they are the same, clean them, as with "
            ".str.normalize('NFKC').str.strip(' .').str.lower().",
            f"See {pair}.",
        )


def validate_group_labels(values: pd.Series, label: str) -> Iterator[Diagnostic]:
    """Raise an InputError if two groups in `values` look the same in print.

    Other near duplicates, such as "AA" and "Aa", may be intended, so they are only returned as
    diagnostics. Results would otherwise have two rows that cannot be told apart. Only the dtype
    kind "O" (text, categories and mixed objects) can print alike.
    """
    levels = values.dropna().unique() if values.dtype.kind == "O" else ()
    if pair := _format_colliding_pair(levels, normalize_label):
        raise InputError(
            f"{label} has the labels {pair}, which differ only in spaces, Unicode form or type. "
            "Clean them, as with .astype('string').str.normalize('NFKC').str.strip()."
        )
    return check_near_duplicates(values, label)


def check_rounded_ids(ids: pd.Series, has_float32_source: bool, label: str) -> Iterator[Diagnostic]:
    """Warn of float `ids` so large that distinct ones may have been rounded to one value.

    `has_float32_source` says whether the user's frame is known to store them as float32. Without
    that, float32 storage is inferred from the values. There is a warning if some id is above 2**24
    and was a float32, or reaches 2**53, the same limit for float64.
    """
    if ids.dtype.kind != "f":
        return
    magnitudes = np.abs(ids.dropna().to_numpy(float))
    large_ids = magnitudes[magnitudes > _MAX_FLOAT32_INTEGER]
    # At most half of such integers are float32 values. If all of many are, without being round
    # numbers (multiples of 10), then they have been stored as float32.
    was_float32 = has_float32_source or (
        len(large_ids) >= _MIN_NUMBER_COUNT
        and (large_ids % 10).any()
        and (magnitudes.astype(np.float32) == magnitudes).all()
    )
    if len(large_ids) and (large_ids.max() >= _MAX_FLOAT64_INTEGER or was_float32):
        yield Diagnostic(
            "rounded ids",
            "DataWarning",
            f"{label} contains floats too large for their type to keep every digit (the limit of "
            "float32 is about 16.8 million), so different subjects may share one id. Read the ids "
            "again from their source, as integers or text.",
        )


def check_labeled_numbers(values: pd.Series, label: str) -> Iterator[Diagnostic]:
    """Warn of a numeric column that became a factor because some of its codes have labels."""
    if value_labels := find_value_labels(values):
        yield Diagnostic(
            "labelled number",
            "DataWarning",
            f"{label} is a Categorical of numbers and labels such as "
            f"{format_values(value_labels, 3)}, so each value gets its own coefficient. If it is a "
            "number, pass convert_categoricals=False to read_stata or read_spss, and set its "
            "missing codes to NaN. If it is a factor, write C(...) around it.",
        )


def find_value_labels(values: pd.Series) -> list[str]:
    """Return the text among a Categorical's numeric levels, as Stata's and SPSS's labels arrive.

    Those programs label some values of a numeric variable, such as 99 as "refused". If all levels
    are text, a heuristic requires at least `_MIN_NUMBER_COUNT` that parse as numbers, and twice as
    many of those as words. The list is empty for any other column.
    """
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return []
    levels = values.cat.categories
    text = pd.Series([level for level in levels if isinstance(level, str)], dtype=object)
    if any(isinstance(level, Real) and not isinstance(level, bool) for level in levels):
        return list(text)
    # A file format with typed columns converts the numbers to text too.
    words = text[pd.to_numeric(text, errors="coerce").isna()]
    number_count = len(text) - len(words)
    return list(words) if number_count >= max(_MIN_NUMBER_COUNT, 2 * len(words)) else []


def _format_close_pair(levels: list[float]) -> str:
    """Return two `levels` that differ only by arithmetic or float32 rounding, or else "".

    The limits are heuristics that keep large ids and other distinct values from being reported.
    Numbers from 1e15, where float64 has almost no fractional digits, are ignored. Arithmetic error
    is a gap below 1e-13 of the largest magnitude, and below 1e-6. A float32 copy must be within
    1e-3.
    """
    numbers = np.sort([level for level in levels if abs(level) < 1e15])
    lower = numbers[:-1]
    upper = numbers[1:]
    gaps = upper - lower
    tolerance = min(1e-6, 1e-13 * np.abs(numbers).max(initial=0))
    is_float32_copy = (lower.astype(np.float32) == upper) | (upper.astype(np.float32) == lower)
    indices = np.flatnonzero((gaps < tolerance) | (is_float32_copy & (gaps < 1e-3)))
    return f"{lower[indices[0]]}, {upper[indices[0]]}" if len(indices) else ""


def _format_colliding_pair(levels: Iterable[object], normalize: Callable[[object], str]) -> str:
    """Return the first two `levels` that `normalize` maps to one string, or "" if there are none.

    Characters outside ASCII are escaped, so that the difference is visible.
    """
    level_by_key: dict[str, object] = {}
    for level in levels:
        # `setdefault` returns `level` itself unless an earlier level had the same key.
        earlier_level = level_by_key.setdefault(normalize(level), level)
        if earlier_level is not level:
            return ", ".join(
                ascii(str(value)) if isinstance(value, str) else format_value(value)
                for value in (earlier_level, level)
            )
    return ""


def _normalize_label_case(level: object) -> str:
    """Return `level` as normalized text, without case or final periods.

    A label that has only periods, such as ".", is kept, so that it does not collide with "".
    """
    text = normalize_label(level).casefold()
    return text.rstrip(". ") or text
