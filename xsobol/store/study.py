"""`open_study` and `create_study`: a stored study's design, outputs and the state of its runs."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsobol.design.blueprint import Blueprint
from xsobol.design.given_table import blueprint_to_run
from xsobol.design.labels import ITERATION, RUN, in_standard_order, text_array
from xsobol.design.unfinished import mark_unfinished
from xsobol.store.chunk_files import DamageError
from xsobol.store.claim import claiming
from xsobol.store.location import StoreLike, locate
from xsobol.store.store import DONE, FAILED, STATES, StudyStore


def open_study(store: StoreLike, *, storage_options: Mapping[str, Any] | None = None) -> "Study":
    """Open a study for reading, finished or not.

    Args:
        store: A path, URL or Zarr store.
        storage_options: For a URL's file system, such as credentials.

    Returns:
        The study as it stands now, with its `design`, `outputs` and the `status` of each run.

    Raises:
        ValueError: If there is no study there, or it is damaged or from a newer xsobol.
    """
    return Study(StudyStore.open(locate(store, storage_options, write=False)))


def create_study(
    design: xr.Dataset | pd.DataFrame,
    store: StoreLike,
    *,
    storage_options: Mapping[str, Any] | None = None,
) -> "Study":
    """Store a design with no runs yet, or grow the study that is there.

    Args:
        design: As `sample` gives it, or a DataFrame of your own input sets.
        store: A path, URL or Zarr store.
        storage_options: For a URL's file system, such as credentials.

    Returns:
        The study. `run_table` lists its runs, and `collect` adds their results.

    Raises:
        ValueError: If the store holds another design, or another process is writing to it.
    """
    with claiming(locate(store, storage_options, write=True), blueprint_to_run(design)) as claim:
        return Study(claim.study)


class Study:
    """A study as it stood when it was opened. Open it again to see later runs."""

    def __init__(self, stored: StudyStore) -> None:
        self._stored = stored
        with suppress(DamageError):  # The design must still open, for the call that mends this.
            self._status  # noqa: B018
        runs = stored.blueprint.runs
        place = {run: i for i, run in enumerate(runs)}
        self._columns = np.array(
            [place[run] for run in in_standard_order(runs, stored.blueprint.factors)]
        )

    @cached_property
    def _status(self) -> np.ndarray:
        try:
            return self._stored.status.copy()
        except DamageError as error:
            raise DamageError(f"{error} Or evaluate or collect again, which rebuilds it.") from None

    @property
    def model(self) -> str | None:
        """The command or model that made the runs; None if all were collected."""
        identity = self._stored.identity
        return identity.summary if identity else None

    def _blueprint(self, columns: np.ndarray) -> Blueprint:
        blueprint = self._stored.blueprint
        return replace(blueprint, runs=tuple(blueprint.runs[i] for i in columns))

    @cached_property
    def design(self) -> xr.Dataset:
        """The design, lazily, as `sample` gave it."""
        return self._blueprint(self._columns).dataset()

    @cached_property
    def outputs(self) -> xr.DataArray | xr.Dataset:
        """The outputs, lazily, with NaN for runs that are not done."""
        return self._select_outputs(np.arange(len(self._status)), self._columns)

    def _select_outputs(self, rows: np.ndarray, columns: np.ndarray) -> xr.DataArray | xr.Dataset:
        stored = self._stored.outputs
        if stored is None:
            raise ValueError(
                f"{self._stored.store} has no outputs yet. Evaluate a model, or collect results."
            )
        arrays = stored.lazy(self._status == DONE, columns)
        blueprint = self._blueprint(columns)
        coords = blueprint.coords()
        mark_unfinished(coords, self._status[:, columns] != DONE)
        outputs = stored.form.assemble(arrays, coords)
        if np.array_equal(rows, np.arange(len(self._status))):
            return outputs  # Untouched, so that an analysis can read it in the boxes that suit it.
        is_prefix = np.array_equal(rows, np.arange(len(rows)))
        return outputs.isel({ITERATION: slice(len(rows)) if is_prefix else rows})

    def _by_run(self, name: str, values: np.ndarray) -> xr.DataArray:
        blueprint = self._blueprint(self._columns)
        coords = {ITERATION: blueprint.iterations, RUN: text_array(blueprint.runs)}
        return xr.DataArray(values[:, self._columns], coords, (ITERATION, RUN), name)

    @property
    def status(self) -> xr.DataArray:
        """Each run: `"pending"`, `"done"`, `"failed"` or `"skipped"` (never asked for)."""
        return self._by_run("status", text_array(STATES)[self._status])

    @property
    def run_id(self) -> xr.DataArray:
        """Each run's number, by which `collect` matches results. It stays as the study grows."""
        return self._by_run("run_id", self._stored.read_table("id"))

    @property
    def counts(self) -> dict[str, int]:
        """The number of runs in each state."""
        return dict(zip(STATES, np.bincount(self._status.ravel(), minlength=len(STATES)).tolist()))

    @property
    def errors(self) -> pd.DataFrame:
        """A row for each failed run: its `run_id`, `iteration`, `run` and `error`."""
        rows, columns = failed = np.nonzero(self._status == FAILED)
        blueprint, table = self._stored.blueprint, self._stored.read_table
        return pd.DataFrame(
            {
                "run_id": table("id")[failed],
                ITERATION: blueprint.iterations[rows],
                RUN: text_array(blueprint.runs)[columns],
                "error": table("error")[failed] if len(rows) else text_array([]),
            }
        )

    def __repr__(self) -> str:
        (n, runs), counts = self._status.shape, self.counts
        others = "".join(
            f", {count:,} {state}" for state, count in counts.items() if count and state != "done"
        )
        done = f"{counts['done']:,} of {n * runs:,} done"
        return f"<Study of {n:,} iterations and {runs} runs each: {done}{others}>"
