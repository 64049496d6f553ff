"""A fitted model, with the bootstrap replicates and score tests that are computed on first use.

With a density other than the asymmetric Laplace, the fits at several quantiles share one maximum of
the likelihood. They then share one `SharedInference`, so that each resample is refitted only once.

Terms. The *fitted* subjects are those with a row in the likelihood. The *study* has them first, and
then any others, such as subjects without a response. The *reported* parameters are those of
``results.params``, and a *replicate* is their value in one bootstrap resample. The *membership*
model is the ordered logit of a subject's latent dropout class, with one coefficient for each column
of its design. Wald tests of those coefficients reject too often, so they have *score tests*, which
refit the model without the tested columns and therefore need the data.
"""

from collections.abc import Callable, Sequence
from copy import replace
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby

import numpy as np
import pandas as pd

from .._data.dataset import Dataset
from .._data.parameter_names import MEMBERSHIP_KINDS
from .._data.resampling import ResamplingScheme
from .._data.specification import ModelSpec
from .._diagnostics import Diagnostic, emit_warnings, remove_details
from .._fit.estimate import Estimate
from .._fit.in_sample import InSampleResults
from .._hmm.parameters import ModelParams
from .._optimize.factory import create_estimator
from .._parallel.progress import open_progress_bar
from .._parallel.workers import ParallelConfig
from .._typing import Array, Seed
from .._validation import validate_flag, validate_replicate_count, validate_seed
from ..exceptions import BootstrapError
from .distribution import BootstrapDistribution, compute_deviations
from .membership_test import (
    NO_DATA_WARNING,
    NO_DROPOUT_WARNING,
    ColumnIndices,
    ScoreTest,
    ScoreTests,
    list_standard_tests,
    run_score_test,
)
from .refitting import choose_resampling, run_bootstrap
from .replicates import BootstrapReplicates
from .withheld_pvalues import find_unreliable_parameters

#: A function of one set of parameters, and of the weights, of shape (study_subject_count,).
type Statistic[T] = Callable[[ModelParams, Array], T]


@dataclass(eq=False)
class SharedInference:
    """The replicates and score tests of the estimates that share one maximum of the likelihood.

    Attributes
    ----------
    estimates : sequence of Estimate
        One for each quantile level.
    score_tests : dict
        The tests that have been run, by their membership columns.
    replicates : dict
        The replicates by quantile level. It is empty until the bootstrap has run.
    inherited_resampling : ResamplingScheme or None
        For an imputation model, which is a refit with more terms that imputes missing responses,
        the resampling of the fit that it replaces. Both then use the same resamples.
    full_search : bool
        Whether each resample gets a whole multistart search, instead of a refit from known maxima.
    """

    estimates: Sequence[Estimate]
    score_tests: ScoreTests = field(default_factory=dict)
    replicates: dict[float, BootstrapReplicates] = field(default_factory=dict)
    inherited_resampling: ResamplingScheme | None = None
    full_search: bool = False

    def run_bootstrap(self, spec: ModelSpec, workers: ParallelConfig, seed: int) -> None:
        """Compute the replicates of all estimates, unless they exist or their options have none."""
        # `refit_count` is the option nboot, or its default. The estimates share their options.
        nboot = self.estimates[0].options.refit_count
        if self.replicates or not nboot:
            return
        results = run_bootstrap(
            spec, self.estimates, nboot, seed, workers, self.full_search, self.inherited_resampling
        )
        diagnostics: list[Diagnostic] = []
        for estimate, replicates in zip(self.estimates, results, strict=True):
            self.replicates[estimate.q] = replicates
            diagnostics += replicates.iterate_diagnostics(spec.metadata)
        # A warning that several quantile levels share is emitted once.
        emit_warnings(dict.fromkeys(diagnostics))


@dataclass(frozen=True, eq=False)
class Fit:
    """A model and its estimate at one quantile level, which is among those of `inference`."""

    spec: ModelSpec
    estimate: Estimate
    workers: ParallelConfig
    inference: SharedInference

    @classmethod
    def from_estimate(
        cls,
        spec: ModelSpec,
        estimate: Estimate,
        workers: ParallelConfig,
        replicates: BootstrapReplicates | None = None,
        score_tests: ScoreTests | None = None,
    ) -> Fit:
        """Build a fit that shares its inference with no other. See `SharedInference`."""
        replicates_by_level = {estimate.q: replicates} if replicates else {}
        inference = SharedInference([estimate], score_tests or {}, replicates_by_level)
        return cls(spec, estimate, workers, inference)

    def __getstate__(self) -> dict[str, object]:
        """Omit the cache `in_sample` from pickles, since it has values for every row."""
        return {name: value for name, value in vars(self).items() if name != "in_sample"}

    @property
    def dataset(self) -> Dataset:
        """The data. It raises DataRemovedError after `remove_data`."""
        return self.spec.dataset

    @property
    def subject_count(self) -> int:
        """The number of fitted subjects, which may be below the number in the study."""
        return self.spec.metadata.subject_count

    @property
    def sampling_weights(self) -> Array:
        """The sampling weights of all subjects, fitted or not, of shape (study_subject_count,)."""
        return self.dataset.study.weights

    @property
    def param_values(self) -> Array:
        """The reported parameters, of shape (parameter_count,)."""
        # The estimate is stored as a batch of one parameter set, whose axis [0] drops.
        return self.spec.parameter_names.pack_values(self.estimate.params, self.estimate.coef)[0]

    @property
    def param_index(self) -> pd.Index:
        """A copy of the reported parameters' names."""
        return self.spec.parameter_names.index.copy(deep=True)

    @cached_property
    def in_sample(self) -> InSampleResults:
        """The posterior probabilities and predictions of the fitted rows."""
        return InSampleResults(self.dataset, self.estimate)

    def configure_workers(self, n_jobs: int | None, progress: bool | None) -> ParallelConfig:
        """Return `workers` with the settings that are not None replaced."""
        return ParallelConfig.from_arguments(
            self.workers.n_jobs if n_jobs is None else n_jobs,
            self.workers.progress if progress is None else progress,
        )

    def copy_without_data(self) -> Fit:
        """Return a copy with its replicates and tests, but nothing about any row or subject."""
        replicates = self.ensure_replicates()
        if replicates is not None:
            # These two fields give each subject's sampling unit and each unit's stratum.
            resampling = replace(replicates.resampling, unit_index=None, strata=None)
            replicates = replace(replicates, resampling=resampling)
        # A diagnostic's detail can name rows or subjects. The score tests need the data, so run
        # them now.
        estimate = replace(self.estimate, diagnostics=remove_details(self.estimate.diagnostics))
        tests = self.ensure_standard_tests()
        return Fit.from_estimate(self.spec.drop_data(), estimate, self.workers, replicates, tests)

    # The bootstrap

    @property
    def cached_replicates(self) -> BootstrapReplicates | None:
        """The replicates, if the bootstrap has already run."""
        return self.inference.replicates.get(self.estimate.q)

    @property
    def resampling(self) -> ResamplingScheme | None:
        """How subjects are drawn, if the replicates or another fit have already determined it."""
        replicates = self.cached_replicates
        return replicates.resampling if replicates else self.inference.inherited_resampling

    def ensure_replicates(self) -> BootstrapReplicates | None:
        """Return the replicates, running the bootstrap if necessary, or None for nboot=0."""
        self.inference.run_bootstrap(self.spec, self.workers, self.estimate.options.seed)
        return self.cached_replicates

    def require_replicates(self) -> BootstrapReplicates:
        """Return `ensure_replicates`, but raise BootstrapError instead of returning None."""
        replicates = self.ensure_replicates()
        if replicates is None:
            raise BootstrapError(
                "These results have no bootstrap replicates (nboot=0), so no standard errors or "
                "intervals. Get them with results = results.bootstrap(200)."
            )
        return replicates

    def ensure_resampling(self) -> ResamplingScheme | None:
        """Return how subjects are drawn, without running the bootstrap, or None for nboot=0."""
        options = self.estimate.options
        if self.cached_replicates is None and not options.refit_count:
            return None
        if self.resampling is not None:
            return self.resampling
        # The choice depends on whether resamples would lose a design column, which the estimator
        # can check. [0] drops the warnings, which the bootstrap issues when it runs.
        estimator = create_estimator(self.dataset.panel, self.estimate.model)
        return choose_resampling(self.dataset, estimator, options.seed)[0]

    def select_usable_replicates(self) -> Array:
        """Return the replicates that did not fail, of shape (replicate_count, parameter_count)."""
        replicates = self.require_replicates()
        if not replicates.has_standard_errors:
            diagnostics = replicates.iterate_diagnostics(self.spec.metadata)
            raise BootstrapError(" ".join(map(str, diagnostics)))
        return replicates.values[replicates.is_usable]

    def compute_deviations(self, matrix: Array) -> Array:
        """Return D, (replicate_count, contrast_count), such that `matrix` has the covariance D'D.

        Deviations are taken about the estimate. Some resamples converge to a competing local
        maximum, which shifts the replicates to one side of it. A standard deviation about their own
        mean would omit that shift, and be too small. The exception, `has_local_refits`, is the
        replicates in files of format 1, which ignored other maxima and remain about their mean.

        Under separation the covariates predict the classes perfectly, so the likelihood keeps
        rising as the membership parameters grow. Their replicates have meaningful ranks but no
        meaningful variance, so a contrast that involves one has NaN.
        """
        is_membership = self.spec.parameter_names.mask_kinds(*MEMBERSHIP_KINDS)
        is_unidentified = is_membership & self.estimate.has_separated_classes
        values = np.where(is_unidentified, np.nan, self.select_usable_replicates())
        center = None if self.require_replicates().has_local_refits else self.param_values
        return compute_deviations(values, matrix, center)

    def map_replicates[T](self, statistic: Statistic[T]) -> list[T] | None:
        """Evaluate `statistic` for each usable replicate, or return None if fewer than two are.

        Its weights are the sampling weights, times how often each subject was drawn.
        """
        replicates = self.ensure_replicates()
        if replicates is None or not replicates.has_standard_errors:
            return None
        # One batch of model parameters, from which `take_members` selects a replicate. The
        # resamples are not stored, so `draw_counts` reproduces each from the seed and its index.
        params = self.spec.parameter_names.unpack_params(replicates.values)
        resampler = replicates.resampling.build_resampler(self.dataset)
        indices = np.flatnonzero(replicates.is_usable).tolist()
        values = []
        with open_progress_bar(self.workers.progress, len(indices), "Replicates") as advance:
            for index in indices:
                weights = self.sampling_weights * resampler.draw_counts(index)
                values.append(statistic(params.take_members([index]), weights))
                advance(1)
        return values

    def stack_replicates(self, statistic: Statistic[Array]) -> Array | None:
        """Stack the results of `map_replicates` along a new axis 0."""
        values = self.map_replicates(statistic)
        return None if values is None else np.array(values)

    def tabulate_statistic(self, statistic: Statistic[Array], alpha: float) -> dict[str, Array]:
        """Return `statistic` and its percentile limits as flat columns. The limits may be NaN."""
        estimate = statistic(self.estimate.params, self.sampling_weights)
        distribution = BootstrapDistribution(estimate, self.stack_replicates(statistic))
        return distribution.tabulate_intervals(alpha)

    # The score tests of membership

    @property
    def score_tests(self) -> ScoreTests:
        """The score tests that have already run."""
        return self.inference.score_tests

    def ensure_score_test(self, columns: ColumnIndices) -> ScoreTest:
        """Return the score test that the membership `columns` have no effect, and cache it.

        `columns` are increasing indices in the membership design. The result is (statistic, degrees
        of freedom, minimum standard error), where the last is the standard error that observed
        classes would give. The statistic is NaN in two cases. After `remove_data`, a new test
        cannot run, and its placeholder is not cached. A test of the dropout time is undefined if no
        visit has both dropouts and retained subjects, and that result is cached.
        """
        if columns not in self.score_tests:
            if self.spec.optional_dataset is None:  # The data were removed.
                return ScoreTest(np.nan, len(columns), np.inf)
            test = run_score_test(self.spec, self.estimate.q, columns, self.workers)
            self.score_tests[columns] = test
        return self.score_tests[columns]

    def describe_missing_score_test(self, columns: ColumnIndices) -> Diagnostic:
        """Return the reason for which the score test of `columns` is NaN.

        A cached test did run, but had no dropouts to compare. Any other lacked the data.
        """
        return NO_DROPOUT_WARNING if columns in self.score_tests else NO_DATA_WARNING

    def ensure_standard_tests(self) -> ScoreTests:
        """Run the score tests that results may need once saved or without data, and return all."""
        for columns in list_standard_tests(self.spec):
            self.ensure_score_test(columns)
        return self.score_tests

    def find_withheld_contrasts(self, matrix: Array) -> tuple[Array, list[Diagnostic]]:
        """Find the contrasts whose p-values are withheld, that is reported as NaN.

        Each row of `matrix`, (contrast_count, parameter_count), is a linear combination of the
        reported parameters. It is withheld if it has a nonzero weight on either of these:

        (a) A parameter whose tests reject too often in this model, such as a transition effect that
        depends on few changes of state. `find_unreliable_parameters` yields their masks.

        (b) A membership coefficient whose score test is unavailable. Checking this runs that test.

        Return the mask, (contrast_count,), and the distinct warnings that give the reasons.
        """
        is_used = matrix.any(axis=0)
        is_withheld = np.zeros_like(is_used)
        reasons = []
        for is_unreliable, reason in find_unreliable_parameters(self.spec, self.estimate):
            if is_used @ is_unreliable:
                is_withheld |= is_unreliable
                reasons.append(reason)
        # `column` is an index in the membership design, and `index` one among all parameters.
        membership_indices = np.flatnonzero(self.spec.parameter_names.mask_kinds("membership"))
        for column, index in enumerate(membership_indices):
            if is_used[index] and np.isnan(self.ensure_score_test((column,)).statistic):
                is_withheld[index] = True
                reasons.append(self.describe_missing_score_test((column,)))
        # A boolean matrix product is true where a contrast uses any withheld parameter.
        return (matrix != 0) @ is_withheld, list(dict.fromkeys(reasons))


def bootstrap_fits(
    fits: Sequence[Fit],
    nboot: int | None,
    search: bool | None,
    seed: Seed,
    n_jobs: int | None,
    progress: bool | None,
) -> list[Fit]:
    """Return copies of `fits` with new replicates, all from the same resamples.

    The other arguments are those of `LQHMMResults.bootstrap`, before validation. Fits are grouped
    by the value of their maximum, since loaded fits share no `SharedInference`.
    """
    nboot = validate_replicate_count(nboot)
    full_search = search is not None and validate_flag("search", search)
    shared_seed = validate_seed(seed)
    copies = []
    # One bootstrap serves a whole group.
    for _, members in groupby(fits, _identify_maximum):
        group = list(members)
        first = group[0]
        options = first.estimate.options._replace(nboot=nboot)
        estimates = [replace(fit.estimate, options=options) for fit in group]
        workers = first.configure_workers(n_jobs, progress)
        inference = SharedInference(estimates, first.score_tests, full_search=full_search)
        inference.run_bootstrap(first.spec, workers, shared_seed)
        copies += [Fit(first.spec, estimate, workers, inference) for estimate in estimates]
    return copies


def _identify_maximum(fit: Fit) -> tuple[object, ...]:
    """Return a key that is equal for fits with the same data, likelihood and parameters."""
    return fit.spec, fit.estimate.model, fit.estimate.params.to_matrix().tolist()
