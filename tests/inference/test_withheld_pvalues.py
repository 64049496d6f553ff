"""A p-value that would be anticonservative is NaN in every method that reports it.

Anticonservative means that a true null hypothesis is rejected too often. The cases are slopes of
latent classes that lack their own intercepts, a censored response with several states and normal
errors, and a transition effect that depends on few changes of state.

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)` has
subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at `t` = 0, 1, ..., and y = 4 * state +
x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by subject), `z` (normal) and `f` (a, b
or c) have no effect. `build_model` defaults to "y ~ x" with groups="id", time="t", two states and
one class.
"""

import numpy as np
import pytest

from lqhmm_sm import pool
from lqhmm_sm.exceptions import BootstrapWarning
from tests.panels import build_model, make_panel
from tests.text import format_summary

from .helpers import allow_fit_warnings

pytestmark = [
    allow_fit_warnings,
    pytest.mark.filterwarnings("ignore:.*replicates", "ignore:.*repeat an earlier"),
]

CENSORED_OPTIONS = {"bounds": (0, None), "density": "normal"}
TRANSITION_EFFECT = "transition_effect[z]"


def fit_panel(subject_count, options):
    """Fit `make_panel` data with 8 replicates, after censoring the response at any `bounds`."""
    data = make_panel(subject_count)
    if "bounds" in options:
        data["y"] = data["y"].clip(*options["bounds"])
    return build_model(data, **options).fit(n_starts=1, nboot=8)


@pytest.mark.parametrize(
    ("subject_count", "options", "parameter", "term", "reason"),
    [
        (40, {"dropout_classes": 2, "class_formula": "0 + z"}, "z[class=1]", "z", "an intercept"),
        (40, CENSORED_OPTIONS, "x", "x", "density='flexible'"),
        (20, {"transition_formula": "z"}, TRANSITION_EFFECT, TRANSITION_EFFECT, "changes of state"),
    ],
)
def test_every_method_withholds_the_pvalue(subject_count, options, parameter, term, reason):
    """`reason` is part of the explanation, and `term` the parameter's row in `wald_test_terms`.

    The confidence interval is still reported.

    `format_summary` returns the summary on one line. `pool` combines analyses of imputed data sets
    by Rubin's rules. It needs several, so the same one is passed twice, and the module's mark
    ignores the warning about that.
    """
    results = fit_panel(subject_count, options)
    assert reason in format_summary(results)
    assert "no p-value" in format_summary(results)
    assert np.isnan(results.tvalues[parameter])
    assert np.isfinite(results.conf_int().loc[parameter]).all()
    for get_pvalue in (
        lambda: results.pvalues[parameter],
        lambda: results.summary_frame(method="percentile").loc[parameter, "pvalue"],
        lambda: results.t_test(parameter).pvalue,
        lambda: results.t_test(parameter, use_t=True).pvalue,
        lambda: results.wald_test(parameter, cov_p=results.cov_params()).pvalue,
        lambda: results.f_test(parameter).pvalue,
        lambda: results.wald_test_terms().table.loc[term, "pvalue"],
        lambda: pool([results, results]).loc[parameter, "pvalue"],
        lambda: pool([results.t_test(parameter)] * 2)["pvalue"].item(),
    ):
        with pytest.warns(BootstrapWarning, match=reason):
            assert np.isnan(get_pvalue())


@pytest.mark.parametrize(
    ("subject_count", "options", "parameter"),
    [
        (40, {"dropout_classes": 2, "class_formula": "1 + z"}, "z[class=1]"),
        (40, CENSORED_OPTIONS | {"states": 1}, "x"),
        (40, CENSORED_OPTIONS | {"density": "flexible"}, "x"),
        (150, {"transition_formula": "z"}, TRANSITION_EFFECT),
    ],
)
def test_valid_pvalue_is_reported(subject_count, options, parameter):
    """The remedies are class intercepts, one state, a flexible density, and more subjects."""
    results = fit_panel(subject_count, options)
    assert 0 <= results.pvalues[parameter] <= 1
    assert "no p-value" not in format_summary(results)
