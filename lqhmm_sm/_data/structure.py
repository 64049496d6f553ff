"""Derive a model's `ModelStructure` from the user's options and from the data.

This module interprets ``states="continuous"`` (a latent AR(1) process in place of hidden
states) and ``step="continuous"`` (continuous time), and rejects conflicting options.

A `ModelStructure` has the options that define the likelihood. Its `ar1_spec` is None unless the
model has a latent AR(1) process. The density "ald" is the asymmetric Laplace, a working likelihood
for one quantile, whereas "flexible" and "normal" describe the residuals. *Chain effects* are the
covariates' effects on the initial and transition probabilities: "ordered" has one for each column,
and "free" one for each column and transition. The *panel* has the encoded fitted rows, and a *step*
is a subject's occasion, from 0.
"""

from collections.abc import Iterable
from copy import replace

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike

from .._diagnostics import format_count, format_values
from .._hmm.densities.registry import REGISTRY
from .._hmm.densities.skewed_t import AR1_DENSITIES
from .._hmm.model import MarkovModel, Model
from .._hmm.panel import Panel, get_row_weights
from .._hmm.structure import (
    CHAIN_EFFECTS,
    GRID_POINT_COUNT,
    TRANSITION_PATTERNS,
    UNBOUNDED,
    AllowedTransitions,
    AR1Spec,
    ModelStructure,
)
from .._typing import Array, States
from .._validation import (
    validate_bounds,
    validate_choice,
    validate_class_count,
    validate_flag,
    validate_sequence,
    validate_states,
)
from ..exceptions import InputError
from .config import ModelConfig
from .dataset import Dataset
from .formula.formulas import Formulas
from .study.time_arguments import is_keyword

# The most free effects that transition_formula may have. Their number grows as states squared.
MAX_CHAIN_EFFECTS = 1000
# A formula has a time trend if it explains this proportion of time's within-subject variance.
_MIN_TREND_R_SQUARED = 0.9
# With fewer subjects, and so fewer first visits, a drift (a time trend in the mean of the AR(1)
# process) is confounded with the intercept.
_MIN_DRIFT_SUBJECTS = 10
# Below each of these results of `_compute_change_ratio`, the grid of an AR(1) process gains half of
# its usual intervals. That grid cannot describe a ratio below 0.24, and is coarse up to 0.4.
_GRID_THRESHOLDS = (0.4, 0.24)


def parse_structure(config: ModelConfig) -> ModelStructure:
    """Validate the options of `config` that do not refer to the data.

    `bounds` are the limits at which the response is censored. `replace_states` sets the number of
    states, or for "continuous" the AR(1) process.
    """
    states = validate_states(config.states)
    density = config.density
    if density is None:
        density = "flexible" if states == "continuous" else "ald"
    validate_choice("density", density, list(REGISTRY))
    bounds = validate_bounds(config.bounds)
    if bounds != UNBOUNDED and density not in ("flexible", "normal"):
        raise InputError(
            f"bounds requires density='flexible' or 'normal', not {density!r}, because the "
            "probability of censoring at a bound depends on the shape of the error density."
        )
    structure = ModelStructure(
        class_count=validate_class_count(config.dropout_classes),
        class_transitions=validate_flag("class_transitions", config.class_transitions),
        class_initial=validate_flag("class_initial", config.class_initial),
        chain_effects=validate_choice("chain_effects", config.chain_effects, CHAIN_EFFECTS),
        allowed_transitions=_parse_allowed_transitions(config.allowed_transitions, states),
        density=density,
        state_scales=validate_flag("state_scales", config.state_scales),
        is_continuous_time=is_keyword(config.step, "continuous"),
        bounds=bounds,
    )
    return structure.replace_states(states)


def _parse_allowed_transitions(value: ArrayLike | None, states: States) -> AllowedTransitions:
    """Return None, the name of a pattern, or a square table of booleans as nested tuples.

    A pattern is a name such as "adjacent". Entry [i][j] of a table allows the transition from state
    i to state j. A DataFrame that is labeled 1 to `states` is read by its labels.
    """
    if value is None:
        return None
    if states == "continuous":
        return "adjacent"  # A placeholder: `_validate_ar1_options` rejects every value.
    if isinstance(value, str):
        return validate_choice("allowed_transitions", value, TRANSITION_PATTERNS)
    labels = list(range(1, states + 1))
    if isinstance(value, pd.DataFrame) and set(value.index) == set(value.columns) == set(labels):
        value = value.loc[labels, labels]
    table = np.array(value, dtype=object)
    if table.shape != (states, states):
        raise InputError(
            f"allowed_transitions must be {format_values(TRANSITION_PATTERNS)} or a "
            f"{states} x {states} array, since states={states}; got the shape {table.shape}."
        )
    invalid_entries = [entry for entry in table.flat if entry is pd.NA or entry not in (0, 1)]
    if invalid_entries:
        raise InputError(
            "allowed_transitions must contain only True and False; got "
            f"{format_values(invalid_entries, 2)}."
        )
    mask = table.astype(bool)
    empty_rows = np.flatnonzero(~mask.any(axis=1))
    if len(empty_rows):
        raise InputError(
            f"allowed_transitions allows no transition from state {format_values(empty_rows + 1)}. "
            "For an absorbing state, allow the transition to itself."
        )
    return tuple(map(tuple, mask.tolist()))


def resolve_formulas(formulas: Formulas, structure: ModelStructure) -> Formulas:
    """Validate `formulas` against `structure`, and apply the defaults that depend on it."""
    if structure.is_continuous_time and formulas.transition_formula is not None:
        raise InputError(
            "With step='continuous', the transitions take no covariates. Omit transition_formula, "
            "or use discrete time, with step= or visits= alone."
        )
    if structure.ar1_spec is not None:
        _validate_ar1_options(structure, formulas)
        if patsy.INTERCEPT not in formulas.terms["fixed"]:
            # Otherwise the default state_formula would restore the intercept that was removed.
            formulas = replace(formulas, state_formula="0")
    if structure.density == "flexible" and formulas.scale_formula is None:
        # By default, this density's scale depends on the terms of the main formula.
        return formulas.copy_terms_to_scale()
    return formulas


def _validate_ar1_options(structure: ModelStructure, formulas: Formulas) -> None:
    """Raise an `InputError` for the first option that a latent AR(1) process does not support."""
    if structure.density not in AR1_DENSITIES:
        conflict = (
            f"density={structure.density!r}: the latent AR(1) process requires a density that "
            "describes the residuals. Omit density, or use 'normal'"
        )
    elif structure.allowed_transitions is not None:
        conflict = (
            "allowed_transitions: the latent AR(1) process has no states. Omit it, or pass a "
            "number of states"
        )
    elif structure.state_scales:
        conflict = "state_scales: the residual scale already depends on the latent process. Omit it"
    elif formulas.get_slope_terms("state"):
        conflict = (
            f"state_formula={formulas.state_formula!r}: only the intercept varies with the latent "
            "AR(1) process. Put the terms in the formula or in class_formula"
        )
    elif structure.chain_effects == "free":
        conflict = (
            "chain_effects='free': a term shifts the latent AR(1) process, and has no separate "
            "effect on each transition. Omit it"
        )
    else:
        return
    raise InputError(f"states='continuous' is incompatible with {conflict}.")


def parse_state_grid(states: States | Iterable[States]) -> list[States]:
    """Validate the `states` of `LQHMM.select`, and sort them with "continuous" last."""
    values = validate_sequence("states", states, validate_states)
    return sorted(values, key=lambda value: np.inf if value == "continuous" else value)


def validate_transitions(structure: ModelStructure, model: Model) -> None:
    """Require that `allowed_transitions` suits the number of states and any free effects.

    The number of free effects is also limited. Only a model with hidden states is checked.

    `transition_mask` is True for an allowed transition, and `transition_term_count` is the number
    of columns of the transition design. `has_effects` means that covariates affect the initial or
    the transition probabilities.
    """
    if not isinstance(model, MarkovModel):
        return
    chain = model.chain
    table = structure.allowed_transitions
    if isinstance(table, tuple) and len(table) != chain.state_count:
        raise InputError(
            f"allowed_transitions is a table for {format_count(len(table), 'state')}, not "
            f"{chain.state_count}. To compare numbers of states, use 'adjacent', 'down' or 'up'."
        )
    if chain.has_ordered_effects or not chain.has_effects:
        return
    if chain.transition_term_count and not chain.transition_mask.diagonal().all():
        raise InputError(
            "chain_effects='free' compares each transition with remaining in the same state, so "
            "allowed_transitions must allow every state's transition to itself."
        )
    # The number of effects of one design column, times the number of columns.
    effect_count = chain.transition_logit.effect_count * chain.transition_term_count
    if effect_count > MAX_CHAIN_EFFECTS:
        raise InputError(
            f"transition_formula has {effect_count:,} free effects, which exceeds the limit of "
            f"{MAX_CHAIN_EFFECTS:,}. Use chain_effects='ordered', or fewer terms."
        )


def resolve_ar1_settings(structure: ModelStructure, dataset: Dataset) -> ModelStructure:
    """Set the time scale, the drift and the grid of a latent AR(1) process from `dataset`.

    Time gaps are measured in units of their median. The process gets a drift if the formula has
    no time trend. A structure with hidden states is returned unchanged.

    The settings are the median gap and, in discrete time, the relative gap before each step and the
    number of transitions. Without planned visits, every gap is 1.

    A *drift* is a time trend in the mean of the process. It captures the trend that the formula
    omits, and needs `_MIN_DRIFT_SUBJECTS` subjects. `panel.time_gaps` has the time since each
    subject's previous step, and `time_grid.visits` the planned visit times as floats.
    """
    if structure.ar1_spec is None:
        return structure
    # Validate again, since `ModelSpec.resize_model` may have replaced hidden states by the process.
    _validate_ar1_options(structure, dataset.model_frame.formulas)
    panel = dataset.panel
    if structure.is_continuous_time:
        assert panel.time_gaps is not None
        gaps = panel.time_gaps[panel.time_gaps > 0]
        settings = AR1Spec(float(np.median(gaps)) if len(gaps) else 1.0)
        times = dataset.row_times
    else:
        visits = dataset.study.time_grid.visits
        gaps = np.diff(visits) if len(visits) > 1 else np.ones(1)
        median_gap = float(np.median(gaps))
        relative_gaps = gaps / median_gap
        last_step = int(panel.step.max())
        # Rounding removes floating-point error, so that equal gaps compare as equal.
        settings = AR1Spec(median_gap, tuple(relative_gaps.round(9).tolist()), last_step)
        # Steps beyond the listed gaps repeat the last one.
        step_gaps = np.take(relative_gaps, range(last_step), mode="clip")
        step_times: Array = np.r_[0, step_gaps.cumsum()]
        times = step_times[panel.step]
    has_drift = _is_trend_omitted(dataset, times) and panel.subject_count >= _MIN_DRIFT_SUBJECTS
    refinement_count = int(np.sum(_compute_change_ratio(panel) < np.array(_GRID_THRESHOLDS)))
    point_count = GRID_POINT_COUNT + refinement_count * (GRID_POINT_COUNT // 2)
    settings = settings._replace(has_drift=has_drift)
    return structure._replace(state_count=point_count, ar1_spec=settings)


def _compute_change_ratio(panel: Panel) -> float:
    """Return how much the responses change within subjects, relative to their dispersion.

    It is the mean absolute difference between a subject's successive least-squares residuals, over
    the mean absolute residual. Both are weighted, and the differences are centered, since a drift
    can describe their mean. Without repeated responses or without residuals, it is 1.
    """
    weights = get_row_weights(panel)
    design = np.vstack([np.ones(panel.row_count), panel.design[panel.distinct_columns]])
    design /= np.abs(design).max(axis=1, keepdims=True).clip(1e-300)
    y = panel.y - np.median(panel.y)
    root_weights = np.sqrt(weights)
    coef = np.linalg.lstsq((design * root_weights).T, y * root_weights)[0]
    residuals = y - coef @ design
    earlier, later = panel.successive_rows
    if not (len(later) and residuals.any()):
        return 1.0
    changes = residuals[later] - residuals[earlier]
    change_weights = weights[later]
    changes -= np.average(changes, weights=change_weights)
    mean_change = np.average(np.abs(changes), weights=change_weights)
    return float(mean_change / np.average(np.abs(residuals), weights=weights))


def _is_trend_omitted(dataset: Dataset, times: Array) -> bool:
    """Return whether the design fails to explain `times`, of shape (row_count,), within subjects.

    The criterion is the R-squared of `times` on the design columns, all centered within subjects.
    It is False if time never varies within a subject.
    """
    panel = dataset.panel
    # (column_count, row_count), without the class columns that repeat a state column.
    design = panel.design[panel.distinct_columns]
    variables = np.array([times, *design], dtype=float)
    for values in variables:
        subject_means = np.bincount(panel.subject, values) / panel.rows_per_subject
        values -= subject_means[panel.subject]
        values /= max(np.linalg.norm(values), 1e-300)
    # Each variable now has unit norm, or is 0, so that the cutoff below does not depend on units.
    # With t the times and X the design, the explained sum of squares is t'X pinv(X'X) X't, and the
    # total is t't. The cutoff 1e-10 drops collinear directions, such as the centered intercept.
    gram = variables @ variables.T
    cross_products = gram[0, 1:]
    inverse = np.linalg.pinv(gram[1:, 1:], 1e-10, hermitian=True)
    return bool(cross_products @ inverse @ cross_products < _MIN_TREND_R_SQUARED * gram[0, 0])
