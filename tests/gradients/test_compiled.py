"""Backpropagation on the fused engine gives the tensor engine's gradient, on the same noise and ancestors."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.distributions import Bernoulli, Normal, Poisson, StudentT

import torchsmc
from tests.gradients.support import COUNTS, COUNTS_AT, Neural, assert_score, counts_score, scores
from tests.user_models import Counts, Regimes, model_of
from torchsmc import AuxiliaryFilter, BootstrapFilter, ModelError, Param, engines
from torchsmc.engines import Keep
from torchsmc.gradients import Score, Soft, StopGradient, execution
from torchsmc.resampling.differentiable import Softly, stop_gradient

SIZE, STEPS, SERIES = 2, 7, 2
OBSERVATIONS = {
    "normal": lambda signal, scale: Normal(signal, scale * (1 + signal.square()).sqrt()),
    "heavy": lambda signal, scale: StudentT(4.0, signal, scale),
    "counts": lambda signal, scale: Poisson(scale * signal.exp()),
}


class State(NamedTuple):
    noise: torch.Tensor
    x: torch.Tensor


class Random(torchsmc.Model):
    """Its state records its noise, so that the tensor engine can be given the same."""

    def __init__(self, hidden, activation, observation):
        super().__init__()
        self.network = nn.Sequential(nn.Linear(SIZE, hidden), activation(), nn.Linear(hidden, hidden), nn.Tanh())
        self.head = nn.Linear(hidden, SIZE)
        self.law = OBSERVATIONS[observation]
        self.scale = Param(0.7, constraint=torch.distributions.constraints.positive)
        self.pull = Param([0.5, -0.3])

    def initial(self):
        return State(Normal(torch.zeros(SIZE), 1.0), lambda noise: self.pull + self.scale[..., None] * noise)

    def transition(self, x, step):
        previous = torch.where(step.has_y_prev, step.y_prev, 1.0)
        mean = self.pull * x.x + self.head(self.network(x.x)) + step.input + 0.1 * previous[..., None]
        return State(Normal(torch.zeros_like(mean), 1.0), lambda noise: mean + 0.5 * noise)

    def observation(self, x, step):
        return self.law(x.x[..., 0] - 0.5 * x.x[..., 1], self.scale)


def replayed(job, estimator, monkeypatch):
    """The tensor engine's outcome on the noise and the ancestors that the fused engine has under this job's keys."""
    resampler = Softly(estimator.alpha) if isinstance(estimator, Soft) else stop_gradient
    with torch.no_grad():
        history = engines.run(replace(job, keep=Keep(history=True), resampler=resampler), "fused")
    noises = iter(history.particles.noise.unbind(1))
    ancestors = (history.ancestors[:, t] for t in range(job.steps) if history.resampled[:, t].any())
    monkeypatch.setattr(engines.stepping, "_ancestors", lambda *_: next(ancestors))
    monkeypatch.setattr(execution.checks, "examine_paths", lambda _: execution.checks.Findings())
    monkeypatch.setattr(torch, "randn_like", lambda _: next(noises))
    return execution.run(job, estimator, "tensor", strict=False)


def check_equal_gradients(seed, hidden, activation, observation, estimator, threshold, particles):
    torch.manual_seed(seed)
    model = Random(hidden, activation, observation).double()
    inputs = torch.randn(SERIES, STEPS, SIZE, dtype=torch.float64, requires_grad=True)
    y = torch.randint(4, (SERIES, STEPS)).double()
    y[0, 2] = torch.nan
    y.requires_grad_(observation != "counts")
    pull = torch.randn(SERIES, SIZE, dtype=torch.float64, requires_grad=True)
    wanted = [model.scale_unconstrained, *model.network.parameters(), *model.head.parameters(), pull, inputs]
    wanted += [y] if y.requires_grad else []

    def gradients(run):
        task = BootstrapFilter(model, particles, ess_threshold=threshold).bind(y, {"pull": pull}, inputs, seed=seed)
        task.recipe.functions = {"scaled": lambda x, step: model.scale * x.x[..., 0].sin()}
        outcome = run(replace(task.job, keep=Keep(steps=True, moments=True, cloud=True)))
        last = outcome.cloud.log_weights.softmax(-1)[..., None] * outcome.cloud.particles.x
        parts = [outcome.log_likelihood, outcome.log_predictive, outcome.mean["state"].x, last]
        parts += [outcome.variance["state"].x, outcome.mean["functions"]["scaled"]]
        loss = sum((part * torch.arange(1.0, part.numel() + 1).view_as(part).sin()).sum() for part in parts)
        return torch.autograd.grad(loss, wanted)

    compiled = gradients(lambda job: execution.run(job, estimator, "fused", strict=True))
    with pytest.MonkeyPatch.context() as patch:
        eager = gradients(lambda job: replayed(job, replace(estimator, checkpoint=None), patch))
    torch.testing.assert_close(compiled, eager, rtol=1e-7, atol=1e-8)


def test_one_model():
    check_equal_gradients(0, 12, nn.Tanh, "normal", Soft(0.4, checkpoint=3), 0.7, 19)


@pytest.mark.slow
@settings(max_examples=14)
@given(
    st.integers(0, 2**31),
    st.sampled_from([1, 3, 9, 20]),
    st.sampled_from([nn.Tanh, nn.ReLU, nn.Softplus, nn.SiLU]),
    st.sampled_from(list(OBSERVATIONS)),
    st.sampled_from([StopGradient(), StopGradient(checkpoint=2, truncate=3), Soft(), Soft(0), Soft(1, checkpoint=1)]),
    st.sampled_from([0.0, 0.6, 1.0]),
    st.sampled_from([2, 16, 45, 2100]),
)
def test_random_models(seed, hidden, activation, observation, estimator, threshold, particles):
    check_equal_gradients(seed, hidden, activation, observation, estimator, threshold, particles)


class KnownStart(Counts):
    def initial(self):
        return Normal(0.0, 1.0)


@pytest.mark.thinned(2)
@pytest.mark.parametrize(("model", "threshold"), [(KnownStart(), 0.5), (Regimes(), 1.0)])
def test_the_backpropagated_score_is_the_running_one(model, threshold):
    """The two draw the same partners. They would differ by the mean score of x_0, which only one takes away."""
    model = model.double()
    found = []
    for gradient in ("score", Score(backpropagate=True, checkpoint=5)):
        pf = BootstrapFilter(model, 50, ess_threshold=threshold, gradient=gradient, engine="fused")
        found.append(torch.autograd.grad(pf.log_likelihood(COUNTS, seed=0), list(model.parameters())))
    torch.testing.assert_close(*found)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "gradient"),
    [
        (BootstrapFilter, "stop-gradient"),
        (AuxiliaryFilter, "stop-gradient"),
        (torchsmc.TwistedFilter, "stop-gradient"),
        (torchsmc.TwistedFilter, Score(backpropagate=True)),
    ],
)
def test_against_the_exact_score(kind, gradient):
    pf = kind(Counts(), 2000, gradient=gradient, engine="fused")
    assert_score(scores(pf, COUNTS, COUNTS_AT), counts_score(), precision=0.1)


@pytest.mark.slow
def test_a_discrete_draw_gets_its_score_term():
    model = model_of(
        lambda self: Bernoulli(self.chance),
        lambda self, x, step: Bernoulli(0.2 + self.chance * x),
        chance=Param(0.6),
    )
    y = torch.tensor([1.2, -0.3, 0.9])
    chance = torch.tensor(0.6, requires_grad=True)
    total = 0
    for path in map(torch.tensor, itertools.product([0.0, 1.0], repeat=4)):
        moves = Bernoulli(torch.cat([chance[None], 0.2 + chance * path[:-1]])).log_prob(path)
        total = total + (moves.sum() + Normal(path[1:], 1.0).log_prob(y).sum()).exp()
    pf = BootstrapFilter(model, 2000, gradient="stop-gradient", engine="fused")
    assert_score(scores(pf, y, {"chance": 0.6}), torch.autograd.grad(total.log(), chance)[0], precision=0.02)


@pytest.mark.slow
def test_a_graph_carried_by_a_state_is_that_of_one_call():
    model = Counts().double()
    pf = BootstrapFilter(model, 40, gradient="soft", engine="fused")
    whole = pf(COUNTS, seed=0)
    parts = pf(COUNTS[5:], state=pf(COUNTS[:5], seed=0).state)
    losses = [result.log_likelihood + result.mean[-1] for result in (whole, parts)]
    torch.testing.assert_close(*(torch.autograd.grad(loss, list(model.parameters())) for loss in losses))


@pytest.mark.slow
def test_second_derivatives_come_from_the_tensor_engine():
    found = []
    for engine in ("fused", "tensor"):
        mean = torch.tensor(0.2, requires_grad=True)
        total = BootstrapFilter(Counts(), 50, gradient="stop-gradient", engine=engine).log_likelihood(
            COUNTS, {"mean": mean}, seed=0
        )
        (slope,) = torch.autograd.grad(total, mean, create_graph=True)
        found.append(torch.autograd.grad(slope, mean))
    torch.testing.assert_close(*found)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The likelihood is zero")
def test_a_failed_run_leaves_the_others_their_gradient():
    pf = BootstrapFilter(Counts(), 50, gradient="stop-gradient", engine="fused")
    mean = torch.zeros(2, requires_grad=True)
    both = pf.log_likelihood(torch.tensor([[1.0, 2, 3], [1, -2, 3]]), {"mean": mean}, seed=0)
    alone = pf.log_likelihood(torch.tensor([[1.0, 2, 3], [1, 2, 3]]), {"mean": mean}, seed=0)
    assert both[1] == -torch.inf
    torch.testing.assert_close(*(torch.autograd.grad(each[0], mean)[0] for each in (both, alone)))


def test_what_cannot_be_compiled_runs_on_torch_without_a_word():
    y = torch.zeros(60)
    assert BootstrapFilter(Neural(), 8, gradient="soft")(y, keep_particles=True).engine == "tensor"
    with pytest.raises(ModelError, match=r"keeps its particles.*engine='tensor'"):
        BootstrapFilter(Neural(), 8, gradient="soft", engine="fused")(y, keep_particles=True)


@pytest.mark.slow
def test_a_model_that_changes_at_every_call_is_left_to_torch():
    model = model_of(observation=lambda self, x, step: Normal(self.level + x, self.heat), level=Param(0.0), heat=1.0)
    pf = BootstrapFilter(model, 8, gradient="soft")
    used = []
    for heat in (1.0, 1.0, 0.9, 0.8, 0.7, 0.6, 0.5):
        model.heat = heat
        used.append(pf(torch.zeros(60)).engine)
    assert used == ["fused"] * 6 + ["tensor"]


@pytest.mark.slow
def test_a_buffer_that_changes_before_the_backward_pass_is_noticed():
    model = model_of(observation=lambda self, x, step: Normal(self.level + x, self.heat), level=Param(0.0))
    model.register_buffer("heat", torch.ones(()))
    total = BootstrapFilter(model, 8, gradient="soft", engine="fused").log_likelihood(torch.zeros(5))
    model.heat.mul_(0.5)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        total.backward()
