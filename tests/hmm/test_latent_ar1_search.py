"""The search for the maximum of a latent AR(1) model, its grid, and its bootstrap refits.

``states="continuous"`` selects the model, and `build_model` uses the columns `id` and `t`. The
*pilot* is the first resamples, which are refitted to convergence to decide where the others stop.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from lqhmm_sm._optimize import ar1_resample, ar1_search
from lqhmm_sm._optimize.bfgs import run_bfgs
from tests.hmm.helpers import build_estimator, ignore_fit_warnings
from tests.panels import build_model
from tests.text import format_summary

pytestmark = ignore_fit_warnings


def build_frame(responses):
    """Return `responses`, (subject_count, visit_count), in long form with alternating arms."""
    subject, step = np.indices(responses.shape).reshape(2, -1)
    return pd.DataFrame({"id": subject, "t": step, "trt": subject % 2, "y": responses.ravel()})


def simulate_random_walks(subject_count, visit_count, step_sd, noise_sd, seed=0):
    """Return random walks from standard normal values, plus noise."""
    rng = np.random.default_rng(seed)
    steps = rng.normal(0, step_sd, (subject_count, visit_count))
    steps[:, 0] = rng.normal(size=subject_count)
    return steps.cumsum(axis=1) + rng.normal(0, noise_sd, steps.shape)


def simulate_rating_scale(seed):
    """Return 80 subjects on a scale from 0 to 100, most of whose responses lie near one end."""
    latent = simulate_random_walks(80, 5, 0.4, 0.2, seed)
    latent += 0.3 * np.outer(np.arange(80) % 2, np.arange(5)) - 0.4
    return build_frame(np.round(100 / (1 + np.exp(-3 * latent)), 1))


def fit_ar1(data, formula="y ~ trt * t", fit_options=None, **options):
    """Fit without a bootstrap."""
    model = build_model(data, formula, states="continuous", **options)
    return model.fit(nboot=0, **fit_options or {})


@pytest.mark.parametrize("seed", range(2))
def test_default_fit_reaches_the_best_of_random_starts(seed):
    """A bimodal response has competing maxima."""
    data = simulate_rating_scale(seed)
    searched = fit_ar1(data, fit_options={"n_starts": 12})
    assert fit_ar1(data).llf > searched.starts["llf"].max() - 1


@pytest.mark.parametrize(
    "options", [{"initial_formula": "trt", "transition_formula": "trt"}, {"dropout_classes": 2}]
)
def test_model_ends_no_lower_than_the_model_nested_in_it(options):
    """The priors allow a small deficit."""
    data = simulate_rating_scale(0)
    data = data[data["t"] < 3 + data["id"] % 3]
    assert fit_ar1(data, **options).llf > fit_ar1(data).llf - 1


def test_search_on_subsamples_reaches_the_maximum_of_a_general_optimizer(monkeypatch):
    """With these limits, 400 subjects are searched in three stages."""
    monkeypatch.setattr(ar1_search, "_SUBSAMPLE_ROW_COUNT", 100)
    monkeypatch.setattr(ar1_search, "_MIN_SUBSAMPLE_SUBJECTS", 30)
    monkeypatch.setattr(ar1_search, "_SUBSAMPLE_GROWTH", 4)
    results = fit_ar1(build_frame(simulate_random_walks(400, 3, 0.5, 0.5)), density="normal")
    estimator = build_estimator(results.model, 0.5)
    objective = estimator.objective
    estimate = objective.to_points(estimator.to_standard(results._fit.estimate.params))

    def compute_loss(point):
        """Return minus the objective, and its gradient."""
        values, gradients = objective.evaluate_points(point[None])
        return -values[0], -gradients[0]

    solution = optimize.minimize(compute_loss, 0 * estimate[0], jac=True, method="L-BFGS-B")
    assert compute_loss(estimate[0])[0] < solution.fun + 0.05


def test_starts_agree_for_persistent_responses():
    """Changes of a tenth of the between-subject SD are below the usual grid's spacing.

    On that grid, each start would round the subjects to its points in another way.
    """
    data = build_frame(simulate_random_walks(80, 6, 0.07, 0.05))
    values = fit_ar1(data, "y ~ t", {"n_starts": 5}).starts["llf"]
    assert values.quantile(0.25) > values.max() - 1
    assert fit_ar1(data, "y ~ t").llf > values.max() - 0.1


def test_origin_effects_recover_heteroscedastic_innovations():
    """The innovations' SD is 0.15 below 0 and 0.6 above, which no warp of the responses removes."""
    rng = np.random.default_rng(0)
    latent = [rng.normal(size=400)]
    for _ in range(3):
        latent.append(0.9 * latent[-1] + np.where(latent[-1] > 0, 0.6, 0.15) * rng.normal(size=400))
    data = build_frame(np.transpose(latent) + rng.normal(0, 0.2, (400, 4)))
    results = fit_ar1(data, "y ~ t")
    widths = results.predict(q=0.9) - results.predict(q=0.1)
    previous = data.groupby("id")["y"].shift()
    # The forecast's SD is about 0.3 and 0.65, with the noise of both responses.
    expected = 2 * 1.28 * np.array([0.3, 0.65])
    actual = [widths[previous < -0.7].mean(), widths[previous > 0.7].mean()]
    assert_allclose(actual, expected, rtol=0.2)


def test_bounds_far_from_zero_censor_the_same_responses():
    """At 1e6, single precision's rounding error is 0.1, which is not negligible for these."""
    data = build_frame(simulate_random_walks(40, 3, 0.5, 0.5).clip(-1, 1))
    shifted = data.assign(y=data["y"] + 1e6)
    expected = fit_ar1(data, bounds=(-1, 1)).llf
    assert fit_ar1(shifted, bounds=(1e6 - 1, 1e6 + 1)).llf == pytest.approx(expected, abs=0.01)


@pytest.fixture(scope="module")
def large_results():
    """A fit whose objective is nearly quadratic, with 60 resamples."""
    data = build_frame(simulate_random_walks(500, 4, 0.5, 0.6))
    return fit_ar1(data, density="normal").bootstrap(60)


def test_early_stopping_reproduces_complete_refits(large_results, monkeypatch):
    """No early stage has an error of 0, so the patch makes every refit run to convergence."""
    assert "Newton steps" in format_summary(large_results)
    monkeypatch.setattr(ar1_resample, "_MAX_COEFFICIENT_ERROR", 0)
    complete = large_results.bootstrap(60)
    assert "Newton steps" not in format_summary(complete)
    names = large_results.params.index
    assert_allclose(large_results.bse, complete.bse, rtol=0.12)
    correlations = large_results.bootstrap_params.corrwith(complete.bootstrap_params)
    assert correlations[names].min() > 0.95


def test_replicates_do_not_depend_on_their_number(large_results):
    """The pilot has the same resamples whatever `nboot` is."""
    fewer = large_results.bootstrap(40).bootstrap_params
    assert_allclose(fewer, large_results.bootstrap_params[:40], atol=1e-4)


def test_stalled_run_with_a_large_gradient_has_not_converged():
    """The gradient points uphill, but every step lowers the value."""

    def evaluate_points(points, members):
        """Return a value that falls sharply away from 0, and a constant gradient."""
        return -1.0 * (points[:, 0] != 0), np.ones_like(points)

    result = run_bfgs(evaluate_points, np.zeros((1, 1)), np.eye(1), 1e-5, 1000)
    assert not result.converged[0]
    assert result.iterations[0] < 50
