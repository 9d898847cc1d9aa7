"""Coordinates of one value that name a run, as CF's `realization` does, and not a place."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from xsobol.decoding.datasets import NOTE, could_label_member
from xsobol.decoding.run_result import RunResult

_USUAL_NAMES = ("realization", "realisation", "member", "member_id", "ensemble_member", "number")


@dataclass(frozen=True, kw_only=True)
class RunLabels:
    """Tells them by a usual name, or by their having another value in every run."""

    distinct: frozenset[str]

    @classmethod
    def among(cls, runs: Sequence[RunResult]) -> "RunLabels":
        values: dict[str, set[Any]] = defaultdict(set)
        for run in runs:
            for label, variable in run.coords.items():
                if could_label_member(variable) and not variable.encoding.get(NOTE):
                    values[label].add(variable.values.item())
        distinct = (k for k, each in values.items() if len(each) == len(runs) > 1)
        return cls(distinct=frozenset(distinct))

    def values_in(self, results: Iterable[RunResult]) -> dict[str, Any]:
        return {
            label: variable.values.item()
            for result in results
            for label, variable in result.coords.items()
            if could_label_member(variable) and self._is_one(label, variable)
        }

    def _is_one(self, label: str, variable: xr.Variable) -> bool:
        is_usual = label in _USUAL_NAMES or variable.attrs.get("standard_name") == "realization"
        return is_usual or label in self.distinct

    def set_apart(self, result: RunResult) -> RunResult:
        """The result without them."""
        if not (labels := self.values_in([result])):
            return result
        outputs = {
            name: replace(output, coords=tuple(k for k in output.coords if k not in labels))
            for name, output in result.outputs.items()
        }
        coords = {label: each for label, each in result.coords.items() if label not in labels}
        return replace(result, outputs=outputs, coords=coords, member_labels=tuple(labels))
