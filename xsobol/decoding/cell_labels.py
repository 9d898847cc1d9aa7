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
        is_equal = bool((ours == theirs).all()) or np.array_equal(ours, theirs, equal_nan=True)
        return is_equal or _differ_by_rounding(ours, theirs)
    if len({getattr(each.flat[0], "calendar", None) for each in (ours, theirs) if each.size}) > 1:
        return False
    if pd.Index(ours.ravel()).equals(pd.Index(theirs.ravel())):
        return True
    # A store keeps objects of a kind that it does not know as their text.
    return ours.dtype == object and list(map(str, ours.flat)) == list(map(str, theirs.flat))


def _differ_by_rounding(ours: np.ndarray, theirs: np.ndarray) -> bool:
    """By no more than single precision loses, and by far less than the distance between cells."""
    kinds = {ours.dtype.kind, theirs.dtype.kind}
    if kinds.isdisjoint("fMm") or not kinds <= set("iufMm"):
        return False
    is_known = ~np.isnan(theirs)
    if (np.isnan(ours) == is_known).any() or np.isinf(ours).any() or np.isinf(theirs).any():
        return False
    if theirs.dtype.kind in "Mm":  # Those that were saved as floats.
        origin, second = theirs[is_known][0], np.timedelta64(1, "s")
        ours, theirs = (ours - origin) / second, (theirs - origin) / second
        slack: Any = 1e-3
    else:
        size = np.abs(theirs[is_known], dtype=float)
        slack = 1e-6 * size + 1e-12 * size.max()
        if theirs.size == 1:  # There is no distance to go by.
            is_single = np.float32 in (ours.dtype, theirs.dtype)
            slack = (1e-7 if is_single else 1e-12) * size
    steps = (np.abs(np.diff(theirs.astype(float), axis=axis)) for axis in range(theirs.ndim))
    distances = [np.median(each[each > 0]) for each in steps if (each > 0).any()]
    slack = np.minimum(slack, 0.01 * max(distances, default=np.inf))
    return bool((np.abs(ours[is_known].astype(float) - theirs[is_known]) <= slack).all())


def size_of_difference(given: xr.Variable | None, known: xr.Variable | None) -> str:
    """Words such as " by up to 0.5", where two coordinates differ in numbers or dates."""
    if given is None or known is None or (given.dims, given.shape) != (known.dims, known.shape):
        return ""
    kinds = {given.values.dtype.kind, known.values.dtype.kind}
    if kinds <= set("iuf"):
        largest = np.fmax.reduce(np.abs(given.values.astype(float) - known.values), axis=None)
        return f" by up to {largest:.3g}" if largest > 0 else ""
    if kinds in ({"M"}, {"m"}):
        largest = np.fmax.reduce(np.abs(given.values - known.values), axis=None)
        return f" by up to {pd.Timedelta(largest)}" if largest > np.timedelta64(0, "s") else ""
    return ""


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
