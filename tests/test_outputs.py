"""Editing a returned object changes nothing else, and results of several fits index correctly.

Terms: `select(states, dropout_classes)` fits a grid of models, keyed by (state count, class count).

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)`, whose
default is the fixture `data`, has subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at
`t` = 0, 1, ..., and y = 4 * state + x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by
subject), `z` (normal) and `f` (a, b or c) have no effect. `build_model` defaults to "y ~ x" with
groups="id", time="t", two states and one class.
"""

import contextlib
import inspect
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

from lqhmm_sm import LQHMMResults
from lqhmm_sm._fit.quantile_levels import is_same_quantile
from lqhmm_sm.exceptions import FitWarning
from tests.panels import build_model, make_panel


def collect_outputs(results, fits, data):
    """Return every public Series and DataFrame, by name.

    `results` is one level of the `fit_quantiles` result `fits`. `levels` is skipped, since it needs
    states="continuous". The transition tables are dictionaries by latent class, so they are
    flattened.
    """
    names = [key for key, value in inspect.getmembers(LQHMMResults) if isinstance(value, property)]
    outputs = {key: getattr(results, key) for key in names if key != "levels"}
    for name in ("decode", "summary_frame", "conf_int", "cov_params", "calibration", "simulate"):
        outputs[name] = getattr(results, name)()
    outputs |= {
        "predict": results.predict(),
        "predict(data)": results.predict(data),
        "trajectory": results.trajectory(data),
        "calibration(by)": results.calibration(data["trt"]),
        "quantiles": fits.params,
        "crossing": fits.crossing(),
    }
    for name in ("transition_matrices", "transition_counts"):
        outputs |= {
            f"{name}[{latent_class}]": matrix for latent_class, matrix in outputs[name].items()
        }
    return {
        key: value for key, value in outputs.items() if isinstance(value, pd.Series | pd.DataFrame)
    }


def perturb_output(output):
    """Overwrite a value, a label and the names of the axes, in place.

    The last entry is copied over the first, which keeps the dtype. A `RangeIndex` is skipped, since
    it is defined by its bounds and not by an array.
    """
    output.iloc[:1] = output.iloc[-1:].to_numpy()
    for axis in output.axes:
        axis.names = ["edited"] * axis.nlevels
        with contextlib.suppress(ValueError):  # pandas may make them read-only
            if not isinstance(axis, pd.RangeIndex):
                axis.values[:1] = axis.values[-1:]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_outputs_share_no_memory():
    """Each output is edited in turn.

    The remaining ones, and outputs that are computed afterward, must keep their CSV text. The
    user's frame is the last entry, and is only checked.
    """
    # Irregular labels give an index that is backed by an array, which outputs could share.
    data = make_panel(30).rename(lambda row: 10 * row + row % 2)
    fits = build_model(data, dropout_classes=2).fit_quantiles([0.4, 0.5], n_starts=1, nboot=4)
    results = fits.results[0.5]
    outputs = collect_outputs(results, fits, data) | {"the user's frame": data}
    before = {name: output.to_csv() for name, output in outputs.items()}
    for name in list(outputs)[:-1]:
        perturb_output(outputs.pop(name))
        assert [key for key, output in outputs.items() if output.to_csv() != before[key]] == [], (
            name
        )
    assert [
        key
        for key, value in collect_outputs(results, fits, data).items()
        if value.to_csv() != before[key]
    ] == []


def test_editing_a_selection_changes_nothing_else(data):
    """The user's edits persist in `table`, but affect neither `best` nor the summary."""
    selection = build_model(data).select([1, 2], 1, n_starts=1)
    best = selection.best
    summary = str(selection.summary())
    selection.table.loc[(1, 1), "aic"] = -1e9
    selection.table.index.names = ["a", "b"]
    selection.table["added"] = 1
    selection.results.clear()
    assert selection.best is best
    assert str(selection.summary()) == summary
    assert "added" in selection.table


def test_editing_the_quantiles_changes_nothing_else(data):
    fits = build_model(data).fit_quantiles([0.25, 0.5], n_starts=1, nboot=0)
    summary = str(fits.summary())
    del fits.results[0.25]
    assert str(fits.summary()) == summary


def test_quantile_keys_ignore_rounding_error(data):
    """`linspace` gives a level that differs from 0.6 by rounding error, as float32 does.

    `is_same_quantile` is the comparison that the keys use.
    """
    levels = np.linspace(0.2, 0.8, 4)[1:3]
    assert levels[1] != 0.6
    fits = build_model(data).fit_quantiles(levels, n_starts=1, nboot=0)
    for results in (fits.results, pickle.loads(pickle.dumps(fits)).results):
        for q in (0.6, levels[1], np.float32(0.6)):
            assert q in results
            assert results[q] is results.get(q)
            assert results[q].q == levels[1]
    assert fits.results.get(0.6001) is None
    with pytest.raises(KeyError):
        fits.results["0.6"]
    # Tiny levels are distinct, although their absolute difference is small.
    assert not is_same_quantile(1e-9, 2e-9)


@pytest.mark.parametrize("unit", [1, 1e-6])
def test_select_warns_when_ties_make_all_slopes_zero(unit):
    """Integer scores with a weak effect of `x` are mostly tied at their state's median.

    The slopes are then exactly 0, in any `unit`. Continuous responses must not warn.
    """
    data = make_panel(150)
    rng = np.random.default_rng(0)
    # The state's intercept, 0 or 4, without the noise.
    scores = (data["y"] - data["x"]).round().div(4).round() * 4
    scores += (0.1 * data["x"] + rng.normal(0, 0.6, len(data))).round()
    with pytest.warns(FitWarning) as caught:
        selection = build_model(data.assign(y=unit * scores), "y ~ x + z").select(
            [1, 2], 1, n_starts=4
        )
    assert np.abs(selection.best.fe_params).max() < 1e-9 * unit
    assert any("slopes are all exactly 0" in str(warning.message) for warning in caught)
    for formula in ("y ~ x + z", "y ~ 1"):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            build_model(data.assign(y=unit * data["y"]), formula).select([1, 2], 1, n_starts=1)
