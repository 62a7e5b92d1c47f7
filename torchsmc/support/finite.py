"""Lets a step skip its care for NaN and infinity where there are none, without making an accelerator wait.

On the CPU a look at a value is free. Elsewhere a step may hope that its values are finite: each leaves a sum behind,
the engine looks at them all after its loop, and it runs the job again with care if a hope was wrong. While code is
being traced, nothing is known and nothing is hoped.
"""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager

import torch
from torch import Tensor

from torchsmc.support.scoped import Scoped
from torchsmc.support.tensors import has_values, on_host

_MOST_SUMS = 1024  # held apart before they are added up
_lookout: Scoped["Lookout"] = Scoped()


class Lookout:
    """What is known and hoped of the tensors of one run of the tensor engine."""

    def __init__(self, may_hope: bool) -> None:
        self._may_hope = may_hope
        self._finite: Sequence[Tensor] = ()
        self._sums: list[Tensor] = []

    def begin_step(self, complete_row: Sequence[Tensor]) -> None:
        """Take a row's tensors for finite. Pass none for a row that has gaps: its step is to hope for nothing."""
        self._finite = complete_row

    def is_finite(self, tensor: Tensor) -> bool:
        """Whether the tensor may be treated as finite."""
        if any(tensor is known for known in self._finite):
            return True
        if on_host(tensor):
            return math.isfinite(tensor.detach().sum().item())
        if not (self._may_hope and self._finite):
            return False
        if len(self._sums) == _MOST_SUMS:
            self._sums = [torch.stack(self._sums).sum()]
        self._sums.append(tensor.detach().sum())
        return True

    def was_right(self) -> bool:
        """Whether all that was hoped to be finite was. This waits for the device."""
        return not (self._sums and has_values(self._sums[0])) or bool(torch.stack(self._sums).isfinite().all())


def looking(may_hope: bool) -> AbstractContextManager[Lookout]:
    """Let `known_finite` look at values inside the block."""
    return _lookout.set(Lookout(may_hope))


def may_look() -> bool:
    """Whether `known_finite` could say yes."""
    return not torch.compiler.is_compiling() and _lookout.get() is not None


def known_finite(tensor: Tensor) -> bool:
    """Whether every entry may be treated as finite, so that masks can be skipped."""
    lookout = _lookout.get() if may_look() else None
    return lookout is not None and lookout.is_finite(tensor)
