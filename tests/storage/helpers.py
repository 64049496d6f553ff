"""Helpers that several modules of the storage tests share."""

import io
import zipfile

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

#: These tests use small fits, whose statistical warnings are irrelevant to storage.
allow_user_warnings = pytest.mark.filterwarnings("ignore::UserWarning")


def save_to_buffer(results, **save_options):
    """Save `results` to a binary file in memory, and return it positioned at its start."""
    buffer = io.BytesIO()
    results.save(buffer, **save_options)
    buffer.seek(0)
    return buffer


def read_members(file):
    """Return the content of each member of a zip archive, by name."""
    with zipfile.ZipFile(file) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def assert_results_equal(actual, expected):
    """Assert that a restored result reports the same estimates and predictions as the original.

    `starts` is the table of the multistart search. The dtype of the row index may change.
    """
    assert str(actual.summary()) == str(expected.summary())
    assert_series_equal(actual.params, expected.params, check_exact=True)
    assert_frame_equal(actual.starts, expected.starts)
    assert_frame_equal(actual.state_probs, expected.state_probs, check_index_type=False)
    assert_frame_equal(actual.class_probs, expected.class_probs)
    assert_allclose(actual.fittedvalues, expected.fittedvalues)
    # A loaded dataset (the encoded data) has its design matrices, but not their encoders.
    # This evaluates the formulas again, and raises unless they reproduce the saved design.
    actual._spec.dataset.refit_design_spec()


def to_weekly_dates(data):
    """Return the times of `data` as dates, one week apart from 2020-03-01.

    `data["t"]` is the number of weeks: 0, 1, 2, ...
    """
    return pd.Timestamp("2020-03-01") + pd.to_timedelta(7 * data["t"], "D")
