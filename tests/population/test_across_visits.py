"""Averages over visits, quantile ranges, joint tests, margins and simultaneous intervals."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.multivariate import test_mvmean_2indep as run_hotelling_test

from lqhmm_sm.exceptions import BootstrapError, InputError
from tests.panels import fit_small_model
from tests.text import normalize_text

from .helpers import add_baseline, apply_dropout
from .trials import fit_with_follow_up, simulate_trial_with_deaths

SUBJECT_COUNT = 120
ARMS = np.arange(SUBJECT_COUNT) % 2
_RNG = np.random.default_rng(0)
#: (subject_count, visit_count), with an effect that grows from 0.
RESPONSES = 10 + _RNG.normal(size=(SUBJECT_COUNT, 1)) + _RNG.normal(size=(SUBJECT_COUNT, 4))
RESPONSES += np.outer(ARMS, [0, 0.2, 0.4, 0.6])


def fit_trial(responses=RESPONSES, retention=1.0, nboot=1999):
    """Fit one normal state to `responses`, after deleting some completely at random."""
    is_retained = np.random.default_rng(1).random(responses[:, 1:].shape) < retention
    data = add_baseline(apply_dropout(responses, is_retained))
    data = data.assign(trt=data["id"] % 2, sex=data["id"] // 2 % 2)
    return fit_small_model(data, "y ~ trt", nboot=nboot, states=1, density="normal")


@pytest.fixture(scope="module")
def population():
    """The population of the complete trial."""
    return fit_trial().population("trt")


def compute_by_arm(function):
    return np.array([function(RESPONSES[arm == ARMS]) for arm in (0, 1)])


def get_replicate_contrasts(statistic):
    replicates = statistic.bootstrap_estimates
    return (replicates[1] - replicates[0]).to_numpy()


def test_averages_and_ranges_equal_those_by_hand(population):
    medians = compute_by_arm(lambda y: np.median(y, axis=0))
    ranges = compute_by_arm(lambda y: np.quantile(y, 0.9, axis=0) - np.quantile(y, 0.1, axis=0))
    rates = compute_by_arm(lambda y: (y > 10).mean(axis=0))
    spread = population.subtract_quantiles(0.9, 0.1)
    for statistic, expected in (
        (population.average_visits(), medians.mean(axis=1)),
        (population.average_visits([3, 1, 0], [3, 1, 0]), medians @ [0, 0.25, 0, 0.75]),
        (population.since(0).average_visits([2, 3]), medians @ [-1, 0, 0.5, 0.5]),
        (population.average_visits([2, 3]).since(0), medians @ [-1, 0, 0.5, 0.5]),
        (population.average_visits().share(above=10), rates.mean(axis=1)),
        (spread, ranges),
        (spread.average_visits(), ranges.mean(axis=1)),
    ):
        assert_allclose(statistic.table["estimate"], expected.ravel())
        assert_allclose(statistic.table["observed"], expected.ravel())
        assert_allclose(statistic.contrast()["estimate"], expected[1] - expected[0])
    ratios = spread.contrast(scale="ratio")["estimate"]
    assert_allclose(ratios, ranges[1] / ranges[0])
    expected = get_replicate_contrasts(population).mean(axis=1).std(ddof=1)
    assert population.average_visits().contrast()["std_err"].item() == pytest.approx(expected)


def test_joint_test_of_means_agrees_with_hotelling(population):
    for visits in ([0, 1, 2, 3], [1, 3]):
        expected = run_hotelling_test(*(RESPONSES[arm == ARMS][:, visits] for arm in (0, 1)))
        actual = population.mean().test_contrasts(visits)
        assert actual.df_num == len(visits)
        assert actual.df_denom == pytest.approx(expected.df[1], rel=0.07)
        # The bootstrap variance has a Monte Carlo error of 3%.
        assert actual.statistic == pytest.approx(expected.statistic, rel=0.08)


def test_joint_test_omits_contrasts_that_are_null_by_construction():
    results = fit_trial(retention=0.9, nboot=199)
    for statistic in (
        results.population("trt", change_from="base"),
        results.population("trt", change_from="base").share(above=0),
        results.population("trt", adjust="base").mean(),
        results.population("trt").mean().since(0),
    ):
        assert statistic.test_contrasts().df_num == 3
        assert statistic.test_contrasts().pvalue == statistic.test_contrasts([1, 2, 3]).pvalue
        with pytest.raises(InputError, match="by construction"):
            statistic.test_contrasts([0])
    subgroups = results.population(["trt", "sex"]).quantile([0.25, 0.5])
    assert subgroups.test_contrasts([2, 3], scale="ratio").df_num == 8


def test_singular_covariance_lowers_the_degrees_of_freedom_or_raises():
    repeated = fit_trial(RESPONSES[:, [0, 1, 1]] + [0, 0, 1]).population("trt").mean()
    assert repeated.test_contrasts().df_num == 2
    expected = repeated.test_contrasts([0, 1]).statistic
    assert repeated.test_contrasts().statistic == pytest.approx(expected)
    # Nine in ten responses equal the arm, so the contrast of medians is always 1.
    tied = np.where(np.arange(SUBJECT_COUNT)[:, None] % 20 < 18, ARMS[:, None], RESPONSES)
    with warnings.catch_warnings(action="ignore"):
        population = fit_trial(tied, nboot=99).population("trt")
    with pytest.raises(BootstrapError, match="singular"):
        population.test_contrasts()


@pytest.mark.parametrize("scale", ["difference", "ratio"])
@pytest.mark.parametrize("alternative", ["two-sided", "larger", "smaller"])
@pytest.mark.parametrize("simultaneous", [False, True])
def test_each_limit_is_the_value_whose_pvalue_is_alpha(
    population, scale, alternative, simultaneous
):
    """The last statistic has few events, and so has score intervals."""
    options = {"scale": scale, "alternative": alternative, "simultaneous": simultaneous}
    for statistic in (population.mean(), population, population.share(above=12.3)):
        row = statistic.contrast(**options).iloc[-1]
        for limit, sign in ((row["lower"], -1), (row["upper"], 1)):
            if alternative == ("larger" if sign > 0 else "smaller"):
                assert limit == (0 if sign < 0 and scale == "ratio" else sign * np.inf)
            elif np.isfinite(limit) and (limit > 0 or scale != "ratio"):
                inside, outside = (
                    statistic.contrast(value=limit + sign * offset, **options)["pvalue"].iloc[-1]
                    for offset in (-1e-6, 1e-6)
                )
                assert outside < 0.05 <= inside


def test_margin_agrees_with_the_t_test(population):
    treated, control = (RESPONSES[arm == ARMS, 3] for arm in (1, 0))
    for alternative, name in (("larger", "greater"), ("smaller", "less")):
        expected = stats.ttest_ind(treated - 0.3, control, alternative=name).pvalue
        actual = population.mean().contrast(value=0.3, alternative=alternative)["pvalue"].iloc[-1]
        assert actual == pytest.approx(expected, abs=0.03)


def test_simultaneous_intervals_have_the_normal_critical_value(population):
    """Under the replicates' correlation, all four normal z scores lie within it 95% of the time."""
    means = population.mean()
    table = means.contrast(simultaneous=True)
    critical_values = (table["upper"] - table["lower"]) / (2 * table["std_err"])
    assert_allclose(critical_values, critical_values.mean(), rtol=0.05)
    normal = stats.multivariate_normal(cov=np.corrcoef(get_replicate_contrasts(means).T), seed=0)
    assert normal.cdf(critical_values, lower_limit=-critical_values) == pytest.approx(
        0.95, abs=0.01
    )
    assert (table["pvalue"] > means.contrast()["pvalue"]).all()
    band = means.plot_contrast(simultaneous=True).axes[0].collections[0].get_paths()[0].vertices
    assert band[:, 1].max() == pytest.approx(table["upper"].max())


def test_simultaneous_pvalues_of_skewed_quantiles_are_within_bonferroni():
    statistic = fit_trial(np.exp(RESPONSES - 10).round()).population("trt").quantile([0.5, 0.95])
    pointwise = statistic.contrast()["pvalue"]
    adjusted = statistic.contrast(simultaneous=True)["pvalue"]
    assert (adjusted >= pointwise).all()
    assert (adjusted <= len(pointwise) * pointwise).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_joint_test_counts_a_cluster_once_for_all_groups():
    data = add_baseline(apply_dropout(RESPONSES, np.ones((SUBJECT_COUNT, 3), bool)))
    data = data.assign(trt=data["id"] % 2, sex=data["id"] // 2 % 2, site=data["id"] // 15)
    results = fit_small_model(data, "y ~ trt", nboot=199, states=1, clusters="site")
    assert results.population("trt").mean().test_contrasts().df_denom < 8 - 4
    subgroups = results.population(["trt", "sex"]).mean()
    with pytest.raises(BootstrapError, match="8 contrasts"):
        subgroups.test_contrasts()
    assert "no joint test" in normalize_text(subgroups)


def test_changes_omit_or_report_their_baseline_visit(population):
    changes = population.mean().since(0)
    assert changes.contrast(value=1)["pvalue"].isna().tolist() == [True, False, False, False]
    with pytest.warns(UserWarning, match="includes visit 0"):
        changes.average_visits()
    with pytest.raises(InputError, match=r"at visit 1.*change of sign"):
        changes.test_contrasts(scale="ratio")
    rising = fit_trial(RESPONSES + 5 * np.arange(4), nboot=199).population("trt").mean().since(0)
    assert rising.test_contrasts(scale="ratio").df_num == 3


def test_weights_require_ordered_visits(population):
    with pytest.raises(InputError, match="ordered"):
        population.average_visits({1, 3}, [1, 2])


def test_summary_and_tipping_point_take_the_new_statistics():
    results = fit_trial(retention=0.85, nboot=99)
    population = results.population("trt", strategy="J2R", reference=0)
    for select in (
        lambda population: population.mean().average_visits([2, 3]),
        lambda population: population.subtract_quantiles(0.75, 0.25),
    ):
        options = {"strategy": "J2R", "reference": 0, "statistic": select, "shifts": [0, -1]}
        table = results.tipping_point("trt", "trt", **options).table
        shifted = results.population(
            "trt", strategy="J2R", reference=0, shift=dict(enumerate(-ARMS))
        )
        assert_allclose(table.loc[0], select(population).contrast().iloc[-1])
        assert_allclose(table.loc[-1], select(shifted).contrast().iloc[-1], atol=1e-9)
        assert select(population).plot().axes[0].has_data()
        assert select(population).plot_contrast().axes[0].has_data()
    summary = population.summary(value=-1, alternative="larger", simultaneous=True)
    assert "above -1, with simultaneous (max-t) one-sided 95%" in normalize_text(summary)
    assert f"{population.test_contrasts().pvalue:.3f}" == population.summary().tables[3][1][3].data
    average = normalize_text(population.average_visits([1, 3], [1, 3]))
    assert "averaged over visits 1, 3 with weights 0.25, 0.75" in average
    assert "*" not in average
    assert not population.summary().extra_txt


@pytest.mark.parametrize("shift", [-2, lambda visits: -1.0 * visits["missed"] * visits["trt"]])
def test_overall_row_keeps_every_option(shift):
    results = fit_trial(retention=0.8, nboot=59)
    options = {"shift": shift, "adjust": "base", "change_from": "base", "reference": 1}
    subgroups = results.population(["trt", "sex"], **options)
    # A pickle lacks the column "base".
    with pytest.warns(UserWarning, match="no overall row.*'base'"):
        pickle.loads(pickle.dumps(subgroups)).plot_contrast(3)
    (ax,) = subgroups.mean().average_visits([2, 3]).plot_contrast().axes
    expected = results.population("trt", **options).mean().average_visits([2, 3]).contrast()
    assert_allclose(ax.lines[1].get_xdata(), expected["estimate"])


def test_average_of_one_visit_equals_that_visit():
    population = fit_trial(RESPONSES[:, :1], nboot=199).population("trt").mean()
    assert_allclose(population.average_visits().contrast(), population.contrast())
    assert population.test_contrasts().df_num == 1


def test_quantile_among_the_dead_is_infinite_or_an_error():
    results = fit_with_follow_up(simulate_trial_with_deaths(), nboot=199)
    lowest = results.population("trt", deaths="lowest").quantile(0.05)
    with pytest.warns(UserWarning, match="undefined.*among the dead"):
        table = lowest.contrast(simultaneous=True)
    assert np.isnan(table["estimate"].iloc[-1])
    assert 0 < table["pvalue"].iloc[0] <= 1
    assert (lowest.average_visits().table["estimate"] == -np.inf).all()
    assert (lowest.subtract_quantiles(0.9, 0.05).table["estimate"].iloc[-1]) == np.inf
    assert "among the dead" in normalize_text(lowest)
    with pytest.raises(InputError, match="ranked subjects"):
        lowest.test_contrasts()


def test_invalid_arguments_are_named(population):
    average = population.average_visits()
    for call, pattern in (
        (lambda: population.average_visits([1, 9]), "visits.*0, 1, 2, 3; got 9"),
        (lambda: population.average_visits([1, 1.0]), "repeats"),
        (lambda: population.average_visits([]), "empty"),
        (lambda: population.average_visits(weights=[1, 2]), "weights.*4 visits"),
        (lambda: population.average_visits([0, 1], [1, -1]), "nonnegative"),
        (lambda: population.average_visits(weights={0: 1}), "weights must be a list"),
        (lambda: population.average_visits([0, 1], pd.Series([1, 2], [1, 0])), "weights must be"),
        (lambda: population.test_contrasts([9]), "got 9"),
        (lambda: population.subtract_quantiles(0.1, 0.9), "upper must exceed"),
        (lambda: population.subtract_quantiles(90, 10), "upper"),
        (lambda: population.contrast(alternative="greater"), "alternative"),
        (lambda: population.contrast(scale="ratio", value=0), "positive"),
        (lambda: average.summary(visit=1), "average"),
        (lambda: average.regression("trt"), "average_visits"),
    ):
        with pytest.raises(InputError, match=pattern):
            call()
    with pytest.raises(BootstrapError, match="no bootstrap"):
        fit_trial(nboot=0).population("trt").test_contrasts()
