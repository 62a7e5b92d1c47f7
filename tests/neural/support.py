"""One autoregression, written in each of the ways that a model may be, and its exact answers."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from torch.distributions import Normal, Poisson

import torchsmc
from tests import oracles
from torchsmc import Param

PHI = 0.7
SD = 0.5
STEPS = 8
SIGNAL = torch.tensor([0.3, -0.8, 1.1, math.nan, 0.9, 1.6, -0.2, 0.4])
COUNTS = torch.tensor([1, 0, 3, 2, 2, 5, 0, 1])


class Plain(torchsmc.Model):
    def __init__(self):
        super().__init__()
        self.phi = Param(PHI, prior=Normal(0.5, 0.3))

    def initial(self):
        return Normal(0.0, SD / math.sqrt(1 - PHI**2))

    def transition(self, x, step):
        return Normal(self.phi * x, SD)

    def observation(self, x, step):
        return Normal(x, 1.0)


class Scoring(Plain):
    def observation(self, x, step):
        return lambda y: -0.5 * ((y - x) ** 2 + math.log(2 * math.pi))


class Pair(NamedTuple):
    signal: torch.Tensor
    events: torch.Tensor


class ByName(Plain):
    def observation(self, x, step):
        return {"events": Poisson(x.exp()), "signal": Normal(x, 1.0)}


class ByTuple(Plain):
    def observation(self, x, step):
        return Pair(lambda y: Normal(x, 1.0).log_prob(y), Poisson(x.exp()))


def written(base=Plain, members=None, **methods):
    """A model with these methods in place of its base's, and with `members` as attributes."""
    model = type("Written", (base,), methods)()
    for name, member in (members or {}).items():
        setattr(model, name, member)
    return model


def exact(signal=SIGNAL, counts=None, phi=PHI, start=None):
    """On a grid. `start` is the mean and the sd of x_0."""

    def log_observed(t, _, x):
        seen = 0.0 if signal[t].isnan() else oracles.log_normal(float(signal[t]), x, 1.0)
        return seen + (0.0 if counts is None else stats.poisson.logpmf(int(counts[t]), np.exp(x)))

    return oracles.on_grid(
        np.zeros(len(signal)),
        np.linspace(-7, 7, 281),
        lambda x: oracles.log_normal(x, *(start or (0.0, SD / math.sqrt(1 - PHI**2)))),
        lambda t, before, x: oracles.log_normal(x, phi * before, SD),
        log_observed,
    )


def exact_score(**data):
    return (exact(phi=PHI + 1e-4, **data).log_likelihood - exact(phi=PHI - 1e-4, **data).log_likelihood) / 2e-4


def scores(pf, y, inputs=None):
    """Estimates of the derivative in phi from 64 runs."""
    phi = torch.full((64,), PHI, requires_grad=True)
    return torch.autograd.grad(pf.log_likelihood(y, {"phi": phi}, inputs, seed=0).sum(), phi)[0]


def bootstrap(model, particles=32, **options):
    return torchsmc.BootstrapFilter(model, particles, **{"engine": "tensor"} | options)
