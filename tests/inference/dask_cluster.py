"""A dask cluster for the tests of parallel execution."""

from dask.distributed import LocalCluster


def start_local_cluster(worker_count=2, processes=True, **scheduler_options):
    """Start a cluster of single-threaded workers that listens only on the loopback interface.

    With processes=False, the workers are threads of this process. Port 0 lets the system choose a
    free port for the scheduler's HTTP server, so that concurrent tests do not conflict.
    """
    return LocalCluster(
        n_workers=worker_count,
        threads_per_worker=1,
        processes=processes,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs=scheduler_options | {"dashboard_address": "127.0.0.1:0"},
    )
