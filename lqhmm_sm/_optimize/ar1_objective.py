"""The penalized log-likelihood of a model with a latent AR(1) process, and its derivatives.

The objective is the log-likelihood plus the log densities of weak normal priors, which are centered
at 0 in the unconstrained coordinates of the model's components. `points` are those coordinates,
(batch_size, parameter_count), and `counts` say how many times each resample draws each subject,
(batch_size, subject_count). Parameters are *standardized*: they refer to orthonormal designs and a
response of unit scale. A *chunk* is a group of subjects that is evaluated at once.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from .._hmm.component import Expectations
from .._hmm.model import AR1Model
from .._hmm.panel import Panel
from .._hmm.parameters import AR1ModelParams
from .._parallel.progress import report_progress
from .._typing import Array
from .problem import MAX_BATCH_ELEMENTS, Problem

# In units of the approximate standard error. A longer step mixes the curvature of well-determined
# coordinates into the scores of the others, and a shorter one reaches single precision's noise.
_DIFFERENCE_STEP = 0.05


@dataclass(frozen=True, eq=False)
class AR1Objective(Problem[AR1Model]):
    """A problem with a latent AR(1) process, and its objective in the precision of its panel.

    `unit_weight` is the sampling weight that counts as one subject, or 1 without weights. It keeps
    the priors in proportion to the weighted log-likelihood, also in a subsample or a resample.
    """

    unit_weight: float

    @cached_property
    def coarse(self) -> Self:
        """The objective in float32, and in continuous time with more coarsely rounded gaps."""
        model = replace(self.model, chain=self.model.chain.coarsen_gaps())
        return replace(self.single_precision, model=model)

    @cached_property
    def batch_size(self) -> int:
        """The number of points whose posteriors and matrices fit in `MAX_BATCH_ELEMENTS`."""
        _, panel = self.chunks[0]
        model = self.model
        # The posterior has a vector for each cell, and each matrix has one for each state.
        vector_count = panel.cell_count + model.chain.count_matrices(panel) * model.state_count
        return max(1, MAX_BATCH_ELEMENTS // (vector_count * model.state_count * model.class_count))

    def from_points(self, points: Array) -> AR1ModelParams:
        """Convert coordinates to parameters."""
        coordinates = self.model.unflatten_params(points)
        return self.model.map_components(
            lambda component, record: component.from_unconstrained(record), coordinates
        )

    def to_points(self, params: AR1ModelParams) -> Array:
        """Invert `from_points`."""
        coordinates = self.model.map_components(
            lambda component, record: component.to_unconstrained(record), params
        )
        return coordinates.to_matrix()

    @cached_property
    def prior_precisions(self) -> Array:
        """The reciprocal of each coordinate's prior variance, (parameter_count,).

        `array_specs` describes each parameter array of a component, and `prior_sds` has one SD for
        each array.
        """
        sds = [
            np.full(spec.shape, sd, float)
            for component in self.model.components
            for spec, sd in zip(component.array_specs, component.prior_sds, strict=True)
        ]
        return self.unit_weight * np.concatenate(sds) ** -2.0

    def evaluate_points(self, points: Array, counts: Array | None = None) -> tuple[Array, Array]:
        """Return the objective, (batch_size,), and its gradient, shaped as `points`."""
        subject_llf, gradients = self._differentiate_likelihood(points, counts)
        precisions = self.prior_precisions
        return subject_llf.sum(axis=1) - points**2 @ precisions / 2, gradients - points * precisions

    def estimate_curvature(self, point: Array) -> tuple[Array, Array, Array]:
        """Differentiate twice at `point`, (1, parameter_count), by forward differences.

        Returns
        -------
        hessian : (parameter_count, parameter_count)
            That of minus the objective.
        scores : (subject_count, parameter_count)
            The gradient of each weighted subject.
        gradient : (parameter_count,)
            That of the objective.
        """
        precisions = self.prior_precisions
        # A coordinate has an information of about 1 per subject.
        steps = _DIFFERENCE_STEP / np.sqrt(precisions + self.panel.subject_count)
        points = np.vstack([point, point + np.diag(steps)])
        subject_llf, gradients = self._differentiate_likelihood(points, None)
        hessian = (gradients[0] - gradients[1:]) / steps[:, None]
        scores = (subject_llf[1:] - subject_llf[0]).T / steps
        # Differences are not exactly symmetric.
        hessian = (hessian + hessian.T) / 2 + np.diag(precisions)
        return hessian, scores, gradients[0] - point[0] * precisions

    def compute_latent_means(self, params: AR1ModelParams) -> Array:
        """Return the process's prior mean, (batch_size, class_count, cell_count)."""
        process = self.model.chain
        panel = self.panel
        if not (process.initial_term_count or len(panel.transition_inputs)):
            # All subjects have the same means, so the longest serves for all.
            _, steps = panel.list_cells()
            longest = panel.take_subjects(np.arange(1))
            return process.compute_means(params.chain, longest)[..., steps]
        means = np.empty((params.batch_size, process.class_count, panel.cell_count))
        for subjects, chunk in self.chunks:
            chunk_subjects, steps = chunk.list_cells()
            cells = panel.locate_cells((subjects.start or 0) + chunk_subjects, steps)
            for start in range(0, params.batch_size, self.batch_size):
                members = slice(start, start + self.batch_size)
                batch = params.take_members(members).chain
                means[members, :, cells] = process.compute_means(batch, chunk)
        return means

    def _differentiate_likelihood(self, points: Array, counts: Array | None) -> tuple[Array, Array]:
        """Return the weighted log-likelihoods, (batch_size, subject_count), and their gradient.

        The points are evaluated `batch_size` at a time, and the chunks' gradients are summed.
        """
        subject_llfs = []
        gradients = []
        for start in range(0, len(points), self.batch_size):
            members = slice(start, start + self.batch_size)
            member_counts = None if counts is None else counts[members]
            params = self.from_points(points[members])
            differentiate = partial(self._differentiate_chunk, params)
            with np.errstate(all="ignore"):  # BFGS rejects a step that overflows
                # The 0 is the smoothing, which these densities do not need.
                chunks = self.map_expectations(differentiate, params, 0, member_counts)
            chunk_llfs, chunk_gradients = zip(*chunks, strict=True)
            subject_llfs.append(np.hstack(chunk_llfs))
            gradients.append(np.sum(chunk_gradients, axis=0))
        report_progress(len(points) * self.panel.row_count)
        return np.vstack(subject_llfs), np.vstack(gradients)

    def _differentiate_chunk(
        self, params: AR1ModelParams, panel: Panel, expectations: Expectations
    ) -> tuple[Array, Array]:
        """Return the log-likelihoods of one chunk's subjects, and their gradient.

        That is the posterior mean of the complete-data gradient.
        """
        gradient = self.model.map_components(
            lambda component, record: component.compute_gradient(record, panel, expectations),
            params,
        )
        return expectations.subject_llf, gradient.to_matrix()
