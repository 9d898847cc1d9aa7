"""Makes one result of a run's files, which may hold other variables, or other spans of time."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsobol.decoding.cell_labels import differ, same_labels
from xsobol.decoding.datasets import NOTE
from xsobol.decoding.errors import OutputError
from xsobol.decoding.run_result import Box, Output, RunResult
from xsobol.decoding.time_units import in_units_of
from xsobol.external.run_ids import PLACEHOLDER


@dataclass(frozen=True, kw_only=True)
class Joined:
    """An output whose pieces lie end to end in several files."""

    pieces: tuple[Any, ...]
    axis: int

    @property
    def shape(self) -> tuple[int, ...]:
        shape = list(self.pieces[0].shape)
        shape[self.axis] = sum(piece.shape[self.axis] for piece in self.pieces)
        return tuple(shape)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*(piece.dtype for piece in self.pieces))

    @property
    def chunks(self) -> tuple[int, ...]:
        return self.pieces[0].chunks

    @property
    def least_read_bytes(self) -> int:
        return self.pieces[0].least_read_bytes

    def read_into(self, target: np.ndarray, box: Box) -> None:
        wanted, before = box[self.axis], (slice(None),) * self.axis
        edges = pairwise(accumulate((p.shape[self.axis] for p in self.pieces), initial=0))
        for piece, (start, stop) in zip(self.pieces, edges):
            first, last = max(start, wanted.start), min(stop, wanted.stop)
            if first < last:
                part = (
                    *box[: self.axis],
                    slice(first - start, last - start),
                    *box[self.axis + 1 :],
                )
                piece.read_into(target[*before, first - wanted.start : last - wanted.start], part)


def merged(results: Sequence[RunResult]) -> RunResult:
    """Each result's outputs must have names.

    Raises:
        OutputError: If the files contradict each other.
    """
    alike: dict[frozenset[str], list[RunResult]] = defaultdict(list)
    for result in results:
        alike[frozenset(result.outputs)].append(result)
    whole = RunResult(outputs={}, container="dataset")
    for result in map(_joined, alike.values()):
        for label, variable in result.coords.items():
            if not (variable.encoding.get(NOTE) and label in whole.coords):
                _add_coord(whole, label, variable)
        whole.stacked |= result.stacked
        for name, output in result.outputs.items():
            known = whole.outputs.get(name)
            whole.outputs[name] = output if known is None else _one_of(name, [known, output])
    if any(output.dims is None for output in whole.outputs.values()):
        whole.container = "dict"
    return whole


def _add_coord(whole: RunResult, label: str, variable: xr.Variable) -> None:
    try:
        whole.add_coord(label, variable)
    except OutputError:
        raise OutputError(
            f"its files label {label!r} differently. Choose among them by a narrower pattern, or "
            "by naming the variables to keep"
        ) from None


def _joined(results: list[RunResult]) -> RunResult:
    """Files with the same outputs are pieces along one dim, or else copies."""
    first = results[0]
    if len(results) == 1:
        return first
    labels = {k for k, variable in first.coords.items() if not variable.encoding.get(NOTE)}
    if any(not labels <= result.coords.keys() for result in results):
        raise OutputError("its files hold the same variables, but on other coordinates")
    varying = {
        label
        for label in labels
        if not all(same_labels(result.coords[label], first.coords[label]) for result in results)
    }
    if not varying:
        outputs = {k: _one_of(k, [result.outputs[k] for result in results]) for k in first.outputs}
        return replace(first, outputs=outputs)
    # A dim's own coordinate comes first. Some programs have none, but another variable of times.
    axes = sorted(
        (k for k in varying if first.coords[k].ndim == 1),
        key=lambda k: (k not in first.coords[k].dims, k),
    )
    if not axes or any(first.coords[axes[0]].dims[0] not in first.coords[k].dims for k in varying):
        raise OutputError(
            f"its files hold the same variables, but differ in {', '.join(sorted(varying))}. Only "
            "pieces along one labelled dim, such as time, are joined"
        )
    return _end_to_end(results, axes[0])


def _end_to_end(results: list[RunResult], axis: str) -> RunResult:
    """In the order of the coordinate `axis`."""
    labels = [result.coords[axis] for result in results]
    if any(
        differ(v.attrs, labels[0].attrs, "units") or v.dtype.kind != labels[0].dtype.kind
        for v in labels
    ):
        raise OutputError(f"its files give {axis!r} in different units or calendars")
    (dim,) = labels[0].dims
    results = sorted(results, key=lambda result: tuple(result.coords[axis].values[:1]))
    first = results[0]
    coords = {
        label: xr.Variable.concat([result.coords[label] for result in results], dim)
        if dim in variable.dims and all(label in result.coords for result in results)
        else variable
        for label, variable in first.coords.items()
    }
    if not pd.Index(coords[axis].values).is_unique:
        raise OutputError(f"its files overlap in {axis!r}. Leave out those that repeat others")
    outputs = {
        name: _joined_output(name, [result.outputs[name] for result in results], dim)
        for name in first.outputs
    }
    return replace(first, outputs=outputs, coords=coords)


def _joined_output(name: str, pieces: list[Output], dim: Hashable) -> Output:
    first = pieces[0]
    pieces = [in_units_of(piece, first.attrs) for piece in pieces]
    if first.dims is None or dim not in first.dims:
        return _one_of(name, pieces)
    axis = first.dims.index(str(dim))
    across = {(p.dims, p.values.shape[:axis], p.values.shape[axis + 1 :]) for p in pieces}
    if len(across) > 1 or any(differ(piece.attrs, first.attrs, "units") for piece in pieces):
        raise OutputError(f"its files give {name!r} in different shapes or units")
    if any(isinstance(piece.values, np.ndarray) for piece in pieces):
        return replace(first, values=np.concatenate([piece.read() for piece in pieces], axis))
    return replace(first, values=Joined(pieces=tuple(p.values for p in pieces), axis=axis))


def _one_of(name: str, copies: list[Output]) -> Output:
    """Copies must agree. One that lacks values is from an attempt that failed."""
    chosen, known = copies[0], copies[0].read()
    for copy in copies[1:]:
        values = copy.read()
        is_comparable = values.shape == known.shape and not differ(
            copy.attrs, chosen.attrs, "units"
        )
        if not np.isfinite(values).any() or (is_comparable and _is_part(values, known)):
            continue
        if np.isfinite(known).any() and not (is_comparable and _is_part(known, values)):
            raise OutputError(
                f"one of its files conflicts with another in {name!r}. Leave out the wrong one. If "
                f"they are different runs, mark the id's place in a pattern with {PLACEHOLDER}"
            )
        chosen, known = copy, values
    return chosen


def _is_part(part: np.ndarray, whole: np.ndarray) -> bool:
    return bool((np.isnan(part) | (part == whole)).all())
