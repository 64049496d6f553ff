"""Each warning of a degenerate fit is emitted once, and is repeated in the summary.

Terms: A class is a latent group of subjects. Its membership model is an ordered logit, by default
on dropout_time, the number of steps up to the subject's last response. A replicate is the estimate
from one bootstrap resample of the subjects.
`assert_warning_reported(category, pattern, compute_results)` makes that check, and returns the
results. `assert_valid_results` checks for finite estimates, and for probabilities that sum to 1.

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)`, whose
default is the fixture `data`, has subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at
`t` = 0, 1, ..., and y = 4 * state + x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by
subject), `z` (normal) and `f` (a, b or c) have no effect. `build_model` defaults to "y ~ x" with
groups="id", time="t", two states and one class, and `fit_small_model` fits that at q = 0.5 from one
start, with nboot=0.
"""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lqhmm_sm._inference import refitting
from lqhmm_sm.exceptions import (
    BootstrapError,
    BootstrapWarning,
    ConvergenceWarning,
    DataWarning,
    FitWarning,
)
from tests.data.helpers import assert_valid_results, assert_warning_reported, normalize_whitespace
from tests.marks import allow_few_replicates, allow_outlier
from tests.panels import build_model, fit_small_model, make_panel, make_separated_params

allow_empty_state = pytest.mark.filterwarnings(r"ignore:State \d is nearly empty")
#: The same transition matrix for both classes, which differ in nothing else.
UNIFORM_TRANSITIONS = {
    f"p[{source}->{target}|class={label}]": 0.5
    for source in "12"
    for target in "12"
    for label in "12"
}


def test_reaching_maxiter_warns(data):
    model = build_model(data, states=3)
    results = assert_warning_reported(
        ConvergenceWarning, "maxiter=2", lambda: model.fit(maxiter=2, nboot=0)
    )
    assert not results.converged


@pytest.mark.parametrize(
    ("pattern", "overrides"),
    [
        ("State 2 .*empty", {"Intercept[state=2]": 500}),
        ("States 1 and 2 coincide", {"Intercept[state=2]": 5}),
        ("Class 1 .*empty", {"threshold[1]": -30}),
        ("Classes 1 and 2 coincide", UNIFORM_TRANSITIONS),
    ],
)
@allow_empty_state
def test_empty_or_coinciding_components_warn(data, pattern, overrides):
    """An intercept of 500 is far from all data, and 5 is that of state 1.

    A threshold of -30 gives class 1 a prior probability near 0.

    `overrides` changes well-separated parameters, whose intercept in state k is 5 * k. `smooth`
    returns results at the supplied parameters and quantile level, without fitting.
    """
    model = build_model(data, dropout_classes=2)
    params = {**make_separated_params(model), **overrides}
    assert_warning_reported(FitWarning, pattern, lambda: model.smooth(params, 0.5))


@pytest.mark.parametrize("outlier", [99999, -1e9, 1e12])
@allow_empty_state
def test_outlier_is_identified_and_does_not_bias_slope(data, outlier):
    """The third state absorbs the outlier, so the slope is that of the other rows."""
    data.loc[17, "y"] = outlier
    results = assert_warning_reported(
        DataWarning, "'y'.*row 17", lambda: build_model(data, states=3).fit(nboot=0)
    )
    assert_valid_results(results)
    expected = fit_small_model(data.drop(17))
    assert results.params["x"] == pytest.approx(expected.params["x"], abs=0.02)


@pytest.mark.parametrize("value_count", [2, 5])
def test_few_distinct_responses_warn(data, value_count):
    """The responses become the indices of `value_count` equally large bins."""
    data["y"] = pd.qcut(data["y"], value_count, labels=False)
    assert_warning_reported(
        FitWarning, "few distinct values", lambda: build_model(data).fit(nboot=0)
    )


@pytest.mark.parametrize(("q", "outlier_location"), [(0.5, 20_000), (0.75, -20_000)])
def test_wrong_proportion_of_negative_residuals_warns(q, outlier_location):
    """A quantile fit should have a proportion q of negative residuals.

    Here 5% of the rows are dispersed outliers, which break that property.
    """
    data = make_panel(150)
    is_outlier = np.random.default_rng(0).random(len(data)) < 0.05
    data["y"] = np.where(is_outlier, outlier_location * (1 + data["z"] / 4), 12 + data["y"])
    results = assert_warning_reported(
        FitWarning, "below their fitted", lambda: build_model(data).fit(q, n_starts=8, nboot=0)
    )
    assert abs((results.resid < 0).mean() - q) > 0.2


def test_ties_do_not_trigger_negative_residual_warning(data):
    """With tied responses, the proportion strictly below a correct quantile need not be q."""
    for y in (data["y"].clip(lower=data["y"].median()), (data["y"] / 3).round()):
        with warnings.catch_warnings(action="ignore", category=FitWarning):
            summary = fit_small_model(data.assign(y=y), q=0.25).summary()
        assert "below their fitted" not in normalize_whitespace(summary)


@allow_few_replicates
@pytest.mark.filterwarnings("ignore:The class slopes have no p-values")
def test_complete_separation_warns_and_allows_only_percentile_inference():
    """Only subjects with more than 4 rows have a slope in `z`, so dropout determines the class."""
    data = make_panel(120, visit_count=8)
    data["y"] += 3 * data["z"] * (data.groupby("id")["t"].transform("size") > 4)
    model = build_model(data, dropout_classes=2, class_formula="0 + z")
    pattern = "complete separation.*class 1 has 2 to 4, class 2 has 5 to 8"
    results = assert_warning_reported(FitWarning, pattern, lambda: model.fit(n_starts=8, nboot=10))
    assert results.converged
    assert_valid_results(results)

    # Under separation the membership coefficients diverge, so they have no standard error. Columns
    # 0 and 1 of `conf_int` are the lower and upper limits.
    lacks_std_err = results.summary_frame()["std_err"].isna()
    assert list(lacks_std_err.index[lacks_std_err]) == list(results.membership_params.index)
    # The coefficient is that of the log odds of class 1, which drops out first, so it is negative.
    assert results.conf_int().loc["membership[dropout_time]", 1] < 0
    assert results.conf_int(method="normal")[0].isna().equals(lacks_std_err)
    # The default p-value is from a score test, which needs no standard error.
    assert results.t_test("membership[dropout_time] = 0").pvalue < 0.05
    assert np.isnan(results.t_test("membership[dropout_time] = 0", method="normal").pvalue)
    assert results.t_test("x = 0").pvalue < 0.001


@allow_few_replicates
@allow_outlier
def test_failed_replicates_are_counted_and_explained(data, monkeypatch):
    """A resample without subject 5, about 37% of them, cannot identify the effect of `site`."""
    data = data.assign(site=np.where(data["id"] == 5, "rare", "usual"))
    fit = fit_small_model(data, "y ~ x + site")
    # Disable the advance check, which would detect the rare level and prevent the failures.
    monkeypatch.setattr(refitting, "_PROBE_COUNT", 0)
    pattern = r"of 30 .*failed.*site\[T.usual\]"
    results = assert_warning_reported(BootstrapWarning, pattern, lambda: fit.bootstrap(30))
    # A failed replicate is a row of NaN. About 11 of 30 are expected.
    failure_count = results.bootstrap_params.isna().all(axis=1).sum()
    assert 4 < failure_count < 20
    assert f"{failure_count} failed" in str(results.summary())
    # The standard errors use the other replicates, about the estimate.
    assert_allclose(results.bse**2, ((results.bootstrap_params - results.params) ** 2).mean())


@allow_few_replicates
def test_bootstrap_of_few_subjects_warns():
    fit = fit_small_model(make_panel(4, visit_count=50, min_length=50))
    assert_warning_reported(BootstrapWarning, "only 4 subjects", lambda: fit.bootstrap(5))


@allow_few_replicates
def test_bootstrap_of_one_subject_gives_no_intervals():
    fit = fit_small_model(make_panel(1, visit_count=50, min_length=50))
    results = assert_warning_reported(BootstrapWarning, "one subject", lambda: fit.bootstrap(5))
    with pytest.raises(BootstrapError, match="one subject"):
        results.conf_int()


@allow_few_replicates
def test_unconverged_replicates_warn(data):
    with pytest.warns(ConvergenceWarning):
        fit = build_model(data).fit(n_starts=1, maxiter=2)
    assert_warning_reported(BootstrapWarning, "5 of 5 .*converge", lambda: fit.bootstrap(5))


def replace_in_row_3(data, column, value=np.nan):
    """Return `data` with `value` in `column` of one arbitrary row."""
    return data.assign(**{column: data[column].mask(data.index == 3, value)})


@pytest.mark.parametrize(
    ("pattern", "transform", "options"),
    [
        ("not adjacent", lambda data: data.sort_values("t"), {"time": None}),
        (
            "'A1', 'a1 '",
            lambda data: data.assign(id=data["id"].map(str).replace({"1": "A1", "2": "a1 "})),
            {},
        ),
        ("'f'.*labels that differ", lambda data: data.assign(f=data["f"].replace("c", "B ")), {}),
        ("'id' is missing for 1 response", lambda data: replace_in_row_3(data, "id"), {}),
        ("'t' is missing for 1 response", lambda data: replace_in_row_3(data, "t"), {}),
        ("'x'.* -99", lambda data: replace_in_row_3(data, "x", -99), {}),
        # Next, times that fit no regular step, and a column with the name of the built-in term.
        ("not multiples", lambda data: data.assign(t=data["t"] + 0.45 * np.sin(data.index)), {}),
        ("membership term", lambda data: data.assign(dropout_time=data["id"]), {}),
    ],
)
def test_data_warning_is_reported(data, pattern, transform, options):
    assert_warning_reported(
        DataWarning, pattern, lambda: fit_small_model(transform(data), "y ~ x + f", **options)
    )
