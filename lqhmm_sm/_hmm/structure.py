"""The options that define a model, apart from its data.

The latent process is either a Markov chain with a finite number of states, or a continuous AR(1)
process, whose states are the points of a grid. A *step* is the index, from 0, of a latent value in
one subject's sequence.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from .._typing import Array, States

#: One of `TRANSITION_PATTERNS`, a square table of booleans, or None to allow every transition.
type AllowedTransitions = str | tuple[tuple[bool, ...], ...] | None

#: The domain of a parameter, which sets the coordinate in which EM extrapolates it.
type Constraint = Literal["plain", "positive", "probability", "logit"]

TRANSITION_PATTERNS = ("adjacent", "down", "up")
CHAIN_EFFECTS = ("ordered", "free")
UNBOUNDED = (-math.inf, math.inf)
GRID_POINT_COUNT = 33  #: of the usual grid that discretizes a latent AR(1) process

_KNOTS = (-2, -0.7, 0.7, 2)  # values of that process
_BOUND_TOLERANCE = 1e-7  # relative; about the rounding error of single precision


class AR1Spec(NamedTuple):
    """The constants of a latent AR(1) process that follow from the visit times and the formula.

    Attributes
    ----------
    median_gap : float
        The median time between visits, in the unit of the time grid.
    relative_gaps : tuple of float
        The time before step 1, 2, ..., divided by `median_gap`. The last applies to later steps.
    transition_count : int
        The number of transitions from the first step to the last, or 0 in continuous time.
    has_drift : bool
        Whether the process needs a drift, because the formula has no time trend.
    has_origin_effects : bool
        Whether the drift and the innovation scale depend on the latent value, unless the errors
        are normal. It is False for the fits in files of format 4.
    """

    median_gap: float = 1.0
    relative_gaps: tuple[float, ...] = (1.0,)
    transition_count: int = 0
    has_drift: bool = False
    has_origin_effects: bool = True


class ModelStructure(NamedTuple):
    """The arguments of `LQHMM.from_formula` that do not refer to the data.

    With ``states="continuous"``, `ar1_spec` is set and `state_count` counts the grid's points.

    `class_transitions` and `class_initial` give each latent class its own transitions and initial
    distribution. `chain_effects` is "ordered" for one coefficient per covariate, or "free" for one
    per transition. `density` names the errors' density, where "ald" is the asymmetric Laplace.
    `state_scales` gives each state its own scale, and a response at one of `bounds` is censored.
    """

    state_count: int = 2
    class_count: int = 1
    class_transitions: bool = True
    class_initial: bool = False
    chain_effects: str = "ordered"
    allowed_transitions: AllowedTransitions = None
    density: str = "ald"
    state_scales: bool = False
    is_continuous_time: bool = False
    bounds: tuple[float, float] = UNBOUNDED
    ar1_spec: AR1Spec | None = None

    @property
    def states_argument(self) -> States:
        """The value of the public `states` argument.

        It is the number of states of a Markov chain, or "continuous" for an AR(1) process.
        """
        return self.state_count if self.ar1_spec is None else "continuous"

    def replace_states(self, states: States) -> ModelStructure:
        """Return a copy for another value of the public `states` argument.

        `states` is a number of states, or "continuous" for an AR(1) process, which retains any
        existing `ar1_spec`.

        A new `AR1Spec` has only its defaults, since its values depend on the data.
        """
        if states == "continuous":
            return self._replace(state_count=GRID_POINT_COUNT, ar1_spec=self.ar1_spec or AR1Spec())
        return self._replace(state_count=states, ar1_spec=None)


def build_ar1_grid(point_count: int) -> Array:
    """Return the grid of a latent AR(1) process, in its standard deviations at the first visit.

    The shape is (point_count,). The range of -4 to 4 covers all but 0.006% of a standard normal.
    """
    return np.linspace(-4, 4, point_count)


def build_knot_basis(grid: Array) -> Array:
    """Return linear splines on `grid`, (knot_count, point_count).

    Row j is 1 at knot j and 0 at the other knots. All are constant beyond the outer two.
    """
    return np.array([np.interp(grid, _KNOTS, row) for row in np.eye(len(_KNOTS))])


def compute_resolution(point_count: int) -> float:
    """Return the factor on the least residual SD and innovation scale, for a grid's size.

    It is 1 for `GRID_POINT_COUNT`, and falls more slowly than the spacing. Where both scales are
    at their limits, the posterior of the process on that grid is narrower than the spacing, and the
    likelihood has a local maximum for each way of rounding the subjects to the grid. On finer
    grids it is wide enough to be smooth.
    """
    return math.sqrt((GRID_POINT_COUNT - 1) / (point_count - 1))


def compare_to_bounds(y: Array, bounds: tuple[float, float]) -> Array:
    """Code each response: -1 at the lower bound, 1 at the upper, -2 or 2 beyond them, else 0.

    A response that differs from a bound only by single-precision rounding is at that bound.

    `y` and the result are (row_count,). `bounds` are (lower, upper), and an infinite one is
    ignored.
    """
    sides = np.zeros(len(y), dtype=np.int8)
    # Far from 0, single precision could not resolve the responses, so they were not stored in it.
    spread = np.fmax.reduce(y, initial=-np.inf) - np.fmin.reduce(y, initial=np.inf)
    max_tolerance = 1e-5 * max(spread, 1)
    for side, bound in zip((-1, 1), bounds, strict=True):
        if math.isfinite(bound):
            excess = side * (y - bound)
            tolerance = min(_BOUND_TOLERANCE * abs(bound), max_tolerance)
            sides[excess >= -tolerance] = side
            sides[excess > tolerance] = 2 * side
    return sides
