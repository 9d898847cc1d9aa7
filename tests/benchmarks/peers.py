"""The peers, each given (iteration, run, cell) in its own layout before the clock starts.

Runs are A, B, each AB, and for second order each BA. Each call gives its indices by name, as
(factor, cell), and second-order ones as (factor, factor, cell).
"""

from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np


@dataclass(frozen=True)
class Peer:
    name: str
    prepare: object
    estimator: str
    """Ours that it should agree with."""
    tolerance: float
    most_values: float = np.inf
    """A slow peer is timed on fewer cells, and its time is scaled up."""
    second_order: bool = True
    bootstrap: bool = False


def in_salib_order(values):
    order = [0, *range(2, values.shape[1]), 1]
    return np.ascontiguousarray(values[:, order]).reshape(-1, values.shape[-1])


def scipy_call(values, factors, resamples=0):
    from scipy import stats

    by_run = np.ascontiguousarray(values.transpose(1, 2, 0))
    runs = {"f_A": by_run[0], "f_B": by_run[1], "f_AB": by_run[2:]}

    def call():
        found = stats.sobol_indices(func=runs, n=len(values))
        names = ("first_order", "total_order")
        return {name: getattr(found, name).reshape(-1, factors).T for name in names}

    return call


def salib_call(values, factors, resamples=0):
    from SALib.analyze import sobol

    problem = {"num_vars": factors, "names": [f"x{i}" for i in range(factors)]}
    columns, second = in_salib_order(values).T.astype(float), values.shape[1] > factors + 2
    names = {"first_order": "S1", "total_order": "ST"} | ({"second_order": "S2"} if second else {})

    def call():
        # It always bootstraps, and two resamples are the fewest that it can.
        found = [sobol.analyze(problem, y, second, resamples or 2, seed=1) for y in columns]
        return {name: np.stack([each[key] for each in found], -1) for name, key in names.items()}

    return call


def openturns_call(values, factors, resamples=0):
    import openturns as ot

    n, runs, cells = values.shape
    outputs = ot.Sample(values.swapaxes(0, 1).reshape(-1, cells).astype(float))
    inputs = ot.Sample(n * runs, factors)

    def call():
        algorithm = ot.MartinezSensitivityAlgorithm(inputs, outputs, n)
        getters = {
            "first_order": algorithm.getFirstOrderIndices,
            "total_order": algorithm.getTotalOrderIndices,
        }
        if runs > factors + 2:
            getters["second_order"] = algorithm.getSecondOrderIndices
        return {
            k: np.stack([np.array(get(i)) for i in range(cells)], -1) for k, get in getters.items()
        }

    return call


def jaxgsa_call(values, factors, resamples=0):
    import jax
    import jaxgsa

    rows, second = in_salib_order(values), values.shape[1] > factors + 2
    problem = jaxgsa.Problem.from_dict({f"x{i}": (0.0, 1.0) for i in range(factors)})
    points = np.broadcast_to(0.0, (len(rows), factors))
    samples = jaxgsa.sobol.SobolSamples(
        points, len(rows), np.arange(len(rows)), len(values), factors, second, problem
    )

    def call():
        with jax.enable_x64(values.dtype == np.float64):
            found = jaxgsa.sobol.analyze(
                samples, rows, n_bootstrap=resamples, key=0 if resamples else None, verbose=False
            )
        indices = {"first_order": found.S1, "total_order": found.ST, "second_order": found.S2}
        jax.block_until_ready([found.S1_conf, found.ST_conf])
        return {k: np.moveaxis(np.asarray(v), 0, -1) for k, v in indices.items() if v is not None}

    return call


PEERS = [
    Peer("SciPy", scipy_call, "saltelli", 1e-4, second_order=False),
    Peer("SALib", salib_call, "saltelli", 5e-3, most_values=3e5, bootstrap=True),
    Peer("OpenTURNS", openturns_call, "martinez", 5e-3, most_values=5e7),
    *[Peer("jaxgsa", jaxgsa_call, "saltelli", 5e-3, bootstrap=True)] * bool(find_spec("jaxgsa")),
]
