"""Notes on drafts, left by a worker that was being shut down and could not report them."""

import json
from dataclasses import dataclass
from hashlib import sha256
from typing import Any

import numpy as np

from xsobol.store.access import PatientStore
from xsobol.store.store import DONE, PENDING, StudyStore
from xsobol.store.stored_outputs import DRAFTS

_PREFIX = "note-"


@dataclass(frozen=True, kw_only=True)
class DraftNote:
    """`added` are the runs that the drafts add to a block, which had so many done before."""

    drafts: dict[str, str]
    added: tuple[np.ndarray, np.ndarray]
    done_in_block: int


def note_key(block: tuple[slice, slice]) -> str:
    return f"{DRAFTS}/{_PREFIX}{block[0].start}-{block[1].start}.json"


def leave_note(study: StudyStore, note: DraftNote) -> None:
    assert study.outputs
    content = {
        "outputs": _digest(study.record["outputs"]),
        "drafts": note.drafts,
        "added": [places.tolist() for places in note.added],
        "done_in_block": note.done_in_block,
    }
    block = study.outputs.block_at(*(int(places[0]) for places in note.added))
    study.store.write(note_key(block), json.dumps(content).encode())


def read_note(store: PatientStore, key: str) -> DraftNote | None:
    """None unless it is there with all its drafts, and is of the study's present outputs."""
    if (content := store.read(key)) is None:
        return None
    note, outputs = json.loads(content), StudyStore.open(store).record.get("outputs", {})
    if note["outputs"] != _digest(outputs) or not all(map(store.has, note["drafts"])):
        return None
    rows, columns = map(np.array, note["added"])
    return DraftNote(
        drafts=note["drafts"], added=(rows, columns), done_in_block=note["done_in_block"]
    )


def adopt_notes(study: StudyStore) -> None:
    """Move in the drafts of each block that is as its note found it. The caller has the lease."""
    for name in study.store.children(DRAFTS):
        is_note = name.startswith(_PREFIX) and name.endswith(".json")
        if study.outputs and is_note and (note := read_note(study.store, f"{DRAFTS}/{name}")):
            block = study.outputs.block_at(*(places[0] for places in note.added))
            is_unchanged = (study.status[block] == DONE).sum() == note.done_in_block
            if is_unchanged and (study.status[note.added] == PENDING).all():
                study.store.move_all(note.drafts)
                study.mark(note.added, DONE)


def _digest(entry: dict[str, Any]) -> str:
    return sha256(json.dumps(entry, sort_keys=True).encode()).hexdigest()
