"""The estimators of a model with a finite number of states, which use EM from many starts.

With Laplace errors, the likelihood's coefficients are those of the quantile. With any other
density, one likelihood serves every quantile, whose coefficients come from a second stage.

Terms. The *first stage* maximizes the likelihood, and the *second stage* is a quantile regression
weighted by its posterior probabilities. Parameter arrays have a leading *batch* axis, with one
parameter set (*member*) per start or resample. A single parameter set is a batch of one, so ``[0]``
drops that axis. `counts`, (batch_size, subject_count), is how many times each resample draws each
subject. A *refit* is a fit to a resample. *Standardized* parameters refer to orthonormal designs
and a response of unit scale. The *competing maxima* are the local maxima that could be the highest
in a resample, selected from the *endpoints* at which a search's runs stopped. The *order
constraint* requires states to increase in their first coefficient (their *sort key*), in models
whose transitions or effects refer to higher and lower states.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._hmm.least_squares import fit_least_squares
from .._hmm.model import MarkovModel
from .._hmm.numerics import derive_seed_sequence
from .._hmm.parameters import MarkovParams, stack_params
from .._hmm.posterior import e_step
from .._hmm.quantile_regression import fit_quantile_regression
from .._typing import Array
from .competing_maxima import MIN_REPORTED_LLF_GAIN, CompetingMaxima, find_competing_maxima
from .effective_size import compute_table_sizes
from .em import run_em_step
from .estimator import Estimator
from .multistart import (
    estimate_search_work,
    find_endpoints,
    get_default_start_count,
    run_multistart,
)
from .newton import compute_jacobian, is_large_problem
from .problem import MarkovProblem
from .records import (
    FitOptions,
    MarkovResult,
    MarkovSolution,
    ModelSolution,
    RefitBatch,
)
from .refinement import maximize_locally, refit_from_nested
from .relabel import canonicalize_params
from .resample import refit_by_newton, refit_by_search, refit_from_maxima
from .starts import StartGenerator
from .state_order import has_ordered_states

_ZERO_TOLERANCE = 1e-11  # relative to the response's scale
_COMPLETION_ITERATIONS = 15  # of EM, to fit the values that the user's start omits
_ERROR_GRID = np.sinh(np.linspace(-4, 4, 201))  # standardized errors, for inverting a cdf


@dataclass(frozen=True, eq=False)
class EMEstimator(Estimator[MarkovModel, MarkovParams]):
    """The paper's estimator, with asymmetric Laplace errors, and the first stage with others.

    `prepare_resampling` sets `maxima` and `jacobian`.
    """

    problem: MarkovProblem
    maxima: CompetingMaxima | None = None
    jacobian: Array | None = None  #: at the estimate, if resamples use Newton's method

    # Units

    def to_user(self, params: MarkovParams) -> MarkovParams:
        """Convert to the user's units, apply `canonicalize_params`, and restore exact zeros.

        `canonicalize_params` sorts a mixture density's components, and applies the *reference
        coding*: a column that varies by both state and class gets a coefficient of 0 in the first
        class.
        """
        params = canonicalize_params(self.model, super().to_user(params))
        return params.replace_coef(self._restore_zeros(params.emission.coef))

    def _restore_zeros(self, coef: Array) -> Array:
        """Remove the rounding error of a change of units from coefficients that are exactly 0.

        Tied responses can give such coefficients.

        `coef` is (batch_size, coefficient_count). A coefficient counts as 0 if its term is
        negligible beside the response's scale. A row of `design_factor` has the root mean square of
        the user's column as its norm.
        """
        layout = self.model.layout
        units = self.standardization
        column_norms = np.zeros(layout.size)
        # `layout.indices`, (class_count or 1, state_count, column_count), has the index of each
        # column's coefficient. The user's design is `design_factor` times the standardized one.
        column_norms[layout.indices] = np.linalg.norm(units.design_factor, axis=1)
        is_zero = np.abs(coef) * column_norms < _ZERO_TOLERANCE * units.response_scale
        return np.where(is_zero, 0.0, coef)

    def _to_user_result(self, result: MarkovResult) -> MarkovResult:
        """Convert a standardized result's parameters and log-likelihoods to the user's units.

        `llf_shift` is the log-likelihood in the user's units minus that in standardized units.
        """
        return _shift_result(result, self.to_user(result.params), self.llf_shift)

    def _to_standard_solutions(self, solutions: Sequence[MarkovSolution]) -> list[MarkovSolution]:
        """Standardize each solution with its own model, whose size may differ from this one's."""
        return [
            ModelSolution(model, model.to_standard_units(params, self.standardization))
            for model, params in solutions
        ]

    # Fitting

    def count_starts(self, options: FitOptions) -> int:
        """Return `options.n_starts`, or a default that grows with the states and classes."""
        return options.n_starts or get_default_start_count(self.model)

    def estimate_work(self, options: FitOptions) -> float:
        """Estimate the number of rows that a search evaluates, for the progress bar."""
        return estimate_search_work(self.problem, self.count_starts(options))

    def search_maximum(
        self,
        options: FitOptions,
        seed: np.random.SeedSequence,
        neighbors: Sequence[MarkovSolution] = (),
        is_quick: bool = False,
    ) -> MarkovResult:
        """Run the multistart search, with arguments and result in the user's units.

        `neighbors` are solutions of models of similar size, from which some starts derive.
        `is_quick` selects a shorter search.
        """
        solutions = self._to_standard_solutions(neighbors)
        result = run_multistart(self.problem, options, seed, solutions, is_quick)
        return self._to_user_result(result)

    def maximize_locally(self, start: MarkovParams, options: FitOptions) -> MarkovResult:
        """Ascend from `start`, in the user's units, to a maximum, after fitting its NaN entries.

        "given" is the kind of start that the results' `starts` table reports.
        """
        values = start.to_matrix()
        start = self._complete_start(values) if np.isnan(values).any() else self.to_standard(start)
        return self._to_user_result(maximize_locally(self.problem, start, options, "given"))

    def _complete_start(self, user_values: Array) -> MarkovParams:
        """Fit the NaN entries of the flattened `user_values` by EM, with the others held fixed.

        Return standardized parameters.
        """
        model = self.model

        def apply_user_values(standardized: MarkovParams) -> MarkovParams:
            """Overwrite `standardized` with the user's values, and restore the constraints."""
            values = self.to_user(standardized).to_matrix()
            values = np.where(np.isnan(user_values), values, user_values)
            params = model.unflatten_params(values)
            # These are the cut points of the ordered logit of the classes.
            thresholds = params.membership.thresholds  # a view: make them strictly increasing
            thresholds.sort()
            thresholds += 1e-6 * np.arange(model.class_count - 1)
            # This restores the constraints on the density's shape, such as weights that sum to 1.
            emission = model.emission.project_params(params.emission)
            return self.to_standard(params._replace(emission=emission))

        # The deterministic start does not use the generator, so its seed is arbitrary.
        params = StartGenerator(self.problem, np.random.default_rng(0)).deterministic_params
        for _ in range(_COMPLETION_ITERATIONS):
            # Rounding the check loss's kink over a width of 0.1 avoids the slower exact M-step.
            _, params = run_em_step(self.problem, apply_user_values(params), smoothing=0.1)
        return apply_user_values(params)

    def refit_from_nested(
        self, result: MarkovResult, solutions: Sequence[MarkovSolution], options: FitOptions
    ) -> MarkovResult:
        """Improve `result` from any higher solution of a nested model.

        An unimproved `result` is returned as it is, without the rounding of two changes of units.

        A nested model has no more states and no more classes. Its solution is also one of this
        model, so a `result` below it is only a local maximum.
        """
        standardized = _shift_result(result, self.to_standard(result.params), -self.llf_shift)
        solutions = self._to_standard_solutions(solutions)
        improved = refit_from_nested(self.problem, standardized, solutions, options)
        return result if improved is standardized else self._to_user_result(improved)

    # Reporting

    def compute_quantile_coef(
        self, params: MarkovParams, levels: Sequence[float], counts: Array | None = None
    ) -> Array:
        """Repeat the likelihood's coefficients, (level_count, batch_size, coefficient_count).

        A Laplace fit has a single quantile level, whose coefficients need no second stage.
        """
        return np.array([params.emission.coef] * len(levels))

    # Resampling

    @property
    def batch_size(self) -> int:
        """The number of resamples to refit together."""
        return self.problem.batch_size

    def prepare_resampling(
        self, result: MarkovResult, options: FitOptions, full_search: bool, is_from_search: bool
    ) -> tuple[Self, float]:
        """Find the competing maxima, and add a weak prior on the membership slopes.

        The prior keeps the slopes finite in a resample whose classes are separated. Return the
        estimator for refits, and the log-likelihood by which the best maximum found exceeds the
        estimate. With `full_search` each resample gets its own search, so no competitors are
        needed. `is_from_search` is false if `result` came from the user's starting values.
        """
        problem = self.problem
        estimate = self.to_standard(result.params)
        is_ordered = has_ordered_states(problem, estimate).item()
        if not is_ordered:  # equal sort keys let the replicates keep the estimate's labels
            # These weights map coefficients to sort keys, so zeros disable the order constraint.
            problem = replace(problem, sort_key_weights=np.zeros_like(problem.sort_key_weights))
        estimator = replace(self, problem=replace(problem, model=self.model.add_slope_prior()))

        endpoints = None
        if is_ordered and not full_search:
            seed = derive_seed_sequence(options.seed, "search")
            # If `result` has no endpoints, repeat the search with the fit's own seed to get them.
            endpoints = result.endpoints or find_endpoints(problem, options, seed)
        maxima = find_competing_maxima(problem, estimate, endpoints)
        llf = problem.panel.sum_weighted(maxima.subject_llf)
        # Maximum 0 is the estimate.
        llf_gain = float(llf.max() - llf[0])
        if llf_gain > MIN_REPORTED_LLF_GAIN and not is_from_search:  # the user chose this maximum
            maxima = find_competing_maxima(problem, estimate, None)  # so refit from it alone
        # Newton's method only finds the maximum near the estimate, and needs a smooth likelihood.
        jacobian = None
        is_local = maxima.params.batch_size == 1 and not full_search
        if is_local and is_large_problem(problem) and not self._is_at_kink(estimate):
            jacobian = compute_jacobian(estimator.problem, estimate)
        return replace(estimator, maxima=maxima, jacobian=jacobian), llf_gain

    def refit_resamples(
        self,
        estimate: MarkovParams,
        counts: Array,
        options: FitOptions,
        seeds: Sequence[np.random.SeedSequence] | None,
    ) -> RefitBatch[MarkovParams]:
        """Fit the resamples `counts`, and label them as `estimate`, in the user's units.

        With `seeds`, one for each resample, each gets a full search. Otherwise Newton's method is
        used if `prepare_resampling` stored a Jacobian, and else EM from the competing maxima.
        """
        assert self.maxima is not None
        if seeds is not None:
            refits = refit_by_search(self.problem, self.maxima, counts, options, seeds)
        elif self.jacobian is not None:
            refits = refit_by_newton(
                self.problem, self.maxima, self.jacobian, counts, options.maxiter
            )
        else:
            refits = refit_from_maxima(
                self.problem, self.maxima, counts, options.maxiter, reaches_ties=True
            )
        params = self.to_user(refits.params)
        # Label the density's components as in the estimate.
        shape = self.model.density.align_shape(params.emission.shape, estimate.emission.shape)
        params = params._replace(emission=params.emission._replace(shape=shape))
        return refits._replace(params=params)

    def compute_effective_sizes(
        self, estimate: MarkovParams, subject_counts: Array, visit_counts: Array
    ) -> tuple[Array, Array] | None:
        """Return the effective sample sizes of the initial and of the transition parameters.

        Each is the size of a binomial sample that is as informative about that probability, or for
        a continuous-time rate, a time at risk. `subject_counts`, (class_count or 1,), and
        `visit_counts`, (class_count or 1, state_count), are the expected denominators of those
        probabilities. A single state has no such parameters, and gives None.

        The results are (class_count or 1, state_count) and (class_count or 1, state_count,
        state_count). They are NaN for a transition that is forbidden, or is the only one allowed
        from its state.
        """
        if self.model.state_count == 1:
            return None
        params = stack_params([self.to_standard(estimate)])  # a copy, which is perturbed in place
        initial = params.chain.initial[0]
        initial_counts = np.broadcast_to(subject_counts[:, None], initial.shape)
        is_allowed = self.model.chain.transition_mask
        is_free = is_allowed & (is_allowed.sum(axis=1, keepdims=True) > 1)
        transition_counts = np.where(is_free, visit_counts[..., None], np.nan)
        sizes = compute_table_sizes(
            self.problem, params, params.chain.transitions[0], transition_counts
        )
        # This converts the sizes to times at risk in continuous time, and is otherwise a no-op.
        sizes = self.model.chain.scale_effective_sizes(sizes, params.chain, self.standardization)
        return compute_table_sizes(self.problem, params, initial, initial_counts), sizes

    def _is_at_kink(self, standardized: MarkovParams) -> bool:
        """Return whether tied responses give a Laplace fit many zero residuals.

        Without ties, a quantile regression has about one zero residual per coefficient. At 10
        times that, a heuristic margin, the likelihood has a sharp kink, where the Jacobian of an EM
        step does not predict the next step. The density of a two-stage model is smooth.
        """
        if self.model.is_two_stage:
            return False
        errors, _ = self.model.emission.standardize_residuals(
            standardized.emission, self.problem.panel
        )
        return int(np.count_nonzero(np.abs(errors) < 1e-8)) > 10 * self.model.layout.size


class TwoStageEstimator(EMEstimator):
    """The estimator for a smooth density."""

    def compute_quantile_coef(
        self, params: MarkovParams, levels: Sequence[float], counts: Array | None = None
    ) -> Array:
        """Fit quantile regressions in which each class and state has its posterior weight.

        Every row enters once for each class and state. The result is (level_count, batch_size,
        coefficient_count), in the user's units.
        """
        model = self.model
        layout = model.layout
        params = self.to_standard(params)
        coef = np.empty((len(levels), params.batch_size, layout.size))
        for i in range(params.batch_size):
            panel = self.problem.panel
            if counts is not None:
                panel = panel.resample_subjects(counts[i])
            member = params.take_members([i])
            emission = member.emission
            # (class_count or 1, state_count, row_count): posterior times sampling weight.
            weights = e_step(panel, model, member, panel.weights).row_weights[0]
            # `layout.indices` has a first axis of class_count, or of 1 if the classes share it.
            if len(weights) > len(layout.indices):  # no coefficient varies by class
                weights = weights.sum(axis=0, keepdims=True)
            # Each regression starts near the first stage's quantile, location + scale * error.
            # Regress the errors' scales on the design, and invert the errors' CDF on a grid.
            scales = model.emission.compute_scales(emission, panel.scale_design)[0]
            scale_coef = fit_least_squares(panel, layout, weights[None], scales[None])[0, 0]
            grid_levels = model.density.cdf(_ERROR_GRID, emission.shape[0])
            errors = np.interp(levels, grid_levels, _ERROR_GRID)
            # `table` is the design and last the response. Censored rows are replaced by quantiles
            # of their fitted tails.
            table, weights = model.emission.build_second_stage_data(emission, panel, weights)
            for level_index, q in enumerate(levels):
                start = emission.coef[0] + errors[level_index] * scale_coef
                coef[level_index, i] = fit_quantile_regression(table, layout, weights, start, q)
        user_coef = model.emission.convert_coef_to_user_units(
            coef.reshape(-1, layout.size), self.standardization
        )
        # As in `to_user`, a column that varies by state and by class gets 0 in the first class.
        return self._restore_zeros(layout.apply_reference_coding(user_coef)).reshape(coef.shape)


def _shift_result(result: MarkovResult, params: MarkovParams, llf_shift: float) -> MarkovResult:
    """Return `result` in other units: with `params`, and `llf_shift` added to each `llf`."""
    starts = [start._replace(llf=start.llf + llf_shift) for start in result.starts]
    return result._replace(params=params, llf=result.llf + llf_shift, starts=starts)
