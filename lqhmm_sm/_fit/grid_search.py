"""Search for the maxima of a grid of models, which pass their solutions to each other.

Each model has a first search. It then has rounds whose starts are made from its own solution and
from those of its neighbors in the grid. By default, a round after the first of those runs only if
a recent round improved the model or a neighbor.

A model's *size* is its numbers of hidden states and latent classes. Its *neighbors* are the nearest
sizes that differ in only one of the two. A *search* maximizes the likelihood from many *starts*
(initial parameters), and a *round* is one more search of each model. The constants are heuristics
that trade time against the risk of missing the global maximum.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._hmm.model import Model
from .._hmm.numerics import derive_seed_sequence
from .._optimize.estimator import Estimator
from .._optimize.records import FitOptions, ModelSolution, SearchResult, merge_results
from .._parallel.workers import WorkerPool
from .._typing import Array

type ModelSize = tuple[Any, int]  #: the arguments `states` and `dropout_classes`

#: If the user sets n_starts, two rounds always run, with these proportions of it.
_FIXED_ROUND_PROPORTIONS = (0.4, 0.4)
#: Otherwise there are up to three rounds. These rough probabilities that each will run scale the
#: progress bar. Nothing is random: a round below 1 runs only after a gain in log-likelihood.
_ROUND_PROBABILITIES = (1.0, 0.7, 0.4)
_MIN_LLF_GAIN = 0.1  # that gives a model and its neighbors another round
_MIN_LARGE_SIZE = 12  # states times classes, from which a gain gives two more rounds
#: A round has a proportion of the starts of `fit`: states times classes over this, from a quarter
#: to all. Nearly every maximum that a first search misses is in one of the largest models.
_FULL_ROUND_SIZE = 20
#: A model with more default starts gets only a proportion in its first search, and relies on the
#: rounds instead.
_MAX_FIRST_START_COUNT = 120
_REDUCED_FIRST_PROPORTION = 0.4


class SearchTask(NamedTuple):
    """One multistart search of one model."""

    model: Model
    options: FitOptions
    seed: np.random.SeedSequence
    start_count: int  #: resolved, even if `options` leaves it to the default
    is_quick: bool = False  #: whether to use `multistart.QUICK_SCHEDULE`
    run_probability: float = 1.0  #: if below 1, the task runs only after a gain
    neighbor_solutions: Sequence[ModelSolution] = ()  #: from which starts are made
    subject_counts: Array | None = None  #: 1 for the subjects of a training fold, and otherwise 0

    @property
    def expected_work(self) -> float:
        """The approximate duration in arbitrary units, for the progress bar.

        It is a heuristic: the cost of a start grows with states times classes, plus an overhead of
        3, and the quick schedule has 0.6 of the cost.
        """
        schedule_cost = 0.6 if self.is_quick else 1
        model_cost = 3 + self.model.state_count * self.model.class_count
        return self.run_probability * self.start_count * schedule_cost * model_cost


def plan_full_search(estimator: Estimator, options: FitOptions) -> SearchTask:
    """Return the search that `LQHMM.fit` would run.

    "Full" means with all of its starts. `options.n_starts` is None unless the user set it, and the
    seed is that of `fit`, whose random stream is named "search".
    """
    seed = derive_seed_sequence(options.seed, "search")
    return SearchTask(estimator.model, options, seed, estimator.count_starts(options))


def plan_rounds(estimator: Estimator, options: FitOptions, has_neighbors: bool) -> list[SearchTask]:
    """Return one model's first search and its rounds, without their neighbors' solutions.

    `has_neighbors` says whether the grid has other models. Without them, or without multiple
    starts, there are no rounds. Each round has its own seed, so that it tries new starts.
    `uses_multistart` is False for a latent AR(1) model. By default, larger models get more starts
    in each round.
    """
    first = plan_full_search(estimator, options)
    if not has_neighbors or options.n_starts == 1 or not estimator.uses_multistart:
        return [first]

    def plan_partial_search(
        start_proportion: float, seed: np.random.SeedSequence, run_probability: float = 1.0
    ) -> SearchTask:
        """Return a search with `start_proportion` of the full search's starts.

        Unless the user set n_starts, it uses the quick schedule, which discards poor starts after
        fewer EM iterations.
        """
        task = plan_full_search(estimator, estimator.scale_start_count(options, start_proportion))
        is_quick = not options.n_starts
        return task._replace(seed=seed, is_quick=is_quick, run_probability=run_probability)

    # The stream's label determines its seeds, so its spelling must not change.
    seeds = derive_seed_sequence(options.seed, "neighbors").spawn(len(_ROUND_PROBABILITIES))
    if options.n_starts:
        return [first, *map(plan_partial_search, _FIXED_ROUND_PROPORTIONS, seeds, strict=False)]
    if first.start_count > _MAX_FIRST_START_COUNT:
        first = plan_partial_search(_REDUCED_FIRST_PROPORTION, first.seed)
    component_count = first.model.state_count * first.model.class_count
    proportion = min(max(component_count / _FULL_ROUND_SIZE, 0.25), 1)
    rounds = [
        plan_partial_search(proportion, seed, probability)
        for seed, probability in zip(seeds, _ROUND_PROBABILITIES, strict=True)
    ]
    return [first, *rounds]


@dataclass
class GridSearcher:
    """Runs searches on a pool of workers, for models that differ only in size.

    Attributes
    ----------
    estimator : Estimator
        Has the standardized data. It is sent to each worker once, and resized for each task.
    options : FitOptions
    pool : WorkerPool
    failures : dict
        Receives the message of each search that raises an exception.
    """

    estimator: Estimator
    options: FitOptions
    pool: WorkerPool
    failures: dict[ModelSize, str]

    def find_maxima(
        self, plans: dict[ModelSize, list[SearchTask]]
    ) -> dict[ModelSize, SearchResult]:
        """Run the `plans` from `plan_rounds`, and return each model's best maximum, by size.

        A *gain* is an increase of over `_MIN_LLF_GAIN` in a model's log-likelihood (`llf`).
        Finally, a model with hidden states is refitted from any nested model that has a higher
        log-likelihood, which shows that its search missed the maximum. A model whose first search
        fails is omitted.
        """
        maxima = self.run_tasks({size: plan[0] for size, plan in plans.items()})

        def get_solutions(sizes: list[ModelSize]) -> list[ModelSolution]:
            """Return the model and the best parameters so far of each of `sizes`."""
            return [ModelSolution(plans[size][0].model, maxima[size].params) for size in sizes]

        # The first search counts as a gain in round 0. `rounds` transposes the plans, to give each
        # round's tasks for all the models whose first search succeeded.
        last_gain_round = dict.fromkeys(maxima, 0)
        rounds = zip(*(plans[size][1:] for size in maxima), strict=True)
        for round_number, planned_tasks in enumerate(rounds, 1):
            tasks = {}
            for size, task in zip(maxima, planned_tasks, strict=True):
                neighborhood = _find_neighborhood(size, maxima)
                latest_gain = max(last_gain_round[neighbor] for neighbor in neighborhood)
                max_rounds_since_gain = 2 if math.prod(size) >= _MIN_LARGE_SIZE else 1
                if task.run_probability == 1 or round_number - latest_gain <= max_rounds_since_gain:
                    tasks[size] = task._replace(neighbor_solutions=get_solutions(neighborhood))
                else:
                    # The progress bar's total includes the skipped task.
                    self.pool.advance_progress(task.expected_work)
            for size, maximum in self.run_tasks(tasks).items():
                if maximum.llf > maxima[size].llf + _MIN_LLF_GAIN:
                    last_gain_round[size] = round_number
                # Keep the higher maximum, with the records of the starts of both searches.
                maxima[size] = merge_results(maxima[size], maximum)

        # In increasing order, so that an improvement is passed on. `refit_from_nested` restarts
        # from any higher solution of a nested model, and ignores the other solutions.
        for size in sorted(maxima):
            smaller_solutions = get_solutions([other for other in maxima if other < size])
            estimator = self.estimator.replace_model(plans[size][0].model)
            maxima[size] = estimator.refit_from_nested(
                maxima[size], smaller_solutions, self.options
            )
        return dict(sorted(maxima.items()))

    def run_tasks(self, tasks: dict[ModelSize, SearchTask]) -> dict[ModelSize, SearchResult]:
        """Run `tasks` in parallel, and return the maxima of those that succeed.

        The message of a task that fails is added to `failures`.
        """
        task_list = list(tasks.values())
        # The arguments are the function, the argument that all calls share, each call's own
        # arguments, and a callback for each finished task.
        outcomes = self.pool.map(
            _run_search,
            self.estimator,
            [(task,) for task in task_list],
            lambda index, _: self.pool.advance_progress(task_list[index].expected_work),
        )
        maxima = {}
        for size, outcome in zip(tasks, outcomes, strict=True):
            if isinstance(outcome, str):
                self.failures[size] = outcome
            else:
                maxima[size] = outcome
        return maxima


def _run_search(shared_estimator: Estimator, task: SearchTask) -> SearchResult | str:
    """Run `task`. An exception is returned as a message, so that the other models are not lost.

    `replace_model` reuses the standardized data for the task's model. In cross-validation,
    `subject_counts` gives the held-out subjects a weight of 0.
    """
    estimator = shared_estimator.replace_model(task.model)
    try:
        if task.subject_counts is not None:
            estimator = replace(
                estimator, problem=estimator.problem.reweight_subjects(task.subject_counts)
            )
        return estimator.search_maximum(
            task.options, task.seed, neighbors=task.neighbor_solutions, is_quick=task.is_quick
        )
    except Exception as error:
        return f"A search failed with {type(error).__name__}: {error}"


def _find_neighborhood(size: ModelSize, sizes: Collection[ModelSize]) -> list[ModelSize]:
    """Return `size`, and the nearest of `sizes` in each of the grid's four directions."""
    neighborhood = set()
    for fixed_axis in (0, 1):
        # One row or column of the grid. The slice is `size` and the entry on each side of it.
        aligned_sizes = sorted(other for other in sizes if other[fixed_axis] == size[fixed_axis])
        index = aligned_sizes.index(size)
        neighborhood.update(aligned_sizes[max(0, index - 1) : index + 2])
    return sorted(neighborhood)
