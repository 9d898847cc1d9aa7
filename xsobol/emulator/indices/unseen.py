"""How much of each factor's variance rests on a part of its distribution that no member shows."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from xsobol.array_types import Array
from xsobol.emulator.inputs.kernel_inputs import Inputs
from xsobol.emulator.inputs.marginals import Cloud
from xsobol.emulator.process.candidates import Candidate, TrainingSet
from xsobol.emulator.process.cell_fits import Fit
from xsobol.emulator.process.sharing import LocalCache

_CLOUD_ERRORS = 2
"""Standard errors of a variance over the members."""


class _Probe(NamedTuple):
    """Where to read one input's main effect, and how to get a variance from its squares there."""

    input: int
    factor: int
    values: Array
    variance: Callable[[Array], Array]


class Unseen:
    """Beyond the outermost members, an effect may level off, or add twice what the fit says.

    And where the members stand for a joint distribution, they give its variance only roughly.
    """

    def __init__(self, inputs: Inputs, training: TrainingSet) -> None:
        self._factors, self._cache = len(inputs.by_factor), LocalCache()
        self._probes: list[_Probe] = []
        for place, (each, seen) in enumerate(zip(inputs.seen, training.points.values)):
            factor, (nodes, chances) = (
                list(inputs.by_factor).index(each.factor),
                each.marginal.nodes(),
            )
            if len(each.columns) == 1 and not each.columns[0].is_category:
                below, above = nodes[:, 0] < seen.min(), nodes[:, 0] > seen.max()
                values = np.vstack([nodes[below | above], [[seen.min()], [seen.max()]]])
                weights = [*chances[below | above], -chances[below].sum(), -chances[above].sum()]
                self._probes.append(_Probe(place, factor, values, partial(_in_tails, weights)))
            elif isinstance(each.marginal, Cloud) and each.marginal.is_sample:
                draws = min(training.members.weights.sum(), len(nodes))
                self._probes.append(_Probe(place, factor, nodes, partial(_by_sampling, draws)))

    def _to_effects(self, candidate: Candidate) -> Array:
        """Maps a cell's values to the main effects at all probes, as (value, centre)."""
        training, rows = candidate.training, []
        for probe in self._probes:
            functions = training.points.bases[probe.input](probe.values)
            weighted = training.centres[probe.input] * candidate.kernel.spectra[probe.input]
            rows.append(functions @ weighted[:, : functions.shape[1]].T)
        return np.vstack(rows) @ candidate.precision().matrix

    def variances(self, fit: Fit) -> Array:
        """As (factor, cell)."""
        found = np.zeros((self._factors, len(fit.values)))
        if not self._probes:
            return found
        matrix = self._cache.get(fit.candidate, partial(self._to_effects, fit.candidate))
        squares = np.square(matrix.astype(fit.values.dtype) @ fit.kriging.filled.T)
        edges = np.cumsum([len(probe.values) for probe in self._probes])
        for probe, of_probe in zip(self._probes, np.split(squares, edges)):
            found[probe.factor] += probe.variance(of_probe)
        return found


def _in_tails(weights: list[float], squares: Array) -> Array:
    return abs(weights @ squares)


def _by_sampling(draws: float, squares: Array) -> Array:
    return _CLOUD_ERRORS * squares.std(axis=0) / np.sqrt(draws)
