"""Newton's method, subsamples and threads give the same results as serial EM on the whole panel.

These code paths start at tens of thousands of rows, so the tests lower the thresholds.

Newton's method seeks the fixed point of the EM step, with the Jacobian of that step's change, and a
*pass* is one EM step over the data. A `Stage` is (smoothing, tol): the width over which EM rounds
the kink of the check loss, and the gain below which it stops. `build_problem` returns the
optimizer's standardized problem and parameters. `record_calls` returns a list that receives the
arguments of each call of a function. `make_panel(subject_count, visit_count)` simulates subjects
`id` at steps `t`, with dropout and covariates `x`, `z`, `trt` and `f`. The response `y` is `x` plus
noise plus 0 or 4, by the state of a two-state Markov chain. `build_model` defaults to "y ~ x" with
two states, one class and Laplace errors.
"""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

from lqhmm_sm._hmm import chunks
from lqhmm_sm._hmm.panel import CENTERED_DESIGNS
from lqhmm_sm._optimize import em_estimator, multistart, newton, refinement, resample
from lqhmm_sm._optimize.em import FINEST_STAGE, Stage, run_em
from lqhmm_sm._optimize.starts import shrink_from_boundary
from lqhmm_sm._parallel import threads
from tests.hmm.helpers import build_problem, ignore_fit_warnings, record_calls
from tests.marks import allow_few_replicates
from tests.panels import MODEL_OPTIONS, add_missed_visits, build_model, make_panel

pytestmark = ignore_fit_warnings
Q = 0.4
OPTIONS_BY_KIND = {
    "classes": {"dropout_classes": 2, "class_formula": "1", "membership_formula": "trt"},
    "scales and weights": {**MODEL_OPTIONS["normal scales"], "weights": "w"},
    "effects": {"initial_formula": "z", "transition_formula": "trt + z"},
}


def make_overlapping_panel(subject_count, has_classes=False):
    """Simulate states that overlap enough for EM to converge slowly.

    With `has_classes`, 40% of the subjects are shifted up by 2.
    """
    data = add_missed_visits(make_panel(subject_count, visit_count=7), 0.1)
    data["y"] += np.random.default_rng(1).normal(0, 0.6 if has_classes else 1.3, len(data))
    if has_classes:
        data["y"] += 2 * (data["id"] % 5 < 2)
    return data


def fit_overlapping_panel(kind, subject_count):
    """Fit the model of ``OPTIONS_BY_KIND[kind]`` at level `Q`, from four starts."""
    data = make_overlapping_panel(subject_count, has_classes=kind == "classes")
    return build_model(data, **OPTIONS_BY_KIND[kind]).fit(Q, n_starts=4)


@pytest.fixture(scope="module", params=OPTIONS_BY_KIND)
def em_results(request):
    """A fit by EM alone, since the panel is below the default threshold."""
    return fit_overlapping_panel(request.param, 2500)


def set_newton_threshold_to_one_row(monkeypatch):
    """Make every panel count as large enough for Newton's method."""
    monkeypatch.setattr(newton, "MIN_LARGE_ROWS", 1)


def drop_competing_maxima(monkeypatch):
    """Make the estimate the only known maximum, which resampling by Newton's method requires.

    *Competing maxima* are the other local maxima from which bootstrap refits may start.
    """
    find_competing_maxima = em_estimator.find_competing_maxima

    def find_estimate_only(problem, estimate, endpoints):
        """Ignore the search's other `endpoints`."""
        return find_competing_maxima(problem, estimate, None)

    monkeypatch.setattr(em_estimator, "find_competing_maxima", find_estimate_only)


def make_unconverged_result(problem, params, *args):
    """Stub `run_newton`, so that it returns its start as not converged."""
    return newton.NewtonResult(params, pass_count=1, converged=False)


def test_newton_reaches_em_fixed_point_in_fewer_passes(em_results):
    """Both start slightly away from the estimate, and maximize at the same smoothing."""
    problem, estimate = build_problem(em_results.model, em_results.params, Q)
    # Move the probabilities 1% of the way to uniform ones, and shift every coefficient.
    start = shrink_from_boundary(problem.model, estimate, 0.01)
    start = start.replace_coef(estimate.emission.coef + 0.01)
    jacobian = newton.compute_jacobian(problem, estimate)
    by_em = run_em(problem, start, Stage(FINEST_STAGE.smoothing, tol=1e-7), maxiter=5000)
    by_newton = newton.run_newton(problem, start, jacobian, tol=1e-4, max_passes=30)
    assert by_newton.converged
    assert by_newton.pass_count < by_em.iterations[0] / 2
    expected_loglike = problem.compute_llf(by_em.params)
    assert problem.compute_llf(by_newton.params) == pytest.approx(expected_loglike, abs=0.01)
    assert_allclose(by_newton.params.to_matrix(), by_em.params.to_matrix(), atol=2e-3)


def test_newton_increases_loglike_despite_wrong_jacobian(em_results):
    """A Jacobian 100 times too small overshoots, and an EM step must replace that step."""
    problem, estimate = build_problem(em_results.model, em_results.params, Q)
    start = estimate.replace_coef(estimate.emission.coef + 0.05)
    wrong_jacobian = newton.compute_jacobian(problem, estimate) / 100
    result = newton.run_newton(problem, start, wrong_jacobian, tol=1e-4, max_passes=2)
    assert not result.converged
    assert problem.compute_llf(result.params) > problem.compute_llf(start)


@pytest.mark.parametrize("n_starts", [1, 4])
def test_search_on_subsamples_with_newton_reaches_em_maximum(em_results, n_starts, monkeypatch):
    """Both subsamples become smaller than half of the panel's roughly 10,000 rows.

    `refine_by_em` would be the fallback if Newton's method failed.
    """
    set_newton_threshold_to_one_row(monkeypatch)
    monkeypatch.setattr(multistart, "_SEARCH_ROWS", 1500)
    monkeypatch.setattr(multistart, "_NEWTON_SUBSAMPLE_ROWS", 4000)
    newton_calls = record_calls(monkeypatch, refinement, "run_newton")
    fallback_calls = record_calls(monkeypatch, refinement, "refine_by_em")
    results = em_results.model.fit(Q, n_starts=n_starts)
    assert newton_calls
    assert not fallback_calls
    assert results.converged
    assert results.llf == pytest.approx(em_results.llf, abs=0.02)
    assert_allclose(results.params, em_results.params, atol=0.02)


def test_fit_falls_back_to_em_if_newton_does_not_converge(monkeypatch):
    """With Newton's method stubbed to fail, `refine_by_em` must reach the maximum of plain EM."""
    expected = fit_overlapping_panel("effects", 300)
    set_newton_threshold_to_one_row(monkeypatch)
    monkeypatch.setattr(refinement, "run_newton", make_unconverged_result)
    fallback_calls = record_calls(monkeypatch, refinement, "refine_by_em")
    results = expected.model.fit(Q, n_starts=4)
    assert fallback_calls
    assert results.converged
    assert results.llf == pytest.approx(expected.llf, abs=0.02)


@allow_few_replicates
def test_resamples_fall_back_to_em_if_newton_does_not_converge(monkeypatch):
    """With Newton's method stubbed to fail, the replicates must equal those of plain EM.

    `refit_from_maxima` is the EM refit. `bootstrap` draws the same resamples on each call, and
    `bootstrap_params` has one row of estimates per resample.
    """
    results = fit_overlapping_panel("effects", 300)
    drop_competing_maxima(monkeypatch)
    expected = results.bootstrap(3).bootstrap_params
    set_newton_threshold_to_one_row(monkeypatch)
    monkeypatch.setattr(resample, "run_newton", make_unconverged_result)
    fallback_calls = record_calls(monkeypatch, resample, "refit_from_maxima")
    assert_allclose(results.bootstrap(3).bootstrap_params, expected, atol=0.01)
    # Each of the three resamples falls back separately.
    assert len(fallback_calls) == 3


@allow_few_replicates
def test_newton_replicates_match_em_replicates(em_results, monkeypatch):
    """Both draw the same six resamples, so they differ only by their stopping error."""
    drop_competing_maxima(monkeypatch)
    by_em = em_results.bootstrap(6)
    set_newton_threshold_to_one_row(monkeypatch)
    newton_calls = record_calls(monkeypatch, resample, "run_newton")
    fallback_calls = record_calls(monkeypatch, resample, "refit_from_maxima")
    by_newton = em_results.bootstrap(6)
    assert_allclose(by_newton.bse, by_em.bse, rtol=0.1)
    mean_differences = (by_newton.bootstrap_params - by_em.bootstrap_params).abs().mean()
    assert (mean_differences < 0.2 * by_em.bse).all()
    assert len(newton_calls) == 6
    assert not fallback_calls


@allow_few_replicates
@pytest.mark.parametrize("has_ties", [True, False])
def test_resamples_use_newton_unless_estimate_is_on_ties(has_ties, monkeypatch):
    """Many zero residuals make a kink, where the Jacobian does not describe the EM map."""
    set_newton_threshold_to_one_row(monkeypatch)
    drop_competing_maxima(monkeypatch)
    # Rounding to integers makes ties, and rounding to 9 digits makes none.
    data = make_panel(300).round(0 if has_ties else 9)
    newton_calls = record_calls(monkeypatch, resample, "run_newton")
    build_model(data).fit(n_starts=4).bootstrap(2)
    assert len(newton_calls) == (0 if has_ties else 2)


def test_estimate_is_invariant_to_thread_count(monkeypatch):
    """The patches give a small panel several chunks of subjects, and three cores for threads.

    The loose `tol` only shortens the fits, which must be bitwise equal.
    """
    monkeypatch.setattr(threads, "MIN_THREAD_ROWS", 1)
    monkeypatch.setattr("joblib.cpu_count", lambda: 3)
    monkeypatch.setattr(chunks, "CHUNK_SIZE", 400)
    executor_calls = record_calls(monkeypatch, threads, "ThreadPoolExecutor")
    model = build_model(make_overlapping_panel(900), density="flexible", weights="w")
    serial = model.fit(n_starts=1, tol=20, n_jobs=1)
    assert not executor_calls
    threaded = model.fit(n_starts=1, tol=20, n_jobs=3)
    # Each executor's only argument is its number of threads.
    assert {thread_count for (thread_count,) in executor_calls} == {3}
    assert serial.params.equals(threaded.params)


@pytest.mark.parametrize("subjects", [range(60), [0], range(7, 41), range(55, 60), range(1, 60, 3)])
def test_taking_subjects_equals_masking_their_rows_and_cells(subjects):
    """Compare every field of the internal panel, which has missed visits.

    The model has all options, so that the optional fields are set.
    """
    model = build_model(make_overlapping_panel(60), **MODEL_OPTIONS["all options"])
    panel = model._spec.dataset.panel
    assert panel.cell_count > panel.row_count
    subjects = np.array(subjects)
    rows = np.isin(panel.subject, subjects)
    selectors = {"row": rows, "subject": subjects, "step": np.isin(panel.list_cells()[0], subjects)}
    expected = dataclasses.replace(
        panel,
        table=panel.table[:, rows],
        subject=subjects.searchsorted(panel.subject[rows]),
        step=panel.step[rows],
        pattern_index=panel.pattern_index[subjects],
        centered_designs={
            name: design[:, selectors[CENTERED_DESIGNS[name]]]
            for name, design in panel.centered_designs.items()
        },
        weights=panel.weights[subjects],
    )
    subset = panel.take_subjects(subjects)
    for field in dataclasses.fields(panel):
        assert_equal(getattr(subset, field.name), getattr(expected, field.name))
