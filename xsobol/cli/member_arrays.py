"""NetCDF files and Zarr stores that hold all members: their results, or their inputs."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xsobol.decoding.datasets import flattened
from xsobol.decoding.missing import likely_codes, warn_of_codes, without_codes
from xsobol.decoding.names import path_name
from xsobol.decoding.run_result import stated_attrs
from xsobol.decoding.values import Coding, decoded_attrs
from xsobol.external.run_files import format_of
from xsobol.refusals import listing

_IN_GROUPS = "dims in groups"


def holds_arrays(path: Path) -> bool:
    if path.is_dir():
        return any((path / name).exists() for name in ("zarr.json", ".zgroup"))
    return path.is_file() and format_of(path) == "netcdf"


def open_arrays(path: Path) -> xr.Dataset:
    """A duration stays numbers, and so does a time axis that fits no calendar."""
    engine = "zarr" if path.is_dir() else None
    open_with = partial(xr.open_groups, path, engine=engine, chunks={}, decode_timedelta=False)
    try:
        groups = open_with()
    except ValueError:
        groups = open_with(decode_times=False)
    whole = groups["/"] if len(groups) == 1 else flattened(dict(sorted(groups.items())))
    whole = whole.assign_coords({k: v.variable for k, v in whole.coords.items() if k in whole.dims})
    return whole.rename_vars({name: path_name(name) for name in whole}).assign_attrs(
        {_IN_GROUPS: [dim for group in groups.values() for v in group.values() for dim in v.dims]}
    )


def require_same_members(outputs: xr.Dataset, dim: str, path: Path) -> None:
    """Where groups label a dim differently, it has become several dims."""
    if sum(dim in each.dims for each in outputs.values()) < outputs.attrs.pop(_IN_GROUPS).count(
        dim
    ):
        raise ValueError(
            f"The groups of {path} differ in their members along {dim!r}. Save each group to a "
            "file of its own."
        )


def as_table(arrays: xr.Dataset, path: Path, dim: str | None) -> pd.DataFrame:
    """The variables along one dim, or else the one matrix with a named column for each input."""
    along = [each.dims[0] for each in arrays.values() if each.ndim == 1]
    own = dim if dim in along else max(along, key=along.count, default=None)
    numbers = [k for k, v in arrays.items() if v.dims == (own,) and v.dtype.kind in "biuf"]
    matrices = [
        each.transpose(..., name)
        for each in arrays.values()
        for name in each.dims
        if each.ndim == 2 and name != dim and each[name].dtype.kind in "OSUT"
    ]
    if not numbers and len(matrices) == 1:
        own, names = matrices[0].dims
        matrix = matrices[0].assign_coords({names: _text(matrices[0][names].values)})
        arrays = arrays.drop_dims([names]).merge(matrix.to_dataset(names))
    elif not numbers:
        raise ValueError(
            f"{path} is no table of members. It needs a variable for each input, along one dim. "
            f"Name that with --dim, from {listing(arrays.dims)}."
        )
    columns = {k: v for k, v in {**arrays.coords, **arrays}.items() if v.dims == (own,)}
    frame = pd.DataFrame({str(name): _text(each.values) for name, each in columns.items()})
    for key in ("units", "long_name"):
        frame.attrs[key] = {k: str(v.attrs[key]) for k, v in columns.items() if key in v.attrs}
    return frame


def _text(values: np.ndarray) -> np.ndarray:
    return np.char.strip(values.astype(str)) if values.dtype.kind == "S" else values


def decoded(outputs: xr.Dataset, codes: Sequence[float]) -> xr.Dataset:
    return outputs.assign({k: _decoded(outputs[k].variable, codes, str(k)) for k in outputs})


def _decoded(output: xr.Variable, codes: Sequence[float], name: str) -> xr.Variable:
    """As `open_runs` decodes: a likely code that is not declared gets a warning when it is read."""
    coding = Coding.of(output.dtype, output.attrs, output.encoding)

    def decode(numbers: np.ndarray) -> np.ndarray:
        values = without_codes(coding.decode(numbers), codes)
        warn_of_codes(likely_codes(values), f"The output {name!r}")
        return values

    decoded = xr.apply_ufunc(decode, output, dask="parallelized", output_dtypes=[coding.dtype])
    return xr.Variable(decoded.dims, decoded.data, decoded_attrs(stated_attrs(output)))
