"""A design in compact form: its base matrices, and a table of how each run mixes them."""

import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed

from xsobol.design.correlation import Copula
from xsobol.design.labels import (
    BASES,
    ITERATION,
    POSITION,
    RUN,
    SCALAR_INPUT,
    UNIT_CUBE,
    UNIT_STEP,
    UNRECORDED,
    RunLabel,
    is_ensemble,
    record_on,
    run_coordinate,
    text_array,
)
from xsobol.tiles import power_of_two, split

Draws = Mapping[str, np.ndarray]
"""The base matrices of some iterations, by name, as (iteration, base, ...).

`UNIT_CUBE` holds the scalar inputs' quantiles. For trajectories, `POSITION` holds each factor's
turn to move, from 1, as (iteration, factor).
"""

Draw = Callable[[str, int, int], np.ndarray]
"""Gives one entry of `Draws`, from a start up to a stop."""

_CHUNK_BYTES = 2**25


@dataclass(frozen=True, eq=False)
class Variable:
    """One argument of the model."""

    template: xr.DataArray
    """Its own dims, coordinates and attributes."""
    dtype: np.dtype
    """Of its base matrices, which hold positions in `options` if it has any."""
    options: np.ndarray | None = None
    factor: str | None = None
    distribution: str | None = None
    """In words. It is unknown for an edited input, and in a store that does not record it."""

    @property
    def drawn_shape(self) -> tuple[int, ...]:
        return self.template.shape if self.options is None else ()

    def decode(self, drawn: np.ndarray) -> np.ndarray:
        return drawn if self.options is None else self.options[drawn]


@dataclass(frozen=True, kw_only=True)
class Origin:
    """How a sample was drawn. It words refusals; designs are compared by their values."""

    sampler: str | None = None
    seed: int | None = None
    nests: bool = True
    """Whether a larger n starts with the same iterations."""
    matched: bool = False
    """Whether the Sobol' columns were paired anew, since consecutive ones alias."""
    copula: Copula | None = None
    levels: int | None = None
    """Of the trajectories' grid."""

    @property
    def attrs(self) -> dict[str, str]:
        """As text, which NetCDF can hold however long the seed is."""
        attrs = {} if self.sampler is None else {"sampler": self.sampler, "seed": str(self.seed)}
        if self.matched:
            attrs["pairing"] = "matched"
        if self.levels:
            attrs["levels"] = str(self.levels)
        if self.copula:
            attrs["correlation"] = json.dumps(self.copula.record)
        return attrs


def draw_rows(draw: Draw, name: str, rows: np.ndarray) -> np.ndarray:
    stretches = np.split(rows, 1 + np.flatnonzero(np.diff(rows) != 1))
    return np.concatenate([draw(name, int(s[0]), int(s[-1]) + 1) for s in stretches])


@dataclass(frozen=True, eq=False, kw_only=True)
class Blueprint:
    """A design as its base matrices and run labels, from which any run's inputs follow."""

    variables: dict[str, Variable]
    factors: tuple[str, ...]
    runs: tuple[RunLabel, ...]
    iterations: np.ndarray
    bases: int
    scalars: tuple[str, ...]
    """The inputs whose quantiles are the columns of the unit cube."""
    signed: tuple[str, ...]
    """The scalars that are ordered and alone in their factor, so that a step has a size."""
    origin: Origin
    draw: Draw
    consecutive_draw: Draw | None = None
    """Draws as xsobol 0.1.0 did. It is set where that differs, unless an input was edited."""
    with_seed: Callable[[int], "Blueprint"] | None = None
    """Redraws the design. It is set only where the user gave no seed."""
    incomplete: bool = False
    """Whether some base values are unknown, because no selected run shows them."""
    token: str = field(default_factory=lambda: uuid4().hex, init=False)

    def __deepcopy__(self, memo: object) -> "Blueprint":
        return self

    @property
    def n(self) -> int:
        return len(self.iterations)

    @property
    def on_trajectories(self) -> bool:
        return self.runs[0].on_trajectory

    @property
    def is_ensemble(self) -> bool:
        return is_ensemble(self.runs)

    @cached_property
    def drawn(self) -> dict[str, tuple[tuple[int, ...], np.dtype]]:
        """The shape per iteration, and the type, of each entry of `Draws`."""
        layout = {k: ((self.bases, *v.drawn_shape), v.dtype) for k, v in self.variables.items()}
        if self.scalars:
            layout[UNIT_CUBE] = (self.bases, len(self.scalars)), np.dtype(np.float64)
        if self.on_trajectories:
            layout[POSITION] = (len(self.factors),), np.dtype(np.int64)
        return layout

    @property
    def iterations_per_draw(self) -> int:
        size = sum(8 * int(np.prod(shape)) for shape, _ in self.drawn.values())
        return power_of_two(min(_CHUNK_BYTES / size, 2**16))

    @property
    def bytes_per_run(self) -> int:
        return sum(8 * variable.template.size for variable in self.variables.values())

    @property
    def distributions(self) -> str:
        """Each varying input's distribution in words, as JSON."""
        varying = {k: v for k, v in self.variables.items() if v.factor is not None}
        return json.dumps({name: each.distribution or UNRECORDED for name, each in varying.items()})

    def describe(self, row: int, column: int) -> str:
        return f"run '{self.runs[column]}' of iteration {self.iterations[row]}"

    def draws(self, start: int, stop: int, names: Iterable[str] | None = None) -> Draws:
        wanted = {*(self.variables if names is None else names), POSITION}
        return {name: self.draw(name, start, stop) for name in self.drawn if name in wanted}

    def draw_rows(self, name: str, rows: np.ndarray) -> np.ndarray:
        return draw_rows(self.draw, name, rows)

    def with_consecutive_columns(self) -> "Blueprint":
        """This design as xsobol 0.1.0 drew it, if that can be known. Otherwise, itself."""
        if self.consecutive_draw is None:
            return self
        return replace(
            self,
            origin=replace(self.origin, matched=False),
            draw=self.consecutive_draw,
            consecutive_draw=None,
            with_seed=None,
        )

    @cached_property
    def _column(self) -> dict[str | None, int]:
        return {None: -1} | {factor: i for i, factor in enumerate(self.factors)}

    @cached_property
    def _table(self) -> np.ndarray:
        """The base matrix of each run and factor. Fixed inputs read the last column."""
        table = np.zeros((len(self.runs), len(self.factors) + 1), np.int8)
        for row, run in zip(table, self.runs):
            row[:-1] = BASES.index(run.prefix[0])
            row[[self._column[factor] for factor in run.factors]] = BASES.index(run.prefix[-1])
        return table

    @cached_property
    def _moved(self) -> np.ndarray:
        """The one factor that each run moves, or -1."""
        return np.array(
            [self._column[r.factors[0]] if len(r.factors) == 1 else -1 for r in self.runs]
        )

    def _position(self, draws: Draws, rows: np.ndarray, runs: np.ndarray) -> np.ndarray:
        moved = self._moved[runs]
        return np.where(moved < 0, 0, draws[POSITION][rows, moved])

    def base_of(
        self, factor: str | None, draws: Draws, rows: np.ndarray, runs: np.ndarray
    ) -> np.ndarray:
        """Which base matrix supplies a factor, in the given runs of the given rows of `draws`."""
        if not self.on_trajectories:
            return self._table[runs, self._column[factor]]
        turn = np.inf if factor is None else draws[POSITION][rows, self._column[factor]]
        return (turn <= self._position(draws, rows, runs)).astype(np.int8)

    def shown(self, factor: str | None) -> np.ndarray:
        """Which base matrices supply this factor in at least one run."""
        if self.on_trajectories:
            return np.ones(self.bases, bool)
        return np.isin(np.arange(self.bases), self._table[:, self._column[factor]])

    def values(self, name: str, draws: Draws, rows: np.ndarray, runs: np.ndarray) -> np.ndarray:
        """A fresh array of an input's values, for each pair of a row and a run."""
        variable = self.variables[name]
        return variable.decode(draws[name][rows, self.base_of(variable.factor, draws, rows, runs)])

    def _unit_cube(self, draws: Draws, rows: np.ndarray, runs: np.ndarray) -> np.ndarray:
        columns = [
            draws[UNIT_CUBE][rows, self.base_of(self.variables[name].factor, draws, rows, runs), i]
            for i, name in enumerate(self.scalars)
        ]
        return np.stack(columns, axis=-1)

    def _unit_step(self, draws: Draws, rows: np.ndarray, runs: np.ndarray) -> np.ndarray:
        column_of = {self.variables[name].factor: self.scalars.index(name) for name in self.signed}
        steps = np.full((len(rows), len(self.runs)), np.nan)
        for i, run in enumerate(self.runs):
            if len(run.factors) == 1 and run.factors[0] in column_of:
                before, after = (0, 1) if run.on_trajectory else map(BASES.index, run.prefix)
                unit = draws[UNIT_CUBE][:, :, column_of[run.factors[0]]]
                steps[:, i] = unit[:, after] - unit[:, before]
        return steps

    def block(self, name: str, rows: np.ndarray) -> np.ndarray:
        """A variable or coordinate of the design, for all runs of some consecutive rows."""
        needed = UNIT_CUBE if name == UNIT_STEP else name
        draws = self.draws(int(rows[0]), int(rows[-1]) + 1, [needed])
        grid = np.arange(len(rows))[:, None], np.arange(len(self.runs))
        derived = {UNIT_CUBE: self._unit_cube, UNIT_STEP: self._unit_step, POSITION: self._position}
        return derived.get(name, partial(self.values, name))(draws, *grid)

    @cached_property
    def _chunks(self) -> tuple[int, ...]:
        largest = max(len(self.scalars), *(v.template.size for v in self.variables.values()))
        step = power_of_two(_CHUNK_BYTES / (8 * largest * len(self.runs)))
        return split(self.n, min(step, self.iterations_per_draw))

    def as_task(self) -> Delayed:
        """One key in a graph, so that large options are sent once and not with each task."""
        return delayed(self, name=f"blueprint-{self.token}", traverse=False)

    def task_name(self, name: str) -> str:
        return f"design-{name}-{self.token}"

    def _lazy(self, name: str, dims: tuple[Any, ...], shape: tuple[int, ...], dtype: Any) -> Any:
        rows = da.arange(self.n, chunks=(self._chunks,))
        axes = tuple(range(2 + len(shape)))
        values = da.blockwise(
            Blueprint.block,
            axes,
            self.as_task(),
            None,
            name,
            None,
            rows,
            (0,),
            new_axes=dict(zip(axes[1:], (len(self.runs), *shape))),
            name=self.task_name(name),
            meta=np.empty((0,) * len(axes), dtype),
        )
        return xr.Variable((ITERATION, RUN, *dims), values)

    def coords(self) -> dict[str, Any]:
        """What labels the runs, in the design and in its outputs alike."""
        record = self.origin.attrs | {"distributions": self.distributions}
        coords: dict[str, Any] = {
            # The seed is here too, since selecting one run drops the runs' coordinate.
            ITERATION: record_on(xr.Variable(ITERATION, self.iterations), record),
            RUN: run_coordinate(self.runs, self.factors, **record),
            UNIT_STEP: self._lazy(UNIT_STEP, (), (), np.float64),
        }
        groups = {k: v.factor for k, v in self.variables.items() if v.factor not in (k, None)}
        if self.is_ensemble and groups:  # One run cannot show which inputs move together.
            record_on(coords[RUN], {"groups": json.dumps(groups)})
        if self.on_trajectories:
            coords[POSITION] = self._lazy(POSITION, (), (), np.int64)
        return coords

    def dataset(self) -> xr.Dataset:
        coords, variables = self.coords(), {}
        for name, variable in self.variables.items():
            template = variable.template
            dtype = variable.dtype if variable.options is None else variable.options.dtype
            variables[name] = self._lazy(name, template.dims, template.shape, dtype)
            variables[name].attrs = dict(template.attrs)
            coords |= {str(key): values.variable for key, values in template.coords.items()}
        if self.scalars:
            coords[SCALAR_INPUT] = text_array(self.scalars)
            coords[UNIT_CUBE] = self._lazy(UNIT_CUBE, (SCALAR_INPUT,), (len(self.scalars),), float)
        design = xr.Dataset(variables, coords)
        design.encoding["blueprint"] = self
        return design
