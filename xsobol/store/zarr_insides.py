"""The parts of Zarr and fsspec that have no public name. Nothing else in the package uses them.

A store's connections belong to Zarr's own event loop, which only its `sync` reaches. For the same
reason fsspec's plain methods cannot be called, and its coroutines all start with an underscore.
"""

from zarr.core.sync import sync
from zarr.storage import FsspecStore

__all__ = ["copy_on_server", "remove_file", "sync"]


async def copy_on_server(store: FsspecStore, source: str, target: str) -> None:
    await store.fs._cp_file(f"{store.path}/{source}", f"{store.path}/{target}")


async def remove_file(store: FsspecStore, key: str) -> None:
    """Zarr's own `delete` takes the brackets and stars of a path for a pattern."""
    try:
        await store.fs._rm_file(f"{store.path}/{key}")
    except FileNotFoundError:
        return
    except NotImplementedError:
        await store.delete(key)
