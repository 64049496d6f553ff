"""Bootstrap refits account for the local maxima that compete with the estimate.

Terms: A replicate is the estimate from one bootstrap resample of the subjects. The competing maxima
are the other endpoints of the fit's multistart search that could be the highest in a resample. By
default, refits start from them as well as from the estimate. With search=True, each resample gets a
new search. `draw_subject_counts` and `build_resample` reconstruct the data of a resample.

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)`, whose
default is the fixture `data`, has subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at
`t` = 0, 1, ..., and y = 4 * state + x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by
subject), `z` (normal) and `f` (a, b or c) have no effect. `build_model` defaults to "y ~ x" with
groups="id", time="t", two states and one class, and `fit_small_model` fits that at q = 0.5 from one
start, with nboot=0.
"""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.special import log_expit

from lqhmm_sm._hmm.membership import Membership
from lqhmm_sm._hmm.parameters import MembershipParams
from lqhmm_sm._optimize import em_estimator
from lqhmm_sm._optimize.competing_maxima import find_competing_maxima
from lqhmm_sm.exceptions import InputError
from tests.marks import allow_few_replicates
from tests.panels import build_model, fit_small_model, make_panel
from tests.text import format_summary

from .helpers import allow_fit_warnings, build_resample, draw_subject_counts, save_and_load

# The fixture's bootstrap is lazy, so it warns in whichever test runs first.
pytestmark = [allow_few_replicates, allow_fit_warnings]

FORMULA = "y ~ trt + age"


def make_random_intercept_panel():
    """Simulate normal random intercepts, which many sets of three states fit about equally well."""
    data = make_panel(60, min_length=6)
    rng = np.random.default_rng(1)
    # One draw per subject, indexed by the ids 1 to 60, so element 0 is unused.
    data["y"] = rng.normal(size=61)[data["id"]] + rng.normal(0, 0.3, len(data))
    data["age"] = rng.normal(size=61)[data["id"]]
    return data


@pytest.fixture(scope="module")
def multimodal_results():
    """A three-state fit of the random-intercept panel, with 8 replicates."""
    return build_model(make_random_intercept_panel(), FORMULA, states=3).fit(nboot=8)


def compute_replicate_loglikes(results):
    """Evaluate each replicate in a new model of its own resample.

    The result is the log-likelihoods at q = 0.5, (replicate_count,). Results with the same seed
    share their resamples, so their entries are comparable.
    """
    data = make_random_intercept_panel()
    loglikes = []
    for index, replicate in results.bootstrap_params.iterrows():
        resample = build_resample(data, draw_subject_counts(results, index))
        loglikes.append(build_model(resample, FORMULA, states=3).loglike(replicate, 0.5))
    return np.array(loglikes)


def test_competing_maxima_recover_most_of_the_gain_of_a_search(multimodal_results, monkeypatch):
    """A deficit is the mean log-likelihood by which refits fall short of a new search.

    Local refits start only from the estimate. The default must remove at least two thirds of their
    deficit.
    """

    def find_only_estimate(problem, estimate, _endpoints):
        """Discard the search's endpoints, so that the estimate is the only start."""
        return find_competing_maxima(problem, estimate, None)

    search_loglikes = compute_replicate_loglikes(multimodal_results.bootstrap(8, search=True))
    default_loglikes = compute_replicate_loglikes(multimodal_results)
    monkeypatch.setattr(em_estimator, "find_competing_maxima", find_only_estimate)
    local_loglikes = compute_replicate_loglikes(multimodal_results.bootstrap(8))
    local_deficit = (search_loglikes - local_loglikes).mean()
    # A precondition: without a clear deficit, the comparison below would show nothing.
    assert local_deficit > 2
    assert (search_loglikes - default_loglikes).mean() < local_deficit / 3


def test_replicates_are_reproduced_after_loading(multimodal_results):
    """A file does not store the competing maxima, so the bootstrap must find them again."""
    loaded = save_and_load(multimodal_results)
    assert loaded.summary_frame().equals(multimodal_results.summary_frame())
    assert loaded.bootstrap(8).bootstrap_params.equals(multimodal_results.bootstrap_params)


def test_replicates_do_not_depend_on_nboot(multimodal_results):
    """Resample k is the same for any nboot.

    Refits agree only within their convergence tolerance.
    """
    expected = multimodal_results.bootstrap_params[:4]
    assert_allclose(multimodal_results.bootstrap(4).bootstrap_params, expected, atol=0.02)


@pytest.mark.parametrize(("search", "expected"), [(None, "competing local"), (True, "search")])
def test_summary_names_the_start_strategy(data, search, expected):
    """The strategy is named in the note that begins with the number of resamples."""
    summary = format_summary(fit_small_model(data).bootstrap(3, search=search))
    assert expected in summary.partition("resamples of")[2]
    assert ("competing local" in summary) == (search is None)


def test_search_rejects_a_string(data):
    with pytest.raises(InputError, match="search"):
        fit_small_model(data).bootstrap(3, search="yes")


def test_replicates_stay_at_a_lower_maximum_from_start_params(multimodal_results):
    """Shifting the `trt` effect by 1.5 state spacings leads EM to a lower maximum.

    The user chose it, so the replicates must stay near it, and the summary must say that a higher
    one exists.
    """
    start_params = multimodal_results.params.copy()
    state_spacing = multimodal_results.state_params["Intercept"].diff().mean()
    start_params["trt"] += 3 * state_spacing / 2
    results = multimodal_results.model.fit(start_params=start_params, nboot=12)
    assert results.llf < multimodal_results.llf - 2
    assert re.search("higher.*stay near", format_summary(results))
    assert_allclose(results.bootstrap_params["trt"].median(), results.params["trt"], atol=0.5)


def test_membership_with_slope_prior_converges_to_the_penalized_maximum():
    """The classes are completely separated, so the likelihood alone has no maximum.

    `Membership(2, 1)` is the logit of two classes on one column, the dropout time: P(class
    1) = expit(threshold + slope * time). Its prior on the slope is Cauchy with scale 2.5. The
    oracle minimizes the penalized loss directly.
    """
    # The panel is the encoded data. Its membership design is (subject_count, 1).
    panel = build_model(make_panel(), dropout_classes=2)._spec.dataset.panel
    dropout_times = panel.membership_design[:, 0]
    is_first_class = dropout_times <= 4
    # The posterior class probabilities, (batch_size = 1, class_count, subject_count).
    class_weights = np.array([[is_first_class, ~is_first_class]], float)
    membership = Membership(2, 1, has_slope_prior=True)
    # The threshold and the slope, each (1, 1). Each update is one Newton step, from zero.
    params = MembershipParams(np.zeros((1, 1)), np.zeros((1, 1)))
    for _ in range(300):
        params = membership.update_params((class_weights,), params, panel)

    def compute_cauchy_penalty(slope):
        """Return the negative log density of Cauchy(0, 2.5), up to a constant."""
        return np.log1p((slope / 2.5) ** 2)

    def compute_loss(coefficients):
        """Return the penalized negative log-likelihood of the logistic regression."""
        threshold, slope = coefficients
        # The log odds of each subject's own class.
        margins = np.where(is_first_class, 1, -1) * (threshold + slope * dropout_times)
        return compute_cauchy_penalty(slope) - log_expit(margins).sum()

    optimum = optimize.minimize(compute_loss, [0, 0], method="Nelder-Mead", options={"xatol": 1e-8})
    assert_allclose(np.ravel(params), optimum.x, rtol=1e-3)
    expected_penalty = compute_cauchy_penalty(optimum.x[1])
    assert membership.compute_penalty(params, panel) == pytest.approx(expected_penalty, rel=1e-3)
