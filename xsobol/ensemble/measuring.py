"""From a measure to its labelled result, with the options that all measures share."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from math import ceil
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsobol.cautions import ResultWarning, warn
from xsobol.ensemble.bins import Levels
from xsobol.ensemble.member_outputs import MemberOutputs
from xsobol.ensemble.members import Members, Table, match_members
from xsobol.ensemble.replicates import Measure, MeasureReduction
from xsobol.reduce import results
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
    ) -> "Ensemble":
        """`renumbered` is as for `pair_members`. A noise floor uses `confidence` and `rng`."""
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
        return cls(members=members, options=options, resampling=options.resampling([members.size]))

    @property
    def levels(self) -> list[Levels]:
        """For each input, what puts its members into bins."""
        return [Levels.of(column.values) for column in self.members.columns]

    @cached_property
    def _keys(self) -> np.ndarray:
        """A hash of each member's inputs, which tells equal members apart by their turn.

        Draws that follow it do not change when the table is sorted, or loses a failed member.
        """
        table = pd.DataFrame({column.name: column.values for column in self.members.columns})
        hashes = pd.util.hash_pandas_object(table, index=False)
        return hashes.to_numpy() + hashes.groupby(hashes).cumcount().to_numpy(np.uint64)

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
        whole = np.ones((1, self.members.size))
        if self.resampling.method == "jackknife":
            batch = (BATCHES * self._uniform(1, 1)).astype(int)
            return np.vstack([whole, batch != np.arange(BATCHES)[:, None]])
        if self.resampling.method == "bootstrap":
            draws = self._uniform(2, self.resampling.resamples)
            return np.vstack([whole, poisson_counts(draws)])
        return whole

    def require_members(self, fewest: int, remedy: str) -> None:
        if self.members.size < fewest:
            raise ValueError(
                f"This needs at least {fewest} members, and there are {self.members.size}. {remedy}"
            )

    def measured(
        self,
        measure: Measure,
        *,
        fields: Mapping[str, Field],
        attrs: Mapping[str, Any],
    ) -> Result:
        """The measure's result for each output. `fields` describes its variables."""
        reduction = MeasureReduction(
            measure=measure,
            resampling=self.resampling,
            confidence=self.options.confidence,
            weights=self._replicate_weights(),
        )
        job = Job(reduction, all_iterations=True)
        analyse = partial(self._analyse, job, {**fields, **MEMBERS_USED}, attrs)
        return for_each_output(self.members.outputs, analyse, [self.members.dim])

    def _analyse(
        self,
        job: Job,
        fields: Mapping[str, Field],
        attrs: Mapping[str, Any],
        output: xr.DataArray,
    ) -> xr.Dataset:
        members, dims = self.members, [self.members.dim]
        results.check_names(output, list(fields))
        arrays, cells, chosen = self.options.reduce(
            job, values_of(output, dims)[:, None], output=output, among=members.outputs, dims=dims
        )
        attrs = {**members.attrs(attrs["method"], members.missing(output)), **chosen, **attrs}
        return results.label(arrays, output, cells, {FACTOR: members.names}, attrs, fields)
