"""An observation that is a function of y."""

import math

import pytest
import torch
from torch import nn
from torch.distributions import Normal

import pmcmc
import torchsmc
from tests.checks import assert_mean, assert_unbiased
from tests.neural.support import SIGNAL, Plain, Scoring, bootstrap, exact, exact_score, scores, written
from torchsmc import ModelError


def test_the_likelihood_is_unbiased(engine):
    found = bootstrap(Scoring(), 64, engine=engine).log_likelihood(SIGNAL, replicates=128, seed=0)
    assert_unbiased(found, exact().log_likelihood)


@pytest.mark.parametrize(
    "make",
    [
        lambda model: torchsmc.AuxiliaryFilter(model, 32, engine="tensor"),
        lambda model: torchsmc.GuidedFilter(model, 32, linearise=True, engine="tensor"),
        lambda model: torchsmc.TwistedFilter(model, engine="tensor"),
        lambda model: torchsmc.LiuWestFilter(model, 200, engine="tensor"),
    ],
)
def test_every_filter_gives_what_it_does_for_the_distribution(make):
    found, wanted = (make(model.double())(SIGNAL, seed=0) for model in (Scoring(), Plain()))
    torch.testing.assert_close(found.log_likelihood, wanted.log_likelihood, atol=1e-3, rtol=0)
    torch.testing.assert_close(found.mean, wanted.mean, atol=1e-3, rtol=0)


@pytest.mark.parametrize("gradient", ["score", "marginal", "stop-gradient"])
def test_the_score(gradient):
    assert_mean(scores(bootstrap(Scoring(), 100, gradient=gradient), SIGNAL), exact_score(), slack=0.03)


def test_a_sampler_takes_the_same_path():
    options = {"draws": 5, "warmup": 5, "chains": 1, "seed": 0, "progress": False}
    found, wanted = (pmcmc.PMMH(bootstrap(model.double())).sample(SIGNAL, **options) for model in (Scoring(), Plain()))
    torch.testing.assert_close(found["phi"], wanted["phi"], atol=1e-4, rtol=0)


def test_a_gap_scores_zero_and_poisons_no_gradient():
    def observation(self, x, step):
        return lambda y: -(self.encoder(y.log())[..., 0] - x).square()

    model = written(members={"encoder": nn.Linear(3, 1)}, observation=observation)
    y = torch.full((2, 4, 3), 2.0)
    y[0, 0] = y[:, 2] = math.nan
    result = bootstrap(model, gradient="soft")(y, seed=0)
    result.log_likelihood.sum().backward()
    assert result.log_predictive[y[..., 0].isnan()].abs().max() < 1e-6
    assert all(weight.grad.isfinite().all() and weight.grad.any() for weight in model.parameters())


def test_part_of_a_row_cannot_be_missing():
    model = written(observation=lambda self, x, step: lambda y: Normal(x[..., None], 1.0).log_prob(y).sum(-1))
    with pytest.raises(ValueError, match="partly missing"):
        bootstrap(model)(torch.tensor([[0.0, 1.0], [math.nan, 1.0], [2.0, 1.0]]))


@pytest.mark.parametrize(
    "call",
    [
        lambda pf: pf.model.simulate(3),
        lambda pf: pf.forecast(pf(SIGNAL).state, 2),
        lambda pf: pf.pit(SIGNAL),
    ],
)
def test_what_needs_a_draw_is_refused(call):
    with pytest.raises(ModelError, match=r"Scoring.observation returns a function of y.*Return a distribution"):
        call(bootstrap(Scoring()))


def test_rows_of_nan_forecast_the_states():
    pf = bootstrap(Scoring(), 200)
    ahead = pf(torch.full((2,), math.nan), state=pf(SIGNAL, replicates=64, seed=0).state).mean
    assert_mean(ahead, exact(torch.cat([SIGNAL, torch.full((2,), math.nan)])).moments()[0][-2:], slack=0.005)


@pytest.mark.parametrize(
    ("score", "message"),
    [
        (lambda x, y: (y - x).square().sum(), "not one number for each run and particle"),
        (lambda x, y: Normal(x, 1.0), "gives a Normal"),
        (lambda x, y: y.mean() - x, "does not broadcast"),
    ],
)
def test_a_function_that_mixes_or_gives_no_number_is_refused(score, message):
    with pytest.raises(ModelError, match=message):
        bootstrap(written(observation=lambda self, x, step: lambda y: score(x, y)))(SIGNAL)


def test_a_time_dimension_that_cannot_be_told_is_refused():
    def observation(self, x, step):
        return lambda y: -(y.flatten(2).mean(-1) - x).square()

    with pytest.raises(ModelError, match="time dimension of y cannot be told"):
        bootstrap(written(observation=observation))(torch.ones(2, 3, 4))
