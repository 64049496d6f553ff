"""`pool` applies Rubin's rules to each kind of statsmodels result.

`pool(fits, df=None)` combines analyses of multiply imputed data sets. `df` is the complete-data
degrees of freedom, which it otherwise infers: the residual ones for a linear model, the number of
clusters or subjects minus 1 (7 for the 8 sites, and 59 for the 60 subjects), or infinity.

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)` has
subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at `t` = 0, 1, ..., and y = 4 * state +
x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by subject), `z` (normal) and `f` (a, b
or c) have no effect. `build_model` defaults to "y ~ x" with groups="id", time="t", two states and
one class, and `fit_small_model` fits that at q = 0.5 from one start, with nboot=0.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from lqhmm_sm import pool
from lqhmm_sm.exceptions import DataWarning, InputError
from tests.panels import build_model, fit_small_model, make_panel

from .marks import allow_few_replicates, allow_separation


def make_imputed_frame(seed):
    """Return the same data for every `seed`, apart from a tenth of the responses.

    That imitates imputation. `site` is a cluster with its own intercept, `high` a binary outcome,
    and `grade` an outcome of 0, 5 or 10.
    """
    data = make_panel()
    rng = np.random.default_rng(seed)
    y = data["y"] + data["id"] % 8 + (data.index % 10 == 0) * rng.normal(0, 3, len(data))
    return data.assign(y=y, site=data["id"] % 8, high=1 * (y > 5), grade=np.digitize(y, [4, 7]) * 5)


def fit_count_table(data):
    """Fit a binomial GLM to the 2 x 2 table of `trt` by `high`.

    Each row of `counts` is one arm's two outcome counts, and the design is an intercept and `trt`.
    """
    counts = pd.crosstab(data["trt"], data["high"]).to_numpy()
    return sm.GLM(counts, [[1, 0], [1, 1]], sm.families.Binomial()).fit()


FRAMES = [make_imputed_frame(seed) for seed in range(3)]
ROW_COUNT = len(FRAMES[0])
#: Each function fits one frame. The number is its complete-data degrees of freedom.
ANALYSES = {
    "ols": (lambda data: smf.ols("y ~ x", data).fit(), ROW_COUNT - 2),
    "quantreg": (lambda data: smf.quantreg("y ~ x", data).fit(), ROW_COUNT - 2),
    "gaussian glm": (lambda data: smf.glm("y ~ x", data).fit(), ROW_COUNT - 2),
    "known scale": (lambda data: smf.glm("y ~ x", data).fit(scale=2.0), np.inf),
    "table": (fit_count_table, np.inf),
    "poisson": (
        lambda data: smf.glm("grade ~ x", data, family=sm.families.Poisson()).fit(),
        np.inf,
    ),
    "logit": (lambda data: smf.logit("high ~ x", data).fit(disp=0), np.inf),
    "clustered logit": (
        lambda data: smf.logit("high ~ x", data).fit(
            disp=0, cov_type="cluster", cov_kwds={"groups": data["site"]}
        ),
        7,
    ),
    "gee": (lambda data: smf.gee("y ~ x", "site", data).fit(), 7),
    "binomial gee": (
        lambda data: smf.gee("high ~ x", "site", data, family=sm.families.Binomial()).fit(),
        7,
    ),
    "mixed": (lambda data: smf.mixedlm("y ~ x", data, groups="site").fit(), 7),
    "cox": (lambda data: smf.phreg("np.exp(y) ~ x + z", data).fit(), np.inf),
    "clustered cox": (
        lambda data: smf.phreg("np.exp(y) ~ x", data).fit(groups=data["site"].to_numpy()),
        7,
    ),
    "t_test": (lambda data: smf.ols("y ~ x + z", data).fit().t_test("x = z"), ROW_COUNT - 3),
    "lqhmm, t_test": (
        lambda data: fit_small_model(data, states=1, nboot=5, clusters="site").t_test("x"),
        7,
    ),
    "lqhmm": (lambda data: fit_small_model(data, states=1, nboot=5), 59),
    "lqhmm, clustered": (lambda data: fit_small_model(data, states=1, nboot=5, clusters="site"), 7),
}


@pytest.mark.filterwarnings("ignore:With only 8", "ignore::RuntimeWarning:statsmodels")
@pytest.mark.parametrize("name", ANALYSES)
@pytest.mark.filterwarnings("ignore:Maximum number of iterations")
@pytest.mark.filterwarnings("ignore:Perfect separation or prediction detected")
@allow_few_replicates
def test_complete_data_df_is_inferred(name):
    """The last assertion shows that `df` matters, with a value that no analysis has."""
    fit_analysis, df = ANALYSES[name]
    fits = [fit_analysis(data) for data in FRAMES]
    table = pool(fits)
    assert table.notna().all(axis=None)
    assert table.equals(pool(fits, df=df))
    assert not table.equals(pool(fits, df=8))


def test_infinite_df_gives_rubins_original_formula():
    """With m = 3 imputations, B is 1 + 1/m times the variance of the estimates.

    The degrees of freedom are (m - 1) * (1 + W / B)**2, for the within variance W.

    The total variance is W + B. The loop checks that `df` must be a positive number.
    """
    fits = [smf.ols("y ~ x", data).fit() for data in FRAMES]
    within_variance = np.mean([fit.bse["x"] ** 2 for fit in fits])
    between_variance = 4 / 3 * np.var([fit.params["x"] for fit in fits], ddof=1)
    row = pool(fits, df=np.inf).loc["x"]
    half_width = stats.t.isf(0.025, 2 * (1 + within_variance / between_variance) ** 2) * np.sqrt(
        within_variance + between_variance
    )
    assert row["upper"] - row["coef"] == pytest.approx(half_width)
    for df in (0, -1, np.nan, "7", True):
        with pytest.raises(InputError, match="df must be"):
            pool(fits, df=df)


def test_rows_have_the_models_parameter_names():
    """A mixed model's variance parameter is omitted, and an unnamed contrast is "c0"."""
    for name, rows in (("mixed", ["Intercept", "x"]), ("cox", ["x", "z"]), ("t_test", ["c0"])):
        assert list(pool(map(ANALYSES[name][0], FRAMES)).index) == rows


def test_a_contrast_pools_as_its_coefficient():
    """A t test has an estimate and a standard error to pool. An F test has neither."""
    fits = [smf.ols("y ~ x + z", data).fit() for data in FRAMES]
    assert_allclose(pool(fit.t_test("z, x") for fit in fits), pool(fits).loc[["z", "x"]])
    with pytest.raises(InputError, match="or a t_test of each"):
        pool(fit.f_test("z, x") for fit in fits)


def test_multinomial_fits_pool_by_outcome():
    """The reference outcome is 0, so statsmodels' column 1 is the outcome 10."""
    fits = [smf.mnlogit("grade ~ x + z", data).fit(disp=0) for data in FRAMES]
    table = pool(fits)
    assert_allclose(table.loc["10", "coef"], np.mean([fit.params[1] for fit in fits], axis=0))
    assert list(table.loc["5"].index) == ["Intercept", "x", "z"]
    unlabeled = pool(sm.MNLogit(fit.model.endog, fit.model.exog).fit(disp=0) for fit in fits)
    assert_allclose(unlabeled, table)


def test_normal_t_test_asks_for_df():
    """A cluster-robust t_test does not record its 8 clusters, although its fit does."""
    fits = [
        smf.ols("y ~ x", data).fit(cov_type="cluster", cov_kwds={"groups": data["site"]})
        for data in FRAMES
    ]
    tests = [fit.t_test("x") for fit in fits]
    with pytest.warns(DataWarning, match="as df"):
        pool(tests)
    assert pool(tests, df=7)["upper"].iloc[0] == pytest.approx(pool(fits).loc["x", "upper"])


@allow_few_replicates
def test_repeated_imputations_issue_a_warning():
    """Identical imputations make the between-imputation variance too small.

    `impute(1)` with the default seed returns the same data set each time. Distinct seeds give no
    warning, and a table of two coefficients. `x` is replaced by `trt`, so that no covariate needs
    imputation.
    """
    results = fit_small_model(make_panel().assign(x=lambda data: data["trt"]), nboot=5)

    def fit_frames(frames):
        return [smf.ols("response ~ x", data).fit() for data in frames]

    with pytest.warns(DataWarning, match=r"3 of the 4 fits repeat.*impute\(4\) once"):
        pool(fit_frames(data for _ in range(4) for data in results.impute(1, seed=0)))
    assert len(pool(fit_frames(data for _ in range(4) for data in results.impute(1)))) == 2
    with pytest.warns(DataWarning, match="1 of the 4"):
        pool(smf.ols("y ~ x", data).fit() for data in FRAMES + FRAMES[1:2])
    with pytest.warns(DataWarning, match="3 of the 6"):
        pool(smf.logit("high ~ x", data).fit(disp=0) for data in FRAMES * 2)


@pytest.mark.filterwarnings("ignore::RuntimeWarning:statsmodels")
@pytest.mark.filterwarnings("ignore:Perfect separation or prediction detected")
def test_coincidentally_equal_count_tables_issue_no_warning():
    """Different imputations can give the same 2 x 2 table, as the first assertion confirms."""
    fits = [fit_count_table(make_imputed_frame(seed)) for seed in range(20)]
    assert len({fit.params.tobytes() for fit in fits}) < 20
    assert pool(fits).notna().all(axis=None)


@allow_separation
@allow_few_replicates
def test_membership_pvalues_are_withheld():
    """Rubin's rules give Wald tests, which are invalid for latent class membership terms."""
    fits = [fit_small_model(make_panel(seed=seed), dropout_classes=2, nboot=4) for seed in (1, 2)]
    is_withheld = pool(fits)["pvalue"].isna()
    assert is_withheld[["threshold[1]", "membership[dropout_time]"]].all()
    assert not is_withheld["x"]


def test_t_test_keeps_its_null_value():
    """Testing x = 2 is equivalent to testing x = 0 after subtracting 2 * x from the response."""
    fits = [smf.ols("y ~ x", data).fit() for data in FRAMES]
    shifted = pool(smf.ols("I(y - 2 * x) ~ x", data).fit() for data in FRAMES).loc["x"]
    pooled = pool(fit.t_test("x = 2") for fit in fits).iloc[0]
    assert_allclose(pooled[["z", "pvalue"]], shifted[["z", "pvalue"]])
    assert_allclose(pooled[["coef", "lower"]] - 2, shifted[["coef", "lower"]])
    with pytest.raises(InputError, match=r"fits\[1\] tests the null 1, but fits\[0\] tests 2"):
        pool([fits[0].t_test("x = 2"), fits[1].t_test("x = 1")])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_different_quantiles_or_models_are_rejected():
    first, second = FRAMES[:2]
    quantile_fits = build_model(first, states=1).fit_quantiles([0.25, 0.5], nboot=2)
    for fits, pattern in (
        ([smf.quantreg("y ~ x", first).fit(q) for q in (0.5, 0.75)], "q=0.75, but.*q=0.5"),
        (quantile_fits.results.values(), "q=0.5, but.*q=0.25"),
        ([smf.ols("y ~ x", first).fit(), smf.quantreg("y ~ x", second).fit()], "QuantReg.*OLS"),
        (
            [
                smf.glm("high ~ x", first, family=family).fit()
                for family in (None, sm.families.Binomial())
            ],
            "Binomial.*Gaussian",
        ),
    ):
        with pytest.raises(InputError, match=pattern):
            pool(fits)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_infinite_responses_are_reported():
    """A `t_test` has no access to the responses, so its message can only suggest that cause."""
    fits = [
        smf.ols("y ~ x", data.assign(y=data["y"].mask(data.index < 3, -np.inf))).fit()
        for data in FRAMES
    ]
    with pytest.raises(InputError, match="fitted to 3 infinite responses"):
        pool(fits)
    with pytest.raises(InputError, match="no finite estimate.*infinite"):
        pool(fit.t_test("x") for fit in fits)
