import json
import pickle
import shutil
import warnings
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import xsobol as xs

UNIT = {"a": (0, 1), "b": (0, 1)}
POINT = {"a": 0.5, "b": 0.25}


def table_of(size=40):
    labels = pd.Index([f"m{i}" for i in range(size)], name="member")
    return pd.DataFrame(np.random.default_rng(0).random((size, 3)), labels, ["a", "b", "c"])


def ensemble(inputs=UNIT, n=32, **options):
    return xs.sample(inputs, n, **{"scheme": "ensemble", "rng": 0} | options).compute()


def dataset_with_awkward_labels():
    table = table_of()
    a, b = xr.DataArray(table.a), xr.DataArray(table.b)
    days = xr.date_range("2001-02-28", periods=3, calendar="360_day", use_cftime=True)
    grid = xr.DataArray([[1.0, 2], [0, np.nan]], {"y": ["n", "s"], "x": [0.5, 1.5]})
    outputs = xr.Dataset(
        {
            "snow depth": (xr.DataArray([0, 1, 2], {"day": days}) * a + b).clip(1).astype("f4"),
            "flow": (grid.stack(site=["y", "x"]) * a * b).where(a < 0.9).assign_attrs(units="mm"),
            "floods": a + b > 1,
            "wait": (1e6 * b).astype("m8[s]"),
            "crs": xr.DataArray(0, attrs={"grid_mapping_name": "mercator"}),
        },
        {"day of year": ("day", [3, 4, 5])},
        {"title": "trial"},
    )
    return xs.emulate(table, outputs.chunk(member=7))


def categories_in_a_tied_group():
    table = table_of().assign(soil=lambda t: np.where(t.a > 0.5, "clay", "sand"), fixed=3.0)
    table["crop"] = ["rye", "oat"] * 20
    outputs = table.a + table.b * (table.crop == "rye")
    return xs.emulate(table, outputs, groups={"ground": ["a", "soil"]})


def design_with_choice_vector_and_seed():
    inputs = {"a": stats.lognorm(0.5), "n": xs.Choice([1, 2, 4]), "seed": xs.Seed()}
    joint = stats.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]])
    design = ensemble(inputs | {"k": xs.Joint(joint, coords={"layer": [1, 2]})})
    return xs.emulate(design, design.a * design.n)


def correlated_design():
    design = ensemble(correlation=[[1, 0.6], [0.6, 1]])
    return xs.emulate(design, design.a + design.b**2)


def narrower_distribution():
    table = table_of()
    return xs.emulate(table, table.a * table.b, distributions={"a": (0.2, 0.7)})


def pick_freeze_with_failed_runs():
    design = ensemble(n=16, scheme="saltelli")
    runs = xs.evaluate(lambda a, b: a * b if a < 0.9 else 1 / 0, design, on_error="record")
    return xs.emulate(design, runs)


def doubtful_members():
    table = table_of().assign(b=lambda t: t.a + 0.1 * t.c).drop(columns="c")
    emulator = xs.emulate(table, table.a + table.b)
    assert emulator.indices().doubtful.all()
    return emulator


def answers(emulator):
    found = [emulator.indices(), emulator.effects(), emulator.validate()]
    rows = emulator.table.iloc[:5]
    return dask.compute(emulator.outputs, *found, emulator.predict(rows), emulator.predict_sd(rows))


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        dataset_with_awkward_labels,
        categories_in_a_tied_group,
        design_with_choice_vector_and_seed,
        correlated_design,
        narrower_distribution,
        pick_freeze_with_failed_runs,
        doubtful_members,
    ],
)
def test_every_kind_gives_the_same_answers_after_a_move(make, tmp_path):
    with warnings.catch_warnings(action="ignore", category=xs.XsobolWarning):
        emulator = make()
    emulator.save(tmp_path / "first.zarr")
    opened = xs.open_emulator(shutil.move(tmp_path / "first.zarr", tmp_path / "moved.zarr"))
    pd.testing.assert_frame_equal(opened.table, emulator.table, check_index_type=False)
    assert bool(opened.outputs.chunks) == bool(emulator.outputs.chunks)
    for found, expected in zip(answers(opened), answers(emulator)):
        is_tree = isinstance(found, xr.DataTree)
        for ours, theirs in (
            zip(found.subtree, expected.subtree) if is_tree else [(found, expected)]
        ):
            ours, theirs = (each.to_dataset() if is_tree else each for each in (ours, theirs))
            xr.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-7)
            assert ours.attrs == theirs.attrs


@pytest.fixture(scope="module")
def emulator():
    design = ensemble()
    return xs.emulate(design, (design.a + design.b).chunk())


@pytest.fixture
def saved(emulator, tmp_path):
    emulator.save(tmp_path / "emulator.zarr")
    return tmp_path / "emulator.zarr"


def of_study(store, slope):
    design = ensemble()
    runs = xs.evaluate(lambda a, b: slope * a + b, design, store=store, vectorized=True)
    return xs.emulate(design, runs)


def at_point(emulator):
    return emulator.predict(POINT).values.item()


@pytest.mark.slow
def test_a_changed_study_leaves_a_saved_emulator_alone_and_stops_a_pickled_one(tmp_path):
    study = tmp_path / "runs.zarr"
    emulator = of_study(study, 1)
    emulator.save(tmp_path / "emulator.zarr")
    pickled = pickle.dumps(emulator)
    assert at_point(pickle.loads(pickled)) == pytest.approx(0.75, abs=1e-3)
    shutil.rmtree(study)
    with pytest.raises(ValueError, match="have moved or changed"):
        at_point(pickle.loads(pickled))
    of_study(study, 10)
    for use in (at_point, lambda each: each.save(tmp_path / "other.zarr")):
        with pytest.raises(ValueError, match="have changed"):
            use(pickle.loads(pickle.dumps(pickle.loads(pickled))))
    assert at_point(xs.open_emulator(tmp_path / "emulator.zarr")) == pytest.approx(0.75, abs=1e-3)


def test_a_pickled_emulator_notices_one_changed_value_in_a_file(tmp_path):
    table, path = table_of(), tmp_path / "members.zarr"
    outputs = xr.Dataset({"flow": xr.DataArray(table.a).drop_vars("member")})
    outputs.to_zarr(path, consolidated=False)
    pickled = pickle.dumps(xs.emulate(table, xr.open_zarr(path, consolidated=False)))
    outputs.where(outputs.member != 7, 0).to_zarr(path, mode="w", consolidated=False)
    with pytest.raises(ValueError, match="have changed"):
        pickle.loads(pickled).indices()


def test_only_an_emulator_is_replaced_and_only_on_request(emulator, saved, tmp_path):
    with pytest.raises(ValueError, match="overwrite=True"):
        emulator.save(saved)
    xs.create_study(ensemble(), tmp_path / "study.zarr")
    for taken in (tmp_path, tmp_path / "study.zarr"):
        with pytest.raises(ValueError, match="no emulator"):
            emulator.save(taken, overwrite=True)
    with pytest.raises(ValueError, match="is a study"):
        xs.open_emulator(tmp_path / "study.zarr")
    with pytest.raises(ValueError, match="no emulator at .*absent"):
        xs.open_emulator(tmp_path / "absent")


def test_an_emulator_can_be_saved_over_the_store_that_it_reads(saved):
    opened = xs.open_emulator(saved)
    opened.save(saved, overwrite=True)
    assert at_point(xs.open_emulator(saved)) == pytest.approx(0.75, abs=1e-3)
    assert len(list(saved.glob("edition_*"))) == 1
    with pytest.raises(ValueError, match="saved over"):
        at_point(opened)


def test_a_save_that_fails_or_is_killed_leaves_what_was_there(emulator, saved, tmp_path):
    design, failing = ensemble(), []

    def read(block):
        for target in failing:
            shutil.copytree(target, target.with_suffix(".killed"))
            raise OSError("the disk went away")
        return block

    values = (10 * design.a).chunk()
    other = xs.emulate(design, values.copy(data=values.data.map_blocks(read, meta=values.values)))
    for target in (saved, tmp_path / "new.zarr"):
        failing[:] = [target]
        with pytest.raises(OSError, match="went away"):
            other.save(target, overwrite=True)
    for store in (saved, saved.with_suffix(".killed")):
        assert at_point(xs.open_emulator(store)) == pytest.approx(0.75, abs=1e-3)
    assert not (tmp_path / "new.zarr").exists()
    with pytest.raises(ValueError, match="never finished"):
        xs.open_emulator(tmp_path / "new.killed")
    emulator.save(tmp_path / "new.killed")
    assert len(list((tmp_path / "new.killed").glob("edition_*"))) == 1


@pytest.mark.slow
@pytest.mark.parametrize("harm", ["deleted", "cut short", "a bit flipped"])
def test_damage_to_any_file_is_refused_by_name(saved, harm):
    files = [path for path in saved.rglob("*") if path.is_file() and path.parent.parent != saved]
    assert len(files) >= 9
    for path in files:
        content, middle = path.read_bytes(), path.stat().st_size // 2
        if harm == "deleted":
            path.unlink()
        elif harm == "cut short":
            path.write_bytes(content[:middle])
        elif path.name != "zarr.json":
            path.write_bytes(
                content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]
            )
        else:
            continue
        with pytest.raises(ValueError, match="missing|damaged") as refusal:
            at_point(xs.open_emulator(saved))
        assert path.relative_to(saved.parent).as_posix() in str(refusal.value)
        path.write_bytes(content)


def test_an_edited_record_and_a_newer_version_are_refused(saved):
    root = saved / "zarr.json"
    root.write_text(root.read_text().replace('"centres": 32', '"centres": 31'))
    with pytest.raises(ValueError, match="emulator.zarr/zarr.json is damaged"):
        xs.open_emulator(saved)
    metadata = json.loads(root.read_text())
    metadata["attributes"]["xsobol_emulator_version"] += 1
    root.write_text(json.dumps(metadata))
    with pytest.raises(ValueError, match="emulator.zarr has emulator format version 2.*Upgrade"):
        xs.open_emulator(saved)


def test_plain_xarray_reads_the_members(emulator, saved):
    (edition,) = xr.open_datatree(saved, engine="zarr", consolidated=False).children.values()
    np.testing.assert_allclose(edition.output_0, edition.input_0 + edition.input_1)


def test_a_sample_of_version_1_gives_the_exact_answers(tmp_path):
    """Its 64 members are of x a + b + (soil == "clay") + p + q, for x = 0 and 3.

    a and p are uniform from 0 to 1, b is standard normal, the soil is clay or sand, and q = p.
    The group pq holds the last two.
    """
    shutil.unpack_archive(Path(__file__).with_name("version_1.zip"), tmp_path)
    opened = xs.open_emulator(tmp_path)
    variances = np.array([[0, 9 / 12], [1, 1], [1 / 4, 1 / 4], [4 / 12, 4 / 12]])
    found = opened.indices().total_order.sel(factor=["a", "b", "soil", "pq"], x=[0, 3])
    np.testing.assert_allclose(found, variances / variances.sum(axis=0), atol=0.01)
    point = {"a": 0.5, "b": -1, "soil": "clay", "p": 0.25, "q": 0.25}
    np.testing.assert_allclose(opened.predict(point), [[0.5, 2]], atol=0.01)
    assert opened.outputs.units == "mm" and opened.predict_sd(point).max() < 0.01
