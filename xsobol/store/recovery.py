"""Rebuilds the tables of the runs' states from the outputs, after damage."""

import numpy as np

from xsobol.cautions import RunWarning, warn
from xsobol.store.chunk_files import DamageError
from xsobol.store.draft_notes import adopt_notes
from xsobol.store.store import DONE, FAILED, PENDING, StudyStore


def recover(study: StudyStore) -> None:
    """Mend damaged tables, and take in what dying workers left. The caller holds the lease."""
    try:
        study.status  # noqa: B018
        if (study.status == FAILED).any():
            study.read_table("error")
    except DamageError:
        _rebuild(study)
    adopt_notes(study)


def _rebuild(study: StudyStore) -> None:
    try:
        errors = study.read_table("error")
    except DamageError:
        errors = np.full(study.shape, "", object)
        study.rewrite_table("error", errors)
    try:
        study.status  # noqa: B018
    except DamageError:
        done = study.outputs.finished(study.shape) if study.outputs else np.zeros(study.shape, bool)
        status = np.select([done, errors != ""], [DONE, FAILED], PENDING).astype(np.int8)
        study.rewrite_table("status", status)
        warn(
            f"The table of the runs' states in {study.store} was damaged, and has been rebuilt "
            f"from the outputs: {done.sum()} of {done.size} runs are done.",
            RunWarning,
        )
