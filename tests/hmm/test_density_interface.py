"""The functions of each `Density`, and fits with densities that a contributor could add.

A `Density` describes the standardized error u, and `shape` has its own parameters.
`compute_log_tails` returns log P(U <= u) and log P(U > u). A *majorizer* is a quadratic upper bound
on ``-log f``, which EM minimizes. `REGISTRY` maps each value of ``density=`` to its class.

`make_panel(subject_count, visit_count)` simulates subjects `id` at steps `t`, with dropout and
covariates `x`, `z`, `trt` and `f`. The response `y` is `x` plus noise plus 0 or 4, by the state of
a two-state Markov chain. The state changes with probability 0.2 at each step. `build_model`
defaults to "y ~ x" with two states, one class and Laplace errors. `fit_small_model` fits it from
one start.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

from lqhmm_sm._hmm.densities.base import Density
from lqhmm_sm._hmm.densities.laplace import AsymmetricLaplace
from lqhmm_sm._hmm.densities.normal import Normal
from lqhmm_sm._hmm.densities.normal_mixture import NormalMixture
from lqhmm_sm._hmm.densities.registry import REGISTRY, register_density
from lqhmm_sm._hmm.densities.skewed_t import GaussianLimit, SkewedT
from tests.hmm.helpers import ignore_fit_warnings
from tests.marks import allow_few_replicates
from tests.panels import build_model, fit_small_model, make_panel, make_separated_params

pytestmark = ignore_fit_warnings
#: Three weights, means and SDs. Densities without shape parameters ignore them.
MIXTURE_SHAPE = np.array([0.5, 0.3, 0.2, -0.3, 0.1, 0.6, 0.5, 0.9, 1.4])


class Logistic(Density):
    """Has no shape parameter, and supplies its own quadratic majorizer."""

    name = "logistic"

    def logpdf(self, u, shape):
        """Return the log of ``expit(u) * expit(-u)``."""
        return special.log_expit(u) + special.log_expit(-u)

    def compute_log_tails(self, u, shape):
        """Return the log CDF and the log survival function."""
        return special.log_expit(u), special.log_expit(-u)

    def compute_quadratic_bound(self, u):
        """Return the Jaakkola-Jordan curvature and the loss's gradient. 1e-6 avoids 0 / 0."""
        magnitude = np.abs(u) + 1e-6
        return np.tanh(magnitude / 2) / magnitude, np.tanh(u / 2)


class StudentT(Density):
    """Has one shape parameter, and relies on the default numerical M-step."""

    name = "t"
    shape_names = ["df"]
    shape_kinds = ["positive"]
    shape_start = [8.0]

    def logpdf(self, u, shape):
        """Return Student's log density, with ``shape[0]`` degrees of freedom."""
        (df,) = shape
        return -special.betaln(df / 2, 0.5) - np.log(df) / 2 - (df + 1) / 2 * np.log1p(u**2 / df)

    def compute_log_tails(self, u, shape):
        """Return the log CDF and the log survival function."""
        return stats.t.logcdf(u, shape[0]), stats.t.logsf(u, shape[0])


class LogGamma(Density):
    """Is skewed, has a nonzero mode, and has a tail too light for any quadratic majorizer."""

    name = "loggamma"
    shape_names = ["c"]
    shape_kinds = ["positive"]
    shape_start = [1.0]

    def logpdf(self, u, shape):
        """Return the log density of the log of a gamma variable. The cap avoids overflow."""
        return shape[0] * u - np.exp(np.minimum(u, 30)) - special.gammaln(shape[0])

    def compute_log_tails(self, u, shape):
        """Return the log CDF and the log survival function, with the same cap on `u`."""
        u = np.minimum(u, 30)
        return stats.loggamma.logcdf(u, shape[0]), stats.loggamma.logsf(u, shape[0])


def build_scalar_pdf(density, shape):
    """Return the density as a function of one float, as `integrate.quad` requires."""
    return lambda u: np.exp(density.logpdf(np.array([u]), shape))[0]


@pytest.mark.parametrize(
    "density",
    [*map(AsymmetricLaplace, (0.01, 0.3, 0.99)), Normal(), NormalMixture(), Logistic()],
    ids=repr,
)
def test_cdf_tails_quantiles_and_samples_match_integrated_pdf(density):
    """Quadrature of `logpdf` is the reference for the CDF, both tails and the quantiles.

    The samples must pass a Kolmogorov-Smirnov test against that CDF. The argument of
    `AsymmetricLaplace` is its quantile level.
    """
    pdf = build_scalar_pdf(density, MIXTURE_SHAPE)

    def integrate_pdf(upper_limit):
        """Integrate each side of 0 separately, since the Laplace density has a kink there."""
        negative_part, _ = integrate.quad(pdf, -np.inf, min(upper_limit, 0))
        positive_part, _ = integrate.quad(pdf, 0, max(upper_limit, 0))
        return negative_part + positive_part

    points = np.array([-3.0, 0.0, 2.0])
    expected_cdf = np.array([integrate_pdf(point) for point in points])
    assert_allclose(density.cdf(points, MIXTURE_SHAPE), expected_cdf, rtol=1e-6)
    tails = np.exp(density.compute_log_tails(points, MIXTURE_SHAPE))
    assert_allclose(tails, [expected_cdf, 1 - expected_cdf], rtol=1e-5)
    assert_allclose(density.ppf(expected_cdf, MIXTURE_SHAPE), points, atol=1e-5)
    samples = density.sample_errors(np.random.default_rng(0), 20_000, MIXTURE_SHAPE)
    assert stats.kstest(samples, lambda u: density.cdf(u, MIXTURE_SHAPE)).pvalue > 0.01


@pytest.mark.parametrize(
    ("density", "shape"), [(SkewedT(41), [0.3]), (SkewedT(7), [-0.2]), (GaussianLimit(), [])]
)
def test_latent_ar1_densities_match_integrated_pdf(density, shape):
    """`SkewedT` takes its degrees of freedom, and `shape` is the skew.

    `cdf` interpolates a table, hence its absolute tolerance. `ppf` is ill-conditioned at the point
    5, far in the tail. `compute_mean` takes and returns a batch.
    """
    shape = np.array(shape)
    pdf = build_scalar_pdf(density, shape)
    points = np.array([-3, -0.4, 0, 0.7, 5])
    expected_cdf = np.array([integrate.quad(pdf, -np.inf, point)[0] for point in points])
    assert density.cdf(points, shape) == pytest.approx(expected_cdf, abs=3e-6)
    log_lower_tail, _ = density.compute_log_tails(points, shape)
    assert np.exp(log_lower_tail) == pytest.approx(expected_cdf)
    assert density.ppf(expected_cdf, shape) == pytest.approx(points, abs=0.01)
    expected_mean, _ = integrate.quad(lambda u: u * pdf(u), -np.inf, np.inf)
    assert density.compute_mean(shape[None])[0, 0] == pytest.approx(expected_mean, abs=1e-7)


@allow_few_replicates
def test_registered_density_supports_fit_predict_and_simulate(monkeypatch):
    """One state must match a direct fit of the regression, and two must recover the chain.

    The one-step predictions of the 0.2 quantile must have that coverage, and simulated errors must
    be logistic.
    """
    monkeypatch.setitem(REGISTRY, "logistic", Logistic)
    data = make_panel(400)
    # The scale depends on `z`, so that `scale_formula` has an effect to estimate.
    data["y"] += np.random.default_rng(0).logistic(0, 0.4, len(data)) * np.exp(0.3 * data["z"])

    def compute_regression_loss(values):
        """Return minus the log-likelihood of logistic errors whose log scale is linear in `z`."""
        intercept, slope, log_scale, scale_slope = values
        scales = np.exp(log_scale + scale_slope * data["z"])
        return -stats.logistic.logpdf(data["y"], intercept + slope * data["x"], scales).sum()

    regression = fit_small_model(data, states=1, density="logistic", scale_formula="z", q=0.2)
    expected_loglike = -optimize.minimize(compute_regression_loss, np.zeros(4)).fun
    assert regression.llf == pytest.approx(expected_loglike, abs=1e-3)

    results = fit_small_model(data, density="logistic", state_scales=True, q=0.2, nboot=4)
    assert_allclose(results.params[["x", "p[1->2]", "p[2->1]"]], [1, 0.2, 0.2], atol=0.06)
    assert (data["y"] < results.predict(data)).mean() == pytest.approx(0.2, abs=0.03)
    assert "logistic" in str(results.summary())

    # ``location[...]`` are the likelihood's coefficients, and `scale` has each state's sigma.
    simulated = results.simulate()
    states = simulated["state"]
    intercepts = states.map(lambda state: results.params[f"location[Intercept|state={state}]"])
    errors = simulated["response"] - intercepts - results.params["location[x]"] * simulated["x"]
    assert stats.kstest(errors / states.map(results.scale), "logistic").pvalue > 0.01


@pytest.mark.parametrize(("density_class", "true_shape"), [(StudentT, 3.0), (LogGamma, 0.4)])
def test_registered_shape_reaches_scipy_maximum(density_class, true_shape, monkeypatch):
    """With one state and no covariates, the model is scipy's. The shape is the last parameter."""
    monkeypatch.setitem(REGISTRY, density_class.name, density_class)
    distribution = getattr(stats, density_class.name)
    data = make_panel(200)
    data["y"] = 5 + 2 * distribution.rvs(true_shape, size=len(data), random_state=0)
    results = fit_small_model(data, "y ~ 1", states=1, density=density_class.name)
    shape, location, scale = distribution.fit(data["y"], true_shape, loc=5, scale=2)
    expected_loglike = distribution.logpdf(data["y"], shape, location, scale).sum()
    assert results.llf == pytest.approx(expected_loglike, abs=1e-3)
    assert results.params.iloc[-1] == pytest.approx(shape, rel=0.01)


@allow_few_replicates
def test_student_t_fit_recovers_degrees_of_freedom(monkeypatch):
    """The errors are t with 3 degrees of freedom and scale 1, and the slope of `x` is 1.

    The shape must also get a plausible standard error, count as one parameter, and appear in the
    summary.
    """
    monkeypatch.setitem(REGISTRY, "t", StudentT)
    data = make_panel(400)
    simulator = build_model(data)
    simulated = simulator.simulate(
        make_separated_params(simulator), 0.5, errors=lambda rng, size: rng.standard_t(3, size)
    )
    data["y"] = simulated["response"]
    results = build_model(data, density="t").fit(0.2, n_starts=1, nboot=6)
    assert results.converged
    assert_allclose(results.params[["shape[df]", "sigma", "x"]], [3, 1, 1], rtol=0.15)
    assert 0.05 < results.bse["shape[df]"] < 0.6
    assert results.k_params == fit_small_model(data, density="normal").k_params + 1
    assert f"{results.params['shape[df]']:.4f}" in str(results.summary()).split("shape[df]")[1]
    assert (data["y"] < results.predict(data)).mean() == pytest.approx(0.2, abs=0.03)


def test_density_without_shape_start_is_rejected():
    """The subclass names one shape parameter but has no starting value for it."""

    class StudentTWithoutStart(StudentT):
        shape_start = ()

    with pytest.raises(TypeError, match="shape_start"):
        register_density(StudentTWithoutStart)


def test_shape_parameters_broadcast_over_batch():
    """Each of two parameter sets must be evaluated with its own degrees of freedom, 2 or 30."""
    errors = np.random.default_rng(0).normal(size=(2, 1, 2, 5))  # the first axis is the batch
    shapes = np.array([[2.0], [30.0]])
    # `errors` is (batch_size, class_count, state_count, row_count). None and 0.0 turn off the
    # response's rounding noise and the smoothing.
    log_densities = StudentT().evaluate_errors(errors, None, shapes, 0.0).log_density
    assert_allclose(log_densities, stats.t.logpdf(errors, shapes[..., None, None]))
