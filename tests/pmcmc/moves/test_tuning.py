"""The climb and the surrogate, alone and inside PMMH."""

import copy
import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import InverseGamma, Normal

import pmcmc
import torchsmc
from pmcmc.chains import checkpoint
from pmcmc.chains.chain import Chain, Plan, advance
from pmcmc.moves.climb import Climb
from pmcmc.moves.surrogate import Surrogate
from pmcmc.targets.streams import Iterations
from tests.checks import assert_mean, assert_posterior
from tests.pmcmc.support import Y, exact_posterior, sampler
from tests.user_models import model_of
from torchsmc import Param


def climbed(log_density, start, noise=0.0):
    generator = np.random.default_rng(0)
    climb = Climb.start(start, np.eye(len(start)), noise, runs=5000)
    while not climb.finished:
        climb.advance(lambda position: log_density(position) + noise * generator.standard_normal(), generator)
    return climb


@pytest.mark.parametrize(("noise", "tolerance"), [(0.0, 1e-6), (0.3, 0.5)])
def test_the_climb_finds_a_distant_and_ill_conditioned_normal(noise, tolerance):
    generator = np.random.default_rng(1)
    whiten = np.logspace(-1, 2, 12)[:, None] * stats.ortho_group.rvs(12, random_state=1)
    mode = 10 * generator.standard_normal(12)
    climb = climbed(lambda position: -np.sum((whiten @ (position - mode)) ** 2) / 2, np.zeros(12), noise)
    assert np.linalg.norm(whiten @ (climb.position - mode)) < tolerance
    assert np.linalg.svd(whiten @ climb.root)[1] == pytest.approx(np.ones(12), abs=tolerance)


def test_the_climb_gives_up_at_an_edge():
    assert climbed(lambda position: -position[0] if position[0] > 0 else -math.inf, np.ones(1)).measurements == 0


def skewed(points):
    """The log of a gamma variable, and a normal one that bends with it."""
    return 3 * points[..., 0] - np.exp(points[..., 0]) - (points[..., 1] - points[..., 0] ** 2) ** 2 / 2


@pytest.mark.parametrize(
    ("fitted_to", "candidates", "least", "most"),
    [(skewed, 28, 0.8, 1), (skewed, 2, 0.5, 0.8), (lambda x: -((x - 2) ** 2).sum(1), 8, 0, 0.6)],
)
def test_a_move_keeps_the_target_whatever_the_surrogate(fitted_to, candidates, least, most, monkeypatch):
    monkeypatch.setattr("pmcmc.moves.surrogate._CANDIDATES", candidates)
    monkeypatch.setattr("pmcmc.moves.surrogate._CANDIDATES_A_PARAMETER", 0)
    generator = np.random.default_rng(0)
    first = np.log(generator.gamma(3.0, size=4000))
    before = np.column_stack([first, generator.normal(first**2)])
    surrogate = Surrogate.plain(before.mean(0), np.linalg.cholesky(np.cov(before.T)))
    surrogate.fit(before[:500], fitted_to(before[:500]), generator)

    moves = [surrogate.propose(position, generator) for position in before]
    proposed = np.array([position for position, _ in moves])
    log_odds = np.array([log_ratio for _, log_ratio in moves]) + skewed(proposed) - skewed(before)
    chances = np.exp(np.minimum(log_odds, 0))[:, None]
    assert least < chances.mean() < most
    for power in (1, 2, 3):
        assert_mean(chances * (proposed**power - before**power), 0.0)


@pytest.mark.parametrize("size", [10, pytest.param(35, marks=pytest.mark.slow)])
def test_a_regression_on_many_collinear_columns_mixes_untuned(size):
    generator = np.random.default_rng(0)
    x = (generator.normal(size=(150, size)) + 2 * generator.normal(size=(150, 1))) * np.logspace(-1, 1, size)
    y = x @ generator.normal(size=size) + generator.normal(size=150)
    model = model_of(
        observation=lambda self, x, step: Normal((self.beta * step.input).sum(-1) + 0 * x, self.variance.sqrt()),
        variance=Param(1.0, InverseGamma(3.0, 2.0)),
        beta=Param([0.0] * size, lambda self: Normal(torch.zeros(size), 3 * self.variance.sqrt()[..., None])),
    )
    method = pmcmc.PMMH(torchsmc.BootstrapFilter(model.double(), 1))
    posterior = method.sample(y, inputs=x, draws=2000, chains=1, seed=0, progress=False)

    covariance = np.linalg.inv(x.T @ x + np.eye(size) / 9)
    mean = covariance @ x.T @ y
    variance = stats.invgamma(3 + 75, scale=2 + (y @ y - y @ x @ mean) / 2)
    labels = ["variance", *(f"beta[{column}]" for column in range(size))]
    means = [variance.mean(), *mean]
    sds = [variance.std(), *np.sqrt(variance.mean() * covariance.diagonal())]
    assert_posterior(posterior, dict(zip(labels, means, strict=True)), dict(zip(labels, sds, strict=True)))


def test_a_chain_resumes_bit_for_bit_from_every_iteration():
    kernel = sampler(particles=200).kernel(Y, None, 150)
    plan = Plan(draws=20, warmup=150, chains=1, seed=0, paths=0)
    chain = Chain()
    climbing = 0
    while chain.done < plan.iterations:
        chain = chain.followed_by(advance(kernel, plan, 0, chain.head(), seconds=-1))
        chain = checkpoint._unpacked(checkpoint._packed(chain), plan)
        climbing += "climb" in chain.state
    assert climbing
    assert chain.state["proposal"]["surrogate"]["form"] is not None
    whole = advance(kernel, plan, 0, Chain(), math.inf)
    assert np.array_equal(chain.columns()["values"], whole.columns()["values"])


def test_nothing_is_tuned_after_warm_up():
    kernel = sampler(particles=200).kernel(Y, None, 150)
    warm = advance(kernel, Plan(1, 150, 1, 0, 0), 0, Chain(), math.inf)
    later = advance(kernel, Plan(200, 150, 1, 0, 0), 0, warm.head(), math.inf)
    for chain in (warm, later):
        chain.state["proposal"].pop("shock", None)
        for passing in ("stock", "stock_scores", "left", "known", "known_scores"):
            chain.state["proposal"]["surrogate"].pop(passing, None)
    np.testing.assert_equal(later.state["proposal"], warm.state["proposal"])


@pytest.mark.parametrize("done", [40, 200, 320])
@pytest.mark.thinned(3)
def test_a_state_from_before_the_climb_and_the_surrogate_carries_on(done):
    kernel = sampler().kernel(Y, None, 300)
    plan = Plan(draws=1500, warmup=300, chains=1, seed=0, paths=0)
    state = copy.deepcopy(advance(kernel, plan._replace(draws=done - 300), 0, Chain(), math.inf).state)
    state.pop("climb", None)
    for key in ("surrogate", "mode"):
        state["proposal"].pop(key, None)
    values = advance(kernel, plan, 0, Chain(done, state), math.inf).columns()["values"]
    assert_posterior(pmcmc.Posterior.from_flat(kernel.space, values[None], {}), *exact_posterior())


def test_iterations_have_streams_of_their_own():
    streams = [Iterations(seed, chain) for seed, chain in [(0, 0), (0, 1), (1, 0)]]
    firsts = np.array([[stream.at(iteration).random() for iteration in range(1000)] for stream in streams])
    assert len(np.unique(firsts)) == firsts.size
    assert_mean(firsts.T, 0.5)
    assert_mean((firsts[:, 1:] * firsts[:, :-1] - (firsts[:, 1:] + firsts[:, :-1]) / 2).T, -0.25)
    streams[0].at(3).integers(10, dtype=np.uint32)  # leaves half a word behind
    assert streams[0].at(7).integers(2**31, dtype=np.uint32) == Iterations(0, 0).at(7).integers(2**31, dtype=np.uint32)
