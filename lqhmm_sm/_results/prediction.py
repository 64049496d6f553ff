"""Predicted quantiles, their calibration and crossings, and trajectories along a profile.

`which` selects what a prediction is conditional on: the subject's earlier responses ("onestep"),
none of them ("marginal"), or point estimates of the latent class and state given all of them
("smoothed"). Those are the most probable ones, except that a latent AR(1) process takes its
posterior mean. The *panel* is the fitted rows in the model's order. `dataset.row_order` lists them
in the order of the user's input, whose labels are `dataset.row_index`.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from .._data.checks.responses import check_predicted_range, validate_response_range
from .._data.newdata import PredictionData, as_new_frame, get_training_data, read_prediction_data
from .._diagnostics import Diagnostic, attach_to_errors, emit_warnings
from .._hmm.structure import compare_to_bounds
from .._inference.fit import Fit
from .._prediction.calibration import summarize_calibration
from .._prediction.forecast import predict_one_step, predict_smoothed
from .._prediction.mixture import Mixture
from .._prediction.row_groups import group_rows
from .._prediction.trajectory import CovariateProfile
from .._typing import ByRow, Frame, Grouping
from .._validation import validate_choice, validate_probability
from ..exceptions import InputError

_CROSSING_TOLERANCE = 1e-9  # relative to the smallest error scale


def predict_quantiles(
    levels_by_fit: Mapping[Fit, list[float]],
    exog: Frame | None,
    groups: Grouping | None,
    time: ByRow | None,
    which: str,
) -> pd.DataFrame:
    """Return a column of predictions for each quantile level of each fit.

    The fits must share their data. `exog` has the rows to predict, by default the fitted ones, and
    `groups` and `time` give their subjects and times. The result has the index of those rows.
    """
    validate_choice("which", which, ("onestep", "marginal", "smoothed"))
    spec = next(iter(levels_by_fit)).spec
    dataset = spec.dataset
    diagnostics: list[Diagnostic] = []
    # `query` has the encoded rows, and `output_rows` the row of the result for each. A value of
    # len(index) or more marks a fitted row that is included only as a subject's history.
    if exog is not None:
        frame = as_new_frame(dataset, exog, "exog")
        index = frame.index
        with attach_to_errors(diagnostics):
            query, output_rows = read_prediction_data(
                dataset, frame, groups, time, which == "smoothed", diagnostics
            )
    elif groups is None and time is None:
        index = dataset.row_index
        query = get_training_data(dataset)
        output_rows = dataset.row_order.argsort()
    else:
        raise InputError("groups and time describe the rows of exog, but exog was not given.")
    requested = np.flatnonzero(output_rows < len(index))  # The other rows are fitted history.
    output_rows = output_rows[requested]
    # `bounds` is the floor and the ceiling at which responses are censored, infinite by default.
    validate_response_range(query.rows.y[requested], spec.structure.bounds, index[output_rows])
    emit_warnings(diagnostics)

    columns = {q: np.full(len(index), np.nan) for levels in levels_by_fit.values() for q in levels}
    if len(requested):
        for fit, levels in levels_by_fit.items():
            distribution = _predict_distribution(fit, query, which).select_rows(requested)
            for q in levels:
                columns[q][output_rows] = distribution.compute_quantiles(q)
    predictions = np.concatenate(list(columns.values()))
    # Warn of predictions beyond an end of the responses' range at which many responses are tied,
    # which suggests a floor or a ceiling that the model lacks.
    emit_warnings(check_predicted_range(dataset, spec.structure.bounds, predictions))
    return pd.DataFrame(columns, index.copy()).rename_axis(columns="q")


def _predict_distribution(fit: Fit, query: PredictionData, which: str) -> Mixture:
    """Return the predictive distribution of each row of `query`.

    It is a mixture of the error density over the states and classes, or for "smoothed" a single
    component. `query.rows` has the rows to predict, encoded as the panel is.
    """
    # With every response missing, a one-step forecast is conditional on none.
    if which == "marginal":
        missing_responses = np.full(len(query.rows.y), np.nan)
        query = query._replace(rows=query.rows.replace_response(missing_responses))
    predict = predict_smoothed if which == "smoothed" else predict_one_step
    return predict(fit.dataset, fit.estimate.model, fit.estimate.params, query)


def evaluate_calibration(
    fit: Fit, by: ByRow | None, bins: int | None, alpha: float, which: str
) -> pd.DataFrame:
    """Return the table of `LQHMMResults.calibration`.

    For each group of `by`, cut into `bins` if requested, it has the proportion of responses below
    their predicted quantile, with limits at level 1 - `alpha`. That should be near the level q.
    """
    dataset = fit.dataset
    q = fit.estimate.q
    alpha = validate_probability("alpha", alpha)
    group_index, labels = group_rows(dataset, by, bins)
    if validate_choice("which", which, ("onestep", "marginal")) == "onestep":
        predictions = fit.in_sample.one_step_forecasts.quantiles
    else:
        distribution = _predict_distribution(fit, get_training_data(dataset), which)
        predictions = distribution.compute_quantiles(q)
    # A response that is on a bound up to rounding must tie with a prediction on that bound.
    y = dataset.panel.y
    low, high = fit.spec.structure.bounds
    # `compare_to_bounds` codes the lower bound as -1, the interior as 0, and the upper bound as 1.
    responses = np.choose(compare_to_bounds(y, (low, high)) + 1, [low, y, high])
    columns = summarize_calibration(dataset, responses, predictions, q, group_index, alpha)
    return pd.DataFrame(columns, labels)


def tabulate_trajectory(fit: Fit, profile_data: Frame, alpha: float) -> pd.DataFrame:
    """Return the table of `LQHMMResults.trajectory`.

    A *profile* is the covariates of a hypothetical subject, with a row for each time. Each row gets
    its quantile, percentile bootstrap limits, and "remaining": the weighted proportion of subjects
    still in the study.
    """
    alpha = validate_probability("alpha", alpha)
    dataset = fit.dataset
    diagnostics: list[Diagnostic] = []
    frame = as_new_frame(dataset, profile_data, "profile")
    profile = CovariateProfile.from_frame(
        dataset, fit.estimate.model, fit.estimate.q, frame, diagnostics
    )
    # `profile_diagnostics` warn that a trajectory omits any part of a covariate's effect that the
    # hidden states have absorbed.
    emit_warnings([*diagnostics, *fit.in_sample.profile_diagnostics])
    fitted_subjects = slice(dataset.study.fitted_count)  # They come first in the study.
    # The lambda is evaluated at the estimate and at each replicate, with that resample's weights.
    # Those also cover subjects without a fitted row, which the slice drops.
    columns = fit.tabulate_statistic(
        lambda params, weights: profile.compute_quantiles(params, weights[fitted_subjects]), alpha
    )
    # Add "remaining" and, in discrete time, each row's step and any planned visit.
    columns |= profile.timeline.tabulate_rows(fit.sampling_weights[fitted_subjects])
    return pd.DataFrame(columns, frame.index.copy())


def tabulate_crossings(fits: Sequence[Fit]) -> pd.DataFrame:
    """Return the table of `QuantileResults.crossing`, for `fits` in increasing order of level.

    It has a row wherever the one-step quantile at one level exceeds that at the next, by "gap".
    """
    dataset = fits[0].dataset
    levels = np.array([fit.estimate.q for fit in fits])
    quantiles = np.array(
        [fit.in_sample.one_step_forecasts.quantiles[dataset.row_order] for fit in fits]
    )
    gaps = -np.diff(quantiles, axis=0).T  # (row_count, level_count - 1), in the input's order
    # Ignore rounding error. `sigma` has the error scales, which are in the response's units.
    tolerance = _CROSSING_TOLERANCE * fits[0].estimate.params.emission.sigma.min()
    row_index, level_index = np.nonzero(gaps > tolerance)
    panel_rows = dataset.row_order[row_index]
    subjects = dataset.panel.subject[panel_rows]
    # The visit of each panel row, or in continuous time its time, as the user would name it.
    visits = dataset.study.label_rows(dataset.input_rows)
    columns = {
        "group": dataset.ids[subjects],
        "visit": visits.array[panel_rows],
        "q_low": levels[level_index],
        "q_high": levels[level_index + 1],
        "gap": gaps[row_index, level_index],
    }
    return pd.DataFrame(columns, dataset.row_index[row_index])
