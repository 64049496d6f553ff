"""Columns and indexes of any supported dtype are restored from a file.

`save_to_buffer` saves to a file in memory, and `assert_results_equal` compares the summaries, the
estimates and the fitted values. `to_weekly_dates` maps `t` to weeks from 2020-03-01. `Codec`
converts values to and from the JSON of a saved file.

Shared setup (tests/panels.py, conftest.py): The fixture `data` has subjects `id` = 1 to 60, each
with 2 to 6 rows at `t` = 0, 1, ..., and y = 4 * state + x + N(0, 0.5**2) for a Markov state of 0 or
1. `trt` (0 or 1 by subject), `z` (normal) and `f` (a, b or c) have no effect. `fit_small_model`
defaults to "y ~ x" with groups="id", time="t", two states, one class, q = 0.5, one start and
nboot=0.
"""

import datetime
import decimal

import dateutil.tz
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lqhmm_sm import LQHMMResults
from lqhmm_sm._io.codec import Codec
from lqhmm_sm.exceptions import InputError
from tests.panels import fit_small_model

from .helpers import allow_user_warnings, assert_results_equal, save_to_buffer, to_weekly_dates


def convert_to_zoned_times(data):
    """Use time zones: Europe/Rome for the time column, and UTC for the index."""
    dates = to_weekly_dates(data)
    return data.assign(t=dates.dt.tz_localize("Europe/Rome")).set_axis(dates.dt.tz_localize("UTC"))


def convert_to_dates_and_decimals(data):
    """Use `datetime.date` times and `Decimal` ids."""
    return data.assign(t=to_weekly_dates(data).dt.date, id=data["id"].map(decimal.Decimal))


def convert_to_timedeltas_and_intervals(data):
    """Use durations as times, and intervals as the factor's levels."""
    dates = to_weekly_dates(data)
    return data.assign(t=dates - dates.min(), f=pd.cut(data["z"], 3))


def convert_to_periods_and_tuples(data):
    """Use weekly periods as times, and tuples as ids."""
    ids = [(subject, "a") for subject in data["id"]]
    return data.assign(t=to_weekly_dates(data).dt.to_period("W"), id=ids)


def convert_to_categories_and_multiindex(data):
    """Use ordered categories as times and a boolean factor, with the ids in a MultiIndex."""
    data = data.assign(t=pd.Categorical(data["t"], ordered=True), f=data["z"] > 0)
    return data.set_index(["id", "trt"])


def convert_to_mixed_ids_and_categorical_index(data):
    """Use both integers and strings as ids, and a categorical index."""
    ids = [subject if subject % 2 else f"s{subject}" for subject in data["id"]]
    return data.assign(id=ids).set_axis(data["f"].astype("category"))


def convert_to_pyarrow_with_missing_row(data):
    """Use pyarrow dtypes, with a first row in which every value is missing."""
    return data.reindex(range(-1, len(data))).convert_dtypes(dtype_backend="pyarrow")


def convert_to_datetime_ids_and_float_index(data):
    """Use datetimes as ids (the 60 subjects are the minutes 0 to 59), and a float index."""
    ids = [datetime.datetime(2020, 1, 1, 0, subject - 1) for subject in data["id"]]
    return data.assign(id=ids).set_axis(data["z"])


@allow_user_warnings
@pytest.mark.parametrize(
    "convert",
    [
        convert_to_zoned_times,
        convert_to_dates_and_decimals,
        convert_to_timedeltas_and_intervals,
        convert_to_periods_and_tuples,
        convert_to_categories_and_multiindex,
        convert_to_mixed_ids_and_categorical_index,
        convert_to_pyarrow_with_missing_row,
        convert_to_datetime_ids_and_float_index,
    ],
)
def test_column_types_round_trip(data, convert):
    data = convert(data)
    results = fit_small_model(data, "y ~ x + f")
    loaded = LQHMMResults.load(save_to_buffer(results))
    assert_results_equal(loaded, results)
    assert_allclose(loaded.predict(data), results.predict(data))


@allow_user_warnings
def test_named_dateutil_time_zone_round_trips(data):
    """The dates span the change to daylight saving time."""
    dates = to_weekly_dates(data) + pd.Timedelta(days=14)
    try:
        times = dates.dt.tz_localize(dateutil.tz.gettz("Europe/Rome"))
    except AttributeError:
        pytest.skip("this version of pandas cannot use the time zones of this version of dateutil")
    results = fit_small_model(data.assign(t=times).set_axis(times))
    loaded = LQHMMResults.load(save_to_buffer(results))
    # The text includes the UTC offset, and ignores which library represents the zone.
    assert list(map(str, loaded.resid.index)) == list(map(str, results.resid.index))


def test_unnamed_time_zone_is_rejected():
    """A zone is saved by its name, and one that is defined by a rule string has none."""
    time = datetime.datetime(2020, 7, 1, tzinfo=dateutil.tz.tzstr("EST5EDT"))
    with pytest.raises(InputError, match="time zone tzstr"):
        Codec().encode_value(time)


@pytest.mark.parametrize(
    ("aliases", "expected_start"),
    [
        (("A-JUN", "Y-JUN"), "1971-07-01"),
        (("2H", "2h"), "1970-01-01 02:00"),
        (("T", "min"), "1970-01-01 00:02"),
        (("S", "s"), "1970-01-01 00:00:02"),
        (("L", "ms"), "1970-01-01 00:00:00.002"),
        (("Q-DEC",), "1970-07-01"),
    ],
)
def test_periods_decode_from_old_and_current_frequency_aliases(aliases, expected_start):
    """A file has the aliases of the pandas that wrote it. The period's ordinal is 2.

    The ordinal counts base units from 1970, which gives `expected_start`. `encoded` is the JSON
    form of a column with that period and a missing value.
    """
    for alias in aliases:
        encoded = {"periods": [{"objects": [{"period": [2, alias]}, None]}, f"period[{alias}]"]}
        periods = Codec().decode_value(encoded)
        assert periods[0].start_time == pd.Timestamp(expected_start)
        assert periods[1] is pd.NaT
