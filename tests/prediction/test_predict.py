"""`predict`, against enumeration and Monte Carlo, and its handling of new data.

Terms: A step is one time point of a subject's hidden Markov chain, counted from 0. `predict` gives
the quantile conditional on the subject's earlier responses ("onestep", the default and the fitted
values) or on none ("marginal"), or the location of the most probable state and class given all of
them ("smoothed"). A class is a latent group of subjects. Its membership model is an ordered logit,
by default on dropout_time, the number of steps up to the subject's last response.
`build_results_and_oracle(kind, data)` returns the results of "y ~ x + z" at random parameters and
the level `Q` = 0.3, and an independent implementation that enumerates or simulates the classes and
the state paths. Classes and states are numbered from 1. `last_contact` is an arbitrary dropout time
by subject.

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)`, whose
default is the fixture `data`, has subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at
`t` = 0, 1, ..., and y = 4 * state + x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by
subject), `z` (normal) and `f` (a, b or c) have no effect. `gap_probability` deletes interior rows.
`fit_small_model` defaults to "y ~ x" with groups="id", time="t", two states, one class, q = 0.5,
one start and nboot=0. `MODEL_FAMILY` maps names to the options of six models with different state
and class terms.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from lqhmm_sm._prediction import priors
from lqhmm_sm.exceptions import InputError
from tests.hmm.helpers import ignore_fit_warnings
from tests.panels import MODEL_FAMILY, fit_small_model, make_panel
from tests.prediction.helpers import DRAW_COUNT, Q, build_results_and_oracle

pytestmark = ignore_fit_warnings


@pytest.mark.parametrize("kind", MODEL_FAMILY)
def test_predictions_match_enumeration(kind):
    """Enumeration is slow, so only 16 rows are checked.

    A pseudo-residual is the normal quantile of the one-step distribution function at the response.
    """
    data = make_panel(18, visit_count=4, gap_probability=0.3)
    results, oracle = build_results_and_oracle(kind, data)
    marginal = results.predict(which="marginal")
    smoothed = results.predict(which="smoothed")
    for label, row in data.iloc[:16].iterrows():
        history = data[(data["id"] == row["id"]) & (data["t"] < row["t"])]
        one_step_cdf = oracle.build_one_step_cdf(data, history, row)
        expected_quantile = oracle.solve_quantile(one_step_cdf)
        assert results.fittedvalues[label] == pytest.approx(expected_quantile, abs=1e-9)
        expected_residual = stats.norm.ppf(one_step_cdf(row["y"]))
        assert results.pseudo_resid[label] == pytest.approx(expected_residual, abs=1e-7)

        # An empty history gives the marginal distribution.
        marginal_cdf = oracle.build_one_step_cdf(data, history[:0], row)
        assert marginal[label] == pytest.approx(oracle.solve_quantile(marginal_cdf))

        # The class and the state are the modes of their separate posteriors.
        modal_class = results.class_assignments[row["id"]]
        modal_state = results.state_probs.loc[label].idxmax()
        expected_location = oracle.compute_location(row, modal_class, modal_state)
        assert smoothed[label] == pytest.approx(expected_location)

    # The same rows as new data, in reverse order, must give the in-sample predictions.
    for which in ("onestep", "marginal", "smoothed"):
        reversed_predictions = results.predict(data.iloc[::-1], which=which)
        assert_allclose(reversed_predictions[::-1], results.predict(which=which))


@pytest.mark.parametrize("kind", ["lqhmm", "all components"])
def test_forecasts_match_monte_carlo(kind):
    """Paths come from the prior, with the density of the first response as importance weight.

    A new subject has one response, at t = 0. The weighted draws follow the distribution conditional
    on it, so a proportion `Q` of them must be below each later forecast.
    """
    data = make_panel(40)
    results, oracle = build_results_and_oracle(kind, data)
    first_response = 0.7
    new_rows = pd.DataFrame({"id": "new", "t": [0, 1, 3, 8], "x": 0.5, "z": -1.0, "trt": 1})
    new_rows["y"] = [first_response, np.nan, np.nan, np.nan]
    forecasts = results.predict(new_rows)
    lengths = data.groupby("id").size()
    rng = np.random.default_rng(0)
    for label, row in new_rows.iloc[1:].iterrows():
        # A forecast assumes that the subject is still in the study, which has 6 steps.
        step_count = row["t"] + 1
        dropout_times = rng.choice(lengths[lengths >= min(step_count, 6)], DRAW_COUNT)
        # The ones are `trt`. The shapes are (DRAW_COUNT,) and (DRAW_COUNT, step_count).
        classes, states = oracle.draw_paths(dropout_times, np.ones(DRAW_COUNT), step_count, rng)
        # (class_count, state_count). All rows have the same covariates, so it applies at step 0.
        locations = np.array(
            [
                [oracle.compute_location(row, latent_class, state) for state in oracle.states]
                for latent_class in oracle.classes
            ]
        )
        weights = oracle.errors.pdf(first_response - locations[classes - 1, states[:, 0] - 1])
        is_below = oracle.draw_responses(row, classes, states[:, -1], rng) < forecasts[label]
        # The tolerance is a few Monte Carlo standard errors, which are 0.0015 without weights.
        assert np.average(is_below, weights=weights) == pytest.approx(Q, abs=0.007)


@pytest.mark.parametrize("dropout_time", [None, "last_contact"])
def test_one_step_predictions_ignore_future_responses_and_dropout(dropout_time):
    """Deleting or changing later rows, or the dropout time, must not affect the rows at t < 2."""
    data = make_panel(40, gap_probability=0.2)
    data["last_contact"] = 1.5 * data.groupby("id")["t"].transform("max") + data["id"] % 3
    results, _ = build_results_and_oracle("all components", data, dropout_time=dropout_time)
    is_early = data["t"] < 2
    expected = results.fittedvalues[is_early]
    for modified_data in (
        data[is_early],
        data.assign(y=data["y"].where(is_early, 50), last_contact=1.0),
        # The prediction at t = 1 must not need that row's own response.
        data.assign(y=data["y"].where(data["t"] < 1)).drop(columns="last_contact"),
    ):
        assert_allclose(results.predict(modified_data)[expected.index], expected, atol=1e-12)
    assert_allclose(results.predict(data), results.fittedvalues, atol=1e-12)


def test_binning_dropout_times_barely_changes_predictions(monkeypatch):
    """The class prior of a prediction is an average over the training dropout times.

    Above `_MAX_PAIR_COUNT` pairs of covariate values and dropout times, those times are binned. A
    positive difference shows that this happened.
    """
    data = make_panel(400)
    data["last_contact"] = data.groupby("id")["t"].transform("max") + np.sin(data["id"])

    def compute_fitted_values():
        results, _ = build_results_and_oracle("all components", data, dropout_time="last_contact")
        return results.fittedvalues

    exact = compute_fitted_values()
    monkeypatch.setattr(priors, "_MAX_PAIR_COUNT", 100)
    assert 0 < (compute_fitted_values() - exact).abs().max() < 1e-3


@pytest.mark.parametrize(
    "formula", ["np.exp(y / 4) ~ center(x) + bs(z, df=4) + C(f)", "y ~ I(x - x.mean())"]
)
def test_new_data_use_transforms_of_training_data(data, formula):
    """Means and spline knots must not be recomputed from the two subjects of the new data."""
    results = fit_small_model(data, formula)
    subset = data[data["id"].isin([3, 4])]
    assert_allclose(results.predict(subset), results.fittedvalues[subset.index])


def test_predict_returns_one_value_per_row(data):
    """Row "a" lacks `x`, so it has no prediction, and its response does not inform row "b"."""
    results = fit_small_model(data)
    columns = {"id": 1, "t": [0, 1, 2], "x": [0, np.nan, 0], "y": [4, 4, np.nan]}
    new_rows = pd.DataFrame(columns, index=["c", "a", "b"])
    predictions = results.predict(new_rows)
    assert predictions.isna().to_dict() == {"c": False, "a": True, "b": False}
    assert predictions["b"] == pytest.approx(results.predict(new_rows.drop("a"))["b"])
    # The ids and times may be passed as arguments. The id 7 is arbitrary.
    with_keys = results.predict(new_rows[["x", "y"]], groups=[7, 7, 7], time=new_rows["t"])
    assert_allclose(with_keys, predictions)
    # Without ids and times, each row is the first of a new subject, as row "c" is.
    first_visits = results.predict({"x": [0, 1, 0]})
    assert_allclose(first_visits - predictions["c"], [0, results.params["x"], 0], atol=1e-12)
    assert results.predict(new_rows.iloc[:0]).empty

    with pytest.raises(InputError, match="groups="):
        results.predict(new_rows.drop(columns="id"))
    with pytest.raises(InputError, match="time="):
        results.predict(new_rows.drop(columns="t"))
    with pytest.raises(InputError, match="which"):
        results.predict(which="mean")
