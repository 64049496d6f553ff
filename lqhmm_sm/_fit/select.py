"""Fit a grid of models with different numbers of states and classes, for `LQHMM.select`.

A model's *size* is the pair of its arguments `states` and `dropout_classes`. The value "continuous"
for `states` selects a latent AR(1) process in place of hidden states. A `ModelSpec` is a dataset
with an unfitted model.
"""

from dataclasses import dataclass, field
from itertools import groupby

from .._data.specification import ModelSpec
from .._optimize.factory import create_estimator
from .._optimize.records import FitOptions
from .._parallel.blas import limit_blas_threads
from .._parallel.workers import ParallelConfig
from ..exceptions import InputError
from .cross_validation import compute_cv_scores
from .estimate import Estimate
from .fitting import build_estimates
from .grid_search import GridSearcher, ModelSize, plan_full_search, plan_rounds


@dataclass
class ModelGrid:
    """The outcome of each model. `failures` says why one has no estimate or no `cv_scores`."""

    specs: dict[ModelSize, ModelSpec] = field(default_factory=dict)
    estimates: dict[ModelSize, Estimate] = field(default_factory=dict)
    cv_scores: dict[ModelSize, dict[str, float]] = field(default_factory=dict)
    failures: dict[ModelSize, str] = field(default_factory=dict)


def fit_grid(
    spec: ModelSpec,
    sizes: list[ModelSize],
    q: float,
    fold_count: int | None,
    options: FitOptions,
    parallel_config: ParallelConfig,
) -> ModelGrid:
    """Fit `spec` at each of `sizes`, and cross-validate the models if `fold_count` is given.

    A family is a run of `sizes` whose `states` have one type: numbers, or "continuous". Its models
    share one encoding of the data, and pass their solutions to each other.

    A size that is invalid, or whose search fails, is recorded in `failures`. An InputError is
    raised only if no model can be fitted. `q` is the quantile level, and `options` has the search's
    settings, such as its seed.
    """
    grid = ModelGrid()
    for _, family in groupby(sizes, lambda size: type(size[0])):
        specs: dict[ModelSize, ModelSpec] = {}
        for size in family:
            # Resizing the family's first model reuses its encoding of the data.
            template = next(iter(specs.values()), spec)
            try:
                specs[size] = template.resize_model(*size)
            except InputError as error:
                grid.failures[size] = str(error)
        if specs:
            grid.specs |= specs
            _fit_family(grid, specs, q, fold_count, options, parallel_config)
    if not grid.estimates:
        raise InputError(f"No model could be fitted. {next(iter(grid.failures.values()))}")
    return grid


def _fit_family(
    grid: ModelGrid,
    specs: dict[ModelSize, ModelSpec],
    q: float,
    fold_count: int | None,
    options: FitOptions,
    parallel_config: ParallelConfig,
) -> None:
    """Fit the models of `specs`, which differ only in size, and add their outcomes to `grid`.

    The data are standardized once, in `shared_estimator`. A model's plan is a multistart search,
    followed by rounds that start from the solutions of the neighboring sizes.
    """
    template = next(iter(specs.values()))
    # `bind_quantile` sets the q of an asymmetric Laplace likelihood, and changes no other.
    with limit_blas_threads():
        shared_estimator = create_estimator(template.dataset.panel, template.model.bind_quantile(q))
    # The largest models run first, so that the other workers do not wait for one at the end.
    sizes = sorted(specs, key=lambda size: -specs[size].model.free_parameter_count)
    estimators = {
        size: shared_estimator.replace_model(specs[size].model.bind_quantile(q)) for size in sizes
    }
    # The last argument says whether a model has neighbors. Each fold of the cross-validation costs
    # one full search of each model.
    plans = {size: plan_rounds(estimators[size], options, len(sizes) > 1) for size in sizes}
    # These estimates of duration give the length of the progress bar.
    search_work = sum(task.expected_work for plan in plans.values() for task in plan)
    fold_work = sum(plan_full_search(estimators[size], options).expected_work for size in sizes)

    with parallel_config.open_pool(search_work + (fold_count or 0) * fold_work, "Searches") as pool:
        searcher = GridSearcher(shared_estimator, options, pool, grid.failures)
        for size, maximum in searcher.find_maxima(plans).items():
            # One quantile gives one estimate. Its `origin`, "search", means a multistart search.
            (grid.estimates[size],) = build_estimates(
                specs[size], estimators[size], maximum, [q], options, "search"
            )
        if fold_count:
            fitted = {size: estimators[size] for size in sizes if size in grid.estimates}
            grid.cv_scores |= compute_cv_scores(searcher, template.dataset, fitted, fold_count, q)
