"""The parameter values of each component of a model, and of the whole.

Every array has a leading batch axis, which indexes the starts or the resamples that are fitted
together. A class axis has length 1 where the classes share the value.

Terms. A *term* is a covariate column. A term's effects on a Markov chain are log odds: effect_count
is 1 for an ordered effect, and otherwise one for each entry but the reference. The *warp* is the
increasing function that maps a latent AR(1) value to the response. A *period* is a range of
consecutive transitions, and the *median gap* is the median time between visits. A *group term*
is the indicator of a group of subjects, other than the reference group.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np

from .._typing import Array


class StateEmissionParams(NamedTuple):
    """The parameters of ``y = location + scale * error`` with a finite number of states."""

    coef: Array  #: (batch_size, coefficient_count), ordered as in the emission's `layout`
    sigma: Array  #: (batch_size, state_count or 1): the scale at the means of the scale terms
    scale_effects: Array  #: (batch_size, scale_term_count): coefficients of the log scale
    shape: Array  #: (batch_size, shape_count): the density's own parameters


class ChainParams(NamedTuple):
    """The parameters of a Markov chain. The probabilities are those at the terms' means."""

    initial: Array  #: (batch_size, class_count or 1, state_count)
    transitions: Array  #: (batch_size, class_count or 1, state_count, state_count)
    initial_effects: Array  #: (batch_size, initial_term_count, effect_count)
    transition_effects: Array  #: (batch_size, transition_term_count, effect_count)


class AR1EmissionParams(NamedTuple):
    """The parameters of the response given a latent AR(1) process.

    The first two are in the response's units, at the means of the scale terms.
    """

    between_sd: Array  #: (batch_size, 1): half the width of the first latent value's central 68%
    sigma: Array  #: (batch_size, 1): the residual SD at the median latent value
    coef: Array  #: (batch_size, coefficient_count), ordered as in the emission's `layout`
    scale_effects: Array  #: (batch_size, scale_term_count): coefficients of the log scale
    warp_coef: Array  #: (batch_size, knot_count or 0): the warp's log slope at each knot
    shape: Array  #: (batch_size, 1 or 0): the skew of the residuals
    group_log_noise: Array  #: (batch_size, group_term_count): added to the log residual SD


class AR1Params(NamedTuple):
    """The parameters of a latent AR(1) process, in its standard deviations and in median gaps."""

    autocorrelation: Array  #: (batch_size, 1)
    drift: Array  #: (batch_size, class_count or 1)
    innovation_scale: Array  #: (batch_size, class_count or 1)
    initial_mean: Array  #: (batch_size, class_count or 1)
    initial_effects: Array  #: (batch_size, initial_term_count): on the initial mean
    transition_effects: Array  #: (batch_size, transition_term_count): on the drift
    skew: Array  #: (batch_size, 1 or 0): of the innovations
    period_log_decay: Array  #: (batch_size, period_count): added to the log decay rate
    period_log_scale: Array  #: (batch_size, period_count): added to the log innovation scale
    origin_drift: Array  #: (batch_size, knot_count or 0): the drift's dependence on the value
    origin_log_scale: Array  #: (batch_size, knot_count or 0): that of the log innovation scale
    group_log_decay: Array  #: (batch_size, group_term_count): added to the log decay rate
    group_log_scale: Array  #: (batch_size, group_term_count): added to the log innovation scale


class MembershipParams(NamedTuple):
    """The parameters of the ordered logit of class membership."""

    thresholds: Array  #: (batch_size, class_count - 1)
    slopes: Array  #: (batch_size, membership_term_count), with no columns for a single class


type EmissionParams = StateEmissionParams | AR1EmissionParams
type ProcessParams = ChainParams | AR1Params

# mypy infers that a named tuple is invariant, so the covariance is declared.
EmissionT = TypeVar("EmissionT", bound=EmissionParams, default=EmissionParams, covariant=True)
ProcessT = TypeVar("ProcessT", bound=ProcessParams, default=ProcessParams, covariant=True)


class ModelParams(NamedTuple, Generic[EmissionT, ProcessT]):
    """A batch of parameter sets, with one record for each component of the model."""

    emission: EmissionT
    chain: ProcessT
    membership: MembershipParams

    @property
    def batch_size(self) -> int:
        """The number of parameter sets.

        Any array would do. The slopes keep their batch axis even if they have no columns.
        """
        return len(self.membership.slopes)

    def iter_arrays(self) -> Iterator[Array]:
        """Yield every array of every component."""
        return itertools.chain(*self)

    def take_members(self, members: Array | slice | list[int]) -> Self:
        """Return the parameter sets at the batch indices `members`.

        A slice gives views of the arrays, and a list or an array of indices gives copies.
        """
        return _map_arrays(lambda array: array[members], self)

    def set_members(self, members: Array, others: ModelParams) -> None:
        """Overwrite the parameter sets at the batch indices `members` with `others`.

        The arrays change in place. `others` has one parameter set for each of `members`.
        """
        for target, source in zip(self.iter_arrays(), others.iter_arrays(), strict=True):
            target[members] = source

    def to_matrix(self) -> Array:
        """Return all values side by side, (batch_size, parameter_count).

        Each array is flattened, in the order of `iter_arrays`. Empty ones contribute no column.
        """
        batch_size = self.batch_size
        return np.hstack(
            [array.reshape(batch_size, -1) for array in self.iter_arrays() if array.size]
        )

    def replace_coef(self, coef: Array) -> Self:
        """Return a copy with the location coefficients `coef`, (batch_size, coefficient_count)."""
        emission: Any = self.emission._replace(coef=coef)  # mypy widens it to the union
        return type(self)(emission, self.chain, self.membership)


type MarkovParams = ModelParams[StateEmissionParams, ChainParams]
type AR1ModelParams = ModelParams[AR1EmissionParams, AR1Params]


def stack_params[Params: ModelParams](batches: Sequence[Params]) -> Params:
    """Concatenate `batches` along the batch axis, into new arrays."""
    return _map_arrays(lambda *arrays: np.concatenate(arrays), *batches)


def _map_arrays[Params: ModelParams](function: Callable[..., Array], *batches: Params) -> Params:
    """Apply `function` to the corresponding arrays of all `batches`.

    It receives one array from each batch, and its results form a record of the same type.
    """
    components = [
        # `records` has the same component's named tuple from each batch.
        records[0]._make(map(function, *records, strict=True))
        for records in zip(*batches, strict=True)
    ]
    return type(batches[0])(*components)
