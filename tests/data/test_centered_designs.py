"""The scale, initial and transition designs, for the training data and for new rows.

Each design has the shape (column_count, n), and its columns are centered. The second axis is the
rows for "scale", the subjects for "initial", and the cells for "transition". A cell is one step of
one subject, whether or not it has a row. No public attribute exposes these arrays.

Terms: A step is one time point of a subject's hidden Markov chain, counted from 0. The origin is
the time of step 0. `dataset.ids` lists the subjects' ids in the package's internal order, which
arrays by subject follow. The three designs are the covariates of the error scale, of the initial
state probabilities and of the transition probabilities. The panel (`dataset.panel`) is the encoded
data in that internal order, and `dataset.input_rows` is the index in the user's frame of each of
its rows. `dataset.metadata` has each design's column names and centers. A cell without a row gets
imputed covariates.

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)`, whose
default is the fixture `data`, has subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at
`t` = 0, 1, ..., and y = 4 * state + x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by
subject), `z` (normal) and `f` (a, b or c) have no effect. `gap_probability` deletes interior rows.
`build_model` defaults to "y ~ x" with groups="id", time="t", two states and one class.
"""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lqhmm_sm import LQHMM
from lqhmm_sm._data import newdata
from lqhmm_sm.exceptions import InputError
from tests.data.helpers import get_dataset
from tests.marks import allow_outlier
from tests.panels import build_model, make_panel

FORMULAS = {
    "scale_formula": "z + f",
    "initial_formula": "trt + age",
    "transition_formula": "age + z",
}
DESIGN_NAMES = ("scale", "initial", "transition")


@pytest.fixture
def data_with_gaps():
    """A panel with missed visits and weights `w`, in which `age` increases by 0.5 per step."""
    data = make_panel(gap_probability=0.3)
    return data.assign(age=30 + data["id"] % 7 + data["t"] / 2, w=1 + data["id"] % 3)


def build_dataset(data, formula="y ~ x", **options):
    """Return the internal dataset of a model: its encoded arrays and their metadata."""
    return get_dataset(build_model(data, formula, **options))


def get_uncentered_column(dataset, design_name, column_name):
    """Return one column of a design, (n,), with its center added back."""
    index = dataset.metadata.columns[design_name].index(column_name)
    center = dataset.metadata.centers[design_name][index]
    return dataset.panel.centered_designs[design_name][index] + center


def get_transition_covariate(dataset, column_name):
    """Return an uncentered column of the transition design, indexed by id and step.

    `list_cells` returns the subject index and the step of each cell, each (cell_count,).
    """
    subjects, steps = dataset.panel.list_cells()
    index = pd.MultiIndex.from_arrays([dataset.ids[subjects], steps])
    return pd.Series(get_uncentered_column(dataset, "transition", column_name), index)


def encode_new_rows(dataset, frame):
    """Return the centered designs that `predict` uses for `frame`.

    None makes `groups` and `time` default to the model's columns. is_smoothed=False skips reading
    the dropout times, and `diagnostics` receives any warnings. The result maps each design's name
    to its array.
    """
    prediction_data, _ = newdata.read_prediction_data(
        dataset, frame, groups=None, time=None, is_smoothed=False, diagnostics=[]
    )
    return prediction_data.rows.centered_designs


def test_columns_are_contrasts_minus_their_weighted_means(data_with_gaps):
    """Every design is centered at the weighted mean over the rows, even the one by subject."""
    data = data_with_gaps
    dataset = build_dataset(data, weights="w", **FORMULAS)
    designs = dataset.panel.centered_designs
    assert dataset.metadata.columns["scale"] == ["f[T.b]", "f[T.c]", "z"]
    assert dataset.metadata.terms["initial"] == {"trt": ["trt"], "age": ["age"]}

    uncentered = np.array([data["f"] == "b", data["f"] == "c", data["z"]])
    means = np.average(uncentered, axis=1, weights=data["w"])
    assert_allclose(dataset.metadata.centers["scale"], means)
    assert_allclose(designs["scale"], uncentered[:, dataset.input_rows] - means[:, None])

    first_ages = data.groupby("id")["age"].first()[dataset.ids]
    # Column 1 is `age`, which the initial design takes from each subject's first step.
    assert_allclose(designs["initial"][1], first_ages - np.average(data["age"], weights=data["w"]))


def test_designs_are_empty_by_default(data_with_gaps):
    """The formula "1" has only an intercept, which a centered design omits."""
    dataset = build_dataset(data_with_gaps, scale_formula="1")
    assert [dataset.metadata.columns[name] for name in DESIGN_NAMES] == [[], [], []]
    assert dataset.panel.centered_designs["transition"].shape == (0, dataset.panel.cell_count)


def test_flexible_density_defaults_to_main_terms_in_scale_design(data_with_gaps):
    """The flexible density's scale depends on the main formula's terms, without the constant.

    An array model has no formula, so its columns must be used even if a name is not an identifier.
    """

    def get_scale_columns(model):
        return get_dataset(model).metadata.columns["scale"]

    data = data_with_gaps
    formula_model = build_model(data, "y ~ x * trt", density="flexible")
    assert get_scale_columns(formula_model) == ["x", "trt", "x:trt"]
    assert get_scale_columns(build_model(data, density="flexible", scale_formula="1")) == []
    exog = data[["x"]].assign(const=1, **{"odd name": data["z"]})
    array_model = LQHMM(data["y"], exog, data["id"], density="flexible")
    assert get_scale_columns(array_model) == ["x", "odd name"]


def test_linear_covariate_is_imputed_in_gaps_and_back_to_origin(data_with_gaps):
    """Every fourth subject lacks step 0. `age` is linear in the step, so it is imputed exactly."""
    data = data_with_gaps.query("t > 0 or id % 4 > 0")
    dataset = build_dataset(data, origin=0, **FORMULAS)
    ages = get_transition_covariate(dataset, "age")
    # There are more cells than rows, so some ages were imputed.
    assert len(ages) > len(data)
    assert_allclose(ages, [30 + subject_id % 7 + step / 2 for subject_id, step in ages.index])
    assert_allclose(get_uncentered_column(dataset, "initial", "age"), 30 + dataset.ids % 7)
    assert "'age', 'z' were imputed" in dataset.metadata.diagnostics[-1].text


@pytest.mark.parametrize("missing_column", ["y", "x", "f"])
def test_incomplete_row_supplies_its_transition_covariates(data, missing_column):
    """A row that is dropped from the likelihood still has an observed `z`, so none is imputed."""
    is_missing = (data["t"] == 1) & (data["id"] % 2 == 0)
    incomplete = data.assign(**{missing_column: data[missing_column].mask(is_missing)})
    dataset = build_dataset(incomplete, scale_formula="f", transition_formula="z")
    values = get_transition_covariate(dataset, "z")
    assert dataset.panel.row_count == incomplete[missing_column].count() < len(values)
    assert_allclose(values, data.set_index(["id", "t"])["z"][values.index])
    assert not any("imputed" in diagnostic.text for diagnostic in dataset.metadata.diagnostics)


@pytest.mark.parametrize("term", ["bs(v, df=4)", "np.log(v)", "C(t // 2)", "f"])
@allow_outlier
def test_design_is_finite_if_imputed_values_are_outside_term_domain(data_with_gaps, term):
    """Imputing the decaying `v` can leave its range. One row has an infinity and a new level.

    The invalid row has no response, so it supplies only transition covariates. A logarithm or a
    spline of an imputed value, and a level that the fitted rows lack, could each give NaN.
    """
    data = data_with_gaps.assign(v=np.exp(2 * data_with_gaps["z"] - data_with_gaps["t"]))
    # The time 0.9 rounds to step 1, so this row replaces the one with label 1.
    invalid_row = data.iloc[[0]].assign(t=0.9, y=np.nan, f="new", v=np.inf)
    data = pd.concat([data[data.index != 1], invalid_row], ignore_index=True)
    dataset = build_dataset(data, step=1, transition_formula=term)
    assert np.isfinite(dataset.panel.centered_designs["transition"]).all()


def test_training_rows_as_new_data_reproduce_training_designs(data_with_gaps):
    """New data are in the order of the input, and training data in the order of the panel.

    Both sides come from the prediction code: `get_training_data` returns the fitted rows in its
    format. The input is sorted by id and time.
    """
    dataset = build_dataset(data_with_gaps, weights="w", **FORMULAS)
    designs = encode_new_rows(dataset, data_with_gaps)
    expected = newdata.get_training_data(dataset).rows.centered_designs
    assert_allclose(designs["scale"][:, dataset.input_rows], expected["scale"])
    assert_allclose(designs["initial"], expected["initial"][:, dataset.id_order])

    # `lengths` is each subject's number of cells. In prediction data, a subject's cells are
    # adjacent, so `blocks` has one array per subject. `id_order` sorts the subjects by id.
    subject_ends = dataset.panel.lengths.cumsum()
    blocks = np.split(expected["transition"], subject_ends[:-1], axis=1)
    assert_allclose(designs["transition"], np.hstack([blocks[index] for index in dataset.id_order]))
    # The training data of two arbitrary subjects, by their indices in the panel.
    subset = newdata.get_training_data(dataset, np.array([3, 20])).rows.centered_designs
    assert_array_equal(subset["transition"], np.hstack([blocks[3], blocks[20]]))


def test_gaps_of_new_subject_are_imputed_with_training_increments(data_with_gaps):
    """A cell without a row gets the last observed age, plus the training increment of 0.5 per step.

    The supplied ages at steps 0, 3 and 9 are kept, even in the row without a response.
    """
    dataset = build_dataset(data_with_gaps, transition_formula="age")
    frame = pd.DataFrame({"id": 1, "t": [0, 3, 9], "x": 0, "age": [50, 70, 0], "y": [1, 2, None]})
    ages = encode_new_rows(dataset, frame)["transition"][0] + dataset.metadata.centers["transition"]
    assert_allclose(ages, [50, 50.5, 51, 70, 70.5, 71, 71.5, 72, 72.5, 0], atol=1e-9)


def test_panel_with_tied_responses_is_invariant_to_row_order_ids_and_pickling(data_with_gaps):
    """The internal order of the subjects must depend on their data, and not on their ids.

    Here the responses are tied, so the covariates and the weights must determine it.

    `panel.table` stacks the design columns and the response, (column_count + 1, row_count), in the
    internal row order. 100 - id reverses the order of the ids.
    """
    data = data_with_gaps.assign(y=(data_with_gaps["t"] % 2) * 1.0)
    shuffled = data.assign(id=100 - data["id"]).sample(frac=1, random_state=0)
    expected = build_dataset(data, "y ~ 1", weights="w", **FORMULAS)
    for dataset in (
        build_dataset(shuffled, "y ~ 1", weights="w", **FORMULAS),
        pickle.loads(pickle.dumps(expected)),
    ):
        assert_array_equal(dataset.panel.table, expected.panel.table)
        assert_array_equal(dataset.panel.weights, expected.panel.weights)
        for name in DESIGN_NAMES:
            assert_array_equal(
                dataset.panel.centered_designs[name], expected.panel.centered_designs[name]
            )


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        # The initial design uses only step 0, and the transition design only the later steps.
        ({"initial_formula": "t"}, r"initial_formula.*'t' is constant \(0\).*first"),
        ({"transition_formula": "I(t > 0)"}, "transition_formula.*constant.*after the first"),
        ({"scale_formula": "z + I(1 - z)"}, "scale_formula.*'z', 'I.1 - z.' are collinear"),
        ({"scale_formula": "y ~ z"}, "scale_formula.*terms only"),
        ({"transition_formula": "zz"}, "transition_formula.*'zz'"),
        ({"chain_effects": "all"}, "chain_effects.*'ordered', 'free'"),
        ({"class_initial": 1}, "class_initial.*True or False"),
        ({"state_scales": "yes"}, "state_scales.*True or False"),
        ({"density": 1}, "density.*'normal'.*got 1"),
        ({"allowed_transitions": "left"}, "'adjacent', 'down', 'up'"),
        ({"allowed_transitions": np.eye(3)}, r"2 x 2.*\(3, 3\)"),
        ({"allowed_transitions": [[0.5, 0.5], [0, 1]]}, "True and False; got 0.5"),
        ({"allowed_transitions": [[1, 1], [0, 0]]}, "allowed_transitions.*from state 2"),
    ],
)
def test_invalid_scale_or_chain_argument_raises(data, options, pattern):
    with pytest.raises(InputError, match=pattern):
        build_model(data, **options)


def test_metadata_has_contrasts_only_of_single_factor_terms(data):
    """The value is the levels and the treatment coding, (level_count, column_count).

    The interaction C(trt):z has no entry. Pairwise tests of a factor's levels use these contrasts.
    """
    contrasts = build_dataset(data, "y ~ x + f + C(trt):z").metadata.factor_contrasts
    assert contrasts == {"f": (["a", "b", "c"], [[0, 0], [1, 0], [0, 1]])}
