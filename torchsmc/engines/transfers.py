"""Keeps a model's constants from making an accelerator wait.

`Normal(0.0, scale)` copies the zero from the host, and torch waits for the device to finish after every such copy.
"""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_QUEUED = ("cuda", "meta")


def without_waiting(device: torch.device) -> AbstractContextManager[Any]:
    """Inside the block, copies from the host to this device are queued like any other operation."""
    return _Queued() if device.type in _QUEUED else nullcontext()


class _Queued(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is Tensor.new_tensor and len(args) == 2:
            kwargs = {"dtype": args[0].dtype, "device": args[0].device} | kwargs
            func = torch.tensor
            args = args[1:]
        if func is torch.tensor or func is torch.as_tensor:
            from_host = len(args) == 1 and not (isinstance(args[0], Tensor) and not args[0].is_cpu)
            if from_host and _is_queued(device := kwargs.get("device")):
                return func(*args, **kwargs | {"device": "cpu"}).to(device, non_blocking=True)
        elif func is Tensor.to and args[0].is_cpu and not any(isinstance(arg, bool) for arg in args):
            kwargs = {"non_blocking": True} | kwargs
        return func(*args, **kwargs)


def _is_queued(device: Any) -> bool:
    return device is not None and torch.device(device).type in _QUEUED
