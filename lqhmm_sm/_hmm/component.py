"""The interfaces of a model's components: the emission, the latent process and the membership.

A component holds sizes and options only. Its parameter values are a separate record from
`parameters`, which each method takes as `params`. An estimator needs one of two extensions:
`EMComponent` for EM, or `DifferentiableComponent` for a quasi-Newton method.

Terms. The *emission* is the response's distribution given the class and the state, the *latent
process* is that of the states, and the *membership* is that of the classes. A subject has one
latent *class*, which is constant, and a latent *state* at each step. A *step* is the index, from 0,
of a latent value in one subject's sequence, and a *cell* is one step of one subject. A cell has a
*row* if its response is observed. The *batch* axis indexes parameter sets that are processed
together, such as starts or resamples. A *chunk* is a panel of consecutive subjects, on which the
E-step runs separately. A *term* is a covariate column, and a *centered* one has had its mean
subtracted. The *standardized panel* is the data after the linear maps of `Standardization`.

A method that is not abstract is a default, which components override where it applies to them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from .._typing import Array
from .densities.base import StandardizedErrors
from .panel import Panel
from .recursions import LatentDynamics
from .structure import Constraint

type DesignColumns = Mapping[str, Sequence[str]]  #: the column names of each design


class ArraySpec(NamedTuple):
    """The shape of one parameter array, without its batch axis, and the domain of its values."""

    shape: tuple[int, ...]
    constraint: Constraint | Sequence[Constraint] = "plain"


class ParameterLabel(NamedTuple):
    """How one parameter value is reported."""

    kind: str
    name: str
    column: str = ""  #: the design column, for a coefficient
    fixed_value: float | None = None  #: a value that the model fixes, which reports then omit


class Standardization(NamedTuple):
    """The linear maps from a standardized panel to the original one.

    The *pooled regression* is one with no classes or states. The original response is its fitted
    value plus `response_scale` times the standardized response.

    Attributes
    ----------
    design_factor : (column_count, column_count)
        The original location design is ``design_factor @ panel.design``.
    pooled_coef : (column_count,)
        The coefficients of the pooled regression on the standardized design.
    response_scale : float
        A robust standard deviation of the pooled residuals.
    membership_means : (membership_term_count,)
        The means of the original membership columns.
    term_factors : dict
        For "membership" and each centered design, the original centered columns are
        ``factor @ columns``.
    time_unit : float
        The original length of a standardized time gap of 1.
    """

    design_factor: Array
    pooled_coef: Array
    response_scale: float
    membership_means: Array
    term_factors: dict[str, Array]
    time_unit: float = 1.0


class Expectations(NamedTuple):
    """The E-step's result on one chunk. The last four fields include the subjects' weights."""

    smoothing: float  #: the width that rounds the kink of the check loss, or 0
    errors: StandardizedErrors  #: each row's residual over its scale, by class and state
    inverse_scales: Array  #: the reciprocals of the errors' scales
    dynamics: LatentDynamics  #: the initial and transition probabilities
    class_weights: Array  #: (batch_size, class_count, subject_count): the classes' posterior
    #: (batch_size, class_count, state_count, cell_count): of the class and the state jointly
    cell_weights: Array
    transition_counts: Array  #: expected, and shaped as the transition matrices by class
    subject_llf: Array  #: (batch_size, subject_count): the log-likelihoods


class Component[Params](ABC):
    """One part of a model, whose values are a `params_type` record of batched arrays."""

    params_type: ClassVar[Callable[..., Any]]

    @property
    @abstractmethod
    def array_specs(self) -> list[ArraySpec]:
        """One for each field of `params_type`, in order."""

    @property
    @abstractmethod
    def free_parameter_count(self) -> int:
        """The number of free parameters."""

    @abstractmethod
    def build_labels(self, columns: DesignColumns) -> list[ParameterLabel]:
        """Return one label for each value, in the order of `array_specs`.

        `columns` maps a design's name, such as "fixed" or "scale", to its column names.
        """

    @abstractmethod
    def replace_counts(self, state_count: int, class_count: int) -> Self:
        """Return the same component for these numbers of states and classes.

        A search uses this to move between models of different sizes. The parameter values are
        converted separately, by `take_classes` and `take_states`.
        """

    def take_classes(self, params: Params, source: Array) -> Params:
        """Return parameters in which class j is a copy of class ``source[j]``.

        `source` is (new_class_count,). The default suits a component with no values by class.
        """
        return params

    @abstractmethod
    def to_standard_units(self, params: Params, units: Standardization) -> Params:
        """Convert from the original units to those of the standardized panel."""

    @abstractmethod
    def to_user_units(self, params: Params, units: Standardization) -> Params:
        """Invert `to_standard_units`."""


class EMComponent[Params, Statistics](Component[Params]):
    """A component that EM and the multi-start search can fit, in standardized units."""

    @abstractmethod
    def initialize_params(
        self, panel: Panel, rng: np.random.Generator | None = None, is_diffuse: bool = False
    ) -> Params:
        """Return one parameter set: the default, or a random one if `rng` is supplied.

        With `is_diffuse`, the random values have a wider distribution.
        """

    @abstractmethod
    def collect_statistics(
        self, params: Params, panel: Panel, expectations: Expectations
    ) -> Statistics:
        """Return one chunk's sufficient statistics, which are summed field by field.

        `panel` is the chunk's encoded data, and `expectations` is the E-step's result on it at
        `params`.
        """

    @abstractmethod
    def update_params(self, statistics: Statistics, params: Params, panel: Panel) -> Params:
        """Run the M-step: increase the expected log-likelihood minus `compute_penalty`.

        `statistics` are those of `collect_statistics`, summed over all chunks of `panel`. The
        result need not be the maximum, since any increase keeps EM monotone.
        """

    @abstractmethod
    def compute_penalty(self, params: Params, panel: Panel) -> Array | float:
        """Return what the objective subtracts from the log-likelihood, (batch_size,).

        It is the negative log of any prior, or a scalar 0 for a component that has none.
        """

    @abstractmethod
    def project_params(self, params: Params) -> Params:
        """Return nearby values that satisfy the component's constraints.

        Examples are probabilities that sum to 1, and thresholds that increase. Extrapolated or
        edited values can violate those.
        """

    def clip_extrapolation(
        self, params: Params, last_params: Params, panel: Panel, smoothing: float
    ) -> Params:
        """Make `params`, which were extrapolated beyond `last_params`, safe to evaluate.

        EM is accelerated by extrapolating its iterates, which can leave the parameters' domain.
        `last_params` is the last iterate, and `smoothing` is the width that rounds the check loss's
        kink. The default only restores the constraints.
        """
        return self.project_params(params)

    def shrink_params(self, params: Params, weight: float) -> Params:
        """Move the values off any boundary at which EM would stay, by a `weight` in [0, 1].

        The default changes nothing, for a component with no such boundary.

        It is applied to starting values. For example, EM never changes a probability of exactly 0.
        """
        return params

    def take_states(self, params: Params, source: Array) -> Params:
        """Return parameters in which state j is a copy of state ``source[j]``.

        `source` is (new_state_count,). The default suits a component with no values by state.
        """
        return params


class DifferentiableComponent[Params](Component[Params]):
    """A component with an exact gradient in unconstrained coordinates, in standardized units.

    Coordinates and gradients use the same record as the parameters. Each coordinate has an
    independent normal prior with a mean of 0.
    """

    #: The prior standard deviation of the coordinates in each field of the record.
    prior_sds: ClassVar[Sequence[float]]

    @abstractmethod
    def to_unconstrained(self, params: Params) -> Params:
        """Convert parameters to coordinates.

        Any real coordinates are valid, such as the log of a scale, so the optimizer needs no
        bounds.
        """

    @abstractmethod
    def from_unconstrained(self, coordinates: Params) -> Params:
        """Convert coordinates to parameters."""

    @abstractmethod
    def compute_gradient(self, params: Params, panel: Panel, expectations: Expectations) -> Params:
        """Return the gradient of one chunk's log-likelihood in the coordinates.

        By Fisher's identity, it is the posterior mean of the complete-data gradient.
        """


def label_subscripts(
    kind: str, subscripts: Iterable[object], prefix: str = ""
) -> list[ParameterLabel]:
    """Return a label ``kind[<prefix><subscript>]`` for each of `subscripts`."""
    return [ParameterLabel(kind, f"{kind}[{prefix}{subscript}]") for subscript in subscripts]


def label_columns(kind: str, columns: Iterable[str]) -> list[ParameterLabel]:
    """Return a label ``kind[column]`` for the coefficient of each of `columns`.

    Unlike those of `label_subscripts`, these labels record their design column.
    """
    return [ParameterLabel(kind, f"{kind}[{column}]", column) for column in columns]
