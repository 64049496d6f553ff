"""The names of a model's parameters, and conversion between named values and `ModelParams`.

The *reported* parameters are those of ``results.params``: the quantile's coefficients, and then the
likelihood's parameters. In a model without a second stage, those coefficients are the likelihood's
own, and appear once. The *full* vector also has the values that the model implies, and is in the
order of `ModelParams.to_matrix`. A parameter's *kind*, such as "fixed", is that of its
`ParameterLabel`.

With some error densities, the likelihood has its own coefficients, of the kind "location". A
*second stage* then derives the coefficients of each quantile from the fitted model. An *implied*
value is one that the model fixes, so that it is not reported. A *batch* is several parameter sets
along axis 0. A *reported vector* or mask has the shape (parameter_count,).
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._diagnostics import format_value, format_values
from .._hmm.model import Model
from .._hmm.parameters import ModelParams
from .._hmm.structure import Constraint
from .._typing import Array
from ..exceptions import InputError
from .metadata import ModelMetadata

COEFFICIENT_KINDS = ("fixed", "state", "class")  #: the quantile's coefficients
PROBABILITY_KINDS = ("initial", "transition")
#: Zero is a boundary for these, so a test against zero is meaningless. "shape" is a parameter of a
#: density's shape, "rate" a transition rate in continuous time, and "level" a parameter of the
#: latent AR(1) process.
BOUNDED_KINDS = ("sigma", "shape", "rate", "level", *PROBABILITY_KINDS)
#: The cut points and the slopes of the ordinal model of the latent dropout classes.
MEMBERSHIP_KINDS = ("threshold", "membership")
STATE_EFFECT_KINDS = ("initial_effect", "transition_effect")
#: The parameters that lie strictly between -1 and 1.
_UNIT_RANGE_NAMES = ("level[persistence]", "shape[noise skew]", "shape[move skew]")
_SUM_TOLERANCE = 0.01 + 1e-9  # for probabilities that were rounded


class ParameterNames:
    """The reported parameters of a model, in order.

    Attributes
    ----------
    model : Model
    index : Index
        The names, as in ``results.params``.
    kinds : ndarray of shape (parameter_count,)
    columns : ndarray of shape (parameter_count,)
        The design column of each coefficient.
    """

    def __init__(self, metadata: ModelMetadata, model: Model) -> None:
        """Label the parameters of `model`, with the design column names in `metadata`."""
        self.model = model
        # [0] has the second stage's labels, and [1] the likelihood's, which build_labels includes.
        second_stage_labels = model.emission.build_coefficient_labels(metadata.columns)[0]
        labels = second_stage_labels + model.build_labels(metadata.columns)
        self._second_stage_size = len(second_stage_labels)
        # These two are full vectors. A reported parameter's implied value is NaN.
        self._implied_values = np.array([label.fixed_value for label in labels], dtype=float)
        self._is_transition = np.isin([label.kind for label in labels], ("transition", "rate"))
        reported = np.flatnonzero(np.isnan(self._implied_values))
        # The index in the full vector of each reported parameter, in the model's display order.
        self._reported = np.array(sorted(reported, key=lambda i: model.rank_label(labels[i])))
        # A label is the tuple (kind, name, column, fixed_value).
        self.kinds, names, self.columns, _ = np.array(labels, object)[self._reported].T
        self.index = pd.Index(list(names))

    def validate_uniqueness(self) -> None:
        """Raise an `InputError` if two parameters have the same name.

        That occurs if a covariate is named like another parameter, such as "sigma".
        """
        if self.index.has_duplicates:
            duplicate = self.index[self.index.duplicated()][0]
            raise InputError(
                f"The covariate {duplicate!r} has the name of one of the model's parameters. "
                f"Rename it, or write I({duplicate}) in the formula."
            )

    def mask_kinds(self, *kinds: str) -> Array:
        """Return the mask of the parameters that have one of `kinds`."""
        return np.isin(self.kinds, kinds)

    @property
    def is_quantile_specific(self) -> Array:
        """The mask of the parameters that depend on the quantile level.

        With a second stage, they are only its coefficients. Without one, the likelihood itself
        depends on the level, and so all parameters do.
        """
        return self.mask_kinds(*COEFFICIENT_KINDS) | (not self._second_stage_size)

    @property
    def is_forbidden(self) -> Array:
        """The mask of the transitions that `allowed_transitions` forbids.

        `transition_mask` is (state_count, state_count), and True for an allowed transition.
        """
        return self.from_transition_matrices(~self.model.chain.transition_mask, False)

    @property
    def is_nonnegative(self) -> Array:
        """The mask of the scales and the probabilities, which are never negative.

        They are the parameters with the constraint "positive" or "probability". Confidence limits
        for them can be clipped at 0.
        """
        return self._mask_constraint("positive") | self._mask_constraint("probability")

    def from_transition_matrices(self, matrices: Array, fill_value: float = np.nan) -> Array:
        """Return a reported vector that has `matrices` at the transitions, and else `fill_value`.

        `matrices` has shape (class_count or 1, state_count, state_count).

        In continuous time the entries are rates. `np.place` repeats a single matrix for every
        class.
        """
        full = np.full(len(self._is_transition), fill_value)
        np.place(full, self._is_transition, matrices)
        return full[self._reported]

    def to_transition_matrices(self, values: Array) -> Array:
        """Invert `from_transition_matrices` along axis 0. An entry that is not reported is NaN.

        `values` is (parameter_count, ...), and the result (class_count or 1, state_count,
        state_count, ...).
        """
        trailing_shape = values.shape[1:]
        full = np.full((len(self._is_transition), *trailing_shape), np.nan)
        full[self._reported] = values
        state_count = self.model.state_count
        return full[self._is_transition].reshape(-1, state_count, state_count, *trailing_shape)

    def pack_values(self, params: ModelParams, coef: Array) -> Array:
        """Return the reported values of a batch, of shape (batch_size, parameter_count).

        `params` has the likelihood's parameters, and `coef` the quantile's coefficients, of shape
        (batch_size, coefficient_count). Without a second stage, `coef` is ignored.
        """
        full = np.hstack([coef[:, : self._second_stage_size], params.to_matrix()])
        return full[:, self._reported]

    def unpack_params(self, values: Array) -> ModelParams:
        """Extract the likelihood's parameters from `values`, (batch_size, parameter_count)."""
        return self.model.unflatten_params(self._to_full(values)[:, self._second_stage_size :])

    def unpack_coefficients(self, values: Array) -> Array:
        """Extract the quantile's coefficients from `values`, (batch_size, parameter_count).

        The result is (batch_size, coefficient_count). They are the first entries of the full
        vector, with or without a second stage.
        """
        # `layout.size` is the number of coefficients, over all states and classes.
        return self._to_full(values)[:, : self.model.layout.size]

    def read_params(self, supplied: Any, argument_name: str, partial: bool = False) -> ModelParams:
        """Validate the user's parameter values, and convert them to those of the likelihood.

        A second stage's coefficients may be omitted, since they follow from the likelihood. With
        `partial`, any value may be omitted and becomes NaN, except that an omitted location takes
        the value of its coefficient.

        `supplied` is a Series, a mapping, an array or a results object, and `argument_name` names
        it in messages. The result is a batch of one.
        """
        if hasattr(supplied, "params"):  # results
            supplied = supplied.params
        values = self._align_values(supplied, argument_name)
        is_second_stage = self._reported < self._second_stage_size
        if partial and self._second_stage_size:
            is_location = self.mask_kinds("location")
            locations = values[is_location]
            # The reported coefficients in the order of the full vector, which is that of the
            # locations. values[None] adds the batch axis, and the index 0 drops it.
            coefficient_indices = np.sort(self._reported[is_second_stage])
            coefficients = self.unpack_coefficients(values[None])[0, coefficient_indices]
            values[is_location] = np.where(np.isnan(locations), coefficients, locations)

        is_invalid = self.is_forbidden & (np.abs(values) > 0)
        if is_invalid.any():
            raise InputError(
                f"{argument_name}: {format_values(self.index[is_invalid])} must be 0, since "
                "allowed_transitions forbids it."
            )
        values[self.is_forbidden] = 0
        is_omitted = np.isnan(values) & ~is_second_stage
        if is_omitted.any() and not partial:
            raise InputError(f"{argument_name} lacks {format_values(self.index[is_omitted])}.")
        self._validate_ranges(values, argument_name)

        # Each initial distribution and each row of a transition matrix must sum to 1, and so must
        # the probabilities among the density's shape parameters, if it has any.
        probability_indices = np.flatnonzero(self.mask_kinds(*PROBABILITY_KINDS))
        state_rows = probability_indices.reshape(-1, self.model.state_count)
        shape_row = np.flatnonzero(self.mask_kinds("shape") & self._mask_constraint("probability"))
        for row in (*state_rows, shape_row):
            values[row] = _normalize_probabilities(values[row], self.index[row], argument_name)
        return self.unpack_params(values[None])

    def _to_full(self, values: Array) -> Array:
        """Insert the implied values into the reported `values`, (batch_size, parameter_count)."""
        full = np.tile(self._implied_values, (len(values), 1))
        full[:, self._reported] = values
        return full

    def _mask_constraint(self, constraint: Constraint) -> Array:
        """Return the mask of the parameters that have `constraint`, such as "positive"."""
        # The model's masks cover the likelihood's parameters, so pad False for the second stage.
        full = np.pad(self.model.constraint_masks[constraint], (self._second_stage_size, 0))
        return full[self._reported]

    def _validate_ranges(self, values: Array, argument_name: str) -> None:
        """Raise InputError for the first of the reported `values` that is out of its range.

        NaN, an omitted value, passes. The thresholds are the cut points between ordered dropout
        classes, so they must increase.
        """
        violations = {
            "be positive": self._mask_constraint("positive") & (values <= 0),
            "be below 1 in magnitude": self.index.isin(_UNIT_RANGE_NAMES) & (np.abs(values) >= 1),
            "not be negative": self.mask_kinds("rate") & (values < 0),
        }
        for requirement, is_invalid in violations.items():
            if is_invalid.any():
                first = is_invalid.argmax()
                raise InputError(
                    f"{argument_name}: {self.index[first]} must {requirement}; got "
                    f"{format_value(values[first])}."
                )
        thresholds = values[self.mask_kinds("threshold") & ~np.isnan(values)]
        if (np.diff(thresholds) <= 0).any():
            raise InputError(
                f"{argument_name}: the thresholds must increase; got "
                f"{format_values(thresholds, 9)}."
            )

    def _align_values(self, supplied: Any, argument_name: str) -> Array:
        """Convert a Series, a mapping or an array to a reported vector, with NaN for omissions."""
        if not isinstance(supplied, pd.Series | Mapping):
            if np.shape(supplied) != self.index.shape:
                raise InputError(
                    f"{argument_name} must be a Series, a dict, results, or an array of "
                    f"{len(self.index)} values in the order of model.param_names."
                )
            supplied = dict(zip(self.index, supplied, strict=True))
        values = np.full(len(self.index), np.nan)
        for name, value in supplied.items():
            if name not in self.index:
                raise InputError(
                    f"{argument_name}: the model has no parameter {format_value(name)}. See "
                    "model.param_names."
                )
            if not isinstance(value, int | float | np.number) or not np.isfinite(value):
                raise InputError(
                    f"{argument_name}: {name} must be a finite number; got {format_value(value)}."
                )
            parameter_index = self.index.get_loc(name)
            if not np.isnan(values[parameter_index]):
                raise InputError(f"{argument_name} gives {name} twice.")
            values[parameter_index] = value
        return values


def _normalize_probabilities(probabilities: Array, names: pd.Index, argument_name: str) -> Array:
    """Make `probabilities` sum to 1. Those that are NaN share the remainder, unless all are.

    `probabilities` is one distribution, and `names` labels its entries. A negative entry, or a sum
    that is further from 1 than rounding explains, raises an `InputError`.
    """
    is_omitted = np.isnan(probabilities)
    if is_omitted.all():
        return probabilities
    supplied = probabilities[~is_omitted]
    remainder = 1 - float(supplied.sum())
    # Omitted entries can take any remainder. Without them, only rounding may leave one.
    max_remainder = 1 if is_omitted.any() else _SUM_TOLERANCE
    if (supplied < 0).any() or not -_SUM_TOLERANCE <= remainder <= max_remainder:
        entries = ", ".join(map("{} = {:g}".format, names[~is_omitted], supplied, strict=True))
        raise InputError(
            f"{argument_name}: probabilities must not be negative and must sum to 1; got {entries}."
        )
    omitted_probability = max(0, remainder) / max(1, int(is_omitted.sum()))
    probabilities = np.where(is_omitted, omitted_probability, probabilities)
    total = probabilities.sum()
    # A sum of 1 up to floating-point error is not divided by, so that such values stay exact.
    return probabilities if abs(total - 1) < 1e-14 else probabilities / total
