"""`sample`: from declared inputs to a lazy design."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xsobol.design import samplers, trajectories
from xsobol.design.blueprint import Blueprint, Origin
from xsobol.design.correlation import Copula
from xsobol.design.labels import BASES, POSITION, UNIT_CUBE
from xsobol.design.salib_problem import inputs_of, is_problem
from xsobol.design.samplers import Cube, Sampler, random_points
from xsobol.design.schemes import Scheme, Trajectories, resolve_scheme, runs_of
from xsobol.design.sobol_columns import matched_columns
from xsobol.design.sources import InputSource, resolve
from xsobol.refusals import require_count, require_known, setting

Rng = int | np.integer | np.random.SeedSequence | np.random.Generator | None

_ORDERED = ("bounded", "unbounded")
_SCALAR = (*_ORDERED, "choice")
_SHORT_VECTOR = 32
"""Longer vectors gain nothing from well-spread points, and would use up their dimensions."""
_COLUMNS_FOR_VECTORS = 256


def sample(
    inputs: Mapping[str, Any],
    n: int,
    *,
    scheme: Scheme = "saltelli",
    sampler: Sampler = "sobol",
    groups: Mapping[str, Sequence[str]] | None = None,
    correlation: ArrayLike | pd.DataFrame | None = None,
    rng: Rng = None,
) -> xr.Dataset:
    """Draw a design: a lazy Dataset of each input over `(iteration, run, *its own dims)`.

    Args:
        inputs: Each input's bounds, distribution, `Input`, `Choice`, `Seed`, `Joint` or fixed
            value, by name. A SALib problem works too.
        n: The number of iterations. Sobol' points work best with a power of two.
        scheme: Which runs each iteration holds. `"ensemble"` has one, for `emulate`. The
            pick-freeze schemes are `"saltelli"`, `"symmetric"`, `"radial"`, `"owen"`, `"multi"`
            and `"full"`, and `"trajectories"` is for `screen`. `Multi`, `Full` and `Trajectories`
            take options.
        sampler: `"sobol"` (scrambled), `"sobol-shifted"`, `"lhs"` or `"random"`.
            `"sobol-consecutive"` repeats the values that `"sobol"` had in xsobol 0.1.0, which
            alias for most numbers of inputs from ten up.
        groups: The inputs of each factor that has several.
        correlation: For the scheme `"ensemble"`: the correlation of the inputs' normal scores (a
            Gaussian copula). Give an array over the scalar inputs in their order, or a DataFrame
            labelled by those that are correlated.
        rng: A seed or a NumPy generator. Without one, a seed is drawn and recorded. If such a
            design goes to a store that exists, the store's seed is used instead.

    Returns:
        The design. Its coordinate `unit_cube` holds the scalar inputs' quantiles, and the
        attributes of `run` say how it was drawn.

    Raises:
        ValueError: If an input cannot be drawn, an option is unknown, the design is past the
            limits on its size, or `correlation` is no correlation matrix or comes with another
            scheme than `"ensemble"`.

    References:
        Saltelli et al. (2010), Computer Physics Communications 181, 259-270, for the matrices
        A, B and AB on Sobol' points.

    Examples:
        >>> import xsobol as xs
        >>> design = xs.sample({"depth": (100, 500), "leach": (0, 1)}, 64, rng=0)
        >>> design.run.values.tolist()
        ['A', 'B', 'AB:depth', 'AB:leach']
        >>> xs.sample({"depth": (100, 500), "leach": (0, 1)}, 256, scheme="ensemble").depth.shape
        (256, 1)
    """
    blueprint = draw_blueprint(
        inputs, n, scheme=scheme, sampler=sampler, groups=groups, correlation=correlation, rng=rng
    )
    # An emulator needs no balance: it gains from every member.
    needs_balance = not (blueprint.on_trajectories or blueprint.is_ensemble)
    if blueprint.origin.sampler == "sobol" and needs_balance:
        samplers.warn_if_unbalanced(blueprint.n)
    return blueprint.dataset()


def draw_blueprint(
    inputs: Mapping[str, Any],
    n: int,
    *,
    scheme: Scheme = "saltelli",
    sampler: str = "sobol",
    groups: Mapping[str, Sequence[str]] | None = None,
    correlation: ArrayLike | pd.DataFrame | None = None,
    rng: Rng = None,
) -> Blueprint:
    n = require_count("n", n)
    if n > samplers.MOST_ITERATIONS:
        raise ValueError(f"n = {n:,} is past the limit of {samplers.MOST_ITERATIONS:,} iterations.")
    require_known("sampler", sampler, samplers.SAMPLERS)
    sources = resolve(inputs_of(inputs) if is_problem(inputs) else inputs, groups)
    recipe = Recipe(
        sources=tuple(sources),
        n=n,
        scheme=resolve_scheme(scheme),
        sampler="sobol" if sampler == "sobol-consecutive" else sampler,
        consecutive=sampler == "sobol-consecutive",
        seed=seed_from(rng),
    )
    if correlation is not None:
        recipe = recipe.correlated(correlation)
    blueprint = recipe.blueprint()
    return replace(blueprint, with_seed=recipe.with_seed) if rng is None else blueprint


def seed_from(rng: Rng) -> int:
    """A whole number that can be recorded, from anything that `default_rng` takes."""
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise ValueError(f"rng must be a seed from 0 up or a generator, not {rng!r}.") from error
    return int(rng) if isinstance(rng, Integral) else int(generator.integers(2**53))


@dataclass(frozen=True, eq=False, kw_only=True)
class Recipe:
    """Draws the base matrices of any block of iterations."""

    sources: tuple[InputSource, ...]
    n: int
    scheme: Scheme
    sampler: str
    seed: int
    consecutive: bool = False
    """Whether B takes the Sobol' columns after A's in their order, even where they alias."""
    copula: Copula | None = None
    chosen: np.ndarray | None = None
    """The candidates that optimised trajectories keep."""

    def with_seed(self, seed: int) -> Blueprint:
        return replace(self, seed=seed).blueprint()

    def correlated(self, correlation: ArrayLike | pd.DataFrame) -> "Recipe":
        if self.scheme != "ensemble":
            raise ValueError(
                f"A correlation needs {setting('scheme', 'ensemble')}, and then emulate. The other "
                "schemes change one factor at a time, which breaks a correlation. To keep this "
                "scheme, draw the correlated inputs as one factor with Joint, in Python."
            )
        return replace(self, copula=Copula.of(correlation, self._scalars))

    def blueprint(self) -> Blueprint:
        variables = {k: v for source in self.sources for k, v in source.variables.items()}
        runs = tuple(runs_of(self.scheme, self._factors))
        members = Counter(variable.factor for variable in variables.values())
        kinds = {name: self.sources[i].kind for name, i in self._source_of.items()}
        signed = [k for k in self._scalars if kinds[k] in _ORDERED]
        recipe = self._optimised()
        return Blueprint(
            variables=variables,
            factors=self._factors,
            runs=runs,
            iterations=np.arange(self.n),
            bases=self._bases,
            scalars=self._scalars,
            signed=tuple(name for name in signed if members[variables[name].factor] == 1),
            origin=Origin(
                sampler=self.sampler,
                seed=self.seed,
                nests=self.sampler != "lhs" and recipe.chosen is None,
                matched=self._cube.matched,
                copula=self.copula,
                levels=self.scheme.levels if isinstance(self.scheme, Trajectories) else None,
            ),
            draw=recipe.draw,
            consecutive_draw=replace(recipe, consecutive=True).draw if self._cube.matched else None,
        )

    @cached_property
    def _source_of(self) -> dict[str, int]:
        return {name: i for i, source in enumerate(self.sources) for name in source.variables}

    @cached_property
    def _factors(self) -> tuple[str, ...]:
        factors = (v.factor for source in self.sources for v in source.variables.values())
        return tuple(dict.fromkeys(factor for factor in factors if factor is not None))

    @cached_property
    def _scalars(self) -> tuple[str, ...]:
        return tuple(k for k, i in self._source_of.items() if self.sources[i].kind in _SCALAR)

    @cached_property
    def _bases(self) -> int:
        """An ensemble draws B too, so that it can grow into the schemes that use it."""
        prefixes = [run.prefix for run in runs_of(self.scheme, ["any"]) if not run.on_trajectory]
        return 1 + BASES.index(max("".join([*prefixes, "B"])))

    @cached_property
    def _columns(self) -> dict[int, slice]:
        """The cube's columns for each source that has any. Scalars get the first and best."""
        columns, used = {}, 0
        limits = [
            (_SCALAR, samplers.MOST_DIMENSIONS // self._bases),
            (("vector",), _COLUMNS_FOR_VECTORS),
        ]
        for kinds, limit in limits:
            for i, source in enumerate(self.sources):
                if source.kind in kinds and source.draws <= min(_SHORT_VECTOR, limit - used):
                    columns[i] = slice(used, used + source.draws)
                    used += source.draws
        return columns

    @cached_property
    def _cube(self) -> Cube:
        width = max((columns.stop for columns in self._columns.values()), default=0)
        rows = getattr(self.scheme, "candidates", None) or self.n
        # Trajectories step along their grid, and take only unordered inputs from B.
        uses_pairs = not isinstance(self.scheme, Trajectories) or any(
            self.sources[i].kind not in _ORDERED for i in self._columns
        )
        may_match = self.sampler == "sobol" and uses_pairs and not self.consecutive
        return Cube(
            sampler=self.sampler,
            seed=self.seed,
            n=rows,
            bases=self._bases,
            columns=width,
            matched=may_match and matched_columns(self._bases, width) is not None,
        )

    def _unit(self, i: int, start: int, stop: int) -> np.ndarray:
        """The quantiles of source i, as (iteration, base, draw)."""
        tied = [self._source_of[name] for name in self.copula.inputs] if self.copula else []
        if self.copula is None or i not in tied:
            return self._independent_unit(i, start, stop)
        unit = np.concatenate([self._independent_unit(each, start, stop) for each in tied], -1)
        return self.copula.correlate(unit)[:, :, [tied.index(i)]]

    def _independent_unit(self, i: int, start: int, stop: int) -> np.ndarray:
        source = self.sources[i]
        if i in self._columns:
            unit = self._cube.points(start, stop)[:, :, self._columns[i]]
        else:
            streams = [(2, i, base) for base in range(self._bases)]
            unit = np.stack(
                [random_points(self.seed, s, source.draws, start, stop) for s in streams], 1
            )
        if isinstance(self.scheme, Trajectories) and source.kind in _ORDERED:
            return trajectories.on_grid(unit, self.scheme.levels, source.kind == "bounded")
        return unit

    def draw(self, name: str, start: int, stop: int) -> np.ndarray:
        if self.chosen is None:
            return self._draw(name, start, stop)
        return np.concatenate(
            [self._draw(name, int(i), int(i) + 1) for i in self.chosen[start:stop]]
        )

    def _draw(self, name: str, start: int, stop: int) -> np.ndarray:
        if name == POSITION:
            return 1 + random_points(self.seed, (3,), len(self._factors), start, stop).argsort(
                axis=1
            )
        if name == UNIT_CUBE:
            return np.concatenate(
                [self._unit(self._source_of[k], start, stop) for k in self._scalars], -1
            )
        i = self._source_of[name]
        unit = self._unit(i, start, stop)
        values = self.sources[i].values(name, unit.reshape(-1, unit.shape[-1]))
        return values.reshape(*unit.shape[:2], *values.shape[1:])

    def _optimised(self) -> "Recipe":
        if not isinstance(self.scheme, Trajectories) or self.scheme.candidates is None:
            return self
        candidates, runs = self.scheme.candidates, len(self._factors) + 1
        most = min(trajectories.MOST_POINTS // runs, 10_000)
        if not self.n <= candidates <= most:
            raise ValueError(
                f"candidates must lie between n = {self.n} and {most:,}, the limit for "
                f"{runs - 1} factors, not {candidates:,}."
            )
        if not self._scalars:
            raise ValueError("Optimised trajectories need a scalar input. Use plain trajectories.")
        plain = replace(self, n=candidates, scheme=Trajectories(self.scheme.levels)).blueprint()
        points = plain.block(UNIT_CUBE, np.arange(candidates))
        return replace(self, chosen=trajectories.farthest_apart(points, self.n))
