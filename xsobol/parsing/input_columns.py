"""The usual headings of a table of inputs, and what each means."""

import re

from xsobol.parsing.tables import key_of

NAME, DEFAULT, REMARK = "name", "default", "remarks"

_THING = "(?:input|parameter|param|par|parm|variable|var|factor)"
_BOUND = "(?:bound|bounds|bnd|limit|lim|value|val|range)?"
_MEANINGS = {
    NAME: rf"{_THING}?names?|{_THING}s?|symbol|parnme",
    "low": rf"(?:{_THING}|abs)?(?:low|lower|lo|min|minimum){_BOUND}|lb|parlbnd",
    "high": rf"(?:{_THING}|abs)?(?:high|upper|hi|max|maximum){_BOUND}|ub|parubnd",
    "distribution": r"dists?|distr|distributions?|distributiontype|pdf",
    "sd": r"sd|std|stdev|stddev|standarddeviation",
    "units": r"units?",
    "group": r"groups?|groupname",
    "description": r"descriptions?|desc|longname|fullname|definition|meaning",
    DEFAULT: r"(?:default|initial|init|start|nominal|baseline|best|calibrated)(?:value|val)?",
    REMARK: rf"(?:remark|comment|note|source|reference|ref)s?|{_THING}?(?:no|nr|number|nmbr|id)",
}
"""Defaults and remarks say nothing about how an input varies, so their columns are passed over."""
_PATTERNS = {meaning: re.compile(pattern) for meaning, pattern in _MEANINGS.items()}


def meaning_of(heading: str) -> str | None:
    """Whatever its case and punctuation: `Min. value`, `MinValue` and `min_value` are alike."""
    letters = re.sub(r"[_.]", "", key_of(heading))
    return next((key for key, pattern in _PATTERNS.items() if pattern.fullmatch(letters)), None)


def standard_key(key: str) -> str:
    """The name under which a distribution takes it."""
    meaning = meaning_of(key)
    return meaning if meaning and meaning not in (NAME, DEFAULT, REMARK) else key_of(key)


def with_words_joined(words: list[str]) -> list[str]:
    """Blanks split a heading such as `Lower bound`."""
    headings: list[str] = []
    for word in words:
        if headings and meaning_of(f"{headings[-1]} {word}"):
            headings[-1] += f" {word}"
        else:
            headings.append(word)
    return headings
