"""Small data sets, models and parameters that the tests share."""

import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd

from lqhmm_sm import LQHMM, datasets

ROOT = Path(__file__).parents[1]
CD4_FORMULA = "logcd4 ~ time + age + drugs + packs + partners + cesd"
LQMIX_FITS = json.loads((ROOT / "tests/reference/lqmix_cd4.json").read_text())

#: The five published kinds of model, and one with all their components.
MODEL_FAMILY = {
    "paper": {"states": 2, "dropout_classes": 2},
    "lqhmm": {"states": 3, "state_formula": "1 + z"},
    "class coefficients": {
        "dropout_classes": 2,
        "class_formula": "0 + z",
        "class_transitions": False,
    },
    "time-constant": {
        "states": 1,
        "dropout_classes": 3,
        "class_formula": "1 + z",
        "membership_formula": "1",
    },
    "mixed": {
        "dropout_classes": 2,
        "class_formula": "0 + z",
        "class_transitions": False,
        "membership_formula": "1",
    },
    "all components": {
        "dropout_classes": 3,
        "state_formula": "1 + z",
        "class_formula": "1 + x",
        "membership_formula": "dropout_time + trt",
    },
}

#: Each option of the chain, the sample and the errors, and then many together.
MODEL_OPTIONS = {
    "ordered effects": {"states": 3, "initial_formula": "trt + z", "transition_formula": "trt + z"},
    "free effects": {
        "states": 3,
        "initial_formula": "z",
        "transition_formula": "z + trt",
        "chain_effects": "free",
    },
    "effects with classes": {
        "dropout_classes": 2,
        "transition_formula": "t",
        "initial_formula": "z",
    },
    "free effects, shared transitions": {
        "dropout_classes": 2,
        "class_formula": "0 + z",
        "class_transitions": False,
        "transition_formula": "z",
        "chain_effects": "free",
    },
    "class initial": {"dropout_classes": 2, "class_initial": True, "class_transitions": False},
    "adjacent": {"states": 3, "allowed_transitions": "adjacent"},
    "transition mask": {
        "states": 3,
        "allowed_transitions": [[1, 1, 1], [1, 1, 0], [0, 1, 1]],
        "transition_formula": "trt",
        "chain_effects": "free",
    },
    "weights": {"dropout_classes": 2, "weights": "w"},
    "normal": {"density": "normal", "state_formula": "1 + z"},
    "normal scales": {"density": "normal", "state_scales": True, "scale_formula": "z"},
    "Laplace scales": {"state_scales": True, "scale_formula": "z + trt"},
    "flexible": {"density": "flexible"},
    "all options": {
        "states": 3,
        "dropout_classes": 2,
        "class_formula": "1 + x",
        "class_transitions": False,
        "class_initial": True,
        "membership_formula": "trt",
        "initial_formula": "z",
        "transition_formula": "z + t",
        "allowed_transitions": "adjacent",
        "density": "flexible",
        "state_scales": True,
        "weights": "w",
    },
}

#: These two sets of options need the data of `adapt_data`.
CONTINUOUS_TIME_OPTIONS = {
    "continuous": {"step": "continuous", "states": 3},
    "continuous, with classes": {
        "step": "continuous",
        "states": 3,
        "dropout_classes": 2,
        "allowed_transitions": "adjacent",
        "initial_formula": "z",
        "density": "normal",
        "weights": "w",
    },
    "continuous, shared rates": {
        "step": "continuous",
        "dropout_classes": 2,
        "class_formula": "0 + z",
        "class_transitions": False,
        "density": "flexible",
    },
}
BOUNDED_OPTIONS = {
    "ceiling": {"bounds": (None, 4), "density": "normal", "state_scales": True},
    "both bounds": {
        "bounds": (0, 5),
        "density": "flexible",
        "dropout_classes": 2,
        "class_formula": "1 + x",
        "weights": "w",
    },
}


def adapt_data(data, options):
    """Give `data` irregular times, or clip its responses, if the model's `options` require it."""
    if options.get("step") == "continuous":
        data = data.dropna(subset="y").sort_index()
        gaps = np.random.default_rng(0).choice([0.1, 0.6, 1, 2.5], len(data))
        data = data.assign(t=pd.Series(gaps, data.index).groupby(data["id"]).cumsum())
    return data.assign(y=data["y"].clip(*options.get("bounds", (None, None))))


def make_panel(subject_count=60, visit_count=6, seed=0, min_length=2, gap_probability=0.0):
    """Simulate y = 4 * state + x + noise, with two states and random dropout.

    Each subject has `min_length` to `visit_count` steps, indexed by `t`. An interior row is
    deleted with `gap_probability`. The columns `trt`, `z` and `f` have no effect.
    """
    rng = np.random.default_rng(seed)
    lengths = rng.integers(min_length, visit_count + 1, subject_count)
    subject = np.repeat(np.arange(subject_count), lengths)
    row_count = len(subject)
    data = pd.DataFrame({"id": subject + 1, "trt": rng.integers(2, size=subject_count)[subject]})
    data["t"] = data.groupby("id").cumcount()
    switches = np.where(data["t"] == 0, rng.random(row_count) < 0.5, rng.random(row_count) < 0.2)
    state = pd.Series(switches).groupby(subject).cumsum() % 2
    data["x"], data["z"] = rng.normal(size=(2, row_count))
    data["f"] = rng.choice(["a", "b", "c"], row_count)
    data["y"] = 4 * state + data["x"] + rng.normal(0, 0.5, row_count)
    is_interior = (data["t"] > 0) & (data["t"] < lengths[subject] - 1)
    is_deleted = is_interior & (rng.random(row_count) < gap_probability)
    return data[~is_deleted].reset_index(drop=True)


def add_missed_visits(data, proportion=0.3):
    """Delete the response in `proportion` of the interior rows, and add the weights `w`."""
    is_interior = (data["t"] > 0) & data["id"].duplicated(keep="last")
    is_missed = is_interior & (np.random.default_rng(0).random(len(data)) < proportion)
    return data.assign(y=data["y"].mask(is_missed), w=0.5 + data["id"] % 3)


def build_model(data, formula="y ~ x", **options):
    """Build a model of `make_panel` data. `formula` is evaluated in the caller's scope."""
    defaults = {"groups": "id", "time": "t", "eval_env": 1}
    return LQHMM.from_formula(formula, data, **defaults | options)


def fit_small_model(data, formula="y ~ x", q=0.5, nboot=0, **options):
    """Fit the model of `build_model` from one start."""
    return build_model(data, formula, **{"eval_env": 2} | options).fit(q, n_starts=1, nboot=nboot)


def build_cd4_model(data=None, **options):
    """Build the paper's model of the CD4 data."""
    data = datasets.load_cd4() if data is None else data
    return LQHMM.from_formula(CD4_FORMULA, data, **{"groups": "id", "time": "visit"} | options)


def draw_random_params(model, seed=0):
    """Draw valid parameters of `model`, under which the states overlap."""
    rng = np.random.default_rng(seed)
    params = pd.Series(rng.normal(size=len(model.param_names)), model.param_names)
    names = params.index.str
    is_sigma = names.startswith("sigma")
    params[is_sigma] = 0.7 + 0.2 * np.arange(is_sigma.sum())
    params[names.match(r"scale\[|\w+_effect")] *= 0.4
    if "shape[sd|1]" in params:
        params[names.startswith("shape")] = 0.5, 0.3, 0.2, -0.3, 0.1, 0.6, 0.5, 0.9, 1.4
    params[names.startswith("membership")] *= 0.5
    is_threshold = names.startswith("threshold")
    params[is_threshold] = np.sort(params[is_threshold])

    is_probability = names.match(r"initial\[|p\[")
    row_count = is_probability.sum() // model.states
    params[is_probability] = rng.dirichlet(np.full(model.states, 2), row_count).ravel()
    is_rate = names.startswith("rate")
    params[is_rate] = rng.uniform(0.1, 1.2, is_rate.sum())
    is_forbidden = model._spec.parameter_names.is_forbidden
    if is_forbidden.any():
        params[is_forbidden] = 0
        rows = params[is_probability].to_numpy().reshape(-1, model.states)
        params[is_probability] = (rows / rows.sum(axis=1, keepdims=True)).ravel()
    return params


def make_separated_params(model):
    """Return parameters in the reported order, whose states and classes are well separated."""
    values = {
        "x": 1,
        "z": 0.5,
        "sigma": 0.25,
        "membership[dropout_time]": -0.8,
        "membership[trt]": 0.8,
    }
    class_count = model.dropout_classes
    threshold_center = 4.4 if "membership[dropout_time]" in model.param_names else 0
    for latent_class in range(1, class_count + 1):
        values |= {
            f"Intercept[class={latent_class}]": 1.5 * (latent_class - 1),
            f"z[class={latent_class}]": 1.5 * latent_class,
            f"x[class={latent_class}]": latent_class,
            f"threshold[{latent_class}]": threshold_center + 1.6 * (latent_class - class_count / 2),
        }
    states = range(1, model.states + 1)
    diagonals = {"": 0.8, "|class=1": 0.4, "|class=2": 0.9, "|class=3": 0.7}
    for state in states:
        values |= {
            f"Intercept[state={state}]": 5.0 * state,
            f"z[state={state}]": -0.5 * state,
            f"initial[{state}]": 1 / model.states,
        }
        for target, (suffix, diagonal) in itertools.product(states, diagonals.items()):
            probability = diagonal if state == target else (1 - diagonal) / (model.states - 1)
            values[f"p[{state}->{target}{suffix}]"] = probability
    return pd.Series(values)[model.param_names]
