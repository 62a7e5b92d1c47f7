"""The ways to differentiate a particle filter, for its `gradient=` argument."""

from torchsmc.gradients.estimators import Score, Soft, StopGradient, Transport

__all__ = ["Score", "Soft", "StopGradient", "Transport"]
