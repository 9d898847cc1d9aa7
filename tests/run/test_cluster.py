"""On a `dask scheduler` with two `dask worker` processes."""

import multiprocessing
import os
import re

import dask
import numpy as np
import pytest
import xarray as xr
import zarr

import xsobol as xs
from tests.cluster import cluster
from tests.support import UNIT, assert_close, field, wait_until

pytestmark = pytest.mark.xdist_group("cluster")
DESIGN = xs.sample(UNIT, 64, rng=0)
A = DESIGN.a.values


@pytest.fixture(scope="module")
def shared_client(tmp_path_factory):
    with cluster(tmp_path_factory.mktemp("cluster")) as client:
        yield client


@pytest.fixture
def client(shared_client):
    shared_client.wait_for_workers(2, timeout=90)
    with dask.config.set(scheduler=shared_client):
        yield shared_client


def test_workers_run_a_closure_and_write_the_store(client, store, capsys):
    offset = 3

    def model(a, b, c):
        return {"height": field(a, b, c) + offset, "process": os.getpid()}

    outputs = xs.evaluate(model, DESIGN, store=store, chunks={"iteration": 2}, progress=True)
    assert set(np.unique(outputs.process)) == set(client.run(os.getpid).values())
    assert "320/320" in capsys.readouterr().err
    assert_close(xs.analyze(outputs.height), xs.analyze(outputs.height.compute()))
    np.testing.assert_array_equal(outputs.height[..., 0], A + 3)


@pytest.mark.parametrize("stored", [False, True])
def test_a_large_model_is_sent_once_and_outputs_stay_off_the_client(
    client, store, tmp_path, stored
):
    log = tmp_path / "unpickled"

    class Model:
        def __init__(self):
            self.terrain = np.random.default_rng(0).random(500_000)

        def __setstate__(self, state):
            self.__dict__.update(state)
            with log.open("a") as file:
                print(os.getpid(), file=file)

        def __call__(self, a, b, c):
            return a * self.terrain[:20_000]

    sizes = []

    def watched(gather):
        async def gathering(*arguments, **options):
            from distributed.protocol import pickle

            found = await gather(*arguments, **options)
            sizes.append(len(pickle.dumps(found)))
            return found

        return gathering

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(client, "_gather", watched(client._gather))
        outputs = xs.evaluate(
            Model(), DESIGN, chunks={"iteration": 1}, **{"store": store} if stored else {}
        )
        totals = xs.analyze(outputs, aggregate=...).total_order.values
    np.testing.assert_allclose(totals, [1, 0, 0], atol=0.1)
    assert 0 < sum(sizes) < outputs.nbytes / 100
    # There are 64 tasks. Dask unpickles a lazy graph a few times on its way to the workers.
    assert len(log.read_text().split()) <= (2 if stored else 10)


def test_failures_are_recorded(client, store):
    with pytest.warns(UserWarning, match="1?[0-9]+ of 320 runs failed.*ZeroDivisionError"):
        outputs = xs.evaluate(lambda a, b, c: a / (a < 0.9), DESIGN, store=store)
    np.testing.assert_array_equal(outputs, np.where(A < 0.9, A, np.nan))


def test_a_workers_death_does_not_end_the_study(client, store, tmp_path):
    def model(a, b, c):
        if a == A[40, 1] and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return a

    np.testing.assert_array_equal(
        xs.evaluate(model, DESIGN, store=store, chunks={"iteration": 4}), A
    )
    assert (tmp_path / "died").exists()


def test_a_run_that_always_crashes_its_process_is_the_only_one_lost(client, store):
    fatal = A[40, 1], float(DESIGN.b[40, 1])

    def model(a, b, c):
        return os._exit(1) if (a, b) == fatal else a

    with pytest.warns(UserWarning, match="1 of 320 runs failed.*'B' of iteration 40.*crashed"):
        outputs = xs.evaluate(model, DESIGN, store=store, chunks={"iteration": 4})
    assert np.argwhere(outputs.values != A).tolist() == [[40, 1]]


@pytest.mark.skipif(
    not os.path.exists("/proc/self/cwd"), reason="needs a path that differs by process"
)
def test_a_worker_that_cannot_see_the_store_says_so(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="cannot see the store"):
        xs.evaluate(field, DESIGN, store="/proc/self/cwd/study.zarr")
    with pytest.raises(ValueError, match="cannot see a store in memory"):
        xs.evaluate(field, DESIGN, store=zarr.storage.MemoryStore())


def test_a_sound_store_that_workers_cannot_see_is_not_called_damaged(client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with dask.config.set(scheduler="sync"):
        xs.evaluate(field, DESIGN, store="study.zarr")
    study = xs.open_study("/proc/self/cwd/study.zarr")
    for lazy in (xs.analyze(study.outputs), study.design):
        with pytest.raises(ValueError, match="A worker on .* cannot see the store"):
            lazy.compute()


def test_a_model_with_a_pool_is_told_how_to_run(client, store):
    def model(a, b, c):
        with multiprocessing.get_context("fork").Pool(1) as pool:
            return pool.apply(abs, [a])

    design = DESIGN.isel(iteration=slice(2))
    with pytest.raises(AssertionError, match="isolate=True"):
        xs.evaluate(model, design, store=store)
    np.testing.assert_array_equal(xs.evaluate(model, design, store=store, isolate=True), A[:2])


@pytest.mark.parametrize("where", ["cluster", "threads"])
def test_a_log_gets_lines_while_a_lazy_result_is_computed(shared_client, capsys, where):
    outputs = xs.evaluate(field, DESIGN).compute().chunk(x=1)
    scheduler = shared_client if where == "cluster" else where
    with dask.config.set({"scheduler": scheduler, "xsobol.log-interval": 0}):
        xs.analyze(outputs).compute()
        last = re.compile(r"Analysing: (\d+) of \1 steps after")
        wait_until(lambda: last.search(capsys.readouterr().err), 10)


def test_a_result_that_needs_its_client_says_so(client):
    wide = xs.evaluate(lambda a, b, c: np.full(40_000, a), DESIGN, chunks={"iteration": 4})
    with dask.config.set({"xsobol.held-size": "1MiB"}):
        indices = xs.analyze(wide)
    with pytest.raises(RuntimeError, match="while the client is open, or call analyze"):
        indices.compute(scheduler="sync")


def test_every_analysis_runs_there(client):
    design = xs.sample(UNIT, 64, scheme="symmetric", rng=0)
    lazy = xs.evaluate(field, design, chunks={"iteration": 16})
    held = lazy.compute()
    for call in (
        xs.screen,
        xs.convergence,
        lambda y: xs.analyze(
            y, order=2, aggregate="x", weights=xr.DataArray(np.arange(5), dims="x")
        ),
        lambda y: xs.analyze(y, estimator="control-variate", design=design),
        lambda y: xs.analyze(y, rank=True, interval="bootstrap", rng=0),
    ):
        assert_close(call(lazy), call(held), atol=1e-9)
