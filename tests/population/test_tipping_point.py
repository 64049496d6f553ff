"""The tipping point: the smallest shift that changes whether a contrast's interval excludes 0.

conftest.py defines the fixtures `trial_data` and `trial_results`.

They have 120 subjects in two arms "trt", at times 0 to 4, which are visits 1 to 5, and 59 bootstrap
replicates. ``tipping_point(by, among)`` adds each shift to the imputed responses of the dropouts
that `among` selects (for "trt", those with trt = 1), and tabulates the contrast of the groups `by`,
by default at the last visit. ``robust=False`` uses the imputation model without weights for
dropout.
"""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lqhmm_sm.exceptions import DataWarning, InputError
from tests.marks import allow_certain_dropout, allow_few_replicates, allow_outlier
from tests.panels import fit_small_model
from tests.population.helpers import allow_fit_warnings
from tests.population.reference import simulate_trial

pytestmark = allow_fit_warnings
# An `alpha` other than the default 0.05 also checks that `tipping_point` applies it.
MODEL_BASED_OPTIONS = {"alpha": 0.052, "robust": False}


def test_search_finds_the_shift_at_which_the_lower_limit_reaches_zero(trial_data, trial_results):
    """The search has a precision of 0.01.

    The effect is positive, so the tipping shift is negative. The interval must contain 0 there, and
    exclude it for a shift just over 0.01 closer to 0.
    """
    is_treated = trial_data["trt"] == 1

    def compute_contrast(shift):
        """Return the contrast of trt = 1 at visit 4, with `shift` for the treated dropouts."""
        population = trial_results.population(
            "trt", shift=shift * is_treated, **MODEL_BASED_OPTIONS
        )
        return population.contrast().loc[1, 4]

    tipping_point = trial_results.tipping_point("trt", is_treated, visit=4, **MODEL_BASED_OPTIONS)
    table = tipping_point.table
    assert table.index.is_monotonic_increasing
    contrast = compute_contrast(tipping_point.shift)
    assert_allclose(table.loc[tipping_point.shift], contrast)
    assert contrast["lower"] <= 0 < compute_contrast(tipping_point.shift + 0.011)["lower"]
    assert f"shift of {tipping_point.shift:g} changes" in str(tipping_point)
    assert_allclose(tipping_point.plot().axes[0].lines[0].get_ydata(), table["estimate"])


def test_explicit_shifts_are_sorted_and_not_refined(trial_results):
    """Of these shifts only -99 changes the conclusion, and it must be reported as it is."""
    tipping_point = trial_results.tipping_point(
        "trt", "trt", visit=4, shifts=[3, -99, 1], **MODEL_BASED_OPTIONS
    )
    assert tipping_point.table.index.tolist() == [-99, 1, 3]
    assert tipping_point.shift == -99


def test_three_groups_give_a_row_for_each_contrast_and_shift(trial_data, trial_results):
    """No subject has dropped out at the first visit, so there is no tipping point.

    The index is (group, shift), without the reference group 1.
    """
    groups = trial_data["id"] % 3
    with pytest.warns(DataWarning, match="among affects no subject"):
        tipping_point = trial_results.tipping_point(
            groups, "trt", visit=0, reference=1, shifts=[0, 1]
        )
    assert tipping_point.table.index.tolist() == [(0, 0), (0, 1), (2, 0), (2, 1)]
    assert np.isnan(tipping_point.shift)


@allow_few_replicates
@allow_certain_dropout
@allow_outlier
def test_search_refines_two_shifts_whose_intervals_are_on_opposite_sides_of_zero():
    """An outlier makes the initial grid so coarse that no shift's interval contains 0."""
    data = simulate_trial(200, effect=1.5)
    data.loc[0, "y"] = 400
    # Removing most last responses makes the contrast sensitive to the shift.
    data = data[(data["t"] < 4) | (data["id"] % 3 == 0)]
    results = fit_small_model(data, "y ~ trt * t", nboot=19)
    tipping_point = results.tipping_point("trt", "trt")
    shift = tipping_point.shift
    # The rows are sorted by shift, and the tipping shift is negative, so it is first. Its interval
    # contains 0.
    table = results.tipping_point("trt", "trt", shifts=[shift, shift + 0.5, 0]).table
    assert (table["lower"] > 0).tolist() == [False, True, True]
    assert table.loc[shift, "upper"] > 0
    # The reported table must be on the scale of the result, and not that of the coarse grid.
    assert np.abs(tipping_point.table.index).max() < 6 * abs(shift)

    # Explicit shifts are not refined, so the summary says that the interval changed sides.
    coarse = results.tipping_point("trt", "trt", shifts=[0, -50])
    assert coarse.shift == -50
    assert "side of zero" in str(coarse)


def test_invalid_arguments_are_rejected(trial_results):
    with pytest.raises(TypeError, match="'stratgy'"):
        trial_results.tipping_point("trt", "trt", stratgy="J2R")
    with pytest.raises(InputError, match="0, 1, 2, 3, 4"):
        trial_results.tipping_point("trt", "trt", visit=12)
    with pytest.raises(InputError, match="statistic.*function"):
        trial_results.tipping_point("trt", "trt", statistic="mean")
    # A huge or infinite iterable must be rejected without being exhausted.
    for too_many_shifts in (range(10**9), itertools.repeat(0)):
        with pytest.raises(InputError, match="shifts"):
            trial_results.tipping_point("trt", "trt", shifts=too_many_shifts)
