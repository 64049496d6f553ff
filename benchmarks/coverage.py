"""The coverage of 95% bootstrap intervals, with two states and two classes.

The membership slope's interval is taken before the score test adjusts it. `dropout.py` measures
the adjusted one.
"""

from argparse import Namespace
from functools import partial

import pandas as pd
from common import (
    ERROR_DISTRIBUTIONS,
    TWO_CLASS_PARAMS,
    build_parser,
    build_small_model,
    draw_sample,
    run_samples,
    run_studies,
)

from lqhmm_sm._results.uncertainty import build_distribution

PARAMETER_GROUPS = {
    "fixed": ["x", "trt", "time"],
    "intercepts": ["Intercept[state=1]", "Intercept[state=2]"],
    "transitions": [f"p[{state}->{state}|class={g}]" for g in (1, 2) for state in (1, 2)],
    "membership": ["membership[dropout_time]"],
}
ERROR_KINDS = ("ald", "normal", "t3")
QUANTILE_LEVELS = (0.25, 0.5)
METHODS = ["auto", "percentile", "normal"]
START_COUNT = 16  # enough, since the states are well separated
RESAMPLE_COUNT = 99


def measure_coverage(
    density: str, levels: tuple[float, ...], errors: str, sample: int
) -> pd.DataFrame:
    """Return each parameter's coverage and error. The errors' quantile at ``levels[-1]`` is 0."""
    zero_level = levels[-1]
    seed = [1, round(100 * zero_level), ERROR_KINDS.index(errors), sample]
    data = draw_sample(TWO_CLASS_PARAMS, zero_level, errors, seed)
    model = build_small_model(data, 2, density=density)
    fits = model.fit_quantiles(levels, n_starts=START_COUNT, nboot=RESAMPLE_COUNT, seed=sample)
    tables = []
    for q, results in fits.results.items():
        truth = pd.Series(TWO_CLASS_PARAMS).drop("sigma")
        if q != zero_level:
            ppf = ERROR_DISTRIBUTIONS[errors].ppf
            truth[PARAMETER_GROUPS["intercepts"]] += ppf(q) - ppf(zero_level)
        table = pd.DataFrame({"bias": results.params - truth, "separated": results.bse.isna()})
        for method in METHODS:
            limits = build_distribution(results._fit, method).compute_limits(0.05)
            low, high = limits[:, results.params.index.get_indexer(truth.index)]
            table[method] = truth.between(low, high).astype(float).where(pd.notna(low))
        tables.append(table.loc[truth.index].assign(q=q, errors=errors))
    return pd.concat(tables)


def run_coverage(density: str, args: Namespace) -> None:
    """A flexible density is fitted once for both quantiles, unless the errors depend on q."""
    samples = []
    for errors in ERROR_KINDS:
        is_separate = "ald" in (density, errors)
        for levels in [(q,) for q in QUANTILE_LEVELS] if is_separate else [QUANTILE_LEVELS]:
            samples += run_samples(measure_coverage, (density, levels, errors), args.samples, args)
    table = pd.concat(samples).rename_axis("name").reset_index()
    groups = {name: group for group, names in PARAMETER_GROUPS.items() for name in names}
    table["group"] = table["name"].map(groups)
    cells = ["q", "errors"]
    print(f"\ndensity={density!r}\nDefault intervals, by cell")
    print(table.pivot_table("auto", cells, "group", margins=True)[list(PARAMETER_GROUPS)].round(3))
    for column in ("auto", "bias"):
        print(f"\nBy parameter: {column}")
        print(table.dropna(subset="group").pivot_table(column, "name", cells).round(3).to_string())
    print("\nOverall, by method")
    print(table.groupby("group")[METHODS].mean().round(3))
    is_separated = table.loc[table["group"] == "membership", "separated"]
    print(f"\nProportion of fits with complete separation: {is_separated.mean():.3f}")


def main() -> None:
    studies = {density: partial(run_coverage, density) for density in ("ald", "flexible")}
    run_studies(build_parser(__doc__, sample_count=300), studies)


if __name__ == "__main__":
    main()
