"""Models, data and exact scores for the gradient tests."""

import math

import numpy as np
import torch
from scipy import stats
from torch import nn
from torch.distributions import Normal

import torchsmc
from tests.checks import assert_mean
from tests.user_models import Counts

COUNTS = np.array([3, 5, 2, np.nan, 0, 0, 1, 4, 9, 3, np.nan, 1])
COUNTS_AT = {"mean": 0.2, "phi": 0.5}
LINEAR_AT = {"alpha": 0.3, "beta": 0.6, "tau2": 0.8, "sigma2": 0.5}
LINEAR = np.array([0.4, -1.2, np.nan, 2.1, 1.6, 0.2, -0.5, 1.0])


def linear_exact(alpha, beta, tau2, sigma2, steps=None):
    mean, variance, total = 0.0, 1.0, 0.0
    for value in LINEAR[:steps]:
        mean, variance = alpha + beta * mean, beta**2 * variance + tau2
        if not np.isnan(value):
            total += stats.norm.logpdf(value, mean, (variance + sigma2) ** 0.5)
            gain = variance / (variance + sigma2)
            mean, variance = mean + gain * (value - mean), gain * sigma2
    return total


def exact_score(log_likelihood, at):
    """Central differences of a function of scalar keywords."""
    return [
        (log_likelihood(**at | {name: value + 1e-5}) - log_likelihood(**at | {name: value - 1e-5})) / 2e-5
        for name, value in at.items()
    ]


def counts_score(y=COUNTS):
    return exact_score(lambda **at: Counts.exact(y, **at).log_likelihood, COUNTS_AT)


def scores(pf, y, at, runs=64, seed=0, of=None):
    """Independent gradients `[runs, entries]` of the log-likelihood, or of `of(result)`."""
    params = {
        name: torch.tensor([value] * runs, dtype=pf.model.dtype, requires_grad=True) for name, value in at.items()
    }
    values = pf.log_likelihood(y, params, seed=seed) if of is None else of(pf(y, params, seed=seed))
    return torch.cat([part.reshape(runs, -1) for part in torch.autograd.grad(values.sum(), list(params.values()))], 1)


def assert_score(estimates, exact, precision):
    """Within five standard errors, and those are below `precision`, so that the check means something."""
    assert (estimates.std(0) / math.sqrt(len(estimates)) < precision).all()
    assert_mean(estimates, exact)


class Neural(torchsmc.Model):
    """A network for the transition's mean, beside an ordinary parameter."""

    def __init__(self):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.drift = nn.Sequential(nn.Linear(1, 4), nn.Tanh(), nn.Linear(4, 1))
        self.noise = torchsmc.Param(0.8, constraint=torch.distributions.constraints.positive)

    def initial(self):
        return Normal(torch.zeros_like(self.noise), 1.0)

    def transition(self, x, step):
        return Normal(self.drift(x[..., None])[..., 0], 0.7)

    def observation(self, x, step):
        return Normal(x, self.noise)

    def exact(self, y):
        """The log-likelihood on a grid, differentiable."""
        grid = torch.linspace(-7, 7, 141, dtype=self.dtype)
        mass, total = self.initial().log_prob(grid).softmax(0), 0.0
        kernel = self.transition(grid[:, None], None).log_prob(grid).softmax(-1)
        for value in y:
            mass = mass @ kernel * self.observation(grid, None).log_prob(value).exp()
            total, mass = total + mass.sum().log(), mass / mass.sum()
        return total


class SharplyObserved(torchsmc.Model):
    """A nonlinear state seen with little noise, and a proposal that starts out as the transition."""

    def __init__(self):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.net = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 2))
        nn.init.zeros_(self.net[-1].weight)
        nn.init.zeros_(self.net[-1].bias)

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, step):
        return Normal(0.5 * x + x.sin(), 1.0)

    def observation(self, x, step):
        return Normal(x, 0.2)

    def proposal(self, x, y, step):
        mean = self.transition(x, step).mean
        pull, log_scale = self.net(torch.stack(torch.broadcast_tensors(mean, y), -1)).unbind(-1)
        return Normal(mean + pull * (y - mean), log_scale.exp())
