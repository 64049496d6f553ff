"""The model class. It has the signatures and the documentation, and delegates the work.

A `ModelSpec` is the validated model with its encoded data. Its `panel` has the rows used, sorted by
step (a visit's index) and then by subject, and `row_order` restores the order of the input. Its
`model` is the likelihood, and ``bind_quantile(q)`` returns the one for the quantile level q, on
which only Laplace errors depend. An *estimate* is the solution at one level, and a `Fit` joins it
with the specification and the bootstrap. A *diagnostic* is a message that is emitted as a warning,
repeated in the summary, or both.

``capture_scope(eval_env, 1)`` returns the namespace in which formulas are evaluated. The 1 skips
the calling method's own frame, so that ``eval_env=0`` is the user's.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import groupby, product
from types import SimpleNamespace
from typing import Literal, NoReturn, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodModel
lazy from matplotlib.axes import Axes
lazy from matplotlib.figure import Figure

from ._data.checks.visits import check_implicit_visits
from ._data.config import ModelConfig
from ._data.ingestion import build_spec, build_spec_from_arrays
from ._data.scope import capture_scope
from ._data.specification import ModelSpec
from ._data.structure import parse_state_grid
from ._data.study.disposition import build_disposition_table
from ._diagnostics import emit_warnings
from ._fit.fitting import build_unfitted_estimate, fit_model
from ._fit.quantile_levels import merge_quantile_diagnostics, validate_quantiles
from ._fit.select import fit_grid
from ._hmm.decoding import compute_loglike
from ._inference.fit import Fit, SharedInference
from ._optimize.records import FitOptions
from ._parallel.workers import ParallelConfig
from ._prediction.simulation import simulate_rows
from ._reporting.data_plots import plot_dropout
from ._typing import (
    AllowedTransitions,
    Array,
    ByRow,
    BySubject,
    ChainEffects,
    Density,
    Duplicates,
    EvalEnv,
    Frame,
    Grouping,
    Missing,
    ParamValues,
    Seed,
    States,
    Step,
    Subset,
    Time,
)
from ._validation import (
    validate_class_count,
    validate_integer,
    validate_probability,
    validate_seed,
    validate_sequence,
)
from .quantiles import QuantileResults
from .results import LQHMMResults
from .selection import SelectionResults, resolve_criterion

_DEFAULT_OPTIONS = FitOptions()


class LQHMM(LikelihoodModel):
    """Linear quantile hidden Markov model with latent dropout classes.

    The q-quantile of the response is linear in the covariates, with coefficients that may vary by
    hidden state and by latent class. The states follow a Markov chain over a subject's visits. The
    class probabilities depend on the subject's dropout time.

    Most models are built with `from_formula`, which describes every argument.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like or None
        The covariates. Columns keep their labels, or are named x1, x2, and so on. The states supply
        the intercept, which replaces any column of ones.
    groups : array_like
        The subject of each row.
    states, dropout_classes, time, step, origin, state_formula, class_formula
        See `from_formula`. Formulas refer to the columns of `exog` by name.
    visits, entry_time, end_time, died
        See `from_formula`.
    class_transitions, dropout_time, membership_formula, subset, missing, eval_env
        See `from_formula`.
    initial_formula, transition_formula, chain_effects, class_initial, allowed_transitions
        See `from_formula`.
    density, state_scales, scale_formula, bounds, weights, clusters, strata, duplicates
        See `from_formula`.

    References
    ----------
    Marino, M. F. and Alfò, M. (2015). Latent drop-out based transitions in linear quantile hidden
    Markov models for longitudinal responses with attrition. arXiv:1509.01405.

    Examples
    --------
    >>> from lqhmm_sm import LQHMM, datasets
    >>> cd4 = datasets.load_cd4()
    >>> model = LQHMM.from_formula("logcd4 ~ time + age", cd4, groups="id", dropout_classes=2)
    >>> res = model.fit(q=0.25)
    >>> res.transition_matrices[1].shape
    (2, 2)
    """

    _spec: ModelSpec

    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | Frame | None,
        groups: Grouping,
        *,
        states: States = 2,
        dropout_classes: int = 1,
        time: ByRow | None = None,
        step: Step = "auto",
        origin: Time | None = None,
        visits: Sequence[Time] | ArrayLike | None = None,
        entry_time: BySubject | None = None,
        end_time: BySubject | None = None,
        died: BySubject | None = None,
        state_formula: str = "1",
        class_formula: str | None = None,
        class_transitions: bool = True,
        dropout_time: BySubject | None = None,
        membership_formula: str = "dropout_time",
        initial_formula: str | None = None,
        transition_formula: str | None = None,
        chain_effects: ChainEffects = "ordered",
        class_initial: bool = False,
        allowed_transitions: AllowedTransitions | None = None,
        density: Density | None = None,
        state_scales: bool = False,
        scale_formula: str | None = None,
        bounds: tuple[float | None, float | None] | None = None,
        weights: BySubject | None = None,
        clusters: Grouping | None = None,
        strata: Grouping | None = None,
        duplicates: Duplicates = "raise",
        subset: Subset | None = None,
        missing: Missing = "drop",
        eval_env: EvalEnv = 0,
    ) -> None:
        """Validate the arguments, encode the data, and emit the warnings about them."""
        # The base constructor is not called, since it would drop incomplete rows before the
        # dropout times are determined.
        config = ModelConfig(
            groups=groups,
            states=states,
            dropout_classes=dropout_classes,
            time=time,
            step=step,
            origin=origin,
            visits=visits,
            entry_time=entry_time,
            end_time=end_time,
            died=died,
            state_formula=state_formula,
            class_formula=class_formula,
            class_transitions=class_transitions,
            dropout_time=dropout_time,
            membership_formula=membership_formula,
            initial_formula=initial_formula,
            transition_formula=transition_formula,
            chain_effects=chain_effects,
            class_initial=class_initial,
            allowed_transitions=allowed_transitions,
            density=density,
            state_scales=state_scales,
            scale_formula=scale_formula,
            bounds=bounds,
            weights=weights,
            clusters=clusters,
            strata=strata,
            duplicates=duplicates,
            subset=subset,
            missing=missing,
        )
        self._spec = build_spec_from_arrays(endog, exog, config, capture_scope(eval_env, 1))
        emit_warnings(self._spec.metadata.diagnostics)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Frame | None = None,
        *,
        groups: Grouping,
        states: States = 2,
        dropout_classes: int = 1,
        time: ByRow | None = None,
        step: Step = "auto",
        origin: Time | None = None,
        visits: Sequence[Time] | ArrayLike | None = None,
        entry_time: BySubject | None = None,
        end_time: BySubject | None = None,
        died: BySubject | None = None,
        state_formula: str = "1",
        class_formula: str | None = None,
        class_transitions: bool = True,
        dropout_time: BySubject | None = None,
        membership_formula: str = "dropout_time",
        initial_formula: str | None = None,
        transition_formula: str | None = None,
        chain_effects: ChainEffects = "ordered",
        class_initial: bool = False,
        allowed_transitions: AllowedTransitions | None = None,
        density: Density | None = None,
        state_scales: bool = False,
        scale_formula: str | None = None,
        bounds: tuple[float | None, float | None] | None = None,
        weights: BySubject | None = None,
        clusters: Grouping | None = None,
        strata: Grouping | None = None,
        duplicates: Duplicates = "raise",
        subset: Subset | None = None,
        missing: Missing = "drop",
        eval_env: EvalEnv = 0,
    ) -> Self:
        """Build a model from a patsy formula and data in long format, with one row per visit.

        Parameters
        ----------
        formula : str
            The response and the fixed effects. A term that is also in `state_formula` or
            `class_formula` is removed from the fixed effects.
        data : DataFrame, polars frame or dict, optional
            The variables. Names that it lacks are looked up in the caller's scope. It is never
            modified.
        groups : str, list of str, array_like or Series
            The subject of each row. A Series is aligned by its index. Several columns, such as
            ``["site", "number"]``, identify a subject jointly.
        states : int or "continuous"
            The number of hidden states, from 1 to 30. "continuous" replaces the states by a latent
            AR(1) process. That is the recommended model, since it has nothing to tune and needs no
            multistart search. It is incompatible with `state_formula`, `state_scales`,
            `allowed_transitions`, ``chain_effects="free"`` and Laplace errors.
        dropout_classes : int
            The number of latent classes, from 1 to 10.
        time : str, array_like or Series, optional
            The time of each row, as numbers, dates or an ordered Categorical. Without it, a
            subject's rows are consecutive steps in the order given.
        step : "auto", "continuous", None, number or duration
            The length of one step of the Markov chain, such as 0.5, "7D" or "3 months". A step with
            no row is a missed visit. None treats a subject's rows as consecutive steps. "auto"
            infers the step or, failing that, warns and acts as None. "continuous" keeps every row
            at its own time, and gives the chain transition rates per unit of `time`, or per day
            for dates and durations.
        origin : number, date, factor level or "first", optional
            The time at which every subject's chain starts. "first" starts each chain at the
            subject's first response. The default is the earliest time if `time` is Categorical, or
            if more than half of the subjects have a row at that time. Otherwise it is "first".
        visits : sequence, optional
            The planned visits, in the units or labels of `time`. They replace `step` and `origin`:
            each visit is one step, and each row is assigned to the nearest visit. Tables, plots and
            ``visit=`` arguments then use these values. With ``step="continuous"``, they only set
            the times at which results are reported, and `origin` still applies.
        entry_time : time for each subject, optional
            The time of entry into observation, on a time scale such as age. The subject counts in
            the population only from that time on.
        end_time : time for each subject, optional
            The end of follow-up for survival. Where it is missing, the subject is alive throughout.
            For a dropout, it may be the time of last contact.
        died : bool for each subject, optional
            Whether follow-up ended in death. It must be given together with `end_time`.
        state_formula : str
            The terms whose coefficients vary by state.
        class_formula : str, optional
            The terms whose coefficients vary by class. "0 + time" omits the intercept. A column
            that also varies by state has the class coefficient 0 in class 1.
        class_transitions : bool
            Whether each class has its own transition matrix.
        dropout_time : str, array_like or Series, optional
            Each subject's dropout time, in any unit. The default is the number of steps up to the
            last response or, in continuous time, the time elapsed until that response.
        membership_formula : str
            The terms of the ordered logit model for class membership. Apart from ``dropout_time``,
            they must be constant within a subject. "1" gives free class weights.
        initial_formula : str, optional
            The covariates of the initial state probabilities, evaluated at each subject's first
            step.
        transition_formula : str, optional
            The covariates of the transition probabilities. The transition into a step uses that
            step's row, and their values at a missed visit are imputed. The reported probabilities
            are those at the means of the design columns.
        chain_effects : {"ordered", "free"}
            The parameterization of `initial_formula` and `transition_formula`. "ordered" gives each
            design column one coefficient: the log odds ratio of being one state higher. "free"
            gives it one for each transition, relative to remaining in the same state, and one for
            each initial state, relative to state 1.
        class_initial : bool
            Whether each class has its own initial state probabilities.
        allowed_transitions : {"adjacent", "down", "up"} or array_like, optional
            The possible transitions, as a pattern or as a boolean matrix with a row for each state
            of origin. All other transitions have a probability of exactly 0.
        density : {"ald", "flexible", "normal"}, optional
            The error density. "ald" is the asymmetric Laplace. "flexible" estimates its shape from
            the data, and "normal" is its simplest special case. The default is "ald" for hidden
            states, and "flexible" for a latent AR(1) process.
        state_scales : bool
            Whether each state has its own error scale.
        scale_formula : str, optional
            The terms of the log scale. "1" gives a constant scale. That is the default, except with
            ``density="flexible"``, where the default is the terms of `formula`.
        bounds : (low, high), optional
            The floor and the ceiling of the formula's response. Either may be None. A response on a
            bound is censored there, and predictions stay within the bounds. The coefficients are
            those of the uncensored response. Bounds are not available with ``density="ald"``.
        weights : str, array_like or Series, optional
            Each subject's sampling weight. The weights are rescaled to a mean of 1. A weight of 0
            excludes the subject.
        clusters : str, list of str, array_like or Series, optional
            Each subject's cluster, such as a center, a litter or a sampling unit. Bootstrap
            resamples and cross-validation folds keep each cluster whole.
        strata : str, list of str, array_like or Series, optional
            Each subject's stratum. Bootstrap resamples are drawn within strata.
        duplicates : {"raise", "nearest"}
            How to handle several responses of one subject at the same step. "nearest" keeps the
            response that is nearest to the step, or the earlier of two that are equally near.
        subset : array_like, optional
            The rows to use, as a boolean mask or as index labels. It is applied before the dropout
            times are determined.
        missing : {"drop", "raise", "none"}
            How to handle incomplete rows. "drop" excludes them, and the other two raise an error.
        eval_env : int, dict or patsy.EvalEnvironment
            Where to look up the names that are not in `data`. 0 is the caller's scope.

        Returns
        -------
        LQHMM

        Notes
        -----
        A value for each subject may be given as a column name, as an array or Series by row, or as
        a Series or dict keyed by subject id.
        """
        config = ModelConfig(
            groups=groups,
            states=states,
            dropout_classes=dropout_classes,
            time=time,
            step=step,
            origin=origin,
            visits=visits,
            entry_time=entry_time,
            end_time=end_time,
            died=died,
            state_formula=state_formula,
            class_formula=class_formula,
            class_transitions=class_transitions,
            dropout_time=dropout_time,
            membership_formula=membership_formula,
            initial_formula=initial_formula,
            transition_formula=transition_formula,
            chain_effects=chain_effects,
            class_initial=class_initial,
            allowed_transitions=allowed_transitions,
            density=density,
            state_scales=state_scales,
            scale_formula=scale_formula,
            bounds=bounds,
            weights=weights,
            clusters=clusters,
            strata=strata,
            duplicates=duplicates,
            subset=subset,
            missing=missing,
        )
        spec = build_spec(formula, data, config, capture_scope(eval_env, 1))
        emit_warnings(spec.metadata.diagnostics)
        return cls._from_spec(spec)

    @classmethod
    def _from_spec(cls, spec: ModelSpec) -> Self:
        """Wrap a specification that has already been validated."""
        # Bypass `__init__`, which builds a specification from arrays.
        model = cls.__new__(cls)
        model._spec = spec
        return model

    def __repr__(self) -> str:
        size = f"states={self.states!r}, dropout_classes={self.dropout_classes}"
        return f"<{type(self).__name__} {self.formula!r}, {size}>"

    @property
    def formula(self) -> str:
        """The formula of the response and the fixed effects."""
        return self._spec.formulas.formula

    @property
    def states(self) -> States:
        """The number of hidden states, or "continuous" for a latent AR(1) process."""
        return self._spec.structure.states_argument

    @property
    def dropout_classes(self) -> int:
        """The number of latent classes."""
        return self._spec.model.class_count

    @property
    def param_names(self) -> list[str]:
        """The names of the parameters, in the order of ``params``."""
        return list(self._spec.parameter_names.index)

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self._spec.metadata.response_name

    @property
    def exog_names(self) -> list[str]:
        """The distinct columns of the fixed, state and class designs. See also `param_names`."""
        return list(dict.fromkeys(self._spec.metadata.design_columns))

    @property
    def endog(self) -> Array:
        """The response in the rows used, in the order of the input."""
        dataset = self._spec.dataset
        return dataset.panel.y[dataset.row_order]

    @property
    def exog(self) -> Array:
        """The columns of `exog_names` in the rows used, in the order of the input."""
        dataset = self._spec.dataset
        # The design is (column_count, row_count). A column with both state and class coefficients
        # occurs in it twice, and `distinct_columns` selects it once.
        design = dataset.panel.design[dataset.panel.distinct_columns]
        return design.T[dataset.row_order]

    @property
    def k_constant(self) -> int:
        """1 if the model has an intercept, and otherwise 0."""
        return int("Intercept" in self.exog_names)

    @property
    def data(self) -> SimpleNamespace:
        """The names that statsmodels' tools read: ``param_names``, ``xnames`` and ``ynames``."""
        return SimpleNamespace(
            param_names=self.param_names, xnames=self.exog_names, ynames=self.endog_names
        )

    def initialize(self) -> None:
        """Do nothing, as in statsmodels. A model is ready once it is built."""

    def predict(self, *args: object, **kwargs: object) -> NoReturn:
        """Raise an error. Use ``model.smooth(params, q).predict(...)`` instead."""
        raise NotImplementedError(
            "Predictions also require a quantile level. Use results.predict(...), or "
            "model.smooth(params, q).predict(...)."
        )

    def score(self, *args: object, **kwargs: object) -> NoReturn:
        """Raise an error. Inference uses no derivatives, and a Laplace likelihood has none."""
        raise NotImplementedError(
            "The model has no score, Hessian or information matrix: a Laplace likelihood is not "
            "differentiable, and any other is only the first stage of the estimator. For the "
            "bootstrap covariance, use results.cov_params()."
        )

    hessian = information = score

    def fit(
        self,
        q: float = 0.5,
        *,
        n_starts: int | None = None,
        start_params: ParamValues | None = None,
        nboot: int | None = None,
        seed: Seed = 0,
        n_jobs: int = 1,
        progress: bool | None = None,
        maxiter: int = _DEFAULT_OPTIONS.maxiter,
        tol: float = _DEFAULT_OPTIONS.tol,
    ) -> LQHMMResults:
        """Fit the model by maximum likelihood. The model object does not change.

        Parameters
        ----------
        q : float
            The quantile level, strictly between 0 and 1.
        n_starts : int, optional
            The number of starting values in the multistart search. The default grows with the
            numbers of states and classes, up to 320. With 1, only the deterministic start is used.
            A latent AR(1) process always has its deterministic search, and a number above 1 adds
            random starts as a check.
        start_params : Series, dict or LQHMMResults, optional
            Starting values from which to find the nearby local maximum, with no search. Parameters
            may be omitted. Probabilities whose sum is within 0.01 of 1 are rescaled.
        nboot : int, optional
            The number of bootstrap resamples, which run when intervals are first needed. 0 disables
            the bootstrap. The default is 200, or 1,000 where a resample needs no refit, as in most
            uses of `population`.
        seed : int or None
            The seed of the starts and the resamples. None draws a random seed.
        n_jobs : int
            The number of joblib workers, or -1 for all cores. On a large panel, each run is also
            divided among that many threads. The result never depends on it.
        progress : bool, optional
            Whether to show a progress bar with the time remaining. By default, one appears after
            two seconds in a terminal or a notebook.
        maxiter : int
            The maximum number of EM iterations in any one stage of a run.
        tol : float
            Exact EM stops when three iterations increase the log-likelihood by less than this. With
            ``density="flexible"``, or with 50,000 rows or more, the tolerance is per 2,500 rows.
            A latent AR(1) process stops when the predicted remaining increase is below 50 times
            that.

        Returns
        -------
        LQHMMResults
        """
        q = validate_probability("q", q)
        options = FitOptions.from_arguments(n_starts, nboot, seed, maxiter, tol)
        workers = ParallelConfig.from_arguments(n_jobs, progress)
        (estimate,) = fit_model(self._spec, [q], options, workers, start_params)
        emit_warnings(estimate.diagnostics)
        return LQHMMResults(self, Fit.from_estimate(self._spec, estimate, workers))

    def fit_quantiles(
        self,
        qs: Iterable[float],
        *,
        n_starts: int | None = None,
        nboot: int | None = None,
        seed: Seed = 0,
        n_jobs: int = 1,
        progress: bool | None = None,
        maxiter: int = _DEFAULT_OPTIONS.maxiter,
        tol: float = _DEFAULT_OPTIONS.tol,
    ) -> QuantileResults:
        """Fit the model at several quantile levels, which share their bootstrap resamples.

        With Laplace errors, each level has its own multistart search. With any other density, the
        states are fitted once, and have the same meaning at every level.

        Parameters
        ----------
        qs : sequence of float
            The quantile levels.
        n_starts, nboot, seed, n_jobs, progress, maxiter, tol
            See `fit`.

        Returns
        -------
        QuantileResults
        """
        levels = sorted(validate_quantiles("qs", qs))
        options = FitOptions.from_arguments(n_starts, nboot, seed, maxiter, tol)
        workers = ParallelConfig.from_arguments(n_jobs, progress)
        fits = []
        # Levels that have the same likelihood share one search: all of them, except with Laplace
        # errors. A diagnostic that several levels share is emitted once.
        for _, shared_levels in groupby(levels, self._spec.model.bind_quantile):
            estimates = fit_model(self._spec, list(shared_levels), options, workers)
            diagnostics = {estimate.q: estimate.diagnostics for estimate in estimates}
            emit_warnings(merge_quantile_diagnostics(diagnostics))
            inference = SharedInference(estimates)
            fits += [Fit(self._spec, estimate, workers, inference) for estimate in estimates]
        return QuantileResults(self, fits)

    def select(
        self,
        states: States | Iterable[States],
        dropout_classes: int | Iterable[int],
        q: float = 0.5,
        *,
        criterion: Literal["aic", "bic", "icl", "cv_llf", "cv_loss"] | None = None,
        cv: int | None = None,
        n_starts: int | None = None,
        nboot: int | None = None,
        seed: Seed = 0,
        n_jobs: int = 1,
        progress: bool | None = None,
        maxiter: int = _DEFAULT_OPTIONS.maxiter,
        tol: float = _DEFAULT_OPTIONS.tol,
    ) -> SelectionResults:
        """Fit every combination of the numbers of states and classes, and select one.

        Each model has its own multistart search, and then tries starts that are derived from its
        neighbors' solutions. No model ends with a lower log-likelihood than one nested in it. By
        default, most of the starts go to the largest models. With `n_starts`, each model begins
        with the same search as in `fit`.

        Parameters
        ----------
        states, dropout_classes : int or sequence of int
            The numbers to compare. `states` may include "continuous", but comparing that with
            numbers of states requires `cv`. The latent AR(1) process uses flexible errors in place
            of Laplace errors.
        q : float
            The quantile level.
        criterion : {"aic", "bic", "icl", "cv_llf", "cv_loss"}, optional
            The column of the table that selects the model. The last two require `cv`. The default
            is "aic", or "cv_llf" if "continuous" is compared with numbers of states.
        cv : int, optional
            The number of cross-validation folds, which consist of whole subjects or clusters. Each
            training set has an independent search, but the step and transforms such as spline
            knots are determined from all the data.
        n_starts, nboot, seed, n_jobs, progress, maxiter, tol
            See `fit`.

        Returns
        -------
        SelectionResults
        """
        q = validate_probability("q", q)
        metadata = self._spec.metadata
        state_grid = parse_state_grid(states)
        class_grid = validate_sequence("dropout_classes", dropout_classes, validate_class_count)
        # A size is a pair of `states` and `dropout_classes`.
        sizes = list(product(state_grid, sorted(class_grid)))
        # Each fold needs a sampling unit: a cluster, or else a subject.
        fold_count = (
            None if cv is None else validate_integer("cv", cv, 2, metadata.sampling_unit_count)
        )
        column = resolve_criterion(criterion, fold_count, state_grid)
        options = FitOptions.from_arguments(n_starts, nboot, seed, maxiter, tol)
        workers = ParallelConfig.from_arguments(n_jobs, progress)
        grid = fit_grid(self._spec, sizes, q, fold_count, options, workers)
        # `grid` has the specification and the estimate of each size. Another size can raise
        # diagnostics about the data that the constructor did not.
        new_diagnostics = [
            diagnostic
            for spec in grid.specs.values()
            for diagnostic in spec.metadata.diagnostics
            if diagnostic not in metadata.diagnostics
        ]
        emit_warnings(dict.fromkeys(new_diagnostics))
        results = {
            size: LQHMMResults._from_fit(Fit.from_estimate(grid.specs[size], estimate, workers))
            for size, estimate in grid.estimates.items()
        }
        selection = SelectionResults(sizes, results, grid, column)
        # These are the failures, any lack of convergence, and the best model's diagnostics.
        emit_warnings(selection._check_fits())
        return selection

    def loglike(self, params: ParamValues, q: float) -> float:
        """Evaluate the log-likelihood at given parameter values.

        Parameters
        ----------
        params : Series, dict, array_like or LQHMMResults
            A value for each of `param_names`. If the model has ``location[...]`` parameters, the
            quantile's coefficients are derived from the other parameters, and are not read.
        q : float
            The quantile level.

        Returns
        -------
        float
        """
        model = self._spec.model.bind_quantile(validate_probability("q", q))
        panel = self._spec.dataset.panel
        values = self._spec.parameter_names.read_params(params, "params")
        return compute_loglike(panel, model, values)

    def smooth(self, params: ParamValues, q: float) -> LQHMMResults:
        """Compute full results at given parameter values, with no fitting and no relabeling.

        Parameters
        ----------
        params, q
            See `loglike`.

        Returns
        -------
        LQHMMResults
            These have ``nboot=0``, since the parameters need not maximize the likelihood.
        """
        q = validate_probability("q", q)
        values = self._spec.parameter_names.read_params(params, "params")
        estimate = build_unfitted_estimate(self._spec, q, values)
        emit_warnings(estimate.diagnostics)
        return LQHMMResults(self, Fit.from_estimate(self._spec, estimate, ParallelConfig()))

    def simulate(
        self,
        params: ParamValues,
        q: float,
        *,
        errors: Literal["model"] | Callable[[np.random.Generator, int], ArrayLike] = "model",
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """Simulate new responses for the model's rows, keeping their covariates and dropout times.

        Parameters
        ----------
        params : Series, dict, array_like or LQHMMResults
            See `loglike`. To change an effect, change its ``location[...]`` parameter if it has
            one.
        q : float
            The quantile level.
        errors : "model" or callable
            "model" draws from the model's own error density and scales. A function ``(rng, size)``
            returns errors that are added to the locations without rescaling. The responses are
            clipped to any `bounds`.
        seed : int or None
            The seed of the simulation.

        Returns
        -------
        DataFrame
            The rows used. The columns are the model's variables other than its response, and then
            ``response`` (on the scale of the formula's left side), ``state`` and ``dropout_class``.
            A column of the data that has one of these names gets the suffix ``_data``.
        """
        model = self._spec.model.bind_quantile(validate_probability("q", q))
        values = self._spec.parameter_names.read_params(params, "params")
        return simulate_rows(self._spec.dataset, model, values, errors, validate_seed(seed))

    def dropout_table(self) -> pd.DataFrame:
        """Tabulate the disposition of the subjects at each visit, which is a step of the chain.

        Returns
        -------
        DataFrame
            It is indexed by ``visit``. ``subjects`` counts those who are still in the study,
            ``observed`` those with a response, and ``leaving`` those who are observed for the last
            time. With `visits`, `entry_time` or `died`, each subject is also counted in exactly one
            of ``observed``, ``missed`` (but observed later), ``left``, ``dead``, ``censored`` and
            ``not_entered``.
        """
        emit_warnings(check_implicit_visits(self._spec.dataset))
        return build_disposition_table(self._spec.dataset.study)

    def plot_dropout(self, ax: Axes | None = None) -> Figure:
        """Plot the response by visit, comparing the subjects who remain with those who drop out.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on. The default is a new figure.

        Returns
        -------
        Figure
        """
        emit_warnings(check_implicit_visits(self._spec.dataset))
        return plot_dropout(self._spec.dataset, ax)
