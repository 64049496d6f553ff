"""Score statistics for the association of class probabilities with dropout or a baseline term.

The rows are responses, or subjects. Class probabilities sum to 1, so each test first reduces them
to an orthonormal basis of *contrasts*. A *score* has one column for each product of a tested column
and a contrast, and is made *efficient* by regressing out the scores of the nuisance parameters.
The statistic is U' pinv(V) U, for the total score U and its variance V.

The *classes* are latent dropout classes, and `weights` are sampling weights. A *risk set* is a
group of responses at one time, some of which are their subject's last (*dropouts*). A *sampling
unit* is a cluster, or else a subject: a `Resampler` serves here only for `unit_index`, each row's
unit, and `strata`, each unit's stratum. Constants such as 1e-300 only prevent a division by 0.
"""

import numpy as np
from scipy.special import logit

from .._data.resampling import Resampler
from .._typing import Array
from .logistic import LogisticFit, fit_logistic
from .wald import ChiSquareTest
from .weighted_sums import build_indicator, sum_by_index

#: Relative to the largest contrast. That of an empty or duplicated class is smaller.
_MIN_CONTRAST_NORM = 1e-3
_RANK_TOLERANCE = 1e-9  # a smaller singular value is rounding error
_MIN_DROPOUT_VARIANCE = 1e-8  # reached where a covariate separates the dropouts


def compute_dropout_statistic(
    class_residuals: Array,
    is_dropout: Array,
    risk_set: Array,
    tested: Array,
    covariates: Array,
    weights: Array,
    resampler: Resampler | None,
) -> ChiSquareTest:
    """Test whether the classes predict dropout, in Cox's logistic model for discrete time.

    Without covariates, weights or a resampler, this is the log-rank test.

    Parameters
    ----------
    class_residuals : ndarray of shape (row_count, class_count)
        The class probabilities given the responses up to each row, minus the prior ones.
    is_dropout, risk_set, weights : ndarray of shape (row_count,)
        Risk sets are numbered from 0, and each contains both dropouts and retained subjects.
    tested : ndarray of shape (row_count, tested_count)
        The multipliers of the classes' effects on dropout.
    covariates : ndarray of shape (row_count, covariate_count)
    resampler : Resampler or None
        Gives the sampling unit of each row. None for a simple random sample of subjects.
    """

    def compute_within_set_basis(columns: Array) -> Array:
        """Return an orthonormal basis of `columns`, centered within the risk sets."""
        norms = np.linalg.norm(columns, axis=0).clip(1e-300)
        return _compute_basis(center_within_groups(columns / norms, risk_set, weights))

    centered_residuals = center_within_groups(class_residuals, risk_set, weights)
    contrasts = _compute_basis(centered_residuals, _MIN_CONTRAST_NORM)
    # `effects` are the tested regressors of the hazard, and `nuisance` those of the null model.
    # Regressing one on the other, with the binomial variances as weights, makes the score
    # efficient.
    effects = compute_within_set_basis(_compute_interactions(tested, contrasts))
    nuisance = compute_within_set_basis(np.hstack([covariates, tested]))
    hazards = _fit_hazards(is_dropout, risk_set, nuisance, weights)
    variances = (hazards * (1 - hazards)).clip(_MIN_DROPOUT_VARIANCE)
    efficient = _compute_basis(_compute_residuals(effects, nuisance, risk_set, weights * variances))
    # No direction is left to test, so the p-value is 1.
    if not efficient.size:
        return ChiSquareTest(0.0, tested.shape[1])

    scores = (weights * (is_dropout - hazards))[:, None] * efficient
    set_sizes = np.bincount(risk_set)[risk_set]
    # The model-based variance of U. The factor n / (n - 1) for a risk set of size n gives the
    # hypergeometric variance of the log-rank test.
    information = efficient.T * (weights**2 * variances * set_sizes / (set_sizes - 1)) @ efficient
    statistic = _compute_quadratic_form(scores, information)
    if resampler is not None:  # The sandwich alone is too small where a class has few dropouts.
        sandwich = _estimate_design_variance(scores, resampler)
        statistic = min(statistic, _compute_quadratic_form(scores, sandwich))
    return ChiSquareTest(statistic, efficient.shape[1])


def compute_baseline_statistic(
    class_residuals: Array, tested: Array, covariates: Array, weights: Array, resampler: Resampler
) -> ChiSquareTest:
    """Test whether the subjects' classes are associated with `tested`, with a sandwich variance.

    The arguments are those of `compute_dropout_statistic`, with one row for each subject. Each
    class has its own score, since without the tested term the classes have no order. The nuisance
    parameters are the thresholds and the slopes of `covariates`.
    """
    tested_count = tested.shape[1]
    root_weights = np.sqrt(weights)[:, None]
    design = np.hstack([covariates, tested])
    design = np.hstack([np.ones_like(root_weights), design - np.average(design, 0, weights)])
    # Orthogonalize the columns in order, under the weights. The last `tested_count` are then the
    # tested columns' residuals on the intercept and the covariates.
    basis = np.linalg.qr(root_weights * design).Q / root_weights * np.sqrt(weights.sum())
    contrasts = _compute_basis(root_weights * class_residuals, _MIN_CONTRAST_NORM)
    # Project the tested scores off the span of the nuisance scores.
    nuisance = _compute_basis(_compute_interactions(basis[:, :-tested_count], contrasts))
    scores = _compute_interactions(basis[:, -tested_count:], contrasts)
    efficient = root_weights * _compute_basis(scores - nuisance @ (nuisance.T @ scores))
    if not efficient.size:
        return ChiSquareTest(0.0, tested_count)
    variance = _estimate_design_variance(efficient, resampler)
    return ChiSquareTest(_compute_quadratic_form(efficient, variance), efficient.shape[1])


def compute_pooled_statistic(
    class_residuals: Array,
    response_index: Array,
    last_rows: Array,
    tested: Array,
    covariates: Array,
    weights: Array,
) -> float:
    """Compute the baseline statistic with variances pooled by the number of responses.

    The sandwich alone is too small where a class is rare among the subjects that have the term.

    Parameters
    ----------
    class_residuals : ndarray of shape (row_count, class_count)
        The class residuals after each response.
    response_index : ndarray of shape (row_count,)
        The index of each response within its subject.
    last_rows : ndarray of shape (subject_count,)
        The row of each subject's last response.
    tested, covariates, weights
        As in `compute_baseline_statistic`.
    """
    contrasts = _compute_basis(class_residuals, _MIN_CONTRAST_NORM)
    row_counts = np.bincount(response_index)
    # The contrasts' second moments after each number of responses. Each subject's variance matrix
    # is that at its last response.
    products = _compute_interactions(contrasts, contrasts)
    moments = sum_by_index(response_index, products, len(row_counts)) / row_counts[:, None]
    last_indices: Array = response_index[last_rows]
    contrast_count = contrasts.shape[1]
    variances = moments[last_indices].reshape(len(last_rows), contrast_count, contrast_count)
    # Weight each subject by its total variance, so that the residuals' scores are approximately
    # uncorrelated with the nuisance scores.
    regression_weights = weights * (np.linalg.trace(variances) + 1e-30)
    # `0 * last_rows` puts all subjects in one group, for a single intercept.
    residuals = _compute_residuals(tested, covariates, 0 * last_rows, regression_weights)
    efficient = weights[:, None] * _compute_basis(residuals)
    scores = _compute_interactions(efficient, contrasts[last_rows])
    # V is the sum over subjects i of kron(e_i e_i', variances_i), for the rows e_i of `efficient`.
    # It is reshaped to (score_count, score_count).
    variance = np.einsum("ia,ib,igh->agbh", efficient, efficient, variances)
    return _compute_quadratic_form(scores, variance.reshape(2 * scores.shape[1:]))


def center_within_groups(values: Array, group_index: Array, weights: Array) -> Array:
    """Subtract from each row of `values`, (row_count, column_count), its group's weighted mean."""
    total_weights = np.bincount(group_index, weights)[:, None]
    means = sum_by_index(group_index, weights[:, None] * values, len(total_weights)) / total_weights
    return values - means[group_index]


def _compute_residuals(
    values: Array, covariates: Array, group_index: Array, weights: Array
) -> Array:
    """Regress `values` on `covariates` and an intercept for each group, by least squares."""
    values = center_within_groups(values, group_index, weights)
    covariates = center_within_groups(covariates, group_index, weights)
    root_weights = np.sqrt(weights)[:, None]
    coefficients = np.linalg.lstsq(root_weights * covariates, root_weights * values)[0]
    return values - covariates @ coefficients


def _fit_hazards(is_dropout: Array, risk_set: Array, basis: Array, weights: Array) -> Array:
    """Return each row's dropout probability, from a logit on the orthonormal columns `basis`."""
    set_hazards = np.bincount(risk_set, weights * is_dropout) / np.bincount(risk_set, weights)
    strata = build_indicator(risk_set, len(set_hazards))
    # Scale the columns to a mean square of 1, so that the slopes are on the scale of log odds.
    features = basis * np.sqrt(len(basis))
    zeros = np.zeros((basis.shape[1], 1))
    start = LogisticFit(logit(set_hazards)[:, None], zeros, zeros)
    fit = fit_logistic(features, strata, is_dropout[:, None], weights[:, None], start)
    return fit.predict_probabilities(features, strata)[:, 0]


def _compute_interactions(left: Array, right: Array) -> Array:
    """Return the product of each column of `left` with each column of `right`."""
    return (left[:, :, None] * right[:, None]).reshape(len(left), -1)


def _compute_quadratic_form(scores: Array, variance: Array) -> float:
    """Return U' pinv(`variance`) U, where U is the sum of the rows of `scores`."""
    total = scores.sum(axis=0)
    return float(total @ np.linalg.pinv(variance, hermitian=True) @ total)


def _compute_basis(columns: Array, relative_tolerance: float = _RANK_TOLERANCE) -> Array:
    """Return the left singular vectors of `columns` whose singular values are not negligible."""
    basis, singular_values, _ = np.linalg.svd(columns, full_matrices=False)
    tolerance = max(relative_tolerance * singular_values.max(initial=0), _RANK_TOLERANCE)
    return basis[:, singular_values > tolerance]


def _estimate_design_variance(scores: Array, resampler: Resampler) -> Array:
    """Estimate the variance of the total of `scores` under the null hypothesis of mean zero.

    With one stratum, it is the sum of the outer products of the units' totals. With more, it
    excludes the differences between strata. The single unit of a stratum is taken about zero.
    """
    # If the rows are subjects, the slice drops those without a fitted response, which come last.
    unit_index = resampler.unit_index[: len(scores)]
    strata = resampler.strata
    if strata is None:
        strata = np.zeros(unit_index.max() + 1, np.intp)
    unit_totals = sum_by_index(unit_index, scores, len(strata))
    stratum_sizes = np.bincount(strata)
    stratum_df = (stratum_sizes - 1).clip(1)
    residuals = center_within_groups(unit_totals, strata, np.ones(len(strata)))
    residuals = np.where((stratum_sizes > 1)[strata, None], residuals, unit_totals)
    # The factor n / (n - 1) corrects the variance for centering in a stratum of n units.
    residuals *= np.sqrt(stratum_sizes / stratum_df)[strata, None]
    df = stratum_df.sum()
    total = unit_totals.sum(axis=0)
    # Centering removed the total, which under the null hypothesis is one more degree of freedom for
    # the variance. Pool it with the `df` within the strata.
    return (df * residuals.T @ residuals + np.outer(total, total)) / (df + 1)
