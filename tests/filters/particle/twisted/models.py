"""Models with normal transitions of every shape, and their exact answers."""

from typing import NamedTuple

import numpy as np
import pyro.distributions as dist
import torch

import torchsmc
from tests import oracles
from torchsmc import Param


class Parts(NamedTuple):
    level: torch.Tensor
    season: torch.Tensor
    lags: torch.Tensor


class Seasonal(torchsmc.Model):
    """A level and a seasonal of period four, two of whose three entries have no noise."""

    def __init__(self, start=1.0):
        super().__init__()
        self.start = start
        self.level_sd = Param(0.1, prior=dist.HalfNormal(1.0))
        self.effect = Param(-0.3, prior=dist.Normal(0.0, 1.0))

    def initial(self):
        return Parts(
            dist.Normal(0.0, self.start), dist.Normal(0.0, self.start), dist.Normal(torch.zeros(2), self.start)
        )

    def transition(self, x, step):
        lags = torch.cat([x.season[..., None], x.lags[..., :-1]], -1)
        return Parts(dist.Normal(x.level, self.level_sd), dist.Normal(-x.season - x.lags.sum(-1), 0.05), lags)

    def observation(self, x, step):
        return dist.Normal(x.level + x.season + self.effect * step.input, 0.2)

    def matrices(self):
        transition = np.array([[1.0, 0, 0, 0], [0, -1, -1, -1], [0, 1, 0, 0], [0, 0, 1, 0]])
        return transition, np.diag([0.1**2, 0.05**2, 0, 0]), np.array([[1.0, 1, 0, 0]])

    def exact(self, y, inputs):
        centred = (np.asarray(y, dtype=float) + 0.3 * np.asarray(inputs))[:, None]
        return oracles.dense_gaussian(centred, *self.matrices(), [[0.04]], np.zeros(4), self.start**2 * np.eye(4))


class SeasonalCounts(Seasonal):
    def observation(self, x, step):
        return dist.Poisson((x.level + x.season + self.effect * step.input).exp())

    def by_importance_sampling(self, y, inputs, draws=40_000):
        """From the Laplace approximation to the signal's dense posterior (Durbin and Koopman 1997)."""
        y, offset = np.asarray(y, dtype=float), -0.3 * np.asarray(inputs)
        covariance = signal_covariance(len(y), *self.matrices(), self.start**2 * np.eye(4))
        signal = torch.distributions.MultivariateNormal(torch.tensor(offset), torch.tensor(covariance))
        precision, mode = np.linalg.inv(covariance), np.log(y + 0.5)
        for _ in range(20):
            curvature = precision + np.diag(np.exp(mode))
            mode = mode + np.linalg.solve(curvature, y - np.exp(mode) - precision @ (mode - offset))
        near = torch.distributions.MultivariateNormal(torch.tensor(mode), precision_matrix=torch.tensor(curvature))
        noise = torch.randn(draws, len(y), dtype=torch.float64, generator=torch.Generator().manual_seed(0))
        x = near.loc + noise @ near.scale_tril.T
        weights = signal.log_prob(x) + dist.Poisson(x.exp()).log_prob(torch.tensor(y)).sum(-1) - near.log_prob(x)
        return float(weights.logsumexp(0)) - np.log(draws)


def signal_covariance(steps, transition, noise, loading, c0):
    variances = [c0]
    for _ in range(steps):
        variances.append(transition @ variances[-1] @ transition.T + noise)

    def entry(s, t):
        return (loading @ np.linalg.matrix_power(transition, abs(t - s)) @ variances[min(s, t) + 1] @ loading.T).item()

    return np.array([[entry(s, t) for t in range(steps)] for s in range(steps)])


class Pair(NamedTuple):
    first: torch.Tensor
    second: torch.Tensor


class Chained(torchsmc.Model):
    """Its second field is normal given the first, and its observation has two entries."""

    def initial(self):
        return Pair(dist.Normal(0.0, 1.0), lambda first: dist.Normal(first, 1.0))

    def transition(self, x, step):
        return Pair(dist.Normal(0.9 * x.first, 0.5), lambda first: dist.Normal(0.5 * x.second + 2 * first, 0.3))

    def observation(self, x, step):
        return dist.Normal(torch.stack(x, -1), 0.4)

    def exact(self, y):
        root = np.array([[0.5, 0], [1.0, 0.3]])
        transition, eye = np.array([[0.9, 0], [1.8, 0.5]]), np.eye(2)
        return oracles.dense_gaussian(y, transition, root @ root.T, eye, 0.16 * eye, np.zeros(2), [[1, 1], [1, 2]])


class Correlated(Chained):
    """The same law as one vector."""

    def initial(self):
        return dist.MultivariateNormal(torch.zeros(2), torch.tensor([[1.0, 1], [1, 2]]))

    def transition(self, x, step):
        root = torch.tensor([[0.5, 0], [1.0, 0.3]])
        return dist.MultivariateNormal(x @ torch.tensor([[0.9, 0], [1.8, 0.5]]).T, scale_tril=root)

    def observation(self, x, step):
        return dist.Normal(x, 0.4)
