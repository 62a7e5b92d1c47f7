"""The normal mixture of Kim, Shephard and Chib (1998) for the logarithm of a squared standard normal."""

import math

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, MixtureSameFamily, Normal, constraints

from torchsmc.laws import LOG_SQRT_2PI

WEIGHTS = (0.00730, 0.10556, 0.00002, 0.04395, 0.34001, 0.24566, 0.25750)
MEANS = (-11.40039, -5.24321, -9.83726, 1.50746, -0.65098, 0.52478, -2.35859)
"""These already include the law's own mean, -1.2704."""
VARIANCES = (5.79596, 2.61369, 5.17950, 0.16735, 0.64009, 0.34023, 1.26261)

# Zero has no logarithm, and the mixture's left tail is too thin. A return's density is flat near zero,
# so one that is below 3% of its predicted scale is read as being that large.
_LEAST_LOG_SQUARE = math.log(1e-3)


class MixtureReturn(Distribution):
    """The approximate law of y = exp(x / 2) e, for a normal log variance x and a standard normal e.

    The density is that of y itself, not of log y^2, and it is finite at y = 0.
    """

    support = constraints.real

    def __init__(self, log_variance: Normal) -> None:
        self.log_variance = log_variance
        super().__init__(log_variance.batch_shape, validate_args=False)

    def log_prob(self, value: Tensor) -> Tensor:
        """The mixture's density of log y^2, times 1 / |y| for the change of variable and the two signs."""
        excess = self._excess(value)
        return self._components(excess)[0].logsumexp(-1) - (excess + self.log_variance.loc) / 2

    def posterior(self, y: Tensor) -> MixtureSameFamily:
        """The approximate law of x given y."""
        log_weights, shifts, variances = self._components(self._excess(y))
        components = Normal(self.log_variance.loc[..., None] + shifts, variances.sqrt())
        return MixtureSameFamily(Categorical(logits=log_weights), components)

    def _excess(self, y: Tensor) -> Tensor:
        """How far log y^2 lies above the mean of x."""
        log_square = 2 * y.abs().clamp(min=torch.finfo(y.dtype).tiny).log()
        return (log_square - self.log_variance.loc).clamp(min=_LEAST_LOG_SQUARE)

    def _components(self, excess: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each component `[..., 7]`: its joint log density with y, and the shift and variance of x given both."""
        weights, means, variances = excess.new_tensor((WEIGHTS, MEANS, VARIANCES))
        prior = self.log_variance.variance[..., None]
        total = prior + variances
        residual = excess[..., None] - means
        log_joint = weights.log() - LOG_SQRT_2PI - (total.log() + residual**2 / total) / 2
        return log_joint, prior / total * residual, prior / total * variances
