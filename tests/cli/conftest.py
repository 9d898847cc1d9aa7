import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

from xsobol.cli import main

INPUTS = """
rate = [0.1, 0.5]
inflow = { distribution = "gamma", shape = 4, scale = 0.5 }
storage = [0, 20]
"""


@pytest.fixture
def xsobol(tmp_path, monkeypatch):
    """Runs a command line in a folder that holds `inputs.toml`, and gives what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("inputs.toml").write_text(INPUTS)

    def run(line, fails=False):
        result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
        assert bool(result.exit_code) == fails, result.output
        return result.output

    return run
