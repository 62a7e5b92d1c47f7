"""First-order optimisers, for models with a network's weights: too many parameters for Newton's method."""

import copy
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsmc.errors import ModelError
from torchsmc.filters.base import Filter
from torchsmc.support import ascent, seeds

Progress = Iterator[tuple[float, bool]]
"""For each iteration, the objective and whether it has converged."""
_STEPS = 10
_RATE = 0.03
_LAST_RATE = 2e-3
_RESUMING_RATE = 4 * _LAST_RATE  # at the first rate, Adam would shake off what the values have just found
_WORTH_A_MOVE = 10  # tolerances; a network can always gain a little more


def differentiable(filter: Filter, estimator: Any) -> Filter:
    """A filter on the same model that uses this estimator."""
    twin: Any = copy.copy(filter)
    twin.gradient = estimator
    twin.engine = "auto" if filter.engine == "fused" else filter.engine
    return twin


def maximise(
    objective: Callable[[int], Tensor], weights: Sequence[Tensor], tolerance: float, seed: int | None
) -> Progress:
    """Maximise a function of a seed, by Adam, or by L-BFGS if `seed` is None and the function exact.

    Whenever the optimiser stands still, the values are searched for higher ground, and it starts again from any.
    """
    keys = (0 if seed is None else seeds.stream(seed, "descent", taken) for taken in itertools.count(1))

    def height() -> float:
        return float(objective(next(keys)))

    moved = ascent.Weights(weights)
    units = torch.ones(moved.directions, dtype=torch.float64)
    for rate in itertools.chain([_RATE], itertools.repeat(_RESUMING_RATE)):
        if seed is None:
            steps = _by_lbfgs(objective, weights, tolerance)
        else:
            steps = _by_adam(lambda: objective(next(keys)), weights, tolerance, rate)
        for value, still in steps:
            if still:
                break
            yield value, False
        higher = moved.move_higher(height, units, ascent.FEW, _WORTH_A_MOVE * tolerance, random=seed is not None)
        yield value, not higher
        if not higher:
            return


def _by_lbfgs(objective: Callable[[int], Tensor], weights: Sequence[Tensor], tolerance: float) -> Progress:
    """It stands still when ten steps gain less than `tolerance`."""
    optimiser = torch.optim.LBFGS(weights, max_iter=_STEPS, line_search_fn="strong_wolfe")
    before = -math.inf
    while True:
        optimiser.step(lambda: _loss(lambda: objective(0), weights))
        with torch.no_grad():
            value = float(objective(0))
        yield value, value - before < tolerance
        before = value


def _by_adam(objective: Callable[[], Tensor], weights: Sequence[Tensor], tolerance: float, rate: float) -> Progress:
    """It halves the rate whenever ten steps gain nothing on the best ten so far, until it stands still."""
    optimiser = torch.optim.Adam(weights, rate, betas=(0.8, 0.95))
    settings = optimiser.param_groups[0]
    best = -math.inf
    while True:
        total = 0.0
        for _ in range(_STEPS):
            total -= float(_loss(objective, weights)) / _STEPS
            optimiser.step()
        if total < best + tolerance:
            settings["lr"] /= 2
        best = max(best, total)
        yield total, settings["lr"] < _LAST_RATE


@torch.enable_grad()
def _loss(objective: Callable[[], Tensor], weights: Sequence[Tensor]) -> Tensor:
    value = objective()
    gradients = torch.autograd.grad(-value, weights, materialize_grads=True)
    if not all(tensor.isfinite().all() for tensor in (value, *gradients)):
        raise ModelError(
            "The log-likelihood or its gradient is not finite. Bound the network's outputs, and standardise the data."
        )
    for weight, gradient in zip(weights, gradients, strict=True):
        weight.grad = gradient.contiguous()
    return -value.detach()
