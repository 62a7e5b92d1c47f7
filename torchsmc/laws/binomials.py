"""Binomial draws that can be trusted with any arguments.

Torch's sampler never returns from a count that is NaN, and takes any chance above one for one.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsmc.laws.accurate import SLACK


def draw_binomial(count: Tensor, prob: Tensor, generator: torch.Generator | None = None) -> Tensor:
    """`torch.binomial`, with NaN for impossible arguments."""
    possible = (count >= 0) & (count < math.inf) & (prob > -SLACK) & (prob < 1 + SLACK)
    drawn = torch.binomial(torch.where(possible, count, 0.0), prob.clamp(0, 1), generator)
    return torch.where(possible, drawn, math.nan)


class GuardedBinomials(TorchFunctionMode):
    """Inside, `torch.binomial` is `draw_binomial`."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return (draw_binomial if func is torch.binomial else func)(*args, **(kwargs or {}))
