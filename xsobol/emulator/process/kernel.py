"""The kernel that cells share: the product over the inputs of 1 + C, less 1.

An input's term C is sum(s phi(x) phi(x')). The phi are its basis, and s is its spectrum. As the phi
are orthonormal with mean 0, the mean of C over that input is 0, and the mean of a product of two
such terms is the term with s squared. This is the kernel of Durrande et al. (2013), with s fitted.

The 1 is never added and taken off again. For a nearly additive output C is below 1e-10 and the
weights are in the millions, so that would lose the digits that the indices rest on.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xsobol.array_types import Array

_DECAY = 3
"""Past its bend a spectrum falls as order ** -6, like that of the Matérn 5/2 kernel."""
_VALUES_IN_CACHE = 2**17


def padded(arrays: Sequence[Array], fill: float) -> Array:
    """Stacks one array for each input, whose last axes may differ in length."""
    longest = max(array.shape[-1] for array in arrays)
    stack = np.full((len(arrays), *arrays[0].shape[:-1], longest), fill, float)
    for layer, array in zip(stack, arrays):
        layer[..., : array.shape[-1]] = array
    return stack


@dataclass(frozen=True, eq=False)
class Kernel:
    """The spectra of all inputs, and the nugget, which stands for what no input explains.

    It is evaluated at features: each input's basis at some points, as (input, point, function).
    """

    orders: Array
    """The `Basis.order` of each input, as (input, function), and infinite past its last one."""
    parameters: Array
    """Logarithms: each input's (line, curve, bend), and last the nugget's share."""

    @classmethod
    def untuned(cls, orders: Array, nugget: float) -> "Kernel":
        line = min(0.3, 1 / len(orders))
        return cls(orders, np.log([*[line, line / 4, 2.5] * len(orders), nugget]))

    @property
    def by_input(self) -> Array:
        return self.parameters[:-1].reshape(-1, 3)

    @cached_property
    def spectra(self) -> Array:
        """(input, function)"""
        line, curve, bend = np.exp(self.by_input).T[..., None]
        is_line = self.orders == 1
        curves = curve * ((bend**2 + 4) / (bend**2 + self.orders**2)) ** _DECAY
        return np.where(is_line, line / np.maximum(is_line.sum(axis=1, keepdims=True), 1), curves)

    @cached_property
    def signal(self) -> float:
        """The prior variance over the inputs."""
        return float(joined(self.spectra.sum(axis=1)))

    @property
    def nugget_share(self) -> float:
        return float(np.exp(self.parameters[-1]))

    @property
    def nugget(self) -> float:
        return self.nugget_share * self.signal

    def terms(
        self, rows: Array, columns: Array, power: int = 1, *, inputs: Sequence[int] | None = None
    ) -> Array:
        """Each input's C, as (input, row, column). With `power` 2, the mean of a product of two."""
        spectra = self.spectra
        if inputs is not None:
            rows, columns, spectra = rows[inputs], columns[inputs], spectra[inputs]
        return (rows * (spectra[:, None] ** power).astype(rows.dtype)) @ columns.transpose(0, 2, 1)

    def covariance(self, rows: Array, columns: Array) -> Array:
        """The kernel between two sets of points. The fitted mean stands for its constant."""
        covariance = np.empty((rows.shape[1], columns.shape[1]))
        for strip in strips(rows, columns):
            covariance[strip] = joined(self.terms(rows[:, strip], columns))
        return covariance

    def variance(self, points: Array) -> Array:
        """The covariance of each point with itself."""
        return joined(np.einsum("ipf,ipf,if->ip", points, points, self.spectra))

    def chain_rule(self, by_spectra: Array, by_nugget: float) -> Array:
        """The gradient by `parameters`, from those by `spectra` and by `nugget`."""
        of_others = (1 + self.signal) / (1 + self.spectra.sum(axis=1, keepdims=True))
        by_log = self.spectra * (by_spectra + by_nugget * self.nugget_share * of_others)
        by_curve = np.where(self.orders == 1, 0, by_log)
        bend = np.exp(2 * self.by_input[:, 2:])
        widening = 2 * _DECAY * bend * (1 / (bend + 4) - 1 / (bend + self.orders**2))
        by_input = np.stack([by_log - by_curve, by_curve, by_curve * widening], axis=1).sum(axis=2)
        return np.append(by_input, by_nugget * self.nugget)


def joined(terms: Array) -> Array:
    """The product of 1 + C along the first axis, less 1, by the rule a + b + a b."""
    while len(terms) > 1:
        half = len(terms) // 2
        first, second = terms[:half], terms[half : 2 * half]
        pairs = first * second
        pairs += first
        pairs += second
        if len(terms) % 2:
            pairs[0] += terms[-1] * (1 + pairs[0])
        terms = pairs
    return terms[0]


def factors_of(terms: Array) -> Array:
    """1 + C, by which a product can be divided, even where C has rounded to -1."""
    factors = terms + 1
    factors += 1e-20
    return factors


def strips(rows: Array, columns: Array) -> list[slice]:
    """Runs of the rows of some features, whose terms stay in the processor's cache."""
    step = max(32, _VALUES_IN_CACHE // (len(columns) * columns.shape[1]))
    return [slice(i, min(i + step, rows.shape[1])) for i in range(0, rows.shape[1], step)]
