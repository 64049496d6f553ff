"""Newton's method for the fixed point of the EM map, for large panels.

The *residual* is the change that one EM step makes to the flattened parameters. With many rows it
is almost linear near a maximum, so its Jacobian leads to the root in a few passes over the data,
where EM needs a hundred. Only `run_em_step` is called, so every component and density is covered.

Probabilities and scales are *bounded* below by 0. Their residual is relative, so that it still
shows the gradient at the boundary.

Terms. `values` are standardized parameters flattened to (batch_size, parameter_count), with one
parameter set per batch member. A single parameter set is a batch of one, so ``[0]`` drops that
axis. A *pass* is one EM step over the data. The *objective* is the penalized log-likelihood, with
the kink of the check loss slightly smoothed. `constraint_masks` mark the values that are
probabilities, positive scales or log odds ("logit").
"""

from typing import NamedTuple

import numpy as np

from .._hmm.model import MarkovModel
from .._hmm.parameters import MarkovParams
from .._typing import Array
from .em import FINEST_STAGE, run_em_step
from .problem import MarkovProblem
from .state_order import has_ordered_states

MIN_LARGE_ROWS = 50_000  # with fewer, the likelihood is too far from quadratic
MAX_NEWTON_PASSES = 20  # beyond this, EM is cheaper
_DIFFERENCE_STEP = 1e-3  # in standardized units: large enough for single precision
_BASE_DAMPING = 1e-3  # a Newton step is no longer than about 1 / damping EM steps
_MIN_BOUNDED_VALUE = 1e-9  # at 0, the EM step would not show its direction
_MIN_SHRINK_FACTOR = 0.02  # one step leaves at least this fraction of a bounded value


class NewtonResult(NamedTuple):
    """The final parameter set of `run_newton`, as a batch of one."""

    params: MarkovParams
    pass_count: int  #: the number of EM steps evaluated
    converged: bool


class _Iterate(NamedTuple):
    """A batch of flattened parameters (batch_size, parameter_count), and the EM step from them."""

    values: Array
    objective: Array  #: (batch_size,)
    next_values: Array
    residual: Array  #: it also restores any violated constraint, such as the sum of a row


def is_large_problem(problem: MarkovProblem) -> bool:
    """Return whether the panel has enough rows for Newton's method.

    From `MIN_LARGE_ROWS` on, callers use it in place of most EM iterations.
    """
    return problem.panel.row_count >= MIN_LARGE_ROWS


def compute_jacobian(problem: MarkovProblem, params: MarkovParams) -> Array:
    """Return the residual's Jacobian at one parameter set, by forward differences.

    The result is (parameter_count, parameter_count), with a row for each entry of the residual.
    """
    values = _project_to_interior(problem.model, params.to_matrix())[0]
    steps = _DIFFERENCE_STEP * _compute_typical_scales(problem.model, values)
    # The base point, and then one point per parameter, with that parameter increased.
    points = np.vstack([values, values + np.diag(steps)])
    batches = np.array_split(points, problem.count_batches(len(points)))
    iterates = [_evaluate_iterate(problem.single_precision, batch) for batch in batches]
    residuals = np.vstack([iterate.residual for iterate in iterates])
    return (residuals[1:] - residuals[0]).T / steps


def run_newton(
    problem: MarkovProblem,
    params: MarkovParams,
    jacobian: Array,
    tol: float,
    max_passes: int,
    counts: Array | None = None,
) -> NewtonResult:
    """Take damped Newton steps from one parameter set, for the whole sample or a resample.

    A step that lowers the objective by `tol` or more is replaced by an EM step, and the damping
    grows. The run has converged when an almost undamped step changes the objective by less than
    `tol`.

    `counts`, (1, subject_count), is how many times the resample draws each subject. A run whose
    states end out of a required order counts as not converged. The damping's factors, 1/4 on
    success and 8 on failure, are heuristic.
    """
    model = problem.model

    def evaluate_at(values: Array) -> _Iterate:
        """Take an EM step from the feasible projection of `values`."""
        return _evaluate_iterate(problem, _project_to_interior(model, values), counts)

    # `unit_weight` is the sampling weight that counts as one subject, and 1 without weights.
    tol *= problem.panel.unit_weight
    damping = _BASE_DAMPING
    current = evaluate_at(params.to_matrix())
    pass_count = 1
    converged = False
    while pass_count < max_passes and not converged:
        step = _solve_bounded_step(model, jacobian, current.residual[0], current.values[0], damping)
        trial = evaluate_at(current.values + step)
        pass_count += 1
        gain = (trial.objective - current.objective).item()
        converged = abs(gain) < tol and damping <= _BASE_DAMPING
        jacobian = _update_jacobian(model, jacobian, current, trial)
        if gain > -tol:
            current = trial
            damping /= 4
        else:
            current = evaluate_at(current.next_values)
            pass_count += 1
            damping = 8 * max(damping, _BASE_DAMPING)
    # The EM step from the last iterate is already computed, so return its result.
    params = model.unflatten_params(current.next_values)
    converged = converged and has_ordered_states(problem, params).item()
    return NewtonResult(params, pass_count, converged)


def _evaluate_iterate(
    problem: MarkovProblem, values: Array, counts: Array | None = None
) -> _Iterate:
    """Take an EM step from `values`. A bounded value that grows has a log ratio as its residual.

    EM can multiply a value near 0 by a huge factor, which the logarithm moderates.
    """
    params = _repair_params(problem.model, values)
    objective, next_params = run_em_step(problem, params, FINEST_STAGE.smoothing, counts)
    next_values = next_params.to_matrix()
    is_bounded = _mask_bounded(problem.model)
    residual = (next_values - values) / np.where(is_bounded, values, 1)
    np.log1p(residual, out=residual, where=is_bounded & (residual > 0))
    return _Iterate(values, objective, next_values, residual)


def _solve_bounded_step(
    model: MarkovModel, jacobian: Array, residual: Array, values: Array, damping: float
) -> Array:
    """Solve ``(damping - jacobian) @ step = residual`` by an active-set method.

    A bounded value is held at its lower limit while the linearized residual points below it.
    `residual`, `values` and the step are (parameter_count,).
    """
    is_bounded = _mask_bounded(model)
    # A bounded value's residual is relative, so its damping is divided by the value too. The floor
    # of 0.01 limits that damping near 0.
    damping_scales = np.where(is_bounded, values.clip(0.01), 1)
    curvature = np.diag(damping / damping_scales) - jacobian
    lower_limits = np.maximum(_MIN_SHRINK_FACTOR * values, _MIN_BOUNDED_VALUE)
    min_step = np.where(is_bounded, lower_limits - values, -np.inf)
    # Begin by holding the values that are almost 0 and that EM decreases.
    is_held = is_bounded & (values < 1e-6) & (residual < 0)
    for _ in range(len(values)):
        is_free = ~is_held
        step = np.where(is_held, min_step, 0)
        free_curvature = curvature[np.ix_(is_free, is_free)]
        free_residual = (residual - curvature @ step)[is_free]
        step[is_free] = np.linalg.solve(free_curvature, free_residual)
        # Release a held value whose linearized residual is no longer negative, and hold a free one
        # that would pass its limit.
        is_held = np.where(is_held, residual < curvature @ step, step < min_step)
        if (is_held != is_free).all():  # the active set is unchanged
            break
    # Far from a maximum the step can be huge, and must not overflow the likelihood. It is
    # scaled so that log odds change by at most 4, and other values by at most 1.
    step = np.maximum(step, min_step)
    relative_step: Array = step / np.where(model.constraint_masks["logit"], 4, 1)
    return step / max(1, np.abs(relative_step).max())


def _update_jacobian(
    model: MarkovModel, jacobian: Array, current: _Iterate, trial: _Iterate
) -> Array:
    """Apply Broyden's update: the smallest scaled change that fits both iterates' residuals.

    The change is ``outer(secant_error, direction) / (direction @ step)``, after which
    ``jacobian @ step`` equals the difference of the residuals. The 1e-300 guards against a step of
    0.
    """
    step = (trial.values - current.values)[0]
    larger_values = np.maximum(current.values, trial.values)[0]
    direction = step / np.square(_compute_typical_scales(model, larger_values))
    secant_error = (trial.residual - current.residual)[0] - jacobian @ step
    return jacobian + np.outer(secant_error, direction) / (direction @ step + 1e-300)


def _compute_typical_scales(model: MarkovModel, values: Array) -> Array:
    """Return changes in each of `values` (parameter_count,) that have about equal effects.

    A probability's scale grows as its square root, like a binomial standard error, and stays
    positive at 0. A positive value is its own scale, log odds have 10, and the rest 1. The factors
    are heuristic.
    """
    masks = model.constraint_masks
    probability_scales: Array = 3 * np.sqrt(np.abs(values) + 1e-5)
    conditions = [masks["probability"], masks["positive"], masks["logit"]]
    return np.select(conditions, [probability_scales, values, 10], 1)


def _mask_bounded(model: MarkovModel) -> Array:
    """Return which of the flattened parameters are probabilities or scales."""
    return model.constraint_masks["probability"] | model.constraint_masks["positive"]


def _repair_params(model: MarkovModel, values: Array) -> MarkovParams:
    """Unflatten `values`, and make them satisfy each component's constraints.

    The components are the emission, the chain and the class membership, and a `record` is one
    component's parameters. For example, each row of probabilities is renormalized.
    """
    params = model.unflatten_params(values)
    return model.map_components(lambda component, record: component.project_params(record), params)


def _project_to_interior(model: MarkovModel, values: Array) -> Array:
    """Return flattened `values` that satisfy the constraints, with no bounded value at 0."""
    lower_bounds = np.where(_mask_bounded(model), _MIN_BOUNDED_VALUE, -np.inf)
    return np.maximum(_repair_params(model, values).to_matrix(), lower_bounds)
