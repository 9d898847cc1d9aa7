"""Imports point one way."""

import ast
import subprocess
import sys

import pytest

from tests.support import ROOT

FORBIDDEN = {
    "numerics": ("xarray", "dask", "zarr", "xsobol.design", "xsobol.study", "xsobol.analysis"),
    "design": ("zarr", "xsobol.study", "xsobol.analysis"),
    "study": ("xsobol.analysis", "xsobol.numerics"),
    "analysis": ("zarr", "xsobol.study"),
}


def imports_of(folder):
    for path in (ROOT / "xsobol" / folder).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                yield node.module
            elif isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("layer", FORBIDDEN)
def test_a_layer_knows_nothing_of_those_above(layer):
    banned = (*FORBIDDEN[layer], "xsobol.files", "xsobol.plot", "xsobol.cli", "matplotlib")
    found = set(imports_of(layer))
    assert "numpy" in found
    assert not [name for name in found if name.startswith(banned)]


@pytest.mark.parametrize(
    ("code", "unneeded"),
    [
        ("from xsobol.cli import main; main(['run', '--help'], standalone_mode=False)", "numpy"),
        ("import xsobol as xs; xs.analyze(xs.sample({'a': (0, 1)}, 1024).a).compute()", "numba"),
    ],
)
def test_small_jobs_skip_slow_imports(code, unneeded):
    script = f"{code}; import sys; sys.exit({unneeded!r} in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0
