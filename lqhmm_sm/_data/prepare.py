"""Build a `Dataset` from aligned rows: select those to fit, encode them, and sort the panel.

The *baseline* is a frame with one row for each subject, of its membership variables and its dropout
time.

*Input rows* are the rows of the *model frame*, the model's copy of the user's variables and keys
(the arguments such as ``groups`` and ``time``). An *alignment* gives each one a subject, and a
*position*: its distance from the start of that subject's latent process, in steps or in continuous
time. The *study* records all subjects, with the fitted ones first. The *panel* has the encoded
fitted rows, sorted by step and then by subject. *Membership* variables predict a subject's latent
dropout class. The default *dropout time* is the number of steps, or in continuous time the time, up
to a subject's last response.
"""

from collections.abc import Mapping
from copy import replace
from typing import Any

import numpy as np
import pandas as pd

from .._diagnostics import Diagnostic, format_value, format_values
from .._hmm.panel import Panel, build_panel, find_shared_columns
from .._typing import Array
from ..exceptions import InputError
from .aliasing import drop_aliased_columns
from .array_frame import ArrayFrame
from .dataset import Dataset
from .design.spec import DesignSpec, ModelFactors
from .dtypes import is_numeric, parse_numbers
from .formula.formulas import DROPOUT_TIME
from .keys import list_key_columns
from .metadata import ModelMetadata
from .model_frame import ModelFrame
from .row_alignment import build_alignment
from .row_encoding import encode_rows
from .row_selection import select_rows
from .study.alignment import Alignment
from .study.builder import build_study
from .study.covariate_imputation import CovariateRecords, DonorPool
from .study.disposition import build_disposition_table, list_reported_statuses
from .study.record import Study, build_donors
from .study.subjects import reduce_to_subjects
from .study.time_values import format_time

_BASELINE_REMEDY = "A membership term has one value for each subject; use the value at baseline."


def build_dataset(
    model_frame: ModelFrame,
    alignment: Alignment,
    missing: str,
    sampled_counts: Mapping[Any, int],
    diagnostics: list[Diagnostic],
) -> Dataset:
    """Build the dataset of the rows in `alignment`, and append to `diagnostics`.

    `sampled_counts` maps each stratum's label (None without strata) to its number of units before
    any subset. Unless `missing` is "drop", a row that cannot be fitted raises an `InputError`.

    A unit is a cluster, or else a subject. `design_spec` has the fitted encoders of the formulas.
    `is_usable` masks the input rows with a response and a value of every term, and
    `candidates` has those on which statistics such as ``x.mean()`` were computed.
    """
    baseline = _build_baseline(model_frame, alignment, diagnostics)
    factors = ModelFactors.from_model_frame(model_frame)
    is_usable, candidates = select_rows(
        model_frame, factors, alignment, baseline, missing, diagnostics
    )
    rows = np.flatnonzero(is_usable)
    frame = ArrayFrame.from_frame(model_frame.variables).take_rows(is_usable)
    baseline = baseline.take_rows(np.unique(alignment.subject[rows]))
    study = build_study(model_frame, alignment, rows, sampled_counts, diagnostics)
    subject = study.subject[rows]
    design_spec = DesignSpec(model_frame, factors, frame, baseline, study.weights[subject])
    diagnostics += drop_aliased_columns(design_spec, model_frame, study)

    def load_records() -> tuple[CovariateRecords, DonorPool]:
        """Return the fitted subjects' covariates, and the same subjects as imputation donors."""
        donors = build_donors(study, model_frame.variables)
        return donors.records, donors

    encoded, imputed_names = encode_rows(
        design_spec,
        study.time_grid,
        frame,
        design_spec.labels,
        # has_response, which is True for every fitted row.
        is_usable[rows],
        subject,
        study.time_grid.round_positions(study.position[rows]),
        load_records,
    )
    # Raise for a constant response, or for columns that the rows do not identify.
    design_spec.validate_rows(encoded)
    fitted_count = study.fitted_count
    membership = design_spec.encode_design("membership", baseline, study.ids[:fitted_count]).T
    # `widths` counts the fixed, state and class columns, and a shared column is in both of the last
    # two.
    # The panel orders otherwise identical subjects by these keys. `row_order` and `subject_order`
    # give the previous index of each of its rows and subjects.
    weights, clusters, strata, _ = study.survey_design
    tie_breakers = [key[:fitted_count] for key in (clusters, strata, weights) if key is not None]
    panel, row_order, subject_order = build_panel(
        encoded,
        design_spec.widths,
        find_shared_columns(design_spec.columns),
        membership,
        tie_breakers,
    )
    if weights is not None:
        panel = replace(panel, weights=weights[subject_order])
    # Put the fitted subjects in the panel's order. The others follow unchanged.
    study = study.take_subjects(np.r_[subject_order, fitted_count : len(study)])

    if imputed_names:
        message = (
            "At steps with no usable row, the latent process's covariates "
            f"{format_values(imputed_names, 12)} were imputed from each subject's other visits. "
            "To set them, add rows with no response."
        )
        diagnostics.append(Diagnostic("guessed", "", message))
    return Dataset(
        model_frame,
        study,
        _build_metadata(model_frame, design_spec, panel, study),
        panel,
        rows[row_order],
        baseline.take_rows(subject_order).to_frame(),
        candidates,
        fitted_design_spec=design_spec,
    )


def rebuild_dataset(
    dataset: Dataset, has_response: Array, columns: dict[str, pd.Series]
) -> Dataset:
    """Rebuild `dataset` with the responses of the input rows `has_response`, and other `columns`.

    Those replace variables of the model. Their recorded values become `extra_columns`, so that
    arguments which name them still read the user's data. The result keeps the time grid, the
    diagnostics, and the number of units sampled in each stratum.

    A unit is a cluster, or else a subject. Its counts are kept because the bootstrap resamples
    every sampled unit.
    """
    variables = dataset.model_frame.variables
    model_frame = replace(dataset.model_frame, variables=variables.assign(**columns))
    study = dataset.study
    alignment = build_alignment(model_frame, study.times, study.time_grid.allows_ties)
    alignment = alignment.apply_time_grid(study.time_grid, model_frame.duplicates == "nearest")
    alignment = replace(alignment, has_response=has_response)

    # Recover `sampled_counts`: each stratum's units that have subjects, plus those that were
    # sampled but have none. `strata` and `labels` are by subject, and there is at least 1 stratum.
    design = study.survey_design
    strata = np.zeros(len(study), np.intp)
    labels = [None] * len(study)
    if design.strata is not None:
        strata = design.strata
        labels = list(study.reduce_to_subjects(model_frame.keys["strata"], "strata"))
    unit_counts = design.count_units(strata, 1)
    if design.empty_unit_counts is not None:
        unit_counts += design.empty_unit_counts
    sampled_counts = dict(zip(labels, unit_counts[strata], strict=True))

    rebuilt = build_dataset(model_frame, alignment, "drop", sampled_counts, [])
    metadata = replace(rebuilt.metadata, diagnostics=dataset.metadata.diagnostics)
    return replace(
        rebuilt,
        metadata=metadata,
        extra_columns=pd.DataFrame({**variables[list(columns)], **dataset.extra_columns}),
        source_frame=dataset.source_frame,
    )


def _build_baseline(
    model_frame: ModelFrame, alignment: Alignment, diagnostics: list[Diagnostic]
) -> ArrayFrame:
    """Return the baseline of `alignment.ids`. With no response, the default dropout time is 0."""
    index = pd.RangeIndex(len(alignment.ids))
    columns = read_membership_variables(model_frame, model_frame.variables, alignment)
    if DROPOUT_TIME in model_frame.keys:
        values = model_frame.keys[DROPOUT_TIME]
        columns[DROPOUT_TIME] = parse_dropout_times(values, model_frame, alignment, diagnostics)
    else:
        columns[DROPOUT_TIME] = alignment.compute_dropout_times().reindex(index, fill_value=0)
    return ArrayFrame({}, index).assign(columns)


def read_membership_variables(
    model_frame: ModelFrame, variables: pd.DataFrame, alignment: Alignment
) -> dict[str, pd.Series]:
    """Return each subject's value of the membership `variables`, except the dropout time.

    `variables` has one row for each row of `alignment`, and each result one for each of its ids. A
    variable that varies within a subject raises an `InputError`.
    """
    return {
        name: reduce_to_subjects(
            variables[name],
            alignment.subject,
            alignment.ids,
            f"membership_formula: {format_value(name)}",
            _BASELINE_REMEDY,
        )
        for name in model_frame.get_variable_names(model_frame.formulas.baseline_usages)
    }


def parse_dropout_times(
    values: pd.Series,
    model_frame: ModelFrame,
    subjects: Alignment | Study,
    diagnostics: list[Diagnostic],
) -> pd.Series:
    """Reduce the column of the argument `dropout_time` to a number for each of `subjects`.

    Durations are converted to days.

    `values` has one entry for each row. `subjects` supplies each row's subject index, and the ids.
    """
    label = model_frame.format_key(DROPOUT_TIME)
    values = parse_numbers(values, label, diagnostics)
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "D")
    if not is_numeric(values):
        raise InputError(
            f"{label} must contain numbers or durations, not "
            f"{format_values(values.dropna().unique(), 2)}."
        )
    return reduce_to_subjects(values, subjects.subject, subjects.ids, label, _BASELINE_REMEDY)


def _build_metadata(
    model_frame: ModelFrame, design_spec: DesignSpec, panel: Panel, study: Study
) -> ModelMetadata:
    """Collect the names and the counts that describe the data. The caller adds the diagnostics."""
    key_labels = {
        key: ", ".join(map(str, list_key_columns(model_frame.key_names.get(key, key))))
        for key in model_frame.keys
    }
    # The number of subjects with each status (observed, missed, dead, ...) at each visit. It is
    # only reported if the user supplied planned visits or follow-up times.
    disposition = {}
    if study.has_explicit_schedule:
        table = build_disposition_table(study)[list_reported_statuses(model_frame.keys)]
        disposition = {"visit": list(map(format_time, table.index)), **table.to_dict("list")}

    def count_fitted_codes(codes: Array | None) -> int:
        """Count the fitted subjects' distinct `codes`, which are numbered first, from 0."""
        return 0 if codes is None else int(codes[: study.fitted_count].max()) + 1

    return ModelMetadata(
        response_name=design_spec.response_name,
        columns=design_spec.columns,
        terms=design_spec.terms,
        lead_index=design_spec.lead_index,
        nobs=panel.row_count,
        subject_count=panel.subject_count,
        row_count_range=[int(panel.rows_per_subject.min()), int(panel.rows_per_subject.max())],
        step=str(study.time_grid),
        key_labels=key_labels,
        diagnostics=(),
        centers=design_spec.centers,
        factor_contrasts=design_spec.factor_contrasts,
        cluster_count=count_fitted_codes(study.survey_design.clusters),
        stratum_count=count_fitted_codes(study.survey_design.strata),
        disposition=disposition,
        time_unit=study.time_grid.format_rate_unit(key_labels.get("time")),
    )
