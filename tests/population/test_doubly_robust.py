"""The doubly robust (AIPW) estimate, against its formula, true values and degenerate designs.

AIPW is augmented inverse-probability weighting. It is consistent if either the imputation model or
the dropout model is right. `population(by)` estimates each group's distribution at each visit,
including its dropouts: by default the quantile of the fit, or else `mean`, `quantile` or `share` (a
proportion). In its table, "estimate" covers all subjects and "observed" the available cases. The
estimate is doubly robust, or with ``robust=False`` model-based: from the imputation model alone. A
*step* is the index of a visit, from 0, and a *forecast* is a predictive distribution from the
responses at other steps.

`fit_small_model` fits from one start, by default with no bootstrap. Subjects are in the column
"id", and times in "t". Without ``visits=``, visits are numbered from 1, so t = 0 is visit 1.
`simulate_trial` has two arms, "trt" = id % 2, at times 0 to 4 by default, and low responses predict
dropout. `ONE_NORMAL_STATE` takes the responses as independent and normal, so it is a wrong
imputation model. ``states="continuous"`` is a latent AR(1) process. J2R (jump to reference) removes
the treatment effect from a dropout's imputed responses. CIR (copy increments in reference) keeps
the effect at its value at dropout.
"""

import importlib

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import optimize, special, stats

from lqhmm_sm import pool
from lqhmm_sm._inference import refitting
from lqhmm_sm._population import bootstrap, imputer
from lqhmm_sm.exceptions import BootstrapWarning, DataWarning, InputError
from tests.marks import allow_certain_dropout
from tests.panels import ROOT, build_model, draw_random_params, fit_small_model
from tests.population.helpers import (
    ONE_NORMAL_STATE,
    THREE_NORMAL_STATES,
    add_baseline,
    allow_fit_warnings,
    apply_dropout,
    expand_by_times,
)
from tests.population.reference import STEP_COUNT, Reference, simulate_trial
from tests.text import normalize_text

pytestmark = allow_fit_warnings
#: The predictors in the package's dropout model, and the SDs of their slopes' normal priors.
HAZARD_FEATURES = ["score", "previous_score", "first_score", "clipped_response"]
HAZARD_PRIOR_SDS = [2.5, 1, 1, 1]


@pytest.fixture(scope="module")
def data():
    """160 subjects at five visits, with the first response in "base"."""
    return add_baseline(simulate_trial(160, effect=0.8))


@pytest.fixture(scope="module")
def results(data):
    """A latent AR(1) fit of `data`, with the default bootstrap."""
    return build_model(data, "y ~ trt * C(t)", states="continuous").fit()


@pytest.fixture
def benchmark_module(monkeypatch):
    """benchmarks/double_robustness.py, whose trials have one misspecified model each."""
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("double_robustness")


def fit_penalized_hazards(features, periods, events, prior_sds):
    """Return the MAP hazards of a logistic model with an unpenalized intercept for each period."""
    design = np.c_[features, pd.get_dummies(periods, dtype=float)]
    precisions = np.pad(np.power(prior_sds, -2.0), (0, len(set(periods))))

    def compute_loss(coefficients):
        """Return the negative log posterior and its gradient."""
        log_odds = design @ coefficients
        penalty = precisions @ coefficients**2 / 2
        gradient = (special.expit(log_odds) - events) @ design + precisions * coefficients
        return np.logaddexp(0, log_odds).sum() - events @ log_odds + penalty, gradient

    solution = optimize.minimize(compute_loss, np.zeros_like(precisions), jac=True, tol=1e-11)
    return special.expit(design @ solution.x)


def add_hazard_features(data):
    """Return `data` with `HAZARD_FEATURES`. A score is the normal score of a response's rank.

    The raw response is clipped at its 0.5% tails and standardized, as in the package.
    """
    rows = data.assign(score=stats.norm.ppf((data["y"].rank() - 0.5) / len(data)))
    scores = rows.groupby("id")["score"]
    return rows.assign(
        previous_score=scores.shift().fillna(rows["score"]),
        first_score=scores.transform("first"),
        clipped_response=stats.zscore(rows["y"].clip(*rows["y"].quantile([0.005, 0.995]))),
    )


def estimate_retention(rows):
    """Return each subject's cumulative retention probability, (subject_count, STEP_COUNT).

    It is constant from the subject's last response on, and is truncated at 0.1.

    `rows` is the result of `add_hazard_features`. No dropout follows the last step, so its rows are
    not at risk.
    """
    rows = rows.assign(is_last=~rows["id"].duplicated(keep="last"))
    at_risk = rows[rows["t"] < STEP_COUNT - 1]
    events = at_risk["is_last"].to_numpy(float)
    hazards = fit_penalized_hazards(
        at_risk[HAZARD_FEATURES], at_risk["t"], events, HAZARD_PRIOR_SDS
    )
    # A subject's last response has a factor of 1.
    at_risk = at_risk.assign(factor=1 - hazards * (1 - events))
    factors = at_risk.pivot(index="id", columns="t", values="factor").fillna(1)
    return np.c_[np.ones(len(factors)), factors.cumprod(axis=1)].clip(0.1)


def estimate_attendance(rows):
    """Return each subject's probability of attending step 2, given the steps before and after.

    It is 1 for a subject without a response at step 3, whose absence would be a dropout.

    The slope on the next response's score has a prior SD of 1, as in the package.
    """
    previous_rows = rows.query("t == 1").set_index("id")
    next_scores = rows.query("t == 3").set_index("id")["score"].rename("next_score")
    at_risk = previous_rows.join(next_scores, how="inner")
    is_missed = ~at_risk.index.isin(rows.query("t == 2")["id"])
    features = at_risk[[*HAZARD_FEATURES, "next_score"]]
    hazards = fit_penalized_hazards(
        features, at_risk["t"], is_missed.astype(float), [*HAZARD_PRIOR_SDS, 1]
    )
    return pd.Series(1 - hazards, at_risk.index).reindex(rows["id"].unique(), fill_value=1.0)


def test_proportion_equals_the_aipw_formula():
    """The forecasts come from enumeration, and the hazards from a general-purpose optimizer.

    With retention p[s] and the forecast m[s] from the steps before s, a subject contributes
    outcome / p[t] - sum((1 / p[s] - 1 / p[s - 1]) * m[s] for s in 1..t) at step t. The outcome is
    itself augmented for intermittent missingness, which occurs only at step 2.

    `Reference` enumerates every latent state path of a frame with a row at each step. It needs the
    columns "x", "z", "trt" and "length", the number of steps before dropout.
    """
    threshold = 0.3
    data = simulate_trial(70, visit_count=STEP_COUNT).eval("x = t").assign(z=0.0)
    is_last = ~data["id"].duplicated(keep="last")
    # A quarter of the subjects miss step 2, unless it is their last, which would be a dropout.
    data = data[(data["t"] != 2) | (data["id"] % 4 > 0) | is_last]
    model = build_model(data, "y ~ x", density="normal")
    results = model.smooth(draw_random_params(model), 0.5)
    responses = data.pivot(index="id", columns="t", values="y")
    lengths = data.groupby("id")["t"].max() + 1

    def compute_forecasts(conditioning_steps, step):
        """Return each subject's P(y at `step` < threshold | y at `conditioning_steps`)."""
        # The second `reindex` restores the other steps, as missing responses.
        conditioned = responses.reindex(columns=conditioning_steps).reindex(
            columns=range(STEP_COUNT)
        )
        frame = conditioned.melt(value_name="y", ignore_index=False).assign(
            length=lengths, trt=0, z=0.0
        )
        frame = frame.reset_index().sort_values(["id", "t"]).astype({"t": int}).eval("x = t")
        reference = Reference(results, frame)
        cdf = stats.norm.cdf(threshold, reference.locations, reference.scales)
        return (reference.compute_state_posteriors() * cdf).sum(axis=(0, 1))[:, step]

    rows = add_hazard_features(data)
    retention = estimate_retention(rows)
    attendance = estimate_attendance(rows)
    expected = []
    for step in range(1, STEP_COUNT):
        other_steps = [other for other in range(STEP_COUNT) if other != step]
        forecasts = compute_forecasts(other_steps, step)
        residuals = ((responses[step] < threshold) - forecasts) * responses[step].notna()
        outcomes = forecasts + residuals / (attendance if step == 2 else 1)
        contributions = outcomes / retention[:, step]
        for origin in range(1, step + 1):
            increments = 1 / retention[:, origin] - 1 / retention[:, origin - 1]
            contributions -= increments * compute_forecasts(range(origin), step)
        expected.append(contributions.mean())
    population = results.population()
    assert_allclose(population.share(below=threshold).table["estimate"][1:], expected, atol=1e-6)
    # The quantile at that proportion returns the threshold, up to interpolation between subjects.
    quantile = population.quantile(expected[-1]).table["estimate"].iloc[-1]
    assert quantile == pytest.approx(threshold, abs=0.08)


@pytest.mark.filterwarnings("ignore:With no bootstrap replicates")
@pytest.mark.parametrize(
    "scenario", ["options", "gaps", "nonresponse", "deaths", "entry", "continuous"]
)
def test_every_option_is_consistent_under_a_misspecified_imputation_model(
    benchmark_module, scenario
):
    """The available cases, which this model reproduces, have a bias of about 0.3.

    Each scenario simulates 16,000 subjects with the seed 0, and returns the errors of the treated
    arm's 0.25 quantile, median and any mean, against the complete data.
    """
    errors = benchmark_module.measure_sample(scenario, "imputation", 16_000, 0)
    for name, values in errors.items():
        assert_allclose(values, 0, atol=0.12, err_msg=name)


def test_estimate_is_consistent_under_a_misspecified_dropout_model(benchmark_module):
    """The true hazard is U-shaped in the response, but the imputation model is right.

    The trial has 6000 subjects and the seed 0. The errors are those of the treated arm's 0.25
    quantile, median and mean, and must be under half the bias of the available cases.
    """
    trial = benchmark_module.simulate_trial("dropout", 6000, 0)
    population = trial.fit_model(trial.is_retained).population("arm")
    last_responses = trial.responses[:, -1]
    available_case_mean = population.mean().table["observed"].iloc[-1]
    assert available_case_mean - last_responses[trial.is_treated].mean() > 0.14
    assert_allclose(trial.compute_errors(population, last_responses), 0, atol=0.07)


def test_median_is_consistent_with_the_correct_hazard_and_heavy_tails():
    """Outliers must not dominate the fit of the dropout hazard."""
    rng = np.random.default_rng(0)
    responses = rng.normal(0, 1.5, (8000, 1)) + rng.standard_t(2, (8000, 4))
    ranks = pd.DataFrame(responses).rank(pct=True).to_numpy()
    is_retained = rng.random(ranks.shape) > 0.5 * (1 - ranks) ** 2
    data = apply_dropout(responses, is_retained[:, :-1])
    last_visit = fit_small_model(data, "y ~ t", **ONE_NORMAL_STATE).population().table.iloc[-1]
    errors = last_visit[["estimate", "observed"]] - np.median(responses[:, -1])
    assert abs(errors["estimate"]) < 0.15 < errors["observed"] / 3


def test_mean_is_consistent_with_the_correct_hazard_and_half_the_subjects_missing():
    """Responses have a correlation of 0.8, which the imputation model ignores."""
    rng = np.random.default_rng(0)
    subject_count = 30_000
    intercepts = rng.normal(0, 0.8**0.5, (subject_count, 1))
    responses = intercepts + rng.normal(0, 0.2**0.5, (subject_count, 4))
    is_retained = rng.random((subject_count, 3)) > special.expit(-1.55 - responses[:, :-1])
    results = fit_small_model(apply_dropout(responses, is_retained), "y ~ 1", **ONE_NORMAL_STATE)
    last_visit = results.population(robust=True).mean().table.iloc[-1]
    assert 0.45 < last_visit["n_observed"] / subject_count < 0.55
    # The tolerance is three standard errors.
    assert last_visit["estimate"] == pytest.approx(responses[:, -1].mean(), abs=0.03)


def test_augmentation_halves_the_bias_of_lower_quantiles_under_too_few_states():
    """Two states cannot represent a continuous random intercept, so imputation alone is biased."""
    data, responses = simulate_trial(4000, return_complete=True)
    results = fit_small_model(data, "y ~ C(t)", states=2, density="normal")
    levels = [0.1, 0.25]
    errors = {}
    for robust in (False, True):
        estimates = results.population(robust=robust).quantile(levels).table["estimate"]
        # Visit 5 is the last. Dropout removes low responses, so the model-based errors are
        # positive.
        errors[robust] = estimates.xs(4, level="visit") - np.quantile(responses[:, -1], levels)
    assert (errors[True].abs() < errors[False] / 2).all()


@pytest.mark.parametrize("source", ["formula", "adjust", "regression"])
def test_baseline_covariate_enters_the_dropout_model(source):
    """The response is quadratic in z, but the imputation model is linear in z.

    Dropout is logistic in z, so the estimate is unbiased only if z reaches the dropout model
    through `source`. With z centered, the regression's intercept is the mean.
    """
    rng = np.random.default_rng(0)
    subjects = pd.DataFrame({"id": range(8000), "z": rng.uniform(-2, 2, 8000)})
    data = expand_by_times(subjects, [0, 1])
    data["y"] = data.eval("t * z ** 2") + rng.normal(size=len(data))
    expected = data.query("t == 1")["y"].mean()
    data = data[rng.random(len(data)) > data["t"] * special.expit(data["z"] - 0.3)]
    formula = "y ~ t + t:z" if source == "formula" else "y ~ t"
    results = fit_small_model(data, formula, **ONE_NORMAL_STATE)
    population = results.population(adjust="z" if source == "adjust" else None).mean()
    estimate = population.table["estimate"].iloc[-1]
    if source == "regression":
        estimate = population.regression("center(z)", visit=1).params["Intercept"]
    assert estimate == pytest.approx(expected, abs=0.06)


def test_default_has_1000_resamples_and_no_refit(results, monkeypatch):
    """The doubly robust bootstrap estimates only the weights again, so it needs no refit."""
    monkeypatch.delattr(refitting, "prepare_refits")  # A refit would now fail.
    population = results.population("trt")
    assert len(population.bootstrap_estimates) == 1000
    summary = normalize_text(population)
    assert "missing at random, doubly robust: trt = 0" in summary
    assert "Weights: Largest" in summary
    assert "1000 resamples" in summary


def test_explicit_nboot_sets_the_resample_count_and_changes_no_estimate(results):
    """`bootstrap(40)` returns results with 40 resamples, which both estimators must use."""
    bootstrapped = results.bootstrap(40)
    for robust, method in ((None, "doubly robust"), (False, "model-based")):
        population = bootstrapped.population("trt", robust=robust)
        assert len(population.bootstrap_estimates) == 40
        assert f"{method}: trt = 0" in normalize_text(population)
    expected = results.population("trt").table["estimate"]
    assert_allclose(bootstrapped.population("trt").table["estimate"], expected, rtol=1e-12)


def test_standard_error_agrees_with_a_bootstrap_of_the_whole_analysis(data):
    """The package holds the imputation model fixed in its resamples, and the oracle refits it.

    The oracle has only 40 resamples, so the bounds on the ratio are wide.
    """

    def compute_last_contrast(sample, nboot):
        """Fit `sample`, and return the arms' difference in means at the last visit."""
        results = fit_small_model(sample, "y ~ trt * C(t)", nboot=nboot, **ONE_NORMAL_STATE)
        return results.population("trt").mean().contrast().iloc[-1]

    rng = np.random.default_rng(0)
    rows_by_id = data.set_index("id")
    row_counts = data.groupby("id").size()
    estimates = []
    for _ in range(40):
        ids = rng.integers(160, size=160)
        sample = rows_by_id.loc[ids].reset_index(drop=True)
        # Each draw of a subject gets its own id.
        sample["id"] = np.arange(160).repeat(row_counts[ids])
        estimates.append(compute_last_contrast(sample, nboot=0)["estimate"])
    standard_error = compute_last_contrast(data, nboot=None)["std_err"]
    assert 0.85 < standard_error / np.std(estimates) < 1.4


def test_zero_shift_reproduces_the_primary_analysis(data, results):
    """A shift of 0 must be exactly the unshifted analysis, and a tiny one nearly so."""
    primary = results.population("trt", adjust="base").contrast()
    shifted = results.population("trt", adjust="base", shift=0.0 * data["trt"]).contrast()
    # The first "trt" defines the groups, and the second selects the dropouts to shift: those with
    # trt = 1. The table has the last visit's contrast for each shift.
    tipping_point = results.tipping_point("trt", "trt", adjust="base", shifts=[0, -1e-9])
    assert_frame_equal(shifted, primary, check_exact=True)
    assert tipping_point.table.loc[0].tolist() == primary.iloc[-1].tolist()
    assert_allclose(tipping_point.table.loc[-1e-9], primary.iloc[-1], atol=1e-3)


def test_shift_changes_the_mean_by_shift_times_dropout_proportion(results):
    """The AIPW correction has a total weight of 0, so shifting it leaves the mean unchanged."""
    # No intervals are needed.
    results = results.bootstrap(0)
    unshifted = results.population().mean().table
    shifted = results.population(shift=-2).mean().table
    expected = -2 * (1 - unshifted["n_observed"] / unshifted["n"])
    assert_allclose(shifted["estimate"] - unshifted["estimate"], expected, atol=1e-6)


def test_pooled_imputations_agree_with_the_population(data):
    """The frames' "step" counts from 1, so 5 is the last visit. `pool` applies Rubin's rules."""
    results = fit_small_model(data, "y ~ trt * C(t)", nboot=200, **ONE_NORMAL_STATE)
    expected = results.population("trt").mean().contrast().iloc[-1]
    frames = [frame.query("step == 5") for frame in results.impute(100, by="trt")]
    pooled = pool(smf.ols("response ~ trt", frame).fit() for frame in frames).loc["trt"]
    assert pooled["coef"] == pytest.approx(expected["estimate"], abs=0.07)
    assert pooled["std_err"] == pytest.approx(expected["std_err"], rel=0.3)


def test_merging_old_forecast_origins_changes_no_estimate(monkeypatch):
    """With 12 visits, the default `_MAX_ORIGIN_COUNT` merges the oldest forecasts.

    An origin is an earlier visit from which the response is forecast. A limit of 99 merges none.
    """
    results = fit_small_model(simulate_trial(80, visit_count=12), "y ~ t", **THREE_NORMAL_STATES)
    merged = results.population().mean().table
    monkeypatch.setattr(imputer, "_MAX_ORIGIN_COUNT", 99)
    assert_frame_equal(results.population().mean().table, merged, atol=1e-6)


def test_batch_size_changes_no_interval(results, monkeypatch):
    """Limits of 0 evaluate the resamples in the smallest batches, and cache none of them.

    A batch is a set of resamples whose weights are estimated together.
    """
    options = {"by": "trt", "strategy": "CIR", "reference": 0, "adjust": "base"}
    results = results.bootstrap(40)
    expected = results.population(**options).table
    monkeypatch.setattr(bootstrap, "_MAX_BATCH_ELEMENTS", 0)
    monkeypatch.setattr(bootstrap, "_MAX_CACHED_ELEMENTS", 0)
    assert_frame_equal(results.population(**options).table, expected, atol=0.02)


def test_group_without_dropout_has_its_sample_median():
    """The arm trt = 0, the even ids, gets complete responses, and trt = 1 keeps its dropout."""
    data, responses = simulate_trial(120, return_complete=True)
    complete = pd.DataFrame(responses).melt(var_name="t", value_name="y", ignore_index=False)
    complete = complete.rename_axis("id").reset_index().astype({"t": int}).assign(trt=0)
    data = pd.concat([complete.query("id % 2 == 0"), data.query("trt == 1")], ignore_index=True)
    table = fit_small_model(data, "y ~ trt * t", **ONE_NORMAL_STATE).population("trt").table
    assert_allclose(table.loc[0, "estimate"], np.median(responses[::2], axis=0))


def drop_excess_completers(data, completer_count):
    """Return `data` with only `completer_count` rows of trt = 0 at the last visit."""
    is_last_control = (data["trt"] == 0) & (data["t"] == data["t"].max())
    return data[~is_last_control | (is_last_control.cumsum() <= completer_count)]


@pytest.mark.parametrize("step", ["auto", "continuous"])
def test_group_without_a_response_at_a_visit_is_nan(data, step):
    """The weights have no response to correct the model with, so only robust=False is defined."""
    data = drop_excess_completers(data, 0)
    results = fit_small_model(
        data, "y ~ trt + t", visits=range(5), step=step, nboot=40, **ONE_NORMAL_STATE
    )
    with pytest.warns(DataWarning, match="trt = 0 at visit 4: .*robust=False") as caught:
        population = results.population("trt")
    assert len(caught) == 1
    assert population.contrast()["estimate"].isna().tolist() == [False] * 4 + [True]
    assert results.population("trt", robust=False).contrast().notna().all(axis=None)
    with pytest.warns(DataWarning, match="trt = 0 at visit 4"):
        (frame,) = results.impute(1, by="trt")
    assert frame["response"].isna().equals((frame["trt"] == 0) & (frame["visit"] == 4))
    # The regression omits that arm and visit: 80 of the 800 rows.
    assert " 720 rows" in normalize_text(population.mean().regression("trt + visit"))


def test_continuous_time_interpolates_between_responses(data):
    """No response is near time 1.5, yet it must have an estimate and a nondegenerate interval."""
    results = fit_small_model(
        data, "y ~ t", visits=[1, 1.5, 2], step="continuous", nboot=40, **ONE_NORMAL_STATE
    )
    table = results.population().mean().table
    midpoint = table.iloc[1]
    assert midpoint["n_observed"] == 0
    assert midpoint["estimate"] == pytest.approx(table["estimate"].iloc[::2].mean(), abs=0.25)
    assert midpoint["upper"] - midpoint["lower"] > 0.2


@allow_certain_dropout
def test_one_completer_gives_no_interval(data):
    """Resampling a single response cannot estimate its variance.

    Only the last visit's contrast depends on it.
    """
    data = drop_excess_completers(data, 1)
    results = fit_small_model(data, "y ~ trt * t", nboot=40, **ONE_NORMAL_STATE)
    with pytest.warns(BootstrapWarning, match="trt = 0 at visit 4: .*no interval"):
        contrast = results.population("trt").mean().contrast()
    assert np.isfinite(contrast["estimate"]).all()
    assert contrast["pvalue"].isna().tolist() == [False] * 4 + [True]


def test_covariate_that_separates_dropout_refits_the_resamples():
    """No weight can represent the subjects with x > 0, so the slope's error must count."""
    rng = np.random.default_rng(0)
    subjects = pd.DataFrame({"id": range(400), "x": rng.normal(size=400)})
    data = expand_by_times(subjects, [0, 1])
    data["y"] = data["x"] * data["t"] + rng.normal(size=len(data))
    data = data.query("t == 0 or x < 0")
    results = fit_small_model(data, "y ~ x * t", nboot=200, **ONE_NORMAL_STATE)
    with pytest.warns(DataWarning, match="certain to drop out"):
        population = results.population().mean()
    assert "if either" not in normalize_text(population)  # It claims no double robustness.
    # The true mean is 0, and its estimate is about the intercept of this regression. Visit 2 is t =
    # 1.
    standard_error = smf.ols("y ~ x", data.query("t == 1")).fit().bse["Intercept"]
    assert population.table["estimate"].iloc[-1] == pytest.approx(0, abs=3 * standard_error)
    assert population.bootstrap_estimates[1].std() > 0.8 * standard_error


def test_continuous_time_corrects_a_misspecified_trend_between_nearly_regular_visits():
    """The imputation model alone has an error of 0.1, and unscaled gap odds have one of 0.18.

    The errors are AR(1) in continuous time, and the true trend is a sine, which the model takes as
    linear. The gap odds weight the correction for visits with no response near them. The package
    scales them by a ratio of forecast variances.
    """
    rng = np.random.default_rng(0)
    gaps = rng.uniform(0.5, 1.5, (1500, 5)) * (np.arange(5) > 0)
    errors = rng.normal(size=gaps.shape)
    for step in range(1, 5):
        correlations = 0.8 ** gaps[:, step]
        innovations = np.sqrt(1 - correlations**2) * errors[:, step]
        errors[:, step] = correlations * errors[:, step - 1] + innovations
    times = gaps.cumsum(axis=1).ravel()
    data = pd.DataFrame({"id": np.arange(1500).repeat(5), "t": times})
    data["y"] = np.sin(times) + errors.ravel()
    options = {"step": "continuous", "visits": [0, 1, 2], "states": "continuous"}
    table = fit_small_model(data, "y ~ t", **options).population().mean().table
    expected = np.sin([0, 1, 2]) + errors[:, :3].mean(axis=0)
    assert_allclose(table["estimate"], expected, atol=0.07)


@pytest.mark.parametrize("options", [{"shift": -0.4}, {"strategy": "J2R", "reference": 0}])
def test_binary_response_cannot_be_shifted(data, options):
    """Imputed responses are rounded to the two values, which would undo a shift."""
    data = data.assign(y=(data["y"] > data["y"].median()).astype(float))
    results = fit_small_model(data, "y ~ trt * t", **ONE_NORMAL_STATE)
    with pytest.raises(InputError, match="two values"):
        results.population("trt", **options)


@allow_certain_dropout
def test_reference_based_estimate_is_nan_without_a_reference_response(data):
    """The treated dropouts are imputed from trt = 0, so both arms are NaN at the last visit."""
    results = fit_small_model(drop_excess_completers(data, 0), "y ~ trt * t", **ONE_NORMAL_STATE)
    with pytest.warns(DataWarning, match="NaN.*reference"):
        table = results.population("trt", strategy="J2R", reference=0).table
    assert table["estimate"].xs(4, level="visit").isna().all()
    with (
        pytest.warns(DataWarning, match="NaN"),
        pytest.raises(InputError, match="no observed response"),
    ):
        # A tipping point needs the last visit's contrast, which is NaN.
        results.tipping_point("trt", among="trt")


@allow_certain_dropout
def test_coefficient_that_depends_on_one_response_has_no_standard_error(data):
    """There is a coefficient for each arm and visit, and only one has a single response."""
    data = drop_excess_completers(data, 1)
    results = fit_small_model(data, "y ~ trt * t", nboot=50, **ONE_NORMAL_STATE)
    with pytest.warns(BootstrapWarning, match="one (observed )?response"):
        standard_errors = results.population("trt").mean().regression("0 + C(trt):C(t)").bse
    assert standard_errors.isna().sum() == 1


def test_one_fractional_score_does_not_disable_integer_imputation(data):
    """Imputed scores are rounded if at least 98% of the observed ones are evenly spaced.

    The changed score is at the first visit, which the comparison omits.
    """

    def estimate_proportions(scores):
        """Return the model-based proportion of `scores` that are at most 0, at each visit."""
        results = fit_small_model(data.assign(y=scores), "y ~ t", **ONE_NORMAL_STATE)
        return results.population(robust=False).share(at_most=0).table["estimate"]

    scores = (2 * data["y"]).round()
    actual = estimate_proportions(scores.mask(data.index == 0, 0.33))
    assert_allclose(actual[1:], estimate_proportions(scores)[1:], atol=0.002)


def test_dropout_classes_default_to_model_based_estimates(data):
    """Latent classes that depend on the dropout time contradict missing at random.

    The weights assume it, so they are not available.
    """
    results = fit_small_model(data, "y ~ t", dropout_classes=2, density="normal")
    assert "by dropout class, model-based" in normalize_text(results.population())
    with pytest.raises(InputError, match="robust=True"):
        results.population(robust=True)
