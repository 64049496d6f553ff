"""A model without parameter values: its formulas, its structure and its data.

The *structure* has the options that do not refer to the data, such as the numbers of hidden states
and latent dropout *classes*. The *membership* model is an ordinal regression of the class on
subject-level terms, whose *thresholds* act as intercepts. The *panel* has the encoded fitted rows,
and a *design* is the matrix of one formula.
"""

from copy import replace
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._diagnostics import format_count, format_values, remove_details
from .._hmm.densities.registry import REGISTRY
from .._hmm.model import Model
from .._hmm.panel import find_shared_columns
from .._hmm.structure import ModelStructure
from .._typing import States
from .._validation import validate_choice
from ..exceptions import DataRemovedError, InputError
from .checks.pipeline import add_class_diagnostics
from .dataset import Dataset
from .design.collinearity import validate_rank
from .formula.formulas import Formulas
from .metadata import ModelMetadata
from .parameter_names import ParameterNames
from .structure import resolve_ar1_settings, validate_transitions


@dataclass(frozen=True, eq=False)
class ModelSpec:
    """Everything that defines a model, apart from its parameter values and its quantile level.

    Attributes
    ----------
    formulas : Formulas
    metadata : ModelMetadata
        The names and counts that remain available after `drop_data`.
    structure : ModelStructure
    optional_dataset : Dataset or None
        None after `drop_data`. Read `dataset` wherever the data are required.
    """

    formulas: Formulas
    metadata: ModelMetadata
    structure: ModelStructure
    optional_dataset: Dataset | None

    def __post_init__(self) -> None:
        """Reject a covariate that has the name of another parameter."""
        self.parameter_names.validate_uniqueness()

    @cached_property
    def model(self) -> Model:
        """The components of the likelihood. Its quantile level is not yet set."""
        return _build_model(self.metadata, self.structure)

    @cached_property
    def parameter_names(self) -> ParameterNames:
        """The reported parameters of `model`."""
        return ParameterNames(self.metadata, self.model)

    @classmethod
    def from_dataset(cls, dataset: Dataset, structure: ModelStructure) -> ModelSpec:
        """Specify a model of `dataset`. Raise an `InputError` if the data cannot identify it."""
        # A latent AR(1) process takes its time scale and its drift from the data.
        structure = resolve_ar1_settings(structure, dataset)
        model = _build_model(dataset.metadata, structure)
        _validate_states(dataset, structure, model)
        _validate_classes(dataset, structure, model)
        validate_transitions(structure, model)
        _validate_responses(dataset, model)
        # Add the warnings that apply only to a model with several classes.
        metadata = add_class_diagnostics(dataset, structure.class_count)
        return cls(dataset.model_frame.formulas, metadata, structure, dataset)

    def resize_model(self, states: States, class_count: int) -> ModelSpec:
        """Return the same model with other numbers of states and classes.

        The latent AR(1) process does not support the asymmetric Laplace density, so it replaces
        "ald" by "flexible". The scale formula then takes that density's default, which has the
        terms of the main formula.
        """
        dataset = self.dataset
        structure = self.structure.replace_states(states)._replace(class_count=class_count)
        if states == "continuous" and structure.density == "ald":
            structure = structure._replace(density="flexible")
            if self.formulas.scale_formula is None:
                formulas = self.formulas.copy_terms_to_scale()
                dataset = dataset.encode_formulas(replace(dataset.model_frame, formulas=formulas))
        return self.from_dataset(dataset, structure)

    @property
    def dataset(self) -> Dataset:
        """The data. Raises a `DataRemovedError` after `drop_data`."""
        if self.optional_dataset is None:
            raise DataRemovedError(
                "This operation requires the data, which remove_data discarded. The estimates, "
                "intervals, tests and summary remain. For output by row or subject, fit the model "
                "again."
            )
        return self.optional_dataset

    @property
    def assumes_mar(self) -> bool:
        """Whether the model assumes that responses are missing at random.

        The dropout time only enters the likelihood through the membership model. So dropout is
        ignorable with one class, or if `membership_formula` omits the dropout time.
        """
        return self.structure.class_count == 1 or not self.formulas.uses_dropout_time

    def drop_data(self) -> ModelSpec:
        """Return a copy that contains nothing about individual rows or subjects.

        A diagnostic's detail may name rows or subjects, so it is removed too. A factor such as
        ``C(id)`` cannot be, since the parameters are named after its levels, so it is an error.
        """
        dataset = self.optional_dataset
        # Only a factor's columns have brackets, and other models need no encoders here.
        names = (name for names in self.metadata.columns.values() for name in names)
        if dataset is not None and self.metadata.subject_count > 1 and "[" in "".join(names):
            subject = dataset.panel.subject[dataset.row_order]
            if factors := dataset.design_spec.find_identifying_factors(subject):
                raise InputError(
                    f"remove_data cannot remove {format_values(factors)}, whose levels identify "
                    "subjects, each with its own coefficient. Fit the model without that term, or "
                    "share only the rows of summary_frame() that you need."
                )
        metadata = replace(self.metadata, diagnostics=remove_details(self.metadata.diagnostics))
        return ModelSpec(self.formulas, metadata, self.structure, None)


def _build_model(metadata: ModelMetadata, structure: ModelStructure) -> Model:
    """Assemble the components of the likelihood for the design columns in `metadata`.

    A shared column is one that is in both the state design and the class design.
    """
    validate_choice("density", structure.density, list(REGISTRY))  # A saved file may name any.
    column_counts = {design: len(names) for design, names in metadata.columns.items()}
    return Model.from_structure(structure, column_counts, find_shared_columns(metadata.columns))


def _validate_states(dataset: Dataset, structure: ModelStructure, model: Model) -> None:
    """Require the terms and the repeated measurements that identify the latent process.

    `structure.state_count` exceeds 1 for a latent AR(1) process too, where it counts the points of
    its grid. `states_argument` is the user's value of ``states``. In continuous time, some subject
    must also have two distinct times.
    """
    if structure.state_count == 1:
        return
    argument = f"states={structure.states_argument!r}"
    # The layout counts the states that have their own coefficients. With an AR(1) process it is 1.
    if model.layout.state_count > 1 and not dataset.metadata.columns["state"]:
        raise InputError(f"{argument}, but state_formula has no terms to distinguish the states.")
    if dataset.panel.rows_per_subject.max() < 2:
        raise InputError(
            f"{argument} requires subjects with two visits, but each has one usable row. Check "
            f"that {dataset.model_frame.format_key('groups')} identifies subjects, or pass "
            "states=1."
        )
    if structure.is_continuous_time and not np.any(dataset.panel.time_gaps):
        raise InputError(
            f"{argument} requires subjects who were observed at two times, but "
            f"{dataset.model_frame.format_key('time')} never changes within a subject."
        )


def _validate_classes(dataset: Dataset, structure: ModelStructure, model: Model) -> None:
    """Require a parameter that differs between the classes, and a subject for each class.

    Classes differ by the coefficients of `class_formula`, by their transition probabilities
    (`class_transitions`), or by their initial probabilities (`class_initial`). The last two need
    several states. The membership design must have full rank together with the thresholds.
    """
    if structure.class_count == 1:
        return
    argument = f"dropout_classes={structure.class_count}"
    chain_varies = structure.state_count > 1 and (
        structure.class_transitions or structure.class_initial
    )
    # column_counts is (fixed, state, class).
    if not model.layout.column_counts[2] and not chain_varies:
        raise InputError(
            f"{argument}, but no parameter distinguishes the classes. Give them separate "
            "coefficients with class_formula, or separate transitions with class_transitions=True "
            "and states of 2 or more."
        )
    subject_count = dataset.panel.subject_count
    if structure.class_count > subject_count:
        raise InputError(f"{argument}, but the data have {format_count(subject_count, 'subject')}.")
    membership_design = dataset.panel.membership_design.T
    validate_rank("membership", membership_design, dataset.metadata.columns["membership"])
    for term, columns in dataset.metadata.terms["membership"].items():
        if not columns:  # A factor with one level has no columns.
            raise InputError(
                f"The membership term {term!r} is constant: it is the same for every subject. "
                "Remove it; membership_formula='1' gives free class weights."
            )


def _validate_responses(dataset: Dataset, model: Model) -> None:
    """Require an uncensored response, and at least as many rows as parameters."""
    panel = dataset.panel
    # A row's side is -1 at the lower bound, 1 at the upper bound, and 0 if it is uncensored.
    if model.emission.get_censoring_sides(panel).all():
        raise InputError(
            "Every response is on one of the bounds, so the error scale is not identified. Check "
            "bounds, or use a model for binary data."
        )
    # min_row_count is the number of parameters that the rows must identify without a prior.
    if model.min_row_count > panel.row_count:
        raise InputError(
            f"The model has more parameters ({model.min_row_count}) than usable rows "
            f"({panel.row_count}). Lower states or dropout_classes, or remove terms."
        )
