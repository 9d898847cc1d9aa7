"""A design that was edited or selected from is run on its actual values, or refused."""

import numpy as np
import pytest
import xarray as xr

import xsobol as xs

INPUTS = {"a": (0, 1), "b": (0, 1), "c": xs.Choice([1.0, 2.0])}


def model(a, b, c):
    return a + 10 * b + 100 * c


def in_place(design):
    design = design.load()
    design.a.values *= 2
    return design


EDITS = {
    "scaled": lambda d: d.assign(a=2 * d.a),
    "swapped": lambda d: d.assign(a=d.b, b=d.a),
    "fixed": lambda d: d.assign(b=0.5),
    "other options": lambda d: d.assign(c=d.c + 0.5),
    "in place": in_place,
    "loaded": lambda d: d.compute(),
    "some iterations": lambda d: d.isel(iteration=[5, 2, 11]),
    "reversed runs": lambda d: d.isel(run=slice(None, None, -1)),
    "transposed": lambda d: d.transpose("run", ...),
}


@pytest.mark.parametrize("edit", EDITS)
@pytest.mark.parametrize("scheme", ["saltelli", "trajectories"])
def test_actual_values_are_used(edit, scheme, store):
    design = EDITS[edit](xs.sample(INPUTS, 16, scheme=scheme, rng=0))
    expected = model(**design).transpose("iteration", "run")
    for options in ({}, {"store": store}):
        found = xs.evaluate(model, design, **options)
        np.testing.assert_allclose(found.sel(iteration=design.iteration, run=design.run), expected)


def test_an_edit_that_breaks_the_scheme_is_refused():
    design = xs.sample(INPUTS, 16, rng=0)
    with pytest.raises(ValueError, match="'a' are not what its run labels say"):
        xs.evaluate(model, design.assign(a=design.a + design.b))


def test_a_store_refuses_the_edited_design(store):
    design = xs.sample(INPUTS, 16, rng=0)
    xs.evaluate(model, design, store=store)
    with pytest.raises(ValueError, match="values of 'a' differ"):
        xs.evaluate(model, design.assign(a=2 * design.a), store=store)


def test_a_selection_fills_part_of_a_store(store):
    design = xs.sample(INPUTS, 16, rng=0)
    xs.create_study(design, store)
    xs.evaluate(model, design.sel(run=["A"], iteration=slice(3)), store=store)
    assert xs.open_study(store).counts["done"] == 4


def test_a_design_read_back_from_a_file_is_the_same_to_its_store(store, tmp_path):
    def design(n):
        return xs.sample({"a": (0, 1), "s": xs.Choice(["p", "qq", "rrr"])}, n, rng=0)

    def lengths(a, s):
        return a + len(s)

    xs.evaluate(lengths, design(8), store=store)
    design(16).compute().to_netcdf(tmp_path / "design.nc")
    outputs = xs.evaluate(lengths, xr.load_dataset(tmp_path / "design.nc"), store=store)
    np.testing.assert_array_equal(outputs, xs.evaluate(lengths, design(16)))
