"""Take the leading runs of a search, or a supplied start, to an exact maximum.

Runs go through finer smoothing, or through Newton's method on a large panel. Those that still lead
then finish with unsmoothed EM.

Terms. A `Run` is the optimization from one start. A `Stage` is (smoothing, tol): the width over
which EM rounds the kink of the check loss, and the gain below which it stops. *Exact* EM has no
smoothing. A `Shortlist` is (margin, max_count): it retains at most that many runs, within that
margin of the best log-likelihood (`llf`). The values of both are tuned heuristics. A density has a
*free shape* (a nonzero `free_param_count`) if it has parameters beyond location and scale. The
*Jacobian* is that of the change made by one EM step. The *order constraint* requires states to
increase in their first coefficient (their *sort key*), in models whose transitions or effects refer
to higher and lower states. To *tie* states is to make their keys equal. ``[0]`` on a
per-parameter-set array drops a batch axis of length 1.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from .._hmm.model import MarkovModel
from .._hmm.parameters import MarkovParams
from .._typing import Array
from .em import FINEST_STAGE, Stage
from .newton import MAX_NEWTON_PASSES, compute_jacobian, is_large_problem, run_newton
from .problem import MarkovProblem
from .records import FitOptions, MarkovResult, MarkovSolution, SearchResult, merge_results
from .relabel import embed_params, take_states
from .runs import (
    Run,
    Shortlist,
    advance_runs,
    choose_mapper,
    deduplicate_runs,
    rank_runs,
    summarize_runs,
)
from .state_order import has_ordered_states, run_ordered_em, tie_crossed_states

#: It is wide, since the whole panel may rank the runs differently from a subsample.
SUBSAMPLE_SHORTLIST = Shortlist(8.0, 4)
# Finer smoothing changes the ranking less, so fewer runs need it.
_REFINEMENTS = ((Shortlist(2.0, 6), Stage(0.1, 0.01)), (Shortlist(0.7, 4), Stage(0.02, 0.003)))
_EXACT_SHORTLIST = Shortlist(0.15, 2)
_TOLERANCE_ROWS = 2500  # with more rows EM converges ever more slowly, so the tolerance grows

# EM is fast until it is near the maximum, so it takes the steps before Newton's method.
_WARMUP_STAGE = Stage(0.02, 0.1)
_WARMUP_ITERATIONS = 12
_MAX_JACOBIANS = 3  # beyond this, EM is cheaper


def refine_by_em(
    problem: MarkovProblem,
    ranked_runs: list[Run],
    options: FitOptions,
    known_llf: float = -math.inf,
) -> Run:
    """Return the best run, after finer smoothing and exact EM.

    Unless the density has a free shape, exact EM gains little, so a run below `known_llf` skips it.

    `known_llf` is that of a solution of this model that the caller already has.
    """
    for shortlist, stage in _REFINEMENTS:
        runs = shortlist.select_runs(ranked_runs)
        advance_runs(problem.single_precision, runs, stage, options.maxiter)
        # Merge the runs that reached the same solution, and sort the rest from the best.
        ranked_runs = deduplicate_runs(problem, runs)
    if ranked_runs[0].llf < known_llf and not problem.model.density.free_param_count:
        return ranked_runs[0]
    return run_exact_em(problem, _EXACT_SHORTLIST.select_runs(ranked_runs), options)


def run_exact_em(problem: MarkovProblem, runs: list[Run], options: FitOptions) -> Run:
    """Run unsmoothed EM in double precision, and return the best run."""
    panel = problem.panel
    tol = options.tol
    if problem.model.density.free_param_count:
        # Many shapes fit almost equally well, and with more rows EM drifts among them for longer.
        # The weighted number of rows. `unit_weight` is the weight that counts as one subject.
        row_count = float(panel.sum_weighted(panel.rows_per_subject)) / panel.unit_weight
        tol *= max(1, row_count / _TOLERANCE_ROWS)
    elif is_large_problem(problem):
        tol *= panel.row_count / _TOLERANCE_ROWS
    advance_runs(problem, runs, Stage(0.0, tol), options.maxiter)
    return rank_runs(runs)[0]


def refine_by_newton(
    problem: MarkovProblem,
    subsample: MarkovProblem,
    ranked_runs: list[Run],
    options: FitOptions,
) -> Run:
    """Return the best run on a large panel, after Newton's method and exact EM.

    The runs first converge on `subsample`, which may be `problem` itself. There, runs that only
    appeared to differ merge, and each gets a Jacobian at little cost.
    """
    runs = SUBSAMPLE_SHORTLIST.select_runs(ranked_runs)
    jacobians: dict[Run, Array | None] = {}
    # `dict.fromkeys` drops the second problem if it is the same object as the first.
    for current_problem in dict.fromkeys([subsample, problem]):
        tasks = [(run.params, jacobians.get(run), options.maxiter) for run in runs]
        results = choose_mapper(current_problem, len(runs))(
            _run_restarted_newton, current_problem, tasks
        )
        for run, (params, pass_count, jacobian) in zip(runs, results, strict=True):
            # The subsample's Jacobian is reused on the whole panel, where a new one is expensive.
            jacobians[run] = jacobian
            subject_llf = current_problem.compute_subject_llf(params)[0]
            run.record_progress(
                current_problem, params, subject_llf, pass_count, jacobian is not None
            )
        runs = SUBSAMPLE_SHORTLIST.select_runs(deduplicate_runs(current_problem, runs))
    # Newton's method failed for the best run, so fall back to EM.
    if not runs[0].converged:
        return refine_by_em(problem, runs, options)
    return run_exact_em(problem, _EXACT_SHORTLIST.select_runs(runs), options)


def _run_restarted_newton(
    problem: MarkovProblem, params: MarkovParams, jacobian: Array | None, maxiter: int
) -> tuple[MarkovParams, int, Array | None]:
    """Run Newton's method with any supplied `jacobian`, then with new ones until it converges.

    Return the parameters, the number of passes over the data, and the Jacobian with which the run
    converged, or None if it did not.
    """
    total_passes = 0
    for _ in range(_MAX_JACOBIANS):
        if jacobian is None:
            warmup_iterations = min(_WARMUP_ITERATIONS, maxiter)
            params, iterations, _ = run_ordered_em(
                problem.single_precision, params, _WARMUP_STAGE, warmup_iterations
            )
            total_passes += iterations.item()
            # So low a `maxiter` does not allow a run of Newton's method.
            if maxiter < MAX_NEWTON_PASSES:
                break
            # This costs one EM step per parameter.
            jacobian = compute_jacobian(problem, params)
        params, pass_count, converged = run_newton(
            problem, params, jacobian, FINEST_STAGE.tol, MAX_NEWTON_PASSES
        )
        total_passes += pass_count
        if converged:
            break
        jacobian = None
    return params, total_passes, jacobian


def maximize_locally(
    problem: MarkovProblem, start: MarkovParams, options: FitOptions, kind: str
) -> MarkovResult:
    """Ascend from `start` to a maximum, and never end below it. `kind` labels the start.

    There is no coarse smoothing, which could lead to another maximum. A probability of 0 may only
    be rounded, so it is first made positive.
    """
    interior_chain = problem.model.chain.shrink_probabilities(start.chain, 1e-4)
    runs = [Run(kind, start._replace(chain=interior_chain))]
    if is_large_problem(problem):
        best = refine_by_newton(problem, problem, runs, options)
    else:
        best = run_exact_em(problem, runs, options)
    # Making the zeros positive lost more than EM regained, so repeat from the exact start.
    if best.llf < problem.compute_llf(start):
        best = run_exact_em(problem, [Run(kind, start)], options)
    return summarize_runs([best], best)


def refit_from_nested(
    problem: MarkovProblem,
    result: MarkovResult,
    solutions: Sequence[MarkovSolution],
    options: FitOptions,
) -> MarkovResult:
    """Improve `result` from each of `solutions` that is nested in this model and is higher.

    A *nested* model has no more states and no more classes. Its solution is embedded in this model
    at the same likelihood, and maximized from there. `merge_results` keeps the higher result, with
    the starts of both.
    """
    target = problem.model
    for model, params in solutions:
        if model.state_count > target.state_count or model.class_count > target.class_count:
            continue
        start = embed_solution(problem, model, params)
        start_llf = problem.compute_llf(start)
        if start_llf > result.llf:
            refit = ensure_state_order(problem, maximize_locally(problem, start, options, "nested"))
            if refit.llf < start_llf:  # tying the states lost more than EM gained
                record = refit.starts[0]._replace(llf=start_llf)
                refit = SearchResult(start, start_llf, refit.converged, [record])
            result = merge_results(result, refit)
    return result


def embed_solution(
    problem: MarkovProblem, model: MarkovModel, params: MarkovParams
) -> MarkovParams:
    """Express a nested model's solution in the problem's model, with sorted states if needed.

    The result has the same likelihood. Sorting is needed if only the larger model has the order
    constraint.
    """
    if problem.model.chain.has_ordered_states and not model.chain.has_ordered_states:
        order = replace(problem, model=model).compute_sort_keys(params)[0].argsort()
        params = take_states(model, params, order).params
    return embed_params(model, params, problem.model)


def ensure_state_order(problem: MarkovProblem, result: MarkovResult) -> MarkovResult:
    """Tie any states of `result` that violate the order constraint.

    The starts' log-likelihoods are capped at the new one, so that none is reported above the
    estimate.
    """
    if has_ordered_states(problem, result.params).item():
        return result
    params = tie_crossed_states(problem, result.params)
    llf = problem.compute_llf(params)
    starts = [start._replace(llf=min(start.llf, llf)) for start in result.starts]
    return result._replace(params=params, llf=llf, starts=starts)
