"""An ordered effect of covariates on the transitions, without a matrix for each cell.

With the linear predictor eta and centered state scores k, the transition from h to k has
probability ``Q[h, k] * exp(k * eta) / Z[h]``, where Z normalizes the row. The exponential depends
only on the cell entered, and Z only on the cell left. Both therefore become factors of those cells'
densities, and the recursions run on the baseline Q alone.

Terms. A *cell* is one step in one subject's sequence of latent states, and a class is a latent
group of subjects. The *batch* axis indexes parameter sets that are processed together, such as
starts or resamples. `panel.incoming_design`, (term_count, cell_count), has the covariates (*terms*)
of the transition into each cell, and zeros at a first step. `panel.outgoing_design` has an
indicator of a transition out of each cell, and then that transition's terms.
"""

import numpy as np

from .._typing import Array
from .multinomial_logit import LogitStatistics
from .panel import Panel
from .recursions import OrderedEffectFactors


def factorize_ordered_effect(
    baseline: Array, effects: Array, state_scores: Array, panel: Panel
) -> OrderedEffectFactors:
    """Return each cell's factors, in the precision of `baseline`.

    `baseline` is (batch_size, class_count or 1, state_count, state_count), and `effects` are
    (batch_size, term_count). Against overflow, the maximum over k of a cell's outgoing k * eta is
    subtracted from both of its exponents, and so cancels between the exponential and Z.

    `state_scores` are the k, (state_count,). They are symmetric about 0, so that maximum is
    ``|eta|`` times the last one. The result has the total log factor, its incoming part, the
    outgoing exponential and Z, each by state and cell, and then `baseline` and `state_scores`.
    """
    effects = effects.astype(baseline.dtype)
    state_scores = state_scores.astype(baseline.dtype)
    # The rows are the incoming eta, the maximum of the outgoing k * eta, and the outgoing eta.
    predictors = np.empty((len(effects), 1, 3, panel.cell_count), baseline.dtype)
    predictors[:, 0, 0] = np.dot(effects, panel.incoming_design)
    predictors[:, 0, 2] = np.dot(effects, panel.outgoing_design[1:])
    predictors[:, 0, 1] = np.abs(predictors[:, 0, 2]) * state_scores[-1]

    # Each state's row is (k, -1), reversed for the outgoing pair of `predictors`, so the two
    # products are k * eta minus that maximum.
    loadings = np.stack([state_scores, np.full_like(state_scores, -1)], axis=1)
    log_incoming = loadings @ predictors[:, :, :2]
    log_outgoing = loadings[:, ::-1].copy() @ predictors[:, :, 1:]
    outgoing = np.exp(log_outgoing)
    normalizers = baseline @ outgoing
    log_factors = log_incoming - np.log(normalizers)
    return OrderedEffectFactors(
        log_factors, log_incoming, outgoing, normalizers, baseline, state_scores
    )


def collect_ordered_statistics(
    factors: OrderedEffectFactors, cell_weights: Array, panel: Panel
) -> LogitStatistics:
    """Return what `MultinomialLogit.collect_statistics` would, from the cells' posterior alone.

    `cell_weights` are (batch_size, class_count or 1, state_count, cell_count). The gradient is the
    sum of v * (k - E[k]) over transitions with terms v, and the curvature that of v v' * Var[k].

    The four results are the fitted transition counts, the curvature between log Q and the effects,
    that gradient and that curvature. The expectations are over the destination k, given the origin
    h.
    """
    # `outgoing` is exp(k * eta) of the transition out of each cell, `normalizers` is Z on the same
    # scale, and `scores` are the k.
    _, _, outgoing, normalizers, baseline, scores = factors
    batch_size, _, state_count, cell_count = cell_weights.shape
    # The first row of the outgoing design indicates a transition, and the others are its terms.
    products = outgoing[:, :, None] * panel.outgoing_design[:, None]
    products = products.reshape(batch_size, 1, -1, cell_count)

    def sum_by_transition(weights: Array, columns: Array) -> Array:
        """Sum ``weights[h] * Q[h, k] * columns[term, k]`` over cells, to give (..., h, k, term)."""
        sums = (weights @ columns.mT).reshape(*baseline.shape[:3], -1, state_count)
        return sums.mT * baseline[..., None].astype(float)

    # P(h -> k) is Q[h, k] * outgoing[k] / normalizers[h].
    weights = cell_weights / normalizers
    fitted_sums = sum_by_transition(weights, products)
    # Var[k] = E[k**2] - E[k]**2, summed over the classes and the origins of each cell.
    unnormalized_moment = (baseline * scores**2) @ outgoing
    variances = np.einsum("bghc,bghc->bc", weights, unnormalized_moment)
    unnormalized_moment = (baseline * scores) @ outgoing
    weights *= unnormalized_moment
    weights /= normalizers  # the weights now include E[k]
    variances -= np.einsum("bghc,bghc->bc", weights, unnormalized_moment)

    # Index 0 of the last axis is the indicator's, which gives counts. The others are the terms'.
    fitted_scores = fitted_sums[..., 1:] * scores[:, None]
    observed_scores = (scores @ (cell_weights @ panel.incoming_design.T)).sum(axis=1)
    terms = panel.outgoing_design[1:]
    return LogitStatistics(
        fitted_sums[..., 0],
        fitted_scores - sum_by_transition(weights, products[:, :, state_count:]),
        observed_scores - fitted_scores.sum(axis=(1, 2, 3)),
        ((variances[:, None] * terms) @ terms.T).astype(float),
    )
