"""From a measure to its labelled result, with the options that all measures share."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations
from math import ceil
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsobol.cautions import ResultWarning, warn
from xsobol.design.samplers import INDEPENDENT_SAMPLERS
from xsobol.ensemble.bins import Levels
from xsobol.ensemble.dependence import dependent_pairs
from xsobol.ensemble.even_spread import Terms, is_even
from xsobol.ensemble.fair_draws import Doubt, doubt_about, repeat_by_chance, unrelated_members
from xsobol.ensemble.member_outputs import MemberOutputs
from xsobol.ensemble.members import Members, Table, match_members
from xsobol.ensemble.replicates import EnsembleMeasure, MeasureReduction
from xsobol.ensemble.wild_members import WildAlarm
from xsobol.reduce import results
from xsobol.reduce.intervals import FEW_ITERATIONS
from xsobol.reduce.job import Job
from xsobol.reduce.outputs import Result, for_each_output, values_of
from xsobol.reduce.resampling import BATCHES, Resampling, poisson_counts
from xsobol.reduce.results import FACTOR, Field
from xsobol.reduce.settings import RESAMPLED, Options, Resampled, SharedKeywords
from xsobol.refusals import listing, require_known

MEMBERS_USED = {"n_valid": Field((), "members used")}
NOISE_FIELDS = {
    "noise_floor": Field((FACTOR,), "level that an input with no effect rarely exceeds"),
    "above_noise": Field((FACTOR,), "the index exceeds its noise floor"),
}
_HIGHEST_FLOOR = 0.999


class EnsembleKeywords(SharedKeywords, total=False):
    """The keywords that every measure of an ensemble takes, for its overloads."""

    dim: Hashable | None
    interval: Resampled | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Ensemble:
    """The members and options of one call, and the chance draws that its measure needs."""

    members: Members[Any]
    options: Options
    resampling: Resampling
    families: np.ndarray
    doubt: Doubt | None
    unfinished: int
    """How many runs were left out, since a store has no result for them."""

    @classmethod
    def of(
        cls,
        table: Table,
        outputs: MemberOutputs,
        dim: Hashable | None,
        options: Options,
        *,
        renumbered: bool = False,
        has_noise_floor: bool = False,
        unrelated: int | None = None,
    ) -> "Ensemble":
        """`renumbered` is as for `pair_members`. A noise floor uses `confidence` and `rng`.

        A measure that corrects for chance needs members that do not repeat each other. It names the
        fewest such that it can work with as `unrelated`, and gets only those.
        """
        require_known("interval", options.interval, (*RESAMPLED, None))
        if unused := options.unused(has_noise_floor=has_noise_floor):
            raise ValueError(" ".join(unused))
        if options.rng is not None and not (options.interval or has_noise_floor):
            raise ValueError("rng applies to an interval. Choose one, or drop it.")
        members = match_members(table, outputs, dim, hybrids=False, renumbered=renumbered)
        if members.unseen:
            warn(
                f"Seeds and long vectors get no index from an ensemble: {listing(members.unseen)}. "
                "analyze gives them one, on the scheme 'saltelli'.",
                ResultWarning,
            )
        finished = np.flatnonzero(~np.broadcast_to(members.unfinished, members.size))
        if not len(finished):
            raise ValueError("None of these runs has a result: they failed, or are not yet made.")
        unfinished, members = members.size - len(finished), members.selected(finished)
        families, doubt = np.arange(members.size), None
        if not members.are_draws:
            members, families, doubt = _fairly_drawn(members, unrelated)
        if doubt:
            warn(doubt.words, ResultWarning)
        return cls(
            members=members,
            options=options,
            resampling=options.resampling([members.size]),
            families=families,
            doubt=doubt,
            unfinished=unfinished,
        )

    @property
    def levels(self) -> list[Levels]:
        """For each input, what puts its members into bins."""
        return [Levels.of(column.values) for column in self.members.columns]

    def terms_if_even(self) -> Terms | None:
        """What shows the other inputs' effects, if the members are spread as Sobol' points are."""
        members, table = self.members, self.members.table
        is_sobol = members.origin.get("sampler") not in (None, *INDEPENDENT_SAMPLERS)
        if (matrix := members.correlation) is not None:
            pairs = combinations(matrix.columns.intersection(table.columns), 2)
            dependent = [(a, b) for a, b in pairs if matrix.loc[a, b]]
            return Terms.of(table, dependent) if is_sobol else None
        if (table.nunique() > 1).sum() < 2 or not (is_sobol or is_even(table)):
            return None
        factor = {column.name: column.factor for column in members.columns}
        dependent = list(dependent_pairs(table, members.size))
        if members.design_factors:  # Only inputs that are drawn jointly depend on each other.
            dependent = [(a, b) for a, b in dependent if factor[str(a)] == factor[str(b)]]
        return Terms.of(table, dependent)

    @cached_property
    def _keys(self) -> np.ndarray:
        return _keys_of(self.members.table)

    def _uniform(self, purpose: int, count: int) -> np.ndarray:
        """Independent numbers from 0 to 1, as (count, member)."""
        salts = np.random.SeedSequence([self.resampling.seed, purpose]).generate_state(
            count, np.uint64
        )
        mixed = pd.util.hash_array((salts[:, None] ^ self._keys).ravel()).reshape(count, -1)
        return (mixed >> np.uint64(11)) / 2.0**53

    def shuffles(self, rank: int) -> np.ndarray:
        """Random orders of the members, so many that their `rank`-th best has the confidence."""
        confidence = self.options.confidence
        if confidence > _HIGHEST_FLOOR:
            raise ValueError(
                f"A noise floor at confidence={confidence} needs too many shuffles of each cell. "
                f"Use {_HIGHEST_FLOOR} or less."
            )
        count = max(rank, ceil(round(rank / (1 - confidence), 6)) - 1)
        return self._uniform(0, count).argsort(axis=1)

    def _replicate_weights(self) -> np.ndarray:
        """The members of a family are left out, or drawn, together."""
        whole = np.ones((1, self.members.size))
        by_key = np.argsort(self._keys)
        leaders = by_key[np.unique(self.families[by_key], return_index=True)[1]][self.families]
        if self.resampling.method == "jackknife":
            batch = (BATCHES * self._uniform(1, 1)[:, leaders]).astype(int)
            return np.vstack([whole, batch != np.arange(BATCHES)[:, None]])
        if self.resampling.method == "bootstrap":
            draws = self._uniform(2, self.resampling.resamples)[:, leaders]
            return np.vstack([whole, poisson_counts(draws)])
        return whole

    def require_members(self, fewest: int, remedy: str) -> None:
        if self.members.size < fewest:
            raise ValueError(
                f"This needs at least {fewest} members, and there are {self.members.size}. {remedy}"
            )

    def measured(
        self,
        measure: EnsembleMeasure,
        *,
        fields: Mapping[str, Field],
        attrs: Mapping[str, Any],
    ) -> Result:
        """The measure's result for each output. `fields` describes its variables."""
        analyse = partial(self._analyse, measure, {**fields, **MEMBERS_USED}, attrs)
        return for_each_output(self.members.outputs, analyse, [self.members.dim])

    def _analyse(
        self,
        measure: EnsembleMeasure,
        fields: Mapping[str, Field],
        attrs: Mapping[str, Any],
        output: xr.DataArray,
    ) -> xr.Dataset:
        members, dims = self.members, [self.members.dim]
        results.check_names(output, list(fields))
        alarm = WildAlarm(members.labels)
        doubted = (self.doubt.inputs or members.names) if self.doubt else []
        reduction = MeasureReduction(
            measure=measure,
            resampling=self.resampling,
            confidence=self.options.confidence,
            weights=self._replicate_weights(),
            doubted=np.isin(members.names, doubted),
            alarm=None if measure.of_ranks else alarm,
        )
        arrays, cells, chosen = self.options.reduce(
            Job(reduction, all_iterations=True),
            values_of(output, dims)[:, None],
            output=output,
            among=members.outputs,
            dims=dims,
        )
        missing = np.append(members.missing(output), np.ones(self.unfinished, bool))
        doubt = " ".join(filter(None, [self.doubt.words if self.doubt else None, alarm.words]))
        recorded = members.attrs(attrs["method"], missing) | {"doubt": doubt or None}
        return results.label(
            arrays, output, cells, {FACTOR: members.names}, {**recorded, **chosen, **attrs}, fields
        )


def _keys_of(table: pd.DataFrame) -> np.ndarray:
    """A hash of each member's inputs, which tells equal members apart by their turn.

    Draws that follow it do not change when the table is sorted, or loses a failed member.
    """
    hashes = pd.util.hash_pandas_object(table, index=False)
    return hashes.to_numpy() + hashes.groupby(hashes).cumcount().to_numpy(np.uint64)


def _fairly_drawn(
    members: Members[Any], unrelated: int | None
) -> tuple[Members[Any], np.ndarray, Doubt | None]:
    """The members to use and their families. `unrelated` is as for `Ensemble.of`."""
    table, families, alone = members.table, members.families, np.arange(members.size)
    families = alone if repeat_by_chance(table, families) else families
    count = families.max() + 1
    kept = alone if count == members.size else unrelated_members(table, families, _keys_of(table))
    doubt = doubt_about(table, kept)
    if len(kept) < members.size and len(kept) < max(unrelated or 0, FEW_ITERATIONS):
        words = (
            f"The {members.size} members repeat each other, as replicates or the steps of a chain "
            f"do, and are worth only {len(kept)} separate draws. Add members with new input values."
        )
        return members, alone, doubt or Doubt(words)
    if unrelated is None:
        return members, families, doubt
    return members.selected(kept), np.arange(len(kept)), doubt
