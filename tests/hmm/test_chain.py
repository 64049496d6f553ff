"""Covariates in the Markov chain, forbidden transitions, and the order of the states.

`make_panel(subject_count, visit_count)` simulates subjects `id` at steps `t`, with dropout and
covariates `x`, `z`, `trt` and `f`. The response `y` is `x` plus noise plus 0 or 4, by the state of
a two-state Markov chain. `build_model` defaults to "y ~ x" with two states, one class and Laplace
errors. `fit_small_model` fits that model from one start, and the fixture `data` is `make_panel()`.
`model.smooth(params, q)` returns results at `params` and quantile level q without fitting.

An *ordered* effect adds ``effect * state index * centered covariate`` to the log probability of
each initial or target state. *Free* effects have a coefficient for each state or transition.
Ordered effects and forbidden transitions require states with increasing intercepts.
`make_separated_params` gives state k the intercept 5k and a probability of 0.8 of remaining in it,
with equal initial probabilities.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from lqhmm_sm._optimize import multistart
from lqhmm_sm.exceptions import FitWarning, InputError
from tests.hmm.helpers import ignore_fit_warnings, record_calls
from tests.marks import allow_few_replicates
from tests.panels import (
    MODEL_OPTIONS,
    build_model,
    draw_random_params,
    fit_small_model,
    make_panel,
    make_separated_params,
)
from tests.text import format_summary

pytestmark = ignore_fit_warnings


def simulate_panel(subject_count, options, effects):
    """Return a panel drawn from the model with the chain's `effects`, and the true parameters."""
    data = make_panel(subject_count, visit_count=8)
    # `make_separated_params` has no values for the effects, so it gets a model without them.
    model_without_effects = build_model(data, states=options.get("states", 2))
    true_params = {**make_separated_params(model_without_effects), **effects}
    simulated = build_model(data, **options).simulate(true_params, 0.5)
    return data.assign(y=simulated["response"]), true_params


def make_monotone_panel(sign):
    """Return a panel whose response changes by 4 * `sign` at every second step.

    `z` / 2 acts as noise, since the tests' formula omits it. The six steps give three states,
    through which every subject moves in one direction.
    """
    data = make_panel(120)
    return data.assign(y=sign * (4 * (data["t"] // 2) + data["z"] / 2) + data["x"])


def test_simulated_states_follow_ordered_effects():
    """The states are far enough apart to be recovered by rounding the response.

    The expected proportions are the baseline probabilities, tilted by the effects -1 and 0.8. The
    tolerance allows for sampling error in about 3000 subjects per arm.
    """
    options = {"states": 3, "initial_formula": "trt", "transition_formula": "trt"}
    effects = {"initial_effect[trt]": -1, "transition_effect[trt]": 0.8}
    data, _ = simulate_panel(6000, options, effects)
    data["state"] = ((data["y"] - data["x"]) / 5).round().clip(1, 3)  # intercepts are 5, 10, 15
    data["previous_state"] = data["state"].shift()
    for trt, rows in data.groupby("trt"):
        # The state index times the centered covariate. From state 2, the baseline is (0.1, 0.8,
        # 0.1).
        scores = np.arange(3) * (trt - data["trt"].mean())
        initial_logits = -scores
        transition_logits = np.log([0.1, 0.8, 0.1]) + 0.8 * scores
        for condition, logits in (
            ("t == 0", initial_logits),
            ("t > 0 and previous_state == 2", transition_logits),
        ):
            proportions = rows.query(condition)["state"].value_counts(normalize=True).sort_index()
            assert_allclose(proportions, special.softmax(logits), atol=0.025)


@pytest.mark.parametrize(
    ("options", "effects"),
    [
        ({"states": 3}, {"initial_effect[trt]": -0.6, "transition_effect[z]": 0.5}),
        (
            {"chain_effects": "free"},
            {
                "initial_effect[2|trt]": 0.6,
                "transition_effect[1->2|z]": 0.5,
                "transition_effect[2->1|z]": 0.3,
            },
        ),
    ],
    ids=["ordered", "free"],
)
@allow_few_replicates
def test_fit_recovers_chain_effects_and_reports_odds_ratios(options, effects):
    """Each error is within 4 bootstrap standard errors (`bse`), and those are small.

    An effect is a log odds ratio, so the summary must report its exponential. The Wald test of a
    term has one degree of freedom (`df_constraint`) per coefficient.
    """
    options = options | {"initial_formula": "trt", "transition_formula": "z"}
    data, true_params = simulate_panel(1500, options, effects)
    results = build_model(data, **options).fit(n_starts=1, nboot=12)
    errors = results.params - [true_params[name] for name in results.params.index]
    assert (errors.abs() < 4 * results.bse).all()
    assert results.bse[list(effects)].max() < 0.15

    # Each line of that table has the name, the odds ratio and its two confidence limits.
    odds_ratio_lines = str(results.summary()).split("chain: odds ratios")[1].splitlines()
    for name in effects:
        line = next(line for line in odds_ratio_lines if line.startswith(name))
        reported = [float(field) for field in line.split()[1:]]
        expected = np.exp([results.params[name], *results.conf_int().loc[name]])
        assert_allclose(reported, expected, atol=1e-4)

    # The term `z` has every effect but the one on the initial distribution.
    wald_test = results.wald_test_terms().table.loc["transition_effect[z]"]
    assert wald_test["df_constraint"] == len(effects) - 1
    assert wald_test["pvalue"] < 0.001


@pytest.mark.parametrize(
    ("allowed_transitions", "sign"), [("down", 1), ("up", 1), ("up", -1), ("adjacent", -1)]
)
@allow_few_replicates
def test_forbidden_transitions_are_zero_and_states_are_ordered(allowed_transitions, sign):
    """Where `sign` opposes the allowed direction, reversed states have a higher likelihood."""
    data = make_monotone_panel(sign)
    model = build_model(data, states=3, allowed_transitions=allowed_transitions)
    results = model.fit(n_starts=8, nboot=3)
    state_changes = np.arange(3) - np.arange(3)[:, None]  # target minus source
    is_forbidden = {
        "down": state_changes > 0,
        "up": state_changes < 0,
        "adjacent": abs(state_changes) > 1,
    }[allowed_transitions]

    # The key 1 is the only class. Replicates, simulations and the summary must agree with it.
    assert (results.transition_matrices[1].to_numpy()[is_forbidden] == 0).all()
    replicates = results.bootstrap_params.filter(like="p[").to_numpy()
    assert (replicates[:, is_forbidden.ravel()] == 0).all()
    # Each forbidden transition removes one free parameter from the count `k_params`.
    unrestricted = build_model(data, states=3).fit(n_starts=1)
    assert results.k_params == unrestricted.k_params - is_forbidden.sum()
    assert (np.diff(results.state_params["Intercept"]) > -1e-5).all()
    assert results.llf == pytest.approx(model.loglike(results.params, 0.5))
    simulated_changes = results.simulate().groupby("id")["state"].diff().dropna()
    assert not simulated_changes.isin(state_changes[is_forbidden]).any()
    assert "not allowed" in format_summary(results)


def test_state_is_unused_if_every_start_violates_state_order(monkeypatch):
    """The responses increase but transitions only decrease, so EM tends to reverse the states.

    The patch makes that certain for three states. The search must then embed the two-state fit.
    """
    data = make_monotone_panel(sign=1)
    two_state_results = build_model(data, allowed_transitions="down").fit(n_starts=16)
    refine_by_em = multistart.refine_by_em

    def refine_to_unordered_run(problem, *args):
        """Refine as usual, but mark every three-state result as violating the order."""
        best_run = refine_by_em(problem, *args)
        if problem.model.state_count == 3:
            best_run.is_ordered = False
        return best_run

    monkeypatch.setattr(multistart, "refine_by_em", refine_to_unordered_run)
    fallback_calls = record_calls(monkeypatch, multistart, "_search_with_unused_state")
    with pytest.warns(FitWarning, match="State 3 .*empty"):
        results = build_model(data, states=3, allowed_transitions="down").fit(n_starts=16)
    assert fallback_calls
    assert (np.diff(results.state_params["Intercept"]) >= 0).all()
    assert results.llf == pytest.approx(two_state_results.llf)
    # The embedded fit is reported as an extra start, of the kind "nested".
    assert results.starts.iloc[-1][["kind", "outcome"]].tolist() == ["nested", "best"]


def test_select_loglike_is_monotone_in_states_under_order_constraint(data):
    """Compare 1, 2 and 3 states with one class, and with two folds of cross-validation.

    A larger model contains each smaller one, so its log-likelihood cannot be lower. `cv_llf` is the
    held-out log-likelihood.
    """
    model = build_model(data, transition_formula="z", allowed_transitions="adjacent")
    table = model.select([1, 2, 3], 1, n_starts=1, cv=2).table
    assert np.diff(table["llf"]).min() > -1e-4
    # A slope, a scale and the intercepts; then 1 or 2 initial probabilities, 2 or 4 transition
    # probabilities, and one effect.
    assert list(table["k_params"]) == [3, 8, 12]
    assert table["cv_llf"].notna().all()


@pytest.mark.parametrize("chain_effects", ["ordered", "free"])
@allow_few_replicates
def test_separation_gives_finite_effects_and_warning(chain_effects):
    """The unpenalized effect of `trt` is infinite, and its weak prior keeps it large but finite.

    The last assertion checks that data without separation get no such note.
    """
    options = {"transition_formula": "trt", "chain_effects": chain_effects}
    data = make_panel(150)
    is_upper_state = data["trt"] * (data["t"] > data["id"] % 5)  # controls never change state
    separated_data = data.assign(y=data["x"] + data["z"] / 3 + 5 * is_upper_state)
    with pytest.warns(FitWarning, match="inform 'transition_effect"):
        results = build_model(separated_data, **options).fit(n_starts=1, nboot=2)
    assert results.converged
    assert 4 < results.params.filter(like="_effect").abs().max() < 20
    assert np.isfinite(results.bse).all()
    assert "inform 'transition_effect" in format_summary(results)
    assert "inform 'transition_effect" not in format_summary(fit_small_model(data, **options))


def test_fit_is_equivariant_to_covariate_units(data):
    """Multiplying `z` by 100 divides its effects by 100, and centering removes the shift."""
    options = {"initial_formula": "z", "transition_formula": "z", "scale_formula": "z"}
    expected = fit_small_model(data, **options).params
    rescaled = fit_small_model(data.assign(z=1e6 + 100 * data["z"]), **options).params
    factors = np.where(expected.index.str.endswith("[z]"), 100, 1)
    assert_allclose(rescaled * factors, expected, atol=1e-3)


def test_class_initial_reports_probabilities_by_class(data):
    """`initial_probs` has a row for each state and a column for each class."""
    model = build_model(data, **MODEL_OPTIONS["class initial"])
    params = draw_random_params(model)
    results = model.smooth(params, 0.5)
    assert results.initial_probs.loc[1, 2] == params["initial[1|class=2]"]
    # The summary's section on initial probabilities must also be by class.
    initial_table = str(results.summary()).split("Initial")[1].split("Transition")[0]
    assert "class 2" in initial_table


def test_lr_test_accepts_only_nested_models(data):
    """``full.bootstrap_lr_test(restricted, n)`` simulates n likelihood ratio statistics.

    The bound of 30 is a loose check that they are plausible under the null. Each rejected pair has
    a restricted model that is not a special case of the full one, and `pattern` matches the reason.
    """
    basic = fit_small_model(data, states=3)
    ordered_effects = fit_small_model(data, states=3, transition_formula="z")
    adjacent = fit_small_model(data, states=3, allowed_transitions="adjacent")
    assert ordered_effects.bootstrap_lr_test(basic, 2).replicates.max() < 30
    assert len(basic.bootstrap_lr_test(adjacent, 2).replicates) == 2

    free_effects = fit_small_model(data, transition_formula="z", chain_effects="free")
    for full, restricted, pattern in (
        (basic, ordered_effects, "transition terms"),
        (adjacent, fit_small_model(data, states=3, allowed_transitions="up"), "forbids"),
        (ordered_effects, free_effects, "free chain"),
        (basic, fit_small_model(data, density="normal"), "density"),
        (basic, fit_small_model(data, state_scales=True), "scale for each"),
    ):
        with pytest.raises(InputError, match=pattern):
            full.bootstrap_lr_test(restricted, 1)


def test_transition_formula_is_rejected_if_unidentified(data):
    """One state has no transitions, and free effects are relative to the self-transition."""
    with pytest.raises(InputError, match="transition_formula.*states=1"):
        build_model(data, states=1, transition_formula="z")
    without_self_transition = [[0, 1], [1, 1]]
    with pytest.raises(InputError, match="chain_effects='free'.*allowed_transitions"):
        build_model(
            data,
            transition_formula="z",
            chain_effects="free",
            allowed_transitions=without_self_transition,
        )


def test_transition_mask_restricts_select_and_start_params(data):
    """The 2 by 2 mask forbids 1 -> 2, and fixes the size at (2 states, 1 class).

    `select` therefore skips the three-state candidate with a warning, and a start must have a
    probability of 0 for that transition.
    """
    model = build_model(data, allowed_transitions=[[1, 0], [1, 1]])
    with pytest.warns(FitWarning, match="2 states, not 3"):
        assert list(model.select([2, 3], 1, n_starts=1).results) == [(2, 1)]
    with pytest.raises(InputError, match=r"p\[1->2\]' must be 0"):
        model.fit(start_params={"p[1->2]": 0.1})
