"""The form of a study's outputs, as its record and its coordinate arrays keep it."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from zarr.abc.store import Store

from xsobol.decoding.datasets import NOTE
from xsobol.decoding.form import Form, OutputVariable
from xsobol.decoding.values import LIMITS
from xsobol.store.arrays import as_json
from xsobol.store.coordinates import read_variable, write_variable

GROUP = "outputs"


def write_form(store: Store, form: Form) -> dict[str, Any]:
    """Write the coordinates into the group, which must exist. Give the record's entry."""
    return {
        "variables": [as_json({"name": k, **asdict(output)}) for k, output in form.outputs.items()],
        "coords": {k: write_variable(store, f"{GROUP}/{k}", v) for k, v in form.coords.items()},
        "attrs": as_json(form.attrs),
        "single": form.single,
        "name": form.name,
        "reuses_memory": False,  # xsobol 0.1 reads it from a store of version 1.
        "decoded": not form.is_undecoded,
        "stacked": as_json(form.stacked),
        "notes": [label for label, variable in form.coords.items() if variable.encoding.get(NOTE)],
        "missing": list(form.missing),
        "missing_in_store": list(form.missing_in_store),
    }


def read_form(store: Store, entry: Mapping[str, Any]) -> Form:
    outputs = {
        each["name"]: OutputVariable(
            dims=tuple(each["dims"]),
            shape=tuple(each["shape"]),
            dtype=each["dtype"],
            coords=tuple(each["coords"]),
            attrs=each["attrs"] if entry.get("decoded") else _without_packed_limits(each["attrs"]),
        )
        for each in entry["variables"]
    }
    coords = {k: read_variable(store, f"{GROUP}/{k}", each) for k, each in entry["coords"].items()}
    for label in entry.get("notes", ()):
        coords[label].encoding[NOTE] = True
    return Form(
        outputs=outputs,
        coords=coords,
        attrs=entry["attrs"],
        single=entry["single"],
        name=entry["name"],
        is_undecoded=not entry.get("decoded"),
        stacked={dim: tuple(levels) for dim, levels in entry.get("stacked", {}).items()},
        missing=tuple(entry.get("missing", ())),
        missing_in_store=tuple(entry.get("missing_in_store", ())),
    )


def _without_packed_limits(attrs: dict[str, Any]) -> dict[str, Any]:
    """xsobol 0.1 unpacked a file's values, but kept the valid range of its packed integers."""
    if {"scale_factor", "add_offset"} & attrs.keys():
        return attrs
    return {
        key: value
        for key, value in attrs.items()
        if not (key in LIMITS and np.asarray(value).dtype.kind == "i")
    }


def declare_missing(entry: Mapping[str, Any], codes: Sequence[float]) -> dict[str, Any]:
    """The entry with more codes for no data, which the runs stored so far may hold."""
    new = [code for code in codes if code not in entry.get("missing", ())]
    keys = ("missing", "missing_in_store") if new else ()
    return {**entry, **{key: [*entry.get(key, ()), *new] for key in keys}}


def array_attrs(form: Form, name: str) -> dict[str, Any]:
    """The attributes of an output's array, by which plain xarray finds its coordinates."""
    output = form.outputs[name]
    auxiliary = " ".join(label for label in output.coords if label not in output.dims)
    return {**output.attrs, **({"coordinates": auxiliary} if auxiliary else {})}
