"""Convert the package's records to and from the sections of a saved file.

A section is a dict from saved keys to plain values, arrays and pandas objects. A *key map* pairs
each saved key with the attribute that it stores, and serves both directions. After renaming an
attribute, change only the right side. A record without a key map is saved whole, under the names of
its fields or as a list in their order. Adding, removing or renaming a key, or a field of such a
record, needs a new format version and a step in `migrations`.

Saved names differ from those of the code. The section "description" is the metadata, "level" the
latent AR(1) process, "inputs" the user's columns, "scope" the formulas' functions and constants,
and "spare" any extra columns that the user kept. The key "notes" has diagnostics. The *study*
assigns input rows to subjects and times. The *panel* is the fitted rows as numeric design matrices,
and a *cell* is one time step of one subject. The *candidates* are the rows on which the formulas'
summaries, such as ``x.mean()``, are computed. The *centered designs* are the covariates of the
error scale, the initial state and the transitions, and the indicators of the groups.
"""

from copy import replace
from dataclasses import asdict
from typing import Any, NamedTuple

import pandas as pd

from .._data.dataset import Dataset
from .._data.formula.formulas import Formulas
from .._data.metadata import ModelMetadata
from .._data.model_frame import ModelFrame
from .._data.resampling import ResamplingScheme
from .._data.row_selection import CandidateRows
from .._data.specification import ModelSpec
from .._data.study.builder import get_study_class
from .._data.study.follow_up import FollowUp
from .._data.study.record import Study
from .._data.study.survey_design import SurveyDesign
from .._data.study.time_grid import ContinuousTimeGrid, TimeGrid
from .._diagnostics import Diagnostic
from .._fit.estimate import ClassTotals, Estimate
from .._hmm.panel import LOCATION_DESIGNS, Panel, find_shared_columns
from .._hmm.structure import AR1Spec, ModelStructure
from .._inference.fit import Fit
from .._inference.membership_test import ScoreTest
from .._inference.replicates import BootstrapReplicates
from .._optimize.records import FitOptions, StartRecord
from .._parallel.workers import ParallelConfig
from .namespace import Namespace, serialize_namespace

type Section = dict[str, Any]
type Sections = dict[str, Section]

_METADATA_KEYS = {
    "response": "response_name",
    "columns": "columns",
    "terms": "terms",
    "lead": "lead_index",
    "nobs": "nobs",
    "n_groups": "subject_count",
    "group_sizes": "row_count_range",
    "step": "step",
    "labels": "key_labels",
    "centers": "centers",
    "factors": "factor_contrasts",
    "n_clusters": "cluster_count",
    "n_strata": "stratum_count",
    "accounts": "disposition",
    "time_unit": "time_unit",
}
_STRUCTURE_KEYS = {
    "states": "state_count",
    "classes": "class_count",
    "class_transitions": "class_transitions",
    "class_initial": "class_initial",
    "chain_effects": "chain_effects",
    "allowed_transitions": "allowed_transitions",
    "density": "density",
    "state_scales": "state_scales",
    "continuous": "is_continuous_time",
    "bounds": "bounds",
}
_AR1_KEYS = {
    "usual_gap": "median_gap",
    "gaps": "relative_gaps",
    "moves": "transition_count",
    "drifts": "has_drift",
    "origin_effects": "has_origin_effects",
}
_MODEL_FRAME_KEYS = {
    "index": "index",
    "variables": "variables",
    "bundles": "container_members",
    "keys": "keys",
    "key_names": "key_names",
    "arrays": "exog_names",
    "duplicates": "duplicates",
}
_TIME_GRID_KEYS = {
    "unit": "unit",
    "step": "step",
    "origin": "origin",
    "stated": "is_origin_explicit",
    "visits": "visits",
}
_STUDY_KEYS = {
    "times": "times",
    "subject": "subject",
    "position": "position",
    "answered": "has_response",
    "ids": "ids",
    "id_rank": "id_rank",
    "n_fitted": "fitted_count",
}
_SURVEY_DESIGN_KEYS = {
    "weights": "weights",
    "clusters": "clusters",
    "strata": "strata",
    "emptied": "empty_unit_counts",
}
_PANEL_KEYS = {
    "table": "table",
    "subject": "subject",
    "step": "step",
    "patterns": "membership_patterns",
    "pattern": "pattern_index",
    "terms": "centered_designs",
    "weights": "weights",
}
_DATASET_KEYS = {"rows": "input_rows", "baseline": "baseline"}
_ESTIMATE_KEYS = {
    "q": "q",
    "origin": "origin",
    "converged": "converged",
    "llf": "llf",
    "entropy": "entropy",
    "moves": "transition_counts",
    "sharp": "has_separated_classes",
}
_CLASS_TOTAL_KEYS = {
    "class_sizes": "sizes",
    "class_assigned": "assigned_counts",
    "class_dropout_times": "mean_dropout_times",
}
_REPLICATE_KEYS = {
    "values": "values",
    "converged": "is_converged",
    "moved": "has_changed_maximum",
    "failures": "failure_reasons",
    "scheme": "start_strategy",
    "effective_sizes": "effective_sizes",
    "remedies": "remedies",
}
_RESAMPLING_KEYS = {
    "seed": "seed",
    "units": "unit_index",
    "strata": "strata",
    "lone_strata": "singleton_stratum_count",
    "positive": "has_positive_weights",
    "checksum": "checksum",
    "exact_pairs": "exact_pairs",
}


class Document(NamedTuple):
    """A file as plain data: the sections of one model, and those of each of its fits."""

    version: int  #: of the format
    model: Sections
    fits: list[Sections]


def serialize_model(spec: ModelSpec) -> Sections:
    """Return the model's sections, with those of its dataset unless the data were removed."""
    sections = {
        "formulas": asdict(spec.formulas),
        "description": _to_section(spec.metadata, _METADATA_KEYS),
        "structure": _to_section(spec.structure, _STRUCTURE_KEYS),
    }
    sections["description"]["notes"] = list(map(list, spec.metadata.diagnostics))
    if spec.structure.ar1_spec is not None:
        sections["level"] = _to_section(spec.structure.ar1_spec, _AR1_KEYS)
    if spec.optional_dataset is not None:
        sections |= _serialize_dataset(spec.optional_dataset)
    return sections


def deserialize_model(sections: Sections, namespace: Namespace) -> ModelSpec:
    """Invert `serialize_model`. The formulas will look up their names in `namespace`."""
    metadata = ModelMetadata(
        **_to_fields(sections["description"], _METADATA_KEYS),
        diagnostics=_deserialize_diagnostics(sections["description"]),
    )
    ar1_spec = AR1Spec(**_to_fields(sections["level"], _AR1_KEYS)) if "level" in sections else None
    return ModelSpec(
        Formulas(**sections["formulas"]),
        metadata,
        ModelStructure(**_to_fields(sections["structure"], _STRUCTURE_KEYS), ar1_spec=ar1_spec),
        _deserialize_dataset(sections, metadata, namespace) if "inputs" in sections else None,
    )


def _serialize_dataset(dataset: Dataset) -> Sections:
    """Return the sections that ``remove_data=True`` omits. "clock" is the time grid."""
    panel = dataset.panel
    study = dataset.study
    sections = {
        "inputs": _to_section(dataset.model_frame, _MODEL_FRAME_KEYS),
        "scope": serialize_namespace(dataset.model_frame.namespace),
        "clock": _to_section(study.time_grid, _TIME_GRID_KEYS),
        "study": _to_section(study, _STUDY_KEYS),
        "panel": _to_section(panel, _PANEL_KEYS) | _to_section(dataset, _DATASET_KEYS),
        "candidates": dataset.candidates._asdict(),
    }
    sections["clock"]["continuous"] = study.time_grid.is_continuous
    sections["study"] |= _to_section(study.survey_design, _SURVEY_DESIGN_KEYS)
    # In continuous time, the time gaps are saved as the only row of the transition design.
    if panel.time_gaps is not None:
        sections["panel"]["terms"] = panel.centered_designs | {"transition": panel.time_gaps[None]}
    if len(dataset.extra_columns.columns):
        sections["spare"] = {"columns": dataset.extra_columns}
    if study.follow_up is not None:
        sections["follow_up"] = study.follow_up._asdict()
    return sections


def _deserialize_dataset(
    sections: Sections, metadata: ModelMetadata, namespace: Namespace
) -> Dataset:
    """Invert `_serialize_dataset`. `metadata` is that of the model."""
    # The panel's column counts and shared columns are not saved, since the column names imply them.
    # A shared column is in both the state and the class design.
    fixed_width, state_width, class_width = (
        len(metadata.columns[name]) for name in LOCATION_DESIGNS
    )
    panel = Panel(
        **_to_fields(sections["panel"], _PANEL_KEYS),
        column_counts=(fixed_width, state_width, class_width),
        shared_columns=find_shared_columns(metadata.columns),
    )
    if sections["clock"]["continuous"]:
        time_gaps = panel.centered_designs["transition"]  # (1, cell_count)
        # Undo that storage: [:0] leaves a transition design with no columns, (0, cell_count).
        designs = panel.centered_designs | {"transition": time_gaps[:0]}
        panel = replace(panel, centered_designs=designs, time_gaps=time_gaps[0])

    # The warning that late entry shortens dropout times applies only to a model with several
    # classes. It therefore belongs to the model's metadata, and is removed from the dataset's.
    diagnostics = tuple(item for item in metadata.diagnostics if item.topic != "late entry")
    return Dataset(
        **_to_fields(sections["panel"], _DATASET_KEYS),
        model_frame=deserialize_model_frame(sections, namespace),
        study=_deserialize_study(sections),
        metadata=replace(metadata, diagnostics=diagnostics),
        panel=panel,
        candidates=CandidateRows(**sections["candidates"]),
        extra_columns=sections["spare"]["columns"] if "spare" in sections else pd.DataFrame(),
    )


def deserialize_model_frame(sections: Sections, namespace: Namespace) -> ModelFrame:
    """Build the model frame from the sections "formulas" and "inputs", which every format has."""
    return ModelFrame(
        **_to_fields(sections["inputs"], _MODEL_FRAME_KEYS),
        formulas=Formulas(**sections["formulas"]),
        namespace=namespace,
    )


def _deserialize_study(sections: Sections) -> Study:
    """Build the study from the sections "clock", "study" and, if it exists, "follow_up"."""
    time_grid_class = ContinuousTimeGrid if sections["clock"]["continuous"] else TimeGrid
    time_grid = time_grid_class(
        **_to_fields(sections["clock"], _TIME_GRID_KEYS),
        # A failure to infer the length of a step is saved only as a diagnostic, whose topic
        # (`row[0]`) is "step".
        has_irregular_gaps=any(row[0] == "step" for row in sections["description"]["notes"]),
    )
    return get_study_class(time_grid)(
        **_to_fields(sections["study"], _STUDY_KEYS),
        time_grid=time_grid,
        survey_design=SurveyDesign(**_to_fields(sections["study"], _SURVEY_DESIGN_KEYS)),
        follow_up=FollowUp(**sections["follow_up"]) if "follow_up" in sections else None,
    )


def serialize_fit(fit: Fit) -> Sections:
    """Return the sections of `fit`, running its bootstrap and its score tests if necessary.

    The score tests of the membership terms, which predict the latent dropout class, refit the
    model. They are saved so that loaded results have those p-values even without the data. Each is
    keyed by the indices of its tested columns, which are saved as names.
    """
    replicates = fit.ensure_replicates()
    score_tests = fit.ensure_standard_tests()
    estimate = fit.estimate
    column_names = fit.spec.metadata.columns["membership"]
    sections: Sections = {
        "options": estimate.options._asdict(),
        "estimate": {
            **_to_section(estimate, _ESTIMATE_KEYS),
            **_to_section(estimate.class_totals, _CLASS_TOTAL_KEYS),
            "names": list(fit.param_index),
            "params": fit.param_values,
            "starts": list(map(list, estimate.starts)),
            "notes": list(map(list, estimate.diagnostics)),
        },
        "membership_tests": {
            "columns": [[column_names[i] for i in indices] for indices in score_tests],
            "tests": list(map(list, score_tests.values())),
        },
    }
    if replicates is not None:
        sections["bootstrap"] = _to_section(replicates, _REPLICATE_KEYS)
        sections["bootstrap"]["notes"] = list(map(list, replicates.diagnostics))
        sections["resampling"] = _to_section(replicates.resampling, _RESAMPLING_KEYS)
    return sections


def deserialize_fit(spec: ModelSpec, sections: Sections) -> Fit:
    """Invert `serialize_fit`. Parameters and membership columns are matched by name."""
    section = sections["estimate"]
    names = spec.parameter_names
    if sorted(section["names"]) != sorted(names.index):
        raise ValueError("the parameters do not match the model")
    # For each parameter in the current order, its index in the saved order.
    parameter_order = pd.Index(section["names"]).get_indexer(names.index)
    # Add a batch axis: (1, parameter_count).
    param_values = section["params"][None, parameter_order]
    estimate = Estimate(
        **_to_fields(section, _ESTIMATE_KEYS),
        # The model at the saved quantile level. The flat vector is split into the likelihood's
        # `params` and the quantile's coefficients `coef`.
        model=spec.model.bind_quantile(section["q"]),
        params=names.unpack_params(param_values),
        coef=names.unpack_coefficients(param_values),
        options=FitOptions(**sections["options"]),
        starts=[StartRecord(*row) for row in section["starts"]],
        class_totals=ClassTotals(**_to_fields(section, _CLASS_TOTAL_KEYS)),
        diagnostics=_deserialize_diagnostics(section),
    )

    section = sections["membership_tests"]
    column_names = spec.metadata.columns["membership"]
    score_tests = {
        tuple(sorted(map(column_names.index, tested_names))): ScoreTest(*row)
        for tested_names, row in zip(section["columns"], section["tests"], strict=True)
    }

    replicates = None
    if "bootstrap" in sections:
        fields = _to_fields(sections["bootstrap"], _REPLICATE_KEYS)
        # Their last axis is in the saved order of the parameters too.
        for name in ("values", "effective_sizes"):
            fields[name] = fields[name].take(parameter_order, axis=-1)
        replicates = BootstrapReplicates(
            **fields,
            resampling=ResamplingScheme(**_to_fields(sections["resampling"], _RESAMPLING_KEYS)),
            diagnostics=_deserialize_diagnostics(sections["bootstrap"]),
        )
    # The settings for parallel work are not saved, so a loaded fit has the defaults.
    return Fit.from_estimate(spec, estimate, ParallelConfig(), replicates, score_tests)


def _to_section(record: object, key_map: dict[str, str]) -> Section:
    """Return the attributes of `record` that are in `key_map`, by saved key."""
    return {key: getattr(record, attribute) for key, attribute in key_map.items()}


def _to_fields(section: Section, key_map: dict[str, str]) -> dict[str, Any]:
    """Return the values of `section` that are in `key_map`, by attribute name."""
    return {attribute: section[key] for key, attribute in key_map.items()}


def _deserialize_diagnostics(section: Section) -> tuple[Diagnostic, ...]:
    """Return the diagnostics of `section`, which its key "notes" has as lists."""
    return tuple(Diagnostic(*row) for row in section["notes"])
