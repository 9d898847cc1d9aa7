import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xsobol as xs
from tests.pickfreeze.test_estimators import PRINTED
from tests.support import INDICES, assert_close, gridded, ishigami

pytestmark = pytest.mark.usefixtures("either_engine")
each_default = pytest.mark.parametrize("scheme", ["saltelli", "symmetric", "radial"])


def indices_in(result):
    return [name for name in INDICES if name in result]


@each_default
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_bad_run_costs_only_its_cell_and_factor(scheme, bad):
    clean = gridded(scheme=scheme)
    outputs = clean.copy(deep=True)
    outputs.loc[{"iteration": [0, 9], "run": "AB:x2", "y": 1, "x": 1}] = bad
    outputs.loc[{"iteration": 20, "run": "A"}] = bad
    found = xs.analyze(outputs)

    counts = np.full((3, 3, 4), 63)
    counts[1, 1, 1] = 61
    np.testing.assert_array_equal(found.n_valid, counts)
    names, hit = indices_in(found), {"factor": [1], "y": 1, "x": 1}
    assert_close(found.isel(hit), xs.analyze(clean.drop_sel(iteration=[0, 9, 20])).isel(hit), names)
    rest = xs.analyze(clean.drop_sel(iteration=20))
    assert_close(found[names].where(counts == 63), rest[names].where(counts == 63))


def test_without_skipna_a_gap_gives_nan():
    outputs = gridded()
    outputs.loc[{"iteration": 3, "run": "AB:x2", "y": 1, "x": 1}] = np.nan
    found = xs.analyze(outputs, skipna=False)
    assert np.argwhere(found.total_order.isnull().values).tolist() == [[1, 1, 1]]
    assert found.total_order_ci[1, 1, 1].isnull().all()
    pooled = xs.analyze(outputs, skipna=False, aggregate=["y", "x"])
    assert pooled.total_order.isnull().values.tolist() == [False, True, False]


@each_default
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("options", [{}, {"rank": True}, {"interval": "bootstrap", "rng": 0}])
def test_masked_and_constant_cells_give_nan_and_spare_their_neighbours(scheme, dtype, options):
    clean = gridded(scheme=scheme).astype(dtype)
    outputs, level = clean.copy(deep=True), np.dtype(dtype).type(192.53)
    last_bit = np.random.default_rng(0).choice(
        [level, np.nextafter(level, 2 * level)], clean.shape[:2]
    )
    for x, values in enumerate([np.nan, 0, level, last_bit]):
        outputs.values[:, :, 0, x] = values
    found = xs.analyze(outputs, **options)
    for name in indices_in(found):
        assert found[name][:, 0].isnull().all() and found[f"{name}_ci"][:, 0].isnull().all()
    assert found.n_valid[0, 0].values.tolist() == [0, 64, 64, 64]
    assert_close(found.isel(y=[1, 2]), xs.analyze(clean, **options).isel(y=[1, 2]))


@each_default
def test_offsets_and_extreme_scales(scheme):
    outputs = ishigami(scheme=scheme)
    expected = xs.analyze(outputs)
    for changed in (outputs + 1e9, (outputs * 1e-30).astype("f4"), (outputs * 1e30).astype("f4")):
        assert_close(
            xs.analyze(changed.chunk(iteration=50)), expected, indices_in(expected), atol=1e-6
        )


@each_default
def test_a_tiny_index_keeps_its_digits_and_an_ignored_input_is_exactly_zero(scheme):
    design = xs.sample(dict.fromkeys("abc", (0, 1)), 4096, scheme=scheme, rng=0)
    found = xs.analyze((design.a + 1e-6 * design.b).compute())
    assert found.total_order.loc["b"] / 1e-12 == pytest.approx(1, rel=1e-3)
    assert all(found[name].loc["c"] == 0 for name in indices_in(found))


def test_one_wild_first_value_spoils_nothing_once_left_out_by_the_jackknife():
    outputs = ishigami()
    outputs[0, 0] = 1e12
    replicates = [
        xs.analyze(outputs.drop_isel(iteration=range(i, i + 16)), interval=None).total_order
        for i in range(0, 256, 16)
    ]
    expected = np.sqrt(15 * np.var(replicates, axis=0))
    np.testing.assert_allclose(xs.analyze(outputs).total_order_se, expected, rtol=1e-6)


@pytest.mark.parametrize("dtype", ["i1", "u2", "i8", "?", ">f8", ">f4", ">i4", "f2"])
def test_other_types_count_as_their_float_values(dtype):
    outputs = gridded()
    typed = (outputs > 1 if dtype == "?" else 20 * outputs).astype(dtype)
    assert_close(xs.analyze(typed), xs.analyze(typed.astype(float)))


def test_packed_outputs_are_unpacked():
    counts = (1000 * gridded()).round().astype("i2")
    counts[5, 2] = -99
    packed = counts.assign_attrs(scale_factor=0.001, add_offset=3.0, _FillValue=-99)
    assert_close(
        xs.analyze(packed), xs.analyze(counts.astype(float).where(counts != -99) * 0.001 + 3)
    )


def test_no_dim_is_squeezed_away():
    design = xs.sample({"a": (0, 1)}, 64, scheme="symmetric", rng=0)
    found = xs.analyze(design.a.expand_dims(level=1), order=2)
    assert found.total_order.sizes == {"factor": 1, "level": 1}
    assert found.second_order.sizes == {"factor": 1, "factor_2": 1, "level": 1}
    np.testing.assert_allclose(found.total_order, 1, atol=0.1)
    assert xs.analyze(design.a).first_order_ci.dims == ("factor", "bound")


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_coordinates_are_kept(calendar):
    time = xr.date_range("2001-01-01", periods=2, calendar=calendar)
    coords = {"lat": (("y", "x"), np.arange(12.0).reshape(3, 4)), "crs": ((), 0, {"epsg": 4326})}
    outputs = gridded().expand_dims(time=time).assign_coords(coords)
    found = xs.analyze(outputs.assign_attrs(grid_mapping="crs", units="m"))
    for name in ("time", "lat", "crs"):
        assert found[name].variable.identical(outputs[name].variable)
    assert found.total_order.attrs == {
        "long_name": "total Sobol' index",
        "units": "1",
        "grid_mapping": "crs",
    }
    assert found.output_mean.units == "m"


def test_a_stacked_dim_is_kept():
    found = xs.analyze(gridded().stack(cell=["y", "x"]))
    assert isinstance(found.indexes["cell"], pd.MultiIndex)
    assert_close(found.unstack("cell"), xs.analyze(gridded()))


@pytest.mark.parametrize("options", [{}, {"rank": True}, {"order": 2}, {"aggregate": "x"}])
def test_the_callers_arrays_are_never_written(options):
    outputs = gridded(scheme="symmetric")
    outputs[3, 2] = np.inf
    before = outputs.copy(deep=True)
    outputs.values.flags.writeable = False
    xs.analyze(outputs, **options)
    xr.testing.assert_identical(outputs, before)


@pytest.mark.parametrize("name", ["martinez", "janon", "D3", "C3"])
def test_a_wild_base_value_gives_the_right_index_or_nan(name):
    outputs, kept = ishigami(scheme="symmetric"), []
    for wild in 10.0 ** np.arange(3, 14):
        outputs[5, 0] = wild
        found = float(xs.analyze(outputs, estimator=name).first_order[0])
        expected, _ = PRINTED[name](*outputs.sel(run=["A", "B", "AB:x1", "BA:x1"]).values.T)
        assert np.isnan(found) or found == pytest.approx(expected, rel=1e-3, abs=1e-4)
        kept.append(not np.isnan(found))
    assert all(kept[:3])
