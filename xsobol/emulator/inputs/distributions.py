"""The distribution of each column of a table: as declared, as drawn, or as the members have it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from xsobol.array_types import Array
from xsobol.design.salib_problem import inputs_of, is_problem
from xsobol.design.sources import InputSource, resolve
from xsobol.emulator.inputs.marginals import ENDS, Cloud, Continuous, Discrete, Marginal, quadrature
from xsobol.ensemble.members import Column
from xsobol.refusals import listing, require_known

_MOST_LEVELS = 64
_GRID = (np.arange(2**16) + 0.5) / 2**16
_RAREST = 0.25
"""A level that was drawn counts for at least this much of one member."""
_FALSE_ALARMS = 1e-6
_SLACK = 0.1
"""Of a standard deviation. Rounding, or a tail past the last node, can put a value so far out."""


@dataclass(kw_only=True)
class Declared:
    """What `distributions=` says of a table's columns."""

    sources: dict[str, InputSource] = field(default_factory=dict)
    groups: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, distributions: Mapping[str, Any] | None, names: list[str]) -> "Declared":
        declared = cls()
        if distributions is None:
            return declared
        given = inputs_of(distributions) if is_problem(distributions) else distributions
        for source in resolve(given, None):
            for name, variable in source.variables.items():
                require_known("input in distributions", name, names)
                declared.sources[name] = source
                if variable.factor not in (None, name):
                    declared.groups[name] = str(variable.factor)
        return declared

    def described(self, column: Column) -> Column:
        """With any units and long name that its declaration gives."""
        if column.name not in self.sources:
            return column
        attrs = self.sources[column.name].variables[column.name].template.attrs
        stated: dict[str, Any] = {k: str(attrs[k]) for k in ("units", "long_name") if k in attrs}
        return replace(column, **stated)

    def kind(self, name: str) -> str | None:
        return self.sources[name].kind if name in self.sources else None


def categories_of(column: Column) -> Array | None:
    return np.unique(column.values) if column.is_category else None


def as_numbers(column: Column, categories: Array | None) -> Array:
    """The values, with each category replaced by its position."""
    if categories is None:
        if column.is_category:
            raise ValueError(f"Input {column.name!r} must be numbers, as it was in the members.")
        return column.values
    text = column.values if column.is_category else np.char.mod("%g", column.values)
    codes = pd.Index(categories).get_indexer(text)
    if (codes < 0).any():
        raise ValueError(
            f"No member has {listing(np.unique(text[codes < 0]))} as its {column.name!r}, so the "
            f"emulator knows nothing of it. The members have {listing(categories)}."
        )
    return codes.astype(float)


def of_members(column: Column, *, may_log: bool = True) -> Marginal:
    """The members stand for their own distribution."""
    values = as_numbers(column, categories_of(column))
    levels, counts = np.unique(values, return_counts=True)
    if column.is_category or len(levels) <= min(_MOST_LEVELS, len(values) - 1):
        return Discrete(levels, counts, ordered=not column.is_category, may_log=may_log)
    return Continuous.of_members(values, may_log=may_log)


def as_drawn(column: Column) -> Marginal:
    """A design's quantiles tell the distribution, however the members happened to fall."""
    if column.quantiles is None:
        return of_members(column)
    quantiles, first = np.unique(column.quantiles, return_index=True)
    levels, drawn = np.unique(as_numbers(column, categories_of(column))[first], return_inverse=True)
    if not column.is_category and (len(levels) > _MOST_LEVELS or len(levels) == len(quantiles)):
        return Continuous(column.quantiles, column.values)
    # The step from one level to the next lies between two members' quantiles.
    steps = np.clip(np.arange(1, len(quantiles)) / len(quantiles), quantiles[:-1], quantiles[1:])
    widths = np.diff(steps, prepend=0, append=1)
    probabilities = np.maximum(np.bincount(drawn, widths), _RAREST / len(quantiles))
    return Discrete(levels, probabilities, ordered=not column.is_category)


def as_declared(columns: list[Column], source: InputSource) -> Marginal:
    column = columns[0]
    if source.kind == "vector":
        unit = stats.qmc.Sobol(source.draws, rng=0).random(1024)
        values = np.column_stack([source.values(each.name, unit) for each in columns])
        return Cloud(values, is_category=[False] * len(columns), is_sample=False)
    variable = source.variables[column.name]
    quantiles = quadrature()[0]
    levels = at_nodes = source.values(column.name, quantiles[:, None])
    if (
        len(np.unique(at_nodes)) <= _MOST_LEVELS
        or variable.options is not None
        or column.is_category
    ):
        levels, counts = np.unique(source.values(column.name, _GRID[:, None]), return_counts=True)
    if variable.options is None and len(levels) > _MOST_LEVELS and not column.is_category:
        return Continuous(quantiles, at_nodes.astype(float))
    options = variable.decode(levels) if variable.template.size == 1 else levels
    values = options.astype(float if options.dtype.kind in "biuf" else str)
    declared = Column(name=column.name, factor=column.factor, values=values)
    levels, places = np.unique(as_numbers(declared, categories_of(column)), return_inverse=True)
    return Discrete(levels, np.bincount(places, counts), ordered=not column.is_category)


def own_and_asked(
    columns: list[Column], values: Array, declared: Declared
) -> tuple[Marginal, Marginal]:
    """The distribution that members over (member, column) have, and the one that is asked about."""
    first, source = columns[0], declared.sources.get(columns[0].name)
    if len(columns) == 1:
        if source:
            asked = as_declared(columns, source)
            # The members' scale may have to serve all that is asked about.
            return of_members(first, may_log=asked.values_at(ENDS).min() > 0), asked
        own = of_members(first)
        return own, own if first.quantiles is None else as_drawn(first)
    is_category = [column.is_category for column in columns]
    cloud = Cloud(values, is_category=is_category, is_sample=True)
    if source and source.kind == "vector":
        return cloud, as_declared(columns, source)
    if not any(column.name in declared.sources for column in columns):
        return cloud, cloud
    # Each declared distribution replaces the members' own, and the ranks keep their dependence.
    moved, quantiles = (
        values.copy(),
        (stats.rankdata(values, "ordinal", axis=0) - 0.5) / len(values),
    )
    for k, column in enumerate(columns):
        if source := declared.sources.get(column.name):
            moved[:, k] = as_declared([column], source).values_at(quantiles[:, k])[:, 0]
    return cloud, Cloud(moved, is_category=is_category, is_sample=True)


def within(values: Array, marginal: Marginal) -> Array:
    """Whether the distribution could give each member of (member, column)."""
    if isinstance(marginal, Discrete):
        return np.isin(values[:, 0], marginal.levels)
    typical = marginal.values_at(_GRID[8::16])
    if isinstance(marginal, Cloud):
        # Its points reach only about as far as any sample of that size.
        ends, slack = typical, 2 * typical.std(axis=0)
    else:
        ends, slack = marginal.values_at(ENDS), _SLACK * typical.std()
    return ((values >= ends.min(axis=0) - slack) & (values <= ends.max(axis=0) + slack)).all(axis=1)


def reaches(values: Array, marginal: Marginal, independent: int) -> bool:
    """Whether hardly more members lie in the far tails than the distribution would put there."""
    typical = marginal.values_at(_GRID[128::256])
    slack = _SLACK * typical.std(axis=0)
    outside = (values < typical.min(axis=0) - slack) | (values > typical.max(axis=0) + slack)
    expected = 1 / len(typical) + 2 / len(marginal.nodes()[0]) * isinstance(marginal, Cloud)
    most = stats.binom.isf(_FALSE_ALARMS, independent, min(expected, 1)) / independent
    return isinstance(marginal, Discrete) or bool(outside.mean(axis=0).max() <= most)
