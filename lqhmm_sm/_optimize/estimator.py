"""The interface of an estimator, which is all that a fit and its bootstrap use of the optimizer.

An estimator works on standardized data, but its methods take and return parameters in the user's
units. It stores only arrays, so it can be sent to a worker.

Terms. Parameter arrays have a leading *batch* axis, with one parameter set (*member*) per start or
resample. A *search* maximizes from several starts, and a *refit* is a fit to a resample of the
subjects. `llf` is a log-likelihood. The subclasses are `EMEstimator`, for finitely many states, and
`AR1Estimator`. A method here with a trivial body is a default that a subclass overrides.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from .._hmm.component import Standardization
from .._hmm.model import Model
from .._hmm.parameters import ModelParams
from .._typing import Array
from .problem import Problem
from .records import FitOptions, ModelSolution, RefitBatch, SearchResult


@dataclass(frozen=True, eq=False)
class Estimator[ModelType: Model, Params: ModelParams = Any](ABC):
    """A method of maximizing the likelihood of one type of model."""

    problem: Problem[ModelType]
    standardization: Standardization

    #: Whether more starts, or the solutions of other models, can improve the maximum.
    uses_multistart: ClassVar[bool] = True

    @property
    def refit_scheme(self) -> str:
        """How a refit without a search of its own finds its maximum. Saved files store this value.

        It starts from the best of the search's local maxima ("rivals") or from the estimate
        ("estimate"), and in the latter case it may stop after a few steps ("newton").
        """
        return "rivals"

    @property
    def model(self) -> ModelType:
        """The model of `problem`."""
        return self.problem.model

    def replace_model(self, model: ModelType) -> Self:
        """Return the estimator of `model`, which may have other numbers of states and classes."""
        return replace(self, problem=replace(self.problem, model=model))

    # Units

    def to_standard(self, params: Params) -> Params:
        """Convert `params` to the units of orthonormal designs and a response of unit scale."""
        return self.model.to_standard_units(params, self.standardization)

    def to_user(self, params: Params) -> Params:
        """Invert `to_standard`."""
        return self.model.to_user_units(params, self.standardization)

    @property
    def llf_shift(self) -> float:
        """The log-likelihood in the user's units, minus that in standardized units.

        Each uncensored response (side 0) contributes the Jacobian ``-log(response_scale)``. A
        censored one contributes a probability, which has no units.
        """
        panel = self.problem.panel
        is_uncensored = self.model.emission.get_censoring_sides(panel) == 0
        # `panel.subject` has each row's subject, so this weights each subject's count of rows.
        uncensored_count = panel.sum_weighted(np.bincount(panel.subject, is_uncensored))
        return float(-uncensored_count * np.log(self.standardization.response_scale))

    # Fitting

    def count_starts(self, options: FitOptions) -> int:
        """Return `options.n_starts`, or the default if that is None."""
        return options.n_starts or 1

    def scale_start_count(self, options: FitOptions, fraction: float) -> FitOptions:
        """Return `options` with a `fraction` of their starts, rounded up.

        Auxiliary fits use this to run a shorter search. `n_starts` of None means the default count.
        """
        return options._replace(n_starts=math.ceil(fraction * self.count_starts(options)))

    @abstractmethod
    def estimate_work(self, options: FitOptions) -> float:
        """Estimate the total that a search reports to the progress bar, in rows evaluated."""

    @abstractmethod
    def search_maximum(
        self,
        options: FitOptions,
        seed: np.random.SeedSequence,
        neighbors: Sequence[ModelSolution[ModelType, Params]] = (),
        is_quick: bool = False,
    ) -> SearchResult[Params]:
        """Find the highest maximum.

        `neighbors` are solutions of models of similar size. If `is_quick`, the search does less
        work and may rely on them.
        """

    @abstractmethod
    def maximize_locally(self, start: Params, options: FitOptions) -> SearchResult[Params]:
        """Ascend to a local maximum from `start`, in which NaN marks an unspecified value."""

    def refit_from_nested(
        self,
        result: SearchResult[Params],
        solutions: Sequence[ModelSolution[ModelType, Params]],
        options: FitOptions,
    ) -> SearchResult[Params]:
        """Improve `result` from any higher solution of a nested model, if that can be a start.

        A nested model has no more states and no more classes, so its maximum is a lower bound on
        this model's. The default returns `result` unchanged.
        """
        return result

    # Reporting

    @abstractmethod
    def compute_quantile_coef(
        self, params: Params, levels: Sequence[float], counts: Array | None = None
    ) -> Array:
        """Return each quantile level's coefficients, (level_count, batch_size, coefficient_count).

        `counts` (batch_size, subject_count) gives each parameter set a resample of its own.
        """

    # Resampling

    @property
    @abstractmethod
    def batch_size(self) -> int:
        """The number of resamples to refit together."""

    @abstractmethod
    def prepare_resampling(
        self,
        result: SearchResult[Params],
        options: FitOptions,
        full_search: bool,
        is_from_search: bool,
    ) -> tuple[Self, float]:
        """Return the estimator that refits resamples, and the gain of any higher maximum found.

        With `full_search`, each resample will get a search of its own. `is_from_search` is false
        if `result` came from the user's starting values.
        """

    def calibrate_refits(self, draw_pilot: Callable[[], Array], options: FitOptions) -> Self:
        """Return the estimator after it has tried its refits on a few resamples, if it needs to.

        `draw_pilot` returns their counts, (pilot_count, subject_count).
        """
        return self

    @abstractmethod
    def refit_resamples(
        self,
        estimate: Params,
        counts: Array,
        options: FitOptions,
        seeds: Sequence[np.random.SeedSequence] | None,
    ) -> RefitBatch[Params]:
        """Fit the resamples `counts` (batch_size, subject_count), each by a search if `seeds`."""

    def compute_effective_sizes(
        self, estimate: Params, subject_counts: Array, visit_counts: Array
    ) -> tuple[Array, Array] | None:
        """Return the effective sample sizes of the initial and transition parameters, if any.

        A size is that of a binomial sample that is as informative about the probability. For a
        rate, it is the time at risk that gives as many events. `subject_counts` (class_count or 1,)
        and `visit_counts` (class_count or 1, state_count) are the probabilities' expected
        denominators.
        """
        return None
