"""The members of an ensemble: each one's inputs, matched with its outputs."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic

import numpy as np
import pandas as pd
import xarray as xr

from xsobol.cautions import UsageWarning, warn
from xsobol.design.correlation import correlation_of
from xsobol.design.extraction import blueprint_of, design_behind
from xsobol.design.given_table import MEMBER
from xsobol.design.labels import ITERATION, RUN, require_one_sample
from xsobol.design.unfinished import unfinished_runs
from xsobol.ensemble.design_runs import (
    Hybrids,
    OutputsT,
    base_runs,
    design_inputs,
    is_design,
    keeps_hybrids,
    labelled_as,
    lazily,
    places_in,
    stack_runs,
)
from xsobol.ensemble.families import families_of
from xsobol.ensemble.member_inputs import Column, Table, as_frame, columns_of
from xsobol.ensemble.member_outputs import MemberOutputs, as_labelled, member_dim
from xsobol.ensemble.pairing import pair_members
from xsobol.reduce.outputs import require_outputs
from xsobol.reduce.provenance import empty_members, origin_of, run_counts

__all__ = ["Column", "Members", "Table", "as_frame", "columns_of", "is_design", "match_members"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Members(Generic[OutputsT]):
    """Inputs in memory, and outputs that are as lazy as they came, in one order along `dim`."""

    columns: tuple[Column, ...]
    outputs: OutputsT
    dim: Hashable
    unseen: tuple[str, ...] = ()
    """A design's seeds and long vectors, which vary but have no column."""
    iterations: np.ndarray | None = None
    """For a design, each member's iteration. The runs of one iteration share input values."""
    design_factors: Mapping[str, str] = field(default_factory=dict)
    """The factor of each input that a design varies. It is empty for a plain table."""
    correlation: pd.DataFrame | None = None
    """That with which the inputs were drawn."""
    origin: Mapping[str, str] = field(default_factory=dict)
    """The scheme, sampler, seed and distributions, as far as they are known."""
    unfinished: np.ndarray | bool = False
    """Which members a store knows to have no result."""

    @property
    def size(self) -> int:
        return self.outputs.sizes[self.dim]

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @cached_property
    def families(self) -> np.ndarray:
        """Each member's family, numbered from 0. Members of one must not vouch for each other."""
        if self.iterations is not None:
            return np.unique(self.iterations, return_inverse=True)[1]
        return families_of(pd.DataFrame({column.name: column.values for column in self.columns}))

    def missing(self, output: xr.DataArray | xr.Dataset | None = None) -> np.ndarray:
        """The members that are known, without computing anything, to have no value in any cell."""
        return self.unfinished | empty_members(
            self.outputs if output is None else output, [self.dim]
        )

    def attrs(self, method: str, missing: np.ndarray | None = None) -> dict[str, Any]:
        """What every result records. `missing` marks the members that have no value."""
        counts = run_counts(self.missing() if missing is None else missing)
        return {
            "method": method,
            "n": counts["runs_used"],
            **counts,
            **self.origin,
            **({} if self.correlation is None else {"correlated": 1}),
        }


def match_members(
    table: Table,
    outputs: MemberOutputs,
    dim: Hashable | None = None,
    *,
    hybrids: Hybrids = True,
    known_inputs: Collection[str] = (),
    renumbered: bool = False,
) -> Members[Any]:
    """The members of any table or design, with their outputs.

    Args:
        table: A design, its `run_table`, or a plain table.
        outputs: In xarray, in pandas, or as an array with a row for each member.
        dim: The outputs' dim of members, where it is not plain to see. A design's runs come to
            lie along `iteration`.
        hybrids: Without them, only a design's base runs are kept, which are independent draws.
        known_inputs: Columns that are inputs even if they look like labels.
        renumbered: As for `pair_members`.
    """
    if is_design(table):
        if dim not in (None, ITERATION, MEMBER):
            warn(f"A design's members are its runs, so dim={dim!r} has no effect.", UsageWarning)
        return _from_design(table, outputs, hybrids)
    if isinstance(table, pd.DataFrame) and _has_a_run_for_each_row(outputs, dim):
        runs: Any = outputs
        labels = runs.coords.get(MEMBER, runs[ITERATION]).values
        outputs, dim = stack_runs(runs).assign_coords({ITERATION: labels}), ITERATION
    labelled = as_labelled(outputs, dim)
    return _from_table(table, labelled, member_dim(labelled, dim, table), known_inputs, renumbered)


def _has_a_run_for_each_row(outputs: object, dim: Hashable | None) -> bool:
    """Whether these are an ensemble's outputs as `evaluate` gives them, and `dim` says no other."""
    sizes = getattr(outputs, "sizes", {})
    return ITERATION in sizes and sizes.get(RUN) == 1 and dim in (None, MEMBER) and dim not in sizes


def _from_table(
    table: Table, outputs: OutputsT, dim: Hashable, known_inputs: Collection[str], renumbered: bool
) -> Members[OutputsT]:
    require_outputs(outputs, [dim])
    frame = as_frame(table, dim)
    origin, correlation = {}, None
    if isinstance(table, xr.Dataset) and dim in table.dims:
        require_one_sample(table, outputs, dim)  # type: ignore[arg-type]
        origin, correlation = origin_of(table), correlation_of(table)
    rows, kept = pair_members(
        frame.index, outputs.indexes.get(dim), outputs.sizes[dim], dim, renumbered=renumbered
    )
    if not isinstance(kept, slice):
        outputs = lazily(outputs).isel({dim: kept})
    return Members(
        columns=columns_of(frame.iloc[rows]),
        outputs=outputs,
        dim=dim,
        correlation=correlation,
        origin=origin,
    )


def _from_design(design: xr.Dataset, outputs: Any, hybrids: Hybrids) -> Members[Any]:
    if design.sizes[RUN] == 1 and not isinstance(outputs, xr.DataArray | xr.Dataset):
        outputs = as_labelled(outputs, ITERATION).expand_dims(RUN, axis=1)
    require_outputs(outputs, [ITERATION, RUN])
    design = design_behind(design, outputs)
    for dim in (RUN, ITERATION):
        if dim not in outputs.coords:
            outputs = labelled_as(design, outputs, dim)
        require_one_sample(design, outputs, dim)
    origin = origin_of(design)
    if not keeps_hybrids(hybrids, np.tile(outputs[RUN].values, outputs.sizes[ITERATION])):
        outputs = lazily(outputs).isel({RUN: base_runs(outputs)})
    blueprint = blueprint_of(design)
    rows, runs = (places_in(design, outputs, dim) for dim in (ITERATION, RUN))
    rows, runs = np.repeat(rows, len(runs)), np.tile(runs, len(rows))
    return Members(
        **design_inputs(blueprint, list(blueprint.variables), rows, runs),
        outputs=stack_runs(outputs),
        dim=ITERATION,
        iterations=blueprint.iterations[rows],
        correlation=correlation_of(design),
        origin=origin | {"distributions": blueprint.distributions},
        unfinished=unfinished_runs(outputs).ravel(),
    )
