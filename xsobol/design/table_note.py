"""The note by which a `run_table` remembers its design, for as long as it stays in memory."""

from typing import Any

import pandas as pd

from xsobol.design.blueprint import Blueprint

_KEY = "design"


class _Note(str):
    """It is text, since pandas copies, compares and saves a table's attributes."""

    blueprint: Blueprint

    def __deepcopy__(self, memo: object) -> "_Note":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


def with_note(table: pd.DataFrame, blueprint: Blueprint) -> pd.DataFrame:
    note = table.attrs[_KEY] = _Note(f"{blueprint.origin.attrs} {blueprint.distributions}")
    note.blueprint = blueprint
    return table


def noted_blueprint(table: pd.DataFrame) -> Blueprint | None:
    """The table may have been edited since."""
    return getattr(table.attrs.get(_KEY), "blueprint", None)
