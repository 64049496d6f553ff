"""The times at which the imputation model is evaluated, in discrete time.

A *model time* is the coordinate in which the latent process evolves. Here it is the step index.
`continuous_time` has the counterpart of each method.

A *step* is the index of a visit. The *panel* has the rows that the model was fitted to, and a
subject's *chain* is its sequence of latent states. An *exit* is the end of a subject's treatment,
by default at its dropout, and `exit_steps` is the first step after it. A *record* is a row of
covariate values, from the data or from `future`, the user's table of values at missed visits.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._data.dataset import Dataset
from .._hmm.model import Model
from .._hmm.parameters import ModelParams
from .._typing import Array
from .estimand import Estimand


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """Converts the visits and exits of `dataset` to model times.

    `ContinuousTimeAxis` overrides every method. Several are trivial here, and exist so that callers
    need not test the kind of time.
    """

    dataset: Dataset
    #: Whether a missed visit can lie between rows that count for no visit, and so be interpolated.
    interpolates_gaps: ClassVar[bool] = False

    @property
    def planned_times(self) -> Array:
        """The model time of each visit, (step_count,).

        In discrete time, `scaled_visit_times`, the visits' times in units of one step, are the
        steps.
        """
        return self.dataset.study.matches.scaled_visit_times

    @property
    def start_times(self) -> Array:
        """The model time at which each subject's chain starts, (subject_count,)."""
        return np.zeros(len(self.dataset.study), np.intp)

    def get_visit_times(self, subject: Array, step: Array) -> Array:
        """Return the model time of each pair of subject and visit.

        `subject`, `step` and the result are (point_count,). In discrete time it is the step itself.
        """
        return step

    def get_exit_times(self, estimand: Estimand) -> Array:
        """Return each subject's last model time before its exit, (subject_count,)."""
        return estimand.exit_steps - 1

    def get_fallback_steps(self, times: Array) -> Array:
        """Return the steps whose nearest rows replace terms that are undefined at `times`.

        A term is undefined if its transform fails on an imputed covariate, as a logarithm can. In
        discrete time, `times` are already steps.
        """
        return times

    def count_steps(self, times: Array) -> int:
        """Return the number of discrete steps that reach every model time in `times`."""
        return times.max() + 1

    def advance_remainder(
        self, model: Model, params: ModelParams, states: Array, inputs: Array
    ) -> Array:
        """Advance `states` over the part of the times ``inputs[0]`` that `count_steps` omits.

        That part is empty. `states` are latent probabilities whose last axis follows `inputs`. In
        continuous time there are no discrete steps, and the override covers the whole times.
        """
        return states

    def add_exit_visits(self) -> Dataset:
        """Return the dataset with visits near every possible exit. Exits fall on visits here.

        Reference-based imputation compares the groups' means at the exits, and estimates those
        means only at visits. So in continuous time the override adds visits.
        """
        return self.dataset

    def get_record_keys(self, step: Array, times: Array | None) -> Array | None:
        """Return what distinguishes two records of one subject.

        It is `step`, (record_count,), in discrete time, and `times` in continuous time.
        """
        return step

    def mask_superseded(self, subject: Array, step: Array) -> Array:
        """Return the mask of the records of `future` that an observed row overrides.

        `subject`, `step` and the mask are (record_count,). A record is overridden if its subject
        has a response at its step.
        """
        responses = self.dataset.responses
        step_count = self.dataset.study.step_count
        observed_keys = responses.subject * step_count + responses.step
        return np.isin(subject * step_count + step, observed_keys)
