"""The competing local maxima: those that could be the highest in a resample.

An estimate is the best of many maxima, and in a resample another may be higher. A full search of
each resample is expensive, so the whole sample is searched once. A resample's log-likelihood at
each maximum is then one dot product, and only the best few are taken further by EM.

`counts` (batch_size, subject_count) says how many times each resample draws each subject.

Terms. Parameter arrays have a leading *batch* axis, with one parameter set (*member*) per start or
resample. A single parameter set is a batch of one, so ``[0]`` drops that axis. The *endpoints* are
the parameters at which the runs of a multistart search stopped. A maximum's *deficit* is the
estimate's log-likelihood (`llf`) minus its own. A *candidate* is a maximum that is still being
considered, and a *replicate* is a resample's estimate.
"""

from typing import NamedTuple

import numpy as np

from .._hmm.parameters import MarkovParams, stack_params
from .._typing import Array
from .em import Stage
from .problem import MarkovProblem
from .starts import shrink_from_boundary
from .state_order import has_ordered_states, run_ordered_em

#: A maximum whose log-likelihood exceeds the estimate's by more than this is reported.
MIN_REPORTED_LLF_GAIN = 1.0
# Maxima lead to the same replicate if the sum of squared differences of their subjects'
# log-likelihoods is lower.
_MIN_SQUARED_DISTANCE = 2.0
_MAX_LLF_DEFICIT = 15.0  # a maximum that is lower by more is seldom the highest in a resample
_MAX_CANDIDATES = 6  # for each resample
# EM rounds the kink of the check loss over a width of 0.4, and stops at a gain below 0.01.
_RANKING_STAGE = Stage(0.4, 0.01)  # the first stage of a refit
# The EM iterations of each round, and the candidates that survive it. Ranking any sooner, or
# dropping those far behind, would change some standard errors by over a tenth.
_ROUNDS = ((6, 3), (12, 1))


class CompetingMaxima(NamedTuple):
    """Distinct endpoints of a search. The first is the estimate."""

    params: MarkovParams
    subject_llf: Array  #: (maximum_count, subject_count)

    @property
    def estimate(self) -> MarkovParams:
        """The first maximum, as a batch of one."""
        return self.params.take_members([0])


def find_competing_maxima(
    problem: MarkovProblem, estimate: MarkovParams, endpoints: MarkovParams | None
) -> CompetingMaxima:
    """Select the distinct `endpoints` of a search that could be the highest in a resample.

    Unconverged runs stay as they are. Many would end at the estimate on the whole sample, but lead
    elsewhere in a resample, and without them standard errors shrink by up to a third.

    An endpoint is retained if it satisfies the order constraint, differs from those already
    retained, and half its deficit is below `_MAX_LLF_DEFICIT` plus 3 SDs of that deficit across
    resamples. The deficit is halved because competitors gain more from EM on a resample than the
    estimate does.
    """
    panel = problem.panel
    candidates = estimate if endpoints is None else stack_params([estimate, endpoints])
    # The order constraint: where transitions or effects refer to higher and lower states, the
    # states must increase in their first coefficient. Other models always satisfy it.
    is_ordered = has_ordered_states(problem, candidates)
    retained_indices = [0]
    retained_llf = [problem.single_precision.compute_subject_llf(estimate)[0]]
    for i in range(1, candidates.batch_size):
        if not is_ordered[i]:
            continue
        subject_llf = problem.single_precision.compute_subject_llf(candidates.take_members([i]))[0]
        # By subject, against the estimate. `sum_weighted` sums with the sampling weights.
        deficits = retained_llf[0] - subject_llf
        # Each subject's count in a resample has a variance of about 1.
        resampling_sd = np.sqrt(panel.sum_weighted(deficits**2))
        is_competitive = panel.sum_weighted(deficits) / 2 < _MAX_LLF_DEFICIT + 3 * resampling_sd
        squared_distances = panel.sum_weighted((retained_llf - subject_llf) ** 2)
        if is_competitive and squared_distances.min() > _MIN_SQUARED_DISTANCE:
            retained_indices.append(i)
            retained_llf.append(subject_llf)
    return CompetingMaxima(candidates.take_members(retained_indices), np.array(retained_llf))


def take_drawn_subjects(problem: MarkovProblem, counts: Array) -> tuple[MarkovProblem, Array]:
    """Return the single-precision problem and `counts`, without the subjects that none draws.

    One resample omits over a third of them. Omitting under a tenth would not repay the copy.
    """
    subjects = np.flatnonzero(counts.any(axis=0))
    if len(subjects) > 0.9 * counts.shape[1]:
        return problem.single_precision, counts
    return problem.single_precision.take_subjects(subjects), counts[:, subjects]


def select_resample_starts(
    problem: MarkovProblem, maxima: CompetingMaxima, counts: Array
) -> MarkovParams:
    """Return the best of `maxima` for each resample, after a short successive halving.

    Each resample takes its highest-scoring maxima as candidates. Each of `_ROUNDS` runs a few EM
    iterations and drops the lowest, until one remains. The result has one member per resample.
    """
    # Competitors gain more from EM than the estimate does. Subtracting 0.5 from the counts
    # discounts half of their deficit on the whole sample.
    differences = maxima.subject_llf - maxima.subject_llf[0]
    # `compute_weights` multiplies by the sampling weights. `scores` is (batch_size, maximum_count),
    # and approximates each maximum's log-likelihood minus the estimate's.
    scores = problem.compute_weights(counts - 0.5) @ differences.T
    scores[:, 0] = np.inf  # the estimate is always a candidate
    top_maxima = (-scores).argsort(axis=1, kind="stable")[:, :_MAX_CANDIDATES]
    top_scores = np.take_along_axis(scores, top_maxima, axis=1)

    # The candidates of all resamples form one batch. `resamples` has the resample of each.
    resamples, ranks = np.nonzero(top_scores > -_MAX_LLF_DEFICIT)
    candidates = maxima.params.take_members(top_maxima[resamples, ranks])
    # EM cannot leave a probability of 0.
    candidates = shrink_from_boundary(problem.model, candidates)
    for maxiter, survivor_count in _ROUNDS:
        # The candidates whose resample still has more than one.
        contested = np.flatnonzero(np.bincount(resamples)[resamples] > 1)
        if not len(contested):
            break
        llf = np.zeros(len(resamples))
        for batch in np.array_split(contested, problem.count_batches(len(contested))):
            reduced, batch_counts = take_drawn_subjects(problem, counts[resamples[batch]])
            # This EM sorts and restarts a candidate whose states violate a required order.
            result = run_ordered_em(
                reduced, candidates.take_members(batch), _RANKING_STAGE, maxiter, batch_counts
            )
            candidates.set_members(batch, result.params)
            subject_llf = reduced.compute_subject_llf(result.params)
            llf[batch] = reduced.panel.sum_weighted(subject_llf * batch_counts)
        # Sort by resample, then ordered states first, then decreasing llf. `ranks` counts from 0
        # within each resample.
        order = np.lexsort((-llf, ~has_ordered_states(problem, candidates), resamples))
        ranks = np.arange(len(resamples)) - resamples.searchsorted(resamples)
        survivors = order[ranks < survivor_count]
        candidates = candidates.take_members(survivors)
        resamples = resamples[survivors]
    return candidates
