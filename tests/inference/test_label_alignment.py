"""States, classes and density components have the same labels in a replicate as in the estimate.

Terms: A class is a latent group of subjects. Its membership model is an ordered logit, by default
on dropout_time, the number of steps up to the subject's last response. A replicate is the estimate
from one bootstrap resample of the subjects. The likelihood is invariant to a permutation of the
labels, so each refit is relabeled to match the estimate. `allowed_transitions` gives the order of
the states a meaning, so it must then be preserved.

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)` has
subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at `t` = 0, 1, ..., and y = 4 * state +
x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by subject), `z` (normal) and `f` (a, b
or c) have no effect. `build_model` defaults to "y ~ x" with groups="id", time="t", two states and
one class. The fixture `fitted` is a fit of "y ~ x + z + f" at q = 0.4 to 150 such subjects, with
two states, two classes, no membership covariates and 40 bootstrap replicates.
"""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lqhmm_sm._hmm.parameters import stack_params
from lqhmm_sm._optimize import resample
from lqhmm_sm._optimize.relabel import match_labels, reorder_classes, take_states
from tests.marks import allow_few_replicates
from tests.panels import MODEL_FAMILY, build_model, draw_random_params, make_panel

allow_user_warnings = pytest.mark.filterwarnings("ignore::UserWarning")


def make_nonadjacent_panel():
    """Simulate three states, with transitions from the lowest directly to the highest."""
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"id": np.arange(60).repeat(5), "t": np.tile(range(5), 60)})
    data["x"] = rng.normal(size=300)
    subject_intercepts = rng.choice([0, 2, 4.0], 60)
    # In 15% of the rows, the intercept drops to that of the lowest state.
    intercepts = subject_intercepts[data["id"]] * (rng.random(300) > 0.15)
    return data.assign(y=data["x"] + intercepts + rng.normal(size=300))


def collect_state_intercepts(results):
    """Return a column for each state, and a row for the estimate and for each replicate.

    With normal errors, the state intercepts are named "location[Intercept...".
    """
    params = pd.concat([results.params.to_frame().T, results.bootstrap_params])
    return params.filter(like="location[Intercept")


@allow_user_warnings
@pytest.mark.parametrize("n_starts", [1, 2])
def test_restricted_transitions_keep_states_sorted_in_every_replicate(n_starts):
    """The data violate the restriction, so unsorted states would have a higher likelihood.

    "adjacent" allows transitions only between neighboring states. `select` fits 3 and 4 states with
    one class, and keys its results by (state count, class count).
    """
    model = build_model(make_nonadjacent_panel(), density="normal", allowed_transitions="adjacent")
    selection = model.select([3, 4], 1, n_starts=n_starts, nboot=3, tol=0.01)
    # Four states must fit at least as well as three. Each table has the estimate and 3 replicates.
    assert selection.table["llf"].diff().iloc[1] > -1e-6
    for (state_count, _), results in selection.results.items():
        intercepts = collect_state_intercepts(results)
        assert intercepts.shape == (4, state_count)
        assert (np.diff(intercepts) >= 0).all()
        assert results.llf == pytest.approx(results.model.loglike(results.params, 0.5))


@allow_user_warnings
def test_replicates_keep_the_order_of_an_unsorted_estimate():
    """The intercepts are swapped, so they decrease in the estimate, and must in each refit.

    `smooth` returns results at the supplied parameters and quantile level, without fitting. So the
    swapped intercepts become the estimate.
    """
    model = build_model(make_panel(), density="normal", allowed_transitions="down")
    params = model.fit(n_starts=1).params
    intercept_names = params.filter(like="location[Intercept").index
    params[intercept_names] = params[intercept_names[::-1]].to_numpy()
    results = model.smooth(params, 0.5).bootstrap(4)
    assert (np.diff(collect_state_intercepts(results)) < 0).all()


@allow_user_warnings
def test_density_components_of_equal_scale_do_not_switch_labels():
    """The component means are 3 apart, so one switch would inflate their standard errors.

    The flexible density is a mixture of normal components, whose means are the parameters "mean|".
    The first assertion checks that the fit separated them.
    """
    data = make_panel(100)
    rng = np.random.default_rng(0)
    data["y"] = rng.choice([-3, 0, 3], len(data)) + rng.normal(0, 0.5, len(data))
    results = build_model(data, "y ~ 1", states=1, density="flexible").fit(n_starts=4, nboot=8)
    means = results.params.filter(like="mean|")
    assert min(abs(first - second) for first, second in itertools.combinations(means, 2)) > 1
    assert results.bse[means.index].max() < 0.15


@pytest.mark.parametrize("kind", ["paper", "time-constant", "all components"])
def test_match_labels_inverts_a_permutation(kind):
    """Permute the states and classes of random parameters, and match them to the original.

    `MODEL_FAMILY[kind]` is a set of model options. `take_states` and `reorder_classes` permute the
    labels of an internal parameter record, and `to_matrix` flattens it. `take_states` also returns
    the model, and `match_labels` the lowest matched similarity. The only model without membership
    slopes, "time-constant", has three classes.
    """
    model = build_model(make_panel(), "y ~ x + z", **MODEL_FAMILY[kind])
    # The internal model, and the parameters as its record.
    hmm = model._spec.model
    params = model._spec.parameter_names.read_params(draw_random_params(model), "params")
    state_order = np.roll(np.arange(hmm.state_count), 1)
    # With membership covariates the classes are ordinal, so they can only be reversed.
    is_ordinal = hmm.membership.slope_count > 0
    class_order = np.arange(hmm.class_count)[::-1] if is_ordinal else np.array([1, 2, 0])
    _, permuted = take_states(hmm, params, state_order)
    permuted = reorder_classes(hmm, permuted, class_order)
    # Entry (i, j) is 1 if label j of `permuted` is the original label i.
    state_similarity = np.eye(hmm.state_count)[:, state_order]
    class_similarity = np.eye(hmm.class_count)[:, class_order]
    restored, _ = match_labels(hmm, permuted, state_similarity, class_similarity)
    assert_allclose(restored.to_matrix(), params.to_matrix(), atol=1e-9)


@allow_few_replicates
def test_bootstrap_relabels_refits_that_end_with_switched_labels(fitted, monkeypatch):
    """Swap both states and both classes of each refit just before alignment, which must undo that.

    The last assertion checks that the patch ran for all 4 refits.
    """
    expected = fitted.bootstrap(4).bootstrap_params
    align_refits = resample._align_refits
    reversed_order = np.array([1, 0])
    switched = []

    def align_switched_refits(problem, estimate, refits, *args):
        """Reverse the labels of each member of `refits`, and then call the real alignment.

        `refits` is a parameter record with a leading batch axis, and a member is one parameter set
        of the batch. `problem.model` is the internal model. `take_states` returns that model and
        the permuted parameters.
        """
        members = []
        for index in range(refits.batch_size):
            _, params = take_states(problem.model, refits.take_members([index]), reversed_order)
            members.append(reorder_classes(problem.model, params, reversed_order))
        switched.extend(members)
        return align_refits(problem, estimate, stack_params(members), *args)

    monkeypatch.setattr(resample, "_align_refits", align_switched_refits)
    assert_allclose(fitted.bootstrap(4).bootstrap_params, expected, atol=1e-9)
    assert len(switched) == 4
