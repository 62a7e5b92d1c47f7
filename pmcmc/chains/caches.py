"""Finds, in a model's code, the attributes and variables that it fills in as it runs."""

import dis
import inspect
import itertools
import types
from collections.abc import Iterable
from typing import Any

from pmcmc.chains.digests import all_instructions, members_of

_READS = ("LOAD_ATTR", "LOAD_METHOD")
_CHANGES_A_CONTAINER = frozenset({"add", "append", "clear", "extend", "pop", "popitem", "setdefault", "update"})
_GETS_BY_NAME = frozenset({"getattr", "hasattr"})
_SETS_BY_NAME = frozenset({"setattr", "register_buffer", "__dict__", "vars"})


def filled_attributes(cls: type) -> set[str]:
    """The attributes that the user's methods write in passing. What a plain setter writes is a choice, and not here."""
    names: set[str] = set()
    for member in itertools.chain.from_iterable(members_of(cls).values()):
        function = member.fget if isinstance(member, property) else member
        if isinstance(function, types.FunctionType) and hasattr(function := inspect.unwrap(function), "__code__"):
            steps = list(all_instructions(function.__code__))
            read = {step.argval for step in steps if step.opname in _READS} | _named_in_text(steps, _GETS_BY_NAME)
            written = {step.argval for step in steps if step.opname == "STORE_ATTR"}
            written |= _changed_in_place(steps, _READS) | _named_in_text(steps, _SETS_BY_NAME)
            names |= written if _gives_a_result(steps) else written & read
    return names


def filled_globals(function: types.FunctionType) -> list[Any]:
    """The global dicts, lists and sets that the function adds to."""
    names = _changed_in_place(list(all_instructions(function.__code__)), ("LOAD_GLOBAL",))
    return [value for name in names if isinstance(value := function.__globals__.get(name), dict | list | set)]


def is_library_cache(name: str) -> bool:
    """Whether torch or Pyro keeps a last result under this name, as a flow does its Jacobian."""
    return name == "_pyro_context" or (name.startswith("_") and "cache" in name and name != "_cache_size")


def _changed_in_place(steps: list[dis.Instruction], loads: Iterable[str]) -> set[str]:
    """In `self.table[key] = value`, the store begins at the same place in the source as `self.table` does."""

    def start(step: dis.Instruction) -> tuple[int | None, int | None]:
        place = step.positions or dis.Positions()
        return place.lineno, place.col_offset

    def changes(step: dis.Instruction) -> bool:
        return step.opname == "STORE_SUBSCR" or (step.opname in _READS and step.argval in _CHANGES_A_CONTAINER)

    starts = {start(step) for step in steps if changes(step)}
    return {step.argval for step in steps if step.opname in loads and start(step) in starts}


def _named_in_text(steps: list[dis.Instruction], users: Iterable[str]) -> set[str]:
    """The code's strings, if it uses one of these ways to reach an attribute by name."""
    if not any(step.opname in (*_READS, "LOAD_GLOBAL") and step.argval in users for step in steps):
        return set()
    return {step.argval for step in steps if step.opname == "LOAD_CONST" and isinstance(step.argval, str)}


def _gives_a_result(steps: list[dis.Instruction]) -> bool:
    """Whether the code returns anything but None or `self`."""
    returned = (before for before, step in itertools.pairwise(steps) if step.opname == "RETURN_VALUE")
    return any(step.opname not in ("LOAD_CONST", "LOAD_FAST") or step.argval not in (None, "self") for step in returned)
