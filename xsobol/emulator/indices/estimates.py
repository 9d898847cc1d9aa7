"""From the parts of a fit to shares of the output's own variance, with intervals.

Write the output as a fit g plus a residual r, and let g_u be the part of g behind an index. Then

    V_u(output) = V_u(g) + 2 E[g_u r] + V_u(r).

The first term is known. The second is a mean over members that were left out, and gives the
standard error. The third lies between 0 and the misfit E[r r], and stretches the upper bound.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from scipy import special

from xsobol.array_types import Array
from xsobol.emulator.process.cell_fits import Fit, Reading
from xsobol.reduce.pooling import check_weights

Index = Literal["first_order", "total_order", "second_order", "pair_total_order", "shapley"]
Sums = dict[str, Array]
"""What `Shares.finish` reads, with the cell last. All but `scale` and `n_valid` add over cells."""

_EASY = ("first_order", "second_order")
_LEAST_STRETCH = 0.1
_TINY = 1e-300
_NO_CELL = np.iinfo(np.int64).max


class Parts(NamedTuple):
    """The whole fit comes first, and then the part behind each index."""

    variances: Array
    """(part, cell)"""
    with_residuals: Array
    """The part times the residual, summed in batches of members: (part, cell, batch)."""
    share_of_misfit: Array
    """The share of the misfit that the kernel expects in this part: (part, cell or 1)."""
    error: Array
    """The standard error of anything that was approximated: (part, cell or 1)."""
    mean: Array
    """The mean of the fit: (cell,)."""


class Decomposition(Protocol):
    def parts(self, fit: Fit) -> Parts: ...


@dataclass(frozen=True, kw_only=True)
class Shares:
    """The reduction from all members of some cells to their indices."""

    rows: Mapping[Index, int]
    """How many values each index has, in the order of the decomposition's parts."""
    batches: int
    confidence: float
    sees_all: bool
    """Whether every input that varies is in the kernel."""

    @property
    def state_bytes_per_cell(self) -> int:
        return 8 * (1 + sum(self.rows.values())) * (self.batches + 4)

    def blank(self, cells: int = 1) -> Sums:
        parts = sum(self.rows.values())
        shapes = {
            **dict.fromkeys(["estimate", "floor", "ceiling", "error"], (parts,)),
            **dict.fromkeys(["variance", "misfit", "members_variance", "scale", "mean"], ()),
            "influence": (parts, self.batches),
            "variance_influence": (self.batches,),
        }
        sums = {name: np.zeros((*shape, cells)) for name, shape in shapes.items()}
        return sums | {"n_valid": np.zeros(cells, np.int64)}

    def merge(self, states: Sequence[Sums]) -> Sums:
        (only,) = states  # Each task has all the members of its cells.
        return only

    def accumulate(self, block: Array, start: int, design_data: Reading[Decomposition]) -> Sums:
        process, decomposition = design_data.process, design_data.reader
        cells = process.standardise(block[:, 0])
        sums = self.blank(block.shape[-1])
        sums |= {"scale": cells.scale, "n_valid": cells.count}
        for fit in process.fits(cells):
            for name, values in self._sums(fit, decomposition.parts(fit)).items():
                sums[name][..., fit.cells] = values
        sums["mean"] = cells.mean + cells.scale * sums["mean"]
        return sums

    def _sums(self, fit: Fit, parts: Parts) -> Sums:
        """In units of the variance of each cell's members."""
        batches, count = fit.process.roster.batches, fit.count[:, None]
        terms = 2 * parts.with_residuals / count
        corrected = parts.variances + terms.sum(axis=-1)
        terms[0] += (fit.residuals**2 @ batches) / count
        influence = terms - terms.sum(axis=-1, keepdims=True) * (fit.present @ batches / count)
        variance = fit.misfit + np.maximum(corrected[0], -fit.misfit / 2)
        return {
            **self._estimate_and_range(fit, parts, corrected, variance),
            "error": parts.error[1:],
            "influence": influence[1:].transpose(0, 2, 1),
            "variance_influence": influence[0].T,
            "variance": variance,
            # A fit whose variance the residuals cancel gives no index, so it counts as poor.
            "misfit": np.maximum(fit.unseen_misfit, corrected[0] <= 0),
            "members_variance": np.ones(len(count)),
            "mean": parts.mean + fit.residuals.sum(axis=1) / fit.count,
        }

    def _estimate_and_range(
        self, fit: Fit, parts: Parts, corrected: Array, variance: Array
    ) -> Sums:
        """Each part's variance, and how low and high it may be, apart from sampling error."""
        explained, of_parts = np.maximum(corrected[0], _TINY), corrected[1:]
        share_of_fit = parts.variances[1:] / np.maximum(parts.variances[0], _TINY)
        # Tuning can fit chance, so it matters how much of the fit unseen members confirm.
        misfit = np.maximum(fit.unseen_misfit, fit.misfit)
        confirmed = np.clip(1 - (misfit - fit.misfit) / explained, 0, 1) * (corrected[0] > 0)

        # The mean of the corrected part and of its plain share was better than either.
        in_fit = (of_parts + share_of_fit * explained) / 2
        # A kernel cannot tell rough effects from noise, so its say on V_u(r) grows with its skill.
        trust = np.sqrt(np.clip(1 - misfit / variance, 0, 1)) * self.sees_all
        in_residuals = trust * fit.misfit * parts.share_of_misfit[1:]
        return {
            "estimate": np.minimum(2 * confirmed, 1) * (in_fit + in_residuals),
            "floor": confirmed * of_parts,
            "ceiling": np.maximum(of_parts, 0) + misfit * self._stretch(fit, share_of_fit, parts),
        }

    def _stretch(self, fit: Fit, share_of_fit: Array, parts: Parts) -> Array:
        """The share of the misfit that may hide in each part.

        All of it may be interactions, and so belong to a total. An effect of one or two factors
        is easy to learn, so little of it is missed, unless a few members hold most of the misfit.
        """
        is_easy = np.repeat([name in _EASY for name in self.rows], list(self.rows.values()))
        squares = fit.residuals**2
        # One over the root of the number of members that the misfit is spread over.
        undetected = np.linalg.norm(squares, axis=1) / np.maximum(squares.sum(axis=1), _TINY)
        least = np.maximum(undetected, _LEAST_STRETCH)
        likely = np.clip(share_of_fit / 2 + 2 * parts.share_of_misfit[1:], least, 1)
        return np.where(is_easy[:, None], likely, 1)

    @np.errstate(all="ignore")
    def finish(self, sums: Sums) -> dict[str, Array]:
        variance = np.where(sums["members_variance"] > 0, sums["variance"], np.nan)
        estimate = sums["estimate"] / variance
        influence = sums["influence"] - estimate[:, None] * sums["variance_influence"]
        squares = np.einsum("pbc,pbc->pc", influence, influence) * self.batches / (self.batches - 1)
        error = np.sqrt(squares + sums["error"] ** 2) / variance
        margin = special.stdtrit(self.batches - 1, (1 + self.confidence) / 2) * error
        low = np.minimum(sums["floor"] / variance, estimate) - margin
        high = np.maximum(sums["ceiling"] / variance, estimate) + margin

        results: dict[str, Array] = {}
        start = 0
        for name, count in self.rows.items():
            rows, start = slice(start, start + count), start + count
            results[name] = np.where(estimate[rows] <= 0, 0, np.minimum(estimate[rows], 1))
            results[f"{name}_se"] = error[rows]
            results[f"{name}_ci"] = np.clip(np.stack([low[rows], high[rows]]), 0, 1)
        return results | {
            "q2": 1 - sums["misfit"] / sums["members_variance"],
            "n_valid": sums["n_valid"],
            "output_mean": sums["mean"],
            "output_variance": np.where(sums["scale"] == 0, 0, variance * sums["scale"] ** 2),
        }


@dataclass(frozen=True, kw_only=True)
class PooledShares:
    """Pools the cells along some axes, each weighted by its variance.

    Every cell has the same batches, so the intervals allow for the correlation between cells.
    """

    shares: Shares
    axes: tuple[int, ...]

    def pool(self, sums: Sums, weights: Array) -> dict[Any, Array]:
        """Pool one tile, whose shape is that of its weights."""
        check_weights(weights)
        shape, weights = weights.shape, weights.reshape(-1)

        def over_axes(values: Array, combine: np.ufunc = np.add) -> Array:
            lead = values.shape[:-1]
            axes = tuple(len(lead) + axis for axis in self.axes)
            return combine.reduce(values.reshape(*lead, *shape), axis=axes).reshape(*lead, -1)

        has_result = (sums["members_variance"] > 0) | (sums["scale"] == 0)
        weights = np.where(has_result, weights, 0)
        by_variance = weights * np.nan_to_num(sums["scale"]) ** 2
        pooled = {
            (name, "sum"): over_axes(values * by_variance)
            for name, values in sums.items()
            if name not in ("scale", "n_valid", "mean")
        }
        counts = np.where(by_variance > 0, sums["n_valid"], _NO_CELL)
        return pooled | {
            ("weight", "sum"): over_axes(weights),
            ("mean", "sum"): over_axes(weights * np.nan_to_num(sums["mean"])),
            ("n_valid", "least"): over_axes(counts, np.minimum),
        }

    @staticmethod
    def merge(tiles: Sequence[dict[Any, Array]]) -> dict[Any, Array]:
        return {
            key: (np.min if key[-1] == "least" else np.sum)([tile[key] for tile in tiles], axis=0)
            for key in tiles[0]
        }

    @np.errstate(all="ignore")
    def finish(self, pooled: dict[Any, Array]) -> dict[str, Array]:
        sums = {name: values for (name, _), values in pooled.items()}
        counts, weight, total = sums.pop("n_valid"), sums.pop("weight"), sums["members_variance"]
        standardised = {name: np.nan_to_num(values / total) for name, values in sums.items()}
        return self.shares.finish(
            standardised
            | {
                "scale": np.sqrt(total / weight),
                "mean": sums["mean"] / weight,
                "n_valid": np.where(counts == _NO_CELL, 0, counts),
            }
        )
