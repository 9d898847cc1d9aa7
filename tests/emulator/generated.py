"""Generated models with exact indices, and the kinds of ensemble that users bring."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr
from scipy import signal, special, stats
from scipy.stats import qmc

INPUT_KINDS = {
    "bounded": [stats.uniform(1, 2), stats.triang(0.3), stats.loguniform(1, 30), stats.beta(2, 5)],
    "normal": [stats.norm(0, 1), stats.norm(10, 2)],
    "skewed": [stats.lognorm(0.5), stats.lognorm(1), stats.expon(), stats.gumbel_r()],
    "discrete": [stats.randint(1, 5), stats.binom(6, 0.4), stats.bernoulli(0.3), stats.uniform()],
}
TERMS = {
    "straight": lambda x, corner: x,
    "curved": lambda x, corner: np.tanh(x - corner) + np.exp(-((x + corner) ** 2)),
    "kinked": lambda x, corner: abs(x - corner),
    "stepped": lambda x, corner: 1.0 * (x > corner),
}
"""Each takes an input in standard deviations from its mean."""
_SCORES = np.linspace(-8, 8, 16_001)
_WEIGHTS = stats.norm.pdf(_SCORES) / stats.norm.pdf(_SCORES).sum()


class Term:
    """A function of one input, with mean 0 and variance 1."""

    def __init__(self, distribution, shape, quantile):
        self.distribution, self.shape = distribution, shape
        self.corner = self._standard(distribution.ppf(quantile)) - 1e-9
        values = self._raw(distribution.ppf(special.ndtr(_SCORES)))
        if np.ptp(values) == 0:  # A step below a discrete input's first level.
            self.shape = "straight"
            values = self._raw(distribution.ppf(special.ndtr(_SCORES)))
        self.mean = _WEIGHTS @ values
        self.spread = np.sqrt(_WEIGHTS @ (values - self.mean) ** 2)

    def _standard(self, x):
        return (x - self.distribution.mean()) / self.distribution.std()

    def _raw(self, x):
        return TERMS[self.shape](self._standard(x), self.corner)

    def __call__(self, x):
        return (self._raw(x) - self.mean) / self.spread


@dataclass
class Model:
    """A sum over sets of inputs, of a size times the product of each one's offset plus its term."""

    inputs: dict
    terms: dict
    offsets: dict
    sets: list
    sizes: np.ndarray
    noise: float
    """The share of the variance that no input explains."""

    @classmethod
    def random(cls, generator, inputs, input_kind, *, shapes=tuple(TERMS), noisy=False):
        choices = INPUT_KINDS[input_kind]
        distributions = {f"x{j}": choices[generator.integers(len(choices))] for j in range(inputs)}
        active = list(generator.permutation(list(distributions))[: max(2, 2 * inputs // 3)])
        terms = {
            name: Term(distributions[name], generator.choice(shapes), generator.uniform(0.15, 0.85))
            for name in active
        }
        offsets = {name: generator.choice([0.3, 1, 2, 4]) for name in active}
        largest, sets = generator.choice([1, 2, 3]), []
        while active:
            size = generator.integers(1, largest + 1)
            sets, active = [*sets, active[:size]], active[size:]
        spreads = np.sqrt([cls._variance([offsets[name] for name in each]) for each in sets])
        sizes = generator.uniform(0.5, 0.9) ** np.arange(len(sets)) / spreads
        noise = generator.choice([0.03, 0.1, 0.3]) if noisy else 0.0
        return cls(distributions, terms, offsets, sets, sizes, noise)

    @staticmethod
    def _variance(offsets):
        return np.prod(1 + np.square(offsets)) - np.prod(np.square(offsets))

    @property
    def signal(self):
        return self.sizes**2 @ [self._variance([self.offsets[n] for n in s]) for s in self.sets]

    @property
    def exact(self):
        """First-order and total indices, as (index, input)."""
        parts = dict.fromkeys(self.inputs, (0, 0))
        for size, names in zip(self.sizes, self.sets):
            for name in names:
                others = np.square([self.offsets[other] for other in names if other != name])
                parts[name] = size**2 * np.array([np.prod(others), np.prod(1 + others)])
        return np.array(list(parts.values())).T * (1 - self.noise) / self.signal

    def table(self, quantiles):
        inside = np.clip(quantiles, 1e-7, 1 - 1e-7).T
        return pd.DataFrame({name: d.ppf(u) for (name, d), u in zip(self.inputs.items(), inside)})

    def __call__(self, table, generator):
        values = sum(
            size * np.prod([self.offsets[n] + self.terms[n](table[n].values) for n in names], 0)
            for size, names in zip(self.sizes, self.sets)
        )
        spread = np.sqrt(self.signal * self.noise / (1 - self.noise))
        return xr.DataArray(values + spread * generator.normal(size=len(table)), dims="member")


# Each kind of ensemble gives about n members, as quantiles over (member, input).


def latin_hypercube(generator, n, inputs):
    return qmc.LatinHypercube(inputs, rng=generator).random(n)


def sobol(generator, n, inputs):
    return qmc.Sobol(inputs, rng=generator).random(2 ** round(np.log2(n)))


def random(generator, n, inputs):
    return generator.random((n, inputs))


def pick_freeze(generator, n, inputs):
    a, b = generator.random((2, max(12, n // (inputs + 2)), 1, inputs))
    from_b = np.vstack([np.zeros(inputs), np.eye(inputs), np.ones(inputs)]) == 1
    return np.where(from_b, b, a).reshape(-1, inputs)


def replicates(generator, n, inputs):
    return np.repeat(latin_hypercube(generator, max(15, n // 4), inputs), 4, axis=0)


def near_duplicates(generator, n, inputs):
    quantiles = replicates(generator, n, inputs)
    return special.ndtr(special.ndtri(quantiles) + generator.normal(0, 0.005, quantiles.shape))


def markov_chain(generator, n, inputs):
    memory = generator.choice([0.5, 0.8, 0.95])
    steps = generator.normal(size=(n + 200, inputs)) * np.sqrt(1 - memory**2)
    return special.ndtr(signal.lfilter([1], [1, -memory], steps, axis=0)[200:])


def one_at_a_time(generator, n, inputs):
    levels = (np.arange(max(2, n // inputs)) + 0.4) / max(2, n // inputs)
    moved = np.where(np.eye(inputs)[:, None] == 1, levels[:, None], 0.5)
    return np.vstack([np.full(inputs, 0.5), moved.reshape(-1, inputs)])


def grid(generator, n, inputs):
    """Full where that fits in n, and otherwise a random part of one with two levels."""
    count = max(2, round(n ** (1 / inputs)))
    if count**inputs > 2 * n:
        return (generator.integers(count, size=(n, inputs)) + 0.5) / count
    return (np.array(list(product(range(count), repeat=inputs))) + 0.5) / count


def orthogonal_array(generator, n, inputs):
    """Of strength 2, from lines in the plane over a prime field."""
    prime = next(p for p in (5, 7, 11, 17, 23, 31, 47) if p >= inputs and 2 * p * p >= n)
    first, second = np.divmod(np.arange(prime**2), prime)
    levels = (first[:, None] + second[:, None] * np.arange(inputs)) % prime
    shuffled = generator.permuted(np.tile(np.arange(prime), (inputs, 1)), axis=1)
    return (np.take_along_axis(shuffled.T, levels, axis=0) + 0.5) / prime


def scenarios_by_policies(generator, n, inputs):
    policies = max(3, round(np.sqrt(n / 3)))
    left = latin_hypercube(generator, n // policies, inputs - inputs // 2)
    right = latin_hypercube(generator, policies, inputs // 2)
    return np.hstack([np.repeat(left, policies, axis=0), np.tile(right, (len(left), 1))])


def waves(generator, n, inputs):
    """The first wave has a third of the members, and at least 24."""
    centre = generator.uniform(0.25, 0.75, inputs)
    first = latin_hypercube(generator, max(24, n // 3), inputs)
    later = [centre + w * (latin_hypercube(generator, n // 3, inputs) - 0.5) for w in (0.4, 0.12)]
    return np.vstack([first, *later])


def matching(generator, n, inputs):
    """The fifth of a sample that lies nearest to an observation of a few inputs."""
    quantiles = generator.random((5 * n, inputs))
    count = generator.integers(2, min(inputs, 8) + 1)
    gauge = quantiles[:, :count] ** generator.choice([1, 2], count) @ generator.uniform(1, 2, count)
    return quantiles[np.sort(np.argsort(abs(gauge - np.median(gauge)))[:n])]


def short_range(generator, n, inputs):
    """The members miss the top of one input's range."""
    return latin_hypercube(generator, n, inputs) * [
        generator.uniform(0.7, 0.95),
        *[1] * (inputs - 1),
    ]


ENSEMBLE_KINDS = {
    kind.__name__: kind
    for kind in (
        sobol,
        latin_hypercube,
        random,
        pick_freeze,
        replicates,
        near_duplicates,
        markov_chain,
        one_at_a_time,
        grid,
        orthogonal_array,
        scenarios_by_policies,
        waves,
        matching,
        short_range,
    )
}
