"""A generated column that is redundant in every row is dropped. Other redundancy is an error."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lqhmm_sm import LQHMMResults
from lqhmm_sm.exceptions import DataWarning, InputError
from tests.panels import build_model, fit_small_model, make_panel
from tests.storage.helpers import save_to_buffer
from tests.text import format_summary, normalize_text

DATA = make_panel(120, 3).eval("treated = trt * (t > 0)")
DATA["treated"] = DATA["treated"].astype(int)
SHARED_BASELINE = "y ~ C(t) + treated:C(t)"


@pytest.mark.parametrize("options", [{"states": 2}, {"states": "continuous"}])
def test_shared_baseline_equals_the_design_written_out(options):
    results = fit_small_model(DATA, SHARED_BASELINE, **options)
    written = DATA.assign(u=DATA["trt"] * (DATA["t"] == 1), v=DATA["trt"] * (DATA["t"] == 2))
    expected = fit_small_model(written, "y ~ C(t) + u + v", **options)
    assert results.llf == pytest.approx(expected.llf, abs=1e-3)
    assert_allclose(results.fe_params, expected.fe_params, atol=1e-3)
    assert "dropped 'treated:C(t)[0]', which is 0 in every row" in format_summary(results)
    loaded = LQHMMResults.load(save_to_buffer(results))
    assert_allclose(loaded.predict(DATA), results.fittedvalues)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("design", ["state", "class", "scale", "transition"])
def test_other_formulas_drop_the_column_too(design):
    options = {f"{design}_formula": "treated:C(t)", "dropout_classes": 2, "density": "normal"}
    results = fit_small_model(DATA, "y ~ C(t)", **options)
    names = results.params.index
    assert not names.str.contains("treated:C(t)[0]", regex=False).any()
    assert names.str.contains("treated:C(t)[2]", regex=False).any()
    loaded = LQHMMResults.load(save_to_buffer(results))
    arms = DATA["trt"]
    assert_allclose(loaded.population(arms).table, results.population(arms).table)


def test_nested_factors_warn_that_coefficients_change_their_meaning():
    data = DATA.assign(site=DATA["id"] % 6, region=DATA["id"] % 2)
    with pytest.warns(DataWarning, match=r"dropped 'C\(site\)\[T.5\]'"):
        results = fit_small_model(data, "y ~ C(region) + C(site)", states=1, density="normal")
    expected = fit_small_model(data, "y ~ C(site)", states=1, density="normal")
    assert results.llf == pytest.approx(expected.llf)


@pytest.mark.parametrize("has_empty_rows", [False, True])
def test_column_that_only_missed_visits_need_is_not_dropped(has_empty_rows):
    """No subject of arm 1 has a response at t = 2, so nothing identifies that arm's mean there."""
    is_missed = (DATA["trt"] == 1) & (DATA["t"] == 2)
    data = DATA.assign(y=DATA["y"].mask(is_missed)) if has_empty_rows else DATA[~is_missed]
    with pytest.raises(InputError, match=r"trt:C\(t\)\[T.2\]"):
        build_model(data, "y ~ trt * C(t)")


def test_time_varying_treatment_at_missed_visits_is_not_dropped():
    with pytest.raises(InputError, match=r"treated:C\(t\)\[2\]"):
        build_model(DATA.query("trt == 0 or t < 2"), SHARED_BASELINE)


def test_missed_baseline_and_unrelated_rare_level_allow_the_drop():
    data = DATA.query("t > 0 or id % 5 > 0").assign(site=lambda rows: rows["id"] % 20)
    data.loc[data.index[-1], "site"] = 20
    model = build_model(data, f"{SHARED_BASELINE} + C(site)")
    assert "treated:C(t)[0]" not in model.exog_names


def test_prediction_that_needs_a_dropped_column_is_an_error():
    results = fit_small_model(DATA, SHARED_BASELINE)
    with pytest.raises(InputError, match=r"cannot be predicted.*treated:C\(t\)\[0\]"):
        results.predict(DATA.assign(treated=1))


def test_whole_redundant_term_is_an_error():
    with pytest.raises(InputError, match="collinear"):
        build_model(DATA, "y ~ C(id) + trt")


def test_marginal_regression_drops_the_column():
    """With nothing missing, the coefficients are the differences of the arms' means."""
    data = make_panel(120, 3, min_length=3)
    population = fit_small_model(data, states=1).population("trt").mean()
    regression = population.regression("C(visit) + I(1 * trt * (visit > 0)):C(visit)")
    expected = np.diff(data.groupby(["t", "trt"])["y"].mean().unstack())[1:, 0]
    assert_allclose(regression.params.iloc[-2:], expected)
    assert "which is 0 in every row" in normalize_text(regression.summary())
