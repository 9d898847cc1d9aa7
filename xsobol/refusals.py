"""The wording shared by refusals of bad input."""

import shlex
from collections.abc import Collection, Iterable
from difflib import get_close_matches
from numbers import Integral


class _Switch:
    """On or off for all threads. Older Dask hands no context variable to those that it starts."""

    _is_on = False

    def get(self) -> bool:
        return self._is_on

    def set(self, is_on: bool) -> None:
        self._is_on = is_on


on_command_line = _Switch()
"""Whether advice should name a flag in place of a Python argument."""


def setting(name: str, value: object = ..., *, flag: str | None = None) -> str:
    """An option as the user would write it: `retry=True` in Python, `--retry` in a shell."""
    if not on_command_line.get():
        return f"{name}=" if value is ... else f"{name}={value!r}"
    flag = flag or f"--{name.replace('_', '-')}"
    return flag if value is ... or value is True else f"{flag} {shlex.quote(str(value))}"


def listing(names: Iterable[object], limit: int = 8) -> str:
    """Quote the first few names, and count the rest."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - limit} more" if len(quoted) > limit else ""
    return ", ".join(quoted[:limit]) + rest


def require_known(kind: str, name: object, valid: Collection[object]) -> None:
    """Refuse a name that is not valid, and suggest the nearest one that is."""
    if any(name is option or (isinstance(name, str) and name == option) for option in valid):
        return
    by_lower_case = {str(option).lower(): option for option in valid}
    nearest = get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    choices = f"Choose from {listing(valid, 40)}." if valid else "There are none."
    raise ValueError(f"Unknown {kind} {name!r}.{hint} {choices}")


def require_count(name: str, value: object, minimum: int = 1) -> int:
    """Refuse anything but a whole number from `minimum` up."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)
