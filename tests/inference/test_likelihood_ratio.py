"""The bootstrap likelihood-ratio test of a restricted model against a full one.

Terms: `full.bootstrap_lr_test(restricted, n)` simulates n data sets from the restricted fit. A
replicate is the statistic 2 * (full llf - restricted llf) of one of them, and the p-value is (1 +
exceedances) / (n + 1).

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)`, whose
default is the fixture `data`, has subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at
`t` = 0, 1, ..., and y = 4 * state + x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by
subject), `z` (normal) and `f` (a, b or c) have no effect. `build_model` defaults to "y ~ x" with
groups="id", time="t", two states and one class, and `fit_small_model` fits that at q = 0.5 from one
start, with nboot=0.
"""

import numpy as np
import pytest

from lqhmm_sm._hmm.panel import Panel
from lqhmm_sm._inference import likelihood_ratio
from lqhmm_sm._inference.nesting import ComparedFit
from lqhmm_sm._optimize import em_estimator
from lqhmm_sm._optimize.multistart import get_default_start_count, run_multistart
from lqhmm_sm.exceptions import InputError
from tests.panels import build_model, fit_small_model, make_panel, make_separated_params

from .helpers import allow_fit_warnings

pytestmark = allow_fit_warnings


def test_lr_test_detects_a_true_second_state(data):
    """With 19 replicates, the smallest p-value is 1/20.

    Most replicates must be distinct, which shows that each has its own simulated data. By default
    the errors are drawn from the residuals. errors="model" draws Laplace errors, and gives no
    p-value.
    """
    restricted = fit_small_model(data, states=1)
    full = fit_small_model(data)
    lr_test = full.bootstrap_lr_test(restricted, 19)
    assert lr_test.statistic == pytest.approx(2 * (full.llf - restricted.llf))
    assert lr_test.replicates.max() < lr_test.statistic
    assert len(lr_test.replicates) == 19
    assert len(set(lr_test.replicates)) >= 15
    assert "p-value = 0.05" in str(lr_test)
    assert "No p-value" in str(full.bootstrap_lr_test(restricted, 1, errors="model"))


def test_lr_test_does_not_detect_a_spurious_class(data):
    """The rows of the full model are shuffled, so the test must align the two datasets."""
    full = fit_small_model(data.sample(frac=1, random_state=0), dropout_classes=2)
    lr_test = full.bootstrap_lr_test(fit_small_model(data), 6)
    assert lr_test.replicates.max() > lr_test.statistic
    # A loose range for the mean of the statistic under the null hypothesis.
    assert 0.5 < lr_test.replicates.mean() < 12


def test_lr_test_detects_a_true_second_class():
    """With 3 replicates, the smallest possible p-value is 1/4.

    A class is a latent group of subjects. `make_separated_params` gives the two classes very
    different transition probabilities. The density is flexible because with the others the test
    withholds its p-value.
    """
    data = make_panel(150, visit_count=9)
    true_model = build_model(data, dropout_classes=2)
    data["y"] = true_model.simulate(make_separated_params(true_model), 0.5)["response"]
    restricted = build_model(data, dropout_classes=1, density="flexible").fit(n_starts=1, tol=0.1)
    full = build_model(data, dropout_classes=2, density="flexible").fit(n_starts=1, tol=0.1)
    assert full.bootstrap_lr_test(restricted, 3).pvalue == 0.25


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({}, "density='flexible'"),
        ({"density": "normal"}, "density='flexible'"),
        ({"density": "flexible", "clusters": "site"}, "clusters"),
    ],
)
def test_lr_test_withholds_an_anticonservative_pvalue(data, options, reason):
    """The test rejects too often with a misspecified error density, or with clusters."""
    data = data.assign(site=data["id"] % 20)
    restricted = build_model(data, states=2, **options).fit(n_starts=1, tol=1)
    full = build_model(data, states=3, **options).fit(n_starts=1, tol=1)
    lr_test = full.bootstrap_lr_test(restricted, 1)
    assert np.isnan(lr_test.pvalue)
    assert reason in str(lr_test)


@pytest.mark.parametrize(("errors", "expected_proportion"), [("residuals", 1), ("model", 0)])
def test_errors_selects_the_source_of_simulated_errors(
    data, errors, expected_proportion, monkeypatch
):
    """With one state and no covariate, a response drawn from the residuals is an observed one.

    A Laplace draw almost surely is not. `Panel` is the encoded data, whose `replace_response`
    receives each simulated data set. `distances` is (simulated rows, observed rows).
    """
    restricted = fit_small_model(data, "y ~ 1", states=1)
    full = fit_small_model(data, "y ~ 1")
    simulated_responses = []
    replace_response = Panel.replace_response

    def record_response(panel, y):
        """Record the simulated responses, (row_count,), and call the real method."""
        simulated_responses.append(y)
        return replace_response(panel, y)

    monkeypatch.setattr(Panel, "replace_response", record_response)
    full.bootstrap_lr_test(restricted, 1, errors=errors)
    distances = np.abs(simulated_responses[0][:, None] - data["y"].to_numpy())
    is_observed = distances.min(axis=1) < 1e-9
    assert is_observed.mean() == expected_proportion


def test_lr_test_accepts_quantile_levels_that_differ_by_rounding(data):
    """0.1 * 6 is not exactly 0.6. One replicate gives the p-value 1/2."""
    restricted = fit_small_model(data, q=0.1 * 6, states=1)
    full = fit_small_model(data, q=0.6)
    assert full.bootstrap_lr_test(restricted, 1).pvalue == 0.5


def test_replicates_use_the_n_starts_of_each_fit(data, monkeypatch):
    """Each of the two replicates fits 2 states from 2 starts, and 3 states from 5."""
    restricted = build_model(data).fit(n_starts=2)
    full = build_model(data, states=3).fit(n_starts=5)
    searches = []

    def record_search(problem, options, *args):
        """Record the state count and n_starts of a multistart search, and run it."""
        searches.append((problem.model.state_count, options.n_starts))
        return run_multistart(problem, options, *args)

    monkeypatch.setattr(em_estimator, "run_multistart", record_search)
    full.bootstrap_lr_test(restricted, 2)
    assert searches == [(2, 2), (3, 5)] * 2


def test_quick_search_matches_the_statistics_of_the_full_search(data):
    """To save time, replicates use a fraction of the default starts: the quick search.

    An explicit n_starts disables that, so passing the default count gives the reference, the search
    from all starts. `_spec.model` is the internal model. The bounds are heuristic, and allow an
    occasional missed maximum.
    """

    def simulate_statistics(is_quick):
        """Return three replicates of the test of 2 against 3 states."""
        fits = []
        for state_count in (2, 3):
            model = build_model(data, states=state_count)
            n_starts = None if is_quick else get_default_start_count(model._spec.model)
            fits.append(model.fit(n_starts=n_starts))
        restricted, full = fits
        return full.bootstrap_lr_test(restricted, 3).replicates

    quick_statistics = simulate_statistics(is_quick=True)
    expected = simulate_statistics(is_quick=False)
    assert np.median(np.abs(quick_statistics - expected)) < 0.1
    assert quick_statistics.mean() == pytest.approx(expected.mean(), abs=0.5)


@pytest.mark.parametrize(
    ("shortfalls", "expected_indices"),
    [
        pytest.param([9, 2, 1, 3] * 2, [2], id="smallest shortfall"),
        pytest.param([9] * 8, [], id="none is borderline"),
        pytest.param([-1, 1] * 2, [], id="p-value is already large"),
    ],
)
def test_borderline_replicate_gets_the_full_search(data, shortfalls, expected_indices, monkeypatch):
    """A borderline replicate is searched again from all the default starts.

    A replicate is first fitted from a fraction of the starts (`_fit_replicate`). It is borderline
    if its statistic is then slightly below the observed one, so that a better maximum could change
    the p-value. `_run_full_search` is the second search, whose "full" refers to the starts.

    Both are stubs. The first statistic is below the observed one by its entry in `shortfalls`, and
    by a small offset that breaks ties. The second exceeds it by 10, which identifies the repeated
    replicates. A log-likelihood changes by half as much as its statistic.

    A shortfall above 8 is not borderline, and none is if the p-value is already 0.2 or more. About
    one replicate in 20 may be repeated, which here is one.
    """
    restricted = build_model(data, states=1).fit()
    full = build_model(data).fit()
    observed_gain = full.llf - restricted.llf

    def fit_replicate(_pair, index):
        """Return the full and the restricted log-likelihood, and whether both converged."""
        full_loglike = observed_gain - shortfalls[index] / 2 - index / 100
        return full_loglike, 0, True

    monkeypatch.setattr(likelihood_ratio, "_fit_replicate", fit_replicate)
    monkeypatch.setattr(likelihood_ratio, "_run_full_search", lambda *_: observed_gain + 5)
    lr_test = full.bootstrap_lr_test(restricted, len(shortfalls))
    assert list(np.flatnonzero(lr_test.replicates > lr_test.statistic + 9)) == expected_indices
    exceedance_count = (lr_test.replicates > lr_test.statistic).sum()
    assert lr_test.pvalue == (1 + exceedance_count) / (len(shortfalls) + 1)


def test_full_search_uses_the_same_simulated_data_as_the_quick_search(data):
    """Both functions simulate replicate 3 from the seed, so they must reach the same maximum.

    `_fit_replicate` searches from a fraction of the default starts, and `_run_full_search` from
    all. Element 0 of the former's result, and the latter's result, are the two-state model's
    log-likelihood. `ModelPair` has the larger fit, the restricted fit, and the source of the
    simulated errors.
    """

    def fit_compared_model(state_count):
        """Fit the model, and return the record of its encoded data and its estimate."""
        results = build_model(data, states=state_count).fit()
        return ComparedFit.from_fit(results._fit)

    pair = likelihood_ratio.ModelPair(
        fit_compared_model(2), fit_compared_model(1), "residuals", seed=0
    )
    quick_loglike, _, _ = likelihood_ratio._fit_replicate(pair, index=3)
    all_starts_loglike = likelihood_ratio._run_full_search(pair, index=3)
    assert all_starts_loglike == pytest.approx(quick_loglike, abs=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"states": 3}, "not nested.*more states"),
        ({"dropout_classes": 2}, "not nested.*parameters"),
        ({"formula": "y ~ z"}, "not nested.*covariates"),
        ({"state_formula": "1 + x"}, "not nested.*state terms"),
        ({"dropout_classes": 2, "membership_formula": "trt"}, "not nested.*membership"),
        ({"q": 0.25}, "different quantiles"),
    ],
)
def test_lr_test_rejects_models_that_are_not_nested(data, options, message):
    """The full model has two states and two classes.

    Each restricted fit has a component that it lacks, is the same model, or has another q.
    """
    restricted = fit_small_model(data, **options)
    with pytest.raises(InputError, match=message):
        fit_small_model(data, dropout_classes=2).bootstrap_lr_test(restricted, 1)


@pytest.mark.parametrize(
    ("transform", "difference"),
    [
        (lambda data: data.iloc[:-1], "rows"),
        (lambda data: data.assign(y=data["y"] + 0.01), "responses"),
        (lambda data: data.assign(t=data["t"] + (data["t"] > 2)), "steps"),
    ],
)
def test_lr_test_rejects_fits_of_different_data(data, transform, difference):
    """The third transform keeps the rows and responses, but inserts a missed visit after t = 2."""
    restricted = fit_small_model(transform(data))
    with pytest.raises(InputError, match=f"same data.*{difference}"):
        fit_small_model(data, dropout_classes=2).bootstrap_lr_test(restricted, 1)
