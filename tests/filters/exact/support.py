"""Models as users write them, and exact answers that use none of the library's code."""

import itertools

import numpy as np
import torch
from scipy import linalg, special, stats
from torch.distributions import Poisson, constraints

import torchsmc
from torchsmc import Linear, Param


def close(found, expected, tolerance=1e-8):
    found = found.detach().numpy() if isinstance(found, torch.Tensor) else found
    expected = expected.detach().numpy() if isinstance(expected, torch.Tensor) else np.asarray(expected)
    assert np.shape(found) == expected.shape
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


class Joint:
    """All of a linear model's states and observations as one Gaussian vector. A step is (A, Q, a, H, R, h)."""

    def __init__(self, m0, c0, steps):
        self.steps, self.size = len(steps), len(m0)
        shocks = linalg.block_diag(c0, *(block for step in steps for block in (step[1], step[4])))
        picks, used = np.eye(len(shocks)), self.size
        mean, weights, states, seen = np.asarray(m0), picks[:used], [], []
        for matrix, _, offset, loading, noise, shift in steps:
            mean, weights = matrix @ mean + offset, matrix @ weights + picks[used : used + self.size]
            used += self.size + len(noise)
            states.append((mean, weights))
            seen.append((loading @ mean + shift, loading @ weights + picks[used - len(noise) : used]))
        self.mean, weights = (np.concatenate(parts) for parts in zip(*states, *seen, strict=True))
        self.covariance = weights @ shocks @ weights.T

    def given(self, y, upto=None):
        """The log density of the first `upto` rows, and the mean and covariance of everything given them."""
        y = np.array(y, dtype=float).reshape(self.steps, -1)
        y[self.steps if upto is None else upto :] = np.nan
        known = np.flatnonzero(~np.isnan(y.ravel()))
        places, values = known + self.steps * self.size, y.ravel()[known]
        if not len(known):
            return 0.0, self.mean, self.covariance
        block = self.covariance[np.ix_(places, places)]
        gain = np.linalg.solve(block, self.covariance[places]).T
        density = stats.multivariate_normal(self.mean[places], block).logpdf(values)
        return (
            density,
            self.mean + gain @ (values - self.mean[places]),
            self.covariance - gain @ self.covariance[places],
        )

    def moments(self, y, upto=None, observations=False):
        """`[T, d]` and `[T, d, d]`."""
        _, mean, covariance = self.given(y, upto)
        part = slice(self.steps * self.size, None) if observations else slice(self.steps * self.size)
        mean = mean[part].reshape(self.steps, -1)
        return mean, np.einsum("titj->tij", covariance[part, part].reshape(*mean.shape, *mean.shape))


class Awkward(torchsmc.LinearGaussianModel):
    """Time-varying, with inputs, state noise of rank one, and correlated observation noise."""

    def __init__(self):
        super().__init__()
        self.damping = Param(0.75, constraint=constraints.unit_interval)
        self.effect = Param([0.5, -1.0, 0.25])
        self.noise = Param([[1.0, 0.5], [0.5, 2.0]], constraint=constraints.positive_definite)
        self.register_buffer("turn", torch.tensor([[0.75, -0.5, 0.0], [0.5, 0.75, 0.25], [1.0, 0.0, 0.0]]))
        self.register_buffer("push", torch.tensor([[1.0], [0.5], [0.0]]))
        self.loading = torch.nn.Parameter(torch.tensor([[1.0, 0.0, 0.5], [-0.5, 1.0, 0.0]]))

    def initial_moments(self):
        return [1.0, 0.0, -1.0], [2.0, 1.0, 0.0]

    def dynamics(self, step):
        matrix = self.damping[..., None, None] * self.turn
        return Linear(matrix, self.push @ self.push.T, self.effect * step.input[..., None])

    def measurement(self, step):
        return Linear(self.loading * (1 + step.t[..., None, None] / 8), self.noise, step.input)

    def joint(self, inputs):
        turn, push, loading = (x.detach().double().numpy() for x in (self.turn, self.push, self.loading))
        noise, effect = np.array([[1.0, 0.5], [0.5, 2.0]]), np.array([0.5, -1.0, 0.25])
        steps = [
            (0.75 * turn, push @ push.T, effect * u, loading * (1 + t / 8), noise, u) for t, u in enumerate(inputs)
        ]
        return Joint([1.0, 0.0, -1.0], np.diag([2.0, 1.0, 0.0]), steps)


def awkward_data(steps=8):
    inputs = np.cos(np.arange(steps))
    y = Awkward().simulate(steps, inputs=inputs, seed=0).observations.double().numpy()
    y[0, 0] = y[2] = y[4, 1] = y[-1, 0] = np.nan
    return y, inputs


def linear_model(moments, dynamics, measurement, **attributes):
    """A linear model from constants, or from functions of the model and the step."""

    class Custom(torchsmc.LinearGaussianModel):
        def __init__(self):
            super().__init__()
            for name, value in attributes.items():
                setattr(self, name, value)

        def initial_moments(self):
            return moments

        def dynamics(self, step):
            return dynamics(self, step) if callable(dynamics) else dynamics

        def measurement(self, step):
            return measurement(self, step) if callable(measurement) else measurement

    return Custom()


class Counts(torchsmc.FiniteStateModel):
    """Three Poisson regimes. One move is impossible, and odd steps stay put more often."""

    MATRIX = np.array([[0.75, 0.25, 0.0], [0.125, 0.5, 0.375], [0.25, 0.25, 0.5]])

    def __init__(self):
        super().__init__()
        self.rates = Param([0.5, 3.0, 8.0], constraint=constraints.positive)
        self.register_buffer("matrix", torch.tensor(self.MATRIX, dtype=torch.float32))

    def initial_probabilities(self):
        return [0.5, 0.5, 0.0]

    def transition_matrix(self, step):
        stay = (step.t % 2 / 2)[..., None, None]
        return stay * torch.eye(3) + (1 - stay) * self.matrix

    def observation(self, x, step):
        return Poisson(torchsmc.take(self.rates, x))

    @classmethod
    def enumerate(cls, y):
        """The log-likelihood, every path, and each one's probability given `y`."""
        paths = np.array(list(itertools.product(range(3), repeat=len(y))))
        chances = (np.array([0.5, 0.5, 0.0]) @ cls.MATRIX)[paths[:, 0]]
        for t in range(1, len(y)):
            chances = chances * (cls.MATRIX + t % 2 / 2 * (np.eye(3) - cls.MATRIX))[paths[:, t - 1], paths[:, t]]
        terms = stats.poisson.pmf(np.asarray(y, dtype=float), np.array([0.5, 3.0, 8.0])[paths])
        chances = chances * np.nanprod(terms, 1)
        return np.log(chances.sum()), paths, chances / chances.sum()


def mixture(y, log_priors, joints):
    """Over Gaussian components: the log-likelihood, their probabilities, and the states' means and mean squares."""
    logs = np.array([joint.given(y)[0] for joint in joints]) + log_priors
    means, covariances = (np.array(parts) for parts in zip(*(joint.moments(y) for joint in joints), strict=True))
    chances, squares = special.softmax(logs), means**2 + np.einsum("ntii->nti", covariances)
    return special.logsumexp(logs), chances, np.tensordot(chances, means, 1), np.tensordot(chances, squares, 1)
