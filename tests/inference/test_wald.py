"""Wald tests of linear hypotheses, against explicit formulas, and the sample sizes they need.

Terms: A replicate is the estimate from one bootstrap resample of the subjects. A restriction is one
row of a linear hypothesis, and `df` is their number. `compute_bootstrap_covariance` returns the
second moments of the replicates about the estimate. That covariance is noisy, which inflates a
joint Wald statistic, so the package refers it to Hotelling's T-squared distribution.

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)`, whose
default is the fixture `data`, has subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at
`t` = 0, 1, ..., and y = 4 * state + x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by
subject), `z` (normal) and `f` (a, b or c) have no effect. `fit_small_model` defaults to "y ~ x"
with groups="id", time="t", two states, one class, q = 0.5, one start and nboot=0. The fixture
`fitted` is a fit of "y ~ x + z + f" at q = 0.4 to 150 such subjects, with two states, two classes,
no membership covariates and 40 bootstrap replicates.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from lqhmm_sm._inference.distribution import compute_deviations
from lqhmm_sm._inference.wald import run_wald_test
from lqhmm_sm.exceptions import BootstrapError, BootstrapWarning, InputError
from tests.marks import allow_few_replicates
from tests.panels import fit_small_model, make_panel

from .helpers import compute_bootstrap_covariance


def compute_wald_statistic(results, names, null=0):
    """Return the uncorrected statistic of the hypothesis ``params[names] == null``."""
    difference = results.params[names] - null
    covariance = compute_bootstrap_covariance(results).loc[names, names]
    return difference @ np.linalg.solve(covariance, difference)


def apply_hotelling_correction(results, statistic, df):
    """Return the chi-squared statistic that has Hotelling's p-value, and that p-value.

    The covariance's degrees of freedom depend on both the replicates and the subjects. A single
    restriction is not corrected.
    """
    if df == 1:
        return statistic, stats.chi2.sf(statistic, 1)
    # With B replicates and n subjects, 1 / covariance_df = 1 / B + 2 / (n - 1). Then W *
    # (covariance_df - df + 1) / (df * covariance_df) has an F distribution.
    covariance_df = 1 / (1 / len(results.bootstrap_params) + 2 / (results.n_groups - 1))
    denominator_df = covariance_df - df + 1
    pvalue = stats.f.sf(statistic * denominator_df / (df * covariance_df), df, denominator_df)
    return stats.chi2.isf(pvalue, df), pvalue


def test_t_test_of_a_difference_matches_its_replicates(fitted):
    """The hypothesis is written as text, as a contrast vector, and as (contrast, null value).

    The standard error is the root mean square deviation of the replicates' x - z from the
    estimate's. The results have one entry per restriction, hence the index 0.
    """
    effect = fitted.params["x"] - fitted.params["z"]
    standard_error = np.sqrt(np.square(fitted.bootstrap_params.eval("x - z") - effect).mean())
    contrast = 1.0 * (fitted.params.index == "x") - (fitted.params.index == "z")
    for hypothesis in ("x = z", contrast, (contrast, 0)):
        t_test = fitted.t_test(hypothesis)
        assert_allclose(
            [t_test.effect[0], t_test.sd[0], t_test.tvalue[0]],
            [effect, standard_error, effect / standard_error],
        )
        assert "P>|z|" in str(t_test)
        assert_allclose(t_test.conf_int()[0], stats.norm.interval(0.95, effect, standard_error))


def test_use_t_selects_the_reference_distribution(fitted):
    """The default is normal. The t distribution has `n_groups` - 1 df, for `n_groups` subjects."""
    z_score = abs(fitted.params["x"] - 1) / fitted.bse["x"]
    assert fitted.t_test("x = 1").pvalue == pytest.approx(2 * stats.norm.sf(z_score))
    expected = 2 * stats.t.sf(z_score, fitted.n_groups - 1)
    assert fitted.t_test("x = 1", use_t=True).pvalue == pytest.approx(expected)


def test_wald_and_f_tests_match_hotelling(fitted):
    statistic = compute_wald_statistic(fitted, ["x", "z"], null=np.array([1, 0]))
    expected = apply_hotelling_correction(fitted, statistic, 2)
    # The third restriction is redundant, so it adds no degree of freedom.
    for hypothesis in ("x = 1, z = 0", "x = 1, z = 0, x + z = 1"):
        wald_test = fitted.wald_test(hypothesis)
        assert_allclose([wald_test.statistic, wald_test.pvalue], expected)
        assert "chi2" in str(wald_test)
    assert fitted.f_test("x = 1, z = 0").pvalue == pytest.approx(wald_test.pvalue)


@pytest.mark.parametrize("name", ["sigma", "p[1->2|class=1]"])
def test_f_test_of_a_skewed_parameter_inverts_its_interval(fitted, name):
    """These have percentile intervals, with which a test from the standard error would disagree."""
    hypothesis = {name: fitted.conf_int(0.1).loc[name, 1]}
    assert fitted.wald_test(hypothesis).pvalue == pytest.approx(0.1)
    assert fitted.f_test(hypothesis).pvalue == pytest.approx(0.1)


@pytest.mark.parametrize("use_f", [False, True])
def test_joint_test_of_a_probability_has_the_bonferroni_pvalue(fitted, use_f):
    """One null value is a limit of its 95% interval, and the other is the estimate."""
    name = "p[1->2|class=1]"
    hypothesis = {name: fitted.conf_int().loc[name, 1], "x": fitted.params["x"]}
    assert fitted.wald_test(hypothesis, use_f=use_f).pvalue == pytest.approx(2 * 0.05)


def test_coefficients_are_one_part_of_a_joint_test_with_a_probability(fitted):
    """The probability's null value is its estimate, so it only doubles Hotelling's p-value."""
    name = "p[1->2|class=1]"
    coefficients = (fitted.params + 2 * fitted.bse)[["x", "z"]].to_dict()
    pvalue = fitted.wald_test(coefficients | {name: fitted.params[name]}).pvalue
    assert pvalue == pytest.approx(2 * fitted.wald_test(coefficients).pvalue)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "hypothesis", ["p[1->2] = 0", "p[1->1] = 1", "p[1->1] = 0.999", "p[1->2] = 0, p[2->2] = 1"]
)
def test_absent_transition_is_not_significant(data, hypothesis):
    """No subject changes state, so every replicate of a transition's probability is about 0."""
    noise = np.random.default_rng(0).normal(size=len(data))
    results = fit_small_model(data.assign(y=10 * (data["id"] % 2) + noise), nboot=40)
    assert results.t_test(hypothesis).pvalue.min() > 0.5
    assert results.wald_test(hypothesis).pvalue > 0.5
    assert results.f_test(hypothesis).pvalue > 0.5


def test_explicit_covariance_disables_the_correction(fitted):
    """With `cov_p`, half the Wald statistic is referred to F(2, subject count - 1).

    An F statistic is the Wald statistic divided by the number of restrictions. The noise of a
    supplied covariance is unknown, so it is not corrected.
    """
    statistic = compute_wald_statistic(fitted, ["x", "z"], null=np.array([1, 0]))
    f_test = fitted.f_test("x = 1, z = 0", cov_p=fitted.cov_params())
    assert f_test.pvalue == pytest.approx(stats.f.sf(statistic / 2, 2, fitted.n_groups - 1))


def test_cov_p_is_aligned_by_label(fitted):
    """The rows and the columns of `cov_p` are shuffled separately.

    A third restriction is redundant.
    """
    covariance = compute_bootstrap_covariance(fitted)
    shuffled = covariance.sample(frac=1, random_state=0).sample(frac=1, random_state=1, axis=1)
    assert_allclose(fitted.cov_params(cov_p=shuffled), covariance)
    assert fitted.t_test("x = 1", cov_p=shuffled).sd[0] == pytest.approx(fitted.bse["x"])
    expected = compute_wald_statistic(fitted, ["x", "z"], null=np.array([1, 0]))
    for hypothesis in ("x = 1, z = 0", "x = 1, z = 0, x + z = 1"):
        assert fitted.wald_test(hypothesis, cov_p=shuffled).statistic == pytest.approx(expected)


def test_wald_test_terms_equals_explicit_contrasts():
    """Each row of the table is (statistic, p-value, df).

    `combine_terms` pools all terms with "f".

    `z` is in both formulas, so it has a coefficient for each state. `skip_single` omits terms of
    one column, such as x, and `extra_constraints` adds a named hypothesis.
    """
    results = fit_small_model(make_panel(150), "y ~ f * x + z", state_formula="1 + z", nboot=50)
    term_parameters = {
        "f": ["f[T.b]", "f[T.c]"],
        "x": ["x"],
        "f:x": ["f[T.b]:x", "f[T.c]:x"],
        "Intercept": ["Intercept[state=1]", "Intercept[state=2]"],
        "z": ["z[state=1]", "z[state=2]"],
    }
    term_tests = results.wald_test_terms()
    assert list(term_tests.table.index) == list(term_parameters)
    for term, names in term_parameters.items():
        statistic = compute_wald_statistic(results, names)
        expected = apply_hotelling_correction(results, statistic, len(names))
        assert_allclose(term_tests.table.loc[term], [*expected, len(names)])
    assert "P>chi2" in str(term_tests)

    table = results.wald_test_terms(
        skip_single=True, extra_constraints=[("slope", "x = 1")], combine_terms=["f"]
    ).table
    assert "x" not in table.index
    expected_slope = compute_wald_statistic(results, ["x"], null=1)
    assert table.loc["slope", "statistic"] == pytest.approx(expected_slope)
    statistic = compute_wald_statistic(results, term_parameters["f"] + term_parameters["f:x"])
    expected_combined, _ = apply_hotelling_correction(results, statistic, 4)
    assert table.loc["f (combined)", "statistic"] == pytest.approx(expected_combined)


def test_t_test_pairwise_compares_all_levels_of_a_factor(fitted):
    frame = fitted.t_test_pairwise("f").result_frame
    assert list(frame.index) == ["b-a", "c-a", "c-b"]
    assert frame.loc["c-b", "P>|z|"] == pytest.approx(fitted.t_test("f[T.c] = f[T.b]").pvalue)
    with pytest.raises(InputError, match="term_name.*'x'"):
        fitted.t_test_pairwise("x")


@pytest.mark.parametrize("alpha", [0.01, 0.5])
def test_confidence_limits_of_contrasts_use_alpha(fitted, alpha):
    """The first pairwise contrast, b - a, is the coefficient f[T.b]."""
    expected = fitted.conf_int(alpha).loc["f[T.b]"]
    for frame in (
        fitted.t_test_pairwise("f", alpha=alpha).result_frame,
        fitted.t_test("f[T.b]").summary_frame(alpha=alpha),
    ):
        limits = frame[["Conf. Int. Low", "Conf. Int. Upp."]].iloc[0]
        assert_allclose(limits.astype(float), expected)


@allow_few_replicates
@pytest.mark.parametrize("offset", [1e6, 1e8])
def test_wald_test_is_accurate_for_an_uncentered_covariate(data, offset):
    """The offset makes the intercepts nearly collinear, so the oracle uses a better basis.

    Each intercept is about -offset times the slope, and their difference is free of that term. A
    Wald statistic is invariant to the change of basis and to the standardization. 30 is the
    replicate count.
    """
    results = fit_small_model(data.assign(x=data["x"] + offset), nboot=30)
    names = ["Intercept[state=1]", "Intercept[state=2]"]
    basis = np.array([[1, -1], [0, 1]])  # the first intercept, and the second minus the first
    estimate = results.params[names] @ basis
    deviations = results.bootstrap_params[names] @ basis - estimate
    standard_errors = np.sqrt(np.square(deviations).mean()).to_numpy()
    z_scores = estimate / standard_errors
    standardized = deviations / standard_errors
    statistic = z_scores @ np.linalg.solve(standardized.T @ standardized / 30, z_scores)
    expected, _ = apply_hotelling_correction(results, statistic, 2)
    assert results.wald_test_terms().table.loc["Intercept", "statistic"] == pytest.approx(expected)
    assert results.t_test(f"{names[1]} = {names[0]}").tvalue[0] == pytest.approx(z_scores[1])


def test_contradictory_restrictions_are_rejected(fitted):
    with pytest.raises(InputError, match="contradict"):
        fitted.wald_test("x = 1, x = 0")


@allow_few_replicates
def test_singular_covariance_error_names_its_cause(data, fitted):
    """Three replicates are too few for three restrictions.

    The other cases are constraints of the model.
    """
    with pytest.raises(BootstrapError, match="nboot"):
        fit_small_model(data, "y ~ x + z + t", nboot=3).wald_test("x = 0, z = 0, t = 0")
    # The initial probabilities sum to 1 in every replicate.
    with pytest.raises(BootstrapError, match="rank 0"):
        fitted.wald_test("x = 1, initial[1] + initial[2] = 1")
    with pytest.raises(BootstrapError, match="rank 0.*imply"):
        fitted.wald_test("initial[1] + initial[2] = 1")


def test_hotelling_correction_restores_the_null_distribution():
    """Test 30 true restrictions with a covariance from only 60 replicates.

    `compute_deviations` returns D, (60, 30), scaled so that D.T @ D is the covariance about the
    estimate. The null values are 0, so the estimate is also the distance from them. The argument 60
    is the covariance's degrees of freedom.
    """
    rng = np.random.default_rng(0)
    restrictions = np.eye(30)
    uncorrected = []
    corrected = []
    for _ in range(400):
        estimate = rng.normal(size=30)
        replicates = estimate + rng.normal(size=(60, 30))
        deviations = compute_deviations(replicates, restrictions, estimate)
        wald_test = run_wald_test(restrictions, estimate, deviations)
        uncorrected.append(wald_test.statistic)
        corrected.append(wald_test.apply_hotelling_correction(60).statistic)
    # Uncorrected, a 5% test rejects more than half of the time. Corrected, it is chi-squared.
    assert np.mean(stats.chi2.sf(uncorrected, 30) < 0.05) > 0.5
    assert stats.kstest(corrected, stats.chi2(30).cdf).pvalue > 0.05


@allow_few_replicates
def test_joint_test_warns_of_few_replicates_per_restriction(data):
    """The warning starts below 3 replicates per restriction, and recommends 10 per restriction.

    `np.eye(5, ...)` tests that the first five parameters, the slopes, are 0.
    """
    results = fit_small_model(data, "y ~ x + z + t + f", nboot=12)
    with pytest.warns(BootstrapWarning, match="5 restrictions.*nboot to 50"):
        results.wald_test(np.eye(5, len(results.params)))


@allow_few_replicates
@pytest.mark.filterwarnings("ignore:.*positive random weight")
@pytest.mark.parametrize(
    ("level_count", "remedy"), [(15, r"nboot to \d+"), (40, "117 or more subjects")]
)
def test_joint_test_with_too_many_restrictions_names_the_remedy(data, level_count, remedy):
    """For 14 restrictions, more replicates suffice.

    For 39, the 60 subjects are too few for any nboot.

    The factor has level_count - 1 coefficients, which are the first parameters. The message asks
    for 3 subjects per restriction: 117.
    """
    data = data.assign(g=data.index % level_count)
    results = fit_small_model(data, "y ~ x + C(g)", nboot=level_count + 4)
    with pytest.warns(BootstrapWarning, match=rf"C\(g\).*{remedy}"):
        table = results.wald_test_terms().table
    assert list(table.index[table["pvalue"].isna()]) == ["C(g)"]
    with pytest.raises(BootstrapError, match=remedy):
        results.wald_test(np.eye(level_count - 1, len(results.params)))


def test_between_subject_factor_requires_20_subjects_per_level():
    """Both factors have 12 levels, but day varies within subjects.

    `site` is constant within a subject, so its test needs 12 * 20 = 240 subjects, and 100 are too
    few. `day` keeps its p-value.
    """
    data = make_panel(100)
    data = data.assign(site=data["id"] % 12, day=data.index % 12)
    results = fit_small_model(data, "y ~ x + C(site) + C(day)", states=1, nboot=40)
    with pytest.warns(BootstrapWarning, match=r"C\(site\).*240 or more subjects"):
        table = results.wald_test_terms().table
    assert list(table.index[table["pvalue"].isna()]) == ["C(site)"]


def test_between_subject_factor_is_corrected_for_its_level_size():
    """The bootstrap variance of a level with 20 subjects is too small by a factor of 19/20."""
    data = make_panel(240, visit_count=2)
    results = fit_small_model(data.assign(site=data["id"] % 12), "y ~ C(site)", states=1, nboot=40)
    # The first 11 parameters are the contrasts of `site`. `cov_p` disables all corrections.
    restrictions = np.eye(11, len(results.params))
    uncorrected = results.wald_test(restrictions, cov_p=results.cov_params()).statistic
    _, expected = apply_hotelling_correction(results, uncorrected * 19 / 20, 11)
    assert results.wald_test(restrictions).pvalue == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_withheld_pairwise_pvalues_are_not_rejections():
    """A state near the ceiling makes the tests of this model unreliable, so they are NaN."""
    data = make_panel().assign(y=lambda rows: rows["y"].clip(upper=4))
    results = fit_small_model(data, "y ~ f", nboot=40, density="normal", bounds=(None, 4))
    table = results.t_test_pairwise("f", method=["hs", "bonferroni", "fdr_bh"]).result_frame
    assert table.filter(like="pvalue").isna().all(axis=None)
    assert not table.filter(like="reject").any(axis=None)


@allow_few_replicates
def test_scalar_none_is_the_default():
    results = fit_small_model(make_panel(), states=1, nboot=20)
    assert np.ndim(results.wald_test("x", scalar=None).statistic) == 0
    assert results.wald_test_terms(scalar=None).table.equals(results.wald_test_terms().table)
