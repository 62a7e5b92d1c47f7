"""Unbiased resampling schemes: weights `[runs, N]` that sum to about one, to sorted ancestors `[runs, N]`.

The weights become whole masses of about 2^32 on average, as in the fused engine. Their running sum is then exact in
any order and on any device, with no float64, and a particle of weight zero is never chosen. A scheme is handed its
random numbers, so that a step can draw as many whether or not it resamples.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmc.support.noise import integers
from torchsmc.support.tensors import wide_dtype

_MEAN_MASS = 2**32
_RANDOM_BITS = 30  # the most that can be multiplied by a mass


def uniforms(weights: Tensor, count: int) -> Tensor:
    """`[runs, count]` uniform numbers, fine enough for more than 2^24 particles."""
    return torch.rand((*weights.shape[:-1], count), dtype=wide_dtype(weights.device), device=weights.device)


class _Line(NamedTuple):
    """The particles' masses laid end to end, and cut into N cells of equal `width`."""

    ends: Tensor
    width: Tensor

    @classmethod
    def of(cls, masses: Tensor) -> "_Line":
        ends = masses.cumsum(-1, dtype=torch.int64)
        return cls(ends, ends[..., -1:] // ends.shape[-1])

    def in_cells(self, cells: Tensor, noise: Tensor) -> Tensor:
        """The particle at a uniform point in each of these cells. Near-equal weights give near-equal points."""
        points = torch.addcmul((noise * self.width) >> _RANDOM_BITS, cells, self.width)
        return torch.searchsorted(self.ends, points, right=True).clamp(max=self.ends.shape[-1] - 1)

    def anywhere(self, noise: Tensor) -> Tensor:
        """N independent particles, in no order."""
        high, low, for_points = noise.chunk(3, -1)
        return self.in_cells(((high << _RANDOM_BITS) + low) % self.ends.shape[-1], for_points)


def _masses(weights: Tensor) -> Tensor:
    return weights * float(_MEAN_MASS * weights.shape[-1])


def _slots(weights: Tensor) -> Tensor:
    return torch.arange(weights.shape[-1], device=weights.device)


def _one_in_each_cell(weights: Tensor, noise: Tensor) -> Tensor:
    return _Line.of(_masses(weights)).in_cells(_slots(weights), noise)


def _independent(weights: Tensor, noise: Tensor) -> Tensor:
    return _Line.of(_masses(weights)).anywhere(noise).sort(-1).values


def _copies_and_independent(weights: Tensor, noise: Tensor) -> Tensor:
    masses = _masses(weights).long()
    width = _Line.of(masses).width.clamp(min=1)
    copies = masses // width
    drawn = _Line.of(masses % width).anywhere(noise)
    slots = _slots(weights).expand(weights.shape).contiguous()
    copies = copies.scatter_add(-1, drawn, (slots >= copies.sum(-1, keepdim=True)).long())
    return torch.searchsorted(copies.cumsum(-1), slots, right=True).clamp(max=weights.shape[-1] - 1)


def _first_and_independent(weights: Tensor, noise: Tensor) -> Tensor:
    others = _Line.of(_masses(weights)).anywhere(noise)[..., 1:]
    return torch.nn.functional.pad(others.sort(-1).values, (1, 0))


class Scheme(NamedTuple):
    """`ancestors(weights, noise)`, and how much noise that takes."""

    ancestors: Callable[[Tensor, Tensor], Tensor]
    numbers_each: int
    """For each particle. With none, a run has one number."""

    def noise(self, weights: Tensor) -> Tensor:
        """The random numbers for one resampling."""
        runs, count = weights.shape
        return integers(2**_RANDOM_BITS, (runs, max(self.numbers_each * count, 1)), weights.device)


SCHEMES = {
    "systematic": Scheme(_one_in_each_cell, 0),  # Carpenter, Clifford and Fearnhead (1999)
    "stratified": Scheme(_one_in_each_cell, 1),  # Kitagawa (1996)
    "residual": Scheme(_copies_and_independent, 3),  # Liu and Chen (1998)
    "multinomial": Scheme(_independent, 3),  # Gordon, Salmond and Smith (1993)
    "conditional": Scheme(_first_and_independent, 3),  # Andrieu, Doucet and Holenstein (2010)
}
PUBLIC_SCHEMES = ("systematic", "stratified", "residual", "multinomial")
