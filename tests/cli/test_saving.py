import datetime
import os
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import xsobol as xs
from tests.support import UNIT, contents, field
from xsobol.reporting.saving import check_target, save

DESIGN = xs.sample(UNIT, 8, rng=0)
ATTRS = {
    "periodic": True,
    "source": {"model": "vic", "layers": [1, 2]},
    "none": None,
    "%": [1, "a"],
    "NAME": np.eye(2),
    "made": datetime.date(2020, 1, 1),
    "huge": 2**70,
    "sizes": np.arange(2),
}


@pytest.fixture(scope="module")
def awkward():
    hours = pd.date_range("2020", periods=2, freq="h", tz="Asia/Tokyo")
    cells = pd.MultiIndex.from_arrays([hours, [b"up", b"down"]], names=["when", "the gauge"])
    coords = {
        "#": ("#", pd.interval_range(0, 1), ATTRS),
        "month": ("#", pd.period_range("2020-03", periods=1, freq="M"), {"units": "month"}),
        "output": 3,
    }

    def model(a, b, c):
        series = xr.DataArray(pd.Series([a, a + b], cells))
        return {"Q [m3/s]": series, "%loss": xr.DataArray([c], coords, "#"), "_%loss": b}

    return xs.analyze(xs.evaluate(model, DESIGN)).compute()


@pytest.mark.parametrize("ending", ["zarr", "nc"])
def test_any_names_labels_and_attributes_are_written(awkward, tmp_path, ending):
    save(awkward, path := tmp_path / f"indices.{ending}")
    options = {"engine": "zarr", "consolidated": False} if ending == "zarr" else {}
    with xr.open_datatree(path, **options) as tree:
        nodes = {node.attrs["output"]: node.to_dataset().load() for node in tree.children.values()}
    assert set(nodes) == {"Q [m3/s]", "%loss", "_%loss"}
    flow, loss = nodes["Q [m3/s]"], nodes["%loss"]
    np.testing.assert_array_equal(flow.total_order, awkward["Q"].total_order)
    assert flow.the_gauge.values.tolist() == ["up", "down"]
    assert pd.Timestamp(flow.when.values[0]) == pd.Timestamp("2019-12-31 15:00")
    assert pd.Timestamp(str(loss.month.values[0])) == pd.Timestamp("2020-03")
    cells = loss[loss.output_mean.dims[0]]
    assert cells.values.tolist() == ["(0, 1]"]
    assert len(cells.attrs.keys() - {"long_name"}) == len(ATTRS)
    assert (str(cells.periodic).lower(), cells.made) == ("true", "2020-01-01")


def test_a_table_has_the_full_names_however_it_is_cut(awkward, tmp_path, monkeypatch):
    save(awkward, tmp_path / "whole.csv")
    monkeypatch.setattr("xsobol.reporting.csv_results._ROWS_AT_ONCE", 1)
    save(awkward, tmp_path / "cut.csv")
    assert (tmp_path / "cut.csv").read_text() == (tmp_path / "whole.csv").read_text()
    table = pd.read_csv(tmp_path / "whole.csv").set_index("output_name")
    assert table.index.unique().tolist() == ["Q [m3/s]", "%loss", "_%loss"]
    assert table.output["%loss"].tolist() == [3] * 3
    flow = table.loc["Q [m3/s]"]
    assert (flow["the gauge"].iloc[1], flow.when.iloc[0]) == ("down", "2020-01-01 00:00:00+09:00")
    np.testing.assert_allclose(flow.total_order, awkward["Q"].total_order.values.ravel())


def test_overwriting_never_deletes_a_study_below(awkward, tmp_path):
    zarr.create_group(project := tmp_path / "project.zarr")
    xs.create_study(DESIGN, project / "2020/study")
    before = contents(project)
    with pytest.raises(ValueError, match="would damage the study"):
        check_target(project, overwrite=True)
    with pytest.raises(ValueError, match="would damage the study"):
        save(awkward, project)
    assert contents(project) == before


def test_a_result_that_workers_could_not_write_is_an_error(tmp_path, monkeypatch):
    indices, path = xs.analyze(xs.evaluate(field, DESIGN)), tmp_path / "indices.zarr"
    to_zarr = xr.DataTree.to_zarr

    def to_another_disk(tree, draft, **options):
        to_zarr(tree, draft, **options)
        shutil.rmtree(draft / "total_order/c")

    with monkeypatch.context() as patch:
        patch.setattr(xr.DataTree, "to_zarr", to_another_disk)
        with pytest.raises(ValueError, match="'total_order' never arrived"):
            save(indices, path)

    class Unshared:
        def run(self, function, folder):
            return {"near": function(folder), "far": function(tmp_path / "elsewhere")}

    with monkeypatch.context() as patch:
        patch.setattr("distributed.get_client", Unshared)
        with pytest.raises(ValueError, match="workers 'far' cannot write"):
            save(indices, path)
    assert not os.listdir(tmp_path)
    save(indices[["first_order"]] * np.nan, path)
    assert xr.open_zarr(path, consolidated=False).first_order.isnull().all()


@pytest.mark.parametrize("ending", ["zarr", "nc", "csv"])
def test_the_bounds_of_a_time_axis_are_written(tmp_path, ending):
    days = pd.date_range("2000", periods=3).to_numpy()
    coords = {
        "time": ("time", days[:2], {"bounds": "edges"}),
        "edges": (("time", "side"), np.c_[days[:2], days[1:]]),
    }
    outputs = xs.evaluate(lambda a, b, c: xr.Dataset({"q": ("time", [a, b])}, coords), DESIGN)
    save(xs.analyze(outputs), path := tmp_path / f"indices.{ending}")
    if ending == "csv":
        assert pd.read_csv(path).time.tolist() == ["2000-01-01", "2000-01-02"] * 3
    else:
        options = {"engine": "zarr", "consolidated": False} if ending == "zarr" else {}
        np.testing.assert_array_equal(xr.load_dataset(path, **options).edges, coords["edges"][1])


def test_the_limit_for_csv_counts_values_of_any_type(tmp_path):
    values = np.broadcast_to(np.float32(0), (1, 10**8 + 1))
    with pytest.raises(ValueError, match="100,000,001 values are past the limit"):
        save(xr.Dataset({"total_order": (("factor", "x"), values)}), tmp_path / "large.csv")
