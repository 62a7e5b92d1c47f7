"""The models that are timed, written as a user would write them."""

from typing import NamedTuple

import torch
from torch.distributions import (
    AffineTransform,
    Beta,
    Categorical,
    HalfNormal,
    Normal,
    Poisson,
    StudentT,
    TransformedDistribution,
    constraints,
)

import torchsmc
from benchmarks.job import START
from torchsmc import Param


class Leverage(torchsmc.Model):
    def __init__(self):
        super().__init__()
        unit = constraints.interval(-1.0, 1.0)
        ranges = {"beta1": constraints.positive, "phi": unit, "rho": unit}
        for name, centre in START.items():
            setattr(self, name, Param(centre, Normal(centre, 1.0), ranges.get(name)))

    def initial(self):
        return Normal(0.0, (1 - self.phi**2).rsqrt())

    def transition(self, x, step):
        rho = self.rho * step.has_y_prev
        shock = (step.y_prev - self.mu) * torch.exp(-self.beta0 - self.beta1 * x)
        return Normal(self.phi * x + rho * shock, (1 - rho**2).sqrt())

    def observation(self, x, step):
        return Normal(self.mu, torch.exp(self.beta0 + self.beta1 * x))


class Plain(torchsmc.Model):
    """Stochastic volatility with a mean, under the default priors of stochvol. The state is the log variance."""

    def __init__(self):
        super().__init__()
        persistence = TransformedDistribution(Beta(5.0, 1.5), AffineTransform(-1.0, 2.0))
        self.mean = Param(0.0, Normal(0.0, 10_000.0))
        self.level = Param(0.0, Normal(0.0, 100.0))
        self.phi = Param(0.95, persistence, constraints.interval(-1.0, 1.0))
        self.sigma = Param(0.2, HalfNormal(1.0))

    def initial(self):
        return Normal(self.level, self.sigma * (1 - self.phi**2).rsqrt())

    def transition(self, x, step):
        return Normal(self.level + self.phi * (x - self.level), self.sigma)

    def observation(self, x, step):
        return Normal(self.mean, torch.exp(x / 2))


class HeavyTails(Leverage):
    def observation(self, x, step):
        return StudentT(8.0, self.mu, torch.exp(self.beta0 + self.beta1 * x))


class Counts(Leverage):
    def transition(self, x, step):
        return Normal(self.phi * x, 1.0)

    def observation(self, x, step):
        return Poisson(torch.exp(1 + self.beta1 * x))


class FourFactors(Leverage):
    def initial(self):
        return Normal(torch.zeros(4), 1.0)

    def transition(self, x, step):
        return Normal(self.phi[..., None] * x, 0.5)

    def observation(self, x, step):
        return super().observation(x.sum(-1), step)


class Switching(NamedTuple):
    regime: torch.Tensor
    level: torch.Tensor


class Regimes(Leverage):
    def __init__(self):
        super().__init__()
        self.matrix, self.drift = Param([[0.99, 0.01], [0.02, 0.98]]), Param([-0.1, 0.1])

    def initial(self):
        return Switching(Categorical(torch.ones(2)), Normal(0.0, 1.0))

    def transition(self, x, step):
        regime = Categorical(torchsmc.take(self.matrix, x.regime, dim=-2))
        return Switching(regime, lambda regime: Normal(torchsmc.take(self.drift, regime) + self.phi * x.level, 1.0))

    def observation(self, x, step):
        return super().observation(x.level, step)


class Seasons(NamedTuple):
    level: torch.Tensor
    season: torch.Tensor
    lags: torch.Tensor


class MonthlyCounts(torchsmc.Model):
    """A level and a monthly pattern in the log rate, as in Durbin and Koopman (2000)."""

    def __init__(self):
        super().__init__()
        self.level_sd = Param(0.025)
        self.season_sd = Param(0.01)

    def initial(self):
        return Seasons(Normal(2.0, 0.5), Normal(0.0, 0.3), Normal(torch.zeros(10), 0.3))

    def transition(self, x, step):
        lags = torch.cat([x.season[..., None], x.lags[..., :-1]], -1)
        return Seasons(Normal(x.level, self.level_sd), Normal(-x.season - x.lags.sum(-1), self.season_sd), lags)

    def observation(self, x, step):
        return Poisson((x.level + x.season).exp())


def leverage_at(values):
    model = Leverage()
    model.set_params(values)
    return model


class TwoNetworks(torchsmc.Model):
    """The means of the transition and of the observation are networks with one hidden layer."""

    def __init__(self, weights):
        super().__init__()
        self.moving, self.seeing = (network(*layers) for layers in weights)
        self.log_scale = torch.nn.Parameter(torch.zeros(2))

    def initial(self):
        return Normal(torch.zeros(2), 1.0)

    def transition(self, x, step):
        return Normal(self.moving(x), self.log_scale.exp())

    def observation(self, x, step):
        return Normal(self.seeing(x), 1.0)


def network(*matrices):
    first, second = (torch.nn.Linear(*matrix.shape) for matrix in matrices)
    for layer, matrix in zip((first, second), matrices, strict=True):
        layer.load_state_dict({"weight": torch.tensor(matrix.T), "bias": torch.zeros(matrix.shape[1])})
    return torch.nn.Sequential(first, torch.nn.Tanh(), second)
