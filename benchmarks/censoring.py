"""Censoring that is associated with the responses.

Every error is that of the last visit's median, in standard deviations of that visit.
"""

import itertools

import numpy as np
import pandas as pd
from common import LATENT_AR1, build_parser, run_samples
from deletion import delete_responses
from panels import load_bundled_panels

from lqhmm_sm import LQHMM

VISITS = np.arange(6)
#: The range of the time from a dropout's last response to its censoring, in visits.
CENSORING_DELAYS = {"last contact": (0, 0), "any time before the next visit": (0, 1)}


def estimate_survivor_median(y: np.ndarray, follow_up: pd.DataFrame) -> pd.Series:
    """Return the last row of the population's table. `follow_up` has one row for each subject."""
    subject, visit = np.nonzero(~np.isnan(y))
    data = pd.DataFrame({"id": subject, "visit": visit, "y": y[subject, visit]})
    model = LQHMM.from_formula(
        "y ~ C(visit)",
        data.join(follow_up, on="id"),
        groups="id",
        time="visit",
        visits=VISITS,
        entry_time="entry" if "entry" in follow_up else None,
        end_time="end",
        died="died",
        **LATENT_AR1,
    )
    return model.fit(nboot=0).population(deaths="exclude").table.iloc[-1]


def measure_errors(
    complete: np.ndarray, censoring: str, has_deaths: bool, sample: int
) -> tuple[float, float]:
    """Return the errors of the estimate and of the available cases.

    With `has_deaths`, a low response raises the hazard of death.
    """
    rng = np.random.default_rng([31, sample])
    subject_count = len(complete)
    waiting_times = np.full(complete.shape, np.inf)
    if has_deaths:
        waiting_times = rng.exponential(
            np.exp((complete - complete.mean()) / complete.std()) / 0.05
        )
    death_times = np.where(waiting_times < 1, VISITS + waiting_times, np.inf).min(axis=1)

    y = complete
    if censoring in CENSORING_DELAYS:
        y = delete_responses(complete, "previous", rng)
        last_visits = (~np.isnan(y)).sum(axis=1) - 1
        end_times = last_visits + rng.uniform(*CENSORING_DELAYS[censoring], subject_count)
    else:
        end_times = rng.uniform(2, 9, subject_count)
    follow_up = pd.DataFrame(
        {"end": np.minimum(death_times, end_times), "died": death_times < end_times}
    )
    if censoring == "late entry":
        follow_up["entry"] = rng.integers(0, 3, subject_count) * (death_times > 2)
        y = np.where(follow_up[["entry"]].to_numpy() <= VISITS, y, np.nan)
    y = np.where(follow_up[["end"]].to_numpy() >= VISITS, y, np.nan)

    estimates = estimate_survivor_median(y, follow_up)[["estimate", "observed"]]
    truth = np.median(complete[death_times > VISITS[-1], -1])
    return tuple((estimates - truth) / complete[:, -1].std())


def main() -> None:
    args = build_parser(__doc__, sample_count=30).parse_args()
    complete = load_bundled_panels()["bilirubin"].y
    mechanisms = [*CENSORING_DELAYS, "end of the study", "late entry"]
    for censoring, has_deaths in itertools.product(mechanisms, (False, True)):
        samples = run_samples(measure_errors, (complete, censoring, has_deaths), args.samples, args)
        errors, available_case_errors = np.transpose(samples)
        print(
            f"{censoring}, {'with' if has_deaths else 'no'} deaths: bias {errors.mean():.2f} "
            f"(SD {errors.std():.2f}), available cases {available_case_errors.mean():.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
