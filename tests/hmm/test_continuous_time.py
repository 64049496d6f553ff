"""The Markov chain in continuous time: its fit, its units, and its results between the rows.

`make_panel(subject_count, visit_count)` simulates subjects `id` at steps `t`, with dropout and
covariates `x`, `z`, `trt` and `f`. The response `y` is `x` plus noise plus 0 or 4, by the state of
a two-state Markov chain. `build_model` defaults to "y ~ x" with two states, one class and Laplace
errors. `model.smooth(params, q)` returns results at `params` and quantile level q without fitting.

In continuous time, a *row* is a measurement at any time `t`, and the *visits* are the times at
which results are reported. `origin` is the time at which every subject's chain starts. The
*oracle*, ``Enumeration(data, q, state_count, class_count)``, sums over all paths of states.
`population` estimates the response's quantiles among all subjects, with missing responses imputed,
and `occupancy` the proportion in each state. `trajectory` predicts for a profile of covariates,
with the probability of still being in the study as "remaining".
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import linalg, special, stats

from lqhmm_sm import LQHMMResults
from lqhmm_sm._optimize.em import run_em_step
from lqhmm_sm._population.analysis import Analysis
from lqhmm_sm._population.config import PopulationConfig
from lqhmm_sm.exceptions import DataWarning, FitWarning, InputError
from tests.enumeration import Enumeration
from tests.hmm.helpers import build_problem, ignore_data_warnings
from tests.marks import allow_few_replicates
from tests.panels import (
    CONTINUOUS_TIME_OPTIONS,
    adapt_data,
    build_model,
    draw_random_params,
    make_panel,
)

RATE_NAMES = ["rate[1->2]", "rate[2->1]"]


def make_irregular_panel(subject_count=60, visit_count=6, min_length=2):
    """Simulate a panel whose gaps in `t` are 0.1, 0.6, 1 or 2.5.

    `min_length` is the least number of rows per subject. `adapt_data` draws the gaps, and `w` is
    the weight column that some model options name.
    """
    data = make_panel(subject_count, visit_count, min_length=min_length).assign(w=1.0)
    return adapt_data(data, {"step": "continuous"})


def fit_model(data, nboot=0, **options):
    """Fit normal errors to a tight tolerance, in continuous time unless `step` is set."""
    options = {"step": "continuous", "density": "normal"} | options
    return build_model(data, **options).fit(n_starts=1, nboot=nboot, tol=1e-8)


def compute_visit_window(data):
    """Return the largest distance at which a response counts as observed at a visit.

    That is a fifth of the median positive gap, plus an allowance for rounding.
    """
    gaps = data.groupby("id")["t"].diff()
    return gaps[gaps > 0].median() / 5 + 1e-9


def build_visit_case():
    """Return results at random parameters, the rows of their oracle, and that oracle.

    The oracle's data have an extra row without a response at each of four visits, so it
    enumerates the three states at the visits too.
    """
    visits = [0.0, 0.85, 1.25, 4.05]
    # Three states, two classes and normal errors. `trt` is constant within a subject, so the extra
    # rows need no covariate that varies in time.
    options = CONTINUOUS_TIME_OPTIONS["continuous, with classes"] | {
        "membership_formula": "trt",
        "initial_formula": None,
    }
    data = make_irregular_panel(10, 2)  # two rows per subject keep the 3**6 paths enumerable
    model = build_model(data, "y ~ trt", visits=visits, origin=0, **options)
    results = model.smooth(draw_random_params(model), 0.5)
    subjects = data.drop_duplicates("id").drop(columns=["t", "y"])
    visit_rows = pd.merge(subjects, pd.Series(visits, name="t"), "cross")
    all_rows = pd.concat([data, visit_rows], ignore_index=True)
    return results, all_rows, Enumeration(all_rows, 0.5, 3, 2, continuous=True)


def test_single_precision_em_step_matches_double_precision():
    """In single precision the transition matrices are interpolated between a lattice of gaps."""
    data = make_panel(80).assign(w=1.0)
    gaps = np.random.default_rng(0).lognormal(0, 1.5, len(data))
    data["t"] = pd.Series(gaps, data.index).groupby(data["id"]).cumsum()
    model = build_model(data, **CONTINUOUS_TIME_OPTIONS["continuous, with classes"])
    problem, params = build_problem(model, draw_random_params(model), 0.5)
    expected_objective, expected_params = run_em_step(problem, params, 0.1)
    objective, next_params = run_em_step(problem.single_precision, params, 0.1)
    assert_allclose(objective, expected_objective, atol=0.02)
    assert_allclose(next_params.chain.transitions, expected_params.chain.transitions, rtol=0.002)


def test_fit_is_equivariant_to_time_units_with_zero_and_extreme_gaps():
    """Refit in years, seconds, dates and durations, with the rows shuffled.

    The times are first made whole days. Every 15th subject gets a gap of 100,000 days, and five
    rows are repeated at the same time with another response, for gaps of 0.
    """
    data = make_irregular_panel(120)
    is_delayed = (data["id"] % 15 == 0) & data["id"].duplicated()
    data["t"] = (data["t"] * 10).round() + 100_000 * is_delayed
    simultaneous_rows = data.iloc[:20:4].eval("y = y + 0.3")
    data = pd.concat([data, simultaneous_rows], ignore_index=True)
    in_days = fit_model(data)
    enumeration = Enumeration(data, 0.5, 2, 1, continuous=True)
    assert enumeration.compute_loglike(in_days.params) == pytest.approx(in_days.llf)

    is_rate = in_days.params.index.isin(RATE_NAMES)
    for times, days_per_unit in (
        (data["t"] / 365.25, 365.25),
        (data["t"] * 86_400, 1 / 86_400),
        (pd.Timestamp("1900-01-01") + pd.to_timedelta(data["t"], "D"), 1),
        (pd.to_timedelta(data["t"], "D"), 1),
    ):
        results = fit_model(data.assign(t=times).sample(frac=1, random_state=0))
        assert results.llf == pytest.approx(in_days.llf, abs=1e-6)
        params_in_days = results.params / np.where(is_rate, days_per_unit, 1)
        assert_allclose(params_in_days, in_days.params, rtol=1e-3)
        # `expected_durations` are the states' mean sojourn times, in the unit of `t`.
        durations_in_days = results.expected_durations * days_per_unit
        assert_allclose(durations_in_days, in_days.expected_durations, rtol=1e-3)


def test_fit_on_integer_times_matches_discrete_time():
    """On integer times, the chain in continuous time is a discrete one with the matrix exp(Q)."""
    data = make_panel(100, gap_probability=0.2)
    # `gap_probability` deletes interior rows, and ``step=1`` sets the discrete time step. The key 1
    # of `transition_matrices` is the only class.
    discrete = fit_model(data, step=1)
    continuous = fit_model(data)
    assert continuous.llf == pytest.approx(discrete.llf, abs=1e-5)
    assert_allclose(continuous.transition_matrices[1], discrete.transition_matrices[1], atol=1e-4)
    profile = {"t": [0, 1, 2, 4, 9], "x": 0.0}
    columns = ["estimate", "remaining"]
    expected = discrete.trajectory(profile)[columns]
    assert_allclose(continuous.trajectory(profile)[columns], expected, atol=2e-3)


def test_classes_and_population_on_integer_times_match_discrete_time():
    """The discrete model gets the continuous one's transition matrices over one unit of time.

    Subjects 1 and 2 have no response at all, and every 17th row has none.
    """
    data = make_panel(40, gap_probability=0.2)
    data["y"] = data["y"].mask((data["id"] < 3) | (data.index % 17 == 0))
    options = {"dropout_classes": 2, "density": "normal", "formula": "y ~ t", "visits": range(6)}
    model = build_model(data, step="continuous", origin=0, **options)
    continuous = model.smooth(draw_random_params(model), 0.3)

    params = dict(continuous.params[~continuous.params.index.str.startswith("rate")])
    # The discrete `dropout_time` counts steps from 1, and so exceeds the continuous one by 1.
    params["threshold[1]"] -= params["membership[dropout_time]"]
    for latent_class, matrix in continuous.transition_matrices.items():
        for (source, target), probability in matrix.stack().items():
            params[f"p[{source}->{target}|class={latent_class}]"] = probability
    discrete = build_model(data, **options).smooth(params, 0.3)

    assert_allclose(continuous.fittedvalues, discrete.fittedvalues)
    expected_smoothed = discrete.predict(data, which="smoothed")
    assert_allclose(continuous.predict(data, which="smoothed"), expected_smoothed)
    expected_population = discrete.population("trt").table
    assert_frame_equal(continuous.population("trt").table, expected_population, atol=1e-3)
    assert_frame_equal(continuous.occupancy(), discrete.occupancy())
    assert_frame_equal(model.dropout_table(), discrete.model.dropout_table())


def test_occupancy_between_rows_matches_enumeration():
    """Occupancy is the mean posterior at the oracle's extra rows, which have no response."""
    results, all_rows, enumeration = build_visit_case()
    state_probabilities = enumeration.compute_posteriors(results.params)["states"]
    at_visits = state_probabilities[all_rows["y"].isna()]
    expected = at_visits.groupby(all_rows["t"]).mean().to_numpy().ravel()
    assert_allclose(results.occupancy()["estimate"], expected, atol=1e-12)


def test_imputed_paths_follow_joint_posterior():
    """Run a chi-squared test on the frequencies of each subject's 81 paths over the visits."""
    results, _, enumeration = build_visit_case()
    draw_count = 200
    path_radices = 3 ** np.arange(4)  # a path's index has its states as base-3 digits
    # A block has the subjects with one number of rows, and here all have 2 + 4. `log_joint` is
    # (class_count, path_count, subject_count), and the paths are then reduced to the visits.
    (block,) = enumeration.blocks
    log_joint = enumeration.compute_log_joint(dict(results.params), block)
    path_probabilities = special.softmax(log_joint, axis=(0, 1)).sum(axis=0)
    expected = np.zeros((10, 81))
    for subject, responses in enumerate(block["y"]):
        path_indices = block["paths"][:, np.isnan(responses)] @ path_radices
        probabilities = np.bincount(path_indices, path_probabilities[:, subject], 81)
        expected[subject] = draw_count * probabilities

    # No public method returns the drawn paths, so build the internal imputer with the defaults.
    # `paths` is (visit_count, subject_count), and `id_order` sorts its subjects by id.
    fit = results._fit
    imputer = Analysis.from_config(fit, {}, PopulationConfig(), {}).estimator.imputer
    rng = np.random.default_rng(0)
    # (subject_count, path_count), as `expected`.
    counts = np.zeros_like(expected)
    for _ in range(draw_count):
        _, paths = imputer.draw_paths(fit.estimate.params, rng)
        path_indices = paths.T[fit.dataset.id_order] @ path_radices
        counts[range(10), path_indices] += 1

    # The chi-squared approximation needs expected counts above 5.
    is_frequent = expected > 5
    statistic = (np.square(counts - expected)[is_frequent] / expected[is_frequent]).sum()
    assert stats.chi2.sf(statistic, is_frequent.sum()) > 0.001


@ignore_data_warnings
def test_visits_set_reporting_times_without_changing_fit():
    """A visit takes each subject's nearest row within the window. Reports require `visits`."""
    data = make_irregular_panel()
    without_visits = fit_model(data)
    results = fit_model(data, visits=[1, 2, 4])
    assert_array_equal(without_visits.params, results.params)

    # `n_observed` counts the responses at a visit, and `observed` is their median.
    table = results.population().table
    for visit in (1, 2, 4):
        distances = (data["t"] - visit).abs().round(9)
        distances = distances[distances <= compute_visit_window(data)]
        nearest_rows = data.loc[distances.groupby(data["id"]).idxmin()]
        assert table.loc[visit, "n_observed"] == len(nearest_rows)
        assert table.loc[visit, "observed"] == pytest.approx(nearest_rows["y"].median())

    for method in (
        without_visits.population,
        without_visits.impute,
        without_visits.occupancy,
        without_visits.model.dropout_table,
    ):
        with pytest.raises(InputError, match="step='continuous'.*visits="):
            method()


@ignore_data_warnings
@allow_few_replicates
def test_responses_are_imputed_at_visit_times():
    """The steep trend would expose an imputation at another time. The states average 2."""
    data = make_irregular_panel().eval("y = y + 5 * t")
    (completed,) = fit_model(data, formula="y ~ t", visits=[3, 4], nboot=4).impute(1)
    imputed = completed[completed["imputed"]]
    assert_array_equal(imputed["t"], imputed["visit"])
    expected_means = [17, 22]  # 2 + 5 * t
    assert_allclose(imputed.groupby("visit")["response"].mean(), expected_means, atol=1.2)


@ignore_data_warnings
@allow_few_replicates
def test_imputed_covariates_are_not_copied_from_rows_outside_visits():
    """`age` is id + t, so a value copied from another time would be wrong.

    A third of the 120 subjects miss all three visits, which gives 120 imputed rows. Some of those
    have no earlier row either.
    """
    data = make_irregular_panel(120, visit_count=12, min_length=12)
    data["t"] = data.groupby("id").cumcount().astype(float)
    data["age"] = data["id"] + data["t"]
    is_missed = data["t"].between(4, 6) & (data["id"] % 3 == 0)
    is_missed |= (data["t"] < 8) & (data["id"] % 9 == 0)
    results = fit_model(data[~is_missed], formula="y ~ age", visits=[4, 5, 6], nboot=4)
    (completed,) = results.impute(1)
    assert completed["imputed"].sum() == 120
    assert_allclose(completed["age"], completed["id"] + completed["visit"])


def test_visit_before_first_response_warns_without_origin():
    """Without `origin`, each chain starts at its subject's first response, often after visit 0.

    The times are staggered by subject, and subject 2, who has no response, must not be counted.
    """
    data = make_irregular_panel()
    data["t"] += 3 * (data["id"] % 2) + data["id"] / 100
    data.loc[data["id"] == 2, "y"] = np.nan
    observed = data.dropna()
    late_count = (observed.groupby("id")["t"].min() > compute_visit_window(observed)).sum()

    results = fit_model(data, formula="y ~ t", visits=[0, 2, 4])
    with pytest.warns(DataWarning, match=f"^{late_count} subjects .*origin=") as caught:
        results.population()
    assert len(caught) == 1
    # No subject has entered the study at time -1.
    assert results.trajectory({"t": [-1]})["remaining"].item() == 0
    # Any warning here fails the test.
    fit_model(data, formula="y ~ t", visits=[0, 2, 4], origin=0).population()


@ignore_data_warnings
@pytest.mark.parametrize("deaths", ["lowest", "exclude"])
def test_estimate_at_visit_is_independent_of_other_visits(deaths):
    """Use options that could couple the visits: deaths, an imputed `age` and a shift.

    Follow-up ends at `end`, up to 2/3 after the last row. `deaths` ranks the dead lowest or
    excludes them, and `shift` is added to imputed responses. ``robust=False`` omits the doubly
    robust correction.
    """
    data = make_irregular_panel(40).eval("age = id + t")
    last_time = data.groupby("id")["t"].transform("max")
    data["died"] = data["id"] % 3 == 0
    data["end"] = last_time + np.maximum(data["id"] % 4 - 1, 0) / 3
    formula = "y ~ x + age + trt * t + f"
    options = {"step": "continuous", "density": "normal", "end_time": "end", "died": "died"}
    params = fit_model(data, formula=formula).params

    def estimate_at_time_2(visits):
        """Return each arm's 0.7 quantile at time 2, at fixed parameters, for these `visits`."""
        results = build_model(data, formula, visits=visits, **options).smooth(params, 0.5)
        population = results.population("trt", deaths=deaths, shift=-1, robust=False)
        return population.quantile(0.7).table.xs(2, level="visit")

    expected = estimate_at_time_2([0, 2])
    for visits in ([1.9, 2, 2.1, 9], np.arange(0, 5, 0.25)):
        assert_allclose(estimate_at_time_2(visits), expected, atol=1e-6)


def test_entry_time_between_visits_is_accepted():
    """Entry is at 0.25, 1.25 or 2.25, so none of the 60 subjects has entered at visit 0."""
    data = make_irregular_panel()
    data["t"] = data.groupby("id").cumcount() + data["id"] % 3 + 0.25
    data["entry"] = data.groupby("id")["t"].transform("min")
    model = build_model(data, step="continuous", visits=range(8), entry_time="entry")
    assert model.dropout_table()["not_entered"].iloc[0] == 60


def test_transitions_and_forecasts_follow_matrix_exponential():
    """The future rows have no response, so the last forecast is one transition over 2.5.

    That forecast is the 0.2 quantile of the mixture of the states' normal distributions.
    """
    data = make_irregular_panel()
    results = fit_model(data)
    rates = results.params[RATE_NAMES]
    upward_rate, downward_rate = rates
    generator = np.array([[-upward_rate, upward_rate], [downward_rate, -downward_rate]])
    transition_matrix = linalg.expm(2.5 * generator)
    assert_allclose(results.transition_probs(2.5)["estimate"], transition_matrix.ravel())
    # With two states, a mean sojourn is 1 / (the rate of leaving). The key 1 is the only class.
    assert_allclose(results.expected_durations[1], 1 / rates)

    history = data[data["id"] == 1]
    future_times = history["t"].max() + np.array([0.3, 1.1, 2.5])
    future = pd.DataFrame({"id": 1, "x": 0.0, "t": future_times})
    forecast = results.predict(pd.concat([history, future], ignore_index=True), q=0.2).iloc[-1]
    state_means = results.params.filter(like="location[Intercept")
    state_probabilities = results.state_probs.loc[history.index[-1]] @ transition_matrix
    state_cdfs = stats.norm.cdf(forecast, state_means, results.scale)
    assert state_probabilities @ state_cdfs == pytest.approx(0.2)


def test_trajectory_is_independent_of_intermediate_times():
    """The matrix exponentials of successive gaps multiply to that of their sum.

    The prediction at time 4 must therefore be the same after 4 or 67 equal gaps as after one.
    """
    results = fit_model(make_irregular_panel())
    expected = results.trajectory({"t": [4.0], "x": 0}).iloc[-1]
    for time_count in (4, 67):
        times = np.linspace(4 / time_count, 4, time_count)
        assert_allclose(results.trajectory({"t": times, "x": 0}).iloc[-1], expected)


def test_fit_recovers_simulated_rates():
    """A small fit supplies valid parameters, whose rates are replaced before simulating.

    The tolerance allows for the sampling error of 1500 subjects.
    """
    true_params = fit_model(make_irregular_panel()).params
    true_params[RATE_NAMES] = [0.2, 0.7]
    model = build_model(make_irregular_panel(1500), step="continuous", density="normal")
    data = model.simulate(true_params, 0.5).rename(columns={"response": "y"})
    assert_allclose(fit_model(data).params[RATE_NAMES], [0.2, 0.7], rtol=0.1)


def test_rate_of_unobserved_transition_has_poisson_upper_limit():
    """With no event in the time at risk T, the 97.5% limit solves ``exp(-rate * T) = 0.025``.

    The reported limit uses an approximate effective T, so only its magnitude is checked.
    """
    data = make_irregular_panel(80)
    # Replace the upper state by an absorbing one, 20 above the lower.
    is_upper = data["y"] - data["x"] > 2
    data["y"] += 20 * is_upper.groupby(data["id"]).cummax() - 4 * is_upper
    results = fit_model(data, nboot=40)

    # The time at risk of 2 -> 1 is the sum of the gaps that begin in the upper state.
    follows_absorbed_row = (data["y"] > 10).shift(fill_value=False) & data["id"].duplicated()
    time_at_risk = data["t"].diff()[follows_absorbed_row].sum()
    poisson_limit = -np.log(0.025) / time_at_risk
    lower, upper = results.conf_int().loc["rate[2->1]"]
    assert lower == 0
    assert 0.8 < upper / poisson_limit < 2


def test_summary_plots_and_saved_results_use_dates_and_days(tmp_path):
    """With dates as times, durations are in days and the plots' time axes show dates.

    Results saved without their data must still print the same summary.
    """
    data = make_irregular_panel()
    data["t"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(data["t"] * 30, "D")
    results = fit_model(data, nboot=40)
    summary = str(results.summary())
    assert "rates per day" in summary
    assert "sojourn times in days" in summary
    assert f"{results.expected_durations.loc[2, 1]:.4f}" in summary

    for figure in (
        results.plot_states(),
        results.plot_trajectories(),
        results.plot_diagnostics(),
        results.model.plot_dropout(),
    ):
        labels = [label.get_text() for axes in figure.axes for label in axes.get_xticklabels()]
        assert any("2020-" in label for label in labels)
    # The last axes are the color bar, whose label has the time span in days.
    assert results.plot_transitions().axes[-1].get_ylabel().endswith("0 days")

    results.save(tmp_path / "fit.zip", remove_data=True)
    assert str(LQHMMResults.load(tmp_path / "fit.zip").summary()) == summary


def test_irregular_times_in_discrete_model_warn():
    """The default is discrete time, and the warning must suggest continuous time."""
    with pytest.warns(DataWarning, match="step='continuous'"):
        build_model(make_irregular_panel())


def test_duplicated_rows_warn():
    """Continuous time allows two rows at one time, so exact copies only cause a warning."""
    data = make_irregular_panel()
    with pytest.warns(DataWarning, match="repeat the response.*duplicates="):
        build_model(pd.concat([data, data[:3]], ignore_index=True), step="continuous")


def test_invalid_model_arguments_are_rejected():
    """Each case has one fault, which `pattern` must find in the message.

    Continuous time does not support transition covariates. It needs a time column, whose values are
    not categories, vary within subjects, and are not before `origin`.
    """
    data = make_irregular_panel()
    for options, pattern in (
        ({"transition_formula": "x"}, "step='continuous'.*transition_formula"),
        ({"time": None}, "step .*time"),
        ({"time": pd.Categorical(data["t"], ordered=True)}, "labels"),
        ({"time": 0 * data["t"]}, "never changes"),
        ({"origin": 1}, "before the origin"),
    ):
        with pytest.raises(InputError, match=pattern):
            build_model(data, step="continuous", **options)


def test_profile_nested_model_and_rates_are_validated():
    """Each call has one fault: no times, other times, a negative rate, or an extreme rate.

    At a rate of 100, the mean sojourn of 0.01 is far shorter than the gaps between rows.
    """
    data = make_irregular_panel()
    results = fit_model(data, visits=[1, 2])
    with pytest.raises(InputError, match="profile .*column 't'"):
        results.trajectory({"x": [0, 0]})
    with pytest.raises(InputError, match="times differ"):
        results.bootstrap_lr_test(fit_model(data.assign(t=data["t"] ** 2), states=1))
    with pytest.raises(InputError, match="negative"):
        results.model.loglike(dict(results.params) | {"rate[1->2]": -1}, 0.5)
    with pytest.warns(FitWarning, match="Sojourns in state 1"):
        results.model.smooth(dict(results.params) | {"rate[1->2]": 100}, 0.5)
