"""`emulate`: Sobol' indices from a few hundred runs, through one emulator for all cells."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Generic, Literal, TypeAlias, TypeVar, overload
from uuid import uuid4

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xsobol.design.labels import text_array
from xsobol.emulator import prediction, result_layout
from xsobol.emulator.indices.correlated import Correlated, Simulation
from xsobol.emulator.indices.estimates import Decomposition, Index, PooledShares, Shares
from xsobol.emulator.indices.independent import Independent
from xsobol.emulator.prediction import Prediction
from xsobol.emulator.process.cell_fits import Process, Reading
from xsobol.emulator.process.kernel import Features
from xsobol.emulator.result_layout import FIELDS, QUANTILE, QUANTILES
from xsobol.emulator.training import Trained, train
from xsobol.ensemble.member_outputs import MemberOutputs, OneOutput, SeveralOutputs
from xsobol.ensemble.members import Table
from xsobol.reduce import results, settings
from xsobol.reduce.graph import reduce_iterations
from xsobol.reduce.job import Job
from xsobol.reduce.outputs import by_output, cell_dims, for_each_output, values_of
from xsobol.reduce.results import FACTOR, FACTOR_2
from xsobol.reduce.threads import serial_blas
from xsobol.refusals import require_count, require_known

OutputsT = TypeVar("OutputsT", xr.DataArray, xr.Dataset)
ResultT = TypeVar("ResultT", xr.Dataset, xr.DataTree)
Correlation: TypeAlias = ArrayLike | pd.DataFrame | Literal["members"] | None


@overload
def emulate(
    table: Table,
    outputs: OneOutput,
    *,
    dim: Hashable | None = ...,
    distributions: Mapping[str, Any] | None = ...,
    groups: Mapping[str, Sequence[str]] | None = ...,
    correlation: Correlation = ...,
) -> "Emulator[xr.DataArray, xr.Dataset]": ...
@overload
def emulate(
    table: Table,
    outputs: SeveralOutputs,
    *,
    dim: Hashable | None = ...,
    distributions: Mapping[str, Any] | None = ...,
    groups: Mapping[str, Sequence[str]] | None = ...,
    correlation: Correlation = ...,
) -> "Emulator[xr.Dataset, xr.DataTree]": ...
def emulate(
    table: Table,
    outputs: MemberOutputs,
    *,
    dim: Hashable | None = None,
    distributions: Mapping[str, Any] | None = None,
    groups: Mapping[str, Sequence[str]] | None = None,
    correlation: Correlation = None,
) -> "Emulator[Any, Any]":
    """Fit a Gaussian process to every cell of an ensemble. It needs no special design.

    The cells share a few kernels, which are tuned now to a sample of the cells. Everything else
    waits until a result is asked for, and is lazy if the outputs are.

    Args:
        table: A design from `sample`, of any scheme. Or a DataFrame or Dataset with one number
            or category per input and member, matched by label where both sides have labels.
        outputs: Values over the members and any other dims. Failed members may be NaN, in all
            cells or in some.
        dim: The outputs' dim of members, unless it is `member`, the table's, or their only one.
        distributions: Some inputs' distributions, as for `sample`. For the others, a design
            knows its own, and a table's members stand for theirs.
        groups: The inputs of each factor that has several.
        correlation: The correlation of the inputs' normal scores, as an array in the inputs'
            order or a labelled DataFrame, or `"members"` to estimate it. A design knows its own.

    Returns:
        An `Emulator`, which gives indices, Shapley effects, main effects and predictions.

    Raises:
        ValueError: If the table and the outputs have different members, there are fewer than 8,
            an input is missing or none varies, or an option is not valid.

    Warns:
        UserWarning: If the inputs are correlated and `correlation` is not given, there are fewer
            than 5 members per input, an input cannot be seen, or no cell shows any skill.

    References:
        Oakley and O'Hagan (2004), J. R. Stat. Soc. B 66, 751-769, for indices from a Gaussian
        process. Durrande et al. (2013), J. Multivar. Anal. 115, 57-67, for the kernel.

    Examples:
        >>> import xsobol as xs
        >>> design = xs.sample({"a": (0, 1), "b": (0, 2)}, 32, scheme="ensemble", rng=0)
        >>> emulator = xs.emulate(design, design.a + design.b)
        >>> emulator.indices().total_order.values.round(2)
        array([0.2, 0.8])
    """
    return Emulator(
        train(
            table,
            outputs,
            dim=dim,
            distributions=distributions,
            groups=groups,
            correlation=correlation,
        )
    )


class Emulator(Generic[OutputsT, ResultT]):
    """A fitted emulator of every cell. `emulate` makes it.

    Each result has `q2`: the share of a cell's variance that the emulator predicts in members
    that it did not see. A fit is poor below 0.5. A Dataset of outputs gives a DataTree of results.
    """

    def __init__(self, trained: Trained) -> None:
        self._trained, self._inputs = trained, trained.inputs
        self._simulated: dict[tuple[Process, tuple[Index, ...]], Correlated] = {}

    def __repr__(self) -> str:
        factors = ", ".join(self._inputs.factors)
        return f"<Emulator of {self._trained.members.size} members. Factors: {factors}>"

    @property
    def dim(self) -> Hashable:
        """The dim of `outputs` along which the members lie."""
        return self._trained.members.dim

    @property
    def outputs(self) -> OutputsT:
        """The members' outputs, as lazy as they came. A design's runs all lie along `dim`."""
        return self._trained.members.outputs

    @cached_property
    def table(self) -> pd.DataFrame:
        """The members' inputs, with a row for each member of `outputs`."""
        columns = {column.name: column.values for column in self._trained.members.columns}
        return pd.DataFrame(columns, index=self.outputs.indexes.get(self.dim))

    def indices(
        self,
        *,
        order: int = 1,
        confidence: float = 0.95,
        aggregate: settings.Aggregate = None,
        weights: xr.DataArray | None = None,
    ) -> ResultT:
        """Sobol' indices in every cell, as shares of the output's variance, with intervals.

        What the emulator cannot explain goes to no factor, and widens the intervals. With
        correlated inputs, a first-order index includes what the factor carries of the others,
        and a total is what belongs to the factor alone (Kucherenko et al. 2012).

        Args:
            order: 2 adds `second_order` and `pair_total_order`.
            confidence: The level of the intervals.
            aggregate: Dims to pool into variance-weighted indices, or `...` for all.
            weights: Weights of the pooled cells, such as their areas.

        Returns:
            `first_order` and `total_order` over `(factor, *cells)`, as `analyze` gives, and `q2`.

        Raises:
            ValueError: If `order` is above 2, or is 2 for correlated inputs or for distributions
                that the members do not follow.
        """
        if require_count("order", order) > 2:
            raise ValueError(
                f"The emulator gives order=1 or 2, not {order}. For more, use analyze on the "
                "scheme 'full'."
            )
        if order == 2 and not self._inputs.is_exact:
            raise ValueError(
                "order=2 needs independent inputs whose members follow their distributions. Use "
                "order=1 or shapley(), or put a pair in a group."
            )
        names: tuple[Index, ...] = ("first_order", "total_order")
        if order == 2:
            names += ("second_order", "pair_total_order")
        return self._for_each(partial(self._shares, names, confidence, aggregate, weights))

    def shapley(
        self,
        *,
        confidence: float = 0.95,
        aggregate: settings.Aggregate = None,
        weights: xr.DataArray | None = None,
    ) -> ResultT:
        """Shapley effects in every cell: one share of the variance for each factor (Owen 2014).

        They are exact for the emulator if the inputs are independent, and simulated if not.

        Args:
            confidence: The level of the intervals.
            aggregate: Dims to pool into variance-weighted effects, or `...` for all.
            weights: Weights of the pooled cells, such as their areas.

        Returns:
            `shapley` over `(factor, *cells)` with its intervals, `q2`, and `unexplained`, the
            share that goes to no factor. Together, the effects and that share sum to 1.

        Raises:
            ValueError: If an option is not valid.

        Examples:
            >>> import xsobol as xs
            >>> design = xs.sample({"a": (-1, 1), "b": (-1, 1)}, 32, scheme="ensemble", rng=0)
            >>> xs.emulate(design, design.a * design.b).shapley().shapley.values.round(2)
            array([0.5, 0.5])
        """
        return self._for_each(partial(self._shares, ("shapley",), confidence, aggregate, weights))

    def effects(self, *, at: Mapping[Hashable, Any] | None = None) -> ResultT:
        """Main-effect curves: each cell's mean output, given one input at each of its quantiles.

        Args:
            at: Labels of the cells to keep, as for `sel`. It spares the work on the others.

        Returns:
            `main_effect` over `(factor, quantile, *cells)` in the output's units, and `q2`. The
            coordinate `input_value` holds each input's value at each quantile, and `input_label`
            names a category. Each input of a group has its own curve. Joint inputs have none.

        Raises:
            ValueError: If all inputs are joint inputs or vectors, or `at` names an unknown dim.
        """
        for name in at or ():
            require_known(
                "dim of the cells", name, {*self.outputs.dims, *self.outputs.indexes} - {self.dim}
            )
        alone = [k for k, each in enumerate(self._inputs.seen) if len(each.columns) == 1]
        if not alone:
            raise ValueError("Joint inputs and vectors have no main-effect curve. Use predict.")
        return for_each_output(
            self.outputs.sel(at or {}), partial(self._effects, alone), [self.dim]
        )

    def predict(self, table: Table | Mapping[str, ArrayLike]) -> OutputsT:
        """The emulator's outputs for other inputs.

        Args:
            table: A table with a value for each input and member, or a design. In a dict, a
                single value serves all members.

        Returns:
            The outputs over the table's members, or over the design's iterations and runs.

        Raises:
            ValueError: If the table lacks an input, or has a category that no member had.

        Warns:
            UserWarning: If the table reaches far outside the range of the members.
        """
        points = result_layout.Points.of(table, self._trained.members)
        features = self._inputs.features(points.columns)
        points.warn_if_outside(self._trained.members)

        def predicted(output: xr.DataArray) -> xr.Dataset:
            job = Job(Prediction(points=len(features)), all_iterations=True)
            values = self._reduce(output, job, partial(prediction.at_points, features))["values"]
            return points.label(values, output, self.dim).to_dataset(name="|")

        found = {name: each["|"] for name, each in by_output(self._for_each(predicted)).items()}
        if isinstance(self.outputs, xr.DataArray):
            return found[""].rename(self.outputs.name)
        return xr.Dataset(found, attrs=self.outputs.attrs)

    def _for_each(self, analyse: Callable[[xr.DataArray], xr.Dataset]) -> ResultT:
        return for_each_output(self.outputs, analyse, [self.dim])

    def _reduce(
        self, output: xr.DataArray, job: Job, reader: Any, weights: Any = 1.0
    ) -> dict[str, Any]:
        values = values_of(output, [self.dim])[:, None]
        reading: Any = Reading(self._trained.processes[output.name], reader)
        if isinstance(values, da.Array):
            reading = dask.delayed(reading, name=f"emulator-{uuid4().hex}", traverse=False)
        return reduce_iterations(values, job, design_data=reading, weights=weights)

    def _simulation(self, process: Process) -> Simulation:
        seen, correlation = self._inputs.seen, self._inputs.correlation
        return Simulation(
            np.eye(len(seen)) if correlation is None else correlation,
            [(each.marginal, each.basis) for each in seen],
            process.centres,
        )

    @serial_blas()
    def _decomposition(self, process: Process, names: tuple[Index, ...]) -> Decomposition:
        factors = list(self._inputs.by_factor.values())
        if self._inputs.is_exact:
            return Independent(factors=factors, indices=names)
        if (process, names) not in self._simulated:
            self._simulated[process, names] = Correlated(
                self._simulation(process), process, factors=factors, shapley="shapley" in names
            )
        return self._simulated[process, names]

    def _shares(
        self,
        names: tuple[Index, ...],
        confidence: float,
        aggregate: settings.Aggregate,
        weights: xr.DataArray | None,
        output: xr.DataArray,
    ) -> xr.Dataset:
        inputs, dims, process = self._inputs, [self.dim], self._trained.processes[output.name]
        settings.check_confidence(confidence)
        results.check_names(output, [FACTOR_2, *FIELDS])
        cells = cell_dims(output, dims)
        to_pool = settings.dims_to_pool(self.outputs, aggregate, weights, dims)
        pooled = [dim for dim in to_pool if dim in cells]

        shares = Shares(
            rows={name: result_layout.rows_of(name, len(inputs.by_factor)) for name in names},
            batches=process.roster.batches.shape[1],
            confidence=confidence,
            sees_all=not inputs.unseen,
        )
        job = Job(shares, all_iterations=True, arrange=result_layout.FactorAxes.of(inputs))
        if pooled:
            axes = tuple(sorted(map(cells.index, pooled)))
            job = replace(job, pooling=PooledShares(shares=shares, axes=axes))
        by_axis = settings.weights_by_axis(output, weights if pooled else None, dims)
        arrays = self._reduce(output, job, self._decomposition(process, names), by_axis)
        attrs = {
            "order": None if "shapley" in names else 1 + ("second_order" in names),
            "aggregate": ", ".join(map(str, pooled)) or None,
            "weighted": int(weights is not None) if pooled else None,
            "interval": "leave-one-out",
            "confidence": confidence,
        }
        coords = {FACTOR: inputs.factors, FACTOR_2: inputs.factors}
        kept = [dim for dim in cells if dim not in pooled]
        return results.label(arrays, output, kept, coords, self._attrs | attrs, FIELDS)

    @property
    def _attrs(self) -> dict[str, Any]:
        return self._trained.attrs | {
            "estimator": "emulator",
            "correlated": 1 if self._inputs.correlation is not None else None,
            "unseen": ", ".join(self._inputs.unseen) or None,
        }

    @serial_blas()
    def _effect_matrices(self, process: Process, alone: list[int]) -> list[np.ndarray]:
        kernels = [candidate.kernel for candidate in process.candidates]
        if not self._inputs.is_exact:
            simulation = self._simulation(process)
            return [simulation.main_effects(kernel, alone, QUANTILES) for kernel in kernels]
        grid = Features.of(
            each.basis(each.marginal.values_at(QUANTILES)) for each in self._inputs.seen
        )
        return [prediction.main_effects(kernel, alone, grid, process.centres) for kernel in kernels]

    def _effects(self, alone: list[int], output: xr.DataArray) -> xr.Dataset:
        results.check_names(output, [QUANTILE, *FIELDS])
        matrices = self._effect_matrices(self._trained.processes[output.name], alone)
        job = Job(
            Prediction(points=len(matrices[0])), all_iterations=True, arrange=result_layout.curves
        )
        arrays = self._reduce(output, job, partial(prediction.through, matrices))
        inputs = [self._inputs.seen[k] for k in alone]
        coords = {FACTOR: text_array(each.name for each in inputs)}
        cells = cell_dims(output, [self.dim])
        labelled = results.label(arrays, output, cells, coords, self._attrs, FIELDS)
        return labelled.assign_coords(result_layout.quantile_coords(inputs))
