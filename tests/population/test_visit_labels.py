"""Without `visits`, shared times label the visits, and a step with no response is not reported."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lqhmm_sm.exceptions import DataWarning, InputError
from tests.panels import build_model, fit_small_model, make_panel

DATA = make_panel(80, 4, min_length=3)
ONE_STATE = {"states": 1, "density": "normal"}
TIMES = {
    "integers": [0, 1, 2, 3],
    "fractions": [0.1, 0.2, 0.1 * 3, 0.4],
    "uneven": [0, 5, 12, 23],
    "months": list(pd.date_range("2021-01-01", periods=4, freq="MS")),
    "durations": list(pd.to_timedelta([0, 7, 14, 21], "D")),
}


@pytest.mark.parametrize("name", [*TIMES, "labels"])
def test_shared_times_label_and_select_the_visits(name):
    labels = TIMES.get(name, list("dcba"))
    times = DATA["t"].map(dict(enumerate(labels)))
    data = DATA.assign(t=pd.Categorical(times, labels, True) if name == "labels" else times)
    step = None if name == "uneven" else "auto"
    results = fit_small_model(data, "y ~ 1", step=step, **ONE_STATE)
    population = results.population().mean()
    for index in (
        population.table.index,
        results.model.dropout_table().index,
        results.calibration("visit").index,
        results.occupancy().index.unique("visit"),
    ):
        assert index.tolist() == labels
    expected = DATA.query("t == 2")["y"].mean()
    assert population.regression("1", visit=labels[2]).params.item() == pytest.approx(expected)
    with pytest.raises(InputError, match="named by their times"):
        population.since(4)


def test_visits_are_numbered_unless_subjects_share_a_schedule():
    staggered = build_model(DATA.assign(t=DATA["t"] + DATA["id"] % 5))
    assert staggered.dropout_table().index.tolist() == [1, 2, 3, 4]
    assert build_model(DATA, time=None).dropout_table().index.tolist() == [1, 2, 3, 4]
    delays = np.random.default_rng(0).uniform(-0.05, 0.05, len(DATA)) * (DATA["t"] > 0)
    jittered = build_model(DATA.assign(t=DATA["t"] + delays), step=1)
    assert jittered.dropout_table().index.tolist() == [0, 1, 2, 3]


@pytest.mark.filterwarnings("ignore:.*there is no interval")
@pytest.mark.parametrize("robust", [True, False])
def test_steps_without_a_response_enter_no_output(robust):
    """One subject's last time is 30 for 3, which adds 26 empty steps."""
    data = DATA.copy()
    data.loc[data["t"].idxmax(), "t"] = 30
    with pytest.warns(DataWarning, match="'t' has an outlier.* 30 "):
        results = fit_small_model(data, "y ~ 1", **ONE_STATE)
    population = results.population(robust=robust).mean()
    expected = [0, 1, 2, 3, 30]
    assert population.table.index.tolist() == expected
    assert results.occupancy().index.unique("visit").tolist() == expected
    assert results.impute(1, robust=robust)[0]["t"].unique().tolist() == expected
    assert_allclose(population.plot().axes[0].lines[0].get_xdata(), expected)
    assert len(population.regression("C(visit)").params) == len(expected)
    with pytest.raises(InputError, match="0, 1, 2, 3, 30; got 10"):
        population.summary(visit=10)


@pytest.mark.parametrize("step", ["continuous", 1])
def test_origin_states_that_later_first_rows_are_not_late_entry(step):
    """Warnings are errors here. Half of the subjects first attend at t = 1."""
    data = DATA.query("t > 0 or id % 2 == 0").assign(end=9, died=lambda rows: rows["id"] % 7 == 0)
    options = {"step": step, "origin": 0, "end_time": "end", "died": "died"}
    options |= {"visits": [0, 1, 2]} if step == "continuous" else {}
    with pytest.warns(DataWarning, match="none of the deaths"):
        results = fit_small_model(data, "y ~ 1", **options, **ONE_STATE)
    assert (results.population(deaths="lowest").table["n"] == 80).all()
