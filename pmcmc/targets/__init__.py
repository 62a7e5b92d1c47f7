"""Priors and likelihoods in the forms that samplers evaluate: at one point, or at a population of them."""
