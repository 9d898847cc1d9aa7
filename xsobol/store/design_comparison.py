"""Compares a design with the one that a store holds, and says how the two differ."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsobol.cautions import RunWarning, warn
from xsobol.design.blueprint import Blueprint
from xsobol.design.correlation import Copula
from xsobol.design.extraction import encode_options, same_options
from xsobol.design.given_table import AS_GIVEN
from xsobol.design.labels import POSITION, UNIT_CUBE
from xsobol.refusals import listing, setting

MOST_STORED_RUNS = 2**25
"""Every run's status and id are held in memory."""
_ROUNDING = 1e-13
"""Quantile functions differ in their last digits between processors and library versions."""


def stored_rows(stored: Blueprint, given: Blueprint) -> np.ndarray:
    """Where the given iterations lie in the store, or -1."""
    return pd.Index(stored.iterations).get_indexer(given.iterations)


def reconciled(stored: Blueprint | None, given: Blueprint, place: str) -> Blueprint:
    """The design with which to create or grow the study at `place`. One that differs is refused."""
    _require_room(stored, given)
    if stored is None:
        _require_base_matrices(given, ensemble=given.is_ensemble)
        return given

    if given.with_seed and stored.origin.seed is not None:
        given = given.with_seed(stored.origin.seed)
    keeps_old_pairing = given.origin.matched and not stored.origin.matched
    if keeps_old_pairing:
        given = given.with_consecutive_columns()
    given = _with_options_of(stored, given)
    if difference := _difference(stored, given):
        raise ValueError(f"{place} holds another design: {difference}. Nothing was changed.")
    if (stored_rows(stored, given) < 0).any():
        _require_base_matrices(given, ensemble=given.is_ensemble and stored.is_ensemble)
    if keeps_old_pairing:
        warn(
            f"{place} began with the pairing of Sobol' columns of xsobol 0.1.0, and keeps it, so "
            "no run is lost or repeated. With this many inputs that pairing aliases: at small n "
            "some factors' steps are too short or too long, which biases their totals, and analyze "
            "widens or flags their intervals. A larger n or a new store cures it. The inputs that "
            "were run are in open_study(store).design, and "
            f"{setting('sampler', 'sobol-consecutive')} draws the same without this warning.",
            RunWarning,
        )
    return given


def _require_room(stored: Blueprint | None, given: Blueprint) -> None:
    n, runs = given.n, {run.key for run in given.runs}
    if stored is not None:
        n = stored.n + int((stored_rows(stored, given) < 0).sum())
        runs |= {run.key for run in stored.runs}
    grows = stored is None or (n, len(runs)) != (stored.n, len(stored.runs))
    if grows and n * len(runs) > MOST_STORED_RUNS:
        raise ValueError(
            f"{n:,} iterations of {len(runs):,} runs are past a store's limit of "
            f"{MOST_STORED_RUNS:,} runs. Use a smaller n, or evaluate without a store."
        )


def _require_base_matrices(given: Blueprint, ensemble: bool) -> None:
    """An edited ensemble has no B, and needs none: it can grow in n only."""
    if given.incomplete and not ensemble:
        raise ValueError(
            "The selected runs do not show every base matrix, and the store keeps them all. Call "
            "create_study with the whole design first, and then evaluate the selection."
        )


def _with_options_of(stored: Blueprint, given: Blueprint) -> Blueprint:
    """A design that was rebuilt from its values lists only the options drawn, as they appear."""
    variables, positions = dict(given.variables), {}
    for name in variables.keys() & stored.variables.keys():
        old, new = stored.variables[name].options, variables[name].options
        if old is not None and new is not None and not same_options(old, new):
            known = list(old)
            codes = encode_options(new[None], known)[0]
            if len(known) == len(old):
                variables[name], positions[name] = replace(variables[name], options=old), codes

    def draw(name: str, start: int, stop: int) -> np.ndarray:
        drawn = given.draw(name, start, stop)
        return positions[name][drawn] if name in positions else drawn

    return replace(given, variables=variables, draw=draw) if positions else given


def _difference(stored: Blueprint, given: Blueprint) -> str | None:
    remedy = "Give the same ones, or use a new store"
    if list(stored.variables) != list(given.variables):
        what = "order of inputs" if set(stored.variables) == set(given.variables) else "inputs"
        return (
            f"its {what} {listing(stored.variables)} against {listing(given.variables)}. {remedy}"
        )
    if stored.on_trajectories != given.on_trajectories or stored.bases != given.bases:
        return (
            "its scheme draws other base matrices. Only ensemble, radial, saltelli, symmetric and "
            "full grow into each other. Use a new store"
        )
    if not _same_copula(stored.origin.copula, given.origin.copula):
        copula = stored.origin.copula
        held = f"{listing(copula.inputs)} have another" if copula else "have no"
        return (
            f"its inputs {held} correlation. Give the same correlation, which only the scheme "
            "'ensemble' takes, or use a new store"
        )
    for name, old in stored.variables.items():
        new = given.variables[name]
        if old.factor != new.factor:
            was, now = (f"in the group {f!r}" if f else "fixed" for f in (old.factor, new.factor))
            return f"its input {name!r} is {was}, not {now}. {remedy}"
        if not _same_cells(old.template, new.template):
            return f"its input {name!r} has other dims or coordinates. {remedy}"
        if old.dtype.kind == "i" and new.dtype.kind == "f" and old.distribution == AS_GIVEN:
            return f"its input {name!r} holds whole numbers, not floats. {remedy}"
        if not same_options(old.options, new.options):
            return f"its input {name!r} has other options, or another fixed value. {remedy}"

    rows = stored_rows(stored, given)
    if (rows < 0).all():
        return (
            "it shares no iteration with this one, so they cannot be compared. Use the whole design"
        )
    if (rows < 0).any() and not set(stored.scalars) <= set(given.scalars):
        return "its inputs follow their quantiles, and this one's edits do not. Use a new store"
    changed = [
        name for name in stored.drawn if name != UNIT_CUBE and not _same_draws(name, stored, given)
    ]
    return _cause(stored, given, changed) if changed else None


def _same_cells(old: xr.DataArray, new: xr.DataArray) -> bool:
    """By their values, since the indexes of pandas 2 tell equal times apart by their unit."""
    if not old.variable.equals(new.variable) or set(old.coords) != set(new.coords):
        return False
    return all(
        labels.variable.to_base_variable().equals(new[name].variable.to_base_variable())
        for name, labels in old.coords.items()
    )


def _same_copula(old: Copula | None, new: Copula | None) -> bool:
    if old is None or new is None:
        return old is new
    return old.inputs == new.inputs and np.allclose(old.matrix, new.matrix, 0, _ROUNDING)


def _same_draws(
    name: str, stored: Blueprint, given: Blueprint, bases: list[int] | None = None
) -> bool:
    rows = stored_rows(stored, given)
    shared, step = np.flatnonzero(rows >= 0), stored.iterations_per_draw
    shown: Any = slice(None) if bases is None else bases
    if given.incomplete and name in given.variables:
        shown = given.shown(given.variables[name].factor)
    for first in range(0, len(shared), step):
        part = shared[first : first + step]
        old, new = (
            stored.draw_rows(name, rows[part])[:, shown],
            given.draw_rows(name, part)[:, shown],
        )
        if not np.array_equal(old, new):
            typical = np.median(np.abs(old))
            if not np.allclose(old, new, _ROUNDING, _ROUNDING * typical, equal_nan=True):
                return False
    return True


def _cause(stored: Blueprint, given: Blueprint, changed: list[str]) -> str:
    old, new = stored.origin, given.origin
    if any(v.distribution == AS_GIVEN for each in (stored, given) for v in each.variables.values()):
        return (
            f"rows with the same labels have other values of {listing(changed)}. To add input sets "
            "to a table's study, give the old rows and the new, as pd.concat([old, new], "
            "ignore_index=True) does. Or use a new store"
        )
    if old.sampler != new.sampler:
        return f"its sampler is {old.sampler!r}, not {new.sampler!r}"
    if old.seed != new.seed:
        remedy = setting("rng", old.seed, flag="--seed")
        return f"its seed is {old.seed}, not {new.seed}. Pass {remedy}, or use a new store"
    if not (old.nests and new.nests) and stored.n != given.n:
        return (
            f"its n is {stored.n}, and a Latin hypercube or optimised trajectories cannot grow or "
            "shrink, since every point depends on n. Use the same n, or a new store"
        )
    if old.matched != new.matched:
        sampler = "sobol" if old.matched else "sobol-consecutive"
        return f"its Sobol' columns are paired otherwise. Sample with {setting('sampler', sampler)}"
    if stored.is_ensemble and all(_same_draws(name, stored, given, [0]) for name in changed):
        return (
            "it began as an ensemble that was edited or read from a file, so it lacks the second "
            "base matrix that other schemes need. Grow it in n, or use a new store"
        )
    same_points = (
        stored.scalars != given.scalars
        or not stored.scalars
        or _same_draws(UNIT_CUBE, stored, given)
    )
    if not same_points or POSITION in changed:
        options = " the trajectories' options differ, or" if stored.on_trajectories else ""
        return (
            f"the same seed now gives other points:{options} an upgrade of SciPy or NumPy has "
            "changed the sample. Carry on with open_study(store).design, or go back to the "
            "earlier version to grow it"
        )
    return (
        f"its values of {listing(changed)} differ. The bounds or distribution are not the same, or "
        "a library upgrade has changed its quantiles. Give the same inputs, or use a new store"
    )
