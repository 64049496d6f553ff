"""Each group of ``population(by)`` has its own latent AR(1) parameters in the imputation model.

The arms "trt" have equal means, and differ in their residual SD or their autocorrelation. A pooled
model would then impute both from the same regression on the last response, which biases the
model-based estimate (``robust=False``). The reference is the complete data.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from tests.marks import allow_few_replicates
from tests.panels import build_model
from tests.population.helpers import allow_fit_warnings, save_and_load
from tests.text import format_summary

pytestmark = allow_fit_warnings
TIMES = [0, 1, 2]


def simulate_arms(residual_sds, autocorrelations, subject_count=1600):
    """Return long data with the complete response, and "y", which a low response makes NaN."""
    rng = np.random.default_rng(0)
    sds, correlations = np.tile([residual_sds, autocorrelations], subject_count // 2)
    process = [rng.normal(0, 2, subject_count)]
    for _ in TIMES[1:]:
        innovations = rng.normal(0, 2, subject_count) * np.sqrt(1 - correlations**2)
        process.append(correlations * process[-1] + innovations)
    complete = process + sds * rng.normal(size=(len(TIMES), subject_count))
    is_retained = (rng.random(complete.shape) < expit(1 + 0.7 * complete)).cumprod(axis=0)
    y = np.where(np.roll(is_retained, 1, axis=0), complete, np.nan)
    y[0] = complete[0]
    step, subject = np.indices(y.shape).reshape(2, -1)
    columns = {"id": subject, "t": step, "trt": subject % 2}
    return pd.DataFrame(columns | {"complete": complete.ravel(), "y": y.ravel()})


@pytest.mark.parametrize("step", ["auto", "continuous"])
@pytest.mark.parametrize(
    ("residual_sds", "autocorrelations"), [((0.7, 3), (0.95, 0.95)), ((1, 1), (0.95, 0.4))]
)
def test_model_based_means_match_complete_data(residual_sds, autocorrelations, step):
    """The tolerance is about two standard errors."""
    data = simulate_arms(residual_sds, autocorrelations)
    model = build_model(data, "y ~ trt * C(t)", states="continuous", visits=TIMES, step=step)
    results = model.fit(nboot=0)
    expected = data.query("t == 2").groupby("trt")["complete"].mean()
    table = results.population("trt", robust=False).mean().table
    assert_allclose(table["estimate"].xs(2, level="visit"), expected, atol=0.25)


@pytest.fixture(scope="module")
def results():
    """Residual SDs of 0.7 and 3. The subjects 0 and 1 have no response."""
    data = simulate_arms((0.7, 3), (0.95, 0.95), 600)
    data["y"] = data["y"].where(data["id"] > 1)
    return build_model(data, "y ~ trt * C(t)", states="continuous", visits=TIMES).fit(nboot=0)


def test_imputation_model_forecasts_a_separate_dispersion_for_each_arm(results):
    """After a response, the forecast's SD is about 1.1 in arm 0 and 3.5 in arm 1."""
    imputation_fit = results.population("trt", robust=False).fit
    widths = imputation_fit.predict(q=0.84) - imputation_fit.predict(q=0.16)
    step, subject = np.divmod(widths.index.to_numpy(), 600)
    actual = widths[step == 1].groupby(subject[step == 1] % 2).mean() / 2
    assert_allclose(actual, [1.1, 3.5], rtol=0.15)


def test_imputation_model_round_trips_through_save(results):
    """The loaded model has the group design, and is not extended again."""
    imputation_fit = results.population("trt", robust=False).fit
    loaded = save_and_load(imputation_fit)
    assert_allclose(loaded.fittedvalues, imputation_fit.fittedvalues)
    loaded._spec.dataset.refit_design_spec()
    assert loaded.population("trt", robust=False).fit is loaded


def test_small_groups_share_the_process_of_the_largest(results):
    """Fewer than 20 subjects do not get parameters of their own."""
    subject = np.tile(np.arange(600), len(TIMES))
    groups = np.where(subject < 12, 2, subject % 2)
    names = results.population(groups, robust=False).fit.params.index
    assert names.str.startswith("shape[noise|").sum() == 1


@allow_few_replicates
def test_imputation_model_inherits_a_search_for_each_resample():
    """Its summary also says to which group the process's parameters belong."""
    data = simulate_arms((0.7, 3), (0.95, 0.95), 60)
    results = build_model(data, "y ~ trt * t", states="continuous").fit(nboot=0)
    population = results.bootstrap(2, search=True).population("trt", robust=False)
    summary = format_summary(population.fit)
    assert "full multistart search" in summary
    assert "those of the largest group" in summary


def test_imputation_model_can_be_refitted_without_some_responses(results):
    """The refit encodes the formulas again, and rejects any collinear term of the scale."""
    imputation_fit = results.population("trt", robust=False).fit
    exit_time = pd.Series(1.5, range(2, 600, 5))
    options = {"after_exit": "fill", "exit_time": exit_time, "robust": False}
    expected = results.population("trt", **options).mean().table["estimate"]
    actual = imputation_fit.population("trt", **options).mean().table["estimate"]
    assert_allclose(actual, expected, atol=0.02)
