"""Sobol' indices from replicated sums, for one estimator or several."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xsobol.array_types import Array, NamedArrays
from xsobol.pickfreeze import interactions
from xsobol.pickfreeze.estimators import Estimator, spurious_correlation
from xsobol.pickfreeze.moments.run_moments import Moments
from xsobol.pickfreeze.moments.sums import Stencils, Sums
from xsobol.pickfreeze.published_intervals import FORMULAS
from xsobol.reduce import intervals
from xsobol.reduce.intervals import Statistic
from xsobol.reduce.pairs import pair_matrix
from xsobol.reduce.reduction import Findings


@dataclass(frozen=True)
class EstimatorPlan:
    """An estimator, and the families of stencils that it reads, by their position."""

    estimator: Estimator
    family: int
    """One stencil per factor, and a last one that needs the base runs alone."""
    higher_family: int | None = None
    """One stencil per subset of factors, or a single one of all runs."""
    adjusted_family: int | None = None
    """Where the formula reads other sums than those of the runs, as the control variate does."""


@dataclass(frozen=True, kw_only=True)
class SobolMethod:
    """Reads the indices of one or more estimators from the sums that they share."""

    families: tuple[Stencils, ...]
    plans: tuple[EstimatorPlan, ...]
    pair_order: tuple[int, ...]
    """Each factor's place in an order that does not depend on the order of the runs."""
    order: int
    interval: str | None
    confidence: float
    resolution: float
    skipna: bool
    diagnostics: bool
    bounded_terms: tuple[interactions.Subset, ...] = ()

    def read(self, sums: Sequence[Sums], size: int) -> list[Findings]:
        moments = [Moments.of(*pair, self.resolution) for pair in zip(sums, self.families)]
        widest = max((moments[r.family] for r in self.plans), key=lambda m: len(m.bases))
        findings = []
        for plan in self.plans:
            statistics, extras = self._first_order(plan, moments)
            if plan.higher_family is not None:
                self._add_higher_orders(plan, sums, moments, statistics, extras)
            variance = np.maximum(widest.pooled_var(*widest.bases)[:, -1:], 0)
            extras["output_mean"] = widest.pooled_mean(*widest.bases)[0, -1]
            extras["output_variance"] = variance[0, 0]
            if self.interval == "jackknife":
                flagged = intervals.heavy_tailed(variance, widest.count[:, -1:])
                extras["heavy_tailed"] = flagged[0] & widest.varies[0, -1]
            found = Findings(statistics, extras, variance)
            findings.append(found if self.skipna else _without_gaps(found, widest, size))
        return findings

    def _per_factor(self, values: Array) -> Array:
        factors = len(self.pair_order)
        return np.broadcast_to(values[:, :factors], (len(values), factors, values.shape[-1]))

    def _first_order(
        self, plan: EstimatorPlan, moments: list[Moments]
    ) -> tuple[dict[str, Statistic], NamedArrays]:
        m, estimator, factors = moments[plan.family], plan.estimator, len(self.pair_order)
        source = m if plan.adjusted_family is None else moments[plan.adjusted_family]
        first, total = estimator.formula(source)
        by_formula: Sequence[intervals.Interval | None] = [None]
        if self.interval in FORMULAS:
            by_formula = [
                (error[0, :factors], low[0, :factors], high[0, :factors])
                for error, low, high in FORMULAS[self.interval].apply(
                    m, first, total, self.confidence
                )
            ]
        count = m.count[:, :factors]

        def masked(values: Array) -> Array:
            return self._per_factor(m.masked(values))

        statistics = {}
        if first is not None:
            statistics["first_order"] = Statistic(masked(first), count, interval=by_formula[0])
        statistics["total_order"] = Statistic(
            masked(total), count, estimator.positive_total, by_formula[-1]
        )
        extras = {"n_valid": self._per_factor(m.count)[0].astype(np.int64)}
        if self.diagnostics and "B" in m.by_name:
            extras["spurious_correlation"] = masked(spurious_correlation(m))[0]
        return statistics, extras

    def _add_higher_orders(
        self,
        plan: EstimatorPlan,
        sums: Sequence[Sums],
        moments: list[Moments],
        statistics: dict[str, Statistic],
        extras: NamedArrays,
    ) -> None:
        family, estimator, factors = plan.higher_family, plan.estimator, len(self.pair_order)
        assert family is not None
        if "AB" in self.families[family].names:
            found = interactions.from_subset_runs(moments[family], estimator, factors, self.order)
        else:
            found = interactions.from_all_pairs(
                sums[family], estimator, self.pair_order, self.order, self.resolution
            )
        pairs = factors * (factors - 1) // 2
        if found.terms is not None:
            second = found.terms[:, factors : factors + pairs]
            statistics["second_order"] = Statistic(second, found.count)
            if self.order > 2:
                statistics["interaction"] = Statistic(found.terms[:, factors:], found.count)
            # Glen and Isaacs (2012), section 5.6.
            total, first = statistics["total_order"].values, statistics["first_order"].values
            if self.diagnostics:
                in_pairs = pair_matrix(second[0], factors, 0).sum(axis=1)
                extras["higher_order_bound"] = total[0] - first[0] - in_pairs
            if self.bounded_terms:
                bounds = interactions.bounds_on(self.bounded_terms, total - first, second)
                statistics["term_bound"] = Statistic(bounds, found.count)
        statistics["pair_total_order"] = Statistic(
            found.pair_totals, found.count, estimator.positive_total
        )
        extras["n_complete"] = found.count[0, 0].astype(np.int64)


def _without_gaps(findings: Findings, bases: Moments, size: int) -> Findings:
    """Set to NaN whatever lacks any of its iterations."""
    statistics = {
        name: replace(each, values=np.where(each.count[0] < size, np.nan, each.values))
        for name, each in findings.statistics.items()
    }
    extras = dict(findings.extras)
    counts = {"output_mean": bases.count[0, -1], "output_variance": bases.count[0, -1]}
    counts["spurious_correlation"] = extras["n_valid"]
    counts["higher_order_bound"] = extras.get("n_complete", 0)
    for name in counts.keys() & extras.keys():
        extras[name] = np.where(counts[name] < size, np.nan, extras[name])
    return replace(findings, statistics=statistics, extras=extras)
