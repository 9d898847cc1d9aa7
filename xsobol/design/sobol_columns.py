"""Which Sobol' column of B goes with each column of A.

Over the first n points, the leading binary digits of two Sobol' columns can coincide. The columns
then correlate by up to 0.75: they alias. If they are one input's columns in A and in B, its steps
are all too short or all too long, its total index is off by as much, and no batch of iterations
shows it. Scrambling keeps the fault, so the cure is to give that input another column of B.
"""

from functools import lru_cache

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.stats import qmc

_DIGITS = 5
_SIZES = [2**power for power in range(4, 12)]
_LEVELS = np.array([k.bit_length() for k in range(1, 2**_DIGITS)])
"""For each Walsh function of the leading digits, the last digit that it reads."""
_MOST_COLUMNS_AT_ONCE = 128
_ALIASING_COST = 2.0**32


@lru_cache(maxsize=32)
def matched_columns(bases: int, columns: int) -> np.ndarray | None:
    """Each base matrix's Sobol' columns as (base, column), or None if consecutive ones will do.

    A keeps its columns, and the others only change their order. The result depends on neither n
    nor the seed, so designs still nest. Stores rely on it, so it must never change.
    """
    consecutive = np.arange(bases * columns).reshape(bases, columns)
    if not columns:
        return None
    walsh, matched = _walsh_functions(bases * columns), consecutive.copy()
    for part in np.array_split(np.arange(columns), -(-columns // _MOST_COLUMNS_AT_ONCE)):
        for base in range(1, bases):
            free, earlier = consecutive[base, part], matched[:base, part]
            aliased = np.sum([_aliased(walsh[taken], walsh[free]) for taken in earlier], 0)
            if np.trace(aliased):
                overlap = sum(_overlap(walsh[taken], walsh[free]) for taken in earlier)
                matched[base, part] = free[_cheapest(_ALIASING_COST * aliased + overlap)]
    return None if np.array_equal(matched, consecutive) else matched


def _walsh_functions(dimensions: int) -> np.ndarray:
    """Each column's sums of leading digits, as (column, sum), each coded as a whole number.

    Digits are linear in the bits of a point's number, so the points 1, 2, 4, ... fix them. Two
    sums coincide over the first n points if their codes are equal modulo n.
    """
    engine = qmc.Sobol(dimensions, scramble=False)
    numbers = 2 ** np.arange(_SIZES[-1].bit_length() - 1)
    points = np.vstack([engine.reset().fast_forward(int(i)).random(1) for i in numbers])
    sums = np.zeros((dimensions, 1), np.int64)
    for place in range(1, _DIGITS + 1):
        digit = numbers @ ((points * 2**place).astype(np.int64) % 2)
        sums = np.hstack([sums, sums ^ digit[:, None]])
    return sums[:, 1:]


def _aliased(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Whether each pair of columns can correlate by over four standard errors of random points.

    That is 3/4 at n = 32, from the two first digits, or 3/8 at n = 128, from a first and a second.
    """
    gaps = left[:, None, :3, None] ^ right[None, :, None, :3]
    first_with_second = np.concatenate([gaps[..., 0, 1:], gaps[..., 1:, 0]], axis=-1)
    return (gaps[..., 0, 0] % 32 == 0) | (first_with_second % 128 == 0).any(axis=-1)


def _overlap(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For each pair of columns, the sums that coincide. Leading digits and large n weigh most."""

    def spectrum(walsh: np.ndarray, n: int) -> np.ndarray:
        weights = np.zeros((len(walsh), n))
        np.add.at(weights, (np.arange(len(walsh))[:, None], walsh % n), 4.0 ** (_DIGITS - _LEVELS))
        return weights

    # Whole numbers make the products exact, so the pairing is the same under any BLAS.
    return np.sum([n // _SIZES[0] * spectrum(left, n) @ spectrum(right, n).T for n in _SIZES], 0)


def _cheapest(costs: np.ndarray) -> np.ndarray:
    """The best assignment. Fixed fractions break ties, which SciPy's versions may break apart."""
    fractions = np.random.PCG64(0).random_raw(costs.shape) / 2**64 / len(costs)
    return linear_sum_assignment(costs + fractions)[1]
