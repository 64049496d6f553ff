"""Results do not depend on the workers. Interruptions and progress bars are handled cleanly.

Shared setup (tests/panels.py, conftest.py): `make_panel(subject_count=60, visit_count=6)`, whose
default is the fixture `data`, has subjects `id` = 1, 2, ..., each with 2 to `visit_count` rows at
`t` = 0, 1, ..., and y = 4 * state + x + N(0, 0.5**2) for a Markov state of 0 or 1. `trt` (0 or 1 by
subject), `z` (normal) and `f` (a, b or c) have no effect. `build_model` defaults to "y ~ x" with
groups="id", time="t", two states and one class, and `fit_small_model` fits that at q = 0.5 from one
start, with nboot=0.
"""

import operator
import re
from functools import partial
from unittest.mock import Mock

import joblib
import pytest
from dask.distributed import Client, get_task_stream

from lqhmm_sm._optimize import em_estimator
from lqhmm_sm._parallel import progress
from lqhmm_sm._parallel.workers import ParallelConfig
from tests.marks import allow_few_replicates, allow_imputed_covariates
from tests.panels import build_model, fit_small_model, make_panel

from .dask_cluster import start_local_cluster
from .helpers import allow_fit_warnings

pytestmark = allow_fit_warnings


class PickleCounter:
    """Counts how often it is pickled, and is unpickled as the integer 1."""

    pickle_count = 0

    def __reduce__(self):
        """Count one pickling, and return the recipe ``int(1)``."""
        self.pickle_count += 1
        return int, (1,)


def run_parallel_methods(n_jobs):
    """Return the outputs of the search, the bootstrap, `select` and the likelihood-ratio test.

    The tables are returned as CSV text, so that equality is exact. The starts and replicates are
    numerous enough to be split into several tasks.

    `select` fits 1 and 2 states with one class, and keys its results by (state count, class count).
    `starts` is the table of the multistart search.
    """
    model = build_model(make_panel(), dropout_classes=2)
    results = model.fit(n_starts=16, nboot=70, tol=0.1, n_jobs=n_jobs)
    selection = model.select([1, 2], 1, cv=2, n_starts=4, n_jobs=n_jobs)
    lr_test = selection.results[2, 1].bootstrap_lr_test(selection.results[1, 1], 2)
    tables = [results.starts, results.params, results.bootstrap_params, selection.table]
    return [table.to_csv() for table in tables], list(lr_test.replicates)


@pytest.fixture(scope="module")
def serial_outputs():
    """The reference outputs, computed in this process."""
    return run_parallel_methods(n_jobs=1)


@pytest.fixture(scope="module")
def dask_client():
    """The workers are threads, which start quickly. Tasks are still serialized."""
    with start_local_cluster(processes=False) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_local_backend_reproduces_serial_outputs(serial_outputs, backend):
    with joblib.parallel_config(backend=backend):
        assert run_parallel_methods(n_jobs=2) == serial_outputs


def test_dask_backend_reproduces_serial_outputs(serial_outputs, dask_client):
    """The last assertion checks that both workers ran tasks."""
    with joblib.parallel_config(backend="dask"), get_task_stream(dask_client) as task_stream:
        assert run_parallel_methods(n_jobs=-1) == serial_outputs
    assert len({task["worker"] for task in task_stream.data}) == 2


@pytest.mark.parametrize("backend", ["loky", "dask"])
def test_shared_argument_is_pickled_once(backend, request, tmp_path, monkeypatch):
    """All tasks of both calls share one pickle, whose temporary file must be deleted.

    `pool.map(function, shared, tasks)` returns ``function(shared, *task)`` for each task: here 1 +
    index. The arguments of `open_pool` are the total and the title of its progress bar. Only the
    dask case requests the cluster fixture.
    """
    monkeypatch.setenv("JOBLIB_TEMP_FOLDER", str(tmp_path))
    if backend == "dask":
        request.getfixturevalue("dask_client")
    shared_argument = PickleCounter()
    tasks = [(index,) for index in range(9)]
    with joblib.parallel_config(backend=backend), ParallelConfig(2).open_pool(1, "") as pool:
        for _ in range(2):
            assert pool.map(operator.add, shared_argument, tasks) == list(range(1, 10))
    assert shared_argument.pickle_count == 1
    assert not list(tmp_path.rglob("*.pkl"))


@allow_few_replicates
def test_keyboard_interrupt_leaves_model_and_results_usable(data, monkeypatch):
    """Interrupt the lazy bootstrap of `summary`, a fit and a selection.

    No partial result may be cached.

    The patched functions are the bootstrap's refit and the multistart search. Afterward, the
    standard errors must equal those of a fit that was never interrupted.
    """
    results = fit_small_model(data, nboot=5)
    with monkeypatch.context() as patch:
        for name in ("refit_from_maxima", "run_multistart"):
            patch.setattr(em_estimator, name, Mock(side_effect=KeyboardInterrupt))
        for call in (results.summary, results.model.fit, partial(results.model.select, 2, 1)):
            with pytest.raises(KeyboardInterrupt):
                call()
    assert results.bse.equals(results.model.fit(n_starts=1, nboot=5).bse)


@allow_few_replicates
@allow_imputed_covariates
def test_progress_bar_is_shown_on_request_or_in_a_terminal(data, capsys, monkeypatch):
    """Captured stderr is not a terminal. `population` is called for its own progress bar."""
    model = build_model(data)
    model.fit(n_starts=8).bootstrap(3).population()
    assert capsys.readouterr().err == ""

    model.fit(n_starts=8, progress=True).bootstrap(3).population()
    stderr = capsys.readouterr().err
    for description in ("Fitting", "Resamples", "Replicates"):
        assert description in stderr

    # By default, the bar appears only in a terminal, and after a delay.
    monkeypatch.setattr(progress, "_is_interactive", lambda: True)
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    model.fit(n_starts=8)
    assert "Fitting" in capsys.readouterr().err


@pytest.mark.parametrize(("is_total_estimated", "expected"), [(False, "100%"), (True, "90%")])
def test_progress_bar_caps_work_that_exceeds_the_total(
    is_total_estimated, expected, capsys, monkeypatch
):
    """The bar's total is 4, and it advances by 1 and then 5.

    An estimated total grows to keep the bar at 90%.
    """
    # Redraw the bar on every update.
    monkeypatch.setattr(progress, "tqdm", partial(progress.tqdm, mininterval=0, miniters=0))
    # The arguments are progress=True, the total and the title.
    with progress.open_progress_bar(True, 4, "Work", is_total_estimated) as advance_progress:
        advance_progress(1)
        advance_progress(5)
    bar_pattern = r"(\d+%)\|[^|]*\| [\d:]+ elapsed, [\d:]+ remaining"
    assert re.findall(bar_pattern, capsys.readouterr().err)[-2:] == ["25%", expected]
