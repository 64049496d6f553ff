"""A simulated trial and its fit, which the tests of `population` share."""

import warnings

import pytest

from lqhmm_sm.exceptions import FitWarning
from tests.panels import fit_small_model
from tests.population.helpers import THREE_NORMAL_STATES
from tests.population.reference import simulate_trial


@pytest.fixture(scope="package")
def trial_data():
    """Two arms "trt", 120 subjects, times 0 to 4, and dropout that is missing at random."""
    return simulate_trial(effect=0.8)


@pytest.fixture(scope="package")
def trial_results(trial_data):
    """Three normal states for `trial_data`, with 59 replicates. Tests must not change it."""
    with warnings.catch_warnings():
        # Warnings about the quality of this small fit are not under test.
        warnings.simplefilter("ignore", FitWarning)
        return fit_small_model(trial_data, "y ~ trt * t", nboot=59, **THREE_NORMAL_STATES)
