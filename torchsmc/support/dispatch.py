"""Watching the operators that torch runs."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from torchsmc.support.trees import Tree, leaves


class LightDispatchMode(TorchDispatchMode):
    """A dispatch mode that does not import torch._dynamo, which takes longer than compiling a model does."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False


class Uses(LightDispatchMode):
    """Notes which of some trees of tensors, or of their views, enter a computation."""

    def __init__(self, tensors: Mapping[str, Tree]) -> None:
        super().__init__()
        self.tensors = [(name, leaf) for name, tree in tensors.items() for leaf in leaves(tree)]
        self.used: set[str] = set()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not func.is_view:
            bases = [arg if arg._base is None else arg._base for arg in leaves(args) if isinstance(arg, Tensor)]
            self.used |= {name for name, tensor in self.tensors if any(base is tensor for base in bases)}
        return func(*args, **(kwargs or {}))


class Draws(LightDispatchMode):
    """Counts the calls of each random operator."""

    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if is_random(func):
            self.counts[func.overloadpacket.__name__] += 1
        return func(*args, **(kwargs or {}))


def is_random(func: Any) -> bool:
    """Whether an operator draws random numbers."""
    return torch.Tag.nondeterministic_seeded in func.tags
