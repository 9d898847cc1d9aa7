"""Results written as lines of `name = value units`."""

import re
from collections.abc import Collection, Iterable, Sequence

import xarray as xr

from xsobol.parsing.body import Cells
from xsobol.parsing.columns import find_names, variables_setting
from xsobol.parsing.fields import FieldKind, is_rule, kind_of
from xsobol.parsing.tables import key_of
from xsobol.parsing.text import Text, without_comment
from xsobol.parsing.units import bare_units, is_units

MOST_OUTPUTS = 2**14
_CLOCK = re.compile(r"""(?:^|[\s,;|"]|\dT)\d\d?:\d\d(?![.\d])""")
_NEXT_PAIR = re.compile(r"(?<=\d)[,;]?\s+(?=[^\W\d]\w*\s*=)|(?<=\d)[,;](?=[^\W\d]\w*\s*=)")
_OTHER_UNITS = re.compile(r"(?![eEdD][+-]?\d)(?:1/)?[^\W\d][^\s,;]*")

Pair = tuple[int, str, str, str]
"""The line, the name, the value and the units."""


def _pairs_in(line: str, number: int) -> list[Pair]:
    pairs, sign = [], "=" if _CLOCK.search(line) else "[=:]"
    for part in _NEXT_PAIR.split(line):
        name, *rest = (each.strip() for each in re.split(sign, part))
        if len(rest) != 1 or not name or not rest[0].rstrip(",;"):
            return []
        value, *units = rest[0].rstrip(",;").split(maxsplit=1)
        if units and not (is_units(units[0]) or _OTHER_UNITS.fullmatch(units[0])):
            value, units = rest[0], []
        pairs.append((number, name, value, bare_units("".join(units))))
    return pairs


def _filled(lines: Iterable[str]) -> Iterable[tuple[int, str]]:
    bare = enumerate((without_comment(line).strip() for line in lines), 1)
    return ((number, line) for number, line in bare if line.strip(",;") and not is_rule(line))


def holds_pairs(text: Text, variables: Sequence[str]) -> bool:
    """Whether all lines below any title are pairs, or those asked for are among the lines."""
    lines = [(line, _pairs_in(line, number)) for number, line in _filled(text.head)]
    names = {key_of(name) for _, pairs in lines for _, name, _, _ in pairs}
    if variables and names.issuperset(map(key_of, variables)):
        return True
    first = next((i for i, (_, pairs) in enumerate(lines) if pairs), len(lines))
    titles, below = [line for line, _ in lines[:first]], lines[first:]
    has_values = any(
        "=" in each or kind_of(each.split()[-1]) is FieldKind.NUMBER for each in titles
    )
    # A table's labels may hold a colon, and then its header would pass for a title.
    is_table = titles and any(
        all(mark in line for line, _ in lines[first - 1 :]) for mark in ",;\t"
    )
    return bool(below) and all(pairs for _, pairs in below) and not (has_values or is_table)


def read_pairs(
    text: Text, variables: Sequence[str], missing: Collection[str]
) -> dict[str, float | xr.DataArray]:
    found: list[Pair] = []
    for number, line in _filled(text.lines()):
        pairs = _pairs_in(line, number)
        if found and not pairs and not variables:
            raise ValueError(
                f"{text.source}, line {number} is not 'name = value', unlike the lines above it. "
                f"To pick values from among other lines, name them with {variables_setting()}."
            )
        found += pairs
        require_few_outputs(len(found), text.source)
    names = list(dict.fromkeys(name for _, name, _, _ in found))
    wanted = set(find_names(variables, names, f"variable of {text.source},") or names)
    cells, result = Cells(text.source, " ", missing), {}
    for number, name, value, units in found:
        if name in result:
            raise ValueError(f"{text.source} gives {name!r} more than one value.")
        if name in wanted:
            result[name] = with_units(cells.read(value, number), units)
    cells.numbers.finish()
    return result


def with_units(value: float, units: str) -> float | xr.DataArray:
    return xr.DataArray(value, attrs={"units": units}) if units else value


def require_few_outputs(count: int, source: str) -> None:
    if count > MOST_OUTPUTS:
        raise ValueError(f"{source} names more outputs than the limit of {MOST_OUTPUTS:,}.")
