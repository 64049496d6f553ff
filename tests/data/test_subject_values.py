"""Arguments with one value per subject neither lose a subject nor split a group silently.

Terms: `population` estimates the quantile of all subjects at each visit, imputing missing
responses. Follow-up is the period from `entry_time` to `end_time`, which ends by death if `died`.
Such an argument may have a value for each row, or be a mapping or a Series by id.

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)`, whose
default is the fixture `data`, has subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at
`t` = 0, 1, ..., and y = 4 * state + x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by
subject), `z` (normal) and `f` (a, b or c) have no effect. `build_model` defaults to "y ~ x" with
groups="id", time="t", two states and one class, and `fit_small_model` fits that at q = 0.5 from one
start, with nboot=0.
"""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from lqhmm_sm._data.subject_arguments import SubjectReader
from lqhmm_sm.exceptions import DataWarning, InputError
from tests.data.helpers import get_dataset
from tests.marks import allow_small_group
from tests.panels import build_model, fit_small_model, make_panel

DATA = make_panel(visit_count=4).assign(arm=lambda data: np.where(data["trt"], "Drug", "Placebo"))
#: The follow-up of the 60 subjects of `DATA`, and of 7 more who died without any row.
FOLLOW_UP = pd.DataFrame({"entry_time": 0.0, "end_time": 9.0, "died": False}, range(1, 68))
FOLLOW_UP.loc[61:, "end_time"] = 0.5
FOLLOW_UP.loc[61:, "died"] = True
#: `DATA`, and for each of those 7 subjects a row in which all but the id is missing.
DATA_WITH_ID_ROWS = pd.concat([DATA, pd.DataFrame({"id": range(61, 68)})], ignore_index=True)


def fit_one_state_model(data, formula="y ~ t"):
    """Fit a linear model with normal errors, which is the quickest to fit."""
    return fit_small_model(data, formula, states=1, density="normal")


@pytest.mark.parametrize("argument", FOLLOW_UP)
@pytest.mark.parametrize("convert", [dict, pd.Series, lambda values: values.rename_axis("id")])
def test_follow_up_of_subjects_without_rows_raises(argument, convert):
    """Only `argument` lists the 7 extra subjects. Ignoring them would undercount the deaths.

    `convert` gives it each form of values by id: a dictionary, a Series, or a Series whose index is
    named as the id column.
    """
    options = dict(FOLLOW_UP.loc[:60].items()) | {argument: convert(FOLLOW_UP[argument])}
    with pytest.raises(InputError, match=f"{argument}.*7 subjects with no row.*each a row"):
        build_model(DATA, **options)


def test_subject_with_only_an_id_row_counts_in_dropout_table():
    """The 7 subjects die at time 0.5, so they are dead at all but the first of the four visits."""
    model = build_model(DATA_WITH_ID_ROWS, **FOLLOW_UP.rename_axis("id"))
    assert model.dropout_table()["dead"].tolist() == [0, 7, 7, 7]


def test_death_at_entry_time_raises():
    """The 7 subjects enter at 0.5, the time of their death, so they are never at risk."""
    follow_up = FOLLOW_UP.assign(entry_time=0.5 * FOLLOW_UP["died"]).rename_axis("id")
    with pytest.raises(InputError, match="Subject 61 died.*entry_time is 0.5.*7 subjects"):
        build_model(DATA_WITH_ID_ROWS, **follow_up)


@pytest.mark.parametrize("convert_id", [int, "P{}".format])
def test_weights_of_unknown_ids_are_ignored(convert_id):
    """`weights_by_id` also has the ids 61 to 67. Unlike follow-up, extra weights cause no bias."""
    data = DATA.assign(id=DATA["id"].map(convert_id))
    weights_by_id = (1 + FOLLOW_UP.index.to_series() % 3).rename(index=convert_id)
    results = fit_small_model(data, weights=weights_by_id, states=1)
    assert results.llf == fit_small_model(data, weights=1 + DATA["id"] % 3, states=1).llf


def test_series_by_row_that_lacks_a_row_is_not_aligned_by_id():
    """The remaining row labels include every id, so an alignment by id would succeed.

    The weights are indexed by row, and the row labeled 100 is deleted. Reading them by id would
    silently give the subjects the weights of rows 1 to 60.
    """
    with pytest.raises(InputError, match="cannot be aligned.*100"):
        build_model(DATA, weights=(1 + DATA["id"] % 3).drop(100))


def test_subject_reader_returns_one_value_per_subject_in_panel_order(data):
    """The second argument of `read_values` is the argument name that error messages show.

    `dataset.ids` lists the ids in the internal order of the subjects. The first argument is a
    column name, a value for each row, or several names, which give tuples.
    """
    data = data.assign(w=data["id"] % 4, number=data["id"] // 3)
    dataset = get_dataset(build_model(data))
    reader = SubjectReader(dataset)
    assert list(reader.read_values("w", "by")) == list(dataset.ids % 4)
    assert list(reader.read_values(data["w"].to_numpy(), "by")) == list(dataset.ids % 4)
    pairs = reader.read_values(["w", "number"], "by")
    assert pairs.name == ("w", "number")
    assert list(pairs) == list(zip(dataset.ids % 4, dataset.ids // 3, strict=True))
    with pytest.raises(InputError, match="by='x' varies within subject"):
        reader.read_values("x", "by")


@pytest.mark.parametrize("is_padded", [DATA["id"] == 1, DATA.index == 0], ids=["subject", "row"])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_group_label_with_trailing_space_raises(is_padded, dtype):
    """The padded label would form a group of its own.

    Every argument that names a column of labels must reject it: `by`, `adjust`, and `strategy`, the
    imputation assumption of each subject.

    `occupancy` (the state proportions) and `calibration` (the proportions below the fitted
    quantile) take `by` first, as `population` does. "MAR" is missing at random, and `reference`
    names a reference group.
    """
    data = DATA.assign(
        arm=DATA["arm"].mask(is_padded, DATA["arm"] + " ").astype(dtype),
        rule=np.where(is_padded, "MAR ", "MAR"),
        sex=DATA["id"] % 2,
    )
    results = fit_one_state_model(data)
    for call in (
        lambda: results.population("arm"),
        lambda: results.population(["sex", "arm"]),
        lambda: results.population("sex", adjust="arm"),
        lambda: results.population("sex", strategy="rule", reference=0),
        lambda: results.occupancy("arm"),
        lambda: results.calibration("arm"),
    ):
        with pytest.raises(InputError, match="differ only in (white)?space"):
            call()


@allow_small_group
def test_group_labels_that_differ_in_case_or_rounding_warn():
    """0.1 * 3 differs from 0.3 by rounding error."""
    results = fit_one_state_model(DATA)
    is_modified = DATA["id"] % 3 == 0
    mixed_case = DATA["arm"].mask(is_modified, DATA["arm"].str.upper())
    mixed_rounding = (0.3 * DATA["trt"]).mask(is_modified, 0.1 * 3)
    for by in (mixed_case, mixed_rounding):
        for method in (results.population, results.calibration):
            with pytest.warns(DataWarning, match="by .*labels that differ only"):
                method(by)


@pytest.mark.filterwarnings("ignore::lqhmm_sm.exceptions.LQHMMWarning")
@pytest.mark.parametrize("dtype", [object, "string[pyarrow]"])
@pytest.mark.parametrize("cause", ["missing covariate", "total row"])
def test_text_missing_for_a_whole_subject_behaves_as_category(dtype, cause):
    """`arm` is missing in all rows of one id: subject 3, or a spreadsheet's "Total" row.

    That subject has no value to carry to its missed visits, whatever the dtype. `occupancy` gives
    the state proportions by visit, and `impute(1)` a list of one completed data set.
    """
    data = DATA.assign(id=DATA["id"].astype(str))
    if cause == "total row":
        data = pd.concat([data, pd.DataFrame({"id": ["Total"], "y": [3.0]})], ignore_index=True)
    else:
        data["arm"] = data["arm"].mask(data["id"] == "3")
    results = fit_one_state_model(data.astype({"arm": dtype}), "y ~ arm")
    expected = fit_one_state_model(data.astype({"arm": "category"}), "y ~ arm")
    assert_frame_equal(results.population().table, expected.population().table)
    assert_frame_equal(results.occupancy(), expected.occupancy())
    assert results.impute(1)[0]["response"].equals(expected.impute(1)[0]["response"])
