"""Contrasts, late entry and absorbed effects, in trials that are not hidden Markov."""

import itertools
import warnings
from argparse import Namespace

import numpy as np
import pandas as pd
from common import LATENT_AR1, build_parser, run_samples, run_studies
from scipy import special  # a ufunc imported by name cannot be pickled for the workers

from lqhmm_sm import LQHMM
from lqhmm_sm.exceptions import FitWarning

VISIT_COUNT = 6
SUBJECT_COUNT = 200
RESAMPLE_COUNT = 59
EFFECT = 0.1  # per visit
#: For each design, the log odds of dropout after a response of 0. About 40% then drop out.
DROPOUT_INTERCEPTS = {"slopes": -2.63, "autoregression": -2.48}


def simulate_complete_trial(
    design: str, subject_count: int, effect: float, rng: np.random.Generator
) -> np.ndarray:
    """Return all responses, (subject_count, VISIT_COUNT). Odd subjects are treated."""
    times = np.arange(VISIT_COUNT)
    y = rng.normal(size=(subject_count, VISIT_COUNT))
    if design == "slopes":
        intercepts = rng.normal(size=(subject_count, 1))
        y = intercepts + rng.normal(0, 0.25, (subject_count, 1)) * times + 0.5 * y
    else:
        for step in times[1:]:
            y[:, step] = 0.8 * y[:, step - 1] + 0.6 * y[:, step]
    return y + effect * (np.arange(subject_count) % 2)[:, None] * times


def simulate_trial(design: str, effect: float, seed: list[int]) -> pd.DataFrame:
    """Return the observed rows. A low response makes dropout more probable."""
    rng = np.random.default_rng(seed)
    y = simulate_complete_trial(design, SUBJECT_COUNT, effect, rng)
    hazards = special.expit(DROPOUT_INTERCEPTS[design] - 1.2 * y[:, :-1])
    is_retained = (rng.random(hazards.shape) > hazards).cumprod(axis=1)
    subject, time = np.nonzero(np.c_[np.ones(SUBJECT_COUNT), is_retained])
    return pd.DataFrame({"id": subject, "trt": subject % 2, "time": time, "y": y[subject, time]})


def measure_contrast(design: str, sample: int) -> dict[tuple[float, str], float]:
    """Return the error of the last contrast, and whether its interval covers.

    The model has ``trt:time``, so subtracting the effect from the treated responses subtracts
    exactly that from the contrast and its limits. The result is a trial with no effect, whose arms
    still drop out at different rates, so that their biases do not cancel. Its test rejects exactly
    when this interval misses the true value, so one fit gives both coverage and size.
    """
    data = simulate_trial(design, EFFECT, [12, 2, sample])
    model = LQHMM.from_formula("y ~ trt * time", data, groups="id", time="time", **LATENT_AR1)
    population = model.fit(nboot=RESAMPLE_COUNT, seed=sample).population("trt")
    contrasts = population.quantile([0.25, 0.5]).contrast().groupby("q").last()
    errors = contrasts - EFFECT * (VISIT_COUNT - 1)
    is_covered = (errors["lower"] <= 0) & (errors["upper"] >= 0)
    return dict(pd.DataFrame({"error": errors["estimate"], "covers": 1.0 * is_covered}).stack())


def has_absorption_warning(design: str, states: int, q: float, sample: int) -> bool:
    """Return whether the fit warns that its states absorb a treatment that has no effect."""
    data = simulate_trial(design, 0.0, [12, 3, sample])
    model = LQHMM.from_formula("y ~ trt * time", data, groups="id", time="time", states=states)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        model.fit(q, n_starts=2, seed=sample)
    return any("population(by=" in str(warning.message) for warning in caught)


def is_late_entry_covered(sample: int) -> bool:
    """Compare two groups that differ only in their age at entry.

    A low latent mean raises the hazard of death, and some subjects die before entry.
    """
    rng = np.random.default_rng([23, sample])
    count = 2 * SUBJECT_COUNT
    subjects = pd.DataFrame({"id": range(count), "late": np.arange(count) % 2})
    subjects["latent_mean"] = rng.normal(size=count)
    subjects["entry"] = 60 + rng.uniform(0, 1 + 4 * subjects["late"]) * (rng.random(count) > 0.3)
    death_times = 60 + rng.exponential(25 * np.exp(0.7 * subjects["latent_mean"]))
    censoring_times = subjects["entry"] + rng.uniform(3, 15, count)
    subjects["end"] = np.minimum(death_times, censoring_times)
    subjects["died"] = death_times < censoring_times
    data = subjects.query("end > entry").merge(pd.DataFrame({"age": range(60, 67)}), how="cross")
    is_observed = data.eval("entry <= age < end") & (rng.random(len(data)) > 0.1)
    data["y"] = (data["latent_mean"] + rng.normal(0, 0.5, len(data))).where(is_observed)
    follow_up = {"visits": range(60, 67), "entry_time": "entry", "end_time": "end", "died": "died"}
    model = LQHMM.from_formula("y ~ 1", data, groups="id", time="age", **LATENT_AR1, **follow_up)
    results = model.fit(nboot=RESAMPLE_COUNT, seed=sample)
    contrast = results.population("late", deaths="lowest").contrast().iloc[-1]
    return contrast["lower"] <= 0 <= contrast["upper"]


def run_late_entry(args: Namespace) -> None:
    coverage = np.mean(run_samples(is_late_entry_covered, (), args.samples, args))
    print(f"Late entry: the last contrast's interval covers 0 in {coverage:.3f}")


def run_coverage(args: Namespace) -> None:
    print(f"The contrast at the last visit, {SUBJECT_COUNT} subjects, {RESAMPLE_COUNT} resamples")
    for design in DROPOUT_INTERCEPTS:
        means = pd.DataFrame(run_samples(measure_contrast, (design,), args.samples, args)).mean()
        print(f"{design}: {means.round(3).to_dict()}", flush=True)


def run_absorption_check(args: Namespace) -> None:
    print("The false positive rate of the warning about absorbed effects")
    for design, (states, q) in itertools.product(DROPOUT_INTERCEPTS, ((2, 0.25), (5, 0.5))):
        rate = np.mean(run_samples(has_absorption_warning, (design, states, q), args.samples, args))
        print(f"{design}, {states} states, q = {q}: {rate:.3f}", flush=True)


def main() -> None:
    studies = {"coverage": run_coverage, "check": run_absorption_check, "entry": run_late_entry}
    run_studies(build_parser(__doc__, sample_count=300), studies)


if __name__ == "__main__":
    main()
