"""Puts each of the emulator's questions to one output, and labels what comes back."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from uuid import uuid4

import dask
import dask.array as da
import numpy as np
import xarray as xr

from xsobol.design.labels import text_array
from xsobol.emulator import result_layout
from xsobol.emulator.indices.compressed import Compressed
from xsobol.emulator.indices.correlated import Correlated, Simulation
from xsobol.emulator.indices.estimates import HIDDEN, Estimates, IndexQuestion
from xsobol.emulator.indices.independent import Independent
from xsobol.emulator.indices.parts import Decomposition, Index, main_effects_in
from xsobol.emulator.indices.pooled import PooledEstimates
from xsobol.emulator.indices.unseen import Unseen
from xsobol.emulator.inputs.holes import Holes
from xsobol.emulator.inputs.splines import InputPoints
from xsobol.emulator.process import prediction
from xsobol.emulator.process.candidates import features_at
from xsobol.emulator.process.cell_fits import Asked, Process
from xsobol.emulator.process.prediction import AtPoints, OfKernel, Prediction, Validation
from xsobol.emulator.result_layout import FIELDS, QUANTILE, QUANTILES, Points
from xsobol.emulator.training import Trained
from xsobol.reduce import results, settings
from xsobol.reduce.graph import reduce_iterations
from xsobol.reduce.job import Job
from xsobol.reduce.outputs import cell_dims, values_of
from xsobol.reduce.results import FACTOR, FACTOR_2

_CELLS_PER_MEMBER_TO_COMPRESS = 8
"""On a smaller map, compressing the operators costs more than it saves."""
_MOST_BYTES_COMPRESSED = 2**29
COVERED = 1.96
"""Standard deviations, which should hold 95% of the members."""


@dataclass(frozen=True, kw_only=True)
class IndexRequest:
    """The options of `indices` and `shapley`."""

    names: tuple[Index, ...]
    confidence: float
    aggregate: settings.Aggregate
    weights: xr.DataArray | None


class Answers:
    """Each public method takes one output last, and gives its result."""

    def __init__(self, trained: Trained) -> None:
        self._trained, self._inputs, self._dims = trained, trained.inputs, [trained.members.dim]
        self._decompositions: dict[Hashable, Decomposition] = {}

    def _reduce(
        self, output: xr.DataArray, job: Job, question: Any, weights: Any = 1.0
    ) -> dict[str, Any]:
        values = values_of(output, self._dims)[:, None]
        asked: Any = Asked(self._trained.processes[output.name], question)
        if isinstance(values, da.Array):
            asked = dask.delayed(asked, name=f"emulator-{uuid4().hex}", traverse=False)
        return reduce_iterations(values, job, design_data=asked, weights=weights)

    def _simulation(self, process: Process) -> Simulation:
        seen, correlation = self._inputs.seen, self._inputs.correlation
        return Simulation(
            np.eye(len(seen)) if correlation is None else correlation,
            [each.marginal for each in seen],
            process.training,
        )

    def _decomposition(self, output: xr.DataArray, names: tuple[Index, ...]) -> Decomposition:
        """It keeps what it has worked out for each kernel, for other outputs and later calls."""
        process, factors = self._trained.processes[output.name], [*self._inputs.by_factor.values()]
        decomposition: Decomposition = Independent(factors=factors, indices=names)
        if not self._inputs.is_exact:
            simulation = self._simulation(process)
            decomposition = Correlated(simulation, factors=factors, shapley="shapley" in names)
        elif self._gains_by_compressing(output, process, names):
            decomposition = Compressed(exact=Independent(factors=factors, indices=names))
        key = (process.training, names, type(decomposition))
        return self._decompositions.setdefault(key, decomposition)

    def _gains_by_compressing(
        self, output: xr.DataArray, process: Process, names: tuple[Index, ...]
    ) -> bool:
        centres, cells = process.members.centres, output.size // self._trained.members.size
        parts = sum(len(main_effects_in(name, len(self._inputs.by_factor))) for name in names)
        # Three float32 matrices for each part and kernel, each of about a twelfth of full rank.
        size = parts * len(process.candidates) * centres**2
        return (
            centres == len(process.members.order)
            and cells >= _CELLS_PER_MEMBER_TO_COMPRESS * centres
            and size <= _MOST_BYTES_COMPRESSED
        )

    def indices(self, request: IndexRequest, output: xr.DataArray) -> xr.Dataset:
        inputs, dims, names = self._inputs, self._dims, request.names
        process, recorded = self._trained.processes[output.name], self._trained.attrs[output.name]
        settings.check_confidence(request.confidence)
        results.check_names(output, [FACTOR_2, *FIELDS])
        cells, among = cell_dims(output, dims), self._trained.members.outputs
        to_pool = settings.dims_to_pool(among, request.aggregate, request.weights, dims)
        pooled = [dim for dim in to_pool if dim in cells]

        estimates = Estimates(
            main_effects={name: main_effects_in(name, len(inputs.by_factor)) for name in names},
            batches=process.members.batches.shape[1],
            confidence=request.confidence,
            sees_all=not inputs.unseen,
            keeps_batches=bool(pooled),
        )
        axes = result_layout.FactorAxes.of(inputs, is_doubtful=bool(recorded.get("doubt")))
        job = Job(estimates, all_iterations=True, arrange=axes)
        if pooled:
            places = tuple(sorted(map(cells.index, pooled)))
            job = replace(job, pooling=PooledEstimates(estimates=estimates, axes=places))
        question = IndexQuestion(
            decomposition=self._decomposition(output, names),
            unseen=Unseen(inputs, process.training),
            holes=Holes.of(inputs, process.members),
        )
        weights = settings.weights_by_axis(output, request.weights if pooled else None, dims)
        arrays = self._reduce(output, job, question, weights)
        attrs = {
            "order": None if "shapley" in names else 1 + ("second_order" in names),
            "aggregate": ", ".join(map(str, pooled)) or None,
            "weighted": int(request.weights is not None) if pooled else None,
            "interval": "leave-one-out",
            "confidence": request.confidence,
            "allowance": float(HIDDEN / process.members.weights.sum()),
        }
        coords = {FACTOR: inputs.factors, FACTOR_2: inputs.factors}
        kept = [dim for dim in cells if dim not in pooled]
        return results.label(arrays, output, kept, coords, recorded | attrs, FIELDS)

    def effects(self, alone: list[int], output: xr.DataArray) -> xr.Dataset:
        """`alone` has the places of the kernel's inputs that get a curve."""
        results.check_names(output, [QUANTILE, *FIELDS])
        process, seen = self._trained.processes[output.name], self._inputs.seen
        if self._inputs.is_exact:
            values = [each.marginal.values_at(QUANTILES) for each in seen]
            grid = features_at(InputPoints(bases=process.training.points.bases, values=values))
            make = partial(prediction.main_effects, alone, grid, process.training)
        else:
            make = partial(self._simulation(process).main_effects, alone, QUANTILES)
        question = OfKernel(make, count=len(alone) * len(QUANTILES))
        reduction = Prediction(points=len(question), with_sd=True)
        arrays = self._reduce(
            output, Job(reduction, all_iterations=True, arrange=result_layout.curves), question
        )
        inputs = [seen[k] for k in alone]
        coords = {FACTOR: text_array(each.name for each in inputs)}
        cells, attrs = cell_dims(output, self._dims), self._trained.attrs[output.name]
        labelled = results.label(arrays, output, cells, coords, attrs, FIELDS)
        return labelled.assign_coords(result_layout.quantile_coords(inputs))

    def predictions(self, points: Points, output: xr.DataArray, *, with_sd: bool) -> xr.Dataset:
        """`predicted`, and perhaps `predicted_sd`, each shaped as the output."""
        question = AtPoints(self._inputs.at(points.columns))
        job = Job(Prediction(points=len(question), with_sd=with_sd), all_iterations=True)
        arrays = self._reduce(output, job, question)
        del arrays["q2"]
        return xr.Dataset(
            {name: points.label(values, output, self._dims[0]) for name, values in arrays.items()}
        )

    def validation(self, output: xr.DataArray) -> xr.Dataset:
        results.check_names(output, [*FIELDS, *result_layout.OF_MEMBERS])
        members = self._trained.members
        job = Job(Validation(points=members.size), all_iterations=True)
        arrays, actual = self._reduce(output, job, None), output.transpose(members.dim, ...)
        predicted, sd = (actual.copy(data=arrays[name]) for name in ("predicted", "predicted_sd"))
        known = predicted.notnull().sum(self._dims)
        covered = (abs(actual - predicted) <= COVERED * sd).sum(self._dims)
        of_cells = {"q2": arrays["q2"], "coverage": (covered / known.where(known > 0)).data}
        cells, attrs = cell_dims(output, self._dims), self._trained.attrs[output.name]
        found = results.label(of_cells, output, cells, {}, attrs, FIELDS)
        return found.merge(result_layout.of_members(actual, predicted, sd), compat="override")
