"""Excel workbooks, as text with tabs, so that they are read like any other table."""

import csv
import datetime
import io
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import closing
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from xsobol.cautions import DataWarning, warn
from xsobol.parsing.text import Text, blocks_of, require_size
from xsobol.parsing.text_errors import TextError
from xsobol.refusals import listing

MOST_UNPACKED_BYTES = 2**25
_MOST_CELLS = 2**24
"""A stray cell in a far corner makes a small file a huge sheet."""


def open_table(
    path: Path,
    most_bytes: int,
    *,
    source: str | None = None,
    titles: int = 0,
    may_garble: bool = False,
    fits: Callable[[Text], bool] = lambda text: True,
) -> Text:
    """A text file, or the first sheet of a workbook that fits."""
    source = source or str(path)
    require_size(path, most_bytes)
    with path.open("rb") as file:
        is_zip = file.read(4) == b"PK\3\4"
    if not is_zip:
        return Text.of(blocks_of(path, most_bytes, may_garble=may_garble), source, titles=titles)
    sheets = {name: text for name, text in _sheets(path).items() if text.strip()}
    fitting = [name for name, text in sheets.items() if fits(Text.of([text], source))]
    if len(fitting) > 1:
        warn(
            f"Only the sheet {fitting[0]!r} of {source} is read, and not {listing(fitting[1:])}. "
            "The first that fits is the one that counts.",
            DataWarning,
        )
    if not sheets:
        raise ValueError(f"{source} is empty.")
    name = (fitting or list(sheets))[0]
    return Text.of([sheets[name]], f"{source}, sheet {name!r}", titles=titles)


def _sheets(path: Path) -> dict[str, str]:
    if not find_spec("openpyxl"):
        raise ValueError(f"{path} is not text. An Excel workbook needs the excel extra.")
    import openpyxl  # type: ignore[import-untyped]

    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > MOST_UNPACKED_BYTES:
            raise ValueError(f"it unpacks to more than the limit of {MOST_UNPACKED_BYTES:,} bytes")
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # They are about styles.
            with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
                shown = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
                return {sheet.title: _with_tabs(sheet) for sheet in shown}
    except Exception as error:  # A damaged workbook can raise anything.
        raise TextError(
            f"{path} is not text, and cannot be read as an Excel workbook: {error}.",
            "Save it as CSV.",
        ) from error


def _with_tabs(sheet: Any) -> str:
    rows = list(_rows(sheet))
    width = max(map(len, rows), default=0)
    if width * len(rows) > _MOST_CELLS:
        raise ValueError(f"the sheet {sheet.title!r} spans more than {_MOST_CELLS:,} cells")
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows(row + [""] * (width - len(row)) if row else row for row in rows)
    return text.getvalue()


def _rows(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # Some programs state them wrongly, which would hide cells.
    for cells in sheet.iter_rows(values_only=True):
        last = max((i for i, cell in enumerate(cells) if cell is not None), default=-1)
        yield [_as_text(cell) for cell in cells[: last + 1]]


def _as_text(cell: object) -> str:
    if isinstance(cell, datetime.date | datetime.time):
        return cell.isoformat()
    return "" if cell is None else " ".join(str(cell).split())
