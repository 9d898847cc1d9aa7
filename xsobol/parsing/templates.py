"""Templates of a program's command line and input files, filled with a run's inputs."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

from xsobol.cautions import DataWarning, warn
from xsobol.parsing.text import encoding_of, require_size
from xsobol.refusals import require_known

BRACES = re.compile(r"\{\{|\}\}|\{([^{}\n]+)\}")
_SINGLE_BRACES = re.compile(r"\{([^{}\n]+)\}")
_FORMAT = r"(?:.?[<>=^])?[-+ ]?z?#?\d*[,_]?(?:\.\d+)?"
_MEANT_AS_PLACEHOLDER = re.compile(rf"\s*[^\W\d][\w .%/()\[\]-]*(?::\S*|:{_FORMAT}[a-zA-Z%])?")
_WIDTH = re.compile(r"(?<![.\d])0*([1-9]\d*)[,_]?(?:\.\d+)?[a-zA-Z%]?$")
_PEST_LINE = re.compile(r"\ufeff?[pj]tf[ \t]+([^\w\s])[ \t]*(?:\r\n|\r|\n)", re.IGNORECASE)
_FEWEST_DIGITS = 3
_MOST_BYTES = 2**26

Values = Mapping[str, Any]


def doubles_braces(text: str) -> bool:
    """Whether the text writes `{{` for a brace. In JSON it never does, and `}}` is two."""
    return "{{" in text


@dataclass(frozen=True)
class BraceTemplate:
    """Text in which `{name}` or `{name:format}` stands for an input."""

    text: str
    doubled: bool
    """Whether `{{` and `}}` each stand for one brace."""

    @property
    def _pattern(self) -> re.Pattern[str]:
        return BRACES if self.doubled else _SINGLE_BRACES

    def names_used(self, names: Collection[str]) -> set[str]:
        """Refuses what is meant as a placeholder, but names no input or has no valid format."""
        used = set()
        for inner in dict.fromkeys(match[1] for match in self._pattern.finditer(self.text)):
            name, form = _name_and_format(inner or "", names)
            if name in names:
                _require_format(name, form)
                used.add(name)
            elif inner and (self.doubled or _MEANT_AS_PLACEHOLDER.fullmatch(inner)):
                try:
                    require_known("placeholder", name, names)
                except ValueError as error:
                    raise ValueError(
                        f"{error} If it is none, double all the braces that are to stay, or use a "
                        "PEST template."
                    ) from None
        return used

    def fill(self, values: Values) -> str:
        @cache
        def replacement(whole: str, inner: str | None) -> str:
            if inner is None:
                return whole[0]
            words = _words(inner, values)
            return whole if words is None else " ".join(words)

        self.names_used(values)
        return self._pattern.sub(lambda match: replacement(match[0], match[1]), self.text)

    def arguments(self, values: Values) -> list[str]:
        """Where the text is one placeholder, each value of a vector is an argument."""
        whole = _SINGLE_BRACES.fullmatch(self.text)
        return (whole and _words(whole[1], values)) or [self.fill(values)]


def _name_and_format(inner: str, names: Collection[str]) -> tuple[str, str]:
    name, colon, form = inner.rpartition(":")
    return (inner, "") if inner in names or not colon else (name, form)


def _require_format(name: str, form: str) -> None:
    if not re.fullmatch(f"{_FORMAT}[bcdeEfFgGnosxX%]?", form):
        raise ValueError(
            f"The placeholder of {name!r} has the format {form!r}. Use one of Python's, such as "
            f"{{{name}:8.3f}}."
        )


def _words(inner: str, values: Values) -> list[str] | None:
    """None if it is no placeholder."""
    name, form = _name_and_format(inner, values)
    if name not in values:
        return None
    given = np.ravel(values[name]).tolist()
    return [_formatted(name, each, form) if form else _in_full(each) for each in given]


def _formatted(name: str, value: Any, form: str) -> str:
    text, placeholder = format(value, form), f"{{{name}:{form}}}"
    if not isinstance(value, float):
        return text
    if value and "." in text and not re.search("[1-9]", text):
        _warn_once(
            f"{placeholder} writes some values of {name!r} as zero, though they are not. If that "
            f"matters to the model, give it more decimals or an exponent, as in {{{name}:.6e}}."
        )
    # A width that not even zero fits, as in 1.3f, is not meant as a field's.
    if (width := _WIDTH.search(form)) and len(text) > int(width[1]) == len(format(0.0, form)):
        _warn_once(
            f"Some values of {name!r} are too wide for {placeholder}, and move the rest of their "
            "line. If the model reads fixed columns, widen the field or use a PEST template."
        )
    return text


@cache
def _warn_once(message: str) -> None:
    """Python forgets what it has shown whenever a library sets a filter, as between two runs."""
    warn(message, DataWarning)


def _in_full(value: object) -> str:
    """YAML takes `1e-05` for text, and Fortran would put a point of its own in it."""
    text = str(value)
    return text.replace("e", ".0e") if isinstance(value, float) and "." not in text else text


@dataclass(frozen=True)
class PestTemplate:
    """Text in which `~ name ~` stands for an input, whose value takes just that width."""

    text: str
    """Without its first line, which names the marker."""
    marker: str

    @cached_property
    def _pattern(self) -> re.Pattern[str]:
        marker = re.escape(self.marker)
        return re.compile(rf"{marker}([^{marker}\r\n]*)({marker})?")

    def _widths(self, names: Collection[str]) -> dict[str, tuple[str, int]]:
        """For each field as it is written, the input, and the narrowest field of that input."""
        inputs: dict[str, str] = {}
        for match in self._pattern.finditer(self.text):
            if not match[2]:
                line = self.text.count("\n", 0, match.start()) + 2
                raise ValueError(
                    f"Line {line} of a PEST template has a {self.marker} without its partner. "
                    "Close the field, or choose a marker that the text does not hold."
                )
            if match[0] not in inputs:
                inputs[match[0]] = _whatever_its_case(match[1].strip(), names)
        narrowest = {inputs[field]: len(field) for field in sorted(inputs, key=len, reverse=True)}
        return {field: (name, narrowest[name]) for field, name in inputs.items()}

    def names_used(self, names: Collection[str]) -> set[str]:
        return {name for name, _ in self._widths(names).values()}

    def fill(self, values: Values) -> str:
        """As in PEST, all the fields of an input get the same digits."""
        filled = {}
        for field, (name, width) in self._widths(values).items():
            text = _fitted(name, values[name], width)
            is_text = isinstance(values[name], str)
            filled[field] = text.ljust(len(field)) if is_text else text.rjust(len(field))
        return self._pattern.sub(lambda match: filled[match[0]], self.text)


def _whatever_its_case(name: str, names: Collection[str]) -> str:
    alike = [] if name in names else [each for each in names if each.lower() == name.lower()]
    if len(alike) == 1:
        return alike[0]
    require_known("placeholder", name, names)
    return name


def _fitted(name: str, given: Any, width: int) -> str:
    """As many digits as fit, in a form that Fortran, JSON and YAML all read alike."""
    if np.size(given) != 1:
        raise ValueError(f"A field of a PEST template takes one value, but {name!r} has several.")
    value = np.ravel(given).tolist()[0]
    forms = [_in_full(value)]
    if isinstance(value, float) and np.isfinite(value):
        for digits in range(17, _FEWEST_DIGITS - 1, -1):
            forms += [
                np.format_float_positional(value, digits, fractional=False, trim="0"),
                np.format_float_scientific(value, digits - 1, trim="0", exp_digits=1),
            ]
    for text in forms:
        if len(text) <= width:
            return text
    raise ValueError(
        f"The value {value!r} of {name!r} does not fit in the {width} characters of its field in a "
        f"PEST template. Widen the field: a number must keep {_FEWEST_DIGITS} digits."
    )


@dataclass(frozen=True, kw_only=True)
class FileTemplate:
    """A template from a file. All but its placeholders is written back byte for byte."""

    template: BraceTemplate | PestTemplate
    encoding: str
    plain_text: str
    """Without what depends on how it was saved. A store knows the template by this."""

    @classmethod
    def read(cls, path: Path) -> "FileTemplate":
        require_size(path, _MOST_BYTES)
        encoding = encoding_of(path) or "utf-8"
        try:
            text = path.read_bytes().decode(encoding, "surrogateescape")
            text.encode(encoding, "surrogateescape")
        except UnicodeError as error:
            raise ValueError(f"{path} is not valid {encoding} text.") from error
        template: BraceTemplate | PestTemplate = BraceTemplate(text, doubles_braces(text))
        if first := _PEST_LINE.match(text):
            byte_order_mark = "\ufeff" * text.startswith("\ufeff")
            template = PestTemplate(byte_order_mark + text[first.end() :], first[1])
        plain = re.sub("[\ufeff\x1a]", "", re.sub(r"\r\n?", "\n", text))
        plain = plain.encode(errors="backslashreplace").decode()
        return cls(template=template, encoding=encoding, plain_text=plain)

    def write(self, path: Path, values: Values) -> None:
        try:
            content = self.template.fill(values).encode(self.encoding, "surrogateescape")
        except UnicodeEncodeError as error:
            raise ValueError(
                f"The template of {path.name} is in {self.encoding}, which lacks the character "
                f"{error.object[error.start]!r}. Save it as UTF-8."
            ) from None
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
