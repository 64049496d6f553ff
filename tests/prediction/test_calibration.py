"""The calibration table, its groups and intervals, and the pseudo-residuals.

Terms: Outputs label the steps as visits, from 1 by default, so t = 0 is visit 1. `predict` gives
the quantile conditional on the subject's earlier responses ("onestep", the default and the fitted
values) or on none ("marginal"), or the location of the most probable state and class given all of
them ("smoothed"). `model.smooth(params, q)` returns results at `params` for the quantile level q,
without fitting. `calibration(by)` has, for each group of rows, the proportion ("share") of
responses below their fitted quantiles, which should be q, its 95% limits, and the row count
("nobs"). A pseudo-residual is the normal quantile of a response's one-step predictive probability.

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)`, whose
default is the fixture `data`, has subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at
`t` = 0, 1, ..., and y = 4 * state + x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by
subject), `z` (normal) and `f` (a, b or c) have no effect. `build_model` defaults to "y ~ x" with
groups="id", time="t", two states and one class, and `fit_small_model` fits that at q = 0.5 from one
start, with nboot=0. `build_cd4_model` models the log CD4 counts of the 369 subjects of the bundled
data. `make_separated_params` returns parameters with the intercept 5 * k in state k, and
well-separated classes.
"""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.proportion import proportion_confint

from lqhmm_sm.exceptions import InputError
from tests.hmm.helpers import ignore_fit_warnings
from tests.panels import (
    build_cd4_model,
    build_model,
    fit_small_model,
    make_panel,
    make_separated_params,
)


def compute_interval_width(results):
    """Return the width of the interval for the proportion of all rows below their quantiles."""
    table = results.calibration()
    return (table["upper"] - table["lower"]).item()


def test_cd4_fit_is_calibrated():
    """A negative residual is a response below its one-step quantile, which has probability q."""
    q = 0.25
    results = build_cd4_model(states=4, dropout_classes=2).fit(q, n_starts=1)
    proportion = results.calibration()["share"].item()
    assert proportion == (results.resid < 0).mean()
    assert proportion == pytest.approx(q, abs=0.03)


def test_pseudo_residuals_are_independent_standard_normal_under_model():
    """The responses are simulated and evaluated at the same parameters, with q = 0.3.

    The lag-1 correlation has a standard error of about 0.013, from about 6,000 pairs.
    """
    data = make_panel(1500, visit_count=8)
    simulator = build_model(data, dropout_classes=2)
    true_params = make_separated_params(simulator)
    data["y"] = simulator.simulate(true_params, 0.3)["response"]
    residuals = build_model(data, dropout_classes=2).smooth(true_params, 0.3).pseudo_resid
    assert stats.kstest(residuals, "norm").pvalue > 0.01
    previous_residuals = residuals.groupby(data["id"]).shift()
    assert abs(residuals.corr(previous_residuals)) < 0.04


def test_by_accepts_names_series_arrays_and_bins(data):
    """The rows are shuffled, and one is unusable, to test the alignment of `by`."""
    data = data.sample(frac=1, random_state=0)
    data.loc[2, "x"] = np.nan
    results = fit_small_model(data)
    is_below = results.resid < 0
    fitted_factor = data["f"][is_below.index]
    # Each `by`, and the labels that it should give the rows. A dropout time is a step count.
    for by, group_labels in (
        ("visit", data["t"]),
        ("dropout_time", data.groupby("id")["t"].transform("size")),
        ("f", data["f"]),
        (data["f"].sort_index(), fitted_factor),
        (fitted_factor.to_numpy(), fitted_factor),
    ):
        table = results.calibration(by)
        expected = is_below.groupby(group_labels).agg(["mean", "size"])
        assert list(table.index) == list(expected.index)
        assert_allclose(table[["share", "nobs"]], expected)

    # Bins are quantile bins, so their sizes are nearly equal.
    bin_sizes = results.calibration("z", bins=4)["nobs"]
    assert (abs(bin_sizes - results.nobs / 4) <= 1).all()
    with pytest.raises(InputError, match="'vist'.*'visit'"):
        # The message suggests the correct spelling.
        results.calibration("vist")


@ignore_fit_warnings
def test_by_accepts_several_columns():
    """A pandas frame is aligned by index, so its order may differ. A polars frame cannot be."""
    data = make_panel(200).sample(frac=1, random_state=0)
    results = fit_small_model(data)
    expected = (results.resid < 0).groupby([data["f"], data["trt"]]).mean()
    columns = data[["f", "trt"]]
    for by in (["f", "trt"], columns.sort_index(), pl.DataFrame(columns.to_dict("list"))):
        proportions = results.calibration(by)["share"]
        assert list(proportions.index) == list(expected.index)
        assert proportions.index.names == ["f", "trt"]
        assert_allclose(proportions, expected)
    assert results.calibration(data[["f"]]).equals(results.calibration("f"))
    with pytest.raises(InputError, match="^by .*dict"):
        results.calibration({"f": 1})
    with pytest.raises(InputError, match="bins=2"):
        # Only a single numeric column can be binned.
        results.calibration(columns, bins=2)


def test_interval_is_wilson_interval_with_one_row_per_subject(data):
    """Each subject has one row per visit, so the rows of a group are independent."""
    table = fit_small_model(data).calibration("visit")
    expected = proportion_confint(table["share"] * table["nobs"], table["nobs"], method="wilson")
    assert_allclose(table[["lower", "upper"]].T, expected, atol=1e-9)


def test_interval_widens_with_correlation_within_subjects(data):
    """A large offset by subject makes its residuals share a sign.

    The width for independent rows is 2 * 1.96 * sqrt(0.25 / n). About four rows per subject should
    double it.
    """
    data["y"] += 30 * np.sin(data["id"])
    width_if_independent = 1.96 / np.sqrt(len(data))
    assert compute_interval_width(fit_small_model(data, states=1)) > 1.7 * width_if_independent


@ignore_fit_warnings
def test_interval_widens_with_correlation_within_clusters(data):
    """The six subjects of a site share a large offset, which only `clusters` accounts for."""
    data["site"] = data["id"] // 6
    data["y"] += 30 * np.sin(data["site"])
    by_subject = fit_small_model(data, states=1)
    by_site = fit_small_model(data, states=1, clusters="site")
    assert compute_interval_width(by_site) > 1.7 * compute_interval_width(by_subject)


@ignore_fit_warnings
def test_proportions_and_intervals_use_sampling_weights(data):
    """The weights are 1 to 4 by subject, and both kinds of prediction must use them."""
    data["w"] = 1 + data["id"] % 4
    results = fit_small_model(data, weights="w")
    for which in ("onestep", "marginal"):
        expected = np.average(data["y"] < results.predict(which=which), weights=data["w"])
        assert results.calibration(which=which)["share"].item() == pytest.approx(expected)

    # Visit 1 is t = 0, where each subject has one row. The interval is then approximately Wilson's,
    # with Kish's effective sample size.
    first_visit = results.calibration("visit").loc[1]
    weights = data["w"][data["t"] == 0]
    kish_size = weights.sum() ** 2 / (weights**2).sum()
    limits = proportion_confint(first_visit["share"] * kish_size, kish_size, method="wilson")
    assert_allclose(first_visit[["lower", "upper"]], limits, atol=0.01)
