"""Every field of every record in a fit is restored from a file.

A field without a default cannot be forgotten, since `load` could not construct its record. A field
with a default can, and a round trip detects that only if some fit gives it another value. So one
test compares all fields, and another checks that the fits leave no field at its default.

Terms: `FIXTURE_DIRECTORY` has files that earlier releases saved, in a directory for each format
version. They are fits, at q = 0.4, of the models in tests/fixtures/cases.py. A record is an
internal dataclass or named tuple. The dictionaries of `cases` map names to models of
`cases.make_panel`, and together use each kind of value and each feature that formats 2 to 4 added.
`cases.USER_FUNCTIONS` has the functions that their formulas call. `save_to_buffer` saves to a file
in memory.

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)` has
subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at `t` = 0, 1, ..., and y = 4 * state +
x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by subject), `z` (normal) and `f` (a, b
or c) have no effect. `add_missed_visits` sets some interior responses to NaN, and adds subject
weights `w`. `build_model` defaults to "y ~ x" with groups="id", time="t", two states and one class.
`MODEL_OPTIONS` maps names to sets of options for the chain, the weights and the errors.
"""

import dataclasses
import warnings
from collections.abc import Mapping
from unittest import mock

import numpy as np
import pandas as pd
import pytest

from lqhmm_sm import LQHMMResults
from lqhmm_sm._data import ingestion
from tests.fixtures import cases
from tests.fixtures.make import FIXTURE_DIRECTORY
from tests.panels import MODEL_OPTIONS, add_missed_visits, build_model, make_panel

from .helpers import save_to_buffer

#: The fields that are deliberately not restored, with the reasons.
UNSAVED_FIELDS = {
    "Estimate.local_maxima": "the bootstrap finds them again",
    "Estimate.data_diagnostics": "only select reads them",
    "Dataset.source_frame": "a file holds only the columns of the model",
    "Dataset.fitted_design_spec": "it is rebuilt from the formulas on first use",
    "ModelSpec.parameter_names": "it is derived from the structure and the metadata",
    "ModelFrame.namespace": "it holds functions; see test_formula_namespace.py",
}

#: The fields that keep their defaults in every saved fit.
CONSTANT_FIELDS = {
    # Continuous time has no step.
    "ContinuousTimeGrid.step",
    "ContinuousTimeGrid.has_irregular_gaps",
    # Only the optimizer's own copies of these records set them.
    "ContinuousTimeAR1.gap_stride",
    "ContinuousTimeAR1.is_interpolated",
    "DiscreteTimeAR1.is_interpolated",
    "Membership.has_slope_prior",
    "Panel.censoring_sides",
    "Panel.max_tie_proportion",
    "Panel.rounding_sd",
    # It identifies the normal density, and is not a parameter.
    "GaussianLimit.df",
}


def build_models():
    """Yield models that together use every option.

    A case with `remove_data` is skipped, since its file would have no data to compare.
    states="continuous" is a latent AR(1) level, and step="continuous" is continuous time.
    """
    # The other cases are inputs that only old releases accepted.
    current_cases = cases.VALUE_TYPES | cases.ADDED_IN_2 | cases.ADDED_IN_3 | cases.ADDED_IN_4
    for case in current_cases.values():
        if not case.remove_data:
            yield case.build_model(cases.make_panel())
    data = add_missed_visits(make_panel(40))
    yield build_model(data, **MODEL_OPTIONS["all options"])
    yield build_model(data.assign(t=2 * data["t"]), states="continuous", step="continuous")
    yield build_model(data, step="continuous", origin=0)
    # Only earlier releases accepted strata with a single subject, and their files record them.
    with mock.patch.object(ingestion, "validate_strata"):
        yield build_model(data, strata=data["id"].clip(upper=3))
    yield build_model(data.assign(t=data["t"] + data["x"].abs() / 4))  # irregular time gaps


def generate_results():
    """Yield a quick fit of each model, and then results with fields that only `load` sets.

    `keep` saves a column outside the model. The format 2 file has an older resampling rule for
    strata of two units, and the format 4 file a latent AR(1) process without origin effects. Only
    an imputation model has a group design.
    """
    for model in build_models():
        results = model.fit(0.4, n_starts=1, maxiter=3, tol=0.1, seed=1, nboot=2)
        yield results
    yield LQHMMResults.load(save_to_buffer(results, keep=["z"]))
    yield LQHMMResults.load(FIXTURE_DIRECTORY / "format2/pairs_of_units.zip")
    yield LQHMMResults.load(FIXTURE_DIRECTORY / "format4/level.zip")
    ar1_results = build_model(make_panel(50, 3), states="continuous").fit(nboot=2)
    yield ar1_results.population("trt", robust=False).fit


def get_records(results):
    """Return a fit's top-level records: model and data, estimate, replicates, score tests."""
    fit = results._fit
    return [fit.spec, fit.estimate, fit.cached_replicates, fit.score_tests]


@pytest.fixture(scope="module")
def record_pairs():
    """The records of each fit, before and after a round trip."""
    pairs = []
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for results in generate_results():
            buffer = save_to_buffer(results)
            loaded = LQHMMResults.load(buffer, eval_env=cases.USER_FUNCTIONS)
            pairs.append((get_records(results), get_records(loaded)))
    return pairs


def get_field_defaults(value):
    """Return the default or MISSING of each field of a dataclass or named tuple, or else {}."""
    if dataclasses.is_dataclass(value):
        return {
            field.name: field.default
            if field.default_factory is dataclasses.MISSING
            else field.default_factory()
            for field in dataclasses.fields(value)
        }
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return dict.fromkeys(value._fields, dataclasses.MISSING) | value._field_defaults
    return {}


def iterate_fields(value):
    """Yield the "Class.field" name, value and default of every saved field inside `value`."""
    defaults = get_field_defaults(value)
    if defaults:
        for name, default in defaults.items():
            qualified_name = f"{type(value).__name__}.{name}"
            if qualified_name not in UNSAVED_FIELDS:
                yield qualified_name, getattr(value, name), default
                yield from iterate_fields(getattr(value, name))
    elif isinstance(value, Mapping):
        yield from iterate_fields(list(value.values()))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from iterate_fields(item)


def is_equal(actual, expected):
    """Compare two values. Records are compared only by type: `iterate_fields` visits the rest."""
    if get_field_defaults(expected):
        return type(actual) is type(expected)
    if actual is None or expected is None:
        return actual is expected
    if isinstance(expected, Mapping):
        return actual.keys() == expected.keys() and all(
            is_equal(actual[key], expected[key]) for key in expected
        )
    if isinstance(expected, list | tuple):
        return len(actual) == len(expected) and all(map(is_equal, actual, expected, strict=True))
    if isinstance(expected, pd.DataFrame | pd.Series):
        # `equals` would distinguish a dateutil time zone from the zoneinfo one that replaces it.
        return actual.to_csv() == expected.to_csv()
    if isinstance(expected, pd.Index | pd.api.extensions.ExtensionArray):
        return expected.equals(actual)
    if np.asarray(expected).dtype.kind == "f":
        # Parameters are saved as reported values, and converted back with rounding errors.
        return np.shape(actual) == np.shape(expected) and np.allclose(
            actual, expected, rtol=1e-9, atol=1e-12, equal_nan=True
        )
    return np.array_equal(actual, expected)


def find_changed_fields(actual, expected):
    """Return the names of the fields that differ between two values of the same structure.

    If the structures differ, so does an enclosing field, which makes a strict `zip` unnecessary.
    """
    changed_fields = set()
    for (name, actual_value, _), (_, expected_value, _) in zip(
        iterate_fields(actual), iterate_fields(expected), strict=False
    ):
        if not is_equal(actual_value, expected_value):
            changed_fields.add(name)
    return changed_fields


def test_round_trip_restores_every_field(record_pairs):
    """`is_equal` checks the top-level records' types, and `find_changed_fields` the contents."""
    for original, loaded in record_pairs:
        assert is_equal(loaded, original)
        assert not find_changed_fields(loaded, original)


def test_every_optional_field_has_a_nondefault_value_in_some_fit(record_pairs):
    """If a new field fails this test, add a model that sets it to `build_models`."""
    optional_fields = set()
    exercised_fields = set()
    for original, _ in record_pairs:
        for name, value, default in iterate_fields(original):
            if default is not dataclasses.MISSING:
                optional_fields.add(name)
                # `is_equal` compares a record only by type, so its fields are compared separately.
                if not is_equal(value, default) or find_changed_fields(value, default):
                    exercised_fields.add(name)
    uncovered_fields = optional_fields - exercised_fields - CONSTANT_FIELDS
    assert not uncovered_fields, ", ".join(sorted(uncovered_fields))
