"""Run the checks on a model's data, and on the rows that it predicts.

A `ModelFrame` has the formulas' `variables`, and the *keys*: the columns passed as arguments, such
as `groups` (the subject ids) and `time`. An `Alignment` has each row's subject and parsed time. A
*code* is a number that stands for a missing value, such as 999.
"""

from collections.abc import Iterable, Iterator
from copy import replace
from typing import Any

import pandas as pd

from ..._diagnostics import Diagnostic, format_count, format_value, format_values
from ..._typing import Array
from ..dataset import Dataset
from ..dtypes import is_float32
from ..formula.formulas import find_categorical_names
from ..metadata import ModelMetadata
from ..model_frame import ModelFrame
from ..study.alignment import Alignment
from ..study.follow_up import FOLLOW_UP_KEYS
from .formulas import check_formulas
from .labels import (
    check_labeled_numbers,
    check_near_duplicates,
    check_rounded_ids,
    validate_group_labels,
)
from .missing_codes import check_missing_codes
from .outliers import check_outliers, check_rare_times
from .responses import check_baseline_rows, check_carried_forward, check_range, check_tied_times
from .row_order import check_row_order, is_time_name
from .time_labels import check_time_labels
from .time_steps import check_date_numbers, check_empty_steps, check_late_entry
from .visits import check_unplanned_times, check_visit_schedule


def check_variables(model_frame: ModelFrame, names: Iterable[Any]) -> Iterator[Diagnostic]:
    """Check the formulas' variables `names` in every row with an id, whether fitted or imputed.

    Raise an `InputError` for two levels of a factor that look the same in print.
    """
    subject, _ = pd.factorize(model_frame.keys["groups"])
    has_id = subject >= 0
    index = model_frame.index[has_id]
    usages = model_frame.formulas.usages
    # The names that occur in a factor of the form C(...).
    factor_names = find_categorical_names(model_frame.formulas)
    for name in names:
        values = model_frame.variables[name][has_id]
        label = f"Column {format_value(name)}"
        is_factor = name in factor_names
        # The dtype kind "O" includes text and categories, which are factors even without C().
        if is_factor or values.dtype.kind == "O":
            yield from validate_group_labels(values, label)
        # `is_numeric` means that a formula uses the name as a number. A column that is not in
        # `usages` belongs to a matrix or frame in the caller's scope, as in X[:, 0].
        if not is_factor and (name not in usages or usages[name].is_numeric):
            yield from check_labeled_numbers(values, label)
        if name != model_frame.key_names.get("time"):  # `check_rows` checks the time.
            options = _get_code_options(model_frame, name)
            yield from check_values(values, label, index, subject[has_id], **options)


def check_values(
    values: pd.Series,
    label: str,
    index: pd.Index,
    subject: Array | None = None,
    *,
    is_signed: bool = False,
    is_factor: bool = False,
) -> Iterator[Diagnostic]:
    """Warn of codes in `values`, or else of outliers. `check_missing_codes` has the options.

    `subject` has each row's subject index. The levels of a factor have no distances, so they are
    only compared within subjects.
    """
    codes = list(
        check_missing_codes(values, label, index, is_signed=is_signed, is_factor=is_factor)
    )
    if is_factor:
        values = values.astype("category")
    return iter(codes) if codes else check_outliers(values, label, index, subject)


def check_rows(
    model_frame: ModelFrame, frame: pd.DataFrame, alignment: Alignment
) -> Iterator[Diagnostic]:
    """Check the ids, the times and the other keys of the user's `frame`, once they are aligned."""
    yield from _check_alignment(model_frame, frame, alignment)
    yield from check_unplanned_times(alignment)
    yield from _check_keys(model_frame, alignment)
    times = alignment.times
    if times is None or alignment.time_grid.unit == "level":  # Labels have no distances.
        return
    arguments = times, alignment.time_label, model_frame.index
    outliers = list(check_values(*arguments, is_signed=True))
    yield from outliers or check_rare_times(*arguments)
    # Without a usage, the time is in no formula.
    usage = model_frame.formulas.usages.get(model_frame.key_names.get("time", ""))
    yield from check_date_numbers(alignment, usage is not None and not usage.is_always_categorical)


def check_dataset(
    dataset: Dataset, alignment: Alignment, bounds: tuple[float, float]
) -> Iterator[Diagnostic]:
    """Check the schedule, the responses and the formulas, which needs the encoded `dataset`.

    `bounds` is the response's floor and ceiling, each infinite if there is none. `study` has each
    row's subject and step (discrete time), and `design_spec` has the fitted formula factors.
    """
    model_frame = dataset.model_frame
    yield from check_empty_steps(dataset.study, alignment.time_label)
    yield from check_visit_schedule(dataset.study)
    yield from check_range(dataset, bounds)
    yield from check_tied_times(dataset, alignment)
    yield from check_carried_forward(dataset)
    yield from check_baseline_rows(dataset, bounds)
    # A transform can create an outlier, as the logarithm of 1e-9 does.
    name = dataset.metadata.response_name
    if name not in model_frame.variables:
        index = model_frame.index[dataset.input_rows]
        yield from check_outliers(pd.Series(dataset.panel.y), f"The response {name!r}", index)
    yield from check_formulas(model_frame, dataset.design_spec)


def add_class_diagnostics(dataset: Dataset, class_count: int) -> ModelMetadata:
    """Return the dataset's metadata, plus the diagnostics that apply only to several classes.

    By default the dropout time counts from a subject's first response, so late entry shortens it,
    which matters only if it predicts a latent class.
    """
    metadata = dataset.metadata
    if class_count == 1:
        return metadata
    return replace(metadata, diagnostics=(*metadata.diagnostics, *check_late_entry(dataset)))


def add_new_row_diagnostics(
    dataset: Dataset,
    frame: pd.DataFrame,
    variables: pd.DataFrame,
    alignment: Alignment,
    diagnostics: list[Diagnostic],
) -> None:
    """Check a `frame` of rows to predict, and its `variables`, and append to `diagnostics`.

    `variables` has the columns of `frame` that the formulas use, and "exog" is the argument by
    which the user passed it. Steps (discrete times) with no response are not reported, since they
    are normal before a forecast.

    Each variable is searched for codes together with its fitted values, since a few new rows do not
    show its range.
    """
    model_frame = dataset.model_frame
    diagnostics += _check_alignment(model_frame, frame, alignment)
    for name, values in variables.items():
        label = f"exog: column {format_value(name)}"
        options = _get_code_options(model_frame, name)
        diagnostics += check_missing_codes(
            values, label, frame.index, fitted_values=model_frame.variables[name], **options
        )


def _check_alignment(
    model_frame: ModelFrame, frame: pd.DataFrame, alignment: Alignment
) -> Iterator[Diagnostic]:
    """Check the subject ids, the row order and the time labels of the user's `frame`."""
    # `alignment.ids` has the distinct ids, and `format_key` describes an argument for messages.
    ids = pd.Series(alignment.ids)
    label = model_frame.format_key("groups")
    # The id column's dtype before any conversion, or None if `groups` did not name a column.
    source_dtype = dict(frame.dtypes.items()).get(model_frame.key_names.get("groups"))
    yield from check_near_duplicates(ids, label)
    yield from check_rounded_ids(ids, is_float32(source_dtype), label)
    # Without a time, the row order is the visit order. Columns of the response are not candidates
    # for a time, so their names (`response_usages`) are passed to be skipped.
    if alignment.times is None:
        yield from check_row_order(frame, alignment, model_frame.formulas.response_usages)
    elif alignment.time_grid.unit == "level":  # the time is an ordered Categorical
        yield from check_time_labels(alignment.times, alignment.time_grid, alignment.time_label)
        yield from check_near_duplicates(alignment.times, alignment.time_label)


def _get_code_options(model_frame: ModelFrame, name: Any) -> dict[str, bool]:
    """Return the options of `check_missing_codes` that suit the variable `name`.

    A time may be negative, so its small negative values are not codes, unless it is the response.
    `is_time_name` recognizes names such as visit or week. `is_always_categorical` means that the
    variable occurs only as ``C(name)``, where a level such as 999 is usually intended.
    """
    formulas = model_frame.formulas
    is_age = "age" in str(name).casefold()  # which orders rows as a time does, but is not negative
    is_time = name == model_frame.key_names.get("time") or (is_time_name(name) and not is_age)
    return {
        "is_signed": is_time and name not in formulas.response_usages,
        "is_factor": name in formulas.usages and formulas.usages[name].is_always_categorical,
    }


def _check_keys(model_frame: ModelFrame, alignment: Alignment) -> Iterator[Diagnostic]:
    """Check the columns that are arguments of the model, such as `weights` and `end_time`.

    It reports near duplicates among clusters and strata, codes and outliers in the numbers, and
    responses with no id or time. `FOLLOW_UP_KEYS` include the entry and end times, which may be
    negative.
    """
    yield from _check_cluster_stages(model_frame)
    has_subject = alignment.subject >= 0
    subject = alignment.subject[has_subject]
    index = model_frame.index[has_subject]
    for key, values in model_frame.keys.items():
        label = model_frame.format_key(key)
        if key in ("clusters", "strata"):
            yield from check_near_duplicates(values, label)
        elif key == "weights":  # A weight of 99 is no code.
            yield from check_outliers(values[has_subject], label, index, subject)
        elif key not in ("groups", "time", "died"):
            yield from check_values(
                values[has_subject], label, index, subject, is_signed=key in FOLLOW_UP_KEYS
            )
        if key in ("groups", "time"):
            # Such a response cannot be assigned to a subject or a time, so it is dropped from the
            # fit.
            rows = model_frame.index[alignment.has_response & pd.isna(values.array)]
            if len(rows):
                yield Diagnostic(
                    "unplaced",
                    "DataWarning",
                    f"{label} is missing for {format_count(len(rows), 'response')}, which the "
                    "model cannot use. Supply the missing values.",
                    f"See row {format_values(rows)}.",
                )


def _check_cluster_stages(model_frame: ModelFrame) -> Iterator[Diagnostic]:
    """Warn if `clusters` seems to list sampling stages, because its first column is redundant.

    With several columns, such as ["school", "class"], each cluster is a tuple of their values. If
    the tuples stay distinct without the first value, the later columns are nested in the first, and
    the user probably meant a multistage sample. A first column that is the stratum is not reported.
    """
    # `key_names` has the column name of each key, or a tuple if it has several columns.
    names = model_frame.key_names.get("clusters")
    if isinstance(names, tuple) and names[0] != model_frame.key_names.get("strata"):
        clusters = set(model_frame.keys["clusters"].dropna())
        if len({cluster[1:] for cluster in clusters}) == len(clusters):
            yield Diagnostic(
                "stages",
                "DataWarning",
                f"In {model_frame.format_key('clusters')}, the first column has no effect: the "
                "columns identify a cluster together, and are not stages of sampling. For a "
                f"multistage design, pass the first alone, as clusters={names[0]!r}.",
            )
