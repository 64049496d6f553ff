"""The bias of the doubly robust estimate in large samples, when one of its two models is wrong.

Each figure is the mean error against the same sample's complete data, in standard deviations of the
response. It is the largest over the treated arm's 0.25 quantile, median and mean at the last visit.
"""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from common import build_parser, run_samples, run_studies
from scipy.special import expit

from lqhmm_sm import LQHMM, LQHMMResults, PopulationResults

VISITS = np.arange(4)
QUANTILE_LEVELS = [0.25, 0.5]
WRONG_MODELS = ("imputation", "dropout")


class Trial(NamedTuple):
    """Complete responses and the mask of retention, both (subject_count, visit_count)."""

    responses: np.ndarray
    is_retained: np.ndarray
    subjects: pd.DataFrame
    wrong_model: str
    rng: np.random.Generator

    @property
    def is_treated(self) -> np.ndarray:
        return self.subjects["arm"].to_numpy() == 1

    def fit_model(
        self, is_observed: np.ndarray, times: np.ndarray = VISITS, **options: Any
    ) -> LQHMMResults:
        """The wrong imputation model takes a subject's responses as independent and normal."""
        subject, step = np.indices(is_observed.shape).reshape(2, -1)
        data = self.subjects.iloc[subject].assign(
            t=np.broadcast_to(times, is_observed.shape).ravel(),
            y=np.where(is_observed, self.responses, np.nan).ravel(),
        )
        states = 1 if self.wrong_model == "imputation" else "continuous"
        options = {"visits": VISITS, "states": states, "density": "normal"} | options
        model = LQHMM.from_formula("y ~ (arm + x) * t", data, groups="id", time="t", **options)
        return model.fit(n_starts=1, nboot=0)

    def compute_errors(
        self, population: PopulationResults, expected: np.ndarray, visit: int = VISITS[-1]
    ) -> list[float]:
        """`expected` holds every subject's value at `visit`, or NaN if it does not count."""
        values = expected[self.is_treated & ~np.isnan(expected)]
        tables = [population.quantile(q).table for q in QUANTILE_LEVELS]
        truths = list(np.quantile(values, QUANTILE_LEVELS, method="inverted_cdf"))
        if np.isfinite(values).all():
            tables.append(population.mean().table)
            truths.append(values.mean())
        estimates = [table.loc[(1, visit), "estimate"] for table in tables]
        return list(np.subtract(estimates, truths) / self.responses[:, visit].std())


def simulate_trial(wrong_model: str, subject_count: int, sample: int) -> Trial:
    """A wrong imputation model meets skewed jumps, and a wrong dropout model a U-shaped hazard."""
    rng = np.random.default_rng([40, sample])
    subjects = pd.DataFrame({"id": range(subject_count), "x": rng.normal(size=subject_count)})
    subjects["arm"] = subjects["id"] % 2
    covariance = 0.8 ** np.abs(VISITS - VISITS[:, None]) + 0.25 * np.eye(len(VISITS))
    responses = rng.multivariate_normal(np.zeros(len(VISITS)), covariance, subject_count)
    responses += np.outer(0.3 * subjects["arm"] + 0.15 * subjects["x"], VISITS)
    log_odds = -2.2 + 0.5 * responses**2 - 1.5 * np.tanh(3 * responses)
    if wrong_model == "imputation":
        jumps = (rng.random(responses.shape) < 0.2) * rng.gamma(2, 0.5, responses.shape)
        responses += jumps.cumsum(axis=1)
        log_odds = -1.3 - 0.7 * responses - 0.3 * subjects[["x"]].to_numpy()
    hazards = expit(log_odds).clip(max=0.6 if wrong_model == "dropout" else 1)
    is_continuing = (rng.random(hazards.shape) > hazards).cumprod(axis=1) > 0
    is_retained = np.c_[np.ones(subject_count, bool), is_continuing[:, :-1]]
    return Trial(responses, is_retained, subjects, wrong_model, rng)


def simulate_event_times(trial: Trial, rate: float) -> np.ndarray:
    """Return each subject's time of an event that a low response makes more probable."""
    waiting_times = trial.rng.exponential(np.exp(0.5 * trial.responses) / rate)
    return np.where(waiting_times < 1, VISITS + waiting_times, 9).min(axis=1)


def measure_options(trial: Trial) -> dict[str, list[float]]:
    results = trial.fit_model(trial.is_retained)
    responses = trial.responses
    last = responses[:, -1]
    has_dropped = ~trial.is_retained[:, -1]
    missed_counts = (~trial.is_retained).sum(axis=1)
    effects = responses[trial.is_treated].mean(axis=0) - responses[~trial.is_treated].mean(axis=0)
    is_flagged = trial.subjects["id"].to_numpy() % 8 < 2
    exit_times = simulate_event_times(trial, 0.05)
    has_exit = exit_times < VISITS[-1]

    def measure_option(expected: np.ndarray, **options: Any) -> list[float]:
        return trial.compute_errors(results.population("arm", reference=0, **options), expected)

    errors = {
        "by": measure_option(last),
        "adjust": measure_option(last, adjust="x"),
        "shift": measure_option(last - has_dropped, shift=-1),
        "shift by visit": measure_option(
            last - missed_counts / 2, shift=lambda rows: -rows["missed"] / 2
        ),
        "J2R": measure_option(last - has_dropped * effects[-1], strategy="J2R"),
        "CIR": measure_option(last + effects[-1 - missed_counts] - effects[-1], strategy="CIR"),
        "ranked dropouts": measure_option(
            np.where(is_flagged & has_dropped, -np.inf, last),
            after_exit=dict(enumerate(np.where(is_flagged, "lowest", "keep"))),
        ),
        "ranked exits": measure_option(
            np.where(has_exit, -np.inf, last),
            after_exit=dict(enumerate(np.where(has_exit, "lowest", "keep"))),
            exit_time=dict(enumerate(np.where(has_exit, exit_times, np.nan))),
        ),
    }
    imputed = pd.concat(results.impute(2, by="arm")).query("arm == 1 and step == 4")["response"]
    imputed, complete = (
        np.r_[np.quantile(values, QUANTILE_LEVELS), values.mean()]
        for values in (imputed, last[trial.is_treated])
    )
    errors["impute"] = list((imputed - complete) / last.std())

    data = trial.subjects.assign(y=last)
    population = results.population("arm")
    differences = [
        population.quantile(q).regression("arm + x", visit=3).params
        - smf.quantreg("y ~ arm + x", data).fit(q).params
        for q in QUANTILE_LEVELS
    ]
    least_squares = smf.ols("y ~ arm + x", data).fit().params
    differences.append(population.mean().regression("arm + x", visit=3).params - least_squares)
    return errors | {"regression": list(np.concatenate(differences) / last.std())}


def measure_gaps(trial: Trial) -> dict[str, list[float]]:
    """Some miss the second visit, by their first response, and cannot drop out at the third."""
    first = trial.responses[:, 0]
    log_odds = -1.2 - 0.8 * first if trial.wrong_model == "imputation" else -1 - np.sign(first)
    has_gap = trial.is_retained[:, 1] & (trial.rng.random(len(first)) < expit(log_odds))
    hazards = expit(-1.3 - 0.7 * trial.responses[:, 2])
    is_observed = trial.is_retained.copy()
    is_observed[:, 2] |= is_observed[:, 1]
    is_observed[:, 3] = is_observed[:, 2] & (trial.rng.random(len(first)) > hazards)
    is_observed[:, 1] &= ~has_gap
    population = trial.fit_model(is_observed).population("arm")
    errors = [
        trial.compute_errors(population, trial.responses[:, visit], visit) for visit in (1, 3)
    ]
    return {"intermittent": list(np.ravel(errors))}


def measure_nonresponse(trial: Trial) -> dict[str, list[float]]:
    x = trial.subjects["x"].to_numpy()
    log_odds = -1.5 - x if trial.wrong_model == "imputation" else -1.5 - np.sign(x)
    responds = trial.rng.random(len(x)) > expit(log_odds)
    population = trial.fit_model(trial.is_retained & responds[:, None]).population("arm")
    return {"no response": trial.compute_errors(population, trial.responses[:, -1])}


def measure_deaths(trial: Trial) -> dict[str, list[float]]:
    death_times = simulate_event_times(trial, 0.05)
    last = trial.responses[:, -1]
    is_dead = death_times < VISITS[-1]
    is_observed = trial.is_retained & (death_times[:, None] > VISITS)
    last_contacts = np.where(trial.is_retained[:, -1], 9, trial.is_retained.sum(axis=1) - 1)
    errors = {}
    for name, limits in (("died", 5), ("died, dropouts censored", last_contacts)):
        follow_up = {
            "end": np.minimum(death_times, limits),
            "died": death_times < np.minimum(limits, 5),
        }
        followed = trial._replace(subjects=trial.subjects.assign(**follow_up))
        results = followed.fit_model(is_observed, end_time="end", died="died")
        errors[name] = [
            error
            for deaths, value in (("exclude", np.nan), ("lowest", -np.inf))
            for error in trial.compute_errors(
                results.population("arm", deaths=deaths), np.where(is_dead, value, last)
            )
        ]
    return errors


def measure_late_entry(trial: Trial) -> dict[str, list[float]]:
    entries = (trial.subjects["id"].to_numpy() % 3 == 0) & trial.is_retained[:, 1]
    entries &= trial.rng.random(len(entries)) < 0.8
    followed = trial._replace(subjects=trial.subjects.assign(entry=entries * 1.0))
    is_observed = trial.is_retained & (entries[:, None] <= VISITS)
    population = followed.fit_model(is_observed, entry_time="entry").population("arm")
    return {"entry_time": trial.compute_errors(population, trial.responses[:, -1])}


def measure_continuous_time(trial: Trial) -> dict[str, list[float]]:
    times = VISITS + trial.rng.uniform(-0.1, 0.1, trial.responses.shape) * (VISITS > 0)
    results = trial.fit_model(trial.is_retained, times, step="continuous", visits=[0, 3])
    return {
        "continuous time": trial.compute_errors(results.population("arm"), trial.responses[:, -1])
    }


SCENARIOS: dict[str, Callable[[Trial], dict[str, list[float]]]] = {
    "options": measure_options,
    "gaps": measure_gaps,
    "nonresponse": measure_nonresponse,
    "deaths": measure_deaths,
    "entry": measure_late_entry,
    "continuous": measure_continuous_time,
}


def measure_sample(scenario: str, *arguments: Any) -> dict[str, list[float]]:
    return SCENARIOS[scenario](simulate_trial(*arguments))


def run_scenario(scenario: str, args: Namespace) -> None:
    for wrong_model in WRONG_MODELS:
        setting = scenario, wrong_model, args.subjects
        samples = pd.DataFrame(run_samples(measure_sample, setting, args.samples, args))
        for name, errors in samples.items():
            bias = max(np.mean(errors.tolist(), axis=0), key=abs)
            print(f"{name}, wrong {wrong_model} model: {bias:.3f}", flush=True)


def main() -> None:
    parser = build_parser(__doc__, sample_count=10)
    parser.add_argument("--subjects", type=int, default=20_000)
    run_studies(parser, {scenario: partial(run_scenario, scenario) for scenario in SCENARIOS})


if __name__ == "__main__":
    main()
