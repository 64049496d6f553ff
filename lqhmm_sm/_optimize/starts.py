"""Starting values made from the data alone.

The problem is standardized, so the pooled regression has coefficients of 0, and the response is
its residual. A *start* is a parameter set with its kind, which the `starts` table reports.

The *pooled* regression is the quantile regression that ignores states and classes. Fixed
coefficients are common to all of them. `location_designs` are the fixed, state and class designs,
each (column_count, row_count), and `state_indices` and `class_indices`, (column_count, state_count
or class_count), locate their coefficients. The model's *components* are the emission (the response
given the latent values), the chain (the latent process) and the class membership; a `record` is one
component's parameters. Parameter arrays have a leading batch axis of length 1, which index 0 drops.

The residuals have a scale of about 1. The offsets and noise scales below are heuristic fractions of
it.
"""

from functools import cached_property

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from .._hmm.model import MarkovModel
from .._hmm.parameters import MarkovParams, ModelParams
from .._typing import Array
from .problem import MarkovProblem
from .state_order import sort_states

type Start = tuple[str, MarkovParams]

_RANDOM_KINDS = ("perturbed", "quantiles", "tail", "loose")


def shrink_from_boundary(
    model: MarkovModel, params: MarkovParams, fraction: float = 0.01
) -> MarkovParams:
    """Move `params` a `fraction` of the way from any boundary, which EM would never leave.

    Initial and transition probabilities are mixed with uniform ones, with the weight `fraction`.
    Extreme covariate effects are capped, even if `fraction` is 0.
    """
    return model.map_components(
        lambda component, record: component.shrink_params(record, fraction), params
    )


class StartGenerator:
    """Generates starts for one problem from one random stream.

    Attributes
    ----------
    state_direction, class_direction : (state_column_count,), (class_column_count,)
        The coefficients of each design that shift the location most evenly across rows.
    state_center : float
        Halfway between the pooled quantile and the median residual.
    """

    def __init__(self, problem: MarkovProblem, rng: np.random.Generator) -> None:
        """Sort the residuals, and find the directions that shift a state or a class."""
        self.problem = problem
        self.model = problem.model
        self.panel = problem.panel
        self.rng = rng
        self.sorted_residuals = np.sort(self.panel.y)
        self.state_center = np.quantile(self.sorted_residuals, 0.5, method="lower") / 2
        self.state_direction = _find_intercept_direction(self.panel.location_designs[1])
        self.class_direction = _find_intercept_direction(self.panel.location_designs[2])

    @cached_property
    def deterministic_params(self) -> MarkovParams:
        """The default start: the pooled fit, Gauss-Hermite offsets and persistent states.

        The offsets are the nodes of Gauss-Hermite quadrature, which spread the states and the
        classes as a normal distribution would. The states are centered at `state_center`.
        """
        layout = self.model.layout
        center = self.state_center if layout.state_count > 1 else 0.0
        state_offsets = center + 0.8 * hermegauss(layout.state_count)[0]
        class_offsets = 0.5 * hermegauss(layout.class_count)[0]
        coef = np.zeros(layout.size)
        coef[layout.state_indices] = np.outer(self.state_direction, state_offsets)
        coef[layout.class_indices] = np.outer(self.class_direction, class_offsets)
        return self._complete_params(coef)

    def draw_start(self, index: int) -> Start:
        """Return the start with this `index`. 0 is deterministic, and the random kinds follow.

        - "perturbed" adds noise to the deterministic coefficients.
        - "quantiles" puts the states at stratified random quantiles of the residuals.
        - "tail" also moves one state to a tail.
        - "loose" also draws the other components from wider distributions.
        """
        if index == 0:
            return "deterministic", self.deterministic_params
        rng = self.rng
        layout = self.model.layout
        state_count = layout.state_count
        kind = _RANDOM_KINDS[(index - 1) % len(_RANDOM_KINDS)]
        coef = self.deterministic_params.emission.coef[0] + rng.normal(0, 0.15, layout.size)
        if kind != "perturbed":
            stratified_ranks = np.arange(state_count) + rng.uniform(0.05, 0.95, state_count)
            locations = np.quantile(
                self.sorted_residuals, stratified_ranks / state_count, method="lower"
            )
            if kind == "tail":
                # The first takes the most extreme residual, so that no lone outlier is missed.
                extreme = max(self.sorted_residuals[[0, -1]], key=abs)
                tail = extreme if index < len(_RANDOM_KINDS) else self.draw_tail_residual()
                locations[rng.integers(state_count)] = tail
            # The quantiles are centered at the median. Subtracting half of it centers them as in
            # `deterministic_params`.
            state_coef = np.outer(self.state_direction, locations - self.state_center)
            coef[layout.state_indices] = state_coef + rng.normal(0, 0.15, state_coef.shape)
            coef[layout.class_indices] = rng.normal(0, 0.5, layout.class_indices.shape)
        return kind, self._complete_params(coef, rng, is_diffuse=kind == "loose")

    def build_flat_starts(self) -> list[Start]:
        """Return starts without fixed effects, whose states are evenly spaced by rank or by value.

        Every other start is near the pooled fit. That is far from the maximum when a covariate
        acts only through the states that subjects occupy.
        """
        # The standardized fixed coefficients at which those in the user's units are all 0.
        null_coef = self.problem.null_fixed_coef
        state_count = self.model.state_count
        if not len(null_coef) or state_count == 1:
            return []
        residuals = self.panel.y - null_coef @ self.panel.location_designs[0]
        by_rank = np.quantile(residuals, (np.arange(state_count) + 0.5) / state_count)
        low, high = np.quantile(residuals, [0.05, 0.95])
        starts: list[Start] = []
        for locations in (by_rank, np.linspace(low, high, state_count)):
            coef = self.deterministic_params.emission.coef.copy()
            coef[0, : len(null_coef)] = null_coef
            coef[0, self.model.layout.state_indices] = np.outer(self.state_direction, locations)
            params = self.deterministic_params.replace_coef(coef)
            starts.append(("flat", sort_states(self.problem, params)))
        return starts

    def draw_tail_residual(self) -> float:
        """Draw a residual from the outer 5% of either tail, with a log-uniform rank.

        The rank counts from the extreme, at 0. A log-uniform one favors the few most extreme
        residuals, which may need a state of their own.
        """
        max_rank = 0.5 + len(self.sorted_residuals) / 20
        rank = int(np.exp(self.rng.uniform(np.log(0.5), np.log(max_rank))))
        return float(self.sorted_residuals[rank if self.rng.random() < 0.5 else -1 - rank])

    def _complete_params(
        self, coef: Array, rng: np.random.Generator | None = None, is_diffuse: bool = False
    ) -> MarkovParams:
        """Combine `coef` with each component's own start, which is random if `rng` is given.

        `coef` is (coefficient_count,), and `is_diffuse` widens the random draws. The states are
        sorted if their order matters.
        """
        records = (
            component.initialize_params(self.panel, rng, is_diffuse)
            for component in self.model.components
        )
        params: MarkovParams = ModelParams(*records)
        return sort_states(self.problem, params.replace_coef(coef[None]))


def _find_intercept_direction(design: Array) -> Array:
    """Return the unit-norm coefficients that best fit a constant, for an orthonormal `design`.

    If its columns have means near 0, select the first column instead.

    For orthonormal columns, the least-squares coefficients of a constant are the column means.
    Their norm is 1 if the design spans an intercept. The result is (column_count,).
    """
    means = design.mean(axis=1)
    norm = np.linalg.norm(means)
    return means / norm if norm > 0.1 else np.eye(1, len(design))[0]
