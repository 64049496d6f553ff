"""The likelihood-ratio test of a nested model, with a parametric bootstrap as its reference.

The *restricted* model is nested in the *full* model. Each replicate simulates responses from the
restricted fit, and maximizes both likelihoods on them. To save time it uses a *quick search*, with
fewer starts and a known solution. That can miss the full model's maximum, which would make the
p-value too small. So the *borderline* replicates, whose statistics are just below the observed one,
also get the *default search*: the multistart search of a fit. Identifiers call it `full_search`.

The two fits may store their rows in different orders, so responses pass between them in a *shared
row order*: by subject id, and then by time step. `ComparedFit.row_order` sorts a fit's rows into
it, and its argsort converts back.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import SeedSequence

from .._diagnostics import Diagnostic, emit_warnings, format_count
from .._fit.estimate import Estimate
from .._hmm.numerics import derive_seed_sequence
from .._hmm.simulation import draw_errors, draw_latent
from .._optimize.factory import create_estimator
from .._optimize.records import ModelSolution, SearchResult
from .._parallel.workers import ParallelConfig
from .._typing import Array
from .fit import Fit
from .nesting import ComparedFit, validate_nesting

# The proportions of the default starts that a quick search uses. The restricted model needs fewer,
# since its true parameters are known.
_RESTRICTED_START_PROPORTION = 0.25
_FULL_START_PROPORTION = 0.45
_MIN_REPLICATE_TOLERANCE = 1e-3  # a replicate's statistic needs no more digits
_TIE_TOLERANCE = 1e-6  # two statistics that differ by less are equal

# Heuristic limits on the cost of the default searches. A p-value of 0.2 or more gets none, since
# they could only raise it.
_MAX_BORDERLINE_PVALUE = 0.2
_MAX_BORDERLINE_SHORTFALL = 8.0  # of a replicate's statistic from the observed one
_REPLICATES_PER_FULL_SEARCH = 20  # so about 5% of the replicates at most get one
_FULL_SEARCH_COST = 4  # in replicates, for the progress bar


@dataclass(frozen=True, eq=False, repr=False)
class LRTestResults:
    """The results of `LQHMMResults.bootstrap_lr_test`. Print them for a short report.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood, or 0 if there is none.
    pvalue : float
        The proportion of all statistics, including the observed one, that are at least as large.
        It is NaN where it would be too small, and the report gives the reason.
    replicates : ndarray
        The statistics of the data simulated under the restricted model.
    """

    statistic: float
    pvalue: float
    replicates: Array
    _description: str = ""

    def __repr__(self) -> str:
        return (
            f"Bootstrap likelihood-ratio test\n{self._description}\n"
            f"statistic = {self.statistic:.3f}, p-value = {self.pvalue:.4g} "
            f"({format_count(len(self.replicates), 'replicate')})"
        )


class ModelPair(NamedTuple):
    """The two fits, the source of the simulated errors ("residuals" or "model"), and the seed."""

    full: ComparedFit
    restricted: ComparedFit
    errors: str
    seed: int


def run_lr_test(
    full_fit: Fit, restricted_fit: Fit, nboot: int, errors: str, seed: int, workers: ParallelConfig
) -> LRTestResults:
    """Run `LQHMMResults.bootstrap_lr_test`, and emit its warnings."""
    full = ComparedFit.from_fit(full_fit)
    restricted = ComparedFit.from_fit(restricted_fit)
    validate_nesting(full, restricted)
    pair = ModelPair(full, restricted, errors, seed)
    statistic = max(0.0, 2 * (full.estimate.llf - restricted.estimate.llf))
    replicates, unconverged_count = _simulate_statistics(pair, statistic, nboot, workers)

    pvalue = _compute_pvalue(replicates, statistic)
    description = f"Restricted: {_describe_fit(restricted)}\nFull:       {_describe_fit(full)}"
    has_clusters = any(fit.spec.metadata.cluster_count for fit in (full_fit, restricted_fit))
    if reason := _describe_invalid_pvalue(pair, has_clusters):
        pvalue = np.nan
        description += f"\nNo p-value: {reason}"
    emit_warnings(_check_searches(full.estimate, restricted.estimate, unconverged_count))
    return LRTestResults(statistic, pvalue, replicates, description)


def _simulate_statistics(
    pair: ModelPair, observed: float, nboot: int, workers: ParallelConfig
) -> tuple[Array, int]:
    """Return `nboot` statistics under the restricted model, and how many did not converge."""
    # If the user set n_starts, every replicate repeats that search, and needs no second one.
    is_quick = not pair.full.estimate.options.n_starts
    max_default_searches = is_quick * math.ceil(nboot / _REPLICATES_PER_FULL_SEARCH)
    # The first argument is the progress bar's total. `pool.map` calls a function with `pair` and
    # each task's arguments, and calls the lambda as each task finishes.
    with workers.open_pool(nboot + _FULL_SEARCH_COST * max_default_searches, "Replicates") as pool:
        tasks = [(index,) for index in range(nboot)]
        maxima = pool.map(_fit_replicate, pair, tasks, lambda *_: pool.advance_progress(1))
        full_loglikes, restricted_loglikes, is_converged = np.array(maxima).T
        statistics = 2 * (full_loglikes - restricted_loglikes)
        if is_quick and _compute_pvalue(statistics, observed) < _MAX_BORDERLINE_PVALUE:
            borderline = _find_borderline_replicates(observed - statistics)[:max_default_searches]
            tasks = [tasks[index] for index in borderline]
            loglikes = pool.map(
                _run_full_search, pair, tasks, lambda *_: pool.advance_progress(_FULL_SEARCH_COST)
            )
            # Keep the higher maximum of the two searches.
            np.maximum.at(full_loglikes, borderline, loglikes)
    statistics = np.maximum(0.0, 2 * (full_loglikes - restricted_loglikes))
    return statistics, int(nboot - is_converged.sum())


def _compute_pvalue(replicates: Array, observed: float) -> float:
    """Return the proportion of all statistics, with `observed` itself, that are as large as it."""
    return float((1 + np.sum(replicates >= observed - _TIE_TOLERANCE)) / (len(replicates) + 1))


def _find_borderline_replicates(shortfalls: Array) -> Array:
    """Return the indices of the small positive `shortfalls`, smallest first.

    A shortfall is the observed statistic minus a replicate's. A better maximum can only raise a
    replicate's statistic, so these are the ones most likely to change the p-value.
    """
    order = shortfalls.argsort(kind="stable")
    is_borderline = (shortfalls > _TIE_TOLERANCE) & (shortfalls < _MAX_BORDERLINE_SHORTFALL)
    return order.compress(is_borderline[order])


def _fit_replicate(pair: ModelPair, index: int) -> tuple[float, float, bool]:
    """Return one replicate's full and restricted log-likelihoods, and whether both converged."""
    full, restricted, *_ = pair
    y, restricted_seed, full_seed = _simulate_replicate(pair, index)
    # The responses were simulated from these parameters, so they are near the restricted maximum.
    start = ModelSolution(restricted.model, restricted.estimate.params)
    restricted_maximum = _search_maximum(
        restricted, y, restricted_seed, start, _RESTRICTED_START_PROPORTION
    )
    # If the models differ only in their numbers of states and classes, the search can extend this
    # replicate's restricted solution to the full size. Otherwise it starts from the full model's
    # estimate on the user's data.
    resized_model = restricted.model.replace_counts(full.model.state_count, full.model.class_count)
    if resized_model == full.model:
        start = ModelSolution(restricted.model, restricted_maximum.params)
    else:
        start = ModelSolution(full.model, full.estimate.params)
    full_maximum = _search_maximum(full, y, full_seed, start, _FULL_START_PROPORTION)
    is_converged = full_maximum.converged and restricted_maximum.converged
    return full_maximum.llf, restricted_maximum.llf, is_converged


def _run_full_search(pair: ModelPair, index: int) -> float:
    """Return one replicate's log-likelihood after the default search of the full model."""
    y, _, full_seed = _simulate_replicate(pair, index)
    return _search_maximum(pair.full, y, full_seed).llf


def _search_maximum(
    fit: ComparedFit,
    y: Array,
    seed: SeedSequence,
    start: ModelSolution | None = None,
    start_proportion: float = 1.0,
) -> SearchResult:
    """Search the model of `fit` on the responses `y`, which are in the shared row order.

    The fit's own search is repeated if the user set n_starts, or if there is no `start`. Otherwise
    a quick search uses `start` and `start_proportion` of the default starts.
    """
    options = fit.estimate.options
    estimator = create_estimator(fit.panel.replace_response(y[fit.row_order.argsort()]), fit.model)
    if options.n_starts or start is None:
        return estimator.search_maximum(options, seed)
    tolerance = max(options.tol, _MIN_REPLICATE_TOLERANCE)
    options = estimator.scale_start_count(options, start_proportion)._replace(tol=tolerance)
    # `neighbors` are solutions, of this or another model size, from which starts are derived.
    return estimator.search_maximum(options, seed, neighbors=[start], is_quick=True)


def _simulate_replicate(pair: ModelPair, index: int) -> tuple[Array, SeedSequence, SeedSequence]:
    """Return responses from the restricted fit, and the restricted and full searches' seeds."""
    replicate_seed = derive_seed_sequence(pair.seed, "likelihood ratio", index)
    data_seed, restricted_seed, full_seed = replicate_seed.spawn(3)
    rng = np.random.default_rng(data_seed)
    panel, estimate, model, row_order = pair.restricted
    # Resample the fit's standardized errors, by sampling weight, or draw from its error density.
    if pair.errors == "residuals":
        # The states are hidden, so each row's residual is taken in a class and a state that are
        # drawn from its posterior.
        residuals = draw_errors(panel, model, estimate.params, rng)
        weights = panel.row_weights
        probabilities = None if weights is None else weights / weights.sum()
        errors = rng.choice(residuals, panel.row_count, p=probabilities)
    else:
        # `shape` is the density's shape parameters, and [0] drops their batch axis.
        density_shape = estimate.params.emission.shape[0]
        errors = model.density.sample_errors(rng, panel.row_count, density_shape)
    # Simulate the classes and states, which give each row's location and scale. The responses are
    # censored at any floor or ceiling.
    latent = draw_latent(panel, model, estimate.params, rng)
    y = (latent.locations + latent.scales * errors).clip(*model.emission.bounds)
    return y[row_order], restricted_seed, full_seed


def _describe_invalid_pvalue(pair: ModelPair, has_clusters: bool) -> str:
    """Return why the simulated data are so unlike the user's that the test is invalid, or "".

    The p-value is valid only if the simulated errors resemble the real ones. If the real errors
    depart from the model's density, extra states or classes improve the fit by approximating their
    shape. Data simulated from that density show no such gain, so the p-value is too small.
    Likewise, simulated subjects are independent, and lack any correlation within the user's
    clusters.
    """
    if has_clusters:
        return "the test simulates independent subjects, not clusters. Compare BIC."
    model = pair.restricted.model
    # Resampling residuals preserves the real shape only with one state and one class. With more,
    # each residual is taken in a state that is drawn from the posterior under the assumed density,
    # which pulls the residuals toward that density's shape.
    has_true_residuals = model.state_count == model.class_count == 1 and pair.errors == "residuals"
    # `shape_names` lists the density's estimated shape parameters, by which it adapts to the real
    # errors. It is empty for the normal and the Laplace.
    if model.density.shape_names or has_true_residuals:
        return ""
    return (
        "an error density of fixed shape makes the p-value too small. Fit with density='flexible'."
    )


def _check_searches(
    full: Estimate, restricted: Estimate, unconverged_count: int
) -> Iterator[Diagnostic]:
    """Yield the warnings about the searches of the two fits and of the replicates."""
    # The 0.01 allows for incomplete convergence.
    if full.llf < restricted.llf - 0.01:
        message = (
            "The full model has a lower likelihood than the restricted one, so its search missed "
            "the maximum and the statistic is 0. Fit it again with more starts."
        )
        yield Diagnostic("lower likelihood", "FitWarning", message)
    # `origin` says how a fit was obtained: here from the user's starting values, with no search.
    if "start_params" in (full.origin, restricted.origin):
        message = (
            "A model was fitted from start_params, but the replicates get a search, so the p-value "
            "is only approximate. Fit both models without start_params."
        )
        yield Diagnostic("different search", "FitWarning", message)
    if unconverged_count:
        replicates = format_count(unconverged_count, "replicate")
        message = f"{replicates} did not converge, and are included. Raise maxiter."
        yield Diagnostic("not converged", "BootstrapWarning", message)


def _describe_fit(fit: ComparedFit) -> str:
    """Return the size and the log-likelihood of `fit`, as one line of the report."""
    model = fit.model
    return (
        f"{format_count(model.state_count, 'state')}, {format_count(model.class_count, 'class')}, "
        f"{format_count(model.free_parameter_count, 'parameter')}, log-likelihood "
        f"{fit.estimate.llf:.3f}"
    )
