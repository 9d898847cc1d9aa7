"""Results made elsewhere, in any of the forms that `collect` takes, as one list."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsobol.decoding.errors import OutputError
from xsobol.decoding.form import Form
from xsobol.decoding.run_result import RunResult, decode
from xsobol.design.labels import ITERATION, RUN, SAMPLE, STATUS
from xsobol.external.bad_results import BadResults
from xsobol.external.finding import RunFiles, are_paths, find_files, group_by_run
from xsobol.external.run_files import ReadOptions, format_of, select
from xsobol.external.run_ids import ID_NAMES, PLACEHOLDER, FoundFile, whole_ids
from xsobol.parsing.columns import find_names
from xsobol.parsing.member_tables import NoIdColumn, read_runs, stack_runs
from xsobol.parsing.tables import key_of
from xsobol.progress import progress_bar
from xsobol.refusals import listing
from xsobol.store.store import STATES

BATCH_BYTES = 2**25


class _IdError(ValueError):
    """It is not clear whether a file is one run's result, or a table of many."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Delivery:
    """The results of some runs, which are read only when they are needed."""

    source: str
    ids: np.ndarray
    open: Callable[[], RunResult]
    stacked: bool = False
    """Whether the runs lie along a first axis, as those of a vectorized call do."""
    inputs: Mapping[str, np.ndarray] = field(default_factory=dict)
    """Any inputs that came along, by which to check the ids."""

    @classmethod
    def of_files(cls, run: RunFiles) -> "Delivery":
        open = cache(run.open) if run.is_lazy else run.open
        return cls(source=run.source, ids=np.array([run.run_id]), open=open)

    @property
    def samples(self) -> int | None:
        return len(self.ids) if self.stacked else None


@dataclass(frozen=True, kw_only=True)
class Receiver:
    """Sorts what `collect` is given into deliveries."""

    input_names: Sequence[str]
    """The columns of the table of runs."""
    run_count: int
    reading: ReadOptions
    bad: BadResults
    progress: bool | None

    def deliveries(self, results: Any) -> Iterator[Delivery]:
        if isinstance(results, pd.Series):
            results = results.to_frame("output" if results.name is None else results.name)
        if isinstance(results, pd.DataFrame):
            is_indexed = any(key_of(str(name)) in ID_NAMES for name in results.index.names)
            yield from self._from_frame("The table", _unindexed(results) if is_indexed else results)
        elif isinstance(results, xr.DataArray | xr.Dataset):
            yield from self._from_labelled(results)
        elif are_paths(results):
            yield from self._from_files(find_files(results, self.reading))
        elif isinstance(results, Mapping):
            for key, run_id in zip(results, whole_ids("The mapping", list(results))):
                source = f"The result {key}"
                open = partial(self._decoded, source, partial(results.__getitem__, key))
                yield Delivery(source=source, ids=np.array([run_id]), open=open)
        else:
            raise ValueError(
                "results must be a table, labelled arrays, a mapping or paths, not "
                f"{type(results).__name__}."
            )

    def _decoded(self, source: str, load: Callable[[], Any], stacked: bool = False) -> RunResult:
        return select(decode(load(), SAMPLE if stacked else None), self.reading.variables, source)

    def _from_labelled(self, results: xr.DataArray | xr.Dataset) -> Iterator[Delivery]:
        label = next((name for name in ID_NAMES if name in results.coords), None)
        if label is None:
            raise ValueError("The results need a coordinate 'run_id'. Study.run_id gives the ids.")
        ids = results[label].variable.compute()
        source, stacked = "The results", bool(ids.dims)
        step = max(1, BATCH_BYTES * len(ids) // max(1, results.nbytes)) if stacked else 1
        for start in range(0, len(ids) if stacked else 1, step):
            rows = dict.fromkeys(ids.dims[:1], slice(start, start + step))
            load = partial(_along_samples, results, rows, label)
            yield Delivery(
                source=source,
                ids=whole_ids(source, ids.isel(rows).values.ravel()),
                open=partial(self._decoded, source, load, stacked),
                stacked=stacked,
            )

    def _from_files(self, files: Sequence[FoundFile]) -> Iterator[Delivery]:
        of_one_run = []
        for file in files:
            try:
                table = self._table_of_runs(file)
            except _IdError as error:
                self.bad.add_mistake(file.path, error)
            except ValueError as error:
                self.bad.add_failure(file.path, error, None)
            else:
                if table is None:
                    of_one_run.append(file)
                else:
                    yield from self._from_frame(str(file.path), table)
        shown = self.progress if of_one_run else False
        with progress_bar(len(of_one_run), shown, desc="Opening", unit="file") as bar:
            runs = group_by_run(of_one_run, self.reading, bar, self.bad, run_count=self.run_count)
        yield from map(Delivery.of_files, runs)

    def _table_of_runs(self, file: FoundFile) -> pd.DataFrame | None:
        """None for a file that is one run's result."""
        reading = self.reading
        if reading.reader is not None or reading.header or format_of(file.path) != "text":
            return None
        try:
            table = read_runs(file.path, ID_NAMES, index=reading.index, missing=reading.words)
        except ValueError as error:
            if file.has_id:  # If it is no run's result either, that run will be named.
                return None
            if not isinstance(error, NoIdColumn):
                raise
            raise _IdError(
                f"{error} If each file is one run's result, mark the id's place in a pattern, as "
                f"in 'results/out_{PLACEHOLDER}.csv'."
            ) from None
        if file.has_id and key_of(_id_column(str(file.path), list(table))) == "id":
            if file.given_id is not None:
                return None
            raise _IdError(
                f"{file.path} is named as one run's result, but its column 'id' could hold runs' "
                f"ids. If it does, call it 'run_id'. If not, mark the id's place in a pattern, as "
                f"in 'results/run_{PLACEHOLDER}.csv'."
            )
        return table

    def _roles(self, source: str, columns: Sequence[str]) -> tuple[dict[str, str], list[str]]:
        """The columns of inputs with the input's name, and those of outputs."""
        by_key = {key_of(name): name for name in self.input_names}
        wanted = {key_of(name) for name in self.reading.variables or ()}
        inputs = {c: c for c in columns if c in self.input_names}
        # `K` beside the input `k` is an output, but alone it is that input.
        inputs |= {
            c: by_key[key_of(c)]
            for c in columns
            if key_of(c) in by_key.keys() - wanted and by_key[key_of(c)] not in columns
        }
        labels = (*ID_NAMES, ITERATION, RUN, STATUS)
        rest = [c for c in columns if c not in inputs and key_of(c) not in labels]
        chosen = find_names(self.reading.variables or (), rest, f"column of {source},")
        outputs = [c for c in rest if not chosen or c in chosen]
        if not outputs:
            raise ValueError(
                f"{source} has no column of results, only {listing(columns)}. Add one."
            )
        return inputs, outputs

    def _from_frame(self, source: str, frame: pd.DataFrame) -> Iterator[Delivery]:
        frame = frame.rename(columns=str)
        if frame.columns.has_duplicates:
            doubled = frame.columns[frame.columns.duplicated()]
            raise ValueError(f"{source} has the columns {listing(doubled)} twice. Rename them.")
        id_column = _id_column(source, list(frame.columns))
        if "status" in frame and frame["status"].isin(STATES).all():  # As `run_table` gives it.
            frame = frame.drop(columns="status")
        inputs, outputs = self._roles(source, list(frame.columns))
        if frame.empty:
            return
        ids, arrays, rows = stack_runs(
            frame, id_column, outputs, index=self.reading.index, source=source
        )
        given = {
            name: pd.to_numeric(frame[c], errors="coerce").to_numpy(float)[rows]
            for c, name in inputs.items()
        }
        result = next(iter(arrays.values())) if len(arrays) == 1 else arrays
        yield Delivery(
            source=source,
            ids=whole_ids(source, ids),
            open=cache(partial(decode, result, SAMPLE)),
            stacked=True,
            inputs=given,
        )


def under_known_names(result: RunResult, form: Form) -> RunResult:
    """A result under the study's names, where they differ only in case or spacing."""
    if result.container == "array" and (result.name is None or (form.single and not form.name)):
        return result
    known = {key_of(name): name for name in form.outputs}
    outputs = {
        name if name in form.outputs else known.get(key_of(name), name): output
        for name, output in result.outputs.items()
    }
    if form.single and (
        len(outputs) < len(result.outputs) or outputs.keys() != form.outputs.keys()
    ):
        raise OutputError(
            f"its outputs are {listing(result.outputs)}, but were {listing(form.outputs)}"
        )
    if len(outputs) < len(result.outputs):
        return result
    return replace(result, outputs=outputs, container="array" if form.single else "dict")


def _id_column(source: str, columns: Sequence[str]) -> str:
    found = [c for name in ID_NAMES for c in columns if key_of(c) == name]
    if not found:
        raise ValueError(f"{source} needs a column 'run_id', but has {listing(columns)}.")
    return found[0]


def _unindexed(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.reset_index([name for name in frame.index.names if name not in frame.columns])


def _along_samples(
    results: xr.DataArray | xr.Dataset, rows: Mapping[Any, slice], label: str
) -> xr.DataArray | xr.Dataset:
    part, dims = results.isel(rows).compute(), results[label].dims
    if dims and dims != (SAMPLE,):
        part = part.stack({SAMPLE: dims}, create_index=False)
    return part.drop_vars(label)
