"""Refusals of text. A user can edit a table of their own, but not 500 files that a model wrote."""

from collections.abc import Iterator
from contextlib import contextmanager

from xsobol.refusals import setting


class TextError(ValueError):
    """Its two arguments are sentences: the cause, and the edit that would mend the file."""

    def __str__(self) -> str:
        return " ".join(self.args)


@contextmanager
def naming_options(*, has_header: bool = True) -> Iterator[None]:
    """For a model's files: a refusal names the options that get past it, and asks for no edit."""
    try:
        yield
    except ValueError as error:
        message = error.args[0] if isinstance(error, TextError) else str(error)
        reader = setting("reader")
        if reader in message:
            raise
        header = f"give its header's line with {setting('header')}, or " if has_header else ""
        advice = f"If the file is sound, {header}read it with {reader}."
        raise ValueError(f"{message} {advice}") from error
