"""The diagnostic for terms whose effect the hidden states absorb.

Terms: `population` estimates the quantile of all subjects at each visit, imputing missing
responses. `trajectory` gives the marginal quantile along a profile, a table of covariate values.
`select(states, dropout_classes)` fits a grid of models, keyed by (state count, class count). A term
is absorbed if it changes the probabilities of the states, and not the response within a state. Its
coefficient is then near 0 despite a real effect, so the package reports it, and recommends
`population` or `trajectory`. The upper state is the one with the higher intercept. `format_summary`
returns the summary on one line.

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)` has
subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at `t` = 0, 1, ..., and y = 4 * state +
x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by subject), `z` (normal) and `f` (a, b
or c) have no effect. `build_model` defaults to "y ~ x" with groups="id", time="t", two states and
one class, and `fit_small_model` fits that at q = 0.5 from one start, with nboot=0.
"""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lqhmm_sm import LQHMMResults
from lqhmm_sm.exceptions import FitWarning
from tests.hmm.helpers import ignore_fit_warnings
from tests.panels import build_model, fit_small_model, make_panel
from tests.population.reference import simulate_trial
from tests.text import format_summary

#: Precedes the names of the absorbed terms in the diagnostic.
ASSOCIATION_PHRASE = "associated with the values of"


def make_time_varying_panel(compute_upper_probability):
    """Simulate 200 subjects at 6 visits. The argument maps the data to P(upper state) by row."""
    rng = np.random.default_rng(0)
    subject, step = np.indices((200, 6)).reshape(2, -1)
    data = pd.DataFrame({"id": subject, "t": step, "ill": rng.integers(2, size=len(step))})
    is_upper = rng.random(len(data)) < compute_upper_probability(data)
    return data.assign(y=4 * is_upper + rng.normal(0, 0.5, len(data)), years=step / 4)


def make_treatment_panel(subject_count=200, treated_upper_probability=0.85):
    """Simulate a treatment that changes only the probability of the upper state.

    Controls have the complementary probability. `arm` splits the treated subjects in two.
    """
    data = make_panel(subject_count)
    rng = np.random.default_rng(1)
    probabilities = np.where(data["trt"], treated_upper_probability, 1 - treated_upper_probability)
    # One draw per subject, indexed by the ids from 1. The next line flips 15% of the rows.
    is_upper = rng.random(subject_count + 1)[data["id"]] < probabilities
    is_upper ^= rng.random(len(data)) < 0.15
    data["arm"] = np.where(data["trt"], np.where(data["id"] % 2, "b", "c"), "a")
    return data.assign(y=4 * is_upper + data["x"] + rng.normal(0, 0.5, len(data)))


def fit_and_capture_warning(data, formula, **options):
    """Return the results, and the text of their warning about absorbed terms, or "" if none.

    That warning is recognized by its recommendation, "population(by=...)".
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = build_model(data, formula, **options).fit(0.5, n_starts=4, nboot=0)
    messages = [str(warning.message) for warning in caught]
    return results, " ".join(message for message in messages if "population(by" in message)


def capture_warning(data, formula, **options):
    """Return only the text of `fit_and_capture_warning`."""
    _, message = fit_and_capture_warning(data, formula, **options)
    return message


@pytest.mark.parametrize("term", ["t", "years", "C(t)", "bs(years, df=3)"])
def test_time_trend_absorbed_by_states_is_reported(term):
    """P(upper state) falls from 0.9 to 0.15, so the median changes state.

    The states are 4 apart. All coefficients stay small.
    """
    data = make_time_varying_panel(lambda data: 0.9 - 0.15 * data["t"])
    results = build_model(data, f"y ~ {term} + ill").fit(n_starts=8, nboot=0)
    summary = format_summary(results)
    assert f"{ASSOCIATION_PHRASE} {term!r}, so its coefficient" in summary
    assert "use population()" in summary
    medians = results.population().table["estimate"]
    assert medians.iloc[0] - medians.iloc[-1] > 3
    assert results.fe_params.abs().max() < 1


@pytest.mark.parametrize("seed", range(5))
def test_time_trend_within_states_is_not_reported(seed):
    """The trend is added to the response in every state, so its coefficient measures it."""
    data = make_panel(150, seed=seed).eval("y = y + 0.3 * t")
    assert ASSOCIATION_PHRASE not in format_summary(fit_small_model(data, "y ~ x + t"))


def test_recommended_transition_formula_recovers_time_varying_effect():
    """`ill` lowers P(upper state) from 0.68 to 0.32, which moves the median between the states.

    The trajectory shows that only once the chain's probabilities depend on `ill`.
    """
    data = make_time_varying_panel(lambda data: 0.68 - 0.36 * data["ill"])
    profile = {"ill": [0, 0, 1]}
    with pytest.warns(FitWarning, match="'ill'.*transition_formula") as fit_warnings:
        results = build_model(data, "y ~ ill").fit(n_starts=8, nboot=0)
    with pytest.warns(FitWarning, match="'ill'.*transition_formula") as trajectory_warnings:
        assert np.ptp(results.trajectory(profile)["estimate"]) < 1.5
    # A column that varies within subjects cannot define groups of subjects.
    for warning in [*fit_warnings, *trajectory_warnings]:
        assert "by=" not in str(warning.message)

    model = build_model(data, "y ~ ill", transition_formula="ill", initial_formula="ill")
    with pytest.warns(FitWarning, match="'ill'.*use trajectory") as fit_warnings:
        results = model.fit(n_starts=8, nboot=0)
    assert not any("transition_formula" in str(warning.message) for warning in fit_warnings)
    assert np.ptp(results.trajectory(profile)["estimate"]) > 2.5


@ignore_fit_warnings
def test_absorbed_term_is_reported_by_fit_summary_and_loaded_results(tmp_path):
    """Only `arm` affects the states. `extra_txt` has the notes that end a summary."""
    data = make_treatment_panel()
    results, message = fit_and_capture_warning(data, "y ~ x + arm + t + f")
    assert f"{ASSOCIATION_PHRASE} 'arm', so its coefficient" in message
    assert message in results.summary().extra_txt
    results.save(tmp_path / "fit.zip")
    with pytest.warns(FitWarning, match="'arm'.*population"):
        LQHMMResults.load(tmp_path / "fit.zip").trajectory(data.iloc[:2])


@ignore_fit_warnings
def test_select_reports_absorbed_term_once():
    """Both models absorb `trt`.

    The last assertions check the fixed effects by model: the table's row for 3 states and 1 class,
    and the plot's panel for each slope.
    """
    with pytest.warns(FitWarning) as caught:
        selection = build_model(make_treatment_panel(), "y ~ x + trt").select(
            [2, 3], [1], n_starts=4
        )
    assert sum("population(by" in str(warning.message) for warning in caught) == 1
    assert selection.summary().extra_txt.count("'trt'") == 1
    assert_allclose(selection.params.loc[3, 1], selection.results[3, 1].fe_params)
    assert [axes.get_title() for axes in selection.plot_params().axes] == ["x", "trt"]


def test_trajectory_does_not_warn_if_chain_includes_absorbed_term():
    """The coefficient still omits the effect, so the fit warns, but a trajectory includes it."""
    results, message = fit_and_capture_warning(
        make_treatment_panel(), "y ~ x + trt", initial_formula="trt", transition_formula="trt"
    )
    assert "'trt'" in message
    results.trajectory({"x": [0], "trt": 1})  # any warning fails the test


@pytest.mark.parametrize("seed", range(3))
def test_treatment_without_effect_is_not_reported(seed):
    """`simulate_trial` has random intercepts and slopes, dropout, and no treatment effect."""
    assert not capture_warning(simulate_trial(seed=seed), "y ~ trt * t", states=3)


def test_small_association_in_large_sample_is_not_reported():
    """With 4,000 subjects, 0.55 against 0.45 is statistically significant, but negligible."""
    data = make_treatment_panel(4000, treated_upper_probability=0.55)
    assert not capture_warning(data, "y ~ x + trt")


def test_correlate_of_absorbed_term_is_not_reported():
    """`z` is associated with the states only through `trt`."""
    data = make_treatment_panel().eval("z = z + 2 * trt")
    assert "'z'" not in capture_warning(data, "y ~ trt + z")
    message = capture_warning(data, "y ~ x + trt + z")
    assert "'trt'" in message
    assert "'z'" not in message


def test_association_is_not_reported_with_four_effective_units():
    """There are four clusters, or four subjects that have nearly all the weight.

    Four independent units are too few to establish an association.
    """
    data = make_treatment_panel()
    data["site"] = 2 * data["trt"] + data["id"] % 2
    data["w"] = np.where(data["id"] < 5, 1e4, 1)
    assert not capture_warning(data, "y ~ x + trt", clusters="site")
    assert not capture_warning(data, "y ~ x + trt", weights="w")
