"""Predict the distribution of each row of a `PredictionData` from the responses of its sequence.

In the model, each subject has one latent *class*, and a hidden *state* at each *step* (a discrete
time, from 0). A *component* is the response's density in one class and state, with a location and a
scale. A `Mixture` has weighted components for each row.

The *query* is the data to predict for. Its `rows` are encoded covariates, with a response or NaN. A
*sequence* is a run of one subject's steps, and `rows.chain` is each row's sequence index.
`query.baseline` has each sequence's *membership* variables, which determine its class prior. A
*cell* is one step of one sequence, whether or not it has a row. A `Panel` stores cells step by
step, and its `step_slices` are the cells of each step.

The *evidence* of a cell in a class is the density of its response given the sequence's earlier
responses. Parameters and the arrays computed from them have a leading batch axis of parameter sets.
It has length 1 here, and ``[0]`` removes it.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from .._data.dataset import Dataset
from .._data.newdata import PredictionData
from .._hmm.model import Model
from .._hmm.panel import Panel, build_panel
from .._hmm.parameters import ModelParams
from .._hmm.posterior import ForwardResult, compute_predicted_weights, run_forward_pass
from .._hmm.recursions import run_backward_recursion, sum_by_subject, sum_earlier_cells
from .._typing import Array
from .mixture import Mixture
from .priors import compute_retained_class_priors, encode_membership


class FilteredQuery(NamedTuple):
    """The forward pass over a query.

    Attributes
    ----------
    panel : Panel
        The query's rows, with each sequence as a subject.
    cell_index, subject_index : ndarray of shape (row_count,)
        Where each row of the query is in `panel`.
    sequence_index : ndarray of shape (subject_count,)
        The query's sequence for each subject of `panel`.
    forward_result : ForwardResult
        The filtered states, and `log_evidence`, (1, class_count, cell_count).
    """

    panel: Panel
    cell_index: Array
    subject_index: Array
    sequence_index: Array
    forward_result: ForwardResult


def predict_one_step(
    dataset: Dataset,
    model: Model,
    params: ModelParams,
    query: PredictionData,
    training: Array | None = None,
) -> Mixture:
    """Return each row's distribution given the earlier responses of its sequence.

    The weight of a component is P(class | earlier responses) * P(state | class, earlier responses).
    A forecast cannot know when the subject will drop out, so the class prior is averaged over the
    dropout times of the fitted subjects that were retained up to that row. The mask `training`,
    (subject_count,), selects those subjects from `dataset`. The default is all.
    """
    panel, cell_index, _, _, forward_result = _filter_query(model, params, query)
    # The log-likelihood of the responses before each cell, (class_count, cell_count).
    log_evidence = sum_earlier_cells(forward_result.log_evidence[0], panel.step_slices)
    with np.errstate(divide="ignore"):
        # (class_count, row_count). A prior of 0 becomes -inf, which `softmax` handles.
        log_priors = np.log(compute_retained_class_priors(dataset, model, params, query, training))
    # Bayes' rule gives the class probabilities, (class_count, row_count). The state probabilities
    # and `weights` are (class_count, state_count, row_count), and `from_components` normalizes.
    class_probabilities = softmax(log_priors + log_evidence[:, cell_index], axis=0)
    # "Predicted" means before the cell's own response is used.
    state_probabilities = compute_predicted_weights(forward_result)[0][..., cell_index]
    weights = class_probabilities[:, None] * state_probabilities
    locations, scales = _compute_components(model, params, query)
    if len(locations) == 1:  # The classes share their components.
        weights = weights.sum(axis=0)
    return Mixture.from_components(model, params, locations, scales, weights)


def predict_smoothed(
    dataset: Dataset, model: Model, params: ModelParams, query: PredictionData
) -> Mixture:
    """Return each row's density at point estimates of its class and state.

    The estimates use all the responses of the sequence, and its own dropout time. The class is the
    most probable one. With hidden states, the state is the most probable one at that step, summed
    over the classes (not that of the Viterbi path), which `state_weights` selects as a one-hot
    vector. With a latent AR(1) process, whose states are grid points, `state_weights` are the
    posterior probabilities, so the location and the scale are posterior means. The result has one
    component for each row.
    """
    panel, cell_index, subject_index, sequence_index, forward_result = _filter_query(
        model, params, query
    )
    # Bayes' rule for each subject of `panel`. Logs and probabilities are (class_count,
    # subject_count).
    log_evidence = sum_by_subject(forward_result.log_evidence[0], panel.step_slices)
    design = encode_membership(dataset, model, query.baseline.iloc[sequence_index])
    log_priors = model.membership.compute_log_probabilities(params.membership, design)[0]
    class_probabilities = softmax(log_evidence + log_priors, axis=0)
    # The joint posterior of class and state, (1, class_count, state_count, cell_count). `filtered`
    # is the state probabilities given the class and the responses so far, and `[None]` adds the
    # batch axis.
    occupancy, _ = run_backward_recursion(
        forward_result.filtered, class_probabilities[None], panel.step_slices
    )
    # Sum over the classes. The weights are (state_count, row_count), and sum to 1 in each row.
    state_weights = model.chain.get_point_estimate_weights(occupancy[0].sum(axis=0)[:, cell_index])
    row_classes = class_probabilities.argmax(axis=0)[subject_index]

    def select_component(values: Array) -> Array:
        """Reduce (class_count or 1, state_count, row_count) to (row_count,).

        Average over the states with `state_weights`, and select each row's most probable class.
        """
        class_values = (values * state_weights).sum(axis=1)
        # The modulo gives index 0 if the classes share their values.
        return class_values[row_classes % len(values), range(len(row_classes))]

    locations, scales = map(select_component, _compute_components(model, params, query))
    # The last argument is the weight of the single component.
    return Mixture.from_components(model, params, locations, scales, np.ones(1))


def _compute_components(
    model: Model, params: ModelParams, query: PredictionData
) -> tuple[Array, Array]:
    """Return locations and scales that broadcast to (class_count, state_count, row_count).

    The location is the linear predictor of `rows.design`. The scale depends on the columns of
    `scale_formula`, centered at their training means. The class axis has length 1 if no term varies
    by class.
    """
    rows = query.rows
    locations, scales = model.emission.compute_locations_and_scales(
        params.emission, rows.design, rows.scale_inputs
    )
    return locations[0], scales[0]


def _filter_query(model: Model, params: ModelParams, query: PredictionData) -> FilteredQuery:
    """Run the forward recursion over `query`, without the class priors.

    The recursion needs a `Panel`, which has at most one row in a cell and reorders rows and
    sequences. This builds one, and returns it with the indices that map the query's rows to it. The
    filter is conditional on the class, so each caller can apply its own class prior afterward.
    """
    rows = query.rows
    # Rows without a response may share a cell. A row that has one takes precedence.
    is_missing = np.isnan(rows.y)
    order = is_missing.argsort(kind="stable")
    # One integer for each (sequence, step). `unique` finds the first row of each in `order`.
    cell_keys = rows.chain * (rows.step.max() + 1) + rows.step
    _, first_in_cell = np.unique(cell_keys[order], return_index=True)
    selected_indices = order[first_in_cell]

    # A missing response becomes 0 to keep the arithmetic finite. `ignored_rows` then gives it no
    # effect on the filter.
    selected_rows = rows.replace_response(np.nan_to_num(rows.y)).take_rows(selected_indices)
    # The class prior is not needed, so the membership design and its slopes get no columns.
    no_membership_terms = np.empty((rows.chain.max() + 1, 0))
    # `column_counts` is the numbers of fixed, state and class columns of the design, and
    # `shared_columns` pairs those that vary by both class and state. `row_order` is the index in
    # `selected_rows` of each panel row.
    panel, row_order, sequence_index = build_panel(
        selected_rows, model.layout.column_counts, model.layout.shared_columns, no_membership_terms
    )
    membership = params.membership._replace(slopes=params.membership.slopes[:, :0])
    forward_result = run_forward_pass(
        panel,
        model,
        params._replace(membership=membership),
        ignored_rows=is_missing[selected_indices][row_order],
    )
    # `argsort` inverts the permutation from the panel's subjects to the query's sequences.
    subject_index = sequence_index.argsort()[rows.chain]
    cell_index = panel.locate_cells(subject_index, rows.step)
    return FilteredQuery(panel, cell_index, subject_index, sequence_index, forward_result)
