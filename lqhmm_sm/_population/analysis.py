"""From the arguments of `population` to an estimator with a suitable imputation model.

Terms. The *imputation model* is the fit that predicts missing responses: the user's own, or a refit
with more terms. A *step* is the index of a visit, from 0. A *group* is a level of `by`. A subject's
*exit* is its `exit_time`, or else its dropout. A *shift* is added to imputed responses, as a
sensitivity analysis. `adjust` is a formula of baseline covariates in which the groups are balanced
by weights. ``group_index`` is -1 for an excluded subject, and is clipped to 0 where every subject
needs a valid group.
"""

from collections import ChainMap
from collections.abc import Callable, Mapping
from copy import replace
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.checks.visits import check_implicit_visits
from .._data.columns import as_frame
from .._data.dataset import Dataset
from .._data.dtypes import is_numeric, normalize_dtype, to_floats
from .._data.extra_terms import add_formula_terms
from .._data.subject_arguments import SubjectReader
from .._diagnostics import Diagnostic, attach_to_errors, format_count, format_values
from .._inference.fit import Fit
from .._typing import Array
from ..exceptions import InputError
from .bootstrap import PopulationBootstrap
from .config import PopulationConfig
from .continuous_time import build_covariates
from .estimand import Estimand, find_excluded_rows
from .estimator import PopulationEstimator
from .imputation_model import STEP_VARIABLE, FitCache, refit_on_rows, select_imputation_fit
from .incomplete_rows import complete_covariates

_MAX_INTERACTING_COLUMNS = 3  # a term with more columns gets no interaction with time
_MAX_FREE_VISITS = 8  # with more visits, an interaction with time is linear


class Analysis(NamedTuple):
    """An estimator, and how it was derived from the user's fit.

    Attributes
    ----------
    bootstrap : PopulationBootstrap
        The resamples, with the estimator as an attribute.
    source_fit : Fit
        The user's fit, or its refit to other rows: without the responses that
        ``after_exit="fill"`` excludes, and with those that lack a covariate.
    user_fit : Fit
        The user's fit itself.
    config : PopulationConfig
        The arguments, with a copy of `future`. A function `shift` is replaced by one that returns
        its values, so that it is called only once, and can be pickled.
    source_changes, model_changes : list of str
        How `source_fit` and the imputation model differ from the user's fit.
    diagnostics : list of Diagnostic
        The diagnostics about the arguments.
    fit_cache : dict
        The imputation models of the user's fit, which its results object owns.
    """

    bootstrap: PopulationBootstrap
    source_fit: Fit
    user_fit: Fit
    config: PopulationConfig
    source_changes: list[str]
    model_changes: list[str]
    diagnostics: list[Diagnostic]
    fit_cache: FitCache

    @classmethod
    def from_config(
        cls, fit: Fit, scope: Mapping[str, Any], config: PopulationConfig, fit_cache: FitCache
    ) -> Analysis:
        """Validate `config`, whose formulas are evaluated in `scope`.

        Until `select_imputation_model` is called, the result imputes with `fit`, or with its refit
        if ``after_exit="fill"`` discards the responses after an exit.
        """
        user_fit = fit
        changes: list[str] = []
        is_excluded = find_excluded_rows(fit.dataset, config.exit_time, config.after_exit)
        if is_excluded.any():
            try:
                has_response = fit.dataset.study.has_response & ~is_excluded
                fit, changes = refit_on_rows(fit, has_response, {}, fit_cache)
            except InputError as error:
                raise InputError(
                    "after_exit='fill' excludes too many responses to fit the imputation model. "
                    f"{error}"
                ) from error
            responses = format_count(int(is_excluded.sum()), "response")
            changes.insert(0, f"excludes {responses} observed after exit_time")
        # `reader` converts an argument to one value for each subject, and collects diagnostics.
        reader = SubjectReader(fit.dataset)
        future = None if config.future is None else as_frame(config.future, "future").copy()
        # `assumes_mar` is false if the latent classes depend on the dropout time, which rules out
        # the options that start from missing at random.
        with attach_to_errors(reader.diagnostics):
            estimand = Estimand.from_config(reader, scope, fit.spec.assumes_mar, config)
        # Without planned visits, this checks that the model's steps can serve as visits.
        with attach_to_errors(filter(attrgetter("category"), fit.spec.metadata.diagnostics)):
            reader.diagnostics += check_implicit_visits(fit.dataset)
        covariates = build_covariates(fit.dataset, estimand, future, reader.diagnostics)
        estimator = PopulationEstimator(fit, estimand, covariates)
        if callable(config.shift):
            visit_shifts, values = _call_shift_function(config.shift, reader, estimator)
            config = config._replace(shift=partial(_get_stored_shifts, values))
            estimator = replace(estimator, visit_shifts=visit_shifts)
        if estimand.is_shifted:
            # This raises for a binary response, whose rounding would undo a shift.
            estimator.validate_shiftable("shift")
        # These are set if `strategy` imputes from a reference group, which also shifts responses.
        if estimand.reference_groups is not None:
            estimator.validate_shiftable("strategy")
        bootstrap = PopulationBootstrap(estimator)
        config = config._replace(future=future)
        # So far, `changes` is both `source_changes` and `model_changes`.
        return cls(
            bootstrap, fit, user_fit, config, changes, changes, reader.diagnostics, fit_cache
        )

    @property
    def estimator(self) -> PopulationEstimator:
        """The estimator, whose fit is the imputation model."""
        return self.bootstrap.estimator

    @property
    def dataset(self) -> Dataset:
        """The data of `source_fit`, which lack any terms added to the imputation model."""
        return self.source_fit.dataset

    @property
    def estimand(self) -> Estimand:
        """The validated arguments."""
        return self.estimator.estimand

    def select_imputation_model(self, scope: Mapping[str, Any]) -> Analysis:
        """Return the analysis under a model that has the groups and the terms of `adjust`.

        A model that lacks them would impute no difference between the groups, and no effect of
        those covariates.
        """
        analysis = self._include_incomplete_rows(scope)._refit_with_terms(None, scope)
        if (balance := analysis.estimand.balance) is None:
            return analysis
        # `row_variables` has the variables of `adjust`, with a value for each row of the data.
        namespaces: Any = [balance.row_variables, scope]
        return analysis.add_terms(balance.term_sizes, ChainMap(*namespaces), per_visit=False)

    def _include_incomplete_rows(self, scope: Mapping[str, Any]) -> Analysis:
        """Return the analysis under a fit that also has the responses which lack a covariate.

        Otherwise their subjects would be imputed as if those responses had not been observed.
        """
        columns = complete_covariates(self.estimator.covariates, self.estimand.is_included)
        if not columns or not self.estimator.imputes:
            return self
        has_response = self.dataset.study.has_response
        fit, changes = refit_on_rows(self.source_fit, has_response, columns, self.fit_cache)
        responses = format_count(fit.spec.metadata.nobs - self.dataset.metadata.nobs, "response")
        addition = f"includes {responses} with an imputed value of {format_values(columns)}"
        changes = [*self.source_changes, addition, *changes]
        # The new fit has its subjects in another order, so the arguments are read again.
        analysis = self.from_config(fit, scope, self.config, self.fit_cache)
        return analysis._replace(
            user_fit=self.user_fit, source_changes=changes, model_changes=changes
        )

    def add_terms(
        self, term_sizes: dict[str, int], scope: Mapping[str, Any], per_visit: bool
    ) -> Analysis:
        """Return the analysis under an imputation model that has the terms in `term_sizes`.

        The terms also interact with time, so that early visits do not determine their later
        effects.

        Parameters
        ----------
        term_sizes : dict of str to int
            The number of design columns of each formula term.
        scope : mapping
            The namespace in which the terms are evaluated.
        per_visit : bool
            Whether each visit has its own effect. Otherwise effects are linear in time, and a model
            that already has every main effect is kept.
        """
        if not self.estimator.imputes:
            return self
        study = self.dataset.study
        terms = [term for term in term_sizes if term != "Intercept"]
        main_effects = " + ".join(["1", *terms])
        dataset = self.estimator.dataset
        # `add_formula_terms` returns `dataset` itself if its design already spans the terms. The
        # last argument, `extend_scale`, would add them to the scale's design too.
        if not per_visit and add_formula_terms(dataset, main_effects, scope, False) is dataset:
            return self
        # These terms give each visit a free value. `STEP_VARIABLE` is bound below to each row's
        # model time: its step, or in continuous time its time.
        time_terms = study.time_grid.build_visit_terms(STEP_VARIABLE)
        # A linear trend replaces them where they were not requested, or would be too many.
        if not per_visit or study.step_count > _MAX_FREE_VISITS:
            time_terms = [STEP_VARIABLE]
        interactions = [
            f"{term}:{time_term}"
            for term in terms
            for time_term in time_terms
            if term_sizes[term] <= _MAX_INTERACTING_COLUMNS
        ]
        namespaces: Any = [{STEP_VARIABLE: study.model_times, "np": np}, scope]
        formula = " + ".join([main_effects, *time_terms, *interactions])
        return self._refit_with_terms(formula, ChainMap(*namespaces))

    def _refit_with_terms(self, formula: str | None, scope: Mapping[str, Any]) -> Analysis:
        """Return the analysis under a model with group effects and the terms of any `formula`.

        `select_imputation_fit` returns `source_fit` if it is already suitable, and otherwise a
        cached refit, together with descriptions of what changed. `imputes` is false if no response
        is imputed, in which case the model has no effect.
        """
        if not self.estimator.imputes:
            return self
        fit, changes = select_imputation_fit(
            self.source_fit, self.estimand, formula, scope, self.fit_cache
        )
        if fit is self.estimator.fit:
            return self
        # The new list discards the diagnostics of `future`, which `from_config` has collected.
        covariates = build_covariates(fit.dataset, self.estimand, self.config.future, [])
        estimator = replace(self.estimator, fit=fit, covariates=covariates)
        return self._replace(
            bootstrap=PopulationBootstrap(estimator), model_changes=self.source_changes + changes
        )


def _call_shift_function(
    function: Callable[[pd.DataFrame], Any], reader: SubjectReader, estimator: PopulationEstimator
) -> tuple[Array, Array]:
    """Return the shifts of the visits that living subjects missed, and the function's own result.

    The first is (step_count, subject_count).

    `function` receives a frame with a row for each such visit. It has the subject's constant
    columns and groups, "visit", and "missed", which counts the visits from the subject's exit on.

    It returns one shift for each row, or a scalar for all of them.
    """
    study = reader.study
    estimand = estimator.estimand
    steps = np.arange(study.step_count)[:, None]
    # `shift_stop_steps` is the step at which death or censoring ends a subject's shifts.
    is_missed = estimator.status.is_imputed & (steps < estimand.shift_stop_steps)
    # `id_order` lists the subjects in order of their ids, so the rows are sorted by id and visit.
    id_rank, step = np.nonzero(is_missed.T[study.id_order])
    subject = study.id_order[id_rank]
    frame = reader.collect_constant_columns().iloc[subject].reset_index(drop=True)
    for name, values in estimand.groups.frame.iloc[estimand.group_index[subject]].items():
        # A column of the data takes precedence over a group label of the same name.
        frame[name] = frame.get(name, values.array)
    # A user's column with one of the two added names gets the suffix "_data".
    frame = frame.rename(columns={name: f"{name}_data" for name in ("visit", "missed")})
    exit_steps: Array = estimand.exit_steps[subject]
    # This is 1 at the first visit from the exit on, and 0 at a missed visit before it.
    missed_counts = (step - exit_steps + 1).clip(0)
    frame = frame.assign(visit=study.visits[step], missed=missed_counts)

    shifts = np.zeros(is_missed.shape)
    if not len(frame):
        return shifts, np.empty(0)
    result = function(frame)
    if isinstance(result, pd.Series) and len(result) == len(frame):
        # Align by the frame's index, in case `function` reordered the rows.
        result = result.reindex(range(len(frame)))
    values = normalize_dtype(pd.Series(np.ravel(result)))
    # A result that is not numeric becomes NaN, and so fails the next check.
    numbers = to_floats(values) if is_numeric(values) else np.array([np.nan])
    if np.shape(result) not in ((), (len(frame),)) or not np.isfinite(numbers).all():
        raise InputError(
            f"shift must return a finite number for each of the {len(frame):,} rows of its frame; "
            f"got {result!r:.80}. To rank subjects below or above all responses, use after_exit."
        )
    shifts[step, subject] = numbers
    return shifts, shifts[step, subject]


def _get_stored_shifts(values: Array, frame: pd.DataFrame) -> Array:
    """Return `values`, which a function `shift` has returned for the rows of `frame`."""
    return values
