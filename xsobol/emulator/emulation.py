"""`emulate`: Sobol' indices from a few hundred runs, through one emulator for all cells."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal, TypeAlias, overload

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xsobol.emulator.fitted import Emulator
from xsobol.emulator.training import train
from xsobol.ensemble.member_outputs import MemberOutputs, OneOutput, SeveralOutputs
from xsobol.ensemble.members import Table

Correlation: TypeAlias = ArrayLike | pd.DataFrame | Literal["members"] | None


@overload
def emulate(
    table: Table,
    outputs: OneOutput,
    *,
    dim: Hashable | None = ...,
    distributions: Mapping[str, Any] | None = ...,
    groups: Mapping[str, Sequence[str]] | None = ...,
    correlation: Correlation = ...,
) -> "Emulator[xr.DataArray, xr.Dataset]": ...
@overload
def emulate(
    table: Table,
    outputs: SeveralOutputs,
    *,
    dim: Hashable | None = ...,
    distributions: Mapping[str, Any] | None = ...,
    groups: Mapping[str, Sequence[str]] | None = ...,
    correlation: Correlation = ...,
) -> "Emulator[xr.Dataset, xr.DataTree]": ...
def emulate(
    table: Table,
    outputs: MemberOutputs,
    *,
    dim: Hashable | None = None,
    distributions: Mapping[str, Any] | None = None,
    groups: Mapping[str, Sequence[str]] | None = None,
    correlation: Correlation = None,
) -> "Emulator[Any, Any]":
    """Fit a Gaussian process to every cell of an ensemble. It needs no special design.

    It reads the outputs once, and tunes a few kernels to a sample of the cells. Everything else
    waits until a result is asked for, and is lazy if the outputs are.

    Args:
        table: A design from `sample`, of any scheme. Or a DataFrame or Dataset with one number
            or category per input and member, matched by label where both sides have labels.
        outputs: Values over the members and any other dims. Failed members may be NaN, in all
            cells or in some.
        dim: The outputs' dim of members, unless it is `member`, the table's, or their only one.
        distributions: Some inputs' distributions, as for `sample`. For the others, a design
            knows its own, and a table's members stand for theirs.
        groups: The inputs of each factor that has several.
        correlation: The correlation of the inputs' normal scores, as an array in the inputs'
            order or a labelled DataFrame, or `"members"` to estimate it. A design knows its own.

    Returns:
        An `Emulator`, which gives indices, Shapley effects, main effects and predictions.

    Raises:
        ValueError: If the table and the outputs have different members, there are fewer than 8,
            an input is missing or none varies, or an option is not valid.

    Warns:
        ResultWarning: If the members cannot give the indices, which are then marked `doubtful`.
            Also if there are fewer than 5 members per input, an input cannot be seen, or no cell
            shows any skill.

    References:
        Oakley and O'Hagan (2004), J. R. Stat. Soc. B 66, 751-769, for indices from a Gaussian
        process. Durrande et al. (2013), J. Multivar. Anal. 115, 57-67, for the kernel.

    Examples:
        >>> import xsobol as xs
        >>> design = xs.sample({"a": (0, 1), "b": (0, 2)}, 32, scheme="ensemble", rng=0)
        >>> emulator = xs.emulate(design, design.a + design.b)
        >>> emulator.indices().total_order.values.round(2)
        array([0.2, 0.8])
    """
    return Emulator(
        train(
            table,
            outputs,
            dim=dim,
            distributions=distributions,
            groups=groups,
            correlation=correlation,
        )
    )
