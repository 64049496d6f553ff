"""The attributes that the model and its results inherit from statsmodels.

Terms: A replicate is the estimate from one bootstrap resample of the subjects.
`compute_bootstrap_covariance` returns the second moments of the replicates about the estimate.

Shared setup (tests/panels.py, conftest.py): The fixture `data` has subjects `id` = 1 to 60, each
with 2 to 6 rows at `t` = 0, 1, ..., and y = 4 * state + x + N(0, 0.5**2) for a Markov state of 0 or
1. `trt` (0 or 1 by subject), `z` (normal) and `f` (a, b or c) have no effect. `build_model`
defaults to "y ~ x" with groups="id", time="t", two states and one class, and `fit_small_model` fits
that at q = 0.5 from one start, with nboot=0. The fixture `fitted` is a fit of "y ~ x + z + f" at
q = 0.4 to 150 such subjects, with two states, two classes, no membership covariates and 40
bootstrap replicates.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.iolib.summary2 import summary_col

from lqhmm_sm import LQHMMResults
from lqhmm_sm.exceptions import DataRemovedError
from tests.marks import allow_few_replicates
from tests.panels import build_model, fit_small_model

from .helpers import compute_bootstrap_covariance

pytestmark = allow_few_replicates

#: The inherited methods that raise `NotImplementedError`.
UNSUPPORTED_MODEL_METHODS = {"hessian", "information", "predict", "score"}


@pytest.fixture
def results(data):
    """A fit with a factor and 20 replicates. Each test gets its own, since one removes the data."""
    return build_model(data, "y ~ x + f").fit(n_starts=1, nboot=20)


def list_public_names(base_class):
    """Return the names of the attributes of `base_class` that have no leading underscore."""
    return {name for name in dir(base_class) if not name.startswith("_")}


def test_every_inherited_attribute_has_a_test():
    """An attribute that statsmodels adds must be tested in this module, and then listed here."""
    assert list_public_names(LikelihoodModel) == UNSUPPORTED_MODEL_METHODS | {
        *("endog_names", "exog_names", "fit", "from_formula", "initialize", "loglike"),
    }
    assert list_public_names(LikelihoodModelResults) == {
        *("llf", "predict", "summary", "initialize"),
        *("bse", "conf_int", "cov_params", "normalized_cov_params"),
        *("tvalues", "pvalues", "use_t", "t_test", "t_test_pairwise"),
        *("f_test", "wald_test", "wald_test_terms"),
        *("save", "load", "remove_data"),
    }


def test_inherited_model_attributes_describe_the_model(results, data):
    model = results.model
    assert isinstance(model, LikelihoodModel)
    assert isinstance(results, LikelihoodModelResults)
    assert model.endog_names == "y"
    assert_allclose(model.exog[:, model.exog_names.index("x")], data["x"])
    # statsmodels' setup hook must be callable, and has nothing to do.
    assert model.initialize() is None
    assert model.loglike(results.params, 0.5) == pytest.approx(results.llf)
    assert_allclose(results.predict(data), data["y"] - results.resid, atol=1e-8)
    assert f"{results.params['x']:.4f}" in str(results.summary())


def test_unsupported_inherited_methods_name_an_alternative(results):
    for name in UNSUPPORTED_MODEL_METHODS:
        with pytest.raises(NotImplementedError, match="[Uu]se "):
            getattr(results.model, name)(results.params)
    with pytest.raises(NotImplementedError, match="[Uu]se "):
        results.initialize(results.model, results.params)


def test_inherited_covariance_attributes_use_the_replicates(results):
    covariance = compute_bootstrap_covariance(results)
    assert_allclose(results.bse, np.sqrt(np.diag(covariance)))
    # statsmodels would multiply this by a scale. Here it is the covariance itself.
    assert_allclose(results.normalized_cov_params, covariance, atol=1e-14)
    assert_allclose(results.cov_params(column="x", scale=2), 2 * covariance.loc["x", "x"])
    # With 20 replicates, the 99% limits are the extreme replicates.
    assert_allclose(results.conf_int(0.01, "percentile")[0], results.bootstrap_params.min())


def test_inherited_hypothesis_tests_agree(results):
    """For one restriction, the F and Wald statistics are both the square of the z statistic."""
    z_score = results.params["x"] / np.sqrt(compute_bootstrap_covariance(results).loc["x", "x"])
    assert results.use_t is False
    assert_allclose(results.tvalues["x"], z_score)
    assert_allclose(results.t_test("x = 0").tvalue[0], z_score)
    assert_allclose(results.f_test("x = 0").fvalue, z_score**2)
    assert_allclose(results.wald_test("x = 0").statistic, z_score**2)
    assert_allclose(results.wald_test_terms().table.loc["x", "statistic"], z_score**2)
    assert_allclose(results.pvalues["f[T.b]"], 2 * stats.norm.sf(abs(results.tvalues["f[T.b]"])))
    assert results.t_test_pairwise("f").result_frame.loc["b-a", "coef"] == results.params["f[T.b]"]


def test_inherited_persistence_methods_leave_the_original_model_intact(results, data, tmp_path):
    """`remove_data` must not empty the model object that the caller still references."""
    model = results.model
    assert results.save(tmp_path / "fit") is None
    assert LQHMMResults.load(tmp_path / "fit").bse.equals(results.bse)
    results.remove_data()
    with pytest.raises(DataRemovedError):
        results.predict()
    assert len(model.endog) == len(data)


def test_summary_col_accepts_results(fitted, data):
    """statsmodels' table shows each estimate with significance stars, and its standard error."""
    table = str(summary_col([fitted, fit_small_model(data, nboot=5)], stars=True))
    assert f"{fitted.params['x']:.4f}***" in table
    assert f"({fitted.bse['x']:.4f})" in table
    assert "p[1->2|class=1]" in table
