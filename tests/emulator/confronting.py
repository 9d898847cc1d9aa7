"""How well predictions' errors are known, and what history matching keeps.

python -m tests.emulator.confronting [new_runs] [twins] [size]
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
import xarray as xr

import xsobol as xs
from tests.benchmarks.timing import in_new_process
from tests.emulator.accuracy import CASES, ensemble

SNOW = xs.models.Snow(coarsen=32)
THRESHOLD = 3
TWINS = ((256, 20, 10, 0), (256, 20, 5, 0), (128, 20, 5, 0), (256, 100, 5, 0), (256, 100, 5, 0.02))
"""Members, gauges, the error in mm, and the tolerance. The gauges read about 100 mm."""


def as_arrays(table):
    return {name: xr.DataArray(values.values, dims="member") for name, values in table.items()}


def random_sets(inputs, count, seed):
    design = xs.sample(inputs, count, scheme="ensemble", sampler="random", rng=seed)
    return xs.run_table(design)[list(inputs)].reset_index(drop=True)


def new_runs(names=("HYMOD", "Snow"), sizes=(100, 256), repeats=5):
    """The share of 1,000 new runs' values that 95% intervals hold, in cells that vary."""
    rows = {}
    for name in names:
        new = random_sets(CASES[name].inputs, 1000, seed=99)
        actual = CASES[name].model(**as_arrays(new))
        for members in sizes:
            held = []
            for seed in range(repeats):
                emulator = xs.emulate(*ensemble(name, members, seed))
                mean, sd = (
                    found.rename({found.dims[0]: "member"}).drop_vars("member", errors="ignore")
                    for found in (emulator.predict(new), emulator.predict_sd(new))
                )
                is_held = abs(actual - mean) <= 1.96 * sd
                held.append(float(is_held.where(actual.std("member") > 0).mean()))
            rows[name, members] = pd.Series(held).agg(["mean", "min", "max"])
    return pd.DataFrame(rows).T


def gauges(count, generator):
    """A function that reads Snow at so many cells and winter weeks, for a table of inputs."""
    sizes = {"time": 10, **SNOW.terrain.sizes}
    places = np.unravel_index(
        generator.choice(np.prod(list(sizes.values())), count, replace=False), tuple(sizes.values())
    )
    at = {dim: xr.DataArray(each, dims="gauge") for dim, each in zip(sizes, places)}
    at["time"] += 6
    return lambda table: SNOW(**as_arrays(table)).isel(at)


def snow_emulator(members, seed):
    design = xs.sample(SNOW.inputs, members, scheme="ensemble", rng=seed)
    return xs.emulate(design, xs.evaluate(SNOW, design, vectorized=True).compute())


def twin_trials(members, seed, *, count=20, error=5.0, trials=40, sets=10_000, tolerance=0):
    """Each trial observes a new truth with noise. The real model judges the same sets."""
    generator, emulator = np.random.default_rng(seed), snow_emulator(members, seed)
    read = gauges(count, generator)
    candidates = random_sets(SNOW.inputs, sets, seed=1000 + seed)
    real = read(candidates)
    rows = []
    for truth in range(trials):
        observed = real.isel(member=truth) + generator.normal(0, error, count)
        failed = (abs(real - observed) > THRESHOLD * error).sum("gauge").values
        accepted = candidates.index[failed <= tolerance * count]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", xs.ResultWarning)
            kept = emulator.constrain(observed, error, tolerance=tolerance, among=candidates)
        rows.append(
            {
                "truth kept": truth in kept.index,
                "accepted kept": accepted.isin(kept.index).mean() if len(accepted) else np.nan,
                "share accepted": len(accepted) / sets,
                "share kept": kept.attrs["share"],
                "chance": kept.attrs["chance"],
                "warned": any("by chance" in str(each.message) for each in caught),
            }
        )
    return pd.DataFrame(rows)


def twins(repeats=5, settings=TWINS):
    """Twin experiments on Snow, by members, gauges, error and tolerance: 200 truths each."""
    rows = {}
    for members, count, error, tolerance in settings:
        options = {"count": count, "error": error, "tolerance": tolerance}
        trials = pd.concat([twin_trials(members, seed, **options) for seed in range(repeats)])
        worst = {"accepted kept, worst": trials["accepted kept"].min()}
        rows[members, count, error, tolerance] = {**trials.mean(), **worst}
    return pd.DataFrame(rows).T


def _constrain_many(members, error):
    """Only the seconds of `constrain` itself are counted."""
    generator, emulator = np.random.default_rng(0), snow_emulator(members, 0)
    truth = gauges(100, generator)(random_sets(SNOW.inputs, 1, seed=1)).isel(member=0)
    began = time.perf_counter()
    kept = emulator.constrain(truth + generator.normal(0, error, 100), error, tolerance=0.02)
    return time.perf_counter() - began, kept.attrs["share"]


def size():
    """100,000 sets against 100 observations: seconds, and the whole process's peak of memory."""
    rows = {}
    for members in (256, 500):
        (seconds, share), _, gigabytes = in_new_process(_constrain_many, members, 5.0)
        rows[members] = {"seconds": seconds, "GB": gigabytes, "share kept": share}
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    for study in map(globals().get, sys.argv[1:] or ["new_runs", "twins", "size"]):
        print(f"\n{study.__doc__}\n{study().round(3).to_string()}", flush=True)
