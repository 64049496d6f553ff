"""Artifacts of reading Stata, SPSS and SAS files: value labels, bytes and special numbers.

Terms: pytest turns warnings into errors, so a call without an assertion checks that it does not
warn.

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)` has
subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at `t` = 0, 1, ..., and y = 4 * state +
x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by subject), `z` (normal) and `f` (a, b
or c) have no effect. `build_model` defaults to "y ~ x" with groups="id", time="t", two states and
one class, and `fit_small_model` fits that at q = 0.5 from one start, with nboot=0.
"""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from lqhmm_sm.exceptions import DataWarning, InputError
from tests.panels import build_model, fit_small_model, make_panel

DATA = make_panel()
BYTES_DATA = DATA.assign(f=DATA["f"].map(str.encode))
SAS_ZERO = 16.0**-65  # what read_sas returns for 0 in a transport file


def round_trip_stata(data, value_labels=None, **read_options):
    """Write `data` as a Stata file, and read it back. `value_labels` is {column: {code: label}}."""
    file = io.BytesIO()
    data.to_stata(file, write_index=False, value_labels=value_labels)
    return pd.read_stata(io.BytesIO(file.getvalue()), **read_options)


#: Ages from 30 to 52, with the missing-value code 99 for subject 3.
AGES_WITH_CODE = (30 + DATA["id"] % 23).mask(DATA["id"] == 3, 99)
#: One value label makes read_stata return the whole column as an ordered categorical.
LABELED_AGES = round_trip_stata(DATA.assign(age=AGES_WITH_CODE), {"age": {99: "Refused"}})["age"]


@pytest.mark.parametrize(
    "age",
    [
        LABELED_AGES,
        LABELED_AGES.cat.as_unordered(),
        LABELED_AGES.astype(str).astype("category"),
        LABELED_AGES.mask(DATA["id"] == 3),
    ],
    ids=["stata", "spss", "text", "unused label"],
)
def test_number_with_value_label_warns_unless_explicit_factor(age):
    """A numeric column that was read as categorical would silently be fitted as a factor.

    The cases are an ordered categorical, an unordered one, one with text levels, and one whose
    labeled level no longer occurs. `C(age)` states that a factor is intended.
    """
    data = DATA.assign(age=age)
    with pytest.warns(DataWarning, match="'age'.*'Refused'.*convert_categoricals=False"):
        build_model(data, "y ~ age")
    build_model(data, "y ~ C(age)")


def test_time_with_value_label_warns_if_unevenly_spaced():
    """One label makes `t` an ordered categorical, whose levels count as equally spaced steps.

    The months are unevenly spaced, so that reading is wrong. Without an order, the labels cannot be
    times at all.
    """
    value_labels = {"t": {0: "Baseline"}}
    months = np.take([0, 3, 6, 12, 18, 24], DATA["t"])
    data = round_trip_stata(DATA.assign(t=months), value_labels)
    with pytest.warns(DataWarning, match="time='t'.*equal steps.*convert_categoricals"):
        results = fit_small_model(data)
    with pytest.warns(DataWarning, match="equal steps"):
        results.predict(data)
    with pytest.raises(InputError, match="'Baseline'.*convert_categoricals"):
        build_model(data.assign(t=data["t"].cat.as_unordered()))
    build_model(round_trip_stata(DATA, value_labels))  # evenly spaced


def test_stata_missing_values_equal_nan():
    """`convert_missing=True` returns `StataMissingValue` objects in place of NaN.

    Each of three columns is missing in a different 17th of the rows.
    """
    data = DATA.copy()
    for remainder, column in enumerate(["x", "y", "trt"]):
        data[column] = data[column].mask(data.index % 17 == remainder)
    stata_data = round_trip_stata(data, convert_missing=True)
    results = fit_small_model(stata_data, "y ~ x + C(trt)")
    expected = fit_small_model(data, "y ~ x + C(trt)")
    assert results.params.equals(expected.params)
    assert results.predict(stata_data).equals(expected.predict(data))


def test_bytes_that_are_not_utf_8_raise():
    """In Latin-1, é is the byte 0xE9, which cannot end a UTF-8 string."""
    labels = [f"{label}é".encode("latin-1") for label in DATA["f"]]
    with pytest.raises(InputError, match="UTF-8.*encoding="):
        build_model(DATA.assign(f=labels), "y ~ f")


@pytest.mark.parametrize("dtype", [object, "category"])
def test_bytes_give_same_results_and_warnings_as_text(dtype):
    """Subject 2 has a blank id, so is dropped, and `x` contains numbers as text."""

    def fit_and_predict(data):
        """Return the parameters, the predictions and the messages of the fit's warnings."""
        with pytest.warns(DataWarning) as records:
            results = fit_small_model(data, "y ~ x + f")
        with pytest.warns(DataWarning, match="'x'.*text"):
            predictions = results.predict(data)
        assert results.n_groups == 59
        return results.params, predictions, [str(record.message) for record in records]

    text_data = DATA.assign(
        id=("S" + DATA["id"].astype(str)).mask(DATA["id"] == 2, " "),
        f=DATA["f"] + "é",
        x=DATA["x"].map(repr),
    )
    encoded_columns = {name: text_data[name].map(str.encode) for name in ("id", "f", "x")}
    bytes_data = text_data.assign(**encoded_columns).astype({"id": dtype, "f": dtype})
    params, predictions, messages = fit_and_predict(bytes_data)
    expected_params, expected_predictions, expected_messages = fit_and_predict(text_data)
    assert params.equals(expected_params)
    assert predictions.equals(expected_predictions)
    assert messages == expected_messages


@pytest.mark.parametrize(
    ("bytes_term", "text_term"),
    [
        ("np.where(f == b'a', x, z)", "np.where(f == 'a', x, z)"),
        ("C(f, Treatment(b'b'))", "C(f, Treatment('b'))"),
    ],
)
def test_term_with_bytes_literal_receives_bytes(bytes_term, text_term):
    """Bytes are normally decoded to text, which would make a comparison with b'a' false."""
    results = fit_small_model(BYTES_DATA, f"y ~ {bytes_term}")
    expected = fit_small_model(DATA, f"y ~ {text_term}")
    assert_allclose(results.predict(BYTES_DATA), expected.fittedvalues)


@pytest.mark.parametrize("term", ["f.isin(first)", "I(f == letter)", "is_first(f)"])
def test_term_with_bytes_in_namespace_receives_bytes(term):
    """The bytes are in a variable or a function, so the formula's text does not reveal them.

    Column 0 of `exog` is the term's indicator.
    """
    namespace = {"first": [b"a"], "letter": b"a", "is_first": lambda labels: labels == b"a"}
    model = build_model(BYTES_DATA, f"y ~ {term}", eval_env=namespace)
    assert_allclose(model.exog[:, 0], DATA["f"] == "a")


@pytest.mark.parametrize("formula", ["y ~ np.log(dose)", "y ~ x"])
def test_sas_transport_zeros_warn(formula):
    """Columns outside the formula are checked too, since `by=` can name them later.

    `SAS_ZERO` is about 5.4e-79. Its logarithm is finite, so `np.log(dose)` would raise no error.
    The remedy in the message must remove the warning, and new data are checked too.
    """
    floats = DATA.assign(dose=DATA["id"] % 3.0, trt=1.0 * DATA["trt"])
    # The times keep their exact zeros.
    data = floats.replace(0.0, SAS_ZERO).assign(t=DATA["t"])
    with pytest.warns(DataWarning, match=r"'trt', 'dose'.* 5.4e-79.*read_sas") as records:
        build_model(data, formula)
    assert ".replace(16.0**-65, 0)" in str(records[0].message)
    results = fit_small_model(data.replace(SAS_ZERO, 0), "y ~ dose")
    with pytest.warns(DataWarning, match="'dose'.* 5.4e-79"):
        results.predict(data)


def test_arrow_levels_are_sorted_unless_they_have_an_order():
    """The first row has the level "c", so a dictionary in order of appearance starts with it."""
    data = make_panel().sort_values("f", ascending=False).reset_index(drop=True)
    frame = pl.from_pandas(data)
    reordered = data.assign(f=pd.Categorical(data["f"], list("bca")))
    categorical = frame.with_columns(pl.col("f").cast(pl.Categorical))
    for table, reference_data in (
        (categorical, data),
        (categorical.to_arrow(), data),
        (categorical.to_dict(), data),
        (frame.with_columns(pl.col("f").cast(pl.Enum(list("bca")))), reordered),
        (pa.Table.from_pandas(reordered), reordered),
    ):
        expected = build_model(reference_data, "y ~ f").param_names
        assert build_model(table, "y ~ f").param_names == expected


def test_polars_series_are_read_as_groups():
    data = make_panel()
    arms = pl.Series("arm", np.where(data["id"] % 2, "a", "b"), pl.Categorical)
    results = fit_small_model(data, "y ~ t", states=1, density="normal")
    assert results.population([arms], robust=False).table.index.unique("arm").tolist() == ["a", "b"]


def test_large_integer_ids_with_a_null_stay_distinct():
    data = make_panel(40)
    ids = [2**53 + int(subject) for subject in data["id"]]
    frame = pl.from_pandas(data).with_columns(id=pl.Series([ids[0], None, *ids[2:]]))
    for table in (frame, frame.to_arrow(), frame.to_dict()):
        with pytest.warns(DataWarning, match="missing for 1 response"):
            results = fit_small_model(table, states=1)
        assert results.class_probs.index.tolist() == sorted(set(ids))
