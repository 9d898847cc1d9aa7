"""Whether a stored run comes out the same when it is made again."""

from collections.abc import Mapping

import numpy as np

from xsobol.refusals import setting

_TOLERANCES = {"float32": 1e-5, "float64": 1e-10}
"""Of the largest value. Sums in another order, on another processor, differ by less."""


def spread_out(done: np.ndarray, count: int) -> list[tuple[int, int]]:
    """Some finished runs from all over the study, the last first, so that their order is new."""
    places = np.argwhere(done)
    chosen = np.linspace(len(places) - 1, 0, min(count, len(places))).round().astype(int)
    return [(row, column) for row, column in places[chosen].tolist()]


def difference_between(
    stored: Mapping[str, np.ndarray], repeated: Mapping[str, np.ndarray]
) -> str | None:
    for name in stored:
        old, new = stored[name].ravel(), repeated[name].ravel()
        finite = np.isfinite(old)
        if not np.array_equal(finite, np.isfinite(new)):
            return f"{name!r} is missing in other cells"
        largest = np.abs(old[finite]).max(initial=0)
        change = np.abs(new[finite] - old[finite]).max(initial=0)
        if change > _TOLERANCES[old.dtype.name] * largest:
            return (
                f"{name!r} differs by up to {change:.3g}, where its largest value is {largest:.3g}"
            )
    return None


def repeat_warning(differences: Mapping[str, str], repeated: int) -> str:
    lines = [f"  {run}: {difference}" for run, difference in differences.items()]
    return "\n".join(
        [
            f"{len(differences)} of {repeated} stored runs came out differently when repeated "
            "alone, so do not trust this store:",
            *lines,
            "The likely causes are a model that has changed, "
            "state that runs share (an object that is reused, a global "
            f"or a scratch file: reset it in each call, or pass {setting('workdir')}), and "
            "randomness that no Seed input sets. Once that is mended, use a new store.",
        ]
    )
