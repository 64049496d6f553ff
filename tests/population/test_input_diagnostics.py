"""Data and arguments that could silently bias the estimates: each is handled, or is reported.

`population(by)` estimates each group's distribution at each visit, including its dropouts: by
default the quantile of the fit, or else `mean`, `quantile` or `share` (a proportion). In its table,
"estimate" covers all subjects and "observed" the available cases. The estimate is doubly robust, or
with ``robust=False`` model-based: from the imputation model alone. A `shift` is added to the
imputed responses after dropout, or after `exit_time`, and `tipping_point(by, among)` tabulates the
contrast under shifts of the dropouts in `among`, where "trt" selects trt = 1. "lowest" ranks the
dead (`deaths`) or the dropouts (`after_exit`) below all responses. J2R and CIR shift dropouts
toward a reference group. `future` supplies the covariates at missed visits.

`fit_small_model` fits from one start, by default with no bootstrap. Subjects are in the column
"id", and times in "t". `smooth` builds results at supplied parameters, without a fit.
`simulate_trial` has two arms, "trt" = id % 2, at times 0 to 4 by default, and low responses predict
dropout. `simulate_trial_with_deaths` has 160 subjects, each with a row at all `MONTHS` (0, 2, 6,
12, 18). "y" is NaN where it is missing, "end" is the time of death ("died") or of censoring, which
is between months 11 and 22, and "exit" is the time of dropout. An unexpected warning fails a test.
"""

import io
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from lqhmm_sm import LQHMMResults
from lqhmm_sm._data import resampling
from lqhmm_sm.exceptions import BootstrapError, BootstrapWarning, DataWarning, InputError
from tests.marks import allow_few_replicates
from tests.panels import build_model, draw_random_params, fit_small_model
from tests.population.helpers import (
    ONE_NORMAL_STATE,
    THREE_NORMAL_STATES,
    add_baseline,
    allow_fit_warnings,
    expand_by_times,
    find_last_response_times,
    smooth_trial,
)
from tests.population.reference import simulate_trial
from tests.population.trials import MONTHS, simulate_trial_with_deaths

# The fixture's bootstrap runs on demand, so its warning can reach any test.
pytestmark = [allow_few_replicates, allow_fit_warnings]
FOLLOW_UP_OPTIONS = {"end_time": "end", "died": "died"}


@pytest.fixture(scope="module")
def data():
    """120 subjects at times 0 to 4, with dropout."""
    return simulate_trial(effect=0.8)


@pytest.fixture(scope="module")
def results(data):
    """A fit of `data` with three normal states, and 9 bootstrap resamples."""
    return fit_small_model(data, "y ~ trt * t", nboot=9, **THREE_NORMAL_STATES)


def smooth_random_params(data, formula="y ~ 1", **options):
    """Return results at random parameters, for tests that need no fit."""
    model = build_model(data, formula, **options)
    return model.smooth(draw_random_params(model), 0.5)


@pytest.mark.parametrize("missing_column", ["y", "x"])
def test_subjects_without_a_usable_row_remain_in_the_population(missing_column):
    """Ten subjects lack every response, or every covariate value. `subset` excludes one.

    The other nine must count in "n". A missing covariate is imputed, with one warning for the
    three subjects who have no response either.
    """
    data = simulate_trial_with_deaths().query("t > 0").eval("x = base")
    data[missing_column] = data[missing_column].mask(data["id"] < 10)
    is_included = data["id"] != 5
    categorical_data = data.assign(t=pd.Categorical(data["t"], ordered=True))
    results = smooth_random_params(categorical_data, "y ~ x", subset=is_included)
    if missing_column == "x":
        with pytest.warns(DataWarning, match="'x' is missing for 3") as caught:
            table = results.population("trt").table
        assert len(caught) == 1
    else:
        table = results.population("trt").table
    responses = data[is_included].groupby(["trt", "t"])["y"]
    assert_allclose(table["n"], responses.size())
    assert_allclose(table["n_observed"], responses.count())


def test_subject_without_responses_is_imputed_from_its_covariates(data):
    """Twelve added subjects have x = 7 and no response, so their median is the fitted value."""
    unobserved = pd.DataFrame({"id": range(900, 912), "t": 0, "x": 7.0, "trt": 2})
    data = pd.concat([data.eval("x = id / 50"), unobserved], ignore_index=True)
    results = fit_small_model(data, "y ~ x", **ONE_NORMAL_STATE)
    is_unobserved = {subject_id: subject_id >= 900 for subject_id in range(912)}
    actual = results.population(is_unobserved, robust=False).table.loc[True, "estimate"]
    # The error density's "location" has these two coefficients, in this order.
    slope, intercept = results.params.filter(like="location")
    expected = intercept + 7 * slope
    assert_allclose(actual, expected, atol=1e-4)


@pytest.mark.parametrize("units", ["subjects", "clusters"])
def test_group_with_few_sampling_units_warns(data, units):
    """Site 0 has one unit, which gives no interval, and site 1 has three.

    A unit is what the bootstrap resamples, and fewer than 10 cause the warning. `occupancy` and
    `calibration` are other tables by group, and must also omit the interval.
    """
    is_clustered = units == "clusters"
    data = data.assign(unit=data["id"] // 4 if is_clustered else data["id"])
    data["site"] = np.digitize(data["unit"], [1, 4])
    results = fit_small_model(data, "y ~ t", nboot=9, clusters="unit" if is_clustered else None)
    for build_table in (
        lambda: results.population("site").table,
        lambda: results.occupancy("site"),
    ):
        with pytest.warns(BootstrapWarning, match=f"10 {units}.*site = 1: 3 {units}"):
            table = build_table()
        assert table["lower"].isna().groupby("site").all().tolist() == [True, False, False]
    assert results.calibration("site")["lower"].isna().tolist() == [True, False, False]
    with pytest.warns(BootstrapWarning, match=f"10 {units}"):
        # Site 2 is the reference. The contrast of site 0, with one unit, has no p-value.
        assert results.population("site").contrast(2).loc[0, "pvalue"].isna().all()


@pytest.mark.parametrize(
    ("expression", "is_exact"),
    [("trt * t", True), ("trt * (10 + 10 * (t > 1))", True), ("trt * t * (1 + id % 4)", False)],
)
def test_precomputed_interaction_is_imputed_within_each_arm(data, expression, is_exact):
    """ "dose" is 0 in the control arm, and must stay 0 at its missed visits.

    It can be imputed exactly if it depends only on the arm and the time. Otherwise `population` and
    `impute` each warn once.
    """
    data = data.assign(dose=data.eval(expression, engine="python"))
    data = data.drop(data.query("t == 4 & trt == 1").index[0] - 2)  # One completer misses time 2.
    results = smooth_random_params(data, "y ~ t + dose")
    future = expand_by_times(data[["id", "trt"]].drop_duplicates(), range(5))
    future["dose"] = future.eval(expression, engine="python")
    with warnings.catch_warnings(record=True, action="always") as caught:
        table = results.population("trt").table
        (frame,) = results.impute(1, by="trt")
    warning_count = sum("not exact for 'dose'" in str(warning.message) for warning in caught)
    assert warning_count == (0 if is_exact else 2)
    assert not frame.query("trt == 0")["dose"].any()
    if is_exact:
        assert_allclose(frame["dose"], future["dose"])
        assert_frame_equal(table, results.population("trt", future=future).table)


def test_exit_time_in_smaller_units_warns(data, results):
    """Multiplying by 30, as from months to days, puts every exit after the last visit."""
    last_times = find_last_response_times(data)
    results.population(shift=-1, exit_time=last_times + 0.5)  # This one must not warn.
    with pytest.warns(DataWarning) as caught:
        results.population(shift=-1, exit_time=30 * last_times + 30)
    assert "exit_time precedes the last visit" in str(caught[0].message)


def test_rounding_error_does_not_break_ties_of_death_and_censoring():
    """End times are rounded up to multiples of 3, so that deaths and censorings tie.

    A subject censored at a death's time is at risk for it, even if its time is 1e-13 earlier.
    """
    data = simulate_trial_with_deaths().dropna()
    tied_end_times = np.ceil(data["end"] / 3) * 3
    tables = []
    for rounding_error in (0, 1e-13):
        perturbed = data.assign(end=tied_end_times - rounding_error * ~data["died"])
        results = smooth_random_params(perturbed, visits=MONTHS, **FOLLOW_UP_OPTIONS)
        tables.append(results.population(deaths="lowest").table)
    assert_frame_equal(*tables)


@pytest.mark.parametrize("has_follow_up", [False, True])
def test_late_first_responses_with_deaths_warn_to_pass_entry_time(has_follow_up):
    """A third of the subjects lack their first row, which suggests that they entered late.

    Counting them as alive from the start would overstate survival.
    """
    data = simulate_trial_with_deaths().dropna().query("t > 0 or id % 3 > 0")
    if has_follow_up:
        results = smooth_random_params(data, visits=MONTHS, **FOLLOW_UP_OPTIONS)
        options = {"deaths": "lowest"}
    else:
        results = smooth_random_params(data, visits=MONTHS)
        # Without follow-up in the model, a death can be expressed as a ranked exit.
        options = {"after_exit": np.where(data["died"], "lowest", "keep"), "exit_time": "end"}
    with pytest.warns(DataWarning, match="entry_time="):
        results.population(**options)


def test_sensitivity_argument_that_affects_no_subject_warns(data, results):
    """A shift applies only after dropout, so one for the completers changes nothing."""
    is_completer = find_last_response_times(data) == 4
    with pytest.warns(DataWarning, match="among affects no subject"):
        tipping_point = results.tipping_point("trt", is_completer, shifts=[-3, 3])
    # The summary must not report a shift that changes the conclusion.
    assert "changes whether" not in str(tipping_point)
    with pytest.warns(DataWarning, match="shift affects no subject"):
        # The integer column never equals the string "1", so every shift is 0.
        results.population("trt", shift=lambda rows: rows["missed"] * (rows["trt"] == "1"))
    with pytest.warns(DataWarning, match="shift affects no subject"):
        results.population(shift=2.0 * is_completer)
    with pytest.warns(DataWarning, match="trt = 0.*strategy affects no subject"):
        # Only the reference group has J2R, and it cannot move toward itself.
        results.population("trt", strategy=np.where(data["trt"] == 0, "J2R", "MAR"), reference=0)


@pytest.mark.parametrize("strategy", ["J2R", "CIR", dict.fromkeys(range(120), "J2R")])
def test_strategy_requires_reference(results, strategy):
    """The error must list the groups, also for a strategy that is supplied by subject id."""
    for method in (results.population, results.impute, partial(results.tipping_point, among="trt")):
        with pytest.raises(InputError, match="reference=.*0, 1"):
            method(by="trt", strategy=strategy)


def test_raw_scale_values_with_a_log_response_warn(data):
    """A threshold or shift must be on the log scale, where the responses are near log(20) = 3."""
    data = data.assign(raw=20 * np.exp(data["y"] / 4))
    data["log_raw"] = np.log(data["raw"])
    for response in ("np.log(raw)", "log_raw"):
        results = smooth_random_params(data, f"{response} ~ 1", density="normal")
        results.population(shift=-0.2).share(above=np.log(20))  # This one must not warn.
        with pytest.warns(DataWarning, match="above=20.*scale"):
            # The summary must repeat the warning.
            assert "above=20" in str(results.population().share(above=20))
    with pytest.warns(DataWarning, match="shift .* 5"):
        smooth_random_params(data, "np.log(raw) ~ 1").population(shift=-5)


@pytest.fixture(scope="module")
def decimal_data(data):
    """Positive responses with one decimal, and their baselines."""
    return add_baseline(data.assign(y=data["y"].round(1) + 20))


def test_decimal_change_equal_to_the_threshold_is_not_below_it(decimal_data):
    """A change of -0.3 can be slightly less in floating point, so the oracle counts in tenths."""
    data = decimal_data
    changes_in_tenths = (10 * (data["y"] - data["base"])).round()
    population = smooth_random_params(data, density="normal").population(change_from="base")
    expected = (changes_in_tenths < -3).groupby(data["t"]).mean()
    assert_allclose(population.share(below=-0.3).table["observed"], expected)


@pytest.mark.parametrize("response", ["np.log(y)", "I(y - base)"])
def test_change_from_on_another_scale_than_the_response_warns(decimal_data, response):
    """The raw baseline, near 20, is outside the range of a logarithm or of a change."""
    results = smooth_random_params(decimal_data.query("t > 0"), f"{response} ~ 1")
    with pytest.warns(DataWarning, match="change_from.*scale"):
        results.population(change_from="base")


def test_options_that_discard_deaths_or_responses_warn():
    """Omitting month 0 loses the subjects who died before month 2, or all 160 first responses."""
    data = simulate_trial_with_deaths().dropna()
    with pytest.warns(DataWarning, match="no row of .* died"):
        smooth_random_params(data, subset=data["t"] > 0, visits=MONTHS[1:], **FOLLOW_UP_OPTIONS)
    with pytest.warns(DataWarning, match="160 responses .*at 0.*planned visit"):
        smooth_random_params(data, duplicates="nearest", visits=MONTHS[1:], **FOLLOW_UP_OPTIONS)
    # A subset of whole subjects must not warn.
    smooth_random_params(data, subset=data["sex"] == 0, visits=MONTHS, **FOLLOW_UP_OPTIONS)


def test_values_keyed_by_subject_id_equal_values_by_row(data, results):
    """A Series or a dict by subject id is aligned by id, in any order."""
    shifts = data.groupby("id")["trt"].first() * 2.0
    expected = results.population(shift=data["trt"] * 2.0).table
    for keyed_shifts in (shifts, shifts[::-1], shifts.to_dict()):
        assert_frame_equal(results.population(shift=keyed_shifts).table, expected)
    is_treated = shifts > 0
    actual = results.tipping_point(is_treated, is_treated.to_dict(), shifts=[1]).table
    assert_allclose(actual, results.tipping_point("trt", "trt", shifts=[1]).table)


def test_repeated_by_column_raises_input_error(results):
    with pytest.raises(InputError, match="'trt'"):
        results.population(["trt", "trt"])


def test_scaling_the_weights_of_one_group_changes_no_estimate(data, results):
    """Each group is estimated by itself, so only the relative weights within it may matter."""
    columns = ["estimate", "observed"]
    expected = results.population("trt").table[columns]
    for arm in (0, 1):
        weights = np.where(data["trt"] == arm, 1e-15, 1)
        weighted = smooth_trial(data, results.params, weights=weights)
        assert_allclose(weighted.population("trt").table[columns], expected, atol=1e-6)


def test_plot_extends_an_infinite_limit_to_the_edge_of_the_axes(data):
    """The quantile is just above the dropouts, so some replicates are -inf.

    Dropouts rank lowest, so the quantile is -inf in a resample with a few more of them.
    """
    dropout_proportion = 1 - (data["t"] == 4).sum() / data["id"].nunique()
    results = fit_small_model(data, "y ~ t", q=dropout_proportion + 0.02, nboot=19)
    population = results.population(after_exit="lowest")
    assert np.isfinite(population.table["estimate"].iloc[-1])
    assert population.table["lower"].iloc[-1] == -np.inf
    (axes,) = population.plot().axes
    paths = [path for collection in axes.collections for path in collection.get_paths()]
    times, limits = np.vstack([path.vertices for path in paths]).T
    # The vertices are those of the interval's band, which must reach the bottom of the axes.
    assert limits[times == 4].min() <= axes.get_ylim()[0]


def test_plots_of_unequally_spaced_visits_are_continuous_and_in_time_units(data):
    """The dotted line, of the available cases, must have one point for each planned week."""
    weeks = [0, 4, 8, 16, 24]
    data = data.assign(t=np.take(weeks, data["t"]))
    results = smooth_random_params(data, visits=weeks)
    dropout_lines = results.model.plot_dropout().axes[0].lines
    last_time = max(time for line in dropout_lines for time in line.get_xdata())
    # The lines must end near week 24, and not at the number of the last visit.
    assert last_time == pytest.approx(24, abs=2)
    lines = results.population().plot().axes[0].lines
    available_case_line = next(line for line in lines if line.get_linestyle() == ":")
    assert_allclose(available_case_line.get_xydata(), data.groupby("t")["y"].median().reset_index())


def test_loaded_replicates_reject_different_resamples(results, monkeypatch):
    """The patch simulates a numpy release that draws other numbers from the saved seed.

    The saved replicates still give the parameters' intervals. `population` must draw the resamples
    again, and detect that they differ.
    """
    buffer = io.BytesIO()
    results.save(buffer)
    derive_seed_sequence = resampling.derive_seed_sequence
    monkeypatch.setattr(
        resampling,
        "derive_seed_sequence",
        lambda seed, *keys: derive_seed_sequence(seed + 1, *keys),
    )
    loaded = LQHMMResults.load(io.BytesIO(buffer.getvalue()))
    assert_frame_equal(loaded.conf_int(), results.conf_int())
    with pytest.raises(BootstrapError, match="different resamples"):
        _ = loaded.population().table
