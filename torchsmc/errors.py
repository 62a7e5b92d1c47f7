"""The library's own errors and warnings, and checks of plain arguments."""

import difflib
import numbers
import os
import sys
import warnings
from collections.abc import Iterable


class ModelError(ValueError):
    """The model is written wrongly, returned NaN, or lacks what a method needs."""


class SMCWarning(UserWarning):
    """A result was computed but deserves a second look."""


def warn(message: str) -> None:
    """Issue an `SMCWarning` that points at the caller's line outside the library."""
    level = 1
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in ("torchsmc", "pmcmc", "torch"):
        level = level + 1
        frame = frame.f_back
    warnings.warn(message, SMCWarning, stacklevel=level)


def check_count(name: str, value: object, minimum: int = 1) -> int:
    """`value` as an int, provided that it is a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, not {value!r}.")
    return int(value)


def check_choice(name: str, value: object, choices: Iterable[str]) -> str:
    """`value`, provided that it is one of `choices`."""
    choices = list(choices)
    if isinstance(value, str) and value in choices:
        return value
    close = difflib.get_close_matches(str(value), choices, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"Unknown {name} {value!r}.{hint} Choose from: {', '.join(choices) or '(none)'}.")


def check_memory(size: float, what: str, fix: str) -> None:
    """Refuse a request for `size` bytes of main memory that the machine cannot hold."""
    if size > 2**28 and size > (limit := _memory_limit()):
        raise MemoryError(
            f"{what} would need about {size / 2**30:,.1f} GiB, and this machine has {limit / 2**30:,.1f} GiB. {fix}"
        )


def _memory_limit() -> float:
    try:
        limit = float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    except (AttributeError, ValueError, OSError):
        return float("inf")
    try:
        with open("/sys/fs/cgroup/memory.max") as file:  # a container's or a cluster job's share
            return min(limit, float(file.read()))
    except (OSError, ValueError):
        return limit
