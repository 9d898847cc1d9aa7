"""The grid of Morris's trajectories, and the choice of those that lie farthest apart."""

import numpy as np

MOST_POINTS = 2**17
"""The limit on candidates times runs. Every pair of such points is compared."""


def on_grid(unit: np.ndarray, levels: int, bounded: bool) -> np.ndarray:
    """The start and end levels of one input, half the grid apart, as (iteration, base, 1).

    The grid of a bounded input includes its bounds. Others take mid-quantiles, which are finite.
    """
    start = np.floor(unit[:, 0] * levels)
    both = np.stack([start, (start + levels // 2) % levels], axis=1)
    return both / (levels - 1) if bounded else (both + 0.5) / levels


def farthest_apart(points: np.ndarray, count: int) -> np.ndarray:
    """Pick `count` of the trajectories (candidate, run, input), by Campolongo et al. (2007).

    Their search over all subsets is replaced by a greedy choice, improved by swaps.
    """
    squares = _distances(points) ** 2
    chosen = [int(i) for i in np.unravel_index(squares.argmax(), squares.shape)][:count]
    chosen = list(dict.fromkeys(chosen))

    def best_addition(others: list[int]) -> tuple[int, np.ndarray]:
        gains = squares[others].sum(axis=0)
        gains[others] = -np.inf
        return int(gains.argmax()), gains

    while len(chosen) < count:
        chosen.append(best_addition(chosen)[0])
    improved = True
    while improved:
        improved = False
        for place in range(count):
            best, gains = best_addition(chosen[:place] + chosen[place + 1 :])
            if gains[best] > gains[chosen[place]] * (1 + 1e-9):
                chosen[place], improved = best, True
    return np.sort(chosen)


def _distances(points: np.ndarray) -> np.ndarray:
    """Between two trajectories: the sum of the distances between all their points."""
    candidates, runs, inputs = points.shape
    # Whole numbers make the products exact, so the choice is the same under any BLAS.
    flat = np.round(points * 1024).reshape(candidates * runs, inputs)
    norms = np.einsum("ij,ij->i", flat, flat)[:, None]
    ones = np.ones_like(norms)
    left, right = np.hstack([-2 * flat, norms, ones]), np.hstack([flat, ones, norms])
    distances = np.zeros((candidates, candidates))
    for i in range(1, candidates):
        between = np.sqrt(left[: i * runs] @ right[i * runs : (i + 1) * runs].T)
        distances[i, :i] = between.reshape(i, -1).sum(axis=1)
    return distances + distances.T
