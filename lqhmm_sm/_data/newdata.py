"""Read rows to predict for, with the design spec and the time grid of the training data.

The *design spec* has the fitted encoders of the formulas, and the *time grid* maps times to steps.
A *chain* is one sequence of latent values, normally one for each subject. The *origin* is the time
at which all chains start; if it is None, each starts at its subject's first response. A row's
*position* is its distance from that start, in steps or in continuous time. An *alignment* has each
row's subject (an index in its `ids`, or -1 for a row to ignore), time and position.

The *baseline* has one row for each subject or chain, of the *membership* variables, which predict
the latent dropout class. *Input rows* are the rows of the training data, fitted or not. `argument`
is the name of the user's argument, for messages, and warnings are appended to `diagnostics`.
"""

from copy import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._diagnostics import Diagnostic, format_value, format_values
from .._hmm.panel import EncodedRows
from .._typing import Array
from ..exceptions import InputError
from .checks.pipeline import add_new_row_diagnostics
from .columns import as_frame, as_object_index, find_column, get_column, has_column
from .dataset import Dataset
from .design.arrays import build_exog_frame
from .dtypes import (
    check_sas_zeros,
    has_bytes,
    is_numeric,
    match_precision,
    normalize_dtype,
    parse_numbers,
    remove_categories,
    restore_float32,
    to_floats,
)
from .formula.formulas import DROPOUT_TIME
from .keys import list_key_columns, read_key
from .prepare import parse_dropout_times, read_membership_variables
from .row_encoding import encode_rows
from .study.alignment import Alignment
from .study.covariate_imputation import CovariateRecords, DonorPool
from .study.time_values import parse_times_like, to_numeric_times
from .study.timeline import sort_by_priority


class PredictionData(NamedTuple):
    """Rows to predict for, and each chain's membership variables, with any dropout time."""

    rows: EncodedRows
    baseline: pd.DataFrame


def get_training_data(dataset: Dataset, subjects: Array | None = None) -> PredictionData:
    """Return the fitted rows of the subjects with the increasing indices `subjects`, or of all.

    `to_encoded_rows` converts the panel, the arrays that the likelihood reads, to the form in which
    new rows are encoded.
    """
    if subjects is None:
        return PredictionData(dataset.panel.to_encoded_rows(), dataset.baseline)
    panel = dataset.panel.take_subjects(subjects)
    return PredictionData(panel.to_encoded_rows(), dataset.baseline.iloc[subjects])


def as_new_frame(dataset: Dataset, exog: Any, argument: str) -> pd.DataFrame:
    """Convert the value `exog` of `argument` to a frame. A Series is one row.

    A model that was built from arrays has `exog_names`, and accepts an array with those columns.
    """
    if dataset.model_frame.exog_names is not None and not isinstance(exog, dict):
        return build_exog_frame(exog, dataset.model_frame.exog_names)
    return as_frame(dict(exog) if isinstance(exog, pd.Series) else exog, argument)


def read_variables(
    dataset: Dataset,
    frame: pd.DataFrame,
    names: list[str],
    argument: str,
    diagnostics: list[Diagnostic],
) -> pd.DataFrame:
    """Return the columns `names` of `frame`, converted to the types that they had in training."""
    variables = {}
    for name in names:
        training_values = dataset.model_frame.variables[name]
        # The training values only have undecoded bytes if a formula may use them as bytes.
        keeps_bytes = has_bytes(training_values)
        column = get_column(frame, find_column(frame, name) or name, argument)
        values = remove_categories(normalize_dtype(column, keeps_bytes), keeps_bytes)
        if is_numeric(training_values):
            label = f"{argument}: column {format_value(name)}"
            if values.dtype == "boolean":
                values = values.astype("Int64")
            values = parse_numbers(values, label, diagnostics)
            if not is_numeric(values):
                raise InputError(
                    f"{label} must be numeric; got {format_values(values.dropna().unique())}."
                )
            if training_values.dtype.kind == "f":
                values = pd.Series(to_floats(values))
        variables[name] = restore_float32(values, column)
    check_sas_zeros(variables.items(), diagnostics)
    return pd.DataFrame(variables, index=pd.RangeIndex(len(frame)))


def read_new_times(
    dataset: Dataset, values: pd.Series, argument: str, diagnostics: list[Diagnostic]
) -> pd.Series:
    """Parse the time column `values` of `argument`, in the type of the model's own times."""
    assert dataset.study.times is not None
    values = normalize_dtype(values, has_bytes(dataset.model_frame.keys["time"]))
    label = f"{argument}: {dataset.model_frame.format_key('time')}"
    return parse_times_like(values, dataset.study.times, label, diagnostics)


def read_prediction_data(
    dataset: Dataset,
    frame: pd.DataFrame,
    groups: object,
    time: object,
    is_smoothed: bool,
    diagnostics: list[Diagnostic],
) -> tuple[PredictionData, Array]:
    """Encode the rows of `frame`, the argument `exog`, that can be predicted.

    `groups` and `time` are those of `predict`. Dropout times are only read if `is_smoothed`.

    A *smoothed* prediction conditions on all of a subject's responses, and on its dropout time.
    `groups` and `time` give each row's subject and time, and default to the columns with the
    training names.

    Returns
    -------
    data : PredictionData
        It includes any training rows that precede a subject's new rows.
    rows : ndarray
        The index in `frame` of each of its rows. Those of training rows are ``len(frame)`` or more.
    """
    model_frame = dataset.model_frame
    design_spec = dataset.design_spec
    formulas = model_frame.formulas
    # The variables of the terms that are evaluated on rows, and of the membership terms.
    covariate_names = model_frame.get_variable_names(
        formulas.covariate_usages | formulas.baseline_usages
    )
    all_names = list(dict.fromkeys(covariate_names + design_spec.response_encoder.variables))
    # The response is optional. It is read only if `frame` has all of its variables.
    if all(find_column(frame, name) is not None for name in design_spec.response_encoder.variables):
        variables = read_variables(dataset, frame, all_names, "exog", diagnostics)
        has_response = design_spec.response_encoder.mark_defined_rows(variables)
    else:
        variables = read_variables(dataset, frame, covariate_names, "exog", diagnostics)
        has_response = np.zeros(len(frame), dtype=bool)

    groups_name = model_frame.key_names.get("groups")
    if groups is None and all(has_column(frame, name) for name in list_key_columns(groups_name)):
        groups = groups_name
    alignment = _align_new_rows(dataset, frame, variables, groups, time, has_response, diagnostics)
    time_grid = alignment.time_grid
    # With duplicates="nearest", only the nearest of a subject's responses on one step is retained.
    keeps_nearest = model_frame.duplicates == "nearest"
    # Check the user's rows before any training rows are appended, so that warnings refer only to
    # them.
    add_new_row_diagnostics(
        dataset, frame, variables, alignment.apply_time_grid(time_grid, keeps_nearest), diagnostics
    )

    labels = frame.index
    if groups is not None and alignment.times is not None:
        # A forecast for a fitted subject conditions on that subject's earlier training rows.
        alignment, history_rows = _append_history(dataset, alignment)
        if len(history_rows):
            history = model_frame.variables.iloc[history_rows]
            columns = variables.reindex(columns=all_names).items()
            variables = pd.DataFrame(
                {name: _concatenate_columns(values, history[name]) for name, values in columns}
            )
            # Either index may be a MultiIndex, so both are flattened to one label for each row.
            labels = labels.to_flat_index().append(model_frame.index[history_rows].to_flat_index())
    alignment = alignment.apply_time_grid(time_grid, keeps_nearest)

    subject_variables = read_membership_variables(model_frame, variables, alignment)
    baseline = pd.DataFrame(subject_variables, pd.RangeIndex(len(alignment.ids)))
    if is_smoothed:
        baseline[DROPOUT_TIME] = _read_dropout_times(dataset, frame, alignment, diagnostics)
    return _encode_new_rows(dataset, alignment, variables, labels, baseline, is_smoothed)


def _read_dropout_times(
    dataset: Dataset, frame: pd.DataFrame, alignment: Alignment, diagnostics: list[Diagnostic]
) -> pd.Series:
    """Return the dropout times of new subjects: from their column, or else their responses.

    The result is indexed by the subject's index in `alignment.ids`.

    The column is required if the model was built with ``dropout_time=`` and its membership formula
    uses it. Otherwise the dropout time is the steps, or the time, up to the last response.
    """
    model_frame = dataset.model_frame
    if DROPOUT_TIME in model_frame.keys and model_frame.formulas.uses_dropout_time:
        name = model_frame.key_names.get(DROPOUT_TIME, DROPOUT_TIME)
        values = normalize_dtype(get_column(frame, name, "which='smoothed'"))
        # Add missing values for any appended training rows, which `frame` lacks.
        values = values.reindex(range(len(alignment.subject)))
        return parse_dropout_times(values, model_frame, alignment, diagnostics)
    times = alignment.compute_dropout_times()
    # Steps must stay integers, although subjects without a response have none.
    return times.astype("Int64") if times.dtype.kind == "i" else times


def _encode_new_rows(
    dataset: Dataset,
    alignment: Alignment,
    variables: pd.DataFrame,
    labels: pd.Index,
    baseline: pd.DataFrame,
    is_smoothed: bool,
) -> tuple[PredictionData, Array]:
    """Encode the aligned rows at which every term has a value.

    `variables` and `labels` have an entry for each row of `alignment`, and `baseline` for each of
    its subjects. Return the encoded rows with each chain's baseline, and the indices of those rows
    in `alignment`. With `is_smoothed`, a row also needs a dropout time, and must not precede the
    start of its subject's chain.

    A smoothed prediction conditions on the subject's responses and dropout time, which is why it
    needs both.
    """
    design_spec = dataset.design_spec
    rows = np.flatnonzero(alignment.subject >= 0)
    # `is_early` marks the rows before their chain's start, which count from the subject's first
    # row.
    position, is_early = alignment.resolve_positions(rows)
    # Raise if the chains would have too many steps without a row.
    alignment.validate_size(rows, position)
    subject = alignment.subject[rows]
    is_usable = (
        design_spec.mark_defined_rows(variables.iloc[rows])
        & design_spec.subject_factors.mark_defined_rows(baseline)[subject]
    )
    if is_smoothed:
        is_usable &= baseline[DROPOUT_TIME].notna().to_numpy()[subject] & ~is_early
    usable_rows = rows[is_usable]

    chain_keys = 2 * subject + is_early  # The rows before a first response form their own chain.
    # A key encodes (subject, is_early), so key // 2 is the subject. The chains that have a usable
    # row are numbered from 0.
    distinct_keys = np.unique(chain_keys[is_usable])
    chain = distinct_keys.searchsorted(chain_keys)

    def load_records() -> tuple[CovariateRecords, DonorPool]:
        """Return the chains' covariates, and the training subjects, to impute at steps with no row.

        Unusable rows are included, since they may have some of the covariates. Of several rows on
        one step, one with a response comes first, and then the nearest.
        """
        exact_position = np.where(is_early, position, alignment.position[rows])
        order = sort_by_priority(exact_position, alignment.has_response[rows])
        order = order[np.isin(chain_keys[order], distinct_keys)]
        records = CovariateRecords(chain[order], position[order], variables.iloc[rows[order]])
        return records, dataset.donors

    encoded, _ = encode_rows(
        design_spec,
        alignment.time_grid,
        variables.iloc[usable_rows],
        labels[usable_rows],
        alignment.has_response[usable_rows],
        chain[is_usable],
        position[is_usable],
        load_records,
    )
    chain_baseline = baseline.iloc[distinct_keys // 2].reset_index(drop=True)
    return PredictionData(encoded, chain_baseline), usable_rows


def _align_new_rows(
    dataset: Dataset,
    frame: pd.DataFrame,
    variables: pd.DataFrame,
    groups: object,
    time: object,
    has_response: Array,
    diagnostics: list[Diagnostic],
) -> Alignment:
    """Read the subjects and the times of `frame`. Without `groups`, each row is a new subject.

    `groups` and `time` are the user's arguments: column names, values or None. `variables` and
    `has_response` have an entry for each row of `frame`. The time grid is attached to the result,
    but rows that share a step are not yet removed.
    """
    model_frame = dataset.model_frame
    time_grid = dataset.study.time_grid
    training_times = dataset.study.times
    if groups is None and has_response.any():
        raise InputError(
            "exog has responses, but no subject ids. Pass groups=, or drop the response to predict "
            "for each row as a new subject."
        )
    if time is not None and training_times is None:
        raise InputError(
            "time was given, but the model has none: its rows are consecutive steps. Sort exog "
            "instead."
        )
    ids = pd.Series(range(len(frame))) if groups is None else read_key(groups, "groups", frame, {})
    # Without `groups`, an inferred origin is discarded. One that the user specified still applies.
    if groups is None and not time_grid.is_origin_explicit:  # Each row starts its own chain.
        time_grid = replace(time_grid, origin=None)

    if time is None and has_column(frame, model_frame.key_names.get("time")):
        time = model_frame.key_names["time"]
    times = None
    if time is not None:
        times = read_new_times(dataset, read_key(time, "time", frame, {}), "exog", diagnostics)
    elif training_times is not None and (groups is not None or time_grid.origin is not None):
        raise InputError(
            f"exog lacks the times ({model_frame.format_key('time')}) of its rows. Pass time=."
        )
    alignment = Alignment.from_columns(
        normalize_dtype(ids, has_bytes(model_frame.keys["groups"])),
        times,
        model_frame.format_key("time"),
        has_response,
        # These values choose among a subject's rows at one time.
        variables if model_frame.duplicates == "nearest" else None,
        # True in continuous time, where a subject may have several rows at one time.
        time_grid.allows_ties,
    )
    return replace(alignment, time_grid=time_grid)


def _append_history(dataset: Dataset, alignment: Alignment) -> tuple[Alignment, Array]:
    """Append the earlier input rows of each fitted id whose new rows follow its last response.

    Return the extended alignment, and the indices of the appended input rows. An id whose new rows
    overlap its training responses in time gets none: its new rows are taken as its whole history.
    """
    study = dataset.study
    assert study.times is not None
    assert alignment.times is not None
    new_ids = as_object_index(alignment.ids)
    # Both lookup tables have a last entry for the subject -1.
    # `new_index` maps a training subject to its index among the new ids, or to -1, and
    # `first_times` has the earliest time of each new subject.
    new_index = np.full(len(study) + 1, -1)
    new_index[: study.fitted_count] = new_ids.get_indexer(as_object_index(dataset.ids))
    first_times = np.full(len(new_ids) + 1, np.nan)
    np.fmin.at(
        first_times, alignment.subject, to_numeric_times(alignment.times, study.time_grid.unit)
    )

    # The masks below are by input row. `subject` is that row's index among the new ids, or -1.
    subject = new_index[study.subject]
    is_requested = (subject >= 0) & ~np.isnan(study.numeric_times)
    is_earlier = is_requested & (study.numeric_times < first_times[subject])
    overlapping_subjects = subject[is_requested & study.has_response & ~is_earlier]
    rows = np.flatnonzero(is_earlier & ~np.isin(subject, overlapping_subjects))
    if not len(rows):
        return alignment, rows
    combined = replace(
        alignment,
        subject=np.r_[alignment.subject, subject[rows]],
        times=_concatenate_columns(alignment.times, study.times.iloc[rows]),
        has_response=np.r_[alignment.has_response, study.has_response[rows]],
        is_duplicate=np.pad(alignment.is_duplicate, (0, len(rows))),
    )
    return combined, rows


def _concatenate_columns(new: pd.Series, fitted: pd.Series) -> pd.Series:
    """Return one normalized column of the `new` values, followed by the `fitted` ones.

    The dtypes are reconciled first, so that equal values remain equal: an entirely missing `new`
    takes the dtype of `fitted`, and floats take its precision.
    """
    if new.dtype == "category":  # These are times, which may have later levels.
        fitted = fitted.astype(new.dtype)
    elif new.isna().all():
        new = fitted.iloc[:0].reindex(new.index)
    elif new.dtype.kind == fitted.dtype.kind == "f":
        new = pd.Series(match_precision(new.to_numpy(), fitted.to_numpy()))
    elif fitted.dtype == "category":
        fitted = fitted.astype(object)
    combined = pd.concat([new, fitted], ignore_index=True)
    return restore_float32(normalize_dtype(combined, keep_bytes=True), combined)
