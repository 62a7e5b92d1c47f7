"""Mixtures over models, each of which is known by its moments and a grid of its quantiles."""

from collections.abc import Sequence

import torch
from torch import Tensor

_BISECTIONS = 60


def grid_around(levels: Sequence[float]) -> list[float]:
    """The levels at which each model must give its quantiles: a grid that is denser in the tails, and `levels`."""
    grid = torch.special.ndtr(torch.linspace(-3.5, 3.5, 71, dtype=torch.float64)).tolist()
    return sorted({*grid, *levels}) if levels else []


def mix(weights: Tensor, values: Tensor) -> Tensor:
    """The mean of `values` `[models, *lead, *shape]` under `weights` `[models, *lead]`; zero weight hides NaN."""
    weights = weights[(..., *[None] * (values.ndim - weights.ndim))]
    return torch.where(weights == 0, 0.0, weights * values).sum(0).to(values.dtype)


def mixture_quantile(weights: Tensor, knots: Tensor, grid: Sequence[float], level: float) -> Tensor:
    """A quantile of the mixture whose components have the quantiles `knots` `[models, *lead, *shape, grid]`.

    Each distribution function is taken as linear between its knots. Whole-number knots give a whole number.
    """
    dtype, knots, heights = knots.dtype, knots.to(weights).contiguous(), weights.new_tensor(grid)
    idle = (weights == 0)[(..., *[None] * (knots.ndim - weights.ndim - 1))]
    own = knots[..., grid.index(level)]  # the mixture's quantile lies among these
    low, high = own.masked_fill(idle, torch.inf).amin(0), own.masked_fill(idle, -torch.inf).amax(0)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        point = middle.expand(own.shape)[..., None].contiguous()
        place = torch.searchsorted(knots, point, right=True)
        left, right = (place - 1).clamp(min=0), place.clamp(max=len(grid) - 1)
        start, end = knots.gather(-1, left), knots.gather(-1, right)
        share = torch.where(end > start, (point - start) / (end - start), 0.0)
        below = mix(weights, torch.lerp(heights[left], heights[right], share)[..., 0]) < level
        low, high = torch.where(below, middle, low), torch.where(below, high, middle)
    whole = ((knots == knots.round()).all(-1) | idle).all(0)
    return torch.where(whole, high.round(), high).to(dtype)
