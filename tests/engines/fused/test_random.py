import numpy as np
import pyro.distributions as pyro
import pytest
import torch
import torch.distributions as dist
from scipy import stats

from tests.checks import assert_mean
from tests.engines.support import fused
from torchsmc import laws
from torchsmc.engines.fused.codegen import random
from torchsmc.engines.fused.codegen.ir import POINTER, Array, Code
from torchsmc.engines.fused.graph import I32, I64
from torchsmc.engines.fused.programs import jit

COUNT = 100_000


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [  # the known-answer vectors of Random123 (Salmon et al. 2011)
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF, 0xFFFFFFFF), (0xFFFFFFFF, 0xFFFFFFFF), (0x1CB996FC, 0xBB002BE7)),
        ((0x243F6A88, 0x85A308D3), (0x13198A2E, 0x03707344), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_gives_the_published_vectors(counter, key, expected):
    code = Code(POINTER, I64, I32, I32)
    pointer, *arguments = code.arguments
    out = Array(pointer, I32)
    out[0], out[16] = random.threefry(arguments[0], arguments[1].splat(16), arguments[2])
    words = np.zeros(32, np.uint32)
    jit.function(code)(words.ctypes.data, key[0] | key[1] << 32, *counter)
    assert words.tolist() == [expected[0]] * 16 + [expected[1]] * 16


@pytest.mark.parametrize(
    ("kind", "expected"),
    [  # the output of the authors' reference code from the state 1, 2, 3, 4
        (I32, [641, 1573767, 3222811527, 3517856514, 836907274, 4247214768, 3867114732, 1355841295]),
        (I64, [41943041, 58720359, 3588806011781223, 3591011842654386, 9228616714210784205, 9973669472204895162]),
    ],
)
def test_xoshiro_gives_the_published_vectors(kind, expected):
    code = Code(POINTER)
    out, state = Array(code.arguments[0], kind), [code.variable(word, kind, 16) for word in (1, 2, 3, 4)]
    with code.range(0, 16 * len(expected), 16) as i:
        out[i] = random.xoshiro(state)
    words = np.zeros((len(expected), 16), np.uint32 if kind == I32 else np.uint64)
    jit.function(code)(words.ctypes.data)
    assert words.T.tolist() == [expected] * 16


def draws(make_law, dtype=torch.float32, count=COUNT):
    return fused(lambda one: laws.sample(make_law(one)), torch.ones(count, dtype=dtype)).numpy()


CONTINUOUS = {
    "normal": (lambda one: dist.Normal(one, 2.0), stats.norm(1, 2)),
    "uniform": (lambda one: dist.Uniform(-one, 3.0), stats.uniform(-1, 4)),
    "exponential": (lambda one: dist.Exponential(2 * one), stats.expon(scale=0.5)),
    "laplace": (lambda one: dist.Laplace(one, 2.0), stats.laplace(1, 2)),
    "cauchy": (lambda one: dist.Cauchy(one, 2.0), stats.cauchy(1, 2)),
    "log normal": (lambda one: dist.LogNormal(0 * one, 0.5), stats.lognorm(0.5)),
    "half normal": (lambda one: dist.HalfNormal(2 * one), stats.halfnorm(scale=2)),
    "gumbel": (lambda one: dist.Gumbel(one, 2.0), stats.gumbel_r(1, 2)),
    "weibull": (lambda one: dist.Weibull(2 * one, 1.5), stats.weibull_min(1.5, scale=2)),
    "gamma, small shape": (lambda one: dist.Gamma(0.3 * one, 2.0), stats.gamma(0.3, scale=0.5)),
    "gamma, shape one": (lambda one: dist.Gamma(one, 2.0), stats.gamma(1, scale=0.5)),
    "gamma, large shape": (lambda one: dist.Gamma(3e4 * one, 2.0), stats.gamma(3e4, scale=0.5)),
    "inverse gamma": (lambda one: pyro.InverseGamma(3 * one, 2.0), stats.invgamma(3, scale=2)),
    "beta": (lambda one: pyro.Beta(0.7 * one, 3.0), stats.beta(0.7, 3)),
    "student t": (lambda one: pyro.StudentT(4.0, one, 2.0), stats.t(4, 1, 2)),
    "logistic": (lambda one: pyro.Logistic(one, 2.0), stats.logistic(1, 2)),
}
DISCRETE = {
    "bernoulli": (lambda one: dist.Bernoulli(0.3 * one), stats.bernoulli(0.3)),
    "categorical": (
        lambda one: dist.Categorical(one[..., None] * torch.tensor([0.2, 0.0, 0.5, 0.3, 0.0])),
        stats.rv_discrete(values=([0, 2, 3], [0.2, 0.5, 0.3])),
    ),
    "geometric": (lambda one: dist.Geometric(0.2 * one), stats.geom(0.2, loc=-1)),
    "poisson, small": (lambda one: dist.Poisson(0.4 * one), stats.poisson(0.4)),
    "poisson, whole rate": (lambda one: pyro.Poisson(7 * one), stats.poisson(7)),
    "poisson, large": (lambda one: dist.Poisson(1234.5 * one), stats.poisson(1234.5)),
    "poisson, huge": (lambda one: dist.Poisson(1.2e7 * one), stats.poisson(1.2e7)),
    "binomial": (lambda one: dist.Binomial(12, 0.3 * one), stats.binom(12, 0.3)),
    "binomial, likely": (lambda one: pyro.Binomial(900, 0.97 * one), stats.binom(900, 0.97)),
    "negative binomial": (lambda one: dist.NegativeBinomial(3.0, 0.6 * one), stats.nbinom(3, 0.4)),
}


@pytest.mark.thinned(9)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", CONTINUOUS)
def test_continuous_draws_have_their_law(name, dtype):
    make_law, exact = CONTINUOUS[name]
    assert stats.kstest(draws(make_law, dtype), exact.cdf).pvalue > 1e-4


@pytest.mark.thinned(5)
@pytest.mark.parametrize("name", DISCRETE)
def test_discrete_draws_have_their_law(name):
    make_law, exact = DISCRETE[name]
    found = draws(make_law)
    assert (exact.pmf(found) > 0).all()
    spread_out = exact.cdf(found) - np.random.default_rng(0).random(COUNT) * exact.pmf(found)
    assert stats.kstest(spread_out, "uniform").pvalue > 1e-4


def test_degenerate_counts():
    assert (draws(lambda one: dist.Poisson(0 * one), count=100) == 0).all()
    assert (draws(lambda one: dist.Binomial(5, one), count=100) == 5).all()
    assert (draws(lambda one: dist.Binomial(0, 0.5 * one), count=100) == 0).all()


@pytest.mark.thinned(7)
@pytest.mark.parametrize("name", [*CONTINUOUS, *DISCRETE])
def test_densities_match_eager_torch(name):
    make_law, exact = (CONTINUOUS | DISCRETE)[name]
    values, one = (
        torch.tensor(exact.rvs(size=64, random_state=0), dtype=torch.float64),
        torch.ones(64, dtype=torch.float64),
    )

    def density(one, values):
        return laws.log_density(make_law(one), values, one.ndim)

    torch.testing.assert_close(fused(density, one, values), density(one, values), rtol=1e-7, atol=1e-7)


def test_multivariate_draws_have_their_moments():
    covariance = torch.tensor([[2.0, -0.8], [-0.8, 1.0]])
    x = draws(lambda one: dist.MultivariateNormal(one[..., None] * torch.zeros(2), covariance))
    assert_mean(x[:, :, None] * x[:, None, :], covariance)
    assert_mean(
        draws(lambda one: dist.Dirichlet(one[..., None] * torch.tensor([0.5, 1.5, 2.0]))), [1 / 8, 3 / 8, 1 / 2]
    )


@pytest.mark.thinned(2)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_normal_numbers_have_their_tails_and_are_independent(dtype):
    def pair(one):
        return torch.stack([torch.randn_like(one), torch.randn_like(one)], -1)

    z, other_seed = (fused(pair, torch.ones(2_000_000, dtype=dtype), seed=seed).numpy() for seed in (0, 1))
    for level in (1, 3, 4):
        assert_mean(np.abs(z) > level, 2 * stats.norm.sf(level))
    for a, b in [z.T, (z[:, 0], other_seed[:, 0]), *((z[lag:, 0], z[:-lag, 0]) for lag in (1, 16, 32, 64, 2048))]:
        assert_mean(np.stack([a * b, a**2 * b**2], 1), [0, 1])
