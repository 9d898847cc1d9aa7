"""`open_runs`: result files as one lazy Dataset, to be analysed where they lie."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from math import inf, prod
from typing import Any, cast

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from xsobol.box_arrays import BoxArray, tile_of_grains
from xsobol.cautions import DataWarning, warn
from xsobol.decoding.errors import OutputError
from xsobol.decoding.form import Form, OutputVariable
from xsobol.decoding.missing import code_warning, likely_codes, without_codes
from xsobol.decoding.run_result import Box, Output
from xsobol.design.extraction import blueprint_of
from xsobol.design.labels import ITERATION, RUN
from xsobol.design.unfinished import mark_unfinished
from xsobol.external.bad_results import BadResults, OnError
from xsobol.external.finding import Paths, RunFiles, are_paths, find_files, group_by_run
from xsobol.external.given_results import Delivery, under_known_names
from xsobol.external.inspection import Inspection, matched
from xsobol.external.netcdf.reading import are_alike, read_together
from xsobol.external.run_files import FileReader, HeaderLines, MissingMarks, Names, ReadOptions
from xsobol.memory import recycled_empty
from xsobol.progress import progress_bar
from xsobol.refusals import listing
from xsobol.store.location import StoreLike
from xsobol.store.study import Study, open_study
from xsobol.tiles import even_slices, tile_shape

RUN_ID = "run_id"
_BY_FILE = "__file"
"""The runs' dim, until any dim `run_id` of the files' own, of length one, is gone."""
_CHUNK_BYTES = 2**26
_BYTES_DECODED_AT_ONCE = 2**22
"""So many runs that calls are few, and so few that they are in the cache."""


def open_runs(
    paths: Paths,
    *,
    study: StoreLike | Study | None = None,
    variables: Names = None,
    index: Names = None,
    missing: MissingMarks = None,
    header: HeaderLines = None,
    reader: FileReader | None = None,
    on_error: OnError = "raise",
    like: int | None = None,
    progress: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Open the result files of many runs as one lazy Dataset. Nothing is copied.

    Ids and values are read as `collect` reads them, and all files must share their grid and
    units. On a cluster, each worker must see the files at the same path.

    Args:
        paths: Files, a folder or a pattern, in which `{run_id}` may mark the id's place; or a
            mapping from run id to those. A run may have several files.
        study: The study, or its store, whose runs these are. It is only read.
        variables: Which variables or columns to keep; by default all.
        index: The columns that label the rows of a text file.
        missing: Values that mean no data, besides those that a file declares.
        header: The line of a text file that names its columns, counted from 1, or several lines.
        reader: For another format, a function from a file's path to what a model would return.
        on_error: What to do about results that cannot be read, are half written or are unlike
            the others. `"raise"` names them all. `"record"` takes the sound ones, and leaves
            the others NaN.
        like: The id of a run that is sound, which the others must resemble. By default the
            commonest variables, grid and units count, and the greatest length that two runs share.
        progress: Show a bar while the files are opened; by default in terminals and notebooks.
        storage_options: For the file system of a study at a URL, such as credentials.

    Returns:
        A Dataset over `(run_id, *cells)`. With `study` it is over `(iteration, run, *cells)`, as
        `analyze` takes it, and NaN where a run has no file.

    Raises:
        ValueError: If a file cannot be read, is half written, differs from the others in its
            variables, grid or units, or has an id that is in doubt or not the study's.

    Examples:
        >>> import tempfile, xarray as xr, xsobol as xs
        >>> folder = tempfile.TemporaryDirectory()
        >>> for i in range(3):
        ...     xr.Dataset({"flow": ("day", [1.0, i])}).to_netcdf(f"{folder.name}/run_{i}.nc")
        >>> xs.open_runs(folder.name).flow.sel(run_id=2).values
        array([1., 2.])
        >>> folder.cleanup()
    """
    reading = ReadOptions.of(variables, index, missing, reader, header)
    bad = BadResults(on_error)
    if not are_paths(paths) or not (files := find_files(paths, reading)):
        raise ValueError(f"paths must name files, a folder or a pattern, not {paths!r:.60}.")
    if study is not None and not isinstance(study, Study):
        study = open_study(study, storage_options=storage_options)
    run_count = inf if study is None else study.run_id.size
    with progress_bar(len(files), progress, desc="Opening", unit="file") as bar:
        found = group_by_run(files, reading, bar, bad, run_count=run_count)
    with progress_bar(len(found), progress, desc="Checking") as bar:
        form, sound = _sound_runs(found, bad=bad, like=like, bar=bar)
    runs = list(sound.values())
    ids = np.array(sorted({*sound, *bad.by_run}))
    coords: dict[str, Any]
    dims: tuple[str, ...]
    if study is None:
        places, coords, dims = _places(ids, sound), {_BY_FILE: ids}, (_BY_FILE,)
    else:
        _require_ids_of(study, found)
        places = _places(study.run_id.values, sound)
        coords, dims = blueprint_of(study.design).coords(), (ITERATION, RUN)
        mark_unfinished(coords, places < 0)
    arrays = {
        name: _lazy(
            RunFilesArray(name=name, form=output, runs=runs, places=places, codes=reading.codes)
        )
        for name, output in form.outputs.items()
    }
    dataset = cast(xr.Dataset, replace(form, single=False).assemble(arrays, coords, dims))
    bad.report()
    if study is None:
        dataset = dataset.assign_coords(_labels_of_members(found, ids, form))
    if RUN_ID in dataset.dims:
        dataset = dataset.squeeze(RUN_ID, drop=True)
    return dataset if study is not None else dataset.rename({_BY_FILE: RUN_ID})


@dataclass(frozen=True)
class _Unopened:
    """A run whose files are read whole, each time that an output is asked for."""

    files: RunFiles
    form: Form

    def __getitem__(self, name: str) -> Output:
        try:
            outputs = self.form.matched(under_known_names(self.files.open(), self.form))
            if self.form.outputs[name].dtype == "float32":
                self.form.check_precision({name: outputs[name].read()})
        except OutputError as error:
            raise ValueError(
                f"{self.files.source} has changed since it was opened: {error}."
            ) from None
        return outputs[name]


Run = Mapping[str, Output] | _Unopened


def _sound_runs(
    found: Sequence[RunFiles], *, bad: BadResults, like: int | None, bar: Any
) -> tuple[Form, dict[int, Run]]:
    files_of = {Delivery.of_files(files): files for files in found}
    inspection = Inspection(list(files_of), bad=bad, like=like, bar=bar)
    inspection.set_aside_half_written()
    form = inspection.sound_form()
    sound = inspection.fitting(form) if form else []
    bad.refuse(always=not sound)
    assert form
    if form.sizes.get(RUN_ID, 1) > 1:
        raise ValueError(
            f"{sound[0].source} holds several runs along {RUN_ID!r}. Open such files with xarray."
        )
    runs: dict[int, Run] = {}
    for delivery in sound:
        files = files_of[delivery]
        runs[files.run_id] = (
            matched(delivery, delivery.open(), form) if files.is_lazy else _Unopened(files, form)
        )
    return form, runs


def _labels_of_members(found: Sequence[RunFiles], ids: np.ndarray, form: Form) -> dict[Any, Any]:
    """What names the run in every file, as coordinates along the runs."""
    of_run = {
        files.run_id: files.member_labels.values_in(files.headers.values()) for files in found
    }
    table = pd.DataFrame([of_run.get(run_id, {}) for run_id in ids]).dropna(axis="columns")
    return {
        label: (_BY_FILE, values.to_numpy())
        for label, values in table.items()
        if label not in (RUN_ID, *form.sizes, *form.outputs, *form.coords)
    }


def _require_ids_of(study: Study, found: Sequence[RunFiles]) -> None:
    count = study.run_id.size
    if unknown := [run for run in found if not 0 <= run.run_id < count]:
        raise ValueError(
            f"The study's run ids go from 0 to {count - 1}, but the files have "
            f"{listing(run.run_id for run in unknown)} too, as in {unknown[0].source}."
        )


def _places(ids: np.ndarray, sound: Collection[int]) -> np.ndarray:
    """For each of the ids, which of the sound runs it is, or -1."""
    return pd.Index(list(sound)).get_indexer(pd.Index(ids.ravel())).reshape(ids.shape)


@dataclass(frozen=True, eq=False, kw_only=True)
class RunFilesArray(BoxArray):
    """One output of all runs, in the files where it lies."""

    name: str
    form: OutputVariable
    runs: Sequence[Run]
    places: np.ndarray
    """Over the leading axes: the position in `runs`, or -1 where there is no file."""
    codes: tuple[float, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.places.shape, *self.form.shape

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.form.dtype)

    @property
    def _first_source(self) -> Any:
        return None if isinstance(self.runs[0], _Unopened) else self.runs[0][self.name].values

    @property
    def grain(self) -> tuple[int, ...]:
        source = self._first_source
        return (1,) * self.places.ndim + (source.chunks if source else self.form.shape)

    @property
    def least_read_bytes(self) -> int:
        return self._first_source.least_read_bytes if self._first_source else 1

    def read(self, box: Box) -> np.ndarray:
        values = recycled_empty([part.stop - part.start for part in box], self.dtype)
        leading, cells = box[: self.places.ndim], box[self.places.ndim :]
        likely: set[float] = set()
        places = self.places[leading].reshape(-1)
        by_run = values.reshape(len(places), *values.shape[len(leading) :])
        for some in even_slices(len(places), _BYTES_DECODED_AT_ONCE // by_run[:1].nbytes):
            runs = by_run[some]
            self._read_runs(places[some].tolist(), runs, cells)
            if (masked := without_codes(runs, self.codes)) is not runs:
                runs[...] = masked
            likely |= likely_codes(runs, by_row=True)
        if likely:
            warn(code_warning(likely, f"The output {self.name!r}"), DataWarning)
        return values

    def _read_runs(self, places: list[int], target: np.ndarray, cells: Box) -> None:
        sources = [self._source_as_laid_out(place) for place in places]
        if are_alike(sources):
            read_together(sources, target, cells)
            return
        for i, place in enumerate(places):
            if place < 0:
                target[i] = np.nan
            else:
                self.runs[place][self.name].read_into(target[i, ...], cells, self.form.dims)

    def _source_as_laid_out(self, place: int) -> object:
        """None if the run has no file, must be opened first, or has its dims in another order."""
        if place < 0 or isinstance(run := self.runs[place], _Unopened):
            return None
        output = run[self.name]
        return output.values if output.dims == self.form.dims else None


def _lazy(reader: RunFilesArray) -> da.Array:
    """Chunks of all runs by a tile of whole grains, or of fewer runs if that is too large."""
    lead, shape = reader.places.shape, reader.form.shape
    grain, itemsize = reader.grain[len(lead) :], reader.dtype.itemsize
    tile_bytes = max(_CHUNK_BYTES // prod(lead), reader.least_read_bytes)
    tile = tile_of_grains(shape, grain, tile_bytes // itemsize)
    runs = tile_shape(lead, _CHUNK_BYTES // (prod(tile) * itemsize))
    return reader.in_chunks((*runs, *tile), "open-runs")
