"""Saving and loading, pickling and copying preserve the results.

Terms: A saved file is a zip archive of manifest.json and NumPy arrays. `save_to_buffer` saves to a
file in memory, `read_members` returns an archive's contents by name, and `assert_results_equal`
compares the summaries, the estimates and the fitted values. Fits stop after a few iterations, since
convergence is irrelevant here.

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)`, whose
default is the fixture `data`, has subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at
`t` = 0, 1, ..., and y = 4 * state + x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by
subject), `z` (normal) and `f` (a, b or c) have no effect. `gap_probability` deletes interior rows.
`build_model` defaults to "y ~ x" with groups="id", time="t", two states and one class, and
`fit_small_model` fits that at q = 0.5 from one start, with nboot=0. `MODEL_FAMILY` maps names to
the options of six models with different state and class terms.
"""

import copy
import json
import os
import pickle
import subprocess
import sys
import textwrap

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from lqhmm_sm import LQHMMResults, QuantileResults
from lqhmm_sm.exceptions import FileFormatError
from tests.fixtures.make import FIXTURE_DIRECTORY
from tests.panels import MODEL_FAMILY, ROOT, build_model, fit_small_model, make_panel

from .helpers import allow_user_warnings, assert_results_equal, read_members, save_to_buffer

pytestmark = allow_user_warnings

#: The values of the model options. The four cases of `choose_options` cover them all.
OPTION_VALUES = {
    "states": [2, 3],
    "dropout_classes": [1, 2],
    "state_formula": ["1", "1 + z"],
    "class_formula": [None, "1"],
    "class_initial": [False, True],
    "initial_formula": [None, "trt", "f + z"],
    "transition_formula": [None, "trt", "t + f"],
    "chain_effects": ["ordered", "free"],
    "allowed_transitions": [None, "adjacent", "down", "up"],
    "weights": [None, "w"],
    "clusters": [None, "site"],
    "strata": [None, "region"],
    "duplicates": ["raise", "nearest"],
    "density": ["ald", "normal", "flexible"],
    "state_scales": [False, True],
    "scale_formula": [None, "1", "f"],
}


def choose_options(case_index):
    """Choose one value of each option, from a fixed random permutation of the four cases.

    The seed is fixed, so each option gets the same permutation in every call. As `case_index` goes
    from 0 to 3, each option therefore takes all its values, in combinations that vary between
    options.
    """
    rng = np.random.default_rng(0)
    return {
        name: values[rng.permutation(4)[case_index] % len(values)]
        for name, values in OPTION_VALUES.items()
    }


@pytest.mark.parametrize("kind", MODEL_FAMILY)
def test_load_pickle_and_deepcopy_preserve_results(kind):
    data = make_panel(gap_probability=0.2)
    model = build_model(data, "y ~ x + z + np.abs(t - 2)", **MODEL_FAMILY[kind])
    results = model.fit(n_starts=1, nboot=2, maxiter=10)
    expected_trajectory = results.trajectory(data.iloc[:2])
    expected_predictions = results.predict(data)
    for restored in (
        LQHMMResults.load(save_to_buffer(results)),
        pickle.loads(pickle.dumps(results)),
        copy.deepcopy(results),
    ):
        assert_results_equal(restored, results)
        assert_frame_equal(restored.bootstrap_params, results.bootstrap_params, check_exact=True)
        assert_frame_equal(restored.trajectory(data.iloc[:2]), expected_trajectory)
        assert_allclose(restored.predict(data), expected_predictions)


@pytest.mark.parametrize("case_index", range(4))
def test_option_combinations_fit_predict_save_and_load(case_index):
    """`w` includes weights of 0, and the 24 sites are nested in 2 regions.

    Duplicate rows are 0.2 after an original, so they share its step.
    """
    options = choose_options(case_index)
    data = make_panel(50, seed=case_index, gap_probability=0.2)
    data = data.assign(w=data["id"] % 7 / 2, site=data["id"] % 24, region=data["id"] % 2)
    if options["duplicates"] == "nearest":
        duplicate_rows = data.iloc[1::9]
        duplicate_rows = duplicate_rows.assign(t=duplicate_rows["t"] + 0.2)
        data = pd.concat([data, duplicate_rows], ignore_index=True)
    model = build_model(data, step=1, **options)
    # The cases also differ in the quantile level: 0.2, 0.4, 0.6 and 0.8.
    results = model.fit(0.2 * (case_index + 1), n_starts=2, nboot=2, maxiter=3)
    for values in (results.params, results.pseudo_resid, results.simulate()["response"]):
        assert np.isfinite(values).all()
    assert model.loglike(results.params, results.q) == pytest.approx(results.llf)
    predictions = results.predict(data)
    # Only the fitted rows are checked, since a discarded duplicate has no prediction.
    assert np.isfinite(predictions[results.fittedvalues.index]).all()
    assert max(map(len, str(results.summary()).splitlines())) <= 80

    loaded = LQHMMResults.load(save_to_buffer(results))
    assert str(loaded.summary()) == str(results.summary())
    assert_allclose(loaded.predict(data), predictions)
    # `trajectory` gives the marginal quantile at each row of this table of covariates.
    profile = data.iloc[:3].assign(t=range(3))
    assert_allclose(loaded.trajectory(profile), results.trajectory(profile))


def test_saved_and_pickled_results_open_in_a_new_process(data, tmp_path):
    """The child prints `expected` twice: for the saved file, and for the pickle."""
    formula = "y ~ center(x) + bs(z, df=4) + C(f)"
    results = fit_small_model(data, formula, nboot=5, dropout_classes=2)
    results.save(tmp_path / "fit.zip")
    (tmp_path / "fit.pickle").write_bytes(pickle.dumps(results))
    script = textwrap.dedent("""
        import pickle
        from pathlib import Path
        from lqhmm_sm import LQHMMResults

        for results in LQHMMResults.load("fit.zip"), pickle.loads(Path("fit.pickle").read_bytes()):
            fitted_values = results.fittedvalues.round(8)
            print(results.summary(), results.bootstrap_params.to_csv(), fitted_values.to_csv())
    """)
    process = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    fitted_values = results.fittedvalues.round(8)
    expected = f"{results.summary()} {results.bootstrap_params.to_csv()} {fitted_values.to_csv()}\n"
    assert process.stdout == 2 * expected, process.stderr


def test_quantile_results_store_the_data_once(data):
    """The manifest's key for the data, "inputs", must occur once for both levels.

    Loading with the wrong class names the right one.
    """
    fits = build_model(data).fit_quantiles([0.25, 0.5], n_starts=1, nboot=3)
    assert read_members(save_to_buffer(fits))["manifest.json"].count(b'"inputs"') == 1
    loaded = QuantileResults.load(save_to_buffer(fits))
    for q, expected in fits.results.items():
        assert_allclose(loaded.results[q].bootstrap_params, expected.bootstrap_params)
        assert_allclose(loaded.results[q].params, expected.params)
    with pytest.raises(FileFormatError, match=r"QuantileResults\.load"):
        LQHMMResults.load(save_to_buffer(fits))


def test_large_format_1_file_loads_with_and_without_data():
    """Both files are one fit that an earlier release saved.

    The JSON file has the numbers it reported.
    """
    expected = json.loads((FIXTURE_DIRECTORY / "format1.json").read_text())
    with_data = LQHMMResults.load(FIXTURE_DIRECTORY / "format1.zip")
    without_data = LQHMMResults.load(FIXTURE_DIRECTORY / "format1_no_data.zip")
    for loaded in (with_data, without_data):
        assert loaded.params.to_dict() == expected["params"]
        assert_allclose(loaded.bse, expected["bse"])
        assert f"{expected['llf']:.3f}" in str(loaded.summary())
    assert_allclose(with_data.fittedvalues, expected["fittedvalues"])
