"""The M-step of EM, by L-BFGS in each parameter's own unit, so that the data's units do not matter."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchsmc.support import ascent

_FIRST_UNIT = 0.1
_STEPS = 25  # of L-BFGS in a round
_MOST_ROUNDS = 12
_FAR = 10.0  # nats; after a round that gains so much, the units are out of date


class MStep:
    """Maximises one expected log density after another in place. None ends lower than it began."""

    def __init__(self, weights: ascent.Weights) -> None:
        self.weights = weights
        self.units = torch.full((weights.directions,), _FIRST_UNIT, dtype=torch.float64)
        """Of each of the weights' directions."""
        self.outdated = True

    def __call__(self, expected: Callable[[], Tensor]) -> None:
        """Maximise a function of the weights."""
        for _ in range(_MOST_ROUNDS):
            if self.outdated:
                self.units = ascent.natural_lengths(self.weights.around(lambda: float(expected())), self.units)
            self.outdated = self._round(expected) > _FAR
            if not self.outdated:
                return

    @torch.enable_grad()
    def _round(self, expected: Callable[[], Tensor]) -> float:
        """Move to the best point that L-BFGS meets, and return the gain."""
        from scipy import optimize

        weights = self.weights
        origin = weights.read()
        scale = torch.where(weights.apart, self.units[weights.direction_of], _FIRST_UNIT)
        place = origin
        best = math.inf
        losses = []

        def loss(step: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best, place
            position = origin + scale * torch.tensor(step)
            weights.write(position)
            objective = -expected()
            value = objective.item()
            losses.append(value)
            slope = ascent.flattened(torch.autograd.grad(objective, weights.tensors, materialize_grads=True))
            if not (abs(value) < 1e100 and slope.isfinite().all()):  # a wall, for the line search to back away from
                return best + abs(best) + 1, np.zeros_like(step)
            if value < best:
                best = value
                place = position
            return value, (slope * scale).numpy()

        options = {"maxiter": _STEPS, "ftol": 1e-11}
        optimize.minimize(loss, np.zeros(len(origin)), jac=True, method="L-BFGS-B", options=options)
        weights.write(place)
        return losses[0] - best
