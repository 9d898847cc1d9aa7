"""Numbers as people, spreadsheets and Fortran write them."""

import re
from dataclasses import dataclass

from xsobol.cautions import DataWarning, warn
from xsobol.parsing.text_errors import TextError

_NUMBER = re.compile(r"([+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+))(?:[edq]([+-]?\d+))?", re.ASCII)
# Fortran leaves out the E before an exponent of three digits, and none is beyond 324.
_BARE_EXPONENT = re.compile(r"([+-]?\d?[.,]\d+)([+-](?:[12]\d\d|3[01]\d|32[0-4]))", re.ASCII)
_INFINITE = re.compile(r"[+-]?inf(inity)?")
_NO_VALUE = re.compile(r"|#?n/a|na|<na>|[+-]?nan(\(ind\)|q)?|null|none|\*{2,}|-{2,}")
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def _normalised(text: str) -> str:
    return text.strip().lower().replace("\N{MINUS SIGN}", "-")


def _digits(plain: str) -> re.Match[str] | None:
    return _NUMBER.fullmatch(plain) or _BARE_EXPONENT.fullmatch(plain)


def is_number(text: str) -> bool:
    plain = _normalised(text)
    return bool(_digits(plain) or _INFINITE.fullmatch(plain)) or plain.lstrip("+-") == "nan"


def is_gap(text: str) -> bool:
    """Whether it stands for no value: a blank, a word such as NA, or Fortran's overflow stars."""
    return bool(_NO_VALUE.fullmatch(_normalised(text)))


@dataclass
class _Mark:
    """What a file has shown of the point, or of the comma."""

    example: str | None = None
    is_decimal: bool = False
    """Whether it stood somewhere that a separator of thousands cannot."""

    def note(self, number: str, line: int) -> None:
        self.example = self.example or f"{number!r} on line {line}"
        self.is_decimal = self.is_decimal or not _COULD_BE_THOUSANDS.fullmatch(number)


class Numbers:
    """Reads the numbers of one file, and objects to those whose decimal mark is in doubt."""

    def __init__(self, source: str, *, commas_are_usual: bool = False) -> None:
        self.source = source
        self.commas_are_usual = commas_are_usual
        """Whether the separator implies decimal commas, as a semicolon does."""
        self._point, self._comma = _Mark(), _Mark()

    @property
    def has_decimal_points(self) -> bool:
        """Whether that is settled, so that further points need not be looked at."""
        return self._point.is_decimal or bool(self._point.example and not self.commas_are_usual)

    def read(self, text: str, line: int) -> float:
        """The value, or NaN for a gap."""
        plain = _normalised(text)
        if match := _digits(plain):
            if "," in plain:
                self._comma.note(plain, line)
            elif "." in plain:
                self._point.note(plain, line)
            return float(f"{match[1].replace(',', '.')}e{match[2] or 0}")
        if _NO_VALUE.fullmatch(plain):
            return float("nan")
        if _INFINITE.fullmatch(plain):
            return float(plain)
        raise ValueError(f"{self.source}, line {line}: {text.strip()[:40]!r} is not a number.")

    def finish(self) -> None:
        point, comma = self._point, self._comma
        if comma.example and point.example:
            raise TextError(
                f"{self.source} has both {comma.example} and {point.example}.",
                "Use one decimal mark throughout, and no thousands separators.",
            )
        if comma.example and not (comma.is_decimal or self.commas_are_usual):
            raise TextError(
                f"{self.source}: the comma of {comma.example} could mark decimals or thousands.",
                "Use decimal points, and no thousands separators.",
            )
        if point.example and not self.has_decimal_points:
            warn(
                f"{self.source}: the point of {point.example} is read as a decimal point, but "
                "between semicolons it could mark thousands.",
                DataWarning,
            )
