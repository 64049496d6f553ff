"""Reported statistics for absorbing states, for very few subjects, and for a single state.

A state's duration is its expected sojourn time. `expected_durations` has a row for each state and a
column for each latent class, both numbered from 1.

Shared setup (tests/panels.py, conftest.py): `build_model` defaults to "y ~ x" with groups="id",
time="t", two states and one class, and `fit_small_model` fits that at q = 0.5 from one start, with
nboot=0.
"""

import numpy as np
import pandas as pd
import pytest

from lqhmm_sm.exceptions import FitWarning
from tests.panels import build_model, fit_small_model

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def make_two_state_panel(subject_count, visit_count, get_state):
    """Simulate two states 8 standard deviations apart. ``get_state(ids, times)`` returns 0 or 1."""
    data = pd.DataFrame({"id": np.arange(subject_count).repeat(visit_count)})
    data["t"] = data.groupby("id").cumcount()
    errors = np.random.default_rng(0).normal(size=len(data))
    return data.assign(y=8 * get_state(data["id"], data["t"]) + errors)


@pytest.mark.parametrize("options", [{}, {"density": "flexible"}, {"step": "continuous"}])
def test_absorbing_state_has_infinite_duration(options):
    """Subjects spend 1 to 5 visits in state 1, 3 on average, and never leave state 2."""
    data = make_two_state_panel(30, 5, lambda ids, times: times > ids % 5)
    durations = fit_small_model(data, "y ~ 1", **options).expected_durations[1]
    assert 2 < durations[1] < 4
    assert durations[2] == np.inf


def test_summary_shows_infinite_durations_without_transitions():
    """Each subject stays in one state.

    The slice takes the two states' rows, below the table's header.
    """
    data = make_two_state_panel(30, 4, lambda ids, times: ids % 2)
    summary = str(fit_small_model(data, "y ~ 1", nboot=3, step="continuous").summary())
    duration_rows = summary.split("mean sojourn")[1].splitlines()[2:4]
    # Each row has a label of two words, the estimate, and its two limits. `[2::2]` takes the
    # estimate and the upper limit.
    assert [row.split()[2::2] for row in duration_rows] == [["inf", "inf"]] * 2


def test_state_that_occurs_only_at_the_last_visit_has_no_duration():
    """No transition from state 2 can be observed, so its duration is NaN, and not infinite."""
    data = make_two_state_panel(30, 3, lambda ids, times: (times == 2) & (ids < 15))
    results = fit_small_model(data, "y ~ 1", density="normal")
    assert np.isnan(results.expected_durations.loc[2, 1])


def test_bic_of_a_single_subject_uses_the_row_count():
    """BIC normally uses log(subject count), which would be 0 and so no penalty."""
    # One subject, whose state alternates every 10 visits. `k_params` counts the free parameters.
    data = make_two_state_panel(1, 40, lambda ids, times: times // 10 % 2)
    results = fit_small_model(data, "y ~ 1")
    assert results.bic == pytest.approx(-2 * results.llf + np.log(40) * results.k_params)
    assert "number of rows" in " ".join(str(results.summary()).split())


def test_select_warns_of_a_bic_penalty_from_few_subjects():
    """ICL includes the BIC penalty, and log(3) per parameter is weaker than AIC's 2."""
    model = build_model(make_two_state_panel(3, 10, lambda ids, times: times > 4), "y ~ 1")
    with pytest.warns(FitWarning, match="BIC.*with 3 "):
        model.select([1, 2], 1, criterion="icl", n_starts=1)


def test_simulate_draws_from_the_fitted_density():
    """The excess kurtosis is 0 for normal errors, and 3 for Laplace errors."""
    data = make_two_state_panel(400, 5, lambda ids, times: 0)
    results = fit_small_model(data, "y ~ 1", states=1, density="normal")
    assert abs(results.model.simulate(results.params, 0.5)["response"].kurt()) < 0.4
