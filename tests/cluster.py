"""A real `dask scheduler` and `dask worker` processes, on loopback."""

import json
from contextlib import ExitStack, contextmanager
from pathlib import Path

from distributed import Client

from tests.support import python_process, wait_until


@contextmanager
def cluster(folder, workers=2, memory_limit="0"):
    """Yield a client that is not the default one."""
    listing = Path(folder) / "scheduler.json"
    shared = ["--host", "127.0.0.1", "--scheduler-file", listing, "--no-dashboard"]
    shared += ["--dashboard-address", "127.0.0.1:0"]
    worker = ["--nthreads", 1, "--memory-limit", memory_limit, "--local-directory", folder]
    with ExitStack() as stack:
        stack.enter_context(python_process("-m", "dask", "scheduler", "--port", 0, *shared))
        for _ in range(workers):
            stack.enter_context(python_process("-m", "dask", "worker", *shared, *worker))
        wait_until(lambda: listing.exists() and listing.read_text().rstrip().endswith("}"))
        address = json.loads(listing.read_text())["address"]
        client = stack.enter_context(Client(address, set_as_default=False))
        client.wait_for_workers(workers, timeout=90)
        yield client
