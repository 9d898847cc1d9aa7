"""The control variate against `saltelli`: `python -m tests.benchmarks.control_variate`.

Both get the same runs, on scrambled Sobol' points. A gain is the ratio of mean absolute errors.
"""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from dask.system import CPU_COUNT
from distributed import Client
from scipy.stats import gmean

import xsobol as xs
from tests import hymod
from tests.benchmarks.timing import main, race, show, verdict
from tests.benchmarks.workloads import inputs, outputs_for
from tests.papers.coverage import covered
from tests.papers.lo_piano import FUNCTIONS
from tests.support import INDICES

REPEATS, SIZES = 50, (256, 1024)
ESTIMATORS = ["control-variate", "saltelli"]


def thresholds(x0, x1, x2, x3, x4, x5):
    return 2.0 * (x0 + x1 > 1.2) + (x2 > 0.3) * (x3 < 0.6) + 0.5 * np.floor(3 * x4) * (x5 > 0.5)


def compare(evaluate, declared, truth, repeats=REPEATS):
    """The gains and the coverage, for each n."""
    found = {n: [] for n in SIZES}
    for seed in range(repeats):
        design = xs.sample(declared, max(SIZES), rng=seed)
        outputs, design = evaluate(design).compute(), design.compute()
        for n in SIZES:
            found[n].append(xs.analyze(outputs[:n], estimator=ESTIMATORS, design=design))
    rows = {}
    for n, results in found.items():
        ours, plain = (xr.concat(results, "repeat").sel(estimator=name) for name in ESTIMATORS)
        gains = abs(plain - truth).mean() / abs(ours - truth).mean()
        rows[n] = {
            "gain S": float(gains.first_order),
            "gain T": float(gains.total_order),
            "coverage": float(covered(ours, truth).mean()),
        }
    return pd.DataFrame(rows).unstack()


def report(title, rows):
    table = pd.DataFrame(rows).T
    print(f"\n{title}\n{table.to_string(float_format='{:.3f}'.format)}")
    for n in SIZES:
        verdict(f"mean coverage at n = {n}", table[n, "coverage"].mean(), at_least=0.92)
    return table


def tuned_on():
    models = {name: xs.models.lo_piano(name) for name in FUNCTIONS} | {
        "Ishigami": xs.models.Ishigami()
    }
    rows = {
        k: compare(partial(xs.evaluate, m, vectorized=True), m.inputs, m.exact)
        for k, m in models.items()
    }
    table = report("The functions on which the basis was chosen", rows)
    for n, target in zip(SIZES, (2.5, 2)):
        for gain in ("gain S", "gain T"):
            verdict(f"geometric mean of {gain} at n = {n}", gmean(table[n, gain]), at_least=target)


def held_out():
    """Where no exact indices are known, `saltelli` at a large n stands for them."""
    thirty, level_e = xs.models.G(np.arange(30) / 2), xs.models.LevelE()
    cases = {
        "Level E": (partial(xs.evaluate, level_e, vectorized=True), level_e.inputs, 2**21),
        "discontinuous": (partial(xs.evaluate, thresholds, vectorized=True), inputs(6), 2**20),
        "30 factors": (partial(xs.evaluate, thirty, vectorized=True), thirty.inputs, None),
        "HYMOD": (
            partial(xs.evaluate, partial(hymod.discharge, days=120), chunks={"iteration": 256}),
            hymod.INPUTS,
            2**16,
        ),
    }
    rows = {}
    with Client(
        n_workers=CPU_COUNT, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ):
        for name, (evaluate, declared, n) in cases.items():
            truth = xs.analyze(evaluate(xs.sample(declared, n, rng=99))) if n else thirty.exact
            rows[name] = compare(evaluate, declared, truth[INDICES].compute())
    table = report("Models that played no part in choosing it", rows)
    verdict(
        "worst error over saltelli's",
        1 / table.drop(columns="coverage", level=1).min(axis=None),
        at_most=1.15,
    )


def cost():
    outputs, design = outputs_for(10_000), xs.sample(inputs(), 1024, rng=0)
    timings = race(
        {k: partial(xs.analyze, outputs, estimator=k, design=design) for k in ESTIMATORS},
        patience=15,
    )
    show("10,000 cells in memory, with intervals", timings)
    verdict("times as long", timings["control-variate"].warm / timings["saltelli"].warm, at_most=50)


if __name__ == "__main__":
    main([tuned_on, held_out, cost])
