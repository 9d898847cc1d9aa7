"""For the default estimators, a compiled route to what `MomentReduction` and `IndexBounds` give."""

from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from xsobol.array_types import Array, NamedArrays
from xsobol.pickfreeze.aliasing import AliasedShares
from xsobol.pickfreeze.bounds import FIRST, TOTAL, BoundInputs, IndexBounds, Rules
from xsobol.pickfreeze.compiled.flat_blocks import flat_parts, readable
from xsobol.pickfreeze.moments.accumulate import typical_value
from xsobol.pickfreeze.moments.moment_reduction import (
    BATCHES_USED,
    VARIANCE_ERROR,
    MomentReduction,
    State,
)
from xsobol.pickfreeze.sobol_method import SobolMethod
from xsobol.reduce import intervals
from xsobol.reduce.resampling import BATCHES

_STENCILS = {
    "saltelli": ("A", "B", "AB"),
    "saltenis": ("A", "A", "AB"),
    "D3": ("A", "B", "AB", "BA"),
}
_MOST_ITERATIONS = 256
"""One pass reads the base runs again for each factor, which is cheap while they fit in L2."""
_FEWEST_CELLS = 64
"""With fewer, the general kernel makes better use of the vector registers."""


def fastest(reduction: MomentReduction) -> MomentReduction:
    """The reduction itself, or a compiled one if it asks for nothing but the default results."""
    method, resampling = reduction.method, reduction.resampling
    if not (reduction.compiled and isinstance(method, SobolMethod)):
        return reduction
    has_kernel_interval = method.interval is None or (
        method.interval == "jackknife" and reduction.bounded_later
    )
    is_default = (
        len(method.plans) == len(method.families) == len(resampling.sizes) == 1
        and _STENCILS.get(method.plans[0].estimator.name) == method.families[0].names
        and method.order == 1
        and not method.diagnostics
        and has_kernel_interval
    )
    if not is_default:
        return reduction
    return CompiledReduction(**{f.name: getattr(reduction, f.name) for f in fields(reduction)})


def bounds_for(reduction: MomentReduction, bounds: IndexBounds) -> IndexBounds:
    """Compiled ones too, if `fastest` has compiled the reduction."""
    if isinstance(reduction, CompiledReduction):
        return CompiledBounds(**vars(bounds))
    return bounds


class _Found(NamedTuple):
    """What the kernels fill in. The last axis is the cell."""

    indices: Array
    """The first-order and total indices and then their errors, by factor."""
    counts: Array
    """The iterations and the batches that each factor uses."""
    by_cell: Array
    """The mean, the variance, its iterations and relative error, and whether tails are heavy."""


@dataclass(frozen=True)
class CompiledReduction(MomentReduction):
    """Finishes in compiled code, and goes without sums where it has all of a few iterations."""

    method: SobolMethod

    @property
    def _with_d(self) -> bool:
        return len(self.method.families[0].names) == 4

    def reduce_block(self, block: Array, design_data: Any) -> NamedArrays:
        """The results, from all iterations of some cells."""
        from xsobol.pickfreeze.compiled import strip_kernels
        from xsobol.reduce import compiling

        if not (self.takes_one_pass and block.shape[2] >= _FEWEST_CELLS):
            return self.finish(self.accumulate(block, 0, design_data))
        runs, found = self.method.families[0].runs, self._room_for(block.shape[2])
        block = readable(block)
        (values,) = flat_parts(block, runs, self.resampling.edges)
        with np.errstate(all="ignore"):
            shift = typical_value(block[:, runs[0, 0]])
        arguments = *values, shift, self.method.resolution, self._replicates, *found
        kernel = strip_kernels.from_values(self._with_d)
        compiling.kernel_for(kernel, f"from_values_{3 + self._with_d}", arguments)(*arguments)
        return self._named(found)

    @property
    def takes_one_pass(self) -> bool:
        """Whether `reduce_block` does without the sums."""
        return self.resampling.sizes[0] <= _MOST_ITERATIONS

    def finish(self, state: State) -> NamedArrays:
        (sums,) = state.sums
        if sums.shift.size < _FEWEST_CELLS:
            return super().finish(state)
        from xsobol.pickfreeze.compiled import strip_kernels
        from xsobol.reduce import compiling

        found = self._room_for(sums.shift.size)
        rest = sums.shift[0].copy(), self.method.resolution, self._replicates, *found
        example = strip_kernels.ANY_SUMS, strip_kernels.ANY_SUMS, *rest
        kernel = strip_kernels.from_sums(self._with_d)
        name = f"from_sums_{3 + self._with_d}"
        compiling.kernel_for(kernel, name, example)(sums.shared, sums.own, *rest)
        return self._named(found)

    @property
    def _replicates(self) -> int:
        return len(self.resampling.edges) if self.resampling.method else 1

    def _room_for(self, cells: int) -> _Found:
        factors = len(self.method.pair_order)
        return _Found(
            indices=np.empty((4 if self.resampling.method else 2, factors, cells)),
            counts=np.empty((2, factors, cells), np.int64),
            by_cell=np.empty((5, cells)),
        )

    def _named(self, found: _Found) -> NamedArrays:
        n_valid, batches = found.counts
        mean, variance, count, variance_error, is_heavy = found.by_cell
        if not self.method.skipna:
            n = self.resampling.sizes[0]
            found.indices[:, n_valid < n] = np.nan
            mean, variance = np.where(count < n, np.nan, [mean, variance])
        results: NamedArrays = {}
        for i, name in enumerate([FIRST, TOTAL]):
            if i or not self.method.plans[0].estimator.totals_only:
                results |= dict(zip([name, f"{name}_se"], found.indices[i::2]))
        results |= {"n_valid": n_valid, "output_mean": mean, "output_variance": variance}
        if self.resampling.method:
            results["heavy_tailed"] = is_heavy.astype(bool)
            results |= {BATCHES_USED: batches, VARIANCE_ERROR: variance_error}
        return {name: values[None, None] for name, values in results.items()}


@dataclass(frozen=True, kw_only=True)
class CompiledBounds(IndexBounds):
    """The jackknife's intervals for one size and one estimator."""

    def apply(self, found: BoundInputs, aliased: AliasedShares, rules: Rules) -> tuple[Array, ...]:
        shape = found.total.shape[2:]
        if shape[-1] < _FEWEST_CELLS:
            return super().apply(found, aliased, rules)
        from xsobol.pickfreeze.compiled.bounds_kernels import bound_indices
        from xsobol.reduce.compiling import kernel_for

        quantiles = intervals.quantile_for(self.method, np.arange(BATCHES + 1), self.confidence)
        given = BoundInputs(*map(_plain, found)), AliasedShares(*map(_plain, aliased)), rules
        results = np.empty((2, *shape)), np.empty((2, *shape)), np.empty(shape, bool)
        arguments = quantiles, *given, *results
        kernel_for(bound_indices, "bound_indices", arguments)(*arguments)
        return tuple(values[None, None] for values in results)


def _plain(values: Array) -> Array:
    """The one size and estimator, in the one type and layout that the kernel is compiled for."""
    dtype = np.int64 if values.dtype.kind in "iu" else np.float64
    return np.require(values[0, 0], dtype, requirements=("C", "A", "W"))
