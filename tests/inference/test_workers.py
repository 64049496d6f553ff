"""The worker pool: task order, transfer of data, and the termination of processes.

Terms: `ParallelConfig(n_jobs).open_pool(1, "")` opens a worker pool, where 1 and "" are the total
and the title of its progress bar. `pool.map(function, shared, tasks)` returns
``function(shared, *task)`` for each task, so the tasks ``[()]`` make one call.
"""

import os
import pickle
import subprocess
import sys
import textwrap
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.pool import ThreadPool

import cloudpickle
import joblib
import numpy as np
import pytest
from dask.distributed import Client
from joblib.parallel import MultiprocessingBackend

from lqhmm_sm._parallel.workers import ParallelConfig
from lqhmm_sm.exceptions import LQHMMError
from tests.panels import ROOT

from .dask_cluster import start_local_cluster

KILLED_WORKER_MESSAGE = "killed.*memory.*n_jobs"


def map_on_two_workers(function, shared_argument, tasks):
    """Return ``function(shared_argument, *task)`` for each of `tasks`."""
    with ParallelConfig(2).open_pool(1, "") as pool:
        return pool.map(function, shared_argument, tasks)


def test_killed_worker_raises_and_the_next_pool_works():
    """`os._exit(1)` ends a worker abruptly, as the system does when memory runs out.

    The shared argument 1 is its exit status. A new pool must then compute max(1, -1) and max(1, 2).
    """
    with pytest.raises(LQHMMError, match=KILLED_WORKER_MESSAGE) as caught:
        map_on_two_workers(os._exit, 1, [()])
    assert isinstance(caught.value, BrokenProcessPool)
    assert map_on_two_workers(max, 1, [(-1,), (2,)]) == [1, 2]


def test_batched_tasks_keep_their_order():
    """A large shared argument makes the pool send the tasks in batches.

    The array has 1.6 MB, and the threshold is 1 MB.

    Task i returns element i of the array, which is i.
    """
    tasks = [(index,) for index in range(19)]
    assert map_on_two_workers(np.take, np.arange(200_000), tasks) == list(range(19))


def test_task_exception_propagates_unchanged():
    """The task is divmod(1, 0)."""
    with pytest.raises(ZeroDivisionError):
        map_on_two_workers(divmod, 1, [(0,)])


def test_dask_pool_recovers_after_a_worker_restarts():
    """The pool must send the shared array again to the restarted worker.

    `allowed_failures=0` keeps dask from retrying the fatal task.
    """
    with (
        start_local_cluster(1, allowed_failures=0) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        with ParallelConfig(2).open_pool(1, "") as pool:
            ones = np.ones(2_000_000)
            assert pool.map(np.sum, ones, [()]) == [len(ones)]
            with pytest.raises(LQHMMError, match=KILLED_WORKER_MESSAGE):
                pool.map(os._exit, 1, [()])
            client.wait_for_workers(1)  # the new worker has no copy of the array
            assert pool.map(np.sum, ones, [()]) == [len(ones)]
        # n_jobs=1 runs in this process, whatever the backend.
        with ParallelConfig(1).open_pool(1, "") as pool:
            assert pool.map(lambda _: os.getpid(), None, [()]) == [os.getpid()]


def test_remote_subclass_of_a_local_backend_receives_the_data():
    """Like Ray's backend, this one has its own pool, whose workers cannot read local files.

    The last assertion checks that the task contains the array's bytes, and not a file's path.
    """
    payloads = []

    class RemoteBackend(MultiprocessingBackend):
        def configure(self, n_jobs=1, parallel=None, **_):
            """Implement joblib's backend setup with one thread, but report two workers."""
            self.parallel = parallel
            self._pool = ThreadPool(1)
            return 2

        def submit(self, func, callback=None):
            """Record the pickled task, and run its copy, as a remote worker would."""
            payload = cloudpickle.dumps(func)
            payloads.append(payload)
            return self._pool.apply_async(pickle.loads(payload), callback=callback)

    values = np.arange(300_000)
    with joblib.parallel_config(backend=RemoteBackend()):
        assert map_on_two_workers(np.sum, values, [()]) == [values.sum()]
    assert values.tobytes() in payloads[0]


@pytest.mark.skipif(sys.platform == "win32", reason="sends signals")
def test_workers_exit_with_their_parent_and_leave_no_files(tmp_path):
    """The parent is killed once a task has printed its line, so it cannot clean up.

    No temporary file may exist at that time.

    A killed process could not delete one. The shared array has 2.4 MB, and both variables that
    select a temporary directory point to `tmp_path`.
    """
    script = textwrap.dedent("""
        import time
        import numpy as np
        from lqhmm_sm._parallel.workers import ParallelConfig

        def signal_and_sleep(values):
            print(flush=True)
            time.sleep(60)

        with ParallelConfig(2).open_pool(1, "") as pool:
            pool.map(signal_and_sleep, np.ones(300_000), [()])  # one worker is busy, and one idle
    """)
    with subprocess.Popen(
        [sys.executable, "-c", script],
        cwd=ROOT,
        env=os.environ | {"JOBLIB_TEMP_FOLDER": str(tmp_path), "TMPDIR": str(tmp_path)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as parent:
        assert parent.stdout.readline()
        temporary_files = [path for path in tmp_path.rglob("*") if path.is_file()]
        parent.kill()
        parent.communicate(timeout=30)  # the pipes close only when every worker has exited
    assert not temporary_files
