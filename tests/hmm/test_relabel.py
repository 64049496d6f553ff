"""Permuting labels, and embedding parameters in a larger model, preserve the likelihood.

*Labels* are the numbers of the states and classes, and the *canonical* ones are in the reported
order. To *embed* is to express parameters in a model with more states and classes. A *kind* names a
dictionary of model options, and `adapt_data` adds the irregular times or the clipping that those
need. `model._spec` has the internal model and the encoded panel. `hmm` is that internal model, and
`read_params` converts named parameters to its record, a batch of one. `model.smooth(params, q)`
returns results at `params` and quantile level q without fitting.
"""

import numpy as np
import pytest

from lqhmm_sm._hmm.decoding import compute_loglike
from lqhmm_sm._optimize.relabel import canonicalize_labels, embed_params, take_states
from tests.hmm.helpers import EXTENDED_OPTIONS, ignore_fit_warnings, read_params
from tests.panels import (
    MODEL_FAMILY,
    adapt_data,
    add_missed_visits,
    build_model,
    draw_random_params,
    make_panel,
)

pytestmark = ignore_fit_warnings
Q = 0.3


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", MODEL_FAMILY)
def test_canonical_labels_are_sorted_and_preserve_loglike(kind, seed):
    """Sorting the labels of random parameters, or enlarging the model, keeps the likelihood.

    States must increase in their first coefficient. Classes must make the slope of the dropout time
    at most 0, or without that slope, increase in their first coefficient.
    """
    model = build_model(make_panel(), "y ~ x + z", **MODEL_FAMILY[kind])
    spec = model._spec
    named_params = draw_random_params(model, seed)
    params = read_params(model, named_params)

    # `lead_index` is the membership slope whose sign orders the classes. `pack_values` flattens the
    # record to the reported parameters, with a leading batch axis. Its second argument is the
    # quantile's coefficients, which under Laplace errors are the emission's own.
    canonical = canonicalize_labels(spec.model, params, spec.metadata.lead_index)
    results = model.smooth(
        spec.parameter_names.pack_values(canonical, canonical.emission.coef)[0], Q
    )
    assert results.llf == pytest.approx(model.loglike(named_params, Q))
    assert results.state_params.iloc[:, 0].is_monotonic_increasing
    assert results.params.get("membership[dropout_time]", 0) <= 0
    if kind in ("time-constant", "mixed"):  # the two with membership_formula="1"
        assert results.class_params.iloc[:, 0].is_monotonic_increasing

    larger_hmm = spec.model.replace_counts(model.states + 2, model.dropout_classes + 1)
    # A Laplace likelihood is undefined until its quantile level is set.
    larger_hmm = larger_hmm.bind_quantile(Q)
    embedded = embed_params(spec.model, params, larger_hmm)
    assert compute_loglike(spec.dataset.panel, larger_hmm, embedded) == pytest.approx(results.llf)


# A table of allowed transitions fixes the number of states, so that model cannot be enlarged.
@pytest.mark.parametrize("kind", [kind for kind in EXTENDED_OPTIONS if kind != "transition mask"])
def test_relabeling_and_embedding_preserve_loglike(kind):
    """Sort the labels, reverse the states, and add a state and a class, under each option.

    Reversal is valid even for the options whose states are ordered: it negates an ordered effect,
    and keeps adjacent states adjacent.
    """
    options = EXTENDED_OPTIONS[kind]
    data = adapt_data(add_missed_visits(make_panel()), options)
    model = build_model(data, "y ~ x + z", **options)
    panel = model._spec.dataset.panel
    hmm = model._spec.model.bind_quantile(Q)
    named_params = draw_random_params(model, 3)
    params = read_params(model, named_params)
    expected = pytest.approx(model.loglike(named_params, Q))

    # The 0 orders the classes by the first membership slope.
    assert compute_loglike(panel, hmm, canonicalize_labels(hmm, params, 0)) == expected
    reversed_hmm, reversed_params = take_states(hmm, params, np.arange(model.states)[::-1])
    assert compute_loglike(panel, reversed_hmm, reversed_params) == expected
    larger_hmm = hmm.replace_counts(model.states + 1, model.dropout_classes + 1)
    assert compute_loglike(panel, larger_hmm, embed_params(hmm, params, larger_hmm)) == expected
