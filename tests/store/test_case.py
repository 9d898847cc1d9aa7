"""On a disk that ignores case, as those of macOS and Windows do."""

import pytest
import xarray as xr
from zarr.storage import MemoryStore

import xsobol as xs
from tests.support import UNIT

DESIGN = xs.sample(UNIT, 2, rng=0)


class Caseless(dict):
    def __getitem__(self, key):
        return super().__getitem__(key.lower())

    def __setitem__(self, key, value):
        super().__setitem__(key.lower(), value)

    def __delitem__(self, key):
        super().__delitem__(key.lower())

    def __contains__(self, key):
        return super().__contains__(key.lower())


@pytest.mark.parametrize(
    ("model", "names"),
    [
        (lambda a, b, c: {"Q": a, "q": b}, "'Q' and 'q'"),
        (lambda a, b, c: xr.DataArray([a, b], {"z": [0, 1]}, name="Z"), "'Z' and 'z'"),
        (lambda a, b, c: {"Run": a}, "'run' and 'Run'"),
    ],
)
def test_names_that_differ_only_in_case_are_refused_there_alone(model, names):
    with pytest.raises(ValueError, match=f"{names} differ only in case"):
        xs.evaluate(model, DESIGN, store=MemoryStore(Caseless()))
    stored = xs.evaluate(model, DESIGN, store=MemoryStore())
    xr.testing.assert_equal(stored, xs.evaluate(model, DESIGN))
