"""The quantiles of all subjects and their replicates, against enumeration and numpy.

conftest.py defines the fixtures `trial_data` and `trial_results`.

They have 120 subjects in two arms "trt", at times 0 to 4, and a fit of three normal states with 59
bootstrap replicates. `population(by)` estimates each group's distribution at each visit, including
its dropouts: by default the quantile of the fit, or else `mean`, `quantile` or `share` (a
proportion). In its table, "estimate" covers all subjects and "observed" the available cases. The
estimate is doubly robust, or with ``robust=False`` model-based: from the imputation model alone. A
`shift` is added to the imputed responses after dropout, or after `exit_time`. `future` supplies the
covariates at missed visits.

`fit_small_model` fits from one start, by default with no bootstrap. Subjects are in the column
"id", and times in "t". Without ``visits=``, visits are numbered from 1, so t = 0 is visit 1.
`smooth` and `smooth_trial` build results at supplied parameters, without a fit.
`get_resample_counts` gives how often one replicate draws each subject. `build_random_case` returns
results at random parameters for a small panel, that panel with a row at every step (the index of a
visit, from 0), and a `Reference`, which enumerates every latent class and state path. Its "length"
is a subject's number of steps before dropout.
"""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from lqhmm_sm import LQHMM, datasets
from lqhmm_sm._inference.distribution import BootstrapDistribution
from lqhmm_sm._population import estimator, imputer
from lqhmm_sm.exceptions import BootstrapError, DataRemovedError, DataWarning, InputError
from tests.marks import (
    allow_certain_dropout,
    allow_few_replicates,
    allow_imputed_covariates,
    allow_outlier,
    allow_small_group,
)
from tests.panels import (
    MODEL_FAMILY,
    MODEL_OPTIONS,
    build_model,
    draw_random_params,
    fit_small_model,
    make_panel,
)
from tests.population.helpers import (
    THREE_NORMAL_STATES,
    allow_fit_warnings,
    apply_dropout,
    expand_by_times,
    find_last_response_times,
    get_resample_counts,
    save_and_load,
    smooth_trial,
)
from tests.population.reference import STEP_COUNT, Q, build_random_case, simulate_trial
from tests.text import normalize_text

pytestmark = allow_fit_warnings
MODELS = MODEL_FAMILY | MODEL_OPTIONS


@pytest.mark.parametrize("model_name", MODELS)
@allow_small_group
def test_quantiles_agree_with_enumeration(model_name):
    """The package interpolates the CDF on a grid, and the tolerance allows for that."""
    results, full, reference = build_random_case(MODELS[model_name])
    arms = full.groupby("id")["trt"].first().to_numpy()
    # The true covariates after dropout, which the oracle uses too.
    future = full[full["t"] >= full["length"]]
    table = results.population("trt", shift=-1.5, future=future, robust=False).table
    expected = [
        reference.solve_quantile(arms == arm, step, shift=-1.5)
        for arm in (0, 1)
        for step in range(STEP_COUNT)
    ]
    assert_allclose(table["estimate"], expected, atol=1e-3)


@pytest.mark.parametrize("model_name", ["paper", "effects with classes", "all options"])
def test_occupancy_agrees_with_enumeration(model_name):
    """The rows of `full` without a response supply the covariates after dropout.

    Occupancy is the mean posterior probability of each latent state at each visit.
    """
    results, full, reference = build_random_case(MODELS[model_name])
    full_results = build_model(full, "y ~ x", **MODELS[model_name]).smooth(results.params, Q)
    # Summing over the classes gives (state_count, subject_count, step_count).
    state_posteriors = reference.compute_state_posteriors().sum(axis=0)
    expected = np.average(state_posteriors, axis=1, weights=reference.weights)
    assert_allclose(full_results.occupancy()["estimate"], expected.T.ravel(), atol=1e-9)


@pytest.mark.parametrize(
    ("q", "decimals", "seed"), [(0.02, 0, 0), (0.5, 0, 1), (0.5, 2, 2), (0.37, 1, 3), (0.98, 2, 4)]
)
@allow_small_group
def test_complete_data_give_the_sample_quantile(q, decimals, seed):
    """A response counts even if its covariate is missing."""
    data = make_panel(15, 3, seed, min_length=3).round({"y": decimals})
    data = data.assign(x=data["x"].mask(data.index % 7 == 1), site=data["id"] % 8)
    model = build_model(data)
    table = model.smooth(draw_random_params(model), q).population("site").table
    expected = data.groupby(["site", "t"])["y"].quantile(q)
    assert_allclose(table["estimate"], expected, atol=1e-12)
    assert_allclose(table["observed"], expected, atol=1e-12)
    assert (table["n"] == table["n_observed"]).all()


@allow_few_replicates
def test_replicates_of_complete_data_are_the_resampled_medians():
    """Nothing is imputed, so a replicate is the median of the subjects that it draws."""
    data = make_panel(30, 3, min_length=3)
    results = fit_small_model(data, nboot=5)
    responses = data.pivot(index="id", columns="t", values="y")
    expected = []
    for replicate_index in range(5):
        counts = get_resample_counts(results, replicate_index)
        expected.append(responses.loc[counts.index.repeat(counts)].median())
    assert_allclose(results.population().bootstrap_estimates, expected)


def test_model_based_replicate_uses_its_resample_and_parameters(trial_data, trial_results):
    """Replicate 3 must equal the estimate on its own resample, at its own refitted parameters."""
    counts = get_resample_counts(trial_results, 3)
    resample = pd.concat(
        trial_data[trial_data["id"] == subject_id].assign(id=new_id)
        for new_id, subject_id in enumerate(counts.index.repeat(counts))
    )
    resample_results = smooth_trial(resample, trial_results.bootstrap_params.loc[3])
    expected = resample_results.population("trt", robust=False).table["estimate"]
    actual = trial_results.population("trt", robust=False).bootstrap_estimates.loc[3]
    assert_allclose(actual, expected, atol=1e-3)


STEP_CONVERTERS = {
    "numbers": lambda steps: 10 + 3 * steps,
    "row order": lambda steps: 10 + 3 * steps,
    "days": lambda steps: (
        pd.Timestamp("2020-01-06", tz="Europe/Rome") + pd.to_timedelta(7 * steps, "D")
    ),
    "months": lambda steps: pd.to_datetime({"year": 2020, "month": 1 + steps, "day": 1}),
    "categories": lambda steps: pd.Categorical.from_codes(steps, list("abcdefghi"), ordered=True),
}


@pytest.mark.parametrize("time_type", STEP_CONVERTERS)
@allow_few_replicates
def test_exit_time_and_future_accept_every_time_type(trial_data, trial_results, time_type):
    """The time column is "time", and the covariate "t" is the step.

    "row order" takes a subject's consecutive rows as consecutive steps, by ``step=None``.
    """
    convert_steps = STEP_CONVERTERS[time_type]
    params = trial_results.params
    data = trial_data.assign(time=convert_steps(trial_data["t"]))
    step = None if time_type == "row order" else "auto"
    results = smooth_trial(data, params, time="time", step=step)

    # Exits two steps after the last response shift fewer responses down than dropout does.
    exit_steps = find_last_response_times(data).astype(int) + 2
    actual = results.population(shift=-1, exit_time=convert_steps(exit_steps)).table["estimate"]
    expected = trial_results.population(shift=-1, exit_time=exit_steps).table["estimate"]
    assert_allclose(actual, expected)
    assert (actual.to_numpy() > trial_results.population(shift=-1).table["estimate"]).iloc[1:].all()

    # Setting t = 9 in `future` is equivalent to setting it in the rows without a response.
    planned_rows = expand_by_times(pd.DataFrame({"id": data["id"].unique()}), range(5))
    rows = planned_rows.merge(trial_data, how="left")
    rows = rows.assign(trt=rows["id"] % 2, time=rows["t"], t=rows["t"].where(rows["y"].notna(), 9))
    expected = smooth_trial(rows, params, time="time").population().table["estimate"]
    future = planned_rows.assign(time=convert_steps(planned_rows["t"]), t=9)
    assert_allclose(results.population(future=future).table["estimate"], expected)

    # An imputed frame has times of the user's type. Its "step" counts from 1.
    (frame,) = results.bootstrap(2).impute(1)
    assert frame["time"].tolist() == list(convert_steps(frame["step"] - 1))


def test_covariate_linear_in_time_is_imputed_exactly_and_reported(trial_data):
    """Imputing the ages must give the same table as supplying the true ones in `future`."""
    data = trial_data.eval("age = 40 + id % 9 + t / 2").eval("site = id % 2")
    data = data.query("t < 4 or site == 0")  # Site 1 has no row at the last visit.
    results = fit_small_model(data, "y ~ C(t) + age + trt")
    subjects = data.query("t == 0").drop(columns="t")
    future = expand_by_times(subjects, range(5)).eval("age = age + t / 2")
    supplied = results.population("site", future=future, robust=False)
    imputed = results.population("site", robust=False)
    assert_frame_equal(imputed.table, supplied.table)
    assert "'age' had to be imputed" in normalize_text(imputed)
    assert "had to be imputed" not in normalize_text(supplied)


@allow_small_group
@allow_imputed_covariates
def test_chunk_size_changes_no_estimate(monkeypatch):
    """The patches make the imputer encode its designs in minimal chunks, and cache none."""
    results, _, _ = build_random_case(MODEL_OPTIONS["all options"])
    expected = results.population("trt", shift=1, robust=False).table
    monkeypatch.setattr(imputer, "_CHUNK_SIZE", 1)
    monkeypatch.setattr(imputer, "_MAX_CACHED_SIZE", -1e9)
    assert_frame_equal(results.population("trt", shift=1, robust=False).table, expected)


@allow_imputed_covariates
@allow_certain_dropout
def test_peak_memory_is_bounded_with_many_missing_visits(monkeypatch):
    """One subject has 100 visits, so each of 3000 others has 98 missing ones.

    The 300,000 visits exceed `imputer._MAX_CACHED_SIZE`, so their designs are not cached either.
    """
    monkeypatch.setattr(estimator, "_MAX_CACHED_ELEMENTS", 0)
    long_subject = pd.DataFrame({"id": 0, "t": range(100), "x": 0.0, "y": 1.0})
    model = build_model(pd.concat([make_panel(3000, 2), long_subject], ignore_index=True))
    results = model.smooth(draw_random_params(model), 0.5)
    tracemalloc.start()
    try:
        table = results.population().table
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert len(table) == 100
    assert peak_bytes < 39e6  # The peak is 31 MB, and 75 MB if the forecasts are cached.


def test_contrast_has_the_percentile_limits_of_replicate_differences(trial_results):
    """The limits are the replicates' quantiles at the ranks (B + 1) * level, numpy's "weibull"."""
    population = trial_results.population("trt", alpha=0.1)
    replicates = population.bootstrap_estimates
    table = population.table.copy()
    assert replicates.columns.equals(table.index)
    population.table.iloc[:] = 0  # Editing the table must not affect the contrast.
    contrast = population.contrast().loc[1]
    assert_allclose(contrast["estimate"], table["estimate"][1] - table["estimate"][0])
    limits = np.quantile(replicates[1] - replicates[0], [0.05, 0.95], axis=0, method="weibull")
    assert_allclose(contrast[["lower", "upper"]].T, limits)
    reversed_contrast = population.contrast(reference=1).loc[0]
    assert_allclose(reversed_contrast["lower"], -contrast["upper"])
    assert_allclose(reversed_contrast["pvalue"], contrast["pvalue"])


@given(st.integers(2, 60), st.floats(0.001, 0.5), st.integers(0, 3), st.integers(0, 999))
def test_pvalue_is_below_alpha_iff_the_interval_excludes_zero(
    replicate_count, alpha, decimals, seed
):
    """Rounding creates ties, and every third estimate has infinite replicates.

    A p-value within rounding error of `alpha` is not checked.

    `BootstrapDistribution` takes 200 estimates and their replicates. `has_normal_tails`
    extrapolates a percentile limit beyond the extreme replicates, as for the p-values.
    """
    estimates = np.linspace(-5, 5, 200)
    errors = np.random.default_rng(seed).normal(size=(replicate_count, 200))
    replicates = (estimates + errors).round(decimals)
    is_infinite = (np.abs(replicates) > 2) & (np.arange(200) % 3 == 0)
    replicates = np.where(is_infinite, np.copysign(np.inf, replicates), replicates)
    distribution = BootstrapDistribution(estimates, replicates, has_normal_tails=True)
    lower, upper = distribution.compute_limits(alpha)
    pvalues = distribution.compute_pvalues()
    excludes_zero = (lower > 0) | (upper < 0)
    is_decisive = np.abs(pvalues - alpha) > 1e-8
    assert (excludes_zero == (pvalues < alpha))[is_decisive].all()


def test_groups_keep_their_labels_and_category_order(trial_data, trial_results):
    """The first category is the reference, and an unused one is omitted.

    The user's column "visit" collides with the table's index level, so it is renamed.
    """
    arms = pd.Categorical.from_codes(trial_data["trt"], ["placebo", "drug", "unused"])
    data = trial_data.assign(arm=arms, visit=trial_data["id"] % 3)
    results = smooth_trial(data, trial_results.params)
    assert results.population("arm").contrast().index.unique("arm").tolist() == ["drug"]
    population = results.population(["arm", "visit"])
    assert population.table.index.names == ["arm", "visit_data", "visit"]
    assert population.table.index[0] == ("placebo", 0, 0)
    # Five other groups are contrasted at five visits.
    assert len(population.contrast(("drug", 2))) == 25
    # Supplied parameters have no replicates.
    assert population.table["lower"].isna().all()
    with pytest.raises(BootstrapError):
        _ = population.bootstrap_estimates


def test_loaded_and_pickled_results_give_the_same_population(trial_data, trial_results):
    """The printed summaries are compared, since they include the intervals and the notes."""
    loaded = save_and_load(trial_results)
    population = trial_results.population("trt")
    assert str(loaded.population(trial_data["trt"])) == str(population)
    assert str(pickle.loads(pickle.dumps(population))) == str(population)
    assert_frame_equal(loaded.impute(1)[0], trial_results.impute(1)[0])
    # A saved fit has only the model's own columns.
    with pytest.raises(InputError, match="exit_time: saved"):
        loaded.population(exit_time="died")
    # Without the data, the transition probabilities remain available, but `population` does not.
    two_step_probabilities = loaded.transition_probs(2)
    loaded.remove_data()
    assert_frame_equal(loaded.transition_probs(2), two_step_probabilities)
    with pytest.raises(DataRemovedError):
        loaded.population()


def test_array_model_gives_the_population_of_the_formula_model(trial_data, trial_results):
    """The columns of `exog` are those of the formula, so the parameters carry over in order."""
    responses, ids, arms, times = (trial_data[name].to_numpy() for name in ("y", "id", "trt", "t"))
    exog = np.c_[np.ones(len(times)), arms, times, arms * times]
    model = LQHMM(responses, exog, ids, **THREE_NORMAL_STATES)
    actual = model.smooth(trial_results.params.to_numpy(), 0.5).population(arms).table
    assert_allclose(actual["estimate"], trial_results.population("trt").table["estimate"])


def test_summary_shows_the_imputed_proportion_and_plot_shows_times(trial_data, trial_results):
    """The dollar signs in the group's name must not break the rendering of the figure.

    matplotlib would parse them as mathematics. The last two visits of the early dropouts are
    all imputed.
    """
    is_early_dropout = find_last_response_times(trial_data) < 3
    results = smooth_trial(trial_data.eval("week = 2 * t"), trial_results.params, time="week")
    population = results.population(is_early_dropout.rename("$early$"), robust=False)
    # There is a table for each group. A row starts with the visit, and ends with the proportion.
    retained_table, dropout_table, *_ = population.summary().tables
    assert [row[-1].data for row in dropout_table][-2:] == ["1.00", "1.00"]
    assert [row[0].data for row in retained_table] == ["visit", "0", "2", "4", "6", "8"]
    assert not any("*" in row[0].data for row in dropout_table)
    figure = population.plot()
    figure.canvas.draw()
    assert [tick.get_text() for tick in figure.axes[0].get_xticklabels()] == list("02468")
    # The first line is that of the group False, the subjects who did not drop out early.
    assert_allclose(figure.axes[0].lines[0].get_ydata(), population.table["estimate"][False])


def test_legend_keeps_a_group_name_with_a_leading_underscore(trial_data, trial_results):
    """By default, matplotlib omits such labels."""
    arms = trial_data["trt"].rename("_arm")
    population = trial_results.population(arms)
    # The first `arms` defines the groups, and the second selects the dropouts to shift.
    tipping_point = trial_results.tipping_point(arms, arms, shifts=[0, 1])
    for figure in (population.plot(), tipping_point.plot()):
        assert "_arm = 0" in figure.axes[0].get_legend().get_texts()[0].get_text()


@allow_certain_dropout
@allow_outlier
def test_summary_labels_steps_with_scheduled_times(trial_data, trial_results):
    """Only one subject has a row at the last step, and its actual day must not be the label.

    With ``step=28`` there is a schedule. With ``step=None``, steps follow the row order, and are
    numbered.
    """
    delays = np.random.default_rng(0).integers(-3, 4, len(trial_data)) * (trial_data["t"] > 0)
    data = trial_data.assign(day=28 * trial_data["t"] + delays)
    data = data[(data["t"] < 4) | (data.index == data["t"].idxmax())]

    def get_time_labels(step):
        """Return the summary's column of visits, with its header."""
        results = smooth_trial(data, trial_results.params, time="day", step=step)
        return [row[0].data for row in results.population().summary().tables[0]]

    assert get_time_labels(28) == ["visit", "0", "28", "56", "84", "112"]
    assert get_time_labels(None) == ["visit", "1", "2", "3", "4", "5"]


def test_summary_states_the_missing_data_assumptions(trial_data, trial_results):
    """A shift, a ranked exit or dropout classes must be stated in the header."""

    def get_header(population):
        """Return the lines above the summary's tables."""
        return normalize_text(population.summary().header)

    assert "Missing at random." in get_header(trial_results.population())

    ids = trial_data["id"]
    dropout_ids = ids[find_last_response_times(trial_data) < 4].unique()
    shifts = 2.0 * (ids % 4 == 1)
    after_exit = np.where(ids % 4 == 0, "lowest", "keep")
    notes = get_header(trial_results.population(shift=shifts, after_exit=after_exit))
    assert "Missing at random, except that" in notes
    assert f"below every response after their exit: {(dropout_ids % 4 == 0).sum()} " in notes
    assert f" {(dropout_ids % 4 == 1).sum()} subjects move by 2 after" in notes

    notes = get_header(fit_small_model(trial_data, "y ~ t", dropout_classes=2).population())
    assert "at random" not in notes
    assert "dropout class" in notes


@pytest.mark.parametrize("q", [0.25, 0.5])
def test_estimate_removes_most_dropout_bias_in_a_non_markov_trial(q):
    """Random intercepts and slopes are not a Markov chain, so the model is misspecified.

    The error against the complete data must still be under a third of the available cases'.
    """
    data, responses = simulate_trial(2000, return_complete=True)
    results = fit_small_model(data, "y ~ trt * t", q, states=4, state_formula="1 + t")
    last_visit = results.population().table.iloc[-1]
    errors = last_visit[["estimate", "observed"]] - np.quantile(responses[:, -1], q)
    assert abs(errors["estimate"]) < errors["observed"] / 3


def test_contrast_recovers_an_effect_that_the_states_absorb():
    """Treatment slows the progression through four states, and high states predict dropout.

    The treatment coefficients are then near 0. The fits start at the true parameters, because
    another local maximum offsets one arm by a whole state.
    """
    rng = np.random.default_rng(0)
    arms = np.arange(100) % 2
    progresses = rng.random((100, 6)) < np.where(arms, 0.05, 0.6)[:, None]
    states = progresses.cumsum(axis=1).clip(max=3)
    responses = 25 * states + rng.normal(0, 3, (100, 6))
    is_retained = rng.random((100, 5)) > 0.05 + 0.08 * states[:, :-1]
    data = apply_dropout(responses, is_retained).eval("trt = id % 2")

    # The default density is asymmetric Laplace, whose scale "sigma" starts at 1.
    start_params = {"trt": 0, "t": 0, "trt:t": 0, "sigma": 1}
    start_params |= {f"Intercept[state={state + 1}]": 25 * state for state in range(4)}
    model = build_model(data, "y ~ trt * t", states=4)
    results = model.fit(0.5, start_params=start_params, nboot=39)
    # The coefficients' effect at the last visit, t = 5, is small against the states' spacing of 25.
    # The summary must note that the states depend on "trt".
    assert abs(results.params["trt"] + 5 * results.params["trt:t"]) < 5
    assert "values of 'trt'" in normalize_text(results.summary().extra_txt)
    contrast = results.population("trt").contrast().iloc[-1]
    true_effect = np.median(responses[1::2, -1]) - np.median(responses[::2, -1])
    assert contrast["estimate"] == pytest.approx(true_effect, abs=4)
    # The whole interval must show a large effect, of more than one and a half states.
    assert contrast["upper"] < -40

    # Jump to reference removes the absorbed effect too, so only the completers retain it.
    # Under the normal density, the coefficients of the mean are named "location[...]".
    start_params = {f"location[{name}]": 0 for name in ("trt", "t", "trt:t")} | {"sigma": 3}
    start_params |= {f"location[Intercept|state={state + 1}]": 25 * state for state in range(4)}
    model = build_model(data, "y ~ trt * t", states=4, density="normal")
    results = model.fit(start_params=start_params, nboot=0)
    assert abs(results.params["location[trt]"] + 5 * results.params["location[trt:t]"]) < 5
    effects = {}
    for strategy in ("MAR", "J2R"):
        population = results.population("trt", strategy=strategy, reference=0)
        effects[strategy] = population.mean().contrast()["estimate"].iloc[-1]
    completer_proportion = is_retained[1::2].all(axis=1).mean()
    assert effects["J2R"] == pytest.approx(effects["MAR"] * completer_proportion, abs=1)


def test_contrast_and_its_limits_are_equivariant_to_an_added_effect(trial_data, trial_results):
    """Adding an effect to the data must add it to the contrast and to both limits.

    The added effect is 0.25 * 4 = 1 at the last visit. The coverage benchmark depends on this to
    derive a test's size from the same fits.
    """
    data = trial_data.eval("y = y + 0.25 * trt * t")
    results = fit_small_model(data, "y ~ trt * t", nboot=59, **THREE_NORMAL_STATES)
    contrast = results.population("trt", robust=False).contrast().iloc[-1]
    original_contrast = trial_results.population("trt", robust=False).contrast().iloc[-1]
    assert_allclose((contrast - original_contrast)[["estimate", "lower", "upper"]], 1, atol=0.03)


def test_invalid_population_options_raise_input_error(trial_data, trial_results):
    arms = trial_data["trt"]
    for options, pattern in (
        ({"by": "t"}, "varies within subject"),
        ({"by": arms.mask(trial_data["id"] == 3)}, "by is missing for subject 3"),
        ({"shift": np.nan}, "shift must be a number"),
        ({"shift": arms.map({0: "a", 1: "b"})}, "shift must .*numbers"),
        ({"shift": -np.inf}, "finite.*after_exit"),
        ({"shift": lambda rows: rows["missed"][:3]}, "finite number for each"),
        ({"after_exit": "worst"}, "'keep'.*'fill'"),
        ({"robust": "yes"}, "robust.*'yes'"),
        ({"future": {"id": ["1"], "t": [4]}}, "none of the model's subjects"),
        ({"future": {"id": [1, 1], "t": [4, 4]}}, "two rows"),
        ({"future": {"id": [1], "t": [5]}}, "last visit, 4.*visits="),
        ({"future": {"id": [1]}}, "no column.* 't'"),
        ({"alpha": 5}, "alpha=0.05"),
    ):
        with pytest.raises(InputError, match=pattern):
            trial_results.population(**options)


@allow_imputed_covariates
def test_future_sets_covariates_in_continuous_time(data):
    """Raising x by 2 at the last visit raises each imputed mean by 2 * location[x]."""
    results = fit_small_model(data, step="continuous", visits=range(6), density="normal")
    dropouts = np.setdiff1d(data["id"], data.loc[data["t"] == 5, "id"])
    low, high = (
        results.population(future=pd.DataFrame({"id": dropouts, "t": 5, "x": x}), robust=False)
        .mean()
        .table["estimate"]
        .iloc[-1]
        for x in (0.0, 2.0)
    )
    expected = 2 * results.params["location[x]"] * len(dropouts) / data["id"].nunique()
    assert high - low == pytest.approx(expected, rel=1e-3)


def test_future_warns_of_an_unknown_subject(trial_results):
    """No subject has the id -1."""
    with pytest.warns(DataWarning, match="ignored"):
        trial_results.population(future={"id": [1, -1], "t": [4, 4]})


def test_future_rejects_an_unknown_factor_level(trial_data):
    data = trial_data.assign(arm=trial_data["trt"].map({0: "a", 1: "b"}))
    results = fit_small_model(data, "y ~ arm")
    with pytest.raises(InputError, match="'arm'.*'c'"):
        results.population(future={"id": [1], "t": [4], "arm": ["c"]})


def test_contrast_requires_two_groups_and_a_valid_reference(trial_results):
    with pytest.raises(InputError, match="two or more groups"):
        trial_results.population().contrast()
    with pytest.raises(InputError, match="groups 0, 1"):
        trial_results.population("trt").contrast("placebo")


def test_absorbed_time_trend_gets_a_summary_note_but_no_warning(recwarn):
    """In the CD4 data, transitions between the states account for part of the trend in time.

    That is expected, so it gets only a note.
    """
    model = LQHMM.from_formula("logcd4 ~ time", datasets.load_cd4(), groups="id", states=3)
    results = model.fit(0.25, n_starts=1, nboot=0)
    assert "values of 'time'" in normalize_text(results.summary())
    assert not recwarn
