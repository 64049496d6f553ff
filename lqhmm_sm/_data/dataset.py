"""A model's data: the panel, its metadata, and the map back to the user's rows and subjects.

The *model frame* is the model's copy of the user's variables, and of its *keys*: the arguments such
as ``groups`` and ``time``. *Input rows* are its rows, in the user's order. The *panel* has the
encoded arrays that the likelihood reads. *Panel rows* are the fitted input rows, sorted by step and
then by subject. The *study* records every subject, fitted or not.

A *step* is an index from 0: in the panel, of a subject's successive latent values, and in the
study, of a visit. The two coincide in discrete time.

A *design* is the matrix of one formula, (column_count, row_count). The *location* design stacks the
fixed, state and class columns. The *membership* design predicts each subject's latent dropout
class. The *design spec* has the fitted encoders that compute the designs from variables. A *factor*
is patsy's term for one expression in a formula. A *summary* is a statistic in a factor, such as
``x.mean()``; it is *frozen* at its training value, so that other rows are encoded in the same way.
"""

from collections.abc import Generator, Hashable, Mapping
from contextlib import contextmanager
from copy import replace
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import pandas as pd

from .._diagnostics import format_values
from .._hmm.panel import CENTERED_DESIGNS, Panel, find_shared_columns
from .._typing import Array
from ..exceptions import FileFormatError, InputError
from .array_frame import ArrayFrame
from .design.encoder import DesignEncoder
from .design.spec import DesignSpec, ModelFactors, fit_membership_encoder
from .dtypes import normalize_dtype, to_floats
from .formula.formulas import DROPOUT_TIME
from .metadata import ModelMetadata
from .model_frame import ModelFrame
from .row_selection import CandidateRows
from .study.covariate_imputation import DonorPool
from .study.record import Study, build_donors


class FormulasChangedError(FileFormatError):
    """The formulas of a saved fit no longer encode its data as they did when it was fitted."""

    @classmethod
    def from_namespace(cls, namespace: Mapping[str, object], detail: str) -> FormulasChangedError:
        """Build the error from `detail`, and suspect the functions in the formulas' `namespace`.

        `namespace` maps the formulas' names that are not columns to their objects. Its callables
        are named in the remedy, since a redefined function would change the encoding.
        """
        remedy = "Fit the model again."
        if names := [name for name, value in namespace.items() if callable(value)]:
            remedy = f"Load it with the original definition of {format_values(names)} in eval_env."
        return cls(f"The formulas no longer reproduce the saved fit. {detail} {remedy}")


class VisitResponses(NamedTuple):
    """The responses that count for a visit, including those whose rows lack a covariate.

    Each array is (match_count,), where a *match* pairs a response with a visit. `subject` indexes
    the study's subjects, and `step` is the index of the visit.
    """

    subject: Array
    step: Array
    y: Array


@dataclass(frozen=True, eq=False)
class Dataset:
    """The data of a model. Arrays by row or by subject are in the panel's order.

    Attributes
    ----------
    model_frame : ModelFrame
    study : Study
        Its first subjects are the panel's.
    metadata : ModelMetadata
    panel : Panel
    input_rows : (row_count,)
        The input row of each panel row.
    baseline : DataFrame
        Each subject's membership variables and dropout time.
    candidates : CandidateRows
        The mask of the input rows on which summaries are computed (those with a response and no
        missing variable), and the baseline of their subjects.
    extra_columns : DataFrame
        Columns outside the model that were kept when it was saved.
    fitted_design_spec : DesignSpec or None
        What encoded the panel. patsy's transforms cannot be saved, so it is None after loading.
    source_frame : DataFrame
        The user's whole frame, for grouping by any column. It is never saved.
    """

    model_frame: ModelFrame
    study: Study
    metadata: ModelMetadata
    panel: Panel
    input_rows: Array
    baseline: pd.DataFrame
    candidates: CandidateRows
    extra_columns: pd.DataFrame = field(default_factory=pd.DataFrame)
    fitted_design_spec: DesignSpec | None = None
    source_frame: pd.DataFrame = field(default_factory=pd.DataFrame)

    # The encoders

    @cached_property
    def design_spec(self) -> DesignSpec:
        """What encodes new rows and missed visits. After loading, it is refitted on first use."""
        return self.fitted_design_spec or self.refit_design_spec()

    def refit_design_spec(self) -> DesignSpec:
        """Refit the design spec. Raise a `FormulasChangedError` unless it reproduces the panel.

        A loaded dataset has its designs but not their encoders. So the encoders are fitted again,
        and each design that they compute is compared with the saved one, in the order of the input.

        The *centered* designs are those of the residual scale, the initial probabilities and the
        transitions, and have a mean of 0. A *cell* is one (subject, step), with or without a row.
        Only cells with a row are compared, since the others have imputed covariates.
        """
        panel = self.panel
        order = self.row_order
        labels = self.row_index
        # Each row's index on axis 1 of a centered design, which has a column for each row, each
        # subject or, with the granularity "step", each cell.
        indices = {"row": order, "subject": panel.subject[order], "step": panel.cell[order]}
        with self._convert_refit_errors():
            spec = self._fit_design_spec(self.model_frame)
            # Keep only the saved columns, since collinear ones may have been dropped.
            for name in ("fixed", "scale"):
                spec.restrict_columns(name, self.metadata.columns[name])
            _validate_design(
                "location", spec.encode_location(spec.rows, labels), panel.design[:, order]
            )
            _validate_design(
                "response",
                spec.response_encoder.encode_rows(spec.rows, labels),
                panel.y[None, order],
            )
            membership = spec.encode_design("membership", self.baseline, self.ids)
            _validate_design("membership", membership, panel.membership_design.T)
            for name, granularity in CENTERED_DESIGNS.items():
                # A design by subject has the values of step 0.
                is_stored = (panel.step[order] == 0) | (granularity != "subject")
                if self.metadata.columns[name]:
                    saved = panel.centered_designs[name][:, indices[granularity][is_stored]]
                    _validate_design(
                        name, spec.encode_design(name, spec.rows, labels)[:, is_stored], saved
                    )
        return spec

    @cached_property
    def membership_encoder(self) -> DesignEncoder:
        """The only part of `design_spec` that fitted values need, so it is refitted on its own."""
        if self.fitted_design_spec:
            return self.fitted_design_spec.encoders["membership"]
        with self._convert_refit_errors():
            factors = self._build_factors(self.model_frame).subject_factors
            encoder = fit_membership_encoder(self.model_frame, factors, self._baseline_by_id)
            # [1:] drops the intercept, which the membership design does not have.
            design = encoder.encode_rows(self.baseline, self.ids)[1:]
            _validate_design("membership", design, self.panel.membership_design.T)
        return encoder

    def encode_formulas(self, model_frame: ModelFrame) -> Dataset:
        """Encode the same rows with the location, scale and group formulas of `model_frame`.

        Columns that are collinear with others are dropped.

        The fitted rows and the other designs do not change. `widths` counts the fixed, state and
        class columns, and a *shared* column is in both the state and the class design. `metadata`
        gets the new column names, the columns of each term, the column means and the contrast
        matrices.
        """
        spec = self._fit_design_spec(model_frame)
        labels = self.row_index
        spec.drop_collinear_columns()
        # The inverse of `row_order`: it takes rows from the input's order to the panel's.
        panel_order = self.row_order.argsort()
        scale_design = spec.encode_design("scale", spec.rows, labels)[:, panel_order]
        # The group is constant within a subject, so any of its rows has it.
        group_rows = spec.encode_design("group", spec.rows, labels)[:, panel_order]
        group_design = np.empty((len(group_rows), self.panel.subject_count))
        group_design[:, self.panel.subject] = group_rows
        designs = {"scale": scale_design, "group": group_design}
        panel = replace(
            self.panel,
            # The panel stores the location design and the response as one matrix.
            table=np.vstack(
                [spec.encode_location(spec.rows, labels)[:, panel_order], self.panel.y]
            ),
            column_counts=spec.widths,
            shared_columns=find_shared_columns(spec.columns),
            centered_designs=self.panel.centered_designs | designs,
        )
        metadata = replace(
            self.metadata,
            columns=spec.columns,
            terms=spec.terms,
            centers=spec.centers,
            factor_contrasts=spec.factor_contrasts,
        )
        return replace(
            self, model_frame=model_frame, metadata=metadata, panel=panel, fitted_design_spec=spec
        )

    def _fit_design_spec(self, model_frame: ModelFrame) -> DesignSpec:
        """Fit a design spec to the panel's rows, in the order of the input."""
        variables = ArrayFrame.from_frame(model_frame.variables)
        factors = self._build_factors(model_frame)
        # Row factors are evaluated on rows, and subject factors on `baseline`. Summaries use the
        # candidate rows, as in the original fit: those that had a response and no missing variable.
        factors.row_factors.freeze_summaries(variables.take_rows(self.candidates.rows))
        rows = np.sort(self.input_rows)
        frame = variables.take_rows(rows)
        # Each row has its subject's sampling weight, for the means of the centered designs.
        weights = self.study.weights[self.study.subject[rows]]
        spec = DesignSpec(model_frame, factors, frame, self._baseline_by_id, weights)
        # These designs never gain terms, and their aliased columns were dropped.
        for name in ("state", "class", "initial", "transition"):
            spec.restrict_columns(name, self.metadata.columns[name])
        return spec

    def _build_factors(self, model_frame: ModelFrame) -> ModelFactors:
        """Return the factors of `model_frame`, with the summaries of the subject factors frozen."""
        factors = ModelFactors.from_model_frame(model_frame)
        factors.subject_factors.freeze_summaries(ArrayFrame.from_frame(self.candidates.baseline))
        return factors

    @property
    def _baseline_by_id(self) -> ArrayFrame:
        """`baseline` in the order of the ids, as it was when the encoders were first fitted."""
        return ArrayFrame.from_frame(self.baseline).take_rows(self.id_order)

    @contextmanager
    def _convert_refit_errors(self) -> Generator[None]:
        """Raise any `InputError` of the block as a `FormulasChangedError`."""
        try:
            yield
        except InputError as error:
            detail = f"{error} Its estimates remain valid, but this call needs to encode rows."
            raise FormulasChangedError.from_namespace(self.model_frame.namespace, detail) from error

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the fields without their caches, the design spec and the source frame."""
        # Plain pickle rejects the modules and lambdas that a namespace may hold.
        namespace = cloudpickle.dumps(self.model_frame.namespace)
        return _restore_dataset, (
            namespace,
            replace(self.model_frame, namespace={}),
            # replace() without changes copies the fields and omits cached properties.
            replace(self.study),
            self.metadata,
            replace(self.panel),
            self.input_rows,
            self.baseline,
            self.candidates,
            self.extra_columns,
        )

    def __deepcopy__(self, memo: dict[int, object]) -> Dataset:
        """Return `self`: it is immutable, and a copy by `__reduce__` would lose fields."""
        return self

    # The fitted subjects. Arrays are (subject_count,).

    @cached_property
    def ids(self) -> pd.Index:
        """The user's id of each fitted subject."""
        return self.study.ids[: self.study.fitted_count]

    @cached_property
    def id_order(self) -> Array:
        """The indices that sort the fitted subjects by id."""
        # `id_rank` is each subject's rank by id among all subjects, fitted or not.
        return self.study.id_rank[: self.study.fitted_count].argsort()

    @property
    def dropout_steps(self) -> Array:
        """The number of visits up to each subject's last response."""
        return self.study.dropout_steps[: self.study.fitted_count]

    @cached_property
    def dropout_time(self) -> Array:
        """The dropout time that the membership formula uses.

        It is the user's column or, by default, the steps or the time up to the last response.
        """
        return to_floats(self.baseline[DROPOUT_TIME])

    @cached_property
    def donors(self) -> DonorPool:
        """The fitted subjects' variables, from which covariates are imputed.

        At a visit with no row, a covariate is imputed from its change between visits in these
        subjects.
        """
        return build_donors(self.study, self.model_frame.variables)

    # The responses of all subjects

    @cached_property
    def y(self) -> Array:
        """The response of each input row, even if it lacks a covariate, or NaN if it has none."""
        y = np.full(len(self.model_frame.index), np.nan)
        y[self.input_rows] = self.panel.y
        # `response_rows` are the input rows that have a response, whether or not they are fitted.
        # True is assume_unique.
        unfitted_rows = np.setdiff1d(self.study.response_rows, self.input_rows, True)
        if len(unfitted_rows):
            variables = self.model_frame.variables.iloc[unfitted_rows]
            # This applies the formula's transform of the response, with NaN where that is
            # undefined. [0] selects the only column of the (1, row_count) result.
            y[unfitted_rows] = self.design_spec.response_encoder.encode_imputed_rows(variables)[0]
        return y

    @cached_property
    def responses(self) -> VisitResponses:
        """The responses that count for a visit."""
        # The input row (`rows`) and the visit index (`steps`) of each match.
        matches = self.study.matches
        is_known = ~np.isnan(self.y[matches.rows])
        rows = matches.rows[is_known]
        return VisitResponses(self.study.subject[rows], matches.steps[is_known], self.y[rows])

    # Outputs with the user's labels

    @property
    def row_units(self) -> Array:
        """The index of each panel row's cluster or, without clusters, of its subject."""
        clusters = self.study.survey_design.clusters
        return self.panel.subject if clusters is None else clusters[self.panel.subject]

    @property
    def row_times(self) -> Array:
        """The numeric time of each row of the panel, (panel_row_count,)."""
        return self.study.numeric_times[self.input_rows]

    @cached_property
    def row_order(self) -> Array:
        """The panel rows in the order of the input."""
        return self.input_rows.argsort()

    @cached_property
    def row_index(self) -> pd.Index:
        """The user's labels of the panel rows, in the order of the input."""
        return self.model_frame.index[np.sort(self.input_rows)]

    @property
    def row_visits(self) -> pd.Index:
        """The label of each panel row's visit."""
        # `study.step` is each input row's visit index, and `study.visits` has the labels.
        return self.study.visits[self.study.step[self.input_rows]]

    def to_row_series(self, values: Any, name: str) -> pd.Series:
        """Reorder `values`, (row_count,) in panel order, to input order, with the user's labels."""
        return pd.Series(values[self.row_order], self.row_index.copy(deep=True), name=name)

    def to_row_frame(self, columns: dict[Any, Array]) -> pd.DataFrame:
        """Reorder `columns`, (row_count,) in panel order, to input order, with row labels."""
        ordered = {name: column[self.row_order] for name, column in columns.items()}
        return pd.DataFrame(ordered, self.row_index.copy(deep=True))

    def to_subject_frame(self, columns: dict[Any, Array]) -> pd.DataFrame:
        """Return `columns`, (subject_count,) in panel order, indexed and sorted by subject id."""
        return pd.DataFrame(columns, self.ids.copy(deep=True)).iloc[self.id_order]

    def build_input_frame(self) -> pd.DataFrame:
        """Return the keys and the variables of every input row, under the user's names.

        It replaces `source_frame` after loading. `key_names` maps an argument, such as "groups", to
        the name of its column, or to a tuple of names.
        """
        columns: dict[Hashable, pd.Series] = {}
        for key, values in self.model_frame.keys.items():
            name = self.model_frame.key_names.get(key, key)
            if isinstance(name, tuple):  # The key combines columns, so each value is a tuple.
                columns |= {part: normalize_dtype(values.str[i]) for i, part in enumerate(name)}
            else:
                columns[name] = values
        return pd.DataFrame(columns | dict(self.model_frame.variables.items()))


def _validate_design(name: str, encoded: Array, saved: Array) -> None:
    """Raise an `InputError` unless each column agrees to a millionth of its largest saved value.

    `encoded` and `saved` are (column_count, row_count). `name` is the design's name in the message.
    """
    tolerance = 1e-6 * np.abs(saved).max(axis=1, keepdims=True, initial=0)
    if encoded.shape != saved.shape or not (np.abs(encoded - saved) <= tolerance).all():
        raise InputError(f"The {name} design of the training rows differs from the saved one.")


def _restore_dataset(namespace: bytes, model_frame: ModelFrame, *fields: Any) -> Dataset:
    """Invert `Dataset.__reduce__`.

    `namespace` is the cloudpickled namespace of `model_frame`, and `fields` are the fields of
    `Dataset` from `study` to `extra_columns`.
    """
    return Dataset(replace(model_frame, namespace=cloudpickle.loads(namespace)), *fields)
