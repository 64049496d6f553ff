"""Subgroups, proportions, ratios and their reports, against sample statistics and statsmodels.

`population(by)` estimates each group's distribution at each visit, including its dropouts: by
default the quantile of the fit, or else `mean`, `quantile` or `share` (a proportion). In its table,
"estimate" covers all subjects and "observed" the available cases. The estimate is doubly robust, or
with ``robust=False`` model-based: from the imputation model alone. `contrast` compares the levels
of the first column of `by` within each subgroup, which the other columns define. `adjust` reweights
the groups to equal covariate means. J2R (jump to reference) removes the treatment effect from a
dropout's imputed responses.

The visits are labeled 0, 1 and 2, and "base" is the response at visit 0. Each arm "trt" has 60
subjects. The model is a normal linear regression with independent errors. With complete data
nothing is imputed, so every estimate must equal its sample statistic.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.proportion import confint_proportions_2indep, proportion_confint

from lqhmm_sm.exceptions import DataWarning, InputError
from tests.panels import build_model, fit_small_model
from tests.population.helpers import ONE_NORMAL_STATE, add_baseline, allow_fit_warnings
from tests.text import normalize_text

pytestmark = allow_fit_warnings
SUBJECT_COUNT = 120
REPLICATE_COUNT = 39
LIMITS = ["lower", "upper"]


def simulate_scores(subject_count):
    """Simulate integer scores at three visits. The effect is larger for sex 1, mostly at site 1."""
    rng = np.random.default_rng(0)
    ids = np.arange(subject_count).repeat(3)
    data = pd.DataFrame(
        {"id": ids, "t": np.tile(range(3), subject_count), "trt": ids % 2, "sex": ids // 2 % 2}
    )
    data["site"] = (rng.random(subject_count)[ids] < 0.3 + 0.4 * data["sex"]).astype(int)
    means = data.eval("20 + 3 * site - t * trt * (1 + 2 * sex)")
    data["y"] = (means + rng.normal(0, 2, len(data))).round()
    return add_baseline(data)


def fit_scores(data, nboot=REPLICATE_COUNT):
    """Fit a normal model with a mean for each arm and visit, and `nboot` bootstrap resamples."""
    return fit_small_model(data, "y ~ trt * C(t)", nboot=nboot, visits=range(3), **ONE_NORMAL_STATE)


@pytest.fixture(scope="module")
def complete_data():
    """The scores of `SUBJECT_COUNT` subjects, with none missing."""
    return simulate_scores(SUBJECT_COUNT)


@pytest.fixture(scope="module")
def complete_results(complete_data):
    """The fit of `complete_data`."""
    return fit_scores(complete_data)


@pytest.fixture(scope="module")
def dropout_data(complete_data):
    """12 of the 30 subjects of each arm and sex have no response at the last visit."""
    is_missing = (complete_data["t"] == 2) & (complete_data["id"] % 5 < 2)
    return complete_data.assign(y=complete_data["y"].mask(is_missing))


@pytest.fixture(scope="module")
def dropout_results(dropout_data):
    """The fit of `dropout_data`."""
    return fit_scores(dropout_data)


def test_each_subgroup_is_standardized_to_its_covariates(complete_data, complete_results):
    """Balancing a factor equals direct standardization, here to the site proportions of each sex.

    The term "sex" is constant in a subgroup, so it must have no effect.
    """
    data = complete_data
    site_means = data.groupby(["trt", "sex", "t", "site"])["y"].mean().unstack()
    site_proportions = pd.crosstab(data["sex"], data["site"], normalize="index")
    expected = site_means.mul(site_proportions, level="sex").sum(axis=1)
    population = complete_results.population(["trt", data["sex"]], adjust="C(site) + sex").mean()
    assert_allclose(population.table["estimate"], expected)
    assert_allclose(population.contrast()["estimate"], expected[1] - expected[0], atol=1e-7)
    assert_allclose(population.contrast(1, scale="ratio")["estimate"], expected[0] / expected[1])
    replicates = population.bootstrap_estimates
    # The replicates have a row for each resample, and the columns (trt, sex, visit).
    assert_allclose(population.contrast()["std_err"], (replicates[1] - replicates[0]).std())
    # Within an arm this would compare the sexes, which were not balanced against each other.
    with pytest.raises(InputError, match="not be adjusted"):
        population.contrast(within="trt")


def test_within_and_reference_select_the_compared_subgroups(complete_data, complete_results):
    """`within` names the columns that are held fixed, and a tuple names one reference group."""
    data = complete_data
    means = data.groupby(["trt", "sex", "t"])["y"].mean()
    population = complete_results.population(["trt", "sex"], reference=1).mean()
    sex_differences = means.xs(1, level="sex") - means.xs(0, level="sex")
    assert_allclose(population.contrast(within="trt")["estimate"], sex_differences)
    # The first three rows are those of the reference group itself, trt = 0 and sex = 0.
    differences_from_first = means.sub(means[0][0], level="t")[3:]
    assert_allclose(population.contrast((0, 0))["estimate"], differences_from_first)

    # Arrays have no names, so they get default ones.
    unnamed = complete_results.population([data["trt"].to_numpy(), data["sex"].to_numpy()])
    assert unnamed.table.index.names == ["group", "group_2", "visit"]
    # trt * sex is 1 only if trt = 1, so that subgroup has a single arm and no contrast.
    nested = complete_results.population(["trt", data["trt"] * data["sex"]])
    assert "No contrast in its subgroup: trt = 1, group_2 = 1" in normalize_text(nested)
    with pytest.raises(InputError, match="no reference group"):
        nested.contrast()


def test_contrast_rejects_a_reference_from_another_column_than_the_strategy(dropout_results):
    """The strategy took reference=0 as a level of "sex", so it cannot also mean trt = 0."""
    population = dropout_results.population(["sex", "trt"], strategy="J2R", reference=0)
    with pytest.raises(InputError, match="reference=0.*'sex'"):
        population.contrast(0, within="sex")


def test_interaction_pvalue_equals_a_t_test_of_the_replicates(complete_results):
    """With two subgroups, Hotelling's test of equal contrasts is a t test of their difference.

    Its degrees of freedom are the package's rule for combining the Monte Carlo error of the
    replicates with the sampling error of the subjects. The tolerance allows for the three printed
    decimals.
    """
    population = complete_results.population(["trt", "sex"], adjust="base").mean()
    (table,) = (table for table in population.summary().tables if "equal contrasts" in table.title)
    printed_pvalues = [row[-1].data for row in table[1:]]
    replicates = population.bootstrap_estimates
    replicate_effects = (replicates[1] - replicates[0]).xs(1, axis=1, level="visit")
    (interaction,) = np.diff(population.contrast()["estimate"].xs(1, level="visit"))
    t_statistic = interaction / (replicate_effects[1] - replicate_effects[0]).std()
    degrees_of_freedom = 1 / (1 / REPLICATE_COUNT + 2 / SUBJECT_COUNT)
    expected = 2 * stats.t.sf(abs(t_statistic), degrees_of_freedom)
    assert float(printed_pvalues[1]) == pytest.approx(expected, abs=6e-4)
    # After adjustment for the baseline, the contrasts at visit 0 are identically 0.
    assert printed_pvalues[0] == ""
    assert population.contrast()["pvalue"].xs(0, level="visit").tolist() == [1, 1]


@pytest.mark.parametrize("robust", [False, True])
def test_relative_changes_equal_the_sample_statistics(complete_data, complete_results, robust):
    """The outcome is (y - base) / base. A responder has a reduction of at least 10%."""
    data = complete_data
    population = complete_results.population(
        "trt", change_from="base", relative=True, robust=robust
    )
    changes = data.eval("(y - base) / base").groupby([data["trt"], data["t"]])
    responders = population.share(at_most=-0.1)
    proportions = changes.agg(lambda values: (values <= -0.1).mean())
    for statistic, expected in (
        (population.mean(), changes.mean()),
        (population.quantile(0.3), changes.quantile(0.3)),
        (responders, proportions),
        (population.share(at_least=0), changes.agg(lambda values: (values >= 0).mean())),
    ):
        assert_allclose(statistic.table["estimate"], expected, atol=1e-9)
    assert_allclose(responders.contrast(scale="ratio")["estimate"], proportions[1] / proportions[0])
    # At the baseline visit every change is 0, so the proportion is 0 with certainty. It must not
    # get the binomial interval of a rare event.
    assert responders.table.loc[(0, 0), "upper"] == 0
    # The control arm has no trend, so the interval of its mean change contains 0. A ratio with that
    # denominator is unbounded (Fieller).
    assert np.isinf(population.mean().contrast(scale="ratio")["upper"].iloc[1:]).all()


@pytest.mark.parametrize("relative", [False, True])
def test_imputed_integer_scores_are_integers(dropout_data, dropout_results, relative):
    """The oracle gives each missing score the fitted normal distribution, rounded to integers.

    Its mean is the observed mean of the treated arm at the last visit. `weights`, (subject_count,
    50), is the probability of each subject and score from 0 to 49. The last row of each table is
    that arm and visit. ``threshold * 0.99`` lies just above the threshold, and need not be an
    attainable change.
    """
    rows = dropout_data.query("t == 2 and trt == 1")
    scores = np.arange(50)
    cdf = stats.norm.cdf(np.arange(51) - 0.5, rows["y"].mean(), dropout_results.params["sigma"])
    responses = rows[["y"]].to_numpy()
    weights = np.where(np.isnan(responses), np.diff(cdf), responses == scores) / len(rows)
    baselines = rows[["base"]].to_numpy()
    changes = (scores - baselines) / (baselines if relative else 1)
    threshold = -0.2 if relative else -4
    population = dropout_results.population(
        "trt", change_from="base", relative=relative, robust=False
    )
    for statistic, expected in (
        (population.share(at_most=threshold), weights[changes <= threshold].sum()),
        (population.share(below=threshold), weights[changes < threshold].sum()),
        (population.share(above=threshold * 0.99), weights[changes > threshold * 0.99].sum()),
        (population.mean(), (weights * changes).sum()),
    ):
        assert statistic.table["estimate"].iloc[-1] == pytest.approx(expected, abs=1e-5)
    # The CDF must cross 0.4 there. The margin, about one subject's weight, allows for
    # interpolation.
    quantile = population.quantile(0.4).table["estimate"].iloc[-1]
    assert weights[changes < quantile].sum() - 0.02 < 0.4
    assert weights[changes <= quantile].sum() + 0.02 > 0.4
    assert relative or quantile == round(quantile)
    # The random draws of multiple imputation are integers too.
    assert (dropout_results.impute(1)[0]["response"] % 1 == 0).all()


def test_rare_events_have_binomial_intervals(complete_data, complete_results):
    """With no event, every bootstrap replicate is 0, so a percentile interval has no width.

    A proportion must then have the Clopper-Pearson interval ("beta"), and a difference Newcombe's.
    `event_counts` is indexed by arm and visit.
    """
    data = complete_data
    event_counts = (data["y"] < 14).groupby([data["trt"], data["t"]]).sum()
    assert event_counts[0].tolist() == [0, 0, 0]
    assert event_counts[1][0] == 0
    assert event_counts[1][2] > 5

    population = complete_results.population("trt").share(below=14)
    assert_allclose(population.table.loc[(0, 2), LIMITS], proportion_confint(0, 60, method="beta"))
    differences = population.contrast()
    assert_allclose(
        differences[LIMITS].iloc[0], confint_proportions_2indep(0, 60, 0, 60, "newcomb")
    )
    # One arm has events here, so the bootstrap also affects the limits, and they agree only
    # roughly.
    score_limits = confint_proportions_2indep(event_counts[1][2], 60, 0, 60, "newcomb")
    assert_allclose(differences[LIMITS].iloc[2], score_limits, atol=0.04)
    assert (differences["std_err"] > 0).all()
    last_ratio = population.contrast(scale="ratio").iloc[2]
    # The control arm has no event, so the ratio is infinite, but its lower limit is finite.
    assert 1 < last_ratio["lower"] < last_ratio["estimate"] == np.inf
    # The change from visit 0 must also have a wide interval, although events are rare.
    assert population.since(0).contrast()["upper"].iloc[1] > 0.05
    assert "exact binomial" in normalize_text(population)


def test_pvalue_of_rare_events_inverts_the_interval(complete_results):
    """The interval must exclude the null value only at an alpha above the p-value."""

    def compute_last_contrast(alpha, scale):
        """Return the last visit's contrast in the proportion below 12, a rare event."""
        population = complete_results.population("trt", alpha=alpha).share(below=12)
        return population.contrast(scale=scale).iloc[-1]

    for scale, null_value in (("difference", 0), ("ratio", 1)):
        pvalue = compute_last_contrast(0.05, scale)["pvalue"]
        assert compute_last_contrast(0.98 * pvalue, scale)["lower"] <= null_value
        assert compute_last_contrast(1.02 * pvalue, scale)["lower"] > null_value


def test_summary_of_one_visit_has_a_table_for_each_subgroup(dropout_data, dropout_results):
    """Table 1 is that of sex = 1. Its rows are the header, estimates, intervals and counts."""
    population = dropout_results.population(
        ["trt", "sex"], adjust="base", strategy="J2R", reference=0
    ).mean()
    summary = population.summary(visit=2, digits=1)
    # The index is (trt, sex, visit).
    contrast = population.contrast().loc[1, 1, 2]
    assert summary.tables[1].title == (
        "Mean of y at visit 2, adjusted for base, jump to reference (0), doubly robust: "
        "(trt = 1) minus (trt = 0) in sex = 1"
    )
    cells = [[cell.data for cell in row] for row in summary.tables[1]]
    assert cells[0] == ["visit", "trt = 0", "trt = 1", "Difference"]
    assert cells[1][2] == f"{population.table.loc[(1, 1, 2), 'estimate']:.1f}"
    assert cells[2][3] == f"[{contrast['lower']:.1f}, {contrast['upper']:.1f}]"
    # The proportions are of the balancing weights, so they are only near 12 / 30.
    assert cells[3][0] == "imputed"
    assert_allclose(np.array(cells[3][1:3], float), 0.4, atol=0.03)
    assert cells[4] == ["observed", "18 of 30", "18 of 30", ""]
    # J2R departs from that assumption, so the summary must not claim it alone.
    assert "Missing at random, except that" in normalize_text(summary)
    # Only the treated arm's dropouts jump: 12 of each sex.
    assert "24 subjects jump to trt = 0" in normalize_text(summary)
    _, legend_labels = population.plot().axes[0].get_legend_handles_labels()
    assert "Available cases, unadjusted" in legend_labels

    # With three groups, each contrast has its own column.
    three_groups = dropout_results.population(dropout_data["id"] % 3)
    assert "visit 1 minus 0 2 minus 0" in normalize_text(three_groups.summary(visit=2))


def test_plot_contrast_draws_the_contrast_table(dropout_results):
    """One visit gives a forest plot. Without a visit, each quantile has a panel over time."""
    population = dropout_results.population(["trt", "sex"]).quantile([0.25, 0.5])
    expected = population.contrast().xs(2, level="visit")
    forest_axes = population.plot_contrast(2).axes[0]
    assert_allclose(forest_axes.lines[0].get_xdata(), expected["estimate"])
    # Each interval is a horizontal segment: (contrast_count, 2 ends, x and y).
    segments = np.array(forest_axes.collections[0].get_segments())
    is_overall = np.array(["Overall" in tick.get_text() for tick in forest_axes.get_yticklabels()])
    assert_allclose(segments[~is_overall, :, 0], expected[LIMITS])
    # The overall rows are those of the analysis without subgroups.
    overall = dropout_results.population("trt").quantile([0.25, 0.5]).contrast()
    assert is_overall.tolist() == [False, False, True] * 2
    assert_allclose(segments[is_overall, :, 0], overall.xs(2, level="visit")[LIMITS])
    assert forest_axes.get_yticklabels()[1].get_text() == "q = 0.25, sex = 1"
    assert "at visit 2, unadjusted, missing at random" in normalize_text(forest_axes.get_title())

    # On the axis of ratios, each tick label must be the plain value of its tick.
    ratio_figure = population.mean().plot_contrast(2, scale="ratio")
    ratio_figure.canvas.draw()
    ticks = [tick for tick in ratio_figure.axes[0].get_xticklabels(which="both") if tick.get_text()]
    assert len(ticks) > 2
    assert_allclose(
        [float(tick.get_text()) for tick in ticks], [tick.get_position()[0] for tick in ticks]
    )

    # Panel 1 is q = 0.5, and its line 1 is sex = 1. The table's index is (q, trt, sex, visit).
    median_axes = population.plot_contrast(scale="ratio").axes[1]
    median_ratios = population.contrast(scale="ratio").loc[0.5, 1, 1]["estimate"]
    assert_allclose(median_axes.lines[1].get_ydata(), median_ratios)


def test_index_follows_the_order_of_by_when_columns_have_integer_names(
    complete_data, complete_results
):
    """pandas can read the integer 0 as either the name or the position of an index level."""
    by = [complete_data["trt"].rename(1), complete_data["sex"].rename(0)]
    assert complete_results.population(by).table.index.names == [1, 0, "visit"]


def test_forest_plot_has_an_overall_row_when_levels_are_tuples(complete_data, complete_results):
    """The overall row's reference is one tuple, and not a label for each of several columns."""
    arms = complete_data["trt"].map({0: ("dose", 0), 1: ("dose", 1)})
    (axes,) = complete_results.population([arms, complete_data["sex"]]).plot_contrast(2).axes
    assert axes.get_yticklabels()[-1].get_text() == "Overall"


def test_tipping_point_compares_within_subgroups_and_names_the_arm(dropout_data, dropout_results):
    """A tipping point shifts the selected dropouts, and reports the last visit's contrasts.

    The second argument selects the subjects to shift: the treated arm, which has 24 dropouts.
    """
    arm = dropout_data["trt"]
    tipping_point = dropout_results.tipping_point(["trt", "sex"], arm == 1, shifts=[3])
    expected = dropout_results.population(["trt", "sex"], shift=3 * arm).contrast()
    assert_allclose(tipping_point.table, expected.xs(2, level="visit"))
    assert "24 dropouts (trt = 1)" in normalize_text(tipping_point)
    assert "trt = 1" in tipping_point.plot().axes[0].get_xlabel()


def test_summary_repeats_the_warnings_of_the_fit():
    """The response 9999 resembles a code for a missing value, so the fit warns of it."""
    data = simulate_scores(40)
    data.loc[4, "y"] = 9999
    with pytest.warns(UserWarning, match="'y'") as caught:
        results = fit_scores(data, nboot=0)
    assert DataWarning in [warning.category for warning in caught]
    summary = normalize_text(results.population())
    for warning in caught:
        assert normalize_text(warning.message) in summary


def test_invalid_arguments_raise_input_error(complete_data, complete_results):
    results = complete_results
    population = results.population("trt")
    # Some of these are not positive, so they cannot be the divisors of a relative change.
    centered_baseline = complete_data["base"] - 18
    for call, pattern in (
        (lambda: results.population(relative=True), "requires change_from"),
        (lambda: results.population(change_from=centered_baseline, relative=True), "not positive"),
        (lambda: results.population(["trt", complete_data["trt"]]), "repeats a column"),
        (lambda: population.share(below=1, at_most=1), "one value"),
        (lambda: population.contrast(scale="odds"), "scale.*'odds'"),
        (lambda: population.summary(digits=-1), "digits"),
        (lambda: population.plot_contrast(7), "among the visits"),
    ):
        with pytest.raises(InputError, match=pattern):
            call()


@pytest.mark.parametrize("completer_count", [60, 50])
def test_decimal_changes_tie_like_integer_changes(completer_count):
    """Differences of tenths have rounding errors, which must not separate equal changes.

    For example, 3.5 - 3.6 and 2.9 - 3.0 differ in floating point. The same scores are analyzed as
    integers and as tenths. They fall by 0 to 3 points, so many changes tie, and the p-values of the
    median contrast must not depend on the unit. With 60 completers nothing is imputed, and with 50,
    ten subjects are. ``states="continuous"`` selects a latent AR(1) process.
    """
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"id": np.repeat(range(60), 2), "t": [0, 1] * 60})
    data["trt"] = data["id"] % 2
    scores = rng.integers(20, 45, 60)[data["id"]] - data["t"] * rng.integers(4, size=120)
    pvalues = {}
    for divisor in (1, 10):
        scaled = add_baseline(data.assign(y=scores / divisor))
        observed = scaled[(scaled["t"] == 0) | (scaled["id"] < completer_count)]
        results = build_model(observed, "y ~ trt * t", states="continuous").fit(nboot=40)
        population = results.population("trt", change_from="base")
        # Every change at t = 0 is exactly 0, and so must be the estimates and limits.
        first_visit = population.table.xs(0, level="visit")
        assert (first_visit[["estimate", *LIMITS]] == 0).all(axis=None)
        pvalues[divisor] = population.contrast()["pvalue"]
    assert_allclose(pvalues[1], pvalues[10], atol=1e-6)
