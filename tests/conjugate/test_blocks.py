"""Each block's draws against the exact posterior, on data whose states are known."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from torch.distributions import InverseGamma, MultivariateNormal, Normal, constraints

import torchsmc
from tests.checks import assert_mean
from tests.user_models import Regimes, model_of
from torchsmc import ModelError, Param, engines
from torchsmc.batching.batch import make_batch
from torchsmc.conjugate import Covariance, InverseWishart, Mean, Regression, Transitions, Variance
from torchsmc.conjugate.checks import conjugacy
from torchsmc.support import seeds
from torchsmc.support.trees import tree_map

PATH = np.array([0.4, 1.3, 0.9, 1.9, 1.1, -0.2, 0.6])
NAN = float("nan")


def declaring(blocks, **pieces):
    model = model_of(**pieces)
    type(model).conjugate = lambda self, x_prev, x, y, step: blocks(self, x_prev, x, y)
    return model


def verified(model):
    batch = make_batch(model, None, steps=3)
    return conjugacy(model, batch.layout, batch.rows)


class Redraw(engines.Recipe):
    """Independent chains that redraw the parameters given one path."""

    def __init__(self, found, totals, first):
        self.found, self.totals, self.first = found, totals, first

    def given(self, params):
        return self.found.model.using(params)

    def start(self, now):
        values = {name: now.params[name] for name in self.found.names}
        return tree_map(lambda leaf: leaf.expand(now.lane.shape + leaf.shape[2:]), values)

    def move(self, values, now):
        totals = [total.expand(now.lane.shape + total.shape) for total in self.totals]
        return self.found.draw(totals, values, self.first), torch.zeros_like(now.lane, dtype=torch.float32)


@torch.no_grad()
def posterior(model, path, y, engine, sweeps=1):
    found, batch = verified(model), make_batch(model, y)
    before, after = tree_map(lambda leaf: leaf[None, :-1], path), tree_map(lambda leaf: leaf[None, 1:], path)
    terms = found.statistics(before, after, batch.rows.y, batch.rows.step(), (1, batch.steps))
    recipe = Redraw(found, [term.sum((0, 1)) for term in terms], tree_map(lambda leaf: leaf[None, :1], path))
    keys, keep = seeds.run_keys(0, 1), engines.Keep(cloud=True)
    job = engines.Job(recipe, torch.zeros(1, sweeps), batch.params, keys, 4000, torch.float32, keep=keep)
    return {name: value[0].double() for name, value in engines.run(job, engine).cloud.particles.items()}


def autoregression(beta, alpha=None, tau2=None, **pieces):
    pieces.setdefault("transition", lambda self, x, step: Normal(self.alpha + self.beta * x, self.tau2.sqrt()))
    return declaring(
        lambda self, x_prev, x, y: [Regression(("alpha", "beta"), "tau2", response=x, regressors=(1, x_prev))],
        tau2=tau2 or Param(0.5, InverseGamma(4.0, 2.0)),
        alpha=alpha or Param(0.3, fixed=True),
        beta=beta,
        **pieces,
    )


BETA, TAU2 = np.meshgrid(np.arange(-4, 5, 0.02) + 0.01, np.exp(np.linspace(-4, 4, 300)))
UNIT = constraints.interval(0.0, 1.0)
INSIDE = np.where((BETA > 0) & (BETA < 1), 0.0, -np.inf)


def scaled(model):
    return Normal(0.9, (2 * model.tau2).sqrt())


SCALED = stats.norm(0.9, np.sqrt(2 * TAU2))
CASES = {
    "normal-inverse-gamma": (lambda: autoregression(Param(0.5, scaled)), SCALED.logpdf(BETA), 1),
    "independent": (lambda: autoregression(Param(0.5, dist.Normal(0.9, 0.4))), stats.norm.logpdf(BETA, 0.9, 0.4), 10),
    "truncated": (
        lambda: autoregression(Param(0.5, scaled, UNIT)),
        SCALED.logpdf(BETA) + INSIDE - np.log(SCALED.cdf(1) - SCALED.cdf(0)),
        20,
    ),
    "stationary start": (
        lambda: autoregression(
            Param(0.5, Normal(0.9, 0.4), UNIT),
            initial=lambda self: Normal(0.0, (self.tau2 / (1 - self.beta**2)).sqrt()),
        ),
        stats.norm.logpdf(BETA, 0.9, 0.4) + INSIDE + stats.norm.logpdf(PATH[0], 0, np.sqrt(TAU2 / abs(1 - BETA**2))),
        20,
    ),
}


@pytest.mark.thinned(3)
@pytest.mark.parametrize("case", CASES)
def test_a_regression_matches_a_grid(case, engine):
    make, log_prior, sweeps = CASES[case]
    fit = stats.norm.logpdf(PATH[1:], 0.3 + BETA[..., None] * PATH[:-1], np.sqrt(TAU2)[..., None]).sum(-1)
    mass = special.softmax(fit + log_prior + stats.invgamma.logpdf(TAU2, 4, scale=2) + np.log(TAU2))
    drawn = posterior(make(), torch.tensor(PATH).float(), np.zeros(6), engine, sweeps)
    for moment in (lambda b, v: b, lambda b, v: v, lambda b, v: b * b, lambda b, v: b * b / v):
        assert_mean(moment(drawn["beta"], drawn["tau2"]), (mass * moment(BETA, TAU2)).sum())


def test_a_vector_of_coefficients_matches_the_formulas(engine):
    mean, spread = np.array([0.2, 0.7]), np.array([[1.0, 0.6], [0.6, 2.0]])
    loc, matrix = torch.tensor(mean).float(), torch.tensor(spread).float()
    model = declaring(
        lambda self, x_prev, x, y: [Regression("b", "v", response=y, regressors=torch.stack([x, x * x], -1))],
        observation=lambda self, x, step: Normal(self.b[..., 0] * x + self.b[..., 1] * x * x, self.v.sqrt()),
        v=Param(1.0, dist.InverseGamma(3.0, 2.0)),
        b=Param([0.0, 0.0], lambda self: MultivariateNormal(loc, self.v[..., None, None] * matrix)),
    )
    y = np.array([2.0, NAN, 4.1, 0.7, -0.5, 1.0])
    drawn = posterior(model, torch.tensor(PATH).float(), y, engine)
    design, y = np.stack([PATH[1:], PATH[1:] ** 2], 1)[~np.isnan(y)], y[~np.isnan(y)]
    precision = np.linalg.inv(spread) + design.T @ design
    centre = np.linalg.solve(precision, np.linalg.solve(spread, mean) + design.T @ y)
    rate = 2 + (y @ y + mean @ np.linalg.solve(spread, mean) - centre @ precision @ centre) / 2
    assert_mean(1 / drawn["v"], (3 + 5 / 2) / rate)
    assert_mean(drawn["b"], centre)
    whitened = (drawn["b"] - torch.tensor(centre)) / drawn["v"].sqrt()[:, None]
    assert_mean(whitened[:, :, None] * whitened[:, None], np.linalg.inv(precision))


def test_a_mean_with_known_variance_and_a_vector_of_variances(engine):
    model = declaring(
        lambda self, x_prev, x, y: [Mean("drift", 0.25, value=x - x_prev), Variance("v", residual=y - x[..., None])],
        transition=lambda self, x, step: Normal(x + self.drift, 0.5),
        observation=lambda self, x, step: Normal(x[..., None], self.v.sqrt()),
        drift=Param(0.0, Normal(1.0, 0.5)),
        v=Param([1.0, 1.0], InverseGamma(torch.tensor([3.0, 5.0]), 2.0)),
    )
    residual = np.array([[1, NAN], [2, 0.5], [NAN, NAN], [-1, 0.1], [0.3, NAN], [0, 1]])
    drawn = posterior(model, torch.tensor(PATH).float(), PATH[1:, None] + residual, engine)
    centre = (1 + PATH[-1] - PATH[0]) / 7
    assert_mean(drawn["drift"], centre)
    assert_mean((drawn["drift"] - centre) ** 2, 0.25 / 7)
    assert_mean(1 / drawn["v"], np.array([3 + 5 / 2, 5 + 3 / 2]) / (2 + np.nansum(residual**2, 0) / 2))


def test_one_scalar_prior_serves_a_vector_of_coefficients(engine):
    model = declaring(
        lambda self, x_prev, x, y: [Regression("b", 1.0, response=y, regressors=torch.eye(2))],
        observation=lambda self, x, step: Normal(self.b, 1.0),
        b=Param([0.0, 0.0], Normal(1.0, 1.0)),
    )
    drawn = posterior(model, torch.zeros(3), np.array([[2.0, -3.0], [3.0, NAN]]), engine)
    assert_mean(drawn["b"], [2.0, -1.0])


SCALE = np.array([[2.0, 0.8], [0.8, 1.0]])


def correlated():
    return declaring(
        lambda self, x_prev, x, y: [Covariance("sigma", residual=y - x[..., None])],
        observation=lambda self, x, step: MultivariateNormal(torch.stack([x, x], -1), self.sigma),
        sigma=Param(SCALE, InverseWishart(8.0, torch.tensor(SCALE).float())),
    )


def test_a_covariance_matches_the_formulas(engine):
    residual = np.array([[1, 0.4], [2, 0.5], [NAN, NAN], [-1, 0.1], [0.3, 1], [0, -1]])
    drawn = posterior(correlated(), torch.tensor(PATH).float(), PATH[1:, None] + residual, engine)["sigma"]
    exact = stats.invwishart(13, SCALE + np.nan_to_num(residual).T @ np.nan_to_num(residual))
    assert_mean(drawn, exact.mean())
    assert_mean((drawn - torch.tensor(exact.mean())) ** 2, exact.var())


def test_transition_rows_match_the_formulas(engine):
    class Learnt(Regimes):
        def conjugate(self, x_prev, x, y, step):
            return [Transitions("matrix", previous=x_prev.regime, current=x.regime)]

    path = Learnt().simulate(7, seed=0).states._replace(regime=torch.tensor([0, 0, 0, 0, 1, 1, 1]))
    assert_mean(posterior(Learnt(), path, np.zeros(6), engine)["matrix"], [[4 / 6, 2 / 6], [1 / 4, 3 / 4]])


@settings(max_examples=15)
@given(st.integers(1, 4), st.floats(0.1, 20), st.integers(0, 1000))
def test_the_inverse_wishart_density_is_scipys(size, spare, seed):
    scale, value = stats.wishart(size + 2, np.eye(size)).rvs(2, random_state=seed).reshape(2, size, size)
    law = InverseWishart(torch.tensor(size - 1 + spare, dtype=torch.float64), torch.tensor(scale))
    assert law.log_prob(torch.tensor(value)) == pytest.approx(stats.invwishart(size - 1 + spare, scale).logpdf(value))


def test_the_inverse_wishart_refuses_too_few_degrees_of_freedom():
    with pytest.raises(ValueError, match="df must exceed"):
        InverseWishart(1.5, torch.eye(3))


def noisy(blocks, **pieces):
    pieces.setdefault("observation", lambda self, x, step: Normal(x, self.v.sqrt()))
    return declaring(blocks, **{"v": Param(1.0, InverseGamma(3.0, 2.0))} | pieces)


def right(self, x_prev, x, y):
    return [Variance("v", residual=y - x)]


SLIPS = {
    "wrong residual": (lambda: noisy(lambda s, x_prev, x, y: [Variance("v", residual=y - x_prev)]), "disagrees"),
    "sd for variance": (lambda: noisy(right, observation=lambda s, x, step: Normal(x, s.v)), "disagrees"),
    "second place": (lambda: noisy(right, transition=lambda s, x, step: Normal(x, s.v.sqrt())), "nowhere else"),
    "twice": (lambda: noisy(lambda *given: right(*given) * 2), "in both"),
    "misspelt": (lambda: noisy(lambda s, x_prev, x, y: [Variance("w", residual=y)]), "Params of Custom are: v"),
    "value for name": (lambda: noisy(lambda s, x_prev, x, y: [Variance(s.v, residual=y)]), "name, not its value"),
    "no list": (lambda: noisy(lambda *given: right(*given)[0]), "list of blocks"),
    "stale": (
        lambda: noisy(
            lambda s, x_prev, x, y: [Variance("v", residual=y - x - s.mu), Mean("mu", s.v, value=y - x)],
            observation=lambda s, x, step: Normal(x + s.mu, s.v.sqrt()),
            mu=Param(0.0, Normal(0.0, 1.0)),
        ),
        "would go stale",
    ),
    "sd proportional": (lambda: autoregression(Param(0.5, lambda s: Normal(0.9, s.tau2))), "prior of beta depends"),
    "hierarchy": (lambda: noisy(right, mu=Param(0.0, lambda s: Normal(0.0, s.v))), "prior of mu depends on v"),
    "no noise": (lambda: torchsmc.models.AR1Noise(0.0, Param(0.5, Normal(0.0, 1.0)), 0.0), "disagrees"),
    "start without density": (lambda: noisy(right, initial=lambda s: s.v * 1), "has no density"),
}


@pytest.mark.parametrize("slip", SLIPS)
def test_slips_are_named(slip):
    make, message = SLIPS[slip]
    with pytest.raises(ModelError, match=message):
        verified(make())


def test_a_prior_of_another_family_is_left_to_other_methods():
    found = verified(autoregression(Param(0.5, dist.Uniform(0.0, 1.0))))
    assert found.names == ("tau2",)
    assert "its prior is Uniform" in found.others["beta"]
    assert verified(torchsmc.models.LeverageSV()).names == ()


def test_an_observation_that_cannot_be_sampled_is_still_checked():
    class DensityOnly(Normal):
        def rsample(self, shape=()):
            raise NotImplementedError

    assert verified(noisy(right, observation=lambda s, x, step: DensityOnly(x, s.v.sqrt()))).names == ("v",)
    with pytest.raises(ModelError, match="disagrees"):
        verified(noisy(right, observation=lambda s, x, step: DensityOnly(x, s.v)))
