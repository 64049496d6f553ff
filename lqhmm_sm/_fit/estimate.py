"""The record of one fitted model at one quantile.

Each subject belongs to one latent dropout *class*, whose probability depends on its *membership*
terms, and its hidden *state* follows a Markov chain (`model.chain`). A *search* maximizes the
likelihood from many starts. Parameters have a leading batch axis of length 1, which ``[0]``
removes.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._data.metadata import ModelMetadata
from .._diagnostics import Diagnostic
from .._hmm.model import Model
from .._hmm.parameters import ModelParams
from .._optimize.records import FitOptions, StartRecord
from .._typing import Array

_MIN_TRANSITION_COUNT = 0.01  # a smaller expected count, over the whole study, is taken as 0


class ClassTotals(NamedTuple):
    """Posterior totals of the dropout classes. Each has shape (class_count,)."""

    sizes: Array  #: the expected numbers of subjects, weighted
    assigned_counts: Array  #: the numbers of subjects whose most probable class it is
    mean_dropout_times: Array  #: the mean dropout times


@dataclass(frozen=True, eq=False)
class Estimate:
    """Parameters in the user's units, with the totals that a report needs.

    Nothing here identifies a row or a subject, except the details of `diagnostics`. The defaults
    describe parameters that were not fitted, before a quantile is chosen.

    Attributes
    ----------
    model : Model
        At the quantile `q`.
    q : float
    params : ModelParams
        The parameters of the likelihood.
    coef : (1, coefficient_count)
        The coefficients of the quantile. They are those of `params`, unless the likelihood models
        the whole density: then a second stage estimates them at `q`.
    options : FitOptions
    origin : str
        "search", "start_params" or, for parameters that were not fitted, "given".
    converged : bool
    starts : list of StartRecord
        The outcome of each start.
    llf, entropy : float
        The log-likelihood, and the entropy of the posterior distribution.
    transition_counts : (class_count, state_count, state_count)
        The expected numbers of transitions.
    class_totals : ClassTotals
    has_separated_classes : bool
        Whether the membership terms separate the classes completely.
    diagnostics : tuple of Diagnostic
    local_maxima : ModelParams or None
        The solutions at which the search's starts ended. They save the bootstrap a search of its
        own, and are not written to files.
    data_diagnostics : tuple of Diagnostic
        Those of `diagnostics` that describe the data, so that most models of a grid would repeat
        them. They are not written to files separately.
    """

    model: Model
    params: ModelParams
    coef: Array
    llf: float
    entropy: float
    transition_counts: Array
    class_totals: ClassTotals
    diagnostics: tuple[Diagnostic, ...]
    data_diagnostics: tuple[Diagnostic, ...] = ()
    has_separated_classes: bool = False
    q: float = np.nan
    options: FitOptions = FitOptions()
    origin: str = "given"
    converged: bool = True
    starts: list[StartRecord] = field(default_factory=list)
    local_maxima: ModelParams | None = None

    @property
    def matrix_transition_counts(self) -> Array:
        """The expected transitions of each matrix, (class_count or 1, state_count, state_count).

        If the classes share one transition matrix, their counts are summed. `class_transitions`
        says that each class has its own matrix.
        """
        if self.model.chain.class_transitions:
            return self.transition_counts
        return self.transition_counts.sum(axis=0, keepdims=True)

    @property
    def durations(self) -> Array:
        """The mean sojourn time in each state, (class_count or 1, state_count).

        EM approaches a probability of 0 without reaching it, so a fitted state with no expected
        exits gets an infinite duration. A state with no transitions at all gets NaN.

        The duration is 1 / the exit rate, which in discrete time is the probability of leaving the
        state in one step. Parameters that the user supplied (`origin` is "given") are not adjusted.
        """
        exit_rates = self.model.chain.compute_exit_rates(self.params.chain)[0]
        if self.origin != "given" and self.model.layout.state_count > 1:
            # The exits from a state are its row sum minus the diagonal entry.
            totals = self.matrix_transition_counts.sum(axis=2)
            exit_counts = totals - np.einsum("ghh->gh", self.matrix_transition_counts)
            exit_rates = np.where(exit_counts < _MIN_TRANSITION_COUNT, 0, exit_rates)
            exit_rates = np.where(totals < _MIN_TRANSITION_COUNT, np.nan, exit_rates)
        with np.errstate(divide="ignore"):
            return 1 / exit_rates

    def compute_criteria(self, metadata: ModelMetadata) -> dict[str, float]:
        """Return the AIC, the BIC, and the ICL, which is the BIC plus twice the entropy.

        The BIC counts subjects. One subject would give no penalty, so it then counts rows.
        `metadata.nobs` is the number of rows. The ICL (integrated completed likelihood) adds a
        penalty for uncertain assignments to classes and states. Lower is better for all three.
        """
        sample_size = metadata.subject_count if metadata.subject_count > 1 else metadata.nobs
        aic = -2 * self.llf + 2 * self.model.free_parameter_count
        bic = float(-2 * self.llf + np.log(sample_size) * self.model.free_parameter_count)
        return {"aic": aic, "bic": bic, "icl": bic + 2 * self.entropy}
