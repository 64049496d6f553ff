"""`ArrayFrame`, the internal replacement for a DataFrame, with pandas as the oracle."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from lqhmm_sm._data.array_frame import ArrayFrame
from lqhmm_sm._data.dtypes import normalize_dtype


@pytest.fixture
def frame():
    """Three rows with one column of each kind, converted by `normalize_dtype` as input data are."""
    columns = {
        "float": [0.5, None, 2.0],
        "integer": pd.array([1, 2, None], "Int8"),
        "boolean": [True, False, None],
        "text": ["a", None, "c"],
        "category": pd.Categorical(["b", "b", None], ["b", "a"]),
        "naive_date": pd.to_datetime(["2020-01-01", None, "2020-01-03"]),
        "aware_date": pd.date_range("2020", periods=3, tz="UTC"),
    }
    return pd.DataFrame(
        {name: normalize_dtype(pd.Series(values)) for name, values in columns.items()}
    )


@pytest.mark.parametrize("rows", [[2, 0, 0], [True, False, True], [True, True, True]])
def test_take_preserves_labels_dtypes_and_missing_values(frame, rows):
    """`rows` is an index array or a mask.

    `to_frame` omits the labels, which `index` keeps. `mark_complete_rows` is true where the named
    columns are not missing.
    """
    subset = ArrayFrame.from_frame(frame).take_rows(np.array(rows))
    expected = frame.iloc[rows]
    assert subset.index.equals(expected.index)
    assert_frame_equal(subset.to_frame(), expected.reset_index(drop=True))
    for name in frame:
        assert_array_equal(subset.mark_complete_rows([name]), expected[name].notna())


def test_equals_agrees_with_pandas(frame):
    """The other frames are equal, or differ in their index, in a dtype, or in their values."""
    array_frame = ArrayFrame.from_frame(frame)
    for other in (
        frame.copy(),
        frame.set_axis([1, 2, 3]),
        frame.astype({"integer": "Float64"}),
        frame.assign(float=1.0),
    ):
        assert array_frame.equals(ArrayFrame.from_frame(other)) == frame.equals(other)
