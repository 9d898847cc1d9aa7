"""`report`: the page of a result or an emulator."""

import os
from collections.abc import Iterator
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import dask
import xarray as xr

from xsobol.emulator.fitted import Emulator, each_output
from xsobol.reduce.outputs import Result, by_output, cell_dims
from xsobol.reduce.results import ESTIMATOR, FACTOR, SIZE
from xsobol.reporting.saving import check_target
from xsobol.reporting.views import Analysis, Section, views_of
from xsobol.reporting.wording import Source
from xsobol.summary import kinds
from xsobol.summary.averaging import averaged
from xsobol.summary.methods_text import inputs_in_words, require_provenance


def report(result: "Result | Emulator[Any, Any]", path: str | os.PathLike[str]) -> Path:
    """Write one page that needs no network: tables, pictures, warnings and the methods.

    The pictures follow each output's dims. An emulator's page also has its validation, its main
    effects and the output's band.

    Args:
        result: An emulator, or the result of any analysis. If a result has cells, the table is the
            mean of their estimates, without intervals. `aggregate=` in the analysis gives those.
        path: The page to write, such as `"page.html"`. An older file there is replaced.

    Returns:
        The page's path.

    Raises:
        ValueError: If this is no result, or the path is a folder or lies in a study.

    Examples:
        >>> import xsobol as xs
        >>> design = xs.sample({"a": (0, 1), "b": (0, 2)}, 32, scheme="ensemble", rng=0)
        >>> xs.report(xs.emulate(design, design.a + design.b), "page.html")  # doctest: +SKIP
        PosixPath('page.html')
    """
    import_module("xsobol.plot")  # It says what to install if matplotlib is missing.
    from xsobol.reporting.page import write_report

    path = Path(path).expanduser()
    if path.is_dir():
        raise ValueError(f"{path} is a folder. Name the page's file, such as page.html.")
    check_target(path, overwrite=True)
    sections = dict(_of_emulator(result) if isinstance(result, Emulator) else _of_result(result))
    attrs = next(iter(sections.values())).described.attrs
    source = Source(name=", ".join(sections), inputs=inputs_in_words(attrs))
    warnings = [
        f"{name}: {text}" if len(sections) > 1 else text
        for name, section in sections.items()
        for text in section.warnings()
    ]
    write_report(path, source, sections, warnings)
    return path


def _of_emulator(emulator: "Emulator[Any, Any]") -> Iterator[tuple[str, Section]]:
    for name, one in each_output(emulator).items():
        cells = cell_dims(one.outputs, [one.dim])
        (views,) = dask.compute(
            views_of(one.outputs, Analysis(result=one.indices), cells, pictures=True)
        )
        yield name, Section(views=views, emulator=one)


def _of_result(result: Result) -> Iterator[tuple[str, Section]]:
    if not isinstance(result, xr.Dataset | xr.DataTree):
        raise ValueError(f"Pass an emulator or a whole result, not a {type(result).__name__}.")
    nodes = by_output(result) or {"": xr.DataTree.to_dataset(result)}  # type: ignore[arg-type]
    for name, node in nodes.items():
        require_provenance(node.attrs)
        name = name or str(node.attrs.get("output", "the output"))
        if ESTIMATOR not in node.dims:
            yield name, _section(node)
            continue
        for estimator in map(str, node[ESTIMATOR].values):
            one = node.sel({ESTIMATOR: estimator}).assign_attrs(estimator=estimator)
            yield f"{name} by {estimator}", _section(one)


def _section(result: xr.Dataset) -> Section:
    if "output_quantiles" in result:
        return Section(views={"spread": result.compute()}, result=result)
    if "main_effect" in result or "predicted" in result:
        raise ValueError("Pass the emulator itself. Its page has the main effects and validation.")
    main, extras = kinds.kind_of(result).main.name, {}
    cells = cell_dims(result[main], [FACTOR, SIZE])
    if SIZE in result.dims:
        extras["convergence"] = partial(averaged, result, aggregate=cells)
        result = result.isel({SIZE: -1})
    if FACTOR not in result.dims:
        result = result.expand_dims(FACTOR)
    analysis = Analysis(result=partial(averaged, result), extras=extras)
    layout = result[main].isel({FACTOR: 0}, drop=True)
    (views,) = dask.compute(views_of(layout, analysis, cells, pictures=True))
    return Section(views=views, result=result)
