import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xsobol as xs
from tests.support import UNIT, contents, field
from xsobol.external.netcdf.reading import FileVariable

DESIGN = xs.sample(UNIT, 8, rng=0)
RUNS = (
    DESIGN.reset_coords(drop=True)
    .drop_dims("scalar_input")
    .to_dataframe(["iteration", "run"])
    .reset_index(drop=True)
)
TABLE = pd.DataFrame({"run_id": range(40), "débit": RUNS.a + 2 * RUNS.b})
EXPECTED = TABLE["débit"].to_numpy().reshape(8, 5)


@pytest.fixture(autouse=True)
def empty_study(store):
    xs.create_study(DESIGN, store)


def write_netcdf(folder, ids, **options):
    for i in ids:
        field(*RUNS.iloc[i]).to_netcdf(folder / f"run_{i:03}.nc", **options)


def test_results_out_of_order_missing_and_doubled(store):
    shuffled = TABLE.sample(frac=1, random_state=0)
    study = xs.collect(store, pd.concat([shuffled[:25], shuffled[:3]]))
    assert study.counts["pending"] == 15
    np.testing.assert_array_equal(
        study.outputs, np.where(study.run_id.isin(shuffled.run_id[:25]), EXPECTED, np.nan)
    )
    np.testing.assert_array_equal(xs.collect(store, shuffled[20:]).outputs, EXPECTED)


@pytest.mark.parametrize(
    "saved",
    [
        lambda: TABLE.to_csv().encode("utf-8-sig"),
        lambda: TABLE.to_csv(sep="\t", index=False).encode("utf-16"),
        lambda: TABLE.to_csv(sep=";", decimal=",", index=False).encode("cp1252"),
        lambda: TABLE.to_csv(index=False, float_format="%.17E").replace("E", "D").encode(),
        lambda: f"Results of May\r\n\r\n{TABLE.to_csv(index=False)}\n,\n".replace(
            "run_id", "Run ID"
        ).encode(),
        lambda: TABLE.to_string(index=False, float_format=lambda x: repr(float(x))).encode(),
        lambda: RUNS.join(TABLE).to_csv(index=False).encode(),
    ],
)
def test_a_table_from_a_spreadsheet(store, tmp_path, saved):
    (tmp_path / "results.csv").write_bytes(saved())
    outputs = xs.collect(store, tmp_path / "results.csv").outputs
    assert outputs.name == "débit"
    np.testing.assert_array_equal(outputs, EXPECTED)


@pytest.mark.parametrize("engine", ["netcdf4", "scipy"])
def test_netcdf_files_as_they_arrive(store, tmp_path, engine):
    (folder := tmp_path / "results").mkdir()
    write_netcdf(folder, range(0, 40, 2), engine=engine)
    assert xs.collect(store, folder).counts["done"] == 20
    write_netcdf(folder, range(1, 40, 2), engine=engine)
    outputs = xs.collect(store, str(folder / "run_*.nc")).outputs
    xr.testing.assert_identical(outputs.compute(), xs.evaluate(field, DESIGN).compute())


def test_a_spreadsheet_error_in_the_first_column_is_no_comment(store, tmp_path):
    (tmp_path / "results.csv").write_text("flow,run_id\n# a comment\n1.5,0\n#DIV/0!,1\n")
    with pytest.raises(ValueError, match="line 4.*not a number"):
        xs.collect(store, tmp_path / "results.csv")


def test_labelled_arrays_and_mappings(store):
    outputs = xs.evaluate(field, DESIGN).compute()
    xs.collect(store, {7: field(*RUNS.iloc[7])})
    study = xs.collect(store, outputs.assign_coords(run_id=xs.open_study(store).run_id))
    xr.testing.assert_identical(study.outputs.compute(), outputs)


def test_a_result_without_a_value_is_a_failure_that_a_later_one_mends(store):
    gappy = TABLE.assign(débit=TABLE["débit"].where(TABLE.run_id != 3))
    assert xs.collect(store, gappy).errors.run_id.tolist() == [3]
    np.testing.assert_array_equal(xs.collect(store, TABLE).outputs, EXPECTED)


def test_ids_stay_as_the_study_grows(store):
    xs.collect(store, TABLE)
    study = xs.create_study(xs.sample(UNIT, 16, scheme="symmetric", rng=0), store)
    np.testing.assert_array_equal(study.run_id[:8, :5], np.arange(40).reshape(8, 5))
    assert sorted(study.run_id.values.ravel()) == list(range(128))


@pytest.mark.parametrize(
    ("results", "message"),
    [
        (TABLE.assign(débit=TABLE["débit"] + (TABLE.run_id == 2)), "conflicts.*'2'"),
        (pd.concat([TABLE, TABLE[30:31].assign(débit=0)]), "conflicts.*'30'"),
        (TABLE.assign(run_id=TABLE.run_id + 1), "run ids '40'"),
        (TABLE.assign(run_id=TABLE.run_id / 2), "no whole number"),
        (TABLE.rename(columns={"run_id": "job"}), "column 'run_id'"),
        (TABLE.rename(columns={"débit": "flow"}), "'flow'"),
        (TABLE.assign(a=RUNS.b), "another study"),
    ],
)
def test_a_refused_table_changes_nothing(store, results, message):
    xs.collect(store, TABLE[:5])
    before = contents(store)
    with pytest.raises(ValueError, match=message):
        xs.collect(store, results)
    assert contents(store) == before


@pytest.mark.parametrize("engine", ["netcdf4", "scipy"])
@pytest.mark.parametrize(
    "spoil",
    [
        lambda path: path.write_bytes(path.read_bytes()[:-20]),
        lambda path: field(1, 1, 1)[::-1].to_netcdf(path),
    ],
)
def test_a_refused_netcdf_file_changes_nothing(store, tmp_path, spoil, engine):
    write_netcdf(tmp_path, range(4), engine=engine)
    spoil(tmp_path / "run_003.nc")
    before = contents(store)
    with pytest.raises(ValueError, match="run_003.nc"):
        xs.collect(store, sorted(tmp_path.glob("*.nc")))
    assert contents(store) == before


def test_a_code_declared_later_holds_for_the_runs_stored_already(store):
    coded = TABLE.assign(débit=TABLE["débit"].where(TABLE.run_id % 30 != 3, -9999))
    with pytest.warns(UserWarning, match="-9999.*missing="):
        xs.collect(store, coded[:20])
    xs.collect(store, coded[:20], missing=-9999)
    study = xs.collect(store, coded)
    np.testing.assert_array_equal(study.outputs, np.where(study.run_id % 30 == 3, np.nan, EXPECTED))
    assert study.errors.run_id.tolist() == [33]


def test_a_long_table_with_units_in_its_heading(store, tmp_path):
    (path := tmp_path / "long.csv").write_text("run_id,day,Q [m3/s]\n0,1,5\n0,2,6\n1,2,8\n1,1,7\n")
    outputs = xs.collect(store, path, index="day").outputs
    assert (outputs.name, outputs.units) == ("Q", "m3/s")
    assert outputs[0, :2].values.tolist() == [[5, 6], [7, 8]]


def test_the_table_of_runs_with_a_column_added(store):
    runs = xs.run_table(xs.open_study(store))
    outputs = xs.collect(store, runs.assign(débit=runs.a + 2 * runs.b)).outputs
    np.testing.assert_array_equal(outputs, EXPECTED)


def test_variables_are_chosen_from_any_result(store):
    assert list(xs.collect(store, {0: {"p": 1.0, "q": 2.0}}, variables="q").outputs) == ["q"]


def write_large(folder, i, inputs=None):
    """It has a block of its own in the store, and five are more than one batch."""
    run = field(*(inputs or RUNS.iloc[i]))
    large = run.expand_dims(z=9 * 2**20 // run.nbytes)
    large.to_netcdf(folder / f"run_{i:03}.nc", encoding={"height": {"fletcher32": True}})


@pytest.fixture
def large_runs(tmp_path):
    (folder := tmp_path / "runs").mkdir()
    for i in range(5):
        write_large(folder, i)
    return folder


@pytest.mark.slow
def test_new_files_are_read_once_and_stored_ones_are_compared(store, large_runs, monkeypatch):
    reads, read_into = [], FileVariable.read_into
    monkeypatch.setattr(
        FileVariable, "read_into", lambda *a: reads.append(a[1].size) or read_into(*a)
    )
    xs.collect(store, large_runs)
    assert sum(size > 1 for size in reads) == 5
    write_large(large_runs, 4, (1, 1, 1))
    write_large(large_runs, 5)
    before = contents(store)
    with pytest.raises(ValueError, match="run_004.nc conflicts"):
        xs.collect(store, large_runs)
    assert contents(store) == before


@pytest.mark.slow
def test_damaged_values_keep_the_other_runs_and_nothing_wrong(store, large_runs):
    path = large_runs / "run_003.nc"
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    with pytest.raises(ValueError, match="run_003.nc.*other runs were stored"):
        xs.collect(store, large_runs)
    assert xs.open_study(store).status[0].values.tolist() == ["done"] * 3 + ["pending", "done"]
    write_large(large_runs, 3)
    outputs = xs.collect(store, large_runs).outputs.isel(z=-1)
    np.testing.assert_array_equal(outputs[0], [field(*RUNS.iloc[i]) for i in range(5)])


def test_a_remark_in_quotes_may_go_on_over_lines(store, tmp_path):
    TABLE.assign(remark='Slow, so\n"rerun"\non Monday').to_csv(
        tmp_path / "results.csv", index=False
    )
    outputs = xs.collect(store, tmp_path / "results.csv", variables="débit").outputs
    np.testing.assert_array_equal(outputs, EXPECTED)
