"""The ways to differentiate a particle filter, for its `gradient=` argument."""

from torchsmc.gradients.estimators import Custom, Marginal, Score, Soft, StopGradient, Transport

__all__ = ["Custom", "Marginal", "Score", "Soft", "StopGradient", "Transport"]
