"""Sampling weights, clusters and strata, in the fit and in the resamples.

Terms: A replicate is the estimate from one bootstrap resample of the subjects.

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)`, whose
default is the fixture `data`, has subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at
`t` = 0, 1, ..., and y = 4 * state + x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by
subject), `z` (normal) and `f` (a, b or c) have no effect. `build_model` defaults to "y ~ x" with
groups="id", time="t", two states and one class, and `fit_small_model` fits that at q = 0.5 from one
start, with nboot=0.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse

from lqhmm_sm._data.resampling import ResamplingScheme, assign_folds
from lqhmm_sm.exceptions import BootstrapWarning, InputError
from tests.marks import allow_few_replicates
from tests.panels import build_model, fit_small_model, make_panel

from .helpers import allow_fit_warnings, draw_subject_counts

pytestmark = allow_fit_warnings


def repeat_subjects(data, counts):
    """Repeat each row by `counts`, which is below 10, with a new id for each copy of a subject."""
    copies = data.loc[data.index.repeat(counts)]
    copy_numbers = copies.groupby(level=0).cumcount()
    return copies.assign(id=copies["id"] * 10 + copy_numbers)


def minimize_check_loss(design, y, weights, q):
    """Return the minimum weighted check loss, from the linear program of quantile regression.

    The variables are the coefficients, and the residuals' positive and negative parts.

    The constraint is design @ coefficients + positive - negative = y, and the parts cost q and 1 -
    q. `design` is (row_count, column_count), and `y` and `weights` are (row_count,).
    """
    row_count, column_count = design.shape
    costs = np.r_[np.zeros(column_count), q * weights, (1 - q) * weights]
    constraints = sparse.hstack([design, sparse.eye(row_count), -sparse.eye(row_count)])
    bounds = [(None, None)] * column_count + [(0, None)] * (2 * row_count)
    return optimize.linprog(costs, A_eq=constraints, b_eq=y, bounds=bounds, method="highs").fun


@pytest.mark.filterwarnings("ignore:The fit did not converge")
@pytest.mark.parametrize(
    "options",
    [
        {"dropout_classes": 2, "membership_formula": "trt", "class_formula": "0 + z"},
        {"states": 3, "initial_formula": "z", "transition_formula": "z"},
        {"transition_formula": "trt", "chain_effects": "free", "state_scales": True},
        {"density": "flexible"},
    ],
)
def test_integer_weights_equal_repeated_subjects(options):
    """All fits share one start, so they reach the same maximum.

    A weight of 0 deletes its subject.
    """
    data = make_panel(120)
    data["w"] = data["id"] % 4
    data["y"] += data["z"] * (data["id"] % 3 == 0)  # two classes
    start = build_model(data, **options).fit(0.3, n_starts=1, maxiter=6).params
    weighted = build_model(data, weights="w", **options).fit(0.3, start_params=start)
    expected = build_model(repeat_subjects(data, data["w"]), **options).fit(0.3, start_params=start)
    assert_allclose(weighted.params, expected.params, atol=1e-6)
    # The positive weights have a mean of 2, and are rescaled to a mean of 1.
    assert_allclose(2 * weighted.llf, expected.llf, rtol=1e-6)
    # The entropy of the posterior is a weighted sum over the subjects too.
    assert_allclose(2 * weighted.entropy, expected.entropy, rtol=1e-6)
    assert_allclose(weighted.predict(data), expected.predict(data), atol=1e-5)
    rescaled = build_model(data, weights=data["w"] / 7, **options).fit(0.3, start_params=start)
    assert_allclose(rescaled.params, weighted.params, atol=1e-6)
    # `bootstrap(0)` disables the replicates, which the summary would otherwise compute.
    assert "pseudo-likelihood" in str(weighted.bootstrap(0).summary())


def test_one_state_fit_solves_the_weighted_linear_program(data):
    """With one state, the fit is a weighted quantile regression.

    The Laplace scale is the mean check loss.

    The weights are arbitrary non-integers. The first two parameters are the slope and the
    intercept, in the order of the columns of `design`.
    """
    data["w"] = np.exp(np.sin(data["id"]) * 2)
    results = fit_small_model(data, q=0.3, states=1, weights="w")
    design = np.c_[data["x"], np.ones(len(data))]
    weights = data["w"].to_numpy()
    residuals = data["y"].to_numpy() - design @ results.params.iloc[:2]
    loss = weights @ (residuals * (0.3 - (residuals < 0)))
    assert loss == pytest.approx(minimize_check_loss(design, data["y"], weights, 0.3), rel=1e-9)
    assert results.scale == pytest.approx(loss / weights.sum())


def test_search_ranks_starts_by_weighted_likelihood():
    """The states are 4 apart for most subjects, but 20 apart for the few with large weights.

    An unweighted ranking could prefer the intercepts 0 and 4. `starts` has the final log-likelihood
    of each start.
    """
    data = make_panel(100)
    has_large_weight = data["id"] <= 20
    is_upper_state = data["y"] - data["x"] > 2
    data["y"] += 16 * has_large_weight * is_upper_state
    results = build_model(data, weights=np.where(has_large_weight, 50, 1)).fit(n_starts=16)
    assert_allclose(results.state_params["Intercept"], [0, 20], atol=0.4)
    assert results.starts["llf"].max() == pytest.approx(results.llf)


@allow_few_replicates
def test_replicate_weights_are_counts_times_sampling_weights(data):
    """Replicate 1 must maximize the likelihood under those products, as a new fit does.

    `draw_subject_counts` returns each subject's multiplicity in that resample, by id.
    """
    data = data.assign(w=1 + data["id"] % 3, site=data["id"] % 15)
    results = fit_small_model(data, weights="w", clusters="site", nboot=2)
    row_counts = data["id"].map(draw_subject_counts(results, 1))
    model = build_model(data, weights=data["w"] * row_counts)
    expected = model.fit(n_starts=8).llf
    assert model.loglike(results.bootstrap_params.iloc[1], 0.5) == pytest.approx(expected, abs=0.05)


def test_resamples_and_folds_draw_whole_clusters_within_strata(data):
    """There are 12 sites, in regions of 5, 5 and 2.

    `dataset` is the encoded data, and `dataset.ids` labels the order of its arrays by subject.
    `assign_folds(dataset, 2, 0)` assigns each subject to one of 2 folds, from seed 0.
    `draw_fitted_counts(index)` is each subject's multiplicity in resample `index`. `site_counts` is
    (12 sites, 2,000 resamples).
    """
    data["site"] = data["id"] % 12
    data["region"] = data["site"] // 5
    dataset = build_model(data, clusters="site", strata="region")._spec.dataset
    subjects = data.groupby("id").first().loc[dataset.ids]

    subjects["fold"] = assign_folds(dataset, 2, 0)
    assert (subjects.groupby("site")["fold"].nunique() == 1).all()
    assert (subjects.groupby("region")["fold"].nunique() == 2).all()

    # The seed is 3. Subjects of a site share a count, and a region's counts sum to its size.
    resampler = ResamplingScheme.from_dataset(dataset, 3).build_resampler(dataset)
    resamples = [resampler.draw_fitted_counts(index) for index in range(2000)]
    counts_by_site = pd.DataFrame(np.transpose(resamples), subjects.index).groupby(subjects["site"])
    assert (counts_by_site.nunique() == 1).all(axis=None)
    site_counts = counts_by_site.first()
    region_counts = site_counts.groupby(site_counts.index // 5).sum()
    assert_allclose(region_counts.T, np.tile([5, 5, 2], (2000, 1)))

    # The variance of a total of arbitrary site values is the unbiased design variance, n * s**2 for
    # n clusters, even if n = 2. Drawing n clusters with replacement would give (n - 1) * s**2.
    site_values = pd.Series(np.arange(12.0) ** 2)
    for _, values in site_values.groupby(site_values.index // 5):
        resampled_totals = values @ site_counts.loc[values.index]
        assert resampled_totals.var() == pytest.approx(len(values) * values.var(), rel=0.1)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("retained_site_count", [2, 12])
def test_subset_resamples_the_clusters_that_it_excludes(data, retained_site_count):
    """A subset is a domain of the whole design, with or without an explicit single stratum.

    A domain is a subpopulation. The number of its clusters in a sample is random, so the resamples
    must draw from all 20 sites.
    """
    data = data.assign(site=data["id"] % 20, stratum=1)
    is_retained = data["site"] < retained_site_count

    def compute_replicates(rows, **options):
        model = build_model(rows, states=1, density="normal", clusters="site", **options)
        return model.fit(nboot=12).bootstrap_params

    replicates = compute_replicates(data, subset=is_retained)
    assert_allclose(replicates, compute_replicates(data, subset=is_retained, strata="stratum"))
    # Deleting the rows loses the excluded clusters, so it gives other resamples.
    assert not np.allclose(replicates, compute_replicates(data[is_retained]))


def test_clusters_increase_the_standard_error_of_a_cluster_level_treatment():
    """`trt` is constant within each of 20 sites, which have random effects.

    The t test then has 19 degrees of freedom, the likelihood-ratio test notes the clusters, and 21
    folds are too many.
    """
    data = make_panel(240)
    data = data.assign(site=data["id"] % 20, trt=data["id"] % 2)
    data["y"] += np.random.default_rng(0).normal(0, 0.5, 20)[data["site"]]
    unclustered = fit_small_model(data, "y ~ x + trt", nboot=40)
    clustered = fit_small_model(data, "y ~ x + trt", nboot=40, clusters="site")
    assert clustered.params.equals(unclustered.params)
    # The factor is a heuristic lower bound. The parity of id equals that of its site.
    assert clustered.bse["trt"] > 2.5 * unclustered.bse["trt"]
    assert "40 resamples of whole clusters" in str(clustered.summary())
    assert clustered.t_test("trt = 0", use_t=True).df_denom == 19
    assert "clusters" in str(clustered.bootstrap_lr_test(fit_small_model(data, states=1), 1))
    with pytest.raises(InputError, match="cv=21"):
        clustered.model.select(2, 1, cv=21)


@allow_few_replicates
def test_bootstrap_warns_of_too_few_sampling_units(data):
    with pytest.warns(BootstrapWarning, match="4 clusters"):
        fit_small_model(data, clusters=data["id"] % 4).bootstrap(3)


def test_stratum_with_a_single_unit_is_rejected(data):
    """Clipping the ids at 3 leaves subjects 1 and 2 alone in their strata."""
    with pytest.raises(InputError, match="strata.*single subject in 2 of.* 1, 2"):
        fit_small_model(data, strata=data["id"].clip(upper=3))
    with pytest.raises(InputError, match="single cluster"):
        fit_small_model(data, strata=data["id"] % 12 > 0, clusters=data["id"] % 12)
    # A unit that `subset` leaves alone was not sampled alone.
    fit_small_model(data, strata=data["id"].clip(upper=3) // 3, subset=data["id"] > 1)


def test_lr_test_rejects_fits_with_different_weights(data):
    with pytest.raises(InputError, match="same data.*weights"):
        fit_small_model(data, weights="id").bootstrap_lr_test(fit_small_model(data, states=1), 1)
