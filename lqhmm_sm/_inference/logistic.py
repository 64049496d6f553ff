"""Stratified logistic regression, for many columns of weights at once.

The last axis of every weight array has one column for each resample in a batch.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._hmm.numerics import solve_newton_step
from .._typing import Array
from .weighted_sums import compute_gram

_MAX_ITERATIONS = 25  # a separated coefficient grows by about 1 in each iteration
_MAX_STEP_LENGTH = 2.0  # in log odds


class LogisticFit(NamedTuple):
    """The coefficients of `fit_logistic`.

    Attributes
    ----------
    intercepts : (stratum_count, batch_size)
    slopes, last_step : (feature_count, batch_size)
        `last_step` is the final Newton step, which stays large for a separated slope.
    """

    intercepts: Array
    slopes: Array
    last_step: Array

    def predict_probabilities(self, features: Array, strata: sparse.csc_array) -> Array:
        """Return the probability of each row in each resample, (row_count, batch_size).

        `features` is (row_count, feature_count), and `strata` the indicator of each row's stratum,
        (stratum_count, row_count).
        """
        # Compute 1 / (1 + exp(-linear predictor)) in place, in one buffer.
        odds_against = features @ -self.slopes.astype(features.dtype)
        odds_against -= strata.T @ self.intercepts.astype(features.dtype)
        with np.errstate(over="ignore"):  # several times faster than scipy's expit
            np.exp(odds_against, out=odds_against)
        odds_against += 1
        return np.reciprocal(odds_against, out=odds_against)


def fit_logistic(
    features: Array,
    strata: sparse.csc_array,
    outcomes: Array,
    weights: Array,
    start: LogisticFit,
    prior_mean: Array | float = 0.0,
    prior_precision: Array | float = 1e-10,
    tolerance: float = 1e-8,
) -> LogisticFit:
    """Fit a logistic regression with a free intercept for each stratum, by Newton's method.

    The intercepts are eliminated by a Schur complement, so time is linear in their number.

    Parameters
    ----------
    features : (row_count, feature_count)
    strata : (stratum_count, row_count)
        A sparse indicator, with a 1 in each column at that row's stratum. It has no rows in a
        model without intercepts.
    outcomes : (row_count, batch_size or 1)
    weights : (row_count, batch_size)
    start : LogisticFit
    prior_mean, prior_precision : (feature_count,) or float
        The independent normal priors of the slopes. The default is almost flat, and only keeps
        the Hessian invertible.
    tolerance : float
        The iterations end after a step that is shorter than this in every coefficient.
    """
    fit = start
    stratum_count = strata.shape[0]
    feature_count = features.shape[1]
    prior_hessian = np.eye(feature_count) * prior_precision
    # Row j * stratum_count + s has feature j in the rows of stratum s, and 0 elsewhere. One product
    # with it sums every feature within every stratum.
    stratum_features = sparse.csc_array((feature_count * stratum_count, len(features)))
    if stratum_count:
        indices = strata.indices[:, None] + stratum_count * np.arange(feature_count)
        entries = features.ravel(), indices.ravel(), strata.indptr * feature_count
        stratum_features = sparse.csc_array(entries, stratum_features.shape)
    for _ in range(_MAX_ITERATIONS):
        probabilities = fit.predict_probabilities(features, strata)
        residuals = outcomes - probabilities
        residuals *= weights
        # w p (1 - p), each row's weight in the information matrix. `probabilities` is overwritten.
        curvatures = weights * probabilities
        curvatures *= np.subtract(1, probabilities, out=probabilities)

        # The intercepts' Hessian is diagonal. The 1e-10 avoids 0 / 0 in a stratum without weight.
        intercept_gradient = strata @ residuals
        intercept_curvature = strata @ curvatures + 1e-10
        cross_shape = feature_count, stratum_count, weights.shape[1]
        cross_terms = (stratum_features @ curvatures).reshape(cross_shape)
        stratum_means = cross_terms / intercept_curvature

        # Eliminating the intercepts centers the features at `stratum_means`, their means weighted
        # by curvature. Solve for the slopes, and then substitute back for the intercepts.
        gradient = residuals.T @ features - (fit.slopes.T - prior_mean) * prior_precision
        gradient -= (stratum_means * intercept_gradient).sum(axis=1).T
        hessian = compute_gram(features, curvatures) + prior_hessian
        hessian -= cross_terms.transpose(2, 0, 1) @ stratum_means.T
        slope_step = solve_newton_step(hessian, gradient).T
        intercept_step = intercept_gradient / intercept_curvature
        intercept_step -= (stratum_means * slope_step[:, None]).sum(axis=0)

        # Shorten each resample's step to `_MAX_STEP_LENGTH`, since Newton's method can overshoot.
        step_length = np.abs(np.vstack([slope_step, intercept_step])).max(axis=0)
        damping = 1 / np.maximum(1, step_length / _MAX_STEP_LENGTH)
        intercepts = fit.intercepts + damping * intercept_step
        fit = LogisticFit(intercepts, fit.slopes + damping * slope_step, slope_step)
        if step_length.max() < tolerance:
            break
    return fit
