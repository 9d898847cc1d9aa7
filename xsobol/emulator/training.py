"""From a table or a design with its outputs, to a fitted process for each output."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xsobol.array_types import Array
from xsobol.cautions import ResultWarning, UsageWarning, warn
from xsobol.decoding.values import decoded_variable
from xsobol.design.labels import MODEL_TASK
from xsobol.emulator.inputs.distributions import Declared
from xsobol.emulator.inputs.kernel_inputs import Inputs, read_inputs
from xsobol.emulator.process.cell_fits import Process
from xsobol.emulator.process.cell_sample import sample_cells
from xsobol.emulator.process.kernel import Features
from xsobol.emulator.process.kernel_choice import Fitter
from xsobol.emulator.process.member_order import Roster
from xsobol.emulator.process.standardising import FEWEST_MEMBERS, Standardised
from xsobol.ensemble.member_outputs import MemberOutputs
from xsobol.ensemble.members import Members, Table, match_members
from xsobol.reduce.cells import resolution_of
from xsobol.reduce.dask_insides import step_names
from xsobol.reduce.outputs import Outputs, for_each_output, unloaded, values_of
from xsobol.reduce.threads import serial_blas
from xsobol.refusals import listing

MOST_CENTRES, MOST_CENTRES_SIMULATED = 2048, 1024
_MOST_KERNELS = 6
_BYTES_FOR_KERNELS = 2**28
_ENOUGH_BASE_RUNS = 256
_MEMBERS_PER_INPUT = 5
_MOST_BYTES_PERSISTED = 2**30


@dataclass(frozen=True, kw_only=True)
class Trained:
    """What an `Emulator` consists of. Outputs are keyed by name."""

    members: Members[Any]
    inputs: Inputs
    processes: dict[Hashable, Process]
    attrs: dict[str, Any]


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
    design_factors, attrs = members.design_factors, members.attrs("emulator")
    if correlation is None:
        correlation = members.correlation
    families = members.families
    _require_enough(families)
    with serial_blas():
        inputs = read_inputs(
            members,
            design_factors=design_factors,
            declared=Declared.of(distributions, members.names),
            groups=groups,
            correlation=correlation,
            independent=families.max() + 1,
        )
    members = replace(members, outputs=_run_once(_decoded(members.outputs)))
    trainer = _Trainer(members, inputs, families)
    for_each_output(members.outputs, trainer.fit, [members.dim])
    for message in [*inputs.cautions, *trainer.cautions()]:
        warn(message, ResultWarning)
    return Trained(members=members, inputs=inputs, processes=trainer.processes, attrs=attrs)


def _needs_hybrids(base_runs: int, all_runs: int) -> bool:
    """A large pick-freeze design is learnt from its base runs, since hybrids repeat them."""
    return all_runs <= MOST_CENTRES or base_runs < _ENOUGH_BASE_RUNS


def _require_enough(families: Array) -> None:
    if families.max() + 1 < FEWEST_MEMBERS:
        raise ValueError(
            f"An emulator needs at least {FEWEST_MEMBERS} different members, or iterations of a "
            f"design, but there are too few: {families.max() + 1}. Run more."
        )


def _decoded(outputs: Outputs) -> Outputs:
    """Packed values as numbers, so that the members and their predictions are alike."""
    if isinstance(outputs, xr.Dataset):
        return outputs.assign({name: _decoded(outputs[name]) for name in outputs})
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


class _Trainer:
    """Fits one output after another, and gathers what the user should be told."""

    def __init__(self, members: Members[Any], inputs: Inputs, families: Array) -> None:
        self._members, self._inputs, self._families = members, inputs, families
        self._features: Features = inputs.features(members.columns)
        self.processes: dict[Hashable, Process] = {}
        self._without_skill: list[Hashable] = []
        self._fewest_used = members.size

    def fit(self, output: xr.DataArray) -> xr.Dataset:
        resolution = resolution_of(output.dtype)
        sample = sample_cells(values_of(output, [self._members.dim]), resolution)
        most_kernels = _MOST_KERNELS if output.size > self._members.size else 1
        with serial_blas():
            process = self.processes[output.name] = self._process(sample, resolution, most_kernels)
            if len(sample):
                self._judge(output.name, process, process.standardise(sample.T))
        return xr.Dataset()

    def _process(self, sample: Array, resolution: float, most_kernels: int) -> Process:
        inputs = self._inputs
        usable = np.asarray(np.isfinite(sample).any(axis=0) | (len(sample) == 0))
        most_centres = MOST_CENTRES if inputs.is_exact else MOST_CENTRES_SIMULATED
        roster = Roster.of(self._families, usable, most_centres)
        features = self._features[roster.order]
        at_centres = Standardised.of(sample[:, roster.order[: roster.centres]], resolution)
        matrices = 2 if inputs.is_exact else 3 + 2 * len(inputs.by_factor)
        affordable = _BYTES_FOR_KERNELS // (8 * matrices * roster.centres**2)
        fitter = Fitter([each.basis.order for each in inputs.seen], features, roster)
        candidates = fitter.candidates(
            at_centres.values[at_centres.fittable(roster.centres)],
            most=int(np.clip(affordable, 1, most_kernels)),
        )
        return Process(
            roster=roster, features=features, candidates=candidates, resolution=resolution
        )

    def _judge(self, name: Hashable, process: Process, cells: Standardised) -> None:
        used = int(cells.count.max())
        self._fewest_used = min(self._fewest_used, used)
        best = max((1 - fit.unseen_misfit.min() for fit in process.fits(cells)), default=0)
        # The best of a few hundred cells of pure noise stays below this.
        by_chance = np.clip(20 / used, 0.05, 0.5)
        if best < by_chance:
            self._without_skill.append(name)

    def cautions(self) -> list[str]:
        cautions, inputs = [], self._inputs
        if inputs.unseen:
            cautions.append(
                f"The emulator cannot see seeds or long vectors: {listing(inputs.unseen)}. Their "
                "effect counts as unexplained, and their indices are NaN. analyze gives them "
                "indices, on the scheme 'saltelli'."
            )
        columns = sum(len(each.columns) for each in inputs.seen)
        if self._fewest_used < _MEMBERS_PER_INPUT * columns:
            cautions.append(
                f"{self._fewest_used} members are too few for {columns} inputs: only the strongest "
                f"effects will show. Check q2, and aim for {10 * columns} members or more."
            )
        if self._without_skill:
            named = [name for name in self._without_skill if name is not None]
            cautions.append(
                f"The emulator has no skill in any cell that it sampled{' of ' * bool(named)}"
                f"{listing(named)}. The table and the outputs may be out of step: check that they "
                "list the members in the same order. Or else the output is noise, or too rough "
                "for so few members."
            )
        return cautions
