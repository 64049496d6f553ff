"""Deaths, censoring and late entry, against statsmodels' Kaplan-Meier estimate and counts.

`population(by)` estimates each group's distribution at each visit, including its dropouts: by
default the quantile of the fit, or else `mean`, `quantile` or `share` (a proportion). In its table,
"estimate" covers all subjects and "observed" the available cases. The estimate is doubly robust, or
with ``robust=False`` model-based: from the imputation model alone. `deaths` ranks the dead below
("lowest") or above ("highest") all responses, omits them ("exclude"), or imputes them as if alive
("fill"). "share_dead" is their proportion. `since(visit)` subtracts that visit's statistic from
all. A `shift` is added to the dropouts' imputed responses, and `tipping_point` tabulates the
contrast under several.

`simulate_trial_with_deaths` has 160 subjects, each with a row at all `MONTHS` (0, 2, 6, 12, 18).
"y" is NaN where it is missing, "end" is the time of death ("died") or of censoring, which is
between months 11 and 22, and "exit" is the time of dropout. `fit_with_follow_up` fits a normal
model with those visits, which are labeled by month. `estimate_dead_proportion` is one minus the
Kaplan-Meier estimate. `smooth` builds results at supplied parameters, without a fit.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from lqhmm_sm.exceptions import DataWarning, InputError
from tests.marks import allow_few_replicates
from tests.panels import build_model, draw_random_params, fit_small_model
from tests.population.helpers import (
    ONE_NORMAL_STATE,
    allow_fit_warnings,
    expand_by_times,
    find_last_response_times,
    save_and_load,
)
from tests.population.trials import (
    MONTHS,
    estimate_dead_proportion,
    fit_with_follow_up,
    simulate_trial_with_deaths,
)
from tests.text import normalize_text

# The fixture's bootstrap runs on demand, so its warning can reach any test.
pytestmark = [allow_few_replicates, allow_fit_warnings]
AGES = range(60, 68)


@pytest.fixture(scope="module")
def data():
    """The simulated trial, with a row for each subject and planned visit."""
    return simulate_trial_with_deaths()


@pytest.fixture(scope="module")
def results(data):
    """The fit of `data`, with 19 bootstrap resamples."""
    return fit_with_follow_up(data, nboot=19)


def test_dropout_table_counts_each_subject_once_per_visit(data, results):
    """The status "left" means dropped out, and "missed" means absent but observed later."""
    has_ended = data["end"] <= data["t"]
    has_dropped_out = data["t"] > find_last_response_times(data)
    status = np.select(
        [has_ended & data["died"], has_ended, has_dropped_out, data["y"].isna()],
        ["dead", "censored", "left", "missed"],
        "observed",
    )
    expected = pd.crosstab(data["t"], status)
    table = results.model.dropout_table()
    assert table.index.tolist() == MONTHS
    assert (table[expected.columns] == expected.to_numpy()).all(axis=None)

    # Both summaries print the visit and its five status counts, which are the selected columns.
    # Month 12 is row 3 of the table, and row 4 after the printed header.
    month_12_cells = ["12", *map(str, table.iloc[3, [1, 3, 4, 5, 6]])]
    for summary in (results.summary(), results.population(deaths="fill").summary()):
        (printed,) = (table for table in summary.tables if table.title == "Subjects at each visit")
        assert [cell.data for cell in printed[4]][-6:] == month_12_cells


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("baseline_role", ["response", "covariate"])
def test_dead_proportion_agrees_with_kaplan_meier(data, baseline_role, weights):
    """They are equal until a subject is censored, which here is independent of the responses."""
    data = data.assign(w=1 + data["id"] % 5)
    subjects = data.drop_duplicates("id")
    is_covariate = baseline_role == "covariate"
    visits = MONTHS[1:] if is_covariate else MONTHS
    formula = "y ~ trt * C(t) + base" if is_covariate else "y ~ trt * C(t)"
    rows = data[data["t"].isin(visits)]
    results = fit_with_follow_up(rows, formula, visits=visits, weights=weights)
    # `n_groups` counts the subjects in the fit. The others must still count in the population.
    assert (results.n_groups < len(subjects)) == is_covariate  # Some have only a baseline.
    lowest = results.population("trt", deaths="lowest")
    highest = results.population("trt", deaths="highest")
    for arm, arm_subjects in subjects.groupby("trt"):
        frequencies = arm_subjects.get(weights)
        expected = estimate_dead_proportion(arm_subjects, visits, freq_weights=frequencies)
        actual = lowest.table.loc[arm, "share_dead"]
        # Only the ranked dead lie beyond these thresholds.
        for proportion in (lowest.share(below=-1e6), highest.share(above=1e6)):
            assert_allclose(proportion.table.loc[arm, "estimate"], actual, atol=1e-7)
        # The last two visits follow the first censoring, for which the package applies a
        # correction.
        assert_allclose(actual[:-2], expected[:-2], atol=1e-12)
        assert_allclose(actual, expected, atol=0.01)
        # "n" includes the ranked dead, and no subject is censored by month 6.
        assert lowest.table.loc[(arm, 6), "n"] == len(arm_subjects)


def test_deaths_lowest_is_a_mixture_of_the_dead_and_the_survivors(results):
    """With a proportion alive of S, P(y > c) is S times the survivors' probability.

    The median therefore solves S * (1 - q) = 0.5 in the survivors' level q. It agrees only
    approximately, since sample quantiles interpolate.
    """
    ranked = results.population("trt", deaths="lowest")
    survivors = results.population("trt", deaths="exclude")
    survival = 1 - ranked.table["share_dead"]
    assert_allclose(
        ranked.share(above=0.2).table["estimate"],
        survival * survivors.share(above=0.2).table["estimate"],
    )
    # A cell is a pair of arm and visit. Visit 0 has no deaths.
    for cell, probability in survival.drop(0, level="visit").items():
        survivor_q = 1 - 0.5 / probability  # at the median of all subjects
        expected = survivors.quantile(survivor_q).table.loc[cell, "estimate"]
        assert ranked.table.loc[cell, "estimate"] == pytest.approx(expected, abs=0.05)


def test_deaths_fill_equals_a_model_without_deaths(data, results):
    """The dead and the censored are imputed like dropouts, so end times have no effect."""
    model = build_model(data, "y ~ trt * C(t)", visits=MONTHS, density="normal")
    expected = model.smooth(results.params, 0.5).population("trt").table
    actual = results.population("trt", deaths="fill").table
    assert_allclose(actual["estimate"], expected["estimate"])


def test_deaths_exclude_gives_the_sample_median_of_fully_observed_survivors(data):
    """The survivors' missing responses are set to their true means, so nothing is imputed."""
    responses = data["y"].fillna(data["latent_mean"] - data["t"] / 50)
    complete = data.assign(y=responses.where(data["t"] < data["end"]))
    actual = fit_with_follow_up(complete).population("trt", deaths="exclude").table["estimate"]
    expected = complete.groupby(["trt", "t"])["y"].median()
    assert_allclose(actual.loc[:, :6], expected.loc[:, :6])  # Censoring starts at month 11.


def test_shift_applies_only_to_surviving_dropouts(data, results):
    """A shift of 3 raises the survivors' mean by 3 times their proportion of dropouts.

    The tolerance allows for the censoring weights, which that proportion omits.
    """
    is_followed = data["t"] < data["end"]
    has_dropped_out = data["t"] > find_last_response_times(data)
    dropout_proportions = has_dropped_out[is_followed].groupby(data["t"]).mean()
    unshifted = results.population(deaths="exclude").mean().table["estimate"]
    shifted = results.population(deaths="exclude", shift=3).mean().table["estimate"]
    assert_allclose(shifted - unshifted, 3 * dropout_proportions, rtol=0.05)

    is_treated = data["trt"] == 1
    tipping_point = results.tipping_point(
        "trt", is_treated, visit=12, deaths="lowest", shifts=[-3, 0, 3]
    )
    # The median contrast must increase with the shift of the treated dropouts.
    assert (np.diff(tipping_point.table["estimate"]) > 0.01).all()
    expected = results.population("trt", deaths="lowest", shift=3 * is_treated).contrast()
    # The row of the shift 3 equals the contrast of trt = 1 at month 12.
    assert_allclose(tipping_point.table.loc[3], expected.loc[1, 12])
    assert "at visit 12" in str(tipping_point)


def test_tipping_point_of_a_change_shifts_dropouts_who_die_between_the_visits(data, results):
    """Such a dropout is absent at month 18, but its shift affects the mean at month 6."""

    def compute_mean_change(population):
        """Return the change in the mean from month 6."""
        return population.mean().since(6)

    is_treated = data["trt"] == 1
    tipping_point = results.tipping_point(
        "trt", is_treated, shifts=[3], statistic=compute_mean_change, deaths="exclude"
    )
    shifted = results.population("trt", shift=3 * is_treated, deaths="exclude")
    assert_allclose(tipping_point.table.loc[3], compute_mean_change(shifted).contrast().loc[1, 18])


def simulate_cohort(subject_count=300):
    """Simulate yearly visits at `AGES`. The group late = 1 differs only by entering later.

    Return the rows, and a frame of the subjects.
    """
    rng = np.random.default_rng(0)
    ids = np.arange(subject_count)
    late = ids % 2
    # The first 40 subjects enter at 60, so that both groups have subjects at risk from the start.
    entry_times = 60 + np.where(ids < 40, 0, rng.uniform(0, 1 + 4 * late, subject_count))
    death_times = entry_times + rng.exponential(12, subject_count)
    censoring_times = entry_times + rng.uniform(3, 12, subject_count)
    subjects = pd.DataFrame(
        {
            "id": ids,
            "late": late,
            "entry": entry_times,
            "died": death_times < censoring_times,
            "end": np.minimum(death_times, censoring_times),
        }
    )
    data = expand_by_times(subjects, AGES)
    is_followed = (data["entry"] <= data["t"]) & (data["t"] < data["end"])
    return data.assign(y=np.where(is_followed, rng.normal(size=len(data)), np.nan)), subjects


def fit_cohort(data, **options):
    """Fit a single normal distribution, with the entry, end and death of each subject."""
    follow_up = {"entry_time": "entry", "end_time": "end", "died": "died"}
    return fit_small_model(data, "y ~ 1", **ONE_NORMAL_STATE | follow_up | options)


@pytest.mark.parametrize("time_options", [{}, {"visits": AGES}, {"origin": 60}])
def test_late_entry_agrees_with_left_truncated_kaplan_meier(time_options):
    """`time_options` infer the visits, list them, or fix the time of the first (`origin`)."""
    data, subjects = simulate_cohort()
    results = fit_cohort(data, **time_options)
    population = results.population("late", deaths="lowest")
    positive_proportions = population.share(above=0).table["estimate"]
    for late, group in subjects.groupby("late"):
        dead_proportions = estimate_dead_proportion(group, AGES, entry=group["entry"])
        assert_allclose(population.table.loc[late, "share_dead"], dead_proportions, atol=0.003)
        observed = data[data["late"] == late].dropna()
        # P(y > 0) is the proportion alive, times that probability among the survivors.
        expected = (1 - dead_proportions) * (observed["y"] > 0).groupby(observed["t"]).mean()
        assert_allclose(positive_proportions[late], expected, atol=0.04)
    # The table of statuses must count the late subjects. `impute` and `adjust`, below, require
    # every subject from the first visit on.
    not_entered_counts = [(subjects["entry"] > age).sum() for age in AGES]
    assert results.model.dropout_table()["not_entered"].tolist() == not_entered_counts
    # With one latent state, its proportion must be 1 despite late entry and deaths.
    assert_allclose(results.occupancy()["estimate"], 1)
    with pytest.raises(InputError, match="entered later"):
        results.impute(deaths="fill")
    with pytest.raises(InputError, match="entered later"):
        results.population(deaths="fill", adjust="late")


def test_estimate_is_nan_after_an_interval_with_an_empty_risk_set():
    """No subject of late = 1 is at risk until age 62, so survival is unknown at its 8 visits."""
    data, _ = simulate_cohort()
    results = fit_cohort(data[(data["late"] == 0) | (data["entry"] > 62)])
    with pytest.warns(DataWarning, match="late = 1 at visit .* NaN"):
        table = results.population("late", deaths="lowest").table
    assert table["estimate"].isna().tolist() == [False] * 8 + [True] * 8


@pytest.mark.parametrize(
    ("deaths", "dead_value"),
    [("lowest", -np.inf), ("highest", np.inf), ("exclude", np.nan), ("fill", None)],
)
def test_imputed_deaths_agree_with_the_recorded_follow_up(data, results, deaths, dead_value):
    """`dead_value` is the response of a dead subject in the imputed frames.

    A censored subject's death is drawn at random. It must follow the end of follow-up and be
    permanent, and on average the proportion dead must match Kaplan-Meier's. The left join gives NaN
    where a frame has no row.
    """
    imputation_count = 60
    frames = results.impute(imputation_count, by="trt", deaths=deaths)
    stacked = pd.concat(frames, keys=range(imputation_count), names=["imputation"])
    # Imputed rows must have their planned times.
    assert (stacked["visit"] == stacked["t"]).all()
    rows = data.merge(pd.DataFrame({"imputation": range(imputation_count)}), how="cross").merge(
        stacked.reset_index("imputation"),
        how="left",
        on=["imputation", "id", "t", "trt"],
        suffixes=["", "_imputed"],
    )
    is_dead = ~np.isfinite(rows["response"])
    assert not is_dead[rows["t"] < rows["end"]].any()
    assert_allclose(rows.dropna(subset="y")["response"], rows["y"].dropna())
    if deaths == "fill":
        assert not is_dead.any()
        return
    assert is_dead[rows["died"] & (rows["t"] >= rows["end"])].all()
    was_dead = is_dead.groupby([rows["imputation"], rows["id"]]).cummax()
    assert (is_dead == was_dead).all()
    assert_allclose(rows["response"][is_dead], dead_value)
    for arm, subjects in data.drop_duplicates("id").groupby("trt"):
        dead_proportions = is_dead[rows["trt"] == arm].groupby(rows["t"]).mean()
        assert_allclose(dead_proportions, estimate_dead_proportion(subjects, MONTHS), atol=0.012)


MONTH_CONVERTERS = {
    "dates": lambda months: pd.Timestamp("2021-03-01") + pd.to_timedelta(30 * months, "D"),
    "durations": lambda months: pd.to_timedelta(30 * months, "D"),
    "labels": lambda months: months.map("Month {:.0f}".format, na_action="ignore"),
    "keyed by id": lambda months: months,
}


@pytest.mark.parametrize("time_type", MONTH_CONVERTERS)
def test_follow_up_accepts_dates_durations_labels_and_mappings(data, time_type):
    """Each type of time must give the results of numeric months, also after saving and loading.

    End times are rounded up to whole months, so that every type represents them exactly. The
    formula uses the numeric copy "month". The mappings by id are reversed, to check their
    alignment.
    """
    data = data.assign(month=data["t"], end=np.ceil(data["end"]))
    if time_type == "labels":  # A label can only name a planned visit.
        data["end"] = pd.cut(data["end"], MONTHS, labels=MONTHS[1:]).astype(float)
        data["died"] &= data["end"].notna()
        data["y"] = data["y"].mask(data["t"] >= data["end"])
    convert_months = MONTH_CONVERTERS[time_type]
    visits = convert_months(pd.Series(MONTHS)).tolist()
    options = {"visits": visits}
    if time_type == "keyed by id":
        subjects = data.groupby("id").first()[::-1]
        options |= {"end_time": subjects["end"], "died": subjects["died"].astype(int).to_dict()}
    converted_data = data.assign(t=convert_months(data["t"]), end=convert_months(data["end"]))
    converted = save_and_load(fit_with_follow_up(converted_data, "y ~ trt * C(month)", **options))
    numeric = fit_with_follow_up(data, "y ~ trt * C(month)")
    actual = converted.population("trt", deaths="lowest")
    expected = numeric.population("trt", deaths="lowest")
    assert actual.table.loc[0].index.tolist() == visits
    assert_allclose(actual.since(visits[1]).table, expected.since(2).table)
    assert_allclose(converted.model.dropout_table(), numeric.model.dropout_table())
    # Rendering must not raise for this type of time.
    actual.plot(counts=True).canvas.draw()


def test_save_keeps_follow_up_and_subjects_without_responses(data):
    """Without the baseline rows, a subject who dropped out or died early has no response."""
    data = data.query("t > 0")
    results = fit_with_follow_up(data, "y ~ base + trt * C(t)", nboot=5, visits=MONTHS[1:])
    loaded = save_and_load(results)
    options = {"by": "trt", "deaths": "lowest", "adjust": "base"}
    assert str(loaded.population(**options)) == str(results.population(**options))
    assert_frame_equal(loaded.impute(1, **options)[0], results.impute(1, **options)[0])
    assert str(loaded.summary()) == str(results.summary())
    gender = data["sex"]  # noqa: F841 - `adjust` reads it from this scope.
    actual = loaded.population("trt", deaths="fill", adjust="gender").table
    assert_frame_equal(actual, results.population("trt", deaths="fill", adjust="sex").table)


@pytest.mark.parametrize(
    ("columns", "pattern"),
    [
        ({"end": 1.0, "died": True}, "7 .*response after .*death"),
        ({"end": 1.0, "died": False}, "7 .*response after .*end"),
        ({"entry": 1.0}, "7 .*response before .*entry"),
        ({"entry": 50.0}, "7 .*end.* before .*entry"),
        ({"entry": np.nan}, "7 has no .*entry"),
        ({"end": np.nan, "died": True}, "7 died"),
        ({"died": 2}, "True or False.* 2"),
        ({"end": lambda rows: 30 + rows["t"]}, "varies within subject 7"),
        ({"t": lambda rows: rows["t"].replace(18, 40), "end": 50.0}, "7 at 40"),
    ],
)
def test_inconsistent_follow_up_error_names_the_subject(data, columns, pattern):
    """Subject 7 gets a response at every visit and an end at 20, and then the faulty `columns`."""
    data = data.assign(entry=0.0)
    invalid_rows = data[data["id"] == 7].assign(**{"y": 0.5, "end": 20.0} | columns)
    data = pd.concat([data[data["id"] != 7], invalid_rows])
    with pytest.raises(InputError, match=pattern):
        fit_with_follow_up(data, "y ~ 1", entry_time="entry")


def test_invalid_death_arguments_raise_input_error(data, results):
    """A model with `died` requires `deaths`, and `end_time` and `died` require each other."""
    # `tipping_point` takes the groups, and then the subjects to shift: those with trt = 1.
    for call in (results.population, results.impute, lambda: results.tipping_point("trt", "trt")):
        with pytest.raises(InputError, match="'lowest'.*'highest'.*'exclude'.*'fill'"):
            call()
    with pytest.raises(InputError, match="no mean"):
        results.population(deaths="lowest").mean()
    with pytest.raises(InputError, match="0, 2, 6, 12, 18.* 4"):
        results.tipping_point("trt", "trt", visit=4, deaths="lowest")
    with pytest.raises(InputError, match="(needs|requires) end_time"):
        build_model(data, "y ~ 1", died="died")
    with pytest.raises(InputError, match="(needs|requires) died"):
        build_model(data, "y ~ 1", end_time="end")
    model = build_model(data, "y ~ 1", visits=MONTHS)
    with pytest.raises(InputError, match="model with end_time"):
        model.smooth(draw_random_params(model), 0.5).population(deaths="lowest")


def test_end_time_in_other_units_warns(data):
    """The end times are about in days, while the visits are in months."""
    with pytest.warns(DataWarning, match="end_time.*units"):
        fit_with_follow_up(data.assign(end=30 * data["end"] + 30))


def test_summary_counts_dropouts_without_an_end_time(data, results):
    """An end_time that only the dead have is valid, so it must not issue a warning.

    The survivors then have no end time, so none is censored. Those with no response at the last
    visit are the dropouts that the summary takes to be alive.
    """
    uncensored = fit_with_follow_up(data.assign(end=data["end"].where(data["died"])))
    dropout_count = (~data["died"] & (data["t"] == MONTHS[-1]) & data["y"].isna()).sum()
    summary = normalize_text(uncensored.population(deaths="lowest"))
    assert f"alive throughout: {dropout_count} dropouts with no 'end'" in summary
    assert "Censoring depends" not in summary
    assert "Censoring depends" in normalize_text(results.population(deaths="lowest"))


@pytest.mark.parametrize(
    ("deaths", "expected"), [("exclude", "Survivors"), ("lowest", "All subjects")]
)
def test_labels_name_the_subjects_that_count(results, deaths, expected):
    """Visits give a line with a legend entry, and their average gives a labeled row."""
    population = results.population(deaths=deaths)
    assert population.plot().axes[0].lines[0].get_label() == expected
    (tick_label,) = population.average_visits().plot().axes[0].get_yticklabels()
    assert tick_label.get_text() == expected
    assert f": {expected}" in normalize_text(population)
    # The counts of each status include the dead.
    assert population.summary().tables[-1].data[1][0].strip() == "All subjects"


def test_plot_prints_the_observed_dead_and_censored_counts(results):
    """The labels that are numbers form one row of counts for each status, in visit order."""
    (axes,) = results.population(deaths="lowest").plot(counts=True).axes
    assert_allclose(axes.lines[0].get_xdata(), MONTHS)
    expected = results.model.dropout_table()[["observed", "dead", "censored"]].T.stack().tolist()
    labels = [text.get_text() for text in axes.texts]
    assert [int(label) for label in labels if label.isdigit()] == expected
