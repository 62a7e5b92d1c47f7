"""The marginal filter's estimator, resamplers that users write, and padding under all of them."""

import math

import pytest
import torch
from torch import nn
from torch.distributions import Normal

from tests.checks import assert_unbiased
from tests.gradients.support import (
    COUNTS,
    COUNTS_AT,
    LINEAR,
    LINEAR_AT,
    Neural,
    assert_score,
    counts_score,
    exact_score,
    linear_exact,
    scores,
)
from tests.user_models import Counts
from torchsmc import AuxiliaryFilter, BootstrapFilter, GuidedFilter, TwistedFilter, models
from torchsmc.gradients import Custom, Marginal


@pytest.mark.thinned(3)
@pytest.mark.parametrize("kind", [BootstrapFilter, AuxiliaryFilter, TwistedFilter])
def test_the_marginal_score_on_counts(kind):
    assert_score(scores(kind(Counts(), 150, gradient="marginal"), COUNTS, COUNTS_AT), counts_score(), 0.1)


def test_the_marginal_score_with_a_proposal_and_checkpoints():
    pf = GuidedFilter(models.AR1Noise(c0=1.0), 100, gradient=Marginal(checkpoint=3))
    assert_score(scores(pf, LINEAR, LINEAR_AT), exact_score(linear_exact, LINEAR_AT), 0.06)


def test_the_marginal_score_is_the_quietest():
    model = models.AR1Noise(c0=1.0)
    y = model.simulate(60, seed=0).observations
    marginal, score, stopped = (
        scores(BootstrapFilter(model, 32, gradient=name, engine="tensor"), y, {"tau2": 0.5}, runs=128).var()
        for name in ("marginal", "score", "stop-gradient")
    )
    assert marginal < min(score, stopped)


def ordinary(x, log_weights, choose):
    parents = choose(log_weights.exp())
    kept = log_weights.gather(1, parents)
    return x.gather(1, parents), kept - kept.detach() - math.log(x.shape[1])


def test_a_users_copy_of_a_built_in_resampler_equals_it():
    built_in, own = (
        scores(BootstrapFilter(Counts(), 50, gradient=each, engine="tensor"), COUNTS[:3], COUNTS_AT, runs=4)
        for each in ("stop-gradient", Custom(ordinary))
    )
    torch.testing.assert_close(own, built_in)


class Kernel(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.log_width = nn.Parameter(torch.tensor(math.log(width)))

    def forward(self, x, log_weights, choose):
        width = self.log_width.exp()
        new = Normal(x.gather(1, choose(log_weights.exp())), width).sample()
        density = (log_weights[:, None] + Normal(x[:, None], width).log_prob(new[..., None])).logsumexp(-1)
        return new, density - density.detach() - math.log(x.shape[1])


def test_kernel_resampling_is_the_model_with_the_kernels_noise_added():
    """It blurs x_{t-1} before each step, so a linear model's tau2 grows by (beta width)^2."""

    def exact(width, beta):
        at = LINEAR_AT | {"beta": beta}
        return linear_exact(**at | {"tau2": at["tau2"] + (beta * width) ** 2}, steps=2)

    pf = BootstrapFilter(models.AR1Noise(c0=1.0), 150, ess_threshold=1, gradient=Custom(Kernel(0.7)))
    assert_unbiased(pf.log_likelihood(LINEAR[:2], LINEAR_AT, replicates=128, seed=0), exact(0.7, 0.6), 0.03)
    found = scores(pf, LINEAR[:2], LINEAR_AT, runs=128)[:, 1:2]
    assert_score(found, exact_score(exact, {"width": 0.7, "beta": 0.6})[1:], 0.05)


def test_a_resamplers_parameters_are_the_filters():
    pf = BootstrapFilter(Neural(), 10, ess_threshold=1, gradient=Custom(Kernel(0.3)))
    pf.log_likelihood(LINEAR, seed=0).backward()
    assert dict(pf.named_parameters())["resampler.log_width"].grad != 0


def test_mistakes_with_a_resampler_are_named():
    with pytest.raises(TypeError, match="Custom"):
        BootstrapFilter(Counts(), gradient=ordinary)
    with pytest.raises(ValueError, match="tensor engine"):
        BootstrapFilter(Counts(), gradient=Custom(ordinary), engine="fused")
    with pytest.raises(ValueError, match="must return the particles and their log weights"):
        BootstrapFilter(Counts(), 9, ess_threshold=1, gradient=Custom(lambda x, w, choose: x))(COUNTS)


@pytest.mark.thinned(3)
@pytest.mark.parametrize(
    ("gradient", "engine"),
    [("soft", "fused"), ("soft", "tensor"), ("transport", "auto"), (Custom(Kernel(0.3)), "auto")],
)
def test_padding_adds_nothing(gradient, engine):
    pf = BootstrapFilter(Counts(), 16, ess_threshold=1, gradient=gradient, engine=engine)
    y = torch.tensor([[3.0, 0.0, *[math.nan] * 4], [1.0, 2.0, 0.0, 4.0, 1.0, 0.0]])
    padded = pf(y, seed=0)
    assert padded.log_predictive[0, 2:].abs().max() < 1e-5
    torch.testing.assert_close(padded.log_likelihood[0], pf(y[:, :2], seed=0).log_likelihood[0], atol=1e-5, rtol=0)
