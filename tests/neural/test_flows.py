"""Normalising flows as each of a model's laws."""

import pytest
import torch
from pyro import distributions as dist
from pyro.distributions import transforms
from torch.distributions import ComposeTransform

import torchsmc
from tests.checks import assert_unbiased
from tests.neural.support import bootstrap, written

Y = torch.tensor([[0.4, -0.3]])
SIDE = torch.linspace(-8, 8, 161)
GRID = torch.cartesian_prod(SIDE, SIDE)


def standard():
    return dist.Normal(torch.zeros(2), 1.0).to_event(1)


FLOWS = {
    "on a base that moves": (
        lambda: transforms.affine_autoregressive(2, [4]),
        lambda flow, x: dist.TransformedDistribution(dist.Normal(x, 1.0).to_event(1), [flow]),
    ),
    "conditioned": (
        lambda: transforms.conditional_affine_coupling(2, 2, [4]),
        lambda flow, x: dist.ConditionalTransformedDistribution(standard(), [flow]).condition(x),
    ),
    "conditioned and composed": (
        lambda: transforms.conditional_affine_coupling(2, 2, [4]),
        lambda flow, x: dist.TransformedDistribution(standard(), [ComposeTransform([flow.condition(x)])]),
    ),
}


class Plane(torchsmc.Model):
    def initial(self):
        return torch.tensor([0.5, -0.5])

    def transition(self, x, step):
        return dist.Normal(x, 0.8).to_event(1)

    def observation(self, x, step):
        return dist.Normal(x, 1.0).to_event(1)


@torch.no_grad()
def integrated(model):
    """The likelihood of the one observation, over a grid of states."""
    prior = model.transition(model.initial().expand_as(GRID), None).log_prob(GRID)
    law = model.observation(GRID, None)
    return float(
        (prior + law.expand(GRID.shape[:1]).log_prob(Y.expand_as(GRID))).logsumexp(0) + 2 * SIDE.diff()[0].log()
    )


@pytest.mark.parametrize("method", ["transition", "proposal", "observation"])
@pytest.mark.parametrize("name", FLOWS)
def test_a_flow_gives_the_likelihood_and_learns(name, method):
    make, law = FLOWS[name]
    torch.manual_seed(0)
    model = written(Plane, {"flow": make()}, **{method: lambda self, x, *_: law(self.flow, x)})
    kind = torchsmc.GuidedFilter if method == "proposal" else torchsmc.BootstrapFilter
    found = kind(model, 100, gradient="soft", engine="tensor").log_likelihood(Y, replicates=64, seed=0)
    assert_unbiased(found, integrated(model))
    found.sum().backward()
    assert all(weight.grad.isfinite().all() and weight.grad.any() for weight in model.parameters())


def test_a_flow_with_no_inverse_cannot_be_an_observation():
    law = FLOWS["on a base that moves"][1]
    model = written(Plane, {"flow": transforms.planar(2)}, observation=lambda self, x, step: law(self.flow, x))
    with pytest.raises(torchsmc.ModelError, match="use invertible transforms"):
        bootstrap(model)(Y)
