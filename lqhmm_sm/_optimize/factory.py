"""Choose the estimator and the precision for a model, from the type of its latent process."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._hmm.model import AR1Model, MarkovModel, Model
from .._hmm.panel import Panel
from .._hmm.parameters import ModelParams
from .._typing import Array
from .ar1_estimator import AR1Estimator
from .em_estimator import EMEstimator, TwoStageEstimator
from .estimator import Estimator
from .problem import MarkovProblem, Problem
from .standardization import standardize_panel


def create_estimator(panel: Panel, model: Model) -> Estimator[Any]:
    """Standardize `panel`, and return the estimator of `model` for it.

    A latent AR(1) process is fitted by BFGS, and a Markov chain by EM. With Laplace errors the
    likelihood gives the quantile's coefficients. Other densities are *two-stage*: a quantile
    regression follows, weighted by the posterior probabilities.

    The design has fixed columns, with common coefficients, and then state columns, with
    coefficients by state. The user's design is ``units.design_factor`` times the standardized one.
    """
    standardized, units = standardize_panel(panel, model)
    if isinstance(model, AR1Model):
        return AR1Estimator(Problem(standardized, model), units)
    assert isinstance(model, MarkovModel)
    # The third count is that of the columns whose coefficients vary by class.
    fixed_count, state_column_count, _ = panel.column_counts
    state_columns = slice(fixed_count, fixed_count + state_column_count)
    state_factor = units.design_factor[state_columns, state_columns]
    # States are ordered by their first coefficient in the user's units. Coefficients transform by
    # the inverse factor, whose first column gives that one, up to a shift and a positive scale.
    sort_key_weights = np.linalg.inv(state_factor)[:, :1].ravel()
    # The standardized response is the pooled regression's scaled residual, so these standardized
    # coefficients cancel that regression: the user's fixed coefficients are then 0.
    null_fixed_coef = -units.pooled_coef[:fixed_count] / units.response_scale
    estimator_class = TwoStageEstimator if model.is_two_stage else EMEstimator
    problem = MarkovProblem(standardized, model, sort_key_weights, null_fixed_coef)
    return estimator_class(problem, units)


def bind_panel(
    function: Callable[[Panel, Model, ModelParams], Array], panel: Panel, model: Model
) -> Callable[[ModelParams], Array]:
    """Return `function` of the parameters alone. It must not depend on the response's units.

    A latent AR(1) process has many states, so it is standardized and evaluated in single precision.

    `function` maps (panel, model, params) to an array such as the posterior state probabilities.
    The returned callable takes parameters in the user's units. The states of an AR(1) process are
    the points of its grid.

    The AR(1) data are standardized once here, and not on each of the callable's calls.
    """
    if not isinstance(model, AR1Model):
        return partial(function, panel, model)
    estimator = create_estimator(panel, model)
    single_precision_panel = estimator.problem.single_precision.panel
    return lambda params: function(single_precision_panel, model, estimator.to_standard(params))
