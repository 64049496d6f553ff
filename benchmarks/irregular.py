"""Continuous time and bounded scores: against msm and survreg, on simulated and on real data.

--data is a directory with lungs.csv (`fev` of the R package msm) and trials/pain.csv (`pain` of
lqmix). Without it, the studies that need them are skipped.
"""

import json
import warnings
from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd
from common import ROOT, build_parser, draw_covariates, run_samples, run_studies
from pvalues import compute_normal_pvalue
from scipy import linalg
from timing import has_r_package, run_r_script, time_call

from lqhmm_sm import LQHMM, LQHMMResults, datasets

REFERENCE_FITS = json.loads((ROOT / "tests/reference/msm_survreg.json").read_text())
RATE_MATRIX = np.array([[-1 / 400, 1 / 400], [1 / 250, -1 / 250]])  # per day
TRUE_RATES = {"rate[1->2]": RATE_MATRIX[0, 1], "rate[2->1]": RATE_MATRIX[1, 0]}
TRUE_SLOPES = {"x": 1.0, "trt": -0.5}
TRUE_INTERCEPTS = {"Intercept[state=1]": 0.0, "Intercept[state=2]": 2.0}
RESAMPLE_COUNT = 99


def compare_with_msm(args: Namespace) -> None:
    if args.data is None:
        return
    data = pd.read_csv(args.data / "lungs.csv").query("fev != 999").eval("years = days / 365.25")
    reference = REFERENCE_FITS["msm"]

    def build_model() -> LQHMM:
        return LQHMM.from_formula(reference["formula"], data, **reference["model"])

    def fit_model(n_starts: int | None) -> LQHMMResults:
        return build_model().fit(n_starts=n_starts, nboot=0)

    loglike = build_model().loglike(reference["params"], 0.5)
    print(f"At msm's estimates: {loglike:.4f}; msm {reference['llf']:.4f}")
    for label, n_starts in (("one start", 1), ("default", None)):
        results, seconds = time_call(fit_model, n_starts)
        print(f"{label}: {seconds:.2f} s, {results.llf:.4f}, k = {results.k_params}")
    if has_r_package("msm"):
        print("msm, one start: seconds and log-likelihood", run_r_script("msm.R", data))
    for row_count in (4, 12, 67):
        trajectory = results.trajectory({"years": np.linspace(6 / row_count, 6, row_count)})
        median = trajectory["estimate"].iloc[-1]
        print(f"The median at six years, from {row_count} rows: {median:.6f}")


def compare_with_survreg(args: Namespace) -> None:
    if args.data is None:
        return
    data = pd.read_csv(args.data / "trials/pain.csv")
    reference = REFERENCE_FITS["survreg"]
    results = LQHMM.from_formula(reference["formula"], data, **reference["model"]).fit(nboot=0)
    max_error = (results.params / pd.Series(reference["params"]) - 1).abs().max()
    print(
        f"Log-likelihood {results.llf:.6f}; survreg {reference['llf']:.6f}; "
        f"estimates within {max_error:.1e}"
    )


def simulate_panel(
    subject_count: int, rng: np.random.Generator, is_regular: bool = False
) -> pd.DataFrame:
    """Simulate two states and normal errors, at 2 to 10 visits about 90 days apart."""
    data = draw_covariates(rng.integers(2, 11, subject_count), rng)
    is_first = data["time"].to_numpy() == 0
    gaps = np.full(len(data), 90) if is_regular else np.ceil(rng.gamma(1.5, 60, len(data)))
    gaps[is_first] = 0
    matrices = linalg.expm(RATE_MATRIX * gaps[:, None, None])
    states = np.zeros(len(data), dtype=int)
    for row, uniform in enumerate(rng.random(len(data))):
        states[row] = uniform < (0.6 if is_first[row] else matrices[row, states[row - 1], 1])
    y = 2 * states + data["x"] - 0.5 * data["trt"] + 0.7 * data["y"]
    return data.assign(y=y, day=pd.Series(gaps).groupby(data["id"]).cumsum())


def measure_ceiling_errors(subject_count: int, sample: int) -> pd.DataFrame:
    """Return the absolute errors with and without `bounds`, when 30% are at a ceiling."""
    matrix = linalg.expm(90 * RATE_MATRIX)
    transitions = {"p[1->2]": matrix[0, 1], "p[2->1]": matrix[1, 0]}
    truth = pd.Series(TRUE_SLOPES | TRUE_INTERCEPTS | transitions)
    data = simulate_panel(subject_count, np.random.default_rng([2, sample]), is_regular=True)
    ceiling = data["y"].quantile(0.7)
    data["y"] = data["y"].clip(upper=ceiling)
    errors = {}
    for label, bounds in (("with bounds", (None, ceiling)), ("without", None)):
        options = {"groups": "id", "time": "time", "density": "flexible", "bounds": bounds}
        results = LQHMM.from_formula("y ~ x + trt", data, **options).fit(nboot=0)
        errors[label] = (results.params[truth.index] - truth).abs()
    return pd.DataFrame(errors)


def run_ceiling(args: Namespace) -> None:
    errors = pd.concat(run_samples(measure_ceiling_errors, (3000,), 5, args))
    print("The largest error in five samples of 3,000 subjects, with 30% at a ceiling")
    print(errors.groupby(level=0, sort=False).max().round(3))


def check_coverage(sample: int) -> pd.Series:
    data = simulate_panel(200, np.random.default_rng([3, sample]))
    truth = pd.Series(TRUE_SLOPES | TRUE_RATES)
    options = {"groups": "id", "time": "day", "step": "continuous", "density": "flexible"}
    model = LQHMM.from_formula("y ~ x + trt", data, **options)
    limits = model.fit(n_starts=8, nboot=RESAMPLE_COUNT, seed=sample).conf_int().loc[truth.index]
    return truth.between(limits[0], limits[1])


def run_coverage(args: Namespace) -> None:
    is_covered = pd.DataFrame(run_samples(check_coverage, (), args.samples, args))
    print(f"Coverage of 95% intervals in {args.samples} samples of 200 subjects on irregular days")
    print(is_covered.mean().round(3).to_string())


def compute_coin_pvalue(option: str, states: int, density: str, sample: int) -> float:
    """Test a coin flip for each PBC subject, in continuous time or with an artificial floor."""
    data = datasets.load_pbc()
    coins = np.random.default_rng([4, sample]).integers(2, size=data["id"].max() + 1)
    data = data.assign(coin=coins[data["id"]], y=np.log(data["bili"]))
    options = {"step": "continuous"}
    if option == "bounds":
        floor = data["y"].quantile(0.3)
        data["y"] = data["y"].clip(floor)
        options = {"step": None, "bounds": (floor, None)}
    options |= {"groups": "id", "time": "day", "states": states, "density": density}
    model = LQHMM.from_formula("y ~ coin", data, **options)
    return compute_normal_pvalue(model.fit(n_starts=8, nboot=49, seed=sample), "coin")


def run_coin_flips(args: Namespace) -> None:
    for setting in (
        ("continuous", 3, "normal"),
        ("bounds", 1, "normal"),
        ("bounds", 3, "normal"),
        ("bounds", 5, "normal"),
        ("bounds", 3, "flexible"),
    ):
        pvalues = run_samples(compute_coin_pvalue, setting, args.samples, args)
        rejection_count = np.less(pvalues, 0.05).sum()
        print(f"{setting}: a coin flip has p < 0.05 in {rejection_count} of {len(pvalues)}")


def main() -> None:
    parser = build_parser(__doc__, sample_count=300)
    parser.add_argument("--data", type=Path)
    warnings.simplefilter("ignore", UserWarning)
    studies = {
        "msm": compare_with_msm,
        "survreg": compare_with_survreg,
        "ceiling": run_ceiling,
        "coverage": run_coverage,
        "coin": run_coin_flips,
    }
    run_studies(parser, studies)


if __name__ == "__main__":
    main()
