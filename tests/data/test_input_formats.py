"""Every representation of the same data gives the same fit.

Terms: A step is one time point of a subject's hidden Markov chain, counted from 0. A missed visit
is a step without a response, before the subject's last response.

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)` has
subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at `t` = 0, 1, ..., and y = 4 * state +
x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by subject), `z` (normal) and `f` (a, b
or c) have no effect. `gap_probability` deletes interior rows. `build_model` defaults to "y ~ x"
with groups="id", time="t", two states and one class, and `fit_small_model` fits that at q = 0.5
from one start, with nboot=0.
"""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_index_equal

from lqhmm_sm.exceptions import DataWarning
from tests.data.helpers import normalize_whitespace
from tests.marks import allow_few_replicates, allow_separation
from tests.panels import build_model, fit_small_model, make_panel

DATA = make_panel(gap_probability=0.2).assign(flag=lambda data: data["z"] > 0)
START_DATE = pd.Timestamp("2021-03-01 09:00")
WEEKLY_DATES = START_DATE + pd.to_timedelta(7 * DATA["t"], "D")


def fit_model(data, formula="y ~ x + f + flag", **options):
    """Fit a model with a numeric, a text and a boolean covariate."""
    return fit_small_model(data, formula, **options)


@pytest.fixture(scope="module")
def expected():
    """The fit of the unmodified `DATA`, which is the reference of the tests."""
    return fit_model(DATA)


def add_empty_visits(data):
    """Give each subject a row for t = 0 to 7, as `melt` does for wide data.

    The added rows have only the id and the time. They include the times after dropout.
    """
    grid = pd.MultiIndex.from_product([data["id"].unique(), range(8)], names=["id", "t"])
    return data.set_index(["id", "t"]).reindex(grid).reset_index()


def append_rows(data, **columns):
    """Append the rows that `columns` define. Their other columns, such as `y`, are missing."""
    return pd.concat([data, pd.DataFrame(columns)], ignore_index=True)


#: Variants of `DATA` with the same usable rows, and the same steps between them.
REPRESENTATIONS = {
    "shuffled": DATA.sample(frac=1, random_state=1),
    "interleaved": DATA.sort_values(["t", "id"]),
    "repeated index": DATA.set_axis([7] * len(DATA)),
    "text index": DATA.set_axis([f"r{row}" for row in reversed(range(len(DATA)))]),
    "keys in the index": DATA.set_index(["id", "t"]),
    "text ids": DATA.assign(id=DATA["id"].map("S{}".format)),
    "float ids": DATA.assign(id=-DATA["id"] / 8),
    # float64 cannot distinguish these ids.
    "large ids": DATA.assign(id=DATA["id"] + 2**60),
    "categorical ids": DATA.assign(id=pd.Categorical(DATA["id"], range(99, -1, -1))),
    "nullable dtypes": add_empty_visits(DATA).convert_dtypes(),
    "pyarrow columns": add_empty_visits(DATA).convert_dtypes(dtype_backend="pyarrow"),
    "pyarrow table": pa.Table.from_pandas(DATA),
    "polars": pl.DataFrame(DATA.to_dict("list")),
    "dict": DATA.to_dict("list"),
    "objects": DATA.astype(object),
    "decimals": DATA.assign(x=DATA["x"].map(decimal.Decimal)),
    "missed visits as rows": add_empty_visits(DATA),
    "empty rows": DATA.reindex(range(-2, len(DATA) + 3)),
    "subject without responses": append_rows(DATA, id=[99, 99], t=[0, 1], x=1.0, f="a"),
    "unused level": DATA.assign(f=pd.Categorical(DATA["f"], ["0", "a", "b", "c", "d"])),
    "level only in dropped rows": append_rows(DATA, id=[1, 2], t=6, x=1.0, f="0"),
    "dates": DATA.assign(t=WEEKLY_DATES),
    "dates across a DST transition": DATA.assign(t=WEEKLY_DATES.dt.tz_localize("Europe/Rome")),
    "date objects": DATA.assign(t=WEEKLY_DATES.dt.date),
    "ISO dates": DATA.assign(t=WEEKLY_DATES.dt.strftime("%Y-%m-%d")),
    "months": DATA.assign(t=[datetime.date(2021, 1 + step, 15) for step in DATA["t"]]),
    "periods": DATA.assign(t=[pd.Period("2020Q3") + step for step in DATA["t"]]),
    "durations": DATA.assign(t=WEEKLY_DATES - START_DATE),
    "float steps": DATA.assign(t=DATA["t"] * 0.1 + 0.3),
    # Each subject starts at another time. Next, times deviate by up to 2 from multiples of 30.
    "staggered entry": DATA.assign(t=DATA["t"] * 30 + DATA["id"] * 1.7),
    "jittered times": DATA.assign(t=DATA["t"] * 30 + 2 * np.sin(DATA.index)),
    "ordered levels": DATA.assign(t=pd.Categorical.from_codes(DATA["t"], list("fedcba"), True)),
}


@pytest.mark.parametrize("name", REPRESENTATIONS)
def test_representation_gives_same_fit(name, expected):
    data = REPRESENTATIONS[name]
    results = fit_model(data)
    assert list(results.params.index) == list(expected.params.index)
    assert_allclose(results.params, expected.params, atol=1e-8)
    assert results.nobs == expected.nobs
    assert results.n_groups == expected.n_groups
    predictions = results.predict(data).dropna().to_numpy()
    # Appended rows have a prediction, but no fitted value.
    assert_allclose(predictions[: results.nobs], results.fittedvalues, atol=1e-9)


def test_outputs_keep_input_order_and_labels(expected):
    data = DATA.sample(frac=1, random_state=2)
    results = fit_model(data.assign(id=data["id"].map("S{:02}".format)))
    for name in ("state_probs", "fittedvalues", "resid", "pseudo_resid"):
        output = getattr(results, name)
        assert_index_equal(output.index, data.index)
        assert_allclose(output.sort_index(), getattr(expected, name), atol=1e-8)
    assert list(results.class_probs.index) == [f"S{number:02}" for number in range(1, 61)]
    assert_allclose(results.model.endog, data["y"])


def test_keys_as_series_are_aligned_by_index(expected):
    """The keys are `groups` and `time`. A Series is aligned by label, and an array by row order."""
    results = fit_model(DATA, groups=DATA["id"].iloc[::-1], time=DATA["t"].to_numpy())
    assert_allclose(results.params, expected.params)


@pytest.mark.parametrize("step", ["7D", "1 week", pd.Timedelta(weeks=1), pd.DateOffset(days=7)])
def test_step_of_dates_accepts_any_duration_type(step, expected):
    results = fit_model(DATA.assign(t=WEEKLY_DATES), step=step)
    assert results.llf == pytest.approx(expected.llf)
    assert "7 days" in str(results.summary())


def test_empty_rows_are_missed_visits_without_step(expected):
    """Without `time`, or with step=None, each row is one step.

    So the gaps of `DATA` are lost unless empty rows represent them.
    """
    for options in ({"time": None}, {"step": None}):
        assert fit_model(add_empty_visits(DATA), **options).llf == pytest.approx(expected.llf)
    assert fit_model(DATA, step=None).llf != pytest.approx(expected.llf)


def test_summary_counts_dropped_rows_and_subjects():
    """Subject 99 has two rows, and no response in either."""
    results = fit_model(append_rows(DATA, id=[99, 99], t=[0, 1], x=1.0))
    summary = normalize_whitespace(results.summary())
    assert "2 rows with no response" in summary
    assert "1 subject with no usable row" in summary


def test_numeric_text_is_parsed_with_warning(expected):
    with pytest.warns(DataWarning, match="'x'.*text"):
        results = fit_model(DATA.assign(x=DATA["x"].map(repr)))
    assert_allclose(results.params, expected.params, atol=1e-8)


def test_numeric_text_in_factor_keeps_its_labels(expected):
    """Inside `C`, "002" must not be parsed as the number 2.

    `site` only renames the levels of `f`.
    """
    data = DATA.assign(site=DATA["f"].map({"a": "001", "b": "002", "c": "003"}))
    results = fit_model(data, "y ~ x + C(site) + flag")
    assert "C(site)[T.002]" in results.params
    assert results.llf == pytest.approx(expected.llf)


@pytest.mark.parametrize("term", ["center(x)", "standardize(x)", "bs(x, df=4)"])
def test_missing_value_in_stateful_transform_drops_only_its_row(term):
    """patsy would otherwise compute a NaN mean or NaN knots.

    The rows are interior, so deleting them changes no subject's dropout time.
    """
    is_interior = (DATA["t"] == 1) & DATA["id"].duplicated(keep="last")
    missing_rows = DATA.index[is_interior][:4]
    masked = DATA.assign(x=DATA["x"].mask(DATA.index.isin(missing_rows)))
    results = fit_model(masked, f"y ~ {term}")
    assert results.nobs == len(DATA) - 4
    assert_allclose(results.params, fit_model(DATA.drop(missing_rows), f"y ~ {term}").params)


@pytest.mark.parametrize(("scale", "offset"), [(1e6, 0), (1e-6, 0), (1, 1e6)])
def test_fit_is_equivariant_to_response_units(scale, offset, expected):
    """Scaling the response divides each row's density by `scale`, which is the Jacobian term.

    `state_params` are the state intercepts, which absorb the offset, and `fe_params` the slopes.
    """
    results = fit_model(DATA.assign(y=DATA["y"] * scale + offset))
    assert results.llf == pytest.approx(expected.llf - results.nobs * np.log(scale), abs=1e-4)
    assert_allclose((results.state_params - offset) / scale, expected.state_params, atol=1e-5)
    assert_allclose(results.fe_params / scale, expected.fe_params, atol=1e-5)


@pytest.mark.parametrize(("scale", "offset"), [(1e6, 0), (1e-6, 0), (1, 1e6)])
def test_fit_is_equivariant_to_covariate_units(scale, offset, expected):
    """The intercepts absorb the offset, so only the slope and the likelihood are compared."""
    results = fit_model(DATA.assign(x=DATA["x"] * scale + offset))
    assert results.llf == pytest.approx(expected.llf, abs=1e-4)
    assert results.params["x"] * scale == pytest.approx(expected.params["x"], abs=1e-6)


@allow_separation
@allow_few_replicates
def test_local_functions_and_non_ascii_names_work_in_parallel_bootstrap():
    """The formulas call `scale_values`, which doubles, so doubled columns are the oracle.

    A local function cannot be pickled by name, yet two workers must give the serial replicates.
    """

    def scale_values(values):
        return 2 * values

    data = make_panel(100)
    renamed = data.rename(columns={"x": "odd name", "z": "âge", "trt": "治療", "y": "µ"})
    model = build_model(
        renamed,
        'µ ~ scale_values(Q("odd name"))',
        dropout_classes=2,
        state_formula="1 + scale_values(âge)",
        membership_formula="scale_values(治療)",
    )
    results = model.fit(n_starts=1, nboot=0)
    doubled = data.assign(x=2 * data["x"], z=2 * data["z"], trt=2 * data["trt"])
    expected = fit_small_model(
        doubled, dropout_classes=2, state_formula="1 + z", membership_formula="trt"
    )
    assert_allclose(results.params, expected.params)
    assert_allclose(results.predict(renamed), expected.fittedvalues)
    assert_allclose(
        results.bootstrap(4, n_jobs=2).bootstrap_params, expected.bootstrap(4).bootstrap_params
    )


def test_subset_applies_before_dropout_is_counted():
    """`subset` may be a boolean Series in any order, a boolean array, or row labels."""
    mask = DATA["t"] < 4
    expected = build_model(DATA[mask]).dropout_table()
    for subset in (mask, mask.to_numpy(), mask.iloc[::-1], DATA.index[mask]):
        assert build_model(DATA, subset=subset).dropout_table().equals(expected)
