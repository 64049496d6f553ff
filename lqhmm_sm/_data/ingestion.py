"""Build a `ModelSpec` from the arguments of a model's constructor.

The steps are: validate the options, collect the variables that the formulas use, align the rows
on the time grid, encode them as a `Dataset`, and check that the data identify the model.

A `ModelSpec` is a model without parameter values. A *key* is an argument with a value for each row,
such as ``groups``, ``time`` or ``weights``. The *model frame* is a copy of the variables and keys
that the model uses. The *time grid* maps times to the steps of the latent process. `scope` has the
caller's variables, and `diagnostics` is a list to which warnings and notes are appended.
"""

from collections.abc import Mapping
from copy import replace
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from .._diagnostics import Diagnostic, attach_to_errors
from .._typing import Frame
from .._validation import validate_choice
from ..exceptions import InputError
from .checks.pipeline import check_dataset, check_rows, check_variables
from .checks.responses import validate_response_range
from .checks.visits import check_excluded_deaths
from .columns import as_frame
from .config import ModelConfig
from .design.arrays import build_array_formula
from .dtypes import normalize_dtype
from .formula.formulas import DROPOUT_TIME, Formulas
from .keys import get_key_name, read_key
from .model_frame import ModelFrame, build_model_frame
from .prepare import build_dataset
from .row_alignment import align_rows
from .scope import infer_row_index
from .specification import ModelSpec
from .structure import parse_structure, resolve_formulas
from .study.follow_up import FOLLOW_UP_KEYS, validate_follow_up_arguments
from .study.survey_design import (
    SURVEY_KEYS,
    count_units_by_stratum,
    drop_zero_weight_subjects,
    validate_strata,
)
from .subject_arguments import broadcast_to_rows

# The keys that are constant within a subject.
_SUBJECT_KEYS = (DROPOUT_TIME, *SURVEY_KEYS, *FOLLOW_UP_KEYS)


def build_spec_from_arrays(
    endog: ArrayLike, exog: ArrayLike | Frame | None, config: ModelConfig, scope: Mapping[str, Any]
) -> ModelSpec:
    """Express `endog` and `exog` as a formula and a frame, and call `build_spec`."""
    # "1" is a placeholder for the main formula, which this call generates.
    formula, frame, exog_names = build_array_formula(endog, exog, _collect_formulas("1", config))
    return build_spec(formula, frame, config, scope, exog_names)


def build_spec(
    formula: str,
    data: Frame | None,
    config: ModelConfig,
    scope: Mapping[str, Any],
    exog_names: list[str] | None = None,
) -> ModelSpec:
    """Validate the arguments of `LQHMM.from_formula`, and specify the model.

    `scope` supplies the variables that `data` lacks. `exog_names` has the columns of `exog` for a
    model that was built from arrays. The diagnostics are stored in the result's metadata.

    `structure` has the options that do not refer to the data, such as the number of states and the
    `bounds` at which the response is censored. `alignment` has each row's subject and its distance
    from the start of that subject's latent process. The dataset's `panel` has the encoded fitted
    rows, and `input_rows` their indices in the model frame.
    """
    structure = parse_structure(config)
    _validate_data_options(config)
    formulas = resolve_formulas(_collect_formulas(formula, config), structure)
    frame = pd.DataFrame(index=infer_row_index(formulas, scope)) if data is None else as_frame(data)
    diagnostics: list[Diagnostic] = []
    with attach_to_errors(diagnostics):
        model_frame, source_frame, unit_counts = _read_variables(
            formulas, frame, config, scope, diagnostics
        )
        model_frame = replace(model_frame, exog_names=exog_names, duplicates=config.duplicates)
        diagnostics += check_variables(model_frame, model_frame.variables)
        alignment = align_rows(model_frame, config, diagnostics)
        diagnostics += check_rows(model_frame, source_frame, alignment)
        dataset = build_dataset(model_frame, alignment, config.missing, unit_counts, diagnostics)
        validate_strata(model_frame, unit_counts)
        validate_response_range(
            dataset.panel.y, structure.bounds, model_frame.index[dataset.input_rows]
        )
        diagnostics += check_dataset(dataset, alignment, structure.bounds)
        metadata = replace(dataset.metadata, diagnostics=tuple(diagnostics))
        dataset = replace(dataset, metadata=metadata, source_frame=source_frame)
        spec = ModelSpec.from_dataset(dataset, structure)
    # These terms have no effect with one state. `LQHMM.select` ignores them instead.
    for design in ("initial", "transition"):
        if spec.structure.state_count == 1 and metadata.columns[design]:
            raise InputError(
                f"{design}_formula models the probabilities of the states, but states=1. Raise "
                "states, or remove the formula."
            )
    return spec


def _read_variables(
    formulas: Formulas,
    frame: pd.DataFrame,
    config: ModelConfig,
    scope: Mapping[str, Any],
    diagnostics: list[Diagnostic],
) -> tuple[ModelFrame, pd.DataFrame, dict[Any, int]]:
    """Read the variables and the keys, in the rows that `subset` and `weights` retain.

    Return the model frame, the same rows of `frame`, and the number of sampling units in each
    stratum. Those are counted in the whole sample, as the survey design requires.

    A sampling unit is a cluster, or else a subject. With clusters but no strata, the only stratum
    is None. With neither, there are no counts.
    """
    options = config._asdict()
    keys = {key: options[key] for key in ("groups", "time", *_SUBJECT_KEYS)}

    def read_column(key: str) -> pd.Series:
        """Return the values of `key` for every row of `frame`, before `subset` applies."""
        return normalize_dtype(read_key(keys[key], key, frame, scope))

    for key in _SUBJECT_KEYS:
        if isinstance(keys[key], Mapping | pd.Series):  # It may be indexed by subject id.
            id_name = get_key_name(config.groups, frame)
            ids = read_column("groups")
            keys[key] = broadcast_to_rows(keys[key], ids, id_name, frame.index, key)

    unit_counts: dict[Any, int] = {}
    if config.strata is not None:
        units = read_column("groups" if config.clusters is None else "clusters")
        unit_counts = count_units_by_stratum(read_column("strata"), units)
    elif config.clusters is not None:
        unit_counts = {None: read_column("clusters").nunique()}

    model_frame, source_frame = build_model_frame(
        formulas, frame, scope, keys, config.subset, diagnostics
    )
    # A subset of the visits may remove every row of a subject that died early, and so its death.
    if config.subset is not None and config.died is not None:
        diagnostics += check_excluded_deaths(
            read_column("groups"), read_column("died"), model_frame
        )
    if config.weights is not None:
        model_frame, retained_rows = drop_zero_weight_subjects(model_frame, diagnostics)
        source_frame = source_frame.take(retained_rows)
    return model_frame, source_frame, unit_counts


def _collect_formulas(formula: str, config: ModelConfig) -> Formulas:
    """Return the main `formula` together with the six in `config`."""
    return Formulas(
        formula,
        config.state_formula,
        config.class_formula,
        config.membership_formula,
        config.scale_formula,
        config.initial_formula,
        config.transition_formula,
    )


def _validate_data_options(config: ModelConfig) -> None:
    """Validate `missing` and `duplicates`, and the arguments that require one another.

    For example, ``died`` requires ``end_time``, which requires ``time``.
    """
    validate_choice("missing", config.missing, ("drop", "raise", "none"))
    validate_choice("duplicates", config.duplicates, ("raise", "nearest"))
    if config.duplicates == "nearest" and config.time is None:
        raise InputError("duplicates='nearest' requires time=. Without it, each row is a step.")
    validate_follow_up_arguments(
        {name for name, value in config._asdict().items() if value is not None}
    )
