"""The size of each kind of test: how often a coin flip on real data is significant."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from common import build_parser, run_samples, run_studies
from scipy import stats

from lqhmm_sm import LQHMM, LQHMMResults, datasets

DENSITIES = ("ald", "flexible")
VISIT_COUNT = 5
SUBJECT_COUNT = 150
START_COUNT = 8
RESAMPLE_COUNT = 49


def sample_real_panel(density: str, sample: int) -> pd.DataFrame:
    """Return the first visits of some CD4 subjects, or in odd samples, of some PBC subjects.

    Each subject has the coin flips `a` to `e`, and each row has one more, `r`.
    """
    rng = np.random.default_rng([30, DENSITIES.index(density), sample])
    if sample % 2:
        data = datasets.load_pbc().assign(y=lambda frame: np.log(frame["bili"]))
    else:
        data = datasets.load_cd4().rename(columns={"logcd4": "y"})
    data = data[["id", "y"]].assign(time=data.groupby("id").cumcount())
    ids = rng.choice(data["id"].unique(), SUBJECT_COUNT, replace=False)
    coins = pd.DataFrame(rng.integers(2, size=(SUBJECT_COUNT, 5)), ids, list("abcde"))
    data = data[data["time"] < VISIT_COUNT].join(coins, on="id", how="inner")
    return data.assign(r=rng.integers(2, size=len(data)))


def build_model(formula: str, density: str, sample: int, **options: Any) -> LQHMM:
    data = sample_real_panel(density, sample)
    return LQHMM.from_formula(formula, data, groups="id", density=density, **options)


def compute_normal_pvalue(results: LQHMMResults, name: str) -> float:
    """Return the p-value that inverts the interval of `name`, even where it is withheld."""
    return 2 * stats.norm.sf(abs(results.params[name] / results.bse[name]))


def compute_effect_pvalues(density: str, sample: int) -> dict[str, float]:
    """Test one coin each in the scale, initial state, transitions, slopes and population."""
    formulas = {"scale_formula": "a", "initial_formula": "b", "transition_formula": "c"}
    model = build_model("y ~ time + d", density, sample, **formulas)
    fits = model.fit_quantiles([0.25, 0.5], n_starts=START_COUNT, nboot=RESAMPLE_COUNT, seed=sample)
    median_results = fits.results[0.5]
    pvalues = median_results.wald_test_terms().table["pvalue"]
    return {
        **pvalues[["scale[a]", "initial_effect[b]", "transition_effect[c]"]],
        "equal slopes": float(fits.test_equal_slopes("d").pvalue),
        "contrast": median_results.population(by="e").contrast()["pvalue"].iloc[-1],
    }


def compute_class_pvalues(density: str, class_formula: str, sample: int) -> dict[str, float]:
    """Test the coin that ends `class_formula`, in the first of two classes and in both."""
    options = {"dropout_classes": 2, "class_formula": class_formula, "class_transitions": False}
    model = build_model("y ~ time", density, sample, **options)
    results = model.fit(n_starts=2 * START_COUNT, nboot=RESAMPLE_COUNT, seed=sample)
    names = [f"{class_formula[-1]}[class={latent_class}]" for latent_class in (1, 2)]
    return {
        "interval": compute_normal_pvalue(results, names[0]),
        "both": float(results.wald_test(names).pvalue),
    }


def compute_transition_pvalues(density: str, sample: int) -> dict[str, float]:
    """Test a coin's effect on the transitions, which are frequent with three states."""
    model = build_model("y ~ time", density, sample, states=3, transition_formula="c")
    results = model.fit(n_starts=START_COUNT, nboot=RESAMPLE_COUNT, seed=sample)
    name = "transition_effect[c]"
    return {"interval": compute_normal_pvalue(results, name), "printed": results.pvalues[name]}


def report_sizes(
    function: Callable[..., Any], setting: tuple[str, ...], sample_count: int, args: Namespace
) -> None:
    pvalues = pd.DataFrame(run_samples(function, setting, sample_count, args))
    print(f"{setting}: of {len(pvalues)}, p < 0.05 in {(pvalues < 0.05).sum().to_dict()}")
    print(f"  withheld: {pvalues.isna().sum().to_dict()}", flush=True)


def run_effects(args: Namespace) -> None:
    for density in DENSITIES:
        report_sizes(compute_effect_pvalues, (density,), args.samples, args)


def run_transitions(args: Namespace) -> None:
    report_sizes(compute_transition_pvalues, ("ald",), args.samples, args)


def run_classes(args: Namespace) -> None:
    """Without class intercepts the size is far too large, so fewer samples suffice."""
    for density, coin in (("ald", "a"), ("flexible", "a"), ("ald", "r")):
        report_sizes(compute_class_pvalues, (density, f"1 + {coin}"), args.samples, args)
        report_sizes(compute_class_pvalues, (density, f"0 + {coin}"), 2 * args.samples // 5, args)


def main() -> None:
    studies = {"effects": run_effects, "transitions": run_transitions, "classes": run_classes}
    run_studies(build_parser(__doc__, sample_count=100), studies)


if __name__ == "__main__":
    main()
