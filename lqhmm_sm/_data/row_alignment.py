"""Align a model's input rows: find their subjects, resolve the time grid, and validate both.

*Input rows* are the rows of the *model frame*, the model's copy of the user's data. The *time grid*
maps their times to the steps of each subject's *chain* of latent values. Its *origin* is the time
at which all chains start; if it is None, each starts at its subject's first response. A row's
*position* is its distance from that start. An `Alignment` has each row's subject, time and
position, and `is_observed` marks its rows with a response, a subject and a time.
"""

from copy import replace

import numpy as np
import pandas as pd

from .._diagnostics import Diagnostic, format_value
from ..exceptions import InputError
from .config import ModelConfig
from .design.spec import mark_responses
from .model_frame import ModelFrame
from .row_selection import build_no_rows_error
from .study.alignment import Alignment, SharedStepError
from .study.time_arguments import is_keyword, parse_visits, resolve_time_grid
from .study.time_grid import TimeGrid
from .study.time_values import parse_times


def align_rows(
    model_frame: ModelFrame, config: ModelConfig, diagnostics: list[Diagnostic]
) -> Alignment:
    """Return the rows on the time grid that `config` defines, and append to `diagnostics`.

    ``visits`` are the planned visit times, each of which is a step in discrete time. Without them,
    the grid comes from ``step`` and ``origin``, either of which may be inferred from the times.
    """
    label = model_frame.format_key("time")
    times = model_frame.keys.get("time")
    visits: tuple[float, ...] = ()
    if config.visits is not None:
        times, visits = parse_visits(config.visits, model_frame.keys["time"], label, diagnostics)
    elif times is not None:
        times = parse_times(times, label, diagnostics)
    alignment = build_alignment(model_frame, times, is_keyword(config.step, "continuous"))
    time_grid = resolve_time_grid(config, visits, alignment, diagnostics)
    if visits:
        _validate_visit_labels(model_frame, alignment)

    try:
        return _apply_time_grid(model_frame, alignment, time_grid)
    # Two responses of one subject were rounded to the same step.
    except SharedStepError:
        # Retry only if the origin was inferred. `is_origin_explicit` means that the user chose it.
        if time_grid.is_origin_explicit or time_grid.origin is None:
            raise
        # Some subject follows a schedule of its own, so the inferred origin was wrong.
        return _apply_time_grid(model_frame, alignment, replace(time_grid, origin=None))


def build_alignment(
    model_frame: ModelFrame, times: pd.Series | None, allows_ties: bool
) -> Alignment:
    """Find each row's subject, and whether it has a response. The result has no time grid yet.

    `times` has each row's parsed time, or is None if the model has none. `allows_ties` lets a
    subject have several rows at one time, as continuous time does.
    """
    alignment = Alignment.from_columns(
        model_frame.keys["groups"],
        times,
        model_frame.format_key("time"),
        mark_responses(model_frame),
        # These values choose among a subject's rows at one time.
        model_frame.variables if model_frame.duplicates == "nearest" else None,
        allows_ties,
    )
    if not alignment.is_observed.any():
        raise build_no_rows_error(model_frame)
    return alignment


def _apply_time_grid(
    model_frame: ModelFrame, alignment: Alignment, time_grid: TimeGrid
) -> Alignment:
    """Return `alignment` on `time_grid`, with the positions of its responses validated.

    With ``duplicates="nearest"``, only the nearest of a subject's responses on one step is
    retained.
    """
    alignment = alignment.apply_time_grid(time_grid, model_frame.duplicates == "nearest")
    rows = np.flatnonzero(alignment.is_observed)
    # resolve_positions raises for an invalid position, and [0] is the rounded positions.
    # validate_size limits the total number of steps without a row.
    alignment.validate_size(rows, alignment.resolve_positions(rows)[0])
    return alignment


def _validate_visit_labels(model_frame: ModelFrame, alignment: Alignment) -> None:
    """Raise an `InputError` for a response whose time label is not among the planned visits.

    `parse_visits` turned such a label into a missing time, so its row would be dropped unnoticed.
    """
    assert alignment.times is not None
    labels = model_frame.keys["time"]
    is_unplanned = alignment.has_response & alignment.times.isna() & labels.notna()
    if is_unplanned.any():
        row = is_unplanned.argmax()
        raise InputError(
            f"Subject {format_value(model_frame.keys['groups'].iloc[row])} has a response at "
            f"{format_value(labels.iloc[row])} ({alignment.time_label}), which is not among the "
            "planned visits. Add it to visits, correct the label, or drop the row."
        )
