"""A model apart from its data and its parameter values: an emission, a process and a membership.

`MarkovModel` has components that EM can fit, and `AR1Model` has differentiable ones.
`Model.from_structure` is the only code that chooses among the classes of the components.

Terms. A subject has one latent *class*, which is constant, and a latent *state* at each step. The
*emission* is the response's distribution given both, the *process* (the field `chain`) is that of
the states, and the *membership* is that of the classes. The *batch* axis indexes parameter sets
that are processed together, such as starts or resamples.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from .._diagnostics import format_count
from .._typing import Array
from .ar1_emission import AR1Emission
from .ar1_time import ContinuousTimeAR1, DiscreteTimeAR1
from .censored_emission import CensoredEmission
from .coefficients import CoefficientLayout
from .component import (
    Component,
    DesignColumns,
    DifferentiableComponent,
    EMComponent,
    ParameterLabel,
    Standardization,
)
from .continuous_chain import ContinuousTimeChain
from .densities.base import Density
from .densities.laplace import AsymmetricLaplace
from .densities.registry import REGISTRY
from .densities.skewed_t import AR1_DENSITIES
from .emission import Emission
from .latent_ar1 import AR1Process
from .latent_process import LatentProcess
from .markov_chain import DiscreteTimeChain, MarkovChain
from .membership import Membership
from .parameters import ModelParams
from .quantile_emission import QuantileEmission
from .state_emission import StateEmission
from .structure import UNBOUNDED, Constraint, ModelStructure


@dataclass(frozen=True)
class Model[ComponentT: Component[Any] = Any](ABC):
    """One component for each field of `ModelParams`. All three implement `ComponentT`."""

    emission: Emission[Any]
    chain: LatentProcess[Any]
    membership: Membership

    nuisance_kinds: ClassVar[tuple[str, ...]] = ()  #: of the labels that summaries omit

    @staticmethod
    def from_structure(
        structure: ModelStructure, widths: dict[str, int], shared: tuple[tuple[int, int], ...] = ()
    ) -> MarkovModel | AR1Model:
        """Build the model that the user's options, `structure`, describe.

        `widths` has the number of columns of each design. `shared` lists the (class column, state
        column) indices of each column that is in both of those designs.

        `structure.ar1_spec` is None for a Markov chain. Otherwise `state_count` is the number of
        grid points, and the emission's layout has one state, because the points have no
        coefficients of their own. `class_transitions` and `class_initial` make those probabilities
        vary by class, and `state_scales` gives each state its own error scale.
        """
        location_widths = widths["fixed"], widths["state"], widths["class"]
        layout = CoefficientLayout(
            structure.state_count, structure.class_count, location_widths, shared
        )
        # The positional fields that all emissions, and all latent processes, have in common.
        scale_options = widths["scale"], structure.bounds
        process_options = (
            structure.state_count,
            structure.class_count,
            structure.class_transitions,
            structure.class_initial,
            widths["initial"],
            widths["transition"],
        )
        membership = Membership(structure.class_count, widths["membership"])

        if structure.ar1_spec is not None:
            # For "flexible", two skewed t densities, and for "normal", two normal ones.
            error_density, innovation_density = AR1_DENSITIES[structure.density]
            process_class = ContinuousTimeAR1 if structure.is_continuous_time else DiscreteTimeAR1
            single_state_layout = replace(layout, state_count=1)
            grid_options = structure.state_count, widths["group"]
            return AR1Model(
                AR1Emission(single_state_layout, error_density, *scale_options, *grid_options),
                process_class(
                    *process_options, structure.ar1_spec, innovation_density, widths["group"]
                ),
                membership,
            )

        # The registry maps a density's name to its class. A response at a finite bound is censored.
        density = REGISTRY[structure.density]()
        emission_class: type[StateEmission] = StateEmission
        if structure.bounds != UNBOUNDED:
            emission_class = CensoredEmission
        elif isinstance(density, AsymmetricLaplace):
            emission_class = QuantileEmission
        chain_class = ContinuousTimeChain if structure.is_continuous_time else DiscreteTimeChain
        # An ordered effect is one coefficient that shifts probability toward the higher states.
        has_ordered_effects = structure.chain_effects == "ordered"
        return MarkovModel(
            emission_class(layout, density, *scale_options, structure.state_scales),
            chain_class(*process_options, has_ordered_effects, structure.allowed_transitions),
            membership,
        )

    def bind_quantile(self, q: float) -> Self:
        """Return the model for a fit of quantile `q`.

        An asymmetric Laplace likelihood is undefined without it. The others do not depend on it.
        """
        return replace(self, emission=self.emission.bind_quantile(q))

    def allow_interpolation(self) -> Self:
        """Return a model that may approximate its transition matrices, where that is faster."""
        return self

    def add_slope_prior(self) -> Self:
        """Return the model with a weak prior on the membership slopes.

        It keeps the slopes finite when the covariates separate the classes completely.

        It is a Cauchy-type penalty in EM's objective. The model itself is not changed.
        """
        return replace(self, membership=replace(self.membership, has_slope_prior=True))

    def replace_counts(self, state_count: int, class_count: int) -> Self:
        """Return the model with these numbers of states and classes."""
        return type(self)(
            self.emission.replace_counts(state_count, class_count),
            self.chain.replace_counts(state_count, class_count),
            self.membership.replace_counts(state_count, class_count),
        )

    # Sizes and descriptions

    @property
    def state_count(self) -> int:
        """The number of states, or of grid points."""
        return self.chain.state_count

    @property
    def band_count(self) -> int:
        """The number of states, or of an AR(1) process's bands.

        A *band* is a reported group of states: one state of a Markov chain, or one quintile of an
        AR(1) process. `band_weights` is (band_count, state_count).
        """
        return len(self.chain.band_weights)

    @property
    def class_count(self) -> int:
        """The number of latent classes."""
        return self.chain.class_count

    @property
    def density(self) -> Density:
        """The density of the standardized errors."""
        return self.emission.density

    @property
    def layout(self) -> CoefficientLayout:
        """The order of the location coefficients."""
        return self.emission.layout

    @property
    def is_two_stage(self) -> bool:
        """Whether one likelihood serves every quantile, which a second stage then estimates.

        The *second stage* is a quantile regression, weighted by the posterior of class and state.
        Only the asymmetric Laplace likelihood of `QuantileEmission` estimates its quantile
        directly.
        """
        return not self.emission.has_check_loss

    @property
    def free_parameter_count(self) -> int:
        """The number of free parameters."""
        return sum(component.free_parameter_count for component in self.components)

    @property
    @abstractmethod
    def min_row_count(self) -> int:
        """The number of parameters that the rows alone must identify.

        A row is one observed response. Data with fewer rows than this are rejected.
        """

    @property
    @abstractmethod
    def latent_description(self) -> str:
        """A noun phrase for the latent process."""

    @property
    @abstractmethod
    def state_coefficient_indices(self) -> Array:
        """The indices of coefficients that differ by state, (band_count, column_count).

        They index the vector of location coefficients, for tables with one row for each state.
        """

    def build_labels(self, columns: DesignColumns) -> list[ParameterLabel]:
        """Return one label for each column of `ModelParams.to_matrix`."""
        return [label for component in self.components for label in component.build_labels(columns)]

    def rank_label(self, label: ParameterLabel) -> tuple[bool, ...]:
        """Return the key by which a stable sort puts the labels in their reported order.

        The default key is constant, which retains the order. `AR1Model` overrides it.
        """
        return ()

    # Parameters

    @property
    def components(self) -> tuple[ComponentT, ...]:
        """The three components, in the order of `ModelParams`."""
        components: tuple[Any, ...] = self.emission, self.chain, self.membership
        return components

    def map_components[Params: ModelParams](
        self,
        function: Callable[..., Any],
        params: Params,
        *others: Iterable[object],
    ) -> Params:
        """Return the records ``function(component, record, *items)`` of the three components.

        `record` is the component's part of `params`, and `items` are its parts of `others`.
        """
        return type(params)(*map(function, self.components, params, *others, strict=True))

    def to_standard_units[Params: ModelParams](
        self, params: Params, units: Standardization
    ) -> Params:
        """Convert from the original units to those of the standardized panel."""
        return self.map_components(
            lambda component, record: component.to_standard_units(record, units), params
        )

    def to_user_units[Params: ModelParams](self, params: Params, units: Standardization) -> Params:
        """Invert `to_standard_units`."""
        return self.map_components(
            lambda component, record: component.to_user_units(record, units), params
        )

    @cached_property
    def constraint_masks(self) -> dict[Constraint, Array]:
        """For each constraint but "plain", its mask over the columns of `ModelParams.to_matrix`.

        Each mask is (parameter_count,). The columns are all parameter values, flattened in order. A
        constraint is a value's domain, and sets the coordinate in which EM extrapolates it. "plain"
        is unconstrained.
        """
        constraints = np.concatenate(
            [
                np.broadcast_to(np.array(constraint, str), shape).ravel()
                for component in self.components
                for shape, constraint in component.array_specs
            ]
        )
        names: tuple[Constraint, ...] = "positive", "probability", "logit"
        return {name: constraints == name for name in names}

    def unflatten_params(self, values: Array) -> ModelParams[Any, Any]:
        """Invert `ModelParams.to_matrix`. The arrays are views of `values` where possible.

        `values` is (batch_size, parameter_count), with every array flattened in order.
        """
        records = []
        start = 0
        for component in self.components:
            arrays = []
            for shape, _ in component.array_specs:
                stop = start + math.prod(shape)
                arrays.append(values[:, start:stop].reshape(len(values), *shape))
                start = stop
            records.append(component.params_type(*arrays))
        return ModelParams(*records)


@dataclass(frozen=True)
class MarkovModel(Model[EMComponent[Any, Any]]):
    """A model with a finite number of states, which EM fits."""

    emission: StateEmission
    chain: MarkovChain

    @property
    def min_row_count(self) -> int:
        """One row for each free parameter."""
        return self.free_parameter_count

    @property
    def latent_description(self) -> str:
        """The number of states, such as "3 states"."""
        return format_count(self.state_count, "state")

    @property
    def state_coefficient_indices(self) -> Array:
        """The state coefficients' indices in `coef`, (state_count, state_column_count)."""
        return self.layout.state_indices.T


@dataclass(frozen=True)
class AR1Model(Model[DifferentiableComponent[Any]]):
    """A model with a latent AR(1) process, which a quasi-Newton method fits under weak priors."""

    emission: AR1Emission
    chain: AR1Process

    nuisance_kinds = ("location", "scale", "shape")
    latent_description = "a latent AR(1) process"

    @property
    def min_row_count(self) -> int:
        """The priors identify all but the coefficients, the two SDs and the autocorrelation.

        `layout.size` counts the coefficients. The SDs are the between-subject and the residual one.
        """
        return self.layout.size + 3

    @property
    def state_coefficient_indices(self) -> Array:
        """An empty (band_count, 0), since no coefficient differs between bands."""
        return np.empty((self.band_count, 0), np.intp)

    def allow_interpolation(self) -> Self:
        """Return the model that interpolates its matrices, where continuous terms make many."""
        return replace(self, chain=replace(self.chain, is_interpolated=True))

    def rank_label(self, label: ParameterLabel) -> tuple[bool, ...]:
        """Put the nuisance parameters last, and the intercept first among the others.

        False sorts before True. `label.kind` is the parameter's group, and the nuisance groups
        describe the likelihood, not the requested quantile.
        """
        return label.kind in self.nuisance_kinds, label.name != "Intercept"
