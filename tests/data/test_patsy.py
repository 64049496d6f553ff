"""The undocumented parts of patsy that the package depends on, which a release could change."""

import ast
import importlib

import numpy as np
import patsy
import pytest
from patsy.builtins import C
from patsy.desc import Evaluator
from patsy.parse_formula import parse_formula

from tests.panels import ROOT

UNDOCUMENTED_IMPORTS = {
    "patsy.categorical": {"guess_categorical"},
    "patsy.desc": {"Evaluator"},
    "patsy.mgcv_cubic_splines": {"CC", "CR", "TE"},
    "patsy.parse_formula": {"parse_formula"},
    "patsy.splines": {"BS"},
}


def test_list_of_undocumented_imports_matches_source():
    """Parse the package's source, so that a new import from a patsy submodule must be listed."""
    imports = {}
    for path in (ROOT / "lqhmm_sm").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("patsy."):
                imports.setdefault(node.module, set()).update(alias.name for alias in node.names)
    imports.pop("patsy.builtins", None)  # documented
    assert imports == UNDOCUMENTED_IMPORTS


def test_undocumented_imports_are_callable():
    for module_name, names in UNDOCUMENTED_IMPORTS.items():
        module = importlib.import_module(module_name)
        assert all(callable(getattr(module, name)) for name in names)


def test_builtins_have_expected_attributes():
    """The package reads these attributes to inspect factors, reference levels and transforms."""
    assert vars(C([1], "c", [1])).items() >= {"data": [1], "contrast": "c", "levels": [1]}.items()
    assert patsy.Treatment(1).reference == 1
    assert patsy.Sum(1).omit == 1
    assert hasattr(patsy.center, "__patsy_stateful_transform__")
    assert {"C", "I", "Q", "bs"} <= set(patsy.builtins.__all__)


def test_parse_tree_and_evaluator_have_expected_attributes():
    """`args` are a node's operands, so `args[-1]` is the right side of "~".

    The evaluator expands `a - 1` to one term, and records that the intercept was removed.
    """
    power = parse_formula("y ~ (a - 1)**2").args[-1]
    base, exponent = power.args
    assert power.type == "**"
    assert exponent.type == "NUMBER"
    assert exponent.token.extra == "2"
    expression = Evaluator().eval(base, require_evalexpr=True)
    assert expression.intercept is False
    assert expression.intercept_removed is True
    assert len(expression.terms) == 1


def test_factor_state_exposes_spline_knots():
    """Run patsy's protocol for stateful transforms, in which pass 0 learns the knots from the data.

    The outer knots must be the range of `x`, 0 to 8.
    """
    factor = patsy.EvalFactor("bs(x, df=3)")
    state = {}
    # One pass over the data suffices. `pass_bins` lists the transforms of each pass.
    assert factor.memorize_passes_needed(state, patsy.EvalEnvironment([{"bs": patsy.bs}])) == 1
    assert len(state["pass_bins"]) == 1
    factor.memorize_chunk(state, 0, {"x": np.arange(9.0)})
    factor.memorize_finish(state, 0)
    (spline,) = state["transforms"].values()
    assert spline._all_knots[[0, -1]] == pytest.approx([0, 8])
