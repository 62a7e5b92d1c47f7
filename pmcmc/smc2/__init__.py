"""SMC2: sequential Monte Carlo over the parameters, with a filter for each of their particles."""

from pmcmc.smc2.learner import SMC2

__all__ = ["SMC2"]
