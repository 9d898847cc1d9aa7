"""Chooses the scheduler for a study, from `workers` and from what Dask would compute on."""

from dataclasses import replace
from typing import Any

import dask.base
import dask.local
import dask.multiprocessing
from dask.system import CPU_COUNT
from zarr.storage import MemoryStore, ObjectStore

from xsobol.active import active_client, dask_uses_processes
from xsobol.run.schedulers import CallingThread, OtherDask, Scheduler, Threads
from xsobol.run.worker import Worker
from xsobol.store.access import PatientStore


def check_reachable(store: PatientStore, workers: int | None) -> None:
    inner: Any = store.inner.store if isinstance(store.inner, ObjectStore) else store.inner
    tasks_leave = (
        dask_uses_processes() and dask.base.get_scheduler() is not dask.multiprocessing.get
    )
    if tasks_leave and not workers and type(inner).__name__ == MemoryStore.__name__:
        raise ValueError(
            "Workers in other processes cannot see a store in memory. Use a folder or a URL."
        )


def scheduler_for(worker: Worker, *, workers: int | None, isolate: bool) -> Scheduler:
    """`workers` comes first, and then whatever Dask would compute on."""
    get, model = dask.base.get_scheduler(), worker.model
    count = workers or dask.config.get("num_workers", None) or CPU_COUNT
    if workers and not isolate:
        return Threads(worker, workers)
    if workers or get is dask.multiprocessing.get:
        # Dask's own pool of processes cannot be told to save and stop, and dies with any of them.
        return Threads(replace(worker, model=model.isolated(count)), count)
    if isolate:
        worker = replace(worker, model=model.isolated())
    if client := active_client():
        from xsobol.run.cluster import Cluster  # Importing distributed takes a while.

        return Cluster(worker, client)
    if dask_uses_processes():
        return OtherDask(worker, get)
    if worker.model.takes_turns or get is dask.local.get_sync:
        return CallingThread(worker)
    return Threads(worker, count)
