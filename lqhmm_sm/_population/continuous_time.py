"""The time axis and the imputer in continuous time, and the factories that select them.

A *model time* is the time coordinate of the latent process: here the numeric time, and in discrete
time the step.

Terms. A *step* is the index of a planned visit. A subject's *chain* is its latent Markov process.
An *input row* is a row of the user's data. The *panel* has the rows that the model is fitted to,
and ``dataset.input_rows`` maps them to input rows. A *cell* is a time point of a fitted subject's
chain in the panel, and ``panel.cell`` maps rows to cells. The *fitted* subjects come first; the
*unfitted* ones have no row in the panel. A *match* is a pair of an input row and a visit for which
its response counts. A subject's *exit* is its `exit_time`, or else its dropout. CIR (copy
increments in reference) keeps the treatment effect at its value at the exit. `future` is the user's
covariate values at missed visits.

Latent probabilities have the shape (k, class_count, state_count, subject_count or cell_count),
where the first axis has one entry for each set of responses that they are conditional on.
"""

from collections.abc import Iterator
from copy import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._data.dataset import Dataset
from .._diagnostics import Diagnostic
from .._hmm.interpolation import ForwardBackwardMessages, InterpolationTimes
from .._hmm.model import Model
from .._hmm.panel import Panel, append_group_terms
from .._hmm.parameters import ModelParams
from .._typing import Array
from .continuous_covariates import ContinuousCovariates
from .covariates import Covariates
from .estimand import Estimand
from .imputer import Imputer, StepDesign
from .time_axis import TimeAxis

_EXIT_VISIT_COUNT = 9  # extra visits at which CIR estimates the effect, for exits between visits


def build_covariates(
    dataset: Dataset, estimand: Estimand, future: Any, diagnostics: list[Diagnostic]
) -> Covariates:
    """Return the `Covariates` that suit the time grid of `dataset`."""
    if dataset.study.time_grid.is_continuous:
        return ContinuousCovariates(ContinuousTimeAxis(dataset), estimand, future, diagnostics)
    return Covariates(TimeAxis(dataset), estimand, future, diagnostics)


def build_imputer(model: Model, covariates: Covariates, is_required: Array) -> Imputer:
    """Return the `Imputer` that suits the time grid of `covariates`.

    `is_required`, (step_count, subject_count), marks the responses that it must forecast.
    """
    if isinstance(covariates, ContinuousCovariates):
        return ContinuousTimeImputer(model, covariates, is_required)
    return Imputer(model, covariates, is_required)


class ContinuousTimeAxis(TimeAxis):
    """Converts visits and exits to model times, where they fall between planned visits.

    Each member overrides its discrete-time version in `TimeAxis`.
    """

    # A missed visit can lie between two rows that count for no visit.
    interpolates_gaps = True

    @property
    def planned_times(self) -> Array:
        """The planned time of each visit, (step_count,)."""
        return np.array(self.dataset.study.time_grid.visits)

    @property
    def start_times(self) -> Array:
        """The time at which each subject's chain starts, (subject_count,)."""
        return self.dataset.study.start_times

    def get_visit_times(self, subject: Array, step: Array) -> Array:
        """Return the time of each visit's response, or its planned time if it was missed."""
        return self.dataset.study.impute_times(subject, step)

    def get_exit_times(self, estimand: Estimand) -> Array:
        """Return each subject's `exit_time`, or else the time of its last response.

        The shape is (subject_count,). ``estimand.exit_times`` is NaN where none was supplied.
        """
        last_times = self.dataset.study.last_response_times
        return np.where(np.isnan(estimand.exit_times), last_times, estimand.exit_times)

    def get_fallback_steps(self, times: Array) -> Array:
        """Return a step past the last, so that each subject's last row is the nearest.

        That row supplies any formula term that is undefined at the imputed covariates of `times`.
        """
        return np.full(len(times), self.dataset.study.step_count)

    def count_steps(self, times: Array) -> int:
        """Return 0, since `advance_remainder` covers all of `times`.

        The result is the number of discrete transitions to apply before that.
        """
        return 0

    def advance_remainder(
        self, model: Model, params: ModelParams, states: Array, inputs: Array
    ) -> Array:
        """Advance the latent probabilities `states` by the elapsed times in ``inputs[0]``.

        The other rows of `inputs` are the group design. Its columns follow the last axis of
        `states`.
        """
        return model.chain.propagate_states(params.chain, states, inputs)

    def add_exit_visits(self) -> Dataset:
        """Add visits at equally spaced quantiles of the rows' times.

        CIR needs the groups' means near every possible exit, and they are estimated only at visits.
        The result is a copy of the dataset. ``method="lower"`` selects times at which some row was
        observed.
        """
        study = self.dataset.study
        quantile_levels = np.arange(_EXIT_VISIT_COUNT) / _EXIT_VISIT_COUNT
        times = np.quantile(np.unique(self.dataset.row_times), quantile_levels, method="lower")
        visits = tuple(np.union1d(times, study.time_grid.visits))
        time_grid = replace(study.time_grid, visits=visits)
        return replace(self.dataset, study=replace(study, time_grid=time_grid))

    def get_record_keys(self, step: Array, times: Array | None) -> Array | None:
        """Return `times`, since a subject may have several records in one step.

        Two rows of `future` are duplicates if they have the same subject and key.
        """
        return times

    def mask_superseded(self, subject: Array, step: Array) -> Array:
        """Mask nothing: at equal times, `ContinuousCovariates` prefers the observed row.

        The mask, (len(subject),), marks the rows of `future` that an observed row overrides.
        """
        return np.zeros(len(subject), bool)


class ContinuousTimeImputer(Imputer):
    """An `Imputer` whose planned visits fall between the rows of the panel.

    The latent state at a visit is interpolated from the rows on either side. A visit's transition
    design is a single row: the time since the previous visit.
    """

    @cached_property
    def _elapsed_times(self) -> Array:
        """The time from the start of each chain to each visit, (step_count, subject_count).

        It is 0 at a visit before the start, which therefore takes the initial state.
        """
        time_axis = self.covariates.time_axis
        return (time_axis.planned_times[:, None] - time_axis.start_times).clip(0)

    @cached_property
    def _interpolation_times(self) -> list[InterpolationTimes]:
        """For each visit, where its time lies between each fitted subject's rows."""
        fitted_times = self._elapsed_times[:, : self._panel.subject_count]
        return [InterpolationTimes.from_elapsed(self._panel, times) for times in fitted_times]

    def _encode_transitions(self, steps: Array) -> tuple[Array, list[str]]:
        """Return the time gap before each of `steps`, (len(steps), 1, subject_count).

        The second result, the names of the imputed covariates, is empty, since none is used.
        """
        return np.diff(self._elapsed_times, axis=0, prepend=0)[steps, None], []

    def _advance_states(
        self, params: ModelParams, states: Array, step: int, design: StepDesign, rows: Array | None
    ) -> Array:
        """Advance `states` to visit `step`, from the panel's `rows` or else the previous visit.

        The last axis of `states` follows `rows`, or all subjects if that is None.
        The first row of ``design.transition`` is each subject's time since the previous visit.
        """
        inputs = design.transition
        if rows is not None:
            subject: Array = self._panel.subject[rows]
            inputs = inputs[:, subject]
            study = self._dataset.study
            row_times = study.numeric_times[self._dataset.input_rows[rows]]
            inputs[0] = study.time_grid.visits[step] - row_times
        return self.model.chain.propagate_states(params.chain, states, inputs)

    def _iterate_states(
        self, params: ModelParams, panel: Panel, cell_states: Array
    ) -> Iterator[tuple[StepDesign, Array]]:
        """Yield each visit's design, and the latent probabilities interpolated at its time.

        If the first axis of `cell_states` has two entries, a subject observed at the visit takes
        the second, which is conditional on all responses but that one: the doubly robust correction
        compares a response with a forecast that did not use it. Unfitted subjects take their prior
        probabilities, advanced to the visit.
        """
        # The forward and backward probabilities, from which a state at any time is interpolated.
        messages = ForwardBackwardMessages.from_params(panel, self.model, params)
        # `_compute_prior` gives the initial latent probabilities from the covariates alone.
        unfitted_prior = self._compute_prior(params)[..., panel.subject_count :]
        # The panel row of each match, or -1.
        matches = self._dataset.study.matches
        matched_rows = pd.Index(self._dataset.input_rows).get_indexer(matches.rows)
        for step, design in enumerate(self._iterate_designs()):
            states = self._interpolation_times[step].compute_smoothed_states(
                self.model, params, messages
            )
            if len(cell_states) > 1:
                # The panel rows whose responses count for this visit.
                rows = matched_rows[(matches.steps == step) & (matched_rows >= 0)]
                states[..., panel.subject[rows]] = cell_states[-1:, ..., panel.cell[rows]]
            if unfitted_prior.size:
                gaps = self._elapsed_times[None, step, panel.subject_count :]
                inputs = append_group_terms(gaps, self._group_design[:, panel.subject_count :])
                unfitted_states = self.model.chain.propagate_states(
                    params.chain, unfitted_prior, inputs
                )
                states = np.concatenate([states, unfitted_states], axis=-1)
            yield design, states

    def draw_paths(
        self, params: ModelParams, rng: np.random.Generator, row_shifts: Array | None = None
    ) -> tuple[Array, Array]:
        """Draw the classes, (subject_count,), and the states, (step_count, subject_count).

        The states at the panel's cells are drawn first. Each visit's state is then drawn
        conditional on those and on the previous visit's. Any `row_shifts`, (panel_row_count,), are
        first subtracted from the responses. They are the reference-based shifts that responses
        after an exit already include.
        """
        model = self.model
        fitted_count = self._panel.subject_count
        classes, cell_path, unfitted_states = self._draw_cells(params, rng, row_shifts)
        fitted_classes, unfitted_classes = np.split(classes, [fitted_count])
        # `cell_path`, (cell_count,), has the drawn states, and its first cells are the subjects'
        # first time points. The infinite first gap means that there is no previous visit. Unfitted
        # subjects have no responses, so they follow the transition model alone.
        fitted_states = cell_path[:fitted_count]
        visit_gaps = np.diff(self._dataset.study.time_grid.visits, prepend=-np.inf)
        paths = []
        for step, design in enumerate(self._iterate_designs()):
            fitted_states = self._interpolation_times[step].draw_states(
                model, params, fitted_classes, cell_path, fitted_states, visit_gaps[step], rng
            )
            inputs = design.transition[:, fitted_count:]
            unfitted_states = model.chain.draw_next_states(
                params.chain, unfitted_classes, unfitted_states, inputs, rng
            )
            paths.append(np.r_[fitted_states, unfitted_states])
        return classes, np.array(paths)
