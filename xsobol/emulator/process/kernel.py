"""The kernel that cells share: a product over the inputs of 1 + sum(s phi(x) phi(x')).

The phi are an input's basis, and s is its spectrum. As the phi are orthonormal with mean 0, the
mean of an input's factor over that input is 1, and the mean of a product of two such factors is
the same factor with s squared. This is the kernel of Durrande et al. (2013), with a fitted s.

A factor is always held as its term C, without the 1. For a nearly additive output C is below
1e-10 and the weights are in the millions, so adding the 1 and taking it off again would lose the
digits that the indices rest on.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from xsobol.array_types import Array

_DECAY = 3
"""Past its bend a spectrum falls as order ** -6, like that of the Matérn 5/2 kernel."""


@dataclass(frozen=True)
class Features:
    """For each input, its basis at some points, as (point, function)."""

    by_input: tuple[Array, ...]

    @classmethod
    def of(cls, bases: Iterable[Array]) -> "Features":
        return cls(tuple(bases))

    def __len__(self) -> int:
        return len(self.by_input[0])

    def __getitem__(self, points: slice | Array) -> "Features":
        return Features(tuple(values[points] for values in self.by_input))


@dataclass(frozen=True, eq=False)
class Kernel:
    """The spectra of all inputs, and the nugget, which stands for what no input explains."""

    orders: Sequence[Array]
    """The `Basis.order` of each input."""
    parameters: Array
    """Logarithms: each input's (line, curve, bend), and last the nugget's share."""

    @classmethod
    def untuned(cls, orders: Sequence[Array], nugget: float) -> "Kernel":
        line = min(0.3, 1 / len(orders))
        return cls(orders, np.log([*[line, line / 4, 2.5] * len(orders), nugget]))

    @property
    def by_input(self) -> Array:
        return self.parameters[:-1].reshape(-1, 3)

    @cached_property
    def spectra(self) -> list[Array]:
        spectra = []
        for order, (line, curve, bend) in zip(self.orders, np.exp(self.by_input)):
            curves = curve * ((bend**2 + 4) / (bend**2 + order**2)) ** _DECAY
            lines = line / max(1, np.count_nonzero(order == 1))
            spectra.append(np.where(order == 1, lines, curves))
        return spectra

    @cached_property
    def signal(self) -> float:
        """The prior variance over the inputs."""
        return float(joined(spectrum.sum() for spectrum in self.spectra))

    @property
    def nugget(self) -> float:
        return float(np.exp(self.parameters[-1])) * self.signal

    def term(self, index: int, rows: Features, columns: Features, power: int = 1) -> Array:
        """One input's C. With `power` 2, the mean over that input of a product of two."""
        return (rows.by_input[index] * self.spectra[index] ** power) @ columns.by_input[index].T

    def joint_term(
        self, inputs: Iterable[int], rows: Features, columns: Features, power: int = 1
    ) -> Array:
        """The C of several inputs as one."""
        return joined(self.term(index, rows, columns, power) for index in inputs)

    def covariance(self, rows: Features, columns: Features) -> Array:
        """The kernel less its constant, for which the fitted mean stands."""
        covariance = np.empty((len(rows), len(columns)))
        for strip in strips(len(rows), len(columns)):
            covariance[strip] = self.joint_term(range(len(self.orders)), rows[strip], columns)
        return covariance

    def chain_rule(self, by_spectrum: Sequence[Array], by_nugget: float) -> Array:
        """The gradient by `parameters`, from those by each spectrum's entries and by `nugget`."""
        by_signal = by_nugget * np.exp(self.parameters[-1])
        gradient = []
        bends = np.exp(2 * self.by_input[:, 2])
        for order, spectrum, slopes, bend in zip(self.orders, self.spectra, by_spectrum, bends):
            by_log = spectrum * (slopes + by_signal * (self.signal + 1) / (1 + spectrum.sum()))
            by_curve = np.where(order == 1, 0, by_log)
            widening = 2 * _DECAY * bend * (1 / (bend + 4) - 1 / (bend + order**2))
            gradient += [by_log[order == 1].sum(), by_curve.sum(), by_curve @ widening]
        return np.array([*gradient, by_nugget * self.nugget])


def joined(terms: Iterable[Array]) -> Array:
    """The product of 1 + C over some terms, less 1, without ever subtracting that 1."""
    return reduce(lambda whole, term: whole + term * (1 + whole), terms)


def strips(rows: int, columns: int) -> list[slice]:
    """Runs of a matrix's rows that stay in the processor's cache."""
    step = max(32, 2**15 // columns)
    return [slice(first, min(first + step, rows)) for first in range(0, rows, step)]
