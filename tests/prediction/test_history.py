"""Predictions for later rows of a fitted subject condition on that subject's fitted rows.

Terms: `predict` gives the quantile conditional on the subject's earlier responses ("onestep", the
default and the fitted values) or on none ("marginal"), or the location of the most probable state
and class given all of them ("smoothed"). `model.smooth(params, q)` returns results at `params` for
the quantile level q, without fitting. A subject's history is its fitted rows. `predict` uses it
only if the new rows have the id of a fitted subject, and all follow that subject's last fitted
response. Otherwise it treats them as a new subject's. `last_contact` is an arbitrary dropout time
by subject, and `dose` an arbitrary covariate.

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)` has
subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at `t` = 0, 1, ..., and y = 4 * state +
x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by subject), `z` (normal) and `f` (a, b
or c) have no effect. `gap_probability` deletes interior rows. `build_model` defaults to "y ~ x"
with groups="id", time="t", two states and one class. `draw_random_params` draws valid parameters
from a fixed seed.
"""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.panels import build_model, draw_random_params, make_panel

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

PANEL = make_panel(24, gap_probability=0.2)
PANEL = PANEL.assign(last_contact=PANEL["id"] % 4, dose=PANEL["t"] % 3 / 10)
#: Every subject has a row at t = 0, so every subject has fitted rows.
IS_FITTED = (PANEL["t"] < 3).to_numpy()

#: The history must be joined to new rows whatever their dtypes and index.
MIXED_DTYPE_PANEL = (
    PANEL.astype({"f": "category", "dose": "float32", "id": str})
    .assign(t=pd.Timestamp("2020-01-01") + pd.to_timedelta(7 * PANEL["t"], "D"))
    .set_index("last_contact", append=True)
)
#: The times are the ordered labels V0, V1, ...
LABELED_PANEL = PANEL.assign(t=pd.Categorical("V" + PANEL["t"].astype(str), ordered=True))
CLASS_OPTIONS = {"dropout_classes": 2, "membership_formula": "dropout_time + trt"}
#: The data and the model options of each case.
CASES = {
    "classes": (PANEL, CLASS_OPTIONS),
    "dropout time column": (PANEL, CLASS_OPTIONS | {"dropout_time": "last_contact"}),
    "imputed covariates": (PANEL, {"transition_formula": "x + f", "origin": "first", "step": 1}),
    "rows as steps": (PANEL, {"step": None, "duplicates": "nearest"}),
    "continuous time": (PANEL, {"step": "continuous"}),
    "mixed dtypes": (MIXED_DTYPE_PANEL, {}),
    "visit labels": (LABELED_PANEL, {}),
}


def smooth_at_random_params(data, **options):
    """Return results at q = 0.4, without fitting. `dose > 0.1` is sensitive to float32 rounding."""
    model = build_model(data, "y ~ x + f + I(dose > 0.1)", **options)
    return model.smooth(draw_random_params(model), 0.4)


@pytest.mark.parametrize("case", CASES)
def test_later_rows_are_predicted_as_if_appended_to_fitted_rows(case):
    """The expected values pass the history explicitly, before the new rows.

    `equal_nan=False` prevents a pass in which both sides are NaN.
    """
    data, options = CASES[case]
    fitted_rows = data[IS_FITTED]
    later_rows = data[~IS_FITTED]
    results = smooth_at_random_params(fitted_rows, **options)
    for new_rows, which in (
        (later_rows.drop(columns="y"), "onestep"),
        (later_rows, "onestep"),
        (later_rows, "smoothed"),
        (later_rows, "marginal"),
    ):
        all_predictions = results.predict(pd.concat([fitted_rows, new_rows]), which=which)
        expected = all_predictions[len(fitted_rows) :]
        assert_allclose(results.predict(new_rows, which=which), expected, equal_nan=False)


def test_overlapping_or_unidentified_rows_ignore_fitted_history():
    """Two kinds of rows must be predicted as those of new subjects.

    `overlapping_rows` have fitted ids, but start at t = 1, within the fitted period. `later_rows`
    do follow that period, but `groups` overrides their `id` column with negated ids, which match no
    fitted subject.
    """
    results = smooth_at_random_params(PANEL[IS_FITTED])
    later_rows = PANEL[~IS_FITTED]
    overlapping_rows = (
        PANEL[PANEL["t"] >= 1].groupby("id").filter(lambda rows: rows["t"].min() == 1)
    )
    for new_rows, groups in ((overlapping_rows, "id"), (later_rows, -later_rows["id"])):
        # The fitted ids are 1 to 24, so adding 99 gives ids without a history.
        as_new_subjects = results.predict(new_rows.assign(id=new_rows["id"] + 99))
        assert_allclose(results.predict(new_rows, groups=groups), as_new_subjects)

    # Without ids, each row is the first of a new subject.
    anonymous_rows = later_rows.drop(columns=["id", "y"])
    assert_allclose(results.predict(anonymous_rows), results.predict(anonymous_rows.assign(t=0)))


def test_quantile_results_use_fitted_history():
    """The results of several quantile levels must use the history too.

    The expected values come from passing all rows, so that the history is explicit.
    """
    model = build_model(PANEL[IS_FITTED], density="normal")
    results = model.fit_quantiles([0.3, 0.7], n_starts=1, nboot=0)
    next_rows = PANEL[PANEL["t"] == 3]
    assert_allclose(results.predict(next_rows), results.predict(PANEL).loc[next_rows.index])
