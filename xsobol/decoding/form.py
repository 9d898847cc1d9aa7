"""The form of a model's output, learnt from one run and required of all the others."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from xsobol.cautions import DataWarning, warn
from xsobol.decoding.cell_labels import differ, same_labels, size_of_difference
from xsobol.decoding.datasets import NOTE, could_label_member
from xsobol.decoding.errors import OutputError, ShapeError
from xsobol.decoding.missing import without_codes
from xsobol.decoding.names import UNNAMED, path_name
from xsobol.decoding.run_result import Output, RunResult, decode, restacked, stated_attrs
from xsobol.decoding.time_units import in_units_of
from xsobol.decoding.values import float_type, numbers_of, repacked
from xsobol.design.labels import ITERATION, RESERVED, RUN, SAMPLE
from xsobol.refusals import listing


@dataclass(frozen=True, kw_only=True)
class OutputVariable:
    """One of a model's outputs, without its values."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: str
    coords: tuple[str, ...]
    attrs: dict[str, Any]


@dataclass(frozen=True, eq=False, kw_only=True)
class Form:
    """The names, shapes, types and labels that the results of all runs share."""

    outputs: dict[str, OutputVariable]
    coords: dict[str, xr.Variable]
    attrs: dict[str, Any]
    single: bool
    """Whether the model returns one array, and not a mapping of them."""
    name: str | None = None
    stacked: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """The levels of each stacked dim."""
    missing: tuple[float, ...] = ()
    """The codes that become NaN as results arrive."""
    missing_in_store: tuple[float, ...] = ()
    """Those declared after some runs were stored, which therefore become NaN on reading too."""
    is_undecoded: bool = False
    """Whether xsobol 0.1 learnt it, which kept numbers packed and took bounds for outputs."""
    _warned_of: set[str] = field(default_factory=set, repr=False)

    @classmethod
    def of(
        cls, result: Any, samples: int | None = None, *, missing: Sequence[float] = ()
    ) -> "Form":
        """From one result; that of a vectorized call if `samples` is given."""
        decoded = _decoded(result, samples)
        single = decoded.container == "array"
        outputs = {}
        for name, output in decoded.outputs.items():
            shape = output.values.shape[samples is not None :]
            prefix = "dim" if single else f"{name}_dim"
            outputs[name] = OutputVariable(
                dims=output.dims or tuple(f"{prefix}_{i}" for i in range(len(shape))),
                shape=shape,
                dtype=float_type(output.values.dtype).name,
                coords=output.coords,
                attrs=dict(output.attrs),
            )
        form = cls(
            outputs=outputs,
            coords={label: _own_copy(variable) for label, variable in decoded.coords.items()},
            attrs=decoded.attrs,
            single=single,
            name=decoded.name,
            stacked=decoded.stacked,
            missing=tuple(missing),
        )
        form._check_names()
        return form

    def _check_names(self) -> None:
        if not self.outputs:
            raise OutputError("it holds no outputs")
        for name in (*self.outputs, *self.coords, *self.sizes):
            if name.strip(".") == "" or name.startswith("__") or name in (*RESERVED, "zarr.json"):
                raise OutputError(
                    f"{name!r} cannot name an output or its dim. Use a word other than "
                    f"{listing(RESERVED)}"
                )
        if clashes := self.outputs.keys() & {*self.coords, *self.sizes}:
            raise OutputError(
                f"{listing(clashes)} names both an output and a coordinate. Rename one"
            )
        for name, output in self.outputs.items():
            if 0 in output.shape or output.shape != tuple(self.sizes[dim] for dim in output.dims):
                raise OutputError(
                    f"{name!r} is empty, or its dims have other lengths in another output"
                )

    @property
    def sizes(self) -> dict[str, int]:
        return {dim: size for o in self.outputs.values() for dim, size in zip(o.dims, o.shape)}

    @property
    def values_per_run(self) -> int:
        return sum(prod(output.shape) for output in self.outputs.values())

    @property
    def bytes_per_run(self) -> int:
        return sum(prod(o.shape) * np.dtype(o.dtype).itemsize for o in self.outputs.values())

    @property
    def is_one_number(self) -> bool:
        """Whether a float that the model returns can be kept as it is."""
        first = next(iter(self.outputs.values()))
        return self.single and self._is_plain and not first.shape and first.dtype == "float64"

    @cached_property
    def _is_plain(self) -> bool:
        has_attrs = self.is_undecoded and any(output.attrs for output in self.outputs.values())
        return not (self.coords or self.missing or has_attrs)

    def values(self, result: Any, samples: int | None = None) -> dict[str, np.ndarray]:
        """The decoded arrays of a result that has this form. They may share its memory."""
        if self._is_plain and samples is None and (arrays := self._plain_values(result)):
            return arrays
        arrays = {}
        for name, output in self.matched(result, samples).items():
            known = self.outputs[name]
            values = without_codes(output.read(known.dims), self.missing)
            arrays[name] = repacked(values, known.attrs) if self.is_undecoded else values
        return arrays

    def _plain_values(self, result: Any) -> dict[str, np.ndarray] | None:
        """A short way for bare numbers and arrays, since a fast model returns millions."""
        items = dict.fromkeys(self.outputs, result) if self.single else result
        if type(items) is not dict or items.keys() != self.outputs.keys():
            return None
        arrays = {}
        for name, item in items.items():
            if type(item) is not np.ndarray and not isinstance(item, float | int | np.number):
                return None
            values = arrays[name] = np.asarray(item)
            if values.dtype.kind not in "biuf" or values.shape != self.outputs[name].shape:
                return None
        return arrays

    def matched(self, result: Any, samples: int | None = None) -> dict[str, Output]:
        """A result's outputs, once their names, grid and units are found to be this form's."""
        decoded = _decoded(result, samples)
        if self.is_undecoded:
            decoded = self._as_first_stored(decoded)
        if self.single != (decoded.container == "array"):
            raise OutputError("it changed between one output and several")
        outputs = decoded.outputs
        if self.single:
            outputs = dict(zip(self.outputs, outputs.values()))
        if outputs.keys() != self.outputs.keys():
            raise OutputError(
                f"its outputs are {listing(outputs)}, but were {listing(self.outputs)}"
            )
        outputs = {k: _fitted(output, self.outputs[k]) for k, output in outputs.items()}
        for name, output in outputs.items():
            self._check_output(name, output, lead=samples is not None)
        self._check_coords(decoded.coords, decoded.member_labels)
        return outputs

    def _check_output(self, name: str, output: Output, lead: bool) -> None:
        known, shape = self.outputs[name], output.values.shape[lead:]
        if output.dims is not None and output.dims != known.dims:
            if set(output.dims) != set(known.dims):
                raise OutputError(f"the dims of {name!r} are {output.dims}, but were {known.dims}")
            shape = tuple(shape[output.dims.index(dim)] for dim in known.dims)
        if shape != known.shape:
            raise ShapeError(f"the shape of {name!r} is {shape}, but was {known.shape}")
        if differ(output.attrs, known.attrs, "units"):
            raise OutputError(
                f"the units of {name!r} are {output.attrs['units']!r}, but were "
                f"{known.attrs['units']!r}. Give all runs in the same units"
            )

    def _check_coords(
        self, coords: Mapping[str, xr.Variable], member_labels: Collection[str]
    ) -> None:
        carried = {label for output in self.outputs.values() for label in output.coords}
        for label in {**self.coords, **coords}:
            given, known = coords.get(label), self.coords.get(label)
            if given is not None and known is not None and same_labels(given, known):
                continue
            if known is None and given is not None and could_label_member(given):
                continue
            # Bounds need not come with every run.
            if given is None and (label not in carried or label in member_labels):
                continue
            if not any(each is not None and each.encoding.get(NOTE) for each in (given, known)):
                raise OutputError(
                    f"the coordinate {label!r} differs from that of the other runs"
                    f"{size_of_difference(given, known)}. Put all runs on one grid, and drop "
                    "coordinates that vary"
                )
            if label not in self._warned_of:
                self._warned_of.add(label)
                warn(
                    f"The variable {label!r} differs between runs, but is no number and so no "
                    "output. Only that of the first run is kept.",
                    DataWarning,
                )

    def _as_first_stored(self, decoded: RunResult) -> RunResult:
        """A result with the outputs and coordinates that xsobol 0.1 saw in it."""
        outputs = {k: output for k, output in decoded.outputs.items() if k not in self.coords}
        for name in self.outputs.keys() & decoded.coords.keys():
            variable = decoded.coords[name]
            outputs[name] = Output(values=numbers_of(variable), dims=tuple(map(str, variable.dims)))
        for name, output in outputs.items():
            known = next(iter(self.outputs.values())) if self.single else self.outputs.get(name)
            if known and output.coords and not known.coords and output.dims != known.dims:
                outputs[name] = replace(output, dims=None)  # A vectorized table lost its labels.
        coords = {
            label: self.coords[label] if label in decoded.outputs else decoded.coords[label]
            for label in self.coords.keys() & {*decoded.coords, *decoded.outputs}
        }
        container = "dict" if len(outputs) > 1 else decoded.container
        return replace(decoded, outputs=outputs, coords=coords, container=container)

    def check_precision(self, arrays: Mapping[str, np.ndarray]) -> None:
        for name, values in arrays.items():
            dtype = self.outputs[name].dtype
            if dtype == "float32" and values.dtype.itemsize > 4:
                with np.errstate(over="ignore"):
                    if not np.array_equal(values.astype(dtype), values, equal_nan=True):
                        raise OutputError(
                            f"{name!r} is {values.dtype}, and would lose digits as the float32 "
                            "that it was. Return one type from all runs"
                        )

    def assemble(
        self,
        arrays: Mapping[str, Any],
        design: Mapping[str, Any],
        dims: tuple[str, ...] = (ITERATION, RUN),
    ) -> xr.DataArray | xr.Dataset:
        """Label arrays of (*dims, *cells) with the design's coordinates and the cells'."""
        variables = {
            name: xr.Variable((*dims, *output.dims), self._masked(arrays[name]), output.attrs)
            for name, output in self.outputs.items()
        }
        coords = {label: variable.drop_encoding() for label, variable in self.coords.items()}
        outputs = restacked(xr.Dataset(variables, {**design, **coords}, self.attrs), self.stacked)
        return outputs[self.name or UNNAMED].rename(self.name) if self.single else outputs

    def _masked(self, array: Any) -> Any:
        if not self.missing_in_store:
            return array
        if isinstance(array, np.ndarray):
            return without_codes(array, self.missing_in_store)
        return array.map_blocks(without_codes, self.missing_in_store, dtype=array.dtype)


def _fitted(output: Output, known: OutputVariable) -> Output:
    """In the known units of time, and under the known name of a dim that is a group's own."""
    if output.dims and output.dims != known.dims and len(output.dims) == len(known.dims):
        # Older studies have `station` for the `river_station` of the output `river/q`.
        group = path_name(output.alias.rpartition("/")[0])
        if all(dim in (old, f"{group}_{old}") for dim, old in zip(output.dims, known.dims)):
            output = replace(output, dims=known.dims)
    return in_units_of(output, known.attrs)


def _decoded(result: Any, samples: int | None) -> RunResult:
    if samples is None:
        return decode(result)
    decoded = decode(result, SAMPLE)
    for output in decoded.outputs.values():
        if output.values.shape[:1] != (samples,):
            raise OutputError(
                f"its shape is {output.values.shape}, but a vectorized model's must start with "
                f"its {samples} samples"
            )
    return decoded


def _own_copy(variable: xr.Variable) -> xr.Variable:
    """In memory, and safe from a model that changes its arrays."""
    is_pandas = not isinstance(variable.dtype, np.dtype) and variable.ndim
    values = variable.to_index().copy(deep=True) if is_pandas else variable.values.copy()
    encoding = {NOTE: True} if variable.encoding.get(NOTE) else {}
    return xr.Variable(variable.dims, values, stated_attrs(variable), encoding)
