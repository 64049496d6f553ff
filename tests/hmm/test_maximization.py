"""The estimate is a local maximum, according to independent optimizers.

A *kind* names a dictionary of model options, and `adapt_data` adds the irregular times or the
clipping that those need. `make_noisy_panel` simulates overlapping states with skewed errors, and
`build_enumeration` returns an oracle that sums the likelihood over all paths. ``shape[...]``
parameters describe the mixture density, and ``p[i->j]`` is a transition probability.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize

from lqhmm_sm import datasets
from tests.hmm.helpers import (
    EXTENDED_OPTIONS,
    build_enumeration,
    ignore_fit_warnings,
    make_noisy_panel,
)
from tests.panels import CD4_FORMULA, MODEL_FAMILY, adapt_data, build_cd4_model, build_model

pytestmark = ignore_fit_warnings
Q = 0.3
#: Together, these models take every branch of the M-step.
M_STEP_KINDS = (
    "paper",
    "class coefficients",
    "ordered effects",
    "transition mask",
    "class initial",
    "Laplace scales",
    "normal scales",
    "continuous, shared rates",
    "ceiling",
    "both bounds",
)


class UnconstrainedTransform:
    """Maps the parameters called `names` to coordinates that have no constraints.

    Probabilities and rates become square roots, and scales become logarithms.
    """

    def __init__(self, names, is_forbidden):
        """Classify the index `names`. `is_forbidden` masks the transitions that are fixed at 0.

        A *simplex* is a group of probabilities that sum to 1, and `simplex_index` numbers them.
        """
        self.names = names
        self.is_forbidden = is_forbidden
        # Probabilities that sum to 1 have the same name, apart from the digit of their outcome.
        name_parts = names.str.extract(r"^(initial\[|p\[\d->|shape\[weight\|)\d(.*)")
        simplex_names = name_parts.sum(axis=1, min_count=1)
        self.is_probability = simplex_names.notna().to_numpy()
        self.simplex_index, _ = pd.factorize(simplex_names[self.is_probability])
        self.is_square_root = self.is_probability | names.str.startswith("rate")
        self.is_logarithm = names.str.match(r"sigma|shape\[sd")

    def to_coordinates(self, params):
        """Convert the Series `params` to an array of coordinates."""
        coordinates = params.to_numpy().copy()
        coordinates[self.is_square_root] = np.sqrt(coordinates[self.is_square_root])
        coordinates[self.is_logarithm] = np.log(coordinates[self.is_logarithm])
        return coordinates

    def to_params(self, coordinates):
        """Invert `to_coordinates`, normalize each simplex, and return a dictionary by name."""
        values = np.where(self.is_forbidden, 0, coordinates)
        values[self.is_square_root] **= 2
        values[self.is_logarithm] = np.exp(values[self.is_logarithm])
        simplex_totals = np.bincount(self.simplex_index, values[self.is_probability])
        values[self.is_probability] /= simplex_totals[self.simplex_index]
        return dict(zip(self.names, values, strict=True))


@pytest.mark.parametrize("kind", M_STEP_KINDS)
def test_general_optimizer_cannot_improve_estimate(kind):
    """Neither L-BFGS-B nor random perturbation may raise the oracle's log-likelihood.

    Both start at the estimate. The transform removes the constraints that they would violate.
    """
    options = (MODEL_FAMILY | EXTENDED_OPTIONS)[kind]
    data = adapt_data(make_noisy_panel(), options)
    model = build_model(data, "y ~ x + z", **options)
    enumeration = build_enumeration(data, Q, model, options)
    results = model.fit(Q, n_starts=1, nboot=0, tol=1e-8, maxiter=5000)
    assert enumeration.compute_loglike(results.params) == pytest.approx(results.llf, abs=1e-6)

    parameter_names = model._spec.parameter_names
    transform = UnconstrainedTransform(results.params.index, parameter_names.is_forbidden)
    estimate = transform.to_coordinates(results.params)
    # The regression coefficients: common, by state and by class. They are checked last.
    is_coefficient = parameter_names.mask_kinds("fixed", "state", "class")
    # The shape has a prior, so `test_densities` checks it against the penalized objective.
    is_optimized = ~is_coefficient & ~results.params.index.str.startswith("shape")

    def compute_loss(optimized_coordinates):
        """Return minus the oracle's log-likelihood, or a large value where that is NaN."""
        coordinates = estimate.copy()
        coordinates[is_optimized] = optimized_coordinates
        loglike = enumeration.compute_loglike(transform.to_params(coordinates))
        return np.nan_to_num(-loglike, nan=1e9)

    # A short run suffices to find an ascent direction, and the oracle is slow.
    limits = {"maxiter": 2, "maxfun": 2 * is_optimized.sum()}
    solution = optimize.minimize(
        compute_loss, estimate[is_optimized], method="L-BFGS-B", options=limits
    )
    # Transition effects have a weak prior, so the unpenalized likelihood can gain a little.
    max_gain = 0.01 if "transition_formula" in options else 1e-3
    assert -solution.fun - results.llf < max_gain

    # L-BFGS-B stalls at a kink of the check loss, so perturb the coefficients at random instead.
    for step in np.random.default_rng(0).normal(0, 1e-5, (5, len(estimate))):
        perturbed_params = transform.to_params(estimate + step * is_coefficient)
        assert enumeration.compute_loglike(perturbed_params) < results.llf + 1e-7


@pytest.mark.parametrize("q", [0.1, 0.75])
def test_one_state_and_one_class_match_quantreg(q):
    """The fit is exact, so its loss is at most that of statsmodels' iterative solution.

    The maximum-likelihood Laplace scale is the mean check loss.
    """

    def compute_mean_check_loss(residuals):
        """Return the mean of ``r * (q - (r < 0))`` over the residuals r."""
        return (residuals * (q - (residuals < 0))).mean()

    results = build_cd4_model(states=1).fit(q)
    reference = smf.quantreg(CD4_FORMULA, datasets.load_cd4()).fit(q, max_iter=5000)
    loss = compute_mean_check_loss(results.resid)
    assert loss <= compute_mean_check_loss(reference.resid) + 1e-12
    assert results.scale == pytest.approx(loss)
    # `fe_params` omits the intercept, which belongs to the state.
    assert_allclose(results.fe_params, reference.params.drop("Intercept"), atol=0.01)
