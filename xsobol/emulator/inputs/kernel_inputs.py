"""From the columns of a table to the inputs of the kernel, and their factors."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from xsobol.array_types import Array
from xsobol.design.correlation import checked_correlation
from xsobol.design.sources import check_name
from xsobol.emulator.inputs import distributions
from xsobol.emulator.inputs.distributions import Declared, as_numbers, categories_of
from xsobol.emulator.inputs.marginals import Cloud, Marginal
from xsobol.emulator.inputs.splines import Basis
from xsobol.emulator.process.kernel import Features
from xsobol.ensemble.members import Column, Members
from xsobol.refusals import listing, require_known

_MOST_BEYOND = 0.1
"""More of a distribution than this, outside the members' range, is warned of."""


@dataclass(frozen=True, eq=False, kw_only=True)
class KernelInput:
    """One column, or several that depend on each other."""

    columns: tuple[Column, ...]
    factor: str
    basis: Basis
    marginal: Marginal
    """That of the indices. The basis has it too, unless the members do not follow it."""

    @property
    def name(self) -> str:
        return self.columns[0].name

    def numbers(self, columns: Mapping[str, Column]) -> Array:
        """This input's values in any table, as (point, column)."""
        return np.column_stack(
            [as_numbers(columns[c.name], categories_of(c)) for c in self.columns]
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Inputs:
    """All that the emulator knows of the inputs."""

    seen: list[KernelInput]
    factors: list[str]
    """Those of the result, which include constant and unseen ones."""
    unseen: dict[str, str]
    """The factor of each seed and long vector."""
    correlation: Array | None
    """Of the normal scores of `seen`, unless they are independent."""
    cautions: list[str]

    @property
    def is_exact(self) -> bool:
        """Whether the kernel can be integrated input by input, with no simulation."""
        return self.correlation is None and all(i.marginal is i.basis.marginal for i in self.seen)

    @property
    def by_factor(self) -> dict[str, list[int]]:
        """The positions in `seen` of each factor that has any."""
        found = {f: [k for k, i in enumerate(self.seen) if i.factor == f] for f in self.factors}
        return {factor: positions for factor, positions in found.items() if positions}

    def features(self, columns: Sequence[Column]) -> Features:
        by_name = {column.name: column for column in columns}
        needed = [column.name for each in self.seen for column in each.columns]
        if absent := [name for name in needed if name not in by_name]:
            raise ValueError(f"The table lacks the inputs {listing(absent)}. Add them.")
        with np.errstate(all="ignore"):
            bases = [each.basis(each.numbers(by_name)) for each in self.seen]
        if wild := [each.name for each, b in zip(self.seen, bases) if not np.isfinite(b).all()]:
            raise ValueError(
                f"The table's {listing(wild)} is far outside the range of the members, where the "
                "emulator knows nothing. Check its sign and units."
            )
        return Features.of(bases)


def read_inputs(
    members: Members[Any],
    *,
    design_factors: Mapping[str, str],
    declared: Declared,
    groups: Mapping[str, Sequence[str]] | None,
    correlation: Any,
    independent: int,
) -> Inputs:
    """`design_factors` has each varying input's factor in a design, and is empty for a table.

    `independent` is the number of families among the members.
    """
    own = dict(design_factors) | {column.name: column.factor for column in members.columns}
    factor_of = _regrouped(own | declared.groups, groups)
    unseen = [*members.unseen, *(name for name in members.names if declared.kind(name) == "seed")]
    varying = [c for c in members.columns if c.name not in unseen and len(np.unique(c.values)) > 1]
    _check_varying(varying, members, declared)

    is_table = not design_factors
    pairs = {}
    if is_table and correlation is None:
        pairs = distributions.correlated_pairs(varying, independent)
    cautions = _correlation_caution(pairs, factor_of)
    seen = []
    for columns in _bundles(varying, factor_of, declared, pairs, is_table):
        seen.append(_kernel_input(columns, factor_of[columns[0].name], declared, independent))
        cautions += _range_caution(seen[-1], independent)
    return Inputs(
        seen=seen,
        factors=list(dict.fromkeys(factor_of.values())),
        unseen={name: factor_of[name] for name in unseen},
        correlation=_correlation_of(seen, correlation, members),
        cautions=cautions,
    )


def _check_varying(varying: list[Column], members: Members[Any], declared: Declared) -> None:
    if not varying:
        raise ValueError("No input that the emulator can see varies between the members.")
    names = [column.name for column in varying]
    for name in members.names:
        kind = declared.kind(name)
        if kind not in (None, "seed") and (kind == "fixed") == (name in names):
            fault = "is fixed, but the members vary it"
            if kind != "fixed":
                fault = "has a distribution, but is the same in all members"
            raise ValueError(f"Input {name!r} {fault}. Leave it out of distributions.")


def _regrouped(own: dict[str, str], groups: Mapping[str, Sequence[str]] | None) -> dict[str, str]:
    """Each input's factor. A group may hold inputs, or factors that exist already."""
    if not isinstance(groups, Mapping | None):
        raise ValueError("groups must map each group's name to the names of its inputs.")
    group_of: dict[str, str] = {}
    for group, names in (groups or {}).items():
        check_name(group, "group")
        if not len(names):
            raise ValueError(f"The group {group!r} has no inputs. Fill it or remove it.")
        for name in [names] if isinstance(names, str) else names:
            require_known("input in groups", name, dict.fromkeys([*own, *own.values()]))
            if group_of.setdefault(name, group) != group:
                raise ValueError(
                    f"Input {name!r} is in two groups, {group_of[name]!r} and {group!r}. Keep one."
                )
    grouped = {name: group_of.get(name, group_of.get(factor)) for name, factor in own.items()}
    for name in own:
        if grouped[name] is None and own[name] in group_of.values():
            raise ValueError(
                f"The group {own[name]!r} has the name of an input outside it. Rename it."
            )
    return {name: group or own[name] for name, group in grouped.items()}


def _bundles(
    columns: list[Column],
    factor_of: Mapping[str, str],
    declared: Declared,
    pairs: Mapping[tuple[str, str], float],
    is_table: bool,
) -> Iterator[list[Column]]:
    """Each column alone, except those of one factor that depend on each other."""
    tied = {name for a, b in pairs if factor_of[a] == factor_of[b] for name in (a, b)}
    bundles: dict[object, list[Column]] = {}
    for column in columns:
        key: object = column.name
        if column.name in declared.sources:
            key = declared.sources[column.name]
        elif not column.is_category and (
            column.name in tied if is_table else column.quantiles is None
        ):
            key = (factor_of[column.name],)
        bundles.setdefault(key, []).append(column)
    yield from bundles.values()


def _kernel_input(
    columns: list[Column], factor: str, declared: Declared, independent: int
) -> KernelInput:
    values = np.column_stack([as_numbers(column, categories_of(column)) for column in columns])
    own = Cloud(values) if len(columns) > 1 else distributions.of_members(columns[0])
    if source := declared.sources.get(columns[0].name):
        marginal = distributions.as_declared(columns, source)
    else:
        marginal = own if columns[0].quantiles is None else distributions.as_drawn(columns[0])
    is_followed = marginal is own or distributions.follows(values, marginal, independent)
    basis = Basis(marginal if is_followed else own)
    with np.errstate(all="ignore"):
        if not np.isfinite(basis(marginal.nodes()[0])).all():
            raise ValueError(
                f"The distribution of {columns[0].name!r} reaches 0 or less, but its members are "
                "all positive and skewed. Give a distribution within their range."
            )
    return KernelInput(columns=tuple(columns), factor=factor, basis=basis, marginal=marginal)


def _range_caution(seen: KernelInput, independent: int) -> list[str]:
    values = seen.numbers({column.name: column for column in seen.columns})
    beyond = distributions.share_beyond(values, seen.marginal)
    if seen.marginal is seen.basis.marginal or beyond < max(_MOST_BEYOND, 10 / independent):
        return []
    return [
        f"{beyond:.0%} of the distribution of {seen.name!r} lies outside the range of the members. "
        "The emulator extrapolates there, which neither q2 nor the intervals allow for."
    ]


def _correlation_caution(
    pairs: Mapping[tuple[str, str], float], factor_of: Mapping[str, str]
) -> list[str]:
    apart = [(a, b, value) for (a, b), value in pairs.items() if factor_of[a] != factor_of[b]]
    if not apart:
        return []
    named = ", ".join(f"{a!r} and {b!r} ({value:.2f})" for a, b, value in apart[:3])
    return [
        f"The members' inputs are correlated: {named}. The indices treat them as independent. "
        "Pass correlation='members', or put such inputs in one group."
    ]


def _correlation_of(seen: list[KernelInput], given: Any, members: Members[Any]) -> Array | None:
    if given is None:
        return None
    names, columns = members.names, list(members.columns)
    if isinstance(given, str):
        require_known("correlation", given, ["members"])
        alone = [each.columns[0] for each in seen if len(each.columns) == 1]
        numbers = [column for column in alone if not column.is_category]
        labels = [column.name for column in numbers]
        if len(numbers) < 2:
            return None
        given = pd.DataFrame(distributions.score_correlation(numbers), labels, labels)
    matrix = pd.DataFrame(checked_correlation(given, names), names, names)
    tied = {column.name for column in columns if np.count_nonzero(matrix[column.name]) > 1}
    if joint := [c.name for i in seen for c in i.columns if len(i.columns) > 1 and c.name in tied]:
        raise ValueError(
            f"The inputs {listing(joint)} are drawn jointly, so correlation cannot name them."
        )
    order = [each.name for each in seen]
    kept = matrix.loc[order, order].to_numpy()
    return kept if np.count_nonzero(kept) > len(kept) else None
