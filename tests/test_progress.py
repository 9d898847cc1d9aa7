"""A log gets lines of progress, where a terminal would get a bar."""

import dask

from tests.support import wait_until
from xsobol.progress import progress_bar


def test_a_log_gets_lines_even_while_nothing_finishes(capsys):
    lines = []

    def has_two_lines():
        lines.extend(capsys.readouterr().err.splitlines())
        return len(lines) >= 2

    with dask.config.set({"xsobol.log-interval": "20ms"}):  # noqa: SIM117
        with progress_bar(2000, None, desc="Fitting", unit="cell", initial=1200) as bar:
            wait_until(has_two_lines)
            bar.update(800)
    assert "Fitting: 1,200 of 2,000 cells after" in lines[0]
    assert "2,000 of 2,000 cells" in capsys.readouterr().err


def test_a_short_job_leaves_the_log_empty(capsys):
    with progress_bar(3, None) as bar:
        bar.update(3)
    assert capsys.readouterr().err == ""
