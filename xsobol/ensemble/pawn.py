"""`pawn`: sensitivity of the output's cumulative distribution, from any ensemble."""

from collections.abc import Hashable
from typing import Unpack, get_args, overload

import xarray as xr

from xsobol.design.sampling import Rng
from xsobol.ensemble.distances import FLOOR_RANK, Pawn, PawnStatistic
from xsobol.ensemble.measuring import NOISE_FIELDS, Ensemble, EnsembleKeywords
from xsobol.ensemble.member_outputs import MemberOutputs, OneOutput, SeveralOutputs
from xsobol.ensemble.members import Table
from xsobol.reduce.outputs import Result
from xsobol.reduce.results import FACTOR, Field
from xsobol.reduce.settings import (
    DEFAULT_CONFIDENCE,
    DEFAULT_RESAMPLES,
    Aggregate,
    Options,
    Resampled,
)
from xsobol.refusals import require_count, require_known


class _PawnKeywords(EnsembleKeywords, total=False):
    """The keywords of `pawn`, for its overloads."""

    bins: int
    statistic: PawnStatistic


@overload
def pawn(table: Table, outputs: OneOutput, **options: Unpack[_PawnKeywords]) -> xr.Dataset: ...
@overload
def pawn(
    table: Table, outputs: SeveralOutputs, **options: Unpack[_PawnKeywords]
) -> xr.DataTree: ...
def pawn(
    table: Table,
    outputs: MemberOutputs,
    *,
    dim: Hashable | None = None,
    bins: int = 10,
    statistic: PawnStatistic = "median",
    interval: Resampled | None = "jackknife",
    confidence: float = DEFAULT_CONFIDENCE,
    aggregate: Aggregate = None,
    weights: xr.DataArray | None = None,
    rng: Rng = None,
    resamples: int = DEFAULT_RESAMPLES,
) -> Result:
    """The PAWN index in every cell, with its noise floor. Lazy outputs give a lazy result.

    In each bin of an input it takes the largest gap between the output's cumulative distribution
    there and over all members. It depends on ranks alone, so it suits skewed outputs.

    Args:
        table: A DataFrame or Dataset with one number or category per input and member,
            matched by label where both sides have labels. Or a design, whose base runs serve.
        outputs: Values over `dim` and any other dims, or a Series, DataFrame or array with a row
            for each member. Each cell uses its finite members.
        dim: The outputs' dim of members, unless it is `member`, the table's, or their only one.
        bins: The number of bins of equal count. Equal values stay together, and each category has
            a bin of its own.
        statistic: The `"median"`, `"mean"` or `"max"` of the bins' gaps. The median misses an
            input that acts in fewer than half of its bins.
        interval: `"jackknife"`, `"bootstrap"` or None.
        confidence: The level of the intervals and of the noise floor.
        aggregate: Dims to pool into a mean over the cells that vary, or `...` for all.
        weights: Weights of the pooled cells, such as their areas.
        rng: A seed or generator for the floor and the intervals. By default the seed is 0.
        resamples: The bootstrap's number of resamples.

    Returns:
        A Dataset of `pawn`, `noise_floor` and `above_noise` over `(factor, *cells)`, and of
        `n_valid` over the cells. An input with no effect is above its floor in at most
        1 - `confidence` of the cells. A Dataset of outputs gives a DataTree.

    Raises:
        ValueError: If the members do not match or are too few for the bins, an input has gaps, or
            an option is unknown or does not apply.

    Warns:
        ResultWarning: If the members cannot give this measure. `doubtful` is then set.

    References:
        Pianosi and Wagener (2018), Environmental Modelling and Software 108, 197-207.

    Examples:
        >>> import xsobol as xs
        >>> design = xs.sample({"a": (0, 1), "b": (0, 1)}, 256, scheme="ensemble", rng=0)
        >>> xs.pawn(design, design.a**4).above_noise.values
        array([ True, False])
    """
    bins = require_count("bins", bins, 2)
    require_known("statistic", statistic, get_args(PawnStatistic))
    options = Options(
        interval=interval,
        confidence=confidence,
        aggregate=aggregate,
        weights=weights,
        rng=rng,
        resamples=resamples,
    )
    ensemble = Ensemble.of(table, outputs, dim, options, has_noise_floor=True, unrelated=2 * bins)
    measure = Pawn(
        levels=ensemble.levels,
        shuffles=ensemble.shuffles(FLOOR_RANK),
        bins=bins,
        statistic=statistic,
    )
    ensemble.require_members(measure.fewest_members, "Use fewer bins, or more members.")
    return ensemble.measured(
        measure,
        fields={"pawn": Field((FACTOR,), "PAWN index"), **NOISE_FIELDS},
        attrs={"method": "PAWN", "bins": bins, "statistic": statistic, "confidence": confidence},
    )
