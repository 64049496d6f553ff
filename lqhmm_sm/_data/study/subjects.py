"""Number the subjects of a frame, and reduce or difference a column within each subject."""

import numpy as np
import pandas as pd

from ..._diagnostics import format_value, format_values
from ..._typing import Array
from ...exceptions import InputError
from ..array_frame import unwrap_series, wrap_array
from ..dtypes import to_numpy_dtype


def factorize_subjects(
    groups: pd.Series, is_included: Array | bool = True
) -> tuple[Array, pd.Index]:
    """Return each row's subject index, and the distinct ids, sorted if they can be.

    The index is -1 where the id in `groups` is missing or `is_included` is False.

    `groups`, the mask `is_included` and the index are (row_count,).
    """
    row_ids = unwrap_series(groups)
    has_id = is_included & ~pd.isna(row_ids)
    known_ids = wrap_array(to_numpy_dtype(row_ids[has_id]))
    subject = np.full(len(groups), -1)
    try:
        subject[has_id], ids = pd.factorize(known_ids, sort=True)
    except TypeError:  # ids of mixed types have no order
        subject[has_id], ids = pd.factorize(known_ids)
    if not (len(ids) and ids.dtype in (np.int64, np.float64)):
        ids = list(ids)  # so that the dtype is inferred from the values
    return subject, pd.Index(ids, tupleize_cols=False)


def reduce_to_subjects(
    values: pd.Series,
    subject: Array,
    ids: pd.Index,
    label: str,
    remedy: str = "It must have one value for each subject.",
) -> pd.Series:
    """Return the one value that each subject has in its rows, or a missing value if it has none.

    `subject` is each row's index in `ids`, or -1 for a row to ignore. If a subject has several
    values, raise an `InputError` that starts with `label` and ends with `remedy`.

    `values` is (row_count,), and the result has one entry for each of `ids`, with a RangeIndex.
    """
    is_known = values.notna().to_numpy() & (subject >= 0)
    pairs = pd.DataFrame({"subject": subject[is_known], "value": values[is_known]})
    by_subject = pairs.drop_duplicates().set_index("subject")["value"].rename_axis(None)
    if by_subject.index.has_duplicates:
        index = by_subject.index[by_subject.index.duplicated()][0]
        raise InputError(
            f"{label} varies within subject {format_value(ids[index])}: "
            f"{format_values(by_subject.loc[index])}. {remedy}"
        )
    return by_subject.reindex(range(len(ids)))


def compute_gaps(times: Array, subject: Array) -> Array:
    """Return the differences between each subject's successive `times`, by subject and then time.

    `times` and `subject` are (row_count,), in any order.
    """
    order = np.lexsort((times, subject))
    is_same_subject: Array = np.diff(subject[order]) == 0
    return np.diff(times[order])[is_same_subject]
