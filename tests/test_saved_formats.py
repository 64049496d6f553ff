"""The files that each release saved keep their numbers, and can still be used.

Terms: `FIXTURE_DIRECTORY` has files that earlier releases saved, in a directory for each format
version. They are fits, at q = 0.4, of the models in tests/fixtures/cases.py. A replicate is the
estimate from one bootstrap resample of the subjects. `results._fit` is the internal record of a
fit, and `_spec` that of the model and its data. A fixture is such a zip file, with a JSON file of
the numbers and warnings ("notes") that its writer reported. The training data come from
`cases.make_panel`: 30 subjects `id`, with 2 to 5 times `t`, the response `y`, and covariates. A
file stores the design matrices from format 2 on, so only new rows need the formulas.
"""

import io
import json
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from lqhmm_sm import LQHMMResults
from lqhmm_sm._data.design.spec import DesignSpec
from lqhmm_sm._hmm.decoding import compute_loglike
from lqhmm_sm._io.codec import Codec
from lqhmm_sm._io.migrations.upgrade import FORMAT_VERSION
from lqhmm_sm.exceptions import FileFormatError

from .fixtures import cases
from .fixtures.make import FIXTURE_DIRECTORY

FIXTURE_NAMES = sorted(
    f"{path.parent.name}/{path.stem}" for path in FIXTURE_DIRECTORY.glob("format*/*.zip")
)
#: From these formulas, format 1 built columns that are now rejected.
REJECTED_FORMULAS = ("bitwise_or", "exclusive_or", "missing_in_term", "overflow")
#: The types of value that format 1 could store, as the keys that mark them in the manifest.
FORMAT_1_TAGS = {
    *("date", "time", "decimal", "fraction", "uuid", "float", "array", "tuple", "set", "dict"),
    *("bytes", "objects", "timestamp", "timedelta", "period", "interval", "range_index"),
    *("multi_index", "index", "series", "frame", "categorical", "zoned", "masked", "periods"),
    "column",
}


def load_fixture(name):
    """Load a fixture such as "format1/dates", with the user functions that its formula may call."""
    return LQHMMResults.load(FIXTURE_DIRECTORY / f"{name}.zip", eval_env=cases.USER_FUNCTIONS)


def load_expected(name):
    """Return the numbers that were recorded with the fixture `name`."""
    return json.loads((FIXTURE_DIRECTORY / f"{name}.json").read_text())


def save_and_load(results):
    """Return `results` after a round trip through the current format."""
    file = io.BytesIO()
    results.save(file)
    return LQHMMResults.load(io.BytesIO(file.getvalue()))


def assert_recorded_numbers(results, name):
    """Compare `results` with what the release that saved the fixture `name` reported.

    `collect_numbers` returns public outputs by name. The parameter names, the row labels and the
    parameters are stored, so they must be exact. Outputs by row exist only if the file has its
    data.
    """
    expected = load_expected(name)
    actual = cases.collect_numbers(results, has_data="fittedvalues" in expected)
    for key, values in actual.items():
        if key in ("names", "rows", "params"):
            assert values == expected[key]
        elif key == "conf_int" and not name.startswith(f"format{FORMAT_VERSION}"):
            # A membership term's interval depends on its score test, which is run again.
            rows = ~results.params.index.str.startswith("membership")
            assert_allclose(np.array(values)[rows], np.array(expected[key])[rows], atol=1e-8)
        else:
            assert_allclose(values, expected[key], rtol=1e-7, atol=1e-8, err_msg=key)


@pytest.mark.parametrize("name", FIXTURE_NAMES)
def test_saved_file_opens_with_recorded_numbers(name):
    """A file with a formula that is now rejected still has its numbers, but cannot predict."""
    results = load_fixture(name)
    assert_recorded_numbers(results, name)
    if name.endswith(REJECTED_FORMULAS):
        with pytest.raises(FileFormatError, match="formula"):
            results.predict(cases.make_panel())
    # The dataset is None if the file was saved without its data.
    elif results._spec.optional_dataset is not None:
        # This raises unless the formulas reproduce the saved design.
        results._spec.dataset.refit_design_spec()


@pytest.mark.parametrize(
    "name",
    ["format1/overflow", "format1/no_data", "format2/failed_replicates", "format3/deaths"]
    + ["format2/guessed_steps", f"format{FORMAT_VERSION}/all_formulas"],
)
def test_resaved_file_keeps_its_numbers_and_warnings(name):
    """All whitespace is removed, so that the comparison does not depend on line wrapping."""
    results = save_and_load(load_fixture(name))
    assert_recorded_numbers(results, name)
    summary = "".join(str(results.summary()).split())
    assert f"{results.llf:.3f}" in summary
    for warning in load_expected(name)["notes"]:
        # The warning about too few replicates is not saved, but computed in today's words.
        expected = re.sub(r"(?<=replicates are too few).*", "", warning)
        assert "".join(expected.split()) in summary


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_format_predicts_and_estimates_a_population(version):
    """The first visit is complete, so its population quantile is near the sample's."""
    results = load_fixture(f"format{version}/all_formulas")
    data = cases.make_panel()
    assert_allclose(results.predict(data), results.fittedvalues)
    first_estimate = results.population().table["estimate"].iloc[0]
    assert first_estimate == pytest.approx(data.query("t == 0")["y"].quantile(0.4), abs=0.5)


def test_saved_design_is_used_when_the_encoder_changes(monkeypatch):
    """The patch imitates a release that encodes the formula differently.

    The stored numbers must be unaffected, and predictions for new rows must raise instead of being
    wrong.

    `encode_location` computes the design of the main formula, (column_count, row_count).
    """
    monkeypatch.setattr(
        DesignSpec, "encode_location", lambda _, rows, labels: np.ones((1, len(rows)))
    )
    results = load_fixture("format3/all_formulas")
    assert_recorded_numbers(results, "format3/all_formulas")
    assert f"{results.llf:.3f}" in str(results.summary())
    with pytest.raises(FileFormatError, match="formula"):
        results.predict(cases.make_panel())


@pytest.mark.parametrize("name", cases.OLD_COLUMN_TYPES)
def test_format_1_reads_new_rows_as_it_read_its_training_rows(name):
    """Format 1 read these columns differently: float32, bytes, and one with an unused level."""
    results = load_fixture(f"format1/{name}")
    data = cases.OLD_COLUMN_TYPES[name](cases.make_panel())
    assert_allclose(results.predict(data), results.fittedvalues)


@pytest.mark.parametrize("name", ["format1/dates", "format1/holes", "format2/sample_design"])
def test_each_replicate_has_a_higher_likelihood_on_its_resample_than_the_estimate(name):
    """That shows that the resamples are regenerated as the file's writer drew them.

    `map_replicates(function)` returns ``function(params, weights)`` for each replicate, where
    `weights`, (subject_count,), are the sampling weights times the resample's counts.
    `fit.dataset.panel` is the encoded data, and `resample_subjects` multiplies its weights by the
    counts.
    """
    fit = load_fixture(name)._fit

    def compute_gain(params, weights):
        """Return the replicate's log-likelihood minus the estimate's, on its resample."""
        # Dividing by the sampling weights leaves the counts.
        resample = fit.dataset.panel.resample_subjects(weights / fit.sampling_weights)
        replicate_loglike = compute_loglike(resample, fit.estimate.model, params)
        return replicate_loglike - compute_loglike(
            resample, fit.estimate.model, fit.estimate.params
        )

    assert min(fit.map_replicates(compute_gain)) > 0


def test_format_2_keeps_its_weights_for_a_stratum_of_two():
    """With one state and normal errors, a replicate is a weighted least-squares fit.

    The fixture's strata are pairs of subjects, and `rare` marks one subject. Its resampling weights
    must be regenerated by format 2's rule, even after saving in the current format.

    `map_replicates(function)` returns ``function(params, weights)`` for each replicate, where
    `weights`, (subject_count,), are the sampling weights times the resample's counts. `dataset.ids`
    labels them. With normal errors, the slope is named "location[x]".
    """
    data = cases.add_pairs(cases.make_panel())
    results = save_and_load(load_fixture("format2/pairs_of_units"))

    def fit_slope(params, weights):
        """Return the weighted least-squares slope of `x` under one resample's subject weights."""
        row_weights = data["id"].map(pd.Series(weights, results._fit.dataset.ids))
        return smf.wls("y ~ x + rare", data, weights=row_weights).fit().params["x"]

    expected = results._fit.map_replicates(fit_slope)
    assert_allclose(results.bootstrap_params["location[x]"], expected, atol=1e-4)


def test_loading_format_1_decodes_every_type_of_value(monkeypatch):
    """This shows that the fixtures cover each tag, so that no decoder of format 1 is untested."""
    decoded_tags = set()
    decode_value = Codec.decode_value

    def record_tag(codec, item):
        """Record the keys of an encoded value, and decode it."""
        if isinstance(item, dict):
            decoded_tags.update(item)
        return decode_value(codec, item)

    monkeypatch.setattr(Codec, "decode_value", record_tag)
    for name in FIXTURE_NAMES:
        if name.startswith("format1/"):
            load_fixture(name)
    assert FORMAT_1_TAGS - decoded_tags == set()
