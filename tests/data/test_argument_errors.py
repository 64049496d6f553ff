"""Invalid input raises an error that names the cause, before any fitting.

Terms: A step is one time point of a subject's hidden Markov chain, counted from 0. The origin is
the time of step 0. A class is a latent group of subjects. Its membership model is an ordered logit,
by default on dropout_time, the number of steps up to the subject's last response.

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)` has
subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at `t` = 0, 1, ..., and y = 4 * state +
x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by subject), `z` (normal) and `f` (a, b
or c) have no effect. `build_model` defaults to "y ~ x" with groups="id", time="t", two states and
one class. The fixture `fitted` is a fit of "y ~ x + z + f" at q = 0.4 to 150 such subjects, with
two states, two classes, no membership covariates and 40 bootstrap replicates.
"""

import numpy as np
import pandas as pd
import pytest

from lqhmm_sm import LQHMM
from lqhmm_sm.exceptions import InputError
from tests.panels import build_model, make_panel

DATA = make_panel()


def replace_in_first_row(column, value):
    """Return `DATA` with `value` in row 0 of `column`, which gets the object dtype."""
    return DATA.assign(**{column: DATA[column].astype(object).mask(DATA.index == 0, value)})


#: Options that are invalid for `DATA`, and a pattern of the message.
INVALID_OPTIONS = [
    ({"formula": "y ~ xx"}, "formula.*'xx'.*columns.*'x'"),
    ({"groups": "ID"}, "groups.*'ID'.*columns.*'id'"),
    ({"groups": [1, 2]}, "groups has 2 values"),
    ({"groups": None}, "groups"),
    ({"groups": pd.Series([1], [999])}, "cannot be aligned"),
    ({"formula": "~ x"}, "one response"),
    ({"formula": "y ~ x +"}, "cannot be parsed"),
    ({"state_formula": "y ~ x"}, "state_formula.*terms only"),
    ({"states": 0}, "states.*got 0"),
    ({"states": 2.5}, "states.*got 2.5"),
    ({"states": 31}, "states=31.*limit of 30"),
    ({"dropout_classes": 11}, "dropout_classes=11.*limit of 10"),
    ({"class_transitions": "no"}, "class_transitions.*'no'"),
    ({"missing": "skip"}, "missing.*'skip'"),
    ({"subset": [5000]}, "subset.*5000"),
    ({"formula": "f ~ x"}, "'f' is not numeric"),
    ({"formula": "I(y > 1) ~ x"}, "not boolean"),
    ({"formula": "np.log(t) ~ x"}, r"'np.log\(t\)'.*-inf.*t is 0"),
    # A step of 3 time units puts several rows of a subject on one step.
    ({"step": 3}, "two rows.*step=None"),
    ({"step": -1}, "step.*got -1"),
    ({"step": "7D"}, "step.*'7D'"),
    ({"origin": 1}, "before the origin.*step=None"),
    ({"origin": 0, "step": None}, "origin (needs|requires) a step"),
    ({"time": None, "step": 1}, "step (needs|requires) time"),
    # The states have their own intercepts by default, which "0 +" contradicts.
    ({"formula": "y ~ 0 + x"}, r"state_formula='0 \+ z'"),
    # In the next two cases, no parameter distinguishes the classes.
    ({"states": 1, "dropout_classes": 2}, "dropout_classes=2.*class_formula"),
    ({"dropout_classes": 2, "class_transitions": False}, "dropout_classes=2.*class_transitions="),
    ({"dropout_classes": 2, "membership_formula": "z"}, "'z' varies within subject 1"),
    ({"dropout_classes": 2, "dropout_time": "t"}, "dropout_time='t' varies within subject 1"),
]

#: Data that are invalid with the options, and a pattern of the message.
INVALID_DATA = [
    (replace_in_first_row("x", None), {"missing": "raise"}, "'x' is missing in row 0"),
    (DATA.assign(y=DATA["y"] > 1), {}, "'y' is boolean"),
    (DATA.assign(y=3.0), {}, r"'y' is constant \(3\)"),
    (replace_in_first_row("x", np.inf), {}, r"'x'.*\(inf\).*row 0"),
    (replace_in_first_row("y", 1e300), {}, "'y' is too large.*row 0"),
    (DATA.assign(y=np.nan), {}, "no usable rows.*'y' is missing"),
    (DATA.iloc[:0], {}, "no usable rows"),
    # The free parameters are 1 slope, 3 intercepts, sigma, and 2 initial and 6 transition
    # probabilities.
    (DATA.iloc[:9], {"states": 3}, r"parameters \(13\).*rows \(9\)"),
    *(
        (replace_in_first_row("x", text), {}, f"'x'.*'{text}'.*decimal=.*na_values=")
        for text in ("1,5", ".", "<20")
    ),
    (pd.concat([DATA, DATA.iloc[[1]]]), {}, "Subject 1 at 1 .*two rows"),
    (DATA.assign(t=[f"V{step}" for step in DATA["t"]]), {}, "time='t'.*'V0'.*ordered=True"),
    (
        DATA.assign(t=[f"0{step + 1}/02/2020" for step in DATA["t"]]),
        {},
        "'01/02/2020'.*to_datetime",
    ),
    (
        DATA.assign(w=2 * DATA["x"] - DATA["z"]),
        {"formula": "y ~ x + z + w"},
        "'x', 'z', 'w' are collinear",
    ),
    (DATA.assign(w=-DATA["x"]), {"state_formula": "1 + w"}, "'x', 'w' are collinear"),
    (DATA.assign(w=-DATA["x"]), {"class_formula": "0 + w"}, "'x', 'w' are collinear"),
    (DATA.assign(x=2.0), {}, r"'x' is constant \(2\)"),
    (DATA.assign(f="a"), {"formula": "y ~ f"}, "'f' is constant"),
    (DATA.assign(sigma=DATA["x"]), {"formula": "y ~ sigma"}, "'sigma' has the name"),
    # A single visit per subject has no transition. With two, every dropout time is 2.
    (DATA.query("t == 0"), {}, "states=2.*two visits"),
    (
        DATA.query("t < 2"),
        {"dropout_classes": 2},
        "'dropout_time' is constant.*membership_formula='1'",
    ),
]


@pytest.mark.parametrize(("options", "pattern"), INVALID_OPTIONS)
def test_invalid_model_option_raises(options, pattern):
    with pytest.raises(InputError, match=pattern):
        build_model(DATA, **options)


@pytest.mark.parametrize(("frame", "options", "pattern"), INVALID_DATA)
def test_invalid_data_raise(frame, options, pattern):
    with pytest.raises(InputError, match=pattern):
        build_model(frame, **options)


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        *(({"q": q}, "q must be.*between 0 and 1") for q in (0, 1, np.nan, "0.5")),
        # The message shows how to write a percentage.
        ({"q": 50}, "q=0.05 for 5%; got 50"),
        ({"q": [0.25, 0.5]}, "fit_quantiles"),
        ({"n_starts": 0}, "n_starts"),
        ({"nboot": -1}, "nboot"),
        ({"seed": 1.5}, "seed"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"progress": "yes"}, "progress"),
        ({"maxiter": 0}, "maxiter"),
        ({"tol": 0}, "tol"),
        ({"start_params": {"sigam": 1}}, "start_params.*'sigam'.*param_names"),
        ({"start_params": {"sigma": 0}}, "sigma.*positive"),
        ({"start_params": {"x": np.nan}}, "x must be a finite"),
        ({"start_params": {"p[1->1]": 0.7, "p[1->2]": 0.7}}, r"sum to 1; got p\[1->1\] = 0.7"),
        ({"start_params": {"initial[1]": -0.1}}, "negative"),
        # The model has 1 slope, 2 intercepts, sigma, and 2 initial and 4 transition probabilities.
        ({"start_params": [1, 2]}, "10 values"),
    ],
)
def test_invalid_fit_option_raises(options, pattern):
    model = build_model(DATA)
    with pytest.raises(InputError, match=pattern):
        model.fit(**options)


def test_unknown_keyword_raises_type_error(fitted):
    """`tau`, the name of q in R's quantreg, would give the median if it were silently ignored."""
    model = build_model(DATA)
    for call in (
        lambda: model.fit(tau=0.9),
        lambda: model.select(2, 1, tau=0.9),
        lambda: model.fit_quantiles([0.5], tau=0.9),
        lambda: build_model(DATA, tau=0.9),
        lambda: LQHMM(DATA["y"], DATA["x"], DATA["id"], tau=0.9),
        lambda: fitted.predict(tau=0.9),
        lambda: fitted.summary(tau=0.9),
    ):
        with pytest.raises(TypeError, match="tau"):
            call()


def test_loglike_rejects_incomplete_params():
    with pytest.raises(InputError, match="params lacks"):
        build_model(DATA).loglike({"x": 1}, 0.5)


@pytest.mark.parametrize("term", ["f", "C(f)"])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_predict_rejects_new_level(term, dtype):
    """The training levels of `f` are a, b and c, so d has no coefficient."""
    results = build_model(DATA.astype({"f": dtype}), f"y ~ {term}").fit(n_starts=1)
    with pytest.raises(InputError, match="new level.*'d'"):
        results.predict({"f": ["a", "d"]})
