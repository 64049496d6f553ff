"""The deterministic search for the highest maximum of a model with a latent AR(1) process.

It proceeds from cheap problems to the whole one, and carries each competing maximum forward:

1. the nested model with one class and no covariates of the process, on a subsample of the subjects;
2. the model itself on that subsample, so that it ends no lower than the nested one;
3. the model on larger subsamples, and last on all subjects.

A small panel is its own subsample. *Points* are unconstrained coordinates, (start_count,
parameter_count), and a *value* is that of the penalized log-likelihood.
"""

import math
from itertools import pairwise

import numpy as np

from .._typing import Array
from .ar1_objective import AR1Objective
from .ar1_starts import (
    approximate_inverse_hessian,
    build_further_starts,
    build_nested_objective,
    build_plain_starts,
    extend_points,
)
from .bfgs import OptimizeResult, concatenate_results, run_bfgs

_COARSE_TOLERANCE = 0.01  # the predicted gain at which maxima are compared
_SUBSAMPLE_ROW_COUNT = 800  # of the first stage, unless that would keep over half of the rows
_MIN_SUBSAMPLE_SUBJECTS = 100
_SUBSAMPLE_GROWTH = 12  # the largest ratio of one stage's subjects to the previous stage's
_MAX_EQUAL_GAP = 0.5  # between the values of two runs that are taken to end at one maximum
_MAX_COMPETING_GAP = 6.0  # by which a maximum may trail the best, and still be carried forward


def run_starts(
    objective: AR1Objective,
    starts: Array,
    maxiter: int,
    inverse_hessians: Array | None = None,
    tol: float = _COARSE_TOLERANCE,
) -> OptimizeResult:
    """Maximize from each of `starts`, by default coarsely.

    The tolerance grows from `tol` with the number of rows, as the objective's magnitude does.
    """
    if inverse_hessians is None:
        inverse_hessians = approximate_inverse_hessian(objective)
    tol *= max(1, objective.panel.row_count / 2500)
    return run_bfgs(
        lambda points, _: objective.evaluate_points(points), starts, inverse_hessians, tol, maxiter
    )


def search_maxima(objective: AR1Objective, maxiter: int) -> OptimizeResult:
    """Return the runs of the last stage, which are on all the subjects of `objective`."""
    stages = _list_stages(objective)
    first_stage = stages[0]
    nested = build_nested_objective(first_stage)
    runs = run_starts(nested, build_plain_starts(nested), maxiter)
    are_all_equal = np.ptp(runs.value) < _MAX_EQUAL_GAP
    if len(starts := build_further_starts(nested, runs.x[runs.value.argmax()], are_all_equal)):
        runs = concatenate_results([runs, run_starts(nested, starts, maxiter)])
    if nested is not first_stage:
        starts = extend_points(nested, runs.x[_select_competitors(runs.value)], first_stage)
        runs = run_starts(first_stage, starts, maxiter)
    for previous, stage in pairwise(stages):
        # The curvature grows in proportion to the subjects, but not where the priors dominate.
        # BFGS corrects too short a step more slowly than too long a one, hence the square root.
        ratio = stage.panel.subject_count / previous.panel.subject_count
        competitors = _select_competitors(runs.value)
        inverse_hessians = runs.inverse_hessian[competitors] / math.sqrt(ratio)
        runs = run_starts(stage, runs.x[competitors], maxiter, inverse_hessians)
    return runs


def _list_stages(objective: AR1Objective) -> list[AR1Objective]:
    """Return the objective on growing subsamples, and last `objective` itself.

    The subjects are sorted by their length and their data, so evenly spaced ones are a stratified
    sample that depends on no seed.
    """
    panel = objective.panel
    total = panel.subject_count
    first_size = max(total * _SUBSAMPLE_ROW_COUNT / panel.row_count, _MIN_SUBSAMPLE_SUBJECTS)
    if 2 * first_size > total:
        return [objective]
    stage_count = math.ceil(math.log(total / first_size, _SUBSAMPLE_GROWTH))
    stages = []
    for size in np.geomspace(first_size, total, stage_count, endpoint=False).astype(int):
        subjects = np.linspace(0, total - 1, size).astype(np.intp)
        stages.append(objective.take_subjects(subjects))
    return [*stages, objective]


def _select_competitors(values: Array) -> Array:
    """Return the indices of the distinct maxima that are near the best, from the best down."""
    order = np.argsort(-values, kind="stable")
    is_distinct = -np.diff(values[order], prepend=np.inf) > _MAX_EQUAL_GAP
    is_distinct[0] = True  # even if no value is finite
    return order[is_distinct & ~(values[order] < values[order[0]] - _MAX_COMPETING_GAP)]
