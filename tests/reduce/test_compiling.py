"""The cache of compiled kernels on disk."""

import importlib.util
import os
import subprocess
import sys
from contextlib import ExitStack

import numba
import numpy as np
import pytest

from tests.support import ROOT, python_process
from xsobol.reduce import compiling

DAMAGE = {
    "empty index": ("*.nbi", lambda content: b""),
    "cut code": ("*.nbc", lambda content: content[: len(content) // 2]),
    "hole in the code": ("*.nbc", lambda content: content[:200] + bytes(400) + content[600:]),
}
SIGNATURE = (numba.float64,)


@pytest.fixture
def is_loaded(tmp_path, monkeypatch):
    """Compiles a kernel as a new process would, and says whether it came from the cache."""
    source = tmp_path / "doubling.py"
    source.write_text("def doubled(value):\n    return 2 * value\n")

    def compile_afresh():
        spec = importlib.util.spec_from_file_location("doubling", source)
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        monkeypatch.setitem(sys.modules, "doubling", module)
        kernel = compiling._compile(module.doubled, "doubled", SIGNATURE)
        assert kernel(1.0) == 2
        return bool(kernel.stats.cache_hits)

    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    return compile_afresh


def test_numba_names_its_files_as_we_expect(is_loaded, tmp_path):
    assert [is_loaded(), is_loaded()] == [False, True], "Mend compiling._cache_files."


def test_files_that_cannot_be_found_are_not_trusted(is_loaded, monkeypatch):
    monkeypatch.setattr(compiling, "_cache_files", lambda folder, function: [])
    assert [is_loaded(), is_loaded()] == [False, False]


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_cache_is_rebuilt(damage, is_loaded, tmp_path):
    assert not is_loaded()
    pattern, spoil = DAMAGE[damage]
    (path,) = tmp_path.rglob(pattern)
    path.write_bytes(spoil(path.read_bytes()))
    assert [is_loaded(), is_loaded()] == [False, True]


def test_a_kernel_is_sealed_with_what_it_imports_and_little_else():
    kernels = ROOT / "xsobol/pickfreeze/compiled/strip_kernels.py"
    names = {path.stem for path in compiling.sources_of(kernels)}
    assert {"strip_kernels", "group_kernels", "compiling", "intervals", "run_moments"} <= names
    assert not {"analyze", "emulation", "store", "graph"} & names


@pytest.mark.slow
def test_processes_that_fill_the_disk_cache_together_leave_it_sound(tmp_path):
    script = (
        "import sys, numpy as np, xsobol as xs;"
        "d = xs.sample({'a': (0, 1), 'b': (0, 2)}, 256, rng=0);"
        "y = (d.a + d.b).astype(sys.argv[1]); print(float(xs.analyze(y).total_order[1]))"
    )
    chosen = {"NUMBA_CACHE_DIR": str(tmp_path), "DASK_XSOBOL__ENGINE": "compiled"}
    options = {"env": os.environ | chosen, "stdout": subprocess.PIPE}
    for dtypes in (["float32", "float64", "float32"], ["float32", "float64"]):
        with ExitStack() as stack:
            started = [
                stack.enter_context(python_process("-c", script, d, **options)) for d in dtypes
            ]
            np.testing.assert_allclose([float(p.stdout.read()) for p in started], 0.8, atol=0.01)
        assert len(list(tmp_path.rglob("*.nbc"))) == 2
