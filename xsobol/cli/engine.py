"""Where a command computes, and how it shows its progress."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import dask
from tqdm.dask import TqdmCallback

from xsobol.active import active_client


@contextmanager
def engine(workers: int | None, scheduler: str | None) -> Iterator[None]:
    """Compute on so many local threads, or on the cluster at an address."""
    if workers and scheduler:
        raise ValueError("Give either --workers or --scheduler.")
    with ExitStack() as stack:
        if scheduler:
            from distributed import Client

            stack.enter_context(Client(scheduler, timeout=20))
        elif workers:
            stack.enter_context(dask.config.set(num_workers=workers))
        yield


def compute(lazy: Any) -> Any:
    """Compute all the results in a container together, so that they share their reads."""
    if not sys.stderr.isatty():
        return dask.compute(lazy)[0]
    if active_client():
        from distributed import progress

        (lazy,) = dask.persist(lazy)
        progress(lazy, out=sys.stderr)
    with TqdmCallback(desc="Analysing", leave=False):
        return dask.compute(lazy)[0]
