"""Checks labelled outputs, and hands their values to a reduction."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xsobol.decoding.values import decoded_variable
from xsobol.design.labels import ITERATION, RUN
from xsobol.reduce.failed_runs import watched
from xsobol.reduce.xarray_insides import is_in_memory
from xsobol.refusals import listing

Outputs = xr.DataArray | xr.Dataset
Result = xr.Dataset | xr.DataTree


def for_each_output(
    outputs: Outputs,
    analyse: Callable[[xr.DataArray], xr.Dataset],
    dims: Sequence[Hashable] = (ITERATION, RUN),
) -> Any:
    """A Dataset for a DataArray, and for a Dataset a DataTree with a node for each output."""
    require_outputs(outputs, dims)
    if isinstance(outputs, xr.DataArray):
        return analyse(_prepared(outputs))
    # A variable without these dims, such as a grid mapping, describes the cells.
    outputs = outputs.set_coords([k for k in outputs if not set(dims) & set(outputs[k].dims)])
    nodes = {str(name): analyse(_prepared(output)) for name, output in outputs.data_vars.items()}
    # Bounds and meshes have dims of their own, so no output carries them.
    loose = {
        name: labels.variable
        for name, labels in outputs.coords.items()
        if set(dims).isdisjoint(labels.dims) and not any(name in o.coords for o in outputs.values())
    }
    root = xr.Dataset(coords=xr.Coordinates(loose, indexes={}))
    return xr.DataTree.from_dict({"/": root, **nodes})


def outputs_of(outputs: Outputs, dims: Sequence[Hashable]) -> list[xr.DataArray]:
    """Each output as `for_each_output` hands it to an analysis."""
    found: list[xr.DataArray] = []

    def gather(output: xr.DataArray) -> xr.Dataset:
        found.append(output)
        return xr.Dataset()

    for_each_output(outputs, gather, dims)
    return found


def _prepared(output: xr.DataArray) -> xr.DataArray:
    if output.dtype.kind == "m":
        seconds = decoded_variable(unloaded(output.variable))
        output = xr.DataArray(seconds, output.coords, name=output.name)
    return watched(output)


def by_output(result: Result) -> dict[str, xr.Dataset]:
    """Each output's results by its name, which is empty for a lone DataArray."""
    if isinstance(result, xr.Dataset):
        return {"": result}
    return {name: node.to_dataset() for name, node in result.children.items()}


def require_outputs(outputs: Outputs, dims: Sequence[Hashable]) -> None:
    """Refuse outputs that cannot be analysed over these dims."""
    if not isinstance(outputs, xr.DataArray | xr.Dataset):
        raise ValueError(
            f"The outputs must be a DataArray or a Dataset, not {type(outputs).__name__}. "
            "A store's are open_study(store).outputs, and from_salib labels SALib's rows."
        )
    _require_dims(outputs, dims)
    for name, output in outputs.data_vars.items() if isinstance(outputs, xr.Dataset) else ():
        if set(dims).isdisjoint(output.dims):
            continue
        if not isinstance(name, str) or "/" in name or name in ("", ".", ".."):
            raise ValueError(f"{name!r} cannot name an output. Use text without a slash.")
        _require_dims(output, dims)


def _require_dims(outputs: Outputs, dims: Sequence[Hashable]) -> None:
    subject = f"The output {outputs.name!r}" if getattr(outputs, "name", None) else "The output"
    if absent := [dim for dim in dims if dim not in outputs.dims]:
        raise ValueError(
            f"{subject} needs the dims {listing(absent)}, but has "
            f"{listing(outputs.dims) or 'none'}."
        )
    if empty := [dim for dim, size in outputs.sizes.items() if not size]:
        raise ValueError(f"{subject} is empty along {listing(empty)}.")


def unloaded(variable: xr.Variable) -> xr.Variable:
    """Chunk a file that was opened without chunks, whose data would otherwise load whole."""
    on_disk = variable.chunks is None and not is_in_memory(variable)
    return variable.chunk(dict.fromkeys(variable.dims, "auto")) if on_disk else variable


def values_of(
    output: xr.DataArray, dims: Sequence[Hashable] = (ITERATION, RUN)
) -> np.ndarray | da.Array:
    """The values with `dims` first. They stay lazy unless they are in memory already."""
    variable = unloaded(output.variable)
    if variable.dtype.kind not in "biufm":
        remedy = "Subtract a fixed day" if variable.dtype.kind == "M" else "Convert them first"
        raise ValueError(
            f"Outputs must be real numbers or durations, not {variable.dtype}. {remedy}."
        )
    variable = decoded_variable(variable)
    values = variable.transpose(*dims, ...).data
    return values if isinstance(values, da.Array) else np.asarray(values)


def cell_dims(output: Outputs, dims: Sequence[Hashable] = (ITERATION, RUN)) -> list[Hashable]:
    return [dim for dim in output.dims if dim not in dims]
