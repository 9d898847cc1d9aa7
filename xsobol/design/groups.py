"""The names of inputs and groups, and which factor each input belongs to."""

from collections.abc import Collection, Mapping
from typing import Any

from xsobol.design.labels import RESERVED
from xsobol.refusals import listing, require_known


def check_name(name: object, kind: str) -> None:
    if not isinstance(name, str) or not name.strip() or "|" in name or name in RESERVED:
        raise ValueError(
            f"{name!r} cannot name an input or a group; rename this {kind}. A name is text with no "
            f"vertical bar, other than {listing(RESERVED)}."
        )


def group_of_each(
    groups: Mapping[str, Any] | None, names: Collection[str], declared: Mapping[str, str] = {}
) -> dict[str, str]:
    """The group of each name that has one, in `groups` or as `declared` with its input."""
    if not isinstance(groups, Mapping | None):
        raise ValueError("groups must map each group's name to the names of its inputs.")
    group_of = dict(declared)
    for group, members in (groups or {}).items():
        if not len(members):
            raise ValueError(f"The group {group!r} has no inputs. Fill it or remove it.")
        for name in [members] if isinstance(members, str) else members:
            require_known("input in groups", name, names)
            if group_of.setdefault(name, group) != group:
                raise ValueError(
                    f"Input {name!r} is in two groups, {group_of[name]!r} and {group!r}. Keep one."
                )
    for group in group_of.values():
        check_name(group, "group")
    return group_of


def regrouped(
    own: Mapping[str, str], groups: Mapping[str, Any] | None, declared: Mapping[str, str] = {}
) -> dict[str, str]:
    """Each input's factor, from its `own`. A group may hold inputs, or factors that exist."""
    group_of = group_of_each(groups, dict.fromkeys([*own, *own.values()]), declared)
    grouped = {name: group_of.get(name, group_of.get(factor)) for name, factor in own.items()}
    for name, factor in own.items():
        if grouped[name] is None and factor in group_of.values():
            raise ValueError(
                f"The group {factor!r} has the name of an input outside it. Rename it."
            )
    return {name: group or own[name] for name, group in grouped.items()}
