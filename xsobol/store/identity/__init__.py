"""Tells one model from another, so that a store never mixes their runs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from xsobol.refusals import setting
from xsobol.store.identity import version_1
from xsobol.store.identity.model_settings import fingerprints_of, name_of, summary_of


@dataclass(frozen=True, kw_only=True)
class Identity:
    """A model as a store knows it. Two are the same if they share any fingerprint."""

    name: str
    fingerprints: tuple[str, ...]
    """Of the model, and in a store of any others that were vouched for."""
    model_id: str | None
    summary: str
    """What `status` and the report call it."""
    older_fingerprints: tuple[str, ...] = ()
    """What the first release would have stored for it. These are compared, but never stored."""

    @classmethod
    def of(cls, model: Any, model_id: str | None) -> "Identity":
        if model_id is not None and not isinstance(model_id, str):
            raise ValueError(f"model_id must be text, not {model_id!r}.")
        return cls(
            name=name_of(model),
            fingerprints=fingerprints_of(model),
            model_id=model_id,
            summary=summary_of(model),
            older_fingerprints=version_1.fingerprints_of(model),
        )

    @classmethod
    def from_entry(cls, entry: Mapping[str, Any]) -> "Identity":
        return cls(
            name=entry["name"],
            fingerprints=tuple(entry["fingerprints"]),
            model_id=entry["model_id"],
            summary=entry.get("summary", entry["name"]),
        )

    def entry(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "fingerprints": list(self.fingerprints),
            "model_id": self.model_id,
            "summary": self.summary,
        }

    def knows(self, other: "Identity") -> bool:
        return not set(self.fingerprints).isdisjoint(other.fingerprints + other.older_fingerprints)

    def admit(self, other: "Identity") -> "Identity":
        """This identity, widened to the other model. A model that may differ is refused."""
        if other.model_id is not None and self.model_id not in (None, other.model_id):
            raise ValueError(
                f"The store holds runs of the model with {setting('model_id', self.model_id)}, not "
                f"{other.model_id!r}. Use a new store for another model."
            )
        if not self.knows(other) and other.model_id is None:
            change = (
                "whose code or settings have changed"
                if other.name == self.name
                else f"not of {other.name!r}"
            )
            raise ValueError(
                f"The store holds runs of the model {self.name!r}, {change}. Use a new store, or, "
                "if its outputs and their values are the same, vouch for it with "
                f"{setting('model_id', self.model_id or 'any-name')}."
            )
        # An older fingerprint misses most settings, so the new ones take its place.
        kept = [each for each in self.fingerprints if each not in other.older_fingerprints]
        return replace(
            self,
            fingerprints=tuple(dict.fromkeys([*kept, *other.fingerprints])),
            model_id=other.model_id or self.model_id,
            summary=other.summary,
        )
