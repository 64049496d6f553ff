"""The bootstrap: when it runs, what it resamples, and how it reports failed replicates.

Terms: A replicate is the estimate from one bootstrap resample of the subjects. `bootstrap_params`
has one replicate per row.

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)`, whose
default is the fixture `data`, has subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at
`t` = 0, 1, ..., and y = 4 * state + x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by
subject), `z` (normal) and `f` (a, b or c) have no effect. `build_model` defaults to "y ~ x" with
groups="id", time="t", two states and one class, and `fit_small_model` fits that at q = 0.5 from one
start, with nboot=0.
"""

from unittest.mock import Mock

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lqhmm_sm import datasets
from lqhmm_sm._data.resampling import Resampler
from lqhmm_sm._inference import fit as fit_module
from lqhmm_sm.exceptions import BootstrapError, BootstrapWarning
from tests.marks import allow_few_replicates, allow_outlier
from tests.panels import (
    MODEL_OPTIONS,
    add_missed_visits,
    build_cd4_model,
    build_model,
    fit_small_model,
    make_panel,
)
from tests.text import format_summary

from .helpers import allow_fit_warnings, build_resample, draw_subject_counts


def make_floored_panel():
    """Return a panel in which the lower half of the responses are tied at the median."""
    data = make_panel(100)
    return data.assign(y=np.maximum(data["y"], data["y"].median()))


def assert_intervals_contain_estimates(frame):
    """`frame` is a `summary_frame`, with one row for each parameter."""
    assert (frame["lower"] <= frame["coef"]).all()
    assert (frame["coef"] <= frame["upper"]).all()


@allow_few_replicates
def test_bootstrap_is_lazy_and_cached(data, monkeypatch):
    """Point estimates must not run the bootstrap, and three inferential outputs share one run."""
    run_bootstrap = Mock(wraps=fit_module.run_bootstrap)
    monkeypatch.setattr(fit_module, "run_bootstrap", run_bootstrap)
    results = fit_small_model(data, nboot=6)
    assert np.isfinite([results.aic, *results.params, *results.fittedvalues]).all()
    assert run_bootstrap.call_count == 0
    assert len(results.bse) == len(results.conf_int()) == len(results.summary_frame())
    assert run_bootstrap.call_count == 1


@allow_few_replicates
def test_seed_determines_the_replicates(data):
    """The default seed is 0, and no two replicates are equal."""
    results = fit_small_model(data, nboot=6)
    assert results.bootstrap_params.equals(results.bootstrap(6, seed=0).bootstrap_params)
    assert not results.bootstrap_params.equals(results.bootstrap(6, seed=1).bootstrap_params)
    assert len(results.bootstrap(9).bootstrap_params) == 9
    assert len(results.bootstrap_params.drop_duplicates()) == 6


def test_inference_raises_without_replicates(data):
    """The error suggests the remedy, a call of `bootstrap(200)`."""
    results = fit_small_model(data, nboot=0)
    assert "std err" not in str(results.summary())
    for call in (
        lambda: results.bse,
        results.conf_int,
        results.cov_params,
        lambda: results.t_test("x = 0"),
    ):
        with pytest.raises(BootstrapError, match=r"bootstrap\(200\)"):
            call()


@allow_few_replicates
def test_replicate_maximizes_the_likelihood_of_resampled_subjects(data):
    """The oracle is a new fit of the explicit resample, from 8 starts.

    `draw_subject_counts` returns each subject's multiplicity in resample `index`, and
    `build_resample` repeats the subjects accordingly. Log-likelihoods at q = 0.5 are compared,
    since they do not depend on the state labels. The tolerance allows for the refit's convergence
    error.
    """
    results = fit_small_model(data, nboot=3)
    assert len(results.bootstrap_params) == 3
    for index, replicate in results.bootstrap_params.iterrows():
        model = build_model(build_resample(data, draw_subject_counts(results, index)))
        assert model.loglike(replicate, 0.5) == pytest.approx(model.fit(n_starts=8).llf, abs=0.05)


@allow_few_replicates
def test_replicates_improve_on_exact_em_from_the_estimate():
    """Where states overlap, exact EM stops at a kink of the likelihood near its start.

    Weights represent the resample. `start_params` runs exact EM from the estimate, and the
    replicates must exceed that by a mean of one log-likelihood unit. The first 700 rows keep the
    test short.

    Exact EM maximizes the Laplace likelihood itself, whereas the bootstrap first maximizes a
    smoothed one, which has no kinks. `build_cd4_model` models log CD4 counts, and
    `draw_subject_counts` returns each subject's multiplicity in a resample, by id.
    """
    cd4 = datasets.load_cd4().iloc[:700]
    results = build_cd4_model(cd4, states=3).fit(n_starts=8, nboot=6)
    gains = []
    for index, replicate in results.bootstrap_params.iterrows():
        weights = cd4["id"].map(draw_subject_counts(results, index))
        model = build_cd4_model(cd4, states=3, weights=weights)
        gains.append(model.loglike(replicate, 0.5) - model.fit(start_params=results).llf)
    assert np.mean(gains) > 1, gains


@allow_few_replicates
@allow_fit_warnings
@pytest.mark.filterwarnings(r"ignore:\d+ of \d+ bootstrap replicates did not converge")
@pytest.mark.filterwarnings("ignore:The transition effects have no p-values")
@pytest.mark.parametrize(
    ("kind", "search"), [("all options", None), ("transition mask", None), ("Laplace scales", True)]
)
def test_bootstrap_supports_model_options(kind, search):
    """A smoke test of two replicates, from a short fit.

    `MODEL_OPTIONS` has named sets of options for the chain, the weights and the errors.
    `add_missed_visits` sets some responses to NaN, and adds the weights `w`. search=True refits
    each resample from many starts.
    """
    model = build_model(add_missed_visits(make_panel(40)), **MODEL_OPTIONS[kind])
    results = model.fit(n_starts=2, maxiter=20, tol=0.1).bootstrap(2, search=search)
    assert_intervals_contain_estimates(results.summary_frame())


@allow_fit_warnings
@pytest.mark.parametrize("density", ["ald", "normal"])
def test_replicates_are_exactly_zero_at_a_tied_quantile(density):
    """The 0.2-quantile is the floor for all covariates, so the slopes must be exactly 0.

    Most replicates then equal the null value, which gives the p-value 1. The bound 0.7 is a
    heuristic for "most".
    """
    model = build_model(make_floored_panel(), "y ~ x + trt", states=1, density=density)
    results = model.fit(0.2, nboot=40)
    frame = results.summary_frame()
    assert_intervals_contain_estimates(frame)
    assert (frame.loc["trt", ["coef", "pvalue"]] == [0, 1]).all()
    assert (results.bootstrap_params["trt"] == 0).mean() > 0.7


@allow_few_replicates
@allow_fit_warnings
def test_summary_names_intervals_of_zero_width():
    """Every replicate's slopes are 0. The summary must say so, and show no infinite z statistic."""
    results = build_model(make_floored_panel(), "y ~ x + trt").fit(0.2, n_starts=8, nboot=10)
    assert (results.conf_int().loc[["x", "trt"]] == 0).all(axis=None)
    summary = format_summary(results)
    assert "estimate of 'x', 'trt'" in summary
    assert "zero width" in summary
    assert " inf " not in summary


@allow_fit_warnings
@allow_outlier
def test_rare_factor_level_switches_to_positive_weights(data):
    """About 37% of ordinary resamples would omit the only subject of the level.

    The bootstrap therefore gives every subject a positive random weight instead of a count. The
    standard error of `x` must stay near the ordinary one, within the Monte Carlo error of 60
    replicates.
    """
    sites = np.where(data["id"] == 5, "rare", "usual")
    results = fit_small_model(data.assign(site=sites), "y ~ x + site")
    with pytest.warns(BootstrapWarning, match=r"site\[T.usual\].*positive random weight"):
        results = results.bootstrap(60)
    assert results.bootstrap_params.notna().all(axis=None)
    expected = fit_small_model(data).bootstrap(60).bse["x"]
    assert results.bse["x"] == pytest.approx(expected, rel=0.35)


@pytest.mark.parametrize("strata", [None, np.arange(30) % 5], ids=["unstratified", "stratified"])
def test_positive_weights_have_unit_mean_and_variance(strata):
    """These are the moments of the counts in an ordinary resample.

    The resampler has the seed 0, and each of 30 subjects is its own sampling unit. `strata` is each
    unit's stratum. `draw_fitted_counts(index)` returns the subjects' weights in resample `index`,
    (30,).
    """
    resampler = Resampler(0, np.arange(30), strata, has_positive_weights=True)
    weights = np.array([resampler.draw_fitted_counts(index) for index in range(2000)])
    assert weights.min() > 0
    assert_allclose([weights.mean(), weights.var()], 1, rtol=0.04)


@allow_few_replicates
@pytest.mark.parametrize(("column", "value"), [("x", 1e7), ("z", -1e9)])
@allow_outlier
def test_failure_warning_names_the_column_with_an_extreme_value(data, column, value):
    """One extreme value makes refits fail. The warning must not blame collinearity or a factor."""
    data.loc[5, column] = value
    with pytest.warns(BootstrapWarning, match=f"'{column}'.*extreme") as caught:
        fit_small_model(data, state_formula="1 + z").bootstrap(10)
    for warning in caught:
        assert "collinear" not in str(warning.message)
        assert "factor" not in str(warning.message)


def test_failure_warning_names_a_single_subject_as_the_cause():
    """Every resample of one subject equals the data, so no variance can be estimated."""
    data = make_panel(1, visit_count=80, min_length=80)
    with pytest.warns(BootstrapWarning, match="only one subject.*many") as caught:
        fit_small_model(data).bootstrap(3)
    assert not any("factor" in str(warning.message) for warning in caught)
