"""The size of the tests across visits and quantiles, for a coin-flip arm in real panels.

Each sample randomizes the subjects of a complete panel, and deletes responses as `deletion.py`
does. --data adds ARMD and HAMD.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import panels
from common import LATENT_AR1, build_parser, run_samples, run_studies
from deletion import QUARTILES, delete_responses, to_long_form

from lqhmm_sm import LQHMM, PopulationResults
from lqhmm_sm.exceptions import LQHMMError

PANEL_NAMES = ("bilirubin", "ARMD", "HAMD")
RESAMPLE_COUNT = 499


def compute_joint_pvalue(statistic: PopulationResults) -> float:
    """Return NaN where the test raises, as it is for a singular covariance."""
    try:
        return float(statistic.test_contrasts().pvalue)
    except LQHMMError:
        return np.nan


def measure_pvalues(panel: panels.CompletePanel, sample: int) -> dict[tuple[str, str], float]:
    """Return the p-values by test and statistic. A one-sided one is doubled, for alpha = 0.025."""
    rng = np.random.default_rng([44, sample])
    data, arguments = to_long_form(delete_responses(panel.y, "previous", rng), panel.times)
    data["arm"] = rng.permutation(len(panel.y))[data["id"]] % 2
    model = LQHMM.from_formula("y ~ arm * C(visit)", data, **arguments, **LATENT_AR1)
    results = model.fit(nboot=RESAMPLE_COUNT)
    population = results.population("arm")
    threshold = np.quantile(panel.y[:, -1], 0.3)
    statistics = {
        "mean": population.mean(),
        "median": population,
        "quartiles": population.quantile(QUARTILES),
        "rate": population.share(below=threshold),
        "90-10": population.subtract_quantiles(0.9, 0.1),
    }
    pvalues = {}
    for name, statistic in statistics.items():
        pvalues["last visit", name] = statistic.contrast()["pvalue"].iloc[-1]
        pvalues["joint", name] = compute_joint_pvalue(statistic)
        pvalues["average", name] = statistic.average_visits().contrast()["pvalue"].iloc[-1]
        pvalues["simultaneous", name] = statistic.contrast(simultaneous=True)["pvalue"].min()

    # Subtracting this baseline makes the true contrast equal to the margin.
    margin = -panel.y[:, -1].std() / 3
    shifted = results.population("arm", change_from=-margin * data["arm"])
    for name, statistic in (("mean", shifted.mean()), ("median", shifted)):
        table = statistic.contrast(value=margin, alternative="larger")
        pvalues["one-sided", name] = 2 * table["pvalue"].iloc[-1]
    return pvalues


def run_size(args: argparse.Namespace) -> None:
    complete_panels = panels.load_bundled_panels() | panels.load_csv_panels(args.data)
    for name in filter(complete_panels.__contains__, PANEL_NAMES):
        samples = run_samples(measure_pvalues, (complete_panels[name],), args.samples, args)
        pvalues = pd.DataFrame(samples)
        sizes = (100 * (pvalues < 0.05).sum() / pvalues.count()).round(1)
        sizes.index = pd.MultiIndex.from_tuples(sizes.index)
        print(f"{name}: percent rejected, with {pvalues.isna().sum().sum()} tests unavailable")
        print(sizes.unstack(sort=False).to_string(), flush=True)


def measure_design_pvalues(sample: int) -> dict[str, float]:
    """Test the means of complete data, with weights, or with 15 sites whose effects vary."""
    rng = np.random.default_rng([45, sample])
    subjects = np.arange(180)
    sites = subjects // 12
    arms = subjects % 2
    y = rng.normal(size=(len(subjects), 1)) + rng.normal(size=(len(subjects), 4))
    site_effects = rng.normal(0, 0.5, (15, 2, 4))[sites, arms]
    designs = {
        "clusters": (y + site_effects, sites),
        "weights": (y, rng.lognormal(0, 1, len(subjects))),
    }
    pvalues = {}
    for name, (responses, values) in designs.items():
        data, arguments = to_long_form(responses, ())
        arguments |= {name: values[data["id"]], "states": 1}
        model = LQHMM.from_formula("y ~ 1", data.assign(arm=arms[data["id"]]), **arguments)
        population = model.fit(nboot=RESAMPLE_COUNT).population("arm")
        pvalues[name] = compute_joint_pvalue(population.mean())
    return pvalues


def run_designs(args: argparse.Namespace) -> None:
    pvalues = pd.DataFrame(run_samples(measure_design_pvalues, (), args.samples, args))
    print("Percent rejected:", (100 * (pvalues < 0.05).sum() / pvalues.count()).round(1).to_dict())


def main() -> None:
    parser = build_parser(__doc__, sample_count=300)
    parser.add_argument("--data", type=Path)
    run_studies(parser, {"size": run_size, "designs": run_designs})


if __name__ == "__main__":
    main()
