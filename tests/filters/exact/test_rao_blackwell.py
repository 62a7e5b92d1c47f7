import itertools
import math
from typing import NamedTuple

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Bernoulli, Normal

import torchsmc
from tests.checks import assert_mean, assert_unbiased
from tests.filters.exact.support import Joint, close, mixture
from torchsmc import Linear, ModelError, Param, RaoBlackwellisedFilter
from torchsmc.models.switching import SwitchingAR1Noise
from torchsmc.models.trends import StockWatson

Y = np.array([0.5, 4.0, np.nan, 1.0, -2.0])
PATHS = np.array(list(itertools.product(range(2), repeat=len(Y))))
MATRIX = np.array([[0.8, 0.2], [0.4, 0.6]])
REGIMES = {"alpha": [0.0, 1.0], "beta": [0.9, -0.5], "tau2": [0.25, 2.0], "sigma2": [0.5, 3.0]}


def log_chain(paths):
    return np.log(np.array([2 / 3, 1 / 3])[paths[:, 0]]) + np.log(MATRIX[paths[:, :-1], paths[:, 1:]]).sum(1)


def switching():
    """Its regimes are a Categorical, so the filter tries them all."""
    eye = np.eye(1)
    steps = [(b * eye, q * eye, a, eye, r * eye, 0.0) for a, b, q, r in zip(*REGIMES.values(), strict=True)]
    joints = [Joint([0.0], 10 * eye, [steps[u] for u in path]) for path in PATHS]
    return SwitchingAR1Noise(**REGIMES, matrix=MATRIX), mixture(Y, log_chain(PATHS), joints)


class Kinks(torchsmc.ConditionallyLinearModel):
    """A trend whose slope changes now and then. The state noise is singular, and the indicator is drawn blindly."""

    def __init__(self):
        super().__init__()
        self.noise = Param(1.0)

    def initial_auxiliary(self):
        return Bernoulli(1 / 3)

    def auxiliary_transition(self, u, step):
        return Bernoulli(0.2 + 0.4 * u)

    def initial_moments(self, u):
        return [0.0, 0.0], 1.0

    def dynamics(self, u, step):
        return Linear([[1.0, 1.0], [0.0, 1.0]], torch.stack([0 * u, 0.125 + 4 * u], -1))

    def measurement(self, u, step):
        return Linear([1.0, 0.0], self.noise)


def kinks(noise=1.0):
    steps = [
        (np.triu(np.ones((2, 2))), np.diag([0, q]), 0.0, np.eye(1, 2), noise * np.eye(1), 0.0) for q in (0.125, 4.125)
    ]
    return Kinks(), mixture(Y, log_chain(PATHS), [Joint([0.0, 0.0], np.eye(2), [steps[u] for u in p]) for p in PATHS])


CASES = {"switching": switching(), "kinks": kinks()}


@pytest.mark.thinned(3)
@pytest.mark.parametrize("case", CASES)
def test_it_is_unbiased_against_enumeration(case, engine):
    model, (total, chances, means, squares) = CASES[case]
    few = RaoBlackwellisedFilter(model, 4, ess_threshold=1, engine=engine).log_likelihood(Y, replicates=4000, seed=0)
    assert_unbiased(few, total, precision=0.03)
    result = RaoBlackwellisedFilter(model, 1000, engine=engine)(
        Y, replicates=64, seed=0, functions={"square": lambda x: x.linear**2}
    )
    assert_mean(result.mean.auxiliary[:, -1], chances @ PATHS[:, -1])
    assert_mean(result.mean.linear[:, -1].view(64, -1), means[-1])
    assert_mean(result.variance.linear[:, -1].view(64, -1), squares[-1] - means[-1] ** 2)
    assert_mean(result.functions["square"].mean[:, -1].view(64, -1), squares[-1])


@pytest.mark.thinned(3)
@pytest.mark.parametrize("case", CASES)
def test_the_bootstrap_filter_runs_the_same_model_with_more_noise(case, engine):
    model, (total, *_) = CASES[case]
    blind = torchsmc.BootstrapFilter(model, 500, engine=engine).log_likelihood(Y, replicates=200, seed=0)
    assert_unbiased(blind, total)
    assert (
        RaoBlackwellisedFilter(model, 500, engine=engine).log_likelihood(Y, replicates=64, seed=0).std()
        < blind.std() / 2
    )


@pytest.mark.parametrize("method", ["metropolis", pytest.param("exact", marks=pytest.mark.slow), "genealogy"])
@pytest.mark.parametrize("case", CASES)
def test_smoothing_paths(case, method):
    model, (_, chances, means, squares) = CASES[case]
    paths = RaoBlackwellisedFilter(model, 300).sample_paths(Y, 16, replicates=64, seed=0, method=method)
    linear = paths.linear.reshape(64, 16, *means.shape)
    assert_mean(paths.auxiliary.double().mean(1), chances @ PATHS)
    assert_mean(linear.mean(1), means)
    assert_mean(linear.square().mean(1), squares)


def test_a_continuous_auxiliary_state_against_quadrature(engine):
    """After one step each log variance is N(h0, v0 + omega2), and the observation is normal given both."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    variance = 0.5 + np.exp(1.25**0.5 * nodes)[:, None] + np.exp(1.25**0.5 * nodes - 1)
    exact = np.log(weights @ stats.norm.pdf(4.0, 0, variance**0.5) @ weights / (2 * np.pi))
    pf = RaoBlackwellisedFilter(StockWatson(0.25, c0=0.5), 100, engine=engine)
    assert_unbiased(pf.log_likelihood([4.0], replicates=500, seed=0), exact, precision=0.02)


class Pair(NamedTuple):
    kink: torch.Tensor
    unused: torch.Tensor


@pytest.mark.slow
def test_a_named_tuple_as_the_auxiliary_state():
    class Both(Kinks):
        def initial_auxiliary(self):
            return Pair(super().initial_auxiliary(), Normal(0.0, 1.0))

        def auxiliary_transition(self, u, step):
            return Pair(super().auxiliary_transition(u.kink, step), lambda kink: Normal(kink, 1.0))

        def dynamics(self, u, step):
            return super().dynamics(u.kink, step)

    (total, chances, *_), pf = CASES["kinks"][1], RaoBlackwellisedFilter(Both(), 300, engine="fused")
    assert_unbiased(pf.log_likelihood(Y, replicates=64, seed=0), total)
    assert_mean(pf.smooth(Y, replicates=64, seed=0, paths=16).mean.auxiliary.unused, chances @ PATHS)


def test_stepping_and_the_other_calls(engine):
    pf = RaoBlackwellisedFilter(CASES["switching"][0], 50, engine=engine)
    whole, first = pf(Y, seed=0, keep_particles=True), pf(Y[:2], seed=0, keep_particles=True)
    close(pf(Y[2:], state=first.state, keep_particles=True).mean.linear, whole.mean.linear[2:], 1e-12)
    assert whole.particles.linear.shape == (5, 50)
    assert len(whole.particles.linear[0].unique()) == 50
    assert pf.forecast(whole.state, 3, paths=10).states.mean.linear.shape == (3,)
    assert pf.pit(Y).isnan().tolist() == np.isnan(Y).tolist()


@pytest.mark.parametrize("y", [[], [1.0], [math.nan, 500.0]])
def test_one_particle_and_little_data(y):
    pf = RaoBlackwellisedFilter(Kinks(), 1)
    assert pf(y).log_likelihood.isfinite()
    assert pf.smooth(y, paths=3).mean.linear.shape == (len(y), 2)


def test_its_gradient():
    slope = (kinks(1.001)[1][0] - kinks(0.999)[1][0]) / 0.002
    noise = torch.ones(200, dtype=torch.float64, requires_grad=True)
    pf = RaoBlackwellisedFilter(Kinks(), 300, gradient="stop-gradient")
    pf.log_likelihood(Y, {"noise": noise}, seed=0).sum().backward()
    assert_mean(noise.grad, slope)


def test_what_it_cannot_do_is_refused(engine):
    class Lost(StockWatson):
        def auxiliary_transition(self, u, step):
            return Normal(u + (2.0 - step.t[..., None]).sqrt(), 1.0)

    with pytest.raises(ModelError, match=r"auxiliary_transition gave NaN.*t=3"):
        RaoBlackwellisedFilter(Lost(), 10, engine=engine).log_likelihood(Y)
    with pytest.raises(ModelError, match=r"auxiliary_transition.*BootstrapFilter"):
        RaoBlackwellisedFilter(torchsmc.models.SV())
    with pytest.raises(ValueError, match="lag"):
        RaoBlackwellisedFilter(Kinks()).smooth(Y, lag=2)
    with pytest.raises((ModelError, ValueError), match="stop-gradient"):
        RaoBlackwellisedFilter(Kinks(), gradient="score").log_likelihood(Y)
