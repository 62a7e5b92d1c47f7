"""The quadratic nearest to a function under a standard normal law, from its values at a few points.

The rule is exact for polynomials up to degree five (McNamee and Stenger 1967). It has 2 d^2 + 1 points, and in one
dimension it is that of Gauss and Hermite.
"""

import functools
import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

_FLATTEST = 3e-3  # a smaller pivot is mostly rounding error, and must not be divided by


class Points(NamedTuple):
    """Of the rule."""

    place: Tensor
    """`[..., d]`."""
    weight: Tensor
    """They average one."""


@functools.cache
def points(size: int, dtype: torch.dtype, device: torch.device) -> Points:
    """The centre, two points on each axis, and four in each plane of two axes."""
    with torch.inference_mode(False):
        axes = math.sqrt(3) * torch.eye(size, dtype=torch.float64, device="cpu")
        on_axes = [sign * axis for axis in axes for sign in (1, -1)]
        in_planes = [
            a * one + b * other for one, other in itertools.combinations(axes, 2) for a in (1, -1) for b in (1, -1)
        ]
        places = torch.stack([torch.zeros_like(axes[0]), *on_axes, *in_planes])
        weights = [1 + (size**2 - 7 * size) / 18] + [(4 - size) / 18] * len(on_axes) + [1 / 36] * len(in_planes)
        return Points(places.to(device, dtype), len(places) * torch.tensor(weights, dtype=dtype, device=device))


def powers(scale: Tensor, v: Tensor) -> Tensor:
    """`scale` times 1, v and the lower triangle of v v', side by side."""
    first = scale[..., None] * v
    second = [first[..., i, None] * v[..., : i + 1] for i in range(v.shape[-1])]
    return torch.cat([scale[..., None], first, *second], -1)


def unpacked(averages: Tensor, size: int) -> tuple[Tensor, Tensor, Tensor]:
    """Averages of `powers` as a number `[..., 1]`, a vector and a lower triangular matrix."""
    level, first, *rows = averages.split([1, size, *range(1, size + 1)], -1)
    padded = [torch.cat([row, row.new_zeros((*row.shape[:-1], size - row.shape[-1]))], -1) for row in rows]
    return level, first, torch.stack(padded, -2)


def concave_root(curvature: Tensor) -> Tensor:
    """A lower triangular R with R'R = `curvature`, of which only the lower triangle is read.

    If that is not positive semidefinite, R'R is a matrix that is. Its diagonal is the same, or zero where that is
    negative, since no entry of R may use more of the diagonal than is left.
    """
    size = curvature.shape[-1]
    left = curvature.diagonal(dim1=-2, dim2=-1).clamp(min=0)
    rows: list[Tensor] = []
    for i in reversed(range(size)):
        room = left.sqrt()
        pivot = room[..., i, None]
        rest = curvature[..., i, :i] - sum(row[..., i, None] * row[..., :i] for row in rows)
        entries = (rest / pivot.clamp(min=_FLATTEST)).clamp(-room[..., :i], room[..., :i])
        rows.append(torch.cat([entries, pivot, pivot.new_zeros((*pivot.shape[:-1], size - i - 1))], -1))
        left = (left[..., :i] - entries.square()).clamp(min=0)
    return torch.stack(rows[::-1], -2)
