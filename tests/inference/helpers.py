"""Helpers that several modules of the inference tests share.

Terms: A class is a latent group of subjects. Its membership model is an ordered logit, by default
on dropout_time, the number of steps up to the subject's last response. A replicate is the estimate
from one bootstrap resample of the subjects.

Shared setup (tests/panels.py, conftest.py): `build_model` defaults to "y ~ x" with groups="id",
time="t", two states and one class.
"""

import io

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from lqhmm_sm._data.resampling import ResamplingScheme
from tests.panels import build_model

allow_fit_warnings = pytest.mark.filterwarnings("ignore::lqhmm_sm.exceptions.FitWarning")

#: The coefficient of the dropout time in the membership model.
DROPOUT_SLOPE = "membership[dropout_time]"
#: A mixture of two regressions that differ in their intercepts, without a Markov chain.
MIXTURE_OPTIONS = {"states": 1, "dropout_classes": 2, "class_formula": "1"}


def measure_summary_width(results):
    """Return the length of the summary's longest line."""
    return max(map(len, str(results.summary()).splitlines()))


def save_and_load(results, **save_options):
    """Return `results` after a round trip through a file in memory."""
    buffer = io.BytesIO()
    results.save(buffer, **save_options)
    buffer.seek(0)
    return type(results).load(buffer)


def compute_bootstrap_covariance(results):
    """Return the second moments of the replicates about the estimate, not about their mean.

    The result is a DataFrame of shape (parameter_count, parameter_count).
    """
    deviations = results.bootstrap_params - results.params
    return deviations.T @ deviations / len(deviations)


def draw_subject_counts(results, replicate_index):
    """Return how often the resample `replicate_index` of seed 0 contains each subject, by id.

    This regenerates the bootstrap's own draw, for its default seed. The counts are in the internal
    order of the subjects, which `dataset.ids` labels.

    `_spec.dataset` is the encoded data. `ResamplingScheme` defines the bootstrap's draws from a
    seed, and its resampler computes each from its index.
    """
    dataset = results._spec.dataset
    resampler = ResamplingScheme.from_dataset(dataset, 0).build_resampler(dataset)
    return pd.Series(resampler.draw_fitted_counts(replicate_index), dataset.ids)


def build_resample(data, subject_counts):
    """Repeat the rows of each subject by `subject_counts`, with a new id for each copy.

    `subject_counts` is a Series by id, as `draw_subject_counts` returns.

    Without new ids, the copies would merge into one subject with repeated times.
    """
    drawn_ids = subject_counts.index.repeat(subject_counts.astype(int))
    return pd.concat(
        data[data["id"] == old_id].assign(id=new_id) for new_id, old_id in enumerate(drawn_ids)
    )


def make_mixture_panel(slope=0.0, separation=2.0, subject_count=120, seed=0):
    """Simulate two classes whose intercepts differ by `separation`, with 2 to 5 visits each.

    The log odds of the upper class rise by `slope` for each visit that a subject completes. The
    columns trt, site and w (a weight) are independent of the response.
    """
    rng = np.random.default_rng(seed)
    visit_counts = rng.integers(2, 6, subject_count)
    # 3.5 is the mean visit count, so the classes are about equally large.
    is_upper_class = rng.random(subject_count) < expit(slope * (visit_counts - 3.5))
    ids = np.arange(subject_count).repeat(visit_counts)
    data = pd.DataFrame({"id": ids, "x": rng.normal(size=len(ids)), "site": ids % 24})
    data["t"] = data.groupby("id").cumcount()
    data["trt"] = rng.integers(2, size=subject_count)[ids]
    data["y"] = separation * is_upper_class[ids] + data["x"] + rng.normal(size=len(ids))
    data["w"] = 1 + ids % 3
    return data


def fit_mixture(data, nboot=0, **options):
    """Fit one state and two dropout classes, unless `options` overrides them."""
    return build_model(data, **MIXTURE_OPTIONS | options).fit(n_starts=4, nboot=nboot)
