"""Small labelled variables in a store: coordinates, and the options of a choice.

The array holds what any reader of Zarr understands. The entry in the study's record says how to
restore the rest, such as a time zone.
"""

import datetime
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from zarr.abc.store import Store

from xsobol.decoding.cell_labels import all_are, has_zone, plain_labels
from xsobol.store.arrays import as_json, create, open_array, read

_TIME_CODERS: dict[str, Any] = {
    "datetime": xr.coders.CFDatetimeCoder(use_cftime=False, time_unit="s"),
    "cftime": xr.coders.CFDatetimeCoder(use_cftime=True),
    "timedelta": xr.coders.CFTimedeltaCoder(),
}
_FROM_TEXT: dict[str, Callable[[str], Any]] = {
    "float": float,
    "Decimal": Decimal,
    "Timedelta": pd.Timedelta,
    "timedelta": lambda text: pd.Timedelta(text).to_pytimedelta(),
    "datetime": datetime.datetime.fromisoformat,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "NAType": lambda text: pd.NA,
    "NaTType": lambda text: pd.NaT,
}
"""The types of label that their text restores, by name."""


def write_variable(store: Store, path: str, variable: xr.Variable) -> dict[str, Any]:
    """Write a small variable whole. Give what `read_variable` needs to restore it."""
    plain = plain_labels(variable)
    kind = {"M": "datetime", "m": "timedelta"}.get(plain.dtype.kind)
    kind = "cftime" if plain.size and hasattr(plain.values.flat[0], "calendar") else kind
    entry = {
        "time": kind,
        "dtype": plain.dtype.str if kind else None,
        "attrs": as_json(variable.attrs),
        **({} if kind == "cftime" else _what_is_lost(variable, plain)),
    }
    encoded = _TIME_CODERS[kind].encode(xr.Variable(plain.dims, plain.values)) if kind else plain
    values = encoded.values
    rows = max(1, 2**22 * len(values) // max(1, values.size)) if values.ndim else 0
    chunks = tuple(map(min, (rows, *values.shape[1:]), values.shape))
    attrs = {**plain.attrs, **encoded.attrs}
    create(store, path, encoded.dims, values.shape, chunks, values.dtype, attrs)[...] = values
    return entry


def read_variable(store: Store, path: str, entry: Mapping[str, Any]) -> xr.Variable:
    array = open_array(store, path)
    dims = array.metadata.dimension_names or ()  # type: ignore[union-attr]
    variable = xr.Variable(dims, read(array), dict(array.attrs))
    if entry["time"]:
        variable = _TIME_CODERS[entry["time"]].decode(variable).load().astype(entry["dtype"])
    restored = _restored(variable.values, entry)
    # `fastpath` keeps xarray from recasting objects, such as Timestamps among other labels.
    return xr.Variable(dims, restored, entry["attrs"], fastpath=isinstance(restored, np.ndarray))


def _what_is_lost(variable: xr.Variable, plain: xr.Variable) -> dict[str, Any]:
    dtype: Any = variable.dtype if variable.ndim else variable.values.dtype
    if variable.ndim and has_zone(variable):
        return {"zone": _zone_name(dtype.tz)}
    if isinstance(dtype, pd.PeriodDtype):
        return {"period": plain.attrs["period"]}
    values = variable.values
    lost: dict[str, Any] = {}
    if isinstance(dtype, pd.CategoricalDtype):
        lost = {"categories": list(map(_tagged, dtype.categories)), "ordered": dtype.ordered}
    elif isinstance(dtype, pd.IntervalDtype):
        lost = {"pandas": "interval"}
    elif not isinstance(dtype, np.dtype):
        lost = {"pandas": str(dtype)}
    if values.dtype.kind not in "OS" or all(isinstance(value, str) for value in values.flat):
        return lost
    if all_are(values, datetime.date):
        return {**lost, "dates": True}
    texts = plain.values.flat
    if all(isinstance(v, bytes) and v == text.encode() for v, text in zip(values.flat, texts)):
        return {**lost, "bytes": values.dtype.str}
    return {**lost, "labels": list(map(_tagged, values.flat))}


def _restored(values: np.ndarray, entry: Mapping[str, Any]) -> Any:
    if "zone" in entry:
        return pd.DatetimeIndex(values, tz="UTC").tz_convert(entry["zone"])
    if "period" in entry:
        return pd.DatetimeIndex(values).to_period(entry["period"])
    if "dates" in entry:
        values = values.astype("M8[D]").astype(object)
    elif "bytes" in entry:
        encoded = [text.encode() for text in values.flat]
        values = np.array(encoded, entry["bytes"]).reshape(values.shape)
    elif "labels" in entry:
        values = np.fromiter(map(_untagged, entry["labels"]), object).reshape(values.shape)
    if "categories" in entry:
        categories = list(map(_untagged, entry["categories"]))
        return pd.CategoricalIndex(values, categories, entry["ordered"])
    return pd.Index(values, entry["pandas"]) if "pandas" in entry else values


def _zone_name(zone: datetime.tzinfo) -> str:
    """A name that pandas knows. A zone without one comes back as UTC, at the same instants."""
    try:
        pd.DatetimeTZDtype(tz=str(zone))
    except (KeyError, TypeError, ValueError):
        return "UTC"
    return str(zone)


def _tagged(label: Any) -> Any:
    """A label as JSON. One of an unknown type becomes its text."""
    label = label.item() if isinstance(label, np.number | np.bool_ | np.character) else label
    if isinstance(label, int | str | None):
        return label
    if isinstance(label, bytes):
        return ["bytes", label.hex()]
    if isinstance(label, tuple):
        return ["tuple", *map(_tagged, label)]
    if isinstance(label, pd.Interval):
        return ["Interval", _tagged(label.left), _tagged(label.right), label.closed]
    if isinstance(label, pd.Period):
        return ["Period", label.ordinal, label.freqstr]
    if isinstance(label, pd.Timestamp):
        return ["Timestamp", label.isoformat(), label.tz and _zone_name(label.tz), label.unit]
    kind = type(label).__name__
    return [kind, str(label)] if kind in _FROM_TEXT else str(label)


def _untagged(label: Any) -> Any:
    match label:
        case ["bytes", digits]:
            return bytes.fromhex(digits)
        case ["tuple", *items]:
            return tuple(map(_untagged, items))
        case ["Interval", left, right, closed]:
            return pd.Interval(_untagged(left), _untagged(right), closed)
        case ["Period", ordinal, frequency]:
            return pd.Period(ordinal=ordinal, freq=frequency)
        case ["Timestamp", text, zone, unit]:
            time = pd.Timestamp(text).as_unit(unit)
            return time.tz_convert(zone) if zone else time
        case [kind, text]:
            return _FROM_TEXT[kind](text)
    return label
