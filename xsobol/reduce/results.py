"""The names, dims and attributes of every result variable."""

import json
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import xarray as xr

from xsobol import __version__
from xsobol.design.labels import text_array
from xsobol.reduce.concentration import rests_on_few_cells
from xsobol.refusals import listing

FACTOR, FACTOR_2, TERM = "factor", "factor_2", "term"
BOUND, ESTIMATOR, SIZE = "bound", "estimator", "n"


@dataclass(frozen=True)
class Field:
    """How one variable of a result is laid out and described."""

    dims: tuple[str, ...]
    long_name: str
    units: str = "1"
    """In which `{}` stands for the output's units."""
    by_estimator: bool = True


FIELDS = {
    "first_order": Field((FACTOR,), "first-order Sobol' index"),
    "total_order": Field((FACTOR,), "total Sobol' index"),
    "second_order": Field((FACTOR, FACTOR_2), "second-order Sobol' index"),
    "pair_total_order": Field((FACTOR, FACTOR_2), "total Sobol' index of a pair"),
    "interaction": Field((TERM,), "Sobol' index of an interaction"),
    "higher_order_bound": Field((FACTOR,), "bound on each term of third or higher order"),
    "term_bound": Field((TERM,), "upper bound on the Sobol' index of an interaction"),
    "doubtful": Field((FACTOR,), "the interval is not to be trusted"),
    "spurious_correlation": Field((FACTOR,), "correlation between independent runs"),
    "n_valid": Field((FACTOR,), "iterations used"),
    "n_complete": Field((), "complete iterations, which alone serve the higher orders"),
    "output_mean": Field((), "mean of the output", "{}", by_estimator=False),
    "output_variance": Field((), "variance of the output", "({})^2", by_estimator=False),
    "heavy_tailed": Field(
        (), "a few runs dominate, so intervals may be too narrow", by_estimator=False
    ),
    "cells_pooled": Field((), "pooled cells that vary", by_estimator=False),
    "cells_effective": Field(
        (), "number of equal cells that the pooled ones count for", by_estimator=False
    ),
    "mu": Field((FACTOR,), "mean elementary effect", "{}"),
    "mu_star": Field((FACTOR,), "mean absolute elementary effect", "{}"),
    "sigma": Field((FACTOR,), "standard deviation of the elementary effects", "{}"),
    "interaction_effect": Field((FACTOR,), "mean absolute interaction effect", "{}"),
}
_SUFFIXES = {"_se": "standard error of the ", "_ci": "confidence interval of the "}


def check_names(output: xr.DataArray, added_dims: Sequence[str]) -> None:
    taken = {FACTOR, BOUND, *added_dims, *FIELDS}
    if clashes := [name for name in (*output.dims, *output.coords) if name in taken]:
        raise ValueError(
            f"The output's {listing(dict.fromkeys(clashes))} would clash with a name in the "
            "result. Rename it first."
        )


def field_of(name: str, fields: Mapping[str, Field] = {}) -> Field:
    """The field of an estimate, or of its error or interval. `fields` are a measure's own."""
    return {**FIELDS, **fields}[name[:-3] if name[-3:] in _SUFFIXES else name]


def without_intervals(result: xr.Dataset) -> xr.Dataset:
    """The estimates alone, as `interval=None` asks."""
    dropped = [name for name in result.data_vars if str(name)[-3:] in _SUFFIXES]
    kept = result.drop_vars([*dropped, BOUND], errors="ignore")
    if "interval" in kept.attrs:
        attrs = {key: value for key, value in kept.attrs.items() if key != "confidence"}
        kept.attrs = attrs | {"interval": "none"}
    return kept


def recorded_factors(result: xr.Dataset) -> list[str]:
    """All the analysis's factors in the order of the alphabet, also after a selection of them."""
    return json.loads(result.attrs.get("factors", "[]"))


def with_flags_recorded(result: xr.Dataset) -> xr.Dataset:
    """For a result in memory: the attribute `flagged`, with the share that raises each flag."""
    raised = {name: result[name] for name in ("doubtful", "heavy_tailed") if name in result}
    raised["few_cells"] = rests_on_few_cells(result)
    shares = {
        name: float(where.values.mean()) for name, where in raised.items() if where.values.any()
    }
    return result.assign_attrs(flagged=json.dumps(shares)) if shares else result


def label(
    arrays: Mapping[str, Any],
    output: xr.DataArray,
    cells: Sequence[Hashable],
    coords: Mapping[str, Any],
    attrs: Mapping[str, Any],
    fields: Mapping[str, Field] = {},
) -> xr.Dataset:
    """Label arrays of ([n], [estimator], [bound], *the field's dims, *cells)."""
    variables = {}
    for name, values in arrays.items():
        field = field_of(name, fields)
        possible = (SIZE, ESTIMATOR) if field.by_estimator else (SIZE,)
        lead = [dim for dim in possible if dim in coords]
        bound = [BOUND] * name.endswith("_ci")
        described = {"long_name": _SUFFIXES.get(name[-3:], "") + field.long_name}
        if field.units == "1" or "units" in output.attrs:
            described["units"] = field.units.format(output.attrs.get("units"))
        if "grid_mapping" in output.attrs and cells:
            described["grid_mapping"] = output.attrs["grid_mapping"]
        encoding = {k: v for k, v in output.encoding.items() if k == "grid_mapping" and cells}
        variable = xr.Variable((*lead, *bound, *field.dims, *cells), values, described, encoding)
        variables[name] = variable.transpose(..., BOUND) if bound else variable

    dropped = [dim for dim in output.dims if dim not in cells]
    kept = output.coords.to_dataset().drop_dims(dropped, errors="ignore").coords
    subject = output.attrs.get("long_name", output.name)
    factors = json.dumps(sorted(map(str, coords[FACTOR]))) if FACTOR in coords else None
    record = {
        "factors": factors,
        **attrs,
        "output": subject and str(subject),
        "xsobol_version": __version__,
    }
    result = xr.Dataset(variables, kept, {k: v for k, v in record.items() if v is not None})
    is_lazy = any(each.chunks is not None for each in result.data_vars.values())
    result = result if is_lazy else with_flags_recorded(result)
    labels = {**coords, BOUND: ["low", "high"]}
    return result.assign_coords(
        {
            dim: values if dim == SIZE else text_array(values)
            for dim, values in labels.items()
            if dim in result.dims
        }
    )
