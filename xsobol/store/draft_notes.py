"""Notes on drafts, left by a worker that was being shut down and could not report them."""

import json
from hashlib import sha256
from typing import Any
from uuid import uuid4

import numpy as np

from xsobol.store.access import PatientStore
from xsobol.store.store import DONE, PENDING, StudyStore
from xsobol.store.stored_outputs import DRAFTS

_PREFIX = "note-"


def leave_note(
    store: PatientStore,
    outputs_entry: dict[str, Any],
    *,
    drafts: dict[str, str],
    added: tuple[np.ndarray, np.ndarray],
    done_in_block: int,
) -> None:
    """`added` are the runs that the drafts add to a block, which had so many done before."""
    note = {
        "outputs": _digest(outputs_entry),
        "drafts": drafts,
        "added": [places.tolist() for places in added],
        "done_in_block": done_in_block,
    }
    store.write(f"{DRAFTS}/{_PREFIX}{uuid4().hex}.json", json.dumps(note).encode())


def adopt_notes(study: StudyStore) -> None:
    """Move in the drafts of each block that is as its note found it. The caller has the lease."""
    store = study.store
    for name in store.children(DRAFTS):
        if not (study.outputs and name.startswith(_PREFIX) and name.endswith(".json")):
            continue
        note = json.loads(store.read(f"{DRAFTS}/{name}") or "")
        rows, columns = added = tuple(map(np.array, note["added"]))
        if (
            note["outputs"] == _digest(study.record["outputs"])
            and (study.status[added] == PENDING).all()
            and (study.status[study.outputs.block_at(rows[0], columns[0])] == DONE).sum()
            == note["done_in_block"]
            and all(map(store.has, note["drafts"]))
        ):
            store.move_all(note["drafts"])
            study.mark(added, DONE)


def _digest(entry: dict[str, Any]) -> str:
    return sha256(json.dumps(entry, sort_keys=True).encode()).hexdigest()
