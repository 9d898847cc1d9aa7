"""A kernel that cells may choose, with the matrices that all of them share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from xsobol.array_types import Array
from xsobol.emulator.inputs.splines import InputPoints
from xsobol.emulator.process.kernel import Kernel, padded
from xsobol.emulator.process.kriging import Precision, whitening
from xsobol.emulator.process.member_order import MemberOrder
from xsobol.emulator.process.sharing import LocalCache

ValueT = TypeVar("ValueT")

FOLDS = 4


def features_at(points: InputPoints) -> Array:
    """Each input's basis at the points, as (input, point, function)."""
    return padded(points.functions(), 0)


@dataclass(frozen=True, eq=False, kw_only=True)
class TrainingSet:
    """The members' inputs in working order, which outputs with the same failed members share."""

    members: MemberOrder
    points: InputPoints
    _cache: LocalCache = field(default_factory=LocalCache, repr=False)

    @property
    def orders(self) -> Array:
        return padded([basis.order for basis in self.points.bases], np.inf)

    @property
    def features(self) -> Array:
        return self._cache.get("features", lambda: features_at(self.points))

    @property
    def centres(self) -> Array:
        """The features of the members that the emulator is fitted to."""
        return self.features[:, : self.members.centres]

    @property
    def folds(self) -> Array:
        """Each centre's fold."""
        return self.members.dealt(FOLDS)[: self.members.centres]


@dataclass(frozen=True, eq=False, kw_only=True)
class Candidate:
    """A kernel, and the same kernel as tuned without each fold of the members."""

    training: TrainingSet
    kernel: Kernel
    without_fold: tuple[Kernel, ...] = ()
    """None for a kernel that was not tuned."""
    _cache: LocalCache = field(default_factory=LocalCache, repr=False)

    def _covariance(self, kernel: Kernel) -> Array:
        return kernel.covariance(self.training.centres, self.training.centres)

    def _precision_of(self, kernel: Kernel) -> Precision:
        return Precision.of(self._covariance(kernel), kernel.nugget)

    def _kept(self, name: str, make: Callable[[], ValueT], dtype: DTypeLike) -> ValueT:
        exact: Any = self._cache.get(name, make)
        if np.dtype(dtype) == float:
            return exact
        return self._cache.get((name, np.dtype(dtype)), lambda: exact.astype(dtype))

    def precision(self, dtype: DTypeLike = float) -> Precision:
        return self._kept("precision", lambda: self._precision_of(self.kernel), dtype)

    def whitening(self, dtype: DTypeLike = float) -> Array:
        kernel = self.kernel
        return self._kept("W", lambda: whitening(self._covariance(kernel), kernel.nugget), dtype)

    def fold_precisions(self) -> list[Precision]:
        return self._cache.get("folds", lambda: list(map(self._precision_of, self.without_fold)))

    def held_out_map(self, dtype: DTypeLike) -> Array:
        """Maps a complete cell to residuals, each from a fit and a tuning without its family."""
        return self._kept("held out", self._held_out_map, dtype)

    def _held_out_map(self) -> Array:
        members, folds = self.training.members, self.training.folds
        held_out = np.empty((members.centres, members.centres))
        for fold, kernel in enumerate(self.without_fold):
            matrix = self._precision_of(kernel).matrix
            parts = [
                np.linalg.inv(blocks.diagonal(matrix)) @ blocks.rows(matrix)
                for blocks in members.blocks(members.centres)
            ]
            residuals = np.vstack([part.reshape(-1, members.centres) for part in parts])
            held_out[folds == fold] = residuals[folds == fold]
        return held_out
