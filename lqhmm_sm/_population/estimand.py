"""The estimand: the groups, the outcome, and the assumptions about dropouts and deaths.

Terms. A *step* is the index of a visit, from 0. A subject's *exit* is its `exit_time`, or else its
dropout. After it, the subject is imputed, perhaps with a *shift* added to its responses, or else
*ranked* below or above all responses. A *strategy* is missing at random (MAR), jump to reference
(J2R), which removes the treatment effect after the exit, or copy increments in reference (CIR),
which keeps the effect at its value at the exit. A *lost* subject's follow-up ended only because it
stopped attending. ``follow_up.stop_step`` is the first visit at which a subject is dead or
censored, and ``study.dropout_steps`` counts the visits up to its last response. A `SubjectReader`
converts an argument, such as a column name or a mapping by id, to one value for each subject. An
*input row* is a row of the user's data.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.checks.visits import is_rarely_true
from .._data.dataset import Dataset
from .._data.study.exits import find_exit_steps, mask_responses_after
from .._data.study.record import Study, format_subject_ids
from .._data.subject_arguments import SubjectReader
from .._diagnostics import Diagnostic, format_count, format_value, format_values
from .._prediction.row_groups import factorize_groups
from .._typing import Array
from .._validation import validate_choice, validate_flag
from ..exceptions import InputError
from .balancing import Balance
from .config import PopulationConfig
from .groups import Groups

MAX_CELLS = 1_000_000  # groups times visits
MAX_SUBJECT_VISITS = 20_000_000  # limits the memory of the (step_count, subject_count) arrays
STRATEGIES = ("MAR", "J2R", "CIR")
DEATHS_OPTIONS = ("lowest", "highest", "exclude", "fill")
AFTER_EXIT_OPTIONS = ("keep", "fill", "lowest", "highest")
_AFTER_EXIT_RANK_SIGNS = np.array([0, 0, -1, 1])  # in the order of AFTER_EXIT_OPTIONS
_RESERVED_COLUMN_NAMES = ("visit", "state", "shift", "q")  # index levels of the result tables


class Estimand(NamedTuple):
    """The validated arguments of `LQHMMResults.population`.

    Attributes
    ----------
    groups : Groups
    group_index : ndarray of shape (subject_count,)
        Each subject's index in `groups`, or -1 for an excluded subject.
    exit_steps, shift_stop_steps : ndarray of shape (subject_count,)
        The half-open range of steps in which a subject's shift and strategy apply.
    exit_times : ndarray of shape (subject_count,)
        `exit_time` in the unit of the time grid, or NaN where it was not supplied.
    rank_signs : ndarray of shape (subject_count,)
        -1 or 1 if the subject ranks below or above all responses from its exit on, otherwise 0.
    shifts : ndarray of shape (subject_count,)
        The constant added to a dropout's imputed responses. It is 0 if `shift` is a function.
    deaths : str or None
        One of `DEATHS_OPTIONS`, or None if the model has no `died`.
    balance : Balance or None
        The covariate balancing that `adjust` requests.
    baseline : ndarray of shape (subject_count,), or None
        The values of `change_from`, which are subtracted from the responses.
    strategy_index : ndarray of shape (subject_count,)
        Each subject's index in `STRATEGIES`.
    reference_groups : ndarray of shape (group_count,), or None
        The index of each group's reference group, or None if no subject has J2R or CIR.
    robust : bool
        Whether the estimator is doubly robust (AIPW).
    config : PopulationConfig
        The user's arguments, which reports quote, without `by`, `shift` and `future`.
    is_shifted : bool
        Whether `shift` is a function, or is nonzero for any subject.
    relative : bool
        Whether the change from baseline is divided by the baseline.
    """

    groups: Groups
    group_index: Array
    exit_steps: Array
    shift_stop_steps: Array
    exit_times: Array
    rank_signs: Array
    shifts: Array
    deaths: str | None
    balance: Balance | None
    baseline: Array | None
    strategy_index: Array
    reference_groups: Array | None
    robust: bool
    config: PopulationConfig
    is_shifted: bool
    relative: bool

    @classmethod
    def from_config(
        cls,
        reader: SubjectReader,
        scope: Mapping[str, Any],
        assumes_mar: bool,
        config: PopulationConfig,
    ) -> Estimand:
        """Validate the arguments of `LQHMMResults.population`.

        `reader` resolves the per-subject arguments and collects the diagnostics. `scope` is the
        namespace in which the formula `adjust` is evaluated. `assumes_mar` is false if the model's
        latent classes depend on the dropout time.
        """
        study = reader.study
        if len(study) * study.step_count > MAX_SUBJECT_VISITS:
            raise InputError(
                f"{len(study):,} subjects times {study.step_count:,} visits exceeds the limit of "
                f"{MAX_SUBJECT_VISITS:,}. List fewer visits=, or use a longer step=."
            )
        deaths = _validate_deaths(reader.dataset, config.deaths)
        groups, group_index = _read_groups(reader, config.by, deaths)

        exit_times = reader.read_exit_times(config.exit_time)
        exit_steps = study.dropout_steps
        if config.exit_time is not None:
            exit_steps = find_exit_steps(study, exit_times)
            _check_exit_time_units(reader, exit_times, exit_steps)
        follow_up = study.follow_up_intervals
        # A subject who was still attending when the study closed is censored, and not a dropout.
        is_dropout = (exit_steps < follow_up.stop_step) | follow_up.is_lost
        # A dropout's shift continues past its censoring, but ends at its death.
        shift_stop_steps = np.where(
            is_dropout & ~follow_up.died, study.step_count, follow_up.stop_step
        )
        # An exit at or after that stop affects no visit.
        is_dropout &= exit_steps < shift_stop_steps

        after_exit_index = _read_option_index(
            reader, "after_exit", config.after_exit, AFTER_EXIT_OPTIONS
        )
        rank_signs = _AFTER_EXIT_RANK_SIGNS[after_exit_index] * is_dropout
        is_imputed = is_dropout & (rank_signs == 0)
        # Only the imputed dropouts (`is_imputed`) must have a shift and a strategy. A `shift`
        # function is evaluated later, for each visit.
        shifts = reader.read_shifts(0 if callable(config.shift) else config.shift, is_imputed)
        strategy_index = _read_option_index(
            reader, "strategy", config.strategy, STRATEGIES, is_imputed
        )
        # Each argument read so far may have added subjects to `reader.is_excluded`.
        group_index = np.where(reader.is_excluded, -1, group_index)

        reference_groups = None
        # Index 0 is MAR, which needs no reference group.
        if strategy_index.any():
            reference_groups = _find_reference_groups(groups, config.reference)
        elif config.reference is not None:
            groups.build_comparison(config.reference)  # Raises if `reference` is invalid.

        robust = assumes_mar if config.robust is None else validate_flag("robust", config.robust)
        if not assumes_mar and (robust or reference_groups is not None):
            raise InputError(
                f"{'robust=True' if robust else 'strategy'} starts from missing at random, but "
                "this model's classes depend on the dropout time. Fit with dropout_classes=1, or "
                "with another membership_formula."
            )

        balance = None
        if config.adjust is not None:
            validate_no_late_entry(reader.dataset, "adjust")
            balance = Balance(reader, config.adjust, scope, groups, group_index)

        relative = validate_flag("relative", config.relative)
        return cls(
            groups=groups,
            group_index=group_index,
            exit_steps=exit_steps,
            shift_stop_steps=shift_stop_steps,
            exit_times=exit_times,
            rank_signs=rank_signs,
            shifts=shifts,
            deaths=deaths,
            balance=balance,
            baseline=_read_baseline(reader, config.change_from, relative),
            strategy_index=strategy_index,
            reference_groups=reference_groups,
            robust=robust,
            config=config._replace(by=None, shift=0, future=None),  # a function may not pickle
            is_shifted=callable(config.shift) or bool(shifts.any()),
            relative=relative,
        )

    def mask_exited(self, step: Array | int) -> Array:
        """Return whether a shift applies to each subject at `step`, along the last axis.

        A scalar `step` gives (subject_count,), and a column of steps (step_count, subject_count).
        """
        return (self.exit_steps <= step) & (step < self.shift_stop_steps)

    def compute_change(self, responses: Array, subject: Array) -> Array:
        """Convert `responses` to changes from baseline, or return them if there is no baseline.

        `subject`, of shape (row_count,), is the subject index along their last axis.
        """
        if self.baseline is None:
            return responses
        baseline = self.baseline[subject]
        change = responses - baseline
        return change / baseline if self.relative else change

    @property
    def is_included(self) -> Array:
        """The mask of the subjects that are in a group, of shape (subject_count,)."""
        return self.group_index >= 0

    @property
    def ranks_deaths(self) -> bool:
        """Whether deaths rank below or above all responses."""
        return self.deaths in ("lowest", "highest")

    @property
    def is_reference_based(self) -> Array:
        """The mask, of shape (subject_count,), of J2R or CIR subjects outside a reference group.

        A reference group is its own reference, so those strategies leave its members unchanged.
        """
        assert self.reference_groups is not None
        is_outside_reference = self.reference_groups[self.group_index] != self.group_index
        return (self.strategy_index > 0) & is_outside_reference

    @property
    def reference_name(self) -> str:
        """The display name of the reference level of J2R and CIR, such as "trt = 0"."""
        assert self.reference_groups is not None
        level_names = self.groups.format_names(self.groups.columns[:1])
        # All reference groups have the same level of the first column of `by`, so any one serves.
        return level_names[self.reference_groups[0]]


def validate_no_late_entry(dataset: Dataset, feature_name: str) -> None:
    """Raise an `InputError` that names `feature_name` if a subject enters after the first visit.

    `first_step` is a subject's first visit under observation, which `entry_time` can delay.
    """
    is_late = dataset.study.follow_up_intervals.first_step > 0
    if is_late.any():
        raise InputError(
            f"{feature_name} requires all subjects to be under observation from the first visit, "
            f"but subject {format_subject_ids(dataset.study, is_late)} entered later. Use "
            f"population() without {feature_name}, or refit with time measured from entry."
        )


def require_subject_values(study: Study, is_missing: Array, label: str) -> None:
    """Raise `InputError` if the variable `label` `is_missing`, (subject_count,), for a subject."""
    if is_missing.any():
        raise InputError(
            f"{label} is missing for subject {format_subject_ids(study, is_missing)}. Impute it, "
            "or exclude those subjects with subset=."
        )


def find_excluded_rows(dataset: Dataset, exit_time: Any, after_exit: Any) -> Array:
    """Return the mask of the observed responses that ``after_exit="fill"`` replaces by imputation.

    Its shape is (input_row_count,).
    """
    reader = SubjectReader(dataset)
    after_exit_index = _read_option_index(reader, "after_exit", after_exit, AFTER_EXIT_OPTIONS)
    is_imputed = after_exit_index == AFTER_EXIT_OPTIONS.index("fill")
    # A NaN cutoff masks none of a subject's responses.
    cutoff_times = np.where(is_imputed, reader.read_exit_times(exit_time), np.nan)
    return mask_responses_after(dataset.study, cutoff_times)


def _read_groups(reader: SubjectReader, by: Any, deaths: str | None) -> tuple[Groups, Array]:
    """Return the groups that `by` defines, and the group index, of shape (subject_count,).

    `read_groups` returns the columns of `by`, with one value for each subject, and renames any that
    has a reserved name. With no columns, all subjects form one unlabeled group.
    """
    group_index = np.zeros(len(reader.study), dtype=np.intp)
    frame = pd.DataFrame(index=[0])
    if by_columns := reader.read_groups(by, _RESERVED_COLUMN_NAMES):
        group_index, labels = factorize_groups(by_columns)
        frame = labels.to_frame(index=False)
    cell_count = len(frame) * reader.study.step_count
    if cell_count > MAX_CELLS:
        raise InputError(
            f"by defines {cell_count:,} combinations of group and visit, which exceeds the limit "
            f"of {MAX_CELLS:,}. Use fewer groups."
        )
    return Groups(frame, "Survivors" if deaths == "exclude" else "All subjects"), group_index


def _check_exit_time_units(reader: SubjectReader, exit_times: Array, exit_steps: Array) -> None:
    """Append a warning to ``reader.diagnostics`` if the exits are implausibly early or late.

    Either suggests that `exit_time` has another unit than the time variable. The thresholds are
    heuristics: over half of the subjects exit before the second visit but respond after it, or at
    most 2% (`is_rarely_true`) of the dropouts with an `exit_time` exit before the last visit.
    """
    study = reader.study
    remedy = (
        f"Check that exit_time is in the units of {reader.dataset.model_frame.format_key('time')}."
    )
    is_early = (exit_steps <= 1) & (study.dropout_steps > 2)
    if is_early.mean() > 0.5:
        message = (
            f"exit_time precedes the second visit for {is_early.sum():,} of "
            f"{format_count(len(study), 'subject')}, although they have later responses. {remedy}"
        )
        reader.diagnostics.append(Diagnostic("early exits", "DataWarning", message))

    # The dropouts for which the user supplied an exit time.
    is_dated_dropout = np.isfinite(exit_times) & (study.dropout_steps < study.step_count)
    precedes_last_visit = exit_steps[is_dated_dropout] < study.step_count
    if is_rarely_true(precedes_last_visit):
        message = (
            f"exit_time precedes the last visit for {precedes_last_visit.sum():,} of "
            f"{format_count(len(precedes_last_visit), 'dropout')}, so shift and strategy affect "
            f"almost no imputed response. {remedy}"
        )
        reader.diagnostics.append(Diagnostic("late exits", "DataWarning", message))


def _find_reference_groups(groups: Groups, reference: Any) -> Array:
    """Return the index of each group's reference for J2R and CIR, of shape (group_count,)."""
    if not groups.columns:
        raise InputError(
            "strategy='J2R' and 'CIR' require a reference group. Define the groups with by=."
        )
    if reference is None:
        raise InputError(
            "strategy='J2R' and 'CIR' require reference=, the group from which the other groups' "
            "dropouts are imputed, usually the control arm. Pass one of "
            f"{format_values(groups.frame.iloc[:, 0].unique(), 8)}."
        )
    # The first column of `by` is the arm. Each group's reference has its values in the other
    # columns.
    reference_level = reference[0] if isinstance(reference, tuple) else reference
    return groups.build_comparison(reference_level, groups.columns[1:]).reference_indices


def _validate_deaths(dataset: Dataset, deaths: Any) -> str | None:
    """Return `deaths`, which is required if `dataset` has `died`, and must otherwise be None."""
    if "died" not in dataset.model_frame.keys:
        if deaths is not None:
            raise InputError(
                f"deaths={format_value(deaths)} requires a model with end_time= and died=. Pass "
                "both to the model, or omit deaths."
            )
        return None
    if deaths is None:
        raise InputError(
            "The model has died=, so deaths= is required: 'lowest' or 'highest' ranks deaths below "
            "or above all responses, 'exclude' removes subjects from their death on, and 'fill' "
            "imputes responses after death."
        )
    return validate_choice("deaths", deaths, DEATHS_OPTIONS)


def _read_option_index(
    reader: SubjectReader,
    argument_name: str,
    value: Any,
    options: tuple[str, ...],
    is_required: Array | None = None,
) -> Array:
    """Return each subject's index in `options`, of shape (subject_count,).

    `value` is one option, a column name or per-subject values. A missing value selects
    ``options[0]``. Where the mask `is_required` is true, it instead raises `InputError` for a
    subject in the fit, and excludes any other subject.
    """
    if value is None:
        value = options[0]
    # A string that is neither an option nor a column is reported as an invalid option.
    if isinstance(value, str) and (value in options or value not in reader.frame):
        option = validate_choice(argument_name, value, options)
        return np.full(len(reader.study), options.index(option))
    values = reader.read_values(value, argument_name).astype(object)
    for option in values.dropna().unique():
        validate_choice(f"each {argument_name}", option, options)
    if is_required is not None:
        reader.require_values(values.isna().to_numpy() & is_required, argument_name)
    # `get_indexer` gives -1 for a missing value, which the clip turns into the first option.
    return pd.Index(options, dtype=object).get_indexer(values).clip(0)


def _read_baseline(reader: SubjectReader, change_from: Any, relative: bool) -> Array | None:
    """Return any values of `change_from`, of shape (subject_count,).

    Raise `InputError` if one is missing or, if it is the divisor of a `relative` change, not
    positive.
    """
    if change_from is None:
        if relative:
            raise InputError(
                "relative=True requires change_from=, by which each change is divided."
            )
        return None
    # The last argument describes valid input, for error messages.
    baseline = reader.read_numbers(change_from, "change_from", "a value for each subject")
    label = f"change_from={change_from!r}" if isinstance(change_from, str) else "change_from"
    require_subject_values(reader.study, ~np.isfinite(baseline) & ~reader.is_excluded, label)
    # Only excluded subjects can still be missing. A NaN would propagate despite their weight of 0.
    if not relative:
        return np.nan_to_num(baseline)
    divisors = np.where(reader.is_excluded, 1, baseline)
    if divisors.min() <= 0:
        raise InputError(
            "relative=True divides by change_from, which is not positive for subject "
            f"{format_subject_ids(reader.study, divisors <= 0)}. Omit relative, or exclude those "
            "subjects with subset=."
        )
    return divisors
