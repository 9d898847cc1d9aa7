"""A file's text, whatever its encoding and line ends."""

import codecs
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from xsobol.cautions import DataWarning, warn
from xsobol.parsing.numbers import is_number
from xsobol.parsing.text_errors import TextError

MOST_LINE_LENGTH = 2**25
_BLOCK_LENGTH = 2**20
HEAD_LINES = 300
_MOST_COMMENTS = 10_000
_FEWEST_HEAD_LINES = 5
_HEAD_LENGTH = 2**18
_LONGEST_CLOSING = 500

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# Western words have an accent here and there. Other scripts, read as cp1252, have nothing else.
_NOT_WESTERN = re.compile(r"[À-ÿ]{3,}|[¡-ÿ]{4,}|\b[À-ÿ]{2}\b|\ufffd\S*")
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_QUOTED_OR_HASH = re.compile(r'"[^"]*"|#')
_QUOTED_FIELD = re.compile(r'(?<![^,;\t\n])"(?:[^"]|"")*+"(?![^,;\t\n])')
_SPREADSHEET_ERROR = re.compile(r"#([A-Z/0]+[!?]|N/A)")
_CLOSING_LINE = re.compile(
    r"(?<=\n)[ \t*]*(:end\w*|end( of [a-z ]+)?|eof|done|finished)[.!]?[\s*,;]*\Z", re.IGNORECASE
)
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
            raise TextError(f"{path} is not text.", "Save a spreadsheet as CSV or .xlsx first.")
        decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
        found: set[str] = set()
        while head:
            text = decoder.decode(head, final=not (head := file.read(_BLOCK_LENGTH)))
            found |= set() if text.isascii() else set(text)
    strays = {letter for letter in found if "\udc80" <= letter <= "\udcff"}
    if not strays:
        return "utf-8"
    return "cp1252" if "".join(found - strays).isascii() else None


def blocks_of(path: Path, most_bytes: int, *, may_garble: bool = False) -> Iterator[str]:
    """The text in pieces of whole lines, each ended by a plain newline but perhaps the last.

    With `may_garble` an unknown encoding is no error. It costs only words, since digits are ASCII.
    """
    require_size(path, most_bytes)
    encoding = encoding_of(path)
    if encoding is None and not may_garble:
        raise TextError(f"{path} is neither UTF-8 nor cp1252 throughout.", "Save it as UTF-8.")
    is_guessed = encoding in ("cp1252", None)
    errors = "replace" if may_garble and is_guessed else "strict"
    try:
        with path.open(encoding=encoding or "utf-8", errors=errors) as file:
            while block := file.read(_BLOCK_LENGTH):
                block += file.readline(MOST_LINE_LENGTH)
                if len(block) - block.rfind("\n", 0, -1) - 1 > MOST_LINE_LENGTH:
                    raise ValueError(
                        f"{path} has a line past the limit of {MOST_LINE_LENGTH:,} characters."
                    )
                if is_guessed and (garbled := _NOT_WESTERN.search(block)):
                    is_guessed = False
                    warn(
                        f"{path} is not UTF-8, and in the encoding that is assumed it has the word "
                        f"{garbled[0][:20]!r}. Its names may be garbled, but not its numbers.",
                        DataWarning,
                    )
                block = block.replace("\ufeff", "").replace("\x1a", "")
                yield _COLOUR.sub("", block) if "\x1b" in block else block
    except UnicodeError as error:
        raise TextError(f"{path} is not valid {encoding} text.", "Save it as UTF-8.") from error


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
    head_limit: str
    """If the head is not all of the text, words that say so, as " in its first 300 lines"."""

    @classmethod
    def of(cls, blocks: Iterable[str], source: str, *, titles: int = 0) -> "Text":
        """So many `titles` do not count towards the head's limit, and nor do opening comments."""
        head: list[str] = []
        blocks = _without_closing_line(_with_a_line_for_each_row(blocks))
        block, at, length, ends_line = "", 0, 0, True
        while (count := len(head) - titles) < HEAD_LINES:
            if count >= _FEWEST_HEAD_LINES and length >= _HEAD_LENGTH:
                break
            if at >= len(block):
                block, at = next(blocks, ""), 0
                if not block:
                    break
            end = block.find("\n", at) + 1
            line = block[at : end - 1] if end else block[at:]
            at, ends_line = end or len(block), bool(end)
            head.append(line)
            is_opening = not count and titles < _MOST_COMMENTS and line.lstrip()[:1] in ("", "#")
            titles += is_opening
            length += 0 if is_opening or count < 0 else len(line)
        more = block[at:] or next(blocks, "")
        return cls(
            source=source,
            head=head,
            rest=_after(more, blocks),
            ends_line=ends_line,
            head_limit=f" in its first {len(head):,} lines, which is the limit" if more else "",
        )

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


def _without_closing_line(blocks: Iterator[str]) -> Iterator[str]:
    """Some programs close a table with a word such as `end`."""
    last = next(blocks, "")
    for block in blocks:
        if len(block) < _LONGEST_CLOSING:
            last += block
        else:
            yield last
            last = block
    closing = _CLOSING_LINE.search(last, max(0, len(last) - _LONGEST_CLOSING))
    yield last[: closing.start()] if closing else last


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
