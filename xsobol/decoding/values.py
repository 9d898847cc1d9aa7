"""From stored numbers to values: packing, fill values, valid ranges, masks and durations.

The attributes are those of the CF conventions, sections 2.5.1 and 8.1.
"""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsobol.decoding.errors import OutputError

Attrs = Mapping[Any, Any]

_FILLS = ("_FillValue", "missing_value")
_PACKING = ("scale_factor", "add_offset")
LIMITS = ("valid_range", "valid_min", "valid_max")
_CODING_ATTRS = frozenset((*_FILLS, *_PACKING, "_Unsigned", *LIMITS))
_FLOAT_FILL = 9.969209968386869e36
_INTEGER_FILLS = {
    "i1": -127,
    "u1": 255,
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
}
"""What NetCDF leaves where a program wrote nothing."""
_NO_TIME = np.iinfo(np.int64).min
"""How xarray saves a missing duration or date, with no attribute that says so."""
_TIME_UNITS = ("days", "hours", "minutes", "seconds")
_PLAIN_NUMBERS = frozenset((float, int, bool, np.float64, np.float32))


@dataclass(frozen=True, kw_only=True)
class Coding:
    """How one variable of one run stands for its values."""

    dtype: np.dtype
    """Of the values: float32 or float64."""
    stored: np.dtype
    """Of the stored numbers, with the sign that `_Unsigned` gives them."""
    fills: tuple[Any, ...]
    valid: tuple[Any, Any]
    """The least and the greatest valid number. Either may be None."""
    valid_is_packed: bool
    scale: Any
    offset: Any
    is_unpacked: bool
    """Whether xarray has unpacked the numbers. It leaves default fills and valid ranges be."""

    @classmethod
    def of(cls, dtype: np.dtype, attrs: Attrs, encoding: Attrs) -> "Coding":
        """`encoding` is xarray's, which names a `source` if the numbers come from a file."""
        stored = np.dtype(encoding.get("dtype", dtype))
        is_unpacked = (
            dtype.kind == "f" and stored.kind in "iu" and attrs.keys().isdisjoint(_PACKING)
        )
        packing = encoding if is_unpacked else attrs
        scale, offset = (next(iter(_numbers(packing, key)), None) for key in _PACKING)
        is_packed = scale is not None or offset is not None
        declared = stored if is_unpacked else dtype
        stored = _with_sign(declared, packing.get("_Unsigned"))

        def as_stored(key: str) -> list[Any]:
            numbers = _numbers(attrs, key)
            # Arithmetic in xarray forgets the packing, but keeps the limits of the packed shorts.
            is_short = numbers.dtype.kind in "iu" and numbers.itemsize <= 2
            if key in LIMITS and is_short and stored.kind == "f" and "source" not in encoding:
                return []
            if stored != declared and numbers.dtype.kind in "iu":
                numbers = numbers.astype(stored)
            elif stored.kind == "f":
                with np.errstate(over="ignore"):
                    numbers = numbers.astype(stored)
            return [number for number in numbers if not np.isnan(number)]

        fills = [number for key in _FILLS for number in as_stored(key)]
        has_own_fill = bool(fills)
        if stored.kind == "f" and stored.itemsize > 2:
            fills.append(stored.type(_FLOAT_FILL))
        # A small integer that a model worked out itself may well equal the default.
        may_be_unwritten = "source" in encoding or is_packed or stored.itemsize > 2
        uses_default = "_FillValue" not in {*attrs, *encoding} and stored == declared
        if stored.kind in "iu" and may_be_unwritten and uses_default:
            fills.append(stored.type(_INTEGER_FILLS[stored.str[1:]]))
        if stored.str[1:] == "i8" or (stored.kind == "f" and _may_be_time(attrs)):
            fills.append(stored.type(_NO_TIME))

        limits = as_stored("valid_range")
        low, high = (next(iter(as_stored(key)), None) for key in ("valid_min", "valid_max"))
        valid = (min(limits), max(limits)) if len(limits) == 2 else (low, high)
        # CF gives limits in the packed type. Fractions beside integers can only be unpacked.
        in_floats = any(isinstance(limit, np.floating) for limit in valid)
        return cls(
            dtype=float_type(dtype) if is_unpacked else _type(stored, scale, offset, has_own_fill),
            stored=stored,
            fills=tuple(fills),
            valid=valid,
            valid_is_packed=not (is_packed and in_floats and stored.kind in "iu"),
            scale=scale,
            offset=offset,
            is_unpacked=is_unpacked,
        )

    def decode(self, numbers: np.ndarray, *, overwrite: bool = False) -> np.ndarray:
        """The values. They share the numbers' memory if nothing changes, or if `overwrite`."""
        if self.is_unpacked:
            stored = values = numbers.astype(self.dtype, copy=False)
            if self.scale is not None or self.offset is not None:
                stored = np.rint((numbers - (self.offset or 0)) / (self.scale or 1))
        else:
            stored = numbers.astype(self.stored, copy=False)
            values = self._unpack(stored)
        limited = stored if self.valid_is_packed else values
        low, high = self.valid
        gaps = [stored == fill for fill in self.fills]
        gaps += [limited < low] if low is not None else []
        gaps += [limited > high] if high is not None else []
        for gap in filter(np.any, gaps):
            if values is numbers and not overwrite:
                values = values.copy()
            np.copyto(values, np.nan, where=gap)
        return values

    def _unpack(self, stored: np.ndarray) -> np.ndarray:
        values = stored.astype(self.dtype, copy=self.scale is not None or self.offset is not None)
        # A fill value may overflow, and is masked afterwards.
        with np.errstate(over="ignore"):
            if self.scale is not None:
                values *= self.scale
            if self.offset is not None:
                values += self.offset
        return values


def unwritten_mark(dtype: np.dtype, attrs: Attrs) -> Any:
    """What NetCDF leaves where nothing was written. None if that also stands for masked cells."""
    if not attrs.keys().isdisjoint(_FILLS):
        return None
    return dtype.type(_FLOAT_FILL) if dtype.kind == "f" else _INTEGER_FILLS[dtype.str[1:]]


def _may_be_time(attrs: Attrs) -> bool:
    return str(attrs.get("units")).partition(" since ")[0].endswith(_TIME_UNITS)


@cache
def _default_coding(dtype: np.dtype) -> Coding:
    return Coding.of(dtype, {}, {})


def _numbers(attrs: Attrs, key: str) -> np.ndarray:
    """An attribute's numbers, which some programs write as text."""
    value = attrs.get(key)
    numbers = np.ravel(() if value is None else value)
    if numbers.dtype.kind in "iuf":
        return numbers
    try:
        words = " ".join(numbers.astype(str)).replace(",", " ").split()
        return np.array([word.rstrip("f") for word in words], float)
    except ValueError:
        if key in _PACKING:
            raise OutputError(f"its {key} is {value!r}, which is no number") from None
        return np.empty(0)  # A word such as "none" equals no number, and so masks none.


def _with_sign(dtype: np.dtype, unsigned: Any) -> np.dtype:
    kind = {"true": "u", "false": "i"}.get(str(unsigned).lower())
    return np.dtype(f"{kind}{dtype.itemsize}") if kind and dtype.kind in "iu" else dtype


def _type(stored: np.dtype, scale: Any, offset: Any, has_fill: bool) -> np.dtype:
    """The type that xarray would decode to, so that both give the same values."""
    if offset is not None:
        both_single = isinstance(scale, np.float32) and isinstance(offset, np.float32)
        is_single = both_single and stored.str[1:] not in ("i4", "u4")
    elif scale is not None:
        is_single = isinstance(scale, np.float32)
    else:
        is_single = float_type(stored) == np.float32 or (has_fill and stored.itemsize <= 2)
    return np.dtype(np.float32 if is_single else np.float64)


def float_type(dtype: np.dtype) -> np.dtype:
    """The type in which such numbers are kept."""
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)


def decoded_attrs(attrs: Attrs) -> dict[Any, Any]:
    """The attributes that still hold once the values are decoded."""
    return {key: value for key, value in attrs.items() if key not in _CODING_ATTRS}


def repacked(values: np.ndarray, attrs: Attrs) -> np.ndarray:
    """The numbers that these attributes would unpack to the values."""
    scale, offset = (next(iter(_numbers(attrs, key)), None) for key in _PACKING)
    if scale is None and offset is None:
        return values
    return (values - float(offset or 0)) / float(scale or 1)


def decoded_variable(variable: xr.Variable) -> xr.Variable:
    """A variable of numbers, decoded if its attributes ask for that. A lazy one stays lazy.

    Durations become seconds.
    """
    if variable.dtype.kind == "m":
        seconds = variable.data / np.timedelta64(1, "s")
        return xr.Variable(variable.dims, seconds, {**variable.attrs, "units": "s"})
    asking = [variable.attrs[key] for key in _CODING_ATTRS if key in variable.attrs]
    if all(np.all(pd.isna(value)) for value in asking) and not (
        variable.dtype == np.int64 and _may_be_time(variable.attrs)
    ):
        return variable
    coding = Coding.of(variable.dtype, variable.attrs, variable.encoding)
    data = variable.data
    if variable.chunks is None:
        values = coding.decode(np.asarray(data))
    else:
        meta = np.empty((0,) * data.ndim, coding.dtype)
        values = data.map_blocks(_masked_as_nan, coding, meta=meta)
    return xr.Variable(variable.dims, values, decoded_attrs(variable.attrs))


def _masked_as_nan(values: np.ndarray, coding: Coding | None = None) -> np.ndarray:
    numbers = np.asarray(values)
    numbers = coding.decode(numbers) if coding else _from_kind(numbers)
    mask = np.ma.getmask(values)
    return numbers if mask is np.ma.nomask else np.where(mask, np.nan, numbers)


def numbers_of(item: Any) -> np.ndarray:
    """Real numbers, with NaN for what is masked at any depth, and durations in seconds."""
    if isinstance(item, xr.DataArray | xr.Variable):
        # Not `values`, which would drop the masks of a lazy array's chunks.
        data = item.data if item.chunks is None else item.data.compute()
        if not isinstance(data, np.ndarray) or data.dtype.kind not in "iuf":
            return numbers_of(data)
        if not item.encoding and _CODING_ATTRS.isdisjoint(item.attrs):
            return _masked_as_nan(data, _default_coding(data.dtype))
        return _masked_as_nan(data, Coding.of(data.dtype, item.attrs, item.encoding))
    if isinstance(item, list | tuple) and not _PLAIN_NUMBERS.issuperset(map(type, item)):
        item = [numbers_of(each) for each in item]
    elif isinstance(item, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        item = np.asarray(item)
    elif hasattr(item, "__dask_graph__"):
        item = item.compute()
    try:
        values = np.asanyarray(item)
    except ValueError as error:
        raise OutputError("it is ragged. Return several outputs as a dict") from error
    return _masked_as_nan(values)


def _from_kind(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "biuf":
        return values
    if values.dtype.kind == "m":
        return np.asarray(values / np.timedelta64(1, "s"))
    if values.dtype.kind == "O" and (values.ndim or values.item() is not None):
        flat = values.ravel()
        absent = pd.isna(flat)
        if is_duration(values):
            return pd.to_timedelta(flat).total_seconds().to_numpy().reshape(values.shape)
        if _holds_numbers(flat[~absent]):
            return np.where(absent, np.nan, flat).astype(float).reshape(values.shape)
    shown = str(values.tolist() if values.size < 9 else values)[:60]
    remedy = ". Give a date as the time since a fixed day" if values.dtype.kind == "M" else ""
    raise OutputError(f"it must be real numbers, not {shown!r}{remedy}")


def is_numeric(item: xr.Variable | pd.Series) -> bool:
    """Booleans, nullable numbers and durations count. Text, dates and categories do not."""
    if item.dtype == object:
        return _holds_numbers(np.ravel(item)) or is_duration(item)
    return item.dtype.kind in "biufcm"


def _holds_numbers(objects: Any) -> bool:
    kinds = ("floating", "integer", "mixed-integer-float", "boolean", "decimal", "empty")
    return pd.api.types.infer_dtype(objects, skipna=True) in kinds


def is_duration(item: Any) -> bool:
    kind = getattr(getattr(item, "dtype", None), "kind", None)
    if kind == "O":
        return pd.api.types.infer_dtype(np.ravel(item), skipna=True) == "timedelta"
    return kind == "m" or isinstance(item, datetime.timedelta)
