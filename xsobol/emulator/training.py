"""From a table or a design with its outputs, to a fitted process for each output."""

import json
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from xsobol.array_types import Array
from xsobol.cautions import ResultWarning, UsageWarning, warn
from xsobol.decoding.values import decoded_variable
from xsobol.design.labels import MODEL_TASK
from xsobol.emulator.inputs.distributions import Declared
from xsobol.emulator.inputs.holes import Holes
from xsobol.emulator.inputs.kernel_inputs import Inputs, read_inputs
from xsobol.emulator.inputs.space_filling import Filling, filling_of
from xsobol.emulator.process.candidates import TrainingSet
from xsobol.emulator.process.cell_fits import Process
from xsobol.emulator.process.cell_sample import CellSample, sample_cells
from xsobol.emulator.process.kernel_choice import KernelChooser
from xsobol.emulator.process.limits import limits_of_output
from xsobol.emulator.process.member_order import MemberOrder
from xsobol.emulator.process.standardising import Standardised
from xsobol.ensemble.families import FEWEST_FAMILIES, copies_of
from xsobol.ensemble.input_record import correlation_record
from xsobol.ensemble.member_outputs import MemberOutputs
from xsobol.ensemble.members import Members, Table, match_members
from xsobol.ensemble.wild_members import wild_member_doubt
from xsobol.progress import progress_bar
from xsobol.reduce.cells import resolution_of
from xsobol.reduce.dask_insides import step_names
from xsobol.reduce.outputs import Outputs, outputs_of, unloaded, values_of
from xsobol.reduce.threads import serial_blas
from xsobol.refusals import listing

_MOST_CENTRES, _MOST_CENTRES_SIMULATED = 2048, 1024
_MOST_KERNELS = 6
_BYTES_FOR_KERNELS = 2**28
_ENOUGH_BASE_RUNS = 256
_MEMBERS_PER_INPUT = 5
_MOST_BYTES_PERSISTED = 2**30
_SECONDS_WITHOUT_PROGRESS = 3


@dataclass(frozen=True, kw_only=True)
class Trained:
    """What an `Emulator` consists of. Outputs are keyed by name."""

    members: Members[Any]
    inputs: Inputs
    processes: dict[Hashable, Process]
    attrs: dict[Hashable, dict[str, Any]]
    """What each output's results record. They have `doubt` if the members cannot give indices."""


def train(
    table: Table,
    outputs: MemberOutputs,
    *,
    dim: Hashable | None,
    distributions: Mapping[str, Any] | None,
    groups: Mapping[str, Sequence[str]] | None,
    correlation: Any,
) -> Trained:
    known = list(distributions) if isinstance(distributions, Mapping) else []
    members = match_members(table, outputs, dim, hybrids=_needs_hybrids, known_inputs=known)
    families, doubts = _families(members)
    declared = Declared.of(distributions, members.names)
    members = replace(members, columns=tuple(map(declared.described, members.columns)))
    with serial_blas():
        inputs = read_inputs(
            members,
            design_factors=members.design_factors,
            declared=declared,
            groups=groups,
            correlation=members.correlation if correlation is None else correlation,
            families=families,
        )
    members = replace(members, outputs=_run_once(_decoded(members.outputs)))
    samples = _samples(members)
    bar = progress_bar(None, None, desc="Fitting", unit="kernel", delay=_SECONDS_WITHOUT_PROGRESS)
    with bar, serial_blas():
        trainer = _Trainer(members, inputs, families, doubts=doubts, on_tuning=bar.update)
        for output, sample in samples:
            trainer.fit(output, sample)
    for message in trainer.cautions():
        warn(message, ResultWarning)
    attrs = {name: each | _inputs_attrs(inputs, declared) for name, each in trainer.attrs.items()}
    return Trained(members=members, inputs=inputs, processes=trainer.processes, attrs=attrs)


def _inputs_attrs(inputs: Inputs, declared: Declared) -> dict[str, Any]:
    """What the indices assume of the inputs, which may differ from how the members were drawn."""
    stated = {name: each.variables[name].distribution for name, each in declared.sources.items()}
    attrs = {
        "factors": json.dumps(sorted(inputs.factors)),
        "declared_distributions": json.dumps(stated) if stated else None,
    }
    if inputs.correlation is None:
        return attrs | {"correlated": None, "correlations": None}
    names = [each.name for each in inputs.seen]
    return attrs | correlation_record(pd.DataFrame(inputs.correlation, names, names))


def _needs_hybrids(base_runs: int, all_runs: int) -> bool:
    """A large pick-freeze design is learnt from its base runs, since hybrids repeat them."""
    return all_runs <= _MOST_CENTRES or base_runs < _ENOUGH_BASE_RUNS


def _families(members: Members[Any]) -> tuple[Array, list[str]]:
    """Too few families leave only copies to be kept apart, and a doubt."""
    families, doubts = members.families, []
    if (count := families.max() + 1) < FEWEST_FAMILIES and not members.design_factors:
        families = copies_of(pd.DataFrame({c.name: c.values for c in members.columns}))
        doubts.append(
            f"The members repeat each other, as in a short Markov chain or when inputs move one at "
            f"a time, so that {members.size} of them count as {count}. Add members from "
            "sample(..., scheme='ensemble')."
        )
    if families.max() + 1 < FEWEST_FAMILIES:
        raise ValueError(
            f"An emulator needs at least {FEWEST_FAMILIES} different members, or iterations of a "
            f"design, but there are too few: {families.max() + 1}. Run more."
        )
    return families, doubts


def _decoded(outputs: Outputs) -> Outputs:
    """Packed values as numbers, so that the members and their predictions are alike."""
    if isinstance(outputs, xr.Dataset):
        return outputs.assign({name: _decoded(outputs[name]).variable for name in outputs})
    variable = decoded_variable(unloaded(outputs.variable))
    decoded = outputs.copy(deep=False, data=variable.data)
    decoded.attrs = variable.attrs
    return decoded


def _run_once(outputs: Outputs) -> Outputs:
    """Outputs that are calls of a model are kept, or each question would run it again."""
    if not any(name.startswith(MODEL_TASK) for name in step_names(outputs)):
        return outputs
    if outputs.nbytes <= _MOST_BYTES_PERSISTED:
        return outputs.persist()
    warn(
        "These outputs are calls of the model, and too large to keep, so the model runs once for "
        "the fit and again for each result. Give evaluate a store.",
        UsageWarning,
    )
    return outputs


def _samples(members: Members[Any]) -> list[tuple[xr.DataArray, CellSample]]:
    """Each output with a sample of its cells, from one pass over them all."""
    outputs = outputs_of(members.outputs, [members.dim])
    pending = [
        sample_cells(values_of(output, [members.dim]), resolution_of(output.dtype))
        for output in outputs
    ]
    return [(output, each.item()) for output, each in zip(outputs, dask.compute(*pending))]


class _Trainer:
    """Fits one output after another, and gathers what the user should be told."""

    def __init__(
        self,
        members: Members[Any],
        inputs: Inputs,
        families: Array,
        *,
        doubts: list[str],
        on_tuning: Callable[[], object],
    ) -> None:
        self._members, self._inputs, self._families = members, inputs, families
        self._doubts, self._on_tuning = doubts, on_tuning
        self._by_usable: dict[bytes, tuple[Filling, KernelChooser]] = {}
        self._without_skill: list[Hashable] = []
        self.processes: dict[Hashable, Process] = {}
        self.attrs: dict[Hashable, dict[str, Any]] = {}

    def fit(self, output: xr.DataArray, sample: CellSample) -> None:
        # Where no cell varies there is nothing to fit, and any members will do.
        usable = sample.usable | (len(sample.values) == 0)
        if (key := usable.tobytes()) not in self._by_usable:
            self._by_usable[key] = self._prepare(usable)
        filling, chooser = self._by_usable[key]
        training, resolution = chooser.training, resolution_of(output.dtype)
        cells = Standardised.of(sample.values[:, training.members.order], resolution)
        most = self._affordable_kernels(training) if output.size > self._members.size else 1
        process = self.processes[output.name] = Process(
            training=training,
            candidates=chooser.candidates(cells.values[cells.fittable(training.members)], most),
            resolution=resolution,
            limits=limits_of_output(sample),
        )
        if len(sample.values) and not _has_skill(process, cells):
            self._without_skill.append(output.name)
        missing = ~usable if len(sample.values) else self._members.missing(output)
        self.attrs[output.name] = self._members.attrs("emulator", missing) | {
            "estimator": "emulator",
            **_fit_attrs(process, cells),
            "holes": int(Holes.of(self._inputs, training.members).found_in(cells.values).sum())
            or None,
            "unseen": ", ".join(self._inputs.unseen) or None,
            "doubt": " ".join([*(self._doubts or filling.doubts), *self._wild(sample)]) or None,
        }

    def _wild(self, sample: CellSample) -> list[str]:
        values = np.where(np.isfinite(sample.values), sample.values, np.nan).astype(float).T
        doubt = wild_member_doubt(values, self._members.labels)
        return [doubt] if doubt else []

    def _prepare(self, usable: Array) -> tuple[Filling, KernelChooser]:
        """What all outputs share that have values for these members."""
        iterations = self._members.iterations
        # Members that were selected, or that failed, leave holes among the iterations.
        is_as_drawn = (
            iterations is not None
            and "sampler" in self._members.origin
            and len(np.unique(iterations[usable])) == iterations[usable].max() + 1
        )
        filling = filling_of(self._inputs, self._families, usable, is_as_drawn=is_as_drawn)
        order = MemberOrder.of(
            self._families,
            usable=usable,
            testing=filling.testing,
            most_centres=_MOST_CENTRES if self._inputs.is_exact else _MOST_CENTRES_SIMULATED,
        )
        training = TrainingSet(members=order, points=self._inputs.at_members[order.order])
        return filling, KernelChooser(training, self._on_tuning)

    def _affordable_kernels(self, training: TrainingSet) -> int:
        matrices = 2 if self._inputs.is_exact else 3 + 2 * len(self._inputs.by_factor)
        affordable = _BYTES_FOR_KERNELS // (8 * matrices * training.members.centres**2)
        return int(np.clip(affordable, 1, _MOST_KERNELS))

    def cautions(self) -> Iterator[str]:
        inputs = self._inputs
        if doubts := dict.fromkeys(a["doubt"] for a in self.attrs.values() if a["doubt"]):
            yield f"The indices are marked as doubtful. {' '.join(doubts)}"
        elif any(each["holes"] for each in self.attrs.values()):
            yield (
                "Some cells have no value in one part of the input space, so their indices are "
                "marked as doubtful. If NaN means none there, as in a dry cell, fill it with 0."
            )
        if inputs.unseen:
            yield (
                f"The emulator cannot see seeds or long vectors: {listing(inputs.unseen)}. Their "
                "effect counts as unexplained, and their indices are NaN. analyze gives them "
                "indices, on the scheme 'saltelli'."
            )
        columns = sum(len(each.columns) for each in inputs.seen)
        used = min(len(process.members.order) for process in self.processes.values())
        if used < _MEMBERS_PER_INPUT * columns and not doubts:
            yield (
                f"{used} members are too few for {columns} inputs: only the strongest "
                f"effects will show. Check q2, and aim for {10 * columns} members or more."
            )
        if self._without_skill and not doubts:
            named = [name for name in self._without_skill if name is not None]
            yield (
                f"The emulator has no skill in any cell that it sampled{' of ' * bool(named)}"
                f"{listing(named)}. The table and the outputs may be out of step: check that they "
                "list the members in the same order. Or else the output is noise, or too rough "
                "for so few members."
            )


def _fit_attrs(process: Process, cells: Standardised) -> dict[str, Any]:
    """The q2 of the sampled cells, which a lazy result can state without computing anything."""
    misfit, variance = np.zeros((2, len(cells.values)))
    for fit in process.fits(cells):
        misfit[fit.cells] += fit.say * fit.held_out_misfit
        variance[fit.cells] += fit.say * fit.members_variance
    if not len(q2 := 1 - misfit[variance > 0] / variance[variance > 0]):
        return {}
    median, least = (round(float(each), 4) for each in (np.median(q2), q2.min()))
    return {"q2_median": median, "q2_least": least, "q2_cells": len(q2)}


def _has_skill(process: Process, cells: Standardised) -> bool:
    """The best of a few hundred cells of pure noise has none by this test."""
    by_chance = np.clip(20 / process.members.weights.sum(), 0.05, 0.5)
    return any(
        (fit.held_out_misfit < (1 - by_chance) * fit.members_variance).any()
        for fit in process.fits(cells)
    )
