"""Baudin et al. (2016): an output far from zero, and very small indices."""

import pandas as pd

import xsobol as xs
from tests.papers.repeats import REPEAT, main, on_random_points
from tests.support import INDICES
from xsobol.pickfreeze.estimators import ESTIMATORS

NAMES = [name for name, each in ESTIMATORS.items() if {"saltelli", "symmetric"} & {*each.schemes}]


def _errors(model, repeats, offset=0):
    outputs = on_random_points(model, 1024, repeats, "symmetric").compute() + offset
    found = xs.analyze(outputs, estimator=NAMES, interval=None)
    return abs(found - model.exact)[INDICES].mean(REPEAT, skipna=False)


def far_from_zero(repeats=200):
    """Mean absolute errors on Ishigami at n = 1024, as it is and with 1000 added."""
    tables = {
        k: _errors(xs.models.Ishigami(), repeats, k).mean("factor").to_pandas() for k in (0, 1000)
    }
    return pd.concat(tables, axis=1)


def small_indices(repeats=200):
    """The error of an index near 1e-6, over the index. It is x3 of G with a = (0, 0.5, 800)."""
    model = xs.models.G((0, 0.5, 800))
    relative = _errors(model, repeats) / model.exact[INDICES]
    return relative.sel(factor="x3", drop=True).to_pandas()


if __name__ == "__main__":
    main(far_from_zero, small_indices)
