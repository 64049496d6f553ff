"""Where the rows of a covariate profile lie in time, and how the latent states evolve along them.

A profile is the argument of `LQHMMResults.trajectory`. Its subjects are the fitted subjects.

The profile is a frame of covariate values over time, along which the quantile is predicted. A
*step* is the index of a visit, from 0. A *class* is a latent dropout class, and a *state* a value
of the latent process. `weights` are the subjects' weights, (subject_count,). In an array of state
probabilities, axis 0 is a batch of one parameter set, which ``[0]`` drops.
"""

from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from ..._diagnostics import format_value
from ..._typing import Array
from ...exceptions import InputError
from .time_grid import MAX_STEPS
from .timeline import Timeline


class Propagator(Protocol):
    """One transition of the latent process, at fixed parameters."""

    def __call__(self, probabilities: Array, inputs: Array, step: int, /) -> Array:
        """Advance `probabilities`, of shape (1, class_count, state_count, 1), into `step`.

        `inputs` has a column of transition covariates, or a time gap, for each resulting column.

        It is (input_count, column_count), and the result is (1, class_count, state_count,
        column_count).

        The last axis of the result has one entry for each column of `inputs`, so that one call can
        evaluate several alternative transitions from the same `probabilities`.
        """
        ...


class DiscreteTimeline(NamedTuple):
    """The rows of a profile on a grid of steps that all subjects share.

    Attributes
    ----------
    positions : ndarray of shape (row_count,)
        The step of each row, from 0, which is its distance from the start of the latent process.
    visits : Index or None
        The planned visit of each step, if visits were planned.
    dropout_steps : ndarray of shape (subject_count,)
        The number of steps up to each subject's last response.
    """

    positions: Array
    visits: pd.Index | None
    dropout_steps: Array

    def tabulate_rows(self, weights: Array) -> dict[str, Array]:
        """Return the columns "step", "visit", and "remaining": the weighted retention.

        Each is (row_count,). "step" counts from 1. The retention is the weighted proportion of the
        subjects whose last response is at that step or later.
        """
        # Reaching the step with index k takes k + 1 steps.
        step_counts = self.positions + 1
        columns = {"step": step_counts}
        if self.visits is not None:
            columns["visit"] = self.visits[self.positions].array
        # retained_weights[k] is the weight of the subjects with at least k steps.
        dropout_weights = np.bincount(self.dropout_steps, weights, step_counts.max() + 1)
        retained_weights = dropout_weights[::-1].cumsum()[::-1]
        return columns | {"remaining": retained_weights[step_counts] / weights.sum()}

    def predict_state_weights(
        self, propagate: Propagator, initial: Array, class_weights: Array, covariates: Array
    ) -> Array:
        """Compute the total weight of the subjects in each class and state, at each row.

        Parameters
        ----------
        propagate : Propagator
        initial : ndarray of shape (1, class_count, state_count, 1)
            The initial state probabilities.
        class_weights : ndarray of shape (class_count, subject_count)
            Each subject's weight times its probability of each class.
        covariates : ndarray of shape (covariate_count, step_count)
            The covariates of the transition into each step.

        Returns
        -------
        ndarray of shape (class_count, state_count, row_count)
        """
        # A transition is linear, so the total weight of each class is propagated at once.
        weights_by_step = [initial * class_weights.sum(axis=1)[:, None, None]]
        for step in range(1, covariates.shape[1]):
            weights_by_step.append(propagate(weights_by_step[-1], covariates[:, step, None], step))
        return np.concatenate(weights_by_step, axis=-1)[0][..., self.positions]


class ContinuousTimeline(NamedTuple):
    """The rows of a profile in continuous time, with the methods of `DiscreteTimeline`.

    Each subject's latent process runs from its own start, so no row depends on the other rows.

    Attributes
    ----------
    times : ndarray of shape (row_count,)
        The time of each row, as a float on the model's time scale.
    start_times, last_response_times : ndarray of shape (subject_count,)
        On that scale, when each subject's latent process starts, and its last response.
    """

    times: Array
    start_times: Array
    last_response_times: Array

    @property
    def positions(self) -> Array:
        """The time of each row since the profile's earliest row, (row_count,).

        It is the counterpart of `DiscreteTimeline.positions`, with times in place of step indices.
        The caller encodes the profile's covariates as one sequence of rows, and passes `positions`
        as each row's distance from the start of that sequence. Subtracting the minimum starts the
        sequence at the earliest row, whose covariates determine the initial state probabilities.

        These values only lay out the rows. `predict_state_weights` does not use them, since it
        measures `times` from each subject's own start.
        """
        return self.times - self.times.min()

    def tabulate_rows(self, weights: Array) -> dict[str, Array]:
        """Return the column "remaining": the weighted proportion of subjects in the study.

        A subject is in the study from its start to its last response. The column is (row_count,).
        """
        retained_weights = [
            weights @ ((self.start_times <= time) & (time <= self.last_response_times))
            for time in self.times
        ]
        return {"remaining": np.array(retained_weights) / weights.sum()}

    def predict_state_weights(
        self, propagate: Propagator, initial: Array, class_weights: Array, covariates: Array
    ) -> Array:
        """Compute the total weight of the subjects in each class and state, at each row.

        The shapes are those of `DiscreteTimeline.predict_state_weights`. `covariates` is unused,
        since transitions in continuous time have none. Subjects that have not started keep their
        `initial` states.
        """
        # Subjects with the same start are pooled: `start_weights` is (class_count, start_count).
        start_times, start_index = np.unique(self.start_times, return_inverse=True)
        start_weights = np.array([np.bincount(start_index, weights) for weights in class_weights])
        state_weights = []
        for time in self.times:
            elapsed = (time - start_times).clip(0)
            # One transition, into step 1, over each elapsed time: (class_count, state_count,
            # start_count).
            probabilities = propagate(initial, elapsed[None], 1)[0]
            state_weights.append((probabilities * start_weights[:, None]).sum(axis=-1))
        return np.stack(state_weights, axis=-1)


type ProfileTimeline = DiscreteTimeline | ContinuousTimeline


def find_profile_steps(
    timeline: Timeline, times: Array | None, row_count: int, time_name: object
) -> Array:
    """Return the step of each of a profile's `row_count` rows, in discrete time.

    `times` are their numeric times, from the column `time_name`. Without them, the rows are
    consecutive steps. Unless the origin is explicit, steps count from the time at which most of the
    subjects of `timeline` start. If they share none, or the profile starts earlier, they count from
    its first time.
    """
    time_grid = timeline.time_grid
    if times is None:
        if 0 < len(time_grid.visits) < row_count:
            raise InputError(
                f"profile has more rows than the {len(time_grid.visits)} planned visits."
            )
        return np.arange(row_count)
    if not time_grid.uses_time_values:
        # Only the order matters, so a row's step is the rank of its time.
        return times.argsort(kind="stable").argsort()
    starts = timeline.start_times[: timeline.fitted_count]
    start = np.median(starts)
    has_fixed_origin = time_grid.is_origin_explicit and time_grid.origin is not None
    # Most subjects start within half a step of the median start.
    is_start_shared = np.mean(np.abs(time_grid.to_steps(starts, start)) < 0.5) > 0.5
    if not (
        has_fixed_origin or (is_start_shared and time_grid.to_steps(times.min(), start) > -0.5)
    ):
        start = times.min()
    position = time_grid.to_steps(times, start)
    label = f"profile: {format_value(time_name)}"
    if has_fixed_origin and position.min() < time_grid.min_position:
        raise InputError(f"{label} starts before the model's origin.")
    if time_grid.visits and position.max() >= len(time_grid.visits) - 0.5:
        raise InputError(f"{label} goes far past the last planned visit.")
    if position.max() >= MAX_STEPS:
        raise InputError(
            f"{label} reaches step {position.max() + 1:,.0f}, past the limit of "
            f"{MAX_STEPS:,}. Check that it is in the model's unit."
        )
    return time_grid.round_positions(position)
