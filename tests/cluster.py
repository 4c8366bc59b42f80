"""A Dask cluster on this machine, for joblib."""

from contextlib import contextmanager

import joblib
import pytest


@contextmanager
def on_dask():
    """Send joblib's work to a cluster, and check that some arrived."""
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1"}
    any_port = {"dashboard_address": "127.0.0.1:0"}  # The usual one may be another run's.
    with (
        distributed.LocalCluster(
            **options, dashboard_address=None, scheduler_kwargs=any_port
        ) as cluster,
        distributed.Client(cluster),
        distributed.get_task_stream() as stream,
        joblib.parallel_config("dask"),
    ):
        yield
    assert stream.data
