"""Trials with planned visits, deaths and late entry, made without the package."""

import numpy as np
import pandas as pd
from statsmodels.duration.survfunc import SurvfuncRight

from ..panels import build_model

MONTHS = [0, 2, 6, 12, 18]


def simulate_trial_with_deaths(subject_count=160, seed=0):
    """Return one row for each subject and visit, with deaths, dropout and missed visits.

    A low "latent_mean", the subject's own mean, raises the hazard of death. Dropout is at time
    `exit`, and follow-up ends between months 11 and 22.

    "end" is the time of death or censoring, "base" is the response at month 0, and "y" is NaN where
    it is missing. "trt" and "sex" have no effect.
    """
    rng = np.random.default_rng(seed)
    latent_means = rng.normal(size=subject_count)
    censoring_times = rng.uniform(11, 22, subject_count)
    death_times = rng.exponential(35 * np.exp(0.7 * latent_means))
    subjects = pd.DataFrame(
        {
            "id": np.arange(subject_count),
            "trt": np.arange(subject_count) % 2,
            "sex": rng.choice(2, subject_count),
            "end": np.minimum(death_times, censoring_times),
            "died": death_times < censoring_times,
            "latent_mean": latent_means,
            "exit": rng.exponential(40, subject_count),
            "base": latent_means + rng.normal(0, 0.4, subject_count),
        }
    )
    data = subjects.merge(pd.DataFrame({"t": MONTHS}), how="cross")
    y = np.where(data["t"] == 0, data["base"], data["latent_mean"] + rng.normal(0, 0.4, len(data)))
    is_observed = (data["t"] < data["end"]) & (data["t"] < data["exit"])
    is_observed &= (data["t"] == 0) | (rng.random(len(data)) > 0.1)
    return data.assign(y=np.where(is_observed, y - 0.02 * data["t"], np.nan))


def fit_with_follow_up(data, formula="y ~ trt * C(t)", nboot=0, **options):
    """Fit with planned visits, `end_time` and `died`, from one start.

    `build_model` takes the subjects from "id" and the times from "t". `options` override the
    model's arguments, and ``nboot=0`` omits the bootstrap.
    """
    defaults = {"visits": MONTHS, "end_time": "end", "died": "died", "density": "normal"}
    return build_model(data, formula, **defaults | options).fit(n_starts=1, nboot=nboot)


def estimate_dead_proportion(subjects, times, **options):
    """Return one minus statsmodels' Kaplan-Meier estimate at `times`.

    `subjects` has one row for each subject. `options`, such as `entry` or `freq_weights`, are those
    of `SurvfuncRight`.
    """
    curve = SurvfuncRight(subjects["end"], subjects["died"], **options)
    # The curve is a step function, which is 1 before the first death.
    return 1 - np.r_[1, curve.surv_prob][curve.surv_times.searchsorted(times, "right")]
