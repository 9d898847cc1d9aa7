"""The emulator's speed and error beside its peers: `python -m tests.benchmarks.emulator`."""

import warnings
from importlib.util import find_spec

import numpy as np
import xarray as xr

import xsobol as xs
from tests.benchmarks.timing import main, race, show, verdict
from tests.emulator.accuracy import sparse_chaos


def gaussian_process(quantiles, values):
    """One cell's indices from scikit-learn: a fit with its own lengths, then pick-freeze on it."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    inputs = quantiles.shape[1]
    kernel = 1.0 * kernels.Matern(np.ones(inputs), nu=2.5) + kernels.WhiteKernel(0.01)
    with warnings.catch_warnings(action="ignore"):
        fitted = GaussianProcessRegressor(kernel, normalize_y=True).fit(quantiles, values)
    cube = xs.sample({f"x{i}": (0, 1) for i in range(inputs)}, 1024, rng=0).unit_cube.compute()
    predicted = fitted.predict(cube.values.reshape(-1, inputs)).reshape(cube.shape[:2])
    found = xs.analyze(cube[..., 0].copy(data=predicted), interval=None)
    return [found.first_order.values, found.total_order.values]


def jaxgsa_chaos(quantiles, values):
    """All cells' indices from jaxgsa's polynomial chaos, with its default settings."""
    import jaxgsa

    problem = jaxgsa.Problem.from_dict({f"x{i}": (0.0, 1.0) for i in range(quantiles.shape[1])})
    found = jaxgsa.pce.analyze(problem, quantiles, values, verbose=False)
    return np.array([np.asarray(found.S1).T, np.asarray(found.ST).T])


def _snow(model, design):
    """Outputs over (iteration, run, cell)."""
    found = model(**design.compute().reset_coords(drop=True))
    values = found.values.reshape(*found.shape[:2], -1)
    coords = {"iteration": design.iteration, "run": design.run}
    return xr.DataArray(values, coords, ("iteration", "run", "cell"))


def beside_peers(cells=10_000, members=256, cells_for_loops=8):
    model = xs.models.Snow(coarsen=13 if cells > 1000 else 60)
    design = xs.sample(model.inputs, members, scheme="ensemble", rng=0).compute()
    outputs = _snow(model, design)
    snowy = np.flatnonzero((outputs > 0).mean(["iteration", "run"]) > 0.1)
    kept = np.sort(np.random.default_rng(0).choice(snowy, cells, replace=False))
    outputs = outputs[..., kept]
    quantiles, values = design.unit_cube.values[:, 0], outputs.values[:, 0].astype(float)
    few = np.linspace(0, cells - 1, cells_for_loops).astype(int)

    def ours():
        found = xs.emulate(design, outputs).indices()
        return np.array([found.first_order.values, found.total_order.values])[..., few]

    def cell_by_cell(method):
        return lambda: np.stack([method(quantiles, values[:, cell]) for cell in few], axis=-1)

    loops = {"OpenTURNS, sparse chaos": cell_by_cell(sparse_chaos)}
    if find_spec("sklearn"):
        loops["scikit-learn, a Gaussian process per cell"] = cell_by_cell(gaussian_process)
    whole = {"xsobol, with intervals and q2": ours}
    if find_spec("jaxgsa"):
        whole["jaxgsa, chaos of order 3"] = lambda: jaxgsa_chaos(quantiles, values)[..., few]
    timings = race(whole | loops, rounds=2)
    timings |= {name: timings[name].scaled(cells / len(few)) for name in loops}
    show(f"{cells:,} cells of Snow, {members} members. Loops are scaled from {len(few)}", timings)

    large = xs.sample(model.inputs, 8 * members, rng=1)
    parts = [large.isel(iteration=slice(i, i + 64)) for i in range(0, large.sizes["iteration"], 64)]
    exact = xs.analyze(xr.concat([_snow(model, p)[..., kept[few]] for p in parts], "iteration"))
    truth = np.array([exact.first_order.values, exact.total_order.values])
    for name, timing in timings.items():
        print(f"  {name:44} mean absolute error {abs(timing.answer - truth).mean():.4f}")
    theirs, own = timings["OpenTURNS, sparse chaos"], timings["xsobol, with intervals and q2"]
    verdict("OpenTURNS' time over ours", theirs.warm / own.warm, at_least=1000)


if __name__ == "__main__":
    main([beside_peers])
