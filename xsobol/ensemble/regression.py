"""`regress` and `correlation_ratio`: shares of the variance from any ensemble."""

from collections.abc import Callable, Hashable
from functools import wraps
from typing import Any, TypeVar, Unpack, cast, overload

import numpy as np
import xarray as xr

from xsobol.design.sampling import Rng
from xsobol.ensemble.least_squares import CorrelationRatio, Regression
from xsobol.ensemble.measuring import Ensemble, EnsembleKeywords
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

_REGRESSION_FIELDS = {
    "src": Field((FACTOR,), "standardised regression coefficient"),
    "src_magnitude": Field((FACTOR,), "mean absolute standardised regression coefficient"),
    "r2": Field((), "coefficient of determination"),
    "r2_adjusted": Field((), "coefficient of determination, adjusted for the number of inputs"),
}


_Function = TypeVar("_Function", bound=Callable[..., Any])


def _takes_table(measure: _Function) -> _Function:
    """The first argument was released as `inputs`, and the other measures call it `table`."""

    @wraps(measure)
    def with_either_name(*arguments: Any, **options: Any) -> Any:
        if "table" in options and "inputs" not in options:
            options["inputs"] = options.pop("table")
        return measure(*arguments, **options)

    return cast(_Function, with_either_name)


class _RegressKeywords(EnsembleKeywords, total=False):
    """The keywords of `regress`, for its overloads."""

    rank: bool


@overload
def regress(
    inputs: Table, outputs: OneOutput, **options: Unpack[_RegressKeywords]
) -> xr.Dataset: ...
@overload
def regress(
    inputs: Table, outputs: SeveralOutputs, **options: Unpack[_RegressKeywords]
) -> xr.DataTree: ...
@_takes_table
def regress(
    inputs: Table,
    outputs: MemberOutputs,
    *,
    dim: Hashable | None = None,
    rank: bool = False,
    interval: Resampled | None = "jackknife",
    confidence: float = DEFAULT_CONFIDENCE,
    aggregate: Aggregate = None,
    weights: xr.DataArray | None = None,
    rng: Rng = None,
    resamples: int = DEFAULT_RESAMPLES,
) -> Result:
    """Standardised regression coefficients in every cell. Lazy outputs give a lazy result.

    They rank the inputs only as far as `r2_adjusted` is near 1. Collinear inputs give NaN.

    Args:
        inputs: A DataFrame or Dataset with one number per input and member,
            matched by label where both sides have labels. Or a design, whose base runs serve.
            It may be named `table`, as in the other measures.
        outputs: Values over `dim` and any other dims, or a Series, DataFrame or array with a row
            for each member. Each cell uses its finite members.
        dim: The outputs' dim of members, unless it is `member`, the table's, or their only one.
        rank: Regress ranks on ranks, which gives the SRRC.
        interval: `"jackknife"`, `"bootstrap"` or None.
        confidence: The level of the intervals.
        aggregate: Dims to pool into means weighted by variance, or `...` for all.
        weights: Weights of the pooled cells, such as their areas.
        rng: A seed or generator for the intervals' batches. By default the seed is 0.
        resamples: The bootstrap's number of resamples.

    Returns:
        A Dataset of `src` over `(factor, *cells)`, and of `r2`, `r2_adjusted` and `n_valid` over
        the cells. Signs can cancel between cells, so `aggregate` adds `src_magnitude`, the mean
        absolute coefficient. A Dataset of outputs gives a DataTree.

    Raises:
        ValueError: If the members do not match, an input is no finite number, or an option is
            unknown or does not apply.

    Warns:
        ResultWarning: If the members cannot give this measure. `doubtful` is then set.

    References:
        Homma and Saltelli (1996), Reliability Engineering and System Safety 52, 1-17.

    Examples:
        >>> import xsobol as xs
        >>> members = xs.sample({"a": (0, 3), "b": (0, 4)}, 256, rng=0).sel(run="A", drop=True)
        >>> xs.regress(members, members.a - members.b, dim="iteration").src.values.round(2)
        array([ 0.6, -0.8])
    """
    options = Options(
        interval=interval,
        confidence=confidence,
        aggregate=aggregate,
        weights=weights,
        rng=rng,
        resamples=resamples,
    )
    ensemble = Ensemble.of(inputs, outputs, dim, options, renumbered=True)
    for column in ensemble.members.columns:
        if column.is_category:
            raise ValueError(
                f"Input {column.name!r} is no number. correlation_ratio takes categories."
            )
    table = np.stack([column.values for column in ensemble.members.columns], axis=1)
    return ensemble.measured(
        Regression(table=table, rank=rank, families=ensemble.families),
        fields=_REGRESSION_FIELDS,
        attrs={"method": "regression", "rank": int(rank)},
    )


class _CorrelationRatioKeywords(EnsembleKeywords, total=False):
    """The keywords of `correlation_ratio`, for its overloads."""

    bins: int | None


@overload
def correlation_ratio(
    inputs: Table, outputs: OneOutput, **options: Unpack[_CorrelationRatioKeywords]
) -> xr.Dataset: ...
@overload
def correlation_ratio(
    inputs: Table, outputs: SeveralOutputs, **options: Unpack[_CorrelationRatioKeywords]
) -> xr.DataTree: ...
@_takes_table
def correlation_ratio(
    inputs: Table,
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
    """First-order indices in every cell, from a straight line in each bin of each input.

    What noise alone would explain is subtracted, so an inert input scatters about 0. The inputs
    should be independent. Lazy outputs give a lazy result.

    Args:
        inputs: A DataFrame or Dataset with one number or category per input and member,
            matched by label where both sides have labels. Or a design, whose base runs serve.
            It may be named `table`, as in the other measures.
        outputs: Values over `dim` and any other dims, or a Series, DataFrame or array with a row
            for each member. Each cell uses its finite members.
        dim: The outputs' dim of members, unless it is `member`, the table's, or their only one.
        bins: The number of bins of equal count; by default half the square root of the number
            of members, and at least 2. Each category has a bin of its own.
        interval: `"jackknife"`, `"bootstrap"` or None.
        confidence: The level of the intervals.
        aggregate: Dims to pool into variance-weighted indices, or `...` for all.
        weights: Weights of the pooled cells, such as their areas.
        rng: A seed or generator for the intervals' batches. By default the seed is 0.
        resamples: The bootstrap's number of resamples.

    Returns:
        A Dataset of `first_order` over `(factor, *cells)`, and of `n_valid` over the cells. With
        intervals, `heavy_tailed` marks the cells where they may be too narrow. A Dataset of
        outputs gives a DataTree.

    Raises:
        ValueError: If the members do not match or are no more than the bins, an input has gaps,
            or an option is unknown or does not apply.

    Warns:
        ResultWarning: If the members cannot give this measure. `doubtful` is then set.

    References:
        Kelley (1935), for the correction, which is known as epsilon squared.

    Examples:
        >>> import xsobol as xs
        >>> members = xs.sample({"a": (0, 1), "b": (0, 2)}, 4096, rng=0).sel(run="A", drop=True)
        >>> found = xs.correlation_ratio(members, members.a + members.b, dim="iteration")
        >>> found.first_order.values.round(1)
        array([0.2, 0.8])
    """
    options = Options(
        interval=interval,
        confidence=confidence,
        aggregate=aggregate,
        weights=weights,
        rng=rng,
        resamples=resamples,
    )
    fewest = 0 if bins is None else require_count("bins", bins, 2) + 1
    ensemble = Ensemble.of(inputs, outputs, dim, options, renumbered=True, unrelated=fewest)
    ensemble.require_members(fewest, "Use fewer bins.")
    if bins is None:
        bins = max(2, round(ensemble.members.size**0.5 / 2))
    columns = [column.values for column in ensemble.members.columns]
    bin_numbers = [each.binned(bins)[0] for each in ensemble.levels]
    measure = CorrelationRatio.of(columns, bin_numbers, ensemble.terms_if_even())
    return ensemble.measured(
        measure, fields={}, attrs={"method": "correlation ratio", "bins": bins}
    )
