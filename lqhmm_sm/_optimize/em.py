"""The EM algorithm for a batch of parameter sets, accelerated by Nesterov momentum.

The *objective* is the log-likelihood of the smoothed density, minus the components' penalties.
*Smoothing* rounds the kink of the check loss, and is in units of the errors' scale. `counts`
(batch_size, subject_count) gives each parameter set a resample of its own.

The schedules and tolerances in this package are not part of the model. Tune them on simulated
panels that the model does not fit exactly. Gains, margins and tolerances are of the objective.

Terms. Parameter arrays have a leading *batch* axis, with one parameter set (*member*) per start or
resample. The model's *components* are the emission (the response given the latent values), the
chain (the latent process) and the class membership; a `record` is one component's parameters.
"""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from .._hmm.component import Expectations
from .._hmm.numerics import add_records
from .._hmm.panel import Panel
from .._hmm.parameters import MarkovParams
from .._parallel.progress import report_progress
from .._typing import Array
from .problem import MarkovProblem


class Stage(NamedTuple):
    """An amount of smoothing, and the gain in the objective below which EM has converged there."""

    smoothing: float
    tol: float


#: The bias of this smoothing is far below a standard error, even with a million rows.
FINEST_STAGE = Stage(0.004, 0.003)
_MOMENTUM_DELAY = 1.5  # after k accepted points, the momentum is k / (k + this)


class EMResult(NamedTuple):
    """The state of a batch of runs when `run_em` returns."""

    params: MarkovParams
    iterations: Array  #: (batch_size,)
    converged: Array  #: (batch_size,)


def run_e_step(
    problem: MarkovProblem, params: MarkovParams, smoothing: float, counts: Array | None
) -> tuple[Array, list[Any]]:
    """Return the objective (batch_size,), and each component's expected sufficient statistics.

    The subjects are evaluated in groups (*chunks*), and `add_records` sums the chunks' results
    field by field. A component's penalty is the negative log of its prior.
    """
    panel = problem.panel
    components = list(zip(problem.model.components, params, strict=True))

    def collect_statistics(chunk: Panel, expectations: Expectations) -> list[Any]:
        """Return the chunk's log-likelihood, (batch_size,), then each component's statistics.

        `expectations` has the chunk's posterior probabilities, times the subjects' weights.
        """
        statistics = [
            component.collect_statistics(record, chunk, expectations)
            for component, record in components
        ]
        return [expectations.subject_llf.sum(axis=1), *statistics]

    # For the progress bar: double precision (`itemsize` 8, not 4) takes about twice as long as
    # single, and so does the simplex M-step of unsmoothed Laplace errors.
    is_simplex_step = problem.model.emission.is_simplex_step(smoothing)
    relative_cost = panel.table.itemsize / 4 * (1 + is_simplex_step)
    report_progress(relative_cost * params.batch_size * panel.row_count)
    by_chunk = problem.map_expectations(collect_statistics, params, smoothing, counts)
    objective, *statistics = (
        reduce(add_records, chunk_values) for chunk_values in zip(*by_chunk, strict=True)
    )
    for component, record in components:
        objective -= component.compute_penalty(record, panel)
    return objective, statistics


def run_m_step(problem: MarkovProblem, params: MarkovParams, statistics: list[Any]) -> MarkovParams:
    """Return parameters that raise the expected complete-data objective.

    `statistics` has one entry per component, from `run_e_step`. The update need not be the maximum.
    """
    return problem.model.map_components(
        lambda component, record, totals: component.update_params(totals, record, problem.panel),
        params,
        statistics,
    )


def run_em_step(
    problem: MarkovProblem,
    params: MarkovParams,
    smoothing: float = 0.0,
    counts: Array | None = None,
) -> tuple[Array, MarkovParams]:
    """Return the objective at `params` (batch_size,), and the parameters one iteration later."""
    objective, statistics = run_e_step(problem, params, smoothing, counts)
    return objective, run_m_step(problem, params, statistics)


def run_em(
    problem: MarkovProblem,
    params: MarkovParams,
    stage: Stage,
    maxiter: int,
    counts: Array | None = None,
) -> EMResult:
    """Maximize the objective from each member of the batch `params`.

    Each EM step starts from the last iterate, extrapolated by a fraction of its latest change. That
    fraction, the *momentum*, grows toward 1. A point that lowers the objective is rejected, and the
    momentum restarts from 0. A run has converged when the objective rises by less than `stage.tol`
    over three accepted points, and then leaves the batch.
    """
    # `unit_weight` is the sampling weight that counts as one subject, and 1 without weights.
    tol = stage.tol * problem.panel.unit_weight
    values = params.to_matrix()
    # The objective at each member's last two accepted points.
    earlier_objectives, objectives = np.full((2, params.batch_size), -np.inf)
    # The number of points accepted since the last restart.
    accepted_counts = np.zeros(params.batch_size, dtype=int)
    iterations = np.zeros_like(accepted_counts)
    converged = np.zeros(params.batch_size, dtype=bool)
    active = np.arange(params.batch_size)
    for iteration in range(1, maxiter + 1):
        active_counts = None if counts is None else counts[active]
        objective, params = run_em_step(problem, params, stage.smoothing, active_counts)
        iterations[active] = iteration

        # A point without momentum is an EM iterate, which only rounding can make worse.
        is_accepted = (objective >= objectives[active]) | (accepted_counts[active] == 0)
        accepted_counts[active] = (accepted_counts[active] + 1) * is_accepted
        accepted = active[is_accepted]
        previous_values = values.copy()
        values[accepted] = params.to_matrix()[is_accepted]
        converged[accepted] = objective[is_accepted] < earlier_objectives[accepted] + tol
        earlier_objectives[accepted] = objectives[accepted]
        objectives[accepted] = objective[is_accepted]

        active = np.flatnonzero(~converged)
        if iteration == maxiter or not len(active):
            break
        momenta = accepted_counts[active] / (accepted_counts[active] + _MOMENTUM_DELAY)
        params = _extrapolate_params(
            problem, previous_values[active], values[active], momenta, stage.smoothing
        )
    return EMResult(problem.model.unflatten_params(values), iterations, converged)


def _extrapolate_params(
    problem: MarkovProblem, previous_values: Array, values: Array, momenta: Array, smoothing: float
) -> MarkovParams:
    """Return valid parameters at ``values + momenta * (values - previous_values)``.

    The values are flattened, (batch_size, parameter_count), and `momenta` is (batch_size,). Scales
    are extrapolated as logs, by at most a factor of e. Probabilities are extrapolated as square
    roots, which lets them reach 0 and return.
    """
    model = problem.model
    is_probability = model.constraint_masks["probability"]
    is_positive = model.constraint_masks["positive"]
    coordinates = np.array([previous_values, values])
    np.sqrt(coordinates, out=coordinates, where=is_probability)
    np.log(coordinates, out=coordinates, where=is_positive)
    change = momenta[:, None] * (coordinates[1] - coordinates[0])
    proposal = coordinates[1] + np.where(is_positive, change.clip(-1, 1), change)
    np.square(proposal, out=proposal, where=is_probability)
    np.exp(proposal, out=proposal, where=is_positive)
    # Each component restores the constraints of its own record.
    return model.map_components(
        lambda component, record, last_record: component.clip_extrapolation(
            record, last_record, problem.panel, smoothing
        ),
        model.unflatten_params(proposal),
        model.unflatten_params(values),
    )
