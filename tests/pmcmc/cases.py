"""Short series whose posteriors are known, by weighting a million joint draws from the prior in plain NumPy."""

import functools
import warnings
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import distributions as dist
from torch.distributions import constraints

import torchsmc
from tests.checks import assert_posterior
from tests.oracles import log_normal
from torchsmc import Param, SMCWarning, models

DRAWS, NAN = 1_000_000, np.nan


class Case(NamedTuple):
    model: torchsmc.Model
    y: np.ndarray
    inputs: np.ndarray | None
    means: dict
    sds: dict
    path_mean: np.ndarray
    path_sd: np.ndarray
    log_evidence: float

    def sample(self, sampler, draws=4000, warmup=300, **options):
        options = {"chains": 1, "seed": 0, "progress": False, "inputs": self.inputs} | options
        return sampler.sample(self.y, draws=draws, warmup=warmup, **options)

    def check(self, posterior, paths=None):
        assert_posterior(posterior, self.means, self.sds)
        if (paths := posterior.paths if paths is None else paths) is not None:
            self.check_paths(paths.flatten(0, 1))

    def check_paths(self, paths):
        """Of paths that are nearly independent; half their number allows for the rest."""
        error = 5 / np.sqrt(len(paths) / 2)
        assert (np.abs(paths.mean(0).numpy() - self.path_mean) < error * self.path_sd).all()
        assert (np.abs(paths.std(0).numpy() / self.path_sd - 1) < error).all()


def weighed(model, y, params, x, move, log_observed, inputs=None):
    """`move(t, x)` draws the next states, and `log_observed(t, x)` is the observation's log density."""
    y, total, path = np.array(y), np.zeros(len(x)), []
    for t in range(len(y)):
        path.append(x := move(t, x))
        total += 0 if np.isnan(y[t]) else log_observed(t, x)
    weights = np.exp(total - total.max())
    log_evidence, weights = total.max() + np.log(weights.mean()), weights / weights.sum()
    assert 1 / (weights @ weights) > 20_000

    def moments(values):
        return (mean := values @ weights), np.sqrt(values**2 @ weights - mean**2)

    means, sds = ({name: moments(value)[i] for name, value in params.items()} for i in (0, 1))
    return Case(model, y, inputs, means, sds, *moments(np.array(path)), log_evidence)


def noise(generator, sd=1.0):
    return sd * generator.standard_normal(DRAWS)


def inverse_gamma(generator, shape, scale):
    return scale / generator.standard_gamma(shape, DRAWS)


def autoregression(model, y, params, generator, x, alpha, beta, tau2, sigma2=None):
    def log_observed(t, x):
        return log_normal(y[t], 0, np.exp(x / 2)) if sigma2 is None else log_normal(y[t], x, np.sqrt(sigma2))

    return weighed(model, y, params, x, lambda t, x: alpha + beta * x + noise(generator, np.sqrt(tau2)), log_observed)


LEVELS = [1.9, 0.4, NAN, 2.2, 1.1, -0.3]
RETURNS = [NAN, 1.9, 0.0, -2.6, 1e-7, 0.3, -1.2]


@functools.cache
def ar1(kind="conjugate"):
    """Under Example 4's prior; with coefficients independent of tau2; or with beta truncated and sigma2 log-normal."""
    g, options = np.random.default_rng(0), {}
    tau2, sigma2 = inverse_gamma(g, 5, 2.5), inverse_gamma(g, 5, 5)
    alpha, beta = noise(g, np.sqrt(tau2)), 0.9 + noise(g, np.sqrt(tau2))
    if kind == "independent":
        options = {"alpha": Param(0.0, dist.Normal(0.5, 0.7)), "beta": Param(0.5, dist.Normal(0.3, 0.4))}
        alpha, beta = 0.5 + noise(g, 0.7), 0.3 + noise(g, 0.4)
    if kind == "mixed":
        options["beta"] = Param(0.5, dist.Normal(0.0, 1.0), constraints.positive)
        options["sigma2"] = Param(1.0, dist.LogNormal(0.0, 0.3))
        beta, sigma2 = np.abs(noise(g)), np.exp(noise(g, 0.3))
    params = {"alpha": alpha, "beta": beta, "tau2": tau2, "sigma2": sigma2}
    return autoregression(
        models.AR1Noise(m0=1.0, c0=0.5, **options), LEVELS, params, g, 1 + noise(g, 0.5**0.5), **params
    )


@functools.cache
def local_level():
    g = np.random.default_rng(1)
    params = {"tau2": inverse_gamma(g, 5, 0.4), "sigma2": inverse_gamma(g, 5, 4)}
    return autoregression(models.LocalLevel(), LEVELS, params, g, noise(g, 10**0.5), 0, 1, **params)


@functools.cache
def conjugate_sv():
    g = np.random.default_rng(2)
    model = models.ConjugateSV(
        alpha=Param(0.0, lambda model: dist.Normal(0.0, model.tau2.sqrt())),
        beta=0.7,
        tau2=Param(0.5, dist.InverseGamma(6.0, 3.0)),
        c0=1.0,
    )
    tau2 = inverse_gamma(g, 6, 3)
    params = {"tau2": tau2, "alpha": noise(g, np.sqrt(tau2))}
    return autoregression(model, RETURNS, params, g, noise(g), beta=0.7, **params)


@functools.cache
def stationary_sv():
    g = np.random.default_rng(3)
    model = models.SV(
        Param(0.0, dist.Normal(0.0, 1.0)), Param(0.5, dist.Beta(4.0, 3.0)), Param(0.5, dist.InverseGamma(6.0, 3.0))
    )
    mu, phi, tau2 = noise(g), g.beta(4, 3, DRAWS), inverse_gamma(g, 6, 3)
    x = mu + noise(g, np.sqrt(tau2 / (1 - phi**2)))
    return autoregression(model, RETURNS, {"mu": mu, "phi": phi, "tau2": tau2}, g, x, mu * (1 - phi), phi, tau2)


class Feedback(torchsmc.Model):
    """Counts that pull on the next state, with an input, and a start that depends on a parameter."""

    def __init__(self):
        super().__init__()
        self.pull = Param(0.0, dist.Normal(0.0, 0.3))
        self.start = Param(0.0, dist.Normal(0.0, 1.0))
        self.effect = Param(0.5, dist.Gamma(3.0, 5.0))

    def initial(self):
        return dist.Normal(self.start, 0.7)

    def transition(self, x, step):
        return dist.Normal(0.6 * x + self.pull * (step.y_prev - 2) * step.has_y_prev, 0.5)

    def observation(self, x, step):
        return dist.Poisson((x + self.effect * step.input).exp())


@functools.cache
def feedback():
    g, y, inputs = np.random.default_rng(4), np.array([4, 0, 3, NAN, 0, 2.0]), np.array([1, -1, 0, 2, 0.5, 0])
    pull, start, effect = noise(g, 0.3), noise(g), g.gamma(3, 1 / 5, DRAWS)
    excess = np.nan_to_num(np.r_[NAN, y] - 2)
    return weighed(
        Feedback(),
        y,
        {"pull": pull, "start": start, "effect": effect},
        start + noise(g, 0.7),
        lambda t, x: 0.6 * x + pull * excess[t] + noise(g, 0.5),
        lambda t, x: stats.poisson.logpmf(y[t], np.exp(x + effect * inputs[t])),
        inputs,
    )


@functools.cache
def regimes():
    """`user_models.Regimes`, of whose state only the regime is followed."""
    from tests.user_models import Regimes

    g, y = np.random.default_rng(5), np.array([-1.2, -0.4, NAN, 2.5, 1.0, 1.7])
    stay, back = g.random(DRAWS), g.random(DRAWS)
    return weighed(
        Regimes(),
        y,
        {"matrix[0, 0]": stay, "matrix[1, 0]": back},
        g.integers(2, size=DRAWS),
        lambda t, x: 1.0 * (g.random(DRAWS) > np.where(x == 0, stay, back)),
        lambda t, x: log_normal(y[t], 3 * x - 1, 1.0),
    )


def briefly(sampler, y, draws=20, warmup=10, **options):
    """A run too short for its diagnostics to matter."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The chains disagree|Chain . was stuck|Too few|The data push", SMCWarning)
        return sampler.sample(y, draws=draws, warmup=warmup, **{"chains": 1, "seed": 0, "progress": False} | options)


def same_draws(one, other):
    return all(torch.equal(one[name], other[name]) for name in one)
