"""Stationary lag polynomials, through their partial autocorrelations (Barndorff-Nielsen and Schou 1973).

Every vector of partial autocorrelations in (-1, 1) gives a stationary autoregression, and each of those has one.
"""

import torch
from torch import Tensor
from torch.distributions import (
    ComposeTransform,
    Independent,
    IndependentTransform,
    TanhTransform,
    Transform,
    TransformedDistribution,
    Uniform,
    biject_to,
    constraints,
    transform_to,
)


def coefficients_of(partials: Tensor) -> Tensor:
    """The autoregression with these partial autocorrelations, by the recursion of Durbin and Levinson."""
    found = partials[..., :0]
    for partial in partials.split(1, -1):
        found = torch.cat([found - partial * found.flip(-1), partial], -1)
    return found


def partials_of(coefficients: Tensor) -> Tensor:
    """The inverse of `coefficients_of`."""
    found = []
    while coefficients.shape[-1]:
        rest = coefficients[..., :-1]
        partial = coefficients[..., -1:]
        coefficients = (rest + partial * rest.flip(-1)) / (1 - partial**2)
        found.append(partial)
    return torch.cat(found[::-1], -1)


def autocovariances(coefficients: Tensor) -> Tensor:
    """At lags 0 to p - 1, of the autoregression with these p coefficients and innovations of unit variance."""
    partials = partials_of(coefficients)
    found = torch.ones_like(partials[..., :1])
    unexplained = (1 - partials**2).cumprod(-1)
    for lag in range(1, partials.shape[-1]):
        latest = (coefficients_of(partials[..., :lag]) * found.flip(-1)).sum(-1, keepdim=True)
        found = torch.cat([found, latest], -1)
    return found / unexplained[..., -1:]


class Stable(constraints.Constraint):
    """Vectors c for which 1 - sign (c_1 z + ... + c_p z^p) has every root outside the unit circle."""

    event_dim = 1

    def __init__(self, sign: float) -> None:
        self.sign = sign

    def check(self, value: Tensor) -> Tensor:
        """Whether each vector is one."""
        return (partials_of(self.sign * value).abs() < 1).all(-1)

    def __repr__(self) -> str:
        return "stationary coefficients" if self.sign > 0 else "invertible coefficients"


class _FromPartials(Transform):
    domain = constraints.independent(constraints.interval(-1.0, 1.0), 1)
    bijective = True

    def __init__(self, codomain: Stable) -> None:
        super().__init__()
        self.codomain: Stable = codomain

    def _call(self, x: Tensor) -> Tensor:
        return self.codomain.sign * coefficients_of(x)

    def _inverse(self, y: Tensor) -> Tensor:
        return partials_of(self.codomain.sign * y)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        """Step k multiplies k earlier entries by I - x_k J, and the flip J has the eigenvalues 1 and -1."""
        earlier = torch.arange(x.shape[-1], device=x.device)
        return ((earlier + 1) // 2 * (-x).log1p() + earlier // 2 * x.log1p()).sum(-1)


@biject_to.register(Stable)
@transform_to.register(Stable)
def _onto_stable(constraint: Stable) -> Transform:
    return ComposeTransform([IndependentTransform(TanhTransform(), 1), _FromPartials(constraint)])


def uniform_partials(size: int, sign: float) -> TransformedDistribution:
    """The law of stable coefficients whose partial autocorrelations are independent and uniform."""
    partials = Independent(Uniform(-torch.ones(size), torch.ones(size)), 1)
    return TransformedDistribution(partials, _FromPartials(Stable(sign)))
