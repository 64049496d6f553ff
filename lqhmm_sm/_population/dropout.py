"""The models of dropout and of intermittent missingness, which weight the augmentation.

The *augmentation* is the inverse-probability correction of the doubly robust estimate.

Terms. A *step* is the index of a visit, and the *target* is the visit whose distribution is
estimated. An *origin* is a visit up to the target, from whose earlier responses the target is
forecast. A subject is *retained* up to its last response, and a *gap* is a missed visit before
that. A *row* belongs to the dropout model's risk set, and an *input row* to the user's data. A
*period* is a time interval with its own intercept in a logistic hazard model. A *batch* is a set of
bootstrap resamples, with one column each; the first determines the forecasts. A *ranked* dropout
counts as below or above all responses, and is not imputed. A *normal score* is the normal quantile
of a response's rank. The masks of `status` are (step_count, subject_count), and `is_augmented`
marks the subjects who take part in the augmentation at each visit.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._typing import Array
from .hazards import (
    RiskSet,
    compute_min_probability,
    estimate_hazards,
    fit_normal_scores,
    standardize_responses,
)
from .numerics import divide_or_zero, split_indices
from .status import VisitStatus

#: Prior SDs of the slopes on the normal scores of the last, previous and first responses, and on
#: the last response itself.
_RESPONSE_PRIOR_SDS = (2.5, 1.0, 1.0, 1.0)
_COVARIATE_PRIOR_SD = 0.5  # of the slope on a standardized covariate
_MAX_STANDARD_SCORE = 4.0  # at which a standardized covariate is clipped
_MAX_TARGET_BLOCKS = 12  # separate fits, where the population changes between visits


class AugmentationWeights(NamedTuple):
    """How many missing responses each subject represents, in each resample.

    Attributes
    ----------
    model : DropoutHazardModel
    dropout_odds : list of (row_count, batch_size)
        For each block of target visits, 1 / P - 1 after each row of the model's risk set, where P
        is the probability of retention. It stays constant once the subject drops out.
    gap_odds : (attendance_row_count + 1, batch_size)
        1 / r - 1, where r is the probability of attending. The last row is 0.
    max_hazards : (subject_count,)
        Each subject's highest dropout hazard in the first resample.
    """

    model: DropoutHazardModel
    dropout_odds: list[Array]
    gap_odds: Array
    max_hazards: Array

    def get_dropout_odds(self, step: int, subject: Array, origin_steps: Array) -> Array:
        """Return the odds against retention up to each of `origin_steps`, for the target `step`.

        The result has the shape (len(subject), len(origin_steps), batch_size).

        The odds up to a visit are those after the subject's last row before it (`last_rows`), in
        the fit that serves the target (`target_blocks`).
        """
        rows = self.model.last_rows[np.ix_(origin_steps, subject)].T
        return self.dropout_odds[self.model.target_blocks[step]][rows]

    def get_gap_odds(self, step: int, subject: Array) -> Array:
        """Return the odds of missing `step` and returning later, (len(subject), batch_size)."""
        # A row of -1, for a subject not at risk of a gap, selects the last row, which is 0.
        return self.gap_odds[self.model.attendance_rows[step, subject]]

    def compute_increments(self) -> tuple[Array, Array]:
        """Return the increases in the first resample's dropout odds, which weight the forecasts.

        Returns
        -------
        entry_increments : (subject_count,)
            The odds of having no response at all.
        row_increments : (panel_row_count,)
            The increase after each response that the imputation model is fitted to.
        """
        model = self.model
        rows = np.arange(len(model.next_steps))
        # Each row takes the fit that serves its next visit. The row before a response is the same
        # subject's, and the odds before an entry are 0.
        blocks = model.target_blocks[model.next_steps.clip(max=len(model.target_blocks) - 1)]
        odds = np.array([block_odds[:, 0] for block_odds in self.dropout_odds])
        current_odds: Array = odds[blocks, rows]
        previous_odds: Array = odds[blocks, rows - 1]
        # Consecutive rows can take different fits, so a difference can be negative, which a weight
        # must not be.
        increments = (current_odds - previous_odds * ~model.is_entry).clip(0)
        return increments[model.is_entry], increments[model.panel_rows]


class DropoutHazardModel:
    """The hazard that a response is the subject's last, given its history.

    Attributes
    ----------
    status : VisitStatus
    risk_set : RiskSet
        Sorted by subject and time. Each subject has a row for its entry, whose event is having no
        response at all, and a row for each response.
    prior_sds : (feature_count,)
    is_entry : (row_count,)
    next_steps : (row_count,)
        The first visit after each row.
    response_rows : (step_count, subject_count)
        The row that has the response at each visit, or -1.
    panel_rows : (panel_row_count,)
        The row of each response that the imputation model is fitted to.
    min_probability : float
        The floor on a probability of retention or attendance, for a group of average size.
    """

    def __init__(self, status: VisitStatus, covariates: Array) -> None:
        """Build the risk set. `covariates`, (subject_count, k), are the baseline values."""
        dataset = status.dataset
        study = dataset.study
        subject_count = len(study)
        # `study.response_rows` are the input rows with a response. Scaled times are in units of
        # one typical interval between visits, so an entry at -1 precedes them.
        has_value = ~np.isnan(dataset.y[study.response_rows])
        observed_rows = study.response_rows[has_value]
        input_rows = np.r_[np.full(subject_count, -1), observed_rows]
        subject = np.append(range(subject_count), study.subject[observed_rows])
        times = np.r_[np.full(subject_count, -1), study.scaled_response_times[has_value]]
        # `first_step` is a subject's first visit under observation, and `matches.next_steps` the
        # first visit after each response.
        entry_steps = study.follow_up_intervals.first_step
        next_steps = np.r_[entry_steps, study.matches.next_steps[has_value]]
        order = np.lexsort((times, subject))
        input_rows = input_rows[order]
        subject = subject[order]
        is_entry = input_rows < 0

        # An excluded subject, with the index -1, has a weight of 0, so any valid group serves.
        group = status.estimand.group_index.clip(0)
        covariates = _standardize_covariates(covariates, group)[subject]
        response_features = _build_response_features(dataset.y[input_rows], is_entry)
        features = [response_features, covariates * ~is_entry[:, None]]
        # The event is that a row is its subject's last: the next row is another subject's entry.
        is_last = np.r_[is_entry[1:], True]
        if (is_entry & is_last).any():  # Having no response at all gets its own slopes.
            features.append(covariates * is_entry[:, None])
        # Period 0 is that of the entries.
        period = times[order].round().astype(np.intp) + 1
        self.risk_set = RiskSet(subject, group[subject], period, np.hstack(features), is_last)
        self.prior_sds = np.full(self.risk_set.features.shape[1], _COVARIATE_PRIOR_SD)
        self.prior_sds[: len(_RESPONSE_PRIOR_SDS)] = _RESPONSE_PRIOR_SDS
        self.min_probability = compute_min_probability(np.mean(list(map(len, status.members))))
        self.status = status
        self.is_entry = is_entry
        self.next_steps = next_steps[order]

        row_of_input = np.full(len(dataset.y), -1, np.int32)
        row_of_input[input_rows[~is_entry]] = np.flatnonzero(~is_entry)
        self.panel_rows = row_of_input[dataset.input_rows]
        # `matches` pairs each visit with the input rows whose responses count for it.
        matches = study.matches
        self.response_rows = np.full(status.responses.shape, -1, np.int32)
        self.response_rows[matches.steps, study.subject[matches.rows]] = row_of_input[matches.rows]

    @cached_property
    def last_rows(self) -> Array:
        """The last row before each visit, (step_count, subject_count)."""
        step_count, subject_count = self.response_rows.shape
        # An entry precedes every visit. Rows are sorted by time, so the latest has the largest
        # index.
        steps = np.where(self.is_entry, 0, self.next_steps)
        # The extra step collects the rows after the last visit, and is discarded. The running
        # maximum carries each row forward to the later visits.
        last_rows = np.zeros((step_count + 1, subject_count), np.int32)
        np.maximum.at(last_rows, (steps, self.risk_set.subject), np.arange(len(steps)))
        return np.maximum.accumulate(last_rows[:-1])

    @cached_property
    def target_blocks(self) -> Array:
        """The index of the fit that serves each target visit, (step_count,).

        Under deaths, exits and late entry, the hazard is fitted among the subjects who count at the
        target. Neighboring visits share a fit in long studies, so that the run time is linear
        in the number of visits. The visits that share a fit are a *block*.
        """
        is_augmented = self.status.is_augmented
        step_count = len(is_augmented)
        is_constant = (is_augmented == is_augmented[0]).all()
        block_count = 1 if is_constant else min(step_count, _MAX_TARGET_BLOCKS)
        return np.arange(step_count) * block_count // step_count

    @cached_property
    def _following_rows(self) -> Array:
        """The first row after each visit, (step_count, subject_count), or -1 if there is none.

        It follows the visit's own response, or else the last row before it. `has_event` marks a
        subject's last row.
        """
        latest_rows = np.maximum(self.last_rows, self.response_rows)
        is_last: Array = self.risk_set.has_event[latest_rows]
        return np.where(is_last, -1, latest_rows + 1)

    @cached_property
    def attendance_rows(self) -> Array:
        """Each visit's row in the model of gaps, or -1, (step_count, subject_count).

        That model covers the subjects who are observed later, at visits that some of them missed.

        An absence with no later response is a dropout, and a visit that no subject missed has odds
        of 0, so neither needs a row.
        """
        status = self.status
        is_at_risk = (status.is_observed | status.is_imputed) & (self._following_rows >= 0)
        is_at_risk &= (is_at_risk & status.is_imputed).any(axis=1, keepdims=True)
        row_numbers = is_at_risk.cumsum(dtype=np.int32).reshape(is_at_risk.shape) - 1
        return np.where(is_at_risk, row_numbers, -1)

    def estimate_weights(
        self, weights: Array, follow_up_factors: Array | None
    ) -> AugmentationWeights:
        """Fit the models of dropout and of gaps to each resample.

        Parameters
        ----------
        weights : (subject_count, batch_size)
        follow_up_factors : (step_count, subject_count, batch_size) or None
            Multipliers of `weights` that allow for censoring.
        """

        def get_row_weights(step: Array, subject: Array) -> Array:
            """Return the weight of each pair of `step` and `subject`, (row_count, batch_size)."""
            row_weights = weights[subject] * self.status.is_augmented[step, subject, None]
            if follow_up_factors is not None:
                row_weights *= follow_up_factors[step, subject]
            return row_weights

        dropout_odds = []
        max_hazards = np.zeros(len(weights))
        for block in range(self.target_blocks[-1] + 1):
            target_steps = np.flatnonzero(self.target_blocks == block)
            # Only the rows before the block's last visit affect retention up to its targets.
            rows = np.flatnonzero(self.next_steps <= target_steps[-1])
            risk_set = self.risk_set.take_rows(rows)
            subject = risk_set.subject
            # A row before the block is weighted by the subject's status at the block's first visit.
            row_steps = self.next_steps[rows].clip(target_steps[0])
            row_weights = get_row_weights(row_steps, subject)
            hazards = estimate_hazards(risk_set, row_weights, self.prior_sds)
            # `max_hazards` ignores rows with no weight, and hazards of exactly 1, as after the last
            # visit.
            is_modeled = (row_weights[:, 0] > 0) & (hazards[:, 0] < 1)
            np.maximum.at(max_hazards, subject, hazards[:, 0] * is_modeled)

            # Ranked dropouts have known values, so the retained subjects must represent only the
            # imputed ones. Their fraction comes from a logistic model among the dropouts alone.
            is_ranked = self.status.is_ranked[row_steps, subject]
            row_weights *= risk_set.has_event[:, None]
            imputed_fractions = None
            if row_weights[is_ranked].any():
                risk_set = risk_set._replace(has_event=~is_ranked)
                imputed_fractions = estimate_hazards(risk_set, row_weights, self.prior_sds)
            dropout_odds.append(self._accumulate_odds(rows, hazards, imputed_fractions))

        # Its periods are the steps. The padding below adds the row of zeros that -1 selects.
        attendance = self._attendance_risk_set
        attendance_weights = get_row_weights(attendance.period, attendance.subject)
        # The extra slope, on the next response, has the prior of the previous response's.
        prior_sds = np.r_[self.prior_sds, _RESPONSE_PRIOR_SDS[1]]
        gap_hazards = estimate_hazards(attendance, attendance_weights, prior_sds)
        gap_odds = np.pad(self._convert_to_odds(1 - gap_hazards), ((0, 1), (0, 0)))
        return AugmentationWeights(self, dropout_odds, gap_odds, max_hazards)

    @property
    def _attendance_risk_set(self) -> RiskSet:
        """The rows of `attendance_rows`, whose event is a gap.

        Their features are those of the dropout model, and the normal score of the next response.
        """
        step, subject = np.nonzero(self.attendance_rows >= 0)
        history = self.risk_set.take_rows(self.last_rows[step, subject])
        # Column 0 is the normal score of a row's own response.
        next_scores = self.risk_set.features[self._following_rows[step, subject], :1]
        features = np.hstack([history.features, next_scores])
        return RiskSet(
            subject, history.group, step, features, self.status.is_imputed[step, subject]
        )

    def _convert_to_odds(self, probabilities: Array) -> Array:
        """Return ``1 / probabilities - 1``, after truncating them at `min_probability`."""
        odds = np.maximum(probabilities, self.min_probability)
        np.reciprocal(odds, out=odds)
        odds -= 1
        return odds

    def _accumulate_odds(
        self, rows: Array, hazards: Array, imputed_fractions: Array | None
    ) -> Array:
        """Return the cumulative incidence of imputed dropout, over the probability of retention.

        Retention is the product of ``1 - hazards`` over a subject's rows so far. `hazards`, which
        is modified, and `imputed_fractions` are (len(rows), batch_size). The result covers the
        whole risk set, (row_count, batch_size).

        That is how many imputed dropouts a retained subject represents. Without
        `imputed_fractions`, every dropout is imputed, and it is the odds against retention.
        """
        shape = len(self.is_entry), hazards.shape[1]
        # A subject's last response adds no factor, so its odds stay constant after dropout.
        hazards[self.risk_set.has_event[rows]] = 0
        retention = np.ones(shape)
        retention[rows] -= hazards
        for later_rows in self._rows_by_position:
            retention[later_rows] *= retention[later_rows - 1]
        odds = self._convert_to_odds(retention)
        if imputed_fractions is None:
            return odds
        # Each row adds hazard * fraction * the previous retention. The odds are (1 - P) / P for the
        # retention P, so the last line gives incidence / P, with P truncated as in the odds.
        incidence = np.zeros(shape)
        incidence[rows] = hazards * imputed_fractions
        for later_rows in self._rows_by_position:
            incidence[later_rows] *= retention[later_rows - 1]
            incidence[later_rows] += incidence[later_rows - 1]
        return odds * divide_or_zero(incidence, 1 - retention)

    @cached_property
    def _rows_by_position(self) -> list[Array]:
        """The rows of all first responses, then those of all second responses, and so on.

        Iterating over them computes a cumulative product within each subject, for all subjects at
        once.
        """
        entry_rows = np.flatnonzero(self.is_entry)
        response_numbers = np.arange(len(self.is_entry)) - entry_rows[self.risk_set.subject]
        # The entries have the number 0, and `[1:]` omits them.
        return split_indices(response_numbers)[1:]


def _build_response_features(responses: Array, is_entry: Array) -> Array:
    """Return the features of `_RESPONSE_PRIOR_SDS`, (row_count, 4), which are 0 at an entry.

    `responses` and `is_entry` are (row_count,), sorted by subject and time. A first response is its
    own previous response.
    """
    responses = np.where(is_entry, np.nan, responses)
    compute_scores = fit_normal_scores(responses)
    scores = compute_scores(responses)
    rows = np.arange(len(responses))
    # A subject's first response is in the row after its entry.
    first_rows = np.maximum.accumulate(rows * is_entry) + 1
    previous_rows = np.maximum(rows - 1, first_rows)
    # A last subject with no response has a first row beyond the end, so indices are clipped.
    history = scores.take([rows, previous_rows, first_rows], mode="clip")
    return np.where(is_entry, 0, [*history, standardize_responses(responses)]).T


def _standardize_covariates(covariates: Array, group: Array) -> Array:
    """Return the linearly independent columns that vary within groups, centered and scaled.

    An indicator is scaled as if it were balanced, so that a rare level keeps a tight prior.

    `covariates` is (subject_count, column_count), and `group` (subject_count,). The hazard model
    has an intercept for each group, so a column that is constant within groups is redundant. Values
    are clipped to limit the influence of outliers.
    """
    ranges = np.ptp(covariates, axis=0)
    magnitudes = np.abs(covariates).max(axis=0)
    # A smaller range is taken to be rounding error.
    is_varying = ranges > 1e-9 * magnitudes
    covariates = covariates[:, is_varying]
    lowest = covariates.min(axis=0)
    highest = covariates.max(axis=0)
    is_indicator = ((covariates == lowest) | (covariates == highest)).all(axis=0)
    # Half the range is the SD of an indicator whose two values are equally frequent.
    scales = np.where(is_indicator, ranges[is_varying] / 2, covariates.std(axis=0))
    standardized = (covariates - covariates.mean(axis=0)) / scales
    group_sums = np.zeros((group.max() + 1, standardized.shape[1]))
    np.add.at(group_sums, group, standardized)
    within_groups = standardized - group_sums[group] / np.bincount(group)[group, None]
    # A diagonal element of the pivoted QR factor, over sqrt(subject_count), is the root mean square
    # of a column's residual on the earlier columns. Below 1e-6, the column is collinear.
    _, factor, pivots = linalg.qr(within_groups, mode="economic", pivoting=True)
    is_independent = np.abs(factor.diagonal()) > 1e-6 * len(group) ** 0.5
    columns = np.sort(pivots[: len(is_independent)][is_independent])
    return standardized[:, columns].clip(-_MAX_STANDARD_SCORE, _MAX_STANDARD_SCORE)
