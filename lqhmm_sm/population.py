"""The results of `LQHMMResults.population` and `LQHMMResults.tipping_point`.

Internally, a `Statistic` combines an *analysis* (the estimator of every group's distribution at
every visit, with its bootstrap) and a `Functional`: the kind of statistic, its quantile levels or
threshold, and whether tables have an index level ``q``. Methods that return other results replace
the functional or the visits, and share the analysis. A *step* is the index of a visit. A
*comparison* pairs each group with its reference group.
"""

from collections.abc import Hashable, Iterable
from copy import replace
from functools import cached_property
from typing import Literal

import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from ._data.scope import capture_scope
from ._data.study.visit_times import find_visit
from ._diagnostics import emit_warnings
from ._fit.quantile_levels import validate_quantiles
from ._population.contrasts import require_replicates
from ._population.diagnostics import check_threshold
from ._population.forest_plot import plot_forest
from ._population.joint_tests import run_joint_test
from ._population.plots import plot_contrasts, plot_population, plot_tipping_point
from ._population.regression import Regression
from ._population.statistic import Functional, Statistic
from ._population.summary import summarize_population, summarize_tipping_point
from ._population.tipping_point import TippingPoint
from ._reporting.tables import Report
from ._typing import Time
from ._validation import validate_flag, validate_integer, validate_number, validate_probability
from .exceptions import InputError
from .regression import RegressionResults


class PopulationResults:
    """The response distribution of each group at each visit, from `LQHMMResults.population`.

    The statistic that it reports at first is the fit's own quantile. `quantile`, `mean`,
    `share`, `subtract_quantiles`, `since` and `average_visits` give other statistics of the same
    distributions, with the same bootstrap replicates.

    Attributes
    ----------
    fit : LQHMMResults
        The imputation model. It differs from the original fit if that has Laplace errors, or lacks
        the terms of `by` or `adjust`.
    """

    def __init__(self, statistic: Statistic, fit: LikelihoodModelResults) -> None:
        self._statistic = statistic
        self.fit = fit

    def __repr__(self) -> str:
        return str(self.summary())

    def _select_functional(self, functional: Functional) -> PopulationResults:
        """Return the results for `functional`, at the same visits."""
        return PopulationResults(replace(self._statistic, functional=functional), self.fit)

    @cached_property
    def table(self) -> pd.DataFrame:
        """The statistic, indexed by group and ``visit``.

        The ``estimate`` is followed by the ``lower`` and ``upper`` limits of a pointwise confidence
        interval, which are NaN if ``nboot=0``. ``observed`` is the same statistic of the available
        cases, and ``n_observed`` is their number. ``n`` is the number of subjects who count at the
        visit: all except the excluded dead, those who have not yet entered, and those who were
        censored other than at dropout. If deaths are ranked, ``share_dead`` is the proportion who
        have died.
        """
        statistic = self._statistic
        index = statistic.build_index(statistic.estimand.groups)
        return pd.DataFrame(statistic.tabulate_groups().ravel(), index).drop(columns="imputed")

    @property
    def bootstrap_estimates(self) -> pd.DataFrame:
        """The bootstrap replicates that did not fail, with a column for each row of `table`."""
        statistic = self._statistic
        # (replicate_count, value_count, group_count, visit_count). It raises if there are none.
        replicates = require_replicates(statistic.estimates.replicates)
        values = replicates.reshape(len(replicates), -1)
        columns = statistic.build_index(statistic.estimand.groups)
        return pd.DataFrame(values, columns=columns).rename_axis("replicate")

    # Other statistics

    def quantile(self, q: float | Iterable[float]) -> PopulationResults:
        """Return the results for other quantiles.

        Parameters
        ----------
        q : float or sequence of float
            The quantile levels. A sequence adds a first index level ``q`` to the tables, and gives
            one summary and one figure for all the levels.

        Returns
        -------
        PopulationResults
        """
        levels = tuple(validate_quantiles("q", q))
        return self._select_functional(Functional("quantile", levels, isinstance(q, Iterable)))

    def mean(self) -> PopulationResults:
        """Return the results for the mean.

        The mean is undefined if any subject is ranked below or above all responses.

        Returns
        -------
        PopulationResults
        """
        # A mean has no level or threshold. The placeholder gives it one value, like a proportion.
        return self._select_functional(Functional("mean", (0,)))

    def share(
        self,
        below: float | None = None,
        above: float | None = None,
        *,
        at_most: float | None = None,
        at_least: float | None = None,
    ) -> PopulationResults:
        """Return the results for a proportion relative to a threshold, such as a responder rate.

        Parameters
        ----------
        below, above, at_most, at_least : float
            The threshold, on the scale of the formula's response or of its change from baseline.
            Pass exactly one of these. `below` and `above` exclude the threshold itself.

        Returns
        -------
        PopulationResults
        """
        thresholds = {"below": below, "above": above, "at_most": at_most, "at_least": at_least}
        sides = [side for side, value in thresholds.items() if value is not None]
        if len(sides) != 1:
            raise InputError("share takes one value, as below=, above=, at_most= or at_least=.")
        (side,) = sides
        threshold = validate_number(side, thresholds[side])
        # These warn of a threshold that is probably not what the user meant.
        diagnostics = list(check_threshold(self._statistic.analysis, side, threshold))
        emit_warnings(diagnostics)
        statistic = replace(
            self._statistic,
            functional=Functional(side, (threshold,)),
            diagnostics=self._statistic.diagnostics + diagnostics,
        )
        return PopulationResults(statistic, self.fit)

    def since(self, visit: Time) -> PopulationResults:
        """Return the results for the change in the statistic since one visit.

        The change in a quantile is not the quantile of the subjects' own changes. For the latter,
        pass `change_from` to `population`. The `contrast` of these results is a difference in
        differences.

        Parameters
        ----------
        visit : label of a visit
            The visit whose statistic is subtracted from that of each visit.

        Returns
        -------
        PopulationResults
        """
        start_step = find_visit(self._statistic.study, visit)
        return PopulationResults(replace(self._statistic, start_step=start_step), self.fit)

    def average_visits(
        self, visits: Iterable[Time] | None = None, weights: Iterable[float] | None = None
    ) -> PopulationResults:
        """Return the results for the average of the statistic over some visits.

        They have one row for each group, whose ``visit`` is "average". An average of quantiles is
        not the quantile of the subjects' own averages.

        Parameters
        ----------
        visits : list of visits, optional
            The default is all visits, including any baseline.
        weights : list of float, optional
            A nonnegative weight for each of `visits`, in the same order. They are rescaled to sum
            to 1. The default is equal weights.

        Returns
        -------
        PopulationResults
        """
        return PopulationResults(self._statistic.average_visits(visits, weights), self.fit)

    def subtract_quantiles(self, upper: float, lower: float) -> PopulationResults:
        """Return the results for a quantile range, such as the 0.9 minus the 0.1 quantile.

        Parameters
        ----------
        upper, lower : float
            The two quantile levels. `upper` must be the greater.

        Returns
        -------
        PopulationResults
        """
        levels = validate_probability("upper", upper), validate_probability("lower", lower)
        if levels[0] <= levels[1]:
            raise InputError(f"upper must exceed lower; got upper={upper:g} and lower={lower:g}.")
        return self._select_functional(Functional("quantile", levels, is_range=True))

    # Comparisons and reports

    def regression(self, formula: str, *, visit: Time | None = None) -> RegressionResults:
        """Fit a marginal regression to the observed and imputed responses of all subjects.

        It is a quantile regression after `quantile`, a least-squares regression after `mean`, and a
        logistic regression after `share`. It does not support `adjust`, late entry, `since`,
        `average_visits` or `subtract_quantiles`.

        Parameters
        ----------
        formula : str
            The right side of a formula, such as ``"trt + base"``. It may name any column of the
            data, and ``visit``. Terms that the imputation and dropout models lack are added to
            them.
        visit : label of a visit, optional
            A single visit to analyze. The default is all visits, with each subject as a cluster.

        Returns
        -------
        RegressionResults
        """
        # The namespace of this method's caller, in which `formula` is evaluated.
        scope = capture_scope(0, 1)
        return RegressionResults(Regression.from_formula(self._statistic, formula, visit, scope))

    def contrast(
        self,
        reference: Hashable = None,
        *,
        within: str | list[str] | None = None,
        scale: Literal["difference", "ratio"] = "difference",
        value: float | None = None,
        alternative: Literal["two-sided", "larger", "smaller"] = "two-sided",
        simultaneous: bool = False,
    ) -> pd.DataFrame:
        """Compare each group's statistic with that of the reference group, within each subgroup.

        Parameters
        ----------
        reference : label or tuple of labels, optional
            A level of the column that is compared. The default is the `reference` of `population`,
            or else the first level. A tuple compares as many columns as it has labels.
        within : str or list of str, optional
            The columns of `by` to hold fixed. The default is all but the first.
        scale : {"difference", "ratio"}
            The scale of the contrast. A ratio of means or quantiles has infinite limits and no
            p-value where the reference's confidence interval contains 0.
        value : float, optional
            The contrast under the null hypothesis, such as a non-inferiority margin. The default is
            0, or 1 for a ratio.
        alternative : {"two-sided", "larger", "smaller"}
            "larger" tests for a contrast above `value`, and "smaller" for one below it. The
            interval is then one-sided, with all of the population's `alpha` in one tail.
        simultaneous : bool
            Whether the intervals and p-values hold for all the rows together, by the max-t method.

        Returns
        -------
        DataFrame
            It is indexed by group and ``visit``. The columns are ``estimate``, ``std_err``,
            ``lower``, ``upper`` and ``pvalue``. The p-value is below alpha exactly when the
            interval excludes `value`.
        """
        statistic = self._statistic
        comparison = statistic.build_comparison(reference, within)
        comparison = comparison.apply_options(scale, value, alternative, simultaneous)
        emit_warnings(statistic.check_ranked_contrasts(comparison))
        index = statistic.build_index(comparison.contrasted_groups)
        return pd.DataFrame(statistic.tabulate_contrasts(comparison).ravel(), index)

    def test_contrasts(
        self,
        visits: Iterable[Time] | None = None,
        *,
        reference: Hashable = None,
        within: str | list[str] | None = None,
        scale: Literal["difference", "ratio"] = "difference",
    ) -> ContrastResults:
        """Test jointly that all contrasts are 0, or all ratios 1, by Hotelling's T-squared.

        The test covers every group, subgroup and quantile level. It omits a contrast that is null
        by construction, such as a change at the baseline visit.

        Parameters
        ----------
        visits : list of visits, optional
            The default is all visits, including any baseline.
        reference, within, scale
            See `contrast`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            An F test, with ``statistic``, ``pvalue``, ``df_num`` and ``df_denom``.
        """
        comparison = self._statistic.build_comparison(reference, within).apply_options(scale)
        return run_joint_test(self._statistic.select_visits(visits, "visits"), comparison)

    def summary(
        self,
        reference: Hashable = None,
        *,
        within: str | list[str] | None = None,
        scale: Literal["difference", "ratio"] = "difference",
        value: float | None = None,
        alternative: Literal["two-sided", "larger", "smaller"] = "two-sided",
        simultaneous: bool = False,
        visit: Time | None = None,
        digits: int | None = None,
    ) -> Report:
        """Summarize the table, the contrasts and the assumptions.

        With several visits or quantiles, the summary includes `test_contrasts`. With subgroups, it
        includes the test that their contrasts are equal.

        Parameters
        ----------
        reference, within, scale, value, alternative, simultaneous
            See `contrast`. Simultaneous intervals cover the contrasts that are shown.
        visit : label of a visit, optional
            A single visit to report, in a table that has the groups side by side.
        digits : int, optional
            The number of decimal places of the estimates and their limits.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        comparison = self._statistic.build_comparison(reference, within, allow_unmatched=True)
        # 15 is the number of decimal digits that a float keeps.
        digits = None if digits is None else validate_integer("digits", digits, 0, 15)
        comparison = comparison.apply_options(scale, value, alternative, simultaneous)
        return summarize_population(
            self._statistic.select_visits(visit, "visit"), comparison, digits
        )

    def plot(self, ax: Axes | None = None, *, counts: bool = False) -> Figure:
        """Plot each group's statistic with its confidence band, beside the available-case one.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. Without it, each quantile level has its own panel.
        counts : bool
            Whether to print the numbers of observed, dead and censored subjects under each visit.

        Returns
        -------
        Figure
        """
        return plot_population(self._statistic, ax, validate_flag("counts", counts))

    def plot_contrast(
        self,
        visit: Time | None = None,
        *,
        reference: Hashable = None,
        within: str | list[str] | None = None,
        scale: Literal["difference", "ratio"] = "difference",
        simultaneous: bool = False,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot the contrasts across the visits, or as a forest plot at one visit.

        Parameters
        ----------
        visit : label of a visit, optional
            The visit of a forest plot, which has a row for each subgroup and quantile level. With
            subgroups it also has an overall row, from the same analysis without them. An average
            over visits always has a forest plot.
        reference, within, scale, simultaneous
            See `contrast`. Simultaneous intervals cover the rows shown, except the overall ones.
        ax : Axes, optional
            The axes to draw on. Without it, a plot across the visits has a panel for each quantile
            level.

        Returns
        -------
        Figure
        """
        comparison = self._statistic.build_comparison(reference, within)
        comparison = comparison.apply_options(scale, simultaneous=simultaneous)
        statistic = self._statistic.select_visits(visit, "visit")
        if visit is None and statistic.visit_weights is None:
            return plot_contrasts(statistic, comparison, ax)
        # The caller's namespace may have functions that the formula `adjust` needs again.
        return plot_forest(statistic, comparison, capture_scope(0, 1), ax)


class TippingPointResults:
    """A contrast as a function of the dropouts' shift, from `LQHMMResults.tipping_point`.

    Attributes
    ----------
    table : DataFrame
        The columns of `PopulationResults.contrast`, indexed by ``shift``. With more than two
        groups, it is indexed by group and ``shift``.
    shift : float
        The tipping point: the shift nearest to 0 that changes whether a confidence interval
        contains 0, or that moves the interval to the other side of 0. It is NaN if no evaluated
        shift does so, or if there are no intervals.
    """

    def __init__(self, tipping_point: TippingPoint) -> None:
        self._tipping_point = tipping_point
        self.table = tipping_point.build_frame()
        self.shift = tipping_point.shift

    def __repr__(self) -> str:
        return str(self.summary())

    def summary(self) -> Report:
        """Summarize the table and the assumptions.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return summarize_tipping_point(self._tipping_point)

    def plot(self, ax: Axes | None = None) -> Figure:
        """Plot the contrast and its confidence band against the shift.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. The default is a new figure.

        Returns
        -------
        Figure
        """
        return plot_tipping_point(self._tipping_point, ax)
