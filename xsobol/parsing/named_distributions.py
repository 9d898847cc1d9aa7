"""An input from named parameters, as a TOML table or a row of a CSV file gives them."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import stats

from xsobol.design.inputs import Choice, Input, Seed
from xsobol.design.salib_problem import truncated_normal
from xsobol.parsing.input_columns import standard_key
from xsobol.parsing.tables import key_of
from xsobol.refusals import listing, require_count, require_known


def _triangular(low: float, mode: float, high: float) -> Any:
    if not low <= mode <= high or low == high:
        raise ValueError(f"it needs low <= mode <= high, not {low}, {mode} and {high}.")
    return stats.triang((mode - low) / (high - low), low, high - low)


DISTRIBUTIONS: dict[str, Callable[..., Any]] = {
    "uniform": lambda low, high: (low, high),
    "loguniform": lambda low, high: stats.loguniform(low, high),
    "normal": lambda mean, sd: stats.norm(mean, sd),
    "lognormal": lambda mean_log, sd_log: stats.lognorm(sd_log, scale=np.exp(mean_log)),
    "truncated_normal": truncated_normal,
    "triangular": _triangular,
    "weibull": lambda shape, scale, location=0: stats.weibull_min(shape, location, scale),
    "gamma": lambda shape, scale: stats.gamma(shape, scale=scale),
    "beta": lambda alpha, beta, low=0, high=1: stats.beta(alpha, beta, low, high - low),
    "integer": lambda low, high: stats.randint(low, high + 1),
    "choice": lambda options, p=None: Choice(options, p),
    "seed": lambda: Seed(),
    "fixed": lambda value: value,
}
_SAME_DISTRIBUTION = {
    "unif": "uniform",
    "logunif": "loguniform",
    "log_uniform": "loguniform",
    "norm": "normal",
    "gaussian": "normal",
    "log_normal": "lognormal",
    "truncnorm": "truncated_normal",
    "triang": "triangular",
}
TEXT_KEYS = ("distribution", "group", "units", "description")
_OTHER_KEYS = (*TEXT_KEYS, "bounds", "coords")
_MOST_ELEMENTS = 10**7


def parameter_names() -> list[str]:
    ours = [
        name for build in DISTRIBUTIONS.values() for name in inspect.signature(build).parameters
    ]
    return list(dict.fromkeys([*TEXT_KEYS, *ours, "loc"]))


def scipy_parameters(name: str) -> list[str] | None:
    """Those of the SciPy distribution of this name, if there is one."""
    family = getattr(stats, name, None)
    if not isinstance(family, stats.rv_continuous | stats.rv_discrete):
        return None
    shapes = (family.shapes or "").replace(",", " ").split()
    return [*shapes, "loc", *["scale"] * isinstance(family, stats.rv_continuous)]


def build_input(entry: Mapping[str, Any]) -> Any:
    given = {standard_key(key): value for key, value in entry.items()}
    if len(given) < len(entry):
        raise ValueError(f"two of its keys {listing(entry)} mean the same. Keep one.")
    other = {key: given.pop(key) for key in _OTHER_KEYS if key in given}
    if "bounds" in other:
        if np.shape(other["bounds"]) != (2,) or given.keys() & {"low", "high"}:
            raise ValueError("bounds must be [low, high], given once.")
        given["low"], given["high"] = other["bounds"]
    for key, value in given.items():
        if key not in ("options", "value") and np.asarray(value).dtype.kind not in "iuf":
            require_known("key", key, parameter_names())
            raise ValueError(f"{key} must be a number, not {value!r}.")

    if "distribution" not in other and (moments := given.keys() & {"mean", "sd", "mode"}):
        raise ValueError(
            f"it has {listing(sorted(moments))}, but no distribution. Name one under the key or "
            "in the column 'distribution', such as normal."
        )
    implied = "choice" if "options" in given else "fixed" if "value" in given else "uniform"
    built = _distribution(key_of(str(other.get("distribution", implied))), given)
    group = str(other["group"]) if "group" in other else None
    if isinstance(built, Choice | Seed):
        if "coords" in other:
            raise ValueError("a choice or a seed takes no coords.")
        return (
            Seed(group=group)
            if isinstance(built, Seed)
            else Choice(built.options, built.p, group=group)
        )
    attrs = {
        name: str(other[key])
        for key, name in [("units", "units"), ("description", "long_name")]
        if key in other
    }
    return Input(built, coords=_coords(other.get("coords")), group=group, attrs=attrs)


def _distribution(name: str, given: Mapping[str, Any]) -> Any:
    ours, theirs = DISTRIBUTIONS.get(_SAME_DISTRIBUTION.get(name, name)), scipy_parameters(name)
    if ours is None and theirs is None:
        require_known("distribution", name, DISTRIBUTIONS)
    parameters = inspect.signature(ours).parameters if ours else {}
    if theirs and (
        not ours or (given.keys() <= set(theirs) and not given.keys() <= parameters.keys())
    ):
        build, valid, required = (
            getattr(stats, name),
            theirs,
            [k for k in theirs if k not in ("loc", "scale")],
        )
    else:
        build, valid = ours, list(parameters)
        required = [key for key, each in parameters.items() if each.default is each.empty]
    for key in given:
        require_known(f"key of {name}", key, [*valid, *_OTHER_KEYS])
    if absent := [key for key in required if key not in given]:
        raise ValueError(f"{name} needs {listing(absent)}.")
    as_arrays = {
        k: np.asarray(v) if isinstance(v, list) and k not in ("options", "p") else v
        for k, v in given.items()
    }
    return build(**as_arrays)


def _coords(coords: Any) -> dict[str, Any] | None:
    """Each dim's labels, or just its length."""
    if coords is None:
        return None
    if not isinstance(coords, Mapping):
        raise ValueError("coords must be a table, such as { day = 365 }.")
    labels = {
        k: v if isinstance(v, list) else range(require_count(f"The length of {k}", v))
        for k, v in coords.items()
    }
    if np.prod([float(len(values)) for values in labels.values()]) > _MOST_ELEMENTS:
        raise ValueError(f"its coords are past the limit of {_MOST_ELEMENTS:,} elements.")
    return labels
