"""What a model may return."""

import datetime
from decimal import Decimal

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from zarr.storage import MemoryStore

import xsobol as xs
from tests.support import counted
from xsobol.decoding.form import Form
from xsobol.decoding.missing import likely_codes
from xsobol.store.location import locate
from xsobol.store.stored_form import read_form, write_form

DESIGN = xs.sample({"a": (0, 1), "b": (0, 2)}, 4, rng=0)
A, B = (values.reset_coords(drop=True) for values in DESIGN.compute().values())
NAN = np.nan


def values_of(result, **options):
    return next(iter(Form.of(result, **options).values(result).values()))


def coded(values, dtype=None, **attrs):
    return xr.DataArray(np.array(values, dtype), attrs=attrs)


@pytest.mark.parametrize(
    ("result", "expected"),
    [
        (coded([2, -1], "i2", scale_factor=0.5, add_offset=3, _FillValue=-1), [4, NAN]),
        (coded([2, -32767], "i2", scale_factor=0.5), [1, NAN]),
        (coded([2, 65535], "u2"), [2, 65535]),
        (coded([2, 9.96921e36], "f4"), [2, NAN]),
        (coded([2, 1e30], "f4", missing_value=1e30), [2, NAN]),
        (coded([2, -9], missing_value="-9"), [2, NAN]),
        (coded([2, 30], "i2", scale_factor=0.5, valid_range=[0, 20]), [1, NAN]),
        (coded([2, 30], "i2", scale_factor=0.5, valid_range=[0.0, 20.0]), [1, 15]),
        (
            xr.decode_cf(
                xr.Dataset({"q": coded([2, 30, -32767], "i2", scale_factor=0.5, valid_max=20)})
            ),
            [1, NAN, NAN],
        ),
        (coded([101_325.0], valid_range=np.array([-32766, 32767], "i2")), [101_325]),
        ([np.ma.array([1, 2], mask=[0, 1]), [3, np.ma.masked]], [[1, NAN], [3, NAN]]),
        ([coded([1, -1], _FillValue=-1), coded([-1, 7], _FillValue=7)], [[1, NAN], [-1, NAN]]),
        (xr.DataArray(da.ma.masked_equal(da.arange(2), 1)), [0, NAN]),
        (pd.Series([1, None], dtype="Int64"), [1, NAN]),
        (pd.Series([True, None], dtype="boolean"), [1, NAN]),
        (np.array([90, "NaT"], "m8[m]"), [5400, NAN]),
        (datetime.timedelta(hours=1), 3600),
    ],
)
def test_values_are_decoded(result, expected):
    np.testing.assert_array_equal(values_of(result), expected)


def test_decoding_leaves_the_models_array_alone():
    result = coded([1.0, -1.0], _FillValue=-1)
    assert np.isnan(values_of(result, missing=[1])).all()
    assert result.values.tolist() == [1, -1]


def test_declared_codes_survive_float32_and_likely_ones_are_found():
    values = np.array([-999.9, 1e30, -999.8], "f4").astype(float)
    assert np.isnan(values_of(values, missing=[-999.9, 1e30])).tolist() == [True, True, False]
    assert likely_codes(values) == {-999.9, 1e30}
    assert not likely_codes(np.array([-10_500, -9999, 0, NAN]))
    assert not Form.of(1.0, missing=[-9999]).is_one_number


def test_each_run_is_unpacked_by_its_own_scale(store):
    def model(a, b):
        scale = (a + b) / 30_000
        return coded([30_000], "i2", scale_factor=scale, units="m")

    outputs = xs.evaluate(model, DESIGN, store=store)
    np.testing.assert_allclose(outputs[..., 0], A + B)
    assert outputs.attrs == {"units": "m"}


def test_a_store_of_packed_numbers_from_version_1_goes_on_being_packed():
    store, first = locate(MemoryStore(), None, write=True), coded([4], "i2", scale_factor=0.5)
    entry = write_form(store, Form.of(first))
    del entry["decoded"]
    entry["variables"][0]["attrs"] = first.attrs
    later = coded([4], "i2", scale_factor=2.0)
    assert read_form(store, entry).values(later)["output"].tolist() == [16]


def test_a_store_from_version_1_keeps_bounds_as_the_outputs_that_they_were():
    store, edges = locate(MemoryStore(), None, write=True), (("x", "side"), [[0.0, 1.0]])
    entry = write_form(store, Form.of(xr.Dataset({"q": ("x", [1.0]), "edges": edges}, {"x": [0]})))
    del entry["decoded"]
    later = xr.Dataset({"q": ("x", [2.0]), "edges": edges}, {"x": ("x", [0], {"bounds": "edges"})})
    assert read_form(store, entry).values(later)["edges"].tolist() == [[0, 1]]


def test_a_store_from_version_1_is_not_masked_by_the_range_of_packed_numbers():
    entry = write_form(store := locate(MemoryStore(), None, write=True), Form.of(101_325.0))
    del entry["decoded"]
    entry["variables"][0]["attrs"] = {"valid_range": [-32766, 32767], "units": "Pa"}
    assert read_form(store, entry).outputs["output"].attrs == {"units": "Pa"}


def test_units_that_differ_between_runs_are_refused():
    with pytest.raises(ValueError, match="units of 'output' are '.*m', but were '.*m'"):
        xs.evaluate(lambda a, b: coded([a], units="m" if a > 0.5 else "cm"), DESIGN).compute()


HOURS = pd.date_range("2020-10-25", periods=4, freq="h", tz="Europe/Berlin")
LABELS = {
    "zone": HOURS,
    "offset": HOURS.tz_convert(datetime.timezone(datetime.timedelta(hours=-3.5))),
    "months": pd.period_range("2020", periods=4, freq="M"),
    "water years": pd.period_range("2020", periods=4, freq="Y-SEP"),
    "weeks": pd.period_range("2020", periods=4, freq="W"),
    "dates": pd.Index([datetime.date(2020, 1, day) for day in range(1, 5)]),
    "intervals": pd.interval_range(0.0, 0.4, 4, closed="left"),
    "spans of time": pd.interval_range(HOURS[0], periods=4),
    "bins": pd.CategoricalIndex(pd.cut([1, 2, 3, 4], 4)),
    "categories": pd.CategoricalIndex(list("badc"), list("edcba"), ordered=True),
    "bytes": pd.Index([b"a", b"b", b"\xff", b""]),
    "fixed bytes": np.array([b"ab", b"c", b"d", b"e"]),
    "nullable": pd.Index([1, None, 3, 4], dtype="Int64"),
    "mixed": pd.Index([1, "total", (2.5, "a"), Decimal("1.5")], tupleize_cols=False),
    "clock": pd.Index([datetime.time(hour) for hour in range(4)]),
    "stacked": pd.MultiIndex.from_product([HOURS[:2], ["up", "down"]], names=["when", "where"]),
}


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_any_labels_come_back_from_the_store_and_on_the_result(store, labels):
    def model(a, b, labels=labels):
        if isinstance(labels, np.ndarray):
            return xr.DataArray([a, b, a + b, a * b], {"dim_0": labels})
        return pd.Series([a, b, a + b, a * b], labels)

    xs.create_study(DESIGN, store)
    xs.collect(store, {0: model(1, 2)})
    outputs = xs.collect(store, {1: model(2, 1)}).outputs
    expected = xr.DataArray(model(1, 2)).indexes["dim_0"]
    with pytest.warns(UserWarning, match="too few to trust"):
        found = xs.analyze(outputs).indexes["dim_0"]
    assert found.equals(expected)
    assert found.get_level_values(0).dtype == expected.get_level_values(0).dtype
    assert xr.open_zarr(store, group="outputs", consolidated=False).sizes["dim_0"] == 4
    with pytest.raises(ValueError, match="coordinate .* differs"):
        xs.collect(store, {2: model(1, 2, labels[::-1])})


def test_scalar_labels_of_pandas_types(store):
    coords = {"start": HOURS[0], "month": pd.Period("2020-01"), "span": pd.Interval(0, 1)}
    outputs = xs.evaluate(lambda a, b: xr.DataArray(a, coords), DESIGN, store=store)
    assert {name: outputs[name].item() for name in coords} == coords


@pytest.mark.parametrize("container", [xr.Dataset, dict])
def test_bounds_and_text_describe_the_cells_and_a_duration_is_an_output(store, container):
    time = xr.date_range("2000", periods=3, calendar="noleap", use_cftime=True)
    one = xr.DataArray([1.0, 1.0], {"time": ("time", time[:2], {"bounds": "edges"})})
    edges = xr.DataArray(np.c_[time[:2], time[1:]], dims=("time", "side"))

    def model(a, b):
        return container(
            {
                "head": one * a,
                "edges": edges,
                "season": xr.DataArray(["wet", "dry"], dims="time"),
                "arrival": pd.Timedelta(seconds=round(3600 * b)),
            }
        )

    outputs = xs.evaluate(model, DESIGN, store=store)
    assert (list(outputs), outputs.arrival.units) == (["head", "arrival"], "s")
    np.testing.assert_array_equal(outputs.arrival, np.round(3600 * B))
    np.testing.assert_array_equal(outputs.edges, edges)
    assert xs.analyze(outputs)["head"].season.values.tolist() == ["wet", "dry"]


def test_a_frame_is_one_array_whose_text_or_dates_label_its_rows():
    def model(a, b):
        numbers = {"flow": pd.array([a, None], "Float64"), "wet": [a > 0.5, True]}
        return pd.DataFrame({"date": HOURS[:2], **numbers})

    outputs = xs.evaluate(model, DESIGN).compute()
    assert outputs.dims[2:] == ("date", "dim_1")
    np.testing.assert_array_equal(outputs.sel(date=HOURS[0], dim_1="wet"), A > 0.5)
    assert outputs.sel(date=HOURS[1], dim_1="flow").isnull().all()


def test_frames_with_other_columns_get_dims_of_their_own():
    form = Form.of({"u": pd.DataFrame({"flow": [1, 2]}), "v": pd.DataFrame({"cost": [3, 4]})})
    assert [o.dims for o in form.outputs.values()] == [("dim_0", "u_dim_1"), ("dim_0", "v_dim_1")]


def test_a_vectorized_frame_keeps_its_columns():
    outputs = xs.evaluate(lambda a, b: pd.DataFrame({"p": a, "q": b}), DESIGN, vectorized=True)
    np.testing.assert_array_equal(outputs.sel(dim_0="q"), B)


def test_names_with_slashes(store):
    def model(a, b):
        return {"Q [m3/s]": a, "P [mm/d]": a, "P [mm/y]": b, "in/out": b, "%loss": a, 7: b}

    outputs = xs.evaluate(model, DESIGN, store=store)
    assert list(xs.analyze(outputs)) == ["Q", "P [mm_d]", "P [mm_y]", "in_out", "%loss", "7"]
    assert outputs.Q.attrs == {"units": "m3/s", "long_name": "Q [m3/s]"}


def test_a_tree_of_outputs():
    tree = xr.DataTree.from_dict(
        {"/": xr.Dataset(coords={"x": [5]}), "land": xr.Dataset({"q": ("x", [1.0])})}
    )
    assert Form.of(tree).outputs["land_q"].coords == ("x",)


@pytest.mark.parametrize("lazy", [False, True])
def test_salibs_rows_are_decoded_too(lazy):
    problem = {"num_vars": 2, "names": ["a", "b"], "bounds": [[0, 1], [0, 1]]}
    Y = coded([2, 4, -1, 18], "i2", scale_factor=0.5, _FillValue=-1)
    found = xs.from_salib(problem, Y.chunk() if lazy else Y, missing=9)
    np.testing.assert_array_equal(found, [[1, 2, NAN, NAN]])
    table = pd.DataFrame({"job": list("wxyz"), "Q [m3/s]": pd.array([1, None, 3, -9999], "Int64")})
    with pytest.warns(UserWarning, match="-9999"):
        np.testing.assert_array_equal(xs.from_salib(problem, table).Q, [[1, NAN, 3, -9999]])


def test_a_date_that_differs_between_vectorized_runs_is_not_dropped():
    def model(a, b):
        return xr.Dataset({"peak": a, "day": (1e3 * b).astype(int).astype("M8[s]")})

    with pytest.raises(ValueError, match="'day' differs"):
        xs.evaluate(model, DESIGN, vectorized=True).compute()


def test_the_same_days_of_another_calendar_are_another_axis():
    def series(calendar):
        return xr.DataArray([1], {"t": xr.date_range("2000", periods=1, calendar=calendar)})

    with pytest.raises(ValueError, match="'t' differs"):
        Form.of(series("noleap")).values(series("360_day"))


def test_outputs_from_elsewhere_are_decoded_by_analysis():
    signed = xs.evaluate(lambda a, b: 200, DESIGN).compute().astype("u1").astype("i1")
    assert xs.analyze(signed.assign_attrs(_Unsigned="true")).output_mean == 200


def test_a_models_code_is_warned_of_and_then_masked_without_a_new_run(store):
    model, calls = counted(lambda a, b: -9999.0 if a > 0.5 else b)
    with pytest.warns(UserWarning, match="missing=-9999"):
        xs.evaluate(model, DESIGN, store=store, model_id="same")
    calls.clear()
    outputs = xs.evaluate(model, DESIGN, store=store, model_id="same", missing=-9999)
    np.testing.assert_array_equal(outputs, B.where(A <= 0.5))
    assert not calls


def test_each_run_is_searched_for_codes_by_itself():
    runs = np.array([[-10_500, 0], [-9999, 0], [NAN, NAN]])
    assert likely_codes(runs, by_row=True) == {-9999}
    assert likely_codes(runs[:, 0], by_row=True) == {-9999}
