"""Refit a model to resamples of its subjects, and label each refit as the estimate is labeled.

`counts` (batch_size, subject_count) says how many times each resample draws each subject.

Terms. Parameter arrays have a leading *batch* axis, with one parameter set (*member*) per start or
resample. *Labels* are the numbers of the states and classes, which the likelihood does not
identify. The *competing maxima* are the whole sample's local maxima that could be the highest in a
resample; the first is the estimate. A `Stage` is (smoothing, tol): the width over which EM rounds
the kink of the check loss, and the gain below which it stops. A `RefitBatch` has the parameters,
and for each resample whether it converged and whether any label has no counterpart in the estimate.
"""

from collections.abc import Sequence

import numpy as np

from .._hmm.parameters import MarkovParams, stack_params
from .._hmm.posterior import e_step
from .._typing import Array
from .competing_maxima import CompetingMaxima, select_resample_starts, take_drawn_subjects
from .em import FINEST_STAGE, Stage, run_em_step
from .multistart import run_multistart
from .newton import MAX_NEWTON_PASSES, run_newton
from .problem import MarkovProblem
from .records import FitOptions, ModelSolution, RefitBatch
from .refinement import refit_from_nested
from .relabel import match_labels
from .starts import shrink_from_boundary
from .state_order import run_ordered_em, tie_crossed_states

# Exact EM from the estimate would stop at the nearest kink, and understate the variance.
_LAPLACE_STAGES = (Stage(0.4, 0.01), Stage(0.1, 0.01), Stage(0.02, 0.01), Stage(0.004, 0.03))
# A smooth density needs one. Three times its tolerance would shrink some standard errors by 10%.
_SMOOTH_STAGES = (FINEST_STAGE,)
_NEWTON_TOL = 0.1  # a resample gains about 0.5 per parameter, and a step leaves far less
_MIN_TIE_PROPORTION = 0.01  # an estimate is likely to equal a response that is this common
_MIN_SIMILARITY = 0.8  # a lower cosine of posteriors means a different state or class


def refit_from_maxima(
    problem: MarkovProblem,
    maxima: CompetingMaxima,
    counts: Array,
    maxiter: int,
    reaches_ties: bool = False,
) -> RefitBatch[MarkovParams]:
    """Run EM from each resample's best competing maximum, with decreasing smoothing.

    `is_two_stage` is true for every density but Laplace, and those have no kink. Smoothing leaves a
    Laplace refit just beside a tied response, so with `reaches_ties` two exact steps follow.
    """
    # One start per resample, chosen by a few EM iterations from the most promising maxima.
    params = select_resample_starts(problem, maxima, counts)
    reduced, reduced_counts = take_drawn_subjects(problem, counts)
    for stage in _SMOOTH_STAGES if problem.model.is_two_stage else _LAPLACE_STAGES:
        result = run_ordered_em(reduced, params, stage, maxiter, reduced_counts)
        params = result.params
    # `max_tie_proportion` is the proportion of rows that have the most frequent response, and
    # 2.5 / row_count requires at least three rows of average weight to share it.
    panel = problem.panel
    has_ties = panel.max_tie_proportion > max(_MIN_TIE_PROPORTION, 2.5 / panel.row_count)
    if reaches_ties and has_ties and not problem.model.is_two_stage:
        for _ in range(2):
            _, params = run_em_step(problem, params, counts=counts)
    return _align_refits(problem, maxima.estimate, params, counts, result.converged)


def refit_by_newton(
    problem: MarkovProblem, maxima: CompetingMaxima, jacobian: Array, counts: Array, maxiter: int
) -> RefitBatch[MarkovParams]:
    """Run Newton's method from the estimate, and use EM for any resample on which it fails.

    `jacobian`, (parameter_count, parameter_count), is that of the change made by one EM step at the
    estimate. Each resample is passed as a batch of one. A converged refit stays near the estimate,
    so it keeps its labels.
    """
    # With a fraction of 0, the probabilities stay as they are.
    start = shrink_from_boundary(problem.model, maxima.estimate, 0.0)  # only limits extreme effects
    # Beyond a million rows the tolerance grows, as the noise of single precision does.
    tol = _NEWTON_TOL * max(1, problem.panel.row_count / 1e6)
    max_passes = min(maxiter, MAX_NEWTON_PASSES)
    refits = []
    for resample_counts in counts[:, None]:
        result = run_newton(
            problem.single_precision, start, jacobian, tol, max_passes, resample_counts
        )
        if result.converged:
            # The flags: it converged, and it has no unmatched label.
            refits.append(RefitBatch(result.params, np.array([True]), np.array([False])))
        else:
            refits.append(refit_from_maxima(problem, maxima, resample_counts, maxiter))
    params, converged, is_unmatched = zip(*refits, strict=True)
    return RefitBatch(stack_params(params), np.concatenate(converged), np.concatenate(is_unmatched))


def refit_by_search(
    problem: MarkovProblem,
    maxima: CompetingMaxima,
    counts: Array,
    options: FitOptions,
    seeds: Sequence[np.random.SeedSequence],
) -> RefitBatch[MarkovParams]:
    """Run a full search on each resample, and never end below the refit from `maxima`."""
    local_params = refit_from_maxima(problem, maxima, counts, options.maxiter).params
    results = []
    for i, seed in enumerate(seeds):
        # The counts become the subjects' weights, and subjects with a count of 0 are dropped.
        resample = problem.reweight_subjects(counts[i])
        result = run_multistart(resample, options, seed)
        # A model is nested in itself, so `refit_from_nested` continues from this if it is higher.
        local_solution = ModelSolution(problem.model, local_params.take_members([i]))
        results.append(refit_from_nested(resample, result, [local_solution], options))
    params = stack_params([result.params for result in results])
    converged = np.array([result.converged for result in results])
    return _align_refits(problem, maxima.estimate, params, counts, converged)


def _align_refits(
    problem: MarkovProblem,
    estimate: MarkovParams,
    refits: MarkovParams,
    counts: Array,
    converged: Array,
) -> RefitBatch[MarkovParams]:
    """Relabel each refit, so that its posterior probabilities best match the estimate's.

    States that violate a required order of their first coefficients are first made equal in it.
    Posteriors are compared on the whole sample, by row for states and by subject for classes. Each
    is multiplied by the square root of its sampling weight, so that inner products have that
    weight.
    """
    refits = tie_crossed_states(problem, refits, counts)
    state_posteriors = []
    class_posteriors = []
    for _, chunk in problem.single_precision.chunks:
        root_weights = None if chunk.weights is None else np.sqrt(chunk.weights)
        posterior = e_step(chunk, problem.model, stack_params([estimate, refits]), root_weights)
        # `row_weights` is (1 + batch_size, class_count or 1, state_count, row_count), and
        # `class_weights` is (1 + batch_size, class_count, subject_count).
        state_posteriors.append(posterior.row_weights.sum(axis=1))
        class_posteriors.append(posterior.class_weights)
    state_similarities = _compute_cosine_similarities(state_posteriors)
    class_similarities = _compute_cosine_similarities(class_posteriors)
    # Each has the relabeled parameters, and the lowest similarity of a matched pair of labels.
    matches = [
        match_labels(
            problem.model, refits.take_members([i]), state_similarities[i], class_similarities[i]
        )
        for i in range(refits.batch_size)
    ]
    params, min_similarities = zip(*matches, strict=True)
    return RefitBatch(stack_params(params), converged, np.array(min_similarities) < _MIN_SIMILARITY)


def _compute_cosine_similarities(chunk_posteriors: list[Array]) -> Array:
    """Compare each label of the first parameter set with each label of every later set.

    Each chunk's posterior is (1 + batch_size, label_count, rows or subjects). The result is
    (batch_size, label_count, label_count).
    """
    posteriors = np.concatenate(chunk_posteriors, axis=-1)
    # The constant makes two empty states similar.
    inner_products = posteriors[0] @ posteriors[1:].mT + 1e-3
    norms = np.sqrt(np.square(posteriors).sum(axis=-1) + 1e-3)
    return inner_products / (norms[0, :, None] * norms[1:, None])
