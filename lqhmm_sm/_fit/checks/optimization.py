"""Check how the optimizer ended: convergence, underflow, and the state order."""

from collections.abc import Iterator

import numpy as np

from ..._diagnostics import Diagnostic
from ..._hmm.parameters import MarkovParams
from ..._optimize.em_estimator import EMEstimator
from ..._optimize.records import FitOptions, SearchResult
from ..._optimize.state_order import has_ordered_states


def check_convergence(maximum: SearchResult, options: FitOptions) -> Iterator[Diagnostic]:
    """Warn if the optimizer stalled, or stopped at the iteration limit.

    `maximum` is the solution that the search over starting values selected.
    """
    if not maximum.converged:
        yield Diagnostic(
            "not converged",
            "ConvergenceWarning",
            f"The fit did not converge within the iteration limit (maxiter={options.maxiter}). "
            "Raise maxiter, or continue from this solution with start_params=results.",
        )


def check_underflow(scaled_llf: float, exact_llf: float) -> Iterator[Diagnostic]:
    """Warn if underflow made the scaled forward recursion differ from the exact one.

    The arguments are two computations of one log-likelihood. The scaled recursion, which the
    posteriors also use, multiplies rescaled probabilities. It can be wrong when the odds between
    two state paths exceed about 1e280, as with an initial or transition probability of 0. The exact
    recursion uses logarithms. The tolerances allow for rounding error.
    """
    if not np.isclose(scaled_llf, exact_llf, rtol=1e-9, atol=1e-6):
        yield Diagnostic(
            "impossible data",
            "FitWarning",
            "Only a state path of probability 0 comes near explaining some responses. The "
            "likelihood and decode() are exact, but the posteriors and predictions follow that "
            "path. Replace the zero probabilities by small ones.",
        )


def check_state_order(estimator: EMEstimator, params: MarkovParams) -> Iterator[Diagnostic]:
    """Warn if the model constrains its states by index, but they are not in increasing order.

    States are normally relabeled to increase in their first coefficient. That can change the
    likelihood if `allowed_transitions` forbids a transition, or with *ordered effects*: covariate
    effects that shift the chain toward states of higher or lower index. For a model with no such
    constraint, `has_ordered_states` is always True.
    """
    if not has_ordered_states(estimator.problem, estimator.to_standard(params)):
        yield Diagnostic(
            "states out of order",
            "FitWarning",
            "The states do not increase in their first coefficient, although ordered effects and "
            "allowed_transitions refer to them by number. Interpret those together with the state "
            "coefficients, or use fewer states.",
        )
