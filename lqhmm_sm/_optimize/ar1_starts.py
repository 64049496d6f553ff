"""Starting values for a model with a latent AR(1) process, and an initial inverse Hessian.

Starts are *points*: unconstrained coordinates, (start_count, parameter_count), whose priors are
centered at 0. The panel is standardized, so its designs are orthonormal and its response is a
residual with a scale of about 1. The *warp* is the increasing map from the process to the response,
and its coefficients are the log slopes at four knots. `unflatten_params` returns views, so
assigning to its arrays writes into the points.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from .._hmm.panel import Panel
from .._hmm.parameters import AR1ModelParams
from .._typing import Array
from .ar1_objective import AR1Objective

_MIN_CHANGE_VARIANCE = 0.06  # about the least that the model can describe
_WARP_WINDOWS = np.array([-1.7, -0.7, 0.7, 1.7]) + np.array([[-0.6], [0.6]])  # around the knots
_BIMODAL_WARP = -1, 1, 1, -1  # steep in the middle, so that responses gather at the ends
_FURTHER_WARPS = np.repeat(
    [[-1.5, 0.7, 2.3, -1.5], [-1.5, 2.3, 0.7, -1.5], [-0.5, 0.5, 0.5, -0.5]], 2, axis=0
)
_MAX_LINEAR_WARP_RANGE = 1.5  # of the log slopes
_START_SKEW = 0.6
_MAX_RANDOM_SD = 0.3


def build_plain_starts(objective: AR1Objective) -> Array:
    """Return four starts for a model with one class, or three with normal errors.

    Competing maxima differ mainly in the warp, in the innovations' skew, and in how they divide the
    change between visits into residuals and innovations. The first start matches the responses'
    quantiles, and divides that change equally. The second is bimodal, with small residuals. The
    others are the priors' center, with a skew in either direction.
    """
    panel = objective.panel
    points = np.zeros((4, len(objective.prior_precisions)))
    views: AR1ModelParams = objective.model.unflatten_params(points)
    emission, process, _ = views
    # A change has twice the residual variance, plus about twice the decay rate. The priors' center
    # corresponds to a variance of about 1, and the 0.08 to the least residual SD.
    change_variance = _estimate_change_variance(panel)
    emission.sigma[0] = np.log(max(change_variance - 0.08, 0.012)) / 2
    process.autocorrelation[0] = np.log(2 * change_variance)
    emission.sigma[1] = -1.2
    if not emission.warp_coef.size:
        return points[:3]
    lower, upper = np.quantile(panel.y, ndtr(_WARP_WINDOWS))
    log_slopes = np.log(((upper - lower) / np.ptp(_WARP_WINDOWS, axis=0)).clip(0.1, 10))
    emission.between_sd[0] = log_slopes.mean()
    emission.warp_coef[0] = log_slopes - log_slopes.mean()
    emission.warp_coef[1] = _BIMODAL_WARP
    process.skew[2:, 0] = _START_SKEW, -_START_SKEW
    return points


def build_further_starts(objective: AR1Objective, best_point: Array, are_all_equal: bool) -> Array:
    """Return more starts, unless the plain ones agree on a maximum with a nearly linear warp.

    `best_point`, (parameter_count,), is the highest of their maxima. A strongly curved warp has a
    maximum for each position of its steep part, so the further starts move that part, with the
    innovations' skew in either direction. They keep the best point's coefficients.
    """
    best: AR1ModelParams = objective.model.unflatten_params(best_point[None])
    warp = best.emission.warp_coef
    if not warp.size or (are_all_equal and np.ptp(warp) < _MAX_LINEAR_WARP_RANGE):
        return np.empty((0, len(best_point)))
    points = np.zeros((len(_FURTHER_WARPS), len(best_point)))
    views: AR1ModelParams = objective.model.unflatten_params(points)
    emission, process, _ = views
    emission.coef[:] = best.emission.coef
    emission.sigma[:] = -1
    emission.warp_coef[:] = _FURTHER_WARPS
    # The amplitude offsets the slope in the middle, so that the responses keep their scale.
    emission.between_sd[:, 0] = -_FURTHER_WARPS[:, 1:3].mean(axis=1)
    process.autocorrelation[:] = best.chain.autocorrelation
    process.skew[:, 0] = np.resize([_START_SKEW, -_START_SKEW], len(points))
    return points


def build_default_start(objective: AR1Objective) -> Array:
    """Return the priors' center, with any classes separated, (1, parameter_count)."""
    nested = build_nested_objective(objective)
    center = np.zeros((1, len(nested.prior_precisions)))
    return extend_points(nested, center, objective)[:1]


def draw_random_starts(objective: AR1Objective, count: int, seed: np.random.SeedSequence) -> Array:
    """Return normal draws about the default start, with the priors' SDs up to `_MAX_RANDOM_SD`."""
    sds = np.minimum(objective.prior_precisions**-0.5, _MAX_RANDOM_SD)
    noise = np.random.default_rng(seed).normal(size=(count, len(sds)))
    return build_default_start(objective) + sds * noise


def build_nested_objective(objective: AR1Objective) -> AR1Objective:
    """Return the objective with one class, and without groups or covariates of the process.

    If the model has none of those, return `objective` itself.
    """
    model = objective.model
    panel = objective.panel
    if model.class_count == 1 and not (model.chain.has_effects or model.chain.group_term_count):
        return objective
    process = replace(
        model.chain, initial_term_count=0, transition_term_count=0, group_term_count=0
    )
    model = replace(model, emission=replace(model.emission, group_term_count=0), chain=process)
    designs = {
        name: design if name == "scale" else design[:0]
        for name, design in panel.centered_designs.items()
    }
    panel = replace(panel, centered_designs=designs)
    return replace(objective, panel=panel, model=model.replace_counts(model.state_count, 1))


def extend_points(nested: AR1Objective, points: Array, objective: AR1Objective) -> Array:
    """Convert `points` of `nested` to starts of `objective`, with 0 for the added effects.

    Equal classes would be a stationary point, so with several, each point gives three starts. The
    first two separate the classes' drifts, in either direction, and the third their innovation
    scales. Each class gets an offset in [-1, 1], times a small heuristic factor.
    """
    model = objective.model
    class_count = model.class_count
    signs = np.array([[1], [-1], [0]] if class_count > 1 else [[0]])
    sources = nested.model.unflatten_params(points.repeat(len(signs), axis=0))
    starts = np.zeros((sources.batch_size, len(objective.prior_precisions)))
    views: AR1ModelParams = model.unflatten_params(starts)
    for component, source, target in zip(nested.model.components[:2], sources, views, strict=False):
        copies = component.take_classes(source, np.zeros(class_count, np.intp))
        for source_values, target_values in zip(copies, target, strict=True):
            if source_values.size:
                target_values[:] = source_values
    if class_count == 1:
        return starts

    emission, process, membership = views
    signs = np.tile(signs, (len(points), 1))
    offsets = np.linspace(-1, 1, class_count)
    # A parameter that the classes share has a single entry, which gets no offset.
    matrix_offsets = offsets[: model.chain.matrix_count] * model.chain.class_transitions
    process.drift[:] += 0.1 * signs * matrix_offsets
    process.innovation_scale[:] -= 0.3 * (signs == 0) * matrix_offsets
    if model.chain.class_initial:
        process.initial_mean[:] = 0.3 * signs * offsets
    # `class_indices`, (class_column_count, class_count), locates the coefficients that vary by
    # class. The 0.1 separates those in the third start too.
    emission.coef[:, model.layout.class_indices] += (0.3 * signs + 0.1)[..., None] * offsets
    # Membership is an ordered logit. Its default start gives classes of about equal size.
    thresholds, slopes = model.membership.initialize_params(objective.panel)
    # The coordinates are the first threshold and the log gaps. The 0.1 keeps those finite.
    membership.thresholds[:] = np.c_[thresholds[:, :1], np.log(np.diff(thresholds) + 0.1)]
    membership.slopes[:] = slopes
    return starts


def approximate_inverse_hessian(objective: AR1Objective) -> Array:
    """Return the matrix with which BFGS starts, (parameter_count, parameter_count).

    Each subject gives every coordinate an information of about 2. A column that varies within
    subjects is determined far more precisely, by the changes between visits, and so is a drift.
    Allowing for that more than halves the iterations.
    """
    panel = objective.panel
    model = objective.model
    information = np.diag(objective.prior_precisions + 2 * panel.subject_count)
    views: AR1ModelParams = model.unflatten_params(np.arange(len(information))[None])
    precision = 2 / _estimate_change_variance(panel)

    def add_changes(indices: Array, design: Array, weight: float) -> None:
        """Add the information of `design`'s changes to the coordinates `indices`."""
        changes = _compute_changes(panel, design)
        information[np.ix_(indices, indices)] += weight * precision * (changes @ changes.T)

    coef_indices = views.emission.coef[0]
    for class_indices in model.layout.indices[:, 0]:
        add_changes(coef_indices[class_indices], panel.design, 1 / len(model.layout.indices))
    scale_indices = views.emission.scale_effects[0]
    add_changes(scale_indices, panel.scale_design, 1)
    information[scale_indices, scale_indices] += panel.row_count
    drift_indices = np.r_[views.chain.drift[0], views.chain.transition_effects[0]]
    information[drift_indices, drift_indices] += (
        (panel.row_count - panel.subject_count) * precision / 2
    )
    return np.linalg.inv(information)


def _compute_changes(panel: Panel, values: Array) -> Array:
    """Return the differences of `values`, (..., row_count), between a subject's successive rows."""
    earlier, later = panel.successive_rows
    return np.subtract(values[..., later], values[..., earlier], dtype=float)


def _estimate_change_variance(panel: Panel) -> float:
    """Return the mean square change of the responses' normal scores between successive rows."""
    ranks = panel.y.argsort(kind="stable").argsort()
    changes = _compute_changes(panel, ndtri((ranks + 1) / (panel.row_count + 1)))
    return max(float(changes @ changes) / max(len(changes), 1), _MIN_CHANGE_VARIANCE)
