"""What holds for every measure of an ensemble."""

from functools import partial

import numpy as np
import pytest
import xarray as xr

import xsobol as xs
from tests.benchmarks.ensemble_accuracy import linear
from tests.support import assert_close, no_computing

MAIN = {xs.regress: "src", xs.correlation_ratio: "first_order", xs.pawn: "pawn", xs.delta: "delta"}
CELLS_COUNT_ALIKE = (xs.pawn, xs.delta)
"""The other measures weigh each pooled cell by its variance."""
HAS_NOISE_FLOOR = (xs.pawn, xs.delta)
pytestmark = pytest.mark.parametrize("method", MAIN)


def gridded():
    """Cells over (y, x), of which one is masked, one constant and one lacks some members."""
    generator = np.random.default_rng(0)
    table, _ = linear(generator, 120)
    values = np.tensordot(table, generator.normal(size=(4, 3, 4)), 1)
    values += generator.normal(size=values.shape)
    values[:, 0, 0], values[:, 0, 1], values[:20, 1, 1], values[5, 2, 2] = (
        np.nan,
        7.3,
        np.nan,
        np.inf,
    )
    return table, xr.DataArray(values, dims=("member", "y", "x"))


def test_each_cell_is_as_if_alone_with_its_finite_members(method):
    table, outputs = gridded()
    options = {"dim": "member", **({"bins": 5} if method is xs.correlation_ratio else {})}
    found = method(table, outputs, **options)
    assert_close(found.isel(y=2, x=3), method(table, outputs[:, 2, 3], **options), atol=1e-6)
    if method is not xs.correlation_ratio:  # Its bins are those of the whole table.
        alone = method(table[20:], outputs[20:, 1, 1], **options)
        assert_close(found.isel(y=1, x=1), alone, atol=1e-6)
    assert found[MAIN[method]].isnull().sum("factor").values.ravel().tolist() == [4, 4] + [0] * 10
    assert found.n_valid.values.diagonal().tolist() == [0, 100, 119]


@pytest.mark.parametrize("aggregate", [None, "y"])
def test_chunks_and_the_order_of_members_change_nothing(method, aggregate):
    table, outputs = gridded()
    order = np.argsort(table.x1.to_numpy())
    chunked = outputs[order].T.chunk(member=50, x=3, y=2)
    with no_computing():
        found = method(table.iloc[order], chunked, dim="member", aggregate=aggregate)
    assert found[MAIN[method]].chunks
    assert_close(found, method(table, outputs, dim="member", aggregate=aggregate), atol=1e-6)


@pytest.mark.filterwarnings("ignore:Degrees of freedom")  # Older xarray, of the masked cell.
def test_aggregate_is_the_weighted_mean_of_the_cells(method):
    table, outputs = gridded()
    name, area = MAIN[method], xr.DataArray([1.0, 2, 5], dims="y")
    cells = method(table, outputs, dim="member")[name]
    variance = outputs.where(np.isfinite(outputs)).var("member").fillna(0)
    weights = area if method in CELLS_COUNT_ALIKE else area * variance
    found = method(table, outputs, dim="member", aggregate=..., weights=area)
    np.testing.assert_allclose(found[name], cells.weighted(weights).mean(["y", "x"]))
    assert found.n_valid == 100


def test_pooling_copies_of_a_cell_does_not_narrow_its_interval(method):
    table, outputs = gridded()
    one = outputs[:, 2, 3]
    found = method(table, one.expand_dims(copy=9), dim="member", aggregate="copy")
    names = [MAIN[method], f"{MAIN[method]}_se"]
    assert_close(found, method(table, one, dim="member"), names, atol=1e-6)


def test_a_design_serves_by_its_base_runs(method):
    design = xs.sample({"a": (0, 1), "b": (0, 1)}, 32, sampler="lhs", rng=0)
    outputs = xr.Dataset({"flow": design.a + design.b**2})
    rows = design.sel(run=["A", "B"]).reset_coords(drop=True)[["a", "b"]].to_dataframe()
    flow = xr.DataArray((rows.a + rows.b**2).to_numpy(), dims="member")
    assert_close(method(design, outputs)["flow"].to_dataset(), method(rows, flow, dim="member"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": xr.DataArray([1, 1, 1], dims="y")}, "weights apply to aggregate"),
        ({"aggregate": "member"}, "Unknown dim to aggregate"),
        ({"resamples": 50}, "resamples applies to interval='bootstrap'"),
        ({"interval": "fisher"}, "Unknown interval"),
        ({"confidence": 95}, "between 0 and 1"),
    ],
)
def test_options_that_do_not_apply_are_refused(method, options, message):
    with pytest.raises(ValueError, match=message):
        method(*gridded(), **{"dim": "member", **options})


@pytest.mark.parametrize("option", [{"confidence": 0.8}, {"rng": 1}])
def test_without_an_interval_its_options_set_the_floor_or_are_refused(method, option):
    measured = partial(method, *gridded(), dim="member", interval=None, aggregate=...)
    if method in HAS_NOISE_FLOOR:
        assert (measured(**option).noise_floor != measured().noise_floor).any()
    else:
        with pytest.raises(ValueError, match="applies to an interval"):
            measured(**option)
