"""Hotelling's tests of several contrasts at once, from their bootstrap covariance.

A *contrast* is a group's difference from its reference group, or its ratio to it, which
is tested on the log scale. Arrays of contrasts are (value_count, contrast_count,
visit_count), where a *value* is a quantile level, or the one mean or proportion. A *unit* is what
the bootstrap resamples: a cluster, or else a subject.

A variance on v degrees of freedom has a relative variance of 2 / v, so the reciprocals of
independent sources of error add: 1 / B for B replicates, and another term for the units.
"""

import numpy as np
from statsmodels.stats.contrast import ContrastResults

from .._data.study.time_values import format_times
from .._inference.distribution import compute_standard_error
from .._inference.wald import ChiSquareTest, build_f_results
from .._typing import Array
from ..exceptions import BootstrapError, InputError
from .contrasts import require_replicates
from .groups import Comparison
from .statistic import Statistic

_RANK_TOLERANCE = 1e-9  # for an eigenvalue of a correlation matrix


def run_joint_test(statistic: Statistic, comparison: Comparison) -> ContrastResults:
    """Test that every contrast is null. See `PopulationResults.test_contrasts`."""
    require_replicates(statistic.estimates.replicates)
    estimate, replicates, extra_variances = _transform_contrasts(statistic, comparison)
    is_tested = (estimate != 0) | (np.nan_to_num(replicates) != 0).any(axis=0)
    is_tested |= extra_variances > 0
    is_tested &= ~statistic.is_baseline  # where a ratio of changes is 0 / 0
    if not is_tested.any():
        raise InputError("Every contrast is null by construction, so there is nothing to test.")
    is_invalid = ~np.isfinite(estimate) | ~(compute_standard_error(replicates) >= 0)
    is_invalid &= is_tested
    if is_invalid.any():
        raise InputError(
            "A contrast has no finite estimate and standard error at visit "
            f"{format_times(statistic.visits[is_invalid.any(axis=(0, 1))])}: a quantile lies among "
            "ranked subjects such as the dead, a group has too few responses, or a ratio involves "
            "rare events or a change of sign. Choose other visits, or another statistic."
        )
    samples = replicates[:, is_tested]
    samples = samples[~np.isnan(samples).any(axis=1)]  # A resample may lack a group.
    sizes = _count_observed_units(statistic, comparison)
    # Resampling n units understates their variance by the fraction 1 / n.
    inflation = np.sum(1 / (sizes - 1)) / np.sum(1 / sizes)
    covariance = inflation * np.cov(samples.T) + np.diag(extra_variances[is_tested])
    # Welch and Satterthwaite's degrees of freedom, for groups with equal covariances.
    unit_df = np.sum(1 / sizes) ** 2 / np.sum(1 / (sizes**2 * (sizes - 1)))
    # A cluster may span several groups, but counts once.
    unit_df = min(unit_df, statistic.analysis.dataset.metadata.df_resampling)
    covariance_df = 1 / (1 / (len(samples) - 1) + 1 / unit_df)
    if covariance_df <= is_tested.sum():
        raise BootstrapError(
            f"{is_tested.sum()} contrasts cannot be tested jointly with {len(samples)} replicates "
            f"and {unit_df:.0f} degrees of freedom in subjects or clusters. Pass fewer visits, "
            "test average_visits(), or raise nboot."
        )
    test = _run_hotelling_test(estimate[is_tested], covariance, covariance_df)
    if test is None:
        raise BootstrapError(
            "The bootstrap covariance of the contrasts is singular, as when a quantile lies on "
            "tied responses in every replicate. Test mean() or share(), or other visits."
        )
    return test


def run_equality_tests(statistic: Statistic, comparison: Comparison) -> Array:
    """Test that each contrast is equal in all subgroups, for each value and visit.

    Each row of the restriction matrix, (restriction_count, contrast_count), subtracts a contrast in
    its first subgroup from the same contrast in another. The term for n units in the degrees of
    freedom is 2 / n, a conservative heuristic, as a normal mean would have 1 / n.

    Return the p-values, (value_count, visit_count). They are NaN where the contrasts are constant,
    infinite, or ratios of rare events.
    """
    estimate, replicates, extra_variances = _transform_contrasts(statistic, comparison)
    restrictions = comparison.restriction_matrix
    unit_df = statistic.analysis.dataset.metadata.df_resampling
    pvalues = np.full_like(estimate[:, 0], np.nan)
    for value_index, visit_index in np.ndindex(pvalues.shape):
        contrasts = estimate[value_index, :, visit_index]
        samples = replicates[:, value_index, :, visit_index]
        samples = samples[~np.isnan(samples).any(axis=1)]  # A resample may lack a group.
        covariance_df = 1 / (1 / max(len(samples), 1) + 2 / unit_df)
        is_finite = np.isfinite(contrasts).all() and np.isfinite(samples).all()
        if is_finite and 0 < len(restrictions) < covariance_df:
            diagonal: Array = extra_variances[value_index, :, visit_index]
            covariance: Array = np.cov(samples.T) + np.diag(diagonal)
            covariance = restrictions @ covariance @ restrictions.T
            test = _run_hotelling_test(restrictions @ contrasts, covariance, covariance_df)
            if test and test.df_num == len(restrictions):
                pvalues[value_index, visit_index] = test.pvalue
    return pvalues


def _transform_contrasts(
    statistic: Statistic, comparison: Comparison
) -> tuple[Array, Array, Array]:
    """Return the contrasts and their replicates with a null of 0, and the variances they lack.

    The replicates understate the variance of a rare event. So a difference gets the extra variance
    that its 95% score interval implies, and a ratio is NaN. So is a ratio that changes sign.
    """
    contrasts = statistic.estimates.compute_contrasts(comparison)
    estimate = contrasts.estimate
    replicates = contrasts.replicates
    if comparison.is_ratio:
        with np.errstate(all="ignore"):
            is_invalid = contrasts.is_rare.reshape(estimate.shape) | (replicates < 0).any(axis=0)
            estimate = np.where(is_invalid, np.nan, np.log(estimate))
            return estimate, np.log(replicates), np.zeros_like(estimate)
    errors = contrasts.compute_standard_errors(0.05).reshape(estimate.shape)
    return estimate, replicates, np.nan_to_num(errors**2 - compute_standard_error(replicates) ** 2)


def _count_observed_units(statistic: Statistic, comparison: Comparison) -> Array:
    """Return the effective units of each compared group at its sparsest visit, as at least 2.

    A ranked subject counts as observed, since nothing about it is imputed.
    """
    contrasted = comparison.contrasted_indices
    groups = np.union1d(contrasted, comparison.reference_indices[contrasted])
    known_counts = statistic.count_known_responses().min(axis=1)
    return np.minimum(known_counts, statistic.analysis.bootstrap.unit_counts)[groups].clip(2)


def _run_hotelling_test(
    deviations: Array, covariance: Array, covariance_df: float
) -> ContrastResults | None:
    """Test that `deviations` have mean 0, with the rank of `covariance` as degrees of freedom.

    A deviation that others determine adds nothing. Return None if a combination that has no
    variance is not 0.
    """
    sd = np.sqrt(covariance.diagonal().clip(1e-300))
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / np.outer(sd, sd))
    coordinates = (deviations / sd) @ eigenvectors
    has_variance = eigenvalues > _RANK_TOLERANCE
    rank = int(has_variance.sum())
    if not rank or (np.abs(coordinates[~has_variance]) > 1e-3).any():
        return None
    test = ChiSquareTest(np.sum(coordinates[has_variance] ** 2 / eigenvalues[has_variance]), rank)
    f_statistic, denominator_df = test.to_hotelling_f(covariance_df)
    return build_f_results(f_statistic, rank, denominator_df, scalar=True)
