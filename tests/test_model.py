"""Building, fitting and simulating through the public classes.

Terms: A step is one time point of a subject's hidden Markov chain, counted from 0. A class is a
latent group of subjects. Its membership model is an ordered logit, by default on dropout_time, the
number of steps up to the subject's last response.

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)`, whose
default is the fixture `data`, has subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at
`t` = 0, 1, ..., and y = 4 * state + x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by
subject), `z` (normal) and `f` (a, b or c) have no effect. `gap_probability` deletes interior rows.
`build_model` defaults to "y ~ x" with groups="id", time="t", two states and one class, and
`fit_small_model` fits that at q = 0.5 from one start, with nboot=0. The fixture `fitted` is a fit
of "y ~ x + z + f" at q = 0.4 to 150 such subjects, with two states, two classes, no membership
covariates and 40 bootstrap replicates. `build_cd4_model` models the log CD4 counts of the 369
subjects of the bundled data. `make_separated_params` returns parameters with the intercept 5 * k in
state k, and well-separated classes. `MODEL_FAMILY` maps names to the options of six models with
different state and class terms.
"""

import copy

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

from lqhmm_sm import LQHMM, datasets
from lqhmm_sm.exceptions import InputError
from tests.panels import (
    MODEL_FAMILY,
    build_cd4_model,
    build_model,
    fit_small_model,
    make_panel,
    make_separated_params,
)

from .marks import allow_few_replicates


def test_variables_come_from_the_callers_scope():
    """Without `data`, the formula reads the local variables, which only appear to be unused."""
    cd4 = datasets.load_cd4()
    logcd4, time, age, drugs, id = (cd4[name] for name in ("logcd4", "time", "age", "drugs", "id"))  # noqa: A001, F841
    from_scope = LQHMM.from_formula("logcd4 ~ time + age + drugs", groups=id, dropout_classes=2)
    from_frame = LQHMM.from_formula(
        "logcd4 ~ time + age + drugs", cd4, groups="id", dropout_classes=2
    )
    assert_series_equal(from_scope.fit(n_starts=1).params, from_frame.fit(n_starts=1).params)


@pytest.mark.filterwarnings(r"ignore:Class \d is nearly empty")
def test_parameter_names_and_properties_agree():
    """Each property is a labeled subset of `params`, or a function of one.

    `z` is in `class_formula`, so it has a slope for each class instead of a common one. `fe_params`
    are the common slopes, and `k_params` counts the free parameters. The expected duration of state
    1 in class 2 is the mean of a geometric distribution.
    """
    results = fit_small_model(
        make_panel(200), "y ~ x + z + C(f)", dropout_classes=2, class_formula="1 + z"
    )
    assert list(results.params.index) == [
        *("C(f)[T.b]", "C(f)[T.c]", "x", "Intercept[state=1]", "Intercept[state=2]"),
        *("Intercept[class=2]", "z[class=1]", "z[class=2]", "sigma", "initial[1]", "initial[2]"),
        *(
            f"p[{source}->{target}|class={latent_class}]"
            for latent_class in (1, 2)
            for source in (1, 2)
            for target in (1, 2)
        ),
        *("threshold[1]", "membership[dropout_time]"),
    ]
    params = results.params
    # Five sets of probabilities sum to 1: the initial ones, and two rows in each class.
    assert results.k_params == len(params) - 5
    assert_series_equal(results.fe_params, params.iloc[:3])
    assert_series_equal(results.membership_params, params.iloc[-2:])
    assert results.state_params.loc[2, "Intercept"] == params["Intercept[state=2]"]
    # Class 1 is the reference, so its intercept is 0.
    assert results.class_params.loc[1].tolist() == [0, params["z[class=1]"]]
    assert (results.scale, results.initial_probs[2]) == (params["sigma"], params["initial[2]"])
    assert results.transition_matrices[2].loc[1, 2] == params["p[1->2|class=2]"]
    assert results.expected_durations.loc[1, 2] == pytest.approx(1 / params["p[1->2|class=2]"])


def test_outputs_are_copies(fitted):
    before = str(fitted.summary())
    for output in (
        fitted.params,
        fitted.transition_matrices[1],
        fitted.bootstrap_params,
        fitted.initial_probs,
    ):
        output.iloc[0] = 99
    assert str(fitted.summary()) == before


def test_array_constructor_matches_formula_constructor(data):
    """Unlabeled columns are named x1, x2, ..., and a constant column is the intercept."""
    expected = fit_small_model(data, "y ~ x + z", state_formula="1 + z")
    unlabeled = LQHMM(
        data["y"].to_numpy(),
        data[["x", "z"]].to_numpy(),
        data["id"].to_numpy(),
        state_formula="1 + x2",
    )
    labeled = LQHMM(data["y"], sm.add_constant(data[["x", "z"]]), data["id"], state_formula="1 + z")
    assert unlabeled.param_names[:2] == ["x1", "Intercept[state=1]"]
    assert labeled.param_names == list(expected.params.index)
    for model, exog in ((unlabeled, data[["x", "z"]].to_numpy()), (labeled, data[["x", "z"]])):
        results = model.fit(n_starts=1)
        assert_allclose(results.params, expected.params)
        assert_allclose(results.predict(exog), expected.predict(data[["x", "z"]]))


@allow_few_replicates
def test_fitting_changes_neither_model_nor_frame(data):
    """The model also keeps its own copy of the data, so overwriting `y` changes no later fit."""
    original = data.copy(deep=True)
    model = build_model(data)
    first = model.fit(0.25, n_starts=8)
    model.fit(0.75, n_starts=8).bootstrap(3).predict(data)
    assert_frame_equal(data, original)
    data["y"] = 0.0
    assert_series_equal(model.fit(0.25, n_starts=8).params, first.params)
    assert_series_equal(copy.deepcopy(model).fit(0.25, n_starts=8).params, first.params)


def test_start_params_accepts_every_type(data):
    """Rounded probabilities that do not sum to exactly 1, and partial dictionaries, are accepted.

    A start replaces the search, so it conflicts with n_starts=5.
    """
    model = build_model(data)
    results = model.fit(n_starts=1)
    rounded = results.params.round(2)
    rounded["initial[1]"] += 0.005
    partial_params = {"Intercept[state=1]": 0, "Intercept[state=2]": 4, "p[1->1]": 0.8}
    for start_params in (
        results,
        results.params,
        results.params.to_numpy(),
        dict(rounded),
        partial_params,
        {"x": 1},
    ):
        assert model.fit(start_params=start_params).llf == pytest.approx(results.llf, abs=0.02)
    with pytest.raises(InputError, match="n_starts=5"):
        model.fit(start_params=results, n_starts=5)


def test_methods_that_take_params_require_q(fitted):
    """Parameters do not record their quantile level, so a default could silently be wrong."""
    for method in (fitted.model.loglike, fitted.model.smooth, fitted.model.simulate):
        with pytest.raises(TypeError, match="'q'"):
            method(fitted.params)


def test_simulation_follows_the_model():
    """The expected values are those of `make_separated_params`.

    The slope is 1, and the probability of keeping a state is 0.4 in class 1 and 0.9 in class 2. The
    logit of class 1 is 4.4 - 0.8 * dropout time. The tolerances allow for sampling error.
    """
    data = make_panel(4000, gap_probability=0.2).sample(frac=1, random_state=0)
    model = build_model(data, **MODEL_FAMILY["paper"])
    truth = make_separated_params(model)
    simulated = model.simulate(truth, 0.25, seed=1)
    assert list(simulated) == ["id", "t", "x", "response", "state", "dropout_class"]
    assert_frame_equal(simulated[["id", "t", "x"]], data[["id", "t", "x"]])
    assert_frame_equal(simulated, model.simulate(truth, 0.25, seed=1))
    # Asymmetric Laplace errors have the q-quantile 0, and a mean check loss of sigma.
    errors = simulated["response"] - simulated["x"] - 5 * simulated["state"]
    assert (errors < 0).mean() == pytest.approx(0.25, abs=0.015)
    assert (errors * (0.25 - (errors < 0))).mean() == pytest.approx(truth["sigma"], rel=0.03)
    ordered = simulated.sort_values(["id", "t"])
    differences = ordered.groupby("id")[["t", "state"]].diff()
    # The proportion of unchanged states in each class, among rows that are one step apart.
    diagonals = (
        (differences["state"] == 0)[differences["t"] == 1].groupby(ordered["dropout_class"]).mean()
    )
    assert_allclose(diagonals, [0.4, 0.9], atol=0.025)
    # Each subject's last row, whose t + 1 is the dropout time.
    last = ordered.groupby("id").last()
    first_class_proportions = (last["dropout_class"] == 1).groupby(last["t"] + 1).mean()
    assert_allclose(
        first_class_proportions,
        1 / (1 + np.exp(0.8 * first_class_proportions.index - 4.4)),
        atol=0.05,
    )


def test_simulation_adds_callable_errors_unscaled(data):
    """The covariate named "state" collides with an output column, so it becomes "state_data".

    A callable must return `size` errors, so a scalar is rejected.
    """
    model = build_model(data.rename(columns={"x": "state"}), "y ~ state")
    params = model.fit(n_starts=1).params
    simulated = model.simulate(params, 0.5, errors=lambda rng, size: np.full(size, 7.0))
    intercepts = simulated["state"].map(lambda state: params[f"Intercept[state={state}]"])
    assert_allclose(
        simulated["response"], 7 + intercepts + params["state"] * simulated["state_data"]
    )
    for errors in ("normal", lambda rng, size: 1.0):
        with pytest.raises(InputError, match="errors"):
            model.simulate(params, 0.5, errors=errors)


def test_dropout_table_counts_subjects_by_visit():
    """Each column counts subjects by visit.

    "subjects" are still in the study, "observed" have a response, and "leaving" have their last
    one. In the small frame, subject 1 misses t = 1, subject 2 leaves after it, and subject 3 after
    t = 0.
    """
    table = build_cd4_model().dropout_table()
    assert table["subjects"].tolist() == [369, 364, 340, 315, 268, 225, 173, 133, 92, 54, 33, 10]
    data = pd.DataFrame(
        {"id": [1, 1, 2, 2, 2, 3], "t": [0, 2, 0, 1, 2, 0], "y": [1, 2, 4, 3, np.nan, 7]}
    )
    table = build_model(data, "y ~ 1", states=1, step=1).dropout_table()
    assert table.to_dict("list") == {
        "subjects": [3, 2, 1],
        "observed": [3, 1, 1],
        "leaving": [1, 1, 1],
    }
