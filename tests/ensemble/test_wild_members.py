"""Values that stand for failed runs."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xsobol as xs
from xsobol.ensemble.wild_members import wild_member_doubt, wild_values

GENERATOR = np.random.default_rng(0)
NORMAL = GENERATOR.normal(size=(200, 2000))
SKEWED = {
    "lognormal": np.exp(3 * NORMAL),
    "Cauchy": NORMAL / NORMAL[::-1],
    "mostly zero": (NORMAL - 2).clip(0) ** 2,
    "rare events": (NORMAL > 2.5) * 1.0,
    "plume": np.exp(-((40 * NORMAL) ** 2)),
}


@pytest.mark.parametrize("kind", SKEWED)
def test_an_honest_tail_is_not_wild(kind):
    assert np.isfinite(wild_values(SKEWED[kind])).mean() < 0.002
    assert wild_member_doubt(SKEWED[kind], range(200)) is None


@pytest.mark.parametrize("values", [NORMAL, np.exp(NORMAL), NORMAL.clip(0)])
@pytest.mark.parametrize("code", [-9999, 1e20])
def test_codes_are_named(values, code):
    values = values[:, :9].copy()
    values[[3, 117]], values[50] = code, np.nan
    assert "members '3', '117' hold" in wild_member_doubt(values, range(200))


@pytest.mark.parametrize("measure", [xs.regress, xs.correlation_ratio, xs.uncertainty])
@pytest.mark.parametrize("lazy", [False, True])
def test_a_measure_names_a_wild_member(measure, lazy):
    table = pd.DataFrame(NORMAL[:, :2], [f"m{i}" for i in range(200)], ["a", "b"])
    flow = xr.DataArray((table.a + table.b).rename_axis("member")).where(np.arange(200) != 7, -9999)
    with pytest.warns(xs.ResultWarning, match="member 'm7' holds.*-9999") as caught:
        found = measure(table, flow.chunk() if lazy else flow).compute()
    assert len(caught) == 1
    assert lazy or "'m7'" in found.attrs["doubt"]
    assert measure is xs.uncertainty or found.doubtful.all()


@pytest.fixture
def half_failed(store):
    def flow(rain, soil):
        if rain > 0.75:
            raise RuntimeError("no convergence")
        return rain

    design = xs.sample({"rain": (0, 1), "soil": (0, 1)}, 32, scheme="ensemble", rng=0)
    with pytest.warns(xs.RunWarning):
        xs.evaluate(flow, design, store=store)
    return design, xs.open_study(store).outputs


@pytest.mark.parametrize(
    "edit",
    [
        lambda flow: xr.where(flow > 0.5, 1, 0),
        lambda flow: xr.where(flow > 0.5, 1, 0).compute(),
        lambda flow: xr.where(flow > 0.5, 1, 0).sel(run="A"),
        lambda flow: (flow.squeeze(drop=True) > 0.5).astype(int),
        lambda flow: (flow > 0.5).astype(float).stack(member=["iteration", "run"]),
    ],
)
def test_failed_runs_that_became_numbers_are_left_out(half_failed, edit):
    with pytest.warns(xs.DataWarning, match="failed or are pending"):
        found = xs.uncertainty(edit(half_failed[1])).compute()
    assert (found.n, found.runs_missing, found.n_valid) == (24, 8, 24)
    assert found.output_mean == pytest.approx(1 / 3)


def test_a_comparison_needs_no_warning_and_a_deliberate_value_can_be_kept(half_failed):
    design, flow = half_failed
    assert xs.uncertainty(flow > 0.5).output_mean == pytest.approx(1 / 3)
    assert xs.regress(xs.run_table(design), flow > 0.5).n == 24
    filled = flow.fillna(1) > 0.5
    filled.run.attrs["unfinished"] = "{}"
    assert xs.uncertainty(filled).output_mean == pytest.approx(1 / 2)
