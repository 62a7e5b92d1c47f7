import math
from typing import NamedTuple

import numpy as np
import pytest
import torch
from torch.distributions import Bernoulli, Binomial, Categorical, MixtureSameFamily, Normal

import torchsmc
from tests.checks import assert_mean
from tests.user_models import model_of
from torchsmc import BootstrapFilter, ModelError, Param


def vector_model(transition=None, observation=None, size=3, **attributes):
    observation = observation or (lambda self, x, step: Normal(x[..., 0], 1.0))
    return model_of(lambda self: Normal(torch.zeros(size), 1.0), transition, observation, **attributes)


MISTAKES = {
    r"transition does not broadcast.*self.phi\[..., None\] \* x": lambda: vector_model(
        lambda self, x, step: Normal(self.phi * x, 1.0), phi=Param(0.5)
    ),
    r"observation does not broadcast.*x\[..., 0\], not x\[0\]": lambda: vector_model(
        observation=lambda self, x, step: Normal(x[0], 1.0)
    ),
    "observation.*changes when others stand beside it": lambda: vector_model(
        observation=lambda self, x, step: Normal(x.sum(), 1.0)
    ),
    r"transition does not broadcast.*step.t\[..., None\]": lambda: vector_model(
        lambda self, x, step: Normal(x + step.t, 1.0)
    ),
    "observation does not broadcast.*torchsmc.take": lambda: model_of(
        observation=lambda self, x, step: Normal(self.means[(x > 0).long()], 1.0), means=Param([0.0, 1.0])
    ),
    r"transition gives a state of float32\[2\], but initial gives float32\[3\]": lambda: vector_model(
        lambda self, x, step: Normal(x[..., :2], 1.0)
    ),
    "transition gives every particle the same random numbers": lambda: model_of(
        transition=lambda self, x, step: x + torch.randn(())
    ),
    "transition gives every particle the same": lambda: model_of(
        transition=lambda self, x, step: Normal(x + 3 * Bernoulli(0.5).sample(), 1.0)
    ),
    "transition.*changes when others stand beside it": lambda: vector_model(
        lambda self, x, step: x / x.norm() + torch.randn_like(x)
    ),
    "observation.*others stand beside it": lambda: model_of(
        lambda self: torch.zeros(2), observation=lambda self, x, step: Normal(x.sum(), 1.0)
    ),
    "register_buffer": lambda: vector_model(lambda self, x, step: Normal(x @ torch.eye(3), 1.0)).double(),
    "initial gives every particle the same random numbers": lambda: model_of(lambda self: torch.randn(())),
    "transition failed on a single state: it returned None": lambda: model_of(transition=lambda self, x, step: None),
    "observation must return one distribution": lambda: model_of(observation=lambda self, x, step: x),
    "Normal was given scale=-1": lambda: model_of(transition=lambda self, x, step: Normal(x, -1.0)),
    "Bernoulli was given probs=": lambda: model_of(observation=lambda self, x, step: Bernoulli(2 + x.abs())),
    "pass inputs=": lambda: model_of(transition=lambda self, x, step: Normal(x + step.input[..., 0], 1.0)),
    "reads step.input, but this call has none": lambda: model_of(
        observation=lambda self, x, step: Normal(x + (self.b * step.input).sum(-1), 1.0), b=Param([1.0])
    ),
    "Custom reads step.input": lambda: model_of(transition=lambda self, x, step: x + step.input),
    "write torch.exp, not math.exp": lambda: model_of(observation=lambda self, x, step: Normal(math.exp(x), 1.0)),
    "write torch.where": lambda: model_of(transition=lambda self, x, step: Normal(x, 1.0 if step.t > 2 else 2.0)),
    "not from NumPy": lambda: model_of(transition=lambda self, x, step: x + torch.tensor(np.random.rand(*x.shape))),
    "needs a method initial": torchsmc.Model,
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named_with_its_fix(message, engine):
    with pytest.raises(ModelError, match=message):
        BootstrapFilter(MISTAKES[message](), 3, engine=engine)(torch.zeros(3, 3))


def test_a_method_may_draw_numbers_of_its_own(engine):
    model = model_of(transition=lambda self, x, step: Normal(x + 3 * (torch.rand_like(x) < 0.5), 0.1))
    result = BootstrapFilter(model, 20000, engine=engine)([torch.nan], seed=0)
    assert result.mean.item() == pytest.approx(1.5, abs=5 * (result.variance.item() / 20000) ** 0.5)


@pytest.mark.parametrize("derive", [torch.exp, lambda value: value, lambda value: Normal(2 * value, 1.0)])
def test_a_value_computed_once_from_a_parameter_is_refused(derive):
    model = model_of(level=Param(0.5))
    model.derived = derive(model.level)
    with pytest.raises(ModelError, match="derived was computed from the parameter level once"):
        BootstrapFilter(model)([0.0])


def test_a_model_may_ask_whether_there_are_inputs():
    def transition(self, x, step):
        return x + (step.input if step.input.numel() else 1.0)

    pf = BootstrapFilter(model_of(lambda self: 0.0, transition), 2)
    assert (pf([0.0]).mean.item(), pf([0.0], inputs=[3.0]).mean.item()) == (1, 3)


@pytest.mark.filterwarnings("ignore:__array_wrap__")
def test_gradients_through_numpy_are_refused():
    model = model_of(observation=lambda self, x, step: Normal(x, np.exp(self.level)), level=Param(0.0))
    with pytest.raises(ModelError, match="observation passes through NumPy"):
        BootstrapFilter(model, gradient="score")([0.0])


def test_forgetting_super_init_is_named():
    class Forgetful(torchsmc.Model):
        def __init__(self):
            self.phi = Param(0.5)

    with pytest.raises(ModelError, match=r"must call super\(\).__init__\(\)"):
        Forgetful()


class Epidemic(NamedTuple):
    susceptible: torch.Tensor
    infected: torch.Tensor


def spread_disease(self, x, step):
    caught = Binomial(x.susceptible, 1 - torch.exp(-3e-4 * x.infected)).sample()
    return Epidemic(x.susceptible - caught, x.infected + caught - Binomial(x.infected, 0.1).sample())


def test_rare_events_from_a_known_start_are_no_mistake(engine):
    model = model_of(lambda self: Epidemic(990.0, 1.0), spread_disease, lambda self, x, step: Normal(x.infected, 1.0))
    result = BootstrapFilter(model, 200, engine=engine)([torch.nan], replicates=64, seed=0)
    assert_mean(result.mean.infected, 0.9 + 990 * -math.expm1(-3e-4))


def test_a_mixture_may_share_its_weights(engine):
    def transition(self, x, step):
        return MixtureSameFamily(Categorical(self.chances), Normal(x[..., None] + self.jumps, self.sd))

    model = model_of(None, transition, chances=Param([0.8, 0.2]), jumps=Param([0.0, 5.0]), sd=np.float32(0.5))
    assert_mean(BootstrapFilter(model, 200, engine=engine)([torch.nan], replicates=64, seed=0).mean, 1.0)
