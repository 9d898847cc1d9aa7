import numpy as np
import pytest
import xarray as xr

from xsobol.design.sampling import draw_blueprint
from xsobol.refinement.arguments import Request
from xsobol.refinement.stage import Stage

NAN = np.nan


def stage(result, outputs=None, options=None, **own):
    own = {"max_runs": 100, "tolerance": 0.1, "adaptive": False, "cells": "worst", **own}
    request, results = Request.of(options or {}, None, **own), {"": result}
    return Stage(request=request, outputs=outputs, results=results, judged=results, cautions=[])


def result(name, values, below, above, **others):
    estimate = xr.DataArray(values, {"factor": ["a", "b"]}, ("factor", "x"))
    bounds = xr.concat([estimate - np.array(below), estimate + np.array(above)], "bound")
    return xr.Dataset({name: estimate, f"{name}_ci": bounds, **others})


def runs(**values):
    return xr.concat(
        [xr.DataArray(each, dims=("x", "iteration")) for each in values.values()], "run"
    ).assign_coords(run=[name.replace("_", ":") for name in values])


TOTALS = result(
    "total_order", [[0.5, 0.5, 0.5, NAN]] * 2, [0.1, 0.2, 0, 0], [[0, 0, 0.3, 0], [0, 0, NAN, 0]]
)


@pytest.mark.parametrize(("cells", "widths"), [("worst", [0.3, np.inf]), (0.5, [0.2, 0.2])])
def test_the_farther_bound_counts_in_cells_that_vary(cells, widths):
    assert list(stage(TOTALS, cells=cells).widths.values()) == pytest.approx(widths)


def test_nothing_is_known_until_an_output_varies():
    assert stage(TOTALS.isel(x=[3])).widths == {"a": np.inf, "b": np.inf}


def test_screening_is_judged_against_the_leading_factor_of_each_cell():
    found = stage(result("mu_star", [[10, 2, 0], [5, 4, 0]], 0, [[1, 1, 0], [3, 0, 0]]))
    assert found.widths == pytest.approx({"a": 0.25, "b": 0.3})


def test_the_spread_is_that_of_half_the_squared_changes_over_the_variance():
    outputs = runs(A=[[1, 5]], AB_a=[[1, 11]], AB_b=[[3, 3]])
    assert stage(TOTALS, outputs).spreads == {"a": 9 / 4, "b": 0}


@pytest.mark.parametrize(
    ("arguments", "share"),
    [
        ({}, 8 / 9),
        ({"cells": "aggregate"}, 4 / 9),
        ({"adaptive": True, "tolerance": None}, 4 / 9),
        ({"options": {"aggregate": "x", "weights": xr.DataArray([3, 1, 1], dims="x")}}, 6 / 9),
    ],
)
def test_the_unseen_share_is_the_variance_lost_by_clipping_to_the_early_range(arguments, share):
    # Clipping leaves the first cell a ninth of its variance, and the second all of as much.
    late, early = np.array([-1, 1, -(17**0.5), 17**0.5]), np.array([-3, 3, -3, 3])
    outputs = runs(A=[late, early, [7] * 4], AB_a=[[99] * 4] * 3)
    assert stage(TOTALS, outputs, **arguments).unseen_share(2) == pytest.approx(share)


def test_the_wider_of_the_two_indices_counts():
    first = result("first_order", [[0.1], [0.1]], [[0.4], [0]], 0)
    assert stage(TOTALS.isel(x=[0]).merge(first)).widths == pytest.approx({"a": 0.4, "b": 0.1})


def test_weights_pool_the_cells_that_are_judged_and_not_the_results():
    blueprint = draw_blueprint({"a": (0, 1), "b": (0, 1)}, 64, rng=0)
    outputs = blueprint.dataset().to_dataarray("x").compute()
    options = {"weights": xr.DataArray([3, 1], dims="x")}
    request = stage(None, options=options, cells="aggregate").request
    found = Stage.of(request, outputs, blueprint)
    np.testing.assert_allclose(found.results[""].total_order, np.eye(2), atol=0.1)
    np.testing.assert_allclose(found.judged[""].total_order, [0.75, 0.25], atol=0.1)
    request = stage(None, options={**options, "aggregate": "x"}, cells="aggregate").request
    pooled = Stage.of(request, outputs, blueprint).results[""]
    np.testing.assert_allclose(pooled.total_order, [0.75, 0.25], atol=0.1)
