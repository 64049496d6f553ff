"""`select`: the search over a grid of model sizes, its criteria and its cross-validation.

Terms: A class is a latent group of subjects. Its membership model is an ordered logit, by default
on dropout_time, the number of steps up to the subject's last response.
`select(states, dropout_classes)` fits a grid of models, keyed by (state count, class count). Its
third argument is q. A size is such a key. `measure_summary_width` is the length of the summary's
longest line.

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)`, whose
default is the fixture `data`, has subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at
`t` = 0, 1, ..., and y = 4 * state + x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by
subject), `z` (normal) and `f` (a, b or c) have no effect. `build_model` defaults to "y ~ x" with
groups="id", time="t", two states and one class. `build_cd4_model` models the log CD4 counts of the
369 subjects of the bundled data.
"""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lqhmm_sm._data.resampling import assign_folds
from lqhmm_sm._fit.grid_search import GridSearcher
from lqhmm_sm._optimize import em_estimator
from lqhmm_sm._optimize.multistart import run_multistart
from lqhmm_sm.exceptions import FitWarning, InputError, LQHMMError
from tests.panels import ROOT, build_cd4_model, build_model, make_panel, make_separated_params
from tests.text import format_summary

from .helpers import allow_fit_warnings, measure_summary_width

pytestmark = allow_fit_warnings


def test_later_rounds_search_only_the_neighborhood_of_a_gain(data, monkeypatch):
    """The log-likelihoods are stubs: only (1, 1) gains, and only in the second search.

    The third round must therefore search only (1, 1) and its neighbor, and the fourth nothing.

    `select` searches the grid in rounds, and a gain is an increase of a size's log-likelihood over
    the previous round. `GridSearcher.run_tasks` runs one round: it maps sizes to tasks, and returns
    their maxima by size. With n_starts, two further rounds always follow the first.
    """
    searched_sizes = []
    run_tasks = GridSearcher.run_tasks

    def run_tasks_with_one_gain(searcher, tasks):
        """Record a round's sizes, and set each llf to 1,000, or to 0 for (1, 1) in round 1."""
        searched_sizes.append(sorted(tasks))
        maxima = run_tasks(searcher, tasks)
        loglikes = dict.fromkeys(maxima, 1e3)
        if len(searched_sizes) == 1:
            loglikes[1, 1] = 0
        return {size: maximum._replace(llf=loglikes[size]) for size, maximum in maxima.items()}

    monkeypatch.setattr(GridSearcher, "run_tasks", run_tasks_with_one_gain)
    all_sizes = [(1, 1), (2, 1), (3, 1)]
    build_model(data).select([1, 2, 3], 1)
    assert searched_sizes == [all_sizes, all_sizes, [(1, 1), (2, 1)], []]

    # An explicit n_starts fixes the number of rounds.
    searched_sizes.clear()
    build_model(data).select([1, 2, 3], 1, n_starts=2)
    assert searched_sizes == [all_sizes] * 3


def test_default_select_reaches_the_best_known_cd4_maxima():
    """The file has the highest known log-likelihood by q, state count and class count.

    The subtraction aligns the tables by size, and `dropna` keeps the four fitted ones. The
    tolerance 0.5 accepts a nearly equivalent maximum.
    """
    loglikes = build_cd4_model().select([3, 4], [1, 2], 0.25).table["llf"]
    reference = pd.read_csv(ROOT / "tests/reference/cd4_loglik.csv", index_col=[0, 1, 2]).xs(0.25)
    differences = (loglikes - reference["best_known_llf"]).dropna()
    assert len(differences) == 4
    assert (differences > -0.5).all()


def test_table_is_monotone_in_model_size_and_agrees_with_results():
    """A larger model nests a smaller one, so its log-likelihood cannot be lower.

    `loglikes` is (state counts, class counts). Each row of the table must also describe the results
    that are stored for its size.
    """
    selection = build_cd4_model().select([2, 3, 4], [1, 2], 0.25, n_starts=1, criterion="bic")
    loglikes = selection.table["llf"].unstack().to_numpy()
    assert np.diff(loglikes, axis=0).min() >= -1e-8
    assert np.diff(loglikes, axis=1).min() >= -1e-8
    assert selection.best is selection.results[selection.table["bic"].idxmin()]
    for (state_count, class_count), row in selection.table.iterrows():
        results = selection.results[state_count, class_count]
        model = build_cd4_model(states=state_count, dropout_classes=class_count)
        assert model.loglike(results.params, 0.25) == pytest.approx(row["llf"])
        assert_allclose(
            list(row[["k_params", "aic", "icl", "entropy"]]),
            [results.k_params, results.aic, results.icl, results.entropy],
        )
    assert measure_summary_width(selection) <= 80


def test_select_loglike_is_at_least_that_of_nested_model(data, monkeypatch):
    """If the search for 3 states is poor, `select` must recover from the 2-state solution."""
    degraded_results = []

    def run_degraded_search(problem, options, seed, *_):
        """Search without the supplied starts, and inflate the scale of the 3-state result.

        The ignored arguments include the starts from the solutions of neighboring sizes.
        Multiplying sigma by 50 makes the parameters poor, and subtracting 500 makes the reported
        log-likelihood poor too.
        """
        result = run_multistart(problem, options, seed)
        if problem.model.state_count != 3:
            return result
        degraded_results.append(result)
        emission = result.params.emission._replace(sigma=result.params.emission.sigma * 50)
        params = result.params._replace(emission=emission)
        return result._replace(llf=result.llf - 500, params=params)

    monkeypatch.setattr(em_estimator, "run_multistart", run_degraded_search)
    loglikes = build_model(data).select([2, 3], 1, n_starts=1).table["llf"]
    assert degraded_results
    assert loglikes[3, 1] >= loglikes[2, 1] - 1e-8


def test_failed_search_does_not_discard_other_models(data, monkeypatch):
    """Of six sizes, the two with 3 states fail, and (1, 2) is not identified."""

    def run_failing_search(problem, *args, **kwargs):
        if problem.model.state_count == 3:
            raise np.linalg.LinAlgError("singular")
        return run_multistart(problem, *args, **kwargs)

    monkeypatch.setattr(em_estimator, "run_multistart", run_failing_search)
    with pytest.warns(FitWarning, match="states=3, dropout_classes=1.*LinAlgError: singular"):
        selection = build_model(data).select([1, 2, 3], [1, 2], n_starts=2)
    assert list(selection.results) == [(1, 1), (2, 1), (2, 2)]
    # With one state, the classes are not identified.
    assert "class_formula" in selection.table.loc[(1, 2), "warnings"]
    assert selection.table["llf"].isna().sum() == 3
    assert "LinAlgError" in str(selection.summary())


def test_select_raises_if_no_model_can_be_fitted(data):
    """The only size has one state and two classes, which no parameter distinguishes."""
    with pytest.raises(InputError, match="No model"):
        build_model(data).select(1, 2)


@pytest.mark.parametrize("class_count", [1, 2])
def test_cross_validation_equals_explicit_refits(class_count):
    """cv_llf is the total held-out log-likelihood, and cv_loss the mean held-out check loss.

    The oracle's own searches end at slightly different parameters, hence the tolerance.

    `make_separated_params` gives well-separated states and classes, so that the searches find the
    same maximum. `gap_probability` deletes interior rows.
    """
    q = 0.3
    data = make_panel(150, visit_count=9, gap_probability=0.1)
    true_model = build_model(data, dropout_classes=2)
    data["y"] = true_model.simulate(make_separated_params(true_model), q)["response"]
    model = build_model(data, dropout_classes=class_count)
    selection = model.select([1, 2], class_count, q, cv=3, criterion="cv_llf", n_starts=8)

    dataset = model._spec.dataset
    # The assignment that `select` uses: 3 folds, from seed 0. It is in the internal order of the
    # subjects, whose ids are `dataset.ids`.
    subject_folds = pd.Series(assign_folds(dataset, 3, 0), dataset.ids)
    expected_loglike = 0
    residuals = []
    for _, test_rows in data.groupby(data["id"].map(subject_folds)):
        training_model = build_model(data.drop(test_rows.index), dropout_classes=class_count)
        results = training_model.fit(q, n_starts=8)
        test_model = build_model(test_rows, dropout_classes=class_count)
        expected_loglike += test_model.loglike(results.params, q)
        residuals.extend(test_rows["y"] - results.predict(test_rows))
    expected_loss = np.mean([residual * (q - (residual < 0)) for residual in residuals])

    scores = selection.table.loc[(2, class_count), ["cv_llf", "cv_loss"]]
    assert_allclose(list(scores), [expected_loglike, expected_loss], rtol=2e-3)
    assert selection.best is selection.results[2, class_count]
    assert measure_summary_width(selection) <= 80


def test_cross_validation_names_a_level_that_occurs_in_one_fold(data):
    """Without subject 4, the training folds cannot identify `rare`, so no model has a cv_loss."""
    model = build_model(data.assign(rare=data["id"] == 4), "y ~ x + rare")
    with pytest.warns(FitWarning, match=r"rare\[T.True\]"):
        selection = model.select(2, 1, cv=2, criterion="cv_loss", n_starts=1)
    with pytest.raises(LQHMMError, match="No model.*cv_loss"):
        selection.best.summary()


def test_cross_validation_criterion_requires_cv(data):
    with pytest.raises(InputError, match="cv_loss.*cv="):
        build_model(data).select(2, 1, criterion="cv_loss")


@pytest.mark.parametrize(
    ("states", "classes", "expected_suggestions"),
    [
        ([1, 2], 1, ["states=3"]),
        ([2, 3], 1, ["states=1"]),
        (2, [2, 3], ["dropout_classes=1"]),
        ([1, 2, 3], 1, []),
        (2, [1, 2], []),
        ([2, 3], 2, []),  # with one state, two classes would not be identified
    ],
)
def test_summary_suggests_extending_the_grid(data, states, classes, expected_suggestions):
    """The data have two states and one class.

    A suggestion is expected only if the best size, (2, 1), is on an edge that can be extended.
    """
    model = build_model(data, density="normal")
    summary = format_summary(model.select(states, classes, criterion="bic", n_starts=4))
    assert re.findall(r"edge of the grid.*?Try (\w+=\d+)", summary) == expected_suggestions


def test_params_of_a_mixed_grid_has_the_union_of_the_coefficients(data):
    """Only the latent AR(1) model has a fixed intercept.

    states="continuous" replaces the discrete states, which have their own intercepts, by a Gaussian
    AR(1) level. `params` has a row for each model, with NaN for a coefficient that it lacks.
    """
    selection = build_model(data).select([2, 3, "continuous"], 1, cv=2, n_starts=1)
    params = selection.params
    assert params["x"].notna().all()
    assert params["Intercept"].isna().tolist() == [True, True, False]
    assert any(ax.has_data() for ax in selection.plot_params().axes)
