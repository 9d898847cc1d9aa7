"""Glen and Isaacs (2012), on the G function. Errors are scaled to their n = 200,000."""

from itertools import combinations

import numpy as np
import pandas as pd
import xarray as xr

import xsobol as xs
from tests.papers.repeats import REPEAT, main, on_random_points

G, THEIR_N = xs.models.G(), 200_000
TABLE_2 = pd.DataFrame(
    {
        "mean absolute error": [2600, 1090, 677, 549, 520, 522, 1300, 400, 340, 354, 339, 335],
        "standard deviation": [3250, 1370, 848, 688, 652, 654, 1630, 501, 426, 444, 425, 419],
    },
    [letter + digit for letter in "ABCD" for digit in "123"],
)
TABLE_3 = {
    "first_order": [1.20e-3, 1.05e-3, 1.89e-4, 3.11e-5, 3.13e-7, 3.12e-7],
    "total_order": [1.18e-3, 1.12e-3, 2.27e-4, 3.82e-5, 3.85e-7, 3.84e-7],
    "second_order": [
        6.36e-4, 5.03e-4, 2.22e-4, 2.25e-5, 2.25e-5, 4.68e-4, 1.97e-4, 1.99e-5, 2.00e-5,
        9.70e-5, 9.79e-6, 9.82e-6, 4.08e-6, 4.10e-6, 4.12e-7,
    ],
    "pair_total_order": [
        2.25e-4, 1.06e-3, 1.16e-3, 1.18e-3, 1.18e-3, 1.18e-3, 1.13e-3, 1.12e-3, 1.12e-3,
        2.69e-4, 2.28e-4, 2.28e-4, 3.87e-5, 3.86e-5, 8.32e-7,
    ],
}  # fmt: skip


def _analysed(n, repeats, **options):
    return xs.analyze(
        on_random_points(G, n, repeats, "symmetric"), interval=None, **options
    ).compute()


def table_2(n=4000, repeats=3000):
    """Errors in millionths, averaged over the twelve first-order and total indices."""
    found = _analysed(n, repeats, estimator=list(TABLE_2.index))
    errors = (found - G.exact)[["first_order", "total_order"]].to_dataarray()
    errors = errors * 1e6 * np.sqrt(n / THEIR_N)
    ours = xr.Dataset(dict(zip(TABLE_2, [abs(errors).mean(REPEAT), errors.std(REPEAT)])))
    ours = ours.mean(["variable", "factor"]).to_pandas()
    return pd.concat({"paper": TABLE_2, "ours": ours, "ratio": ours / TABLE_2}, axis=1)


def table_3(n=4000, repeats=3000):
    """The standard deviations of D3's 42 indices."""
    spread = _analysed(n, repeats, order=2).std(REPEAT) * np.sqrt(n / THEIR_N)
    rows = {}
    for name, printed in TABLE_3.items():
        for term, value in zip(combinations(range(6), spread[name].ndim), printed, strict=True):
            rows[name, "".join(str(j + 1) for j in term)] = value, float(spread[name][term])
    table = pd.DataFrame(rows, ["paper", "ours"]).T
    return table.assign(ratio=table.ours / table.paper)


def spurious_correlations(n=4000, repeats=3000):
    """n times their variance, against the appendix's 1 - S + S T."""
    ours = n * _analysed(n, repeats, diagnostics=True).spurious_correlation.var(REPEAT)
    theory = 1 - G.exact.first_order + G.exact.first_order * G.exact.total_order
    return xr.Dataset({"paper": theory, "ours": ours, "ratio": ours / theory}).to_pandas()


if __name__ == "__main__":
    main(table_2, table_3, spurious_correlations)
