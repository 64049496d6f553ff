"""The estimator of a model with a latent AR(1) process: BFGS on an exact gradient.

It maximizes the penalized log-likelihood of `ar1_objective`, by the search of `ar1_search`.
`points` are unconstrained coordinates, (batch_size, parameter_count), and `counts` say how many
times each resample draws each subject, (batch_size, subject_count).

Terms. Parameter arrays have a leading *batch* axis, with one parameter set (*member*) per start or
resample. A single parameter set is a batch of one, so ``[0]`` drops that axis. The model's
*components* are the emission (the response given the latent values), the chain (the latent process)
and the class membership; a `record` is one component's parameters. *Standardized* parameters refer
to orthonormal designs and a response of unit scale; `to_standard` and `to_user` convert. The
process is discretized on a grid, and its *drift* is its trend. A *refit* is a fit to a bootstrap
resample.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._hmm.least_squares import fit_least_squares
from .._hmm.model import AR1Model
from .._hmm.numerics import normalize_rows
from .._hmm.parameters import AR1ModelParams
from .._typing import Array
from .ar1_objective import AR1Objective
from .ar1_resample import AR1Refitter
from .ar1_search import run_starts, search_maxima
from .ar1_starts import build_default_start, draw_random_starts
from .bfgs import OptimizeResult, concatenate_results
from .estimator import Estimator
from .problem import MAX_BATCH_ELEMENTS
from .records import (
    BEST_LLF_TOLERANCE,
    FitOptions,
    ModelSolution,
    RefitBatch,
    SearchResult,
    StartRecord,
)

_MIN_RANDOM_GAIN = 1.0  # by which a random start's maximum must exceed the search's
# `tol` limits the gain of one iteration, and the gain that remains is about this many times more.
_REMAINING_GAIN_FACTOR = 50
_MIN_SINGLE_PRECISION_TOL = 1e-6  # a smaller gain is lost in the gradient's rounding
_MAX_BATCH_SIZE = 50  # resamples


@dataclass(frozen=True, eq=False)
class AR1Estimator(Estimator[AR1Model, AR1ModelParams]):
    """`prepare_resampling` sets `refitter`."""

    refitter: AR1Refitter | None = None

    uses_multistart = False

    @property
    def refit_scheme(self) -> str:
        """The key of the way in which `refitter` finds each resample's maximum."""
        return "newton" if self.refitter and self.refitter.stops_early else "estimate"

    @property
    def batch_size(self) -> int:
        """The number of resamples whose designs fit in a few times `MAX_BATCH_ELEMENTS`.

        The objective divides a batch further, since it has a value for each point of the grid.
        """
        element_count = self.problem.panel.table.size * self.model.class_count
        return int(np.clip(4 * MAX_BATCH_ELEMENTS // element_count, 1, _MAX_BATCH_SIZE))

    def estimate_work(self, options: FitOptions) -> float:
        """Estimate the rows evaluated, for the progress bar: 50 passes per start and class.

        A pass evaluates every row once. The 50 is a rough number of BFGS iterations.
        """
        return (
            50 * self.problem.panel.row_count * self.count_starts(options) * self.model.class_count
        )

    @cached_property
    def objective(self) -> AR1Objective:
        """The penalized log-likelihood, in double precision. It may interpolate its matrices."""
        panel = self.problem.panel
        return AR1Objective(panel, self.model.allow_interpolation(), panel.unit_weight)

    # Fitting

    def _refine_best(
        self, runs: OptimizeResult, kinds: list[str], options: FitOptions
    ) -> SearchResult[AR1ModelParams]:
        """Continue the best of the coarse `runs`, which `kinds` labels, to the tolerance.

        The other runs report the best one's log-likelihood plus their difference in the coarse
        objective.
        """
        # A random start must be clearly higher, so that the estimate seldom depends on the seed.
        best = np.argmax(runs.value - _MIN_RANDOM_GAIN * np.equal(kinds, "random"))
        objective = self.objective
        if options.tol >= _MIN_SINGLE_PRECISION_TOL:
            objective = objective.single_precision
        maxiter = options.maxiter - runs.iterations[best]
        tol = _REMAINING_GAIN_FACTOR * options.tol
        refined = run_starts(objective, runs.x[[best]], maxiter, runs.inverse_hessian[best], tol)
        params = objective.from_points(refined.x)
        # `llf_shift` converts a standardized log-likelihood to the user's units.
        llf = self.objective.compute_llf(params) + self.llf_shift

        records = []
        for kind, value, iteration_count in zip(kinds, runs.value, runs.iterations, strict=True):
            difference = float(value - runs.value[best])
            # The margin is 5 times the usual one, since the coarse runs stop early.
            outcome = "best" if difference > -5 * BEST_LLF_TOLERANCE else "lower maximum"
            records.append(StartRecord(kind, llf + difference, int(iteration_count), outcome))
        return SearchResult(self.to_user(params), llf, bool(refined.converged[0]), records)

    def search_maximum(
        self,
        options: FitOptions,
        seed: np.random.SeedSequence,
        neighbors: Sequence[ModelSolution[AR1Model, AR1ModelParams]] = (),
        is_quick: bool = False,
    ) -> SearchResult[AR1ModelParams]:
        """Run the deterministic search, and `n_starts` - 1 random starts unless `is_quick`.

        `neighbors` are unused.
        """
        objective = self.objective.coarse
        runs = search_maxima(objective, options.maxiter)
        kinds = ["deterministic"] * len(runs.x)
        random_count = 0 if is_quick else self.count_starts(options) - 1
        if random_count:
            starts = draw_random_starts(self.objective, random_count, seed)
            random_runs = run_starts(objective, starts, options.maxiter)
            runs = concatenate_results([runs, random_runs])
            kinds += ["random"] * random_count
        return self._refine_best(runs, kinds, options)

    def maximize_locally(
        self, start: AR1ModelParams, options: FitOptions
    ) -> SearchResult[AR1ModelParams]:
        """Maximize from `start`, in the user's units, with the default start replacing any NaN."""
        objective = self.objective.coarse
        defaults = self.to_user(
            objective.from_points(build_default_start(self.objective))
        ).to_matrix()
        values = start.to_matrix()
        start = self.model.unflatten_params(np.where(np.isnan(values), defaults, values))
        runs = run_starts(objective, objective.to_points(self.to_standard(start)), options.maxiter)
        return self._refine_best(runs, ["start_params"], options)

    # Reporting

    def compute_quantile_coef(
        self,
        params: AR1ModelParams,
        levels: Sequence[float],
        counts: Array | None = None,
        is_coarse: bool = False,
    ) -> Array:
        """Regress on the design the quantile of a subject whose latent process is at its mean.

        The likelihood cannot distinguish a trend in the formula from a drift of the process; only
        the priors do. The reported coefficients therefore include both.

        That quantile is ``x' coef + offset + sd * ppf(level)``. It is linear in the offset and the
        residual SD, so each is regressed once for all `levels`. The result is (level_count,
        batch_size, coefficient_count), in the user's units.

        `is_coarse` takes the process's means from the coarse objective.
        """
        objective = self.objective.coarse if is_coarse else self.objective.single_precision
        model = self.model
        panel = self.problem.panel
        standardized = self.to_standard(params)
        emission, _, membership = standardized
        # (batch_size, class_count, row_count): the process's prior mean at each response.
        latent_means = panel.to_rows(objective.compute_latent_means(standardized))
        # (2, batch_size, class_count, row_count): the offset and the SD at the process's mean.
        targets = model.emission.interpolate_components(emission, latent_means, panel.scale_inputs)
        # (batch_size, class_count, subject_count): class probabilities given the covariates.
        priors = np.exp(model.membership.compute_log_priors(membership, panel))
        weights = self.problem.compute_weights(counts)
        weights = np.broadcast_to(1.0 if weights is None else weights, priors[:, 0].shape)

        # Each class keeps its overall proportion at every visit, as if there were no dropout. The
        # minimum of 1e-4 keeps the regression nonsingular with an empty class.
        proportions = normalize_rows(np.matvec(priors, weights))[..., None].clip(1e-4)
        row_weights = weights[:, None, panel.subject]
        if model.layout.column_counts[2]:  # the number of columns whose coefficients vary by class
            row_weights = proportions * row_weights
        else:  # no coefficient varies by class, so the target is the classes' average
            targets = (proportions * targets).sum(axis=2, keepdims=True)
        # The new axis is that of the states, by which no coefficient varies here.
        offset_coef, sd_coef = fit_least_squares(
            panel, model.layout, row_weights[:, :, None], targets[..., None, :]
        )

        # (level_count, batch_size). `emission.shape` has each member's skew of the residuals.
        quantiles = np.transpose([model.density.ppf(np.array(levels), s) for s in emission.shape])
        coef = emission.coef + offset_coef + quantiles[..., None] * sd_coef
        flat_coef = coef.reshape(-1, model.layout.size)
        user_coef = model.emission.convert_coef_to_user_units(flat_coef, self.standardization)
        return user_coef.reshape(coef.shape)

    # Resampling

    def prepare_resampling(
        self,
        result: SearchResult[AR1ModelParams],
        options: FitOptions,
        full_search: bool,
        is_from_search: bool,
    ) -> tuple[Self, float]:
        """Return the estimator with the quadratic approximation at the estimate, and a gain of 0.

        The gain is that of any higher maximum found, and this method searches for none. The
        arguments after `result` are only for the EM estimators.
        """
        point = self.objective.to_points(self.to_standard(result.params))
        return replace(self, refitter=AR1Refitter.from_estimate(self.objective, point)), 0.0

    def calibrate_refits(self, draw_pilot: Callable[[], Array], options: FitOptions) -> Self:
        """Return the estimator whose refits stop as early as the pilot allows."""
        assert self.refitter is not None
        refitter = self.refitter.calibrate_steps(
            draw_pilot(), self._compute_reported_values, options.maxiter
        )
        return replace(self, refitter=refitter)

    def _compute_reported_values(self, points: Array, counts: Array | None) -> tuple[Array, Array]:
        """Return the coefficients, and the other parameters that are not shapes, by resample.

        The coefficients are those of the quartiles, whatever levels were requested, so that fits at
        different levels have the same replicates. They include any effects on the process.
        """
        params = self.to_user(self.objective.from_points(points))
        emission, process, membership = params
        quartiles = self.compute_quantile_coef(params, [0.25, 0.75], counts, is_coarse=True)
        coefficients = *quartiles, process.initial_effects, process.transition_effects
        others = (
            emission.between_sd,
            emission.sigma,
            emission.scale_effects,
            process.autocorrelation,
            process.drift,
            process.innovation_scale,
            process.initial_mean,
            *membership,
        )
        return np.hstack(coefficients), np.hstack(others)

    def refit_resamples(
        self,
        estimate: AR1ModelParams,
        counts: Array,
        options: FitOptions,
        seeds: Sequence[np.random.SeedSequence] | None,
    ) -> RefitBatch[AR1ModelParams]:
        """Fit the resamples `counts`, and return parameters in the user's units.

        `seeds` requests an independent search for each, unless several classes could swap labels.
        Labels thus always match the estimate's, and the last field of the result,
        `has_unmatched_label`, is false.
        """
        if seeds is not None and self.model.class_count == 1:
            objectives = map(self.objective.single_precision.reweight_subjects, counts)
            searches = [search_maxima(objective, options.maxiter) for objective in objectives]
            points = np.array([runs.x[runs.value.argmax()] for runs in searches])
            converged = np.array([runs.converged[runs.value.argmax()] for runs in searches])
        else:
            assert self.refitter is not None
            points, converged = self.refitter.refit_resamples(counts, options.maxiter)
        params = self.to_user(self.objective.from_points(points))
        return RefitBatch(params, converged, np.zeros(len(counts), dtype=bool))
