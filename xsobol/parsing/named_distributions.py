"""An input from named parameters, as a TOML table or a row of a CSV file gives them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from xsobol.design.catalogue import DISTRIBUTIONS, named_distribution, parameters_of
from xsobol.design.inputs import Choice, Input, Seed
from xsobol.parsing.input_columns import standard_key
from xsobol.parsing.tables import key_of
from xsobol.refusals import listing, require_count, require_known

TEXT_KEYS = ("distribution", "group", "units", "description")
_OTHER_KEYS = (*TEXT_KEYS, "bounds", "coords")
_MOST_ELEMENTS = 10**7


def parameter_names() -> list[str]:
    ours = [key for name in DISTRIBUTIONS for key in parameters_of(name)]
    return list(dict.fromkeys([*TEXT_KEYS, *ours, "loc"]))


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
    built = named_distribution(key_of(str(other.get("distribution", implied))), given, _OTHER_KEYS)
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
