"""Covariates in the chain, and clustered samples: recovery, coverage and cost.

The data come from the generator here, which shares no code with the package.
"""

import itertools
import time
from argparse import Namespace

import numpy as np
import pandas as pd
from common import (
    ERROR_DISTRIBUTIONS,
    build_cd4_model,
    build_parser,
    draw_binary_states,
    draw_covariates,
    run_samples,
    run_studies,
)

from lqhmm_sm import LQHMM, LQHMMResults
from lqhmm_sm._optimize.em import run_em_step
from lqhmm_sm._optimize.factory import create_estimator

#: Ordered effects on three states, and free effects on two, by the value of `chain_effects`.
TRUE_EFFECTS = {
    "ordered": {
        "initial_effect[trt]": 0.6,
        "transition_effect[trt]": 0.5,
        "transition_effect[x]": -0.4,
    },
    "free": {
        "initial_effect[2|trt]": 0.6,
        "transition_effect[1->2|trt]": 0.7,
        "transition_effect[2->1|trt]": -0.3,
        "transition_effect[1->2|x]": -0.4,
        "transition_effect[2->1|x]": 0.5,
    },
}
STATE_COUNTS = {"ordered": 3, "free": 2}
START_COUNT = 4  # enough, since the states are well separated
RESAMPLE_COUNT = 99


def simulate_chain(
    chain_effects: str, errors: str, subject_count: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Simulate 2 to 10 visits, with states 2.5 apart, by the Gumbel-max trick."""
    data = draw_covariates(rng.integers(2, 11, subject_count), rng)
    states = range(STATE_COUNTS[chain_effects])
    effects = TRUE_EFFECTS[chain_effects]

    def compute_logits(prefix: str, entry: str, target: int) -> np.ndarray:
        """Return each row's logit of the state `target`, from the ordered and the free effects."""
        logits = np.zeros(len(data))
        for name in ("trt", "x"):
            ordered = target * effects.get(f"{prefix}[{name}]", 0)
            logits += (ordered + effects.get(f"{prefix}[{entry}|{name}]", 0)) * data[name].values
        return logits

    initial_logits = np.array(
        [compute_logits("initial_effect", f"{state + 1}", state) for state in states]
    )
    transition_logits = np.empty((len(states), len(states), len(data)))
    for source, target in itertools.product(states, states):
        logits = compute_logits("transition_effect", f"{source + 1}->{target + 1}", target)
        transition_logits[source, target] = 1.5 * (source == target) + logits

    noise = rng.gumbel(size=(len(states), len(data)))
    path = np.zeros(len(data), dtype=int)
    for step in range(data["time"].max() + 1):
        rows = np.flatnonzero(data["time"] == step)
        logits = transition_logits[path[rows - 1], :, rows].T if step else initial_logits[:, rows]
        path[rows] = (logits + noise[:, rows]).argmax(axis=0)
    residuals = ERROR_DISTRIBUTIONS[errors].rvs(len(data), random_state=rng)
    return data.assign(y=2.5 * path + 0.5 * data["x"] + residuals)


def measure_effects(
    chain_effects: str, density: str, errors: str, subject_count: int, nboot: int, sample: int
) -> pd.DataFrame:
    """Return each effect's error, and whether its interval covers."""
    rng = np.random.default_rng([4, subject_count, sample])
    model = LQHMM.from_formula(
        "y ~ x",
        simulate_chain(chain_effects, errors, subject_count, rng),
        groups="id",
        states=STATE_COUNTS[chain_effects],
        density=density,
        initial_formula="trt",
        transition_formula="trt + x",
        chain_effects=chain_effects,
    )
    truth = pd.Series(TRUE_EFFECTS[chain_effects])
    table = model.fit(n_starts=START_COUNT, nboot=nboot, seed=sample).summary_frame()
    table = table.loc[truth.index]
    is_covered = truth.between(table["lower"], table["upper"])
    return pd.DataFrame({"error": table["coef"] - truth, "covered": is_covered})


def run_recovery(args: Namespace) -> None:
    settings = ("ald", "laplace"), ("ald", "normal"), ("flexible", "normal")
    for chain_effects, setting in itertools.product(TRUE_EFFECTS, settings):
        samples = run_samples(measure_effects, (chain_effects, *setting, 3000, 0), 5, args)
        errors = pd.concat(samples, axis=1)["error"]
        table = pd.DataFrame({"mean error": errors.mean(axis=1), "max": errors.abs().max(axis=1)})
        print(f"\n{chain_effects}, {setting}: five samples of 3,000\n{table.round(3)}")


def run_coverage(args: Namespace) -> None:
    for chain_effects in TRUE_EFFECTS:
        setting = chain_effects, "ald", "normal", 200, RESAMPLE_COUNT
        table = pd.concat(run_samples(measure_effects, setting, args.samples, args))
        means = table.groupby(level=0, sort=False).mean()
        print(f"\n{chain_effects}: 200 subjects\n{means.round(3)}")


def check_cluster_coverage(sample: int) -> dict[str, bool]:
    """Thirty centers of eight subjects each share a random effect of SD 0.4, and a treatment."""
    rng = np.random.default_rng([5, sample])
    data = draw_covariates(rng.integers(2, 7, 240), rng)
    data["center"] = data["id"] // 8
    data["trt"] = data["center"] % 2
    states = draw_binary_states(data, 0.2, rng)
    center_effects = rng.normal(0, 0.4, 30)[data["center"]]
    data["y"] = 3 * states + data["x"] - 0.5 * data["trt"] + center_effects + 0.7 * data["y"]
    is_covered = {}
    for label, clusters in (("with clusters", "center"), ("without", None)):
        model = LQHMM.from_formula("y ~ x + trt", data, groups="id", clusters=clusters)
        results = model.fit(n_starts=START_COUNT, nboot=RESAMPLE_COUNT, seed=sample)
        lower, upper = results.conf_int().loc["trt"]
        is_covered[label] = lower <= -0.5 <= upper
    return is_covered


def run_clusters(args: Namespace) -> None:
    is_covered = pd.DataFrame(run_samples(check_cluster_coverage, (), args.samples, args))
    print(f"\nCoverage of a treatment assigned by center\n{is_covered.mean().round(3)}")


def time_em_step(results: LQHMMResults, batch_size: int) -> float:
    """Return the median milliseconds of one smoothed EM iteration, per parameter set."""
    estimator = create_estimator(results._spec.dataset.panel, results._fit.estimate.model)
    params = estimator.to_standard(results._fit.estimate.params).take_members([0] * batch_size)
    seconds = []
    for _ in range(100):
        start = time.perf_counter()
        run_em_step(estimator.problem.single_precision, params, 0.1)
        seconds.append(time.perf_counter() - start)
    return 1e3 * np.median(seconds) / batch_size


def run_cost(args: Namespace) -> None:
    options = {
        "no effect": {},
        "ordered": {"transition_formula": "age"},
        "free": {"transition_formula": "age", "chain_effects": "free"},
    }
    milliseconds = {}
    for class_count, label in itertools.product((1, 2), options):
        results = build_cd4_model(5, class_count, **options[label]).fit(n_starts=1)
        for batch_size in (1, 16):
            milliseconds[class_count, batch_size, label] = time_em_step(results, batch_size)
    table = pd.Series(milliseconds).unstack().rename_axis(["classes", "batch"])
    table["ratio"] = table["ordered"] / table["no effect"]
    print(f"\nMilliseconds per iteration on CD4\n{table}")


def main() -> None:
    studies = {
        "recovery": run_recovery,
        "coverage": run_coverage,
        "clusters": run_clusters,
        "cost": run_cost,
    }
    run_studies(build_parser(__doc__, sample_count=300), studies)


if __name__ == "__main__":
    main()
