"""The speed of analysis in memory, against the peers and against the cost of reading."""

import itertools
import os
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

import xsobol as xs
from tests.benchmarks.peers import PEERS
from tests.benchmarks.timing import race, show, verdict
from tests.benchmarks.workloads import outputs_for


def read_once(values):
    with ThreadPoolExecutor(CPU_COUNT) as threads:
        return list(threads.map(np.max, np.array_split(values.ravel("K"), CPU_COUNT)))


def against_peers(title, outputs, others=(), *, resamples=0, **options):
    """Race `analyze` with every peer that can do the job. Give the timings and the best peer's."""
    values = outputs.values
    factors = sum(label.startswith("AB") for label in outputs.run.values)
    interval = (
        {"interval": "bootstrap", "resamples": resamples} if resamples else {"interval": None}
    )
    contestants = {"xsobol": partial(xs.analyze, outputs, **interval, **options), **dict(others)}
    contestants["one read"] = partial(read_once, values)
    entered = {}
    for peer in PEERS:
        if (options.get("order", 1) == 1 or peer.second_order) and (
            not resamples or peer.bootstrap
        ):
            cells = int(np.clip(peer.most_values / values[..., 0].size, 1, values.shape[-1]))
            name = peer.name + (f" (scaled from {cells} cells)" if cells < values.shape[-1] else "")
            entered[name], contestants[name] = (
                (peer, cells),
                peer.prepare(values[..., :cells], factors, resamples),
            )
    timings = race(contestants)
    for name, (peer, cells) in entered.items():
        check_agreement(peer, timings[name].answer, outputs[..., :cells], options.get("order", 1))
        timings[name] = timings[name].scaled(values.shape[-1] / cells)
    show(title, timings)
    return {name: each.warm for name, each in timings.items()}, min(
        timings[name].warm for name in entered
    )


def check_agreement(peer, theirs, outputs, order):
    ours = xs.analyze(outputs, estimator=peer.estimator, order=order, interval=None)
    for name, values in theirs.items():
        gaps = np.abs(ours[name].values - values)
        # OpenTURNS has a second-order estimator of its own, which agrees within sampling error.
        slack = 20 if (peer.name, name) == ("OpenTURNS", "second_order") else 1
        assert np.nanmax(gaps) < slack * peer.tolerance, (peer.name, name, np.nanmax(gaps))


def in_memory():
    outputs = outputs_for(10_000)
    generator = np.random.default_rng(0)
    gappy = outputs.copy()
    gappy.values[..., generator.random(10_000) < 0.3] = np.nan
    gappy.values[generator.random(outputs.shape[:2]) < 0.01] = np.nan
    others = {
        "with jackknife": partial(xs.analyze, outputs),
        "masked and failed": partial(xs.analyze, gappy, interval=None),
        "masked and failed, with jackknife": partial(xs.analyze, gappy),
    }
    times, peer = against_peers("10,000 cells in memory", outputs, others)
    verdict("times faster than the fastest peer", peer / times["xsobol"], at_least=5)
    verdict("times one read (aim)", times["xsobol"] / times["one read"], at_most=2)
    verdict("jackknife over none", times["with jackknife"] / times["xsobol"], at_most=2)
    verdict("masked over clean", times["masked and failed"] / times["xsobol"], at_most=3)
    verdict(
        "the same with jackknife",
        times["masked and failed, with jackknife"] / times["with jackknife"],
        at_most=3,
    )


def layouts():
    outputs = outputs_for(10_000)

    def stored_as(*dims):
        turned = outputs.transpose(*dims)
        return turned.copy(data=np.ascontiguousarray(turned.values))

    variants = {
        "float64": outputs.astype(float),
        "(run, iteration, cell)": stored_as("run", "iteration", "dim_0"),
        "(cell, iteration, run)": stored_as("dim_0", "iteration", "run"),
        "(run, cell, iteration)": stored_as("run", "dim_0", "iteration"),
    }
    others = {name: partial(xs.analyze, each, interval=None) for name, each in variants.items()}
    times, peer = against_peers("10,000 cells in other types and layouts", outputs, others)
    for name in variants:
        verdict(
            f"{name}, times faster than the fastest peer in float32", peer / times[name], at_least=5
        )


def second_order():
    outputs = outputs_for(2000, scheme="symmetric")
    others = {"with D3": partial(xs.analyze, outputs, order=2, interval=None)}
    times, peer = against_peers(
        "Second order, 2,000 cells", outputs, others, order=2, estimator="saltelli"
    )
    verdict(
        "times faster than the fastest peer",
        peer / max(times["xsobol"], times["with D3"]),
        at_least=3,
    )


def bootstrap():
    # The least that float64 allows: 101 replicates of 36 sums in each cell, with the data in cache.
    weights, products = np.ones((101, 256)), np.ones((256, 36 * 50))

    def bare_products():
        with threadpool_limits(1), ThreadPoolExecutor(CPU_COUNT) as threads:
            return sum(threads.map(lambda _: (weights @ products)[0, 0], range(4 * 40)))

    title, others = (
        "Bootstrap, 100 resamples, 2,000 cells",
        {"its matrix products alone": bare_products},
    )
    times, peer = against_peers(title, outputs_for(2000), others, resamples=100)
    verdict("times faster than the fastest peer", peer / times["xsobol"], at_least=2)


def one_cell():
    times, peer = against_peers(
        "One cell, n = 2^21, float64", outputs_for(1, n=2**21, dtype="float64")
    )
    verdict("times faster than the fastest peer", peer / times["xsobol"], at_least=2)
    verdict("times one read (aim)", times["xsobol"] / times["one read"], at_most=2)


def many_factors():
    others = {
        f"J = {j}": partial(xs.analyze, outputs_for(1000, factors=j), interval=None)
        for j in (25, 50)
    }
    times, peer = against_peers("J = 100, 1,000 cells", outputs_for(1000, factors=100), others)
    verdict("times faster than the fastest peer", peer / times["xsobol"], at_least=5)
    verdict("J = 100 over J = 25 (aim)", times["xsobol"] / times["J = 25"], at_most=4)


def start_up():
    scripts = {
        "Ishigami, import to result": (
            "import xsobol as xs; m = xs.models.Ishigami();"
            "xs.analyze(xs.evaluate(m, xs.sample(m.inputs, 1024, rng=0))).compute()"
        ),
        "importing xarray, dask.array, scipy.stats": "import xarray, dask.array, scipy.stats",
        "xsobol --help": "from xsobol.cli import main; main(['--help'])",
    }
    run = partial(subprocess.run, check=True, capture_output=True)
    timings = race(
        {name: partial(run, [sys.executable, "-c", code]) for name, code in scripts.items()},
        patience=15,
    )
    show("A new process", timings)
    ours, imports, _ = (each.warm for each in timings.values())
    verdict("times the imports", ours / imports, at_most=2)


def fresh_memory():
    """Why peers with large temporary arrays are timed back to back as well as in turns."""
    print("\nSeconds to fill 1 GB")
    for pause in (0, 0, 0, 5, 0, 5, 0):
        time.sleep(pause)
        began = time.perf_counter()
        np.ones(2**27)
        print(f"  {pause} s after the last was freed: {time.perf_counter() - began:.2f}")


def vectorisation():
    """Count the multiply-adds on x86 vector registers, loop by loop."""
    print("\nPacked multiply-adds in each loop of the generated code that has any", flush=True)
    script = "from tests.benchmarks.speed import show_loops; show_loops()"
    with tempfile.TemporaryDirectory() as empty:  # Cached code cannot be inspected.
        subprocess.run(
            [sys.executable, "-c", script], env={**os.environ, "NUMBA_CACHE_DIR": empty}, check=True
        )


def show_loops():
    from xsobol.reduce.compiling import _kernels

    for dtype, (scheme, order) in itertools.product(
        ["f4", "f8"], [("saltelli", 1), ("symmetric", 2)]
    ):
        xs.analyze(outputs_for(400, dtype=dtype, scheme=scheme), order=order)
    for name, kernel in sorted(_kernels.items()):
        blocks = re.split(r"\n\.LBB\w+:", kernel.inspect_asm(kernel.signatures[0]))
        counts = [len(re.findall(r"vfmadd\d+pd\s.*%[yz]mm", block)) for block in blocks]
        print(f"  {name}: {[count for count in counts if count]}")


CASES = [
    in_memory,
    layouts,
    second_order,
    bootstrap,
    one_cell,
    many_factors,
    start_up,
    fresh_memory,
    vectorisation,
]
