"""Build a `Study` from a model frame, and validate its survey design and follow-up.

A `Study` records every subject, with the *fitted* ones, which have a usable row, first. The *model
frame* is the model's copy of the user's data. Its rows are the *input rows*, and its *keys* are the
columns of arguments such as ``groups``, ``weights`` and ``died``. The *alignment* has each input
row's subject (or -1), its time, and its position from the start of the latent process. The *survey
design* is the weights, clusters and strata, and the *follow-up* is ``entry_time``, ``end_time`` and
``died``.
"""

from collections.abc import Mapping
from copy import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._diagnostics import Diagnostic, format_value, format_values
from ..._typing import Array
from ...exceptions import InputError
from ..model_frame import ModelFrame
from .alignment import Alignment
from .continuous_time import ContinuousTimeStudy
from .follow_up import FOLLOW_UP_KEYS, FollowUp, as_boolean_flags, is_before
from .record import Study
from .subjects import factorize_subjects
from .survey_design import SURVEY_KEYS, SurveyDesign, build_survey_design
from .time_grid import TimeGrid
from .time_values import parse_event_times


def get_study_class(time_grid: TimeGrid) -> type[Study]:
    """Return the class of study for the kind of time that `time_grid` has."""
    return ContinuousTimeStudy if time_grid.is_continuous else Study


def build_study(
    model_frame: ModelFrame,
    alignment: Alignment,
    fitted_rows: Array,
    sampled_counts: Mapping[Any, int],
    diagnostics: list[Diagnostic],
) -> Study:
    """Return the study whose model is fitted to the input rows `fitted_rows`.

    `sampled_counts` maps each stratum's label (None without strata) to its number of sampled
    clusters or subjects, before any subset.

    `alignment` omits a subject whose rows all lack a time, but the study counts it, so subjects are
    numbered again. `chain_position` is each row's position, or NaN if it is outside the range of
    the latent process.
    """
    subject, ids = factorize_subjects(model_frame.keys["groups"])
    is_aligned = alignment.subject >= 0
    # A row without a time only represents a subject that has no other row.
    subject[~is_aligned & np.isin(subject, subject[is_aligned])] = -1
    name = model_frame.key_names.get("groups")
    # `groups` named several columns, so each id is a tuple.
    if isinstance(name, tuple):
        ids = pd.MultiIndex.from_tuples(list(ids))
    # The ids are sorted, so each subject's rank is its index until the subjects are reordered.
    id_rank = np.arange(len(ids))
    is_fitted = np.isin(id_rank, subject[fitted_rows])
    study = get_study_class(alignment.time_grid)(
        alignment.time_grid,
        alignment.times,
        subject,
        alignment.chain_position,
        alignment.has_response,
        ids.rename(name),
        id_rank,
        int(is_fitted.sum()),
        SurveyDesign(),
        follow_up=None,
    )
    # Move the fitted subjects to the front.
    study = study.take_subjects(np.argsort(~is_fitted, kind="stable"))
    study = _add_survey_design(study, model_frame, sampled_counts)
    return replace(study, follow_up=_read_follow_up(study, model_frame, diagnostics))


def _read_subject_keys(
    study: Study, model_frame: ModelFrame, keys: tuple[str, ...]
) -> dict[str, pd.Series]:
    """Return each subject's value of those arguments in `keys` that were supplied."""
    return {
        key: study.reduce_to_subjects(model_frame.keys[key], model_frame.format_key(key))
        for key in keys
        if key in model_frame.keys
    }


def _add_survey_design(
    study: Study, model_frame: ModelFrame, sampled_counts: Mapping[Any, int]
) -> Study:
    """Add the survey design. Drop unfitted subjects that lack a weight, cluster or stratum.

    A fitted subject that lacks one raises an `InputError`. `sampled_counts` is as in `build_study`.
    """
    columns = _read_subject_keys(study, model_frame, SURVEY_KEYS)
    is_complete = np.ones(len(study), dtype=bool)
    for key, values in columns.items():
        is_complete &= values.notna().to_numpy()
        incomplete = np.flatnonzero(~is_complete[: study.fitted_count])
        if len(incomplete):
            raise InputError(
                f"{model_frame.format_key(key)} is missing for subject "
                f"{format_values(study.ids[incomplete])}. Supply it, or exclude those subjects "
                "with subset=."
            )
    columns = {key: values[is_complete] for key, values in columns.items()}
    design = build_survey_design(model_frame, columns, study.fitted_count, sampled_counts)
    return replace(study.take_subjects(np.flatnonzero(is_complete)), survey_design=design)


def _read_follow_up(
    study: Study, model_frame: ModelFrame, diagnostics: list[Diagnostic]
) -> FollowUp | None:
    """Return the follow-up, if any was supplied. Raise an `InputError` for an impossible one."""
    columns = _read_subject_keys(study, model_frame, FOLLOW_UP_KEYS)
    if study.times is None or not columns:
        return None
    times = study.times

    def read_event_times(key: str, default: float) -> Array:
        """Return each subject's time of `key` as a float, or `default` if it was not supplied."""
        if key not in columns:
            return np.full(len(study), default)
        label = model_frame.format_key(key)
        return parse_event_times(columns[key], times, study.time_grid.unit, label, diagnostics)

    entry = read_event_times("entry_time", -np.inf)
    end = read_event_times("end_time", np.inf)
    flags = columns.get("died", pd.Series(False, range(len(study))))
    died = as_boolean_flags(flags, model_frame.format_key("died"))

    def validate_subjects(is_invalid: Array, problem: str, remedy: str = "") -> None:
        """Raise an `InputError` that names the first subject in the mask `is_invalid`, if any."""
        if is_invalid.any():
            index = is_invalid.argmax()
            values = ", ".join(
                f"{key} is {format_value(column.iloc[index])}" for key, column in columns.items()
            )
            count = is_invalid.sum()
            total = f" This affects {count:,} subjects in total." if count > 1 else ""
            remedy = remedy or (
                f"Correct the data, and check their units against {model_frame.format_key('time')}."
            )
            raise InputError(
                f"Subject {format_value(study.ids[index])} {problem}: {values}.{total} {remedy}"
            )

    # Each subject's time of its first response, or NaN. `is_before` is < beyond rounding error, and
    # False for NaN, so a subject without responses passes the checks on them.
    first_times = study.first_response_times
    ends_before_last = is_before(end, study.last_response_times)
    is_status_missing = flags.isna().to_numpy() & np.isfinite(end)
    validate_subjects(np.isnan(entry), "has no time of entry", "Supply its entry_time.")
    validate_subjects(died & ~np.isfinite(end), "died at no known time", "Supply its end_time.")
    validate_subjects(is_status_missing, "may or may not have died", "Supply its value of died.")
    validate_subjects(is_before(end, entry), "has an end before its entry")
    validate_subjects(
        died & ~is_before(entry, end),
        "died at its time of entry, so was never at risk, and the death would not count",
        "Move such an entry slightly earlier, as by half a day, or exclude the subject.",
    )
    validate_subjects(is_before(first_times, entry), "has a response before its entry")
    validate_subjects(died & ends_before_last, "has a response after its death")
    validate_subjects(ends_before_last, "has a response after the end of its follow-up")
    # A missing end_time means that the subject's follow-up did not end.
    return FollowUp(entry, np.where(np.isnan(end), np.inf, end), died)
