"""Every analysis runs with every kind of model option, before and after saving.

Terms: Outputs label the steps as visits, from 1 by default, so t = 0 is visit 1. `population`
estimates the quantile of all subjects at each visit, imputing missing responses.

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)` has
subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at `t` = 0, 1, ..., and y = 4 * state +
x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by subject), `z` (normal) and `f` (a, b
or c) have no effect. `add_missed_visits` sets some interior responses to NaN, and adds subject
weights `w`. `build_model` defaults to "y ~ x" with groups="id", time="t", two states and one class.
`MODEL_OPTIONS` maps names to sets of options for the chain, the weights and the errors.
"""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from lqhmm_sm import LQHMMResults
from lqhmm_sm.exceptions import DataRemovedError
from tests.panels import MODEL_OPTIONS, add_missed_visits, build_model, make_panel

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
OPTIONS_BY_KIND = {
    "free effects": MODEL_OPTIONS["free effects, shared transitions"],
    "Laplace scales": MODEL_OPTIONS["Laplace scales"],
    "all options": MODEL_OPTIONS["all options"],
    "survey": {"clusters": "site", "strata": "region", "weights": "w", "duplicates": "nearest"},
}


def build_analyses(data):
    """Map each analysis's name to a function that computes its table from a results object.

    The scenario has arbitrary values for the options of imputation: `shift` is added to a subject's
    imputed responses, `exit_time` is the time from which it applies, and `future` supplies
    covariates at visits without a row.
    """
    # The time of each subject's last response, by id.
    last_times = data.dropna().groupby("id")["t"].max()
    # By row, and constant within subjects. It varies, to test values by subject.
    shift = np.where(data["id"] % 7 == 0, 1, -0.5)
    # Every subject has z = 1 at t = 3, the last visit, unless it has a response there.
    future = pd.DataFrame({"id": last_times.index, "t": 3, "z": 1.0})
    # Even ids exit at their last response. Odd ids exit 1.5 later, between two visits, so that
    # their first missed visit is not shifted.
    exit_time = data["id"].map(last_times) + 1.5 * (data["id"] % 2)
    scenario = {"shift": shift, "exit_time": exit_time, "future": future}
    arm = data["trt"]
    # The covariates of a hypothetical subject. The chain and scale formulas use `z` and `trt`.
    profile = {"t": [0, 2, 5], "x": 0, "z": 0, "trt": 1}
    return {
        # The first argument, `by`, defines the groups.
        "population": lambda results: results.population(arm, **scenario).table,
        # The contrast of the arms at the last visit, for each additional shift. The second `arm` is
        # `among`, read as a mask: only the treated (trt = 1) get that shift.
        "tipping": lambda results: results.tipping_point(arm, arm, shifts=[0, 1], **scenario).table,
        # The only frame of a list of one completed data set.
        "impute": lambda results: results.impute(1, shift=shift, future=future)[0],
        # The state probabilities by arm and visit.
        "occupancy": lambda results: results.occupancy(arm),
        # The marginal quantile at each row of `profile`.
        "trajectory": lambda results: results.trajectory(profile),
        # Each arm's proportion of responses below their marginal quantiles.
        "calibration": lambda results: results.calibration(arm, which="marginal"),
    }


@pytest.mark.parametrize("kind", OPTIONS_BY_KIND)
def test_analyses_are_finite_and_round_trip_through_save(kind):
    """The fit stops after three iterations, since only consistency matters.

    After `remove_data`, every analysis must raise, but transition probabilities need only the
    parameters.
    """
    data = add_missed_visits(make_panel(36, 4)).eval("site = id % 12").eval("region = site % 2")
    results = build_model(data, **OPTIONS_BY_KIND[kind]).fit(0.4, n_starts=1, nboot=2, maxiter=3)
    analyses = build_analyses(data)
    tables = {name: run_analysis(results) for name, run_analysis in analyses.items()}
    for name, table in tables.items():
        assert np.isfinite(table.to_numpy(float)).all(), name
    # At the additional shift 0, its index label, the tipping point's contrast is the population's.
    # Visit 3 is the last. The estimates are at the fit's level of 0.4, indexed by `trt`.
    final_quantiles = tables["population"]["estimate"].xs(3, level="visit")
    expected_contrast = final_quantiles[1] - final_quantiles[0]
    assert_allclose(tables["tipping"]["estimate"][0], expected_contrast, atol=1e-6)

    buffer = io.BytesIO()
    results.save(buffer)
    loaded = LQHMMResults.load(io.BytesIO(buffer.getvalue()))
    for name, run_analysis in analyses.items():
        assert_frame_equal(run_analysis(loaded), tables[name])

    loaded.remove_data()
    assert_frame_equal(loaded.transition_probs(2), results.transition_probs(2))
    for run_analysis in analyses.values():
        with pytest.raises(DataRemovedError):
            run_analysis(loaded)
