"""The names and layout of the emulator's results."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xsobol.array_types import Array
from xsobol.cautions import ResultWarning, warn
from xsobol.design.labels import ITERATION, RUN
from xsobol.emulator.inputs.distributions import categories_of
from xsobol.emulator.inputs.kernel_inputs import Inputs, KernelInput
from xsobol.emulator.inputs.marginals import ENDS, Continuous, Marginal
from xsobol.ensemble.members import (
    Column,
    Members,
    Table,
    as_frame,
    columns_of,
    is_design,
    match_members,
)
from xsobol.reduce.outputs import cell_dims
from xsobol.reduce.pairs import pair_matrix
from xsobol.reduce.results import FACTOR, Field
from xsobol.refusals import listing

QUANTILE = "quantile"
QUANTILES = np.array([1, *range(5, 100, 5), 99]) / 100
FIELDS = {
    "q2": Field((), "share of the variance predicted in unseen members"),
    "n_valid": Field((FACTOR,), "members used"),
    "shapley": Field((FACTOR,), "Shapley effect"),
    "unexplained": Field((), "share of the variance that goes to no factor"),
    "main_effect": Field((FACTOR, QUANTILE), "mean of the output, given one input", "{}"),
    "coverage": Field((), "share of the members within their 95% intervals"),
}
OF_MEMBERS = {
    "actual": "output of the run",
    "predicted": "prediction from a fit without the member",
    "predicted_sd": "standard deviation of the run about that prediction",
}
_OF_FACTORS = ("first_order", "total_order", "shapley")
_OF_PAIRS = ("second_order", "pair_total_order")
_FAR_OUTSIDE = 0.25
"""Of the members' range."""


@dataclass(frozen=True, kw_only=True)
class FactorAxes:
    """Lays out results over all factors. A constant one gets 0, and an unseen one NaN."""

    places: list[int]
    """Of the kernel's factors, among all."""
    is_unseen: Array
    is_doubtful: bool

    @classmethod
    def of(cls, inputs: Inputs, *, is_doubtful: bool) -> "FactorAxes":
        return cls(
            places=[inputs.factors.index(factor) for factor in inputs.by_factor],
            is_unseen=np.isin(inputs.factors, list(inputs.unseen.values())),
            is_doubtful=is_doubtful,
        )

    def __call__(self, found: dict[str, Array]) -> dict[str, Array]:
        arranged = dict(found)
        for name, values in found.items():
            if name in ("n_valid", "doubtful"):
                arranged[name] = np.tile(values, (len(self.is_unseen), 1))
            elif name.startswith(_OF_FACTORS):
                arranged[name] = self._by_factor(values, found["q2"])
                arranged[name][..., self.is_unseen, :] = np.nan
            elif name.startswith(_OF_PAIRS):
                arranged[name] = self._by_pair(name, found)
        arranged["doubtful"] = arranged["doubtful"] | self.is_doubtful
        if "shapley" in found:
            explained = arranged["shapley"][~self.is_unseen].sum(axis=0)
            arranged["unexplained"] = np.maximum(1 - explained, 0)
        return arranged

    def _by_factor(self, values: Array, q2: Array) -> Array:
        spread = np.zeros((*values.shape[:-2], len(self.is_unseen), len(q2))) + 0 * q2
        spread[..., self.places, :] = values
        return spread

    def _by_pair(self, name: str, found: dict[str, Array]) -> Array:
        # Paired with a constant factor, a factor has no interaction, and keeps its own total.
        alone = self._by_factor(
            found[name.replace("pair_", "").replace("second", "first")], found["q2"]
        )
        matrix = (alone[..., None, :] + alone[..., None, :, :]) * name.startswith("pair_total")
        rows, columns = np.ix_(self.places, self.places)
        matrix[..., rows, columns, :] = pair_matrix(found[name], len(self.places))
        blank = self.is_unseen | self.is_unseen[:, None] | np.eye(len(self.is_unseen), dtype=bool)
        matrix[..., blank, :] = np.nan
        return matrix


def curves(found: dict[str, Array]) -> dict[str, Array]:
    shape = (-1, len(QUANTILES), len(found["q2"]))
    return {
        "main_effect": found["predicted"].reshape(shape),
        "main_effect_se": found["predicted_sd"].reshape(shape),
        "q2": found["q2"],
    }


def of_members(*arrays: xr.DataArray) -> dict[str, xr.DataArray]:
    """The variables of a validation, from the output and two arrays like it."""
    described = {}
    for (name, long_name), values in zip(OF_MEMBERS.items(), arrays):
        kept = {key: values.attrs[key] for key in ("units", "grid_mapping") if key in values.attrs}
        described[name] = values.drop_encoding().drop_attrs(deep=False)
        described[name].attrs = {"long_name": long_name, **kept}
    return described


def quantile_coords(inputs: list[KernelInput]) -> dict[str, Any]:
    """Each input's value at each quantile. A category has its position, and its label."""
    values = np.array([each.marginal.values_at(QUANTILES)[:, 0] for each in inputs])
    coords = {QUANTILE: QUANTILES, "input_value": ((FACTOR, QUANTILE), values)}
    labels = np.full(values.shape, "", object)
    for row, codes, each in zip(labels, values, inputs):
        if (categories := categories_of(each.columns[0])) is not None:
            row[:] = categories[codes.astype(int)].tolist()
            coords["input_label"] = ((FACTOR, QUANTILE), labels)
    return coords


@dataclass(frozen=True, kw_only=True)
class Points:
    """The inputs at which to predict."""

    columns: tuple[Column, ...]
    template: xr.DataArray
    """Has the dims and labels that the points get in the result."""

    @classmethod
    def of(cls, table: Table | Mapping[str, ArrayLike], members: Members[Any]) -> "Points":
        if isinstance(table, Mapping) and not isinstance(table, xr.Dataset):
            is_one_member = not any(map(np.ndim, table.values()))
            table = pd.DataFrame(dict(table), index=[0] if is_one_member else None)
        if is_design(table):
            shape = (table.sizes[ITERATION], table.sizes[RUN])
            coords = {k: v for k, v in table.coords.items() if set(v.dims) <= {ITERATION, RUN}}
            coords = {k: v for k, v in coords.items() if v.dims}
            template = xr.DataArray(np.zeros(shape), coords, (ITERATION, RUN))
            return cls(columns=match_members(table, template).columns, template=template)
        frame = as_frame(table, members.dim)
        dim = members.dim if members.iterations is None else frame.index.name or "member"
        if isinstance(table, xr.Dataset):
            (dim,) = next(iter(table.data_vars.values())).dims
        is_labelled = frame.index.name or not frame.index.equals(pd.RangeIndex(len(frame)))
        labels = {dim: frame.index.to_numpy()} if is_labelled else {}
        needed = frame.loc[:, frame.columns.map(str).isin(members.names)]
        template = xr.DataArray(np.zeros(len(frame)), labels, [dim])
        return cls(columns=columns_of(needed), template=template)

    def warn_if_outside(self, members: Members[Any], inputs: Inputs) -> None:
        known = {c.name: c.values for c in members.columns if not c.is_category}
        marginals = {c.name: seen.marginal for seen in inputs.seen for c in seen.columns}
        outside = [
            column.name
            for column in self.columns
            if column.name in known
            and _is_far_outside(column.values, known[column.name], marginals.get(column.name))
        ]
        if outside:
            warn(
                f"The table's {listing(outside)} reaches far outside the range of the members. "
                "The emulator extrapolates there, and q2 says nothing of that.",
                ResultWarning,
            )

    def label(self, values: Any, output: xr.DataArray, dim: Hashable) -> xr.DataArray:
        """Values over (point, *cells), as the output has them."""
        template, cells = self.template, cell_dims(output, [dim])
        if clashes := [name for name in template.dims if name in cells]:
            raise ValueError(
                f"The table's dim {listing(clashes)} is a dim of the cells. Rename it."
            )
        of_cells = output.coords.to_dataset().drop_dims([dim], errors="ignore").coords
        shaped = values.reshape(*template.shape, *values.shape[1:])
        labelled = xr.DataArray(shaped, of_cells, (*template.dims, *cells), attrs=output.attrs)
        order = [each for d in output.dims for each in (template.dims if d == dim else [d])]
        return labelled.assign_coords(template.coords).transpose(*order)


def _is_far_outside(values: Array, members: Array, marginal: Marginal | None) -> bool:
    """A large sample of an unbounded input has a few values in its tails, which is no surprise."""
    middle = (members.min() + members.max()) / 2
    far = values[abs(values - middle) > (0.5 + _FAR_OUTSIDE) * np.ptp(members)]
    if not isinstance(marginal, Continuous) or len(far) > len(values) / len(members):
        return len(far) > 0
    low, high = marginal.values_at(ENDS)[:, 0]
    return bool(((far < low) | (far > high)).any())
