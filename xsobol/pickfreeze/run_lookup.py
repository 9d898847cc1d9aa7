"""Finds the runs that an estimator needs, by their labels."""

import re
from collections.abc import Sequence

import numpy as np
import xarray as xr

from xsobol.design.labels import BASES, RUN, RunLabel, declared_factors, is_ensemble, parse_runs
from xsobol.design.schemes import PREFIXES, multi_prefixes, scheme_of
from xsobol.design.unfinished import unfinished_runs
from xsobol.pickfreeze import interactions
from xsobol.pickfreeze.estimators import Estimator
from xsobol.pickfreeze.moments.sums import SHIFT, Stencils
from xsobol.refusals import listing

DEFAULT_ESTIMATORS = {
    "radial": "saltenis",
    "saltelli": "saltelli",
    "full": "saltelli",
    "symmetric": "D3",
    "owen": "owen",
    "multi": "lamboni",
}
_MOST_FACTORS_FOR_ALL_TERMS = 5


class Runs:
    """The runs that some outputs hold: their scheme, their factors, and where each one lies."""

    def __init__(self, outputs: xr.DataArray | xr.Dataset) -> None:
        labels = parse_runs(outputs[RUN].values)
        self.position = {label.key: i for i, label in enumerate(labels)}
        self.done = _done_runs(outputs)
        self._is_hybrid = np.array([bool(label.factors) for label in labels])
        present = list(dict.fromkeys(factor for label in labels for factor in label.factors))
        if is_ensemble(labels):
            raise ValueError(
                "The one run 'A' of an ensemble varies no single factor, so it serves only analyze "
                "with estimator='emulator'. The scheme 'saltelli' adds the runs 'AB:<factor>'."
            )
        if not present:
            raise ValueError(
                f"The runs {listing(labels)} vary no single factor. The scheme 'saltelli' has the "
                "runs 'AB:<factor>' that are missing."
            )
        self.declared = declared_factors(outputs)
        is_declared = set(present) <= set(self.declared)
        self.factors = [f for f in self.declared if f in present] if is_declared else present
        fixed_order = self.factors if is_declared else sorted(present, key=_natural)
        self.pair_order = tuple(map(fixed_order.index, self.factors))

        self.scheme = scheme_of(labels)
        letters = "AB" if self.scheme == "trajectories" else "".join(run.prefix for run in labels)
        self.bases = 1 + BASES.index(max(letters))

    def _prefixes(self, scheme: str) -> tuple[str, ...]:
        if scheme == "multi":
            return multi_prefixes(max(3, self.bases))
        return (
            ("start", "step")
            if scheme == "trajectories"
            else PREFIXES.get(scheme, PREFIXES["saltelli"])
        )

    def _labels(self, prefix: str) -> list[RunLabel]:
        is_base = prefix in (*BASES, "start")
        return [RunLabel(prefix, () if is_base else (factor,)) for factor in self.factors]

    def positions(self, prefix: str) -> np.ndarray:
        """For each factor, the position of its run with this prefix."""
        return np.array([self.position[label.key] for label in self._labels(prefix)])

    def _absent(self, labels: Sequence[RunLabel]) -> list[RunLabel]:
        return [label for label in dict.fromkeys(labels) if label.key not in self.position]

    def missing(self, scheme: str) -> list[RunLabel]:
        return self._absent([label for p in self._prefixes(scheme) for label in self._labels(p)])

    def first_complete(self, schemes: Sequence[str], purpose: str) -> str:
        for scheme in schemes:
            if not self.missing(scheme):
                return scheme
        raise ValueError(
            f"{purpose} needs the runs {listing(self.missing(schemes[-1]))}, which are missing. "
            f"The scheme {schemes[-1]!r} has them."
        )

    def best_scheme(self, schemes: Sequence[str], purpose: str) -> str:
        """The first scheme whose runs are here, unless a later one has over twice as many done.

        So a small pilot of a costly scheme does not displace a large study of a cheaper one.
        """
        first = self.first_complete(schemes, purpose)
        if self.done is None:
            return first
        done = {s: self.iterations_done(s).sum() for s in schemes if not self.missing(s)}
        return next(scheme for scheme, count in done.items() if 2 * count >= max(done.values()))

    def iterations_done(self, scheme: str) -> np.ndarray:
        """For each factor, the number of iterations in which every run that it needs is done."""
        assert self.done is not None
        needed = [self.done[:, self.positions(prefix)] for prefix in self._prefixes(scheme)]
        return np.all(needed, axis=0).sum(axis=0)

    def default_estimator(self, order: int = 1) -> str:
        purpose = f"The default estimator for these {self.scheme} runs"
        self.first_complete([self.scheme], purpose)
        cheaper = ("symmetric", "saltelli", "radial") if order == 1 else ("symmetric", "saltelli")
        return DEFAULT_ESTIMATORS[self.best_scheme([self.scheme, *cheaper], purpose)]

    def iterations_begun(self, n: int) -> int:
        """How many of the n iterations come before those in which no hybrid run is done yet.

        Base runs alone, such as those of a larger ensemble in the same store, give no index.
        """
        if self.done is None:
            return n
        begun = np.flatnonzero(self.done[:, self._is_hybrid].any(axis=1))
        return int(begun[-1]) + 1 if len(begun) else n

    def stencils(self, scheme: str, degree: int = 2) -> Stencils:
        """One stencil for each factor, and a last one that needs the base runs alone."""
        # Repeating A, and putting CB first, gives these two the shape that the kernel takes.
        names = {"radial": ("A", "A", "AB"), "owen": ("A", "B", "CB", "BA")}.get(
            scheme, self._prefixes(scheme)
        )
        parents = tuple(
            SHIFT if len(name) == 1 else names.index(name[0]) if name[0] in names else 0
            for name in names
        )
        runs = np.stack([self.positions(name) for name in names], axis=1)
        bases_alone = [
            runs[0, i if parent == SHIFT else parent] for i, parent in enumerate(parents)
        ]
        return Stencils(
            names, np.vstack([runs, bases_alone]), parents, parents.count(SHIFT), degree
        )

    def higher_stencils(self, estimator: Estimator, scheme: str, order: int) -> Stencils:
        """For interactions: all pairs of symmetric runs, or else a stencil for each subset."""
        if scheme in ("owen", "multi"):
            raise ValueError(
                f"{estimator.name!r} gives no interactions on these runs. For order={order}, use "
                "'D3' on the scheme 'symmetric', or 'saltelli' on the scheme 'full'."
            )
        count = len(self.factors)
        all_known = set(self.declared) <= set(self.factors)
        if not self.missing("symmetric"):
            if order == 2 or (count <= _MOST_FACTORS_FOR_ALL_TERMS and all_known):
                a, b, ab, ba = map(self.positions, PREFIXES["symmetric"])
                return interactions.all_pairs(a[0], b[0], ab, ba)
            raise ValueError(
                f"The scheme 'symmetric' gives order={order} only with the runs of all factors, "
                f"and at most {_MOST_FACTORS_FOR_ALL_TERMS} of them. Use order=2, or the scheme "
                "'full'."
            )
        if self.scheme != "full" and (count > 2 or not all_known or self.missing("saltelli")):
            self.first_complete(["symmetric"], f"order={order}")
        labels = [
            RunLabel("B") if len(u) == count and all_known else RunLabel("AB", self.named(u))
            for u in interactions.subsets(count, order)
        ]
        if absent := self._absent(labels):
            raise ValueError(
                f"order={order} needs the runs {listing(absent)}, which are missing. The scheme "
                "'full' has them."
            )
        first_order = self.stencils(scheme)
        runs = np.array([[*first_order.runs[0, :2], self.position[label.key]] for label in labels])
        return interactions.on_complete_iterations(
            Stencils(first_order.names, runs, first_order.parents, shared=2)
        )

    def named(self, subset: Sequence[int]) -> tuple[str, ...]:
        return tuple(self.factors[i] for i in subset)


def _done_runs(outputs: xr.DataArray | xr.Dataset) -> np.ndarray | None:
    """Which runs are done, as (iteration, run), if a store said that some are not."""
    unfinished = unfinished_runs(outputs)
    return ~unfinished if unfinished.any() else None


def _natural(name: str) -> list[str | int]:
    """Sorts x2 before x10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", name))]
