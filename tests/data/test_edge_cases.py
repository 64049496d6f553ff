"""Unusual data and models that must give a valid fit.

Terms: A step is one time point of a subject's hidden Markov chain, counted from 0. The origin is
the time of step 0. A class is a latent group of subjects. Its membership model is an ordered logit,
by default on dropout_time, the number of steps up to the subject's last response.
`assert_valid_results` checks for finite estimates, and for probabilities that sum to 1.
`Oracle(params, q, state_count, class_count)` computes the likelihood independently, by enumerating
the classes and the state paths.

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)`, whose
default is the fixture `data`, has subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at
`t` = 0, 1, ..., and y = 4 * state + x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by
subject), `z` (normal) and `f` (a, b or c) have no effect. `build_model` defaults to "y ~ x" with
groups="id", time="t", two states and one class, and `fit_small_model` fits that at q = 0.5 from one
start, with nboot=0. `draw_random_params` draws valid parameters from a fixed seed.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from lqhmm_sm import LQHMM, datasets
from lqhmm_sm.exceptions import DataWarning
from tests.data.helpers import assert_valid_results
from tests.marks import allow_separation
from tests.oracle import Oracle
from tests.panels import build_model, draw_random_params, fit_small_model, make_panel


def test_row_with_missing_covariate_counts_for_dropout_time_but_has_no_density():
    """The oracle enumerates the state paths without the last row, at the full dropout time."""
    data = make_panel(12, visit_count=4)
    is_last_row = ~data["id"].duplicated(keep="last")
    model = build_model(data.assign(x=data["x"].mask(is_last_row)), dropout_classes=2)
    params = draw_random_params(model)
    oracle = Oracle(params, 0.5, 2, 2)
    expected = 0
    for _, rows in data.groupby("id"):
        # The arguments are the dropout time and `trt`, which this membership model does not use.
        class_prior = oracle.compute_class_prior(len(rows), 0)
        # The joint density of the responses with each class and state path. Their sum is the
        # subject's likelihood.
        densities = oracle.compute_joint_densities(rows.iloc[:-1], len(rows), class_prior)
        expected += np.log(sum(densities.values()))
    assert model.loglike(params, 0.5) == pytest.approx(expected)


def test_origin_treats_late_entry_as_missed_steps():
    """Odd ids lack their first row.

    The oracle starts every chain at t = 0, which is the model's time 10.

    The model's times are 10, 12, ..., so the inferred step is 2. The odd ids first respond at 12,
    and so miss step 0.
    """
    data = make_panel(14, visit_count=4, min_length=3).query("t > 0 or id % 2 == 0")
    model = build_model(data.assign(t=10 + 2 * data["t"]), origin=10, dropout_classes=2)
    params = draw_random_params(model)
    expected = Oracle(params, 0.5, 2, 2).compute_posteriors(data)["llf"]
    assert model.loglike(params, 0.5) == pytest.approx(expected)


def test_dropout_time_argument_replaces_step_count(data):
    """With 30 days per step, dividing the slope by 30 leaves the likelihood unchanged."""
    days = 30 * (data.groupby("id")["t"].transform("max") + 1)
    default_model = build_model(data, dropout_classes=2)
    params = draw_random_params(default_model)
    daily_params = {**params, "membership[dropout_time]": params["membership[dropout_time]"] / 30}
    for dropout_time in (days, pd.to_timedelta(days, "D")):
        model = build_model(data, dropout_classes=2, dropout_time=dropout_time)
        assert model.loglike(daily_params, 0.5) == pytest.approx(default_model.loglike(params, 0.5))


@pytest.mark.parametrize("q", [0.01, 0.99])
@allow_separation
def test_extreme_quantile_with_single_row_subjects_is_valid(q):
    """A subject with one row has no transition.

    `allow_separation` ignores the warning that the dropout time separates the classes completely.
    """
    model = build_model(make_panel(min_length=1), dropout_classes=2)
    assert_valid_results(model.fit(q, n_starts=8))


def test_long_sequences_recover_true_params():
    """`make_panel` has a slope of 1, and switches state with probability 0.2.

    A product of 1,000 densities would underflow without scaling.
    """
    results = fit_small_model(make_panel(3, visit_count=1000, min_length=1000))
    assert_valid_results(results)
    assert_allclose(results.params[["x", "p[1->2]", "p[2->1]"]], [1, 0.2, 0.2], atol=0.04)


@pytest.mark.filterwarnings("ignore:.*below their fitted")
def test_intercept_only_model_recovers_state_locations_and_median(data):
    """The true intercepts are 0 and 4. With one state, the estimate is the sample median."""
    assert_allclose(fit_small_model(data, "y ~ 1").state_params["Intercept"], [0, 4], atol=0.4)
    odd_row_count = len(data) - 1 + len(data) % 2  # so that the median is unique
    sample = data.iloc[:odd_row_count]
    results = fit_small_model(sample, "y ~ 1", states=1)
    assert results.params.iloc[0] == pytest.approx(sample["y"].median())


@pytest.mark.filterwarnings("ignore:.*below their fitted")
def test_model_without_intercept_matches_quantreg(data):
    """With one state, the model is ordinary quantile regression, which statsmodels approximates.

    The last line checks that two states without intercepts give a valid fit too.
    """
    results = fit_small_model(data, "y ~ 0 + x", state_formula="0 + z", states=1)
    assert list(results.params.index) == ["x", "z[state=1]", "sigma"]
    expected = smf.quantreg("y ~ 0 + x + z", data).fit()
    assert_allclose(results.params.iloc[:2], expected.params, atol=1e-3)
    assert_valid_results(fit_small_model(data, "y ~ 0 + x", state_formula="0 + z"))


def test_factor_is_coded_as_treatment_contrasts(data):
    assert build_model(data, "y ~ f").param_names[:3] == ["f[T.b]", "f[T.c]", "Intercept[state=1]"]
    names = build_model(data, state_formula="1 + f").param_names
    state_names = [name for name in names if name.endswith("[state=1]")]
    assert state_names == ["Intercept[state=1]", "f[T.b][state=1]", "f[T.c][state=1]"]


@allow_separation
def test_pbc_data_fit_without_preprocessing():
    """The visit days are irregular, which warns, and rows without `chol` are dropped."""
    data = datasets.load_pbc()
    options = {"groups": "id", "time": "day", "dropout_time": "futime", "dropout_classes": 2}
    with pytest.warns(DataWarning, match="not multiples"):
        model = LQHMM.from_formula("np.log(bili) ~ age + sex + chol", data, **options)
    results = model.fit(n_starts=8)
    assert_valid_results(results)
    assert results.nobs == data["chol"].notna().sum()


@allow_separation
def test_milk_data_fit_without_preprocessing():
    """Some cows miss a week, so those in the study outnumber the 1,337 observed responses."""
    options = {"groups": "Cow", "time": "Time", "dropout_classes": 2}
    model = LQHMM.from_formula("protein ~ Time + Diet", datasets.load_milk(), **options)
    assert_valid_results(model.fit(n_starts=8))
    table = model.dropout_table()
    assert table["subjects"].sum() > table["observed"].sum() == 1337
