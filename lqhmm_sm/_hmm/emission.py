"""The interface of an emission: the response given the class and the latent state.

In every emission, ``y = location + scale * error``, where the error has a standardized density.
The log scale is linear in the centered scale terms. Arrays that are *by row* have the shape
(batch_size, class_count or 1, state_count, row_count), with one class if no coefficient varies
by class.

Terms. A subject has one latent *class*, which is constant, and a latent *state* at each step. The
*batch* axis indexes parameter sets that are processed together, such as starts or resamples. A
*step* is the index, from 0, of a latent value in one subject's sequence, and a *cell* is one step
of one subject. A cell has a *row* if its response is observed. The *centered scale terms* are the
scale formula's columns minus their means.

The location design has *fixed* columns, with one coefficient, then *state* and *class* columns,
with one for each state or class. The coefficient vector `coef` has the same order, column by
column. `layout.indices`, (class_count or 1, state_count, column_count), is the index in the
coefficient vector of each design column's coefficient, in each class and state.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from .._typing import Array
from .coefficients import CoefficientLayout
from .component import Component, DesignColumns, Expectations, ParameterLabel, Standardization
from .densities.base import Density, StandardizedErrors
from .latent_process import pool_classes
from .panel import Panel
from .parameters import AR1EmissionParams, StateEmissionParams
from .structure import compare_to_bounds


@dataclass(frozen=True)
class Emission[Params: (StateEmissionParams, AR1EmissionParams)](Component[Params]):
    """The location coefficients, the scale terms and any bounds, which all emissions have.

    `layout` orders the coefficients. `bounds` are in the response's original units, and a response
    at one of them is censored.
    """

    layout: CoefficientLayout
    density: Density
    scale_term_count: int
    bounds: tuple[float, float]

    #: Whether the loss is the check loss, as in `QuantileEmission`. It has a kink, and its minimum
    #: is at the requested quantile, so no second stage follows.
    has_check_loss: ClassVar[bool] = False

    def bind_quantile(self, q: float) -> Self:
        """Return the emission for a fit of quantile `q`.

        Only `QuantileEmission` overrides this, since no other likelihood depends on `q`.

        That class has asymmetric Laplace errors. The other densities are fitted once, and each
        quantile is then estimated by a separate weighted quantile regression.
        """
        return self

    @property
    def quantile_level(self) -> float:
        """The quantile level about which the response is standardized.

        It is the median, except in `QuantileEmission`, which returns its own quantile.
        """
        return 0.5

    # The distribution

    def compute_locations(self, params: Params, design: Array) -> Array:
        """Return the linear predictor by row, for a `design` (column_count, row_count)."""
        return self.layout.compute_locations(params.coef, design)

    @abstractmethod
    def compute_locations_and_scales(
        self, params: Params, design: Array, terms: Array
    ) -> tuple[Array, Array]:
        """Return the locations and the scales, which broadcast to arrays by row.

        `terms` are the rows' `scale_inputs`: the centered scale terms, and then any group design.
        """

    @abstractmethod
    def evaluate_errors(
        self, params: Params, panel: Panel, smoothing: float = 0.0, rounding_sd: float = 0.0
    ) -> tuple[StandardizedErrors, Array]:
        """Evaluate the error ``(y - location) / scale`` of each row, in each class and state.

        Return a record with the errors `u` and their `log_density`, both by row, and the reciprocal
        scales, which broadcast by row. The log densities omit the terms that all states have in
        common, since those cancel in the posterior. `compute_constants` returns them.

        `smoothing` replaces ``|u|`` in the asymmetric Laplace density by
        ``sqrt(u**2 + smoothing**2)``, which is differentiable. `rounding_sd` is the SD of the
        responses' rounding error. The log densities are reduced by the expected loss from noise of
        that SD, though none is drawn, so that a scale cannot collapse onto tied responses. With
        both at 0, the likelihood is the model's own.
        """

    @abstractmethod
    def compute_constants(self, params: Params, panel: Panel) -> Array:
        """Return the log density that is common to all states, (batch_size, subject_count).

        It is summed over each subject's rows, and completes the log densities of `evaluate_errors`.
        """

    def get_censoring_sides(self, panel: Panel) -> Array:
        """Return -1 for each row at the lower bound, 1 at the upper bound, and otherwise 0.

        The result is (row_count,). A panel whose response was standardized or shifted stores it,
        because that response can no longer be compared with `bounds`.

        `compare_to_bounds` would give -2 or 2 for a response beyond a bound.
        """
        if panel.censoring_sides is None:
            return compare_to_bounds(panel.y, self.bounds)
        return panel.censoring_sides

    def draw_censored_errors(
        self, params: Params, panel: Panel, errors: Array, rng: np.random.Generator
    ) -> Array:
        """Return `errors`, (row_count,), unchanged: this default is for an uncensored response.

        `errors` are the standardized errors under one parameter set. `CensoredEmission` and
        `AR1Emission` override this method, to replace each censored row's error by a draw from the
        tail beyond its bound.
        """
        return errors

    def _get_row_weights(self, panel: Panel, expectations: Expectations) -> Array:
        """Return the weight of each error in the expected log-likelihood, by row.

        It is the E-step's joint posterior probability of the class and the state, times the
        subject's weight. `to_rows` drops the cells that have no response. If no coefficient varies
        by class, the class axis of `layout.indices` has length 1 and all classes have the same
        errors, so `pool_classes` sums the weights over the classes.
        """
        return panel.to_rows(pool_classes(expectations.cell_weights, len(self.layout.indices) > 1))

    # Labels

    def _label_state_coefficient(self, column: str, state: int) -> ParameterLabel:
        """Label `column` in the zero-based `state`. `AR1Emission` overrides this."""
        return ParameterLabel("state", f"{column}[state={state + 1}]", column)

    def build_coefficient_labels(
        self, columns: DesignColumns
    ) -> tuple[list[ParameterLabel], list[ParameterLabel]]:
        """Return the labels of the second stage's coefficients, and those of the likelihood's.

        The *second stage* is a quantile regression, weighted by the posterior of class and state,
        after a likelihood fit that does not depend on the quantile. Such a fit has two coefficient
        vectors with the same layout. The second stage's is that of the requested quantile, and has
        the plain names, such as ``x[state=1]``. The likelihood's describes the location of the
        density, and is named ``location[x|state=1]``. With `has_check_loss` there is no second
        stage, so the first list is empty and the likelihood's coefficients have the plain names.

        `columns` has the column names of each design. A column that varies by both state and class
        is identified by fixing its coefficient in class 1 at 0.
        """
        labels = [ParameterLabel("fixed", column, column) for column in columns["fixed"]]
        for column in columns["state"]:
            for state in range(self.layout.state_count):
                labels.append(self._label_state_coefficient(column, state))
        for column in columns["class"]:
            for number in range(1, self.layout.class_count + 1):
                # The number of labels so far is this coefficient's index.
                fixed_value = None if len(labels) in self.layout.free_indices else 0.0
                name = f"{column}[class={number}]"
                labels.append(ParameterLabel("class", name, column, fixed_value))
        if self.has_check_loss:
            return [], labels
        return labels, [_as_location_label(label) for label in labels]

    def replace_counts(self, state_count: int, class_count: int) -> Self:
        """Return a copy whose `layout` has these numbers of states and classes."""
        layout = replace(self.layout, state_count=state_count, class_count=class_count)
        return replace(self, layout=layout)

    def take_classes(self, params: Params, source: Array) -> Params:
        """Return parameters in which class j has the coefficients of class ``source[j]``.

        `source`, (new_class_count,), can reorder, drop or duplicate classes. The fixed and state
        coefficients come first in `coef`, and are unchanged. The class coefficients come last, and
        `class_indices`, (class_column_count, class_count), has their indices.
        """
        class_indices = self.layout.class_indices
        indices = np.r_[: self.layout.size - class_indices.size, class_indices[:, source].ravel()]
        return params._replace(coef=params.coef[:, indices])

    # Units

    def to_standard_units(self, params: Params, units: Standardization) -> Params:
        """Convert `params` to those of the standardized panel, on which the estimators run.

        Its response is the residual of a pooled regression divided by `units.response_scale`. The
        original scale terms are ``term_factors["scale"]`` times the standardized ones.

        The pooled regression has no classes or states. Multiplying the scale effects by that factor
        keeps their product with the terms unchanged.
        """
        matrix, offset = self._build_coefficient_map(units)
        return params._replace(
            coef=(params.coef @ matrix - offset) / units.response_scale,
            sigma=params.sigma / units.response_scale,
            scale_effects=params.scale_effects @ units.term_factors["scale"],
        )

    def to_user_units(self, params: Params, units: Standardization) -> Params:
        """Invert `to_standard_units`."""
        return params._replace(
            coef=self.convert_coef_to_user_units(params.coef, units),
            sigma=params.sigma * units.response_scale,
            scale_effects=params.scale_effects @ np.linalg.inv(units.term_factors["scale"]),
        )

    def convert_coef_to_user_units(self, coef: Array, units: Standardization) -> Array:
        """Convert standardized coefficients (batch_size, coefficient_count) to original units.

        It solves the equation of `_build_coefficient_map` for the original coefficients. It is
        separate from `to_user_units` because the second stage's coefficients need it too.
        """
        matrix, offset = self._build_coefficient_map(units)
        return np.linalg.solve(matrix.T, (coef * units.response_scale + offset).T).T

    def _build_coefficient_map(self, units: Standardization) -> tuple[Array, Array]:
        """Return A and b of ``standardized = (coef @ A - b) / response_scale``.

        A is (coefficient_count, coefficient_count), and b is (coefficient_count,). The original
        design is `units.design_factor` times the standardized one, so A applies that factor to the
        coefficients of each class and state. b repeats the pooled regression's coefficients, whose
        fit was subtracted from the response.
        """
        offset = np.zeros(self.layout.size)
        matrix = np.zeros((self.layout.size, self.layout.size))
        for indices in self.layout.indices.reshape(-1, len(units.design_factor)):
            matrix[indices[:, None], indices] = units.design_factor
            offset[indices] = units.pooled_coef
        return matrix, offset


def _as_location_label(label: ParameterLabel) -> ParameterLabel:
    """Convert ``x[state=1]`` to ``location[x|state=1]``, and ``x`` to ``location[x]``."""
    # The text between the brackets after the column's name, which is empty for a fixed effect.
    subscript = label.name[len(label.column) + 1 : -1]
    suffix = f"|{subscript}" if subscript else ""
    return label._replace(kind="location", name=f"location[{label.column}{suffix}]")
