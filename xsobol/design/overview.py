"""What a design says of its inputs, for reports and for a user to check."""

import pandas as pd
import xarray as xr

from xsobol.design.blueprint import Variable
from xsobol.design.descriptions import describe_fixed
from xsobol.design.extraction import blueprint_of
from xsobol.design.labels import UNRECORDED

_MOST_LINES = 100


def input_table(design: xr.Dataset) -> pd.DataFrame:
    """A row of text for each input: its `factor`, `distribution`, `units` and `long_name`."""
    rows = {
        name: {
            "factor": variable.factor or "",
            "distribution": _distribution(variable),
            "units": str(variable.template.attrs.get("units", "")),
            "long_name": str(variable.template.attrs.get("long_name", "")),
        }
        for name, variable in blueprint_of(design).variables.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("input")


def _distribution(variable: Variable) -> str:
    words, options = variable.distribution, variable.options
    if words is None and options is not None and variable.factor is None and len(options) == 1:
        words = describe_fixed(options[0])
    sizes = ", ".join(f"{dim}: {size}" for dim, size in variable.template.sizes.items())
    return (words or UNRECORDED) + (f" over ({sizes})" if sizes else "")


def describe_factors(design: xr.Dataset) -> str:
    """A line for each input, with those of one group together and the fixed ones last."""
    table = input_table(design)
    factors = [factor for factor in dict.fromkeys(table.factor) if factor]
    place = {factor: i for i, factor in enumerate([*factors, ""])}
    width = max(map(len, table.index))
    lines = []
    for name, row in sorted(table.iterrows(), key=lambda item: place[item[1].factor]):
        units = f" [{row.units}]" if row.units else ""
        group = f", in the group {row.factor}" if row.factor not in ("", name) else ""
        lines.append(f"  {name:{width}}  {row.distribution}{units}{group}")
    if len(lines) > _MOST_LINES:
        lines[_MOST_LINES:] = [f"  and {len(lines) - _MOST_LINES:,} more"]
    heading = f"{_count(len(factors), 'factor')}, from {_count(len(table), 'input')}:"
    return "\n".join([heading, *lines])


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
