"""Runs the examples of the README and the manual, each page in a folder of its own.

A block under `<!-- file: name -->` is written to that file, and one under `<!-- not run -->` is
left out. A block of text that follows one of Python must be what that prints.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import xsobol as xs
from tests.support import ROOT
from xsobol.pickfreeze.estimators import ESTIMATORS

BLOCK = re.compile(r"(?:<!-- ([^\n]*) -->\n)?```(\w+)\n(.*?)```", re.DOTALL)
PRINTED = re.compile(r"```python\n[^`]*```\n\n```text\n([^`]*)```")
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")))
    if re.search("(?<!-->)\n```(python|sh)", page.read_text())
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path):
    scripts = {"python": "", "sh": ""}
    for note, language, code in BLOCK.findall(page.read_text()):
        if note.startswith("file: "):
            (tmp_path / note.removeprefix("file: ")).write_text(code)
        elif note != "not run" and language in scripts:
            scripts[language] += code
    assert any(scripts.values())
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = {**os.environ, "PATH": path, "MPLBACKEND": "agg"}
    for language, program in {"python": [sys.executable], "sh": ["sh", "-e"]}.items():
        (tmp_path / "example").write_text(scripts[language])
        ended = subprocess.run(
            [*program, "example"], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert ended.returncode == 0 and not re.search(r"\wWarning", ended.stderr), ended.stderr
        for shown in PRINTED.findall(page.read_text()) if language == "python" else ():
            assert " ".join(shown.split()) in " ".join(ended.stdout.split())


def test_the_manual_has_every_estimator_and_public_name():
    methods = (ROOT / "docs/reference/methods.md").read_text()
    api = (ROOT / "docs/api.md").read_text()
    assert [name for name in ESTIMATORS if f"`{name}`" not in methods] == []
    assert [name for name in dir(xs) if f"::: xsobol.{name}\n" not in api] == []
