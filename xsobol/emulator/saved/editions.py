"""Saves and opens an emulator.

Each save fills a group of its own, with a name that is never used again. The root's record names
that group, and is replaced last and at once. So a kill leaves the emulator that was there before,
and one that was opened earlier can never read another's outputs.
"""

import json
import re
import shutil
from collections.abc import Mapping
from hashlib import sha256
from typing import Any
from uuid import uuid4

from xsobol.emulator.saved import fit_record
from xsobol.emulator.saved.fit_record import Entry, PackedArrays
from xsobol.emulator.saved.saved_members import read_members, write_members
from xsobol.emulator.training import Trained
from xsobol.reduce.outputs import outputs_of
from xsobol.reduce.threads import serial_blas
from xsobol.refusals import setting
from xsobol.store import arrays
from xsobol.store.access import PatientStore
from xsobol.store.chunk_files import DamageError
from xsobol.store.folder import UNFINISHED_SUFFIX, FolderStore
from xsobol.store.location import StoreLike, locate
from xsobol.store.stored_outputs import VERSION_KEY as STUDY_KEY

FORMAT_VERSION = 1
_VERSION_KEY = "xsobol_emulator_version"
_ROOT = "zarr.json"
_EDITION = re.compile("edition_[0-9a-f]{12}")
_NUMBERS_PER_FILE = 2**20


def place_for(
    where: StoreLike, storage_options: Mapping[str, Any] | None, *, overwrite: bool
) -> PatientStore:
    """The store, if saving there would destroy nothing but an emulator that may be replaced."""
    store = locate(where, storage_options, write=True, holding="emulator")
    if all(name.endswith(UNFINISHED_SUFFIX) for name in store.children("")):
        return store
    record = _root_attributes(store)
    if _VERSION_KEY not in record:
        raise ValueError(f"{store} holds something that is no emulator. Choose another place.")
    if "emulator" in record and not overwrite:
        raise ValueError(
            f"{store} holds an emulator already. Choose another place, or pass "
            f"{setting('overwrite', True)}."
        )
    return store


def save(trained: Trained, store: PatientStore) -> None:
    """`store` is from `place_for`."""
    edition, is_new = f"edition_{uuid4().hex[:12]}", not store.has(_ROOT)
    made_folder = store.root if isinstance(store, FolderStore) and not store.root.exists() else None
    try:
        if is_new:
            _commit(store, {})  # Claims the place, so that a save that was killed can be repeated.
        content = _write_edition(store, edition, trained)
    except BaseException:
        store.remove_folder(edition)
        if is_new:
            store.remove(_ROOT)
        if made_folder:
            shutil.rmtree(made_folder, ignore_errors=True)
        raise
    _commit(store, {"emulator": content, "checksum": _checksum(content)})
    for name in store.children(""):
        if _EDITION.fullmatch(name) and name != edition:
            store.remove_folder(name)


def _commit(store: PatientStore, record: Entry) -> None:
    attributes = {_VERSION_KEY: FORMAT_VERSION, **record}
    metadata = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    store.write(_ROOT, json.dumps(metadata, indent=1).encode())


def _checksum(content: Entry) -> str:
    return sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _write_edition(store: PatientStore, edition: str, trained: Trained) -> Entry:
    outputs = outputs_of(trained.members.outputs, [trained.members.dim])
    numbers, processes = PackedArrays(), [trained.processes[output.name] for output in outputs]
    content = {
        "edition": edition,
        "members": write_members(store, edition, trained.members, outputs, numbers),
        "inputs": fit_record.inputs_entry(trained.inputs, numbers),
        "processes": fit_record.processes_entry(processes, numbers),
        "result_attrs": [trained.attrs[output.name] for output in outputs],
    }
    joined = numbers.joined()
    chunks = [min(len(joined), _NUMBERS_PER_FILE)]
    path = f"{edition}/numbers"
    arrays.create(store, path, ["number_in_fit"], joined.shape, chunks, float)[...] = joined
    return arrays.as_json(content)


def load(where: StoreLike, storage_options: Mapping[str, Any] | None) -> Trained:
    store = locate(where, storage_options, write=False, holding="emulator")
    content = _checked_content(store)
    edition = content["edition"]
    numbers = PackedArrays(arrays.read(arrays.open_array(store, f"{edition}/numbers")))
    members = read_members(store, edition, content["members"], numbers)
    with serial_blas():
        inputs = fit_record.inputs_from(content["inputs"], members.columns, numbers)
    processes = fit_record.processes_from(content["processes"], inputs, numbers)
    names = [output["name"] for output in content["members"]["outputs"]]
    return Trained(
        members=members,
        inputs=inputs,
        processes=dict(zip(names, processes)),
        attrs=dict(zip(names, content["result_attrs"])),
    )


def _root_attributes(store: PatientStore) -> Entry:
    try:
        return dict(json.loads(store.read(_ROOT) or "{}").get("attributes", {}))
    except (ValueError, TypeError, AttributeError) as error:
        raise DamageError(
            f"{store}/{_ROOT} is damaged ({error}). Restore it from a copy."
        ) from None


def _checked_content(store: PatientStore) -> Entry:
    record = _root_attributes(store)
    if STUDY_KEY in record:
        raise ValueError(f"{store} is a study, and no emulator. Use open_study, and then emulate.")
    if not isinstance(version := record.get(_VERSION_KEY), int):
        if any(map(_EDITION.fullmatch, store.children(""))):
            raise DamageError(f"{store}/{_ROOT} is missing or damaged. Restore it from a copy.")
        raise ValueError(f"{store} holds no emulator. Emulator.save makes one.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{store} has emulator format version {version}, and this xsobol reads up to version "
            f"{FORMAT_VERSION}. Upgrade xsobol."
        )
    if "emulator" not in record:
        raise ValueError(f"The saving of {store} never finished. Save the emulator again.")
    if record.get("checksum") != _checksum(record["emulator"]):
        raise DamageError(f"{store}/{_ROOT} is damaged. Restore it from a copy.")
    return record["emulator"]
