"""The results of one fit.

`LQHMMResults` has the signatures and the documentation. Its state is a `Fit`, and every
computation of more than a few lines is a function of that `Fit` in `_results`.

A `Fit` has the model with its encoded data (`spec`), the `estimate`, the bootstrap, and the cached
results for the fitted rows (`in_sample`). Arrays of `estimate.params` and `estimate.coef` have a
leading batch axis of parameter sets, here of length 1, which ``[0]`` drops. The *emission* is the
distribution of a response given its state and class, and the *chain* is the latent process.
*Membership* is the model of a subject's class. The *panel* has the rows used, sorted by step (a
visit's index) and then by subject. `to_row_frame` and `to_row_series` restore the order and the
index of the input. ``capture_scope(0, 1)`` returns the namespace of the method's caller, in which
formulas are evaluated.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal, NoReturn, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from ._data.parameter_names import MEMBERSHIP_KINDS
from ._data.scope import capture_scope
from ._data.specification import ModelSpec
from ._diagnostics import emit_warnings
from ._fit.quantile_levels import is_same_quantile, validate_quantiles
from ._hmm.decoding import decode_paths
from ._inference.fit import Fit, bootstrap_fits
from ._inference.likelihood_ratio import LRTestResults, run_lr_test
from ._inference.membership_test import DropoutTestResults
from ._inference.restrictions import Covariance, Hypothesis, parse_hypothesis
from ._inference.wald import build_chi_square_results, build_f_results
from ._optimize.records import StartRecord
from ._population.config import PopulationConfig
from ._population.imputation_model import FitCache
from ._population.tipping_point import find_tipping_point
from ._reporting.data_plots import plot_membership, plot_subjects, plot_trajectories
from ._reporting.fit_plots import plot_diagnostics, plot_transitions
from ._reporting.fit_report import summarize_fit
from ._reporting.tables import Report
from ._results.estimates import (
    build_class_index,
    build_state_index,
    label_transition_matrices,
    tabulate_transition_probs,
)
from ._results.hypotheses import compare_factor_levels, run_dropout_test, run_term_tests
from ._results.linear_tests import (
    compute_covariance,
    run_chi_square_test,
    run_f_test,
    run_t_tests,
    tabulate_covariance,
)
from ._results.persistence import load_fits, save_fits
from ._results.population import estimate_occupancy, estimate_population, impute_frames
from ._results.prediction import evaluate_calibration, predict_quantiles, tabulate_trajectory
from ._results.uncertainty import (
    build_distribution,
    build_scored_distribution,
    build_summary,
    compute_limits,
    find_untested_params,
)
from ._typing import (
    AfterExit,
    ByRow,
    BySubject,
    Deaths,
    EvalEnv,
    Frame,
    Grouping,
    Method,
    PathOrFile,
    Seed,
    Strategy,
    Time,
)
from ._validation import (
    MAX_REPLICATES,
    validate_choice,
    validate_flag,
    validate_integer,
    validate_number,
    validate_probability,
    validate_seed,
)
from .exceptions import InputError
from .population import PopulationResults, TippingPointResults

# `model` imports this module, so this import is resolved on first use.
lazy from .model import LQHMM


class LQHMMResults(LikelihoodModelResults):
    """The results of `LQHMM.fit`.

    States and classes are numbered from 1. Outputs by row have the index and the order of the
    input data, and outputs by subject are indexed by the subject ids. The bootstrap runs once,
    when a result first requires it.

    Attributes
    ----------
    model : LQHMM
        The model that was fitted.
    """

    def __init__(self, model: LQHMM, fit: Fit) -> None:
        self.model = model
        self._fit = fit
        # The imputation models that `population` and `impute` have fitted, and their results.
        self._fit_cache: FitCache = {}
        self._imputation_results: dict[Fit, LQHMMResults] = {}
        self._impute_count = 0  # the calls of `impute` that have used its default seed

    @classmethod
    def _from_fit(cls, fit: Fit) -> Self:
        """Wrap a fit that has no model object yet, such as one that was loaded."""
        return cls(LQHMM._from_spec(fit.spec), fit)

    @property
    def _spec(self) -> ModelSpec:
        """The validated model, with its encoded data unless those were removed."""
        return self._fit.spec

    def __repr__(self) -> str:
        size = f"states={self.model.states!r}, dropout_classes={self.model.dropout_classes}"
        return f"<{type(self).__name__} q={self.q:g}, {size}, llf={self.llf:.3f}>"

    def initialize(self, *args: object, **kwargs: object) -> NoReturn:
        """Raise an error, since results are immutable. Use ``model.smooth(params, q)``."""
        raise NotImplementedError(
            "Results cannot be given other parameters. Use model.smooth(params, q)."
        )

    # Estimates

    @property
    def params(self) -> pd.Series:
        """All parameter estimates. A set of probabilities that sums to 1 is listed in full."""
        return pd.Series(self._fit.param_values, self._fit.param_index)

    @property
    def fe_params(self) -> pd.Series:
        """The fixed effects."""
        return self.params[self._spec.parameter_names.mask_kinds("fixed")]

    @property
    def state_params(self) -> pd.DataFrame:
        """The state-specific coefficients, with a row for each state.

        A latent AR(1) process has no such coefficients, so its table has no columns.
        """
        # The indices are (state_count, column_count), into the vector of all coefficients.
        values = self._fit.estimate.coef[0, self._spec.model.state_coefficient_indices]
        # The slice is empty for a latent AR(1) process, although its state design may have a
        # column.
        columns = self._spec.metadata.columns["state"][: values.shape[1]]
        return pd.DataFrame(values, build_state_index(self._fit), columns)

    @property
    def class_params(self) -> pd.DataFrame:
        """The class-specific coefficients, with a row for each class.

        Where class 1 is the reference, its coefficient is 0.
        """
        # `class_indices` is (column_count, class_count), into the vector of all coefficients.
        values = self._fit.estimate.coef[0, self._spec.model.layout.class_indices.T]
        columns = self._spec.metadata.columns["class"]
        return pd.DataFrame(values, build_class_index(self._fit), columns)

    @property
    def scale(self) -> float | pd.Series:
        """The error scale, sigma, at the means of any terms of `scale_formula`.

        It is the mean check loss for Laplace errors, and the standard deviation for other errors.
        With `state_scales`, it has a value for each state.
        """
        # One value for each state with `state_scales`, and otherwise a common one.
        sigma = self._fit.estimate.params.emission.sigma[0]
        if self._spec.structure.state_scales:
            return pd.Series(sigma, build_state_index(self._fit))
        return float(sigma[0])

    @property
    def initial_probs(self) -> pd.Series | pd.DataFrame:
        """The probability of each state at the first step.

        It is evaluated at the means of any terms of `initial_formula`. With `class_initial`, it has
        a column for each class.
        """
        estimate = self._fit.estimate
        # (class_count or 1, band_count). A band is a reported state: a hidden state, or a quintile
        # of a latent AR(1) process.
        probabilities = estimate.model.chain.compute_initial_bands(estimate.params.chain)[0]
        states = build_state_index(self._fit)
        if len(probabilities) > 1:
            return pd.DataFrame(probabilities.T, states, build_class_index(self._fit))
        return pd.Series(probabilities[0], states)

    @property
    def transition_matrices(self) -> dict[int, pd.DataFrame]:
        """Each class's one-step transition probabilities, from the row's state to the column's.

        They are evaluated at the means of any terms of `transition_formula`. In continuous time,
        they are for one unit of `time`, or for one day.

        The states of a latent AR(1) process are five bands, which are cut at the quintiles of its
        distribution at the first visit. With unevenly spaced `visits`, its step is the median gap.
        """
        estimate = self._fit.estimate
        # The horizon is 1 step, or 1 unit of time.
        matrices = estimate.model.chain.compute_horizon_matrices(estimate.params.chain, 1)
        return label_transition_matrices(self._fit, matrices[0])

    def transition_probs(
        self, steps: float = 1, *, at: Mapping[str, Any] | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Estimate the transition probabilities over several steps, with confidence intervals.

        Parameters
        ----------
        steps : int or float
            The number of steps. In continuous time, it is any length of time, in the unit of
            `time` or in days.
        at : dict, optional
            Values of the variables of `transition_formula`, which are held fixed over all the
            steps. Design columns that they do not determine are at their means over the rows used.
        alpha : float
            The intervals have the confidence level ``1 - alpha``.

        Returns
        -------
        DataFrame
            It is indexed by ``dropout_class``, ``from`` and ``to``. The columns are the
            ``estimate``, and the ``lower`` and ``upper`` limits of a percentile interval, which
            are NaN if ``nboot=0``.
        """
        return tabulate_transition_probs(self._fit, steps, at, alpha)

    @property
    def transition_counts(self) -> dict[int, pd.DataFrame]:
        """Each class's expected numbers of transitions, given the data.

        In continuous time, they count the pairs of states at a subject's successive rows.
        """
        return label_transition_matrices(self._fit, self._fit.estimate.transition_counts)

    @property
    def expected_durations(self) -> pd.DataFrame:
        """The mean sojourn time, with a row for each state and a column for each class.

        It is measured in steps, or in continuous time, in units of `time` or in days. It is
        infinite for a state that no subject leaves, and NaN for one with no follow-up.
        """
        states = build_state_index(self._fit)
        classes = build_class_index(self._fit)
        # Classes that share a transition matrix may share one row of durations.
        durations = np.broadcast_to(self._fit.estimate.durations, (len(classes), len(states)))
        return pd.DataFrame(durations.T, states, classes)

    @property
    def membership_params(self) -> pd.Series:
        """The thresholds and coefficients of the ordered logit model for class membership."""
        return self.params[self._spec.parameter_names.mask_kinds(*MEMBERSHIP_KINDS)]

    # Measures of fit

    @property
    def q(self) -> float:
        """The quantile level."""
        return self._fit.estimate.q

    @property
    def llf(self) -> float:
        """The log-likelihood of the responses, conditional on the dropout times."""
        return self._fit.estimate.llf

    @property
    def k_params(self) -> int:
        """The number of free parameters."""
        return self._spec.model.free_parameter_count

    @property
    def _criteria(self) -> dict[str, float]:
        """The information criteria, under the keys "aic", "bic" and "icl"."""
        return self._fit.estimate.compute_criteria(self._spec.metadata)

    @property
    def aic(self) -> float:
        """Akaike's information criterion, ``-2 * llf + 2 * k_params``."""
        return self._criteria["aic"]

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, ``-2 * llf + log(n_groups) * k_params``.

        With only one subject, the number of rows replaces `n_groups`.
        """
        return self._criteria["bic"]

    @property
    def icl(self) -> float:
        """The integrated completed likelihood criterion, ``bic + 2 * entropy``."""
        return self._criteria["icl"]

    @property
    def entropy(self) -> float:
        """The joint posterior entropy of the class and the state path, summed over subjects.

        It is in nats. With a latent AR(1) process, it is the entropy of the class alone.
        """
        return self._fit.estimate.entropy

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._spec.metadata.nobs

    @property
    def n_groups(self) -> int:
        """The number of subjects used."""
        return self._spec.metadata.subject_count

    @property
    def df_model(self) -> int:
        """The model degrees of freedom, which equal `k_params`."""
        return self.k_params

    @property
    def df_resid(self) -> int:
        """The residual degrees of freedom, ``nobs - k_params``.

        The optional t and F tests do not use them, but count subjects or clusters instead.
        """
        return self.nobs - self.k_params

    @property
    def k_constant(self) -> int:
        """1 if the model has an intercept, and otherwise 0."""
        return self.model.k_constant

    @property
    def converged(self) -> bool:
        """Whether the best start converged before the iteration limit."""
        return self._fit.estimate.converged

    @property
    def starts(self) -> pd.DataFrame:
        """The outcome of each start of the multistart search.

        The columns are ``kind``, ``llf``, ``iterations`` and ``outcome``. The outcome is "best" if
        the log-likelihood is within 0.1 of the estimate's, "lower maximum" for another local
        maximum, or "dropped" if successive halving discarded the start before it converged.

        A start that merged with another has that start's ``llf``. The ``llf`` is NaN for a start
        that ran only on a subsample of the subjects, or that ended higher but with its states out
        of order. With a latent AR(1) process, the differences between starts include its priors,
        and the deterministic starts are those of the search's last stage.

        The first ``kind`` is the "deterministic" start of Marino and Alfò (2015), and "perturbed"
        adds noise to it. "quantiles", "tail" and "loose" put the states at random quantiles of the
        residuals: "tail" puts one state at an extreme quantile, and "loose" has frequent
        transitions. "flat" sets the fixed effects to 0. The other kinds modify one component of a
        leading run or, in `LQHMM.select`, of another model's solution.
        """
        records = self._fit.estimate.starts
        index = pd.RangeIndex(1, len(records) + 1, name="start")
        return pd.DataFrame(records, index, StartRecord._fields)

    # States and classes

    @property
    def state_probs(self) -> pd.DataFrame:
        """The smoothed probability of each state at each row, given all the subject's rows."""
        # (state_count, row_count), in the order of the panel.
        probabilities = self._fit.in_sample.probabilities.states
        frame = self._fit.dataset.to_row_frame(dict(enumerate(probabilities)))
        return frame.set_axis(build_state_index(self._fit), axis=1)

    @property
    def levels(self) -> pd.DataFrame:
        """With ``states="continuous"``, each row's response without its residual error.

        That is the linear predictor plus the latent AR(1) process, given all the subject's rows.
        The ``estimate`` is its posterior mean, and ``lower`` and ``upper`` are 95% limits, which
        treat the parameters as known.
        """
        estimate, lower, upper = self._fit.in_sample.smoothed_locations
        columns = {"estimate": estimate, "lower": lower, "upper": upper}
        return self._fit.dataset.to_row_frame(columns)

    @property
    def class_probs(self) -> pd.DataFrame:
        """Each subject's posterior class probabilities, given its responses and dropout time."""
        probabilities = self._fit.in_sample.probabilities.classes
        frame = self._fit.dataset.to_subject_frame(dict(enumerate(probabilities)))
        return frame.set_axis(build_class_index(self._fit), axis=1)

    @property
    def class_assignments(self) -> pd.Series:
        """Each subject's most probable class."""
        return self.class_probs.idxmax(axis=1).rename("dropout_class")

    def decode(self) -> pd.DataFrame:
        """Find each subject's jointly most probable class and state path, by Viterbi's algorithm.

        Returns
        -------
        DataFrame
            The ``state`` and the ``dropout_class`` of each row used. The class can differ from
            that in `class_assignments`, which sums over the paths.
        """
        dataset = self._fit.dataset
        estimate = self._fit.estimate
        # These are by panel row and by subject, and count from 0. Users count from 1.
        states, classes = decode_paths(dataset.panel, estimate.model, estimate.params)
        row_classes = classes[dataset.panel.subject]
        return dataset.to_row_frame({"state": states + 1, "dropout_class": row_classes + 1})

    # Standard errors and confidence intervals

    def bootstrap(
        self,
        nboot: int | None = None,
        *,
        search: bool | None = None,
        seed: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Self:
        """Run a bootstrap that resamples whole subjects, and return new results.

        The original results do not change.

        Parameters
        ----------
        nboot : int, optional
            The number of resamples. See `LQHMM.fit`.
        search : bool, optional
            By default, the optimization for each resample starts from the estimate or from a
            competing local maximum, whichever fits that resample better. True repeats the whole
            multistart search for each resample, which then costs as much as a fit.
        seed : int or None
            The seed of the resamples.
        n_jobs, progress : optional
            See `LQHMM.fit`. The defaults are those of the fit.

        Returns
        -------
        LQHMMResults
        """
        (fit,) = bootstrap_fits([self._fit], nboot, search, seed, n_jobs, progress)
        return type(self)(self.model, fit)

    @property
    def bootstrap_params(self) -> pd.DataFrame:
        """The bootstrap replicates of `params`, with a row for each.

        Their states and classes are labeled to match the estimate's. A failed replicate is NaN.
        """
        values = self._fit.require_replicates().values
        return pd.DataFrame(values, columns=self._fit.param_index).rename_axis("replicate")

    @property
    def bse(self) -> pd.Series:
        """The standard errors: the replicates' root mean square deviations from the estimate.

        Those of the membership parameters are NaN under complete separation.
        """
        return pd.Series(build_distribution(self._fit).standard_errors, self._fit.param_index)

    @property
    def tvalues(self) -> pd.Series:
        """The z statistics, ``params / bse``.

        They are NaN for probabilities, sigma and thresholds, which have no test.
        """
        statistics = self.params / self.bse
        is_untested, _ = find_untested_params(self._fit)
        return statistics.mask(is_untested)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values. Each is below alpha exactly when `conf_int` excludes 0.

        Those of the membership terms come from score tests: see `test_dropout`. Where a test is
        known to reject too often, the p-value is NaN, and a warning gives the reason.
        """
        # This is the bootstrap distribution, with score tests for the membership terms.
        pvalues = build_scored_distribution(self._fit).compute_pvalues()
        is_untested, diagnostics = find_untested_params(self._fit)
        emit_warnings(diagnostics)
        return pd.Series(pvalues, self._fit.param_index).mask(is_untested)

    @property
    def use_t(self) -> bool:
        """False, since the p-values and intervals do not use the t distribution."""
        return False

    def conf_int(self, alpha: float = 0.05, method: Method = "auto") -> pd.DataFrame:
        """Compute bootstrap confidence intervals for the parameters.

        Parameters
        ----------
        alpha : float
            The intervals have the confidence level ``1 - alpha``.
        method : {"auto", "percentile", "normal"}
            "auto" gives normal intervals for coefficients, and percentile intervals for
            probabilities, scales and the membership parameters. It widens the interval of a
            probability that is based on few transitions to at least the binomial interval of its
            row. "normal" can give a probability limits outside [0, 1], and gives no interval for
            the membership parameters of separated classes. With any method, the interval of a
            membership term contains 0 unless its score test rejects.

        Returns
        -------
        DataFrame
            The lower limits are in column 0 and the upper limits in column 1, as in statsmodels.
        """
        alpha = validate_probability("alpha", alpha)
        # The bootstrap distribution, with score tests for the membership terms. The limits are (2,
        # parameter_count).
        limits = compute_limits(self._fit, build_scored_distribution(self._fit, method), alpha)
        return pd.DataFrame(limits.T, self._fit.param_index)

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The same as `cov_params`, since the bootstrap covariance has no scale factor."""
        return self.cov_params()

    def cov_params(
        self,
        r_matrix: Hypothesis | None = None,
        column: ArrayLike | None = None,
        scale: float | None = None,
        cov_p: Covariance | None = None,
        other: Hypothesis | None = None,
    ) -> Any:
        """Compute the covariance matrix of the bootstrap replicates, centered as in `bse`.

        Parameters
        ----------
        r_matrix, other : array_like, Series or DataFrame, optional
            With these, the result is ``r_matrix @ cov @ other.T``. The default of `other` is
            `r_matrix`.
        column : name, position or a list of them, optional
            The parameters to include. The default is all of them.
        scale : float, optional
            A factor that multiplies the covariance.
        cov_p : array_like or DataFrame, optional
            A covariance matrix to use instead. Its labels are matched by name.

        Returns
        -------
        DataFrame, or ndarray with `r_matrix`
        """
        factor = 1 if scale is None else validate_number("scale", scale)
        if r_matrix is None and other is None:
            return factor * tabulate_covariance(self._fit, column, cov_p)
        if r_matrix is None or column is not None:
            raise InputError("Pass either column, or r_matrix with or without other.")
        left = parse_hypothesis(r_matrix, self._fit.param_index).matrix
        right = left if other is None else parse_hypothesis(other, self._fit.param_index).matrix
        return factor * compute_covariance(self._fit, left, right, cov_p)

    def summary_frame(self, alpha: float = 0.05, method: Method = "auto") -> pd.DataFrame:
        """Return the estimates and their inference as a table, with a row for each parameter.

        Parameters
        ----------
        alpha, method
            See `conf_int`.

        Returns
        -------
        DataFrame
            The columns are ``coef``, ``std_err``, ``z``, ``pvalue``, ``lower`` and ``upper``. All
            but the first are NaN if there are no bootstrap replicates.
        """
        summary = build_summary(self._fit, alpha, method)
        emit_warnings(summary.pvalue_diagnostics)
        return summary.frame

    def summary(
        self,
        *,
        alpha: float = 0.05,
        method: Method = "auto",
        title: str | None = None,
        yname: str | None = None,
    ) -> Report:
        """Summarize the fit. This runs the bootstrap if it has not run yet.

        Parameters
        ----------
        alpha, method
            See `conf_int`.
        title, yname : str, optional
            Replacements for the title and for the name of the response.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use ``as_html()``, ``as_latex()`` or ``as_csv()``.
        """
        return summarize_fit(build_summary(self._fit, alpha, method), title, yname)

    # Hypothesis tests

    def t_test(
        self,
        r_matrix: Hypothesis,
        cov_p: Covariance | None = None,
        use_t: bool | None = None,
        *,
        method: Method = "auto",
    ) -> ContrastResults:
        """Test linear hypotheses one at a time.

        Parameters
        ----------
        r_matrix : str, array_like, Series, DataFrame or tuple
            A string such as ``"time = age"``, a matrix R with a column for each of `params`, or
            ``(R, r)`` for the hypothesis ``R @ params = r``. Labels are matched by name, and a
            parameter that they omit has the weight 0.
        cov_p : array_like or DataFrame, optional
            A covariance matrix that replaces the bootstrap covariance.
        use_t : bool, optional
            Whether to use the t distribution. It has ``n_groups - 1`` degrees of freedom or, with
            clusters or strata, the number of resampled units minus the number of strata. It
            ignores skewness, so do not use it for a probability, a rate or a scale.
        method : str
            See `conf_int`. Each p-value agrees with its interval. The p-value of a hypothesis that
            involves a threshold is NaN.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        restrictions = parse_hypothesis(r_matrix, self._fit.param_index)
        return run_t_tests(self._fit, restrictions, cov_p, use_t, method)

    def wald_test(
        self,
        r_matrix: Hypothesis,
        cov_p: Covariance | None = None,
        *,
        use_f: bool | None = None,
        scalar: bool | None = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly, with a chi-square statistic.

        The covariance is estimated from finite numbers of replicates and subjects, so the p-value
        is that of Hotelling's test, and the statistic is the chi-square value that has this
        p-value. A single restriction has the p-value of `t_test`. Restrictions that involve a
        probability or a transition rate are tested singly, and Bonferroni's bound combines them
        with the rest, since the standard error of a rare transition is too small.

        The hypothesis that membership coefficients are 0 has a score test: see `test_dropout`. A
        hypothesis that combines them with other parameters has no p-value.

        A test of ten or more between-subject differences, as for a factor of centers, requires 20
        subjects for each difference. With k subjects for each, resampling understates their
        variance by the fraction 1 / k, and the test corrects for that.

        Parameters
        ----------
        r_matrix, cov_p
            See `t_test`. With ``cov_p=results.cov_params()``, no correction is applied.
        use_f : bool, optional
            Whether to use the F distribution. It has Hotelling's degrees of freedom or, for a
            single restriction, those of `t_test`. A score test, or a test that is based on
            percentile intervals, has the same p-value with either distribution.
        scalar : bool
            If False, the statistic is a 1 by 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        restrictions = parse_hypothesis(r_matrix, self._fit.param_index)
        scalar = scalar is None or validate_flag("scalar", scalar)
        if use_f:
            return build_f_results(*run_f_test(self._fit, restrictions, cov_p), scalar)
        return build_chi_square_results(run_chi_square_test(self._fit, restrictions, cov_p), scalar)

    def f_test(self, r_matrix: Hypothesis, cov_p: Covariance | None = None) -> ContrastResults:
        """Run `wald_test` with ``use_f=True``."""
        return self.wald_test(r_matrix, cov_p, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Hypothesis]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool | None = True,
    ) -> WaldTestResults:
        """Test, for each term, that its coefficients are 0 in every state and class.

        Parameters
        ----------
        skip_single : bool
            Whether to omit the terms that have only one coefficient.
        extra_constraints : list of (name, hypothesis), optional
            Additional tests. Each hypothesis is as in `wald_test`.
        combine_terms : list of str, optional
            Additional tests. Each covers all the terms whose names contain the string.
        scalar : bool
            It is accepted for compatibility with statsmodels. The table always holds scalars.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its ``table`` has the columns ``statistic``, ``pvalue`` and ``df_constraint``.
        """
        if scalar is not None:
            validate_flag("scalar", scalar)
        return run_term_tests(self._fit, skip_single, extra_constraints, combine_terms)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | pd.Series | None = None,
    ) -> MultiCompResult:
        """Compare all pairs of levels of a factor among the fixed effects.

        Parameters
        ----------
        term_name : str
            The factor's term, such as ``"C(Diet)"``.
        method : str or list of str
            The multiplicity adjustment, as in ``statsmodels.stats.multitest.multipletests``.
        alpha : float
            The significance level of the adjusted tests. Each pair's interval is unadjusted, and
            has the confidence level ``1 - alpha``.
        factor_labels : list of str, optional
            Names for the levels.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
            Its ``result_frame`` has a row for each pair.
        """
        return compare_factor_levels(self, self._fit, term_name, method, alpha, factor_labels)

    def test_dropout(self) -> DropoutTestResults:
        """Test whether class membership is associated with the dropout time.

        The model is refitted without the membership terms that involve ``dropout_time``. A log-rank
        test then assesses whether each subject's class probabilities, given its responses so far,
        predict its dropout. The test adjusts for the other membership terms, and accounts for
        weights, clusters and strata. Death, the end of follow-up and the end of the study count as
        censoring.

        The test runs once, needs no bootstrap, and does not depend on the fit's seed or starts.

        Returns
        -------
        DropoutTestResults

        Notes
        -----
        Rejection shows that dropout is associated with the observed responses. It does not show
        that the other responses are missing not at random.
        """
        return run_dropout_test(self._fit)

    def bootstrap_lr_test(
        self,
        restricted: LQHMMResults,
        nboot: int = 199,
        *,
        errors: Literal["residuals", "model"] = "residuals",
        seed: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> LRTestResults:
        """Test a nested model against this one, by a bootstrap likelihood-ratio test.

        The nested model may have fewer classes or states, in which case the chi-square reference
        distribution is invalid. Data sets are therefore simulated from the restricted fit, and both
        models are fitted to each by a multistart search. A model that was fitted with `n_starts`
        gets that many starts again. The default search is replaced by a quicker one, and is
        repeated in full where that could decide the test.

        Parameters
        ----------
        restricted : LQHMMResults
            A fit of the smaller model to the same data, at the same quantile level.
        nboot : int
            The number of simulated data sets.
        errors : {"residuals", "model"}
            "residuals" draws the errors from the restricted fit's residuals, with the states
            sampled from their posterior. "model" draws them from that fit's error density.
        seed : int or None
            The seed of the simulation.
        n_jobs, progress : optional
            See `LQHMM.fit`. The defaults are those of the fit.

        Returns
        -------
        LRTestResults

        Notes
        -----
        The p-value is NaN for clustered data. It is also NaN unless the restricted model has the
        flexible density, or has one state, one class and ``errors="residuals"``.

        Rejecting the one-class model does not prove that dropout is informative, because classes
        also absorb between-subject differences that are unrelated to dropout. `test_dropout` tests
        whether the classes are associated with it.
        """
        if not isinstance(restricted, LQHMMResults):
            raise InputError(
                f"restricted must be the results of fit(); got {type(restricted).__name__}."
            )
        return run_lr_test(
            self._fit,
            restricted._fit,
            validate_integer("nboot", nboot, 1, MAX_REPLICATES),
            validate_choice("errors", errors, ("residuals", "model")),
            validate_seed(seed),
            self._fit.configure_workers(n_jobs, progress),
        )

    # Prediction

    def predict(
        self,
        exog: Frame | None = None,
        *,
        groups: Grouping | None = None,
        time: ByRow | None = None,
        which: Literal["onestep", "marginal", "smoothed"] = "onestep",
        q: float | Iterable[float] | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Predict the q-quantile of the response.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            The rows to predict. The default is the rows used in the fit. Rows with no response are
            forecast. A subject from the fit keeps its fitted history if all its rows in `exog` are
            later than its last response. Otherwise, and in a model with no `time`, its history
            consists of these rows alone. If `exog` has neither subject ids nor responses, each row
            is a new subject.
        groups, time : str, array_like or Series, optional
            The subjects and times of `exog`. The defaults are the columns that were named when the
            model was built.
        which : {"onestep", "marginal", "smoothed"}
            "onestep" is the quantile given the subject's earlier responses. It uses no later
            information, not even the subject's dropout time. "marginal" is the same, but ignores
            all responses. "smoothed" is the quantile in the most probable state and class, given
            all the subject's rows.
        q : float or sequence of float, optional
            Quantile levels other than the fit's, such as ``[0.05, 0.5, 0.95]`` for a forecast with
            a prediction interval. These quantiles never cross. They are not available with
            ``density="ald"``.

        Returns
        -------
        Series or DataFrame
            A value for each row of `exog`, with a column for each level if `q` is a sequence. It
            is NaN where a covariate, the id or the time is missing and, for "smoothed", before a
            subject's first response.
        """
        levels = validate_quantiles("q", self.q if q is None else q)
        has_other_levels = not all(is_same_quantile(level, self.q) for level in levels)
        # A two-stage model fits one likelihood, and derives any quantile from it. That is every
        # model but one with Laplace errors.
        if has_other_levels and not self._spec.model.is_two_stage:
            raise InputError(
                f"A Laplace fit estimates only its own quantile, {self.q:g}. For others, use "
                "fit_quantiles, or density='flexible'."
            )
        table = predict_quantiles({self._fit: levels}, exog, groups, time, which)
        return table if isinstance(q, Iterable) else table.iloc[:, 0].rename(which)

    @property
    def fittedvalues(self) -> pd.Series:
        """The one-step-ahead quantile of each row used. See `predict`."""
        quantiles = self._fit.in_sample.one_step_forecasts.quantiles
        return self._fit.dataset.to_row_series(quantiles, "fittedvalues")

    @property
    def resid(self) -> pd.Series:
        """The response minus `fittedvalues`."""
        return (self.model.endog - self.fittedvalues).rename("resid")

    @property
    def pseudo_resid(self) -> pd.Series:
        """The normal score of each response in its one-step-ahead predictive distribution.

        These are independent and standard normal if the whole model holds, including its error
        density. A response that is censored at a bound gets a random score beyond that bound.
        """
        normal_scores = self._fit.in_sample.one_step_forecasts.normal_scores
        return self._fit.dataset.to_row_series(normal_scores, "pseudo_resid")

    def calibration(
        self,
        by: ByRow | None = None,
        *,
        bins: int | None = None,
        alpha: float = 0.05,
        which: Literal["onestep", "marginal"] = "onestep",
    ) -> pd.DataFrame:
        """Compute the proportion of responses below `fittedvalues`, which should be close to q.

        A response is tied with a fitted value that equals it or, on a coarse scale such as 1 to 5,
        that rounds to it. The ``lower`` limit counts no ties as below, and the ``upper`` limit
        counts all of them. The ``share`` counts as many as bring it closest to q.

        Parameters
        ----------
        by : str, list of str, array_like, Series or DataFrame, optional
            The grouping: any column of the data, "visit", "dropout_time", or a value for each row.
            Unless a column other than `time` has that name, "visit" is the visit's time, or else
            its number. Several columns give a group for each combination of values.
        bins : int, optional
            The number of equally sized groups into which a numeric `by` is cut.
        alpha : float
            The intervals have the confidence level ``1 - alpha``.
        which : {"onestep", "marginal"}
            The predictions to check: see `predict`. "marginal" checks those that use no responses,
            on which a `trajectory` is based.

        Returns
        -------
        DataFrame
            A row for each group. ``share`` is the weighted proportion, and ``lower`` and ``upper``
            are the limits of a Wilson interval that is widened for the correlation within subjects
            and clusters. ``nobs`` and ``n_groups`` count the rows and subjects. ``below`` and
            ``at_or_below`` are the proportions without and with the ties. If those two are far
            apart, a ``share`` of q is weak evidence of calibration.
        """
        return evaluate_calibration(self._fit, by, bins, alpha, which)

    def trajectory(self, profile: Frame, *, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate the marginal q-quantile along a covariate profile, with a bootstrap band.

        It includes the dropouts, as if their latent processes continued. A covariate acts only
        through its coefficients. To compare groups of subjects, such as the arms of a trial, use
        `population`.

        Parameters
        ----------
        profile : DataFrame or dict
            The covariates. The model's time column determines each row's step. Without that
            column, the rows are steps 1, 2, and so on. In continuous time the column is required,
            and each subject's chain runs from its own start. Before that start, the subject is in
            its initial state, and does not count as ``remaining``. A membership variable that the
            profile lacks keeps its value for each subject of the fit.
        alpha : float
            The band has the confidence level ``1 - alpha``.

        Returns
        -------
        DataFrame
            It has the index of `profile`. The columns are the ``estimate``; the ``lower`` and
            ``upper`` limits of a pointwise percentile band, which are NaN if ``nboot=0``; in
            discrete time, the ``step`` and any planned ``visit``; and the proportion of subjects
            ``remaining`` in the study. Responses after death are imputed, like those after any
            other dropout.
        """
        return tabulate_trajectory(self._fit, profile, alpha)

    def simulate(self, seed: Seed = 0) -> pd.DataFrame:
        """Simulate new responses from the fitted model. See `LQHMM.simulate`."""
        return self.model.simulate(self.params, self.q, seed=seed)

    # Estimates for all subjects, including the dropouts

    def population(
        self,
        by: Grouping | None = None,
        *,
        shift: float | BySubject | Callable[[pd.DataFrame], ArrayLike] = 0,
        exit_time: BySubject | None = None,
        after_exit: AfterExit | BySubject = "keep",
        future: Frame | None = None,
        deaths: Deaths | None = None,
        adjust: str | None = None,
        change_from: BySubject | None = None,
        relative: bool = False,
        strategy: Strategy | BySubject | None = None,
        reference: Hashable = None,
        robust: bool | None = None,
        alpha: float = 0.05,
    ) -> PopulationResults:
        """Estimate the response distribution of all subjects at each visit, including dropouts.

        Missing responses are imputed from each subject's own record, and the estimate is corrected
        by inverse-probability weighting. A value for each subject may be given as a column name, as
        an array or Series by row, or as a Series or dict keyed by subject id.

        Parameters
        ----------
        by : str, array_like, Series or a list of them, optional
            The groups of subjects, such as treatment arms. They need not be in the model. The
            levels of the first column are compared, within the subgroups that the others define.
        shift : float, one for each subject, or callable
            The delta adjustment, which is added to a subject's imputed responses after its exit. A
            function receives a frame of the visits that living subjects missed, and returns the
            shift of each. That frame has ``visit``, ``missed`` (the number of visits since the
            exit, or 0 in an earlier gap), and every column that is constant within subjects.
        exit_time : time for each subject, optional
            The time of the subject's exit, such as treatment discontinuation, in the units of
            `time`. A response at exactly that time precedes the exit, and later responses may
            follow it. By default, and where the value is missing, the exit immediately follows the
            subject's last response.
        after_exit : {"keep", "fill", "lowest", "highest"}, or one for each subject
            "keep" includes the responses that were observed after the exit. "fill" excludes and
            imputes them. "lowest" and "highest" rank every later visit below or above all
            responses.
        future : DataFrame, optional
            The ids, times and any covariates of missed visits. Otherwise these are taken from the
            rows of the data that have no response, or are imputed.
        deaths : {"lowest", "highest", "exclude", "fill"}
            How to count subjects who have died: ranked below or above all responses, excluded from
            their death onward, or imputed. It is required if the model has `died`. `shift` and
            `strategy` then apply only to living dropouts.
        adjust : str, optional
            A formula of baseline covariates, such as ``"base + C(site)"``. Each group is
            standardized to the covariate distribution of its subgroup, or else of all subjects.
            These terms are added to the imputation model and to the dropout model.
        change_from : number for each subject, optional
            A baseline value, which is subtracted from the subject's responses after the model's
            `bounds` have been applied.
        relative : bool
            Whether the change is divided by `change_from`, so that -0.5 is a decrease by half.
        strategy : {"MAR", "J2R", "CIR"}, or one for each subject
            The assumption about a subject's responses after its exit, given its own covariates:
            missing at random (the default), jump to reference, or copy increments in reference.
        reference : label, optional
            A level of the first column of `by`. J2R and CIR require it. It is also the default
            reference of `PopulationResults.contrast`.
        robust : bool, optional
            True gives the doubly robust (AIPW) estimate, and False gives the model-based one. The
            default is True, unless the model's classes depend on the dropout time.
        alpha : float
            The intervals have the confidence level ``1 - alpha``.

        Returns
        -------
        PopulationResults
        """
        config = PopulationConfig(
            by=by,
            shift=shift,
            exit_time=exit_time,
            after_exit=after_exit,
            future=future,
            deaths=deaths,
            adjust=adjust,
            change_from=change_from,
            relative=relative,
            strategy=strategy,
            reference=reference,
            robust=robust,
        )
        return self._estimate_population(config, capture_scope(0, 1), alpha)

    def _estimate_population(
        self, config: PopulationConfig, scope: Mapping[str, Any], alpha: float
    ) -> PopulationResults:
        """Run `population`. `scope` has the variables of the user's calling frame."""
        statistic = estimate_population(self._fit, config, scope, self._fit_cache, alpha)
        fit = statistic.estimator.fit
        if fit is self._fit:
            return PopulationResults(statistic, self)
        # Repeated calls return the same results object for the same imputation model.
        results = self._imputation_results.setdefault(fit, self._from_fit(fit))
        return PopulationResults(statistic, results)

    def tipping_point(
        self,
        by: Grouping,
        among: BySubject,
        *,
        visit: Time | None = None,
        shifts: Iterable[float] | None = None,
        statistic: Callable[[PopulationResults], PopulationResults] | None = None,
        **options: Any,
    ) -> TippingPointResults:
        """Run a tipping-point analysis: the contrast of `population` as some dropouts are shifted.

        Parameters
        ----------
        by : str, list of str, array_like or Series
            The groups to compare. See `population`.
        among : bool for each subject
            The subjects whose responses are shifted after their exit, such as ``data["trt"] == 1``.
        visit : optional
            A visit, as the index of `PopulationResults.table` labels it. The default is the last.
        shifts : sequence of float, optional
            The shifts to evaluate. By default, the search spans the range of the response in both
            directions, and locates the tipping point to about a thousandth of that range.
        statistic : callable, optional
            A function that selects a statistic other than the fit's quantile, such as
            ``lambda pop: pop.mean()``.
        **options
            The options of `population`, such as `reference`. Each of `shifts` is added to `shift`.

        Returns
        -------
        TippingPointResults
        """
        alpha = options.pop("alpha", 0.05)
        config = PopulationConfig(by=by, **options)
        population = self._estimate_population(config, capture_scope(0, 1), alpha)
        # None selects `population` itself. The check requires results that share its `analysis`
        # (the same estimator and options), and have one quantile level or threshold (`values`).
        selected = statistic(population) if callable(statistic) else statistic or population
        if not (
            isinstance(selected, PopulationResults)
            and selected._statistic.analysis is population._statistic.analysis
            and selected._statistic.functional.value_count == 1
        ):
            raise InputError(
                "statistic must be a function that selects one statistic of its argument, such as "
                "lambda pop: pop.mean()."
            )
        return TippingPointResults(find_tipping_point(selected._statistic, among, visit, shifts))

    def impute(
        self,
        n: int = 20,
        *,
        shift: float | BySubject | Callable[[pd.DataFrame], ArrayLike] = 0,
        future: Frame | None = None,
        seed: Seed | Literal["next"] = "next",
        by: Grouping | None = None,
        exit_time: BySubject | None = None,
        after_exit: AfterExit | BySubject = "keep",
        deaths: Deaths | None = None,
        adjust: str | None = None,
        change_from: BySubject | None = None,
        strategy: Strategy | BySubject | None = None,
        reference: Hashable = None,
        robust: bool | None = None,
    ) -> list[pd.DataFrame]:
        """Multiply impute the missing responses. Combine analyses of the frames with `pool`.

        Each frame refits the model to its own bootstrap resample, and draws each subject's class
        and state path from their posterior. The draws are then mapped to that resample's doubly
        robust distribution.

        Parameters
        ----------
        n : int
            The number of imputed frames.
        shift, future
            See `population`.
        seed : int, None or "next"
            The seed of the draws. By default it is 0 in the first call on these results, 1 in the
            second, and so on. Repeated calls thus give new frames, and a script is reproducible.
            Loaded results start again from 0.
        by, exit_time, after_exit, deaths
            See `population`. A subject who is ranked below or above all responses gets an infinite
            response, and one who is excluded after death gets no further rows. In each frame, a
            censored subject's time of death is drawn from its group's survival curve, adjusted for
            the subject's own responses.
        strategy, reference, adjust, robust
            See `population`. The terms of `adjust` enter the models, but the frames have no
            weights.
        change_from : str, optional
            A column of baseline values, which the frames then include. It is not subtracted.

        Returns
        -------
        list of DataFrame
            Each has a row for every subject at every step. The columns are the model's variables
            other than its response, the ``step`` (from 1), any planned ``visit``, the ``response``,
            and whether that was ``imputed``. Where a covariate ``x`` was imputed, ``x_guessed`` is
            True. A column of the data that has one of these names gets the suffix ``_data``.
        """
        config = PopulationConfig(
            by=by,
            shift=shift,
            exit_time=exit_time,
            after_exit=after_exit,
            future=future,
            deaths=deaths,
            adjust=adjust,
            change_from=change_from,
            strategy=strategy,
            reference=reference,
            robust=robust,
        )
        is_default = isinstance(seed, str) and seed == "next"
        call_seed: Any = self._impute_count if is_default else seed
        scope = capture_scope(0, 1)
        frames = impute_frames(self._fit, config, scope, self._fit_cache, n, call_seed)
        self._impute_count += is_default
        return frames

    def occupancy(self, by: Grouping | None = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate the proportion of all subjects in each state at each visit.

        With `entry_time` or `died`, the proportions are among the subjects who are alive and under
        observation.

        Parameters
        ----------
        by, alpha
            See `population`.

        Returns
        -------
        DataFrame
            It is indexed by group, ``visit`` and ``state``. The columns are the ``estimate``, and
            its ``lower`` and ``upper`` confidence limits.
        """
        return estimate_occupancy(self._fit, by, alpha)

    # Plots

    def plot_class_probs(self, ax: Axes | None = None) -> Figure:
        """Plot the class probabilities against the dropout time.

        The lines show the membership model, and the points show the subjects' posterior
        probabilities.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. The default is a new figure.

        Returns
        -------
        Figure
        """
        return plot_membership(self._fit.in_sample, ax)

    def plot_trajectories(self, fig: Figure | None = None) -> Figure:
        """Plot the subjects' responses, with a panel for each most probable class.

        Each panel shows the fitted q-quantile of those responses at each visit, beside the observed
        one. The fitted one averages over the rows' covariates, and over the posterior of their
        states. Neither includes the subjects who have dropped out: see `population`.

        Parameters
        ----------
        fig : Figure, optional
            The figure to draw on. The default is a new one.

        Returns
        -------
        Figure
        """
        return plot_trajectories(self._fit.in_sample, fig)

    def plot_transitions(self, fig: Figure | None = None) -> Figure:
        """Plot each transition matrix as a heat map.

        In continuous time, the matrix is for the largest power of ten that does not exceed a
        typical sojourn time.

        Parameters
        ----------
        fig : Figure, optional
            The figure to draw on. The default is a new one.

        Returns
        -------
        Figure
        """
        return plot_transitions(self._fit.estimate, self._spec.metadata, fig)

    def plot_states(
        self, subjects: Hashable | Iterable[Hashable] = None, fig: Figure | None = None
    ) -> Figure:
        """Plot some subjects' responses with their most probable states, or with their `levels`.

        Parameters
        ----------
        subjects : id or list of ids, optional
            Up to 36 subjects. The default is six, whose records range from the longest to the
            median length.
        fig : Figure, optional
            The figure to draw on. The default is a new one.

        Returns
        -------
        Figure
        """
        return plot_subjects(self._fit.in_sample, subjects, fig)

    def plot_diagnostics(self, fig: Figure | None = None) -> Figure:
        """Plot the pseudo-residuals, and the calibration by visit and by fitted value.

        Parameters
        ----------
        fig : Figure, optional
            The figure to draw on. The default is a new one.

        Returns
        -------
        Figure
        """
        return plot_diagnostics(self._fit.in_sample, self.calibration, fig)

    # Saving and loading

    def save(
        self,
        fname: PathOrFile,
        remove_data: bool = False,
        *,
        keep: str | Sequence[str] | None = None,
    ) -> None:
        """Save the results with their bootstrap replicates, running the bootstrap if necessary.

        The file is a zip archive that contains no pickle. It replaces an existing file only once
        it is complete and has been verified to load.

        Parameters
        ----------
        fname : path or binary file
            The file to write.
        remove_data : bool
            Whether to omit everything about individual rows or subjects from the file. The results
            in memory keep their data.
        keep : str or list of str, optional
            Columns outside the model to save too, for later use in arguments such as `by` and
            `adjust`.
        """
        save_fits(fname, "LQHMMResults", [self._fit], remove_data, keep)

    @classmethod
    def load(cls, fname: PathOrFile, eval_env: EvalEnv = 0) -> LQHMMResults:
        """Load results that `save` wrote.

        Loading evaluates the saved formulas, so open only files that you trust.

        Parameters
        ----------
        fname : path or binary file
            The file to read.
        eval_env : int, dict or patsy.EvalEnvironment
            Where to find the user-defined functions that the formulas call. 0 is the caller's
            scope. A function in a dict or an environment takes precedence over one that can be
            imported.

        Returns
        -------
        LQHMMResults
        """
        (fit,) = load_fits(fname, "LQHMMResults", eval_env)
        return cls._from_fit(fit)

    def remove_data(self) -> None:
        """Run the bootstrap, and then discard everything about individual rows or subjects.

        The estimates, intervals, tests and summary remain available. Anything else that requires
        the data raises `DataRemovedError`. The model object that was fitted keeps its data.
        """
        self._fit = self._fit.copy_without_data()
        # The cached imputation models contain the data too.
        self._fit_cache = {}
        self._imputation_results = {}
        # A new model object, so that the user's own keeps its data.
        self.model = self.model._from_spec(self._spec)
