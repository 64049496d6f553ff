"""The imputation model's distributions of the responses at each visit.

A *step* is the index of a visit. A response is *required* if the caller needs its distribution. An
*input row* is a row of the user's data. The *panel* has the rows that the model was fitted to, and
`dataset.input_rows` maps each to its input row. A subject with no panel row is *unfitted*. Each
subject has one latent *class*, and a *chain* of latent *states*. Given both, a response is
``location + scale * error`` (the *emission* model), so its distribution is a mixture with a
*component* for each pair of class and state.

The doubly robust estimator subtracts ``sum over s of (W[s] - W[s - 1]) * m[s]`` from a subject's
weighted response. m[s] is the *forecast* of that response from the subject's responses before visit
s, which is the forecast's *origin*. W[s] is the subject's odds of dropout by visit s, and an
*increment* is the increase in those odds after one response. The sum is linear in the forecasts, so
several can be replaced by their mean, weighted by their increments. This *merging* bounds the
number of origins, which would otherwise make the cost quadratic in the visits.

`ModelParams` has a leading batch axis of alternative parameter sets. Here it has length 1, and
``[0]`` drops it.
"""

from collections.abc import Iterator
from copy import replace
from functools import cache, cached_property, partial
from itertools import batched, pairwise, repeat
from typing import NamedTuple

import numpy as np

from .._hmm.model import Model
from .._hmm.numerics import sample_categorical
from .._hmm.panel import Panel, append_group_terms
from .._hmm.parameters import ModelParams
from .._hmm.paths import sample_paths
from .._hmm.posterior import compute_forecast_states, compute_smoothed_states, run_forward_pass
from .._hmm.simulation import draw_errors, select_by_row
from .._inference.weighted_sums import build_indicator
from .._optimize.factory import bind_panel
from .._typing import Array
from .covariates import Covariates
from .numerics import split_indices

_CHUNK_SIZE = 50_000  # subjects times visits whose designs are encoded together
_MAX_CACHED_SIZE = 250_000  # subjects times visits whose designs are cached, plus 4 per panel row
_MAX_ORIGIN_COUNT = 8  # older forecasts are merged, so that time is linear in the visits
_MIN_INCREMENT = 1e-9  # keeps a forecast defined where the estimate gives it no weight


class StepDesign(NamedTuple):
    """The design matrices at one visit.

    Attributes
    ----------
    subject : (required_count,)
        The subjects whose response is required at this visit.
    location, scale : (column_count, required_count)
    transition : (column_count, subject_count)
        The terms of every subject's transition into this visit. This and `scale` end in the group
        design.
    imputed_covariates : list of str
        The variables that have imputed values.
    """

    subject: Array
    location: Array
    scale: Array
    transition: Array
    imputed_covariates: list[str]


class Forecast(NamedTuple):
    """The predictive distributions of some subjects' responses at one visit.

    Attributes
    ----------
    subject : (required_count,)
        Sorted.
    locations, scales : (required_count, component_count)
    probabilities : (required_count, origin_count + 1, component_count)
        For each origin, the forecast from the responses before that visit. It is a weighted mean
        of the forecasts made after each response since the previous origin. The last distribution
        is conditional on all responses but this visit's. The origins are consecutive visits, which
        end with this one.
    """

    subject: Array
    locations: Array
    scales: Array
    probabilities: Array

    def compute_variances(self, subject: Array) -> Array:
        """Return the variance of the last distribution of `subject`, with errors of variance 1.

        `subject` has indices of required subjects, and the result has its shape. By the law of
        total variance, it is the weighted mean of each component's squared deviation and squared
        scale.
        """
        rows = self.subject.searchsorted(subject)
        probabilities: Array = self.probabilities[rows, -1]
        locations: Array = self.locations[rows]
        scales: Array = self.scales[rows]
        means: Array = np.average(locations, axis=1, weights=probabilities, keepdims=True)
        deviations: Array = locations - means
        return np.vecdot(probabilities, deviations**2 + scales**2)


class Imputer:
    """Evaluates `model` at the visits where `is_required`, (step_count, subject_count), is True.

    Latent probabilities have the shape (batch_size, class_count, state_count, subject_count), where
    the first axis runs over alternative sets of responses to condition on. A *cell* is a step of a
    fitted subject's chain, up to its last response. The fitted subjects come first, in decreasing
    order of their cell counts. `ContinuousTimeImputer` overrides `draw_paths`,
    `_encode_transitions`, `_iterate_states` and `_advance_states`.
    """

    def __init__(self, model: Model, covariates: Covariates, is_required: Array) -> None:
        """Collect what all visits share. Their designs are encoded on first use."""
        self.model = model
        self.covariates = covariates
        self.is_required = is_required
        self._dataset = covariates.dataset
        self._panel = panel = self._dataset.panel
        # How many subjects have a cell at each step. By their order, they are the first.
        self._cell_counts = np.pad(panel.at_risk_counts, (0, len(is_required)))
        unfitted = np.arange(panel.subject_count, is_required.shape[1])
        (design,), _ = covariates.encode_designs(unfitted, np.zeros_like(unfitted), ("group",))
        # The group design of all subjects, (group_term_count, subject_count).
        self._group_design = np.hstack([panel.group_design, design])
        # This reduces a function of (panel, model, params) to one of the parameters. It may
        # standardize the panel, so its result is cached for the other resamples.
        self._bind_panel = cache(partial(bind_panel, panel=panel, model=model))

    @cached_property
    def imputed_covariates(self) -> list[str]:
        """The names of the covariates that have an imputed value at some required visit."""
        names = (name for design in self._iterate_designs() for name in design.imputed_covariates)
        return list(dict.fromkeys(names))

    def iterate_forecasts(
        self, params: ModelParams, row_shifts: Array | None, increments: tuple[Array, Array] | None
    ) -> Iterator[Forecast]:
        """Yield the forecast of each visit.

        Parameters
        ----------
        params : ModelParams
        row_shifts : (panel_row_count,), optional
            Subtracted from the responses of the panel. See `_subtract_shifts`.
        increments : pair of ndarray, optional
            The increments of the odds of dropout, which weight the forecasts that are merged: one
            at each subject's entry, (subject_count,), and one after each row of the panel,
            (panel_row_count,). Without them, no forecast from earlier responses is made, and the
            last distribution is valid only for missing responses.
        """
        panel = self._subtract_shifts(row_shifts)
        # Both give (k, class_count, state_count, cell_count). The smoothed probabilities (k = 1)
        # are conditional on all responses. The forecast ones (k = 2) are conditional on the
        # responses up to the cell, and then on all but the cell's own.
        compute_states = compute_smoothed_states if increments is None else compute_forecast_states
        if row_shifts is None:
            cell_states = self._bind_panel(compute_states)(params)
        else:
            cell_states = bind_panel(compute_states, panel, self.model)(params)
        history: Iterator[list[Array]] = repeat([])
        if increments is not None:
            history = self._iterate_history(params, cell_states[:1], *increments)
        for design, states in self._iterate_states(params, panel, cell_states):
            yield self._build_forecast(params, design, [*next(history), states])

    def iterate_occupancy(self, params: ModelParams) -> Iterator[Array]:
        """Yield each visit's probabilities of the reported states, (band_count, subject_count).

        They are conditional on all of a subject's responses, and summed over the classes. A
        reported state, or *band*, is a hidden state, or a quintile of a latent AR(1) process, whose
        own states are grid points. `band_weights`, (band_count, state_count), has the proportion of
        each state that lies in each band.
        """
        cell_states = self._bind_panel(compute_smoothed_states)(params)
        for _, states in self._iterate_states(params, self._panel, cell_states):
            yield self.model.chain.band_weights @ states[0].sum(axis=0)

    def draw_responses(
        self,
        params: ModelParams,
        rng: np.random.Generator,
        row_shifts: Array | None,
        residual_weights: Array | None,
    ) -> Array:
        """Draw the required responses jointly, (step_count, subject_count), with NaN elsewhere.

        With `residual_weights`, (subject_count,), errors are resampled from the data's standardized
        residuals. Otherwise they follow the model's density. No bounds are applied.

        A subject's responses share one draw of its class and its path of states, from their
        posterior after `row_shifts` are subtracted. The draws do not include those shifts.
        """
        model = self.model
        classes, paths = self.draw_paths(params, rng, row_shifts)
        error_count = int(self.is_required.sum())
        if residual_weights is None:
            # `emission.shape` is the density's shape parameters, and not an array's dimensions.
            errors = model.density.sample_errors(rng, error_count, params.emission.shape[0])
        else:
            # Each panel row's residual, in a class and a state drawn from their posterior.
            residuals = draw_errors(self._panel, model, params, rng)
            row_weights = residual_weights[self._panel.subject]
            errors = rng.choice(residuals, error_count, p=row_weights / row_weights.sum())
        responses = np.full(self.is_required.shape, np.nan)
        # Store the standardized errors, which the loop converts to responses.
        responses[self.is_required] = errors
        for step, design in enumerate(self._iterate_designs()):
            subject = design.subject
            # The locations and the scales broadcast to (1, class_count, state_count, len(subject)).
            components = model.emission.compute_locations_and_scales(
                params.emission, design.location, design.scale
            )
            location, scale = (
                select_by_row(values[0], classes[subject], paths[step, subject])
                for values in components
            )
            responses[step, subject] = location + scale * responses[step, subject]
        return responses

    def draw_paths(
        self, params: ModelParams, rng: np.random.Generator, row_shifts: Array | None = None
    ) -> tuple[Array, Array]:
        """Draw the classes, (subject_count,), and the states, (step_count, subject_count).

        They follow the posterior within the panel, and the transition model after a subject's last
        cell.
        """
        panel = self._panel
        classes, cell_path, unfitted_states = self._draw_cells(params, rng, row_shifts)
        paths = np.zeros(self.is_required.shape, dtype=np.intp)
        # `list_cells` returns the subject and the step of each cell.
        paths.T[panel.list_cells()] = cell_path
        # Unfitted subjects follow the `panel.subject_count` fitted ones, and have no cells.
        paths[0, panel.subject_count :] = unfitted_states
        for step, design in enumerate(self._iterate_designs()):
            # The subjects whose last cell precedes this step.
            ended = slice(self._cell_counts[step], None)
            if step and len(classes[ended]):
                paths[step, ended] = self.model.chain.draw_next_states(
                    params.chain,
                    classes[ended],
                    paths[step - 1, ended],
                    design.transition[:, ended],
                    rng,
                    step,
                )
        return classes, paths

    # Designs

    def _iterate_designs(self) -> Iterator[StepDesign]:
        """Yield the design of each visit, from the cache unless they are too large for it."""
        if self.is_required.size <= _MAX_CACHED_SIZE + 4 * self._panel.row_count:
            return iter(self._cached_designs)
        return self._encode_designs()

    @cached_property
    def _cached_designs(self) -> list[StepDesign]:
        """The design of each visit."""
        return list(self._encode_designs())

    def _encode_designs(self) -> Iterator[StepDesign]:
        """Yield each visit's design. Visits are encoded in chunks, to bound the memory.

        The location design stacks the terms with fixed, state-specific and class-specific
        coefficients.
        """
        panel = self._panel
        step_count, subject_count = self.is_required.shape
        # The number of visits in a chunk. A large panel already uses more memory than
        # `_CHUNK_SIZE`, so its chunks grow in proportion.
        chunk_length = max(1, max(_CHUNK_SIZE, panel.row_count // 4) // subject_count)
        for steps in map(np.array, batched(range(step_count), chunk_length, strict=False)):
            offset, subject = np.nonzero(self.is_required[steps])
            (*location_parts, scale), imputed_names = self.covariates.encode_designs(
                subject, steps[offset], ("fixed", "state", "class", "scale")
            )
            location = np.vstack(location_parts)
            scale = append_group_terms(scale, self._group_design[:, subject])
            transitions, transition_names = self._encode_transitions(steps)
            # `offset` is each row's step within the chunk. It is sorted, so each step is a slice.
            boundaries = offset.searchsorted(range(len(steps) + 1))
            for (start, stop), transition in zip(pairwise(boundaries), transitions, strict=True):
                yield StepDesign(
                    subject[start:stop],
                    location[:, start:stop],
                    scale[:, start:stop],
                    append_group_terms(transition, self._group_design),
                    imputed_names + transition_names,
                )

    def _encode_transitions(self, steps: Array) -> tuple[Array, list[str]]:
        """Return the transition terms, and the names of their imputed covariates.

        The terms have the shape (len(steps), column_count, subject_count).
        The panel has the terms of its cells. Those of later visits are encoded from the covariates.
        """
        panel = self._panel
        subject_count = self.is_required.shape[1]
        terms = np.zeros((len(steps), self.model.chain.transition_term_count, subject_count))
        if not terms.size:
            return terms, []
        has_cell = np.arange(subject_count) < self._cell_counts[steps, None]
        offset, subject = np.nonzero(has_cell)
        # `offset` indexes `steps`. `transition_design` is (column_count, cell_count).
        cells = panel.locate_cells(subject, steps[offset])
        terms[offset, :, subject] = panel.transition_design.T[cells]
        # No transition leads into step 0, so its terms stay 0.
        offset, subject = np.nonzero(~has_cell & (steps > 0)[:, None])
        (encoded,), names = self.covariates.encode_designs(subject, steps[offset], ("transition",))
        terms[offset, :, subject] = encoded.T
        return terms, names

    # Latent probabilities

    def _subtract_shifts(self, row_shifts: Array | None) -> Panel:
        """Return the panel with any `row_shifts` subtracted from its responses.

        They are (panel_row_count,), and are the amounts by which reference-based imputation takes
        the responses observed after a treatment exit to be shifted. The model describes unshifted
        responses, so the latent states must be inferred without them.
        """
        panel = self._panel
        if row_shifts is None:
            return panel
        # `table` stacks the design and the response. Shifted responses can no longer be compared
        # with the bounds, so store which rows were censored at the lower (-1) or upper (1) one.
        table = np.vstack([panel.design, panel.y - row_shifts])
        return replace(
            panel, table=table, censoring_sides=self.model.emission.get_censoring_sides(panel)
        )

    def _compute_prior(self, params: ModelParams) -> Array:
        """Return the latent probabilities at the first step, given the covariates alone.

        The result is (1, class_count, state_count, subject_count). The membership design predicts
        the class, and the initial design predicts the first state.
        """
        model = self.model
        panel = self._panel
        designs = [(panel.membership_design, panel.initial_design)]
        if self.is_required.shape[1] > panel.subject_count:
            # The same pair of designs for the unfitted subjects, which come last.
            designs.append(self.covariates.unfitted_designs)
        # Membership designs have a row per subject, and initial designs a column per subject.
        # `slope_count` is the number of membership columns that the model has coefficients for.
        membership = np.vstack([terms[:, : model.membership.slope_count] for terms, _ in designs])
        initial = np.hstack([terms for _, terms in designs])
        log_classes = model.membership.compute_log_probabilities(params.membership, membership)
        states = model.chain.compute_initial_probabilities(params.chain, initial)
        return np.exp(log_classes)[:, :, None] * states

    def _iterate_states(
        self, params: ModelParams, panel: Panel, cell_states: Array
    ) -> Iterator[tuple[StepDesign, Array]]:
        """Yield each visit's design and latent probabilities.

        `cell_states` is (1 or 2, class_count, state_count, cell_count). Its last entry is yielded
        for a subject that has a cell at the visit. Its first entry is conditional on all responses
        up to the cell at least, so at a subject's last cell it has the subject's whole history. It
        is propagated from there to later visits by the transition model, as the prior is for an
        unfitted subject. The yielded array is (1, class_count, state_count, subject_count).
        """
        carried = self._compute_prior(params).astype(cell_states.dtype)
        for step, design in enumerate(self._iterate_designs()):
            # `panel.step_slices[step]` selects the cells of this step, one for each such subject.
            cell_count = self._cell_counts[step]
            # The subjects from `cell_count` on have no cell at this step. `ended` is a view.
            if step and cell_count < carried.shape[-1]:
                ended = carried[..., cell_count:]
                terms = design.transition[:, cell_count:]
                ended[...] = self.model.chain.propagate_states(params.chain, ended, terms, step)
            states = carried.copy()
            if cell_count:
                carried[..., :cell_count] = cell_states[:1, ..., panel.step_slices[step]]
                states[..., :cell_count] = cell_states[-1:, ..., panel.step_slices[step]]
            yield design, states

    def _advance_states(
        self, params: ModelParams, states: Array, step: int, design: StepDesign, rows: Array | None
    ) -> Array:
        """Advance `states` to visit `step`, from the panel's `rows` or else the previous visit.

        The last axis of `states` follows `rows`, or all subjects if that is None. In discrete time
        both cases are one transition, and no transition leads into step 0.
        """
        if not step:
            return states
        terms = design.transition
        if rows is not None:
            subject: Array = self._panel.subject[rows]
            terms = terms[:, subject]
        return self.model.chain.propagate_states(params.chain, states, terms, step)

    def _iterate_history(
        self, params: ModelParams, filtered: Array, entry_increments: Array, row_increments: Array
    ) -> Iterator[list[Array]]:
        """Yield each visit's latent forecasts from its origins, which are the latest visits.

        An origin's forecast is the weighted mean of those made after each response since the
        previous origin. Beyond `_MAX_ORIGIN_COUNT` origins, the two oldest are merged by their
        weights.

        Every origin's forecast is advanced by one transition per visit. Each visit also becomes a
        new origin, from the rows since the previous visit. In continuous time there may be several
        such rows.

        Parameters
        ----------
        params : ModelParams
        filtered : (1, class_count, state_count, cell_count)
            The latent probabilities at each cell, given the responses up to it.
        entry_increments, row_increments : (subject_count,), (panel_row_count,)
            The increments of the odds of dropout at entry, and after each row.

        Yields
        ------
        states : list of (1, class_count, state_count, subject_count)
            The next iteration modifies this list.
        """
        study = self._dataset.study
        panel = self._panel
        # At index s are the panel's rows whose first later visit is s, which a forecast from origin
        # s adds to those of origin s - 1. `next_steps` has that visit for each of `response_rows`,
        # which are sorted and contain every row of the panel.
        responses = study.response_rows.searchsorted(self._dataset.input_rows)
        rows_by_step = split_indices(study.matches.next_steps[responses], study.step_count)
        origin_weights: list[Array] = []
        forecasts = [self._compute_prior(params).astype(filtered.dtype)]
        for step, design in enumerate(self._iterate_designs()):
            for index, states in enumerate(forecasts):
                advanced = self._advance_states(params, states, step, design, None)
                forecasts[index] = advanced.astype(filtered.dtype, copy=False)

            # By this negligible weight, a subject with no new row keeps its latest forecast.
            weight = np.full(len(entry_increments), _MIN_INCREMENT**2)
            if step:
                total = weight * forecasts[-1]
            else:  # The prior is not itself an origin.
                weight += entry_increments
                total = weight * forecasts.pop()
            # `total / weight` becomes the new origin's forecast: the mean over these rows of the
            # filtered probabilities (at `panel.cell`, each row's cell), advanced to this visit.
            rows = rows_by_step[step]
            if len(rows):
                increments = row_increments[rows] + _MIN_INCREMENT
                row_states = filtered[..., panel.cell[rows]]
                weighted = self._advance_states(params, row_states, step, design, rows) * increments
                # This (subject_count, len(rows)) matrix sums the rows of each subject.
                indicator = build_indicator(panel.subject[rows], len(weight))
                total += (weighted.reshape(-1, len(rows)) @ indicator.T).reshape(total.shape)
                weight += indicator @ increments
            forecasts.append((total / weight).astype(filtered.dtype))
            origin_weights.append(weight)

            # Replace the two oldest forecasts by their weighted mean, under the later origin.
            if len(forecasts) > _MAX_ORIGIN_COUNT:
                origin_weights[1] += origin_weights[0]
                difference = forecasts[0] - forecasts[1]
                forecasts[1] += origin_weights[0] / origin_weights[1] * difference
                del forecasts[0], origin_weights[0]
            yield forecasts

    def _build_forecast(
        self, params: ModelParams, design: StepDesign, parts: list[Array]
    ) -> Forecast:
        """Combine the latent probabilities in `parts` with the emission's locations and scales.

        `parts` are concatenated along their first axis. A component is a pair of class and state.

        Each part is (1, class_count, state_count, subject_count): first any forecasts from the
        origins, and last the one that is conditional on all other responses.
        """
        states = np.concatenate([block.take(design.subject, axis=-1) for block in parts])
        # The numbers of design columns with fixed, state-specific and class-specific coefficients.
        _, _, class_column_count = self.model.layout.column_counts
        if not class_column_count:  # The classes share their components.
            states = states.sum(axis=1, keepdims=True)
        shape = states.shape[1] * states.shape[2], len(design.subject)
        components = self.model.emission.compute_locations_and_scales(
            params.emission, design.location, design.scale
        )
        locations, scales = (
            np.broadcast_to(values[0], states.shape[1:]).reshape(shape).T for values in components
        )
        probabilities = states.reshape(len(states), *shape).transpose(2, 0, 1).copy()
        # Remove the rounding error of the sums, which may be in single precision.
        probabilities /= probabilities.sum(axis=2, keepdims=True)
        return Forecast(design.subject, locations, scales, probabilities)

    def _draw_cells(
        self, params: ModelParams, rng: np.random.Generator, row_shifts: Array | None
    ) -> tuple[Array, Array, Array]:
        """Draw all classes, the state in each cell, and the first state of unfitted subjects.

        The shapes are (subject_count,), (cell_count,) and (unfitted_count,). Fitted subjects are
        drawn from their posterior, by forward filtering and backward sampling, and unfitted ones
        from the prior.
        """
        panel = self._subtract_shifts(row_shifts)
        forward_result = run_forward_pass(panel, self.model, params)
        classes = sample_categorical(forward_result.class_probabilities[0].T, rng)
        cell_path = sample_paths(forward_result.filtered, classes, panel.step_slices, rng)
        prior = self._compute_prior(params)
        unfitted_prior = prior.reshape(-1, prior.shape[-1])[:, panel.subject_count :]
        # A flat index into (class_count, state_count) draws the class and the state jointly.
        components = sample_categorical(unfitted_prior.T, rng)
        unfitted_classes, states = np.divmod(components, self.model.state_count)
        return np.r_[classes, unfitted_classes], cell_path, states
