"""One look at a growing study: its results, and what they say about running more."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import dask
import numpy as np
import xarray as xr

from xsobol.design.blueprint import Blueprint
from xsobol.design.labels import ITERATION, RUN
from xsobol.reduce.outputs import Outputs, by_output
from xsobol.reduce.results import BOUND, FACTOR
from xsobol.refinement.arguments import Request

INDICES = ("first_order", "total_order")


@dataclass(frozen=True, kw_only=True)
class Stage:
    """The first n iterations of those factors that have so many."""

    request: Request
    outputs: Outputs
    results: dict[str, xr.Dataset]
    """By output, in memory."""
    judged: dict[str, xr.Dataset]
    """The results whose intervals decide when to stop."""
    cautions: list[warnings.WarningMessage]
    """What the analysis warned of. It matters only if this stage is the last."""

    @classmethod
    def of(cls, request: Request, outputs: Outputs, blueprint: Blueprint) -> "Stage":
        pooled = request.cells == "aggregate"
        weights_are_for_judging = pooled and request.analysing.get("aggregate") is None
        with warnings.catch_warnings(record=True, action="always") as cautions:
            changes = {"weights": None} if weights_are_for_judging else {}
            results = request.analyse(outputs, blueprint, **changes)
            judged = request.analyse(outputs, blueprint, aggregate=...) if pooled else results
            results, judged = dask.compute(results, judged)
        return cls(
            request=request,
            outputs=outputs,
            results=by_output(results),
            judged=by_output(judged),
            cautions=cautions or [],
        )

    @cached_property
    def widths(self) -> dict[str, float]:
        """Each factor's widest half-width over the outputs, in the cells that count."""
        found: dict[str, list[float]] = {}
        for result in self.judged.values():
            for half_widths in _half_widths(result):
                for factor in half_widths[FACTOR].values:
                    cells = half_widths.sel({FACTOR: factor}).values
                    found.setdefault(str(factor), []).append(self._over_cells(cells))
        # Where nothing has varied yet, nothing is known yet.
        return {factor: _largest(widths, default=np.inf) for factor, widths in found.items()}

    def _over_cells(self, values: np.ndarray) -> float:
        known, cells = values[~np.isnan(values)], self.request.cells
        quantile = 1.0 if isinstance(cells, str) else cells
        return float(np.quantile(known, quantile, method="higher")) if known.size else np.nan

    def _finite_outputs(self) -> Iterator[xr.DataArray]:
        for name in self.results:
            output = self.outputs[name] if name else self.outputs
            assert isinstance(output, xr.DataArray)
            yield output.astype(float).where(np.isfinite(output))

    @cached_property
    def spreads(self) -> dict[str, float]:
        """The standard deviation of each factor's terms (a - c)^2/2, over the output's variance.

        Cells are pooled, and of several outputs the largest counts.
        """
        factors = [str(factor) for factor in next(iter(self.results.values()))[FACTOR].values]
        by_output = []
        for output in self._finite_outputs():
            base = output.sel({RUN: "A"}, drop=True)
            terms = (output.sel({RUN: [f"AB:{factor}" for factor in factors]}) - base) ** 2 / 2
            scatter = _variance(terms, [ITERATION])
            pooled = scatter.mean([dim for dim in scatter.dims if dim != RUN])
            by_output.append(pooled**0.5 / _variance(base, [ITERATION]).mean())
        spreads = np.nan_to_num([each.values for each in _computed(by_output)], posinf=0)
        return dict(zip(factors, spreads.max(axis=0).tolist()))

    def unseen_share(self, n: int) -> float:
        """The share of the base runs' variance that lies outside the range of their first n.

        A factor that was run only so far has never met such outputs, and may be their cause.
        """
        request, shares = self.request, []
        pooled = request.cells == "aggregate" or request.shares_out_budget
        pooled_dims = ... if pooled else request.analysing.get("aggregate")
        for output in self._finite_outputs():
            bases = output.sel({RUN: output[RUN].isin(["A", "B"])})
            early, dims = bases.isel({ITERATION: slice(n)}), [ITERATION, RUN]
            variance = _variance(bases, dims)
            unseen = variance - _variance(bases.clip(early.min(dims), early.max(dims)), dims)
            if pooled_dims is not None:
                weights = request.analysing.get("weights")
                unseen, variance = (
                    (each if weights is None else each * weights).sum(pooled_dims)
                    for each in (unseen, variance)
                )
            shares.append(unseen / variance.where(variance > 0))
        return _largest([self._over_cells(share.values) for share in _computed(shares)], default=0)


def _half_widths(result: xr.Dataset) -> Iterator[xr.DataArray]:
    """For each measure that is judged: NaN in constant cells, and infinite where it is unknown."""

    def half_width(name: str) -> xr.DataArray:
        # A skewed interval reaches farther on one side.
        width = abs(result[f"{name}_ci"] - result[name]).fillna(np.inf).max(BOUND)
        return width.where(~result["doubtful"], np.inf) if "doubtful" in result else width

    if "mu_star" in result:
        leading = result["mu_star"].fillna(0).max(FACTOR)
        yield half_width("mu_star") / leading.where(leading > 0)
        return
    known, total = result["total_order"].notnull(), half_width("total_order")
    if "q2" in result:  # No number of members gives the emulator the index of a seed.
        total = total.where(known, 0)
    yield total.where(known.any(FACTOR))
    if "first_order" in result:  # Some estimators give none.
        yield half_width("first_order").where(result["first_order"].notnull())


def _variance(values: xr.DataArray, dims: Sequence[str]) -> xr.DataArray:
    """Unlike `var`, this has no warning for a masked cell, in whichever process computes it."""
    return ((values - values.mean(dims)) ** 2).mean(dims)


def _computed(arrays: Sequence[xr.DataArray]) -> Sequence[xr.DataArray]:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return dask.compute(*arrays)


def _largest(values: Sequence[float], default: float) -> float:
    return max((value for value in values if not np.isnan(value)), default=default)
