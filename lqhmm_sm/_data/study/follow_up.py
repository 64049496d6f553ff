"""When each subject was under observation: the arguments `entry_time`, `end_time` and `died`.

A *numeric time* is a time value as a float in the model's unit of time.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._diagnostics import format_values
from ..._typing import Array
from ...exceptions import InputError

FOLLOW_UP_KEYS = ("entry_time", "end_time", "died")
#: Times whose relative difference is smaller are equal up to rounding error.
TIME_RTOL = 1e-7


class FollowUp(NamedTuple):
    """Each subject's follow-up. All arrays are (subject_count,).

    Attributes
    ----------
    entry : ndarray
        The numeric time of entry, or -inf if there is none.
    end : ndarray
        The numeric time of death or censoring, or inf if there is none.
    died : ndarray
        Whether follow-up ended in death.
    """

    entry: Array
    end: Array
    died: Array


def validate_follow_up_arguments(names: Collection[str]) -> None:
    """Raise an `InputError` if one of the supplied arguments `names` needs another one.

    `end_time` and `died` require each other, since the end of follow-up is a death or a censoring.
    """
    for name in ("visits", *FOLLOW_UP_KEYS):
        if name in names and "time" not in names:
            raise InputError(f"{name} needs time=, which defines its unit.")
    if "died" in names and "end_time" not in names:
        raise InputError("died needs end_time=, the time of each death or censoring.")
    if "end_time" in names and "died" not in names:
        raise InputError(
            "end_time needs died=, which says whose follow-up ended in death. If no subject died, "
            "pass a column of zeros."
        )


def as_boolean_flags(values: pd.Series, label: str) -> Array:
    """Convert booleans, zeros and ones to a boolean array, with False where they are missing."""
    values = values.astype(object)
    if invalid := [value for value in values.dropna().unique() if value not in (0, 1)]:
        raise InputError(
            f"{label} must be True or False for each subject; got {format_values(invalid)}. Pass a "
            "comparison, such as data['status'] == 2."
        )
    return values.fillna(False).to_numpy(dtype=bool)


def is_before(first_times: Array, second_times: Array) -> Array:
    """Return where `first_times` precede `second_times` by more than rounding error.

    The comparison is elementwise, and False for NaN. The absolute tolerance of 1e-12 is for times
    near 0, where the relative one has no effect.
    """
    return (first_times < second_times) & ~np.isclose(first_times, second_times, TIME_RTOL, 1e-12)


def merge_near_ties(times: Array) -> Array:
    """Replace each run of scaled `times` that differ only by rounding error with its minimum.

    A run is a sequence of sorted distinct values, each close to the next: within ``TIME_RTOL / 10``
    relatively, plus 1e-9. The result has the shape and the order of `times`.

    Scaled times are in units of one typical gap between visits. Merging lets later exact
    comparisons treat simultaneous events as ties.
    """
    values, inverse = np.unique(times, return_inverse=True)
    starts_run = np.r_[True, ~np.isclose(values[1:], values[:-1], TIME_RTOL / 10, 1e-9)]
    run_index: Array = starts_run.cumsum() - 1
    return values[starts_run][run_index][inverse]
