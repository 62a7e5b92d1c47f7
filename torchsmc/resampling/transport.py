"""Resampling by entropic optimal transport (Corenflos, Thornton, Deligiannidis and Doucet 2021).

New particle i is the average of the old ones under row i of a plan whose rows sum to one and whose columns sum to N
times the weights. The backward pass differentiates those conditions, not the iterations that met them, so a step
stores O(N) numbers.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchsmc.resampling.differentiable import Resampled, Scheme
from torchsmc.support.tensors import on_host, wide_dtype
from torchsmc.support.trees import Tree, leaves, rebuild

_ROUND = 10  # so many iterations outside the log domain cannot overflow
_TOLERANCE = 1e-6


def transport(particles: Tree, log_weights: Tensor, scheme: Scheme, epsilon: float, iterations: int) -> Resampled:
    """Equally weighted particles with the same weighted mean. No random number is drawn."""
    wide = wide_dtype(log_weights.device)
    parts = leaves(particles)
    values = torch.cat([leaf.reshape(*log_weights.shape, -1).to(wide) for leaf in parts], -1)
    values = torch.where(values.isfinite(), values, 0.0)  # only particles of weight zero are not finite
    centred = values - values.mean(1, keepdim=True)
    variance = centred.square().mean(1, keepdim=True)
    places = centred * (torch.where(variance > 0, variance, 1.0) * (epsilon * values.shape[-1])).rsqrt()
    moved, _ = _Transported.apply(values, places, log_weights.to(wide).log_softmax(-1), iterations)
    pieces = moved.split([math.prod(leaf.shape[2:]) for leaf in parts], -1)
    shaped = (piece.reshape(leaf.shape).to(leaf.dtype) for piece, leaf in zip(pieces, parts, strict=True))
    return rebuild(particles, shaped), torch.full_like(log_weights, -math.log(log_weights.shape[-1])), None


def _costs(places: Tensor) -> Tensor:
    squares = places.square().sum(-1, keepdim=True)
    return torch.baddbmm(squares + squares.mT, places, places.mT, alpha=-2)


def _potential(costs: Tensor, log_weights: Tensor, iterations: int) -> Tensor:
    """The `[runs, 1, N]` that makes `softmax(log_weights + potential - costs)` the plan, by Sinkhorn's iterations."""
    count = costs.shape[-1]
    weights = log_weights.exp()
    potential = torch.zeros_like(log_weights)
    for done in range(0, iterations, _ROUND):
        log_kernel = -(log_weights + potential - costs).logsumexp(-1, keepdim=True) - costs
        potential = math.log(count) - log_kernel.logsumexp(-2, keepdim=True)
        kernel = (log_kernel + potential).exp()
        scaling = torch.ones_like(weights)
        for _ in range(min(_ROUND, iterations - done) - 1):
            scaling = count / (((weights * scaling) @ kernel.mT).reciprocal() @ kernel)
        potential = potential + scaling.log()
        if on_host(costs) and (scaling - 1).abs().max() < _TOLERANCE:
            break
    return potential


class _Transported(torch.autograd.Function):
    @staticmethod
    def forward(values: Tensor, places: Tensor, log_weights: Tensor, iterations: int) -> tuple[Tensor, Tensor]:
        costs = _costs(places)
        potential = _potential(costs, log_weights[:, None], iterations)
        return (log_weights[:, None] + potential - costs).softmax(-1) @ values, potential

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.mark_non_differentiable(output[1])
        ctx.save_for_backward(*inputs[:3], output[1])

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, wanted: Tensor, _: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        values, places, log_weights, potential = ctx.saved_tensors
        log_weights = log_weights[:, None]
        count = values.shape[1]
        weights = log_weights.exp()
        costs = _costs(places)
        logits = log_weights + potential - costs
        plan = logits.softmax(-1)
        reverse = (-logits.logsumexp(-1, keepdim=True) - costs).softmax(-2)  # columns of the plan, even of weight zero
        gains = wanted @ values.mT
        gains = gains - (plan * gains).sum(-1, keepdim=True)
        # The multipliers of the column sums are fixed only up to a constant; adding the weights picks one.
        identity = torch.eye(count, dtype=plan.dtype, device=plan.device)
        system = (1 + 100 * torch.finfo(plan.dtype).eps) * identity - reverse.mT @ plan + weights
        prices = torch.linalg.solve_ex(system, (reverse * gains).sum(-2)[..., None]).result
        by_cost = plan * (prices.mT - plan @ prices - gains)
        by_cost = by_cost + by_cost.mT
        by_place = 2 * (by_cost.sum(-1, keepdim=True) * places - by_cost @ places)
        return plan.mT @ wanted, by_place, count * weights[:, 0] * prices[..., 0], None
