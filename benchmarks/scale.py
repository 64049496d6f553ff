"""The studies of `speed.py` on large panels: time and memory."""

import os
import resource
import time
import warnings
from argparse import Namespace
from collections.abc import Callable
from copy import replace
from multiprocessing import get_context
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from common import CD4_FORMULA, LATENT_AR1, build_cd4_model, build_small_model, draw_covariates
from joblib.externals.loky import get_reusable_executor
from timing import format_seconds, measure_peak_allocation, time_call

from lqhmm_sm import LQHMM, LQHMMResults, datasets
from lqhmm_sm._data.parameter_names import PROBABILITY_KINDS
from lqhmm_sm._inference.refitting import prepare_refits, refit_batch
from lqhmm_sm._parallel.workers import ParallelConfig

MILLION_ROW_COPIES = 421  # of the CD4 subjects
EM_REFIT_COUNT = 20  # resamples that are also refitted by EM alone


def build_enlarged_model(params: pd.Series, copy_count: int) -> LQHMM:
    """Simulate `copy_count` copies of the CD4 data from the five-state, two-class model."""
    cd4 = datasets.load_cd4()
    model = build_cd4_model(5, 2)
    copies = [
        cd4.assign(id=cd4["id"] * 1000 + i, logcd4=model.simulate(params, 0.5, seed=i)["response"])
        for i in range(copy_count)
    ]
    data = pd.concat(copies, ignore_index=True)
    return LQHMM.from_formula(CD4_FORMULA, data, groups="id", states=5, dropout_classes=2)


def measure_peak_memory() -> float:
    """Return the peak resident memory of this process, in GB."""
    status = Path("/proc/self/status")
    if status.exists():  # rusage would include the parent's peak
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def measure_worker_memory() -> tuple[int, float]:
    """Return the process id and its peak memory, after a delay in which other workers start."""
    time.sleep(0.2)
    return os.getpid(), measure_peak_memory()


def run_in_subprocess(function: Callable[..., None], *args: object) -> None:
    """Give `function` a separate peak of memory and separate workers."""
    process = get_context("spawn").Process(target=function, args=args)
    process.start()
    process.join()
    if process.exitcode:
        raise RuntimeError(f"{function.__name__} exited with code {process.exitcode}.")


def time_one_start(params: pd.Series, copy_count: int) -> None:
    warnings.simplefilter("ignore", UserWarning)
    results, seconds = time_call(build_enlarged_model(params, copy_count).fit, 0.5, n_starts=1)
    memory = measure_peak_memory()
    print(f"One start, {results.nobs:,} rows, one core: {seconds:.2f} s, {memory:.2f} GB")


def time_random_walk(subject_count: int) -> None:
    """Time the latent AR(1) model on a random walk with random intercepts."""
    rng = np.random.default_rng(0)
    data = draw_covariates(rng.integers(6, 15, subject_count), rng)
    random_walk = pd.Series(rng.normal(0, 0.4, len(data))).groupby(data["id"]).cumsum()
    data["y"] += random_walk + rng.normal(0, 2, subject_count)[data["id"]]
    arguments = {"groups": "id", "time": "time", **LATENT_AR1}
    results, fit_seconds = time_call(
        lambda: LQHMM.from_formula("y ~ trt * time", data, **arguments).fit(nboot=0)
    )
    _, population_seconds = time_call(lambda: results.population().table)
    print(
        f"Latent AR(1), {results.nobs:,} rows: {fit_seconds:.1f} s, "
        f"population {population_seconds:.1f} s, {measure_peak_memory():.2f} GB"
    )


def time_latent_ar1(args: Namespace) -> None:
    for subject_count in (1000, 10_000, 100_000):
        run_in_subprocess(time_random_walk, subject_count)


def time_million_rows(params: pd.Series, use_lqmix: bool) -> None:
    warnings.simplefilter("ignore", UserWarning)
    model = build_enlarged_model(params, MILLION_ROW_COPIES)
    results, seconds = time_call(model.fit, 0.5, n_jobs=2)
    peaks = dict(joblib.Parallel(2)(joblib.delayed(measure_worker_memory)() for _ in range(4)))
    peaks[os.getpid()] = measure_peak_memory()
    difference = results.llf - model.fit(0.5, start_params=params, n_jobs=2).llf
    print(
        f"Default fit, {results.nobs:,} rows, two cores: {format_seconds(seconds, use_lqmix)}; "
        f"{sum(peaks.values()):.2f} GB in {len(peaks)} processes; log-likelihood "
        f"{difference:+.3f} from the fit that starts at the true parameters"
    )
    results, seconds = time_call(results.bootstrap, 200, n_jobs=2)
    print(f"200 resamples of it, two cores: {format_seconds(seconds, use_lqmix)}")
    compare_with_em_refits(results)
    get_reusable_executor().shutdown()


def compare_with_em_refits(results: LQHMMResults) -> None:
    """Compare the standard errors of the first replicates with those of the same ones by EM."""
    spec = results._spec
    job = prepare_refits(
        spec, [results._fit.estimate], results._fit.cached_replicates.resampling.seed
    )[0]
    job = job._replace(estimator=replace(job.estimator, jacobian=None))
    with ParallelConfig(2).open_pool(EM_REFIT_COUNT, "Refits") as pool:
        batches = pool.map(refit_batch, job, [([index],) for index in range(EM_REFIT_COUNT)])
    em_replicates = np.vstack(
        [spec.parameter_names.pack_values(b.refits.params, b.coef[0]) for b in batches]
    )
    default_errors, em_errors = (
        np.sqrt(np.square(replicates - results.params.to_numpy()).mean(axis=0))
        for replicates in (results.bootstrap_params.to_numpy()[:EM_REFIT_COUNT], em_replicates)
    )
    is_near_zero = (results.params < 2 * results.bse).to_numpy()
    is_boundary = spec.parameter_names.mask_kinds(*PROBABILITY_KINDS) & is_near_zero
    ratios = (default_errors / em_errors)[~is_boundary]
    max_difference = abs(default_errors - em_errors)[is_boundary].max(initial=0)
    print(
        f"Standard errors over those of {EM_REFIT_COUNT} refits by EM: {ratios.min():.3f} to "
        f"{ratios.max():.3f} in {len(ratios)} parameters. In {is_boundary.sum()} probabilities "
        f"near 0, they differ by at most {max_difference:.5f}"
    )


def time_large_data(args: Namespace) -> None:
    run_in_subprocess(time_million_rows, build_cd4_model(5, 2).fit(0.5).params, args.lqmix)


def time_scaling(args: Namespace) -> None:
    params = build_cd4_model(5, 2).fit(0.5).params
    for copy_count in (1, 10, 100, MILLION_ROW_COPIES):
        run_in_subprocess(time_one_start, params, copy_count)
    panels = {"one of 2,000 steps": [2000] + [5] * 1000, "all of 4 or 6": [4, 6] * 700}
    for label, visit_counts in panels.items():
        data = draw_covariates(np.array(visit_counts), np.random.default_rng(0))
        model = build_small_model(data, 2, 5)
        memory = measure_peak_allocation(model.fit, 0.5, n_starts=1, maxiter=6)
        print(f"7,000 rows, {label}: peak {memory:.1f} MB")
