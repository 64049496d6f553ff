"""One mistyped cell must leave the result nearly unchanged, or be named in a message."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest

from lqhmm_sm import LQHMM, datasets
from lqhmm_sm._data.checks.outliers import find_outliers
from lqhmm_sm.exceptions import DataWarning, InputError
from tests.marks import allow_imputed_covariates
from tests.panels import build_model, fit_small_model, make_panel


def simulate_trial(subject_count=120):
    """Return weeks 0 to 12 of two arms. The last fifth of the subjects drop out after week 4."""
    rng = np.random.default_rng(0)
    subjects = pd.DataFrame({"id": range(101, 101 + subject_count)})
    subjects["arm"] = np.where(subjects["id"] % 2, "Drug", "Placebo")
    subjects["age"] = rng.integers(35, 70, subject_count)
    subjects["smoker"] = rng.integers(2, size=subject_count)
    subjects["level"] = 15 + 0.1 * subjects["age"] + rng.normal(0, 2, subject_count)
    data = subjects.merge(pd.DataFrame({"week": [0, 4, 8, 12]}), how="cross")
    effects = (data["arm"] == "Drug") * data["week"] / 8
    data["score"] = (data.pop("level") + effects + rng.normal(size=len(data))).round(1)
    is_retained = (data["id"] < 101 + 0.8 * subject_count) | (data["week"] <= 4)
    return data[is_retained].reset_index(drop=True)


DATA = simulate_trial()
ROW = 7  # the second subject at week 12


def analyze_csv(cells):
    """Write `cells` as a CSV file. Return the last contrast and the coefficient of age."""
    data = pd.read_csv(io.StringIO(cells.to_csv(index=False)))
    model = LQHMM.from_formula(
        "score ~ arm * week + age + smoker", data, groups="id", time="week", density="normal"
    )
    results = model.fit(n_starts=2, nboot=0)
    contrast = results.population("arm").mean().contrast()["estimate"].iloc[-1]
    return np.array([contrast, results.params["age"]])


@pytest.fixture(scope="module")
def expected():
    with warnings.catch_warnings(action="ignore"):
        return analyze_csv(DATA)


def assert_unchanged_or_named(cells, expected, pattern):
    """The standard errors of the contrast and of the coefficient are above 0.45 and 0.02."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            is_unchanged = (np.abs(analyze_csv(cells) - expected) < [0.45, 0.02]).all()
            messages = [str(warning.message) for warning in caught]
        except InputError as error:
            is_unchanged = False
            messages = [str(error)]
    assert is_unchanged or any(re.search(pattern, text, re.DOTALL) for text in messages), messages


@pytest.mark.parametrize(
    ("column", "value"),
    [
        *(("id", value) for value in ("1O2", "1020", "103")),
        *(("arm", value) for value in (" Placebo ", "placebo", "Placbo", "Drug")),
        *(("age", value) for value in ("5200", "520", "5", "-52", "5z", "")),
        *(("smoker", value) for value in ("11", "2", "yes")),
        *(("week", value) for value in ("120", "21", "1", "-12", "16", "1z")),
        *(("score", value) for value in ("214", "2140", "2.14", "-21.4", "21,4")),
    ],
)
def test_mistyped_cell_is_harmless_or_named(column, value, expected):
    cells = DATA.astype(str)
    cells.loc[ROW, column] = value
    # Two rows at one time are reported by their subject, and a label in quotes.
    name = "Subject" if value == "103" else column
    assert_unchanged_or_named(cells, expected, f"{name}.*{re.escape(value.strip())}")


@pytest.mark.parametrize("label_column", ["id", "arm", "week"])
@pytest.mark.parametrize("statistic", ["sum", "mean"])
def test_totals_row_is_harmless_or_named(label_column, statistic, expected):
    totals = DATA.drop(columns=["id", "arm"]).agg(statistic).to_dict() | {label_column: "Total"}
    cells = pd.concat([DATA, pd.DataFrame([totals])])
    assert_unchanged_or_named(cells, expected, r"'week'.*(Total|\d{4}|5\.\d)")


@allow_imputed_covariates
def test_outliers_are_reported_wherever_a_value_enters():
    """Subject 101 has the value 5,200, in a row without a response or in another argument."""
    data = DATA.assign(t=DATA["week"], y=DATA["score"], x=DATA["age"] + DATA["week"] / 52)
    data["extra"] = data["age"].mask(data["id"] == 101, 5200)
    results = fit_small_model(data, density="normal")
    first_row = data.head(1).assign(t=16, y=np.nan, x=5200)
    future = data.tail(1).assign(t=8, x=5200)
    for call, name in (
        (lambda: build_model(pd.concat([data, first_row])), "'x'"),
        (lambda: build_model(data, weights="extra"), "weights='extra'"),
        (lambda: build_model(data, dropout_time="extra"), "dropout_time='extra'"),
        (lambda: results.population(change_from="extra"), "change_from"),
        (lambda: results.population(adjust="extra"), "adjust: 'extra'"),
        (lambda: results.population(future=future), "future: 'x'"),
        (lambda: results.population().mean().regression("extra"), "'extra'"),
    ):
        with warnings.catch_warnings(record=True, action="always") as caught:
            call()
        assert any(re.search(f"{name} has an outlier.* 5200 ", str(w.message)) for w in caught), (
            name
        )


def test_transformed_response_is_checked():
    data = DATA.assign(t=DATA["week"], y=DATA["age"] * np.random.default_rng(0).random(len(DATA)))
    data.loc[ROW, "y"] = 1e-40
    with pytest.warns(DataWarning, match=r"np.log\(y\)' has an outlier"):
        build_model(data, "np.log(y) ~ 1")


@pytest.mark.parametrize("size", [20, 300, 3000])
def test_skewed_variables_seldom_have_outliers(size):
    """They are an income, a Pareto wealth, a cost that is mostly 0, and an overdispersed count."""
    rng = np.random.default_rng(0)
    shape = 200, size
    for samples in (
        rng.lognormal(10, 1.5, shape),
        rng.pareto(1.2, shape),
        rng.lognormal(5, 1.5, shape) * (rng.random(shape) < 0.2),
        rng.negative_binomial(0.2, 0.2, shape),
    ):
        assert np.mean([len(find_outliers(sample)) > 0 for sample in samples]) <= 0.025


def test_bundled_data_have_no_outlier():
    """Warnings are errors here. Each numeric column is the response in turn."""
    for data, groups in (
        (datasets.load_cd4(), "id"),
        (datasets.load_pbc(), "id"),
        (datasets.load_milk(), "Cow"),
    ):
        for name in data.select_dtypes("number").columns.difference([groups]):
            with warnings.catch_warnings(record=True, action="always") as caught:
                LQHMM.from_formula(f"Q('{name}') ~ 1", data, groups=groups, states=1)
            assert not [w for w in caught if "mistyped" in str(w.message)], name


def test_error_includes_the_incomplete_column():
    data = DATA.assign(t=DATA["week"], y=DATA["score"], age=DATA["age"].where(DATA["week"] == 0))
    with pytest.raises(InputError, match="'age' is missing for 312 responses"):
        build_model(data, "y ~ C(t) + age")
    with pytest.warns(DataWarning, match="'age' is missing for 312 responses"):
        build_model(data, "y ~ age", states=1)


def test_error_includes_an_earlier_warning():
    """The single row of "placebo" cannot have both an intercept and a slope."""
    data = DATA.assign(t=DATA["week"], y=DATA["score"])
    data.loc[ROW, "arm"] = "placebo"
    with pytest.raises(InputError, match=r"(?s)collinear.*'Placebo', 'placebo'"):
        build_model(data, "y ~ arm * t")


def test_name_that_python_cannot_tokenize_needs_quoting():
    data = DATA.rename(columns={"age": "1_dose", "week": "t", "score": "y"})
    with pytest.raises(InputError, match=r"Q\("):
        build_model(data, "y ~ 1_dose")
    assert "Q('1_dose')" in build_model(data, "y ~ Q('1_dose')").param_names


def test_too_many_grouping_columns_name_the_limit():
    names = [f"g{index}" for index in range(21)]
    data = DATA.assign(t=DATA["week"], y=DATA["score"], **dict.fromkeys(names, 0))
    results = fit_small_model(data, "y ~ t", states=1)
    for call in (
        lambda: results.population(names),
        lambda: build_model(data, "y ~ t", groups=names),
    ):
        with pytest.raises(InputError, match="21 columns.*limit of 20"):
            call()


def test_level_mistyped_in_all_rows_of_a_subject_is_named():
    """A wide file has one cell for the arm, which melting repeats."""
    data = make_panel(100, 3)
    arms = data["trt"].map({0: "Placebo", 1: "Active"}).mask(data["id"] == 2, "Activ")
    with pytest.warns(DataWarning, match=r"'arm'.*'Activ'"):
        build_model(data.assign(arm=arms), "y ~ arm")


@pytest.mark.parametrize("typo_count", [1, 2])
def test_mistyped_time_is_named_beside_a_sparse_visit(typo_count):
    data = make_panel(100, 5, min_length=5).query("t < 4 or id < 4").reset_index(drop=True)
    data.loc[data.index[data["t"] == 3][-typo_count:], "t"] = 6
    with pytest.warns(DataWarning, match=r"'t'.*It is 6 "):
        build_model(data)


def test_visit_numbers_that_are_other_times_get_a_warning():
    data = make_panel(100, 4, min_length=4).query("t != 1 or id % 5 > 0")
    results = fit_small_model(data, "y ~ trt", step=None, states=1)
    with pytest.warns(DataWarning, match="visit 2 are at time 1"):
        results.population()


def test_jittered_times_give_round_labels():
    data = make_panel(100, 3)
    data["t"] = data["t"] + np.random.default_rng(0).uniform(-0.05, 0.05, len(data))
    assert list(build_model(data, step=1).dropout_table().index) == [0, 1, 2]
