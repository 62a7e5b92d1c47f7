"""Computes once what a piece of torch code asks for twice."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsmc.support.trees import leaves

T = TypeVar("T")


def without_repeats(compute: Callable[[], T]) -> T:
    """`compute()`, in which a torch function that meets the same arguments again gives the same result again.

    It must draw no random numbers. If it writes into a result that was handed out twice, it is run afresh.
    """
    if torch.compiler.is_compiling() or torch.is_inference_mode_enabled():  # there a write cannot be seen
        return compute()
    with _Remembering() as memory:
        result = compute()
    return result if all(call.is_intact for call in memory.repeated) else compute()


class _Call(NamedTuple):
    arguments: Any
    """Held so that no other object takes over their ids."""
    result: Any
    versions: list[int]

    @property
    def is_intact(self) -> bool:
        return _versions(self.result) == self.versions


class _Remembering(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.calls: dict[Hashable, _Call] = {}
        self.repeated: list[_Call] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        key = func, torch.is_grad_enabled(), _identity((args, kwargs))
        if (call := self.calls.get(key)) is not None and call.is_intact:
            self.repeated.append(call)
            return call.result
        result = func(*args, **kwargs)
        if versions := _versions(result):
            self.calls[key] = _Call((args, kwargs), result, versions)
        return result


def _versions(tree: Any) -> list[int]:
    """Torch counts the writes to each tensor."""
    return [leaf._version for leaf in leaves(tree) if isinstance(leaf, Tensor) and not leaf.is_inference()]


def _identity(value: Any) -> Hashable:
    if isinstance(value, Tensor):
        return id(value), *_versions(value)
    if isinstance(value, dict):
        return _identity(list(value.items()))
    if isinstance(value, tuple | list):
        return type(value), *map(_identity, value)
    if isinstance(value, slice):
        return slice, _identity((value.start, value.stop, value.step))
    return repr(value) if isinstance(value, int | float | str) else id(value)
