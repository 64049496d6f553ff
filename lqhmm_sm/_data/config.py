"""The options of a model, as one typed record."""

from collections.abc import Sequence
from typing import NamedTuple

from numpy.typing import ArrayLike

from .._typing import (
    AllowedTransitions,
    ByRow,
    BySubject,
    ChainEffects,
    Density,
    Duplicates,
    Grouping,
    Missing,
    States,
    Step,
    Subset,
    Time,
)


class ModelConfig(NamedTuple):
    """The arguments that `LQHMM` and `LQHMM.from_formula` share, before validation.

    `LQHMM.from_formula` documents each field. `structure.parse_structure` validates those that
    define the model, and `ingestion` those that refer to the data.
    """

    groups: Grouping
    states: States
    dropout_classes: int
    time: ByRow | None
    step: Step
    origin: Time | None
    visits: Sequence[Time] | ArrayLike | None
    entry_time: BySubject | None
    end_time: BySubject | None
    died: BySubject | None
    state_formula: str
    class_formula: str | None
    class_transitions: bool
    dropout_time: BySubject | None
    membership_formula: str
    initial_formula: str | None
    transition_formula: str | None
    chain_effects: ChainEffects
    class_initial: bool
    allowed_transitions: AllowedTransitions | None
    density: Density | None
    state_scales: bool
    scale_formula: str | None
    bounds: tuple[float | None, float | None] | None
    weights: BySubject | None
    clusters: Grouping | None
    strata: Grouping | None
    duplicates: Duplicates
    subset: Subset | None
    missing: Missing
