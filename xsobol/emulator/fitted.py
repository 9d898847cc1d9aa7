"""`Emulator`: what can be asked of a fit."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Generic, TypeVar

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xsobol.design.sampling import Rng
from xsobol.emulator.answers import Answers, IndexRequest
from xsobol.emulator.constraints.history_matching import Criterion, HistoryMatch
from xsobol.emulator.constraints.input_sets import checked_sets, draw_sets
from xsobol.emulator.constraints.observations import Labelled, match_observations
from xsobol.emulator.indices.parts import Index
from xsobol.emulator.inputs.kernel_inputs import Inputs
from xsobol.emulator.result_layout import Points
from xsobol.emulator.saved import editions, pickled
from xsobol.emulator.training import Trained
from xsobol.ensemble.members import Table
from xsobol.reduce import settings
from xsobol.reduce.outputs import by_output, for_each_output, outputs_of
from xsobol.refusals import require_count, require_known
from xsobol.store.location import StoreLike

OutputsT = TypeVar("OutputsT", xr.DataArray, xr.Dataset)
ResultT = TypeVar("ResultT", xr.Dataset, xr.DataTree)


class Emulator(Generic[OutputsT, ResultT]):
    """A fitted emulator of every cell. `emulate` makes it.

    Each result has `q2`: the share of a cell's variance that the emulator predicts in members
    that it did not see. A fit is poor below 0.5. A Dataset of outputs gives a DataTree of results.
    """

    def __init__(self, trained: Trained, unchecked: pickled.Checksums | None = None) -> None:
        self._trained, self._inputs = trained, trained.inputs
        self._answers = Answers(trained)
        self._unchecked = unchecked  # What the outputs held when the emulator was pickled.

    def __reduce__(self) -> tuple[Any, ...]:
        checksums = self._unchecked or pickled.checksums_of(self._trained.members.outputs)
        return type(self), (self._trained, checksums)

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
        if self._unchecked:
            pickled.require_unchanged(self._trained.members.outputs, self._unchecked)
            self._unchecked = None
        return self._trained.members.outputs

    @cached_property
    def table(self) -> pd.DataFrame:
        """The members' inputs, with a row for each member of `outputs`.

        Its attributes `units` and `long_name` describe them by name.
        """
        columns = {column.name: column.values for column in self._trained.members.columns}
        table = pd.DataFrame(columns, index=self.outputs.indexes.get(self.dim))
        for key in ("units", "long_name"):
            stated = {column.name: getattr(column, key) for column in self._trained.members.columns}
            table.attrs[key] = {name: words for name, words in stated.items() if words}
        return table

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
            `doubtful` is set if the members cannot give them, and the attribute `doubt` says why.

        Raises:
            ValueError: If `order` is above 2, or is 2 for correlated inputs or for distributions
                that leave some members out.
        """
        if require_count("order", order) > 2:
            raise ValueError(
                f"The emulator gives order=1 or 2, not {order}. For more, use analyze on the "
                "scheme 'full'."
            )
        if order == 2 and not self._inputs.is_exact:
            raise ValueError(
                "order=2 needs independent inputs whose members lie within their distributions. "
                "Use order=1 or shapley(), or put a pair in a group."
            )
        names: tuple[Index, ...] = ("first_order", "total_order")
        if order == 2:
            names += ("second_order", "pair_total_order")
        request = IndexRequest(
            names=names, confidence=confidence, aggregate=aggregate, weights=weights
        )
        return self._for_each(partial(self._answers.indices, request))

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
        request = IndexRequest(
            names=("shapley",), confidence=confidence, aggregate=aggregate, weights=weights
        )
        return self._for_each(partial(self._answers.indices, request))

    def effects(self, *, at: Mapping[Hashable, Any] | None = None) -> ResultT:
        """Main-effect curves: each cell's mean output, given one input at each of its quantiles.

        Args:
            at: Labels of the cells to keep, as for `sel`. It spares the work on the others.

        Returns:
            `main_effect` over `(factor, quantile, *cells)` in the output's units, its standard
            error `main_effect_se`, and `q2`. The coordinate `input_value` holds each input's value
            at each quantile, and `input_label` names a category. Each input of a group has its own
            curve. Joint inputs have none.

        Raises:
            ValueError: If all inputs are joint inputs or vectors, or `at` names an unknown dim.
        """
        alone = [k for k, each in enumerate(self._inputs.seen) if len(each.columns) == 1]
        if not alone:
            raise ValueError("Joint inputs and vectors have no main-effect curve. Use predict.")
        return self._for_each(partial(self._answers.effects, alone), at)

    def predict(self, table: Table | Mapping[str, ArrayLike]) -> OutputsT:
        """The emulator's outputs for other inputs.

        Where members pile up at a limit, such as zero, the predictions stay within it.

        Args:
            table: A table with a value for each input and member, or a design. In a dict, a
                single value serves all members.

        Returns:
            The outputs over the table's members, or over the design's iterations and runs.

        Raises:
            ValueError: If the table lacks an input, or has a category that no member had.

        Warns:
            ResultWarning: If the table reaches far outside the range of the members.
        """
        return self._predicted(table, "predicted")

    def predict_sd(self, table: Table | Mapping[str, ArrayLike]) -> OutputsT:
        """The standard deviation of a run about `predict`, which grows away from the members.

        It includes the output's noise. Each cell's held-out errors set its size.

        Args:
            table: As for `predict`.

        Returns:
            Values in the output's units, shaped as those of `predict`.

        Examples:
            >>> import xsobol as xs
            >>> design = xs.sample({"a": (0, 1), "b": (0, 1)}, 32, scheme="ensemble", rng=0)
            >>> emulator = xs.emulate(design, abs(design.a - design.b))
            >>> inside, outside = emulator.predict_sd({"a": [0.5, 1.2], "b": 0.5})
            >>> bool(inside < outside)
            True
        """
        return self._predicted(table, "predicted_sd")

    def validate(self, *, at: Mapping[Hashable, Any] | None = None) -> ResultT:
        """Each member's run beside its prediction, from a fit and a tuning without its family.

        Args:
            at: Labels of the cells to keep, as for `sel`.

        Returns:
            `actual`, `predicted` and `predicted_sd` over `(members, *cells)`. Over the cells, `q2`
            and `coverage`: the share of the members that lie within their 95% intervals.

        Examples:
            >>> import xsobol as xs
            >>> design = xs.sample({"a": (0, 1), "b": (0, 1)}, 64, scheme="ensemble", rng=0)
            >>> checked = xs.emulate(design, abs(design.a - design.b)).validate()
            >>> bool(checked.q2 > 0.95), bool(checked.coverage > 0.85)
            (True, True)
        """
        return self._for_each(self._answers.validation, at)

    def constrain(
        self,
        observed: Labelled,
        error: Labelled,
        *,
        threshold: float = 3,
        tolerance: float = 0,
        n: int = 100_000,
        rng: Rng = 0,
        among: pd.DataFrame | None = None,
    ) -> pd.DataFrame:
        """The input sets that observations do not rule out, by history matching.

        An observation fails a set if their misfit, over the root of the summed variances of the
        emulator and of `error`, is above `threshold`.

        Args:
            observed: A number, or xarray or pandas values with the labels of their cells. NaN
                means none. For several outputs, a Dataset, a DataFrame or a dict by name.
            error: The standard deviation of an observation about the model at its best inputs,
                in the output's units. It is one number, or is labelled as `observed` is.
            threshold: The implausibility above which an observation fails a set.
            tolerance: The share of the observations that may fail a set that is kept.
            n: How many sets to draw from the inputs' distributions.
            rng: A seed or generator for those draws.
            among: Sets to judge in place of new draws, such as those that an earlier wave kept.

        Returns:
            A row for each set that is kept, in random order unless they are from `among`. In its
            `attrs`, `share` is their share of the n, and `chance` is how often these settings
            rule out the true inputs.

        Raises:
            ValueError: If an observation names no output or cell, or has no error.

        Warns:
            ResultWarning: If no set is left, next to none is ruled out, or `chance` is above 0.1.

        Examples:
            >>> import xsobol as xs
            >>> design = xs.sample({"a": (0, 1), "b": (0, 1)}, 32, scheme="ensemble", rng=0)
            >>> kept = xs.emulate(design, design.a + design.b).constrain(1.0, error=0.05)
            >>> round(kept.attrs["share"], 2), round(float(abs(kept.a + kept.b - 1).max()), 2)
            (0.28, 0.15)
        """
        criterion = Criterion(threshold=threshold, tolerance=tolerance)
        members = self._trained.members
        found = match_observations(observed, error, outputs_of(self.outputs, [self.dim]), self.dim)
        sets = draw_sets(self._trained, n, rng) if among is None else checked_sets(among)
        points = Points.of(sets, members)
        at_sets = self._inputs.at(points.columns)
        if among is not None:
            points.warn_if_outside(members, self._inputs)
        matching = HistoryMatch(self._trained, found, criterion)
        kept = sets.iloc[matching.keep(at_sets, are_drawn=among is None)]
        kept = kept.reset_index(drop=True) if among is None else kept.copy()
        kept.attrs = {"share": len(kept) / len(sets), "n": len(sets), **matching.attrs}
        kept.attrs |= self.table.attrs
        return kept

    def save(
        self,
        store: StoreLike,
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write the fit, with a copy of the members' inputs and outputs, for `open_emulator`.

        It is written whole or not at all, and in pieces, so the outputs need not fit in memory.

        Args:
            store: A path, URL or Zarr store. A cluster's workers must be able to write there.
            overwrite: Whether to replace an emulator that is there. Nothing else is ever replaced.
            storage_options: For a URL, the options of its file system.

        Raises:
            ValueError: If the place is taken.
        """
        place = editions.place_for(store, storage_options, overwrite=overwrite)
        members = replace(self._trained.members, outputs=self.outputs)
        editions.save(replace(self._trained, members=members), place)

    def _predicted(self, table: Table | Mapping[str, ArrayLike], name: str) -> OutputsT:
        points = Points.of(table, self._trained.members)
        self._inputs.at(points.columns)  # What is refused needs no warning first.
        points.warn_if_outside(self._trained.members, self._inputs)
        result = self._for_each(
            partial(self._answers.predictions, points, with_sd=name == "predicted_sd")
        )
        found = {output: each[name] for output, each in by_output(result).items()}
        if isinstance(self.outputs, xr.DataArray):
            return found[""].rename(self.outputs.name)
        return xr.Dataset(found, attrs=self.outputs.attrs)

    def _for_each(
        self,
        analyse: Callable[[xr.DataArray], xr.Dataset],
        at: Mapping[Hashable, Any] | None = None,
    ) -> ResultT:
        for name in at or ():
            require_known(
                "dim of the cells", name, {*self.outputs.dims, *self.outputs.indexes} - {self.dim}
            )
        return for_each_output(self.outputs.sel(at or {}), analyse, [self.dim])


def each_output(emulator: "Emulator[Any, Any]") -> dict[str, "Emulator[Any, Any]"]:
    """An emulator of each output alone, by the output's name. Nothing is fitted again."""
    outputs = emulator.outputs
    if isinstance(outputs, xr.DataArray):
        return {str(outputs.name or "the output"): emulator}
    outputs = outputs.set_coords([k for k in outputs if k not in emulator._trained.processes])
    return {str(name): narrowed(emulator, output) for name, output in outputs.items()}


def narrowed(emulator: "Emulator[Any, Any]", part: xr.DataArray) -> "Emulator[Any, Any]":
    """The same fit, of only this part of its outputs."""
    trained = emulator._trained
    return Emulator(replace(trained, members=replace(trained.members, outputs=part)))


def prior_sets(emulator: "Emulator[Any, Any]", n: int) -> pd.DataFrame:
    """Input sets as `constrain` draws them, before any is ruled out."""
    return draw_sets(emulator._trained, n, rng=0)


def kernel_inputs(emulator: "Emulator[Any, Any]") -> Inputs:
    return emulator._inputs


def has_main_effects(emulator: "Emulator[Any, Any]") -> bool:
    """Joint inputs and vectors have no curve."""
    return any(len(each.columns) == 1 for each in emulator._inputs.seen)


def open_emulator(
    store: StoreLike, *, storage_options: Mapping[str, Any] | None = None
) -> Emulator[Any, Any]:
    """Open what `Emulator.save` wrote. It needs neither the study nor another fit.

    Args:
        store: A path, URL or Zarr store.
        storage_options: For a URL, the options of its file system.

    Returns:
        The emulator. Its outputs stay in the store, unless they were in memory and are small.

    Raises:
        ValueError: If the store holds no emulator, a damaged one, or one from a newer xsobol.

    Examples:
        >>> import zarr, xsobol as xs
        >>> design = xs.sample({"a": (0, 1), "b": (0, 2)}, 32, scheme="ensemble", rng=0)
        >>> store = zarr.storage.MemoryStore()
        >>> xs.emulate(design, design.a + design.b).save(store)
        >>> xs.open_emulator(store).indices().total_order.values.round(2)
        array([0.2, 0.8])
    """
    return Emulator(editions.load(store, storage_options))
