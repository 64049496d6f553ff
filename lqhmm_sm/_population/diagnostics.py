"""Diagnostics of an analysis of the population, which are issued as warnings.

Terms. A *step* is the index of a visit. A *group* is a level of `by`, and a subject in one
``is_included``. A *unit* is what the bootstrap resamples: a cluster, or else a subject. A
subject's *exit* is its `exit_time`, or else its dropout. A *ranked* subject counts as below or
above all responses, after its death (``ranks_deaths``) or its exit (a nonzero ``rank_signs``). A
*shift* is added to imputed responses, by `shift` or by the `strategy` J2R (jump to reference) or
CIR (copy increments in reference). A `Diagnostic` has a topic, a warning category, a message and an
optional detail. With an empty category it is only a note in the summary.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from .._data.checks.responses import check_predicted_range
from .._data.study.record import format_subject_ids
from .._data.study.time_values import format_times
from .._diagnostics import Diagnostic, format_count, format_value, format_values
from .._typing import Array
from .analysis import Analysis
from .imputation_model import STEP_VARIABLE

MIN_UNIT_COUNT = 10  # the subjects or clusters that a group needs for a reliable interval
_MAX_LATE_PROPORTION = 0.05  # of the subjects, that may start late without a warning
_MAX_LISTED_GROUPS = 4  # that one message names


def check_analysis(
    analysis: Analysis, imputed_covariates: Iterable[str] | None = None
) -> list[Diagnostic]:
    """Return the diagnostics. `imputed_covariates` defaults to those of the imputed responses.

    ``analysis.diagnostics`` are those of the arguments. `check_predicted_range` warns if responses
    have a point mass at an end of their range, beyond which the model would impute.
    """
    return [
        *analysis.diagnostics,
        *check_predicted_range(analysis.dataset, analysis.estimator.fit.spec.structure.bounds),
        *_check_excluded_subjects(analysis),
        *_check_scales(analysis),
        *_check_group_sizes(analysis),
        *_check_positivity(analysis),
        *check_imputed_covariates(analysis, imputed_covariates),
        *_check_late_entry(analysis),
        *_check_late_starts(analysis),
        *_check_shifts_apply(analysis),
    ]


def check_identified(analysis: Analysis) -> Iterator[Diagnostic]:
    """Warn of the visits at which a group has no estimate, or no interval.

    The masks are (group_count, step_count). `is_survival_unknown` marks where the proportion dead
    has no risk set. `is_unobserved` marks where the doubly robust estimate has no response to
    correct the model with, in the group or in the reference group of its `strategy`.
    `has_no_variance` marks where an estimate depends on a single unit.
    """
    estimator = analysis.estimator
    is_reported = analysis.dataset.study.is_reported
    if (is_unknown := estimator.is_survival_unknown & is_reported).any():
        yield _build_data_warning(
            f"{_format_cells(analysis, is_unknown)}: the estimate is NaN. No "
            "subject was under observation then, or over an earlier interval, so the proportion "
            "dead is not identified. Start the visits later, or end them sooner."
        )
    if (is_unobserved := estimator.is_unobserved & is_reported).any():
        in_reference = "" if analysis.estimand.reference_groups is None else ", or in the reference"
        yield _build_data_warning(
            f"{_format_cells(analysis, is_unobserved)}: the estimate is NaN, since no "
            f"response was observed there{in_reference}. robust=False extrapolates from the "
            "imputation model."
        )
    bootstrap = analysis.bootstrap
    is_single = bootstrap.has_no_variance & ~estimator.is_unobserved & is_reported
    is_single &= (bootstrap.unit_counts > 1)[:, None]  # `_check_group_sizes` reports the others.
    if bootstrap.resample_count and is_single.any():
        message = (
            f"{_format_cells(analysis, is_single)}: there is no interval, since only one response "
            "was observed there. robust=False gives one that relies on the imputation model."
        )
        yield Diagnostic("one observed response", "BootstrapWarning", message)


def check_threshold(
    analysis: Analysis, argument_name: str, threshold: float
) -> Iterator[Diagnostic]:
    """Warn of a `threshold` that seems to be on another scale than the responses.

    `threshold` is the argument `argument_name` of `share`, such as "below". It may lie outside the
    range of the responses by a margin, which is the width of that range, or infinite if subjects
    are ranked. A transformed response gets no margin, since a threshold on the untransformed scale
    is then a likely mistake.
    """
    estimand = analysis.estimand
    subject, _, responses = analysis.dataset.responses
    # With `change_from`, the threshold applies to the change from ``estimand.baseline``.
    values = estimand.compute_change(responses, subject)
    name = analysis.dataset.metadata.response_name
    if estimand.baseline is not None:
        name = f"the {'relative ' * estimand.relative}change in {name}"
    if _is_transformed(analysis):
        margin = 0.0
    elif estimand.ranks_deaths or estimand.rank_signs.any():
        margin = np.inf  # a distant threshold gives the proportion that is ranked
    else:
        margin = np.ptp(values)
    if len(values) and not values.min() - margin <= threshold <= values.max() + margin:
        yield _build_data_warning(
            f"{argument_name}={threshold:g}, but {_format_range(name, values)}. The threshold "
            "applies to the formula's response, so check that it is on that scale."
        )


def describe_no_effect(argument_name: str) -> Diagnostic:
    """Return the warning that the argument `argument_name` shifts no response."""
    return _build_data_warning(
        f"{argument_name} affects no subject, so it changes nothing. It applies only to the "
        "imputed responses of living dropouts."
    )


def _build_data_warning(message: str) -> Diagnostic:
    """Wrap `message` as a `DataWarning`. No table or saved file shows an analysis's topics."""
    return Diagnostic("population", "DataWarning", message)


def _format_cells(analysis: Analysis, mask: Array) -> str:
    """Name the pairs of group and visit, or cells, in `mask`, (group_count, step_count)."""
    visits = analysis.dataset.study.visits
    suffixes = {
        group: f" at visit {format_times(visits[row])}"
        for group, row in enumerate(mask)
        if row.any()
    }
    return _join_groups(analysis, suffixes)


def _join_groups(analysis: Analysis, suffixes: dict[int, str]) -> str:
    """List the names of some groups with their `suffixes`, truncated after `_MAX_LISTED_GROUPS`."""
    names = analysis.estimand.groups.names
    phrases = [names[group] + suffix for group, suffix in suffixes.items()]
    ellipsis = "; ..." if len(phrases) > _MAX_LISTED_GROUPS else ""
    return "; ".join(phrases[:_MAX_LISTED_GROUPS]) + ellipsis


def _format_range(name: str, values: Array) -> str:
    """Return a clause that states the range of `values`, the variable `name`."""
    return f"{name} ranges from {values.min():.4g} to {values.max():.4g}"


def _is_transformed(analysis: Analysis) -> bool:
    """Return whether the formula's response is an expression, such as ``np.log(y)``.

    A plain response is among the variables that the formula reads, and an expression is not.
    """
    return analysis.dataset.metadata.response_name not in analysis.dataset.model_frame.variables


def _check_positivity(analysis: Analysis) -> Iterator[Diagnostic]:
    """Warn of groups in which many subjects have a dropout hazard near 1.

    *Positivity* is the condition that every subject has some probability of being retained, which
    inverse-probability weights require. `unrepresented_counts` maps the index of each such group to
    its number of those subjects.
    """
    if counts := analysis.bootstrap.unrepresented_counts:
        suffixes = {group: f": {count:,}" for group, count in counts.items()}
        yield _build_data_warning(
            "Some subjects were nearly certain to drop out, given their covariates and responses "
            f"({_join_groups(analysis, suffixes)}). Hardly any retained subject resembles them, "
            "so weights cannot correct their imputed responses, which rely on the imputation "
            "model alone."
        )


def _check_scales(analysis: Analysis) -> Iterator[Diagnostic]:
    """Warn if `change_from` or `shift` seems to be on another scale than the responses."""
    estimand = analysis.estimand
    # The fitted responses. ``estimand.baseline``, (subject_count,), has `change_from`.
    responses = analysis.dataset.panel.y
    response_range = _format_range(analysis.dataset.metadata.response_name, responses)
    if estimand.baseline is not None:
        median = np.median(estimand.baseline[estimand.is_included])
        # A baseline of 0 subtracts nothing, so it is valid on any scale.
        if median and not responses.min() <= median <= responses.max():
            yield _build_data_warning(
                f"change_from has the median {median:.4g}, but {response_range}. It is subtracted "
                "from the formula's response, so check that it is on that scale, and that the "
                "response is not a change already."
            )
    # A shift beyond the responses' range can be deliberate, so only a transformed response is
    # checked.
    largest_shift = np.abs(estimand.shifts).max(initial=0)
    if _is_transformed(analysis) and largest_shift > np.ptp(responses):
        yield _build_data_warning(
            f"shift is as large as {largest_shift:g}, but {response_range}. It is added to the "
            "formula's response, so check that it is on that scale."
        )


def _check_group_sizes(analysis: Analysis) -> Iterator[Diagnostic]:
    """Warn of groups with fewer than `MIN_UNIT_COUNT` subjects or clusters."""
    noun = "cluster" if analysis.dataset.metadata.cluster_count else "subject"
    sizes = {
        group: f": {format_count(count, noun)}"
        for group, count in enumerate(analysis.bootstrap.unit_counts)
        if count < MIN_UNIT_COUNT
    }
    if sizes:
        message = (
            f"A group of fewer than {MIN_UNIT_COUNT} {noun}s has intervals that are too narrow, "
            f"and p-values that are too small. A group of one {noun} has none. See "
            f"{_join_groups(analysis, sizes)}"
        )
        # A truncated list already ends with a period.
        yield Diagnostic("small group", "BootstrapWarning", message.removesuffix(".") + ".")


def _check_excluded_subjects(analysis: Analysis) -> Iterator[Diagnostic]:
    """Warn of subjects who are not counted, or whose baseline covariates were imputed."""
    study = analysis.dataset.study
    # The key "groups" is the column of subject ids. `study` omits a subject with no row that can be
    # counted.
    excluded_count = analysis.dataset.model_frame.keys["groups"].nunique() - len(study)
    if excluded_count:
        yield _build_data_warning(
            f"Not counted: {format_count(excluded_count, 'subject')} with no row that the model "
            "can use. To count them, supply any missing weight, cluster and stratum, and fit again."
        )
    # Each mask marks the subjects outside the fit who have no value of the variable.
    for name, is_missing in analysis.estimator.covariates.imputed_baselines.items():
        message = (
            f"{format_value(name)} is missing for "
            f"{format_count(is_missing.sum(), 'subject')}. The imputation model takes the "
            "median of their group. Supply the value, or exclude them with subset=."
        )
        detail = f"See {format_subject_ids(study, is_missing)}."
        yield Diagnostic("imputed baseline", "DataWarning", message, detail)


def check_imputed_covariates(
    analysis: Analysis, names: Iterable[str] | None = None
) -> Iterator[Diagnostic]:
    """Report the imputed covariates in `names`, by default those of the imputed responses.

    It is a warning only if the imputation rule is not *exact*, that is, if it fails to reproduce
    the recorded values of some covariate. The step, the visit label and an exact time are known, so
    they are omitted.
    """
    if names is None:
        names = analysis.estimator.imputer.imputed_covariates
    # `key_names` maps the roles "time" and "visit" to the user's column names. `STEP_VARIABLE` is
    # the time variable that the package adds to an imputation model.
    key_names = analysis.estimator.dataset.model_frame.key_names
    time_name = key_names.get("time")
    names = [
        name for name in names if name not in (STEP_VARIABLE, key_names.get("visit", STEP_VARIABLE))
    ]
    inexact = [name for name in names if not analysis.estimator.covariates.is_exact(name)]
    names = [name for name in names if name != time_name or name in inexact]
    if names:
        message = (
            f"At missed visits, {format_values(names, 30)} had to be imputed from each subject's "
            "last value and the change among similar subjects."
        )
        if inexact:
            message += (
                f" On the observed rows, that rule is not exact for {format_values(inexact, 30)}."
            )
        # Visit times deviate from their schedule in any study, so the time gets no warning.
        category = "DataWarning" if set(inexact) - {time_name} else ""
        yield Diagnostic("imputed covariates", category, f"{message} To set them, pass future=.")


def _check_late_entry(analysis: Analysis) -> Iterator[Diagnostic]:
    """Warn if deaths or exits are ranked, and many subjects count as alive before they entered.

    A subject who enters late must have survived until then, so counting it earlier overstates
    survival. With `entry_time`, `deaths` allows for that, so only ranked exits without `deaths` are
    reported. Without it, late entry is inferred from having no row at step 0, unless the user
    stated that every subject is followed from `origin`.
    """
    estimand = analysis.estimand
    study = analysis.dataset.study
    if not (estimand.ranks_deaths or estimand.rank_signs.any()):
        return
    time_grid = study.time_grid
    is_late: Array
    if "entry_time" in analysis.dataset.model_frame.keys:
        # `first_step` is a subject's first visit under observation.
        is_late = (study.follow_up_intervals.first_step > 0) & (estimand.deaths is None)
    elif time_grid.is_origin_explicit and time_grid.origin is not None and time_grid.measures_gaps:
        return
    else:
        # `study.subject` and `study.step` have an entry for each row of the data.
        late_subjects = np.setdiff1d(study.subject[study.step > 0], study.subject[study.step == 0])
        is_late = np.isin(range(len(study)), late_subjects)
    if is_late.mean() > _MAX_LATE_PROPORTION:
        yield _build_data_warning(
            f"{format_count(is_late.sum(), 'subject')} have no row at the first visit, "
            "yet count as alive from then, which overstates survival. If they entered late, "
            "fit with entry_time=, end_time= and died=. If they only missed it, add an empty "
            "row for it. If it was not planned for them, start the visits later."
        )


def _check_late_starts(analysis: Analysis) -> Iterator[Diagnostic]:
    """Report the fitted subjects who count at a visit before their latent chain starts.

    The model has no transitions before that start, so it imputes those visits from the initial
    state. It is a warning if many subjects are affected, and otherwise a note. Subjects outside the
    fit have no first response, and are exempt.
    """
    study = analysis.dataset.study
    is_counted = analysis.estimand.is_included
    # `first_step` is a subject's first visit under observation, and `start_steps` counts the visits
    # before its chain, the latent Markov process, starts. The fitted subjects come first.
    is_late = is_counted & (study.follow_up_intervals.first_step < study.matches.start_steps)
    is_late[study.fitted_count :] = False
    if is_late.any():
        message = (
            f"{format_count(is_late.sum(), 'subject')} count at a visit before their first "
            "response. Their chains start at that response, so they are imputed as if they had "
            "not changed until then. To start every chain at one time, fit with origin=. If they "
            "entered late, fit with entry_time=."
        )
        category = "DataWarning" if is_late.sum() > _MAX_LATE_PROPORTION * is_counted.sum() else ""
        detail = f"See {format_subject_ids(study, is_late)}."
        yield Diagnostic("late start", category, message, detail)


def _check_shifts_apply(analysis: Analysis) -> Iterator[Diagnostic]:
    """Warn if `strategy` or `shift` was passed, but affects no imputed response."""
    estimand = analysis.estimand
    # `visit_shifts`, (step_count, subject_count), come from a `shift` function, and
    # `estimand.shifts`, (subject_count,), from constants.
    visit_shifts = analysis.estimator.visit_shifts
    # The subjects with an imputed response after their exit. `is_reference_based` marks those with
    # J2R or CIR outside the reference group.
    is_shiftable = analysis.estimator.is_shiftable.any(axis=0)
    if (
        estimand.reference_groups is not None
        and not (estimand.is_reference_based & is_shiftable).any()
    ):
        yield _build_data_warning(
            f"J2R and CIR move the other groups' dropouts towards ({estimand.reference_name}), so "
            "strategy affects no subject. Name the arms first in by=, and pass the control arm as "
            "reference=."
        )
    is_unused = estimand.shifts.any() and not estimand.shifts[is_shiftable].any()
    if is_unused or (visit_shifts is not None and not visit_shifts.any()):
        yield describe_no_effect("shift")
