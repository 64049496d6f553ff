"""Weights, clusters, strata, and ids that span several columns.

Terms: `dataset.ids` lists the subjects' ids in the package's internal order, which arrays by
subject follow. `Resampler(seed, unit_index, strata)` draws bootstrap resamples, from each subject's
sampling unit and each unit's stratum. `draw_fitted_counts(index)` is each subject's multiplicity in
resample `index`, (subject_count,).

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)`, whose
default is the fixture `data`, has subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at
`t` = 0, 1, ..., and y = 4 * state + x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by
subject), `z` (normal) and `f` (a, b or c) have no effect. `build_model` defaults to "y ~ x" with
groups="id", time="t", two states and one class, and `fit_small_model` fits that at q = 0.5 from one
start, with nboot=0.
"""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal

from lqhmm_sm import LQHMMResults
from lqhmm_sm._data.resampling import Resampler, ResamplingScheme
from lqhmm_sm.exceptions import DataWarning, InputError
from tests.data.helpers import get_dataset, get_diagnostics
from tests.panels import build_model, fit_small_model, make_panel


@pytest.fixture
def survey(data):
    """The weight `w` is 0 for 15 subjects. `site` and `number` together identify a subject."""
    return data.assign(w=data["id"] % 4, site=data["id"] % 3 * 99, number=data["id"] // 3)


@pytest.fixture
def clustered_survey():
    """4 strata of 6 primary sampling units (`psu`) of 4 subjects."""
    data = make_panel(96, 3)
    return data.assign(psu=(data["id"] - 1) // 4, stratum=(data["id"] - 1) // 24)


def test_subject_with_zero_weight_is_excluded(survey):
    """Such subjects affect neither the spline's knots nor, with their half steps, the time grid.

    `panel.table` stacks the design columns and the response. `study.time_grid` is the inferred
    spacing of the visits, which times of 0.5 would halve.
    """
    data = survey.assign(t=survey["t"] / np.where(survey["w"] == 0, 2, 1))
    model = build_model(data, "y ~ bs(x, df=4)", weights="w")
    dataset = get_dataset(model)
    expected = get_dataset(build_model(survey[survey["w"] > 0], "y ~ bs(x, df=4)"))
    assert_array_equal(dataset.panel.table, expected.panel.table)
    assert dataset.study.time_grid == expected.study.time_grid
    # The positive weights 1, 2 and 3 are equally frequent, so their mean is 2.
    assert_allclose(dataset.panel.weights, dataset.ids % 4 / 2)  # normalized to a mean of 1
    texts = [diagnostic.text for diagnostic in get_diagnostics(model)]
    assert "15 subjects with a weight of 0" in " ".join(texts)


def test_clusters_and_strata_are_numbered_in_panel_order(survey):
    """`site` is determined by id % 3 and `psu` by id % 2, so their pairs correspond to id % 6.

    Codes are assigned in the order of first appearance in `dataset.ids`.

    The design's `clusters` and `strata` have one code per subject, and `key_labels` has the
    column names that messages show.
    """
    data = survey.assign(psu=survey["id"] % 2)
    model = build_model(data, clusters=["site", "psu"], strata="site")
    for dataset in (get_dataset(model), get_dataset(pickle.loads(pickle.dumps(model)))):
        design = dataset.study.survey_design
        assert_array_equal(design.clusters, pd.factorize(dataset.ids % 6)[0])
        assert_array_equal(design.strata, pd.factorize(dataset.ids % 3)[0])
        assert dataset.metadata.cluster_count == 6
        assert dataset.metadata.stratum_count == 3
        assert dataset.metadata.key_labels["clusters"] == "site, psu"
        assert not dataset.metadata.diagnostics


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"weights": "t"}, "weights='t' varies within subject 1"),
        ({"weights": "x"}, "weights='x'.*negative"),
        ({"weights": "f"}, "weights='f'.*numbers"),
        ({"weights": "zero"}, "0 for every subject"),
        ({"weights": ["w", "site"]}, "weights.*one column"),
        ({"weights": "incomplete"}, "weights='incomplete' is missing for subject 7"),
        ({"strata": "incomplete"}, "strata='incomplete' is missing for subject 7"),
        ({"clusters": "zero"}, "same for every subject"),
        # A cluster number occurs in several strata, so the message suggests both columns.
        ({"clusters": "number", "strata": "site"}, r"clusters=\['site', 'number'\]"),
        ({"groups": ["site", "numbr"]}, "groups.*'numbr'.*'number'"),
    ],
)
def test_invalid_survey_argument_raises(survey, options, pattern):
    data = survey.assign(zero=0, incomplete=survey["id"].mask(survey["id"] == 7))
    with pytest.raises(InputError, match=pattern):
        build_model(data, **options)


def test_ids_in_two_columns_give_same_fit(survey, tmp_path):
    id_columns = ["site", "number"]
    expected = fit_small_model(survey)
    fit = fit_small_model(survey, groups=id_columns)
    fit.save(tmp_path / "fit.zip")
    for results in (fit, LQHMMResults.load(tmp_path / "fit.zip")):
        assert_series_equal(results.params, expected.params)
        assert_series_equal(results.predict(survey), expected.predict(survey))
        assert results.class_probs.index.names == id_columns
        simulated = results.model.simulate(results, 0.5)
        assert_frame_equal(simulated[id_columns], survey[id_columns])


@pytest.mark.parametrize("names", [["site", "number"], [None, None]])
def test_groups_and_clusters_accept_multiindex(data, names):
    """The 60 pairs of `site` and `number` identify the subjects. A time cannot have two levels."""
    data = data.assign(site=data["id"] % 12, number=data["id"] // 12)
    index = pd.MultiIndex.from_frame(data[["site", "number"]], names=names)
    results = fit_small_model(data, groups=index)
    expected = fit_small_model(data, groups=["site", "number"])
    assert list(results.class_probs.index) == list(expected.class_probs.index)
    assert_allclose(results.predict(data, groups=index), expected.fittedvalues)
    assert get_dataset(build_model(data, clusters=index)).metadata.cluster_count == 60
    with pytest.raises(InputError, match="time.*one column"):
        build_model(data, time=index)


@pytest.mark.parametrize("cluster_options", [{"clusters": "psu"}, {}])
def test_subset_resamples_units_without_selected_subjects(clustered_survey, cluster_options):
    """The domain's size must vary over resamples as it does with negligible weights outside it.

    The domain is the subpopulation that `subset` selects: 2 of the 6 units in each stratum.
    Resampling only those units would make its size constant.
    """
    data = clustered_survey
    is_in_domain = data["psu"] % 6 < 2

    def compute_domain_size_variance(**options):
        """Return the variance of the number of domain subjects in 1,500 resamples of seed 0."""
        dataset = get_dataset(build_model(data, strata="stratum", **cluster_options, **options))
        resampler = ResamplingScheme.from_dataset(dataset, 0).build_resampler(dataset)
        is_selected = dataset.ids.isin(data["id"][is_in_domain])
        sizes = [resampler.draw_fitted_counts(index)[is_selected].sum() for index in range(1500)]
        return np.var(sizes)

    # The tolerance allows for the Monte Carlo error of both variances.
    expected = compute_domain_size_variance(weights=np.where(is_in_domain, 1, 1e-9))
    assert compute_domain_size_variance(subset=is_in_domain) == pytest.approx(expected, rel=0.15)


def test_sampling_stages_as_cluster_columns_warn(clustered_survey):
    """Columns in `clusters` are crossed, so listing the stages makes each subject a cluster."""
    for stages in (["psu", "id"], ["stratum", "psu", "id"]):
        with pytest.warns(DataWarning, match="clusters=.*stages"):
            build_model(clustered_survey, clusters=stages)
    # If the unit numbers restart in each stratum, both columns are necessary.
    renumbered = clustered_survey.assign(psu=clustered_survey["psu"] % 6)
    build_model(renumbered, clusters=["stratum", "psu"])


@pytest.mark.parametrize("stratum_size", [2, 3, 8])
def test_positive_bootstrap_weights_have_unit_mean_and_variance(stratum_size):
    """Positive random weights replace the counts when a resample could lose a rare level.

    They must have the counts' mean and variance, even in small strata. Each subject is its own
    unit.
    """
    units = np.arange(240)
    resampler = Resampler(0, units, units // stratum_size, has_positive_weights=True)
    weights = np.array([resampler.draw_fitted_counts(index) for index in range(100)])
    assert weights.min() > 0
    assert_allclose([weights.mean(), weights.var()], 1, atol=0.04)
