"""Reorder, copy and match the states and classes of one parameter set.

Terms. *Labels* are the numbers of the states and classes. Parameter arrays have a leading batch
axis, here usually of length 1, which index 0 drops. The model's *components* are the emission (the
response given the latent values), the chain (the latent process) and the class membership; a
`record` is one component's parameters. Membership is an ordered logit, whose *slopes* are the
effects of covariates; it has the same likelihood when the classes are reversed and the signs
changed. `state_indices` and `class_indices`, (column_count, state_count or class_count), locate the
coefficients that vary by state and by class. The order of the states has a meaning
(`has_ordered_states`) if transitions or effects refer to higher and lower states.
"""

from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._hmm.model import AR1Model, MarkovModel, Model
from .._hmm.parameters import MarkovParams, MembershipParams, ModelParams
from .._typing import Array
from .records import MarkovSolution, ModelSolution


def take_states(model: MarkovModel, params: MarkovParams, sources: Array) -> MarkovSolution:
    """Make state j a copy of state ``sources[j]``.

    The likelihood is unchanged, unless a state is omitted or the order of the states matters.
    """
    params = model.map_components(
        lambda component, record: component.take_states(record, sources), params
    )
    return ModelSolution(model.replace_counts(len(sources), model.class_count), params)


def take_classes[ModelType: Model, Params: ModelParams](
    model: ModelType, params: Params, sources: Array, membership: MembershipParams
) -> ModelSolution[ModelType, Params]:
    """Make class j a copy of class ``sources[j]``, with the new parameters `membership`.

    A class may be omitted or repeated. The caller supplies `membership`, because the new thresholds
    depend on whether the classes were permuted, split or merged.
    """
    emission = model.emission.take_classes(params.emission, sources)
    chain = model.chain.take_classes(params.chain, sources)
    model = model.replace_counts(model.state_count, len(sources))
    return ModelSolution(model, type(params)(emission, chain, membership))


def split_class(
    model: MarkovModel, params: MarkovParams, index: int, fraction: float
) -> MarkovSolution:
    """Replace class `index` by two copies, which divide its probability at `fraction`."""
    sources = np.insert(np.arange(model.class_count), index, index)
    membership = model.membership.split_class(params.membership, index, fraction)
    return take_classes(model, params, sources, membership)


def embed_params(
    model: MarkovModel, params: MarkovParams, larger_model: MarkovModel
) -> MarkovParams:
    """Return parameters of `larger_model` that have the same likelihood as `params`.

    Added states are copies that divide their source's probability, or are never entered if the
    order matters. Classes are added by splitting the first one into equal halves.
    """
    if model.state_count < larger_model.state_count:
        # `sources` has the old state that each state copies. `take_states` extends the emission,
        # and its chain is then replaced.
        sources, chain = model.chain.extend_states(params.chain, larger_model.state_count)
        model, params = take_states(model, params, sources)
        params = params._replace(chain=chain)
    while model.class_count < larger_model.class_count:
        model, params = split_class(model, params, 0, 0.5)
    return params


def reorder_classes[Params: ModelParams](model: Model, params: Params, order: Array) -> Params:
    """Permute the classes. With membership covariates, only a reversal keeps the likelihood."""
    # The identity permutation needs no copy.
    if (np.diff(order) == 1).all():
        return params
    membership = model.membership.reorder_classes(params.membership, order)
    return take_classes(model, params, order, membership).params


def canonicalize_labels(
    model: Model, params: ModelParams[Any, Any], slope_index: int
) -> ModelParams:
    """Put the classes and states of `params`, in the user's units, in the reported order.

    States increase in their first coefficient, unless the model gives their order a meaning.
    """
    class_order = _compute_class_keys(model, params, slope_index).argsort(kind="stable")
    params = reorder_classes(model, params, class_order)
    if not isinstance(model, MarkovModel):
        return params
    params = canonicalize_params(model, params)
    state_indices = model.layout.state_indices
    if not state_indices.size or model.chain.has_ordered_states:
        return params
    state_order = params.emission.coef[0, state_indices[0]].argsort(kind="stable")
    return take_states(model, params, state_order).params


def _compute_class_keys(model: Model, params: ModelParams[Any, Any], slope_index: int) -> Array:
    """Return the values in which the reported classes increase, (class_count or 1,).

    With membership slopes, only a reversal of the classes keeps the likelihood. It negates the
    slopes, and is applied if slope `slope_index` is positive. Otherwise the key is the first of
    these that varies by class: the first coefficient, an AR(1) process's initial mean plus drift,
    the tendency to remain in a state, and the expected first coefficient of the initial state.
    """
    layout = model.layout
    coef = params.emission.coef[0]
    indices = np.arange(model.class_count)
    if model.membership.slope_count:
        return -indices if params.membership.slopes[0, slope_index] > 0 else indices
    if layout.class_indices.size:
        return coef[layout.class_indices[0]]
    if isinstance(model, AR1Model):
        return (params.chain.drift + params.chain.initial_mean)[0]
    if model.chain.class_transitions:  # each class has its own transition matrix
        # The probabilities (or rates) of leaving each state, summed over the states.
        return -model.chain.compute_exit_rates(params.chain)[0].sum(axis=1)
    if model.chain.class_initial:  # each class has its own initial distribution
        return params.chain.initial[0] @ coef[layout.state_indices[0]]
    return indices


def canonicalize_params(model: MarkovModel, params: MarkovParams) -> MarkovParams:
    """Apply the reference coding, and sort the density's components, in a batch.

    The likelihood identifies neither.

    A column that varies by both state and class is identified only in their sum, so *reference
    coding* sets the first class's coefficient to 0 and moves its value to the states. The
    components here are those of a mixture density, whose parameters are `shape`.
    """
    coef = model.layout.apply_reference_coding(params.emission.coef)
    shape = model.density.sort_shape(params.emission.shape)
    return params._replace(emission=params.emission._replace(coef=coef, shape=shape))


def match_labels(
    model: MarkovModel, params: MarkovParams, state_similarity: Array, class_similarity: Array
) -> tuple[MarkovParams, float]:
    """Relabel `params` to match a reference, and return the lowest similarity of a matched pair.

    Each similarity matrix has a row for each label of the reference, and a column for each label
    of `params`. States whose order has a meaning keep it.

    The permutation maximizes the total similarity. With membership slopes, only the identity and
    the reversal of the classes are considered.
    """
    state_order = np.arange(model.state_count)
    if not model.chain.has_ordered_states:
        state_order = linear_sum_assignment(-state_similarity)[1]
        params = take_states(model, params, state_order).params
    class_order = np.arange(model.class_count)
    if not model.membership.slope_count:
        class_order = linear_sum_assignment(-class_similarity)[1]
    # The traces are the total similarities of the reversed and of the unchanged order.
    elif class_similarity[:, ::-1].trace() > class_similarity.trace():
        class_order = class_order[::-1]
    min_similarity = min(
        *state_similarity[:, state_order].diagonal(), *class_similarity[:, class_order].diagonal()
    )
    return reorder_classes(model, params, class_order), min_similarity
