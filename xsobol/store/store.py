"""A study in a Zarr store. `docs/reference/store-format.md` describes the layout.

The root's attributes are the record of what the store holds. They are written last and at once,
so a kill at any moment leaves the study as it was before the change, or as it is after.
"""

import json
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import zarr

from xsobol.design.blueprint import Blueprint
from xsobol.design.labels import ITERATION, RUN, text_array
from xsobol.store import arrays, lease, stored_design, stored_form
from xsobol.store.access import PatientStore
from xsobol.store.folder import UNFINISHED_SUFFIX
from xsobol.store.identity import Identity
from xsobol.store.stored_outputs import DRAFTS, VERSION_KEY, StoredOutputs

FORMAT_VERSION = 2
STATES = ("pending", "done", "failed", "skipped")
PENDING, DONE, FAILED, SKIPPED = range(4)

_RUNS = "runs"
_TABLES = {"status": np.int8, "id": np.int64, "error": object}
_TABLE_CHUNKS = (4096, 32)
_ERROR_CHUNKS = (256, 32)


def read_record(store: PatientStore) -> dict[str, Any] | None:
    """The record of a study, or None where one can be made. Anything else is refused."""
    content = store.read("zarr.json") if store.has("zarr.json") else None
    if content is None:
        found = [name for name in store.children("") if not name.endswith(UNFINISHED_SUFFIX)]
        keys = store.keys_below(_RUNS) if found == [_RUNS] else found
        if all(key.startswith(f"{lease.FOLDER}/{lease.PREFIX}") for key in keys):
            return None
    try:
        record = json.loads(content or "{}").get("attributes", {})
    except ValueError as error:
        raise ValueError(
            f"{store}/zarr.json is damaged ({error}). Restore it from a copy."
        ) from error
    if not isinstance(record.get(VERSION_KEY), int):
        raise ValueError(
            f"{store} holds something that is not an xsobol study. Choose another place."
        )
    if record[VERSION_KEY] > FORMAT_VERSION:
        raise ValueError(
            f"{store} has format version {record[VERSION_KEY]}, and this xsobol reads up to "
            f"version {FORMAT_VERSION}. Upgrade xsobol."
        )
    return record if "design" in record else None


class StudyStore:
    """The study as it was when opened, and as this object has changed it since."""

    def __init__(self, store: PatientStore, record: dict[str, Any]) -> None:
        self.store, self.record = store, record

    @classmethod
    def open(cls, store: PatientStore) -> "StudyStore":
        record = read_record(store)
        if record is None:
            raise ValueError(
                f"There is no study at {store} yet. Make one with evaluate or create_study."
            )
        return cls(store, record)

    @classmethod
    def create(cls, store: PatientStore, blueprint: Blueprint) -> "StudyStore":
        study = cls(store, {VERSION_KEY: FORMAT_VERSION})
        study.commit()  # Claims the place, so that a killed creation can be repeated.
        zarr.open_group(store, path=_RUNS, mode="a", zarr_format=3)
        for name in _TABLES:
            study._create_table(name, (0, 0))
        study.record["design"] = stored_design.create_design(store, blueprint)
        study.grow(blueprint, np.arange(blueprint.n))
        return study

    def commit(self, **changes: Any) -> None:
        """Change entries of the record. None removes one."""
        record = {k: v for k, v in {**self.record, **changes}.items() if v is not None}
        metadata = {"zarr_format": 3, "node_type": "group", "attributes": record}
        self.store.write("zarr.json", json.dumps(metadata, indent=1).encode())
        self.record = record
        if changes.keys() & {"design", "outputs"}:
            for cached in ("blueprint", "outputs", "_status_table"):
                self.__dict__.pop(cached, None)

    @property
    def shape(self) -> tuple[int, int]:
        return self.record["design"]["n"], len(self.record["design"]["runs"])

    @cached_property
    def blueprint(self) -> Blueprint:
        """The design, with its runs in the order in which they were added."""
        labels = arrays.open_array(self.store, f"{_RUNS}/{ITERATION}")
        iterations = arrays.read(labels, slice(self.shape[0]))
        return stored_design.read_design(self.store, self.record["design"], iterations)

    @cached_property
    def outputs(self) -> StoredOutputs | None:
        return (
            StoredOutputs(self.store, self.record["outputs"]) if "outputs" in self.record else None
        )

    @property
    def identity(self) -> Identity | None:
        entry = self.record.get("model")
        return entry and Identity.from_entry(entry)

    def record_identity(self, identity: Identity) -> None:
        if identity.entry() != self.record.get("model"):
            self.commit(model=identity.entry())

    def adopt_outputs(self, entry: dict[str, Any]) -> None:
        self._write_labels(
            stored_form.GROUP, self.blueprint.iterations, self.record["design"]["runs"]
        )
        self.commit(outputs=entry)

    def discard_outputs(self, reason: str) -> None:
        """Count every finished run as failed, and leave the study with no outputs."""
        rows, columns = places = np.nonzero(self.status == DONE)
        self.mark(places, FAILED, dict.fromkeys(zip(rows.tolist(), columns.tolist()), reason))
        self.commit(outputs=None)

    def rewrite_table(self, name: str, values: np.ndarray) -> None:
        """Replace a table without reading it, as it may be damaged."""
        self.store.remove_folder(f"{_RUNS}/{name}/c")
        self._create_table(name, values.shape)[...] = values

    def _create_table(self, name: str, shape: tuple[int, ...]) -> zarr.Array:
        # Not `overwrite`, which would clear the folder and with it our lease.
        self.store.remove(f"{_RUNS}/{name}/zarr.json")
        flags = {"flag_values": [0, 1, 2, 3], "flag_meanings": " ".join(STATES)}
        return arrays.create(
            self.store,
            f"{_RUNS}/{name}",
            dims=(ITERATION, RUN),
            shape=shape,
            chunks=_ERROR_CHUNKS if name == "error" else _TABLE_CHUNKS,
            dtype=_TABLES[name],
            attrs=flags if name == "status" else {},
        )

    def _table(self, name: str) -> zarr.Array:
        return arrays.open_array(self.store, f"{_RUNS}/{name}")

    def read_table(self, name: str) -> np.ndarray:
        """The status, id or error of every run."""
        return arrays.read(self._table(name), *map(slice, self.shape), sparse=name == "error")

    @cached_property
    def status(self) -> np.ndarray:
        return self.read_table("status")

    @cached_property
    def _status_table(self) -> zarr.Array:
        return self._table("status")

    def mark(
        self,
        places: tuple[np.ndarray, ...],
        states: Any,
        errors: Mapping[tuple[int, int], str] = {},
    ) -> None:
        """Record what became of some runs. Their outputs must have been written already."""
        rows, columns = places
        retried = self.status[rows, columns] == FAILED
        messages = dict.fromkeys(zip(rows[retried].tolist(), columns[retried].tolist()), "") | dict(
            errors
        )
        if messages:
            self._table("error").vindex[tuple(np.array(list(messages)).T)] = text_array(
                messages.values()
            )
        self.status[rows, columns] = states
        step = _TABLE_CHUNKS[0]
        for start in np.unique(rows // step * step).tolist():
            part = self.status[start : start + step]
            self._status_table[start : start + len(part), : part.shape[1]] = part

    def grow(self, blueprint: Blueprint, new_rows: np.ndarray) -> None:
        """Add these rows of the blueprint, and any runs that the store lacks."""
        entry = self.record["design"]
        old = self.blueprint if entry["n"] else None
        known = {run.key for run in old.runs} if old else set()
        runs = [
            *(old.runs if old else ()),
            *(run for run in blueprint.runs if run.key not in known),
        ]
        iterations = np.concatenate(
            [old.iterations if old else [], blueprint.iterations[new_rows]]
        ).astype(np.int64)
        shape, before = (len(iterations), len(runs)), (entry["n"], len(known))
        if shape == before:
            return
        if len(new_rows):
            stored_design.append_iterations(self.store, entry, blueprint, new_rows)

        is_new = np.ones(shape, bool)
        is_new[: before[0], : before[1]] = False
        wanted = {run.key for run in blueprint.runs}
        asked = np.outer(
            np.isin(iterations, blueprint.iterations), [run.key in wanted for run in runs]
        )
        status, ids = np.where(asked, PENDING, SKIPPED).astype(np.int8), np.zeros(shape, np.int64)
        if old:
            status[~is_new], ids[~is_new] = self.status.ravel(), self.read_table("id").ravel()
        ids[is_new] = np.arange(before[0] * before[1], ids.size)
        for name in _TABLES:
            self._table(name).resize(shape)
        self._table("status")[...], self._table("id")[...] = status, ids
        for array in self.outputs.arrays.values() if self.outputs else ():
            array.resize((*shape, *array.shape[2:]))
        labels = [str(run) for run in runs]
        for group in (_RUNS, stored_design.GROUP, *[stored_form.GROUP] * bool(self.outputs)):
            self._write_labels(group, iterations, labels)
        self.commit(design={**entry, "n": shape[0], "runs": labels})
        self.status = status

    def _write_labels(self, group: str, iterations: np.ndarray, runs: list[str]) -> None:
        labels = {ITERATION: iterations} | (
            {} if group == stored_design.GROUP else {RUN: text_array(runs)}
        )
        for dim, values in labels.items():
            path = f"{group}/{dim}"
            if self.store.has(f"{path}/zarr.json"):
                array = arrays.open_array(self.store, path)
                array.resize(values.shape)
            else:
                attrs = (
                    {"factors": json.dumps(self.record["design"]["factors"])} if dim == RUN else {}
                )
                array = arrays.create(
                    self.store,
                    path,
                    [dim],
                    values.shape,
                    [2**16 if dim == ITERATION else 2**10],
                    values.dtype,
                    attrs,
                )
            array[...] = values

    def sweep(self) -> None:
        """Remove half-written files, which a kill leaves and readers of Zarr warn about."""
        self.store.remove_folder(DRAFTS)
        for group in ("", f"{_RUNS}/", f"{stored_design.GROUP}/", f"{stored_form.GROUP}/"):
            for name in self.store.children(group.rstrip("/")):
                if name.startswith("zarr.") and name.endswith(UNFINISHED_SUFFIX):
                    self.store.remove(group + name)
