"""Keep the states in increasing order, in models where their order has a meaning.

Ordered effects and restricted transitions both refer to higher and lower states, but EM ignores
that constraint. A run whose states cross is therefore sorted and restarted. If they cross again,
the constrained maximum has tied states, which `tie_crossed_states` finds.

Terms. Parameter arrays have a leading *batch* axis, with one parameter set (*member*) per start or
resample. A single parameter set is a batch of one, so ``[0]`` drops that axis. A state's *sort key*
is its first coefficient in the user's units, up to a common shift and scale: `sort_key_weights`
times its standardized coefficients. States have *crossed* if their keys decrease, and are *tied* if
their keys are equal. A `Stage` is (smoothing, tol): the width over which EM rounds the kink of the
check loss, and the gain below which it stops. `counts`, (batch_size, subject_count), is how many
times each resample draws each subject.
"""

import numpy as np
from scipy.optimize import isotonic_regression

from .._hmm.parameters import MarkovParams, stack_params
from .._hmm.posterior import e_step
from .._typing import Array
from .em import FINEST_STAGE, EMResult, Stage, run_em, run_em_step
from .problem import MarkovProblem
from .relabel import take_states

_TIE_TOLERANCE = 1e-6  # relative to the range of the sort keys
_MAX_RESTARTS = 2  # states that cross after this many will keep crossing
_MAX_TIED_ITERATIONS = 50


def has_ordered_states(problem: MarkovProblem, params: MarkovParams) -> Array:
    """Return whether each parameter set satisfies any order constraint, (batch_size,).

    The chain's own `has_ordered_states` says whether the model has the constraint at all: it does
    with forbidden transitions, or with ordered effects on more than two states. Ties are allowed.
    """
    if not problem.model.chain.has_ordered_states:
        return np.ones(params.batch_size, bool)
    sort_keys = problem.compute_sort_keys(params)
    tolerance = _TIE_TOLERANCE * np.ptp(sort_keys, axis=1, keepdims=True)
    return (np.diff(sort_keys) >= -tolerance).all(axis=1)


def sort_states(problem: MarkovProblem, params: MarkovParams) -> MarkovParams:
    """If their order matters, sort the states of one set, and remove forbidden transitions.

    Sorting can move a forbidden transition's 0 to an allowed one, which EM could never increase.
    The probabilities are therefore first moved 1% of the way from the boundary.
    """
    chain = problem.model.chain
    if not chain.has_ordered_states:
        return params
    order = problem.compute_sort_keys(params)[0].argsort(kind="stable")
    params = take_states(problem.model, params, order).params
    interior_chain = chain.shrink_probabilities(params.chain, 0.01)
    # `project_params` sets the forbidden transitions to 0 and renormalizes the rows.
    return params._replace(chain=chain.project_params(interior_chain))


def run_ordered_em(
    problem: MarkovProblem,
    params: MarkovParams,
    stage: Stage,
    maxiter: int,
    counts: Array | None = None,
) -> EMResult:
    """Call `run_em`, and sort and restart the runs whose states have crossed.

    Each restart gets `maxiter` iterations of its own. After `_MAX_RESTARTS`, a run is returned even
    if its states are still crossed.
    """
    result = run_em(problem, params, stage, maxiter, counts)
    for _ in range(_MAX_RESTARTS):
        crossed = np.flatnonzero(~has_ordered_states(problem, result.params))
        if not len(crossed):
            break
        starts = stack_params(
            [sort_states(problem, result.params.take_members([i])) for i in crossed.tolist()]
        )
        crossed_counts = None if counts is None else counts[crossed]
        restarted = run_em(problem, starts, stage, maxiter, crossed_counts)
        result.params.set_members(crossed, restarted.params)
        result.converged[crossed] = restarted.converged
        result.iterations[crossed] += restarted.iterations
    return result


def tie_crossed_states(
    problem: MarkovProblem, params: MarkovParams, counts: Array | None = None
) -> MarkovParams:
    """Return a copy of the batch in which every set has ordered states.

    Each set that violates the order alternates EM steps with projections onto the constraint.
    `counts` (batch_size, subject_count) gives each set a resample of its own.
    """
    params = stack_params([params])  # a copy
    for i in np.flatnonzero(~has_ordered_states(problem, params)).tolist():
        resample = problem if counts is None else problem.reweight_subjects(counts[i])
        updated = params.take_members([i])
        best_objective = -np.inf
        for _ in range(_MAX_TIED_ITERATIONS):
            projected = _project_onto_order(resample, updated)
            # `objective` is that of `projected`. `FINEST_STAGE` has the least nonzero smoothing.
            (objective,), updated = run_em_step(resample, projected, FINEST_STAGE.smoothing)
            # Stop when the gain is negligible, and keep the previous projection.
            if objective < best_objective + FINEST_STAGE.tol:
                break
            params.set_members(np.array([i]), projected)
            best_objective = objective
    return params


def _project_onto_order(problem: MarkovProblem, params: MarkovParams) -> MarkovParams:
    """Move one set's sort keys to their isotonic regression, weighted by each state's rows.

    The weight is the state's expected number of rows, plus 1e-9 so that an empty state's is
    positive. Each key is shifted by the smallest change of that state's coefficients.
    """
    panel = problem.panel
    # (class_count or 1, state_count, row_count)
    occupancy = e_step(panel, problem.model, params, panel.weights).row_weights[0]
    sort_keys = problem.compute_sort_keys(params)[0]
    ordered_keys = isotonic_regression(sort_keys, weights=occupancy.sum(axis=(0, 2)) + 1e-9).x
    # The small gaps keep tied states in this order despite rounding.
    shifts = ordered_keys - sort_keys + 1e-9 * np.arange(len(sort_keys))
    direction = problem.sort_key_weights
    coef_shifts = np.outer(direction / (direction @ direction), shifts)
    coef = params.emission.coef.copy()
    # `state_indices`, (state_column_count, state_count), locates each state's coefficients.
    coef[0, problem.model.layout.state_indices] += coef_shifts
    return params.replace_coef(coef)
