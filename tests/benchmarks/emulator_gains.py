"""`python -m tests.benchmarks.emulator_gains OTHER [cases]`: the emulator against another checkout.

Every call is made once in a fresh process, so it pays for all that it sets up. `million_cells` runs
only if it is named, and needs 5 GB of free disk.
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import qmc

from tests.benchmarks.timing import describe_machine, peak_gigabytes, verdict
from tests.benchmarks.versions import process_for


def table_of(members, inputs):
    return pd.DataFrame(qmc.LatinHypercube(inputs, rng=0).random(members)).add_prefix("x")


def noisy_map(members, inputs, cells):
    """The inputs that matter drift along the map, and a tenth of each cell's variance is noise."""
    centred = 2 * table_of(members, inputs).to_numpy() - 1

    def block(places):
        distance = np.arange(inputs)[:, None] - inputs * (places / 5000 % 1)
        values = np.exp(centred @ (0.6 / (1 + distance**2)))
        noise = np.random.default_rng(places[0]).normal(size=values.shape)
        return (values + 0.3 * values.std(axis=0) * noise).astype(np.float32)

    places = da.arange(cells, chunks=2**14)
    values = places.map_blocks(block, new_axis=0, chunks=((members,), *places.chunks), dtype="f4")
    return xr.DataArray(values, dims=("member", "cell"), name="y")


def snow(cells=10_000, members=256):
    import xsobol as xs

    model = xs.models.Snow(coarsen=13)
    design = xs.sample(model.inputs, members, scheme="ensemble", rng=0).compute()
    values = model(**design.reset_coords(drop=True)).values.reshape(members, 1, -1)
    snowy = np.flatnonzero((values > 0).mean(axis=(0, 1)) > 0.1)
    kept = np.sort(np.random.default_rng(0).choice(snowy, cells, replace=False))
    coords = {"iteration": design.iteration, "run": design.run}
    return design, xr.DataArray(values[..., kept], coords, ("iteration", "run", "cell"))


def steps(job, *arguments):
    """Runs in either checkout. The seconds of each step, its last result's totals, and the peak."""
    from xsobol import emulate

    warnings.simplefilter("ignore")
    seconds, clock = {}, [time.perf_counter()]

    def lap(name=None):
        clock.append(time.perf_counter())
        if name:
            seconds[name] = clock[-1] - clock[-2]

    found = job(emulate, lap, *arguments).isel(cell=slice(2**14))[["total_order", "q2"]].load()
    return seconds, found.total_order.values, float(found.q2.median()), peak_gigabytes()


def _in_memory(emulate, lap):
    outputs = noisy_map(500, 32, 2**16).compute()
    lap()
    emulator = emulate(table_of(500, 32), outputs)
    lap("fit")
    found = emulator.indices()
    lap("indices")
    return found


def _of_snow(emulate, lap):
    design, outputs = snow()
    lap()
    found = emulate(design, outputs).indices()
    lap("fit and indices")
    return found


def _beyond_totals(emulate, lap):
    emulator = emulate(table_of(256, 10), noisy_map(256, 10, 2**15).compute())
    lap()
    emulator.shapley()
    lap("shapley")
    found = emulator.indices(order=2)
    lap("order=2")
    return found


def _many_outputs(emulate, lap):
    cells = noisy_map(256, 10, 5000)[:, 1000:1600].compute()
    outputs = xr.Dataset({f"y{k}": cells[:, 30 * k : 30 * (k + 1)] for k in range(20)})
    lap()
    emulator = emulate(table_of(256, 10), outputs)
    lap("fit of 20 outputs")
    return xr.concat([node.to_dataset() for node in emulator.indices().children.values()], "cell")


def _zarr_to_zarr(emulate, lap, folder, cells):
    outputs = xr.open_zarr(folder / "outputs.zarr", consolidated=False).y[:, :cells]
    lap()
    emulator = emulate(table_of(500, 32), outputs)
    lap("fit")
    emulator.indices().to_zarr(folder / "indices.zarr", mode="w", consolidated=False)
    lap("indices")
    return xr.open_zarr(folder / "indices.zarr", consolidated=False)


def _run(checkout, job, *arguments):
    with process_for(checkout) as process:
        return process.submit(steps, job, *arguments).result()


def _compare(title, ours, theirs, musts):
    print(f"\n{title}. Median q2 {ours[2]:.3f}, against {theirs[2]:.3f}. Peak {ours[3]:.2f} GB.")
    print(f"  The totals differ by {np.nanmean(abs(ours[1] - theirs[1])):.4f} on average.")
    for step, seconds in ours[0].items():
        label = f"{step}: {seconds:.2f} s against {theirs[0][step]:.2f} s"
        verdict(label, theirs[0][step] / seconds, at_least=musts[step])


CASES = {
    "in_memory": ("65,536 cells, 500 members, 32 inputs", _in_memory, {"fit": 1, "indices": 4}),
    "snow": ("10,000 cells of Snow, 256 members", _of_snow, {"fit and indices": 2}),
    "pairs": ("32,768 cells, 256 members, 10 inputs", _beyond_totals, {"shapley": 2, "order=2": 2}),
    "dataset": ("20 outputs, 256 members, 10 inputs", _many_outputs, {"fit of 20 outputs": 2}),
}
HERE = Path(__file__).parents[2]


def million_cells(other, share=8):
    """The other checkout gets a share of the cells, and its time for the indices is scaled up."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        noisy_map(500, 32, 2**20).chunk(member=50).to_zarr(
            folder / "outputs.zarr", consolidated=False
        )
        ours = _run(HERE, _zarr_to_zarr, folder, 2**20)
        theirs = _run(other, _zarr_to_zarr, folder, 2**20 // share)
    theirs[0]["indices"] *= share
    _compare("A million cells from Zarr into Zarr", ours, theirs, {"fit": 1, "indices": 4})
    verdict("peak, in GB", ours[3], at_most=1.2)


def blas_peak(size=2000):
    """Of one product of square matrices, on all cores."""
    for dtype in (np.float32, np.float64):
        matrix, seconds = np.ones((size, size), dtype), []
        for _ in range(4):
            began = time.perf_counter()
            np.dot(matrix, matrix.copy())
            seconds.append(time.perf_counter() - began)
        print(f"BLAS peak in {dtype.__name__}: {2 * size**3 / min(seconds) / 1e9:.0f} GFLOP/s")


if __name__ == "__main__":
    describe_machine()
    blas_peak()
    other = Path(sys.argv[1])
    for name in sys.argv[2:] or CASES:
        if name == "million_cells":
            million_cells(other)
        else:
            title, job, musts = CASES[name]
            _compare(title, _run(HERE, job), _run(other, job), musts)
