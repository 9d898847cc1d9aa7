"""Whether a line names the columns of the rows below it, or gives their units."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

from xsobol.parsing.dates import is_clock, is_date
from xsobol.parsing.fields import FieldKind, kind_of
from xsobol.parsing.units import are_units, bare_units, is_units

_VALUES = {FieldKind.NUMBER, FieldKind.BOTCHED, FieldKind.DATE}
_QUANTITY = re.compile(r"[-+<>]?\d[-\d.]*[ _]?(%|[^\W\d_][\w/]*)")
_HAS_NUMBER = re.compile(r"(^|\s)[-+]?\d")
_DECIMAL = re.compile(r"[-+]?\d*\.\d+(e[-+]?\d+)?", re.ASCII | re.IGNORECASE)
_WORDS = re.compile(r"\S+")
_MOST_WORDS_IN_A_NAME = 3


@dataclass(frozen=True, kw_only=True)
class Line:
    """A line of the head, as one separator splits it."""

    number: int
    text: str
    separator: str
    fields: list[str]
    missing: Collection[str]
    is_first_of_its_width: bool = False

    @cached_property
    def kinds(self) -> list[FieldKind]:
        kinds = [kind_of(each, self.missing) for each in self.fields]
        if self.is_first_of_its_width and len(kinds) > 1 and FieldKind.NUMBER not in kinds:
            # Names may be quantities, as in `5%,95%` or `0.1m,0.5m`.
            return [
                FieldKind.WORD if _QUANTITY.fullmatch(f) else k for f, k in zip(self.fields, kinds)
            ]
        return kinds

    @cached_property
    def values(self) -> int:
        return sum(kind in _VALUES for kind in self.kinds)

    @property
    def is_all_names(self) -> bool:
        return FieldKind.WORD in self.kinds and not self.values

    @property
    def looks_like_header(self) -> bool:
        """Whether it has several short names and no blank, as few titles have."""
        lengths = [len(field.split()) for field in self.fields]
        are_short = all(0 < length <= _MOST_WORDS_IN_A_NAME for length in lengths)
        return self.is_all_names and len(lengths) > 1 and are_short


def could_name(line: Line, rows: Sequence[Line]) -> bool:
    """Numbers can be names too, after a word: whole ones, or ordered ones such as depths."""
    if "=" in line.fields or fitted_names(line, rows) is None:
        return False
    # One long name that is cut like the row below is a row or a header of several columns.
    marks = (mark for mark in ",;|" if mark in line.text and len(line.fields) == 1)
    if any(line.text.count(mark) == rows[0].text.count(mark) for mark in marks):
        return False
    if line.is_all_names:
        return True
    first = line.fields[0]
    begins = not first or (line.kinds[0] is FieldKind.WORD and not _HAS_NUMBER.search(first))
    decimals = [float(name) for name in line.fields if _DECIMAL.fullmatch(name)]
    return begins and len(decimals) != 1 and decimals in (sorted(decimals), sorted(decimals)[::-1])


def fitted_names(line: Line, rows: Sequence[Line]) -> list[str] | None:
    """The line's names, one for each column, or None if they do not match the rows."""
    names, row = line.fields, rows[0].fields
    if line.separator != " ":
        shorter, longer = sorted([names, row], key=len)
        if not any(longer[len(shorter) :]) and (len(names) > 1 or len(row) <= 2):
            return [*names, *[""] * len(row)][: len(row)]
    elif len(names) != len(row) or any(map(_is_bracketed, names[1:])):
        names = with_units_joined(names)
    if len(names) == len(row):
        return names
    if len(names) == len(row) - 1:
        for i, (day, clock) in enumerate(pairwise(row), 1):
            if is_date(day) and is_clock(clock):
                return [*names[:i], "", *names[i:]]
        # R writes no name above the names of its rows.
        if line.text.startswith('"') and rows[0].text.startswith('"'):
            return ["", *names]
    return _cut_as_rows_are(line, rows) if line.separator == " " else None


def stacked_names(upper: Line, line: Line, names: Sequence[str]) -> list[str]:
    """The names, with each that repeats led by the one above it or to its left, as `HRU 7 mean`."""
    if line.separator != " " or len(upper.fields) == len(names):
        above = [*upper.fields, *[""] * len(names)]
    else:
        above = _over_repeats(upper, names)
    counts, stacked, last = Counter(names), [], ""
    for name, word in zip(names, above):
        last = word or last
        stacked.append(f"{last} {name}".strip() if name and counts[name] > 1 else name or word)
    return stacked


def _over_repeats(upper: Line, names: Sequence[str]) -> list[str]:
    """Between blanks, the nth heading above belongs to the nth column of each name."""
    words, counts = with_units_joined(upper.fields), Counter(names)
    seen: Counter[str] = Counter()
    above = []
    for name in names:
        above.append(words[seen[name]] if counts[name] == len(words) else "")
        seen[name] += 1
    return above


def is_indented_under(line: Line, header: Line) -> bool:
    """Whether it has words under some columns but not the first, as only units have."""
    indent, first = len(line.text) - len(line.text.lstrip()), _WORDS.search(header.text)
    is_fewer = line.separator == " " and len(line.fields) < len(header.fields)
    return is_fewer and line.is_all_names and first is not None and indent > first.end()


def units_by_column(units: Line, line: Line, header: Sequence[str]) -> list[str]:
    if line.separator != " " or len(units.fields) == len(header):
        return [bare_units(each) for each in units.fields]
    if len(units.fields) == len(line.fields):
        given = iter(units.fields)
        return [bare_units(next(given, "")) if name else "" for name in header]
    # Where some columns have none, each stands under its name.
    spans: dict[str, list[tuple[int, int]]] = defaultdict(list)
    for match in _WORDS.finditer(line.text):
        spans[match[0]].append(match.span())
    words = list(_WORDS.finditer(units.text))
    found = []
    for start, end in (spans[name].pop(0) if spans[name] else (0, 0) for name in header):
        under = [word[0] for word in words if word.start() < end and start < word.end()]
        found.append(bare_units(" ".join(under)))
    return found


def gives_units(line: Line) -> bool:
    has_values = any(k in _VALUES and f != "1" for k, f in zip(line.kinds, line.fields))
    is_row = line.fields[0] == "1" or FieldKind.WORD not in line.kinds
    return not has_values and not is_row and are_units(line.fields)


def is_pandas_header(line: Line, rows: Sequence[Line], kinds: Sequence[FieldKind]) -> bool:
    """Whether `,0,1` heads a column of labels. Otherwise it is a row that begins with a gap."""
    corner, *names = line.fields
    if corner or not names or not all(map(str.isdigit, names)):
        return False
    has_labels = kinds[0] in (FieldKind.WORD, FieldKind.DATE)
    is_counted = all(row.fields[0].isdigit() for row in rows)
    return has_labels or (is_counted and names == [str(i) for i in range(len(names))])


def _is_bracketed(word: str) -> bool:
    return word.startswith(("[", "(")) and is_units(word)


def with_units_joined(words: Sequence[str]) -> list[str]:
    """Blanks split `flow [m3 s-1]`, which is one name."""
    names: list[str] = []
    for word in words:
        last = names[-1] if names else ""
        is_open = last.count("[") > last.count("]") or last.count("(") > last.count(")")
        if names and (is_open or word.startswith(("[", "("))):
            names[-1] = f"{last} {word}"
        else:
            names.append(word)
    return names


def _cut_as_rows_are(line: Line, rows: Sequence[Line]) -> list[str] | None:
    """In fixed widths, names may touch or hold blanks, but each ends where its numbers do."""
    ends = [match.end() for match in _WORDS.finditer(rows[0].text)]
    if len(ends) != len(rows[0].fields) or len(ends) < 2 or line.text[ends[-1] :].strip():
        return None
    cuts = [line.text.ljust(ends[-1])[start:end] for start, end in pairwise([0, *ends])]
    is_flush = all(not cut.strip() or not cut[-1].isspace() for cut in cuts)
    has_margins = 2 * sum(cut[0].isspace() for cut in cuts[1:]) > len(cuts) - 1
    names = [cut.strip() for cut in cuts]
    is_padded = "  " in rows[0].text and "  " in line.text
    return names if is_flush and has_margins and is_padded and all(names[1:-1]) else None
