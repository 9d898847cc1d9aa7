"""Errors, coverage and noise floors of the ensemble measures, from seeded random members.

`python -m tests.benchmarks.ensemble_accuracy`. Name cases on the command line to run only those.
"""

import warnings
from itertools import count, product

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import xsobol as xs
from tests.benchmarks.timing import main
from tests.ensemble import kinds_of_ensemble as kinds

REPEATS = 100
SIZES = (100, 500, 2000)


def ishigami(generator, size):
    table = pd.DataFrame(generator.uniform(-np.pi, np.pi, (size, 3)), columns=["x1", "x2", "x3"])
    values = np.sin(table.x1) * (1 + 0.1 * table.x3**4) + 7 * np.sin(table.x2) ** 2
    return table, xr.DataArray(values.to_numpy(), dims="member")


def linear(generator, size):
    """x1 + 2 x2 + 3 x3 of standard normals, and an input that does nothing."""
    table = pd.DataFrame(generator.normal(size=(size, 4)), columns=["x1", "x2", "x3", "inert"])
    return table, xr.DataArray(table.to_numpy() @ [1, 2, 3, 0], dims="member")


def skewed(generator, size):
    """The sum of a lognormal input and a normal one of the same variance."""
    table = pd.DataFrame(
        {"x1": generator.lognormal(size=size), "x2": generator.normal(size=size)},
    )
    values = table.x1 + table.x2 * stats.lognorm(1).std()
    return table, xr.DataArray(values.to_numpy(), dims="member")


def of_many_members(method, name, model, **options):
    """What the estimate tends to, where theory gives no figure."""
    members = model(np.random.default_rng(1), 200_000)
    return method(*members, dim="member", interval=None, **options)[name].values


def coverage():
    slopes = np.array([1, 2, 3, 0]) / 14**0.5
    cases = [
        (xs.delta, "delta", ishigami, [0.263, 0.425, 0.210], {}),
        (xs.delta, "delta", linear, [0.0890, 0.2016, 0.3874, 0], {}),
        (xs.pawn, "pawn", ishigami, None, {}),
        (xs.pawn, "pawn", linear, None, {}),
        (xs.pawn, "pawn", linear, None, {"statistic": "max"}),
        (xs.regress, "src", linear, slopes, {}),
        (xs.regress, "src", ishigami, None, {"rank": True}),
        (xs.regress, "src", linear, None, {"rank": True}),
        (xs.correlation_ratio, "first_order", ishigami, [0.3139, 0.4424, 0], {}),
        (xs.correlation_ratio, "first_order", linear, slopes**2, {}),
        (xs.correlation_ratio, "first_order", skewed, [0.5, 0.5], {}),
    ]
    print(f"\n95% intervals over {REPEATS} ensembles, for each input that has an effect")
    for method, name, model, truth, options in cases:
        truth = of_many_members(method, name, model, **options) if truth is None else truth
        acts = np.array(model(np.random.default_rng(0), 1)[0].columns != "inert")
        print(f"  {method.__name__} {options or ''} on {model.__name__}")
        for size in SIZES:
            generator = np.random.default_rng(size)
            found = [
                method(*model(generator, size), dim="member", **options) for _ in range(REPEATS)
            ]
            error = np.mean([each[name].values for each in found], axis=0) - truth
            low, high = np.transpose([each[f"{name}_ci"].values for each in found], (2, 0, 1))
            covered = ((low <= truth) & (truth <= high)).mean(axis=0)
            print(
                f"    {size:5} members: bias {error[acts].round(3)}, covered {covered[acts]}, "
                f"width {(high - low).mean(axis=0)[acts].round(2)}",
                flush=True,
            )
            if "heavy_tailed" in found[0]:
                flagged = np.array([each.heavy_tailed.values for each in found])[:, None]
                either = (flagged | ((low <= truth) & (truth <= high))).mean(axis=0)
                print(f"      heavy_tailed {flagged.mean()}, covered or flagged {either[acts]}")


def floors():
    print("\nShare of 2,000 cells in which an inert input clears its 5% floor, from 500 members")
    generator = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "acts": generator.random(500),
            "number": generator.random(500),
            "choice": generator.choice(["a", "b", "c"], 500, p=[0.8, 0.15, 0.05]),
            "mostly zero": generator.random(500) * (generator.random(500) < 0.2),
        }
    )
    acts = xr.DataArray(table.acts.to_numpy(), dims="member")
    noise = xr.DataArray(generator.normal(size=(500, 2000)), dims=("member", "cell"))
    outputs = {
        "skewed": np.exp(acts + noise),
        "mostly zero": (acts + noise - 1.8).clip(0),
        "a third failed": (acts + noise).where(acts < 0.67),
        "scattered gaps": (acts + noise).where(generator.random(noise.shape) < 0.7),
    }
    for method in (xs.pawn, xs.delta):
        for kind, output in outputs.items():
            found = method(table, output, dim="member", interval=None).above_noise.mean("cell")
            print(f"  {method.__name__:6}{kind:16}", found.to_series().round(3).to_dict())


def by_kind(repeats=40):
    print(f"\nOver {repeats} ensembles of each kind, for a sum and for a product of 4 of 8 inputs")
    print("Flagged. Of the rest: inert inputs above the floor, coverage, and the worst mean error")
    many = pd.DataFrame(np.random.default_rng(1).random((200_000, 8)), columns=kinds.NAMES)
    measures = {
        "pawn": "pawn",
        "delta": "delta",
        "correlation_ratio": "first_order",
        "regress": "src",
    }
    truths = {}
    for model, shares in [
        (kinds.linear, kinds.LINEAR_SHARES),
        (kinds.product, kinds.PRODUCT_SHARES),
    ]:
        truths[model] = {"first_order": shares, "src": shares**0.5}
        for name in ("pawn", "delta"):
            found = getattr(xs, name)(many, model(many), interval=None)[name].values
            truths[model][name] = np.where(np.arange(8) < 4, found, 0)
    for kind in (*kinds.FAIR, *kinds.REPEATING, *kinds.UNFIT):
        tables = [kinds.table_of(kind, seed) for seed in range(repeats)]
        for method, name in measures.items():
            with warnings.catch_warnings(action="ignore", category=xs.ResultWarning):
                found = [getattr(xs, method)(t, np.c_[*(m(t) for m in truths)]) for t in tables]
            truth = xr.DataArray([each[name] for each in truths.values()], dims=("dim_1", "factor"))
            line = _summary(xr.concat(found, "repeat"), name, truth)
            print(f"  {kind.__name__:28}{method:18} n {found[0].n:4} {line}", flush=True)


def _summary(found, name, truth, acting=4):
    flagged = found.doubtful.any(["factor", "dim_1"])
    line, found = f"flagged {flagged.mean():.2f}", found.sel(repeat=~flagged)
    if flagged.all():
        return line
    low, high = found[f"{name}_ci"].transpose("bound", ...)
    covered = ((low <= truth + 1e-9) & (truth - 1e-9 <= high)).mean(["repeat", "factor"]).min()
    error = abs((found[name] - truth).mean("repeat")).isel(factor=slice(acting)).max()
    line += f", covered {covered:.2f}, error {error:.3f}"
    if "above_noise" in found:
        inert = found.above_noise.isel(factor=slice(acting, None))
        line += f", above {inert.mean(['repeat', 'factor']).max():.2f}"
    return line


def ordinary_samples():
    """All four measures share one judgement of the members, so the cheapest stands for them."""
    print("\nOrdinary samples of 30 to 1,000 members and 2 to 45 inputs: flagged, and thinned")
    forms = {
        "uniform": lambda unit: unit,
        "normal": stats.norm.ppf,
        "rounded": lambda unit: unit.round(2),
        "half discrete": lambda unit: np.where(np.arange(unit.shape[1]) % 2, 4 * unit // 1, unit),
    }
    sizes = list(product((30, 64, 128, 300, 1000), (2, 3, 5, 10, 20, 45)))
    sizes = [(members, inputs) for members, inputs in sizes if members >= 2 * inputs]
    seeds = count()
    for sampler, (name, form) in product(("random", "lhs", "sobol"), forms.items()):
        flagged = thinned = 0
        for members, inputs in sizes:
            ranges = {f"x{i}": (0, 1) for i in range(inputs)}
            with warnings.catch_warnings(action="ignore", category=xs.XsobolWarning):
                design = xs.sample(
                    ranges, members, scheme="ensemble", sampler=sampler, rng=next(seeds)
                )
                table = pd.DataFrame(form(xs.run_table(design)[list(ranges)].to_numpy()))
                found = xs.correlation_ratio(table, 2 * table[0] + table[1] ** 2, interval=None)
            flagged += bool(found.doubtful.any())
            thinned += found.n < members
        print(f"  {sampler:7}{name:14} {flagged} and {thinned} of {len(sizes)}", flush=True)


def default_design(repeats=20):
    print(f"\nOver {repeats} default designs, for x1 + 2 x2 + 3 x3 of standard normals")
    truths = {
        (xs.delta, "delta"): [0.0890, 0.2016, 0.3874],
        (xs.correlation_ratio, "first_order"): np.array([1, 4, 9]) / 14,
    }
    for members, inputs in [(256, 4), (256, 12), (1024, 4)]:
        normals = {f"x{i + 1}": stats.norm() for i in range(inputs)}
        designs = [xs.sample(normals, members, scheme="ensemble", rng=k) for k in range(repeats)]
        tables = [pd.DataFrame(xs.run_table(each)[list(normals)].to_numpy()) for each in designs]
        routes = {
            "design": [(each, (each.x1 + 2 * each.x2 + 3 * each.x3).compute()) for each in designs],
            "plain table": [(each, each[0] + 2 * each[1] + 3 * each[2]) for each in tables],
        }
        for ((method, name), exact), route in product(truths.items(), routes):
            found = xr.concat([method(*each) for each in routes[route]], "repeat")
            truth = xr.DataArray(np.append(exact, np.zeros(inputs - 3)), dims="factor")
            line = _summary(found.expand_dims("dim_1"), name, truth, acting=3)
            print(f"  {members:5} x {inputs:2} {method.__name__:18}{route:12}{line}", flush=True)


if __name__ == "__main__":
    main([coverage, floors, by_kind, ordinary_samples, default_design])
