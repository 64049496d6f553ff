"""Marginal trajectories, multistep transition probabilities and state occupancy.

Terms: A step is one time point of a subject's hidden Markov chain. A replicate is
the estimate from one bootstrap resample of the subjects. `model.smooth(params, q)` returns results
at `params` for the quantile level q, without fitting. `trajectory` gives the marginal quantile
along a profile, a table of covariate values. Its column "remaining" is the probability of still
being in the study. `occupancy` has the state probabilities by visit.
`build_results_and_oracle(kind, data)` returns the results of "y ~ x + z" at random parameters and
the level `Q` = 0.3, and an independent simulator of the latent classes, the state paths and the
responses.

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)`, whose
default is the fixture `data`, has subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at
`t` = 0, 1, ..., and y = 4 * state + x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by
subject), `z` (normal) and `f` (a, b or c) have no effect. `build_model` defaults to "y ~ x" with
groups="id", time="t", two states and one class, and `fit_small_model` fits that at q = 0.5 from one
start, with nboot=0. The fixture `fitted` is a fit of "y ~ x + z + f" at q = 0.4 to 150 such
subjects, with two states, two classes, no membership covariates and 40 bootstrap replicates.
`draw_random_params` draws valid parameters from a fixed seed. `MODEL_FAMILY` maps names to the
options of six models with different state and class terms. `MODEL_OPTIONS` maps names to sets of
options for the chain, the weights and the errors.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lqhmm_sm.exceptions import InputError
from tests.hmm.helpers import ignore_fit_warnings
from tests.panels import (
    MODEL_FAMILY,
    MODEL_OPTIONS,
    build_model,
    draw_random_params,
    fit_small_model,
    make_panel,
)
from tests.population.reference import build_random_case
from tests.prediction.helpers import DRAW_COUNT, Q, build_results_and_oracle

pytestmark = ignore_fit_warnings


@pytest.mark.parametrize("kind", ["lqhmm", "all components"])
def test_trajectory_matches_monte_carlo(kind):
    """Simulated subjects take their dropout time and `trt` from the data.

    A proportion `Q` of their responses must be below the trajectory. The tolerance is about 4 Monte
    Carlo standard errors.
    """
    data = make_panel(40)
    results, oracle = build_results_and_oracle(kind, data)
    profile = pd.DataFrame({"x": np.linspace(-1, 1, 7), "z": 0.5}, index=list("abcdefg"))
    trajectory = results.trajectory(profile)

    subjects = data.groupby("id").agg(length=("t", "size"), trt=("trt", "first"))
    subjects = subjects.sample(DRAW_COUNT, replace=True, random_state=0)
    rng = np.random.default_rng(0)
    # `length`, a subject's number of rows, is its dropout time. `step` counts from 0 below.
    classes, states = oracle.draw_paths(subjects["length"], subjects["trt"], len(profile), rng)
    for step, (label, row) in enumerate(profile.iterrows()):
        responses = oracle.draw_responses(row, classes, states[:, step], rng)
        assert (responses < trajectory["estimate"][label]).mean() == pytest.approx(Q, abs=0.006)
        expected_retention = (subjects["length"] > step).mean()
        assert trajectory["remaining"][label] == pytest.approx(expected_retention, abs=0.006)


def test_trajectory_interval_comes_from_replicates(data):
    """With 39 replicates, the 95% percentile limits are their minimum and maximum.

    Their ranks are (39 + 1) * 0.025 = 1 and 39. With one state, the quantile in row 1 of the
    profile is the intercept plus 2 times the slope. Without replicates, the limits are NaN.
    """
    results = fit_small_model(data, states=1, nboot=39)
    trajectory = results.trajectory({"x": [0.0, 2.0]})
    replicates = results.bootstrap_params["Intercept[state=1]"] + 2 * results.bootstrap_params["x"]
    assert_allclose(trajectory.loc[1, ["lower", "upper"]], [replicates.min(), replicates.max()])
    assert fit_small_model(data, nboot=0).trajectory({"x": [0.0]})["lower"].isna().all()


@pytest.mark.parametrize(
    ("profile", "pattern"), [({"x": [0, np.nan]}, "'x' .*row 1"), ({"z": [0]}, "no column .*'x'")]
)
def test_profile_with_missing_covariate_is_rejected(data, profile, pattern):
    """The model needs `x`, which is NaN in row 1 of one profile, and absent from the other."""
    with pytest.raises(InputError, match=pattern):
        fit_small_model(data, states=1).trajectory(profile)


@pytest.mark.parametrize("kind", ["class initial", "effects with classes"])
def test_profile_times_determine_steps(kind):
    """A row's step depends on its time, and not on its index in the profile.

    The chain starts at t = 10 and advances every 2 units, so the full profile, t = 10, 12, ..., 24,
    has the steps 1 to 8 in the column "step", which counts from 1. Sparse, unsorted or repeated
    rows of it must keep their steps and estimates. Both models have two classes. "class initial"
    has no covariates in the chain, and "effects with classes" has initial_formula="z" and
    transition_formula="t".
    """
    data = make_panel(40).eval("t = 10 + 2 * t")
    model = build_model(data, **MODEL_OPTIONS[kind])
    results = model.smooth(draw_random_params(model), Q)
    profile = pd.DataFrame({"t": range(10, 26, 2), "x": 1.0, "z": 0.0})
    expected = results.trajectory(profile)
    for rows in ([0, 5], [7, 2, 2]):
        trajectory = results.trajectory(profile.loc[rows])
        assert_allclose(trajectory["step"], expected["step"][rows])
        # Without row 0, the covariate of initial_formula is imputed, which changes the estimates.
        if "initial_formula" not in MODEL_OPTIONS[kind] or 0 in rows:
            assert_allclose(trajectory["estimate"], expected["estimate"][rows])
    # This time needs 5e8 steps, which exceeds the limit. The message mentions the unit of time.
    with pytest.raises(InputError, match="limit.*unit"):
        results.trajectory(profile.assign(t=1e9))


def test_profile_may_omit_values_that_no_term_uses(data):
    """`z` is missing for the controls, for whom the term does not use it."""
    data["z"] = data["z"].where(data["trt"] == 1)
    results = fit_small_model(data, "y ~ x + np.where(trt, z, 0)")
    with_missing = results.trajectory({"x": [1], "trt": 0, "z": np.nan})
    with_zero = results.trajectory({"x": [1], "trt": 0, "z": 0})
    assert with_missing["estimate"][0] == with_zero["estimate"][0]


@pytest.mark.parametrize(
    ("kind", "at"),
    [("paper", None), ("free effects", {"z": 2.0}), ("effects with classes", {"t": 3})],
)
def test_transition_probs_are_matrix_powers(kind, at):
    """`transition_probs(n, at)` has the n-step probabilities at the covariate values `at`.

    `build_random_case` returns results at random parameters, their data, and an independent
    implementation.
    """
    results, _, oracle = build_random_case((MODEL_FAMILY | MODEL_OPTIONS)[kind])
    table = results.transition_probs(3)
    assert table.index.names == ["dropout_class", "from", "to"]
    # The one-step matrix of each class. `unstack` arranges the table as (from, to).
    for latent_class, matrix in results.transition_matrices.items():
        expected = np.linalg.matrix_power(matrix, 3)
        assert_allclose(table["estimate"][latent_class].unstack(), expected)

    covariates = oracle.means | (at or {})  # those that `at` omits are at their means
    # The log transition probabilities of class 1, from each state.
    log_rows = [
        oracle.compute_log_state_probabilities(oracle.params, covariates, 1, source)
        for source in oracle.states
    ]
    expected = np.linalg.matrix_power(np.exp(log_rows), 2)
    assert_allclose(results.transition_probs(2, at=at)["estimate"][1].unstack(), expected)
    # `x` is in the main formula, and not in transition_formula.
    with pytest.raises(InputError, match="^at: 'x'"):
        results.transition_probs(at={"x": 0})


def test_one_step_transition_intervals_match_conf_int(fitted):
    """The one-step transition probabilities are the parameters whose names contain "p["."""
    expected = fitted.conf_int().filter(like="p[", axis=0)
    assert_allclose(fitted.transition_probs()[["lower", "upper"]], expected)


def test_occupancy_has_intervals_and_sums_to_one(fitted):
    table = fitted.occupancy("trt")
    assert table.index.names == ["trt", "visit", "state"]
    assert (table["lower"] < table["estimate"]).all()
    assert_allclose(table["estimate"].groupby(["trt", "visit"]).sum(), 1)
