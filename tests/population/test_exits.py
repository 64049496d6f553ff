"""Reference-based strategies, shifts, and responses after an exit from treatment.

The exit is the last time on treatment. After it, jump to reference (J2R) removes the treatment
effect, and copy increments in reference (CIR) holds the effect at its value at the exit.

`population(by)` estimates each group's distribution at each visit, including its dropouts: by
default the quantile of the fit, or else `mean`, `quantile` or `share` (a proportion). In its table,
"estimate" covers all subjects and "observed" the available cases. The estimate is doubly robust, or
with ``robust=False`` model-based: from the imputation model alone. MAR is missing at random, the
strategy with no shift. `after_exit` keeps the responses after an exit, replaces them by imputation
("fill"), or ranks the subject below ("lowest") or above ("highest") all responses. `impute(k)`
returns k completed frames.

`fit_small_model` fits from one start, by default with no bootstrap. Subjects are in the column
"id", and times in "t". `smooth` builds results at supplied parameters, without a fit.
`ONE_NORMAL_STATE` is a normal linear model with independent errors, and ``states="continuous"`` a
latent AR(1) process. ``step="continuous"`` selects continuous time.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from lqhmm_sm.exceptions import DataWarning, InputError
from tests.marks import allow_few_replicates
from tests.panels import MODEL_OPTIONS, build_model, draw_random_params, fit_small_model
from tests.population.helpers import (
    ONE_NORMAL_STATE,
    allow_bootstrap_warnings,
    allow_fit_warnings,
    expand_by_times,
    find_last_response_times,
)
from tests.population.reference import STEP_COUNT, Reference, make_planned_panel
from tests.population.trials import MONTHS, fit_with_follow_up, simulate_trial_with_deaths
from tests.text import normalize_text

pytestmark = allow_fit_warnings
TIMES = np.arange(1, 5)
COVARIANCE = 0.8 ** np.abs(TIMES - TIMES[:, None]) + 0.2 * np.eye(4)
AR1_OPTIONS = {"states": "continuous", "density": "normal", "visits": TIMES}


def simulate_normal_trial(subject_count):
    """Simulate errors with `COVARIANCE`, and an "effect" that grows with time and baseline.

    "y" is missing after the subject's "exit", and "complete_y" never is.
    """
    rng = np.random.default_rng(0)
    ids = np.arange(subject_count)
    subjects = pd.DataFrame({"id": ids, "trt": ids % 2, "base": rng.normal(size=subject_count)})
    # A high baseline predicts an early exit. An exit at 0 leaves no response, and 4 completes.
    exits_early = rng.normal(subjects["base"]) > 0
    subjects["exit"] = np.where(exits_early, rng.integers(0, 4, subject_count), 4)
    data = expand_by_times(subjects, TIMES)
    data["effect"] = data.eval("trt * (1 + 0.7 * base) * t / 2")
    errors = rng.multivariate_normal(np.zeros(4), COVARIANCE, subject_count).ravel()
    data["complete_y"] = data["base"] + data["effect"] + errors
    return data.assign(y=data["complete_y"].where(data["t"] <= data["exit"]))


def impute_responses(results, **options):
    """Return the responses of one imputed frame. Every call uses the same random numbers.

    The seed is fixed, so two calls differ only by the effect of `options`.
    """
    return results.impute(1, seed=0, **options)[0]["response"]


def compute_expected_last_response(rows, strategy):
    """Return the true conditional mean of a treated subject's response at the last visit.

    `rows` are the subject's four rows. The mean is the baseline, plus the effect that `strategy`
    retains, plus the normal regression of the last error on the observed errors.
    """
    exit_time = rows["exit"].iloc[0]  # also the number of observed responses
    baselines, effects, responses = rows[["base", "effect", "y"]].to_numpy().T
    if exit_time == 4:
        return responses[-1]
    errors = (responses - baselines - effects)[:exit_time]
    observed_covariance = COVARIANCE[:exit_time, :exit_time]
    expected_error = COVARIANCE[-1, :exit_time] @ np.linalg.solve(observed_covariance, errors)
    retained_effect = effects[exit_time - 1] if exit_time and strategy == "CIR" else 0
    return baselines[0] + retained_effect + expected_error


@allow_bootstrap_warnings
@pytest.mark.parametrize("strategy", ["J2R", "CIR"])
def test_strategies_agree_with_the_conditional_normal_formula(strategy):
    """Both the estimate and multiple imputation must give the treated arm's true last mean."""
    data = simulate_normal_trial(2000)
    treated = data.query("trt == 1").groupby("id")
    expected = np.mean([compute_expected_last_response(rows, strategy) for _, rows in treated])
    results = fit_small_model(data, "y ~ base * trt * t", **AR1_OPTIONS)
    options = {"by": "trt", "strategy": strategy, "reference": 0}
    frames = pd.concat(results.impute(5, **options))
    imputed_mean = frames.query("trt == 1 & t == 4")["response"].mean()
    estimate = results.population(**options).mean().table["estimate"].iloc[-1]
    assert_allclose([estimate, imputed_mean], expected, atol=0.05)


@allow_bootstrap_warnings
@pytest.mark.parametrize("model_options", [{}, {"density": "normal"}, {"bounds": (-9, None)}])
def test_adjusted_j2r_excludes_baseline_imbalance_from_the_effect(model_options):
    """The baseline is a response in the model, and a covariate in the least-squares oracle.

    The arms differ by 0.5 at baseline. The oracle imputes each missing response as if untreated,
    and then takes the ANCOVA coefficient. The bound of -9 is never reached, and only selects the
    code for bounded responses.
    """
    rng = np.random.default_rng(0)
    endpoint = pd.DataFrame({"id": range(600), "t": 1})
    endpoint["trt"] = endpoint["id"] % 2
    endpoint["base"] = rng.normal(0.5 * endpoint["trt"])
    endpoint["y"] = endpoint.eval("0.7 * base - trt") + rng.gamma(4, 0.3, 600)
    endpoint["y"] = endpoint["y"].mask(endpoint["id"] % 10 < 4)
    untreated_means = smf.ols("y ~ base + trt", endpoint).fit().predict(endpoint.assign(trt=0))
    completed = endpoint.assign(y=endpoint["y"].fillna(untreated_means))
    expected = smf.ols("y ~ base + trt", completed).fit().params["trt"]

    data = pd.concat([endpoint.assign(t=0, y=endpoint["base"]), endpoint])
    results = fit_small_model(data, "y ~ trt * t", states="continuous", **model_options)
    options = {"adjust": "base", "change_from": "base", "strategy": "J2R", "reference": 0}
    estimate = results.population("trt", **options).mean().contrast()["estimate"].iloc[-1]
    frames = pd.concat(results.impute(20, by="trt", **options)).query("t == 1")
    imputed_effect = smf.ols("response ~ base + trt", frames).fit().params["trt"]
    assert_allclose([estimate, imputed_effect], expected, atol=0.04)


@allow_bootstrap_warnings
@pytest.mark.parametrize("model_name", ["ordered effects", "all options"])
def test_removed_effect_includes_the_chain_and_the_classes(model_name):
    """The effect is the difference of the enumerated prior means with and without treatment.

    The chain is the latent Markov process. Treatment acts through the coefficient "trt", the latent
    classes, and in one model the chain. `full` has a row at every step, the index of a visit, and
    its "length" is the number of steps before dropout. `Reference` enumerates every class and state
    path. The imputations share their random numbers, so they differ by exactly the removed effect.
    """
    _, full = make_planned_panel()
    model_options = MODEL_OPTIONS[model_name] | {"membership_formula": "trt", "density": "normal"}
    model = build_model(full, "y ~ x + trt", **model_options)
    results = model.smooth(draw_random_params(model), 0.5)
    weights = model_options.get("weights")

    def compute_prior_means(frame):
        """Return the means, (subject_count, step_count), with every response masked."""
        reference = Reference(results, frame, weights)
        # `means` are the covariate means at which the model centers its latent designs.
        reference.means = Reference(results, full, weights).means  # Center as the model does.
        # `block` has the frame's columns as (subject_count, step_count) arrays. With no response,
        # the posteriors are the priors, and the sum is over the classes and the states.
        reference.block["y"] = reference.block["y"] * np.nan
        return (reference.compute_state_posteriors() * reference.locations).sum(axis=(0, 1))

    effects = compute_prior_means(full) - compute_prior_means(full.assign(trt=0))
    # `full` has `STEP_COUNT` consecutive rows for each subject.
    last_steps = full["length"][::STEP_COUNT] - 1
    exit_effects = effects[np.arange(len(effects)), last_steps].repeat(STEP_COUNT)
    has_dropped_out = full["t"] >= full["length"]
    options = {"by": "trt", "robust": False}
    mar_responses = impute_responses(results, **options)
    for strategy, retained_effects in (("J2R", 0), ("CIR", exit_effects)):
        responses = impute_responses(results, strategy=strategy, reference=0, **options)
        expected = (retained_effects - effects.ravel()) * has_dropped_out
        assert_allclose(responses - mar_responses, expected, atol=1e-6)


@allow_bootstrap_warnings
@pytest.mark.parametrize("step", ["auto", "continuous"])
def test_cir_does_not_depend_on_the_coding_of_the_arm(step):
    """The two formulas span one design, but "dose" is a precomputed interaction.

    The times after the first get a small random offset, so that they are not on the planned visits.
    In continuous time, "dose" must be extrapolated to the visits, so agreement is approximate.
    """
    data = simulate_normal_trial(80).query("exit > 0").copy()
    jitter = np.random.default_rng(0).uniform(-0.1, 0.1, len(data))
    data["t"] = data["t"] + jitter * (data["t"] > 1)
    data = data.assign(arm=data["trt"].map({0: "P", 1: "A"}), dose=data["trt"] * data["t"])

    def impute_with_formula(formula):
        """Fit `formula`, and return one frame's responses under CIR."""
        results = fit_small_model(data, formula, visits=TIMES, step=step, **ONE_NORMAL_STATE)
        return impute_responses(results, by="arm", strategy="CIR", reference="P")

    assert_allclose(
        impute_with_formula("y ~ arm * t"),
        impute_with_formula("y ~ trt + t + dose"),
        atol=0.05 if step == "continuous" else 1e-6,
    )


def test_cir_with_categorical_time_is_equal_in_discrete_and_continuous_time():
    """All times are on planned visits, so the two kinds of time describe the same model."""
    data = simulate_normal_trial(80).query("exit > 0")
    estimates = {}
    for step in ("auto", "continuous"):
        results = fit_small_model(
            data, "y ~ trt * C(t)", visits=TIMES, step=step, **ONE_NORMAL_STATE
        )
        population = results.population("trt", strategy="CIR", reference=0)
        estimates[step] = population.mean().table["estimate"]
    assert_allclose(estimates["auto"], estimates["continuous"], atol=1e-5)


def test_continuous_time_cir_evaluates_the_effect_at_the_exit_time():
    """The estimate at time 5 is then independent of the earlier planned visits.

    Each subject's times are stretched by a factor that depends on its id, so exits fall between
    visits. No subject reaches time 5, where CIR changes the mean by the effect at the exit minus
    the effect at 5.
    """
    data = simulate_normal_trial(80).dropna().eval("t = t + (t - 1) * id / 400")
    exit_times = data.query("trt == 1").groupby("id")["t"].max()
    options = {"by": "trt", "reference": 0, "robust": False}
    for visits in ([5], [1, 5], [2.5, 3.5, 5]):
        fitted = fit_small_model(
            data, "y ~ trt * t", step="continuous", visits=visits, **ONE_NORMAL_STATE
        )
        # Supplied parameters are never refitted, so the coefficients alone give the effect.
        results = fitted.model.smooth(fitted.params, 0.5)
        mar_mean = results.population(strategy="MAR", **options).mean().table["estimate"].iloc[-1]
        cir_mean = results.population(strategy="CIR", **options).mean().table["estimate"].iloc[-1]
        expected = results.params["location[trt:t]"] * (exit_times - 5).mean()
        assert_allclose(cir_mean - mar_mean, expected)


@pytest.fixture(scope="module")
def post_exit_data():
    """Half of the subjects who exit early still have responses, up to time 3.

    "site" and "region" are clusters and strata for the resampling.
    """
    data = simulate_normal_trial(120).query("exit > 0")
    is_retrieved = (data["id"] % 4 < 2) & (data["t"] < 4)
    is_observed = (data["t"] <= data["exit"]) | is_retrieved
    return data.assign(
        y=data["complete_y"].where(is_observed), site=data["id"] // 6, region=data["id"] // 60
    )


@pytest.mark.parametrize(
    "model_options", [{}, {"clusters": "site", "strata": "region", **ONE_NORMAL_STATE}]
)
@allow_few_replicates
def test_after_exit_fill_equals_a_fit_without_post_exit_responses(post_exit_data, model_options):
    """The tables must be equal, including their intervals, and the refit must be cached.

    "fill" refits the model without the responses after an exit. That refit must keep the fit's
    `subset`, clusters and strata. ``population.fit`` is the model that imputes.
    """
    data = post_exit_data
    model_options = model_options | {"nboot": 2, "visits": TIMES, "subset": data["id"] > 5}
    masked_data = data.assign(y=data["y"].where(data["t"] <= data["exit"]))
    results = fit_small_model(data, "y ~ t", **model_options)
    masked_results = fit_small_model(masked_data, "y ~ t", **model_options)
    options = {"by": "trt", "exit_time": "exit", "strategy": "J2R", "reference": 0}
    population = results.population(after_exit="fill", **options)
    assert_frame_equal(population.table, masked_results.population(**options).table)
    assert results.population(after_exit="fill", **options).fit is population.fit
    # The counts of subjects by status still describe the recorded data.
    disposition_table = str(population.summary().tables[-1])
    assert disposition_table == str(results.population("trt").summary().tables[-1])
    assert "Subjects at each visit" in disposition_table


@allow_bootstrap_warnings
@pytest.mark.parametrize(("after_exit", "extreme"), [("lowest", -1e9), ("highest", 1e9)])
def test_ranked_exits_equal_extreme_responses(post_exit_data, after_exit, extreme):
    """Every missing response follows an exit, so the oracle is the sample with extreme values.

    A median that involves one of them must be infinite.
    """
    data = post_exit_data
    results = fit_small_model(data, "y ~ t", visits=TIMES)
    options = {"by": "trt", "exit_time": "exit", "after_exit": after_exit}
    population = results.population(**options)
    responses = data["y"].where(data["t"] <= data["exit"], extreme)
    group_keys = [data["trt"], data["t"]]
    proportions = (responses > 0).groupby(group_keys).mean()
    assert_allclose(population.share(above=0).table["estimate"], proportions)
    medians = responses.groupby(group_keys).median()
    expected_medians = medians.mask(medians.abs() > 1e8, extreme * np.inf)
    assert_allclose(population.table["estimate"], expected_medians)
    assert population.table["n"].tolist() == responses.groupby(group_keys).size().tolist()
    assert_allclose(impute_responses(results, **options).clip(-1e9, 1e9), responses)
    with pytest.raises(InputError, match="no mean"):
        population.mean()


@pytest.mark.parametrize("deaths", ["lowest", "highest", "exclude"])
def test_after_exit_lowest_equals_a_large_negative_shift_with_deaths(deaths):
    """Both put every dropout below the threshold, in a trial with deaths and two arms.

    The proportions above 0 must then agree, under each treatment of the dead. The trial has 160
    subjects and the visits `MONTHS`, with deaths, dropout and gaps.
    """
    results = fit_with_follow_up(simulate_trial_with_deaths())
    ranked = results.population("trt", deaths=deaths, after_exit="lowest").share(above=0).table
    shifted = results.population("trt", deaths=deaths, shift=-1e9).share(above=0).table
    assert len(ranked) == 2 * len(MONTHS)
    assert_frame_equal(ranked, shifted, atol=0.005)


def test_j2r_does_not_shift_post_exit_responses_twice(post_exit_data):
    """Post-exit responses already lack the effect, and the AR(1) process would propagate that.

    The effect is subtracted from the post-exit responses of `jumped_data`. With `exit_time`, the
    package must add it back before it conditions on them, and so match the original data at the
    last visit, where no post-exit response is observed.
    """
    data = post_exit_data
    model = build_model(data, "y ~ trt * t", **AR1_OPTIONS)
    params = model.fit(nboot=0).params
    effects = data["trt"] * (params["location[trt]"] + params["location[trt:t]"] * data["t"])
    jumped_data = data.assign(y=data["y"] - effects * (data["t"] > data["exit"]))
    jumped_model = build_model(jumped_data, "y ~ trt * t", **AR1_OPTIONS)
    options = {"by": "trt", "strategy": "J2R", "reference": 0, "robust": False}
    actual = jumped_model.smooth(params, 0.5).population(exit_time="exit", **options).mean().table
    expected = model.smooth(params, 0.5).population(**options).mean().table
    assert_allclose(actual["estimate"].iloc[-1], expected["estimate"].iloc[-1])


@allow_bootstrap_warnings
def test_shift_function_applies_to_every_imputed_response(post_exit_data):
    """Its Series is aligned by index. The covariate "x" is unknown wherever "y" is missing.

    The function receives a row for each missing response, gaps included. Its "missed" counts the
    visits from the dropout on, and is 0 in a gap. "x" is noise that cannot be imputed exactly,
    which causes the warnings, and "x_guessed" marks its imputed values.
    """
    data = post_exit_data
    is_intermittent = (data["t"] == 2) & (data["id"] % 5 == 0) & (data["exit"] > 2)
    data = data.assign(y=data["y"].mask(is_intermittent), x=np.sin(data["complete_y"] * 99))
    results = fit_small_model(data.dropna(), "y ~ t + x", visits=TIMES, **ONE_NORMAL_STATE)
    missed_counts = (data["t"] - find_last_response_times(data)).clip(0)
    expected = (data["base"] * missed_counts + data["t"]) * data["y"].isna()

    def compute_shifts(rows):
        """Return the shifts in reverse order, to test their alignment."""
        return (rows["base"] * rows["missed"] + rows["visit"])[::-1]

    frames = []
    means = []
    for shift in (0, compute_shifts):
        with pytest.warns(DataWarning, match="'x'.* imputed"):
            frames += results.impute(1, shift=shift, seed=0)
        with pytest.warns(DataWarning, match="'x'.* imputed"):
            means.append(results.population(shift=shift).mean().table["estimate"])
    assert_allclose(frames[1]["response"] - frames[0]["response"], expected, atol=1e-12)
    assert_allclose(means[1] - means[0], expected.groupby(data["t"]).mean(), atol=1e-9)
    assert frames[0]["x_guessed"].equals(frames[0]["imputed"])
    with pytest.warns(DataWarning, match="'x'.* imputed"):
        summary = normalize_text(results.population(shift=lambda rows: rows["missed"]))
    # With "missed" as the shift, only the visits after dropout move: by 1 to 3, of 4 visits.
    assert f" {(missed_counts > 0).sum()} imputed responses, by 1 to 3" in summary


def test_exit_time_in_larger_units_warns(post_exit_data):
    """Dividing by 7, as from days to weeks, puts every exit before the first visit."""
    results = fit_small_model(post_exit_data, "y ~ t", visits=TIMES, **ONE_NORMAL_STATE)
    with pytest.warns(DataWarning, match="units of time='t'"):
        results.population(exit_time=post_exit_data["exit"] / 7)
