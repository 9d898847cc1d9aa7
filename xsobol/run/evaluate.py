"""`evaluate`: from a model and a design to labelled outputs."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypedDict, Unpack, overload

import numpy as np
import pandas as pd
import xarray as xr

from xsobol.decoding.missing import check_missing
from xsobol.design.given_table import blueprint_to_run, with_row_labels
from xsobol.refusals import require_count, require_known
from xsobol.run.lazy import lazy_outputs
from xsobol.run.model_calls import Caller
from xsobol.run.preparing import Model, PreparedModel, check_arguments
from xsobol.store.chunking import check_chunks

if TYPE_CHECKING:
    from xsobol.store.location import StoreLike


class _Options(TypedDict, total=False):
    """The keywords of `evaluate`, for its overloads."""

    store: "StoreLike | None"
    workers: int | None
    threadsafe: bool | None
    workdir: str | os.PathLike[str] | None
    project: str | os.PathLike[str] | None
    vectorized: bool
    on_error: Literal["record", "raise"]
    missing: float | Sequence[float] | None
    progress: bool | None
    chunks: Mapping[str, int] | None
    retry: bool
    verify: int
    isolate: bool
    model_id: str | None
    storage_options: Mapping[str, Any] | None


_Design: TypeAlias = xr.Dataset | pd.DataFrame
_OneArray: TypeAlias = float | Sequence[Any] | np.ndarray | pd.Series | pd.DataFrame | xr.DataArray


@overload
def evaluate(  # type: ignore[overload-overlap]
    model: Callable[..., Mapping[Any, Any]], design: _Design, **options: Unpack[_Options]
) -> xr.Dataset: ...
@overload
def evaluate(
    model: Callable[..., _OneArray], design: _Design, **options: Unpack[_Options]
) -> xr.DataArray: ...
def evaluate(
    model: Model,
    design: _Design,
    *,
    store: "StoreLike | None" = None,
    workers: int | None = None,
    threadsafe: bool | None = None,
    workdir: str | os.PathLike[str] | None = None,
    project: str | os.PathLike[str] | None = None,
    vectorized: bool = False,
    on_error: Literal["record", "raise"] = "record",
    missing: float | Sequence[float] | None = None,
    progress: bool | None = None,
    chunks: Mapping[str, int] | None = None,
    retry: bool = False,
    verify: int = 0,
    isolate: bool = False,
    model_id: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.DataArray | xr.Dataset:
    """Run a model on a design: here, in local processes, or on the active Dask client.

    With `store`, it makes now whatever runs the store lacks, and saves them as it goes. Without, it
    is lazy but for a few probing runs, and **every compute runs the model again**.

    Args:
        model: Takes the inputs as keyword arguments. Returns a number, an array, a pandas or
            xarray object, or a dict of those.
        design: As `sample` or `open_study` gives it. Or a DataFrame of your own input sets, which
            becomes an ensemble: each row is an iteration with the one run `"A"`.
        store: A path, URL or Zarr store.
        workers: Make so many runs at once, each in a local process (or a thread, with
            `threadsafe=True`).
        threadsafe: Whether calls may overlap in one process. By default they take turns, unless the
            model has an attribute `threadsafe = True`, as `Command` and xsobol's models do.
        workdir: Call the model in a new folder for each run, made inside this one. The folder of a
            run that raises is left in place.
        project: The model's own folder. Each run is made in a copy, and cannot change the original.
        vectorized: Pass many runs at once, as DataArrays with a leading dim `sample`.
        on_error: `"record"` makes a failed run NaN and goes on, and `"raise"` stops. A run fails if
            it raises, or returns a bare NaN or a shorter series than the others.
        missing: Values that mean no data, such as -9999. A store keeps them, and masks them in
            the runs that it holds already.
        progress: Show a bar. By default terminals and notebooks get one, and a log gets a line
            every three minutes.
        chunks: Sizes by dim, in place of those chosen from the output's size and the model's
            speed. A store keeps the chunks that it was started with.
        retry: Run again what failed earlier, and whatever has lost its file.
        verify: At the end, repeat so many stored runs one at a time, and warn of any that differ.
        isolate: Call the model in child processes, so that a crash fails one run. `workers` does
            this too, and so does a cluster once a task has killed several of its workers.
        model_id: A name that vouches for this being the model whose runs the store holds,
            although its code or settings have changed.
        storage_options: For a URL's file system, such as credentials.

    Returns:
        The outputs, lazily, over `(iteration, run, *cells)`: a DataArray, or a Dataset if the
        model returns several.

    Raises:
        ValueError: If the model cannot take the inputs or returns what cannot be kept, or if the
            store holds another design or model, or is in use. If the first 16 runs all fail, the
            model's own error is raised.

    Examples:
        >>> import xsobol as xs
        >>> design = xs.sample({"a": (0, 1), "b": (0, 2)}, 64, rng=0)
        >>> xs.evaluate(lambda a, b: [a + b, a * b], design).shape
        (64, 4, 2)
    """
    blueprint = blueprint_to_run(design)
    require_known("value of on_error", on_error, ("record", "raise"))
    check_arguments(model, blueprint)
    chunks, verify = check_chunks(chunks), require_count("verify", verify, 0)
    workers = None if workers is None else require_count("workers", workers)
    prepared = PreparedModel.of(
        model,
        vectorized=vectorized,
        raises=on_error == "raise",
        missing=check_missing(missing),
        threadsafe=threadsafe,
        workdir=workdir,
        project=project,
    )
    if store is None:
        if retry or verify or isolate or storage_options:
            raise ValueError(
                "retry, verify, isolate and storage_options apply to a store. Give store= too."
            )
        outputs = lazy_outputs(
            Caller(prepared, blueprint), chunks, workers=None if threadsafe else workers
        )
        return with_row_labels(outputs, design)

    from xsobol.run.rounds import StoreOptions, evaluate_into  # Only a store needs Zarr.

    options = StoreOptions(
        store=store,
        storage_options=storage_options,
        model_id=model_id,
        chunks=chunks,
        retry=retry,
        progress=progress,
        workers=workers,
        # Only the user can say that threads will do. A model that allows them may hold the GIL.
        isolate=isolate or bool(workers and not threadsafe),
        verify=verify,
    )
    return with_row_labels(evaluate_into(model, prepared, blueprint, options), design)
