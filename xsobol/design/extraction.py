"""From a design that the user may have edited, back to a blueprint of its actual values."""

import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsobol.design.blueprint import Blueprint, Draw, Origin, Variable, draw_rows
from xsobol.design.correlation import recorded_copula
from xsobol.design.labels import (
    BASES,
    ITERATION,
    POSITION,
    RUN,
    SCALAR_INPUT,
    STEP,
    UNIT_CUBE,
    UNIT_STEP,
    RunLabel,
    declared_factors,
    parse_runs,
    recorded_on,
)
from xsobol.design.sources import stack_options


def blueprint_of(design: xr.Dataset) -> Blueprint:
    """The design's blueprint. Dask's task names tell which variables are still as drawn."""
    if not isinstance(design, xr.Dataset):
        raise ValueError(
            "The design must be the Dataset that sample(inputs, n) gives, not "
            f"{type(design).__name__}."
        )
    if not {ITERATION, RUN} <= set(design.dims):
        raise ValueError(
            "The design needs the dims 'iteration' and 'run'. Select with lists or slices, so that "
            "both remain."
        )
    if not design.sizes[ITERATION] or not design.sizes[RUN] or not design.data_vars:
        raise ValueError("The design is empty. It needs an input, an iteration and a run.")
    runs, iterations = tuple(parse_runs(design[RUN].values)), design[ITERATION].values
    if iterations.dtype.kind not in "iu" or len(np.unique(iterations)) < len(iterations):
        raise ValueError("The design's iterations must be labelled by distinct whole numbers.")

    original: Blueprint | None = design.encoding.get("blueprint")
    intact = set()
    if original and original.runs == runs and np.array_equal(original.iterations, iterations):
        tasks = {
            name: getattr(values.data, "name", None)
            for name, values in design.variables.items()
            if name not in design.indexes
        }
        intact = {name for name in original.drawn if tasks.get(name) == original.task_name(name)}
    if original and intact == set(original.drawn) and list(design) == list(original.variables):
        relabelled = {
            name: replace(variable, template=_template(design[name]))
            for name, variable in original.variables.items()
        }
        same = all(
            v.template.identical(original.variables[k].template) for k, v in relabelled.items()
        )
        return original if same else replace(original, variables=relabelled, with_seed=None)
    extracted = _extract(design, runs, original, intact)
    return _with_what_is_unedited(extracted, original, intact) if original else extracted


def design_behind(design: xr.Dataset, output: xr.DataArray | xr.Dataset) -> xr.Dataset:
    """The design as it was run. A store of xsobol 0.1.0 runs it with its own pairing of columns."""
    if RUN not in design.coords or RUN not in output.coords:
        return design
    ours, theirs = recorded_on(design, RUN), recorded_on(output, RUN)
    if "pairing" in ours and "pairing" not in theirs and theirs.get("sampler") == "sobol":
        return blueprint_of(design).with_consecutive_columns().dataset()
    return design


def _with_what_is_unedited(found: Blueprint, original: Blueprint, intact: set[str]) -> Blueprint:
    """Computing or selecting edits no input, so what the original knows of it still holds.

    That is its distribution, and the base matrices that the selected runs do not show.
    """
    rows = pd.Index(original.iterations).get_indexer(found.iterations)
    if (rows < 0).any() or found.bases != original.bases:
        return found
    unedited = set(intact)
    with suppress(OSError, ValueError):  # The store that the design came from may be gone.
        unedited |= {k for k in found.drawn if k not in intact and _kept(k, found, original, rows)}
    variables = {
        name: replace(variable, distribution=original.variables[name].distribution)
        if name in unedited
        else variable
        for name, variable in found.variables.items()
    }
    if list(variables) != list(original.variables) or not unedited >= original.drawn.keys():
        return replace(found, variables=variables)
    consecutive = original.consecutive_draw
    return replace(
        found,
        variables=variables,
        signed=original.signed,
        draw=partial(_draw_selection, original.draw, rows) if found.incomplete else found.draw,
        consecutive_draw=partial(_draw_selection, consecutive, rows) if consecutive else None,
        incomplete=original.incomplete,
    )


def _kept(name: str, found: Blueprint, original: Blueprint, rows: np.ndarray) -> bool:
    """Whether an entry of the draws has the original's values, wherever a run shows it."""
    if found.drawn[name] != original.drawn.get(name):
        return False
    if name == UNIT_CUBE:
        return found.scalars == original.scalars
    if name == POSITION:
        return np.array_equal(found.draw(name, 0, found.n), original.draw_rows(name, rows))
    new, old = found.variables[name], original.variables[name]
    if new.factor != old.factor or not same_options(old.options, new.options):
        return False
    shown = found.shown(new.factor)
    return new.factor is None or np.array_equal(
        found.draw(name, 0, found.n)[:, shown], original.draw_rows(name, rows)[:, shown]
    )


def same_options(old: np.ndarray | None, new: np.ndarray | None) -> bool:
    if old is None or new is None:
        return old is new
    return np.array_equal(old, new, equal_nan=old.dtype.kind == new.dtype.kind == "f")


def _draw_selection(draw: Draw, rows: np.ndarray, name: str, start: int, stop: int) -> np.ndarray:
    return draw_rows(draw, name, rows[start:stop])


def _template(values: xr.DataArray) -> xr.DataArray:
    design_dims = [dim for dim in (ITERATION, RUN) if dim in values.dims]
    own = values.drop_vars([k for k in values.coords if set(design_dims) & set(values[k].dims)])
    dims = [dim for dim in own.dims if dim not in design_dims]
    blank = np.broadcast_to(0.0, [own.sizes[dim] for dim in dims])
    return xr.DataArray(blank, own.coords, dims, attrs=own.attrs)


@dataclass(frozen=True, eq=False)
class _Held:
    """Base matrices in memory, and the way to draw those that were left as they were."""

    arrays: dict[str, np.ndarray]
    others: Draw | None

    def __call__(self, name: str, start: int, stop: int) -> np.ndarray:
        if name in self.arrays or self.others is None:
            return self.arrays[name][start:stop]
        return self.others(name, start, stop)


def _extract(
    design: xr.Dataset, runs: tuple[RunLabel, ...], original: Blueprint | None, intact: set[str]
) -> Blueprint:
    factors = tuple(
        dict.fromkeys([*declared_factors(design), *(f for r in runs for f in r.factors)])
    )
    letters = [letter for run in runs if not run.on_trajectory for letter in run.prefix]
    bases = max(original.bases if original else 2, *(BASES.index(x) + 1 for x in [*letters, "A"]))
    held = _Held({}, original.draw if original and intact else None)
    origin = original.origin if original else _recorded_origin(design)
    iterations = design[ITERATION].values.astype(np.int64)
    frame = Blueprint(
        variables={},
        factors=factors,
        runs=runs,
        iterations=iterations,
        bases=bases,
        scalars=(),
        signed=(),
        origin=origin,
        draw=held,
    )
    if frame.on_trajectories:
        held.arrays[POSITION] = _turns(design, factors)

    variables, incomplete = {}, False
    for name, values in design.data_vars.items():
        known = original.variables.get(str(name)) if original else None
        if known and name in intact:
            variables[str(name)] = replace(known, template=_template(values))
            continue
        variable, held.arrays[str(name)], whole = _read_variable(frame, values, known)
        variables[str(name)], incomplete = variable, incomplete or not whole

    frame = replace(frame, variables=variables, incomplete=incomplete)
    scalars, signed = _trusted_quantiles(design, frame, held)
    return replace(frame, scalars=scalars, signed=signed)


def _recorded_origin(design: xr.Dataset) -> Origin:
    attrs = design[RUN].attrs
    seed = int(attrs["seed"]) if "seed" in attrs else None
    sampler = attrs.get("sampler")
    return Origin(
        sampler=sampler,
        seed=seed,
        nests=sampler != "lhs",
        matched="pairing" in attrs,
        copula=recorded_copula(design),
        levels=int(attrs["levels"]) if "levels" in attrs else None,
    )


def _turns(design: xr.Dataset, factors: tuple[str, ...]) -> np.ndarray:
    steps = [str(RunLabel(STEP, (factor,))) for factor in factors]
    if POSITION not in design.coords or not set(steps) <= set(design[RUN].values):
        raise ValueError(f"Trajectories must keep all their runs, and the coordinate {POSITION!r}.")
    return design[POSITION].sel({RUN: steps}).transpose(ITERATION, RUN).values


def _blocks(frame: Blueprint, values: xr.DataArray) -> Iterator[tuple[int, np.ndarray]]:
    sizes = {ITERATION: frame.n, RUN: len(frame.runs)}
    own = {dim: size for dim, size in values.sizes.items() if dim not in sizes}
    variable = values.variable.set_dims({**sizes, **own}).transpose(ITERATION, RUN, ...)
    step = max(1, 2**22 * frame.n // variable.size)
    for start in range(0, frame.n, step):
        yield start, variable[start : start + step].values


def _bases(
    frame: Blueprint, factor: str | None, start: int, block: np.ndarray
) -> np.ndarray | None:
    """The base matrices behind a block of runs, or None if it does not follow this factor."""
    rows, runs = np.arange(len(block))[:, None], np.arange(len(frame.runs))
    supplier = frame.base_of(factor, frame.draws(start, start + len(block)), rows, runs)
    bases = np.repeat(block[:, :1], frame.bases, axis=1)
    bases[rows, supplier] = block
    follows = np.array_equal(bases[rows, supplier], block, equal_nan=block.dtype.kind == "f")
    return bases if follows else None


def _read_variable(
    frame: Blueprint, values: xr.DataArray, known: Variable | None
) -> tuple[Variable, np.ndarray, bool]:
    """The variable, its base matrices, and whether the runs show all of them."""
    template = _template(values)
    if not {ITERATION, RUN} & set(values.dims):
        fixed = Variable(template, np.dtype(np.int64), stack_options([values])[1])
        return fixed, np.zeros((frame.n, frame.bases), np.int64), True

    coded = values.dtype.kind not in "iuf" or (known is not None and known.options is not None)
    options = list(known.options) if known and known.options is not None else []
    likeliest = known.factor if known else _declared_factor(frame, values)
    for factor in dict.fromkeys([likeliest, None, *frame.factors]):
        parts = []
        for start, block in _blocks(frame, values):
            bases = _bases(frame, factor, start, block)
            if bases is None:
                break
            parts.append(encode_options(bases, options) if coded else bases)
        else:
            matrices = np.concatenate(
                parts, dtype=float if parts[0].dtype.kind == "f" else np.int64
            )
            stacked = stack_options(options)[1] if coded else None
            whole = factor is None or frame.shown(factor).all()
            return Variable(template, matrices.dtype, stacked, factor), matrices, bool(whole)
    raise ValueError(
        f"The design's values of {values.name!r} are not what its run labels say: they should "
        "follow one factor, and repeat wherever two runs share it. Edit an input alike in all "
        "runs, and derive anything that mixes factors inside the model."
    )


def _declared_factor(frame: Blueprint, values: xr.DataArray) -> str | None:
    """An ensemble's values fit any factor, so its labels have to say which one they follow."""
    if not frame.is_ensemble:
        return None
    groups = json.loads(values[RUN].attrs.get("groups", "{}")) if RUN in values.coords else {}
    factor = groups.get(values.name, values.name)
    return factor if factor in frame.factors else None


def encode_options(bases: np.ndarray, options: list) -> np.ndarray:
    """Positions in `options`, which gains any value that it lacks."""

    def key(option: object) -> object:
        return option if isinstance(option, str) else np.asarray(option, float).tobytes()

    position = {key(option): i for i, option in enumerate(options)}
    codes = np.empty(bases.shape[:2], np.int64)
    for place in np.ndindex(codes.shape):
        codes[place] = position.setdefault(key(bases[place]), len(options))
        if codes[place] == len(options):
            options.append(bases[place])
    return codes


def _trusted_quantiles(
    design: xr.Dataset, frame: Blueprint, held: _Held
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Keep an input's quantiles only while its values still rise or fall with them."""
    if UNIT_CUBE not in design.coords or SCALAR_INPUT not in design[UNIT_CUBE].dims:
        return (), ()
    cube = design[UNIT_CUBE].variable.compute()
    factors = [variable.factor for variable in frame.variables.values()]
    stepped: Any = (
        design[UNIT_STEP].notnull().any(ITERATION).values if UNIT_STEP in design.coords else []
    )
    with_steps = {run.factors[0] for run, has_step in zip(frame.runs, stepped) if has_step}
    columns, signed = {}, []
    for i, name in enumerate(design[SCALAR_INPUT].values):
        variable = frame.variables.get(name)
        if variable is None or variable.factor is None or variable.drawn_shape:
            continue
        block = cube.isel({SCALAR_INPUT: i}).transpose(ITERATION, RUN).values
        unit = _bases(frame, variable.factor, 0, block)
        if unit is None:
            continue
        rises = np.diff(held(name, 0, frame.n).ravel()[unit.argsort(axis=None)].astype(float))
        if (rises >= 0).all() or (rises <= 0).all():
            columns[name] = unit
            if variable.factor in with_steps and factors.count(variable.factor) == 1:
                signed.append(name)
    if columns:
        held.arrays[UNIT_CUBE] = np.stack(list(columns.values()), axis=-1)
    return tuple(columns), tuple(signed)
