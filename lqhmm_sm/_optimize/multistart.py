"""Find the highest maximum by a multistart search with successive halving.

Starts run in *generations*, on the smoothed likelihood. The first generation is drawn from the
data, and later ones mostly mutate the *leaders*, the best distinct runs so far. Each generation
has several rounds of EM, after each of which duplicate and low-ranked runs are dropped. The module
`refinement` then takes the leaders to the exact maximum.

*Neighbors* are known solutions of models of this or a similar size.

Other terms. A `Run` is the optimization from one start, and its *kind* labels that start in the
results. A `Stage` is (smoothing, tol): the width over which EM rounds the kink of the check loss,
and the gain below which it stops. The *order constraint* requires states to increase in their first
coefficient (their *sort key*), in models whose transitions or effects refer to higher and lower
states. `llf` is a log-likelihood.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._hmm.model import MarkovModel
from .._hmm.parameters import MarkovParams, stack_params
from .._hmm.quantile_regression import compute_check_loss
from .em import Stage
from .mutations import MutatingStartGenerator
from .newton import is_large_problem
from .problem import MarkovProblem
from .records import FitOptions, MarkovResult, MarkovSolution
from .refinement import (
    SUBSAMPLE_SHORTLIST,
    embed_solution,
    ensure_state_order,
    refine_by_em,
    refine_by_newton,
    refit_from_nested,
    run_exact_em,
)
from .runs import Run, advance_runs, deduplicate_runs, rank_runs, summarize_runs
from .starts import Start, StartGenerator, shrink_from_boundary


class HalvingSchedule(NamedTuple):
    """The generations and rounds of a search. Its values are tuned heuristics."""

    smoothings: tuple[float, ...]  #: for each generation. Heavy smoothing merges maxima.
    min_generation_size: int  #: with too few starts, there are fewer generations
    rounds: tuple[int, ...]  #: the EM iterations of each round
    reduction_factor: int  #: one run in this many continues to the next round


THOROUGH_SCHEDULE = HalvingSchedule((0.5, 0.25, 0.1, 0.1), 8, (16, 20, 150), 2)
#: It takes half the work, and relies on a known solution.
QUICK_SCHEDULE = HalvingSchedule((0.3, 0.1, 0.1, 0.1), 24, (6, 12, 60), 3)

_RANKING_TOL = 0.01  # precise enough to rank runs
_SINGLE_START_STAGES = (Stage(0.5, 0.2), Stage(0.05, 0.05))  # loose, since nothing is ranked
_INDEPENDENT_START_PERIOD = 4  # one start in 4 ignores the leaders, in case they are all wrong
_MAX_LEADERS = 8
_MIN_ROUND_SIZE = 4
_SEARCH_ROWS = 10_000  # a subsample of this size can rank the starts
_NEWTON_SUBSAMPLE_ROWS = 100_000  # and one of this size gets near enough for Newton's method


def get_default_start_count(model: MarkovModel) -> int:
    """Return the default `n_starts`.

    More states and classes give more maxima, even with adjacent transitions only.

    The coefficients and the cap are heuristic. One state and one class give an ordinary regression,
    for which one start suffices.
    """
    if model.state_count == model.class_count == 1:
        return 1
    return min(8 + 24 * (model.state_count - 1) + 64 * (model.class_count - 1), 320)


def estimate_search_work(problem: MarkovProblem, start_count: int) -> float:
    """Estimate the number of rows that a search evaluates, for the progress bar.

    The factors are rough numbers of passes over the rows: 35 per start while halving, and for
    refinement either 400, or on a large panel 350 over a subsample and 50 over all rows.
    """
    row_count = problem.panel.row_count
    halving_work = 35 * start_count * (_SEARCH_ROWS if row_count > 2 * _SEARCH_ROWS else row_count)
    if is_large_problem(problem):
        return halving_work + 350 * min(row_count, _NEWTON_SUBSAMPLE_ROWS) + 50 * row_count
    return halving_work + 400 * row_count


def run_multistart(
    problem: MarkovProblem,
    options: FitOptions,
    seed: np.random.SeedSequence,
    neighbors: Sequence[MarkovSolution] = (),
    is_quick: bool = False,
) -> MarkovResult:
    """Fit the model from `options.n_starts` starts, of which some derive from `neighbors`.

    The result is at least as high as any neighbor that is *nested* in this model, that is, has no
    more states and no more classes. The exception is a quick search that is below a neighbor of its
    own size, which may be returned unfinished.

    There are three phases. The search finds the *leaders*, which are the best runs: the one
    deterministic start if `n_starts` is 1, and otherwise the survivors of successive halving. The
    leaders are refined, by Newton's method on a large panel and otherwise by EM. Last, the states
    are put in order, and the result is compared with the nested neighbors.

    `is_quick` selects `QUICK_SCHEDULE`. With several starts, it also makes neighbors of this
    model's size the first starts.
    The result stores the runs' `endpoints` for the bootstrap, but only without neighbors, since
    `find_endpoints` would otherwise give different ones.
    """
    model = problem.model
    rng = np.random.default_rng(seed)
    start_count = options.n_starts or get_default_start_count(model)
    known_params = []
    if is_quick:
        known_params = [params for other_model, params in neighbors if other_model == model]

    # Find the leaders.
    endpoints = None
    if start_count == 1:
        subsample = _subsample_subjects(problem, _NEWTON_SUBSAMPLE_ROWS, rng)
        runs = leaders = [Run(*StartGenerator(problem, rng).draw_start(0))]
        # A smooth density takes only the last stage. Start 0 is the deterministic one.
        for stage in model.emission.select_stages(_SINGLE_START_STAGES):
            advance_runs(subsample.single_precision, runs, stage, options.maxiter)
    else:
        schedule = QUICK_SCHEDULE if is_quick else THOROUGH_SCHEDULE
        searched = _subsample_subjects(problem, _SEARCH_ROWS, rng)
        runs, leaders = _run_generations(searched, options, rng, schedule, neighbors, known_params)
        endpoints = None if neighbors else _stack_endpoints(runs)
        subsample = _subsample_subjects(problem, _NEWTON_SUBSAMPLE_ROWS, rng)
        if subsample is not searched:  # rank them again, with more subjects
            # Keep the few best, and converge them loosely, since refinement follows.
            leaders = SUBSAMPLE_SHORTLIST.select_runs(leaders)
            stage = Stage(smoothing=0.25, tol=0.1)
            advance_runs(subsample.single_precision, leaders, stage, options.maxiter)
            leaders = deduplicate_runs(subsample, leaders)

    # Refine them.
    if is_large_problem(problem):
        best = refine_by_newton(problem, subsample, leaders, options)
    elif start_count == 1:
        best = run_exact_em(problem, leaders, options)
    else:
        # A run that stays below a known solution of this model may skip the exact EM.
        known_llf = max(map(problem.compute_llf, known_params), default=-math.inf)
        best = refine_by_em(problem, leaders, options, known_llf)

    # Enforce the order of the states, unless `allowed_transitions` is the user's table of booleans
    # (a tuple) and not a pattern's name or None. With a table, the order is left to the user.
    should_order = not isinstance(model.chain.allowed_transitions, tuple)
    if should_order and not best.is_ordered and start_count > 1:
        best = _search_with_unused_state(problem, options, seed, is_quick)
        runs.append(best)
    result = summarize_runs(runs, best)._replace(endpoints=endpoints)
    if should_order:
        # States that still violate the order get equal sort keys.
        result = ensure_state_order(problem, result)

    if is_quick:
        # Neighbors of this size are not refitted. With several starts, they were among them.
        neighbors = [neighbor for neighbor in neighbors if neighbor.model != model]
    return refit_from_nested(problem, result, neighbors, options)


def find_endpoints(
    problem: MarkovProblem, options: FitOptions, seed: np.random.SeedSequence
) -> MarkovParams | None:
    """Return where the runs of a search end before refinement, or None for a single start.

    The result has one parameter set per distinct run. The bootstrap selects its starts from them,
    because a lower maximum can be the highest in a resample.
    """
    if (options.n_starts or get_default_start_count(problem.model)) == 1:
        return None
    rng = np.random.default_rng(seed)
    searched = _subsample_subjects(problem, _SEARCH_ROWS, rng)
    runs, _ = _run_generations(searched, options, rng, THOROUGH_SCHEDULE, (), [])
    return _stack_endpoints(runs)


def _run_generations(
    problem: MarkovProblem,
    options: FitOptions,
    rng: np.random.Generator,
    schedule: HalvingSchedule,
    neighbors: Sequence[MarkovSolution],
    known_params: list[MarkovParams],
) -> tuple[list[Run], list[Run]]:
    """Run every generation, and return all runs and the leaders, which are distinct and ranked.

    The starts are divided evenly among the generations, which have decreasing smoothing.
    `known_params` are the first ones. The others are drawn from the data, or are random changes of
    a solution.
    """
    model = problem.model
    generator = MutatingStartGenerator(problem, rng)
    independent_starts = map(generator.draw_start, itertools.count())
    runs: list[Run] = []
    leaders: list[Run] = []

    def draw_start(index: int) -> Start:
        """Draw a start from the data, or mutate a leader (without leaders, a neighbor)."""
        if index % _INDEPENDENT_START_PERIOD == 0 or not (leaders or neighbors):
            return next(independent_starts)
        if leaders:
            # Each leader is chosen about half as often as the one above it.
            rank = min(rng.geometric(0.5), len(leaders)) - 1
            return generator.mutate_solution(model, leaders[rank].params)
        return generator.mutate_solution(*neighbors[int(rng.integers(len(neighbors)))])

    start_count = options.n_starts or get_default_start_count(model)
    smoothings = schedule.smoothings[: max(1, start_count // schedule.min_generation_size)]
    for generation, indices in enumerate(np.array_split(range(start_count), len(smoothings))):
        stage = Stage(smoothings[generation], _RANKING_TOL)
        # Converge the leaders at this generation's smoothing, to compare them with its runs.
        leaders = leaders[:_MAX_LEADERS]
        advance_runs(problem.single_precision, leaders, stage, options.maxiter)
        leaders = deduplicate_runs(problem, leaders)

        starts = [draw_start(index) for index in indices]
        # Starts without fixed effects replace the last ones of the second-to-last generation.
        # They cover data in which a covariate acts only through the states that subjects occupy.
        if generation == len(smoothings) - 2:
            flat_starts = generator.build_flat_starts()
            starts[len(starts) - len(flat_starts) :] = flat_starts
        if generation == 0:
            starts[: len(known_params)] = [
                ("nested", shrink_from_boundary(model, params)) for params in known_params
            ]
        candidates = [Run(*start) for start in starts]
        runs += candidates

        # Each round advances the best `round_size` candidates. One that converges becomes a leader
        # at once, unless it duplicates a better run. After the last round, the others do too.
        round_size = len(candidates)
        for iterations in schedule.rounds:
            candidates = candidates[:round_size]
            maxiter = min(iterations, options.maxiter)
            advance_runs(problem.single_precision, candidates, stage, maxiter)
            ranked_runs = deduplicate_runs(problem, leaders + candidates)
            leaders = [run for run in ranked_runs if run.converged or run in leaders]
            candidates = [run for run in ranked_runs if run not in leaders]
            round_size = max(_MIN_ROUND_SIZE, round_size // schedule.reduction_factor)
        leaders = ranked_runs
    return runs, leaders


def _subsample_subjects(
    problem: MarkovProblem, row_count: int, rng: np.random.Generator
) -> MarkovProblem:
    """Draw subjects with about `row_count` rows. Return `problem` if that is over half of them.

    As heuristic minimums for identifying the model, the subsample has about 50 rows per free
    parameter and 200 subjects. It includes the subject of any gross outlier, which can decide which
    maximum is highest. That is a row with over a tenth of the pooled fit's check loss, and a
    standardized residual beyond 20.
    """
    panel = problem.panel
    row_count = max(row_count, 50 * problem.model.free_parameter_count)
    subject_count = max(200, panel.subject_count * row_count // panel.row_count)
    if 2 * subject_count > panel.subject_count:
        return problem
    subjects = rng.choice(panel.subject_count, subject_count, replace=False)
    loss = compute_check_loss(panel.y, problem.model.emission.quantile_level)
    row = loss.argmax()
    if loss[row] > 0.1 * loss.sum() and abs(panel.y[row]) > 20:
        subjects[0] = panel.subject[row]
    # `take_subjects` needs increasing indices, and the outlier's subject may now occur twice.
    return problem.take_subjects(np.unique(subjects))


def _stack_endpoints(runs: list[Run]) -> MarkovParams:
    """Return the parameters of the distinct runs, ranked, including those that were dropped.

    A run with a `merged_into` duplicates a better one. A run dropped by halving is kept, because it
    may lead to another maximum in a resample.
    """
    return stack_params([run.params for run in rank_runs(runs) if run.merged_into is None])


def _search_with_unused_state(
    problem: MarkovProblem,
    options: FitOptions,
    seed: np.random.SeedSequence,
    is_quick: bool,
) -> Run:
    """Fit one state fewer, for data on which EM leads every start to violate the state order.

    The constrained maximum then lies on the boundary, where EM stops only by accident.

    The smaller fit is returned as a run of `problem.model`, with an added state that is never
    entered and no iterations of its own.
    """
    model = problem.model
    smaller_model = model.replace_counts(model.state_count - 1, model.class_count)
    result = run_multistart(replace(problem, model=smaller_model), options, seed, is_quick=is_quick)
    params = embed_solution(problem, smaller_model, result.params)
    subject_llf = problem.compute_subject_llf(params)[0]
    run = Run("nested", params)
    run.record_progress(problem, params, subject_llf, 0, result.converged)
    return run
