"""The times of visits as the user writes them: numbers, dates, durations or labels.

A *step* is the index of a visit, from 0. A *numeric time* is a time value as a float in the time
grid's unit. `study.matches` pairs the rows that have responses (`rows`) with the visits that they
count for (`steps`).
"""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ..._diagnostics import format_value
from ..._typing import Array
from ...exceptions import InputError
from ..dtypes import normalize_dtype
from .covariate_imputation import CovariateRecords, find_nearest_records
from .record import Study
from .time_values import (
    format_time,
    format_times,
    from_numeric_times,
    parse_times_like,
    to_numeric_times,
)


def find_visit(study: Study, visit: Any, argument_name: str = "visit") -> int:
    """Return the step of `visit`, which must be the label of a visit that results report."""
    steps = study.reported_steps
    visits = study.visits[steps]
    is_match = np.zeros(len(steps), bool)
    if pd.api.types.is_scalar(visit) and not isinstance(visit, bool | np.bool_):
        # A label matches as a table prints it, which rounds a number.
        is_match = np.array([format_time(label) for label in visits]) == format_time(visit)
        if study.times is not None and study.visit_times is not None:
            with suppress(InputError):  # `visit` is not of the type of the times.
                values = parse_times_like(normalize_dtype(pd.Series([visit])), study.times, "", [])
                distances = study.visit_times[steps] - to_numeric_times(
                    values, study.time_grid.unit
                )
                tolerance = 1e-6 * np.diff(study.visit_times).min(initial=1)
                is_exact = np.abs(distances) <= tolerance
                is_match = is_exact if is_exact.any() else is_match
    if is_match.sum() != 1:
        kind = "numbered from 1" if study.visit_times is None else "named by their times"
        raise InputError(
            f"{argument_name} must be among the visits, which are {kind}: "
            f"{format_times(visits, 30)}; got {format_value(visit)}."
        )
    return int(steps[is_match][0])


def impute_user_times(
    study: Study, subject: Array, step: Array, future: CovariateRecords | None
) -> pd.Series:
    """Return the time of each (subject, step), in the type of the user's time values.

    `subject`, `step` and the result are (query_count,). A visit that was not attended gets its
    planned or imputed time. `future` has the times of additional rows that the user supplied.
    """
    times = study.times
    assert times is not None
    imputed = from_numeric_times(
        study.impute_times(subject, step, future), times, study.time_grid.unit
    )
    rows = study.matches.rows
    if times.dtype.kind not in "mM" or not len(rows):
        return imputed
    # Dates lose digits as floats, so those of responses are taken from their rows.
    responses = CovariateRecords(study.subject[rows], study.matches.steps, pd.DataFrame())
    # `is_exact` marks the queries with a response at that step, which is `rows[indices]`.
    indices, is_exact = find_nearest_records(responses, subject, step)
    return imputed.mask(is_exact, times.iloc[rows[indices]].reset_index(drop=True))
