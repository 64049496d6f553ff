"""The forms in which a hypothesis can be written, and the validation of the tests' arguments.

A hypothesis is a string, or a contrast matrix R with null values r, for R @ params = r.
`compute_bootstrap_covariance` returns the second moments of the replicates about the estimate.

Shared setup (tests/panels.py, conftest.py): The fixture `data` has subjects `id` = 1 to 60, each
with 2 to 6 rows at `t` = 0, 1, ..., and y = 4 * state + x + N(0, 0.5**2) for a Markov state of 0 or
1. `trt` (0 or 1 by subject), `z` (normal) and `f` (a, b or c) have no effect. The fixture `fitted`
is a fit of "y ~ x + z + f" at q = 0.4 to 150 such subjects, with two states, two classes, no
membership covariates and 40 bootstrap replicates.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lqhmm_sm import LQHMM
from lqhmm_sm.exceptions import InputError
from tests.marks import allow_few_replicates

from .helpers import compute_bootstrap_covariance


def test_names_may_contain_operators_inside_brackets(fitted):
    """The characters "->", "|" and "=" are parts of the names.

    `effect[1]` is the left side of the second hypothesis. `state_params` has a row for each state,
    so `diff()[2]` is state 2 minus state 1.
    """
    t_test = fitted.t_test(
        "p[1->2|class=1] = p[1->2|class=2], Intercept[state=2] - Intercept[state=1] = 4"
    )
    assert t_test.effect[1] == pytest.approx(fitted.state_params["Intercept"].diff()[2])


def test_labeled_hypotheses_are_aligned_by_name(fitted):
    """The forms are reordered labels, a column subset, a list of rows, and default labels."""
    expression = "x = 1, z - 2 * f[T.b] = 0.5"
    contrasts = pd.DataFrame(0.0, ["first", "second"], fitted.params.index)
    contrasts.loc["first", "x"] = 1
    contrasts.loc["second", ["z", "f[T.b]"]] = [1, -2]
    reversed_contrasts = contrasts.iloc[:, ::-1]
    for hypothesis in (
        (reversed_contrasts, pd.Series({"second": 0.5, "first": 1.0})),
        (contrasts[["z", "x", "f[T.b]"]], [1, 0.5]),
        ([reversed_contrasts.iloc[0], contrasts.iloc[1]], [1, 0.5]),
        (pd.DataFrame(contrasts.to_numpy()), pd.Series([1, 0.5])),
    ):
        assert_allclose(fitted.t_test(hypothesis).tvalue, fitted.t_test(expression).tvalue)
        assert fitted.f_test(hypothesis).fvalue == pytest.approx(fitted.f_test(expression).fvalue)

    x_contrast = reversed_contrasts.iloc[0]
    assert fitted.t_test(x_contrast).effect[0] == fitted.params["x"]
    table = fitted.wald_test_terms(extra_constraints=[("extra", x_contrast)]).table
    assert_allclose(table.loc["extra"], table.loc["x"])
    # `cov_params(a, other=B)` is a @ covariance @ B.T: here the covariances of x with both
    # contrasts.
    expected = contrasts @ compute_bootstrap_covariance(fitted)["x"]
    assert_allclose(fitted.cov_params(x_contrast, other=reversed_contrasts)[0], expected)


def test_factor_labels_are_aligned_by_level(fitted):
    """`labels` is in reverse order, so matching by index would give B-A another contrast."""
    labels = pd.Series({"c": "C", "b": "B", "a": "A"})
    frame = fitted.t_test_pairwise("f", factor_labels=labels).result_frame
    assert frame.loc["B-A", "coef"] == fitted.params["f[T.b]"]


def test_unknown_and_duplicate_labels_are_rejected(fitted):
    with pytest.raises(InputError, match="label 'sigm'"):
        fitted.t_test(pd.Series({"x": 1, "sigm": 1}))
    with pytest.raises(InputError, match="repeats.*'x'"):
        fitted.t_test(pd.Series([1, 2], ["x", "x"]))
    with pytest.raises(InputError, match="cov_p.*'w'"):
        fitted.cov_params(cov_p=fitted.cov_params().rename(index={"x": "w"}))


def test_contrast_without_any_known_label_is_rejected(fitted):
    """The labels have a prefix, so none is a parameter name. The message gives the remedy."""
    contrast = pd.Series(1.0 * (fitted.params.index == "x")).add_prefix("b")
    with pytest.raises(InputError, match="'b0'.*to_numpy"):
        fitted.t_test(contrast)
    assert fitted.t_test(contrast.to_numpy()).effect[0] == fitted.params["x"]


@allow_few_replicates
def test_parameter_name_that_is_valid_arithmetic_is_ambiguous(data):
    """Two columns are named "1" and "x-z". A hypothesis must raise only if it has two readings.

    In "x = 1", the 1 could be the number or the column, and "x-z" could be a difference. "1 = 0"
    restricts a parameter only if 1 is the column, and a dictionary value is always a number.
    """
    exog = data[["x", "z", "t", "trt"]].set_axis(["x", "z", "1", "x-z"], axis=1)
    results = LQHMM(data["y"], exog, data["id"]).fit(n_starts=1, nboot=8)
    for hypothesis in ("x = 1", "x-z = 0", ["z = 0", "x = 1"]):
        with pytest.raises(InputError, match="ambiguous"):
            results.t_test(hypothesis)
    for hypothesis, name, null in (
        ("1 = 0", "1", 0),
        ("x = 10", "x", 10),
        ("x = 1.5", "x", 1.5),
        ({"x": 1}, "x", 1),
    ):
        expected = (results.params[name] - null) / results.bse[name]
        assert results.t_test(hypothesis).tvalue[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("method", "hypothesis"),
    [("t_test", "w = 0"), ("t_test", ""), ("wald_test", " "), ("t_test", []), ("t_test", None)],
)
def test_unparsable_hypothesis_is_rejected(fitted, method, hypothesis):
    with pytest.raises(InputError, match="hypothesis.*parsed"):
        getattr(fitted, method)(hypothesis)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda results: results.cov_params(column="sigm"), "column.*'sigm'"),
        (lambda results: results.cov_params(column=["x", "unknown"]), "column.*'unknown'"),
        (lambda results: results.cov_params(column=99), "column.*99"),
        (lambda results: results.cov_params(scale="2"), "scale.*'2'"),
        (lambda results: results.t_test(pd.Series({"x": 1, "z": np.nan})), "missing or infinite"),
        (lambda results: results.t_test_pairwise("f", alpha=5), "alpha=0.05"),
        (lambda results: results.t_test_pairwise("f", method="unknown"), "method.*'unknown'"),
        (lambda results: results.t_test_pairwise("f", factor_labels=["a"]), "factor_labels.*3"),
    ],
)
def test_invalid_argument_is_named(fitted, call, message):
    with pytest.raises(InputError, match=message):
        call(fitted)


def test_wald_test_rejects_a_matrix_of_zeros(fitted):
    with pytest.raises(InputError, match="r_matrix"):
        fitted.wald_test(np.zeros(len(fitted.params)))
