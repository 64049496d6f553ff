"""Wald tests from a bootstrap covariance, returned in statsmodels' result classes.

A hypothesis is ``matrix @ params = null``, with one *restriction* in each row. *Deviations* are a
square root D of a covariance matrix D'D, with a row for each bootstrap replicate. They lose half as
many digits as the covariance would. Constants such as 1e-150 only prevent a division by 0.

statsmodels' own tests cannot be used: one NaN in the covariance would spread to every test, and
its term tests assume that the design's columns come first.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import stats
from statsmodels.stats.contrast import ContrastResults

from .._diagnostics import Diagnostic, emit_warnings, format_count
from .._typing import Array
from .._validation import validate_probability
from ..exceptions import BootstrapError, InputError
from .distribution import BootstrapDistribution

_RANK_TOLERANCE = 1e-11  # relative to the largest singular value or eigenvalue
# Heuristics. Fewer replicates than the minimum give a warning, and the recommended values appear
# only in the remedies of messages.
_MIN_REPLICATES_PER_RESTRICTION = 3
_RECOMMENDED_REPLICATES_PER_RESTRICTION = 10
_RECOMMENDED_DF_PER_RESTRICTION = 1.25


class TooManyRestrictionsError(BootstrapError):
    """The covariance has too few degrees of freedom for a joint test."""


class ChiSquareTest(NamedTuple):
    """A statistic that is chi-square with `df` degrees of freedom under the null hypothesis."""

    statistic: float
    df: int

    @property
    def pvalue(self) -> float:
        """The upper tail probability of `statistic`."""
        return float(stats.chi2.sf(self.statistic, self.df))

    def to_hotelling_f(self, covariance_df: float) -> tuple[float, float]:
        """Return Hotelling's F statistic and its denominator degrees of freedom.

        If the covariance has v degrees of freedom, a Wald statistic W of d restrictions has
        ``W (v - d + 1) / (d v) ~ F(d, v - d + 1)``.
        """
        denominator_df = covariance_df - self.df + 1
        return self.statistic * denominator_df / (self.df * covariance_df), denominator_df

    def apply_hotelling_correction(self, covariance_df: float) -> ChiSquareTest:
        """Return the test that has Hotelling's p-value. A single restriction stays a z test."""
        # This keeps its p-value equal to that of the contrast's normal interval.
        if self.df == 1:
            return self
        f_statistic, denominator_df = self.to_hotelling_f(covariance_df)
        pvalue = stats.f.sf(f_statistic, self.df, denominator_df)
        if pvalue < 1e-300:  # The p-value underflows, so use Bartlett's approximation.
            statistic = (covariance_df - self.df / 2) * np.log1p(self.statistic / covariance_df)
        else:
            statistic = stats.chi2.isf(pvalue, self.df)
        return ChiSquareTest(float(statistic), self.df)


class BootstrapContrastResults(ContrastResults):
    """Tests of each contrast against `null`, with the p-values and intervals of `distribution`."""

    def __init__(self, distribution: BootstrapDistribution, null: Array) -> None:
        effect = distribution.estimate
        sd = distribution.standard_errors
        z_scores = _compute_z_scores(effect - null, sd)
        super().__init__(effect=effect, statistic=z_scores, sd=sd, distribution="norm")
        self.pvalue = np.squeeze(distribution.compute_pvalues(null))
        self._bootstrap = distribution

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the bootstrap limits at level 1 - `alpha`, of shape (contrast_count, 2)."""
        return self._bootstrap.compute_limits(validate_probability("alpha", alpha)).T


def factorize_covariance(covariance: Array) -> Array:
    """Return deviations that have `covariance`, from the eigenvectors of the correlation matrix.

    A covariance that contains NaN is returned unchanged.

    The result D, (k + 1, k), has ``D.T @ D == covariance``. Using correlations makes the rank
    tolerance independent of the parameters' units.
    """
    if np.isnan(covariance).any():
        return covariance
    sd = np.sqrt(covariance.diagonal().clip(1e-300))
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / np.outer(sd, sd))
    eigenvalues[eigenvalues <= _RANK_TOLERANCE * eigenvalues.max()] = 0
    deviations = np.sqrt(eigenvalues)[:, None] * eigenvectors.T * sd
    # Append a row of zeros, since `run_wald_test` caps the rank at the number of rows minus 1.
    return np.vstack([deviations, 0 * sd])


def run_t_test(effect: Array, null: Array, covariance: Array, df: int | None) -> ContrastResults:
    """Test each `effect` against `null`, by the t distribution or, without `df`, the normal."""
    sd = np.sqrt(covariance.diagonal().clip(0))
    z_scores = _compute_z_scores(effect - null, sd)
    if df is None:
        return ContrastResults(effect=effect, statistic=z_scores, sd=sd, distribution="norm")
    return ContrastResults(effect=effect, t=z_scores, sd=sd, df_denom=df)


def _compute_z_scores(distances: Array, standard_errors: Array) -> Array:
    """Divide `distances` by `standard_errors`, with NaN where those are not positive."""
    return distances / np.where(standard_errors > 0, standard_errors, np.nan)


def run_wald_test(matrix: Array, distances: Array, deviations: Array) -> ChiSquareTest:
    """Test jointly that `distances`, which are ``matrix @ params - null``, have mean zero.

    The statistic is d' pinv(D'D) d, from the SVD of the standardized `deviations` D, which have
    shape (replicate_count, restriction_count). It is NaN if they contain NaN.
    """
    df = int(np.linalg.matrix_rank(matrix))
    if not df:
        raise InputError("r_matrix has only zeros, so it restricts no parameter.")
    if np.isnan(deviations).any():
        return ChiSquareTest(np.nan, df)
    sd = np.linalg.norm(deviations, axis=0)
    sd[sd == 0] = 1e-150
    _, singular_values, directions = np.linalg.svd(deviations / sd, full_matrices=False)
    replicate_count = len(deviations)
    # Deviations of n replicates about their mean have a rank of at most n - 1.
    rank = min(replicate_count - 1, (singular_values > _RANK_TOLERANCE * singular_values[0]).sum())
    if rank < df:
        remedy = (
            f"Raise nboot to {_RECOMMENDED_REPLICATES_PER_RESTRICTION * df:,} or more: the test "
            f"has {replicate_count} replicates."
            if replicate_count <= df
            else "Remove any restriction that the others imply, such as the last probability of a "
            "row, and any parameter that is constant over the replicates. Center any covariate "
            "that is very far from zero."
        )
        raise BootstrapError(
            f"The bootstrap covariance of the {format_count(df, 'restriction')} has only rank "
            f"{rank}. {remedy}"
        )
    z_scores = distances / sd
    # Project onto the `df` leading directions. Redundant restrictions that agree leave no residual,
    # apart from rounding error, for which 1e-4 allows.
    coordinates = directions[:df] @ z_scores
    residuals = z_scores - coordinates @ directions[:df]
    if np.abs(residuals).max() > 1e-4 * (1 + np.abs(z_scores).max()):
        raise InputError("The restrictions of the hypothesis contradict each other.")
    return ChiSquareTest(float(np.square(coordinates / singular_values[:df]).sum()), df)


def compute_covariance_df(restriction_count: int, replicate_count: int, unit_df: int) -> float:
    """Compute the degrees of freedom of a bootstrap covariance, and check that they suffice.

    The covariance has error from the number of replicates, and from `unit_df`, the degrees of
    freedom between subjects or clusters. If each unit informs one restriction, as with the levels
    of a factor, two units count as one. So the result is 1 / (1 / replicate_count + 2 / unit_df).
    """
    # One restriction needs no matrix inverse, and gets the degrees of freedom of a t test.
    if restriction_count == 1:
        return unit_df
    covariance_df = 1 / (1 / replicate_count + 2 / unit_df)
    if covariance_df < restriction_count:
        # Solve the formula for the nboot that gives the recommended degrees of freedom. If that
        # would exceed 100 for each restriction, or none exists, the units are too few.
        reciprocal_nboot = 1 / (_RECOMMENDED_DF_PER_RESTRICTION * restriction_count) - 2 / unit_df
        remedy = (
            f"Raise nboot to {math.ceil(1 / reciprocal_nboot):,} or more."
            if reciprocal_nboot > 1 / (100 * restriction_count)
            else f"The test needs {3 * restriction_count:,} or more subjects or clusters, so test "
            "fewer restrictions."
        )
        raise TooManyRestrictionsError(
            f"{restriction_count} restrictions cannot be tested with {replicate_count} replicates "
            f"and {unit_df} degrees of freedom between subjects or clusters. {remedy}"
        )
    if replicate_count < _MIN_REPLICATES_PER_RESTRICTION * restriction_count:
        message = (
            f"A test of {restriction_count} restrictions has only {replicate_count} replicates. "
            "Its p-value is corrected for that, which reduces its power. Raise nboot to "
            f"{_RECOMMENDED_REPLICATES_PER_RESTRICTION * restriction_count:,} or more."
        )
        emit_warnings([Diagnostic("weak test", "BootstrapWarning", message)])
    return covariance_df


def build_chi_square_results(test: ChiSquareTest, scalar: bool = True) -> ContrastResults:
    """Convert `test` to statsmodels' results. Unless `scalar`, the statistic has shape (1, 1).

    statsmodels stores a chi-square test's degrees of freedom as `df_denom`.
    """
    statistic = _reshape_statistic(test.statistic, scalar)
    return ContrastResults(statistic=statistic, df_denom=test.df, distribution="chi2")


def build_f_results(
    statistic: float, df_num: int, df_denom: float, scalar: bool
) -> ContrastResults:
    """Do the same as `build_chi_square_results` for an F `statistic`."""
    f_statistic = _reshape_statistic(statistic, scalar)
    return ContrastResults(F=f_statistic, df_num=df_num, df_denom=df_denom)


def _reshape_statistic(statistic: float, scalar: bool) -> np.float64 | Array:
    """Return `statistic` as a scalar, or with the shape (1, 1) that statsmodels also offers."""
    return np.float64(statistic) if scalar else np.array([[statistic]])
