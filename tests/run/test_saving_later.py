"""A quick, large block is saved while the calling thread makes the next."""

import os
import signal
import threading
import time

import dask
import numpy as np
import pytest

import xsobol as xs
from xsobol.store.stored_outputs import StoredOutputs

CELLS = 2**17
"""With four runs in a block, that is 4 MB."""
WHOLE = xs.sample({"a": (0, 1), "b": (0, 1)}, 6, sampler="random", rng=0).compute()
DESIGN = WHOLE.isel(iteration=slice(4))
CALLS = []


def evaluate(store, on_call):
    def model(a, b):
        CALLS.append(threading.current_thread())
        on_call(len(CALLS))
        return np.full(CELLS, a + 2 * b)

    CALLS.clear()
    return xs.evaluate(model, DESIGN, store=store, model_id="sum")


@pytest.fixture
def store(store):
    """With runs in its last two iterations, so that all blocks but the first are routine."""
    xs.create_study(WHOLE, store)
    last = WHOLE.isel(iteration=[4, 5])
    xs.evaluate(lambda a, b: np.full(CELLS, a + 2 * b), last, store=store, chunks={"iteration": 1})
    return store


def saved_runs(store):
    """How many there are. Each must be right."""
    stored = xs.open_study(store).outputs.values[:4]
    is_saved = ~np.isnan(stored[..., 0])
    assert (stored == (DESIGN.a + 2 * DESIGN.b).values[..., None])[is_saved].all()
    return is_saved.sum()


@pytest.fixture
def before_saving(store, monkeypatch):
    """Takes a step for each block's iteration, to come before it is saved."""
    steps, save = {}, StoredOutputs.save

    def hooked(self, rows, *arguments):
        steps.get(rows.start, bool)()
        return save(self, rows, *arguments)

    monkeypatch.setattr(StoredOutputs, "save", hooked)
    with dask.config.set({"xsobol.save-interval": "1 day"}):
        yield steps


def test_the_next_block_begins_first_and_in_the_same_thread(store, before_saving):
    has_begun, seen = threading.Event(), []
    before_saving[1] = lambda: seen.append(has_begun.wait(20))
    evaluate(store, lambda call: call == 9 and has_begun.set())
    assert seen == [True]
    assert [threading.current_thread()] * 16 == CALLS
    assert saved_runs(store) == 16


@pytest.mark.slow
def test_a_slow_block_is_recorded_before_the_next_begins(store):
    seen = []

    def slowly(call):
        time.sleep(0.3)
        if call in (5, 9, 13):
            seen.append(saved_runs(store))

    evaluate(store, slowly)
    assert seen == [4, 8, 12]


def test_an_error_in_saving_is_raised_and_the_other_blocks_are_kept(store, before_saving):
    has_begun = threading.Event()

    def fail():
        has_begun.wait(20)
        raise OSError("The disk is full")

    before_saving[1] = fail
    with pytest.raises(OSError, match="disk is full"):
        evaluate(store, lambda call: call == 9 and has_begun.set())
    assert (len(CALLS), saved_runs(store)) == (12, 8)


def test_an_interrupt_keeps_the_block_that_is_being_saved(store, before_saving):
    has_begun = threading.Event()
    before_saving[1] = lambda: has_begun.wait(20)

    def interrupt(call):
        if call == 10:
            has_begun.set()
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        evaluate(store, interrupt)
    assert saved_runs(store) == 9


@pytest.mark.slow
def test_an_interrupt_waits_for_a_slow_save_and_leaves_no_draft(store, before_saving):
    savers = []

    def slowly():
        savers.append(threading.current_thread())
        os.kill(os.getpid(), signal.SIGINT)
        time.sleep(3)  # Longer than an interrupt waits for runs.

    before_saving[3] = slowly
    with pytest.raises(KeyboardInterrupt):
        evaluate(store, bool)
    assert [saver.is_alive() for saver in savers] == [False]
    assert saved_runs(store) == 16
    assert not list(store.rglob("drafts/*"))
