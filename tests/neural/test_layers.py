"""Layers that keep statistics, learn their sizes or compute in 16 bits."""

import contextlib
import copy
import math

import pytest
import torch
from torch import nn
from torch.distributions import Normal

import pmcmc
import torchsmc
from tests.checks import assert_mean
from tests.neural.support import SIGNAL, STEPS, Plain, bootstrap, exact, written
from torchsmc import ModelError
from torchsmc.gradients import Score, Soft
from torchsmc.support import finite

INPUTS = 3 + torch.arange(4.0 * STEPS).view(4, STEPS, 1).cos()


class Normalising(Plain):
    def __init__(self):
        super().__init__()
        self.norm = nn.BatchNorm1d(1)

    def shift(self, step):
        return self.norm(step.input.reshape(-1, 1)).reshape(step.input.shape[:-1])

    def observation(self, x, step):
        return Normal(x + self.shift(step), 1.0)

    def proposal(self, x, y, step):
        return Normal(0.6 * x + 0.1 * y, 0.5)


def after_one_pass():
    norm = nn.BatchNorm1d(1)
    for row in INPUTS.unbind(1):
        norm(row)
    return norm.state_dict()


def through(layer):
    """A model whose transition applies the layer to copies of its state."""

    def transition(self, x, step):
        return Normal(self.layer(x.reshape(-1, 1).expand(-1, 24)).mean(-1).reshape(x.shape), 0.5)

    return written(members={"layer": layer}, transition=transition)


@pytest.mark.parametrize(
    "gradient", [None, "score", "marginal", "soft", Soft(checkpoint=3), Score(backpropagate=True, checkpoint=3)]
)
def test_running_statistics_see_each_row_once(gradient):
    model = Normalising()
    total = bootstrap(model, gradient=gradient).log_likelihood(SIGNAL, inputs=INPUTS, seed=0).sum()
    if gradient is not None:
        total.backward()
        assert model.norm.weight.grad.abs() > 0
    torch.testing.assert_close(model.norm.state_dict(), after_one_pass())


@pytest.mark.parametrize(
    "make",
    [
        lambda model: torchsmc.GuidedFilter(model, 32),
        lambda model: torchsmc.GuidedFilter(model, 32, linearise=True),
        lambda model: torchsmc.AuxiliaryFilter(model, 32),
        lambda model: torchsmc.LiuWestFilter(model, 200),
    ],
)
def test_guesses_and_checks_leave_the_statistics_alone(make):
    model = Normalising()
    make(model)(SIGNAL, inputs=INPUTS, seed=0)
    torch.testing.assert_close(model.norm.state_dict(), after_one_pass())


def test_the_backward_pass_of_a_smoother_does_not_count():
    model = written(
        Normalising,
        transition=lambda self, x, step: Normal(x + self.shift(step), 1.0),
        observation=Plain.observation,
    )
    bootstrap(model).smooth(SIGNAL, inputs=INPUTS, seed=0)
    torch.testing.assert_close(model.norm.state_dict(), after_one_pass())


def test_a_run_that_hoped_in_vain_does_not_count(monkeypatch):
    monkeypatch.setattr(finite.Lookout, "was_right", lambda self: False)  # as on an accelerator that has met NaN
    model = Normalising()
    bootstrap(model)(SIGNAL, inputs=INPUTS, seed=0)
    torch.testing.assert_close(model.norm.state_dict(), after_one_pass())


@pytest.mark.parametrize("in_place", [True, False])
def test_probing_and_tracing_leave_a_counter_and_the_generator_alone(in_place):
    def observation(self, x, step):
        self.calls = self.calls.add_(1) if in_place else self.calls + 1
        return Normal(x, 1.0)

    model = written(observation=observation)
    model.register_buffer("calls", torch.zeros(()))
    before = torch.get_rng_state()
    with contextlib.suppress(ModelError):
        bootstrap(model, engine="fused").bind(SIGNAL).evaluator()
    assert model.calls == 0
    bootstrap(model, gradient="soft")(SIGNAL, seed=0)
    assert model.calls == STEPS
    assert torch.equal(torch.get_rng_state(), before)


def test_a_batch_norm_in_evaluation_mode_is_a_fixed_map():
    model = Normalising().eval()
    shifted = SIGNAL - INPUTS[0, :, 0] / math.sqrt(1 + model.norm.eps)
    found = bootstrap(model).log_likelihood(SIGNAL, inputs=INPUTS[0], seed=0)
    assert float(found) == pytest.approx(float(bootstrap(Plain()).log_likelihood(shifted, seed=0)), abs=1e-3)
    assert not model.norm.training


@pytest.mark.parametrize("norm", [nn.utils.spectral_norm, nn.utils.parametrizations.spectral_norm])
def test_a_spectral_norm_iterates_once_a_step(norm):
    def make():
        torch.manual_seed(0)
        return norm(nn.Linear(24, 24))

    model = through(make())
    bootstrap(model)(SIGNAL, seed=0)
    alone = make()
    for _ in range(STEPS):
        alone(torch.zeros(24))
    torch.testing.assert_close(model.layer.state_dict(), alone.state_dict())


def test_lazy_layers_take_their_sizes_from_the_data_and_their_weights_from_the_seed():
    def weights(seed):
        encoder = nn.Sequential(nn.LazyConv2d(2, 2), nn.LazyBatchNorm2d(), nn.Flatten(), nn.LazyLinear(1))

        def observation(self, x, step):
            return lambda y: -(self.encoder(y.flatten(0, -4)).view(y.shape[:-3]) - x).square()

        model = written(members={"encoder": encoder}, observation=observation)
        frames = torch.arange(2 * 5 * 27.0).view(2, 5, 3, 3, 3).cos()
        torch.manual_seed(seed)
        bootstrap(model, gradient="soft")(frames, seed=0).log_likelihood.sum().backward()
        assert encoder[0].weight.grad.shape == (2, 3, 2, 2)
        assert encoder[1].num_batches_tracked == 5
        return encoder[-1].weight

    assert torch.equal(weights(0), weights(0))
    assert not torch.equal(weights(0), weights(1))


def test_a_lazy_model_gives_the_numbers_of_its_finished_self():
    model = through(nn.LazyLinear(2))
    found = bootstrap(model).log_likelihood(SIGNAL, seed=0)
    assert found == bootstrap(copy.deepcopy(model)).log_likelihood(SIGNAL, seed=0)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_16_bits_filter_smooth_and_forecast(dtype):
    pf = bootstrap(Plain().to(dtype), 200)
    result = pf(SIGNAL, replicates=64, seed=0)
    slack = 4 * torch.finfo(torch.bfloat16).eps
    assert_mean(result.log_likelihood, exact().log_likelihood, slack=slack)
    assert_mean(pf.smooth(SIGNAL, replicates=64, seed=0).mean, exact().moments("smoothed")[0], slack=slack)
    forecast = pf.forecast(result.state, 1, paths=101, quantiles=[0.5], seed=0)
    assert_mean(forecast.states.quantiles[0.5].float(), 0.7 * exact().moments()[0][-1], slack=slack)


def test_the_rounding_of_bfloat16_is_not_taken_for_a_mistake():
    for seed in range(8):
        torch.manual_seed(seed)
        model = through(nn.Sequential(nn.Linear(24, 32), nn.Tanh(), nn.Linear(32, 2))).bfloat16()
        bootstrap(model, gradient="soft").log_likelihood(SIGNAL[:2]).backward()
        assert model.layer[0].weight.grad.isfinite().all()


def test_a_mistake_is_still_found_in_bfloat16():
    model = written(transition=lambda self, x, step: Normal(x.sum(), 0.5)).bfloat16()
    with pytest.raises(ModelError, match="does not broadcast"):
        bootstrap(model)(SIGNAL)


def test_samplers_refuse_16_bits():
    with pytest.raises(ModelError, match=r"Call model\.float\(\)"):
        pmcmc.PMMH(bootstrap(Plain().bfloat16())).sample(SIGNAL, progress=False)
