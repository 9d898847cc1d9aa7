"""Checks each declared input, and turns it into a map from the unit cube to its values."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from xsobol.design.blueprint import Variable
from xsobol.design.descriptions import describe_choice, describe_distribution, describe_fixed
from xsobol.design.groups import check_name, group_of_each, regrouped
from xsobol.design.inputs import Choice, Input, Joint, Seed
from xsobol.design.labels import RESERVED, SAMPLE
from xsobol.refusals import listing, require_count, require_known

Transform = Callable[[np.ndarray], np.ndarray]
MOST_INPUTS = 5000
_PROBES = np.concatenate([[2.0**-31], np.linspace(0.01, 0.99, 15), [1 - 2.0**-31]])


@dataclass(frozen=True, eq=False)
class InputSource:
    """One declared input. It gives one variable, or several if they are drawn jointly."""

    variables: dict[str, Variable]
    transform: Transform
    """From (point, draw) in the unit cube to (point, value)."""
    draws: int
    kind: str
    """One of "bounded", "unbounded" (both ordered scalars), "choice", "vector", "seed", "fixed"."""
    group: str | None = None

    def values(self, name: str, unit: np.ndarray) -> np.ndarray:
        values = self.transform(unit).reshape(len(unit), -1)
        if not np.isfinite(values).all():
            raise ValueError(f"Input {name!r}: some of its quantiles are not finite.")
        if len(self.variables) > 1:
            return values[:, list(self.variables).index(name)]
        return values.reshape(len(unit), *self.variables[name].drawn_shape)


def resolve(inputs: Mapping[str, Any], groups: Mapping[str, Any] | None) -> list[InputSource]:
    """The sources of all inputs, with each variable assigned to its factor."""
    if not isinstance(inputs, Mapping) or not inputs:
        raise ValueError("inputs must map each input's name to its bounds or distribution.")
    if len(inputs) > MOST_INPUTS:
        raise ValueError(
            f"{len(inputs):,} inputs are past the limit of {MOST_INPUTS:,}. Declare those that "
            "belong together as one Input with coords."
        )
    sources = {}
    for name, declared in inputs.items():
        check_name(name, "input")
        try:
            with np.errstate(all="ignore"):
                sources[name] = _source(name, declared)
        except (ValueError, TypeError) as error:
            raise ValueError(f"Input {name!r}: {error}") from error
    factor_of = _factors(sources, groups or {})
    _check_together(list(sources.values()))
    return [
        replace(
            s, variables={k: replace(v, factor=factor_of[name]) for k, v in s.variables.items()}
        )
        for name, s in sources.items()
    ]


def _factors(
    sources: Mapping[str, InputSource], groups: Mapping[str, Any]
) -> dict[str, str | None]:
    declared = {name: source.group for name, source in sources.items() if source.group is not None}
    group_of = group_of_each(groups, sources, declared)
    varying = {name: name for name, source in sources.items() if source.kind != "fixed"}
    factor_of = regrouped(varying, None, group_of)
    factors = {name: factor_of.get(name) for name in sources}
    if not any(factors.values()):
        raise ValueError("All the inputs are fixed. Give at least one bounds or a distribution.")
    return factors


def _check_together(sources: list[InputSource]) -> None:
    variables: dict[str, Variable] = {}
    for name, variable in (item for source in sources for item in source.variables.items()):
        check_name(name, "input")
        if variables.setdefault(name, variable) is not variable:
            raise ValueError(f"Two inputs are named {name!r}. Rename one.")
    seen: dict[Any, tuple[str, xr.Variable]] = {}
    for name, variable in variables.items():
        for label in {*variable.template.dims, *variable.template.coords}:
            if label in (*RESERVED, SAMPLE) or label in variables or "/" in str(label):
                raise ValueError(f"Input {name!r} cannot have a dim or coordinate named {label!r}.")
            values = variable.template[label].variable
            owner, known = seen.setdefault(label, (name, values))
            if not known.equals(values):
                raise ValueError(
                    f"Inputs {owner!r} and {name!r} label {label!r} differently. Rename one dim."
                )


def _source(name: str, declared: Any) -> InputSource:
    if isinstance(declared, Choice):
        return _choice(name, declared)
    if isinstance(declared, Joint):
        return _joint(name, declared)
    if isinstance(declared, Seed):
        variable = Variable(_template(None), np.dtype(np.int64), distribution="seed")
        return InputSource(
            {name: variable}, partial(_scale_to_integers, 2**31), 1, "seed", declared.group
        )
    given = declared if isinstance(declared, Input) else Input(declared)
    if isinstance(given.distribution, Real | str | np.bool_ | xr.DataArray):
        if isinstance(given.distribution, Real) and not np.isfinite(float(given.distribution)):
            raise ValueError("a fixed value must be finite.")
        return _fixed(name, given.distribution)
    if _joint_transform(given.distribution):
        return _joint(name, Joint(given.distribution, coords=given.coords, group=given.group))
    return _marginal(name, given)


def _template(coords: Mapping[Any, Any] | None, attrs: Any = None) -> xr.DataArray:
    """An array with the input's labels, whose values take no memory."""
    if not isinstance(coords, xr.Coordinates):
        coords = {k: list(v) if isinstance(v, range) else v for k, v in (coords or {}).items()}
    labels = xr.Dataset(coords=coords)
    if 0 in labels.sizes.values() or (labels.coords and not labels.sizes):
        raise ValueError("coords must map each dim to its labels, such as {'day': range(365)}.")
    blank = np.broadcast_to(0.0, tuple(labels.sizes.values()))
    return xr.DataArray(blank, labels.coords, tuple(labels.sizes), attrs=dict(attrs or {}))


def _scale_to_integers(limit: int, unit: np.ndarray) -> np.ndarray:
    return (unit * limit).astype(np.int64)


def _uniform(low: np.ndarray, high: np.ndarray, unit: np.ndarray) -> np.ndarray:
    return low + unit * (high - low)


def _quantile_function(distribution: Any) -> Transform:
    for method in ("ppf", "icdf"):
        if hasattr(distribution, method):
            return getattr(distribution, method)
    is_pair = isinstance(distribution, tuple | list | np.ndarray) and len(distribution) == 2
    if not is_pair or any(isinstance(bound, str) for bound in distribution):
        raise ValueError(
            f"{distribution!r} is neither bounds (low, high) nor a distribution with ppf or icdf. "
            "For one of several values, use Choice."
        )
    low, high = (np.asarray(bound, float) for bound in distribution)
    if not np.isfinite(high - low).all():
        raise ValueError(f"its bounds must be finite, not {distribution!r}.")
    if (low > high).any():
        raise ValueError(f"its bounds {distribution!r} are reversed. Give (low, high).")
    return partial(_uniform, low, high)


def _elementwise(
    quantile: Transform, shape: tuple[int, ...], dtype: np.dtype, unit: np.ndarray
) -> np.ndarray:
    values = np.asarray(quantile(unit.reshape(-1, *shape)))
    return values.astype(dtype) if np.isfinite(values).all() else values


def _marginal(name: str, given: Input) -> InputSource:
    template = _template(given.coords, given.attrs)
    quantile = _quantile_function(given.distribution)
    parameter_shape = np.shape(quantile(np.asarray(0.5)))
    if parameter_shape != template.shape[template.ndim - len(parameter_shape) :]:
        raise ValueError(
            f"its parameters have the shape {parameter_shape}, but its coords give "
            f"{template.shape}."
        )
    probed = quantile(_PROBES.reshape(-1, *[1] * len(parameter_shape)))
    if not np.isfinite(probed).all():
        raise ValueError("its quantiles are not finite. Check the distribution's parameters.")

    family = getattr(given.distribution, "dist", given.distribution)
    discrete = any("discrete" in kind.__name__.lower() for kind in type(family).__mro__)
    whole = discrete and not np.any(np.append(probed, getattr(family, "xk", 0)) % 1)
    dtype = np.dtype(np.int64 if whole else np.float64)
    if template.ndim:
        kind = "vector"
    else:
        bounded = not discrete and np.isfinite(quantile(np.array([0.0, 1.0]))).all()
        kind = "bounded" if bounded else "unbounded"
    transform = partial(_elementwise, quantile, template.shape, dtype)
    variable = Variable(template, dtype, distribution=describe_distribution(given.distribution))
    return InputSource({name: variable}, transform, template.size, kind, given.group)


def stack_options(options: Any, dim: str | None = None) -> tuple[xr.DataArray, np.ndarray]:
    """The labels that the options share, and their values along a first axis."""
    if isinstance(options, xr.DataArray):
        require_known("dim", dim or options.dims[0], options.dims)
        ensemble = options.transpose(dim or options.dims[0], ...)
    elif isinstance(options, str | set | Mapping) or not len(options):
        raise ValueError("Choice takes a list of one or more options.")
    elif all(isinstance(option, xr.DataArray) for option in options):
        # Scalar coordinates would name one member, and so cannot label them all.
        members = [m.drop_vars([k for k in m.coords if not m[k].ndim]) for m in options]
        ensemble = xr.concat(members, "|option", join="exact", coords="minimal", compat="equals")
    else:
        texts = {isinstance(option, str) for option in options}
        values = np.array(options, dtype=object if texts == {True} else None)
        if texts != {True} and values.dtype.kind not in "biuf":
            raise ValueError(
                "its options must be all numbers, all strings or all arrays. For other objects, "
                "choose among their names and look them up in the model."
            )
        ensemble = xr.DataArray(
            values, dims=["|option", *(f"|{i}" for i in range(values.ndim - 1))]
        )
    first = ensemble.dims[0]
    own = [name for name in ensemble.coords if first in ensemble[name].dims]
    template = ensemble.drop_vars(own).isel({first: 0})
    values = np.array(ensemble.values, dtype=object if ensemble.dtype.kind in "OUT" else None)
    return template.copy(data=np.broadcast_to(0.0, template.shape)).rename(None), values


def _choose(thresholds: np.ndarray, unit: np.ndarray) -> np.ndarray:
    return np.searchsorted(thresholds, unit, side="right").astype(np.int64)


def _choice(name: str, choice: Choice) -> InputSource:
    template, options = stack_options(choice.options, choice.dim)
    unnamed = [str(dim) for dim in template.dims if str(dim).startswith("|")]
    template = template.rename({dim: f"{name}_dim_{dim[1:]}" for dim in unnamed})
    p = np.full(len(options), 1 / len(options)) if choice.p is None else np.asarray(choice.p, float)
    if p.shape != (len(options),) or not (p >= 0).all() or not abs(p.sum() - 1) < 1e-6:
        raise ValueError(
            f"p must hold {len(options)} probabilities that sum to one, not {choice.p}."
        )
    transform = partial(_choose, np.cumsum(p)[:-1] / p.sum())
    described = describe_choice(options, None if choice.p is None else p)
    variable = Variable(template, np.dtype(np.int64), options=options, distribution=described)
    return InputSource({name: variable}, transform, 1, "choice", choice.group)


def _fixed(name: str, value: Any) -> InputSource:
    source = _choice(name, Choice([value]))
    variable = replace(source.variables[name], distribution=describe_fixed(value))
    return replace(source, variables={name: variable}, kind="fixed")


def _dirichlet(alpha: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Break a stick, which unlike normalised gamma draws cannot underflow to 0/0."""
    shares = special.betaincinv(alpha[:-1], np.cumsum(alpha[::-1])[::-1][1:], unit)
    left = np.cumprod(np.c_[np.ones(len(unit)), 1 - shares], axis=1)
    return left * np.c_[shares, np.ones(len(unit))]


def _correlated_normal(mean: np.ndarray, root: np.ndarray, unit: np.ndarray) -> np.ndarray:
    # einsum, unlike BLAS, rounds alike whatever the number of rows.
    return mean + np.einsum("ij,kj->ik", special.ndtri(unit), root)


def _row_by_row(function: Callable[[np.ndarray], Any], unit: np.ndarray) -> np.ndarray:
    return np.array([np.asarray(function(row.copy()), float) for row in unit])


def _joint_transform(distribution: Any) -> tuple[Transform, int] | None:
    """The transform of a multivariate SciPy distribution, and the draws that it takes."""
    kind = type(distribution).__name__
    if kind == "dirichlet_frozen":
        return partial(_dirichlet, np.asarray(distribution.alpha, float)), len(
            distribution.alpha
        ) - 1
    if kind == "multivariate_normal_frozen":
        # The symmetric root is unique, so it does not depend on how LAPACK signs eigenvectors.
        variances, axes = np.linalg.eigh(distribution.cov)
        root = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
        return partial(_correlated_normal, distribution.mean, root), len(root)
    return None


def _joint(name: str, joint: Joint) -> InputSource:
    if (joint.names is None) == (joint.coords is None) or isinstance(joint.names, str):
        raise ValueError("a joint distribution needs either coords or, in Joint, a list of names.")
    template = _template(joint.coords)
    names = [name] if joint.names is None else list(joint.names)
    if len(set(names)) < len(names):
        raise ValueError(f"its names {listing(names)} are not all different.")
    size = len(names) * template.size
    known = _joint_transform(joint.distribution)
    if not known and not callable(joint.distribution):
        raise ValueError("Joint takes a Dirichlet, a multivariate normal or a function.")
    transform, draws = known or (partial(_row_by_row, joint.distribution), joint.draws or size)
    example = transform(np.full((1, require_count("draws", draws)), 0.5))
    if example.size != size or example.shape[1:] not in [(size,), template.shape]:
        raise ValueError(f"it gives values of shape {example.shape[1:]}, but has {size} labels.")
    if not np.isfinite(example).all():
        raise ValueError("its values are not finite.")
    described = f"joint {describe_distribution(joint.distribution)}"
    variables = {
        each: Variable(template, np.dtype(np.float64), distribution=described) for each in names
    }
    return InputSource(variables, transform, draws, "vector", joint.group)
