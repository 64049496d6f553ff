"""The parsing of `time` and `step`, and the warnings for times that may be misinterpreted.

Terms: A step is one time point of a subject's hidden Markov chain, counted from 0. The origin is
the time of step 0. A class is a latent group of subjects. Its membership model is an ordered logit,
by default on dropout_time, the number of steps up to the subject's last response. pytest turns
warnings into errors, so a call without an assertion checks that it does not warn. The argument
`step` is the time between consecutive steps. By default it is inferred, and None makes each row one
step. A step is empty if it has no row. `dropout_table` counts the subjects at each step, so equal
tables show equal steps.

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)` has
subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at `t` = 0, 1, ..., and y = 4 * state +
x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by subject), `z` (normal) and `f` (a, b
or c) have no effect. `build_model` defaults to "y ~ x" with groups="id", time="t", two states and
one class, and `fit_small_model` fits that at q = 0.5 from one start, with nboot=0.
"""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest

from lqhmm_sm.exceptions import DataWarning, InputError
from tests.data.helpers import normalize_whitespace
from tests.marks import allow_outlier, allow_separation
from tests.panels import build_model, fit_small_model, make_panel

DATA = make_panel()
LONG_DATA = make_panel(visit_count=11)
MONTHS = pd.date_range("2020-11-01", periods=6, freq="MS")


def assign_times(times, data=DATA):
    """Replace each step index in the column `t` with that element of `times`."""
    return data.assign(t=pd.Series(times).iloc[data["t"]].array)


@pytest.mark.parametrize(
    ("column", "times"),
    [
        ("visit", range(6)),
        ("StudyDay", [0, 7.5, 13, 29, 55, 80]),
        ("seen", MONTHS),  # recognized by its dtype, and not by its name
        ("date", MONTHS.strftime("%Y-%m-%d")),
        ("AVISIT", [f"Week {week}" for week in (0, 2, 4, 8, 12, 26)]),
    ],
)
@pytest.mark.parametrize("order", ["by response", "reversed"])
def test_unordered_rows_without_time_argument_warn(column, times, order):
    """Without `time`, the rows must be chronological.

    A column or an index level that looks like a time, and does not increase within subjects, shows
    that they are not.
    """
    data = assign_times(times).rename(columns={"t": column})
    results = fit_small_model(data, time=None)
    unordered = data.sort_values(["id", "y"]) if order == "by response" else data.iloc[::-1]
    pattern = f"'{column}' does not increase.*time="
    for frame in (unordered, unordered.set_index(["id", column])):
        with pytest.warns(DataWarning, match=pattern):
            build_model(frame, time=None)
    with pytest.warns(DataWarning, match=f"'{column}' does not increase"):
        results.predict(unordered)


@pytest.mark.parametrize(
    ("columns", "formula"),
    [
        ({"reaction_time": DATA["z"], "days": DATA["z"].round()}, "y ~ x"),
        ({"session": [[1, 2]] * len(DATA), "date": datetime.date.max, "day": None}, "y ~ x"),
        ({"time": DATA["y"]}, "time ~ x"),
        ({"time": DATA["z"], "visit": DATA["t"]}, "y ~ time"),
        ({"year": MONTHS.year[DATA["t"]], "month": MONTHS.month[DATA["t"]]}, "y ~ x"),
    ],
)
def test_other_columns_with_time_like_names_do_not_warn(columns, formula):
    """These columns are measurements, non-scalar or constant values, or parts of a date."""
    data = DATA.drop(columns="t").assign(**columns)
    assert len(build_model(data, formula, time=None).endog) == len(DATA)


@pytest.mark.parametrize(
    "labels",
    [
        [f"VISIT{number}" for number in range(1, 12)],
        [f"V-{number}" for number in range(1, 12)],
        ["Baseline", *(f"Week {week}" for week in (2, 4, 6, 8, 10, 12, 16, 20, 24, 26))],
        [f"Q{1 + index % 4} {2020 + index // 4}" for index in range(11)],
        [f"Cycle {1 + index // 3} Day {1 + 7 * (index % 3)}" for index in range(11)],
        [f"Day {day}" for day in range(-3, 8)],
        [f"Visit 1.{number}" for number in range(1, 12)],
        ["Baseline", "Week 2", "Month 1", "Month 3"],
        ["D1", "W2", "M3", "Y1"],
        ["2-week visit", "1-month visit", "3-month visit"],
        ["Screening", "Baseline", "Week 1"],
        ["Baseline", "Week 4", "End of study"],
        ["Pre", "Post"],
        ["Week 4", "Week 24", "Follow-up month 1"],
    ],
)
def test_alphabetically_ordered_time_labels_warn(labels):
    """Each list is chronological. Without explicit categories, pandas sorts it alphabetically.

    With explicit categories, each label is one step and nothing warns.
    """
    data = LONG_DATA[LONG_DATA["t"] < len(labels)]
    chronological = assign_times(pd.Categorical(labels, labels, ordered=True), data)
    assert len(build_model(chronological).dropout_table()) == len(labels)
    alphabetical = assign_times(pd.Categorical(labels, ordered=True), data)
    with pytest.warns(DataWarning, match="time='t'.*alphabetically.*categories="):
        build_model(alphabetical, step=None)


@pytest.mark.parametrize(
    ("times", "date_format"),
    [
        (MONTHS.strftime("%Y%m").astype(int), "YYYYMM"),
        (MONTHS.strftime("%Y%m%d").astype(int), "YYYYMMDD"),
        ([20203, 20204, 20211, 20212, 20213, 20214], "YYYYQ"),
        ([202050, 202051, 202052, 202101, 202102, 202103], "YYYYWW"),
        (MONTHS.strftime("%Y.%m").astype(float), "YYYY.MM"),
    ],
)
def test_dates_encoded_as_numbers_warn_unless_step_is_none(times, date_format):
    """As numbers, such dates jump at a new year (202012 to 202101), which distorts the gaps.

    With step=None only the order of the times matters, so nothing warns unless a formula uses
    them.
    """
    data = assign_times(times)
    for formula, options in (
        ("y ~ x", {}),
        ("y ~ x", {"visits": np.unique(data["t"])}),
        ("y ~ x", {"step": "continuous"}),
        ("y ~ t", {"step": None}),
    ):
        with pytest.warns(DataWarning) as records:
            build_model(data, formula, **options)
        assert any(f" as {date_format}," in str(record.message) for record in records)
    build_model(data, step=None)


@pytest.mark.parametrize(
    "times",
    [
        range(2001, 2007),
        range(202003, 202009),
        range(202006, 202606, 100),
        np.arange(6) / 4 + 2020.25,
        [0, 1, 3, 6, 9, 12],
    ],
)
def test_numeric_times_with_undistorted_gaps_do_not_warn(times):
    """Some of these look like encoded dates, but their differences are proportional to time."""
    assert len(build_model(assign_times(times)).endog) == len(DATA)


@pytest.mark.parametrize(
    ("frame", "options", "pattern"),
    [
        (assign_times(MONTHS), {"step": "3m"}, "0:03:00.*steps are empty.*'3 months'"),
        (assign_times(MONTHS), {"step": "7D"}, "steps are empty.*4 apart"),
        (
            DATA.assign(t=DATA["t"].mask(DATA.index == 1, 0.5)),
            {},
            "steps of 0.5.*2 apart.*row with a wrong time",
        ),
        (assign_times(range(2001, 2007)), {"origin": 0}, "steps are empty.*origin"),
    ],
    ids=["minutes for months", "short step", "one row between steps", "distant origin"],
)
@allow_outlier
def test_mostly_empty_steps_warn(frame, options, pattern):
    """The step "3m" means 3 minutes, and "7D" is about a quarter of the monthly spacing.

    One time of 0.5 halves the inferred step, and origin=0 adds 2,001 steps.
    """
    with pytest.warns(DataWarning, match=pattern):
        build_model(frame, **options)


@pytest.mark.parametrize("times", [range(2010, 2016), MONTHS])
@allow_separation
def test_late_entry_warns_only_if_it_biases_dropout_time(times):
    """Every third subject is shifted to end at the last step, so is short only by late entry.

    With origin="first", each chain starts at its subject's first row. A late entrant who completes
    the study then has few steps, and looks like a dropout. `duration` is an arbitrary supplied
    dropout time. The warning must survive pickling.
    """
    remaining_steps = 5 - DATA.groupby("id")["t"].transform("max")
    delays = remaining_steps * (DATA["id"] % 3 == 0)
    data = assign_times(times, DATA.assign(t=DATA["t"] + delays, duration=DATA["id"] % 7))

    with pytest.warns(DataWarning, match=" late .*dropout_time="):
        model = build_model(data, dropout_classes=2, origin="first")
    unpickled_model = pickle.loads(pickle.dumps(model))
    assert "joined late" in normalize_whitespace(unpickled_model.fit(n_starts=1, nboot=0).summary())

    # With one class the dropout time is unused, so only the grid's two-class model reports it.
    one_class_model = build_model(data, origin="first")
    with pytest.warns(DataWarning, match=" late "):
        selection = one_class_model.select(2, [1, 2], n_starts=1, nboot=0)
    one_class_results, two_class_results = selection.results.values()
    assert "joined late" not in normalize_whitespace(one_class_results.summary())
    assert "joined late" in normalize_whitespace(two_class_results.summary())

    # None of these warns: membership does not use the step count, or all share one origin.
    for options in (
        {"origin": "first", "dropout_time": "duration"},
        {"origin": "first", "membership_formula": "trt"},
        {"origin": times[0]},
        {},  # Most subjects start together, so that time is the default origin.
    ):
        build_model(data, dropout_classes=2, **options)


def test_staggered_entry_with_equal_follow_up_does_not_warn():
    """Entry times are spread evenly, so each chain starts at its subject's first row."""
    model = build_model(DATA.assign(t=DATA["t"] + DATA["id"] % 4), dropout_classes=2)
    assert np.array_equal(model.dropout_table(), build_model(DATA).dropout_table())


@pytest.mark.parametrize("timestamp", ["2021-10-31 02:30", "2022-03-27 02:30"])
def test_ambiguous_or_nonexistent_local_time_raises(timestamp):
    """In Rome, daylight saving time repeats the first timestamp and skips the second."""
    data = assign_times(MONTHS.tz_localize("Europe/Rome"))
    with pytest.raises(InputError, match="02:30.*Europe/Rome repeats or skips"):
        fit_small_model(data).predict(DATA.head(1).assign(t=pd.Timestamp(timestamp)))
    with pytest.raises(InputError, match="origin.*repeats or skips"):
        build_model(data, origin=timestamp)


@pytest.mark.parametrize(
    ("interval", "steps"),
    [
        ({"months": 3}, [pd.offsets.MonthEnd(3), pd.offsets.BQuarterEnd(), "QE", "3MS"]),
        ({"years": 1}, [pd.offsets.YearEnd(), pd.offsets.YearBegin(), "YS-JAN", "YE"]),
        ({"hours": 6}, [pd.offsets.Hour(6), pd.DateOffset(hours=6), "6h", "360min"]),
        (
            {"days": 14},
            [
                pd.offsets.Week(2),
                pd.offsets.Day(14),
                pd.DateOffset(14),
                "14D",
                "14d",
                "2w",
                "13d 24h",
            ],
        ),
    ],
)
def test_equivalent_offsets_give_same_steps(interval, steps):
    """Each of `steps` is another spelling of `interval`, the time between consecutive rows."""
    data = assign_times([MONTHS[0] + index * pd.DateOffset(**interval) for index in range(6)])
    expected = build_model(DATA).dropout_table()
    for step in steps:
        assert np.array_equal(build_model(data, step=step).dropout_table(), expected)


@pytest.mark.parametrize(
    "step", [pd.offsets.BDay(), pd.DateOffset(day=1), pd.DateOffset(months=1, days=2)]
)
def test_offset_without_fixed_length_raises(step):
    """These are a business day, "the first of the month", and a sum of months and days."""
    with pytest.raises(InputError, match="step.*positive length"):
        build_model(assign_times(MONTHS), step=step)


@pytest.mark.parametrize("date_format", ["%Y/%m/%d", "%Y.%m.%d", "%Y/%m/%d 00:00"])
def test_year_first_text_dates_are_parsed(date_format):
    dates = MONTHS.strftime(date_format)
    expected = build_model(assign_times(MONTHS)).dropout_table()
    assert build_model(assign_times(dates)).dropout_table().equals(expected)
    with pytest.raises(InputError, match="'2021/13/01'.*not a date"):
        build_model(assign_times([*dates[:5], "2021/13/01"]))


def test_day_first_text_dates_raise():
    """01/11/2020 could be in January or in November, so the format must not be inferred."""
    with pytest.raises(InputError, match="year, month, day.*'01/11/2020'"):
        build_model(assign_times(MONTHS.strftime("%d/%m/%Y")))


@pytest.mark.parametrize("dtype", ["datetime64[s]", object, str])
@pytest.mark.parametrize("times", [MONTHS, pd.date_range("2020-11-01", periods=6, freq="W")])
def test_end_time_in_year_9999_does_not_overflow(dtype, times):
    """Databases mark open follow-up with 9999-12-31, which datetime64[ns] cannot represent."""
    died = DATA["id"] % 4 == 0
    end_dates = np.where(died, str(times[-1].date()), "9999-12-31").astype("datetime64[D]")
    model = build_model(assign_times(times), end_time=end_dates.astype(dtype), died=died)
    table = model.dropout_table()
    # An overflow could move the open end dates into the past, and so censor those subjects.
    assert table["dead"].iloc[-1] > 0
    assert not table["censored"].any()
