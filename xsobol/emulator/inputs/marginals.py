"""Each input's distribution, as weighted nodes and as a map from quantiles to values."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
from scipy import special

from xsobol.array_types import Array

ENDS = np.array([1e-9, 1 - 1e-9])
"""The outermost quantiles that a sample of an input may reach."""
_NODES = 128
_MOST_CLOUD_NODES = 1024
_PREFERENCE_FOR_VALUES = 0.01
"""A logarithm must straighten an input's quantile plot by this much correlation to be used."""


def quadrature() -> tuple[Array, Array]:
    """Gauss-Legendre quantiles and weights. They crowd at the ends, and so reach into tails."""
    nodes, weights = special.roots_legendre(_NODES)
    return (nodes + 1) / 2, weights / 2


class Marginal(Protocol):
    """Values are (point, column). Only inputs that depend on each other share a marginal."""

    def nodes(self) -> tuple[Array, Array]:
        """Values, and their probabilities."""

    def values_at(self, quantiles: Array) -> Array: ...

    def coordinates(self, values: Array) -> Array:
        """The values on the scale on which the emulator is smooth."""


@dataclass(frozen=True, kw_only=True)
class Scale:
    """The axes on which an input's quantile plot is most nearly a straight line."""

    kind: Literal["linear", "log", "asinh"] = "linear"
    normal: bool = False
    """Whether the other axis is the normal score, and not the quantile."""
    centre: float = 0.0
    width: float = 1.0

    @classmethod
    def straightest(cls, quantiles: Array, values: Array, *, may_log: bool) -> "Scale":
        centre = float(np.median(values))
        width = float(np.median(abs(values - centre)) or values.std())
        kinds: list[Literal["linear", "log", "asinh"]] = ["linear", "asinh"]
        if may_log and values.min() > 0:
            kinds.insert(1, "log")

        def straightness(scale: Scale) -> float:
            plotted = np.corrcoef(scale.scores(quantiles), scale.forward(values))[0, 1]
            return abs(plotted) + _PREFERENCE_FOR_VALUES * (scale.kind == "linear")

        scales = [
            cls(kind=kind, normal=normal, centre=centre, width=width)
            for kind in kinds
            for normal in (False, True)
        ]
        return max(scales, key=straightness)

    def scores(self, quantiles: Array) -> Array:
        return special.ndtri(quantiles) if self.normal else quantiles

    def forward(self, values: Array) -> Array:
        if self.kind == "log":
            return np.log(values)
        standard = (values - self.centre) / self.width
        return np.arcsinh(standard) if self.kind == "asinh" else standard

    def backward(self, coordinates: Array) -> Array:
        if self.kind == "log":
            return np.exp(coordinates)
        standard = np.sinh(coordinates) if self.kind == "asinh" else coordinates
        return self.centre + self.width * standard


class Continuous:
    """A distribution through some pairs of quantile and value.

    It is straight between the pairs and beyond them, on its `Scale`. That is exact for uniform,
    normal, log-uniform and lognormal inputs, however few the pairs.
    """

    def __init__(self, quantiles: Array, values: Array, *, may_log: bool = True) -> None:
        quantiles, first = np.unique(np.clip(quantiles, 1e-12, 1 - 1e-12), return_index=True)
        self.quantiles, self.values = quantiles, values[first]
        self.scale = Scale.straightest(quantiles, values[first], may_log=may_log)
        self._scores = self.scale.scores(quantiles)
        self._coordinates = self.scale.forward(values[first])
        self._slope = np.polyfit(self._scores, self._coordinates, 1)[0]

    @classmethod
    def of_members(cls, values: Array, *, may_log: bool = True) -> "Continuous":
        return cls((np.arange(len(values)) + 0.5) / len(values), np.sort(values), may_log=may_log)

    @property
    def known_quantiles(self) -> tuple[float, float]:
        """The range in which the values are sure to be possible: all of it, if it is straight."""
        off_line = np.ptp(self._coordinates - self._slope * self._scores)
        is_straight = off_line <= 1e-6 * np.ptp(self._coordinates)
        return (0.0, 1.0) if is_straight else (self.quantiles[0], self.quantiles[-1])

    def nodes(self) -> tuple[Array, Array]:
        quantiles, weights = quadrature()
        return self.values_at(quantiles), weights

    def values_at(self, quantiles: Array) -> Array:
        scores = self.scale.scores(quantiles)
        beyond = scores - np.clip(scores, self._scores[0], self._scores[-1])
        coordinates = np.interp(scores, self._scores, self._coordinates) + self._slope * beyond
        return self.scale.backward(coordinates)[:, None]

    def coordinates(self, values: Array) -> Array:
        return self.scale.forward(values)


class Discrete:
    """A few levels with their probabilities. Categories are numbered, and have no order."""

    def __init__(
        self, levels: Array, probabilities: Array, *, ordered: bool, may_log: bool = True
    ) -> None:
        self.levels, self.ordered = levels, ordered
        self.probabilities = probabilities / probabilities.sum()
        self._tops = np.cumsum(self.probabilities)
        middles = self._tops - self.probabilities / 2
        self.scale = Scale()
        if ordered and len(levels) > 1:
            self.scale = Scale.straightest(middles, levels, may_log=may_log)

    def nodes(self) -> tuple[Array, Array]:
        return self.levels[:, None], self.probabilities

    def values_at(self, quantiles: Array) -> Array:
        return self.levels[np.searchsorted(self._tops[:-1], quantiles, side="right"), None]

    def coordinates(self, values: Array) -> Array:
        return self.scale.forward(values) if self.ordered else (values == self.levels).astype(float)


class Cloud:
    """Inputs that depend on each other, as some points of their joint distribution.

    `is_category` marks the columns that number categories. `is_sample` says that the points are
    the members', and so give the distribution only roughly.
    """

    def __init__(self, values: Array, *, is_category: Sequence[bool], is_sample: bool) -> None:
        self.values, self.is_category, self.is_sample = values, list(is_category), is_sample
        self._categories = {k: np.unique(values[:, k]) for k in np.flatnonzero(is_category)}
        step = -(-len(values) // _MOST_CLOUD_NODES)
        self._points = values[::step]

    def nodes(self) -> tuple[Array, Array]:
        return self._points, np.full(len(self._points), 1 / len(self._points))

    def values_at(self, quantiles: Array) -> Array:
        last = len(self._points) - 1
        return self._points[np.minimum((quantiles * len(self._points)).astype(int), last)]

    def coordinates(self, values: Array) -> Array:
        indicators = [values[:, [k]] == levels for k, levels in self._categories.items()]
        return np.hstack([np.delete(values, list(self._categories), axis=1), *indicators])
