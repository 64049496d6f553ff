"""The size and power of the bootstrap test of one class against two, at the 5% level.

Each sample gives one replicate, and a setting's replicates are pooled into its null
distribution. That costs a hundredth of running 199 replicates for each sample.
"""

from argparse import Namespace
from functools import partial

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

TRUE_PARAMS = {
    "size": make_one_class_params(0.2, 0.2),
    "power": TWO_CLASS_PARAMS,
    # States less than two standard deviations apart, which seldom change.
    "size, states overlap": make_one_class_params(0.05, 0.05) | {"Intercept[state=2]": 1.2},
}
#: The key of `TRUE_PARAMS`, the errors and q. A flexible fit is the same at every q.
SETTINGS = {
    "ald": [
        ("size", "ald", 0.5),
        ("size", "normal", 0.5),
        ("size", "normal", 0.25),
        ("power", "ald", 0.5),
        ("power", "normal", 0.5),
        ("size, states overlap", "normal", 0.5),
        ("size, states overlap", "normal", 0.25),
    ],
    "flexible": [("size, states overlap", "normal", 0.25), ("power", "normal", 0.5)],
}
START_COUNTS = {"ald": None, "flexible": 16}
#: The values of `errors` in `bootstrap_lr_test`.
NULL_ERRORS = {"ald": ("residuals", "model"), "flexible": ("residuals",)}


def compute_class_statistics(
    density: str, design: str, errors: str, q: float, sample: int
) -> dict[str, float]:
    """Return the statistic of one sample, and one replicate for each kind of null errors."""
    seed = [2, SETTINGS["ald"].index((design, errors, q)), sample]
    data = draw_sample(TRUE_PARAMS[design], q, errors, seed)
    restricted, full = (
        build_small_model(data, class_count, density=density).fit(
            q, n_starts=START_COUNTS[density], nboot=0, seed=sample
        )
        for class_count in (1, 2)
    )
    statistics = {}
    for null_errors in NULL_ERRORS[density]:
        test = full.bootstrap_lr_test(restricted, 1, errors=null_errors, seed=sample)
        statistics.setdefault("statistic", test.statistic)
        statistics[null_errors] = test.replicates[0]
    return statistics


def run_classes(density: str, args: Namespace) -> None:
    sample_divisors = {"size": 1, "size, states overlap": 2, "power": 4 if density == "ald" else 10}
    for setting in SETTINGS[density]:
        sample_count = args.samples // sample_divisors[setting[0]]
        samples = run_samples(compute_class_statistics, (density, *setting), sample_count, args)
        table = pd.DataFrame(samples)
        rejection_rates = {
            f"errors={name}": float(np.mean(table["statistic"] > table[name].quantile(0.95)))
            for name in NULL_ERRORS[density]
        }
        print(density, setting, f"{len(table)} samples", rejection_rates, flush=True)


def compute_state_statistics(sample: int) -> tuple[float, float]:
    """Return the statistic of one Laplace state against two at q = 0.25, and one replicate."""
    rng = np.random.default_rng([3, sample])
    data = draw_covariates(rng.integers(2, 7, 100), rng)
    restricted, full = (
        build_small_model(data, 1, states).fit(0.25, n_starts=1, nboot=0) for states in (1, 2)
    )
    test = full.bootstrap_lr_test(restricted, 1, seed=sample)
    return test.statistic, test.replicates[0]


def run_states(args: Namespace) -> None:
    observed, null = np.transpose(run_samples(compute_state_statistics, (), args.samples, args))
    print(f"one state: {np.sum(observed > np.quantile(null, 0.95))} of {args.samples} reject")


def main() -> None:
    studies = {density: partial(run_classes, density) for density in SETTINGS}
    run_studies(build_parser(__doc__, sample_count=400), {"one-state": run_states, **studies})


if __name__ == "__main__":
    main()
