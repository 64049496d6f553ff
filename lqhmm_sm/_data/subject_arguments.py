"""Read the public arguments that give each subject a group, a flag or a number.

Such an argument may be a column name, an array or Series with a value for each row, or a mapping
or Series that is keyed by subject id. `argument_name` is its name, for messages.

The *study* has every subject of the data. The *fitted* subjects, which have a usable row, come
first. `study.subject` is each row's subject index, or -1 for an ignored row. Results by subject
have the shape (subject_count,), in the study's order. The *source frame* is the user's whole frame,
which is empty after saving or pickling.
"""

from collections.abc import Collection, Hashable, Mapping
from contextlib import suppress
from copy import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._diagnostics import Diagnostic, format_count, format_value, format_values
from .._typing import Array
from ..exceptions import InputError
from .checks.labels import check_near_duplicates, validate_group_labels
from .checks.pipeline import check_values
from .columns import as_object_index, count_dimensions, get_column, has_column, is_vector
from .dataset import Dataset
from .dtypes import is_numeric, normalize_dtype, to_floats, to_numpy_dtype
from .keys import get_key_name, list_key_columns, read_key, validate_column_count
from .study.follow_up import FOLLOW_UP_KEYS, as_boolean_flags
from .study.record import format_subject_ids
from .study.time_values import parse_event_times


def broadcast_to_rows(
    value: Any, groups: pd.Series, id_name: Hashable, index: pd.Index, argument_name: str
) -> Any:
    """Expand a `value` that is keyed by subject id to a Series on `index`. Return any other as is.

    `groups` has each row's subject id, and `id_name` is the name of that column, or a tuple of
    names. A Series is keyed by id if its index has that name, or else if it cannot be aligned with
    the rows and its index contains ids. Ids that are not in `groups` are ignored, except in the
    arguments about follow-up.

    Those are ``entry_time``, ``end_time`` and ``died``. There an unknown id raises an `InputError`,
    since ignoring it could omit a subject that died before its first visit.
    """
    if not isinstance(value, Mapping | pd.Series):
        return value
    ids = as_object_index(groups)
    keys = as_object_index(value.keys())
    if isinstance(value, Mapping):
        value = pd.Series(list(value.values()))
    else:
        has_id_names = id_name is not None and value.index.names == list_key_columns(id_name)
        is_keyed = has_id_names or (not index.isin(value.index).all() and _is_id_index(keys, ids))
        if not (is_keyed and keys.is_unique):
            return value
    key_indices = keys.get_indexer(ids)
    if (key_indices < 0).all():
        raise InputError(
            f"{argument_name} is keyed by {format_values(keys, 2)}, but the subjects' ids are like "
            f"{format_values(ids.unique(), 2)}."
        )
    unknown_ids = keys[~keys.isin(ids)]
    if argument_name in FOLLOW_UP_KEYS and len(unknown_ids):
        raise InputError(
            f"{argument_name} lists {format_count(len(unknown_ids), 'subject')} with no row in the "
            f"data, such as {format_values(unknown_ids, 3)}. To count them, as early deaths must "
            "be, give each a row with its id, its baseline values and a missing response. If they "
            f"were never in the study, remove them from {argument_name}."
        )
    subject_values = normalize_dtype(value.reset_index(drop=True))
    row_values = subject_values.array.take(key_indices, allow_fill=True)
    return pd.Series(row_values, index, name=value.name)


def _is_column(value: object) -> bool:
    """Return whether `value` is an array or Series of any library, or a mapping."""
    return isinstance(value, Mapping) or (is_vector(value) and not isinstance(value, list | tuple))


def _is_id_index(keys: pd.Index, ids: pd.Index) -> bool:
    """Return whether `keys` are subject ids. Integers need more evidence, as they may be rows.

    `keys` is the index of a Series, and `ids` has each row's id. Non-integer keys need one match.
    Integers must all be ids, or else most must be, with every id among them.
    """
    is_id = keys.isin(ids)
    if keys.inferred_type != "integer":
        return bool(is_id.any())
    return bool(is_id.all() or (is_id.mean() > 0.5 and ids.isin(keys).all()))


def require_saved_column(dataset: Dataset, name: Hashable, argument_name: str) -> None:
    """Raise an InputError if `dataset` was saved or pickled without the column `name`."""
    if len(dataset.source_frame) or has_column(SubjectReader(dataset).frame, name):
        return
    remedy = "Pass the column itself, as a Series."
    if argument_name.startswith(("adjust", "regression")):  # these are formulas
        remedy = "Define a variable of that name, which contains the column."
    raise InputError(
        f"{argument_name}: saved and pickled results keep only the model's columns, and {name!r} "
        f"is not among them. {remedy} Or save with keep=."
    )


def add_saved_columns(dataset: Dataset, keep: object) -> Dataset:
    """Return `dataset` with the user's columns that `keep` names, so that they are saved too.

    `keep` is the argument of ``save``: one name or a list. `extra_columns` has the columns that are
    saved although the model does not use them.
    """
    frame = SubjectReader(dataset).frame
    saved_columns = dict(dataset.extra_columns.items())
    names = keep if isinstance(keep, list | tuple | pd.Index) else [keep]
    for name in names:
        if not isinstance(name, str):
            raise InputError(f"keep must list the names of columns; got {name!r:.80}.")
        saved_columns[name] = normalize_dtype(get_column(frame, name, "keep"))
    return replace(dataset, extra_columns=pd.DataFrame(saved_columns))


class SubjectReader:
    """Reads arguments into one value for each subject of a model's study, fitted or not.

    Attributes
    ----------
    dataset : Dataset
    study : Study
    is_excluded : (subject_count,)
        The subjects outside the fit that lack a required value, and so cannot be counted.
    diagnostics : list of Diagnostic
        Those of all the arguments read so far.
    """

    def __init__(self, dataset: Dataset) -> None:
        """Start with no excluded subject and no diagnostic."""
        self.dataset = dataset
        self.study = dataset.study
        self.is_excluded = np.zeros(len(self.study), dtype=bool)
        self.diagnostics: list[Diagnostic] = []
        self._is_fitted = np.arange(len(self.study)) < self.study.fitted_count

    @property
    def frame(self) -> pd.DataFrame:
        """The user's frame or, in loaded results, the columns of it that were saved.

        Those are the model's own variables and keys (`build_input_frame`), and the columns that
        ``keep=`` named (`extra_columns`).
        """
        dataset = self.dataset
        if len(dataset.source_frame):
            return dataset.source_frame
        saved_columns = {**dataset.build_input_frame(), **dataset.extra_columns}
        return pd.DataFrame(saved_columns).set_axis(dataset.model_frame.index)

    def read_values(self, value: Any, argument_name: str) -> pd.Series:
        """Return each subject's value, or NaN if it has none, under the column's name, if any.

        For a list of columns, the values and the name are tuples.
        """
        if isinstance(value, str):
            require_saved_column(self.dataset, value, argument_name)
        model_frame = self.dataset.model_frame
        frame = self.frame
        groups = model_frame.keys["groups"]
        id_name = model_frame.key_names.get("groups")
        value = broadcast_to_rows(value, groups, id_name, frame.index, argument_name)
        row_values = normalize_dtype(read_key(value, argument_name, frame, {}))
        name = get_key_name(value, frame)
        if row_values.dtype.kind == "O" and not isinstance(name, tuple):
            # Check text labels for likely data entry errors.
            self.diagnostics += validate_group_labels(row_values, argument_name)
        is_named = isinstance(name, str) and repr(name) not in argument_name
        label = f"{argument_name}={name!r}" if is_named else argument_name
        return self.study.reduce_to_subjects(row_values, label).rename(name)

    def check_values(self, values: pd.Series, label: str, is_signed: bool = False) -> None:
        """Report codes and outliers in a result of `read_values`, unless the model has checked it.

        `is_signed` says that small negative numbers are normal, as they are in a time.
        """
        if values.name not in self.dataset.model_frame.variables:
            # A message names each subject by the label of its first row.
            _, first_rows = np.unique(self.study.subject, return_index=True)
            index = self.dataset.model_frame.index[first_rows[-len(values) :]]
            self.diagnostics += check_values(values, label, index, is_signed=is_signed)

    def read_numbers(self, value: Any, argument_name: str, expected_form: str) -> Array:
        """Return each subject's float, or NaN. `expected_form` describes a valid argument."""
        if not (isinstance(value, str | Mapping) or is_vector(value) or count_dimensions(value)):
            raise InputError(f"{argument_name} must be {expected_form}; got {format_value(value)}.")
        values = self.read_values(value, argument_name)
        if not is_numeric(values):
            examples = format_values(values.dropna().unique(), 2)
            raise InputError(f"{argument_name} must contain numbers, not {examples}.")
        if argument_name != "shift":  # Shifts are chosen, not measured.
            self.check_values(values, argument_name)
        return to_floats(values)

    def read_groups(self, by: Any, reserved_names: Collection[str]) -> list[pd.Series]:
        """Return the value of each subject in each grouping column of the argument `by`.

        `by` is one column or a list of them. A column whose name is in `reserved_names`, which the
        caller's output already uses, gets the suffix "_data". An unnamed one is called "group",
        "group_2", and so on.
        """
        if by is None:
            return []
        key_name = get_key_name(by, self.frame)
        # `key_name` is a tuple if `by` lists several column names. A list that contains arrays,
        # Series or mappings has one column in each item. Any other `by` is a single column.
        column_arguments = list(key_name) if isinstance(key_name, tuple) else [by]
        if isinstance(by, list) and any(map(_is_column, by)):
            column_arguments = by
        validate_column_count("by", len(column_arguments))

        columns = []
        for number, column_argument in enumerate(column_arguments, 1):
            column = self.read_values(column_argument, "by")
            if column.dtype.kind == "f":
                # Floats that differ only by rounding error would form separate groups.
                self.diagnostics += check_near_duplicates(column, "by")
            self.require_values(column.isna().to_numpy(), "by")
            name = column.name
            if name is None:
                name = "group" if number == 1 else f"group_{number}"
            if name in reserved_names:
                name = f"{name}_data"
            # `to_numpy_dtype` requires a column with no missing value.
            # A subject with no value is excluded, so the first subject's value is a placeholder.
            column = column.take(np.where(column.isna(), 0, column.index))
            columns.append(to_numpy_dtype(column).rename(name))
        names = [column.name for column in columns]
        if len(set(names)) < len(names):
            raise InputError(f"by repeats a column: {format_values(names, 12)}.")
        return columns

    def read_among(self, among: Any) -> Array:
        """Return the mask of subjects that the argument `among` selects.

        A subject outside the fit is not selected if its value is missing.

        `among` chooses the subjects whose imputed responses a sensitivity analysis shifts. A bool
        applies to all subjects, and None counts as False. An empty selection raises an
        `InputError`.
        """
        if among is None or isinstance(among, bool | np.bool_):
            is_selected = np.full(len(self.study), bool(among))
        else:
            values = self.read_values(among, "among")
            is_selected = as_boolean_flags(values, "among")
            self.require_values(values.isna().to_numpy() & self._is_fitted, "among")
        if not is_selected.any():
            raise InputError("among is True for none of the model's subjects.")
        return is_selected

    def read_shifts(self, shift: Any, is_required: Array) -> Array:
        """Return each subject's finite `shift`. It is 0 where it is missing and not required.

        A shift is the sensitivity parameter that is added to a subject's imputed responses.
        `is_required` is the mask of the subjects that need one.
        """
        if isinstance(shift, Real) and not isinstance(shift, bool) and not np.isnan(float(shift)):
            shifts = np.full(len(self.study), float(shift))
        else:
            shifts = self.read_numbers(
                shift, "shift", "a number, one for each subject, or a function"
            )
        if np.isinf(shifts).any():
            raise InputError(
                "shift must be finite. To rank dropouts below or above all other subjects, pass "
                "after_exit='lowest' or 'highest'. For deaths, fit with end_time= and died=."
            )
        self.require_values(np.isnan(shifts) & is_required, "shift")
        return np.nan_to_num(shifts)

    def read_exit_times(self, exit_time: Any) -> Array:
        """Return each subject's `exit_time` in the unit of the time grid, or NaN if it has none.

        An exit is an event such as the end of treatment. The result is a float on the model's time
        scale, such as days for dates.
        """
        study = self.study
        if exit_time is None:
            return np.full(len(study), np.nan)
        if study.times is None:
            raise InputError("exit_time is in the units of time, so the model needs time=.")
        values = self.read_values(exit_time, "exit_time")
        self.check_values(values, "exit_time", is_signed=True)
        label = f"exit_time: {self.dataset.model_frame.format_key('time')}"
        return parse_event_times(values, study.times, study.time_grid.unit, label, self.diagnostics)

    def collect_constant_columns(self) -> pd.DataFrame:
        """Return the frame's columns that are constant within subjects, with a row per subject.

        Missing values are ignored, so a value that is recorded in one row counts as constant.
        """
        has_subject = self.study.subject >= 0
        columns = {}
        for name, values in self.frame[has_subject].items():
            by_subject = values.reset_index(drop=True).groupby(self.study.subject[has_subject])
            with suppress(TypeError):  # lists, for example, cannot be compared
                if by_subject.nunique().max() <= 1:
                    columns[name] = by_subject.first()
        return pd.DataFrame(columns, range(len(self.study)))

    def require_values(self, is_missing: Array, argument_name: str) -> None:
        """Raise an InputError if a fitted subject's value `is_missing`. Exclude the others.

        `is_missing` is a mask of the subjects. Unfitted ones are added to `is_excluded`, with a
        warning.
        """
        is_invalid = is_missing & self._is_fitted
        if is_invalid.any():
            raise InputError(
                f"{argument_name} is missing for subject "
                f"{format_subject_ids(self.study, is_invalid)}. Supply the missing values."
            )
        is_newly_excluded = is_missing & ~self.is_excluded
        if is_newly_excluded.any():
            self.is_excluded |= is_newly_excluded
            message = (
                f"Not counted: {format_count(is_newly_excluded.sum(), 'subject')} with no row that "
                f"the model can use, and no value of {argument_name}. Supply the missing values."
            )
            detail = f"See {format_subject_ids(self.study, is_newly_excluded)}."
            self.diagnostics.append(Diagnostic("not counted", "DataWarning", message, detail))
