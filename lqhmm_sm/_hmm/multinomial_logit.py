"""Rows of probabilities over the states, as multinomial logits in covariates, and their M-step.

With centered terms v, the probability of state k in the row of origin h is

    P[h, k | v] proportional to Q[h, k] * exp(v' theta[h, k]).

Q is the *baseline*, (batch_size, class_count or 1, origin_count, state_count). The initial
distribution is the case of one origin. An ordered effect has ``theta[h, k] = k * theta``. Unordered
effects have one coefficient for each entry but the reference, which is state h in row h.

`effects` are (batch_size, term_count, effect_count), and `terms` are (term_count, point_count).
Derivatives flatten the effects term by term, into an axis of length flat_count.

An *origin* is the state before a transition, and a *point* is one subject's first state or one
transition. A class is a latent group of subjects. The *batch* axis indexes parameter sets that are
processed together, such as starts or resamples. In the subscripts of `np.einsum`, b is the batch, g
the class, h the origin, k the state, a the term, f the effect, and p and q are flattened effects.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._typing import Array
from .component import DesignColumns, ParameterLabel
from .numerics import (
    clip_probabilities,
    compute_step_damping,
    get_diagonals,
    normalize_rows,
    solve_newton_step,
)

_CHUNK_SIZE = 5000  # points whose matrices are in memory together


class LogitStatistics(NamedTuple):
    """The sums over subjects for a Newton step. A curvature is minus a second derivative."""

    fitted_counts: Array  #: shaped as the baseline: the counts that the current values predict
    cross_curvature: Array  #: (*baseline.shape, flat_count): between log Q and the effects
    gradient: Array  #: (batch_size, flat_count)
    curvature: Array  #: (batch_size, flat_count, flat_count)


@dataclass(frozen=True, eq=False)
class MultinomialLogit:
    """The model of the rows. `mask`, (origin_count, state_count), marks the allowed entries."""

    mask: Array
    term_count: int
    is_ordered: bool

    @property
    def state_count(self) -> int:
        """The number of states, which is the length of a row."""
        return self.mask.shape[1]

    @cached_property
    def state_scores(self) -> Array:
        """The centered state indices k, by which an ordered effect is multiplied.

        The shape is (state_count,). Centering adds a constant to a row's log odds, which changes no
        probability.
        """
        return np.arange(self.state_count) - (self.state_count - 1) / 2

    @cached_property
    def _entries(self) -> Array:
        """The origin and the state of each unordered effect, (effect_count, 2).

        They are all entries but the diagonal ones, which are the references.
        """
        return np.argwhere(np.eye(*self.mask.shape) == 0)

    @property
    def effect_count(self) -> int:
        """The number of effects of one term, including those of forbidden entries.

        An ordered effect is one coefficient, or none if there is only one state.
        """
        return min(1, self.state_count - 1) if self.is_ordered else len(self._entries)

    @property
    def effect_shape(self) -> tuple[int, int]:
        """The shape of the effects without their batch axis."""
        return self.term_count, self.effect_count

    @cached_property
    def is_free(self) -> Array:
        """Whether each effect is a parameter, (effect_count,). The others are fixed at 0.

        An unordered effect on a forbidden entry is not, since that probability is always 0.
        """
        return np.ones(self.effect_count, bool) if self.is_ordered else self.mask[*self._entries.T]

    @cached_property
    def _basis(self) -> Array:
        """The derivative of theta in each effect, (effect_count, origin_count, state_count).

        Theta is linear in the effects, so it is also ``effects @ basis`` over the first axis.
        """
        basis = np.zeros((self.effect_count, *self.mask.shape))
        if self.is_ordered:
            basis[:] = self.state_scores
        else:
            basis[np.arange(self.effect_count), *self._entries.T] = self.is_free
        return basis

    def build_labels(
        self, design: str, entry_format: str, columns: DesignColumns
    ) -> list[ParameterLabel]:
        """Label the effects. `entry_format` names an unordered one by `origin` and `target`.

        `design` is "initial" or "transition", and `columns` has each design's column names. The
        effect of a forbidden entry is labeled as fixed at 0.
        """
        kind = f"{design}_effect"
        # The slice gives an ordered effect one empty name. Adding 1 numbers the states from 1.
        entry_names = [
            "" if self.is_ordered else entry_format.format(origin=origin, target=target)
            for origin, target in self._entries[: self.effect_count] + 1
        ]
        return [
            ParameterLabel(kind, f"{kind}[{entry_name}{column}]", column, None if is_free else 0.0)
            for column in columns[design]
            for entry_name, is_free in zip(entry_names, self.is_free, strict=True)
        ]

    def predict_rows(self, baseline: Array, effects: Array, terms: Array) -> Array:
        """Return P at each point, (*baseline.shape, point_count or 1).

        It is the softmax over states of ``log Q + v' theta``. A forbidden entry has a log of -inf,
        and stays exactly 0.
        """
        if not effects.size:
            return baseline[..., None]
        theta = np.tensordot(effects, self._basis, 1).astype(terms.dtype)
        log_odds = np.tensordot(theta, terms, (1, 0))[:, None]
        with np.errstate(divide="ignore"):
            log_baseline = np.log(baseline).astype(terms.dtype)
        weights = log_baseline[..., None] + log_odds
        weights -= weights.max(axis=3, keepdims=True)
        np.exp(weights, out=weights)
        weights /= weights.sum(axis=3, keepdims=True)
        return weights

    def collect_statistics(self, counts: Array, fitted: Array, terms: Array) -> LogitStatistics:
        """Sum over points, given their posterior `counts` and their `fitted` probabilities P.

        Both are (*baseline.shape, point_count). The gradient is the sum of v * (counts - fitted
        counts), and the curvature is that of v v' times the multinomial covariance.
        """
        fitted = clip_probabilities(fitted, counts.dtype)
        fitted_counts = counts.sum(axis=3, keepdims=True) * fitted
        batch_size = len(counts)
        basis = self._basis.transpose(1, 2, 0)
        covariances = [_sum_covariances(fitted_counts * term, fitted) for term in terms]
        # The covariance times each term, mapped from the entries to the effects through `basis`.
        cross_curvature = np.stack(covariances, axis=-2) @ basis[:, None]

        # For each pair of terms, map the covariance of the entries to the effects through `basis`.
        curvature = np.empty((batch_size, *self.effect_shape * 2))
        for i, j in zip(*np.triu_indices(self.term_count), strict=True):
            covariance = _sum_covariances(fitted_counts * (terms[i] * terms[j]), fitted)
            by_entry = (covariance.sum(axis=1) @ basis).reshape(batch_size, -1, self.effect_count)
            block = self._basis.reshape(self.effect_count, -1) @ by_entry
            curvature[:, i, :, j] = curvature[:, j, :, i] = block

        entry_gradient = ((counts - fitted_counts) @ terms.T).sum(axis=1)
        gradient = np.einsum("bhka,fhk->baf", entry_gradient, self._basis).reshape(batch_size, -1)
        return LogitStatistics(
            fitted_counts.sum(axis=-1, dtype=float),
            cross_curvature.reshape(*counts.shape[:4], -1),
            gradient,
            curvature.reshape(*gradient.shape, -1),
        )

    def compute_information(
        self,
        statistics: LogitStatistics,
        origin_weights: Array,
        baseline: Array,
        effects: Array,
        terms: Array,
    ) -> Array:
        """Return the information of each free effect per standard deviation, for one parameter set.

        It is the diagonal of the complete-data curvature with Q profiled out, by the Schur
        complement: the curvature in the effects minus the part that log Q explains. Dividing by a
        term's variance converts it to one standard deviation of that term. The result has one value
        for each term and free effect.

        `statistics` is from `collect_statistics`. `origin_weights`,
        (1, class_count or 1, origin_count, point_count), are the posterior probabilities that each
        point has a transition from each origin.
        """
        baseline_curvature = np.zeros((*baseline.shape, self.state_count))
        for start in range(0, terms.shape[1], _CHUNK_SIZE):
            chunk = slice(start, start + _CHUNK_SIZE)
            fitted = self.predict_rows(baseline, effects, terms[:, chunk])
            fitted_counts = origin_weights[..., None, chunk] * fitted
            baseline_curvature += _sum_covariances(fitted_counts, fitted)
        # Each row sums to 1, which makes this curvature singular without a ridge.
        baseline_curvature += 1e-7 * np.eye(self.state_count)
        cross_curvature = statistics.cross_curvature
        sensitivity = np.linalg.solve(baseline_curvature, cross_curvature)
        explained = np.einsum("bghkp,bghkq->bpq", cross_curvature, sensitivity)
        profiled = statistics.curvature - explained
        variances = np.square(terms).mean(axis=1, keepdims=True)
        information = profiled[0].diagonal().reshape(self.effect_shape) / variances
        return information[:, self.is_free].ravel()

    def update_params(
        self,
        counts: Array,
        statistics: LogitStatistics | None,
        baseline: Array,
        effects: Array,
        terms: Array,
        ridge: float,
    ) -> tuple[Array, Array]:
        """Return the next baseline and effects, under a penalty of ``ridge * |effects|**2 / 2``.

        Without effects, Q is the posterior `counts`, normalized. With them, Q is multiplied by its
        counts over the fitted counts, jointly with a damped Newton step in the effects.

        `counts` are shaped as the baseline, and `statistics` is None if there are no effects. Log Q
        is eliminated from the Newton equations by a Schur complement, and then shifted to
        compensate for the step in the effects. The tiny constants avoid divisions by 0.
        """
        if statistics is None:
            # The tiny term preserves the row of an origin that has no counts.
            return normalize_rows(counts * self.mask + 1e-200 * baseline), effects
        fitted_counts, cross_curvature, gradient, curvature = statistics
        batch_size, flat_count = gradient.shape

        # The fitted counts bound the curvature in log Q, which gives its response to the effects.
        sensitivity = cross_curvature / (fitted_counts[..., None] + 1e-30)
        flat_shape = batch_size, -1, flat_count
        explained = cross_curvature.reshape(flat_shape).mT @ sensitivity.reshape(flat_shape)
        profiled = curvature - explained
        # The relative term keeps the matrix invertible despite rounding.
        get_diagonals(profiled)[...] += ridge + 1e-5 * get_diagonals(curvature)
        gradient = gradient - ridge * effects.reshape(gradient.shape)
        gradient -= np.einsum("bghk,bghkp->bp", counts - fitted_counts, sensitivity)

        step = solve_newton_step(profiled, gradient).reshape(effects.shape)
        # Bound the change in any log odds within a row, which bounds the growth of the curvature.
        # The damping then gives a fraction of the step that cannot overshoot.
        # Ordered scores span state_count - 1. Two unordered effects can move in opposite
        # directions.
        range_per_effect = self.state_count - 1 if self.is_ordered else 2
        log_odds_ranges = np.abs(step).max(axis=2) * range_per_effect
        step *= compute_step_damping(log_odds_ranges @ np.abs(terms).max(axis=1))[:, None, None]
        log_shift = np.einsum("bghkp,bp->bghk", sensitivity, step.reshape(gradient.shape))
        count_ratio = (counts + 1e-200) / (fitted_counts + 1e-200)
        return self.normalize_rows(baseline * count_ratio * np.exp(-log_shift)), effects + step

    def normalize_rows(self, weights: Array) -> Array:
        """Return probabilities proportional to `weights`, exactly 0 in the forbidden entries.

        The 1e-300 turns a row of zeros into a uniform one over the allowed entries.
        """
        return normalize_rows((weights + 1e-300) * self.mask)

    def select_states(self, effects: Array, source: Array, target: MultinomialLogit) -> Array:
        """Return the effects of the model `target`, whose state j is a copy of ``source[j]``.

        An ordered effect is multiplied by the least-squares slope of the old state indices on the
        new ones. That is exact only if they are linearly related, as in a reversal. Unordered
        effects are copied entry by entry, and then expressed relative to each row's new reference.
        """
        if not (effects.size and target.effect_count):
            return np.zeros((len(effects), *target.effect_shape))
        if self.is_ordered:
            scores = target.state_scores
            return effects * (source @ scores) / (scores @ scores)
        origin_count = len(target.mask)
        theta = np.tensordot(effects, self._basis, 1)[..., source]
        # The initial distribution has one row, which is not a state to select.
        if origin_count > 1:
            theta = theta[:, :, source]
        references = get_diagonals(theta[..., :origin_count])[..., None]
        return (theta - references)[..., *target._entries.T] * target.is_free


def _sum_covariances(fitted_counts: Array, fitted: Array) -> Array:
    """Sum ``count * (diag(P) - P P')`` over points, to give (..., state_count, state_count).

    `fitted` is P and `fitted_counts` is count * P, both (..., state_count, point_count).
    """
    products = fitted_counts @ fitted.mT
    # P sums to 1, so each row's sum is the total of count * P, which is the diagonal term.
    totals = products.sum(axis=-1, dtype=float, keepdims=True)
    return np.eye(products.shape[-1]) * totals - products
