"""Opens a table of members and their result files, with labels by which they can be matched."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xsobol.cli.presenting import chosen_outputs
from xsobol.decoding.datasets import flattened
from xsobol.decoding.missing import likely_codes, warn_of_codes, without_codes
from xsobol.decoding.names import path_name
from xsobol.decoding.run_result import stated_attrs
from xsobol.decoding.values import Coding, decoded_attrs
from xsobol.design.labels import SAMPLE
from xsobol.external.finding import find_files
from xsobol.external.open_runs import RUN_ID, open_runs
from xsobol.external.run_files import ReadOptions, format_of
from xsobol.parsing.member_tables import read_frame, read_runs, stack_runs
from xsobol.parsing.tables import key_of
from xsobol.refusals import listing, require_known

_ID_NAMES = (RUN_ID, "member", "member_id", "id", "run")


def open_members(
    path: Path,
    files: Sequence[str],
    *,
    dim: str | None,
    id_column: str | None,
    ignore: Sequence[str],
    reading: ReadOptions,
) -> tuple[pd.DataFrame, xr.Dataset, str]:
    """The table, the lazy outputs, and the dim along which their members lie."""
    if not path.exists():
        raise ValueError(f"{path} does not exist. Name a table of members, or a store.")
    if not files:
        raise ValueError(f"Name the members' result files after {path}, such as 'runs/*.nc'.")
    table = _read_table(path, id_column, ignore, dim)
    if dim is None:
        if len(find_files(files, reading)) == 1:
            raise ValueError(f"{files[0]} is one file. If it holds all members, give --dim.")
        outputs = open_runs(
            list(files),
            variables=reading.variables,
            index=reading.index,
            missing=reading.missing,
            header=reading.header,
            reader=reading.reader,
        )
        if outputs.sizes[RUN_ID] == 1:
            raise ValueError("The files all hold one member. Name those of the others too.")
        return table.set_axis(_run_ids(table.index)), outputs, RUN_ID
    if len(files) > 1:
        raise ValueError(f"--dim is for one file that holds all members, not for {len(files)}.")
    return table, _open_all_members(Path(files[0]), dim, reading), dim


def _read_table(
    path: Path, id_column: str | None, ignore: Sequence[str], dim: str | None
) -> pd.DataFrame:
    table = read_frame(path)
    for name in (*ignore, *filter(None, [id_column])):
        require_known(f"column of {path},", name, list(table))
    table = table.drop(columns=[name for name in ignore if name != id_column])
    id_column = id_column or _id_column(table, dim)
    return table if id_column is None else table.set_index(id_column)


def _id_column(table: pd.DataFrame, dim: str | None) -> str | None:
    """A column with a usual name for labels, or the first if it names or numbers the rows."""
    by_key = {key_of(name): name for name in table}
    for name in (*filter(None, [dim]), *_ID_NAMES):
        if key_of(name) in by_key:
            return by_key[key_of(name)]
    first = table.iloc[:, 0]
    are_labels = first.dtype.kind not in "iuf" or (np.diff(np.sort(first)) == 1).all()
    return str(first.name) if first.is_unique and are_labels else None


def _run_ids(labels: pd.Index) -> pd.Index:
    """Files are known by their numbers, so a label such as LHC0007 stands for 7."""
    if labels.dtype.kind in "iuf":
        return labels
    numbers = [re.findall("[0-9]+", str(label)) for label in labels]
    # The number that tells the members apart is the only one that varies.
    varying = [each for each in zip(*numbers) if len(set(each)) > 1]
    if len(varying) != 1 or len(set(map(len, numbers))) > 1:
        raise ValueError(
            f"The members' labels, such as {listing(labels[:2])}, do not give the numbers of their "
            "files. Add a column 'run_id' that does, and --ignore the labels."
        )
    return pd.Index(list(map(int, varying[0])), name=labels.name)


def _open_all_members(path: Path, dim: str, reading: ReadOptions) -> xr.Dataset:
    if reading.reader or reading.header:
        raise ValueError("--reader and --header are for one member's file, and not for --dim.")
    if path.is_dir() or format_of(path) == "netcdf":
        if reading.index:
            raise ValueError(f"--index is for tables, and {path} has dims. Leave it out.")
        outputs = _open_arrays(path, dim)
        outputs = outputs.rename_vars({name: path_name(name) for name in outputs})
        require_known(f"dim of {path},", dim, list(outputs.dims))
        outputs = outputs.set_coords([k for k in outputs if not _is_output(outputs[k], dim)])
    else:
        frame = read_runs(path, [key_of(dim)], index=reading.index, missing=reading.missing)
        ids = next(name for name in frame if key_of(name) == key_of(dim))
        columns = [name for name in frame if name != ids]
        labels, arrays, _ = stack_runs(frame, ids, columns, index=reading.index, source=str(path))
        outputs = xr.Dataset(arrays, {SAMPLE: labels}).rename({SAMPLE: dim})
    outputs = chosen_outputs(outputs, reading.variables or ())
    return outputs.assign(
        {k: _decoded(outputs[k].variable, reading.codes, str(k)) for k in outputs}
    )


def _open_arrays(path: Path, dim: str) -> xr.Dataset:
    """A duration stays numbers, and so does a time axis that fits no calendar."""
    engine = "zarr" if path.is_dir() else None
    open_with = partial(xr.open_groups, path, engine=engine, chunks={}, decode_timedelta=False)
    try:
        groups = open_with()
    except ValueError:
        groups = open_with(decode_times=False)
    if len(groups) == 1:
        return groups["/"]
    whole = flattened(dict(sorted(groups.items())))
    if _count_along(dim, whole) < sum(_count_along(dim, group) for group in groups.values()):
        raise ValueError(
            f"The groups of {path} differ in their members along {dim!r}. Save each group to a "
            "file of its own."
        )
    return whole.assign_coords({k: v.variable for k, v in whole.coords.items() if k in whole.dims})


def _count_along(dim: str, dataset: xr.Dataset) -> int:
    return sum(dim in variable.dims for variable in dataset.data_vars.values())


def _is_output(variable: xr.DataArray, dim: str) -> bool:
    return dim in variable.dims and variable.dtype.kind in "biuf"


def _decoded(output: xr.Variable, codes: Sequence[float], name: str) -> xr.Variable:
    """As `open_runs` decodes: a likely code that is not declared gets a warning when it is read."""
    coding = Coding.of(output.dtype, output.attrs, output.encoding)

    def decode(numbers: np.ndarray) -> np.ndarray:
        values = without_codes(coding.decode(numbers), codes)
        warn_of_codes(likely_codes(values), f"The output {name!r}")
        return values

    decoded = xr.apply_ufunc(decode, output, dask="parallelized", output_dtypes=[coding.dtype])
    return xr.Variable(decoded.dims, decoded.data, decoded_attrs(stated_attrs(output)))
