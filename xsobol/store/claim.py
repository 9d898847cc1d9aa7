"""Claims a store for one writer, and makes it hold a design."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import numpy as np

from xsobol.design.blueprint import Blueprint
from xsobol.store.access import PatientStore
from xsobol.store.design_comparison import reconciled, stored_rows
from xsobol.store.identity import Identity
from xsobol.store.lease import Lease, sole_writer
from xsobol.store.recovery import recover
from xsobol.store.store import PENDING, SKIPPED, StudyStore, read_record


@dataclass(frozen=True, kw_only=True)
class Claim:
    """A study that holds the design asked for, and that we alone may write to."""

    study: StudyStore
    lease: Lease
    rows: np.ndarray
    """Where the design's iterations lie in the store."""
    columns: np.ndarray
    """Where its runs lie."""
    identity: Identity | None
    """The store's identity, widened to the model. The caller records it."""

    @property
    def asked(self) -> np.ndarray:
        asked = np.zeros(self.study.shape, bool)
        asked[np.ix_(self.rows, self.columns)] = True
        return asked

    def admit_quietly(self, identity: Identity) -> None:
        """Record another fingerprint of the same model, unless the store is lost or broken."""
        stored = self.study.identity
        if stored and not stored.knows(identity):
            with suppress(Exception):
                self.lease.check()
                fingerprints = stored.fingerprints + identity.fingerprints
                self.study.record_identity(replace(stored, fingerprints=fingerprints))


@contextmanager
def claiming(
    store: PatientStore, blueprint: Blueprint, identity: Identity | None = None
) -> Iterator[Claim]:
    """Create or grow the study. All checks come first, so that a refusal changes nothing."""
    record = read_record(store)
    checked = _check(store, record, blueprint, identity)
    with sole_writer(store) as lease:
        if (latest := read_record(store)) != record:
            record, checked = latest, _check(store, latest, blueprint, identity)
        blueprint, identity = checked
        if record is None:
            study = StudyStore.create(store, blueprint)
        else:
            study = StudyStore(store, record)
            recover(study)
            study.grow(blueprint, np.flatnonzero(stored_rows(study.blueprint, blueprint) < 0))
        study.sweep()
        place = {run.key: i for i, run in enumerate(study.blueprint.runs)}
        claim = Claim(
            study=study,
            lease=lease,
            rows=stored_rows(study.blueprint, blueprint),
            columns=np.array([place[run.key] for run in blueprint.runs]),
            identity=identity,
        )
        if (revived := claim.asked & (study.status == SKIPPED)).any():
            study.mark(np.nonzero(revived), PENDING)
        yield claim


def _check(
    store: PatientStore, record: dict | None, given: Blueprint, identity: Identity | None
) -> tuple[Blueprint, Identity | None]:
    study = None if record is None else StudyStore(store, record)
    given = reconciled(study.blueprint if study else None, given, str(store))
    if identity and study and study.identity:
        identity = study.identity.admit(identity)
    return given, identity
