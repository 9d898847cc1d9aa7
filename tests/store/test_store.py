import errno
import json
import threading
from functools import partial

import dask
import numpy as np
import pytest
import xarray as xr
import zarr
from scipy import stats

import xsobol as xs
from tests.support import UNIT, contents, counted, field
from xsobol.decoding.form import Form
from xsobol.design import samplers
from xsobol.store import chunking, lease, stored_outputs


def design(n=16, inputs=UNIT, **options):
    return xs.sample(inputs, n, **{"rng": 0, **options})


def assert_as_if_made_at_once(store, whole):
    study = xs.open_study(store)
    xr.testing.assert_identical(study.outputs.compute(), xs.evaluate(field, whole).compute())
    xr.testing.assert_identical(study.design.compute(), whole.compute())


def test_growth_costs_exactly_the_runs_of_the_last_study(store):
    model, calls = counted(field)
    for n, scheme, cost in [
        (8, "radial", 32),
        (64, "radial", 256),
        (64, "saltelli", 320),
        (256, "symmetric", 2048),
    ]:
        outputs = xs.evaluate(model, design(n, scheme=scheme), store=store)
        assert len(calls) == outputs.size // 5 == cost
    assert len({tuple(call.values()) for call in calls}) == 2048
    assert_as_if_made_at_once(store, design(256, scheme="symmetric"))
    assert xs.evaluate(model, design(8), store=store).shape == (8, 5, 5)
    assert len(calls) == 2048


def test_runs_never_asked_for_are_skipped_until_they_are(store):
    xs.evaluate(field, design(8, scheme="symmetric"), store=store)
    xs.evaluate(field, design(16, scheme="radial"), store=store)
    assert xs.open_study(store).counts == {"pending": 0, "done": 96, "failed": 0, "skipped": 32}
    xs.evaluate(field, design(16, scheme="symmetric"), store=store)
    assert_as_if_made_at_once(store, design(16, scheme="symmetric"))


def test_a_store_lends_its_seed(store):
    model, calls = counted(field)
    for n in (8, 16):
        xs.evaluate(model, xs.sample(UNIT, n), store=store)
    assert len(calls) == 80
    assert_as_if_made_at_once(store, design(rng=int(xs.open_study(store).design.run.attrs["seed"])))


def test_an_interrupted_study_can_be_analysed_and_resumed(store):
    calls = []

    def model(**inputs):
        calls.append(inputs)
        if len(calls) == 200:
            raise KeyboardInterrupt
        return field(**inputs)

    xs.evaluate(model, design(8), store=store, chunks={"iteration": 4})
    with pytest.raises(KeyboardInterrupt):
        xs.evaluate(model, design(64), store=store)
    study = xs.open_study(store)
    assert study.counts["done"] == len(calls) - 1 < 320
    assert f"{study.counts['done']} of 320 done" in repr(study)
    assert 30 < xs.analyze(study.outputs).n_valid.min() < 64
    xs.evaluate(model, design(64), store=store)
    assert len(calls) == 321
    assert_as_if_made_at_once(store, design(64))


def test_a_full_disk_loses_no_finished_work(store, monkeypatch):
    model, calls = counted(field)
    room = iter(range(6))
    save = stored_outputs.StoredOutputs.save

    def filling(*arguments):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        return save(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(stored_outputs.StoredOutputs, "save", filling)
        with pytest.raises(OSError, match="No space"):
            xs.evaluate(model, design(), store=store, chunks={"iteration": 1})
    done = xs.open_study(store).counts["done"]
    assert 20 <= done <= 30
    calls.clear()
    xs.evaluate(model, design(), store=store)
    assert len(calls) == 80 - done
    assert_as_if_made_at_once(store, design())


def test_errors_are_kept_and_failed_runs_are_retried_only_on_request(store):
    limit = [0.75]

    def flaky(a, b, c):
        if a > limit[0]:
            raise ArithmeticError("too wet")
        return field(a, b, c)

    model, calls = counted(flaky)
    with pytest.warns(UserWarning, match="20 of 80 runs failed"):
        xs.evaluate(model, design(), store=store)
    study = xs.open_study(store)
    assert set(study.errors.error) == {"ArithmeticError: too wet"}
    np.testing.assert_array_equal(study.status == "failed", design().a > 0.75)
    limit[0] = 1
    xs.evaluate(model, design(), store=store)
    assert len(calls) == 80
    xs.evaluate(model, design(), store=store, retry=True)
    assert len(calls) == 100 and xs.open_study(store).errors.empty
    assert_as_if_made_at_once(store, design())


def test_a_slow_task_saves_before_it_is_finished(store):
    saved = []

    def model(**inputs):
        saved.append(xs.open_study(store).counts["done"])
        return field(**inputs)

    with dask.config.set({"xsobol.save-interval": 0}):
        xs.evaluate(model, design(2), store=store, chunks={"iteration": 2})
    assert saved == list(range(10))


def test_chunks_follow_the_models_speed_and_size():
    def chosen(seconds, cells):
        form = Form.of(np.broadcast_to(np.float32(0), cells))
        return chunking.choose_chunks(design(1024).encoding["blueprint"], form, seconds, {})

    assert (chosen(1e-6, 1).iterations, chosen(1e-6, 1).runs) == (1024, 5)
    assert (chosen(3600, 1).iterations, chosen(3600, 1).runs) == (1, 1)
    large = chosen(1e-6, 10**8)
    assert large.iterations == large.runs == 1 and 4 * large.tiles["output"][0] <= 2**24


def test_xarray_opens_the_store_by_itself(store):
    outputs = xs.evaluate(field, design(), store=store, chunks={"iteration": 4, "x": 2})
    tree = xr.open_datatree(store, engine="zarr", consolidated=False)
    np.testing.assert_array_equal(tree["outputs"].height, outputs)
    assert tree.attrs["xsobol_format_version"] == 2
    array = zarr.open_array(store / "outputs/height")
    assert array.chunks == (4, 5, 2)
    assert [codec.to_dict()["name"] for codec in array.compressors] == ["blosc", "crc32c"]
    xr.testing.assert_allclose(
        xs.analyze(tree["outputs"].height).total_order, xs.analyze(outputs).total_order
    )


def test_dasks_scheduler_of_processes_serves(store):
    with dask.config.set(scheduler="processes", num_workers=1):
        xs.evaluate(field, design(4), store=store, chunks={"iteration": 4})
    assert_as_if_made_at_once(store, design(4))


def test_a_zarr_store_object_serves():
    memory = zarr.storage.MemoryStore()
    xs.evaluate(field, design(), store=memory)
    assert_as_if_made_at_once(memory, design())


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: design(rng=1), "seed is 0, not 1"),
        (lambda: design(sampler="random"), "sampler"),
        (lambda: design(32, {**UNIT, "b": (0, 2)}), "values of 'b' differ"),
        (lambda: design(16, {**UNIT, "b": stats.norm()}), "values of 'b' differ"),
        (lambda: design(16, dict.fromkeys("bac", (0, 1))), "order of inputs"),
        (lambda: design(groups={"g": ["a", "b"]}), "group"),
        (lambda: design(scheme="owen"), "scheme"),
    ],
)
def test_another_design_is_refused_and_nothing_is_touched(store, other, message):
    xs.evaluate(field, design(), store=store)
    before = contents(store)
    with pytest.raises(ValueError, match=message):
        xs.evaluate(field, other(), store=store)
    assert contents(store) == before


@pytest.mark.parametrize(
    "options", [{"sampler": "lhs"}, {"scheme": xs.Trajectories(candidates=40)}]
)
def test_a_sample_that_does_not_nest_cannot_grow(store, options):
    xs.evaluate(field, design(8, **options), store=store)
    with pytest.raises(ValueError, match="cannot grow"):
        xs.evaluate(field, design(16, **options), store=store)


def test_a_library_upgrade_that_changes_the_sample_is_named(store, monkeypatch):
    xs.evaluate(field, design(), store=store)
    before, sobol = contents(store), samplers._sobol
    # An upgrade means a new process, which remembers no points.
    monkeypatch.setattr(samplers, "_points", samplers._points.__wrapped__)
    monkeypatch.setattr(samplers, "_sobol", lambda *arguments: sobol(*arguments)[:, ::-1])
    with pytest.raises(ValueError, match="upgrade of SciPy or NumPy"):
        xs.evaluate(field, design(32), store=store)
    assert contents(store) == before


def scaled(a, b, c, scale):
    return scale * a


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (field, lambda a, b, c: field(a, b, c)),
        (lambda a, b, c: a, lambda a, b, c: b),
        (partial(scaled, scale=1), partial(scaled, scale=2)),
    ],
)
def test_another_model_is_refused_unless_vouched_for(store, first, second):
    xs.evaluate(first, design(8), store=store)
    before = contents(store)
    with pytest.raises(ValueError, match="model_id"):
        xs.evaluate(second, design(), store=store)
    assert contents(store) == before
    assert xs.evaluate(second, design(), store=store, model_id="v1").notnull().all()
    with pytest.raises(ValueError, match="model_id='v1', not 'v2'"):
        xs.evaluate(second, design(), store=store, model_id="v2")


@pytest.mark.parametrize("make", [lambda p: (p / "thesis.tex").write_text("x"), zarr.create_group])
def test_what_is_no_study_is_left_alone(store, make):
    store.mkdir()
    make(store)
    before = contents(store)
    for call in (partial(xs.evaluate, field, design()), xs.open_study):
        with pytest.raises(ValueError, match="not an xsobol study"):
            call(store=store)
    assert contents(store) == before


def test_a_newer_format_says_to_upgrade(store):
    xs.create_study(design(), store)
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"]["xsobol_format_version"] += 1
    (store / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(ValueError, match="Upgrade xsobol"):
        xs.open_study(store)


DAMAGE = {
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "emptied": lambda path: path.write_bytes(b""),
    "flipped": lambda path: path.write_bytes(
        bytes(b ^ (i == 30) for i, b in enumerate(path.read_bytes()))
    ),
    "deleted": lambda path: path.unlink(),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize(
    "chunk", ["outputs/height/c/1/0/0", "design/unit_cube/c/0/0/0", "runs/status/c/0/0"]
)
def test_a_damaged_chunk_is_an_error_naming_it(store, damage, chunk):
    xs.evaluate(field, design(), store=store, chunks={"iteration": 4})
    DAMAGE[damage](store / chunk)
    with pytest.raises(ValueError, match=chunk):
        xs.open_study(store).outputs.compute()


def test_retry_makes_the_runs_of_a_lost_chunk_again(store):
    xs.evaluate(field, design(), store=store, chunks={"iteration": 4})
    (store / "outputs/height/c/1/0/0").unlink()
    xs.evaluate(field, design(), store=store, retry=True)
    assert_as_if_made_at_once(store, design())


def test_a_second_writer_is_refused(store):
    running, refused = threading.Event(), threading.Event()

    def model(**inputs):
        running.set()
        refused.wait(60)
        return field(**inputs)

    first = threading.Thread(target=xs.evaluate, args=[model, design()], kwargs={"store": store})
    first.start()
    running.wait(60)
    try:
        with pytest.raises(ValueError, match="Another writer"):
            xs.evaluate(model, design(32), store=store)
    finally:
        refused.set()
        first.join()
    assert_as_if_made_at_once(store, design())


def test_the_claim_of_a_writer_on_another_host_lapses(store):
    xs.create_study(design(), store)
    claim = {"host": "elsewhere", "pid": 1, "started": 0, "renewed": lease.time.time()}
    (store / lease.FOLDER / f"{lease.PREFIX}1").write_text(json.dumps(claim))
    with pytest.raises(ValueError, match="on elsewhere"):
        xs.evaluate(field, design(), store=store)
    claim["renewed"] -= 61
    (store / lease.FOLDER / f"{lease.PREFIX}1").write_text(json.dumps(claim))
    xs.evaluate(field, design(), store=store)
    assert_as_if_made_at_once(store, design())


def test_isolation_turns_a_crash_into_a_failed_run(store):
    def model(a, b, c):
        import os

        print("chatter")
        return os._exit(3) if a > 0.75 and b > 0.75 else a

    with pytest.warns(UserWarning, match="crashed its process, with exit code 3"):
        outputs = xs.evaluate(model, design(), store=store, isolate=True)
    np.testing.assert_array_equal(
        outputs, design().a.where((design().a <= 0.75) | (design().b <= 0.75))
    )


def test_stored_outputs_can_be_saved_as_netcdf(store, tmp_path):
    outputs = xs.evaluate(field, design(), store=store)
    outputs.to_netcdf(tmp_path / "outputs.nc")
    np.testing.assert_array_equal(xr.load_dataarray(tmp_path / "outputs.nc"), outputs)
