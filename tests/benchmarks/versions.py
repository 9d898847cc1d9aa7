"""`python -m tests.benchmarks.versions OTHER`: this checkout against another, in results and time.

Each runs in a process of its own, and the two take turns, so that noise hits both alike.
"""

import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from pathlib import Path

import numpy as np

ROUNDS = 9
CASES = {
    # The outputs' cells, iterations, factors and scheme; the call; its options.
    "a map, few iterations": ((70_000, 64, 10, "saltelli"), "analyze", {}),
    "a map, many factors": ((9000, 32, 40, "saltelli"), "analyze", {}),
    "many iterations": ((4000, 1024, 10, "saltelli"), "analyze", {}),
    "no intervals": ((4000, 1024, 10, "saltelli"), "analyze", {"interval": None}),
    "pooled": ((4000, 1024, 10, "saltelli"), "analyze", {"aggregate": ...}),
    "one cell": ((1, 1024, 10, "saltelli"), "analyze", {}),
    "ranks": ((300, 128, 6, "saltelli"), "analyze", {"rank": True}),
    "bootstrap": ((300, 128, 6, "saltelli"), "analyze", {"interval": "bootstrap", "rng": 0}),
    "Touati's intervals": (
        (300, 128, 6, "saltelli"),
        "analyze",
        {"estimator": "martinez", "interval": "touati"},
    ),
    "pairs": ((300, 128, 6, "symmetric"), "analyze", {"order": 2}),
    "convergence": (
        (300, 128, 6, "symmetric"),
        "convergence",
        {"estimator": ["saltelli", "mauntz", "D3"]},
    ),
    "screening": ((300, 128, 6, "saltelli"), "screen", {}),
}


def use_checkout(folder):
    sys.path.insert(0, str(folder))
    import xsobol

    assert Path(xsobol.__file__).is_relative_to(folder), f"{folder} holds no xsobol."


@cache
def outputs_of(cells, n, factors, scheme):
    import xsobol as xs
    from tests.benchmarks.workloads import gridded_model, inputs

    design = xs.sample(inputs(factors), n, scheme=scheme, rng=0)
    return xs.evaluate(gridded_model(cells, factors), design, vectorized=True).compute()


def analysed(name):
    import xsobol as xs

    shape, call, options = CASES[name]
    return {k: v.values for k, v in getattr(xs, call)(outputs_of(*shape), **options).items()}


def seconds(name):
    """On the clock, and of the processor."""
    began, used = time.perf_counter(), time.process_time()
    analysed(name)
    return time.perf_counter() - began, time.process_time() - used


def compare(name, ours, theirs):
    found, expected = (process.submit(analysed, name).result() for process in (ours, theirs))
    for key, values in expected.items():
        np.testing.assert_allclose(found[key], values, 1e-10, 1e-13, err_msg=f"{name}: {key}")
    times = [
        [each.submit(seconds, name).result() for each in (ours, theirs)] for _ in range(ROUNDS)
    ]
    here, there = np.min(times, axis=0)
    print(f"{name:24}{here[0]:9.3f}", *(f"{ratio:9.2f}" for ratio in here / there), flush=True)


def process_for(folder):
    return ProcessPoolExecutor(1, get_context("spawn"), use_checkout, (folder.resolve(),))


if __name__ == "__main__":
    print("The results agree in each case shown. Ratios are this checkout's over the other's.")
    print(f"{'':24}{'seconds':>9}{'clock':>10}{'processor':>10}")
    with process_for(Path(__file__).parents[2]) as ours, process_for(Path(sys.argv[1])) as theirs:
        for name in sys.argv[2:] or CASES:
            compare(name, ours, theirs)
