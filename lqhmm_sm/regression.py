"""The results of `PopulationResults.regression`.

Internally, the coefficients are one vector of length level_count * column_count, concatenated by
quantile level. A regression of a mean or a proportion has one level.

A *replicate* is that vector in one bootstrap resample. The *functional* names the statistic, and
has its quantile levels as `values`. Its `is_list` is true if the user passed a sequence of levels.
The *available-case* regression uses only the observed responses.
"""

from collections.abc import Iterable
from copy import replace
from functools import cached_property

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults
lazy from matplotlib.figure import Figure

from ._diagnostics import emit_warnings
from ._inference.distribution import BootstrapDistribution, apply_contrasts, compute_deviations
from ._inference.restrictions import Hypothesis, Restrictions, parse_hypothesis
from ._inference.wald import (
    BootstrapContrastResults,
    build_chi_square_results,
    compute_covariance_df,
    run_wald_test,
)
from ._population.contrasts import require_replicates
from ._population.regression import Regression
from ._reporting.tables import Report
from ._results.hypotheses import build_difference_matrix, select_slopes
from ._results.regression_report import plot_regression, summarize_regression
from ._results.uncertainty import tabulate_inference
from ._typing import Array
from ._validation import validate_probability
from .exceptions import InputError


class RegressionResults:
    """The marginal regression of all subjects' responses, from `PopulationResults.regression`.

    For a sequence of quantile levels, `params`, `bse` and `pvalues` have a column for each level,
    and the other tables are indexed by ``q`` and ``parameter``. The standard errors account for the
    missing responses. The bootstrap replicates are computed on first use.
    """

    def __init__(self, regression: Regression) -> None:
        self._regression = regression
        self._functional = regression.statistic.functional
        # The number of resampled clusters or subjects, minus the number of strata.
        self._unit_df = regression.statistic.analysis.dataset.metadata.df_resampling
        self._names = regression.design.names
        self._coefficients = regression.estimate.ravel()

    def __repr__(self) -> str:
        return str(self.summary())

    @property
    def params(self) -> pd.Series | pd.DataFrame:
        """The coefficients. After `share`, they are on the log-odds scale."""
        return self._label_values(self._coefficients)

    @property
    def bse(self) -> pd.Series | pd.DataFrame:
        """The standard errors: the replicates' root mean square deviations from the estimate."""
        return self._label_values(self._build_distribution().standard_errors)

    @property
    def pvalues(self) -> pd.Series | pd.DataFrame:
        """Two-sided p-values. Each is below alpha exactly when `conf_int` excludes 0."""
        return self._label_values(self._build_distribution().compute_pvalues())

    @cached_property
    def observed(self) -> RegressionResults:
        """The available-case regression. A coefficient that it does not identify is NaN."""
        return RegressionResults(replace(self._regression, is_available_case=True))

    def conf_int(self, alpha: float | None = None) -> pd.DataFrame:
        """Compute normal intervals or, for a quantile of tied responses, percentile intervals.

        Parameters
        ----------
        alpha : float, optional
            The intervals have the confidence level ``1 - alpha``. The default is the `alpha` of
            `population`.

        Returns
        -------
        DataFrame
            The lower limits are in column 0 and the upper limits in column 1, as in statsmodels.
        """
        limits = self._build_distribution().compute_limits(self._resolve_alpha(alpha))
        return pd.DataFrame(limits.T, self._index)

    def cov_params(self) -> pd.DataFrame:
        """Compute the covariance of the replicates about the estimate, within and between levels.

        Returns
        -------
        DataFrame
        """
        # The replicates' deviations from the estimate, scaled so that their cross product is the
        # covariance.
        deviations = self._build_distribution().deviations
        assert deviations is not None
        return pd.DataFrame(deviations.T @ deviations, self._index, self._index)

    def summary_frame(self, alpha: float | None = None) -> pd.DataFrame:
        """Return the coefficients and their inference as a table.

        Parameters
        ----------
        alpha : float, optional
            See `conf_int`.

        Returns
        -------
        DataFrame
            The columns are ``coef``, ``std_err``, ``z``, ``pvalue``, ``lower`` and ``upper``. All
            but the first are NaN if there are no bootstrap replicates.
        """
        alpha = self._resolve_alpha(alpha)
        estimate = pd.Series(self._coefficients, self._index)
        replicates, _ = self._regression.resampled
        if replicates is None:
            return tabulate_inference(estimate)
        distribution = self._build_distribution()
        lower, upper = distribution.compute_limits(alpha)
        pvalues = distribution.compute_pvalues()
        return tabulate_inference(estimate, distribution.standard_errors, pvalues, lower, upper)

    def t_test(self, r_matrix: Hypothesis) -> ContrastResults:
        """Test linear restrictions one at a time, at each quantile level in turn.

        Parameters
        ----------
        r_matrix : str, array_like, or tuple
            The restrictions, such as ``"trt + trt:sex = 0"``. See `LQHMMResults.t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        matrix, null = self._parse_restrictions(r_matrix)
        result = BootstrapContrastResults(self._build_distribution(matrix), null)
        # `pool` takes this as the complete-data degrees of freedom.
        result._df_resampling = self._unit_df
        return result

    def wald_test(self, r_matrix: Hypothesis) -> ContrastResults:
        """Test jointly that linear restrictions hold at every quantile level.

        Parameters
        ----------
        r_matrix : str, array_like, or tuple
            See `t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            A chi-square test that is corrected for the finite numbers of replicates and subjects.
        """
        return self._run_wald_test(*self._parse_restrictions(r_matrix))

    def test_equal_slopes(self, terms: str | Iterable[str] | None = None) -> ContrastResults:
        """Test that coefficients are equal at all quantile levels.

        With few subjects the test is conservative, since the bootstrap overstates the variance of
        the differences between quantiles.

        Parameters
        ----------
        terms : str or list of str, optional
            The names of terms or of design columns. The default is all except the intercept.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        is_slope = self._names.isin(select_slopes(terms, self._regression.design.terms))
        level_count = len(self._functional.values)
        if level_count < 2 or not is_slope.any():
            raise InputError("test_equal_slopes needs two or more quantiles, and a slope.")
        # Without an intercept, a factor's coefficients are quantiles, which differ between levels.
        if terms is None and "Intercept" not in self._names:
            raise InputError("With no intercept, a factor's columns are not slopes. Pass terms=.")
        # Each row is the difference of one slope between two levels, whose null value is 0.
        matrix = build_difference_matrix(level_count, np.eye(len(is_slope))[is_slope])
        return self._run_wald_test(matrix, 0)

    def summary(self, *, alpha: float | None = None) -> Report:
        """Summarize the coefficients, the available-case coefficients and the assumptions.

        Parameters
        ----------
        alpha : float, optional
            See `conf_int`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        alpha = self._resolve_alpha(alpha)
        frame = self._tabulate_with_observed(alpha)
        # The test is passed as a function, since it applies only to several quantile levels.
        return summarize_regression(self._regression, frame, alpha, self.test_equal_slopes)

    def plot(
        self,
        terms: str | Iterable[str] | None = None,
        *,
        alpha: float | None = None,
        fig: Figure | None = None,
    ) -> Figure:
        """Plot each coefficient against the quantile level, beside its available-case estimate.

        Parameters
        ----------
        terms : str or list of str, optional
            See `test_equal_slopes`.
        alpha : float, optional
            It sets the confidence band. See `conf_int`.
        fig : Figure, optional
            The figure to draw on. The default is a new one.

        Returns
        -------
        Figure
        """
        names = select_slopes(terms, self._regression.design.terms) or self._names
        frame = self._tabulate_with_observed(alpha)
        # Index level 1 has the parameter names, and index level 0 the quantile levels.
        return plot_regression(self._regression, frame[frame.index.isin(names, level=1)], fig)

    def _tabulate_with_observed(self, alpha: float | None) -> pd.DataFrame:
        """Return `summary_frame` by level and parameter, with the ``observed`` coefficients."""
        frame = self.summary_frame(alpha)
        if not self._regression.is_available_case:
            frame["observed"] = self.observed._coefficients
        return frame.set_axis(self._level_index)

    @property
    def _index(self) -> pd.Index:
        """The labels of the concatenated coefficients."""
        return self._level_index if self._functional.is_list else self._names.copy()

    @property
    def _level_index(self) -> pd.Index:
        """The level and the name of each of the concatenated coefficients."""
        levels = self._functional.values
        return pd.MultiIndex.from_product([levels, self._names], names=["q", "parameter"])

    def _label_values(self, values: Array) -> pd.Series | pd.DataFrame:
        """Label a value for each coefficient, with a column for each of a sequence of levels."""
        if not self._functional.is_list:
            return pd.Series(values, self._index)
        levels = pd.Index(self._functional.values, name="q")
        return pd.DataFrame(values.reshape(len(levels), -1).T, self._names.copy(), levels)

    def _resolve_alpha(self, alpha: float | None) -> float:
        """Validate `alpha`, whose default is that of `population`."""
        if alpha is None:
            return self._regression.statistic.alpha
        return validate_probability("alpha", alpha)

    def _parse_restrictions(self, hypothesis: Hypothesis) -> Restrictions:
        """Parse a hypothesis about one level's coefficients, and repeat it for every level."""
        matrix, null = parse_hypothesis(hypothesis, self._names)
        level_count = len(self._functional.values)
        return Restrictions(np.kron(np.eye(level_count), matrix), np.tile(null, level_count))

    @cached_property
    def _replicates(self) -> Array:
        """The replicates, (replicate_count, coefficient_count). Their warnings are issued once."""
        replicates, diagnostics = self._regression.resampled
        emit_warnings(diagnostics)
        return require_replicates(replicates)

    def _build_distribution(self, matrix: Array | None = None) -> BootstrapDistribution:
        """Return the bootstrap distribution of the coefficients, or of the contrasts `matrix`.

        `matrix` is (contrast_count, coefficient_count). Deviations are measured from the estimate.
        A quantile of tied responses moves in jumps, so it gets percentile intervals instead of
        normal ones.
        """
        if matrix is None:
            matrix = np.eye(len(self._coefficients))
        return BootstrapDistribution(
            apply_contrasts(self._coefficients, matrix),
            apply_contrasts(self._replicates, matrix),
            "auto",
            self._regression.is_tied,
            deviations=compute_deviations(self._replicates, matrix, self._coefficients),
        )

    def _run_wald_test(self, matrix: Array, null: Array | float) -> ContrastResults:
        """Test ``matrix @ coefficients = null`` jointly, with Hotelling's correction.

        The correction allows for a covariance that is estimated from finitely many replicates and
        subjects. `matrix` is (restriction_count, coefficient_count).

        With B replicates, the covariance has v = 1 / (1 / B + 2 / _unit_df) degrees of
        freedom. A Wald statistic W of d > 1 restrictions then has W (v - d + 1) / (d v) distributed
        as F(d, v - d + 1). The result is the chi-square statistic with that p-value.
        """
        distribution = self._build_distribution(matrix)
        assert distribution.deviations is not None
        # `deviations` are the replicates' contrasts minus the estimate's, scaled so that their
        # cross product is the covariance. `test.df` is the number of independent restrictions.
        test = run_wald_test(matrix, distribution.estimate - null, distribution.deviations)
        covariance_df = compute_covariance_df(test.df, len(self._replicates), self._unit_df)
        return build_chi_square_results(test.apply_hotelling_correction(covariance_df))
