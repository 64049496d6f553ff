"""Time this package, and the R packages that it is compared with, in the same run."""

import math
import shutil
import subprocess
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd
from common import ROOT
from speed_panels import SpeedPanel, load_cd4_panel
from threadpoolctl import threadpool_limits


def time_call(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    """Return the result and its seconds: CPU time, or wall time if `kwargs` has n_jobs."""
    timer = time.perf_counter if "n_jobs" in kwargs else time.process_time
    with threadpool_limits(1):
        start = timer()
        return function(*args, **kwargs), timer() - start


def measure_peak_allocation(function: Callable[..., Any], *args: Any, **kwargs: Any) -> float:
    """Return the peak of the memory that the call allocates, in MB."""
    tracemalloc.start()
    function(*args, **kwargs)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak_bytes / 1e6


@cache
def has_r_package(package: str) -> bool:
    command = ["Rscript", "-e", f"library({package})"]
    if shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode:
        return True
    print(f"{package} is skipped: it requires R, with {package} installed.")
    return False


def run_r_script(script: str, data: pd.DataFrame, *args: object) -> list[float]:
    """Return the numbers that `script` prints for `data`."""
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory) / "data.csv"
        data.to_csv(path, index=False)
        command = ["Rscript", *map(str, (ROOT / "benchmarks" / script, path, *args))]
        output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return [float(word) for word in output.split()]


def run_lqmix(panel: SpeedPanel, q: float, states: int, use_lqmix: bool) -> list[float]:
    """Return the seconds and the log-likelihood of lqmix, or NaN if it is disabled or absent.

    Each subject's rows in `panel` must be consecutive visits.
    """
    if not (use_lqmix and has_r_package("lqmix")):
        return [math.nan, math.nan]
    response, design = panel.build_arrays()
    subjects, _ = pd.factorize(panel.data[panel.arguments["groups"]])
    data = pd.DataFrame(design).add_prefix("x").assign(y=response, id=subjects)
    return run_r_script("lqmix.R", data.assign(visit=data.groupby("id").cumcount()), q, states)


def format_seconds(seconds: float, use_lqmix: bool) -> str:
    """Format `seconds` beside a five-state lqmix fit, which runs now because speed drifts."""
    lqmix_seconds, _ = run_lqmix(load_cd4_panel(), 0.5, 5, use_lqmix)
    if math.isnan(lqmix_seconds):
        return f"{seconds:.1f} s"
    return f"{seconds:.1f} s, or {seconds / lqmix_seconds:.2f} lqmix fits of {lqmix_seconds:.1f} s"
