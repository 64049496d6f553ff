"""Calibration of discrete responses, which can be tied with their fitted quantiles.

`calibration` has the proportions of responses strictly below their fitted quantiles ("below") and
at or below them ("at_or_below"). "share" is the value between those two that is nearest to q. Axes
2 and 3 of `plot_diagnostics` show the table by visit (`t`) and by fitted value.
`compare_to_quantiles(y, quantiles)` returns the masks `is_below` and `is_tied`.

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)` has
subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at `t` = 0, 1, ..., and y = 4 * state +
x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by subject), `z` (normal) and `f` (a, b
or c) have no effect. `fit_small_model` defaults to "y ~ x" with groups="id", time="t", two states,
one class, q = 0.5, one start and nboot=0.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.proportion import proportion_confint

from lqhmm_sm._prediction.calibration import compare_to_quantiles
from tests.hmm.helpers import ignore_fit_warnings
from tests.panels import fit_small_model, make_panel

pytestmark = ignore_fit_warnings


@pytest.fixture
def continuous_data():
    """A panel of 200 subjects without tied responses."""
    return make_panel(200)


@pytest.fixture
def score_data(continuous_data):
    """Independent scores from 1 to 5, of which 60% equal the median, 3."""
    probabilities = [0.1, 0.1, 0.6, 0.1, 0.1]
    scores = np.random.default_rng(0).choice([1, 2, 3, 4, 5], len(continuous_data), p=probabilities)
    return continuous_data.assign(y=scores)


@pytest.mark.parametrize(("factor", "offset"), [(1, 0), (0.1, 0.7), (1e-12, 0), (1, 1e6)])
@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ x + f"])
def test_interval_covers_proportions_with_and_without_ties(score_data, formula, factor, offset):
    """The interval extends from the lower limit for y < 3 to the upper limit for y <= 3.

    `factor` and `offset` check that the detection of ties does not depend on the response's units.
    """
    scores = score_data["y"]
    results = fit_small_model(score_data.assign(y=scores * factor + offset), formula, states=1)
    table = results.calibration("visit")

    def compute_wilson_interval(is_event):
        # Each subject has one row per visit, so the rows of a visit are independent.
        event_counts = is_event.groupby(score_data["t"]).sum()
        return proportion_confint(event_counts, table["nobs"].array, method="wilson")

    expected_lower, _ = compute_wilson_interval(scores < 3)
    _, expected_upper = compute_wilson_interval(scores <= 3)
    # About 20% are below 3 and 80% at or below it, so the share nearest to q is q itself.
    assert (table["share"] == 0.5).all()
    assert_allclose(table["lower"], expected_lower)
    assert_allclose(table["upper"], expected_upper)


def test_only_differences_within_rounding_error_are_ties():
    """0.1 * 3 differs from 0.3 only by rounding error, whereas 0.300001 is above it."""
    responses = np.array([1, 1, 1, 0.1 * 3, 0.3, 0, 1, 1, 1, 0.300001])
    is_below, is_tied = compare_to_quantiles(responses, np.full(10, 0.3))
    assert np.flatnonzero(is_below).tolist() == [5]
    assert np.flatnonzero(is_tied).tolist() == [3, 4]


@pytest.mark.parametrize(("q", "expected_column"), [(0.05, "below"), (0.95, "at_or_below")])
def test_ties_do_not_hide_miscalibration(score_data, q, expected_column):
    """Every fitted quantile is 3, which is the q-quantile only for q from about 0.2 to 0.8."""
    median_fit = fit_small_model(score_data, "y ~ 1", states=1)
    table = median_fit.model.smooth(median_fit.params, q).calibration()
    assert table["share"].item() == table[expected_column].item()
    assert abs(table["share"].item() - q) > 0.1


def test_quantile_that_rounds_to_score_is_tied_with_it(score_data):
    """Without the rounding, the 60% of scores that equal 3 would count as below."""
    results = fit_small_model(score_data, states=3)
    assert (results.resid < 0).mean() > 0.65  # the fitted medians are slightly above 3
    assert results.calibration()["share"].item() == 0.5

    # A quantile of 3.6 rounds to the score 4.
    scores = score_data["y"].to_numpy()
    is_below, is_tied = compare_to_quantiles(scores, np.full(len(scores), 3.6))
    assert (is_below == (scores <= 3)).all()
    assert (is_tied == (scores == 4)).all()


def test_fine_grid_does_not_widen_ties(continuous_data):
    """With many distinct responses, a quantile that rounds to the response is not a tie."""
    responses = continuous_data["y"].round(2).to_numpy()
    is_below, _ = compare_to_quantiles(responses, responses + 0.001)
    assert is_below.all()


@pytest.mark.parametrize(("formula", "states"), [("y ~ 1", 1), ("y ~ x", 3), ("y ~ trt", 2)])
def test_diagnostic_plot_bins_tied_fitted_values(continuous_data, formula, states):
    """Few distinct fitted values must still give bins, plotted within their range."""
    data = continuous_data.assign(y=continuous_data["y"].round().clip(1, 5))
    results = fit_small_model(data, formula, states=states)
    axes_by_fitted_value = results.plot_diagnostics().axes[3]
    x_coordinates = np.asarray(axes_by_fitted_value.lines[0].get_xdata(), dtype=float)
    assert len(x_coordinates) > 0
    assert x_coordinates.min() >= results.fittedvalues.min() - 0.01
    assert x_coordinates.max() <= results.fittedvalues.max() + 0.01


@pytest.mark.parametrize("which", ["onestep", "marginal"])
def test_table_and_plot_show_proportions_with_and_without_ties(score_data, which):
    """Every fitted median is 3. The plot's bars extend from "below" to "at_or_below"."""
    data = score_data.assign(w=1 + score_data["id"] % 3)
    results = fit_small_model(data, "y ~ 1", states=1, weights="w")
    table = results.calibration("visit", which=which)
    total_weights = data["w"].groupby(data["t"]).sum()
    for column, is_event in (("below", data["y"] < 3), ("at_or_below", data["y"] <= 3)):
        event_weights = (data["w"] * is_event).groupby(data["t"]).sum()
        assert_allclose(table[column], event_weights / total_weights)

    bars = results.plot_diagnostics().axes[2].collections[-1]
    assert bars.get_label() == "Ties"
    # The segments are (visit_count, 2 ends, 2 coordinates), and coordinate 1 is y.
    bar_limits = np.array(bars.get_segments())[..., 1]
    assert_allclose(bar_limits, table[["below", "at_or_below"]])


def test_proportions_coincide_without_ties(continuous_data):
    """Without ties, the plot has no bars for them, and so no legend."""
    results = fit_small_model(continuous_data)
    table = results.calibration("visit")
    assert table["below"].equals(table["share"])
    assert table["at_or_below"].equals(table["share"])
    assert results.plot_diagnostics().axes[2].get_legend() is None
