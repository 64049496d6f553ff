"""Means, proportions, changes and covariate adjustment, against sample statistics and oracles.

`population(by)` estimates each group's distribution at each visit, including its dropouts: by
default the quantile of the fit, or else `mean`, `quantile` or `share` (a proportion). In its table,
"estimate" covers all subjects and "observed" the available cases. The estimate is doubly robust, or
with ``robust=False`` model-based: from the imputation model alone. `change_from` subtracts each
subject's baseline, `since(visit)` subtracts that visit's statistic, and `adjust` reweights the
groups to equal covariate means. J2R (jump to reference) removes the treatment effect from a
dropout's imputed responses. CIR (copy increments in reference) keeps the effect at its value at
dropout.

`fit_small_model` fits from one start, by default with no bootstrap. Subjects are in the column
"id", and times in "t". Without ``visits=``, visits are numbered from 1, so t = 0 is visit 1.
`get_resample_counts` gives how often one bootstrap replicate draws each subject.
`build_random_case` returns results at random parameters for a small panel, that panel with a row at
every step (the index of a visit, from 0), and a `Reference`, which enumerates every latent class
and state path. Its "length" is a subject's number of steps before dropout.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special

from lqhmm_sm._population.weights import WeightModel
from lqhmm_sm.exceptions import InputError
from tests.marks import allow_few_replicates
from tests.panels import MODEL_OPTIONS, build_model, fit_small_model, make_panel
from tests.population.helpers import add_baseline, allow_fit_warnings, get_resample_counts
from tests.population.reference import STEP_COUNT, build_random_case, simulate_trial
from tests.text import normalize_text

# The fixtures' bootstraps run on demand, so their warning can reach any test.
pytestmark = [allow_few_replicates, allow_fit_warnings]
REPLICATE_COUNT = 19


def add_subject_covariates(data):
    """Add the first response "base", and a "site" and "sex" that are arbitrary functions of id."""
    return add_baseline(data).assign(site=data["id"] * 7 % 11 % 3, sex=data["id"] // 2 % 2)


@pytest.fixture(scope="module")
def complete_data():
    """Integer responses at times 0 to 2, which are visits 1 to 3. None is missing."""
    return add_subject_covariates(make_panel(90, 3, min_length=3).round({"y": 0}))


@pytest.fixture(scope="module")
def complete_results(complete_data):
    """A fit of `complete_data`, with 5 bootstrap resamples."""
    return fit_small_model(complete_data, density="normal", nboot=5)


@pytest.fixture(scope="module")
def data():
    """Continuous responses at times 0 to 4, which are visits 1 to 5, with dropout."""
    return add_subject_covariates(simulate_trial(160, effect=1.0))


@pytest.fixture(scope="module")
def results(data):
    """A fit of `data` with four normal states, and `REPLICATE_COUNT` bootstrap resamples."""
    return fit_small_model(
        data, "y ~ trt * C(t)", states=4, density="normal", nboot=REPLICATE_COUNT
    )


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("change_from", [None, "base"])
def test_complete_data_give_sample_statistics(complete_data, complete_results, change_from, robust):
    """Nothing is imputed, so the model has no effect. The visit of `since(2)` is t = 1."""
    data = complete_data
    population = complete_results.population("trt", change_from=change_from, robust=robust)
    outcomes = (data["y"] - data.get(change_from, 0)).groupby([data["trt"], data["t"]])
    for statistic, expected in (
        (population.mean(), outcomes.mean()),
        (population.quantile(0.37), outcomes.quantile(0.37)),
        (population.share(below=1), outcomes.agg(lambda values: (values < 1).mean())),
        (population.share(above=1), outcomes.agg(lambda values: (values > 1).mean())),
    ):
        assert_allclose(statistic.table["estimate"], expected, atol=1e-9)
        assert_allclose(statistic.table["observed"], expected, atol=1e-9)
        by_time = expected.unstack()
        expected_changes = by_time.sub(by_time[1], axis=0)
        changes = statistic.since(1)
        assert_allclose(changes.table["estimate"], expected_changes.stack(), atol=1e-9)
        expected_contrasts = expected_changes.loc[1] - expected_changes.loc[0]
        assert_allclose(changes.contrast()["estimate"], expected_contrasts, atol=1e-9)
    table = population.quantile([0.2, 0.9]).table
    assert table.index.names == ["q", "trt", "visit"]
    assert_allclose(table.loc[0.9, "estimate"], outcomes.quantile(0.9), atol=1e-9)


def test_adjusting_for_a_factor_equals_direct_standardization(complete_data, complete_results):
    """The same applies to a bootstrap replicate, here number 2, with its site proportions."""
    data = complete_data

    def standardize_means(values, counts=1):
        """Average each arm's site means over the site distribution of both arms."""
        weights = pd.Series(counts, data.index)
        cells = [data["trt"], data["t"], data["site"]]
        means = (values * weights).groupby(cells).sum() / weights.groupby(cells).sum()
        return means.unstack() @ (weights.groupby(data["site"]).sum() / weights.sum())

    population = complete_results.population("trt", adjust="C(site)")
    means = population.mean()
    assert_allclose(means.table["estimate"], standardize_means(data["y"]))
    resample_counts = data["id"].map(get_resample_counts(complete_results, 2))
    assert_allclose(means.bootstrap_estimates.loc[2], standardize_means(data["y"], resample_counts))
    assert_allclose(population.share(above=2).table["estimate"], standardize_means(data["y"] > 2))
    # The standardized CDF must cross 0.5 at the median, up to interpolation between subjects.
    for (arm, visit), median in population.table["estimate"].items():
        assert standardize_means(data["y"] < median)[arm, visit] - 0.02 <= 0.5
        assert standardize_means(data["y"] <= median)[arm, visit] + 0.02 >= 0.5
    assert "unadjusted" in normalize_text(complete_results.population("trt"))
    assert "of its effective size" in normalize_text(population)


def test_entropy_balancing_agrees_with_a_general_optimizer(complete_data, complete_results):
    """The weights are softmax(X @ b), where b minimizes logsumexp(X @ b) for centered X."""

    def compute_dual_loss(multipliers, covariates):
        """Return the loss whose gradient is the weighted mean of `covariates`."""
        return special.logsumexp(covariates @ multipliers)

    rows = complete_data.query("t == 2")
    covariates = np.c_[rows["base"], rows["base"] ** 2, rows["sex"]]
    centered = covariates - covariates.mean(axis=0)
    expected = []
    for arm in (0, 1):
        is_member = rows["trt"] == arm
        solution = optimize.minimize(
            compute_dual_loss, np.zeros(3), args=(centered[is_member],), tol=1e-10
        )
        expected.append(special.softmax(centered[is_member] @ solution.x) @ rows["y"][is_member])
    table = complete_results.population("trt", adjust="base + I(base ** 2) + sex").mean().table
    assert_allclose(table["estimate"].xs(2, level="visit"), expected, atol=1e-5)


@pytest.mark.parametrize("model_name", ["normal scales", "all options"])
def test_means_and_proportions_agree_with_enumeration(model_name):
    """The dropouts are shifted by 0.7, and the first value of "z" is an arbitrary baseline.

    `posteriors` and `locations` are (class_count, state_count, subject_count, step_count).
    ``reference.block["y"]``, (subject_count, step_count), is NaN where a response is missing.
    `future` supplies the covariates after dropout.
    """
    results, full, reference = build_random_case(MODEL_OPTIONS[model_name])
    posteriors = reference.compute_state_posteriors()
    responses = reference.block["y"]
    _, error_cdf = reference.build_error_functions(reference.params)
    baselines = full.groupby("id")["z"].first()
    has_dropped_out = reference.lengths[:, None] <= np.arange(STEP_COUNT)
    locations = reference.locations + 0.7 * has_dropped_out

    def compute_cdf(change):
        """Return P(response - baseline <= `change`) at each step."""
        thresholds = change + baselines.to_numpy()[:, None]
        component_cdfs = error_cdf((thresholds - locations) / reference.scales)
        imputed_cdfs = (posteriors * component_cdfs).sum(axis=(0, 1))
        subject_cdfs = np.where(np.isnan(responses), imputed_cdfs, responses <= thresholds)
        return np.average(subject_cdfs, axis=0, weights=reference.weights)

    population = results.population(shift=0.7, future=full, change_from=baselines, robust=False)
    assert_allclose(population.share(above=1.3).table["estimate"], 1 - compute_cdf(1.3))
    grid = np.linspace(-40, 40, 2101)
    cdf_values = np.array([compute_cdf(change) for change in grid])
    # For a distribution within [a, b], the mean is b minus the integral of its CDF.
    expected_means = grid[-1] - integrate.trapezoid(cdf_values, grid, axis=0)
    assert_allclose(population.mean().table["estimate"], expected_means, atol=0.005)
    for step, quantile in enumerate(population.quantile(0.8).table["estimate"]):
        # The CDF jumps at each observed response, so it meets the level only approximately.
        assert compute_cdf(quantile)[step] == pytest.approx(0.8, abs=0.06)


def test_j2r_scales_each_replicate_contrast_by_the_completer_proportion(data, results):
    """Under J2R only the treated completers keep the effect estimated under missing at random.

    The replicates' columns are (arm, visit), and visit 5 is the last.
    """
    mar_means = results.population("trt", strategy="MAR", reference=0).mean()
    j2r_means = results.population("trt", strategy="J2R", reference=0).mean()
    mar_effects = mar_means.bootstrap_estimates[1, 4] - mar_means.bootstrap_estimates[0, 4]
    j2r_effects = j2r_means.bootstrap_estimates[1, 4] - j2r_means.bootstrap_estimates[0, 4]
    last_rows = data.groupby("id").last()
    for index in range(3):
        # How often this replicate draws each treated subject. A completer's last time is 4.
        treated_counts = get_resample_counts(results, index)[last_rows.index] * last_rows["trt"]
        proportion = np.average(last_rows["t"] == 4, weights=treated_counts)
        assert j2r_effects[index] == pytest.approx(proportion * mar_effects[index], abs=0.03)

    # Multiple imputation must agree, with two frames for each of the 19 replicates.
    # The frames' "step" counts from 1, like the visits.
    frames = pd.concat(results.impute(38, by="trt", strategy="J2R", reference=0))
    imputed_means = frames.query("step == 5").groupby("trt")["response"].mean()
    assert_allclose(imputed_means, j2r_means.table["estimate"].xs(4, level="visit"), atol=0.06)


def test_tipping_point_applies_a_custom_statistic(data, results):
    """The row of a shift must equal the contrast of `population` with that shift, at visit 4."""

    def compute_proportion_change(population):
        """Return the change from visit 2 in the proportion above 0.5."""
        return population.share(above=0.5).since(2)

    is_treated = data["trt"] == 1
    options = {"adjust": "base", "strategy": "CIR", "reference": 0}
    # The groups are the arms, and only the treated dropouts are shifted.
    tipping_point = results.tipping_point(
        "trt", is_treated, visit=4, shifts=[-2], statistic=compute_proportion_change, **options
    )
    shifted = results.population("trt", shift=-2 * is_treated, **options)
    expected = compute_proportion_change(shifted).contrast()
    assert_allclose(tipping_point.table.loc[-2], expected.loc[1, 4])


def test_summary_notes_ties_only_for_quantiles_of_tied_responses(results, complete_results):
    """`complete_results` has integer responses, and `results` continuous ones."""
    integer_population = complete_results.population()
    assert "are tied" in normalize_text(integer_population)
    assert "are tied" not in normalize_text(integer_population.mean())
    assert "are tied" not in normalize_text(results.population())


def test_statistics_reuse_the_replicate_weights(results, monkeypatch):
    """The weights are estimated once for the sample, and once for it and all its replicates.

    The second call has the sample as column 0, followed by the resamples. Later statistics must
    reuse its cached result.
    """
    batch_sizes = []
    estimate_weights = WeightModel.estimate_weights

    def record_batch_size(model, counts):
        """Record the number of resamples, the columns of `counts`, and call the original method."""
        batch_sizes.append(counts.shape[1])
        return estimate_weights(model, counts)

    monkeypatch.setattr(WeightModel, "estimate_weights", record_batch_size)
    population = results.population("trt", adjust="base")
    for statistic in (
        population,
        population.mean(),
        population.share(above=0),
        population.quantile([0.1, 0.9]).since(1),
    ):
        assert statistic.contrast()["lower"].notna().all()
    assert batch_sizes == [1, 1 + REPLICATE_COUNT]


def test_several_quantiles_have_one_summary_table_and_one_figure(results):
    """The table has a column for the level, and the figure a panel for each."""
    levels = [0.25, 0.75]
    population = results.population("trt", change_from="base").quantile(levels)
    summary = population.summary()
    table, _ = summary.tables
    assert [cell.data for cell in table[0]] == ["q", "visit", "trt = 0", "trt = 1", "Difference"]
    # The last rows have the proportion imputed at each visit.
    printed_contrast = float(
        table[-2 - len(population.table.index.unique("visit"))][-1].data.split()[0]
    )
    assert printed_contrast == pytest.approx(population.contrast()["estimate"].iloc[-1], abs=1e-3)
    assert r"\begin{tabular}" in summary.as_latex()
    for axes, q in zip(population.plot().axes, levels, strict=True):
        assert_allclose(axes.lines[0].get_ydata(), population.table.loc[(q, 0), "estimate"])


def test_invalid_estimand_options_raise_input_error(data, results):
    data = data.assign(
        age=data["base"].mask(data["id"] == 3),
        clinic=np.where(data["id"].isin([1, 3]), "rare", "common"),  # "rare" is only in trt = 1
        dose=data["trt"] + data["base"] / 100,  # The arms do not overlap.
    )
    model = build_model(data, "y ~ trt * C(t)", states=4, density="normal")
    # This reuses the fixture's parameters for the new columns, without a fit.
    smoothed = model.smooth(results.params, 0.5)
    for options, pattern in (
        ({"adjust": "age"}, "'age' is missing for subject 3"),
        ({"adjust": "base + t"}, "'t' varies within subject"),
        ({"adjust": "base + clinic"}, "trt = 0.*balanced.*'clinic"),
        ({"adjust": "sex + dose"}, "balanced.*'dose'"),
        ({"adjust": "y ~ base"}, "no response"),
        ({"adjust": "bsae"}, "'bsae'"),
        ({"change_from": "age"}, "change_from='age'.*subject 3"),
        ({"change_from": "y"}, "varies within subject"),
        ({"strategy": "CR"}, "'MAR'.*'J2R'.*'CIR'"),
        ({"strategy": "J2R", "by": None}, "by="),
        ({"reference": "placebo"}, "groups 0, 1"),
    ):
        with pytest.raises(InputError, match=pattern):
            smoothed.population(**{"by": "trt"} | options)


def test_dropout_classes_reject_options_that_assume_mar(data):
    """Latent classes that depend on the dropout time contradict missing at random (MAR)."""
    results = fit_small_model(data, "y ~ t", dropout_classes=2)
    with pytest.raises(InputError, match="dropout time"):
        results.population(robust=True)
    with pytest.raises(InputError, match="dropout time"):
        results.population("trt", strategy="CIR", reference=0)


def test_share_requires_a_threshold_and_within_a_by_column(results):
    population = results.population("trt")
    with pytest.raises(InputError, match="one value"):
        population.share()
    with pytest.raises(InputError, match="columns of by"):
        population.contrast(within="sex")
