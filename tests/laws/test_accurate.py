"""Densities in float32 against SciPy's, at large arguments and at the edges of their ranges."""

import math

import numpy as np
import pyro.distributions as pyro
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from torch import distributions as dist

from tests.engines.support import fused
from tests.user_models import model_of
from torchsmc import BootstrapFilter, ModelError, laws


def pair(a, b):
    return torch.stack(torch.broadcast_tensors(a, b), -1)


def inflated(log_density, y):
    return np.logaddexp(math.log(0.25) if y == 0 else -math.inf, math.log(0.75) + log_density)


# Of a size n and a share p: the law, SciPy's log density, and a typical value.
FAMILIES = {
    "poisson": (lambda n, p: dist.Poisson(n), lambda y, n, p: stats.poisson.logpmf(y, n), lambda n, p: n + 3),
    "binomial": (dist.Binomial, stats.binom.logpmf, lambda n, p: round(n * p)),
    "pyro binomial": (pyro.Binomial, stats.binom.logpmf, lambda n, p: round(n * p) + 1),
    "binomial by logits": (
        lambda n, p: dist.Binomial(n, logits=-20 * p),
        lambda y, n, p: stats.binom.logpmf(y, n, special.expit(-20 * p)),
        lambda n, p: round(n * special.expit(-20 * p)),
    ),
    "bernoulli": (lambda n, p: dist.Bernoulli(p), lambda y, n, p: math.log(p), lambda n, p: 1),
    "negative binomial": (
        dist.NegativeBinomial,
        lambda y, n, p: stats.nbinom.logpmf(y, n, 1 - p),
        lambda n, p: round(n * p / (1 - p)),
    ),
    "gamma poisson": (
        lambda n, p: pyro.GammaPoisson(n, 1 / p.double()),
        lambda y, n, p: stats.nbinom.logpmf(y, n, 1 / (1 + p)),
        lambda n, p: round(n * p),
    ),
    "beta binomial": (
        lambda n, p: pyro.BetaBinomial(n, 2 * n, n),
        lambda y, n, p: stats.betabinom.logpmf(y, n, n, 2 * n),
        lambda n, p: n // 3,
    ),
    "zero inflated": (
        lambda n, p: pyro.ZeroInflatedNegativeBinomial(n, probs=p, gate=torch.tensor(0.25)),
        lambda y, n, p: inflated(stats.nbinom.logpmf(y, n, 1 - p), y),
        lambda n, p: round(n * p / (1 - p)),
    ),
    "beta": (lambda n, p: dist.Beta(n, n), lambda y, n, p: stats.beta.logpdf(y, n, n), lambda n, p: 0.5),
    "gamma": (lambda n, p: dist.Gamma(n, n), lambda y, n, p: stats.gamma.logpdf(y, n, 0, 1 / n), lambda n, p: 1),
    "inverse gamma": (
        lambda n, p: dist.InverseGamma(n, n),
        lambda y, n, p: stats.invgamma.logpdf(y, n, 0, n),
        lambda n, p: 1,
    ),
    "student": (lambda n, p: dist.StudentT(n, p, 2.0), lambda y, n, p: stats.t.logpdf(y, n, p, 2), lambda n, p: 3),
}
SIZES = [3.0, 1e3, 1e5, 5e6]
SHARES = [float(np.float32(share)) for share in (1e-9, 1e-3, 0.4)]


def density(law, y):
    with laws.unvalidated():
        return laws.log_observed(law(), y, y.ndim)


@pytest.mark.thinned(5)
@pytest.mark.parametrize("name", FAMILIES)
def test_large_arguments(name, engine):
    law, exact, typical = FAMILIES[name]
    cases = [(typical(n, p), n, p) for n in SIZES for p in SHARES]
    y, n, p = torch.tensor(cases).T

    def evaluate(y, n, p):
        return density(lambda: law(n, p), y)

    found = evaluate(y, n, p) if engine == "tensor" else fused(evaluate, y, n, p)
    np.testing.assert_allclose(found, [exact(*case) for case in cases], rtol=1e-5, atol=1e-5)


@settings(max_examples=30)
@given(st.floats(4, 30), st.integers(0, 60))
def test_a_negative_binomial_tends_to_the_poisson(digits, count):
    size = torch.tensor(10**digits)
    found = density(lambda: dist.NegativeBinomial(size, logits=(20 / size.double()).log()), torch.tensor(float(count)))
    assert found == pytest.approx(stats.poisson.logpmf(count, 20), abs=1e-5 + 1000 / 10**digits)


def test_shares_of_millions():
    n, shares = 3e6, torch.tensor([0.1, 0.2, 0.7])
    exact = shares.double() / shares.double().sum()
    with laws.unvalidated():
        counts = laws.log_observed(dist.Multinomial(int(n), shares), torch.tensor([3e5, 6e5, 21e5]), 0)
        point = laws.log_observed(dist.Dirichlet(1e5 * shares), shares, 0)
    assert counts == pytest.approx(stats.multinomial.logpmf([3e5, 6e5, 21e5], n, exact.numpy()), abs=1e-4)
    assert point == pytest.approx(stats.dirichlet.logpdf(exact, (1e5 * shares).double()), abs=1e-4)


@pytest.mark.parametrize(
    "law",
    [
        lambda mean: dist.Poisson(mean),
        lambda mean: dist.Binomial(4.0, mean),
        lambda mean: dist.Binomial(mean, 0.5),
        lambda mean: dist.Binomial(4.0, logits=mean.log()),
        lambda mean: dist.NegativeBinomial(5.0, logits=mean.log()),
        lambda mean: dist.NegativeBinomial(5.0, mean),
        lambda mean: dist.NegativeBinomial(mean, 0.5),
        lambda mean: pyro.GammaPoisson(5.0, 5 / mean),
        lambda mean: pyro.GammaPoisson(mean, 2.0),
        lambda mean: pyro.BetaBinomial(mean, 2.0, 4.0),
        lambda mean: pyro.ZeroInflatedNegativeBinomial(5.0, logits=mean.log(), gate=torch.tensor(0.5)),
    ],
)
def test_a_mean_of_zero_gives_zero_for_certain(law):
    found = density(lambda: law(torch.zeros(2)), torch.tensor([0.0, 1.0]))
    assert found.tolist() == [0.0, -math.inf]


def test_a_certain_success_and_its_gradient():
    chance = torch.tensor([1.0, 1.0, 0.0], requires_grad=True)
    found = density(lambda: dist.Binomial(5e6, chance), torch.tensor([5e6, 5e6 - 1, 0.0]))
    assert found.tolist() == [0.0, -math.inf, 0.0]
    assert torch.autograd.grad(found[[0, 2]].sum(), chance)[0].tolist() == [5e6, 0.0, -5e6]


def test_a_subclass_keeps_its_own_density():
    class Flat(dist.Poisson):
        def log_prob(self, value):
            return 0 * value

    assert density(lambda: Flat(torch.tensor(2.0)), torch.tensor(1.0)) == 0


@pytest.mark.parametrize("law", [lambda x: dist.Poisson(5 - x), lambda x: dist.Binomial(3.0, x / 5)])
def test_an_argument_that_leaves_its_range_is_named(law, engine):
    model = model_of(lambda self: 1.0, lambda self, x, step: x + 1, lambda self, x, step: law(x))
    with pytest.raises(ModelError, match=r"observation gave NaN or \+inf at t=4"):
        BootstrapFilter(model, 2, engine=engine).log_likelihood([0.0, 0.0, 0.0, math.nan, 0.0])


@pytest.mark.parametrize("gap", [None, 0, 1])
def test_a_cholesky_factor_is_taken_as_given(gap, engine):
    root = np.array([[1.0, 0, 0], [2.0, 1.0, 0], [3.0, 1.0, 1e-4]])
    y = (root @ [0.5, -1.0, 0.0]).astype(np.float32)
    seen = [i for i in range(3) if i != gap]
    exact = stats.multivariate_normal(cov=stats.Covariance.from_cholesky(np.linalg.cholesky(root[seen] @ root[seen].T)))
    law = dist.MultivariateNormal(torch.zeros(3), scale_tril=torch.tensor(root).float())
    model = model_of(observation=lambda self, x, step: law)
    data = np.where(np.arange(3) == gap, np.nan, y)[None]
    assert BootstrapFilter(model, 2, engine=engine).log_likelihood(data) == pytest.approx(
        exact.logpdf(y[seen]), abs=1e-4
    )


@pytest.mark.parametrize("make", [lambda x: dist.LKJCholesky(3, x), lambda x: dist.Dirichlet(pair(x, x))])
def test_a_law_whose_support_has_fewer_dimensions_than_its_values(make):
    model = model_of(lambda self: 2.0, lambda self, x, step: x, lambda self, x, step: make(x))
    y = model.simulate(3, seed=0).observations
    exact = make(torch.tensor(2.0)).log_prob(y[[0, 2]]).sum()
    y[1] = math.nan
    assert BootstrapFilter(model, 2).log_likelihood(y) == pytest.approx(float(exact), abs=1e-4)
