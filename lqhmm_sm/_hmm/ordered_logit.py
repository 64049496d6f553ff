"""The ordered logit ``P(class <= g) = expit(eta[g])``, with ``eta[g] = thresholds[g] + v' slopes``.

`thresholds` are (batch_size, class_count - 1), and `slopes` are (batch_size, term_count). `terms`
are v, (point_count, term_count), and `counts` are (batch_size, class_count, point_count). A middle
class has the probability

    expit(eta[g]) * expit(-eta[g - 1]) * (1 - exp(thresholds[g - 1] - thresholds[g])),

which is accurate far into the tails, unlike the difference of two cumulative probabilities.

A *point* is one subject, or one group of subjects with equal covariates v, and `counts` are its
expected numbers in each latent class. An *increment* is the difference between consecutive
thresholds. The *batch* axis indexes parameter sets that are processed together, such as starts or
resamples.
"""

import numpy as np
from scipy.special import expit, log_expit

from .._typing import Array
from .numerics import get_diagonals, solve_newton_step
from .parameters import MembershipParams

_MIN_INCREMENT = 1e-9  # between thresholds; an empty class converges to it
_MAX_STEP = 4.0  # in any one parameter
_MAX_BACKTRACK_COUNT = 8


def compute_class_log_probabilities(params: MembershipParams, terms: Array) -> Array:
    """Return the log probability of each class, (batch_size, class_count, point_count).

    The first class has only the first factor of the module's formula, and the last class only the
    second. A single class has no thresholds, and a log probability of 0.
    """
    batch_size, threshold_count = params.thresholds.shape
    log_probabilities = np.zeros((batch_size, threshold_count + 1, len(terms)))
    if threshold_count:
        eta = _compute_predictors(params, terms)
        log_probabilities[:, :-1] = log_expit(eta)
        log_probabilities[:, 1:] += log_expit(-eta)
    if threshold_count > 1:
        width_factors = -np.expm1(-np.diff(params.thresholds))
        log_probabilities[:, 1:-1] += np.log(width_factors)[..., None]
    return log_probabilities


def compute_threshold_scores(
    params: MembershipParams, terms: Array, counts: Array
) -> tuple[Array, Array]:
    """Return the log-likelihood's slope and curvature in eta, from the two expit factors.

    Both are (batch_size, class_count - 1, point_count).

    Each eta[g] appears in class g through ``expit(eta)``, and in class g + 1 through
    ``expit(-eta)``, so it acts as a binary logit between those two. The curvature is minus the
    second derivative.
    """
    cumulative = expit(_compute_predictors(params, terms))
    fitted_counts = (counts[:, :-1] + counts[:, 1:]) * cumulative
    return counts[:, :-1] - fitted_counts, fitted_counts * (1 - cumulative)


def take_newton_step(
    params: MembershipParams, terms: Array, counts: Array, ridge: Array
) -> MembershipParams:
    """Take one Newton step, shortened until it does not decrease the objective.

    The objective is the log-likelihood of `counts` minus ``ridge * |slopes|**2 / 2``, where `ridge`
    is (batch_size,). There must be at least two classes.
    """
    threshold_count = params.thresholds.shape[1]

    def unpack_params(values: Array) -> MembershipParams:
        """Split `values`, (batch_size, parameter_count), into the thresholds and the slopes."""
        return MembershipParams(values[:, :threshold_count], values[:, threshold_count:])

    def compute_objective(values: Array) -> Array:
        """Return the penalized log-likelihood at `values`, (batch_size,)."""
        trial_params = unpack_params(values)
        log_probabilities = compute_class_log_probabilities(trial_params, terms)
        penalty = ridge / 2 * np.square(trial_params.slopes).sum(axis=1)
        return (counts * log_probabilities).sum(axis=(1, 2)) - penalty

    current = np.hstack(params)
    # The objective is negative, so this allows a decrease of the size of rounding error.
    min_objective = compute_objective(current) * (1 + 1e-13) - 1e-13
    step = _solve_newton_step(params, terms, counts, ridge[:, None])
    # Cap the step, which is huge where the curvature is almost 0, as under separation.
    relative_length = np.abs(step).max(axis=1, keepdims=True) / _MAX_STEP
    step /= np.maximum(1, relative_length)
    for _ in range(_MAX_BACKTRACK_COUNT):
        trial = current + step
        trial[:, :threshold_count] = order_thresholds(trial[:, :threshold_count])
        is_worse = compute_objective(trial) < min_objective
        if not is_worse.any():
            break
        step[is_worse] /= 3
    # A parameter set for which every trial was worse is left unchanged.
    trial[is_worse] = current[is_worse]
    return unpack_params(trial)


def order_thresholds(thresholds: Array) -> Array:
    """Raise any threshold that does not exceed the previous one.

    Consecutive thresholds then differ by at least `_MIN_INCREMENT`, so every class has a positive
    probability.
    """
    if thresholds.shape[1] < 2:
        return thresholds
    # Without these offsets, the condition is only that the values do not decrease.
    offsets = _MIN_INCREMENT * np.arange(thresholds.shape[1])
    return np.maximum.accumulate(thresholds - offsets, axis=1) + offsets


def _compute_predictors(params: MembershipParams, terms: Array) -> Array:
    """Return eta, (batch_size, class_count - 1, point_count)."""
    return params.thresholds[:, :, None] + (params.slopes @ terms.T)[:, None]


def _solve_newton_step(
    params: MembershipParams, terms: Array, counts: Array, ridge: Array
) -> Array:
    """Return the full Newton step in the thresholds and then the slopes.

    The result is (batch_size, class_count - 1 + term_count), and `ridge` is (batch_size, 1).
    `information` is minus the Hessian of the penalized log-likelihood.
    """
    threshold_count = params.thresholds.shape[1]
    thresholds = slice(threshold_count)
    slopes = slice(threshold_count, None)
    scores, curvatures = compute_threshold_scores(params, terms, counts)
    gradient = np.hstack([scores.sum(axis=2), scores.sum(axis=1) @ terms - ridge * params.slopes])

    information = np.zeros((*gradient.shape, gradient.shape[1]))
    information[:, thresholds, slopes] = curvatures @ terms
    information[:, slopes, thresholds] = information[:, thresholds, slopes].mT
    information[:, slopes, slopes] = (curvatures.sum(axis=1)[:, None] * terms.T) @ terms
    diagonal = get_diagonals(information)
    diagonal[:, thresholds] = curvatures.sum(axis=2)
    diagonal[:, slopes] += ridge

    if threshold_count > 1:  # the middle classes' factor 1 - exp(-increment)
        # `differences` maps thresholds to increments. In an increment, the factor's log has the
        # slope `odds` and the curvature ``odds * (1 + odds)``.
        differences = np.diff(np.eye(threshold_count), axis=0)
        increments = np.diff(params.thresholds)
        odds = np.exp(-increments) / -np.expm1(-increments)
        increment_scores = counts[:, 1:-1].sum(axis=2) * odds
        increment_curvatures = (increment_scores * (1 + odds))[:, None]
        gradient[:, thresholds] += increment_scores @ differences
        weighted_differences = differences.T * increment_curvatures
        information[:, thresholds, thresholds] += weighted_differences @ differences
    diagonal += 1e-9 + 1e-12 * diagonal  # a ridge, for an empty class or separated data
    return solve_newton_step(information, gradient)
