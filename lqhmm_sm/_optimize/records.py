"""The options that an estimator takes, and the results that it returns.

A *search* maximizes the log-likelihood (`llf`) from several *starts*. A *refit* is a fit to a
bootstrap resample of the subjects, and a *batch* is a group of them that is computed together.
"""

from typing import Any, NamedTuple

from .._hmm.model import MarkovModel, Model
from .._hmm.parameters import MarkovParams, ModelParams
from .._typing import Array
from .._validation import (
    validate_integer,
    validate_number,
    validate_replicate_count,
    validate_seed,
    validate_start_count,
)

#: No criterion could tell a run from the best one if its log-likelihood is this close.
BEST_LLF_TOLERANCE = 0.1
_DEFAULT_REFIT_COUNT = 200


class FitOptions(NamedTuple):
    """The arguments of `fit` that determine its result. None selects a default count.

    `n_starts` counts the starts, and `nboot` the resamples. `maxiter` limits the iterations of a
    run, which has converged when it gains less than `tol`.
    """

    n_starts: int | None = None
    maxiter: int = 2000
    tol: float = 1e-5
    seed: int = 0
    nboot: int | None = 0

    @classmethod
    def from_arguments(
        cls, n_starts: object, nboot: object, seed: object, maxiter: object, tol: object
    ) -> FitOptions:
        """Validate the user's arguments.

        Each validator returns the value in its field's type, or raises InputError. `n_starts` and
        `nboot` may be None.
        """
        return cls(
            validate_start_count(n_starts),
            # The minimum is 1.
            validate_integer("maxiter", maxiter, 1),
            validate_number("tol", tol, above=0),
            validate_seed(seed),
            validate_replicate_count(nboot),
        )

    @property
    def refit_count(self) -> int:
        """The number of resamples to which the model is refitted."""
        return _DEFAULT_REFIT_COUNT if self.nboot is None else self.nboot


class ModelSolution[ModelType: Model, Params: ModelParams = Any](NamedTuple):
    """One parameter set, with the model that gives its numbers of states and classes."""

    model: ModelType
    params: Params


type MarkovSolution = ModelSolution[MarkovModel, MarkovParams]


class StartRecord(NamedTuple):
    """One row of the results' `starts` table."""

    kind: str  #: how the start was generated, such as "deterministic" or "perturbed"
    llf: float
    iterations: int
    outcome: str  #: "best", "lower maximum" or "dropped" (stopped before it converged)


class SearchResult[Params: ModelParams = Any](NamedTuple):
    """The highest maximum found, and the outcome of each start."""

    params: Params
    llf: float
    converged: bool
    starts: list[StartRecord]
    #: The standardized parameters at which the distinct runs stopped, as starts for refits. After
    #: a thorough search, they are what `multistart.find_endpoints` would return for the same seed.
    #: None if the search had one start, or used other models' solutions.
    endpoints: Params | None = None


type MarkovResult = SearchResult[MarkovParams]


def merge_results(first: MarkovResult, second: MarkovResult) -> MarkovResult:
    """Return the higher of two results for one problem, with the starts of both.

    A start that was "best" in its own result becomes a "lower maximum" if the other result
    surpasses it.
    """
    best = second if second.llf > first.llf else first
    starts = []
    for start in first.starts + second.starts:
        is_surpassed = start.outcome == "best" and start.llf < best.llf - BEST_LLF_TOLERANCE
        starts.append(start._replace(outcome="lower maximum") if is_surpassed else start)
    return best._replace(starts=starts)


class RefitBatch[Params: ModelParams = Any](NamedTuple):
    """Fits to a batch of resamples, with states and classes labeled as in the estimate."""

    params: Params
    converged: Array  #: (batch_size,)
    #: (batch_size,): whether a state or class has no counterpart in the estimate
    has_unmatched_label: Array
