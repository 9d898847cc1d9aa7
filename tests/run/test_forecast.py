import time

import numpy as np
import pytest

import xsobol as xs
from tests.support import UNIT
from xsobol.run.forecast import Forecast
from xsobol.store.folder import FolderStore
from xsobol.store.stored_outputs import StoredOutputs

DESIGN = xs.sample(UNIT, 4, rng=0)


def noise(a, b, c):
    return np.random.default_rng(0).integers(2**62, size=2**17).view(float)


def test_runs_are_counted_in_waves():
    rest = Forecast(runs=500, at_once=8, seconds_per_run=3600, bytes_per_run=2**30)
    assert "about 3 days, 8 at a time, and need about 500.00 GiB" in str(rest)


@pytest.mark.filterwarnings("ignore:.*often means no data")
def test_the_disk_is_foretold_and_too_little_of_it_is_a_warning(store, monkeypatch, capsys):
    monkeypatch.setattr(FolderStore, "free_bytes", lambda self: 10 * 2**20)
    with pytest.warns(UserWarning, match=r"needs about 1[45]\.\d+ MiB more disk, but only 10.00"):
        xs.evaluate(noise, DESIGN, store=store, progress=True, chunks={"iteration": 1})
    assert "The 15 runs that are left will take" in capsys.readouterr().err


def test_saving_counts_towards_the_time(store, monkeypatch, caplog):
    save = StoredOutputs.save
    monkeypatch.setattr(StoredOutputs, "save", lambda *all: time.sleep(0.4) or save(*all))
    with caplog.at_level("INFO", "xsobol"):
        xs.evaluate(lambda a, b, c: a, DESIGN, store=store, chunks={"iteration": 1})
    (rest,) = [arg for each in caplog.records for arg in each.args if isinstance(arg, Forecast)]
    assert rest.seconds_per_run >= 0.4 / DESIGN.sizes["run"]


class SlowToLoad:
    """Two seconds to arrive in a process, and one more in its first call there."""

    def __setstate__(self, state):
        time.sleep(2)
        self.first = [1]

    def __getstate__(self):
        return True

    def __call__(self, a, b, c):
        time.sleep(self.first.pop() if self.first else 0)
        return a


@pytest.mark.slow
def test_starting_up_does_not_count_towards_the_time(store, caplog):
    options = {"store": store, "workers": 2, "chunks": {"iteration": 1}, "workdir": store.parent}
    xs.evaluate(SlowToLoad(), DESIGN.isel(iteration=[0]), **options)
    with caplog.at_level("INFO", "xsobol"):
        xs.evaluate(SlowToLoad(), xs.sample(UNIT, 16, rng=0), **options)
    rest = [arg for each in caplog.records for arg in each.args if isinstance(arg, Forecast)][-1]
    assert rest.seconds_per_run < 3 / DESIGN.sizes["run"]
