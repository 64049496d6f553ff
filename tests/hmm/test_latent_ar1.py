"""Fits and results of the latent AR(1) process, which ``states="continuous"`` selects.

The parameters ``level[spread]``, ``level[noise]``, ``level[persistence]`` and ``level[moves]`` are
the between-subject SD, the residual SD, the autocorrelation over the median gap between visits, and
the innovation scale (1 for a stationary process). The results report five *bands*, the quintile
intervals of the process, as states, and `results.levels` has each row's latent value with an
interval. `build_model` uses the columns `id` and `t`. `model.smooth(params, q)` returns results at
`params` and quantile level q without fitting.
"""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats

from lqhmm_sm import LQHMMResults
from lqhmm_sm.exceptions import FitWarning, InputError
from tests.marks import allow_few_replicates
from tests.panels import build_model, make_panel
from tests.text import format_summary

WEEKS = np.array([0, 2, 4, 8, 30])  # the gaps 2, 2, 4 and 22 have a median of 3
#: Matches the diagnostic for a covariate that the latent process absorbs.
ASSOCIATION_PHRASE = "process is associated with"


def build_ar1_model(data, formula="y ~ x", **options):
    """Build the model of `formula` with a latent AR(1) process."""
    return build_model(data, formula, states="continuous", **options)


def simulate_ar1_panel(subject_count=150, times=WEEKS, dropout_probability=0.15):
    """Simulate a Gaussian process with SD 2 and autocorrelation 0.95 per unit of time.

    The column `level` is 10 + x + the process, and `y` adds residuals with SD 1.
    """
    rng = np.random.default_rng(0)
    covariance = 4 * 0.95 ** np.abs(np.subtract.outer(times, times))
    process = rng.multivariate_normal(np.zeros(len(times)), covariance, subject_count)
    subjects = np.arange(subject_count).repeat(len(times))
    data = pd.DataFrame({"id": subjects, "t": np.tile(times, subject_count)})
    data = data.assign(x=rng.normal(size=len(data)), trt=data["id"] % 2)
    data["level"] = 10 + data["x"] + process.ravel()
    data["y"] = data["level"] + rng.normal(size=len(data))
    # A subject loses the first visit at which `drops_out` is true, and every later one.
    drops_out = (rng.random(len(data)) < dropout_probability) & (data["t"] > 0)
    return data[~drops_out.groupby(data["id"]).cummax()]


@pytest.fixture(scope="module")
def ar1_data():
    """150 subjects at `WEEKS`, with monotone dropout."""
    return simulate_ar1_panel()


@pytest.fixture(scope="module")
def ar1_results(ar1_data):
    """The median fit of `ar1_data`, with 40 bootstrap replicates."""
    return build_ar1_model(ar1_data, visits=WEEKS).fit(nboot=40)


# Persistence refers to the median gap: of the planned visits, or in continuous time of the rows.
@pytest.mark.parametrize(("step", "median_gap"), [("auto", 3), ("continuous", 2)])
def test_normal_density_matches_linear_state_space_model(step, median_gap):
    """The tolerances allow for the discretization of the process and for the priors."""
    data = simulate_ar1_panel(100)
    model = build_ar1_model(data, "y ~ x + t", visits=WEEKS, density="normal", step=step)
    results = model.fit(nboot=0)
    lags = np.abs(np.subtract.outer(WEEKS, WEEKS)) / median_gap
    earlier_visit = np.minimum.outer(range(5), range(5))
    # Dropout is monotone, so a subject with n rows has the first n visits.
    lengths = data.groupby("id")["t"].transform("size")

    def compute_gaussian_loglike(values):
        """Return the exact multivariate normal log-likelihood, by groups of equal length.

        The process starts with variance 1, which approaches ``innovation_scale**2`` as the squared
        correlation with the first visit decays. The covariance of two visits is their correlation
        factor times the variance at the earlier one.
        """
        subject_sd, residual_sd, autocorrelation, innovation_scale, intercept, *slopes = values
        correlations = autocorrelation**lags
        initial_weights = correlations[0] ** 2
        variances = initial_weights + innovation_scale**2 * (1 - initial_weights)
        covariance = subject_sd**2 * correlations * variances[earlier_visit]
        covariance += residual_sd**2 * np.eye(5)
        residuals = data["y"] - intercept - data[["x", "t"]] @ slopes
        loglike = 0
        for length, group in residuals.groupby(lengths):
            distribution = stats.multivariate_normal(cov=covariance[:length, :length])
            loglike += distribution.logpdf(group.to_numpy().reshape(-1, length)).sum()
        return loglike

    process_names = [f"level[{name}]" for name in ("spread", "noise", "persistence", "moves")]
    estimate = results.params[[*process_names, "Intercept", "x", "t"]].to_numpy()
    assert results.llf == pytest.approx(compute_gaussian_loglike(estimate), abs=0.1)
    # Optimize a factor on each parameter. The upper bound keeps the autocorrelation below 1.
    solution = optimize.minimize(
        lambda factors: -compute_gaussian_loglike(estimate * factors),
        np.ones(7),
        bounds=[(0.9, 1.05)] * 7,
        tol=1e-4,
    )
    assert -solution.fun < results.llf + 0.3


def test_fit_recovers_true_parameters_and_latent_values(ar1_data, ar1_results):
    """Each error is within 3 standard errors, and those are small enough to be informative.

    The latent values' intervals have about 95% coverage, and their error is below the residual SD
    of 1.
    """
    true_params = {
        "Intercept": 10,
        "x": 1,
        "level[spread]": 2,
        "level[noise]": 1,
        "level[persistence]": 0.95**3,  # the median gap is 3
    }
    for name, expected in true_params.items():
        error = abs(ar1_results.params[name] - expected)
        assert error < 3 * ar1_results.bse[name] < 0.4 * expected + 0.3
    levels = ar1_results.levels
    coverage = ar1_data["level"].between(levels["lower"], levels["upper"]).mean()
    assert 0.9 < coverage < 0.99
    assert (levels["estimate"] - ar1_data["level"]).std() < 0.8


@pytest.mark.parametrize(
    "options",
    [{}, {"transition_formula": "trt"}, {"dropout_classes": 2, "membership_formula": "1"}],
    ids=["common drift", "drift by arm", "drift by class"],
)
def test_coefficients_include_trend_absorbed_by_drift(options):
    """The fourth root of time is too curved to count as a trend, so the process gets a drift.

    A formula has a trend only if its columns explain 90% of the variance of time within subjects.

    Without dropout, least squares is the reference. `mean_slope` averages the two arms. Only with a
    drift by arm is the interaction checked too.

    The *drift* is the process's own trend. It competes with `root` for the simulated decline, and
    the reported coefficients must include both parts. With classes, a fifth of the subjects decline
    faster.
    """
    data = simulate_ar1_panel(120, times=np.arange(6), dropout_probability=0)
    is_steep_class = (data["id"] % 10 < 2) * ("dropout_classes" in options)
    data["root"] = data["t"] ** 0.25
    data["y"] -= data["t"] * (0.5 + 0.5 * data["trt"] + 2 * is_steep_class)
    formula = "y ~ root * trt"
    params = build_ar1_model(data, formula, density="normal", **options).fit(nboot=0).params
    expected = smf.ols(formula, data).fit().params
    mean_slope = params["root"] + params["root:trt"] / 2
    assert mean_slope == pytest.approx(expected["root"] + expected["root:trt"] / 2, abs=0.25)
    if "transition_formula" in options:
        assert params["root:trt"] == pytest.approx(expected["root:trt"], abs=0.25)


def test_bimodal_process_associated_with_group_warns():
    """80% of treated subjects and 20% of controls are in the upper mode.

    The process can absorb that difference, although the model assumes it is independent of `trt`.
    """
    rng = np.random.default_rng(0)
    data = simulate_ar1_panel(100, times=np.arange(3), dropout_probability=0)
    is_upper_mode = rng.random(100) < np.where(np.arange(100) % 2, 0.8, 0.2)
    data["y"] = 10 * is_upper_mode[data["id"]] + rng.normal(size=len(data))
    with pytest.warns(FitWarning, match=f"{ASSOCIATION_PHRASE} 'trt'"):
        build_ar1_model(data, "y ~ trt").fit(nboot=0)

    # The remedy that the warning names recovers a difference between that of the means and that of
    # the modes, which is 10.
    # It lets the process's initial mean and drift depend on `trt`.
    model = build_ar1_model(data, "y ~ trt", initial_formula="trt", transition_formula="trt")
    mean_difference = data.groupby("trt")["y"].mean().diff()[1]
    assert mean_difference - 1.5 < model.fit(nboot=0).params["trt"] < 10


def test_response_dependent_dropout_in_one_arm_is_not_reported_as_association():
    """Treated subjects drop out after a response below 10, which is missing at random.

    Those who remain have higher latent values, but that must not trigger the diagnostic.
    """
    data = simulate_ar1_panel(1000, times=np.arange(4), dropout_probability=0)
    triggers_dropout = (data["y"] < 10) & (data["trt"] == 1)
    earlier_trigger_count = triggers_dropout.groupby(data["id"]).cumsum() - triggers_dropout
    results = build_ar1_model(data[earlier_trigger_count == 0], "y ~ x + trt * t").fit(nboot=0)
    assert ASSOCIATION_PHRASE not in format_summary(results)


@pytest.mark.parametrize("time_span", [0, 0.01, 20])
def test_band_transitions_match_bivariate_normal(time_span):
    """The reported states are the five quintile bands of the process."""
    model = build_ar1_model(simulate_ar1_panel(20), "y ~ t", density="normal", step="continuous")
    # An innovation scale of 1 makes the process stationary. The other 1s are placeholders.
    params = dict.fromkeys(model.param_names, 1.0) | {"level[persistence]": 0.5}
    probabilities = model.smooth(params, 0.5).transition_probs(time_span)["estimate"]
    # The cap keeps the covariance nonsingular at a time span of 0.
    correlation = min(0.5 ** (time_span / 2), 1 - 1e-8)  # the median gap is 2
    distribution = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]])
    both_in_lowest_band = distribution.cdf([stats.norm.ppf(0.2)] * 2)
    # The index is (class, source band, target band). Dividing by the source's 0.2 gives the 5.
    assert probabilities[1, 1, 1] == pytest.approx(5 * both_in_lowest_band, abs=0.002)


def test_estimate_is_independent_of_seed_and_starts(ar1_results):
    """The default start is deterministic, and a random one replaces it only if clearly higher.

    A start that omits a parameter must reach the same maximum.
    """
    model = ar1_results.model
    assert model.fit(seed=7, nboot=0).params.equals(ar1_results.params)
    multistart = model.fit(n_starts=3, nboot=0)
    assert multistart.params.equals(ar1_results.params)
    assert set(multistart.starts["outcome"]) == {"best"}
    restarted = model.fit(start_params=ar1_results.params.drop("level[noise]"), nboot=0)
    assert restarted.llf == pytest.approx(ar1_results.llf, abs=0.05)


@allow_few_replicates
def test_local_refits_match_full_search_on_resamples(ar1_results):
    """A local refit starts at the estimate, and ``search=True`` at the default start.

    On the same resamples, they must agree to a fraction of a standard error.
    """
    local = ar1_results.bootstrap(6).bootstrap_params
    searched = ar1_results.bootstrap(6, search=True).bootstrap_params
    standardized_differences = (local - searched) / ar1_results.bse
    assert standardized_differences[["Intercept", "x"]].abs().max(axis=None) < 0.3


def test_state_results_describe_five_bands(ar1_results):
    """Results keyed by 1 are those of the only class.

    The most probable path need not have each row's most probable band, hence the 0.7. Sojourns are
    geometric, and each row but a subject's first ends one transition.
    """
    results = ar1_results
    # Each quintile band has a probability of 0.2.
    assert results.initial_probs.to_numpy() == pytest.approx(0.2)
    assert results.state_probs.sum(axis=1).to_numpy() == pytest.approx(1)
    assert (results.decode()["state"] == results.state_probs.idxmax(axis=1)).mean() > 0.7
    matrix = results.transition_matrices[1].to_numpy()
    assert matrix.shape == (5, 5)
    assert matrix.sum(axis=1) == pytest.approx(1)
    assert results.transition_probs(0)["estimate"].to_numpy() == pytest.approx(np.eye(5).ravel())
    assert results.transition_probs()["estimate"].to_numpy() == pytest.approx(matrix.ravel())
    assert results.expected_durations[1].to_numpy() == pytest.approx(1 / (1 - matrix.diagonal()))
    # `nobs` counts the rows, and `n_groups` the subjects.
    transition_count = results.nobs - results.n_groups
    assert results.transition_counts[1].to_numpy().sum() == pytest.approx(transition_count)


def test_plots_show_bands_and_latent_values(ar1_data, ar1_results):
    """The heat map labels 5 by 5 entries, and subject 0's second line is its latent value."""
    assert len(ar1_results.plot_transitions().axes[0].texts) == 25
    plotted = ar1_results.plot_states(0).axes[0].lines[1].get_ydata()
    assert plotted == pytest.approx(ar1_results.levels["estimate"][ar1_data["id"] == 0])


def test_summary_omits_nuisance_parameters(ar1_results):
    """The summary shows the process, but not ``shape[...]`` or ``location[...]`` parameters.

    Those are the likelihood's shape parameters and coefficients, from which the reported
    coefficients of the quantile, `fe_params`, are derived.
    """
    summary = format_summary(ar1_results)
    assert "level[persistence]" in summary
    assert "which is 3." in summary  # the median gap
    assert "shape[" not in summary
    assert "location[" not in summary
    assert list(ar1_results.fe_params.index) == ["Intercept", "x"]


def test_predictions_and_simulations_are_calibrated(ar1_data, ar1_results):
    """Pseudo-residuals are normal scores of the one-step predictive CDF at the responses."""
    assert stats.kstest(ar1_results.pseudo_resid, "norm").pvalue > 0.05
    assert (ar1_data["y"] < ar1_results.predict(q=0.9)).mean() == pytest.approx(0.9, abs=0.03)
    simulated = ar1_results.simulate()
    expected_variance = 1 + 4 + 1  # of x, the process and the residuals
    assert simulated["response"].std() == pytest.approx(np.sqrt(expected_variance), rel=0.1)
    assert set(simulated["state"]) == {1, 2, 3, 4, 5}


def test_results_round_trip_through_save(ar1_results, tmp_path):
    """The loaded results have the same summary and the same latent values."""
    ar1_results.save(tmp_path / "fit.zip")
    loaded = LQHMMResults.load(tmp_path / "fit.zip")
    assert str(loaded.summary()) == str(ar1_results.summary())
    assert loaded.levels.equals(ar1_results.levels)


def test_select_requires_cross_validation_to_compare_with_states():
    """The candidates are the AR(1) process and one state, each with one class.

    The error suggests ``cv=5``, and the summary marks the best candidate with an asterisk.
    """
    data = simulate_ar1_panel(60)
    model = build_model(data)
    with pytest.raises(InputError, match="cv=5"):
        model.select(["continuous", 1], 1)
    selection = model.select(["continuous", 1], 1, cv=2, nboot=0)
    assert selection.best.model.states == "continuous"
    expected = build_ar1_model(data).fit().params
    assert selection.best.params.to_numpy() == pytest.approx(expected, abs=0.01)
    assert re.search(r"continuous .* best\n", str(selection.summary()))
    assert selection.plot().axes


@pytest.mark.parametrize(
    ("argument_name", "value"),
    [
        ("density", "ald"),
        ("allowed_transitions", np.eye(3)),
        ("state_scales", True),
        ("state_formula", "x"),
        ("chain_effects", "free"),
    ],
)
def test_options_of_discrete_states_are_rejected(argument_name, value):
    """Each option is unsupported for the AR(1) process, and the error must name it."""
    with pytest.raises(InputError, match=f"states='continuous'.*{argument_name}"):
        build_ar1_model(simulate_ar1_panel(20), **{argument_name: value})


def test_tiny_weight_is_equivalent_to_omitting_subject():
    """One tiny weight must not weaken the priors, on which the shape parameters depend most."""
    data = make_panel(40, 4)
    weights = np.where(data["id"] == 1, 1e-4, 1)
    weighted = build_ar1_model(data, "y ~ x + t", weights=weights).fit(nboot=0, tol=1e-8)
    omitted = build_ar1_model(data.query("id > 1"), "y ~ x + t").fit(nboot=0, tol=1e-8)
    expected = omitted.params.filter(like="shape")
    assert_allclose(weighted.params.filter(like="shape"), expected, atol=0.01)
