"""Reproduce the paper's analysis of the CD4 data: its tables and its three figures.

Each table shows the paper's values beside two fits: the local maximum nearest to the paper's
estimates, and the best that the search finds. The two-class tables also have the flexible density,
with a scale for each state.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

from lqhmm_sm import LQHMM, LQHMMResults, datasets

PAPER_DIRECTORY = Path(__file__).parent / "paper"
PAPER_ESTIMATES = pd.read_csv(PAPER_DIRECTORY / "estimates.csv", index_col=[0, 1, 2])
PAPER_CRITERIA = pd.read_csv(PAPER_DIRECTORY / "criteria.csv", index_col=[0, 1, 2])
FORMULA = "logcd4 ~ time + age + drugs + packs + partners + cesd"
QUANTILE_LEVELS = (0.25, 0.5)


def build_model(class_count: int, **options: object) -> LQHMM:
    data = datasets.load_cd4()
    return LQHMM.from_formula(
        FORMULA, data, groups="id", states=5, dropout_classes=class_count, **options
    )


def get_paper_params(q: float, class_count: int) -> dict[str, float]:
    """Return the published estimates, with the membership parameters of the paper's simulation.

    The paper reports neither those nor sigma.
    """
    params = {**PAPER_ESTIMATES["coef"].xs((q, class_count)), "sigma": 0.1}
    if class_count > 1:
        params |= {"threshold[1]": 4.41, "membership[dropout_time]": -0.63}
    return params


def tabulate_estimates(q: float, class_count: int, fits: dict[str, LQHMMResults]) -> pd.DataFrame:
    """Return the estimates and intervals of the paper and of each of `fits`."""
    paper = PAPER_ESTIMATES.xs((q, class_count))
    frames = {"paper": paper} | {name: results.summary_frame() for name, results in fits.items()}
    cell_format = "{coef:.3f} ({lower:.3f}, {upper:.3f})"
    table = pd.DataFrame(
        {
            name: {
                parameter: cell_format.format(**frame.loc[parameter]) for parameter in paper.index
            }
            for name, frame in frames.items()
        }
    )
    # The paper's AIC counts one parameter too many when there is one class.
    parameter_count = fits["best"].k_params + (class_count == 1)
    paper_loglike = parameter_count - PAPER_CRITERIA.loc[(q, 5, class_count), "aic"] / 2
    loglikes = [paper_loglike, *(results.llf for results in fits.values())]
    table.loc["log-likelihood"] = [f"{loglike:.2f}" for loglike in loglikes]
    return table


def save_figures(fits: dict[tuple[float, str], LQHMMResults], output_directory: Path) -> None:
    build_model(1).plot_dropout().savefig(output_directory / "cd4_dropout.png")
    class_figure, axes = plt.subplots(2, 2, figsize=(12, 7), layout="constrained")
    trajectory_figure = plt.figure(figsize=(18, 7), layout="constrained")
    subfigures = trajectory_figure.subfigures(2, 2)
    for (q, name), ax, subfigure in zip(fits, axes.flat, subfigures.flat, strict=True):
        fits[q, name].plot_class_probs(ax)
        ax.set_title(f"q = {q}, {name}")
        fits[q, name].plot_trajectories(subfigure)
        subfigure.suptitle(f"q = {q}, {name}")
    class_figure.savefig(output_directory / "cd4_class_probs.png", dpi=80)
    trajectory_figure.savefig(output_directory / "cd4_trajectories.png", dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="five states, a loose tolerance and no resamples"
    )
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--output", type=Path, default=Path("output/cd4"))
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)
    n_starts = None
    sizes = range(2, 6), range(1, 5)
    options = {"nboot": 1000, "n_jobs": args.jobs}
    if args.quick:
        n_starts = 1
        sizes = 5, [1, 2]
        options |= {"nboot": 0, "tol": 1}

    sections = {"Subjects at each visit": build_model(1).dropout_table().T}
    flexible_model = build_model(2, density="flexible", state_scales=True)
    flexible_fits = flexible_model.fit_quantiles(QUANTILE_LEVELS, n_starts=n_starts, **options)
    two_class_fits = {}
    for q in QUANTILE_LEVELS:
        selection = build_model(1).select(*sizes, q, n_starts=n_starts, **options)
        criteria = selection.table[["aic", "bic", "llf", "warnings"]]
        table = PAPER_CRITERIA.xs(q).add_prefix("paper_").join(criteria, how="inner")
        sections[f"AIC and BIC at q = {q}"] = table.round(2)
        for class_count in (1, 2):
            start_params = get_paper_params(q, class_count)
            nearest = build_model(class_count).fit(q, start_params=start_params, **options)
            fits = {
                "from the paper's estimates": nearest,
                "best": selection.results[5, class_count],
            }
            if class_count == 2:
                two_class_fits |= {(q, name): results for name, results in fits.items()}
                fits["flexible"] = flexible_fits.results[q]
            title = (
                f"Five states, G = {class_count}, q = {q}: "
                f"95% intervals from {options['nboot']} resamples"
            )
            sections[title] = tabulate_estimates(q, class_count, fits)

    save_figures(two_class_fits, args.output)
    report = "\n\n".join(f"{title}\n{table.to_string()}" for title, table in sections.items())
    (args.output / "report.txt").write_text(report + "\n")
    print(report)


if __name__ == "__main__":
    main()
