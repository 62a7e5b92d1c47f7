"""Models that have no gradient, and whose exact likelihood is nevertheless known."""

import numpy as np
import torch
from scipy import optimize, special, stats
from torch.distributions import Binomial, Normal, Poisson, constraints

import torchsmc
from tests.user_models import model_of
from torchsmc import Param

SEEN = 0.6
COUNTS = np.arange(90)


class Colony(torchsmc.Model):
    """Deaths and arrivals, of which a share is counted. A count above the colony's size is impossible."""

    def __init__(self, survival=0.7, arrivals=2.0, founders=20.0):
        super().__init__()
        self.survival = Param(survival, constraint=constraints.unit_interval)
        self.arrivals = Param(arrivals, constraint=constraints.positive)
        self.founders = Param(founders, constraint=constraints.positive)

    def initial(self):
        return Poisson(self.founders)

    def transition(self, x, step):
        return Binomial(x, self.survival).sample() + Poisson(self.arrivals.expand_as(x)).sample()

    def observation(self, x, step):
        return Binomial(x, SEEN)

    @staticmethod
    def exact(y, survival, arrivals, founders):
        """By enumeration, summed over a batch of series."""
        survive = stats.binom.pmf(COUNTS, COUNTS[:, None], survival)
        matrix = survive @ stats.poisson.pmf(COUNTS - COUNTS[:, None], arrivals)
        total = 0.0
        for series in np.atleast_2d(y):
            mass = stats.poisson.pmf(COUNTS, founders)
            for seen in stats.binom.pmf(series[~np.isnan(series), None], COUNTS, SEEN):
                mass = mass @ matrix * seen
                total += np.log(mass.sum())
                mass /= mass.sum()
        return total

    @classmethod
    def maximum(cls, y, **held):
        """The exact maximum over the parameters that are not held."""

        def loss(at):
            values = {"survival": special.expit(at[0]), "arrivals": np.exp(at[1]), "founders": np.exp(at[2])}
            return -cls.exact(y, **values | held)

        return -optimize.minimize(loss, [0.8, 0.7, 3.0], method="L-BFGS-B", bounds=[(-3, 3), (-1, 2.5), (1, 3.8)]).fun

    def reached(self, y):
        """The exact log-likelihood at the model's values."""
        return self.exact(y, *(value.item() for value in self.param_values().values()))


def colony_counts(steps=30, replicates=None):
    return Colony().simulate(steps, replicates=replicates, seed=0).observations.double().numpy()


def noisy_mean(unit=1.0, **params):
    """Independent normal observations with this `mean` and five `unit`s of noise, part of it drawn by `sample`."""

    def transition(self, x, step):
        return Normal(self.mean + 0 * x, 3 * unit).sample()

    def observation(self, x, step):
        return Normal(x, 4 * unit)

    return model_of(transition=transition, observation=observation, **{"mean": Param(0.0)} | params)


def labelled_draws():
    """Three labels with their `chances`, and a pair of `means` that the first two of them show with unit noise."""

    def transition(self, x, step):
        return (torch.rand_like(x)[..., None] > self.chances.cumsum(-1)[..., :-1]).sum(-1).to(x)

    def observation(self, x, step):
        return Normal(torch.where(x == 0, self.means[..., 0], torch.where(x == 1, self.means[..., 1], 0.0)), 1.0)

    chances = Param([1 / 3, 1 / 3, 1 / 3], constraint=constraints.simplex)
    return model_of(transition=transition, observation=observation, chances=chances, means=Param([-4.0, 4.0]))
