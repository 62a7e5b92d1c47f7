"""A method that needs what a model's laws lack takes another route, or refuses by name."""

import math
from typing import NamedTuple

import numpy as np
import pyro.distributions as pyro
import pytest
import torch
from scipy import stats
from torch import distributions as dist
from torch import nn

import pmcmc
import torchsmc
from tests import grammar
from tests.checks import assert_mean, assert_unbiased
from tests.user_models import model_of
from torchsmc import BootstrapFilter, GuidedFilter, ModelError, Param, SMCWarning
from torchsmc.gradients import Score, Soft

Y = [0.5, -0.3, 1.2]


def spoken(transition="normal", echo="none", observation="normal"):
    sentence = grammar.Sentence(transition, echo, observation, 5.0, 1.0, 0.0, torch.float32, False, 0)
    return grammar.model_of(sentence), sentence


def gibbs(model):
    return pmcmc.ParticleGibbs(BootstrapFilter(model, 8, engine="tensor")).kernel(Y, None, 0)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ({"transition": "substeps"}, "transition draws random numbers"),
        ({"transition": "jumps"}, "transition draws random numbers"),
        ({"observation": "noisy normal"}, "observation draws random numbers"),
        ({"echo": "value"}, "transition can only be sampled"),
        ({"echo": "delta"}, "transition has no noise in some direction"),
        ({"echo": "no scale"}, "transition has no noise in some direction"),
    ],
)
def test_particle_gibbs_and_the_score_refuse(words, cause):
    model = spoken(**words)[0]
    with pytest.raises(ModelError, match=f"{cause}.*PMMH"):
        gibbs(model)
    with pytest.raises(ModelError, match=r"wrong gradient.*stop-gradient"):
        BootstrapFilter(model, 5, gradient="score").log_likelihood(Y)


def test_particle_gibbs_refuses_a_point_start_that_moves():
    model = model_of(lambda self: pyro.Delta(self.a), a=Param(0.0, dist.Normal(0.0, 1.0)))
    with pytest.raises(ModelError, match="initial depends on the parameters"):
        gibbs(model)


def test_dropout_counts_until_eval():
    model = model_of(transition=lambda self, x, step: dist.Normal(self.drop(x), 1.0), drop=nn.Dropout(0.5))
    with pytest.raises(ModelError, match="dropout outside eval mode"):
        BootstrapFilter(model, 5).sample_paths(Y, method="metropolis")
    assert BootstrapFilter(model.eval(), 5).sample_paths(Y, 2, method="metropolis").shape == (2, 3)


def test_the_default_smoother_suits_substeps():
    model, sentence = spoken("substeps")
    truth = grammar.Truth(sentence)
    found = BootstrapFilter(model, 500).smooth(truth.y, replicates=64, seed=0)
    assert_mean(found.mean, truth.exact.moments("smoothed")[0], slack=0.005)
    assert_mean(found.variance, truth.exact.moments("smoothed")[1], slack=0.01)


@pytest.mark.parametrize("words", [{"transition": "sampled"}, {"echo": "delta"}, {"echo": "no scale"}])
def test_it_says_when_the_ancestors_are_too_few(words):
    model = spoken(**words)[0]
    with pytest.warns(SMCWarning, match=r"Up to t=\d+ those are worth fewer than 10 draws.*lag="):
        BootstrapFilter(model, 40).smooth(model.simulate(50, seed=0).observations, seed=0)


def test_a_guided_filter_is_right_under_substeps():
    model, sentence = spoken("substeps")
    truth = grammar.Truth(sentence)
    assert_unbiased(GuidedFilter(model, 500).log_likelihood(truth.y, replicates=64, seed=0), truth.exact.log_likelihood)


def test_a_proposal_must_reach_every_state():
    model = model_of()
    type(model).proposal = lambda self, x, y, step: pyro.Delta(x)
    with pytest.raises(ModelError, match="proposal has a Delta"):
        GuidedFilter(model).log_likelihood(Y)


def test_an_exact_filter_refuses_noise():
    class Shaky(torchsmc.models.MarkovSwitching):
        def observation(self, x, step):
            return dist.Normal(x + torch.randn(x.shape), 1.0)

    with pytest.raises(ModelError, match="would not be exact"):
        torchsmc.FiniteStateFilter(Shaky())(Y)
    Shaky.fully_adapted = True
    with pytest.raises(ModelError, match="fully_adapted = False"):
        GuidedFilter(Shaky())(Y)


def test_an_observation_that_can_only_be_simulated():
    model = model_of(
        observation=lambda self, x, step: dist.TransformedDistribution(dist.Normal(x, 1), dist.AbsTransform())
    )
    with pytest.raises(ModelError, match="observation can only be sampled"):
        BootstrapFilter(model)(model.simulate(3).observations)


def test_a_count_drawn_before_the_law_loses_the_gradient():
    model = model_of(transition=lambda self, x, step: dist.Normal(torch.poisson(self.a + 0 * x), 1.0), a=Param(1.0))
    with pytest.raises(ModelError, match="`poisson`, which loses the gradient"):
        BootstrapFilter(model, 5, gradient="stop-gradient").log_likelihood(Y)


@pytest.mark.parametrize("where", ["law", "state"])
def test_a_cached_transform_hides_no_gradient(where):
    shift = nn.Parameter(torch.tensor(0.2))
    flow = dist.AffineTransform(shift, 1.0, cache_size=1)
    transitions = {
        "law": lambda self, x, step: dist.TransformedDistribution(dist.Normal(x, 1.0), [flow]),
        "state": lambda self, x, step: dist.Normal(flow(x), 1.0),
    }
    pf = BootstrapFilter(model_of(transition=transitions[where], shift=shift), 20_000, gradient="score")
    pf.log_likelihood([2.0], seed=0).backward()
    assert shift.grad == pytest.approx(1.8 / 3, abs=0.05)  # y is N(shift, 3); the standard error is 0.01


def test_a_flow_with_no_inverse_is_filtered_and_has_no_score():
    torch.manual_seed(0)
    model = model_of(
        lambda self: dist.Normal(torch.zeros(2), 1.0),
        lambda self, x, step: pyro.TransformedDistribution(pyro.Normal(x, 1.0).to_event(1), [self.flow]),
        lambda self, x, step: dist.Normal(x.sum(-1), 1.0),
        flow=pyro.transforms.Planar(2),
    )
    assert BootstrapFilter(model, 50, engine="tensor").sample_paths(Y, 2, seed=0).isfinite().all()
    with pytest.raises(ModelError, match=r"no density.*stop-gradient"):
        BootstrapFilter(model, 5, gradient="score").log_likelihood(Y)


def test_a_proposal_without_rsample_is_told_that_it_will_not_learn():
    model = model_of(lambda self: 0.0, lambda self, x, step: dist.Bernoulli(self.a), a=Param(0.5))
    model.logit = nn.Parameter(torch.tensor(0.0))
    type(model).proposal = lambda self, x, y, step: dist.Bernoulli(self.a * self.logit.sigmoid())
    pf = GuidedFilter(model, 5, gradient=Soft(alpha=1))
    with pytest.warns(SMCWarning, match=r"no rsample.*will not learn"):
        pf.log_likelihood(Y)
    model.logit.requires_grad_(False)
    assert pf.log_likelihood(Y).requires_grad


def test_the_backpropagating_score_has_no_second_derivatives():
    model = spoken()[0]
    total = BootstrapFilter(model, 5, gradient=Score(backpropagate=True)).log_likelihood(Y)
    (first,) = torch.autograd.grad(total, model.q_unconstrained, create_graph=True)
    with pytest.raises(RuntimeError, match="second derivatives"):
        first.backward()


class Outbreak(NamedTuple):
    season: torch.Tensor
    ill: torch.Tensor
    new: torch.Tensor


@pytest.mark.parametrize("start", [3, np.int64(3), torch.tensor(3)])
def test_whole_numbers_may_start_a_real_state(start, engine):
    def transition(self, x, step):
        staying = dist.Binomial(x.ill, self.chances[x.season]).sample()
        return Outbreak(1 - x.season, staying, 0)

    model = model_of(lambda self: Outbreak(0, start, 0), transition, lambda self, x, step: dist.Poisson(x.ill + 0.5))
    model.register_buffer("chances", torch.tensor([0.6, 0.2]))
    exact = math.log(stats.binom.pmf(range(4), 3, 0.6) @ stats.poisson.pmf(2, np.arange(4) + 0.5))
    assert_unbiased(BootstrapFilter(model, 50, engine=engine).log_likelihood([2], replicates=64, seed=0), exact)


@pytest.mark.parametrize("call", [lambda m: BootstrapFilter(m, 5, engine="tensor")(Y), lambda m: m.simulate(3)])
def test_an_error_from_torch_names_the_method_and_the_time(call):
    def transition(self, x, step):
        return dist.MultivariateNormal(x, (step.t < 2)[..., None, None] * torch.eye(2))

    model = model_of(lambda self: torch.zeros(2), transition, lambda self, x, step: dist.Normal(x[..., 0], 1.0))
    with pytest.raises(ModelError, match=r"Custom.transition failed at t=2.*scale_tril"):
        call(model)


@pytest.mark.parametrize("method", ["exact", "metropolis"])
def test_an_extinct_state_has_no_living_parent(method, engine):
    def transition(self, x, step):
        alive = (x != 0).to(x.dtype)
        return dist.Normal(alive, alive)

    pf = BootstrapFilter(model_of(lambda self: dist.Bernoulli(0.5), transition), 100, engine=engine)
    paths = pf.sample_paths([0.0, 0.0], 16, replicates=64, seed=0, method=method)
    odds = (stats.norm.pdf(0) / stats.norm.pdf(0, 1, math.sqrt(2))) ** 2
    assert_mean((paths == 0).double().mean(1), odds / (1 + odds), slack=0.005)


@pytest.mark.parametrize("gradient", ["score", "stop-gradient", Score(backpropagate=True)])
def test_a_gradient_is_never_nan(gradient):
    def transition(self, x, step):
        return dist.Normal(x, (self.a * x.clamp(min=0)).sqrt())

    pf = BootstrapFilter(model_of(lambda self: 1.0, transition, a=Param(1.0)), 100, gradient=gradient)
    with pytest.raises(ModelError, match=r"in a is not finite.*floor"):
        pf.log_likelihood(Y, seed=0).backward()
