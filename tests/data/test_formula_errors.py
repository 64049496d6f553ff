"""A formula that may not mean what its author intends raises or warns, with the remedy.

Terms: A diagnostic is a stored message about the data or the fit, which the summary shows. pytest
turns warnings into errors, so a call without an assertion checks that it does not warn.
`build_model_with_terms(data, terms, argument)` adds `terms` to "y ~ x", or passes them as the
formula argument named `argument`. `add_subject_covariates` adds columns that are constant within a
subject: `age`, `group` (1 to 4), `arm` (`group` as text) and `smoker` (boolean).

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)` has
subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at `t` = 0, 1, ..., and y = 4 * state +
x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by subject), `z` (normal) and `f` (a, b
or c) have no effect. `build_model` defaults to "y ~ x" with groups="id", time="t", two states and
one class.
"""

import pytest

from lqhmm_sm import LQHMM, datasets
from lqhmm_sm.exceptions import DataWarning, InputError
from tests.data.helpers import (
    SECONDARY_FORMULA_ARGUMENTS,
    add_subject_covariates,
    build_model_with_terms,
    get_diagnostics,
)
from tests.panels import CD4_FORMULA, build_model, fit_small_model, make_panel

DATA = add_subject_covariates(make_panel())
#: Terms that must raise, and a pattern of the remedy in the message.
INVALID_TERMS = [
    # R syntax
    *(
        (terms, "groups=.*state_formula=.*class_formula=")
        for terms in ("(1|id)", "(age|arm)", "(1||id)")
    ),
    ("(1|trt)", "groups="),
    *((terms, r"\*\*") for terms in ("I(group^2)", "age^2", "(age + group)^2", "I(trt^2)")),
    ("log(age)", r"np\.log"),
    ("sqrt(age)", r"'sqrt'.*np\."),
    ("poly(age, 2)", r"I\(x\*\*2\)"),
    *((terms, r"C\(x\)") for terms in ("factor(group)", "as.factor(group)")),
    # Syntax that patsy does not support
    ("age.apply(lambda v: v)", "Lambda.*not currently supported"),
    # Column names that require quoting, or that shadow patsy's functions
    ("age.pre", r'Q\("age.pre"\)'),
    ("np.log(bdi.2m)", "Q"),
    ("C(group) + C", "'C' is also a column"),
    ("I(age + I)", "'I' is also a column"),
    # Terms that depend on other rows
    ("age.groupby(group).shift(1)", "other rows"),
    ("age.groupby('group').diff()", "other rows"),
    ("C(group.shift())", "other rows"),
]


@pytest.mark.parametrize(("terms", "pattern"), INVALID_TERMS)
@pytest.mark.parametrize("argument", ["formula", "membership_formula", "transition_formula"])
def test_invalid_term_raises(terms, pattern, argument):
    """The added columns have the names that the cases of quoting and shadowing refer to."""
    data = DATA.assign(**dict.fromkeys(["age.pre", "bdi.2m", "C", "I"], DATA["age"]))
    with pytest.raises(InputError, match=pattern):
        build_model_with_terms(data, terms, argument)


def test_variable_that_shadows_patsy_function_raises():
    with pytest.raises(InputError, match="'C' is also a variable"):
        build_model(DATA, "y ~ C(group)", eval_env={"C": 1.0})


@pytest.mark.parametrize("argument", ["formula", *SECONDARY_FORMULA_ARGUMENTS])
@pytest.mark.parametrize(
    ("terms", "pattern"),
    [
        ("age + age**2", r"I\(age\*\*2\)"),
        ("age*age", r"I\(age\*\*2\)"),
        ("age - group", r"I\(age - group\)"),
        ("C(arm, Treatment(1))", "1 was read as .*'2'"),
        ("C(arm, Sum(omit=2))", "2 was read as .*'3'"),
        ("age.groupby(group).transform('mean')", "other rows"),
    ],
)
def test_ambiguous_term_warns_in_every_formula(terms, pattern, argument):
    """In patsy, `**`, `*` and `-` operate on terms, and not on values.

    `arm` has text levels, so patsy reads an integer reference as a zero-based index.
    """
    with pytest.warns(DataWarning, match=pattern):
        build_model_with_terms(DATA, terms, argument)


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"class_formula": "t + -1"}, "class_formula keeps its intercept"),
        ({"state_formula": "z + (0 + t)"}, "state_formula keeps its intercept"),
        ({"formula": "np.exp(y) ~ x + y"}, "predicts itself"),
        ({"scale_formula": "I(y > 2)"}, "scale_formula.*predicts itself"),
        ({"formula": "y - z ~ x"}, r"I\(y - z\)"),
    ],
)
def test_ambiguous_intercept_or_response_warns(options, pattern):
    """`+ -1` and a parenthesized `0` do not remove the intercept, and `y - z` does not subtract."""
    with pytest.warns(DataWarning, match=pattern):
        build_model(DATA, **options)


@pytest.mark.parametrize(
    "formula",
    [
        "I(y - age) ~ age",
        "y ~ (x + z)**2",
        "y ~ x * z * t - x:z:t",
        "y ~ I((group == 2) | (group == 3)) + I(smoker ^ (x > 0)) + I(trt | smoker) + I(group & 1)",
        "y ~ C(group, Treatment(1)) + C(t) + C(f, Treatment(1))",
        "y ~ C(arm, Treatment(0))",
        "y ~ -1 + x + 1",
    ],
)
def test_ordinary_formula_has_no_diagnostics(formula):
    """Each formula resembles one that raises or warns above, but means what it says.

    For example, `|` and `^` combine boolean values here, and `**` and `-` operate on several terms.
    """
    assert not get_diagnostics(build_model(DATA, formula, class_formula="z - 1"))


def test_formulas_of_bundled_datasets_do_not_warn():
    """The CD4 design has 2,376 rows, and six covariates and an intercept. Milk has 1,337 rows."""
    cd4_options = {"groups": "id", "time": "visit", "transition_formula": "drugs + cesd"}
    cd4_model = LQHMM.from_formula(CD4_FORMULA, datasets.load_cd4(), **cd4_options)
    assert cd4_model.exog.shape == (2376, 7)
    milk_options = {"groups": "Cow", "time": "Time", "transition_formula": "Diet + bs(Time, df=3)"}
    milk_model = LQHMM.from_formula("protein ~ Time * Diet", datasets.load_milk(), **milk_options)
    assert len(milk_model.exog) == 1337


@pytest.mark.parametrize(
    ("term", "uses_subset"),
    [
        ("C(group, Treatment(1))", False),
        ("C(group, Treatment(1))", True),
        ("C(group, Sum(omit=1))", False),
        ("C(arm, Treatment(1))", False),
        ("C(group_index, Treatment(0))", False),
    ],
)
def test_reference_level_without_responses_warns(term, uses_subset):
    """patsy reads an integer that is not a level as an index, which selects another level.

    The lowest group is excluded, by `subset` or by missing responses, so the requested reference is
    not a level of the fitted rows.
    """
    data = DATA.assign(group_index=DATA["group"] - 1)
    is_used = data["group"] > 1
    options = {"subset": is_used} if uses_subset else {}
    if not uses_subset:
        data["y"] = data["y"].where(is_used)
    with pytest.warns(DataWarning, match="no row .*has the level.*means the level"):
        build_model_with_terms(data, term, **options)


@pytest.mark.parametrize(
    "term",
    [
        "C(group, Treatment(0))",
        "C(group, Sum(-1))",
        "C(group * 10, Treatment(1))",
        "C(f, Treatment(1))",
    ],
)
def test_unambiguous_reference_index_has_no_diagnostics(term):
    """No integer here could be mistaken for a level, so it can only be an index."""
    assert not get_diagnostics(build_model_with_terms(DATA, term))


@pytest.mark.parametrize("argument", ["x", "x=x"])
def test_spline_is_validated_whether_its_variable_is_positional_or_a_keyword(data, argument):
    """Too many columns must raise, and so must a new value beyond the boundary knots."""
    with pytest.raises(InputError, match="limit of"):
        build_model(data, f"y ~ bs({argument}, df=10**7)")
    results = fit_small_model(data, f"y ~ bs({argument}, df=4)")
    with pytest.raises(InputError, match="upper_bound"):
        results.predict(data.assign(x=100.0))
