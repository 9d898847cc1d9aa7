"""From the parts of a fit to shares of the output's own variance, with intervals.

The output y is a fit g plus a residual r, and g_u is the part of g behind an index. Means over the
members take each one's g and r from a fit without its family. The output's variance is V = F + m,
where F = V(g) + 2 E[g r] is the fit's, and m = E[r r] is the misfit. The part's share of F is

    G_u = F Cov(g_u, y) / Cov(g, y),  with  Cov(g_u, y) = V(g_u) + E[g_u r].

Tuning flatters a fit, so members that it never saw give a misfit h, at least m. They confirm the
share q = 1 - h / V of the variance, and the share c = q V / F of the fit. Then

    estimate = min(4 c, 1) (G_u + q p_u m) / V,
    interval = (c G_u / V - margin,  (G_u + s_u h) / V + margin),

where p_u is the share of the misfit that the kernel expects in the part, and s_u the share that
could hide there. The margin is Student's, from batches of members, plus what rests on the inputs'
tails. Last, 1.5 / n of the variance may lie where no member fell, and belong to any factor.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from xsobol.array_types import Array, NamedArrays
from xsobol.emulator.indices.parts import Decomposition, Index, Parts
from xsobol.emulator.indices.unseen import Unseen
from xsobol.emulator.inputs.holes import Holes
from xsobol.emulator.process.cell_fits import Asked, Fit

Sums = NamedArrays
"""What `Estimates.finish` reads. All but `scale`, `mean` and `n_valid` add over cells."""

_EASY = ("first_order", "second_order")
_LEAST_CONFIRMED = 0.25
"""Below this share of a fit, its indices shrink towards 0, as they must for pure noise."""
HIDDEN = 1.5
"""Evenly spread members can miss a stretch of about so many times 1 / n."""
_MOST_IN_HOLES = 0.01
"""A pooled result is doubtful if cells with holes hold more of its variance."""
_TINY = 1e-100
_OF_PARTS = ("estimate", "floor", "ceiling", "error", "own_tails")
_OF_CELLS = (
    "variance",
    "misfit",
    "members_variance",
    "tails",
    "hidden",
    "in_holes",
    "scale",
    "mean",
)


class IndexQuestion(NamedTuple):
    """What splits a fit, and what says where no member shows it."""

    decomposition: Decomposition
    unseen: Unseen
    holes: Holes


@dataclass(frozen=True, kw_only=True)
class Estimates:
    """The reduction from all members of some cells to their indices."""

    main_effects: Mapping[Index, Array]
    """For each index in the order of the parts, what `main_effects_in` gives."""
    batches: int
    confidence: float
    sees_all: bool
    """Whether every input that varies is in the kernel."""
    keeps_batches: bool
    """Cells that will be pooled keep each batch's influence, and not just its spread."""

    @cached_property
    def _main_effects(self) -> Array:
        return np.vstack(list(self.main_effects.values()))

    @property
    def state_bytes_per_cell(self) -> int:
        return 8 * (1 + len(self._main_effects)) * (self.batches + len(_OF_PARTS))

    def blank(self, cells: int = 1) -> Sums:
        parts = len(self._main_effects)
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(_OF_PARTS, (parts,))
        shapes |= dict.fromkeys(_OF_CELLS, ())
        if self.keeps_batches:
            shapes["influence"] = (1 + parts, self.batches)
        sums = {name: np.zeros((*shape, cells)) for name, shape in shapes.items()}
        return sums | {"n_valid": np.zeros(cells, np.int64)}

    def merge(self, states: Sequence[Sums]) -> Sums:
        (only,) = states  # Each task has all the members of its cells.
        return only

    def accumulate(self, block: Array, start: int, design_data: Asked[IndexQuestion]) -> Sums:
        process, (decomposition, unseen, holes) = design_data.process, design_data.question
        cells = process.standardise(block[:, 0])
        sums = self.blank(block.shape[-1]) | {"scale": cells.scale, "n_valid": cells.count}
        for fit in process.fits(cells, in_float32=decomposition.takes_float32):
            found = self._sums(fit, decomposition.parts(fit), unseen.variances(fit))
            for name, values in found.items():
                sums[name][..., fit.cells] += fit.say * values
        sums["mean"] = cells.mean + cells.scale * sums["mean"]
        sums["in_holes"] = holes.found_in(cells.values) * sums["variance"]
        return sums

    def _sums(self, fit: Fit, parts: Parts, in_tails: Array) -> Sums:
        """In units of the variance of each cell's members."""
        with_residuals = parts.with_residuals.sum(axis=1) / fit.count
        with_output = parts.variances + with_residuals
        of_fit = np.maximum(with_output[0] + with_residuals[0], 0)
        variance = of_fit + fit.misfit
        of_parts = of_fit * with_output[1:] / np.maximum(with_output[0], _TINY)

        held_out = np.maximum(fit.held_out_misfit, fit.misfit)
        skill = np.maximum(1 - held_out / variance, 0)
        confirmed = skill * variance / np.maximum(of_fit, _TINY)
        # A kernel cannot tell rough effects from noise, so its say grows with its skill.
        of_misfit = self.sees_all * skill * parts.share_of_misfit[1:] * fit.misfit
        estimate = np.minimum(confirmed / _LEAST_CONFIRMED, 1) * (of_parts + of_misfit)
        sums = {
            "estimate": estimate,
            "floor": confirmed * of_parts,
            "ceiling": np.maximum(of_parts, 0) + held_out * self._could_hide(fit, parts),
            "error": parts.error[1:],
            "own_tails": self._main_effects @ in_tails,
            "tails": in_tails.sum(axis=0),
            "hidden": HIDDEN / fit.count * fit.members_variance,
            "variance": variance,
            # A fit whose variance the residuals cancel gives no index, so it counts as poor.
            "misfit": np.maximum(fit.held_out_misfit, (of_fit == 0) * fit.members_variance),
            "members_variance": fit.members_variance,
            "mean": parts.mean + fit.mean(fit.residuals),
        }
        influence = _influence(fit, parts)
        if self.keeps_batches:
            return sums | {"influence": influence}
        return sums | {"error": _standard_error(influence, estimate / variance, sums["error"])}

    def _could_hide(self, fit: Fit, parts: Parts) -> Array:
        """The share of the misfit that could belong to each part.

        All of it may be interactions, and so belong to a total. An effect of one or two factors
        is easy to learn, so little of it is missed, unless a few members hold most of the misfit.
        """
        is_easy = [name in _EASY for name, rows in self.main_effects.items() for _ in rows]
        squares = np.square(fit.residuals) / np.maximum(fit.misfit, 1e-30)[:, None]
        # One over the root of the number of members that the misfit is spread over.
        undetected = np.sqrt(fit.mean(squares * squares) / fit.count)
        return np.where(np.c_[is_easy], np.maximum(parts.share_of_misfit[1:], undetected), 1)

    @np.errstate(all="ignore")
    def finish(self, sums: Sums) -> NamedArrays:
        variance = np.where(sums["members_variance"] > 0, sums["variance"], np.nan)
        estimate, error = sums["estimate"] / variance, sums["error"]
        if self.keeps_batches:
            error = _standard_error(sums["influence"], estimate, error)
        # Sampling error can put a share just outside its range.
        estimate = np.where(estimate <= 0, 0, np.minimum(estimate, 1))
        # More variance in a part's own tails raises its share, and in the others' lowers it.
        own, others = sums["own_tails"], sums["tails"] - sums["own_tails"]
        student = special.stdtrit(self.batches - 1, (1 + self.confidence) / 2)
        margin = student * error + own * (1 - estimate) + others * estimate
        bounds = np.clip(
            np.stack([sums["floor"] - margin, sums["ceiling"] + margin]) / variance, 0, 1
        )
        bounds += sums["hidden"] / sums["members_variance"] * ([[[0]], [[1]]] - bounds)

        results: NamedArrays = {}
        edges = np.cumsum([0, *map(len, self.main_effects.values())])
        for name, rows in zip(self.main_effects, map(slice, edges[:-1], edges[1:])):
            results[name] = estimate[rows]
            results[f"{name}_se"] = error[rows] / variance
            results[f"{name}_ci"] = bounds[:, rows]
        return results | {
            "q2": 1 - sums["misfit"] / sums["members_variance"],
            "n_valid": sums["n_valid"],
            "doubtful": sums["in_holes"] > _MOST_IN_HOLES * variance,
            "output_mean": sums["mean"],
            "output_variance": np.where(sums["scale"] == 0, 0, variance * sums["scale"] ** 2),
        }


def _influence(fit: Fit, parts: Parts) -> Array:
    """How far each batch moves V, and then each part's variance, as (part, batch, cell)."""
    batches = fit.members.batches.T.astype(fit.values.dtype)
    terms = parts.with_residuals * (2 / fit.count).astype(parts.with_residuals.dtype)
    terms[0] += batches @ np.square(fit.residuals).T / fit.count
    terms -= terms.sum(axis=1, keepdims=True) * (batches @ fit.present.T / fit.count)
    return terms


def _standard_error(influence: Array, shares: Array, of_approximation: Array) -> Array:
    """Of each share, times V."""
    batches = influence.shape[1]
    on_share = influence[1:] - shares.astype(influence.dtype)[:, None] * influence[0]
    squares = np.einsum("pbc,pbc->pc", on_share, on_share) * batches / (batches - 1)
    return np.sqrt(squares + of_approximation**2)
