"""The two draws that nearly every step makes. They are torch's, unless the thread has been given another source."""

from contextlib import AbstractContextManager
from typing import Protocol

import torch
from torch import Tensor

from torchsmc.support.scoped import Scoped


class Source(Protocol):
    """Answers the functions of these names."""

    def normal_like(self, like: Tensor) -> Tensor:
        """Standard normal numbers."""

    def integers(self, high: int, shape: tuple[int, ...], device: torch.device) -> Tensor:
        """Uniform from zero to below `high`."""


_source: Scoped[Source] = Scoped()


def taken_from(source: Source) -> AbstractContextManager[Source]:
    """Let `source` answer inside the block."""
    return _source.set(source)


def normal_like(like: Tensor) -> Tensor:
    """As `torch.randn_like`."""
    source = _source.get()
    return torch.randn_like(like) if source is None else source.normal_like(like)


def integers(high: int, shape: tuple[int, ...], device: torch.device) -> Tensor:
    """As `torch.randint`."""
    source = _source.get()
    return torch.randint(high, shape, device=device) if source is None else source.integers(high, shape, device)
