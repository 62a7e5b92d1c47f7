"""Models built from a grammar of laws, units and dtypes, each with its exact answers from a grid.

The state is `level + unit * z`. In terms of z every transition is an autoregression with the shock's scale `q`, but
it is written in one of the ways in which users write it.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import pyro.distributions as pyro
import torch
from hypothesis import strategies as st
from scipy import special, stats
from torch import distributions as dist

import torchsmc
from tests.oracles import log_normal, on_grid

PHI, Q, STEPS = 0.7, 0.8, 6
GRID = np.linspace(-12, 12, 481)
PRIOR = stats.gamma(8, scale=0.1)


class Pair(NamedTuple):
    now: torch.Tensor
    echo: torch.Tensor


def substeps(mean, scale):
    for _ in range(3):
        mean = mean + scale / 2 * torch.randn_like(mean)
    return dist.Normal(mean, scale / 2)


def jumps(mean, scale):
    return dist.Normal(mean + 2 * scale * torch.bernoulli(torch.full_like(mean, 0.2)), scale)


def mixture(mean, scale):
    means = torch.stack(torch.broadcast_tensors(mean, mean + 2 * scale), -1)
    return dist.MixtureSameFamily(dist.Categorical(mean.new_tensor([0.8, 0.2])), dist.Normal(means, scale[..., None]))


def flow(mean, scale):
    shift = dist.AffineTransform(mean, scale, cache_size=1)
    return dist.TransformedDistribution(dist.Normal(torch.zeros_like(mean), 1.0), [shift])


def log_jump(shock, q):
    return np.logaddexp(math.log(0.8) + log_normal(shock, 0, q), math.log(0.2) + log_normal(shock, 2 * q, q))


def log_plain(shock, q):
    return log_normal(shock, 0, q)


# How the law is written, and the log density of its shock.
TRANSITIONS = {
    "normal": (dist.Normal, log_plain),
    "substeps": (substeps, log_plain),
    "sampled": (lambda mean, scale: mean + scale * torch.randn_like(mean), log_plain),
    "detached": (lambda mean, scale: dist.Normal(dist.Normal(mean, 0.6 * scale).sample(), 0.8 * scale), log_plain),
    "cached flow": (flow, log_plain),
    "jumps": (jumps, log_jump),
    "mixture": (mixture, log_jump),
    "laplace": (dist.Laplace, lambda shock, q: stats.laplace.logpdf(shock, 0, q)),
}
# A second field that nothing observes, and that has no noise of its own.
ECHOES = {
    "none": None,
    "value": lambda x, q: q * x,
    "delta": lambda x, q: pyro.Delta(q * x),
    "no scale": lambda x, q: dist.Normal(q * x, 0 * q),
}


def count_laws(n):
    """Laws of size n in which one unit of z moves the mean by about one standard deviation."""
    step = min(n**-0.5, 0.3)
    return {
        "poisson": (lambda z: dist.Poisson(n * (step * z).exp()), lambda z: stats.poisson(n * np.exp(step * z))),
        "binomial": (
            lambda z: dist.Binomial(100 * n, logits=step * z - 4.6),
            lambda z: stats.binom(round(100 * n), special.expit(step * z - 4.6)),
        ),
        "negative binomial": (
            lambda z: dist.NegativeBinomial(n, logits=3 + 0.3 * z - math.log(n)),
            lambda z: stats.nbinom(n, n / (n + np.exp(3 + 0.3 * z))),
        ),
        "beta": (
            lambda z: dist.Beta(n * (step * z).exp(), n),
            lambda z: stats.beta(n * np.exp(step * z), n),
        ),
        "gamma": (lambda z: dist.Gamma(n, n * (step * z).exp()), lambda z: stats.gamma(n, 0, np.exp(-step * z) / n)),
        "student": (lambda z: dist.StudentT(n, z, 1.0), lambda z: stats.t(n, z)),
        "normal": (lambda z: dist.Normal(z, 1.0), stats.norm),
        "noisy normal": (lambda z: dist.Normal(z + 0.6 * torch.randn_like(z), 0.8), stats.norm),
    }


class Sentence(NamedTuple):
    transition: str
    echo: str
    observation: str
    size: float
    unit: float
    level: float
    """In units."""
    dtype: torch.dtype
    gap: bool
    seed: int

    @property
    def is_plain(self):
        """Whether no method has grounds for a message."""
        ordinary = self.transition in ("normal", "cached flow", "mixture", "laplace") and self.echo == "none"
        return ordinary and self.observation != "noisy normal" and self.has_digits

    @property
    def has_digits(self):
        return self.dtype == torch.float64 or self.level < 1e4


sentences = st.builds(
    Sentence,
    transition=st.sampled_from(list(TRANSITIONS)),
    echo=st.sampled_from(["none", "none", *ECHOES]),
    observation=st.sampled_from(list(count_laws(1))),
    size=st.sampled_from([1e6, 5.0, 1e7, 1e3]),
    unit=st.sampled_from([1.0, 1e-4, 1e4]),
    level=st.sampled_from([0.0, 100.0, 0.0, 1e7, 1e6]),
    dtype=st.sampled_from([torch.float32, torch.float32, torch.float64]),
    gap=st.booleans(),
    seed=st.integers(0, 999),
)


def model_of(sentence):
    unit, level = sentence.unit, sentence.level * sentence.unit
    moving = TRANSITIONS[sentence.transition][0]
    echo = ECHOES[sentence.echo]
    seen = count_laws(sentence.size)[sentence.observation][0]

    def with_echo(law, x, q):
        return law if echo is None else Pair(law, echo(x.now, q))

    class Spoken(torchsmc.Model):
        def __init__(self):
            super().__init__()
            self.q = torchsmc.Param(Q, dist.Gamma(8.0, 10.0))

        def z(self, x):
            return ((x if echo is None else x.now) - level) / unit

        def initial(self):
            law = dist.Normal(level + 0 * self.q.detach(), unit)
            return law if echo is None else Pair(law, 0)

        def transition(self, x, step):
            return with_echo(moving(level + unit * PHI * self.z(x), unit * self.q), x, self.q)

        def observation(self, x, step):
            return seen(self.z(x))

        def proposal(self, x, y, step):
            return with_echo(dist.StudentT(6.0, level + unit * PHI * self.z(x), 1.2 * unit), x, self.q)

    return Spoken().to(sentence.dtype)


class Truth:
    def __init__(self, sentence):
        self.log_shock = TRANSITIONS[sentence.transition][1]
        law = count_laws(sentence.size)[sentence.observation][1]
        generator = np.random.default_rng(sentence.seed)
        y = law(generator.uniform(-1.2, 1.2, STEPS)).rvs(random_state=generator)
        self.y = y.astype(np.float32).astype(float)  # so that both dtypes see the same data
        on_the_grid = law(GRID)
        self.log_seen = [
            getattr(on_the_grid, "logpmf" if hasattr(on_the_grid.dist, "pmf") else "logpdf")(v) for v in self.y
        ]
        if sentence.gap:
            self.y[2] = np.nan
        self.exact = self.at(Q)
        self.score = (self.at(Q + 1e-4).log_likelihood - self.at(Q - 1e-4).log_likelihood) / 2e-4

    def at(self, q):
        kernel = self.log_shock(GRID - PHI * GRID[:, None], q)
        return on_grid(self.y, GRID, lambda z: log_normal(z, 0, 1), lambda *_: kernel, lambda t, *_: self.log_seen[t])

    @functools.cached_property
    def posterior(self):
        """The log evidence, and the mean and sd of q."""
        values = np.linspace(0.1, 2.4, 47)
        logs = np.array([self.at(q).log_likelihood for q in values]) + PRIOR.logpdf(values)
        mean = special.softmax(logs) @ values
        sd = np.sqrt(special.softmax(logs) @ (values - mean) ** 2)
        return special.logsumexp(logs) + np.log(values[1] - values[0]), mean, sd
