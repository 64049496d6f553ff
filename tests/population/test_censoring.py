"""Censoring removes no subject from the population, and does not bias the estimates.

`population(by)` estimates each group's distribution at each visit, including its dropouts: by
default the quantile of the fit, or else `mean`, `quantile` or `share` (a proportion). In its table,
"estimate" covers all subjects and "observed" the available cases. The estimate is doubly robust, or
with ``robust=False`` model-based: from the imputation model alone. `end_time` is the time of death
(`died`) or of censoring. ``deaths="exclude"`` describes the survivors, and "lowest" ranks the dead
below all responses, with their proportion in "share_dead". `fit_small_model` fits from one start,
by default with no bootstrap. Subjects are in the column "id", and times in "t". `simulate_trial`
has two arms, "trt" = id % 2, at times 0 to 4 by default, and low responses predict dropout.
`trial_data`, in conftest.py, is such a trial. `smooth` builds results at supplied parameters,
without a fit. `estimate_dead_proportion` is one minus statsmodels' Kaplan-Meier estimate.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special

from tests.marks import allow_few_replicates
from tests.panels import build_model, fit_small_model
from tests.population.helpers import allow_fit_warnings, find_last_response_times
from tests.population.reference import simulate_trial
from tests.population.trials import estimate_dead_proportion
from tests.text import normalize_text

pytestmark = allow_fit_warnings
VISIT_OPTIONS = {"visits": range(5), "density": "normal"}
FOLLOW_UP_OPTIONS = VISIT_OPTIONS | {"end_time": "end", "died": "died"}


@pytest.fixture(scope="module")
def results_without_follow_up(trial_data):
    """The fit of `trial_data` without `end_time` and `died`."""
    return fit_small_model(trial_data, "y ~ trt * t", **VISIT_OPTIONS)


@pytest.mark.parametrize("delay", [0, 0.1, 1])
def test_end_time_has_no_effect_without_deaths(trial_data, results_without_follow_up, delay):
    """Follow-up ends `delay` after each subject's last response.

    Such an end only records the dropout, so the subject must still be imputed, also under jump to
    reference (J2R) and a shift. `occupancy` gives the proportions in the latent states.
    """
    expected = results_without_follow_up
    data = trial_data.assign(end=find_last_response_times(trial_data) + delay, died=False)
    results = build_model(data, "y ~ trt * t", **FOLLOW_UP_OPTIONS).smooth(expected.params, 0.5)
    for options in ({}, {"strategy": "J2R", "reference": 0, "shift": -1}):
        population = results.population("trt", deaths="exclude", **options)
        assert_frame_equal(population.table, expected.population("trt", **options).table)
    assert_frame_equal(results.occupancy("trt"), expected.occupancy("trt"))
    # The summary must say that the end times were taken as last contacts before dropout.
    assert "last contact" in normalize_text(population)


@pytest.mark.parametrize("step", ["auto", "continuous"])
@pytest.mark.parametrize("event", ["censored", "died", "entered"])
@pytest.mark.filterwarnings("ignore:.*none of the deaths")  # They all follow the last response.
@allow_few_replicates
def test_response_counts_when_its_planned_visit_is_outside_follow_up(event, step):
    """Subjects with high responses enter one day late, or have their last visit one day early.

    Visits are planned on days 0, 28 and 56, and follow-up runs from a subject's first row to its
    last. For these subjects it starts on day 1 ("entered"), or ends on day 55 ("censored" or
    "died"), so it excludes a planned day. The response still counts for that visit, and so must the
    subject. Every estimate is then the sample mean, which excluding them would lower.

    ``step="auto"`` is discrete time. In continuous time the estimand is at the planned day itself,
    on which a subject who died on day 55 is dead. That case therefore keeps day 56, and tests a
    death on the day of the response.
    """
    _, responses = simulate_trial(return_complete=True)
    data = pd.DataFrame(
        {
            "id": np.arange(120).repeat(3),
            "visit_index": np.tile(range(3), 120),
            "y": responses[:, :3].ravel(),
        }
    )
    is_high = data.groupby("id")["y"].transform("mean") > 0
    data["t"] = 28 * data["visit_index"]
    if event == "entered":
        data["t"] += is_high & (data["visit_index"] == 0)
    elif (event, step) != ("died", "continuous"):
        data["t"] -= is_high & (data["visit_index"] == 2)
    times = data.groupby("id")["t"]
    data = data.assign(
        entry=times.transform("min"), end=times.transform("max"), died=is_high & (event == "died")
    )
    options = FOLLOW_UP_OPTIONS | {"visits": [0, 28, 56], "step": step, "entry_time": "entry"}
    results = fit_small_model(data, "y ~ 1", states=1, **options)
    for deaths in ("exclude", "lowest"):
        table = results.population(deaths=deaths).mean().table
        assert_allclose(table["estimate"], data.groupby("visit_index")["y"].mean())
    # The table of subjects by status must also count all 120 as observed at each visit.
    assert results.model.dropout_table()["observed"].tolist() == [120] * 3
    # Every response is observed, so imputation must return the data. `impute` warns if there are no
    # replicates, so two are drawn.
    (frame,) = results.bootstrap(2).impute(1, deaths="lowest")
    assert_allclose(frame["response"], data["y"])


def simulate_informative_censoring(subject_count, is_delayed, visit_count=5):
    """Simulate subjects whose low responses raise the hazards of death and of censoring.

    Censoring is at the last attended visit, or uniformly within the next step if `is_delayed`.
    Return the data, and the true last responses of all survivors.
    """
    rng = np.random.default_rng(0)
    shape = (subject_count, visit_count)
    times = np.arange(visit_count)
    responses = rng.normal(size=(subject_count, 1)) + rng.normal(0, 0.3, shape).cumsum(axis=1)
    # The hazard of death is constant between visits. A waiting time below 1 is a death before the
    # next.
    waiting_times = rng.exponential(1 / (0.08 * np.exp(-0.8 * responses)))
    death_times = np.where(waiting_times < 1, times + waiting_times, np.inf).min(axis=1)
    drops_out = rng.random(shape) < special.expit(-1.8 - responses)
    # Time 9 is after the study, for a subject who never drops out.
    censoring_times = np.where(drops_out, times, 9).min(axis=1)
    if is_delayed:
        censoring_times = censoring_times + rng.random(subject_count)
    end_times = np.minimum(death_times, censoring_times)
    subject, step = np.nonzero(times <= end_times[:, None])
    subjects = pd.DataFrame({"end": end_times, "died": death_times < censoring_times})
    data = pd.DataFrame({"id": subject, "t": step, "y": responses[subject, step]})
    return data.join(subjects, on="id"), responses[death_times > times[-1], -1]


@pytest.mark.parametrize("is_delayed", [False, True])
def test_survivor_mean_is_unbiased_when_dropouts_are_censored(is_delayed):
    """The available cases and the Kaplan-Meier estimate are both biased here.

    The package's errors must be much smaller than those biases, which the test first confirms.
    """
    subject_count = 6000
    data, survivor_responses = simulate_informative_censoring(subject_count, is_delayed)
    true_mean = survivor_responses.mean()
    true_dead_proportion = 1 - len(survivor_responses) / subject_count
    results = fit_small_model(
        # Six states with transitions between neighbors approximate the random walk.
        data,
        "y ~ t",
        states=6,
        allowed_transitions="adjacent",
        **FOLLOW_UP_OPTIONS,
    )
    last_visit = results.population(deaths="exclude").mean().table.iloc[-1]
    assert last_visit["observed"] - true_mean > 0.3
    assert last_visit["estimate"] == pytest.approx(true_mean, abs=0.07)

    (kaplan_meier_estimate,) = estimate_dead_proportion(data.drop_duplicates("id"), [4])
    dead_proportion = results.population(deaths="lowest").table["share_dead"].iloc[-1]
    assert true_dead_proportion - kaplan_meier_estimate > 0.03
    assert dead_proportion == pytest.approx(true_dead_proportion, abs=0.015)

    # Multiple imputation must agree.
    frames = pd.concat(results.impute(3, deaths="exclude"))
    assert frames.query("visit == 4")["response"].mean() == pytest.approx(true_mean, abs=0.07)


@pytest.mark.parametrize("stratum", ["group", "visit"])
def test_informative_censoring_with_opposite_signs_is_corrected(stratum):
    """One stratum censors high responses and the other low ones, so no pooled association exists.

    A stratum is an arm, or an interval between visits. A test or a model of censoring that pools
    the strata would find no dependence on the response, although each stratum's available cases are
    biased. The weights must remove that bias. Subjects come in pairs with responses of opposite
    sign, near -1 and 1, so every true mean is 0.

    A quarter of the low responders in arm 0, and of the high responders in arm 1, are censored. For
    "visit", the arms are pooled, and are censored before different visits.
    """
    ids = np.arange(800).repeat(3)
    times = np.tile(range(3), 800)
    # Four consecutive ids are the low and high responders of arm 0, and then those of arm 1. In
    # every fourth such block, one subject of each arm is censored.
    is_high = ids % 2
    arm = ids // 2 % 2
    is_censored = (ids // 4 % 4 == 0) & (is_high == arm)
    magnitudes = 1 + np.random.default_rng(0).normal(0, 0.1, (400, 3))
    responses = (2 * is_high - 1) * magnitudes[ids // 2, times]
    # Censoring is at 0.5, or for "visit" at 1.5 in arm 1. Time 3 is after the last visit.
    end_times = np.where(is_censored, 0.5 + arm * (stratum == "visit"), 3)
    data = pd.DataFrame(
        {"id": ids, "t": times, "y": responses, "trt": arm, "end": end_times, "died": False}
    )
    options = FOLLOW_UP_OPTIONS | {"visits": range(3)}
    results = fit_small_model(data.query("t < end"), "y ~ 1", states=1, **options)
    table = results.population("trt" if stratum == "group" else None, deaths="exclude").mean().table
    # Censoring 50 of an arm's 400 subjects biases its mean by 50 / 350 = 0.14, and the pooled mean
    # at time 1 by 50 / 750 = 0.07.
    assert table["observed"].abs().max() > 0.06
    assert_allclose(table["estimate"], 0, atol=0.02)


def test_administrative_censoring_gives_approximately_the_sample_median():
    """Censoring is independent of the responses, so its weights should change almost nothing."""
    _, responses = simulate_trial(4000, return_complete=True)
    end_times = np.random.default_rng(0).uniform(1, 6, 4000)
    subject, step = np.nonzero(np.arange(5) < end_times[:, None])
    data = pd.DataFrame(
        {"id": subject, "t": step, "y": responses[subject, step], "end": end_times[subject]}
    )
    results = fit_small_model(data.assign(died=False), "y ~ 1", states=1, **FOLLOW_UP_OPTIONS)
    table = results.population(deaths="exclude").table
    assert_allclose(table["estimate"], data.groupby("t")["y"].median(), atol=0.04)
