"""Posterior probabilities and fitted values for the rows that a model was fitted to.

Rows and subjects are in the order of the panel.

The panel is the fitted data, sorted by step (the discrete time) and then by subject. A *cell* is
one step of one subject, and `panel.to_rows` selects the cells that have a row. A row's *location*
is its linear predictor in one latent class and hidden state. *Smoothed* means given all of the
subject's responses. A ``[0]`` removes the batch axis of parameter sets, which has length 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._data.dataset import Dataset
from .._data.newdata import get_training_data
from .._diagnostics import Diagnostic
from .._hmm.model import AR1Model
from .._hmm.numerics import sample_categorical
from .._hmm.posterior import compute_smoothed_states
from .._prediction.forecast import predict_one_step
from .._prediction.mixture import Mixture
from .._typing import Array
from ..exceptions import InputError
from .checks.absorbed import check_profile_effects
from .estimate import Estimate

_CHUNK_SIZE = 20_000  # rows whose locations in every class and state are in memory at once


class PosteriorProbabilities(NamedTuple):
    """Probabilities given all of a subject's responses."""

    states: Array  #: (state_count, row_count)
    classes: Array  #: (class_count, subject_count)


class OneStepForecasts(NamedTuple):
    """Each row's forecast from the subject's earlier rows. Both fields are (row_count,)."""

    quantiles: Array
    normal_scores: Array  #: the standard normal quantiles of the responses' predictive CDFs


@dataclass(eq=False)
class InSampleResults:
    """The in-sample quantities of `estimate`. Each is computed on first use."""

    dataset: Dataset
    estimate: Estimate

    @cached_property
    def probabilities(self) -> PosteriorProbabilities:
        """The smoothed probabilities of the reported states, and of the classes.

        `band_weights` maps the model's states to the reported ones. It is the identity for hidden
        states, and sums the grid points of a latent AR(1) process into quintiles.
        """
        panel = self.dataset.panel
        model = self.estimate.model
        # The shape is (class_count, state_count, cell_count).
        joint = compute_smoothed_states(panel, model, self.estimate.params)[0]
        states = panel.to_rows(model.chain.band_weights @ joint.sum(axis=0))
        # The first step has one cell for each subject, and a subject's class is constant. So
        # summing that step's cells over the states gives the class probabilities.
        return PosteriorProbabilities(states, joint[..., panel.step_slices[0]].sum(axis=1))

    @cached_property
    def smoothed_locations(self) -> Array:
        """The posterior mean and 95% limits of each row's location, (3, row_count).

        The location includes the latent AR(1) process, which the model must have.
        """
        model = self.estimate.model
        if not isinstance(model, AR1Model):
            raise InputError("levels needs states='continuous'. Use state_probs, or decode().")
        summaries = []
        # Unpacking removes the batch axis, and the scales are not needed. A state is a grid point.
        for (locations,), _, probabilities in self._iterate_components():
            if len(locations) == 1:  # the classes share their locations
                probabilities = probabilities.sum(axis=0)
            # Flatten class and state into one axis of points.
            shape = (-1, locations.shape[-1])
            summaries.append(
                _compute_mean_and_limits(locations.reshape(shape), probabilities.reshape(shape))
            )
        # `bounds` is the floor and the ceiling of a censored response, or is infinite.
        return np.hstack(summaries).clip(*model.emission.bounds)

    def draw_responses(self, draw_count: int) -> Array:
        """Draw new responses for each row, (draw_count, row_count), with a fixed seed.

        The class and the state follow their posterior, and the error follows the fitted density.
        """
        model = self.estimate.model
        rng = np.random.default_rng(0)
        blocks = []
        for components in self._iterate_components():
            # Each array is (component_count, rows), with a component for each class and state.
            mixture = Mixture.from_components(model, self.estimate.params, *components)
            indices = np.array(
                [sample_categorical(mixture.weights.T, rng) for _ in range(draw_count)]
            )
            errors = model.density.sample_errors(rng, indices.size, mixture.shape)
            locations, scales = (np.take_along_axis(values, indices, 0) for values in mixture[:2])
            blocks.append(locations + scales * errors.reshape(indices.shape))
        return np.hstack(blocks).clip(*model.emission.bounds)

    def _iterate_components(self) -> Iterator[tuple[Array, Array, Array]]:
        """Yield the locations, the scales and the joint posterior, for one chunk of rows at a time.

        The locations are (1, class_count or 1, state_count, rows), and the posterior is
        (class_count, state_count, rows).
        """
        panel = self.dataset.panel
        model = self.estimate.model
        params = self.estimate.params
        occupancy = panel.to_rows(compute_smoothed_states(panel, model, params)[0])
        for rows in np.array_split(np.arange(panel.row_count), 1 + panel.row_count // _CHUNK_SIZE):
            locations, scales = model.emission.compute_locations_and_scales(
                params.emission, panel.design[:, rows], panel.scale_inputs[:, rows]
            )
            yield locations, scales, occupancy[..., rows]

    @cached_property
    def profile_diagnostics(self) -> list[Diagnostic]:
        """The warnings that apply to the trajectory of any covariate profile.

        A profile is a sequence of covariate values. Its predicted quantiles omit any part of an
        effect that the hidden states have absorbed. With a latent AR(1) process, the fit has
        already given any such warning.
        """
        model = self.estimate.model
        if isinstance(model, AR1Model):
            return []
        return list(check_profile_effects(self.dataset, model, self.estimate.params))

    @cached_property
    def one_step_forecasts(self) -> OneStepForecasts:
        """The fitted quantiles and the pseudo-residuals.

        A pseudo-residual is a normal score, which is standard normal if the model is correct.
        """
        estimate = self.estimate
        # The fitted rows, as data to predict. `forecast` is each row's distribution given the
        # subject's earlier responses.
        query = get_training_data(self.dataset)
        forecast = predict_one_step(self.dataset, estimate.model, estimate.params, query)
        return OneStepForecasts(
            forecast.compute_quantiles(estimate.q), forecast.compute_normal_scores(query.rows.y)
        )


def _compute_mean_and_limits(points: Array, probabilities: Array) -> Array:
    """Return the mean and the 95% limits, (3, row_count), of discrete distributions.

    Both arguments are (point_count, row_count). For the limits, each point's probability is uniform
    between the midpoints to its neighbors. The limits are widened to contain the mean. Spreading
    the probability keeps the limits from jumping between grid points.
    """
    order = points.argsort(axis=0)
    rows = np.arange(points.shape[1])
    points = points[order, rows]
    probabilities = probabilities[order, rows]
    # Point i covers edges i to i + 1, so `edges` is (point_count + 1, row_count).
    edges = np.vstack([points[:1], (points[1:] + points[:-1]) / 2, points[-1:]])
    cdf = probabilities.cumsum(axis=0)

    def interpolate_quantile(q: float) -> Array:
        """Interpolate linearly between the edges of the point at which `cdf` reaches `q`."""
        # Each array is (row_count,). `excess` is the point's probability above the quantile.
        index = (cdf < q).sum(axis=0)
        excess: Array = cdf[index, rows] - q
        upper_edges: Array = edges[index + 1, rows]
        widths: Array = upper_edges - edges[index, rows]
        return upper_edges - excess / probabilities[index, rows] * widths

    mean = (points * probabilities).sum(axis=0)
    lower = np.minimum(interpolate_quantile(0.025), mean)
    upper = np.maximum(interpolate_quantile(0.975), mean)
    return np.array([mean, lower, upper])
