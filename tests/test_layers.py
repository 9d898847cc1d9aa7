"""Imports point one way, and each file and class has a name of its own."""

import ast
import re
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter

import pytest

from tests.support import ROOT

STANDS_ON = {
    "design": (),
    "decoding": ("design",),
    "store": ("decoding",),
    "run": ("store",),
    "parsing": ("decoding",),
    "reduce": ("decoding",),
    "external": ("store", "parsing", "reduce"),
    "ensemble": ("reduce",),
    "emulator": ("ensemble", "store"),
    "pickfreeze": ("emulator",),
    "summary": ("reduce",),
    "models": ("design",),
    "plot": ("summary", "emulator"),
    "reporting": ("plot", "parsing"),
    "refinement": ("run", "pickfreeze", "summary"),
    "cli": ("refinement", "reporting", "external", "models"),
}
"""A folder may import these, whatever they may import, and the files at the package's top."""
BANNED_LIBRARIES = {
    "matplotlib": set(STANDS_ON) - {"plot", "reporting", "cli", "models"},
    "zarr": {"design", "decoding", "reduce", "ensemble", "pickfreeze"},
}
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "xsobol").rglob("*.py")
}


def imports_of(module):
    """Every module that it names, at its top or in a function. A public name counts as its home."""
    from xsobol import _HOMES

    for node in ast.walk(ast.parse(FILES[module].read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            for alias in node.names:
                if node.module == "xsobol" and alias.name in _HOMES:
                    yield f"xsobol.{_HOMES[alias.name]}"
                elif (inner := f"{node.module}.{alias.name}") in FILES:
                    yield inner
                elif alias.name != "__version__":
                    yield node.module


def folder_of(module):
    parts = module.split(".")
    return parts[1] if parts[0] == "xsobol" and len(parts) > 1 and parts[1] in STANDS_ON else None


def below(folder):
    return {folder}.union(*map(below, STANDS_ON[folder]))


def test_every_folder_has_its_place():
    assert {path.parent.name for path in (ROOT / "xsobol").glob("*/__init__.py")} == set(STANDS_ON)


@pytest.mark.parametrize("folder", STANDS_ON)
def test_a_folder_knows_nothing_of_those_above(folder):
    banned = {library for library, folders in BANNED_LIBRARIES.items() if folder in folders}
    found = {(m, name) for m in FILES if folder_of(m) == folder for name in imports_of(m)}
    assert found
    assert not [
        (module, name)
        for module, name in found
        if (name == "xsobol" and folder != "cli")
        or name.split(".")[0] in banned
        or folder_of(name) not in {None, *below(folder)}
    ]


def test_no_imports_form_a_circle():
    TopologicalSorter({m: set(imports_of(m)) & set(FILES) for m in FILES}).prepare()


def test_no_two_files_have_one_name():
    names = Counter(path.name for path in FILES.values() if path.name != "__init__.py")
    assert not [name for name, count in names.items() if count > 1]


def test_no_two_classes_have_one_name():
    names = Counter(
        name
        for path in FILES.values()
        for name in re.findall(r"^class (\w+)", path.read_text(), re.MULTILINE)
    )
    assert not [name for name, count in names.items() if count > 1]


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
