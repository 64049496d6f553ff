"""The interface of a latent process, and what its two kinds of time have in common.

A latent process is a distribution over `state_count` states that evolves from step to step. The
states are those of a Markov chain, or the grid points of an AR(1) process. Reports group them into
*bands*: one for each state of a chain, or the quintiles of an AR(1) process.

The `inputs` of a transition, (input_count, point_count), are columns of `Panel.transition_inputs`:
the centered transition terms in discrete time, and the time gap in continuous time. A *point* is
any subject or cell for which a result is requested. An axis of classes or of points has length 1
where they share the value.

A *step* is the index, from 0, of a latent value in one subject's sequence, and a *cell* is one step
of one subject. A cell has a *row* if its response is observed. The *batch* axis indexes parameter
sets that are processed together, such as starts or resamples. A *term* is a covariate column, and a
*centered* one has had its mean subtracted. A subject's *class* is a latent group that does not
change.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from .._typing import Array
from .._validation import validate_integer, validate_number
from ..exceptions import InputError
from .component import Component
from .numerics import get_diagonals, sample_categorical, sum_axis
from .panel import Panel
from .recursions import LatentDynamics

_MAX_HORIZON = 100_000  # steps


@dataclass(frozen=True)
class LatentProcess[Params](Component[Params]):
    """The distribution of the first state, and of each state given the previous one.

    With `class_transitions` each class has its own transitions, and with `class_initial` its own
    initial distribution. The term counts are the numbers of columns of those two designs.
    """

    state_count: int
    class_count: int
    class_transitions: bool
    class_initial: bool
    initial_term_count: int
    transition_term_count: int

    state_noun: ClassVar[str]  #: what reports call a band
    covariate_designs: ClassVar[tuple[str, ...]]  #: the designs that can have terms

    @property
    def initial_distribution_count(self) -> int:
        """The number of distinct initial distributions."""
        return self.class_count if self.class_initial else 1

    @property
    def matrix_count(self) -> int:
        """The number of distinct transition models."""
        return self.class_count if self.class_transitions else 1

    @property
    def has_effects(self) -> bool:
        """Whether covariates affect the process.

        With one state there is nothing for them to affect, even if the designs have terms.
        """
        return self.state_count > 1 and bool(self.initial_term_count or self.transition_term_count)

    @property
    def transition_mask(self) -> Array:
        """Whether each transition is allowed, (state_count, state_count).

        The default allows all. `MarkovChain` overrides it.
        """
        return np.ones((self.state_count, self.state_count), bool)

    def replace_counts(self, state_count: int, class_count: int) -> Self:
        """Return a copy with these numbers of states and classes."""
        return replace(self, state_count=state_count, class_count=class_count)

    # Probabilities

    @abstractmethod
    def compute_initial_probabilities(self, params: Params, terms: Array) -> Array:
        """Return the initial probabilities, (batch_size, class_count, state_count, point_count).

        `terms` are the centered initial terms, (initial_term_count, point_count).
        """

    @abstractmethod
    def compute_transition_matrices(self, params: Params, inputs: Array, step: int = 1) -> Array:
        """Return the transition matrices into `step`.

        The shape is (batch_size, class_count, state_count, state_count, point_count).
        """

    def propagate_states(
        self, params: Params, probabilities: Array, inputs: Array, step: int = 1
    ) -> Array:
        """Return the state distribution at `step`, from the `probabilities` at the step before.

        Both are (batch_size, class_count, state_count, point_count). Subclasses override this to
        avoid building a matrix for each point.
        """
        matrices = self.compute_transition_matrices(params, inputs, step)
        return (probabilities[:, :, :, None] * matrices).sum(axis=2)

    @abstractmethod
    def build_dynamics(self, params: Params, panel: Panel) -> LatentDynamics:
        """Return the probabilities on the cells of `panel`, in the form of the recursions.

        The record has the initial probabilities by subject, and the transition matrices: one for
        all cells, one for each cell, or the distinct ones with each cell's index.
        """

    def draw_next_states(
        self,
        params: Params,
        classes: Array,
        states: Array,
        inputs: Array,
        rng: np.random.Generator,
        step: int = 1,
    ) -> Array:
        """Draw the successor of each of `states` in its class, for one parameter set.

        `classes`, `states` and the result are (point_count,). The remainders below map every index
        to 0 on an axis of length 1.
        """
        matrices = self.compute_transition_matrices(params, inputs, step)[0]
        point = np.arange(len(classes)) % matrices.shape[-1]
        return sample_categorical(matrices[classes % len(matrices), states, :, point], rng)

    # Summaries

    @property
    @abstractmethod
    def band_weights(self) -> Array:
        """The proportion of each state that lies in each band, (band_count, state_count)."""

    @abstractmethod
    def compute_initial_bands(self, params: Params) -> Array:
        """Return each band's initial probability, with the initial terms at their means.

        The shape is (batch_size, class_count, band_count).
        """

    @abstractmethod
    def compute_horizon_matrices(
        self, params: Params, horizon: float, terms: Array | None = None
    ) -> Array:
        """Return the transition matrices over `horizon`, a number of steps or a length of time.

        The shape is (batch_size, class_count, band_count, band_count). `terms` are the centered
        transition terms, (transition_term_count, 1), and default to their means.
        """

    @abstractmethod
    def compute_exit_rates(self, params: Params) -> Array:
        """Return 1 / (mean sojourn time) of each band, (batch_size, class_count, band_count).

        The *sojourn time* is the time spent in a band before leaving it, in steps in discrete time.
        """

    @abstractmethod
    def get_point_estimate_weights(self, probabilities: Array) -> Array:
        """Return the weights that give a point estimate from (state_count, point_count).

        The result has the same shape. It selects the most probable state of a Markov chain, and
        gives the mean of an AR(1) process.
        """

    @abstractmethod
    def find_reachable_states(self, horizon: float) -> Array:
        """Mark the transitions that can be counted within `horizon`, (band_count, band_count).

        Those are the pairs of a Markov chain's states that a path of allowed transitions joins,
        whose confidence intervals depend on expected counts. An AR(1) process marks none, since its
        probabilities follow from the autoregression's parameters.
        """

    @abstractmethod
    def validate_horizon(self, steps: float) -> float:
        """Return the public argument `steps`, if `compute_horizon_matrices` can take it."""

    @abstractmethod
    def choose_display_span(self, params: Params) -> float | None:
        """Return the length of time over which to plot the transitions, or None for one step."""

    def compute_time_unit(self, panel: Panel) -> float:
        """Return the value by which standardization divides any time gaps.

        The default of 1 leaves them unchanged. `ContinuousTimeChain` overrides it.
        """
        return 1.0


class DiscreteTimeProcess[Params](LatentProcess[Params]):
    """A process that makes one transition for each step."""

    covariate_designs = ("initial", "transition")

    def compute_exit_rates(self, params: Params) -> Array:
        """Return the probability of leaving each band in one step.

        The shape is (batch_size, class_count, band_count), with the terms at their means.
        """
        return 1 - get_diagonals(self.compute_horizon_matrices(params, 1))

    def validate_horizon(self, steps: float) -> float:
        """Return `steps`, which must be an integer from 0 to `_MAX_HORIZON`."""
        return validate_integer("steps", steps, 0, _MAX_HORIZON)

    def choose_display_span(self, params: Params) -> None:
        """Return None, since plots show the transitions of one step."""
        return None  # noqa: RET501


class ContinuousTimeProcess[Params](LatentProcess[Params]):
    """A process whose transition probabilities depend on the time gap."""

    covariate_designs = ("initial",)

    def validate_horizon(self, steps: float) -> float:
        """Return `steps`, a length of time, which must not be negative.

        The public argument is named `steps` in both kinds of time. `validate_number` raises an
        error for a value that is not a number.
        """
        if validate_number("steps", steps) < 0:
            raise InputError(f"steps is a length of time, so it cannot be negative; got {steps}.")
        return steps

    def choose_display_span(self, params: Params) -> float:
        """Return the length of time over which to plot the transitions.

        It is the largest power of 10 up to the typical stay in a band, 1 / (median exit rate), or 1
        if that rate is about 0. Over a fixed span, such as one day, the matrix could be almost the
        identity.
        """
        rate = np.median(self.compute_exit_rates(params))
        return 10 ** np.floor(-np.log10(rate)) if rate > 1e-12 else 1.0


def format_class_suffixes(class_count: int) -> list[str]:
    """Return what each class adds to the label of a parameter that varies by class.

    The suffixes are "|class=1", "|class=2", and so on, or one empty string for a single class.
    """
    return [f"|class={i + 1}" for i in range(class_count)] if class_count > 1 else [""]


def pool_classes(weights: Array, is_by_class: bool) -> Array:
    """Return `weights` if `is_by_class`, and otherwise their sum over the class axis 1.

    The sum keeps that axis, with length 1. A parameter that the classes share is estimated from the
    weights of all of them.
    """
    return weights if is_by_class else sum_axis(weights, 1)
