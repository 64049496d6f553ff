"""The shifts of jump to reference (J2R) and copy increments in reference (CIR).

Both depend on a subject's *effect*: its mean under the model, minus that in its reference group.
J2R subtracts the effect at each visit after the exit. CIR adds back the effect at the exit.

A *shift* is added to a response that was imputed under missing at random. A subject's *exit* is the
end of its treatment, by default at its dropout. Its *reference group* is usually the control arm. A
*step* is the index of a visit. A *model time* is the step in discrete time, and the numeric time in
continuous time. A *point* is a pair of subject and model time. The *panel* has the rows that the
model was fitted to. A *batch* is a set of bootstrap resamples. A group's *residual* is its
estimated mean minus the mean that the model implies from its covariates. It restores any part of a
group's effect that the latent process has absorbed.
"""

import numpy as np
import pandas as pd

from .._data.dtypes import to_floats
from .._data.group_terms import TIME_VARIABLE, find_determined_variables, is_added_variable
from .._data.study.exits import mask_responses_after
from .._hmm.model import Model
from .._hmm.panel import LOCATION_DESIGNS, append_group_terms
from .._hmm.parameters import ModelParams
from .._prediction.mixture import Mixture
from .._typing import Array
from .covariates import Covariates
from .estimand import STRATEGIES, Estimand


class ReferenceModel:
    """Evaluates the effects at the shifted visits, the panel's rows after an exit, and the exits.

    Those are its points, in that order.

    Attributes
    ----------
    indices : (step_count, subject_count)
        Each visit's row in the shifts of `compute_shifts`, or -1 if it is not shifted.
    """

    def __init__(
        self, model: Model, covariates: Covariates, estimand: Estimand, residual_times: Array
    ) -> None:
        """Collect the points at which `estimand` needs the effects.

        `residual_times` are the model times (see `TimeAxis`) of the residuals of `compute_shifts`.

        `is_reference_based` marks the subjects with J2R or CIR outside a reference group, and
        `mask_exited` their visits after the exit. `reference_groups` has each group's reference,
        `group_index` is -1 for an excluded subject, and `dataset.input_rows` maps each panel row to
        its row in the user's data.
        """
        assert estimand.reference_groups is not None
        dataset = covariates.dataset
        study = dataset.study
        steps = np.arange(study.step_count)[:, None]
        is_reference_based = estimand.is_reference_based & estimand.is_included
        is_shifted = is_reference_based & estimand.mask_exited(steps)
        step, subject = np.nonzero(is_shifted)
        self.indices = np.full(is_shifted.shape, -1, np.int32)
        self.indices[is_shifted] = np.arange(len(step))
        is_after_exit = mask_responses_after(study, estimand.exit_times)[dataset.input_rows]
        is_after_exit &= is_reference_based[dataset.panel.subject]

        # CIR keeps the effect at the exit, unless the exit precedes the subject's first model time.
        keeps_effect = is_shifted.any(axis=0) & (estimand.strategy_index == STRATEGIES.index("CIR"))
        time_axis = covariates.time_axis
        exit_times = time_axis.get_exit_times(estimand)
        keeps_effect &= exit_times >= time_axis.start_times
        row_times = study.time_grid.round_positions(study.model_times[dataset.input_rows])
        visit_times = time_axis.get_visit_times(subject, step)
        times = np.r_[visit_times, row_times[is_after_exit], exit_times[keeps_effect]]
        self._shifted_subjects = np.r_[subject, dataset.panel.subject[is_after_exit]]
        self._keeps_effect = keeps_effect
        self._is_after_exit = is_after_exit

        subject = np.r_[self._shifted_subjects, np.flatnonzero(keeps_effect)]
        self._group = estimand.group_index[subject]
        self._references = estimand.reference_groups
        # Each point's fractional index among `residual_times`.
        self._positions = np.interp(times, residual_times, range(len(residual_times)))
        self._actual_means = MarginalMeans(model, covariates, subject, times)
        self._reference_means = MarginalMeans(model, covariates, subject, times, self._references)

    def compute_shifts(
        self, params: ModelParams, residuals: Array | None
    ) -> tuple[Array, Array | None]:
        """Return the effect at the exit (0 under J2R), minus the effect at each shifted point.

        Any `residuals`, (group_count, time_count, batch_size), are interpolated linearly in time
        and added to the groups' means.

        Returns
        -------
        visit_shifts : (shifted_visit_count + 1, batch_size)
            The last row, which an index of -1 selects, is 0.
        row_shifts : (panel_row_count,) or None
            The shift that each response observed after an exit is taken to include, if any is.
        """
        actual_means = self._actual_means.compute_means(params)
        effects = (actual_means - self._reference_means.compute_means(params))[:, None]
        if residuals is not None:
            differences = residuals - residuals[self._references]
            lower = self._positions.astype(np.intp)
            upper = np.ceil(self._positions).astype(np.intp)
            fractions = self._positions[:, None] % 1
            effects = effects + (1 - fractions) * differences[self._group, lower]
            effects += fractions * differences[self._group, upper]

        shifted_count = len(self._shifted_subjects)
        exit_effects = np.zeros((len(self._keeps_effect), effects.shape[1]))
        exit_effects[self._keeps_effect] = effects[shifted_count:]
        shifts = exit_effects[self._shifted_subjects] - effects[:shifted_count]
        visit_count = self.indices.max() + 1
        row_shifts = None
        if self._is_after_exit.any():
            row_shifts = np.zeros(len(self._is_after_exit))
            # All resamples of a batch share the forecasts of the first, so only its shifts apply.
            row_shifts[self._is_after_exit] = shifts[visit_count:, 0]
        return np.pad(shifts[:visit_count], ((0, 1), (0, 0))), row_shifts


class MarginalMeans:
    """The model's means for some subjects at some times, given their covariates alone.

    They average over the prior distribution of the latent class and state, and ignore the subject's
    responses.

    Parameters
    ----------
    model : Model
    covariates : Covariates
    subject, times : (point_count,)
        The times are model times. See `TimeAxis`.
    target_groups : (group_count,), optional
        The group that each group's subjects are treated as belonging to. The default is their own.
    """

    def __init__(
        self,
        model: Model,
        covariates: Covariates,
        subject: Array,
        times: Array,
        target_groups: Array | None = None,
    ) -> None:
        """Encode the designs, which do not depend on the parameters."""
        subjects, self._subject_rows = np.unique(subject, return_inverse=True)
        starts = covariates.time_axis.start_times[subjects]
        encode = _CounterfactualEncoder(covariates, target_groups).encode_design
        # The transitions are needed at every step up to the last time. Continuous time has none.
        step_count = covariates.time_axis.count_steps(times)
        step, row = np.indices((step_count, len(subjects))).reshape(2, -1)
        group_design = encode("group", subjects, starts)
        transition = encode("transition", subjects[row], step)
        transition = append_group_terms(transition, group_design[:, row])

        self._model = model
        self._time_axis = covariates.time_axis
        # Each point's time since its subject's chain started. `_subject_rows` maps each point to
        # its index among the distinct `subjects`.
        self._elapsed = (times - starts[self._subject_rows]).clip(0)
        self._transition = transition.reshape(len(transition), step_count, len(subjects))
        self._initial = encode("initial", subjects, starts)
        # The covariates of the class probabilities, (distinct_subject_count, slope_count).
        self._membership = np.empty((len(subjects), 0))
        if model.membership.slope_count:
            self._membership = encode("membership", subjects, starts).T
        # The terms with fixed, state-specific and class-specific coefficients.
        self._location = np.vstack([encode(design, subject, times) for design in LOCATION_DESIGNS])
        group_terms = group_design[:, self._subject_rows]
        self._scale = append_group_terms(encode("scale", subject, times), group_terms)
        self._elapsed_inputs = append_group_terms(self._elapsed[None], group_terms)

    def compute_means(self, params: ModelParams) -> Array:
        """Return the means of the unbounded response, (point_count,)."""
        return self._build_mixture(params).compute_clipped_means(-np.inf, np.inf)

    def compute_bounded_means(self, params: ModelParams, shape: tuple[int, ...]) -> Array:
        """Return the bounded means and the probabilities between the bounds, (2, *shape).

        The bounds are the response's floor and ceiling. The probability between them is the
        derivative of the bounded mean with respect to a shift. `shape` has point_count elements.
        """
        mixture = self._build_mixture(params)
        # The CDF is 0 at an infinite floor, and 1 at an infinite ceiling.
        below_floor, below_ceiling = (
            mixture.cdf(np.array(bound)) if np.isfinite(bound) else float(bound > 0)
            for bound in mixture.bounds
        )
        means = mixture.compute_clipped_means(*mixture.bounds)
        return np.reshape(np.broadcast_arrays(means, below_ceiling - below_floor), (2, *shape))

    def _build_mixture(self, params: ModelParams) -> Mixture:
        """Return the response's distribution at each point, by propagating the latent prior."""
        model = self._model
        chain = model.chain
        log_classes = model.membership.compute_log_probabilities(
            params.membership, self._membership
        )
        initial_states = chain.compute_initial_probabilities(params.chain, self._initial)
        states = np.exp(log_classes)[:, :, None] * initial_states
        states = np.broadcast_to(states, (*states.shape[:3], len(self._membership)))
        # `states` is (1, class_count, state_count, distinct_subject_count), at the first step. In
        # continuous time `advance_remainder` moves each point to its time, and the loop is empty.
        # In discrete time it does nothing, and the loop copies each step's states to its points.
        at_points = states[..., self._subject_rows]
        at_points = self._time_axis.advance_remainder(
            model, params, at_points, self._elapsed_inputs
        )
        for step in range(1, self._transition.shape[1]):
            states = chain.propagate_states(params.chain, states, self._transition[:, step], step)
            points = np.flatnonzero(self._elapsed == step)
            subject_rows: Array = self._subject_rows[points]
            at_points[..., points] = states.take(subject_rows, axis=-1)
        locations, scales = model.emission.compute_locations_and_scales(
            params.emission, self._location, self._scale
        )
        return Mixture.from_components(model, params, locations, scales, at_points)


class _CounterfactualEncoder:
    """Encodes designs as if each group were its entry in `target_groups`.

    Every variable that the group and the time determine is changed. So the model need not name the
    group as `by` does, and may have a dose, or a precomputed product with the time.
    """

    def __init__(self, covariates: Covariates, target_groups: Array | None) -> None:
        """Find the variables to change. `target_groups` is (group_count,), or None for none."""
        dataset = covariates.dataset
        group = covariates.group_index
        self._covariates = covariates
        self._target = group if target_groups is None else target_groups[group]
        # The first member of each subject's target group. By the subjects' order, it has the
        # longest follow-up.
        first_members = pd.Series(range(len(group))).groupby(group).first()
        self._representatives = first_members.reindex(self._target, fill_value=0).to_numpy()
        # Each such variable has an intercept and a slope in time, (2, group_count), or None if it
        # is copied from the target group's representative.
        # The time itself and its internal copy, `TIME_VARIABLE`, do not change with the group.
        self._group_lines = {
            name: line
            for name, line in find_determined_variables(dataset, group).items()
            if name != dataset.model_frame.key_names.get("time")
            and not is_added_variable(name, [TIME_VARIABLE])
        }

    def encode_design(self, design: str, subject: Array, times: Array) -> Array:
        """Return the named design, (column_count, len(subject)).

        `design` names a formula, such as "fixed" or "scale". `subject` and the model `times` are
        (point_count,). A variable that is linear in time within each group changes by the
        difference between the two groups' lines. One that is constant within each group and visit
        is copied from a member of the target group.
        """
        covariates = self._covariates
        dataset = covariates.dataset
        if not dataset.design_spec.columns[design]:
            return np.empty((0, len(subject)))
        actual_group = covariates.group_index[subject]
        target_group = self._target[subject]
        values = self._get_values(design, subject, times)
        if (actual_group != target_group).any():
            target_values = self._get_values(design, self._representatives[subject], times)
            for name in self._group_lines.keys() & set(values):
                line = self._group_lines[name]
                if line is None:
                    values[name] = target_values[name]
                else:
                    differences: Array = line[:, target_group] - line[:, actual_group]
                    # A group with no fitted line (NaN) gets no change.
                    intercept, slope = np.nan_to_num(differences)
                    change = intercept + slope * covariates.get_times(subject, times)
                    values[name] = to_floats(values[name]) + change
        # A term that is undefined at a point takes its value in the subject's row nearest this
        # step.
        fallback_steps = covariates.time_axis.get_fallback_steps(times)
        if design == "membership":  # An undefined term takes its value in the last row.
            fallback_steps = np.full_like(subject, dataset.study.step_count)
        return covariates.encode_values(design, values, subject, fallback_steps)

    def _get_values(self, design: str, subject: Array, times: Array) -> pd.DataFrame:
        """Return the variables of `design` for each pair of `subject` and model time in `times`.

        The "membership" design predicts the latent class, which is constant in time, so it uses
        each subject's first values.
        """
        covariates = self._covariates
        if design != "membership":
            return covariates.get_values_at(subject, times, (design,)).values
        names = covariates.dataset.design_spec.get_variable_names(design)
        return covariates.collect_first_values(names, subject)
