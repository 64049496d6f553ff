"""The runs of a multistart search: advancing, ranking, merging and reporting them.

Terms. A run's `params` are a batch of one parameter set. `llf` is its log-likelihood, and
`subject_llf`, (subject_count,), has each subject's unweighted term. Those terms do not depend on
the labels of states and classes, so they identify duplicate solutions. A `Stage` is (smoothing,
tol): the width over which EM rounds the kink of the check loss, and the gain below which it stops.
The *order constraint* requires states to increase in their first coefficient (their *sort key*), in
models whose transitions or effects refer to higher and lower states.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._hmm.parameters import MarkovParams, stack_params
from .._parallel.progress import report_progress
from .._parallel.threads import TASK_MAPPER, TaskMapper, map_serially, should_use_threads
from .._typing import Array
from .em import EMResult, Stage
from .problem import MarkovProblem
from .records import BEST_LLF_TOLERANCE, MarkovResult, SearchResult, StartRecord
from .state_order import has_ordered_states, run_ordered_em

# Two runs merge when the sum of squared differences of their subjects' log-likelihoods is lower.
_MIN_SQUARED_DISTANCE = 0.2


@dataclass(eq=False)
class Run:
    """The current state of the optimization from one start."""

    kind: str  #: how its start was generated, as the results report it
    params: MarkovParams
    llf: float = -np.inf
    subject_llf: Array = field(init=False)  #: set by `record_progress`
    iterations: int = 0
    converged: bool = False
    is_ordered: bool = True  #: whether its states satisfy any order constraint
    merged_into: Run | None = None  #: a better run that reached the same solution

    def record_progress(
        self,
        problem: MarkovProblem,
        params: MarkovParams,
        subject_llf: Array,
        iterations: int,
        converged: bool,
    ) -> None:
        """Move the run to `params`, which took `iterations` more steps."""
        self.params = params
        self.subject_llf = subject_llf
        self.llf = float(problem.panel.sum_weighted(subject_llf))
        self.is_ordered = has_ordered_states(problem, params).item()
        self.iterations += int(iterations)
        self.converged = bool(converged)


class Shortlist(NamedTuple):
    """Retains at most `max_count` runs, whose log-likelihood is within `margin` of the best."""

    margin: float
    max_count: int

    def select_runs(self, ranked_runs: list[Run]) -> list[Run]:
        """Return the retained runs of `ranked_runs`, whose first is the best."""
        min_llf = ranked_runs[0].llf - self.margin
        return [run for run in ranked_runs[: self.max_count] if run.llf >= min_llf]


def advance_runs(problem: MarkovProblem, runs: list[Run], stage: Stage, maxiter: int) -> None:
    """Update `runs` by EM, in batches that do not depend on the number of workers.

    Each run takes up to `maxiter` iterations at `stage`, and more if its states violate the order
    and it is restarted. Fixed batches keep the rounding, and so the result, the same for any
    `n_jobs`.
    """
    batch_count = problem.count_batches(len(runs))
    batches = [runs[i::batch_count] for i in range(batch_count)]
    tasks = [(stack_params([run.params for run in batch]), stage, maxiter) for batch in batches]
    mapper = choose_mapper(problem, batch_count)
    results = mapper(_advance_batch, problem, tasks)
    for batch, ((params, iterations, converged), subject_llf) in zip(batches, results, strict=True):
        if mapper is not map_serially:  # workers do not report their own progress
            report_progress(iterations.sum() * problem.panel.row_count)
        for i, run in enumerate(batch):
            run.record_progress(
                problem, params.take_members([i]), subject_llf[i], iterations[i], converged[i]
            )


def _advance_batch(
    problem: MarkovProblem, params: MarkovParams, stage: Stage, maxiter: int
) -> tuple[EMResult, Array]:
    """Run EM, and also return the unsmoothed log-likelihoods, (batch_size, subject_count)."""
    result = run_ordered_em(problem, params, stage, maxiter)
    return result, problem.compute_subject_llf(result.params)


def choose_mapper(problem: MarkovProblem, task_count: int) -> TaskMapper:
    """Return the open pool's mapper, unless there is only one task, or each task uses threads.

    A mapper calls ``function(shared, *task)`` for each task, possibly in worker processes. In those
    two cases they would add overhead and little parallelism, so the tasks run in this process.
    """
    uses_threads = should_use_threads(len(problem.chunks), problem.panel.row_count)
    return TASK_MAPPER.get() if task_count > 1 and not uses_threads else map_serially


def rank_runs(runs: list[Run]) -> list[Run]:
    """Sort runs by decreasing log-likelihood, with those that have ordered states first."""
    return sorted(runs, key=lambda run: (run.is_ordered, run.llf), reverse=True)


def deduplicate_runs(problem: MarkovProblem, runs: list[Run]) -> list[Run]:
    """Return the distinct runs, ranked. Each duplicate gets its `merged_into`."""
    distinct_runs: list[Run] = []
    for run in rank_runs(runs):
        if distinct_runs:
            differences = [other.subject_llf for other in distinct_runs] - run.subject_llf
            squared_distances = problem.panel.sum_weighted(np.square(differences))
            if squared_distances.min() < _MIN_SQUARED_DISTANCE:
                run.merged_into = distinct_runs[squared_distances.argmin()]
                continue
        distinct_runs.append(run)
    return distinct_runs


def summarize_runs(runs: list[Run], best: Run) -> MarkovResult:
    """Return the result of `best`, with a record of the solution that each run led to.

    A merged run reports the run that it was merged into. The outcome is "best" within
    `BEST_LLF_TOLERANCE` of `best`, "lower maximum" for another converged run, and otherwise
    "dropped".
    """
    records = []
    for run in runs:
        final = run
        while final.merged_into is not None:
            final = final.merged_into
        # No log-likelihood is reported from a subsample, or from above the best in violation of
        # the order constraint.
        has_all_subjects = len(final.subject_llf) == len(best.subject_llf)
        # On booleans, >= is false only if `best` is ordered and `final` is not.
        is_valid = final.is_ordered >= best.is_ordered or final.llf < best.llf + BEST_LLF_TOLERANCE
        # The cap keeps a run that the shortlists dropped from being reported above the estimate.
        llf = min(final.llf, best.llf) if has_all_subjects and is_valid else np.nan
        outcome = "lower maximum" if final.converged else "dropped"
        if llf >= best.llf - BEST_LLF_TOLERANCE:
            outcome = "best"
        records.append(StartRecord(run.kind, llf, run.iterations, outcome))
    return SearchResult(best.params, best.llf, best.converged, records)
