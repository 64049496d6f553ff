"""The origin of each chain, and the planned visits of `visits=`.

Terms: A step is one time point of a subject's hidden Markov chain, counted from 0. The origin is
the time of step 0. Outputs label the steps as visits, from 1 by default, so t = 0 is visit 1.
`population` estimates the quantile of all subjects at each visit, imputing missing responses. A
chain is the sequence of one subject's hidden states. By default all chains start at the earliest
time if most subjects start then, and otherwise, or with origin="first", at each subject's first
response. `visits=` lists the planned times, which are then one step each and label the outputs.
Jitter is a small deviation from a planned time.

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)` has
subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at `t` = 0, 1, ..., and y = 4 * state +
x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by subject), `z` (normal) and `f` (a, b
or c) have no effect. `gap_probability` deletes interior rows. `build_model` defaults to "y ~ x"
with groups="id", time="t", two states and one class. `draw_random_params` draws valid parameters
from a fixed seed.
"""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from lqhmm_sm import LQHMM
from lqhmm_sm.exceptions import DataWarning, InputError
from tests.data.helpers import normalize_whitespace
from tests.marks import allow_certain_dropout, allow_outlier
from tests.panels import ROOT, build_model, draw_random_params, make_panel

WEEKS = [0, 4, 12, 24, 52]
WEEK_LABELS = [f"W{week}" for week in WEEKS]


def smooth_at_random_params(data, formula="y ~ x", **options):
    """Return results at seeded parameters, so that equivalent inputs have equal likelihoods."""
    model = build_model(data, formula, **options)
    return model.smooth(draw_random_params(model), 0.5)


def count_observed_by_visit(results):
    """Return the number of observed responses at each visit."""
    return results.population().table["n_observed"].tolist()


def list_methods_by_visit(results):
    """Return a callable for each output that is indexed by visit.

    `occupancy` gives the state proportions, `impute(1)` one completed data set, and `calibration`
    the proportions of responses below their fitted quantiles.
    """
    return [
        results.population,
        results.occupancy,
        results.model.dropout_table,
        results.model.plot_dropout,
        lambda: results.impute(1),
        lambda: results.calibration("visit"),
    ]


@pytest.fixture
def panel():
    """Five visits with gaps. `t` is the visit's index, and `week` its uneven time.

    `x` is constant within a subject, so it needs no imputation at missed visits.
    """
    data = make_panel(80, 5, gap_probability=0.1)
    return data.assign(week=np.take(WEEKS, data["t"]), x=data["id"] % 7 / 3)


@pytest.fixture
def labeled_panel(panel):
    """`panel`, with the text of `WEEK_LABELS` in `week`."""
    return panel.assign(week="W" + panel["week"].astype(str))


@pytest.mark.parametrize("missing_part", ["row", "response"])
@pytest.mark.parametrize("time_type", ["numbers", "jittered", "dates", "levels"])
def test_missed_first_visit_does_not_shift_later_visits(panel, time_type, missing_part):
    """Of the subjects, 30% miss the first visit, and must still share the origin of the others.

    Ordered levels have a common origin even if 70% do.
    """
    missed_tenths = 7 if time_type == "levels" else 3
    is_missed = (panel["t"] == 0) & (panel["id"] % 10 < missed_tenths)
    if missing_part == "row":
        data = panel[~is_missed]
    else:
        data = panel.assign(y=panel["y"].mask(is_missed))
    times = {
        "numbers": data["t"],
        # Multiples of 30, with a deterministic jitter of -2 to 4.
        "jittered": 30 * data["t"] + data["id"] * data["t"] % 5 - 2 + data["id"] % 3,
        "dates": pd.Timestamp("2022-01-03") + pd.to_timedelta(7 * data["t"], "D"),
        "levels": pd.Categorical(data["week"], ordered=True),
    }[time_type]
    options = {"step": 30} if time_type == "jittered" else {}
    results = smooth_at_random_params(data.assign(t=times), **options)
    assert count_observed_by_visit(results) == data.groupby("t")["y"].count().tolist()
    assert results.llf == pytest.approx(smooth_at_random_params(data, origin=0).llf)
    assert "starts at the earliest time" in normalize_whitespace(results.summary())


def test_origin_first_starts_each_chain_at_its_first_response(panel):
    """30% of the subjects lack t = 0. The oracle renumbers each subject's times from 0."""
    data = panel[(panel["t"] > 0) | (panel["id"] % 10 > 2)]
    elapsed_steps = data["t"] - data.groupby("id")["t"].transform("min")
    results = smooth_at_random_params(data, origin="first")
    assert results.llf == pytest.approx(smooth_at_random_params(data.assign(t=elapsed_steps)).llf)
    assert count_observed_by_visit(results) == elapsed_steps.value_counts().sort_index().tolist()


def test_origin_first_refers_to_a_level_with_that_name(panel):
    """If a time level is named "first", origin="first" means that level, which is the default."""
    data = panel[(panel["t"] > 0) | (panel["id"] % 10 > 2)]
    levels = pd.Categorical.from_codes(data["t"], ["first", *"bcde"], ordered=True)
    results = smooth_at_random_params(data.assign(t=levels), origin="first")
    assert results.llf == pytest.approx(smooth_at_random_params(data).llf)


@allow_certain_dropout
def test_outputs_by_visit_report_subject_specific_origins(panel):
    """60% miss the first visit, so each chain starts at its own first response, which warns.

    With a different entry time for each subject that is expected, so the output only notes it.
    """
    results = smooth_at_random_params(panel[(panel["t"] > 0) | (panel["id"] % 10 > 5)])
    for method in (
        results.population,
        results.occupancy,
        results.model.dropout_table,
        lambda: results.calibration("visit"),
    ):
        with pytest.warns(DataWarning, match="first response.*origin="):
            method()
    staggered_results = smooth_at_random_params(panel.assign(t=panel["t"] + panel["id"]))
    assert "first response" in normalize_whitespace(staggered_results.population())


@allow_certain_dropout
def test_planned_visits_are_one_step_each_and_label_every_output(panel):
    """Times within a week of the plan give the same results as the visits' indices."""
    deviations = (panel["id"] % 3 - 1) * (panel["week"] > 0)
    jittered = panel.assign(t=panel["week"] + deviations)
    results = smooth_at_random_params(jittered, visits=WEEKS)
    expected = smooth_at_random_params(panel)
    assert results.llf == pytest.approx(expected.llf)
    assert_allclose(results.predict(jittered), expected.predict(panel))

    for compute_table in (
        lambda fit: fit.population().table,
        lambda fit: fit.occupancy(),
        lambda fit: fit.calibration("visit"),
        lambda fit: fit.model.dropout_table()[["observed", "leaving"]],
    ):
        table = compute_table(results)
        assert table.index.unique("visit").tolist() == WEEKS
        assert np.allclose(table, compute_table(expected), equal_nan=True)

    assert_allclose(
        # Week 24 is the fourth visit. `tipping_point` shifts the imputed responses by `shifts`.
        results.tipping_point("trt", "trt", visit=24, shifts=[-2]).table,
        expected.tipping_point("trt", "trt", visit=3, shifts=[-2]).table,
    )
    # `trajectory` gives the marginal quantile at each row of a table of covariates. Without times,
    # the rows are consecutive visits. Weeks 4 and 52 have the indices 1 and 4.
    full_trajectory = results.trajectory({"x": [0] * 5})
    assert full_trajectory["visit"].tolist() == WEEKS
    partial_trajectory = results.trajectory({"x": [0, 0], "t": [4, 52]})
    assert_allclose(partial_trajectory["estimate"], full_trajectory["estimate"].iloc[[1, 4]])


@pytest.mark.parametrize("weeks", [[4, 12, 24, 52, 104], [1, 2, 3.7, 9, 26]])
def test_uneven_schedule_warning_suggests_visits(panel, weeks):
    """No single step separates all consecutive times of either schedule."""
    with pytest.warns(DataWarning, match="visits="):
        build_model(panel.assign(t=np.take(weeks, panel["t"])))


@pytest.mark.parametrize("options", [{}, {"step": 4}, {"origin": "first"}, {"origin": 0}])
def test_outputs_by_visit_reject_steps_without_a_visit(panel, options):
    """A step of 4 weeks gives 14 steps, of which only 5 are visits."""
    results = smooth_at_random_params(panel, time="week", **options)
    for method in list_methods_by_visit(results):
        with pytest.raises(InputError, match="9 of the 14 steps.*visits="):
            method()


@allow_outlier
def test_suggested_visits_omit_the_time_of_a_single_row(panel):
    """The error lists the times for `visits=`, without week 8, which has only one row."""
    unscheduled_row = panel.head(1).assign(week=8)
    results = smooth_at_random_params(pd.concat([panel, unscheduled_row]), time="week")
    with pytest.raises(InputError, match=" 0, 4, 12, 24, 52[.]"):
        results.population()


def make_jittered_panel(gap_probability):
    """Simulate times near `WEEKS` that are not multiples of any step."""
    data = make_panel(80, 5, gap_probability=gap_probability)
    jitter = np.sin(data.index) * (data["t"] > 0)
    return data.assign(x=data["id"] % 7, t=np.take(WEEKS, data["t"]) + jitter)


@allow_certain_dropout
def test_outputs_by_visit_reject_rows_as_steps_after_a_missed_visit():
    """After a missed visit, a subject's k-th row is no longer at the k-th planned time."""
    complete = make_jittered_panel(0)
    incomplete = make_jittered_panel(0.1)
    # No step can be inferred from these times, so each row becomes one step.
    with pytest.warns(DataWarning, match="consecutive steps"):
        complete_results = smooth_at_random_params(complete)
    with pytest.warns(DataWarning, match="consecutive steps"):
        incomplete_results = smooth_at_random_params(incomplete)
    expected = smooth_at_random_params(complete, visits=WEEKS)
    assert count_observed_by_visit(complete_results) == count_observed_by_visit(expected)
    for method in list_methods_by_visit(incomplete_results):
        with pytest.raises(InputError, match="another time.*visits="):
            method()
    # step=None requests the order of rows explicitly.
    assert count_observed_by_visit(smooth_at_random_params(incomplete, step=None))[0] == 80


@pytest.mark.parametrize(
    ("subject_count", "visit_count", "gap_probability"), [(1, 80, 0.3), (6, 30, 0.4), (60, 9, 0.6)]
)
def test_dropout_table_accepts_randomly_missed_visits(subject_count, visit_count, gap_probability):
    """Steps that are empty at random must not be mistaken for an uneven schedule."""
    for seed in range(5):
        # The last two arguments are the minimum number of steps, and the deletion probability.
        data = make_panel(subject_count, visit_count, seed, visit_count // 2, gap_probability)
        table = build_model(data, step=1).dropout_table()
        assert table["observed"].tolist() == np.bincount(data["t"]).tolist()


def test_two_rows_at_one_planned_visit_require_duplicates_nearest(panel):
    """Week 27 is nearest to the planned week 24, whose own row is nearer and so is kept."""
    late_rows = panel[panel["week"] == 24].assign(week=27, y=9.0)
    data = pd.concat([panel, late_rows], ignore_index=True)
    with pytest.raises(InputError, match="two rows.*planned visit"):
        build_model(data, time="week", visits=WEEKS)
    results = smooth_at_random_params(data, time="week", visits=WEEKS, duplicates="nearest")
    assert results.llf == pytest.approx(smooth_at_random_params(panel).llf)


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"visits": [0, 12, 4]}, "visits must increase.*4.*12"),
        ({"visits": [0, 4, 4]}, "repeated"),
        ({"visits": 5}, "list the planned visits"),
        ({"visits": WEEKS[:4]}, "Subject .* at 52 .*planned visit"),
        ({"visits": WEEKS, "step": 4}, "step"),
        ({"visits": WEEKS, "time": None}, "visits.*time="),
        ({"visits": range(10**9)}, "visits.*1,000,000,000.*limit of 100,000"),
    ],
)
def test_invalid_visits_raise(panel, options, pattern):
    with pytest.raises(InputError, match=pattern):
        build_model(panel, **{"time": "week"} | options)


@pytest.mark.parametrize("visits", [WEEK_LABELS[:4], [*WEEK_LABELS[:4], "w 52"]])
def test_label_absent_from_visits_raises(labeled_panel, visits):
    """The list omits "W52", or misspells it."""
    with pytest.raises(InputError, match="'W52'.*visits"):
        build_model(labeled_panel, time="week", visits=visits)


def test_visits_in_alphabetical_order_are_detected(labeled_panel):
    """Sorting puts W12 before W4.

    For text labels that is only suspicious, but it contradicts an ordered categorical.
    """
    visits = sorted(WEEK_LABELS)
    with pytest.warns(DataWarning, match="visits in the order of time"):
        build_model(labeled_panel, time="week", visits=visits)
    ordered_times = pd.Categorical(labeled_panel["week"], WEEK_LABELS, ordered=True)
    with pytest.raises(InputError, match="order of time"):
        build_model(labeled_panel, time=ordered_times, visits=visits)


@pytest.mark.parametrize(
    ("visits", "pattern"),
    [([*WEEKS, 78], "planned visit 78"), (range(3650), "visit 1, 2, 3, 5, 6, 7 and 3,639 more")],
)
def test_planned_visit_without_responses_warns(panel, visits, pattern):
    """With 3,650 daily visits, 3,645 have no response, and the message lists six of them."""
    with pytest.warns(DataWarning, match=pattern):
        build_model(panel, time="week", visits=visits)


@pytest.mark.parametrize("row_count", [3, 12])
def test_trajectory_warns_if_profile_times_are_not_steps(panel, row_count):
    """With step=None, each row of the profile is one step, whatever the spacing of its times.

    The profile is the table of covariates that `trajectory` receives. The training rows are about 1
    apart in time, and the profile's are 2 or 4/11 apart.
    """
    jitter = np.random.default_rng(0).uniform(0, 0.9, len(panel))
    results = smooth_at_random_params(panel.assign(t=panel["t"] + jitter), "y ~ t", step=None)
    with pytest.warns(DataWarning, match="row of profile is one step"):
        results.trajectory({"t": np.linspace(0, 4, row_count)})


def test_documented_msm_equivalent_has_the_msm_likelihood():
    """The oracle is a forward recursion from each subject's first row, with P = exp(Q * gap).

    The page shows the call that corresponds to R's msm package: three states in continuous time,
    with normal errors, of the frame `d`. Q is the generator matrix, and `gap` the time since the
    previous row. A third of the subjects start late, to test the chains' origin.
    """
    page = (ROOT / "docs/other-packages.md").read_text(encoding="utf-8")
    code = re.search(r"`(from_formula[^`]*step=.continuous[^`]*)[.]fit[(][)]`", page)[1]
    data = make_panel(12, 4).query("t > 0 or id % 3 > 0")
    data = data.assign(years=data["t"] ** 1.5)
    model = eval(code, {"from_formula": LQHMM.from_formula, "d": data})

    params = draw_random_params(model)
    means = params.filter(regex="^loc")
    sds = params.filter(regex="^sigma")
    generator = np.array(
        [[params.get(f"rate[{source}->{target}]", 0) for target in "123"] for source in "123"]
    )
    generator -= np.diag(generator.sum(axis=1))
    expected = 0
    for _, rows in data.groupby("id"):
        forward = params.filter(regex="^initial").to_numpy()
        for gap, y in zip(rows["years"].diff().fillna(0), rows["y"], strict=True):
            forward = forward @ linalg.expm(generator * gap) * stats.norm.pdf(y, means, sds)
        expected += np.log(forward.sum())
    assert model.loglike(params, 0.5) == pytest.approx(expected)
