"""Coordinates of any kind: comparing them, and recasting them as files can hold them."""

import datetime
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

_MEANING = ("units", "calendar", "grid_mapping_name", "crs_wkt")
"""Equal numbers label other cells if one of these attributes differs."""


def same_labels(given: xr.Variable, known: xr.Variable) -> bool:
    if given.dims != known.dims:
        if set(given.dims) != set(known.dims):
            return False
        given = given.transpose(*known.dims)
    if given.shape != known.shape or any(differ(given.attrs, known.attrs, k) for k in _MEANING):
        return False
    if given.dtype.kind == known.dtype.kind == "M" and has_zone(given) and has_zone(known):
        ours, theirs = (each.to_index().tz_convert(None).to_numpy() for each in (given, known))
        return np.array_equal(ours, theirs, equal_nan=True)
    ours, theirs = given.values, known.values
    kinds = {ours.dtype.kind, theirs.dtype.kind}
    if kinds <= set("biufc") or kinds in ({"M"}, {"m"}):
        return bool((ours == theirs).all()) or np.array_equal(ours, theirs, equal_nan=True)
    if len({getattr(each.flat[0], "calendar", None) for each in (ours, theirs) if each.size}) > 1:
        return False
    if pd.Index(ours.ravel()).equals(pd.Index(theirs.ravel())):
        return True
    # A store keeps objects of a kind that it does not know as their text.
    return ours.dtype == object and list(map(str, ours.flat)) == list(map(str, theirs.flat))


def differ(given: dict[Any, Any], known: dict[Any, Any], key: str) -> bool:
    """Whether both state this attribute, and not alike."""
    if key not in given or key not in known:
        return False
    ours, theirs = (str(attrs[key]).split() for attrs in (given, known))
    return bool(ours and theirs and ours != theirs)


def has_zone(variable: xr.Variable) -> bool:
    return isinstance(variable.dtype, pd.DatetimeTZDtype)


def all_are(values: np.ndarray, kind: type) -> bool:
    return values.size > 0 and all(type(value) is kind for value in values.flat)


def plain_labels(variable: xr.Variable) -> xr.Variable:
    """The labels as numbers, text or times without a zone, which Zarr and NetCDF can hold."""
    dtype: Any = variable.dtype
    attrs = dict(variable.attrs)
    if has_zone(variable) and variable.ndim:
        values = variable.to_index().tz_convert(None).to_numpy()
        attrs["time_zone"] = f"UTC, converted from {dtype.tz}"
    elif isinstance(dtype, pd.PeriodDtype) and variable.ndim:
        values = variable.to_index().to_timestamp().to_numpy()
        attrs["period"] = variable.to_index().freqstr
    elif (values := variable.values).dtype.kind in "OS":
        values = _plain_objects(values.astype(object))
    return xr.Variable(variable.dims, values, attrs)


def _plain_objects(values: np.ndarray) -> np.ndarray:
    if all_are(values, datetime.date):
        return values.astype("M8[s]")
    if values.size and all(hasattr(value, "calendar") for value in values.flat):
        return values
    flat = values.ravel()
    absent = pd.isna(flat)
    kind = pd.api.types.infer_dtype(flat[~absent])
    if kind in ("integer", "floating", "mixed-integer-float"):
        return pd.to_numeric(np.where(absent, np.nan, flat)).reshape(values.shape)
    texts = ["" if is_absent else as_text(value) for value, is_absent in zip(flat, absent)]
    return np.array(texts, object).reshape(values.shape)


def as_text(value: Any) -> str:
    if not isinstance(value, bytes):
        return str(value)
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")
