"""The imputation model: when the user's fit serves as it, and which terms a refit adds.

`population(by)` estimates each group's distribution at each visit, including its dropouts: by
default the quantile of the fit, or else `mean`, `quantile` or `share` (a proportion). In its table,
"estimate" covers all subjects and "observed" the available cases. The estimate is doubly robust, or
with ``robust=False`` model-based: from the imputation model alone.

The *imputation model*, ``population.fit``, predicts the missing responses. It is the user's fit if
that has a smooth error density, and an intercept, a time trend and any latent AR(1) process for
each group. Otherwise it is a *refit* that adds them. The default asymmetric Laplace density ("ald")
describes only one quantile, so a refit replaces it with flexible errors and a latent AR(1) process
(``states="continuous"``). `fit_small_model` fits from one start, by default with no bootstrap.
Subjects are in the column "id", and times in "t". Without ``visits=``, visits are numbered from 1,
so t = 0 is visit 1. `simulate_trial` has two arms, "trt" = id % 2, at times 0 to 4 by default, and
low responses predict dropout. "base" is a subject's first response. J2R (jump to reference) removes
the treatment effect from a dropout's imputed responses.
"""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from lqhmm_sm import LQHMMResults
from lqhmm_sm._fit import fitting
from lqhmm_sm.exceptions import InputError
from tests.marks import allow_few_replicates
from tests.panels import build_model, fit_small_model
from tests.population.helpers import (
    ONE_NORMAL_STATE,
    add_baseline,
    allow_bootstrap_warnings,
    allow_fit_warnings,
    save_and_load,
)
from tests.population.reference import simulate_trial
from tests.text import normalize_text

pytestmark = allow_fit_warnings
FIXTURE_DIRECTORY = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def data():
    """Three visits. "arm" is a recoding of "trt", and "dose" is its interaction with time."""
    data = simulate_trial(160, effect=1.5, visit_count=3)
    data["arm"] = data["trt"].map({0: "b", 1: "a"})
    data["sex"] = data["id"] // 2 % 2
    return add_baseline(data).assign(dose=data["trt"] * data["t"])


@allow_few_replicates
def test_laplace_fit_is_replaced_by_one_cached_ar1_fit(data, monkeypatch):
    """The result must equal that of a direct AR(1) fit, whatever options the states had."""
    options = {"state_formula": "1 + t", "allowed_transitions": "up", "state_scales": True}
    # 0.3 is the quantile level.
    results = fit_small_model(data, "y ~ trt * t", 0.3, nboot=3, **options)
    population = results.population("trt")
    ar1_results = build_model(data, "y ~ trt * t", states="continuous").fit(0.3, nboot=3)
    assert_frame_equal(population.table, ar1_results.population("trt").table, atol=1e-3)
    assert "instead of Laplace errors" in normalize_text(population)
    # The Laplace fit's own bootstrap runs on demand, and must not have been triggered.
    assert results._fit.cached_replicates is None

    monkeypatch.delattr(fitting, "fit_model")  # Another refit would now fail.
    # "arm" defines the same groups as "trt", so all three calls must find the cached refit.
    assert results.population("arm", shift=1).mean().fit is population.fit
    assert len(results.impute(1, by="trt")) == 1
    # The first "trt" defines the groups, and the second selects the dropouts to shift.
    assert len(results.tipping_point("trt", "trt", shifts=[1]).table) == 1


def test_no_refit_when_no_response_is_imputed(data):
    """Nothing is imputed if all subjects complete, or if dropouts rank below all responses."""
    completers = data[data.groupby("id")["t"].transform("size") == 3]
    results = fit_small_model(completers, "y ~ t")
    assert results.population("trt").mean().fit is results
    assert "No response is imputed" in str(results.population("trt"))
    results = fit_small_model(data, "y ~ t")
    assert results.population("trt", after_exit="lowest").fit is results


@pytest.mark.parametrize(
    ("formula", "by", "options", "is_reused"),
    [
        ("y ~ trt * t", "arm", {}, True),
        ("y ~ arm + t + dose", "trt", {}, True),
        ("y ~ C(trt) / np.sqrt(t)", "arm", {}, True),
        (
            "y ~ t",
            "trt",
            {"initial_formula": "arm", "transition_formula": "trt", "states": 2},
            True,
        ),
        ("y ~ t", None, {}, True),
        ("y ~ trt + C(t)", "trt", {}, False),
        ("y ~ t + dose", "trt", {}, False),
        ("y ~ trt * sex + t", "trt", {}, False),
        ("y ~ trt * t + sex * t", ["trt", "sex"], {}, False),
    ],
)
def test_fit_is_reused_if_its_design_spans_the_group_trends(data, formula, by, options, is_reused):
    """Each group needs its own intercept and time trend, in any coding.

    Covariates of the initial state and of the transitions can supply them. The formulas that are
    not reused lack, in order: a trend by arm, an intercept by arm, a trend by arm, and the
    interaction of arm and sex.
    """
    results = fit_small_model(data, formula, **ONE_NORMAL_STATE | options)
    assert (results.population(by).fit is results) == is_reused


@allow_few_replicates
def test_refit_adds_group_by_visit_terms_and_keeps_the_resamples(data):
    """With one normal state, those terms impute the available-case mean of each group and visit."""
    results = fit_small_model(data, "y ~ t", **ONE_NORMAL_STATE).bootstrap(3, seed=5)
    population = results.population(["arm", data["sex"] == 1], robust=False).mean()
    imputation_fit = population.fit
    assert_allclose(population.table["estimate"], population.table["observed"], atol=1e-4)
    # The same four groups, under other names and in another order, reuse the cached refit.
    assert results.population(["sex", "trt"]).fit is imputation_fit

    # The refit adds the variables "_group", a code for each row's group, and "_time". Its summary
    # must say which group each code means. This checks the code 2, on its first row.
    group_codes = imputation_fit._fit.dataset.model_frame.variables["_group"]
    arm, sex = data.loc[group_codes.eq(2).argmax(), ["arm", "sex"]]
    assert f"2 for arm = {arm}, sex = {sex == 1};" in normalize_text(imputation_fit.summary())

    # The refit takes the user's number of resamples. With the same seed it has the same resamples,
    # so its replicates match those of a saturated model that the user fits directly.
    assert len(results.bootstrap(4).population(["arm", "sex"]).bootstrap_estimates) == 4
    saturated = fit_small_model(data, "y ~ arm * sex * C(t)", **ONE_NORMAL_STATE)
    expected = saturated.bootstrap(3, seed=5).population(["arm", "sex"], robust=False).mean()
    assert_allclose(population.bootstrap_estimates, expected.bootstrap_estimates, atol=5e-3)

    # The refit can be saved and loaded. Prediction needs the added variables.
    rows = imputation_fit._fit.dataset.model_frame.variables.assign(id=data["id"], t=data["t"])
    assert_allclose(save_and_load(imputation_fit).predict(rows), imputation_fit.predict(rows))


@allow_bootstrap_warnings
@pytest.mark.parametrize("states", [2, "continuous"])
def test_small_groups_cause_no_failed_replicate(data, states):
    """The groups have 1, 3, 3, 3 and 150 subjects, so a resample often lacks a small one.

    Every replicate of the refit must still have parameters, and no estimate may diverge.
    """
    results = fit_small_model(data, "y ~ t", states=states, density="normal", nboot=20)
    population = results.population(np.digitize(data["id"], [1, 4, 7, 10]), robust=False)
    assert population.fit.bootstrap_params.notna().all(axis=None)
    assert population.table["estimate"].abs().max() < data["y"].abs().max()


def test_too_many_groups_raise_input_error():
    """There are 267 groups, and the imputation model adds terms for at most 250."""
    data = simulate_trial(800, visit_count=2)
    results = fit_small_model(data, "y ~ t", **ONE_NORMAL_STATE)
    with pytest.raises(InputError, match="limit.* 250"):
        results.population(data["id"] // 3)


def test_refit_adds_the_terms_of_adjust(data):
    """`adjust` balances the groups in covariates, which the imputation model must also have.

    A term in "base" is omitted, since that is the first response, which the model already has as an
    outcome. If there is no other term, no refit is needed.
    """
    data = data.assign(site=data["id"] % 3)
    results = fit_small_model(data, "y ~ trt * t", **ONE_NORMAL_STATE)
    assert results.population("trt", adjust="np.exp(base / 9)").fit is results
    names = results.population("trt", adjust="C(site) + base").fit.params.index
    # Two indicators and their slopes in time. Each occurs twice: as an effect on the mean,
    # "location[...]", and as a coefficient of the quantile regression that follows that fit.
    assert names.str.contains(r"C\(site\)").sum() == 8
    assert not names.str.contains("base").any()


@allow_few_replicates
def test_columns_saved_with_keep_give_the_same_table_after_loading(data):
    """A saved fit has only the model's variables, and any other columns that `keep` names."""
    results = fit_small_model(data, "y ~ trt * t", nboot=2)
    options = {"by": ["trt", "sex"], "adjust": "base", "change_from": "base"}
    loaded = save_and_load(results, keep=["base", "sex"])
    reloaded = save_and_load(loaded)  # A second save retains the columns without `keep`.
    assert_frame_equal(reloaded.population(**options).table, results.population(**options).table)
    with pytest.raises(InputError, match="'arm'.*keep="):
        reloaded.population("arm")
    # A misspelled column is rejected, as is `keep` with an option that removes the data.
    with pytest.raises(InputError, match="'bsae'"):
        results.save(io.BytesIO(), keep="bsae")
    with pytest.raises(InputError, match="keep.*remove_data|remove_data.*keep"):
        results.save(io.BytesIO(), keep="sex", remove_data=True)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["format1/splines", "format2/pairs_of_units", "format3/holes"])
def test_refit_of_an_old_saved_format_keeps_the_resamples(name):
    """A refit must use the resamples of a bootstrap that an earlier release saved.

    Each file is a fit with replicates, in one of three earlier formats: with spline terms, with
    strata of two subjects, and with missing values. tests/fixtures/cases.py defines them. None has
    a trend for the groups used here, so each needs a refit.
    """
    results = LQHMMResults.load(FIXTURE_DIRECTORY / f"{name}.zip")
    # `study.subject` is each row's subject index, so its parity defines two arbitrary groups.
    population = results.population(results._fit.dataset.study.subject % 2, robust=False)
    assert population.fit is not results
    resampling = population.fit._fit.cached_replicates.resampling
    expected = results._fit.cached_replicates.resampling
    # A refit that gains the responses with a missing covariate has only the same seed.
    assert resampling is expected or (name.endswith("holes") and resampling.seed == expected.seed)
    assert len(population.bootstrap_estimates) == len(results.bootstrap_params)


def test_single_visit_estimates_equal_least_squares(data):
    """With one visit after the baseline, J2R imputes the regression's prediction at trt = 0.

    `endpoint` has one row for each subject, at t = 2, with the baseline as a covariate. The normal
    model is least squares. A Laplace fit is refitted with flexible errors, so it agrees only
    approximately.
    """
    subjects = data.query("t == 0").drop(columns="y")
    endpoint = subjects.assign(t=2).merge(data[["id", "t", "y"]], how="left")
    is_observed = endpoint["y"].notna()
    design = np.c_[np.ones(len(endpoint)), endpoint["base"], endpoint["trt"]]
    coefficients = np.linalg.lstsq(design[is_observed], endpoint["y"][is_observed])[0]
    # Omitting the last column, "trt", gives the prediction at trt = 0.
    completed = endpoint["y"].fillna(pd.Series(design[:, :2] @ coefficients[:2]))
    expected = completed.groupby(endpoint["trt"]).mean()
    for density, tolerance in (("normal", 1e-4), ("ald", 0.05)):
        results = fit_small_model(endpoint, "y ~ base + trt", visits=[2], states=1, density=density)
        population = results.population("trt", strategy="J2R", reference=0, robust=False).mean()
        assert_allclose(population.table["estimate"], expected, atol=tolerance)
    # The summary and the plot must also work with a single visit.
    assert "jump to reference" in str(population)
    population.plot().canvas.draw()

    # If "base" enters only through `adjust`, the contrast is close to the ANCOVA coefficient of
    # "trt".
    results = fit_small_model(endpoint, "y ~ trt", visits=[2], **ONE_NORMAL_STATE)
    adjusted = results.population("trt", adjust="base", robust=False).mean().contrast()
    assert adjusted["estimate"].item() == pytest.approx(coefficients[2], abs=0.005)
