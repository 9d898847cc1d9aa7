"""Run labels, and the names of the dims and coordinates that describe a design."""

import json
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from string import ascii_uppercase
from typing import Any

import numpy as np
import xarray as xr

from xsobol.refusals import listing

ITERATION, RUN, SAMPLE = "iteration", "run", "sample"
UNIT_CUBE, SCALAR_INPUT = "unit_cube", "scalar_input"
UNIT_STEP, POSITION = "unit_step", "trajectory_position"
RESERVED = (ITERATION, RUN, UNIT_CUBE, SCALAR_INPUT, UNIT_STEP, POSITION)
STATUS = "run_status"
UNRECORDED = "not recorded"
MODEL_TASK = "run-model"
"""Names the tasks of a lazy `evaluate`, so that analysis knows never to repeat them."""

BASES = ascii_uppercase
START, STEP = "start", "step"
_RECORD = "xsobol"
_LABEL = re.compile(r"([A-Z]|start)|([A-Z]{2}|step):(.+)", re.DOTALL)


@dataclass(frozen=True)
class RunLabel:
    """`AB:x|y` has the prefix `AB` and the factors x and y."""

    prefix: str
    factors: tuple[str, ...] = ()

    @classmethod
    def parse(cls, label: object) -> "RunLabel":
        match = _LABEL.fullmatch(label.decode() if isinstance(label, bytes) else str(label))
        if not match:
            raise ValueError(
                f"The run label {str(label)!r} does not say what the run is. Label runs 'A', 'B', "
                "'AB:<factor>' and 'BA:<factor>', as sample and from_salib do."
            )
        return cls(match[1]) if match[1] else cls(match[2], tuple(match[3].split("|")))

    @property
    def key(self) -> tuple[str, frozenset[str]]:
        return self.prefix, frozenset(self.factors)

    @property
    def on_trajectory(self) -> bool:
        return self.prefix in (START, STEP)

    def __str__(self) -> str:
        return f"{self.prefix}:{'|'.join(self.factors)}" if self.factors else self.prefix


def parse_runs(labels: Iterable[object]) -> list[RunLabel]:
    runs = [RunLabel.parse(label) for label in labels]
    counts = Counter(run.key for run in runs)
    doubled = dict.fromkeys(run for run in runs if counts[run.key] > 1)
    if doubled:
        raise ValueError(f"The runs {listing(doubled)} are doubled. Keep one of each.")
    return runs


def is_ensemble(runs: Iterable[object]) -> bool:
    """Whether these run labels are those of the scheme "ensemble": the one run A."""
    return [str(run) for run in runs] == ["A"]


def in_standard_order(runs: Iterable[RunLabel], factors: Sequence[str]) -> list[RunLabel]:
    """Base runs first, then hybrids by their prefix and factors, however a study has grown."""
    place = {factor: i for i, factor in enumerate(factors)}
    return sorted(runs, key=lambda r: (len(r.factors), r.prefix, [place[f] for f in r.factors]))


def text_array(labels: Iterable[object]) -> np.ndarray:
    """Variable-length strings, since fixed-width ones are outside the Zarr 3 specification."""
    return np.array([str(label) for label in labels], dtype=object)


def element_name(name: str, place: Sequence[int]) -> str:
    """What tables and results call one element of an input, as in `rain[3]`."""
    return f"{name}[{', '.join(map(str, place))}]" if place else name


def record_on(labels: xr.Variable, record: Mapping[str, str]) -> xr.Variable:
    """Note something on a coordinate. `xr.where` drops its attributes, but keeps its encoding."""
    labels.attrs.update(record)
    labels.encoding[_RECORD] = dict(labels.attrs)
    return labels


def recorded_on(data: xr.DataArray | xr.Dataset, dim: Hashable) -> dict[str, Any]:
    """What a coordinate says of the sample, or nothing if there is no such coordinate."""
    if dim not in data.coords:
        return {}
    labels = data.coords[dim].variable
    return dict(labels.attrs or labels.encoding.get(_RECORD, {}))


def run_coordinate(runs: Iterable[object], factors: Sequence[str], **origin: str) -> xr.Variable:
    """The run labels, with the declared order of the factors and the origin of the sample."""
    record = {"factors": json.dumps(list(factors)), **origin}
    return record_on(xr.Variable(RUN, text_array(runs)), record)


def require_one_sample(
    design: xr.Dataset, output: xr.DataArray | xr.Dataset, dim: Hashable
) -> None:
    """Refuse inputs and outputs whose coordinate says that they were drawn differently."""
    ours, theirs = recorded_on(design, dim), recorded_on(output, dim)
    for key in ("sampler", "seed"):
        if ours.get(key) and theirs.get(key) and ours[key] != theirs[key]:
            raise ValueError(
                f"The design's {key} is {ours[key]}, but the outputs' is {theirs[key]}. Pass the "
                "design that they were made from. A store that exists uses its own seed, so take "
                "open_study(store).design."
            )
    if "seed" in ours and "seed" in theirs:
        for key in ("pairing", "correlation"):
            if ours.get(key) != theirs.get(key):
                raise ValueError(
                    f"The outputs come from a design with another {key} of its inputs. Pass the "
                    "design that they were made from, such as open_study(store).design."
                )
    if "distributions" in ours and "distributions" in theirs:
        declared, run = (json.loads(each["distributions"]) for each in (ours, theirs))
        if difference := _difference(declared, run):
            raise ValueError(
                f"This is not the design that was run: {difference}. Pass the one that was, such "
                "as open_study(store).design. To narrow a range, give emulate that design and "
                "distributions={name: (low, high)}. To add an input, sample anew and run the "
                "model into a new store."
            )


def _difference(declared: Mapping[str, str], run: Mapping[str, str]) -> str | None:
    """How two records of the varying inputs differ. An edited input's distribution is unknown."""
    if added := [name for name in declared if name not in run]:
        return f"the runs did not vary {listing(added)}"
    if lacking := [name for name in run if name not in declared]:
        return f"the runs varied {listing(lacking)} too"
    if list(declared) != list(run):
        return f"the runs had the inputs in the order {listing(run)}, which decides their values"
    for name, words in declared.items():
        if UNRECORDED not in (words, run[name]) and words != run[name]:
            return f"{name!r} was {run[name]}, and is now {words}"
    return None


def declared_factors(data: xr.DataArray | xr.Dataset) -> list[str]:
    declared: Any = json.loads(recorded_on(data, RUN).get("factors", "[]"))
    return list(declared)
