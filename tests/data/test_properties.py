"""Seeded property tests: the invariances of a fit, and robustness to arbitrary frames.

`assert_valid_results` checks for finite estimates, and for probabilities that sum to 1.

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)` has
subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at `t` = 0, 1, ..., and y = 4 * state +
x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by subject), `z` (normal) and `f` (a, b
or c) have no effect. `gap_probability` deletes interior rows. `build_model` defaults to "y ~ x"
with groups="id", time="t", two states and one class, and `fit_small_model` fits that at q = 0.5
from one start, with nboot=0. `MODEL_FAMILY` maps names to the options of six models with different
state and class terms.
"""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from lqhmm_sm import LQHMMResults
from lqhmm_sm.exceptions import LQHMMError
from tests.data.helpers import assert_valid_results
from tests.panels import MODEL_FAMILY, build_model, fit_small_model, make_panel

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

#: One-to-one maps from an integer id to an integer, a string, a float and a tuple.
ID_CONVERTERS = [int, "s{}".format, lambda number: number / 4, lambda number: (number % 3, number)]
DTYPE_CONVERTERS = [
    pd.DataFrame.copy,
    lambda data: data.astype(object),
    pd.DataFrame.convert_dtypes,
]


@pytest.mark.parametrize(("seed", "model_name"), list(enumerate(MODEL_FAMILY)))
def test_fit_is_invariant_to_row_order_ids_and_dtypes(seed, model_name):
    """Subjects are ordered by their data, so even unconverged fits and resamples must agree.

    `seed` also selects the converters, so that the six models cover them all.
    """

    def fit_model(frame):
        model = build_model(frame, "y ~ x + z", **MODEL_FAMILY[model_name])
        return model.fit(n_starts=3, nboot=2, maxiter=10)

    convert_id = ID_CONVERTERS[seed % len(ID_CONVERTERS)]
    convert_dtypes = DTYPE_CONVERTERS[seed % len(DTYPE_CONVERTERS)]
    data = make_panel(30, seed=seed, gap_probability=0.2)
    # It is indexed by the ids 1 to 30.
    permutation = np.random.default_rng(seed).permutation(31)
    converted = convert_dtypes(data.sample(frac=1, random_state=seed))
    converted["id"] = [convert_id(int(permutation[subject_id])) for subject_id in converted["id"]]

    results = fit_model(converted)
    expected = fit_model(data)
    assert_allclose(results.params, expected.params, atol=1e-9)
    assert_allclose(results.bootstrap_params, expected.bootstrap_params, atol=1e-9)
    assert_allclose(results.fittedvalues.sort_index(), expected.fittedvalues, atol=1e-9)


@pytest.mark.parametrize(
    ("seed", "y_scale", "x_scale", "offset", "q"),
    [
        (0, 1e-6, 1e6, 1e4, 0.1),
        (1, 1e6, 1e-6, -1e4, 0.9),
        (2, 1e6, 1e6, 0, 0.5),
        (3, 1e-6, 1e-6, 3.7, 0.37),
    ],
)
def test_fit_is_equivariant_to_units(seed, y_scale, x_scale, offset, q):
    """Scaling y divides each row's density by `y_scale`. The unit of `t` must have no effect."""
    data = make_panel(40, seed=seed)
    rescaled = data.assign(
        y=y_scale * (data["y"] + offset), x=x_scale * data["x"], t=x_scale * data["t"]
    )
    results = fit_small_model(rescaled, q=q)
    expected = fit_small_model(data, q=q)
    log_jacobian = results.nobs * np.log(y_scale)
    assert results.llf + log_jacobian == pytest.approx(expected.llf, abs=1e-3)
    assert results.params["x"] * x_scale / y_scale == pytest.approx(expected.params["x"], abs=1e-4)


NUMBERS = st.one_of(st.integers(-3, 3), st.floats(-1e3, 1e3, width=32))
#: Missing, infinite, extreme and non-numeric values, as found in badly parsed files.
IRREGULAR_VALUES = st.sampled_from(
    [None, np.nan, pd.NA, np.inf, 1e12, "", " ", "1,5", "7", "a", True]
)


@st.composite
def draw_frame(draw):
    """Draw a small panel, with up to 2 arbitrary numeric columns and up to 3 irregular values."""
    subject_count = draw(st.integers(1, 14))
    seed = draw(st.integers(0, 10_000))
    data = make_panel(subject_count, visit_count=4, min_length=1, seed=seed)
    for column in draw(st.sets(st.sampled_from(["y", "x", "z"]), max_size=2)):
        data[column] = draw(st.lists(NUMBERS, min_size=len(data), max_size=len(data)))
    data = data.astype(object)
    for _ in range(draw(st.integers(0, 3))):
        value = draw(IRREGULAR_VALUES)
        row = draw(st.integers(0, len(data) - 1))
        column = draw(st.sampled_from(list(data)))
        data.loc[row, column] = value
    return data.infer_objects()


@given(
    frame=draw_frame(),
    options=st.sampled_from([{}, {"states": 1}, *MODEL_FAMILY.values()]),
    time=st.sampled_from([None, "t"]),
    q=st.floats(0.01, 0.99),
)
@settings(max_examples=40)
def test_any_frame_gives_valid_results_or_package_error(frame, options, time, q):
    """The package may reject a frame with its own error.

    Otherwise the fit must be valid and savable.
    """
    try:
        model = build_model(frame, "y ~ x", time=time, **options)
        results = model.fit(q, n_starts=2, nboot=2, maxiter=5)
    except LQHMMError:
        return
    assert_valid_results(results)
    file = io.BytesIO()
    results.save(file)
    loaded = LQHMMResults.load(io.BytesIO(file.getvalue()))
    assert str(loaded.summary()) == str(results.summary())
