"""Modules with layers that learn their sizes from their first input."""

import copy
from typing import Any, TypeVar

from torch import nn
from torch.nn.parameter import is_lazy

from torchsmc.errors import ModelError

M = TypeVar("M", bound=nn.Module)


def has_lazy_layers(module: nn.Module) -> bool:
    """Whether some layer still waits for its first input."""
    return any(map(is_lazy, (*module.parameters(), *module.buffers())))


def spare(module: M) -> M:
    """The module, or a copy of it if a trial would fix the sizes of its layers."""
    if not has_lazy_layers(module):
        return module
    waiting: list[Any] = [buffer for buffer in module.buffers() if is_lazy(buffer)]  # torch cannot copy these
    copies = {id(buffer): type(buffer)(device=buffer.device, dtype=buffer.dtype) for buffer in waiting}
    try:
        return copy.deepcopy(module, copies)
    except (RuntimeError, TypeError) as error:
        raise ModelError(
            f"{type(module).__name__} has lazy layers, whose sizes are found on a copy of it, but it cannot be copied. "
            "Call those layers once on an example first, or state their sizes."
        ) from error
