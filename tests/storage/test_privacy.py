"""A file contains only the model's columns, and after `remove_data` no value of any subject.

Terms: A saved file is a zip archive of manifest.json and NumPy arrays. `FIXTURE_DIRECTORY` has
files that earlier releases saved, in a directory for each format version. They are fits, at
q = 0.4, of the models in tests/fixtures/cases.py. `remove_data` deletes the subjects' data, in
place or as an option of `save`. A diagnostic is a stored warning that the summary prints under
"Notes". It has a general text, which `remove_data` keeps, and a detail that quotes data values or
row labels, which it deletes. Format 1 had data values in the text too, which loading moves to the
detail. `save_to_buffer` saves to a file in memory, and `read_members` returns an archive's contents
by name.

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)`, whose
default is the fixture `data`, has subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at
`t` = 0, 1, ..., and y = 4 * state + x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by
subject), `z` (normal) and `f` (a, b or c) have no effect. `fit_small_model` defaults to "y ~ x"
with groups="id", time="t", two states, one class, q = 0.5, one start and nboot=0. The fixture
`fitted` is a fit of "y ~ x + z + f" at q = 0.4 to 150 such subjects, with two states, two classes,
no membership covariates and 40 bootstrap replicates.
"""

import io
import json
import pickle
import re

import numpy as np
import pytest

from lqhmm_sm import LQHMMResults
from lqhmm_sm._io.migrations.upgrade import FORMAT_VERSION
from lqhmm_sm.exceptions import DataRemovedError, InputError
from tests.fixtures import cases
from tests.fixtures.make import FIXTURE_DIRECTORY
from tests.panels import fit_small_model, make_panel

from .helpers import allow_user_warnings, read_members, save_to_buffer

pytestmark = allow_user_warnings


def read_archive(results, **save_options):
    """Save `results`, and return the manifest's text and the arrays, which must need no pickle."""
    members = read_members(save_to_buffer(results, **save_options))
    manifest = members.pop("manifest.json").decode()
    arrays = [np.load(io.BytesIO(content), allow_pickle=False) for content in members.values()]
    return manifest, arrays


def test_file_holds_only_the_columns_of_the_model(data):
    """The model uses `x`, but neither `z` nor `secret`.

    The error names the `keep` option of `save`.
    """
    results = fit_small_model(data.assign(secret="confidential"))
    for content in (*read_members(save_to_buffer(results)).values(), pickle.dumps(results)):
        assert b"confidential" not in content
    manifest, arrays = read_archive(results)
    assert json.loads(manifest)["format"] == FORMAT_VERSION
    assert any(np.array_equal(array, data["x"]) for array in arrays)
    assert not any(np.array_equal(array, data["z"]) for array in arrays)
    with pytest.raises(InputError, match="(?s)'secret'.*keep"):
        LQHMMResults.load(save_to_buffer(results)).calibration("secret")


def test_remove_data_drops_identifiers_and_keeps_inference():
    """The summary before its notes, the tests and the intervals must need no subject's data.

    Outputs by row or by subject, and anything that refits, must raise.
    """
    data = make_panel(200)
    data["id"] = [f"patient{subject}" for subject in data["id"]]
    data.index = [f"record{index}" for index in data.index]
    # A near-duplicate id and an outlier cause diagnostics that quote the data.
    data.loc["record0", ["id", "y"]] = "Patient1", 99999.25
    results = fit_small_model(data, nboot=5)
    assert "record0" in str(results.summary())

    manifest, arrays = read_archive(results, remove_data=True)
    assert not re.search(r"[Pp]atient|record|99999\.25", manifest)
    # An array by subject or by row would have at least 200 elements.
    assert max(map(len, arrays)) < 20

    loaded = LQHMMResults.load(save_to_buffer(results, remove_data=True))
    assert str(loaded.summary()).split("Notes")[0] == str(results.summary()).split("Notes")[0]
    assert loaded.wald_test_terms().table.equals(results.wald_test_terms().table)
    assert LQHMMResults.load(save_to_buffer(loaded)).conf_int().equals(results.conf_int())
    for call in (
        loaded.predict,
        loaded.decode,
        loaded.simulate,
        loaded.calibration,
        loaded.bootstrap,
        loaded.model.fit,
        lambda: loaded.class_probs,
    ):
        with pytest.raises(DataRemovedError, match="remove_data"):
            call()
    assert len(results.fittedvalues) == len(data)  # saving does not change the original


@pytest.mark.parametrize("source", ["new fit", "sharp_cut", "sharp_cut_no_data"])
def test_remove_data_drops_covariate_values_from_the_separation_diagnostic(source):
    """Age separates the classes completely, and the diagnostic quotes each class's range.

    The data are the 30 subjects of `cases.make_panel`. `cases.add_ages` gives each an age that
    increases with its number of visits, with decimals that identify it. The case "sharp_cut" has
    two latent classes whose membership depends on age. `source` is a new fit of that case, its
    format 1 file, or its format 1 file that was saved with remove_data=True.
    """
    ages = cases.add_ages(cases.make_panel())["age"]
    if source == "new fit":
        model = cases.VALUE_TYPES["sharp_cut"].build_model(cases.make_panel())
        results = model.fit(0.4, n_starts=3, nboot=4)
    else:
        results = LQHMMResults.load(FIXTURE_DIRECTORY / f"format1/{source}.zip")
    # The oldest age ends one class's range, so the summary quotes it unless the data are removed.
    max_age = f"{ages.max():.3f}"
    assert (max_age in str(results.summary())) == (source != "sharp_cut_no_data")

    manifest, arrays = read_archive(results, remove_data=True)
    # No decimal literal in the manifest, and no array element, may equal a subject's age.
    saved_numbers = [float(literal) for literal in re.findall(r"\d+\.\d+", manifest)]
    saved_numbers += [value for array in arrays for value in array.flat]
    assert not np.isin(np.round(saved_numbers, 6), ages.round(6)).any()

    results.remove_data()
    assert max_age not in str(results.summary())
    # The diagnostic's general text, which calls the separated fit a valid solution, must remain.
    assert "valid solution" in " ".join(str(results.summary()).split())


def test_remove_data_drops_the_value_from_the_outlier_diagnostic(data):
    """A response of -99 looks like a missing-value code, which causes a diagnostic.

    The general text says "a value far from" the others, and the detail gives the value and names
    the row. The second case, "holes.zip", is a format 1 file with y = -99 in the row labeled
    "record20".
    """
    data.loc[3, "y"] = -99
    old_results = LQHMMResults.load(FIXTURE_DIRECTORY / "format1/holes.zip")
    for results in (fit_small_model(data), old_results):
        assert re.search(r"(holds|contains)\s+-99", str(results.summary()))
        results.remove_data()
        assert "a value far from" in str(results.summary())
        manifest, _ = read_archive(results)
        # This matches "-99," and "-99.0" alike, but not a longer integer such as -991.
        assert not re.search(r"-99(?!\d)", manifest)
        assert b"record20" not in pickle.dumps(results)  # a row label of the old file


def test_pairwise_tests_work_after_remove_data(fitted):
    """Pairwise tests need the levels of `f`, which must be kept.

    "classes.zip" is a fit of "y ~ x + f".
    """
    for results in (fitted, LQHMMResults.load(FIXTURE_DIRECTORY / "format1/classes.zip")):
        expected = results.t_test_pairwise("f").result_frame
        loaded = LQHMMResults.load(save_to_buffer(results, remove_data=True))
        assert loaded.t_test_pairwise("f").result_frame.equals(expected)


def test_pairwise_tests_raise_for_a_format_1_file_without_data():
    """That file's writer removed the data without recording the levels of its term `C(f, Sum)`."""
    results = LQHMMResults.load(FIXTURE_DIRECTORY / "format1/no_data.zip")
    with pytest.raises(DataRemovedError, match="remove_data.*levels"):
        results.t_test_pairwise("C(f, Sum)")


@allow_user_warnings
@pytest.mark.parametrize("term", ["C(id)", "name", "C(name, Sum)", "C(name.str[:9]):t"])
def test_factor_that_identifies_subjects_cannot_be_removed(term):
    data = make_panel(12, min_length=4).assign(name=lambda rows: rows["id"].map("P-{:03}".format))
    results = fit_small_model(data, f"y ~ x + {term}", states=1)
    file = io.BytesIO()
    with pytest.raises(InputError, match="identify subjects"):
        results.save(file, remove_data=True)
    assert not file.getvalue()
    with pytest.raises(InputError, match="identify subjects"):
        results.remove_data()
    assert len(results.fittedvalues) == len(data)
