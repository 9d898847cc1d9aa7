"""A file's text, whatever its encoding and line ends."""

import codecs
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from xsobol.cautions import DataWarning, warn
from xsobol.parsing.numbers import is_number

MOST_LINE_LENGTH = 2**25
_BLOCK_LENGTH = 2**20
HEAD_LINES = 300
_FEWEST_HEAD_LINES = 5
_HEAD_LENGTH = 2**18

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# Western words have an accent here and there. Other scripts, read as cp1252, have nothing else.
_NOT_WESTERN = re.compile(r"[À-ÿ]{3,}|[¡-ÿ]{4,}|\b[À-ÿ]{2}\b")
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_QUOTED_OR_HASH = re.compile(r'"[^"]*"|#')
_QUOTED_FIELD = re.compile(r'(?<![^,;\t\n])"(?:[^"]|"")*+"(?![^,;\t\n])')
_SPREADSHEET_ERROR = re.compile(r"#([A-Z/0]+[!?]|N/A)")
_LAST_WORD = re.compile(r"([^\s,;|=]*)(\s*)$")


def require_size(path: Path, most_bytes: int) -> None:
    if not path.is_file():
        raise ValueError(
            f"{path} is {'a folder' if path.is_dir() else 'missing'}; a text file was expected."
        )
    if (size := path.stat().st_size) > most_bytes:
        raise ValueError(
            f"{path} has {size:,} bytes, and the limit for such a file is {most_bytes:,}."
        )


def encoding_of(path: Path) -> str | None:
    """UTF-8, -16 or -32, or cp1252 for any other. None if it mixes UTF-8 with another."""
    with path.open("rb") as file:
        head = file.read(4096)
        for mark, encoding in _MARKS.items():
            if head.startswith(mark):
                return encoding
        for offset, encoding in enumerate(["utf-16-be", "utf-16-le"]):
            if head[offset::2].count(0) > len(head) / 4 > 8 * head[1 - offset :: 2].count(0):
                return encoding
        if b"\0" in head or head.startswith(b"PK\3\4"):
            raise ValueError(f"{path} is not text. Save a spreadsheet as CSV or .xlsx first.")
        decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
        found: set[str] = set()
        while head:
            text = decoder.decode(head, final=not (head := file.read(_BLOCK_LENGTH)))
            found |= set() if text.isascii() else set(text)
    strays = {letter for letter in found if "\udc80" <= letter <= "\udcff"}
    if not strays:
        return "utf-8"
    return "cp1252" if "".join(found - strays).isascii() else None


def blocks_of(path: Path, most_bytes: int) -> Iterator[str]:
    """The text in pieces of whole lines, each ended by a plain newline but perhaps the last."""
    require_size(path, most_bytes)
    encoding = encoding_of(path)
    if encoding is None:
        raise ValueError(f"{path} is neither UTF-8 nor cp1252 throughout. Save it as UTF-8.")
    is_guessed = encoding == "cp1252"
    try:
        with path.open(encoding=encoding) as file:
            while block := file.read(_BLOCK_LENGTH):
                block += file.readline(MOST_LINE_LENGTH)
                if len(block) - block.rfind("\n", 0, -1) - 1 > MOST_LINE_LENGTH:
                    raise ValueError(
                        f"{path} has a line past the limit of {MOST_LINE_LENGTH:,} characters."
                    )
                if is_guessed and (garbled := _NOT_WESTERN.search(block)):
                    is_guessed = False
                    warn(
                        f"{path} is not UTF-8, and in the encoding cp1252 it has the word "
                        f"{garbled[0][:20]!r}. If that is garbled, save the file as UTF-8.",
                        DataWarning,
                    )
                block = block.replace("\ufeff", "").replace("\x1a", "")
                yield _COLOUR.sub("", block) if "\x1b" in block else block
    except UnicodeError as error:
        raise ValueError(f"{path} is not valid {encoding} text. Save it as UTF-8.") from error


def lines_in(block: str) -> list[str]:
    """Unlike `splitlines`, this takes no form feed for the end of a line."""
    return block.removesuffix("\n").split("\n") if block else []


def lines_of(path: Path, most_bytes: int) -> Iterator[str]:
    for block in blocks_of(path, most_bytes):
        yield from io.StringIO(block)


@dataclass(frozen=True, kw_only=True)
class Text:
    """A file's first lines, which show its layout, and the rest, which can be read once."""

    source: str
    """What messages call it."""
    head: list[str]
    rest: Iterator[str]
    """Blocks of whole lines."""
    ends_line: bool
    """Whether the head's last line has its newline."""

    @classmethod
    def of(cls, blocks: Iterable[str], source: str) -> "Text":
        head: list[str] = []
        blocks, length = _with_a_line_for_each_row(blocks), 0
        block, ends_line = "", True
        while len(head) < _FEWEST_HEAD_LINES or (len(head) < HEAD_LINES and length < _HEAD_LENGTH):
            if not (block := block or next(blocks, "")):
                break
            line, newline, block = block.partition("\n")
            head.append(line)
            length, ends_line = length + len(line), bool(newline)
        return cls(source=source, head=head, rest=_after(block, blocks), ends_line=ends_line)

    def lines(self) -> Iterator[str]:
        yield from self.head
        for block in self.rest:
            yield from lines_in(block)


def _with_a_line_for_each_row(blocks: Iterable[str]) -> Iterator[str]:
    """A spreadsheet puts a cell of several lines in quotes. Its line ends become blanks."""
    blocks = iter(blocks)
    for block in blocks:
        if '"' in block:
            block += next(blocks, "") if block.count('"') % 2 else ""
            block = _QUOTED_FIELD.sub(lambda field: field[0].replace("\n", " "), block)
        yield block


def _after(first: str, others: Iterator[str]) -> Iterator[str]:
    if first:
        yield first
    yield from filter(None, others)


def without_comment(line: str) -> str:
    """The line up to a # that is no part of a value, as it is in `well#1` and `#DIV/0!`."""
    if "#" not in line:
        return line
    for match in _QUOTED_OR_HASH.finditer(line):
        if match[0] == "#" and _starts_comment(line, match.start()):
            return line[: match.start()]
    return line


def _starts_comment(line: str, at: int) -> bool:
    if _SPREADSHEET_ERROR.match(line, at):
        return False
    before, following = line[max(0, at - 40) : at], line[at + 1 : at + 2]
    last = _LAST_WORD.search(before)
    assert last
    word, space = last.groups()
    if not before.strip() or not following.strip():
        return True
    if is_number(word):
        return bool(space) or not word.endswith(".")  # A C library writes 1.#INF.
    return bool(space) and not (word and following.isdigit())  # As in Well #1.
