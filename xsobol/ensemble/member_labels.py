"""Finds the members' labels wherever they stand: an index, column, coordinate or variable."""

import re
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
import xarray as xr

from xsobol.ensemble.design_runs import OutputsT
from xsobol.ensemble.member_inputs import read_now
from xsobol.ensemble.member_outputs import has_labels
from xsobol.refusals import listing, on_command_line

_USUAL_NAME = re.compile(
    r"(ens|ensemble|eval|member|real|reali[sz]ation|run|sample|sim|case)?(id|name|nmb|no|number)?"
    r"|index|row|unnamed0|ensemblemember"
)
_SPARSEST = 2
"""Whole numbers that span more than so many for each member are taken for values."""


@dataclass(frozen=True, kw_only=True)
class Labels:
    """Those by which the two sides are paired. An index's name says where it was found."""

    of_rows: pd.Index
    of_outputs: pd.Index | None
    columns: tuple[Hashable, ...]
    """All of the table's columns that label or number the rows, and so are no inputs."""
    guessed: tuple[Hashable, ...]
    """Those among them that only their values show to be labels."""


def comparable(labels: pd.Index) -> pd.Index:
    """The labels as text, in which 7, 7.0, "7" and "007" are the same member."""

    def text(label: object) -> str:
        word = as_written(label).strip()
        return str(int(word)) if word.isdecimal() else word

    return pd.Index([text(label) for label in labels])


def as_written(label: object) -> str:
    if isinstance(label, Real) and float(label).is_integer():
        return str(int(label))  # type: ignore[call-overload]
    return label.decode() if isinstance(label, bytes) else str(label)


def alike(rows: pd.Index, members: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Both as comparable text. Beside plain numbers, a label such as LHC0007 stands for 7."""
    ours, theirs = comparable(rows), comparable(members)
    if ours.isin(theirs).any():
        return ours, theirs
    if theirs.str.isdecimal().all():
        return _varying_number(ours), theirs
    return ours, _varying_number(theirs) if ours.str.isdecimal().all() else theirs


def _varying_number(labels: pd.Index) -> pd.Index:
    """Labels without a number, such as `base`, stay as they are."""
    numbers = [re.findall("[0-9]+", label) for label in labels]
    numbered = [each for each in numbers if each]
    varying = [i for i, each in enumerate(zip(*numbered)) if len(set(each)) > 1]
    if len(varying) != 1 or len(set(map(len, numbered))) > 1:
        return labels
    found = pd.Index([str(int(n[varying[0]])) if n else word for n, word in zip(numbers, labels)])
    return found if found.is_unique else labels


def with_label_coords(outputs: OutputsT, dim: Hashable) -> OutputsT:
    """Variables that name or number the members are no outputs."""
    if isinstance(outputs, xr.DataArray):
        return outputs
    along = [k for k, v in outputs.items() if v.dims == (dim,)]
    words: list[Hashable] = [name for name in along if outputs[name].dtype.kind in "OSUT"]
    whole = [k for k in along if outputs[k].dtype.kind in "iu" or _has_usual_name(k)]
    found = {name: _index_of(outputs[name]) for name in whole if name not in words}
    numbers: list[Hashable] = [k for k, v in found.items() if _is_named_label(v) or _are_dense(v)]
    labels = [*words, *numbers]
    return outputs.set_coords(labels) if len(labels) < len(outputs.data_vars) else outputs


def find_labels(
    frame: pd.DataFrame,
    outputs: xr.DataArray | xr.Dataset,
    dim: Hashable,
    *,
    known_inputs: Collection[str],
    table_coords: Collection[pd.Index] = (),
) -> Labels:
    """Labels of one name on both sides come first, then any that have the same values."""
    theirs = label_coords(outputs, dim)
    their_names = {_key(each.name) for each in theirs}
    columns = [pd.Index(values) for name, values in frame.items() if name not in known_inputs]
    stated = [frame.index] * has_labels(frame.index) + list(table_coords)
    named = [
        each
        for each in columns
        if _is_stated_label(each, frame, [dim])
        or (_are_words(each) and matches(each, theirs))
        or (_key(each.name) in their_names and (_are_words(each) or _are_dense(each)))
    ]
    others = [each for each in columns if not any(each is label for label in named)]
    guessed = _by_values(
        others, theirs, is_labelled=any(matches(x, theirs) for x in stated + named)
    )
    if len(named) + len(guessed) == frame.shape[1]:
        guessed = []  # A sweep of one input may well count from 1.
    ours = [*stated, *named, *guessed]
    of_rows, of_outputs = _chosen(ours, theirs, dim)
    if of_rows is None:
        of_rows = next((x for x in ours if not _merely_count(x, frame)), pd.RangeIndex(len(frame)))
        of_outputs = next(iter(theirs), None) if dim in outputs.indexes else None
    return Labels(
        of_rows=of_rows,
        of_outputs=of_outputs,
        columns=tuple(each.name for each in (*named, *guessed)),
        guessed=tuple(each.name for each in guessed),
    )


def label_columns(frame: pd.DataFrame, dims: Collection[Hashable | None]) -> list[Hashable]:
    """The columns that label or number the rows, whatever the outputs are."""
    return [
        each.name
        for each in (pd.Index(values) for _, values in frame.items())
        if _is_stated_label(each, frame, dims) or _numbers_rows(each)
    ]


def _is_stated_label(
    values: pd.Index, frame: pd.DataFrame, dims: Collection[Hashable | None]
) -> bool:
    is_dim = any(dim is not None and same_name(values.name, dim) for dim in dims)
    is_first = values.name == frame.columns[0]
    return is_dim or _is_named_label(values) or (is_first and _are_words(values))


def _numbers_rows(values: pd.Index) -> bool:
    return _are_dense(values) and values.is_monotonic_increasing


def could_label(name: Hashable, others: Collection[Hashable]) -> bool:
    """Whether a column has a usual name for labels, or one of the `others`."""
    return _has_usual_name(name) or any(same_name(name, each) for each in others)


def same_name(first: Hashable, second: Hashable) -> bool:
    """But for case and punctuation, as `%eval_id` and `eval_id`."""
    return _key(first) == _key(second)


def label_coords(data: xr.DataArray | xr.Dataset, dim: Hashable) -> list[pd.Index]:
    """The dim's own labels, and then any other coordinate that tells all members apart."""
    own = [data.indexes[dim].rename(dim)] if _has_plain_index(data, dim) else []
    others = [
        _index_of(values)
        for name, values in data.coords.items()
        if values.dims == (dim,) and name != dim
    ]
    if dim in data.indexes and not own:
        return [data.indexes[dim]]
    return own + [x for x in others if _are_words(x) or _are_dense(x) or _is_named_label(x)]


def _has_plain_index(data: xr.DataArray | xr.Dataset, dim: Hashable) -> bool:
    return dim in data.indexes and not isinstance(data.indexes[dim], pd.MultiIndex)


def _by_values(
    columns: list[pd.Index], theirs: list[pd.Index], *, is_labelled: bool
) -> list[pd.Index]:
    """Row numbers, and the one column that holds the outputs' labels if nothing else does."""
    counting = [x for x in columns if _numbers_rows(x)]
    whole = [x for x in columns if x.dtype.kind in "iu" and x.is_unique]
    matching = [x for x in whole if not any(x is y for y in counting) and matches(x, theirs)]
    # Several such columns are the levels of a Latin hypercube.
    return matching * (len(matching) == 1 and not is_labelled) + counting


def _chosen(
    ours: list[pd.Index], theirs: list[pd.Index], dim: Hashable
) -> tuple[pd.Index, pd.Index] | tuple[None, None]:
    pairs = [(rows, members) for rows in ours for members in theirs]
    by_name = [(a, b) for a, b in pairs if a.name is not None and same_name(a.name, b.name)]
    by_value = [(a, b) for a, b in pairs if matches(a, [b])]
    # Numbers that only count the rows give way to any that say more.
    counts = [int(_count_up(a)) + int(_count_up(b)) for a, b in by_value]
    fewest = min(counts, default=0)
    by_value = [pair for pair, count in zip(by_value, counts) if count == fewest]
    if not (found := by_name or by_value):
        return None, None
    if fewest < min(int(_count_up(a)) + int(_count_up(b)) for a, b in found):
        found = found + [(a, b) for a, b in by_value if not _count_up(a) and not _count_up(b)]
    partners = [_partners(*pair) for pair in found]
    for (rows, members), other in zip(found[1:], partners[1:]):
        if ((other != partners[0]) & (other >= 0) & (partners[0] >= 0)).any():
            remedy = "Name the right column with --id" if on_command_line.get() else "Drop one"
            raise ValueError(
                f"The members along {dim!r} can be paired in two ways: by {_pair(*found[0])}, or "
                f"by {_pair(rows, members)}. {remedy}."
            )
    return found[0]


def _partners(rows: pd.Index, members: pd.Index) -> np.ndarray:
    ours, theirs = alike(rows, members)
    return ours.get_indexer(theirs) if ours.is_unique else np.full(len(theirs), -1)


def _pair(rows: pd.Index, members: pd.Index) -> str:
    ours = "index" if rows.name is None else listing([rows.name])
    return f"the table's {ours} and the outputs' {listing([members.name])}"


def matches(labels: pd.Index, theirs: list[pd.Index]) -> bool:
    """Whether most labels of the shorter side stand on the other side too."""
    pairs = (alike(labels, each) for each in theirs)
    return any(2 * a.isin(b).sum() > min(len(a), len(b)) for a, b in pairs)


def _key(name: Hashable) -> str:
    return re.sub(r"[\W_]", "", str(name)).lower()


def _has_usual_name(name: Hashable) -> bool:
    return bool(_key(name) and _USUAL_NAME.fullmatch(_key(name)))


def _is_named_label(values: pd.Index) -> bool:
    if not _has_usual_name(values.name) or not values.is_unique or values.hasnans:
        return False
    return _are_words(values) or (values.dtype.kind in "iuf" and not (values % 1).to_numpy().any())


def _are_words(values: pd.Index) -> bool:
    """Distinct text. Fractions that were left as text are an input's values."""
    if values.dtype.kind not in "OSUT" or not values.is_unique or len(values) < 3:
        return False
    numbers = pd.to_numeric(pd.Series(values.astype(str)).str.replace(",", "."), errors="coerce")
    return not (numbers.dropna() % 1).any()


def _are_dense(values: pd.Index) -> bool:
    is_whole = values.dtype.kind in "iu" and len(values) > 2 and values.is_unique
    return is_whole and int(values.max()) - int(values.min()) < _SPARSEST * len(values)


def _count_up(values: pd.Index) -> bool:
    if values.dtype.kind not in "iu" or values[0] not in (0, 1):
        return False
    return bool((np.diff(values) == 1).all())


def _merely_count(labels: pd.Index, frame: pd.DataFrame) -> bool:
    """Whether a column that no label of the outputs matches only numbers the rows."""
    return labels is not frame.index and _count_up(labels) and not _has_usual_name(labels.name)


def _index_of(values: xr.DataArray) -> pd.Index:
    found = read_now(values.variable).values
    return pd.Index(found.astype(str) if found.dtype.kind == "S" else found, name=values.name)
