"""Helpers that several test modules of this directory share.

Terms: A diagnostic is a stored message about the data or the fit, which the summary shows.

Shared setup (tests/panels.py, conftest.py): `build_model` defaults to "y ~ x" with groups="id",
time="t", two states and one class. `draw_random_params` draws valid parameters from a fixed seed.
"""

import re
import tracemalloc
import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.panels import build_model, draw_random_params


def get_dataset(model):
    """Return the private dataset of `model`, for the arrays that no public attribute shows.

    The dataset is the encoded data: the response, the designs, the ids and their metadata.
    """
    return model._spec.dataset


def get_diagnostics(model):
    """Return the diagnostics of `model`'s data, including those that only a summary shows."""
    return model._spec.metadata.diagnostics


def normalize_whitespace(value):
    """Return `str(value)` on one line, so that a search does not depend on line wrapping."""
    return " ".join(str(value).split())


def assert_valid_results(results):
    """Assert that the estimates are finite, and that each row of probabilities sums to 1.

    `pseudo_resid` is the normal quantile of each response's one-step predictive probability.
    """
    values = [results.llf, *results.params, *results.fittedvalues, *results.pseudo_resid]
    assert np.isfinite(values).all()
    for table in (results.state_probs, results.class_probs, *results.transition_matrices.values()):
        assert_allclose(table.sum(axis=1), 1)


def assert_warning_reported(category, pattern, compute_results):
    """Return `compute_results()`, which must emit exactly one warning that matches `pattern`.

    The warning must not be attributed to a private module, and the summary must repeat it.
    """
    with pytest.warns(category, match=pattern) as records:
        results = compute_results()
    (record,) = (record for record in records if re.search(pattern, str(record.message)))
    # A warning should point to the user's call, and not to the package's internals.
    assert "lqhmm_sm/_" not in record.filename
    assert normalize_whitespace(record.message) in normalize_whitespace(results.summary())
    return results


@contextmanager
def assert_peak_memory_below(byte_count):
    """Assert that the block never has `byte_count` bytes allocated at once."""
    tracemalloc.start()
    try:
        yield
        _, peak_byte_count = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak_byte_count < byte_count


def add_subject_covariates(data):
    """Add columns that are constant within a subject, so that every formula accepts them.

    `age` is in [20, 50]. `group` is in 1 to 4, and `arm` is its text. `cigs` is missing unless
    `smoker`. The cube of `income` overflows int64. `dose` is float32. `stage` has an unused level.

    The multipliers and moduli only spread the values over the subjects, without random draws.
    """
    ids = data["id"]
    group = ids % 4 + 1
    is_smoker = ids % 3 > 0
    return data.assign(
        age=20.0 + (ids * 7) % 31,
        group=group,
        arm=group.astype(str),
        smoker=is_smoker,
        cigs=(5.0 + ids % 11).where(is_smoker),
        income=4_000_000 + 40_000 * (ids * 13 % 37),
        dose=(ids % 3 / 10).astype("float32"),
        stage=pd.Categorical.from_codes((ids % 3).replace(2, 3), list("abcd")),
    )


#: The formula arguments that take terms without a response.
SECONDARY_FORMULA_ARGUMENTS = [
    f"{design}_formula"
    for design in ("state", "class", "membership", "scale", "initial", "transition")
]
#: The names that test formulas may use. `cube` overflows if it receives int64 values, and
#: `add_text_length` changes if integers are converted to floats ("1" becomes "1.0").
FORMULA_NAMESPACE = {
    "pd": pd,
    "cube": lambda values: values**3 / 1e18,
    "add_text_length": lambda values: values.map(str).str.len() + values,
}


def build_model_with_terms(data, terms, argument="formula", **options):
    """Build the model "y ~ x", with `terms` added to the formula named `argument`.

    A secondary formula, such as "scale_formula", consists of `terms` alone.
    """
    if argument == "formula":
        return build_model(data, f"y ~ x + {terms}", eval_env=FORMULA_NAMESPACE, **options)
    return build_model(data, eval_env=FORMULA_NAMESPACE, **{argument: terms}, **options)


def smooth_ignoring_warnings(model):
    """Return results at random parameters, which are equal for models that differ only in names.

    `smooth` returns results at the supplied parameters and quantile level, without fitting. The
    warnings would be about the poor fit of those parameters. They are passed as an array, so by
    index.
    """
    with warnings.catch_warnings(action="ignore"):
        return model.smooth(draw_random_params(model).to_numpy(), 0.5)
