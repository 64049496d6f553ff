"""Confidence intervals match their definitions, and agree with the p-values.

Terms: A replicate is the estimate from one bootstrap resample of the subjects. A class is a latent
group of subjects. Its membership model is an ordered logit, by default on dropout_time, the number
of steps up to the subject's last response. The method "auto" uses percentile limits for the
parameters marked as skewed, and normal limits for the others. A p-value inverts an interval if it
is below alpha exactly when the interval excludes the null value. `conf_int` has the lower limit in
column 0 and the upper in column 1.

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)`, whose
default is the fixture `data`, has subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at
`t` = 0, 1, ..., and y = 4 * state + x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by
subject), `z` (normal) and `f` (a, b or c) have no effect. `build_model` defaults to "y ~ x" with
groups="id", time="t", two states and one class, and `fit_small_model` fits that at q = 0.5 from one
start, with nboot=0. The fixture `fitted` is a fit of "y ~ x + z + f" at q = 0.4 to 150 such
subjects, with two states, two classes, no membership covariates and 40 bootstrap replicates. The
fixture `cd4_fit` is a median fit of the bundled CD4 data, with three states, two classes and 30
bootstrap replicates.
"""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from lqhmm_sm._inference.distribution import INTERVAL_METHODS, BootstrapDistribution
from lqhmm_sm._inference.interval_corrections import ScoreBounds
from lqhmm_sm.exceptions import BootstrapWarning, InputError
from tests.marks import allow_few_replicates
from tests.panels import build_model, fit_small_model, make_panel

from .helpers import DROPOUT_SLOPE, compute_bootstrap_covariance

# The lower percentile limit has the rank (replicate_count + 1) * alpha / 2. So at this level the
# limits are exactly the 4th and the 37th of 40 sorted replicates.
ORDER_STATISTIC_ALPHA = 8 / 41
ORDER_STATISTIC_INDICES = [3, 36]


@given(
    seed=st.integers(0, 10**6),
    method=st.sampled_from(INTERVAL_METHODS),
    alpha=st.floats(0.021, 0.9),
    has_ties=st.booleans(),
)
def test_pvalues_invert_the_intervals(seed, method, alpha, has_ties):
    """Of 40 estimates with 99 replicates, 25 are skewed, and the first 10 are small proportions.

    `effective_sizes` is the number of trials of a proportion, and NaN for other estimates. The
    smallest percentile p-value is 2 / 100, so `alpha` starts just above it.

    `replicates` is (99, 40), with gamma noise of either sign. Rounding ties them with each other
    and with the null value 0. The proportions have so few events in 50 trials that the method
    "auto" widens their intervals to the exact binomial ones.
    """
    rng = np.random.default_rng(seed)
    replicates = rng.normal(size=40) + rng.gamma(1, size=(99, 40)) * rng.normal(size=40)
    estimate = replicates[0] + rng.normal(0, 0.5, 40)
    if has_ties:
        replicates = replicates.round()
        estimate = estimate.round()
    replicates[:, :10] = rng.binomial(50, 0.02, (99, 10)) / 50
    estimate[:10] = np.arange(10) / 200
    null = np.zeros(40)
    null[:10] = rng.uniform(0, 0.15, 10)
    distribution = BootstrapDistribution(
        estimate,
        replicates,
        method,
        is_skewed=np.arange(40) < 25,
        effective_sizes=np.where(np.arange(40) < 10, 50.0, np.nan),
    )
    lower, upper = distribution.compute_limits(alpha)
    excludes_null = (lower > null) | (upper < null)
    assert ((distribution.compute_pvalues(null) < alpha) == excludes_null).all()
    if method == "auto":
        assert ((lower <= estimate) & (estimate <= upper)).all()


@pytest.mark.parametrize("estimate", [-3.0, 0.4, 0.01])
@pytest.mark.parametrize("score_pvalue", [1e-6, 0.03, 0.6])
def test_pvalues_invert_intervals_with_score_bounds_at_any_null(estimate, score_pvalue):
    """A membership coefficient's interval is adjusted to agree with its score test of zero.

    `ScoreBounds` has that test's p-value, and the standard error that the coefficient would have if
    the classes were observed, which keeps the limit away from zero. The null values are zero, a
    wide grid, and a fine grid around zero.

    The offset 0.003 keeps the wide grid off round values such as the estimate -3. `compute_limits`
    returns (2, estimate_count), with one estimate here.
    """
    replicates = estimate + np.random.default_rng(0).normal(size=(199, 1)) / 2
    bounds = ScoreBounds(np.array([score_pvalue]), min_standard_errors=np.array([0.1]))
    distribution = BootstrapDistribution(
        np.array([estimate]), replicates, "auto", is_skewed=True, score_bounds=bounds
    )
    nulls = np.r_[0, np.linspace(-5, 2, 29) + 0.003, np.linspace(-0.4, 0.4, 20)]
    for alpha in (0.001, 0.05, 0.5):
        lower, upper = distribution.compute_limits(alpha)[:, 0]
        assert lower <= estimate <= upper
        for null in nulls:
            is_rejected = distribution.compute_pvalues(null)[0] < alpha
            assert is_rejected == (not lower <= null <= upper)


@pytest.mark.parametrize("method", INTERVAL_METHODS)
@pytest.mark.parametrize("alpha", [0.05, 0.3])
def test_summary_frame_agrees_with_hypothesis_tests(cd4_fit, method, alpha):
    """Only parameters with a p-value are compared, and only terms with a single column.

    Limits of equal sign have a positive product. `pvalues` and `wald_test_terms` are compared only
    for "auto", the default method.
    """
    frame = cd4_fit.summary_frame(alpha, method).dropna(subset="pvalue")
    excludes_zero = frame["lower"] * frame["upper"] > 0
    assert ((frame["pvalue"] < alpha) == excludes_zero).all()
    t_test = cd4_fit.t_test(", ".join(f"{name} = 0" for name in frame.index), method=method)
    assert_allclose(t_test.pvalue, frame["pvalue"])
    assert_allclose(t_test.conf_int(alpha), frame[["lower", "upper"]])
    if method == "auto":
        assert_allclose(cd4_fit.pvalues[frame.index], frame["pvalue"])
        terms = cd4_fit.wald_test_terms().table.query("df_constraint == 1")
        assert_allclose(terms["pvalue"], frame["pvalue"][terms.index], atol=1e-12)


def test_covariance_is_centered_at_the_estimate(fitted):
    covariance = compute_bootstrap_covariance(fitted)
    assert_allclose(fitted.bse**2, np.diag(covariance))
    assert_allclose(fitted.cov_params(), covariance, atol=1e-14)


def test_percentile_limits_are_order_statistics(fitted):
    expected = np.sort(fitted.bootstrap_params, axis=0)[ORDER_STATISTIC_INDICES].T
    assert_allclose(fitted.conf_int(ORDER_STATISTIC_ALPHA, "percentile"), expected, atol=1e-12)


def test_normal_method_uses_the_standard_errors(fitted):
    """1.959964 is the 0.975-quantile of the standard normal distribution."""
    expected_upper = fitted.params + 1.959964 * fitted.bse
    assert_allclose(fitted.conf_int(method="normal")[1], expected_upper, atol=1e-6)
    expected_pvalue = 2 * stats.norm.sf(abs(fitted.params["z"] / fitted.bse["z"]))
    pvalue = fitted.summary_frame(method="normal").loc["z", "pvalue"]
    assert pvalue == pytest.approx(expected_pvalue)


def test_default_method_is_normal_for_slopes_and_percentile_for_scales(fitted):
    """The column "z" of the frame is the z statistic, and the row "z" is the covariate's slope."""
    frame = fitted.summary_frame(alpha=ORDER_STATISTIC_ALPHA)
    slope_row = frame.loc["z"]
    expected = stats.norm.interval(1 - ORDER_STATISTIC_ALPHA, fitted.params["z"], fitted.bse["z"])
    assert_allclose(slope_row[["lower", "upper"]], expected)
    z_score = slope_row["z"]
    assert slope_row["pvalue"] == pytest.approx(2 * stats.norm.sf(abs(z_score)))
    expected = np.sort(fitted.bootstrap_params["sigma"])[ORDER_STATISTIC_INDICES]
    assert_allclose(frame.loc["sigma", ["lower", "upper"]], expected)


def test_scales_thresholds_and_probabilities_have_no_pvalue(fitted):
    """Zero is not a meaningful null value for these parameters."""
    expected = fitted.params.index.str.match(r"sigma|threshold|initial|p\[")
    assert list(fitted.pvalues.isna()) == list(expected)


def test_invalid_method_is_rejected(fitted):
    """A t distribution applies to standard errors, so use_t conflicts with percentile limits."""
    with pytest.raises(InputError, match="method"):
        fitted.conf_int(method="basic")
    with pytest.raises(InputError, match="use_t"):
        fitted.t_test("x = 0", use_t=True, method="percentile")


def test_dropout_slope_interval_can_contain_zero():
    """Classes are ordered to make the estimate at most 0, but the replicates must not be.

    If each replicate were ordered by that rule too, no interval could contain a positive value.
    They are matched to the estimate's classes instead. The last assertion checks that matching: the
    class slopes are 0 and 3, so switched labels would inflate the standard error.
    """
    data = make_panel(100, seed=4)
    data["y"] += 3 * data["z"] * data["trt"]  # two classes that are independent of dropout
    model = build_model(data, dropout_classes=2, class_formula="0 + z")
    results = model.fit(n_starts=8, nboot=60)
    lower, upper = results.conf_int().loc[DROPOUT_SLOPE]
    assert lower < results.params[DROPOUT_SLOPE] <= 0 < upper
    assert results.bse["z[class=1]"] < 0.2


def make_absorbing_panel():
    """Return six visits for each subject, who enters state 2 at time id % 5 and stays there."""
    data = make_panel(80, min_length=6)
    data["in_state_2"] = data["t"] >= data["id"] % 5
    return data.assign(y=8 * data["in_state_2"] + data["z"] / 3)


def test_unobserved_transition_gets_the_exact_binomial_interval():
    """No subject leaves state 2, so every replicate is 0, and percentile limits have no width.

    The default must be the Clopper-Pearson interval for 0 events, whose trials are the rows in
    state 2 that have a successor.

    `transition_probs(n)` has the n-step probabilities, indexed by (class, from, to). Their upper
    limit must be widened too, and the t test must not reject a value inside the interval.
    """
    data = make_absorbing_panel()
    results = fit_small_model(data, nboot=40)
    trial_count = int((data["in_state_2"] & (data["t"] < 5)).sum())
    expected_upper = stats.binomtest(0, trial_count).proportion_ci().high
    assert_allclose(results.conf_int().loc["p[2->1]"], [0, expected_upper], atol=1e-6)
    assert_allclose(results.conf_int().loc["p[2->2]"], [1 - expected_upper, 1], atol=1e-6)
    assert_allclose(results.transition_probs().loc[(1, 2, 1), "upper"], expected_upper, atol=1e-6)
    assert results.transition_probs(3).loc[(1, 2, 1), "upper"] >= expected_upper * 0.999
    assert results.t_test(f"p[2->1] = {expected_upper / 2}").pvalue > 0.05
    assert results.conf_int(method="percentile").loc["p[2->1]", 1] < 1e-6


def test_forbidden_transition_gets_a_degenerate_interval():
    """allowed_transitions="up" fixes p[2->1] at 0, so it has no uncertainty.

    The same is true of the two-step probabilities from state 2 in class 1, which (1, 2) selects.
    """
    results = fit_small_model(make_absorbing_panel(), nboot=40, allowed_transitions="up")
    assert_allclose(results.conf_int().loc[["p[2->1]", "p[2->2]"]], [[0, 0], [1, 1]])
    assert_allclose(results.transition_probs(2).loc[(1, 2), "upper"], [0, 1])


@allow_few_replicates
def test_overlapping_states_widen_the_interval_of_an_unobserved_transition():
    """At the upper limit, the log-likelihood falls by -log(0.025) = 3.69, as a binomial's does.

    No subject changes state, but the states overlap, so a transition could go undetected. The limit
    must therefore exceed the binomial one for known states.
    """
    data = make_panel(150, min_length=6)
    data["y"] = 2 * (data["id"] % 2) + 0.8 * data["z"]
    results = fit_small_model(data, "y ~ 1", nboot=8, allowed_transitions="up")
    upper = results.conf_int().loc["p[1->2]", 1]
    # The expected number of transitions from state 1, in class 1. The factor 1.3 below is a
    # heuristic margin.
    trial_count = round(results.transition_counts[1].loc[1].sum())
    assert results.bootstrap_params["p[1->2]"].max() < 1e-3
    assert upper > 1.3 * stats.binomtest(0, trial_count).proportion_ci().high
    params_at_limit = {**results.params, "p[1->1]": 1 - upper, "p[1->2]": upper}
    loglike_decrease = results.llf - results.model.loglike(params_at_limit, 0.5)
    assert loglike_decrease == pytest.approx(3.69, rel=0.2)


def test_too_few_replicates_for_the_confidence_level_warn(data):
    """Percentile limits need 2 / alpha - 1 replicates: 39 for 95%, and 199 for 99%."""
    results = fit_small_model(data)
    with pytest.warns(BootstrapWarning, match="5 replicates.*95%"):
        assert "too few" in str(results.bootstrap(5).summary())
    results = results.bootstrap(39)  # the minimum for 95%; a warning would fail the test
    assert "too few" not in str(results.summary())
    with pytest.warns(BootstrapWarning, match="99%.*199"):
        results.conf_int(0.01, "percentile")


@pytest.mark.parametrize("q", [0.01, 0.99])
def test_too_few_rows_beyond_the_quantile_warn(q):
    """Of about 400 rows, 1% are expected beyond the quantile. At q = 0.1 there are enough."""
    model = build_model(make_panel(100), states=1)
    with pytest.warns(BootstrapWarning, match=f" 4 rows.*beyond the {q}"):
        assert "lie beyond" in str(model.fit(q).bootstrap(39).summary())
    assert "lie beyond" not in str(model.fit(0.1).bootstrap(39).summary())
