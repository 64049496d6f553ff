"""Prior probabilities of the classes and states, which use no responses.

Each subject has one latent class, and a hidden state at each *step* (a discrete time, from 0). The
*membership* model gives the class probabilities from a subject's `baseline` variables, which may
include its dropout time. A *profile* is a distinct row of those variables without the dropout time.
A subject is *retained* until its last response.

A `query` has the rows to predict for. A *sequence* is a run of one subject's steps, and
`query.rows.chain` is each row's index in `query.baseline`. Parameters have a leading batch axis of
length 1, which ``[0]`` removes from the results.
"""

import math

import numpy as np
import pandas as pd

from .._data.dataset import Dataset
from .._data.formula.formulas import DROPOUT_TIME
from .._data.newdata import PredictionData
from .._hmm.model import Model
from .._hmm.panel import Panel
from .._hmm.parameters import ModelParams
from .._typing import Array

_MAX_PAIR_COUNT = 2_000_000  # pairs of a covariate profile and a dropout time, in one array
_DROPOUT_TIME_BIN_COUNT = 200  # used if the training data have more pairs than that


def encode_membership(dataset: Dataset, model: Model, baseline: pd.DataFrame) -> Array:
    """Return the membership design of the subjects in `baseline`, (subject_count, slope_count).

    A model with no membership slopes (`slope_count` is 0) gets no columns, and needs no encoder.
    """
    if not model.membership.slope_count:
        return np.empty((len(baseline), 0))
    # Errors name a row as a "subject". Column 0 is the intercept, which the thresholds of the
    # membership model's cumulative logit replace.
    return dataset.membership_encoder.encode_rows(baseline, baseline.index, "subject")[1:].T


def compute_cell_priors(panel: Panel, model: Model, params: ModelParams) -> Array:
    """Compute the joint prior of class and state, given each subject's covariates and dropout time.

    The result has shape (class_count, state_count, cell_count), where a *cell* is one step of one
    subject. `panel.step_slices` has the cells of each step, and `initial_design` has the covariates
    of the first state.

    It is the class prior times the initial state probabilities, propagated through each step's
    transitions. The cells are in the panel's order: by step, and then by subject.
    """
    # (1, class_count, 1, subject_count), with a new axis for the states.
    class_priors = np.exp(model.membership.compute_log_priors(params.membership, panel))[:, :, None]
    step_priors = [
        class_priors * model.chain.compute_initial_probabilities(params.chain, panel.initial_design)
    ]
    # What the transition into each cell depends on: its covariates or, in continuous time, the time
    # gap. The shape is (input_count, cell_count).
    transition_inputs = panel.transition_inputs
    for step, cells in enumerate(panel.step_slices[1:], 1):
        # Subjects are sorted by decreasing length, so those that reach this step come first.
        retained = step_priors[-1][..., : cells.stop - cells.start]
        inputs = transition_inputs[:, cells]
        step_priors.append(model.chain.propagate_states(params.chain, retained, inputs, step))
    return np.concatenate(step_priors, axis=-1)[0]


def compute_retained_class_priors(
    dataset: Dataset,
    model: Model,
    params: ModelParams,
    query: PredictionData,
    training: Array | None,
) -> Array:
    """Compute each row's class prior, given only that its subject is retained up to that row.

    The prior is averaged over the dropout times of the `training` subjects that were retained as
    long. The result has shape (class_count, row_count).

    `training` is a mask of the fitted subjects, or None for all. A forecast needs this prior
    because the subject's own dropout time is still unknown.
    """

    def compute_priors(baseline: pd.DataFrame) -> Array:
        """Return the class probabilities of `baseline`, (class_count, len(baseline))."""
        design = encode_membership(dataset, model, baseline)
        return np.exp(model.membership.compute_log_probabilities(params.membership, design)[0])

    # A prior that does not depend on the dropout time needs no averaging.
    if not (model.membership.slope_count and dataset.model_frame.formulas.uses_dropout_time):
        return compute_priors(query.baseline)[:, query.rows.chain]
    # There is one distribution over `times` for each duration of retention, since a subject that is
    # still observed later cannot have dropped out earlier. `row_distributions` says which one
    # applies to each row.
    times, time_probabilities, row_distributions = _estimate_dropout_times(dataset, query, training)
    profiles, profile_index = _find_distinct_profiles(query.baseline)
    row_profiles = profile_index[query.rows.chain]

    # Evaluate every pair of a profile and a dropout time, in chunks of profiles to limit memory.
    priors = np.empty((model.class_count, len(row_profiles)))
    chunk_size = max(1, _MAX_PAIR_COUNT // len(times))
    for start in range(0, len(profiles), chunk_size):
        chunk = np.arange(len(profiles))[start : start + chunk_size]
        pairs = profiles.iloc[chunk.repeat(len(times))].reset_index(drop=True)
        pairs[DROPOUT_TIME] = np.tile(times, len(chunk))
        pair_priors = compute_priors(pairs).reshape(model.class_count, len(chunk), len(times))
        mean_priors = pair_priors @ time_probabilities.T  # (class, profile, duration)
        # For each row whose profile is in this chunk, select that profile and the row's duration.
        is_in_chunk = row_profiles // chunk_size == start // chunk_size
        chunk_profiles: Array = row_profiles[is_in_chunk] - start
        priors[:, is_in_chunk] = mean_priors[:, chunk_profiles, row_distributions[is_in_chunk]]
    return priors


def _estimate_dropout_times(
    dataset: Dataset, query: PredictionData, training: Array | None
) -> tuple[Array, Array, Array]:
    """Estimate the distribution of the dropout time among the subjects retained for each duration.

    A *duration* is the steps, or the time, from the start of a sequence to a response. It differs
    from the dropout time if the user supplied that. Only the `training` subjects count.

    Returns
    -------
    times : ndarray of shape (time_count,)
        The distinct dropout times or, if there are too many, the mean time of each bin of them.
    probabilities : ndarray of shape (duration_count, time_count)
        Their weighted proportions among the subjects that reached at least each duration.
    row_distributions : ndarray of shape (row_count,)
        The row of `probabilities` for each row of `query`. Beyond the longest duration, it is the
        last.
    """
    subjects = slice(None) if training is None else training
    subject_times = dataset.baseline[DROPOUT_TIME].iloc[subjects]
    time_index, times = pd.factorize(subject_times, sort=True)
    if len(times) > _DROPOUT_TIME_BIN_COUNT:
        profiles, _ = _find_distinct_profiles(dataset.baseline)
        if len(times) * len(profiles) > _MAX_PAIR_COUNT:
            # Bins with about equally many distinct times.
            time_index = time_index * _DROPOUT_TIME_BIN_COUNT // len(times)
            times = pd.Index(subject_times.groupby(time_index).mean())

    time_grid = dataset.study.time_grid
    # The study's default dropout times are the durations to each subject's last response.
    subject_durations = dataset.study.dropout_times[: dataset.panel.subject_count][subjects]
    durations = np.unique(subject_durations)
    # In continuous time every subject may have its own duration, so keep every stride-th one.
    stride = math.ceil(len(durations) * len(times) / _MAX_PAIR_COUNT)
    durations = time_grid.subsample_durations(durations, stride)
    # Round each subject's duration down to one that was kept.
    duration_index = durations.searchsorted(subject_durations, side="right") - 1

    weights = dataset.panel.weights
    counts = np.zeros((len(durations), len(times)))
    np.add.at(counts, (duration_index, time_index), 1 if weights is None else weights[subjects])
    # A reverse cumulative sum counts the subjects with each duration or a longer one.
    retained_counts = counts[::-1].cumsum(axis=0)[::-1]
    probabilities = retained_counts / retained_counts.sum(axis=1, keepdims=True)

    # The duration that a subject would have if its last response were that row.
    row_durations = time_grid.compute_row_durations(query.rows)
    # The first duration at or above each row's. Omitting the last one caps the index there.
    return np.array(list(times)), probabilities, durations[:-1].searchsorted(row_durations)


def _find_distinct_profiles(baseline: pd.DataFrame) -> tuple[pd.DataFrame, Array]:
    """Return the distinct rows of `baseline` without the dropout time, and each subject's index.

    The index is (subject_count,). Subjects with one profile share their priors, which are then
    computed once.
    """
    covariates = baseline.drop(columns=DROPOUT_TIME, errors="ignore")
    codes = [pd.factorize(column)[0] for _, column in covariates.items()]
    # Without covariates, a constant code gives all subjects one profile.
    _, first_rows, profile_index = np.unique(
        codes or np.zeros((1, len(baseline))), axis=1, return_index=True, return_inverse=True
    )
    return covariates.iloc[first_rows], profile_index
