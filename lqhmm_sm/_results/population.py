"""Run the analyses of all subjects, including dropouts. `_population` has the estimators.

An `Analysis` combines a fit with the assumptions about missing responses in `config`. Its
*imputation model* predicts those responses: it is the fit itself, or a refit that adds the groups
and the terms of `config.adjust`. A *model-based* estimate uses only that model, and a *doubly
robust* one (``robust=True``) adds a correction weighted by the inverse probability of a response.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._diagnostics import emit_warnings
from .._inference.fit import Fit
from .._parallel.blas import limit_blas_threads
from .._population.analysis import Analysis
from .._population.assumptions import check_bootstrap
from .._population.config import PopulationConfig
from .._population.diagnostics import check_analysis, check_identified
from .._population.estimand import validate_no_late_entry
from .._population.imputation_model import FitCache
from .._population.multiple_imputation import draw_frames, validate_frame_count
from .._population.occupancy import tabulate_occupancy
from .._population.statistic import Functional, Statistic
from .._typing import Grouping, Seed
from .._validation import validate_integer, validate_probability, validate_seed


@limit_blas_threads()
def estimate_population(
    fit: Fit, config: PopulationConfig, scope: Mapping[str, Any], fit_cache: FitCache, alpha: float
) -> Statistic:
    """Estimate the fit's quantile in each group at each visit, and issue the warnings.

    `scope` is the namespace in which the formula `config.adjust` is evaluated. `fit_cache` stores
    any imputation model that has to be fitted, for later calls.

    The result computes its estimates and its limits, at level 1 - `alpha`, on demand.
    """
    alpha = validate_probability("alpha", alpha)
    analysis = Analysis.from_config(fit, scope, config, fit_cache).select_imputation_model(scope)
    # Warnings about the data and the assumptions, such as small groups, and about the visits at
    # which a group has no estimate or no interval.
    diagnostics = [*check_analysis(analysis), *check_identified(analysis)]
    emit_warnings(diagnostics)
    # Each resample refits the imputation model (`estimator.fit`) if the estimate is sensitive to
    # its parameters, and those refits issue their own warnings. Otherwise a resample only estimates
    # the weights again, and `check_bootstrap` warns of too few resamples or subjects.
    if analysis.bootstrap.requires_refits:
        analysis.estimator.fit.ensure_replicates()
    else:
        emit_warnings(check_bootstrap(analysis))
    # Reading this cached property processes the resamples now, unless they exceed a memory limit.
    # Statistics that are later derived from the result, such as the mean, reuse them.
    _ = analysis.bootstrap.cached_batches
    steps = analysis.dataset.study.reported_steps
    return Statistic(analysis, Functional("quantile", (fit.estimate.q,)), alpha, diagnostics, steps)


def impute_frames(
    fit: Fit,
    config: PopulationConfig,
    scope: Mapping[str, Any],
    fit_cache: FitCache,
    frame_count: int,
    seed: Seed,
) -> list[pd.DataFrame]:
    """Return the frames of `LQHMMResults.impute`.

    They are `frame_count` copies of the data with the missing responses drawn at random, for
    multiple imputation. `scope` and `fit_cache` are as in `estimate_population`.
    """
    frame_count = validate_integer("n", frame_count, 1)
    rng = np.random.default_rng(validate_seed(seed))
    # Reject a result with too many rows in total, and subjects that entered after the first visit.
    validate_frame_count(fit.dataset, frame_count)
    validate_no_late_entry(fit.dataset, "impute")
    return draw_frames(Analysis.from_config(fit, scope, config, fit_cache), scope, frame_count, rng)


def estimate_occupancy(fit: Fit, by: Grouping | None, alpha: float) -> pd.DataFrame:
    """Return the table of `LQHMMResults.occupancy`, which is model-based and excludes the dead.

    It has the proportion of subjects in each hidden state at each visit, in each group of `by`.
    """
    alpha = validate_probability("alpha", alpha)
    # `key_labels` has an entry for each argument, such as died=, that the user supplied to the
    # model.
    has_deaths = "died" in fit.spec.metadata.key_labels
    config = PopulationConfig(by=by, deaths="exclude" if has_deaths else None, robust=False)
    # There is no formula to evaluate and no refit to keep, so the scope and the cache are empty.
    analysis = Analysis.from_config(fit, {}, config, {})
    # A covariate that varies over time is unknown at a missed visit, so it is imputed. That affects
    # the state probabilities only through the transitions, so warn only of those covariates.
    transition_variables = fit.dataset.design_spec.get_variable_names("transition")
    imputed_covariates = analysis.estimator.imputer.imputed_covariates
    relevant_covariates = [name for name in imputed_covariates if name in transition_variables]
    emit_warnings(check_analysis(analysis, relevant_covariates))
    return tabulate_occupancy(analysis, alpha)
