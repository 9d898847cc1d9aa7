"""Opens a table of members and their results, as the command line names them, and matches them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from fnmatch import filter as matching
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsobol.cautions import DataWarning, warn
from xsobol.cli.member_arrays import (
    as_table,
    decoded,
    holds_arrays,
    open_arrays,
    require_same_members,
)
from xsobol.cli.presenting import chosen_outputs
from xsobol.design.labels import SAMPLE
from xsobol.ensemble.dependence import dependent_pairs
from xsobol.ensemble.member_inputs import describing_runs
from xsobol.ensemble.member_labels import (
    could_label,
    label_columns,
    label_coords,
    matches,
    same_name,
    with_label_coords,
)
from xsobol.ensemble.member_outputs import MEMBER, as_labelled
from xsobol.ensemble.members import Members, match_members
from xsobol.external.finding import find_files
from xsobol.external.open_runs import RUN_ID, open_runs
from xsobol.external.run_files import ReadOptions, format_of
from xsobol.parsing.columns import find_names, with_remedy
from xsobol.parsing.member_tables import NoHeader, read_members, stack_runs
from xsobol.refusals import listing, require_known

_STRONG = 0.5
"""The inputs of a design seldom depend on each other so much, and a model's results often do."""


@dataclass(frozen=True, kw_only=True)
class Choices:
    """What the options say of the table's columns, and of how to pair its rows."""

    dim: str | None
    id_column: str | None
    ignore: Sequence[str]
    factors: Sequence[str]
    first_id: int | None
    in_order: bool
    expects_dependence: bool
    """Whether an option says that some inputs depend on each other."""


def open_members(
    path: Path, files: Sequence[str], choices: Choices, reading: ReadOptions
) -> tuple[Members[xr.Dataset], str]:
    """The members with lazy outputs, and a sentence on how many there are."""
    if not path.exists():
        raise ValueError(f"{path} does not exist. Name a table of members, or a store.")
    if choices.in_order and (choices.first_id is not None):
        raise ValueError("--in-order pairs without labels, so it does not go with --first-id.")
    is_alone = not files or (len(files) == 1 and Path(files[0]).resolve() == path.resolve())
    if is_alone and not reading.variables:
        raise ValueError(
            f"Name the members' result files after {path}, such as 'runs/*.nc'. If it holds the "
            "results too, name those with --variable."
        )
    table = _read_table(path, choices, reading.missing, reading.header if is_alone else None)
    outputs, dim = _open_outputs([str(path)] if is_alone else files, table, choices, reading)
    if is_alone:
        table = table.drop(columns=[name for name in outputs if name in table])
    table, factors = _chosen_columns(table, path, choices)
    table, outputs = _with_chosen_labels(table, outputs, dim, choices, factors)
    members = match_members(table, outputs, dim, known_inputs=factors)
    # A file of results may hold a copy of the inputs.
    copies = [
        name for name in members.names if name in outputs and name not in (reading.variables or ())
    ]
    if len(copies) < len(members.outputs):
        members = replace(members, outputs=members.outputs.drop_vars(copies))
    if not factors and not choices.expects_dependence:
        _check_for_results(members, path, refuse=is_alone and not choices.ignore)
    count = (
        f"{members.size:,} members are used, of {len(table):,} in the table and "
        f"{outputs.sizes[dim]:,} with results."
    )
    return members, count


def _named(patterns: Sequence[str], names: Sequence[Any], kind: str) -> list[str]:
    """Each may be a name, or a pattern such as `*_flux`."""
    found = []
    for pattern in patterns:
        alike = [] if pattern in names else matching(map(str, names), pattern)
        found += alike or find_names([pattern], names, kind)
    return list(dict.fromkeys(found))


def _read_table(path: Path, choices: Choices, missing: Any, header: Any) -> pd.DataFrame:
    if holds_arrays(path):
        return as_table(open_arrays(path), path, choices.dim)
    return _read_rows(path, choices, missing=missing, header=header)


def _read_rows(path: Path, choices: Choices, **options: Any) -> pd.DataFrame:
    """A column of numbers that has a word, such as `base`, is read again if it may be labels."""
    names = list(filter(None, [choices.id_column, choices.dim]))
    frame = read_members(path, **options)
    suspects = [
        name
        for name in frame.attrs["faults"]
        if name == frame.columns[0] or could_label(name, names)
    ]
    if suspects:
        as_text = read_members(path, **options | {"index": [*options.get("index", ()), *suspects]})
        for name in label_columns(as_text, names):
            if name in suspects:
                frame[name] = as_text[name]
                del frame.attrs["faults"][name]
    return frame


def _column_called(frame: pd.DataFrame, *names: Hashable | None) -> str | None:
    return next((str(k) for name in names if name for k in frame if same_name(k, name)), None)


def _chosen_columns(
    table: pd.DataFrame, path: Path, choices: Choices
) -> tuple[pd.DataFrame, list[str]]:
    """The table with just its inputs and labels, and the inputs that `--factor` names."""
    kind, faults = f"column of {path},", table.attrs.get("faults", {})
    factors, ignored = (
        _named(each, list(table), kind) for each in (choices.factors, choices.ignore)
    )
    id_column = _column_called(table, choices.id_column)
    if choices.id_column and not id_column:
        require_known(kind, choices.id_column, list(table))
    if factors:
        kept = [*factors, *label_columns(table, [choices.dim]), *describing_runs(table)]
        ignored += [name for name in table if name not in kept]
    else:  # Empty columns, and text such as the model's name in every row.
        ignored += [k for k, v in table.items() if v.nunique() < (2 if v.dtype.kind == "O" else 1)]
    table = table.drop(columns=[name for name in ignored if name != id_column])
    for name in table:
        if name in faults:
            raise ValueError(f"{faults[name]} If that is no input, leave it out with --ignore.")
    return table, factors


def _with_chosen_labels(
    table: pd.DataFrame, outputs: xr.Dataset, dim: str, choices: Choices, factors: Sequence[str]
) -> tuple[pd.DataFrame, xr.Dataset]:
    if choices.in_order or choices.first_id is not None:
        outputs = outputs.drop_vars([each.name for each in label_coords(outputs, dim)])
    if choices.first_id is not None:
        outputs = outputs.assign_coords({dim: choices.first_id + np.arange(outputs.sizes[dim])})
    if choices.in_order or choices.id_column:
        id_column = _column_called(table, choices.id_column)
        table = table.set_index(id_column) if id_column else table
        others = label_columns(table, [dim])
        table = table.drop(columns=[name for name in others if name not in factors])
    if choices.in_order:
        table = table.reset_index(drop=True)
    elif choices.first_id is not None and not (choices.id_column or label_columns(table, [dim])):
        raise ValueError("--first-id needs labels in the table. Name their column with --id.")
    return table, outputs


def _open_outputs(
    files: Sequence[str], table: pd.DataFrame, choices: Choices, reading: ReadOptions
) -> tuple[xr.Dataset, str]:
    if len(files) == 1 and ((path := Path(files[0])).is_file() or holds_arrays(path)):
        return _open_all_members(path, table, choices, reading)
    if choices.dim:
        if len(files) == 1 and not find_files(files, reading):
            raise ValueError(f"{files[0]} does not exist.")
        raise ValueError("--dim is for one file that holds all members, and these are several.")
    outputs = open_runs(
        list(files),
        variables=reading.variables,
        index=reading.index,
        missing=reading.missing,
        reader=reading.reader,
        header=reading.header,
    )
    if outputs.sizes[RUN_ID] == 1:
        raise ValueError("The files all hold one member. Name those of the others too.")
    return outputs, RUN_ID


def _open_all_members(
    path: Path, table: pd.DataFrame, choices: Choices, reading: ReadOptions
) -> tuple[xr.Dataset, str]:
    faults: dict[str, str] = {}
    dim = choices.dim or MEMBER
    if reading.reader or format_of(path) == "numpy":
        outputs = _from_bare_rows(path, dim, reading)
    elif holds_arrays(path):
        if reading.index or reading.header:
            raise ValueError(f"--index and --header are for tables, and {path} has dims.")
        outputs = open_arrays(path)
        dim = choices.dim or _dim_of_members(outputs, table, path)
        require_known(f"dim of {path},", dim, list(outputs.dims))
        require_same_members(outputs, dim, path)
        outputs = with_label_coords(outputs, dim)
        are_cells = [
            k for k, v in outputs.items() if dim not in v.dims or v.dtype.kind not in "biuf"
        ]
        outputs = outputs.set_coords(are_cells)
    else:
        options = {"index": reading.index or (), "missing": reading.missing}
        try:
            frame = _read_rows(path, choices, **options, header=reading.header)
        except NoHeader:
            outputs = _from_bare_rows(path, dim, reading)
        else:
            outputs, faults = _from_rows(frame, path, dim, choices, reading), frame.attrs["faults"]
    outputs = chosen_outputs(outputs, _patterns_filled(reading.variables, list(outputs)))
    for name in outputs:
        if name in faults:
            raise ValueError(with_remedy(faults[name]))
        if outputs[name].dtype.kind not in "biuf":
            raise ValueError(f"{path} has results that are not numbers, in {name!r}.")
    return decoded(outputs, reading.codes), dim


def _patterns_filled(wanted: Sequence[str] | None, names: Sequence[Any]) -> list[str]:
    alike = ([name] if name in names else matching(names, name) or [name] for name in wanted or ())
    return [name for each in alike for name in each]


def _dim_of_members(outputs: xr.Dataset, table: pd.DataFrame, path: Path) -> str:
    """The one that has the name or the values of the table's labels, or else as many members."""
    ours = [pd.Index(table[name]) for name in label_columns(table, [])]
    words = [each for each in ours if each.dtype.kind not in "iuf"]
    named = [
        dim
        for dim in outputs.dims
        if any(same_name(dim, name) for name in [MEMBER, *(each.name for each in ours)])
        or any(x.dtype.kind not in "iuf" and matches(x, words) for x in label_coords(outputs, dim))
    ]
    found = named or [dim for dim, size in outputs.sizes.items() if size == len(table)]
    if len(found) != 1:
        sizes = ", ".join(f"{dim!r} ({size})" for dim, size in outputs.sizes.items()) or "none"
        raise ValueError(
            f"{path} is one file. If it holds all members, give --dim. Its dims are {sizes}."
        )
    return str(found[0])


def _from_bare_rows(path: Path, dim: str, reading: ReadOptions) -> xr.Dataset:
    """Numbers without names, or what a reader gives. The first dim is that of the members."""
    whole = open_runs({0: path}, missing=reading.missing, reader=reading.reader)
    outputs = whole.squeeze(RUN_ID, drop=True)
    if dim in outputs.dims:
        return outputs
    if not (dims := next(iter(outputs.values())).dims):
        raise ValueError(f"{path} holds one member's result. Name those of the others too.")
    return outputs.drop_vars([dims[0]], errors="ignore").rename({dims[0]: dim})


def _from_rows(
    frame: pd.DataFrame, path: Path, dim: str, choices: Choices, reading: ReadOptions
) -> xr.Dataset:
    """A table with a row for each member, or with several that `--index` tells apart."""
    ids = _column_called(frame, choices.dim, choices.id_column)
    ids = ids or next((str(name) for name in frame if could_label(name, [])), None)
    if not reading.index and (ids is None or frame[ids].is_unique):
        outputs = as_labelled(frame.rename(columns={ids: dim}), dim)
        outputs = outputs.set_coords([k for k, v in outputs.items() if v.dtype.kind in "M"])
        for name, units in frame.attrs["units"].items():
            if name in outputs:
                outputs[name].attrs["units"] = units
        return with_label_coords(outputs, dim)
    if ids is None:
        raise ValueError(f"Name the column of {path} that labels the members, with --dim.")
    columns = [name for name in frame if name != ids and name not in label_columns(frame, [])]
    if reading.variables:
        numbers = [name for name in columns if frame[name].dtype.kind in "iuf"]
        wanted = _named(reading.variables, numbers, "output")
        columns = [name for name in columns if name in wanted or name not in numbers]
    labels, arrays, _ = stack_runs(frame, ids, columns, index=reading.index, source=str(path))
    return xr.Dataset(arrays, {SAMPLE: labels}).rename({SAMPLE: dim})


def _check_for_results(members: Members[Any], path: Path, *, refuse: bool) -> None:
    """A table may hold results that no option names. They show by depending on other columns."""
    if members.stated_families is not None or members.table.shape[1] > members.size:
        return
    pairs = dependent_pairs(members.table, int(members.families.max()) + 1)
    later = {b for (_, b), strength in pairs.items() if strength > _STRONG}
    if not later:
        return
    message = (
        f"The columns {listing(name for name in members.names if name in later)} of {path} depend "
        "on others, as results do. Leave out any results with --ignore, or name the inputs with "
        "--factor."
    )
    if refuse:
        raise ValueError(message)
    warn(message, DataWarning)
