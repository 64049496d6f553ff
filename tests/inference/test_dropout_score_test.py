"""The score test of the association between dropout and class, against independent oracles.

Terms: A class is a latent group of subjects. Its membership model is an ordered logit, by default
on dropout_time, the number of steps up to the subject's last response. `test_dropout` asks whether
the hazard of dropout after a row depends on the class probabilities given the responses so far
(filtered), under the null model, whose membership omits dropout_time.

`make_mixture_panel` simulates 120 subjects with 2 to 5 rows, in two classes whose intercepts differ
by `separation`. The log odds of the upper class rise by `slope` per row. `trt`, `site` (id % 24)
and the weight `w` have no effect. `fit_mixture` fits `MIXTURE_OPTIONS`: one state, and two classes
with their own intercepts.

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
from numpy.testing import assert_allclose
from scipy import stats

from lqhmm_sm import LQHMM
from lqhmm_sm._inference.membership_test import _compute_class_updates
from lqhmm_sm.exceptions import BootstrapWarning, InputError
from tests.marks import allow_few_replicates
from tests.panels import build_model, fit_small_model, make_panel

from .helpers import (
    DROPOUT_SLOPE,
    MIXTURE_OPTIONS,
    allow_fit_warnings,
    fit_mixture,
    make_mixture_panel,
    save_and_load,
)

pytestmark = allow_fit_warnings

# The oracles refit the null model by another search, which ends at slightly different parameters.
ORACLE_RTOL = 0.03


def get_last_times(data):
    """Return, for each row, the last time of its subject."""
    return data.groupby("id")["t"].transform("max")


def build_risk_table(data, **options):
    """Add the columns class_prob and is_last, the indicator of dropout after a row, to `data`.

    class_prob is the filtered probability of class 1 under the null model. It is computed as the
    posterior probability of a copy of the subject that is truncated after the row.
    """
    null_options = MIXTURE_OPTIONS | options | {"membership_formula": "1"}
    null_params = fit_mixture(data, **null_options).params
    copies = []
    for time in data["t"].unique():
        is_at_risk = data["id"].isin(data["id"][data["t"] == time])
        history = data[is_at_risk & (data["t"] <= time)]
        # Times are below 10, so this id is unique to the subject and the time.
        copies.append(history.assign(id=10 * history["id"] + time))
    model = build_model(pd.concat(copies, ignore_index=True), **null_options)
    # `smooth` returns results at the supplied parameters and quantile level, without fitting.
    # Column 1 is class 1, by copy id.
    class_probs = model.smooth(null_params, 0.5).class_probs[1]
    copy_ids = 10 * data["id"] + data["t"]
    is_last = data["t"] == get_last_times(data)
    return data.assign(class_prob=copy_ids.map(class_probs), is_last=is_last.astype(float))


def center_class_probs(risk_table):
    """Return class_prob minus its mean over the subjects at risk at the same time."""
    return risk_table["class_prob"] - risk_table.groupby("t")["class_prob"].transform("mean")


def compute_log_rank_statistic(risk_table):
    """Return the log-rank statistic of class_prob, with the hypergeometric variance.

    At a visit with d dropouts, the hazard h and the sample variance s**2 of class_prob, the
    variance is d * (1 - h) * s**2. `risk_table` is from `build_risk_table`.
    """
    score = (risk_table["is_last"] * center_class_probs(risk_table)).sum()
    visits = risk_table.groupby("t")
    dropout_counts = visits["is_last"].sum()
    hazards = visits["is_last"].mean()
    variance = (dropout_counts * (1 - hazards) * visits["class_prob"].var()).sum()
    return score**2 / variance


def compute_logit_score_statistic(risk_table, covariates, tested_columns):
    """Return statsmodels' score statistic, from the visits with both dropout and retention.

    At any other visit the intercept would be infinite. The null model has the columns `covariates`
    of `risk_table`, and the test adds `tested_columns`. Element 0 of statsmodels' result is the
    statistic.
    """
    rows = risk_table[risk_table.groupby("t")["is_last"].transform("nunique") == 2]
    # A discrete-time hazard model, with one intercept per visit.
    design = pd.get_dummies(rows["t"], dtype=float).join(rows[covariates])
    null_results = sm.GLM(rows["is_last"], design, sm.families.Binomial()).fit()
    return null_results.score_test(exog_extra=rows[tested_columns].to_numpy())[0].item()


def assert_dropout_statistic(results, expected):
    """Assert the statistic, its chi-squared(1) p-value, and the printed text."""
    dropout_test = results.test_dropout()
    assert dropout_test.statistic == pytest.approx(expected, rel=ORACLE_RTOL)
    assert dropout_test.pvalue == pytest.approx(stats.chi2.sf(dropout_test.statistic, 1))
    assert f"p-value = {dropout_test.pvalue:.4g}" in str(dropout_test)


@pytest.mark.parametrize("density", ["ald", "normal"])
def test_statistic_equals_log_rank_statistic(density):
    data = make_mixture_panel(slope=1.0)
    expected = compute_log_rank_statistic(build_risk_table(data, density=density))
    assert_dropout_statistic(fit_mixture(data, density=density), expected)


@pytest.mark.parametrize("missed_time", [1, 0], ids=["missed visits", "late entry"])
def test_statistic_adjusts_for_the_number_of_earlier_responses(missed_time):
    """A third of the subjects lack one row.

    The number of responses affects the filtered probabilities, so the hazard model must adjust for
    it.
    """
    data = make_mixture_panel(slope=1.0)
    data = data[(data["t"] != missed_time) | (data["id"] % 3 > 0)]
    risk_table = build_risk_table(data)
    risk_table["earlier_count"] = risk_table.groupby("id").cumcount()
    expected = compute_logit_score_statistic(risk_table, ["earlier_count"], ["class_prob"])
    assert_dropout_statistic(fit_mixture(data), expected)


def test_interaction_statistic_equals_statsmodels_score_test():
    """The term dropout_time:trt lets the class effect on the hazard depend on trt."""
    data = make_mixture_panel(slope=1.0)
    risk_table = build_risk_table(data)
    risk_table["interaction"] = center_class_probs(risk_table) * risk_table["trt"]
    expected = compute_logit_score_statistic(risk_table, ["trt"], ["class_prob", "interaction"])
    results = fit_mixture(data, membership_formula="dropout_time + dropout_time:trt")
    assert results.test_dropout().statistic == pytest.approx(expected, rel=ORACLE_RTOL)


def test_survey_statistic_uses_the_cluster_robust_variance():
    """Each subject is duplicated within its cluster, which must add no information.

    A row's score is its weight times the centered class probability and dropout indicator. The
    sandwich variance of the total is the sum of the squared site totals.
    """
    design_options = {"weights": "w", "clusters": "site"}
    data = make_mixture_panel(slope=1.0, subject_count=60)
    # 96 is a multiple of 24 above every id, so the new ids are distinct.
    data = pd.concat([data, data.assign(id=data["id"] + 96)], ignore_index=True)
    rows = build_risk_table(data, **design_options)
    normalized_weights = rows["w"] / rows.groupby("t")["w"].transform("sum")

    def center_within_visit(column):
        """Return `column` minus its weighted mean at the same time."""
        weighted_means = (normalized_weights * rows[column]).groupby(rows["t"]).transform("sum")
        return rows[column] - weighted_means

    row_scores = rows["w"] * center_within_visit("class_prob") * center_within_visit("is_last")
    cluster_scores = row_scores.groupby(rows["site"]).sum()
    expected = cluster_scores.sum() ** 2 / (cluster_scores**2).sum()
    statistic = fit_mixture(data, **design_options).test_dropout().statistic
    assert statistic == pytest.approx(expected, rel=ORACLE_RTOL)


@allow_few_replicates
@pytest.mark.parametrize("step", [1, "continuous"])
def test_death_and_administrative_censoring_are_not_dropout(step):
    """`end_time` is the end of a subject's follow-up, and `died` says whether death ended it."""
    data = make_mixture_panel(slope=2.0)
    last_times = get_last_times(data)
    follow_up = {"end_time": "end", "died": "died", "step": step}
    assert fit_mixture(data, step=step).test_dropout().pvalue < 1e-4

    # Follow-up that ends at the last visit is loss to follow-up, which is dropout.
    results = fit_mixture(data.assign(end=last_times, died=False), **follow_up)
    assert results.test_dropout().pvalue < 1e-4

    # Follow-up that ends between visits is death or censoring, which leaves no dropout to test.
    for died in (True, False):
        results = fit_mixture(data.assign(end=last_times + 0.6, died=died), nboot=20, **follow_up)
        with pytest.raises(InputError, match="not dropout.*end_time"):
            results.test_dropout()
    with pytest.warns(BootstrapWarning, match="not dropout.*end_time"):
        assert np.isnan(save_and_load(results).pvalues[DROPOUT_SLOPE])


def make_mortality_panel(ends_at_last_visit, missed_probability, subject_count=2500):
    """Simulate earlier death at lower intercepts, with dropout and missed visits at random.

    Follow-up ends at the last visit for all subjects if `ends_at_last_visit`, and otherwise only
    for the first 20.

    Both times count visits from 0. The dropout hazard is 0.15 per visit, and the mean survival time
    is 4 * exp(1.5 * intercept). A death after the end of follow-up is not recorded. Each visit
    after the first is missed with `missed_probability`.
    """
    rng = np.random.default_rng(0)
    visit_times = np.arange(6)
    intercepts = rng.normal(size=subject_count)
    dropout_times = rng.geometric(0.15, subject_count) - 1
    death_times = rng.exponential(4 * np.exp(1.5 * intercepts))
    is_lost = ends_at_last_visit | (np.arange(subject_count) < 20)
    # 9 is after the last visit, so those subjects are not censored.
    censoring_times = np.where(is_lost, dropout_times, 9)
    is_attended = (rng.random((subject_count, 6)) > missed_probability) | (visit_times == 0)
    is_in_study = visit_times <= np.minimum(dropout_times, death_times)[:, None]
    ids, times = np.nonzero(is_attended & is_in_study)
    subjects = pd.DataFrame(
        {"end": np.minimum(death_times, censoring_times), "died": death_times < censoring_times}
    )
    responses = 2 * intercepts[ids] + rng.normal(size=len(ids))
    return pd.DataFrame({"id": ids, "t": times, "y": responses}).join(subjects, on="id")


@pytest.mark.parametrize(
    ("ends_at_last_visit", "missed_probability", "step"),
    [(True, 0, 1), (True, 0, "continuous"), (False, 0.4, 1)],
)
def test_class_dependent_mortality_does_not_make_dropout_significant(
    ends_at_last_visit, missed_probability, step
):
    """Death depends on the intercept, but dropout does not, so the null hypothesis is true."""
    data = make_mortality_panel(ends_at_last_visit, missed_probability)
    options = {"end_time": "end", "died": "died", "step": step, "density": "normal"}
    model = build_model(data, "y ~ 1", **MIXTURE_OPTIONS | options)
    assert model.fit(n_starts=1, nboot=0).test_dropout().pvalue > 0.05


def test_loss_to_follow_up_is_detected_despite_one_late_entry():
    """Subject 0 enters at t = 1. Follow-up ends at each last visit, so it must change nothing."""
    data = make_mixture_panel(slope=2.0).query("id > 0 or t > 0")
    entry_times = data.groupby("id")["t"].transform("min")
    data = data.assign(entry=entry_times, end=get_last_times(data), died=False)
    results = fit_mixture(data, entry_time="entry", end_time="end", died="died")
    expected = fit_mixture(data).test_dropout().statistic
    assert results.test_dropout().statistic == pytest.approx(expected)


def test_statistic_is_invariant_to_fit_options_and_time_units():
    """The null model is fitted with fixed options, so those of `fit` have no effect at all.

    `weeks` is an affine function of the default dropout time. It and continuous time define
    equivalent models, whose searches need not end at identical parameters.
    """
    data = make_mixture_panel(slope=0.5, separation=0.5)
    data["weeks"] = 4 * get_last_times(data)
    model = build_model(data, **MIXTURE_OPTIONS)
    expected = model.fit(n_starts=1).test_dropout().statistic
    assert model.fit(n_starts=3, seed=7, tol=0.1).test_dropout().statistic == expected
    for options in ({"dropout_time": "weeks"}, {"step": "continuous"}):
        statistic = fit_mixture(data, **options).test_dropout().statistic
        assert statistic == pytest.approx(expected, rel=0.01)


@allow_few_replicates
def test_omitted_trend_does_not_make_a_proxy_of_record_length_significant():
    """The model omits the trend, so every long record is assigned to the upper class.

    A record is all rows of one subject. Its length is independent of the true class, so the null
    hypothesis is true. The test centers the class probabilities among subjects with equally many
    responses, which removes the drift that the trend causes.
    """
    data = make_mixture_panel(separation=1, subject_count=400)
    data["y"] += data["t"]
    data["is_long"] = get_last_times(data) > 2
    results = fit_mixture(data, nboot=20, membership_formula="is_long")
    assert results.pvalues["membership[is_long[T.True]]"] > 0.05


@allow_few_replicates
def test_dropout_time_of_complete_records_is_tested_as_a_covariate():
    """Every subject has two rows, so there is no dropout event.

    `later`, a dropout time that correlates with the response, must get the test of an ordinary
    membership covariate.
    """
    data = make_mixture_panel(subject_count=200).query("t < 2")
    data = data.assign(later=data.groupby("id")["y"].transform("mean") + data["id"] % 3)
    pvalue = fit_mixture(data, dropout_time="later").test_dropout().pvalue
    expected = fit_mixture(data, nboot=20, membership_formula="later").pvalues["membership[later]"]
    assert pvalue == pytest.approx(expected)
    assert pvalue < 1e-4


def test_filtered_class_probabilities_do_not_depend_on_future_attendance():
    """Before a row, they are the common prior or those after the subject's previous row.

    The null model's transitions depend on `z`, so the forward pass could reveal whether a later row
    exists. That would leak the dropout indicator into its own predictor.
    """
    model = build_model(make_panel(60), dropout_classes=2, transition_formula="z")
    # The fit only supplies a parallel configuration. `_spec` is the model with its data.
    workers = model.fit(n_starts=1)._fit.workers
    # (0,) selects the tested membership column, dropout_time. Both results are (row_count,
    # class_count), in the panel's row order: the filtered probabilities minus the prior, and their
    # change due to each row. `panel.subject` and `panel.step` locate each row, with steps from 0.
    residuals_after, updates = _compute_class_updates(model._spec, 0.5, (0,), workers)
    residuals_before = residuals_after - updates
    panel = model._spec.dataset.panel
    assert_allclose(np.ptp(residuals_before[panel.step == 0], axis=0), 0, atol=1e-9)
    row_order = np.lexsort((panel.step, panel.subject))
    is_same_subject = np.diff(panel.subject[row_order]) == 0
    later_rows = row_order[1:][is_same_subject]
    previous_rows = row_order[:-1][is_same_subject]
    assert_allclose(residuals_before[later_rows], residuals_after[previous_rows], atol=1e-9)


@allow_few_replicates
def test_all_dropout_time_columns_are_tested_jointly():
    """The dropout times 2 to 5 give three contrasts, so the test has 3 degrees of freedom."""
    data = make_mixture_panel(slope=1.5, subject_count=200)
    results = fit_mixture(data, nboot=20, membership_formula="trt + C(dropout_time)")
    dropout_test = results.test_dropout()
    term_test = results.wald_test_terms().table.loc["membership[C(dropout_time)]"]
    # A row of the table is (statistic, p-value, degrees of freedom).
    assert list(term_test) == pytest.approx([dropout_test.statistic, dropout_test.pvalue, 3])
    assert dropout_test.pvalue < 1e-4


def test_interactions_with_dropout_time_are_tested_jointly():
    """Both terms that contain dropout_time are tested, and the main effect of trt is not."""
    results = fit_mixture(make_mixture_panel(), membership_formula="dropout_time * trt")
    dropout_test = results.test_dropout()
    assert dropout_test.df == 2
    assert "dropout_time, dropout_time:trt\n" in str(dropout_test)


def test_array_model_supports_a_quoted_interaction():
    """An array model names its terms without Q(), yet the interaction must be found: df is 2."""
    data = make_mixture_panel().rename(columns={"trt": "the arm"})
    options = MIXTURE_OPTIONS | {"membership_formula": "dropout_time + dropout_time:Q('the arm')"}
    model = LQHMM(data["y"], data[["x", "the arm"]], data["id"], **options)
    assert model.fit(n_starts=1).test_dropout().df == 2


def test_three_classes_have_two_degrees_of_freedom():
    """Shifting a third of the upper class by 8 creates a third class."""
    data = make_mixture_panel(slope=1.5, separation=4)
    is_upper_class = data.groupby("id")["y"].transform("mean") > 2
    data["y"] += 8 * (is_upper_class & (data["id"] % 3 == 0))
    dropout_test = fit_mixture(data, dropout_classes=3).test_dropout()
    assert dropout_test.df == 2
    assert dropout_test.pvalue < 1e-4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dropout_classes": 1, "class_formula": None}, "dropout_classes=2"),
        ({"membership_formula": "1"}, "dropout_time.*membership_formula.*'1'"),
        ({"membership_formula": "trt"}, "membership_formula.*'trt'"),
    ],
)
def test_model_without_a_dropout_term_is_rejected(options, message):
    with pytest.raises(InputError, match=message):
        fit_mixture(make_mixture_panel(), **options).test_dropout()


@pytest.mark.parametrize("design_options", [{}, {"clusters": "site"}, {"strata": "trt"}])
def test_subjects_without_responses_have_a_negligible_effect(design_options):
    """The four subjects of site 0 have no response, but still count as sampling units."""
    data = make_panel(80)
    data["site"] = data["id"] % 20
    data["y"] = data["y"].mask(data["site"] == 0)

    def compute_statistic(rows):
        return fit_small_model(rows, dropout_classes=2, **design_options).test_dropout().statistic

    assert compute_statistic(data) == pytest.approx(compute_statistic(data.dropna()), rel=0.05)
