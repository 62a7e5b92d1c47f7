"""Models as users write them."""

from typing import NamedTuple

import numpy as np
import pyro.distributions as dist
import torch
from scipy import stats
from torch.distributions import constraints

import torchsmc
from tests import oracles
from torchsmc import Param


class Counts(torchsmc.Model):
    """Poisson counts with an AR(1) log rate: skewed and discrete."""

    def __init__(self):
        super().__init__()
        self.mean = Param(0.5, prior=dist.Normal(0.0, 1.0))
        self.phi = Param(0.8, constraint=constraints.interval(-1.0, 1.0))

    def initial(self):
        return dist.Normal(self.mean, 0.5 / (1 - self.phi**2).sqrt())

    def transition(self, x, step):
        return dist.Normal(self.mean + self.phi * (x - self.mean), 0.5)

    def observation(self, x, step):
        return dist.Poisson(x.exp())

    @staticmethod
    def exact(y, mean=0.5, phi=0.8):
        return oracles.ar1_state(y, mean, phi, 0.5, lambda t, value, x: stats.poisson.logpmf(value, np.exp(x)))


class Rotation(torchsmc.Model):
    """A two-dimensional linear Gaussian model with correlated observation noise."""

    def __init__(self):
        super().__init__()
        self.damping = Param(0.9, constraint=constraints.unit_interval)
        self.register_buffer("turn", torch.tensor([[0.8, -0.6], [0.6, 0.8]]))
        self.register_buffer("noise", torch.tensor([[1.0, 0.5], [0.5, 2.0]]))

    def initial(self):
        return dist.Normal(torch.zeros_like(self.turn[0]), 1.0).to_event(1)

    def transition(self, x, step):
        return dist.Normal(self.damping[..., None] * (x @ self.turn.T), 0.5).to_event(1)

    def observation(self, x, step):
        return dist.MultivariateNormal(x, self.noise)

    def exact(self, y):
        turn, noise, eye = self.turn.double().numpy(), self.noise.double().numpy(), np.eye(2)
        return oracles.dense_gaussian(np.asarray(y, dtype=float), 0.9 * turn, 0.25 * eye, eye, noise, np.zeros(2), eye)


class Mixed(NamedTuple):
    regime: torch.Tensor
    level: torch.Tensor


class Regimes(torchsmc.Model):
    """A named-tuple state whose second field depends on the first. The level is noise, so the model is a plain HMM."""

    def __init__(self):
        super().__init__()
        self.matrix = Param([[0.9, 0.1], [0.3, 0.7]], prior=dist.Dirichlet(torch.ones(2, 2)))
        self.means = Param([-1.0, 2.0])

    def initial(self):
        return Mixed(dist.Categorical(torch.ones_like(self.means)), dist.Normal(0.0, 1.0))

    def transition(self, x, step):
        chances = torchsmc.take(self.matrix, x.regime, dim=-2)
        return Mixed(dist.Categorical(chances), lambda regime: dist.Normal(torchsmc.take(self.means, regime), 0.6))

    def observation(self, x, step):
        return dist.Normal(x.level, 0.8)

    @staticmethod
    def exact(y):
        mass, total, second = np.array([0.5, 0.5]), 0.0, []
        for value in np.asarray(y, dtype=float):
            mass = mass @ np.array([[0.9, 0.1], [0.3, 0.7]]) * stats.norm.pdf(value, [-1.0, 2.0])
            total += np.log(mass.sum())
            second.append((mass := mass / mass.sum())[1])
        return total, np.array(second)


def model_of(initial=None, transition=None, observation=None, **attributes):
    """A random walk in noise, with any method or attribute replaced."""

    class Custom(torchsmc.Model):
        def __init__(self):
            super().__init__()
            for name, value in attributes.items():
                setattr(self, name, value)

    Custom.initial = initial or (lambda self: dist.Normal(0.0, 1.0))
    Custom.transition = transition or (lambda self, x, step: dist.Normal(x, 0.5))
    Custom.observation = observation or (lambda self, x, step: dist.Normal(x, 1.0))
    return Custom()
