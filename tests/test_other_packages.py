"""The recipes of docs/other-packages.md that depend on a convention of the other package."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lqhmm_sm import LQHMM, datasets

from .panels import fit_small_model, make_panel


def test_lqmix_takes_the_distinct_times_as_steps():
    """The parameters and the log-likelihood are from lqmix 1.2, with m = 2 and qtl = 0.5."""
    weeks = [1, 2, 4, 8, 16]
    data = datasets.load_milk().query("Time in @weeks")
    params = {
        "Intercept[state=1]": 3.38,
        "Intercept[state=2]": 3.95,
        "sigma": 0.1075020359,
        "initial[1]": 0.2857991112,
        "initial[2]": 0.7142008888,
        "p[1->1]": 0.9842314601,
        "p[1->2]": 0.0157685399,
        "p[2->1]": 0.6252964762,
        "p[2->2]": 0.3747035238,
    }
    ranked, spaced = (
        LQHMM.from_formula("protein ~ 1", data, groups="Cow", time="Time", **options)
        for options in ({"visits": weeks}, {"step": 1})
    )
    assert ranked.loglike(params, 0.5) == pytest.approx(-113.9766951, abs=1e-4)
    assert abs(spaced.loglike(params, 0.5) + 113.9766951) > 1


def test_rbmi_analyzes_the_responses_after_an_intercurrent_event():
    """With no missing response, rbmi's estimate is the sample's, whatever `data_ice` says."""
    data = make_panel(120, 3, min_length=3).eval("y = y + 3 * trt * t")
    results = fit_small_model(data, "y ~ trt * C(t)", states=1, density="normal")
    options = {
        "exit_time": np.where(data["id"] % 3, np.nan, 1.5),
        "strategy": "J2R",
        "reference": 0,
    }
    expected = data.groupby(["trt", "t"])["y"].mean()
    with pytest.warns(UserWarning, match="strategy affects no subject"):
        actual = results.population("trt", after_exit="keep", **options).mean()
    assert_allclose(actual.table["estimate"], expected)
    filled = results.population("trt", after_exit="fill", **options).mean()
    assert filled.table["estimate"].iloc[-1] < expected.iloc[-1] - 1
