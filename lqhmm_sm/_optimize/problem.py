"""An optimization problem: a standardized panel, and the model to fit to it.

Throughout this package, `counts` (batch_size, subject_count) says how many times each resample of
a batch draws each subject, and None stands for the whole sample. `llf` is a log-likelihood.

Terms. Parameter arrays have a leading *batch* axis, with one parameter set (*member*) per start or
resample. A *row* is one observed response. A *step* indexes a subject's latent values, and a *cell*
is one step of one subject, with or without a row. A *chunk* is a group of subjects that is
evaluated at once. In a *standardized* panel the designs are orthonormal, and `y` is the scaled
residual of the *pooled* quantile regression, which ignores states and classes. Fixed coefficients
are common to all states, and state coefficients are not.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._hmm.chunks import split_panel
from .._hmm.component import Expectations
from .._hmm.model import MarkovModel, Model
from .._hmm.panel import Panel
from .._hmm.parameters import ModelParams
from .._hmm.posterior import run_forward_pass
from .._hmm.recursions import run_backward_recursion
from .._parallel.threads import map_chunks
from .._typing import Array

MAX_BATCH_ELEMENTS = 400_000  # in an array of a batch, so that it stays in the processor's cache


@dataclass(frozen=True, eq=False)
class Problem[ModelType: Model]:
    """Evaluates a model on a standardized panel, chunk by chunk."""

    panel: Panel
    model: ModelType

    def __getstate__(self) -> dict[str, object]:
        """Leave out the cached properties, and the panel's, when pickling for a worker."""
        # `replace` copies only the fields, so the copies have no cached values.
        return vars(replace(self, panel=replace(self.panel)))

    @cached_property
    def chunks(self) -> list[tuple[slice, Panel]]:
        """Each chunk's slice of the subjects, and its panel."""
        return split_panel(self.panel)

    @cached_property
    def single_precision(self) -> Self:
        """The same problem in float32, unless an outlier would exhaust that precision.

        float32 has about 7 digits, so a standardized response beyond 1000 would leave fewer than 4.
        """
        if np.abs(self.panel.y).max() > 1e3:
            return self
        return replace(self, panel=self.panel.to_float32())

    def take_subjects(self, subjects: Array) -> Self:
        """Return the problem for the increasing indices `subjects`."""
        return replace(self, panel=self.panel.take_subjects(subjects))

    def reweight_subjects(self, counts: Array) -> Self:
        """Return the problem for one resample, whose `counts` are (subject_count,)."""
        return replace(self, panel=self.panel.resample_subjects(counts))

    def compute_weights(self, counts: Array | None) -> Array | None:
        """Return the sampling weights times `counts`, (batch_size or 1, subject_count).

        Return None if there are neither.
        """
        if self.panel.weights is None:
            return counts
        return self.panel.weights[None] if counts is None else self.panel.weights * counts

    def compute_subject_llf(self, params: ModelParams) -> Array:
        """Return the unsmoothed, unweighted log-likelihoods, (batch_size, subject_count)."""
        by_chunk = map_chunks(
            lambda chunk: run_forward_pass(chunk[1], self.model, params).subject_llf,
            self.chunks,
            self.panel.row_count,
        )
        return np.hstack(by_chunk)

    def compute_llf(self, params: ModelParams) -> float:
        """Return the weighted log-likelihood of one parameter set."""
        return float(self.panel.sum_weighted(self.compute_subject_llf(params))[0])

    def map_expectations[Result](
        self,
        function: Callable[[Panel, Expectations], Result],
        params: ModelParams,
        smoothing: float,
        counts: Array | None,
    ) -> list[Result]:
        """Run the weighted forward-backward algorithm, and call `function` on each chunk.

        `function` receives the chunk and its expectations.

        The expectations are the posterior probabilities of the classes, states and transitions,
        times the subjects' weights. `smoothing` is the width that rounds the kink of the check
        loss. `rounding_sd` is the SD of notional noise in the response, which keeps a scale from
        collapsing onto tied values.
        """
        weights = self.compute_weights(counts)

        def evaluate_chunk(chunk: tuple[slice, Panel]) -> Result:
            """Apply `function` to one chunk. Subject weights enter through `class_weights`."""
            subjects, panel = chunk
            result = run_forward_pass(panel, self.model, params, smoothing, panel.rounding_sd)
            subject_llf = result.subject_llf
            # (batch_size, class_count, subject_count): the posterior of each subject's class.
            class_weights = result.class_probabilities
            if weights is not None:
                subject_llf = subject_llf * weights[:, subjects]
                class_weights = class_weights * weights[:, None, subjects]
            # `errors` are the residuals times `inverse_scales`, and `dynamics` has the initial and
            # transition probabilities. The backward recursion turns the `filtered` probabilities
            # into the posterior of each cell and the expected transition counts.
            expectations = Expectations(
                smoothing,
                result.errors,
                result.inverse_scales,
                result.dynamics,
                class_weights,
                *run_backward_recursion(result.filtered, class_weights, panel.step_slices),
                subject_llf,
            )
            return function(panel, expectations)

        return map_chunks(evaluate_chunk, self.chunks, self.panel.row_count)


@dataclass(frozen=True, eq=False)
class MarkovProblem(Problem[MarkovModel]):
    """A problem with a finite number of states, which EM solves.

    Attributes
    ----------
    sort_key_weights : (state_column_count,)
        Map a state's standardized coefficients to the user's first one, up to a constant.
    null_fixed_coef : (fixed_column_count,)
        The standardized fixed coefficients at which the user's are all 0.
    """

    sort_key_weights: Array
    null_fixed_coef: Array

    @property
    def batch_size(self) -> int:
        """The number of parameter sets to evaluate together, from 1 to a heuristic cap of 64."""
        # The size of one parameter set's posterior over classes, states and cells.
        element_count = self.panel.cell_count * self.model.state_count * self.model.class_count
        # Covariate effects on each transition, or time gaps, give each cell its own matrix.
        if self.model.chain.has_cell_matrices:
            element_count *= self.model.state_count
        # Each step has a fixed overhead, so long sequences get larger batches: one multiple of
        # the limit per 25 steps, up to 10.
        max_elements = MAX_BATCH_ELEMENTS * np.clip(len(self.panel.step_slices) // 25, 1, 10)
        return int(np.clip(max_elements // element_count, 1, 64))

    def count_batches(self, set_count: int) -> int:
        """Return the number of batches that `set_count` parameter sets need."""
        return math.ceil(set_count / self.batch_size)

    def compute_sort_keys(self, params: ModelParams) -> Array:
        """Return the values by which the states are ordered, (batch_size, state_count).

        Each is the state's first coefficient in the user's units, up to a common shift and scale.
        """
        # `state_indices`, (state_column_count, state_count), locates each state's coefficients.
        return self.sort_key_weights @ params.emission.coef[:, self.model.layout.state_indices]
