"""A term has the same value in fitting and in prediction, whichever other rows are present.

Terms: `panel.table` stacks the design columns and the response, (column_count + 1, row_count), with
the rows in the package's internal order. A diagnostic is a stored message about the data or the
fit, which the summary shows. `build_model_with_terms(data, terms, argument)` adds `terms` to "y ~
x", or passes them as the formula argument named `argument`. `smooth_ignoring_warnings` returns
results at seeded random parameters, without fitting, so models with equal designs have equal
results.

`DATA` has these columns that are constant within a subject: `age` (20 to 50), `group` (1 to 4),
`smoker`, `cigs` (missing unless `smoker`), `income` (whose cube overflows int64), `dose` (float32,
id % 3 / 10) and `stage` (a, b or d by id % 3, with c unused). Formulas may call `cube` (v**3 /
1e18) and `add_text_length` (v plus the length of its text, which is 1 for the integer 2 and 3 for
the float 2.0).

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)`, whose
default is the fixture `data`, has subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at
`t` = 0, 1, ..., and y = 4 * state + x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by
subject), `z` (normal) and `f` (a, b or c) have no effect. `build_model` defaults to "y ~ x" with
groups="id", time="t", two states and one class.
"""

import pickle

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal

from lqhmm_sm import LQHMM
from lqhmm_sm.exceptions import InputError
from tests.data.helpers import (
    SECONDARY_FORMULA_ARGUMENTS,
    add_subject_covariates,
    build_model_with_terms,
    get_dataset,
    get_diagnostics,
    smooth_ignoring_warnings,
)
from tests.marks import allow_imputed_covariates
from tests.panels import build_model, make_panel

DATA = add_subject_covariates(make_panel())


def smooth_with_terms(data, terms, argument="formula", **options):
    """Return the results of the model with `terms`, at seeded random parameters."""
    return smooth_ignoring_warnings(build_model_with_terms(data, terms, argument, **options))


def assert_same_designs(model, expected_model):
    """Assert that the models have the same rows and design values. Column names may differ.

    `row_index` has the labels of the fitted rows. `membership_design` has the covariates of the
    latent class probabilities, with a row for each subject.
    """
    dataset = get_dataset(model)
    expected = get_dataset(expected_model)
    tolerances = {"rtol": 1e-12, "atol": 1e-12}
    assert_array_equal(dataset.row_index, expected.row_index)
    assert_allclose(dataset.panel.table, expected.panel.table, **tolerances)
    assert_allclose(dataset.panel.membership_design, expected.panel.membership_design, **tolerances)
    # The covariates of the error scale, the initial probabilities and the transitions.
    for name in ("scale", "initial", "transition"):
        design = dataset.panel.centered_designs[name]
        assert_allclose(design, expected.panel.centered_designs[name], **tolerances)


def compute_expected_columns(data):
    """Map each term to the column that it must equal, computed without a formula."""
    age = data["age"]
    group = data["group"]
    cigs = data["cigs"]
    is_smoker = data["smoker"]
    dose_index = data["id"] % 3
    cubed_income = data["income"].astype(float) ** 3
    return {
        # Statistics of the training data
        "I(age - age.min())": age - 20,
        "I(age - age.mean())": age - age.mean(),
        "I((x - np.mean(x)) / x.std())": (data["x"] - data["x"].mean()) / data["x"].std(),
        "I(age / np.max(age))": age / 50,
        "center(age / age.max())": (age - age.mean()) / 50,
        # Integers, which must not overflow
        "I(income**3)": cubed_income,
        "center(income * income * income)": cubed_income - cubed_income.mean(),
        "cube(income)": cubed_income / 1e18,
        "I(income**3 > 1e20)": data["income"] > 1e20 ** (1 / 3),
        "np.where(group > 1, age, np.zeros(len(age)))": age * (group > 1),
        "I(group**-1)": 1 / group,
        "add_text_length(group)": group + 1,
        "I(group.astype(str) == '2')": group == 2,
        # float32
        "I(dose > 0.1)": dose_index == 2,
        "dose.isin([np.float32(0.1)])": dose_index == 1,
        "dose.le(0.1)": dose_index < 2,
        # An unused category
        "stage.cat.codes": dose_index.replace(2, 3),
        "stage": data["stage"].astype(str),
        "C(stage, levels=['a', 'b', 'd'])": data["stage"].astype(str),
        # Missing values that the term handles or propagates
        "np.where(smoker, cigs, 0)": cigs.fillna(0),
        "cigs.fillna(0)": cigs.fillna(0),
        "cigs.mask(~smoker, 0)": cigs.fillna(0),
        "np.select([smoker], [np.log(cigs)], 0)": np.log(cigs.fillna(1)),
        "cigs.isna()": ~is_smoker,
        "I(cigs > 9)": (cigs > 9).astype("boolean").where(is_smoker),
        "np.where(group > 1, cigs > 9, 0)": (1.0 * (cigs > 9)).where(is_smoker).where(group > 1, 0),
        # Missing values that the term creates
        "C(group.map({1: 'u', 2: 'v', 3: 'v'}))": group.map({1: "u", 2: "v", 3: "v"}),
        "group.map({1: 0, 2: 5, 3: 6})": group.map({1: 0, 2: 5, 3: 6}),
        "I(group.map({1: 0, 2: 5, 3: 6}) > 1)": group.map({1: "a", 2: "b", 3: "b"}),
        "pd.cut(age, [0, 10, 30, 45])": (age > 30).astype(str).where(age <= 45),
        "pd.cut(age, [age.min(), 30, age.max()])": (age > 30).astype(str).where(age > 20),
    }


EXPECTED_COLUMNS = compute_expected_columns(DATA)


@pytest.mark.parametrize("term", EXPECTED_COLUMNS)
def test_term_equals_precomputed_column_in_fit_and_predict(term):
    """The interaction with `z` prevents collinearity, as between standardized `x` and `x`."""
    data = DATA.assign(precomputed=EXPECTED_COLUMNS[term])
    model = build_model_with_terms(DATA, f"{term}:z")
    expected_model = build_model_with_terms(data, "precomputed:z")
    assert_same_designs(model, expected_model)
    # After its first sentence, a note on dropped rows names each model's own columns.
    actual_notes, expected_notes = (
        [note.text.split(".")[0] for note in get_diagnostics(each)]
        for each in (model, expected_model)
    )
    assert actual_notes == expected_notes
    # A few subjects, whose statistics differ from those of the training data.
    new_rows = data[data["id"].isin([3, 4, 5, 7, 31])]
    expected = smooth_ignoring_warnings(expected_model).predict(new_rows)
    assert_allclose(smooth_ignoring_warnings(model).predict(new_rows), expected, rtol=1e-9)


@pytest.mark.parametrize("argument", SECONDARY_FORMULA_ARGUMENTS)
@pytest.mark.parametrize(
    "term",
    [
        "I(age - age.min())",
        "cube(income)",
        "np.where(smoker, cigs, 0)",
        "group.map({1: 0, 2: 5, 3: 6})",
    ],
)
def test_term_equals_precomputed_column_in_every_formula_after_pickling(term, argument):
    """Half of the rows at t = 1 are deleted, so that transition covariates must be imputed."""
    missed_rows = DATA.index[DATA["t"] == 1][::2]
    data = DATA.assign(precomputed=EXPECTED_COLUMNS[term]).drop(index=missed_rows)
    model = pickle.loads(pickle.dumps(build_model_with_terms(data, term, argument)))
    assert_same_designs(model, build_model_with_terms(data, "precomputed", argument))


def test_integers_do_not_overflow_in_predict_after_training_on_floats():
    """`income` is a float in training, and int64 in the new data, where its cube would overflow."""
    results = smooth_with_terms(DATA.astype({"income": float}), "I(income**3 / 1e19)")
    assert_allclose(results.predict(DATA), results.fittedvalues)


def test_integer_levels_have_integer_labels():
    """Converting integers to floats against overflow must not turn the label into T.1.0."""
    model = build_model_with_terms(DATA, "C(t // 3)")
    assert model.exog_names == ["C(t // 3)[T.1]", "x", "Intercept"]


def test_missing_value_in_response_term_is_a_missing_response():
    assert_same_designs(build_model(DATA, "y.where(t < 4) ~ x"), build_model(DATA[DATA["t"] < 4]))


def test_missing_raise_applies_to_terms_and_not_to_columns():
    """`cigs` has missing values that its term replaces.

    `pd.cut` creates some, for ages above 45.
    """
    model = build_model_with_terms(DATA, "np.where(smoker, cigs, 0)", missing="raise")
    assert len(model.endog) == len(DATA)
    with pytest.raises(InputError, match="missing='raise'.*pd.cut.*is missing in row"):
        build_model_with_terms(DATA, "pd.cut(age, [0, 30, 45])", missing="raise")


@pytest.mark.parametrize(
    "term", ["I(t > t.median())", "pd.cut(age, 3)", "pd.qcut(age, 2)", "age.rank()"]
)
def test_prediction_does_not_depend_on_other_rows(term):
    """Each term would have other values if it were evaluated on the new rows alone.

    `predict` conditions on a subject's earlier responses, so each subset keeps those. `trajectory`
    gives the marginal quantile at each row of a profile, a table of covariate values. Appending
    rows to it must not change the first two.
    """
    results = smooth_with_terms(DATA, term)
    for rows in (DATA[DATA["id"] == 3], DATA[DATA["t"] == 0]):
        assert_allclose(results.predict(rows), results.fittedvalues[rows.index])
    profile = DATA[DATA["id"] == 3].head(2)
    extended_trajectory = results.trajectory(pd.concat([profile, DATA.tail(3)]))
    assert_allclose(results.trajectory(profile)["estimate"], extended_trajectory["estimate"][:2])


@pytest.mark.parametrize("term", ["pd.cut(age, 3)", "age.rank()", "np.argsort(age)"])
def test_data_dependent_term_rejects_values_absent_from_training(term):
    """Such a term is defined only for the training values, whose ages are integers."""
    results = smooth_with_terms(DATA, term)
    for method in (results.predict, results.trajectory):
        with pytest.raises(InputError, match="depends on which rows"):
            method({"x": [0, 0, 0], "age": [21.5, 30.5, 44.5]})


@pytest.mark.parametrize(
    ("term", "equivalent_term"),
    [
        ("I(dropout_time - dropout_time.median())", "I(dropout_time - 4)"),
        ("pd.cut(dropout_time, 2)", "I(dropout_time > 4)"),
        ("I(age / age.max())", "I(age / 50)"),
    ],
)
def test_membership_term_keeps_training_statistics(term, equivalent_term):
    """The dropout times (a subject's step count) are 2 to 6 with median 4.

    The maximum age is 50.

    "onestep" conditions on the subject's earlier responses, and "smoothed" on all of them. The
    three subjects of `rows` would give other statistics.
    """
    results = smooth_with_terms(DATA, term, "membership_formula", dropout_classes=2)
    expected = smooth_with_terms(DATA, equivalent_term, "membership_formula", dropout_classes=2)
    assert_allclose(results.fittedvalues, expected.fittedvalues)
    rows = DATA[DATA["id"] < 4]
    for which in ("onestep", "smoothed"):
        assert_allclose(results.predict(rows, which=which), expected.predict(rows, which=which))


@pytest.mark.parametrize("column", ["age", "t"])
@allow_imputed_covariates
def test_trajectory_and_population_keep_training_mean(column):
    """patsy's `center` stores the training mean, so it is the oracle.

    `trajectory` gives the marginal quantile at each row of `profile`. `population` gives the
    quantile of all subjects at each visit, and evaluates the term at imputed covariates.
    """
    results = smooth_with_terms(DATA, f"I({column} - {column}.mean())")
    expected = smooth_with_terms(DATA, f"center({column})")
    profile = {"x": [0, 1], "age": [25, 25], "t": [0, 1]}
    assert_allclose(
        results.trajectory(profile)["estimate"], expected.trajectory(profile)["estimate"]
    )
    assert_allclose(results.population().table["estimate"], expected.population().table["estimate"])


@pytest.mark.parametrize("age", [19, 51])
def test_value_outside_spline_knots_raises(age):
    """The boundary knots are the training range of `age`. The message names two remedies."""
    results = smooth_with_terms(DATA, "bs(age, df=4)")
    for method in (results.predict, results.trajectory):
        with pytest.raises(InputError, match=rf"20 to 50; got {age}.*upper_bound=.*cr\(\)"):
            method({"x": [0], "age": [age]})


def test_array_model_matches_new_columns_by_label(data):
    """A Series is one row. Without labels, its values are in the order of the training columns."""
    results = smooth_ignoring_warnings(LQHMM(data["y"], data[["x", "z"]], data["id"].to_numpy()))
    expected = results.predict({"x": [1.0], "z": [5.0]})
    assert_allclose(results.predict(pd.Series({"z": 5.0, "x": 1.0})), expected)
    assert_allclose(results.predict(pd.Series([1.0, 5.0])), expected)
    assert_allclose(results.predict(pl.DataFrame({"z": 5, "x": 1})), expected)
    with pytest.raises(InputError, match="no column.*'x'"):
        results.predict(pd.Series({"a": 5.0, "b": 1.0}))


def test_mutating_inputs_or_outputs_does_not_change_model(data):
    """`frame` shares its memory with `buffer`, and the formula reads the dictionary `scores`.

    After both are overwritten and an output's index is renamed, every result must be unchanged.
    """
    columns = ["id", "t", "x", "y", "trt"]
    buffer = data[columns].to_numpy(copy=True)
    frame = pd.DataFrame(buffer, columns=columns, copy=False)
    new_rows = frame.copy()
    scores = {0: 1.0, 1: 3.0}
    model = build_model(frame, "y ~ x + trt.map(scores)", eval_env={"scores": scores})
    results = smooth_ignoring_warnings(model)
    expected_calibration = results.calibration("t")
    expected_predictions = results.predict(new_rows)
    # A call before the mutations, so that anything it caches already exists.
    model.simulate(results, 0.5)

    buffer[:] = 0
    scores[1] = 9.0
    model.simulate(results, 0.5).index.name = "renamed"

    assert_frame_equal(results.calibration("t"), expected_calibration)
    assert_series_equal(results.predict(new_rows), expected_predictions)
    assert model.simulate(results, 0.5).index.name is None
    assert frame.index.name is None


@pytest.mark.parametrize("column", ["x", "t"])
def test_function_that_mutates_its_argument_changes_no_other_term(data, column):
    """The last assertion checks the model's stored copy of the column against fresh data."""

    def write_squares(values):
        values.iloc[:] = values**2
        return values

    dataset = get_dataset(build_model(data, f"y ~ write_squares({column}) + {column}"))
    expected = get_dataset(build_model(data, f"y ~ I({column}**2) + {column}"))
    assert_array_equal(dataset.panel.table, expected.panel.table)
    assert_array_equal(dataset.model_frame.variables[column], make_panel()[column])


@pytest.mark.parametrize("column", ["contrast", "levels", "dtype"])
def test_dataframe_term_is_not_mistaken_for_a_factor(data, column):
    """The result of patsy's `C` has the attributes `data`, `contrast` and `levels`.

    A DataFrame exposes its columns as attributes, so one with such names could pass a check by
    `hasattr`.
    """
    namespace = {"combine": lambda x, z: pd.DataFrame({column: x, "data": z})}
    model = build_model(data, "y ~ combine(x, z)", eval_env=namespace)
    assert_allclose(model.exog, build_model(data, "y ~ x + z").exog)
    results = smooth_ignoring_warnings(model)
    assert_allclose(results.predict(data.head(2)), results.fittedvalues[:2])


@pytest.mark.parametrize(("training_dtype", "new_dtype"), [("float32", float), (float, "float32")])
@pytest.mark.parametrize("term", ["C(dose)", "C(dose * 3)", "pd.cut(dose, 2)"])
def test_levels_match_across_float_precisions(term, training_dtype, new_dtype):
    """0.1 in float32 differs from 0.1 in float64, but both must denote the same level."""
    dose = DATA["id"] % 3 / 10
    results = smooth_with_terms(DATA.assign(dose=dose.astype(training_dtype)), term)
    assert_allclose(results.predict(DATA.assign(dose=dose.astype(new_dtype))), results.fittedvalues)


def test_float32_categories_match_float64_values():
    results = smooth_with_terms(DATA.astype({"dose": "category"}), "dose")
    assert_allclose(results.predict(DATA.assign(dose=DATA["id"] % 3 / 10)), results.fittedvalues)
    with pytest.raises(InputError, match="new level 0.15"):
        results.predict({"x": [0], "dose": [0.15]})


@pytest.mark.parametrize(
    "term",
    [
        "bs(t, df=5, include_intercept=True):x",
        "bs(t, 5, None, 3, True):x",
        "bs(x=z, df=4, degree=2)",
        "cr(z, df=3, constraints='center')",
        "C(binary, levels=[False, True])",
        "I((square := x * x) * square)",
    ],
)
def test_design_of_a_term_equals_that_of_patsy(data, term):
    data = data.assign(binary=pd.Categorical(data["trt"]))
    model = build_model(data, f"y ~ {term}")
    expected = patsy.dmatrix(term, data, return_type="dataframe").drop(columns="Intercept")
    assert_allclose(pd.DataFrame(model.exog, columns=model.exog_names)[expected.columns], expected)
