"""Oversized requests are rejected before their memory is allocated.

Shared setup (tests/panels.py, conftest.py): The fixture `data` has subjects `id` = 1 to 60, each
with 2 to 6 rows at `t` = 0, 1, ..., and y = 4 * state + x + N(0, 0.5**2) for a Markov state of 0 or
1. `trt` (0 or 1 by subject), `z` (normal) and `f` (a, b or c) have no effect. `build_model`
defaults to "y ~ x" with groups="id", time="t", two states and one class, and `fit_small_model` fits
that at q = 0.5 from one start, with nboot=0.
"""

import itertools
import tracemalloc

import pytest

from lqhmm_sm.exceptions import InputError
from tests.panels import build_model, fit_small_model

#: Each function takes a two-state fit and a one-state fit. The generators of q are infinite.
REQUESTS = {
    "bootstrap": lambda results, _: results.bootstrap(10**9),
    "nboot": lambda results, _: results.model.fit(nboot=10**9),
    "n_starts": lambda results, _: results.model.fit(n_starts=10**8),
    "select": lambda results, _: results.model.select(2, 1, n_starts=10**8),
    "fit_quantiles": lambda results, _: results.model.fit_quantiles([0.5], n_starts=10**8),
    "grid": lambda results, _: results.model.select(range(1, 10**9), 1),
    "classes": lambda results, _: results.model.select(2, range(1, 10**9)),
    "quantiles": lambda results, _: results.model.fit_quantiles(
        1 / denominator for denominator in itertools.count(2)
    ),
    "predict": lambda results, _: results.predict(
        q=(1 / denominator for denominator in itertools.count(2))
    ),
    "subjects": lambda results, _: results.plot_states(range(10**9)),
    "bins": lambda results, _: results.calibration("x", bins=10**9),
    "likelihood ratio": lambda results, restricted: results.bootstrap_lr_test(restricted, 10**9),
}


@pytest.mark.parametrize("name", REQUESTS)
def test_oversized_request_is_rejected_without_allocation(data, name):
    """Element 1 of `get_traced_memory` is the peak in bytes.

    Any of the requests would need far more than 2 MB.
    """
    # The fits precede the tracing, so that only the request's memory is measured.
    fits = fit_small_model(data), fit_small_model(data, states=1)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="limit of"):
            REQUESTS[name](*fits)
        assert tracemalloc.get_traced_memory()[1] < 2e6
    finally:
        tracemalloc.stop()


def test_column_length_is_validated_before_conversion(data):
    """Converting a range of 10**12 elements to an array would exhaust the memory."""
    with pytest.raises(InputError, match="subset has 1000000000000 values"):
        build_model(data, subset=range(10**12))
    with pytest.raises(InputError, match="'t'. has 1000000000000 values"):
        fit_small_model(data).predict({"x": [0], "t": range(10**12)})
