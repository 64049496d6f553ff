"""Repeat the paper's simulation study: 200 samples on the CD4 covariates, at two quantiles.

The paper gives its normal errors a "variance" of 0.23, which its results do not
support, so the study runs with 0.23 as the variance and as the standard deviation.
With --flexible it uses the flexible density instead, which is fitted once for both
quantiles, on 30 samples with the standard deviation 0.23.
Finished samples are kept in the output directory, and a stopped run resumes from them.
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy import stats

from lqhmm_sm import LQHMM, datasets

PAPER_ERRORS = pd.read_csv(Path(__file__).parent / "paper/simulation.csv", index_col=[0, 1])
FORMULA = "logcd4 ~ time + age + drugs + packs + partners + cesd"
ERROR_SDS = {"sd 0.23": 0.23, "variance 0.23": 0.23**0.5}
QUANTILE_LEVELS = (0.25, 0.5)
MODEL_SIZES = (3, 4, 5), (1, 2, 3)
TRANSITION_MATRICES = [
    [[1, 0, 0, 0], [0.27, 0.73, 0, 0], [0, 0.23, 0.71, 0.06], [0.05, 0.06, 0, 0.89]],
    [[0.91, 0.09, 0, 0], [0.05, 0.92, 0.03, 0], [0.02, 0.03, 0.94, 0.01], [0, 0, 0.01, 0.99]],
]
TRUE_PARAMS = pd.Series(
    {"time": -0.088, "age": 0.006, "drugs": 0.148, "packs": 0.055, "partners": 0.009}
    | {"cesd": -0.004, "threshold[1]": 4.41, "membership[dropout_time]": -0.63}
    | {
        f"Intercept[state={state}]": value
        for state, value in enumerate((5.861, 6.306, 6.650, 7.039), 1)
    }
    | {f"initial[{state}]": value for state, value in enumerate((0.05, 0.39, 0.48, 0.08), 1)}
    | {
        f"p[{h + 1}->{k + 1}|class={g + 1}]": p
        for (g, h, k), p in np.ndenumerate(TRANSITION_MATRICES)
    }
    | {"sigma": 1.0}  # not used: the errors are normal
)


def simulate_model(sd: float, sample: int, density: str = "ald") -> LQHMM:
    """Return a model of the true size, for a response simulated with normal errors of SD `sd`."""
    cd4 = datasets.load_cd4()
    options = {"groups": "id", "states": 4, "dropout_classes": 2}
    simulated = LQHMM.from_formula(FORMULA, cd4, **options).simulate(
        TRUE_PARAMS, 0.5, errors=lambda rng, size: rng.normal(0, sd, size), seed=sample
    )
    warnings.simplefilter("ignore", UserWarning)  # every sample counts, even with a warning
    data = cd4.assign(logcd4=simulated["response"])
    return LQHMM.from_formula(FORMULA, data, density=density, **options)


def subtract_true_params(params: pd.Series, sd: float, q: float) -> pd.Series:
    """Return the errors of `params`. The true intercepts include the errors' q-quantile."""
    is_intercept = TRUE_PARAMS.index.str.startswith("Intercept")
    return params - (TRUE_PARAMS + sd * stats.norm.ppf(q) * is_intercept)


def measure_errors(sd: float, q: float, n_starts: int | None, sample: int) -> pd.Series:
    results = simulate_model(sd, sample).fit(q, n_starts=n_starts, seed=sample)
    return subtract_true_params(results.params, sd, q)


def select_model(density: str, q: float, sizes: Any, n_starts: int, sample: int) -> dict[Any, Any]:
    """Return each criterion's choice, and for the flexible density, the errors at each level."""
    sd = ERROR_SDS["sd 0.23"]
    model = simulate_model(sd, sample, density)
    selection = model.select(*sizes, q, n_starts=n_starts, seed=sample)
    outcome = {criterion: selection.table[criterion].idxmin() for criterion in ("aic", "bic")}
    if density == "flexible":
        true_size = selection.results[4, 2]
        for level in QUANTILE_LEVELS:
            params = true_size.model.smooth(true_size, level).params
            outcome[level] = subtract_true_params(params, sd, level)
    return outcome


def tabulate_errors(q: float, errors: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Return the paper's bias and SD, beside those of each table of `errors`."""
    paper = PAPER_ERRORS.loc[q]
    columns = {f"paper: {name}": values for name, values in paper.items()}
    for label, table in errors.items():
        table = table[paper.index]
        columns |= {f"{label}: bias": table.mean(), f"{label}: sd": table.std()}
    return pd.DataFrame(columns).round(4)


def tabulate_choices(choices: pd.DataFrame, label: str) -> pd.DataFrame:
    """Return the proportion of samples in which each criterion chooses each size."""
    index = pd.MultiIndex.from_product(MODEL_SIZES, names=["states", "classes"])
    counts = {
        f"{criterion.upper()}, {label}": [list(choices[criterion]).count(size) for size in index]
        for criterion in ("aic", "bic")
    }
    return pd.DataFrame(counts, index) / len(choices)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two samples, two sizes and one start")
    parser.add_argument("--flexible", action="store_true", help="use the flexible density")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--output", type=Path, default=Path("output/simulation"))
    args = parser.parse_args()
    sample_count = 30 if args.flexible else 200
    fit_starts = None
    selection_starts = 32
    sizes = MODEL_SIZES
    if args.quick:
        sample_count = 2
        fit_starts = selection_starts = 1
        sizes = 4, (1, 2)
    memory = joblib.Memory(args.output / "cache", verbose=0)

    def run_samples(function: Callable[..., Any], *setting: Any) -> pd.DataFrame:
        delayed = joblib.delayed(memory.cache(function))
        calls = (delayed(*setting, sample) for sample in range(sample_count))
        return pd.DataFrame(joblib.Parallel(args.jobs)(calls))

    errors = {}
    choice_tables = []
    if args.flexible:
        choices = run_samples(select_model, "flexible", 0.5, sizes, selection_starts)
        errors = {q: {"sd 0.23": pd.DataFrame(list(choices[q]))} for q in QUANTILE_LEVELS}
        choice_tables.append(tabulate_choices(choices, "any q"))
    else:
        for q in QUANTILE_LEVELS:
            errors[q] = {
                label: run_samples(measure_errors, sd, q, fit_starts)
                for label, sd in ERROR_SDS.items()
            }
            choices = run_samples(select_model, "ald", q, sizes, selection_starts)
            choice_tables.append(tabulate_choices(choices, f"q = {q}"))
    sections = {f"Bias and SD at q = {q}": tabulate_errors(q, errors[q]) for q in QUANTILE_LEVELS}
    title = "Proportion of samples that choose each model (sd 0.23)"
    sections[title] = pd.concat(choice_tables, axis=1)

    report = "\n\n".join(f"{title}\n{table.to_string()}" for title, table in sections.items())
    (args.output / ("flexible.txt" if args.flexible else "report.txt")).write_text(report + "\n")
    print(report)


if __name__ == "__main__":
    main()
