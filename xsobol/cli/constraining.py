"""The command that confronts a saved emulator with observations."""

from __future__ import annotations

from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import xsobol as xs
from xsobol.cli.options import FILE, overwrite_option, storage_option
from xsobol.refusals import listing

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_ARGUMENTS = """
    EMULATOR is what `xsobol emulate --save` wrote. OBSERVED is a NetCDF file or a Zarr store with
    a variable for each observed output. Or it is a table with a column for each, and columns that
    label the cells, named as the outputs' dims are.
    """


@click.command(epilog=_ARGUMENTS)
@click.argument("emulator")
@click.argument("observed", type=FILE)
@click.option(
    "--error",
    "errors",
    required=True,
    multiple=True,
    metavar="SD | OUTPUT=SD | FILE",
    help="The observations' standard deviation, with the model's own. A file is like OBSERVED.",
)
@click.option("--variable", "variables", multiple=True, help="An output to use; by default all.")
@click.option(
    "--missing", multiple=True, metavar="VALUE", help="A value that means no data, as -9999."
)
@click.option("--threshold", default=3.0, show_default=True, help="The most implausibility.")
@click.option(
    "--tolerance", default=0.0, show_default=True, help="The share of observations that may fail."
)
@click.option("-n", default=100_000, show_default=True, help="The number of input sets to try.")
@click.option("--seed", "rng", default=0, show_default=True, help="Of those sets.")
@click.option("--among", type=FILE, help="A table of sets to try in their place.")
@click.option("-o", "--output", type=FILE, help="Write the sets that are kept, as CSV.")
@click.option("--plot", type=FILE, help="Draw what was learnt of each input: .png, .pdf or .svg.")
@overwrite_option
@storage_option
def constrain(
    emulator: str,
    observed: Path,
    errors: Sequence[str],
    variables: Sequence[str],
    missing: Sequence[str],
    among: Path | None,
    output: Path | None,
    plot: Path | None,
    overwrite: bool,
    storage_options: dict[str, Any],
    **options: Any,
) -> None:
    """Keep the input sets that observations do not rule out."""
    from xsobol.parsing.member_tables import read_frame
    from xsobol.reporting.saving import replacing

    _check_targets(output, plot, overwrite)
    fitted = xs.open_emulator(emulator, storage_options=storage_options)
    values = _read_observed(observed, fitted.outputs, variables, missing)
    given = _errors_from(errors)
    error: Any = given
    if isinstance(given, Path):
        error = _read_observed(given, fitted.outputs, variables, missing)
    kept = fitted.constrain(values, error, among=read_frame(among) if among else None, **options)
    _echo_kept(kept, fitted.table)
    if kept.empty:
        raise click.ClickException("No input set is left, so nothing is written.")
    if output:
        with replacing(output) as draft:
            kept.to_csv(draft, index=False)
        click.echo(f"Wrote {output}.")
    if plot:
        with replacing(plot) as draft:
            xs.plot.constraints(fitted, kept).savefig(draft, dpi=150)
        click.echo(f"Wrote {plot}.")


def _check_targets(output: Path | None, plot: Path | None, overwrite: bool) -> None:
    from xsobol.refusals import require_known
    from xsobol.reporting.saving import check_target

    if output:
        require_known("file ending", output.suffix.lower(), [".csv"])
        check_target(output, overwrite)
    if plot:
        require_known("file ending", plot.suffix.lower(), [".png", ".pdf", ".svg"])
        check_target(plot, overwrite)
        import_module("xsobol.plot")  # It says what to install if matplotlib is missing.
        import_module("matplotlib").use("agg")


def _errors_from(given: Sequence[str]) -> float | dict[str, float] | Path:
    if len(given) == 1 and Path(given[0]).exists():
        return Path(given[0])
    try:
        if len(given) == 1 and "=" not in given[0]:
            return float(given[0])
        return {name: float(value) for name, value in (each.rsplit("=", 1) for each in given)}
    except ValueError:
        raise ValueError(
            f"--error takes one number, one file that exists, or OUTPUT=NUMBER for each output. "
            f"It cannot be {listing(given)}."
        ) from None


def _read_observed(
    path: Path, outputs: xr.DataArray | xr.Dataset, variables: Sequence[str], missing: Sequence[str]
) -> xr.Dataset | pd.DataFrame:
    """Only the outputs and their labels are kept, so other columns cannot stop it."""
    import xarray as xr

    from xsobol.cli.member_arrays import decoded, holds_arrays, open_arrays
    from xsobol.external.run_files import ReadOptions
    from xsobol.parsing.columns import find_names
    from xsobol.parsing.member_tables import read_members

    if not path.exists():
        raise ValueError(f"{path} does not exist.")
    names = outputs if isinstance(outputs, xr.Dataset) else [outputs.name or "output"]
    known = list(map(str, names))
    wanted = find_names(variables, known, "output") or known
    labels, codes = {*outputs.dims, *outputs.coords}, ReadOptions.of(missing=missing).codes
    if holds_arrays(path):
        arrays = open_arrays(path)
        arrays = arrays.set_coords([name for name in arrays if name in labels])
        return decoded(arrays[_present(wanted, list(arrays), path, every=bool(variables))], codes)
    frame = read_members(path, missing=missing)
    names = _present(wanted, list(frame), path, every=bool(variables))
    kept = [name for name in frame if name in labels or name in names]
    if faults := [frame.attrs["faults"][name] for name in kept if name in frame.attrs["faults"]]:
        raise ValueError(faults[0])
    coords = {name: ("row", frame[name]) for name in kept if name not in names}
    units = {name: {"units": each} for name, each in frame.attrs["units"].items()}
    values = {name: ("row", frame[name], units.get(name)) for name in names}
    return decoded(xr.Dataset(values, coords), codes)


def _present(wanted: Sequence[Any], names: Sequence[Any], path: Path, *, every: bool) -> list[Any]:
    found = [name for name in wanted if name in names]
    if not found or (every and len(found) < len(wanted)):
        absent = [name for name in wanted if name not in names]
        raise ValueError(
            f"{path} has {listing(names)}, and not {listing(absent)}. Give each observed output "
            "the name that it has in the emulator."
        )
    click.echo(f"Read {listing(found)} from {path}.")
    if unused := [name for name in names if name not in found]:
        click.echo(f"Not taken as outputs: {listing(unused)}.")
    return found


def _echo_kept(kept: pd.DataFrame, members: pd.DataFrame) -> None:
    import pandas as pd

    record = kept.attrs
    click.echo(
        f"\n{record['observations']:,} observations keep {len(kept):,} of {record['n']:,} input "
        f"sets ({100 * record['share']:.3g}%). They would rule out the true inputs by chance "
        f"{record['chance']:.0%} of the time.\n"
    )
    if "doubt" in record:
        click.echo(f"Warning: The emulator is doubtful. {record['doubt']}", err=True)
    if kept.empty:
        return

    def middle(values: pd.Series) -> str:
        if values.dtype.kind not in "iuf":
            shares = values.value_counts(normalize=True).head(3)
            return ", ".join(f"{name} {share:.0%}" for name, share in shares.items())
        return "{:.4g} to {:.4g}".format(*values.quantile([0.05, 0.95]))

    rows = {name: [middle(members[name]), middle(kept[name])] for name in members if name in kept}
    columns = ["90% of the members", "90% of the kept sets"]
    click.echo(f"{pd.DataFrame(rows, columns).T.to_string(col_space=24)}\n")
