"""`refine`: runs the model, looks at the results, and decides what to run next."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import xarray as xr

from xsobol.cautions import ResultWarning, warn
from xsobol.design.blueprint import Blueprint
from xsobol.design.samplers import MOST_ITERATIONS
from xsobol.design.sampling import Rng, draw_blueprint
from xsobol.reduce.outputs import Result
from xsobol.reduce.results import FACTOR
from xsobol.refinement import allocation
from xsobol.refinement.arguments import Cells, Measure, Request
from xsobol.refinement.budget import Budget, Sizes
from xsobol.refinement.stage import INDICES, Stage
from xsobol.refusals import listing
from xsobol.run.evaluate import evaluate
from xsobol.run.preparing import Model
from xsobol.store.location import StoreLike, locate
from xsobol.store.store import StudyStore, read_record

_FIRST_N = {"sobol": 64, "mu_star": 8}
"""With fewer iterations, an interval can be narrow by luck."""
_MOST_REHEARSED = 64
_UNSEEN_TOTAL = 9
"""Over n, about the total that `analyze` allows for an effect that has not shown yet."""


def refine(
    model: Model,
    inputs: Mapping[str, Any],
    *,
    store: StoreLike,
    max_runs: int,
    tolerance: float | None = None,
    adaptive: bool = False,
    rng: Rng = None,
    cells: Cells = "worst",
    measure: Measure | None = None,
    **options: Any,
) -> Result:
    """Grow a study until every interval's half-width is under `tolerance`, within a budget.

    Each step raises n by as much as the intervals call for, up to the next power of two. The last
    step takes what is left of the budget. `scheme="ensemble"` judges by the emulator, which needs
    the fewest runs.

    Args:
        model: As for `evaluate`.
        inputs: As for `sample`.
        store: Where the study grows. Runs that it holds already are used, not repeated.
        max_runs: The most runs that the study may come to.
        tolerance: The half-width wanted of each first-order and total index. An interval that is
            `doubtful` never meets it. Without a tolerance, the budget is spent.
        adaptive: Give each factor its own n. A factor stops once it meets `tolerance`. Without
            one, the budget goes to the factors whose totals are least certain. A factor that has
            stopped is run again if later runs give outputs far outside the range that it saw.
        rng: The seed, as for `sample`.
        cells: Which cells must meet `tolerance`: `"worst"` for all, a quantile such as 0.9, or
            `"aggregate"` for their variance-weighted indices. Constant cells never count.
        measure: `"sobol"`, or `"mu_star"` to stop by the measure of `screen`. Then `tolerance`
            is a share of the leading factor's `mu_star`, and the scheme is `"radial"` unless you
            give one. The default is `"mu_star"` for trajectories, and otherwise `"sobol"`.
        **options: Any of `sample` and `evaluate`, with `n` as the first size; and `estimator`,
            `interval`, `confidence`, `aggregate`, `weights` and `resamples` of `analyze`.
            `estimator="emulator"` starts a new store with the scheme `"ensemble"`.

    Returns:
        The result of `analyze` or `screen`, in memory. Its attribute `stopped` is `"tolerance"` or
        `"max_runs"`, `runs` is the cost, and `n_valid` gives each factor's own n.

    Raises:
        ValueError: If an option is unknown or does not suit the others, the sampler cannot grow,
            the budget is too small to start, or the store holds another study.

    References:
        Lo Piano et al. (2021), *Variance-based sensitivity analysis: the quest for better
        estimators and designs between explorativity and economy*, section 4, shares out a budget
        among up to six factors. Campolongo, Saltelli and Cariboni (2011), *From screening to
        quantitative sensitivity analysis*, section 5, stops by the screening measures.

    Examples:
        >>> import xsobol as xs
        >>> from zarr.storage import MemoryStore
        >>> inputs = {"a": (0, 1), "b": (0, 2)}
        >>> found = xs.refine(
        ...     lambda a, b: a + b, inputs, store=MemoryStore(), max_runs=256, rng=0
        ... )
        >>> found.runs, found.total_order.values.round(1)
        (256, array([0.2, 0.8]))
    """
    request = Request.of(
        options, measure, max_runs=max_runs, tolerance=tolerance, adaptive=adaptive, cells=cells
    )
    growth = _Growth(request, model, inputs, store, rng)
    sizes = growth.first_sizes()
    while sizes != growth.sizes:
        growth.run(sizes)
        sizes = growth.budget.towards(sizes, growth.wanted_sizes())
    growth.warn()
    return growth.result()


class _Growth:
    """A study that is being refined: each factor's n so far, and the results at each such n."""

    def __init__(
        self, request: Request, model: Model, inputs: Mapping[str, Any], store: StoreLike, rng: Rng
    ) -> None:
        self.request, self.model, self.store = request, model, store
        self.evaluating, sampling = dict(request.evaluating), dict(request.sampling)
        stored = self._stored()
        if request.uses("emulator") and (stored is None or stored.blueprint.is_ensemble):
            sampling.setdefault("scheme", "ensemble")
        if stored is not None and rng is None:
            rng = stored.blueprint.origin.seed
        smallest = draw_blueprint(inputs, 1, rng=rng, **sampling)
        self.draw = partial(draw_blueprint, inputs, rng=smallest.origin.seed, **sampling)
        self.factors, self.runs = smallest.factors, smallest.runs
        self.old_pairing = stored is not None and not stored.blueprint.origin.matched
        self.budget = Budget.of(stored, self.runs, request.max_runs)
        self.plain_n = request.max_runs // len(self.runs)
        """The n that the budget would give to all factors alike."""
        self.sizes: Sizes = {}
        self.stages: dict[int, Stage] = {}
        self.unseen: dict[int, float] = {}
        """For each n below the largest, `Stage.unseen_share`."""

    def _stored(self) -> StudyStore | None:
        located = locate(self.store, self.evaluating.get("storage_options"), write=True)
        record = read_record(located)
        return StudyStore(located, record) if record else None

    def first_sizes(self) -> Sizes:
        request = self.request
        if self.plain_n < (least := request.first_n or 2):
            raise ValueError(
                f"max_runs = {request.max_runs} is too few: {least} iterations take "
                f"{least * len(self.runs)} runs."
            )
        n = self.budget.largest_n(self.factors, request.first_n or self._usual_first_n())
        if n < 2:
            raise ValueError(
                f"max_runs = {request.max_runs} is too few: the store has spent it already."
            )
        request.rehearse(self.draw(n=min(n, _MOST_REHEARSED)))
        return dict.fromkeys(self.factors, n)

    def _usual_first_n(self) -> int:
        request, most = self.request, min(self.plain_n, MOST_ITERATIONS)
        if request.shares_out_budget:
            return allocation.warm_up(most, len(self.factors))
        if request.tolerance is None:
            return most
        # Iterations that all factors have finished cost nothing.
        finished = replace(self.budget, max_runs=0).largest_n(self.factors, most)
        return min(most, max(_FIRST_N[request.measure], finished))

    def run(self, sizes: Sizes) -> None:
        """Make the runs that these sizes lack, and analyse what has changed."""
        grown = {n for factor, n in sizes.items() if n != self.sizes.get(factor)}
        for n in sorted(grown, reverse=True):
            runs = tuple(run for run in self.runs if all(sizes[f] >= n for f in run.factors))
            self.stages[n] = self._stage(replace(self.draw(n=n), runs=runs))
        largest = max(sizes.values())
        known = {} if largest in grown else self.unseen
        self.unseen = {
            n: known[n] if n in known else self.stages[largest].unseen_share(n)
            for n in set(sizes.values()) - {largest}
        }
        self.sizes, self.stages = sizes, {n: self.stages[n] for n in sizes.values()}
        self.budget = Budget.of(self._stored(), self.runs, self.request.max_runs)

    def _stage(self, asked: Blueprint) -> Stage:
        blueprint = asked.with_consecutive_columns() if self.old_pairing else asked
        # The first call alone warns of an old pairing, and repeats runs to verify them.
        design = (blueprint if self.stages else asked).dataset()
        outputs = evaluate(self.model, design, store=self.store, **self.evaluating)
        self.evaluating.pop("verify", None)
        return Stage.of(self.request, outputs, blueprint)

    def _too_wide(self) -> dict[str, float]:
        """The factors that miss the tolerance, and by how many times."""
        if (tolerance := self.request.tolerance) is None:
            return {}
        widths = {factor: self.stages[n].widths[factor] for factor, n in self.sizes.items()}
        for factor, n in self.sizes.items():
            if n in self.unseen:  # It has stopped before others, so it may have missed something.
                widths[factor] = max(widths[factor], self.unseen[n], _UNSEEN_TOTAL / n)
        return {factor: w / tolerance for factor, w in widths.items() if w >= tolerance}

    def wanted_sizes(self) -> Sizes:
        """The next sizes, whatever they cost."""
        sizes, request = self.sizes, self.request
        if request.shares_out_budget:
            spreads = {factor: self.stages[n].spreads[factor] for factor, n in sizes.items()}
            wanted = allocation.sizes_for_budget(sizes, spreads, self.unseen, self.plain_n)
        elif request.tolerance is None:
            wanted = dict.fromkeys(sizes, self.plain_n)
        else:
            wanted = {
                factor: allocation.size_for_tolerance(sizes[factor], excess)
                for factor, excess in self._too_wide().items()
            }
            if wanted and not request.adaptive:
                wanted = dict.fromkeys(sizes, max(wanted.values()))
        return {factor: min(wanted.get(factor, n), MOST_ITERATIONS) for factor, n in sizes.items()}

    def warn(self) -> None:
        request, largest = self.request, max(self.sizes.values())
        cautions = {str(each.message): each.category for each in self.stages[largest].cautions}
        for message, category in cautions.items():
            warn(message, category)
        if wide := self._too_wide():
            state = f"{len(wide)} of the factors outside the tolerance of {request.tolerance}"
        elif outgrown := allocation.outgrown(self.sizes, self.unseen):
            state = f"{listing(outgrown)} run too seldom to rule out a rare, large effect"
        else:
            return
        warn(
            f"max_runs = {request.max_runs:,} ended the study at n = {largest:,}, with {state}. "
            "Call again with a larger budget to carry on.",
            ResultWarning,
        )

    def result(self) -> Result:
        tolerance = self.request.tolerance
        attrs: dict[str, Any] = {
            "stopped": "max_runs" if tolerance is None or self._too_wide() else "tolerance",
            "runs": self.budget.spent,
            "max_runs": self.request.max_runs,
        }
        if tolerance is not None:
            attrs["tolerance"] = tolerance
        last = self.stages[max(self.sizes.values())].results
        nodes = {name: self._combined(name, last[name]).assign_attrs(attrs) for name in last}
        if "" in nodes:
            return nodes[""]
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **nodes})

    def _combined(self, name: str, last: xr.Dataset) -> xr.Dataset:
        """An output's results, with each factor's from the stage of its own n."""
        if len(self.stages) == 1:
            return last
        # The control variate has a better variance of its own than the base runs give.
        rescales = self.request.shares_out_budget and not self.request.uses("control-variate")
        parts, outgrown = [], allocation.outgrown(self.sizes, self.unseen)
        for factor, n in self.sizes.items():
            own = self.stages[n].results[name]
            part = own[[key for key in own if FACTOR in own[key].dims]].sel({FACTOR: [factor]})
            if rescales:
                part = _as_shares_of(last["output_variance"], part, own["output_variance"])
            if factor in outgrown:
                part["doubtful"] = xr.ones_like(part["doubtful"])
            parts.append(part)
        by_factor = xr.concat(parts, FACTOR, coords="minimal", compat="override")
        merged = xr.merge([by_factor, last.drop_dims(FACTOR)], compat="override")
        return merged.assign_attrs(last.attrs)


def _as_shares_of(variance: xr.DataArray, indices: xr.Dataset, own: xr.DataArray) -> xr.Dataset:
    """Lo Piano et al. take the variance from every base run, and not from a factor's own."""
    ratio = own / variance.where(variance > 0)
    names = [name for name in indices if str(name).startswith(INDICES)]
    return indices.assign({k: indices[k].copy(data=(indices[k] * ratio).data) for k in names})
