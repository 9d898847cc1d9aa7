"""`from_salib`: labels for outputs that are in SALib's row order."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, overload

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xsobol.decoding import datasets
from xsobol.decoding.errors import OutputError
from xsobol.decoding.missing import (
    Missing,
    check_missing,
    likely_codes,
    warn_of_codes,
    without_codes,
)
from xsobol.decoding.names import output_names
from xsobol.decoding.values import (
    decoded_attrs,
    decoded_variable,
    is_duration,
    is_numeric,
    numbers_of,
)
from xsobol.design.groups import check_name
from xsobol.design.labels import ITERATION, RUN, RunLabel, run_coordinate
from xsobol.design.salib_problem import inputs_of
from xsobol.reduce.outputs import unloaded


@overload
def from_salib(  # type: ignore[overload-overlap]
    problem: Mapping[str, Any],
    Y: xr.Dataset,
    *,
    X: ArrayLike | None = None,
    calc_second_order: bool | None = None,
    missing: Missing = None,
) -> xr.Dataset: ...


@overload
def from_salib(
    problem: Mapping[str, Any],
    Y: ArrayLike | pd.DataFrame,
    *,
    X: ArrayLike | None = None,
    calc_second_order: bool | None = None,
    missing: Missing = None,
) -> xr.DataArray | xr.Dataset: ...


def from_salib(
    problem: Mapping[str, Any],
    Y: ArrayLike | pd.DataFrame | xr.Dataset,
    *,
    X: ArrayLike | None = None,
    calc_second_order: bool | None = None,
    missing: Missing = None,
) -> xr.DataArray | xr.Dataset:
    """Label the outputs of a sample from `SALib.sample.sobol`, for `analyze`.

    Args:
        problem: SALib's description of the inputs.
        Y: The outputs, with SALib's rows along the first axis: an array, lazy or not, a
            DataArray, a Dataset or a DataFrame.
        X: The sample itself. With it, the layout is recognised and checked.
        calc_second_order: As it was when sampling. It is needed only where the number of rows
            fits both layouts, and there is no `X`.
        missing: Values that mean no data, besides those that the attributes declare.

    Returns:
        The outputs over `(iteration, run, *cells)`: a Dataset for a Dataset, or for a DataFrame's
        columns, and otherwise a DataArray. Lazy values stay lazy.

    Raises:
        ValueError: If the rows fit neither of SALib's layouts, or both; or `Y` is not numbers.

    Examples:
        >>> import numpy as np, xsobol as xs
        >>> problem = {"num_vars": 2, "names": ["a", "b"], "bounds": [[0, 1], [0, 1]]}
        >>> xs.from_salib(problem, np.arange(32.0)).run.values.tolist()
        ['A', 'AB:a', 'AB:b', 'B']
    """
    inputs = inputs_of(problem)
    factor_of = [declared.group or name for name, declared in inputs.items()]
    factors = list(dict.fromkeys(factor_of))
    for factor in factors:
        check_name(factor, "input or group")
    try:
        outputs = _labelled(Y, check_missing(missing))
    except OutputError as error:
        raise ValueError(f"Y cannot be used: {error}.") from None
    first = next(iter(outputs.values())) if isinstance(outputs, xr.Dataset) else outputs
    if not first.ndim:
        raise ValueError("Y must have a row for each run.")
    dim, rows = first.dims[0], first.shape[0]

    runs = _layout(rows, factor_of, X, calc_second_order)
    kept = outputs.drop_vars([name for name in outputs.coords if dim in outputs[name].dims])
    coords = {
        ITERATION: np.arange(rows // len(runs)),
        RUN: run_coordinate(runs, factors, salib_columns=json.dumps(factor_of)),
    }

    def folded(output: xr.DataArray) -> xr.DataArray:
        return (
            _fold(output.transpose(dim, ...), len(runs)).assign_coords(coords)
            if dim in output.dims
            else output
        )

    if isinstance(kept, xr.DataArray):
        return folded(kept)
    return xr.Dataset(
        {name: folded(output) for name, output in kept.items()}, kept.coords, kept.attrs
    )


def _layout(
    rows: int, factor_of: list[str], X: ArrayLike | None, calc_second_order: bool | None
) -> list[RunLabel]:
    """The runs of an iteration, in the one layout that fits all that the caller gave."""
    factors = list(dict.fromkeys(factor_of))
    layouts = {second: _runs(factors, second) for second in (False, True)}
    stated = {k: runs for k, runs in layouts.items() if calc_second_order in (None, k)}
    if X is not None:
        sample = np.asarray(X)
        if sample.shape != (rows, len(factor_of)):
            raise ValueError(
                f"X has the shape {sample.shape}, but there are {rows} outputs and "
                f"{len(factor_of)} inputs."
            )
        layouts = {k: runs for k, runs in layouts.items() if _follows(sample, runs, factor_of)}
        if not layouts:
            raise ValueError(
                "X is no pick-freeze design in SALib's row order, with these groups. For a Latin "
                "hypercube or any other ensemble, use emulate or correlation_ratio."
            )
        if not layouts.keys() & stated.keys():
            raise ValueError(
                f"X was not sampled with calc_second_order={calc_second_order}. Leave that out."
            )
    fitting = [runs for k, runs in stated.items() if k in layouts and rows and not rows % len(runs)]
    if not fitting:
        sizes = " or ".join(str(len(runs)) for runs in stated.values())
        raise ValueError(
            f"Y has {rows} rows, which is no multiple of the {sizes} runs of an iteration. Keep "
            "failed runs as NaN."
        )
    if len(fitting) > 1:
        raise ValueError(f"{rows} rows fit both of SALib's layouts. Give calc_second_order, or X.")
    return fitting[0]


def _labelled(Y: Any, codes: Sequence[float]) -> xr.DataArray | xr.Dataset:
    if isinstance(Y, pd.DataFrame):
        # Text and dates label SALib's rows, which the iterations and runs replace.
        columns = {name: column for name, column in Y.items() if is_numeric(column)}
        Y = xr.Dataset({name: ("row", np.asarray(column)) for name, column in columns.items()})
    if isinstance(Y, xr.Dataset):
        Y = datasets.with_descriptions_as_coords(Y)
        if not Y.data_vars:
            raise OutputError("it holds no outputs")
        outputs = {
            name: _decoded(output.assign_attrs({**attrs, **output.attrs}), codes)
            for (name, attrs), output in zip(output_names(tuple(Y)), Y.values())
        }
        return xr.Dataset(outputs, Y.coords, Y.attrs)
    if not isinstance(Y, xr.DataArray):
        values = Y if isinstance(Y, da.Array) else numbers_of(Y)
        dims = ["row", *(f"dim_{i}" for i in range(values.ndim - 1))][: values.ndim]
        Y = xr.DataArray(values, dims=dims, attrs={"units": "s"} if is_duration(Y) else {})
        return _decoded(Y.rename(None), codes)
    return _decoded(Y, codes)


def _decoded(output: xr.DataArray, codes: Sequence[float]) -> xr.DataArray:
    variable = unloaded(output.variable)
    attrs = decoded_attrs(output.attrs) | ({"units": "s"} if is_duration(variable) else {})
    if variable.chunks is None:
        values = without_codes(numbers_of(variable), codes)
        warn_of_codes(likely_codes(values), "Y")
    else:
        values = decoded_variable(variable).data if variable.dtype.kind in "iuf" else variable.data
        if codes or values.dtype.kind == "m":
            dtype = values.dtype if values.dtype.kind == "f" else np.dtype(float)
            values = values.map_blocks(_block_without_codes, codes, dtype, dtype=dtype)
    return xr.DataArray(values, output.coords, output.dims, attrs=attrs).rename(output.name)


def _block_without_codes(block: np.ndarray, codes: Sequence[float], dtype: np.dtype) -> np.ndarray:
    return without_codes(numbers_of(block), codes).astype(dtype, copy=False)


def _runs(factors: Sequence[str], second_order: bool) -> list[RunLabel]:
    prefixes = ("AB", "BA") if second_order else ("AB",)
    return [RunLabel("A"), *(RunLabel(p, (f,)) for p in prefixes for f in factors), RunLabel("B")]


def _follows(sample: np.ndarray, runs: list[RunLabel], factor_of: list[str]) -> bool:
    if len(sample) % len(runs):
        return False
    blocks = sample.reshape(-1, len(runs), sample.shape[1])
    from_b = [[run.prefix[-1 if f in run.factors else 0] == "B" for f in factor_of] for run in runs]
    return np.array_equal(blocks, np.where(from_b, blocks[:, -1:], blocks[:, :1]))


def _fold(output: xr.DataArray, runs: int) -> xr.DataArray:
    values = output.data
    if isinstance(values, da.Array):
        values = values.rechunk({0: max(1, values.chunksize[0] // runs) * runs})
    folded = values.reshape(len(values) // runs, runs, *values.shape[1:])
    return xr.DataArray(
        folded, output.coords, (ITERATION, RUN, *output.dims[1:]), attrs=output.attrs
    ).rename(output.name)
