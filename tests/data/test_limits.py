"""docs/limits.md states the limits that the code enforces, before it allocates the memory.

Terms: A step is one time point of a subject's hidden Markov chain, counted from 0.
`assert_peak_memory_below` takes bytes. Each bound is far below what the rejected request would
allocate.

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)`, whose
default is the fixture `data`, has subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at
`t` = 0, 1, ..., and y = 4 * state + x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by
subject), `z` (normal) and `f` (a, b or c) have no effect. `build_model` defaults to "y ~ x" with
groups="id", time="t", two states and one class, and `fit_small_model` fits that at q = 0.5 from one
start, with nboot=0.
"""

import re

import numpy as np
import pandas as pd
import pytest

from lqhmm_sm import _validation
from lqhmm_sm._data import group_terms, keys, structure
from lqhmm_sm._data.design import encoder, limits
from lqhmm_sm._data.formula import parsing
from lqhmm_sm._data.study import time_grid
from lqhmm_sm._population import estimand, multiple_imputation, tipping_point
from lqhmm_sm._reporting import data_plots
from lqhmm_sm.exceptions import DataWarning, InputError
from tests.data.helpers import assert_peak_memory_below
from tests.panels import ROOT, build_model, fit_small_model, make_panel

#: For each row of the table in docs/limits.md, a regular expression that matches its first cell
#: and no other row's, and the namespace and the name of the constant that enforces it.
ENFORCED_LIMITS = {
    r"^States$": (_validation, "MAX_STATES"),
    r"^Drop-?out classes$": (_validation, "MAX_CLASSES"),
    r"^Columns of one design$": (parsing, "MAX_COLUMNS"),
    r"^Rows times columns": (limits, "MAX_DESIGN_SIZE"),
    r"^Terms of a formula": (parsing, "_MAX_INTERMEDIATE_TERMS"),
    r"^Columns .*cluster.*stratum": (keys, "_MAX_KEY_COLUMNS"),
    r"^`visits`$": (time_grid, "MAX_STEPS"),
    r"^Steps of one subject$": (time_grid.TimeGrid, "max_step_count"),
    r"^Missed steps": (time_grid.TimeGrid, "max_missed_count"),
    r"value in a design$": (encoder, "MAX_DESIGN_VALUE"),
    r"^Free effects of `transition_formula`": (structure, "MAX_CHAIN_EFFECTS"),
    r"^`n_starts`$": (_validation, "MAX_STARTS"),
    r"^`nboot`$": (_validation, "MAX_REPLICATES"),
    r"^`bins`$": (_validation, "MAX_BINS"),
    r"^Values of an argument": (_validation, "MAX_VALUES"),
    r"^Subjects times visits": (estimand, "MAX_SUBJECT_VISITS"),
    r"^Groups times visits": (estimand, "MAX_CELLS"),
    r"^Groups .*formula": (group_terms, "_MAX_GROUPS"),
    r"^`shifts`": (tipping_point, "MAX_SHIFT_COUNT"),
    r"^Rows .*`impute`": (multiple_imputation, "MAX_ROWS"),
    r"^Subjects .*`plot_states`": (data_plots, "_MAX_SUBJECT_COUNT"),
}
#: All interactions of 18 columns would be 2**18 terms.
BINARY_COLUMNS = [f"v{index}" for index in range(18)]


@pytest.fixture(scope="module")
def documented_limits():
    """The quantity and the limit in each row of the table. A list, so that duplicates remain."""
    lines = (ROOT / "docs/limits.md").read_text(encoding="utf-8").splitlines()
    _header, _separator, *rows = (line.strip("| ").split("|") for line in lines if "|" in line)
    return [(quantity.strip(), float(limit.replace(",", ""))) for quantity, limit in rows]


@pytest.mark.parametrize("pattern", ENFORCED_LIMITS)
def test_enforced_limit_has_one_row_with_its_value(documented_limits, pattern):
    values = [limit for quantity, limit in documented_limits if re.search(pattern, quantity)]
    namespace, name = ENFORCED_LIMITS[pattern]
    assert values == [getattr(namespace, name)]


def test_each_documented_row_maps_to_one_constant(documented_limits):
    for quantity, _ in documented_limits:
        patterns = [pattern for pattern in ENFORCED_LIMITS if re.search(pattern, quantity)]
        assert len(patterns) == 1, f"{quantity!r} matches {patterns} in ENFORCED_LIMITS."


def test_each_exported_limit_constant_is_mapped():
    """A new `MAX_*` constant beside the mapped ones requires a row of its own."""
    namespaces, mapped_names = zip(*ENFORCED_LIMITS.values(), strict=True)
    names = {name for namespace in namespaces for name in vars(namespace)}
    assert {name for name in names if name.startswith("MAX_")} <= set(mapped_names)


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"formula": "y ~ C(id)"}, r"C\(id\).*limit of 1,000"),
        ({"step": 1e-6}, "limit of 100,000 steps.*unit"),
    ],
)
def test_too_many_levels_or_steps_raise_before_allocation(options, pattern):
    """`C(id)` has 5,000 levels, and step=1e-6 puts a million steps between consecutive rows."""
    data = make_panel(5000)
    with assert_peak_memory_below(30e6), pytest.raises(InputError, match=pattern):
        build_model(data, **options)


@pytest.mark.parametrize(
    "terms",
    [
        "bs(x, df=20000)",
        "cr(x, 20000)",
        "bs(x, knots=np.linspace(-1, 1, 5000))",
        "te(cr(x, df=40), cr(z, df=40))",
        "*".join(BINARY_COLUMNS),
        f"({'+'.join(BINARY_COLUMNS)})**18",
        ":".join(f"C({name})" for name in BINARY_COLUMNS),
    ],
)
def test_too_many_design_columns_raise_before_allocation(terms):
    """The terms are splines with many columns, a 40 x 40 tensor product, and interactions."""
    data = make_panel(500)
    data[BINARY_COLUMNS] = np.random.default_rng(0).integers(2, size=(len(data), 18))
    with assert_peak_memory_below(30e6), pytest.raises(InputError, match="limit of 1,000"):
        build_model(data, f"y ~ x + {terms}")


@pytest.mark.parametrize("terms", ["C(id)", "bs(z, df=60)"])
def test_too_many_design_values_raise(data, terms, monkeypatch):
    """The limit on rows times columns is lowered, so that 60 columns of `data` exceed it."""
    monkeypatch.setattr(limits, "MAX_DESIGN_SIZE", 10_000)
    with pytest.raises(InputError, match="60 design columns for .* rows.*10,000 values"):
        build_model(data, f"y ~ x + {terms}")


def test_too_many_missed_steps_raise_before_allocation():
    """Each of 500 subjects has 98,001 steps: within the limit for one subject, but not in total.

    The total is 500 * 98,001. Both building a model and predicting must reject it.
    """
    data = pd.DataFrame({"id": np.arange(1000) // 2, "t": [0, 98_000] * 500, "y": range(1000)})
    results = fit_small_model(make_panel(), "y ~ 1")
    pattern = "49,000,500 steps.*limit of 10,000,000"
    with assert_peak_memory_below(5e6):
        with pytest.raises(InputError, match=pattern):
            build_model(data, "y ~ 1", step=1)
        with pytest.raises(InputError, match=pattern):
            results.predict(data)


def test_too_many_subject_visits_raise():
    """5,001 subjects times 4,000 planned visits exceed the limit of 20 million.

    Only the first two visits have responses, which warns. `smooth` returns results at the supplied
    parameters and quantile level, without fitting. `population` and `occupancy` both need a value
    for each subject at each planned visit.
    """
    with pytest.warns(DataWarning, match="No response.*planned visit"):
        model = build_model(make_panel(5001, 2), step="continuous", visits=range(4000), states=1)
    results = model.smooth({"Intercept[state=1]": 2, "x": 1, "sigma": 1}, 0.5)
    for method in (results.population, results.occupancy):
        with pytest.raises(InputError, match="5,001 subjects.*4,000 visits.*limit"):
            method()
