"""Checks what `analyze` or `convergence` was asked for, and plans the method that gives it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
import xarray as xr

from xsobol.pickfreeze.control_variate import correction
from xsobol.pickfreeze.control_variate.correction import NAME as CONTROL_VARIATE
from xsobol.pickfreeze.control_variate.design_basis import plan_control_variate
from xsobol.pickfreeze.estimators import ESTIMATORS, EstimatorName
from xsobol.pickfreeze.interactions import Subset, subsets
from xsobol.pickfreeze.moments.sums import Stencils
from xsobol.pickfreeze.published_intervals import FORMULAS
from xsobol.pickfreeze.run_lookup import Runs
from xsobol.pickfreeze.sobol_method import EstimatorPlan, SobolMethod
from xsobol.reduce import settings
from xsobol.reduce.cells import resolution_of
from xsobol.reduce.results import ESTIMATOR, FACTOR, FACTOR_2, SIZE, TERM
from xsobol.refusals import listing, require_count, require_known

EMULATOR = "emulator"


@dataclass(frozen=True, kw_only=True)
class SobolRequest:
    """The arguments of one call, which `analyze` and `convergence` document."""

    options: settings.Options
    estimator: str | Sequence[str] | None
    order: int
    rank: bool = False
    design: xr.Dataset | None = None
    diagnostics: bool = False
    terms: Sequence[Sequence[str]] | None = None
    by_size: bool = False
    sizes: Sequence[int] | None = None

    def __post_init__(self) -> None:
        require_count("order", self.order)
        require_known("interval", self.options.interval, (*settings.RESAMPLED, *FORMULAS, None))
        if self.terms is not None and self.order != 2:
            raise ValueError(
                "terms are bounded from the indices of pairs, so they need order=2. A higher "
                "order estimates them outright, as `interaction`."
            )

    @property
    def is_list(self) -> bool:
        return isinstance(self.estimator, Iterable) and not isinstance(self.estimator, str)

    def estimator_names(self, runs: Runs) -> list[str]:
        if runs.scheme == "trajectories":
            raise ValueError(
                "Trajectories give no Sobol' indices. Pass them to screen, or use the scheme "
                "'radial', which serves both."
            )
        if self.estimator is None:
            names = [runs.default_estimator(self.order)]
        else:
            names = list(self.estimator) if self.is_list else [str(self.estimator)]
        if not names or len(set(names)) < len(names):
            raise ValueError(f"List each estimator once, and at least one, not {names}.")
        for name in names:
            require_known("estimator", name, get_args(EstimatorName))
        if EMULATOR in names:
            raise ValueError(
                f"{EMULATOR!r} cannot be listed with other estimators, and gives no convergence. "
                f"Call analyze with estimator={EMULATOR!r} alone."
            )
        if CONTROL_VARIATE in names and (self.order > 1 or self.by_size):
            raise ValueError(
                f"{CONTROL_VARIATE!r} gives first-order and total indices at one sample size. For "
                "interactions or convergence, use 'saltelli', or 'D3' on the scheme 'symmetric'."
            )
        self._check_formula(names)
        return names

    def _check_formula(self, names: list[str]) -> None:
        interval = self.options.interval
        if interval not in FORMULAS:
            return
        suited = FORMULAS[interval].estimators
        if unsuited := [name for name in names if name not in suited]:
            raise ValueError(
                f"interval={interval!r} is for the estimator {suited[0]!r}, on the scheme "
                f"'saltelli', not for {listing(unsuited)}. 'jackknife' serves any."
            )
        if self.order > 1 or self.options.aggregate is not None:
            raise ValueError(
                f"interval={interval!r} covers neither interactions nor aggregate. "
                "Use 'jackknife' or 'bootstrap'."
            )

    def sample_sizes(self, n: int) -> list[int]:
        if not self.by_size:
            return [n]
        if self.sizes is None:
            return [*(2**k for k in range(4 if n > 16 else 1, (n - 1).bit_length())), n]
        return checked_sizes(self.sizes, n)

    def method(self, output: xr.DataArray, runs: Runs, names: list[str]) -> tuple[SobolMethod, Any]:
        """The method, and the design data that its blocks need."""
        interval = self.options.interval
        degree = FORMULAS[interval].degree if interval in FORMULAS else 2
        families: dict[object, Stencils] = {}
        plans, design_data = [], None

        def place(key: object, stencils: Stencils) -> int:
            families.setdefault(key, stencils)
            return list(families).index(key)

        for name in names:
            estimator = correction.ESTIMATOR if name == CONTROL_VARIATE else ESTIMATORS[name]
            scheme = runs.best_scheme(estimator.schemes, f"The estimator {name!r}")
            higher = adjusted = None
            if name == CONTROL_VARIATE:
                stencils, design_data = plan_control_variate(output, runs, scheme, self.design)
                adjusted = place(name, stencils)
            if self.order > 1:
                stencils = runs.higher_stencils(estimator, scheme, self.order)
                higher = place(("higher", stencils.names), stencils)
            family = place(scheme, runs.stencils(scheme, degree))
            plans.append(EstimatorPlan(estimator, family, higher, adjusted))
        if self.terms is not None and all(r.estimator.totals_only for r in plans):
            raise ValueError(f"terms need first-order indices, which {listing(names)} lacks.")
        method = SobolMethod(
            families=tuple(families.values()),
            plans=tuple(plans),
            pair_order=runs.pair_order,
            order=self.order,
            interval=interval,
            confidence=self.options.confidence,
            resolution=resolution_of(np.dtype(np.float64) if self.rank else output.dtype),
            skipna=self.options.skipna,
            diagnostics=self.diagnostics,
            bounded_terms=self._bounded_terms(runs),
        )
        return method, design_data

    def _bounded_terms(self, runs: Runs) -> tuple[Subset, ...]:
        if self.terms is None:
            return ()
        terms = []
        for term in self.terms:
            if isinstance(term, str) or len(set(term)) < 3:
                raise ValueError(
                    "Each term is a list of three or more factors, as in "
                    f"terms=[['a', 'b', 'c']], not {term!r}."
                )
            for factor in term:
                require_known("factor", factor, runs.factors)
            terms.append(tuple(sorted({runs.factors.index(factor) for factor in term})))
        return tuple(dict.fromkeys(terms))

    def coords(self, runs: Runs, names: list[str], sizes: list[int]) -> dict[str, Any]:
        coords: dict[str, Any] = {FACTOR: runs.factors}
        terms: Sequence[Subset] = self._bounded_terms(runs)
        if self.order > 1:
            coords[FACTOR_2] = runs.factors
        if self.order > 2:
            terms = subsets(len(runs.factors), self.order)[len(runs.factors) :]
        if terms or self.order > 2:
            coords[TERM] = ["|".join(runs.named(term)) for term in terms]
        if self.is_list:
            coords[ESTIMATOR] = names
        if self.by_size:
            coords[SIZE] = sizes
        return coords


def checked_sizes(sizes: Sequence[int], n: int) -> list[int]:
    """The sample sizes of a convergence curve, in rising order."""
    checked = sorted({require_count("Each size", size) for size in sizes})
    if not checked or checked[-1] > n:
        raise ValueError(f"sizes must be one or more numbers up to n = {n}, not {checked}.")
    return checked
