"""From the columns of a table to the inputs of the kernel, and their factors."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from xsobol.array_types import Array
from xsobol.design.correlation import checked_correlation
from xsobol.design.groups import regrouped
from xsobol.emulator.inputs import distributions
from xsobol.emulator.inputs.distributions import Declared, as_numbers, categories_of
from xsobol.emulator.inputs.marginals import Marginal
from xsobol.emulator.inputs.splines import Basis, InputPoints
from xsobol.ensemble.dependence import constrained_together, dependent_pairs, normal_scores
from xsobol.ensemble.members import Column, Members
from xsobol.refusals import listing, require_known

_FARTHEST = 1e100
"""The cube of a larger coordinate overflows."""


@dataclass(frozen=True, eq=False, kw_only=True)
class KernelInput:
    """One column, or several that depend on each other."""

    columns: tuple[Column, ...]
    factor: str
    basis: Basis
    marginal: Marginal
    """That of the indices. The basis has it too, unless members lie outside it."""
    within: Array
    """Whether each member's value is one that the marginal could give."""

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
    correlation_is_estimated: bool

    @property
    def is_exact(self) -> bool:
        """Whether the kernel can be integrated input by input, with no simulation."""
        return self.correlation is None and all(i.marginal is i.basis.marginal for i in self.seen)

    @property
    def by_factor(self) -> dict[str, list[int]]:
        """The positions in `seen` of each factor that has any."""
        found = {f: [k for k, i in enumerate(self.seen) if i.factor == f] for f in self.factors}
        return {factor: positions for factor, positions in found.items() if positions}

    @property
    def at_members(self) -> InputPoints:
        return self._points([column for each in self.seen for column in each.columns])

    def _points(self, columns: Sequence[Column]) -> InputPoints:
        by_name = {column.name: column for column in columns}
        values = [each.numbers(by_name) for each in self.seen]
        return InputPoints(bases=[each.basis for each in self.seen], values=values)

    def at(self, columns: Sequence[Column]) -> InputPoints:
        """The rows of any table, checked."""
        needed = [column.name for each in self.seen for column in each.columns]
        if absent := [name for name in needed if name not in {c.name for c in columns}]:
            raise ValueError(f"The table lacks the inputs {listing(absent)}. Add them.")
        points = self._points(columns)
        with np.errstate(all="ignore"):
            scaled = [b.marginal.coordinates(v) for b, v in zip(points.bases, points.values)]
        if wild := [i.name for i, x in zip(self.seen, scaled) if not (abs(x) < _FARTHEST).all()]:
            raise ValueError(
                f"The table's {listing(wild)} is far outside the range of the members, where the "
                "emulator knows nothing. Check its sign and units."
            )
        return points


def read_inputs(
    members: Members[Any],
    *,
    design_factors: Mapping[str, str],
    declared: Declared,
    groups: Mapping[str, Sequence[str]] | None,
    correlation: Any,
    families: Array,
) -> Inputs:
    """`design_factors` has each varying input's factor in a design, and is empty for a table."""
    own = dict(design_factors) | {column.name: column.factor for column in members.columns}
    factor_of = regrouped(own | declared.groups, groups)
    unseen = [*members.unseen, *(name for name in members.names if declared.kind(name) == "seed")]
    varying = [c for c in members.columns if c.name not in unseen and len(np.unique(c.values)) > 1]
    _check_varying(varying, members, declared)

    leaders = np.unique(families, return_index=True)[1]
    tied = _tied_in_groups(varying, factor_of, leaders, correlation)
    seen = [
        _kernel_input(columns, factor_of[columns[0].name], declared, len(leaders))
        for columns in _bundles(varying, factor_of, declared, tied, is_table=not design_factors)
    ]
    return Inputs(
        seen=seen,
        factors=list(dict.fromkeys(factor_of.values())),
        unseen={name: factor_of[name] for name in unseen},
        correlation=_correlation_of(seen, correlation, members),
        correlation_is_estimated=isinstance(correlation, str),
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


def _tied_in_groups(
    columns: list[Column], factor_of: Mapping[str, str], leaders: Array, correlation: Any
) -> set[Hashable]:
    """The inputs that depend on another of their own factor, in a way that no copula stands for."""
    table = pd.DataFrame({column.name: column.values[leaders] for column in columns})
    categories = {column.name for column in columns if column.is_category}
    tied: set[Hashable] = set()
    for names in table.columns.groupby(table.columns.map(factor_of)).values():
        pairs = dependent_pairs(table[names], len(leaders))
        if correlation is None:
            tied.update(*pairs, constrained_together(table[names], len(leaders)))
        elif isinstance(correlation, str):
            tied.update(*(pair for pair in pairs if categories.intersection(pair)))
    return tied


def _bundles(
    columns: list[Column],
    factor_of: Mapping[str, str],
    declared: Declared,
    tied: set[Hashable],
    *,
    is_table: bool,
) -> Iterator[list[Column]]:
    """Each column alone, except those of one factor that depend on each other."""
    bundles: dict[object, list[Column]] = {}
    for column in columns:
        is_drawn_jointly = not is_table and not column.is_category and column.quantiles is None
        key: object = column.name
        if declared.kind(column.name) == "vector":
            key = declared.sources[column.name]
        elif column.name in tied or (is_drawn_jointly and column.name not in declared.sources):
            key = (factor_of[column.name],)
        bundles.setdefault(key, []).append(column)
    yield from bundles.values()


def _kernel_input(
    columns: list[Column], factor: str, declared: Declared, independent: int
) -> KernelInput:
    values = np.column_stack([as_numbers(column, categories_of(column)) for column in columns])
    own, marginal = distributions.own_and_asked(columns, values, declared)
    within = np.full(len(values), marginal is own) | distributions.within(values, marginal)
    # A basis serves only the range of its own distribution.
    suits_members = marginal is own or (
        within.all() and distributions.reaches(values, marginal, independent)
    )
    basis = Basis(marginal if suits_members else own)
    return KernelInput(
        columns=tuple(columns), factor=factor, basis=basis, marginal=marginal, within=within
    )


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
        scores = normal_scores(np.column_stack([column.values for column in numbers]))
        given = pd.DataFrame(scores, columns=labels).corr()
    matrix = pd.DataFrame(checked_correlation(given, names), names, names)
    tied = {column.name for column in columns if np.count_nonzero(matrix[column.name]) > 1}
    if joint := [c.name for i in seen for c in i.columns if len(i.columns) > 1 and c.name in tied]:
        raise ValueError(
            f"The inputs {listing(joint)} are drawn jointly, so correlation cannot name them."
        )
    order = [each.name for each in seen]
    kept = matrix.loc[order, order].to_numpy()
    return kept if np.count_nonzero(kept) > len(kept) else None
