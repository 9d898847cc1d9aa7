"""Outputs that are made when they are computed, and kept nowhere."""

from collections.abc import Mapping
from operator import getitem
from uuid import uuid4

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from xsobol.active import active_client, dask_uses_processes
from xsobol.cautions import RunWarning, warn
from xsobol.decoding.errors import ShapeError
from xsobol.decoding.form import Form
from xsobol.decoding.missing import warn_of_codes
from xsobol.design.labels import MODEL_TASK
from xsobol.run.model_calls import PROBES, Batch, Caller, size_of, spread_probes
from xsobol.run.preparing import shared_folder_warning
from xsobol.run.working_folder import FolderWatch
from xsobol.store.chunking import choose_chunks
from xsobol.tiles import split

_VECTORIZED_GAIN = 64
"""A vectorized call on one sample is mostly overhead, so its time overstates a run's."""
_RUNS_THAT_AGREE = 3
_LONGEST_PROBING = 10.0


def lazy_outputs(
    caller: Caller, given_chunks: Mapping[str, int], *, workers: int | None
) -> xr.DataArray | xr.Dataset:
    blueprint, client = caller.blueprint, active_client()
    watch = caller.model.may_share_files and (dask_uses_processes() or (workers or 1) > 1)
    local = Caller(caller.model.isolated(workers), blueprint) if workers else caller
    if client:
        form, seconds, shared = client.submit(_learn_form, local, watch, pure=False).result()
    else:
        form, seconds, shared = _learn_form(local, watch)
    if shared:
        in_turn = not dask_uses_processes()
        warn(shared_folder_warning(shared, taking_turns=in_turn), RunWarning)
        local = Caller(caller.model.isolated(1), blueprint) if workers else caller
    caller = local
    chunks = choose_chunks(
        blueprint,
        form,
        seconds / (_VECTORIZED_GAIN if caller.model.vectorized else 1),
        given_chunks,
    )
    sizes = split(blueprint.n, chunks.iterations), split(len(blueprint.runs), chunks.runs)

    # The model is one key, so that it is sent to each worker once.
    token = uuid4().hex
    shared, made = f"model-{token}", f"{MODEL_TASK}-{token}"
    layers: dict[str, dict] = {shared: {shared: DataNode(shared, _Shared(caller, form))}, made: {}}
    needs = {shared: set(), made: {shared}}
    for i, j in np.ndindex(len(sizes[0]), len(sizes[1])):
        corner, shape = (i * chunks.iterations, j * chunks.runs), (sizes[0][i], sizes[1][j])
        layers[made][made, i, j] = Task(
            (made, i, j), _Shared.run_block, TaskRef(shared), corner, shape
        )

    arrays = {}
    for number, (name, output) in enumerate(form.outputs.items()):
        layer, whole = f"output-{number}-{token}", (0,) * len(output.shape)
        tasks = {(layer, *key[1:], *whole): TaskRef(key) for key in layers[made]}
        picks = {key: Task(key, getitem, block, name) for key, block in tasks.items()}
        graph = HighLevelGraph({**layers, layer: picks}, {**needs, layer: {made}})
        array = da.Array(
            graph, layer, (*sizes, *((size,) for size in output.shape)), dtype=output.dtype
        )
        tiles = {
            2 + axis: given_chunks[dim]
            for axis, dim in enumerate(output.dims)
            if dim in given_chunks
        }
        arrays[name] = array.rechunk(tiles)
    return form.assemble(arrays, blueprint.coords())


def _learn_form(caller: Caller, watch: bool) -> tuple[Form, float, set[str]]:
    """The outputs' form, the seconds that a run takes, and any files that runs would share.

    A lazy array's shape cannot change later, so a few runs must agree that it is not a short one.
    """
    blueprint = caller.blueprint
    probes = spread_probes(np.ones((min(blueprint.n, PROBES), len(blueprint.runs)), bool))
    probes.written = [] if watch else None
    folder, forms, times = FolderWatch(needed=watch), [], []
    for run in caller.probe(probes):
        forms.append(run.form)
        times.append(run.seconds_per_run)
        if folder.is_open and probes.written:
            folder.add(probes.written[-1])
        sizes = list(map(size_of, forms))
        is_sure = sizes.count(max(sizes)) >= _RUNS_THAT_AGREE or not run.form.sizes
        if (is_sure or sum(times) > _LONGEST_PROBING) and not folder.is_open:
            break
    return max(forms, key=size_of), min(times), folder.shared_files


class _Shared:
    """What all the tasks of a lazy array share."""

    def __init__(self, caller: Caller, form: Form) -> None:
        self.caller, self.form = caller, form

    def run_block(self, corner: tuple[int, int], shape: tuple[int, int]) -> dict[str, np.ndarray]:
        rows, columns = np.indices(shape).reshape(2, -1)
        batch = Batch(rows=rows + corner[0], columns=columns + corner[1])
        self.caller.run(batch, self.form)
        if not (batch.fatal or batch.longer) and len(batch.done) + len(batch.errors) < len(rows):
            raise KeyboardInterrupt  # A signal has cut a run short.
        if batch.fatal:
            raise batch.fatal
        if longer := batch.longer:
            run = self.caller.blueprint.describe(longer.rows[0], longer.columns[0])
            raise ShapeError(
                f"The model's output for {run} cannot be used: its shape {longer.form.sizes} is "
                f"larger than the first runs' {self.form.sizes}. Pad all runs to one length."
            )
        warn_of_codes(batch.likely_codes(), "The model's output")
        if batch.errors:
            member, error = next(iter(batch.errors.items()))
            run = self.caller.blueprint.describe(batch.rows[member], batch.columns[member])
            warn(
                f"{len(batch.errors)} of {len(rows)} runs in a block failed, and are NaN. For "
                f"example, {run}: {type(error).__name__}: {error}\nA sum over cells or time "
                "turns such a run into 0, unless it has min_count=1.",
                RunWarning,
            )
        for values in batch.values.values():
            values[list(batch.errors)] = np.nan
        return {
            name: values.reshape(*shape, *values.shape[1:]) for name, values in batch.values.items()
        }
