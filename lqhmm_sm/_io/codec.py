"""Encode plain values, pandas objects and patsy contrasts as JSON and numeric arrays.

A value that JSON lacks becomes ``{tag: content}``. The content is text, the name of an array, or
the encoding of the simpler values from which the value is rebuilt. Nothing is pickled.
"""

import datetime
import re
from collections import namedtuple
from decimal import Decimal
from fractions import Fraction
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
import patsy

from .._typing import Array
from ..exceptions import InputError

#: By tag, the types that are saved as ``str(value)``.
_TEXT_TYPES: dict[str, Any] = {
    "date": datetime.date,
    "time": datetime.time,
    "decimal": Decimal,
    "fraction": Fraction,
    "uuid": UUID,
    "float": float,  # only NaN and the infinities
}
#: By tag, the functions that rebuild a value from its whole content.
_CONSTRUCTORS = _TEXT_TYPES | {
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "tuple": tuple,
    "set": set,
    "dict": dict,
    "bytes": bytes.fromhex,
    "timedelta": pd.Timedelta,
    "multi_index": pd.MultiIndex.from_arrays,
}
_CONTRAST_CLASSES = {
    name: getattr(patsy, name)
    for name in ("Treatment", "Sum", "Poly", "Helmert", "Diff", "ContrastMatrix")
}
#: The current name of each period unit in files that were saved before pandas 2.2.
_PERIOD_UNITS = {"A": "Y", "H": "h", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}


class Codec:
    """Converts values to JSON and back.

    Attributes
    ----------
    arrays : dict
        The numeric arrays that the JSON refers to, by their path in the archive.
    """

    def __init__(self, arrays: dict[str, Array] | None = None) -> None:
        self.arrays = arrays or {}

    def encode_value(self, value: Any) -> Any:
        """Return `value` as JSON data, and add its numeric arrays to `arrays`."""
        # `item` would turn a nanosecond date ("M") or duration ("m") into a plain integer.
        if isinstance(value, np.generic) and value.dtype.kind not in "mM":
            value = value.item()
        if value is None or value is pd.NA or value is pd.NaT:
            return None
        if isinstance(value, int | str) or (isinstance(value, float) and np.isfinite(value)):
            return value
        if isinstance(value, list | range):
            return list(map(self.encode_value, value))
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            path = f"arrays/{len(self.arrays)}.npy"
            self.arrays[path] = value
            return {"array": path}
        tag, content = _split_value(value)
        return {tag: self.encode_value(content)}

    def decode_value(self, item: Any) -> Any:
        """Invert `encode_value`."""
        if isinstance(item, list):
            return list(map(self.decode_value, item))
        if not isinstance(item, dict):
            return item
        ((tag, content),) = item.items()
        if tag == "array":
            return self.arrays[content]
        return _build_value(tag, self.decode_value(content))


def is_encodable(value: object) -> bool:
    """Return whether `value` can be saved."""
    try:
        Codec().encode_value(value)
    except InputError:
        return False
    return True


def _split_value(value: Any) -> tuple[str, Any]:
    """Return the tag of `value`, and the simpler content from which `_build_value` rebuilds it."""
    match value:
        case tuple():
            if fields := getattr(value, "_fields", None):
                return "named_tuple", [type(value).__name__, list(fields), list(value)]
            return "tuple", list(value)
        case set() | frozenset():
            return "set", list(value)
        # A dict with defaults, such as a defaultdict, would lose them, so it cannot be saved.
        case dict() | frozendict() if not hasattr(value, "__missing__"):
            return "dict", list(map(list, value.items()))
        case bytes():
            return "bytes", value.hex()
        case np.ndarray(ndim=1):
            return "objects", value.tolist()
        case np.ndarray():
            return "object_table", [value.ravel(), list(value.shape)]
        case datetime.datetime() | np.datetime64():
            time_zone = _encode_time_zone(getattr(value, "tzinfo", None))
            return "timestamp", [pd.Timestamp(value).isoformat(), time_zone]
        case datetime.timedelta() | np.timedelta64():
            return "timedelta", pd.Timedelta(value).isoformat()
        case pd.Period():
            return "period", [value.ordinal, value.freqstr]
        case pd.Interval():
            return "interval", [value.left, value.right, value.closed]
        case pd.RangeIndex():
            return "range_index", [value.start, value.stop, value.step, value.name]
        case pd.MultiIndex():
            return "multi_index", [value.get_level_values(i) for i in range(value.nlevels)]
        case pd.Index():
            return "index", [value.array, value.name]
        case pd.Series():
            return "series", [value.array, value.index, value.name]
        case pd.DataFrame():
            return "frame", [value.index, [[name, column.array] for name, column in value.items()]]
        case pd.Categorical():
            return "categorical", [value.codes, value.categories, bool(value.ordered)]
        case pd.api.extensions.ExtensionArray():
            return _split_column(value)
    if type(value) in _CONTRAST_CLASSES.values():
        return "contrast", [type(value).__name__, vars(value)]
    for tag, value_type in _TEXT_TYPES.items():
        if isinstance(value, value_type):
            return tag, str(value)
    raise InputError(
        f"A value of type {type(value).__name__} cannot be saved: {value!r:.60}. Convert it to a "
        "number or a string before fitting, or save with remove_data=True."
    )


def _split_column(column: Any) -> tuple[str, Any]:
    """Return the tag and the content of a pandas extension array.

    "zoned" is dates with a time zone, saved in UTC. "masked" is nullable integers or booleans.
    Apart from periods, any other dtype is saved as a plain numpy array.
    """
    dtype = column.dtype
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "zoned", [np.asarray(column.tz_convert(None)), _encode_time_zone(dtype.tz)]
    # Save the values and the missing mask apart: conversion to float would lose the dtype, and the
    # precision of large integers.
    if dtype.name in ("Int64", "UInt64", "boolean"):
        values = column.to_numpy(dtype=dtype.numpy_dtype, na_value=0)
        return "masked", [values, column.isna(), dtype.name]
    if isinstance(dtype, pd.PeriodDtype):
        return "periods", [np.asarray(column, dtype=object), dtype.name]
    return "column", np.asarray(column)


def _build_value(tag: str, content: Any) -> Any:
    """Invert `_split_value`."""
    match tag, content:
        case "named_tuple", [type_name, fields, values]:
            return namedtuple(type_name, fields, rename=True)(*values)
        case "objects", _:
            return np.fromiter(content, dtype=object)
        case "object_table", [values, shape]:
            return values.reshape(shape)
        case "timestamp", [text, time_zone]:
            return _convert_time_zone(pd.Timestamp(text), time_zone)
        case "period", [ordinal, frequency]:
            return pd.Period(ordinal=ordinal, freq=_update_period_unit(frequency))
        case "interval", _:
            return pd.Interval(*content)
        case "range_index", [*bounds, name]:
            return pd.RangeIndex(*bounds, name=name)
        case "index", [values, name]:
            labels = list(values) if values.dtype == object else values  # a list infers its dtype
            return pd.Index(labels, name=name, tupleize_cols=False)
        case "series", [values, index, name]:
            return pd.Series(values, index, name=name)
        case "frame", [index, columns]:
            series = {name: pd.Series(values, index, values.dtype) for name, values in columns}
            return pd.DataFrame(series, index)
        case "categorical", _:
            return pd.Categorical.from_codes(*content)
        case "zoned", [utc_times, time_zone]:
            return _convert_time_zone(pd.DatetimeIndex(utc_times), time_zone).array
        case "masked", [values, is_missing, dtype]:
            column = pd.array(values, dtype)
            column[is_missing] = pd.NA
            return column
        case "periods", [periods, dtype]:
            return pd.array(periods, _update_period_unit(dtype))
        case "column", _:
            return content
        case "contrast", [class_name, arguments]:
            return _CONTRAST_CLASSES[class_name](**arguments)
    return _CONSTRUCTORS[tag](content)


def _encode_time_zone(time_zone: datetime.tzinfo | None) -> str | float | None:
    """Return the name of `time_zone`, or else its fixed offset in seconds."""
    if time_zone is None:
        return None
    name = getattr(time_zone, "key", None) or getattr(time_zone, "zone", None)  # zoneinfo, pytz
    if name:
        return str(name)
    offset = time_zone.utcoffset(None)
    if offset is not None:
        return offset.total_seconds()
    # dateutil keeps only the path of the zone's file.
    name = re.sub(r".*zoneinfo[/\\]", "", getattr(time_zone, "_filename", ""))
    if not re.fullmatch(r"\w[\w/+-]*", name):
        raise InputError(
            f"The time zone {time_zone!r} has no name, so it cannot be saved. Convert the times "
            "before fitting, as in .dt.tz_convert('Europe/Rome'), or save with remove_data=True."
        )
    return f"dateutil/{name}"


def _convert_time_zone(times: Any, time_zone: Any) -> Any:
    """Convert a Timestamp or a DatetimeIndex, in UTC if it is naive, to an encoded time zone.

    `time_zone` is a result of `_encode_time_zone`: a name, an offset in seconds, or None.
    """
    if time_zone is None:
        return times
    if not isinstance(time_zone, str):
        time_zone = datetime.timezone(datetime.timedelta(seconds=time_zone))
    return pd.to_datetime(times, utc=True).tz_convert(time_zone)


def _update_period_unit(text: str) -> str:
    """Rename an obsolete unit in a frequency or a dtype, such as "A-JUN" or "period[2H]"."""
    return re.sub(r"[A-Za-z]+", lambda match: _PERIOD_UNITS.get(match[0], match[0]), text)
