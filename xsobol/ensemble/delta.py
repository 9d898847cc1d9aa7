"""`delta`: sensitivity of the output's density, from any ensemble."""

from collections.abc import Hashable
from typing import Unpack, overload

import xarray as xr

from xsobol.design.sampling import Rng
from xsobol.ensemble.distances import FLOOR_RANK, Delta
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
from xsobol.refusals import require_count


class _DeltaKeywords(EnsembleKeywords, total=False):
    """The keywords of `delta`, for its overloads."""

    bins: int | None


@overload
def delta(table: Table, outputs: OneOutput, **options: Unpack[_DeltaKeywords]) -> xr.Dataset: ...
@overload
def delta(
    table: Table, outputs: SeveralOutputs, **options: Unpack[_DeltaKeywords]
) -> xr.DataTree: ...
def delta(
    table: Table,
    outputs: MemberOutputs,
    *,
    dim: Hashable | None = None,
    bins: int | None = None,
    interval: Resampled | None = "jackknife",
    confidence: float = DEFAULT_CONFIDENCE,
    aggregate: Aggregate = None,
    weights: xr.DataArray | None = None,
    rng: Rng = None,
    resamples: int = DEFAULT_RESAMPLES,
) -> Result:
    """Borgonovo's delta in every cell, with its noise floor. Lazy outputs give a lazy result.

    Delta is half the area between the output's density and its density once an input is known,
    averaged over that input. It depends on ranks alone, so it suits skewed outputs. A sharp effect
    is underestimated from a few hundred members, and the interval's upper bound allows for that.

    Args:
        table: A DataFrame or Dataset with one number or category per input and member,
            matched by label where both sides have labels. Or a design, whose base runs serve.
        outputs: Values over `dim` and any other dims, or a Series, DataFrame or array with a row
            for each member. Each cell uses its finite members.
        dim: The outputs' dim of members, unless it is `member`, the table's, or their only one.
        bins: The number of an input's bins; by default 1.5 times the cube root of the number of
            members. Equal values stay together, and each category has a bin of its own.
        interval: `"jackknife"`, `"bootstrap"` or None.
        confidence: The level of the intervals and of the noise floor.
        aggregate: Dims to pool into a mean over the cells that vary, or `...` for all.
        weights: Weights of the pooled cells, such as their areas.
        rng: A seed or generator for the floor and the intervals. By default the seed is 0.
        resamples: The bootstrap's number of resamples.

    Returns:
        A Dataset of `delta`, `noise_floor` and `above_noise` over `(factor, *cells)`, and of
        `n_valid` over the cells. An input with no effect is above its floor in at most
        1 - `confidence` of the cells. A Dataset of outputs gives a DataTree.

    Raises:
        ValueError: If the members do not match or are too few for the bins, an input has gaps, or
            an option is unknown or does not apply.

    Warns:
        ResultWarning: If the members cannot give this measure. `doubtful` is then set.

    References:
        Borgonovo (2007), Reliability Engineering and System Safety 92, 771-784.

    Examples:
        >>> import xsobol as xs
        >>> inputs = {"a": (0, 1), "b": (0, 1)}
        >>> design = xs.sample(inputs, 256, scheme="ensemble", rng=0)
        >>> xs.delta(design, design.a**4).above_noise.values
        array([ True, False])
    """
    options = Options(
        interval=interval,
        confidence=confidence,
        aggregate=aggregate,
        weights=weights,
        rng=rng,
        resamples=resamples,
    )
    bins = None if bins is None else require_count("bins", bins, 2)
    fewest = Delta.fewest_for(bins)
    ensemble = Ensemble.of(table, outputs, dim, options, has_noise_floor=True, unrelated=fewest)
    measure = Delta(
        levels=ensemble.levels,
        shuffles=ensemble.shuffles(FLOOR_RANK),
        bins=bins,
        terms=ensemble.terms_if_even(),
    )
    ensemble.require_members(measure.fewest_members, "Use fewer bins, or more members.")
    return ensemble.measured(
        measure,
        fields={"delta": Field((FACTOR,), "Borgonovo's delta"), **NOISE_FIELDS},
        attrs={"method": "delta", "bins": bins, "confidence": confidence},
    )
