"""`duplicates="nearest"` keeps one of a subject's rows on each step.

Terms: A step is one time point of a subject's hidden Markov chain, counted from 0. The row that is
kept is the one whose time is nearest to the step's.

Shared setup (tests/panels.py, conftest.py): The fixture `data` has subjects `id` = 1 to 60, each
with 2 to 6 rows at `t` = 0, 1, ..., and y = 4 * state + x + N(0, 0.5**2) for a Markov state of 0 or
1. `trt` (0 or 1 by subject), `z` (normal) and `f` (a, b or c) have no effect. `build_model`
defaults to "y ~ x" with groups="id", time="t", two states and one class, and `fit_small_model` fits
that at q = 0.5 from one start, with nboot=0.
"""

import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_series_equal

from lqhmm_sm.exceptions import InputError
from tests.data.helpers import get_dataset, normalize_whitespace
from tests.marks import allow_outlier
from tests.panels import build_model, fit_small_model


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"duplicates": "first"}, "duplicates.*'first'"),
        ({"duplicates": "nearest", "time": None}, "duplicates.*time="),
    ],
)
def test_invalid_duplicates_argument_raises(data, options, pattern):
    with pytest.raises(InputError, match=pattern):
        build_model(data, **options)


@pytest.mark.parametrize("offset", [0.3, -0.3])
@allow_outlier
def test_nearest_row_is_selected_in_fit_and_predict(data, offset):
    """Each of the 60 subjects has an extra row near step 1, and 3 rows are exact copies.

    The extra responses of 99 would change the fit if they were kept. They also cause an outlier
    warning, which the mark ignores. `predict` returns NaN for the discarded rows.
    """
    extra_rows = data[data["t"] == 1].assign(t=1 + offset, y=99.0)
    duplicated = pd.concat([extra_rows, data, data.iloc[:3]], ignore_index=True)
    results = fit_small_model(duplicated, step=1, duplicates="nearest")
    expected = fit_small_model(data)
    assert_series_equal(results.params, expected.params)
    assert "63 rows on the same step" in normalize_whitespace(results.summary())
    assert_allclose(results.predict(duplicated).dropna(), expected.fittedvalues)


@pytest.mark.filterwarnings(r"ignore:In \d+ rows, time='t'")
def test_tie_breaking_is_unbiased_and_independent_of_row_order(data):
    """Each response has two copies, at y - 1 and y + 1. Preferring either shifts the mean by 1."""
    duplicated = pd.concat(
        [data.assign(y=data["y"] + shift) for shift in (-1, 1)], ignore_index=True
    )
    model = build_model(duplicated, duplicates="nearest")
    # Reversing the rows and negating the ids reverses both orders that could break the ties.
    reversed_model = build_model(
        duplicated[::-1].assign(id=-duplicated["id"]), duplicates="nearest"
    )
    # `panel.table` stacks the design columns and the response, in a row order that ignores the ids.
    assert_array_equal(get_dataset(model).panel.table, get_dataset(reversed_model).panel.table)
    results = model.fit(n_starts=1)
    # Given the same frame, `predict` must keep the rows that the fit kept. The others are NaN.
    assert_series_equal(results.predict(duplicated).dropna(), results.predict())
    # An unbiased choice has a standard error of 1 / sqrt(row count), about 0.06.
    assert abs(model.endog.mean() - data["y"].mean()) < 0.2
