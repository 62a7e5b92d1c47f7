"""Living inside torch's program transforms: `torch.compile` and `torch.func`."""

import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

F = TypeVar("F", bound=Callable[..., Any])


def outside_compile(function: F) -> F:
    """Makes an enclosing `torch.compile` break its graph at the call, and leave all of it alone.

    Unlike `torch.compiler.disable`, this does not import the compiler, which takes seconds.
    """
    hidden: list[Any] = []

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if "torch._dynamo" not in sys.modules:
            return function(*arguments, **keywords)
        if not hidden:
            hidden.append(torch.compiler.disable(function))
        return hidden[0](*arguments, **keywords)

    return cast(F, call)


def under_func() -> bool:
    """Whether `torch.func` or forward-mode differentiation is at work, which only the tensor engine can serve."""
    return torch._C._are_functorch_transforms_active() or in_forward_mode()


def in_forward_mode() -> bool:
    """Whether tensors may carry tangents, which neither `requires_grad` shows nor `no_grad` stops."""
    return torch.autograd.forward_ad._current_level >= 0


def under_vmap() -> bool:
    """Whether `torch.func.vmap` is at work, by itself or inside `jacfwd` or `hessian`."""
    stack = torch._C._functorch.get_interpreter_stack() or ()
    return any(level.key() == torch._C._functorch.TransformType.Vmap for level in stack)


def differentiable(tensor: Tensor) -> Tensor:
    """A copy with no history that requires a gradient. `torch.func` forbids `requires_grad_`."""
    return tensor.detach() + torch.zeros((), dtype=tensor.dtype, device=tensor.device, requires_grad=True)
