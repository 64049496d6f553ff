"""Check a solution against the responses: ties, calibration, and the error density.

`posterior` is the result of the E-step for one parameter set, multiplied by the subjects' weights.

Its arrays have a leading batch axis of length 1, which ``[0]`` removes. `row_weights[0]` is
(class_count, state_count, row_count), and `errors[0]` has the residuals in each class and state,
divided by their scale. A *component* is one combination of a latent class and a hidden state.

*Jitter* is noise that the user adds to break ties. `find_tie_remedy` returns better advice if the
ties have a known cause, such as values carried forward or a floor that `emission.bounds` (the
censoring limits) omits, and otherwise None.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from ..._data.checks.responses import MAX_COARSE_VALUE_COUNT, find_tie_remedy
from ..._data.dataset import Dataset
from ..._diagnostics import Diagnostic, format_values, join_phrases
from ..._hmm.chunks import split_panel
from ..._hmm.model import MarkovModel, Model
from ..._hmm.panel import Panel, get_row_weights
from ..._hmm.parameters import MarkovParams, ModelParams
from ..._hmm.posterior import Posterior, compute_predicted_weights, run_forward_pass
from ..._hmm.quantile_regression import compute_check_loss
from ..._optimize.estimator import Estimator
from ..._optimize.standardization import compute_tie_proportions
from ..._typing import Array

#: The limits of a score statistic with 2 degrees of freedom, and of that statistic per row.
_MAX_LAPLACE_CHI2 = 16.0  # p = 0.0003
_MAX_LAPLACE_DEPARTURE = 0.005  # normal errors have a departure of 0.05


def check_exact_fit(dataset: Dataset, model: Model, posterior: Posterior) -> Iterator[Diagnostic]:
    """Warn if the states can match the responses exactly, so that the likelihood is unbounded.

    Two heuristics detect it. The fit is *exact* if, beyond the one row that each coefficient can
    interpolate, over half of the rows have a standardized error near 0. The response is *coarse* if
    it has at most `MAX_COARSE_VALUE_COUNT` distinct values (or two for each component, if that is
    more), and at least three rows for each value on average. That matters only with several
    components, each of which can then concentrate on one value.
    """
    y = dataset.panel.y
    name = dataset.metadata.response_name
    occupancy = posterior.row_weights[0]
    # The expected number of rows whose error is within a thousandth of the scale.
    exact_count = (occupancy * (np.abs(posterior.errors[0]) < 1e-3)).sum()
    # `layout.size` is the number of coefficients of the location.
    is_exact = exact_count > (occupancy.sum() + model.layout.size) / 2
    value_count = len(np.unique(y))
    # `layout.indices` is (class_count or 1, state_count, column_count), so this counts the
    # components that have their own locations.
    component_count = model.layout.indices[..., 0].size
    max_value_count = min(max(MAX_COARSE_VALUE_COUNT, 2 * component_count), len(y) / 3)
    is_coarse = component_count > 1 and value_count <= max_value_count
    # An exact fit with over three rows per distinct value is attributed to the ties.
    if is_coarse or (is_exact and value_count < len(y) / 3):
        remedy = find_tie_remedy(dataset, model.emission.bounds) or (
            "Use fewer states, add uniform jitter, or use a model for discrete data."
        )
        yield Diagnostic(
            "few values",
            "FitWarning",
            f"The response {name!r} has so few distinct values ({value_count}) that the states can "
            f"match them exactly, which inflates the likelihood and distorts the slopes. {remedy}",
        )
    elif is_exact:
        yield Diagnostic(
            "exact fit",
            "FitWarning",
            f"The model fits most values of {name!r} exactly, so sigma and the likelihood are not "
            "meaningful. Look for tied responses, or a covariate that determines the response.",
        )


def check_density_width(
    dataset: Dataset,
    model: MarkovModel,
    params: MarkovParams,
    posterior: Posterior,
    estimator: Estimator,
) -> Iterator[Diagnostic]:
    """Warn if part of a row's error density is not much wider than the responses' rounding.

    A state with its own scale, or one normal of a mixture density, can inflate the likelihood by
    collapsing on tied responses. The fit therefore limits its SD to about `rounding_sd`, the SD of
    the rounding error. An SD under 1.5 times that, in a component that has any posterior weight, is
    taken to be at the limit. If one number sets the dispersion of all errors (`has_single_scale`),
    no part can collapse by itself.
    """
    emission = model.emission
    if emission.has_single_scale:
        return
    # `rounding_sd` is in the optimizer's standardized units, so the scales are converted to those.
    standardized_panel = estimator.problem.panel
    standardized_params = estimator.to_standard(params).emission
    # `scale_design` has the covariates of `scale_formula`.
    scales = emission.compute_scales(standardized_params, standardized_panel.scale_design)
    # The SD of the density's narrowest part, for each component and row. `compute_min_sd` gives it
    # for a scale of 1, from the density's shape parameters (`shape` is not an array's shape here).
    widths = scales * emission.density.compute_min_sd(standardized_params.shape[0])
    if (posterior.row_weights * (widths < 1.5 * standardized_panel.rounding_sd)).any():
        remedy = find_tie_remedy(dataset, emission.bounds) or (
            "Add uniform jitter of the width of the rounding, or use fewer states, or a constant "
            "scale."
        )
        yield Diagnostic(
            "narrow density",
            "FitWarning",
            "Part of the error density has collapsed on tied or isolated values of "
            f"{dataset.metadata.response_name!r}, and its width is at the lower limit. The "
            "likelihood and the criteria are inflated, and the scales are not meaningful. "
            f"{remedy}",
        )


def check_zero_coefficients(
    dataset: Dataset, model: Model, params: ModelParams, coef: Array
) -> Iterator[Diagnostic]:
    """Report the fixed effects in `coef`, (1, coefficient_count), that ties make exactly 0.

    A quantile regression interpolates some responses, so tied ones can give a slope of exactly 0. A
    coefficient counts as 0 if its largest contribution to any row is negligible relative to the
    error scale sigma. The category "" shows the message only in the summary.
    """
    # The fixed effects are those that all states and classes share. They come first in `coef`, and
    # their design is the first of `location_designs`.
    names = dataset.metadata.columns["fixed"]
    fixed_design = dataset.panel.location_designs[0]  # (fixed column count, row_count)
    max_effects = np.abs(coef[0, : len(names)]) * np.abs(fixed_design).max(axis=1)
    is_zero = max_effects < 1e-10 * params.emission.sigma.mean()
    if is_zero.any():
        remedy = find_tie_remedy(dataset, model.emission.bounds) or (
            "Adding uniform jitter of the width of their rounding removes the ties."
        )
        yield Diagnostic(
            "tied responses",
            "",
            f"The estimate for {format_values(np.compress(is_zero, names), 8)} is exactly 0, "
            f"because the fit passes through tied responses. {remedy}",
        )


def check_laplace_errors(model: MarkovModel, posterior: Posterior) -> Iterator[Diagnostic]:
    """Report residuals whose departure from the Laplace density is both significant and large.

    Under the asymmetric Laplace density, each row's check loss is exponential on either side of 0.
    One score tests its tail: the second Laguerre polynomial of the loss. The other tests a
    difference between the sides: the centered loss times the standardized indicator of a negative
    error. Both have variance 1, and neither depends on the fitted location or scale. The departure
    is their statistic, with 2 degrees of freedom, divided by the number of rows.

    A two-stage model does not rely on that density. Nor does one with one state and one class,
    which is ordinary quantile regression.
    """
    if model.is_two_stage or model.state_count == model.class_count == 1:
        return
    q = model.emission.quantile_level
    weights = posterior.row_weights
    loss = np.minimum(compute_check_loss(posterior.errors, q), 10)  # no outlier may dominate
    side = ((posterior.errors < 0) - q) / np.sqrt(q * (1 - q))
    tail_score = loss**2 / 2 - 2 * loss + 1
    side_score = (loss - 1) * side
    means = [(weights * score).sum() / weights.sum() for score in (tail_score, side_score)]
    departure = np.square(means).sum()
    chi2 = departure * weights.shape[-1]
    if chi2 > _MAX_LAPLACE_CHI2 and departure > _MAX_LAPLACE_DEPARTURE:
        affected = []
        if model.state_count > 1:
            affected += ["the state coefficients", "the probabilities of the chain"]
        if model.class_count > 1:
            affected.append("the classes")
        yield Diagnostic(
            "not Laplace",
            "",
            f"The residuals are clearly not Laplace. That can bias {join_phrases(affected)} by "
            "more than their intervals allow, and make the criteria prefer too large a model. "
            "Fixed effects are the least affected. Compare with density='flexible'.",
        )


def compute_proportions_below(
    panel: Panel, model: Model, params: ModelParams, quantiles: Sequence[float]
) -> Array:
    """Return the weighted proportion of responses below each one-step-ahead quantile.

    A response is below its q quantile if its predictive CDF is less than q, which a calibrated
    model makes true of a proportion q. The result has shape (quantile_count,).

    The CDF is a mixture over components. The state probabilities are given the class and the
    earlier responses. The class probabilities are the posterior given all of the subject's data, so
    with several classes the prediction is only approximately one step ahead.
    """
    counts = np.zeros(len(quantiles))
    # A chunk is the panel of a subset of the subjects, which limits the size of the arrays.
    for _, chunk in split_panel(panel):
        forward_result = run_forward_pass(chunk, model, params)
        # Unnormalized state probabilities given the earlier rows, (class_count, state_count,
        # cell_count). A *cell* is one step (discrete time) of one subject, with or without a row.
        probabilities = compute_predicted_weights(forward_result)[0]
        # Each cell's subject index, from the pair (subjects, steps).
        cell_subjects = chunk.list_cells()[0]
        class_probabilities = forward_result.class_probabilities[0][:, None, cell_subjects]
        # Normalize the states within each class, and multiply by the class probabilities.
        probabilities *= class_probabilities / probabilities.sum(axis=1, keepdims=True)
        # `u` has the standardized errors, and `shape` the density's shape parameters.
        component_cdf = model.density.cdf(forward_result.errors.u[0], params.emission.shape[0])
        # `to_rows` selects the cells that have a row, so the result is (row_count,).
        predictive_cdf = (chunk.to_rows(probabilities) * component_cdf).sum(axis=(0, 1))
        counts += np.greater.outer(quantiles, predictive_cdf) @ get_row_weights(chunk)
    # The divisor is the total sampling weight of the rows.
    return counts / panel.sum_weighted(panel.rows_per_subject)


def check_calibration(panel: Panel, q: float, proportion_below: float) -> Iterator[Diagnostic]:
    """Warn if `proportion_below`, of responses under their fitted `q` quantile, is far from `q`.

    The tolerance is sqrt(q (1 - q)) (0.3 + 3 / sqrt(n)) for an effective row count n, plus the
    largest proportion of tied responses, since those can all lie on either side.

    The formula is three binomial standard errors, plus a heuristic margin that does not shrink with
    n, so that only a gross failure is reported. Kish's n is sum(weights) ** 2 / sum(weights ** 2).
    """
    weights = get_row_weights(panel)
    tolerance = np.sqrt(q * (1 - q)) * (0.3 + 3 * np.linalg.norm(weights) / weights.sum())
    excess = abs(proportion_below - q) - tolerance
    # The first condition only saves computing the proportion of each distinct response.
    if excess > 0 and excess > compute_tie_proportions(panel).max():
        yield Diagnostic(
            "miscalibrated",
            "FitWarning",
            f"{proportion_below:.0%} of the responses lie below their fitted {q:g} quantile, so "
            "the fit has failed. Look for values on another scale, such as codes or other units. "
            "Otherwise transform the response, or let the scale vary with scale_formula.",
        )
