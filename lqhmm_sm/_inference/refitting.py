"""The nonparametric bootstrap of a fit: refit the model to resamples of whole subjects.

A *resample* is an array of counts, one for each fitted subject, by which its weight is multiplied.
A *replicate* is the vector of reported parameters (those of ``results.params``) refitted to it, and
a *batch* is a group of resamples that one task refits together. A *sampling unit* is what is drawn
as a whole: a cluster if there are clusters, and otherwise a subject.

A resample *cannot identify* a design column if that column is collinear with others among the drawn
subjects, as when none of them has some factor level. The vanishing combinations of columns are its
*null spaces*. `metadata.df_resampling` is the number of sampling units minus that of strata: at 0,
each stratum has a single unit, so all resamples are identical.

A `Diagnostic` takes a topic, a warning class ("" for a note in the summary only) and a message.
"""

from collections.abc import Iterator, Sequence
from copy import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._data.dataset import Dataset
from .._data.resampling import Resampler, ResamplingScheme
from .._data.specification import ModelSpec
from .._diagnostics import Diagnostic
from .._fit.estimate import Estimate
from .._fit.rank_deficiency import (
    NOT_FINITE_REASON,
    describe_rank_deficiency,
    describe_single_unit,
    find_null_spaces,
)
from .._hmm.numerics import derive_seed_sequence
from .._hmm.parameters import ModelParams
from .._optimize.competing_maxima import MIN_REPORTED_LLF_GAIN
from .._optimize.estimator import Estimator
from .._optimize.factory import create_estimator
from .._optimize.records import FitOptions, RefitBatch, SearchResult
from .._parallel.workers import ParallelConfig
from .._typing import Array
from .replicates import BootstrapReplicates

_PROBE_COUNT = 20  # resamples that are checked in advance for columns that they cannot identify
_PILOT_COUNT = 24  # resamples on which an estimator may calibrate its refits
_MIN_TAIL_ROW_COUNT = 10  # a heuristic minimum of the rows expected beyond the quantile
_UNDRAWN_WEIGHT = 0.01  # of a subject that was not drawn, where it must have a positive weight


class RefitJob(NamedTuple):
    """What every batch of resamples shares. Workers receive copies of it.

    Attributes
    ----------
    estimator : Estimator
    params : ModelParams
        The estimate from the whole sample.
    resampler : Resampler
    quantile_levels : list of float
    options : FitOptions
    full_search : bool
        Whether each resample gets a multistart search.
    retains_columns : bool
        Whether a resample that cannot identify a column gives a small weight to the subjects that
        it did not draw. Otherwise it fails.
    """

    estimator: Estimator
    params: ModelParams
    resampler: Resampler
    quantile_levels: list[float]
    options: FitOptions
    full_search: bool
    retains_columns: bool


class BatchResult(NamedTuple):
    """The results of `refit_batch`.

    Attributes
    ----------
    refits : RefitBatch
    coef : ndarray of shape (quantile_count, batch_size, coefficient_count)
    null_spaces : list of dict
        For each resample, the combinations of each design's columns that it cannot identify.
    """

    refits: RefitBatch
    coef: Array
    null_spaces: list[dict[str, Array]]


def run_bootstrap(
    spec: ModelSpec,
    estimates: Sequence[Estimate],
    nboot: int,
    seed: int,
    workers: ParallelConfig,
    full_search: bool = False,
    inherited_resampling: ResamplingScheme | None = None,
) -> list[BootstrapReplicates]:
    """Return the replicates of each of `estimates`, which share one maximum of the likelihood.

    `inherited_resampling` is the scheme of another fit, whose resamples are to be reused. With it,
    no refit fails for a column that it cannot identify: see `RefitJob.retains_columns`.
    """
    with workers.open_pool(nboot, "Resamples") as pool:
        job, resampling, diagnostics = prepare_refits(
            spec, estimates, seed, full_search, inherited_resampling
        )
        if nboot > _PILOT_COUNT and not full_search:
            estimator = job.estimator.calibrate_refits(partial(_draw_pilot, job), job.options)
            job = job._replace(estimator=estimator)
        # Refits from known maxima are vectorized across resamples, but a multistart search is not.
        batch_size = 1 if job.full_search else job.estimator.batch_size
        # Each task is the tuple of `refit_batch`'s remaining arguments: a range of indices.
        tasks = [(range(nboot)[i : i + batch_size],) for i in range(0, nboot, batch_size)]
        effective_sizes = _compute_effective_sizes(spec, job.estimator, estimates[0])
        batches = pool.map(
            refit_batch, job, tasks, lambda _, batch: pool.advance_progress(len(batch.null_spaces))
        )
    shared_reasons, remedies = _describe_failures(spec.dataset, job, batches)

    def collect_replicates(quantile_index: int, q: float) -> BootstrapReplicates:
        """Join the batches' results at one quantile level. A failed replicate becomes NaN."""
        batch_values = [
            spec.parameter_names.pack_values(batch.refits.params, batch.coef[quantile_index])
            for batch in batches
        ]
        values = np.vstack(batch_values)
        reasons = [
            reason or ("" if np.isfinite(row).all() else NOT_FINITE_REASON)
            for reason, row in zip(shared_reasons, values, strict=True)
        ]
        # An empty reason means success, so this selects the failed replicates.
        values[np.flatnonzero(reasons)] = np.nan
        return BootstrapReplicates(
            values,
            np.concatenate([batch.refits.converged for batch in batches]),
            # A state or a class that resembles none of the estimate's indicates another maximum.
            np.concatenate([batch.refits.has_unmatched_label for batch in batches]),
            reasons,
            resampling,
            # The name of the way in which the refits started, for the summary.
            "search" if job.full_search else job.estimator.refit_scheme,
            effective_sizes,
            (*diagnostics, *_check_tail_row_count(spec, q)),
            remedies,
        )

    return [collect_replicates(index, q) for index, q in enumerate(job.quantile_levels)]


def prepare_refits(
    spec: ModelSpec,
    estimates: Sequence[Estimate],
    seed: int,
    full_search: bool = False,
    inherited_resampling: ResamplingScheme | None = None,
) -> tuple[RefitJob, ResamplingScheme, list[Diagnostic]]:
    """Choose how subjects are drawn, and where the refits start. Neither depends on nboot.

    Another local maximum of the likelihood may fit a resample better than the estimate does, and
    refits that ignored it would understate the variance. So `estimator.prepare_resampling` returns
    an estimator that knows any competing maxima from which to start, and the gain in log-likelihood
    of any higher maximum that it found. A gain above `MIN_REPORTED_LLF_GAIN` is reported.

    `estimates` share one maximum, and differ only in quantile level. `full_search` gives each
    resample a multistart search. `inherited_resampling`, the scheme of another fit, replaces the
    one that `seed` would give.

    Return the inputs of `refit_batch`, the resampling scheme, and the diagnostics of both choices.
    """
    dataset = spec.dataset
    estimate = estimates[0]
    estimator = create_estimator(dataset.panel, estimate.model)
    resampling = inherited_resampling
    diagnostics: list[Diagnostic] = []
    if resampling is None:
        resampling, diagnostics = choose_resampling(dataset, estimator, seed)
        # Record a CRC of the first resample, to detect a numpy version that draws differently when
        # the resamples are later reproduced from the seed.
        resampling = replace(resampling, checksum=resampling.build_resampler(dataset).checksum)

    maximum = SearchResult(
        estimate.params, estimate.llf, estimate.converged, estimate.starts, estimate.local_maxima
    )
    # Otherwise the user supplied the parameters or their starting values, and no search ran.
    is_searched = estimate.origin == "search"
    estimator, loglike_gain = estimator.prepare_resampling(
        maximum, estimate.options, full_search=full_search, is_from_search=is_searched
    )
    if loglike_gain > MIN_REPORTED_LLF_GAIN:
        remedy = (
            "Fit again with more starts."
            if is_searched
            else "The replicates stay near the supplied parameters, so their intervals ignore the "
            "choice among local maxima. Fit without start_params to include it."
        )
        message = (
            f"The bootstrap found a maximum whose log-likelihood is {loglike_gain:.1f} higher."
        )
        diagnostics.append(Diagnostic("higher maximum", "", f"{message} {remedy}"))

    job = RefitJob(
        estimator,
        estimate.params,
        resampling.build_resampler(dataset),
        [quantile_estimate.q for quantile_estimate in estimates],
        estimate.options,
        full_search,
        inherited_resampling is not None,  # retains_columns
    )
    return job, resampling, diagnostics


def choose_resampling(
    dataset: Dataset, estimator: Estimator, seed: int
) -> tuple[ResamplingScheme, list[Diagnostic]]:
    """Choose between the ordinary bootstrap and positive random weights (a Bayesian bootstrap).

    Ordinary counts can be 0, so a resample may lack all subjects of a rare factor level, and then
    cannot be refitted. This function checks the first `_PROBE_COUNT` resamples. If any of them
    fails in that way, it switches to Dirichlet weights, which retain every subject. Return the
    scheme, and a list that has a warning if it switched.
    """
    resampling = ResamplingScheme.from_dataset(dataset, seed)
    if not dataset.metadata.df_resampling:  # All resamples are identical, so no scheme can help.
        return resampling, []
    reasons = []
    for counts in map(resampling.build_resampler(dataset).draw_fitted_counts, range(_PROBE_COUNT)):
        # `problem` is the estimator's model and standardized data, and `standardization` converts
        # columns back to the user's units for the message.
        if null_spaces := find_null_spaces(estimator.problem, counts[None])[0]:
            failure = describe_rank_deficiency(
                dataset, estimator.standardization, null_spaces, counts
            )
            # True if the cause is a level or a term that few subjects have. The other cause, one
            # subject's extreme value, calls for correcting the data instead.
            if failure.is_collinear:
                reasons.append(failure.reason)
    if not reasons:
        return resampling, []
    # List at most six distinct reasons, to keep the message short.
    examples = "; ".join(list(dict.fromkeys(reasons))[:6])
    message = (
        "So few subjects inform some columns that resamples would often contain none of them "
        f"({examples}), so every subject got a positive random weight instead. The intervals and "
        "tests of such a term are unreliable. Merge or remove factor levels that have few subjects."
    )
    diagnostic = Diagnostic("rare columns", "BootstrapWarning", message)
    return replace(resampling, has_positive_weights=True), [diagnostic]


def _draw_resamples(
    job: RefitJob, resample_indices: Sequence[int]
) -> tuple[Array, list[dict[str, Array]]]:
    """Return the counts, (batch_size, fitted_subject_count), and each resample's null spaces."""
    counts = np.array([job.resampler.draw_fitted_counts(index) for index in resample_indices])
    null_spaces = find_null_spaces(job.estimator.problem, counts)
    for row, resample_spaces in zip(counts, null_spaces, strict=True):
        # Give the undrawn subjects a small weight, in place, so that every column is identified.
        if resample_spaces and job.retains_columns:
            row.clip(_UNDRAWN_WEIGHT, out=row)
            resample_spaces.clear()
    # A resample may draw only clusters that have no fitted subject. Its null spaces already mark
    # it as failed, and counts of 1 merely let the batch run.
    counts[~counts.any(axis=1)] = 1
    return counts, null_spaces


def _draw_pilot(job: RefitJob) -> Array:
    """Return the counts of the first resamples. The whole sample replaces any that will fail."""
    counts, null_spaces = _draw_resamples(job, range(_PILOT_COUNT))
    counts[list(map(bool, null_spaces))] = 1
    return counts


def refit_batch(job: RefitJob, resample_indices: Sequence[int]) -> BatchResult:
    """Refit the model, and each quantile's coefficients, to the resamples `resample_indices`."""
    estimator = job.estimator
    counts, null_spaces = _draw_resamples(job, resample_indices)
    seeds = [
        derive_seed_sequence(job.resampler.seed, "resample search", index)
        for index in resample_indices
    ]
    refits = estimator.refit_resamples(
        job.params, counts, job.options, seeds if job.full_search else None
    )
    # The likelihood's own coefficients, or in a two-stage model those of a quantile regression that
    # is weighted by the refit's posterior probabilities.
    coef = estimator.compute_quantile_coef(refits.params, job.quantile_levels, counts)
    return BatchResult(refits, coef, null_spaces)


def _describe_failures(
    dataset: Dataset, job: RefitJob, batches: list[BatchResult]
) -> tuple[list[str], dict[str, str]]:
    """Return why each resample cannot identify the model, or "", and each reason's remedy."""
    null_spaces = [resample_spaces for batch in batches for resample_spaces in batch.null_spaces]
    reasons = [""] * len(null_spaces)
    remedies = {}
    for index, resample_spaces in enumerate(null_spaces):
        if not dataset.metadata.df_resampling:
            failure = describe_single_unit(dataset.metadata)
        elif resample_spaces:
            failure = describe_rank_deficiency(
                dataset,
                job.estimator.standardization,
                resample_spaces,
                job.resampler.draw_fitted_counts(index),
            )
        else:
            continue
        reasons[index] = failure.reason
        remedies[failure.reason] = failure.remedy
    return reasons, remedies


def _compute_effective_sizes(spec: ModelSpec, estimator: Estimator, estimate: Estimate) -> Array:
    """Compute the effective sample size of each reported parameter, (parameter_count,).

    For an initial or transition probability, it is the number of binomial trials that would be as
    informative. That is at most the expected count of its row, since the states are hidden. For a
    transition rate it is a time at risk, and for any other parameter NaN. The sizes later widen the
    intervals of rare events, which resampling alone makes too narrow.
    """
    # The expected number of subjects in each dropout class, (class_count,). They are pooled unless
    # each class has its own initial distribution (`class_initial`).
    class_sizes = estimate.class_totals.sizes
    initial_counts = class_sizes if spec.structure.class_initial else class_sizes.sum(keepdims=True)
    # The expected transitions are (class_count or 1, from state, to state), so their sum over axis
    # 2 is the number of trials in each row of each transition matrix.
    sizes = estimator.compute_effective_sizes(
        estimate.params, initial_counts, estimate.matrix_transition_counts.sum(axis=2)
    )
    if sizes is None:  # With one state or a latent AR(1) process, there are no such parameters.
        return np.full(len(spec.parameter_names.index), np.nan)
    initial_sizes, transition_sizes = sizes
    # Put the sizes at their parameters' indices, in a vector that is otherwise NaN.
    effective_sizes = spec.parameter_names.from_transition_matrices(transition_sizes)
    effective_sizes[spec.parameter_names.mask_kinds("initial")] = initial_sizes.ravel()
    return effective_sizes


def _check_tail_row_count(spec: ModelSpec, q: float) -> Iterator[Diagnostic]:
    """Warn of an extreme `q`, since no resample has responses beyond those of the sample."""
    tail_row_count = min(q, 1 - q) * spec.metadata.nobs
    # A heuristic: two rows for each free location coefficient. A level within 0.1 of the median is
    # exempt, since choosing a more central one would not help.
    min_row_count = max(_MIN_TAIL_ROW_COUNT, 2 * len(spec.model.layout.free_indices))
    if tail_row_count < min_row_count and abs(q - 0.5) > 0.1:
        message = (
            f"Only about {tail_row_count:.0f} rows lie beyond the {q:g} quantile, and this model "
            f"needs {min_row_count} or more. The intervals of the coefficients are likely to be "
            "too narrow. Choose a quantile nearer the median."
        )
        yield Diagnostic("few rows beyond", "BootstrapWarning", message)
