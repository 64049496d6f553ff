"""The flexible density beside the Laplace: bias, heteroscedasticity, misfit and prediction."""

import itertools
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from common import (
    CD4_FORMULA,
    ERROR_DISTRIBUTIONS,
    TWO_CLASS_PARAMS,
    build_cd4_model,
    build_parser,
    build_small_model,
    draw_binary_states,
    draw_covariates,
    draw_sample,
    run_resumably,
    run_samples,
    run_studies,
    split_cd4_fold,
)
from scipy import stats
from timing import time_call

from lqhmm_sm import LQHMM

DENSITIES = ("ald", "flexible")
SUBJECT_COUNT = 6000


def measure_max_errors(errors: str, density: str, sample: int) -> pd.DataFrame:
    """Return the largest error among the intercepts and among the transitions, at each q."""
    levels = np.array([0.1, 0.25, 0.5])
    seed = [6, list(ERROR_DISTRIBUTIONS).index(errors), sample]
    data = draw_sample(TWO_CLASS_PARAMS, 0.5, errors, seed, SUBJECT_COUNT)
    fits = build_small_model(data, 2, density=density).fit_quantiles(levels, nboot=0, seed=sample)
    differences = fits.params.sub(pd.Series(TWO_CLASS_PARAMS), axis=0)
    offsets = ERROR_DISTRIBUTIONS[errors].ppf(levels) - ERROR_DISTRIBUTIONS[errors].ppf(0.5)
    table = pd.DataFrame(
        {
            "intercepts": (differences.filter(regex="^Intercept", axis=0) - offsets).abs().max(),
            "transitions": differences.filter(regex=r"^p\[", axis=0).abs().max(),
        }
    )
    is_unconverged = [not results.converged for results in fits.results.values()]
    return table.assign(errors=errors, density=density, unconverged=is_unconverged)


def run_bias(args: Namespace) -> None:
    tasks = itertools.product(ERROR_DISTRIBUTIONS, DENSITIES, range(args.samples))
    table = pd.concat(run_resumably(measure_max_errors, tasks, args))
    print(f"The largest error in {args.samples} samples of {SUBJECT_COUNT:,} subjects")
    print(table.groupby(["errors", "q", "density"]).max().unstack().round(3).to_string())


def measure_slope_errors(options: dict[str, str], sample: int) -> pd.Series:
    """Simulate ``y = 1.5 state + x + (0.6 + 0.4 x) e`` for a binary x, and estimate its slope."""
    rng = np.random.default_rng([7, sample])
    data = draw_covariates(rng.integers(2, 11, SUBJECT_COUNT), rng)
    states = draw_binary_states(data, 0.15, rng)
    data["x"] = 1.0 * (data["x"] > 0)
    data["y"] = 1.5 * states + data["x"] + (0.6 + 0.4 * data["x"]) * data["y"]
    model = LQHMM.from_formula("y ~ x", data, groups="id", **options)
    slopes = model.fit_quantiles([0.1, 0.9], nboot=0).params.loc["x"]
    return slopes - (1 + 0.4 * stats.norm.ppf([0.1, 0.9]))


def run_heteroscedasticity(args: Namespace) -> None:
    print("\nErrors of the slope, in each sample, when the scale grows with x")
    for options in ({}, {"density": "flexible"}, {"density": "flexible", "scale_formula": "1"}):
        errors = run_samples(measure_slope_errors, (options,), args.samples, args)
        print(options, pd.DataFrame(errors).round(3).to_dict("list"))


def measure_trajectory_error(options: dict[str, Any], sample: int) -> float:
    """Return the error at q = 0.1 and the last visit, with random intercepts and slopes."""
    rng = np.random.default_rng([8, sample])
    data = draw_covariates(np.full(1000, 6), rng)
    intercepts, slopes = rng.normal(0, (1, 0.5), (1000, 2))[data["id"]].T
    data["y"] = intercepts + slopes * data["time"] + 0.5 * data["y"]
    model = LQHMM.from_formula("y ~ time", data, groups="id", **options)
    trajectory = model.fit(0.1, nboot=0, n_starts=16).trajectory({"time": range(6)})
    return trajectory["estimate"].iloc[-1] - data.loc[data["time"] == 5, "y"].quantile(0.1)


def run_misfit(args: Namespace) -> None:
    print("\nError of trajectory at q = 0.1 and the last visit, with random slopes")
    mean_errors = {}
    for states, state_formula in ((3, "1"), (3, "1 + time"), (5, "1 + time")):
        for density in DENSITIES:
            options = {"states": states, "state_formula": state_formula, "density": density}
            errors = run_samples(measure_trajectory_error, (options,), args.samples, args)
            mean_errors[states, state_formula, density] = np.mean(errors)
    print(pd.Series(mean_errors).unstack().round(2))


def compute_held_out_loss(fold: int) -> pd.DataFrame:
    """Return the fold's check loss for each q and method, divided by the number of CD4 rows."""
    training, test = split_cd4_fold(fold)
    levels = np.array([0.1, 0.5, 0.9])

    def predict_quantreg(formula: str) -> pd.DataFrame:
        model = smf.quantreg(formula, training)
        return pd.DataFrame({q: model.fit(q, max_iter=5000).predict(test) for q in levels})

    def predict_lqhmm(**options: Any) -> pd.DataFrame:
        options |= {"groups": "id", "states": 5, "dropout_classes": 2}
        model = LQHMM.from_formula(CD4_FORMULA, training, **options)
        return model.fit_quantiles(levels).predict(test)

    lagged = predict_quantreg(f"{CD4_FORMULA} + previous")
    predictions = {
        "QuantReg with the previous response": lagged.fillna(predict_quantreg(CD4_FORMULA)),
        "ald": predict_lqhmm(),
        "flexible, state scales": predict_lqhmm(density="flexible", state_scales=True),
    }
    losses = {}
    for method, predicted in predictions.items():
        residuals = predicted.rsub(test["logcd4"], axis=0)
        losses[method] = (residuals * (levels - (residuals < 0))).sum()
    return pd.DataFrame(losses) / (len(training) + len(test))


def run_prediction(args: Namespace) -> None:
    print("\nHeld-out check loss on CD4: five folds, five states, two classes")
    print(sum(run_samples(compute_held_out_loss, (), 5, args)).T.round(4))


def run_cost(args: Namespace) -> None:
    model = build_cd4_model(5, 2, density="flexible")
    print("\nSeconds on CD4, one core")
    for levels in ([0.5], np.arange(1, 10) / 10):
        fits, fit_seconds = time_call(model.fit_quantiles, levels)
        total_seconds = fit_seconds + time_call(fits.summary)[1]
        print(f"{len(levels)} quantiles: fit {fit_seconds:.1f}, with summary {total_seconds:.1f}")


def main() -> None:
    studies = {
        "bias": run_bias,
        "heteroscedasticity": run_heteroscedasticity,
        "misfit": run_misfit,
        "prediction": run_prediction,
        "cost": run_cost,
    }
    run_studies(build_parser(__doc__, sample_count=2), studies)


if __name__ == "__main__":
    main()
