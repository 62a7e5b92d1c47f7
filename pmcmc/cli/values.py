"""The numbers, lists and words in the command's flags. They are parsed, and never run as code."""

import math
import re
from collections.abc import Iterable
from typing import Any

_WORDS = {"true": True, "false": False, "none": None}
_CLOSING = {"[": "]", "(": ")"}
_DEEPEST = 4


def assignments(flag: str, texts: Iterable[str] | None, example: str) -> list[tuple[str, str]]:
    """The two sides of each `NAME=TEXT`."""
    pairs = []
    for text in texts or ():
        name, sign, value = (part.strip() for part in text.partition("="))
        if not (name and sign and value):
            raise ValueError(f"{flag} takes a name, = and a value, as in {flag} {example}, not {text!r}.")
        pairs.append((name, value))
    return pairs


def parse(text: str) -> Any:
    """A number, `true`, `false`, `none` or another word; or a list of such, as `1,2` or `[[1,2],[3,4]]`."""
    found = items(text)
    return found[0] if len(found) == 1 and not text.rstrip().endswith(",") else found


def items(text: str, depth: int = 0) -> list[Any]:
    """The values between the outermost commas."""
    if depth > _DEEPEST:
        raise ValueError("Its lists are nested too deeply.")
    parts = [""]
    level = 0
    for character in text:
        level += (character in _CLOSING) - (character in _CLOSING.values())
        if character == "," and not level:
            parts.append("")
        else:
            parts[-1] += character
    if not parts[-1].strip():
        parts.pop()
    return [_item(part.strip(), depth) for part in parts]


def _item(text: str, depth: int) -> Any:
    if text[:1] in _CLOSING and text.endswith(_CLOSING[text[0]]):
        return items(text[1:-1], depth + 1)
    if re.fullmatch(r"[-+]?[0-9]{1,18}", text):
        return int(text)
    if re.fullmatch(r"[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|inf(inity)?)", text, re.IGNORECASE):
        return float(text)
    if re.fullmatch(r"[^\W\d][\w-]*", text):
        return _WORDS.get(text.lower(), text)
    raise ValueError(f"{text!r} is not a number, a word or a list. Write numbers out in full, like 0.25 or 1e-3.")


def is_numeric(value: Any) -> bool:
    """Whether this is a number, or a list of nothing else."""
    if isinstance(value, list):
        return bool(value) and all(map(is_numeric, value))
    return isinstance(value, int | float) and not isinstance(value, bool)


def spelt(value: Any) -> str:
    """Numbers as `parse` reads them, to four digits."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(spelt, value))}]"
    return f"{float(f'{value:.4g}'):g}" if math.isfinite(value) else str(value)
