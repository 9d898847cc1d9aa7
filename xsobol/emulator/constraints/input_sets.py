"""Draws input sets from the distributions that an emulator's indices assume."""

import numpy as np
import pandas as pd
from scipy import special

from xsobol.array_types import Array
from xsobol.design.sampling import Rng, seed_from
from xsobol.emulator.inputs.distributions import categories_of
from xsobol.emulator.inputs.kernel_inputs import KernelInput
from xsobol.emulator.inputs.marginals import Continuous
from xsobol.emulator.training import Trained
from xsobol.ensemble.members import Column
from xsobol.refusals import require_count

_FEWEST_TO_TELL_WHOLE = 20
"""Fewer different values may be whole numbers by design, as the levels of a grid are."""


def draw_sets(trained: Trained, n: int, rng: Rng) -> pd.DataFrame:
    """Independent draws, so that any part of them is a fair sample. A model can run each one."""
    inputs, columns = trained.inputs, trained.members.columns
    generator = np.random.default_rng(seed_from(rng))
    scores = generator.normal(size=(require_count("n", n), len(inputs.seen)))
    if inputs.correlation is not None:
        scores = scores @ np.linalg.cholesky(inputs.correlation).T
    drawn: dict[str, Array] = {}
    for each, of_input in zip(inputs.seen, scores.T):
        drawn |= _values_of(each, special.ndtr(of_input))
    for column in columns:
        if column.name not in drawn:  # It is constant, or a seed.
            drawn[column.name] = _like(column, generator.choice(column.values, n))
    in_order = {column.name: drawn[column.name] for column in columns}
    return pd.DataFrame(in_order | dict(trained.members.fixed), copy=False)


def checked_sets(among: object) -> pd.DataFrame:
    if not isinstance(among, pd.DataFrame) or among.empty:
        raise ValueError("among must be a DataFrame with a row for each input set, and has none.")
    return among


def _values_of(seen: KernelInput, quantiles: Array) -> dict[str, Array]:
    if isinstance(seen.marginal, Continuous):
        # Past the outermost members, a fraction could come out as negative.
        low, high = seen.marginal.known_quantiles
        quantiles = low + (high - low) * quantiles
    found = {}
    for column, values in zip(seen.columns, seen.marginal.values_at(quantiles).T):
        categories = categories_of(column)
        found[column.name] = (
            _like(column, values) if categories is None else categories[values.astype(int)]
        )
    return found


def _like(column: Column, values: Array) -> Array:
    """An input that counts something stays a whole number."""
    if column.is_category or not _are_whole(column.values):
        return values
    if _are_whole(values) or len(np.unique(column.values)) >= _FEWEST_TO_TELL_WHOLE:
        return values.round().astype(np.int64)
    return values


def _are_whole(values: Array) -> bool:
    return bool(((values % 1 == 0) & (abs(values) <= 2**53)).all())
