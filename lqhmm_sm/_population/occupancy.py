"""The proportion of each group in each latent state at each visit."""

import numpy as np
import pandas as pd

from .._hmm.parameters import ModelParams
from .._inference.distribution import BootstrapDistribution
from .._typing import Array
from .analysis import Analysis


def tabulate_occupancy(analysis: Analysis, alpha: float) -> pd.DataFrame:
    """Return the table of `LQHMMResults.occupancy`, which is model-based.

    It has a row for each group, visit and reported state, with the estimate and its bootstrap
    interval at level 1 - `alpha`. The estimate is the weighted mean of the subjects' posterior
    state probabilities, with no inverse-probability correction for dropout. A reported state is a
    hidden state, or a quintile of a latent AR(1) process.
    """
    estimator = analysis.estimator
    fit = estimator.fit
    status = estimator.status

    def compute_proportions(params: ModelParams, sampling_weights: Array) -> Array:
        """Return one resample's proportions, (group_count, step_count, state_count).

        `sampling_weights`, (subject_count,), are the user's weights times the resampling counts. A
        step is the index of a visit, and `is_counted` marks the subjects in the population at each.
        """
        counts = sampling_weights / fit.sampling_weights
        # The visit weights are the sampling weights, corrected for any censoring.
        weights = estimator.weight_model.estimate_weights(counts[:, None])
        visit_totals = []
        # `states` is (state_count, subject_count), and its sums (group_count, state_count, 1).
        for step, states in enumerate(estimator.imputer.iterate_occupancy(params)):
            visit_weights = weights.get_visit_weights(step, slice(None))
            visit_totals.append(
                status.sum_by_group(states * status.is_counted[step], visit_weights)
            )
        totals = np.stack(visit_totals, axis=1)[..., 0]
        with np.errstate(invalid="ignore"):  # A resample may lack a group.
            return totals / totals.sum(axis=2, keepdims=True)

    estimate = compute_proportions(fit.estimate.params, fit.sampling_weights)
    # This calls the function with each bootstrap replicate, and stacks the results on axis 0.
    if (replicates := fit.stack_replicates(compute_proportions)) is not None:
        # A group with fewer than two resampling units (clusters, or else subjects) has no interval.
        replicates[:, analysis.bootstrap.unit_counts < 2] = np.nan
    states = range(1, estimate.shape[2] + 1)
    index = estimator.estimand.groups.build_index(visit=fit.dataset.study.visits, state=states)
    columns = BootstrapDistribution(estimate, replicates).tabulate_intervals(alpha)
    is_reported = np.broadcast_to(fit.dataset.study.is_reported[:, None], estimate.shape)
    return pd.DataFrame(columns, index)[is_reported.ravel()]
