"""Times contestants side by side, and describes the machine."""

import platform
import sys
import time
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from dask.system import CPU_COUNT


@dataclass
class Timing:
    answer: object
    cold: float
    warm: float = float("inf")
    cores: float = 0.0
    """Processor time over wall time, in the best warm call."""

    def scaled(self, factor):
        return Timing(self.answer, self.cold * factor, self.warm * factor, self.cores)


def race(contestants, rounds=7, patience=6.0):
    """The first and the best time of each. They take turns, so that noise hits all alike."""
    timings, spent = {}, dict.fromkeys(contestants, 0.0)
    for name, call in contestants.items():
        began = time.perf_counter()
        answer = call()
        timings[name] = Timing(answer, time.perf_counter() - began)
    for _ in range(rounds):
        for name, call in contestants.items():
            if spent[name] < patience:
                began, used = time.perf_counter(), time.process_time()
                call()
                seconds = time.perf_counter() - began
                spent[name] += seconds
                if seconds < timings[name].warm:
                    timings[name].warm = seconds
                    timings[name].cores = (time.process_time() - used) / seconds
    return timings


def show(title, timings):
    print(f"\n{title}")
    for name, each in timings.items():
        print(
            f"  {name:44} {each.warm:9.3f} s warm {each.cold:9.3f} s cold {each.cores:4.1f} cores"
        )


def verdict(label, ratio, *, at_least=None, at_most=None):
    met = ratio >= at_least if at_least else ratio <= at_most
    target = f"at least {at_least}" if at_least else f"at most {at_most}"
    print(f"  => {label}: {ratio:.3g} ({target}: {'met' if met else 'MISSED'})", flush=True)


def describe_machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    print(f"{names[0] if names else platform.machine()}, {CPU_COUNT} cores")
    packages = [f"Python {platform.python_version()}"]
    for name in ["numpy", "scipy", "numba", "dask", "zarr", "SALib", "openturns", "jaxgsa"]:
        try:
            packages.append(f"{name} {version(name)}")
        except PackageNotFoundError:
            packages.append(f"no {name}")
    print(", ".join(packages))


def main(cases):
    """Run the cases that the command line names, or all."""
    describe_machine()
    by_name = {case.__name__: case for case in cases}
    for name in sys.argv[1:] or by_name:
        by_name[name]()
