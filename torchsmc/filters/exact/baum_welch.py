"""The EM algorithm, with a numerical M-step so that it suits any observation law and any parameterisation."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchsmc.errors import ModelError, warn
from torchsmc.model import Model

Expectation = Callable[[], tuple[float, Callable[[], Tensor]]]
"""The E-step: the log-likelihood, and the expected log joint density as a function of the model's stored values."""


def maximise(model: Model, expect: Expectation, iterations: int, tolerance: float) -> Tensor:
    """Run EM in place, and return the log-likelihoods on the way. After an error the model is as it was."""
    free: list[Tensor] = [value for value in model.parameters() if value.requires_grad]
    if not free:
        raise ModelError(f"{type(model).__name__} has no parameter to learn. Declare one as Param(value).")
    original = _read(free)
    totals = []
    try:
        for done in range(iterations + 1):
            total, expected = expect()
            if not math.isfinite(total):
                raise ValueError("The likelihood is zero, so EM cannot move. Start where the data is possible.")
            totals.append(total)
            if done and total - totals[-2] <= tolerance:
                break
            if done < iterations:
                _m_step(free, expected)
        else:
            warn(f"Baum-Welch still gained {total - totals[-2]:.2g} in its last iteration. Call it again to carry on.")
    except Exception:
        _write(free, original)
        raise
    return torch.tensor(totals, dtype=torch.float64)


@torch.enable_grad()
def _m_step(free: list[Tensor], expected: Callable[[], Tensor]) -> None:
    """It keeps the best point that it met, so the likelihood never falls."""
    from scipy import optimize

    best = math.inf
    place = _read(free)

    def loss(position: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, place
        _write(free, position)
        objective = -expected()
        value = objective.item()
        slope = _read(torch.autograd.grad(objective, free, materialize_grads=True))
        if not (abs(value) < 1e100 and np.isfinite(slope).all()):  # a wall, for the line search to back away from
            return best + abs(best) + 1, np.zeros_like(position)
        if value < best:
            best = value
            place = position.copy()
        return value, slope

    optimize.minimize(loss, place, jac=True, method="L-BFGS-B", options={"maxiter": 25, "ftol": 1e-11})
    _write(free, place)


def _read(tensors: Sequence[Tensor]) -> np.ndarray:
    return np.concatenate([tensor.numpy(force=True).ravel() for tensor in tensors], dtype=np.float64)


@torch.no_grad()
def _write(tensors: list[Tensor], flat: np.ndarray) -> None:
    for tensor, part in zip(tensors, torch.tensor(flat).split([t.numel() for t in tensors]), strict=True):
        tensor.copy_(part.view_as(tensor))
