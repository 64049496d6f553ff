"""The marginal regression, against statsmodels, the population table and stacked imputations.

`population(by)` estimates each group's distribution at each visit, including its dropouts: by
default the quantile of the fit, or else `mean`, `quantile` or `share` (a proportion). In its table,
"estimate" covers all subjects and "observed" the available cases. The estimate is doubly robust, or
with ``robust=False`` model-based: from the imputation model alone. Its `regression(formula)`
regresses that statistic on covariates, over all subjects: by quantile regression, least squares or
logistic regression. ``regression.observed`` is the same fit to the available cases.
``after_exit="lowest"`` ranks the dropouts below all responses, and `future` supplies the covariates
at missed visits. J2R (jump to reference) removes the treatment effect from a dropout's imputed
responses.

`fit_panel` labels the visits 0, 1 and 2. Without ``visits=``, they are numbered from 1. A local
variable marked "noqa: F841" is read by a formula, from the calling scope.
`simulate_trial_with_deaths` has 160 subjects, each with a row at all `MONTHS` (0, 2, 6, 12, 18).
"y" is NaN where it is missing, "end" is the time of death ("died") or of censoring, which is
between months 11 and 22, and "exit" is the time of dropout.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats

from lqhmm_sm import LQHMMResults
from lqhmm_sm._population import quantile_regression
from lqhmm_sm.exceptions import BootstrapError, BootstrapWarning, InputError
from tests.marks import allow_outlier
from tests.panels import build_model, fit_small_model
from tests.population.helpers import (
    allow_bootstrap_warnings,
    allow_data_warnings,
    expand_by_times,
    find_last_response_times,
)
from tests.population.trials import MONTHS, fit_with_follow_up, simulate_trial_with_deaths
from tests.text import normalize_text

#: statsmodels' quantile regression is iterative, and these make it precise enough for an oracle.
QUANTREG_OPTIONS = {"p_tol": 1e-9, "max_iter": 5000}


def simulate_panel(subject_count=120, has_dropout=True):
    """Simulate three visits, with responses near 10. Low responses predict dropout.

    "x" is a baseline covariate, "w" an integer weight, and "dose" time-varying noise.

    "base" is the response at visit 0. The frame has only the observed rows.
    """
    rng = np.random.default_rng(3)
    ids = np.arange(subject_count)
    subjects = pd.DataFrame({"id": ids, "trt": ids % 2, "x": rng.normal(size=subject_count)})
    subjects["w"] = rng.integers(1, 3, subject_count) + 2 * subjects["trt"]
    intercepts = rng.normal(size=(subject_count, 1))
    responses = intercepts + rng.normal(0, 0.6, (subject_count, 3)) + subjects[["x"]].to_numpy()
    responses += 0.5 * subjects[["trt"]].to_numpy() * np.arange(3)
    hazards = has_dropout * special.expit(-1.2 - responses[:, :2])
    is_retained = rng.random((subject_count, 2)) > hazards
    is_observed = np.c_[np.ones(subject_count), is_retained.cumprod(axis=1)] > 0
    data = expand_by_times(subjects.assign(base=responses[:, 0] + 10), [0, 1, 2])
    data = data.assign(y=responses.ravel() + 10, dose=rng.normal(size=len(data)))
    return data[is_observed.ravel()].reset_index(drop=True)


def fit_panel(data, formula="y ~ 1", states=1, **options):
    """Fit a normal hidden Markov model from one start, by default with no bootstrap."""
    return fit_small_model(
        data, formula, states=states, visits=[0, 1, 2], density="normal", **options
    )


@pytest.fixture(scope="module")
def data():
    """120 subjects, with dropout."""
    return simulate_panel()


@pytest.fixture(scope="module")
def results(data):
    """A fit of `data` with two states, and no bootstrap replicates."""
    return fit_panel(data, "y ~ trt * C(t) + x", states=2)


@pytest.fixture(scope="module")
def complete_data():
    """The subjects of `data`, without dropout."""
    return simulate_panel(has_dropout=False)


@pytest.fixture(scope="module")
def complete_population(complete_data):
    """The medians of `complete_data`, with 60 bootstrap resamples. Nothing is imputed."""
    return fit_panel(complete_data, nboot=60).population()


@pytest.mark.parametrize("weights", [None, "w"])
def test_complete_data_coefficients_equal_those_of_statsmodels(weights):
    """The oracle represents an integer weight by repeating the row."""
    data = simulate_panel(61, has_dropout=False)
    population = fit_panel(data, weights=weights).population("trt")
    rows = data.loc[data.index.repeat(data["w"] if weights else 1)]
    rows = rows.assign(is_high=1.0 * (rows["y"] > 10))
    quantile_fit = smf.quantreg("y ~ x + dose", rows).fit(0.3, **QUANTREG_OPTIONS)
    for statistic, expected, tolerance in (
        (population.quantile(0.3), quantile_fit, 1e-4),
        (population.mean(), smf.ols("y ~ x + dose", rows).fit(), 0),
        (population.share(above=10), smf.logit("is_high ~ x + dose", rows).fit(disp=False), 0),
    ):
        assert_allclose(statistic.regression("x + dose").params, expected.params, atol=tolerance)


def test_inference_is_clustered_by_subject(complete_data, complete_population):
    """The bootstrap matches the cluster sandwich, up to the Monte Carlo error of 60 resamples."""
    regression = complete_population.mean().regression("trt + x + visit")
    expected = smf.ols("y ~ trt + x + t", complete_data).fit(
        cov_type="cluster", cov_kwds={"groups": complete_data["id"]}
    )
    assert_allclose(regression.bse, expected.bse, rtol=0.2)
    assert_allclose(np.diag(regression.cov_params()), regression.bse**2)
    upper_limits = regression.params + stats.norm.ppf(0.95) * regression.bse
    # Column 1 has the upper limits, here of a 90% Wald interval.
    assert_allclose(regression.conf_int(0.1)[1], upper_limits)
    assert_allclose(regression.t_test("trt").pvalue, regression.pvalues["trt"])
    assert_allclose(regression.wald_test("x = 1").pvalue, regression.t_test("x = 1").pvalue)
    assert regression.wald_test("trt = 0, x = 0").pvalue < 1e-6
    # With complete data, the available cases are all subjects.
    assert_allclose(regression.observed.bse, regression.bse)


def test_standard_errors_equal_those_of_a_cluster_bootstrap():
    """statsmodels refits the same resamples, so the comparison has no Monte Carlo error."""
    data = simulate_panel(60, has_dropout=False)
    data = data.assign(site=data["id"] // 2, is_high=1.0 * (data["y"] > 10))
    population = fit_panel(data, nboot=40, weights="w", clusters="site").population()
    analysis = population._statistic.analysis
    # The one batch has each subject's draw count in every resample. The model sorts its subjects
    # internally, and `id_order` restores the order of the ids.
    (batch,) = analysis.bootstrap.cached_batches
    id_order = analysis.estimator.dataset.study.id_order
    resample_counts = batch.weights.counts[id_order, 1:].T.round()  # Column 0 is the sample.
    # The two subjects of a site are drawn together.
    assert_allclose(resample_counts[:, ::2], resample_counts[:, 1::2])
    resamples = [
        data.loc[data.index.repeat(data["w"] * counts[data["id"]])] for counts in resample_counts
    ]

    def fit_quantile(rows):
        """Fit statsmodels' regression of the 0.3 quantile to `rows`."""
        return smf.quantreg("y ~ x", rows).fit(0.3, max_iter=5000)

    def fit_logit(rows):
        """Fit statsmodels' logistic regression of y > 10 to `rows`."""
        return smf.logit("is_high ~ x", rows).fit(disp=False)

    for statistic, fit_oracle in (
        (population.quantile(0.3), fit_quantile),
        (population.share(above=10), fit_logit),
    ):
        regression = statistic.regression("x")
        errors = np.array([fit_oracle(rows).params - regression.params for rows in resamples])
        # A standard error is the replicates' root mean square distance from the estimate.
        assert_allclose(regression.bse, np.sqrt(np.mean(errors**2, axis=0)), rtol=0.02)


@pytest.mark.parametrize("half_widths", [(0.01, 1e12), (3, 1e12)])
def test_standard_errors_do_not_depend_on_the_band_of_points(half_widths, monkeypatch):
    """Resamples iterate on the points near the fit. The first band is too narrow for any."""
    population = fit_panel(simulate_panel(300), nboot=40).population().quantile([0.1, 0.5])
    monkeypatch.setattr(quantile_regression, "_BAND_HALF_WIDTHS", (1e12,))
    expected = population.regression("x + trt").observed.bse
    monkeypatch.setattr(quantile_regression, "_BAND_HALF_WIDTHS", half_widths)
    assert_allclose(population.regression("x + trt").observed.bse, expected, rtol=0.01)


def test_unsorted_quantiles_match_their_coefficients(complete_population):
    """Each summary table must have its own level's coefficients, and the plot sorts the levels."""
    regression = complete_population.quantile([0.9, 0.1, 0.5]).regression("x")
    for q, table in zip(regression.params, regression.summary().tables, strict=True):
        assert f"{q} quantile" in str(table)
        assert f"{regression.params.loc['Intercept', q]:.4f}" in str(table)
    line = regression.plot().axes[0].lines[0]
    assert_allclose(line.get_xydata(), regression.params.loc["x"].sort_index().reset_index())


def test_equal_slopes_test_requires_an_intercept(complete_population):
    """Without one, the levels of a factor would count as slopes."""
    regression = complete_population.quantile([0.25, 0.75]).regression("0 + C(trt) + x")
    assert "equal slopes" not in normalize_text(regression).lower()
    with pytest.raises(InputError, match="no intercept"):
        regression.test_equal_slopes()


@pytest.mark.parametrize(
    "formula",
    [
        "data.x",
        "matrix[:, 1]",
        "x_by_id",
        "bs(x, knots=knots)",
        "scale_values(x) + C(trt, Sum)",
        "~ x",
    ],
)
def test_formula_reads_variables_of_the_calling_scope(complete_data, complete_population, formula):
    """ "x_by_id" is indexed by subject id in reverse order, and must be aligned to equal "x"."""
    data = complete_data
    matrix = data[["dose", "x"]].to_numpy()  # noqa: F841
    knots = [0, 1]  # noqa: F841
    x_by_id = data.groupby("id")["x"].first()[::-1]  # noqa: F841

    def scale_values(values):
        """Double `values`. It is a function that only the calling scope defines."""
        return 2 * values

    expected = smf.ols("y ~ " + formula.replace("x_by_id", "x").lstrip("~"), data).fit()
    assert_allclose(complete_population.mean().regression(formula).params, expected.params)


def test_loaded_results_give_the_same_regression(results, tmp_path):
    """A saved fit has only the model's variables, and any other columns that `keep` names."""
    results.save(tmp_path / "fit", keep="w")
    loaded_means = LQHMMResults.load(tmp_path / "fit").population().mean()
    expected = results.population().mean().regression("w + x").params
    assert_allclose(loaded_means.regression("w + x").params, expected)
    with pytest.raises(InputError, match="'dose'.*keep="):
        loaded_means.regression("dose")


def test_fit_summary_refers_to_the_marginal_regression(results):
    """The fit's own coefficients are conditional, so its summary must name the alternative."""
    summary = normalize_text(results.summary())
    assert "conditional on the hidden state" in summary
    assert "population().regression()" in summary


def test_results_of_several_quantiles_are_indexed_by_quantile(complete_population):
    joint = complete_population.quantile([0.25, 0.75]).regression("trt + x")
    upper = complete_population.quantile(0.75).regression("trt + x")
    assert_allclose(joint.params[0.75], upper.params)
    assert_allclose(joint.summary_frame().loc[0.75], upper.summary_frame())
    slopes = joint.params.loc["x"]
    assert_allclose(joint.t_test("x").effect, slopes)
    # The 2 by 2 covariance of the slopes of "x". The index is (q, term).
    covariance = joint.cov_params().xs("x", level=1).xs("x", level=1, axis=1).to_numpy()
    # The squared difference of the two slopes, over var1 + var2 - 2 * cov.
    wald_statistic = np.diff(slopes) ** 2 / (covariance.trace() - 2 * covariance[0, 1])
    assert_allclose(joint.test_equal_slopes("x").statistic, wald_statistic)
    # Two slopes at two levels give two restrictions.
    assert "Equal slopes at all quantiles: chi2(2)" in str(joint.summary())


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"shift": -1.5, "change_from": "base"},
        {"change_from": "base", "relative": True},
        {"strategy": "J2R", "reference": 0},
        {"exit_time": dict.fromkeys(range(0, 120, 7), 0.5), "after_exit": "fill"},
    ],
)
def test_saturated_regression_reproduces_the_population_table(results, options):
    """With a coefficient for each group, the regression must return each group's statistic.

    The threshold is the mean of trt = 0 at visit 2, so that it is central on every outcome's scale.
    """
    population = results.population("trt", **options)
    means = population.mean()
    threshold = means.table["estimate"].iloc[2]
    for statistic, inverse_link in (
        (means, np.asarray),
        (population.share(at_most=threshold), special.expit),
        (population.quantile(0.3), np.asarray),
    ):
        coefficients = statistic.regression("0 + C(trt)", visit=2).params
        expected = statistic.table["estimate"].xs(2, level="visit")
        assert_allclose(inverse_link(coefficients), expected, atol=1e-9)
    coefficients = means.regression("0 + C(visit):C(trt)").params
    assert_allclose(coefficients, means.table["estimate"], atol=1e-9)


def test_dropouts_ranked_lowest_count_as_nonresponders(data, results):
    """The oracle gives each dropout the response -99, which is below all others."""
    last_responses = data.query("t == 2").set_index("id")["y"]
    subjects = data.query("t == 0").set_index("id").assign(y=last_responses).fillna({"y": -99})
    population = results.population(after_exit="lowest")
    expected = smf.logit("I(1 * (y > 10)) ~ trt + x", subjects).fit(disp=False).params
    assert_allclose(population.share(above=10).regression("trt + x", visit=2).params, expected)
    coefficients = population.quantile(0.81).regression("trt", visit=2).params
    # Among an arm's 60 subjects, 0.81 * 60 = 48.6, so the 49th smallest response minimizes the
    # check loss.
    order_statistics = subjects.groupby("trt")["y"].apply(lambda values: sorted(values)[48])
    # The intercept is the quantile of trt = 0, and adding the slope gives that of trt = 1.
    assert_allclose(coefficients.cumsum(), order_statistics)


def test_missing_responses_contribute_their_predictive_distributions(data):
    """The proportion of all subjects below the fitted line is then q, independently of x.

    To measure it, the fitted line is subtracted as each subject's baseline. The logistic regression
    of a negative change must then have the intercept logit(q) and the slope 0.
    """
    q = 0.2
    results = fit_panel(data, "y ~ x * C(t)", states=2)
    regression = results.population(robust=False).quantile(q).regression("x", visit=2)
    covariate = data.groupby("id")["x"].first()
    fitted_quantiles = regression.params["Intercept"] + regression.params["x"] * covariate
    below_line = results.population(change_from=fitted_quantiles, robust=False).share(below=0)
    assert_allclose(below_line.regression("x", visit=2).params, [special.logit(q), 0], atol=0.1)
    available_case_fit = smf.quantreg("y ~ x", data.query("t == 2")).fit(q, **QUANTREG_OPTIONS)
    assert_allclose(regression.observed.params, available_case_fit.params, atol=1e-3)


@allow_bootstrap_warnings
def test_shifted_regression_agrees_with_stacked_imputations(results):
    """The oracle fits 60 imputed frames as one data set, so it has Monte Carlo error."""
    options = {"by": "trt", "shift": -1, "strategy": "J2R", "reference": 0, "robust": False}
    stacked = pd.concat(results.impute(60, **options)).eval("is_high = 1.0 * (response > 10)")
    population = results.population(**options)
    formula = "trt + x + visit"
    for statistic, expected in (
        (population.quantile(0.2), smf.quantreg(f"response ~ {formula}", stacked).fit(0.2)),
        (population.mean(), smf.ols(f"response ~ {formula}", stacked).fit()),
        (population.share(above=10), smf.logit(f"is_high ~ {formula}", stacked).fit(disp=False)),
    ):
        assert_allclose(statistic.regression(formula).params, expected.params, atol=0.05)


def test_group_without_an_observed_event_has_no_odds_ratio(data, results):
    """Its dropouts have a small probability of the event, which would make the estimate finite.

    ``I(1 - trt)`` indicates the control arm. Its coefficient must be reported as separated.
    """
    # This is the smaller of the arms' maxima, so one arm has no response above it.
    threshold = data.query("t == 2").groupby("trt")["y"].max().min()
    with pytest.raises(InputError, match=r"trt\)'.*separat"):
        results.population().share(above=threshold).regression("x + I(1 - trt)", visit=2)


def test_future_sets_the_covariates_of_ranked_dropouts(data, complete_data):
    """The missed visits get a higher "dose", which imputation from the data could not recover.

    A ranked dropout is a nonresponder, as a NaN response is in "is_high". `future` has the factor
    as text, and must take the fitted order of its levels.
    """
    rows = complete_data.drop(columns="y").merge(data[["id", "t", "y"]], how="left")
    rows["is_high"] = 1.0 * (rows["y"] > 10)
    rows["dose"] += 2 * rows["y"].isna()
    signs = np.where(rows["dose"] > 0, "positive", "nonpositive")
    rows["dose_sign"] = pd.Categorical(signs, ["positive", "nonpositive"])  # not in sorted order
    future = rows[rows["y"].isna()].astype({"dose_sign": str})
    population = fit_panel(rows.dropna()).population(after_exit="lowest", future=future)
    actual = population.share(above=10).regression("dose + dose_sign")
    expected = smf.logit("is_high ~ dose + dose_sign", rows).fit(disp=False)
    assert_allclose(actual.params, expected.params)


def test_factor_level_without_a_response_raises_input_error(data):
    """The subjects of the site "new" have no response, so its coefficient is not identified."""
    is_unobserved = data["id"] < 3
    data = data.assign(
        site=np.where(is_unobserved, "new", data["trt"]), y=data["y"].mask(is_unobserved)
    )
    population = fit_panel(data).population()
    with pytest.raises(InputError, match="'new'.*no response"):
        population.mean().regression("C(site)")


def test_imputation_model_gains_the_terms_of_the_regression(data):
    """A fit without "x" would impute no effect of it, so the regression must refit with "x"."""
    actual = fit_panel(data, "y ~ C(t)").population().mean().regression("x", visit=2)
    expected = fit_panel(data, "y ~ C(t) * x").population().mean().regression("x", visit=2)
    assert_allclose(actual.params, expected.params, atol=0.02)
    assert "adds the terms" in normalize_text(actual)


def test_visit_effects_agree_in_discrete_and_continuous_time(data):
    """The fit lacks the large effect of visit 1, so the imputation model must add it."""
    data = data.eval("y = y + 3 * (t == 1)")
    discrete = fit_panel(data, "y ~ x").population().mean()
    continuous = fit_panel(data, "y ~ x", step="continuous").population().mean()
    formula = "x + C(visit)"
    assert_allclose(
        continuous.regression(formula).params, discrete.regression(formula).params, atol=0.05
    )


@allow_data_warnings
@pytest.mark.parametrize("censors_dropouts", [False, True])
def test_regression_treats_deaths_as_the_population_table_does(censors_dropouts):
    """A regression with a coefficient for each arm and visit must reproduce the table.

    With `censors_dropouts`, a dropout's follow-up ends at its last response.
    """
    data = simulate_trial_with_deaths()
    if censors_dropouts:
        is_dropout = data["exit"] < np.minimum(data["end"], MONTHS[-1])
        end_times = data["end"].mask(is_dropout, find_last_response_times(data))
        data = data.assign(end=end_times, died=data["died"] & ~is_dropout)
    results = fit_with_follow_up(data)
    for deaths, after_exit in (("lowest", "keep"), ("exclude", "keep"), ("lowest", "highest")):
        population = results.population("trt", deaths=deaths, after_exit=after_exit)
        proportions = population.share(above=0)
        log_odds = proportions.regression("0 + C(visit):C(trt)").params
        assert_allclose(special.expit(log_odds), proportions.table["estimate"], atol=1e-8)
        # The table interpolates between subjects, so compare the quantile through the CDF. The
        # intercept is that of trt = 0, and [0, 12] selects that arm at month 12.
        quantile = population.quantile(0.7).regression("trt", visit=12).params["Intercept"]
        assert population.share(below=quantile - 1e-6).table["estimate"][0, 12] - 0.02 < 0.7
        assert population.share(below=quantile + 1e-6).table["estimate"][0, 12] + 0.02 > 0.7
    # Over a tenth are dead by month 12, so that quantile is infinite.
    with pytest.raises(InputError, match="q = 0.1.*dead"):
        results.population(deaths="lowest").quantile([0.1, 0.7]).regression("trt", visit=12)


@allow_data_warnings
def test_summary_counts_imputed_covariates_and_plot_shows_available_cases(data, results):
    """ "dose" is imputed at each of the 120 * 3 planned visits that has no row."""
    regression = results.population().quantile([0.25, 0.5, 0.75]).regression("x + center(dose)")
    assert f"'dose' in {120 * 3 - len(data)} rows" in normalize_text(regression)
    estimate_line, available_case_line = regression.plot("x").axes[0].lines[:2]
    assert_allclose(estimate_line.get_ydata(), regression.params.loc["x"])
    assert_allclose(available_case_line.get_ydata(), regression.observed.params.loc["x"])
    with pytest.raises(BootstrapError, match="no bootstrap replicates"):
        regression.conf_int()


@allow_outlier
def test_rare_level_alone_has_no_standard_error(complete_data, complete_population):
    """Many resamples lack the only subject of the site "rare". The warning must cite this file."""
    # The three coefficients are the intercept, the site and "x", in patsy's order.
    site = np.where(complete_data["id"] == 0, "rare", "common")  # noqa: F841
    with pytest.warns(BootstrapWarning, match=r"standard error.*'site\[T.rare\]'") as caught:
        standard_errors = complete_population.mean().regression("x + site").bse
    assert {warning.filename for warning in caught} == {__file__}
    assert standard_errors.isna().tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("formula", "visit", "pattern"),
    [
        ("x + I(2 * x)", None, "collinear"),
        ("x + visit", 1, "collinear"),
        ("dosis", None, "dosis"),
        ("y ~ x", None, "no response"),
        ("x + y", None, "is the response"),
        ("np.log(x)", None, "not finite"),
        ("pd.cut(x, [-1, 0, 1])", None, "missing or not finite"),
        ("I(x * np.arange(120))", 1, "order of the rows"),
        ("dose.groupby(id).cumsum()", 1, "other rows"),
        ("x", 5, "among the visits"),
    ],
)
def test_invalid_formula_or_visit_raises_input_error(complete_population, formula, visit, pattern):
    with pytest.raises(InputError, match=pattern):
        complete_population.regression(formula, visit=visit)


@pytest.mark.parametrize(("threshold", "formula"), [(10, "base"), (13, "I(base > 9)")])
def test_separation_raises_input_error(complete_population, threshold, formula):
    """At visit 0, the response is "base".

    Each formula therefore predicts the event perfectly, in all rows or in those with base <= 9.
    """
    with pytest.raises(InputError, match="separat"):
        complete_population.share(above=threshold).regression(formula, visit=0)


def test_regression_after_since_raises_input_error(complete_population):
    """`since` is a difference of group statistics, so it has no outcome for each subject."""
    with pytest.raises(InputError, match="change_from"):
        complete_population.since(0).regression("x")


def test_equal_slopes_test_requires_several_quantiles(complete_population):
    regression = complete_population.mean().regression("x")
    with pytest.raises(InputError, match="two or more quantiles"):
        regression.test_equal_slopes()


def test_missing_covariate_or_adjust_raises_input_error(data, results):
    """A regression adjusts by its own covariates, so it cannot be combined with `adjust`."""
    age = data["x"].mask(data["id"] == 7)  # noqa: F841
    with pytest.raises(InputError, match="'age' is missing for subject 7"):
        results.population().regression("age")
    with pytest.raises(InputError, match="adjust"):
        results.population("trt", adjust="x").regression("x")


def test_untransformed_response_as_a_covariate_raises_input_error():
    """The model's response is log(y), but "y" is equally unknown after dropout."""
    results = fit_panel(simulate_panel(30, has_dropout=False), "np.log(y) ~ 1")
    with pytest.raises(InputError, match="'y' is the response"):
        results.population().regression("y")


def test_late_entry_raises_input_error():
    """The treated subjects enter at time 1. A regression requires all from the first visit on."""
    data = simulate_panel(30, has_dropout=False)
    data = data.assign(entry=data["trt"], end=2, died=False).query("t >= entry")
    results = fit_panel(data, entry_time="entry", end_time="end", died="died")
    with pytest.raises(InputError, match="regression.*entry"):
        results.population(deaths="exclude").regression("x")


@pytest.mark.parametrize("dtype", [object, "category"])
def test_factor_uses_the_reference_level_of_the_population(data, dtype):
    """ "drug" sorts first, but "placebo" must be the reference. Visit 3 is the last, t = 2."""
    data = data.assign(arm=data["trt"].map({0: "placebo", 1: "drug"}).astype(dtype))
    results = build_model(data, "y ~ arm * C(t)", states="continuous").fit(nboot=0)
    population = results.population("arm", reference="placebo").mean()
    coefficient = population.regression("arm", visit=2).params["arm[T.drug]"]
    assert coefficient == pytest.approx(population.contrast()["estimate"].iloc[-1], abs=1e-4)
