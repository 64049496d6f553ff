"""Convert columns to the few dtypes that the rest of the package handles.

A *normalized* column has the dtype float64, Int64, UInt64, boolean, category, datetime, timedelta,
period or object. Text has the dtype object.
"""

import datetime
import re
import unicodedata
from collections.abc import Hashable, Iterable
from numbers import Number

import numpy as np
import pandas as pd
from pandas.io.stata import StataMissingValue

from .._diagnostics import Diagnostic, format_values
from .._typing import Array
from ..exceptions import InputError
from .array_frame import ColumnArray, unwrap_series

#: Matches text such as "1,5", "<20" and "12 %".
_NUMBER_PATTERN = re.compile(r"[<>=≤≥~]*\s*[-+−]?[\d.,' ]*\d[\d.,' ]*([eE][-+]?\d+)?\s*%?")
# The smallest normalized IBM hexadecimal float, which pandas returns for 0 in a transport file.
_SAS_ZERO = 16.0**-65
_NULLABLE_DTYPES = (pd.Int64Dtype, pd.UInt64Dtype, pd.BooleanDtype)


def normalize_dtype(values: pd.Series, keep_bytes: bool = False) -> pd.Series:
    """Return a normalized copy of `values`.

    Bytes are decoded unless `keep_bytes`. Blank text and Stata's missing values become missing.
    """
    dtype = values.dtype
    if isinstance(dtype, pd.SparseDtype):
        return normalize_dtype(values.sparse.to_dense(), keep_bytes)
    if isinstance(dtype, pd.CategoricalDtype):
        return _normalize_categories(values, keep_bytes)
    if dtype.kind == "b":
        return values.astype("boolean").copy()
    if dtype.kind in "iu":
        return _normalize_integers(values)
    if dtype.kind == "f":
        return pd.Series(to_floats(values), copy=True)
    is_temporal = dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype)
    # Arrow's dates and durations are converted through objects, to get numpy dtypes.
    if is_temporal and not isinstance(dtype, pd.ArrowDtype):
        return values.copy()
    objects = values.to_numpy(dtype=object, copy=True)
    return _normalize_objects(objects if keep_bytes else _decode_bytes(objects))


def _normalize_integers(values: pd.Series) -> pd.Series:
    """Convert integers to Int64, or to UInt64 if they are too large for that."""
    needs_unsigned = values.dtype.kind == "u" and (values > 2**63 - 1).any()
    # The 0 is a placeholder for the missing values, which the array masks.
    integers = values.to_numpy(np.uint64 if needs_unsigned else np.int64, copy=True, na_value=0)
    array = pd.arrays.IntegerArray(integers, np.array(pd.isna(values.array)))
    return pd.Series(array, values.index, name=values.name, copy=False)


def _normalize_categories(values: pd.Series, keep_bytes: bool) -> pd.Series:
    """Decode the categories of `values`, merge those that become equal, and drop blank ones."""
    labels = values.cat.categories.astype(object).to_numpy()
    old_levels = pd.Index(labels if keep_bytes else _decode_bytes(labels), dtype=object)
    nonblank_levels = [level for level in old_levels.unique() if not _is_blank(level)]
    levels = pd.Index(nonblank_levels, tupleize_cols=False)
    # The new code of each old category. The appended entry keeps a missing value's code of -1.
    new_codes = np.r_[levels.astype(object).get_indexer(old_levels), -1]
    codes = new_codes[values.cat.codes]
    return pd.Series(pd.Categorical.from_codes(codes, levels, values.cat.ordered))


def _normalize_objects(objects: Array) -> pd.Series:
    """Convert `objects` to the normalized dtype that the types of its elements imply.

    Blank elements are set to None in place. A column with no value becomes float64. Python integers
    that are too large for Int64 stay objects, since floats would lose their digits.
    """
    is_missing = pd.isna(objects) | np.fromiter(map(_is_blank, objects), bool)
    objects[is_missing] = None
    present = objects[~is_missing]
    element_types = set(map(type, present))

    def has_only(*classes: type) -> bool:
        """Return whether every non-missing element is an instance of one of `classes`."""
        return all(issubclass(element_type, classes) for element_type in element_types)

    if not element_types:
        return pd.Series(objects, dtype=float)
    if has_only(bool, np.bool_):
        return pd.Series(objects, dtype="boolean")
    if has_only(int, np.integer) and np.abs(present).max() < 2**63:
        return pd.Series(objects, dtype="Int64")
    if has_only(Number) and not has_only(int, complex, np.complexfloating):
        return pd.Series(objects.astype(float))
    if has_only(datetime.date, np.datetime64):
        return to_dates(objects)
    if has_only(datetime.timedelta, np.timedelta64):
        return pd.Series(pd.to_timedelta(objects))
    return pd.Series(objects, dtype=object)


def _is_blank(value: object) -> bool:
    """Return whether `value` is empty or whitespace text, or one of Stata's missing values.

    Stata's are the codes ``.`` and ``.a`` to ``.z``, which pandas can read as objects.
    """
    return not value.strip() if isinstance(value, str) else isinstance(value, StataMissingValue)


def remove_categories(values: pd.Series, keep_bytes: bool = False) -> pd.Series:
    """Convert a Categorical to its normalized values. Return any other column unchanged."""
    if values.dtype != "category":
        return values
    return normalize_dtype(values.astype(object), keep_bytes)


def get_level_source(values: pd.Series) -> pd.Series | pd.Index:
    """Return the categories of a Categorical, including unused ones, or else `values` itself.

    Either one contains every distinct value that the column can have.
    """
    return values.cat.categories if isinstance(values.dtype, pd.CategoricalDtype) else values


def has_bytes(values: pd.Series | Array) -> bool:
    """Return whether any element of `values` is a bytes object."""
    element_types = set(map(type, np.asarray(values))) if values.dtype.kind == "O" else ()
    return any(issubclass(element_type, bytes) for element_type in element_types)


def _decode_bytes(objects: Array) -> Array:
    """Decode the bytes in an object array as UTF-8."""
    if not has_bytes(objects):
        return objects
    try:
        decoded = [value.decode() if isinstance(value, bytes) else value for value in objects]
    except UnicodeDecodeError as error:
        raise InputError(
            f"The data contain bytes that are not UTF-8, such as {error.object!r:.80}. Pass the "
            "file's encoding to its reader, as in read_sas(..., encoding='latin-1')."
        ) from error
    return np.fromiter(decoded, object)


def to_dates(objects: Array) -> pd.Series:
    """Convert date objects or ISO text to datetime64[us], since datetime64[ns] ends in 2262.

    Dates in several time zones are converted to UTC.
    """
    codes, unique_values = pd.factorize(objects)
    timestamps = list(map(pd.Timestamp, unique_values))
    time_zones = {timestamp.tzinfo for timestamp in timestamps}
    time_zone = "UTC" if len(time_zones) > 1 else next(iter(time_zones), None)
    # The appended NaT is selected by the code -1 of missing values. Dates without a time zone are
    # read as UTC, and tz_convert(None) removes that zone again.
    unique_dates = pd.to_datetime([*timestamps, pd.NaT], utc=True).as_unit("us")
    return pd.Series(unique_dates.tz_convert(time_zone)[codes])


def to_floats(values: pd.Series | ColumnArray) -> Array:
    """Convert numbers to a float64 array, with NaN for missing values. It may share memory."""
    if isinstance(values.dtype, np.dtype):
        return np.asarray(unwrap_series(values), dtype=float)
    return values.to_numpy(dtype=float, na_value=np.nan)


def to_numpy_dtype(values: pd.Series | ColumnArray) -> ColumnArray:
    """Convert normalized integers or booleans with no missing value to their numpy dtype."""
    dtype = values.dtype
    return values.astype(dtype.numpy_dtype) if isinstance(dtype, _NULLABLE_DTYPES) else values


def is_numeric(values: pd.Series | ColumnArray) -> bool:
    """Return whether `values` has an integer or floating-point dtype."""
    return values.dtype.kind in "iuf"


def is_float32(dtype: object) -> bool:
    """Return whether `dtype` is the single-precision float of numpy, pandas or pyarrow."""
    return str(dtype) in ("float32", "Float32", "float[pyarrow]")


def restore_float32(normalized: pd.Series, original: pd.Series) -> pd.Series:
    """Convert `normalized` to float32 if `original` was, so that comparisons do not change.

    For example, ``x == 0.1`` is True for a float32 0.1, but False after its conversion to float64.

    `normalized` is the result of `normalize_dtype`, which converts every float to float64.
    """
    return normalized.astype(np.float32) if is_float32(original.dtype) else normalized


def match_precision(values: ColumnArray, reference: ColumnArray) -> ColumnArray:
    """Convert floats to the dtype of `reference`, so that 0.1 is equal in float32 and float64.

    Conversion goes through the shortest decimal representation. A value that `reference` contains
    is converted exactly, since `reference` may itself have been converted from float32.
    """
    if values.dtype == reference.dtype or not values.dtype.kind == reference.dtype.kind == "f":
        return values
    unique_values, inverse = np.unique(values, return_inverse=True)
    rounded = unique_values.astype(str).astype(reference.dtype)
    converted = np.where(np.isin(unique_values, reference), unique_values, rounded)
    return converted.astype(reference.dtype)[inverse]


def normalize_label(label: object) -> str:
    """Return `label` as NFKC text, without invisible characters or extra whitespace.

    The invisible ones are Unicode's format characters (category "Cf"), such as a zero-width space.
    """
    text = str(label)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
        text = "".join(character for character in text if unicodedata.category(character) != "Cf")
    return " ".join(text.split())


def parse_numbers(values: pd.Series, label: str, diagnostics: list[Diagnostic]) -> pd.Series:
    """Convert a normalized text column that contains only numbers, and append a diagnostic.

    Raise if most of its values look like numbers, but not all. Return any other column unchanged.

    `label` names the column in messages.
    """
    if values.dtype != object:
        return values
    present = values.dropna()
    text = present.map(str).astype(object).str.strip()
    numbers = pd.to_numeric(text, errors="coerce")
    if numbers.notna().all():
        message = (
            f"{label} contains text, which was read as numbers. Convert it explicitly, or write "
            "C(...) around it in a formula if the values are codes."
        )
        detail = f"Its values include {format_values(present.unique(), 3)}."
        diagnostics.append(Diagnostic("text as numbers", "DataWarning", message, detail))
        return normalize_dtype(numbers).set_axis(present.index).reindex(values.index)
    looks_numeric = numbers.notna() | text.str.fullmatch(_NUMBER_PATTERN)
    # The majority may be of the rows or of the distinct values, so that one frequent code for
    # missing values does not make a numeric column pass as a factor.
    if looks_numeric.mean() > 0.5 or looks_numeric[~text.duplicated()].mean() > 0.5:
        raise InputError(
            f"{label} is mostly numbers, but contains text such as "
            f"{format_values(present[numbers.isna()].unique())}. Read the file with read_csv's "
            "decimal= (for decimal commas) or na_values= (for missing codes), or for Stata and "
            "SPSS, with convert_categoricals=False. If it is a factor, write C(...) around it."
        )
    return values


def check_sas_zeros(
    columns: Iterable[tuple[Hashable, pd.Series]], diagnostics: list[Diagnostic]
) -> None:
    """Report `columns` that contain the value which pandas reads for 0 in a SAS transport file.

    `columns` are (name, values) pairs. One diagnostic for all of them is appended to `diagnostics`.
    """
    names: dict[Hashable, None] = {}  # an ordered set
    for name, column in columns:
        values = get_level_source(column)
        if values.dtype.kind == "f" and _SAS_ZERO in to_floats(values):
            names[name] = None
    if names:
        message = (
            f"Column {format_values(names, 8)} contains 5.4e-79, which read_sas returns for each "
            "0 in a transport file. It is not equal to 0, and its logarithm is -180. Call "
            ".replace(16.0**-65, 0) on the frame immediately after reading it."
        )
        diagnostics.append(Diagnostic("SAS zeros", "DataWarning", message))
