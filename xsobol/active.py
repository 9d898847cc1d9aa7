"""What Dask would compute on."""

import sys
from typing import Any

import dask.base
import dask.local
import dask.threaded


def active_client() -> Any:
    """The `distributed.Client` that Dask would compute on, if there is one."""
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    distributed = sys.modules.get("distributed")
    return owner if distributed and isinstance(owner, distributed.Client) else None


def dask_uses_processes() -> bool:
    return dask.base.get_scheduler() not in (None, dask.threaded.get, dask.local.get_sync)
