"""The quantile along one profile of covariates, as if no subject had dropped out.

A *profile* is a frame of covariate values that the user supplies, with a row for each time. It is
treated as one *sequence*: a path of the hidden Markov chain over *steps*, its discrete times.
*Membership* variables are constant within a subject, and determine its latent class probabilities.
Every fitted subject is given the profile's covariates, and the quantile is that of their pooled
distribution.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._data.columns import find_column, get_column, has_column
from .._data.dataset import Dataset
from .._data.dtypes import normalize_dtype
from .._data.newdata import read_new_times, read_variables
from .._data.row_encoding import encode_rows
from .._data.study.covariate_imputation import CovariateRecords
from .._data.study.profile_timeline import ProfileTimeline
from .._data.study.time_values import to_numeric_times
from .._diagnostics import Diagnostic, format_value, format_values
from .._hmm.model import Model
from .._hmm.panel import EncodedRows, append_group_terms
from .._hmm.parameters import ModelParams
from .._typing import Array
from ..exceptions import InputError
from .mixture import Mixture
from .priors import encode_membership


class CovariateProfile(NamedTuple):
    """The fitted subjects, all following one profile of covariates.

    Attributes
    ----------
    model : Model
    q : float
    rows : EncodedRows
        The profile, as one sequence.
    membership_design : ndarray of shape (subject_count, slope_count)
        Each fitted subject's membership terms, with the profile's values substituted.
    timeline : ProfileTimeline
        The step of each row or, in continuous time, its time.
    """

    model: Model
    q: float
    rows: EncodedRows
    membership_design: Array
    timeline: ProfileTimeline

    @classmethod
    def from_frame(
        cls,
        dataset: Dataset,
        model: Model,
        q: float,
        profile: pd.DataFrame,
        diagnostics: list[Diagnostic],
    ) -> CovariateProfile:
        """Encode `profile`. A membership variable that it lacks keeps each subject's value.

        Warnings about `profile` are appended to `diagnostics`.
        """
        if not len(profile):
            raise InputError("profile is empty. Give one row of covariates for each step.")
        model_frame = dataset.model_frame
        # `baseline_usages` has the names in `membership_formula`, other than the dropout time.
        membership_names = [
            name
            for name in model_frame.get_variable_names(model_frame.formulas.baseline_usages)
            if find_column(profile, name) is not None
        ]
        # The profile must have every variable of the designs that are evaluated on rows.
        names = list(dict.fromkeys(dataset.design_spec.get_variable_names() + membership_names))
        variables = read_variables(dataset, profile, names, "profile", diagnostics)
        _validate_variables(dataset, variables, membership_names, profile.index)
        membership_values = {name: variables[name].iloc[0] for name in membership_names}
        # `baseline` has each fitted subject's membership variables and dropout time. The dropout
        # times are kept, so the class probabilities are averaged over them.
        baseline = dataset.baseline.assign(**membership_values)
        timeline = _read_timeline(dataset, profile, diagnostics)
        # All rows belong to sequence 0. `timeline.positions` is each row's step from 0 or, in
        # continuous time, its time since the earliest row. The discarded result of `encode_rows`
        # names the variables that were imputed.
        sequence_index = np.zeros(len(profile), np.intp)
        rows, _ = encode_rows(
            dataset.design_spec,
            dataset.study.time_grid,
            variables,
            profile.index,
            np.zeros(len(profile), bool),  # no row has a response
            sequence_index,
            timeline.positions,
            # Called only to impute covariates at a step that has no row. It returns the profile's
            # own values, and the fitted subjects to impute from.
            lambda: (
                CovariateRecords(sequence_index, timeline.positions, variables),
                dataset.donors,
            ),
        )
        return cls(model, q, rows, encode_membership(dataset, model, baseline), timeline)

    def compute_quantiles(self, params: ModelParams, weights: Array) -> Array:
        """Compute each row's q-quantile, for one parameter set and the subjects' `weights`.

        `weights` is (subject_count,), and the result is (row_count,). The class probabilities are
        summed over the subjects, and the state probabilities are propagated along the profile
        without conditioning on any response. Together they weight a mixture over classes and
        states. Axis 0 of the model's arrays is the batch of parameter sets, of length 1.
        """
        model = self.model
        rows = self.rows
        log_priors = model.membership.compute_log_probabilities(
            params.membership, self.membership_design
        )
        class_weights = np.exp(log_priors[0]) * weights  # (class_count, subject_count)
        # `centered_designs` has the covariates, minus their training means, of the first state, of
        # the transitions and of the error scale. `rows.design` has those of the location.
        initial_probabilities = model.chain.compute_initial_probabilities(
            params.chain, rows.centered_designs["initial"]
        )
        # The axes are the batch, the classes, the states, and the one sequence.
        initial_probabilities = np.broadcast_to(
            initial_probabilities, (1, model.class_count, model.state_count, 1)
        )

        def propagate_states(states: Array, inputs: Array, step: int) -> Array:
            """Advance `states` by one transition, in the profile's group."""
            inputs = append_group_terms(inputs, rows.centered_designs["group"])
            return model.chain.propagate_states(params.chain, states, inputs, step)

        # The total weight of the subjects, (class_count, state_count, row_count).
        state_weights = self.timeline.predict_state_weights(
            propagate_states,
            initial_probabilities,
            class_weights,
            rows.centered_designs["transition"],
        )
        # The locations and the scales, which broadcast against `state_weights`.
        components = model.emission.compute_locations_and_scales(
            params.emission, rows.design, rows.scale_inputs
        )
        mixture = Mixture.from_components(model, params, *components, state_weights)
        return mixture.compute_quantiles(self.q)


def _validate_variables(
    dataset: Dataset, variables: pd.DataFrame, membership_names: list[str], row_labels: pd.Index
) -> None:
    """Require constant membership variables, and no missing value that a term needs.

    Another variable may be missing where the terms still have values, as with ``x.fillna(0)``.
    Errors name the rows by `row_labels`. Encoding rejects any other undefined term.
    """
    # (row_count,): whether every term of the row designs has a value. That does not cover the
    # membership variables, so they may never be missing.
    is_encodable = dataset.design_spec.mark_defined_rows(variables)
    for name, values in variables.items():
        is_membership = name in membership_names
        if is_membership and values.nunique() > 1:
            raise InputError(
                f"profile: {format_value(name)} is a membership variable, so it must be the same "
                f"at every step; got {format_values(values.unique())}."
            )
        _validate_present(name, row_labels[values.isna() & (~is_encodable | is_membership)])


def _validate_present(name: Hashable, missing_labels: pd.Index) -> None:
    """Raise an InputError if the profile's column `name` is missing in any row.

    `missing_labels` has the labels of those rows, and is empty if there are none.
    """
    if len(missing_labels):
        raise InputError(
            f"profile: column {format_value(name)} is missing in row "
            f"{format_values(missing_labels)}."
        )


def _read_timeline(
    dataset: Dataset, profile: pd.DataFrame, diagnostics: list[Diagnostic]
) -> ProfileTimeline:
    """Locate the rows of `profile` by its time column, or in order if it has none.

    In discrete time with no step length or planned visits, `uses_time_values` is false, and the
    model uses only the order of the rows. A warning is then appended to `diagnostics`, unless the
    profile's times are those of the data's first steps.
    """
    study = dataset.study
    time_grid = study.time_grid
    # The name of the model's time column, or a default if time= was not a named column.
    name = dataset.model_frame.key_names.get("time", time_grid.default_time_column)
    if study.times is None or not has_column(profile, name):
        # With None as the times, the rows are consecutive steps. Continuous time raises instead.
        return study.locate_profile(None, len(profile), name)
    column = get_column(profile, name, "profile")
    _validate_present(name, profile.index[normalize_dtype(column).isna()])
    times = read_new_times(dataset, column, "profile", diagnostics)
    # Dates, durations and labels become floats in the unit of the fitted times.
    numeric_times = to_numeric_times(times, time_grid.unit)
    if not time_grid.uses_time_values and not (
        study.visit_times is not None
        and np.array_equal(np.sort(numeric_times), study.visit_times[: len(times)])
    ):
        message = (
            f"The model has no step in {dataset.model_frame.format_key('time')}, so each row of "
            "profile is one step of the chain, however close its times are. The curve depends on "
            "the number of rows. Space them as the data's visits are, or fit with "
            "step='continuous', a step length or visits=."
        )
        diagnostics.append(Diagnostic("profile steps", "DataWarning", message))
    return study.locate_profile(numeric_times, len(profile), name)
