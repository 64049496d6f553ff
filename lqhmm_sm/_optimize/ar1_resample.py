"""Refit a model with a latent AR(1) process to bootstrap resamples, by Newton steps.

`counts`, (batch_size, subject_count), say how many times each resample draws each subject, and
`points` are unconstrained coordinates, (batch_size, parameter_count).

A resample's gradient at the estimate is the sum of the subjects' *scores*, weighted by its counts.
The first Newton step therefore needs no pass over the data. It is accurate only if the objective is
nearly quadratic over the range of the replicates, and on many real panels it is not. Each *stage*
continues by BFGS to a tighter tolerance, and stopping early understates the dispersion. So the
first resamples, the *pilot*, run every stage. The others stop at an earlier stage only if it
changed each of the pilot's reported values by little. Comparing only the dispersions would not do:
with so few resamples they can agree, while standard errors are a third too small.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.linalg import norm
from scipy.linalg import eigh

from .._typing import Array
from .ar1_objective import AR1Objective
from .bfgs import OptimizeResult, concatenate_results, run_bfgs

#: Maps points and counts to the regression coefficients and the other reported parameters, each
#: (batch_size, value_count).
type ValueFunction = Callable[[Array, Array | None], tuple[Array, Array]]

_STAGE_TOLERANCES = (4.0, 1.0, 0.1)  # the predicted gain at which each stage stops
_MAX_STEP_COUNT = 25  # in one stage, after which a slow refit has only to reach the first tolerance
# In any direction, as a proportion of the scores' variance, which it equals if the model is right.
_MIN_CURVATURE = 0.25
_MAX_LEVERAGE = 0.75
# The largest error from stopping early, relative to the deviation from the estimate. Both are root
# mean squares over the pilot, so this also bounds the relative error of its standard errors.
_MAX_COEFFICIENT_ERROR = 0.2
_MAX_OTHER_ERROR = 0.25
_MIN_BATCH_SIZE = 3  # below this, omitting the undrawn subjects saves more than a batch does


@dataclass(frozen=True, eq=False)
class AR1Refitter:
    """The quadratic approximation of `objective` at the estimate `point`, (1, parameter_count).

    Attributes
    ----------
    objective : AR1Objective
        An approximation of the objective that the estimate maximizes.
    point : (1, parameter_count)
    gradient_error : (parameter_count,)
        That of the approximation at `point`. Subtracting it centers the replicates on the estimate.
    influence : (subject_count, parameter_count)
        The Newton step for one more draw of each subject.
    inverse_hessian : (parameter_count, parameter_count)
        The matrix with which the iterations start.
    tolerances : tuple of float
        Those of the stages that a refit runs after its first step.
    pilot_points : dict
        The refit of each pilot resample, by the bytes of its counts.
    """

    objective: AR1Objective
    point: Array
    gradient_error: Array
    influence: Array
    inverse_hessian: Array
    tolerances: tuple[float, ...] = _STAGE_TOLERANCES
    pilot_points: dict[bytes, Array] = field(default_factory=dict)

    @property
    def stops_early(self) -> bool:
        """Whether the refits after the pilot omit the last stage."""
        return _STAGE_TOLERANCES[-1] not in self.tolerances

    @classmethod
    def from_estimate(cls, exact_objective: AR1Objective, point: Array) -> Self:
        """Differentiate the coarse version of `exact_objective` at `point`.

        Where the objective is flat or convex at `point`, Newton's step would be far too long. So
        the eigenvalues of the Hessian, relative to the scores' variance, have a lower limit. A
        subject's *leverage* is its part of that variance. A resample without the subject has less
        curvature, and the factor ``(1 - leverage)**-0.25`` allows for that.
        """
        objective = exact_objective.coarse
        hessian, scores, gradient = objective.estimate_curvature(point)
        _, exact_gradient = exact_objective.single_precision.evaluate_points(point)
        scores -= scores.mean(axis=0)
        variance = scores.T @ scores + np.diag(objective.prior_precisions)
        # The eigenvectors are scaled so that ``vectors @ vectors.T`` inverts `variance`.
        eigenvalues, vectors = eigh(hessian, variance)
        inverse_hessian = (vectors / eigenvalues.clip(_MIN_CURVATURE)) @ vectors.T
        leverages = np.square(scores @ vectors).sum(axis=1, keepdims=True).clip(max=_MAX_LEVERAGE)
        influence = scores @ inverse_hessian * (1 - leverages) ** -0.25
        return cls(objective, point, gradient - exact_gradient[0], influence, inverse_hessian)

    def calibrate_steps(self, counts: Array, compute_values: ValueFunction, maxiter: int) -> Self:
        """Refit the pilot resamples `counts`, and choose where the others stop.

        If they need all stages, they start from the mean of the pilot's inverse Hessians, which has
        the curvature over the replicates' whole range, and run directly to the last tolerance.
        """
        stages = self._run_stages(counts, maxiter)
        last = stages[-1]
        pilot_points = {
            row.tobytes(): point
            for row, point, converged in zip(counts, last.x, last.converged, strict=True)
            if converged
        }
        refitter = replace(self, pilot_points=pilot_points)
        estimates = compute_values(self.point, None)
        expected = compute_values(last.x, counts)
        limits = _MAX_COEFFICIENT_ERROR, _MAX_OTHER_ERROR
        for stage_count, runs in enumerate(stages[:-1]):
            actual = compute_values(runs.x, counts)
            if all(
                np.all(norm(early - final, axis=0) <= limit * norm(final - estimate, axis=0))
                for early, final, estimate, limit in zip(
                    actual, expected, estimates, limits, strict=True
                )
            ):
                return replace(refitter, tolerances=_STAGE_TOLERANCES[:stage_count])
        return replace(
            refitter,
            inverse_hessian=last.inverse_hessian.mean(axis=0),
            tolerances=_STAGE_TOLERANCES[-1:],
        )

    def refit_resamples(self, counts: Array, maxiter: int) -> tuple[Array, Array]:
        """Return each resample's point, and whether it converged."""
        missing = np.full_like(self.point[0], np.nan)
        points = np.array([self.pilot_points.get(row.tobytes(), missing) for row in counts])
        converged = np.ones(len(counts), bool)
        is_pending = np.isnan(points[:, 0])
        if is_pending.any():
            runs = self._run_stages(counts[is_pending], maxiter)[-1]
            points[is_pending] = runs.x
            converged[is_pending] = runs.converged
        return points, converged

    def _run_stages(self, counts: Array, maxiter: int) -> list[OptimizeResult]:
        """Return the refits after the first step and after each stage."""
        if not self.tolerances or self.objective.batch_size >= _MIN_BATCH_SIZE:
            return self._run_batch(self.objective, counts, counts, maxiter)
        members = [
            self._run_batch(self.objective.reweight_subjects(row), row[None], None, maxiter)
            for row in counts
        ]
        return list(map(concatenate_results, zip(*members, strict=True)))

    def _run_batch(
        self, objective: AR1Objective, counts: Array, weights: Array | None, maxiter: int
    ) -> list[OptimizeResult]:
        """Run the stages together. `weights` are `counts`, or None if `objective` has those."""

        def evaluate_members(points: Array, members: Array) -> tuple[Array, Array]:
            """Return the values and the gradients of `members`, without `gradient_error`."""
            values, gradients = objective.evaluate_points(
                points, None if weights is None else weights[members]
            )
            return values - points @ self.gradient_error, gradients - self.gradient_error

        points = self.point + (counts - 1) @ self.influence
        # The first step has no value, and only its points are compared with the later stages.
        zeros = np.zeros(len(counts))
        stages = [OptimizeResult(points, zeros, self.inverse_hessian[None], zeros, zeros == 0)]
        for tolerance in self.tolerances:
            tolerances = [tolerance] * _MAX_STEP_COUNT + [_STAGE_TOLERANCES[0]]
            starts, _, inverse_hessians, _, _ = stages[-1]
            stages.append(run_bfgs(evaluate_members, starts, inverse_hessians, tolerances, maxiter))
        return stages
