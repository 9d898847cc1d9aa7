"""Every measure of an ensemble takes the same arguments, and records the same attributes."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import xsobol as xs

INPUTS = {"rain": (0, 3), "soil": stats.norm(0, 0.3)}
MAIN = {
    "emulate": "total_order",
    "pawn": "pawn",
    "delta": "delta",
    "regress": "src",
    "correlation_ratio": "first_order",
    "uncertainty": "output_mean",
}


@pytest.fixture(params=MAIN)
def measure(request):
    def call(*arguments, **options):
        found = getattr(xs, request.param)(*arguments, **options)
        return found.indices() if request.param == "emulate" else found

    call.main = MAIN[request.param]
    return call


@pytest.fixture
def members():
    labels = pd.Index([f"m{i}" for i in range(60)], name="case")
    table = pd.DataFrame(np.random.default_rng(0).random((60, 2)), labels, ["rain", "soil"])
    return table, (3 * table.rain + table.soil).rename("flow")


@pytest.fixture
def design():
    return xs.sample(INPUTS, 64, scheme="ensemble", sampler="lhs", rng=5)


def test_outputs_in_any_form_give_one_result(measure, members):
    table, flow = members
    expected = measure(table, flow.to_xarray(), dim="case")[measure.main]
    for found in [
        measure(table=table, outputs=flow.to_xarray()),
        measure(table.to_xarray(), flow.to_xarray().expand_dims(day=1)).squeeze("day"),
        measure(table.reset_index(), flow[::-1].to_xarray()),
        measure(table, flow[::-1]),
        measure(table, flow.to_frame())["flow"],
        measure(table, flow.to_numpy()),
    ]:
        np.testing.assert_allclose(found[measure.main], expected, atol=1e-4)


def test_a_dim_that_is_unclear_or_wrong_is_named(measure, members, design):
    table, flow = members
    with pytest.raises(ValueError, match="Name the dim.*'x', 'y'"):
        measure(table, xr.DataArray(np.zeros((60, 60)), dims=["x", "y"]))
    with pytest.raises(ValueError, match="needs the dims 'cases'"):
        measure(table, flow.to_xarray(), dim="cases")
    with pytest.warns(xs.UsageWarning, match="dim='case' has no effect"):
        measure(design, design.rain, dim="case")


def test_labels_that_disagree_are_refused(measure, members):
    table, flow = (each.reset_index(drop=True) for each in members)
    with pytest.raises(ValueError, match="only the table has '59'"):
        measure(table.drop(index=3), flow[:59].rename_axis("member").to_xarray()[::-1])


def test_a_result_records_its_runs_in_attributes_that_netcdf_holds(measure, design, tmp_path):
    flow = (design.rain + design.soil).where(design.iteration >= 4).compute()
    measure(design, flow).to_netcdf(tmp_path / "result.nc")
    attrs = xr.load_dataset(tmp_path / "result.nc").attrs
    assert attrs["method"]
    assert (attrs["n"], attrs["runs_used"], attrs["runs_missing"]) == (60, 60, 4)
    assert (attrs["scheme"], attrs["sampler"], attrs["seed"]) == ("ensemble", "lhs", "5")
    assert json.loads(attrs["distributions"]) == {
        "rain": "uniform(low=0, high=3)",
        "soil": "norm(loc=0, scale=0.3)",
    }


@pytest.mark.parametrize(
    ("analysis", "method"), [(xs.analyze, "pick-freeze"), (xs.screen, "elementary effects")]
)
def test_the_measures_of_a_scheme_record_the_same_and_are_seeded(analysis, method):
    design = xs.sample(INPUTS, 32, rng=5)
    flow = (design.rain * design.soil).compute()
    flow[3, 1] = np.nan
    first, second = (analysis(flow, interval="bootstrap") for _ in range(2))
    xr.testing.assert_identical(first, second)
    recorded = [first.attrs[key] for key in ("method", "scheme", "runs_used", "runs_missing")]
    assert recorded == [method, "saltelli", 127, 1]
    assert list(json.loads(first.attrs["distributions"])) == ["rain", "soil"]


@pytest.mark.parametrize(
    ("inputs", "cause"),
    [
        (dict(reversed(INPUTS.items())), "in the order 'rain', 'soil'"),
        ({"albedo": (0, 1)} | INPUTS, "did not vary 'albedo'"),
        ({"rain": (0, 3)}, "varied 'soil' too"),
        (INPUTS | {"rain": (1, 2)}, r"'rain' was uniform\(low=0, high=3\)"),
    ],
)
def test_a_design_that_was_not_run_is_refused(measure, design, inputs, cause):
    other = xs.sample(inputs, 64, scheme="ensemble", sampler="lhs", rng=5)
    for outputs in (design.rain, xr.where(design.rain > 1, 1, 0)):
        with pytest.raises(ValueError, match=f"{cause}.*To narrow a range"):
            measure(other, outputs)


def test_an_input_may_be_converted_after_the_runs(design):
    found = xs.regress(design.assign(rain=design.rain * 25.4), design.rain + design.soil)
    assert found.r2 == pytest.approx(1)
    assert json.loads(found.attrs["distributions"])["rain"] == "not recorded"


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["ensemble", "saltelli"])
def test_a_design_and_its_run_table_give_the_same(measure, scheme):
    inputs = INPUTS | {"k": xs.Input((0, 1), coords={"x": [0, 1], "y": [0]}), "fixed": 2.0}
    groups = {"land": ["soil", "k"]}
    design = xs.sample(
        inputs, 32 if scheme == "saltelli" else 64, scheme=scheme, groups=groups, rng=0
    )
    flow = (design.rain * design.soil + design.k.sum(["x", "y"])).compute()
    table = xs.run_table(design)
    by_id = pd.Series(flow.values.ravel(), table.index)
    expected = measure(design, flow)
    for found in (measure(table, by_id), measure(table[::-1], flow)):
        xr.testing.assert_allclose(found[measure.main], expected[measure.main], atol=1e-6)
        assert found.attrs == expected.attrs
