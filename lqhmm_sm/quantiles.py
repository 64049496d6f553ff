"""The results of fitting one model at several quantile levels.

A `Fit` is the internal state of one level's `LQHMMResults`: its model and data (`spec`), its
`estimate` and its bootstrap. A *slope* is a fixed effect other than the intercept.
"""

from collections.abc import Iterable, Sequence
from typing import Literal

import pandas as pd
from statsmodels.stats.contrast import ContrastResults
lazy from matplotlib.figure import Figure

from ._diagnostics import format_values
from ._fit.quantile_levels import QuantileDict
from ._inference.fit import Fit, bootstrap_fits
from ._reporting.comparison_plots import plot_coefficients
from ._reporting.comparison_reports import check_equal_slopes_test, summarize_quantiles
from ._reporting.tables import Report
from ._results.hypotheses import run_equal_slopes_test, select_slopes
from ._results.persistence import load_fits, save_fits
from ._results.prediction import predict_quantiles, tabulate_crossings
from ._results.uncertainty import build_summary
from ._typing import ByRow, EvalEnv, Frame, Grouping, Method, PathOrFile, Seed
from .exceptions import InputError
from .results import LQHMMResults

# `model` imports this module, so this import is resolved on first use.
lazy from .model import LQHMM


class QuantileResults:
    """The results of `LQHMM.fit_quantiles`.

    With Laplace errors, each quantile level has its own states and classes, so only the fixed
    effects are certain to have the same meaning at every level. With any other density, the levels
    share their states and classes.

    Attributes
    ----------
    results : dict
        The `LQHMMResults` of each quantile level, in increasing order. A level that differs from a
        key only by rounding error matches that key.
    """

    def __init__(self, model: LQHMM, fits: Iterable[Fit]) -> None:
        self._model = model
        self._results = {fit.estimate.q: LQHMMResults(model, fit) for fit in fits}
        self.results: dict[float, LQHMMResults] = QuantileDict(self._results)  # The user's copy.

    def __repr__(self) -> str:
        return f"<{type(self).__name__} q={format_values(self._results, 9)}>"

    @property
    def _fits(self) -> list[Fit]:
        """The current fits. A level's `remove_data` replaces its fit."""
        return [results._fit for results in self._results.values()]

    def _select_slopes(self, terms: str | Iterable[str] | None) -> list[str]:
        """Return the design columns of the fixed effects that `terms` selects, or of all slopes.

        ``metadata.terms["fixed"]`` maps each fixed-effect term to the names of its columns.
        """
        return select_slopes(terms, self._model._spec.metadata.terms["fixed"])

    @property
    def params(self) -> pd.DataFrame:
        """The parameter estimates, with a column for each quantile level."""
        columns = {q: results.params for q, results in self._results.items()}
        return pd.DataFrame(columns).rename_axis(columns="q")

    def test_equal_slopes(self, terms: str | Iterable[str] | None = None) -> ContrastResults:
        """Test that fixed effects are equal at all quantile levels.

        This is a Wald test, whose covariance is estimated from the shared bootstrap resamples.

        Parameters
        ----------
        terms : str or list of str, optional
            The names of terms or of design columns. The default is every fixed effect except the
            intercept.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            It has the ``statistic`` and the ``pvalue``.
        """
        names = self._select_slopes(terms)
        if len(self._results) < 2 or not names:
            raise InputError("test_equal_slopes needs two or more quantiles, and a fixed slope.")
        return run_equal_slopes_test(self._fits, names)

    def bootstrap(
        self,
        nboot: int | None = None,
        *,
        search: bool | None = None,
        seed: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> QuantileResults:
        """Run a bootstrap of all quantile levels on the same resamples, and return new results.

        Parameters
        ----------
        nboot, search, seed, n_jobs, progress
            See `LQHMMResults.bootstrap`.

        Returns
        -------
        QuantileResults
        """
        fits = bootstrap_fits(self._fits, nboot, search, seed, n_jobs, progress)
        return QuantileResults(self._model, fits)

    def crossing(self) -> pd.DataFrame:
        """List the rows at which a fitted quantile exceeds that of the next higher level.

        Returns
        -------
        DataFrame
            A row for each crossing, labeled by the data's index. It is empty if the quantiles never
            cross. The columns are ``group``, ``visit``, ``q_low``, ``q_high``, and the ``gap`` by
            which the ``fittedvalues`` at the lower level exceed those at the higher. In continuous
            time, ``visit`` is the row's own time.
        """
        return tabulate_crossings(self._fits)

    def predict(
        self,
        exog: Frame | None = None,
        *,
        groups: Grouping | None = None,
        time: ByRow | None = None,
        which: Literal["onestep", "marginal", "smoothed"] = "onestep",
    ) -> pd.DataFrame:
        """Predict the quantile at every level. The predictions can cross only with Laplace errors.

        Parameters
        ----------
        exog, groups, time, which
            See `LQHMMResults.predict`.

        Returns
        -------
        DataFrame
            A column for each quantile level.
        """
        # Each fit predicts only its own level.
        levels_by_fit = {fit: [fit.estimate.q] for fit in self._fits}
        return predict_quantiles(levels_by_fit, exog, groups, time, which)

    def summary_frame(self, alpha: float = 0.05, method: Method = "auto") -> pd.DataFrame:
        """Return the estimates and their inference at every quantile level, as one table.

        Parameters
        ----------
        alpha, method
            See `LQHMMResults.conf_int`.

        Returns
        -------
        DataFrame
            The rows of `LQHMMResults.summary_frame`, indexed by ``q`` and ``parameter``.
        """
        frames = {q: results.summary_frame(alpha, method) for q, results in self._results.items()}
        return pd.concat(frames, names=["q", "parameter"])

    def summary(self, *, alpha: float = 0.05, method: Method = "auto") -> Report:
        """Summarize all quantile levels in one table, with the test of equal slopes and crossings.

        Parameters
        ----------
        alpha, method
            See `LQHMMResults.conf_int`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        summaries = {fit.estimate.q: build_summary(fit, alpha, method) for fit in self._fits}
        # Equality at k levels is k - 1 restrictions for each slope.
        restriction_count = len(self._select_slopes(None)) * (len(summaries) - 1)
        test = None
        if restriction_count:
            # If the test cannot be run, the summary shows the reason in its place.
            reason_to_omit = check_equal_slopes_test(list(summaries.values()), restriction_count)
            test = reason_to_omit or self.test_equal_slopes()
        # Crossings need the data, and `optional_dataset` is None after `remove_data`.
        crossings = None if self._fits[0].spec.optional_dataset is None else self.crossing()
        return summarize_quantiles(summaries, test, crossings)

    def plot(
        self,
        terms: str | Iterable[str] | None = None,
        *,
        alpha: float = 0.05,
        fig: Figure | None = None,
    ) -> Figure:
        """Plot fixed effects against the quantile level, with their confidence intervals.

        Parameters
        ----------
        terms : str or list of str, optional
            See `test_equal_slopes`. If the model has no fixed slopes, the state and class
            coefficients are drawn.
        alpha : float
            The intervals have the confidence level ``1 - alpha``.
        fig : Figure, optional
            The figure to draw on. The default is a new one.

        Returns
        -------
        Figure
        """
        is_coefficient = self._model._spec.parameter_names.mask_kinds("fixed", "state", "class")
        # Select rows by name or, if there is no fixed slope, by the mask of all coefficients.
        rows = self._select_slopes(terms) or is_coefficient
        frames = {
            fit.estimate.q: build_summary(fit, alpha, "auto").frame.loc[rows] for fit in self._fits
        }
        return plot_coefficients(pd.concat(frames), fig)

    def save(
        self,
        fname: PathOrFile,
        remove_data: bool = False,
        *,
        keep: str | Sequence[str] | None = None,
    ) -> None:
        """Save the results at every quantile level to one file.

        Parameters
        ----------
        fname, remove_data, keep
            See `LQHMMResults.save`.
        """
        save_fits(fname, "QuantileResults", self._fits, remove_data, keep)

    @classmethod
    def load(cls, fname: PathOrFile, eval_env: EvalEnv = 0) -> QuantileResults:
        """Load results that `save` wrote. Open only files that you trust.

        Parameters
        ----------
        fname, eval_env
            See `LQHMMResults.load`.

        Returns
        -------
        QuantileResults
        """
        fits = load_fits(fname, "QuantileResults", eval_env)
        return cls(LQHMM._from_spec(fits[0].spec), fits)
