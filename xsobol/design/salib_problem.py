"""SALib's description of a problem, as inputs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from xsobol.design.catalogue import DISTRIBUTIONS, SALIB_NAMES, parameters_of
from xsobol.design.inputs import Input
from xsobol.refusals import listing, require_known


def is_problem(inputs: object) -> bool:
    if not isinstance(inputs, Mapping) or not {"names", "bounds"} <= inputs.keys():
        return False
    return np.ndim(inputs["names"]) == 1 and all(isinstance(name, str) for name in inputs["names"])


def inputs_of(problem: Mapping[str, Any]) -> dict[str, Input]:
    if not is_problem(problem):
        raise ValueError("A SALib problem needs the keys 'names' and 'bounds'.")
    names = [str(name) for name in problem["names"]]
    doubled = {name for name in names if names.count(name) > 1}
    if doubled:
        raise ValueError(f"The problem has the names {listing(doubled)} twice. Rename them.")
    if problem.get("num_vars", len(names)) != len(names):
        raise ValueError(
            f"The problem has {len(names)} names, but num_vars is {problem['num_vars']}."
        )

    def column(key: str, default: object) -> Sequence[Any]:
        values = [default] * len(names) if problem.get(key) is None else problem[key]
        if len(values) != len(names):
            raise ValueError(f"The problem has {len(names)} names, but {len(values)} {key}.")
        return values

    rows = zip(names, column("bounds", None), column("groups", None), column("dists", "unif"))
    return {row[0]: salib_input(*row) for row in rows}


def salib_input(name: str, bounds: Sequence[float], group: object, distribution: str) -> Input:
    require_known(f"distribution of {name!r},", distribution, SALIB_NAMES)
    ours = SALIB_NAMES[distribution]
    build, parameters = DISTRIBUTIONS[ours], parameters_of(ours)
    if distribution == "triang":
        build, parameters = _triangular, {"start": False, "end": True, "peak as a fraction": True}
    if np.ndim(bounds) != 1 or not sum(parameters.values()) <= len(bounds) <= len(parameters):
        raise ValueError(
            f"Input {name!r}: {distribution} takes {', '.join(parameters)}, not {bounds}."
        )
    return Input(build(*map(float, bounds)), group=None if group in (None, "NA") else str(group))


def _triangular(*bounds: float) -> Any:
    start, end, peak = bounds if len(bounds) == 3 else (0.0, *bounds)
    return stats.triang(peak, start, end - start)
