"""Each member's run against its prediction from a fit without it."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xsobol.emulator.answers import COVERED
from xsobol.emulator.fitted import Emulator
from xsobol.plot import style
from xsobol.plot.emulated_cells import chosen_members, fit_note, require_emulator
from xsobol.reduce.outputs import by_output
from xsobol.summary.selection import subject

_NAMED = 3
_MARKERS = "sD^"
_CELLS_SAMPLED, _FEWEST_CELLS = 2000, 10
_MOST_POINTS = 3000
_MARGIN = 0.15
_CELL = "_cell"


def validation(
    emulator: "Emulator[Any, Any]",
    *,
    at: Mapping[Hashable, Any] | None = None,
    output: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Each member's run against its held-out prediction, with 95% intervals.

    The legend names the three members with the largest errors. Where several cells are pooled,
    each is scaled by its own mean and spread, or their differences would flatter the fit. The
    figures in the note are of all those cells, and the points are of a sample of them.

    Args:
        emulator: From `emulate`.
        at: Labels of the cells to draw, as `sel` takes them. The dims left out are pooled.
        output: Which output to draw, if the emulator has several.
        ax: The Axes to draw on.

    Returns:
        The figure.

    Raises:
        ValueError: If `at` or `output` names nothing that the emulator has.

    Examples:
        >>> import xsobol as xs
        >>> design = xs.sample({"a": (0, 1), "b": (0, 1)}, 32, scheme="ensemble", rng=0)
        >>> figure = xs.plot.validation(xs.emulate(design, abs(design.a - design.b)))
        >>> figure.axes[0].get_legend().get_title().get_text()
        'largest errors'
    """
    require_emulator(emulator, "validation")
    name, members = chosen_members(emulator, at or {}, output)
    checked = by_output(emulator.validate(at=at))[name]
    checked = checked.squeeze([d for d, size in checked.q2.sizes.items() if size == 1])
    is_pooled = checked.q2.ndim > 0
    found = _HeldOut.of(checked, emulator.dim)
    figure, ax = style.canvas(ax, (6, 5))
    notes = []
    if found.cells:
        _draw(ax, found, is_pooled=is_pooled)
        notes = _notes(found, is_pooled=is_pooled)
    else:
        style.say_no_estimate(ax)
    units = "scaled in each cell" if is_pooled else style.output_label(checked, members)
    ax.set(xlabel=f"run: {units}", ylabel=f"held-out prediction: {units}")
    if is_pooled:
        checked = checked.assign_attrs(aggregate=", ".join(map(str, checked.q2.dims)))
    style.describe(ax, subject(checked), notes=notes)
    return figure


@dataclass(frozen=True, kw_only=True)
class _HeldOut:
    """What the picture needs of a validation, from one pass over it."""

    drawn: xr.Dataset
    """Over (member, cell)."""
    errors: xr.DataArray
    """Each member's mean squared error, as a share of the cells' variances."""
    q2: xr.DataArray
    coverage: float
    cells: int
    """How many have a fit."""

    @classmethod
    def of(cls, checked: xr.Dataset, dim: Hashable) -> "_HeldOut":
        cells, is_fitted = list(checked.q2.dims), checked.q2.notnull()
        values = checked[["actual", "predicted", "predicted_sd"]].where(is_fitted)
        values["actual"] = values.actual.where(values.predicted.notnull())
        deviations = values.actual - _mean(values.actual, [dim])
        spread = np.sqrt(_mean(deviations**2, [dim]))
        errors = (values.predicted - values.actual) / spread
        if cells:
            scaled = deviations / spread
            values = values.assign(
                actual=scaled, predicted=scaled + errors, predicted_sd=values.predicted_sd / spread
            )
        sample, errors, q2, coverage, count = dask.compute(
            _sample(values, checked.q2.sizes, among=checked.q2.size),
            _mean(errors**2, cells),
            checked.q2,
            _mean(checked.coverage.where(is_fitted), cells),
            is_fitted.sum(),
        )
        fitted = np.flatnonzero(q2.notnull())
        if sample.actual.count(dim).astype(bool).sum() < min(count, _FEWEST_CELLS):
            # So few cells vary that the sample missed them.
            sample = _sample(values, q2.sizes, among=fitted).compute()
        sample = sample.dropna(_CELL, how="all").transpose(dim, _CELL)
        return cls(
            drawn=sample.head({_CELL: max(1, _MOST_POINTS // sample.sizes[dim])}),
            errors=errors,
            q2=q2.median() if count else q2,
            coverage=float(coverage),
            cells=int(count),
        )


def _mean(values: xr.DataArray, dims: list[Hashable]) -> xr.DataArray:
    """Without the warning that NumPy gives for an empty cell."""
    count = values.count(dims)
    return values.sum(dims) / count.where(count > 0)


def _sample(values: xr.Dataset, sizes: Mapping[Hashable, int], among: Any) -> xr.Dataset:
    """Some cells along one dim, in a random order that is always the same.

    `among` has the flat places to choose from, or their number.
    """
    if not sizes:
        return values.expand_dims(_CELL)
    chosen = np.random.default_rng(0).permutation(among)[:_CELLS_SAMPLED]
    places = np.unravel_index(chosen, tuple(sizes.values()))
    return values.isel({dim: xr.Variable(_CELL, each) for dim, each in zip(sizes, places)})


def _draw(ax: Axes, found: _HeldOut, *, is_pooled: bool) -> None:
    def points(values: xr.Dataset, **look: Any) -> Any:
        actual, predicted, sd = (each.values.ravel() for each in values.data_vars.values())
        return ax.errorbar(actual, predicted, COVERED * sd, linestyle="none", **look)

    faint = {"markersize": 2, "elinewidth": 0.3, "alpha": 0.35, "rasterized": True}
    plain = {"markersize": 3, "elinewidth": 0.7, "alpha": 0.7}
    points(found.drawn, marker="o", color="0.45", **(faint if is_pooled else plain))
    (dim,) = found.errors.dims
    worst = np.argsort(-found.errors.values, kind="stable")[:_NAMED]
    bold = {"markersize": 4, "elinewidth": 0.3 if is_pooled else 1.2, "zorder": 3}
    handles = [
        points(found.drawn.isel({dim: i}), marker=marker, color=colour, **bold)
        for i, marker, colour in zip(worst, _MARKERS, style.COLOURS)
    ]
    names = [f"{style.text(dim)} {style.text(label)}" for label in found.errors[dim].values[worst]]
    ax.legend(handles, names, title="largest errors", fontsize="small", frameon=False)
    # A few long bars would squeeze the points into a corner.
    shown = found.drawn[["actual", "predicted"]].to_dataarray()
    low, high = float(shown.min()), float(shown.max())
    ends = (low - _MARGIN * (high - low), high + _MARGIN * (high - low))
    ax.plot(ends, ends, color="black", linewidth=0.8)
    ax.set(xlim=ends, ylim=ends)


def _notes(found: _HeldOut, *, is_pooled: bool) -> list[str]:
    notes = [
        f"bars: 95% intervals, which hold {found.coverage:.0%} of the runs",
        "median " * is_pooled + fit_note(found.q2),
    ]
    if (drawn := found.drawn.sizes[_CELL]) < found.cells:
        notes.append(f"points: {drawn:,} of the {found.cells:,} cells that vary")
    return notes
