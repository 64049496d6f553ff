"""The resamples of a `PopulationEstimator`: in batches of weights, or with refits.

Terms. A *resample* is a bootstrap sample, represented by how often it draws each subject, and a
*replicate* is a statistic's value in one. A *batch* is a set of resamples that share the imputation
model's parameters, on the last axis of each array. A *refit* estimates those parameters again for
one resample, which is then a batch of its own. A *step* is the index of a visit. A subject is
*retained* up to its last response, unless it is ranked by then. A *unit* is what is
resampled: a cluster, or else a subject. The *model-based* estimate relies on the imputation model
alone; the *doubly robust* one (``is_robust``) corrects it by inverse-probability weights. The masks
of ``estimator.status`` are (step_count, subject_count).
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._data.resampling import ResamplingScheme
from .._hmm.parameters import ModelParams
from .._parallel.blas import limit_blas_threads
from .._parallel.progress import open_progress_bar
from .._typing import Array
from .estimator import Batch, PopulationEstimator

_DEFAULT_RESAMPLE_COUNT = 1000  # where a resample needs no refit
_MAX_BATCH_ELEMENTS = 15_000_000  # of one batch's weights
_MIN_BATCH_SIZE = 4  # resamples, even if they exceed that limit
_MAX_CACHED_ELEMENTS = 40_000_000  # of the batches that later statistics reuse
_MIN_ATTENDANCE = 0.1  # of the retained subjects, below which a visit depends on the model
_MAX_HAZARD = 0.8  # above which hardly any retained subject resembles a dropout
_MAX_UNREPRESENTED_PROPORTION = 0.1  # of a group that may have such a hazard
_MAX_UNREPRESENTED_COUNT = 5  # subjects with such a hazard that any group may have


@dataclass(frozen=True, eq=False)
class PopulationBootstrap:
    """Evaluates statistics of `estimator` in the sample and in its resamples."""

    estimator: PopulationEstimator

    def __getstate__(self) -> dict[str, Any]:
        """Omit the cached properties from a pickle."""
        return {"estimator": self.estimator}

    @cached_property
    def requires_refits(self) -> bool:
        """Whether each resample must refit the imputation model.

        A model-based estimate is sensitive to that model's parameters. A doubly robust one is
        sensitive only where too few observed subjects resemble the missing ones.
        """
        estimator = self.estimator
        if not estimator.is_robust:
            # `imputes` is false if no response is imputed, in which case the model has no effect.
            return estimator.imputes
        status = estimator.status
        # The sums are (group_count, step_count).
        retained_counts = status.sum_by_group(status.is_retained)
        is_sparse = status.sum_by_group(status.is_observed) < _MIN_ATTENDANCE * retained_counts
        # Where a group has no response at all (`is_unobserved`), the estimate is NaN anyway.
        return bool((is_sparse & ~estimator.is_unobserved).any() or self.unrepresented_counts)

    @cached_property
    def unrepresented_counts(self) -> dict[int, int]:
        """The number of subjects who are nearly certain to drop out, in groups that have many.

        The keys are group indices. Weights cannot represent these subjects, since hardly any
        retained subject resembles them. `max_hazards` is each subject's highest fitted dropout
        hazard.
        """
        augmentation = self.estimator.sample_batch.weights.augmentation
        # Only the doubly robust estimate has a model of dropout.
        if augmentation is None:
            return {}
        is_unrepresented = augmentation.max_hazards > _MAX_HAZARD
        counts = {}
        for group, members in enumerate(self.estimator.status.members):
            count = int(is_unrepresented[members].sum())
            if count > max(_MAX_UNREPRESENTED_PROPORTION * len(members), _MAX_UNREPRESENTED_COUNT):
                counts[group] = count
        return counts

    @cached_property
    def resampling(self) -> ResamplingScheme | None:
        """How subjects are drawn, or None for nboot=0 or a design with no variance."""
        fit = self.estimator.fit
        # `df_resampling` is the number of units minus that of strata. At 0, all resamples would be
        # equal.
        return fit.ensure_resampling() if fit.spec.metadata.df_resampling else None

    @property
    def resample_count(self) -> int:
        """The number of resamples, which excludes the original sample.

        It is the user's `nboot`. If that is None, `refit_count` is a smaller default than
        `_DEFAULT_RESAMPLE_COUNT`, since a refit costs far more than new weights.
        """
        options = self.estimator.fit.estimate.options
        if self.requires_refits:
            return options.refit_count
        if self.resampling is None:
            return 0
        return _DEFAULT_RESAMPLE_COUNT if options.nboot is None else options.nboot

    @cached_property
    def unit_counts(self) -> Array:
        """The number of clusters, or else subjects, in each group.

        The shape is (group_count,). Too few units make a group's intervals unreliable.
        """
        estimand = self.estimator.estimand
        design = self.estimator.dataset.study.survey_design
        return design.count_units(estimand.group_index, len(estimand.groups))

    @cached_property
    def has_no_variance(self) -> Array:
        """Where the estimate depends on a single unit, (group_count, step_count).

        That is a group of one unit, or a doubly robust estimate that imputes at a visit where fewer
        than two subjects are retained. The bootstrap cannot estimate its variance.
        """
        status = self.estimator.status
        is_single = status.sum_by_group(status.is_retained) < 2
        is_single &= status.sum_by_group(status.is_imputed) > 0
        return (self.unit_counts < 2)[:, None] | (self.estimator.is_robust & is_single)

    @cached_property
    def cached_batches(self) -> list[Batch] | None:
        """All batches, or None if they exceed `_MAX_CACHED_ELEMENTS`.

        With the cache, further statistics need not estimate the weights, or refit, again.
        """
        estimator = self.estimator
        # `size` and `forecast_size` count array elements per resample. Without refits, all
        # resamples share one set of forecasts.
        element_count = estimator.weight_model.size
        if self.requires_refits:
            element_count += estimator.forecast_size
        if element_count * self.resample_count > _MAX_CACHED_ELEMENTS:
            return None
        return self._map_batches(lambda batch: batch)

    @cached_property
    def cached_values(self) -> dict[Hashable, Array]:
        """The arrays that statistics of this estimator have computed, for others to reuse."""
        return {}

    @limit_blas_threads()
    def evaluate_statistic(self, statistic: Callable[[Batch], Array]) -> tuple[Array, Array | None]:
        """Return the estimate of `statistic`, and any replicates along a new first axis.

        The last axis of its result has one entry for each resample in the batch.

        That axis is removed: for a result of shape (..., batch_size), the estimate is (...) and the
        replicates are (resample_count, ...), or None if there are none.
        """
        batches = self.cached_batches
        values = list(map(statistic, batches)) if batches else self._map_batches(statistic)
        if not self.requires_refits:  # each batch starts with the original sample
            values[1:] = [batch_values[..., 1:] for batch_values in values[1:]]
        joined = np.concatenate(values, axis=-1)
        estimate, *replicates = np.moveaxis(joined, -1, 0)
        return estimate, np.array(replicates) if replicates else None

    def _map_batches[T](self, function: Callable[[Batch], T]) -> list[T]:
        """Apply `function` to each batch. The first resample of the first is the sample itself."""
        estimator = self.estimator
        fit = estimator.fit
        sample = estimator.sample_batch

        def apply_to_refit(params: ModelParams, weights: Array) -> T:
            """Apply `function` to the batch of one refitted resample."""
            # `weights`, (subject_count,), are the sampling weights times the draw counts.
            counts = weights / fit.sampling_weights
            return function(estimator.prepare_batch(params, counts[:, None]))

        if self.requires_refits:
            # `map_replicates` passes each replicate's parameters and weights, or returns None if
            # there are no replicates.
            return [function(sample), *(fit.map_replicates(apply_to_refit) or ())]
        if self.resampling is None:
            return [function(sample)]
        # ``draw_counts(index)`` is how often that resample draws each subject, (subject_count,).
        resampler = self.resampling.build_resampler(fit.dataset)
        batch_size = max(_MIN_BATCH_SIZE, _MAX_BATCH_ELEMENTS // estimator.weight_model.size)
        results = []
        with open_progress_bar(fit.workers.progress, self.resample_count, "Replicates") as advance:
            for start in range(0, self.resample_count, batch_size):
                indices = range(start, min(start + batch_size, self.resample_count))
                # Each batch starts with the sample, whose forecasts it reuses, and from which its
                # resamples deviate.
                counts = np.column_stack(
                    [sample.weights.counts, *map(resampler.draw_counts, indices)]
                )
                batch = estimator.prepare_batch(sample.params, counts, sample.forecasts)
                results.append(function(batch))
                del batch  # before the next is built
                advance(len(indices))
        return results
