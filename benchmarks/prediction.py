"""Held-out prediction on the CD4 data, and trajectories under informative dropout."""

from argparse import Namespace

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from common import CD4_FORMULA, build_parser, run_samples, run_studies, split_cd4_fold
from scipy import stats

from lqhmm_sm import LQHMM

VISIT_COUNT = 8
SUBJECT_COUNT = 1000
STATE_INTERCEPTS = np.array([0.0, 2.0, 4.0])
#: One for each class. The first class tends to drop out early.
TRANSITION_MATRICES = np.array(
    [
        [[0.95, 0.05, 0], [0.35, 0.6, 0.05], [0.05, 0.35, 0.6]],
        [[0.6, 0.35, 0.05], [0.05, 0.8, 0.15], [0, 0.05, 0.95]],
    ]
)


def compute_held_out_errors(fold: int) -> pd.DataFrame:
    """Return the error of each method's median, for each test row of `fold`."""
    training, test = split_cd4_fold(fold)
    pooled, lagged = (
        smf.quantreg(formula, training).fit(0.5, max_iter=5000).predict(test)
        for formula in (CD4_FORMULA, f"{CD4_FORMULA} + previous")
    )
    predictions = {"QuantReg": pooled, "QuantReg with the previous response": lagged.fillna(pooled)}
    for states, classes in ((4, 2), (5, 1), (5, 2)):
        model = LQHMM.from_formula(
            CD4_FORMULA, training, groups="id", states=states, dropout_classes=classes
        )
        predictions[f"LQHMM, m = {states}, G = {classes}"] = model.fit(0.5).predict(test)
    return pd.DataFrame(predictions).rsub(test["logcd4"], axis=0)


def run_held_out(args: Namespace) -> None:
    loss = pd.concat(run_samples(compute_held_out_errors, (), 5, args)).abs().mean() / 2
    print("Check loss at the median, five folds of subjects")
    print(pd.DataFrame({"loss": loss, "below QuantReg": 1 - loss / loss["QuantReg"]}).round(4))


def simulate_complete_data(
    subject_count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return all responses, (subject_count, VISIT_COUNT), and the number observed of each."""
    observed_counts = rng.integers(2, VISIT_COUNT + 1, subject_count)
    classes = (rng.random(subject_count) > stats.logistic.cdf(5.5 - observed_counts)).astype(int)
    path = [rng.choice(3, subject_count, p=[0.2, 0.4, 0.4])]
    while len(path) < VISIT_COUNT:
        cumulative = TRANSITION_MATRICES[classes, path[-1]].cumsum(axis=1)
        path.append((rng.random((subject_count, 1)) > cumulative[:, :-1]).sum(axis=1))
    means = STATE_INTERCEPTS[np.array(path).T] - 0.1 * np.arange(VISIT_COUNT)
    return means + rng.normal(0, 0.6, means.shape), observed_counts


def estimate_last_quantile(q: float, sample: int) -> dict[str, float]:
    y, observed_counts = simulate_complete_data(SUBJECT_COUNT, np.random.default_rng([3, sample]))
    subject, visit = np.nonzero(np.arange(VISIT_COUNT) < observed_counts[:, None])
    data = pd.DataFrame({"id": subject, "time": visit, "y": y[subject, visit]})
    estimates = {"available cases": np.quantile(y[observed_counts == VISIT_COUNT, -1], q)}
    for classes in (1, 2):
        model = LQHMM.from_formula("y ~ time", data, groups="id", states=3, dropout_classes=classes)
        trajectory = model.fit(q, nboot=0, seed=sample).trajectory({"time": range(VISIT_COUNT)})
        estimates[f"G = {classes}"] = trajectory["estimate"].iloc[-1]
    return estimates


def run_trajectories(args: Namespace) -> None:
    population, _ = simulate_complete_data(2_000_000, np.random.default_rng(0))
    errors = {}
    for q in (0.25, 0.5, 0.75):
        estimates = pd.DataFrame(run_samples(estimate_last_quantile, (q,), args.samples, args))
        errors[q] = (estimates - np.quantile(population[:, -1], q)).abs().mean()
    print("\nMean absolute error of the population's quantile at the last visit")
    print(pd.DataFrame(errors).rename_axis(columns="q").round(3))


def main() -> None:
    studies = {"held-out": run_held_out, "trajectories": run_trajectories}
    run_studies(build_parser(__doc__, sample_count=20), studies)


if __name__ == "__main__":
    main()
