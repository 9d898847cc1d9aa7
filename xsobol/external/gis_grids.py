"""Maps in the formats of GIS programs: ESRI ASCII grids and GeoTIFF."""

import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xsobol.parsing.numbers import Numbers
from xsobol.parsing.text import lines_of
from xsobol.parsing.text_errors import naming_options

TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_MOST_GRID_BYTES = 2**29
_MOST_CELLS = 5 * 10**7
_HEADER_LINE = re.compile(
    r"\s*(ncols|nrows|[xy]ll(?:corner|center|centre)|cellsize|d[xy]|nodata(?:_value)?)\s+(\S+)\s*",
    re.IGNORECASE,
)


def is_ascii_grid(head: bytes) -> bool:
    words = head.replace(b"\0", b"").lower()
    return all(word in words for word in (b"ncols", b"nrows", b"xllc", b"yllc"))


@naming_options(has_header=False)
def read_ascii_grid(path: Path, source: str) -> xr.DataArray:
    """The map over the centres of its cells, with NaN for its NODATA_value."""
    numbers, lines = Numbers(source), enumerate(lines_of(path, _MOST_GRID_BYTES), start=1)
    header: dict[str, float] = {}
    for number, line in lines:
        if match := _HEADER_LINE.fullmatch(line):
            key = match[1].lower().replace("centre", "center").removesuffix("_value")
            header[key] = numbers.read(match[2], number)
        elif line.strip():
            lines = chain([(number, line)], lines)  # type: ignore[assignment]
            break
    shape = [header.get(key, np.nan) for key in ("nrows", "ncols")]
    if not all(size >= 1 and size.is_integer() for size in shape):
        raise ValueError(f"{source} needs whole numbers ncols and nrows in the lines that head it.")
    rows, columns = map(int, shape)
    if rows * columns > _MOST_CELLS:
        raise ValueError(
            f"{source} has {rows * columns:,} cells, and the limit for a grid of text is "
            f"{_MOST_CELLS:,}."
        )
    values, count = np.empty(rows * columns), 0
    for part in _values(lines, numbers):
        if "nodata" in header:
            # Programs print -3.4028235e38 to fewer digits in one place than in the other.
            slack = 1e-5 * abs(header["nodata"]) if abs(header["nodata"]) > 1e19 else 0
            part[(part >= header["nodata"] - slack) & (part <= header["nodata"] + slack)] = np.nan
        if (count := count + len(part)) <= len(values):
            values[count - len(part) : count] = part
    numbers.finish()
    if count != len(values):
        raise ValueError(
            f"{source} has {count:,} values, but its header promises {rows:,} rows of "
            f"{columns:,}. Is it cut short?"
        )
    coords: dict[str, Any] = {
        "y": _centres(header, "y", rows, source)[::-1],
        "x": _centres(header, "x", columns, source),
    }
    grid = xr.DataArray(values.reshape(rows, columns), coords, ("y", "x"))
    if (projection := path.with_suffix(".prj")).is_file():
        crs = xr.Variable((), 0, {"crs_wkt": projection.read_text(errors="replace").strip()})
        grid = grid.assign_coords(spatial_ref=crs).assign_attrs(grid_mapping="spatial_ref")
    return grid


def _values(lines: Iterator[tuple[int, str]], numbers: Numbers) -> Iterator[np.ndarray]:
    for number, line in lines:
        words, values = line.split(), None
        if "_" not in line:  # Python reads 1_0 as ten.
            with suppress(ValueError):
                values = np.array(words, float)
        yield np.array([numbers.read(word, number) for word in words]) if values is None else values


def _centres(header: dict[str, float], axis: str, count: int, source: str) -> np.ndarray:
    step = header.get("cellsize", header.get(f"d{axis}", np.nan))
    first = header.get(f"{axis}llcenter", header.get(f"{axis}llcorner", np.nan) + step / 2)
    if not (0 < step < np.inf and np.isfinite(first)):
        raise ValueError(f"{source} needs {axis}llcorner and a positive cellsize in its header.")
    return first + step * np.arange(count)


def read_geotiff(path: Path, source: str) -> xr.DataArray:
    """The map over (y, x), or over (band, y, x) if it has several bands."""
    try:
        import rioxarray
        from rasterio.errors import NotGeoreferencedWarning, RasterioError
    except ImportError:
        raise ValueError(f"{source} is a GeoTIFF, which needs the gis extra.") from None
    try:
        with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
            opened: Any = rioxarray.open_rasterio(path, masked=True, cache=False)
            with opened:
                grid = opened.load()
    except (RasterioError, OSError) as error:
        raise ValueError(f"{source} cannot be read as GeoTIFF: {error} Is it cut short?") from error
    # Each band may have its own packing. GDAL's statistics are those of this run alone.
    attrs = {k: v for k, v in grid.attrs.items() if not k.startswith("STATISTICS_")}
    scales, offsets = (
        np.reshape(attrs.pop(each, attrs.pop(all_bands, default)), (-1, 1, 1))
        for each, all_bands, default in (
            ("scales", "scale_factor", 1),
            ("offsets", "add_offset", 0),
        )
    )
    is_packed = (scales != 1).any() or (offsets != 0).any()
    values = grid.values * scales + offsets if is_packed else grid.values
    grid = xr.DataArray(
        values, grid.coords, grid.dims, attrs={**attrs, "grid_mapping": "spatial_ref"}
    )
    return grid.squeeze("band", drop=True) if grid.sizes["band"] == 1 else grid
