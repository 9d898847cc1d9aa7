"""`collect`: puts results that were made elsewhere into a study."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xsobol.decoding.missing import warn_of_codes
from xsobol.external.bad_results import BadResults, OnError
from xsobol.external.collector import Collector
from xsobol.external.finding import Paths
from xsobol.external.given_results import Delivery, Receiver
from xsobol.external.inspection import Inspection
from xsobol.external.run_files import FileReader, HeaderLines, MissingMarks, Names, ReadOptions
from xsobol.external.run_table import input_columns
from xsobol.progress import progress_bar
from xsobol.refusals import listing
from xsobol.store.lease import sole_writer
from xsobol.store.location import StoreLike, locate
from xsobol.store.recovery import recover
from xsobol.store.store import StudyStore
from xsobol.store.study import Study

_NOTHING = "Nothing was collected."


def collect(
    store: StoreLike,
    results: Paths | pd.DataFrame | pd.Series | xr.DataArray | xr.Dataset | Mapping[int, Any],
    *,
    variables: Names = None,
    index: Names = None,
    missing: MissingMarks = None,
    header: HeaderLines = None,
    reader: FileReader | None = None,
    on_error: OnError = "raise",
    like: int | None = None,
    progress: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Study:
    """Add results to a study, matched by run id, in any order. Call it again as more arrive.

    The ids, grids and units of all results are checked before any is written. One that repeats a
    stored run is ignored, one that completes it replaces it, and one that contradicts it is
    refused. One with no finite value counts as a failed run.

    Args:
        store: A study, as `create_study` makes it.
        results: A DataFrame or a table's file with a column `run_id`; the files of single runs,
            as paths, a folder or a pattern in which `{run_id}` may mark the id's place; a
            DataArray or Dataset with a coordinate `run_id`; or a mapping from run id to paths, or
            to what a model would return.
        variables: Which variables or columns to keep; by default all.
        index: The columns that label a run's rows, such as its dates.
        missing: Values that mean no data, besides those that a file declares. The study keeps
            the numbers among them, and they hold for the runs that it has already.
        header: The line of a text file that names its columns, counted from 1, or several lines.
        reader: For another format, a function from a file's path to what a model would return.
        on_error: What to do about results that cannot be read, are half written or are unlike
            the others. `"raise"` names them all. `"record"` takes the sound ones, and counts
            the other runs as failed, so that they can be collected again.
        like: The id of a run that is sound, which the others must resemble. By default the
            commonest variables, grid and units count, and the greatest length that two runs share.
        progress: Show a bar; by default in terminals and notebooks.
        storage_options: For a URL's file system, such as credentials.

    Returns:
        The study, whose `counts` say how many runs are still pending.

    Raises:
        ValueError: If a result contradicts a stored run or has an id that is in doubt, or as
            `on_error` says. The study is then as it was, unless a file's values prove damaged as
            they are copied: the other runs are kept.

    Examples:
        >>> import tempfile, pandas as pd, xsobol as xs
        >>> with tempfile.TemporaryDirectory() as store:
        ...     study = xs.create_study(xs.sample({"a": (0, 1)}, 2, rng=0), store)
        ...     study = xs.collect(store, pd.DataFrame({"run_id": [0, 3], "flow": [1.5, 2.5]}))
        >>> study.counts["done"]
        2
    """
    reading = ReadOptions.of(variables, index, missing, reader, header)
    bad = BadResults(on_error)
    located = locate(store, storage_options, write=True)
    StudyStore.open(located)  # Refuse what is no study before leaving a lease in it.
    with sole_writer(located) as lease:
        study = StudyStore.open(located)
        recover(study)
        study.sweep()
        receiver = Receiver(
            input_names=input_columns(study.blueprint),
            run_count=study.status.size,
            reading=reading,
            bad=bad,
            progress=progress,
        )
        deliveries = [each for each in receiver.deliveries(results) if len(each.ids)]
        _require_ids_of(study, deliveries)
        with progress_bar(sum(len(d.ids) for d in deliveries), progress, desc="Checking") as bar:
            inspection = Inspection(deliveries, bad=bad, like=like, bar=bar)
        collector = Collector(study, lease, inspection, reading.codes)
        collector.check(deliveries)
        bad.refuse(_NOTHING)
        with progress_bar(int(collector.arriving.sum()), progress, desc="Storing") as bar:
            collector.store(bar)
        bad.refuse("The other runs were stored.")
        collector.record_failures()
        bad.report()
        warn_of_codes(collector.likely_codes, "A result")
        return Study(study)


def _require_ids_of(study: StudyStore, deliveries: Sequence[Delivery]) -> None:
    count = study.status.size
    unknown = {each: each.ids[(each.ids < 0) | (each.ids >= count)] for each in deliveries}
    if sources := [each.source for each, ids in unknown.items() if len(ids)]:
        others = f" with {len(sources) - 1} other results" if sources[1:] else ""
        raise ValueError(
            f"{sources[0]}{others} has the run ids {listing(np.concatenate([*unknown.values()]))}, "
            f"but the study's go from 0 to {count - 1}. {_NOTHING}"
        )
