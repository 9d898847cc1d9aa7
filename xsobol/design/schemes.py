"""Schemes: which runs a design holds."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, permutations
from math import comb
from typing import Literal, cast

from xsobol.design.labels import BASES, START, STEP, RunLabel
from xsobol.refusals import require_count, require_known

MOST_RUNS = 2**16
"""The limit on runs per iteration."""


@dataclass(frozen=True)
class Multi:
    """The `multi` scheme: several base matrices, and every hybrid of two of them.

    Lo Piano et al. (2021) compare such designs.

    Args:
        matrices: The number of base matrices, from 2 to 26.

    Raises:
        ValueError: If it is outside that range.

    Examples:
        >>> import xsobol as xs
        >>> xs.sample({"a": (0, 1), "b": (0, 1)}, 8, scheme=xs.Multi(3)).sizes["run"]
        15
    """

    matrices: int = 3

    def __post_init__(self) -> None:
        if require_count("matrices", self.matrices, 2) > len(BASES):
            raise ValueError(f"matrices can be at most {len(BASES)}, not {self.matrices}.")


@dataclass(frozen=True)
class Full:
    """The `full` scheme: a hybrid for each subset of the factors (Homma and Saltelli 1996).

    Args:
        order: The most factors in a subset. By default there is no limit.

    Raises:
        ValueError: If it is not a whole number from 1 up.

    Examples:
        >>> import xsobol as xs
        >>> xs.sample(dict.fromkeys("abc", (0, 1)), 8, scheme=xs.Full(2)).run.values.tolist()
        ['A', 'B', 'AB:a', 'AB:b', 'AB:c', 'AB:a|b', 'AB:a|c', 'AB:b|c']
    """

    order: int | None = None

    def __post_init__(self) -> None:
        if self.order is not None:
            require_count("order", self.order)


@dataclass(frozen=True)
class Trajectories:
    """Morris's trajectories on a grid (Morris 1991), for `screen`.

    Args:
        levels: The even number of values that each input can take.
        candidates: Draw so many trajectories, and keep the n that lie farthest apart (Campolongo
            et al. 2007). Such a design cannot grow.

    Raises:
        ValueError: If `levels` is odd, or either is not a positive whole number.

    Examples:
        >>> import xsobol as xs
        >>> xs.sample({"a": (0, 1), "b": (0, 1)}, 8, scheme=xs.Trajectories(6)).run.values.tolist()
        ['start', 'step:a', 'step:b']
    """

    levels: int = 4
    candidates: int | None = None

    def __post_init__(self) -> None:
        if require_count("levels", self.levels, 2) % 2:
            raise ValueError(
                f"levels must be even, or some are visited more than others. "
                f"Use {self.levels - 1} or {self.levels + 1}, not {self.levels}."
            )
        if self.candidates is not None:
            require_count("candidates", self.candidates)


SchemeName = Literal[
    "saltelli", "symmetric", "radial", "owen", "ensemble", "multi", "full", "trajectories"
]
Scheme = SchemeName | Multi | Full | Trajectories

PREFIXES: dict[str, tuple[str, ...]] = {
    "saltelli": ("A", "B", "AB"),
    "symmetric": ("A", "B", "AB", "BA"),
    "radial": ("A", "AB"),
    "owen": ("A", "B", "BA", "CB"),
    "ensemble": ("A",),
}
_WITH_OPTIONS: dict[str, Scheme] = {
    "multi": Multi(),
    "full": Full(),
    "trajectories": Trajectories(),
}
SCHEMES = (*PREFIXES, *_WITH_OPTIONS)


def resolve_scheme(scheme: Scheme | str) -> Scheme:
    if isinstance(scheme, Multi | Full | Trajectories):
        return scheme
    require_known("scheme", scheme, SCHEMES)
    return _WITH_OPTIONS.get(scheme, cast(SchemeName, scheme))


def multi_prefixes(matrices: int) -> tuple[str, ...]:
    bases = BASES[:matrices]
    return (*bases, *map("".join, permutations(bases, 2)))


def runs_of(scheme: Scheme, factors: Sequence[str]) -> list[RunLabel]:
    if isinstance(scheme, Full):
        sizes = range(1, 1 + max(1, min(scheme.order or len(factors), len(factors) - 1)))
        count = 2 + sum(comb(len(factors), size) for size in sizes)
        _require_few_runs(count, factors, "Group the factors, or give the scheme a lower order")
        hybrids = [RunLabel("AB", u) for size in sizes for u in combinations(factors, size)]
        return [RunLabel("A"), RunLabel("B"), *hybrids]
    if isinstance(scheme, Trajectories):
        _require_few_runs(1 + len(factors), factors, "Group the factors")
        return [RunLabel(START), *(RunLabel(STEP, (factor,)) for factor in factors)]
    prefixes = multi_prefixes(scheme.matrices) if isinstance(scheme, Multi) else PREFIXES[scheme]
    count = sum(len(factors) if prefix[1:] else 1 for prefix in prefixes)
    _require_few_runs(count, factors, "Group the factors, or choose a scheme with fewer runs")
    return [
        run
        for prefix in prefixes
        for run in ([RunLabel(prefix, (f,)) for f in factors] if prefix[1:] else [RunLabel(prefix)])
    ]


def scheme_of(runs: Sequence[RunLabel]) -> SchemeName:
    """The scheme to which these runs belong, though some of its runs may be absent."""
    prefixes = {run.prefix for run in runs}
    if any(run.on_trajectory for run in runs):
        return "trajectories"
    if prefixes == {"A"}:
        return "ensemble"
    if not set("".join(prefixes)) <= {"A", "B"}:
        return "owen" if prefixes <= set(PREFIXES["owen"]) else "multi"
    if "BA" in prefixes:
        return "symmetric"
    if any(len(run.factors) > 1 for run in runs):
        return "full"
    return "saltelli" if "B" in prefixes else "radial"


def _require_few_runs(count: int, factors: Sequence[str], remedy: str) -> None:
    if count > MOST_RUNS:
        raise ValueError(
            f"This scheme on {len(factors):,} factors has {count:,} runs per iteration, and the "
            f"limit is {MOST_RUNS:,}. {remedy}."
        )
