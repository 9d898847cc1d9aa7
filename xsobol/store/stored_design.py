"""The `design` group of a store: the base matrices, and the inputs' labels."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import xarray as xr
import zarr
from dask.system import CPU_COUNT
from zarr.abc.store import Store

from xsobol.design.blueprint import Blueprint, Origin, Variable
from xsobol.design.correlation import Copula
from xsobol.design.labels import (
    ITERATION,
    POSITION,
    SCALAR_INPUT,
    UNIT_CUBE,
    RunLabel,
    parse_runs,
    text_array,
)
from xsobol.store import arrays
from xsobol.store.access import PatientStore
from xsobol.store.coordinates import read_variable, write_variable
from xsobol.tiles import power_of_two

GROUP = "design"
_BASE = "base_matrix"


def array_paths(entry: dict[str, Any]) -> dict[str, str]:
    """Inputs are stored by number, since their names may hold anything."""
    paths = {each["name"]: f"{GROUP}/input_{i}" for i, each in enumerate(entry["inputs"])}
    on_trajectories = RunLabel.parse(entry["runs"][0]).on_trajectory
    extras = [UNIT_CUBE] * bool(entry["scalars"]) + [POSITION] * on_trajectories
    return paths | {name: f"{GROUP}/{name}" for name in extras}


def create_design(store: PatientStore, blueprint: Blueprint) -> dict[str, Any]:
    """Make the group with no iterations yet. Give its entry in the study's record."""
    zarr.create_group(store, path=GROUP, overwrite=True)
    coords = {
        k: v.variable
        for each in blueprint.variables.values()
        for k, v in each.template.coords.items()
    }
    store.require_apart([ITERATION, *coords])
    entry: dict[str, Any] = {
        "n": 0,
        "runs": [str(run) for run in blueprint.runs],
        "factors": list(blueprint.factors),
        "bases": blueprint.bases,
        "scalars": list(blueprint.scalars),
        "signed": list(blueprint.signed),
        "sampler": blueprint.origin.sampler,
        "seed": blueprint.origin.seed,
        "nests": blueprint.origin.nests,
        "coords": {k: write_variable(store, f"{GROUP}/{k}", v) for k, v in coords.items()},
        "inputs": [],
    }
    if blueprint.origin.matched:
        entry["pairing"] = "matched"
    if blueprint.origin.levels:
        entry["levels"] = blueprint.origin.levels
    if blueprint.origin.copula:
        entry["correlation"] = blueprint.origin.copula.record
    dims: dict[str, tuple[Any, ...]] = {
        UNIT_CUBE: (_BASE, SCALAR_INPUT),
        POSITION: ("moved_factor",),
    }
    for i, (name, variable) in enumerate(blueprint.variables.items()):
        template, options = variable.template, None
        dims[name] = (_BASE, *template.dims[: len(variable.drawn_shape)])
        if variable.options is not None:
            stacked = xr.Variable((f"option_{i}", *template.dims), variable.options)
            options = write_variable(store, f"{GROUP}/options_{i}", stacked)
        entry["inputs"].append(
            {
                "name": name,
                "factor": variable.factor,
                "sizes": dict(template.sizes),
                "coords": list(template.coords),
                "attrs": arrays.as_json(template.attrs),
                "dtype": variable.dtype.name,
                "options": options,
                "distribution": variable.distribution,
            }
        )
    if blueprint.scalars:
        names = xr.Variable(SCALAR_INPUT, text_array(blueprint.scalars))
        write_variable(store, f"{GROUP}/{SCALAR_INPUT}", names)
    rows = min(blueprint.iterations_per_draw, power_of_two(max(2 * blueprint.n - 1, 1024)))
    for name, path in array_paths(entry).items():
        shape, dtype = blueprint.drawn[name]
        arrays.create(
            store,
            path,
            (ITERATION, *dims[name]),
            (0, *shape),
            (rows, *shape),
            dtype,
            {"name": name},
        )
    return entry


def append_iterations(
    store: Store, entry: dict[str, Any], blueprint: Blueprint, rows: np.ndarray
) -> None:
    """Add these rows of the blueprint after the entry's n. The caller updates the entry."""
    stored = {name: arrays.open_array(store, path) for name, path in array_paths(entry).items()}
    n, step = entry["n"], next(iter(stored.values())).chunks[0]
    for array in stored.values():
        array.resize((n + len(rows), *array.shape[1:]))
    with ThreadPoolExecutor(CPU_COUNT) as threads:
        for start in range(n - n % step, n + len(rows), step):
            first = max(start, n)
            part = rows[first - n : start + step - n]

            def copy(name: str, first: int = first, part: np.ndarray = part) -> None:
                stored[name][first : first + len(part)] = blueprint.draw_rows(name, part)

            list(threads.map(copy, stored))


class StoredDraws:
    """Reads base matrices. It keeps each one's last chunk, which the next task often needs too."""

    def __init__(self, store: Store, paths: dict[str, str], n: int) -> None:
        self.store, self.paths, self.n = store, paths, n
        self._arrays: dict[str, zarr.Array] = {}
        self._last: dict[str, tuple[int, np.ndarray]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return StoredDraws, (self.store, self.paths, self.n)

    def __call__(self, name: str, start: int, stop: int) -> np.ndarray:
        if name not in self._arrays:
            self._arrays[name] = arrays.open_array(self.store, self.paths[name])
        step = self._arrays[name].chunks[0]
        first, values = self._last.get(name, (0, np.empty(0)))
        if start < first or stop > first + len(values):
            first = start - start % step
            values = arrays.read(self._arrays[name], slice(first, min(self.n, stop + -stop % step)))
            self._last[name] = first, values
        return values[start - first : stop - first]


def read_design(store: Store, entry: dict[str, Any], iterations: np.ndarray) -> Blueprint:
    coords = {k: read_variable(store, f"{GROUP}/{k}", each) for k, each in entry["coords"].items()}
    variables = {}
    for i, each in enumerate(entry["inputs"]):
        blank = np.broadcast_to(0.0, tuple(each["sizes"].values()))
        labels = {name: coords[name] for name in each["coords"]}
        template = xr.DataArray(blank, labels, tuple(each["sizes"]), attrs=each["attrs"])
        options = (
            each["options"] and read_variable(store, f"{GROUP}/options_{i}", each["options"]).values
        )
        variables[each["name"]] = Variable(
            template, np.dtype(each["dtype"]), options, each["factor"], each.get("distribution")
        )
    return Blueprint(
        variables=variables,
        factors=tuple(entry["factors"]),
        runs=tuple(parse_runs(entry["runs"])),
        iterations=iterations,
        bases=entry["bases"],
        scalars=tuple(entry["scalars"]),
        signed=tuple(entry["signed"]),
        origin=Origin(
            sampler=entry["sampler"],
            seed=entry["seed"],
            nests=entry["nests"],
            matched="pairing" in entry,
            levels=entry.get("levels"),
            copula=Copula.from_record(entry.get("correlation")),
        ),
        draw=StoredDraws(store, array_paths(entry), entry["n"]),
    )
