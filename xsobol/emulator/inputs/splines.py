"""Functions of an input that have mean 0 and are orthonormal under its distribution.

The straight lines come first, and then natural cubic splines from the smoothest to the roughest.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from xsobol.array_types import Array
from xsobol.emulator.inputs.marginals import Discrete, Marginal

_CURVES = 31
_CURVES_OF_SEVERAL_INPUTS = 64
_NEGLIGIBLE = 1e-10


class Basis:
    """Maps the values (point, column) of one marginal to (point, function)."""

    def __init__(self, marginal: Marginal) -> None:
        self.marginal = marginal
        values, probabilities = marginal.nodes()
        coordinates, root = marginal.coordinates(values), np.sqrt(probabilities)[:, None]
        self._centre = probabilities @ coordinates
        self._whitening = _whitening(root * (coordinates - self._centre))
        self._knots = (coordinates - self._centre) @ self._whitening
        lines = 1 + self._knots.shape[1]

        raw = root * self._raw(values)
        has_curves = not isinstance(marginal, Discrete) or marginal.ordered
        most = has_curves * (_CURVES if lines == 2 else _CURVES_OF_SEVERAL_INPUTS)
        smoothness, curves = _smoothest_curves(raw[:, :lines], raw[:, lines:] * root.T, most)
        mixture = linalg.block_diag(np.eye(lines), root * curves / smoothness)
        triangle = np.linalg.qr(raw @ mixture, mode="r")
        self._mixture = (mixture @ np.linalg.inv(triangle))[:, 1:]

        # The eigenvalues of a cubic spline fall as (order - 1/2) ** -4.
        curve_orders = 0.5 + 1.5 * (smoothness[:1] / smoothness) ** 0.25
        self.order = np.concatenate([np.ones(lines - 1), curve_orders])
        """How often each function crosses zero, like the degree of a polynomial."""

    def _raw(self, values: Array) -> Array:
        points = (self.marginal.coordinates(values) - self._centre) @ self._whitening
        distances = cdist(points, self._knots)
        return np.hstack([np.ones((len(points), 1)), points, distances * distances * distances])

    def __call__(self, values: Array) -> Array:
        return self._raw(values) @ self._mixture


@dataclass(frozen=True, eq=False, kw_only=True)
class InputPoints:
    """Some sets of input values, with the basis of each input."""

    bases: Sequence[Basis]
    values: Sequence[Array]
    """For each basis, as (point, column)."""

    def __len__(self) -> int:
        return len(self.values[0])

    def __getitem__(self, points: slice | Array) -> "InputPoints":
        return InputPoints(bases=self.bases, values=[each[points] for each in self.values])

    def functions(self) -> list[Array]:
        return [basis(values) for basis, values in zip(self.bases, self.values)]


def _whitening(deviations: Array) -> Array:
    """The map to uncorrelated coordinates of variance 1. It drops any that others determine."""
    spread = np.linalg.norm(deviations, axis=0)
    spread[spread == 0] = 1
    _, sizes, axes = np.linalg.svd(deviations / spread, full_matrices=False)
    kept = sizes > 1e-6
    return axes[kept].T / sizes[kept] / spread[:, None]


def _smoothest_curves(lines: Array, cubic: Array, most: int) -> tuple[Array, Array]:
    """The leading eigenvalues and eigenvectors of the cubic kernel, with the lines taken out."""
    if not most:
        return np.empty(0), np.empty((len(lines), 0))
    without_lines = np.eye(len(lines)) - lines @ lines.T
    values, vectors = np.linalg.eigh(without_lines @ cubic @ without_lines)
    kept = np.flatnonzero(values > _NEGLIGIBLE)[::-1][:most]
    return values[kept], vectors[:, kept]
