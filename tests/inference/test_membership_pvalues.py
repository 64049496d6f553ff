"""The p-values and intervals of membership coefficients come from cached score tests.

Terms: A class is a latent group of subjects. Its membership model is an ordered logit, by default
on dropout_time, the number of steps up to the subject's last response. A replicate is the estimate
from one bootstrap resample of the subjects. A membership coefficient can diverge, and is
unidentified if the classes coincide, so its p-value comes from a score test under the model without
the term. `test_dropout` is that test for dropout_time, membership column 0, whose coefficient is
`DROPOUT_SLOPE`.

`make_mixture_panel` simulates 120 subjects with 2 to 5 rows, in two classes whose intercepts differ
by `separation`. The log odds of the upper class rise by `slope` per row, and `trt` has no effect.
`fit_mixture` fits `MIXTURE_OPTIONS`: one state, and two classes with their own intercepts.

Shared setup (tests/panels.py, conftest.py): `build_model` defaults to "y ~ x" with groups="id",
time="t", two states and one class.
"""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from lqhmm_sm import LQHMMResults, QuantileResults
from lqhmm_sm._inference import fit as fit_module
from lqhmm_sm._inference.distribution import INTERVAL_METHODS
from lqhmm_sm.exceptions import BootstrapWarning, DataRemovedError
from tests.fixtures.make import FIXTURE_DIRECTORY
from tests.marks import allow_few_replicates
from tests.panels import build_model
from tests.text import format_summary

from .helpers import (
    DROPOUT_SLOPE,
    MIXTURE_OPTIONS,
    allow_fit_warnings,
    fit_mixture,
    make_mixture_panel,
    save_and_load,
)

pytestmark = allow_fit_warnings


@pytest.fixture(scope="module")
def two_term_results():
    """Membership depends on dropout_time, but not on trt."""
    data = make_mixture_panel(slope=1.5)
    return fit_mixture(data, nboot=40, membership_formula="dropout_time + trt")


@pytest.fixture
def score_test_calls(monkeypatch):
    """A list that receives the membership column indices of each score test that runs.

    The patch wraps `run_score_test`, whose `spec` is the model with its data, and whose `workers`
    is the parallel configuration.
    """
    calls = []
    run_score_test = fit_module.run_score_test

    def record_score_test(spec, q, columns, workers):
        calls.append(columns)
        return run_score_test(spec, q, columns, workers)

    monkeypatch.setattr(fit_module, "run_score_test", record_score_test)
    return calls


@allow_few_replicates
def test_every_method_reports_the_score_test_pvalue(two_term_results):
    """No interval method, multiple of the coefficient or bootstrap seed changes the p-value.

    The score test uses no replicates. `INTERVAL_METHODS` are auto, percentile and normal.
    """
    results = two_term_results
    dropout_test = results.test_dropout()
    frames = [results.summary_frame(method=method) for method in INTERVAL_METHODS]
    pvalues = [
        results.pvalues[DROPOUT_SLOPE],
        *(frame.loc[DROPOUT_SLOPE, "pvalue"] for frame in frames),
        results.t_test(DROPOUT_SLOPE).pvalue,
        results.wald_test(DROPOUT_SLOPE).pvalue,
        results.f_test(DROPOUT_SLOPE).pvalue,
        results.t_test(f"-2 * {DROPOUT_SLOPE}").pvalue,
        results.wald_test_terms().table.loc[DROPOUT_SLOPE, "pvalue"],
        results.bootstrap(20, seed=5).pvalues[DROPOUT_SLOPE],
    ]
    assert_allclose(pvalues, dropout_test.pvalue, rtol=1e-6)
    assert dropout_test.pvalue < 1e-4
    assert results.pvalues["membership[trt]"] > 0.05
    assert "score test" in format_summary(results)
    # For a chi-squared test, statsmodels reports the degrees of freedom as `df_denom`.
    joint_test = results.wald_test(f"{DROPOUT_SLOPE}, membership[trt]")
    assert joint_test.df_denom == 2
    # A test that includes trt treats both columns as baseline covariates, whereas `test_dropout`
    # models the dropout hazard. The statistics are not nested, so the joint one may be the smaller.
    # Half is a heuristic bound, which checks that it still detects the strong dropout effect.
    assert joint_test.statistic > dropout_test.statistic / 2


@pytest.mark.filterwarnings("ignore:.*replicates are too few")
@pytest.mark.parametrize("name", [DROPOUT_SLOPE, "membership[trt]"])
def test_interval_excludes_zero_exactly_when_pvalue_is_below_alpha(two_term_results, name):
    """With alpha just below and just above the p-value, the limit must cross zero."""
    pvalue = two_term_results.pvalues[name]
    for method in INTERVAL_METHODS:
        t_test = two_term_results.t_test(name, method=method)
        for alpha in (pvalue * 0.999, pvalue * 1.001):
            lower, upper = two_term_results.conf_int(alpha, method).loc[name]
            assert (lower > 0 or upper < 0) == (pvalue < alpha)
            assert_allclose(t_test.conf_int(alpha), [[lower, upper]])


def test_threshold_has_no_pvalue(two_term_results):
    """A threshold is an intercept of the ordered logit, for which zero is not a meaningful null."""
    results = two_term_results
    name = "threshold[1]"
    row = results.summary_frame().loc[name]
    assert list(row.index[row.isna()]) == ["z", "pvalue"]
    assert np.isnan(results.pvalues[name])
    assert np.isnan(results.tvalues[name])
    assert np.isnan(results.t_test(name).pvalue)
    assert np.isnan(results.t_test(name, use_t=True).pvalue)
    assert np.isnan(results.wald_test(name).pvalue)
    assert np.isnan(results.f_test(name).pvalue)
    assert np.isnan(results.t_test(f"x, {name}").pvalue).tolist() == [False, True]


@pytest.mark.parametrize(
    "run_test",
    [
        lambda results: results.t_test(f"{DROPOUT_SLOPE} = membership[trt]"),
        lambda results: results.t_test(DROPOUT_SLOPE, use_t=True),
        lambda results: results.wald_test(DROPOUT_SLOPE, cov_p=results.cov_params()),
        lambda results: results.f_test(f"{DROPOUT_SLOPE}, x"),
    ],
    ids=["difference", "use_t", "cov_p", "joint with a slope"],
)
def test_hypothesis_without_a_score_test_has_no_pvalue(two_term_results, run_test):
    """These need the bootstrap covariance, which is invalid for testing membership terms."""
    with pytest.warns(BootstrapWarning, match="membership.*covariance"):
        assert np.isnan(run_test(two_term_results).pvalue)


@allow_few_replicates
def test_score_test_is_defined_under_complete_separation():
    """A slope of 50 makes the dropout time determine the class, so there is no standard error.

    The simulated slope is that of the class with the higher intercept. The fit instead models
    P(class 1) = expit(threshold + coefficient * dropout_time), and labels the classes so that class
    1 drops out first. Its coefficient is therefore negative, whatever the simulated sign.
    """
    model = build_model(make_mixture_panel(slope=50, separation=5), **MIXTURE_OPTIONS)
    results = model.fit(nboot=20)
    assert np.isnan(results.bse[DROPOUT_SLOPE])
    assert results.pvalues[DROPOUT_SLOPE] < 1e-10
    # Column 1 is the upper limit, so the interval excludes zero.
    assert results.conf_int().loc[DROPOUT_SLOPE, 1] < 0
    # The test fits its own null model, so the p-value does not depend on how the parameters were
    # obtained: without fitting, from a supplied start, or as the 1-state, 2-class model of a grid.
    for other_results in (
        model.smooth(results.params, 0.5),
        model.fit(start_params=results.params),
        model.select(1, [1, 2]).results[1, 2],
    ):
        assert_allclose(other_results.test_dropout().pvalue, results.pvalues[DROPOUT_SLOPE])


@allow_few_replicates
def test_score_test_is_lazy_and_cached_across_copies(score_test_calls):
    """Standard errors and other tests must not run it. It then runs once, for all the copies."""
    results = fit_mixture(make_mixture_panel(), nboot=20)
    assert results.bse.notna().all()
    assert results.t_test("x").pvalue < 0.05
    assert not score_test_calls
    expected = results.test_dropout().statistic
    for copy in (
        results.bootstrap(20),
        pickle.loads(pickle.dumps(results)),
        save_and_load(results),
        save_and_load(results, remove_data=True),
    ):
        assert copy.test_dropout().statistic == expected
        assert copy.pvalues[DROPOUT_SLOPE] == results.pvalues[DROPOUT_SLOPE]
    # One call in total, for membership column 0, the dropout time.
    assert score_test_calls == [(0,)]


@allow_few_replicates
@pytest.mark.parametrize("nboot", [0, 20])
def test_remove_data_keeps_all_score_tests(nboot):
    """Score tests need the data, so they must run before the data are removed.

    With nboot=0 there are no standard errors, so only `test_dropout` is compared. `combine_terms`
    adds the joint test of all three membership columns.
    """
    results = fit_mixture(make_mixture_panel(), nboot, membership_formula="dropout_time * trt")
    loaded = save_and_load(results, remove_data=True)
    assert str(loaded.test_dropout()) == str(results.test_dropout())
    if nboot:
        assert_frame_equal(loaded.summary_frame(), results.summary_frame())
        assert_frame_equal(
            loaded.wald_test_terms(combine_terms=["membership"]).table,
            results.wald_test_terms(combine_terms=["membership"]).table,
        )


@allow_few_replicates
@pytest.mark.parametrize(("density", "expected_call_count"), [("ald", 2), ("normal", 1)])
def test_quantiles_that_share_a_maximum_share_the_score_test(
    score_test_calls, density, expected_call_count
):
    """With normal errors, one fit serves every quantile level. With "ald", each has its own."""
    model = build_model(make_mixture_panel(), **MIXTURE_OPTIONS, density=density)
    fits = model.fit_quantiles([0.3, 0.5], n_starts=2, nboot=20)
    expected = fits.summary_frame().loc[(0.5, DROPOUT_SLOPE), "pvalue"]
    loaded = save_and_load(fits, remove_data=True)
    assert isinstance(loaded, QuantileResults)
    assert len(score_test_calls) == expected_call_count
    assert loaded.results[0.5].test_dropout().pvalue == expected


@pytest.mark.parametrize("version", [1, 2, 3])
def test_old_file_with_data_reruns_the_score_test(version, score_test_calls):
    """Formats 1 to 3 have no usable score test, so it must be computed from their data.

    classes.zip is a two-class fit that a release with that format version saved.
    """
    results = LQHMMResults.load(FIXTURE_DIRECTORY / f"format{version}/classes.zip")
    assert results.pvalues[DROPOUT_SLOPE] == results.test_dropout().pvalue
    assert (0,) in score_test_calls


@pytest.mark.parametrize("version", [1, 2, 3])
def test_old_file_without_data_has_no_membership_pvalue(version):
    """`remove_data` would run the score tests first, so the fit is built without it.

    classes.zip is a two-class fit in an old format, which has no usable score test. `_fit` is the
    internal record behind the results. It is rebuilt from its model specification without the data,
    its estimate, its parallel configuration and its replicates, and with no cached test.
    """
    loaded = LQHMMResults.load(FIXTURE_DIRECTORY / f"format{version}/classes.zip")
    fit = loaded._fit
    fit_without_data = fit_module.Fit.from_estimate(
        fit.spec.drop_data(), fit.estimate, fit.workers, fit.cached_replicates
    )
    results = LQHMMResults(loaded.model, fit_without_data)
    # The limits have opposite signs, or one is 0: without the test, zero cannot be excluded.
    assert results.conf_int().loc[DROPOUT_SLOPE].prod() <= 0
    with pytest.raises(DataRemovedError, match="needs the data"):
        results.test_dropout()
    assert "needs the data" in format_summary(results)
    for get_pvalue in (
        lambda: results.pvalues[DROPOUT_SLOPE],
        lambda: results.summary_frame().loc[DROPOUT_SLOPE, "pvalue"],
        lambda: results.t_test(DROPOUT_SLOPE).pvalue,
        lambda: results.f_test(DROPOUT_SLOPE).pvalue,
        lambda: results.wald_test_terms().table.loc[DROPOUT_SLOPE, "pvalue"],
    ):
        with pytest.warns(BootstrapWarning, match="needs the data"):
            assert np.isnan(get_pvalue())
