"""What the tests share."""

import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import dask
import numpy as np
import psutil
import xarray as xr

import xsobol as xs

ROOT = Path(__file__).parents[1]
INDICES = ["first_order", "total_order"]
UNIT = {"a": (0, 1), "b": (0, 1), "c": (0, 1)}


def outputs_of(model, n, **sampling):
    """A vectorized model's outputs, in memory."""
    design = xs.sample(model.inputs, n, **{"rng": 0, **sampling})
    return xs.evaluate(model, design, vectorized=True).compute()


def ishigami(n=256, **sampling):
    return outputs_of(xs.models.Ishigami(), n, **sampling)


def gridded(n=64, shape=(3, 4), **sampling):
    """Outputs of three factors whose indices differ from cell to cell."""
    generator = np.random.default_rng(0)
    a = [xr.DataArray(3 * generator.random(shape), dims=("y", "x")) for _ in range(3)]
    return outputs_of(xs.models.G(a), n, **sampling)


def field(a, b, c):
    """A plain model with a small labelled output."""
    x = np.arange(5.0)
    return xr.DataArray(a + b * x + a * c * x**2, {"x": x}, name="height", attrs={"units": "m"})


def counted(model):
    """The model, and the list to which each of its calls adds its inputs."""
    calls = []

    def counting(**inputs):
        calls.append(inputs)
        return model(**inputs)

    return counting, calls


def assert_close(found, expected, names=None, rtol=1e-9, atol=1e-12):
    """Compare by label, whatever the order of dims and factors."""
    found = found.compute()
    for name in names or expected.data_vars:
        wanted = expected[name]
        labels = {d: wanted[d] for d in wanted.dims if d.startswith("factor")}
        values = found[name].sel(labels).transpose(*wanted.dims)
        np.testing.assert_allclose(values, wanted, rtol, atol, err_msg=name)


def configured(**options):
    """Set xsobol's options in Dask's configuration, as in `with configured(engine="numpy"):`."""
    return dask.config.set({f"xsobol.{k.replace('_', '-')}": v for k, v in options.items()})


def no_computing():
    def refuse(*_, **__):
        raise AssertionError("Something was computed.")

    return dask.config.set(scheduler=refuse)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "Waited too long."
        time.sleep(0.01)


def python_process(*arguments, **options):
    return process_with_children([sys.executable, *map(str, arguments)], **options)


@contextmanager
def process_with_children(line, **options):
    """A process that is killed, with its children, when the block ends."""
    options = {"cwd": ROOT, "stderr": subprocess.DEVNULL, **options}
    process = psutil.Popen(line, **options)
    try:
        yield process
    finally:
        family = [process, *process.children(recursive=True)] if process.poll() is None else []
        for member in family:
            try:
                member.kill()
            except psutil.NoSuchProcess:
                continue
        process.communicate()
