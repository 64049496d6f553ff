"""The size and power of the score test of membership, and the coverage of its interval."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import (
    TWO_CLASS_PARAMS,
    build_parser,
    build_small_model,
    draw_covariates,
    draw_sample,
    make_one_class_params,
    run_samples,
    run_studies,
)
from scipy import special  # a ufunc imported by name cannot be pickled for the workers

from lqhmm_sm import LQHMM, datasets
from lqhmm_sm._inference import membership_test
from lqhmm_sm._inference.distribution import BootstrapDistribution
from lqhmm_sm._parallel.workers import ParallelConfig

DENSITIES = ("ald", "flexible")
SLOPE = "membership[dropout_time]"
SUBJECT_COUNT = 200
RESAMPLE_COUNT = 99
#: Each class of `TWO_CLASS_PARAMS`, as a model with one class.
CLASS_PARAMS = make_one_class_params(0.1, 0.4), make_one_class_params(0.3, 0.1)
NULL_PARAMS = TWO_CLASS_PARAMS | {"threshold[1]": 0.0, SLOPE: 0.0}
STRONG_EFFECT_PARAMS = TWO_CLASS_PARAMS | {"threshold[1]": 4.8, SLOPE: -0.8}
#: The number of visits that is kept of each real panel.
VISIT_COUNTS = {"cd4": 7, "bilirubin": 6, "milk": 12, "armd": 5}


def build_simulated_model(
    params: dict[str, float], sample: int, dropout_classes: int = 2, **options: Any
) -> LQHMM:
    data = draw_sample(params, 0.5, "normal", [31, len(params), sample], SUBJECT_COUNT)
    return build_small_model(data, dropout_classes, **options)


def truncate_subjects(data: pd.DataFrame, visit_counts: pd.Series) -> pd.DataFrame:
    return data[data.groupby("id").cumcount() < data["id"].map(visit_counts)]


def load_complete_panel(name: str, data_directory: Path | None) -> pd.DataFrame:
    """Return the first ``VISIT_COUNTS[name]`` visits of the subjects who have them all."""
    if name == "armd":
        assert data_directory is not None
        wide = pd.read_csv(data_directory / "trials/armd.csv").filter(like="visual").dropna()
        data = wide.stack().rename_axis(["id", "visit"]).reset_index(name="y")
    elif name == "cd4":
        data = datasets.load_cd4().rename(columns={"logcd4": "y"})
    elif name == "bilirubin":
        data = datasets.load_pbc().eval("y = log(bili)")
    else:
        data = datasets.load_milk().rename(columns={"Cow": "id", "protein": "y"})
        data["id"] = data["id"].astype(str)
    data = data[["id", "y"]].assign(time=data.groupby("id").cumcount())
    is_complete = data.groupby("id")["y"].transform("size") >= VISIT_COUNTS[name]
    return data[is_complete & (data["time"] < VISIT_COUNTS[name])]


def build_real_model(name: str, sample: int, data_directory: Path | None, **options: Any) -> LQHMM:
    """Add random dropout to a real panel. With `membership_formula`, its hazard follows a coin."""
    data = load_complete_panel(name, data_directory)
    rng = np.random.default_rng([32, sample])
    ids = data["id"].unique()
    coins = pd.Series(rng.integers(2, size=len(ids)), ids)
    hazards = (0.3 + 1.4 * coins if "membership_formula" in options else 1) / VISIT_COUNTS[name]
    visit_counts = pd.Series(rng.geometric(hazards, len(ids)), ids)
    data = truncate_subjects(data.assign(coin=data["id"].map(coins)), visit_counts)
    return LQHMM.from_formula("y ~ time", data, groups="id", dropout_classes=2, **options)


def build_model_with_deaths(sample: int, **options: Any) -> LQHMM:
    """A low response raises the hazard of death. Entry, missed visits and dropout are random."""
    rng = np.random.default_rng([34, sample])
    data = draw_covariates(np.full(SUBJECT_COUNT, 8), rng)
    ids = data["id"]
    latent_means = rng.normal(size=SUBJECT_COUNT)
    death_times = rng.exponential(10 * np.exp(latent_means))[ids]
    data["y"] += 2 * latent_means[ids]
    data = data.assign(end=death_times.clip(max=8), died=death_times < 8)
    entry_times = rng.choice([0, 0, 1, 2], SUBJECT_COUNT)
    is_observed = (data["time"] >= entry_times[ids]) & (rng.random(len(data)) > 0.15)
    is_observed &= data["time"] < (entry_times + rng.geometric(0.12, SUBJECT_COUNT))[ids]
    if options.get("step") == "continuous":
        data["time"] += rng.uniform(0, 0.8, len(data))
    data = data[is_observed & (data["time"] < data["end"])]
    return build_small_model(data, 2, time="time", end_time="end", died="died", **options)


def build_confounded_model(sample: int, by_site: bool, **options: Any) -> LQHMM:
    """Dropout and the class have a common cause in each subject.

    With `by_site`, they have independent causes instead, which each of 40 sites shares.
    """
    rng = np.random.default_rng([33, by_site, sample])
    sites = np.arange(SUBJECT_COUNT) % 40
    if by_site:
        class_causes, dropout_causes = rng.normal(size=(2, 40))[:, sites]
    else:
        class_causes = dropout_causes = rng.normal(size=SUBJECT_COUNT)
    is_first_class = rng.random(SUBJECT_COUNT) < special.expit(2 * class_causes)
    ids = np.arange(SUBJECT_COUNT).repeat(10)
    data = pd.DataFrame({"id": ids, "time": np.tile(np.arange(10), SUBJECT_COUNT)})
    data["x"] = rng.normal(size=len(ids))
    data["trt"] = rng.integers(2, size=SUBJECT_COUNT)[ids]
    data["y"] = rng.normal(size=len(ids))
    model = build_small_model(data, 1)
    responses = [model.simulate(params, 0.5, seed=rng)["response"] for params in CLASS_PARAMS]
    data["y"] = np.where(is_first_class[ids], *responses)
    data = data.assign(cause=class_causes[ids], site=sites[ids], region=sites[ids] % 4)
    data["w"] = rng.uniform(0.5, 3, SUBJECT_COUNT)[ids]
    visit_counts = pd.Series(2 + rng.binomial(8, special.expit(1.5 * dropout_causes)))
    return build_small_model(truncate_subjects(data, visit_counts), 2, **options)


#: Null models with one option each, as functions of the sample's index.
OPTION_DESIGNS: dict[str, Callable[[int], LQHMM]] = {
    "continuous": lambda sample: build_model_with_deaths(sample, step="continuous"),
    "deaths": build_model_with_deaths,
    "survey": lambda sample: build_confounded_model(
        sample, True, weights="w", clusters="site", strata="region"
    ),
    "common cause": lambda sample: build_confounded_model(
        sample, False, membership_formula="dropout_time + cause"
    ),
    "baseline": lambda sample: build_real_model(
        "bilirubin", sample, None, membership_formula="coin"
    ),
    "interaction": lambda sample: build_simulated_model(
        STRONG_EFFECT_PARAMS, sample, membership_formula="dropout_time * trt"
    ),
    "spline": lambda sample: build_simulated_model(
        NULL_PARAMS, sample, membership_formula="bs(dropout_time, df=3)"
    ),
    "three classes": lambda sample: build_simulated_model(NULL_PARAMS, sample, 3),
}
SIMULATED_DESIGNS = {"one class": CLASS_PARAMS[0], "real effect": STRONG_EFFECT_PARAMS}
TESTED_TERMS = {"interaction": ["dropout_time:trt"], "baseline": ["coin"]}


def compute_pvalue(design: str, density: str, data_directory: Path | None, sample: int) -> float:
    """Return the p-value of `test_dropout`, or of `TESTED_TERMS`. It needs no full fit."""
    if design in VISIT_COUNTS:
        model = build_real_model(design, sample, data_directory, density=density)
    elif design in SIMULATED_DESIGNS:
        model = build_simulated_model(SIMULATED_DESIGNS[design], sample, density=density)
    else:
        model = OPTION_DESIGNS[design](sample)
    spec = model._spec
    terms = TESTED_TERMS.get(design) or membership_test.find_dropout_terms(spec)
    return membership_test.run_score_test(
        spec, 0.5, membership_test.find_term_columns(spec, terms), ParallelConfig()
    ).pvalue


def report_rejections(design: str, density: str, sample_count: int, args: Namespace) -> None:
    pvalues = run_samples(compute_pvalue, (design, density, args.data), sample_count, args)
    rejection_count = np.less(pvalues, 0.05).sum()
    print(f"{design}, {density}: p < 0.05 in {rejection_count} of {len(pvalues)}", flush=True)


def run_size(args: Namespace) -> None:
    for density in DENSITIES:
        for design in (*VISIT_COUNTS, "one class"):
            if args.data or design != "armd":
                report_rejections(design, density, args.samples, args)


def run_power(args: Namespace) -> None:
    for density in DENSITIES:
        report_rejections("real effect", density, args.samples, args)


def run_options(args: Namespace) -> None:
    for design in OPTION_DESIGNS:
        report_rejections(design, "ald", args.samples // 2, args)


def check_slope_coverage(sample: int) -> dict[str, bool]:
    """Return whether each interval covers, with the starts and resamples of `coverage.py`."""
    model = build_simulated_model(TWO_CLASS_PARAMS, sample)
    results = model.fit(n_starts=16, nboot=RESAMPLE_COUNT, seed=sample)
    replicates = results.bootstrap_params[[SLOPE]].to_numpy()
    distribution = BootstrapDistribution(results.params[[SLOPE]].to_numpy(), replicates)
    unadjusted = distribution.compute_limits(0.05)[:, 0]
    intervals = {"interval": results.conf_int().loc[SLOPE], "unadjusted": unadjusted}
    return {name: low <= TWO_CLASS_PARAMS[SLOPE] <= high for name, (low, high) in intervals.items()}


def run_coverage(args: Namespace) -> None:
    is_covered = pd.DataFrame(run_samples(check_slope_coverage, (), args.samples // 2, args))
    print(f"Of {len(is_covered)} samples, the slope is covered in: {is_covered.sum().to_dict()}")


def main() -> None:
    parser = build_parser(__doc__, sample_count=200)
    parser.add_argument("--data", type=Path, help="a directory with trials/armd.csv")
    studies = {
        "power": run_power,
        "size": run_size,
        "options": run_options,
        "interval": run_coverage,
    }
    run_studies(parser, studies)


if __name__ == "__main__":
    main()
