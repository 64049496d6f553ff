"""Responses censored at a floor or a ceiling.

`test_likelihood` and `test_maximization` check the censored likelihood and its maximum.

`make_panel(subject_count, visit_count)` simulates subjects `id` at steps `t`, with dropout and
covariates `x`, `z`, `trt` and `f`. The response `y` is `x` plus noise plus 0 or 4, by the state of
a two-state Markov chain. `build_model` defaults to "y ~ x" with two states, one class and Laplace
errors. `fit_small_model` fits that model from one start, and the fixture `data` is `make_panel()`.
`model.smooth(params, q)` returns results at `params` and quantile level q without fitting. With a
normal or flexible density, ``location[...]`` parameters belong to the likelihood, and plain names
such as ``Intercept[state=1]`` to the quantile.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from lqhmm_sm._hmm.simulation import draw_errors
from lqhmm_sm.exceptions import DataWarning, FitWarning, InputError
from tests.hmm.helpers import ignore_data_warnings
from tests.marks import allow_few_replicates
from tests.panels import build_model, fit_small_model, make_panel
from tests.text import format_summary

BOUNDS = (0, 4)  # the two states' means, so that about half of the responses are censored


def make_censored_panel(subject_count=60, bounds=BOUNDS):
    """Return a panel whose `y` is the column `uncensored`, clipped to `bounds`."""
    data = make_panel(subject_count)
    return data.assign(uncensored=data["y"], y=data["y"].clip(*bounds))


@pytest.mark.parametrize("density", ["normal", "flexible"])
def test_coefficients_match_fit_to_uncensored_response(density):
    """Censoring loses some information, so the two fits agree only up to sampling error."""
    bounds = (-0.7, 4.5)
    data = make_censored_panel(800, bounds)
    quantile_levels = [0.1, 0.5, 0.9]
    fit_options = {"n_starts": 1, "nboot": 0, "tol": 0.01}
    censored_model = build_model(data, density=density, bounds=bounds)
    uncensored_model = build_model(data, "uncensored ~ x", density=density)
    actual = censored_model.fit_quantiles(quantile_levels, **fit_options).results
    expected = uncensored_model.fit_quantiles(quantile_levels, **fit_options).results
    # `p[1->2]` is the transition probability, and `sigma` the errors' scale.
    names = ["x", "Intercept[state=1]", "Intercept[state=2]", "p[1->2]", "sigma"]
    for q in quantile_levels:
        assert_allclose(actual[q].params[names], expected[q].params[names], atol=0.04)


def test_quantile_above_ceiling_follows_fitted_tail():
    """About 38% of the responses are censored, so the 0.9 quantile lies above the ceiling.

    It solves ``censored_proportion * sf(y) / sf(ceiling) = 0.1``.
    """
    rng = np.random.default_rng(0)
    ceiling = 0.3
    data = pd.DataFrame({"id": range(2000), "t": 0, "y": rng.normal(size=2000).clip(max=ceiling)})
    results = fit_small_model(
        data, "y ~ 1", 0.9, states=1, density="normal", bounds=(None, ceiling)
    )
    # The observed proportion of censored responses is distributed as the fitted normal's tail.
    fitted_normal = stats.norm(results.params["location[Intercept|state=1]"], results.scale)
    censored_proportion = (data["y"] == ceiling).mean()
    expected = fitted_normal.ppf(1 - 0.1 * fitted_normal.sf(ceiling) / censored_proportion)
    assert results.params["Intercept[state=1]"] == pytest.approx(expected, abs=0.003)

    # Residuals of censored responses are drawn from that tail, so they are normal as a whole.
    assert stats.kstest(results.pseudo_resid, "norm").pvalue > 0.01
    # `draw_errors` returns standardized errors from the internal estimate, with the same tail.
    estimate = results._fit.estimate
    errors = draw_errors(results._fit.dataset.panel, estimate.model, estimate.params, rng)
    assert stats.kstest(errors, "norm").pvalue > 0.01


@ignore_data_warnings
@allow_few_replicates
def test_predictions_and_draws_are_clipped_to_bounds():
    """The extreme levels and values of `x` make every output reach both bounds."""
    data = make_censored_panel()
    results = fit_small_model(data, density="normal", bounds=BOUNDS, nboot=4)
    # The same parameters without bounds. A marginal prediction ignores the subject's responses, so
    # censoring cannot affect it other than by the clipping.
    unbounded = build_model(data, density="normal").smooth(results.params, 0.5)
    arguments = {"which": "marginal", "q": [0.02, 0.5, 0.98]}
    predictions = results.predict(**arguments)
    assert_allclose(predictions, unbounded.predict(**arguments).clip(*BOUNDS))
    # `impute(1)` returns one completed data set, `trajectory` predicts for a profile of covariates,
    # and `population` estimates quantiles among all subjects.
    for output in (
        predictions,
        results.simulate()["response"],
        results.impute(1)[0]["response"],
        results.trajectory({"x": [-9, 9]})["estimate"],
        results.population().quantile([0.02, 0.98]).table["estimate"],
    ):
        values = output.to_numpy()
        assert (values.min(), values.max()) == BOUNDS
    # The summary must explain that the model describes the response before censoring.
    assert "uncensored response" in format_summary(results)


def test_loglike_is_equivariant_to_response_units():
    """Only the densities of uncensored responses change. In float32, the bounds are inexact.

    Dividing the response by 10 multiplies each of those densities by 10.
    """
    data = make_censored_panel()
    results = fit_small_model(data, density="flexible", bounds=BOUNDS)
    # This maps the bounds (0, 4) to (0.1, 0.5).
    rescaled_data = data.assign(y=((data["y"] + 1) / 10).astype(np.float32))
    rescaled = fit_small_model(rescaled_data, density="flexible", bounds=(0.1, 0.5))
    uncensored_count = data["y"].between(*BOUNDS, inclusive="neither").sum()
    assert rescaled.llf - uncensored_count * np.log(10) == pytest.approx(results.llf, abs=0.01)


def test_bounds_that_censor_nothing_do_not_change_estimate(data):
    """No response is near -99 or 99, so the censored likelihood equals the ordinary one."""
    bounded = fit_small_model(data, density="normal", bounds=(-99, 99))
    assert_allclose(bounded.params, fit_small_model(data, density="normal").params)


def test_point_mass_at_undeclared_bound_is_reported():
    """The summary suggests `bounds=` only while a point mass is undeclared."""
    data = make_censored_panel()

    def summarize_fit(**options):
        """Fit normal errors with `options`, and return the summary as one line."""
        return format_summary(fit_small_model(data, density="normal", **options))

    without_bounds = summarize_fit()
    for phrase in ("maximum value of 'y'", "ceiling", "bounds="):
        assert phrase in without_bounds
    # With only the ceiling declared, the note moves to the point mass at the floor.
    with_ceiling = summarize_fit(bounds=(None, 4))
    assert "floor" in with_ceiling
    assert "bounds=" in with_ceiling
    assert "bounds=" not in summarize_fit(bounds=BOUNDS)
    assert "bounds=" not in summarize_fit(formula="uncensored ~ x")


def test_point_mass_below_declared_ceiling_warns():
    """The warning names the declared ceiling, 30, and the value at which responses are tied, 4."""
    with pytest.warns(DataWarning, match=r"ceiling.* 30\b.* 4\b"):
        build_model(make_censored_panel(), density="normal", bounds=(0, 30))


def test_response_within_rounding_error_of_bound_is_tied_with_it():
    """The ceiling 2.8 is inexact in float32, which must not change the calibration table.

    Multiplying by 0.7 moves the ceiling from 4 to 2.8. The table compares predicted quantiles with
    the responses, so it depends on which of those count as censored.
    """
    data = make_censored_panel()
    data["y"] *= 0.7
    options = {"density": "normal", "bounds": (0, 2.8)}
    expected = fit_small_model(data, **options).calibration()
    actual = fit_small_model(data.astype({"y": np.float32}), **options).calibration()
    assert_allclose(actual, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"density": "ald"}, "bounds .*density='flexible' or 'normal'"),
        ({"bounds": (0, 3.5)}, r"bounds=\(0, 3.5\).* in row"),
        ({"bounds": (4, 0)}, r"bounds .*\(0, 100\)"),
        ({"bounds": 4}, r"bounds .*\(0, 100\)"),
        ({"formula": "I(4.0 * (y > 2)) ~ x"}, "Every response .*bounds"),
    ],
)
def test_invalid_bounds_are_rejected(options, pattern):
    """Each case has one fault, which `pattern` must find in the message.

    The faults are Laplace errors, a response above the ceiling, reversed bounds, a scalar, and a
    response that is always at a bound. ``(0, 100)`` is the example that the message shows.
    """
    with pytest.raises(InputError, match=pattern):
        build_model(make_censored_panel(), **{"density": "normal", "bounds": BOUNDS} | options)


def test_new_data_and_nested_model_must_match_bounds():
    """Responses beyond the bounds are rejected, and so is a restricted model without bounds."""
    data = make_censored_panel()
    results = fit_small_model(data, density="normal", bounds=BOUNDS)
    with pytest.raises(InputError, match=r"bounds=\(0, 4\)"):
        results.predict(data.assign(y=data["uncensored"]))
    with pytest.raises(InputError, match="same bounds"):
        # The argument is the restricted model of a likelihood ratio test.
        results.bootstrap_lr_test(fit_small_model(data, density="normal", states=1))


def test_fully_censored_group_warns():
    """With every treated response at the ceiling, `trt` is constant among the uncensored rows."""
    data = make_censored_panel()
    data["y"] = data["y"].mask(data["trt"] == 1, 4)
    with pytest.warns(DataWarning, match="bounds, 'trt'.*collinear"):
        build_model(data, "y ~ trt", density="normal", bounds=BOUNDS)


def test_fully_censored_state_warns():
    """A location of 12 puts almost all of state 2's responses above the ceiling of 4."""
    results = fit_small_model(make_censored_panel(), density="normal", bounds=BOUNDS)
    params = dict(results.params) | {"location[Intercept|state=2]": 12}
    with pytest.warns(FitWarning, match="State 2 .*between the bounds"):
        results.model.smooth(params, 0.5)
