"""The multistart search, against the paper's maxima, the best known ones and true parameters.

*The paper* is the publication of this model, which analyzes the CD4 data; `build_cd4_model` builds
its regression. `results.starts` has each start's kind, log-likelihood (`llf`) and outcome.
`make_panel(subject_count, visit_count)` simulates subjects `id` at steps `t`, with dropout and
covariates `x`, `z`, `trt` and `f`. The response `y` is `x` plus noise plus 0 or 4, by the state of
a two-state Markov chain. `make_separated_params` gives well-separated states and classes.
"""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lqhmm_sm import LQHMM, datasets
from lqhmm_sm._optimize import multistart
from lqhmm_sm.exceptions import FitWarning
from tests.hmm.helpers import ignore_fit_warnings
from tests.marks import allow_few_replicates
from tests.panels import (
    MODEL_FAMILY,
    ROOT,
    build_cd4_model,
    build_model,
    make_panel,
    make_separated_params,
)

#: The paper's rounded estimates, indexed by quantile level, class count and parameter name.
PAPER_ESTIMATES = pd.read_csv(ROOT / "docs/examples/paper/estimates.csv", index_col=[0, 1, 2])
#: The paper's and the best known log-likelihoods, by quantile level, state count and class count.
CD4_LOGLIKES = pd.read_csv(ROOT / "tests/reference/cd4_loglik.csv", index_col=[0, 1, 2])


@pytest.mark.parametrize(("q", "class_count"), [(0.25, 1), (0.5, 2)])
def test_fit_from_paper_estimates_stays_near_them(q, class_count):
    """Start from the published values, with and without the parameters that the file omits.

    `completed` adds a rough scale, and the membership parameters of docs/examples/cd4.py. The
    tolerances allow for the rounding of the published values.
    """
    published = PAPER_ESTIMATES["coef"].xs((q, class_count))
    coefficients = published.iloc[:11]  # six slopes and five intercepts
    completed = {**published, "sigma": 0.1}
    if class_count > 1:
        completed |= {"threshold[1]": 4.41, "membership[dropout_time]": -0.63}
    model = build_cd4_model(states=5, dropout_classes=class_count)
    for start_params in (completed, published):
        results = model.fit(q, start_params=start_params)
        assert_allclose(results.params[coefficients.index], coefficients, atol=0.01)
        assert results.llf >= CD4_LOGLIKES.loc[(q, 5, class_count), "paper_llf"] - 0.05
        assert len(results.starts) == 1


def test_start_probabilities_rounded_to_zero_do_not_trap_em():
    """EM keeps a probability of 0 at 0, so the fit must first make rounded ones positive.

    The index is the level 0.25 with 2 classes, and 5 states. From the paper's rounded estimates,
    the fit must exceed the paper's log-likelihood.
    """
    published = PAPER_ESTIMATES["coef"].xs((0.25, 2))
    results = build_cd4_model(states=5, dropout_classes=2).fit(0.25, start_params=published)
    assert results.llf > CD4_LOGLIKES.loc[(0.25, 5, 2), "paper_llf"]


def test_default_search_exceeds_paper_maximum():
    """The paper's maximum is -1063.38, and the bound is 0.5 below the best known, -1044.7.

    A start's outcome is "best" exactly if it ends within 0.1 of the maximum.
    """
    results = build_cd4_model(states=5, dropout_classes=2).fit(0.5)
    assert results.llf >= -1045.2
    assert results.converged
    starts = results.starts
    # These kinds of start must all occur: the default, the default plus noise, one with a state in
    # a tail, and one from wider distributions.
    assert {"deterministic", "perturbed", "tail", "loose"} <= set(starts["kind"])
    assert starts["llf"].max() == pytest.approx(results.llf)
    is_near_maximum = starts["llf"] >= results.llf - 0.1
    assert ((starts["outcome"] == "best") == is_near_maximum).all()


def test_default_search_reaches_best_known_maximum():
    """At level 0.25, with 3 states and 1 class, the search ends within 0.5 of the best known."""
    results = build_cd4_model(states=3).fit(0.25, seed=7)
    assert results.llf >= CD4_LOGLIKES.loc[(0.25, 3, 1), "best_known_llf"] - 0.5


@pytest.mark.parametrize("kind", ["paper", "class coefficients", "time-constant"])
@allow_few_replicates
def test_fit_recovers_true_parameters(kind):
    """Each error is within 4 standard errors, and those are small enough to be informative.

    Membership parameters are less precise, so they are exempt from the second bound.
    """
    data = make_panel(500, visit_count=9, gap_probability=0.15, seed=2)
    simulator = build_model(data, "y ~ x + z", **MODEL_FAMILY[kind])
    true_params = make_separated_params(simulator)
    data["y"] = simulator.simulate(true_params, 0.35, seed=5)["response"]
    results = build_model(data, "y ~ x + z", **MODEL_FAMILY[kind]).fit(0.35, n_starts=4, nboot=12)
    assert ((results.params - true_params).abs() <= 4 * results.bse).all()
    is_membership = results.bse.index.str.match("threshold|membership")
    assert results.bse[~is_membership].max() < 0.15
    # The summary must state the number of bootstrap replicates behind the standard errors, `bse`.
    assert f"{len(results.bootstrap_params)} resamples" in str(results.summary())


def test_search_on_subsample_reaches_same_maximum(monkeypatch):
    """`_SEARCH_ROWS` is the size of the subsample on which a large panel's starts are ranked."""
    model = build_model(make_panel(900), states=2)
    expected = model.fit(n_starts=8)
    monkeypatch.setattr(multistart, "_SEARCH_ROWS", 500)
    results = model.fit(n_starts=8)
    assert results.llf == pytest.approx(expected.llf, abs=0.01)
    assert (results.starts["outcome"] == "best").any()


def test_one_long_subject_does_not_pad_memory_of_others():
    """The peak must be below one array of 1001 subjects padded to 600 steps.

    One iteration allocates the arrays, and warns that it has not converged.
    """
    short_subjects = make_panel(1000, visit_count=2)
    long_subject = make_panel(1, visit_count=600, min_length=600).assign(id=0)
    data = pd.concat([short_subjects, long_subject], ignore_index=True)
    tracemalloc.start()
    try:
        with pytest.warns(UserWarning, match="maxiter=1"):
            results = build_model(data, states=3).fit(n_starts=1, maxiter=1)
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert np.isfinite(results.llf)
    padded_array_bytes = 1001 * 600 * 8  # float64, for one state
    assert peak_bytes < padded_array_bytes


def test_search_finds_zero_slopes_if_treatment_acts_only_through_states():
    """The pooled regression, from which most starts derive, has steep slopes on these data.

    That regression ignores the states. Controls progress through the four states, 25 apart, faster
    than treated subjects, and the fit warns that the states are associated with `trt`.
    """
    rng = np.random.default_rng(0)
    trt = np.arange(100) % 2
    progression_probability = np.where(trt, 0.05, 0.6)[:, None]
    states = (rng.random((100, 6)) < progression_probability).cumsum(axis=1).clip(max=3)
    subject, step = np.indices(states.shape).reshape(2, -1)
    response = 25 * states.ravel() + rng.normal(0, 3, 600)
    data = pd.DataFrame({"id": subject, "trt": trt[subject], "t": step, "y": response})
    with pytest.warns(FitWarning, match="associated with .*'trt"):
        results = build_model(data, "y ~ trt * t", states=4).fit()
    # The common coefficients are truly 0, since the states alone determine the mean.
    assert results.fe_params.abs().max() < 2
    assert np.allclose(results.state_params["Intercept"], [0, 25, 50, 75], atol=2)


@ignore_fit_warnings
def test_search_finds_the_maximum_with_separated_classes():
    """Moderate membership slopes lead to -1818.96. A search of 600 starts gives -1817.47."""
    model = LQHMM.from_formula(
        "np.log(bili) ~ I(day / 365.25) + age + sex + trt",
        datasets.load_pbc(),
        groups="id",
        time="day",
        step=None,
        dropout_time="futime",
        states=3,
        dropout_classes=2,
    )
    assert model.fit(0.25).llf > -1817.6
