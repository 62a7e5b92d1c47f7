"""Means, variances and quantiles of weighted draws.

Weights are `[*lead, N]` and values `[*lead, N, ...]`. A value of weight zero counts for nothing, even if it is NaN.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmc.support.tensors import aligned, as_numpy, on_host, wide_dtype
from torchsmc.support.trees import Tree, leaves, rebuild, tree_map


class Statistics(NamedTuple):
    """Each is a tree of tensors `[*lead, ...]`, in the structure of the draws."""

    mean: Tree
    variance: Tree
    quantiles: dict[float, Tree]


def statistics(draws: Tree, levels: Sequence[float], log_weights: Tensor | None = None) -> Statistics:
    """Summarise a tree of draws. Without `log_weights` they are `[runs, N, ...]`, and count equally."""
    if log_weights is None:
        mean = tree_map(lambda leaf: leaf.mean(1, dtype=wide_dtype(leaf.device)), draws)
        return Statistics(mean, tree_map(_even_variance, draws, mean), _by_level(_even_quantiles, draws, levels))
    weights = log_weights.to(wide_dtype(log_weights.device)).softmax(-1)
    return Statistics(*moments(weights, draws), quantiles(log_weights, draws, levels))


def weighted_sum(weights: Tensor, values: Tensor, dim: int | None = None) -> Tensor:
    """The sum of the weights times the values, over the weights' last dimension or over `dim`."""
    dim = weights.ndim - 1 if dim is None else dim
    weights = aligned(weights, values)
    return (weights * torch.where(weights > 0, values, 0)).sum(dim)


def average(weights: Tensor, values: Tensor) -> Tensor:
    """The weighted mean, in float64. The weights may be in any scale."""
    weights = weights.to(wide_dtype(weights.device))
    sums = weighted_sum(weights, values)
    return sums / aligned(weights.sum(-1), sums)


def moments(weights: Tensor, draws: Tree) -> tuple[Tree, Tree]:
    """The float64 means and variances of a tree of draws, under weights that sum to about one."""
    means, variances = [], []
    for values in leaves(draws):
        mean, variance = _moments_of(weights, values)
        means.append(mean)
        variances.append(variance)
    return rebuild(draws, means), rebuild(draws, variances)


def _moments_of(weights: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """The sums are of deviations from a rough mean, so they keep their digits in the draws' own precision."""
    dim = weights.ndim - 1
    wide = wide_dtype(weights.device)
    weights = aligned(weights, values)
    values = torch.where(weights > 0, values, 0).to(torch.promote_types(values.dtype, weights.dtype))
    centre = (weights * values).detach().sum(dim).nan_to_num(0.0, 0.0, 0.0)
    deviations = values - centre.unsqueeze(dim)
    pulls = weights * deviations
    mass = weights.sum(dim).to(wide)
    shift = pulls.sum(dim) / mass
    return centre + shift, ((pulls * deviations).sum(dim) / mass - shift.square()).clamp(min=0)


def quantiles(log_weights: Tensor, draws: Tree, levels: Sequence[float]) -> dict[float, Tree]:
    """The quantiles of a tree of draws at each level; NaN where there are no valid weights."""
    return _by_level(functools.partial(_weighted_quantiles, log_weights), draws, levels)


def invert(weights: Tensor, points: Tensor) -> Tensor:
    """For `points` `[runs, M]` in [0, 1), the particles whose share of the weight covers them."""
    cumulative = weights.cumsum(-1, dtype=points.dtype)
    total = cumulative[..., -1:]
    scaled = torch.minimum(points * total, total.nextafter(torch.zeros_like(total)))
    return torch.searchsorted(cumulative, scaled, right=True).clamp_(max=weights.shape[-1] - 1)


def _by_level(
    stacked: Callable[[Tensor, Sequence[float]], Tensor], draws: Tree, levels: Sequence[float]
) -> dict[float, Tree]:
    """Sort each leaf once, by a function that gives all its quantiles along a last dimension."""
    if not levels:
        return {}
    found = tree_map(lambda values: stacked(values, levels), draws)
    return {level: tree_map(lambda leaf, i=i: leaf[..., i], found) for i, level in enumerate(levels)}


def _weighted_quantiles(log_weights: Tensor, values: Tensor, levels: Sequence[float]) -> Tensor:
    values = values.detach().movedim(log_weights.ndim - 1, -1).to(wide_dtype(values.device)).contiguous()
    weights = aligned(log_weights.detach().softmax(-1), values).movedim(log_weights.ndim - 1, -1)
    # NumPy's sort is several times quicker.
    order = torch.from_numpy(values.numpy().argsort(-1)) if on_host(values) else values.argsort(-1)
    points = values.new_tensor(levels).expand(*values.shape[:-1], -1).contiguous()
    chosen = order.gather(-1, invert(weights.expand_as(order).gather(-1, order), points))
    return values.gather(-1, chosen).masked_fill(weights[..., :1].isnan(), math.nan)


def _even_variance(values: Tensor, mean: Tensor) -> Tensor:
    """Paths are large, so their deviations stay in their own dtype, and the centre's rounding is corrected for."""
    centre = mean[:, None].to(values.dtype if values.is_floating_point() else mean.dtype)
    squares = (values.to(centre.dtype) - centre).square_()
    return squares.mean(1, dtype=mean.dtype) - (mean - centre[:, 0]).square()


def _even_quantiles(values: Tensor, levels: Sequence[float]) -> Tensor:
    count = values.shape[1]
    values = values.movedim(1, -1)
    ordered = torch.from_numpy(np.sort(as_numpy(values.contiguous()))) if on_host(values) else values.sort().values
    return ordered[..., [min(int(level * count), count - 1) for level in levels]]
