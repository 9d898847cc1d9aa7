"""From what a user calls a store to the store itself."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore

from xsobol.store.access import PatientStore
from xsobol.store.folder import FolderStore

StoreLike = str | os.PathLike[str] | Store


def locate(
    store: StoreLike,
    storage_options: Mapping[str, Any] | None,
    *,
    write: bool,
    holding: str = "study",
) -> PatientStore:
    if isinstance(store, str) and "://" in store and not store.startswith("file://"):
        try:
            remote = FsspecStore.from_url(store, dict(storage_options or {}), read_only=not write)
        except ImportError as error:
            raise ValueError(
                f"{store} needs a client library: {error}. For S3 it is the s3 extra."
            ) from error
        return PatientStore(remote)
    if storage_options:
        raise ValueError("storage_options apply to a URL, such as 's3://bucket/study.zarr'.")
    if isinstance(store, Store):
        return _from_zarr_store(store, write)
    if not isinstance(store, str | os.PathLike):
        raise ValueError(
            f"store must be a path, a URL or a Zarr store, not {type(store).__name__}."
        )
    path = Path(os.fspath(store).removeprefix("file://")).expanduser().absolute()
    if path.is_file() or not (write or path.exists()):
        raise ValueError(
            f"There is no {holding} at {path}: it is {'a file' if path.exists() else 'missing'}."
        )
    return FolderStore(path, read_only=not write)


def _from_zarr_store(store: Store, write: bool) -> PatientStore:
    if write and type(store).__module__.startswith("icechunk"):
        raise ValueError(
            "An Icechunk store keeps nothing until it is committed, and a study must keep each run "
            "as it finishes. Use a folder or a URL, and copy the finished outputs to Icechunk."
        )
    if write and (store.read_only or not store.supports_deletes):
        raise ValueError(f"{store} cannot be rewritten, as a study must be. Use a folder or a URL.")
    if isinstance(store, PatientStore):
        return store
    if type(store) is LocalStore:
        return FolderStore(store.root, read_only=not write)
    return PatientStore(store)
