"""What the benchmarks share: models, a two-state design, the command line and resumable tasks."""

import argparse
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy import stats

from lqhmm_sm import LQHMM, datasets

#: One study of a script. It receives the parsed command line, and prints its table.
type Study = Callable[[argparse.Namespace], None]

ROOT = Path(__file__).parents[1]
CD4_FORMULA = "logcd4 ~ time + age + drugs + packs + partners + cesd"
LATENT_AR1 = {"states": "continuous"}
EIGHT_STATES = {"states": 8, "allowed_transitions": "adjacent", "density": "flexible"}
ERROR_DISTRIBUTIONS = {
    "normal": stats.norm(scale=0.7),
    "t3": stats.t(3, scale=0.5),
    "laplace": stats.laplace(scale=0.5),
    "skewed": stats.gamma(2, scale=0.5),
}

#: The parameters of the two-state design, apart from its transitions and classes.
BASE_PARAMS = {
    "x": 1.0,
    "trt": -0.5,
    "time": -0.1,
    "Intercept[state=1]": 0.0,
    "Intercept[state=2]": 2.0,
    "sigma": 0.25,
    "initial[1]": 0.4,
    "initial[2]": 0.6,
}
#: With two classes. Early dropouts tend to be in class 1, which drifts to the lower state.
TWO_CLASS_PARAMS = BASE_PARAMS | {
    "p[1->1|class=1]": 0.9,
    "p[1->2|class=1]": 0.1,
    "p[2->1|class=1]": 0.4,
    "p[2->2|class=1]": 0.6,
    "p[1->1|class=2]": 0.7,
    "p[1->2|class=2]": 0.3,
    "p[2->1|class=2]": 0.1,
    "p[2->2|class=2]": 0.9,
    "threshold[1]": 4.2,
    "membership[dropout_time]": -0.7,
}


def make_one_class_params(up: float, down: float) -> dict[str, float]:
    """Return `BASE_PARAMS` with these probabilities of a transition up and down."""
    transitions = {"p[1->1]": 1 - up, "p[1->2]": up, "p[2->1]": down, "p[2->2]": 1 - down}
    return BASE_PARAMS | transitions


def build_cd4_model(states: int, dropout_classes: int = 1, **options: Any) -> LQHMM:
    options |= {"states": states, "dropout_classes": dropout_classes}
    return LQHMM.from_formula(CD4_FORMULA, datasets.load_cd4(), groups="id", **options)


def split_cd4_fold(fold: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the training and test rows of one of five folds, with the previous response."""
    cd4 = datasets.load_cd4()
    cd4["previous"] = cd4.groupby("id")["logcd4"].shift()
    is_test = cd4["id"].isin(np.random.default_rng(0).permutation(cd4["id"].unique())[fold::5])
    return cd4[~is_test], cd4[is_test]


def read_armd(data_directory: Path) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return `armd.wide` of the R package nlmeU in long form, and the model's arguments."""
    wide = pd.read_csv(data_directory / "trials/armd.csv").rename(columns={"treat.f": "arm"})
    data = pd.wide_to_long(wide.assign(base=wide["visual0"]), "visual", "subject", "week")
    return data.reset_index(), {"groups": "subject", "time": "week", "visits": [0, 4, 12, 24, 52]}


def build_small_model(
    data: pd.DataFrame, dropout_classes: int, states: int = 2, **options: Any
) -> LQHMM:
    """Build the model of the two-state design, for the columns of `draw_covariates`."""
    options |= {"states": states, "dropout_classes": dropout_classes}
    return LQHMM.from_formula("y ~ x + trt + time", data, groups="id", **options)


def draw_covariates(visit_counts: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    """Return id, trt, time and x for subjects with `visit_counts`, and a standard normal y."""
    subject = np.repeat(np.arange(len(visit_counts)), visit_counts)
    data = pd.DataFrame({"id": subject, "trt": rng.integers(2, size=len(visit_counts))[subject]})
    data["time"] = data.groupby("id").cumcount()
    return data.assign(x=rng.normal(size=len(data)), y=rng.normal(size=len(data)))


def draw_binary_states(
    data: pd.DataFrame, switch_probability: float, rng: np.random.Generator
) -> pd.Series:
    """Draw a symmetric Markov chain on 0 and 1 for each subject of `draw_covariates`."""
    switches = rng.random(len(data)) < np.where(data["time"] == 0, 0.5, switch_probability)
    return pd.Series(switches).groupby(data["id"]).cumsum() % 2


def draw_sample(
    params: dict[str, float], q: float, errors: str, seed: list[int], subject_count: int = 200
) -> pd.DataFrame:
    """Simulate the two-state design with 2 to 10 visits. The errors' q-quantile is 0."""
    rng = np.random.default_rng(seed)
    data = draw_covariates(rng.integers(2, 11, subject_count), rng)
    model = build_small_model(data, 2 if "threshold[1]" in params else 1)

    def draw_errors(rng: np.random.Generator, size: int) -> np.ndarray:
        distribution = ERROR_DISTRIBUTIONS[errors]
        return distribution.rvs(size, random_state=rng) - distribution.ppf(q)

    simulated = model.simulate(
        params, q, errors="model" if errors == "ald" else draw_errors, seed=rng
    )
    return data.assign(y=simulated["response"])


def build_parser(description: str | None, sample_count: int) -> argparse.ArgumentParser:
    """Return the options that every study has. `sample_count` is the default of --samples."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--samples", type=int, default=sample_count)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--cache", type=Path, default=ROOT / "output" / "cache")
    return parser


def run_studies(parser: argparse.ArgumentParser, studies: Mapping[str, Study]) -> None:
    """Parse the command line, and run the studies that --only names, or else all."""
    parser.add_argument("--only", nargs="+", choices=studies, default=list(studies))
    args = parser.parse_args()
    for name in args.only:
        studies[name](args)


def run_resumably(
    function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]], args: argparse.Namespace
) -> list[Any]:
    """Return ``function(*task)`` for each task, cached on disk.

    Delete the cache after changing the package.
    """
    cached = joblib.Memory(args.cache, verbose=0).cache(function)
    calls = (joblib.delayed(_call_without_warnings)(cached, task) for task in tasks)
    return joblib.Parallel(args.jobs)(calls)


def run_samples(
    function: Callable[..., Any], setting: tuple[Any, ...], count: int, args: argparse.Namespace
) -> list[Any]:
    """Return ``function(*setting, sample)`` for `count` samples, and at least one."""
    return run_resumably(function, [(*setting, sample) for sample in range(max(1, count))], args)


def _call_without_warnings(function: Callable[..., Any], task: tuple[Any, ...]) -> Any:
    """Every sample counts, including those whose fit issues a warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return function(*task)
