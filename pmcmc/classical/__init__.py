"""The Gibbs samplers that came before particle MCMC, for the models that they were derived for."""

from pmcmc.classical.linear import LinearGibbs
from pmcmc.classical.volatility import SVGibbs

__all__ = ["LinearGibbs", "SVGibbs"]
