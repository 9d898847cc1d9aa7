"""The members of an ensemble: each one's inputs, matched with its outputs."""

import json
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any, Generic

import numpy as np
import pandas as pd
import xarray as xr

from xsobol.cautions import DataWarning, UsageWarning, warn
from xsobol.design.correlation import correlation_of
from xsobol.design.extraction import blueprint_of, design_behind
from xsobol.design.given_table import AS_GIVEN, MEMBER
from xsobol.design.labels import ITERATION, RUN, require_one_sample
from xsobol.design.table_note import noted_blueprint
from xsobol.design.unfinished import unfinished_along, unfinished_runs
from xsobol.ensemble.design_runs import (
    Hybrids,
    OutputsT,
    base_runs,
    design_inputs,
    fixed_inputs,
    is_base,
    is_design,
    keeps_hybrids,
    labelled_as,
    lazily,
    places_in,
    stack_runs,
)
from xsobol.ensemble.families import families_of
from xsobol.ensemble.input_record import correlation_record, inputs_record
from xsobol.ensemble.member_inputs import (
    Column,
    Table,
    as_frame,
    columns_of,
    describing_runs,
    whole_frame,
)
from xsobol.ensemble.member_labels import find_labels, label_coords, with_label_coords
from xsobol.ensemble.member_outputs import MemberOutputs, as_labelled, member_dim
from xsobol.ensemble.pairing import outputs_among, pair_members
from xsobol.ensemble.run_rows import has_run_labels, run_inputs
from xsobol.reduce.outputs import require_outputs
from xsobol.reduce.provenance import empty_members, origin_of, run_counts
from xsobol.refusals import listing, on_command_line

__all__ = ["Column", "Members", "Table", "as_frame", "columns_of", "is_design", "match_members"]
_UNFINISHED = "|unfinished"
"""A coordinate that follows the runs of a store through their pairing."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Members(Generic[OutputsT]):
    """Inputs in memory, and outputs that are as lazy as they came, in one order along `dim`."""

    columns: tuple[Column, ...]
    outputs: OutputsT
    dim: Hashable
    unseen: tuple[str, ...] = ()
    """A design's seeds and long vectors, which vary but have no column."""
    fixed: Mapping[str, Any] = field(default_factory=dict)
    """The numbers and words that a design gives to every run."""
    iterations: np.ndarray | None = None
    """For a design, each member's iteration. The runs of one iteration share input values."""
    stated_families: np.ndarray | None = None
    """Where the labels of the runs tell them."""
    are_draws: bool = False
    """Whether the members are known to be separate draws, as a design's base runs are."""
    design_factors: Mapping[str, str] = field(default_factory=dict)
    """The factor of each input that a design varies. It is empty for a plain table."""
    correlation: pd.DataFrame | None = None
    """That with which the inputs were drawn."""
    origin: Mapping[str, str] = field(default_factory=dict)
    """The scheme, sampler, seed and distributions, as far as they are known."""
    unfinished: np.ndarray | bool = False
    """Which members a store knows to have no result."""
    without_outputs: int = 0
    """How many of a table's rows were left out, since the outputs lack them."""
    pairing: str = "by the labels of their runs"
    """How the inputs and outputs were paired."""

    @property
    def size(self) -> int:
        return self.outputs.sizes[self.dim]

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @cached_property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame({column.name: column.values for column in self.columns})

    @property
    def labels(self) -> np.ndarray:
        """What messages call each member."""
        return self.outputs[self.dim].values if self.iterations is None else self.iterations

    @cached_property
    def families(self) -> np.ndarray:
        """Each member's family, numbered from 0. Members of one must not vouch for each other."""
        if self.stated_families is not None:
            return np.unique(self.stated_families, return_inverse=True)[1]
        return families_of(self.table)

    def selected(self, kept: np.ndarray) -> "Members[OutputsT]":
        """The members at these positions. Lazy outputs stay lazy."""
        if len(kept) == self.size:
            return self

        def of(values: Any) -> Any:
            return values[kept] if isinstance(values, np.ndarray) else values

        return replace(
            self,
            columns=tuple(
                replace(each, values=of(each.values), quantiles=of(each.quantiles))
                for each in self.columns
            ),
            outputs=lazily(self.outputs.assign_coords({self.dim: self.labels})).isel(
                {self.dim: kept}
            ),
            iterations=of(self.iterations),
            stated_families=of(self.stated_families),
            unfinished=of(self.unfinished),
        )

    def missing(self, output: xr.DataArray | xr.Dataset | None = None) -> np.ndarray:
        """The members that are known, without computing anything, to have no value in any cell."""
        return self.unfinished | empty_members(
            self.outputs if output is None else output, [self.dim]
        )

    def attrs(self, method: str, missing: np.ndarray | None = None) -> dict[str, Any]:
        """What every result records. `missing` marks the members that have no value."""
        counts = run_counts(self.missing() if missing is None else missing)
        counts["runs_missing"] += self.without_outputs
        return {
            "method": method,
            "n": counts["runs_used"],
            **counts,
            **self.origin,
            **inputs_record(self.columns, json.loads(self.origin.get("distributions", "{}"))),
            **({} if self.correlation is None else correlation_record(self.correlation)),
        }


def match_members(
    table: Table | Members[Any],
    outputs: MemberOutputs,
    dim: Hashable | None = None,
    *,
    hybrids: Hybrids = True,
    known_inputs: Collection[str] = (),
    renumbered: bool = False,
) -> Members[Any]:
    """The members of any table or design, with their outputs.

    Args:
        table: A design, its `run_table`, or a plain table. Or members that are matched already,
            with some of their outputs.
        outputs: In xarray, in pandas, or as an array with a row for each member.
        dim: The outputs' dim of members, where it is not plain to see. A design's runs come to
            lie along `iteration`.
        hybrids: Without them, only a design's base runs are kept, which are independent draws.
        known_inputs: Columns that are inputs even if they look like labels.
        renumbered: As for `pair_members`.
    """
    if isinstance(table, Members):
        return replace(table, outputs=outputs)
    if is_design(table):
        if dim not in (None, ITERATION, MEMBER):
            warn(f"A design's members are its runs, so dim={dim!r} has no effect.", UsageWarning)
        return _from_design(table, outputs, hybrids)
    labelled = as_labelled(outputs, dim)
    if (
        dim in (None, MEMBER)
        and dim not in labelled.dims
        and {ITERATION, RUN} <= set(labelled.dims)
    ):
        table, labelled, dim = _along_one_dim(table, labelled)
    dim = member_dim(labelled, dim, table)
    require_outputs(labelled, [dim])
    return _from_table(
        table, labelled, dim, hybrids=hybrids, known_inputs=known_inputs, renumbered=renumbered
    )


def _along_one_dim(table: Table, outputs: OutputsT) -> tuple[Table, OutputsT, Hashable]:
    """For outputs as `evaluate` gives them, beside a `run_table` or the table that was run."""
    require_outputs(outputs, [ITERATION, RUN])
    if isinstance(table, pd.DataFrame) and has_run_labels(table):
        if (blueprint := noted_blueprint(table)) is not None:
            require_one_sample(blueprint.dataset(), outputs, RUN)
        grid = product(outputs[ITERATION].values, outputs[RUN].values)
        labels = np.array([f"{iteration} {run}" for iteration, run in grid], object)
        table = table.set_axis(table[ITERATION].astype(str) + " " + table[RUN].astype(str))
        dim = MEMBER
    elif outputs.sizes[RUN] == 1:
        labels = outputs.coords.get(MEMBER, outputs[ITERATION]).values
        dim = ITERATION
    else:
        raise ValueError(
            "These outputs have several runs in each iteration. Pass their design, or its "
            "run_table with the columns 'iteration' and 'run'."
        )
    unfinished = unfinished_runs(outputs).ravel()
    stacked = stack_runs(outputs)
    stacked = stacked if dim == ITERATION else stacked.rename({ITERATION: dim})
    return table, stacked.assign_coords({dim: labels, _UNFINISHED: (dim, unfinished)}), dim


def _from_table(
    table: Table,
    outputs: OutputsT,
    dim: Hashable,
    *,
    hybrids: Hybrids,
    known_inputs: Collection[str],
    renumbered: bool,
) -> Members[OutputsT]:
    whole, outputs = whole_frame(table, dim), with_label_coords(outputs, dim)
    found: dict[str, Any] = {}
    table_coords = []
    if isinstance(table, xr.Dataset):
        own_dim = next(iter(table.values())).dims[0]
        table_coords = [each for each in label_coords(table, own_dim) if each.name != own_dim]
        if dim in table.dims:
            require_one_sample(table, outputs, dim)
            found = {"origin": origin_of(table), "correlation": correlation_of(table)}
    frame = whole.drop(columns=[name for name in describing_runs(whole) if name != dim])
    labels = find_labels(frame, outputs, dim, known_inputs=known_inputs, table_coords=table_coords)
    pairs = pair_members(
        labels.of_rows, labels.of_outputs, outputs.sizes[dim], dim, renumbered=renumbered
    )
    rows, kept = pairs.rows, pairs.members
    found["without_outputs"] = len(frame) - len(rows)
    if is_run_table := has_run_labels(whole):
        runs = whole[RUN].to_numpy()[rows]
        if is_base(runs).any() and not keeps_hybrids(hybrids, runs):
            rows, kept = rows[is_base(runs)], kept[is_base(runs)]
    if len(kept) < outputs.sizes[dim]:
        outputs = lazily(outputs).isel({dim: kept})

    inputs = frame.drop(columns=list(labels.columns)).set_axis(labels.of_rows).iloc[rows]
    among = [k for k in outputs_among(inputs, outputs, dim) if k not in known_inputs]
    _warn_of_left_out(labels.guessed, among)
    found["columns"] = columns_of(inputs.drop(columns=among))
    if not found["columns"]:
        raise ValueError("The table has only labels. It needs a column for each input.")
    if is_run_table:
        found |= run_inputs(whole, rows, found["columns"])
    unfinished = unfinished_along(outputs, dim)
    if _UNFINISHED in outputs.coords:
        unfinished, outputs = outputs[_UNFINISHED].values, outputs.drop_vars(_UNFINISHED)
    return Members(**found, outputs=outputs, dim=dim, unfinished=unfinished, pairing=pairs.words)


def _warn_of_left_out(labels: Collection[Hashable], outputs: Collection[Hashable]) -> None:
    if on_command_line.get():
        return  # A command begins by listing the inputs.
    if labels:
        warn(
            f"{listing(labels)} numbers the members, so it is no input. To rank it, convert it to "
            "floats. Otherwise make it the table's index.",
            DataWarning,
        )
    if outputs:
        warn(f"{listing(outputs)} is among the outputs, so it is no input.", DataWarning)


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
    found = design_inputs(blueprint, list(blueprint.variables), rows, runs)
    if any(each.distribution == AS_GIVEN for each in blueprint.variables.values()):
        found["design_factors"] = {}  # Nothing is known of how its rows were drawn.
    else:
        found["stated_families"] = blueprint.iterations[rows]
        found["are_draws"] = bool(is_base(outputs[RUN].values).all())
    return Members(
        **found,
        outputs=stack_runs(outputs),
        dim=ITERATION,
        iterations=blueprint.iterations[rows],
        correlation=correlation_of(design),
        origin=origin | {"distributions": blueprint.distributions},
        fixed=fixed_inputs(blueprint),
        unfinished=unfinished_runs(outputs).ravel(),
    )
