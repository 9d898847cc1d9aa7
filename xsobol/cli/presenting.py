"""Prints, saves and reports the result of any analysis."""

import warnings
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

import click
import xarray as xr

from xsobol.cli.engine import compute, engine
from xsobol.decoding.names import stored_forms
from xsobol.design.labels import ITERATION, RUN
from xsobol.parsing.columns import find_names
from xsobol.reduce.outputs import Outputs, Result, cell_dims
from xsobol.reduce.results import FACTOR, with_flags_recorded
from xsobol.refusals import listing, require_known
from xsobol.reporting import wording
from xsobol.reporting.saving import check_format, check_target, save
from xsobol.reporting.views import Analysis, Section, Views, views_of
from xsobol.reporting.wording import Source

_MOST_BYTES_IN_MEMORY = 2**28
_MOST_LISTED = 60
_Outputs = TypeVar("_Outputs", xr.Dataset, Outputs)


@dataclass(frozen=True, kw_only=True)
class Destinations:
    """The files to write. A bad one is refused here, before any work."""

    output: Path | None = None
    report: Path | None = None
    overwrite: bool = False

    def __post_init__(self) -> None:
        if self.report:
            import_module("xsobol.plot")  # It says what to install if matplotlib is missing.
            check_target(self.report, self.overwrite)
        if self.output:
            check_format(self.output)
            check_target(self.output, self.overwrite)
        if self.output and self.report and self.output.resolve() == self.report.resolve():
            raise ValueError(f"{self.output} cannot hold both the results and the report.")


def chosen_outputs(outputs: _Outputs, variables: Sequence[str]) -> _Outputs:
    """The outputs that `--variable` names, as the model or the store does, or all."""
    known = by_name(outputs)
    wanted = [next((k for k in stored_forms(name) if k in known), name) for name in variables]
    chosen = find_names(wanted, known, "output")
    return outputs[chosen] if chosen and isinstance(outputs, xr.Dataset) else outputs


def echo_understanding(
    runs: str, *, pairing: str, inputs: Collection[str], outputs: Outputs
) -> None:
    """What a command first says, so that a misreading shows before any result does."""
    names = by_name(outputs)
    click.echo(
        f"{runs} They are paired {pairing}.\n"
        f"Inputs ({len(inputs)}): {listing(inputs, _MOST_LISTED)}\n"
        f"Outputs ({len(names)}): {listing(names, _MOST_LISTED)}"
    )


def present(
    outputs: Outputs,
    analyses_of: Callable[[Outputs], Mapping[str, Analysis]],
    *,
    destinations: Destinations,
    source: Source,
    dims: Sequence[Hashable] = (ITERATION, RUN),
    aggregate: Sequence[str] = (),
    workers: int | None = None,
    scheduler: str | None = None,
) -> None:
    """Print each output's ranked table and warnings, and write the files that were asked for.

    Args:
        outputs: One output or several.
        analyses_of: Gives the analysis of each, by its name in `by_name`.
        destinations: The files to write.
        source: What the report says of the study.
        dims: The dims along which the runs or members lie.
        aggregate: The dims to pool in the saved results. The table pools them all.
        workers: The number of local cores to use.
        scheduler: The address of a Dask cluster to use.
    """
    if isinstance(outputs, xr.Dataset):
        # A variable without these dims, such as a grid mapping, describes the cells.
        outputs = outputs.set_coords([k for k in outputs if not set(dims) & set(outputs[k].dims)])
    for dim in aggregate:
        require_known("dim to aggregate", dim, [d for d in outputs.dims if d not in dims])

    views, saved, emulators = {}, {}, {}
    with _noting_warnings() as noted, engine(workers, scheduler):
        analyses = analyses_of(outputs)
        for name, output in by_name(outputs).items():
            analysis, cells = analyses[name], cell_dims(output, dims)
            emulators[name] = analysis.emulator
            saved[name] = analysis.result(aggregate=[d for d in aggregate if d in cells] or None)
            views[name] = views_of(output, analysis, cells, pictures=bool(destinations.report))
        is_tree = isinstance(outputs, xr.Dataset)
        result = xr.DataTree.from_dict(saved) if is_tree else next(iter(saved.values()))
        computed = _compute_and_save(views, result, destinations.output)

    sections = {name: Section(views=computed[name], emulator=emulators[name]) for name in computed}
    advice = list(source.warnings)
    for name, found in computed.items():
        echo_table(f"{name}: {wording.heading(found['overall'])}", found["overall"])
        prefix = f"{name}: " if len(computed) > 1 else ""
        # A doubt was given as a warning when the analysis began.
        fresh = (t for t in sections[name].warnings() if not any(n[1:] in t for n in noted))
        advice += [prefix + text for text in fresh]
    for text in advice:
        click.echo(f"Warning: {text}", err=True)
    if destinations.report:
        import matplotlib.pyplot as plt

        from xsobol.reporting.page import write_report

        plt.switch_backend("agg")
        write_report(destinations.report, source, sections, [*noted, *advice])
        click.echo(f"Wrote {destinations.report}.")


def echo_table(title: str, overall: xr.Dataset) -> None:
    table = wording.ranked_table(overall)
    for column in {FACTOR, "note"} & set(table):  # Words go to the left, and figures to the right.
        width = max(len(column), *map(len, table[column]))
        table[column] = table[column].str.ljust(width)
        table = table.rename(columns={column: column.ljust(width)})
    widths = [2 + max(len(column), *map(len, table[column])) for column in table]
    lines = table.to_string(index=False, col_space=widths).splitlines()
    click.echo("\n".join(["", title, *(line[2:].rstrip() for line in lines), ""]))
    if sentence := wording.what_can_be_fixed(overall):
        click.echo(f"{sentence}\n")


def by_name(outputs: Outputs) -> Mapping[str, xr.DataArray]:
    if isinstance(outputs, xr.DataArray):
        return {str(outputs.name or "output"): outputs}
    return {str(name): output for name, output in outputs.items()}


@contextmanager
def _noting_warnings() -> Iterator[list[str]]:
    """Keep the texts of the analyses' own warnings for the report, as they are shown."""
    noted: list[str] = []
    with warnings.catch_warnings():
        show = warnings.showwarning

        def note_and_show(message: Warning | str, *where: Any, **more: Any) -> None:
            if str(message) not in noted:
                noted.append(str(message))
            show(message, *where, **more)

        warnings.showwarning = note_and_show  # type: ignore[assignment]
        yield noted


def _compute_and_save(
    views: Mapping[str, Views], result: Result, path: Path | None
) -> Mapping[str, Views]:
    if path is None:
        return compute(views)
    if result.nbytes <= _MOST_BYTES_IN_MEMORY:
        views, result = compute((views, result))
        if isinstance(result, xr.DataTree):
            result = result.map_over_datasets(with_flags_recorded)
        else:
            result = with_flags_recorded(result)
    else:
        views = compute(views)
    save(result, path)
    click.echo(f"Wrote {path}.")
    if isinstance(result, xr.DataTree) and path.suffix.lower() != ".csv":
        click.echo(
            f"Each output is a group in it. Open it with xarray.open_datatree({str(path)!r})."
        )
    return views
