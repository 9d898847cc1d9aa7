"""Each factor's colour, which is the same in every picture of one study."""

from collections.abc import Iterable
from functools import cache
from itertools import product

import numpy as np
import xarray as xr
from matplotlib.colors import to_hex, to_rgba_array

from xsobol.array_types import Array
from xsobol.reduce.results import FACTOR, recorded_factors

# Okabe and Ito's palette, which people with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442")
OTHERS = "#8C8C8C"
MASKED = "#E4E4E4"
_RESERVED = ("black", "white", OTHERS, MASKED)
_MOST_COLOURS = 256


def colours_of(data: xr.Dataset, factors: Iterable[object]) -> list[str]:
    """By each name's place among all the study's factors, whichever are shown and in any order."""
    names = dict.fromkeys([*recorded_factors(data), *sorted(map(str, data[FACTOR].values))])
    places, palette = {name: i for i, name in enumerate(names)}, _palette()
    return [palette[places[str(name)] % len(palette)] for name in factors]


@cache
def _palette() -> list[str]:
    """After the first few, each colour is the candidate that looks least like those before it."""
    candidates = np.array(list(product(np.linspace(0.05, 0.9, 9), repeat=3)))
    candidates = candidates[candidates.sum(axis=1) > 0.7]  # Black intervals must show on each.
    looks, taken = _perceived(candidates), _perceived(to_rgba_array([*COLOURS, *_RESERVED])[:, :3])
    distances = np.linalg.norm(looks[:, None] - taken, axis=-1).min(axis=1)
    palette = list(COLOURS)
    while len(palette) < _MOST_COLOURS:
        farthest = distances.argmax()
        palette.append(to_hex(candidates[farthest]))
        distances = np.minimum(distances, np.linalg.norm(looks - looks[farthest], axis=-1))
    return palette


def _perceived(rgb: Array) -> Array:
    """Lightness, and the two opposed pairs of hues."""
    red, green, blue = rgb.T
    lightness = 0.3 * red + 0.59 * green + 0.11 * blue
    return np.column_stack([lightness, 0.45 * (red - green), 0.35 * ((red + green) / 2 - blue)])
