"""Compare the default search with one of 2,000 starts, on the PBC and milk data."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from common import EIGHT_STATES, build_parser, run_resumably

from lqhmm_sm import LQHMM, datasets

#: The formula, the loader and the arguments of each data set.
MODELS = {
    "pbc": (
        "np.log(bili) ~ I(day / 365.25) + age + sex + trt",
        datasets.load_pbc,
        {"groups": "id", "time": "day", "step": None, "dropout_time": "futime"},
    ),
    "milk": ("protein ~ Time + Diet", datasets.load_milk, {"groups": "Cow", "time": "Time"}),
}


def maximize_loglike(
    name: str, q: float, states: int, dropout_classes: int, n_starts: int | None, seed: int
) -> float:
    """With 8 `states`, the model is `EIGHT_STATES`. The others have Laplace errors."""
    formula, load_data, arguments = MODELS[name]
    options: dict[str, Any] = {"states": states, "dropout_classes": dropout_classes}
    if states == 8:
        options = EIGHT_STATES
    model = LQHMM.from_formula(formula, load_data(), **options, **arguments)
    return model.fit(q, n_starts=n_starts, seed=seed).llf


def main() -> None:
    args = build_parser(__doc__, sample_count=3).parse_args()
    cases = list(itertools.product(MODELS, (0.25, 0.5), (2, 3, 4, 5), (1, 2)))
    cases += [(name, 0.5, 8, 1) for name in MODELS]
    searches = [(2000, 1000)] + [(None, seed) for seed in range(args.samples)]
    tasks = [(*case, *search) for case in cases for search in searches]
    llf = np.reshape(run_resumably(maximize_loglike, tasks, args), (len(cases), -1))
    index = pd.MultiIndex.from_tuples(cases, names=["data", "q", "states", "classes"])
    differences = pd.DataFrame(llf[:, 1:] - llf[:, :1], index).rename_axis(columns="seed")
    print(differences.round(2))
    counts = (differences.query("states < 8") > -0.5).groupby("data").sum().sum(axis=1)
    print(f"Laplace fits within 0.5 of the long search, of {16 * args.samples}:\n{counts}")


if __name__ == "__main__":
    main()
