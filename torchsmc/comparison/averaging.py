"""Mixtures over models, each of which is known by its moments and a grid of its quantiles."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmc.support.tensors import padded
from torchsmc.support.trees import Tree, tree_map
from torchsmc.support.weighted import weighted_sum

_BISECTIONS = 60


def grid_around(levels: Sequence[float]) -> list[float]:
    """The levels at which each model must give its quantiles: a grid that is denser in the tails, and `levels`."""
    grid = torch.special.ndtr(torch.linspace(-3.5, 3.5, 71, dtype=torch.float64)).tolist()
    return sorted({*grid, *levels}) if levels else []


def mix(weights: Tensor, values: Tensor) -> Tensor:
    """The mean of `values` `[models, *lead, *shape]` under `weights` `[models, *lead]`; zero weight hides NaN."""
    return weighted_sum(weights, values, dim=0).to(values.dtype)


def mixture_quantile(weights: Tensor, knots: Tensor, grid: Sequence[float], level: float) -> Tensor:
    """A quantile of the mixture whose components have the quantiles `knots` `[models, *lead, *shape, grid]`.

    Each distribution function is taken as linear between its knots. Whole-number knots give a whole number.
    """
    dtype = knots.dtype
    knots = knots.to(weights).contiguous()
    heights = weights.new_tensor(grid)
    idle = padded(weights == 0, knots.ndim - weights.ndim - 1)
    own = knots[..., grid.index(level)]  # the mixture's quantile lies among these
    low = own.masked_fill(idle, torch.inf).amin(0)
    high = own.masked_fill(idle, -torch.inf).amax(0)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        point = middle.expand(own.shape)[..., None].contiguous()
        place = torch.searchsorted(knots, point, right=True)
        left = (place - 1).clamp(min=0)
        right = place.clamp(max=len(grid) - 1)
        start = knots.gather(-1, left)
        end = knots.gather(-1, right)
        share = torch.where(end > start, (point - start) / (end - start), 0.0)
        below = mix(weights, torch.lerp(heights[left], heights[right], share)[..., 0]) < level
        low = torch.where(below, middle, low)
        high = torch.where(below, high, middle)
    whole = ((knots == knots.round()).all(-1) | idle).all(0)
    return torch.where(whole, high.round(), high).to(dtype)


def stack(trees: Sequence[Tree], dim: int = 0) -> Tree:
    """The models' trees as one, on the CPU."""
    return tree_map(lambda *parts: torch.stack([part.cpu() for part in parts], dim), *trees)
