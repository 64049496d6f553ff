"""Marks, model options and small functions that the tests of `population` share."""

import io

import numpy as np
import pandas as pd
import pytest

from lqhmm_sm import LQHMMResults
from tests.panels import build_model

allow_fit_warnings = pytest.mark.filterwarnings("ignore::lqhmm_sm.exceptions.FitWarning")
allow_data_warnings = pytest.mark.filterwarnings("ignore::lqhmm_sm.exceptions.DataWarning")
allow_bootstrap_warnings = pytest.mark.filterwarnings(
    "ignore::lqhmm_sm.exceptions.BootstrapWarning"
)

#: A normal linear model with independent errors. It is misspecified for correlated responses.
ONE_NORMAL_STATE = {"states": 1, "density": "normal"}
THREE_NORMAL_STATES = {"states": 3, "density": "normal"}


def save_and_load(results, **save_options):
    """Return `results` after a round trip through the saved format."""
    buffer = io.BytesIO()
    results.save(buffer, **save_options)
    return LQHMMResults.load(io.BytesIO(buffer.getvalue()))


def add_baseline(data):
    """Return `data` with each subject's first response in the column "base"."""
    return data.assign(base=data.groupby("id")["y"].transform("first"))


def find_last_response_times(data):
    """Return, for each row, the last time "t" at which the row's subject has a response."""
    return data["t"].where(data["y"].notna()).groupby(data["id"]).transform("max")


def expand_by_times(subjects, times):
    """Return a row for each row of `subjects` and each of `times`, which form the column "t"."""
    return subjects.merge(pd.DataFrame({"t": times}), how="cross")


def apply_dropout(responses, is_retained):
    """Return the observed part of `responses`, (subject_count, visit_count), in long format.

    `is_retained`, (subject_count, visit_count - 1), has a column for each visit but the last. A
    subject drops out after the visit of its first False.
    """
    is_observed = np.c_[np.ones(len(responses)), is_retained.cumprod(axis=1)]
    subject, step = np.nonzero(is_observed)
    return pd.DataFrame({"id": subject, "t": step, "y": responses[subject, step]})


def get_resample_counts(results, replicate_index):
    """Return how often a bootstrap replicate draws each subject, indexed by the subject's id.

    The counts cover the subjects in the fit. ``results._fit.dataset.ids`` has their ids, in the
    model's internal order.
    """
    # Resamples are not stored, so this draws the replicate's counts again from its seed.
    dataset = results._fit.dataset
    resampler = results._fit.ensure_replicates().resampling.build_resampler(dataset)
    return pd.Series(resampler.draw_fitted_counts(replicate_index), dataset.ids).astype(int)


def smooth_trial(data, params, **options):
    """Return results of three normal states and "y ~ trt * t" at `params`, without a fit.

    `smooth` evaluates a model at supplied parameters, here for the quantile level 0.5.
    """
    return build_model(data, "y ~ trt * t", **THREE_NORMAL_STATES | options).smooth(params, 0.5)
