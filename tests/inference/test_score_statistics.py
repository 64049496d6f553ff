"""The score statistics of baseline membership terms, on simulated class residuals.

Terms: `Resampler(seed, unit_index, strata)` draws bootstrap resamples, from each subject's sampling
unit and each unit's stratum. A baseline term is a covariate of latent class membership that is
known at entry. A class residual is a subject's posterior minus prior probability of a class, under
the model without the tested term, so `residuals` is (subject_count, class_count) with rows that sum
to 0. `compute_baseline_statistic` tests their association with the tested columns, adjusted for the
nuisance columns, with a sandwich variance. It returns the statistic and its degrees of freedom.
"""

from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from lqhmm_sm._data.resampling import Resampler
from lqhmm_sm._inference.score_statistics import (
    _estimate_design_variance,
    compute_baseline_statistic,
    compute_pooled_statistic,
)


class ScoreInputs(NamedTuple):
    """The arguments of `compute_baseline_statistic`. Each array has a row for each subject."""

    residuals: np.ndarray
    tested_columns: np.ndarray
    nuisance_columns: np.ndarray
    weights: np.ndarray
    resampler: Resampler


def simulate_null_inputs(rng, design):
    """Simulate three classes that are independent of two tested columns, given the nuisance.

    `design` is "independent", "confounded" (a nuisance column correlates with the tested ones), or
    "survey" (weights, and 60 correlated clusters in 20 strata).

    Adding twice the values of subject `sites[i]` gives the subjects of a site a shared component.
    The last step makes each row of residuals sum to 0.
    """
    subject_count = 240
    resampler = Resampler(0, np.arange(subject_count), None)
    weights = np.ones(subject_count)
    tested_columns = rng.normal(size=(subject_count, 2))
    nuisance_columns = np.empty((subject_count, 0))
    residuals = rng.normal(size=(subject_count, 3))
    if design == "confounded":
        nuisance_columns = rng.normal(size=(subject_count, 1))
        tested_columns = tested_columns + nuisance_columns
        # The residuals of a fit are orthogonal to its own columns.
        residuals -= nuisance_columns @ np.linalg.lstsq(nuisance_columns, residuals)[0]
    if design == "survey":
        sites = np.arange(subject_count) % 60
        weights = rng.uniform(0.2, 1.8, subject_count)
        tested_columns = tested_columns + 2 * tested_columns[sites]
        residuals = residuals + 2 * residuals[sites]
        resampler = Resampler(0, sites, np.arange(60) % 20)
    residuals -= residuals.mean(axis=1, keepdims=True)
    return ScoreInputs(residuals, tested_columns, nuisance_columns, weights, resampler)


@pytest.mark.parametrize("design", ["independent", "confounded", "survey"])
def test_baseline_statistic_is_chi_squared_under_the_null(design):
    """Two columns times (3 - 1) classes give 4 degrees of freedom.

    The bounds allow about three Monte Carlo standard errors of 400 samples.
    """
    rng = np.random.default_rng(0)
    outcomes = [compute_baseline_statistic(*simulate_null_inputs(rng, design)) for _ in range(400)]
    statistics, degrees_of_freedom = np.transpose(outcomes)
    assert set(degrees_of_freedom) == {4}
    assert statistics.mean() == pytest.approx(4, abs=0.5)
    rejection_rate = np.mean(stats.chi2.sf(statistics, 4) < 0.05)
    assert 0.01 < rejection_rate < 0.08


def test_pooled_statistic_is_not_inflated_by_a_rare_class():
    """One subject in 30 is in the class, and none of the 20 exposed subjects is.

    The empirical variance is then too small, so the unpooled statistic is significant.

    The pooled statistic estimates one variance for all subjects with equally many responses. Here
    it reduces to Pearson's n * r**2. The bound 4 is about the 5% critical value, 3.84.
    """
    subjects = np.arange(120)
    is_rare_class = subjects % 30 == 29
    is_exposed = subjects < 20
    residuals = (is_rare_class - is_rare_class.mean())[:, None] * [1, -1]
    # The tested column, no nuisance columns, and unit weights. Above, [1, -1] gives the two classes
    # opposite residuals.
    columns_and_weights = (1.0 * is_exposed[:, None], np.empty((120, 0)), np.ones(120))
    # Each subject has one row: its response index is 0, and its last row is its own index.
    pooled = compute_pooled_statistic(residuals, np.zeros(120, int), subjects, *columns_and_weights)
    assert pooled == pytest.approx(120 * np.corrcoef(is_rare_class, is_exposed)[0, 1] ** 2)
    resampler = Resampler(0, subjects, None)
    unpooled, _ = compute_baseline_statistic(residuals, *columns_and_weights, resampler)
    assert unpooled > 4 > pooled


def test_baseline_statistic_is_invariant_to_labels_units_and_empty_classes():
    """Permute the classes, add a nearly empty one, and transform the columns affinely.

    The empty class's residuals are proportional to a tested column, so they would be highly
    significant if they were not discarded as negligible.
    """
    inputs = simulate_null_inputs(np.random.default_rng(1), "confounded")
    empty_class = 1e-9 * inputs.tested_columns[:, 0]
    transformed = inputs._replace(
        residuals=np.column_stack([inputs.residuals[:, [2, 0, 1]], empty_class]),
        tested_columns=1e9 - 1e4 * inputs.tested_columns,
    )
    assert_allclose(compute_baseline_statistic(*transformed), compute_baseline_statistic(*inputs))


def test_baseline_statistic_is_zero_for_zero_residuals():
    """The variance is then 0 too, which must not give NaN."""
    inputs = simulate_null_inputs(np.random.default_rng(1), "confounded")
    statistic, _ = compute_baseline_statistic(*inputs._replace(residuals=0 * inputs.residuals))
    assert statistic == 0


def test_design_variance_excludes_differences_between_strata():
    """It averages the within-stratum estimate, on 3 degrees of freedom, and the squared total.

    `scores` has one value for each of five sampling units, and the result is the variance of their
    total. Under the null hypothesis the total has mean 0, so its square is one more degree of
    freedom: the weights are 3/4 and 1/4.
    """
    scores = np.array([[1.0], [2], [-3], [-1], [4]])
    strata = np.array([0, 0, 1, 1, 2])
    # A stratum of two units contributes their squared difference, and a single unit its square.
    within_strata = (1 - 2) ** 2 + (-3 + 1) ** 2 + 4**2
    variance = _estimate_design_variance(scores, Resampler(0, np.arange(5), strata))
    assert variance.item() == pytest.approx((3 * within_strata + scores.sum() ** 2) / 4)
