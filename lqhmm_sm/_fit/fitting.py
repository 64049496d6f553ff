"""Fit one model to a dataset, and convert the solution to an `Estimate` for each quantile.

The model has hidden states and latent dropout classes. Its likelihood is either that of one
quantile (asymmetric Laplace), or *two-stage*: the first stage fits the whole density, and the
second estimates each quantile's coefficients from that fit. A `ModelSpec` is the dataset with the
unfitted model, and a *search* maximizes the likelihood from many starts.
"""

from collections.abc import Sequence
from copy import replace

from .._data.specification import ModelSpec
from .._hmm.numerics import derive_seed_sequence
from .._hmm.parameters import ModelParams
from .._optimize.estimator import Estimator
from .._optimize.factory import create_estimator
from .._optimize.records import FitOptions, SearchResult
from .._optimize.relabel import canonicalize_labels
from .._parallel.blas import limit_blas_threads
from .._parallel.workers import ParallelConfig
from .._typing import ParamValues
from ..exceptions import InputError
from .checks.optimization import check_convergence
from .checks.responses import check_calibration, check_zero_coefficients, compute_proportions_below
from .estimate import Estimate
from .evaluation import evaluate_params


def fit_model(
    spec: ModelSpec,
    quantiles: Sequence[float],
    options: FitOptions,
    parallel_config: ParallelConfig,
    start_params: ParamValues | None = None,
) -> list[Estimate]:
    """Search for the global maximum of the likelihood, or maximize it from `start_params`.

    There may be several `quantiles` only if the likelihood does not depend on them.

    Return an estimate for each of `quantiles`. Each keeps the solutions at which the search's
    starts ended, as `local_maxima`, for the bootstrap to start from.
    """
    start = None
    if start_params is not None:
        if options.n_starts not in (None, 1):
            raise InputError(
                f"start_params replaces the search, so n_starts={options.n_starts} cannot be used "
                "with it. Pass one of them."
            )
        # `partial` allows `start_params` to specify only some of the parameters.
        start = spec.parameter_names.read_params(start_params, "start_params", partial=True)
    # `bind_quantile` sets the q of an asymmetric Laplace likelihood, and changes no other. The
    # estimator has the standardized data and the optimizer.
    with limit_blas_threads():
        estimator = create_estimator(spec.dataset.panel, spec.model.bind_quantile(quantiles[0]))
    # The length of the progress bar. With `is_metered`, the optimizer itself advances the bar.
    total_work = estimator.estimate_work(options if start is None else options._replace(n_starts=1))
    with parallel_config.open_pool(total_work, "Fitting", is_metered=True):
        if start is None:
            # "search" names the random stream, which is separate from those of other uses of the
            # seed. The open pool distributes the starts over the workers.
            seed = derive_seed_sequence(options.seed, "search")
            maximum = estimator.search_maximum(options, seed)
        else:
            maximum = estimator.maximize_locally(start, options)
        origin = "search" if start is None else "start_params"
        estimates = build_estimates(spec, estimator, maximum, quantiles, options, origin)
    return [replace(estimate, local_maxima=maximum.endpoints) for estimate in estimates]


def build_estimates(
    spec: ModelSpec,
    estimator: Estimator,
    maximum: SearchResult,
    quantiles: Sequence[float],
    options: FitOptions,
    origin: str,
) -> list[Estimate]:
    """Sort the states and classes of `maximum` for reporting, and check it at each quantile.

    The likelihood does not identify the labels of states and classes, so they get a canonical
    order. `lead_index` is the membership column whose sign orders the classes. `origin` records how
    `maximum` was found: "search" or "start_params". Return an estimate for each of `quantiles`.
    """
    dataset = spec.dataset
    model = estimator.model
    params = canonicalize_labels(model, maximum.params, spec.metadata.lead_index)
    # The fields that do not depend on the quantile.
    template = replace(
        evaluate_params(spec, model, params, estimator),
        options=options,
        origin=origin,
        converged=maximum.converged,
        starts=maximum.starts,
    )
    shared_diagnostics = [*check_convergence(maximum, options), *template.diagnostics]
    # For each quantile: the proportion of responses below their one-step forecasts, which should be
    # near q, and the coefficients, (1, coefficient_count). The checks below report a proportion far
    # from q, and slopes that tied responses make exactly 0.
    proportions_below = compute_proportions_below(
        dataset.panel, model.allow_interpolation(), params, quantiles
    )
    coefs = estimator.compute_quantile_coef(params, quantiles)
    estimates = []
    for q, coef, proportion_below in zip(quantiles, coefs, proportions_below, strict=True):
        diagnostics = (
            *shared_diagnostics,
            *check_calibration(dataset.panel, q, proportion_below),
            *check_zero_coefficients(dataset, model, params, coef),
        )
        estimates.append(replace(template, q=q, coef=coef, diagnostics=diagnostics))
    return estimates


def build_unfitted_estimate(spec: ModelSpec, q: float, params: ModelParams) -> Estimate:
    """Return the estimate that contains the user's `params` unchanged, without fitting."""
    model = spec.model.bind_quantile(q)
    # The location's coefficients, (1, coefficient_count). For a one-stage likelihood they are
    # already those of the quantile.
    coef = params.emission.coef
    if model.is_two_stage:
        # The second stage still runs. `[0]` selects the result for the only quantile.
        coef = create_estimator(spec.dataset.panel, model).compute_quantile_coef(params, [q])[0]
    return replace(evaluate_params(spec, model, params, None), q=q, coef=coef)
