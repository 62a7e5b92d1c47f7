"""Work that needs float64 and little arithmetic is done on the CPU, since not every device has that type."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsmc.support.tensors import wide_dtype
from torchsmc.support.trees import tree_map

CPU = torch.device("cpu")


def converted(tensor: Tensor, device: torch.device | None, dtype: torch.dtype | None) -> Tensor:
    """`tensor.to(device, dtype)`. Between the CPU and another device, the type is changed on the CPU."""
    if tensor.is_cpu:
        return tensor.to(dtype=dtype).to(device=device)
    return tensor.to(device=device).to(dtype=dtype)


def in_float64(value: Any) -> Tensor:
    """A copy of a tensor or of numbers, in float64 on the CPU and with no gradient."""
    if isinstance(value, Tensor):
        return value.detach().to("cpu", copy=True).double()
    return torch.as_tensor(value, dtype=torch.float64, device=CPU).clone()


def widest_on(device: torch.device, values: np.ndarray) -> Tensor:
    """Float64 values from the CPU, on a device and with as many digits as it has."""
    return converted(torch.from_numpy(values), device, wide_dtype(device))


def as_if_on_cpu(device: torch.device) -> AbstractContextManager[Any]:
    """Inside the block, code that only reads tensors of this device, as a prior does, sees copies on the CPU."""
    return nullcontext() if device.type in ("cpu", "meta") else _Fetching()


class _Fetching(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map(_fetched, (args, kwargs or {}))
        return func(*args, **kwargs)


def _fetched(item: Any) -> Any:
    if isinstance(item, Tensor):
        return item.cpu()
    return CPU if isinstance(item, torch.device) else item
