"""A table's columns under their names: numbers, dates or text."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np
import pandas as pd

from xsobol.cautions import DataWarning, warn
from xsobol.parsing.body import read_body
from xsobol.parsing.dates import as_dates, digits_as_dates, is_clock, is_date
from xsobol.parsing.fields import FieldKind, is_complaint, is_total
from xsobol.parsing.numbers import Numbers, is_number
from xsobol.parsing.table_layout import Layout
from xsobol.parsing.tables import key_of
from xsobol.parsing.text import Text
from xsobol.parsing.text_errors import TextError
from xsobol.parsing.units import split_units
from xsobol.refusals import require_known, setting

MOST_TABLE_BYTES = 2**28
ROW = "row"
"""Names the rows of a table, and the unnamed first column in which pandas and R label them."""
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,14}")


@dataclass(frozen=True, kw_only=True)
class Columns:
    """Numbers are float64, dates are datetime64, and text is object."""

    source: str
    values: dict[str, np.ndarray]
    labels: list[str]
    """The columns that label the rows."""
    units: dict[str, str]
    faults: dict[str, str]
    """Why a column cannot be used. What was no number in it is NaN."""
    repeated: dict[str, str]
    """The heading of each column whose only fault is that another has it too."""

    def require_sound(self, names: Iterable[str]) -> None:
        for name in names:
            if name in self.faults:
                raise ValueError(with_remedy(self.faults[name]))


def variables_setting() -> str:
    return setting("variables", flag="--variable")


def with_remedy(fault: str) -> str:
    return (
        f"{fault} Declare a word for no data with {setting('missing')}, a column of labels with "
        f"{setting('index')}, or the columns to keep with {variables_setting()}."
    )


def words_of(missing: Iterable[float | str] | None) -> frozenset[str]:
    """The codes for no data that are no numbers."""
    return frozenset(c.strip() for c in missing or () if isinstance(c, str) and not is_number(c))


def names_like(name: str, names: Collection[str]) -> list[str]:
    """Those that it could mean, whatever their case, and with or without their units."""
    if name in names:
        return [name]
    return [n for n in names if key_of(name) in (key_of(n), key_of(split_units(n)[0]))]


def find_names(wanted: Iterable[str], names: Collection[str], kind: str) -> list[str]:
    """The one name that each means."""
    found = []
    for name in wanted:
        if len(alike := names_like(name, names)) != 1:
            require_known(kind, name, names)
        found += alike
    return list(dict.fromkeys(found))


def read_columns(
    text: Text,
    layout: Layout,
    *,
    index: Sequence[str] = (),
    missing: Collection[str] = (),
    may_be_joined: bool = False,
) -> Columns:
    """Read a table that has a header."""
    assert layout.header
    headings = [unicodedata.normalize("NFC", heading) for heading in layout.header]
    names = [name or (f"column_{i + 1}" if i else ROW) for i, name in enumerate(headings)]
    names, repeated = _numbered(names)
    indexed = {names.index(name) for name in find_names(index, names, f"column of {text.source},")}
    if not headings[0] and layout.kinds[0] is not FieldKind.GAP:
        indexed.add(0)
    body = read_body(text, layout, as_labels=indexed, missing=missing, may_be_joined=may_be_joined)

    found = dict(zip(body.number_columns, body.numbers.T))
    faults = {names[i]: fault for i, fault in body.faults.items()}
    for i, labels in with_clocks_joined(body.labels).items():
        found[i] = typed_labels(labels, name=names[i], may_be_numbers=i in indexed)
        if i not in indexed and found[i].dtype == object and (misfit := _misfit_among(labels)):
            faults[names[i]] = f"{text.source} has {misfit!r} among the words of {names[i]!r}."
        if len(labels) > 2 and is_total(labels[-1]) and not any(map(is_total, labels[:-1])):
            warn(
                f"{text.source} ends in a row {labels[-1]!r}, which is read like those above it.",
                DataWarning,
            )
    # Separators at the ends of lines make columns that have neither a name nor a value.
    kept = [i for i in sorted(found) if headings[i] or not pd.isna(found[i]).all()]
    for i in kept:
        if i and not headings[i] and layout.separator != " ":
            faults[names[i]] = f"{text.source} has values under no name, in column {i + 1}."
            # Then the other columns are wrong too.
            if layout.separator == "," and i not in body.labels and not (found[i] % 1 > 0).any():
                raise TextError(
                    f"{faults[names[i]]} Were decimal commas taken for separators?",
                    "Name the column, or use decimal points.",
                )
    twins = {
        name: f"{text.source} has the column {heading!r} twice or more. One is called {name!r}."
        for name, heading in repeated.items()
    }
    in_row = dict(enumerate(layout.units))
    units = {names[i]: in_row.get(i) or split_units(headings[i])[1] for i in kept}
    return Columns(
        source=text.source,
        values={names[i]: found[i] for i in kept},
        labels=[names[i] for i in kept if i in body.labels],
        units={name: each for name, each in units.items() if each},
        faults=twins | faults,
        repeated={k: heading for k, heading in repeated.items() if k not in faults},
    )


def _numbered(names: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """Columns that share a heading become `null_1` and `null_2`. Also gives their headings."""
    counts, numbered, repeated = Counter(names), [], {}
    numbers: dict[str, Iterator[int]] = defaultdict(lambda: count(1))
    for name in names:
        free = (f"{name}_{n}" for n in numbers[name] if f"{name}_{n}" not in counts)
        numbered.append(next(free) if counts[name] > 1 else name)
        if counts[name] > 1:
            repeated[numbered[-1]] = name
    return numbered, repeated


def _misfit_among(labels: np.ndarray) -> str | None:
    """A label which shows that its column is one of results."""
    for label in pd.unique(labels):
        if is_complaint(label) or (label[-1:].isdigit() and is_number(label)):
            return label
    return None


def with_clocks_joined(labels: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    """A column of times of day belongs to the column of dates before it."""
    joined = dict(labels)
    for i, days in labels.items():
        clocks = labels.get(i + 1, days[:0])
        if len(clocks) and is_clock(clocks[0]) and is_date(f"{days[0]} {clocks[0]}"):
            joined[i] = days + " " + joined.pop(i + 1)
    return joined


def typed_labels(labels: np.ndarray, *, name: str = "", may_be_numbers: bool = False) -> np.ndarray:
    """Dates or numbers if all the labels are, and otherwise the text."""
    codes, distinct = pd.factorize(labels)
    typed = as_dates(distinct)
    if typed is None and may_be_numbers:
        typed = digits_as_dates(name, distinct)
        typed = _as_numbers(distinct) if typed is None else typed
    return labels if typed is None else typed[codes]


def _as_numbers(labels: np.ndarray) -> np.ndarray | None:
    if all(map(_WHOLE.fullmatch, labels)):
        return labels.astype(np.int64)
    # A gauge such as 01013500 would lose its zero, and a longer code its last digits.
    is_code = any(
        label.isdigit() and len(label) > 3 and not _WHOLE.fullmatch(label) for label in labels
    )
    if is_code or not all(map(is_number, labels)):
        return None
    numbers = Numbers("The labels")
    values = np.array([numbers.read(label, 0) for label in labels])
    return values.astype(np.int64) if all(map(str.isdigit, labels)) else values
