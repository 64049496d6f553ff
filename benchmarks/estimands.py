"""The test of equal contrasts, intervals for rates, the proportion dead, and a real trial."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from common import LATENT_AR1, build_parser, read_armd, run_samples, run_studies
from scipy import special, stats
from statsmodels.duration.survfunc import SurvfuncRight

from lqhmm_sm import LQHMM, pool

#: Each arm's true rate at each visit.
TRUE_RATES = np.array([[0.02, 0.02, 0.5, 0.02], [0.02, 0.5, 0.5, 0.5]])
RESAMPLE_COUNT = 59


def to_long_form(y: np.ndarray, is_observed: np.ndarray) -> pd.DataFrame:
    """Both arguments are (subject_count, visit_count). Odd subjects are treated."""
    subject, step = np.nonzero(is_observed)
    return pd.DataFrame({"id": subject, "t": step, "trt": subject % 2, "y": y[is_observed]})


def build_model(formula: str, data: pd.DataFrame, **options: Any) -> LQHMM:
    visits = range(data["t"].max() + 1)
    options |= {"groups": "id", "time": "t", "visits": visits, "density": "normal"}
    return LQHMM.from_formula(formula, data, **options)


def compute_equality_pvalues(sample: int, subject_count: int = 160) -> dict[str, float]:
    """Test a coin-flip subgroup at the last visit. High responses make 30% drop out by then."""
    rng = np.random.default_rng([1, sample])
    y = rng.normal(size=(subject_count, 1)) + rng.normal(0, 0.6, (subject_count, 3))
    y -= np.outer(np.arange(subject_count) % 2, [0, 0.3, 0.6])
    is_retained = rng.random((subject_count, 2)) > special.expit(y[:, :2] - 1.7)
    data = to_long_form(y, np.c_[np.ones(subject_count), is_retained].cumprod(axis=1) > 0)
    data = data.assign(base=y[data["id"], 0], coin=rng.integers(2, size=subject_count)[data["id"]])
    model = build_model("y ~ trt * coin * C(t)", data, **LATENT_AR1)
    results = model.fit(nboot=RESAMPLE_COUNT, seed=sample)
    population = results.population(["trt", "coin"], adjust="base")
    summaries = {
        "mean": population.mean().summary(visit=2),
        "median": population.summary(visit=2),
        "rate": population.share(at_most=0).summary(visit=2),
        "ratio of rates": population.share(at_most=0).summary(visit=2, scale="ratio"),
    }
    # The table's last cell holds the p-value, or is empty.
    cells = {
        name: table[1][-1].data
        for name, summary in summaries.items()
        for table in summary.tables
        if table.title.startswith("Test of equal contrasts")
    }
    return {name: float(text or "nan") for name, text in cells.items()}


def check_rate_coverage(sample: int, subject_count: int = 60) -> dict[str, bool]:
    """Return whether each interval covers. A quarter of the subjects miss the last visit."""
    rng = np.random.default_rng([2, sample])
    y = rng.normal(stats.norm.ppf(TRUE_RATES)[np.arange(subject_count) % 2])
    data = to_long_form(y, (np.arange(4) < 3) | (rng.random((subject_count, 1)) > 0.25))
    model = build_model("y ~ trt * C(t)", data, states=1)
    results = model.fit(n_starts=1, nboot=RESAMPLE_COUNT, seed=sample)
    rates = results.population("trt").share(above=0)
    control, treated = TRUE_RATES
    ratios = rates.contrast(scale="ratio").fillna({"lower": 0, "upper": np.inf})
    comparisons = {
        "arm 0": (rates.table.loc[0], control),
        "arm 1": (rates.table.loc[1], treated),
        "difference": (rates.contrast(), treated - control),
        "ratio": (ratios, treated / control),
    }
    return {
        f"visit {i} ({control[i]:g}, {treated[i]:g}): {name}": row.lower <= truth[i] <= row.upper
        for name, (table, truth) in comparisons.items()
        for i, row in enumerate(table.itertuples())
    }


def estimate_dead_proportion(sample: int, subject_count: int = 1000) -> dict[str, float]:
    """Low responses raise the hazards of death and dropout. Dropouts are censored at once."""
    rng = np.random.default_rng([3, sample])
    latent_means = rng.normal(size=subject_count)
    y = latent_means[:, None] + rng.normal(0, 0.5, (subject_count, 5))
    death_times = rng.exponential(12 * np.exp(0.6 * latent_means))
    is_last = rng.random(y.shape) < special.expit(-1.8 - y)
    last_contacts = np.where(is_last, np.arange(5), 9).min(axis=1)
    end_times = np.minimum(death_times, last_contacts)
    died = death_times < last_contacts
    data = to_long_form(y, np.arange(5) <= end_times[:, None])
    follow_up = {"end_time": end_times[data["id"]], "died": died[data["id"]]}
    results = build_model("y ~ 1", data, **LATENT_AR1, **follow_up).fit(nboot=0)
    curve = SurvfuncRight(end_times, died)
    return {
        "truth": (death_times <= 4).mean(),
        "Kaplan-Meier": 1 - curve.surv_prob[curve.surv_times <= 4][-1],
        "population": results.population(deaths="lowest").table["share_dead"].iloc[-1],
    }


def run_armd(args: Namespace) -> None:
    """Print the adjusted contrast of the mean change at week 52, by bootstrap and by imputation."""
    if args.data is None:
        return
    data, arguments = read_armd(args.data)
    model = LQHMM.from_formula("visual ~ C(week) * arm", data, **arguments, **LATENT_AR1)
    results = model.fit(nboot=1000)
    options = {"by": "arm", "reference": "Placebo", "change_from": "base", "adjust": "base"}
    for strategy in ("MAR", "J2R", "CIR"):
        contrast = results.population(**options, strategy=strategy).mean().contrast().iloc[-1]
        frames = results.impute(100, **options, strategy=strategy)
        formula = "response ~ C(arm, Treatment('Placebo')) + base"
        fits = [smf.ols(formula, frame.query("visit == 52")).fit() for frame in frames]
        pooled = pool(fits).iloc[1][["coef", "std_err"]]
        print(f"{strategy} {contrast.round(2).to_dict()}; pooled: {pooled.round(2).to_dict()}")


def run_rates(args: Namespace) -> None:
    is_covered = pd.DataFrame(run_samples(check_rate_coverage, (), args.samples, args))
    print(is_covered.mean().sort_index().round(3))


def run_deaths(args: Namespace) -> None:
    samples = run_samples(estimate_dead_proportion, (), min(args.samples, 20), args)
    print(pd.DataFrame(samples).agg(["mean", "sem"]).round(3))


def run_equality(args: Namespace) -> None:
    pvalues = pd.DataFrame(run_samples(compute_equality_pvalues, (), args.samples, args))
    print(pd.DataFrame({"rejected": (pvalues < 0.05).sum(), "printed": pvalues.count()}))


def main() -> None:
    parser = build_parser(__doc__, sample_count=300)
    parser.add_argument("--data", type=Path, help="a directory with trials/armd.csv")
    studies = {"armd": run_armd, "rates": run_rates, "deaths": run_deaths, "equality": run_equality}
    run_studies(parser, studies)


if __name__ == "__main__":
    main()
