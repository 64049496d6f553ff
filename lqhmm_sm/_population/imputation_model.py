"""Select the model that imputes missing responses, and fit it if it is not the user's.

A `Fit` combines a model and its data (`spec`) with an `estimate`. *Laplace errors* are the
asymmetric Laplace working likelihood of one quantile. *Flexible errors* have a density whose shape
is estimated, so they describe the whole distribution of a response. An *input row* is a row of the
user's data.
"""

import re
from collections.abc import Mapping
from copy import replace
from typing import Any

import joblib
import numpy as np
import pandas as pd

from .._data.dataset import Dataset
from .._data.extra_terms import add_formula_terms, remove_state_terms
from .._data.group_terms import add_group_terms, describe_group_terms
from .._data.prepare import rebuild_dataset
from .._data.specification import ModelSpec
from .._diagnostics import Diagnostic, emit_warnings
from .._fit import fitting
from .._inference.fit import Fit, SharedInference
from .._optimize.records import FitOptions
from .._typing import Array
from ..exceptions import InputError
from .estimand import Estimand

STEP_VARIABLE = "_step"  #: the variable with which added terms interact

#: The imputation models that were derived from one fit, by a digest of their formulas and data.
type FitCache = dict[str, Fit]


def refit_on_rows(
    fit: Fit, has_response: Array, columns: dict[str, pd.Series], fit_cache: FitCache
) -> tuple[Fit, list[str]]:
    """Refit to the responses of the input rows `has_response`, with `columns` as variables.

    Parameters that the user supplied (``origin == "given"``) are not re-estimated.

    Returns
    -------
    fit : Fit
    changes : list of str
        How else the new model differs from `fit`, as phrases for the summary.
    """
    changes: list[str] = []
    dataset = rebuild_dataset(fit.dataset, has_response, columns)
    # `structure` has the options that do not depend on the data, such as the states and density.
    spec = ModelSpec.from_dataset(dataset, fit.spec.structure)
    if fit.estimate.origin != "given":
        return _fit_cached(fit_cache, fit, _replace_laplace_errors(spec, changes)), changes
    # Match the values by name to the parameters of the new specification.
    values = pd.Series(fit.param_values, fit.param_index)
    params = spec.parameter_names.read_params(values, "params")
    estimate = fitting.build_unfitted_estimate(spec, fit.estimate.q, params)
    return Fit.from_estimate(spec, estimate, fit.workers), changes


def select_imputation_fit(
    fit: Fit, estimand: Estimand, terms: str | None, scope: Mapping[str, Any], fit_cache: FitCache
) -> tuple[Fit, list[str]]:
    """Return a fit that has flexible errors, group effects and `terms`.

    It is `fit` itself if that has all three, or if the user supplied its parameters
    (``origin == "given"``). The group effects keep one group's dropouts from being imputed as if
    they belonged to the pooled sample.

    Parameters
    ----------
    fit : Fit
    estimand : Estimand
        Defines the groups.
    terms : str or None
        The right-hand side of a formula whose terms the model must contain.
    scope : mapping
        The namespace in which `terms` is evaluated.
    fit_cache : dict
        Receives any new fit.

    Returns
    -------
    fit : Fit
    changes : list of str
        How the result differs from `fit`, as phrases for the summary.
    """
    changes: list[str] = []
    if fit.estimate.origin == "given":
        return fit, changes
    group_index = estimand.group_index.clip(0)
    diagnostics = []
    try:
        spec = _replace_laplace_errors(fit.spec, changes)
        # `copy_terms_to_scale` gives the default formula of the errors' scale: the terms of the
        # main formula. New terms extend that default too, but not a scale formula that the user
        # chose.
        has_default_scale = spec.formulas == spec.formulas.copy_terms_to_scale()
        extend_scale = has_default_scale and spec.structure.density == "flexible"
        # A model that an earlier call extended keeps its groups.
        has_ar1 = spec.structure.states_argument == "continuous"
        extend_process = has_ar1 and spec.formulas.group_formula is None
        dataset, group_changes = add_group_terms(
            spec.dataset, group_index, extend_scale, extend_process
        )
        changes += group_changes
        # The functions that add terms return the same object if the model already has them.
        if dataset is not spec.dataset:
            diagnostics.append(describe_group_terms(dataset, group_index, estimand.groups.names))
        if terms is not None:
            extended_dataset = add_formula_terms(dataset, terms, scope, extend_scale)
            if extended_dataset is not dataset:
                changes.append(_describe_added_terms(dataset, extended_dataset))
            dataset = extended_dataset
        if dataset is not spec.dataset:
            spec = ModelSpec.from_dataset(dataset, spec.structure)
    except InputError as error:
        raise InputError(f"The imputation model cannot be built. {error}") from error
    if spec is fit.spec:
        return fit, changes
    return _fit_cached(fit_cache, fit, spec, *diagnostics), changes


def _describe_added_terms(dataset: Dataset, extended_dataset: Dataset) -> str:
    """Name the terms that only `extended_dataset` has, with the internal time shown as visit."""
    names = dict.fromkeys(
        name
        for design, terms in extended_dataset.metadata.terms.items()
        for name in terms
        if name not in dataset.metadata.terms.get(design, ())
    )
    return re.sub(rf"\b{STEP_VARIABLE}\b", "visit", f"adds the terms {', '.join(names)}")


def _replace_laplace_errors(spec: ModelSpec, changes: list[str]) -> ModelSpec:
    """Return `spec` with flexible errors, and append any change to `changes`.

    The Laplace likelihood is a working likelihood for one quantile, so it cannot impute. A latent
    AR(1) process replaces the states, or a single state does if no subject has repeated responses.
    """
    # A two-stage model has one likelihood for all quantiles, so its errors are not Laplace.
    if spec.model.is_two_stage:
        return spec
    # Make state-specific slopes fixed effects, since an AR(1) process shifts only the intercept.
    dataset = remove_state_terms(spec.dataset)
    # By default, the scale of the errors depends on the terms of the main formula.
    if dataset.model_frame.formulas.scale_formula is None:
        formulas = dataset.model_frame.formulas.copy_terms_to_scale()
        dataset = dataset.encode_formulas(replace(dataset.model_frame, formulas=formulas))

    panel = spec.dataset.panel
    # `time_gaps` are the intervals between a subject's rows. If all are 0, those are simultaneous.
    is_simultaneous = spec.structure.is_continuous_time and not np.any(panel.time_gaps)
    is_longitudinal = panel.rows_per_subject.max() > 1 and not is_simultaneous
    # Reset the options that apply only to discrete hidden states.
    structure = spec.structure._replace(
        allowed_transitions=None, state_scales=False, chain_effects="ordered", density="flexible"
    )
    structure = structure.replace_states("continuous" if is_longitudinal else 1)
    latent_process = "a latent AR(1) process and " if is_longitudinal else ""
    changes.append(f"has {latent_process}flexible errors instead of Laplace errors")
    return ModelSpec.from_dataset(dataset, structure)


def _find_nested_start(fit: Fit, spec: ModelSpec) -> pd.Series | None:
    """Return the estimate of `fit` as a start, if `spec` only gives the groups their own process.

    A search would begin by finding that maximum again. The added parameters start at 0.
    """
    is_nested = (
        spec.structure == fit.spec.structure
        and spec.formulas.group_formula != fit.spec.formulas.group_formula
        and np.array_equal(spec.dataset.panel.table, fit.dataset.panel.table)
    )
    if not is_nested or fit.estimate.origin != "search" or fit.estimate.options.n_starts:
        return None
    values = pd.Series(fit.param_values, fit.param_index)
    return values.reindex(spec.parameter_names.index, fill_value=0.0)


def _fit_cached(fit_cache: FitCache, fit: Fit, spec: ModelSpec, *diagnostics: Diagnostic) -> Fit:
    """Fit `spec` with the bootstrap options of `fit`, and cache the result in `fit_cache`.

    The result carries `diagnostics`. If both models have the same rows, they share their resamples.
    """
    dataset = spec.dataset
    # Equal frames can pickle differently, so joblib cannot hash the frame itself.
    row_hashes = pd.util.hash_pandas_object(dataset.model_frame.variables).to_numpy()
    # `panel.table` has the design and the responses, and `has_response` marks the observed rows.
    key = joblib.hash((spec.formulas, row_hashes, dataset.panel.table, dataset.study.has_response))
    if key in fit_cache:
        return fit_cache[key]

    original = fit.estimate
    # `resampling` has the seed and size of the bootstrap, or is None if none is set up.
    resampling = fit.resampling
    seed = original.options.seed if resampling is None else resampling.seed
    # The optimizer's options were chosen for the original states, so other states use the defaults.
    has_same_states = spec.structure.states_argument == fit.spec.structure.states_argument
    options = original.options if has_same_states else FitOptions()
    options = options._replace(nboot=original.options.nboot, seed=seed)
    start = _find_nested_start(fit, spec)
    (estimate,) = fitting.fit_model(spec, [original.q], options, fit.workers, start)
    # Only a failure to converge is emitted now. The summary repeats the fit's other warnings.
    emit_warnings(
        diagnostic
        for diagnostic in estimate.diagnostics
        if diagnostic.category == "ConvergenceWarning"
    )
    diagnostics = (*estimate.diagnostics, *diagnostics)
    estimate = replace(estimate, origin="search", diagnostics=diagnostics)
    shared_resampling = fit.ensure_resampling() if dataset.study is fit.dataset.study else None
    replicates = fit.cached_replicates
    full_search = replicates is not None and replicates.start_strategy == "search"
    inference = SharedInference(
        [estimate], inherited_resampling=shared_resampling, full_search=full_search
    )
    fit_cache[key] = Fit(spec, estimate, fit.workers, inference)
    return fit_cache[key]
