"""Tables with a row for each run: `run_table`, and the file that a job array works from."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xsobol.design.blueprint import Blueprint
from xsobol.design.extraction import blueprint_of
from xsobol.design.labels import ITERATION, RUN, STATUS, text_array
from xsobol.design.table_note import with_note
from xsobol.parsing.tables import guarded
from xsobol.store.store import DONE, StudyStore
from xsobol.store.study import Study

MOST_COLUMNS = 16_000
_VALUES_PER_STEP = 2**18


def run_table(design: xr.Dataset | Study) -> pd.DataFrame:
    """A table with one row for each run, and its inputs as the model gets them.

    Args:
        design: A design, as `sample` gives it, or a `Study`.

    Returns:
        A DataFrame with the columns `iteration` and `run`, then one for each scalar input and one
        for each element of the others, as in `rain[3]`. Its index is `run_id`, by which `collect`
        matches results. A study's table has its own ids, and the column `status` too. A design's
        has the ids that a new store would give.

    Raises:
        ValueError: If `design` is neither, or the table would have over 16,000 columns.

    Examples:
        >>> import xsobol as xs
        >>> runs = xs.run_table(xs.sample({"depth": (100, 500), "leach": (0, 1)}, 8, rng=0))
        >>> len(runs), list(runs)
        (32, ['iteration', 'run', 'depth', 'leach'])
    """
    blueprint = blueprint_of(design.design if isinstance(design, Study) else design)
    check_width(blueprint)
    rows, columns = np.divmod(np.arange(blueprint.n * len(blueprint.runs)), len(blueprint.runs))
    fields = {ITERATION: blueprint.iterations[rows], RUN: text_array(blueprint.runs)[columns]}
    fields |= zip(input_columns(blueprint), _input_values(blueprint, rows, columns), strict=True)
    ids = np.arange(len(rows))
    if isinstance(design, Study):
        ids = design.run_id.values.ravel()
        # An input may have that name.
        fields[STATUS if "status" in fields else "status"] = design.status.values.ravel()
    table = pd.DataFrame(fields, index=pd.Index(ids, name="run_id")).sort_index()
    return with_note(table, blueprint)


def _input_values(blueprint: Blueprint, rows: np.ndarray, columns: np.ndarray) -> list[np.ndarray]:
    """The values under each of `input_columns`, for each pair of a row and a run."""
    first = int(rows.min())
    draws = blueprint.draws(first, int(rows.max()) + 1)
    inputs = (blueprint.values(name, draws, rows - first, columns) for name in blueprint.variables)
    return [column for values in inputs for column in values.reshape(len(rows), -1).T]


def input_columns(blueprint: Blueprint) -> list[str]:
    """A column for each scalar input, and one for each element of the others, as in `rain[3]`."""
    return [
        name + (f"[{','.join(map(str, place))}]" if place else "")
        for name, variable in blueprint.variables.items()
        if variable.template.size <= MOST_COLUMNS
        for place in np.ndindex(variable.template.shape)
    ]


def check_width(blueprint: Blueprint) -> None:
    if (width := blueprint.bytes_per_run // 8) > MOST_COLUMNS:
        raise ValueError(
            f"A table of these inputs has {width:,} columns, and the limit is {MOST_COLUMNS:,}. "
            "Let the jobs read open_study(store).design, or use a Command with an input file."
        )


def write_run_table(study: StudyStore, path: Path) -> int:
    """Write the id and inputs of each run that is not done, in order of id. Give their number."""
    blueprint, ids = study.blueprint, study.read_table("id")
    header = ["run_id", ITERATION, RUN, *input_columns(blueprint)]
    all_rows, all_columns = np.nonzero(study.status != DONE)
    order = ids[all_rows, all_columns].argsort()
    step = max(1, _VALUES_PER_STEP // len(header))
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(guarded, header))
        for start in range(0, len(order), step):
            rows, columns = (each[order[start : start + step]] for each in (all_rows, all_columns))
            fields = [
                ids[rows, columns].tolist(),
                blueprint.iterations[rows].tolist(),
                [str(blueprint.runs[i]) for i in columns],
                *(values.tolist() for values in _input_values(blueprint, rows, columns)),
            ]
            writer.writerows(map(guarded, row) for row in zip(*fields))
    return len(order)
