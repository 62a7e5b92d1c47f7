"""First-order optimisers, for models with a network's weights: too many parameters for Newton's method."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsmc.errors import ModelError
from torchsmc.filters.base import Filter
from torchsmc.support import seeds

Progress = Iterator[tuple[float, bool]]
"""For each iteration, the objective and whether it has converged."""
_STEPS = 10
_RATE = 0.03
_LAST_RATE = 2e-3


def differentiable(filter: Filter, estimator: Any) -> Filter:
    """A filter on the same model that uses this estimator."""
    twin: Any = copy.copy(filter)
    twin.gradient = estimator
    twin.engine = "auto" if filter.engine == "fused" else filter.engine
    return twin


def by_lbfgs(objective: Callable[[int], Tensor], weights: Sequence[Tensor], tolerance: float) -> Progress:
    """Maximise an exact objective, until ten steps gain less than `tolerance`."""
    optimiser = torch.optim.LBFGS(weights, max_iter=_STEPS, line_search_fn="strong_wolfe")
    before = -math.inf
    while True:
        optimiser.step(lambda: _loss(objective(0), weights))
        with torch.no_grad():
            value = float(objective(0))
        yield value, value - before < tolerance
        before = value


def by_adam(objective: Callable[[int], Tensor], weights: Sequence[Tensor], tolerance: float, seed: int) -> Progress:
    """Maximise a noisy objective of a seed, halving the rate whenever ten steps gain nothing on the best ten so far."""
    optimiser = torch.optim.Adam(weights, _RATE, betas=(0.8, 0.95))
    settings = optimiser.param_groups[0]
    best = -math.inf
    taken = 0
    while True:
        total = 0.0
        for _ in range(_STEPS):
            taken += 1
            total -= float(_loss(objective(seeds.derive(seed, taken)), weights)) / _STEPS
            optimiser.step()
        if total < best + tolerance:
            settings["lr"] /= 2
        best = max(best, total)
        yield total, settings["lr"] < _LAST_RATE


def _loss(value: Tensor, weights: Sequence[Tensor]) -> Tensor:
    gradients = torch.autograd.grad(-value, weights, materialize_grads=True)
    if not all(tensor.isfinite().all() for tensor in (value, *gradients)):
        raise ModelError(
            "The log-likelihood or its gradient is not finite. Bound the network's outputs, and standardise the data."
        )
    for weight, gradient in zip(weights, gradients, strict=True):
        weight.grad = gradient.contiguous()
    return -value.detach()
