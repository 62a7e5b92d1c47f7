"""Each nonlinear model against a grid that is written from its equations."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats
from torch.distributions import Normal

import torchsmc
from tests import oracles
from tests.checks import assert_mean, assert_unbiased
from torchsmc import laws, models
from torchsmc.models import log_chi_square

RETURNS = np.array([0.4, -1.9, 0.0, 0.0, np.nan, 5.5, 1e-9, -0.7, 2.2, 0.0, -0.05, 1.1])
FILTERS = [torchsmc.BootstrapFilter, torchsmc.GuidedFilter, torchsmc.AuxiliaryFilter]


def log_return(df):
    return lambda t, value, x: stats.t.logpdf(value, df, scale=np.exp(x / 2))


def check(method, y, exact):
    result = method(y, replicates=64, seed=0)
    assert_unbiased(result.log_likelihood, exact.log_likelihood, precision=0.05)
    mean, variance = exact.moments()
    assert_mean(result.mean, mean, slack=0.02 * np.sqrt(variance))  # self-normalised, so biased by O(1 / N)


@pytest.mark.parametrize("df", [4, 40, math.inf])
def test_stationary_sv(df, engine):
    exact = oracles.ar1_state(RETURNS, 0.5, 0.9, 0.4, log_return(df))
    check(torchsmc.BootstrapFilter(models.SV(0.5, 0.9, 0.16, df), 500, engine=engine), RETURNS, exact)


@pytest.mark.thinned(3)
@pytest.mark.parametrize("df", [4, math.inf])
@pytest.mark.parametrize("kind", FILTERS[1:])
def test_weights_correct_the_approximations_of_conjugate_sv(kind, df, engine):
    exact = oracles.on_grid(
        RETURNS,
        np.linspace(-9, 9, 300),
        lambda x: oracles.log_normal(x, 0.3, 1.0),
        lambda t, before, x: oracles.log_normal(x, 0.1 + 0.8 * before, 0.7),
        log_return(df),
    )
    check(kind(models.ConjugateSV(0.1, 0.8, 0.49, 0.3, 1.0, df), 400, engine=engine), RETURNS, exact)


def test_the_mixture_has_the_moments_of_a_log_chi_square():
    weights, means, variances = map(np.array, (log_chi_square.WEIGHTS, log_chi_square.MEANS, log_chi_square.VARIANCES))
    assert weights.sum() == pytest.approx(1)
    assert weights @ means == pytest.approx(special.digamma(0.5) + math.log(2), abs=1e-3)
    assert weights @ (variances + means**2) - (weights @ means) ** 2 == pytest.approx(math.pi**2 / 2, abs=1e-3)


@pytest.mark.parametrize("y", [0.0, 1e-30, -0.05, 0.7, -3.0, 8.0])
def test_the_mixture_is_near_the_laws_that_it_stands_for(y):
    x = np.linspace(-8, 10, 2000)
    joint = stats.norm.pdf(x, 1.0, 0.8) * stats.norm.pdf(y, 0, np.exp(x / 2))
    evidence = integrate.trapezoid(joint, x)
    law, y = log_chi_square.MixtureReturn(Normal(1.0, 0.8)), torch.tensor(y)
    assert float(law.log_prob(y)) == pytest.approx(math.log(evidence), abs=0.15)
    assert float(law.posterior(y).mean) == pytest.approx(integrate.trapezoid(x * joint, x) / evidence, abs=0.1)


@pytest.mark.parametrize("df", [0.5, 3.0, 29.9, 30.1, 1e3, 1e7])
def test_student_errors_keep_their_digits_in_float32(df):
    y = torch.tensor([0.0, 0.3, -4.0])
    found = models.SV(df=df).observation(torch.zeros(3), None).log_prob(y)
    np.testing.assert_allclose(found, stats.t.logpdf(y.double(), df), atol=5e-6)


def test_nonlinear_growth(engine):
    model = models.NonlinearGrowth()
    y = model.simulate(8, seed=3).observations.numpy()
    exact = oracles.on_grid(
        y,
        np.linspace(-35, 35, 1000),
        lambda x: oracles.log_normal(x, 0, 5**0.5),
        lambda t, x, new: oracles.log_normal(new, 0.5 * x + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * t), 1.0),
        lambda t, value, x: oracles.log_normal(value, x**2 / 20, 10**0.5),
    )
    check(torchsmc.BootstrapFilter(model, 2000, engine=engine), y, exact)


@pytest.mark.thinned(3)
@pytest.mark.parametrize(("kind", "phi"), [(FILTERS[0], 30.0), (FILTERS[2], 30.0), (FILTERS[2], 15000.0)])
def test_dynamic_beta(kind, phi, engine):
    y = np.array([0.13, 0.11, np.nan, 0.09, 0.12, 0.16])
    exact = oracles.on_grid(
        y,
        np.linspace(-4.5, 0.5, 600),
        lambda x: oracles.log_normal(x, -2, 0.1**0.5),
        lambda t, before, x: oracles.log_normal(x, before, 0.05**0.5),
        lambda t, value, x: stats.beta.logpdf(value, phi * special.expit(x), phi * special.expit(-x)),
    )
    check(kind(models.DynamicBeta(phi, 0.05, -2.0, 0.1), 500, engine=engine), y, exact)


def test_a_sharp_beta_keeps_its_digits_in_float32():
    law, y = models.DynamicBeta(phi=1e6).observation(torch.tensor(-2.0), None), torch.tensor(0.1195)
    exact = stats.beta.logpdf(float(y), float(law.concentration1), float(law.concentration0))
    assert float(laws.log_observed(law, y, 0)) == pytest.approx(exact, abs=1e-5)


def test_markov_switching_sv(engine):
    matrix = np.array([[0.8, 0.15, 0.05], [0.3, 0.6, 0.1], [0.1, 0.4, 0.5]])
    x, intercepts = np.linspace(-9, 9, 200), np.array([-0.5, 0.0, 1.5])
    kernels = stats.norm.pdf(x, intercepts[:, None, None] + 0.6 * x[:, None], 0.5) * (x[1] - x[0])
    mass, total, regimes = np.tile(special.softmax(-(x**2) / 2) / 3, (3, 1)), 0.0, []
    for value in RETURNS:
        mass = np.einsum("ia,ij,jab->jb", mass, matrix, kernels, optimize=True)
        mass = mass * (1.0 if np.isnan(value) else stats.norm.pdf(value, 0, np.exp(x / 2)))
        total, mass = total + np.log(mass.sum()), mass / mass.sum()
        regimes.append(mass.sum(1) @ np.arange(3))
    model = models.MarkovSwitchingSV(3, -0.5, [0.5, 1.5], 0.6, 0.25, matrix, c0=1.0)
    result = torchsmc.BootstrapFilter(model, 1000, engine=engine)(RETURNS, replicates=64, seed=0)
    assert_unbiased(result.log_likelihood, total, precision=0.05)
    assert_mean(result.mean.regime, regimes, slack=0.01)


def test_multivariate_local_level(engine):
    noise = np.array([[0.3, 0.2, 0.1], [0.2, 0.4, 0.25], [0.1, 0.25, 0.5]])
    model = models.MultivariateLocalLevel(3, noise, 0.1, 1.0, 0.5)
    y = model.simulate(8, seed=0).observations.numpy()
    y[2], y[5, 1] = np.nan, np.nan
    one = np.ones((1, 1))
    total, states, _ = oracles.dense_gaussian(y, one, 0.1 * one, np.ones((3, 1)), noise, one[0], 0.5 * one)
    result = torchsmc.AuxiliaryFilter(model, 300, engine=engine)(y, replicates=64, seed=0)
    assert_unbiased(result.log_likelihood, total, precision=0.05)
    assert_mean(result.mean[:, -1], states[-1, 0], slack=0.002)


def test_leverage_sv_survives_a_start_whose_volatility_underflows(engine):
    pf = torchsmc.BootstrapFilter(models.LeverageSV(beta1=10.0, phi=-0.995), 1000, engine=engine)
    assert pf.log_likelihood([0.5], seed=0).isfinite()
