"""The distributions that have a name, in our files of inputs and in SALib's problems."""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
from scipy import stats

from xsobol.design.inputs import Choice, Seed
from xsobol.refusals import listing, require_known


def _truncated_normal(low: float, high: float, mean: float, sd: float) -> Any:
    with np.errstate(all="ignore"):
        return stats.truncnorm(*(np.array([low, high]) - mean) / sd, mean, sd)


def _triangular(low: float, mode: float, high: float) -> Any:
    if not low <= mode <= high or low == high:
        raise ValueError(f"it needs low <= mode <= high, not {low}, {mode} and {high}.")
    return stats.triang((mode - low) / (high - low), low, high - low)


DISTRIBUTIONS: dict[str, Callable[..., Any]] = {
    "uniform": lambda low, high: (low, high),
    "loguniform": lambda low, high: stats.loguniform(low, high),
    "normal": lambda mean, sd: stats.norm(mean, sd),
    "lognormal": lambda mean_log, sd_log: stats.lognorm(sd_log, scale=np.exp(mean_log)),
    "truncated_normal": _truncated_normal,
    "triangular": _triangular,
    "weibull": lambda shape, scale, location=0: stats.weibull_min(shape, location, scale),
    "gamma": lambda shape, scale: stats.gamma(shape, scale=scale),
    "beta": lambda alpha, beta, low=0, high=1: stats.beta(alpha, beta, low, high - low),
    "integer": lambda low, high: stats.randint(low, high + 1),
    "choice": lambda options, p=None: Choice(options, p),
    "seed": lambda: Seed(),
    "fixed": lambda value: value,
}
SALIB_NAMES = {
    "unif": "uniform",
    "logunif": "loguniform",
    "norm": "normal",
    "lognorm": "lognormal",
    "triang": "triangular",
    "truncnorm": "truncated_normal",
    "weibull": "weibull",
}
"""SALib lists their parameters in our order, but gives a triangle's peak last, as a fraction."""
_OTHER_NAMES = SALIB_NAMES | {
    "log_uniform": "loguniform",
    "gaussian": "normal",
    "log_normal": "lognormal",
}


def parameters_of(name: str) -> dict[str, bool]:
    """Those of one of our distributions, and whether each is required."""
    parameters = inspect.signature(DISTRIBUTIONS[name]).parameters
    return {key: each.default is each.empty for key, each in parameters.items()}


def scipy_parameters(name: str) -> list[str] | None:
    """Those of the SciPy distribution of this name, if there is one."""
    family = getattr(stats, name, None)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        return None
    shapes = (family.shapes or "").replace(",", " ").split()
    return [*shapes, "loc", *["scale"] * isinstance(family, stats.rv_continuous)]


def named_distribution(name: str, given: Mapping[str, Any], other_keys: Collection[str]) -> Any:
    """Ours of that name, or SciPy's if only its parameters fit. `other_keys` may be meant too."""
    ours, theirs = _OTHER_NAMES.get(name, name), scipy_parameters(name)
    parameters = parameters_of(ours) if ours in DISTRIBUTIONS else None
    if parameters is None and theirs is None:
        require_known("distribution", name, DISTRIBUTIONS)
    fits_only_theirs = given.keys() <= set(theirs or ()) and given.keys() - set(parameters or ())
    if parameters is None or fits_only_theirs:
        build = getattr(stats, name)
        parameters = {key: key not in ("loc", "scale") for key in theirs or ()}
    else:
        build = DISTRIBUTIONS[ours]
    for key in given:
        require_known(f"key of {name}", key, [*parameters, *other_keys])
    if absent := [key for key, required in parameters.items() if required and key not in given]:
        raise ValueError(f"{name} needs {listing(absent)}.")
    as_arrays = {
        k: np.asarray(v) if isinstance(v, list) and k not in ("options", "p") else v
        for k, v in given.items()
    }
    return build(**as_arrays)
