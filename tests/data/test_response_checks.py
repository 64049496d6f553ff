"""Rows that are not measurements of the response, and point masses in the response.

Terms: pytest turns warnings into errors, so a call without an assertion checks that it does not
warn. A point mass is a value that many responses share, such as a floor or a ceiling. `DATA` has
normal random intercepts, and no covariate effect.

Shared setup (tests/panels.py, conftest.py): `build_model` defaults to "y ~ x" with groups="id",
time="t", two states and one class, and `fit_small_model` fits that at q = 0.5 from one start, with
nboot=0.
"""

import numpy as np
import pandas as pd
import pytest

from lqhmm_sm.exceptions import DataWarning, FitWarning, InputError
from tests.panels import build_model, fit_small_model, make_panel


def simulate_trial():
    """Simulate 200 subjects at 4 visits. `base` is a copy of the subject's first response.

    Return the complete data, and a mask of the rows that precede a random dropout time.
    """
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(800) // 4, "t": np.arange(800) % 4})
    data["y"] = 30 + rng.normal(0, 5, 200)[data["id"]] + rng.normal(0, 3, 800)
    data["base"] = data.groupby("id")["y"].transform("first")
    return data, data["t"] < rng.geometric(0.2, 200)[data["id"]]


DATA, IS_BEFORE_DROPOUT = simulate_trial()


@pytest.mark.parametrize("options", [{"step": "continuous"}, {"duplicates": "nearest"}])
def test_two_stacked_variables_are_detected(options):
    """A long table with two variables in `y` has two rows at each time.

    By default that raises. The `options` permit repeated times, so there it must warn.
    """
    stacked = pd.concat([DATA, DATA.assign(y=DATA["y"] / 2)], ignore_index=True)
    with pytest.warns(DataWarning, match="800 rows.*same time.*subset="):
        build_model(stacked, "y ~ t", **options)
    with pytest.raises(InputError, match="two rows.*several variables"):
        build_model(stacked, "y ~ t")
    build_model(stacked.head(810), "y ~ t", **options)  # 10 repeated times do not warn


@pytest.mark.parametrize(
    ("decimal_count", "is_observed"),
    [(9, IS_BEFORE_DROPOUT), (0, IS_BEFORE_DROPOUT), (9, (DATA["t"] != 1) | (DATA["id"] % 3 > 0))],
    ids=["dropout", "rounded", "intermittent"],
)
def test_last_observation_carried_forward_warns(decimal_count, is_observed):
    """Missing responses do not warn, but `ffill` does, even among ties from rounding.

    Nine decimals leave no accidental ties. Every subject has a first response, so `ffill` never
    copies a value between subjects.
    """
    data = DATA.assign(y=DATA["y"].round(decimal_count).where(is_observed))
    build_model(data, "y ~ t")
    with pytest.warns(DataWarning, match="carried forward"):
        build_model(data.assign(y=data["y"].ffill()), "y ~ t")


#: Responses with legitimate ties, which must not be mistaken for values carried forward.
TIED_RESPONSES = {
    "rounded": DATA["y"].round(),
    "coarse": (DATA["y"] / 4).round(),
    "stable": (DATA["base"] / 2 + DATA["y"] / 20).round(),
    "heaped": DATA["y"].round().where(DATA.index % 7 == 0, 5 * (DATA["y"] / 5).round()),
    "clipped": DATA["y"].clip(28, 35),
    "constant for some subjects": DATA["y"].where(DATA["base"] > 30, 31),
}


@pytest.mark.parametrize("name", TIED_RESPONSES)
def test_ordinary_ties_do_not_warn(name):
    model = build_model(DATA.assign(y=TIED_RESPONSES[name]), "y ~ t")
    assert len(model.endog) == len(DATA)


@pytest.mark.parametrize(
    "formula", ["y ~ base + t", "np.log(y) ~ center(base)", "y ~ scaled", "I(y - base) ~ t"]
)
@pytest.mark.parametrize("step", ["auto", "continuous"])
def test_baseline_as_both_covariate_and_response_warns(formula, step):
    """At t = 0 the response is an exact function of `base`. Without those rows, nothing warns."""
    data = DATA.assign(scaled=DATA["base"] / 5 - 6)
    with pytest.warns(DataWarning, match="baseline"):
        build_model(data, formula, step=step)
    build_model(data[data["t"] > 0], formula, step=step)


def test_warning_suggests_excluding_baseline_rows_instead_of_jitter():
    """The model fits the rows at t = 0 exactly, so the remedy is to exclude them.

    `head(200)` keeps 50 subjects, whose responses after t = 1 are carried forward.

    Jitter is random noise that breaks ties, which the warning about tied responses normally
    suggests.
    """
    data = DATA.assign(y=DATA["y"].where(DATA["t"] < 2).ffill()).head(200)
    with pytest.warns(DataWarning), pytest.warns(FitWarning) as records:
        fit_small_model(data, "y ~ base + C(t)", states=1, density="flexible")
    messages = " ".join(str(record.message) for record in records)
    assert "Exclude the baseline rows" in messages
    assert "jitter" not in messages


@pytest.mark.parametrize(("bounds", "bound_name"), [((30, None), "floor"), ((None, 30), "ceiling")])
def test_outputs_beyond_a_point_mass_suggest_bounds(bounds, bound_name):
    """Clipping at the mean, 30, ties half of the responses.

    A normal model without `bounds` then imputes, simulates and predicts impossible values.

    `population` estimates the quantile of all subjects at each visit, and so imputes the responses
    after dropout.
    """
    complete = DATA.assign(y=DATA["y"].clip(*bounds))
    incomplete = complete[IS_BEFORE_DROPOUT]
    options = {"states": 1, "density": "normal"}
    results = fit_small_model(incomplete, "y ~ t", **options)
    for method in (results.population, results.simulate, lambda: results.predict(q=[0.05, 0.95])):
        with pytest.warns(DataWarning, match=f"{bound_name}.*bounds="):
            method()
    # No warning for the median, without imputed responses, or with bounds.
    results.predict()
    fit_small_model(complete, "y ~ t", **options).population()
    fit_small_model(incomplete, "y ~ t", bounds=bounds, **options).population()


@pytest.mark.parametrize("formula", ["y ~ base", "I(y - base) ~ 1"])
def test_baseline_is_detected_at_any_visit(formula):
    """Four screening visits precede it."""
    data = make_panel(60, 8, min_length=8)
    data["base"] = data["y"].where(data["t"] == 4).groupby(data["id"]).transform("first")
    with pytest.warns(DataWarning, match="At one visit"):
        build_model(data, formula)
