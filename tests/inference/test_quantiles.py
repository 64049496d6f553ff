"""`fit_quantiles`: paired resamples, the test of equal slopes, and quantile crossing.

Terms: A replicate is the estimate from one bootstrap resample of the subjects. Replicates are
paired if every quantile level uses the same resamples, which the covariance of a difference between
levels requires. Quantiles cross in a row if the higher level has the lower fitted value.

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)`, whose
default is the fixture `data`, has subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at
`t` = 0, 1, ..., and y = 4 * state + x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by
subject), `z` (normal) and `f` (a, b or c) have no effect. `build_model` defaults to "y ~ x" with
groups="id", time="t", two states and one class.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from lqhmm_sm import QuantileResults
from lqhmm_sm.exceptions import BootstrapError, InputError
from tests.marks import allow_few_replicates
from tests.panels import build_model, make_panel

from .helpers import allow_fit_warnings

pytestmark = allow_fit_warnings


def test_levels_that_differ_by_rounding_are_duplicates(data):
    """In floating point, 0.1 * 6 is 0.6000000000000001."""
    with pytest.raises(InputError, match="repeats.*rounding"):
        build_model(data).fit_quantiles([0.1 * 6, 0.6])


def test_equal_slopes_is_a_hotelling_test_on_paired_replicates():
    """trt increases the residual variance, so only its slope depends on the quantile.

    `fe_params` are the slopes of x and trt. The levels are supplied in decreasing order, and must
    be sorted. Each level's estimate must equal that of a separate fit.
    """
    data = make_panel(200)
    data["y"] += np.random.default_rng(1).normal(size=len(data)) * data["trt"]
    fits = build_model(data, "y ~ x + trt").fit_quantiles([0.75, 0.25], n_starts=4, nboot=50)
    lower = fits.results[0.25]
    upper = fits.results[0.75]
    assert list(fits.params) == [0.25, 0.75]
    assert fits.params[0.25].equals(build_model(data, "y ~ x + trt").fit(0.25, n_starts=4).params)
    # Independent resamples would give a correlation near 0.
    assert lower.bootstrap_params["p[1->1]"].corr(upper.bootstrap_params["p[1->1]"]) > 0.6

    difference = upper.fe_params - lower.fe_params
    deviations = (upper.bootstrap_params - lower.bootstrap_params)[["x", "trt"]] - difference
    wald_statistic = difference @ np.linalg.solve(deviations.T @ deviations / 50, difference)
    # Hotelling's T-squared with 2 restrictions and an estimated covariance: F = W * (df - 1) / (2 *
    # df). The reported statistic is the chi-squared value with the same p-value.
    covariance_df = 1 / (1 / 50 + 2 / 199)  # from 50 replicates and 200 subjects
    f_statistic = wald_statistic * (covariance_df - 1) / (2 * covariance_df)
    expected_pvalue = stats.f.sf(f_statistic, 2, covariance_df - 1)
    expected_statistic = stats.chi2.isf(expected_pvalue, 2)

    slope_test = fits.test_equal_slopes()
    assert_allclose(
        [slope_test.statistic, slope_test.pvalue], [expected_statistic, expected_pvalue]
    )
    assert fits.test_equal_slopes("trt").pvalue < 0.01 < fits.test_equal_slopes("x").pvalue
    assert f"chi2(2) = {expected_statistic:.3f}" in str(fits.summary())


@allow_few_replicates
@pytest.mark.parametrize("density", ["ald", "normal"])
def test_equal_slopes_requires_the_same_resamples_at_all_levels(data, density):
    fits = build_model(data, density=density).fit_quantiles([0.3, 0.7], n_starts=1, nboot=0)
    paired = fits.bootstrap(12, seed=4)
    for q, results in paired.results.items():
        expected = fits.results[q].bootstrap(12, seed=4).bootstrap_params
        assert results.bootstrap_params.equals(expected)
    # `bootstrap` returns new results, so the original still has no replicates.
    assert fits.summary_frame()["std_err"].isna().all()
    assert 0 < paired.test_equal_slopes().pvalue < 1
    # The upper level is resampled with another seed, another count, or another refit strategy.
    for options in (
        {"nboot": 12},
        {"nboot": 13, "seed": 4},
        {"nboot": 12, "seed": 4, "search": True},
    ):
        upper = paired.results[0.7].bootstrap(**options)
        # The constructor combines the levels' internal fit records without resampling them.
        unpaired = QuantileResults(upper.model, [paired.results[0.3]._fit, upper._fit])
        with pytest.raises(BootstrapError, match="not paired"):
            unpaired.test_equal_slopes()
        assert "chi2" not in str(unpaired.summary())


def test_crossing_lists_rows_whose_fitted_quantiles_decrease(data):
    """The levels 0.48 and 0.5 are close enough to cross.

    Decreases up to 1e-9 are rounding errors.

    `decreases` is indexed by (row, higher level of an adjacent pair). `crossing` has a row for each
    positive one, with that level in q_high, the decrease in gap, and the subject's id in group.
    """
    model = build_model(data, "y ~ x + z + f")
    fits = model.fit_quantiles([0.2, 0.48, 0.5, 0.8], n_starts=1, nboot=0)
    fitted_values = pd.DataFrame({q: results.fittedvalues for q, results in fits.results.items()})
    decreases = -fitted_values.diff(axis=1).stack()
    expected = decreases[decreases > 1e-9]
    assert len(expected) > 0
    crossings = fits.crossing()
    assert list(zip(crossings.index, crossings["q_high"], strict=True)) == list(expected.index)
    assert_allclose(crossings["gap"], expected)
    assert (crossings["group"] == data["id"][crossings.index]).all()
    assert "0.48 and 0.5 cross" in str(fits.summary())
