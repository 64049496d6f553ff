"""The EM step: its M-steps against general solvers, its monotonicity and its invariances.

Terms. `smoothing` is the width that rounds the kink of the check loss, and 0 is *exact*. The
*objective* is the smoothed, penalized log-likelihood. `build_problem` returns the optimizer's
standardized panel with its model, and parameters in those units. Parameter arrays have a leading
*batch* axis of parameter sets, which ``[0]`` drops. A *chunk* is a group of subjects that is
evaluated at once. `counts`, (batch_size, subject_count), is how many times each resample draws each
subject. A *kind* names a dictionary of model options, and `adapt_data` adds the irregular times or
the clipping that those need. `make_panel(subject_count, visit_count)` simulates subjects `id` at
steps `t`, with dropout and covariates `x`, `z`, `trt` and `f`. The response `y` is `x` plus noise
plus 0 or 4, by the state of a two-state Markov chain. `model._spec` has the internal model and the
encoded panel.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

from lqhmm_sm._hmm import chunks
from lqhmm_sm._hmm.ordered_logit import MembershipParams, take_newton_step
from lqhmm_sm._hmm.quantile_regression import fit_quantile_regression
from lqhmm_sm._hmm.recursions import sum_by_subject
from lqhmm_sm._optimize.em import run_em_step
from lqhmm_sm._optimize.problem import Problem
from tests.hmm.helpers import (
    EXTENDED_OPTIONS,
    build_estimator,
    build_problem,
    ignore_fit_warnings,
    make_noisy_panel,
    read_params,
)
from tests.hmm.linear_program import compute_minimum_check_loss
from tests.panels import (
    MODEL_FAMILY,
    adapt_data,
    add_missed_visits,
    build_cd4_model,
    build_model,
    draw_random_params,
    make_panel,
)

pytestmark = ignore_fit_warnings
FORMULA = "y ~ x + z"
Q = 0.3


def collect_objectives(problem, params, smoothing):
    """Return the objective before each of 15 EM steps from `params`."""
    objectives = []
    for _ in range(15):
        objective, params = run_em_step(problem, params, smoothing)
        objectives.append(objective[0])
    return np.array(objectives)


def compute_next_values(problem, params, smoothing, counts=None):
    """Return the flattened parameters after one EM step, (batch_size, parameter_count)."""
    _, next_params = run_em_step(problem, params, smoothing, counts)
    return next_params.to_matrix()


def split_into_small_chunks(problem, monkeypatch):
    """Return the same problem with more chunks of subjects.

    A problem caches its chunks, so a new one is needed.
    """
    default_chunk_count = len(problem.chunks)
    # `CHUNK_SIZE` limits the size of a chunk, and 100 is far below its default.
    monkeypatch.setattr(chunks, "CHUNK_SIZE", 100)
    chunked_problem = Problem(problem.panel, problem.model)
    assert len(chunked_problem.chunks) > default_chunk_count
    return chunked_problem


@pytest.mark.parametrize(("q", "has_ties"), [(0.05, False), (0.5, True), (0.8, True)])
@pytest.mark.parametrize("kind", MODEL_FAMILY)
def test_exact_m_step_attains_linear_program_minimum(kind, q, has_ties):
    """Rounding to integers makes ties, and Dirichlet weights replace the posterior.

    The losses are compared, since the minimizing coefficients need not be unique.
    """
    data = make_panel(40).round(0 if has_ties else 9)
    model = build_model(data, FORMULA, **MODEL_FAMILY[kind])
    problem, start = build_problem(model, draw_random_params(model), q)
    panel = problem.panel
    layout = problem.model.layout
    # A component is a pair of class and state. `layout.indices` lists the coefficients of each.
    class_count, state_count, _ = layout.indices.shape
    component_count = class_count * state_count
    rng = np.random.default_rng(0)
    weights = rng.dirichlet(np.full(component_count, 0.3), panel.row_count).T

    # `panel.table` is the design, (column_count, row_count), with the response as a last row. The
    # fourth argument is only the starting point.
    coef = fit_quantile_regression(
        panel.table,
        layout,
        weights.reshape(class_count, state_count, -1),
        start.emission.coef[0],
        q,
    )

    # The equivalent single regression has a copy of every row for each component.
    blocks = np.zeros((component_count, panel.row_count, layout.size))
    for block, indices in zip(blocks, layout.indices.reshape(component_count, -1), strict=True):
        block[:, indices] = panel.design.T
    design = blocks.reshape(-1, layout.size)
    response = np.tile(panel.y, component_count)
    residuals = response - design @ coef
    loss = weights.ravel() @ (residuals * (q - (residuals < 0)))
    expected = compute_minimum_check_loss(design, response, weights.ravel(), q)
    assert loss == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("class_count", [2, 3, 5])
def test_membership_newton_steps_converge_to_ordered_logit_maximum(class_count):
    """`terms` has 12 rows of covariates, and `counts` each class's expected count at each row.

    A `ridge` of 0 turns off the prior on the slopes.
    """
    rng = np.random.default_rng(0)
    terms = rng.normal(size=(12, 2))
    counts = rng.exponential(size=(class_count, 12))

    def compute_loss(values):
        """Return the negative log-likelihood of two slopes, followed by the thresholds."""
        thresholds = np.r_[-np.inf, np.sort(values[2:]), np.inf]
        cumulative_probabilities = special.expit(thresholds[:, None] + terms @ values[:2])
        return -(counts * np.log(np.diff(cumulative_probabilities, axis=0))).sum()

    expected = optimize.minimize(compute_loss, np.r_[0, 0, np.arange(class_count - 1)]).x
    # The thresholds and the slopes, each with a batch axis. The start is the reference's.
    params = MembershipParams(np.arange(class_count - 1.0)[None], np.zeros((1, 2)))
    for _ in range(10):
        params = take_newton_step(params, terms, counts[None], ridge=np.zeros(1))
    assert_allclose(params.slopes[0], expected[:2], atol=1e-4)
    assert_allclose(params.thresholds[0], np.sort(expected[2:]), atol=1e-4)


@pytest.mark.parametrize("kind", MODEL_FAMILY)
def test_exact_em_never_decreases_loglike(kind):
    """`llf_shift` converts to the user's units. The gain of 10 shows that EM moves at all."""
    model = build_model(make_panel(gap_probability=0.2), FORMULA, **MODEL_FAMILY[kind])
    named_params = draw_random_params(model)
    problem, start = build_problem(model, named_params, Q)
    loglikes = collect_objectives(problem, start, 0.0) + build_estimator(model, Q).llf_shift
    assert loglikes[0] == pytest.approx(model.loglike(named_params, Q))
    assert np.diff(loglikes).min() > -1e-9
    assert loglikes[-1] > loglikes[0] + 10


@pytest.mark.parametrize(
    ("kind", "smoothing"),
    [*((kind, 0.0) for kind in EXTENDED_OPTIONS), ("weights", 0.3), ("Laplace scales", 0.3)],
)
def test_em_never_decreases_penalized_objective(kind, smoothing):
    """No step lowers the objective beyond rounding, and the gain of 10 shows that EM moves.

    Smoothing affects only Laplace errors, so two such kinds are also run with it.
    """
    options = EXTENDED_OPTIONS[kind]
    model = build_model(adapt_data(make_noisy_panel(), options), FORMULA, **options)
    problem, start = build_problem(model, draw_random_params(model), Q)
    # EM is monotone only from a start that satisfies the emission's constraints.
    start = start._replace(emission=problem.model.emission.project_params(start.emission))
    objectives = collect_objectives(problem, start, smoothing)
    assert np.diff(objectives).min() > -1e-9
    assert objectives[-1] > objectives[0] + 10


@pytest.mark.parametrize(("q", "class_count"), [(0.25, 2), (0.5, 1)])
def test_estimate_is_fixed_point_of_em(q, class_count):
    """The coefficients are at a vertex of a linear program, so they must not move.

    The other parameters converge only linearly, hence their wider tolerance.
    """
    # The package's example data: CD4 counts, with dropout.
    model = build_cd4_model(states=3, dropout_classes=class_count)
    problem, estimate = build_problem(model, model.fit(q, n_starts=1).params, q)
    objective, next_params = run_em_step(problem, estimate)
    next_objective, _ = run_em_step(problem, next_params)
    assert next_objective - objective < 1e-5
    assert_allclose(next_params.emission.coef, estimate.emission.coef, atol=1e-9)
    assert_allclose(next_params.to_matrix(), estimate.to_matrix(), atol=1e-3)


@pytest.mark.parametrize("smoothing", [0.0, 0.2])
def test_resample_counts_equal_repeated_subjects(smoothing):
    """An EM step with `counts` must equal one on data that repeat each subject that often."""
    data = make_panel(gap_probability=0.2)
    options = MODEL_FAMILY["all components"]
    model = build_model(data, FORMULA, **options)
    # Each of the 60 subjects is drawn 0, 1 or 2 times, in the panel's order, which `ids` has. Each
    # copy then gets an id of its own.
    counts = np.random.default_rng(0).integers(3, size=60)
    count_by_id = dict(zip(model._spec.dataset.ids, counts, strict=True))
    repeated_data = data.loc[data.index.repeat(data["id"].map(count_by_id))]
    copy_index = repeated_data.groupby(level=0).cumcount()
    repeated_data = repeated_data.assign(id=repeated_data["id"] * 10 + copy_index)
    repeated_model = build_model(repeated_data, FORMULA, **options)

    # Neither panel is standardized, so both problems have the same units.
    # `bind_quantile` sets the level of the Laplace density.
    hmm = model._spec.model.bind_quantile(Q)
    problem = Problem(model._spec.dataset.panel, hmm)
    repeated_problem = Problem(repeated_model._spec.dataset.panel, hmm)
    start = read_params(model, draw_random_params(model))
    objective, params = run_em_step(problem, start, smoothing, counts[None].astype(float))
    expected_objective, expected_params = run_em_step(repeated_problem, start, smoothing)
    assert_allclose(objective, expected_objective)
    assert_allclose(params.to_matrix(), expected_params.to_matrix(), atol=1e-7)


def test_em_step_is_invariant_to_chunk_size(monkeypatch):
    """The chunks' statistics are summed, so only rounding may differ, with or without smoothing."""
    data = make_panel(1300, gap_probability=0.2)
    model = build_model(data, FORMULA, **MODEL_FAMILY["all components"])
    problem, start = build_problem(model, draw_random_params(model), Q)
    chunked_problem = split_into_small_chunks(problem, monkeypatch)
    for smoothing in (0, 0.1):
        expected = compute_next_values(problem, start, smoothing)
        assert_allclose(compute_next_values(chunked_problem, start, smoothing), expected, atol=1e-8)


@pytest.mark.parametrize(
    "kind",
    ["free effects", "Laplace scales", "all options", "continuous, with classes", "both bounds"],
)
def test_em_step_is_invariant_to_chunks_batches_and_precision(kind, monkeypatch):
    """The references are single EM steps in double precision, with the default chunks.

    `reweight_subjects` turns a resample's counts into weights. ``take_members([0, 0])`` repeats the
    start, and the last tolerance allows for single precision.
    """
    options = EXTENDED_OPTIONS[kind]
    data = adapt_data(add_missed_visits(make_panel(900)), options)
    model = build_model(data, FORMULA, **options)
    problem, start = build_problem(model, draw_random_params(model), Q)
    counts = np.random.default_rng(0).integers(1, 4, size=900).astype(float)
    expected_exact = compute_next_values(problem, start, 0)
    expected_smoothed = compute_next_values(problem, start, 0.1)
    expected_resampled = compute_next_values(problem.reweight_subjects(counts), start, 0.1)

    chunked_problem = split_into_small_chunks(problem, monkeypatch)
    assert_allclose(compute_next_values(chunked_problem, start, 0), expected_exact, atol=1e-8)
    assert_allclose(compute_next_values(chunked_problem, start, 0.1), expected_smoothed, atol=1e-8)

    # One float32 batch holds the whole sample and the resample.
    batch_counts = np.array([np.ones(900), counts])
    batch_values = compute_next_values(
        chunked_problem.single_precision, start.take_members([0, 0]), 0.1, batch_counts
    )
    assert_allclose(batch_values, np.vstack([expected_smoothed, expected_resampled]), atol=2e-3)


def test_subject_sums_accumulate_in_double_precision():
    """In single precision, 2**24 + 1 rounds to 2**24.

    `values` are sorted by step and then by subject: subject 0 has 2**24, 1 and 1, and subject 1 has
    5.
    """
    values = np.array([2**24, 5, 1, 1], np.float32)
    step_slices = [slice(0, 2), slice(2, 3), slice(3, 4)]
    assert sum_by_subject(values, step_slices).tolist() == [2**24 + 2, 5]
