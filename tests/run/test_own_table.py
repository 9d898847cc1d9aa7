"""`evaluate` on a table of the user's own input sets."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xsobol as xs
from tests.support import contents, counted

SOILS = {"clay": 0.0, "loam": 0.5, "sand": 1.0}


def table_of(n, seed=0):
    generator = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "rain": generator.beta(2, 5, n) * 6,
            "layers": generator.integers(1, 5, n),
            "soil": generator.choice(list(SOILS), n),
            "frozen": generator.random(n) < 0.5,
        }
    )


def terms(rain, layers, soil, frozen):
    return [rain, 0.5 * layers, SOILS[soil], 0.5 * frozen]


def model(rain, layers, soil, frozen):
    assert list(map(type, (rain, layers, soil, frozen))) == [float, int, str, bool]
    return sum(terms(rain, layers, soil, frozen))


def by_loop(table):
    return [model(**row) for row in table.to_dict("records")]


def test_a_table_is_stored_resumed_and_added_to(store):
    first, second = table_of(20), table_of(12, seed=1)
    both = pd.concat([first, second], ignore_index=True)
    counting, calls = counted(model)
    for table, runs in [(first, 20), (first, 20), (both, 32), (both.iloc[[25, 3]], 32)]:
        outputs = xs.evaluate(counting, table, store=store)
        assert outputs.dims == ("iteration", "run") and len(calls) == runs
        np.testing.assert_array_equal(outputs.iteration, table.index)
        np.testing.assert_array_equal(outputs.squeeze("run"), by_loop(table))
    np.testing.assert_array_equal(xs.evaluate(model, first).squeeze("run"), by_loop(first))
    stored = xs.open_study(store).design.squeeze("run").reset_coords(drop=True).to_dataframe()
    assert stored.to_dict("list") == both.to_dict("list")


@pytest.mark.slow
@pytest.mark.parametrize("labels", [range(150), range(900, 0, -6), [f"m{i}" for i in range(150)]])
def test_the_members_stand_for_their_own_distribution(store, labels):
    table = table_of(150).set_axis(labels)
    variances = np.var([terms(**row) for row in table.to_dict("records")], axis=0)
    outputs, study = xs.evaluate(model, table, store=store), xs.open_study(store)
    shuffled = table if isinstance(table.index, pd.RangeIndex) else table.sort_values("rain")
    for arguments in [(shuffled, outputs), (study.design, study.outputs)]:
        found = xs.emulate(*arguments).indices().total_order.sel(factor=list(table))
        np.testing.assert_allclose(found, variances / variances.sum(), atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("measure", [xs.pawn, xs.delta, xs.regress, xs.correlation_ratio])
def test_every_measure_takes_the_outputs(store, measure):
    table = table_of(200)[["rain", "layers"]]
    outputs = xs.evaluate(lambda rain, layers: rain + layers, table, store=store)
    by_hand = xr.DataArray((table.rain + table.layers).to_numpy(), dims="member")
    expected = measure(table, by_hand, dim="member").compute()
    study = xs.open_study(store)
    for arguments in [(table, outputs), (study.design, study.outputs)]:
        xr.testing.assert_allclose(measure(*arguments).compute(), expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: table_of(30, seed=1), "same labels have other values.*ignore_index"),
        (lambda t: t.assign(layers=t.layers.where(t.index < 20, 2.5)), "'layers' holds whole"),
        (lambda t: pd.concat([t, t]), "'0', '1', '2' and 27 more stand on several rows"),
        (lambda t: t.assign(rain=t.rain.where(t.index != 7)), "'rain' has missing.*rows '7'"),
        (lambda t: t.assign(soil=pd.Timestamp(2000, 1, 1)), "'soil' must be all numbers or"),
        (lambda t: t.rename(columns={"rain": "run"}), "'run' cannot name inputs"),
        (lambda t: t.iloc[:0], "empty"),
    ],
)
def test_a_table_that_does_not_fit_changes_nothing(store, change, message):
    table = table_of(30)
    xs.create_study(table.iloc[:20], store)
    before = contents(store)
    with pytest.raises(ValueError, match=message):
        xs.evaluate(model, change(table), store=store)
    assert contents(store) == before
