"""The arguments of `refine`, checked and sorted by the function that takes them."""

import inspect
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np
import xarray as xr

from xsobol.design.blueprint import Blueprint
from xsobol.design.labels import ITERATION, RUN
from xsobol.design.sampling import sample
from xsobol.design.schemes import Trajectories, resolve_scheme
from xsobol.pickfreeze.analyze import analyze
from xsobol.pickfreeze.run_lookup import Runs
from xsobol.pickfreeze.screening import screen
from xsobol.reduce.outputs import Outputs, Result
from xsobol.refusals import require_count, require_known
from xsobol.run.evaluate import evaluate

Cells = Literal["worst", "aggregate"] | float
Measure = Literal["sobol", "mu_star"]

_ANALYSIS_OPTIONS = ("estimator", "interval", "confidence", "aggregate", "weights", "resamples")
_OWN_ARGUMENTS = ("inputs", "rng", "model", "design", "store")


@dataclass(frozen=True, kw_only=True)
class Request:
    """What `refine` was asked for."""

    max_runs: int
    tolerance: float | None
    adaptive: bool
    cells: Cells
    measure: Measure
    first_n: int | None
    sampling: dict[str, Any]
    evaluating: dict[str, Any]
    analysing: dict[str, Any]

    @classmethod
    def of(cls, options: Mapping[str, Any], measure: Measure | None, **own: Any) -> "Request":
        sampling, evaluating, analysing = _sorted_options(options)
        if measure is None:
            scheme = resolve_scheme(sampling.get("scheme", "saltelli"))
            measure = "mu_star" if isinstance(scheme, Trajectories) else "sobol"
        if measure == "mu_star":
            sampling.setdefault("scheme", "radial")
        return cls(
            measure=measure,
            first_n=sampling.pop("n", None),
            sampling=sampling,
            evaluating=evaluating,
            analysing=analysing,
            **own,
        )

    def __post_init__(self) -> None:
        require_count("max_runs", self.max_runs)
        require_known("measure", self.measure, get_args(Measure))
        if self.first_n is not None:
            require_count("n", self.first_n, 2)
        tolerance = self.tolerance
        if tolerance is not None and not (isinstance(tolerance, Real) and tolerance > 0):
            raise ValueError(
                f"tolerance must be a positive half-width, such as 0.02, not {tolerance!r}."
            )
        if not (isinstance(self.cells, Real) and 0 < float(self.cells) <= 1):
            require_known("value of cells (or give a quantile)", self.cells, ("worst", "aggregate"))
        if self.analysing.get("interval", True) is None:
            raise ValueError("refine stops by the intervals' width, so interval cannot be None.")
        if self.measure == "mu_star" and "estimator" in self.analysing:
            raise ValueError("Screening by mu_star has no estimator. Leave that option out.")
        if self.adaptive and (self.measure == "mu_star" or self.uses("emulator")):
            raise ValueError(
                "adaptive=True serves neither screening nor the emulator. Leave it out."
            )

    @property
    def shares_out_budget(self) -> bool:
        return self.adaptive and self.tolerance is None

    def uses(self, estimator: str) -> bool:
        return estimator in np.ravel(self.analysing.get("estimator") or []).tolist()

    def analyse(self, outputs: Outputs, blueprint: Blueprint, **changes: Any) -> Result:
        options = {**self.analysing, **changes}
        if options.get("interval") == "bootstrap":
            options["rng"] = blueprint.origin.seed
        if self.measure == "mu_star":
            return screen(outputs, **options)
        if blueprint.is_ensemble or self.uses("emulator") or self.uses("control-variate"):
            options["design"] = blueprint.dataset()
        return analyze(outputs, **options)

    def rehearse(self, blueprint: Blueprint) -> None:
        """Refuse now what would otherwise fail after the first model runs."""
        if not blueprint.origin.nests:
            raise ValueError(
                "A Latin hypercube or optimised trajectories cannot grow. Use sampler='sobol'."
            )
        noise = np.random.default_rng(0).random((blueprint.n, len(blueprint.runs)))
        outputs = xr.DataArray(noise, blueprint.coords(), (ITERATION, RUN))
        if self.adaptive and (
            blueprint.is_ensemble or Runs(outputs).scheme not in ("radial", "saltelli", "symmetric")
        ):
            raise ValueError("adaptive=True needs the scheme 'radial', 'saltelli' or 'symmetric'.")
        with warnings.catch_warnings(action="ignore"):
            self.analyse(outputs, blueprint, aggregate=None, weights=None)


def _sorted_options(options: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The options for `sample`, for `evaluate` and for the analysis."""
    takers = [
        [name for name in inspect.signature(function).parameters if name not in _OWN_ARGUMENTS]
        for function in (sample, evaluate)
    ]
    takers.append(list(_ANALYSIS_OPTIONS))
    for name in options:
        require_known("option", name, [name for names in takers for name in names])
    return [{name: options[name] for name in names if name in options} for names in takers]
