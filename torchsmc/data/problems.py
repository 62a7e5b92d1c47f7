"""Errors that ask for an option, which Python and the command line spell differently."""

from collections.abc import Callable, Sequence
from typing import Any


def _keyword(option: str, value: Any) -> str:
    return f"{option}={'...' if value is ... else repr(value)}"


class ReadError(ValueError):
    """A `problem` with the data. Giving `option` one of `values` would mend it; `...` stands for any value."""

    def __init__(self, problem: str, option: str | None = None, values: Sequence[Any] = (...,)) -> None:
        super().__init__(problem, option, values)
        self.problem = problem
        self.option = option
        self.values = values

    def __str__(self) -> str:
        return self.spelt(_keyword)

    def spelt(self, spell: Callable[[str, Any], str]) -> str:
        """The message, with each option and value written by `spell`."""
        if self.option is None:
            return self.problem
        return f"{self.problem} Pass {' or '.join(spell(self.option, value) for value in self.values)}."


def quoted(text: object) -> str:
    """A file's text for a message: short, and with control characters escaped."""
    text = str(text)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: Sequence[object], most: int = 50) -> str:
    """A file's names for a message."""
    return ", ".join(map(quoted, names[:most])) + (f" and {len(names) - most} more" if len(names) > most else "")
