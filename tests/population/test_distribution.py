"""Unit tests of the quantile, hazard and regression solvers, against general-purpose solvers.

A distribution is a weighted sum of `PointMasses`, the observed responses, and `Mixtures`, the
predictive distributions of the missing ones. Their weights have the shape (subject_count,
distribution_count, resample_count), and the last two are 1 here. A mixture describes
``(clip(response, *bounds) - baseline) / divisor``. AIPW is augmented inverse-probability weighting.
"""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

from lqhmm_sm._hmm.densities.normal import Normal
from lqhmm_sm._population.components import Lattice, Mixtures, PointMasses
from lqhmm_sm._population.distribution import Distribution, build_curve
from lqhmm_sm._population.hazards import RiskSet, fit_hazards
from lqhmm_sm._population.quantile_regression import QuantileRegression
from lqhmm_sm._population.regression_solvers import OrthogonalDesign

UNBOUNDED = -np.inf, np.inf


def build_mixtures(locations, weights, baselines=0.0, bounds=UNBOUNDED):
    """Build equal mixtures of unit normals at `locations`, (subject_count, component_count).

    `weights` is (subject_count,). The empty `Lattice` means that responses are not rounded.
    """
    subject_count, component_count = locations.shape
    subjects = np.arange(subject_count)
    divisors = np.ones(subject_count)
    scales = np.ones_like(locations)
    probabilities = np.full((subject_count, 1, component_count), 1 / component_count)
    shape_params = np.empty(0)
    return Mixtures(
        subjects,
        np.broadcast_to(baselines, subject_count),
        divisors,
        locations,
        scales,
        probabilities,
        weights.reshape(subject_count, 1, -1),
        Normal(),
        shape_params,
        bounds,
        Lattice(),
    )


def build_point_masses(values, weights):
    """Build one point for each of `values`, with `weights`. Both are (subject_count,)."""
    return PointMasses(np.arange(len(values)), values, weights.reshape(len(values), 1, -1))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    ("shift", "bounds"), [(0, UNBOUNDED), (-3, (0, np.inf)), (4, (0, 9)), (-99, (0, 9))]
)
def test_quantiles_of_changes_in_a_bounded_score_agree_with_bisection(seed, shift, bounds):
    """There are 7 observed changes, and 6 imputed responses that are clipped to `bounds`.

    Clipping creates an atom at each bound minus each baseline. A quantile there must be exact.

    `shift` moves the mixtures toward a bound, and -99 puts all their probability on it.
    """
    rng = np.random.default_rng(seed)
    observed = rng.uniform(-9, 9, 7)
    baselines = rng.integers(0, 10, 6).astype(float)
    locations = rng.uniform(0, 9, (6, 2)) + shift
    weights = rng.uniform(0.5, 2, 6)

    def compute_excess(value, target):
        """Return the total weight of the changes up to `value`, minus `target`."""
        responses = value + baselines
        cdf = stats.norm.cdf(responses[:, None] - locations).mean(axis=1)
        cdf = np.where(responses < bounds[0], 0, np.where(responses >= bounds[1], 1, cdf))
        return (observed <= value).sum() + weights @ cdf - target

    levels = 0.1, 0.33, 0.5, 0.77
    expected = []
    for q in levels:
        # As in numpy, a quantile of 13 subjects interpolates between the order statistics around
        # (13 - 1) * q. The observed weight takes the midpoint of each one's jump, and the imputed
        # weight takes q itself.
        rank, fraction = divmod(12 * q, 1)
        targets = q * weights.sum() + 7 * (rank + np.array([0.5, 1.5])) / 13
        low, high = (optimize.bisect(compute_excess, -30, 30, (target,)) for target in targets)
        expected.append(low + fraction * (high - low))
    point_masses = build_point_masses(observed, np.ones(7))
    mixtures = build_mixtures(locations, weights, baselines, bounds)
    subject_count = np.array([13.0])
    imputed_weight = np.array([weights.sum()])
    total_weight = 7 + imputed_weight
    # The zeros are the indices of the group and the visit. The empty list means no AIPW correction.
    distribution = Distribution(
        0, 0, [point_masses], [mixtures], [], subject_count, total_weight, imputed_weight
    )
    actual = distribution.compute_quantiles(levels)[:, 0]
    assert_allclose(actual, expected, atol=0.015)  # 0.003 standard deviations
    # Bounds and baselines are integers, so an integer quantile is an atom.
    is_atom = np.abs(expected - np.round(expected)) < 1e-9
    assert (actual[is_atom] % 1 == 0).all()


def test_hazards_agree_with_a_statsmodels_logistic_regression():
    """Column 0 of `weights` is the sample, and five resamples follow. Period 3 has no event.

    Prior SDs of 1e6 remove the penalty. The resamples are fitted in single precision from the
    sample's solution, and get a looser tolerance. Period 3 must have hazards of exactly 0, and the
    oracle omits it, since its intercept would be infinite.
    """
    rng = np.random.default_rng(0)
    features = rng.normal(size=(600, 3))
    periods = np.arange(600) % 4
    has_event = (rng.logistic(size=600) < features @ [1, -0.5, 0] - periods / 2) & (periods < 3)
    weights = np.c_[np.ones(600), rng.poisson(1, (600, 5))]
    # The first two arguments are the subjects and their group, of which there is one.
    risk_set = RiskSet(np.arange(600), 0 * periods, periods, features, has_event)
    hazards, _ = fit_hazards(risk_set, weights, np.full(3, 1e6))
    design = np.c_[features, np.eye(4)[periods, :3]][periods < 3]
    for column, tolerance in enumerate([1e-7] + [0.02] * 5):
        counts = weights[periods < 3, column]
        model = sm.GLM(has_event[periods < 3], design, sm.families.Binomial(), freq_weights=counts)
        assert_allclose(hazards[periods < 3, column], model.fit().predict(), atol=tolerance)
    assert not hazards[periods == 3].any()


@pytest.mark.parametrize("q", [0.1, 0.5, 0.8])
def test_quantile_regression_minimizes_a_loss_with_signed_weights(q):
    """As in AIPW, a response has a weight above 1, and its normal forecast a negative one.

    AIPW gives an observed response the weight 1 / p, and its forecast 1 - 1 / p. The forecasts are
    deliberately biased. The oracle minimizes the same loss by Nelder-Mead, from the true
    coefficients.
    """
    rng = np.random.default_rng(1)
    matrix = np.c_[np.ones(300), rng.normal(size=300)]
    values = matrix @ [1, 2] + rng.standard_t(4, 300)
    locations = matrix @ [[0.5], [1.5]]
    # Every third response is missing, and has only its forecast. Each row's weights sum to 1.
    point_weights = rng.uniform(1, 2, 300) * (np.arange(300) % 3 > 0)
    mixture_weights = 1 - point_weights

    def compute_loss(coefficients):
        """Return the weighted check loss of the points, plus the expected loss of the forecasts.

        For a unit normal residual with mean m, that expectation is m * (q - Phi(-m)) + phi(m).
        """
        residuals = values - matrix @ coefficients
        mean_residuals = locations[:, 0] - matrix @ coefficients
        expected_losses = mean_residuals * (q - stats.norm.sf(mean_residuals)) + stats.norm.pdf(
            mean_residuals
        )
        return (
            point_weights @ (residuals * (q - (residuals < 0))) + mixture_weights @ expected_losses
        )

    rows = np.arange(300)
    components = [
        (rows, build_point_masses(values, point_weights)),
        (rows, build_mixtures(locations, mixture_weights)),
    ]
    # Each component is paired with its rows of the design, which the solver orthogonalizes.
    design = OrthogonalDesign.from_matrix(matrix)
    problem = QuantileRegression.from_components(design, components, np.ones((300, 1)))
    # The result is (level_count, coefficient_count, resample_count).
    actual = problem.fit_sample([q])[0, :, 0]
    options = {"xatol": 1e-9, "fatol": 1e-12}
    expected = optimize.minimize(compute_loss, [1, 2], method="Nelder-Mead", options=options)
    assert compute_loss(actual) < expected.fun + 0.01
    assert_allclose(actual, expected.x, atol=0.05)


@pytest.mark.parametrize("other_baseline", [1.25, 0.6])
def test_curve_uses_a_lattice_only_if_every_component_lies_on_it(other_baseline):
    """Two subjects have an integer response that is a rounded N(0, 1), in separate components.

    The first has a baseline of 0.25. The changes lie on one lattice only if the other baseline
    differs from that by an integer, so only then may the curve round its quantiles.
    """
    components = [
        build_mixtures(np.zeros((1, 1)), np.ones(1), baseline, UNBOUNDED)._replace(
            lattice=Lattice(origin=0.0, step=1.0)
        )
        for baseline in (0.25, other_baseline)
    ]
    assert build_curve(components, 1).lattice.step == (1 if other_baseline == 1.25 else 0)
