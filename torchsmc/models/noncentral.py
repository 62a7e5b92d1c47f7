"""The noncentral Student t law: that of a heavy-tailed return, given the shock that it shares with the volatility."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Gamma, StudentT, constraints
from torch.distributions.utils import broadcast_all

from torchsmc import laws

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(8)
_LOG_WEIGHTS = np.log(_WEIGHTS) + _NODES**2 / 2  # for an integrand that brings its own normal factor
_ABOVE_MINUS_ONE = -0.999


class NoncentralStudentT(Distribution):
    """The law of loc + (shift + scale z) / sqrt(w), for a standard normal z and w ~ Gamma(df / 2, df / 2).

    The density takes a quadrature. Its logarithm is right to about 2e-4 at df = 2, 5e-5 at 4 and 1e-5 at 9.
    """

    arg_constraints: ClassVar[Any] = {
        "df": constraints.positive,
        "loc": constraints.real,
        "shift": constraints.real,
        "scale": constraints.positive,
    }
    support = constraints.real
    has_rsample = True

    def __init__(self, df: Tensor, loc: Tensor, shift: Tensor, scale: Tensor) -> None:
        self.df = df  # not broadcast, so that what depends on it alone is computed once
        _, self.loc, self.shift, self.scale = broadcast_all(df, loc, shift, scale)
        super().__init__(self.loc.shape)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "NoncentralStudentT":
        """The same law for a larger batch."""
        return NoncentralStudentT(self.df, self.loc.expand(batch_shape), self.shift, self.scale)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        """By the definition."""
        shape = torch.Size((*sample_shape, *self.batch_shape))
        half = (self.df / 2).expand(shape)
        normal = self.shift + self.scale * torch.randn(shape, dtype=half.dtype, device=half.device)
        return self.loc + normal * Gamma(half, half).rsample().rsqrt()

    def log_prob(self, value: Tensor) -> Tensor:
        """The central density, times exp(-d^2 / 2) E exp(tilt R) for d = shift / scale and R ~ chi(df + 1)."""
        central = laws.made_accurate(StudentT(self.df, self.loc, self.scale)).log_prob(value)
        standard = (value - self.loc) / self.scale
        noncentrality = self.shift / self.scale
        tilt = noncentrality * standard * (self.df + standard**2).rsqrt()
        log_mean = _log_integral(self.df, tilt) - _log_integral(self.df, torch.zeros_like(self.df))
        return central - noncentrality**2 / 2 + log_mean


def _log_integral(df: Tensor, tilt: Tensor) -> Tensor:
    """Of r^df exp(tilt r - r^2 / 2) over r > 0, less a term in `df` alone.

    In the cube root of r the integrand is nearly normal, so a Gauss-Hermite rule about its peak needs few nodes.
    """
    power = df + 2 / 3
    log_ratio = (tilt / (2 * power.sqrt())).asinh()  # of the peak's place to its place without a tilt
    peak = power.sqrt() * log_ratio.exp()
    width = (peak**2 + power).rsqrt() / 3
    offsets = (width[..., None] * tilt.new_tensor(_NODES.tolist())).clamp(min=_ABOVE_MINUS_ONE)
    growth = offsets * (3 + offsets * (3 + offsets))  # r / peak - 1
    falls = power[..., None] * (3 * offsets.log1p() - growth) - (peak[..., None] * growth) ** 2 / 2
    area = width * (falls + tilt.new_tensor(_LOG_WEIGHTS.tolist())).exp().sum(-1)
    return (df + 1) * log_ratio + tilt * peak / 2 + area.log()
