"""What observations taught about each input: the sets that are kept, over those before."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xsobol.emulator.fitted import Emulator, kernel_inputs, prior_sets
from xsobol.plot import lettering, style
from xsobol.plot.colours import colours_of
from xsobol.plot.emulated_cells import require_emulator
from xsobol.reduce.results import FACTOR
from xsobol.refusals import listing

_PANELS = 12
_SETS_BEFORE = 100_000
_MOST_BINS = 24
_BEFORE = "0.85"


def constraints(
    emulator: "Emulator[Any, Any]",
    kept: pd.DataFrame,
    *,
    top: int | None = None,
    ax: Sequence[Axes] | Axes | None = None,
) -> Figure:
    """Each input's histogram among the kept sets, over the one that it had before.

    The inputs that changed most come first. Observations may also tie inputs to each other and
    leave each one's histogram as it was, which `kept.corr()` shows.

    Args:
        emulator: From `emulate`.
        kept: From its `constrain`.
        top: The most inputs to draw. By default it is 12, or as many as `ax` holds.
        ax: An Axes for each input.

    Returns:
        The figure.

    Raises:
        ValueError: If `kept` is empty, or lacks an input.

    Examples:
        >>> import xsobol as xs
        >>> design = xs.sample({"a": (0, 1), "b": (0, 2)}, 32, scheme="ensemble", rng=0)
        >>> emulator = xs.emulate(design, design.a + design.b**2)
        >>> figure = xs.plot.constraints(emulator, emulator.constrain(2.0, error=0.05))
        >>> [ax.get_xlabel() for ax in figure.axes]
        ['b', 'a']
    """
    require_emulator(emulator, "constraints")
    inputs = kernel_inputs(emulator)
    factor_of = {column.name: each.factor for each in inputs.seen for column in each.columns}
    _check_kept(kept, list(factor_of))
    before = prior_sets(emulator, _SETS_BEFORE)
    changes = xr.DataArray(
        [_change(before[name], kept[name]) for name in factor_of], {FACTOR: list(factor_of)}
    )
    axes = style.given_panels(ax)
    shown = changes[FACTOR].values[style.leading_for_panels(changes, top, axes, _PANELS)]
    whole, columns = style.fill_their_figure(axes), 1
    if axes is None:
        options = [each for name in shown if _is_text(before[name]) for each in set(before[name])]
        turned = max(0, lettering.inches_for(lettering.texts(options)) - 0.5)
        axes, columns = style.panels(len(shown), 0.7, margins=(0, turned))
    data = xr.Dataset(coords={FACTOR: inputs.factors})
    for i, (panel, name) in enumerate(zip(axes, shown)):
        _draw(panel, before[name], kept[name], *colours_of(data, [factor_of[name]]))
        panel.set_xlabel(style.input_label(emulator.table, name))
        if i % columns == 0:
            panel.set_ylabel("share of the sets")
    for unused in axes[len(shown) :]:
        unused.set_axis_off()
    notes = ["grey: before the observations", "colour: the sets that are kept"]
    notes += ["doubtful, as the members do not fill the inputs' space"] * ("doubt" in kept.attrs)
    aside = "; ".join(filter(None, [_how_many(kept), style.omitted(len(shown), len(changes))]))
    style.describe_panels(axes, data, aside=aside, notes=notes, whole=whole)
    return style.figure_of(axes[0])


def _check_kept(kept: pd.DataFrame, names: list[str]) -> None:
    if not isinstance(kept, pd.DataFrame):
        raise ValueError("kept must be the DataFrame that constrain gives.")
    if absent := [name for name in names if name not in kept]:
        raise ValueError(f"The kept sets lack the inputs {listing(absent)} of this emulator.")
    if kept.empty:
        raise ValueError("No input set is kept, so there is nothing to draw.")


def _how_many(kept: pd.DataFrame) -> str:
    if "share" not in kept.attrs:
        return f"{len(kept):,} input sets"
    return f"{100 * kept.attrs['share']:.3g}% of {kept.attrs['n']:,} input sets are kept"


def _is_text(values: pd.Series) -> bool:
    return values.dtype.kind not in "iuf"


def _change(before: pd.Series, after: pd.Series) -> float:
    """The share of the probability that has moved between the levels, or between deciles."""
    if not _is_text(before) and before.nunique() > _MOST_BINS:
        edges = np.quantile(before, np.linspace(0.1, 0.9, 9))
        before, after = (pd.Series(np.searchsorted(edges, each)) for each in (before, after))
    shares = before.value_counts(normalize=True), after.value_counts(normalize=True)
    return float(shares[0].sub(shares[1], fill_value=0).abs().sum() / 2)


def _draw(ax: Axes, before: pd.Series, after: pd.Series, colour: str) -> None:
    if before.nunique() <= _MOST_BINS or _is_text(before):
        levels = pd.Index(np.union1d(before, after))
        for values, width, shade in [(before, 0.8, _BEFORE), (after, 0.5, colour)]:
            shares = values.value_counts(normalize=True).reindex(levels, fill_value=0)
            ax.bar(range(len(levels)), shares, width, color=shade)
        lettering.name_each(ax.xaxis, lettering.texts(levels))
    else:
        edges = _edges(ax, before, after)
        before, after = (np.histogram(each, edges)[0] / len(each) for each in (before, after))
        ax.stairs(before, edges, fill=True, color=_BEFORE)
        ax.stairs(after, edges, fill=True, color=colour, alpha=0.4)
        ax.stairs(after, edges, color=colour, linewidth=1.5)
    ax.spines[["top", "right"]].set_visible(False)


def _edges(ax: Axes, before: pd.Series, after: pd.Series) -> np.ndarray:
    """They leave out the farthest tails. An input that spans decades gets a logarithmic axis."""
    ends = np.array([each.quantile([0.0005, 0.9995]) for each in (before, after)])
    low, high = ends.min(), ends.max()
    count = int(np.clip(np.sqrt(len(after)), 8, _MOST_BINS))
    if low > 0 and before.median() - low < 0.15 * (high - low):
        ax.set_xscale("log")
        return np.geomspace(low, high, count + 1)
    if before.dtype.kind == "i":  # Each bin holds as many whole numbers.
        step = np.ceil((high - low + 1) / count)
        return np.arange(np.floor(low) - 0.5, high + step, step)
    return np.linspace(low, high, count + 1)
