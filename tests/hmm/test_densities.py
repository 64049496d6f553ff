"""Fits with normal and flexible errors, against other software and true parameters.

Such a fit has two stages: one likelihood for all quantiles, then a weighted quantile regression.

The *flexible* density is a mixture of three normals, whose ``shape[...]`` parameters are 3 weights,
3 means and 3 SDs. `make_panel(subject_count, visit_count)` simulates subjects `id` at steps `t`,
with dropout and covariates `x`, `z`, `trt` and `f`. The response `y` is `x` plus noise plus 0 or 4,
by the state of a two-state Markov chain. `add_missed_visits` sets some interior responses to NaN
and adds subject weights `w`. `build_model` defaults to "y ~ x" with two states, one class and
Laplace errors. `fit_small_model` fits that model from one start, and the fixture `data` is
`make_panel()`. `make_separated_params` has well-separated states, with a probability of 0.8 of
remaining in each.
"""

import io
import json

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import optimize, special, stats

from lqhmm_sm import LQHMM, LQHMMResults, QuantileResults, datasets
from lqhmm_sm._optimize import em_estimator
from lqhmm_sm.exceptions import DataWarning, FitWarning, InputError
from tests.enumeration import Enumeration
from tests.hmm.helpers import ignore_fit_warnings, record_calls
from tests.hmm.linear_program import compute_minimum_check_loss
from tests.marks import allow_few_replicates, allow_outlier
from tests.panels import (
    ROOT,
    add_missed_visits,
    build_model,
    fit_small_model,
    make_panel,
    make_separated_params,
)
from tests.text import format_summary

pytestmark = ignore_fit_warnings
# Fits of the CD4 data by R's depmixS4: formula, model options, parameters, their count and llf.
DEPMIX_FITS = json.loads((ROOT / "tests/reference/depmix_cd4.json").read_text())
# The second stage's coefficients. Those of the first stage are named ``location[...]``.
COEFFICIENT_NAMES = ["x", "Intercept[state=1]", "Intercept[state=2]"]


@pytest.mark.parametrize("reference", DEPMIX_FITS, ids=["state scales", "free effects"])
def test_normal_fit_matches_depmix(reference):
    """The fit has depmixS4's number of free parameters, and reaches at least its maximum.

    The parameters' tolerance allows for the stopping error of both programs.
    """
    model = LQHMM.from_formula(
        reference["formula"], datasets.load_cd4(), groups="id", time="visit", **reference["model"]
    )
    results = model.fit(n_starts=4)
    expected = reference["params"]
    assert results.k_params == reference["k_params"]
    assert results.llf >= reference["llf"] - 1e-6
    assert_allclose(results.params[list(expected)], list(expected.values()), atol=2e-3)


@pytest.mark.parametrize(("density", "q"), [("normal", 0.1), ("flexible", 0.6)])
def test_one_state_coefficients_match_quantreg(data, density, q):
    """With one state all weights are 1, so the second stage is ordinary quantile regression.

    The first three parameters are its coefficients. A normal first stage is least squares.
    """
    formula = "y ~ x + z"
    results = fit_small_model(data, formula, q=q, states=1, density=density)
    laplace = fit_small_model(data, formula, q=q, states=1)
    assert_allclose(results.params.iloc[:3], laplace.params.iloc[:3])
    reference = smf.quantreg(formula, data).fit(q, p_tol=1e-10, max_iter=5000)
    # `fe_params` omits the intercept, which belongs to the state.
    assert_allclose(results.fe_params, reference.params.drop("Intercept"), atol=1e-4)
    if density == "normal":
        assert results.llf == pytest.approx(smf.ols(formula, data).fit().llf)


def test_second_stage_minimizes_posterior_weighted_check_loss():
    """The reported coefficients attain the minimum that a linear program finds.

    A row's weight in a state is its posterior probability, `state_probs`, times the subject's `w`.
    The losses are compared, since the minimizing coefficients need not be unique.
    """
    q = 0.2
    data = add_missed_visits(make_panel()).dropna()
    results = fit_small_model(data, q=q, density="flexible", weights="w")
    # The regression has a copy of every row for each state.
    state_indicators = np.eye(2).repeat(len(data), axis=0)
    design = np.c_[np.tile(data["x"], 2), state_indicators]
    response = np.tile(data["y"], 2)
    weights = results.state_probs.mul(data["w"], axis=0).T.to_numpy().ravel()
    residuals = response - design @ results.params[COEFFICIENT_NAMES]
    loss = weights @ (residuals * (q - (residuals < 0)))
    assert loss == pytest.approx(compute_minimum_check_loss(design, response, weights, q), rel=1e-8)


def test_general_optimizer_cannot_improve_mixture_shape():
    """The oracle has the priors of the manual's mathematics page, but no smoothing."""
    # With a proportion of 0, no response is removed.
    data = add_missed_visits(make_panel(120, visit_count=4), 0)
    data["y"] += np.random.default_rng(0).gamma(1, 0.6, len(data))
    params = build_model(data, density="flexible").fit(n_starts=1, tol=1e-9).params
    # An oracle that sums over all paths, at level 0.5 with two states and one class.
    enumeration = Enumeration(data, 0.5, 2, 1)
    shape_names = params.filter(like="shape[").index

    def compute_loss(coordinates):
        """Return minus the penalized log-likelihood of 3 weight logits, 3 means and 3 log SDs.

        The means are centered, as the model requires. The priors are Dirichlet for the weights, and
        normal for ``means / sds`` and the centered log SDs.
        """
        logits, means, log_sds = coordinates.reshape(3, 3)
        weights = special.softmax(logits)
        means = means - weights @ means
        sds = np.exp(log_sds)
        log_priors = 2 * np.log(weights) - (means / sds) ** 2 / 2 - (log_sds - log_sds.mean()) ** 2
        shape = dict(zip(shape_names, np.r_[weights, means, sds], strict=True))
        return -enumeration.compute_loglike({**params, **shape}) - log_priors.sum()

    weights, means, sds = params[shape_names].to_numpy().reshape(3, 3)
    # The mixture is normalized to a mean of 0 and a variance of 1.
    moments = [weights @ means, weights @ (means**2 + sds**2)]
    assert_allclose(moments, [0, 1], atol=1e-12)
    estimate = np.r_[np.log(weights), means, np.log(sds)]
    # A few iterations suffice to find an ascent direction, if the estimate has one.
    solution = optimize.minimize(compute_loss, estimate, options={"maxiter": 3})
    assert compute_loss(estimate) - solution.fun < 2e-3


@pytest.mark.parametrize(
    ("errors", "biases_laplace"),
    [(stats.t(3, 0, 0.5), True), (stats.gamma(2, 0, 0.5), False)],
    ids=["t", "gamma"],
)
@allow_outlier
def test_flexible_density_is_unbiased_for_non_laplace_errors(errors, biases_laplace):
    """A state's true coefficient is its intercept plus the errors' 0.1 quantile.

    The states are only 2 apart, so that they overlap. Where `biases_laplace`, the Laplace fit must
    be biased, and its summary must recommend the flexible density.
    """
    data = make_panel(2000, visit_count=9)
    simulator = build_model(data)
    intercepts = {"Intercept[state=1]": 0, "Intercept[state=2]": 2}
    true_params = {**make_separated_params(simulator), **intercepts}
    simulated = simulator.simulate(
        true_params, 0.5, errors=lambda rng, size: errors.rvs(size, random_state=rng)
    )
    data["y"] = simulated["response"]
    names = [*intercepts, "p[1->1]", "p[2->2]"]
    expected = [errors.ppf(0.1), 2 + errors.ppf(0.1), 0.8, 0.8]
    flexible = build_model(data, density="flexible").fit(0.1, n_starts=1, tol=0.01)
    assert_allclose(flexible.params[names], expected, atol=0.05)
    if biases_laplace:
        laplace = fit_small_model(data, q=0.1)
        assert np.abs(laplace.params[names] - expected).max() > 0.1
        assert "not Laplace" in format_summary(laplace)
        assert "density='flexible'" in format_summary(laplace)


@pytest.mark.parametrize("q", [0.1, 0.5])
def test_laplace_errors_get_no_misspecification_note(q):
    """On data simulated from the Laplace model itself, the diagnostic must not be triggered."""
    data = make_panel(600)
    simulator = build_model(data)
    for seed in range(2):
        data["y"] = simulator.simulate(make_separated_params(simulator), q, seed=seed)["response"]
        assert "not Laplace" not in format_summary(fit_small_model(data, q=q))


def test_flexible_scale_depends_on_covariates_by_default():
    """The SD is 0.6 for controls and 1 under treatment.

    The effect of `trt` on quantile q is therefore ``1 + 0.4 * ppf(q)``, and on the log scale
    ``log(1 / 0.6)``.
    """
    data = make_panel(2500, visit_count=9)
    # Recover the simulated states, whose means are 0 and 4, to rebuild the response on them.
    is_upper_state = data["y"] - data["x"] > 2
    errors = (0.6 + 0.4 * data["trt"]) * np.random.default_rng(0).normal(size=len(data))
    data["y"] = 1.5 * is_upper_state + data["trt"] + errors
    model = build_model(data, "y ~ trt", density="flexible")
    params = model.fit_quantiles([0.1, 0.9], n_starts=1, nboot=0, tol=1e-3).params
    assert_allclose(params.loc["trt"], 1 + 0.4 * stats.norm.ppf([0.1, 0.9]), atol=0.08)
    assert params.loc["scale[trt]", 0.1] == pytest.approx(np.log(1 / 0.6), abs=0.06)


@pytest.mark.parametrize(
    "options",
    [{"density": "flexible", "state_scales": True}, {"state_scales": True, "scale_formula": "trt"}],
    ids=["flexible", "Laplace"],
)
@allow_few_replicates
def test_floors_ties_and_outliers_do_not_make_fit_degenerate(data, options):
    """With a scale for each state, any of these could drive one scale to 0.

    The log-likelihood would then be large and positive. The true slope of `x` is 1.
    """
    floored_data = data.assign(y=data["y"].clip(lower=data["y"].median()))
    with pytest.warns(FitWarning, match="tied .*'y'"):
        floored = build_model(floored_data, **options).fit(n_starts=2, nboot=0)
    assert floored.scale.min() > 0.05

    rounded = build_model(data.assign(y=data["y"].round()), **options).fit(n_starts=2, nboot=0)
    assert rounded.llf < 0
    assert rounded.params["x"] == pytest.approx(1, abs=0.1)

    # An arbitrary row becomes a gross outlier, which a third state can fit on its own.
    data.loc[17, "y"] = 1e9
    with pytest.warns(DataWarning, match="outlier"):
        contaminated = build_model(data, states=3, **options).fit(n_starts=4, nboot=2)
    assert np.isfinite([contaminated.llf, *contaminated.bse, *contaminated.fittedvalues]).all()
    assert contaminated.params["x"] == pytest.approx(1, abs=0.1)


@allow_few_replicates
def test_quantiles_share_one_first_stage_and_do_not_cross(data, monkeypatch):
    """Four levels need one search and one batch of refits, and equal the separate fits.

    The levels 0.48 and 0.5 are close, so that they would be likely to cross.
    """
    search_calls = record_calls(monkeypatch, em_estimator, "run_multistart")
    refit_calls = record_calls(monkeypatch, em_estimator, "refit_from_maxima")
    quantile_levels = [0.05, 0.48, 0.5, 0.95]
    model = build_model(data, "y ~ x + z + f", density="flexible")
    joint = model.fit_quantiles(quantile_levels, n_starts=2, nboot=3)
    assert "never cross" in format_summary(joint)
    assert len(search_calls) == 1
    assert len(refit_calls) == 1
    # The levels share one likelihood.
    assert len({results.llf for results in joint.results.values()}) == 1

    single = model.fit(0.95, n_starts=2, nboot=3)
    assert_frame_equal(joint.summary_frame().loc[0.95], single.summary_frame(), check_names=False)
    forecasts = single.predict(data, q=quantile_levels)
    assert_frame_equal(joint.predict(data), forecasts)
    assert (np.diff(forecasts, axis=1) > 0).all()
    coverage = data["y"].between(forecasts[0.05], forecasts[0.95]).mean()
    assert coverage == pytest.approx(0.9, abs=0.04)
    assert single.predict(q=0.5).equals(joint.results[0.5].predict())


def test_laplace_fit_rejects_prediction_of_other_quantiles(data):
    """A Laplace likelihood is specific to its level, so the error points to `fit_quantiles`."""
    with pytest.raises(InputError, match="Laplace.*fit_quantiles"):
        fit_small_model(data).predict(q=[0.1, 0.9])


@pytest.mark.parametrize(("density", "remove_data"), [("ald", False), ("flexible", True)])
@allow_few_replicates
def test_quantile_results_round_trip_through_save(data, density, remove_data):
    """Estimates, the test of equal slopes across levels, and the summary survive saving.

    Predictions are compared only if the file keeps the data.
    """
    original = build_model(data, density=density).fit_quantiles([0.3, 0.7], n_starts=1, nboot=8)
    buffer = io.BytesIO()
    original.save(buffer, remove_data)
    loaded = QuantileResults.load(io.BytesIO(buffer.getvalue()))
    assert_frame_equal(loaded.summary_frame(), original.summary_frame())
    assert loaded.test_equal_slopes().pvalue == original.test_equal_slopes().pvalue
    # Compare the summaries up to their notes. Last, the loader of single fits must name the right
    # one.
    assert str(loaded.summary()).split("Notes")[0] == str(original.summary()).split("Notes")[0]
    if not remove_data:
        assert_allclose(loaded.predict(data), original.predict())
    with pytest.raises(ValueError, match="QuantileResults.load"):
        LQHMMResults.load(io.BytesIO(buffer.getvalue()))


def test_first_stage_params_suffice_for_loglike_smooth_and_start(data):
    """The likelihood ignores the quantile level, and `smooth` recomputes the second stage.

    A start may be results, rounded parameters or a subset. An SD or a scale of 0 is rejected.
    """
    model = build_model(data, density="flexible", state_scales=True)
    results = model.fit(0.3, n_starts=1)
    first_stage_params = results.params.drop(COEFFICIENT_NAMES)
    assert model.loglike(first_stage_params, 0.9) == pytest.approx(results.llf)
    assert_allclose(model.smooth(first_stage_params, 0.3).params, results.params)
    for start_params in (results, first_stage_params.round(2), {"x": 1, "sigma[state=1]": 0.5}):
        assert model.fit(0.3, start_params=start_params).llf == pytest.approx(results.llf, abs=0.05)
    for name in ("shape[sd|2]", "sigma[state=2]"):
        with pytest.raises(InputError, match="positive"):
            model.loglike({**first_stage_params, name: 0}, 0.5)


def test_unknown_density_is_rejected(data):
    """The name "t" is not a built-in density, and the message must repeat it."""
    with pytest.raises(InputError, match="density .*'t'"):
        build_model(data, density="t")
