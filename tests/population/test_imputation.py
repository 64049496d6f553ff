"""Multiple imputation: the imputed frames, and pooling by Rubin's rules.

`impute(k)` returns k frames, each with a row for every subject and visit. It adds the columns
"response", "imputed", "step" (the visit's number, which counts from 1), and "<name>_guessed", which
marks the imputed values of a covariate. `fit_small_model` fits from one start, by default with no
bootstrap. Subjects are in the column "id", and times in "t". `simulate_trial` has two arms, "trt" =
id % 2, at times 0 to 4 by default, and low responses predict dropout. `build_random_case` returns
results at random parameters for a small panel, that panel with a row at each of its `STEP_COUNT`
visits, and a `Reference`, which enumerates every latent class and state path.
"""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special, stats

from lqhmm_sm import pool
from lqhmm_sm._population.analysis import Analysis
from lqhmm_sm._population.config import PopulationConfig
from lqhmm_sm.exceptions import InputError
from tests.marks import allow_few_replicates, allow_imputed_covariates
from tests.panels import MODEL_OPTIONS, fit_small_model, make_panel
from tests.population.helpers import ONE_NORMAL_STATE, allow_fit_warnings
from tests.population.reference import STEP_COUNT, build_random_case, simulate_trial
from tests.text import normalize_text

from .helpers import expand_by_times

pytestmark = allow_fit_warnings


@pytest.mark.parametrize(
    "model_name", ["ordered effects", "free effects, shared transitions", "all options"]
)
def test_sampled_paths_follow_the_enumerated_posterior(model_name):
    """A chi-squared test of the counts of each class, state path and subject.

    `future` supplies the covariates after dropout. The model sorts its subjects internally, and
    `id_order` restores the order of the ids. Only expected counts above 5 are tested, as the
    chi-squared approximation requires.
    """
    results, full, reference = build_random_case(MODEL_OPTIONS[model_name])
    fit = results._fit
    # The two empty mappings are the formulas' namespace and the cache of refits.
    imputer = Analysis.from_config(fit, {}, PopulationConfig(future=full), {}).estimator.imputer
    # The shape is (class_count, path_count, subject_count), so the softmax below gives each
    # subject's posterior. A path's index has its states as digits, in base `state_count`.
    log_joint = reference.compute_log_joint(reference.params, reference.block)
    sample_count = 600
    expected_counts = sample_count * special.softmax(log_joint, axis=(0, 1))
    counts = np.zeros_like(expected_counts)
    rng = np.random.default_rng(0)
    id_order = fit.dataset.id_order
    path_shape = (reference.state_count,) * STEP_COUNT
    for _ in range(sample_count):
        classes, paths = imputer.draw_paths(fit.estimate.params, rng)
        path_indices = np.ravel_multi_index(paths[:, id_order], path_shape)
        counts[classes[id_order], path_indices, np.arange(len(id_order))] += 1
    assert not counts[expected_counts == 0].any()
    is_tested = expected_counts > 5
    squared_errors = np.square(counts - expected_counts)[is_tested]
    statistic = (squared_errors / expected_counts[is_tested]).sum()
    assert stats.chi2.sf(statistic, is_tested.sum()) > 0.001


@allow_imputed_covariates
@allow_few_replicates
@pytest.mark.filterwarnings("ignore:shift is as large as")
def test_frames_keep_observed_values_and_impute_the_rest():
    """The data are shuffled, and their column "step" collides with a column of the frames.

    That column must be renamed to "step_data". `make_panel` has up to 6 visits.
    """
    data = make_panel(30, gap_probability=0.3).rename(columns={"x": "step"})
    data = data.sample(frac=1, random_state=0)
    data["w"] = 1 + data["id"] % 2
    results = fit_small_model(data, "np.exp(y / 9) ~ step + f + trt", weights="w", nboot=3)
    frames = results.impute(5, seed=1)
    frame = frames[0]
    added_columns = {"step", "response", "imputed", "f_guessed", "step_guessed"}
    assert set(frame) == {"id", "t", "f", "w", "trt", "step_data"} | added_columns
    assert len(frames) == 5
    assert len(frame) == 30 * 6
    assert frame.notna().all(axis=None)
    assert (frame["step"] == frame["t"] + 1).all()

    observed = frame[~frame["imputed"]].merge(data, on=["id", "t", "f", "trt", "w"])
    assert len(observed) == len(data)
    assert_allclose(observed["response"], np.exp(observed["y"] / 9))
    # The merge gave the suffix "_y" to the original column "step".
    assert_allclose(observed["step_data"], observed["step_y"])
    # Exactly the imputed responses must differ between frames, and a seed must reproduce them.
    varies_between_frames = pd.concat(frames)["response"].groupby(level=0).nunique() > 1
    assert varies_between_frames.equals(frame["imputed"])
    assert_frame_equal(results.impute(5, seed=1)[0], frame)

    # With the same seed, a shift changes only the responses after dropout, and not those in gaps.
    has_dropped_out = frame["t"] > frame["id"].map(data.groupby("id")["t"].max())
    shifted = results.impute(5, shift=data["trt"] * 2, seed=1)[0]
    expected_shifts = 2 * frame["trt"] * has_dropped_out
    assert_allclose(shifted["response"] - frame["response"], expected_shifts, atol=1e-12)
    with pytest.raises(InputError, match="limit"):
        results.impute(10**9)


@pytest.fixture(scope="module")
def standard_normal_data():
    """A trial's pattern of dropout, with independent standard normal responses."""
    data = simulate_trial(1500)
    return data.assign(y=np.random.default_rng(0).normal(size=len(data)))


@allow_few_replicates
def test_imputed_errors_follow_the_data_rather_than_the_laplace_density(standard_normal_data):
    """The Laplace density at q = 0.1 is very skewed, but the imputed values must be normal."""
    results = fit_small_model(standard_normal_data, "y ~ 1", q=0.1, states=1, nboot=4)
    imputed = pd.concat(results.impute(2)).query("imputed")["response"]
    assert stats.kstest(imputed, "norm").statistic < 0.04


@allow_few_replicates
def test_each_frame_uses_the_parameters_of_one_replicate(standard_normal_data):
    """At x = 1e6, the mean imputed response divided by x is the slope.

    Over the frames, it must vary as the bootstrap's "location[x]" does, even after ``nboot=0``.
    """
    data = standard_normal_data.eval("x = t")
    results = fit_small_model(data, "y ~ x", nboot=0, **ONE_NORMAL_STATE)
    # `future` sets x at every missed visit. So large a value makes the intercept and the errors
    # negligible.
    future = results.impute(1)[0][["id", "t"]].assign(x=1e6)
    frames = results.impute(100, future=future, robust=False)
    slopes = [frame["response"][frame["imputed"]].mean() / 1e6 for frame in frames]
    assert len(set(slopes)) == 100
    assert np.std(slopes) == pytest.approx(results.bootstrap(400).bse["location[x]"], rel=0.25)


def test_repeated_calls_give_new_frames_reproducibly(standard_normal_data):
    results = fit_small_model(standard_normal_data, "y ~ t", **ONE_NORMAL_STATE)
    first, second = (results.impute(1)[0] for _ in range(2))
    assert not first.equals(second)
    assert first.equals(results.impute(1, seed=0)[0])
    # Neither another results object nor its bootstrap changes the first call.
    assert first.equals(results.bootstrap(40).impute(1)[0])


@pytest.mark.parametrize("step", ["auto", "continuous"])
@pytest.mark.parametrize("options", [{}, {"dropout_classes": 2, "membership_formula": "age"}])
def test_subject_without_a_covariate_is_imputed_from_its_responses(step, options):
    """Subject 0 is 6 above the others' mean of 0, drops out after two visits, and has no age."""
    rng = np.random.default_rng(0)
    subjects = pd.DataFrame({"id": range(150), "age": rng.integers(40, 60, 150)})
    data = expand_by_times(subjects.assign(level=rng.normal(0, 3, 150)), range(4))
    data["y"] = data["level"].mask(data["id"] == 0, 6) + rng.normal(0, 0.5, len(data))
    data = data.assign(age=data["age"].mask(data["id"] == 0)).query("id > 0 or t < 2")
    options |= {"states": "continuous", "step": step, "visits": range(4)}
    results = fit_small_model(data, "y ~ age + t", **options)
    frames = pd.concat(results.impute(5)).query("id == 0")
    assert frames.query("imputed")["response"].mean() == pytest.approx(6, abs=1)
    assert frames["age_guessed"].all()
    population = results.population()
    assert (results.nobs, population.fit.nobs) == (596, 598)
    assert "includes 2 responses with an imputed value of 'age'" in normalize_text(population)
    # The imputed age serves only the imputation model.
    with pytest.raises(InputError, match="'age' is missing for subject 0"):
        population.regression("age")


@allow_few_replicates
def test_pooled_effect_agrees_with_the_complete_data():
    """The pooled standard error exceeds that of the complete data, as information is missing."""
    data, responses = simulate_trial(1000, effect=1.0, return_complete=True)
    results = fit_small_model(data, "y ~ trt * C(t)", states=4, nboot=10)
    # "step" 5 is the last visit, t = 4.
    last_visits = [frame.query("step == 5") for frame in results.impute(10)]
    pooled = pool(smf.ols("response ~ trt", frame).fit() for frame in last_visits).loc["trt"]
    complete_data = pd.DataFrame({"y": responses[:, -1], "trt": np.arange(1000) % 2})
    complete_fit = smf.ols("y ~ trt", complete_data).fit()
    assert pooled["coef"] == pytest.approx(complete_fit.params["trt"], abs=0.1)
    assert 1 < pooled["std_err"] / complete_fit.bse["trt"] < 1.6


def test_pool_equals_rubins_rules():
    """The degrees of freedom are Barnard and Rubin's, or Rubin's if the fits lack `df_resid`."""
    fits = [
        SimpleNamespace(params=np.array([estimate]), bse=np.sqrt([variance]), df_resid=20)
        for estimate, variance in ((1, 0.5), (2, 1), (3, 1.5))
    ]
    # The mean estimate is 2, and the within- and between-imputation variances are both 1.
    # With m = 3 fits, the total variance is within + (1 + 1 / m) * between, and the missing
    # information is the second term's fraction of it. Rubin's degrees of freedom are (m - 1) over
    # its square. The observed ones are (v + 1) / (v + 3) * v * (1 - fraction), for v = `df_resid`.
    standard_error = np.sqrt(1 + 4 / 3)
    missing_information = 4 / 7
    rubin_df = 2 / missing_information**2
    observed_df = 21 / 23 * 20 * (1 - missing_information)
    distribution = stats.t(rubin_df * observed_df / (rubin_df + observed_df))
    t_statistic = 2 / standard_error
    pvalue = 2 * distribution.sf(t_statistic)
    half_width = distribution.ppf(0.95) * standard_error
    expected = [2, standard_error, t_statistic, pvalue, 2 - half_width, 2 + half_width]
    assert_allclose(pool(iter(fits), alpha=0.1).loc[0], expected)
    for fit in fits:
        del fit.df_resid
    assert pool(fits)["pvalue"][0] == pytest.approx(2 * stats.t.sf(t_statistic, rubin_df))


def test_pool_aligns_statsmodels_results_by_parameter_name(data):
    """The two fits are equal but for the order of their terms, so pooling must return either.

    `data` is the small panel of tests/conftest.py.
    """
    fit = smf.ols("y ~ x + z", data).fit()
    reordered_fit = smf.ols("y ~ z + x", data).fit()
    table = pool([fit, reordered_fit])
    # The pooled table has the same columns as this package's own coefficient table.
    assert list(table) == list(fit_small_model(data).summary_frame())
    assert_allclose(table[["coef", "std_err"]].T, [fit.params, fit.bse])
    for fits, pattern in (
        (fit, "two or more"),
        ([data, data], "fitted results"),
        ([fit, smf.ols("y ~ x", data).fit()], "parameter 'z'"),
    ):
        with pytest.raises(InputError, match=pattern):
            pool(fits)
