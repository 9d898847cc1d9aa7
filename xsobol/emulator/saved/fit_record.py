"""An emulator's fit as plain data: the marginals, the order of the members, and the kernels.

The bases and all matrices follow from these, so they are made again and not kept.
"""

from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from xsobol.array_types import Array
from xsobol.emulator.inputs.kernel_inputs import Inputs, KernelInput
from xsobol.emulator.inputs.marginals import Cloud, Continuous, Discrete, Marginal
from xsobol.emulator.inputs.splines import Basis
from xsobol.emulator.process.candidates import Candidate, TrainingSet
from xsobol.emulator.process.cell_fits import Process
from xsobol.emulator.process.kernel import Kernel
from xsobol.emulator.process.member_order import MemberOrder
from xsobol.ensemble.members import Column

Entry = dict[str, Any]


class PackedArrays:
    """Hundreds of small arrays end to end in one, which spares as many files."""

    def __init__(self, joined: ArrayLike = ()) -> None:
        self._parts = [np.asarray(joined, float)]

    def add(self, values: ArrayLike | None) -> Entry | None:
        """Keep an array, and give the entry by which `get` finds it."""
        if values is None:
            return None
        array = np.asarray(values, float)
        entry = {"start": sum(map(len, self._parts)), "shape": list(array.shape)}
        self._parts.append(array.ravel())
        return entry

    def joined(self) -> Array:
        if len(self._parts) > 1:
            self._parts = [np.concatenate(self._parts)]
        return self._parts[0]

    def get(self, entry: Entry | None, dtype: type = float) -> Any:
        if entry is None:
            return None
        start, shape = entry["start"], entry["shape"]
        return self.joined()[start : start + prod(shape)].reshape(shape).astype(dtype)


def inputs_entry(inputs: Inputs, numbers: PackedArrays) -> Entry:
    def of_seen(each: KernelInput) -> Entry:
        own = each.basis.marginal
        return {
            "columns": [column.name for column in each.columns],
            "factor": each.factor,
            "marginal": _marginal_entry(each.marginal, numbers),
            "basis_marginal": None if own is each.marginal else _marginal_entry(own, numbers),
            "within": numbers.add(each.within),
        }

    return {
        "seen": list(map(of_seen, inputs.seen)),
        "factors": inputs.factors,
        "unseen": inputs.unseen,
        "correlation": numbers.add(inputs.correlation),
        "correlation_is_estimated": inputs.correlation_is_estimated,
    }


def inputs_from(entry: Entry, columns: Sequence[Column], numbers: PackedArrays) -> Inputs:
    by_name = {column.name: column for column in columns}

    def seen_from(each: Entry) -> KernelInput:
        marginal, own = _marginal_from(each["marginal"], numbers), each["basis_marginal"]
        return KernelInput(
            columns=tuple(by_name[name] for name in each["columns"]),
            factor=each["factor"],
            basis=Basis(_marginal_from(own, numbers) if own else marginal),
            marginal=marginal,
            within=numbers.get(each["within"], bool),
        )

    return Inputs(
        seen=list(map(seen_from, entry["seen"])),
        factors=entry["factors"],
        unseen=entry["unseen"],
        correlation=numbers.get(entry["correlation"]),
        correlation_is_estimated=entry["correlation_is_estimated"],
    )


def _marginal_entry(marginal: Marginal, numbers: PackedArrays) -> Entry:
    if isinstance(marginal, Continuous):
        return {
            "kind": "continuous",
            "values": numbers.add(marginal.values),
            "quantiles": numbers.add(marginal.quantiles),
            "log": marginal.scale.kind == "log",
        }
    if isinstance(marginal, Discrete):
        return {
            "kind": "discrete",
            "values": numbers.add(marginal.levels),
            "probabilities": numbers.add(marginal.probabilities),
            "ordered": marginal.ordered,
            "log": marginal.scale.kind == "log",
        }
    assert isinstance(marginal, Cloud)
    return {
        "kind": "joint",
        "values": numbers.add(marginal.values),
        "is_category": marginal.is_category,
        "is_sample": marginal.is_sample,
    }


def _marginal_from(entry: Entry, numbers: PackedArrays) -> Marginal:
    values = numbers.get(entry["values"])
    if entry["kind"] == "continuous":
        return Continuous(numbers.get(entry["quantiles"]), values, may_log=entry["log"])
    if entry["kind"] == "discrete":
        probabilities = numbers.get(entry["probabilities"])
        return Discrete(values, probabilities, ordered=entry["ordered"], may_log=entry["log"])
    return Cloud(values, is_category=entry["is_category"], is_sample=entry["is_sample"])


def _training_entry(training: TrainingSet, numbers: PackedArrays) -> Entry:
    members = training.members
    return {
        "order": numbers.add(members.order),
        "families": numbers.add(members.families),
        "weights": numbers.add(members.weights),
        "centres": members.centres,
    }


def _training_from(entry: Entry, inputs: Inputs, numbers: PackedArrays) -> TrainingSet:
    members = MemberOrder(
        order=numbers.get(entry["order"], int),
        families=numbers.get(entry["families"], int),
        weights=numbers.get(entry["weights"]),
        centres=entry["centres"],
    )
    return TrainingSet(members=members, points=inputs.at_members[members.order])


def _kernel_entry(candidate: Candidate, training: int, numbers: PackedArrays) -> Entry:
    kernels = (candidate.kernel, *candidate.without_fold)
    return {"training": training, "parameters": numbers.add([k.parameters for k in kernels])}


def _kernel_from(
    entry: Entry, trainings: Sequence[TrainingSet], numbers: PackedArrays
) -> Candidate:
    training = trainings[entry["training"]]
    kernel, *others = (Kernel(training.orders, row) for row in numbers.get(entry["parameters"]))
    return Candidate(training=training, kernel=kernel, without_fold=tuple(others))


def processes_entry(processes: Sequence[Process], numbers: PackedArrays) -> Entry:
    """Outputs share training sets and kernels, and so their matrices. Each is listed once."""
    trainings = list(dict.fromkeys(process.training for process in processes))
    kernels = list(dict.fromkeys(each for process in processes for each in process.candidates))
    return {
        "trainings": [_training_entry(each, numbers) for each in trainings],
        "kernels": [_kernel_entry(k, trainings.index(k.training), numbers) for k in kernels],
        "outputs": [
            {
                "training": trainings.index(process.training),
                "kernels": list(map(kernels.index, process.candidates)),
                "resolution": float(process.resolution),
                "limits": numbers.add(process.limits),
            }
            for process in processes
        ],
    }


def processes_from(
    entry: Mapping[str, Any], inputs: Inputs, numbers: PackedArrays
) -> list[Process]:
    trainings = [_training_from(each, inputs, numbers) for each in entry["trainings"]]
    kernels = [_kernel_from(each, trainings, numbers) for each in entry["kernels"]]
    return [
        Process(
            training=trainings[each["training"]],
            candidates=[kernels[place] for place in each["kernels"]],
            resolution=each["resolution"],
            limits=tuple(numbers.get(each["limits"]).tolist()),
        )
        for each in entry["outputs"]
    ]
