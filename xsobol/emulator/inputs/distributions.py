"""The distribution of each column of a table: as declared, as drawn, or as the members have it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from xsobol.array_types import Array
from xsobol.design.salib_problem import inputs_of, is_problem
from xsobol.design.sources import Source, resolve
from xsobol.emulator.inputs.marginals import Cloud, Continuous, Discrete, Marginal, quadrature
from xsobol.ensemble.members import Column
from xsobol.refusals import listing, require_known

_MOST_LEVELS = 64
_GRID = (np.arange(2**16) + 0.5) / 2**16
_RAREST = 0.25
"""A level that was drawn counts for at least this much of one member."""
_FALSE_ALARMS = 1e-3
_LEAST_CORRELATION = 0.1
"""Weaker correlations are let pass, however many members show them."""


@dataclass(kw_only=True)
class Declared:
    """What `distributions=` says of a table's columns."""

    sources: dict[str, Source] = field(default_factory=dict)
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


def of_members(column: Column) -> Marginal:
    """The members stand for their own distribution."""
    values = as_numbers(column, categories_of(column))
    levels, counts = np.unique(values, return_counts=True)
    if column.is_category or len(levels) <= min(_MOST_LEVELS, len(values) - 1):
        return Discrete(levels, counts, ordered=not column.is_category)
    return Continuous.of_members(values)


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


def as_declared(columns: list[Column], source: Source) -> Marginal:
    column = columns[0]
    if source.kind == "vector":
        unit = stats.qmc.Sobol(source.draws, rng=0).random(1024)
        return Cloud(np.column_stack([source.values(each.name, unit) for each in columns]))
    variable = source.variables[column.name]
    levels, counts = np.unique(source.values(column.name, _GRID[:, None]), return_counts=True)
    if variable.options is None and len(levels) > _MOST_LEVELS and not column.is_category:
        quantiles = quadrature()[0]
        return Continuous(quantiles, source.values(column.name, quantiles[:, None]).astype(float))
    options = variable.decode(levels) if variable.template.size == 1 else levels
    values = options.astype(float if options.dtype.kind in "biuf" else str)
    declared = Column(name=column.name, factor=column.factor, values=values)
    levels, places = np.unique(as_numbers(declared, categories_of(column)), return_inverse=True)
    return Discrete(levels, np.bincount(places, counts), ordered=not column.is_category)


def follows(values: Array, marginal: Marginal, independent: int) -> bool:
    """Whether members over (member, column) could have been drawn from a distribution."""
    if isinstance(marginal, Discrete) and not np.isin(values, marginal.levels).all():
        return False
    reference = marginal.values_at(_GRID[8::16])
    if isinstance(marginal, Continuous):
        low, high = marginal.values_at(np.array([1e-9, 1 - 1e-9]))[:, 0]
        slack = 0.01 * reference.std()
        if values.min() < min(low, high) - slack or values.max() > max(low, high) + slack:
            return False
    distance = np.max(stats.ks_2samp(values, reference, method="asymp").statistic)
    # The Dvoretzky-Kiefer-Wolfowitz bound, with room for the reference's own coarseness.
    return bool(distance < np.sqrt(np.log(2 / _FALSE_ALARMS) / (2 * independent)) + 0.01)


def share_beyond(values: Array, marginal: Marginal) -> float:
    """The share of a distribution that lies outside the range of the members."""
    reference = marginal.values_at(_GRID[8::16])
    outside = (reference < values.min(axis=0)) | (reference > values.max(axis=0))
    return float(outside.any(axis=1).mean())


def score_correlation(columns: list[Column]) -> Array:
    """The correlation of the members' normal scores. Constant columns have none."""
    ranks = np.array([stats.rankdata(as_numbers(c, categories_of(c))) for c in columns])
    scores = special.ndtri((ranks - 0.5) / ranks.shape[1])
    scores -= scores.mean(axis=1, keepdims=True)
    scores /= np.maximum(np.linalg.norm(scores, axis=1, keepdims=True), 1e-9)
    correlation = np.clip(scores @ scores.T, -1, 1)
    np.fill_diagonal(correlation, 1)
    return correlation


def correlated_pairs(columns: list[Column], independent: int) -> dict[tuple[str, str], float]:
    """The pairs that are more correlated than chance explains, the strongest first."""
    if len(columns) < 2:
        return {}
    correlation = np.triu(score_correlation(columns), 1)
    pairs = len(columns) * (len(columns) - 1) / 2
    by_chance = np.tanh(-special.ndtri(_FALSE_ALARMS / pairs / 2) / np.sqrt(independent - 3))
    strong = np.argwhere(abs(correlation) > max(by_chance, _LEAST_CORRELATION))
    found = {(columns[i].name, columns[j].name): float(correlation[i, j]) for i, j in strong}
    return dict(sorted(found.items(), key=lambda item: -abs(item[1])))
