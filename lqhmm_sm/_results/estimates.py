"""Label the states, the classes and the transition probabilities of a fit.

States and classes are numbered from 1. For a latent AR(1) process, the "states" are five *bands*,
which are intervals of its values. `band_count` counts the bands, or else the hidden states.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._diagnostics import Diagnostic, emit_warnings
from .._hmm.parameters import ModelParams
from .._inference.distribution import BootstrapDistribution
from .._inference.fit import Fit
from .._population.covariate_arguments import compute_mean_transition_terms
from .._typing import Array
from .._validation import validate_probability


def build_state_index(fit: Fit, name: str = "state") -> pd.Index:
    """Return the numbers of the states, as an index called `name`."""
    return pd.RangeIndex(1, fit.spec.model.band_count + 1, name=name)


def build_class_index(fit: Fit) -> pd.Index:
    """Return the numbers of the dropout classes."""
    return pd.RangeIndex(1, fit.spec.model.class_count + 1, name="dropout_class")


def label_transition_matrices(fit: Fit, matrices: Array) -> dict[int, pd.DataFrame]:
    """Map each class to its matrix in `matrices`, (class_count or 1, state_count, state_count).

    If the classes share one matrix, the modulo gives it to each of them.
    """
    return {
        number: pd.DataFrame(
            matrices[(number - 1) % len(matrices)],
            build_state_index(fit, "from"),
            build_state_index(fit, "to"),
        )
        for number in build_class_index(fit)
    }


def tabulate_transition_probs(
    fit: Fit, steps: float, at: Mapping[str, Any] | None, alpha: float
) -> pd.DataFrame:
    """Return the table of `LQHMMResults.transition_probs`.

    The intervals use only the replicates' parameters, so they are available after `remove_data`.

    It has the estimate and the limits at level 1 - `alpha` for each (class, from, to), over a
    horizon of `steps`. `at` sets covariates of the transitions, which default to their means.
    """
    model = fit.estimate.model
    alpha = validate_probability("alpha", alpha)
    # An integer number of steps, or in continuous time any nonnegative length of time.
    steps = model.chain.validate_horizon(steps)
    terms = np.zeros((model.chain.transition_term_count, 1))  # The design is centered at its means.
    if at is not None:
        diagnostics: list[Diagnostic] = []
        terms = compute_mean_transition_terms(fit.dataset, at, diagnostics)
        emit_warnings(diagnostics)
    index = pd.MultiIndex.from_product(
        [build_class_index(fit), build_state_index(fit, "from"), build_state_index(fit, "to")]
    )

    def compute_probabilities(params: ModelParams) -> Array:
        """Return the probabilities, (batch_size, class_count, band_count, band_count)."""
        matrices = model.chain.compute_horizon_matrices(params.chain, steps, terms)
        # Repeat a matrix that the classes share.
        return np.broadcast_to(matrices, (params.batch_size, *index.levshape))

    estimate = compute_probabilities(fit.estimate.params)
    # Without at least two successful refits (`has_standard_errors`), the limits are NaN.
    distribution = BootstrapDistribution(estimate, None)
    replicates = fit.ensure_replicates()
    if replicates is not None and replicates.has_standard_errors:
        # Convert the flat vectors of reported parameters to one batch of model parameters.
        replicate_params = fit.spec.parameter_names.unpack_params(fit.select_usable_replicates())
        sizes = _compute_effective_sizes(fit, replicates.effective_sizes, steps)
        distribution = BootstrapDistribution(
            estimate,
            compute_probabilities(replicate_params),
            # "auto" is here a percentile interval that is widened for rare transitions. Replicates
            # from files of format 1 (`has_local_refits`) keep plain percentile intervals.
            "percentile" if replicates.has_local_refits else "auto",
            effective_sizes=np.resize(sizes, len(index)),  # repeated for classes that share them
        )
    return pd.DataFrame(distribution.tabulate_intervals(alpha), index)


def _compute_effective_sizes(fit: Fit, parameter_sizes: Array, steps: float) -> Array | float:
    """Return the effective sample size of each transition probability over `steps` steps.

    An *effective sample size* is the number of binomial trials that would be as informative. It
    widens the interval of a rare transition, which resampling alone makes too narrow. It is the
    one-step size (in continuous time, the time at risk) divided by `steps`: a rare one-step
    probability p becomes about ``steps * p``, but still depends on the same ``size * p`` events. An
    entry with no one-step parameter conservatively takes the smallest size of its row.

    `parameter_sizes` has the one-step size of each reported parameter. The result is (class_count
    or 1, state_count, state_count), with NaN for a probability that is 0 or 1 by construction. It
    is a single NaN if none is estimated from counts, as for a latent AR(1) process.
    """
    is_reachable = fit.estimate.model.chain.find_reachable_states(steps)
    # A transition is possible within `steps`, and is not the only possible one in its row.
    is_uncertain = is_reachable & (is_reachable.sum(axis=1, keepdims=True) > 1)
    if not steps or not is_uncertain.any():
        return np.nan
    # Arrange the sizes as matrices, with NaN in the entries that are not parameters.
    sizes = fit.spec.parameter_names.to_transition_matrices(parameter_sizes)
    row_minima = np.fmin.reduce(sizes, axis=2, keepdims=True)
    sizes = np.where(np.isnan(sizes), row_minima, sizes)
    return np.where(is_uncertain, sizes / steps, np.nan)
