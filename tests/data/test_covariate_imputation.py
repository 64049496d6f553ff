"""Unit tests of the imputation of covariates at missed visits.

A step is one time point of a subject, counted from 0, and a cell is one step of one subject.
`CovariateRecords` has the observed covariate rows, with their subjects and steps.
`impute_covariates(records, subjects, steps, donors)` returns `values`, with one row for each
requested cell, and `imputed_masks`, which marks the imputed rows by variable. A numeric value is
the subject's own at another step, plus the median change between the two steps among the donors,
the subjects of a `DonorPool`.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from lqhmm_sm._data.study import covariate_imputation
from lqhmm_sm._data.study.covariate_imputation import CovariateRecords, DonorPool, impute_covariates

SUBJECT_COUNT = 40
STEP_COUNT = 5
#: The subject and the step of every cell of the complete panel.
SUBJECTS, STEPS = np.divmod(np.arange(SUBJECT_COUNT * STEP_COUNT), STEP_COUNT)


def build_records(frame):
    """Convert a frame of `id` (the subject's index), `t` (the step) and covariates."""
    covariates = frame.drop(columns=["id", "t"])
    return CovariateRecords(frame["id"].to_numpy(), frame["t"].to_numpy(), covariates)


@pytest.fixture
def complete():
    """Only `x` is random. The other columns are functions of the subject and the step."""
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "id": SUBJECTS,
            "t": STEPS,
            "x": rng.normal(size=len(STEPS)) + STEPS * (SUBJECTS % 2),
            "age": rng.uniform(20, 60, SUBJECT_COUNT)[SUBJECTS] + STEPS / 2,
            "week": np.array([0, 1, 2, 4, 8])[STEPS],
            "arm": np.array(["a", "b"], dtype=object)[SUBJECTS % 2],
            "phase": pd.Categorical(np.where(STEPS < 2, "run-in", "main")),
        }
    )


@pytest.fixture
def observed(complete):
    """A shuffled sample of the rows, with at least one for each subject."""
    is_sampled = np.random.default_rng(1).random(len(complete)) < 0.6
    is_required = STEPS == SUBJECTS % STEP_COUNT
    return complete[is_sampled | is_required].sample(frac=1, random_state=0)


def test_deterministic_covariates_are_imputed_exactly(complete, observed):
    """`age` and `week` change equally for all subjects, and `phase` depends only on the step."""
    records = build_records(observed)
    imputed = impute_covariates(records, SUBJECTS, STEPS, DonorPool(records))
    names = ["age", "week", "arm", "phase"]
    assert_frame_equal(imputed.values[names], complete[names], check_dtype=False)
    # `arm` never changes within a subject, so copying it does not count as imputation.
    assert list(imputed.imputed_masks) == ["x", "age", "week", "phase"]


@pytest.mark.parametrize("chunk_size", [7, 10**6])
def test_numeric_covariate_changes_by_weighted_median_of_group(observed, monkeypatch, chunk_size):
    """The oracle imputes one cell at a time, and applies the integer weights by repetition.

    It starts from the subject's last observed step, or else from its first one, and adds the
    median change between those two steps among the subjects of the same group.
    """
    # A small size splits the computation into many chunks, and a large one leaves a single chunk.
    monkeypatch.setattr(covariate_imputation, "_CHUNK_SIZE", chunk_size)
    groups = np.arange(SUBJECT_COUNT) % 2
    weights = 1 + np.arange(SUBJECT_COUNT) % 3
    records = build_records(observed)
    # Each donor has a group and a weight. `group=` below gives the group of each imputed subject.
    donors = DonorPool(records, groups, weights / weights.mean())
    imputed = impute_covariates(records, SUBJECTS, STEPS, donors, group=groups).values["x"]

    wide = observed.pivot(index="id", columns="t", values="x")
    for subject, step, value in zip(SUBJECTS, STEPS, imputed, strict=True):
        observed_steps = wide.loc[subject].dropna().index
        source_step = max(observed_steps[observed_steps <= step], default=observed_steps.min())
        changes = (wide[step] - wide[source_step])[groups == groups[subject]].dropna()
        median_change = np.median(changes.repeat(weights[changes.index]))
        assert value == pytest.approx(wide.loc[subject, source_step] + median_change)


def test_future_rows_take_precedence_and_anchor_later_steps(complete):
    """`future` has rows that the user supplies: here age 100 for subject 0 at step 5.

    Age increases by 0.5 per step, so at step 7 it is 101. Subject 1 has no such row, and gains 3.5
    from step 0.
    """
    records = build_records(complete)
    future = build_records(pd.DataFrame({"id": [0], "t": [5], "age": [100.0]}))
    subjects = np.array([0, 0, 1])
    steps = np.array([5, 7, 7])
    imputed = impute_covariates(records, subjects, steps, DonorPool(records), future=future).values
    first_age_of_subject_1 = complete["age"][STEP_COUNT]
    assert_allclose(imputed["age"], [100, 101, first_age_of_subject_1 + 3.5])
    # The future row has no `phase`, which must stay at its last level, "main".
    assert list(imputed["phase"]) == ["main"] * 3


def test_factor_is_carried_forward_and_indicator_stays_in_range():
    """Every donor's value increases by 1, which must not be added to subject 2's values.

    The query is subject 2 at step 1. `code` is declared a factor, `indicator` must not exceed 1,
    and `never_observed` has no value to start from.
    """
    frame = pd.DataFrame(
        {
            "id": [0, 0, 1, 1, 2],
            "t": [0, 1, 0, 1, 0],
            "indicator": [0, 1, 0, 1, 1],
            "code": [1, 2, 2, 3, 5],
            "never_observed": [1, 2, 1, 2, None],
        }
    )
    records = build_records(frame)
    imputed = impute_covariates(
        records, np.array([2]), np.array([1]), DonorPool(records), factors=["code"]
    ).values
    assert imputed.loc[0, "indicator"] == 1
    assert imputed.loc[0, "code"] == 5
    assert np.isnan(imputed.loc[0, "never_observed"])
