"""Tests of a linear hypothesis ``matrix @ params = null`` about one fit.

`matrix` has the shape (restriction_count, parameter_count). The covariance is that of the bootstrap
replicates, unless the user supplies `cov_p`. Membership coefficients have score tests instead of
Wald tests, and thresholds have no tests. A "unit" is what the bootstrap resamples: a cluster if
the model has clusters, and otherwise a subject.

The *membership* model is the ordered logit of the latent dropout classes, and *thresholds* are its
intercepts. Wald tests of its slopes reject too often, and a threshold of 0 has no meaning. A
p-value is *withheld* (NaN) if tests of its kind reject too often in this model.
`df_resampling` is the number of units minus that of strata. Hotelling's correction refers a Wald
statistic to an F distribution, since its covariance is estimated.
"""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from .._data.parameter_names import PROBABILITY_KINDS
from .._diagnostics import emit_warnings, format_value
from .._inference.distribution import INTERVAL_METHODS
from .._inference.fit import Fit
from .._inference.membership_test import NO_SCORE_TEST_WARNING
from .._inference.restrictions import Covariance, Restrictions, read_covariance
from .._inference.wald import (
    BootstrapContrastResults,
    ChiSquareTest,
    TooManyRestrictionsError,
    compute_covariance_df,
    factorize_covariance,
    run_t_test,
    run_wald_test,
)
from .._typing import Array
from .._validation import validate_choice
from ..exceptions import InputError
from .uncertainty import build_scored_distribution

_MIN_CORRECTED_RESTRICTIONS = 10  # See `_adjust_for_few_units`.
_MIN_UNITS_PER_RESTRICTION = 20  # a heuristic, below which that correction is inadequate
_MIN_PVALUE = 1e-300  # near underflow, where a p-value cannot be converted to a statistic


def compute_covariance(fit: Fit, left: Array, right: Array, cov_p: Covariance | None) -> Array:
    """Return ``left @ V @ right.T``, where V is `cov_p` or else the bootstrap covariance.

    An entry is NaN only if it involves a NaN of V.
    """
    if cov_p is None:
        left_root = fit.compute_deviations(left)
        right_root = left_root if right is left else fit.compute_deviations(right)
        return left_root.T @ right_root
    covariance = read_covariance(cov_p, fit.param_index)
    is_missing = np.isnan(covariance)
    product = left @ np.where(is_missing, 0, covariance) @ right.T
    return np.where((left != 0) @ is_missing @ (right != 0).T, np.nan, product)


def tabulate_covariance(fit: Fit, column: ArrayLike | None, cov_p: Covariance | None) -> Any:
    """Return the labeled covariance of the parameters that `column` selects, or of all of them.

    It is a scalar if `column` is a single name or index, and otherwise a DataFrame.
    """
    if cov_p is None:
        identity = np.eye(len(fit.param_index))
        covariance = compute_covariance(fit, identity, identity, None)
    else:
        covariance = read_covariance(cov_p, fit.param_index)
    frame = pd.DataFrame(covariance, fit.param_index, fit.param_index)
    if column is None:
        return frame
    try:
        indexer = frame.iloc if np.asarray(column).dtype.kind in "iu" else frame.loc
        return indexer[column, column]
    except (LookupError, TypeError, ValueError, pd.errors.IndexingError) as error:
        raise InputError(
            f"column must be a name in params.index, a position below {len(frame)}, or a list of "
            f"either; got {format_value(column)}."
        ) from error


def run_t_tests(
    fit: Fit, restrictions: Restrictions, cov_p: Covariance | None, use_t: bool | None, method: str
) -> ContrastResults:
    """Test each restriction separately. See `LQHMMResults.t_test`.

    By default the p-values invert the bootstrap intervals of `method`. With `cov_p` or `use_t` they
    come from standard errors, by the normal or the t distribution. A restriction that involves a
    membership coefficient has a p-value only by default, and only if it involves nothing else.
    """
    matrix, null = restrictions
    is_used = matrix != 0
    # Both masks are (restriction_count,): a boolean matrix product is true where a restriction has
    # a nonzero weight on any parameter of that kind.
    uses_threshold = is_used @ fit.spec.parameter_names.mask_kinds("threshold")
    uses_membership = is_used @ fit.spec.parameter_names.mask_kinds("membership")
    # These get a warning and no p-value. A restriction on a threshold gets no warning.
    lacks_score_test = uses_membership & ~uses_threshold
    result: ContrastResults
    if cov_p is None and not use_t:
        result = BootstrapContrastResults(build_scored_distribution(fit, method, matrix), null)
        # This distribution has the score test of each restriction on one membership coefficient.
        lacks_score_test &= is_used.sum(axis=1) > 1
    elif validate_choice("method", method, INTERVAL_METHODS) == "percentile":
        raise InputError(
            "cov_p and use_t give a test based on a standard error, so they are incompatible with "
            f"method={method!r}."
        )
    else:
        df = fit.spec.metadata.df_resampling if use_t else None
        covariance = compute_covariance(fit, matrix, matrix, cov_p)
        result = run_t_test(matrix @ fit.param_values, null, covariance, df)

    is_withheld, diagnostics = fit.find_withheld_contrasts(matrix)
    if lacks_score_test.any():
        diagnostics.append(NO_SCORE_TEST_WARNING)
    emit_warnings(diagnostics)
    is_withheld |= uses_threshold
    result.pvalue = np.squeeze(np.where(is_withheld | lacks_score_test, np.nan, result.pvalue))
    # `pool` combines estimates across imputed data sets by Wald tests, and cannot pool score tests.
    # It reads this mask to omit the p-values that would be invalid.
    result._untested = is_withheld | uses_membership
    result._df_resampling = fit.spec.metadata.df_resampling  # `pool`'s complete-data value
    return result


def run_chi_square_test(
    fit: Fit, restrictions: Restrictions, cov_p: Covariance | None = None
) -> ChiSquareTest:
    """Test the restrictions jointly. Without `cov_p`, correct for the estimated covariance.

    This is a Wald test, unless `_test_special_case` applies.
    """
    if test := _test_special_case(fit, restrictions, cov_p):
        return test
    if cov_p is not None:
        return _compute_wald_statistic(fit, restrictions, cov_p)
    test = _compute_wald_statistic(fit, restrictions, None)
    return test.apply_hotelling_correction(compute_bootstrap_df(fit, test.df))


def run_f_test(
    fit: Fit, restrictions: Restrictions, cov_p: Covariance | None
) -> tuple[float, int, float]:
    """Return the F statistic, and its numerator and denominator degrees of freedom."""
    unit_df = fit.spec.metadata.df_resampling
    if test := _test_special_case(fit, restrictions, cov_p):
        # Find the F that has the same p-value. The beta quantile is accurate far into the tail,
        # where `stats.f.isf` is not.
        pvalue = np.maximum(test.pvalue, _MIN_PVALUE)
        # If X ~ F(d, v), then v / (v + d X) ~ Beta(v / 2, d / 2), which decreases in X.
        beta_quantile = stats.beta.ppf(pvalue, unit_df / 2, test.df / 2)
        return float(unit_df / test.df * (1 / beta_quantile - 1)), test.df, unit_df
    test = _compute_wald_statistic(fit, restrictions, cov_p)
    if cov_p is not None:
        return test.statistic / test.df, test.df, unit_df
    statistic, denominator_df = test.to_hotelling_f(compute_bootstrap_df(fit, test.df))
    return statistic, test.df, denominator_df


def _test_special_case(
    fit: Fit, restrictions: Restrictions, cov_p: Covariance | None
) -> ChiSquareTest | None:
    """Test a hypothesis for which a Wald test is invalid. Return None for any other.

    The hypothesis that some membership coefficients are all 0 has a score test. That one of them
    has another value is tested by its interval. Any other hypothesis about the membership model,
    or about a parameter whose p-value is withheld, has a NaN statistic. Without `cov_p`, one skewed
    contrast of the remaining parameters is tested by its interval too, and so are several
    restrictions if one involves a probability or a transition rate.
    """
    matrix, null = restrictions
    names = fit.spec.parameter_names
    rank = int(np.linalg.matrix_rank(matrix))
    is_used = matrix.any(axis=0)
    if is_used @ names.mask_kinds("threshold"):
        return ChiSquareTest(np.nan, rank)
    is_used_membership = is_used[names.mask_kinds("membership")]
    # Indices among the membership coefficients only, which identify a score test.
    membership_columns = tuple(np.flatnonzero(is_used_membership).tolist())
    # True if the hypothesis involves only membership coefficients, and fixes the value of each.
    has_score_test = cov_p is None and 0 < len(membership_columns) == is_used.sum() == rank
    if has_score_test and not null.any():
        score_test = fit.ensure_score_test(membership_columns)
        if np.isnan(score_test.statistic):
            emit_warnings([fit.describe_missing_score_test(membership_columns)])
        return ChiSquareTest(score_test.statistic, score_test.df)
    # There is a diagnostic exactly if the p-value of some restriction is withheld.
    _, diagnostics = fit.find_withheld_contrasts(matrix)
    if not diagnostics:
        if not membership_columns:
            if cov_p is not None:
                return None
            if len(matrix) > 1 and _mark_probabilities(fit, matrix).any():
                return _test_by_bonferroni(fit, restrictions)
            return _test_by_percentiles(fit, restrictions)
        test = _test_by_percentiles(fit, restrictions) if has_score_test else None
        if test:
            return test
    emit_warnings(diagnostics or [NO_SCORE_TEST_WARNING])
    return ChiSquareTest(np.nan, rank)


def _test_by_percentiles(fit: Fit, restrictions: Restrictions) -> ChiSquareTest | None:
    """Return the chi-square that has the p-value of `run_t_tests`.

    Return None unless there is exactly one restriction, and it has a percentile interval.

    This makes a joint test of one skewed parameter agree with its interval.
    """
    matrix, null = restrictions
    if len(matrix) != 1 or not matrix.any():
        return None
    distribution = build_scored_distribution(fit, "auto", matrix)
    # Replicates without variance give no percentile test, but a single probability or rate then has
    # an exact one. [0] is the only contrast.
    has_exact_test = np.count_nonzero(matrix) == 1 and _mark_probabilities(fit, matrix)[0]
    if not distribution.is_percentile[0] or not (distribution.standard_errors[0] or has_exact_test):
        return None
    (pvalue,) = distribution.compute_pvalues(null)
    return ChiSquareTest(float(stats.chi2.isf(pvalue, 1)), 1) if pvalue > _MIN_PVALUE else None


def _mark_probabilities(fit: Fit, matrix: Array) -> Array:
    """Mark the rows of `matrix` that involve a probability or a transition rate."""
    return (matrix != 0) @ fit.spec.parameter_names.mask_kinds(*PROBABILITY_KINDS, "rate")


def _test_by_bonferroni(fit: Fit, restrictions: Restrictions) -> ChiSquareTest:
    """Return the chi-square whose p-value is Bonferroni's bound over parts of the hypothesis.

    Each restriction that involves a probability or a rate is one part, and all others form one
    more. No resample contains a transition that the sample lacks, so the standard error of a rare
    one is far too small for a Wald test.
    """
    matrix, null = restrictions
    is_probability = _mark_probabilities(fit, matrix)
    parts = list(np.argwhere(is_probability))
    if not is_probability.all():
        parts.append(np.flatnonzero(~is_probability))
    pvalues = [
        run_chi_square_test(fit, Restrictions(matrix[rows], null[rows])).pvalue for rows in parts
    ]
    pvalue = np.clip(len(parts) * np.min(pvalues), _MIN_PVALUE, 1)
    df = int(np.linalg.matrix_rank(matrix))
    return ChiSquareTest(float(stats.chi2.isf(pvalue, df)), df)


def _compute_wald_statistic(
    fit: Fit, restrictions: Restrictions, cov_p: Covariance | None
) -> ChiSquareTest:
    """Return ``d @ inv(matrix @ V @ matrix.T) @ d``, where ``d = matrix @ params - null``.

    V is `cov_p`, or else the bootstrap covariance, to which `_adjust_for_few_units` applies.
    """
    matrix, null = restrictions
    differences = matrix @ fit.param_values - null
    if cov_p is not None:
        root = factorize_covariance(compute_covariance(fit, matrix, matrix, cov_p))
        return run_wald_test(matrix, differences, root)
    test = run_wald_test(matrix, differences, fit.compute_deviations(matrix))
    return _adjust_for_few_units(fit, matrix, test)


def _adjust_for_few_units(fit: Fit, matrix: Array, test: ChiSquareTest) -> ChiSquareTest:
    """Correct a test of many between-unit differences, such as those of a factor of centers.

    Each difference depends on k = unit_count / (df + 1) units, and resampling k units understates
    their variance by the fraction 1 / k. With few units for each, no correction is adequate, so
    this raises an error. After `remove_data`, every column is assumed to be between units.

    A test of fewer than `_MIN_CORRECTED_RESTRICTIONS` differences is left unchanged. That cutoff is
    a heuristic: k is then usually large, and the correction small.
    """
    if test.df < _MIN_CORRECTED_RESTRICTIONS:
        return test
    has_data = fit.spec.optional_dataset is not None
    if has_data and _count_between_unit_columns(fit, matrix) < _MIN_CORRECTED_RESTRICTIONS:
        return test
    metadata = fit.spec.metadata
    min_unit_count = _MIN_UNITS_PER_RESTRICTION * (test.df + 1)
    if metadata.sampling_unit_count < min_unit_count:
        noun = "clusters" if metadata.cluster_count else "subjects"
        raise TooManyRestrictionsError(
            f"A test of {test.df} differences between {noun} needs {min_unit_count:,} or more "
            f"{noun}, and there are {metadata.sampling_unit_count}. With fewer, it rejects too "
            "often. Merge levels of the factor."
        )
    variance_ratio = 1 - (test.df + 1) / metadata.sampling_unit_count
    return ChiSquareTest(test.statistic * variance_ratio, test.df)


def _count_between_unit_columns(fit: Fit, matrix: Array) -> int:
    """Count the design columns that `matrix` involves and that are constant within every unit.

    `parameter_names.columns` names the design column of each coefficient. `panel.design` is the
    fixed, state and class designs, (column_count, row_count), with the names `design_columns`.
    """
    tested_columns = fit.spec.parameter_names.columns[matrix.any(axis=0)]
    is_tested = np.isin(fit.spec.metadata.design_columns, tested_columns)
    design = pd.DataFrame(fit.dataset.panel.design[is_tested].T)
    first_values = design.groupby(fit.dataset.row_units).transform("first")
    return int(design.eq(first_values).all().sum())


def compute_bootstrap_df(fit: Fit, restriction_count: int) -> float:
    """Return the degrees of freedom of the bootstrap covariance, for Hotelling's correction."""
    replicates = fit.require_replicates()
    # A covariance about the replicates' mean loses one degree of freedom.
    # Only replicates from files of format 1 (`has_local_refits`) use the mean, not the estimate.
    replicate_df = int(replicates.is_usable.sum()) - replicates.has_local_refits
    return compute_covariance_df(restriction_count, replicate_df, fit.spec.metadata.df_resampling)
