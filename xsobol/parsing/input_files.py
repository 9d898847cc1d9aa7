"""`read_inputs`: from a TOML file, a table or a SALib parameter file."""

import os
import tomllib
import unicodedata
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

from xsobol.cautions import DataWarning, warn
from xsobol.design.groups import group_of_each
from xsobol.design.sources import resolve
from xsobol.parsing import named_distributions
from xsobol.parsing.fields import is_total
from xsobol.parsing.input_tables import Entries, find_header, from_table, located
from xsobol.parsing.salib_files import from_salib_file
from xsobol.parsing.sheets import open_table
from xsobol.parsing.tables import key_of
from xsobol.refusals import listing, require_known

_MOST_BYTES = 2**22


def read_inputs(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read the `inputs` of `sample` from a file, groups included.

    Args:
        path: A file named `*.toml` is TOML. Any other is a table, as text or an Excel workbook,
            if it has a header such as `name,low,high`. Otherwise it is a SALib parameter file.

    Returns:
        Each input by its name, in the file's order.

    Raises:
        ValueError: If a key, a column or a line is not understood, or an input is not valid.

    Examples:
        >>> import pathlib, tempfile, xsobol as xs
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "inputs.csv")
        ...     _ = path.write_text("Parameter,Min,Default,Max\\ndepth,100,250,500\\n")
        ...     inputs = xs.read_inputs(path)
        >>> inputs["depth"].distribution
        (100, 500)
    """
    path = Path(path)
    text = open_table(path, _MOST_BYTES, fits=lambda sheet: bool(find_header(sheet.head)))
    lines = [unicodedata.normalize("NFC", line) for line in text.lines()]
    if path.suffix.lower() == ".toml":
        entries = _from_toml(path, "\n".join(lines))
    elif header := find_header(lines):
        entries = from_table(text.source, lines, header)
    else:
        entries = from_salib_file(text.source, lines)
    inputs: dict[str, Any] = {}
    for name, declared in entries:
        if name in inputs:
            raise ValueError(f"{path} has the input {name!r} twice. Rename or remove one.")
        inputs[name] = declared
    if not inputs:
        raise ValueError(f"{path} holds no inputs.")
    with located(str(path)):
        resolve(inputs, None)
    _check_for_totals(path, inputs)
    groups = (each.group for each in inputs.values() if each.group)
    keys = {group: unicodedata.normalize("NFKC", key_of(group)).strip(".") for group in groups}
    counts = Counter(keys.values())
    if alike := [group for group, key in keys.items() if counts[key] > 1]:
        warn(f"{path} has the separate groups {listing(alike)}. Are they one?", DataWarning)
    return inputs


def _check_for_totals(path: Path, inputs: dict[str, Any]) -> None:
    *others, last = inputs
    if len(others) > 1 and is_total(last) and path.suffix.lower() != ".toml":
        warn(
            f"{path} ends in a row {last!r}, which is read as an input. If it only sums up the "
            "others, remove it.",
            DataWarning,
        )


def _from_toml(path: Path, text: str) -> Entries:
    with located(f"{path} is not valid TOML"):
        document = tomllib.loads(text)
    groups = document.pop("groups", {})
    if isinstance(document.get("inputs"), dict):
        with located(str(path)):
            for key in document:
                require_known("table", key, ("inputs", "groups"))
        document = document["inputs"]

    inputs = {}
    for name, entry in document.items():
        with located(f"{path}, input {name!r}"):
            if not isinstance(entry, dict):
                is_bounds = isinstance(entry, list)
                entry = {"bounds" if is_bounds else "value": entry}
            elif any(isinstance(value, dict) for key, value in entry.items() if key != "coords"):
                raise ValueError('a name with a dot needs quotes, as in ["a.b"].')
            inputs[name] = named_distributions.build_input(entry)
    with located(str(path)):
        if not isinstance(groups, dict) or not all(isinstance(v, list) for v in groups.values()):
            raise ValueError("groups must be a table that gives each group a list of inputs.")
        declared = {name: each.group for name, each in inputs.items() if each.group is not None}
        filled = {group: names for group, names in groups.items() if names}
        for name, group in group_of_each(filled, inputs, declared).items():
            inputs[name] = replace(inputs[name], group=group)
    yield from inputs.items()
