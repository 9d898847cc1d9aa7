"""The commands that analyse a table of members and their results, or a store's runs as one."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import xsobol as xs
from xsobol.cli.analyses import analyse_study
from xsobol.cli.member_files import open_members
from xsobol.cli.presenting import Destinations, present
from xsobol.ensemble.members import Column, Table, match_members
from xsobol.external.run_files import FileReader, Reading
from xsobol.refusals import listing
from xsobol.report.views import Analysis
from xsobol.report.wording import Source


def emulation(
    output: xr.DataArray,
    design: Table,
    *,
    dim: Hashable | None = None,
    order: int,
    shapley: bool,
    confidence: float,
    inputs: Path | None,
    correlation: Any,
) -> Analysis:
    """One fit serves all views of the output."""
    distributions = xs.read_inputs(inputs) if inputs else None
    emulator = xs.emulate(
        design, output, dim=dim or "member", distributions=distributions, correlation=correlation
    )
    pictured = partial(emulator.shapley if shapley else emulator.indices, confidence=confidence)
    result = pictured if shapley else partial(pictured, order=order)
    return Analysis(result=result, pictured=pictured)


def _distance(
    name: str, output: xr.DataArray, design: Table, *, dim: Hashable | None = None, **options: Any
) -> Analysis:
    if options["interval"] == "none":
        options["interval"] = None
    result = partial(getattr(xs, name), design, output, dim=dim, **options)
    return Analysis(result=result)


pawn, delta = partial(_distance, "pawn"), partial(_distance, "delta")


def analyse_ensemble(analysis_of: Callable[..., Analysis], *, members: str, **options: Any) -> None:
    """Present an analysis of a store or of a table, whichever `members` names."""
    is_store = "://" in members or Path(members).is_dir()
    for_tables = {"dim": "--dim", "id_column": "--id", "ignore": "--ignore"}
    others = for_tables if is_store else {"storage_options": "--storage-option"}
    if given := [flag for name, flag in others.items() if options.pop(name)]:
        kind = "store" if is_store else "table"
        raise ValueError(f"{members} is a {kind}, which takes no {listing(given)}. Leave it out.")
    if is_store:
        analyse_study(analysis_of, store=members, **options)
    else:
        _analyse_table(analysis_of, path=Path(members), **options)


def _analyse_table(
    analysis_of: Callable[..., Analysis],
    *,
    path: Path,
    files: Sequence[str],
    dim: str | None,
    id_column: str | None,
    ignore: Sequence[str],
    index: Sequence[str],
    missing: Sequence[str],
    reader: FileReader | None,
    output: Path | None,
    report: Path | None,
    overwrite: bool,
    aggregate: Sequence[str],
    variables: Sequence[str],
    workers: int | None,
    scheduler: str | None,
    **options: Any,
) -> None:
    destinations = Destinations(output=output, report=report, overwrite=overwrite)
    table, outputs, dim = open_members(
        path,
        files,
        dim=dim,
        id_column=id_column,
        ignore=ignore,
        reading=Reading.of(variables, index, missing, reader),
    )
    members = match_members(table, outputs, dim)
    source = Source(
        name=path.name,
        runs=(
            f"{members.size:,} members are used, of {len(table):,} in the table and "
            f"{outputs.sizes[dim]:,} with results."
        ),
        inputs={column.name: _in_words(column) for column in members.columns},
    )
    matched = pd.DataFrame(
        {column.name: column.values for column in members.columns},
        index=members.outputs.indexes.get(dim),
    )
    present(
        members.outputs,
        partial(analysis_of, design=matched, dim=dim, **options),
        destinations=destinations,
        source=source,
        dims=(dim,),
        aggregate=aggregate,
        workers=workers,
        scheduler=scheduler,
    )


def _in_words(column: Column) -> str:
    if column.is_category:
        return f"one of {listing(np.unique(column.values))}"
    return f"{column.values.min():.4g} to {column.values.max():.4g} over the members"
