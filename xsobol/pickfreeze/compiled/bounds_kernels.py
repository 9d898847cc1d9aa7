"""`default_bounds` in a compiled loop.

NumPy takes over a hundred short steps for each strip of cells, and threads then spend much of
their time in waiting for the GIL.
"""

from xsobol.array_types import Array
from xsobol.pickfreeze.aliasing import AliasedShares
from xsobol.pickfreeze.bounds import BoundInputs, Rules, default_bounds


def bound_indices(
    quantiles: Array,
    found: BoundInputs,
    aliased: AliasedShares,
    rules: Rules,
    first_ci: Array,
    total_ci: Array,
    doubtful: Array,
) -> None:
    """Fill in the intervals, as (bound, factor, cell), and the flags.

    `quantiles` has one for each number of batches. The other arrays are (factor, cell), with a
    length of 1 where they do not vary.
    """
    factors, cells = doubtful.shape
    for j in range(factors):
        for cell in range(cells):
            estimates = BoundInputs(
                first=found.first[j, cell],
                first_error=found.first_error[j, cell],
                total=found.total[j, cell],
                total_error=found.total_error[j, cell],
                n_valid=found.n_valid[j, cell],
                batches=found.batches[j, cell],
                variance_error=found.variance_error[0, cell],
            )
            of_cell = AliasedShares(
                interacting=aliased.interacting[0, cell],
                of_variance=aliased.of_variance[0, cell],
                own=aliased.own[j, 0],
                pairs=aliased.pairs[j, cell],
                on_total=aliased.on_total[j, cell],
                on_first_order=aliased.on_first_order[j, cell],
            )
            quantile = quantiles[estimates.batches]
            first, total, doubtful[j, cell] = default_bounds(estimates, of_cell, quantile, rules)
            first_ci[0, j, cell], first_ci[1, j, cell] = first
            total_ci[0, j, cell], total_ci[1, j, cell] = total
