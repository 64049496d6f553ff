"""Helpers that several test modules of this directory share.

`make_panel(subject_count, visit_count)` simulates subjects `id` at steps `t`, with dropout and
covariates `x`, `z`, `trt` and `f`. The response `y` is `x` plus noise plus 0 or 4, by the state of
a two-state Markov chain. `add_missed_visits` sets some interior responses to NaN and adds subject
weights `w`. `model` is a public `LQHMM`, and `model._spec` has the internal model and the encoded
panel. A *standardized* panel has orthonormal designs and a response of unit scale, and is what the
optimizer works on. `q` is a quantile level.
"""

import numpy as np
import pytest

from lqhmm_sm._optimize.factory import create_estimator
from tests.enumeration import Enumeration
from tests.panels import (
    BOUNDED_OPTIONS,
    CONTINUOUS_TIME_OPTIONS,
    MODEL_OPTIONS,
    add_missed_visits,
    make_panel,
)

#: The options of the chain, the sample and the errors. The data must go through `adapt_data`,
#: which adds the irregular times or the clipping that some options need.
EXTENDED_OPTIONS = MODEL_OPTIONS | CONTINUOUS_TIME_OPTIONS | BOUNDED_OPTIONS

ignore_fit_warnings = pytest.mark.filterwarnings("ignore::lqhmm_sm.exceptions.FitWarning")
ignore_data_warnings = pytest.mark.filterwarnings("ignore::lqhmm_sm.exceptions.DataWarning")


def make_noisy_panel():
    """Simulate overlapping states, with skewed errors and slopes of `z` that vary by subject.

    The gamma errors have an SD of about 0.7, and the slope of `z` is -1, 0 or 1.
    """
    data = add_missed_visits(make_panel(90, visit_count=4), 0.15)
    skewed_errors = np.random.default_rng(1).gamma(2, 0.5, len(data))
    data["y"] += skewed_errors + data["z"] * (data["id"] % 3 - 1)
    return data


def build_enumeration(data, q, model, options):
    """Return the oracle that sums over all paths, for a `model` built with `options`.

    `model.states` and `model.dropout_classes` are the numbers of latent states and classes.
    """
    return Enumeration(
        data,
        q,
        model.states,
        model.dropout_classes,
        weights=options.get("weights"),
        bounds=options.get("bounds"),
        continuous=options.get("step") == "continuous",
    )


def build_estimator(model, q):
    """Return the internal estimator, whose `problem` has the standardized panel.

    `bind_quantile` sets the level of a Laplace density, and leaves any other density unchanged.
    """
    return create_estimator(model._spec.dataset.panel, model._spec.model.bind_quantile(q))


def read_params(model, named_params):
    """Convert a Series of parameters to the internal record, in the user's units.

    The record's arrays have a leading batch axis of length 1. "params" is the argument name for
    error messages.
    """
    return model._spec.parameter_names.read_params(named_params, "params")


def build_problem(model, named_params, q):
    """Return the standardized optimization problem, and `named_params` in its units."""
    estimator = build_estimator(model, q)
    return estimator.problem, estimator.to_standard(read_params(model, named_params))


def record_calls(monkeypatch, module, function_name):
    """Wrap a function of `module`, and return the list that receives each call's arguments."""
    calls = []
    function = getattr(module, function_name)

    def record_and_call(*args, **kwargs):
        """Record the positional arguments, and call the original function."""
        calls.append(args)
        return function(*args, **kwargs)

    monkeypatch.setattr(module, function_name, record_and_call)
    return calls
