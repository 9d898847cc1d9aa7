"""SALib's description of a problem, as inputs."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from xsobol.design.inputs import Input
from xsobol.refusals import listing, require_known


def _triangular(*bounds: float) -> Any:
    start, end, peak = bounds if len(bounds) == 3 else (0.0, *bounds)
    return stats.triang(peak, start, end - start)


def truncated_normal(low: float, high: float, mean: float, sd: float) -> Any:
    with np.errstate(all="ignore"):
        return stats.truncnorm(*(np.array([low, high]) - mean) / sd, mean, sd)


DISTRIBUTIONS: dict[str, tuple[Callable[..., Any], tuple[int, ...], str]] = {
    "unif": (lambda low, high: (low, high), (2,), "low, high"),
    "logunif": (stats.loguniform, (2,), "low, high"),
    "norm": (stats.norm, (2,), "mean, sd"),
    "lognorm": (
        lambda mean, sd: stats.lognorm(sd, scale=np.exp(mean)),
        (2,),
        "mean, sd of the log",
    ),
    "triang": (_triangular, (2, 3), "start, end, peak as a fraction"),
    "truncnorm": (truncated_normal, (4,), "low, high, mean, sd"),
    "weibull": (lambda k, scale, at=0: stats.weibull_min(k, at, scale), (2, 3), "shape, scale"),
}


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
    require_known(f"distribution of {name!r},", distribution, DISTRIBUTIONS)
    build, counts, meaning = DISTRIBUTIONS[distribution]
    if np.ndim(bounds) != 1 or len(bounds) not in counts:
        raise ValueError(f"Input {name!r}: {distribution} takes {meaning}, not {bounds}.")
    return Input(build(*map(float, bounds)), group=None if group in (None, "NA") else str(group))
