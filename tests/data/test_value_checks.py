"""Near-duplicate labels and missing-value codes warn, and ordinary data do not.

Terms: A diagnostic is a stored message about the data or the fit, which the summary shows. pytest
turns warnings into errors, so a call without an assertion checks that it does not warn. A code is a
number, such as -99 or 999, that stands for a missing value.

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)` has
subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at `t` = 0, 1, ..., and y = 4 * state +
x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by subject), `z` (normal) and `f` (a, b
or c) have no effect. `gap_probability` deletes interior rows. `build_model` defaults to "y ~ x"
with groups="id", time="t", two states and one class, and `fit_small_model` fits that at q = 0.5
from one start, with nboot=0.
"""

import unicodedata
import warnings

import numpy as np
import pytest

from lqhmm_sm import LQHMM, datasets
from lqhmm_sm._data.checks.missing_codes import find_missing_codes
from lqhmm_sm.exceptions import DataWarning, InputError
from tests.data.helpers import get_diagnostics
from tests.panels import CD4_FORMULA, build_model, fit_small_model, make_panel

DATA = make_panel()
AGES = 30 + DATA["id"] % 23


@pytest.mark.parametrize(
    "near_duplicate",
    [
        "Café\xa0noir",
        " Café noir ",
        unicodedata.normalize("NFD", "Café noir"),
        "Ｃafé noir",
        "Café  noir",
        "\ufeffCafé noir",
    ],
)
def test_levels_that_print_alike_are_rejected(near_duplicate):
    """Each variant differs from "Café noir" only in whitespace or Unicode form."""
    data = DATA.assign(f=DATA["f"].map({"a": "Café noir", "b": near_duplicate, "c": "Tea"}))
    with pytest.raises(InputError, match="'f' has the labels.*spaces"):
        build_model(data, "y ~ f")


@pytest.mark.parametrize("near_duplicate", ["Café noir.", "café noir"])
def test_near_duplicate_text_levels_warn(near_duplicate):
    data = DATA.assign(f=DATA["f"].map({"a": "Café noir", "b": near_duplicate, "c": "Tea"}))
    with pytest.warns(DataWarning, match="'f'.*labels that differ only"):
        build_model(data, "y ~ f")


@pytest.mark.parametrize("near_duplicate", [0.1 * 3, float(np.float32(0.3))])
def test_near_duplicate_numbers_warn_only_as_levels(near_duplicate):
    """A rounding error creates an extra level of a factor, but is harmless in a numeric term."""
    data = DATA.assign(dose=DATA["f"].map({"a": 0.3, "b": near_duplicate, "c": 1.0}))
    for frame, term in ((data, "C(dose)"), (data.astype({"dose": "category"}), "dose")):
        with pytest.warns(DataWarning, match="'dose'.*rounding error.*0.3, 0.3000000"):
            build_model(frame, f"y ~ {term}")
    build_model(data, "y ~ dose")


def test_near_duplicate_ids_warn_in_predict():
    """The two ids differ only in a space versus a no-break space."""
    results = fit_small_model(DATA)
    with pytest.warns(DataWarning, match="groups='id'.*labels that differ"):
        results.predict(DATA.head(2).assign(id=["A 1", "A\xa01"]))


@pytest.mark.parametrize(
    "ids",
    [
        (DATA["id"] + 20_000_000).astype("float32"),
        (DATA["id"] + 20_000_000).astype("float32").astype(float),
        (DATA["id"] + 2**53).astype(float),
    ],
    ids=["float32", "float32 as float64", "float64"],
)
def test_ids_beyond_float_precision_are_detected(ids):
    """Consecutive integers collide above 2**24 in float32, and above 2**53 in float64.

    That merges subjects, which with `time` gives two rows at one step.
    """
    data = DATA.drop(columns="t").assign(id=ids)
    with pytest.warns(DataWarning, match="groups='id'.*floats too large"):
        build_model(data, time=None)
    with pytest.warns(DataWarning, match="floats too large"):
        fit_small_model(DATA, time=None).predict(data)
    with pytest.raises(InputError, match="two rows.*floats too large"):
        build_model(DATA.assign(id=ids))


def insert_codes(values, codes):
    """Replace every 12th element of `values`, 21 in total, by cycling through `codes`."""
    rows = np.arange(len(values))
    return values.mask(rows % 12 == 3, np.take(codes, rows // 12, mode="wrap"))


NONNEGATIVE_RESPONSES = {
    "continuous": DATA["y"] + 10,
    "integer": (3 * DATA["y"] + 30).round(),
    "scale of 1 to 5": DATA["y"].round().clip(1, 5),
    "income with zeros": (900 * DATA["y"]).round().clip(0),
    "multiples of 5": 5 * (2 * DATA["y"]).round().clip(0),
}


@pytest.mark.parametrize("codes", [(-1,), (-1, -2, -3, -4, -5), (-8, -9), (-77, -88), (-98, -99)])
@pytest.mark.parametrize("name", NONNEGATIVE_RESPONSES)
def test_negative_codes_in_nonnegative_response_warn(name, codes):
    """`predict` checks the responses of new data too, and its messages call those data "exog".

    `smooth` returns results at the supplied parameters and quantile level, without fitting. Their
    values are arbitrary.
    """
    data = DATA.assign(y=NONNEGATIVE_RESPONSES[name])
    coded_data = data.assign(y=insert_codes(data["y"], codes))
    with pytest.warns(DataWarning, match=f"'y'.*na_values.* {min(codes)}.*in 21 rows"):
        build_model(coded_data)
    results = build_model(data, states=1).smooth({"x": 1, "Intercept[state=1]": 9, "sigma": 1}, 0.5)
    with pytest.warns(DataWarning, match=f"exog: column 'y'.* {min(codes)}"):
        results.predict(coded_data)


@pytest.mark.parametrize("codes", [(997, 998, 999), (888, 999), (-1, 999)])
def test_codes_in_covariate_warn(codes):
    code_list = ", ".join(map(str, codes))
    with pytest.warns(DataWarning, match=f"'age'.*far.* {code_list} in"):
        build_model(DATA.assign(age=insert_codes(AGES, codes)), "y ~ age")


def test_code_in_single_new_row_warns():
    """One row has no distribution of its own, so it must be compared with the training values."""
    results = fit_small_model(DATA.assign(age=AGES), "y ~ age")
    with pytest.warns(DataWarning, match="'age'.* 999"):
        results.predict({"age": [999]})


@pytest.mark.parametrize("code", [-9, -99])
def test_code_far_below_signed_values_warns(code):
    """`x` has legitimate negative values, so only the distance from them identifies the code."""
    with pytest.warns(DataWarning, match=f"'x'.*far.* {code} in"):
        build_model(DATA.assign(x=insert_codes(DATA["x"].round(), [code])))


def test_suspected_code_is_only_in_diagnostic_detail():
    """`remove_data` discards the detail and keeps the text, which must contain no data value."""
    with pytest.warns(DataWarning):
        model = build_model(DATA.assign(age=insert_codes(AGES, [999])), "y ~ age")
    (diagnostic,) = get_diagnostics(model)
    assert "999" in diagnostic.detail
    assert "999" not in diagnostic.text


def test_false_positive_rate_on_change_scores_is_below_2_percent():
    """Change scores can legitimately be -1 or -9.

    These normal samples have no codes, so each detection is a false positive.

    is_signed=False is the setting for a column in which small negative numbers are not known to be
    normal, as they are in a time.
    """
    rng = np.random.default_rng(0)
    samples = (
        rng.normal(standardized_mean * sd, sd, sample_size).round(decimal_count)
        for standardized_mean in (-2, -1, 0, 1, 2, 2.5, 3)
        for sd in (1, 2, 4, 8)
        for sample_size in (40, 200, 2000)
        for decimal_count in (0, 1)
        for _ in range(10)
    )
    is_flagged = [bool(find_missing_codes(sample, is_signed=False)) for sample in samples]
    assert np.mean(is_flagged) < 0.02


@pytest.mark.parametrize(
    "levels", [(-1, 1), (-1, 0, 1), (-3, -1, 1, 3), (-2, -1, 1, 2), (-1, 0, 1, 2), (1, 2, 9)]
)
def test_contrast_codings_do_not_warn(levels):
    """Here -1 and 9 are levels, and not codes. The designs' column counts include the intercept."""
    data = DATA.assign(group=np.take(levels, DATA["id"], mode="wrap"))
    assert build_model(data, "y ~ group").exog.shape[1] == 2
    assert build_model(data, "y ~ C(group)").exog.shape[1] == len(levels)


def simulate_depression_trial():
    """Simulate change scores with CDISC-style columns. 999 is a valid investigator number.

    VISIT is a visit number from 4, RELDAYS the study day within a day of the plan, POOLINV the
    investigator, BASVAL the baseline score, and CHANGE the change from it.
    """
    data = make_panel(170, visit_count=4, min_length=1, gap_probability=0.02)
    weeks = np.take([1, 2, 4, 6], data["t"])
    return data.assign(
        VISIT=data["t"] + 4,
        week=weeks,
        RELDAYS=7 * weeks + np.random.default_rng(1).integers(-1, 2, len(data)),
        POOLINV=np.take([1, 2, 5, 12, 28, 999], data["id"], mode="wrap"),
        BASVAL=15 + data["id"] % 17,
        CHANGE=(-3 * data["y"]).round(),
    )


DEPRESSION_TRIAL = simulate_depression_trial()
#: The data, the formula, and the sets of options to try in addition to the defaults.
ORDINARY_INPUTS = {
    "cd4": (datasets.load_cd4(), CD4_FORMULA, [{"time": "visit"}, {"time": "time", "step": None}]),
    "pbc": (
        datasets.load_pbc(),
        "np.log(bili) ~ day + age + sex + C(edema) + C(stage) + trt + chol + platelet",
        [{"time": "day", "step": None}, {"time": "day", "step": None, "dropout_time": "futime"}],
    ),
    "milk": (
        datasets.load_milk().rename(columns={"Cow": "id"}),
        "protein ~ Time + Diet",
        [{"time": "Time"}, {"time": "Time", "origin": 1}],
    ),
    "pain score": (
        DATA.assign(pain=(20 * DATA["y"]).clip(0, 100).round(), time=DATA["t"] + 1),
        "pain ~ trt * time",
        [{"time": "time"}],
    ),
    "change score": (
        DEPRESSION_TRIAL,
        "CHANGE ~ BASVAL + trt * C(VISIT) + C(POOLINV)",
        [{"time": "VISIT"}, {"time": "week"}],
    ),
    "improvement score": (
        DEPRESSION_TRIAL.assign(y=-DEPRESSION_TRIAL["CHANGE"]),
        "y ~ week",
        [{"time": "RELDAYS", "step": 7}],
    ),
    "run-in": (
        DATA.assign(day=np.take([-1, 1, 2, 3, 4, 5], DATA["t"])),
        "y ~ day",
        [{"time": "day"}],
    ),
    "large ids": (
        DATA.assign(id=DATA["id"] + 2e7, other=DATA["id"] * 1e7),
        "y ~ x",
        [{"groups": "other"}],
    ),
    "blood groups": (DATA.assign(f=DATA["f"].map({"a": "A+", "b": "A-", "c": "A"})), "y ~ f", []),
}


@pytest.mark.parametrize("name", ORDINARY_INPUTS)
@pytest.mark.filterwarnings("ignore::lqhmm_sm.exceptions.ConvergenceWarning")  # maxiter=2
@pytest.mark.filterwarnings("ignore::lqhmm_sm.exceptions.FitWarning")
def test_ordinary_input_has_no_data_warning(name):
    """Only the data checks matter, so the fit stops after two iterations."""
    data, formula, option_sets = ORDINARY_INPUTS[name]
    for options in [{}, *option_sets]:
        arguments = {"groups": "id", "dropout_classes": 2} | options
        with warnings.catch_warnings(action="error", category=DataWarning):
            model = LQHMM.from_formula(formula, data, **arguments)
            model.fit(n_starts=1, maxiter=2, nboot=0).predict(data)
