"""Picks out the output and the cells that a picture of an emulator shows."""

from collections.abc import Hashable, Mapping
from typing import Any

import xarray as xr

from xsobol.emulator.fitted import Emulator
from xsobol.refusals import listing, require_known
from xsobol.summary import kinds


def require_emulator(emulator: object, picture: str) -> None:
    if not isinstance(emulator, Emulator):
        raise ValueError(f"{picture} draws the members too, so pass it the emulator itself.")


def chosen_members(
    emulator: "Emulator[Any, Any]", at: Mapping[Hashable, Any], output: str | None
) -> tuple[str, xr.DataArray]:
    """The output's key in `by_output`, and its members' values in those cells."""
    members = emulator.outputs
    is_lone = isinstance(members, xr.DataArray)
    names = [members.name] if is_lone else [k for k in members if emulator.dim in members[k].dims]
    if output is not None:
        require_known("output", output, names)
    elif len(names) > 1:
        raise ValueError(f"The emulator has several outputs. Pass output=, from {listing(names)}.")
    name = "" if is_lone else output or names[0]
    members = members if is_lone else members[name]
    try:
        return name, members.sel(at)
    except (KeyError, ValueError) as error:
        labelled = listing(name for name in members.indexes if name != emulator.dim)
        raise ValueError(
            f"at={dict(at)!r} names no cell of the output. Give labels exactly as they stand in "
            f"its coordinates: {labelled or 'it has none'}."
        ) from error


def fit_note(q2: xr.DataArray) -> str:
    if q2.isnull():
        return "no fit, as the output is constant or has too few values"
    return f"q2 = {float(q2):z.2f}" + ", a poor fit" * bool(kinds.POOR_EMULATOR.test(q2))
