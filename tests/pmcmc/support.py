"""A small skewed, discrete model whose posterior is known on a grid, and short runs of it."""

import functools
import warnings

import numpy as np
import torch
from scipy import special, stats
from torch.distributions import Beta, Gamma, Normal, Poisson

import pmcmc
import torchsmc
from tests import oracles
from torchsmc import Param

Y = np.array([1, 0, 4, np.nan, 7, 2, 0, 1])


class Arrivals(torchsmc.Model):
    def __init__(self, rate_prior=None, noise=0.5):
        super().__init__()
        self.rate = Param(1.0, rate_prior or Gamma(2.0, 1.0))
        self.phi = Param(0.5, Beta(2.0, 2.0))
        self.noise = Param(noise, fixed=True)

    def initial(self):
        return Normal(0.0, self.noise)

    def transition(self, x, step):
        return Normal(self.phi * x, self.noise)

    def observation(self, x, step):
        return Poisson(self.rate * x.exp())


def moments(grids, log_density):
    """Means and sds by name, from a log density on the product of evenly spaced grids."""
    mass, points = (
        special.softmax(log_density),
        dict(zip(grids, np.meshgrid(*grids.values(), indexing="ij"), strict=True)),
    )
    means = {name: (mass * point).sum() for name, point in points.items()}
    return means, {name: np.sqrt((mass * (point - means[name]) ** 2).sum()) for name, point in points.items()}


@functools.cache
def exact_posterior():
    rates, phis, x = np.arange(0.05, 12, 0.1), np.arange(0.0125, 1, 0.025), np.linspace(-5, 5, 81)
    moves = np.exp(oracles.log_normal(x, phis[:, None, None] * x[:, None], 0.5)) * (x[1] - x[0])
    mass = special.softmax(oracles.log_normal(x, 0, 0.5)) * np.ones((len(phis), len(rates), 1))
    for value in Y:
        mass = mass @ moves * (1 if np.isnan(value) else stats.poisson.pmf(value, rates[:, None] * np.exp(x)))
    log_density = np.log(mass.sum(-1)) + stats.gamma.logpdf(rates, 2) + stats.beta.logpdf(phis, 2, 2)[:, None]
    return moments({"phi": phis, "rate": rates}, log_density)


def sampler(model=None, particles=30, engine="fused", **options):
    return pmcmc.PMMH(torchsmc.BootstrapFilter(model or Arrivals(), particles, engine=engine), **options)


def short(method=None, y=Y, **options):
    """A run too short to converge."""
    options = {"draws": 60, "warmup": 60, "seed": 0, "progress": False} | options
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Chain|The chains|The log-likelihood is too noisy", torchsmc.SMCWarning)
        return (method or sampler()).sample(y, **options)


def assert_same(one, other):
    for ours, theirs in ((one, other), (one.stats, other.stats)):
        assert list(ours) == list(theirs)
        assert all(torch.equal(ours[name], theirs[name]) for name in ours)
