"""Writes results as Zarr, NetCDF or CSV, whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import xarray as xr
import zarr

from xsobol.refusals import listing, require_known
from xsobol.reporting.csv_results import write_csv
from xsobol.reporting.storable import storable
from xsobol.store.store import VERSION_KEY

_UNSHARED = (
    "The workers write a large result themselves, so choose a folder that they share with this "
    "machine."
)


def check_target(path: Path, overwrite: bool) -> None:
    if not path.absolute().parent.is_dir():
        raise ValueError(f"The folder {path.parent} does not exist.")
    _protect_studies(path, around=True)
    if path.is_dir() and not (path / "zarr.json").is_file():
        raise ValueError(f"{path} is a folder. Choose another name.")
    if path.exists() and not overwrite:
        raise ValueError(f"{path} exists. Choose another name, or pass --overwrite.")


def _protect_studies(path: Path, *, around: bool) -> None:
    """Refuse a path that is a study or holds one, and if `around`, one that lies in a study."""
    places = [path.resolve(), *path.resolve().parents] if around else [path.resolve()]
    if (path / "zarr.json").is_file():  # No other folder is ever replaced.
        places += (Path(folder) for folder, _, files in os.walk(path) if "zarr.json" in files)
    for place in places:
        record = place / "zarr.json"
        if record.is_file() and VERSION_KEY in record.read_text(errors="replace"):
            raise ValueError(
                f"Writing {path} would damage the study {place}. Choose another place."
            )


def check_format(path: Path) -> None:
    require_known("file ending", path.suffix.lower(), (".zarr", ".nc", ".csv"))
    if path.suffix.lower() == ".nc" and not (find_spec("netCDF4") or find_spec("h5netcdf")):
        raise ValueError("Writing NetCDF needs the netcdf extra. Zarr and CSV need nothing more.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A place to write that becomes `path` only once it is complete."""
    with tempfile.TemporaryDirectory(prefix=".xsobol-", dir=path.absolute().parent) as folder:
        yield Path(folder) / path.name
        if path.is_dir():
            _protect_studies(path, around=False)  # One may have been made there meanwhile.
            shutil.move(path, Path(folder) / ".replaced")
        (Path(folder) / path.name).replace(path)


def save(result: xr.Dataset | xr.DataTree, path: Path) -> None:
    with replacing(path) as draft:
        if path.suffix.lower() == ".csv":
            return write_csv(result, draft)
        is_zarr = path.suffix.lower() == ".zarr"
        tree = storable(result, "zarr" if is_zarr else "netcdf")
        if any(tree.chunksizes.values()):
            _require_shared(draft.parent, path)
        if is_zarr:
            # With every chunk written, one that is absent is one that a worker failed to deliver.
            tree.to_zarr(draft, consolidated=False, write_empty_chunks=True)
            _require_whole(draft, path)
        else:
            tree.to_netcdf(draft)


def _require_shared(folder: Path, path: Path) -> None:
    from distributed import get_client

    try:
        client = get_client()
    except ValueError:
        return
    if blind := [worker for worker, sees in client.run(os.path.isdir, folder).items() if not sees]:
        raise ValueError(f"The workers {listing(blind)} cannot write {path}. {_UNSHARED}")


def _require_whole(draft: Path, path: Path) -> None:
    """Catch a worker that joined later, and wrote to a disk of its own."""
    for name, array in zarr.open_group(draft, mode="r").members(max_depth=None):
        if (
            isinstance(array, zarr.Array)
            and array.size
            and array.nchunks_initialized < array.nchunks
        ):
            raise ValueError(f"Parts of {name!r} never arrived in {path}. {_UNSHARED}")
