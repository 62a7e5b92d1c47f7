"""Transformed data, with what must be added to its log density to give that of the original."""

import math
from collections.abc import Callable

import torch
from torch import Tensor


def transformed(y: Tensor, transform: Callable[[Tensor], Tensor], name: str) -> tuple[Tensor, Tensor]:
    """`transform(y)` and each entry's log Jacobian, which is zero where `y` is missing.

    The function must act on each value alone and be monotone. The exception is an even function of data with
    both signs, such as log y^2: the sign that it drops counts as a fair coin.
    """
    seen = ~y.isnan()
    if not seen.any():
        return y, torch.zeros_like(y)
    filled = torch.where(seen, y, y[seen][0]).detach()
    values, slopes = _values_and_slopes(filled, transform, name)
    log_jacobian = slopes.abs().log()
    if (lost := seen & ~(values.isfinite() & log_jacobian.isfinite())).any():
        raise ValueError(
            f"The transform of {name!r} or its log derivative is not finite at y{lost.nonzero()[0].tolist()} = "
            f"{y[lost][0]:g}, so that model would see different data. Mark that value missing for every model."
        )
    if not _monotone(filled, values, slopes):
        even = torch.allclose(transform(-filled), values)
        if not (even and _monotone(filled.abs(), values, slopes * filled.sign())):
            raise ValueError(
                f"The transform of {name!r} is not monotone over the data, so the evidence of that model cannot be "
                "put on the scale of y. Use a one-to-one function."
            )
        log_jacobian = log_jacobian - math.log(2)
    return torch.where(seen, values, math.nan), torch.where(seen, log_jacobian, 0.0)


def _values_and_slopes(y: Tensor, transform: Callable[[Tensor], Tensor], name: str) -> tuple[Tensor, Tensor]:
    rule = f"The transform of {name!r} must be a differentiable torch function of each value alone, such as torch.log"
    with torch.enable_grad():
        y = y.clone().requires_grad_()
        try:
            values = transform(y)
        except (RuntimeError, TypeError) as error:
            raise ValueError(f"{rule}, but it failed: {error}") from error
        if not (isinstance(values, Tensor) and values.requires_grad and values.shape == y.shape):
            raise ValueError(f"{rule}, and keep the shape of y: models are compared on the same data only.")
        # The Jacobian is diagonal if weighting the outputs unevenly weights the gradient in the same way.
        uneven = torch.arange(y.numel()).to(y).sin().view(y.shape) + 2
        (slopes,) = torch.autograd.grad(values, y, torch.ones_like(values), retain_graph=True)
        (weighted,) = torch.autograd.grad(values, y, uneven.to(values))
    if not torch.allclose(weighted, uneven * slopes, atol=0, equal_nan=True):
        raise ValueError(f"{rule}, but it mixes values. Compute any mean or scale first, as a plain number.")
    return values.detach(), slopes


def _monotone(y: Tensor, values: Tensor, slopes: Tensor) -> bool:
    direction = slopes.flatten()[0].sign()
    rises = direction * values.flatten()[y.flatten().argsort()].diff()
    return bool((slopes.sign() == direction).all() and (rises >= -1e-6 * values.abs().max()).all())
