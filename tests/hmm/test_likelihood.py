"""The likelihood, posteriors and predictions, against enumeration of all paths and R's lqmix.

`Oracle` (Laplace errors) and `build_enumeration` (any options) sum over every class and path of
states, without the package's code. A *kind* names a dictionary of model options, and `adapt_data`
adds the irregular times or the clipping that those need. `MODEL_FAMILY` has the published models
and their combination, and `EXTENDED_OPTIONS` the rest. `model.smooth(params, q)` returns results at
`params` and quantile level q without fitting. `make_panel(subject_count, visit_count)` simulates
subjects `id` at steps `t`, with dropout and covariates `x`, `z`, `trt` and `f`. The response `y` is
`x` plus noise plus 0 or 4, by the state of a two-state Markov chain. `add_missed_visits` sets some
interior responses to NaN and adds subject weights `w`.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from lqhmm_sm import datasets
from tests.hmm.helpers import EXTENDED_OPTIONS, build_enumeration, ignore_fit_warnings
from tests.oracle import Oracle
from tests.panels import (
    LQMIX_FITS,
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
CD4_SUBJECT_COUNT = 369


@pytest.mark.parametrize(
    ("kind", "gap_probability"), [("paper", 0), *((kind, 0.4) for kind in MODEL_FAMILY)]
)
def test_published_models_match_enumeration(kind, gap_probability):
    """The rows are shuffled, and `gap_probability` deletes interior ones.

    ``step=1`` fixes the time step despite the gaps. The oracle's class columns count from 0, and
    the results' from 1. The last assertion checks that `smooth` returns the parameters unchanged.

    `entropy` is that of the joint posterior of class and path, summed over subjects. `decode`
    returns the jointly most probable class and path, whereas `class_assignments` maximizes the
    class's marginal posterior.
    """
    data = make_panel(16, visit_count=5, min_length=1, gap_probability=gap_probability, seed=1)
    data = data.sample(frac=1, random_state=0)
    model = build_model(data, FORMULA, step=1, **MODEL_FAMILY[kind])
    params = draw_random_params(model)
    results = model.smooth(params, Q)
    expected = Oracle(params, Q, model.states, model.dropout_classes).compute_posteriors(data)
    assert_allclose([model.loglike(params, Q), results.llf], expected["llf"], rtol=1e-12)
    assert_allclose(results.entropy, expected["entropy"], rtol=1e-9)
    assert_allclose(results.state_probs.sort_index(), expected["states"], atol=1e-12)
    assert_allclose(results.class_probs, expected["classes"], atol=1e-12)
    assert_allclose(list(results.transition_counts.values()), expected["transitions"], atol=1e-11)
    assert_array_equal(results.decode().sort_index(), expected["decoded"])
    assert_array_equal(results.class_assignments, expected["classes"].idxmax(axis=1) + 1)
    assert_allclose(results.params, params)


@pytest.mark.parametrize("kind", EXTENDED_OPTIONS)
def test_extended_models_match_enumeration(kind):
    """The oracle also has posteriors for rows without a response, which the results omit."""
    options = EXTENDED_OPTIONS[kind]
    data = adapt_data(add_missed_visits(make_panel(24, visit_count=4, min_length=1)), options)
    data = data.sample(frac=1, random_state=0)
    model = build_model(data, FORMULA, **options)
    enumeration = build_enumeration(data, Q, model, options)
    params = draw_random_params(model)
    results = model.smooth(params, Q)
    expected = enumeration.compute_posteriors(params)
    expected_loglike = enumeration.compute_loglike(params)
    has_response = data["y"].notna().sort_index()
    assert_allclose([model.loglike(params, Q), results.llf], expected_loglike, rtol=1e-12)
    assert_allclose(results.entropy, expected["entropy"], rtol=1e-9)
    assert_allclose(results.state_probs.sort_index(), expected["states"][has_response], atol=1e-12)
    assert_allclose(results.class_probs, expected["classes"], atol=1e-12)
    assert_allclose(list(results.transition_counts.values()), expected["transitions"], atol=1e-11)
    assert_array_equal(results.decode().sort_index(), expected["decoded"][has_response])


@pytest.mark.parametrize(
    "kind",
    [
        "free effects",
        "effects with classes",
        "Laplace scales",
        "all options",
        "continuous, with classes",
    ],
)
def test_extended_model_predictions_match_enumeration(kind):
    """The one-step CDF is that of a response given the subject's earlier responses.

    It must equal `Q` at a predicted quantile, and its normal score at the response is the
    pseudo-residual. Membership depends on `trt` and not on the dropout time, which lies in the
    future. Passing the rows in reverse, as new data, must not change a prediction.
    """
    options = EXTENDED_OPTIONS[kind] | {"membership_formula": "trt"}
    data = adapt_data(add_missed_visits(make_panel(24, visit_count=3, min_length=1)), options)
    reversed_data = data[::-1]
    model = build_model(data, FORMULA, **options)
    enumeration = build_enumeration(data, Q, model, options)
    params = draw_random_params(model)
    results = model.smooth(params, Q)

    for quantiles in (results.fittedvalues, results.predict(reversed_data)):
        assert_allclose(enumeration.compute_one_step_cdf(params, quantiles), Q, atol=1e-10)
    response_cdf = enumeration.compute_one_step_cdf(params, data["y"])
    assert_allclose(response_cdf, stats.norm.cdf(results.pseudo_resid))
    # These condition on none of the subject's responses, and on all of them.
    for which in ("marginal", "smoothed"):
        in_sample = results.predict(which=which)
        assert_allclose(results.predict(reversed_data, which=which)[in_sample.index], in_sample)


@pytest.mark.parametrize("reference", LQMIX_FITS, ids=lambda reference: reference["name"])
def test_loglike_matches_lqmix_and_fit_reaches_its_maximum(reference):
    """Each reference has a fit of the CD4 data by lqmix: options, parameters and likelihood.

    Its `drop_visits` are deleted to make gaps, except a subject's last visit, so that the dropout
    times are unchanged. BIC counts subjects, not rows.
    """
    cd4 = datasets.load_cd4()
    is_last_visit = cd4["visit"] == cd4.groupby("id")["visit"].transform("max")
    is_retained = is_last_visit | ~cd4["visit"].isin(reference["drop_visits"])
    model = build_cd4_model(cd4[is_retained], **reference["model"])
    q = reference["q"]
    parameter_count = reference["k_params"]
    assert model.loglike(reference["params"], q) == pytest.approx(reference["llf"], abs=1e-8)

    results = model.fit(q, n_starts=8)
    assert results.k_params == parameter_count
    assert results.nobs == reference["nobs"]
    assert list(results.params.index) == list(reference["params"])
    assert results.llf >= reference["llf"]
    assert results.llf == pytest.approx(model.loglike(results.params, q), abs=1e-8)
    deviance = -2 * results.llf
    assert results.aic == pytest.approx(deviance + 2 * parameter_count)
    assert results.bic == pytest.approx(deviance + np.log(CD4_SUBJECT_COUNT) * parameter_count)
    # The integrated completed likelihood penalizes BIC by the entropy of the posterior.
    assert results.icl == pytest.approx(results.bic + 2 * results.entropy)


def test_loglike_and_decoding_are_exact_with_zero_probabilities():
    """Only state 1 is reachable, although its density underflows at every response."""
    data = make_panel(8, visit_count=4)
    model = build_model(data)
    params = draw_random_params(model)
    params[["initial[1]", "initial[2]", "p[1->1]", "p[1->2]"]] = [1, 0, 1, 0]
    params[["Intercept[state=1]", "Intercept[state=2]", "sigma"]] = [-500, 0, 0.1]
    standardized_errors = (data["y"] + 500 - params["x"] * data["x"]) / 0.1
    # The density is q (1 - q) / sigma * exp(-|u| / 2), and every error u is positive here.
    log_densities = np.log(0.25 / 0.1) - standardized_errors / 2  # Laplace, at q = 0.5
    assert model.loglike(params, 0.5) == pytest.approx(log_densities.sum())
    # The warning says that only a path of probability 0, in state 2, fits the responses.
    with pytest.warns(UserWarning, match="probability 0"):
        assert (model.smooth(params, 0.5).decode()["state"] == 1).all()
