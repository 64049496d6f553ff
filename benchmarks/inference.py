"""The size of tests and the coverage of intervals, in difficult settings.

To add another data set to the coin-flip study:
--data trial.csv "y ~ arm * week" patient week
"""

import itertools
from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd
from common import (
    build_parser,
    build_small_model,
    draw_covariates,
    draw_sample,
    make_one_class_params,
    run_samples,
    run_studies,
)
from scipy import stats

from lqhmm_sm import LQHMM, datasets
from lqhmm_sm._inference.refitting import prepare_refits, refit_batch

RESAMPLE_COUNT = 99
#: The formula, groups and time of the bundled data sets.
BUNDLED_MODELS = {
    "milk": ("protein ~ Time + Diet", "Cow", "Time"),
    "pbc": ("np.log(bili) ~ I(day / 365.25) + age + sex", "id", None),
}


def is_coin_significant(source: str, model: tuple[str, ...], states: int, sample: int) -> bool:
    """Return whether ``pvalues["coin"] < 0.05``, for a coin flipped for each subject."""
    formula, groups, time = model
    is_bundled = source in BUNDLED_MODELS
    data = getattr(datasets, f"load_{source}")() if is_bundled else pd.read_csv(source)
    subject, ids = pd.factorize(data[groups])
    data["coin"] = np.random.default_rng([15, sample]).integers(2, size=len(ids))[subject]
    results = LQHMM.from_formula(
        f"{formula} + coin", data, groups=groups, time=time, states=states
    ).fit(nboot=0, seed=sample)
    # The sum of squares only grows, so most samples are decided long before the last resample.
    job = prepare_refits(results._spec, [results._fit.estimate], sample)[0]
    column = results.params.index.get_loc("coin")
    estimate = results.params["coin"]
    sum_of_squares = 0.0
    for replicates in np.array_split(np.arange(RESAMPLE_COUNT), 8):
        batch = refit_batch(job, replicates.tolist())
        sum_of_squares += np.square(batch.coef[0, :, column] - estimate).sum()
        if abs(estimate) <= stats.norm.isf(0.025) * np.sqrt(sum_of_squares / RESAMPLE_COUNT):
            return False
    return True


def run_coin_flips(args: Namespace) -> None:
    models = BUNDLED_MODELS | {path: tuple(model) for path, *model in args.data}
    sizes = pd.Series(
        {
            (Path(source).stem, states): np.mean(
                run_samples(is_coin_significant, (source, model, states), args.samples, args)
            )
            for (source, model), states in itertools.product(models.items(), (2, 3, 4))
        }
    )
    print(f"A coin flip is significant in {sizes.mean():.3f} of all samples. By number of states:")
    print(sizes.unstack().round(3))


def check_rare_transition(errors: str, sample: int) -> dict[str, bool]:
    """Return whether each kind of interval covers a transition probability of 0.01.

    The entry "joint" is whether a joint test accepts that value and the true effect of x.
    """
    data = draw_sample(make_one_class_params(0.01, 0.2), 0.5, errors, [16, len(errors), sample])
    results = build_small_model(data, 1).fit(n_starts=4, nboot=RESAMPLE_COUNT, seed=sample)
    limits = {
        method: results.conf_int(method=method).loc["p[1->2]"] for method in ("auto", "percentile")
    }
    is_covered = {method: low <= 0.01 <= high for method, (low, high) in limits.items()}
    return is_covered | {"joint": results.wald_test({"p[1->2]": 0.01, "x": 1.0}).pvalue > 0.05}


def run_rare_transition(args: Namespace) -> None:
    for errors in ("normal", "ald"):
        outcomes = run_samples(check_rare_transition, (errors,), 2 * args.samples // 3, args)
        coverage = pd.DataFrame(outcomes).mean().round(3).to_dict()
        print(f"Coverage of a probability of 0.01, {errors} errors: {coverage}", flush=True)


def compute_factor_pvalues(
    level_count: int, subject_count: int, is_time_varying: bool, sample: int
) -> dict[str, float]:
    """Test a factor with no effect, with and without the correction for a noisy covariance."""
    params = make_one_class_params(0.1, 0.1)
    data = draw_sample(params, 0.5, "normal", [17, level_count, sample], subject_count)
    row_levels = np.random.default_rng([18, sample]).integers(level_count, size=len(data))
    data["f"] = row_levels if is_time_varying else data["id"] % level_count
    results = LQHMM.from_formula("y ~ x + C(f)", data, groups="id").fit(n_starts=1, seed=sample)
    restrictions = np.eye(len(results.params))[results.params.index.str.startswith("C(f)")]
    return {
        "corrected": results.wald_test_terms().table.loc["C(f)", "pvalue"],
        "uncorrected": float(results.wald_test(restrictions, cov_p=results.cov_params()).pvalue),
    }


def run_large_factor(args: Namespace) -> None:
    for setting in ((40, 200, True), (40, 800, False), (100, 200, True)):
        sample_count = args.samples // (10 if setting[0] < 100 else 50)
        pvalues = pd.DataFrame(run_samples(compute_factor_pvalues, setting, sample_count, args))
        sizes = (pvalues < 0.05).mean()
        sizes["withheld"] = pvalues["corrected"].isna().mean()
        label = f"A null factor (levels, subjects, time-varying) = {setting}:"
        print(label, sizes.round(3).to_dict(), flush=True)


def measure_tail_coverage(q: float, sample: int) -> float:
    """Return the proportion of four coefficients that their intervals cover."""
    data = draw_covariates(np.full(80, 5), np.random.default_rng([19, sample]))
    results = build_small_model(data, 1, states=1).fit(q, nboot=RESAMPLE_COUNT, seed=sample)
    low, high = results.conf_int().iloc[:4].T.to_numpy()
    truth = np.array([0, 0, 0, stats.norm.ppf(q)])
    return float(np.mean((low <= truth) & (truth <= high)))


def run_extreme_quantiles(args: Namespace) -> None:
    for q in (0.01, 0.025, 0.1):
        coverage = np.mean(run_samples(measure_tail_coverage, (q,), args.samples // 3, args))
        print(f"Coverage of four coefficients at q = {q}, with 400 rows: {coverage:.3f}")


def main() -> None:
    parser = build_parser(__doc__, sample_count=300)
    metavar = ("CSV", "FORMULA", "GROUPS", "TIME")
    parser.add_argument("--data", nargs=4, action="append", default=[], metavar=metavar)
    studies = {
        "coin": run_coin_flips,
        "rare": run_rare_transition,
        "factor": run_large_factor,
        "tail": run_extreme_quantiles,
    }
    run_studies(parser, studies)


if __name__ == "__main__":
    main()
