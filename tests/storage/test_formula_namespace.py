"""The variables and functions that a formula uses are saved, or are requested by name at load.

Terms: `FIXTURE_DIRECTORY` has files that earlier releases saved, in a directory for each format
version. They are fits, at q = 0.4, of the models in tests/fixtures/cases.py. `eval_env` is the
namespace in which a formula's names are looked up. It defaults to the caller's frame, so {} shows
that the file suffices. A file stores plain values, and the import paths of library functions, but
no code. `save_to_buffer` saves to a file in memory. `assert_results_equal` compares the outputs,
and evaluates the formulas again.

Shared setup (tests/panels.py, conftest.py): The fixture `data` has subjects `id` = 1 to 60, each
with 2 to 6 rows at `t` = 0, 1, ..., and y = 4 * state + x + N(0, 0.5**2) for a Markov state of 0 or
1. `trt` (0 or 1 by subject), `z` (normal) and `f` (a, b or c) have no effect. `fit_small_model`
defaults to "y ~ x" with groups="id", time="t", two states, one class, q = 0.5, one start and
nboot=0.
"""

import collections
import io
import json
import pickle
import sys
import types

import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal
from scipy import special, stats

from lqhmm_sm import LQHMM, LQHMMResults
from lqhmm_sm.exceptions import FileFormatError, InputError
from tests.fixtures.make import FIXTURE_DIRECTORY
from tests.panels import fit_small_model, make_panel

from .helpers import allow_user_warnings, assert_results_equal, save_to_buffer

pytestmark = allow_user_warnings

Options = collections.namedtuple("Options", "power")


@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("custom(x, df=4)", patsy.bs),
        ("custom(x)", patsy.center),
        ("custom(x)", patsy.standardize),
        ("custom(x)", stats.norm.cdf),
        ("custom(x)", stats.logistic.sf),
        ("custom(x)", special.expit),
        ("I(x**custom.power)", Options(2)),
        ("I(x * custom[1, 0])", np.array([["a", 1], [2.5, None]], dtype=object)),
        ("C(f, custom)", patsy.Treatment("b")),
        ("C(f, custom)", patsy.Sum),
        ("C(f, custom)", patsy.Poly([1, 2, 5])),
        ("C(f, custom)", patsy.ContrastMatrix([[0], [1], [3]], [".dose"])),
    ],
)
def test_serializable_value_loads_with_an_empty_eval_env(data, term, value):
    """`value` is a library function, a container or a patsy contrast, which a file can describe."""
    results = fit_small_model(data, f"y ~ {term}", eval_env={"custom": value})
    assert_results_equal(LQHMMResults.load(save_to_buffer(results), eval_env={}), results)


@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("custom(x)", stats.norm(1, 2).cdf),
        ("I(x**custom.power)", types.SimpleNamespace(power=2)),
        ("f.map(custom)", collections.defaultdict(float, a=1.0)),
    ],
)
def test_unserializable_value_is_required_in_eval_env(data, term, value):
    """A frozen distribution, an arbitrary object and a default factory cannot be stored."""
    results = fit_small_model(data, f"y ~ {term}", eval_env={"custom": value})
    loaded = LQHMMResults.load(save_to_buffer(results), eval_env={"custom": value})
    assert_results_equal(loaded, results)
    with pytest.raises(InputError, match="'custom'.*eval_env"):
        LQHMMResults.load(save_to_buffer(results), eval_env={})


def test_models_of_local_variables_and_arrays_round_trip(data):
    """The first model has no `data`, so it reads local variables, which must be saved."""
    y = data["y"]
    matrix = data[["x", "z"]].to_numpy()
    knots = [0.5, 2.5]  # noqa: F841 (the formula reads it)
    for model in (
        LQHMM.from_formula("y ~ matrix + bs(data.t, knots=knots, degree=1)", groups=data["id"]),
        LQHMM(y.to_numpy(), matrix, data["id"].to_numpy()),
    ):
        results = model.fit(n_starts=1, nboot=0)
        assert_results_equal(LQHMMResults.load(save_to_buffer(results), eval_env={}), results)


def test_format_1_bound_method_loads_without_its_instance():
    """The formula calls `cdf`, which was scipy's `norm.cdf`.

    Format 1 did not record the distribution. The JSON file has the numbers that the writer
    reported.
    """
    expected = json.loads((FIXTURE_DIRECTORY / "format1/bound_method.json").read_text())
    results = LQHMMResults.load(FIXTURE_DIRECTORY / "format1/bound_method.zip", eval_env={})
    assert_allclose(results.fittedvalues, expected["fittedvalues"], atol=1e-8)


def test_local_function_is_looked_up_in_the_calling_frame(data):
    """Code is not saved, so by default `load` finds the function in this test's locals."""

    def compute_double(values):
        return 2 * values

    results = fit_small_model(data, "y ~ compute_double(x)")
    assert_results_equal(LQHMMResults.load(save_to_buffer(results)), results)
    assert_results_equal(pickle.loads(pickle.dumps(results)), results)
    with pytest.raises(InputError, match="'compute_double'.*eval_env"):
        LQHMMResults.load(save_to_buffer(results), eval_env={})


def test_changed_function_raises_when_the_formula_is_evaluated(data):
    """Loading uses the saved design. New rows need the function, which no longer reproduces it."""
    results = fit_small_model(data, "y ~ double(x)", eval_env={"double": lambda x: 2 * x})
    loaded = LQHMMResults.load(save_to_buffer(results), eval_env={"double": np.abs})
    assert_series_equal(loaded.fittedvalues, results.fittedvalues)  # from the saved design
    for call in (lambda: loaded.predict(data), lambda: loaded.population().table):
        with pytest.raises(FileFormatError, match="definition of 'double'"):
            call()


def test_changed_function_raises_when_format_1_is_loaded():
    """Format 1 has no saved design, so loading evaluates the formula.

    The file was fitted with a `halve` that divides by 2.
    """
    with pytest.raises(FileFormatError, match="definition of 'halve'"):
        LQHMMResults.load(FIXTURE_DIRECTORY / "format1/own_function.zip", eval_env={"halve": abs})


def test_function_lookup_precedence(data, monkeypatch):
    """eval_env overrides the function's module. The caller's variable is used if it matches.

    "Matches" means that it reproduces the saved design. At first the module has the right function,
    so a wrong local is ignored, but a wrong `eval_env` raises. Then the module's is replaced, and
    `eval_env` or the local must supply it.
    """
    module = types.ModuleType("transforms")
    exec("def transform(x): return x**2", vars(module))
    monkeypatch.setitem(sys.modules, "transforms", module)
    original_function = module.transform
    results = fit_small_model(data, "y ~ transform(x)", eval_env={"transform": original_function})
    content = save_to_buffer(results).getvalue()

    def load_with_local(transform, **load_options):
        """Call `load` from a frame that has the local variable `transform`."""
        return LQHMMResults.load(io.BytesIO(content), **load_options)

    assert_allclose(load_with_local(np.abs).predict(data), results.fittedvalues)
    with pytest.raises(FileFormatError, match="definition of 'transform'"):
        load_with_local(None, eval_env={"transform": np.abs}).predict(data)

    module.transform = np.abs
    namespace = {"transform": original_function}
    for loaded in (
        load_with_local(None, eval_env=namespace),
        load_with_local(None, eval_env=patsy.EvalEnvironment([namespace])),
        load_with_local(original_function),
    ):
        assert_allclose(loaded.predict(data), results.fittedvalues)


def assert_save_is_rejected(results, name, directory):
    """Assert that the error names `name`, and that an existing file is unchanged."""
    (directory / "fit").write_text("earlier")
    with pytest.raises(InputError, match=f"(?s)Nothing was saved.*'{name}'"):
        results.save(directory / "fit")
    assert [path.read_text() for path in directory.iterdir()] == ["earlier"]


def test_save_rejects_a_value_that_would_lose_a_method(data, tmp_path):
    """`Powers` would be saved as a plain list, on which the formula would fail after loading."""

    class Powers(list):
        def get_maximum(self):
            return max(self)

    namespace = {"custom": {"p": Powers([2])}}
    results = fit_small_model(data, "y ~ I(x**custom['p'].get_maximum())", eval_env=namespace)
    assert_save_is_rejected(results, "custom", tmp_path)


def test_save_rejects_a_function_that_changed_after_the_fit(data, tmp_path):
    """`rate` reads `scores`, so after the change it no longer reproduces the fitted design."""
    scores = {"a": 0.0, "b": 1.0, "c": 5.0}
    results = fit_small_model(data, "y ~ rate(f)", eval_env={"rate": lambda f: f.map(scores)})
    scores["a"] = 50.0
    assert_save_is_rejected(results, "rate", tmp_path)


def test_lazy_imports_and_frozendict_survive_saving_and_pickling():
    """The script runs in its own namespace, in which nothing has resolved the imports yet."""
    script = """
lazy import numpy as numeric
lazy from scipy.special import expit
lazy from math import pi
SLOPES = frozendict({"a": 1.0, "b": 2.0, "c": 4.0})
model = LQHMM.from_formula(
    "y ~ numeric.exp(z) + expit(x * pi) + f.map(SLOPES)", data, groups="id", states=1
)
"""
    data = make_panel()
    namespace = {"LQHMM": LQHMM, "data": data}
    exec(script, namespace)
    results = namespace["model"].fit(nboot=0)
    expected = results.predict(data)
    assert_series_equal(pickle.loads(pickle.dumps(results)).predict(data), expected)
    assert_series_equal(LQHMMResults.load(save_to_buffer(results), {}).predict(data), expected)
